"""Turn the cells of one table into a tidy frame, with standard column names and numeric values.

`mortlaw.data.tidy` and `mortlaw.data.lives` convert the columns, as they do for a user's frame.
This module adds what only a file has: controls, titles, merged cells and unnamed columns.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from unicodedata import normalize

import numpy as np
import pandas as pd

from mortlaw._typing import Array
from mortlaw.data.arrays import python_scalar
from mortlaw.data.lives import tidy_lives
from mortlaw.data.parsing import vocabulary
from mortlaw.data.parsing.aliases import resolve_column
from mortlaw.data.parsing.naming import YEARS, Heading, read_header, renameable_headings
from mortlaw.data.parsing.numerals import (
    NumberFormat,
    describe_first_row,
    parse_number,
    plain_numbers,
    whole_if_possible,
)
from mortlaw.data.parsing.record_names import names_of_lives
from mortlaw.data.parsing.synonyms import has_mortality
from mortlaw.data.parsing.vocabulary import (
    IMPROVEMENT,
    KEYS,
    MISSING,
    UNNAMED,
    VALUES,
    sex_from_title,
    squeeze,
)
from mortlaw.data.tidy import standardise, tidy_new_rows
from mortlaw.errors import DataError, counted, listing, suggestion
from mortlaw.notes import Note, code_of, without_codes
from mortlaw.readers.blocks import TableBlock
from mortlaw.readers.controls import File
from mortlaw.readers.grids import cell_text, map_cells
from mortlaw.readers.headers import ISSUE_AGE, are_names_of_lives
from mortlaw.readers.members import prepare_members
from mortlaw.readers.publishers.layout import PublisherLayout
from mortlaw.readers.reshaping import long_frame
from mortlaw.readers.titles import check_units_in_title, measure_from_titles, measures_from_title


@dataclass
class TidyTable:
    """One table of one file in tidy form, before it is combined with other tables.

    Attributes
    ----------
    frame : DataFrame
        The tidy data. Its index holds the row numbers in the file.
    measures : list of str
        The columns that are measures, which may be deaths without exposures. For individual lives
        it is `["died"]`.
    column_names : dict
        A map from each name by which a control may refer to a column, to the column's tidy name.
        The tidy name is empty if the column was left out, or is listed under another name.
    file : File
        The controls that the table was read with.
    layout : PublisherLayout
        The publisher's layout that was recognised, if any.
    notes : list of str
        What was assumed or left out.
    source : str
        The file, sheet and table number, as messages give them.
    title_year : str or None
        The year or period in the table's title, sheet name or file name.
    file_position : int
        The position, from 0, of the table's file in the call of `read`.
    lacks_end : bool
        Whether these are lives with dates, for which nothing gives the end of observation.
    """

    frame: pd.DataFrame
    measures: list[str]
    column_names: dict[str, str]
    file: File
    layout: PublisherLayout
    notes: list[str]
    source: str = ""
    title_year: str | None = None
    file_position: int = 0
    lacks_end: bool = False

    @property
    def holds_lives(self) -> bool:
        """Whether each row is an individual life, rather than an age interval."""
        return self.measures == ["died"]


def tidy_block(
    block: TableBlock, layout: PublisherLayout, several_files: bool
) -> Iterator[TidyTable]:
    """Yield a block as a tidy table, or as one for each measure if its rows hold different ones.

    With `several_files`, the name of the file may also give the sex or the year.
    """
    file = block.file
    grid = block.grid
    frame = long_frame(block)
    renames = {str(original): name for original, name in file.columns.items() if name is not None}
    existing = {renames.get(name) or resolve_column(name, KEYS) for name in frame}
    holds_lives = are_names_of_lives([*frame.columns, *file.constants], file)
    # For lives, a constant "end" is the end of the study, which applies beside their own ends.
    constants = {k: v for k, v in file.constants.items() if k != "end" or not holds_lives}
    duplicates = constants.keys() & existing
    if duplicates:
        raise DataError(
            f"constants= gives {min(duplicates)!r}, but the table has that column already. Remove "
            "it from constants=, or change the column's labels with recode=."
        )
    frame = frame.assign(**constants)
    header_names = dict.fromkeys([*block.header.base_names, *block.header.names], "")
    # The texts that may describe the table, from the most specific to the least.
    captions = [*reversed(block.title), grid.sheet, grid.file_name if several_files else ""]

    if holds_lives:
        table = _tidy_individual_lives(frame, renames, block, layout)
        table.column_names = header_names | table.column_names
        _add_sex_and_year(table, captions, sheet="")
        yield table
        return

    # The heading "value" does not name a measure. In an improvement scale, neither does "rate".
    is_scale = IMPROVEMENT in measures_from_title(" ".join([*captions, grid.file_name]))
    generic_words = (UNNAMED, *vocabulary.EITHER_RATE) if is_scale else (UNNAMED,)
    generic_names = {name for name in frame if squeeze(name) in generic_words} - set(renames)
    frame = frame.rename(columns=dict.fromkeys(generic_names, UNNAMED))

    for rows, measure in _split_by_measure(frame, block, renames, several_files):
        if measure == vocabulary.POPULATION:
            measure = renames.get(UNNAMED, "")
            if not measure:
                raise DataError(
                    "The table is a population count, so it gives neither deaths nor person-years. "
                    "Read files of deaths and exposures, or use these counts as an approximation "
                    "to the exposures.",
                    columns={UNNAMED: "exposure"},
                )
        table = _tidy_age_table(rows, renames | {UNNAMED: measure}, block, layout)
        table.column_names = header_names | table.column_names
        _add_sex_and_year(table, captions, grid.sheet)
        yield table


def _tidy_individual_lives(
    frame: pd.DataFrame, renames: dict[str, str], block: TableBlock, layout: PublisherLayout
) -> TidyTable:
    """Return the tidy table of a frame that has one row for each life."""
    # R and pandas write their row numbers as an unnamed first column.
    frame = frame.drop(columns="column1", errors="ignore")
    renames = {original: name for original, name in renames.items() if original in frame}
    column_names = list(frame.columns)
    frame, renames = prepare_members(frame, renames, block, _numbers_or_text)
    lives = tidy_lives(frame, renames, block.file.dayfirst, block.file.constants.get("end"))
    if lives is None:
        raise DataError(
            f"The columns {listing(column_names, 20)} do not say when each life left or died. "
            "Name that column 'end' or 'exit' with columns=."
        )
    notes = lives.attrs.pop("notes")
    if any(code_of(note) == "dates_from_1904" for note in block.notes):
        notes = without_codes(notes, "dates_from_excel_numbers")
    block.notes += notes
    has_end = {"end", "exit"} & {*(names_of_lives(tuple(frame), tuple(renames.items())) or ())}
    return TidyTable(
        frame=lives,
        measures=["died"],
        column_names=dict(zip(column_names, lives, strict=False)),
        file=block.file,
        layout=layout,
        notes=block.notes,
        lacks_end="end" in lives and not has_end,
    )


def _split_by_measure(
    frame: pd.DataFrame, block: TableBlock, renames: dict[str, str], several_files: bool
) -> Iterator[tuple[pd.DataFrame, str]]:
    """Yield pairs of some rows and the measure that their unnamed numbers are.

    There is one pair, unless a column names the measure of each row. The measure is `UNNAMED` if
    the table has no unnamed numbers, or if nothing says what they are.
    """
    values = block.file.values
    if values and values not in (*VALUES, *frame.columns):
        raise DataError(
            f"values={values!r} is neither a measure nor a column of the table. "
            f"{suggestion(values, [*VALUES, *frame])}"
        )
    renamed_measure = renames.get(UNNAMED)
    other_renames = tuple(pair for pair in renames.items() if pair[0] != UNNAMED)
    tidy_names = [heading.name for heading in read_header(tuple(frame.columns), other_renames)]
    needs_measure = UNNAMED in tidy_names and not has_mortality(tidy_names)
    # With several files, a name in `columns` applies only to files that do not name their measure.
    rename_decides = renamed_measure and not several_files and not values
    if not needs_measure or rename_decides:
        yield frame, renamed_measure or UNNAMED
        return

    measure_column = values or _find_measure_column(frame)
    if measure_column is None or measure_column in VALUES:
        yield frame, values or measure_from_titles(block) or renamed_measure or UNNAMED
        return

    row_measures = map_cells(frame[measure_column].to_numpy(), _measure_name, object)
    unknown = sorted(set(row_measures) - set(VALUES))
    if unknown:
        raise DataError(
            f"The column {measure_column!r} should name the measure of each row, but it has "
            f"{listing(map(repr, unknown))}. Recode each as a measure such as 'qx', or as None to "
            "leave its rows out.",
            recode={measure_column: dict.fromkeys(unknown)},
        )
    for measure in dict.fromkeys(row_measures):
        yield frame[row_measures == measure].drop(columns=measure_column), measure


def _measure_name(cell: object) -> str:
    """Return the standard name of the measure that a cell names, or else the cell's text."""
    return resolve_column(cell_text(cell), VALUES)


