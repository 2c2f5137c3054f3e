"""What a table's title, sheet name or file name says about its numbers."""

import re
from collections.abc import Sequence

from mortlaw.data.parsing.naming import Heading
from mortlaw.data.parsing.vocabulary import PHRASES, RATES, SCALE, THOUSANDS, clean, split_per
from mortlaw.errors import DataError
from mortlaw.readers.blocks import Block


def measures_in(text: str) -> list[str]:
    """Return the measures that a text names."""
    text = clean(text).lower().replace("_", " ")
    return [name for name, phrase in PHRASES.items() if re.search(phrase, text)]


def measure_of(block: Block) -> str | None:
    """Return the one measure that the surroundings name. Any word of a scale puts it in doubt."""
    file = block.grid.file.rpartition("/")[2]
    places = {"title": " ".join(block.title), "sheet's name": block.grid.sheet, "file's name": file}
    for place, text in places.items():
        if len(named := measures_in(text)) == 1:
            block.notes.append(f"The numbers were taken for {named[0]!r}, by the {place}.")
        if len(named) == 1 or SCALE in named:
            return named[0] if len(named) == 1 else None
    return None


def check_units(block: Block, header: Sequence[Heading]) -> None:
    """Heed a unit in the title, which does not say to which columns it applies."""
    unscaled = {heading.name for heading in header if heading.is_measure and heading.per is None}
    for line in block.title:
        unit = split_per(re.sub(r"[\d.] ?(%|per ?cent)", "", line))[1]
        if unit and not block.file.per and unscaled & {*RATES, SCALE} and "lx" not in unscaled:
            seen = f"The title {line[:120]!r} speaks of rates per {unit:,g}."
            raise DataError(f"{seen} Say so, or pass per=1 if they are not.", per=int(unit))
        if unscaled & {"deaths", "exposure"} and re.search(THOUSANDS, line, re.IGNORECASE):
            block.notes.append(f"{line[:120]!r} speaks of thousands, but no count was multiplied.")
