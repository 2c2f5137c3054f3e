"""The life tables of the World Health Organization's Global Health Observatory.

Each row has an indicator such as "nMx - age-specific death rate between ages x and x+n". The wide
download has a column for each year and sex, and the long download has a row for each value.
"""

import re
from typing import Any

from mortlaw.readers.grids import SheetGrid, cell_text
from mortlaw.readers.publishers.layout import PublisherLayout

#: The number of rows that are searched for the header.
_SEARCHED_ROWS = 4
#: The measure for each symbol that starts the label of an indicator.
_SYMBOL_MEASURES = {
    "nMx": "mx",
    "nqx": "qx",
    "lx": "lx",
    "ndx": "dx",
    "nLx": "Lx",
    "Tx": "Tx",
    "ex": "ex",
}
#: The columns that are read from the long download, and their new names.
_LONG_COLUMNS = {
    "Indicator": "Indicator",
    "Location": "location",
    "Period": "year",
    "Dim1": "sex",
    "Dim2": "age",
    "FactValueNumeric": "value",
}


def recognise(grid: SheetGrid) -> PublisherLayout | None:
    """Return the layout of a file whose column "Indicator" has life table symbols; or None."""
    searched_rows = range(min(len(grid.cells), _SEARCHED_ROWS))
    header_row = next((row for row in searched_rows if "Indicator" in grid.texts(row)), None)
    if header_row is None:
        return None
    names = grid.texts(header_row)
    measures = {}
    for cell in set(grid.cells[header_row + 1 :, names.index("Indicator")]):
        label = cell_text(cell)
        symbol = re.match(r"(\w+) - ", label)
        if symbol and symbol[1] in _SYMBOL_MEASURES:
            measures[label] = _SYMBOL_MEASURES[symbol[1]]
    if not measures:
        return None

    controls: dict[str, Any] = {
        "values": "Indicator",
        "recode": {"Indicator": measures, "age": {"&lt;1 year": "<1"}},
    }
    if _LONG_COLUMNS.keys() <= set(names):
        controls["header"] = header_row + 1
        controls["names"] = [_LONG_COLUMNS.get(name) for name in names]
    return PublisherLayout(publisher="World Health Organization", controls=controls)
