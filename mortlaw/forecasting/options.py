"""From the arguments of a forecast to a plan of what to simulate."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mortlaw._typing import Array, Covariates, Numbers, Order, Seed, Span, Years
from mortlaw.data.arrays import distinct_groups, plain
from mortlaw.data.selection import inclusive, numeric, with_time
from mortlaw.errors import MortlawError, check_count, listing
from mortlaw.forecasting.arima import check_order
from mortlaw.inference.simulation import seeds_for
from mortlaw.inference.support import Support


@dataclass(frozen=True, eq=False)
class ForecastOptions:
    """What a forecast simulates.

    Attributes
    ----------
    known, future : ndarray
        The fitted years, and every step from there to the horizon.
    years : list
        Those that were asked for.
    groups : list of dict
        The distinct values of the covariates other than age and time.
    period, cohort : tuple
        ARIMA orders; None for period series means a multivariate random walk.
    expectancy : dict, optional
        A path of life expectancy, by year.
    drift_years : pair, optional
        The first and last year that the drift of period series comes from.
    skipped : tuple
        The fitted years that neither the drift nor the jump-off may use.
    """

    known: Array
    future: Array
    years: list[float]
    groups: list[Covariates]
    nsim: int
    rng: np.random.Generator
    period: Order | None = None
    cohort: Order = (1, 1, 0)
    expectancy: dict[float, float] | None = None
    drift_years: tuple[float, float] | None = None
    skipped: tuple[float, ...] = ()


def _wanted_years(years: Years, last: float, step: float) -> Array:
    """Read a horizon, a last year, an inclusive pair or a list of years."""
    try:
        wanted = np.array(list(years) if isinstance(years, Iterable) else years, float)
    except (TypeError, ValueError):
        wanted = np.array(np.nan)
    if not wanted.size or not (np.abs(wanted) < last + 2000).all():
        raise MortlawError(
            f"years takes a horizon such as 20, a pair or a list of years, not {years!r}."
        )
    if wanted.ndim == 0:
        horizon = wanted if wanted > min(last, 1000) else last + wanted
        wanted = np.arange(last + step, horizon + 1e-9, step)
    elif isinstance(years, tuple) and len(years) == 2:
        wanted = np.arange(wanted[0], wanted[1] + 1e-9, step)
    if not len(wanted) or wanted.min() <= last or ((wanted - last) % step).any():
        raise MortlawError(
            f"A forecast is for {last + step:g}, {last + 2 * step:g} and so on, after the last "
            f"fitted year; {years!r} is not. For the fitted years use predict()."
        )
    return np.unique(wanted)


def make_plan(support: Support, years: Years, nsim: int, seed: Seed) -> ForecastOptions:
    """Check the arguments, and lay out the years and the groups."""
    check_count("nsim", nsim)
    cells = support.cells
    known = np.unique(numeric(with_time(cells, {"year"}), "year", "A forecast"))
    grouped = "year_width" in cells or (support.born and cells.width.min() > 1)
    step = np.diff(known).min() if grouped and len(known) > 1 else 1.0
    wanted = _wanted_years(years, known[-1], step)
    future = np.arange(known[-1] + step, wanted[-1] + step / 2, step)
    groups = distinct_groups(cells.columns, support.groups, len(cells))
    rng = np.random.default_rng(seeds_for(seed, 1)[0])
    return ForecastOptions(known, future, [plain(year) for year in wanted], groups, nsim, rng)


def with_series(
    plan: ForecastOptions,
    period: Order | None,
    cohort: Order,
    drift_years: Span | None,
    skip_years: Years | None,
) -> ForecastOptions:
    """Add how period and cohort series go on."""
    period, cohort = (
        check_order("period", period) if period else None,
        check_order("cohort", cohort),
    )
    window = None if drift_years is None else inclusive("drift_years", drift_years)
    if window:
        window = max(window[0], plan.known[0]), min(window[1], plan.known[-1])
    skipped = np.zeros(0)
    if isinstance(skip_years, tuple) and len(skip_years) == 2:
        low, high = inclusive("skip_years", skip_years)
        skipped = plan.known[(plan.known >= low) & (plan.known <= high)]
        skipped = skipped if len(skipped) else np.array([low])
    elif skip_years is not None:
        listed = list(skip_years) if isinstance(skip_years, Iterable) else [skip_years]
        skipped = np.unique(
            pd.to_numeric(pd.Series(listed, dtype=object), errors="coerce").astype(float)
        )
    if not np.isin(skipped, plan.known).all():
        raise MortlawError(
            f"skip_years= takes fitted years, {plan.known[0]:g} to {plan.known[-1]:g}, as a list "
            f"or an inclusive pair; not {skip_years!r}."
        )
    return replace(
        plan, period=period, cohort=cohort, drift_years=window, skipped=tuple(skipped.tolist())
    )


def with_expectancy(
    plan: ForecastOptions, expectancy: Mapping[float, float] | Numbers
) -> ForecastOptions:
    """Add a path of life expectancy, given by year or in the order of the forecast years."""
    if not isinstance(expectancy, Mapping | pd.Series):
        if (values := np.asarray(expectancy)).shape != (len(plan.years),):
            raise MortlawError(
                f"expectancy= needs a value for each of the {len(plan.years)} years."
            )
        expectancy = dict(zip(plan.years, values, strict=True))
    path = {float(year): float(value) for year, value in expectancy.items()}
    if bad := [year for year in plan.years if not path.get(year, 0) > 0]:
        raise MortlawError(f"expectancy= needs a positive value for {listing(bad)}.")
    return replace(plan, expectancy=path)
