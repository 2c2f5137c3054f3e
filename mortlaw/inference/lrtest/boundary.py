"""The null distribution of a likelihood ratio when parameters lie on the boundary of their range.

If k identified parameters are at a bound under the null, the statistic follows a mixture of
chi-square distributions (the chi-bar-square). Its term with df - k + j degrees of freedom has the
probability that exactly j of the k estimates leave their bounds.

References
----------
Self, S. G. and Liang, K.-Y. (1987). Asymptotic properties of maximum likelihood estimators and
likelihood ratio tests under nonstandard conditions. *Journal of the American Statistical
Association*, 82, 605-610.
"""

import numpy as np
from scipy import optimize, special, stats

from mortlaw._typing import Array
from mortlaw.estimation.curvature import invert_free_block
from mortlaw.estimation.mean_function import dense
from mortlaw.estimation.objective import Objective

#: A statistic below this is taken as 0, and two that differ by less are taken as equal.
STATISTIC_TOLERANCE = 1e-6
#: The number of draws that estimate the weights for three or more correlated parameters.
_DRAWS = 10_000
#: A variance above this, with the Jacobian's columns scaled to length 1, means collinearity.
_LARGEST_VARIANCE = 1e11


def boundary_correlation(
    objective: Objective, theta: Array, on_boundary: Array, known: Array
) -> Array | None:
    """Return the correlation matrix of the estimates of the parameters on the boundary.

    Each estimate is signed so that it is positive inside its range. None is returned if some of
    these parameters are not identified at `theta`, since the mixture does not apply then.

    Parameters
    ----------
    objective : Objective
        The larger model, with the null's rates as its data.
    theta : ndarray
        The larger model's parameters under the null.
    on_boundary, known : ndarray
        Masks of the parameters that are tested at a bound, and of those that are held fixed.
    """
    mean_function = objective.mean_function
    elements = np.flatnonzero(on_boundary)
    inward = np.where(theta - mean_function.lower <= mean_function.upper - theta, 1, -1)

    with np.errstate(all="ignore"):  # A derivative of 0 gives NaN, which fails every comparison.
        directions, lengths = _weighted_directions(objective, theta)
        # A term that has vanished is identified only if the rates are linear in its size. Then
        # changing that size does not turn the derivative of any vanished term.
        vanished = elements[~(lengths[elements] ** 2 > 1e4 * objective.resolution[0])]
        for element in vanished:
            moved = theta.copy()
            moved[element] += inward[element]
            cosines = (_weighted_directions(objective, moved)[0] * directions).sum(axis=0)
            if not (mean_function.is_logarithm[element] and (cosines[vanished] > 1 - 1e-5).all()):
                return None

    directions = np.nan_to_num(directions)
    constraints = mean_function.constraints / (lengths + 1e-300)
    inverse = invert_free_block(directions.T @ directions, constraints, ~known)
    covariance = inverse[np.ix_(elements, elements)] * inward[elements] * inward[elements, None]
    variances = covariance.diagonal()
    if not (variances.min() > 0 and variances.max() < _LARGEST_VARIANCE):
        return None
    return covariance / np.sqrt(variances * variances[:, None])


def _weighted_directions(objective: Objective, theta: Array) -> tuple[Array, Array]:
    """Return the precision-weighted Jacobian with columns of length 1, and their former lengths."""
    rates = objective.observed[0]
    precision = objective.weight[0] * objective.loss.terms(rates, rates)[2]
    jacobian = dense(objective.mean_function.jacobian(theta)) * np.sqrt(precision)[:, None]
    lengths = np.linalg.norm(jacobian, axis=0)
    return jacobian / lengths, lengths


def mixture_weights(correlation: Array) -> Array:
    """Return the probabilities that 0, 1, ..., k of k correlated estimates leave their bounds.

    They are exact for two estimates or for independent ones, and otherwise are simulated.
    """
    count = len(correlation)
    if np.abs(correlation - np.eye(count)).max(initial=0) < 1e-6:
        return stats.binom.pmf(np.arange(count + 1), count, 0.5)
    if count == 2:
        both = 0.25 + np.arcsin(np.clip(correlation[0, 1], -1, 1)) / (2 * np.pi)
        return np.array([0.5 - both, 0.5, both])

    # The constrained estimate is the projection of a normal draw on the positive orthant.
    eigenvalues, vectors = np.linalg.eigh(correlation)
    whitening = (vectors / np.sqrt(np.maximum(eigenvalues, 1e-14))).T
    off_bound = []
    for draw in np.random.default_rng(0).standard_normal((_DRAWS, count)):
        projection = optimize.nnls(whitening, draw, maxiter=100 * count)[0]
        off_bound.append(np.count_nonzero(projection))
    return np.bincount(off_bound, minlength=count + 1) / _DRAWS


def tail_probability(scaled_deviance: float, df: Array | float, df_resid: float | None) -> Array:
    """Return the upper tail of chi-square at `scaled_deviance`, for each of `df`.

    If `df_resid` is given, it is the tail of F at `scaled_deviance / df`. With 0 degrees of
    freedom, the distribution is a point mass at 0.
    """
    positive_df = np.where(np.greater(df, 0), df, 1)
    if df_resid is None:
        tail = special.chdtrc(positive_df, scaled_deviance)
    else:
        tail = special.fdtrc(positive_df, df_resid, scaled_deviance / positive_df)
    return np.where(np.equal(df, 0), scaled_deviance < STATISTIC_TOLERANCE, tail)
