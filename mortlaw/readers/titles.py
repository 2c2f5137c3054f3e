"""What a table's title, sheet name or file name says about its numbers."""

import re
from collections.abc import Sequence

from mortlaw.data import vocabulary
from mortlaw.data.naming import YEARS, Heading
from mortlaw.data.vocabulary import RATES, SCALE, clean
from mortlaw.errors import DataError

#: People counted on one day, which are not an exposure unless the user says so.
POPULATION = "population"

_PHRASES = {
    "qx": r"\bn?q ?\(?x\b|probabilit|死亡[概機]率",
    "mx": r"\bc?m ?\(?x\b|death rates?|central rates?|\$rate\$",
    "lx": r"\bl ?\(?x\b|survivors",
    "deaths": r"\bc?deaths\b(?! per)|\bdxt\b|死亡(人数|人數|数|數)",
    "exposure": r"\bc?exposures?\b|exposed to risk|person.years|(^|\$|\d )ext\b|\$pop\$",
    POPULATION: r"\bpopulation size|^population\b|人口",
    SCALE: r"(?<!with )(?<!without )\bimprovement|projection scale|\bscale (mp|aa|bb|g2)\b",
}


def measures_in(text: str) -> list[str]:
    """Return the measures that a text names."""
    text = clean(text).lower().replace("_", " ")
    return [name for name, phrase in _PHRASES.items() if re.search(phrase, text)]


def years_in(text: str) -> str | None:
    """Return the one year or period that a text names, if it names one."""
    found = set(re.findall(YEARS, clean(text)))
    return found.pop() if len(found) == 1 else None


def check_units(
    title: list[str], header: Sequence[Heading], per: float | None, notes: list[str]
) -> None:
    """Heed a unit in the title, which does not say to which columns it applies."""
    unscaled = {heading.name for heading in header if heading.is_measure and heading.per is None}
    for line in title:
        unit = vocabulary.split_per(re.sub(r"[\d.] ?(%|per ?cent)", "", line))[1]
        if unit and per is None and unscaled & {*RATES, SCALE} and "lx" not in unscaled:
            raise DataError(
                f"The title {line[:120]!r} speaks of rates per {unit:,g}. Pass per={unit:g} if "
                "they are so, and per=1 if not.",
                per=int(unit),
            )
        if unscaled & {"deaths", "exposure"} and re.search(f"(?i){vocabulary.THOUSANDS}", line):
            notes.append(f"The title {line[:120]!r} speaks of thousands; no count was multiplied.")