def _find_measure_column(frame: pd.DataFrame) -> str | None:
    """Return the first column in which every cell is the name of a measure, or None."""
    for name in frame:
        if all(_measure_name(cell) in VALUES for cell in frame[name]):
            return name
    return None


def _tidy_age_table(
    frame: pd.DataFrame, renames: dict[str, str], block: TableBlock, layout: PublisherLayout
) -> TidyTable:
    """Return the tidy table of a frame that has one row for each age interval."""
    file = block.file
    notes = block.notes
    age_column = block.header.age_column
    age_heading = "age" if age_column is None else block.header.names[age_column]
    by_issue_age = _is_issue_age(age_heading, renames, file)
    if by_issue_age:  # It is read as an age first, and converted to the attained age below.
        renames = renames | {age_heading: "age"}
    rename_pairs = tuple(renames.items())

    headings = read_header(tuple(frame.columns), rename_pairs)
    tidy_names = [heading.name for heading in headings]
    if "age" not in tidy_names:
        raise DataError(
            f"None of the columns {listing(frame.columns)} was recognised as the age. "
            "Name one of them 'age' with columns=."
        )
    measure_set = {heading.name for heading in headings if heading.is_measure}
    if UNNAMED in tidy_names and not has_mortality(tidy_names):
        measure_set.add(UNNAMED)
    measures = sorted(measure_set)
    check_units_in_title(block, headings)

    # Between commas or spaces, a point is a decimal mark. Elsewhere, 1.234 may mean 1234.
    default_decimal = "." if block.grid.separator in (",", " ") else None
    style = NumberFormat(file.decimal, default_decimal, MISSING)
    _fill_merged_cells(frame, headings, notes)
    frame = standardise(frame, headings, rename_pairs, file.per, style)
    notes += frame.attrs.pop("notes", [])
    for name in frame.select_dtypes(exclude="number"):
        frame[name] = _numbers_or_text(frame[name], block)

    if measures and not age_heading:
        _check_unnamed_ages(frame["age"].to_numpy(), frame[measures].to_numpy(), block)
    if not block.grid.separator:
        _note_empty_measures(frame[measures], notes)
    if by_issue_age:
        frame = _to_attained_age(frame, age_heading, notes)
    if layout.postprocess:
        frame = layout.postprocess(frame, notes)

    column_names = dict.fromkeys(renameable_headings(headings), "")
    for heading in headings:
        column_names[heading.original] = ", ".join([heading.name, *dict(heading.key).values()])
    return TidyTable(
        frame=frame,
        measures=measures,
        column_names=column_names,
        file=file,
        layout=layout,
        notes=notes,
    )


