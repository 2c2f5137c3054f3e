"""P-splines: cubic B-splines on even knots, with a penalty on their second differences.

The coefficients are turned to the penalty's own axes. The penalty is then a weight for each, also
in a tensor product, and the first few carry what it leaves alone: a level and a straight line.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import BSpline

from mortlaw._typing import Array

FEWEST = 4


@dataclass(frozen=True)
class Margin:
    """`size` B-splines from `low` to `high`, which go on in a straight line beyond them.

    With `infant`, the value 0 stands apart and has one more coefficient to itself.
    """

    low: float
    high: float
    size: int
    infant: bool = False

    def at(self, x: Array) -> tuple[Array, Array]:
        """Return the four splines that are not 0 at each point, and their values."""
        steps = self.size - 3
        place = (x - self.low) / (self.high - self.low) * steps
        basis = BSpline.design_matrix(place.clip(0, steps), np.arange(-3.0, steps + 4), 3)
        index, values = basis.indices.reshape(-1, 4), basis.data.reshape(-1, 4)
        values += np.outer(np.minimum(place, 0), [-0.5, 0, 0.5, 0])
        values += np.outer(np.maximum(place - steps, 0), [0, -0.5, 0, 0.5])
        if self.infant:
            index[x == 0], values[x == 0] = self.size, [1, 0, 0, 0]
        return index, values

    @cached_property
    def axes(self) -> tuple[Array, Array]:
        """The penalty's orthonormal axes as columns, the smoothest first, and their weights."""
        size = self.size + self.infant
        differences = np.diff(np.eye(self.size, size), 2, axis=0)
        weights, axes = np.linalg.eigh(differences.T @ differences)
        plain = [np.ones(size), *([np.eye(size)[-1]] if self.infant else []), np.arange(size)]
        axes[:, : len(plain)], weights[: len(plain)] = np.linalg.qr(np.transpose(plain)).Q, 0
        # Saved fits hold these coefficients, so no sign may be left to the linear algebra.
        return axes * np.sign(axes[0]), weights

    @cached_property
    def means(self) -> Array:
        """Each spline's mean over the range."""
        index, values = self.at(np.linspace(self.low, self.high, 201))
        return np.bincount(index.ravel(), values.ravel(), self.size + self.infant) / 201


def tensor(margins: list[Margin]) -> tuple[Array, Array]:
    """Return the map from turned coefficients to a product's own, and each margin's weights.

    But for the first, which is constant, every turned coefficient's curve has mean 0.
    """
    reparametrisation: Array = np.ones((1, 1))
    means: Array = np.ones(1)
    weights = np.zeros((0, 1))
    for margin in margins:
        axes, own = margin.axes
        weights = np.vstack(
            [weights.repeat(len(own), axis=1), np.tile(own, len(reparametrisation))]
        )
        reparametrisation, means = np.kron(reparametrisation, axes), np.kron(means, margin.means)
    reparametrisation[:, 1:] -= means @ reparametrisation[:, 1:]  # the splines sum to 1
    return np.where(np.abs(reparametrisation) < 1e-14, 0, reparametrisation), weights
