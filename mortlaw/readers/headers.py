"""Find the header of a table in a grid of cells, and merge its rows into one name per column.

A header is recognised in one of three ways: it names the columns of individual lives, it stands
above a column of ages, or its own headings are ages. Rows and columns are numbered from 0 here.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import pairwise

import pandas as pd

from mortlaw.data.lives import names_of_lives
from mortlaw.data.parsing.ages import parse_label
from mortlaw.data.parsing.dates import is_written_date
from mortlaw.data.parsing.naming import YEARS, checked_renames
from mortlaw.data.parsing.numerals import is_number
from mortlaw.data.parsing.synonyms import ParsedHeading, is_age, standard_names
from mortlaw.data.parsing.vocabulary import (
    IMPROVEMENT,
    KEYS,
    LOOSE,
    SYNONYMS,
    clean,
    sex_from_title,
    squeeze,
)
from mortlaw.errors import DataError
from mortlaw.readers.controls import File, as_list
from mortlaw.readers.grids import SheetGrid, cell_text

#: The number of rows, from the top of a grid, that are searched for its first header.
SEARCHED_ROWS = 200
#: A pattern for the heading of a column of ages at issue, as in a select table.
ISSUE_AGE = r"(?i)(iss(ue|\.)?|select)[ _]?age|age at (issue|selection)|(age )?\[x\]"
#: The first age must come within this many rows below the heading of the ages.
_MAX_ROWS_TO_FIRST_AGE = 7
#: A heading that is a larger number than this is not taken for an age.
_MAX_AGE_HEADING = 130


@dataclass(frozen=True)
class Header:
    """The position of a table's header in a grid, and the names that it gives to the columns.

    Attributes
    ----------
    first_row, end_row : int
        The first row of the header, and the row after its last.
    names : list of str
        The full name of each column, such as "Deaths male"; empty if the column has none.
    base_names : list of str
        The name of each column in the lowest row of names, such as "Deaths".
    upper_labels : list of str
        The labels that span each column from the rows above that one, such as "Males".
    age_column : int or None
        The position of the ages. It is None for individual lives, and if the headings are ages.
    across : str or None
        "age" if the headings are ages, and otherwise None.
    """

    first_row: int
    end_row: int
    names: list[str]
    base_names: list[str]
    upper_labels: list[str]
    age_column: int | None
    across: str | None = None


def is_age_label(cell: object) -> bool:
    """Return whether a cell is an age or an age group, such as 40, "40-44" or "85+"."""
    return cell is not None and parse_label(cell) is not None


def _is_known_name(text: str) -> bool:
    """Return whether a text is an actuarial symbol such as "qx", or a known name of a column."""
    name = ParsedHeading.parse(text)
    is_known_word = name.word in ("deaths", "exposure", IMPROVEMENT, *SYNONYMS, *LOOSE)
    return bool(name.letter) or (is_known_word and len(name.word) > 1)


def sex_and_year_in(text: str) -> str:
    """Return the sex and the year or period that a label names, such as "male 2010"; else ""."""
    years = re.findall(YEARS, clean(text))
    year = years[0] if len(years) == 1 else None
    return " ".join(filter(None, [sex_from_title(text), year]))


def first_numeric_row(grid: SheetGrid) -> int | None:
    """Return the first row that looks like data, or None if there is none near the top.

    Such a row has two filled cells or more, and at least a third are numbers other than years.
    """
    for row in range(min(len(grid.cells), SEARCHED_ROWS)):
        filled = [text for text in grid.texts(row) if text]
        numbers = [text for text in filled if is_number(text) and not re.fullmatch(YEARS, text)]
        if 1 < len(filled) <= 3 * len(numbers):
            return row
    return None


def are_names_of_lives(texts: Iterable[str], file: File) -> bool:
    """Return whether headings are those of individual lives, given the file's controls."""
    names = tuple(filter(None, texts))
    status = {name: "died" for name in file.died if name in names}
    return bool(names_of_lives(names, checked_renames({**file.columns, **status})))


def frame_below_headings(grid: SheetGrid) -> pd.DataFrame | None:
    """Return the rows from the first that has two numbers or dates, named by the row above it."""
    headings: list[str] = []
    for row in range(min(len(grid.cells), SEARCHED_ROWS)):
        texts = grid.texts(row)
        if sum(is_number(text) or is_written_date(text) for text in texts) < 2:
            headings = texts if any(texts) else headings
            continue
        cells = {name: grid.cells[row:, j] for j, name in enumerate(headings) if name}
        return pd.DataFrame(cells, dtype=object) if len(cells) > 1 else None
    return None


def first_header(grid: SheetGrid, file: File) -> Header | None:
    """Return the header that the controls `header` and `names` describe, or else the first found.

    The result is None if the grid has no header of ages or of individual lives.
    """
    header = None
    if file.header is None:
        header = find_header(grid, range(min(len(grid.cells), SEARCHED_ROWS)), file)
        if not file.names:
            return header
    if header is None:
        header = _stated_header(grid, file)
    if file.names:
        header = _with_names(header, [clean(name or "") for name in file.names])

    age_column = _find_age_column(header.base_names, file, allow_unnamed=not file.names)
    has_ages_across = file.across == "age" or (header.across and age_column is None)
    if has_ages_across or are_names_of_lives(header.names, file):
        return replace(header, age_column=None)
    if age_column is None:
        return None
    return replace(header, age_column=age_column, across=None)