def _is_issue_age(age_heading: str, renames: dict[str, str], file: File) -> bool:
    """Return whether the ages are ages at issue. A select table that does not say is refused."""
    if renames.get(age_heading):
        return renames[age_heading] == "issue_age"
    if re.fullmatch(ISSUE_AGE, age_heading):
        return True
    if file.across == "duration" and "attained" not in age_heading.lower():
        raise DataError(
            f"The headings are durations, so the column {age_heading!r} may hold attained ages or "
            "ages at issue. Name it 'age' for attained ages, or 'issue_age' for ages at issue.",
            columns={age_heading or "age": "age"},
        )
    return False


def _to_attained_age(frame: pd.DataFrame, age_heading: str, notes: list[str]) -> pd.DataFrame:
    """Return a select table with its ages at issue converted to attained ages."""
    if "duration" not in frame.select_dtypes("number"):
        raise DataError(
            f"The column {age_heading!r} holds ages at issue, but there is no numeric 'duration' "
            "from which to compute attained ages. Name the durations with columns= or across=, or "
            "confirm that these are attained ages.",
            columns={age_heading: "age"},
        )
    first_duration = min(frame["duration"].min(), 1)
    text = (
        f"'age' is the attained age. It equals {age_heading!r} at duration {first_duration:g}, "
        "and rises by 1 with each later duration."
    )
    notes.append(Note("attained_age_computed", text))
    return frame.assign(age=frame["age"] + frame["duration"] - first_duration, width=1.0)


