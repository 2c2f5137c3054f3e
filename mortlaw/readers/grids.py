"""Text, worksheets and stored frames as grids of cells, with no meaning given to them yet."""

import csv
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import islice, zip_longest

import numpy as np
import pandas as pd

from mortlaw._typing import Array
from mortlaw.data.arrays import plain
from mortlaw.data.parsing.vocabulary import clean
from mortlaw.errors import DataError

MAX_CELLS = 100_000_000
#: The rows that are turned into an array at a time.
_BATCH = 500
_PLAIN_NUMBERS = re.compile(r"(?:-?(?:0|[1-9]\d{0,14}+)(?:\.\d++)?(?:\n|$))++")
_DECIMAL_MARK = re.compile(r"([.,])(?:\d\d?|\d{4,})\n")


@dataclass(frozen=True, eq=False)
class Grid:
    """Rows of cells. An empty cell is "", and one beyond the end of a short line is None."""

    cells: Array
    file: str
    sheet: str = ""
    #: What a text file has between its fields; " " stands for any run of spaces and tabs.
    separator: str = ""
    ends_midline: bool = False
    is_strip: bool = False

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
    codes, distinct = pd.factorize(cells, size_hint=1)
    return np.array([*map(function, distinct), function(None)], dtype)[codes]


def frame_grid(frame: pd.DataFrame, file: str, sheet: str = "") -> Grid:
    """Lay a frame out as a sheet, with its names in the first row."""
    frame = frame.reset_index(allow_duplicates=True) if any(frame.index.names) else frame
    cells = np.where(frame.isna(), "", frame.astype(object))
    return Grid(np.vstack([frame.columns.to_numpy(object), cells]), file, sheet)


def text_grid(lines: Iterable[str], separator: str, file: str, whole: bool = True) -> Grid:
    """Split lines into cells, at any of the characters in `separator`."""
    if separator == " ":
        words = ([x.strip('"') for x in re.findall(r'"[^"]*"|\S+', line)] for line in lines)
        return Grid(_padded(words), file, separator=separator)
    mark = separator[0]
    if others := str.maketrans(dict.fromkeys(separator[1:], mark)):
        lines = (line.translate(others) for line in lines)
    reader = csv.reader(lines, delimiter=mark, skipinitialspace=True)
    try:
        cells = _padded(reader)
    except csv.Error as error:
        raise DataError(f"A quotation mark above line {reader.line_num} is not closed.") from error
    numbers = re.compile(rf"(?m)\n.{{0,80}}{re.escape(mark)}\d[\d.]*({re.escape(mark)}|$)")
    for row, fields in enumerate(cells if whole and reader.line_num > len(cells) else (), 1):
        if any(numbers.search(str(field)) for field in fields):
            raise DataError(f"A quotation mark in row {row} is not closed. Close or remove it.")
    return Grid(cells, file, separator=separator)


def _padded(rows: Iterable[Sequence[str]]) -> Array:
    """Return rows of any lengths as one array, which takes little room."""
    rows, batches, count, width, seen = iter(rows), [], 0, 2, dict[str, str]()
    while batch := list(islice(rows, _BATCH)):
        count, width = count + len(batch), max(width, *map(len, batch))
        if count * width > MAX_CELLS:
            raise DataError(f"The table spans over {MAX_CELLS:,} cells. Remove what is beside it.")
        batches.append(columns := np.empty((width, len(batch)), object))
        seen = seen if len(seen) < 20_000 else {}
        for j, texts in enumerate(zip_longest(*batch)):
            # Labels can share a string. The first rows stay text, to show the decimal mark.
            numbers = count > _BATCH and _varied_numbers(texts)
            columns[j] = numbers or list(map(seen.setdefault, texts, texts))
    cells = np.empty((count, width), object, order="F")
    for start, columns in zip(range(0, count, _BATCH), batches, strict=True):
        cells[start : start + _BATCH, : len(columns)] = columns.T
    return cells


def _varied_numbers(texts: Sequence[str]) -> Sequence[object] | None:
    """Convert cells that mostly differ, if all are plain numbers with an evident mark."""
    if 2 * len(set(texts)) < _BATCH or not all(texts):
        return None
    mark = _DECIMAL_MARK.search(joined := "\n".join(texts))
    joined = joined.replace(".", "?").replace(",", ".") if mark and mark[1] == "," else joined
    is_plain = mark and _PLAIN_NUMBERS.fullmatch(joined) and joined.count("\n") < len(texts)
    return [*map(float, joined.split("\n"))] if is_plain else None
