"""Estimate the state of one population by the Kalman filter, and simulate its future.

`model.py` has the equations. The state vector holds the level at every age, then the temporary
slope at every age, then the cohort effect at every age, and last the drift multiplier. Poisson
deaths enter the filter through a normal approximation on the log scale.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from mortlaw._blas import one_blas_thread
from mortlaw._typing import Array
from mortlaw.estimation.covariance import CovarianceMatrix
from mortlaw.forecasting.statespace.history import History
from mortlaw.forecasting.statespace.model import (
    COHORT_SD,
    LEVEL_SHOCK_SD,
    SLOPE_PERSISTENCE,
    SLOPE_SD,
    SystemMatrices,
    long_term_improvement,
    matern_correlation,
)

#: The prior of the first level has a smooth part of variance 1, with this length scale in age.
_PRIOR_LEVEL_LENGTH_SCALE = 15
#: The standard deviation of the part of that prior which is independent between ages.
_PRIOR_LEVEL_INDEPENDENT_SD = 0.02
#: The years whose log rates have additional transient noise, because of COVID-19.
PANDEMIC_YEARS = (2020, 2021, 2022)
#: The standard deviation of that additional noise.
_PANDEMIC_SD = 0.05
#: The Poisson likelihood is linearised at a rate between the predicted and the observed, as if this
#: many more deaths had been both predicted and observed. A cell with no deaths is then usable.
_PSEUDO_DEATHS = 5
#: The standard deviation of the prior that shrinks the drift multiplier towards 1.
_MULTIPLIER_PRIOR_SD = 0.15
#: That prior is widened if the data put the multiplier over this many standard errors from 1.
_MULTIPLIER_CONFLICT_SDS = 3
#: The drift multiplier and the dispersion are estimated from at most this many of the last years,
#: which for recent data leaves out the world wars.
_MAX_MEMORY_YEARS = 75
#: The dispersion is measured in age bands of this width. Single cells would show mostly noise.
_BAND_WIDTH = 10
#: The largest factor by which overdispersion widens the simulated paths.
_MAX_WIDENING = 2


@dataclass(frozen=True, eq=False)
class FilteredState:
    """The distribution of a population's state in its last year, given all its data.

    Attributes
    ----------
    matrices : SystemMatrices
        The model at the population's ages.
    improvement : ndarray, shape (ages,)
        The default long-term improvement, which the drift multiplier multiplies.
    mean, covariance : ndarray
        The mean and the covariance of the state vector, whose length is 3 ages + 1.
    log_rates : ndarray, shape (years, ages)
        The filtered log rates. Each year's estimate uses the data up to that year.
    dispersion : float
        The mean square of the standardised innovations, which is about 1 if the model holds.
    """

    matrices: SystemMatrices
    improvement: Array
    mean: Array
    covariance: Array
    log_rates: Array
    dispersion: float

    @property
    def drift_multiplier(self) -> float:
        """The population's long-term improvement, as a multiple of the default."""
        return self.mean[-1]

    @one_blas_thread
    def simulate(
        self, horizon: int, nsim: int, rng: np.random.Generator, long_term: Array | None
    ) -> Array:
        """Return future log rates of shape (horizon, 1 + nsim, ages), with the central path first.

        `long_term` is the user's long-term improvement at each age, or None to use the estimate.
        """
        matrices, n_ages = self.matrices, len(self.improvement)
        boundaries = n_ages * np.arange(1, 4)
        level, slope, cohort, multiplier = np.split(self.mean, boundaries)
        state_root = CovarianceMatrix(self.covariance).square_root()
        state_errors = rng.standard_normal((nsim, len(self.mean))) @ state_root
        level_error, slope_error, cohort_error, multiplier_error = np.split(
            state_errors, boundaries, axis=1
        )
        cohort_root = CovarianceMatrix(matrices.cohort_shock_covariance).square_root()
        transient_root = CovarianceMatrix(matrices.transient_covariance).square_root()
        level_changes = matrices.simulate_level_changes(slope_error, rng)
        widening = np.clip(np.sqrt(self.dispersion), 1, _MAX_WIDENING)

        # The slope absorbs any change in the long-term rate, so that the current improvement
        # stays at its estimate and only the rate that it fades into is the user's.
        estimated_long_term = multiplier * self.improvement
        if long_term is None:
            long_term = estimated_long_term
        slope = slope + long_term - estimated_long_term

        paths = np.empty((horizon, nsim + 1, n_ages))
        for years_ahead, log_rates in enumerate(paths, 1):
            level = level + slope - long_term
            slope = SLOPE_PERSISTENCE * slope
            cohort = matrices.cohort_transition @ cohort
            log_rates[:] = level + cohort

            cohort_shock = rng.standard_normal((nsim, n_ages)) @ cohort_root
            cohort_error = cohort_error @ matrices.cohort_transition.T + cohort_shock
            drift_error = years_ahead * multiplier_error * self.improvement
            lasting_error = level_error + next(level_changes) - drift_error + cohort_error
            transient_noise = rng.standard_normal((nsim, n_ages)) @ transient_root
            log_rates[1:] += widening * (lasting_error + transient_noise)
        return paths


