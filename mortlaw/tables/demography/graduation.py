"""Graduate (smooth) death rates over age by Whittaker's method: the function `graduate`.

This module chooses the ages and writes the notes. The smoother itself is in `whittaker`.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral, Real

import numpy as np
import pandas as pd

from mortlaw._typing import Array, Data
from mortlaw.data.selection import parse_span
from mortlaw.errors import DataError, MortlawError
from mortlaw.notes import Note
from mortlaw.tables.demography.whittaker import (
    DifferencePenalty,
    LogRateSquares,
    PoissonDeviance,
    choose_smoothness,
    smooth,
)
from mortlaw.tables.rates.checks import name_ages, refuse_ages
from mortlaw.tables.rates.frames import TableSet
from mortlaw.tables.rates.table_rates import TableRates

#: A graduated log force of mortality above this means that the curve has diverged.
_MAX_LOG_FORCE = 50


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
    """Smooth each table's death rates over age, by Whittaker-Henderson graduation on the log scale.

    The log force of mortality minimises a loss, plus `smoothness` times the sum of its squared
    differences. The loss is the Poisson deviance if there is exposure, and otherwise the sum of
    squared errors in the log rates. The graduated rates are always positive, and missing rates are
    filled in.

    Each table is smoothed separately. To smooth over years too, or to get standard errors, fit the
    model ``log(m) ~ s(age, year)``.

    Parameters
    ----------
    data : DataFrame or path
        One table or many.
    order : int, default 2
        The order of the differences. As `smoothness` grows, the log rates tend to a polynomial of
        degree `order` - 1, so order 2 tends to Gompertz's law.
    smoothness : float, optional
        The weight of the penalty. By default it maximises each table's marginal likelihood, and
        the notes give its value.
    ages : pair of float, optional
        The first and the last age to smooth. The other ages keep their rates. By default, age 0
        is not smoothed unless it has no deaths, because infant mortality does not lie on a smooth
        curve. An open age group, or a q of 1, is never smoothed.
    columns : dict, optional
        Your column names and their standard names, such as ``{"Dx": "deaths"}``.
    per : float, optional
        The unit of the rates in the data, such as 1000 for rates per 1,000.
    exposure_type : {"central", "initial"}, default "central"
        Whether the exposure is person-years, or the lives at the start of each interval.

    Returns
    -------
    pandas.DataFrame
        The same ages and covariates, with `qx` and `mx`. Any `exposure` is kept, in person-years.
        The deaths are left out.

    References
    ----------
    Whittaker, E. T. (1923). On a new method of graduation. Proceedings of the Edinburgh
    Mathematical Society 41, 63-75.

    Examples
    --------
    The raw and the graduated death rates per 1,000 at ages 30 to 34:

    >>> import mortlaw as ml
    >>> data = ml.datasets.load("denmark").query("sex == 'male' and year == 2010")
    >>> (1000 * data["deaths"] / data["exposure"]).iloc[30:35].round(2).tolist()
    [0.63, 0.5, 0.81, 0.74, 0.67]
    >>> (1000 * ml.graduate(data)["mx"]).iloc[30:35].round(2).tolist()
    [0.64, 0.66, 0.69, 0.73, 0.79]
    """
    if not (isinstance(order, Integral) and order >= 1):
        raise MortlawError(
            f"order must be a whole number from 1 up, usually 2 or 3, not {order!r}."
        )
    if not (smoothness is None or (isinstance(smoothness, Real) and 0 < smoothness < np.inf)):
        raise MortlawError(
            f"smoothness must be above 0, not {smoothness!r}. Leave it out to estimate it from "
            "the data."
        )
    age_range = None if ages is None else parse_span("ages", ages)
    tables = TableSet(data, columns, per, exposure_type)
    results = tables.apply(lambda rates: _graduate_table(rates, order, smoothness, age_range))
    return tables.stack_rates(results, same_ages=True)


def _graduate_table(
    rates: TableRates, order: int, smoothness: float | None, age_range: tuple[float, float] | None
) -> TableRates:
    """Return one table with its rates in `age_range` graduated, and with notes on the result."""
    if age_range is not None:
        in_range = (rates.age >= age_range[0]) & (rates.age <= age_range[1])
    elif rates.cum_hazard[0] > 0:
        in_range = rates.age >= 1e-9  # the rate at age 0 is kept
    else:
        in_range = rates.age >= 0
    to_smooth = in_range & ~rates.is_open & ~np.isinf(rates.cum_hazard)
    raw = rates[to_smooth]
    has_rate = ~np.isnan(raw.cum_hazard)
    has_deaths = raw.cum_hazard > 0
    if has_deaths.sum() <= order:
        raise DataError(
            f"Graduation of order {order} needs deaths at {order + 1} ages or more, but there are "
            f"deaths at {has_deaths.sum()}. Pool the data, widen ages= or lower the order."
        )

    notes: list[str] = []
    loss: PoissonDeviance | LogRateSquares
    if raw.has_exposure:
        exposure = np.where(has_rate, raw.exposure, 0)
        deaths = np.where(has_rate, raw.force, 0) * exposure
        loss = PoissonDeviance(deaths=deaths, exposure=exposure)
    else:
        log_rates = np.log(np.where(has_deaths, raw.force, 1))
        loss = LogRateSquares(log_rates=log_rates, is_observed=has_deaths)
        is_zero = has_rate & ~has_deaths
        if is_zero.any():
            text = (
                f"The rate is 0 at {name_ages(raw.age, is_zero)}. It has no logarithm and is "
                "treated as missing, so the graduated rates are too high. To use such ages, give "
                "deaths and exposure."
            )
            notes.append(Note("zero_rates_ignored", text))

    penalty = DifferencePenalty(raw.midpoint, order)
    if smoothness is None:
        log_force, smoothness = choose_smoothness(loss, penalty)
    else:
        log_force, _ = smooth(loss, penalty, smoothness, loss.start())
    refuse_ages(
        raw.age,
        log_force > _MAX_LOG_FORCE,
        "The graduated rate is far too high to be a death rate",
        "Lower the order, or stop earlier with ages=.",
    )
    force = np.exp(log_force)

    if not has_rate.all():
        text = f"The graduation fills in the missing rate at {name_ages(raw.age, ~has_rate)}."
        notes.append(Note("missing_rates_filled", text))
    notes += _notes_on_young_ages(raw, force)
    text = (
        f"Ages {raw.age_range} are graduated by Whittaker's method, with order {order} and "
        f"smoothness {smoothness:.4g}."
    )
    notes.append(Note("graduated", text))

    graduated = TableRates.from_cum_hazard(raw.age, raw.width, force * raw.width)
    graduated = replace(graduated, exposure=raw.exposure)
    return rates[~to_smooth].merge(graduated).with_notes(*notes)


def _notes_on_young_ages(raw: TableRates, force: Array) -> list[str]:
    """Return a note if the graduated `force` at young ages is extrapolated from older ages.

    Infants and young people die of other causes, so the trend at older ages does not apply to them.
    """
    youngest = raw.age[0]
    first_with_deaths = raw.age[(raw.cum_hazard > 0).argmax()]
    if youngest == 0 and first_with_deaths > 0:
        code, effect = "infant_rate_extrapolated", "miss infant mortality"
    elif youngest + 10 <= min(first_with_deaths, 30):
        code, effect = "young_rates_extrapolated", "may be far too low"
    else:
        return []
    text = (
        f"There are no deaths below age {first_with_deaths:g}, so the graduated rates there are "
        f"extrapolated from older ages and {effect}. The rate at age {youngest:g} is "
        f"{1000 * force[0]:.2g} per 1,000. Pool years or areas until those ages have deaths."
    )
    return [Note(code, text)]
