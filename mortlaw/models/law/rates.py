"""The mean functions of a law: the rates of fixed cells as a function of `theta`.

`LawRates` serves ordinary tables. Its subclasses serve deaths under covariates that change with age
(`ChainedRates`), age groups under a smooth in age (`AggregatedRates`), and individual lives
(`LifeRates`). All derivatives are exact. The law is differentiated in its own few parameters, and
the chain rule then gives the derivatives in `theta`.

`models/law/__init__.py` defines the terms "covariate pattern", "Carriere curve" and "timing".
"""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from scipy.sparse import csgraph, csr_array

from mortlaw._typing import Array
from mortlaw.estimation.age_aggregation import AgeAggregation
from mortlaw.estimation.mean_function import MeanFunction, PullBack
from mortlaw.laws.adult import NEGLIGIBLE
from mortlaw.laws.composite import Composite
from mortlaw.laws.dual import Real, value_of
from mortlaw.models.law.evaluation import AgeCurves, CellGrid, parameter_derivatives
from mortlaw.models.law.parameters import SMOOTH, VALUE, ThetaIndex
from mortlaw.models.law.patterns import Links, PatternDesign

#: The number of spells of lives that are evaluated at once, so that they stay in the cache.
_SPELLS_PER_CHUNK = 8000
#: For a law that must be integrated, the years of age that are integrated at once.
_YEARS_PER_CHUNK = 30_000


class IndependentGroup(NamedTuple):
    """Some cells that share no parameter with the rest: their rates, elements of `theta`, rows."""

    rates: "LawRates"
    elements: Array
    cells: Array