def _note_empty_measures(measures: pd.DataFrame, notes: list[str]) -> None:
    """Add a note on rows with a missing measure, since a workbook's errors arrive as blanks."""
    is_incomplete = measures.isna().any(axis=1)
    if is_incomplete.any():
        text = (
            "A number is empty, or is an error such as #DIV/0!, in "
            f"{counted(is_incomplete.sum(), 'row')}, first in row {is_incomplete.idxmax()}. "
            "Such cells were read as missing, not as zero. Fill them in if their values are known."
        )
        notes.append(Note("empty_or_error_cells", text))


def _check_unnamed_ages(age: Array, measures: Array, block: TableBlock) -> None:
    """Add a note that an unnamed column was read as ages, or refuse it if it may number the rows.

    R numbers rows from 1, and pandas from 0. A true age 0 is recognised because some measure falls
    after it. `measures` has shape (rows, measures).
    """
    is_consecutive = len(age) > 2 and (age - np.arange(len(age)) == age[0]).all()
    if is_consecutive and (age[0] == 1 or (age[0] == 0 and (measures[0] <= measures[1]).all())):
        header = block.header
        names = ["age" if j == header.age_column else name for j, name in enumerate(header.names)]
        raise DataError(
            f"The column with no name counts up from {age[0]}, so it may hold row numbers rather "
            "than ages. If it holds the ages, name it 'age'.",
            names=names,
        )
    text = "The column with no name was read as the ages. If that is wrong, pass names=."
    block.notes.append(Note("unnamed_column_as_age", text))


