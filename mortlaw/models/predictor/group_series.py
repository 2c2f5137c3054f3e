"""The series of coefficients that each group of the data has.

In `cbd ~ sex` the men's period index is the women's index plus an effect. That sum is what the
men's data determine, and only in the years that those data cover. So constraints and forecasts act
on the sum, and not on the blocks.
"""

from dataclasses import dataclass

import numpy as np

from mortlaw._typing import Array
from mortlaw.design.aliasing import independent_columns
from mortlaw.design.blocks import Block
from mortlaw.design.model_matrix import EvaluatedMatrix

#: With more groups than this a covariate is continuous, and each block is a series by itself.
_MOST_GROUPS = 200


@dataclass(frozen=True, eq=False)
class GroupSeries:
    """A weighted sum of blocks that have the same axis.

    Attributes
    ----------
    lead_block : Block
        The block whose multiplier multiplies the whole sum.
    weights : dict
        From each block in the sum to its weight.
    has_cells, has_deaths : ndarray
        Masks of the levels at which the cells determine the sum, and at which the cells that have
        deaths do.
    """

    lead_block: Block
    weights: dict[Block, float]
    has_cells: Array
    has_deaths: Array

    @property
    def name(self) -> str:
        """Its name, such as "year" or "(year + year.sex[T.male])"."""
        names = [b.name if w == 1 else f"{w:g} {b.name}" for b, w in self.weights.items()]
        return names[0] if len(names) == 1 else f"({' + '.join(names)})"

    def values(self, theta: Array) -> Array:
        """Return its value at each level, along the last axis."""
        return np.sum([weight * block.take(theta) for block, weight in self.weights.items()], 0)

    def contrast(self, level_weights: Array, size: int) -> Array:
        """Return the vector c of some size for which c @ theta is values(theta) @ level_weights."""
        contrast = np.zeros(size)
        for block, weight in self.weights.items():
            estimated = block.elements >= 0
            contrast[block.elements[estimated]] = weight * level_weights[estimated]
        return contrast


class SeriesByGroup:
    """The series of all the groups of a model. Groups with the same series share one object.

    Parameters
    ----------
    rows : EvaluatedMatrix
        The model matrix on the fitted rows.
    group : ndarray
        The group of each row, numbered from 0.
    has_deaths : ndarray
        Whether each row has deaths.
    """

    def __init__(self, rows: EvaluatedMatrix, group: Array, has_deaths: Array) -> None:
        self._rows, self._group, self._has_deaths = rows, group, has_deaths
        self.group_count = int(group.max()) + 1
        self._by_group: dict[tuple[str, int], list[list[GroupSeries]]] = {}

    def alone(self, block: Block) -> GroupSeries:
        """Return one block as a series."""
        level, count = self._rows.codes(block), len(block.elements)
        uses_block = self._rows.multiplier(block) != 0
        has_cells = np.bincount(level, uses_block, count) > 0
        has_deaths = np.bincount(level, uses_block & self._has_deaths, count) > 0
        return GroupSeries(block, {block: 1.0}, has_cells, has_deaths)

    def _blocks(self, axis: str, side: int) -> list[Block]:
        """Return the blocks over one axis, on one side of the predictor."""
        return [b for b in self._rows.recipe.blocks if (b.over, b.side) == (axis, side)]

    def series_of_groups(self, axis: str, side: int) -> list[list[GroupSeries]]:
        """Return each group's series over one axis, on one side of the predictor."""
        if (axis, side) not in self._by_group:
            blocks = self._blocks(axis, side)
            if len(blocks) > 1 and 1 < self.group_count <= _MOST_GROUPS:
                self._by_group[axis, side] = self._combine(blocks)
            else:
                self._by_group[axis, side] = [list(map(self.alone, blocks))] * self.group_count
        return self._by_group[axis, side]

    def to_constrain(self, axis: str, side: int) -> list[GroupSeries]:
        """Return the blocks themselves, or the groups' series if some group lacks some level."""
        distinct = list(
            dict.fromkeys(s for group in self.series_of_groups(axis, side) for s in group)
        )
        if all(series.has_cells.all() for series in distinct):
            return list(map(self.alone, self._blocks(axis, side)))
        return sorted(distinct, key=lambda series: len(series.weights))

    def _combine(self, blocks: list[Block]) -> list[list[GroupSeries]]:
        """Return each group's series: the sums of blocks whose multipliers are collinear in it."""
        level, level_count = self._rows.codes(blocks[0]), len(blocks[0].levels)
        multipliers = np.column_stack([self._rows.multiplier(block) for block in blocks])
        unit = np.abs(multipliers).max(axis=0) + 1e-300
        with_deaths = self._has_deaths
        by_cells = _projectors(multipliers / unit, level, level_count)
        by_deaths = _projectors(multipliers[with_deaths] / unit, level[with_deaths], level_count)

        shared: dict[tuple[float, ...], GroupSeries] = {}
        by_group: list[list[GroupSeries]] = []
        for group in range(self.group_count):
            in_group = multipliers[self._group == group]
            leads, pivots = independent_columns(in_group)
            all_weights = np.linalg.solve(in_group[pivots][:, leads], in_group[pivots])
            by_group.append([])
            for lead, weights in zip(leads, all_weights, strict=True):
                weights = np.where(np.abs(weights) / unit * unit[lead] > 1e-10, weights, 0)
                key = (lead, *weights.astype(np.float32).tolist())
                if key not in shared:
                    scaled = weights / unit * unit[lead]
                    shared[key] = GroupSeries(
                        blocks[lead],
                        {block: float(w) for block, w in zip(blocks, weights, strict=True) if w},
                        has_cells=np.abs(by_cells @ scaled - scaled).max(axis=1) < 1e-6,
                        has_deaths=np.abs(by_deaths @ scaled - scaled).max(axis=1) < 1e-6,
                    )
                by_group[-1].append(shared[key])
        return by_group


def _projectors(multipliers: Array, level: Array, level_count: int) -> Array:
    """Return, for each level, the projection on the sums of blocks that its rows determine."""
    grams = [multipliers[level == at].T @ multipliers[level == at] for at in range(level_count)]
    return np.array(grams) @ np.linalg.pinv(grams, 1e-11, hermitian=True)