@dataclass(frozen=True, eq=False)
class LawRates(MeanFunction):
    """A law's rates in the cells of a table.

    Attributes
    ----------
    law : Composite
        The tree of laws.
    design : PatternDesign
        The map from `theta` to the law parameters of each covariate pattern.
    theta_index, lower, upper
        The meaning and the bounds of each element of `theta`.
    pattern_rank : ndarray
        Lowest for the reference pattern, at which a mixture's components must be in order.
    pattern, age, width : ndarray
        Each cell's covariate pattern, and the start and the finite width of its interval.
    quantity : {"qx", "mx", "dx"}
        The rate that is fitted.
    observed_cum_hazard : ndarray or None
        Pattern by whole years from the origin, for a law on observed survival.
    short_search : bool
        Whether the search tries few starts, and so may miss the best timing of a Carriere curve.
    """

    law: Composite
    design: PatternDesign
    theta_index: ThetaIndex
    lower: Array
    upper: Array
    pattern_rank: Array
    pattern: Array
    age: Array
    width: Array
    quantity: str
    observed_cum_hazard: Array | None = None
    short_search: bool = False
    #: On the log scale, this gives a 95% interval from 1/20,000 of the estimate to 20,000 times it.
    largest_relative_error: ClassVar[float] = 5

    @classmethod
    def from_rates(cls, rates: "LawRates", **changes: Any) -> Self:
        """Return a mean function of this class, with the fields of `rates` and some `changes`."""
        common = {each.name: getattr(rates, each.name) for each in fields(LawRates)}
        return cls(**common | changes)

    @cached_property
    def is_logarithm(self) -> Array:
        """A mask of the elements of `theta` that are logarithms."""
        index = self.theta_index
        return self.design.links.positive[index.parameter] & (index.role != SMOOTH)

    @cached_property
    def grid(self) -> CellGrid:
        """The cells, arranged for the fitted quantity."""
        return self._grid_for(self.quantity)

    def _grid_for(self, quantity: str) -> CellGrid:
        """Return the cells, arranged for one of the quantities of `AgeIntervals`."""
        return CellGrid.for_cells(
            self.design, self.observed_cum_hazard, self.pattern, self.age, self.width, quantity
        )

    def _rates_on_grid(self, theta: Array, derivatives: bool) -> tuple[Real, Array | None]:
        """Return the rates at every grid point, and the law parameters' Jacobian if asked for."""
        curves, parameter_jacobian = self.grid.curves(self.law, theta, derivatives)
        return curves.rates(self.grid.intervals), parameter_jacobian

    def rates(self, theta: Array) -> Array:
        """Return the rates (batch by cell), which are NaN where `theta` is not valid."""
        return self.grid.gather(value_of(self._rates_on_grid(theta, False)[0]))

    def jacobian(self, theta: Array) -> Array:
        """Return the derivatives of the rates (cell by `theta`) at one `theta`."""
        rates, parameter_jacobian = self._rates_on_grid(theta[None], True)
        return self.grid.jacobian(rates, parameter_jacobian)

    def linearise(self, theta: Array) -> tuple[Array, PullBack]:
        """Return the rates, and a function that gives a loss's gradient and information."""
        grid = self.grid
        batch_size, size = theta.shape
        rates, parameter_jacobian = self._rates_on_grid(theta, True)
        assert parameter_jacobian is not None
        # The axes are batch, pattern, law parameter and interval.
        derivatives = parameter_derivatives(rates).transpose(1, 2, 0, 3)
        if grid.empty_points is not None:
            derivatives = np.where(grid.empty_points[:, None], 0, derivatives)
        to_theta = parameter_jacobian.reshape(batch_size, -1, size).swapaxes(1, 2)

        def pull_back(slope: Array, curvature: Array) -> tuple[Array, Array]:
            """Sum over ages within each pattern first, so that no full Jacobian is formed."""
            # The rounding of `@` would depend on the size of the batch, and a fit must not.
            by_parameter = np.vecdot(derivatives, grid.scatter(slope)[:, :, None])
            gradient = (to_theta @ by_parameter.reshape(batch_size, -1, 1))[..., 0]
            weighted = derivatives * grid.scatter(curvature)[:, :, None]
            right_factor = weighted @ derivatives.swapaxes(2, 3) @ parameter_jacobian
            return gradient, to_theta @ right_factor.reshape(batch_size, -1, size)

        return grid.gather(value_of(rates)), pull_back

    def unit(self, theta: Array) -> Array:
        """Return a sizeable change in each element of `theta`, to judge standard errors by."""
        # Two kinds of element get a large unit. A signed parameter may rightly be far outside its
        # typical range. The log of a term that may vanish is imprecise whenever the term is small.
        return np.where(self.is_logarithm & (self.lower != np.log(NEGLIGIBLE)), 1, 1e3)

    def steps(self, theta: Array) -> Array:
        """Return steps for finite differences, which move no rate by more than 1e-5 of itself."""
        with np.errstate(all="ignore"):  # the law need not be valid at empty grid points
            relative_slope = np.abs(self.jacobian(theta) / self.rates(theta[None]).T).max(axis=0)
        return 1e-5 / np.fmax(relative_slope, 0.1)

    @cached_property
    def _reference_design(self) -> PatternDesign:
        """The design of the reference pattern alone."""
        return self.design.take(self.pattern_rank.argmin(0, keepdims=True))

    def order_violations(self, theta: Array) -> Array:
        """Return `Composite.order_violations` at the reference pattern (batch by pair)."""
        return self.law.order_violations(self._reference_design.values(theta)[0][:, 0])

    def is_admissible(self, theta: Array) -> Array:
        """Return whether the components' modal ages rise in the written order, for each `theta`."""
        if not self.law.ordered_pairs:
            return np.ones(len(theta), bool)
        with np.errstate(all="ignore"):
            return np.asarray((self.order_violations(theta) <= 1e-9).all(axis=1))

    def without_effects(self, age: Array, width: Array) -> "LawRates":
        """Return the law with constant parameters, on a table with one cell for each interval."""
        parameters = self.law.parameters
        free = np.array([at for at, parameter in enumerate(parameters) if parameter.free], int)
        first_elements = [np.flatnonzero(self.theta_index.parameter == at)[0] for at in free]
        zeros = np.zeros(len(free), int)
        observed = None if self.observed_cum_hazard is None else self.observed_cum_hazard[:1]
        return LawRates.from_rates(
            self,
            design=PatternDesign(Links(parameters), np.eye(len(parameters))[None][..., free]),
            theta_index=ThetaIndex(parameter=free, pattern=zeros, role=zeros + VALUE),
            lower=self.lower[first_elements],
            upper=self.upper[first_elements],
            pattern_rank=np.zeros(1),
            pattern=np.zeros(len(age), int),
            age=age,
            width=width,
            observed_cum_hazard=observed,
        )

    def _as_one_group(self) -> IndependentGroup:
        """Return all the cells and all of `theta` as a single group."""
        return IndependentGroup(self, np.arange(len(self.lower)), np.arange(len(self.age)))

    def independent_groups(self) -> Iterator[IndependentGroup]:
        """Yield the groups of cells that share no parameter, and so can be fitted separately.

        They are the connected components of the graph that joins each pattern to the elements of
        `theta` that it depends on.
        """
        pattern_count = len(self.design)
        if pattern_count == 1:
            yield self._as_one_group()
            return
        edge_patterns, edge_elements = np.nonzero(self.design.incidence())
        vertex_count = pattern_count + len(self.lower)
        edges = edge_patterns, pattern_count + edge_elements
        graph = csr_array((np.ones(len(edge_patterns)), edges), (vertex_count, vertex_count))
        labels = csgraph.connected_components(graph, directed=False)[1]
        pattern_labels, element_labels = np.split(labels, [pattern_count])

        observed = self.observed_cum_hazard
        for label in np.unique(element_labels):
            patterns = np.flatnonzero(pattern_labels == label)
            elements = np.flatnonzero(element_labels == label)
            cells = np.flatnonzero(pattern_labels[self.pattern] == label)
            index = self.theta_index.take(elements)
            rates = replace(
                self,
                design=self.design.take(patterns, elements),
                theta_index=replace(index, pattern=np.searchsorted(patterns, index.pattern)),
                lower=self.lower[elements],
                upper=self.upper[elements],
                pattern_rank=self.pattern_rank[patterns],
                pattern=np.searchsorted(patterns, self.pattern[cells]),
                age=self.age[cells],
                width=self.width[cells],
                observed_cum_hazard=None if observed is None else observed[patterns],
            )
            yield IndependentGroup(rates, elements, cells)

    @cached_property
    def signature(self) -> tuple[Hashable, ...]:
        """A key that is equal for two groups of one model if they are one function of `theta`."""
        arrays = [self.design.start, self.lower, self.upper, self.pattern, self.age, self.width]
        if curves := self.design.curves:
            arrays += [curves.asymptote, curves.log_a, curves.time]
        arrays += [self.pattern_rank.argmin(0, keepdims=True), self.theta_index.pattern]
        arrays += [
            np.asarray(self.observed_cum_hazard, float),
            np.asarray(self.design.offset, float),
        ]
        return self.quantity, self.law.origin, *((a.shape, a.tobytes()) for a in arrays)


