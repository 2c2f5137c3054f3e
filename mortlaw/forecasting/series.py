"""Carry period and cohort series forward.

A series continues along its own straight line. What a model adds to that line is kept apart, as
a deviation whose first row is the central forecast and whose other rows are simulated.
"""

import warnings

import numpy as np

from mortlaw._typing import Array, Order
from mortlaw.errors import DataError, MortlawError
from mortlaw.estimation.answers import Plan


def line(values: Array, times: Array, at: Array) -> Array:
    """Continue series (along the last axis) from their last value, at their mean slope."""
    slope = (values[..., -1:] - values[..., :1]) / (times[-1] - times[0])
    return values[..., -1:] + slope * (at - times[-1])


def random_walk(
    values: Array, times: Array, future: Array, nsim: int, rng: np.random.Generator
) -> Array:
    """Return the deviations of a multivariate random walk with estimated drift.

    `values` is series by time, and the result is path by series by future time.
    """
    if len(times) < 3:
        raise DataError(
            f"A random walk needs at least 3 years, and the fit has {len(times)}. Add years."
        )
    gaps, span = np.diff(times), times[-1] - times[0]
    drift = (values[:, -1:] - values[:, :1]) / span
    innovations = (np.diff(values) - drift * gaps) / np.sqrt(gaps * (len(gaps) - 1))
    root = np.linalg.qr(innovations.T, mode="r")  # a square root of their covariance, of any rank
    steps = np.sqrt(np.diff(future, prepend=times[-1]))
    drift_error = (rng.standard_normal((nsim, len(root))) @ root)[..., None] / np.sqrt(span)
    shocks = (rng.standard_normal((len(future), nsim, len(root))) @ root).transpose(1, 2, 0) * steps
    paths = shocks.cumsum(axis=2) + drift_error * (future - times[-1])
    return np.concatenate([np.zeros_like(paths[:1]), paths])


def check_order(name: str, order: Order) -> Order:
    """Read an ARIMA order."""
    if np.shape(order) != (3,) or not all(
        isinstance(n, int | np.integer) and 0 <= n <= 10 for n in order
    ):
        raise MortlawError(
            f"{name}= takes an ARIMA order (p, d, q) such as (1, 1, 0), not {order!r}."
        )
    return order[0], order[1], order[2]


def arima(
    values: Array, steps: int, order: Order, nsim: int, rng: np.random.Generator
) -> tuple[Array, bool]:
    """Return the deviations (path by step) of an ARIMA model, and whether its fit converged.

    It has a mean if it is not differenced, and a drift if it is differenced once.
    """
    from statsmodels.tools.sm_exceptions import ConvergenceWarning
    from statsmodels.tsa.arima.model import ARIMA

    if len(values) < (needed := sum(order) + 4):
        raise DataError(
            f"ARIMA{order} needs a series of {needed} values, and this one has {len(values)}. "
            "Add years, or choose a lower order."
        )
    unit = np.diff(values).std() or 1.0
    trend = {0: "c", 1: "t"}.get(order[1], "n")
    with warnings.catch_warnings():
        # Convergence is reported in the notes; a start that statsmodels replaces is no news.
        warnings.filterwarnings("ignore", category=ConvergenceWarning)
        warnings.filterwarnings(
            "ignore", "Non-(stationary|invertible) starting|Too few observations"
        )
        fitted = ARIMA(values / unit, order=order, trend=trend).fit(cov_type="oim")
    mean = fitted.forecast(steps)
    lag = np.subtract.outer(np.arange(steps), np.arange(steps))
    response = np.where(lag >= 0, np.ravel(fitted.impulse_responses(steps))[np.abs(lag)], 0)
    paths = np.sqrt(fitted.params[-1]) * rng.standard_normal((nsim, steps)) @ response.T
    if trend != "n":
        moved = fitted.params + np.eye(len(fitted.params))[0] * np.nan_to_num(fitted.bse[0])
        effect = fitted.model.filter(moved).forecast(steps) - mean
        paths += rng.standard_normal((nsim, 1)) * effect
    straight = line(values, np.arange(len(values)), len(values) + np.arange(steps))
    deviations = unit * (mean + np.vstack([0 * mean, paths])) - straight
    return deviations, bool(fitted.mle_retvals["converged"])


def period_paths(plan: Plan, values: Array, times: Array, notes: list[str]) -> Array:
    """Return deviations (path by series by year) of period series, and note the model."""
    if plan.period is None:
        notes.append("Period series follow a multivariate random walk with drift.")
        return random_walk(values, times, plan.future, plan.nsim, plan.rng)
    if len(np.unique(np.diff(np.append(times, plan.future)))) > 1:
        raise MortlawError("ARIMA needs evenly spaced years. Leave period= out for a random walk.")
    each = [arima(series, len(plan.future), plan.period, plan.nsim, plan.rng) for series in values]
    notes.append(f"Each period series follows its own ARIMA{plan.period}.")
    if not all(converged for _, converged in each):
        notes.append("An ARIMA fit did not converge; try another period=.")
    return np.stack([deviations for deviations, _ in each], axis=1)
