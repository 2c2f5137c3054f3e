"""Reshape a wide table, whose headings are ages, durations or groups, into a long one.

The variable in the headings is said to run across, after the control `across`. Years and sexes in
the headings are usually left to `mortlaw.data.tidy`, which reshapes them in any frame.
"""

import re

import pandas as pd

from mortlaw.data.parsing.aliases import resolve_column
from mortlaw.data.parsing.naming import YEARS
from mortlaw.data.parsing.numerals import is_number
from mortlaw.data.parsing.vocabulary import KEYS, NO_AGE, UNNAMED, clean, squeeze
from mortlaw.errors import DataError, listing
from mortlaw.notes import Note
from mortlaw.readers.blocks import TableBlock, block_cells
from mortlaw.readers.controls import File
from mortlaw.readers.headers import is_age_label

#: For some variables, the part of a heading that is the value. For others it is the whole heading.
_VALUE_PATTERNS = {"year": YEARS, "cohort": YEARS, "duration": r"\d+"}


def long_frame(block: TableBlock) -> pd.DataFrame:
    """Return a block's cells with column names, in long form if a variable runs across."""
    header = block.header
    cells = block_cells(block)
    names = {}  # By position in the grid.
    for column in cells:
        default_name = "age" if column == header.age_column else f"column{column + 1}"
        names[column] = header.names[column] or default_name

    across = _variable_across(block, names)
    if not across:
        return cells.set_axis(list(names.values()), axis=1)

    # The values of the variable are either labels above the names, or within the names themselves.
    candidates = [column for column in cells if column != header.age_column]
    levels = _levels_in_headings(header.upper_labels, candidates, across, block.file)
    if len(levels) > 1:
        for column in levels:
            names[column] = header.base_names[column]
    else:
        candidates = [column for column in candidates if names[column] not in block.file.columns]
        measured = [
            column for column in candidates if _may_be_measure(names[column], cells[column])
        ]
        levels = _levels_in_headings(header.base_names, measured, across, block.file)
        for column, level in levels.items():
            stem = _name_without_level(names[column], level, across, block.file)
            names[column] = clean(f"{stem} {header.upper_labels[column]}") or UNNAMED
    if not levels:
        raise DataError(
            f"across={across!r} says that the headings are values of {across!r}, but none of these "
            f"is: {listing(names.values())}. Correct across=, or give the header's row in header=."
        )

    if across == "age":
        other_columns = [column for column in candidates if column not in levels]
        _name_columns_beside_ages(block, cells, other_columns, names)
    return _stack_levels(cells, names, levels, across)


def _variable_across(block: TableBlock, names: dict[int, str]) -> str | None:
    """Return the name of the variable that runs across, or None if the table is already long.

    If the column names repeat under different labels, those labels become a variable "group".
    """
    across = block.file.across or block.header.across
    if across:
        return across
    names_repeat = len(set(names.values())) < len(names)
    distinct_labels = set(block.header.upper_labels) - {""}
    if not names_repeat or len(distinct_labels) < 2:
        return None
    text = (
        "The labels above the column names were put in a new column, 'group'. "
        "To give it another name, pass that name as in across='region'."
    )
    block.notes.append(Note("labels_became_group", text))
    return "group"


def _may_be_measure(name: str, cells: pd.Series) -> bool:
    """Return whether a column may hold a measure, and not a key such as the year or the sex."""
    if resolve_column(name, KEYS) in KEYS:
        return False
    return any(map(is_number, cells)) or is_age_label(name)


def _levels_in_headings(
    headings: list[str], columns: list[int], across: str, file: File
) -> dict[int, object]:
    """Return the value of the variable `across` for each of `columns` whose heading gives one.

    The value is None for a heading that the control `recode` leaves out.
    """
    recoding = file.recode.get(across, {})
    levels = {}
    for column in columns:
        heading = headings[column]
        if heading in recoding:
            if recoding[heading] != "":
                levels[column] = recoding[heading]
        elif across != "age" or is_age_label(heading):
            match = re.search(_VALUE_PATTERNS.get(across, ".+"), heading)
            if match:
                levels[column] = match[0]
    return levels


def _name_without_level(name: str, level: object, across: str, file: File) -> str:
    """Return what a name says besides its value of `across`: "qx duration 2" gives "qx"."""
    if across == "age" or name in file.recode.get(across, ()):
        return ""
    variable_or_level = rf"(?i){re.escape(across)}s?|X?{re.escape(str(level))}\+?"
    return re.sub(variable_or_level, "", name).strip(" _")


def _name_columns_beside_ages(
    block: TableBlock, cells: pd.DataFrame, columns: list[int], names: dict[int, str]
) -> None:
    """Update `names` for the `columns` whose headings are not ages, in a table with ages across.

    A column of totals or unknown ages is removed. A column of row labels gets a name of its own.
    """
    for column in columns:
        name = names[column]
        if re.fullmatch(NO_AGE, squeeze(name)):
            del names[column]
            text = f"Left out the column {name!r}, which holds totals or unknown ages."
            block.notes.append(Note("total_column_left_out", text))
        elif not block.header.names[column] or squeeze(name) == "age":
            # "Age" in the corner describes the headings to its right, not the labels below it.
            holds_years = re.match(YEARS, str(cells[column].iloc[0]))
            names[column] = "year" if holds_years else "row"


def _stack_levels(
    cells: pd.DataFrame, names: dict[int, str], levels: dict[int, object], across: str
) -> pd.DataFrame:
    """Return the rows of `cells` once for each level, with that level in a new column `across`.

    `names` and `levels` are keyed by the columns of `cells`. A column with no level is repeated
    for every level.
    """
    frames = []
    for level in dict.fromkeys(levels.values()):
        if level is None:
            continue
        level_names = {
            column: name for column, name in names.items() if levels.get(column, level) == level
        }
        long_names = [across, *level_names.values()]
        if len(set(long_names)) < len(long_names):
            raise DataError(
                f"For {across} {level!r}, two columns would have the same name, among "
                f"{listing(long_names)}. Rename one or leave it out, with names=."
            )
        frame = cells[list(level_names)].rename(columns=level_names)
        frames.append(frame.assign(**{across: level}))
    return pd.concat(frames)
