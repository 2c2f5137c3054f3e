"""Split a grid into its tables, and separate their rows of data from titles, totals and footnotes.

Tables may stand side by side, follow one another with repeated headers, or be divided into sections
by rows that name a sex or a year. Rows are numbered from 0 in the code, and from 1 in messages.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from mortlaw._typing import Array
from mortlaw.data.parsing.aliases import resolve_column
from mortlaw.data.parsing.numerals import is_number, parse_number
from mortlaw.data.parsing.vocabulary import FOOTNOTE, KEYS, NO_AGE, TOTAL, sex_from_title, squeeze
from mortlaw.errors import DataError, counted
from mortlaw.notes import Note
from mortlaw.readers.controls import File, as_list
from mortlaw.readers.grids import SheetGrid, cell_text, map_cells
from mortlaw.readers.headers import (
    Header,
    are_names_of_lives,
    find_header,
    first_header,
    is_age_label,
    sex_and_year_in,
)

#: In the last row of a table, an "age" above this may be the sum of the column.
_MAX_PLAUSIBLE_AGE = 200


@dataclass
class TableBlock:
    """The part of a grid that holds one table, before its cells are interpreted.

    Attributes
    ----------
    grid : SheetGrid
        The grid that holds the table.
    file : File
        The controls that apply to the table, including those of its publisher.
    header : Header
        The table's header.
    title : list of str
        The lines of text above the header, followed by the title of the section if there is one.
    rows : ndarray of int
        The positions of the table's rows in the grid.
    notes : list of str
        What has been assumed or left out so far.
    """

    grid: SheetGrid
    file: File
    header: Header
    title: list[str]
    rows: Array
    notes: list[str]

    def note_rows_left_out(self, rows: Sequence[int] | Array, code: str, description: str) -> None:
        """Add a note that some rows were left out. `description` follows the word "rows"."""
        if len(rows):
            text = (
                f"Left out {counted(len(rows), 'row')} {description}, starting with row "
                f"{rows[0] + 1}: {self.grid.line(rows[0])[:80]!r}."
            )
            self.notes.append(Note(code, text))


def find_blocks(grid: SheetGrid, file: File) -> Iterator[TableBlock]:
    """Yield each table in a grid. The controls that edit cells are applied to the grid in place."""
    header = first_header(grid, file)
    side_by_side = _split_side_by_side(grid, header) if header else []
    if side_by_side:
        for narrower_grid in side_by_side:
            yield from find_blocks(narrower_grid, file)
        return

    first_row_number, last_row_number = file.rows or (None, None)
    title_start = 0
    while header:
        next_header = _next_header(grid, header, file)
        table_end = next_header.first_row if next_header else len(grid.cells)
        data_start = max(header.end_row, (first_row_number or 1) - 1)
        data_end = min(table_end, last_row_number or table_end)
        lines_above = [grid.line(row) for row in range(title_start, header.first_row)]
        block = TableBlock(
            grid=grid,
            file=file,
            header=header,
            title=[line for line in lines_above if line],
            rows=np.arange(data_start, data_end),
            notes=[],
        )
        _apply_editing_controls(block)
        is_data = _mark_data_rows(block)
        # Text between this table's last row of data and the next header is the next table's title.
        title_start = block.rows[is_data].max(initial=header.end_row - 1) + 1
        yield from _split_into_sections(block, is_data, title_start if next_header else table_end)
        header = next_header


def _split_side_by_side(grid: SheetGrid, header: Header) -> list[SheetGrid]:
    """Return a grid for each table if the heading of the ages is repeated; else an empty list."""
    if header.age_column is None:
        return []
    names = header.base_names
    age_columns = [j for j, name in enumerate(names) if name and name == names[header.age_column]]
    if len(age_columns) < 2:
        return []
    # Every table is taken to have as many columns before its ages as the first table has.
    first_named_column = next(j for j, name in enumerate(names) if name)
    columns_before_age = age_columns[0] - first_named_column
    pieces = np.hsplit(grid.cells.copy(), [j - columns_before_age for j in age_columns[1:]])
    for row in range(header.first_row):
        is_shared_title = sum(map(bool, grid.texts(row))) == 1
        if is_shared_title:
            for cells in pieces:
                cells[row] = ""
                cells[row, 0] = grid.line(row)
    return [replace(grid, cells=cells, is_side_by_side=True) for cells in pieces]


def _next_header(grid: SheetGrid, header: Header, file: File) -> Header | None:
    """Return the header of the next table below `header`, or None if there is no other table."""
    if header.age_column is None or file.names:
        return None
    has_age = map_cells(grid.cells[header.end_row :, header.age_column], is_age_label)
    for offset in np.flatnonzero(~has_age):
        candidate = find_header(grid, [header.end_row + int(offset)], file, top=header.end_row)
        if candidate is None:
            continue
        # A later table may leave its ages unnamed only if this table does.
        if candidate.names[candidate.age_column or 0] or not header.names[header.age_column]:
            return candidate
    return None


def _apply_editing_controls(block: TableBlock) -> None:
    """Apply the controls `skip`, `recode`, `flags` and `missing` to a block's rows and cells."""
    file = block.file
    cells = block.grid.cells
    block.rows = block.rows[~np.isin(block.rows + 1, as_list(file.skip))]
    missing_to_blank = dict.fromkeys(map(cell_text, as_list(file.missing)), "")
    flag_pattern = "|".join(map(re.escape, as_list(file.flags)))

    for column, name in enumerate(block.header.names):
        is_age_column = column == block.header.age_column
        new_labels = _recoding_for(file, name, is_age_column)
        dropped_labels = [old for old, new in new_labels.items() if new is None]
        if dropped_labels:
            labels = map_cells(cells[block.rows, column], cell_text, object)
            is_dropped = np.isin(labels, dropped_labels)
            description = f"because the label in {name or 'age'!r} is recoded to None"
            block.note_rows_left_out(block.rows[is_dropped], "rows_left_out_by_label", description)
            block.rows = block.rows[~is_dropped]
        if new_labels or (not is_age_column and (missing_to_blank or flag_pattern)):
            replacements = new_labels if is_age_column else missing_to_blank | new_labels
            edit = partial(_edit_cell, replacements=replacements, flag_pattern=flag_pattern)
            cells[block.rows, column] = map_cells(cells[block.rows, column], edit, object)


