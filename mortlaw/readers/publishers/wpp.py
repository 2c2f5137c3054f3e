"""The United Nations' World Population Prospects: its data portal, CSV files and workbooks.

The portal has a row for each value, and names the indicator in it. The CSV files and the workbooks
of life tables have a column for each function, and a span of -1 for the open age group.
"""

import re
from typing import Any

from mortlaw.data.parsing.vocabulary import POPULATION, squeeze
from mortlaw.readers.controls import Layout
from mortlaw.readers.grids import Grid, text_of

_FUNCTIONS = ("mx", "qx", "lx", "dx", "Lx", "Tx", "ex", "ax")
_KEYS = {
    "location": "location",
    "regionsubregioncountryorarea": "location",
    "variant": "variant",
    "time": "year",
    "timelabel": "year",
    "year": "year",
    "period": "year",
    "sex": "sex",
}
_PORTAL = {
    "age": "age",
    "agelabel": "age",
    "value": "value",
    "indicatorname": "indicator",
    "indicator": "indicator",
}
_FILES = {"agegrpstart": "age", "agegrpspan": "age span", "agex": "age", "ageintervaln": "age span"}
_COUNTS = {"Death": "deaths", "Pop": "population"}


def recognise(grid: Grid) -> Layout | None:
    """Go by the names of the columns of ages. Codes and notes on sources are left out."""
    for row in range(min(len(grid.cells), 20)):
        words = [squeeze(text) for text in grid.texts(row)]
        if {"indicatorid", "agestart", "value"} <= set(words):
            controls = _portal(grid, row, words)
        elif {"agegrpstart", "agegrpspan"} <= set(words) or {"variant", "ageintervaln"} <= set(
            words
        ):
            pairs = zip(words, grid.texts(row), strict=True)
            controls = {"names": [(_KEYS | _FILES).get(x) or _measure(text) for x, text in pairs]}
        else:
            continue
        notes = ["Left out the columns of codes and sources, and those that the others repeat."]
        return Layout("UN World Population Prospects", controls | {"header": row + 1}, notes)
    return None


def _portal(grid: Grid, row: int, words: list[str]) -> dict[str, Any]:
    names = [(_KEYS | _PORTAL).get(word) for word in words]
    if "indicator" not in names:
        return {"names": names}
    labels = map(text_of, set(grid.cells[row + 1 :, names.index("indicator")]))
    measures = {label: _indicator(label) for label in labels if _indicator(label)}
    return {"names": names, "values": "indicator", "recode": {"indicator": measures}}


def _indicator(label: str) -> str | None:
    if label.startswith(("Deaths by", "Population by")):
        return "deaths" if label.startswith("Deaths") else POPULATION
    return _measure(label)


def _measure(text: str) -> str | None:
    """Name a column such as "mx", "Probability of dying q(x,n)" or "DeathMale"."""
    if counts := re.fullmatch(r"(Death|Pop)(Male|Female|Total)", text):
        return f"{_COUNTS[counts[1]]} {counts[2]} (thousands)"
    symbol = re.search(r"\b([A-Za-z])\(x(, ?n)?\)", text)
    name = f"{symbol[1].replace('E', 'e')}x" if symbol else text
    return name if name in _FUNCTIONS else None