@dataclass(frozen=True, eq=False)
class ChainedRates(LawRates):
    """The deaths d(x) = S(x) q(x) of life tables whose covariates change with age.

    No single curve then gives survival, so S(x) is the product of 1 - q over the earlier cells.

    Attributes
    ----------
    table : ndarray of int
        The life table of each cell. Cells are sorted by table, and then by age.
    """

    table: Array = field(kw_only=True)

    @cached_property
    def grid(self) -> CellGrid:
        """The cells, arranged for q."""
        return self._grid_for("qx")

    def _sum_over_earlier_cells(self, values: Array) -> Array:
        """Return, for each cell on the last axis, the sum over the younger cells of its table."""
        earlier = np.cumsum(values, axis=-1) - values
        return earlier - earlier[..., np.searchsorted(self.table, self.table)]

    def rates(self, theta: Array) -> Array:
        """Return the deaths (batch by cell), which are NaN where `theta` is not valid."""
        q = super().rates(theta)
        return q * np.exp(self._sum_over_earlier_cells(np.log1p(-q)))

    def jacobian(self, theta: Array) -> Array:
        """Return the derivatives of the deaths (cell by `theta`) at one `theta`."""
        (q,) = super().rates(theta[None])
        dq = super().jacobian(theta).T
        survival = np.exp(self._sum_over_earlier_cells(np.log1p(-q)))
        return (survival * (dq - q * self._sum_over_earlier_cells(dq / (1 - q)))).T

    def linearise(self, theta: Array) -> tuple[Array, PullBack]:
        """Return the deaths, and a function that gives a loss's gradient and information."""
        return MeanFunction.linearise(self, theta)

    def independent_groups(self) -> Iterator[IndependentGroup]:
        """Yield a single group, because each cell depends on the patterns of the earlier cells."""
        yield self._as_one_group()


