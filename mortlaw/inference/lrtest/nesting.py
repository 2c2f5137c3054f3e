"""Whether one model is a special case of another.

It is if the larger formula can give exactly the rates of the smaller at parameters in general
position. That one check covers fixed parameters, covariates, time curves, added components, and
laws that are special cases of others. Where the larger model then stands shows whether the
chi-square approximation holds: it does not if a parameter is at a bound or undefined there.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy import linalg

from mortlaw._typing import Array
from mortlaw.estimation.batches import estimate
from mortlaw.estimation.curvature import Curvature
from mortlaw.estimation.fit import Fit
from mortlaw.estimation.objective import ONE_TABLE, Objective
from mortlaw.estimation.optimiser import minimise
from mortlaw.estimation.problem import Problem
from mortlaw.estimation.specification import Specification
from mortlaw.inference.lrtest.boundary import one_sided


class HasNesting(ABC):
    """A nonlinear model that helps to find where a smaller model lies within it."""

    @abstractmethod
    def general_position(self, fit: Fit) -> Array:
        """Return a `theta` near the estimate at which no term vanishes by chance."""

    @abstractmethod
    def embedding_starts(self, smaller: Specification, theta: Array) -> Iterable[Array]:
        """Return starts at which this model may have the rates of a smaller one at `theta`."""

    @abstractmethod
    def with_short_search(self, smaller: Specification) -> Specification | None:
        """Return this model with a shorter search, if that is enough to test the smaller one."""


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


def nesting(small: Fit, large: Problem) -> Nesting | None:
    """Return None unless `small`'s model lies within `large`."""
    if small.problem.has_alpha and not large.has_alpha:
        return None
    found = _of_rates(small, small.problem.with_alpha(0), large.with_alpha(0))
    if found is None or small.problem.has_alpha == large.has_alpha:
        return found
    correlation = None if found.correlation is None else linalg.block_diag(found.correlation, 1)
    return Nesting([*found.irregular, "alpha"], correlation)


def _of_rates(fit: Fit, small: Problem, large: Problem) -> Nesting | None:
    regular = Nesting([], np.zeros((0, 0)))
    if (
        small.formula == large.formula
        and small.model.names == large.model.names
        and _same_rates(fit, large)
    ):
        return regular
    point = small.model.general_position(fit) if isinstance(small.model, HasNesting) else fit.theta
    theta, objective, exact = embed(small, point, large)
    if not exact:
        return None
    before = _not_estimable(small.objective(objective.observed), point)
    after = _not_estimable(objective, theta)
    if after.sum() <= before.sum():
        return regular
    known = after & np.isin(large.model.names, list(compress(small.model.names, before)))
    edge = after & ~known
    return Nesting(
        list(compress(large.model.names, edge)), one_sided(objective, theta, edge, known)
    )


def _same_rates(fit: Fit, other: Problem) -> bool:
    with np.errstate(all="ignore"):  # grid points without a cell need not be valid
        return bool(
            np.allclose(other.model.mean_function.rates(fit.theta[None]), fit.fitted, 1e-12, 0)
        )


def _not_estimable(objective: Objective, theta: Array) -> Array:
    _, gradient, information = objective(theta[None], ONE_TABLE)
    curvature = Curvature.at(objective, theta, gradient[0], information[0], 0.0)
    noise = objective.resolution[0] / objective.observed.shape[1]
    vanishing = objective.mean_function.logged & (curvature.inverse.diagonal() * noise > 25)
    return curvature.at_bound | curvature.weakly_identified | vanishing


def embed(small: Problem, theta: Array, large: Problem) -> tuple[Array, Objective, bool]:
    """Fit `large` to the exact rates of `small`; also say whether it reproduces them."""
    with np.errstate(all="ignore"):  # starts that are not valid simply lose
        objective = large.objective(small.model.mean_function.rates(theta[None]))
        starts = np.zeros((0, len(large.model.names)))
        if isinstance(large.model, HasNesting):
            starts = np.array(list(large.model.embedding_starts(small.model, theta)))
    best, value, goal = np.zeros(len(large.model.names)), np.inf, 10 * objective.resolution[0]
    if len(starts):
        rates, tables = objective.mean_function, np.zeros(len(starts), int)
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
