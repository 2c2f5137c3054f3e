"""Carry the error in a fit's parameters to any function of its life table, by the delta method.

Draws of the parameters would leave a curved ridge, or a bound, for rates that no fit has; and draws
of the log rates would blow up those that rest on a death or two.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
import pandas as pd

from mortlaw._blas import one_blas_thread
from mortlaw._typing import Array, Covariates, Numbers
from mortlaw.errors import MortlawError
from mortlaw.estimation import Fit
from mortlaw.estimation.covariance import square_root
from mortlaw.inference.attrs import noted
from mortlaw.inference.confidence import as_numbers, critical_value, labelled_interval, wald
from mortlaw.inference.notes import on_errors
from mortlaw.inference.prediction import schedules
from mortlaw.tables.life import LifeTable
from mortlaw.tables.schedule import Schedule

#: The step in a log rate; and the draws for a function that has no slope, such as a whole age.
_STEP, _DRAWS = 1e-4, 400


@one_blas_thread
def table_interval(
    fit: Fit, function: Callable[[LifeTable], Numbers], alpha: float, covariates: Covariates
) -> pd.Series | pd.DataFrame:
    """Return `predicted`, `ci_lower` and `ci_upper`; the same call gives the same numbers."""
    if not callable(function):
        raise MortlawError("Give a function of a life table, such as lambda t: t.expectancy(65).")
    if fit.held.all() or not np.isfinite(critical := critical_value(fit, alpha)):
        raise MortlawError("This fit has no standard errors. Use bootstrap().interval(...).")

    def on(tables: Schedule) -> Array:
        each = [as_numbers(function(tables.table(at))) for at in range(len(tables.mx))]
        return np.reshape(each, (len(each), -1))

    table, steps = schedules(fit, covariates, fit.theta[None]), fit.family.on_cells.steps(fit.theta)
    central = function(table.table())
    value = as_numbers(central).ravel()
    near = schedules(
        fit, covariates, fit.theta + np.vstack([0 * steps, np.diag(steps), -np.diag(steps)])
    )
    with np.errstate(all="ignore"):  # a rate of 0 has no error
        logs = np.log(near.hazard if near.exact else near.mx)
        of_logs = np.nan_to_num(_slopes(logs[1:], steps), posinf=0, neginf=0)
    if len(steps) <= (ages := len(table.age)):
        slopes = _slopes(on(near)[1:], steps)
    else:  # there are fewer rates than parameters
        moved = table.scaled(np.exp(_STEP * np.vstack([np.eye(ages), -np.eye(ages)])))
        slopes = of_logs @ _slopes(on(moved), np.full(ages, _STEP))
    error = np.sqrt(np.abs((slopes * (fit.steady_covariance @ slopes)).sum(axis=0)))
    ends = wald(value, error, _domains(value, on, table), critical).T

    if (flat := ~slopes.any(axis=0) & np.isfinite(value)).all() or (flat & (value % 1 == 0)).any():
        normals = np.random.default_rng(0).standard_normal((_DRAWS, len(steps)))
        errors = (normals @ square_root(fit.steady_covariance) @ of_logs).clip(-1, 1)
        drawn = np.quantile(on(table.scaled(np.exp(errors))), [alpha / 2, 1 - alpha / 2], axis=0)
        ends = np.where(flat, drawn, ends)
    return noted(labelled_interval(central, *ends), table.notes, on_errors(fit))


def _slopes(values: Array, steps: Array) -> Array:
    """Return central differences, from the values after each step forward and then each back."""
    ahead, behind = np.split(values, 2)
    return (ahead - behind) / (2 * steps[:, None])


def _domains(value: Array, on: Callable[[Schedule], Array], table: Schedule) -> Array:
    """Find which values stay positive, or below 1 too, under far lower and higher mortality."""
    seen = value[None]
    for ratio in (0.05, 20):
        with suppress(MortlawError):
            seen = np.vstack([seen, on(table.scaled(np.full((1, 1), ratio)))])
    positive = (seen >= 0).all(axis=0)
    return np.where(
        positive & (seen <= 1).all(axis=0), "weight", np.where(positive, "positive", "real")
    )
