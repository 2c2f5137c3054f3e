"""Deaths in a life table whose covariates change with age, so that no one law gives survival."""

from collections.abc import Iterator
from dataclasses import dataclass, field, fields
from functools import cached_property

import numpy as np

from mortlaw._typing import Array
from mortlaw.estimation.mean_function import MeanFunction, PullBack
from mortlaw.models.law.rates import Grid, LawRates


@dataclass(frozen=True, eq=False)
class ChainedRates(LawRates):
    """d(x) = S(x) q(x), where S multiplies up the earlier cells of the same `table`."""

    table: Array = field(kw_only=True)

    @cached_property
    def grid(self) -> Grid:
        """The cells' places, laid out for q."""
        return Grid.of(self.profiles, self.observed, self.profile, self.age, self.width, "qx")

    def _before(self, values: Array) -> Array:
        """Sum the earlier cells of each table, along the last axis."""
        before = np.cumsum(values, axis=-1) - values
        return before - before[..., np.searchsorted(self.table, self.table)]

    def rates(self, theta: Array) -> Array:
        """Return the deaths: NaN where `theta` is not valid."""
        q = super().rates(theta)
        return q * np.exp(self._before(np.log1p(-q)))

    def jacobian(self, theta: Array) -> Array:
        """Return each cell's derivatives at one `theta`."""
        (q,), slopes = super().rates(theta[None]), super().jacobian(theta).T
        alive = np.exp(self._before(np.log1p(-q)))
        return (alive * (slopes - q * self._before(slopes / (1 - q)))).T

    def linearise(self, theta: Array) -> tuple[Array, PullBack]:
        """Return the deaths, and the function that carries a loss's derivatives back."""
        return MeanFunction.linearise(self, theta)

    def constant(self, age: Array, width: Array) -> LawRates:
        """Return the same law without effects, which needs no chain."""
        plain = LawRates(**{each.name: getattr(self, each.name) for each in fields(LawRates)})
        return plain.constant(age, width)

    def separate(self) -> Iterator[tuple[LawRates, Array, Array]]:
        """Yield the whole: a cell's survival ties it to the profiles before it."""
        yield self, np.arange(len(self.lower)), np.arange(len(self.age))
