"""The function that the optimiser minimises: a loss of the rates that a mean function gives.

It holds one or more tables of the same shape, and is evaluated for a batch of `theta` at once.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Generic, Self, TypeVar

import numpy as np

from mortlaw._typing import Array
from mortlaw.estimation.losses import Loss
from mortlaw.estimation.mean_function import MeanFunction

#: The argument `table` that evaluates a single `theta` on the first table.
ONE_TABLE = np.zeros(1, int)
#: The most cells that are evaluated at a time; more would not fit in the processor's cache.
_BATCH_CELLS = 15_000
MeanFunctionT = TypeVar("MeanFunctionT", bound=MeanFunction, covariant=True)
#: The function that `observing` has installed, if any.
_observer: ContextVar[Callable[[Array], None] | None] = ContextVar("observer", default=None)


@contextmanager
def observing(observer: Callable[[Array], None] | None) -> Iterator[None]:
    """Within this block, pass `observer` the best `theta` of each batch that is differentiated.

    This lets a user's callback follow any model's search. A search makes objectives of its own,
    such as those of simpler models, so the points need not all have the same length.
    """
    token = _observer.set(observer)
    try:
        yield
    finally:
        _observer.reset(token)


@dataclass(frozen=True, eq=False)
class Objective(Generic[MeanFunctionT]):
    """The loss of a mean function on one or more tables of the same shape.

    Each array has a row for each table and a column for each cell.

    Attributes
    ----------
    observed : ndarray
        The observed rates.
    weight : ndarray
        What multiplies each cell's loss: its precision weight, times its exposure if the loss is a
        deviance.
    exposure : ndarray, optional
        That exposure alone, which only the negative binomial needs.
    """

    mean_function: MeanFunctionT
    loss: Loss
    observed: Array
    weight: Array
    exposure: Array | None = None

    def __len__(self) -> int:
        return len(self.observed)

    def value(self, theta: Array, table: Array) -> Array:
        """Return the loss of each row of `theta` on its `table`; infinity if it is not valid."""
        with np.errstate(all="ignore"):  # a trial point may overflow; it is then rejected
            rates = self.mean_function.rates(theta)
            terms = self.loss.terms(self.observed[table], rates)[0]
            return _infinite_if_invalid(np.vecdot(terms, self.weight[table]), rates)

    def __call__(self, theta: Array, table: Array) -> tuple[Array, Array, Array]:
        """Return the loss, half its gradient, and half its expected Hessian.

        `theta` has a row for each point, and `table` says on which table each is evaluated. The
        results have shapes (points,), (points, parameters) and (points, parameters, parameters).
        """
        batch_size = max(_BATCH_CELLS // self.observed.shape[1], 1)
        if len(theta) <= batch_size:
            value, gradient, information = self._derivatives(theta, table)
        else:
            parts = []
            for first in range(0, len(theta), batch_size):
                batch = slice(first, first + batch_size)
                parts.append(self._derivatives(theta[batch], table[batch]))
            value, gradient, information = map(np.concatenate, zip(*parts, strict=True))
        observer = _observer.get()
        if observer and len(theta):
            with observing(None):  # the observer may evaluate an objective itself
                observer(theta[value.argmin()])
        return value, gradient, information

    def _derivatives(self, theta: Array, table: Array) -> tuple[Array, Array, Array]:
        """Return the loss and its derivatives for a batch that is small enough for the cache."""
        with np.errstate(all="ignore"):  # a trial point may overflow; it is then rejected
            rates, pull_back = self.mean_function.linearise(theta)
            terms, slope, curvature = self.loss.terms(self.observed.take(table, 0), rates)
            weight = self.weight.take(table, 0)
            gradient, information = pull_back(weight * slope, weight * curvature)
            # The second term makes the loss NaN wherever the gradient is not finite.
            value = np.vecdot(terms, weight) + 0 * np.vecdot(gradient, gradient)
            return _infinite_if_invalid(value, rates), gradient, information

    @cached_property
    def resolution(self) -> Array:
        """The loss of each table that an error of one part in a million in every rate gives."""
        return self.loss.resolution(self.observed, self.weight)

    def take(self, tables: Array | slice) -> Self:
        """Return the objective of the selected tables."""
        exposure = None if self.exposure is None else self.exposure[tables]
        return replace(
            self, observed=self.observed[tables], weight=self.weight[tables], exposure=exposure
        )

    def tables(self) -> Iterator[Self]:
        """Yield an objective for each table."""
        return (self.take(slice(row, row + 1)) for row in range(len(self)))


def _infinite_if_invalid(value: Array, rates: Array) -> Array:
    """Return each loss, or infinity where it is NaN or one of its rates is negative."""
    return np.where((value < np.inf) & (np.minimum.reduce(rates, 1) >= 0), value, np.inf)