@dataclass(frozen=True, eq=False)
class AggregatedRates(LawRates):
    """The rates of age groups, under a smooth in age that varies within each group.

    Here `pattern`, `age` and `width` describe the single ages inside the groups, and
    `aggregation` combines those into the cells.
    """

    aggregation: AgeAggregation = field(kw_only=True)

    @cached_property
    def grid(self) -> CellGrid:
        """The single ages, arranged for their years lived."""
        return self._grid_for("years")

    @cached_property
    def _is_single_year(self) -> Array:
        """A mask of the cells of one year above age 0, whose central rate is -ln(1 - q)."""
        aggregation = self.aggregation
        one_year = (np.bincount(aggregation.cell) == 1) & (aggregation.total(self.width) == 1)
        return one_year & (self.age[aggregation.first] >= 1) & (self.quantity == "mx")

    def _evaluate(self, theta: Array, derivatives: bool) -> tuple[Array, Array | None]:
        """Return the cells' rates, and for a batch of one their Jacobian if it is asked for."""
        grid, aggregation = self.grid, self.aggregation
        curves, parameter_jacobian = grid.curves(self.law, theta, derivatives)
        log_sf = curves.log_sf(grid.intervals.nodes, grid.intervals.first_age)
        cum_hazard_on_grid = grid.intervals.cum_hazard(log_sf)
        lived_on_grid = grid.intervals.rates(log_sf)
        cum_hazard = grid.gather(value_of(cum_hazard_on_grid))
        lived = grid.gather(value_of(lived_on_grid))
        rates, slope_in_hazard, slope_in_lived = aggregation.rates(cum_hazard, lived, self.quantity)
        rates = np.where(self._is_single_year, aggregation.total(cum_hazard), rates)
        if not derivatives:
            return rates, None

        single_year = self._is_single_year[aggregation.cell]
        sum_hazard = aggregation.summing_matrix(np.where(single_year, 1, slope_in_hazard[0]))
        sum_lived = aggregation.summing_matrix(~single_year * slope_in_lived[0])
        through_hazard = sum_hazard @ grid.jacobian(cum_hazard_on_grid, parameter_jacobian)
        through_lived = sum_lived @ grid.jacobian(lived_on_grid, parameter_jacobian)
        return rates, through_hazard + through_lived

    def rates(self, theta: Array) -> Array:
        """Return the rates (batch by cell), which are NaN where `theta` is not valid."""
        return self._evaluate(theta, False)[0]

    def jacobian(self, theta: Array) -> Array:
        """Return the derivatives of the rates (cell by `theta`) at one `theta`."""
        return np.asarray(self._evaluate(theta[None], True)[1])

    def linearise(self, theta: Array) -> tuple[Array, PullBack]:
        """Return the rates, and a function that gives a loss's gradient and information."""
        return MeanFunction.linearise(self, theta)

    def independent_groups(self) -> Iterator[IndependentGroup]:
        """Yield a single group, because a cell combines several patterns."""
        cells = np.arange(len(self.aggregation.first))
        yield IndependentGroup(self, np.arange(len(self.lower)), cells)


class _SpellChunk(NamedTuple):
    """Some rows of `LifeRates` that are evaluated together.

    `ages` has two columns for spells (entry and exit), and one for instants of death. `design` has
    a pattern for each row, or is None if the patterns are few enough to be evaluated all at once.
    """

    rows: Array
    ages: Array
    design: PatternDesign | None


