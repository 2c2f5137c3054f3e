"""A law on age groups, under a smooth that changes within them."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from mortlaw._typing import Array
from mortlaw.estimation.age_aggregation import AgeAggregation
from mortlaw.estimation.mean_function import MeanFunction, PullBack
from mortlaw.laws.dual import value_of
from mortlaw.models.law.rates import Curve, Grid, LawRates


@dataclass(frozen=True, eq=False)
class PooledRates(LawRates):
    """The rates of cells whose parts each have a `profile`, an `age` and a `width`."""

    aggregation: AgeAggregation = field(kw_only=True)

    @cached_property
    def grid(self) -> Grid:
        """The parts' places, laid out for their years lived."""
        return Grid.of(self.profiles, self.observed, self.profile, self.age, self.width, "years")

    @cached_property
    def _one_year(self) -> Array:
        """The cells in which -ln(1 - q) serves as the central rate."""
        above_0 = (self.age[self.aggregation.first] >= 1) & (self.quantity == "mx")
        return (
            (np.bincount(self.aggregation.cell) == 1)
            & (self.aggregation.total(self.width) == 1)
            & above_0
        )

    def _evaluate(self, theta: Array, dual: bool) -> tuple[Array, Array | None]:
        grid, aggregation = self.grid, self.aggregation
        values, slopes = grid.profiles.values(theta, dual)
        curve = Curve(self.law, values, grid.observed, dual)
        log_sf = curve.log_sf(grid.intervals.nodes, grid.intervals.start)
        both = grid.intervals.hazard(log_sf), grid.intervals.rates(log_sf)
        hazard, lived = (grid.gather(value_of(each)) for each in both)
        rates, by_hazard, by_lived = aggregation.rates(hazard, lived, self.quantity)
        rates = np.where(self._one_year, aggregation.total(hazard), rates)
        if not dual:
            return rates, None
        alone = self._one_year[aggregation.cell]
        jacobian = aggregation.summing(np.where(alone, 1, by_hazard[0])) @ grid.jacobian(
            both[0], slopes
        )
        return rates, jacobian + aggregation.summing(~alone * by_lived[0]) @ grid.jacobian(
            both[1], slopes
        )

    def rates(self, theta: Array) -> Array:
        """Return the rates: NaN where `theta` is not valid."""
        return self._evaluate(theta, False)[0]

    def jacobian(self, theta: Array) -> Array:
        """Return each rate's derivatives at one `theta`."""
        return np.asarray(self._evaluate(theta[None], True)[1])

    def linearise(self, theta: Array) -> tuple[Array, PullBack]:
        """Return the rates, and the function that carries a loss's derivatives back."""
        return MeanFunction.linearise(self, theta)

    def separate(self) -> Iterator[tuple[LawRates, Array, Array]]:
        """Yield the whole."""
        yield self, np.arange(len(self.lower)), np.arange(len(self.aggregation.first))
