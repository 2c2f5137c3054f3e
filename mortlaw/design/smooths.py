"""The smooth terms of a formula, as columns and penalties."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from mortlaw._typing import Array
from mortlaw.data.arrays import Columns
from mortlaw.data.units import unit_of
from mortlaw.design.matrix import Design, check_size, independent_columns
from mortlaw.design.splines import FEWEST, Margin, tensor
from mortlaw.design.variables import Variable, learn
from mortlaw.errors import listing
from mortlaw.formula import spec
from mortlaw.formula.terms import is_smooth, setting_of

#: For a curve and for a surface: the years between knots in age or time, the most splines there,
#: and the number for any other variable.
_DEFAULTS = {1: (3.0, 40, 10), 2: (4.0, 24, 6)}
_CLOCKS = ("age", "year", "cohort", "duration")
#: Age groups between knots. With one, a zigzag averages to 0 in each, and no data can see it.
_GROUPS_APART = 1.5


class SmoothDomain(NamedTuple):
    """The rows that smooths must span, and the width of the age groups that hold them."""

    columns: Columns
    width: float = 1.0


@dataclass(frozen=True, eq=False)
class Smooth:
    """One curve or surface.

    Attributes
    ----------
    by : tuple, optional
        A design, and its column that multiplies the smooth.
    turn : ndarray
        From the coefficients to those of the B-splines.
    weights : ndarray
        For each variable, each coefficient's weight in the penalty.
    fixed : ndarray
        For each variable, the smoothness that the formula sets, or NaN.
    """

    name: str
    variables: list[Variable]
    margins: list[Margin]
    by: tuple[Design, int] | None
    reparametrisation: Array
    weights: Array
    fixed: Array

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return self.reparametrisation.shape[1]

    @property
    def plain(self) -> Array:
        """A mask of the coefficients that no penalty touches."""
        return np.equal(self.weights.sum(axis=0), 0)

    def at(self, points: Sequence[Array], times: Array | float = 1.0) -> csr_array:
        """Return the B-splines at some values of each variable."""
        size = len(points[0])
        index, values = np.zeros((size, 1), int), np.ones((size, 1)) * np.reshape(times, (-1, 1))
        for margin, x in zip(self.margins, points, strict=True):
            own, heights = margin.at(x)
            index = index[:, :, None] * (margin.size + margin.infant) + own[:, None]
            index = index.reshape(size, -1)
            values = (values[:, :, None] * heights[:, None]).reshape(size, -1)
        starts = np.arange(0, index.size + 1, index.shape[1])
        matrix = csr_array(
            (values.ravel(), index.ravel(), starts), (size, len(self.reparametrisation))
        )
        matrix.eliminate_zeros()
        return matrix

    def splines(self, columns: Columns) -> csr_array:
        """Return the B-splines for some rows of data."""
        points = [variable.numbers(columns)[:, 0] for variable in self.variables]
        if self.by is None:
            return self.at(points)
        return self.at(points, self.by[0].matrix(columns, len(points[0]))[:, self.by[1]])

    def plain_columns(self, columns: Columns) -> Array:
        """Return the columns of the coefficients that no penalty touches."""
        return self.splines(columns) @ self.reparametrisation[:, self.plain]

    def keeping(self, plain: Array) -> "Smooth":
        """Keep some of those coefficients."""
        kept = ~self.plain
        kept[self.plain] = plain
        return replace(
            self, reparametrisation=self.reparametrisation[:, kept], weights=self.weights[:, kept]
        )


def smooths_of(terms: Sequence[spec.Term], seen: SmoothDomain) -> Iterator[Smooth]:
    """Yield a smooth for each term, or for each level of the factors in it."""
    fitted = seen.columns
    for term in terms:
        (call,) = (factor for factor in term if isinstance(factor, spec.Call) and is_smooth(factor))
        variables = [learn(argument, fitted) for argument in call.arguments]
        others = tuple(factor for factor in term if factor is not call)
        design = Design([others] if others else [], fitted, call.place, level=False)
        points = [_numbers(variable, fitted) for variable in variables]
        name = f"s({', '.join(str(each.factor) for each in variables)})"
        fixed, times = (
            np.array(setting_of(call, "sp"), float),
            design.matrix(fitted, len(points[0])),
        )
        for column in range(bool(others), len(design.names)):
            if not (rows := times[:, column] != 0).any():
                continue
            each = zip(variables, points, setting_of(call, "k"), strict=True)
            # One table's groups can all be met, so nothing is gained there by a zigzag.
            width = seen.width if len(np.unique(fitted["age"][rows])) < rows.sum() else 1
            margins = [_margin(v, np.unique(x[rows]), k, len(points), width) for v, x, k in each]
            check_size(len(design.names) * math.prod(m.size for m in margins), call.place)
            by = (design, column) if others else None
            own = f"{design.names[column]}:{name}" if others else name
            yield Smooth(own, variables, margins, by, *tensor(margins), fixed)


def _numbers(variable: Variable, fitted: Columns) -> Array:
    if variable.levels or variable.width > 1:
        raise variable.factor.place.error(
            f"s() takes numbers, and {variable.factor} is none. For a smooth in each group, write "
            f"{variable.factor}:s(age)."
        )
    return variable.numbers(fitted)[:, 0]


def _margin(
    variable: Variable, values: Array, size: float | None, dimensions: int, width: float
) -> Margin:
    place, name = variable.factor.place, str(variable.factor)
    infant = name == "age" and values[0] == 0 and len(values) > FEWEST and unit_of(values) == 1
    if len(values) < 3:
        raise place.error(
            f"A smooth needs three values of {name} or more, and its rows have "
            f"{listing(f'{value:g}' for value in values)}. Add data, or drop the s()."
        )
    low, high = values[int(infant)], values[-1]
    apart, most, usual = _DEFAULTS[dimensions]
    if name in ("age", "cohort") and _GROUPS_APART * width > apart:
        apart, usual = _GROUPS_APART * width, FEWEST
    if name in _CLOCKS:
        usual = int(np.clip(np.ceil((high - low) / apart) + 3, usual, most))
    return Margin(low, high, int(size or min(usual, len(values) + 2)), bool(infant))


class Aliases:
    """Which columns of a matrix the earlier ones do not cover."""

    def __init__(self, matrix: Array) -> None:
        columns, rows = independent_columns(matrix)
        self.kept = np.isin(np.arange(matrix.shape[1]), columns)
        self._size = np.abs(matrix).max(axis=0)[~self.kept]
        self._others = np.linalg.solve(matrix[rows][:, self.kept], matrix[rows][:, ~self.kept])

    def not_estimable(self, matrix: Array) -> Array:
        """Mark the rows in which the other columns are not what the kept ones made them."""
        gap = matrix[:, self.kept] @ self._others - matrix[:, ~self.kept]
        return (np.abs(gap) > 1e-6 * self._size).any(axis=1)


def identified(
    smooths: list[Smooth], columns: Columns, covered: Array
) -> tuple[list[Smooth], Aliases]:
    """Take from smooths the levels and lines that some columns, or earlier smooths, cover."""
    plain = [smooth.plain_columns(columns) for smooth in smooths]
    aliases = Aliases(np.hstack([covered, *plain]))
    ends = np.cumsum([each.shape[1] for each in (covered, *plain)])
    masks = np.split(aliases.kept, ends)[1:-1]
    return [smooth.keeping(mask) for smooth, mask in zip(smooths, masks, strict=True)], aliases


@dataclass(frozen=True, eq=False)
class SmoothTerm:
    """A smooth in a model: its name there, its place in `theta`, and the size of a unit of it."""

    name: str
    smooth: Smooth
    span: slice
    unit: float = 1.0

    @property
    def names(self) -> list[str]:
        """Each coefficient's name."""
        return [f"{self.name}[{at + 1}]" for at in range(self.smooth.size)]


