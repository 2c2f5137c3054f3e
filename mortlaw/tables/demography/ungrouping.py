"""Split groups of ages into single years."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from mortlaw._typing import Array, Data
from mortlaw.tables.rates.building import refuse
from mortlaw.tables.rates.frames import Tables
from mortlaw.tables.rates.table_rates import Rates


def ungroup(
    data: Data,
    *,
    columns: Mapping[str, str] | None = None,
    per: float | None = None,
    exposure_type: str = "central",
) -> pd.DataFrame:
    """Split each table's age groups into single years, keeping every group's survival.

    The log force of mortality follows a natural cubic spline, with a knot in the middle of each
    group, whose single-year survivals multiply to the group's. So rates are never negative, and
    Gompertz's law is recovered exactly. Single ages and an open group stay as they are.

    Parameters
    ----------
    data : DataFrame or path
        One table or many.
    columns, per, exposure_type
        As in `life_table`.

    Returns
    -------
    DataFrame
        The covariates, `age`, `width`, `qx` and `mx`.
    """
    tables = Tables(data, columns, per, exposure_type)
    return tables.rates_frame(tables.each(_ungrouped))


def _ungrouped(rates: Rates) -> Rates:
    # Infant mortality is a spike that would make the spline ring.
    stays = rates.is_open | ((rates.age < 1) & (rates.width <= 1))
    groups = rates[~stays]
    if (groups.width <= 1).all():
        return rates.noting("There are no groups of ages to split.")
    refuse(groups.age, groups.width % 1 != 0, "The width is not whole years", "Regroup the ages.")
    group = np.repeat(np.arange(len(groups)), groups.width.astype(int))
    year = np.arange(len(group)) - group.searchsorted(group)
    age, hazard = groups.age[group] + year, groups.force[group]

    shaped = (groups.hazard > 0) & np.isfinite(groups.hazard)
    if shaped.sum() > 1:
        hazard[shaped[group]] = _spline_hazards(groups[shaped], age[shaped[group]])
    # Where everybody dies, each year takes an equal share.
    left = groups.width[group] - year
    even = np.isinf(hazard) & (left > 1)
    hazard[even] = -np.log1p(-1 / left[even])

    split = groups.width > 1
    years = Rates.from_hazard(age, np.ones(len(age)), hazard)[split[group]]
    rates = rates[stays] + groups[~split] + years
    if groups.age[0] == 0:
        rates = rates.noting("The first group hides infant mortality, which no spline can restore.")
    return rates.noting("Age groups are split by a cubic spline that keeps each group's survival.")


def _spline_hazards(groups: Rates, age: Array) -> Array:
    """Raise or lower each knot until the hazards of its group add up."""
    from scipy.interpolate import CubicSpline

    knots, sizes = groups.middle, groups.width.astype(int)
    spline = CubicSpline(knots, np.eye(len(groups)), bc_type="natural")
    inside = np.clip(age + 0.5, knots[0], knots[-1])
    basis = spline(inside) + spline(inside, 1) * (age + 0.5 - inside)[:, None]
    heights, starts = np.log(groups.force), sizes.cumsum() - sizes
    for _ in range(100):
        curve = basis @ heights
        shortfall = np.log(groups.hazard) - np.logaddexp.reduceat(curve, starts)
        if abs(shortfall).max() < 1e-12:
            break
        heights = heights + shortfall
    return np.exp(curve + np.repeat(shortfall, sizes))
