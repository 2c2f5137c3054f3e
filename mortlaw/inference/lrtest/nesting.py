"""Find whether one model is a special case of another, and where it lies within the other.

The check is numerical. A model is nested in a larger one if the larger can reproduce its rates
exactly, at parameters in general position (where no term vanishes by chance). This covers fixed
parameters, covariates, time curves, added components, and laws that are special cases of others.

The chi-square approximation fails if a parameter of the larger model is then at a bound or is not
identified. Such a parameter is called irregular.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy import linalg

from mortlaw._typing import Array
from mortlaw.estimation.batches import MAXITER, estimate
from mortlaw.estimation.curvature import Curvature
from mortlaw.estimation.fit import Fit
from mortlaw.estimation.objective import ONE_TABLE, Objective
from mortlaw.estimation.optimiser import minimise
from mortlaw.estimation.problem import Problem
from mortlaw.estimation.reml import PenalisedObjective, initial_lambda
from mortlaw.estimation.specification import Specification
from mortlaw.inference.lrtest.boundary import boundary_correlation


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
    """Where a smaller model lies within a larger one.

    Attributes
    ----------
    irregular : list of str
        The larger model's parameters that are at a bound, or not identified, under the null.
    correlation : ndarray or None
        The correlation matrix of their estimates; None unless all of them are identified.
    """

    irregular: list[str]
    correlation: Array | None


class Embedding(NamedTuple):
    """A fit of a larger model to the rates of a smaller one.

    Attributes
    ----------
    theta : ndarray
        The larger model's parameters.
    objective : Objective
        The larger model, with those rates as its data.
    reproduces_rates : bool
        Whether the rates agree to within rounding.
    """

    theta: Array
    objective: Objective
    reproduces_rates: bool


def find_nesting(small: Fit, large: Problem) -> Nesting | None:
    """Return where the model of `small` lies within `large`, or None if it is not nested."""
    if small.problem.has_alpha and not large.has_alpha:
        return None
    nesting = _nesting_of_rates(small, large.with_alpha(0))
    if nesting is None or small.problem.has_alpha == large.has_alpha:
        return nesting
    # A Poisson is a negative binomial with alpha at its bound, and alpha is orthogonal to the rest.
    correlation = None if nesting.correlation is None else linalg.block_diag(nesting.correlation, 1)
    return Nesting([*nesting.irregular, "alpha"], correlation)


def is_nearly_nested(small: Fit, large: Fit) -> bool:
    """Return whether one model is approximately nested in another, if either has smooths.

    Two spline bases are seldom nested exactly. It is enough that the larger model, with almost no
    penalty, reproduces the smaller model's rates to well within sampling error.
    """
    if small.problem.has_alpha and not large.problem.has_alpha:
        return False
    objective = large.problem.objective(small.fitted)
    penalty_weights = np.zeros(len(large.theta))
    if penalty := large.model.penalty:
        unpenalised = large.solution.information - np.diag(large.solution.penalty_weights)
        penalty_weights = (1e-6 * initial_lambda(penalty, unpenalised)) @ penalty.weights
    refitted = PenalisedObjective(objective, penalty_weights).descend(large.theta[None], MAXITER)

    losses = objective.value(np.vstack([refitted.theta, large.theta]), np.zeros(2, int))
    if large.problem.cells.lives:  # The loss of lives is not 0 at a perfect fit.
        saturated = objective.loss.terms(objective.observed, objective.observed)[0]
        losses = losses - (objective.weight * saturated).sum()
    loss_after_refit, loss_before_refit = losses
    return bool(loss_after_refit <= large.covariance.scale + 0.05 * loss_before_refit)


def embed(small: Problem, theta: Array, large: Problem) -> Embedding:
    """Fit the model `large` to the rates that the model `small` has at `theta`."""
    with np.errstate(all="ignore"):  # A start that is not valid has an infinite loss.
        objective = large.objective(small.model.mean_function.rates(theta[None]))
        starts = np.zeros((0, len(large.model.names)))
        if isinstance(large.model, HasNesting):
            starts = np.array(list(large.model.embedding_starts(small.model, theta)))
    tolerance = 10 * objective.resolution[0]
    best_theta, best_loss = np.zeros(len(large.model.names)), np.inf

    if len(starts):
        mean_function = objective.mean_function
        tables = np.zeros(len(starts), int)
        starts = np.clip(np.nan_to_num(starts), mean_function.lower, mean_function.upper)
        losses = objective.value(starts, tables)
        if losses.min() > tolerance:
            runs = minimise(objective, starts, tables, maxiter=60)
            starts, losses = runs.theta, runs.value
        best_theta, best_loss = starts[losses.argmin()], losses.min()
    if best_loss > tolerance:  # Fall back on the model's usual search.
        searched = estimate(large, objective, maxiter=150)[0].theta
        loss = objective.value(searched[None], ONE_TABLE)[0]
        if loss < best_loss:
            best_theta, best_loss = searched, loss
    return Embedding(best_theta, objective, bool(best_loss <= tolerance))


def _nesting_of_rates(fit: Fit, large: Problem) -> Nesting | None:
    """Return where a fit's model of the rates lies within `large`, ignoring any alpha."""
    small = fit.problem.with_alpha(0)
    regular = Nesting([], np.zeros((0, 0)))
    if _is_same_model(fit, large):
        return regular
    theta = small.model.general_position(fit) if isinstance(small.model, HasNesting) else fit.theta
    embedding = embed(small, theta, large)
    if not embedding.reproduces_rates:
        return None

    irregular_in_small = _irregular(small.objective(embedding.objective.observed), theta)
    irregular_in_large = _irregular(embedding.objective, embedding.theta)
    if irregular_in_large.sum() <= irregular_in_small.sum():
        return regular
    # A parameter that is irregular in both models is not being tested.
    in_small = np.isin(large.model.names, list(compress(small.model.names, irregular_in_small)))
    known = irregular_in_large & in_small
    tested = irregular_in_large & ~in_small
    correlation = boundary_correlation(embedding.objective, embedding.theta, tested, known)
    return Nesting(list(compress(large.model.names, tested)), correlation)


def _is_same_model(fit: Fit, other: Problem) -> bool:
    """Return whether another problem has a fit's formula and, at its estimate, its rates."""
    if fit.problem.formula != other.formula or fit.model.names != other.model.names:
        return False
    with np.errstate(all="ignore"):  # Grid points that have no cell need not be valid.
        rates = other.model.mean_function.rates(fit.theta[None])
        return bool(np.allclose(rates, fit.fitted, rtol=1e-12, atol=0))


def _irregular(objective: Objective, theta: Array) -> Array:
    """Return a mask of the parameters that are at a bound or not identified at a perfect fit."""
    _, gradient, information = objective(theta[None], ONE_TABLE)
    curvature = Curvature.at(objective, theta, gradient[0], information[0], 0.0)
    # A parameter on the log scale cannot reach 0. It has vanished if rounding errors in the rates
    # would give its logarithm a standard error above 5.
    rounding_variance = objective.resolution[0] / objective.observed.shape[1]
    variances = curvature.inverse.diagonal() * rounding_variance
    vanished = objective.mean_function.is_logarithm & (variances > 5**2)
    return curvature.at_bound | curvature.weakly_identified | vanished
