"""Check that a table's counts, `qx`, `mx` and `lx` imply the same death rates.

Each of these sources implies a range for q at each age. The range allows for rounding, for sampling
error, and for deaths at any time in the interval. If two ranges do not overlap, no life table
convention can explain the difference, so the user gets a note.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from mortlaw._typing import Array
from mortlaw.data.cells import Cells
from mortlaw.notes import Note
from mortlaw.tables.rates.checks import name_ages

#: The factor by which a published rate may be off, beyond its rounding.
_RATE_TOLERANCE = 1.03

#: The same factor for deaths / exposure. It is wider because published rates are often smoothed.
_COUNT_TOLERANCE = 1.2


class _ImpliedRange(NamedTuple):
    """The range of q that one source of rates implies at each age.

    `label` names the source in a note, and `rate` is its own value, whether q or m. The bounds
    `lower` and `upper` are NaN at ages where the source says nothing about q.
    """

    label: str
    rate: Array
    lower: Array
    upper: Array


def disagreements(cells: Cells, preferred: str = "counts") -> list[str]:
    """Return a note for each source of rates that contradicts the source that is used.

    `preferred` is "counts", "qx" or "mx". A row that lacks the preferred source uses the first of
    those three that it has.
    """
    present = [cells.has_counts, "qx" in cells, "mx" in cells, "lx" in cells]
    if present.count(True) < 2:
        return []
    by_source = _implied_ranges(cells)
    ranges = [by_source.pop(preferred)] if preferred in by_source else []
    ranges += by_source.values()
    rank_used = np.argmax([~np.isnan(source.lower) for source in ranges], axis=0)

    notes: list[str] = []
    for (rank, used), (_, other) in combinations(enumerate(ranges), 2):
        disjoint = (used.lower > other.upper) | (used.upper < other.lower)
        conflict = (rank_used == rank) & disjoint
        if not conflict.any():
            continue
        row = conflict.argmax()
        ages = np.unique(cells.age)
        where = name_ages(ages, np.isin(ages, cells.age[conflict]))
        notes.append(
            Note(
                "columns_disagree",
                f"{used.label} and {other.label} disagree at {where}, for example "
                f"{used.rate[row]:.3g} against {other.rate[row]:.3g}. The rates are taken from "
                f"{used.label}. To use {other.label} instead, remove {used.label} from the data.",
            )
        )
    return notes


@np.errstate(divide="ignore", invalid="ignore")
def _implied_ranges(cells: Cells) -> dict[str, _ImpliedRange]:
    """Return the range of q for each source that the cells have, in order of preference."""
    is_open = np.isinf(cells.width)
    years = np.where(is_open, 1, cells.width)

    def implied_range(
        label: str, rate: Array, error: Array | float, tolerance: float, is_central: bool
    ) -> _ImpliedRange:
        """Return the range for a rate that is known within `error` and a factor `tolerance`."""
        lower = np.maximum(rate - error, 0) / tolerance
        upper = (rate + error) * tolerance
        uninformative = ~np.isfinite(rate)
        if is_central:
            # q = n m / (1 + (n - a) m) is least at a = 0 and greatest at a = n.
            lower = years * lower / (1 + years * lower)
            upper = years * upper
        else:
            # A q of 1 marks the end of the table, and says nothing about the rate there.
            uninformative |= is_open | (rate == 1)
        return _ImpliedRange(
            label=label,
            rate=rate,
            lower=np.where(uninformative, np.nan, lower),
            upper=np.where(uninformative, np.nan, upper),
        )

    ranges = {}
    if cells.has_counts:
        deaths = cells["deaths"]
        exposure = cells["exposure"]
        # This is four Poisson standard errors, with a margin for small counts.
        sampling_error = (4 * np.sqrt(deaths) + 8) / exposure
        ranges["counts"] = implied_range(
            "'deaths' / 'exposure'",
            deaths / exposure,
            sampling_error,
            _COUNT_TOLERANCE,
            is_central=not cells.initial,
        )
    for name in ("qx", "mx"):
        if name in cells:
            rounding_error = rounding_unit(cells[name], min_decimals=3) / 2
            ranges[name] = implied_range(
                repr(name), cells[name], rounding_error, _RATE_TOLERANCE, is_central=name == "mx"
            )
    if "lx" in cells:
        lx = cells["lx"]
        has_next_age = np.isclose(np.diff(cells.age, append=np.nan), cells.width)
        qx = np.where(has_next_age, -np.diff(lx, append=np.nan) / lx, np.nan)
        qx_error = 2 * rounding_unit(lx, min_decimals=0) / lx
        ranges["lx"] = implied_range(
            "the q implied by 'lx'", qx, qx_error, _RATE_TOLERANCE, is_central=False
        )
    return ranges


def rounding_unit(values: Array, min_decimals: int) -> float:
    """Return the unit to which the values were rounded, such as 0.01 for two decimals.

    The values are assumed to have at least `min_decimals` decimals, and at most 11.
    """
    finite = values[np.isfinite(values)]
    for decimals in range(min_decimals, 12):
        rounded = finite.round(decimals)
        # np.allclose is too slow here, since this runs for every table in the data.
        if (abs(finite - rounded) <= 1e-7 * abs(rounded)).all():
            break
    return 10.0**-decimals
