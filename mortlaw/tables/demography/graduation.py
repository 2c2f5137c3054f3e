"""Smooth noisy rates over age."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral, Real

import numpy as np
import pandas as pd

from mortlaw._typing import Array, Data
from mortlaw.data.selection import inclusive
from mortlaw.errors import DataError, MortlawError
from mortlaw.tables.demography.whittaker import Counts, Differences, LogRates, choose, smooth
from mortlaw.tables.rates.building import ages_in, refuse
from mortlaw.tables.rates.frames import Tables
from mortlaw.tables.rates.table_rates import Rates


def graduate(
    data: Data,
    order: int = 2,
    smoothness: float | None = None,
    *,
    ages: tuple[float, float] | None = None,
    columns: Mapping[str, str] | None = None,
    per: float | None = None,
    exposure_type: str = "central",
) -> pd.DataFrame:
    """Smooth each table's rates by Whittaker's method, on the log scale.

    The log force of mortality minimises a misfit plus `smoothness` times the sum of its squared
    differences. The misfit is the Poisson deviance where there is exposure, and otherwise the sum
    of squares. No rate comes out negative, and missing ones are filled in. Each year is smoothed
    alone: for a surface, or for standard errors, fit ``log(m) ~ s(age, year)``.

    Parameters
    ----------
    data : DataFrame or path
        One table or many.
    order : int
        Of the differences. Great smoothness gives a polynomial of degree `order` - 1, so order 2
        pulls towards Gompertz's law.
    smoothness : float, optional
        By default, each table's value of greatest marginal likelihood, which the notes give.
    ages : pair of float, optional
        The first and last age to smooth; the others keep their rates. By default all but age 0,
        which is no part of a smooth curve, unless it has no deaths. An open group or a q of 1 is
        never smoothed.
    columns, per, exposure_type
        As in `life_table`.

    Returns
    -------
    DataFrame
        The same cells and covariates, with `qx`, `mx` and any central `exposure`, but no deaths.
    """
    if not (isinstance(order, Integral) and order >= 1):
        raise MortlawError(
            f"order must be a whole number from 1 up, usually 2 or 3, not {order!r}."
        )
    if not (smoothness is None or (isinstance(smoothness, Real) and 0 < smoothness < np.inf)):
        raise MortlawError(
            f"smoothness must be above 0, not {smoothness!r}. Leave it out to have it chosen."
        )
    span = None if ages is None else inclusive("ages", ages)
    tables = Tables(data, columns, per, exposure_type)
    results = tables.each(lambda rates: _graduated(rates, order, smoothness, span))
    return tables.rates_frame(results, same_rows=True)


def _graduated(
    rates: Rates, order: int, smoothness: float | None, span: tuple[float, float] | None
) -> Rates:
    low, high = span or (1e-9 if rates.hazard[0] > 0 else 0, np.inf)
    chosen = (rates.age >= low) & (rates.age <= high) & ~rates.is_open & ~np.isinf(rates.hazard)
    raw, known = rates[chosen], ~np.isnan(rates.hazard[chosen])
    if (dying := raw.hazard > 0).sum() <= order:
        raise DataError(
            f"Graduation of order {order} needs deaths at {order + 1} ages or more, and there are "
            f"{dying.sum()}. Pool the data, widen the ages or lower the order."
        )
    misfit: Counts | LogRates
    if raw.has_exposure:
        exposure = np.where(known, raw.exposure, 0)
        misfit = Counts(np.where(known, raw.force, 0) * exposure, exposure)
    else:
        misfit = LogRates(np.log(np.where(dying, raw.force, 1)), dying)
        if (zero := known & ~dying).any():
            rates = rates.noting(
                f"The rate is 0 at {ages_in(raw.age, zero)} and has no logarithm, so it counts as "
                "missing and the curve runs high. Give deaths and exposure to use it."
            )

    differences = Differences(raw.middle, order)
    if smoothness is None:
        curve, smoothness = choose(misfit, differences)
    else:
        curve, _ = smooth(misfit, differences, smoothness, misfit.start())
    refuse(
        raw.age, curve > 50, "The curve explodes", "Lower the order, or stop earlier with ages=."
    )

    if not known.all():
        rates = rates.noting(f"The curve fills in the missing rate at {ages_in(raw.age, ~known)}.")
    rates = rates.noting(*_unseen_youth(raw, np.exp(curve)))
    smoothed = Rates.from_hazard(raw.age, raw.width, np.exp(curve) * raw.width)
    return (rates[~chosen] + replace(smoothed, exposure=raw.exposure)).noting(
        f"Ages {raw.span} are graduated by Whittaker's method, with order "
        f"{order} and smoothness {smoothness:.4g}."
    )


def _unseen_youth(raw: Rates, force: Array) -> list[str]:
    """Return a note if the curve reaches the young, who die of other causes, from older deaths."""
    youngest, first = raw.age[0], raw.age[(raw.hazard > 0).argmax()]
    infants = youngest == 0 < first
    if not (infants or youngest + 10 <= min(first, 30)):
        return []
    missed = "misses infant mortality" if infants else "may run far too low"
    return [
        f"The curve has no deaths to go on below age {first:g}, so there it only continues that of "
        f"older ages and {missed}: it gives {1000 * force[0]:.2g} per 1,000 at age {youngest:g}. "
        "Pool years or areas until those ages have deaths."
    ]
