"""Fit one problem as the keywords of `fit` ask.

`quiet_fit` chooses between the model's own search and an optimiser of statsmodels. `FitControl`
adds what only a single fit offers: tolerances, callbacks, the history and the report on
convergence.
"""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from mortlaw._typing import Array, Params
from mortlaw.api.keywords import Keywords
from mortlaw.errors import MortlawError, check_choice, listing
from mortlaw.estimation.batches import MAXITER, estimate, revise
from mortlaw.estimation.covariance_options import CovarianceOptions
from mortlaw.estimation.fit import Fit
from mortlaw.estimation.objective import ONE_TABLE, observing
from mortlaw.estimation.problem import Problem
from mortlaw.estimation.specification import Estimate
from mortlaw.estimation.statsmodels_optimisers import OPTIMISERS, optimise_with
from mortlaw.inference.notes import convergence_note

#: The names of the settings of all of statsmodels' optimisers.
OPTIMISER_SETTINGS = list(dict.fromkeys(name for names in OPTIMISERS.values() for name in names))
#: The optimiser that continues from the result of the default search, to meet each tolerance.
_FINISHING_OPTIMISERS = {"gtol": "bfgs", "tol": "newton"}
#: The methods of `scipy.optimize.minimize`, which `method="minimize"` takes as `min_method`.
_SCIPY_METHODS = (
    *("nelder-mead", "powell", "cg", "bfgs", "newton-cg", "l-bfgs-b", "tnc", "cobyla", "slsqp"),
    *("trust-constr", "dogleg", "trust-ncg", "trust-exact", "trust-krylov"),
)


def ordered_params(problem: Problem, params: Params) -> Array:
    """Return parameters, given by name or by position, as an array in the model's order."""
    names = problem.names
    if isinstance(params, pd.Series) and params.index.dtype.kind != "i":
        params = params.to_dict()
    if isinstance(params, Mapping):
        for name in params:
            check_choice("parameter", name, names)
        params = [params[name] for name in names if name in params]
    if np.shape(params) != (len(names),):
        raise MortlawError(
            f"The model has {len(names)} parameters. Give a value for each: {listing(names, 24)}."
        )
    return np.array(params, float)


def fit_at(problem: Problem, params: Params) -> Fit:
    """Return a fit that has the given parameters as its estimate."""
    values = ordered_params(problem, params)
    theta = problem.model.untransform_params(values[: len(problem.model.names)])
    alpha = 0.0
    if problem.has_alpha:
        alpha = values[-1] if values[-1] >= 0 else np.nan
    return Fit(problem, Estimate(theta, met_stopping_rule=True, iterations=0, alpha=alpha))


def checked_fit(fit: Fit) -> Fit:
    """Return the fit, unless its parameters are invalid or all its clustered errors are 0."""
    if not np.isfinite(fit.solution.loss):
        raise MortlawError(
            f"No parameters were found at which {fit.problem.formula.text!r} is valid on all these "
            "ages. Check any values that the formula fixes, or use ages= to keep to the range that "
            "mortlaw.laws.catalogue() gives for the law."
        )
    if fit.covariance.has_saturated_cluster:
        nonrobust = replace(fit, cov_options=CovarianceOptions(scale=fit.cov_options.scale))
        has_error = fit.parameters.bse > 1e-3 * nonrobust.parameters.bse
        if not has_error[: len(fit.theta)].any():
            raise MortlawError(
                "Each cluster has its own parameters, so cov_type='cluster' would give standard "
                "errors of 0. Cluster by another column, or use cov_type='HAC'."
            )
    return fit


class _Trace:
    """Passes the parameters that a search visits to a user's callback, and keeps their history."""

    def __init__(self, problem: Problem, callback: Callable[[Array], object] | None) -> None:
        self.problem = problem
        self.callback = callback
        self.history: list[Array] = []
        self._objective = problem.objective()
        self._lowest_loss = np.inf

    def record(self, params: Array) -> None:
        """Report parameters, unless they repeat the last ones."""
        if self.history and np.array_equal(params, self.history[-1]):
            return
        self.history.append(params.copy())
        if self.callback:
            self.callback(params.copy())

    def record_estimate(self, point: Estimate) -> None:
        """Report a point that is on the optimiser's scale."""
        self.record(Fit(self.problem, point).solution.params)

    def record_if_best(self, theta: Array) -> None:
        """Report a point of the full model if it is admissible and has the lowest loss so far.

        A search runs many starts at once, so it has no single sequence of iterations to report.
        """
        if len(theta) != len(self.problem.model.names):  # it belongs to a simpler model
            return
        loss = self._objective.value(theta[None], ONE_TABLE)[0]
        if loss < self._lowest_loss and self._objective.mean_function.is_admissible(theta[None])[0]:
            self._lowest_loss = loss
            self.record_estimate(Estimate(theta, met_stopping_rule=False, iterations=0))


