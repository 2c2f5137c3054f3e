"""A law on individual lives: the mean force in each spell, and the search for its optimum."""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mortlaw._typing import Array
from mortlaw.estimation.curvature import observed_information
from mortlaw.estimation.losses import LOSSES
from mortlaw.estimation.mean_function import PullBack
from mortlaw.estimation.objective import ONE_TABLE, Objective
from mortlaw.estimation.optimiser import Runs, minimise
from mortlaw.laws.dual import value_of
from mortlaw.models.law.multistart import best_runs, multistart, snap_to_bounds
from mortlaw.models.law.profiles import Profiles
from mortlaw.models.law.rates import Curve, LawRates, in_slots
from mortlaw.models.law.search import search_law, without_effects

#: So many spells are evaluated at a time, which keeps them in the processor's cache. A law that
#: must be integrated takes fewer.
_BATCH, _BATCH_YEARS = 8000, 30_000
#: The search runs on a table of the lives, with a row for each profile if it has no more cells.
_MOST_CELLS = 20_000
_CHEAP_STEPS = 20


class _Batch(NamedTuple):
    """Some spells or some moments, with a row of `ages` and of `profiles` for each."""

    rows: Array
    ages: Array
    profiles: Profiles | None


@dataclass(frozen=True, eq=False)
class LifeRates(LawRates):
    """The mean force of mortality from each `age` over a `width`; at width 0, the force itself."""

    @cached_property
    def _batches(self) -> list[_Batch]:
        moments, spells = np.flatnonzero(self.width == 0), np.flatnonzero(self.width > 0)
        size = _BATCH
        if not all(single.law.log_sf for single in self.law.singles):
            years = self.width + self.age * bool(self.law.mixtures)
            spells = spells[np.argsort(years[spells], kind="stable")]
            size = int(_BATCH_YEARS / (2 + years.mean())) + 1
        parts = (
            rows[at : at + size] for rows in (spells, moments) for at in range(0, len(rows), size)
        )
        return [self._batch(rows) for rows in parts]

    def _batch(self, rows: Array) -> _Batch:
        age, width = self.age[rows], self.width[rows]
        # A death belongs to the year of age that it ends.
        ages = np.array([age, age + width] if width[0] else [age * (1 - 1e-12)]).T
        if len(self.profiles) <= _BATCH:
            return _Batch(rows, ages, None)
        return _Batch(rows, ages, self.profiles.take(self.profile[rows]).lengthwise())

    @np.errstate(all="ignore")  # what is not valid comes out as NaN
    def _evaluate(self, theta: Array, dual: bool) -> tuple[Array, Array]:
        """Return the rates at one `theta`, and their derivatives if asked."""
        rates, jacobian = np.empty(len(self.age)), np.empty((dual * len(theta), len(self.age)))
        shared = self.profiles.values(theta[None], dual) if len(self.profiles) <= _BATCH else None
        for rows, ages, profiles in self._batches:
            values, slopes = shared or (profiles or self.profiles).values(theta[None], dual)
            at = self.profile[rows] if shared else slice(None)
            curve = Curve(self.law, values[:, at], None, dual)
            if ages.shape[1] == 1:
                result = curve.hazard(ages)
            else:
                log_sf = curve.log_sf(ages, max(ages.min(), 1e-300))
                result = (log_sf[..., :1] - log_sf[..., 1:]) / self.width[rows, None]
            rates[rows] = value_of(result)[0, :, 0]
            if slopes is not None:
                own = np.einsum("sn,nsp->pn", in_slots(result)[:, 0, :, 0], slopes[0, at])
                for whole, part in zip(jacobian, own, strict=True):
                    whole[rows] = part
        # Over a short spell, rounding may leave nothing of a hazard that is merely small.
        floor = 1e-100 * (self.width > 0)
        return np.where(rates * self.width > -1e-14, np.maximum(rates, floor), np.nan), jacobian.T

    def rates(self, theta: Array) -> Array:
        """Return the rates: NaN where `theta` is not valid."""
        return np.array([self._evaluate(each, False)[0] for each in theta])

    def jacobian(self, theta: Array) -> Array:
        """Return each rate's derivatives at one `theta`."""
        return self._evaluate(theta, True)[1]

    def linearise(self, theta: Array) -> tuple[Array, PullBack]:
        """Return the rates, and the function that carries a loss's derivatives back."""
        rates, jacobians = zip(*(self._evaluate(each, True) for each in theta), strict=True)

        def pull_back(slope: Array, curvature: Array) -> tuple[Array, Array]:
            gradient = [own @ jacobian for own, jacobian in zip(slope, jacobians, strict=True)]
            information = []
            for own, jacobian in zip(curvature, jacobians, strict=True):
                curved = jacobian[rows := np.flatnonzero(own)]
                information.append(curved.T * own[rows] @ curved)
            return np.array(gradient), np.array(information)

        return np.array(rates), pull_back

    def steps(self, theta: Array) -> Array:
        """Return a law's steps, from one evaluation and with no copy of its derivatives."""
        rates, jacobian = self._evaluate(theta, True)
        with np.errstate(all="ignore"):
            change = [np.abs(each / rates).max() for each in jacobian.T]
        return 1e-5 / np.fmax(change, 0.1)

    def plain(self) -> LawRates:
        """Return the same law as a function for the cells of a table."""
        return LawRates(**{each.name: getattr(self, each.name) for each in fields(LawRates)})

    def constant(self, age: Array, width: Array) -> LawRates:
        """Return the same law without effects, on the cells of a table."""
        return self.plain().constant(age, width)

    def separate(self) -> Iterator[tuple[LawRates, Array, Array]]:
        """Yield the whole: copies of so many lives would cost more than they save."""
        yield self, np.arange(len(self.lower)), np.arange(len(self.age))


