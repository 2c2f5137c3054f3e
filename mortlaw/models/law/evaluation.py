"""Evaluate a law at given parameters on intervals of age.

`AgeIntervals` chooses the ages at which survival is needed, and turns it into rates. `AgeCurves`
evaluates the law there for each covariate pattern. `CellGrid` arranges cells by pattern and
interval, so that what cells have in common is computed once.

`models/law/__init__.py` defines the term "covariate pattern".
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from mortlaw._typing import Array
from mortlaw.data.arrays import distinct_intervals
from mortlaw.laws.composite import Composite
from mortlaw.laws.dual import ONE, Dual, Real, chain, linear, value_of
from mortlaw.laws.quadrature import panel_rule
from mortlaw.models.law.patterns import PatternDesign

#: If each pattern has its own ages, this many curves are evaluated at once, to limit memory.
_CURVES_PER_CHUNK = 8000
#: The number of values of `theta` whose life tables are integrated at once, to limit memory.
_TABLES_PER_CHUNK = 200


class AgeIntervals:
    """Finite intervals of age, and the rule that gives their rates from the survival function.

    The central rate is q over the years lived, which are integrated. For a single year of age above
    0 it is taken as -ln(1 - q), as under a constant force.

    Parameters
    ----------
    age, width : ndarray
        The starts and widths. They have one row that all patterns share, or a row for each pattern.
    quantity : {"qx", "mx", "dx", "years"}
        What `rates` returns. "dx" is the deaths per life at the first age, and "years" is the
        years lived in the interval per life that enters it.
    points : int
        The number of Gauss-Legendre points in each year of age, where years lived are integrated.

    Attributes
    ----------
    nodes : ndarray
        The ages at which log survival is needed: the ends of the intervals, and then any
        quadrature points.
    first_age : float
        The youngest age, before which the law need not be valid.
    """

    def __init__(self, age: Array, width: Array, quantity: str, points: int = 4) -> None:
        self.quantity = quantity
        self.first_age = float(age.min())
        count = age.shape[1]
        ends = np.concatenate([age, age + width], axis=1)
        if quantity == "dx":
            ends = np.concatenate([ends, np.full((len(age), 1), self.first_age)], axis=1)
        if len(age) == 1:
            distinct_ends, node_of_end = np.unique(ends, return_inverse=True)
            self.nodes = distinct_ends[None]
            node_of_end = node_of_end.ravel()
        else:
            self.nodes = ends
            node_of_end = np.arange(ends.shape[1])
        self._start_nodes = _as_slice(node_of_end[:count])
        self._end_nodes = _as_slice(node_of_end[count : 2 * count])
        self._first_age_node = _as_slice(node_of_end[-1:])  # used for "dx" only

        # For a single year above age 0, -ln(1 - q) serves as the central rate, with no integral.
        needs_integral = ((age < 1) | (width != 1)) & (quantity == "mx") | (quantity == "years")
        self._integrated = np.flatnonzero(needs_integral.any(axis=0))
        if len(self._integrated):
            self._needs_integral = needs_integral[:, self._integrated]
            self._add_quadrature(age, width, node_of_end, points)

    def _add_quadrature(self, age: Array, width: Array, node_of_end: Array, points: int) -> None:
        """Append quadrature points to `nodes`, for the intervals that need their years lived.

        Each panel is at most a year, so a force that is constant within years has no jump in one.
        """
        panel_counts = np.ceil(width[:, self._integrated].max(axis=0)).astype(int)
        interval = np.repeat(self._integrated, panel_counts)
        first_panel = np.repeat(np.cumsum(panel_counts) - panel_counts, panel_counts)
        years_before = np.arange(len(interval)) - first_panel
        length = np.clip(width[:, interval] - years_before, 0, 1)
        start = age[:, interval] + np.minimum(years_before, width[:, interval])
        nodes, self._weights, panel = panel_rule(start, length, points)
        self._quadrature_nodes = slice(self.nodes.shape[1], None)
        self._entry_nodes = node_of_end[interval[panel]]
        self._first_points = np.flatnonzero(np.diff(interval[panel], prepend=-1))
        self.nodes = np.concatenate([self.nodes, nodes], axis=1)

    def cum_hazard(self, log_sf: Real) -> Real:
        """Return the cumulative hazard -ln(1 - q) of each interval, from log survival at nodes."""
        return linear(lambda a: a[..., self._start_nodes] - a[..., self._end_nodes], log_sf)

    def rates(self, log_sf: Real) -> Real:
        """Return the `quantity` of each interval, from log survival at `nodes`."""
        cum_hazard = self.cum_hazard(log_sf)
        if self.quantity == "qx":
            return _death_probability(cum_hazard)
        if self.quantity == "dx":
            log_survivors = log_sf[..., self._start_nodes] - log_sf[..., self._first_age_node]
            return _death_probability(cum_hazard) * np.exp(log_survivors)
        if not len(self._integrated):
            return cum_hazard

        survival = np.exp(log_sf[..., self._quadrature_nodes] - log_sf[..., self._entry_nodes])
        terms = survival * self._weights
        years = linear(lambda a: np.add.reduceat(a, self._first_points, axis=-1), terms)
        if self.quantity == "years":
            return years
        integrated_hazard = cum_hazard[..., self._integrated]
        central_rate = _death_probability(integrated_hazard) / years
        if not self._needs_integral.all():
            central_rate = np.where(self._needs_integral, central_rate, integrated_hazard)
        return linear(self._overwrite_integrated, cum_hazard, central_rate)

    def _overwrite_integrated(self, cum_hazard: Array, central_rate: Array) -> Array:
        """Write the central rates into `cum_hazard`, a temporary array, and return it."""
        cum_hazard[..., self._integrated] = central_rate
        return cum_hazard


def _as_slice(positions: Array) -> Array | slice:
    """Return consecutive positions as a slice, which indexes without a copy; others unchanged."""
    consecutive = len(positions) and (np.diff(positions) == 1).all()
    return slice(positions[0], positions[-1] + 1) if consecutive else positions


def _death_probability(cum_hazard: Real) -> Real:
    """Return q = 1 - exp(-H) from the cumulative hazard H."""
    q = -np.expm1(-value_of(cum_hazard))
    return chain(q, [(cum_hazard, 1 - q)])


@dataclass(frozen=True, eq=False)
class AgeCurves:
    """A law with values for its parameters: a curve by age for each batch member and pattern.

    A batch member is one value of `theta`, and a pattern is a distinct row of covariates.
    The methods take ages with one row that all patterns share, or a row for each pattern. Their
    results are batch by pattern by age.

    Attributes
    ----------
    law : Composite
        The tree of laws.
    values : ndarray
        Batch by pattern by law parameter. If there is one more value than the law has
        parameters, it multiplies the hazard.
    observed_cum_hazard : ndarray or None
        Pattern by whole years from the origin: the cumulative hazard of the data. It is set only
        for `reliability(survival=observed)`, where R in mu = B + C (1 - R^A)^D is the observed
        survival and not the law's own.
    derivatives : bool
        Whether results are dual numbers, from which `parameter_derivatives` reads derivatives.
    """

    law: Composite
    values: Array
    observed_cum_hazard: Array | None = None
    derivatives: bool = False

    def log_sf(self, x: Array, start: float = 0) -> Real:
        """Return log survival at ages `x`, up to a constant if `start` is above 0."""
        return self._evaluate(self.law.root.log_sf, x, start)

    def hazard(self, x: Array) -> Real:
        """Return the force of mortality at ages `x`."""
        return self._evaluate(self.law.root.hazard, x)

    def rates(self, intervals: AgeIntervals) -> Real:
        """Return the quantity that `intervals` were set up for."""
        return intervals.rates(self.log_sf(intervals.nodes, intervals.first_age))

    def cum_hazard_and_years_lived(self, intervals: AgeIntervals) -> tuple[Array, Array]:
        """Return the cumulative hazard and the years lived in intervals set up for "years"."""
        cum_hazards = []
        years_lived = []
        with np.errstate(all="ignore"):  # the caller refuses values that are not valid
            for first in range(0, len(self.values), _TABLES_PER_CHUNK):
                chunk = replace(self, values=self.values[first : first + _TABLES_PER_CHUNK])
                log_sf = chunk.log_sf(intervals.nodes, intervals.first_age)
                cum_hazards.append(intervals.cum_hazard(log_sf))
                years_lived.append(intervals.rates(log_sf))
        return np.concatenate(cum_hazards), np.concatenate(years_lived)

    def _take(self, patterns: slice) -> "AgeCurves":
        """Return the curves of some patterns."""
        observed = None if self.observed_cum_hazard is None else self.observed_cum_hazard[patterns]
        return replace(self, values=self.values[:, patterns], observed_cum_hazard=observed)

    def _evaluate(self, function: Callable[..., Real], x: Array, *arguments: float) -> Real:
        """Call the tree's `log_sf` or `hazard`, and apply any multiplier of the hazard."""
        batch_size, pattern_count, parameter_count = self.values.shape
        chunk_size = max(_CURVES_PER_CHUNK // batch_size, 2)
        if len(x) > 1 and pattern_count > chunk_size:
            results = []
            for first in range(0, pattern_count, chunk_size):
                chunk = slice(first, first + chunk_size)
                results.append(self._take(chunk)._evaluate(function, x[chunk], *arguments))
            return linear(lambda *arrays: np.concatenate(arrays, axis=-2), *results)

        parameters: list[Real] = list(self.values.transpose(2, 0, 1)[..., None].copy())
        if self.derivatives:
            parameters = [Dual(value_of(value), {at: ONE}) for at, value in enumerate(parameters)]
        result = function(x, [*parameters, self.observed_cum_hazard], *arguments)
        if parameter_count > len(self.law.parameters):
            result = result * parameters[-1]

        shape = (batch_size, pattern_count, x.shape[-1])
        value = value_of(result)
        if value.shape != shape:
            value = np.broadcast_to(value, shape)
        if not isinstance(result, Dual):
            return value
        # With the partials in one array, each later operation handles all of them at once.
        stacked = np.empty((parameter_count, *shape))
        for position in range(parameter_count):
            stacked[position] = result.partials.get(position, 0)
        return Dual(value, {"parameters": stacked})


def parameter_derivatives(result: Real) -> Array:
    """Return the derivatives of a result of `AgeCurves`, with the law parameters as first axis."""
    assert isinstance(result, Dual)
    return np.asarray(result.partials["parameters"])


@dataclass(frozen=True, eq=False)
class CellGrid:
    """A grid of covariate patterns (rows) by age intervals (columns), and each cell's place on it.

    Attributes
    ----------
    design, observed_cum_hazard
        The design of the rows, and their observed cumulative hazard if the law uses it.
    intervals : AgeIntervals
        The intervals of the columns.
    row, column : ndarray of int
        The place of each cell.
    shape : tuple of int
        The number of rows and of columns.
    """

    design: PatternDesign
    observed_cum_hazard: Array | None
    intervals: AgeIntervals
    row: Array
    column: Array
    shape: tuple[int, int]

    @classmethod
    def for_cells(
        cls,
        design: PatternDesign,
        observed_cum_hazard: Array | None,
        pattern: Array,
        age: Array,
        width: Array,
        quantity: str,
        points: int = 4,
    ) -> "CellGrid":
        """Arrange cells, each with a `pattern`, `age` and `width`; see `AgeIntervals`."""
        starts, widths, column = distinct_intervals(age, width)
        if len(design) * len(starts) <= 4 * len(age) + 1000:
            return cls(
                design=design,
                observed_cum_hazard=observed_cum_hazard,
                intervals=AgeIntervals(starts[None], widths[None], quantity, points),
                row=pattern,
                column=column,
                shape=(len(design), len(starts)),
            )
        # The full grid would be nearly empty, so each cell gets a row with a single column.
        if observed_cum_hazard is not None:
            observed_cum_hazard = observed_cum_hazard[pattern]
        return cls(
            design=design.take(pattern),
            observed_cum_hazard=observed_cum_hazard,
            intervals=AgeIntervals(age[:, None], width[:, None], quantity, points),
            row=np.arange(len(age)),
            column=np.zeros_like(column),
            shape=(len(age), 1),
        )

    @cached_property
    def _flat_position(self) -> Array | None:
        """Each cell's position in the flattened grid, or None if the cells fill it in order."""
        flat = self.row * self.shape[1] + self.column
        return None if np.array_equal(flat, np.arange(self.shape[0] * self.shape[1])) else flat

    @cached_property
    def empty_points(self) -> Array | None:
        """A mask of the grid points with no cell, where the law need not be valid; None if none."""
        empty = np.ones(self.shape, bool)
        empty[self.row, self.column] = False
        return empty if empty.any() else None

    def curves(
        self, law: Composite, theta: Array, derivatives: bool
    ) -> tuple[AgeCurves, Array | None]:
        """Return the curve of each row, and its parameters' derivatives in `theta` if asked for."""
        values, parameter_jacobian = self.design.values(theta, derivatives)
        return AgeCurves(law, values, self.observed_cum_hazard, derivatives), parameter_jacobian

    def gather(self, on_grid: Array) -> Array:
        """Return the value of each cell (batch by cell), from values on the grid."""
        flat = on_grid.reshape(len(on_grid), -1)
        return flat if self._flat_position is None else flat[:, self._flat_position]

    def scatter(self, by_cell: Array) -> Array:
        """Return the sum of the cells' values at each grid point (batch by row by column)."""
        if self._flat_position is not None:
            size = self.shape[0] * self.shape[1]
            by_cell = np.array([np.bincount(self._flat_position, each, size) for each in by_cell])
        return by_cell.reshape(len(by_cell), *self.shape)

    def jacobian(self, result: Real, parameter_jacobian: Array | None) -> Array:
        """Return the derivatives of each cell's result in `theta`, for a batch of one.

        This is the chain rule, from the derivatives of `result` in the law parameters and those of
        the law parameters in `theta`.
        """
        assert parameter_jacobian is not None
        by_parameter = parameter_derivatives(result)[:, 0, self.row, self.column]
        terms = (
            derivative[:, None] * parameter_jacobian[0, self.row, position]
            for position, derivative in enumerate(by_parameter)
        )
        return reduce(np.add, terms)
