"""Read one file into tidy tables: unpack it, split it into cells, and find and tidy each table."""

import io
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mortlaw.data.parsing.dates import is_written_date
from mortlaw.data.parsing.lookalikes import lookalike_error
from mortlaw.data.parsing.naming import checked_renames
from mortlaw.data.parsing.numerals import is_number
from mortlaw.errors import DataError, listing, prefix_errors
from mortlaw.notes import Note
from mortlaw.readers.blocks import TableBlock, find_blocks
from mortlaw.readers.containers import binary_grids, file_contents
from mortlaw.readers.controls import File, table_position, with_defaults
from mortlaw.readers.decoding import detect_encoding
from mortlaw.readers.grids import SheetGrid, grid_from_lines
from mortlaw.readers.headers import (
    SEARCHED_ROWS,
    are_names_of_lives,
    first_header,
    frame_below_headings,
)
from mortlaw.readers.publishers import cmi, eurostat, hmd, ons, soa, who, wonder, wpp
from mortlaw.readers.publishers.layout import PublisherLayout
from mortlaw.readers.suggestions import no_header_error
from mortlaw.readers.tidying import TidyTable, tidy_block

#: The modules that recognise a publisher's layout, in the order in which they are tried.
_PUBLISHERS = (eurostat, wonder, who, wpp, ons, hmd, cmi)
#: The separators that are tried on a text file. If two do equally well, the earlier is chosen.
_SEPARATORS = (",", ";", "\t", "|", " ")
#: Characters that are removed from the ends of a line: the byte order mark and DOS's end of file.
_LINE_MARKS = "\ufeff\x1a"


class _LocatedBlock(NamedTuple):
    """A block, with its place as messages give it and the layout of its publisher."""

    source: str
    block: TableBlock
    layout: PublisherLayout


def read_file(file: File, several_files: bool) -> list[TidyTable]:
    """Return the tidy tables in one file. `several_files` says whether other files are read too.

    If the file has tables of measures by age, then its other tables are left out with a note.
    """
    notes: list[str] = []
    with prefix_errors(Path(file).name or str(Path(file))):
        blocks, grids_without_table = _locate_blocks(file, notes)

    tables = []
    for source, block, layout in blocks:
        is_archive_member = "/" in block.grid.file_name
        with prefix_errors(source):
            for table in tidy_block(block, layout, several_files or is_archive_member):
                table.source = source
                tables.append(table)

    with_measures = [table for table in tables if table.measures]
    by_age = [table for table in with_measures if not table.holds_lives]
    # If no table has a measure, the first is kept so that validation can say what it lacks.
    kept = by_age or with_measures or tables[:1]
    dropped_sources = {table.source for table in tables} - {table.source for table in kept}
    skipped = [*grids_without_table, *sorted(dropped_sources)]
    if skipped:
        places = listing(source.removeprefix(f"{Path(file).name}, ") for source in skipped)
        text = f"Left out these parts of the file, where no mortality table was found: {places}."
        notes.append(Note("parts_without_table", text))
    kept[0].notes[:0] = notes
    return kept


def lookalike_file_error(file: File) -> DataError | None:
    """Return an error that proposes how to read a file as lives, or None if it is unlike them."""
    if file.values or file.across or file.names:
        return None
    with suppress(DataError):
        grids = list(_grids(file, []))
        for grid in grids:
            header = first_header(grid, file)
            if header and are_names_of_lives(header.names, file):
                return None  # The lives were recognised, so the error is already about them.
        for grid in grids:
            frame = frame_below_headings(grid)
            error = None if frame is None else lookalike_error(frame, checked_renames(file.columns))
            if error:
                if len(grids) > 1 and grid.sheet and error.remedy:
                    error.remedy["sheet"] = grid.sheet
                return error
    return None


