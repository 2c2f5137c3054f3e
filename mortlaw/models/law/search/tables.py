"""Search for the best optimum of a law on a batch of tables.

The cells are split into groups that share no parameter. Each group descends from many starts, and
is then restarted in the ways that most often reveal a better optimum. A law with effects takes its
starts from fits of the same law with constant parameters.

`models/law/__init__.py` defines the terms "reference row", "covariate pattern", "Carriere curve"
and "timing".
"""

from collections.abc import Hashable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mortlaw._typing import Array
from mortlaw.estimation.objective import Objective
from mortlaw.estimation.optimiser import Runs, minimise
from mortlaw.models.law.parameters import ASYMPTOTE, SHAPE, TIME_SCALE, TIME_SCALE_BOUNDS
from mortlaw.models.law.rates import IndependentGroup, LawRates
from mortlaw.models.law.search.humps import relocate_humps
from mortlaw.models.law.search.multistart import (
    best_runs,
    minimise_in_order,
    multistart,
    reached_only_once,
    refit_with_pseudo_deaths,
    restart,
    snap_to_bounds,
)
from mortlaw.models.law.search.starts import (
    TYPICAL_COMPONENTS,
    constant_starts,
    is_carriere_mixture,
    pool_cells,
    pooled_objective,
)


class _Timing(NamedTuple):
    """A start for a Carriere curve: its time scale as a multiple of the data's span, and b."""

    relative_time_scale: float
    b: float


#: The timings that all the Carriere curves start from together.
_FIRST_TIMINGS = (_Timing(0.5, 1.0), _Timing(0.7, 2.5), _Timing(2.0, 1.2))
#: The timings that each Carriere curve in turn is restarted from.
_FURTHER_TIMINGS = (
    _Timing(0.15, 0.7),
    _Timing(0.3, 4.0),
    _Timing(0.8, 4.0),
    _Timing(5.0, 0.6),
    _Timing(2.0, 2.5),
)
#: This limits the cells that are searched at once, as the optimiser stores every start of each.
_MAX_CELLS_PER_BATCH = 50_000


