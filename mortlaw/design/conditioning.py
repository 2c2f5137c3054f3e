"""Keep nearly collinear columns apart, such as a calendar year and its square.

The search and the covariance work on orthogonalised columns, and coefficients are reported for the
columns as they were written. There are two schemes, one for each coding of a predictor. Seeded
forecasts draw on the scale of the orthogonalised columns, so neither scheme can replace the other.
"""

from dataclasses import replace

import numpy as np

from mortlaw._typing import Array
from mortlaw.data.arrays import Columns
from mortlaw.design.blocks import Role
from mortlaw.design.model_matrix import Combination, ModelMatrix
from mortlaw.design.sparse import SparseRows

#: A column whose new part is a smaller share of it than this is exactly collinear.
_EXACTLY_COLLINEAR = 1e-13
#: A column whose new part is a smaller share of it than this is nearly collinear.
_NEARLY_COLLINEAR = 1e-4
#: Earlier axes keep their columns. Age is first, since no customary constraint fixes its level.
_PRECEDENCE = ("age", "year", "cohort", "")


def _dense_multipliers(matrix: ModelMatrix, columns: Columns) -> Array:
    """Return the blocks' multipliers, as an array of blocks by rows."""
    groups = matrix.multipliers(columns, len(columns["age"]))
    return SparseRows.sum_of(list(groups.values())).toarray().T


def orthogonalise_collinear(matrix: ModelMatrix, columns: Columns) -> ModelMatrix:
    """Subtract from each nearly collinear multiplier its projection on the earlier ones."""
    blocks = matrix.blocks
    linear = [position for position, block in enumerate(blocks) if block.role is Role.LINEAR]
    linear.sort(key=lambda position: _PRECEDENCE.index(blocks[position].over))
    axes = {blocks[position].over for position in linear if blocks[position].multipliers}
    if not axes:
        return matrix
    multipliers, preconditioning = _dense_multipliers(matrix, columns), {}
    for axis in sorted(axes):
        # A single coefficient can be absorbed by every level of a series, but not the reverse.
        members = np.array([position for position in linear if axis in ("", blocks[position].over)])
        for member, projection in _projections_of_collinear(multipliers[members]).items():
            if blocks[members[member]].over == axis:
                weights = -projection
                weights[member] = 1
                used = np.flatnonzero(weights)
                preconditioning[int(members[member])] = Combination(members[used], weights[used])
    return replace(matrix, preconditioning=preconditioning)


def _projections_of_collinear(vectors: Array) -> dict[int, Array]:
    """Return the projection of each nearly collinear vector on the earlier ones (Gram-Schmidt).

    The vectors are rows. Each projection is given by its coefficients on those vectors.
    """
    count = len(vectors)
    basis = vectors[:0]
    basis_coefficients = np.zeros((0, count))  # each row of `basis`, in terms of `vectors`
    projections = {}
    for position, vector in enumerate(vectors):
        remainder, projection = vector, np.zeros(count)
        for _ in range(2):  # the second pass removes what rounding left of the first
            components = basis @ remainder
            remainder = remainder - components @ basis
            projection = projection + components @ basis_coefficients
        new_length, length = np.linalg.norm(remainder), np.linalg.norm(vector)
        if new_length > _EXACTLY_COLLINEAR * length:
            basis = np.vstack([basis, remainder / new_length])
            coefficients = (np.arange(count) == position) - projection
            basis_coefficients = np.vstack([basis_coefficients, coefficients / new_length])
            if new_length < _NEARLY_COLLINEAR * length:
                projections[position] = projection
    return projections


def orthonormalise_dense(matrix: ModelMatrix, columns: Columns) -> ModelMatrix:
    """Make the single coefficients' columns that have no zeros orthonormal, by QR."""
    single = [p for p, b in enumerate(matrix.blocks) if not b.axis and b.elements[0] >= 0]
    if not single:
        return matrix
    multipliers = _dense_multipliers(matrix, columns)
    dense = np.array([position for position in single if multipliers[position].all()], int)
    if not len(dense):
        return matrix
    root = np.linalg.qr(multipliers[dense].T / np.sqrt(multipliers.shape[1])).R
    inverse = np.linalg.inv(root * np.sign(root.diagonal())[:, None])
    preconditioning = {
        int(position): Combination(dense, weights)
        for position, weights in zip(dense, inverse.T, strict=True)
    }
    return replace(matrix, preconditioning=preconditioning)
