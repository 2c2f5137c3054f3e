"""The Human Mortality Database, and the Japanese and US state databases that follow its layout.

A title such as "Estonia, Deaths (period 1x1)" stands over Year, Age, Female, Male and Total, or
over the columns of a life table. A file of Lexis triangles has Cohort too. "110+" is the open
group, "." is missing, and the years of a cohort file are years of birth.
"""

import re
from typing import Any

import numpy as np
import pandas as pd

from mortlaw.data.parsing.ages import intervals_of
from mortlaw.data.parsing.numerals import number
from mortlaw.data.parsing.vocabulary import sex_in
from mortlaw.errors import DataError, listing
from mortlaw.readers.controls import Layout
from mortlaw.readers.grids import Grid, text_of
from mortlaw.readers.headers import is_age_label
from mortlaw.readers.titles import measures_in

_TITLE = (
    r"(?i)(.+?) ?,? (Deaths|Exposures?(?: to risk)?|Death rates|Life ?tables?|Population size|"
    r"Life expectancy)[^(,]*\((period|cohort|abridged|lexis|1-year|\d+x\d+)[^)]*\)(?:,? (\w+))?"
)
_FILE = r"(?:\b|_)(?:([fmb])lt(per|coh)|(c)(?:Deaths|Exposures|Mx))_\d+x\d+"
_SEXES = ["female", "male", "total"]


def recognise(grid: Grid) -> Layout | None:
    """Go by the title; without one, by the file's name and then by the numbers."""
    rows = range(min(len(grid.cells), 6))
    top = next((row for row in rows if _names(grid, row)[:1] == ["year"]), None)
    if top is None or "age" not in (names := _names(grid, top)):
        return None
    titles = (re.match(_TITLE, grid.line(row)[:300]) for row in range(top))
    title, file = next(filter(None, titles), None), grid.file.rpartition("/")[2]
    coded, by_sex = re.search(_FILE, file), names[2:] in (_SEXES, ["cohort", *_SEXES])
    if not (title or coded or by_sex):
        return None

    heading, body, notes = grid.texts(top), grid.cells[top + 1 :], list[str]()
    year, age = heading[0], names.index("age")
    controls: dict[str, Any] = {"recode": {year: _territories(body[:, 0], notes)}}
    ages = set(map(text_of, set(body[:, age])))
    if title:
        region, content, kind, sex = title.groups("")
        is_cohort, sex = kind.lower() == "cohort", sex_in(sex) or ""
        controls["values"] = next(iter(measures_in(content)), None) if by_sex else None
    else:
        region = ""
        is_cohort = bool(coded and (coded[2] == "coh" or coded[3])) or "cohort" in file.lower()
        sex = {"f": "female", "m": "male", "b": "total"}.get(coded[1], "") if coded else ""
        if sex:
            notes.append(f"The sex was taken to be {sex}, by the file's name.")
        said = measures_in(" ".join([*map(grid.line, range(top)), grid.sheet, file]))
        if by_sex and "110+" in ages and not said:
            controls["values"] = _measure_of_numbers(body[:, : len(names)], notes)
    if sex and not by_sex and "sex" not in names:
        controls["constants"] = {"sex": sex}
    if "110" in ages and not ages & {"110+", "111"} and (title or coded):
        controls["recode"]["age"] = {"110": "110+"}
        notes.append("The age 110 is the open group, as in all this database's files.")
    if "cohort" in names:
        controls["recode"]["cohort"] = {".": ""}
        notes.append(
            "Each row is a Lexis triangle, and the open group has no cohort. For a life table, sum "
            "deaths and exposure by year, sex and age."
        )
    elif is_cohort:
        controls["columns"] = {year: "cohort"}
        notes.append("This is a cohort file, so its years are years of birth: see 'cohort'.")
    finish = _refuse_cut_off if title or "110+" in ages else None
    region = re.sub(r"[ ,]+", " ", region).strip()
    return Layout("Human Mortality Database", controls, notes, region, finish=finish)


def _names(grid: Grid, row: int) -> list[str]:
    return [text.lower() for text in grid.texts(row) if text]


def _territories(years: Any, notes: list[str]) -> dict[str, str | None]:
    """Keep 1925+, the territory on which that year was lived, and leave out 1925-."""
    signed = sorted(year for year in set(years) if re.fullmatch(r"\d{4}[-+]", str(year)))
    after: dict[str, str | None] = {year: year[:4] for year in signed if year[4] == "+"}
    before = [year for year in signed if f"{year[:4]}+" in after and year[4] == "-"]
    if before:
        notes.append(
            f"Left out the years {listing(before)}, which count the territory before a change."
        )
    return after | dict.fromkeys(before)


def _measure_of_numbers(body: Any, notes: list[str]) -> str | None:
    """Tell rates, deaths and exposures apart in a file that has lost its title."""
    frame = pd.DataFrame(body[[is_age_label(cell) for cell in body[:, 1]]])
    age, width = intervals_of(frame[1], [])
    values = frame.iloc[:, -3:].map(number).to_numpy(float)
    usable = (age < 80) & np.isfinite(values).all(axis=1)
    infants, children = usable & (age == 0), usable & (age >= 5) & (age < 15)
    if not (infants.any() and children.any()):
        return None
    female, male, total = values[usable].sum(axis=0)
    at_birth, later = values[infants, 2].mean(), (values[:, 2] / np.fmax(width, 1))[children].mean()
    adds_up = np.isclose(total, female + male, rtol=1e-3)
    if 0.999 * min(female, male) <= total <= 1.001 * max(female, male):
        measure, reason = "mx", "each total lies between the sexes"
    elif adds_up and at_birth > 4 * later:
        measure, reason = "deaths", "the counts fall steeply after age 0"
    elif adds_up and at_birth < 2 * later:
        measure, reason = "exposure", "the counts at age 0 are like those of children"
    else:
        return None
    notes.append(f"With no title to go by, the numbers were taken for {measure!r}, since {reason}.")
    return measure


def _refuse_cut_off(frame: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Refuse a last year that has only the youngest ages of the first."""
    age = frame["age"].to_numpy()
    starts = np.flatnonzero(np.diff(age, prepend=np.inf) < 0)
    first, last = np.split(age, starts[1:])[0], age[starts[-1] :]
    if len(last) < len(first) and (last == first[: len(last)]).all():
        raise DataError(
            f"The file is cut off: the last table ends at age {last[-1]:g}, and the first at "
            f"{first[-1]:g}. Download it again, or leave that year out.",
            rows=(None, int(frame.index[starts[-1]]) - 1),
        )
    return frame
