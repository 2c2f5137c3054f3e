"""Confidence intervals for any function of a fitted life table, by the delta method.

The gradient is found by central differences. Simulation would be less reliable: normal draws of the
parameters ignore bounds and curved ridges of the likelihood, and draws of the log rates are far too
wide at ages with only a few deaths. It is used only for step functions, which have no gradient.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mortlaw._blas import one_blas_thread
from mortlaw._typing import Array, Covariates, Numbers
from mortlaw.errors import MortlawError
from mortlaw.estimation.fit import Fit
from mortlaw.inference.attrs import with_notes
from mortlaw.inference.confidence import critical_value, wald
from mortlaw.inference.notes import notes_on_intervals
from mortlaw.inference.prediction import central_differences, difference_points, schedules
from mortlaw.tables.lifetable.functions import (
    as_numbers,
    check_function,
    covariates_per_table,
    labelled_interval,
)
from mortlaw.tables.lifetable.schedule import Schedule

#: The step of a central difference in a log rate.
_LOG_RATE_STEP = 1e-4
#: The number of draws for the interval of a step function, such as an age in whole years.
_DRAWS = 400
#: The rates are multiplied by each of these, to find the range of values that a function can take.
_EXTREME_RATIOS = (0.05, 20)


@dataclass(frozen=True, eq=False)
class _TableFunction:
    """The user's function, with the fitted tables that are its arguments."""

    function: Callable[..., Numbers]
    fitted: list[Schedule]

    @property
    def sizes(self) -> list[int]:
        """The number of ages in each table."""
        return [len(table.age) for table in self.fitted]

    def evaluate(self, batches: list[Schedule]) -> Array:
        """Return the values, with shape (batch, outputs), given a batch for each argument."""
        values = []
        for member in range(len(batches[0].mx)):
            tables = [batch.table(member) for batch in batches]
            values.append(as_numbers(self.function(*tables)))
        return np.reshape(values, (len(values), -1))

    def evaluate_scaled(self, ratios: Array) -> Array:
        """Return the values after multiplying the fitted rates by each row of `ratios`.

        A row holds a ratio for every age of the first table, then of the second, and so on.
        """
        parts = np.split(ratios, np.cumsum(self.sizes)[:-1], axis=1)
        scaled = [table.scaled(part) for table, part in zip(self.fitted, parts, strict=True)]
        return self.evaluate(scaled)

    def domains(self, value: Array) -> Array:
        """Return "weight", "positive" or "real" for each output, whose fitted values are `value`.

        The domain is judged from the values under far lower and far higher mortality.
        """
        low, high = _EXTREME_RATIOS
        # Each table in turn moves in the opposite direction to the others.
        is_moved = np.eye(len(self.fitted), dtype=bool)
        values = value[None]
        for ratios in [*np.where(is_moved, low, high), *np.where(is_moved, high, low)]:
            with suppress(MortlawError):
                extreme = self.evaluate_scaled(np.repeat(ratios, self.sizes)[None])
                values = np.vstack([values, extreme])
        positive = (values >= 0).all(axis=0)
        probability = positive & (values <= 1).all(axis=0)
        return np.select([probability, positive], ["weight", "positive"], "real")


@one_blas_thread
def table_interval(
    fit: Fit, function: Callable[..., Numbers], alpha: float, covariates: Covariates
) -> pd.Series | pd.DataFrame:
    """Return `predicted`, `ci_lower` and `ci_upper` for a function of one or more life tables.

    `covariates` select the tables. Any draws have a fixed seed, so the result is reproducible.
    """
    selections = covariates_per_table(covariates)
    check_function(function, len(selections))
    critical = critical_value(fit, alpha)
    if fit.covariance.no_standard_error.all() or not np.isfinite(critical):
        raise MortlawError(
            "This fit has no standard errors, so the delta method cannot give an interval. Use "
            "bootstrap().interval(...) instead."
        )
    fitted = [schedules(fit, selection, fit.theta[None]) for selection in selections]
    target = _TableFunction(function, fitted)
    predicted = function(*(table.table() for table in fitted))
    value = as_numbers(predicted).ravel()

    thetas, steps = difference_points(fit)
    perturbed = [schedules(fit, selection, thetas) for selection in selections]
    log_rate_gradient = _log_rate_gradient(perturbed, steps)
    parameters, rates = log_rate_gradient.shape
    # The function is evaluated twice for each parameter or for each rate, whichever are fewer.
    if parameters <= rates:
        gradient = central_differences(target.evaluate(perturbed)[1:], steps)
    else:
        ratios = np.exp(_LOG_RATE_STEP * np.vstack([np.eye(rates), -np.eye(rates)]))
        rate_steps = np.full(rates, _LOG_RATE_STEP)
        gradient = log_rate_gradient @ central_differences(
            target.evaluate_scaled(ratios), rate_steps
        )
    error = fit.covariance.standard_errors(gradient.T)
    limits = wald(value, error, target.domains(value), critical).T

    flat = ~gradient.any(axis=0) & np.isfinite(value)
    if flat.all() or (flat & (value % 1 == 0)).any():
        limits = np.where(flat, _simulated_limits(fit, target, log_rate_gradient, alpha), limits)
    table_notes = [note for table in fitted for note in table.notes]
    return with_notes(labelled_interval(predicted, *limits), table_notes, notes_on_intervals(fit))


def _log_rate_gradient(perturbed: list[Schedule], steps: Array) -> Array:
    """Return the gradient of every table's log rates, with shape (parameters, rates).

    `perturbed` has a batch for each table, at the values of `theta` from `difference_points`.
    """
    rates = np.hstack([batch.cum_hazard if batch.integrated else batch.mx for batch in perturbed])
    with np.errstate(all="ignore"):  # A rate of 0 gets a gradient of 0.
        gradient = central_differences(np.log(rates)[1:], steps)
    return np.nan_to_num(gradient, posinf=0, neginf=0)


def _simulated_limits(
    fit: Fit, target: _TableFunction, log_rate_gradient: Array, alpha: float
) -> Array:
    """Return percentile limits, with shape (2, outputs), from normal draws of the log rates."""
    normals = np.random.default_rng(0).standard_normal((_DRAWS, len(fit.theta)))
    theta_errors = normals @ fit.covariance.given_flat_directions.square_root()
    log_ratios = (theta_errors @ log_rate_gradient).clip(-1, 1)
    values = target.evaluate_scaled(np.exp(log_ratios))
    return np.quantile(values, [alpha / 2, 1 - alpha / 2], axis=0)
