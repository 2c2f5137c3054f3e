"""Derive one table's death rates from whichever columns its data have.

`rates_from_cells` reads counts, `qx` or `mx`, and works out how the table ends. Data that hold only
life expectancies first pass through `add_rates_from_expectancies`.
"""

import numpy as np

from mortlaw._typing import Array
from mortlaw.data.cells import Cells
from mortlaw.notes import Note
from mortlaw.tables.rates.agreement import disagreements, rounding_unit
from mortlaw.tables.rates.checks import check_consecutive, refuse_ages
from mortlaw.tables.rates.conventions import infant_ax, years_lived
from mortlaw.tables.rates.table_rates import TableRates, reconcile_rates

#: In a table by amounts, the column of exposure weighted by the square of each life's amount. Times
#: a death rate, it gives the variance of the amount that is claimed.
SQUARED_AMOUNTS = "squared_amounts"

#: The number of bisection steps that finds a probability to double precision.
_BISECTION_STEPS = 51

#: If `lx` is rounded to whole lives, a(x) is recovered only in intervals with this many deaths.
_MIN_DEATHS_FOR_AX = 100


def rates_from_cells(cells: Cells, a0: str | float | None = None) -> TableRates:
    """Return the rates of the one table in `cells`.

    Each row uses its deaths and exposure if it has them, or else `qx`, or else `mx`. If `a0` is
    given, it replaces the data's a(0), as in `life_table`.
    """
    notes = disagreements(cells)
    cells, end_notes = _recognise_open_group(cells)
    notes += end_notes

    age = cells.age
    width = cells.width
    is_open = np.isinf(width)
    deaths = _column(cells, "deaths")
    exposure = _column(cells, "exposure")
    qx = _column(cells, "qx")
    mx = _column(cells, "mx")
    ax = _column(cells, "ax")

    crude_rate = _ratio(deaths, exposure)
    has_counts = ~np.isnan(crude_rate)
    if cells.initial:
        cells.raise_where(
            crude_rate > 1,
            "There are more deaths than lives",
            "If the exposure is in person-years, leave out exposure_type='initial'.",
        )
        qx = np.where(has_counts, crude_rate, qx)
    else:
        qx = np.where(has_counts, np.nan, qx)
        mx = np.where(has_counts, crude_rate, mx)
    if "ax" not in cells and "Lx" in cells and "lx" in cells:
        ax = _ax_from_person_years(cells)

    if is_open[-1] and np.isnan(mx[-1]):
        mx[-1], end_notes = _open_group_rate(cells, qx[-1])
        notes += end_notes
    elif np.isnan(mx[-1]) and np.isnan(qx[-1]) and _survivors_die_out(_column(cells, "lx")):
        qx[-1] = 1
        notes.append(
            Note(
                "last_survivors_die",
                f"'lx' ends at age {age[-1]:g} with few survivors, so they are assumed to all die "
                "in that interval. If some live longer, add the later ages.",
            )
        )

    all_die = (qx == 1) & np.isnan(ax) & ~is_open
    if all_die.any():
        # Where everybody dies, a(x) equals the life expectancy.
        expectancy = _expectancy_if_last(cells)
        ax = np.where(all_die & (expectancy < width), expectancy, ax)
    has_infant_rate = age[0] == 0 and width[0] == 1 and not (np.isnan(mx[0]) and np.isnan(qx[0]))
    if a0 is not None and has_infant_rate:
        ax[0] = infant_ax(a0, mx[0], qx[0])

    cum_hazard, mx, ax_notes = reconcile_rates(age, width, mx, qx, ax)
    if cells.initial:
        # Person-years are deaths / m, or the full width for each life where nobody dies.
        years_without_deaths = np.where(is_open, np.nan, width) * exposure
        implied_deaths = -np.expm1(-cum_hazard) * exposure
        exposure = np.where(mx > 0, _ratio(implied_deaths, mx), years_without_deaths)
    return TableRates(
        age=age,
        width=width,
        cum_hazard=cum_hazard,
        mx=mx,
        ax=ax,
        deaths=deaths,
        exposure=exposure,
        notes=(*notes, *ax_notes),
    )


