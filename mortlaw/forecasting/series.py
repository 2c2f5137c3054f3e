"""Carry period and cohort series forward.

A series continues along its own straight line. What a model adds to that line is kept apart, as
a deviation whose first row is the central forecast and whose other rows are simulated.
"""

import warnings
from dataclasses import dataclass

import numpy as np

from mortlaw._typing import Array, Order
from mortlaw.errors import DataError, MortlawError
from mortlaw.estimation.answers import Plan


def line(values: Array, times: Array, at: Array) -> Array:
    """Continue series (along the last axis) from their last value, at their mean slope."""
    slope = (values[..., -1:] - values[..., :1]) / (times[-1] - times[0])
    return values[..., -1:] + slope * (at - times[-1])


def random_walk(values: Array, plan: Plan, ahead: Array) -> Array:
    """Return the deviations of a multivariate random walk with estimated drift.

    `values` is series by fitted year, NaN where unknown; the result is path by series by `ahead`.
    """
    innovations, spans, lasts = np.zeros((len(values), len(plan.known) - 1)), [], []
    for series, own in zip(values, innovations, strict=True):
        at = np.flatnonzero(~np.isnan(series))
        if len(at) < 3:
            raise DataError(
                f"A random walk needs at least 3 years in each group, and the fit has {len(at)}. "
                "Add years."
            )
        gaps, steps = np.diff(plan.known[at]), np.diff(series[at])
        own[at[1:] - 1] = (steps - steps.sum() / gaps.sum() * gaps) / np.sqrt(
            gaps * (len(gaps) - 1)
        )
        spans.append([gaps.sum()])
        lasts.append([plan.known[at[-1]]])
    root = np.linalg.qr(innovations.T, mode="r")  # a square root of their covariance, of any rank
    since, rng, nsim = np.maximum(ahead - np.array(lasts), 0), plan.rng, plan.nsim
    drift_error = (rng.standard_normal((nsim, len(root))) @ root)[..., None] / np.sqrt(spans)
    shocks = (rng.standard_normal((len(ahead), nsim, len(root))) @ root).transpose(1, 2, 0)
    paths = (shocks * np.sqrt(np.diff(since, prepend=0))).cumsum(axis=2) + drift_error * since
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


@dataclass(frozen=True, eq=False)
class Walk:
    """A series that is carried on: its `known` times, those `ahead`, and its `deviations` there."""

    known: Array
    ahead: Array
    deviations: Array

    def change(self, ends: Array, at: Array, members: slice) -> Array:
        """Return how far it has moved since its last known time, given its first and last value."""
        moved = line(ends, self.known[[0, -1]], at) - ends[..., -1:]
        moved = moved + self.deviations[members][:, np.searchsorted(self.ahead, at)]
        return np.where(at > self.known[-1], moved, 0)


def period_walks(plan: Plan, values: Array, notes: list[str]) -> list[Walk]:
    """Carry period series (NaN where unknown) on from their own last years; note the model."""
    known = [plan.known[~np.isnan(series)] for series in values]
    earliest = min(times.max(initial=plan.known[0]) for times in known)
    ahead = np.append(plan.known[plan.known > earliest], plan.future)
    if plan.period is None:
        notes.append("Period series follow a multivariate random walk with drift.")
        deviations = random_walk(values, plan, ahead).swapaxes(0, 1)
        walks = [Walk(times, ahead, each) for times, each in zip(known, deviations, strict=True)]
    else:
        notes.append(f"Each period series follows its own ARIMA{plan.period}.")
        pairs = zip(values, known, strict=True)
        walks = [
            _own_arima(plan, s[~np.isnan(s)], t, ahead[ahead > t[-1]], notes) for s, t in pairs
        ]
    if earliest < plan.known[-1]:
        notes.append(
            f"Each group goes on from its own last year with deaths; the earliest is {earliest:g}."
        )
    return walks


def _own_arima(plan: Plan, values: Array, known: Array, ahead: Array, notes: list[str]) -> Walk:
    assert plan.period
    if len(np.unique(np.diff(np.append(known, ahead)))) > 1:
        raise MortlawError("ARIMA needs evenly spaced years. Leave period= out for a random walk.")
    deviations, converged = arima(values, len(ahead), plan.period, plan.nsim, plan.rng)
    if not converged:
        notes.append("An ARIMA fit did not converge; try another period=.")
    return Walk(known, ahead, deviations)
