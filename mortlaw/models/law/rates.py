"""The rates of a law on fixed cells, with exact derivatives.

Cells are laid on a grid of profiles by age intervals. The law is differentiated in its own few
parameters, profile by profile, and only the small results are carried back to `theta`.
"""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import ClassVar

import numpy as np
from scipy.sparse import csgraph, csr_array

from mortlaw._typing import Array
from mortlaw.data.arrays import distinct_intervals
from mortlaw.estimation.mean_function import MeanFunction, PullBack
from mortlaw.laws.adult import NEGLIGIBLE
from mortlaw.laws.composite import Composite
from mortlaw.laws.dual import ONE, Dual, Real, linear, value_of
from mortlaw.models.law.integrals import Intervals
from mortlaw.models.law.parameters import SMOOTH, Anchors
from mortlaw.models.law.profiles import Links, Profiles

#: Rows with ages of their own are evaluated so many at a time, since quadrature needs much room.
_BATCH_ROWS = 8000


@dataclass(frozen=True, eq=False)
class Curve:
    """A law with values for its slots: one age curve per batch member and profile.

    Attributes
    ----------
    values : ndarray
        Batch by profile by slot. A slot after the law's own multiplies the hazard.
    observed : ndarray or None
        Each profile's observed cumulative hazard, for a law that reads it.
    dual : bool
        Whether results carry their derivatives in the slots, along a leading axis.
    """

    law: Composite
    values: Array
    observed: Array | None = None
    dual: bool = False

    def _some(self, rows: slice) -> "Curve":
        observed = None if self.observed is None else self.observed[rows]
        return replace(self, values=self.values[:, rows], observed=observed)

    def _evaluate(self, function: Callable[..., Real], x: Array, *more: float) -> Real:
        batch, profiles, count = self.values.shape
        if len(x) > 1 and profiles > (step := max(_BATCH_ROWS // batch, 2)):
            parts = (slice(first, first + step) for first in range(0, profiles, step))
            results = [self._some(rows)._evaluate(function, x[rows], *more) for rows in parts]
            return linear(lambda *arrays: np.concatenate(arrays, axis=-2), *results)
        each: list[Real] = list(self.values.transpose(2, 0, 1)[..., None].copy())
        if self.dual:
            each = [Dual(value_of(value), {slot: ONE}) for slot, value in enumerate(each)]
        result = function(x, [*each, self.observed], *more)
        if count > len(self.law.slots):
            result = result * each[-1]
        shape = (*self.values.shape[:-1], x.shape[-1])
        value = value_of(result)
        value = value if value.shape == shape else np.broadcast_to(value, shape)
        if not isinstance(result, Dual):
            return value
        stacked = np.empty((count, *shape))
        for slot in range(count):
            stacked[slot] = result.partials.get(slot, 0)
        return Dual(value, {"slots": stacked})

    def log_sf(self, x: Array, start: float = 0) -> Real:
        """Return log survival, up to a constant if `start` is above 0."""
        return self._evaluate(self.law.root.log_sf, x, start)

    def hazard(self, x: Array) -> Real:
        """Return the force of mortality."""
        return self._evaluate(self.law.root.hazard, x)

    def rates(self, intervals: Intervals) -> Real:
        """Return the quantity that `intervals` were laid out for."""
        return intervals.rates(self.log_sf(intervals.nodes, intervals.start))

    def integrals(self, intervals: Intervals) -> tuple[Array, Array]:
        """Return -ln(1 - q) and the years lived, in intervals that were laid out for "years"."""
        hazard, lived = [], []
        with np.errstate(all="ignore"):  # the caller refuses what is not valid
            for first in range(0, len(self.values), 200):
                part = replace(self, values=self.values[first : first + 200])
                log_sf = part.log_sf(intervals.nodes, intervals.start)
                hazard.append(intervals.hazard(log_sf))
                lived.append(intervals.rates(log_sf))
        return np.concatenate(hazard), np.concatenate(lived)


def in_slots(result: Real) -> Array:
    """Return the derivatives of a `Curve`'s result, with the slots first."""
    assert isinstance(result, Dual)
    return np.asarray(result.partials["slots"])


@dataclass(frozen=True, eq=False)
class Grid:
    """Where each cell lies among profiles (rows) and intervals (columns)."""

    profiles: Profiles
    observed: Array | None
    intervals: Intervals
    row: Array
    column: Array
    shape: tuple[int, int]

    @classmethod
    def of(
        cls,
        profiles: Profiles,
        observed: Array | None,
        profile: Array,
        age: Array,
        width: Array,
        quantity: str,
        points: int = 4,
    ) -> "Grid":
        """Lay cells out for a quantity of `Intervals`."""
        starts, widths, column = distinct_intervals(age, width)
        if len(profiles) * len(starts) <= 4 * len(age) + 1000:
            intervals = Intervals(starts[None], widths[None], quantity, points)
            return cls(profiles, observed, intervals, profile, column, (len(profiles), len(starts)))
        # Covariates that differ from cell to cell would leave the grid nearly empty.
        each = profiles.take(profile)
        intervals = Intervals(age[:, None], width[:, None], quantity, points)
        observed = None if observed is None else observed[profile]
        return cls(each, observed, intervals, np.arange(len(age)), 0 * column, (len(age), 1))

    @cached_property
    def _flat(self) -> Array | None:
        """Each cell's position in the flattened grid, or None if the two are the same."""
        flat = self.row * self.shape[1] + self.column
        return None if np.array_equal(flat, np.arange(self.shape[0] * self.shape[1])) else flat

    @cached_property
    def unused(self) -> Array | None:
        """The grid points that hold no cell, where the law need not be valid."""
        empty = np.ones(self.shape, bool)
        empty[self.row, self.column] = False
        return empty if empty.any() else None

    def gather(self, grid: Array) -> Array:
        """Return each cell's value."""
        flat = grid.reshape(len(grid), -1)
        return flat if self._flat is None else flat[:, self._flat]

    def scatter(self, cells: Array) -> Array:
        """Sum the cells' values at each grid point."""
        if self._flat is not None:
            size = self.shape[0] * self.shape[1]
            cells = np.array([np.bincount(self._flat, each, size) for each in cells])
        return cells.reshape(len(cells), *self.shape)

    def jacobian(self, result: Real, slopes: Array | None) -> Array:
        """Return each cell's derivatives in `theta`, for a batch of one."""
        assert slopes is not None
        own = in_slots(result)[:, 0, self.row, self.column]
        return reduce(np.add, (d[:, None] * slopes[0, self.row, k] for k, d in enumerate(own)))


@dataclass(frozen=True, eq=False)
class LawRates(MeanFunction):
    """A law's rates on fixed cells.

    Attributes
    ----------
    rank : ndarray
        Lowest for the reference profile, where components must be in order.
    profile, age, width : ndarray
        Each cell's profile and finite interval.
    brief : bool
        Whether the search is to be short, and may miss the best shape of a Carriere curve.
    """

    law: Composite
    profiles: Profiles
    anchors: Anchors
    lower: Array
    upper: Array
    rank: Array
    profile: Array
    age: Array
    width: Array
    quantity: str
    observed: Array | None = None
    brief: bool = False
    # A 95% interval from a 20,000th of the estimate to 20,000 times it.
    largest_relative_error: ClassVar[float] = 5

    @cached_property
    def logged(self) -> Array:
        """Which elements of `theta` are logarithms."""
        return self.profiles.links.positive[self.anchors.slot] & (self.anchors.role != SMOOTH)

    @cached_property
    def grid(self) -> Grid:
        """The cells' places."""
        cells = self.profile, self.age, self.width
        return Grid.of(self.profiles, self.observed, *cells, self.quantity)

    def _on_grid(self, theta: Array, dual: bool) -> tuple[Real, Array | None]:
        grid = self.grid
        values, slopes = grid.profiles.values(theta, dual)
        return Curve(self.law, values, grid.observed, dual).rates(grid.intervals), slopes

    def rates(self, theta: Array) -> Array:
        """Return the rates: NaN where `theta` is not valid."""
        return self.grid.gather(value_of(self._on_grid(theta, False)[0]))

    def linearise(self, theta: Array) -> tuple[Array, PullBack]:
        """Return the rates, and the function that carries a loss's derivatives back."""
        grid = self.grid
        result, slopes = self._on_grid(theta, True)
        assert slopes is not None
        own = in_slots(result).transpose(1, 2, 0, 3)
        if grid.unused is not None:
            own = np.where(grid.unused[:, None], 0, own)
        flat = slopes.reshape(len(theta), -1, theta.shape[1]).swapaxes(1, 2)

        def pull_back(slope: Array, curvature: Array) -> tuple[Array, Array]:
            # Not `@`: its rounding depends on the batch's size, and a fit must not.
            gradient = np.vecdot(own, grid.scatter(slope)[:, :, None])
            weighted = own * grid.scatter(curvature)[:, :, None]
            half = weighted @ own.swapaxes(2, 3) @ slopes
            information = flat @ half.reshape(len(theta), -1, theta.shape[1])
            return (flat @ gradient.reshape(len(theta), -1, 1))[..., 0], information

        return grid.gather(value_of(result)), pull_back

    def jacobian(self, theta: Array) -> Array:
        """Return each rate's derivatives at one `theta`."""
        return self.grid.jacobian(*self._on_grid(theta[None], True))

    def unit(self, theta: Array) -> Array:
        """Return a sizeable change in each element of `theta`."""
        # A signed parameter may rightly be far outside its typical range, and the log of a term
        # that may vanish is vague whenever the term is merely small.
        return np.where(self.logged & (self.lower != np.log(NEGLIGIBLE)), 1, 1e3)

    def steps(self, theta: Array) -> Array:
        """Return steps for finite differences, which move no rate by more than 1e-5 of itself."""
        with np.errstate(all="ignore"):  # grid points without a cell need not be valid
            change = np.abs(self.jacobian(theta) / self.rates(theta[None]).T).max(axis=0)
        return 1e-5 / np.fmax(change, 0.1)

    @cached_property
    def _reference(self) -> Profiles:
        return self.profiles.take(self.rank.argmin(0, keepdims=True))

    def crossings(self, theta: Array) -> Array:
        """Return by how many years each pair of components is out of order at the reference."""
        return self.law.crossings(self._reference.values(theta)[0][:, 0])

    def admissible(self, theta: Array) -> Array:
        """Say for each `theta` whether the components' modal ages rise as they are written."""
        if not self.law.pairs:
            return np.ones(len(theta), bool)
        with np.errstate(all="ignore"):
            return np.asarray((self.crossings(theta) <= 1e-9).all(axis=1))

    def constant(self, age: Array, width: Array) -> "LawRates":
        """Return the same law without effects, on one cell for each of some intervals."""
        links = Links(self.law.slots)
        free = np.array([index for index, slot in enumerate(links.slots) if slot.free], int)
        first = [np.flatnonzero(self.anchors.slot == index)[0] for index in free]
        zeros = np.zeros(len(free), int)
        return replace(
            self,
            profiles=Profiles(links, np.eye(len(links.slots))[None][..., free]),
            anchors=Anchors(free, zeros, zeros),
            lower=self.lower[first],
            upper=self.upper[first],
            rank=np.zeros(1),
            profile=np.zeros(len(age), int),
            age=age,
            width=width,
            observed=None if self.observed is None else self.observed[:1],
        )

    def separate(self) -> Iterator[tuple["LawRates", Array, Array]]:
        """Yield the groups that share no parameter, with their elements of `theta` and cells."""
        if len(self.profiles) == 1:
            yield self, np.arange(len(self.lower)), np.arange(len(self.age))
            return
        profile_of, element_of = np.nonzero(self.profiles.reach())
        count, size = len(self.profiles), len(self.profiles) + len(self.lower)
        ends = profile_of, count + element_of
        edges = csr_array((np.ones(len(profile_of)), ends), (size, size))
        labels = csgraph.connected_components(edges, directed=False)[1]
        for label in np.unique(labels[count:]):
            rows, elements = (np.flatnonzero(part == label) for part in np.split(labels, [count]))
            cells = np.flatnonzero(labels[self.profile] == label)
            anchors = self.anchors.take(elements)
            part = replace(
                self,
                profiles=self.profiles.take(rows, elements),
                anchors=replace(anchors, profile=np.searchsorted(rows, anchors.profile)),
                lower=self.lower[elements],
                upper=self.upper[elements],
                rank=self.rank[rows],
                profile=np.searchsorted(rows, self.profile[cells]),
                age=self.age[cells],
                width=self.width[cells],
                observed=None if self.observed is None else self.observed[rows],
            )
            yield part, elements, cells

    @cached_property
    def signature(self) -> tuple[Hashable, ...]:
        """Equal for two predictors of one formula that are the same function of `theta`."""
        arrays = [self.profiles.start, self.lower, self.upper, self.profile, self.age, self.width]
        if curves := self.profiles.curves:
            arrays += [curves.limit, curves.log_a, curves.time]
        arrays += [self.rank.argmin(0, keepdims=True), self.anchors.profile]
        arrays += [np.asarray(each, float) for each in (self.observed, self.profiles.offset)]
        return self.quantity, self.law.origin, *((a.shape, a.tobytes()) for a in arrays)
