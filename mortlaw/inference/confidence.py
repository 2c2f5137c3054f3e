"""Wald and profile-likelihood confidence intervals that stay inside each quantity's domain.

A domain, or `kind`, is "real", "positive" or "weight" (between 0 and 1). Intervals are computed on
the identity, log or logit scale respectively, which this module calls the link scale.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import optimize, special

from mortlaw._blas import one_blas_thread
from mortlaw._typing import Array
from mortlaw.errors import MortlawError, check_alpha
from mortlaw.estimation.fit import Fit
from mortlaw.estimation.mean_function import dense
from mortlaw.estimation.objective import ONE_TABLE
from mortlaw.estimation.optimiser import Penalised, minimise
from mortlaw.estimation.residuals import Residuals
from mortlaw.estimation.specification import Estimate

#: The lower and upper end of each domain.
_DOMAIN_ENDS = {"weight": (0, 1), "positive": (0, np.inf), "real": (-np.inf, np.inf)}
#: The search for a profile limit widens this many times before it returns the end of the domain.
_MOST_WIDENINGS = 14
#: The factor by which that search widens each time.
_WIDENING_FACTOR = 1.7
#: An upper profile limit for a negative binomial's alpha above this is reported as infinite.
_LARGEST_ALPHA = 1e6
#: The most iterations, and the two tolerances, of each refit along a profile.
_REFIT_SETTINGS = (200, 1e-10, 1e-5)


def critical_value(fit: Fit, alpha: float) -> float:
    """Return the 1 - alpha/2 quantile of t if the fit uses t, and otherwise of the normal."""
    check_alpha(alpha)
    if fit.covariance.uses_t:
        return float(special.stdtrit(fit.covariance.df_inference, 1 - alpha / 2))
    return float(special.ndtri(1 - alpha / 2))


def to_link(value: Array, kind: Array | str) -> tuple[Array, Array]:
    """Return values on the link scale of their `kind`, and the derivative of the link."""
    is_weight, is_positive = np.equal(kind, "weight"), np.equal(kind, "positive")
    with np.errstate(all="ignore"):  # Every branch is computed for every kind.
        linked = np.where(is_positive, np.log(value), value)
        linked = np.where(is_weight, special.logit(value), linked)
        derivative = np.where(is_positive, 1 / value, 1)
        derivative = np.where(is_weight, 1 / (value * (1 - value)), derivative)
    return linked, derivative


def from_link(linked: Array, kind: Array | str) -> Array:
    """Return values on their natural scale, from the link scale; this inverts `to_link`."""
    value = np.where(np.equal(kind, "positive"), np.exp(np.minimum(linked, 700)), linked)
    return np.where(np.equal(kind, "weight"), special.expit(linked), value)


def wald(value: Array, error: Array, kind: Array | str, critical: float) -> Array:
    """Return Wald intervals that are symmetric on the link scale, with shape (values, 2).

    `error` is the standard error on the natural scale, and `critical` is from `critical_value`.
    """
    linked, derivative = to_link(value, kind)
    # A value at the end of its domain, such as a probability of 1, gets an interval of width 0.
    half_width = critical * error * np.where(np.isfinite(linked), derivative, 0)
    return np.column_stack(
        [from_link(linked - half_width, kind), from_link(linked + half_width, kind)]
    )


def fitted_intervals(fit: Fit, residuals: Residuals, cells: Array, alpha: float) -> Array:
    """Return Wald intervals for the fitted rates at the positions `cells` of `residuals`."""
    errors = fit.covariance.standard_errors(dense(residuals.jacobian()[cells]))
    kind = "positive" if residuals.response.quantity == "mx" else "weight"
    return wald(residuals.fitted[cells], errors, kind, critical_value(fit, alpha))


@one_blas_thread
def profile(fit: Fit, elements: Sequence[int], alpha: float) -> Array:
    """Return profile-likelihood intervals for the parameters at some positions, a row for each.

    An interval holds the values that a likelihood-ratio or F test at level `alpha` does not reject.
    """
    if fit.estimate.method or fit.model.penalty:
        raise MortlawError(
            f"The {fit.estimate.method or 'penalised'} fit is not a maximum-likelihood fit, so it "
            "has no profile likelihood. Use bootstrap().conf_int() instead."
        )
    critical = critical_value(fit, alpha)
    intervals = []
    for element in elements:
        if element < len(fit.theta):
            limits = [_ProfileSearch(fit, element, side, critical).limit() for side in (-1, 1)]
        else:
            limits = _alpha_limits(fit, critical)
        intervals.append(limits)
    return np.array(intervals)


class _ProfileSearch:
    """The search for one end of one parameter's profile-likelihood interval.

    The parameter is not fixed at trial values. A quadratic penalty pulls it towards a target on the
    link scale while all parameters are refitted. The minimum of the penalised loss always lies on
    the profile, so the model needs no reparametrisation.

    Parameters
    ----------
    element : int
        The position of the parameter.
    side : {-1, 1}
        -1 for the lower limit, and 1 for the upper.
    critical : float
        The square root of the test statistic at the limit.
    """

    def __init__(self, fit: Fit, element: int, side: int, critical: float) -> None:
        self.fit = fit
        self.element = element
        self.side = side
        self.critical = critical
        self.kind = fit.model.kinds[element]
        self.scale = max(fit.covariance.scale, 1e-300)
        self.centre, gradient = self._linked(fit.theta)
        if fit.problem.by_amounts:
            self.scale = fit.covariance.design_effect(gradient)
        self.step = self._first_step(gradient)
        #: The refitted `theta` for each distance of the target from the estimate.
        self.refits = {0.0: fit.theta}

    def limit(self) -> float:
        """Return the limit, on the parameter's natural scale."""
        near, far = 0.0, 1.05 * self.critical * self.step
        for _ in range(_MOST_WIDENINGS):
            if self._excess(far) > 0:
                root = optimize.brentq(self._excess, near, far, xtol=1e-4 * self.step)
                return self._parameter(self._refit(root))
            moved = self.side * (self._linked(self._refit(far))[0] - self.centre)
            if moved < far / 2:  # A bound stops the parameter before the test rejects.
                return self._parameter(self._refit(far))
            near, far = far, _WIDENING_FACTOR * far
        lowest, highest = _DOMAIN_ENDS[self.kind]
        return highest if self.side > 0 else lowest

    def _parameter(self, theta: Array) -> float:
        """Return the parameter on its natural scale."""
        return float(self.fit.model.transform_params(theta)[0][self.element])

    def _linked(self, theta: Array) -> tuple[Array, Array]:
        """Return the parameter on its link scale, and the gradient of that in `theta`."""
        params, jacobian = self.fit.model.transform_params(theta)
        linked, derivative = to_link(params[self.element], self.kind)
        if jacobian is None:
            return linked, derivative * (np.arange(len(theta)) == self.element)
        return linked, derivative * jacobian[self.element]

    def _first_step(self, gradient: Array) -> float:
        """Return the search's unit on the link scale: the standard error, unless that is huge."""
        fit = self.fit
        error = np.sqrt(abs(gradient @ fit.covariance.curvature.inverse @ gradient) * self.scale)
        unit = fit.model.mean_function.unit(fit.theta)[self.element] if self.kind == "real" else 1
        if error > 0 and not fit.covariance.no_standard_error[self.element]:
            return min(error, unit)
        return min(unit, 1) / 4

    def _refit(self, distance: float) -> Array:
        """Return the `theta` that minimises the penalised loss, for a target at some distance."""
        weight = 10 * np.sqrt(self.scale) / self.step

        def penalty(theta: Array, table: Array) -> tuple[Array, Array]:
            """Return the penalty's residual and its Jacobian, for a batch of one `theta`."""
            linked, gradient = self._linked(theta[0])
            gap = linked - self.centre - self.side * distance
            return weight * gap[None, None], weight * gradient[None, None]

        if distance not in self.refits:
            nearest = min(self.refits, key=lambda tried: abs(tried - distance))
            objective = Penalised(self.fit.solution.objective, penalty)
            runs = minimise(objective, self.refits[nearest][None], ONE_TABLE, *_REFIT_SETTINGS)
            self.refits[distance] = runs.theta[0]
        return self.refits[distance]

    def _excess(self, distance: float) -> float:
        """Return the square root of the test statistic at a refit, less the critical value."""
        solution = self.fit.solution
        rise = solution.objective.value(self._refit(distance)[None], ONE_TABLE)[0] - solution.loss
        return float(np.sqrt(max(rise, 0) / self.scale) - self.critical)


def _alpha_limits(fit: Fit, critical: float) -> list[float]:
    """Return the lower and upper profile-likelihood limits of a negative binomial's alpha."""

    def excess(alpha: float) -> float:
        """Return the likelihood-ratio statistic at a fixed alpha, less its critical value."""
        objective = Fit(fit.problem, replace(fit.estimate, alpha=alpha)).solution.objective
        runs = minimise(objective, fit.theta[None], ONE_TABLE, *_REFIT_SETTINGS)
        refit = Fit(fit.problem, replace(Estimate.from_runs(runs), alpha=alpha))
        return 2 * (fit.solution.llf - refit.solution.llf) - critical**2

    estimate = fit.estimate.alpha
    lower = 0.0 if excess(0) <= 0 else optimize.brentq(excess, 0, estimate, xtol=1e-5 * estimate)
    expected_deaths = fit.problem.response.counts(fit.fitted)[1]
    far = 2 * estimate + 1 / expected_deaths.max()
    while excess(far) < 0:
        far *= 4
        if far > _LARGEST_ALPHA:
            return [lower, np.inf]
    return [lower, float(optimize.brentq(excess, estimate, far, xtol=1e-6 * far))]
