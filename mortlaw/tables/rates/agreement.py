"""Check that the columns which each give a table's rates give the same ones.

Each column allows a range of q: wide enough for its rounding, for chance, and for deaths at any
time in the interval. So no convention can explain ranges that do not meet.
"""

from itertools import combinations

import numpy as np

from mortlaw._typing import Array
from mortlaw.data.cells import Cells
from mortlaw.tables.rates.building import ages_in

#: Published rates differ a little from each other, and more from the counts behind them.
RATES_SLACK, COUNTS_SLACK = 1.03, 1.2

_COUNTS = "'deaths' over 'exposure'"


def disagreements(cells: Cells, preferred: str = "counts") -> list[str]:
    """Return a note for each column that contradicts the one whose rate is used.

    `preferred` is "counts", "qx" or "mx"; where it is missing, the first of those is used.
    """
    if cells.has_counts + sum(name in cells for name in ("qx", "mx", "lx")) < 2:
        return []
    ranges, notes = _ranges(cells), []
    ranges = dict(sorted(ranges.items(), key=lambda item: item[0] != repr(preferred)))
    used = np.argmax([~np.isnan(low) for _, low, _ in ranges.values()], axis=0)
    for (rank, first), (_, second) in combinations(enumerate(ranges), 2):
        (value, low, high), (other, least, most) = ranges[first], ranges[second]
        if (apart := (used == rank) & ((low > most) | (high < least))).any():
            at, ages = apart.argmax(), np.unique(cells.age)
            where = ages_in(ages, np.isin(ages, cells.age[apart]))
            notes.append(
                f"{first} and {second} disagree at {where}, first with "
                f"{value[at]:.3g} against {other[at]:.3g}. The former is used; remove it to use "
                "the latter."
            )
    return notes


@np.errstate(divide="ignore", invalid="ignore")
def _ranges(cells: Cells) -> dict[str, tuple[Array, Array, Array]]:
    """Return each column's own value and its least and greatest q, in order of preference."""
    is_open = np.isinf(cells.width)
    years, ranges = np.where(is_open, 1, cells.width), {}

    def add(name: str, value: Array, error: Array | float, slack: float, central: bool) -> None:
        low, high = np.maximum(value - error, 0) / slack, (value + error) * slack
        if central:
            low, high = years * low / (1 + years * low), years * high
        # A q of 1 says where the table ends, and nothing of the rate there.
        silent = ~np.isfinite(value) | ((is_open | (value == 1)) & (not central))
        ranges[name] = value, np.where(silent, np.nan, low), np.where(silent, np.nan, high)

    if cells.has_counts:
        deaths, exposure = cells["deaths"], cells["exposure"]
        chance = (4 * np.sqrt(deaths) + 8) / exposure
        add(_COUNTS, deaths / exposure, chance, COUNTS_SLACK, central=not cells.initial)
    for name in ("qx", "mx"):
        if name in cells:
            add(
                repr(name), cells[name], last_decimal(cells[name], 3) / 2, RATES_SLACK, name == "mx"
            )
    if "lx" in cells:
        lx = cells["lx"]
        follows = np.isclose(np.diff(cells.age, append=np.nan), cells.width)
        fall = np.where(follows, -np.diff(lx, append=np.nan) / lx, np.nan)
        add("the fall in 'lx'", fall, 2 * last_decimal(lx, 0) / lx, RATES_SLACK, central=False)
    return ranges


def last_decimal(values: Array, fewest: int) -> float:
    """Return the last decimal place to which the values are given."""
    known = values[np.isfinite(values)]
    for decimals in range(fewest, 12):
        rounded = known.round(decimals)
        # np.allclose would take half the time of following a generation through its years.
        if (abs(known - rounded) <= 1e-7 * abs(rounded)).all():
            break
    return 10.0**-decimals