def _recoding_for(file: File, name: str, is_age_column: bool) -> dict[str, object]:
    """Return the map from old to new labels that the control `recode` gives for one column.

    `recode` may refer to the column by its name in the file, its new name or its standard name.
    """
    standard_name = "age" if is_age_column else resolve_column(name, KEYS)
    new_labels = {}
    for key in (name, file.columns.get(name), standard_name):
        for old, new in file.recode.get(key or "", {}).items():
            new_labels[cell_text(old)] = new
    return new_labels


def _edit_cell(cell: object, replacements: dict[str, object], flag_pattern: str) -> object:
    """Return a cell's replacement if it has one, or else its number without trailing flags."""
    text = cell_text(cell)
    if text in replacements:
        return replacements[text]
    unflagged = re.sub(f"(?: ?(?:{flag_pattern}))+$", "", text) if flag_pattern else text
    if unflagged in replacements:
        return replacements[unflagged]
    if unflagged != text and is_number(unflagged):
        return unflagged
    return cell


def _mark_data_rows(block: TableBlock) -> Array:
    """Return a boolean array that is true for each of `block.rows` that holds data."""
    cells = block.grid.cells
    rows = block.rows
    age_column = block.header.age_column
    if age_column is None:
        is_data = _mark_data_rows_without_ages(block)
    else:
        is_data = map_cells(cells[rows, age_column], is_age_label)

    # A last row of totals may look like a life, or have the sum of the ages in place of an age.
    if not block.header.across and is_data.sum() > 1:
        last = np.flatnonzero(is_data)[-1]
        last_cells = cells[rows[last]]
        if age_column is None or (parse_number(last_cells[age_column]) or 0) > _MAX_PLAUSIBLE_AGE:
            is_data[last] = not re.fullmatch(TOTAL, squeeze(last_cells[0]))

    # A row that starts like a footnote is data only if it has two numbers or more.
    footnote_matches = (bool(FOOTNOTE.match(str(cell))) for cell in cells[rows, 0])
    starts_like_footnote = np.fromiter(footnote_matches, bool)
    for position in np.flatnonzero(is_data & starts_like_footnote):
        first_cell, *other_cells = cells[rows[position]]
        is_comment = first_cell.startswith("#")
        is_data[position] = not is_comment and sum(map(is_number, other_cells)) > 1
    return is_data


