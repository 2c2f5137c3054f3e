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
from mortlaw.estimation.fit import Fit
from mortlaw.inference.attrs import noted
from mortlaw.inference.confidence import critical_value, wald
from mortlaw.inference.notes import notes_on_intervals
from mortlaw.inference.prediction import schedules
from mortlaw.tables.lifetable.functions import (
    as_numbers,
    check_function,
    for_each_table,
    labelled_interval,
)
from mortlaw.tables.lifetable.schedule import Schedule

#: The step in a log rate; and the draws for a function that has no slope, such as a whole age.
_STEP, _DRAWS = 1e-4, 400


@one_blas_thread
def table_interval(
    fit: Fit, function: Callable[..., Numbers], alpha: float, covariates: Covariates
) -> pd.Series | pd.DataFrame:
    """Return `predicted`, `ci_lower` and `ci_upper`; the same call gives the same numbers."""
    wanted = for_each_table(covariates)
    check_function(function, len(wanted))
    if fit.covariance.no_standard_error.all() or not np.isfinite(
        critical := critical_value(fit, alpha)
    ):
        raise MortlawError("This fit has no standard errors. Use bootstrap().interval(...).")

    def at(theta: Array) -> list[Schedule]:
        return [schedules(fit, each, theta) for each in wanted]

    def on(batches: list[Schedule]) -> Array:
        members = range(len(batches[0].mx))
        each = [as_numbers(function(*(batch.table(i) for batch in batches))) for i in members]
        return np.reshape(each, (len(each), -1))

    def scaled(ratios: Array) -> Array:
        """Apply the function after scaling the rates, which run table after table."""
        parts = np.split(ratios, np.cumsum(sizes)[:-1], axis=1)
        return on([table.scaled(part) for table, part in zip(tables, parts, strict=True)])

    tables, steps = at(fit.theta[None]), fit.model.mean_function.steps(fit.theta)
    sizes = [len(table.age) for table in tables]
    central = function(*(table.table() for table in tables))
    value = as_numbers(central).ravel()
    near = at(fit.theta + np.vstack([0 * steps, np.diag(steps), -np.diag(steps)]))
    with np.errstate(all="ignore"):  # a rate of 0 has no error
        logs = np.log(np.hstack([each.cum_hazard if each.integrated else each.mx for each in near]))
        of_logs = np.nan_to_num(_slopes(logs[1:], steps), posinf=0, neginf=0)
    if len(steps) <= (ages := logs.shape[1]):
        slopes = _slopes(on(near)[1:], steps)
    else:  # there are fewer rates than parameters
        moved = scaled(np.exp(_STEP * np.vstack([np.eye(ages), -np.eye(ages)])))
        slopes = of_logs @ _slopes(moved, np.full(ages, _STEP))
    error = fit.covariance.standard_errors(slopes.T)
    ends = wald(value, error, _domains(value, scaled, sizes), critical).T

    if (flat := ~slopes.any(axis=0) & np.isfinite(value)).all() or (flat & (value % 1 == 0)).any():
        normals = np.random.default_rng(0).standard_normal((_DRAWS, len(steps)))
        errors = (normals @ fit.covariance.given_flat_directions.square_root() @ of_logs).clip(
            -1, 1
        )
        drawn = np.quantile(scaled(np.exp(errors)), [alpha / 2, 1 - alpha / 2], axis=0)
        ends = np.where(flat, drawn, ends)
    return noted(
        labelled_interval(central, *ends),
        *(table.notes for table in tables),
        notes_on_intervals(fit),
    )


def _slopes(values: Array, steps: Array) -> Array:
    """Return central differences, from the values after each step forward and then each back."""
    ahead, behind = np.split(values, 2)
    return (ahead - behind) / (2 * steps[:, None])


def _domains(value: Array, scaled: Callable[[Array], Array], sizes: list[int]) -> Array:
    """Find which values stay positive, or below 1 too, under far lower and higher mortality."""
    seen, alone = value[None], np.eye(len(sizes), dtype=bool)  # each table against the others
    for ratios in [*np.where(alone, 0.05, 20), *np.where(alone, 20, 0.05)]:
        with suppress(MortlawError):
            seen = np.vstack([seen, scaled(np.repeat(ratios, sizes)[None])])
    positive = (seen >= 0).all(axis=0)
    return np.where(
        positive & (seen <= 1).all(axis=0), "weight", np.where(positive, "positive", "real")
    )
