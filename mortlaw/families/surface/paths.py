"""The simulated futures of an age-by-year model."""

from dataclasses import replace

import numpy as np

from mortlaw._typing import Array
from mortlaw.data.arrays import Columns, TableRows
from mortlaw.estimation import Fit, Paths, Plan, fit_anew
from mortlaw.families.surface.blocks import Block
from mortlaw.families.surface.compiled import CompiledSurface
from mortlaw.families.surface.notes import ridges
from mortlaw.forecasting.series import arima, line, period_paths
from mortlaw.forecasting.uncertainty import NUDGE, estimation_errors, first_order
from mortlaw.tables.schedule import Schedule

#: A standard error of the cohort effects' whole rise, on the link scale, that makes it meaningless.
_RUNAWAY = 3


def surface_paths(compiled: CompiledSurface, fit: Fit, plan: Plan) -> "SurfacePaths":
    """Simulate, from a refit with no cohort trend if the trends have run far along their ridge.

    They cancel within the data but not beyond it, where they would give absurd rates.
    """
    errors = [error for _, error in ridges(compiled, fit)]
    if not errors or (fit.converged and max(errors) < _RUNAWAY):
        return SurfacePaths(compiled, fit, plan)
    compiled = compiled.without_cohort_trend()
    paths = SurfacePaths(compiled, fit_anew(replace(fit.setup, family=compiled), fit.errors), plan)
    paths.notes.append(
        "The fit lies far out on a flat ridge, where forecasts are absurd. This one is from a "
        "refit with no cohort trend, as by rh(cohort_trend=0), whose loss is "
        f"{paths.fit.value:.6g} against {fit.value:.6g}."
    )
    return paths


class SurfacePaths(Paths):
    """Period indices by a random walk or ARIMA, and cohort effects by ARIMA."""

    def __init__(self, compiled: CompiledSurface, fit: Fit, plan: Plan) -> None:
        self.compiled, self.fit, self.notes = compiled, fit, []
        covariance = compiled.canonical(compiled.canonical(np.nan_to_num(fit.firm_covariance)).T)
        for trend, _ in ridges(compiled, fit):  # along a ridge the errors would swamp everything
            along = covariance @ trend
            covariance = covariance - np.outer(along, along) / (trend @ along)
            self.given = "the trend of the cohort effects"
        self.theta = compiled.canonical(fit.theta[None])
        self.nudged = self.theta + NUDGE * estimation_errors(plan, covariance)
        #: For each series: the times that it is known at, its future times and its deviations.
        self.series: dict[Block, tuple[Array, Array, Array]] = {}
        if periods := [block for block in compiled.blocks if block.over == "year"]:
            usable = ~np.any([compiled.deathless[block.span] for block in periods], axis=0)
            values = np.array([self.theta[0, block.span][usable] for block in periods])
            deviations = period_paths(plan, values, plan.known[usable], self.notes)
            for index, block in enumerate(periods):
                self.series[block] = plan.known[usable], plan.future, deviations[:, index]
        for block in compiled.blocks:
            if block.over == "cohort":
                self._add_cohorts(block, plan)
        self.stochastic = bool(self.series)

    def _add_cohorts(self, block: Block, plan: Plan) -> None:
        seen = ~self.compiled.deathless[block.span]
        levels, step = np.array(block.levels, float)[seen], np.diff(block.levels).min()
        regular = np.arange(levels[0], levels[-1] + step / 2, step)
        youngest = plan.future[-1] - self.compiled.ages[0]
        future = np.arange(levels[-1] + step, youngest + step / 2, step)
        values = np.interp(regular, levels, self.theta[0, block.span][seen])
        deviations, converged = arima(values, len(future), plan.cohort, plan.nsim, plan.rng)
        self.series[block] = levels, future, deviations
        drift = " with drift" if plan.cohort[1] == 1 else ""
        self.notes.append(f"{block.name} follows ARIMA{plan.cohort}{drift}.")
        if not converged:
            self.notes.append("That ARIMA fit did not converge; try another cohort=.")

    def _predictor(self, theta: Array, columns: Columns, members: slice) -> Array:
        fitted = self.compiled.lookup(theta)

        def coefficients(block: Block, levels: Array) -> Array:
            known, future, deviations = self.series[block]
            distinct, place = np.unique(levels, return_inverse=True)
            ahead = line(fitted(block, known[[0, -1]]), known[[0, -1]], distinct)
            ahead = ahead + deviations[members][:, np.searchsorted(future, distinct)]
            past = fitted(block, np.minimum(distinct, known[-1]))
            return np.where(distinct > known[-1], ahead, past)[:, place]

        return self.compiled.on_cells.predictor(self.compiled.sides(theta, columns, coefficients))

    def schedule(self, group: int, rows: TableRows) -> Schedule:
        """Return every path's rates for one table of a group."""
        eta = self._predictor(self.theta, rows.columns, slice(None))
        error = first_order(self._predictor(self.nudged, rows.columns, slice(1)))
        return self.compiled.schedule_of(eta + error, rows.age, rows.width)