@dataclass(frozen=True, eq=False)
class LifeRates(LawRates):
    """The mean force of mortality in spells of individual lives, from `age` to `age + width`.

    A row of width 0 is the instant of a death, and its rate is the force of mortality at that age.
    """

    @cached_property
    def _chunks(self) -> list[_SpellChunk]:
        """The spells and then the instants of death, in chunks that fit the processor's cache."""
        spells = np.flatnonzero(self.width > 0)
        instants = np.flatnonzero(self.width == 0)
        chunk_size = _SPELLS_PER_CHUNK
        if not self.law.has_closed_form:
            # A mixture is integrated from birth. Spells of similar length go in the same chunk.
            years = self.width + self.age if self.law.mixtures else self.width
            spells = spells[np.argsort(years[spells], kind="stable")]
            chunk_size = int(_YEARS_PER_CHUNK / (2 + years.mean())) + 1
        chunks = []
        for rows in (spells, instants):
            for first in range(0, len(rows), chunk_size):
                chunks.append(self._chunk(rows[first : first + chunk_size]))
        return chunks

    def _chunk(self, rows: Array) -> _SpellChunk:
        """Return the chunk of some rows, which are all spells or all instants."""
        age, width = self.age[rows], self.width[rows]
        # A death at a whole age belongs to the year of age that ends there.
        ages = np.array([age, age + width] if width[0] else [age * (1 - 1e-12)]).T
        if len(self.design) <= _SPELLS_PER_CHUNK:
            return _SpellChunk(rows, ages, None)
        return _SpellChunk(rows, ages, self.design.take(self.pattern[rows]).column_major())

    @np.errstate(all="ignore")  # values that are not valid come out as NaN
    def _evaluate(self, theta: Array, derivatives: bool) -> tuple[Array, Array]:
        """Return the rates at one `theta`, and their Jacobian, which is empty unless asked for."""
        rates = np.empty(len(self.age))
        jacobian = np.empty((len(theta) if derivatives else 0, len(self.age)))
        if len(self.design) <= _SPELLS_PER_CHUNK:
            values, parameter_jacobian = self.design.values(theta[None], derivatives)
        for rows, ages, design in self._chunks:
            patterns: Array | slice = slice(None)
            if design is None:
                patterns = self.pattern[rows]
            else:
                values, parameter_jacobian = design.values(theta[None], derivatives)
            curves = AgeCurves(self.law, values[:, patterns], derivatives=derivatives)
            if ages.shape[1] == 1:
                force = curves.hazard(ages)
            else:
                # With a start above 0, each spell is integrated from its own entry.
                log_sf = curves.log_sf(ages, max(ages.min(), 1e-300))
                force = (log_sf[..., :1] - log_sf[..., 1:]) / self.width[rows, None]
            rates[rows] = value_of(force)[0, :, 0]
            if parameter_jacobian is not None:
                by_parameter = parameter_derivatives(force)[:, 0, :, 0]
                by_theta = np.einsum("sn,nsp->pn", by_parameter, parameter_jacobian[0, patterns])
                for column, derivative in zip(jacobian, by_theta, strict=True):
                    column[rows] = derivative

        # Over a short spell, rounding can turn a small positive hazard into 0 or just below it.
        valid = rates * self.width > -1e-14
        floor = np.where(self.width > 0, 1e-100, 0)
        return np.where(valid, np.maximum(rates, floor), np.nan), jacobian.T

    def rates(self, theta: Array) -> Array:
        """Return the rates (batch by row), which are NaN where `theta` is not valid."""
        return np.array([self._evaluate(point, False)[0] for point in theta])

    def jacobian(self, theta: Array) -> Array:
        """Return the derivatives of the rates (row by `theta`) at one `theta`."""
        return self._evaluate(theta, True)[1]

    def linearise(self, theta: Array) -> tuple[Array, PullBack]:
        """Return the rates, and a function that gives a loss's gradient and information."""
        rates, jacobians = zip(*(self._evaluate(point, True) for point in theta), strict=True)

        def pull_back(slope: Array, curvature: Array) -> tuple[Array, Array]:
            """Skip the rows of zero curvature, which are most of them, in the information."""
            gradients = []
            informations = []
            for member, jacobian in enumerate(jacobians):
                gradients.append(slope[member] @ jacobian)
                rows = np.flatnonzero(curvature[member])
                informative = jacobian[rows]
                informations.append(informative.T * curvature[member, rows] @ informative)
            return np.array(gradients), np.array(informations)

        return np.array(rates), pull_back

    def steps(self, theta: Array) -> Array:
        """Return the steps of `LawRates.steps`, without making a copy of the large Jacobian."""
        rates, jacobian = self._evaluate(theta, True)
        with np.errstate(all="ignore"):
            relative_slope = [np.abs(column / rates).max() for column in jacobian.T]
        return 1e-5 / np.fmax(relative_slope, 0.1)

    def independent_groups(self) -> Iterator[IndependentGroup]:
        """Yield a single group, because copying the lives would cost more than it saves."""
        yield self._as_one_group()
