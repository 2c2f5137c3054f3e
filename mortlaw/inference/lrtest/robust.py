"""The Rao-Scott correction of a likelihood-ratio test between fits that are weighted by amounts.

Under the null hypothesis, the statistic is a sum of chi-square variables on one degree of freedom,
each multiplied by a design effect: the ratio of the robust to the model-based variance in one of
the directions that are tested. The statistic is divided by the mean design effect. Satterthwaite's
approximation allows for the differences between them.

References
----------
Rao, J. N. K. and Scott, A. J. (1984). On chi-squared tests for multiway contingency tables with
cell proportions estimated from survey data. *Annals of Statistics*, 12, 46-60.

Lumley, T. and Scott, A. (2014). Tests for regression models fitted to survey data. *Australian and
New Zealand Journal of Statistics*, 56, 1-14.
"""

from typing import NamedTuple

import numpy as np

from mortlaw._typing import Array
from mortlaw.estimation.fit import Fit
from mortlaw.estimation.mean_function import Jacobian, dense

#: A direction is not tested if the smaller model or a penalty leaves less than this share of it.
_SMALLEST_SHARE = 1e-4
#: An eigenvalue of a matrix with unit diagonal is taken as 0 below this.
_SMALLEST_EIGENVALUE = 1e-11


class DesignEffects(NamedTuple):
    """The design effects of the directions that a test concerns.

    Attributes
    ----------
    mean : float
        Their mean, which divides the statistic.
    spread : float
        One plus their squared coefficient of variation. It divides both the corrected statistic and
        its degrees of freedom.
    """

    mean: float = 1.0
    spread: float = 1.0


def design_effects(small: Fit, full: Fit, df: float) -> DesignEffects:
    """Return the design effects of the test between two fits on the same cells.

    The tested directions are the parts of the full model's scores that are uncorrelated with the
    scores of the small model. As in a score test, their robust variance comes from the residuals of
    the small model. With smooths, each direction counts by the share that its penalty leaves.
    """
    shared, own = small.solution.score_multipliers(), full.solution.score_multipliers()
    # The model-based variance of each cell's weighted deaths. For spells it is that observed.
    variance = (
        small.residuals.precision
        / small.problem.response.loss.terms(small.fitted, small.fitted)[2] ** 2
    )

    def covariance(first: Jacobian, second: Jacobian) -> Array:
        """Return the model-based covariance of two sets of scores."""
        return dense(first.T @ (second * variance[:, None]))

    root = _inverse_root(covariance(shared, shared))
    explained = root.T @ covariance(shared, own)
    information = covariance(own, own)
    whitening = _inverse_root(information + np.diag(full.solution.penalty_weights))
    remaining = whitening.T @ (information - explained.T @ explained) @ whitening
    shares, vectors = np.linalg.eigh(remaining)
    is_tested = shares > _SMALLEST_SHARE
    if not full.model.penalty:
        is_tested[: max(len(shares) - int(np.ceil(df)), 0)] = False
    if not is_tested.any():  # The models differ only in how smooth they are.
        return DesignEffects(full.covariance.robust_df / full.solution.df_model)

    directions, shares = whitening @ vectors[:, is_tested], shares[is_tested]
    tested = own @ directions - shared @ (root @ (explained @ directions))
    if not full.model.penalty:
        tested, shares = tested / np.sqrt(shares), np.ones(len(shares))
    robust = full.covariance.residual_variance(tested, small.fitted)
    mean = max(robust.trace() / shares.sum(), 1e-300)
    spread = np.sum((robust / mean) ** 2) / np.sum(shares**2)
    return DesignEffects(float(mean), float(max(spread, 1)))


def _inverse_root(matrix: Array) -> Array:
    """Return R such that R R' is a generalised inverse of a covariance matrix."""
    scale = 1 / np.sqrt(np.maximum(matrix.diagonal(), 1e-300))
    eigenvalues, vectors = np.linalg.eigh(matrix * scale * scale[:, None])
    kept = eigenvalues > _SMALLEST_EIGENVALUE
    return scale[:, None] * vectors[:, kept] / np.sqrt(eigenvalues[kept])