@one_blas_thread
def kalman_filter(history: History) -> FilteredState:
    """Run the Kalman filter through a population's years, and return its last state."""
    ages, elasticity = history.points
    matrices = SystemMatrices(history.points)
    improvement = long_term_improvement(ages) * elasticity
    transition, state_noise, design = _state_space_form(matrices, improvement)
    mean, covariance = _initial_state(history, matrices, improvement)

    log_rates = np.empty_like(history.deaths)
    dispersions: list[float] = []
    memory_start = len(history.years) - _MAX_MEMORY_YEARS
    for row, is_pandemic in enumerate(history.overlaps(PANDEMIC_YEARS)):
        if row > 0:
            mean = transition @ mean
            # Without symmetrising, rounding errors grow without limit over a long history.
            covariance = transition @ _symmetrised(covariance) @ transition.T + state_noise
        if row > 0 and row == memory_start:
            # Forget what the earlier years said about the drift multiplier and the dispersion.
            mean[-1] = 1
            covariance[-1, :] = covariance[:, -1] = 0
            covariance[-1, -1] = 1
            dispersions = []

        observed = history.exposure[row] > 0
        if observed.any():
            deaths = history.deaths[row, observed]
            expected = history.exposure[row, observed] * np.exp(design[observed] @ mean) + 1e-9
            # `weight` is the number of deaths at the point of linearisation, and so the precision
            # of the observed log rate.
            weight = expected * (_PSEUDO_DEATHS + deaths) / (_PSEUDO_DEATHS + expected)
            innovation = np.log(weight / expected) + deaths / weight - 1

            noise = matrices.transient_covariance
            if is_pandemic:
                noise = noise + _PANDEMIC_SD**2 * matrices.shock_correlation
            noise = noise[np.ix_(observed, observed)]
            cross_covariance = design[observed] @ covariance
            innovation_cov = cross_covariance @ design[observed].T + noise + np.diag(1 / weight)
            gain = np.linalg.solve(innovation_cov, cross_covariance).T
            mean = mean + gain @ innovation
            covariance = covariance - gain @ cross_covariance
            dispersions.append(_dispersion(ages[observed], weight, innovation, innovation_cov))
        log_rates[row] = design @ mean

    mean, covariance = _shrink_drift_multiplier(mean, covariance)
    return FilteredState(
        matrices=matrices,
        improvement=improvement,
        mean=mean,
        covariance=_symmetrised(covariance),
        log_rates=log_rates,
        # The first two innovations reflect the priors of the level and the slope, not the model.
        dispersion=float(np.mean(dispersions[2:] or 1)),
    )


def _symmetrised(matrix: Array) -> Array:
    """Return the mean of a square matrix and its transpose."""
    return (matrix + matrix.T) / 2


def _state_space_form(matrices: SystemMatrices, improvement: Array) -> tuple[Array, Array, Array]:
    """Return F, Q and H, where the next state is F z + N(0, Q) and the log rates are H z."""
    n_ages = len(improvement)
    identity = np.eye(n_ages)
    transition = linalg.block_diag(
        identity, SLOPE_PERSISTENCE * identity, matrices.cohort_transition, 1
    )
    transition[:n_ages, n_ages : 2 * n_ages] = identity
    transition[:n_ages, -1] = -improvement
    state_noise = linalg.block_diag(
        LEVEL_SHOCK_SD**2 * matrices.shock_covariance,
        (1 - SLOPE_PERSISTENCE**2) * (SLOPE_SD**2 * matrices.shock_covariance),
        matrices.cohort_shock_covariance,
        0,
    )
    design = np.hstack([identity, np.zeros_like(identity), identity, np.zeros((n_ages, 1))])
    return transition, state_noise, design


def _initial_state(
    history: History, matrices: SystemMatrices, improvement: Array
) -> tuple[Array, Array]:
    """Return the prior mean and covariance of the state in the first year.

    The prior level is the smoothed crude rate of all years, moved back from the middle year.
    """
    n_years, n_ages = history.deaths.shape
    pooled_deaths = matrices.smoothing_weights @ history.deaths.sum(axis=0)
    pooled_exposure = matrices.smoothing_weights @ history.exposure.sum(axis=0)
    level = np.log((pooled_deaths + 0.5) / pooled_exposure) + improvement * n_years / 2
    mean = np.concatenate([level, np.zeros(2 * n_ages), [1]])

    smooth_part = matern_correlation(matrices.distance / _PRIOR_LEVEL_LENGTH_SCALE)
    covariance = linalg.block_diag(
        smooth_part + _PRIOR_LEVEL_INDEPENDENT_SD**2 * np.eye(n_ages),
        SLOPE_SD**2 * matrices.shock_covariance,
        COHORT_SD**2 * matrices.cohort_correlation,
        1,
    )
    return mean, covariance


def _shrink_drift_multiplier(mean: Array, covariance: Array) -> tuple[Array, Array]:
    """Return the state's mean and covariance after a prior that the drift multiplier is near 1.

    The prior enters as one more observation. It is weakened if the data clearly disagree with it.
    """
    estimate, variance = mean[-1], covariance[-1, -1]
    conflict = (estimate - 1) ** 2 - _MULTIPLIER_CONFLICT_SDS**2 * variance
    prior_variance = max(_MULTIPLIER_PRIOR_SD**2, conflict)
    gain = covariance[-1] / (variance + prior_variance)
    return mean + gain * (1 - estimate), covariance - np.outer(gain, covariance[-1])


def _dispersion(ages: Array, weight: Array, innovation: Array, innovation_cov: Array) -> float:
    """Return the chi-square of one year's innovations, summed in age bands, per band."""
    band = ages // _BAND_WIDTH
    band_weights = np.where(band[:, None] == np.unique(band), np.sqrt(weight)[:, None], 0)
    band_sums = innovation @ band_weights
    band_cov = band_weights.T @ innovation_cov @ band_weights
    return float(band_sums @ np.linalg.solve(band_cov, band_sums) / len(band_sums))
