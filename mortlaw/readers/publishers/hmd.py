"""The Human Mortality Database, and the Japanese and US state databases that follow its layout.

A title such as "Estonia, Deaths (period 1x1)" stands above the columns Year, Age, Female, Male and
Total, or above the columns of a life table. A file of Lexis triangles also has Cohort. "110+" is
the open group, "." is missing, and the years of a cohort file are years of birth.
"""

import re
from typing import Any

import numpy as np
import pandas as pd

from mortlaw._typing import Array
from mortlaw.data.parsing.ages import parse_age_intervals
from mortlaw.data.parsing.numerals import parse_number
from mortlaw.data.parsing.vocabulary import sex_from_title
from mortlaw.errors import DataError, listing
from mortlaw.notes import Note
from mortlaw.readers.grids import SheetGrid, cell_text
from mortlaw.readers.headers import is_age_label
from mortlaw.readers.publishers.layout import PublisherLayout
from mortlaw.readers.titles import measures_from_title

#: The number of rows that are searched for the header.
_SEARCHED_ROWS = 6
#: A title, such as "Estonia, Life tables (period 1x1), Males".
_TITLE = (
    r"(?i)(?P<region>.+?) ?,? "
    r"(?P<content>Deaths|Exposures?(?: to risk)?|Death rates|Life ?tables?|Population size|"
    r"Life expectancy)[^(,]*"
    r"\((?P<kind>period|cohort|abridged|lexis|1-year|\d+x\d+)[^)]*\)(?:,? (?P<sex>\w+))?"
)
#: The standard name of a life table, such as "fltper_1x1", or of a cohort file, such as "cMx_5x1".
_FILE_NAME = (
    r"(?:\b|_)(?:(?P<sex>[fmb])lt(?P<kind>per|coh)|(?P<cohort>c)(?:Deaths|Exposures|Mx))_\d+x\d+"
)
#: The sex that the first letter of a life table's file name stands for.
_SEX_LETTERS = {"f": "female", "m": "male", "b": "total"}
#: The last three columns of a file of deaths, exposures or rates.
_SEX_COLUMNS = ["female", "male", "total"]


def recognise(grid: SheetGrid) -> PublisherLayout | None:
    """Return the layout of a file of the database, or None.

    What the file holds is taken from its title. Without a title it is taken from the name of the
    file, and failing that from the pattern of the numbers.
    """
    header_row = _find_header_row(grid)
    if header_row is None:
        return None
    names = _lower_case_names(grid, header_row)
    if "age" not in names:
        return None
    lines_above = [grid.line(row) for row in range(header_row)]
    title_matches = (re.match(_TITLE, line[:300]) for line in lines_above)
    title = next(filter(None, title_matches), None)
    file_name = grid.file_name.rpartition("/")[2]
    standard_name = re.search(_FILE_NAME, file_name)
    has_sex_columns = names[2:] in (_SEX_COLUMNS, ["cohort", *_SEX_COLUMNS])
    if not (title or standard_name or has_sex_columns):
        return None

    notes: list[str] = []
    body = grid.cells[header_row + 1 :]
    year_heading = grid.texts(header_row)[0]
    age_labels = set(map(cell_text, set(body[:, names.index("age")])))
    controls: dict[str, Any] = {
        "recode": {year_heading: _recode_territorial_changes(body[:, 0], notes)}
    }

    if title:
        region = re.sub(r"[ ,]+", " ", title["region"]).strip()
        is_cohort_file = title["kind"].lower() == "cohort"
        sex = sex_from_title(title["sex"] or "")
        measures = measures_from_title(title["content"])
        controls["values"] = measures[0] if measures and has_sex_columns else None
    else:
        region = ""
        is_cohort_file = "cohort" in file_name.lower()
        sex = None
        if standard_name:
            is_cohort_file |= standard_name["kind"] == "coh" or bool(standard_name["cohort"])
            sex = _SEX_LETTERS.get(standard_name["sex"])
        if sex:
            text = (
                f"The sex was taken to be {sex}, from the file name. "
                "If that is wrong, give the sex with constants=."
            )
            notes.append(Note("sex_assumed", text))
        measures = measures_from_title(" ".join([*lines_above, grid.sheet, file_name]))
        if has_sex_columns and "110+" in age_labels and not measures:
            controls["values"] = _infer_measure(body[:, : len(names)], notes)

    if sex and not has_sex_columns and "sex" not in names:
        controls["constants"] = {"sex": sex}
    if "110" in age_labels and not age_labels & {"110+", "111"} and (title or standard_name):
        controls["recode"]["age"] = {"110": "110+"}
        text = "Age 110 was read as the open group 110+, as in all Human Mortality Database files."
        notes.append(Note("open_group_assumed", text))
    if "cohort" in names:
        controls["recode"]["cohort"] = {".": ""}
        text = (
            "Each row is a Lexis triangle, and the open age group has no cohort. For a life table, "
            "first sum the deaths and the exposure by year, sex and age."
        )
        notes.append(Note("lexis_triangles", text))
    elif is_cohort_file:
        controls["columns"] = {year_heading: "cohort"}
        text = "This is a cohort file, so its years are years of birth. Their column is 'cohort'."
        notes.append(Note("years_read_as_cohorts", text))

    return PublisherLayout(
        publisher="Human Mortality Database",
        controls=controls,
        notes=notes,
        region=region,
        postprocess=_check_last_year_is_complete if title or "110+" in age_labels else None,
    )


