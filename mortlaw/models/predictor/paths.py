"""The simulated futures of a predictor.

Period series follow a random walk or an ARIMA model, and cohort series an ARIMA model. Every other
term, a smooth included, is extrapolated by its own formula.
"""

from dataclasses import replace

import numpy as np

from mortlaw._typing import Array
from mortlaw.data.arrays import Columns, TableRows
from mortlaw.data.levels import dtype_kind
from mortlaw.data.selection import numeric_column, with_year_or_cohort
from mortlaw.design.blocks import Block
from mortlaw.design.estimability import NullSpace, generic_theta
from mortlaw.errors import MortlawError
from mortlaw.estimation.batches import fit_problem
from mortlaw.estimation.covariance import CovarianceMatrix
from mortlaw.estimation.fit import Fit
from mortlaw.forecasting.options import ForecastOptions
from mortlaw.forecasting.paths import FD_STEP, Paths, estimation_errors, first_order, sampling_root
from mortlaw.forecasting.series import Series, SeriesForecast, arima_walk, period_walks
from mortlaw.models.predictor.compiled import (
    TIME_AXES,
    CompiledPredictor,
    interpolate_series,
    series_at,
)
from mortlaw.models.predictor.group_series import GroupSeries
from mortlaw.models.predictor.notes import cohort_ridges
from mortlaw.notes import Note
from mortlaw.tables.lifetable.schedule import Schedule

#: If the cohort effects' total rise has a larger standard error than this, it is meaningless.
_RUNAWAY_STANDARD_ERROR = 3


def predictor_paths(
    model: CompiledPredictor, fit: Fit, options: ForecastOptions
) -> "PredictorPaths":
    """Simulate a fit's future, from a refit with no cohort trend if it lies far along a ridge.

    On the ridge, the period and cohort trends cancel within the data but not beyond them, where
    they would give absurd rates.
    """
    errors = [ridge.standard_error for ridge in cohort_ridges(model, fit)]
    if not errors or (fit.converged and max(errors) < _RUNAWAY_STANDARD_ERROR):
        return PredictorPaths(model, fit, options)
    model = model.without_cohort_trend()
    refit = fit_problem(replace(fit.problem, model=model), fit.cov_options)
    paths = PredictorPaths(model, refit, options)
    text = (
        "The fit lies far along a flat ridge of its likelihood, where forecasts would be absurd. "
        "This forecast therefore comes from a refit with no cohort trend, as in "
        f"rh(cohort_trend=0). The refit matches the data less well: its minimised loss is "
        f"{refit.solution.comparable_loss:.6g}, against {fit.solution.comparable_loss:.6g}. "
        "Nothing needs to be done."
    )
    paths.notes.append(Note("forecast_without_cohort_trend", text))
    return paths