def search_tables(objective: Objective[LawRates], maxiter: int) -> Runs:
    """Return the best admissible optimum for each table."""
    table_count = len(objective)
    size = len(objective.mean_function.lower)
    if table_count == 1 and len(objective.mean_function.design) == 1:
        return _search_group(objective, maxiter)

    best = Runs(
        np.zeros((table_count, size)),
        np.arange(table_count),
        np.zeros(table_count),
        np.zeros(table_count),
        np.ones(table_count, bool),
        np.zeros((table_count, size)),
    )
    for groups, elements in independent_objectives(objective):
        batch_size = max(_MAX_CELLS_PER_BATCH // groups.observed.shape[1] // 2, 1)
        for first in range(0, len(groups), batch_size):
            runs = _search_group(groups.take(slice(first, first + batch_size)), maxiter)
            table, group = np.divmod(first + runs.table, len(elements))
            best.theta[table[:, None], elements[group]] = runs.theta
            np.add.at(best.value, table, runs.value)
            np.logical_and.at(best.met_stopping_rule, table, runs.met_stopping_rule)
            best.iterations = max(best.iterations, runs.iterations)
    return best


def descend_from(objective: Objective[LawRates], start: Array, maxiter: int) -> Runs:
    """Return each table's optimum nearest `start`; or search, if that optimum is not admissible."""
    tables = np.arange(len(objective))
    runs = minimise(objective, np.tile(start, (len(tables), 1)), tables, maxiter, damping=1e-4)
    failed = np.flatnonzero(
        ~objective.mean_function.is_admissible(runs.theta) | np.isinf(runs.value)
    )
    if len(failed):
        runs.improve(failed, search_tables(objective.take(failed), maxiter), always=True)
    snap_to_bounds(objective, runs, maxiter)
    return runs


def independent_objectives(
    objective: Objective[LawRates],
) -> Iterator[tuple[Objective[LawRates], Array]]:
    """Split an objective into groups that share no parameter, and batch the groups of one shape.

    Yields
    ------
    Objective
        A batch. Its rows run through the groups of the first table, then of the second, and so on.
    ndarray
        The elements of `theta` (columns) that belong to each group (rows) of the batch.
    """
    batches: dict[Hashable, list[IndependentGroup]] = {}
    for group in objective.mean_function.independent_groups():
        key = None if group.rates is objective.mean_function else group.rates.signature
        batches.setdefault(key, []).append(group)
    for groups in batches.values():
        rates = groups[0].rates
        cells = [group.cells for group in groups]
        observed = objective.observed.take(cells, axis=1).reshape(-1, len(rates.age))
        weight = objective.weight.take(cells, axis=1).reshape(-1, len(rates.age))
        elements = np.array([group.elements for group in groups])
        yield Objective(rates, objective.loss, observed, weight), elements


def _search_group(objective: Objective[LawRates], maxiter: int) -> Runs:
    """Return the best optimum for each table of an objective that cannot be split further."""
    rates = objective.mean_function
    is_constant = len(rates.design) == 1 and len(rates.age) == len(np.unique(rates.age))
    make_starts = constant_starts if is_constant else _starts_with_effects
    starts = make_starts(objective, thorough=False)
    runs = multistart(objective, starts, maxiter)
    best = best_runs(runs)

    three_components = len(rates.law.ordered_pairs) > 1
    if rates.design.curves and not rates.short_search:
        _restart_with_other_timings(objective, best, maxiter)
    elif is_constant and three_components and not is_carriere_mixture(rates.law, rates.age):
        _restart_with_moved_components(objective, best, maxiter)

    failed = np.flatnonzero(~rates.is_admissible(best.theta) | np.isinf(best.value))
    if len(failed):
        retried = objective.take(failed)
        more_starts = make_starts(retried, thorough=True)
        second = best_runs(multistart(retried, more_starts, maxiter))
        best.improve(failed, second, always=True)
        unordered = np.flatnonzero(~rates.is_admissible(second.theta) & np.isfinite(second.value))
        if len(unordered):
            last_starts = np.concatenate(
                [second.theta[unordered, None], more_starts[unordered, :8]], axis=1
            )
            constrained = minimise_in_order(
                retried.take(unordered), last_starts, second.value[unordered], maxiter
            )
            best.improve(failed[unordered], constrained, always=True)

    if is_constant and objective.loss.counts:
        relocate_humps(objective, best, reached_only_once(runs), maxiter)
        refit_with_pseudo_deaths(objective, best, starts, maxiter)
    snap_to_bounds(objective, best, maxiter)
    return best


def _starts_with_effects(objective: Objective[LawRates], thorough: bool) -> Array:
    """Return starts (table by start by `theta`) for a law with effects.

    Each reference row starts from a constant law, which is fitted either to all the cells or to
    the patterns near that row.
    """
    rates = objective.mean_function
    index = rates.theta_index
    table_count = len(objective)
    pooled = pooled_objective(objective, np.ones((1, len(rates.age)), bool))
    constant = pooled.mean_function
    if not len(constant.lower):  # the law is fixed, and only the hazard has effects
        return np.zeros((table_count, 1, len(rates.lower)))

    short_search = rates.short_search and not thorough
    overall = _distinct_optima(pooled, thorough)
    if short_search:
        overall = overall[:, :1]
    # Each of these arrays is table by start by neighbourhood by constant parameter.
    constant_fits = [overall[:, :, None]]
    neighbourhoods, neighbourhood_of = np.unique(
        _nearby_patterns(rates), axis=0, return_inverse=True
    )
    count = len(neighbourhoods)
    if count > 1:
        cells = pool_cells(objective, neighbourhoods[:, rates.pattern])
        local = replace(pooled, observed=cells.observed, weight=cells.weight)
        # A short descent from an overall optimum keeps each component in the same role.
        for optimum in overall.swapaxes(0, 1):
            runs = multistart(local, np.repeat(optimum, count, axis=0)[:, None], 15)
            constant_fits.append(runs.theta.reshape(table_count, 1, count, -1))
        # A fresh search may exchange their roles, but may also fit better.
        if not short_search:
            runs = best_runs(multistart(local, constant_starts(local, thorough=False), 40))
            constant_fits.append(runs.theta.reshape(table_count, 1, count, -1))

    from_constant = _has_constant_counterpart(rates)
    counterpart = np.searchsorted(constant.theta_index.parameter, index.parameter) * from_constant
    starts = []
    for fits in constant_fits:
        neighbourhood = neighbourhood_of.ravel() % fits.shape[2]  # an overall fit has only one
        starts.append(fits[:, :, neighbourhood, counterpart])
    theta = np.concatenate(starts, axis=1) * from_constant
    if not rates.design.curves:
        return theta

    local_starts = theta[:, overall.shape[1] :]
    moving = [_with_timing(rates, local_starts, timing) for timing in _FIRST_TIMINGS]
    if short_search and local_starts.size:
        return np.concatenate(moving, axis=1)
    static = _with_timing(rates, theta[:, :1], _FIRST_TIMINGS[0])
    return np.concatenate([static, *moving], axis=1)


def starts_at_constant_fit(rates: LawRates, constant: LawRates, theta: Array) -> Array:
    """Return starts at which a law with effects equals the `constant` law at its `theta`."""
    from_constant = _has_constant_counterpart(rates)
    positions = rates.theta_index.parameter[from_constant]
    start = np.zeros((1, len(from_constant)))
    start[:, from_constant] = theta[:, np.searchsorted(constant.theta_index.parameter, positions)]
    timings = _FIRST_TIMINGS if rates.design.curves else _FIRST_TIMINGS[:1]
    return np.vstack([_with_timing(rates, start, timing) for timing in timings])


def _has_constant_counterpart(rates: LawRates) -> Array:
    """Return a mask of the elements of `theta` that are values of a constant law's parameters."""
    index = rates.theta_index
    return index.is_link_value & (index.parameter < len(rates.law.parameters))


def _nearby_patterns(rates: LawRates) -> Array:
    """Return a mask of the patterns (columns) near the reference row of each element (rows).

    A pattern is near if the element has a weight of at least 0.75 in it. Under a Carriere curve it
    must also be in the first 15% of the time for a start, or in the last 15% for an asymptote.
    """
    index, curves = rates.theta_index, rates.design.curves
    masks = np.ones((len(index.role), len(rates.design)), bool)
    for element in np.flatnonzero(index.is_link_value):
        position = index.parameter[element]
        is_asymptote = index.role[element] == ASYMPTOTE
        design = curves.asymptote if curves and is_asymptote else rates.design.start
        near = design[:, position, element] >= 0.75
        if curves:
            time = curves.time[:, position]
            distance = time[near].max() - time if is_asymptote else time - time[near].min()
            near &= distance <= 0.15 * time.max()
        masks[element] = near
    return masks


def _distinct_optima(objective: Objective[LawRates], thorough: bool) -> Array:
    """Return each table's best constant fit and, for a mixture, the best that is far from it."""
    runs = multistart(objective, constant_starts(objective, thorough), 60)
    theta = runs.theta.reshape(len(objective), -1, runs.theta.shape[1])
    if not objective.mean_function.law.ordered_pairs:
        return theta[:, :1]
    first_distant = (np.abs(theta - theta[:, :1]).max(axis=2) > 1).argmax(axis=1)
    return np.stack([theta[:, 0], theta[np.arange(len(theta)), first_distant]], axis=1)


def _with_timing(
    rates: LawRates, theta: Array, timing: _Timing, elements: Array | bool = True
) -> Array:
    """Return `theta` with a new timing for every Carriere curve, or for a mask of `elements`."""
    role = rates.theta_index.role
    log_span = rates.upper - np.log(TIME_SCALE_BOUNDS[1])
    log_time_scale = log_span + np.log(timing.relative_time_scale)
    theta = np.where(elements & (role == TIME_SCALE), log_time_scale, theta)
    return np.where(elements & (role == SHAPE), np.log(timing.b), theta)


def _restart_with_other_timings(objective: Objective[LawRates], best: Runs, maxiter: int) -> None:
    """Update `best` by trying other timings for each Carriere curve in turn.

    A sudden step and a slow drift are separate local optima.
    """
    rates = objective.mean_function
    index = rates.theta_index
    starts = []
    for position in np.unique(index.parameter[index.role == TIME_SCALE]):
        for timing in _FURTHER_TIMINGS:
            starts.append(_with_timing(rates, best.theta, timing, index.parameter == position))
    restart(objective, best, starts, maxiter, patience=10)


def _restart_with_moved_components(
    objective: Objective[LawRates], best: Runs, maxiter: int
) -> None:
    """Update `best` by trying each earlier component in turn at every typical m and sigma."""
    rates = objective.mean_function
    names = [rates.law.parameters[position].name for position in rates.theta_index.parameter]
    starts = []
    for single in rates.law.singles[:-1]:
        is_m = np.equal(names, f"{single.name}.m")
        is_sigma = np.equal(names, f"{single.name}.sigma")
        is_weight = np.equal(names, f"{single.name}.weight")
        if not (is_m.any() or is_sigma.any()):
            continue
        for log_m, log_sigma in np.log(TYPICAL_COMPONENTS):
            moved = np.where(is_m, log_m, np.where(is_sigma, log_sigma, best.theta))
            starts += [np.where(is_weight, np.log(odds), moved) for odds in (0.005, 0.05)]
    restart(objective, best, starts, maxiter)
