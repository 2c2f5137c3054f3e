"""The rates of a predictor with smooths on fixed cells."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from mortlaw._typing import Array
from mortlaw.estimation.age_aggregation import AgeAggregation
from mortlaw.estimation.mean_function import MeanFunction, PullBack
from mortlaw.models.predictor.rates import from_link
from mortlaw.tables.lifetable.schedule import Schedule

#: The hazard of the last, open part: nobody outlives it.
_CERTAIN = 1e3


@dataclass(frozen=True, eq=False)
class SmoothRates(MeanFunction):
    """q or m, where the predictor is `offset + basis @ turn @ theta`.

    With `aggregation`, the rows of `basis`, `age` and `width` are the parts of the cells.
    """

    basis: csr_array
    reparametrisation: Array
    offset: Array | float
    link: str
    quantity: str
    age: Array
    width: Array
    lower: Array
    upper: Array
    aggregation: AgeAggregation | None = None

    def predictor(self, theta: Array) -> Array:
        """Return log m or logit q."""
        return np.minimum((self.basis @ (self.reparametrisation @ theta.T)).T + self.offset, 50)

    def _integrals(self, eta: Array) -> Array:
        """Return each part's -ln(1 - q) and years lived, as a life table has them."""
        force = from_link(eta, self.link, "mx", self.width)[0]
        parts = Schedule.of_rates(self.age, self.width, force, np.inf, self.quantity)
        return np.array([np.where(np.isinf(self.width), _CERTAIN, parts.cum_hazard), parts.lived])

    def _with_slopes(self, theta: Array) -> tuple[Array, Array]:
        """Return the rates, and their slopes in the predictor of each of their parts."""
        eta = self.predictor(theta)
        if self.aggregation is None:
            return from_link(eta, self.link, self.quantity, self.width)
        cum_hazard, lived = self._integrals(eta)
        rates, *slopes = self.aggregation.rates(cum_hazard, lived, self.quantity)
        rise = (self._integrals(eta + 1e-5) - self._integrals(eta - 1e-5)) / 2e-5
        return rates, (slopes * rise).sum(axis=0)

    def _in_basis(self, slopes: Array) -> csr_array:
        if self.aggregation:
            return self.aggregation.summing(slopes) @ self.basis
        return _rows_times(self.basis, slopes)

    def rates(self, theta: Array) -> Array:
        """Return the rates."""
        return self._with_slopes(theta)[0]

    def jacobian(self, theta: Array) -> Array:
        """Return each rate's derivatives at one `theta`."""
        return self._in_basis(self._with_slopes(theta[None])[1][0]) @ self.reparametrisation

    def gram(self, rows: csr_array, weight: Array) -> Array:
        """Return X'WX in `theta`, for rows in the basis; these are sparse, and X is not."""
        return self.reparametrisation.T @ (
            (rows.T @ _rows_times(rows, weight)) @ self.reparametrisation
        )

    def linearise(self, theta: Array) -> tuple[Array, PullBack]:
        """Return the rates, and the function that carries a loss's derivatives back."""
        rates, slopes = self._with_slopes(theta)
        rows = list(map(self._in_basis, slopes))

        def pull_back(slope: Array, curvature: Array) -> tuple[Array, Array]:
            gradient = np.array([own @ each for own, each in zip(slope, rows, strict=True)])
            return gradient @ self.reparametrisation, np.array(
                list(map(self.gram, rows, curvature))
            )

        return rates, pull_back

    @cached_property
    def _unit(self) -> Array:
        highest = abs(self.basis).max(axis=0).toarray().reshape(-1, 1)
        return 1 / np.maximum((highest * np.abs(self.reparametrisation)).max(axis=0), 1e-100)

    def unit(self, theta: Array) -> Array:
        """Return about the change in each element of `theta` that moves the predictor by 1."""
        return self._unit


def _rows_times(matrix: csr_array, factors: Array) -> csr_array:
    data = matrix.data * factors.repeat(np.diff(matrix.indptr))
    return csr_array((data, matrix.indices, matrix.indptr), matrix.shape)
