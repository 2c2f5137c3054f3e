"""Restart a constant law on counts with its humps at other ages.

A hump is a term that may lie at any age: a law's accident hump, or any but the last component of a
mixture. With noisy counts each chance peak is a local optimum. So the hump is removed, the
residuals are regressed on humps of many ages and widths, and the best of these become new starts.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from mortlaw._typing import Array
from mortlaw.estimation.objective import Objective
from mortlaw.estimation.optimiser import Runs, minimise, solve
from mortlaw.models.law.rates import LawRates
from mortlaw.models.law.search.multistart import restart

#: The number of new starts for each hump.
_STARTS_PER_HUMP = 5
#: The number of values tried for each width, from the narrowest to the broadest that is typical.
_WIDTH_COUNT = 4
#: The smallest sigma that is tried. Such a component already lies within one year of age.
_SMALLEST_SIGMA = 0.2
#: The height of a trial hump, which is so low that its effect on the rates is linear.
_TRIAL_HEIGHT = 1e-6
#: A hump whose height is this many standard errors is higher than any peak that chance makes.
_CLEAR_Z_SCORE = 7
#: Two trial humps whose effects correlate more than this lead to the same optimum.
_MAX_CORRELATION = 0.7


@dataclass(frozen=True, eq=False)
class Hump:
    """A term that may lie at any age, in a law with constant parameters.

    Attributes
    ----------
    height_element : int
        The element of `theta` that is the log of its height or weight.
    shape_elements : ndarray of int
        The elements that are the logs of its age and then of its widths.
    trial_shapes : ndarray
        The values to try for `shape_elements`, one row for each trial, narrowest first.
    """

    height_element: int
    shape_elements: Array
    trial_shapes: Array

    @property
    def elements(self) -> Array:
        """All of the hump's elements of `theta`."""
        return np.append(self.height_element, self.shape_elements)


def relocate_humps(
    objective: Objective[LawRates], best: Runs, unconfirmed: Array, maxiter: int
) -> None:
    """Update `best` by trying each hump at other ages, in the tables where it is in doubt.

    A hump is in doubt if it is faint, or if the table is in the mask `unconfirmed`.
    """
    # The infant component is the least in doubt, so it comes last.
    for hump in reversed(find_humps(objective.mean_function)):
        doubtful = unconfirmed | _is_faint(objective, hump, best.theta)
        tables = np.flatnonzero(doubtful & np.isfinite(best.value))
        if not len(tables):
            continue
        doubtful_objective = objective.take(tables)
        doubtful_best = best.take(tables)
        starts = _relocated_starts(doubtful_objective, hump, doubtful_best.theta)
        # These starts compete with a finished run, so they need more patience.
        restart(doubtful_objective, doubtful_best, list(starts), maxiter, patience=40)
        best.improve(tables, doubtful_best)


def find_humps(rates: LawRates) -> list[Hump]:
    """Return the humps whose height, age and widths are all free and positive."""
    parameters = [rates.law.parameters[position] for position in rates.theta_index.parameter]
    element_of = {each.name: element for element, each in enumerate(parameters) if each.positive}
    humps = []
    for names in _hump_parameter_names(rates):
        if not all(name in element_of for name in names):
            continue
        height, age, *widths = (element_of[name] for name in names)
        width_grids = []
        for element in widths:
            parameter = parameters[element]
            low, high = parameter.starting_range
            lower, upper = parameter.bounds
            if parameter.symbol == "sigma":
                narrowest, broadest = max(lower, _SMALLEST_SIGMA), high
            else:  # the hump narrows as the parameter grows
                narrowest, broadest = upper, low
            width_grids.append(np.geomspace(narrowest, broadest, _WIDTH_COUNT))
        shapes = _trial_shapes(rates.age + rates.width / 2, parameters[age].bounds, width_grids)
        humps.append(Hump(height, np.array([age, *widths]), np.log(shapes)))
    return humps


def _hump_parameter_names(rates: LawRates) -> Iterator[list[str]]:
    """Yield the names of the height, the age and the widths of each term that may be a hump."""
    for earlier, _ in rates.law.ordered_pairs:
        yield [f"{earlier.name}.{symbol}" for symbol in ("weight", "m", "sigma")]
    for single in rates.law.singles:
        if single.law.hump and single.law.hump_shape:
            height, *widths = single.law.hump_shape
            yield [f"{single.name}.{symbol}" for symbol in (height, single.law.hump, *widths)]