@dataclass(frozen=True, eq=False)
class Penalty:
    """The smooths among `size` parameters. Each variable of each has its own smoothness."""

    terms: list[SmoothTerm]
    size: int

    @cached_property
    def weights(self) -> Array:
        """For each smoothness, what it multiplies the square of each parameter by."""
        padded = (((0, 0), (t.span.start, self.size - t.span.stop)) for t in self.terms)
        pairs = zip(self.terms, padded, strict=True)
        return np.vstack([np.pad(term.smooth.weights, ends) for term, ends in pairs])

    @cached_property
    def fixed(self) -> Array:
        """Each smoothness that the formula sets; NaN for the others."""
        return np.concatenate([term.smooth.fixed for term in self.terms])

    @property
    def chosen(self) -> Array:
        """A mask of each smoothness that is left to the data."""
        return np.isnan(self.fixed)

    @property
    def names(self) -> list[str]:
        """The name of each smoothness."""
        return [
            f"{term.name}[{variable.factor}]" if term.smooth.variables[1:] else term.name
            for term in self.terms
            for variable in term.smooth.variables
        ]

    @cached_property
    def mask(self) -> Array:
        """Which parameters are coefficients of a smooth."""
        mask = np.zeros(self.size, bool)
        for term in self.terms:
            mask[term.span] = True
        return mask
