"""The equations and constants of the state-space model of mortality improvement.

Recent improvement fades into a long-term rate, as in the CMI's projections. The state has a level
l, a temporary slope s and a cohort effect c at each age, and one drift multiplier g. In one year,

    l' = l + s - g mu + N(0, LEVEL_SHOCK_SD^2 K)
    s' = phi s        + N(0, SLOPE_SD^2 (1 - phi^2) K)
    c' = S c          + N(0, COHORT_SD^2 (M - S M S^T))
    g' = g
    log rate = l + c + N(0, R)

Here mu is the long-term improvement at each age, and phi is `SLOPE_PERSISTENCE`. The matrices K, M,
S and R are attributes of `SystemMatrices`. The constants were tuned on a back-test of national
populations, which docs/forecasts.md describes.
"""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from mortlaw._typing import Array, Numbers
from mortlaw.errors import MortlawError
from mortlaw.estimation.covariance import CovarianceMatrix

#: The forms that the argument `improvement=` may take.
Improvement: TypeAlias = Numbers | Mapping[float, float] | pd.DataFrame | None

#: The default long-term yearly fall in the log rate, by age. It is linear between these ages: fast
#: in childhood, steady in adult life, and zero at the limit of life.
DEFAULT_IMPROVEMENT = {0: 0.04, 25: 0.02, 75: 0.02, 110: 0.0}
#: A larger `improvement=`, of either sign, is probably a percentage, and is refused.
_MAX_IMPROVEMENT = 0.2

#: Mortality changes faster with age in childhood, so the distance between two ages is measured on
#: the stretched scale x + _CHILDHOOD_STRETCH ln(1 + x).
_CHILDHOOD_STRETCH = 8
#: The stretched distance at which the correlation of two ages' shocks is 1 / e.
_SHOCK_LENGTH_SCALE = 80
#: The bandwidth, on the stretched scale, of the Gaussian kernel that smooths crude rates.
_SMOOTHING_BANDWIDTH = 2
#: Shocks are larger at young ages: their log standard deviation falls by this per year of age.
_SHOCK_DECAY_WITH_AGE = 0.015
#: The age to which `LEVEL_SHOCK_SD` and `SLOPE_SD` refer.
_REFERENCE_AGE = 50
#: The standard deviation of the yearly shock to the level.
LEVEL_SHOCK_SD = 0.013
#: The stationary standard deviation of the temporary slope.
SLOPE_SD = 0.011
#: The AR(1) coefficient of the temporary slope. A recent trend fades over about seven years.
SLOPE_PERSISTENCE = np.exp(-1 / 7)
#: The stationary standard deviation of a cohort effect.
COHORT_SD = 0.08
#: The length scale, in years of birth, of the correlation between cohort effects.
_COHORT_LENGTH_SCALE = 7
#: The share of a cohort effect that remains after a year. A cohort keeps most of it for life.
_COHORT_PERSISTENCE = np.exp(-1 / 100)
#: The standard deviation of each of the two parts of the transient noise, which lasts one year, as
#: a bad winter does. One part is correlated between ages, and the other is independent.
_TRANSIENT_SD = 0.01


def matern_correlation(distance: Array) -> Array:
    """Return the Matérn correlation of smoothness 3/2, (1 + |d|) exp(-|d|), at scaled distances."""
    return (1 + np.abs(distance)) * np.exp(-np.abs(distance))


class AgePoints(NamedTuple):
    """How the model represents each age interval by a single age.

    Attributes
    ----------
    mean_age : ndarray
        The mean of the single ages in the interval, such as 62 for ages 60 to 64.
    elasticity : ndarray
        The change in the interval's log rate per unit change in the log force of mortality. It is
        1, except in an open age group.
    """

    mean_age: Array
    elasticity: Array


def age_points(age: Array, width: Array, mx: Array) -> AgePoints:
    """Return the mean age and the elasticity of each age interval, given its central rate `mx`.

    The rate of an open group is the reciprocal of its life expectancy. As mortality falls, the
    group grows older, so its rate falls by less than the force does. Its mean age and elasticity
    are approximated by those of a Gompertz law with a typical slope.
    """
    is_open = np.isinf(width)
    expectancy = 1 / np.clip(np.nan_to_num(mx), 1 / 40, 1)
    return AgePoints(
        mean_age=age + np.where(is_open, 0.6 * expectancy, (width - 1).clip(0) / 2),
        elasticity=np.where(is_open, 1 / (1 + 0.095 * expectancy), 1),
    )


