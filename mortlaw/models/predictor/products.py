"""The scale and rotation of a predictor's products, which do not change its rates.

The search leaves them free. If loadings were held at a sum of 1, those that ought to sum to about 0
would have to pass through infinity. The products are put in their customary form afterwards.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from scipy import linalg

from mortlaw._typing import Array
from mortlaw.design.blocks import Block, Role
from mortlaw.design.model_matrix import EvaluatedMatrix, ModelMatrix
from mortlaw.errors import DataError


def base_blocks(matrix: ModelMatrix) -> Iterator[tuple[Block, Block]]:
    """Yield the loadings and the index of each product, without any covariate's effects on them."""
    base = {block.side: block for block in matrix.blocks if block.product and not block.is_effect}
    for side in range(1, matrix.side_count, 2):
        yield base[side], base[side + 1]


def has_smooth_over(matrix: ModelMatrix, axis: str) -> bool:
    """Return whether the predictor has a smooth of some column."""
    return any(variable.name == axis for smooth in matrix.smooths for variable in smooth.variables)


def orient_products(matrix: ModelMatrix, null_space: Array) -> ModelMatrix:
    """Swap the two sides of each product of which only the first can be centred.

    The side whose mean the other terms can absorb is the index, and sums to 0. The other side is
    the loadings, which sum to 1. So `mult(year, age)` beside `C(age)` is Lee-Carter's model too.
    """

    def can_be_centred(block: Block, partner: Block) -> bool:
        if has_smooth_over(matrix, partner.over):
            return True
        # Keep the null directions that move only this side and the linear part.
        elsewhere = matrix.mask([b for b in matrix.blocks if b.side not in (0, block.side)])
        _, singular_values, vectors = np.linalg.svd(null_space[elsewhere])
        directions = null_space @ vectors[np.count_nonzero(singular_values > 1e-7) :].T
        return bool(np.abs(directions[block.elements].mean(axis=0)).max(initial=0) > 1e-7)

    swapped = {
        first.product
        for first, second in base_blocks(matrix)
        if not can_be_centred(second, first) and can_be_centred(first, second)
    }
    if not swapped:
        return matrix
    other_role = {Role.LOADING: Role.INDEX, Role.INDEX: Role.LOADING}
    blocks = [
        replace(block, role=other_role[block.role]) if block.product in swapped else block
        for block in matrix.blocks
    ]
    return replace(matrix, blocks=blocks)


@dataclass(frozen=True, eq=False)
class BilinearFactor:
    """The loadings, or the indices, of some products over the same two axes.

    Attributes
    ----------
    names : list of str
        The name of this side of each product.
    elements : ndarray
        Products by blocks by levels: the positions in `theta`.
    groups : ndarray
        Groups by blocks: the weights that give each group's series. There is a single group unless
        each group has a scale of its own.
    has_cells : ndarray
        Groups by levels: where each group has cells.
    """

    names: list[str]
    elements: Array
    groups: Array
    has_cells: Array

    def series(self, theta: Array) -> Array:
        """Return the values as groups by products by levels, with 0 where a group has no cells."""
        return (self.groups @ theta[self.elements]).swapaxes(0, 1) * self.has_cells[:, None]

    def mix(self, theta: Array, mixing: Array) -> None:
        """Multiply each group's series by its matrix in `mixing`, changing `theta` in place."""
        values = theta[self.elements]
        if len(self.groups) == 1:
            theta[self.elements] = np.einsum("pq,qbl->pbl", mixing[0], values)
        else:
            mixed = np.einsum("gpq,qgl->pgl", mixing, self.groups @ values)
            theta[self.elements] = np.linalg.solve(self.groups, mixed)

    def inner_product_gradient(self, group: int, first: int, second: int, theta: Array) -> Array:
        """Return the gradient in `theta` of the inner product of two of a group's series."""
        series, gradient = self.series(theta)[group], np.zeros(len(theta))
        for varied, fixed in ((first, second), (second, first)):
            gradient[self.elements[varied]] = np.outer(self.groups[group], series[fixed])
        return gradient


