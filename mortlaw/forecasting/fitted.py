"""Supply a `Forecast` with the simulated rates of a fitted model.

Each model simulates its own future (see `paths.py`). This module applies the options that all
models share: the jump-off from observed rates, model error, and a ceiling on runaway rates. It also
writes the notes that say what the intervals include.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from mortlaw._typing import Array, Covariates
from mortlaw.data.arrays import (
    TableRows,
    constant_columns,
    distinct_intervals,
    python_scalar,
    take_rows,
)
from mortlaw.data.selection import with_year_or_cohort
from mortlaw.data.units import MAX_HUMAN_AGE
from mortlaw.errors import MortlawError, check_choice, counted, listing
from mortlaw.estimation.fit import Fit
from mortlaw.forecasting.notes import MAX_CHECKED_GROUPS, recent_shock_years
from mortlaw.forecasting.options import ForecastOptions
from mortlaw.forecasting.paths import model_paths
from mortlaw.forecasting.statespace.history import History, central_rates
from mortlaw.forecasting.statespace.model_error import ModelError
from mortlaw.inference.notes import notes_on_intervals, notes_on_rates
from mortlaw.inference.prediction import predict
from mortlaw.inference.protocols import model_notes
from mortlaw.inference.support import Support
from mortlaw.inference.tabulation import ObservedTable
from mortlaw.notes import Note
from mortlaw.plots.canvas import matching_cells
from mortlaw.tables.lifetable.schedule import CUMULATIVE, Schedule
from mortlaw.tables.rates.conventions import as_force, cum_hazard_from_mx

#: The ceiling on simulated rates is linear between these two ages, and constant outside them.
_CEILING_AGES = (90, 110)
#: The highest central death rates that are allowed at `_CEILING_AGES`.
_CEILING_RATES = (1, 10)
#: A fit with a central death rate this high, between ages 1 and 70, is not of human lives.
_MAX_HUMAN_RATE = 0.4

_UNDERCOVERAGE = Note(
    "intervals_undercover",
    "Intervals of this kind are usually too narrow: in a back-test on national populations, 95% "
    "intervals covered 70% of later rates for Lee-Carter, and 82% for Plat's model. Pass "
    "model_error=True to widen them, or use ml.forecast(data, years), which was more accurate than "
    "any fitted model.",
)
_PERIOD_UNUSED = Note(
    "period_order_unused", "period= has no effect, because this forecast has no period series."
)
_COHORT_UNUSED = Note(
    "cohort_order_unused", "cohort= has no effect, because this forecast has no cohort series."
)
_RATES_CAPPED = Note(
    "rates_capped",
    "Some forecast death rates below age 90 would exceed 1 a year, and are capped at 1. The trend "
    "is not plausible so far ahead, so use a shorter horizon.",
)


class _JumpOff(NamedTuple):
    """One group's ratio of observed to fitted force in each age interval of its jump-off year."""

    year: float
    age: Array
    width: Array
    ratio: Array


