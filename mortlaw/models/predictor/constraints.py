"""Choose the constraints that identify a predictor.

The directions in which the rates do not change are found numerically. The customary constraints
are then tried in turn, and each is kept if it removes one of those directions.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import Enum
from functools import partial

import numpy as np

from mortlaw._typing import Array
from mortlaw.design.aliasing import independent_columns
from mortlaw.design.blocks import Role
from mortlaw.design.estimability import generic_theta
from mortlaw.design.model_matrix import ModelMatrix
from mortlaw.models.predictor.group_series import GroupSeries, SeriesByGroup
from mortlaw.models.predictor.products import ProductSet, base_blocks, has_smooth_over

#: The words for a constraint on the moment of order 0, 1 and 2 of a series.
_MOMENTS = ("sum of {} = 0", "no linear trend in {}", "no quadratic trend in {}")


class ConstraintKind(Enum):
    """What a constraint fixes."""

    SCALE = "the sum of a product's loadings"
    ROTATION = "the orthogonality of two products"
    LEVEL = "the mean of a series"
    TREND = "the linear or quadratic trend of a series"
    VALUE = "the value of one coefficient"
    MINIMUM_NORM = "the length of the intrinsic estimator"


@dataclass(frozen=True, eq=False)
class Constraint:
    """The constraint `row @ theta == value`.

    Attributes
    ----------
    kind : ConstraintKind
    text : str
        The constraint in words, for the summary.
    tangent : callable, optional
        For a constraint that is not linear, the function from `theta` to its `row` there.
    """

    kind: ConstraintKind
    text: str
    row: Array
    value: float = 0.0
    tangent: Callable[[Array], Array] | None = None

    @property
    def normalises_product(self) -> bool:
        """Whether it only sets a product's scale or rotation, so that the search can do without."""
        return self.kind in (ConstraintKind.SCALE, ConstraintKind.ROTATION)

    @property
    def fixes_one_coefficient(self) -> bool:
        """Whether it involves a single coefficient."""
        return np.count_nonzero(self.row) == 1


def constraint_rows(constraints: list[Constraint], size: int) -> Array:
    """Return the rows of some constraints as a matrix with `size` columns."""
    return np.reshape([constraint.row for constraint in constraints], (-1, size))


def zero_moment_constraint(series: GroupSeries, order: int, size: int) -> Constraint:
    """Return the constraint that a series' sum (order 0), or its trend of order 1 or 2, is 0.

    Only the levels that have deaths count. `size` is the length of `theta`.
    """
    used = series.has_deaths
    position = np.array(series.lead_block.levels, float) if order else np.zeros(len(used))
    position = (position - position[used].mean()) / (np.ptp(position) or 1)
    kind = ConstraintKind.TREND if order else ConstraintKind.LEVEL
    row = series.contrast(used * position**order, size)
    return Constraint(kind, _MOMENTS[order].format(series.name), row)


def zero_slope_constraints(matrix: ModelMatrix, axis: str) -> Iterator[Constraint]:
    """Yield a constraint that removes the straight line of each smooth of one variable, `axis`.

    The row r is scaled so that r / (r @ r) gives the line's total rise.
    """
    for term in matrix.penalty.terms if matrix.penalty else ():
        smooth = term.smooth
        if [variable.name for variable in smooth.variables] != [axis]:
            continue
        ends = np.array([smooth.margins[0].low, smooth.margins[0].high])
        rises = np.diff(smooth.at([ends]) @ smooth.reparametrisation, axis=0)[0]
        for element in np.flatnonzero(smooth.unpenalised & (np.abs(rises) > 1e-9)):
            row = (np.arange(matrix.size) == term.span.start + element) / rises[element]
            yield Constraint(ConstraintKind.TREND, _MOMENTS[1].format(term.name), row)


def fixed_value_constraint(names: list[str], element: int, value: float = 0) -> Constraint:
    """Return the constraint that one coefficient has a given value."""
    row = 1.0 * (np.arange(len(names)) == element)
    return Constraint(ConstraintKind.VALUE, f"{names[element]} = {value:.3g}", row, value)