@dataclass(frozen=True, eq=False)
class ProductSet:
    """Products over the same two axes and with the same effects, which can be rotated together.

    `group` is the row of `loadings.groups` that each row of the data belongs to.
    """

    loadings: BilinearFactor
    indices: BilinearFactor
    group: Array

    def normalise(self, theta: Array) -> None:
        """Rotate the products as in an SVD, and scale their loadings to sum to 1, in place."""
        mixing = []
        pairs = zip(self.loadings.series(theta), self.indices.series(theta), strict=True)
        for loadings, indices in pairs:
            rotation = np.ones((1, 1))
            if len(loadings) > 1:
                vectors = linalg.svd(loadings.T @ indices, full_matrices=False)[0]
                rotation = np.linalg.lstsq(loadings.T, vectors[:, : len(loadings)])[0].T
            mixing.append(rotation / (rotation @ loadings).sum(axis=1, keepdims=True))
        self.loadings.mix(theta, np.array(mixing))
        self.indices.mix(theta, np.linalg.pinv(mixing).mT)

    def orthogonal_pairs(self) -> Iterator[tuple[BilinearFactor, int, int, int]]:
        """Yield the side, the group and the two products of each pair that is kept orthogonal."""
        for factor in (self.loadings, self.indices):
            for group in range(len(factor.groups)):
                for first, second in combinations(range(len(factor.names)), 2):
                    yield factor, group, first, second


def product_sets(rows: EvaluatedMatrix) -> list[ProductSet]:
    """Return the predictor's products, in sets that can be rotated into one another."""
    matrix = rows.recipe
    sets: dict[object, tuple[list[list[Block]], list[list[Block]]]] = {}
    for first, second in base_blocks(matrix):
        loadings = [block for block in matrix.blocks if block.side == first.side]
        indices = [block for block in matrix.blocks if block.side == second.side]
        key = tuple(tuple((b.over, b.multipliers) for b in side) for side in (loadings, indices))
        all_loadings, all_indices = sets.setdefault(key, ([], []))
        all_loadings.append(loadings)
        all_indices.append(indices)
    return [_product_set(rows, loadings, indices) for loadings, indices in sets.values()]


def _product_set(
    rows: EvaluatedMatrix, all_loadings: list[list[Block]], all_indices: list[list[Block]]
) -> ProductSet:
    """Return one set, given the blocks of each of its products' loadings and index."""
    loadings, indices, count = all_loadings[0], all_indices[0], len(all_loadings)
    fewest_levels = min(len(loadings[0].levels), len(indices[0].levels))
    if count > max(fewest_levels - 1, 1):
        raise DataError(
            f"With {count} mult() terms, each of their two columns needs more than {count} "
            f"distinct values, and one has only {fewest_levels}. Use fewer mult() terms, or lower "
            "factors=."
        )
    groups, group = np.eye(1, len(loadings)), np.zeros(rows.size, int)
    if len(loadings) > 1 and [b.multipliers for b in loadings] == [b.multipliers for b in indices]:
        multipliers = np.column_stack([rows.multiplier(block) for block in loadings])
        patterns, pattern = np.unique(multipliers, axis=0, return_inverse=True)
        each_has_own_scale = len(patterns) == len(loadings) == np.linalg.matrix_rank(patterns)
        if each_has_own_scale:
            groups, group = patterns, pattern.ravel()

    def factor(products: list[list[Block]]) -> BilinearFactor:
        base = products[0][0]
        has_cells = np.zeros((len(groups), len(base.levels)), bool)
        has_cells[group, rows.codes(base)] = True
        elements = np.array([[block.elements for block in blocks] for blocks in products])
        weights = groups if len(groups) > 1 else np.eye(1, len(products[0]))
        return BilinearFactor([blocks[0].name for blocks in products], elements, weights, has_cells)

    return ProductSet(factor(all_loadings), factor(all_indices), group)
