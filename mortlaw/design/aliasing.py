"""Find the columns of a matrix that are linear combinations of earlier ones, and so are aliased."""

from collections.abc import Sequence

import numpy as np

from mortlaw._typing import Array
from mortlaw.errors import listing
from mortlaw.notes import Note


def independent_columns(matrix: Array) -> tuple[Array, Array]:
    """Find the columns that the earlier ones do not span, by Gaussian elimination.

    Returns
    -------
    columns, rows : ndarray
        Those columns, and the pivot row of each, so that `matrix[rows][:, columns]` is invertible.
        Among pivots of equal size the first row is taken.
    """
    work = matrix / np.maximum(np.abs(matrix).max(axis=0, initial=0), 1e-300)
    columns, rows = [], []
    for column in range(work.shape[1]):
        size = np.abs(work[:, column]).round(9)
        if size.any():
            pivot, nonzero = int(size.argmax()), np.flatnonzero(size)
            work[nonzero] -= np.outer(work[nonzero, column] / work[pivot, column], work[pivot])
            columns.append(column)
            rows.append(pivot)
    return np.array(columns, int), np.array(rows, int)


class Aliasing:
    """Which columns of a dense matrix are linear combinations of the earlier ones.

    Attributes
    ----------
    kept : ndarray
        A mask of the columns that are not.
    null_space : ndarray
        A column for each of the others: coefficients that change no row of the matrix.
    """

    def __init__(self, matrix: Array) -> None:
        columns, rows = independent_columns(matrix)
        self.kept = np.isin(np.arange(matrix.shape[1]), columns)
        pivots, dropped = matrix[rows], ~self.kept
        self.null_space = np.eye(matrix.shape[1])[:, dropped]
        self.null_space[self.kept] = -np.linalg.solve(pivots[:, self.kept], pivots[:, dropped])
        largest = np.abs(matrix[:, dropped]).max(axis=0)
        self.null_space /= np.where(largest > 0, largest, 1)


def aliased_terms_note(names: Sequence[str]) -> Note:
    """Return the note on columns that were dropped because the earlier ones span them."""
    return Note(
        "aliased_terms",
        f"The effect of {listing(names)} is not identified, because in these data it is a linear "
        "combination of the other terms. It is left out, which does not change the fitted rates.",
    )
