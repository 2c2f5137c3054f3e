"""Find the best optimum of a law, with no starting values."""

from collections.abc import Hashable, Iterator
from dataclasses import replace

import numpy as np

from mortlaw._typing import Array
from mortlaw.estimation.objective import Objective
from mortlaw.estimation.optimiser import Runs, minimise
from mortlaw.models.law import starts
from mortlaw.models.law.multistart import (
    best_runs,
    hold_in_order,
    lone,
    multistart,
    restart,
    snap_to_bounds,
)
from mortlaw.models.law.parameters import LIMIT, SCALE, SHAPE
from mortlaw.models.law.rates import LawRates
from mortlaw.models.law.restarts import approach_zero, move_humps

#: Starting shapes of a Carriere curve: its time scale as a share of the data's span, and b.
_PACES = ((0.5, 1.0), (0.7, 2.5), (2.0, 1.2))
_OTHER_PACES = ((0.15, 0.7), (0.3, 4.0), (0.8, 4.0), (5.0, 0.6), (2.0, 2.5))
#: A law's own list of guesses is tried whole up to this length, however poorly some begin.
_GUESSES = 16
#: Cells in one batch of the optimiser, which keeps the state of all its starts.
_BATCH_CELLS = 50_000


def separate(objective: Objective[LawRates]) -> Iterator[tuple[Objective[LawRates], Array]]:
    """Split an objective into groups that share no parameter, batching those of one shape.

    Yields
    ------
    Objective
        Its rows run through the groups for the first table, then for the second, and so on.
    ndarray
        For each group, its elements of `theta`.
    """
    batches: dict[Hashable, tuple[LawRates, list[Array], list[Array]]] = {}
    for part, elements, cells in objective.mean_function.separate():
        key = None if part is objective.mean_function else part.signature
        _, all_elements, all_cells = batches.setdefault(key, (part, [], []))
        all_elements.append(elements)
        all_cells.append(cells)
    for part, all_elements, all_cells in batches.values():
        both = objective.observed, objective.weight
        data = (each.take(all_cells, axis=1).reshape(-1, len(part.age)) for each in both)
        yield Objective(part, objective.loss, *data), np.array(all_elements)


