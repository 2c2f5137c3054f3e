"""Expand an abridged table to single years of age, with a cubic spline: the function `ungroup`."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from mortlaw._typing import Array, Data
from mortlaw.notes import Note
from mortlaw.tables.rates.checks import refuse_ages
from mortlaw.tables.rates.frames import TableSet
from mortlaw.tables.rates.table_rates import TableRates

#: The maximum number of times that the spline's values at its knots are corrected.
_MAX_ITERATIONS = 100


def ungroup(
    data: Data,
    *,
    columns: Mapping[str, str] | None = None,
    per: float | None = None,
    exposure_type: str = "central",
) -> pd.DataFrame:
    """Split each table's age groups into single years, preserving survival over every group.

    The log force of mortality is a natural cubic spline with a knot in the middle of each group.
    The spline is chosen so that the single-year survival probabilities multiply to that of their
    group. The rates are never negative, and Gompertz's law is recovered exactly. Single ages and
    an open age group are not changed.

    Parameters
    ----------
    data : DataFrame or path
        One table or many.
    columns : dict, optional
        Your column names and their standard names, such as ``{"Dx": "deaths"}``.
    per : float, optional
        The unit of the rates in the data, such as 1000 for rates per 1,000.
    exposure_type : {"central", "initial"}, default "central"
        Whether the exposure is person-years, or the lives at the start of each interval.

    Returns
    -------
    pandas.DataFrame
        The covariates, `age`, `width`, `qx` and `mx`.

    Examples
    --------
    >>> import mortlaw as ml
    >>> abridged = ml.regroup(ml.datasets.load("us_1979"), ages=[0, 1, *range(5, 110, 5)])
    >>> single = ml.ungroup(abridged)
    >>> single.query("60 <= age < 65")["qx"].round(4).tolist()
    [0.0137, 0.015, 0.0163, 0.0176, 0.019]
    """
    tables = TableSet(data, columns, per, exposure_type)
    return tables.stack_rates(tables.apply(_ungroup_table))


def _ungroup_table(rates: TableRates) -> TableRates:
    """Return one table with its age groups split into single years."""
    # The peak of infant mortality would make the spline oscillate, so it is left out.
    excluded = rates.is_open | ((rates.age < 1) & (rates.width <= 1))
    groups = rates[~excluded]
    if (groups.width <= 1).all():
        text = "There are no age groups to split, so the rates are unchanged."
        return rates.with_notes(Note("nothing_to_ungroup", text))
    refuse_ages(
        groups.age,
        groups.width % 1 != 0,
        "The width of the age group is not a whole number of years",
        "Merge the ages into whole years first, with regroup(data, ages=).",
    )

    # The arrays below have one element for each single year of age.
    group = np.repeat(np.arange(len(groups)), groups.width.astype(int))
    year_in_group = np.arange(len(group)) - group.searchsorted(group)
    age = groups.age[group] + year_in_group
    cum_hazard = groups.force[group]

    has_log_rate = (groups.cum_hazard > 0) & np.isfinite(groups.cum_hazard)
    if has_log_rate.sum() > 1:
        on_spline = has_log_rate[group]
        cum_hazard[on_spline] = _spline_cum_hazards(groups[has_log_rate], age[on_spline])
    # In a group that nobody survives, each year has an equal share of the deaths.
    years_left = groups.width[group] - year_in_group
    before_last_year = np.isinf(cum_hazard) & (years_left > 1)
    cum_hazard[before_last_year] = -np.log1p(-1 / years_left[before_last_year])

    is_split = groups.width > 1
    single_years = TableRates.from_cum_hazard(age, np.ones(len(age)), cum_hazard)
    rates = rates[excluded].merge(groups[~is_split]).merge(single_years[is_split[group]])
    if groups.age[0] == 0:
        text = (
            "The first age group includes age 0, and the spline cannot recover infant mortality "
            "from it, so its single-year rates are unreliable. If you can, give age 0 its own row."
        )
        rates = rates.with_notes(Note("infants_in_age_group", text))
    text = "The age groups are split by a cubic spline that preserves survival over each group."
    return rates.with_notes(Note("ungrouped", text))


def _spline_cum_hazards(groups: TableRates, age: Array) -> Array:
    """Return the cumulative hazard for each single `age`, so that they sum to those of `groups`.

    Each iteration moves the spline at every knot by the log of the ratio between the group's
    cumulative hazard and the sum of its single years.
    """
    from scipy.interpolate import CubicSpline  # importing it with the package would be slow

    knots = groups.midpoint
    group_sizes = groups.width.astype(int)
    group_starts = group_sizes.cumsum() - group_sizes

    # The basis maps the values at the knots to the middle of each year of age. It is linear
    # beyond the outer knots.
    spline = CubicSpline(knots, np.eye(len(groups)), bc_type="natural")
    midpoints = age + 0.5
    clipped = np.clip(midpoints, knots[0], knots[-1])
    basis = spline(clipped) + spline(clipped, 1) * (midpoints - clipped)[:, None]

    knot_values = np.log(groups.force)
    for _ in range(_MAX_ITERATIONS):
        log_force = basis @ knot_values
        log_ratio = np.log(groups.cum_hazard) - np.logaddexp.reduceat(log_force, group_starts)
        if abs(log_ratio).max() < 1e-12:
            break
        knot_values = knot_values + log_ratio
    # The last correction makes each sum exact, even if the iteration has not converged.
    return np.exp(log_force + np.repeat(log_ratio, group_sizes))
