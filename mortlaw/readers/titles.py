"""What a table's title, sheet name or file name says about its numbers."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mortlaw.data.ages import intervals_of
from mortlaw.data.naming import YEARS
from mortlaw.data.numerals import number
from mortlaw.data.vocabulary import clean, sex_in

#: Phrases that name a measure. A population counted on one day is not an exposure.
_PHRASES = {
    "qx": r"\bn?q ?\(?x\b|probabilit|死亡[概機]率",
    "mx": r"\bc?m ?\(?x\b|death rates?|central rates?",
    "lx": r"\bl ?\(?x\b|survivors",
    "deaths": r"\bc?deaths\b(?! per)|死亡(人数|人數|数|數)",
    "exposure": r"\bc?exposures?\b|exposed to risk|person.years",
    "population": r"\bpopulation size|^population\b|人口",
}
_HMD_TITLE = (
    r"(.+?) ?,? (Deaths|Exposures? to risk|Death rates|Life ?tables?|Population size|"
    r"Life expectancy)[^(,]*\((period|cohort|abridged|1-year|\d+x\d+)[^)]*\)(?:,? (\w+))?"
)
_HMD_FILE = r"(?:\b|_)(?:([fmb])lt(per|coh)|(c)(?:Deaths|Exposures|Mx))_\d+x\d+"


@dataclass(frozen=True)
class Title:
    """The facts in the first line of a file of the Human Mortality Database's family."""

    region: str
    content: str
    cohort: bool
    sex: str | None


def hmd_title(lines: Iterable[str]) -> Title | None:
    """Read a title such as "Estonia, Life tables (period 1x1), Males"."""
    for line in lines:
        if match := re.match(_HMD_TITLE, clean(line)[:300], re.IGNORECASE):
            region, content, kind, sex = match.groups("")
            region = re.sub(r"[ ,]+", " ", region).strip()
            return Title(region, content, kind.lower() == "cohort", sex_in(sex))
    return None


def hmd_file_name(name: str) -> Title | None:
    """Read the codes in a name such as "mltcoh_1x1.txt", for a file that has lost its title."""
    if not (match := re.search(_HMD_FILE, name)):
        return None
    sex = {"f": "female", "m": "male", "b": "total"}.get(match[1])
    return Title("", "", match[2] == "coh" or bool(match[3]), sex)


def measure_in(text: str) -> str | None:
    """Return the one measure that a text names, if it names one."""
    text = clean(text).lower().replace("_", " ")
    named = [name for name, phrase in _PHRASES.items() if re.search(phrase, text)]
    return named[0] if len(named) == 1 else None


def years_in(text: str) -> str | None:
    """Return the one year or period that a text names, if it names one."""
    found = set(re.findall(YEARS, clean(text)))
    return found.pop() if len(found) == 1 else None


def is_hmd_layout(frame: pd.DataFrame) -> bool:
    """Say whether the columns are Year, Age, Female, Male and Total, with ages up to 110+."""
    names = [str(name).lower() for name in frame.columns]
    return names == ["year", "age", "female", "male", "total"] and "110+" in set(frame.iloc[:, 1])


def measure_of_values(frame: pd.DataFrame) -> tuple[str, str] | None:
    """Tell rates, deaths and exposures apart in that layout, and give the reason."""
    age, width = intervals_of(frame.iloc[:, 1], [])
    values = frame.iloc[:, 2:].map(number).to_numpy(float)
    usable = (age < 80) & np.isfinite(values).all(axis=1)
    infants, children = usable & (age == 0), usable & (age >= 5) & (age < 15)
    if not (infants.any() and children.any()):
        return None
    female, male, total = values[usable].sum(axis=0)
    if 0.999 * min(female, male) <= total <= 1.001 * max(female, male):
        return "mx", "each total lies between the sexes"
    if not np.isclose(total, female + male, rtol=1e-3):
        return None
    at_birth, later = values[infants, 2].mean(), (values[:, 2] / np.fmax(width, 1))[children].mean()
    if at_birth > 4 * later:
        return "deaths", "the counts fall steeply after age 0"
    if at_birth < 2 * later:
        return "exposure", "the counts at age 0 are like those of children"
    return None
