"""Sparse matrices with a fixed number of entries in each row (the ELLPACK format).

Every term of a formula has this form: a factor has one entry in each row, a cubic spline has four,
and an interaction has the product of its parts' numbers. So columns are built in this format,
without ever being dense. With few entries in a row it also gives X'WX several times faster than
SciPy's compressed rows do; with many, the work is passed to SciPy.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.sparse import csr_array

from mortlaw._typing import Array

#: With more entries in a row than this, SciPy's products are the faster ones.
_MOST_DIRECT_ENTRIES = 8


@dataclass(frozen=True, eq=False)
class SparseRows:
    """A matrix whose row r has the value `values[e, r]` in column `index[e, r]`, for each entry e.

    A row with fewer entries is padded with values of 0. No column has two other entries in one row.

    Attributes
    ----------
    index, values : ndarray
        Entries by rows.
    width : int
        The number of columns.
    """

    index: Array
    values: Array
    width: int
    #: Arrays that depend only on `index`. Rescaled copies of the matrix share them.
    _layouts: dict[str, tuple[Array, ...]] = field(default_factory=dict, repr=False)

    @classmethod
    def column_of(cls, values: Array, column: int = 0, width: int = 1) -> "SparseRows":
        """Return a matrix that has some values in one column, and 0 in the others."""
        return cls(np.full((1, len(values)), column), values[None], width)

    @classmethod
    def zeros(cls, size: int, width: int) -> "SparseRows":
        """Return a matrix of `size` rows that has no entries."""
        return cls(np.zeros((0, size), int), np.zeros((0, size)), width)

    @classmethod
    def from_dense(cls, matrix: Array) -> "SparseRows":
        """Return a dense matrix in this format, with as few entries as its fullest row needs."""
        size, width = matrix.shape
        entries = np.count_nonzero(matrix, axis=1).max(initial=0) if width > 1 else width
        if entries == width:
            return cls(np.broadcast_to(np.arange(width)[:, None], (width, size)), matrix.T, width)
        index = np.argsort(matrix == 0, axis=1, kind="stable")[:, :entries]
        return cls(index.T, np.take_along_axis(matrix, index, axis=1).T, width)

    @classmethod
    def from_csr(cls, matrix: csr_array) -> "SparseRows":
        """Return one of SciPy's matrices in this format."""
        size, width = matrix.shape
        counts = np.diff(matrix.indptr)
        row = np.repeat(np.arange(size), counts)
        entry = np.arange(len(row)) - matrix.indptr[row]
        index = np.zeros((counts.max(initial=0), size), int)
        values = np.zeros(index.shape)
        index[entry, row], values[entry, row] = matrix.indices, matrix.data
        return cls(index, values, width)

    @classmethod
    def sum_of(cls, parts: Sequence["SparseRows"]) -> "SparseRows":
        """Return the sum of matrices of one shape that use different columns."""
        if len(parts) == 1:
            return parts[0]
        index = np.concatenate([part.index for part in parts])
        return cls(index, np.concatenate([part.values for part in parts]), parts[0].width)

    @property
    def size(self) -> int:
        """The number of rows."""
        return self.index.shape[1]

    def take(self, rows: Array) -> "SparseRows":
        """Return some of the rows."""
        return SparseRows(self.index.take(rows, 1), self.values.take(rows, 1), self.width)

    def interact(self, other: "SparseRows") -> "SparseRows":
        """Return the row-wise Kronecker product: each column here times each column of `other`."""
        index = self.index[:, None] * other.width + other.index
        values = self.values[:, None] * other.values
        shape = len(self.index) * len(other.index), self.size
        return SparseRows(index.reshape(shape), values.reshape(shape), self.width * other.width)

    def move_columns(self, positions: Array, width: int) -> "SparseRows":
        """Move column j to `positions[j]` of a matrix of some width; a position of -1 drops it."""
        index = positions.take(self.index)
        if positions.min(initial=0) >= 0:
            return SparseRows(index, self.values, width)
        kept = index >= 0
        used = kept.any(axis=1)
        return SparseRows(np.maximum(index, 0)[used], (self.values * kept)[used], width)

    def rescaled(self, factors: Array) -> "SparseRows":
        """Multiply the entries by a factor for each row, or by one for each entry of each row."""
        return SparseRows(self.index, self.values * factors, self.width, self._layouts)

    def column(self, position: int) -> Array:
        """Return one column as a dense vector."""
        return (self.values * (self.index == position)).sum(axis=0)

    def times(self, coefficients: Array) -> Array:
        """Return X b for a batch of coefficient vectors, as an array of batch by rows."""
        if len(self.index) > _MOST_DIRECT_ENTRIES:
            return (self.tocsr() @ coefficients.T).T
        total = np.zeros((len(coefficients), self.size))
        for index, values in zip(self.index, self.values, strict=True):
            total += coefficients.take(index, axis=1) * values
        return total

    def transposed_times(self, vector: Array) -> Array:
        """Return X'v for a vector with an element for each row."""
        return np.bincount(self.index.ravel(), (self.values * vector).ravel(), self.width)

    def gram(self, weights: Array) -> Array:
        """Return X'WX as a dense matrix, for a weight on each row."""
        if len(self.index) > _MOST_DIRECT_ENTRIES:
            return weighted_gram(self.tocsr(), weights)
        if "pairs" not in self._layouts:
            first, second = np.triu_indices(len(self.index))
            positions = self.index[first] * self.width + self.index[second]
            self._layouts["pairs"] = first, second, positions.ravel()
        first, second, positions = self._layouts["pairs"]
        products = (self.values * weights).take(first, 0)
        products *= self.values.take(second, 0)
        sums = np.bincount(positions, products.ravel(), self.width**2)
        half = sums.reshape(self.width, self.width)
        gram = half + half.T
        np.fill_diagonal(gram, half.diagonal())
        return gram

    def largest_entries(self) -> Array:
        """Return the largest absolute value in each column."""
        largest = np.zeros(self.width)
        np.maximum.at(largest, self.index.ravel(), np.abs(self.values).ravel())
        return largest

    def tocsr(self) -> csr_array:
        """Return the matrix in SciPy's compressed rows, without the padding."""
        starts = np.arange(self.size + 1) * len(self.index)
        parts = self.values.T.flatten(), self.index.T.flatten(), starts
        matrix = csr_array(parts, shape=(self.size, self.width))
        matrix.eliminate_zeros()
        return matrix

    def toarray(self) -> Array:
        """Return the matrix as a dense array."""
        dense = np.zeros(self.size * self.width)
        row_starts = np.arange(self.size) * self.width
        for index, values in zip(self.index, self.values, strict=True):
            dense[row_starts + index] += values
        return dense.reshape(self.size, self.width)


def weighted_gram(matrix: csr_array, weights: Array) -> Array:
    """Return X'WX as a dense matrix, for one of SciPy's matrices and a weight on each row."""
    data = matrix.data * weights.repeat(np.diff(matrix.indptr))
    return (matrix.T @ csr_array((data, matrix.indices, matrix.indptr), matrix.shape)).toarray()
