"""The function that the optimiser minimises: a loss of the rates that a mean function gives.

It holds one or more tables of the same shape, and is evaluated for a batch of `theta` at once.
"""

from collections.abc import Iterator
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
            return self._derivatives(theta, table)
        parts = []
        for first in range(0, len(theta), batch_size):
            batch = slice(first, first + batch_size)
            parts.append(self._derivatives(theta[batch], table[batch]))
        value, gradient, information = map(np.concatenate, zip(*parts, strict=True))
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
