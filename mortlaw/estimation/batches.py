"""Estimate and evaluate one model on many tables at once."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mortlaw._blas import one_blas_thread
from mortlaw._typing import Array
from mortlaw.estimation.answers import Estimate
from mortlaw.estimation.fit import Errors, Fit
from mortlaw.estimation.objective import Objective
from mortlaw.estimation.setup import Setup

MAXITER = 1000
#: What may go wrong with one table, and must not stop the others. A `MortlawError` is among them.
FAILURES = (ValueError, ArithmeticError, LookupError)


def stacked(setups: Sequence[Setup]) -> Objective:
    """Return the objective with a row for each of some models that share a family."""
    targets = [setup.target for setup in setups]
    data = np.array([t.observed for t in targets]), np.array([t.weight for t in targets])
    return Objective(setups[0].family.on_cells, targets[0].loss, *data)


@one_blas_thread
def estimate(
    setup: Setup, objective: Objective, start: Array | None = None, maxiter: int = MAXITER
) -> list[Estimate]:
    """Return an estimate for each table of an objective, from `start` or else with no start."""
    return setup.family.search(objective, start, maxiter)


def estimate_each(
    setup: Setup, objective: Objective, start: Array | None = None, maxiter: int = MAXITER
) -> list[Estimate | str]:
    """Estimate as a batch; if that fails, the tables at fault get the reason instead."""
    try:
        return list(estimate(setup, objective, start, maxiter))
    except FAILURES as error:
        if len(objective) == 1:
            return [str(error)]
    return [estimate_each(setup, table, start, maxiter)[0] for table in objective.tables()]


def fit_anew(setup: Setup, errors: Errors) -> Fit:
    """Fit a model to its own data."""
    return Fit(setup, estimate(setup, setup.objective())[0], errors)


def evaluate_together(fits: list[Fit]) -> list[Fit]:
    """Return fits that share a family with their rates and derivatives, computed as one batch."""
    if len(fits) < 2:
        return fits
    objective, theta = stacked([fit.setup for fit in fits]), np.array([fit.theta for fit in fits])
    with np.errstate(all="ignore"):  # as for `Fit.fitted`
        rates = objective.predictor.rates(theta)
    rows = zip(rates, *objective(theta, np.arange(len(fits))), strict=True)
    return [replace(fit, known=row) for fit, row in zip(fits, rows, strict=True)]
