"""Confidence intervals that stay inside each parameter's domain."""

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


def critical_value(fit: Fit, alpha: float) -> float:
    """Return the two-sided quantile of t or of the normal distribution."""
    check_alpha(alpha)
    if fit.covariance.uses_t:
        return float(special.stdtrit(fit.covariance.df_inference, 1 - alpha / 2))
    return float(special.ndtri(1 - alpha / 2))


def unbounded(value: Array, kind: Array | str) -> tuple[Array, Array]:
    """Map a "weight", "positive" or "real" value onto the whole line; also return the slope."""
    weight, positive = np.equal(kind, "weight"), np.equal(kind, "positive")
    with np.errstate(all="ignore"):  # each branch is computed for every kind
        line = np.where(weight, special.logit(value), np.where(positive, np.log(value), value))
        return line, np.where(weight, 1 / (value * (1 - value)), np.where(positive, 1 / value, 1))


def bounded(line: Array, kind: Array | str) -> Array:
    """Invert `unbounded`."""
    positive = np.where(np.equal(kind, "positive"), np.exp(np.minimum(line, 700)), line)
    return np.where(np.equal(kind, "weight"), special.expit(line), positive)


def wald(value: Array, error: Array, kind: Array | str, critical: float) -> Array:
    """Return intervals (a row each) that are symmetric on the unbounded scale."""
    line, slope = unbounded(value, kind)
    inside = np.isfinite(line)  # a probability of exactly 0 or 1 has no room either side
    half = critical * error * np.where(inside, slope, 0)
    return np.column_stack([bounded(line + sign * half, kind) for sign in (-1, 1)])


def fitted_intervals(fit: Fit, residuals: Residuals, cells: Array, alpha: float) -> Array:
    """Return confidence intervals for the fitted rates of some of the cells in `residuals`."""
    errors = fit.covariance.standard_errors(dense(residuals.jacobian()[cells]))
    kind = "positive" if residuals.response.quantity == "mx" else "weight"
    return wald(residuals.fitted[cells], errors, kind, critical_value(fit, alpha))


@one_blas_thread
def profile(fit: Fit, elements: Sequence[int], alpha: float) -> Array:
    """Return the values of each parameter that a likelihood-ratio or F test would not reject."""
    if method := fit.estimate.method or (fit.model.penalty and "penalised"):
        raise MortlawError(
            f"A {method} fit is no maximum of the likelihood, so it has no profile. "
            "Use bootstrap()."
        )
    critical = critical_value(fit, alpha)

    def limit(at: int, sign: int) -> float:
        own = at < len(fit.theta)
        return _limit(fit, at, sign, critical) if own else _alpha_limit(fit, sign, critical)

    return np.array([[limit(at, sign) for sign in (-1, 1)] for at in elements])


def _limit(fit: Fit, element: int, sign: int, critical: float) -> float:
    """Pull a parameter along with a spring, refitting the others, until the loss has risen enough.

    Wherever the spring comes to rest is exactly on the profile, and no reparametrisation is needed.
    """
    kind, scale = fit.model.kinds[element], max(fit.covariance.scale, 1e-300)

    def position(theta: Array) -> tuple[Array, Array]:
        params, jacobian = fit.model.transform_params(theta)
        line, slope = unbounded(params[element], kind)
        row = np.arange(len(theta)) == element if jacobian is None else jacobian[element]
        return line, slope * row

    centre, slope = position(fit.theta)
    error = np.sqrt(abs(slope @ fit.covariance.curvature.inverse @ slope) * scale)
    unit = fit.model.mean_function.unit(fit.theta)[element] if kind == "real" else 1
    step = (
        min(error, unit)
        if error > 0 and not fit.covariance.no_standard_error[element]
        else min(unit, 1) / 4
    )
    stiffness, ends = 10 * np.sqrt(scale) / step, {0.0: fit.theta}

    def excess(distance: float) -> float:
        def spring(theta: Array, table: Array) -> tuple[Array, Array]:
            line, slope = position(theta[0])
            stretch = line - centre - sign * distance
            return stiffness * stretch[None, None], stiffness * slope[None, None]

        if distance not in ends:
            nearest = ends[min(ends, key=lambda tried: abs(tried - distance))]
            problem = Penalised(fit.solution.objective, spring)
            ends[distance] = minimise(problem, nearest[None], ONE_TABLE, 200, 1e-10, 1e-5).theta[0]
        rise = fit.solution.objective.value(ends[distance][None], ONE_TABLE)[0] - fit.solution.loss
        return float(np.sqrt(max(rise, 0) / scale) - critical)

    near, far = 0.0, 1.05 * critical * step
    for _ in range(14):
        if excess(far) > 0:
            far = optimize.brentq(excess, near, far, xtol=1e-4 * step)
            excess(far)
            break
        if sign * (position(ends[far])[0] - centre) < far / 2:  # a bound holds it back
            break
        near, far = far, 1.7 * far
    else:
        domain = {"weight": (0, 1), "positive": (0, np.inf), "real": (-np.inf, np.inf)}[kind]
        return domain[sign > 0]
    return float(fit.model.transform_params(ends[far])[0][element])


def _alpha_limit(fit: Fit, sign: int, critical: float) -> float:
    """Move alpha, refitting the rates, until the likelihood has fallen enough."""

    def excess(alpha: float) -> float:
        objective = Fit(fit.problem, replace(fit.estimate, alpha=alpha)).solution.objective
        runs = minimise(objective, fit.theta[None], ONE_TABLE, 200, 1e-10, 1e-5)
        other = Fit(fit.problem, replace(Estimate.from_runs(runs), alpha=alpha))
        return 2 * (fit.solution.llf - other.solution.llf) - critical**2

    best = fit.estimate.alpha
    if sign < 0:
        return 0.0 if excess(0) <= 0 else optimize.brentq(excess, 0, best, xtol=1e-5 * best)
    far = 2 * best + 1 / fit.problem.response.counts(fit.fitted)[1].max()
    while excess(far) < 0:
        if (far := 4 * far) > 1e6:
            return np.inf
    return float(optimize.brentq(excess, best, far, xtol=1e-6 * far))
