"""How mortality moves from year to year: the model behind `mortlaw.forecast` and `model_error=`.

At each age, the log rate is a level plus a cohort effect. The level falls by a standard
improvement, at a population's own pace, and by a temporary slope that fades. The constants were
tuned on a back-test of national populations; the manual has it.
"""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import TypeAlias

import numpy as np
import pandas as pd

from mortlaw._typing import Array, Numbers
from mortlaw.errors import MortlawError
from mortlaw.estimation.covariance import CovarianceMatrix

Improvement: TypeAlias = Numbers | Mapping[float, float] | pd.DataFrame | None

#: The long-run yearly improvement at some ages, between which it is linear: fast in childhood,
#: steady in adult life, and none at the limit of life.
STANDARD = {0: 0.04, 25: 0.02, 75: 0.02, 110: 0.0}
#: Mortality changes faster with age in childhood, so distances are in x + this times ln(1 + x).
_STRETCH = 8
#: On that scale, the distances over which shocks stay alike, and over which crude rates are pooled.
_SHOCK_RANGE, _POOLING_RANGE = 80, 2
#: Shocks are larger at young ages: they shrink by this share a year of age, from their size at 50.
_CALMING, _MIDDLE_AGE = 0.015, 50
#: At that age, the yearly shock to the level, and the usual size of the temporary slope.
LEVEL_SHOCK, SLOPE_SIZE = 0.013, 0.011
#: What is left of that slope after a year: recent trends fade over about seven.
SLOPE_KEPT = np.exp(-1 / 7)
#: The usual size of a cohort effect; the years of birth over which it stays alike; and what is left
#: of it after a year, so little less that a cohort keeps it for life.
COHORT_SIZE, _COHORT_RANGE, _COHORT_KEPT = 0.08, 7, np.exp(-1 / 100)
#: What passes with one year, such as a bad winter: in part shared by near ages, in part not.
PASSING = 0.01
#: More than this a year, in either direction, is taken for a percentage written as a number.
_FASTEST = 0.2


def smooth_kernel(distance: Array) -> Array:
    """Return Matern's correlation for a once differentiable curve."""
    return (1 + np.abs(distance)) * np.exp(-np.abs(distance))


def places(age: Array, width: Array, mx: Array) -> tuple[Array, Array]:
    """Return each interval's mean single age, and how far its log rate follows the log force.

    An open group's rate is one over its life expectancy. As mortality falls its lives grow older,
    so it follows only in part. Both figures for it are those of a Gompertz law of the usual slope.
    """
    is_open, years = np.isinf(width), 1 / np.clip(np.nan_to_num(mx), 1 / 40, 1)
    x = age + np.where(is_open, 0.6 * years, (width - 1).clip(0) / 2)
    return x, np.where(is_open, 1 / (1 + 0.095 * years), 1)


def improvement_at(x: Array, improvement: Improvement) -> Array:
    """Return the long-run improvement at some ages, from a number or from values by age."""
    given: object = STANDARD if improvement is None else improvement
    if isinstance(given, pd.DataFrame) and {"age", "improvement"} <= set(given.columns):
        given = given.set_index("age")["improvement"]
    try:
        if isinstance(given, Mapping | pd.Series):
            by_age = pd.Series(given, dtype=float)
            by_age = by_age.set_axis(by_age.index.astype(float)).sort_index()
            rates = np.interp(x, by_age.index, by_age) + (0 if by_age.index.is_unique else np.nan)
        else:
            rates = np.broadcast_to(np.asarray(given, float), x.shape)
    except (TypeError, ValueError):
        rates = np.array(np.nan)
    if not (np.abs(rates) <= _FASTEST).all():
        raise MortlawError(
            "improvement= takes the yearly fall in the log rate, such as 0.015 for 1.5%: a number, "
            f"a dict or Series by age, or a value for each of the {len(x)} ages."
        )
    return rates


class Dynamics:
    """The model's matrices at some `places`.

    Attributes
    ----------
    distance : ndarray
        Between every two ages, on the stretched scale.
    alike, shocks : ndarray
        The correlation of shocks, and their covariance in units of that at age 50.
    """

    def __init__(self, x: Array, follows: Array) -> None:
        self.x, stretched = x, x + _STRETCH * np.log1p(x)
        self.distance = stretched[:, None] - stretched
        self.alike = np.exp(-np.abs(self.distance) / _SHOCK_RANGE)
        size = follows * np.exp(-_CALMING * (x - _MIDDLE_AGE))
        self.shocks = self.alike * size * size[:, None]

    @cached_property
    def pooling(self) -> Array:
        """The weights with which near ages smooth a crude rate."""
        return np.exp(-((self.distance / _POOLING_RANGE) ** 2) / 2)

    @cached_property
    def cohorts(self) -> Array:
        """The correlation of cohort effects."""
        return smooth_kernel((self.x[:, None] - self.x) / _COHORT_RANGE)

    @cached_property
    def ageing(self) -> Array:
        """The matrix that moves cohort effects a year up the ages."""
        younger = smooth_kernel((self.x[:, None] - 1 - self.x) / _COHORT_RANGE)
        return _COHORT_KEPT * np.linalg.solve(self.cohorts, younger.T).T

    @cached_property
    def cohort_shocks(self) -> Array:
        """The covariance of what a year adds to cohort effects, most of it at the youngest age."""
        return COHORT_SIZE**2 * (self.cohorts - self.ageing @ self.cohorts @ self.ageing.T)

    @cached_property
    def passing(self) -> Array:
        """The covariance of what lasts for one year only."""
        return PASSING**2 * (self.alike + np.eye(len(self.x)))

    @cached_property
    def root(self) -> Array:
        """A square root of `shocks`."""
        return CovarianceMatrix(self.shocks).square_root()

    def wander(self, slope: Array, rng: np.random.Generator) -> Iterator[Array]:
        """Yield, year after year, how far shocks and a slope (path by age) have moved the level."""
        level = np.zeros_like(slope)
        while True:
            to_level, to_slope = rng.standard_normal((2, *slope.shape)) @ self.root
            level = level + slope + LEVEL_SHOCK * to_level
            slope = SLOPE_KEPT * slope + SLOPE_SIZE * np.sqrt(1 - SLOPE_KEPT**2) * to_slope
            yield level
