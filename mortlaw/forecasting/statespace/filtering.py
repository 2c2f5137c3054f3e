"""Kalman's filter for the standard model, and its simulated futures."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from mortlaw._blas import one_blas_thread
from mortlaw._typing import Array
from mortlaw.estimation.covariance import CovarianceMatrix
from mortlaw.forecasting.statespace import model as standard
from mortlaw.forecasting.statespace.history import History
from mortlaw.forecasting.statespace.model import Dynamics

#: The first level is known to about 1 in the log, smoothly over this distance, but for a roughness.
_START_RANGE, _START_ROUGHNESS = 15, 0.02
#: Years in which all ages had a further shock that is not expected to last, and its size.
PANDEMIC, _PANDEMIC_SHOCK = (2020, 2021, 2022), 0.05
#: A cell's rate is linearised between the predicted and the observed, as if this many deaths had
#: come out as predicted; so a cell with none says little.
_STEADYING = 5
#: The pace is 1 to within this, unless the data put it further off than so many standard errors.
_PACE_DOUBT, _CLEARLY = 0.15, 3
#: The pace and the size of surprises are those of at most so many years: since the world wars.
_MEMORY = 75
#: Surprises are measured in bands of so many years of age, and widen the paths at most so much.
_BAND, _MOST_SPREAD = 10, 2


@dataclass(frozen=True, eq=False)
class State:
    """What a population's history says of its last year.

    Attributes
    ----------
    mean, covariance : ndarray
        Of the level, the slope and the cohort effect at each age, and then the pace.
    fitted : ndarray
        Years by ages: the log rates as they were known in each year.
    surprise : float
        The mean square of the standardised surprises, which is 1 if the model holds.
    """

    dynamics: Dynamics
    improvement: Array
    mean: Array
    covariance: Array
    fitted: Array
    surprise: float

    @one_blas_thread
    def simulate(
        self, horizon: int, nsim: int, rng: np.random.Generator, goal: Array | None
    ) -> Array:
        """Return log rates: year by path by age, with the central path first.

        A `goal` is the long-run improvement, in place of the standard at the population's pace.
        """
        model, size = self.dynamics, len(self.improvement)
        level, slope, cohort, pace = np.split(self.mean, size * np.arange(1, 4))
        errors = (
            rng.standard_normal((nsim, len(self.mean)))
            @ CovarianceMatrix(self.covariance).square_root()
        )
        off_level, off_slope, off_cohort, off_pace = np.split(
            errors, size * np.arange(1, 4), axis=1
        )
        to_cohort, passing = (
            CovarianceMatrix(model.cohort_shocks).square_root(),
            CovarianceMatrix(model.passing).square_root(),
        )
        spread, wandered = (
            np.clip(np.sqrt(self.surprise), 1, _MOST_SPREAD),
            model.wander(off_slope, rng),
        )

        # Today's improvement is what the data show; only what it fades into is the user's.
        lasting = pace * self.improvement if goal is None else goal
        slope = slope + lasting - pace * self.improvement
        paths = np.empty((horizon, nsim + 1, size))
        for year, logs in enumerate(paths, 1):
            level, slope = level + slope - lasting, standard.SLOPE_KEPT * slope
            cohort = model.ageing @ cohort
            off_cohort = off_cohort @ model.ageing.T + rng.standard_normal((nsim, size)) @ to_cohort
            off = off_level + next(wandered) - year * off_pace * self.improvement + off_cohort
            logs[:] = level + cohort
            logs[1:] += spread * (off + rng.standard_normal((nsim, size)) @ passing)
        return paths


@one_blas_thread
def filtered(history: History) -> State:
    """Follow a population through its years."""
    model, deaths, exposure = Dynamics(*history.places), history.deaths, history.exposure
    improvement = standard.improvement_at(history.x, None) * history.places[1]
    size, one = len(history.x), np.eye(len(history.x))
    move = linalg.block_diag(one, standard.SLOPE_KEPT * one, model.ageing, 1)
    move[:size, size : 2 * size], move[:size, -1] = one, -improvement
    slopes = standard.SLOPE_SIZE**2 * model.shocks
    levels, kept = standard.LEVEL_SHOCK**2 * model.shocks, standard.SLOPE_KEPT**2
    shocks = linalg.block_diag(levels, (1 - kept) * slopes, model.cohort_shocks, 0)
    read = np.hstack([one, 0 * one, one, np.zeros((size, 1))])

    crude = (model.pooling @ deaths.sum(axis=0) + 0.5) / (model.pooling @ exposure.sum(axis=0))
    mean = np.concatenate([np.log(crude) + improvement * len(deaths) / 2, np.zeros(2 * size), [1]])
    start = standard.smooth_kernel(model.distance / _START_RANGE) + _START_ROUGHNESS**2 * one
    covariance = linalg.block_diag(start, slopes, standard.COHORT_SIZE**2 * model.cohorts, 1)

    fitted = np.empty_like(deaths)
    surprises: list[float] = []
    for at, pandemic in enumerate(history.touches(PANDEMIC)):
        if at:  # left unsymmetric, rounding blows a long history up
            mean, covariance = (
                move @ mean,
                move @ ((covariance + covariance.T) / 2) @ move.T + shocks,
            )
        if at == len(deaths) - _MEMORY > 0:
            mean[-1], covariance[-1], covariance[:, -1], surprises = 1, 0, 0, []
            covariance[-1, -1] = 1
        if (seen := exposure[at] > 0).any():
            expected = exposure[at, seen] * np.exp(read[seen] @ mean) + 1e-9
            weight = expected * (_STEADYING + deaths[at, seen]) / (_STEADYING + expected)
            gap = np.log(weight / expected) + deaths[at, seen] / weight - 1
            noise = (model.passing + pandemic * _PANDEMIC_SHOCK**2 * model.alike)[
                np.ix_(seen, seen)
            ]
            shared = read[seen] @ covariance
            variance = shared @ read[seen].T + noise + np.diag(1 / weight)
            gain = np.linalg.solve(variance, shared).T
            mean, covariance = mean + gain @ gap, covariance - gain @ shared
            surprises.append(_surprise(history.x[seen], weight, gap, variance))
        fitted[at] = read @ mean

    doubt = max(_PACE_DOUBT**2, (mean[-1] - 1) ** 2 - _CLEARLY**2 * covariance[-1, -1])
    gain = covariance[-1] / (covariance[-1, -1] + doubt)
    mean, covariance = mean + gain * (1 - mean[-1]), covariance - np.outer(gain, covariance[-1])
    # The first two years surprise any model, which knows neither their level nor their slope.
    surprise = float(np.mean(surprises[2:] or 1))
    return State(model, improvement, mean, (covariance + covariance.T) / 2, fitted, surprise)


def _surprise(x: Array, weight: Array, gap: Array, variance: Array) -> float:
    """Return a year's chi-square per band of age; single cells would show mostly noise."""
    band = x // _BAND
    bands = (band[:, None] == np.unique(band)) * np.sqrt(weight)[:, None]
    summed = gap @ bands
    return float(summed @ np.linalg.solve(bands.T @ variance @ bands, summed) / len(summed))
