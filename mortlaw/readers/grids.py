"""A grid of cells: the common form of a text file, a worksheet and a stored data frame.

A grid has no header and no column types. The later steps of reading find the tables in it.
"""

import csv
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import islice, zip_longest

import numpy as np
import pandas as pd

from mortlaw._typing import Array
from mortlaw.data.arrays import python_scalar
from mortlaw.data.parsing.vocabulary import clean
from mortlaw.errors import DataError

#: The largest number of cells, empty ones included, in the grid of a text file.
MAX_CELLS = 100_000_000
#: The number of rows that are converted to an array at a time.
_BATCH_ROWS = 500
#: The size at which the pool of shared strings is emptied.
_MAX_POOLED_STRINGS = 20_000
#: Lines that each hold one number, with no thousands separator, exponent or leading zero.
_SIMPLE_NUMBERS = re.compile(r"(?:-?(?:0|[1-9]\d{0,14}+)(?:\.\d++)?(?:\n|$))++")
#: A point or comma that cannot separate thousands, as it is not followed by exactly three digits.
_DECIMAL_MARK = re.compile(r"([.,])(?:\d\d?|\d{4,})\n")


@dataclass(frozen=True, eq=False)
class SheetGrid:
    """The cells of one text file, worksheet or stored data frame.

    Attributes
    ----------
    cells : ndarray of object, shape (rows, columns)
        An empty cell is "", and a cell beyond the end of a short line of text is None.
    file_name : str
        The name of the file; "archive.zip/member.csv" for a member of an archive.
    sheet : str
        The name of the worksheet or of the R object, if there is one.
    separator : str
        The characters between the fields of a text file, where " " means any run of spaces and
        tabs. It is empty for other formats.
    ends_midline : bool
        Whether a text file ends without a line break, as a truncated file usually does.
    is_side_by_side : bool
        Whether the grid was cut from a wider one that has several tables side by side.
    content : bytes
        The whole workbook, if the grid is one of its sheets.
    """

    cells: Array
    file_name: str
    sheet: str = ""
    separator: str = ""
    ends_midline: bool = False
    is_side_by_side: bool = False
    content: bytes = field(default=b"", repr=False)

    def texts(self, row: int) -> list[str]:
        """Return the cells of a row as normalised text."""
        return [cell_text(cell) for cell in self.cells[row]]

    def line(self, row: int) -> str:
        """Return the non-empty cells of a row, joined by spaces."""
        return " ".join(filter(None, self.texts(row)))


def cell_text(cell: object) -> str:
    """Return a cell as normalised text. A whole number such as 2010.0 gives "2010"."""
    return "" if cell is None else clean(python_scalar(cell))


def map_cells(cells: Array, function: Callable[[object], object], dtype: type = bool) -> Array:
    """Return `function` of each cell in a 1-D array, calling it once for each distinct value."""
    codes, distinct = pd.factorize(cells, size_hint=1)
    # A missing cell has the code -1, which selects the last result.
    results = [*map(function, distinct), function(None)]
    return np.array(results, dtype)[codes]


def grid_from_frame(frame: pd.DataFrame, file_name: str, sheet: str = "") -> SheetGrid:
    """Return a frame as a grid, with its column names in the first row. A named index is kept."""
    if any(frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    body = np.where(frame.isna(), "", frame.astype(object))
    cells = np.vstack([frame.columns.to_numpy(object), body])
    return SheetGrid(cells, file_name=file_name, sheet=sheet)


def grid_from_lines(
    lines: Iterable[str], separator: str, file_name: str, check_quotes: bool = True
) -> SheetGrid:
    """Return lines of text as a grid, split at any of the characters in `separator`.

    With `check_quotes`, a quoted field that runs on into later rows of data is refused.
    """
    if separator == " ":
        cells = _rows_to_array(map(_split_at_spaces, lines))
        return SheetGrid(cells, file_name=file_name, separator=separator)

    delimiter = separator[0]
    if len(separator) > 1:
        to_delimiter = str.maketrans(dict.fromkeys(separator[1:], delimiter))
        lines = (line.translate(to_delimiter) for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        cells = _rows_to_array(reader)
    except csv.Error as error:
        raise DataError(
            f"A quotation mark above line {reader.line_num} is not closed. Close or remove it."
        ) from error
    has_multiline_fields = reader.line_num > len(cells)
    if check_quotes and has_multiline_fields:
        _check_quotes_are_closed(cells, delimiter)
    return SheetGrid(cells, file_name=file_name, separator=separator)


def _split_at_spaces(line: str) -> list[str]:
    """Return the words of a line. Text in double quotation marks counts as one word."""
    return [word.strip('"') for word in re.findall(r'"[^"]*"|\S+', line)]


def _check_quotes_are_closed(cells: Array, delimiter: str) -> None:
    """Raise a `DataError` if a field contains a line break followed by a row of numbers."""
    escaped = re.escape(delimiter)
    row_of_numbers = re.compile(rf"(?m)\n.{{0,80}}{escaped}\d[\d.]*({escaped}|$)")
    for row_number, fields in enumerate(cells, 1):
        if any(row_of_numbers.search(str(field)) for field in fields):
            raise DataError(
                f"A quotation mark in row {row_number} is not closed. Close or remove it."
            )


def _rows_to_array(rows: Iterable[Sequence[str]]) -> Array:
    """Return rows of any lengths as an object array of two columns or more, padded with None.

    To save memory, equal labels share one string, and columns of simple numbers become floats.
    """
    rows = iter(rows)
    batches: list[Array] = []
    row_count = 0
    width = 2
    string_pool: dict[str, str] = {}
    while batch := list(islice(rows, _BATCH_ROWS)):
        row_count += len(batch)
        width = max(width, *map(len, batch))
        if row_count * width > MAX_CELLS:
            raise DataError(
                f"The file's rows and columns span more than {MAX_CELLS:,} cells, which is the "
                "limit. Remove anything that stands beside the table, or split the file."
            )
        if len(string_pool) >= _MAX_POOLED_STRINGS:
            string_pool = {}
        columns = np.empty((width, len(batch)), object)
        for column, texts in enumerate(zip_longest(*batch)):
            # The first batch stays as text, so that later steps can detect the decimal mark.
            numbers = _as_floats(texts) if batches else None
            columns[column] = numbers or list(map(string_pool.setdefault, texts, texts))
        batches.append(columns)

    cells = np.empty((row_count, width), object, order="F")
    for start, columns in zip(range(0, row_count, _BATCH_ROWS), batches, strict=True):
        cells[start : start + _BATCH_ROWS, : len(columns)] = columns.T
    return cells


def _as_floats(texts: Sequence[str]) -> Sequence[object] | None:
    """Return one column of a batch as floats, or None if it should stay as text.

    It is converted only if its values mostly differ, so that sharing strings would save little,
    and all are simple numbers with an unambiguous decimal mark.
    """
    if 2 * len(set(texts)) < _BATCH_ROWS or not all(texts):
        return None
    joined = "\n".join(texts)
    decimal_mark = _DECIMAL_MARK.search(joined)
    if not decimal_mark:
        return None
    if decimal_mark[1] == ",":
        joined = joined.replace(".", "?").replace(",", ".")  # Any point now fails the next test.
    has_multiline_cell = joined.count("\n") >= len(texts)
    if has_multiline_cell or not _SIMPLE_NUMBERS.fullmatch(joined):
        return None
    return list(map(float, joined.split("\n")))
