"""The `s()` terms of a formula, as columns and a quadratic penalty."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from mortlaw._typing import Array
from mortlaw.data.arrays import Columns
from mortlaw.data.units import age_unit
from mortlaw.design.aliasing import Aliasing
from mortlaw.design.contrasts import Design, Interaction, check_size
from mortlaw.design.sparse import SparseRows
from mortlaw.design.splines import FEWEST_SPLINES, Margin, diagonalise_penalty
from mortlaw.design.variables import Variable
from mortlaw.errors import listing
from mortlaw.formula import spec
from mortlaw.formula.terms import is_smooth, smooth_setting


class _BasisDefaults(NamedTuple):
    """The default size of one variable's basis.

    A variable in years gets a knot every `knot_spacing` years, within `usual_size` and
    `largest_size` B-splines. Any other variable gets `usual_size`.
    """

    knot_spacing: float
    usual_size: int
    largest_size: int


#: The defaults for a smooth of one variable, and for a smooth of two.
_DEFAULTS = {1: _BasisDefaults(3.0, 10, 40), 2: _BasisDefaults(4.0, 6, 24)}
_VARIABLES_IN_YEARS = ("age", "year", "cohort", "duration")
#: The fewest age groups between knots. With one, a zigzag that averages to 0 within each group
#: would not be identified.
_GROUPS_PER_KNOT = 1.5


class SmoothDomain(NamedTuple):
    """The rows that the smooths must span, and the width of the age groups that hold those rows."""

    columns: Columns
    width: float = 1.0


@dataclass(frozen=True, eq=False)
class Smooth:
    """One smooth curve or surface.

    Attributes
    ----------
    name : str
        Such as "s(age)" or "sex[male]:s(age)".
    variables, margins : list
        Each variable, and its B-splines.
    by : tuple or None
        An interaction and one of its columns, which multiplies the smooth.
    reparametrisation : ndarray
        The matrix from the smooth's coefficients to those of the B-splines.
    weights : ndarray
        Variables by coefficients: the diagonal of each variable's penalty.
    fixed_sp : ndarray
        For each variable, the smoothing parameter that `sp=` sets, or NaN.
    """

    name: str
    variables: list[Variable]
    margins: list[Margin]
    by: tuple[Interaction, int] | None
    reparametrisation: Array
    weights: Array
    fixed_sp: Array

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return self.reparametrisation.shape[1]

    @property
    def unpenalised(self) -> Array:
        """A mask of the coefficients in the penalty's null space: constants and straight lines."""
        return np.equal(self.weights.sum(axis=0), 0)

    def _tensor_product(self, points: Sequence[Array]) -> SparseRows:
        """Return the products of the margins' B-splines, given the values of each variable."""
        bases = (margin.basis(x) for margin, x in zip(self.margins, points, strict=True))
        return reduce(SparseRows.interact, bases)

    def at(self, points: Sequence[Array]) -> csr_array:
        """Return the B-splines at some values of each variable, ignoring `by`."""
        return self._tensor_product(points).tocsr()

    def splines(self, columns: Columns) -> csr_array:
        """Return the B-splines for some rows of data, multiplied by `by`."""
        basis = self._tensor_product(
            [variable.numbers(columns)[:, 0] for variable in self.variables]
        )
        if self.by:
            interaction, column = self.by
            basis = basis.rescaled(interaction.rows(columns).column(column))
        return basis.tocsr()

    def dense(self, columns: Columns) -> Array:
        """Return the columns of the smooth's coefficients, as a dense array."""
        return self.splines(columns) @ self.reparametrisation

    def unpenalised_columns(self, columns: Columns) -> Array:
        """Return the dense columns of the unpenalised coefficients."""
        return self.splines(columns) @ self.reparametrisation[:, self.unpenalised]

    def keep_unpenalised(self, unpenalised: Array) -> "Smooth":
        """Return the smooth with only those unpenalised coefficients that a mask selects."""
        kept = ~self.unpenalised
        kept[self.unpenalised] = unpenalised
        return replace(
            self, reparametrisation=self.reparametrisation[:, kept], weights=self.weights[:, kept]
        )


def build_smooths(terms: Sequence[spec.Term], domain: SmoothDomain) -> Iterator[Smooth]:
    """Yield a smooth for each term, or for each column of the factors that multiply it."""
    fitted_data = domain.columns
    for term in terms:
        (call,) = (factor for factor in term if isinstance(factor, spec.Call) and is_smooth(factor))
        variables = [_numeric_variable(argument, fitted_data) for argument in call.arguments]
        name = f"s({', '.join(str(variable.factor) for variable in variables)})"
        by_factors = tuple(factor for factor in term if factor is not call)
        if not by_factors:
            every_row = np.ones(len(fitted_data["age"]), bool)
            yield _build_smooth(name, call, variables, domain, every_row, None)
            continue
        design = Design([by_factors], fitted_data, call.place, level=False)
        for interaction in design.interactions:
            multipliers = interaction.rows(fitted_data)
            for column, label in enumerate(interaction.names):
                rows, by = multipliers.column(column) != 0, (interaction, column)
                if rows.any():
                    yield _build_smooth(f"{label}:{name}", call, variables, domain, rows, by)


def _numeric_variable(expression: spec.Expression, fitted_data: Columns) -> Variable:
    """Return the variable of a smooth, and refuse one that is not a single numeric column."""
    variable = Variable.from_data(expression, fitted_data)
    if variable.levels or variable.width > 1:
        raise expression.place.error(
            f"s() needs a numeric column, and {expression} is not one. For a smooth in each "
            f"group, write {expression}:s(age)."
        )
    return variable