def _locate_blocks(file: File, notes: list[str]) -> tuple[list[_LocatedBlock], list[str]]:
    """Return the blocks that are to be read from a file, and the names of the grids with none."""
    located = []
    grids_without_table = {}
    wanted_table = file.table
    for grid in _grids(file, notes):
        source = f"{grid.file_name}, sheet {grid.sheet!r}" if grid.sheet else grid.file_name
        with prefix_errors(source):
            converted = soa.convert(grid, wanted_table, file.decimal)
            if converted:
                grid, layout = converted
                wanted_table = None  # The conversion has already selected the table.
            else:
                layout = _recognise_publisher(grid)
            blocks = list(find_blocks(grid, with_defaults(file, layout.controls)))
        if not blocks:
            grids_without_table[source] = grid
        for number, block in enumerate(blocks, 1):
            block_source = f"{source}, table {number}" if len(blocks) > 1 else source
            located.append(_LocatedBlock(block_source, block, layout))

    if not located:
        raise no_header_error(grids_without_table)
    if wanted_table is not None:
        descriptions = [" ".join([source, *block.title]) for source, block, _ in located]
        located = [located[table_position(descriptions, wanted_table)]]
    return located, list(grids_without_table)


def _grids(file: File, notes: list[str]) -> Iterator[SheetGrid]:
    """Yield a grid for each text, sheet or stored data frame in a file."""
    for name, content in file_contents(file):
        with prefix_errors(name):
            grids = binary_grids(content, name, file, notes)
            if grids is None:
                grids = [_text_grid(content, name, file, notes)]
        yield from grids


def _recognise_publisher(grid: SheetGrid) -> PublisherLayout:
    """Return the layout of the first publisher that recognises a grid, or else an empty layout."""
    for publisher in _PUBLISHERS:
        layout = publisher.recognise(grid)
        if layout:
            return layout
    return PublisherLayout()


def _text_grid(content: bytes, name: str, file: File, notes: list[str]) -> SheetGrid:
    """Return the grid of a text file, whose separator is detected from its first lines.

    XML is not split: its grid is a single cell with the whole text.
    """
    encoding = detect_encoding(content, file.encoding, notes)
    stream = io.TextIOWrapper(io.BytesIO(content), encoding)
    lines = (line.strip(_LINE_MARKS) for line in stream)
    first_lines = list(islice(lines, SEARCHED_ROWS + 10))
    first_text = "".join(first_lines)
    if re.match(r"\s*<[?!A-Za-z]", first_text):
        return SheetGrid(np.array([[first_text + "".join(lines)]], object), file_name=name)

    separators = [file.separator] if file.separator else _SEPARATORS
    trials = (grid_from_lines(first_lines, mark, name, check_quotes=False) for mark in separators)
    sample = max(trials, key=lambda trial: _separator_score(trial, file))

    # Ask for all the memory that reading will take, so that a lack of it shows at once.
    sample_bytes = 16 * sample.cells.size + sum(map(sys.getsizeof, set(sample.cells.flat)))
    np.empty(sample_bytes * len(content) // len(first_text), np.uint8)

    separator = file.separator
    if not separator:
        separator = _recognise_publisher(sample).controls.get("separator", sample.separator)
    stream.seek(0)
    grid = grid_from_lines((line.strip(_LINE_MARKS) for line in stream), separator, name)
    if first_lines[0].startswith('"') and _header_is_one_field_short(grid):
        grid.cells[0] = ["", *grid.cells[0, :-1]]  # R's write.table omits the row names' heading.
    ends_with_line_break = content.rstrip(b"\0").endswith((b"\n", b"\r"))
    return replace(grid, ends_midline=not ends_with_line_break)


def _separator_score(sample: SheetGrid, file: File) -> tuple[bool, int]:
    """Return a score of how well a separator split the first lines of a file; higher is better.

    What counts first is whether a header can be recognised, and then how many characters are in
    cells that are numbers or dates.
    """
    has_header = bool(
        _recognise_publisher(sample).controls
        or soa.is_csv_export(sample)
        or first_header(sample, replace(file, header=None, names=None))
    )
    if has_header and sample.separator == " ":
        return True, 0  # Any other separator that reveals a header is preferred to spaces.
    numeric_characters = 0
    for row in sample.cells:
        if any(row[1:]):
            numeric_characters += sum(
                len(cell) for cell in row if is_number(cell) or is_written_date(cell)
            )
    return has_header, numeric_characters


def _header_is_one_field_short(grid: SheetGrid) -> bool:
    """Return whether the first row has exactly one field fewer than the next two rows."""
    last_two_exist = np.not_equal(grid.cells[:3, -2:], np.array(None)).tolist()
    return last_two_exist == [[True, False], [True, True], [True, True]]