def _fill_merged_cells(frame: pd.DataFrame, headings: Sequence[Heading], notes: list[str]) -> None:
    """Copy down, in place, a label that is written only beside the first age of each table."""
    age_position = [heading.name for heading in headings].index("age")
    ages = frame.iloc[:, age_position].to_numpy()
    for position, heading in enumerate(headings):
        if heading.is_measure or heading.name in ("age", "width"):
            continue
        column = frame.iloc[:, position]
        is_blank = (column.eq("") | column.isna()).to_numpy()
        if not is_blank.any():
            continue
        only_at_first_age = not is_blank[0] and is_blank[ages != ages[0]].all()
        # A single entry in a column that is not a key may be a remark on its own row.
        if only_at_first_age and (heading.name in KEYS or (~is_blank).sum() > 1):
            filled_rows = np.where(is_blank, 0, np.arange(len(is_blank)))
            nearest_filled_row = np.maximum.accumulate(filled_rows)
            frame.isetitem(position, column.iloc[nearest_filled_row].to_numpy())
            text = (
                f"Empty cells of {heading.original!r} were filled with the value above them, as "
                "for merged cells in a spreadsheet."
            )
            notes.append(Note("labels_filled_down", text))
        elif heading.name in ("year", "sex") and not is_blank.all():
            text = (
                f"{heading.original!r} is empty in {counted(is_blank.sum(), 'row')}, first in "
                f"{describe_first_row(column, is_blank)}, and was read as missing there. Fill it "
                "in if it is known."
            )
            notes.append(Note("empty_year_or_sex", text))


def _numbers_or_text(column: pd.Series, block: TableBlock) -> Array:
    """Return a column as numbers if every cell is a number or missing, and else as trimmed text."""
    stated_decimal = block.file.decimal
    if stated_decimal != ",":
        numbers = plain_numbers(column.to_numpy(object))
        if numbers is not None:
            return whole_if_possible(numbers)

    # A missing cell has the code -1, which selects the None at the end of each list below.
    codes, distinct = pd.factorize(column.to_numpy(object), size_hint=1)
    texts = [normalize("NFC", str(python_scalar(cell))).strip(" \t\r\n\0\xa0") for cell in distinct]
    is_present = [text.lower() not in MISSING for text in texts]
    has_leading_zero = any(re.fullmatch(r"0\d+", text) for text in texts)  # A code, such as 01.
    if any(is_present) and not has_leading_zero:
        decimal_marks = stated_decimal or ("." if block.grid.separator == "," else ".,")
        for decimal_mark in decimal_marks:
            values = [parse_number(cell, decimal_mark) for cell in distinct]
            if [value is not None for value in values] == is_present:
                return whole_if_possible(np.array([*values, None], float)[codes])
        like_numbers = [text for text in texts if re.fullmatch(r"\W?[\d.,]+", text)]
        if 2 * len(like_numbers) > len(texts):
            note = (
                f"The column {column.name!r} was read as text, because some of its cells are not "
                "numbers. To use it as numbers, correct those cells or list them in missing=."
            )
            block.notes.append(Note("column_kept_as_text", note))
    return np.array([*(text or None for text in texts), None], object)[codes]


def _add_sex_and_year(table: TidyTable, captions: list[str], sheet: str) -> None:
    """Add to a table, in place, the sex and the year that its captions give.

    A sheet whose whole name is a year gives the column "year". A year within another caption is
    only kept as `title_year`, to tell stacked tables apart.
    """
    caption_with_sex = next(filter(sex_from_title, captions), None)
    if caption_with_sex and "sex" not in table.frame:
        sex = sex_from_title(caption_with_sex)
        table.frame.insert(0, "sex", sex)
        text = (
            f"The sex was taken to be {sex}, from {caption_with_sex[:120]!r}. "
            "If that is wrong, give the sex with constants=."
        )
        table.notes.append(Note("sex_assumed", text))

    if "year" in table.frame and "cohort" not in table.frame:
        for caption in captions:
            if re.search("(?i)cohort|year of birth", caption):
                text = (
                    f"{caption[:120]!r} mentions cohorts, but the years were read as calendar "
                    "years. If they are years of birth, say so with columns=, or with "
                    "across='cohort' if they are headings."
                )
                table.notes.append(Note("years_may_be_cohorts", text))

    for caption in captions:
        years = set(re.findall(YEARS, cell_text(caption)))
        if len(years) == 1:
            table.title_year = years.pop()
            break
    if re.fullmatch(YEARS, cell_text(sheet)) and not {"year", "cohort"} & set(table.frame):
        table.frame = tidy_new_rows(table.frame.assign(year=sheet), keep=table.frame.columns)
