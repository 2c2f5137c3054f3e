"""Residuals of observed against fitted rates, and the dispersion that they show."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from mortlaw._typing import Array
from mortlaw.data.arrays import combine_codes
from mortlaw.data.cells import Cells
from mortlaw.estimation.losses import EXACT
from mortlaw.estimation.mean_function import Jacobian
from mortlaw.estimation.response import Response

#: A cell that expects fewer deaths than this is sparse: its Pearson residual is far from normal.
_SPARSE_EXPECTED_DEATHS = 0.5
#: Cells count as sparse together if more than this share of them are.
_SPARSE_SHARE = 0.2
#: Sparse cells are pooled until they expect this many deaths.
_POOLED_EXPECTED_DEATHS = 5


class ChiSquare(NamedTuple):
    """A chi-square statistic and its degrees of freedom."""

    statistic: float
    df: float

    @property
    def dispersion(self) -> float:
        """The statistic per degree of freedom."""
        return self.statistic / self.df if self.df > 0 else np.nan

    @property
    def pvalue(self) -> float:
        """The probability of a statistic at least as large."""
        return float(special.chdtrc(self.df, self.statistic)) if self.df > 0 else np.nan


@dataclass(frozen=True, eq=False)
class Residuals:
    """The residuals of some cells. They need only observed and fitted rates, and no model.

    Attributes
    ----------
    cells, response
        The cells, and their observed rates with the loss.
    fitted : ndarray
        The fitted rate of each cell.
    loss : float
        The total loss of those rates.
    df_model, df_resid : float
        The degrees of freedom that the model used on these cells, and those that remain.
    jacobian : callable
        Returns the derivatives of the fitted rates in `theta`, for bands and leverages.
    """

    cells: Cells
    response: Response
    fitted: Array
    loss: float
    df_model: float
    df_resid: float
    jacobian: Callable[[], Jacobian]

    @cached_property
    def precision(self) -> Array:
        """The reciprocal of the variance of each observed rate, per unit of dispersion."""
        response = self.response
        return response.weight * response.loss.terms(response.observed, self.fitted)[2]

    @cached_property
    def deviance(self) -> Array:
        """The signed square root of each cell's contribution to the loss."""
        response = self.response
        contributions = response.weight * response.loss.terms(response.observed, self.fitted)[0]
        return np.sign(response.observed - self.fitted) * np.sqrt(np.maximum(contributions, 0))

    @cached_property
    def pearson(self) -> Array:
        """Deaths less expected deaths, over their standard deviation.

        Under least squares these are the deviance residuals.
        """
        if not self.response.loss.counts:
            return self.deviance
        return (self.response.observed - self.fitted) * np.sqrt(self.precision)

    @property
    def dispersion(self) -> float:
        """Pearson's chi-square, or the least-squares loss, per residual degree of freedom."""
        total = float(self.pearson @ self.pearson) if self.response.loss.counts else self.loss
        return total / self.df_resid if self.df_resid > 0 else np.nan

    @cached_property
    def few_expected_deaths(self) -> bool:
        """Whether many cells expect almost no deaths, as they do with a row for each member."""
        if not self.response.loss.counts:
            return False
        expected = self.fitted * self.response.weight
        return bool((expected < _SPARSE_EXPECTED_DEATHS).mean() > _SPARSE_SHARE)

    @cached_property
    def chi_square(self) -> ChiSquare:
        """Pearson's goodness-of-fit statistic, on pooled cells if they are sparse."""
        if self.few_expected_deaths:
            return self._pooled_chi_square()
        return ChiSquare(self.dispersion * self.df_resid, self.df_resid)

    def _pooled_chi_square(self) -> ChiSquare:
        """Return Pearson's statistic after pooling sparse cells that have similar fitted rates.

        Cells with the same age and fitted rate always join the same pool. A member's exposure ends
        at death, so the pool that a row joins must not depend on its exposure.
        """
        response, fitted = self.response, self.fitted
        expected = response.weight * fitted
        excess = response.weight * (response.observed - fitted)
        variance = response.weight / response.loss.terms(response.observed, fitted)[2]

        level = combine_codes((fitted.astype(np.float32), self.cells.age), len(fitted))
        sparse_cells = np.bincount(level, expected < _SPARSE_EXPECTED_DEATHS)
        sparse_level = sparse_cells > _SPARSE_SHARE * np.bincount(level)
        running_total = np.cumsum(np.bincount(level, expected) * sparse_level)
        shared_pool = (running_total // _POOLED_EXPECTED_DEATHS)[level]
        pool_of_one = -1 - np.arange(len(level))
        labels = np.where(sparse_level[level], shared_pool, pool_of_one)
        pool = np.unique(labels, return_inverse=True)[1]

        statistic = np.sum(np.bincount(pool, excess) ** 2 / (np.bincount(pool, variance) + 1e-300))
        # A model with more parameters than pools uses at most half of the pools' freedom.
        pool_count = int(pool.max()) + 1
        return ChiSquare(float(statistic), pool_count - min(self.df_model, pool_count / 2))

    @property
    def overdispersed(self) -> bool:
        """Whether deaths vary more than their model allows, significantly and by over 10%."""
        if not self.response.loss.counts or self.response.loss.name == EXACT:
            return False
        return self.chi_square.dispersion > 1.1 and self.chi_square.pvalue < 0.01

    @property
    def perfect_fit(self) -> bool:
        """Whether the model is saturated, or its residuals are no more than rounding errors."""
        if self.df_resid <= 0:
            return True
        response = self.response
        return bool(self.loss <= 100 * response.loss.resolution(response.observed, response.weight))

    def serial_correlation(self) -> tuple[float, int]:
        """Return the correlation of residuals at neighbouring ages, and the number of pairs."""
        neighbours = np.diff(self.cells.table) == 0
        pairs = int(neighbours.sum())
        centred = self.pearson - self.pearson.mean()
        total = centred @ centred
        if not (total > 0 and pairs):
            return 0.0, pairs
        products = (centred[1:] * centred[:-1])[neighbours].sum()
        return float(products / total * (len(centred) - 1) / pairs), pairs
