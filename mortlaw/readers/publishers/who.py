"""The life tables of the World Health Organization's Global Health Observatory.

Each row has an indicator such as "nMx - age-specific death rate between ages x and x+n". One
download has years and sexes across the columns, and the other a row for each value.
"""

import re
from typing import Any

from mortlaw.readers.controls import Layout
from mortlaw.readers.grids import Grid, text_of

_SYMBOLS = {"nMx": "mx", "nqx": "qx", "lx": "lx", "ndx": "dx", "nLx": "Lx", "Tx": "Tx", "ex": "ex"}
_LONG = {
    "Indicator": "Indicator",
    "Location": "location",
    "Period": "year",
    "Dim1": "sex",
    "Dim2": "age",
    "FactValueNumeric": "value",
}


def recognise(grid: Grid) -> Layout | None:
    """Go by the column Indicator, and the symbols in it."""
    top = next((r for r in range(min(len(grid.cells), 4)) if "Indicator" in grid.texts(r)), None)
    if top is None:
        return None
    names = grid.texts(top)
    labels = map(text_of, set(grid.cells[top + 1 :, names.index("Indicator")]))
    symbols = {label: re.match(r"(\w+) - ", label) for label in labels}
    measures = {label: _SYMBOLS[x[1]] for label, x in symbols.items() if x and x[1] in _SYMBOLS}
    if not measures:
        return None
    recode = {"Indicator": measures, "age": {"&lt;1 year": "<1"}}
    controls: dict[str, Any] = {"values": "Indicator", "recode": recode}
    if _LONG.keys() <= set(names):
        controls |= {"header": top + 1, "names": [_LONG.get(name) for name in names]}
    return Layout("World Health Organization", controls)
