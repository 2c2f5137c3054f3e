"""Fit an ARIMA model to one period or cohort series, and simulate its future.

statsmodels does the fitting. The simulations include future innovations and the standard error of
the drift, and treat the other parameters as known.
"""

import warnings
from typing import Any

import numpy as np

from mortlaw._typing import Array, Order
from mortlaw.errors import DataError, MortlawError
from mortlaw.notes import Note

#: The orders that "auto" compares. All have d = 1, because AICc cannot compare models that are
#: differenced a different number of times.
_CANDIDATE_ORDERS = [(p, 1, q) for p in range(3) for q in range(3)]
#: The largest p, d or q that a user may ask for.
_MAX_ORDER = 10
#: "auto" rejects a model with an AR or MA root of this modulus or less. A root on the unit circle
#: cancels the differencing, and makes the intervals far too narrow.
_MIN_ROOT_MODULUS = 1.01


def check_order(name: str, order: Order) -> Order:
    """Return the argument called `name` as "auto" or as three integers, or raise an error."""
    if isinstance(order, str) and order == "auto":
        return "auto"
    if np.shape(order) != (3,) or not all(
        isinstance(n, int | np.integer) and 0 <= n <= _MAX_ORDER for n in order
    ):
        raise MortlawError(
            f"{name}= takes 'auto', or an ARIMA order (p, d, q) such as (1, 1, 0), not {order!r}."
        )
    return int(order[0]), int(order[1]), int(order[2])


def _fit_arima(values: Array, order: tuple[int, int, int]) -> Any:
    """Return statsmodels' ARIMA results, with a mean if d = 0 and with a drift if d = 1."""
    from statsmodels.tools.sm_exceptions import ConvergenceWarning
    from statsmodels.tsa.arima.model import ARIMA

    min_length = sum(order) + 4
    if len(values) < min_length:
        raise DataError(
            f"ARIMA{order} needs a series of at least {min_length} values, and this series has "
            f"{len(values)}. Fit more years, or choose a lower order."
        )
    with warnings.catch_warnings():
        # A failure to converge becomes a note. Starting values that statsmodels replaces by
        # itself need no action from the user.
        warnings.filterwarnings("ignore", category=ConvergenceWarning)
        warnings.filterwarnings(
            "ignore", "Non-(stationary|invertible) starting|Too few observations"
        )
        trend = {0: "c", 1: "t"}.get(order[1], "n")
        return ARIMA(values, order=order, trend=trend).fit(cov_type="oim")


def _best_by_aicc(values: Array) -> Any:
    """Return the candidate with the lowest AICc that converged and has no root close to 1."""
    best = _fit_arima(values, _CANDIDATE_ORDERS[0])
    for order in _CANDIDATE_ORDERS[1:]:
        if len(values) < 2 * sum(order) + 6:
            continue
        candidate = _fit_arima(values, order)
        roots = np.append(candidate.arroots, candidate.maroots)
        usable = (np.abs(roots) > _MIN_ROOT_MODULUS).all() and candidate.mle_retvals["converged"]
        if usable and candidate.aicc < best.aicc:
            best = candidate
    return best


def simulate_arima(
    name: str, values: Array, steps: int, order: Order, nsim: int, rng: np.random.Generator
) -> tuple[Array, list[str]]:
    """Fit an ARIMA model to the series called `name`, and simulate its next `steps` values.

    Returns
    -------
    paths : ndarray, shape (1 + nsim, steps)
        The central forecast, followed by the simulations.
    notes : list of str
        The model that was used, and a warning if its fit did not converge.
    """
    # The optimiser works best on a series whose differences have variance 1.
    scale = np.diff(values).std() or 1.0
    scaled = values / scale
    results = _best_by_aicc(scaled) if order == "auto" else _fit_arima(scaled, order)
    fitted_order = tuple(results.model.order)
    differences = fitted_order[1]
    central = results.forecast(steps)

    lag = np.subtract.outer(np.arange(steps), np.arange(steps))
    impulse_responses = np.ravel(results.impulse_responses(steps))
    innovation_weights = np.where(lag >= 0, impulse_responses[np.abs(lag)], 0)
    innovation_sd = np.sqrt(results.params[-1])
    errors = innovation_sd * rng.standard_normal((nsim, steps)) @ innovation_weights.T

    if differences < 2:
        # The forecast is linear in the mean or drift, which is the first parameter.
        shifted_params = results.params.copy()
        shifted_params[0] += np.nan_to_num(results.bse[0])
        effect_of_one_se = results.model.filter(shifted_params).forecast(steps) - central
        errors += rng.standard_normal((nsim, 1)) * effect_of_one_se

    drift = " with drift" if differences == 1 else ""
    choice = ", chosen by AICc" if order == "auto" else ""
    text = f"The series {name!r} is forecast by ARIMA{fitted_order}{drift}{choice}."
    notes: list[str] = [Note("arima_order", text)]
    if not results.mle_retvals["converged"]:
        notes.append(
            Note(
                "arima_not_converged",
                f"The ARIMA fit of the series {name!r} did not converge, so its forecast may be "
                "unreliable. Try another order in period= or cohort=.",
            )
        )
    return scale * (central + np.vstack([np.zeros(steps), errors])), notes
