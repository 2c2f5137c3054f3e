"""ARIMA models of a period or cohort series."""

import warnings
from typing import Any

import numpy as np

from mortlaw._typing import Array, Order
from mortlaw.errors import DataError, MortlawError

#: The orders that "auto" compares. AICc compares only models that are differenced alike.
_CANDIDATES = [(p, 1, q) for p in range(3) for q in range(3)]


def check_order(name: str, order: Order) -> Order:
    """Read an ARIMA order."""
    if isinstance(order, str) and order == "auto":
        return "auto"
    if np.shape(order) != (3,) or not all(
        isinstance(n, int | np.integer) and 0 <= n <= 10 for n in order
    ):
        raise MortlawError(
            f"{name}= takes 'auto', or an ARIMA order (p, d, q) such as (1, 1, 0), not {order!r}."
        )
    return int(order[0]), int(order[1]), int(order[2])


def _fitted(values: Array, order: tuple[int, int, int]) -> Any:
    """Fit a model with a mean if it is not differenced, and a drift if it is differenced once."""
    from statsmodels.tools.sm_exceptions import ConvergenceWarning
    from statsmodels.tsa.arima.model import ARIMA

    if len(values) < (needed := sum(order) + 4):
        raise DataError(
            f"ARIMA{order} needs a series of {needed} values, and this one has {len(values)}. "
            "Add years, or choose a lower order."
        )
    with warnings.catch_warnings():
        # Convergence is reported in the notes; a start that statsmodels replaces is no news.
        warnings.filterwarnings("ignore", category=ConvergenceWarning)
        warnings.filterwarnings(
            "ignore", "Non-(stationary|invertible) starting|Too few observations"
        )
        trend = {0: "c", 1: "t"}.get(order[1], "n")
        return ARIMA(values, order=order, trend=trend).fit(cov_type="oim")


def _chosen(values: Array) -> Any:
    """Return the candidate with the lowest AICc, among those that are well inside their domain."""
    best = _fitted(values, _CANDIDATES[0])
    for order in (order for order in _CANDIDATES[1:] if len(values) >= 2 * sum(order) + 6):
        other = _fitted(values, order)
        # A root on the unit circle cancels the differencing, and makes intervals far too narrow.
        inside = (np.abs(np.append(other.arroots, other.maroots)) > 1.01).all()
        if inside and other.mle_retvals["converged"] and other.aicc < best.aicc:
            best = other
    return best


def arima(
    name: str, values: Array, steps: int, order: Order, nsim: int, rng: np.random.Generator
) -> tuple[Array, list[str]]:
    """Return a series' future (path by step, the central path first), and notes on its model."""
    unit = np.diff(values).std() or 1.0
    fitted = _chosen(values / unit) if order == "auto" else _fitted(values / unit, order)
    mean, used = fitted.forecast(steps), tuple(fitted.model.order)
    lag = np.subtract.outer(np.arange(steps), np.arange(steps))
    response = np.where(lag >= 0, np.ravel(fitted.impulse_responses(steps))[np.abs(lag)], 0)
    paths = np.sqrt(fitted.params[-1]) * rng.standard_normal((nsim, steps)) @ response.T
    if used[1] < 2:
        moved = fitted.params + np.eye(len(fitted.params))[0] * np.nan_to_num(fitted.bse[0])
        effect = fitted.model.filter(moved).forecast(steps) - mean
        paths += rng.standard_normal((nsim, 1)) * effect
    drift, how = (
        " with drift" if used[1] == 1 else "",
        ", chosen by AICc" if order == "auto" else "",
    )
    notes = [f"{name} follows ARIMA{used}{drift}{how}."]
    if not fitted.mle_retvals["converged"]:
        notes.append(f"The ARIMA fit of {name} did not converge; try another order.")
    return unit * (mean + np.vstack([0 * mean, paths])), notes
