"""Run one of statsmodels' optimisers, such as BFGS, when `fit` is given its name as `method`.

These optimisers stall on the natural parameters of a mortality model, whose scales differ by many
orders of magnitude. So they work on whitened coordinates, which keep to the constraints and in
which one unit is about one standard error.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
from scipy import linalg
from statsmodels.base.model import LikelihoodModel

from mortlaw._typing import Array
from mortlaw.errors import MortlawError
from mortlaw.estimation.fit import Fit
from mortlaw.estimation.objective import ONE_TABLE
from mortlaw.estimation.specification import Estimate

#: Each optimiser, with those of its settings that have an effect on whitened coordinates with an
#: exact gradient.
OPTIMISERS = {
    "newton": ("tol", "ridge_factor"),
    "nm": ("xtol", "ftol", "maxfun"),
    "bfgs": ("gtol", "norm"),
    "lbfgs": ("m", "pgtol", "factr", "maxfun"),
    "powell": ("xtol", "ftol", "maxfun"),
    "cg": ("gtol", "norm"),
    "ncg": ("avextol",),
    "basinhopping": ("niter", "niter_success", "T", "stepsize", "interval", "seed"),
    "minimize": ("min_method", "gtol", "xtol", "ftol"),
}
#: The defaults that differ from those of statsmodels.
_DEFAULT_SETTINGS: dict[str, dict[str, object]] = {
    "nm": {"xtol": 1e-5, "ftol": 1e-9},
    "powell": {"xtol": 1e-6, "ftol": 1e-11},
    "basinhopping": {"niter": 10, "seed": 0},
}
#: The negative log-likelihood of invalid parameters. Line searches fail on infinity.
_LOSS_IF_INVALID = 1e30


class _WhitenedModel(LikelihoodModel):
    """A fit's log-likelihood, up to a constant, as a function of whitened steps from its `theta`.

    Attributes
    ----------
    axes : ndarray
        The change in `theta` (row) for a unit step in each whitened coordinate (column).
    """

    def __init__(self, fit: Fit) -> None:
        super().__init__(np.zeros(1), hasconst=False)
        solution = fit.solution
        mean_function = solution.objective.mean_function
        self.start = fit.theta
        self.objective = solution.objective
        self.lower, self.upper = mean_function.lower, mean_function.upper
        self.variance = 1.0
        if not fit.problem.response.loss.counts:
            self.variance = solution.loss / len(fit.fitted) + 1e-300

        # The ridge limits a step in a flat direction to the typical scale of the parameters.
        ridge = np.diag(mean_function.unit(self.start) ** -2.0)
        information = solution.information / self.variance + ridge
        scale = 1 / np.sqrt(information.diagonal())

        # A parameter stays at its bound if the gradient points out of its range.
        active = np.where(solution.gradient > 0, self.start <= self.lower, self.start >= self.upper)
        identity = np.eye(len(scale))
        constraints = np.vstack([mean_function.constraints * scale, identity[active]])
        basis = scale[:, None] * (linalg.null_space(constraints) if len(constraints) else identity)
        eigenvalues, vectors = np.linalg.eigh(basis.T @ information @ basis)
        self.axes = basis @ vectors / np.sqrt(np.maximum(eigenvalues, 1e-12))

    def theta(self, steps: Array) -> Array:
        """Return the `theta` that some whitened steps lead to, clipped to its bounds."""
        return np.clip(self.start + self.axes @ np.atleast_1d(steps), self.lower, self.upper)

    def _derivatives(self, steps: Array) -> tuple[Array, Array]:
        """Return half the gradient and half the expected Hessian of the loss in the steps."""
        theta = self.theta(steps)
        _, (gradient,), (information,) = self.objective(theta[None], ONE_TABLE)
        not_clipped = theta == self.start + self.axes @ steps
        axes = self.axes * not_clipped[:, None]
        return np.nan_to_num(gradient @ axes), np.nan_to_num(axes.T @ information @ axes)

    def loglike(self, params: Array) -> float:
        """Return minus half the loss per unit of dispersion."""
        loss = self.objective.value(self.theta(params)[None], ONE_TABLE)[0]
        return -min(float(loss) / self.variance / 2, _LOSS_IF_INVALID)

    def score(self, params: Array) -> Array:
        """Return the gradient of `loglike`."""
        return -self._derivatives(params)[0] / self.variance

    def hessian(self, params: Array) -> Array:
        """Return the expected Hessian of `loglike`."""
        # A clipped parameter makes it singular, and Newton's method must be able to invert it.
        return -self._derivatives(params)[1] / self.variance - 1e-8 * np.eye(len(params))


def optimise_with(
    optimiser: str,
    fit: Fit,
    maxiter: int,
    settings: Mapping[str, object],
    callback: Callable[[Estimate], None] | None = None,
) -> Fit:
    """Run one of statsmodels' optimisers from the estimate of a fit, and return the new fit.

    `settings` are keywords of the optimiser. `callback` gets the point after each iteration.
    """
    if fit.estimate.method:
        raise MortlawError(
            f"The {fit.estimate.method} estimator does not minimise the loss, so "
            f"method={optimiser!r} does not apply to it. Leave out method=."
        )
    if fit.model.penalty:
        raise MortlawError(
            f"method={optimiser!r} cannot fit the penalty of smooths. Leave out method=."
        )
    whitened = _WhitenedModel(fit)
    alpha = fit.estimate.alpha

    def report(steps: Array, *state: object) -> None:
        """Pass the current point to the callback. Some optimisers also give their state."""
        assert callback
        callback(
            Estimate(whitened.theta(steps), met_stopping_rule=False, iterations=0, alpha=alpha)
        )

    theta, iterations = fit.theta, 0
    no_steps = np.zeros(whitened.axes.shape[1])
    if len(no_steps):
        result = whitened.fit(
            no_steps.copy(),
            method=optimiser,
            maxiter=maxiter,
            callback=report if callback else None,
            disp=False,
            skip_hessian=True,
            warn_convergence=False,
            **{**_DEFAULT_SETTINGS.get(optimiser, {}), **settings},
        )
        if whitened.loglike(result.params) > whitened.loglike(no_steps):
            theta = whitened.theta(result.params)
        iterations = int(result.mle_retvals.get("iterations", result.mle_retvals.get("fcalls", 0)))

    # Convergence is judged as for any other fit, and not by the optimiser's own flag.
    estimate = Estimate(
        theta, met_stopping_rule=True, iterations=iterations, optimiser=optimiser, alpha=alpha
    )
    new_fit = Fit(fit.problem, estimate, fit.cov_options)
    if new_fit.converged:
        return new_fit
    return replace(new_fit, estimate=replace(estimate, met_stopping_rule=False))
