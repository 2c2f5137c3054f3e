"""Crude rates and simple summaries of them, from which laws compute their starting values."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mortlaw._typing import Array
from mortlaw.data.units import age_unit


@dataclass(frozen=True, eq=False)
class Sketch:
    """Crude forces of mortality for a batch of tables.

    Attributes
    ----------
    age, width : ndarray
        The start and the finite width of each interval.
    mu : ndarray
        The crude forces (table by interval), all positive.
    weight : ndarray
        The reliability of each force, from 0 to 1.
    noisy : bool
        Whether the forces come from counts, and not from a graduated table.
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
        """The a and b of mu = a exp(b x) at about ages 55 to 95, with a row for each table."""
        x = self.x
        unit = age_unit(self.age)
        last = min(x[-1], max(95 * unit, x[0] + 20 * unit))
        old = (x >= min(55 * unit, (x[0] + last) / 2)) & (x <= last)
        intercept, slope = straight_line(x, np.log(self.mu), self.weight * old + 1e-12)
        # If the slope is implausible, the line is rotated about the mean of those ages.
        b = np.clip(slope, 0.01 / unit, 0.5)
        a = np.exp(intercept + (slope - b) * x[old].mean())
        return a[:, None], b[:, None]

    @property
    def lowest(self) -> Array:
        """The lowest force of each table, as a column."""
        return self.mu.min(axis=-1, keepdims=True)

    def at(self, age: float) -> Array:
        """Return each table's force in the interval that starts nearest an age, as a column."""
        return self.mu[:, [np.abs(self.age - age).argmin()]]


def straight_line(x: Array, y: Array, weights: Array) -> tuple[Array, Array]:
    """Return the intercept and slope of weighted least squares along the last axis."""
    share = weights / weights.sum(axis=-1, keepdims=True)
    centre = (share * x).sum(axis=-1)
    offset = x - centre[..., None]
    slope = (share * y * offset).sum(axis=-1) / ((share * offset**2).sum(axis=-1) + 1e-12)
    return (share * y).sum(axis=-1) - slope * centre, slope
