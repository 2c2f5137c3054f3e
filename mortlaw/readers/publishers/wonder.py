"""Exports of CDC WONDER's databases of deaths.

"Notes" marks the totals. Each grouping has a column of labels and one of codes, and the rates are
computed from Deaths and Population. A description of the query follows the table.
"""

import re

from mortlaw.errors import counted
from mortlaw.readers.controls import Layout
from mortlaw.readers.grids import Grid

_AGES = r"(.*-Year )?Age(s| Groups?)"
_DERIVED = r"Notes|.* Code|(Crude|Age Adjusted) Rate.*|% of Total.*"


def recognise(grid: Grid) -> Layout | None:
    """Go by the names in the first line."""
    names = grid.texts(0)
    if names[0] != "Notes" or not {"Deaths", "Population"} <= set(names):
        return None
    columns: dict[str, str | None] = {x: None for x in names if re.fullmatch(_DERIVED, x)}
    columns |= {name: "age" for name in names if re.fullmatch(_AGES, name)}
    if "Year Code" in names:  # The label may be "2024 (provisional)".
        columns |= {"Year": None, "Year Code": "year"}
    notes = ["Left out the codes, and the rates, which follow from deaths and population."]
    deaths, population = (grid.cells[:, names.index(name)] for name in ("Deaths", "Population"))
    if hidden := int((deaths == "Suppressed").sum()):
        notes.append(
            f"Deaths are suppressed in {counted(hidden, 'row')}, for being fewer than ten. To "
            "leave those out overstates mortality; wider groups avoid that."
        )
    if unknown := int((population == "Not Applicable").sum()):
        notes.append(
            f"The population is not applicable, and so missing, in {counted(unknown, 'row')}."
        )
    controls = {
        "columns": columns,
        "recode": {"Notes": {"Total": None}},
        "missing": ["Suppressed", "Not Applicable", "Missing"],
    }
    return Layout("CDC WONDER", controls, notes)
