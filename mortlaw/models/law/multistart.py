"""Run many starts of a law side by side, and keep the best optimum that is in order."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from mortlaw._typing import Array
from mortlaw.estimation.objective import Objective
from mortlaw.estimation.optimiser import Penalised, Runs, minimise
from mortlaw.models.law.rates import LawRates

#: A run is dropped if up to this many steps like its last would leave it behind the leader.
_PATIENCE = 40
#: Runs whose link values all differ by less than this are on the way to the same optimum.
_SAME = 0.25


def multistart(
    objective: Objective[LawRates], starts: Array, maxiter: int, patience: float | None = None
) -> Runs:
    """Descend from `starts` (table by start by `theta`); return each table's runs, best first."""
    rates, (tables, count, size) = objective.mean_function, starts.shape
    dropped = np.zeros((tables, count), bool)
    record = np.full(tables, np.inf)  # the lowest loss that has led
    patience = patience or min(count**2 / 3 + 3, _PATIENCE)  # a wide search means a hard landscape

    def drop(runs: Runs) -> Array:
        if np.count_nonzero(dropped) == tables * (count - 1):  # only the leaders are left
            return dropped.ravel()
        value, gain = runs.value.reshape(tables, count), runs.gain.reshape(tables, count)
        ordered = rates.admissible(runs.theta).reshape(tables, count)
        merit = np.where(ordered & ~dropped, value, np.inf)
        leader = np.arange(tables), merit.argmin(axis=1)
        best, theta = merit[leader][:, None], runs.theta.reshape(tables, count, size)
        np.minimum(record, best[:, 0], out=record)
        following = np.abs(theta - theta[leader][:, None]).max(axis=2) < _SAME
        hopeless = (value - patience * gain > best) & (runs.iterations > 2)
        crossed = ~ordered & (gain < 1e-3 * value) & (runs.iterations > 2)
        lost = (following | hopeless | crossed) & (merit > best)
        dropped[lost] = True
        return dropped.ravel()

    table = np.repeat(np.arange(tables), count)
    # A mixture converges slowly; it rests within about a thousandth of a standard error.
    tolerance = 1e-7 if rates.brief or (rates.law.pairs and len(rates.profiles) == 1) else 1e-10
    runs = minimise(objective, starts.reshape(-1, size), table, maxiter, tolerance, drop=drop)
    unusable = ~rates.admissible(runs.theta) | np.isinf(runs.value)
    # Where a leader has since left the order, the runs that lost to it get their turn after all.
    left = np.where(unusable | dropped.ravel(), np.inf, runs.value).reshape(tables, count)
    orphaned = left.min(axis=1) > record
    if len(again := np.flatnonzero(orphaned[table] & dropped.ravel())):
        finished = minimise(objective, runs.theta[again], table[again], maxiter, tolerance)
        runs.improve(again, finished)
        dropped[orphaned] = False
        unusable = ~rates.admissible(runs.theta) | np.isinf(runs.value)
    return runs.take(np.lexsort((runs.value, dropped.ravel(), unusable, table)))


def best_runs(runs: Runs) -> Runs:
    """Return each table's best run from a race."""
    return runs.take(np.flatnonzero(np.diff(runs.table, prepend=-1)))


def restart(
    objective: Objective[LawRates],
    best: Runs,
    tries: Sequence[Array],
    maxiter: int,
    patience: float | None = None,
) -> None:
    """Race each table's best run against more starts, and replace it if one in order wins."""
    again = best_runs(
        multistart(objective, np.stack([best.theta, *tries], axis=1), maxiter, patience)
    )
    better = np.flatnonzero(objective.mean_function.admissible(again.theta))
    best.improve(better, again.take(better))


def lone(runs: Runs) -> Array:
    """Say for each table whether no other run of a race came to its best optimum."""
    best = best_runs(runs).take(runs.table)
    near = np.abs(runs.theta - best.theta).max(axis=1) < _SAME
    # Where a parameter has no influence, one optimum is many points with the same loss.
    level = np.isclose(runs.value, best.value, rtol=1e-3, atol=0)
    return np.bincount(runs.table, near | level) < 2


def _disorder(rates: LawRates, strength: Array, theta: Array, table: Array) -> tuple[Array, Array]:
    """Return by how much each pair is out of order, to be squared, and the derivatives."""
    size = theta.shape[1]
    points = theta[:, None] + 1e-6 * np.eye(size + 1, size, -1)
    gaps = rates.crossings(points.reshape(-1, size)).reshape(len(theta), size + 1, -1)
    excess = np.maximum(gaps[:, 0] + 0.01, 0) * (gaps[:, 0] != 0)  # two modes at 0 are in order
    slopes = (gaps[:, 1:] - gaps[:, :1]).mT * 1e6 * (excess > 0)[..., None]
    root = np.sqrt(strength[table, None])
    return root * excess, root[..., None] * slopes


def hold_in_order(
    objective: Objective[LawRates], starts: Array, scale: Array, maxiter: int
) -> Runs:
    """Return the best fit under the order as a constraint, where no free optimum obeys it."""
    tables, count, size = starts.shape
    theta, table = starts.reshape(-1, size), np.repeat(np.arange(tables), count)
    for strength in (1e-2, 1e2):
        penalty = partial(_disorder, objective.mean_function, strength * scale)
        runs = minimise(Penalised(objective, penalty), theta, table, maxiter)
        theta = runs.theta
    runs.value = objective.value(theta, table)
    unusable = ~objective.mean_function.admissible(theta)
    return best_runs(runs.take(np.lexsort((runs.value, unusable, table))))


def snap_to_bounds(objective: Objective[LawRates], best: Runs, maxiter: int) -> None:
    """Put a parameter on its bound if it is only drifting there, as a vanishing term does."""
    rates, drifting = objective.mean_function, np.abs(best.pull) > 2
    bound = np.where(best.pull < 0, rates.lower, rates.upper)
    table, element = np.nonzero(drifting & (best.theta != bound) & np.isfinite(bound))
    if not len(table):
        return
    trial = best.theta[table]
    trial[np.arange(len(table)), element] = bound[table, element]
    slack = 1e-10 * best.value + objective.resolution * 1e-6
    harmless = objective.value(trial, table) <= (best.value + slack)[table]
    harmless &= rates.admissible(trial)
    table, element = table[harmless], element[harmless]
    if len(table):
        snapped, moved = best.theta.copy(), np.unique(table)
        snapped[table, element] = bound[table, element]
        runs = minimise(objective, snapped[moved], moved, maxiter, damping=1e-5)
        good = (runs.value <= (best.value + slack)[moved]) & rates.admissible(runs.theta)
        best.improve(moved[good], runs.take(good), always=True)
