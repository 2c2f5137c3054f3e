"""A null on the boundary, with every parameter identified: a mixture of chi-squares.

Self and Liang (1987). Each parameter that may only rise from its null value stays there in about
half of the samples, and then adds nothing to the statistic.
"""

import numpy as np
from scipy import optimize, special, stats

from mortlaw._typing import Array
from mortlaw.estimation.curvature import invert_free_block
from mortlaw.estimation.mean_function import dense
from mortlaw.estimation.objective import Objective

_DRAWS = 10_000


def one_sided(objective: Objective, theta: Array, edge: Array, known: Array) -> Array | None:
    """Return the correlations of the estimates that `edge` marks, each measured inwards.

    None means that some are not identified there. The elements in `known` are left where they are.
    """
    rates, at = objective.mean_function, np.flatnonzero(edge)
    inward = np.where(theta - rates.lower <= rates.upper - theta, 1, -1)
    with np.errstate(all="ignore"):  # a derivative that vanishes gives NaN, and fails each test
        curvature = objective.loss.terms(objective.observed[0], objective.observed[0])[2]
        root = np.sqrt(objective.weight[0] * curvature)[:, None]

        def directions(point: Array) -> tuple[Array, Array]:
            columns = dense(rates.jacobian(point)) * root
            size = np.linalg.norm(columns, axis=0)
            return columns / size, size

        columns, size = directions(theta)
        # A term that has vanished is identified only if the rates are linear in it, whatever the
        # other such parameters are.
        vanished = at[~(size[at] ** 2 > 1e4 * objective.resolution[0])]
        for element in vanished:
            moved = directions(theta + inward * (np.arange(len(theta)) == element))[0]
            same = (moved * columns)[:, vanished].sum(axis=0) > 1 - 1e-5
            if not (rates.logged[element] and same.all()):
                return None
    columns = np.nan_to_num(columns)
    inverse = invert_free_block(columns.T @ columns, rates.constraints / (size + 1e-300), ~known)
    block = inverse[np.ix_(at, at)] * inward[at] * inward[at, None]
    if not (0 < (variance := block.diagonal()).min() <= variance.max() < 1e11):
        return None
    return block / np.sqrt(variance * variance[:, None])


def weights(correlation: Array) -> Array:
    """Return the chance that none, one, and so on of the estimates leave their bounds."""
    count = len(correlation)
    if np.abs(correlation - np.eye(count)).max(initial=0) < 1e-6:
        return stats.binom.pmf(np.arange(count + 1), count, 0.5)
    if count == 2:
        both = 0.25 + np.arcsin(np.clip(correlation[0, 1], -1, 1)) / (2 * np.pi)
        return np.array([0.5 - both, 0.5, both])
    values, vectors = np.linalg.eigh(correlation)
    whiten = (vectors / np.sqrt(np.maximum(values, 1e-14))).T
    draws = np.random.default_rng(0).standard_normal((_DRAWS, count))
    free = [np.count_nonzero(optimize.nnls(whiten, each, maxiter=100 * count)[0]) for each in draws]
    return np.bincount(free, minlength=count + 1) / _DRAWS


def tail(gain: float, df: Array | float, df_resid: float | None) -> Array:
    """Return the chance of a scaled gain as large, under chi-square or, given `df_resid`, F."""
    some = np.maximum(df, 1)
    chance = (
        special.chdtrc(some, gain)
        if df_resid is None
        else special.fdtrc(some, df_resid, gain / some)
    )
    return np.where(np.equal(df, 0), gain < 1e-6, chance)