def quiet_fit(
    problem: Problem,
    keywords: Keywords,
    settings: Mapping[str, object] | None = None,
    trace: _Trace | None = None,
) -> Fit:
    """Fit a problem, and leave it to the caller to report on convergence.

    `settings` are for `keywords.optimiser`, and `trace` is told of the progress.
    """
    cov_options = keywords.cov_options.for_problem(problem)
    objective = problem.objective()
    start = None
    if keywords.start_params is not None:
        start = fit_at(problem, keywords.start_params).theta
        if not np.isfinite(objective.value(start[None], ONE_TABLE)[0]):
            raise MortlawError(
                "The model is not valid at start_params, so the search cannot start there. Correct "
                "them, or leave out start_params= to have mortlaw find its own."
            )
        if trace:
            trace.record(ordered_params(problem, keywords.start_params))

    def search(maxiter: int) -> Fit:
        """Return the fit that the model's own search finds."""
        with observing(trace.record_if_best if trace else None):
            (best,) = estimate(problem, objective, start, maxiter)
        return checked_fit(revise(Fit(problem, best, cov_options), maxiter))

    if not keywords.optimiser:
        return search(keywords.maxiter)

    def optimise(fit: Fit) -> Fit:
        """Return the fit at which statsmodels' optimiser ends."""
        assert keywords.optimiser
        return _optimise(keywords.optimiser, fit, keywords.maxiter, settings or {}, trace)

    # statsmodels' optimisers move only `theta`, so anything else must come from the search.
    needs_search = problem.model.own_estimator or problem.model.penalty or problem.has_alpha
    if start is None or needs_search:
        return optimise(search(MAXITER))
    fit = optimise(
        Fit(problem, Estimate(start, met_stopping_rule=False, iterations=0), cov_options)
    )
    revised = revise(fit, MAXITER)
    return fit if revised is fit else optimise(revised)


def _optimise(
    optimiser: str, fit: Fit, maxiter: int, settings: Mapping[str, object], trace: _Trace | None
) -> Fit:
    """Continue a fit with one of statsmodels' optimisers, and report its progress to any trace."""
    if not trace:
        return optimise_with(optimiser, fit, maxiter, settings)
    trace.problem = fit.problem  # a revision may have compiled the model again
    return optimise_with(optimiser, fit, maxiter, settings, trace.record_estimate)


@dataclass(frozen=True)
class FitControl:
    """The keywords of a single fit that control and report its optimisation, as in `fit`.

    Attributes
    ----------
    settings : dict
        The optimiser's settings, such as `gtol`. A value of None means that it was not given.
    """

    settings: Mapping[str, object] = field(default_factory=dict)
    callback: Callable[[Array], object] | None = None
    retall: bool = False
    disp: bool = False
    fargs: Sequence[object] = ()
    warn_convergence: bool = True

    def __post_init__(self) -> None:
        if self.fargs:
            raise MortlawError(
                "The likelihood takes no extra arguments, so fargs= does not apply. To fix a "
                "parameter, give its value in the formula, as in 'gompertz(sigma=10)'."
            )
        if self.callback is not None and not callable(self.callback):
            raise MortlawError(
                f"callback= takes a function of the parameters, not {self.callback!r}."
            )
        given = {name: value for name, value in self.settings.items() if value is not None}
        for name, value in given.items():
            if name.endswith("tol") and not (isinstance(value, Real) and float(value) >= 0):
                raise MortlawError(f"{name}= takes a number, 0 or more, not {value!r}.")
        if "min_method" in given:
            check_choice("min_method", str(given["min_method"]).lower(), _SCIPY_METHODS)
        object.__setattr__(self, "settings", given)

    def run(self, problem: Problem, keywords: Keywords) -> tuple[Fit, dict[str, Any]]:
        """Fit a problem, and return the fit with any further entries for `mle_retvals`."""
        finisher = self._check_settings(problem, keywords)
        trace = _Trace(problem, self.callback) if self.callback is not None or self.retall else None
        fit = quiet_fit(problem, keywords, self.settings, trace)
        if finisher:
            finished = _optimise(finisher, fit, keywords.maxiter, self.settings, trace)
            iterations = fit.estimate.iterations + finished.estimate.iterations
            fit = replace(finished, estimate=replace(finished.estimate, iterations=iterations))
        if trace:
            trace.record(fit.solution.params)

        if self.disp:
            print("The fit converged." if fit.converged else "The fit did not converge.")
            print(f"    Objective: {fit.solution.reported_loss:.6g}")
            print(f"    Iterations: {fit.estimate.iterations}")
        if self.warn_convergence and not fit.converged:
            warnings.warn(convergence_note(fit), ConvergenceWarning, stacklevel=3)
        return fit, {"allvecs": trace.history} if trace and self.retall else {}

    def _check_settings(self, problem: Problem, keywords: Keywords) -> str | None:
        """Refuse the settings that `method` does not take.

        Returns the optimiser that must follow the default search to meet a tolerance, if any.
        """
        if not self.settings:
            return None
        first = next(iter(self.settings))
        if problem.model.penalty or problem.model.own_estimator or problem.options.two_stage:
            raise MortlawError(
                f"{first}= is a setting of statsmodels' optimisers, and they cannot fit smooths or "
                f"an estimator that does not minimise the loss. Leave out {first}=."
            )
        finisher = None if keywords.optimiser else _FINISHING_OPTIMISERS.get(first)
        optimiser = keywords.optimiser or finisher
        for name in self.settings:
            if optimiser is None or name not in OPTIMISERS[optimiser]:
                methods = [repr(method) for method, names in OPTIMISERS.items() if name in names]
                in_use = f"method={optimiser!r}" if keywords.optimiser else "the default method"
                if finisher:
                    in_use += f" with {first}="
                raise MortlawError(
                    f"{name}= has no effect on {in_use}. Leave it out, or give "
                    f"method={' or '.join(methods)}."
                )
        return finisher
