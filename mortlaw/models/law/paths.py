"""Simulate the future rates of a fitted law.

A parameter with a curve in time follows that curve. A parameter with a separate value in each year
continues as a time series on its link scale. Every path also has an error of estimation, which is
propagated to the log rates to first order.

`models/law/__init__.py` defines the term "covariate pattern".
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from mortlaw._typing import Array, Covariates
from mortlaw.data.arrays import Columns, TableRows, constant_columns, format_key
from mortlaw.design.variables import PINNED_YEAR
from mortlaw.errors import listing
from mortlaw.estimation.fit import Fit
from mortlaw.forecasting.options import ForecastOptions
from mortlaw.forecasting.paths import FD_STEP, Paths, estimation_errors, first_order, sampling_root
from mortlaw.forecasting.series import Series, SeriesForecast, period_walks
from mortlaw.models.law.compiled import CompiledLaw
from mortlaw.notes import Note
from mortlaw.tables.lifetable.schedule import Schedule


class LawPaths(Paths):
    """The simulated paths of one forecast from a law.

    Attributes
    ----------
    perturbed_theta : ndarray
        For each path, the estimate moved a small step in the direction of its estimation error.
    forecast_parameters : list of int
        The positions of the law parameters that continue as time series.
    walks : list of list of Walk
        For each group, the time series of each of those parameters.
    jump_off_years : list
        For each group, the fitted year from which the yearly parameters continue.
    """

    def __init__(self, model: CompiledLaw, fit: Fit, options: ForecastOptions) -> None:
        self.model = model
        self.fit = fit
        self.options = options
        self.notes = []
        root = fit.covariance.given_weakly_identified.square_root()
        self.perturbed_theta = fit.theta + FD_STEP * estimation_errors(options, root)
        self.forecast_parameters = self._choose_forecast_parameters()
        self.stochastic = self.periodic = bool(self.forecast_parameters)
        self.curve = not self.forecast_parameters
        self.tail = model.tail(fit)

        years_by_group = [self._estimable_years(group) for group in options.groups]
        self.jump_off_years = [years[-1] for years in years_by_group]
        self.walks: list[list[SeriesForecast]] = []
        if self.forecast_parameters:
            root = sampling_root(fit, root)
            series: list[Series] = []
            for group, years in enumerate(years_by_group):
                series += self._series(group, years, root)
            walks = iter(period_walks(options, series, self.notes))
            self.walks = [[next(walks) for _ in self.forecast_parameters] for _ in options.groups]
            self.jump_off_years = [group_walks[0].start for group_walks in self.walks]

    def _choose_forecast_parameters(self) -> list[int]:
        """Return the yearly parameters that are precise in every year, and note the others.

        A series that jumps to and from a bound has no meaningful drift, so it is held constant.
        """
        rates, covariance = self.model.mean_function, self.fit.covariance
        imprecise_log = rates.is_logarithm & (covariance.unconditional.diagonal() > 1)
        imprecise = covariance.no_standard_error | imprecise_log
        chosen = []
        held = []
        for position in self.model.parameters_by_level("year"):
            if imprecise[rates.theta_index.parameter == position].any():
                held.append(self.model.law_parameters[position])
            else:
                chosen.append(position)
        if held:
            names = listing([parameter.name for parameter in held], 12)
            target = "weight" if held[0].mixture else held[0].name  # the weights move together
            self.notes.append(
                Note(
                    "yearly_parameters_held",
                    f"The forecast keeps the last year's values of {names}, "
                    "because some yearly estimates are at a bound or very imprecise. To forecast "
                    f"a trend, fit a curve in time, as in '; {target} ~ year(linear)'.",
                )
            )
        return chosen

    def _yearly_rows(self, group: Covariates, years: Array) -> Columns:
        """Return a row for each year of a group, in which only the yearly parameters change."""
        # A covariate that is not a part of the group, such as age or cohort, takes any one value.
        any_pattern = {name: values[0] for name, values in self.model.patterns.items()}
        constant = constant_columns(any_pattern | group | {"year": years[-1]}, len(years))
        return constant | {PINNED_YEAR: years}

    def _estimable_years(self, group: Covariates) -> Array:
        """Return the fitted years in which the data determine a group's parameters."""
        years = self.options.fitted_years
        if not self.model.parameters_by_level("year"):
            return years
        return years[~self.model.not_estimable(self._yearly_rows(group, years))]

    def _link_values(self, theta: Array, group: int, years: Array) -> Array:
        """Return the link values of `forecast_parameters` (parameter by batch by year)."""
        rows = self._yearly_rows(self.options.groups[group], years)
        design = self.model.parameter_map.design_at(rows, len(years))
        matrix = design.start[:, self.forecast_parameters].reshape(-1, theta.shape[1])
        return (theta @ matrix.T).reshape(len(theta), len(years), -1).transpose(2, 0, 1)

    def _series(self, group: int, years: Array, root: Array) -> Iterator[Series]:
        """Yield a group's fitted series, given a square root of the covariance of `theta`."""
        link_values = self._link_values(np.vstack([self.fit.theta, root]), group, years)
        label = format_key(self.options.groups[group])
        for position, values in zip(self.forecast_parameters, link_values, strict=True):
            name = self.model.law_parameters[position].name
            yield Series(f"{name} ({label})" if label else name, years, values[0], values[1:])

    def _link_shift(self, theta: Array, group: int, year: Array, paths: slice) -> Array | None:
        """Return the change in the link values since the jump-off (path by year by parameter)."""
        if not self.forecast_parameters:
            return None
        walks = self.walks[group]
        end_values = self._link_values(theta, group, walks[0].ends)
        changes = [
            walk.change(values, year, paths) for walk, values in zip(walks, end_values, strict=True)
        ]
        shift = np.zeros((len(changes[0]), len(year), len(self.model.law_parameters)))
        shift[..., self.forecast_parameters] = np.stack(changes, axis=-1)
        return shift

    def schedule(self, group: int, rows: TableRows) -> Schedule:
        """Return every path's rates for one table of a group."""
        unclosed = partial(self._unclosed_schedule, group)
        return self.tail.close(rows, unclosed) if self.tail else unclosed(rows)

    def _unclosed_schedule(self, group: int, rows: TableRows) -> Schedule:
        """Return every path's rates from the law itself, with no closure at the oldest ages."""
        year = rows.columns["year"]
        pinned = {PINNED_YEAR: np.minimum(year, self.jump_off_years[group])}
        rows = replace(rows, columns=rows.columns | pinned)
        if not np.ptp(year):  # a period table needs the shift of one year only
            year = year[:1]

        theta = self.fit.theta[None]
        shift = self._link_shift(theta, group, year, slice(None))
        paths = self.model.unclosed_schedule(theta, rows, shift, points=4)

        # The estimation errors are computed along the central path, which is the first.
        shift = self._link_shift(self.perturbed_theta, group, year, slice(1))
        perturbed = self.model.unclosed_schedule(self.perturbed_theta, rows, shift, points=1)
        path_count = len(self.perturbed_theta)
        log_hazard = np.log(np.maximum(perturbed.cum_hazard, 1e-300)).reshape(path_count, -1)
        error_factors = np.exp(first_order(log_hazard)).reshape(perturbed.cum_hazard.shape)

        if len(paths.cum_hazard) < len(error_factors):  # with no time series, there is one path
            cum_hazard = np.tile(paths.cum_hazard, (path_count, 1))
            lived = np.tile(paths.lived, (path_count, 1))
            paths = replace(paths, cum_hazard=cum_hazard, lived=lived)
        return paths.scaled(error_factors)
