"""Simulated futures of each kind of model. The first member of every batch is the central one.

Parameter uncertainty enters through the rates' derivatives, as in the delta method. Plugging
normal draws into a model with a curved ridge would give rates that no plausible fit has.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mortlaw._typing import Array
from mortlaw.data.cells import Columns
from mortlaw.errors import MortlawError, listing
from mortlaw.estimation.estimators import estimate
from mortlaw.estimation.fit import Fit
from mortlaw.estimation.setup import prepare
from mortlaw.forecasting.series import arima, line, random_walk
from mortlaw.inference.notes import ridges
from mortlaw.inference.prediction import constant_columns
from mortlaw.predictors.blocks import Block
from mortlaw.predictors.factors import PINNED_YEAR
from mortlaw.predictors.law import LawPredictor, distinct_rows
from mortlaw.predictors.linearlink import LinearLinkPredictor
from mortlaw.predictors.schedule import Schedule
from mortlaw.predictors.surface import Lookup, SurfacePredictor

#: Parameter draws are shrunk by this, and their effect on the rates is scaled back up.
_NUDGE = 1e-4
#: A standard error of the cohort effects' whole rise, on the link scale, that makes it meaningless.
_RUNAWAY = 3


@dataclass(frozen=True, eq=False)
class Plan:
    """What to simulate.

    Attributes
    ----------
    known, future : ndarray
        The fitted years, and every step from there to the horizon.
    period, cohort : tuple
        ARIMA orders; None for period indices means a multivariate random walk.
    """

    known: Array
    future: Array
    nsim: int
    rng: np.random.Generator
    period: tuple[int, int, int] | None
    cohort: tuple[int, int, int]

    def errors(self, fit: Fit) -> Array:
        """Draw estimation errors for `theta`, after a row of zeros."""
        covariance = np.nan_to_num(fit.firm_covariance)
        if isinstance(fit.predictor, SurfacePredictor):
            covariance = fit.predictor.canonical(fit.predictor.canonical(covariance).T)
            for trend, _ in ridges(fit):  # along a ridge the errors would swamp everything
                along = covariance @ trend
                covariance = covariance - np.outer(along, along) / (trend @ along)
        scale = np.sqrt(np.abs(covariance.diagonal())) + 1e-150
        values, vectors = np.linalg.eigh(covariance / scale / scale[:, None])
        root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T * scale
        return np.vstack([0 * scale, self.rng.standard_normal((self.nsim, len(scale))) @ root])

    def periods(self, values: Array, times: Array, notes: list[str]) -> Array:
        """Return deviations (path by series by year) of period series, and note the model."""
        if self.period is None:
            notes.append("Period series follow a multivariate random walk with drift.")
            return random_walk(values, times, self.future, self.nsim, self.rng)
        if len(np.unique(np.diff(np.append(times, self.future)))) > 1:
            raise MortlawError(
                "ARIMA needs evenly spaced years. Leave period= out for a random walk."
            )
        each = [
            arima(series, len(self.future), self.period, self.nsim, self.rng) for series in values
        ]
        notes.append(f"Each period series follows its own ARIMA{self.period}.")
        notes += ["An ARIMA fit did not converge; try another period=."] * (
            not all(ok for _, ok in each)
        )
        return np.stack([deviations for deviations, _ in each], axis=1)


class LawPaths:
    """A law's fitted curves, with a random walk for parameters that are free in each year."""

    def __init__(self, fit: Fit, plan: Plan, groups: list[dict[str, Any]]) -> None:
        assert isinstance(fit.predictor, LawPredictor)
        self.predictor, self.theta, self.plan, self.groups = fit.predictor, fit.theta, plan, groups
        self.nudged = fit.theta + _NUDGE * plan.errors(fit)
        # A parameter that jumps to and from a bound has no drift worth the name, so it stays put.
        slots, stepped = self.predictor.on_cells.anchors.slot, self.predictor.stepped("year")
        logged = self.predictor.parameters.links.positive[slots]
        loose = fit.held | (logged & (fit.rate_covariance.diagonal() > 1))
        self.slots = [slot for slot in stepped if not loose[slots == slot].any()]
        self.notes: list[str] = []
        if still := [
            self.predictor.parameters.links.slots[s].name for s in stepped if s not in self.slots
        ]:
            self.notes.append(
                f"The last year's values are kept for {listing(still, 12)}, which some years "
                "leave at a bound or barely identify. Give those a time curve, as in '; constant "
                "~ year(linear)'."
            )
        self.stochastic = bool(self.slots)
        if self.slots:
            series = np.concatenate([self._links(self.theta[None], group)[0] for group in groups])
            deviations = plan.periods(series, plan.known, self.notes)
            self.deviations = deviations.reshape(len(deviations), len(groups), len(self.slots), -1)

    def _links(self, theta: Array, group: dict[str, Any]) -> Array:
        """Return the link values (batch by slot by year) of the slots that are free each year."""
        known = self.plan.known
        columns = constant_columns(group | {"year": known[-1]}, len(known)) | {PINNED_YEAR: known}
        design = self.predictor.parameters.at(columns, len(known)).start[:, self.slots]
        return (theta @ design.reshape(-1, theta.shape[1]).T).reshape(len(theta), len(known), -1).mT

    def _shift(
        self, theta: Array, group: int, year: Array, deviations: Array | None
    ) -> Array | float:
        if not self.slots:
            return 0.0
        known, links = self.plan.known, self._links(theta, self.groups[group])
        if deviations is not None:
            deviations = deviations[:, group][..., np.searchsorted(self.plan.future, year)]
        change = (
            line(links, known, year) - links[..., -1:] + (0 if deviations is None else deviations)
        )
        shift = np.zeros((len(change), len(year), len(self.predictor.parameters.links.slots)))
        shift[..., self.slots] = (change * (year > known[-1])).mT
        return shift

    def schedule(self, group: int, columns: Columns) -> Schedule:
        """Return every path's schedule for some rows."""
        year = columns["year"][: 1 if np.ptp(columns["year"]) == 0 else None]
        columns = columns | {PINNED_YEAR: np.minimum(columns["year"], self.plan.known[-1])}
        walks = self.deviations if self.slots else None
        paths = self.predictor.schedule(
            self.theta[None], columns, self._shift(self.theta[None], group, year, walks), 4
        )
        shift = self._shift(self.nudged, group, year, None if walks is None else walks[:1])
        hazard = np.log(
            np.maximum(self.predictor.schedule(self.nudged, columns, shift, 1).hazard, 1e-300)
        )
        return paths.scaled(np.exp(np.clip(np.nan_to_num(hazard - hazard[0]) / _NUDGE, -20, 20)))


