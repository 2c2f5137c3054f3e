"""Find the measure and the unit of a table's numbers in its title, sheet name or file name."""

import re
from collections.abc import Sequence

from mortlaw.data.parsing.naming import Heading
from mortlaw.data.parsing.vocabulary import IMPROVEMENT, PHRASES, RATES, THOUSANDS, clean, split_per
from mortlaw.errors import DataError
from mortlaw.notes import Note
from mortlaw.readers.blocks import TableBlock


def measures_from_title(text: str) -> list[str]:
    """Return the standard names of the measures that a text mentions: "Death rates" gives "mx"."""
    text = clean(text).lower().replace("_", " ")
    return [name for name, phrase in PHRASES.items() if re.search(phrase, text)]


def measure_from_titles(block: TableBlock) -> str | None:
    """Return the measure that the title, or else the sheet name or file name, gives; or None.

    The first text that mentions exactly one measure decides, and a note says so.
    """
    texts = {
        "title": " ".join(block.title),
        "sheet name": block.grid.sheet,
        "file name": block.grid.file_name.rpartition("/")[2],
    }
    for place, text in texts.items():
        measures = measures_from_title(text)
        if len(measures) == 1:
            note = (
                f"The numbers were read as {measures[0]!r}, because of the {place}. "
                "If they are another measure, name it with values=."
            )
            block.notes.append(Note("measure_assumed", note))
            return measures[0]
        if IMPROVEMENT in measures:  # The numbers may be rates or their improvements.
            return None
    return None


def check_units_in_title(block: TableBlock, headings: Sequence[Heading]) -> None:
    """Refuse rates, or add a note on counts, if the title has a unit and their headings do not.

    The unit is never applied, because a title does not say which columns it refers to.
    """
    without_unit = {
        heading.name for heading in headings if heading.is_measure and heading.per is None
    }
    # In a life table, "per 100,000" is usually the radix of the survivors.
    rates_need_unit = without_unit & {*RATES, IMPROVEMENT} and "lx" not in without_unit
    counts_need_unit = without_unit & {"deaths", "exposure"}
    for line in block.title:
        # A percentage after a number, such as a rate of interest, is not a unit.
        _, unit = split_per(re.sub(r"[\d.] ?(%|per ?cent)", "", line))
        if unit and rates_need_unit and not block.file.per:
            raise DataError(
                f"The title {line[:120]!r} suggests that the rates are per {unit:,g}. Confirm "
                "this unit, or pass per=1 to read the numbers as they are.",
                per=int(unit),
            )
        if counts_need_unit and re.search(THOUSANDS, line, re.IGNORECASE):
            text = (
                f"The title {line[:120]!r} mentions thousands, but the counts were read as they "
                "stand. If a column is in thousands, multiply it by 1,000."
            )
            block.notes.append(Note("thousands_not_applied", text))
