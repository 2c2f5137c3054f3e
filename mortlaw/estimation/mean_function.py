"""The protocol for a model's mean function: the rates of fixed cells, as a function of `theta`.

`theta` holds the parameters on whatever scale suits the optimiser. Its first axis is usually a
batch, so that many starts, or many tables of one shape, are evaluated at once.
"""

from collections.abc import Callable
from functools import cached_property
from typing import ClassVar, Protocol, Self, TypeAlias

import numpy as np
from scipy.sparse import csr_array

from mortlaw._typing import Array

#: The chain rule for a loss. It takes the slope and curvature in each rate (batch by cell), and
#: returns the gradient and information in `theta`.
PullBack: TypeAlias = Callable[[Array, Array], tuple[Array, Array]]
#: Derivatives with a row for each rate and a column for each parameter, dense or sparse.
Jacobian: TypeAlias = Array | csr_array


class MeanFunction(Protocol):
    """The rates of the fitted cells, with the bounds and constraints of their parameters.

    A subclass sets `lower` and `upper`, and defines `rates` and `jacobian`. The rest has defaults.
    """

    lower: Array
    upper: Array
    #: A parameter whose standard error is this many times its `unit` is weakly identified. The
    #: limit is high, since correlated parameters have large, valid errors that cancel in the rates.
    largest_relative_error: ClassVar[float] = 200

    @cached_property
    def constraints(self) -> Array:
        """A row for each linear combination of `theta` that keeps its starting value."""
        return np.zeros((0, len(self.lower)))

    @cached_property
    def is_logarithm(self) -> Array:
        """A mask of the elements of `theta` that are logarithms of a quantity that may reach 0."""
        return np.zeros(len(self.lower), bool)

    def rates(self, theta: Array) -> Array:
        """Return the rates (batch by cell), which are NaN where `theta` is not valid."""

    def jacobian(self, theta: Array) -> Jacobian:
        """Return the derivatives of the rates (cell by parameter) at a single `theta`."""

    def linearise(self, theta: Array) -> tuple[Array, PullBack]:
        """Return the rates of a batch of `theta`, and the chain rule at those points."""
        slopes = np.array([self.jacobian(point) for point in theta]).mT

        def pull_back(slope: Array, curvature: Array) -> tuple[Array, Array]:
            """Return J's and J'CJ, for slopes s and a diagonal matrix of curvatures C."""
            gradient = np.vecdot(slopes, slope[:, None])
            information = slopes * curvature[:, None] @ slopes.mT
            return gradient, information

        return self.rates(theta), pull_back

    def is_admissible(self, theta: Array) -> Array:
        """Return a mask of the rows of `theta` that are acceptable as an estimate."""
        return np.ones(len(theta), bool)

    def linearised_at(self, theta: Array) -> Self:
        """Return this mean function with any nonlinear constraints linearised at one `theta`."""
        return self

    def unit(self, theta: Array) -> Array:
        """Return the typical scale of each element of `theta`, to judge its standard error by."""
        return np.ones(len(theta))

    def steps(self, theta: Array) -> Array:
        """Return a step in each element of `theta` that suits finite differences."""
        return 1e-6 * np.minimum(self.unit(theta), 1e3)


def dense(jacobian: Jacobian) -> Array:
    """Return a dense or sparse matrix as a dense array."""
    return jacobian if isinstance(jacobian, np.ndarray) else jacobian.toarray()