class FitSource:
    """The simulated rates of a fitted model, as a `ForecastSource`.

    Parameters
    ----------
    fit : Fit
        The fit to extrapolate.
    observed : ObservedTable
        Its data, as cells by age and year. Individual lives have been tabulated.
    options : ForecastOptions
        The years and groups to simulate.
    jump_off : {"fitted", "observed"}
        Which rates of the last year the forecast starts from.
    model_error : bool or None
        Whether to add model error. None adds it for fitted curves of human mortality.
    """

    def __init__(
        self,
        fit: Fit,
        observed: ObservedTable,
        options: ForecastOptions,
        jump_off: str,
        model_error: bool | None,
    ) -> None:
        check_choice("jump_off", jump_off, ("fitted", "observed"))
        check_choice("model_error", model_error, (None, True, False))
        self.options = options
        self.title = fit.problem.formula.text
        self.paths = model_paths(fit, options)
        self.fit = self.paths.fit  # a model may refit itself in order to forecast
        self.coherent = self.paths.coherent

        cells, self.response = observed
        self.cells = with_year_or_cohort(cells, {"year"})
        self.fitted = self.fit.fitted
        if fit.problem.individual_likelihood:
            self.fitted = self.fit.model.rates(self.fit.theta[None], cells.columns, "mx")[0][0]
        self.is_human = self._has_human_rates()

        if (options.drift_years or options.skipped_years) and not self.paths.periodic:
            raise MortlawError(
                "drift_years= and skip_years= are for period series, and this forecast has none. "
                "Instead, fit the model to only the years that you want to use."
            )
        if model_error and not self.is_human:
            raise MortlawError(
                "model_error=True is calibrated on human mortality by age in years, and these ages "
                "or rates are too high for that. Leave model_error= out."
            )
        if model_error is None:
            model_error = self.paths.curve and self.is_human
        self.adds_model_error = model_error
        self._model_error_cache: dict[int, ModelError] = {}
        self._model_error_seed = int(options.rng.integers(2**63))

        self.table_notes = [
            *self._shock_notes(),
            *model_notes(self.fit).on_forecasts,
            *notes_on_rates(self.fit),
        ]
        self.notes = [*self._interval_notes(), *dict.fromkeys(self.paths.notes), *self.table_notes]
        if options.period and not self.paths.periodic:
            self.notes.append(_PERIOD_UNUSED)
        has_cohort_series = self.paths.stochastic and "cohort" in fit.model.needs
        if options.cohort != ForecastOptions.cohort and not has_cohort_series:
            self.notes.append(_COHORT_UNUSED)
        # Warnings about standard errors matter most when the intervals rest on nothing else.
        only_parameter_error = not (self.paths.stochastic or self.adds_model_error)
        if only_parameter_error or self.fit.covariance.has_saturated_cluster:
            self.notes += notes_on_intervals(self.fit)

        self._jump_offs: list[_JumpOff] = []
        if jump_off == "observed":
            self._jump_offs, note = self._observed_jump_offs()
            self.notes.append(note)

    def _has_human_rates(self) -> bool:
        """Return whether the ages and the fitted rates could be those of people."""
        cells = self.cells
        rates = central_rates(cells, self.response, self.fitted)
        young = (cells.age >= 1) & (cells.age < 70) & np.isfinite(cells.width)
        return bool(cells.age.max() <= MAX_HUMAN_AGE and (rates[young] < _MAX_HUMAN_RATE).all())

    def _interval_notes(self) -> list[str]:
        """Return notes on which sources of uncertainty the intervals include, and which not."""
        paths = self.paths
        no_standard_error = self.fit.covariance.no_standard_error
        sources = ["future shocks", "the uncertainty of the drift"] if paths.stochastic else []
        if paths.conditional_on:
            sources.append(
                f"the uncertainty of the parameters, conditional on {paths.conditional_on}"
            )
        elif not no_standard_error.any():
            sources.append("the uncertainty of the parameters")
        elif not no_standard_error.all():
            sources.append("the uncertainty of the parameters that have a standard error")

        if self.adds_model_error:
            text = (
                f"The intervals include {_joined_with_and([*sources, 'model error'])}, but not "
                "the random variation of future deaths. For model error, the simulations add "
                "random drift, and are pulled towards a benchmark: the last observed rates, "
                "falling at a typical long-term rate. Pass model_error=False to leave it out."
            )
            return [Note("intervals_include_model_error", text)]

        included = _joined_with_and(sources) if sources else "no source of uncertainty"
        text = (
            f"The intervals include {included}. They ignore the random variation of future deaths, "
            "and the chance that the model is wrong."
        )
        if not paths.stochastic:
            text += " This model has no future shocks, so the intervals are narrow."
        notes: list[str] = [Note("intervals_exclude_model_error", text)]
        if paths.stochastic and self.is_human:
            notes.append(_UNDERCOVERAGE)
        return notes

    def _shock_notes(self) -> list[str]:
        """Return a note if the forecast starts from a year that is far from the earlier trend."""
        options = self.options
        if len(options.groups) > MAX_CHECKED_GROUPS or (np.diff(options.fitted_years) % 1).any():
            return []
        shock_years = np.zeros(0)
        for group in options.groups:
            history = History.from_cells(
                self.cells, self.response, matching_cells(self.cells, group)
            )
            shock_years = np.union1d(shock_years, recent_shock_years(history))
        jump_off_year = options.fitted_years[~np.isin(options.fitted_years, options.skipped_years)][
            -1
        ]
        if jump_off_year not in shock_years:
            return []
        if self.paths.periodic:
            to_skip = [
                python_scalar(year) for year in np.union1d(shock_years, options.skipped_years)
            ]
            advice = f"pass skip_years={to_skip}"
        else:
            advice = "fit the model without those years"
        text = (
            f"Mortality in {listing(map(python_scalar, shock_years))} is far from the earlier "
            "trend, and the forecast treats this shock as permanent. If it was temporary, "
            f"{advice}."
        )
        return [Note("recent_shock", text)]

    def _jump_off_rows(self, group: Covariates) -> Array:
        """Return a mask of a group's cells in its last year that is not skipped."""
        years = np.asarray(self.cells["year"], float)
        rows = matching_cells(self.cells, group) & ~np.isin(years, self.options.skipped_years)
        return rows & (years == years[rows].max())

    def _observed_jump_offs(self) -> tuple[list[_JumpOff], Note]:
        """Return the ratios that move each group to its last observed rates, and a note on them."""
        cells, response = self.cells, self.response
        if response.quantity == "dx":
            raise MortlawError(
                "jump_off='observed' needs a fit to death rates or counts, and this model was "
                "fitted to the distribution of deaths. Refit with a loss whose name does not end "
                "in _dx, or use jump_off='fitted'."
            )
        forces = as_force(
            np.array([response.observed, self.fitted]), response.quantity, cells.width
        )
        if self.fit.model.origin is None:
            forces = Schedule.from_rates(
                cells.age, cells.width, forces, np.inf, response.quantity
            ).mx
        weighted_observed, weighted_fitted = forces * response.weight

        jump_offs = []
        n_unadjusted = 0
        for group in self.options.groups:
            rows = self._jump_off_rows(group)
            age, width, interval = distinct_intervals(cells.age[rows], cells.width[rows])
            observed = np.bincount(interval, weighted_observed[rows])
            fitted = np.bincount(interval, weighted_fitted[rows])
            ratio = np.where(observed > 0, observed / fitted, 1)
            jump_offs.append(_JumpOff(np.asarray(cells["year"])[rows][0], age, width, ratio))
            n_unadjusted += len(np.unique(cells.age)) - int((observed > 0).sum())

        years = " or ".join(f"{year:g}" for year in sorted({jump.year for jump in jump_offs}))
        text = f"The forecast starts from the rates observed in {years}."
        if n_unadjusted:
            text += (
                f" It starts from the fitted rate in {counted(n_unadjusted, 'cell')} with no data "
                "or no deaths."
            )
        return jump_offs, Note("observed_jump_off", text)

    def schedule(self, group: int, rows: TableRows) -> Schedule:
        """Return the central and simulated rates for one life table of the group at an index."""
        schedule = self._model_schedule(group, rows)
        if self.adds_model_error:
            period_schedule = partial(self._period_schedule, group, rows.age, rows.width)
            schedule = self._model_error(group).add_to(schedule, rows, period_schedule)
        if self.is_human:
            schedule = _cap_rates(schedule, rows.columns["year"] > self.options.fitted_years[-1])
        return schedule

    def _model_schedule(self, group: int, rows: TableRows) -> Schedule:
        """Return the model's simulated rates after any jump-off, and before any model error."""
        schedule = self.paths.schedule(group, rows)
        if not self._jump_offs:
            return schedule
        jump = self._jump_offs[group]
        interval = (np.searchsorted(jump.age, rows.age, "right") - 1).clip(0)
        has_ratio = (rows.age >= jump.age[interval]) & (
            rows.age < (jump.age + jump.width)[interval]
        )
        is_future = rows.columns["year"] > jump.year
        return schedule.scaled(np.where(has_ratio & is_future, jump.ratio[interval], 1))

    def _period_schedule(self, group: int, age: Array, width: Array, year: float) -> Schedule:
        """Return the model's rates, without model error, for some age intervals in one year."""
        covariates = constant_columns(self.options.groups[group] | {"year": year}, 1)
        return self._model_schedule(
            group, Support.from_fit(self.fit).rows(covariates, 1, age, width)
        )

    def _model_error(self, group: int) -> ModelError:
        """Return a group's draws of model error.

        Only the latest group is cached, to save memory. Each group has its own seed, so its draws
        are the same whenever they are made again.
        """
        if group not in self._model_error_cache:
            rows = self._jump_off_rows(self.options.groups[group])
            last = History.from_cells(self.cells, self.response, rows)
            age, width = last.age, last.width
            if self.fit.model.origin is not None or self.fit.model.intervals:
                age, width = Support.from_fit(self.fit).table_ages_for("mx", age, width)
            first_year = self._period_schedule(group, age, width, self.options.future[0])
            first_rates = first_year.read("mx", last.age, last.width)[0]
            rng = np.random.default_rng([self._model_error_seed, group])
            self._model_error_cache = {group: ModelError(self.options, last, first_rates, rng)}
        return self._model_error_cache[group]

    def past_values(self, group: Covariates, age: float, which: str) -> pd.DataFrame:
        """Return a frame of `year`, `fitted` and `observed` for the quantity `which` at one age."""
        cells = self.cells
        observed = central_rates(cells, self.response, self.response.observed)
        if which == "qx":
            qx = -np.expm1(-cum_hazard_from_mx(cells.age, cells.width, observed))
            observed = np.where(np.isinf(cells.width), 1, qx)
        observed = np.where((observed > 0) & (which not in CUMULATIVE), observed, np.nan)
        rows = matching_cells(cells, group) & (cells.age == age)
        frame = pd.DataFrame(take_rows(cells.columns, rows))
        fitted = predict(self.fit, frame, which)[0]
        return frame[["year"]].assign(fitted=fitted, observed=observed[rows]).sort_values("year")


def _joined_with_and(phrases: list[str]) -> str:
    """Join one or more phrases as "a, b, and c"."""
    if len(phrases) < 3:
        return " and ".join(phrases)
    return f"{', '.join(phrases[:-1])}, and {phrases[-1]}"


def _cap_rates(schedule: Schedule, is_future: Array) -> Schedule:
    """Return a schedule whose future rates are capped at the highest that people could have.

    A note is added if the cap changes the central forecast or a 95% interval below age 90.
    """
    ceiling = np.interp(schedule.age, _CEILING_AGES, _CEILING_RATES)
    too_high = (schedule.mx > ceiling) & is_future
    if not too_high.any():
        return schedule
    if schedule.integrated:
        capped = schedule.with_force(np.where(too_high, ceiling, np.nan))
    else:
        capped = schedule.scaled(np.where(too_high, ceiling / np.maximum(schedule.mx, ceiling), 1))
    changes_interval = too_high[0] | (too_high[1:].mean(axis=0) > 0.025)
    if (changes_interval & (schedule.age < _CEILING_AGES[0])).any():
        return capped.with_notes(_RATES_CAPPED)
    return capped
