"""Find the constraints that identify an age-by-year model.

The directions in which the rates do not change are found numerically. The customary constraints
are then tried in turn, and each is kept if it removes one of those directions.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import lapack, solve_triangular

from mortlaw._blas import one_blas_thread
from mortlaw._typing import Array
from mortlaw.design.matrix import independent_columns
from mortlaw.models.predictor.blocks import Block
from mortlaw.models.predictor.group_series import GroupSeries, SeriesByGroup
from mortlaw.models.predictor.products import Factors
from mortlaw.models.predictor.rates import SurfaceRates

_POWERS = ("sum of {} = 0", "no linear trend in {}", "no quadratic trend in {}")


@dataclass(frozen=True, eq=False)
class Constraint:
    """`row @ theta == value`.

    Attributes
    ----------
    loose : bool
        Whether it only sets the scale or rotation of products, so that the search can do without.
    tangent : callable, optional
        For a constraint that is not linear: from `theta` to its `row` there.
    """

    text: str
    row: Array
    value: float = 0.0
    loose: bool = False
    tangent: Callable[[Array], Array] | None = None


def general_point(size: int) -> Array:
    """Return a `theta` at which nothing vanishes or coincides by chance."""
    return 1.5 + np.sin(np.arange(size) ** 2.0)


@one_blas_thread
def null_space(rates: SurfaceRates) -> Array:
    """Return the directions (columns) that leave the rates unchanged, at a general point."""
    size = len(rates.lower)
    ones = np.ones(len(rates.width))
    gram = rates.normal_equations(rates.sides(general_point(size)[None])[0], ones, ones)[1]
    scale = 1 / np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
    factor, pivots, rank, _ = lapack.dpstrf(gram * scale * scale[:, None], tol=1e-10)
    null = np.zeros((size, size - rank))
    null[pivots[rank:] - 1] = np.eye(size - rank)
    if rank < size:
        null[pivots[:rank] - 1] = -solve_triangular(factor[:rank, :rank], factor[:rank, rank:])
    return np.linalg.qr(null * scale[:, None])[0]


def moment(strand: GroupSeries, power: int, size: int) -> Constraint:
    """Constrain a strand's sum, or its linear or quadratic trend, over the levels with deaths."""
    used = strand.counted
    position = np.array(strand.lead.levels, float) if power else np.zeros(len(used))
    position = (position - position[used].mean()) / (np.ptp(position) or 1)
    return Constraint(_POWERS[power].format(strand.name), strand.row(used * position**power, size))


def _customary(
    rates: SurfaceRates, strands: SeriesByGroup, factors: list[Factors]
) -> Iterator[Constraint]:
    size, places = len(rates.lower), dict.fromkeys((b.over, b.part) for b in rates.blocks if b.axis)
    series = [s for place in places for s in strands.to_constrain(*place) if s.counted.any()]
    for strand in series:
        if strand.lead.part % 2:
            row, total = strand.row(strand.seen, size), 0.0 if strand.lead.is_effect else 1.0
            yield Constraint(f"sum of {strand.name} = {total:g}", row, total, loose=True)
    for side, group, first, second in (pair for each in factors for pair in each.pairs()):
        tangent = partial(side.overlap, group, first, second)
        text = f"{side.names[first]} is orthogonal to {side.names[second]}"
        yield Constraint(text, tangent(general_point(size)), loose=True, tangent=tangent)
    yield from (moment(s, 0, size) for s in series if s.lead.part and not s.lead.part % 2)
    linear = [strand for strand in series if not strand.lead.part]
    for axis, powers in (("cohort", 3), ("year", 2), ("age", 2)):
        for power in range(powers):
            yield from (moment(s, power, size) for s in linear if s.lead.over == axis)


def identify(
    rates: SurfaceRates,
    null: Array,
    strands: SeriesByGroup,
    factors: list[Factors],
    first: list[Constraint],
) -> list[Constraint]:
    """Choose as many constraints as there are directions in `null`, trying `first` first."""
    chosen = []
    for constraint in (*first, *_customary(rates, strands, factors)):
        effect = constraint.row @ null
        if np.linalg.norm(effect) > 1e-6 * np.linalg.norm(constraint.row):
            chosen.append(constraint)
            null = null @ np.linalg.svd(effect[None])[2][1:].T
    # Whatever remains is redundant: later coefficients give way to earlier ones.
    names = [name for block in rates.blocks for name in block.names]
    for row in independent_columns(np.where(np.abs(null) > 1e-7, null, 0)[::-1])[1]:
        element = len(names) - 1 - row
        chosen.append(pinned(names, element))
    return chosen


def pinned(names: list[str], element: int, value: float = 0) -> Constraint:
    """Hold one coefficient at a value."""
    row = 1.0 * (np.arange(len(names)) == element)
    return Constraint(f"{names[element]} = {value:.3g}", row, value)


def intrinsic(blocks: list[Block], null: Array, strands: SeriesByGroup) -> list[Constraint]:
    """Return the constraints of the intrinsic estimator of an age-period-cohort model.

    It is the shortest solution in sum-to-zero coding with each factor's last level omitted, so in
    those coordinates it is orthogonal to the one direction that the sums leave free.
    """
    age, year, cohort = blocks[:3]
    sums = [moment(strands.alone(block), 0, len(null)) for block in (year, cohort)]
    direction = null @ np.linalg.svd(np.array([each.row for each in sums]) @ null)[2][-1]
    coding = np.eye(len(null))
    coding[age.span, age.span] -= 1 / len(age.levels)
    coding[age.span.stop - 1, age.span] = 1 / len(age.levels)  # the intercept takes the last's row
    coding[[year.span.stop - 1, cohort.span.stop - 1]] = 0
    return [*sums, Constraint("minimum norm (intrinsic estimator)", coding @ direction @ coding)]
