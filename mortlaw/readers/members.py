"""Prepare the cells of a file of individual lives, with what only the file can tell about them.

A workbook's reader gives an error such as #REF! as an empty cell, and a date that is not formatted
as one as a bare count of days. In a table that does little harm. Among lives, an empty date of
death means a survivor, so this module looks both up in the workbook itself.
"""

import re
from collections.abc import Callable, Iterator
from html import unescape
from io import BytesIO
from zipfile import ZipFile, is_zipfile

import numpy as np
import pandas as pd

from mortlaw._typing import Array
from mortlaw.data.entry import finite_numbers
from mortlaw.data.parsing.dates import FAR_FUTURE
from mortlaw.data.parsing.record_names import standard_record_names
from mortlaw.data.parsing.status import deaths_from_status, is_spreadsheet_error
from mortlaw.data.parsing.vocabulary import ENTRY_DATES, squeeze
from mortlaw.errors import DataError, listing, suggestion
from mortlaw.notes import Note
from mortlaw.readers.blocks import TableBlock
from mortlaw.readers.controls import as_list
from mortlaw.readers.grids import cell_text

#: The days between the origins of Excel's two systems of dates, which start in 1900 and in 1904.
_DAYS_TO_1904 = 1462
#: A larger number is not a count of days, but a date such as 194003 or a placeholder.
_MAX_SERIAL = 99_998
#: The record of an .xls workbook that selects the 1904 system, and the start of the next record.
_XLS_1904 = b"\x22\x00\x02\x00\x01\x00\x0e\x00\x02\x00"
#: A pattern for a cell of an .xlsx sheet that holds an error: its attributes, and its content.
_ERROR_CELL = re.compile(rb"<(?:\w+:)?c( [^>]*?\bt=[\"']e[\"'][^>/]*)>(.*?)</(?:\w+:)?c>", re.S)


def prepare_members(
    cells: pd.DataFrame,
    renames: dict[str, str],
    block: TableBlock,
    convert: Callable[[pd.Series, TableBlock], Array],
) -> tuple[pd.DataFrame, dict[str, str]]:
    """Return a block's lives as a frame for `tidy_lives`, and the renames that go with it.

    `convert` turns a column of cells into numbers or text. The control `died` is applied here.
    """
    names = standard_record_names(tuple(cells.columns), tuple(renames.items()))
    if not cells.columns.is_unique:
        repeated = cells.columns[cells.columns.duplicated()][0]
        raise DataError(f"Two columns are called {repeated!r}. Name them all in order with names=.")
    standard = dict(zip(cells.columns, names, strict=True))
    outcomes = [n for n in cells if standard[n] in ("end", "exit", "died") or n in block.file.died]
    cells = _with_workbook_errors(cells, outcomes, block)
    frame = cells.apply(convert, args=(block,))
    for name in outcomes:  # An error must not become a blank, which would mean a survivor.
        is_error = is_spreadsheet_error(cells[name])
        if is_error.any():
            frame[name] = frame[name].astype(object).mask(is_error, cells[name])
    if block.grid.content and _counts_from_1904(block.grid.content):
        dates = ("birth", "start", "end", "died", "entry", "exit")
        _shift_serials(
            frame, [n for n in frame if standard[n] in dates or squeeze(n) in ENTRY_DATES], block
        )

    for name, codes in block.file.died.items():
        if name not in frame:
            raise DataError(
                f"died= names {name!r}, which is not a column. {suggestion(name, frame)}"
            )
        rivals = [other for other in frame if standard[other] == "died" and other != name]
        if rivals:
            raise DataError(
                f"Both died= and the column {rivals[0]!r} say who died. Remove died=, or leave "
                f"that column out with columns={{{rivals[0]!r}: None}}."
            )
        deaths = deaths_from_status(frame[name], as_list(codes), block.notes)
        if np.isnan(deaths).any():
            rows = listing(frame.index[np.isnan(deaths)], 30)
            raise DataError(
                f"{name!r} is an error, such as #N/A, in these rows: {rows}. Correct it."
            )
        # A status stays as a covariate, unless it is itself the column `died`.
        frame[name if standard[name] == "died" else "died"] = deaths
    return frame, renames


