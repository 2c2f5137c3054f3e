"""The rates that a column of life expectancies implies."""

import numpy as np

from mortlaw._typing import Array
from mortlaw.data.cells import Cells
from mortlaw.tables.rates.agreement import last_decimal
from mortlaw.tables.rates.building import reconcile, refuse, refuse_gaps
from mortlaw.tables.rates.conventions import infant_ax, years_lived

#: Halving the range of q so often leaves only rounding.
_HALVINGS = 52


def with_rates_from_expectancies(cells: Cells, a0: str | float | None) -> tuple[Cells, list[str]]:
    """Give one table the `qx` that reproduce its `ex`; its last row becomes an open group."""
    if not len(given := np.flatnonzero(~np.isnan(cells["ex"]))):
        return cells, []
    cells = cells.take(slice(given[0], given[-1] + 1))
    age, ex, width = cells.age, cells["ex"], cells.width[:-1]
    refuse_gaps(age, cells.width)
    refuse(
        age,
        ~((ex > 0) & (ex < np.inf)),
        "'ex' is missing, infinite or not above 0",
        "Correct it, or leave out the last rows if nobody lives to them.",
    )
    refuse(
        age[:-1],
        ex[:-1] > width + ex[1:] + 1e-9,
        "'ex' falls by more than the years that pass",
        "Correct it; if these are exposures, call the column 'exposure'.",
    )
    ax = cells["ax"][:-1] if "ax" in cells else np.full(len(width), np.nan)
    qx = _solved(age[:-1], width, ex, ax, a0) if len(width) else width
    note = f"The rates are those that give the column 'ex', with {age[-1]:g}+ as an open group."
    error = last_decimal(ex, 0) / (ex[1:] + width / 2)
    if (rough := error > qx / 10).any():
        note += (
            f" Its rounding leaves q uncertain by over a tenth at {rough.sum()} of the ages, up to "
            f"age {age[:-1][rough][-1]:g}, so use single rates with care."
        )
    mx = np.append(np.full(len(qx), np.nan), 1 / ex[-1])
    return cells.assign(width=np.append(width, np.inf), qx=np.append(qx, 1), mx=mx), [note]


def _solved(age: Array, width: Array, ex: Array, ax: Array, a0: str | float | None) -> Array:
    """Solve e(x) = L / l + (1 - q) e(x + n) at every age at once; the right side falls with q."""
    ax, no_rate, low = ax.copy(), np.full(len(age), np.nan), np.zeros(len(age))
    for step in 0.5 ** np.arange(1, _HALVINGS):
        qx = low + step
        if a0 is not None and (age[0], width[0]) == (0, 1):
            ax[0] = infant_ax(a0, np.nan, qx[0])
        hazard, mx, _ = reconcile(age, width, no_rate, qx, ax)
        too_long = years_lived(width, hazard, mx) + (1 - qx) * ex[1:] > ex[:-1]
        low = np.where(too_long, qx, low)
    refuse(
        age,
        low > 1 - 1e-12,
        "'ex' is shorter than the years lived by those who die",
        "Correct it, or give 'ax'.",
    )
    return np.where(low < 1e-12, 0, low)