def _build_smooth(
    name: str,
    call: spec.Call,
    variables: list[Variable],
    domain: SmoothDomain,
    rows: Array,
    by: tuple[Interaction, int] | None,
) -> Smooth:
    """Return the smooth that spans the rows of the domain that a mask selects."""
    # A single table's age groups can all be matched exactly, so a zigzag gains nothing there.
    several_tables = len(np.unique(domain.columns["age"][rows])) < rows.sum()
    group_width = domain.width if several_tables else 1
    margins = []
    for variable, size in zip(variables, smooth_setting(call, "k"), strict=True):
        values = np.unique(variable.numbers(domain.columns)[rows, 0])
        margins.append(_margin(variable, values, size, _DEFAULTS[len(variables)], group_width))
    copies = 1 + by[0].width if by else 1
    check_size(copies * math.prod(margin.size for margin in margins), call.place)
    reparametrisation, weights = diagonalise_penalty(margins)
    fixed = np.array(smooth_setting(call, "sp"), float)
    return Smooth(name, variables, margins, by, reparametrisation, weights, fixed)


def _margin(
    variable: Variable,
    values: Array,
    size: float | None,
    defaults: _BasisDefaults,
    group_width: float,
) -> Margin:
    """Return the B-splines for a variable's sorted, distinct values; `size` is the user's `k`.

    If the variable is age in years and starts at 0, the infant rate gets a coefficient of its own
    and the knots start at the next age, since no smooth curve can follow the fall after birth.
    """
    name = str(variable.factor)
    if len(values) < 3:
        raise variable.factor.place.error(
            f"A smooth needs at least three values of {name}, and its rows have only "
            f"{listing(f'{value:g}' for value in values)}. Add data, or remove the s()."
        )
    from_birth = name == "age" and values[0] == 0 and age_unit(values) == 1
    infant = bool(from_birth and len(values) > FEWEST_SPLINES)
    low, high = values[1 if infant else 0], values[-1]

    spacing, default_size = defaults.knot_spacing, defaults.usual_size
    if name in ("age", "cohort") and _GROUPS_PER_KNOT * group_width > spacing:
        spacing, default_size = _GROUPS_PER_KNOT * group_width, FEWEST_SPLINES
    if name in _VARIABLES_IN_YEARS:
        by_spacing = np.ceil((high - low) / spacing) + 3
        default_size = int(np.clip(by_spacing, default_size, defaults.largest_size))
    return Margin(low, high, int(size or min(default_size, len(values) + 2)), infant)


def without_aliased_trends(
    smooths: list[Smooth], columns: Columns, existing_columns: Array
) -> tuple[list[Smooth], Aliasing]:
    """Remove from smooths the constants and lines that other terms or earlier smooths span.

    `existing_columns` is the dense matrix of the model's other terms, on the rows in `columns`.
    The aliasing that is returned is that of those columns, followed by the unpenalised columns of
    each smooth.
    """
    unpenalised = [smooth.unpenalised_columns(columns) for smooth in smooths]
    aliasing = Aliasing(np.hstack([existing_columns, *unpenalised]))
    reduced, first = [], existing_columns.shape[1]
    for smooth, block in zip(smooths, unpenalised, strict=True):
        reduced.append(smooth.keep_unpenalised(aliasing.kept[first : first + block.shape[1]]))
        first += block.shape[1]
    return reduced, aliasing


@dataclass(frozen=True, eq=False)
class SmoothTerm:
    """A smooth within a model.

    Attributes
    ----------
    name : str
        Its name in that model, such as "gompertz.m.s(year)".
    span : slice
        The position of its coefficients in `theta`.
    unit : float
        The size on the link scale of one unit of those coefficients.
    """

    name: str
    smooth: Smooth
    span: slice
    unit: float = 1.0

    @property
    def names(self) -> list[str]:
        """The name of each coefficient."""
        return [f"{self.name}[{number}]" for number in range(1, self.smooth.size + 1)]


@dataclass(frozen=True, eq=False)
class Penalty:
    """The penalty theta' S theta of a model with `size` parameters, where S is diagonal.

    S is a sum of parts, one for each variable of each smooth, and each part has its own smoothing
    parameter.
    """

    terms: list[SmoothTerm]
    size: int

    @cached_property
    def weights(self) -> Array:
        """Parts by parameters: the diagonal that each smoothing parameter multiplies."""
        parts = []
        for term in self.terms:
            padding = (0, 0), (term.span.start, self.size - term.span.stop)
            parts.append(np.pad(term.smooth.weights, padding))
        return np.vstack(parts)

    @cached_property
    def fixed_sp(self) -> Array:
        """Each smoothing parameter that the formula sets; NaN for the others."""
        return np.concatenate([term.smooth.fixed_sp for term in self.terms])

    @property
    def is_estimated(self) -> Array:
        """A mask of the smoothing parameters that are estimated from the data."""
        return np.isnan(self.fixed_sp)

    @property
    def names(self) -> list[str]:
        """The name of each smoothing parameter."""
        names = []
        for term in self.terms:
            variables = term.smooth.variables
            if len(variables) == 1:
                names.append(term.name)
            else:
                names += [f"{term.name}[{variable.factor}]" for variable in variables]
        return names

    @cached_property
    def mask(self) -> Array:
        """A mask of the parameters that are coefficients of a smooth."""
        mask = np.zeros(self.size, bool)
        for term in self.terms:
            mask[term.span] = True
        return mask
