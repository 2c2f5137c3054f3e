"""Search for the maximum-likelihood estimate of a law on individual lives.

The lives are first tabulated by age, and the search for tables runs on that table. Its optimum is
then refined on the exact likelihood. This is faster than a search on the lives, and also safer: a
mixture's exact likelihood is unbounded, because a component can concentrate on a single death.

`models/law/__init__.py` defines the term "covariate pattern".
"""

from dataclasses import replace

import numpy as np

from mortlaw._typing import Array
from mortlaw.estimation.curvature import observed_information
from mortlaw.estimation.losses import LOSSES
from mortlaw.estimation.objective import ONE_TABLE, Objective
from mortlaw.estimation.optimiser import Runs, minimise
from mortlaw.models.law.rates import LawRates, LifeRates
from mortlaw.models.law.search.multistart import best_runs, multistart, snap_to_bounds
from mortlaw.models.law.search.tables import search_tables, starts_at_constant_fit

#: If a table by covariate pattern and age would have more cells, the patterns are pooled.
_MAX_TABLE_CELLS = 20_000
#: The number of Gauss-Newton steps that are tried before the costlier exact Hessian is used.
_MAX_GAUSS_NEWTON_STEPS = 20


def search_lives(objective: Objective[LifeRates], start: Array | None, maxiter: int) -> Runs:
    """Return the optimum nearest `start` if it is admissible, or else that nearest the table's."""
    if start is not None:
        best = _descend(objective, start[None], maxiter)
        if np.isfinite(best.value[0]) and objective.mean_function.is_admissible(best.theta)[0]:
            return best
    starts = _starts_from_table(objective, maxiter)
    if len(starts) > 1:
        starts = best_runs(multistart(objective, starts[None], maxiter)).theta
    return _descend(objective, starts, maxiter)


class _RegularisedObjective:
    """The objective of one set of lives, with a positive definite curvature for the optimiser.

    The curvature is the Gauss-Newton approximation, or the Hessian itself if `exact_hessian`.
    """

    def __init__(self, objective: Objective[LifeRates], exact_hessian: bool) -> None:
        self.objective = objective
        self.exact_hessian = exact_hessian
        self.mean_function = objective.mean_function
        self.resolution = objective.resolution

    def __call__(self, theta: Array, table: Array) -> tuple[Array, Array, Array]:
        """Return the loss, half its gradient, and half its curvature."""
        value, gradient, information = self.objective(theta, table)
        if self.exact_hessian and np.isfinite(value[0]):
            hessian = observed_information(self.objective, theta[0])
            if np.isfinite(hessian).all():
                information = _with_absolute_eigenvalues(hessian)[None]
        # Only deaths give information, so a term that affects no death would take a huge step.
        return value, gradient, information + 1e-12 * np.eye(theta.shape[1])


def _with_absolute_eigenvalues(hessian: Array) -> Array:
    """Return a Hessian with the signs of its negative eigenvalues reversed, after scaling it."""
    scale = np.sqrt(np.abs(hessian.diagonal()) + 1e-12)
    values, vectors = np.linalg.eigh(hessian / scale / scale[:, None])
    return (vectors * np.abs(values)) @ vectors.T * scale * scale[:, None]


def _descend(objective: Objective[LifeRates], start: Array, maxiter: int) -> Runs:
    """Return the optimum nearest one start, by Gauss-Newton steps and then Newton steps.

    Gauss-Newton steps converge slowly if the law fits badly.
    """
    first_steps = min(maxiter, _MAX_GAUSS_NEWTON_STEPS)
    gauss_newton = _RegularisedObjective(objective, exact_hessian=False)
    best = minimise(gauss_newton, start, ONE_TABLE, first_steps, tolerance=1e-13, damping=1e-4)
    if not best.met_stopping_rule[0] and maxiter > first_steps:
        newton = _RegularisedObjective(objective, exact_hessian=True)
        finished = minimise(newton, best.theta, ONE_TABLE, maxiter - first_steps, tolerance=1e-12)
        best.improve(ONE_TABLE, finished)
    snap_to_bounds(objective, best, maxiter)
    return best


def _starts_from_table(objective: Objective[LifeRates], maxiter: int) -> Array:
    """Return starts (start by `theta`) from the best fit to the tabulated lives."""
    rates = objective.mean_function
    first = rates.age.min()
    last = (rates.age + rates.width).max()
    # Human lives are tabulated by year of age, and other lifetimes in 50 intervals.
    step = 1.0 if 20 <= last - first <= 130 else (last - first) / 50
    edges = np.arange(max(first // step * step, rates.law.origin), last + step, step)

    if len(rates.design) * len(edges) <= _MAX_TABLE_CELLS:
        starts = search_tables(_tabulate(objective, edges, rates.pattern), maxiter).theta
    else:
        table = _tabulate(objective, edges, np.zeros_like(rates.pattern))
        constant = rates.without_effects(table.mean_function.age, table.mean_function.width)
        constant_theta = np.zeros((1, 0))
        if len(constant.lower):
            constant_theta = search_tables(replace(table, mean_function=constant), maxiter).theta
        starts = starts_at_constant_fit(rates, constant, constant_theta)

    # A term that vanished in the table may matter for the lives, but its gradient is 0 there. So
    # it gets a second start, somewhat below its typical size.
    vanished = rates.is_logarithm & (starts < -25)
    if not vanished.any():
        return starts
    typical = np.array([parameter.typical_link for parameter in rates.design.links.parameters])
    revived = np.where(vanished, typical[rates.theta_index.parameter] - 2, starts)
    return np.vstack([starts, revived])


def _tabulate(objective: Objective[LifeRates], edges: Array, pattern: Array) -> Objective[LawRates]:
    """Return the Poisson objective of deaths and exposure by `pattern` and equal age intervals."""
    rates = objective.mean_function
    weight = objective.weight[0]
    shape = pattern.max() + 1, len(edges)
    step = edges[1] - edges[0]

    def sum_by_cell(age: Array, values: Array) -> Array:
        """Sum a value for each row into the cell of its pattern and `age`."""
        cell = pattern * shape[1] + (np.searchsorted(edges, age) - 1).clip(0)
        return np.bincount(cell, values, shape[0] * shape[1]).reshape(shape)

    def exposure_until(age: Array, lives: Array) -> Array:
        """Return each cell's exposure, if the `lives` of each row lived from birth to `age`."""
        leaving = sum_by_cell(age, lives)
        passing_through = leaving[:, ::-1].cumsum(axis=1)[:, ::-1] - leaving
        return passing_through * step + sum_by_cell(age, lives * age) - leaving * edges

    lives = np.divide(weight, rates.width, out=np.zeros(len(weight)), where=rates.width > 0)
    exposure = exposure_until(rates.age + rates.width, lives) - exposure_until(rates.age, lives)
    # A test of nesting passes expected deaths, which lie within spells. They count at the middle.
    deaths = sum_by_cell(rates.age + rates.width / 2, objective.observed[0] * weight)

    row, column = np.nonzero(exposure > 1e-10 * exposure.max())
    table = LawRates.from_rates(
        rates, pattern=row, age=edges[column], width=np.full(len(row), step)
    )
    deaths = deaths[None, row, column]
    exposure = exposure[None, row, column]
    return Objective(table, LOSSES["poisson"], deaths / exposure, exposure)
