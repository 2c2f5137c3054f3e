"""Find the ages at which a law's hump, or a mixture's earlier component, would do most good."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from mortlaw._typing import Array
from mortlaw.estimation.objective import Objective
from mortlaw.estimation.optimiser import minimise, solve
from mortlaw.models.law.rates import LawRates

#: How many widths are tried, from the narrowest to the broadest that is typical.
_WIDTHS = 4
#: A component with this sigma already lies within one year of age.
_SHARPEST = 0.2
#: So low a hump changes the rates in proportion to its height.
_PROBE = 1e-6
#: A hump this many standard errors high stands clear of any peak that chance makes.
_CLEAR = 7
#: Shapes that correlate more than this lead to the same optimum.
_ALIKE = 0.7


@dataclass(frozen=True, eq=False)
class Hump:
    """A term that may lie at any age, in a law with constant parameters.

    Attributes
    ----------
    height : int
        The element of `theta` that is the log of its height or weight.
    form : ndarray
        The elements that give its age and then its widths.
    shapes : ndarray
        Values to try for those, in rows, narrowest first.
    """

    height: int
    form: Array
    shapes: Array

    @property
    def elements(self) -> Array:
        """All of its elements of `theta`."""
        return np.append(self.height, self.form)


def humps_of(rates: LawRates) -> list[Hump]:
    """Return the humps whose height, age and widths are all free and positive."""
    slots = [rates.law.slots[slot] for slot in rates.anchors.slot]
    element = {slot.name: index for index, slot in enumerate(slots) if slot.positive}
    humps = []
    for names in _declared(rates):
        if not all(name in element for name in names):
            continue
        height, *form = (element[name] for name in names)
        ladders = []
        for slot in (slots[index] for index in form[1:]):
            (low, high), (lower, upper) = slot.plausible, slot.bounds
            ends = (max(lower, _SHARPEST), high) if slot.kind == "sigma" else (upper, low)
            ladders.append(np.geomspace(*ends, _WIDTHS))
        shapes = _shapes(rates.age + rates.width / 2, slots[form[0]].bounds, ladders)
        humps.append(Hump(height, np.array(form), np.log(shapes)))
    return humps


def _declared(rates: LawRates) -> Iterator[list[str]]:
    """Yield the names of each hump's height, age and widths."""
    for young, _ in rates.law.pairs:
        yield [f"{young.name}.{kind}" for kind in ("weight", "m", "sigma")]
    for single in rates.law.singles:
        if single.law.hump and single.law.hump_shape:
            height, *widths = single.law.hump_shape
            yield [f"{single.name}.{kind}" for kind in (height, single.law.hump, *widths)]


def _shapes(ages: Array, bounds: tuple[float, float], ladders: list[Array]) -> Array:
    """Put every combination of widths at every age, or at fewer ages the broader it is."""
    ages, rows = np.unique(np.clip(ages, *bounds)), []
    for rungs in product(range(_WIDTHS), repeat=len(ladders)):
        widths = [ladder[rung] for ladder, rung in zip(ladders, rungs, strict=True)]
        rows.append(np.stack(np.broadcast_arrays(ages[:: 2 ** min(rungs)], *widths), axis=1))
    return np.concatenate(rows)


def faint(objective: Objective[LawRates], hump: Hump, theta: Array) -> Array:
    """Say for each table whether a hump's height is within a few standard errors of 0."""
    information = objective(theta, np.arange(len(theta)))[2]
    kept = np.append(hump.height, np.delete(np.arange(theta.shape[1]), hump.elements))
    matrix = information[:, kept[:, None], kept] + np.eye(len(kept))
    first = np.tile(np.eye(len(kept), 1), (len(theta), 1, 1))
    variance = solve(matrix, first)[:, 0, 0]  # of the log height, at this age and width
    return variance * _CLEAR**2 > 1


def _without(objective: Objective[LawRates], hump: Hump, theta: Array) -> Array:
    """Return each table's fit from `theta` with a hump taken out, roughly."""
    rates = objective.mean_function
    lower, upper = rates.lower.copy(), rates.upper.copy()
    upper[hump.height] = lower[hump.height]
    lower[hump.form] = upper[hump.form] = hump.shapes[-1]
    rest = replace(objective, mean_function=replace(rates, lower=lower, upper=upper))
    return minimise(rest, theta, np.arange(len(theta)), 10, 1e-3, damping=1e-3).theta


def relocations(objective: Objective[LawRates], hump: Hump, theta: Array, count: int) -> Array:
    """Return starts with a hump where the residuals call for it: `count` by tables by `theta`."""
    pairs = zip(objective.tables(), _without(objective, hump, theta), strict=True)
    with np.errstate(all="ignore"):  # a shape that is not valid only has to lose
        return np.stack([_best_shapes(table, hump, bare, count) for table, bare in pairs], axis=1)


def _best_shapes(objective: Objective[LawRates], hump: Hump, bare: Array, count: int) -> Array:
    """Regress one table's residuals on each shape, beside the slopes in the other parameters."""
    rates = objective.mean_function
    trials = np.tile(bare, (len(hump.shapes), 1))
    trials[:, hump.form], trials[:, hump.height] = hump.shapes, np.log(_PROBE)
    fitted, weight = rates.rates(bare[None])[0], objective.weight[0]
    terms, slope, curvature = objective.loss.terms(objective.observed[0], fitted)
    # Deviance residuals: Pearson's make too much of one death where almost none are expected.
    residual, scale = -np.sign(slope) * np.sqrt(weight * np.abs(terms)), np.sqrt(weight * curvature)

    free = (rates.lower < bare) & (bare < rates.upper)
    free[hump.elements] = False
    others = np.nan_to_num(rates.jacobian(bare)[:, free] * scale[:, None])
    effect = (rates.rates(trials) - fitted) * scale / _PROBE
    # The ridge keeps a parameter with little influence from absorbing a shape by a huge step.
    gram = others.T @ others + np.eye(others.shape[1])
    effect -= effect @ others @ solve(gram[None], others.T[None])[0]
    length = np.linalg.norm(effect, axis=1)
    unit = effect / length[:, None]
    score = np.nan_to_num(unit @ residual) * rates.admissible(trials)
    trials[:, hump.height] = np.log(np.fmin(np.fmax(score / length, _PROBE), 0.5))

    chosen = []
    for _ in range(count):
        chosen.append(top := score.argmax())
        score[unit @ unit[top] > _ALIKE] = -np.inf
    return trials[chosen]
