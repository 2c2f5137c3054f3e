"""Check the arguments of a forecast, and collect them in a `ForecastOptions`."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mortlaw._typing import Array, Covariates, Numbers, Order, Seed, Span, Years
from mortlaw.data.arrays import distinct_groups, python_scalar
from mortlaw.data.selection import numeric_column, parse_span, with_year_or_cohort
from mortlaw.errors import MortlawError, check_count, listing
from mortlaw.forecasting.arima import check_order
from mortlaw.inference.simulation import seeds_for
from mortlaw.inference.support import Support

#: A forecast ends less than this many years after the last fitted year.
_MAX_HORIZON = 2000
#: A single number above this, or above the last fitted year, is a calendar year and not a horizon.
_MAX_HORIZON_AS_NUMBER = 1000


@dataclass(frozen=True, eq=False)
class ForecastOptions:
    """The years, groups and settings of one forecast.

    Attributes
    ----------
    fitted_years : ndarray
        The fitted years.
    future : ndarray
        Every time step after the last fitted year, up to the last year that is asked for.
    years : list of float
        The forecast years that the user asked for, all of which are in `future`.
    groups : list of dict
        Each distinct combination of the covariates other than age and time.
    nsim : int
        The number of simulated paths.
    rng : numpy.random.Generator
        The source of all random draws.
    period : tuple, "auto" or None
        The ARIMA order of period series. None means a multivariate random walk with drift.
    cohort : tuple or "auto"
        The ARIMA order of cohort series.
    expectancy : dict or None
        For Linear-Link, the life expectancy that the user gave for each forecast year.
    drift_years : pair or None
        The first and last year from which the drift of period series is estimated.
    skipped_years : tuple of float
        The fitted years that are used neither for the drift nor for the jump-off.
    """

    fitted_years: Array
    future: Array
    years: list[float]
    groups: list[Covariates]
    nsim: int
    rng: np.random.Generator
    period: Order | None = None
    cohort: Order = (1, 1, 0)
    expectancy: dict[float, float] | None = None
    drift_years: tuple[float, float] | None = None
    skipped_years: tuple[float, ...] = ()


def forecast_options(support: Support, years: Years, nsim: int, seed: Seed) -> ForecastOptions:
    """Return the options that every forecast has: its years, its groups and its random draws."""
    check_count("nsim", nsim)
    cells = support.cells
    known = np.unique(numeric_column(with_year_or_cohort(cells, {"year"}), "year", "A forecast"))
    multi_year_steps = "year_width" in cells or (
        support.uses_birth_cohort and cells.width.min() > 1
    )
    step = np.diff(known).min() if multi_year_steps and len(known) > 1 else 1.0
    requested = _forecast_years(years, known[-1], step)
    return ForecastOptions(
        fitted_years=known,
        future=np.arange(known[-1] + step, requested[-1] + step / 2, step),
        years=[python_scalar(year) for year in requested],
        groups=distinct_groups(cells.columns, support.groups, len(cells)),
        nsim=nsim,
        rng=np.random.default_rng(seeds_for(seed, 1)[0]),
    )


def _forecast_years(years: Years, last_fitted: float, step: float) -> Array:
    """Return the sorted years meant by a horizon, a last year, an inclusive pair or a list."""
    try:
        requested = np.array(list(years) if isinstance(years, Iterable) else years, float)
    except (TypeError, ValueError):
        requested = np.array(np.nan)
    if not requested.size or not (np.abs(requested) < last_fitted + _MAX_HORIZON).all():
        raise MortlawError(
            "years takes a horizon such as 20, a last year, a pair of years or a list of years, "
            f"not {years!r}."
        )
    if requested.ndim == 0:
        is_calendar_year = requested > min(last_fitted, _MAX_HORIZON_AS_NUMBER)
        end = requested if is_calendar_year else last_fitted + requested
        requested = np.arange(last_fitted + step, end + 1e-9, step)
    elif isinstance(years, tuple) and len(years) == 2:
        requested = np.arange(requested[0], requested[1] + 1e-9, step)
    between_steps = ((requested - last_fitted) % step).any()
    if not len(requested) or requested.min() <= last_fitted or between_steps:
        raise MortlawError(
            f"Cannot forecast years={years!r}. The forecast years come after the last fitted year: "
            f"{last_fitted + step:g}, {last_fitted + 2 * step:g} and so on. For a fitted year, use "
            "predict()."
        )
    return np.unique(requested)


def with_series(
    options: ForecastOptions,
    period: Order | None,
    cohort: Order,
    drift_years: Span | None,
    skip_years: Years | None,
) -> ForecastOptions:
    """Return a copy of the options with the user's settings for period and cohort series."""
    period = check_order("period", period) if period else None
    cohort = check_order("cohort", cohort)
    drift_span = None
    if drift_years is not None:
        first, last = parse_span("drift_years", drift_years)
        drift_span = max(first, options.fitted_years[0]), min(last, options.fitted_years[-1])
    skipped = _skipped_years(skip_years, options.fitted_years)
    return replace(
        options, period=period, cohort=cohort, drift_years=drift_span, skipped_years=skipped
    )


def _skipped_years(skip_years: Years | None, known: Array) -> tuple[float, ...]:
    """Return the fitted years meant by one year, an inclusive pair or a list."""
    if skip_years is None:
        return ()
    if isinstance(skip_years, tuple) and len(skip_years) == 2:
        first, last = parse_span("skip_years", skip_years)
        skipped = known[(known >= first) & (known <= last)]
        valid = len(skipped) > 0
    else:
        listed = list(skip_years) if isinstance(skip_years, Iterable) else [skip_years]
        numbers = pd.to_numeric(pd.Series(listed, dtype=object), errors="coerce")
        skipped = np.unique(numbers.astype(float))
        valid = bool(np.isin(skipped, known).all())
    if not valid:
        raise MortlawError(
            f"skip_years= takes fitted years, from {known[0]:g} to {known[-1]:g}, as a list or an "
            f"inclusive pair, not {skip_years!r}."
        )
    return tuple(skipped.tolist())


def with_expectancy(
    options: ForecastOptions, expectancy: Mapping[float, float] | Numbers
) -> ForecastOptions:
    """Return a copy of the options with the user's life expectancy for each forecast year.

    `expectancy` is a mapping by year, or a sequence in the order of the forecast years.
    """
    if not isinstance(expectancy, Mapping | pd.Series):
        values = np.asarray(expectancy)
        if values.shape != (len(options.years),):
            raise MortlawError(
                f"expectancy= needs a value for each of the {len(options.years)} forecast years."
            )
        expectancy = dict(zip(options.years, values, strict=True))
    by_year = {float(year): float(value) for year, value in expectancy.items()}
    invalid_years = [year for year in options.years if not by_year.get(year, 0) > 0]
    if invalid_years:
        raise MortlawError(f"expectancy= needs a positive value for {listing(invalid_years)}.")
    return replace(options, expectancy=by_year)