def customary_candidates(
    matrix: ModelMatrix, by_group: SeriesByGroup, products: list[ProductSet]
) -> Iterator[Constraint]:
    """Yield the constraints that the literature uses, in order of preference."""
    size = matrix.size
    by_role: dict[Role, list[GroupSeries]] = {role: [] for role in Role}
    for axis, side in dict.fromkeys((b.over, b.side) for b in matrix.blocks if b.axis):
        for series in by_group.to_constrain(axis, side):
            if series.has_deaths.any():
                by_role[series.lead_block.role].append(series)

    for series in by_role[Role.LOADING]:
        row, total = (
            series.contrast(series.has_cells, size),
            0.0 if series.lead_block.is_effect else 1.0,
        )
        yield Constraint(ConstraintKind.SCALE, f"sum of {series.name} = {total:g}", row, total)
    for product_set in products:
        for factor, group, first, second in product_set.orthogonal_pairs():
            tangent = partial(factor.inner_product_gradient, group, first, second)
            text = f"{factor.names[first]} is orthogonal to {factor.names[second]}"
            row = tangent(generic_theta(size))
            yield Constraint(ConstraintKind.ROTATION, text, row, tangent=tangent)
    for series in by_role[Role.INDEX]:
        yield zero_moment_constraint(series, 0, size)
    for axis, orders in (("cohort", 3), ("year", 2), ("age", 2)):
        for order in range(orders):
            for series in by_role[Role.LINEAR]:
                if series.lead_block.over == axis:
                    yield zero_moment_constraint(series, order, size)


def choose_constraints(
    null_space: Array, candidates: Iterator[Constraint], names: list[str]
) -> list[Constraint]:
    """Choose one constraint for each column of `null_space`, preferring the first candidates."""
    chosen = []
    for constraint in candidates:
        effect = constraint.row @ null_space
        if np.linalg.norm(effect) > 1e-6 * np.linalg.norm(constraint.row):
            chosen.append(constraint)
            null_space = null_space @ np.linalg.svd(effect[None])[2][1:].T
    # The directions that remain are aliased terms, of which the later coefficients are set to 0.
    from_last = np.where(np.abs(null_space) > 1e-7, null_space, 0)[::-1]
    for row in independent_columns(from_last)[1]:
        chosen.append(fixed_value_constraint(names, len(names) - 1 - row))
    return chosen


def centring_beside_smooths(
    matrix: ModelMatrix, by_group: SeriesByGroup, chosen: list[Constraint]
) -> Iterator[Constraint]:
    """Yield a zero sum for each index whose loadings have the same variable as a smooth.

    In s(age) + b(age) k(year), a constant in k would add the unpenalised curve b(age) to the
    smooth. Centring k makes the smooth the average age pattern, as in Lee-Carter's model.
    """
    for loadings, index in base_blocks(matrix):
        if not has_smooth_over(matrix, loadings.over):
            continue
        for series in by_group.to_constrain(index.over, index.side):
            if series.has_deaths.any():
                constraint = zero_moment_constraint(series, 0, matrix.size)
                if not any(np.array_equal(constraint.row, other.row) for other in chosen):
                    yield constraint


def intrinsic_constraints(
    matrix: ModelMatrix, null_space: Array, by_group: SeriesByGroup
) -> list[Constraint]:
    """Return the constraints of the intrinsic estimator of an age-period-cohort model.

    It is the shortest solution in sum-to-zero coding with each factor's last level omitted. In
    those coordinates it is orthogonal to the one direction that the zero sums leave free.
    """
    age, year, cohort = matrix.blocks[:3]
    sums = [
        zero_moment_constraint(by_group.alone(block), 0, matrix.size) for block in (year, cohort)
    ]
    direction = null_space @ np.linalg.svd(constraint_rows(sums, matrix.size) @ null_space)[2][-1]
    coding = np.eye(matrix.size)
    coding[np.ix_(age.elements, age.elements)] -= 1 / len(age.levels)
    coding[age.elements[-1], age.elements] = 1 / len(age.levels)  # the intercept takes this row
    coding[[year.elements[-1], cohort.elements[-1]]] = 0
    text, row = "minimum norm (intrinsic estimator)", coding @ direction @ coding
    return [*sums, Constraint(ConstraintKind.MINIMUM_NORM, text, row)]
