"""P-splines: cubic B-splines on even knots, with a penalty on their second differences.

The coefficients are expressed in the eigenvectors of the penalty. The penalty is then diagonal, in
a tensor product too, and the first few coefficients span its null space: a constant and a straight
line. See Eilers and Marx (1996), and for two variables Currie, Durban and Eilers (2004).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import BSpline

from mortlaw._typing import Array
from mortlaw.design.sparse import SparseRows

#: The smallest basis of cubic B-splines, which spans a single interval.
FEWEST_SPLINES = 4


@dataclass(frozen=True)
class Margin:
    """The B-splines of one variable, which continue as straight lines outside their range.

    Attributes
    ----------
    low, high : float
        The range of the variable.
    size : int
        The number of B-splines.
    infant : bool
        Whether the value 0 lies outside the curve, with one more coefficient of its own.
    """

    low: float
    high: float
    size: int
    infant: bool = False

    def basis(self, x: Array) -> SparseRows:
        """Return the B-splines at some points, of which four are not 0 at each."""
        intervals = self.size - 3
        position = (x - self.low) / (self.high - self.low) * intervals
        knots = np.arange(-3.0, intervals + 4)
        inside = BSpline.design_matrix(position.clip(0, intervals), knots, 3)
        index, values = inside.indices.reshape(-1, 4), inside.data.reshape(-1, 4)
        # Outside the range, add the distance times the splines' slopes at the nearest end.
        values += np.outer(np.minimum(position, 0), [-0.5, 0, 0.5, 0])
        values += np.outer(np.maximum(position - intervals, 0), [0, -0.5, 0, 0.5])
        if self.infant:
            index[x == 0], values[x == 0] = self.size, [1, 0, 0, 0]
        return SparseRows(index.T, values.T, self.size + self.infant)

    @cached_property
    def penalty_eigensystem(self) -> tuple[Array, Array]:
        """The penalty's eigenvectors as columns, from the smoothest, and its eigenvalues."""
        size = self.size + self.infant
        differences = np.diff(np.eye(self.size, size), 2, axis=0)
        eigenvalues, vectors = np.linalg.eigh(differences.T @ differences)
        # Saved fits hold these coefficients, so neither the basis of the null space nor any sign
        # may be left to the linear algebra library.
        infant = [np.eye(size)[-1]] if self.infant else []
        null_space = np.transpose([np.ones(size), *infant, np.arange(size)])
        nullity = null_space.shape[1]
        vectors[:, :nullity], eigenvalues[:nullity] = np.linalg.qr(null_space).Q, 0
        return vectors * np.sign(vectors[0]), eigenvalues

    @cached_property
    def means(self) -> Array:
        """The mean of each B-spline over the range."""
        grid = np.linspace(self.low, self.high, 201)
        return self.basis(grid).transposed_times(np.ones(len(grid))) / len(grid)


def diagonalise_penalty(margins: list[Margin]) -> tuple[Array, Array]:
    """Return the parametrisation in which the penalty of a tensor product is diagonal.

    Returns
    -------
    reparametrisation : ndarray
        The matrix from the new coefficients to those of the products of B-splines. The first new
        coefficient is a constant, and the curve of each other one has a mean of 0.
    weights : ndarray
        Margins by coefficients: the diagonal of each margin's penalty.
    """
    reparametrisation: Array = np.ones((1, 1))
    means: Array = np.ones(1)
    weights = np.zeros((0, 1))
    for margin in margins:
        vectors, eigenvalues = margin.penalty_eigensystem
        of_earlier_margins = weights.repeat(len(eigenvalues), axis=1)
        weights = np.vstack([of_earlier_margins, np.tile(eigenvalues, len(reparametrisation))])
        reparametrisation = np.kron(reparametrisation, vectors)
        means = np.kron(means, margin.means)
    # The B-splines sum to 1, so a constant can be subtracted through their coefficients.
    reparametrisation[:, 1:] -= means @ reparametrisation[:, 1:]
    return np.where(np.abs(reparametrisation) < 1e-14, 0, reparametrisation), weights