def _stated_header(grid: SheetGrid, file: File) -> Header:
    """Return the header in the rows `file.header`, or else in the row above the first numbers."""
    # The position from 0 of the first numbers is also the number from 1 of the row above them.
    row_numbers = first_numeric_row(grid) if file.header is None else file.header
    rows = sorted(number - 1 for number in as_list(row_numbers) if 0 < number <= len(grid.cells))
    if not rows:
        return _merge_rows([[""] * grid.cells.shape[1]], first_row=0, end_row=0)
    return _merge_rows([grid.texts(row) for row in rows], first_row=rows[0], end_row=rows[-1] + 1)


def _with_names(header: Header, names: list[str]) -> Header:
    """Return a header with the user's names. Columns beyond the last of them get no name."""
    width = len(header.names)
    if len(names) > width:
        raise DataError(
            f"names= has {len(names)} names for {width} columns. Give at most one name for each "
            "column, or pass separator= if the columns were split wrongly."
        )
    names = names + [""] * (width - len(names))
    return replace(header, names=names, base_names=names, upper_labels=[""] * width)


def find_header(grid: SheetGrid, rows: Iterable[int], file: File, top: int = 0) -> Header | None:
    """Return the first header among the candidate `rows`, or None.

    The header reaches no higher than the row `top`, which is 0 for the first table of a grid. Only
    the first table may hold individual lives, or have ages as its headings.
    """
    candidates = {}
    for row in rows:
        texts = grid.texts(row)
        if any(texts[1:]):
            candidates[int(row)] = texts
    is_first_table = top == 0

    if is_first_table:
        for row, texts in candidates.items():
            if are_names_of_lives(texts, file):
                return _merge_rows([texts], first_row=row, end_row=row + 1)

    if file.across != "age":
        for allow_unnamed in (False, True):
            for row in candidates:
                header = _header_above_ages(grid, row, top, file, allow_unnamed)
                if header:
                    return header

    if is_first_table:
        for row, texts in candidates.items():
            if _headings_are_ages(texts, file):
                above = _label_rows_above(grid, row, top)
                header = _merge_rows(
                    [*above, texts], first_row=row - len(above), end_row=row + 1, main=len(above)
                )
                return replace(header, across="age")
    return None


def _find_age_column(texts: list[str], file: File, allow_unnamed: bool) -> int | None:
    """Return the position of the ages in a row of headings, or None.

    With `allow_unnamed`, a row that starts with a blank and goes on with years, sexes or measures
    has its ages in the last blank column before those headings.
    """
    renames = {clean(original): name for original, name in file.columns.items()}
    not_renamed = {j: text for j, text in enumerate(texts) if text and text not in renames}
    named_by_user = [j for j, text in enumerate(texts) if renames.get(text) in ("age", "issue_age")]
    named_age = [j for j, text in not_renamed.items() if is_age(text)]
    # "age" is preferred to its synonyms, and they are preferred to "x".
    named_age.sort(key=lambda j: (squeeze(texts[j]) != "age", squeeze(texts[j]) == "x"))
    named_issue_age = [j for j, text in not_renamed.items() if re.fullmatch(ISSUE_AGE, text)]
    candidates = named_by_user + named_age + named_issue_age

    headings = [text for text in texts if text]
    if len(headings) > 1 and candidates:
        return candidates[0]
    if not allow_unnamed or not headings or texts[0]:
        return None
    # R writes the year 1990 as the column name X1990.
    are_years_or_sexes = all(
        re.fullmatch(rf"X?{YEARS}\+?", text) or sex_from_title(text) for text in headings
    )
    are_described = file.across or renames.keys() & headings
    if are_years_or_sexes or are_described or any(map(_is_known_name, headings)):
        return texts.index(headings[0]) - 1
    return None


def _headings_are_ages(texts: list[str], file: File) -> bool:
    """Return whether a row holds mostly increasing ages, and is a header rather than data."""
    parsed = [parse_label(text) for text in texts if text]
    labels = [label for label in parsed if label]
    increases = sum(
        left.start < right.start <= _MAX_AGE_HEADING for left, right in pairwise(labels)
    )
    increases_needed = max(1 if file.across else 2, len(labels) / 2)
    starts_like_header = not texts[0] or standard_names(texts[:1], {})[0] in KEYS
    has_age_groups = sum(label.kind != "plain" for label in labels) > 1
    is_header = starts_like_header or has_age_groups or file.across == "age"
    return is_header and increases >= increases_needed


