"""Text, worksheets and stored frames as grids of cells, with no meaning given to them yet."""

import csv
import io
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np
import pandas as pd

from mortlaw._typing import Array
from mortlaw.data.arrays import plain
from mortlaw.data.vocabulary import clean
from mortlaw.errors import DataError

#: The separators to try; the last stands for any run of spaces and tabs.
SEPARATORS = (",", ";", "\t", "|", " ")
MAX_CELLS = 100_000_000

#: The rows that are turned into an array at a time.
_BATCH = 10_000
#: What a cell takes at the peak of reading, apart from its text.
_BYTES_PER_CELL = 32


@dataclass(frozen=True, eq=False)
class Grid:
    """Rows of cells. An empty cell is "", and one beyond the end of a short line is None."""

    cells: Array
    file: str
    sheet: str = ""
    #: What a text file has between its fields.
    separator: str = ""
    #: The text of a file that is XML, and so has no cells yet.
    xml: str = ""

    @property
    def source(self) -> str:
        """Where the cells come from, for messages."""
        return f"{self.file}, sheet {self.sheet!r}" if self.sheet else self.file

    def texts(self, row: int) -> list[str]:
        """Return a row's cells as clean text."""
        return [text_of(cell) for cell in self.cells[row]]

    def line(self, row: int) -> str:
        """Put a row together again, as a line of prose."""
        return " ".join(filter(None, self.texts(row)))


def text_of(cell: object) -> str:
    """Write a cell as clean text; a workbook's 2010.0 is "2010"."""
    return "" if cell is None else clean(plain(cell))


def each(cells: Array, function: Callable[[object], object], dtype: type = bool) -> Array:
    """Apply a function to every cell, though once only to those that are equal."""
    codes, distinct = pd.factorize(cells)
    return np.array([*map(function, distinct), function(None)], dtype)[codes]


def frame_grid(frame: pd.DataFrame, file: str, sheet: str = "") -> Grid:
    """Lay a frame out as a sheet, with its names in the first row."""
    if any(frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    cells = np.where(frame.isna(), "", frame.astype(object))
    return Grid(np.vstack([frame.columns.to_numpy(object), cells]), file, sheet)


def lines_of(content: bytes, encoding: str) -> Iterator[str]:
    """Decode a line at a time, since a large file leaves no room for its whole text."""
    for line in io.TextIOWrapper(io.BytesIO(content), encoding):
        yield line.strip("\ufeff\x1a")


def text_grid(lines: Iterable[str], separator: str, file: str, whole: bool = True) -> Grid:
    """Split lines into cells, at any of the characters in `separator`."""
    if separator == " ":
        return Grid(padded(map(_words, lines)), file, separator=separator)
    if others := str.maketrans(dict.fromkeys(separator[1:], separator[0])):
        lines = (line.translate(others) for line in lines)
    reader = csv.reader(lines, delimiter=separator[0], skipinitialspace=True)
    try:
        cells = padded(reader)
    except csv.Error as error:
        raise DataError(
            f"Line {reader.line_num} cannot be split into fields ({error}). "
            "Look above it for a quotation mark that is never closed."
        ) from None
    mark = re.escape(separator[0])
    numbers = re.compile(rf"(?m)\n.{{0,80}}{mark}\d[\d.]*({mark}|$)")
    for row, fields in enumerate(cells if whole and reader.line_num > len(cells) else (), 1):
        if any(field and numbers.search(field) for field in fields):
            raise DataError(f"A quotation mark in row {row} is not closed. Close or remove it.")
    return Grid(cells, file, separator=separator)


def _words(line: str) -> list[str]:
    if '"' not in line:
        return line.split()
    return [word.strip('"') for word in re.findall(r'"[^"]*"|\S+', line)]


def padded(rows: Iterable[Sequence[object]]) -> Array:
    """Return rows of any lengths as one array, in which equal texts are mostly one string."""
    rows, batches, count, width = iter(rows), [], 0, 1
    while batch := list(islice(rows, _BATCH)):
        count, width = count + len(batch), max(width, *map(len, batch))
        if count * width > MAX_CELLS:
            raise DataError(
                f"The table spans {count:,} rows and {width:,} columns, over the limit of "
                f"{MAX_CELLS:,} cells. Remove what stands beside it."
            )
        seen: dict[object, object] = {}
        flat = [seen.setdefault(c, c) if type(c) is str else c for row in batch for c in row]
        batches.append(np.full((len(batch), width), None, object))
        batches[-1][np.arange(width) < np.array([*map(len, batch)])[:, None]] = np.array(
            flat, object
        )
    cells = np.empty((count, width), object)
    for start in range(0, count, _BATCH):
        piece = batches.pop(0)
        cells[start : start + _BATCH, : piece.shape[1]] = piece
    return cells


def try_for_room(head: Grid, size: int) -> None:
    """Ask for all the memory that `size` bytes like these will take, so that a lack shows at once."""
    cells = [cell for cell in head.cells.flat if cell is not None]
    needed = _BYTES_PER_CELL * len(cells) + sum(map(sys.getsizeof, set(cells)))
    np.empty(needed * size // sum(len(cell) + 1 for cell in cells or [""]), np.uint8)
