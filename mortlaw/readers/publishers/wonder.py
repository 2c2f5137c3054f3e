"""Exports from the mortality databases of CDC WONDER.

The column "Notes" marks the rows of totals. Each grouping variable has a column of labels and a
column of codes, and the rates are computed from Deaths and Population. A description of the query
follows the table.
"""

import re

from mortlaw.errors import counted
from mortlaw.notes import Note
from mortlaw.readers.grids import SheetGrid
from mortlaw.readers.publishers.layout import PublisherLayout

#: The heading of the ages, such as "Ten-Year Age Groups" or "Single-Year Ages".
_AGE_HEADING = r"(.*-Year )?Age(s| Groups?)"
#: The headings of the columns that are left out, because they add nothing to the others.
_REDUNDANT_HEADINGS = r"Notes|.* Code|(Crude|Age Adjusted) Rate.*|% of Total.*"


def recognise(grid: SheetGrid) -> PublisherLayout | None:
    """Return the layout of an export, which is recognised by its first line; or None."""
    names = grid.texts(0)
    if names[0] != "Notes" or not {"Deaths", "Population"} <= set(names):
        return None
    columns: dict[str, str | None] = {}
    for name in names:
        if re.fullmatch(_AGE_HEADING, name):
            columns[name] = "age"
        elif re.fullmatch(_REDUNDANT_HEADINGS, name):
            columns[name] = None
    if "Year Code" in names:  # The label of a year may be "2024 (provisional)".
        columns |= {"Year": None, "Year Code": "year"}

    text = "Left out the columns of codes and rates. Rates are computed from deaths and population."
    notes: list[str] = [Note("redundant_columns_left_out", text)]
    suppressed_count = int((grid.cells[:, names.index("Deaths")] == "Suppressed").sum())
    if suppressed_count:
        text = (
            f"Deaths are missing in {counted(suppressed_count, 'row')}, because CDC WONDER "
            "suppresses counts below ten. A fit leaves such rows out, and so overstates mortality. "
            "To avoid this, export wider groups."
        )
        notes.append(Note("deaths_suppressed", text))
    unknown_count = int((grid.cells[:, names.index("Population")] == "Not Applicable").sum())
    if unknown_count:
        text = (
            f"The population is 'Not Applicable' in {counted(unknown_count, 'row')}. It was read "
            "as missing, so no rate can be computed there."
        )
        notes.append(Note("population_not_applicable", text))

    controls = {
        "columns": columns,
        "recode": {"Notes": {"Total": None}},
        "missing": ["Suppressed", "Not Applicable", "Missing"],
    }
    return PublisherLayout(publisher="CDC WONDER", controls=controls, notes=notes)