def _find_header_row(grid: SheetGrid) -> int | None:
    """Return the first row near the top that starts with "Year", or None."""
    for row in range(min(len(grid.cells), _SEARCHED_ROWS)):
        if _lower_case_names(grid, row)[:1] == ["year"]:
            return row
    return None


def _lower_case_names(grid: SheetGrid, row: int) -> list[str]:
    """Return the non-empty cells of a row, in lower case."""
    return [text.lower() for text in grid.texts(row) if text]


def _recode_territorial_changes(years: Array, notes: list[str]) -> dict[str, str | None]:
    """Return a recoding that reads a year such as "1925+" as 1925, and leaves "1925-" out.

    When a territory changes, the population on 1 January is given before (-) and after (+) the
    change. The events of that year belong to the territory after it.
    """
    signed = sorted(year for year in set(years) if re.fullmatch(r"\d{4}[-+]", str(year)))
    after: dict[str, str | None] = {year: year[:4] for year in signed if year[4] == "+"}
    before = [year for year in signed if year[4] == "-" and f"{year[:4]}+" in after]
    if before:
        text = (
            f"Left out the rows labelled {listing(map(repr, before))}, which count the population "
            "before a change of territory. The counts after the change were kept, so nothing needs "
            "to be done."
        )
        notes.append(Note("former_territory_left_out", text))
    return after | dict.fromkeys(before)


def _infer_measure(body: Array, notes: list[str]) -> str | None:
    """Return "mx", "deaths" or "exposure" from the numbers of a file with no title; or None.

    `body` holds the rows below the header. Its second column is the age, and its last three are
    the females, the males and the total.
    """
    frame = pd.DataFrame(body[[is_age_label(cell) for cell in body[:, 1]]])
    age, width = parse_age_intervals(frame[1], [])
    values = frame.iloc[:, -3:].map(parse_number).to_numpy(float)
    is_usable = (age < 80) & np.isfinite(values).all(axis=1)
    is_infant = is_usable & (age == 0)
    is_child = is_usable & (age >= 5) & (age < 15)
    if not (is_infant.any() and is_child.any()):
        return None

    female, male, total = values[is_usable].sum(axis=0)
    total_is_average = 0.999 * min(female, male) <= total <= 1.001 * max(female, male)
    total_is_sum = np.isclose(total, female + male, rtol=1e-3)
    infant_mean = values[is_infant, 2].mean()
    child_mean = (values[:, 2] / np.fmax(width, 1))[is_child].mean()  # Per single year of age.
    if total_is_average:
        measure = "mx"
        reason = "the total lies between the female and the male values"
    elif total_is_sum and infant_mean > 4 * child_mean:
        measure = "deaths"
        reason = "the counts fall steeply after age 0"
    elif total_is_sum and infant_mean < 2 * child_mean:
        measure = "exposure"
        reason = "the counts at age 0 are similar to the counts at ages 5 to 14"
    else:
        return None
    text = (
        f"The file has no title. Its numbers were read as {measure!r}, because {reason}. "
        "If they are another measure, name it with values=."
    )
    notes.append(Note("measure_assumed", text))
    return measure


def _check_last_year_is_complete(frame: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Return the frame unchanged, or raise a `DataError` if its last table lacks the older ages."""
    age = frame["age"].to_numpy()
    table_starts = np.flatnonzero(np.diff(age, prepend=np.inf) < 0)
    first_ages = np.split(age, table_starts[1:])[0]
    last_ages = age[table_starts[-1] :]
    if len(last_ages) < len(first_ages) and (last_ages == first_ages[: len(last_ages)]).all():
        last_complete_row = int(frame.index[table_starts[-1]]) - 1
        raise DataError(
            f"The file is cut off: the last table ends at age {last_ages[-1]:g}, and the first at "
            f"age {first_ages[-1]:g}. Download it again, or leave the last year out.",
            rows=(None, last_complete_row),
        )
    return frame
