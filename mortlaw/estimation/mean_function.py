"""What the optimiser asks of a family: the rates of fixed cells, as a function of `theta`.

`theta` is on whatever scale suits the search. Its first axis is a batch: many starts, or many
tables of one shape, are evaluated at once.
"""

from collections.abc import Callable
from functools import cached_property
from typing import ClassVar, Protocol, Self, TypeAlias

import numpy as np
from scipy.sparse import csr_array

from mortlaw._typing import Array

#: From the loss's slope and curvature in each rate to its gradient and information in `theta`.
PullBack: TypeAlias = Callable[[Array, Array], tuple[Array, Array]]
Jacobian: TypeAlias = Array | csr_array


class MeanFunction(Protocol):
    """Rates within bounds and constraints. A subclass needs the bounds, `rates` and `jacobian`."""

    lower: Array
    upper: Array
    #: A parameter whose standard error is this many times its `unit` is not identified. Errors
    #: along a ridge are huge but true, and cancel in the rates; only emptiness is worse.
    largest_relative_error: ClassVar[float] = 200

    @cached_property
    def constraints(self) -> Array:
        """A row for each linear combination of `theta` that keeps its starting value."""
        return np.zeros((0, len(self.lower)))

    @cached_property
    def logged(self) -> Array:
        """Which elements of `theta` are logarithms, of something that may vanish."""
        return np.zeros(len(self.lower), bool)

    def rates(self, theta: Array) -> Array:
        """Return the rates: NaN where `theta` is not valid."""

    def jacobian(self, theta: Array) -> Jacobian:
        """Return each rate's derivatives at one `theta`."""

    def linearise(self, theta: Array) -> tuple[Array, PullBack]:
        """Return the rates, and the function that carries a loss's derivatives back."""
        slopes = np.array([self.jacobian(each) for each in theta]).mT

        def pull_back(slope: Array, curvature: Array) -> tuple[Array, Array]:
            return np.vecdot(slopes, slope[:, None]), slopes * curvature[:, None] @ slopes.mT

        return self.rates(theta), pull_back

    def admissible(self, theta: Array) -> Array:
        """Say for each `theta` whether it may be reported, should it be an optimum."""
        return np.ones(len(theta), bool)

    def around(self, theta: Array) -> Self:
        """Return the same rates, with any curved constraints made linear at one `theta`."""
        return self

    def unit(self, theta: Array) -> Array:
        """Return a sizeable change in each element of `theta`, to judge standard errors by."""
        return np.ones(len(theta))

    def steps(self, theta: Array) -> Array:
        """Return a step in each element of `theta` that suits finite differences."""
        return 1e-6 * np.minimum(self.unit(theta), 1e3)


def dense(jacobian: Jacobian) -> Array:
    """Return derivatives as a plain array."""
    return jacobian if isinstance(jacobian, np.ndarray) else jacobian.toarray()
