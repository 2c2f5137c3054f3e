"""Each group's own series.

In `cbd ~ sex` the men's period index is the women's plus an effect. That sum, a strand, is what the
men's data determine, and only in the years that they cover. Constraints and forecasts act on it.
"""

from dataclasses import dataclass

import numpy as np

from mortlaw._typing import Array
from mortlaw.design.matrix import independent_columns
from mortlaw.models.predictor.blocks import Block
from mortlaw.models.predictor.rates import SurfaceRates

#: With more groups than this a covariate is continuous, and each block is a strand by itself.
_MOST_GROUPS = 200


@dataclass(frozen=True, eq=False)
class GroupSeries:
    """A weighted sum of blocks over one axis.

    Attributes
    ----------
    lead : Block
        The block whose column multiplies the sum.
    parts : dict
        From each block to its weight.
    seen, counted : ndarray
        Masks of the levels at which the cells determine it, and at which those with deaths do.
    """

    lead: Block
    parts: dict[Block, float]
    seen: Array
    counted: Array

    @property
    def name(self) -> str:
        """Such as "year" or "(year + year.sex[T.male])"."""
        names = [b.name if w == 1 else f"{w:g} {b.name}" for b, w in self.parts.items()]
        return names[0] if len(names) == 1 else f"({' + '.join(names)})"

    def values(self, theta: Array) -> Array:
        """Return its value at each level (last axis)."""
        return np.sum([weight * theta[..., b.span] for b, weight in self.parts.items()], axis=0)

    def row(self, pattern: Array, size: int) -> Array:
        """Return the row that gives `values(theta) @ pattern`."""
        row = np.zeros(size)
        for block, weight in self.parts.items():
            row[block.span] = weight * pattern
        return row


class SeriesByGroup:
    """The strands of a model's groups. Groups that have the same strand share one object.

    Parameters
    ----------
    rates : SurfaceRates
    group : ndarray
        Each cell's group, as a number from 0.
    dying : ndarray
        Whether each cell has deaths.
    """

    def __init__(self, rates: SurfaceRates, group: Array, dying: Array) -> None:
        self._rates, self._group, self._dying = rates, group, dying
        self.count = int(group.max()) + 1
        self._found: dict[tuple[str, int], list[list[GroupSeries]]] = {}

    def alone(self, block: Block) -> GroupSeries:
        """Return a block as a strand."""
        at = self._rates.blocks.index(block)
        level, met = self._rates.index[at] - block.span.start, self._rates.times[at] != 0
        masks = (
            np.bincount(level, each, len(block.names)) > 0 for each in (met, met & self._dying)
        )
        return GroupSeries(block, {block: 1.0}, *masks)

    def of_groups(self, over: str, part: int) -> list[list[GroupSeries]]:
        """Return each group's strands over an axis, in one part of the predictor."""
        if (over, part) not in self._found:
            blocks = [b for b in self._rates.blocks if (b.over, b.part) == (over, part)]
            if len(blocks) > 1 and 1 < self.count <= _MOST_GROUPS:
                self._found[over, part] = self._combine(blocks, self.count)
            else:
                self._found[over, part] = [[self.alone(block) for block in blocks]] * self.count
        return self._found[over, part]

    def to_constrain(self, over: str, part: int) -> list[GroupSeries]:
        """Return the blocks themselves, or the groups' strands if some group lacks some level."""
        strands = list(dict.fromkeys(s for each in self.of_groups(over, part) for s in each))
        if all(strand.seen.all() for strand in strands):
            return [self.alone(b) for b in self._rates.blocks if (b.over, b.part) == (over, part)]
        return sorted(strands, key=lambda strand: len(strand.parts))

    def _combine(self, blocks: list[Block], count: int) -> list[list[GroupSeries]]:
        places = [self._rates.blocks.index(block) for block in blocks]
        level, times = (
            self._rates.index[places[0]] - blocks[0].span.start,
            self._rates.times[places],
        )
        unit = np.abs(times).max(axis=1) + 1e-300
        spans = [
            _projectors(times.T[cells] / unit, level[cells], len(blocks[0].levels))
            for cells in (slice(None), self._dying)
        ]
        known: dict[tuple[float, ...], GroupSeries] = {}
        found: list[list[GroupSeries]] = [[] for _ in range(count)]
        for group, strands in enumerate(found):
            columns = times.T[self._group == group]
            leads, rows = independent_columns(columns)
            mixes = np.linalg.solve(columns[rows][:, leads], columns[rows])
            for lead, weights in zip(leads, mixes, strict=True):
                weights = np.where(np.abs(weights) / unit * unit[lead] > 1e-10, weights, 0)
                if (key := (lead, *weights.astype(np.float32).tolist())) not in known:
                    scaled = weights / unit * unit[lead]
                    masks = (np.abs(span @ scaled - scaled).max(axis=1) < 1e-6 for span in spans)
                    parts = {b: float(w) for b, w in zip(blocks, weights, strict=True) if w}
                    known[key] = GroupSeries(blocks[lead], parts, *masks)
                strands.append(known[key])
        return found


def _projectors(columns: Array, level: Array, count: int) -> Array:
    """Return, for each level, the projection on the sums of blocks that its cells determine."""
    gram = np.array([columns[level == at].T @ columns[level == at] for at in range(count)])
    return gram @ np.linalg.pinv(gram, 1e-11, hermitian=True)
