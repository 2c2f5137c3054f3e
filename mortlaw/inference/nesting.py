"""Whether one model is a special case of another.

It is if the larger formula can give exactly the rates of the smaller at parameters in general
position. That one check covers fixed parameters, covariates, time curves, added components, and
laws that are special cases of others. Where the larger model then stands shows whether the
chi-square approximation holds: it does not if a parameter is at a bound or undefined there.
"""

from itertools import compress

import numpy as np

from mortlaw._typing import Array
from mortlaw.estimation import ONE_TABLE, Fit, Objective, Setup, estimate, minimise
from mortlaw.estimation.covariance import examine


def nesting(small: Fit, large: Setup) -> list[str] | None:
    """Return None unless `small`'s model lies within `large`.

    If it does, return the parameters of `large` that it puts at a bound or leaves undefined.
    """
    point = small.family.general_position(small)
    theta, objective, exact = embed(small.setup, point, large)
    if not exact:
        return None
    before = _undetermined(small.setup.objective(objective.observed), point)
    after = _undetermined(objective, theta)
    if after.sum() <= before.sum():
        return []
    inherited = set(compress(small.family.names, before))
    return [name for name in compress(large.family.names, after) if name not in inherited]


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
