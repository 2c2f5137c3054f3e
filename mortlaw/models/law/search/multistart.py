"""Descend from many starts at once, and keep the best optimum whose components are in order.

A run is one descent from one start. A run is *admissible* if the modal ages of a mixture's
components rise in the order of the formula. Every function handles a batch of tables.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from mortlaw._typing import Array
from mortlaw.estimation.objective import Objective
from mortlaw.estimation.optimiser import Penalised, Runs, minimise
from mortlaw.models.law.rates import LawRates

#: The largest default for the `patience` of `multistart`.
_MAX_PATIENCE = 40
#: Two runs whose elements of `theta` all differ by less than this lead to the same optimum.
_SAME_OPTIMUM_DISTANCE = 0.25
#: The pseudo-deaths in each empty cell, at each stage of `refit_with_pseudo_deaths`.
_PSEUDO_DEATHS = (1, 0.3, 0.1, 0.03, 0.01)


def multistart(
    objective: Objective[LawRates], starts: Array, maxiter: int, patience: float | None = None
) -> Runs:
    """Descend from `starts` (table by start by `theta`), and return each table's runs, best first.

    The leader of a table is its admissible run with the lowest loss so far. Another run is dropped
    if it comes close to the leader, if it stalls out of order, or if `patience` more steps as good
    as its last would still leave it behind the leader.
    """
    rates = objective.mean_function
    table_count, start_count, size = starts.shape
    shape = table_count, start_count
    dropped = np.zeros(shape, bool)
    lowest_leading_loss = np.full(table_count, np.inf)
    # Many starts are a sign of a difficult loss, on which a run needs longer to prove itself.
    patience = patience or min(start_count**2 / 3 + 3, _MAX_PATIENCE)

    def drop(runs: Runs) -> Array:
        """Update and return the mask of the runs that are not worth finishing."""
        only_leaders_left = np.count_nonzero(dropped) == table_count * (start_count - 1)
        if only_leaders_left:
            return dropped.ravel()
        loss = runs.value.reshape(shape)
        last_gain = runs.predicted_reduction.reshape(shape)
        theta = runs.theta.reshape(*shape, size)
        admissible = rates.is_admissible(runs.theta).reshape(shape)
        eligible_loss = np.where(admissible & ~dropped, loss, np.inf)
        leader = np.arange(table_count), eligible_loss.argmin(axis=1)
        leading_loss = eligible_loss[leader][:, None]
        np.minimum(lowest_leading_loss, leading_loss[:, 0], out=lowest_leading_loss)

        near_leader = np.abs(theta - theta[leader][:, None]).max(axis=2) < _SAME_OPTIMUM_DISTANCE
        too_slow = (loss - patience * last_gain > leading_loss) & (runs.iterations > 2)
        stalled_out_of_order = ~admissible & (last_gain < 1e-3 * loss) & (runs.iterations > 2)
        behind = eligible_loss > leading_loss
        dropped[(near_leader | too_slow | stalled_out_of_order) & behind] = True
        return dropped.ravel()

    table = np.repeat(np.arange(table_count), start_count)
    # A mixture converges slowly. The looser tolerance is about a thousandth of a standard error.
    constant_mixture = rates.law.ordered_pairs and len(rates.design) == 1
    tolerance = 1e-7 if rates.short_search or constant_mixture else 1e-10
    runs = minimise(objective, starts.reshape(-1, size), table, maxiter, tolerance, drop=drop)
    unusable = ~rates.is_admissible(runs.theta) | np.isinf(runs.value)

    # If a leader later went out of order, the runs that were dropped in its favour are finished.
    final_loss = np.where(unusable | dropped.ravel(), np.inf, runs.value).reshape(shape)
    lost_its_leader = final_loss.min(axis=1) > lowest_leading_loss
    resumed = np.flatnonzero(lost_its_leader[table] & dropped.ravel())
    if len(resumed):
        finished = minimise(objective, runs.theta[resumed], table[resumed], maxiter, tolerance)
        runs.improve(resumed, finished)
        dropped[lost_its_leader] = False
        unusable = ~rates.is_admissible(runs.theta) | np.isinf(runs.value)
    return runs.take(np.lexsort((runs.value, dropped.ravel(), unusable, table)))


def best_runs(runs: Runs) -> Runs:
    """Return the first run of each table, from runs that are sorted as `multistart` sorts them."""
    return runs.take(np.flatnonzero(np.diff(runs.table, prepend=-1)))


def reached_only_once(runs: Runs) -> Array:
    """Return, for each table, whether only one run of `multistart` reached the best optimum."""
    best = best_runs(runs).take(runs.table)
    same_point = np.abs(runs.theta - best.theta).max(axis=1) < _SAME_OPTIMUM_DISTANCE
    # If a parameter has no influence, one optimum is many points with the same loss.
    same_loss = np.isclose(runs.value, best.value, rtol=1e-3, atol=0)
    return np.bincount(runs.table, same_point | same_loss) < 2


def restart(
    objective: Objective[LawRates],
    best: Runs,
    starts: Sequence[Array],
    maxiter: int,
    patience: float | None = None,
) -> None:
    """Try more starts (each table by `theta`), and update `best` with any better admissible run."""
    all_starts = np.stack([best.theta, *starts], axis=1)
    runs = best_runs(multistart(objective, all_starts, maxiter, patience))
    admissible = np.flatnonzero(objective.mean_function.is_admissible(runs.theta))
    best.improve(admissible, runs.take(admissible))


def minimise_in_order(
    objective: Objective[LawRates], starts: Array, loss_scale: Array, maxiter: int
) -> Runs:
    """Return each table's best fit with the order of the components imposed as a constraint.

    This is for tables with no admissible local optimum. It is a quadratic penalty method, with a
    weak and then a strong penalty, each in proportion to the table's `loss_scale`.
    """
    table_count, start_count, size = starts.shape
    theta = starts.reshape(-1, size)
    table = np.repeat(np.arange(table_count), start_count)
    for strength in (1e-2, 1e2):
        penalty = partial(_order_penalty, objective.mean_function, strength * loss_scale)
        runs = minimise(Penalised(objective, penalty), theta, table, maxiter)
        theta = runs.theta
    runs.value = objective.value(theta, table)
    unusable = ~objective.mean_function.is_admissible(theta)
    return best_runs(runs.take(np.lexsort((runs.value, unusable, table))))


def _order_penalty(
    rates: LawRates, strength: Array, theta: Array, table: Array
) -> tuple[Array, Array]:
    """Return the terms whose squares penalise components that are out of order, and their slopes.

    The penalty starts when two modal ages are 0.01 years apart. The slopes are forward differences.
    """
    size = theta.shape[1]
    points = theta[:, None] + 1e-6 * np.eye(size + 1, size, -1)
    gaps = rates.order_violations(points.reshape(-1, size)).reshape(len(theta), size + 1, -1)
    # Two modal ages that are both exactly 0 count as being in order.
    excess = np.maximum(gaps[:, 0] + 0.01, 0) * (gaps[:, 0] != 0)
    slopes = (gaps[:, 1:] - gaps[:, :1]).mT * 1e6 * (excess > 0)[..., None]
    root_strength = np.sqrt(strength[table, None])
    return root_strength * excess, root_strength[..., None] * slopes


def snap_to_bounds(objective: Objective[LawRates], best: Runs, maxiter: int) -> None:
    """Update `best`, by moving to its bound any parameter that drifts there at no cost in loss.

    The log of a vanishing term does so: it would approach its bound without ever reaching it.
    """
    rates = objective.mean_function
    drifting = np.abs(best.coordinate_step) > 2
    bound = np.where(best.coordinate_step < 0, rates.lower, rates.upper)
    table, element = np.nonzero(drifting & (best.theta != bound) & np.isfinite(bound))
    if not len(table):
        return

    # Each drifting element is first tried on its own.
    trial = best.theta[table]
    trial[np.arange(len(table)), element] = bound[table, element]
    acceptable_loss = best.value + (1e-10 * best.value + objective.resolution * 1e-6)
    harmless = objective.value(trial, table) <= acceptable_loss[table]
    harmless &= rates.is_admissible(trial)
    table, element = table[harmless], element[harmless]
    if not len(table):
        return

    snapped = best.theta.copy()
    snapped[table, element] = bound[table, element]
    changed = np.unique(table)
    runs = minimise(objective, snapped[changed], changed, maxiter, damping=1e-5)
    accepted = (runs.value <= acceptable_loss[changed]) & rates.is_admissible(runs.theta)
    best.improve(changed[accepted], runs.take(accepted), always=True)


def refit_with_pseudo_deaths(
    objective: Objective[LawRates], best: Runs, starts: Array, maxiter: int
) -> None:
    """Update `best` for any table on which a law that can go negative stalled at a rate of 0.

    A cell with no deaths pulls its rate towards 0, which is the edge of the valid parameters, and
    a run stops where it first meets that edge. A fraction of a death in each such cell acts as a
    log barrier. The fraction is reduced in stages, as in an interior-point method.
    """
    if objective.mean_function.is_logarithm.all():
        return
    empty = (objective.observed == 0) & (objective.weight > 0)
    tables = np.flatnonzero(empty.any(axis=1) & _is_stalled(objective, best.theta))
    if not len(tables):
        return
    stalled = objective.take(tables)
    stalled_best = best.take(tables)
    starts = starts[tables]
    rate_of_one_death = 1 / np.where(empty[tables], stalled.weight, np.inf)
    for deaths in _PSEUDO_DEATHS:
        observed = stalled.observed + np.minimum(deaths * rate_of_one_death, 0.5)
        runs = multistart(replace(stalled, observed=observed), starts, maxiter)
        starts = best_runs(runs).theta[:, None]
    restart(stalled, stalled_best, [starts[:, 0]], maxiter)
    best.improve(tables, stalled_best)


def _is_stalled(objective: Objective[LawRates], theta: Array) -> Array:
    """Return, for each table, whether the gradient in a signed parameter is still far from 0."""
    _, gradient, information = objective(theta, np.arange(len(theta)))
    steep = np.abs(gradient) > 0.01 * np.sqrt(np.abs(information.diagonal(axis1=1, axis2=2)))
    return np.asarray((steep & ~objective.mean_function.is_logarithm).any(axis=1))
