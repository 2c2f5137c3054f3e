"""The scale and rotation of products, which change no rate.

The search leaves them free: held at a sum of 1, loadings that ought to sum to about 0 would have to
pass through infinity. They are put in their customary form afterwards.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from scipy import linalg

from mortlaw._typing import Array
from mortlaw.errors import DataError
from mortlaw.models.predictor.blocks import Block
from mortlaw.models.predictor.rates import SurfaceRates


def oriented(rates: SurfaceRates, null: Array) -> list[Block]:
    """Return the blocks, with a product's sides swapped if only the first can be centred.

    The side whose level other terms absorb is the index, and sums to 0; the loadings sum to 1.
    """

    def can_shift(part: int) -> bool:
        still = null[rates.mask([block for block in rates.blocks if block.part not in (0, part)])]
        _, size, directions = np.linalg.svd(still)
        moves = null @ directions[np.count_nonzero(size > 1e-7) :].T
        base = next(block for block in rates.blocks if block.part == part)
        return bool(np.abs(moves[base.span].mean(axis=0)).max(initial=0) > 1e-7)

    swaps: dict[int, int] = {}
    for part in {block.part for block in rates.blocks if block.part % 2}:
        if not can_shift(part + 1) and can_shift(part):
            swaps |= {part: part + 1, part + 1: part}
    return [replace(b, part=swaps[b.part]) if b.part in swaps else b for b in rates.blocks]


@dataclass(frozen=True, eq=False)
class BilinearFactor:
    """The loadings, or the indices, of some products over the same two axes.

    Attributes
    ----------
    names : list of str
    elements : ndarray
        Products by blocks by levels: the places in `theta`.
    groups : ndarray
        Groups by blocks: the weights that give each group's series.
    seen : ndarray
        Groups by levels: where each group has cells.
    """

    names: list[str]
    elements: Array
    groups: Array
    seen: Array

    def series(self, theta: Array) -> Array:
        """Return groups by products by levels, with 0 where a group has no cells."""
        return (self.groups @ theta[self.elements]).swapaxes(0, 1) * self.seen[:, None]

    def mix(self, theta: Array, mixing: Array) -> None:
        """Replace each group's series by combinations of them; one group stands for all."""
        values = theta[self.elements]
        if len(self.groups) == 1:
            theta[self.elements] = np.einsum("pq,qbl->pbl", mixing[0], values)
        else:
            mixed = np.einsum("gpq,qgl->pgl", mixing, self.groups @ values)
            theta[self.elements] = np.linalg.solve(self.groups, mixed)

    def overlap(self, group: int, first: int, second: int, theta: Array) -> Array:
        """Return the derivatives of the inner product of two of a group's series."""
        series, row = self.series(theta)[group], np.zeros(len(theta))
        for own, other in ((first, second), (second, first)):
            row[self.elements[own]] = np.outer(self.groups[group], series[other])
        return row


@dataclass(frozen=True, eq=False)
class Factors:
    """Products over the same two axes, with the same effects; `group` is each cell's."""

    loadings: BilinearFactor
    indices: BilinearFactor
    group: Array

    def normalise(self, theta: Array) -> None:
        """Make them orthogonal as in an SVD, the largest first, with loadings that sum to 1."""
        mixing = []
        for b, k in zip(self.loadings.series(theta), self.indices.series(theta), strict=True):
            turn = np.ones((1, 1))
            if len(b) > 1:
                leading = linalg.svd(b.T @ k, full_matrices=False)[0][:, : len(b)]
                turn = np.linalg.lstsq(b.T, leading)[0].T
            mixing.append(turn / (turn @ b).sum(axis=1, keepdims=True))
        self.loadings.mix(theta, np.array(mixing))
        self.indices.mix(theta, np.linalg.pinv(mixing).mT)

    def pairs(self) -> Iterator[tuple[BilinearFactor, int, int, int]]:
        """Yield the side, group and two products of each pair that is kept orthogonal."""
        for side in (self.loadings, self.indices):
            for group in range(len(side.groups)):
                for first, second in combinations(range(len(side.names)), 2):
                    yield side, group, first, second


def factors_of(rates: SurfaceRates) -> list[Factors]:
    """Collect the products that can be rotated into one another."""
    alike: dict[object, list[list[list[Block]]]] = {}
    for part in sorted({block.part for block in rates.blocks if block.part % 2}):
        sides = [[block for block in rates.blocks if block.part == p] for p in (part, part + 1)]
        key = tuple(tuple((b.over, b.multipliers) for b in side) for side in sides)
        alike.setdefault(key, []).append(sides)
    return [_factors(rates, products) for products in alike.values()]


def _factors(rates: SurfaceRates, products: list[list[list[Block]]]) -> Factors:
    loadings, indices = products[0]
    fewest = min(len(loadings[0].levels), len(indices[0].levels))
    if len(products) > max(fewest - 1, 1):
        raise DataError(
            f"{len(products)} factors need more than {len(products)} levels on each side, and the "
            f"data have {fewest}. Use fewer factors."
        )
    groups, group = np.eye(1, len(loadings)), np.zeros(len(rates.width), int)
    if len(loadings) > 1 and [b.multipliers for b in loadings] == [b.multipliers for b in indices]:
        times = rates.times[[rates.blocks.index(block) for block in loadings]]
        rows, place = np.unique(times.T, axis=0, return_inverse=True)
        if len(rows) == len(loadings) == np.linalg.matrix_rank(rows):  # each has its own scale
            groups, group = rows, place.ravel()

    def side(which: int) -> BilinearFactor:
        blocks = [product[which] for product in products]
        base = blocks[0][0]
        seen = np.zeros((len(groups), len(base.levels)), bool)
        seen[group, rates.index[rates.blocks.index(base)] - base.span.start] = True
        elements = np.array([[np.r_[block.span] for block in each] for each in blocks])
        weights = groups if len(groups) > 1 else np.eye(1, len(blocks[0]))
        return BilinearFactor([each[0].name for each in blocks], elements, weights, seen)

    return Factors(side(0), side(1), group)
