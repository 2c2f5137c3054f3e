"""Pearson's chi-square, which says nothing about cells that expect almost no deaths."""

from typing import NamedTuple

import numpy as np
from scipy import special

from mortlaw._typing import Array

#: Cells that expect fewer deaths than the first are pooled until they expect the second.
_FEW, _ENOUGH = 0.5, 5


class ChiSquare(NamedTuple):
    """A statistic and its degrees of freedom."""

    statistic: float
    df: float

    @property
    def dispersion(self) -> float:
        """The statistic per degree of freedom."""
        return self.statistic / self.df if self.df > 0 else np.nan

    @property
    def pvalue(self) -> float:
        """The chance of one as large."""
        return float(special.chdtrc(self.df, self.statistic)) if self.df > 0 else np.nan


def is_sparse(expected: Array) -> bool:
    """Say whether many cells expect almost no deaths, as with a row for each member."""
    return bool((expected < _FEW).mean() > 0.2)


def pooled(level: Array, expected: Array, gaps: Array, variance: Array, used: float) -> ChiSquare:
    """Return the chi-square of deaths less expected (`gaps`), with the sparse cells pooled.

    Cells of neighbouring `level` go together, and those of one level always: a member's exposure
    ends at death, so the pool that a row joins may not depend on it.
    """
    few = np.bincount(level, expected < _FEW) > 0.2 * np.bincount(level)
    pools = (np.cumsum(np.bincount(level, expected) * few) // _ENOUGH)[level]
    pool = np.unique(np.where(few[level], pools, -1 - np.arange(len(level))), return_inverse=True)[
        1
    ]
    statistic = np.sum(np.bincount(pool, gaps) ** 2 / (np.bincount(pool, variance) + 1e-300))
    # A model with more parameters than pools spends at most its share of them on these.
    count = int(pool.max()) + 1
    return ChiSquare(float(statistic), count - min(used, count / 2))
