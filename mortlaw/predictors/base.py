"""What estimation asks of a predictor.

A predictor maps a vector `theta` to a rate per cell. `theta` is on whatever scale suits the
optimiser; `report` turns it into the parameters that users see. The first axis of `theta` is a
batch: many starts, or many tables of one shape, are evaluated at once.
"""

from collections.abc import Callable
from typing import ClassVar, Protocol, TypeAlias

from mortlaw._typing import Array

#: From the loss's slope and curvature in each rate to its gradient and information in `theta`.
PullBack: TypeAlias = Callable[[Array, Array], tuple[Array, Array]]

QUANTITIES = ("qx", "mx", "mu", "sx", "dx", "ex")


class Rates(Protocol):
    """The rates of fixed cells, as a function of `theta` within bounds and constraints."""

    #: A parameter whose standard error is this many times its `unit` is not identified.
    vague: ClassVar[float]

    @property
    def lower(self) -> Array:
        """The lower bounds on `theta`."""

    @property
    def upper(self) -> Array:
        """The upper bounds on `theta`."""

    @property
    def constraints(self) -> Array:
        """A row for each linear combination of `theta` that keeps its starting value."""

    def rates(self, theta: Array) -> Array:
        """Return the rates: NaN where `theta` is not valid."""

    def linearise(self, theta: Array) -> tuple[Array, PullBack]:
        """Return the rates, and the function that carries a loss's derivatives back."""

    def unit(self, theta: Array) -> Array:
        """Return a sizeable change in each element of `theta`, to judge standard errors by."""

    def steps(self, theta: Array) -> Array:
        """Return a step in each element of `theta` that suits finite differences."""

    def jacobian(self, theta: Array) -> Array:
        """Return each rate's derivatives at one `theta`, as a dense or a sparse matrix."""