def _with_workbook_errors(cells: pd.DataFrame, names: list[str], block: TableBlock) -> pd.DataFrame:
    """Return the cells with a workbook's errors written into the named columns.

    An error that is listed in the control `missing` stays blank. The errors of other formats than
    .xlsx cannot be found, which a note says if it could matter.
    """
    content = block.grid.content
    if not content or not any(cells[name].eq("").any() for name in names):
        return cells
    sheet = _sheet_xml(content, block.grid.sheet)
    if sheet is None:
        text = (
            f"In this format, an error such as #REF! in {listing(map(repr, names))} cannot be told "
            "from an empty cell, so a death could be read as a survivor. To have errors checked, "
            "save the workbook as .xlsx."
        )
        block.notes.append(Note("errors_read_as_blank", text))
        return cells
    cells = cells.copy()
    missing = set(map(cell_text, as_list(block.file.missing)))
    headings = dict(enumerate(block.header.names))
    for row_number, column, error in _error_cells(sheet):
        if headings.get(column) in names and row_number in cells.index and error not in missing:
            cells.at[row_number, headings[column]] = error
    return cells


def _attribute(tag: str, name: str) -> str:
    """Return the value of an XML tag's attribute, whose name is a pattern; "" if it has none."""
    match = re.search(rf"\s{name}=([\"'])(.*?)\1", tag)
    return unescape(match[2]) if match else ""


def _sheet_xml(content: bytes, sheet: str) -> bytes | None:
    """Return the XML of a sheet of an .xlsx workbook, or None for any other format."""
    if not content.startswith(b"PK"):
        return None
    with ZipFile(BytesIO(content)) as book:
        try:
            tags = re.findall(r"<(?:\w+:)?sheet\s[^>]*", book.read("xl/workbook.xml").decode())
            links = re.findall(r"<[^>]*", book.read("xl/_rels/workbook.xml.rels").decode())
            link = {_attribute(tag, "name"): _attribute(tag, r"\w+:id") for tag in tags}[sheet]
            target = {_attribute(tag, "Id"): _attribute(tag, "Target") for tag in links}[link]
            return book.read(target[1:] if target.startswith("/") else f"xl/{target}")
        except (KeyError, UnicodeDecodeError):
            return None


def _error_cells(sheet: bytes) -> Iterator[tuple[int, int, str]]:
    """Yield the row from 1, the column from 0 and the text of each error in a sheet's XML."""
    for attributes, body in _ERROR_CELL.findall(sheet):
        place = re.fullmatch(r"([A-Z]+)(\d+)", _attribute(attributes.decode(), "r"))
        if place:
            column = 0
            for letter in place[1]:
                column = 26 * column + ord(letter) - ord("A") + 1
            error = re.search(rb"v>(#[^<]*)<", body)
            yield int(place[2]), column - 1, error[1].decode() if error else "#N/A"


def _counts_from_1904(content: bytes) -> bool:
    """Return whether an .xlsx, .ods or .xls workbook counts its dates from 1904."""
    if not content.startswith(b"PK") or not is_zipfile(BytesIO(content)):
        return _XLS_1904 in content
    with ZipFile(BytesIO(content)) as book:
        parts = {"xl/workbook.xml", "content.xml"} & set(book.namelist())
        pattern = rb"date1904=[\"'](1|true)|null-date [^>]*date-value=\"1904"
        return any(re.search(pattern, book.read(part)) for part in parts)


def _shift_serials(frame: pd.DataFrame, names: list[str], block: TableBlock) -> None:
    """Change, in place, counts of days from 1904 in the named columns to counts from 1900."""
    for name in names:
        numbers = finite_numbers(frame[name].astype(object))
        is_serial = numbers <= _MAX_SERIAL
        if is_serial.any() and np.median(numbers[is_serial]) > FAR_FUTURE:
            frame[name] = frame[name].mask(is_serial, numbers + _DAYS_TO_1904)
            text = (
                f"The numbers in {name!r} were read as dates that count days from 1904, as this "
                "workbook does. If they count from another date, format them as dates first."
            )
            block.notes.append(Note("dates_from_1904", text))