def search_law(objective: Objective[LawRates], maxiter: int) -> Runs:
    """Return the best optimum in order for each table."""
    count, size = len(objective), len(objective.mean_function.lower)
    if count == 1 and len(objective.mean_function.profiles) == 1:
        return _search_group(objective, maxiter)
    theta, value = np.zeros((count, size)), np.zeros(count)
    best = Runs(theta, np.arange(count), value, 0 * value, np.ones(count, bool), 0 * theta)
    for group, elements in separate(objective):
        step = max(_BATCH_CELLS // group.observed.shape[1] // 2, 1)
        for first in range(0, len(group), step):
            runs = _search_group(group.take(slice(first, first + step)), maxiter)
            table, member = np.divmod(first + runs.table, len(elements))
            best.theta[table[:, None], elements[member]] = runs.theta
            np.add.at(best.value, table, runs.value)
            np.logical_and.at(best.settled, table, runs.settled)
            best.iterations = max(best.iterations, runs.iterations)
    return best


def resume_law(objective: Objective[LawRates], start: Array, maxiter: int) -> Runs:
    """Return the optimum nearest a start, for each table."""
    rows = np.arange(len(objective))
    runs = minimise(objective, np.tile(start, (len(rows), 1)), rows, maxiter, damping=1e-4)
    # A start is a hint: where it leads out of order, or nowhere, the search takes over.
    lost = np.flatnonzero(~objective.mean_function.admissible(runs.theta) | np.isinf(runs.value))
    if len(lost):
        runs.improve(lost, search_law(objective.take(lost), maxiter), always=True)
    snap_to_bounds(objective, runs, maxiter)
    return runs


def _search_group(objective: Objective[LawRates], maxiter: int) -> Runs:
    rates = objective.mean_function
    constant = len(rates.profiles) == 1 and len(rates.age) == len(np.unique(rates.age))
    propose = _constant_starts if constant else _starts_with_effects
    tried = propose(objective, False)
    runs = multistart(objective, tried, maxiter)
    best = best_runs(runs)
    if rates.profiles.curves and not rates.brief:
        _try_other_paces(objective, best, maxiter)
    elif constant and len(rates.law.pairs) > 1 and not starts.is_classic(rates.law, rates.age):
        _try_other_places(objective, best, maxiter)

    stuck = np.flatnonzero(~rates.admissible(best.theta) | np.isinf(best.value))
    if len(stuck):
        some = objective.take(stuck)
        more = propose(some, True)
        best.improve(stuck, again := best_runs(multistart(some, more, maxiter)), always=True)
        crossed = np.flatnonzero(~rates.admissible(again.theta) & np.isfinite(again.value))
        if len(crossed):
            tries = np.concatenate([again.theta[crossed, None], more[crossed, :8]], axis=1)
            held = hold_in_order(some.take(crossed), tries, again.value[crossed], maxiter)
            best.improve(stuck[crossed], held, always=True)
    if constant and objective.loss.counts:
        move_humps(objective, best, lone(runs), maxiter)
        approach_zero(objective, best, tried, maxiter)
    snap_to_bounds(objective, best, maxiter)
    return best


def _constant_starts(objective: Objective[LawRates], thorough: bool) -> Array:
    """Return the most promising candidates for one cell per interval."""
    rates = objective.mean_function
    values = starts.candidates(rates.law, starts.sketch(objective), thorough)
    with np.errstate(all="ignore"):
        theta = rates.profiles.links.link(values)[..., rates.anchors.slot]
    theta = np.fmin(np.fmax(theta, rates.lower), rates.upper)
    most = (96 if rates.law.pairs else 12) * (1 + 2 * thorough)
    if theta.shape[1] <= max(most, _GUESSES):
        return theta
    chosen = []
    for table, each in enumerate(theta):
        value = objective.value(each, np.full(len(each), table))
        chosen.append(each[np.argsort(value, kind="stable")[:most]])
    return np.array(chosen)


def _neighbourhoods(rates: LawRates) -> Array:
    """Return, for each element of `theta`, a mask of the profiles that speak for it."""
    curves, masks = rates.profiles.curves, []
    for element, (slot, role) in enumerate(
        zip(rates.anchors.slot, rates.anchors.role, strict=True)
    ):
        design = curves.limit if curves and role == LIMIT else rates.profiles.start
        mask = (design[:, slot, element] >= 0.75) | (role > LIMIT)
        if curves and role <= LIMIT:
            time = curves.time[:, slot]
            distance = time[mask].max() - time if role == LIMIT else time - time[mask].min()
            mask &= distance <= 0.15 * time.max()
        masks.append(mask)
    return np.array(masks)


def _starts_with_effects(objective: Objective[LawRates], thorough: bool) -> Array:
    """Start each anchor from a constant law, fitted to all the data or to those near it."""
    rates, tables = objective.mean_function, len(objective)
    anchors, everything = rates.anchors, np.ones((1, len(rates.age)), bool)
    age, width, *data = starts.pool(objective, everything)
    pooled = Objective(rates.constant(age, width), objective.loss, *data)
    constant = pooled.mean_function
    if not len(constant.lower):
        return np.zeros((tables, 1, len(rates.lower)))
    overall = _distinct_optima(pooled, thorough)
    brief = rates.brief and not thorough
    overall = overall[:, :1] if brief else overall
    choices = [overall[:, :, None]]
    near, which = np.unique(_neighbourhoods(rates), axis=0, return_inverse=True)
    if len(near) > 1:
        *_, observed, weight = starts.pool(objective, near[:, rates.profile])
        local = replace(pooled, observed=observed, weight=weight)
        # Moving off each overall optimum keeps the components' roles; a fresh fit may do better.
        for seed in overall.swapaxes(0, 1):
            moved = multistart(local, np.repeat(seed, len(near), axis=0)[:, None], 15)
            choices.append(moved.theta.reshape(tables, 1, len(near), -1))
        if not brief:
            fresh = best_runs(multistart(local, _constant_starts(local, False), 40))
            choices.append(fresh.theta.reshape(tables, 1, len(near), -1))

    is_value = (anchors.role <= LIMIT) & (anchors.slot < len(rates.law.slots))
    column = np.searchsorted(constant.anchors.slot, anchors.slot) * is_value
    picks = [each[:, :, which.ravel() % each.shape[2], column] for each in choices]
    theta = np.concatenate(picks, axis=1) * is_value
    if not rates.profiles.curves:
        return theta
    moving = theta[:, overall.shape[1] :]
    shaped = [_with_pace(rates, moving, pace, anchors.role > LIMIT) for pace in _PACES]
    if brief and moving.size:
        return np.concatenate(shaped, axis=1)
    still = _with_pace(rates, theta[:, :1], _PACES[0], anchors.role > LIMIT)
    return np.concatenate([still, *shaped], axis=1)


def without_effects(rates: LawRates, constant: LawRates, theta: Array) -> Array:
    """Return starts at which a law with effects has the parameters of the `constant` one."""
    anchors = rates.anchors
    is_value = (anchors.role <= LIMIT) & (anchors.slot < len(rates.law.slots))
    start = np.zeros((1, len(is_value)))
    start[:, is_value] = theta[:, np.searchsorted(constant.anchors.slot, anchors.slot[is_value])]
    paces = _PACES if rates.profiles.curves else _PACES[:1]
    return np.vstack([_with_pace(rates, start, pace, anchors.role > LIMIT) for pace in paces])


def _distinct_optima(objective: Objective[LawRates], thorough: bool) -> Array:
    """Return each table's best optimum and, for a mixture, the best that is unlike it."""
    runs = multistart(objective, _constant_starts(objective, thorough), 60)
    theta = runs.theta.reshape(len(objective), -1, runs.theta.shape[1])
    if not objective.mean_function.law.pairs:
        return theta[:, :1]
    unlike = (np.abs(theta - theta[:, :1]).max(axis=2) > 1).argmax(axis=1)
    return np.stack([theta[:, 0], theta[np.arange(len(theta)), unlike]], axis=1)


def _with_pace(rates: LawRates, theta: Array, pace: tuple[float, float], which: Array) -> Array:
    """Set the time scale and b of some curves."""
    role, span = rates.anchors.role, rates.upper - np.log(10)
    theta = np.where(which & (role == SCALE), span + np.log(pace[0]), theta)
    return np.where(which & (role == SHAPE), np.log(pace[1]), theta)


def _try_other_paces(objective: Objective[LawRates], best: Runs, maxiter: int) -> None:
    """Give each curve in turn other shapes: a sudden step and a slow drift are separate optima."""
    rates = objective.mean_function
    anchors = rates.anchors
    curves = [anchors.slot == slot for slot in np.unique(anchors.slot[anchors.role == SCALE])]
    tries = [_with_pace(rates, best.theta, pace, one) for one in curves for pace in _OTHER_PACES]
    restart(objective, best, tries, maxiter, patience=10)


def _try_other_places(objective: Objective[LawRates], best: Runs, maxiter: int) -> None:
    """Move each component in turn to every typical place, with the others where they did best."""
    rates, tries = objective.mean_function, []
    names = [rates.law.slots[slot].name for slot in rates.anchors.slot]
    for single in rates.law.singles[:-1]:
        own = [f"{single.name}.{kind}" for kind in ("m", "sigma", "weight")]
        m, sigma, weight = (np.equal(names, name) for name in own)
        for place in np.log(starts.PLACES) if m.any() or sigma.any() else ():
            moved = np.where(m, place[0], np.where(sigma, place[1], best.theta))
            tries += [np.where(weight, np.log(odds), moved) for odds in (0.005, 0.05)]
    restart(objective, best, tries, maxiter)