def _header_above_ages(
    grid: SheetGrid, row: int, top: int, file: File, allow_unnamed: bool
) -> Header | None:
    """Return the header around `row`, if that row has a heading for ages and ages follow below.

    The header takes in the rows of labels above `row`, and the rows of names or units below it.
    """
    age_column = _find_age_column(grid.texts(row), file, allow_unnamed)
    if age_column is None:
        return None

    rows_before_ages = []
    for lower_row in range(row + 1, min(row + 1 + _MAX_ROWS_TO_FIRST_AGE, len(grid.cells))):
        if not grid.line(lower_row):
            continue
        text = cell_text(grid.cells[lower_row, age_column])
        # An unnamed column that holds years is not a column of ages.
        if is_age_label(text) and not (allow_unnamed and re.match(YEARS, text)):
            break
        rows_before_ages.append(lower_row)
    else:
        return None

    header_rows = [grid.texts(row)]
    end_row = row + 1
    for lower_row in rows_before_ages:
        texts = grid.texts(lower_row)
        if _find_age_column(texts, file, allow_unnamed) is not None:
            return None  # The true header is lower down.
        if _is_total_or_section_title(texts, age_column):
            break
        header_rows.append(texts)
        end_row = lower_row + 1
    above = _label_rows_above(grid, row, top)
    return _merge_rows(
        [*above, *header_rows],
        first_row=row - len(above),
        end_row=end_row,
        main=len(above),
        age_column=age_column,
    )


def _is_total_or_section_title(texts: list[str], age_column: int) -> bool:
    """Return whether a row just below a header has numbers, or only names a sex or a year."""
    filled = [text for text in texts if text]
    numbers = [text for text in filled if is_number(text)]
    if not texts[age_column] or is_age(texts[age_column]):  # Years may then be headings.
        numbers = [text for text in numbers if not re.fullmatch(YEARS, text)]
    is_section_title = len(filled) == 1 and sex_and_year_in(filled[0])
    return bool(numbers or is_section_title)


def _label_rows_above(grid: SheetGrid, row: int, top: int) -> list[list[str]]:
    """Return the rows directly above `row` that label groups of its columns, from the top down.

    Such a row has at least two labels, which distinguishes it from a title.
    """
    if row <= top or grid.separator == " ":  # Splitting at spaces does not keep columns aligned.
        return []
    names = [name for name in grid.texts(row) if name]
    row_above = grid.texts(row - 1)
    labels = [text for text in row_above if text and not is_age(text)]
    if len(set(names)) == len(names):  # If names repeat, any label helps to tell them apart.
        labels = [label for label in labels if sex_and_year_in(label) or _is_known_name(label)]
    if len(labels) < 2:
        return []
    return [*_label_rows_above(grid, row - 1, top), row_above]


def _is_row_of_names(texts: list[str], row_above: list[str]) -> bool:
    """Return whether a lower row of a header holds names, rather than units such as "years"."""
    filled = {j: text for j, text in enumerate(texts) if squeeze(text) not in ("", "persons")}
    pairs = {(row_above[j], text) for j, text in filled.items()}
    upper_names = {upper for upper, _ in pairs}
    # A name that spans several columns is followed by blanks, or is repeated.
    subdivides_row_above = "" in upper_names or len(pairs) > len(upper_names)
    if subdivides_row_above:
        return True
    return any(_is_known_name(text) or sex_and_year_in(text) for text in filled.values())


def _merge_rows(
    header_rows: list[list[str]],
    first_row: int,
    end_row: int,
    main: int = 0,
    age_column: int | None = None,
) -> Header:
    """Return the header that some rows of text make together.

    `main` is the position in `header_rows` of the row by which the header was recognised. The
    lowest row of names gives the base names. Rows above it are labels that span columns, and rows
    below it are units.
    """
    lowest = main
    for position in range(main + 1, len(header_rows)):
        if _is_row_of_names(header_rows[position], header_rows[position - 1]):
            lowest = position
    lowest_row = header_rows[lowest]

    # A column with a blank in the lowest row takes the nearest text above that blank.
    base_names = []
    for column in zip(*header_rows, strict=True):
        base_names.append(next(filter(None, column[lowest::-1]), ""))
    if age_column is not None:
        base_names[age_column] = header_rows[main][age_column]

    names = list(base_names)
    upper_labels = [""] * len(base_names)
    for labels in reversed(header_rows[:lowest]):
        spanning_label = ""
        for j, label in enumerate(labels):
            # A label spans to the right, up to the next label or the next column without a name.
            if label or not lowest_row[j]:
                spanning_label = "" if is_age(label) else label
            if not spanning_label or not lowest_row[j] or j == age_column:
                continue
            # A sex or year is added to any name. Another label is added only to a sex or year.
            suffix = sex_and_year_in(spanning_label)
            if not suffix and sex_and_year_in(base_names[j]):
                suffix = spanning_label
            names[j] = f"{names[j]} {suffix}".strip()
            upper_labels[j] = f"{spanning_label} {upper_labels[j]}".strip()

    for units in header_rows[lowest + 1 :]:
        for j, unit in enumerate(units):
            parsed_unit = ParsedHeading.parse(unit)
            if parsed_unit.per or parsed_unit.thousands:
                names[j] = base_names[j] = f"{names[j]} ({unit.strip('()')})"

    return Header(
        first_row=first_row,
        end_row=end_row,
        names=names,
        base_names=base_names,
        upper_labels=upper_labels,
        age_column=age_column,
    )
