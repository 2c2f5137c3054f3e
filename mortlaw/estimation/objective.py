"""A predictor and a loss make an objective."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Generic, Self, TypeVar

import numpy as np

from mortlaw._typing import Array
from mortlaw.estimation.losses import Loss
from mortlaw.estimation.mean_function import MeanFunction

#: The `table` of a batch of one `theta`, on an objective of one table.
ONE_TABLE = np.zeros(1, int)
#: The cells that are evaluated at a time; more would spill out of the processor's cache.
_BATCH_CELLS = 15_000
R = TypeVar("R", bound=MeanFunction, covariant=True)


@dataclass(frozen=True, eq=False)
class Objective(Generic[R]):
    """The loss of a predictor on one or more tables of the same shape.

    Attributes
    ----------
    observed : ndarray
        The rates: a row per table and a column per cell.
    weight : ndarray
        Likewise, what multiplies each cell's loss: its precision weight, times its exposure
        if the loss is a deviance.
    exposure : ndarray, optional
        Likewise, that exposure; only the negative binomial needs it apart.
    """

    mean_function: R
    loss: Loss
    observed: Array
    weight: Array
    exposure: Array | None = None

    def __len__(self) -> int:
        return len(self.observed)

    def value(self, theta: Array, table: Array) -> Array:
        """Return the loss of each `theta` on its table: infinite where it is not valid."""
        with np.errstate(all="ignore"):  # a trial point may overflow; it is then rejected
            rates = self.mean_function.rates(theta)
            terms = self.loss.terms(self.observed[table], rates)[0]
            return _or_infinite(np.vecdot(terms, self.weight[table]), rates)

    def __call__(self, theta: Array, table: Array) -> tuple[Array, Array, Array]:
        """Return the loss, half its gradient, and half its expected Hessian."""
        step = max(_BATCH_CELLS // self.observed.shape[1], 1)
        if len(theta) <= step:
            return self._derivatives(theta, table)
        batches = (slice(first, first + step) for first in range(0, len(theta), step))
        parts = zip(*(self._derivatives(theta[each], table[each]) for each in batches), strict=True)
        value, gradient, information = map(np.concatenate, parts)
        return value, gradient, information

    def _derivatives(self, theta: Array, table: Array) -> tuple[Array, Array, Array]:
        with np.errstate(all="ignore"):
            rates, pull_back = self.mean_function.linearise(theta)
            terms, slope, curvature = self.loss.terms(self.observed.take(table, 0), rates)
            weight = self.weight.take(table, 0)
            gradient, information = pull_back(weight * slope, weight * curvature)
            value = np.vecdot(terms, weight) + 0 * np.vecdot(gradient, gradient)  # NaN spreads
            return _or_infinite(value, rates), gradient, information

    @cached_property
    def resolution(self) -> Array:
        """The loss of each table that an error of one part in a million in every rate gives."""
        return self.loss.resolution(self.observed, self.weight)

    def take(self, tables: Array | slice) -> Self:
        """Keep some tables."""
        exposure = None if self.exposure is None else self.exposure[tables]
        observed, weight = self.observed[tables], self.weight[tables]
        return replace(self, observed=observed, weight=weight, exposure=exposure)

    def tables(self) -> Iterator[Self]:
        """Yield each table by itself."""
        return (self.take(slice(row, row + 1)) for row in range(len(self)))


def _or_infinite(value: Array, rates: Array) -> Array:
    return np.where((value < np.inf) & (np.minimum.reduce(rates, 1) >= 0), value, np.inf)
