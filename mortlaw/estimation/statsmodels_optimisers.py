"""statsmodels' own optimisers, on a scale where they work.

On the natural parameters of a mortality model they stall. Here they move within the constraints,
in units of about one standard error.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg
from statsmodels.base.model import LikelihoodModel

from mortlaw._typing import Array
from mortlaw.errors import MortlawError
from mortlaw.estimation.fit import Fit
from mortlaw.estimation.objective import ONE_TABLE
from mortlaw.estimation.specification import Estimate

OPTIMISERS = ("newton", "nm", "bfgs", "lbfgs", "powell", "cg", "ncg", "basinhopping", "minimize")
_SETTINGS: dict[str, dict[str, object]] = {
    "nm": {"xtol": 1e-5, "ftol": 1e-9},
    "powell": {"xtol": 1e-6, "ftol": 1e-11},
    "basinhopping": {"niter": 10, "seed": 0},
}
#: What stands for an invalid point; line searches cannot take infinity.
_WORST = 1e30


class _Whitened(LikelihoodModel):
    """Minus half the loss, as a function of steps away from a fit's `theta`."""

    def __init__(self, fit: Fit) -> None:
        super().__init__(np.zeros(1), hasconst=False)
        self.start, self.objective, self.rates = (
            fit.theta,
            fit.solution.objective,
            fit.solution.objective.mean_function,
        )
        self.variance = (
            1.0
            if fit.problem.response.loss.counts
            else fit.solution.loss / len(fit.fitted) + 1e-300
        )
        gradient, information = fit.solution.gradient, fit.solution.information
        pressed = np.where(
            gradient > 0, self.start <= self.rates.lower, self.start >= self.rates.upper
        )
        # A flat direction gets steps of the parameters' own sizeable change, not endless ones.
        information = information / self.variance + np.diag(self.rates.unit(self.start) ** -2.0)
        scale = 1 / np.sqrt(information.diagonal())
        held = np.vstack([self.rates.constraints * scale, np.eye(len(scale))[pressed]])
        free = scale[:, None] * (linalg.null_space(held) if len(held) else np.eye(len(scale)))
        values, vectors = np.linalg.eigh(free.T @ information @ free)
        self.axes = free @ vectors / np.sqrt(np.maximum(values, 1e-12))

    def theta(self, steps: Array) -> Array:
        return np.clip(self.start + self.axes @ steps, self.rates.lower, self.rates.upper)

    def _derivatives(self, steps: Array) -> tuple[Array, Array]:
        theta = self.theta(steps)
        _, (gradient,), (information,) = self.objective(theta[None], ONE_TABLE)
        axes = self.axes * (theta == self.start + self.axes @ steps)[:, None]
        return np.nan_to_num(gradient @ axes), np.nan_to_num(axes.T @ information @ axes)

    def loglike(self, params: Array) -> float:
        value = self.objective.value(self.theta(np.atleast_1d(params))[None], ONE_TABLE)[0]
        return -min(float(value) / self.variance / 2, _WORST)

    def score(self, params: Array) -> Array:
        return -self._derivatives(params)[0] / self.variance

    def hessian(self, params: Array) -> Array:
        # Newton's method inverts it, and a parameter that has met its bound leaves it singular.
        return -self._derivatives(params)[1] / self.variance - 1e-8 * np.eye(len(params))


def optimise_with(optimiser: str, fit: Fit, maxiter: int) -> Fit:
    """Return the fit where one of statsmodels' optimisers ends, starting from another."""
    if fit.estimate.method:
        raise MortlawError(
            f"A {fit.estimate.method} fit is no minimum of the loss, so method={optimiser!r} does "
            "not apply. Drop method=."
        )
    if fit.model.penalty:
        raise MortlawError(f"method={optimiser!r} knows nothing of smooths. Drop method=.")
    problem = _Whitened(fit)
    theta, iterations = fit.theta, 0
    if size := problem.axes.shape[1]:
        quiet = {"disp": False, "skip_hessian": True, "warn_convergence": False}
        settings = {"method": optimiser, "maxiter": maxiter} | _SETTINGS.get(optimiser, {})
        found = problem.fit(np.zeros(size), **settings, **quiet)
        if problem.loglike(steps := np.atleast_1d(found.params)) > problem.loglike(0 * steps):
            theta = problem.theta(steps)
        iterations = int(found.mle_retvals.get("iterations", found.mle_retvals.get("fcalls", 0)))
    # Whether it has arrived is judged as for any fit, and not by the optimiser's own flag.
    ended = Fit(
        fit.problem,
        Estimate(theta, True, iterations, optimiser=optimiser, alpha=fit.estimate.alpha),
        fit.cov_options,
    )
    return (
        ended
        if ended.converged
        else replace(ended, estimate=replace(ended.estimate, settled=False))
    )
