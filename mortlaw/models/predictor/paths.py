"""The simulated futures of an age-by-year model."""

from dataclasses import replace

import numpy as np

from mortlaw._typing import Array
from mortlaw.data.arrays import Columns, TableRows
from mortlaw.data.selection import numeric, with_time
from mortlaw.errors import MortlawError
from mortlaw.estimation.batches import fit_problem
from mortlaw.estimation.covariance import CovarianceMatrix
from mortlaw.estimation.fit import Fit
from mortlaw.forecasting.options import ForecastOptions
from mortlaw.forecasting.paths import FD_STEP, Paths, estimation_errors, first_order, sampling_root
from mortlaw.forecasting.series import Series, Walk, arima_walk, period_walks
from mortlaw.models.predictor.blocks import Block, at_levels, continued
from mortlaw.models.predictor.compiled import CompiledSurface
from mortlaw.models.predictor.constraints import general_point
from mortlaw.models.predictor.group_series import GroupSeries
from mortlaw.models.predictor.notes import ridges
from mortlaw.tables.lifetable.schedule import Schedule

#: A standard error of the cohort effects' whole rise, on the link scale, that makes it meaningless.
_RUNAWAY = 3


def surface_paths(compiled: CompiledSurface, fit: Fit, plan: ForecastOptions) -> "SurfacePaths":
    """Simulate, from a refit with no cohort trend if the trends have run far along their ridge.

    They cancel within the data but not beyond it, where they would give absurd rates.
    """
    errors = [error for _, error in ridges(compiled, fit)]
    if not errors or (fit.converged and max(errors) < _RUNAWAY):
        return SurfacePaths(compiled, fit, plan)
    compiled = compiled.without_cohort_trend()
    paths = SurfacePaths(
        compiled, fit_problem(replace(fit.problem, model=compiled), fit.cov_options), plan
    )
    paths.notes.append(
        "The fit lies far out on a flat ridge, where forecasts are absurd. This one is from a "
        "refit with no cohort trend, as by rh(cohort_trend=0), whose loss is "
        f"{paths.fit.solution.comparable_loss:.6g} against {fit.solution.comparable_loss:.6g}."
    )
    return paths


def _check_linked(compiled: CompiledSurface, strands: list[GroupSeries]) -> None:
    """Refuse a series whose parts can move apart with no change in the rates.

    Its level, trend and bend, and its scale against another series, the constraints may choose.
    """
    point = general_point(len(compiled.names))
    for strand in strands:
        used, axis = strand.counted, strand.lead.over
        if used.sum() < 3:  # the time series refuses it
            continue
        time = np.array(strand.lead.levels, float)[used]
        others = [
            each.values(point)[used]
            for each in strands
            if each.lead.over == axis and each.lead.part
        ]
        allowed = np.column_stack([np.vander((time - time.mean()) / np.ptp(time), 3), *others])
        moves = strand.values(compiled.null.T)[:, used].T
        if np.abs(moves - allowed @ np.linalg.lstsq(allowed, moves)[0]).max(initial=0) > 1e-6:
            raise MortlawError(
                f"The data do not link the values of {strand.name} into one series, so it cannot "
                "be forecast: as when years are 5 apart and ages 1, so that neighbouring cohorts "
                "never meet, or when the early and the late years share no age. Sum the ages into "
                "groups of 5 years in the first case; otherwise fit a full block of ages and years."
            )