class SurfacePaths:
    """Period indices by a random walk or ARIMA, and cohort effects by ARIMA."""

    def __init__(self, fit: Fit, plan: Plan) -> None:
        assert isinstance(fit.predictor, SurfacePredictor)
        self.predictor = predictor = fit.predictor
        self.theta = predictor.canonical(fit.theta[None])
        self.nudged = self.theta + _NUDGE * plan.errors(fit)
        self.notes: list[str] = []
        #: For each series: the times that it is known at, its future times and its deviations.
        self.series: dict[Block, tuple[Array, Array, Array]] = {}
        if periods := [block for block in predictor.blocks if block.over == "year"]:
            usable = ~np.any([predictor.deathless[block.span] for block in periods], axis=0)
            values = np.array([self.theta[0, block.span][usable] for block in periods])
            deviations = plan.periods(values, plan.known[usable], self.notes)
            self.series |= {
                b: (plan.known[usable], plan.future, deviations[:, i])
                for i, b in enumerate(periods)
            }
        for block in predictor.blocks:
            if block.over == "cohort":
                self._add_cohorts(block, plan)
        self.stochastic = bool(self.series)

    def _add_cohorts(self, block: Block, plan: Plan) -> None:
        seen = ~self.predictor.deathless[block.span]
        levels = np.array(block.levels, float)[seen]
        step = np.diff(block.levels).min()
        regular = np.arange(levels[0], levels[-1] + step / 2, step)
        future = np.arange(
            levels[-1] + step, plan.future[-1] - self.predictor.first_age + step / 2, step
        )
        values = np.interp(regular, levels, self.theta[0, block.span][seen])
        deviations, converged = arima(values, len(future), plan.cohort, plan.nsim, plan.rng)
        self.series[block] = levels, future, deviations
        self.notes.append(
            f"{block.name} follows ARIMA{plan.cohort}{' with drift' * (plan.cohort[1] == 1)}."
        )
        self.notes += ["That ARIMA fit did not converge; try another cohort=."] * (not converged)

    def _lookup(self, theta: Array, members: slice) -> Lookup:
        fitted = self.predictor.lookup(theta)

        def coefficients(block: Block, levels: Array) -> Array:
            known, future, deviations = self.series[block]
            distinct, place = np.unique(levels, return_inverse=True)
            ahead = line(fitted(block, known[[0, -1]]), known[[0, -1]], distinct)
            ahead = ahead + deviations[members][:, np.searchsorted(future, distinct)]
            return np.where(
                distinct > known[-1], ahead, fitted(block, np.minimum(distinct, known[-1]))
            )[:, place]

        return coefficients

    def schedule(self, group: int, columns: Columns) -> Schedule:
        """Return every path's schedule for some rows."""
        paths, nudged = (
            self.predictor.on_cells.predictor(
                self.predictor.sides(theta, columns, self._lookup(theta, members))
            )
            for theta, members in ((self.theta, slice(None)), (self.nudged, slice(1)))
        )
        return self.predictor.schedule_of(
            paths + np.clip((nudged - nudged[0]) / _NUDGE, -20, 20), columns
        )


