"""The null space of a model matrix, and which rows of new data have an estimable rate.

A row's predictor is estimable if it does not change along any direction of `theta` that leaves the
fitted rows unchanged. Otherwise its value would depend on a constraint, or on which of some aliased
columns was dropped.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack, solve_triangular

from mortlaw._blas import one_blas_thread
from mortlaw._typing import Array
from mortlaw.data.arrays import Columns
from mortlaw.design.model_matrix import EvaluatedMatrix, ModelMatrix
from mortlaw.design.sparse import SparseRows


def generic_theta(size: int) -> Array:
    """Return a `theta` at which no coefficients vanish or coincide by chance."""
    return 1.5 + np.sin(np.arange(size) ** 2.0)


def _derivatives_at_general_point(rows: EvaluatedMatrix) -> SparseRows:
    """Return the predictor's derivatives at a point where its products have their full rank."""
    return rows.derivatives(rows.side_values(generic_theta(rows.recipe.size)[None])[0])


@one_blas_thread
def null_space(rows: EvaluatedMatrix) -> Array:
    """Return an orthonormal basis of the directions that change neither the rows nor the penalty.

    They are found by a pivoted Cholesky factorisation of X'X at a general point.
    """
    matrix = rows.recipe
    gram = _derivatives_at_general_point(rows).gram(np.ones(rows.size))
    unpenalised = np.arange(matrix.size)
    if matrix.penalty:
        unpenalised = np.flatnonzero(~matrix.penalty.weights.any(axis=0))
        gram = matrix.derivatives_in_theta(matrix.derivatives_in_theta(gram).T)[
            np.ix_(unpenalised, unpenalised)
        ]

    scale = 1 / np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
    factor, pivots, rank, _ = lapack.dpstrf(gram * scale * scale[:, None], tol=1e-10)
    nullity = len(gram) - rank
    directions = np.zeros((len(gram), nullity))
    directions[pivots[rank:] - 1] = np.eye(nullity)
    if nullity:
        leading, trailing = factor[:rank, :rank], factor[:rank, rank:]
        directions[pivots[:rank] - 1] = -solve_triangular(leading, trailing)
    basis = np.zeros((matrix.size, nullity))
    basis[unpenalised] = np.linalg.qr(directions * scale[:, None])[0]
    return basis


@dataclass(frozen=True, eq=False)
class NullSpace:
    """Directions (the columns of `directions`) in which a matrix's fitted rows do not change."""

    matrix: ModelMatrix
    directions: Array

    def not_estimable(self, columns: Columns) -> Array:
        """Return a mask of the rows whose predictor changes along one of the directions."""
        size = len(columns["age"])
        if not self.directions.size:
            return np.zeros(size, bool)
        rows = self.matrix.evaluate(self.matrix.at_group_starts(columns), size)
        derivatives = _derivatives_at_general_point(rows).tocsr()
        directions = self.matrix.column_coefficients(self.directions.T).T
        change = np.abs(derivatives @ directions).max(axis=1)
        magnitude = (abs(derivatives) @ np.abs(directions)).max(axis=1)
        return change > 1e-6 * magnitude + 1e-9