def _trial_shapes(ages: Array, age_bounds: tuple[float, float], width_grids: list[Array]) -> Array:
    """Return rows of an age and widths: each combination of widths, at fewer ages if broad."""
    ages = np.unique(np.clip(ages, *age_bounds))
    rows = []
    for steps in product(range(_WIDTH_COUNT), repeat=len(width_grids)):
        widths = [grid[step] for grid, step in zip(width_grids, steps, strict=True)]
        spaced_ages = ages[:: 2 ** min(steps)]
        rows.append(np.stack(np.broadcast_arrays(spaced_ages, *widths), axis=1))
    return np.concatenate(rows)


def _is_faint(objective: Objective[LawRates], hump: Hump, theta: Array) -> Array:
    """Return, for each table, whether a hump's height is within a few standard errors of 0."""
    information = objective(theta, np.arange(len(theta)))[2]
    # The variance of the log height is computed with the hump's age and widths taken as known.
    other_elements = np.delete(np.arange(theta.shape[1]), hump.elements)
    free = np.append(hump.height_element, other_elements)
    regularised = information[:, free[:, None], free] + np.eye(len(free))
    first_unit_vector = np.tile(np.eye(len(free), 1), (len(theta), 1, 1))
    variance = solve(regularised, first_unit_vector)[:, 0, 0]
    return variance * _CLEAR_Z_SCORE**2 > 1


def _fit_without_hump(objective: Objective[LawRates], hump: Hump, theta: Array) -> Array:
    """Return a rough fit of each table, from `theta`, with a hump held at its lowest height."""
    rates = objective.mean_function
    lower, upper = rates.lower.copy(), rates.upper.copy()
    upper[hump.height_element] = lower[hump.height_element]
    lower[hump.shape_elements] = upper[hump.shape_elements] = hump.trial_shapes[-1]
    restricted = replace(objective, mean_function=replace(rates, lower=lower, upper=upper))
    return minimise(restricted, theta, np.arange(len(theta)), 10, 1e-3, damping=1e-3).theta


def _relocated_starts(objective: Objective[LawRates], hump: Hump, theta: Array) -> Array:
    """Return starts (start by table by `theta`) with a hump where the residuals suggest one."""
    without_hump = _fit_without_hump(objective, hump, theta)
    starts = []
    with np.errstate(all="ignore"):  # a trial that is not valid gets no score
        for table, table_theta in zip(objective.tables(), without_hump, strict=True):
            starts.append(_best_trials(table, hump, table_theta))
    return np.stack(starts, axis=1)


def _best_trials(objective: Objective[LawRates], hump: Hump, without_hump: Array) -> Array:
    """Return the starts for one table that have the highest score statistic for adding a hump.

    The residuals of the fit `without_hump` are regressed on the effect of each trial hump, after
    the effects of the other parameters are projected out. The coefficient gives the hump's height.
    """
    rates = objective.mean_function
    trials = np.tile(without_hump, (len(hump.trial_shapes), 1))
    trials[:, hump.shape_elements] = hump.trial_shapes
    trials[:, hump.height_element] = np.log(_TRIAL_HEIGHT)

    fitted = rates.rates(without_hump[None])[0]
    weight = objective.weight[0]
    deviance, slope, curvature = objective.loss.terms(objective.observed[0], fitted)
    # Pearson residuals would exaggerate a single death where almost none is expected.
    deviance_residual = -np.sign(slope) * np.sqrt(weight * np.abs(deviance))
    root_precision = np.sqrt(weight * curvature)

    free = (rates.lower < without_hump) & (without_hump < rates.upper)
    free[hump.elements] = False
    nuisance = np.nan_to_num(rates.jacobian(without_hump)[:, free] * root_precision[:, None])
    effect = (rates.rates(trials) - fitted) * root_precision / _TRIAL_HEIGHT
    # The ridge penalty stops a parameter with little influence from absorbing a hump.
    gram = nuisance.T @ nuisance + np.eye(nuisance.shape[1])
    effect -= effect @ nuisance @ solve(gram[None], nuisance.T[None])[0]
    norm = np.linalg.norm(effect, axis=1)
    direction = effect / norm[:, None]
    score = np.nan_to_num(direction @ deviance_residual) * rates.is_admissible(trials)
    trials[:, hump.height_element] = np.log(np.fmin(np.fmax(score / norm, _TRIAL_HEIGHT), 0.5))

    chosen = []
    for _ in range(_STARTS_PER_HUMP):
        highest = score.argmax()
        chosen.append(highest)
        score[direction @ direction[highest] > _MAX_CORRELATION] = -np.inf
    return trials[chosen]