class PredictorPaths(Paths):
    """A predictor's paths: its time series' shocks, plus the uncertainty of its coefficients."""

    def __init__(self, model: CompiledPredictor, fit: Fit, options: ForecastOptions) -> None:
        self.model, self.fit, self.notes = model, fit, []
        _check_time_factors(model)
        self.theta = model.under_customary_constraints(fit.theta[None])
        root = self._parameter_covariance().square_root()
        self._stepped_theta = self.theta + FD_STEP * estimation_errors(options, root)

        self._series_of_group = [
            self._group_series(options, at) for at in range(len(options.groups))
        ]
        distinct = list(dict.fromkeys(s for group in self._series_of_group for s in group.values()))
        _check_linked(model, distinct)
        self._walks = {
            s: self._cohort_walk(s, options) for s in distinct if s.lead_block.over == "cohort"
        }
        periods = [series for series in distinct if series.lead_block.over == "year"]
        if periods:
            root = sampling_root(fit, root)
            fitted = [self.period_series(series, root) for series in periods]
            self._walks |= zip(periods, period_walks(options, fitted, self.notes), strict=True)
        self.stochastic, self.periodic = bool(self._walks), bool(periods)
        self.curve = not self._walks

    def _parameter_covariance(self) -> CovarianceMatrix:
        """Return the covariance of `theta` under the customary constraints, and given any ridge."""
        convert = self.model.under_customary_constraints
        covariance = np.nan_to_num(self.fit.covariance.given_weakly_identified.values)
        covariance = convert(convert(covariance).T)
        # The variance along a ridge would swamp everything else.
        for ridge in cohort_ridges(self.model, self.fit):
            with_trend = covariance @ ridge.contrast
            covariance = covariance - np.outer(with_trend, with_trend) / (
                ridge.contrast @ with_trend
            )
            self.conditional_on = "the trend of the cohort effects"
        return CovarianceMatrix(covariance)

    def period_series(self, series: GroupSeries, root: Array) -> Series:
        """Return a series in the years with deaths, given a square root of theta's covariance."""
        years = np.array(series.lead_block.levels, float)
        every_year = Series(series.name, years, series.values(self.theta[0]), series.values(root))
        return every_year.take(series.has_deaths)

    def _group_series(self, options: ForecastOptions, group: int) -> dict[Block, GroupSeries]:
        """Return one group's series over time, each under the block whose multiplier it has."""
        by_group = self.model.series
        blocks = [block for block in self.model.blocks if block.over in TIME_AXES]
        if len(options.groups) != by_group.group_count:  # the forecast is at covariates of its own
            return {block: by_group.alone(block) for block in blocks}
        found: dict[Block, GroupSeries] = {}
        for axis, side in dict.fromkeys((block.over, block.side) for block in blocks):
            found |= {
                series.lead_block: series for series in by_group.series_of_groups(axis, side)[group]
            }
        return found

    def _cohort_walk(self, series: GroupSeries, options: ForecastOptions) -> SeriesForecast:
        """Extrapolate cohort effects by ARIMA, to the youngest cohort of the last forecast year."""
        cohorts, cells = np.array(series.lead_block.levels, float), self.fit.problem.cells
        known, step = cohorts[series.has_deaths], np.diff(cohorts).min()
        regular = np.arange(known[0], known[-1] + step / 2, step)
        values = np.interp(regular, known, series.values(self.theta[0])[series.has_deaths])

        years = numeric_column(with_year_or_cohort(cells, {"year"}), "year", "")
        youngest = options.future[-1] + (np.asarray(cells["cohort"], float) - years).max()
        ahead = np.arange(known[-1] + step, youngest + 0.99 * step, step)
        fitted = Series(series.name, regular, values, np.zeros((0, len(regular))))
        return arima_walk(fitted, ahead, options.cohort, options, self.notes)

    def _predictor(self, theta: Array, group: int, columns: Columns, paths: slice) -> Array:
        """Return the predictor at a batch of `theta`, with the shocks of some of the paths."""

        def extrapolated(block: Block, levels: Array) -> Array:
            series = self._series_of_group[group].get(block)
            if series is None:  # for this group, the block is a part of another block's series
                return np.zeros((1, 1))
            walk, values = self._walks[series], series.values(theta)
            distinct, position = np.unique(levels.astype(float), return_inverse=True)
            if distinct[-1] > walk.ahead[-1]:
                raise MortlawError(
                    f"The forecast reaches {block.over} {walk.ahead[-1]:g}, and this table needs "
                    f"{distinct[-1]:g}. Forecast more years."
                )
            # The first two times are those between which the series' drift is measured.
            times = np.append(walk.ends, np.minimum(distinct, walk.start))
            if block.over == "cohort":
                known = np.array(block.levels, float)[series.has_deaths]
                fitted = interpolate_series(values[:, series.has_deaths], known, times)
            else:
                fitted = series_at(block, values, times)
            return (fitted[:, 2:] + walk.change(fitted[:, :2], distinct, paths))[:, position]

        return self.model.predictor_with(theta, columns, extrapolated)

    def schedule(self, group: int, rows: TableRows) -> Schedule:
        """Return every path's rates for one table of a group."""
        with_shocks = self._predictor(self.theta, group, rows.columns, slice(None))
        stepped = self._predictor(self._stepped_theta, group, rows.columns, slice(1))
        return self.model.schedule_from(with_shocks + first_order(stepped), rows.age, rows.width)


def _check_time_factors(model: CompiledPredictor) -> None:
    """Refuse a factor of years or cohorts that is not a series, as under other contrasts."""
    for variable in model.multiplying_factors():
        name = variable.name
        if name in TIME_AXES and dtype_kind(variable.fitted_data[name]) in "iuf":
            raise MortlawError(
                f"{variable.factor} cannot be forecast as it is used in this formula, because its "
                f"coefficients are not one series over time. Write C({name}) with no contrasts, "
                "and do not multiply it by a smooth or by another factor of time."
            )


def _check_linked(model: CompiledPredictor, all_series: list[GroupSeries]) -> None:
    """Refuse a series whose parts can move apart without changing any fitted rate.

    The constraints may choose a series' level, its linear and quadratic trend, and its multiples of
    the products' series. A forecast depends on anything else that they choose.
    """
    point = generic_theta(len(model.names))
    for series in all_series:
        used, axis = series.has_deaths, series.lead_block.over
        if used.sum() < 3:  # the time-series model refuses so short a series
            continue
        time = np.array(series.lead_block.levels, float)[used]
        of_products = [s for s in all_series if s.lead_block.over == axis and s.lead_block.product]
        polynomials = np.vander((time - time.mean()) / np.ptp(time), 3)
        allowed = np.column_stack([polynomials, *(s.values(point)[used] for s in of_products)])
        moves = np.hstack([_null_moves(model, each, series)[used] for each in model.null_spaces])
        if np.abs(moves - allowed @ np.linalg.lstsq(allowed, moves)[0]).max(initial=0) > 1e-6:
            raise MortlawError(
                f"The data do not link the values of {series.name} into one series, so it cannot "
                "be forecast. This happens with single ages in every fifth year, where "
                "neighbouring cohorts never meet: sum the ages into groups of 5 years. It also "
                "happens when the early and the late years share no age: fit a full block of ages "
                "and years."
            )


def _null_moves(model: CompiledPredictor, null_space: NullSpace, series: GroupSeries) -> Array:
    """Return how a series moves along each null direction, as levels by directions."""
    blocks = null_space.matrix.blocks
    weights = {blocks[model.blocks.index(block)]: w for block, w in series.weights.items()}
    return replace(series, weights=weights).values(null_space.directions.T).T