class LinearLinkPaths:
    """A table for each simulated or given life expectancy."""

    def __init__(self, fit: Fit, plan: Plan, expectancy: dict[float, float] | None) -> None:
        assert isinstance(fit.predictor, LinearLinkPredictor)
        self.predictor, self.plan, self.given = fit.predictor, plan, expectancy
        self.theta = fit.theta + plan.errors(fit)
        self.stochastic = expectancy is None
        self.notes = ["Life expectancy follows the path that was given, with no error."]
        if expectancy is None:
            setup = prepare("leecarter", fit.setup.source, fit.setup.options)
            self.driver = SurfacePaths(
                Fit(setup, estimate(setup, setup.objective())[0], fit.errors), plan
            )
            self.notes = ["Life expectancy is simulated from Lee-Carter.", *self.driver.notes]

    def _year(self, year: float) -> Array:
        predictor = self.predictor
        columns = {
            "age": predictor.ages,
            "width": predictor.widths,
            "year": np.full(len(predictor.ages), year),
        }
        if year <= self.plan.known[-1]:
            return np.repeat(
                predictor.schedule(self.theta[:1], columns).mx, len(self.theta), axis=0
            )
        if self.given is None:
            target = self.driver.schedule(0, columns).expectancy(predictor.at)  # type: ignore[union-attr]
        elif year in self.given:
            target = np.full(len(self.theta), self.given[year])
        else:
            raise MortlawError(f"expectancy= has no value for {year:g}. Give one for every year.")
        return predictor.matching(self.theta, target)[1].mx

    def schedule(self, group: int, columns: Columns) -> Schedule:
        """Return every path's schedule for some rows."""
        mx, place = (
            np.empty((len(self.theta), len(columns["age"]))),
            np.searchsorted(self.predictor.ages, columns["age"]),
        )
        for year in np.unique(columns["year"]):
            rows = columns["year"] == year
            mx[:, rows] = self._year(year)[:, np.asarray(place)[rows]]
        return self.predictor.schedule_of(np.log(mx), columns)


def off_the_ridge(fit: Fit) -> Fit:
    """Refit with no cohort trend, if the period and cohort trends have run far along their ridge.

    They cancel within the data but not beyond it, where they would give absurd rates.
    """
    predictor = fit.predictor
    if not isinstance(predictor, SurfacePredictor) or not ridges(fit):
        return fit
    if fit.converged and max(error for _, error in ridges(fit)) < _RUNAWAY:
        return fit
    setup = replace(fit.setup, predictor=predictor.without_cohort_trend())
    return Fit(setup, estimate(setup, setup.objective())[0], fit.errors)


def groups_of(fit: Fit) -> list[dict[str, Any]]:
    """Return the distinct values of the covariates other than age and time."""
    cells = fit.setup.cells
    names = [name for name in fit.predictor.needs if name not in ("age", "year", "cohort")]
    rows, _, count = distinct_rows(cells.columns, names, len(cells))
    return [{name: rows[name][index] for name in names} for index in range(count)]
