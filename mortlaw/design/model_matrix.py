"""The sparse model matrix of a predictor, eta = X b + the sum of products (A b)(B b).

Every column is a *multiplier* times a basis function:

- a single coefficient has the constant basis, as in `sex` or `age`;
- a *series* has an indicator for each level of its axis, as in `C(year)` or `C(year):age`;
- a smooth has B-splines, and its coefficients carry a penalty.

The first two kinds are `Block`s. X, and each A and B, is a *side* of the predictor. In `theta` the
blocks' coefficients come first, and then the smooths'.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import linalg, sparse

from mortlaw._typing import Array
from mortlaw.data.arrays import Columns
from mortlaw.design.blocks import Block, Role
from mortlaw.design.contrasts import Interaction, unique
from mortlaw.design.smooths import Penalty, Smooth, SmoothTerm
from mortlaw.design.sparse import SparseRows
from mortlaw.design.variables import Variable


class Combination(NamedTuple):
    """A weighted sum of the multipliers of some blocks, which are given by their positions."""

    blocks: Array
    weights: Array


#: From a block and each row's level of its axis to the coefficients, as batch by row.
SeriesLookup: TypeAlias = Callable[[Block, Array], Array]
#: A side and an axis. The blocks that share both are evaluated together.
_Group: TypeAlias = tuple[int, Variable | None]


@dataclass(frozen=True, eq=False)
class ModelMatrix:
    """The recipe for a predictor's columns, which can be evaluated on any rows of data.

    Attributes
    ----------
    blocks : list of Block
    smooths : list of Smooth
    preconditioning : dict
        From the position of a block to the combination that replaces its multiplier, so that
        nearly collinear columns are kept apart: year^2 may become its residual from a regression
        on 1 and year. `theta` holds the coefficients of the replaced columns.
    age_groups : ndarray or None
        The first ages of the fitted groups, if the rows may be single ages within those groups.
        Blocks then see each row at the first age of its group, and smooths at its own age.
    """

    blocks: list[Block]
    smooths: Sequence[Smooth] = ()
    preconditioning: Mapping[int, Combination] = field(default_factory=dict)
    age_groups: Array | None = None

    @cached_property
    def block_size(self) -> int:
        """The number of coefficients in the blocks."""
        return int(max((block.elements.max() for block in self.blocks), default=-1)) + 1

    @cached_property
    def size(self) -> int:
        """The length of `theta`."""
        return self.block_size + sum(smooth.size for smooth in self.smooths)

    @cached_property
    def side_count(self) -> int:
        """The number of sides: the linear part, and two for each product."""
        return max((block.side for block in self.blocks), default=0) + 1

    @cached_property
    def penalty(self) -> Penalty | None:
        """The penalty on the smooths, if there are any."""
        if not self.smooths:
            return None
        terms, first = [], self.block_size
        names = unique([smooth.name for smooth in self.smooths])
        for name, smooth in zip(names, self.smooths, strict=True):
            terms.append(SmoothTerm(name, smooth, slice(first, first + smooth.size)))
            first += smooth.size
        return Penalty(terms, self.size)

    def mask(self, blocks: Collection[Block]) -> Array:
        """Return a mask of the elements of `theta` that belong to some blocks."""
        mask = np.zeros(self.size, bool)
        for block in blocks:
            mask[block.elements[block.elements >= 0]] = True
        return mask

    def with_role(self, role: Role) -> list[Block]:
        """Return the blocks that have one role."""
        return [block for block in self.blocks if block.role is role]

    @cached_property
    def _to_splines(self) -> Array:
        """The matrix from the smooths' coefficients to those of their B-splines."""
        return linalg.block_diag(*(smooth.reparametrisation for smooth in self.smooths))

    @property
    def width(self) -> int:
        """The number of sparse columns: the blocks' coefficients, and then the B-splines."""
        return self.block_size + sum(len(smooth.reparametrisation) for smooth in self.smooths)

    def column_coefficients(self, theta: Array) -> Array:
        """Return the coefficients of the sparse columns, for `theta` along the last axis."""
        if not self.smooths:
            return theta
        of_blocks, of_smooths = theta[..., : self.block_size], theta[..., self.block_size :]
        return np.concatenate([of_blocks, of_smooths @ self._to_splines.T], axis=-1)

    def derivatives_in_theta(self, derivatives: Array) -> Array:
        """Turn derivatives in the columns' coefficients (last axis) into those in `theta`."""
        if not self.smooths:
            return derivatives
        of_blocks = derivatives[..., : self.block_size]
        of_splines = derivatives[..., self.block_size :]
        return np.concatenate([of_blocks, of_splines @ self._to_splines], axis=-1)

    def jacobian_in_theta(self, jacobian: sparse.csr_array) -> Array | sparse.csr_array:
        """Apply `derivatives_in_theta` to a sparse Jacobian. Smooths make the result dense."""
        if not self.smooths:
            return jacobian
        of_blocks, of_splines = jacobian[:, : self.block_size], jacobian[:, self.block_size :]
        return np.hstack([of_blocks.toarray(), of_splines @ self._to_splines])

    def largest_effects(self, largest_entries: Array) -> Array:
        """Return about the most that a unit of each element of `theta` moves any row.

        `largest_entries` is the largest absolute value in each sparse column.
        """
        if not self.smooths:
            return largest_entries
        of_blocks, of_splines = np.split(largest_entries, [self.block_size])
        return np.append(of_blocks, (of_splines[:, None] * np.abs(self._to_splines)).max(axis=0))

    @cached_property
    def to_reported(self) -> Array | None:
        """The matrix from `theta` to the coefficients of the columns as they were written.

        It is None if no column is conditioned.
        """
        if not self.preconditioning:
            return None
        matrix = np.eye(self.size)
        for position, combination in self.preconditioning.items():
            elements = self.blocks[position].elements
            matrix[elements, elements] = 0
            for other, weight in zip(*combination, strict=True):
                # A series passes on level by level; a single coefficient passes to every level.
                matrix[self.blocks[other].elements, elements] = weight
        return matrix

    def at_group_starts(self, columns: Columns) -> Columns:
        """Return the rows as the blocks see them: at the first age of their age group."""
        if self.age_groups is None:
            return columns
        group = (np.searchsorted(self.age_groups, columns["age"], "right") - 1).clip(0)
        moved = columns | {"age": self.age_groups[group]}
        if "cohort" in columns and columns["cohort"].dtype.kind in "iuf":
            moved["cohort"] = columns["cohort"] + columns["age"] - moved["age"]
        return moved

    @cached_property
    def _block_positions(self) -> dict[_Group, dict[tuple[Interaction, ...], Array]]:
        """For each group and each product of interactions, the block of each column, or -1."""
        groups: dict[_Group, dict[tuple[Interaction, ...], Array]] = {}
        for position, block in enumerate(self.blocks):
            interactions = tuple(multiplier.interaction for multiplier in block.multipliers)
            products = groups.setdefault((block.side, block.axis), {})
            if interactions not in products:
                products[interactions] = np.full([each.width for each in interactions], -1)
            columns = tuple(multiplier.column for multiplier in block.multipliers)
            products[interactions][columns] = position
        return groups

    def multipliers(self, columns: Columns, size: int) -> dict[_Group, SparseRows]:
        """Return each group's multipliers for `size` rows, with a column for every block."""
        columns, ones = self.at_group_starts(columns), SparseRows.column_of(np.ones(size))
        evaluated: dict[Interaction, SparseRows] = {}
        groups = {}
        for group, products in self._block_positions.items():
            parts = []
            for interactions, positions in products.items():
                for interaction in interactions:
                    if interaction not in evaluated:
                        evaluated[interaction] = interaction.rows(columns)
                factors = [evaluated[interaction] for interaction in interactions] or [ones]
                rows = reduce(SparseRows.interact, factors)
                parts.append(rows.move_columns(positions.ravel(), len(self.blocks)))
            groups[group] = SparseRows.sum_of(parts)
        return self._precondition(groups) if self.preconditioning else groups

    def _precondition(self, groups: dict[_Group, SparseRows]) -> dict[_Group, SparseRows]:
        """Replace the multipliers of the conditioned blocks by their combinations."""
        count, replaced = len(self.blocks), list(self.preconditioning)
        weights = np.zeros((len(replaced), count))
        for row, combination in zip(weights, self.preconditioning.values(), strict=True):
            row[combination.blocks] = combination.weights
        combined = SparseRows.sum_of(list(groups.values())).times(weights)

        unchanged = np.arange(count)
        unchanged[replaced] = -1
        parts = {group: [rows.move_columns(unchanged, count)] for group, rows in groups.items()}
        for position, values in zip(replaced, combined, strict=True):
            block = self.blocks[position]
            parts[block.side, block.axis].append(SparseRows.column_of(values, position, count))
        return {group: SparseRows.sum_of(rows) for group, rows in parts.items()}

    @cached_property
    def _element_table(self) -> tuple[Array, Array]:
        """Where each block starts among the `elements` of all blocks, and those elements."""
        lengths = [len(block.elements) for block in self.blocks]
        return np.cumsum([0, *lengths]), np.concatenate([block.elements for block in self.blocks])

    def evaluate(
        self, columns: Columns, size: int, without_axes: Collection[str] = ()
    ) -> "EvaluatedMatrix":
        """Return the columns for `size` rows of data, except those of series over some axes."""
        multipliers, grouped = self.multipliers(columns, size), self.at_group_starts(columns)
        sides: list[list[SparseRows]] = [[] for _ in range(self.side_count)]
        codes: dict[Variable | None, Array] = {None: np.zeros(size, int)}
        for (side, axis), rows in multipliers.items():
            if axis and axis.name in without_axes:
                continue
            if axis and axis not in codes:
                codes[axis] = axis.codes(grouped)
            starts, elements = self._element_table
            # Padding has no block, so it must not point past the end of the table.
            entries = np.minimum(starts.take(rows.index) + codes[axis], len(elements) - 1)
            by_level = SparseRows(entries, rows.values, len(elements))
            sides[side].append(by_level.move_columns(elements, self.width))
        if self.smooths:
            splines = sparse.hstack([smooth.splines(columns) for smooth in self.smooths], "csr")
            positions = np.arange(self.block_size, self.width)
            sides[0].append(SparseRows.from_csr(splines).move_columns(positions, self.width))
        no_columns = [SparseRows.zeros(size, self.width)]
        summed = [SparseRows.sum_of(parts or no_columns) for parts in sides]
        return EvaluatedMatrix(self, summed, multipliers, codes)

    def dense(self, columns: Columns, size: int) -> Array:
        """Return X, the columns of the linear part, as a dense array of rows by `theta`."""
        return self.derivatives_in_theta(self.evaluate(columns, size).sides[0].toarray())

    def side_values(
        self, theta: Array, columns: Columns, axes: Collection[str], lookup: SeriesLookup
    ) -> Array:
        """Return the value of each side, with the series over some axes taken from `lookup`.

        Forecasts use this for years and cohorts that have no coefficient. The result is an array
        of batch by side by row.
        """
        evaluated = self.evaluate(columns, len(columns["age"]), without_axes=axes)
        values = list(evaluated.side_values(theta).swapaxes(0, 1))
        grouped = self.at_group_starts(columns)
        for block in self.blocks:
            if block.over in axes:
                coefficients = lookup(block, np.asarray(grouped[block.over]))
                values[block.side] = values[block.side] + coefficients * evaluated.multiplier(block)
        return np.stack(np.broadcast_arrays(*values), axis=1)


