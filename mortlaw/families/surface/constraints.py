"""Find the constraints that identify an age-by-year model.

The directions in which the rates do not change are found numerically. The customary constraints
are then tried in turn, and each is kept if it removes one of those directions.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack, solve_triangular

from mortlaw._blas import one_blas_thread
from mortlaw._typing import Array
from mortlaw.design.matrix import find_anchors
from mortlaw.families.surface.blocks import Block
from mortlaw.families.surface.rates import SurfaceRates

_POWERS = ("sum of {} = 0", "no linear trend in {}", "no quadratic trend in {}")


@dataclass(frozen=True, eq=False)
class Constraint:
    """`row @ theta == value`."""

    text: str
    row: Array
    value: float = 0.0


@one_blas_thread
def null_space(rates: SurfaceRates) -> Array:
    """Return the directions (columns) that leave the rates unchanged, at a general point."""
    size = len(rates.lower)
    point = 1.5 + np.sin(np.arange(size) ** 2.0)
    ones = np.ones(len(rates.width))
    gram = rates.normal_equations(rates.sides(point[None])[0], ones, ones)[1]
    scale = 1 / np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
    factor, pivots, rank, _ = lapack.dpstrf(gram * scale * scale[:, None], tol=1e-10)
    null = np.zeros((size, size - rank))
    null[pivots[rank:] - 1] = np.eye(size - rank)
    if rank < size:
        null[pivots[:rank] - 1] = -solve_triangular(factor[:rank, :rank], factor[:rank, rank:])
    return np.linalg.qr(null * scale[:, None])[0]


def moment(block: Block, power: int, counted: Array) -> Constraint:
    """Constrain a block's sum, or its linear or quadratic trend, over its `counted` elements."""
    row, used = np.zeros(len(counted)), counted[block.span]
    position = np.array(block.levels, float) if power else np.zeros(len(used))
    position = (position - position[used].mean()) / (np.ptp(position) or 1)
    row[block.span] = used * position**power
    return Constraint(_POWERS[power].format(block.name), row)


def _customary(blocks: list[Block], counted: Array) -> Iterator[Constraint]:
    series = [block for block in blocks if block.axis and counted[block.span].any()]
    for block in series:
        if block.part % 2 and not block.is_effect:
            yield Constraint(f"sum of {block.name} = 1", moment(block, 0, counted | True).row, 1.0)
        elif block.part:
            yield moment(block, 0, counted)
    for axis, powers in (("cohort", 3), ("year", 2), ("age", 2)):
        for power in range(powers):
            yield from (moment(b, power, counted) for b in series if b.over == axis and not b.part)


def identify(
    rates: SurfaceRates, null: Array, counted: Array, first: list[Constraint]
) -> list[Constraint]:
    """Choose as many constraints as there are directions in `null`, trying `first` first."""
    chosen = []
    for constraint in (*first, *_customary(rates.blocks, counted)):
        effect = constraint.row @ null
        if np.linalg.norm(effect) > 1e-6 * np.linalg.norm(constraint.row):
            chosen.append(constraint)
            null = null @ np.linalg.svd(effect[None])[2][1:].T
    # Whatever remains is redundant: later coefficients give way to earlier ones.
    names = [name for block in rates.blocks for name in block.names]
    for row in find_anchors(np.where(np.abs(null) > 1e-7, null, 0)[::-1])[1]:
        element = len(names) - 1 - row
        chosen.append(pinned(names, element))
    return chosen


def pinned(names: list[str], element: int, value: float = 0) -> Constraint:
    """Hold one coefficient at a value."""
    row = 1.0 * (np.arange(len(names)) == element)
    return Constraint(f"{names[element]} = {value:.3g}", row, value)


def intrinsic(blocks: list[Block], null: Array, counted: Array) -> list[Constraint]:
    """Return the constraints of the intrinsic estimator of an age-period-cohort model.

    It is the shortest solution in sum-to-zero coding with each factor's last level omitted, so in
    those coordinates it is orthogonal to the one direction that the sums leave free.
    """
    age, year, cohort = blocks[:3]
    sums = [moment(block, 0, counted) for block in (year, cohort)]
    direction = null @ np.linalg.svd(np.array([each.row for each in sums]) @ null)[2][-1]
    coding = np.eye(len(counted))
    coding[age.span, age.span] -= 1 / len(age.levels)
    coding[age.span.stop - 1, age.span] = 1 / len(age.levels)  # the intercept takes the last's row
    coding[[year.span.stop - 1, cohort.span.stop - 1]] = 0
    return [*sums, Constraint("minimum norm (intrinsic estimator)", coding @ direction @ coding)]