def _recognise_open_group(cells: Cells) -> tuple[Cells, list[str]]:
    """Return the cells and notes, with the last row made an open age group if the data imply one.

    Published tables often print an open age group as an ordinary row. It is recognised by a life
    expectancy that is too long to fit in the row's interval.
    """
    if "qx" not in cells and "lx" not in cells:
        return cells, []
    qx = _column(cells, "qx")
    lx = _column(cells, "lx")
    is_blank = np.isnan(qx) & np.isnan(lx)
    is_blank &= np.isnan(_column(cells, "mx")) & np.isnan(_column(cells, "deaths"))
    last = len(cells) - 1 - int(is_blank[::-1].argmin())
    age = cells.age[last]
    width = cells.width[last]

    if qx[last] == 1 or _column(cells, "dx")[last] == lx[last] > 0:
        # In a group of several years that nobody survives, most deaths occur in the first half.
        max_expectancy = width / 2 * (1 + 1e-6) if width > 1 else width
    elif np.isnan(qx[last]) and "mx" not in cells and not cells.has_counts:
        max_expectancy = width * (1 + 1e-6)
    else:
        return cells, []
    expectancy = _expectancy_if_last(cells)[last]
    if np.isnan(expectancy) or expectancy < max_expectancy:
        return cells, []

    cells = cells.take(slice(last + 1))
    cells = cells.assign(
        width=np.append(cells.width[:-1], np.inf),
        mx=np.append(_column(cells, "mx")[:-1], 1 / expectancy),
    )
    note = Note(
        "last_row_read_as_open",
        f"The last row, at age {age:g}, implies a life expectancy of {expectancy:.3g} years, so it "
        f"is read as the open group {age:g}+. No action is needed if that is what it means.",
    )
    return cells, [note]


def _expectancy_if_last(cells: Cells) -> Array:
    """Return the life expectancy that each row would imply if it were the table's last.

    In the last interval e = 1/m = a = T/l = L/l. Each row uses the first of these that it has, and
    is NaN if it has none.
    """
    lx = _column(cells, "lx")
    candidates = []
    if not cells.initial:
        candidates.append(_ratio(_column(cells, "exposure"), _column(cells, "deaths")))
    candidates += [
        _ratio(np.ones(len(cells)), _column(cells, "mx")),
        _column(cells, "ex"),
        _column(cells, "ax"),
        _ratio(_column(cells, "Tx"), lx),
        _ratio(_column(cells, "Lx"), lx),
    ]
    return np.select([candidate > 0 for candidate in candidates], candidates, np.nan)


def _ax_from_person_years(cells: Cells) -> Array:
    """Return a(x) = (L(x) - n l(x + n)) / d(x), or NaN where rounding makes it unreliable."""
    lx = cells["lx"]
    width = cells.width[:-1]
    dx = -np.diff(lx)
    ax = _ratio(cells["Lx"][:-1] - width * lx[1:], dx)
    is_rounded = not (np.nan_to_num(lx) % 1).any()
    min_deaths = _MIN_DEATHS_FOR_AX if is_rounded else 0
    reliable = (ax > 0) & (ax < width) & (dx >= min_deaths)
    return np.append(np.where(reliable, ax, np.nan), np.nan)


def _open_group_rate(cells: Cells, qx: float) -> tuple[float, list[str]]:
    """Return the central rate, with notes, of an open age group that has no `mx`.

    `qx` is the group's value in that column. The rate is NaN if no other column implies one.
    """
    expectancy = _expectancy_if_last(cells)[-1]
    if expectancy > 0:
        return 1 / expectancy, []
    if qx < 1 and not cells.initial:
        note = Note(
            "open_group_qx_yearly",
            f"q is below 1 in the open group {cells.age[-1]:g}+, so it is read as the probability "
            "of death in each year. If it means something else, give the group's 'mx' or 'ex'.",
        )
        return -np.log1p(-qx), [note]
    return np.nan, []