class SurfacePaths(Paths):
    """Period indices by a random walk or ARIMA, and cohort effects by ARIMA."""

    def __init__(self, compiled: CompiledSurface, fit: Fit, plan: ForecastOptions) -> None:
        self.compiled, self.fit, self.notes = compiled, fit, []
        covariance = compiled.canonical(
            compiled.canonical(np.nan_to_num(fit.covariance.given_weakly_identified.values)).T
        )
        for trend, _ in ridges(compiled, fit):  # along a ridge the errors would swamp everything
            along = covariance @ trend
            covariance = covariance - np.outer(along, along) / (trend @ along)
            self.given = "the trend of the cohort effects"
        self.theta = compiled.canonical(fit.theta[None])
        self.nudged = self.theta + FD_STEP * estimation_errors(
            plan, root := CovarianceMatrix(covariance).square_root()
        )
        self.strands = [self._own_strands(plan, group) for group in range(len(plan.groups))]
        distinct = list(dict.fromkeys(s for each in self.strands for s in each.values()))
        _check_linked(compiled, distinct)
        self.walks = {s: self._cohort_walk(s, plan) for s in distinct if s.lead.over == "cohort"}
        if periods := [strand for strand in distinct if strand.lead.over == "year"]:
            root = sampling_root(fit, root)
            series = [self._series(strand, root) for strand in periods]
            self.walks |= zip(periods, period_walks(plan, series, self.notes), strict=True)
        self.stochastic, self.periodic, self.curve = bool(self.walks), bool(periods), not self.walks

    def _series(self, strand: GroupSeries, root: Array) -> Series:
        times = np.array(strand.lead.levels, float)
        whole = Series(strand.name, times, strand.values(self.theta[0]), strand.values(root))
        return whole.take(strand.counted)

    def _own_strands(self, plan: ForecastOptions, group: int) -> dict[Block, GroupSeries]:
        """Return a group's series over time, by the block whose column multiplies each."""
        blocks, strands = self.compiled.blocks, self.compiled.strands
        if len(plan.groups) != strands.count:  # the forecast is at covariates of its own
            return {b: strands.alone(b) for b in blocks if b.over in ("year", "cohort")}
        places = dict.fromkeys((b.over, b.part) for b in blocks if b.over in ("year", "cohort"))
        return {s.lead: s for place in places for s in strands.of_groups(*place)[group]}

    def _cohort_walk(self, strand: GroupSeries, plan: ForecastOptions) -> Walk:
        every, cells = np.array(strand.lead.levels, float), self.fit.problem.cells
        levels, step = every[strand.counted], np.diff(every).min()
        regular = np.arange(levels[0], levels[-1] + step / 2, step)
        born = np.asarray(cells["cohort"], float) - numeric(with_time(cells, {"year"}), "year", "")
        ahead = np.arange(levels[-1] + step, plan.future[-1] + born.max() + 0.99 * step, step)
        values = np.interp(regular, levels, strand.values(self.theta[0])[strand.counted])
        series = Series(strand.name, regular, values, np.zeros((0, len(regular))))
        return arima_walk(series, ahead, plan.cohort, plan, self.notes)

    def _predictor(self, theta: Array, group: int, columns: Columns, members: slice) -> Array:
        def coefficients(block: Block, levels: Array) -> Array:
            if (strand := self.strands[group].get(block)) is None:
                return np.zeros((1, 1))  # it is a part of another block's strand
            walk, values = self.walks[strand], strand.values(theta)
            distinct, place = np.unique(levels.astype(float), return_inverse=True)
            if distinct[-1] > walk.ahead[-1]:
                raise MortlawError(
                    f"The forecast reaches {block.over} {walk.ahead[-1]:g}, not {distinct[-1]:g}. "
                    "Forecast more years."
                )
            times = np.append(walk.ends, np.minimum(distinct, walk.start))
            if block.over == "cohort":
                known = np.array(block.levels, float)[strand.counted]
                fitted = continued(values[:, strand.counted], known, times)
            else:
                fitted = at_levels(block, values, times)
            return (fitted[:, 2:] + walk.change(fitted[:, :2], distinct, members))[:, place]

        return self.compiled.mean_function.predictor(
            self.compiled.sides(theta, columns, coefficients)
        )

    def schedule(self, group: int, rows: TableRows) -> Schedule:
        """Return every path's rates for one table of a group."""
        eta = self._predictor(self.theta, group, rows.columns, slice(None))
        error = first_order(self._predictor(self.nudged, group, rows.columns, slice(1)))
        return self.compiled.schedule_of(eta + error, rows.age, rows.width)
