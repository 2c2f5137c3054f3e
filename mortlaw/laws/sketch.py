"""A rough view of the data, from which laws guess their starting values."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mortlaw._typing import Array
from mortlaw.data.units import unit_of


@dataclass(frozen=True, eq=False)
class Sketch:
    """Crude forces of mortality for a batch of tables.

    Attributes
    ----------
    age, width : ndarray
        The intervals, all finite.
    mu : ndarray
        Positive rates, one row per table.
    weight : ndarray
        How far to trust each rate, from 0 to 1.
    noisy : bool
        Whether they come from counts.
    """

    age: Array
    width: Array
    mu: Array
    weight: Array
    noisy: bool = False

    @property
    def x(self) -> Array:
        """The middle of each interval."""
        return self.age + self.width / 2

    @cached_property
    def senescence(self) -> tuple[Array, Array]:
        """The a and b of mu = a exp(b x) at the older ages, one row per table."""
        x, unit = self.x, unit_of(self.age)
        last = min(x[-1], max(95 * unit, x[0] + 20 * unit))
        old = (x >= min(55 * unit, (x[0] + last) / 2)) & (x <= last)
        intercept, slope = straight_line(x, np.log(self.mu), self.weight * old + 1e-12)
        rising = np.clip(slope, 0.01 / unit, 0.5)
        return np.exp(intercept + (slope - rising) * x[old].mean())[:, None], rising[:, None]

    @property
    def lowest(self) -> Array:
        """The lowest rate of each table."""
        return self.mu.min(axis=-1, keepdims=True)

    def at(self, age: float) -> Array:
        """Return each table's rate in the interval nearest an age."""
        return self.mu[:, [np.abs(self.age - age).argmin()]]


def straight_line(x: Array, y: Array, weights: Array) -> tuple[Array, Array]:
    """Return the intercept and slope of weighted least squares along the last axis."""
    share = weights / weights.sum(axis=-1, keepdims=True)
    centre = (share * x).sum(axis=-1)
    offset = x - centre[..., None]
    slope = (share * y * offset).sum(axis=-1) / ((share * offset**2).sum(axis=-1) + 1e-12)
    return (share * y).sum(axis=-1) - slope * centre, slope
