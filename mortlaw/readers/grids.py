"""Text and worksheets as grids of cells, with no meaning given to them yet."""

import csv
import io
import re
import sys
import warnings
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any
from xml.parsers.expat import ExpatError

import numpy as np

from mortlaw._typing import Array
from mortlaw.errors import DataError, listing, suggestion
from mortlaw.readers.decoding import refuse_entities, refuse_size

#: The separators to try; None stands for runs of spaces.
SEPARATORS = (",", ";", "\t", "|", None)
MAX_CELLS = 100_000_000

_LINE_END = re.compile(r"\r\n?|\n")
#: The characters that are split into lines at a time.
_PIECE = 1_000_000
#: The distinct cells that are kept for later rows to share.
_REMEMBERED = 20_000
#: What a cell takes at the peak of reading, apart from its text.
_BYTES_PER_CELL = 40

Sheets = str | int | Sequence[str | int] | None


@dataclass(frozen=True, eq=False)
class Grid:
    """Rows of cells. An empty cell is "", and one beyond the end of a short line is None.

    Attributes
    ----------
    cells : ndarray of objects
    sheet : str
        The worksheet's name; empty for a text file.
    separator : str or None
        What a text file has between its fields.
    """

    cells: Array
    sheet: str = ""
    separator: str | None = ""

    def text(self, row: int) -> str:
        """Put a row together again, as a line of prose."""
        return " ".join(word for cell in self.cells[row] if cell for word in str(cell).split())


def text_grid(text: str, separator: str | None, rows: int | None = None) -> Grid:
    """Split text, or only its first `rows`, into cells."""
    if rows is None and len(text) > _PIECE:
        _try_for_room(text, separator)
    lines = chain.from_iterable(io.StringIO(piece, newline=None) for piece in _pieces(text))
    if separator is None:
        return Grid(_padded(_shared(map(str.split, islice(lines, rows))), None), separator=None)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        cells = _padded(_shared(islice(reader, rows)), None)
    except csv.Error as error:
        raise DataError(
            f"Line {reader.line_num} cannot be split into fields ({error}). "
            "Look above it for a quotation mark that is never closed."
        ) from None
    if rows is None and reader.line_num > len(cells):
        _refuse_swallowed_rows(cells, separator)
    return Grid(cells, separator=separator)


def _try_for_room(text: str, separator: str | None) -> None:
    """Ask for all the memory that reading will take, so that a lack of it shows at once."""
    cells = [cell for line in text[:_PIECE].splitlines() for cell in line.split(separator)]
    needed = _BYTES_PER_CELL * len(cells) + sum(map(sys.getsizeof, set(cells)))
    np.empty(needed * len(text) // _PIECE, np.uint8)


def _pieces(text: str) -> Iterator[str]:
    """Cut text at line ends, since a `StringIO` of it all would take four bytes a character."""
    start = 0
    while start < len(text):
        line_end = _LINE_END.search(text, start + _PIECE)
        end = line_end.end() if line_end else len(text)
        yield text[start:end]
        start = end


def _shared(rows: Iterable[list[str]]) -> Iterator[list[str]]:
    """Let equal cells be one string: most are years, ages and labels that come again and again."""
    seen: dict[str, str] = {}
    for row in rows:
        if len(seen) > _REMEMBERED:
            seen.clear()
        yield list(map(seen.setdefault, row, row))


def _refuse_swallowed_rows(cells: Array, separator: str) -> None:
    """Refuse a quoted field that runs on over lines of numbers."""
    numbers = rf"(?m)\n.{{0,80}}{re.escape(separator)}\d[\d.]*({re.escape(separator)}|$)"
    for row, fields in enumerate(cells, 1):
        if any(field and "\n" in field and re.search(numbers, field) for field in fields):
            raise DataError(f"A quotation mark in row {row} is not closed. Close or remove it.")


def _padded(rows: Iterable[Sequence[object]], fill: str | None) -> Array:
    # One flat list, since a million small ones would keep the garbage collector busy.
    flat: list[object] = []
    counts = []
    for row in rows:
        flat.extend(row)
        counts.append(len(row))
        if len(flat) > MAX_CELLS:
            break
    width = max([1, *counts])
    if len(counts) * width > MAX_CELLS:
        raise DataError(
            f"The table spans {len(counts):,} rows and {width:,} columns, over the limit of "
            f"{MAX_CELLS:,} cells. Remove what stands beside it."
        )
    values = np.array(flat, dtype=object)
    del flat
    cells = np.full((len(counts), width), fill, dtype=object)
    cells[np.arange(width) < np.array(counts, int)[:, None]] = values
    return cells


def workbook_grids(content: bytes, sheet: Sheets, notes: list[str]) -> list[Grid]:
    """Return the chosen sheets of an .xlsx workbook, or else all that are visible."""
    from openpyxl import load_workbook

    try:
        _inspect(content)
        with warnings.catch_warnings():
            # These speak of styles and extensions that would be lost on saving; nothing is saved.
            warnings.filterwarnings("ignore", ".*(default style|extension is not supported|footer)")
            book = load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            sheets = _chosen({page.title: page for page in book.worksheets}, sheet, notes)
            return [Grid(_padded(_rows(page), ""), page.title) for page in sheets]
    except DataError:
        raise
    except (
        zipfile.BadZipFile,
        zlib.error,
        ExpatError,
        SyntaxError,
        LookupError,
        OSError,
        RuntimeError,
        TypeError,
        ValueError,
    ) as error:
        raise DataError(
            f"The workbook is damaged or cut off ({error}). Save or download it again."
        ) from error


def _inspect(content: bytes) -> None:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        refuse_size(sum(member.file_size for member in archive.infolist()))
        if "xl/workbook.xml" not in archive.namelist():
            raise DataError(
                "The file is an archive but no .xlsx workbook. Unpack it, or save it as .xlsx."
            )
        for name in archive.namelist():
            if name.endswith((".xml", ".rels")):
                with archive.open(name) as member:
                    refuse_entities(member)


def _chosen(pages: dict[str, Any], sheet: Sheets, notes: list[str]) -> list[Any]:
    if sheet is None:
        if hidden := [name for name, page in pages.items() if page.sheet_state != "visible"]:
            notes.append(f"Passed over hidden sheets: {listing(map(repr, hidden))}.")
        return [page for name, page in pages.items() if name not in hidden]
    chosen = []
    for name in sheet if isinstance(sheet, list | tuple) else [sheet]:
        if str(name) in pages:
            chosen.append(pages[str(name)])
        elif isinstance(name, int) and 0 <= name < len(pages):
            chosen.append(list(pages.values())[name])
        else:
            raise DataError(f"There is no sheet {name!r}. {suggestion(name, pages)}")
    return chosen


def _rows(page: Any) -> Iterator[list[Any]]:
    page.reset_dimensions()  # Some programs record a wrong size, which would cut the sheet short.
    for row in page.iter_rows(values_only=True):
        cells = ["" if cell is None else cell for cell in row]
        while cells and cells[-1] == "":
            cells.pop()
        yield cells
