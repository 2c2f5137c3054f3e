"""The United Nations' World Population Prospects: its data portal, CSV files and workbooks.

A download from the portal has a row for each value, with the name of its indicator. The CSV files
and workbooks have a column for each measure, and give the open age group a span of -1.
"""

import re
from typing import Any

from mortlaw.data.parsing.vocabulary import POPULATION, squeeze
from mortlaw.notes import Note
from mortlaw.readers.grids import SheetGrid, cell_text
from mortlaw.readers.publishers.layout import PublisherLayout

#: The number of rows that are searched for the header.
_SEARCHED_ROWS = 20
#: The life table functions that are read.
_FUNCTIONS = ("mx", "qx", "lx", "dx", "Lx", "Tx", "ex", "ax")

# The keys of the next three dicts are headings in lower case, with only their letters and digits.
#: The new names of the columns that all the layouts have.
_SHARED_COLUMNS = {
    "location": "location",
    "regionsubregioncountryorarea": "location",
    "variant": "variant",
    "time": "year",
    "timelabel": "year",
    "year": "year",
    "period": "year",
    "sex": "sex",
}
#: The new names of the columns of a download from the portal.
_PORTAL_COLUMNS = _SHARED_COLUMNS | {
    "age": "age",
    "agelabel": "age",
    "value": "value",
    "indicatorname": "indicator",
    "indicator": "indicator",
}
#: The new names of the columns of a CSV file or a workbook, apart from its measures.
_FILE_COLUMNS = _SHARED_COLUMNS | {
    "agegrpstart": "age",
    "agegrpspan": "age span",
    "agex": "age",
    "ageintervaln": "age span",
}
#: The kind of count for each prefix of a heading such as "DeathMale".
_COUNT_PREFIXES = {"Death": "deaths", "Pop": "population"}


def recognise(grid: SheetGrid) -> PublisherLayout | None:
    """Return the layout of a file, which is recognised by its headings for ages; or None."""
    for row in range(min(len(grid.cells), _SEARCHED_ROWS)):
        headings = grid.texts(row)
        words = [squeeze(heading) for heading in headings]
        is_portal = {"indicatorid", "agestart", "value"} <= set(words)
        is_csv_file = {"agegrpstart", "agegrpspan"} <= set(words)
        is_workbook = {"variant", "ageintervaln"} <= set(words)
        if is_portal:
            controls = _portal_controls(grid, row, words)
        elif is_csv_file or is_workbook:
            names = []
            for word, heading in zip(words, headings, strict=True):
                names.append(_FILE_COLUMNS.get(word) or _measure_in_heading(heading))
            controls = {"names": names}
        else:
            continue
        controls["header"] = row + 1
        text = "Left out the columns of codes and sources, and columns that repeat the others."
        return PublisherLayout(
            publisher="UN World Population Prospects",
            controls=controls,
            notes=[Note("redundant_columns_left_out", text)],
        )
    return None


def _portal_controls(grid: SheetGrid, header_row: int, words: list[str]) -> dict[str, Any]:
    """Return the controls for a download from the portal, whose simplified headings are `words`."""
    names = [_PORTAL_COLUMNS.get(word) for word in words]
    if "indicator" not in names:
        return {"names": names}
    measures = {}
    for cell in set(grid.cells[header_row + 1 :, names.index("indicator")]):
        label = cell_text(cell)
        measure = _measure_in_indicator(label)
        if measure:
            measures[label] = measure
    return {"names": names, "values": "indicator", "recode": {"indicator": measures}}


def _measure_in_indicator(label: str) -> str | None:
    """Return the measure of an indicator such as "Deaths by age and sex", or None."""
    if label.startswith("Deaths by"):
        return "deaths"
    if label.startswith("Population by"):
        return POPULATION
    return _measure_in_heading(label)


def _measure_in_heading(heading: str) -> str | None:
    """Return the new name for "mx", "Probability of dying q(x,n)", "DeathMale" and so on."""
    count = re.fullmatch(r"(Death|Pop)(Male|Female|Total)", heading)
    if count:
        return f"{_COUNT_PREFIXES[count[1]]} {count[2]} (thousands)"
    symbol = re.search(r"\b([A-Za-z])\(x(, ?n)?\)", heading)
    name = f"{symbol[1].replace('E', 'e')}x" if symbol else heading  # E(x) is life expectancy.
    return name if name in _FUNCTIONS else None
