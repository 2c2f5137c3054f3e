"""Widen a fitted model's forecast intervals, to allow for the model being wrong.

Each simulated path gets two further errors in its log rates. The first is the state-space model's
random change in level. The second is a random share of the difference between a simple benchmark
forecast and the central forecast. The benchmark is the last observed rates, smoothed over age and
falling at the default long-term improvement. The central forecast itself does not change.
"""

from collections.abc import Callable
from itertools import islice

import numpy as np

from mortlaw._blas import one_blas_thread
from mortlaw._typing import Array
from mortlaw.data.arrays import TableRows
from mortlaw.forecasting.options import ForecastOptions
from mortlaw.forecasting.statespace.history import History
from mortlaw.forecasting.statespace.model import (
    SLOPE_SD,
    SystemMatrices,
    age_points,
    long_term_improvement,
)
from mortlaw.tables.lifetable.schedule import Schedule

#: The mean of the normal weight on the benchmark. In back-tests the outcome was usually on the
#: benchmark's side of the forecast, so a mean of 0 would need much wider intervals.
_BENCHMARK_WEIGHT_MEAN = 0.5
#: The standard deviation of that weight.
_BENCHMARK_WEIGHT_SD = 0.5
#: Added to both observed and expected deaths, to shrink their ratio towards 1 where deaths are few.
_PSEUDO_DEATHS = 5
#: The most that model error may change a log rate, so that no rate overflows.
_MAX_LOG_ERROR = 20


class ModelError:
    """The random draws of model error for one group.

    Parameters
    ----------
    options : ForecastOptions
        The forecast years and the number of paths.
    last : History
        The group's data in the one year from which the forecast starts.
    first_rates : ndarray
        The central forecast's death rates at the ages of `last`, in the first forecast year.
    rng : numpy.random.Generator
        The source of the draws.

    Attributes
    ----------
    log_ratio : ndarray, shape (ages,)
        The smoothed log ratio of observed to expected deaths in the last year.
    benchmark_weight : ndarray, shape (nsim, 1)
        The weight that each path gives to the benchmark.
    level_changes : ndarray, shape (years, nsim, ages)
        The cumulative random change in each path's log rates.
    """

    @one_blas_thread
    def __init__(
        self, options: ForecastOptions, last: History, first_rates: Array, rng: np.random.Generator
    ) -> None:
        self.ages, elasticity = last.points
        self.last_year = last.years[0]
        self.first_year = options.future[0]
        matrices = SystemMatrices(last.points)

        improvement = long_term_improvement(self.ages) * elasticity
        backcast_rates = first_rates * np.exp(improvement * (self.first_year - self.last_year))
        observed = matrices.smoothing_weights @ last.deaths[0]
        expected = matrices.smoothing_weights @ (last.exposure[0] * backcast_rates)
        self.log_ratio = np.log((observed + _PSEUDO_DEATHS) / (expected + _PSEUDO_DEATHS))

        nsim = options.nsim
        self.benchmark_weight = rng.normal(_BENCHMARK_WEIGHT_MEAN, _BENCHMARK_WEIGHT_SD, (nsim, 1))
        slope = SLOPE_SD * rng.standard_normal((nsim, len(self.ages))) @ matrices.shock_root
        horizon = int(np.ceil(options.future[-1] - self.last_year))
        changes = islice(matrices.simulate_level_changes(slope, rng), horizon)
        self.level_changes = np.array([change.astype(np.float32) for change in changes])
        self._first_log_rates_by_ages: dict[bytes, Array] = {}

    def add_to(
        self, schedule: Schedule, rows: TableRows, period_schedule: Callable[[float], Schedule]
    ) -> Schedule:
        """Return a life table's simulated rates with model error added in the forecast years.

        `period_schedule(year)` returns the model's rates at the table's ages in a single year.
        """
        key = rows.age.tobytes()
        if key not in self._first_log_rates_by_ages:
            first_schedule = period_schedule(self.first_year)
            self._first_log_rates_by_ages[key] = _central_log_rates(first_schedule)
        first_log_rates = self._first_log_rates_by_ages[key]

        ages, elasticity = age_points(rows.age, rows.width, np.exp(first_log_rates))
        years_ahead = np.asarray(rows.columns["year"], float) - self.last_year
        improvement = long_term_improvement(ages) * elasticity
        benchmark = first_log_rates + np.interp(ages, self.ages, self.log_ratio)
        benchmark = benchmark - improvement * (self.last_year + years_ahead - self.first_year)
        pull = self.benchmark_weight * np.nan_to_num(benchmark - _central_log_rates(schedule))

        year_index = (np.ceil(years_ahead).astype(int) - 1).clip(0)
        nearest_age = np.abs(ages[:, None] - self.ages).argmin(axis=1)
        level_changes = self.level_changes[year_index, :, nearest_age].T

        errors = np.where(years_ahead > 0, pull + level_changes, 0)
        errors = errors.clip(-_MAX_LOG_ERROR, _MAX_LOG_ERROR)
        return schedule.scaled(np.exp(np.vstack([np.zeros(len(ages)), errors])))


def _central_log_rates(schedule: Schedule) -> Array:
    """Return the log death rates of a schedule's first path, kept finite where a rate is 0."""
    return np.log(np.maximum(schedule.mx[0], 1e-12))