def long_term_improvement(ages: Array, improvement: Improvement = None) -> Array:
    """Return the long-term yearly fall in the log force of mortality at some ages.

    `improvement` is the user's argument, and None gives `DEFAULT_IMPROVEMENT`.
    """
    try:
        rates = _improvement_at(ages, DEFAULT_IMPROVEMENT if improvement is None else improvement)
    except (TypeError, ValueError):
        rates = np.array(np.nan)
    if not (np.abs(rates) <= _MAX_IMPROVEMENT).all():
        raise MortlawError(
            "improvement= takes the yearly fall in the log death rate, such as 0.015 for 1.5%, "
            f"between -{_MAX_IMPROVEMENT} and {_MAX_IMPROVEMENT}. Give one number, a dict or "
            f"Series by age, or a value for each of the {len(ages)} ages."
        )
    return rates


def _improvement_at(ages: Array, improvement: object) -> Array:
    """Interpolate values by age, or broadcast numbers. Raise ValueError or TypeError if neither."""
    if isinstance(improvement, pd.DataFrame) and {"age", "improvement"} <= set(improvement.columns):
        improvement = improvement.set_index("age")["improvement"]
    if not isinstance(improvement, Mapping | pd.Series):
        return np.broadcast_to(np.asarray(improvement, float), ages.shape)
    by_age = pd.Series(improvement, dtype=float)
    by_age = by_age.set_axis(by_age.index.astype(float)).sort_index()
    if not by_age.index.is_unique:
        raise ValueError("An age is repeated.")
    return np.interp(ages, by_age.index, by_age)


class SystemMatrices:
    """The model's matrices for some age intervals. Each has shape (ages, ages).

    Attributes
    ----------
    ages : ndarray
        The mean age of each interval.
    distance : ndarray
        The difference between every two ages, on the stretched scale.
    shock_correlation : ndarray
        The correlation between the shocks at two ages.
    shock_covariance : ndarray
        K, the covariance of the shocks, relative to their variance at the reference age.
    """

    def __init__(self, points: AgePoints) -> None:
        self.ages = points.mean_age
        stretched = self.ages + _CHILDHOOD_STRETCH * np.log1p(self.ages)
        self.distance = stretched[:, None] - stretched
        self.shock_correlation = np.exp(-np.abs(self.distance) / _SHOCK_LENGTH_SCALE)
        decay = np.exp(-_SHOCK_DECAY_WITH_AGE * (self.ages - _REFERENCE_AGE))
        relative_sd = points.elasticity * decay
        self.shock_covariance = self.shock_correlation * relative_sd * relative_sd[:, None]

    @cached_property
    def shock_root(self) -> Array:
        """A square root of `shock_covariance`."""
        return CovarianceMatrix(self.shock_covariance).square_root()

    @cached_property
    def smoothing_weights(self) -> Array:
        """The Gaussian kernel that pools the deaths and exposures of neighbouring ages."""
        return np.exp(-((self.distance / _SMOOTHING_BANDWIDTH) ** 2) / 2)

    @cached_property
    def cohort_correlation(self) -> Array:
        """M, the correlation between the cohort effects at two ages."""
        return matern_correlation((self.ages[:, None] - self.ages) / _COHORT_LENGTH_SCALE)

    @cached_property
    def cohort_transition(self) -> Array:
        """S, which predicts each age's cohort effect by last year's effect at one year younger."""
        lagged = matern_correlation((self.ages[:, None] - 1 - self.ages) / _COHORT_LENGTH_SCALE)
        return _COHORT_PERSISTENCE * np.linalg.solve(self.cohort_correlation, lagged.T).T

    @cached_property
    def cohort_shock_covariance(self) -> Array:
        """The covariance of the yearly shock to the cohort effects, mostly at the youngest age."""
        transition, correlation = self.cohort_transition, self.cohort_correlation
        return COHORT_SD**2 * (correlation - transition @ correlation @ transition.T)

    @cached_property
    def transient_covariance(self) -> Array:
        """R, the covariance of the noise that affects the log rates of one year only."""
        return _TRANSIENT_SD**2 * (self.shock_correlation + np.eye(len(self.ages)))

    def simulate_level_changes(self, slope: Array, rng: np.random.Generator) -> Iterator[Array]:
        """Yield, for one year after another without end, the cumulative random change in level.

        `slope` is the initial temporary slope. It and each result have shape (paths, ages). The
        long-term improvement is not included.
        """
        level = np.zeros_like(slope)
        slope_shock_sd = SLOPE_SD * np.sqrt(1 - SLOPE_PERSISTENCE**2)
        while True:
            level_shock, slope_shock = rng.standard_normal((2, *slope.shape)) @ self.shock_root
            level = level + slope + LEVEL_SHOCK_SD * level_shock
            slope = SLOPE_PERSISTENCE * slope + slope_shock_sd * slope_shock
            yield level
