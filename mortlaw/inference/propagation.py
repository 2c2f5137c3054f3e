"""Carry the error in a fit's parameters to any function of its life table.

The logs of the table's rates are taken as normal, with their covariance by the delta method. Draws
of the parameters themselves would leave a curved ridge, or a bound, for rates that no fit has.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import special, stats

from mortlaw._blas import one_blas_thread
from mortlaw._typing import Array, Covariates, Numbers
from mortlaw.errors import MortlawError
from mortlaw.estimation import Fit
from mortlaw.estimation.covariance import square_root
from mortlaw.inference.attrs import noted
from mortlaw.inference.bootstrap import percentile_interval
from mortlaw.inference.confidence import critical_value
from mortlaw.inference.notes import on_errors
from mortlaw.inference.prediction import schedules
from mortlaw.tables.life import LifeTable


def table_interval(
    fit: Fit, function: Callable[[LifeTable], Numbers], alpha: float, covariates: Covariates
) -> pd.Series | pd.DataFrame:
    """Return `predicted`, `ci_lower` and `ci_upper`; the same call gives the same numbers."""
    # Under t, the errors are stretched so that the interval's ends are those of t.
    stretch = critical_value(fit, alpha) / special.ndtri(1 - alpha / 2)
    if fit.held.all() or not np.isfinite(stretch):
        raise MortlawError(
            "This fit has no standard errors to carry on. Use bootstrap().interval(...)."
        )
    central = schedules(fit, covariates, fit.theta[None])
    value, root = function(central.table()), stretch * _root(fit, covariates)
    count = int(np.clip(10 / alpha, max(400, 4 * len(root)), 20_000))
    normals = np.random.default_rng(0).standard_normal((count, len(root)))
    tables = central.scaled(np.exp(np.clip(normals @ root, -20, 20)))
    draws = [function(tables.table(member)) for member in range(count)]
    ends = percentile_interval(value, draws, alpha, lambda values: _steadied(values, normals))
    return noted(ends, central.notes, on_errors(fit))


@one_blas_thread
def _root(fit: Fit, covariates: Covariates) -> Array:
    """Return R such that z @ R has the covariance of the logs of a table's rates."""
    steps = fit.family.on_cells.steps(fit.theta)
    with np.errstate(all="ignore"):  # a rate of 0 has no error
        near = schedules(
            fit, covariates, fit.theta + np.vstack([0 * steps, np.diag(steps), -np.diag(steps)])
        )
        ahead, behind = np.split(np.log(near.hazard if near.exact else near.mx)[1:], 2)
        slopes = np.nan_to_num((ahead - behind) / (2 * steps[:, None]), posinf=0, neginf=0)
    if len(steps) <= len(near.age):
        return square_root(fit.rate_covariance) @ slopes
    return square_root(slopes.T @ fit.rate_covariance @ slopes)


@one_blas_thread
def _steadied(values: Array, normals: Array) -> Array:
    """Take the noise of simulation out of the part of each function that is linear in the draws.

    That part is exactly normal, so it is replaced by the normal quantile of its rank.
    """
    if not np.isfinite(values).all():
        return values
    positive = (values > 0).all(axis=0)  # as a rule, such a function is more linear in logs
    line = np.where(positive, np.log(np.where(positive, values, 1)), values)
    design = np.column_stack([np.ones(len(normals)), normals])
    slopes = np.linalg.lstsq(design, line - line[0])[0][1:]
    linear, ranks = normals @ slopes, stats.rankdata(normals @ slopes, axis=0)
    # These are the places of the sorted draws at which np.quantile gives the normal's quantiles.
    scores = special.ndtri(
        ((ranks - 1) / (len(ranks) - 1)).clip(0.25 / len(ranks), 1 - 0.25 / len(ranks))
    )
    steadied = line - linear + np.linalg.norm(slopes, axis=0) * scores
    smooth = (line - linear).std(axis=0) < 0.3 * linear.std(axis=0)
    return np.where(smooth, np.where(positive, np.exp(steadied * positive), steadied), values)
