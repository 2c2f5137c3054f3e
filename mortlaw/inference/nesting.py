"""Whether one model is a special case of another.

It is if the larger formula can give exactly the rates of the smaller at parameters in general
position. That one check covers fixed parameters, covariates, time curves, added components, and
laws that are special cases of others. Where the larger model then stands shows whether the
chi-square approximation holds: it does not if a parameter is at a bound or undefined there.
"""

from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy import linalg

from mortlaw._typing import Array
from mortlaw.estimation import ONE_TABLE, Fit, Objective, Setup, estimate, minimise
from mortlaw.estimation.covariance import examine
from mortlaw.inference.boundary import one_sided


class Nesting(NamedTuple):
    """Where a smaller model lies within a larger.

    Attributes
    ----------
    irregular : list of str
        The larger model's parameters that are then at a bound, or undefined.
    correlation : ndarray or None
        If all of those are identified, the correlations of their estimates.
    """

    irregular: list[str]
    correlation: Array | None


def nesting(small: Fit, large: Setup) -> Nesting | None:
    """Return None unless `small`'s model lies within `large`."""
    if small.setup.has_alpha and not large.has_alpha:
        return None
    found = _of_rates(small, small.setup.dispersed(0), large.dispersed(0))
    if found is None or small.setup.has_alpha == large.has_alpha:
        return found
    correlation = None if found.correlation is None else linalg.block_diag(found.correlation, 1)
    return Nesting([*found.irregular, "alpha"], correlation)


def _of_rates(fit: Fit, small: Setup, large: Setup) -> Nesting | None:
    regular = Nesting([], np.zeros((0, 0)))
    if (
        small.formula == large.formula
        and small.family.names == large.family.names
        and _same_rates(fit, large)
    ):
        return regular
    point = small.family.general_position(fit)
    theta, objective, exact = embed(small, point, large)
    if not exact:
        return None
    before = _undetermined(small.objective(objective.observed), point)
    after = _undetermined(objective, theta)
    if after.sum() <= before.sum():
        return regular
    known = after & np.isin(large.family.names, list(compress(small.family.names, before)))
    edge = after & ~known
    return Nesting(
        list(compress(large.family.names, edge)), one_sided(objective, theta, edge, known)
    )


def _same_rates(fit: Fit, other: Setup) -> bool:
    with np.errstate(all="ignore"):  # grid points without a cell need not be valid
        return bool(np.allclose(other.family.on_cells.rates(fit.theta[None]), fit.fitted, 1e-12, 0))


def _undetermined(objective: Objective, theta: Array) -> Array:
    _, gradient, information = objective(theta[None], ONE_TABLE)
    curvature = examine(objective, theta, gradient[0], information[0], 0.0)
    noise = objective.resolution[0] / objective.observed.shape[1]
    vanishing = objective.predictor.logged & (curvature.inverse.diagonal() * noise > 25)
    return curvature.at_bound | curvature.vague | vanishing


def embed(small: Setup, theta: Array, large: Setup) -> tuple[Array, Objective, bool]:
    """Fit `large` to the exact rates of `small`; also say whether it reproduces them."""
    with np.errstate(all="ignore"):  # starts that are not valid simply lose
        objective = large.objective(small.family.on_cells.rates(theta[None]))
        starts = np.array(list(large.family.translate(small.family, theta)))
    best, value, goal = np.zeros(len(large.family.names)), np.inf, 10 * objective.resolution[0]
    if len(starts):
        rates, tables = objective.predictor, np.zeros(len(starts), int)
        starts = np.clip(np.nan_to_num(starts), rates.lower, rates.upper)
        values = objective.value(starts, tables)
        if values.min() > goal:
            runs = minimise(objective, starts, tables, 60)
            starts, values = runs.theta, runs.value
        best, value = starts[values.argmin()], values.min()
    if value > goal:
        found = estimate(large, objective, maxiter=150)[0].theta
        if (other := objective.value(found[None], ONE_TABLE)[0]) < value:
            best, value = found, other
    return best, objective, bool(value <= goal)
