"""A rough view of the data, from which laws guess their starting values."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mortlaw._typing import Array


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

    def line(self, against: Array, ages: Array) -> tuple[Array, Array]:
        """Regress log mu on `against` over a mask of ages; return intercept and slope."""
        weight = self.weight * ages + 1e-12
        weight = weight / weight.sum(axis=-1, keepdims=True)
        mean = (weight * against).sum(axis=-1, keepdims=True)
        spread = (weight * (against - mean) ** 2).sum(axis=-1, keepdims=True) + 1e-12
        terms = weight * np.log(self.mu)
        slope = (terms * (against - mean)).sum(axis=-1, keepdims=True) / spread
        return terms.sum(axis=-1, keepdims=True) - slope * mean, slope

    @cached_property
    def senescence(self) -> tuple[Array, Array]:
        """The a and b of mu = a exp(b x) at the older ages, one row per table."""
        x = self.x
        last = min(x[-1], max(95, x[0] + 20))
        old = (x >= min(55, (x[0] + last) / 2)) & (x <= last)
        intercept, slope = self.line(x, old)
        rising = np.clip(slope, 0.01, 0.5)
        return np.exp(intercept + (slope - rising) * x[old].mean()), rising

    @property
    def lowest(self) -> Array:
        """The lowest rate of each table."""
        return self.mu.min(axis=-1, keepdims=True)

    def at(self, age: float) -> Array:
        """Return each table's rate in the interval nearest an age."""
        return self.mu[:, [np.abs(self.age - age).argmin()]]
