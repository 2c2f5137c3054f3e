"""Estimate and evaluate one model on many tables at once."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mortlaw._blas import one_blas_thread
from mortlaw._typing import Array
from mortlaw.estimation import negbin
from mortlaw.estimation.covariance_options import CovarianceOptions
from mortlaw.estimation.fit import Fit
from mortlaw.estimation.losses import LOSSES
from mortlaw.estimation.objective import ONE_TABLE, Objective
from mortlaw.estimation.problem import Problem
from mortlaw.estimation.solution import Evaluation
from mortlaw.estimation.specification import Estimate, Specification

MAXITER, _MOST_TURNS = 1000, 30
#: What may go wrong with one table, and must not stop the others. A `MortlawError` is among them.
FAILURES = (ValueError, ArithmeticError, LookupError)


def stacked(problems: Sequence[Problem]) -> Objective:
    """Return the objective with a row for each of some models that share a family."""
    targets = [problem.response for problem in problems]
    data = [
        np.array([getattr(t, name) for t in targets]) for name in ("observed", "weight", "exposure")
    ]
    return Objective(problems[0].model.mean_function, targets[0].loss, *data)


@one_blas_thread
def estimate(
    problem: Problem, objective: Objective, start: Array | None = None, maxiter: int = MAXITER
) -> list[Estimate]:
    """Return an estimate for each table of an objective, from `start` or else with no start."""
    if not problem.has_alpha:
        return problem.model.search(objective, start, maxiter)
    poisson = replace(objective, loss=LOSSES["poisson"])
    found = problem.model.search(poisson, start, maxiter)
    pairs = zip(poisson.tables(), found, strict=True)
    return [_with_alpha(problem.model, *pair, start is None, maxiter) for pair in pairs]


def _with_alpha(
    model: Specification, table: Objective, found: Estimate, afresh: bool, maxiter: int
) -> Estimate:
    """Go from a Poisson estimate to the negative binomial's, by turns with alpha."""
    assert table.exposure is not None
    exposure, weights = table.exposure[0], table.weight[0] / table.exposure[0]
    deaths, iterations = table.observed[0] * exposure, found.iterations

    def profiled(each: Estimate) -> tuple[float, Estimate, Array]:
        """Return the log-likelihood at the best alpha, and the Poisson weights that go with it."""
        with np.errstate(all="ignore"):  # grid points without a cell need not be valid
            mean = table.mean_function.rates(each.theta[None])[0] * exposure
        alpha = negbin.best_alpha(deaths, mean, weights)
        llf = float(weights @ negbin.loglikeobs(deaths, mean, alpha))
        return llf, replace(each, alpha=alpha), 1 / (1 + alpha * mean)

    if not np.isfinite(table.value(found.theta[None], ONE_TABLE)[0]):
        return found
    _, found, shrink = profiled(found)
    for turn in range(_MOST_TURNS if found.alpha else 0):
        weighted, before = replace(table, weight=table.weight * shrink), shrink
        # The new weights favour the ages with few deaths, where another optimum may be the best.
        starts = [found.theta, None] if afresh and not turn else [found.theta]
        tries = (profiled(model.search(weighted, start, maxiter)[0]) for start in starts)
        _, found, shrink = max(tries, key=lambda each: each[0])
        iterations += found.iterations
        if np.abs(shrink / before - 1).max() < 1e-6 or not found.settled:
            break
    return replace(found, iterations=iterations)


def estimate_each(
    problem: Problem, objective: Objective, start: Array | None = None, maxiter: int = MAXITER
) -> list[Estimate | str]:
    """Estimate as a batch; if that fails, the tables at fault get the reason instead."""
    try:
        return list(estimate(problem, objective, start, maxiter))
    except FAILURES as error:
        if len(objective) == 1:
            return [str(error)]
    return [estimate_each(problem, table, start, maxiter)[0] for table in objective.tables()]


def fit_problem(problem: Problem, errors: CovarianceOptions) -> Fit:
    """Fit a model to its own data."""
    return Fit(problem, estimate(problem, problem.objective())[0], errors)


class HasRevision(ABC):
    """A model that may restate itself after a first fit, as by moving a covariate's origin."""

    @abstractmethod
    def revise(self, fit: Fit, maxiter: int) -> Fit:
        """Return the fit itself, or a fit of a better statement of the same model."""


def revise(fit: Fit, maxiter: int) -> Fit:
    """Return a fit after any revision that its model makes."""
    return fit.model.revise(fit, maxiter) if isinstance(fit.model, HasRevision) else fit


def evaluate_together(fits: list[Fit]) -> list[Fit]:
    """Return fits that share a family with their rates and derivatives, computed as one batch."""
    if len(fits) < 2 or fits[0].problem.has_alpha:  # each alpha makes another loss
        return fits
    objective, theta = stacked([fit.problem for fit in fits]), np.array([fit.theta for fit in fits])
    with np.errstate(all="ignore"):  # as for `Fit.fitted`
        rates = objective.mean_function.rates(theta)
    rows = zip(rates, *objective(theta, np.arange(len(fits))), strict=True)
    return [replace(fit, evaluation=Evaluation(*row)) for fit, row in zip(fits, rows, strict=True)]