def _survivors_die_out(lx: Array) -> bool:
    """Return whether the last survivors are no more than the deaths in the previous interval."""
    return len(lx) > 1 and 0 < lx[-1] <= (lx[-2] - lx[-1]) * (1 + 1e-9)


def add_rates_from_expectancies(cells: Cells, a0: str | float | None) -> tuple[Cells, list[str]]:
    """Return one table's cells with the `qx` and `mx` that reproduce its `ex`, and a note.

    The last row with a life expectancy becomes an open age group, whose rate is 1/e.
    """
    rows_with_ex = np.flatnonzero(~np.isnan(cells["ex"]))
    if not len(rows_with_ex):
        return cells, []
    cells = cells.take(slice(rows_with_ex[0], rows_with_ex[-1] + 1))
    age = cells.age
    ex = cells["ex"]
    width = cells.width[:-1]
    check_consecutive(age, cells.width)
    refuse_ages(
        age,
        ~((ex > 0) & (ex < np.inf)),
        "'ex' is missing, infinite or not above 0",
        "Correct it, or leave out the last rows if nobody lives to those ages.",
    )
    refuse_ages(
        age[:-1],
        ex[:-1] > width + ex[1:] + 1e-9,
        "'ex' falls by more than the width of the interval",
        "A life expectancy cannot do that, so correct it. If the column holds exposures, name it "
        "'exposure'.",
    )

    ax = _column(cells, "ax")[:-1]
    qx = _solve_for_qx(age[:-1], width, ex, ax, a0) if len(width) else np.empty(0)
    mx = np.append(np.full(len(qx), np.nan), 1 / ex[-1])
    cells = cells.assign(width=np.append(width, np.inf), qx=np.append(qx, 1), mx=mx)

    text = f"The rates are derived from the column 'ex', with {age[-1]:g}+ as an open group."
    qx_error = rounding_unit(ex, min_decimals=0) / (ex[1:] + width / 2)
    imprecise = qx_error > qx / 10
    if not imprecise.any():
        return cells, [Note("rates_from_expectancies", text)]
    text += (
        f" Because 'ex' is rounded, q may be wrong by more than 10% at {imprecise.sum()} of the "
        f"ages, up to age {age[:-1][imprecise][-1]:g}. Do not rely on the rate at a single age."
    )
    return cells, [Note("rates_from_rounded_expectancies", text)]


def _solve_for_qx(age: Array, width: Array, ex: Array, ax: Array, a0: str | float | None) -> Array:
    """Return the q that solves e(x) = L/l + (1 - q) e(x + n) in each interval.

    `ex` has one more element than the other arrays. The right-hand side falls as q rises, so
    bisection solves all ages at once.
    """
    ax = ax.copy()
    no_mx = np.full(len(age), np.nan)
    lower_bound = np.zeros(len(age))
    for step in 0.5 ** np.arange(1, _BISECTION_STEPS + 1):
        qx = lower_bound + step
        if a0 is not None and age[0] == 0 and width[0] == 1:
            ax[0] = infant_ax(a0, np.nan, qx[0])
        cum_hazard, mx, _ = reconcile_rates(age, width, no_mx, qx, ax)
        implied_ex = years_lived(width, cum_hazard, mx) + (1 - qx) * ex[1:]
        lower_bound = np.where(implied_ex > ex[:-1], qx, lower_bound)
    refuse_ages(
        age,
        lower_bound > 1 - 1e-12,
        "'ex' is shorter than the years lived by those who die",
        "No death rate gives such a value. Correct it, or add a column 'ax'.",
    )
    return np.where(lower_bound < 1e-12, 0, lower_bound)


def _column(cells: Cells, name: str) -> Array:
    """Return a copy of a column, or an array of NaN if the cells do not have it."""
    return cells[name].copy() if name in cells else np.full(len(cells), np.nan)


def _ratio(numerator: Array, denominator: Array) -> Array:
    """Return the ratio of two arrays, with NaN where the denominator is not positive."""
    result = np.full(len(numerator), np.nan)
    return np.divide(numerator, denominator, out=result, where=denominator > 1e-300)