def _mark_data_rows_without_ages(block: TableBlock) -> Array:
    """Return which rows hold data, in a table of individual lives or one whose headings are ages.

    A row of data has two filled cells or more, and is not a repeated header or a row of units.
    """
    cells = block.grid.cells
    rows = block.rows
    filled_counts = ((cells != "") & pd.notna(cells)).sum(axis=1)
    is_data = filled_counts[rows] > 1
    if block.header.end_row > 0:
        differs_from_header = (cells != cells[block.header.end_row - 1]).any(axis=1)
        is_data &= differs_from_header[rows]
    if len(rows) and not re.search(r"\d", block.grid.line(rows[0])):
        is_data[0] = False  # A first row with no digit holds units.
    return is_data


def _split_into_sections(block: TableBlock, is_data: Array, end_row: int) -> Iterator[TableBlock]:
    """Yield a block's rows of data, as several blocks if rows that name a sex or year divide them.

    Totals, and text before `end_row`, are left out with a note. A row that has numbers but no
    valid age is refused.
    """
    grid = block.grid
    age_column = block.header.age_column
    data_rows = block.rows[is_data]
    total_rows = []
    text_rows = []
    invalid_ages = {}  # By row number.
    titles = {0: block.title}  # By the row at which each section starts.
    for row in block.rows[~is_data]:
        line = grid.line(row)
        if age_column is not None and _has_numbers(block, row, data_rows):
            if _is_total_or_unknown_age(grid, row, age_column):
                total_rows.append(row)
            else:
                invalid_ages[row + 1] = grid.texts(row)[age_column]
        elif row < data_rows.max(initial=0) and sex_and_year_in(line) and not FOOTNOTE.match(line):
            titles[row] = [*block.title, line]
            # Beside a column of sexes such a title adds nothing, and may be a damaged row of data.
            if sex_from_title(line) and any(
                resolve_column(name, KEYS) == "sex" for name in block.header.names
            ):
                text_rows.append(row)
        elif row < end_row and re.search(r"\w", line):
            text_rows.append(row)

    if invalid_ages:
        row_number = min(invalid_ages)
        raise DataError(
            f"Row {row_number} has numbers, but {invalid_ages[row_number]!r} is not an age. Recode "
            "it as an age such as 40 or '40-44', or as None to leave the row out.",
            recode={"age": dict.fromkeys(list(invalid_ages.values())[:30])},
        )
    block.note_rows_left_out(total_rows, "total_rows_left_out", "of totals or unknown ages")
    block.note_rows_left_out(text_rows, "text_rows_left_out", "of text")

    section_starts = list(titles)[1:]
    sections = np.split(data_rows, np.searchsorted(data_rows, section_starts))
    for title, rows in zip(titles.values(), sections, strict=True):
        if len(rows):
            yield replace(block, title=title, rows=rows, notes=list(block.notes))


def _is_total_or_unknown_age(grid: SheetGrid, row: int, age_column: int) -> bool:
    """Return whether a row is labelled "Total", "All ages", "Unknown" or the like.

    The label is the text in the column of ages. If that has none, or if splitting at spaces may
    have shifted the columns, the label may be in any cell.
    """
    texts = grid.texts(row)
    age_text = texts[age_column]
    has_label_as_age = age_text and not is_number(age_text) and grid.separator != " "
    labels = [age_text] if has_label_as_age else texts
    return any(re.fullmatch(NO_AGE, squeeze(label)) for label in labels)


def _has_numbers(block: TableBlock, row: int, data_rows: Array) -> bool:
    """Return whether a row is mostly numbers in the columns where the first row of data has them.

    A footnote or a sentence does not count, even if it contains numbers.
    """
    grid = block.grid
    texts = grid.texts(row)
    example_cells = grid.cells[data_rows[0] if len(data_rows) else row]
    compared = []
    for column, text in enumerate(texts):
        if text and column != block.header.age_column and is_number(example_cells[column]):
            compared.append(text)
    has_extra_words = sum(map(bool, texts)) > sum(map(bool, example_cells)) + 1
    is_prose = (grid.separator == " " and has_extra_words) or FOOTNOTE.match(grid.line(row))
    if is_prose or not compared:
        return False
    return 2 * sum(map(is_number, compared)) >= len(compared)