@dataclass(frozen=True, eq=False)
class EvaluatedMatrix:
    """A model matrix on some rows of data.

    Attributes
    ----------
    recipe : ModelMatrix
    sides : list of SparseRows
        X, and then each product's A and B. Each has the full width, and is 0 outside its columns.
    """

    recipe: ModelMatrix
    sides: list[SparseRows]
    _multipliers: dict[_Group, SparseRows]
    _codes: dict[Variable | None, Array]

    @property
    def size(self) -> int:
        """The number of rows."""
        return self.sides[0].size

    def multiplier(self, block: Block) -> Array:
        """Return what multiplies a block's coefficient in each row."""
        return self._multipliers[block.side, block.axis].column(self.recipe.blocks.index(block))

    def multiplier_sum(self, blocks: Array) -> Array:
        """Return the sum of the multipliers of the blocks that a mask selects, in each row."""
        return SparseRows.sum_of(list(self._multipliers.values())).times(1.0 * blocks[None])[0]

    def codes(self, block: Block) -> Array:
        """Return the position of each row's level on a block's axis."""
        return self._codes[block.axis]

    def side_values(self, theta: Array) -> Array:
        """Return the value of each side for a batch of `theta`, as batch by side by row."""
        coefficients = self.recipe.column_coefficients(theta)
        return np.stack([side.times(coefficients) for side in self.sides], axis=1)

    @cached_property
    def entries(self) -> SparseRows:
        """The columns of all the sides in one matrix."""
        return SparseRows.sum_of(self.sides)

    @cached_property
    def _side_of_entry(self) -> Array:
        """The side that each entry of `entries` comes from."""
        return np.repeat(np.arange(len(self.sides)), [len(side.index) for side in self.sides])

    def derivatives(self, side_values: Array) -> SparseRows:
        """Return the derivatives of eta in the columns' coefficients, given the sides' values.

        The derivative of a product in one side's coefficients is that side's columns times the
        value of the other side.
        """
        if len(self.sides) == 1:
            return self.entries
        other_side = np.ones_like(side_values)
        other_side[1::2], other_side[2::2] = side_values[2::2], side_values[1::2]
        return self.entries.rescaled(other_side[self._side_of_entry])

    def combine_rows(self, weights: sparse.csr_array, representatives: Array) -> "EvaluatedMatrix":
        """Return weighted sums of rows. Each takes its levels from its representative row."""
        sides = [SparseRows.from_csr(weights @ side.tocsr()) for side in self.sides]
        multipliers = {key: rows.take(representatives) for key, rows in self._multipliers.items()}
        codes = {axis: values[representatives] for axis, values in self._codes.items()}
        return replace(self, sides=sides, _multipliers=multipliers, _codes=codes)


def sum_of_sides(side_values: Array) -> Array:
    """Return the linear part plus the products, from an array of batch by side by row."""
    return side_values[:, 0] + (side_values[:, 1::2] * side_values[:, 2::2]).sum(axis=1)
