"""Search further where the best optimum of a constant law on counts is in doubt."""

from dataclasses import replace

import numpy as np

from mortlaw._typing import Array
from mortlaw.estimation.objective import Objective
from mortlaw.estimation.optimiser import Runs
from mortlaw.models.law.humps import faint, humps_of, relocations
from mortlaw.models.law.multistart import best_runs, multistart, restart
from mortlaw.models.law.rates import LawRates

#: New places tried for each hump.
_PLACES = 5
#: The made-up deaths in each empty cell, at each stage of `approach_zero`.
_FADING = (1, 0.3, 0.1, 0.03, 0.01)


def move_humps(objective: Objective[LawRates], best: Runs, alone: Array, maxiter: int) -> None:
    """Try each hump elsewhere, in tables where it is faint or one start alone reached the best."""
    for hump in reversed(humps_of(objective.mean_function)):  # the infants' is the least in doubt
        doubtful = alone | faint(objective, hump, best.theta)
        tables = np.flatnonzero(doubtful & np.isfinite(best.value))
        if len(tables):
            some, found = objective.take(tables), best.take(tables)
            tries = relocations(some, hump, found.theta, _PLACES)
            # These race a finished run, and so begin far behind.
            restart(some, found, list(tries), maxiter, patience=40)
            best.improve(tables, found)


def approach_zero(objective: Objective[LawRates], best: Runs, starts: Array, maxiter: int) -> None:
    """Refit a law that stalled at a rate of 0, with made-up deaths that fade away.

    A cell with no deaths pulls its rate towards 0. For a law that can go negative that is the edge
    of what is valid, and a run stops where it first meets it. A part of a death in each such cell
    holds the run off the edge until the rest of the curve is right.
    """
    if objective.mean_function.logged.all():
        return
    empty = (objective.observed == 0) & (objective.weight > 0)
    tables = np.flatnonzero(empty.any(axis=1) & _stalled(objective, best.theta))
    if not len(tables):
        return
    some, found, starts = objective.take(tables), best.take(tables), starts[tables]
    one_death = 1 / np.where(empty[tables], some.weight, np.inf)
    for deaths in _FADING:
        padded = replace(some, observed=some.observed + np.minimum(deaths * one_death, 0.5))
        starts = best_runs(multistart(padded, starts, maxiter)).theta[:, None]
    restart(some, found, [starts[:, 0]], maxiter)
    best.improve(tables, found)


def _stalled(objective: Objective[LawRates], theta: Array) -> Array:
    """Say for each table whether the loss still falls in a signed parameter."""
    _, gradient, information = objective(theta, np.arange(len(theta)))
    falls = np.abs(gradient) > 0.01 * np.sqrt(np.abs(information.diagonal(axis1=1, axis2=2)))
    return np.asarray((falls & ~objective.mean_function.logged).any(axis=1))