def block_cells(block: TableBlock) -> pd.DataFrame:
    """Return the cells of a block's wanted columns, as a frame of objects.

    Its index holds row numbers from 1, and its columns are labelled by position in the grid.
    """
    columns = _wanted_columns(block)
    _check_rows_are_complete(block, columns)
    rows = block.rows
    # A slice, unlike an array of positions, does not copy the cells of a large file.
    are_consecutive = rows[-1] - rows[0] < len(rows)
    selection = slice(rows[0], rows[-1] + 1) if are_consecutive else rows
    cells = {column: block.grid.cells[selection, column] for column in columns}
    return pd.DataFrame(cells, index=rows + 1, dtype=object, copy=False)


def _wanted_columns(block: TableBlock) -> list[int]:
    """Return the positions of the columns to read, in order.

    They are the named columns that the controls do not leave out, and unnamed ones that hold data.
    """
    grid = block.grid
    file = block.file
    names = block.header.names
    unwanted = {original for original, name in file.columns.items() if name is None}
    wanted = []
    for column, name in enumerate(names):
        if name and name not in unwanted and block.header.base_names[column] not in unwanted:
            wanted.append(column)

    last_named = max((column for column, name in enumerate(names) if name), default=0)
    # A blank within the control `names` leaves its column out, so those columns are not examined.
    for column in range(len(file.names or ()), len(names)):
        if names[column]:
            continue
        is_filled = map_cells(grid.cells[block.rows, column], lambda cell: bool(cell_text(cell)))
        if not is_filled.any():
            continue
        if column > last_named and (file.names or grid.is_side_by_side):
            text = f"Left out a column that has no name, to the right of {names[last_named]!r}."
            block.notes.append(Note("unnamed_column_left_out", text))
        elif column > last_named and grid.separator:
            raise DataError(
                f"Row {block.rows[is_filled][0] + 1} has more fields than the header. If a value "
                "such as 1,234 was split in two, put it in quotation marks. Otherwise, name the "
                "columns to keep.",
                names=[name or None for name in names[: last_named + 1]],
            )
        else:
            wanted.append(column)
    return sorted(wanted)


def _check_rows_are_complete(block: TableBlock, columns: list[int]) -> None:
    """Raise a `DataError` if a row lacks fields, or if the file seems to end within a number."""
    grid = block.grid
    rows = block.rows
    if grid.separator != " ":  # A line may omit empty text fields at its end, but not numbers.
        columns = [column for column in columns if is_number(grid.cells[rows[0], column])]
    last_column = grid.cells[rows, max(columns, default=0)]

    short_rows = rows[pd.isna(last_column)]
    if len(short_rows) and "" not in as_list(block.file.missing):
        row_number = int(short_rows[0]) + 1
        problem = f"Row {row_number} has fewer fields than the header, so the file may be cut off."
        # A life's row may be short because it has no end or no date of death.
        if len(short_rows) == 1 and not are_names_of_lives(block.header.names, block.file):
            raise DataError(f"{problem} Complete that row, or skip it.", skip=[row_number])
        raise DataError(
            f"{problem} If it is complete, read the absent fields as missing values.", missing=[""]
        )

    data_end_midline = grid.ends_midline and rows[-1] + 1 == len(grid.cells)
    has_ages = block.header.age_column is not None
    if data_end_midline and has_ages and _last_number_is_short(last_column):
        raise DataError(
            f"The file seems cut off within its last number: {grid.line(-1)!r}. If that row is "
            "complete, add a line break after it. Otherwise, skip it.",
            skip=[len(grid.cells)],
        )


def _last_number_is_short(cells: Array) -> bool:
    """Return whether a column has a fixed number of decimals, and its last cell has fewer."""
    *earlier, last = [len(str(cell).partition(".")[2]) for cell in cells[-60:]]
    has_fixed_decimals = len(earlier) > 10 and min(earlier) == max(earlier)
    return has_fixed_decimals and last < earlier[0] and "." in str(cells[-1])
