"""Tell a file's format by its content, and return the tables in it."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mortlaw.data.naming import names_in, read_header
from mortlaw.data.tidy import standardise
from mortlaw.data.vocabulary import clean
from mortlaw.errors import DataError, listing
from mortlaw.readers import soa, soa_layouts
from mortlaw.readers.blocks import SEARCHED_ROWS, blocks_of, has_header
from mortlaw.readers.decoding import bytes_of, text_of
from mortlaw.readers.grids import SEPARATORS, Grid, Sheets, text_grid, workbook_grids
from mortlaw.readers.lives import header_of_lives, part_of_lives
from mortlaw.readers.parts import Part, Reading, part_of

_NO_HEADER = (
    "No header with an 'age' column above rows of ages was found{}. Put a row of names over the "
    "table, or name the column with columns={{'yours': 'age'}}."
)


@contextmanager
def naming(source: str) -> Iterator[None]:
    """Start the message of any `DataError` with the place that it comes from."""
    try:
        yield
    except DataError as error:
        raise DataError(f"{source}: {error}") from error.__cause__


def parts_of(
    path: Path, options: Reading, sheet: Sheets, table: int | str | None, encoding: str | None
) -> list[Part]:
    """Read every table of one file."""
    notes: list[str] = []
    with naming(path.name or str(path)):
        content = bytes_of(path)
        if content.startswith(b"PK\3\4"):
            grids = workbook_grids(content, sheet, notes)
        elif sheet is not None:
            raise DataError("sheet= applies to workbooks, and this file is none.")
        elif soa.is_xml(text := text_of(content, encoding, notes)):
            return [_soa_part(soa.from_xml(text), path.name, options, table, notes)]
        else:
            del content  # A large file needs the room.
            grids = [_split(text, options)]
            del text
        if len(grids) == 1 and soa.is_export(grids[0]):
            document = soa.from_export(grids[0], options.decimal)
            return [_soa_part(document, path.name, options, table, notes)]
    parts = _lives_parts(grids, path.name, options) or _table_parts(
        grids, path.name, options, table
    )
    parts[0].notes[:0] = notes
    return parts


def _split(text: str, options: Reading) -> Grid:
    """Split at the separator under which a header appears."""
    start = text[:1_000_000]
    for separator in SEPARATORS:
        if separator and separator not in start:
            continue
        head = text_grid(start, separator, SEARCHED_ROWS + 10)
        if header_of_lives(head, options.renames) is not None:
            return text_grid(text, separator)
        if soa.is_export(head) or has_header(head, options.renames):
            _refuse_cut_number(text)
            return text_grid(text, separator)
    line = clean(start.strip().splitlines()[0][:100])
    raise DataError(_NO_HEADER.format(f"; the file starts with {line!r}"))


def _refuse_cut_number(text: str) -> None:
    """Refuse a last line that has no line end and fewer decimals than all those before it."""
    *before, last = text[-4000:].splitlines()[1:] or [""]
    if text[-1] in "\r\n" or len(before) < 10 or not re.search(r"\d\.?$", last):
        return
    decimals = [len(re.findall(r"(?:\.(\d*))?$", line)[0]) for line in (*before, last)]
    if len(set(decimals[:-1])) == 1 and decimals[-1] < decimals[0] and "." in last[-12:]:
        raise DataError(
            f"The file seems cut off within its last number: {clean(last)!r}. Download it again, "
            "or end that line if it is whole."
        )


def _soa_part(
    document: soa.Document, file: str, options: Reading, table: int | str | None, notes: list[str]
) -> Part:
    frame = soa_layouts.frame_of(document, table)
    header = read_header(tuple(frame.columns), options.renames)
    frame = standardise(frame, header, options.renames, options.per)
    return Part(frame, file, notes + document.notes, names_in(header))


def _lives_parts(grids: list[Grid], file: str, options: Reading) -> list[Part]:
    """Return the sheets of lives, unless a sheet holds a table."""
    tops = [header_of_lives(grid, options.renames) for grid in grids]
    others = [grid for grid, top in zip(grids, tops, strict=True) if top is None]
    if len(others) == len(grids) or any(has_header(grid, options.renames) for grid in others):
        return []
    parts = []
    for grid, top in zip(grids, tops, strict=True):
        if top is not None:
            with naming(source := f"{file}, sheet {grid.sheet!r}" if grid.sheet else file):
                parts.append(part_of_lives(grid, top, source, options))
    if others:
        sheets = listing(repr(grid.sheet) for grid in others)
        parts[0].notes.append(f"Passed over sheets with no lives: {sheets}.")
    return parts


def _table_parts(
    grids: list[Grid], file: str, options: Reading, table: int | str | None
) -> list[Part]:
    found, empty = [], []
    for grid in grids:
        source = f"{file}, sheet {grid.sheet!r}" if grid.sheet else file
        with naming(source):
            blocks = blocks_of(grid, options.renames)
        for block in blocks:
            where = f" from row {block.frame.index[0]}" if len(blocks) > 1 else ""
            found.append((block, grid, source + where))
        if not blocks and grid.cells.size:
            empty.append(repr(grid.sheet))
    with naming(file):
        if not found:
            raise DataError(_NO_HEADER.format(f" in the sheets {listing(empty)}" if empty else ""))
        if table is not None:
            descriptions = [" ".join([source, *block.title]) for block, _, source in found]
            found = [found[soa_layouts.chosen(descriptions, table)]]
    parts = []
    for block, grid, source in found:
        with naming(source):
            parts.append(part_of(block, grid, file, source, options))
    if (measured := [part for part in parts if part.measures]) and len(measured) < len(parts):
        others = listing(part.source for part in parts if not part.measures)
        measured[0].notes.append(f"Passed over tables with no deaths, exposure or rates: {others}.")
    parts = measured or parts
    if empty:
        parts[0].notes.append(f"Passed over sheets with no table by age: {listing(empty)}.")
    return parts
