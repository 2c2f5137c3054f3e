"""Estimate the parameters of a model, on one table or on a batch of tables of the same shape.

Each model has its own search. This file calls it, adds the estimation of a negative binomial's
alpha, and keeps a failure in one table from stopping the others.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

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

#: The default limit on the iterations of one run of the optimiser.
MAXITER = 1000
#: The most times that a negative binomial fit alternates between the rates and alpha.
_MOST_ALTERNATIONS = 30
#: The errors of one table that must not stop the other tables. `MortlawError` is a `ValueError`.
FAILURES = (ValueError, ArithmeticError, LookupError)


def stack_objectives(problems: Sequence[Problem]) -> Objective:
    """Return an objective with a table for each of some problems that share a compiled model."""
    responses = [problem.response for problem in problems]
    return Objective(
        mean_function=problems[0].model.mean_function,
        loss=responses[0].loss,
        observed=np.array([response.observed for response in responses]),
        weight=np.array([response.weight for response in responses]),
        exposure=np.array([response.exposure for response in responses]),
    )


@one_blas_thread
def estimate(
    problem: Problem, objective: Objective, start: Array | None = None, maxiter: int = MAXITER
) -> list[Estimate]:
    """Return an estimate for each table of an objective.

    With a `start`, it is the nearest local optimum. Without one, the model searches for the best.
    """
    if not problem.has_alpha:
        return problem.model.search(objective, start, maxiter)
    poisson = replace(objective, loss=LOSSES["poisson"])
    poisson_estimates = problem.model.search(poisson, start, maxiter)
    return [
        _estimate_negbin(problem.model, table, first, maxiter, search_again=start is None)
        for table, first in zip(poisson.tables(), poisson_estimates, strict=True)
    ]


class _AlphaStep(NamedTuple):
    """An estimate with the best alpha for its rates, its llf, and the weights 1/(1 + alpha mu)."""

    estimate: Estimate
    llf: float
    weights: Array


def _estimate_negbin(
    model: Specification, table: Objective, poisson: Estimate, maxiter: int, search_again: bool
) -> Estimate:
    """Return the negative binomial estimate of one table, starting from its Poisson estimate.

    The fit alternates between alpha given the rates, and the rates given alpha, which is a
    weighted Poisson fit. With `search_again`, the first weighted fit also repeats the global
    search: the new weights favour ages with few deaths, so another optimum may now be the best.
    """
    assert table.exposure is not None
    exposure = table.exposure[0]
    precision = table.weight[0] / exposure
    deaths = table.observed[0] * exposure

    def update_alpha(given: Estimate) -> _AlphaStep:
        """Maximise the likelihood over alpha, at the rates of an estimate."""
        with np.errstate(all="ignore"):  # grid points without a cell need not be valid
            mean = table.mean_function.rates(given.theta[None])[0] * exposure
        alpha = negbin.best_alpha(deaths, mean, precision)
        llf = float(precision @ negbin.loglikeobs(deaths, mean, alpha))
        return _AlphaStep(replace(given, alpha=alpha), llf, 1 / (1 + alpha * mean))

    if not np.isfinite(table.value(poisson.theta[None], ONE_TABLE)[0]):
        return poisson
    current = update_alpha(poisson)
    if not current.estimate.alpha:
        return current.estimate

    iterations = poisson.iterations
    for alternation in range(_MOST_ALTERNATIONS):
        previous = current
        weighted = replace(table, weight=table.weight * previous.weights)
        starts: list[Array | None] = [previous.estimate.theta]
        if search_again and alternation == 0:
            starts.append(None)
        candidates = [update_alpha(model.search(weighted, start, maxiter)[0]) for start in starts]
        current = max(candidates, key=lambda candidate: candidate.llf)
        iterations += current.estimate.iterations
        change = np.abs(current.weights / previous.weights - 1).max()
        if change < 1e-6 or not current.estimate.met_stopping_rule:
            break
    return replace(current.estimate, iterations=iterations)


def estimate_each(
    problem: Problem, objective: Objective, start: Array | None = None, maxiter: int = MAXITER
) -> list[Estimate | str]:
    """Return an estimate for each table, or the error's message for a table that fails."""
    try:
        return list(estimate(problem, objective, start, maxiter))
    except FAILURES as error:
        if len(objective) == 1:
            return [str(error)]
    # Fit the tables one at a time, to find which of them failed.
    return [estimate_each(problem, table, start, maxiter)[0] for table in objective.tables()]


def fit_problem(problem: Problem, cov_options: CovarianceOptions) -> Fit:
    """Return the fit of a problem to its own data, with no starting values."""
    return Fit(problem, estimate(problem, problem.objective())[0], cov_options)


class HasRevision(ABC):
    """A model that may be reparametrised after a first fit, as by centring a covariate."""

    @abstractmethod
    def revise(self, fit: Fit, maxiter: int) -> Fit:
        """Return the fit itself, or a new fit under a better parametrisation."""


def revise(fit: Fit, maxiter: int) -> Fit:
    """Return the fit itself, or the new fit that its model prefers: see `HasRevision`."""
    return fit.model.revise(fit, maxiter) if isinstance(fit.model, HasRevision) else fit


def evaluate_together(fits: list[Fit]) -> list[Fit]:
    """Return fits of one compiled model with their rates and derivatives computed as a batch."""
    if len(fits) < 2 or fits[0].problem.has_alpha:  # each alpha gives a different loss
        return fits
    objective = stack_objectives([fit.problem for fit in fits])
    theta = np.array([fit.theta for fit in fits])
    with np.errstate(all="ignore"):  # grid points without a cell need not be valid
        rates = objective.mean_function.rates(theta)
    loss, gradient, information = objective(theta, np.arange(len(fits)))
    return [
        replace(fit, evaluation=Evaluation(rates[row], loss[row], gradient[row], information[row]))
        for row, fit in enumerate(fits)
    ]