def search_lives(objective: Objective[LifeRates], start: Array | None, maxiter: int) -> Runs:
    """Return the exact optimum that is nearest a start, or else the best one of a table.

    A mixture's likelihood has no bound, as a component may close in on a single death. In a table
    it cannot, so the table's best optimum is the one to finish.
    """
    if start is not None:
        best = _descend(objective, start[None], maxiter)
        if np.isfinite(best.value[0]) and objective.mean_function.admissible(best.theta)[0]:
            return best
    starts = _starts(objective, maxiter)
    if len(starts) > 1:
        starts = best_runs(multistart(objective, starts[None], maxiter)).theta
    return _descend(objective, starts, maxiter)


class _Descent:
    """An objective as the optimiser should see it, with the exact Hessian if asked."""

    def __init__(self, objective: Objective[LifeRates], exact: bool) -> None:
        self.objective, self.exact = objective, exact
        self.mean_function, self.resolution = objective.mean_function, objective.resolution

    def __call__(self, theta: Array, table: Array) -> tuple[Array, Array, Array]:
        value, gradient, information = self.objective(theta, table)
        if self.exact and np.isfinite(value[0]):
            hessian = observed_information(self.objective, theta[0])
            if np.isfinite(hessian).all():
                information = _positive(hessian)[None]
        # Only deaths give information, so a term that touches none would leap without a floor.
        return value, gradient, information + 1e-12 * np.eye(theta.shape[1])


def _positive(hessian: Array) -> Array:
    scale = np.sqrt(np.abs(hessian.diagonal()) + 1e-12)
    values, vectors = np.linalg.eigh(hessian / scale / scale[:, None])
    return (vectors * np.abs(values)) @ vectors.T * scale * scale[:, None]


def _descend(objective: Objective[LifeRates], start: Array, maxiter: int) -> Runs:
    """Take cheap steps, and Newton's where a law fits too badly for those to get anywhere."""
    first = min(maxiter, _CHEAP_STEPS)
    best = minimise(_Descent(objective, False), start, ONE_TABLE, first, 1e-13, 1e-4)
    if not best.settled[0] and maxiter > first:
        rest = minimise(_Descent(objective, True), best.theta, ONE_TABLE, maxiter - first, 1e-12)
        best.improve(ONE_TABLE, rest)
    snap_to_bounds(objective, best, maxiter)
    return best


def _starts(objective: Objective[LifeRates], maxiter: int) -> Array:
    rates = objective.mean_function
    first, last = rates.age.min(), (rates.age + rates.width).max()
    # Years of age suit people; other lifetimes are cut into as many parts as theirs.
    step = 1.0 if 20 <= last - first <= 130 else (last - first) / 50
    edges = np.arange(max(first // step * step, rates.law.origin), last + step, step)
    few = len(rates.profiles) * len(edges) <= _MOST_CELLS
    table = _tabulated(objective, edges, rates.profile * few)
    if few:
        found = search_law(table, maxiter).theta
    else:
        constant = rates.constant(table.mean_function.age, table.mean_function.width)
        best = np.zeros((1, 0))
        if len(constant.lower):
            best = search_law(replace(table, mean_function=constant), maxiter).theta
        found = without_effects(rates, constant, best)
    # A term that the table left at 0 may count for something in the lives, and would never move.
    typical = np.array(
        [np.mean(np.log(s.typical)) if s.positive else 0 for s in rates.profiles.links.slots]
    )
    vanished = rates.logged & (found < -25)
    if not vanished.any():
        return found
    return np.vstack([found, np.where(vanished, typical[rates.anchors.slot] - 2, found)])


def _tabulated(
    objective: Objective[LifeRates], edges: Array, profile: Array
) -> Objective[LawRates]:
    """Sum deaths and exposure between some ages, for each profile."""
    rates, weight = objective.mean_function, objective.weight[0]
    shape, end = (profile.max() + 1, len(edges)), rates.age + rates.width

    def summed(age: Array, values: Array) -> Array:
        place = profile * shape[1] + (np.searchsorted(edges, age) - 1).clip(0)
        return np.bincount(place, values, shape[0] * shape[1]).reshape(shape)

    def lived_until(age: Array, lives: Array) -> Array:
        """Return the time spent in each interval by lives that are there from birth to an age."""
        count = summed(age, lives)
        later = count[:, ::-1].cumsum(axis=1)[:, ::-1] - count
        return later * (edges[1] - edges[0]) + summed(age, lives * age) - count * edges

    lives = np.divide(weight, rates.width, out=np.zeros(len(weight)), where=rates.width > 0)
    exposure = lived_until(end, lives) - lived_until(rates.age, lives)
    # In a test of nesting the "deaths" lie in the spells, and count at their middles.
    deaths = summed(rates.age + rates.width / 2, objective.observed[0] * weight)
    row, column = np.nonzero(exposure > 1e-10 * exposure.max())
    width = np.full(len(row), edges[1] - edges[0])
    table = replace(rates.plain(), profile=row, age=edges[column], width=width)
    deaths, exposure = deaths[None, row, column], exposure[None, row, column]
    return Objective(table, LOSSES["poisson"], deaths / exposure, exposure)
