"""A fit as the source of a forecast."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from mortlaw._typing import Array, Covariates
from mortlaw.data.arrays import TableRows, constant_columns, distinct_intervals, plain, take_rows
from mortlaw.data.selection import with_time
from mortlaw.data.units import OLDEST
from mortlaw.errors import MortlawError, check_choice, counted, listing
from mortlaw.estimation.fit import Fit
from mortlaw.forecasting.checks import MOST_GROUPS, last_shocks
from mortlaw.forecasting.options import ForecastOptions
from mortlaw.forecasting.paths import model_paths
from mortlaw.forecasting.statespace.history import History, central_rates
from mortlaw.forecasting.statespace.model_error import ModelError
from mortlaw.inference.notes import notes_on_intervals, notes_on_rates
from mortlaw.inference.prediction import predict
from mortlaw.inference.protocols import model_notes
from mortlaw.inference.support import Support
from mortlaw.inference.tabulation import ObservedTable
from mortlaw.plots.canvas import matching
from mortlaw.tables.lifetable.schedule import CUMULATIVE, Schedule
from mortlaw.tables.rates.conventions import force_of, hazard_from_mx

#: At these two ages, and on a line between, no simulated rate may be higher than these.
_CEILING = (90, 110), (1, 10)
#: Rates from age 1 to 70 that pass this are not those of people.
_HUMAN_RATE = 0.4


class FitSource:
    """A family's paths, moved to jump off from the observed rates and widened, if that is asked."""

    def __init__(
        self,
        fit: Fit,
        seen: ObservedTable,
        plan: ForecastOptions,
        jump_off: str,
        model_error: bool | None,
    ) -> None:
        check_choice("jump_off", jump_off, ("fitted", "observed"))
        check_choice("model_error", model_error, (None, True, False))
        self.paths, self.plan = model_paths(fit, plan), plan
        self.fit, self.title = self.paths.fit, fit.problem.formula.text
        self.coherent = self.paths.coherent
        cells, self.response = seen
        self.cells, self.fitted = with_time(cells, {"year"}), self.fit.fitted
        if fit.problem.individual_likelihood:
            self.fitted = self.fit.model.rates(self.fit.theta[None], cells.columns, "mx")[0][0]
        fitted = central_rates(self.cells, self.response, self.fitted)
        young = (self.cells.age >= 1) & (self.cells.age < 70) & np.isfinite(self.cells.width)
        self.human = bool(self.cells.age.max() <= OLDEST and (fitted[young] < _HUMAN_RATE).all())
        if (plan.drift_years or plan.skipped) and not self.paths.periodic:
            raise MortlawError(
                "drift_years= and skip_years= are for period series, and this forecast has none. "
                "Fit the model to the years that you want."
            )
        if model_error and not self.human:
            raise MortlawError("model_error= is that of human lives, and these rates are not.")
        self.widened = self.paths.curve and self.human if model_error is None else model_error
        self._errors: dict[int, ModelError] = {}
        self._seed = int(plan.rng.integers(2**63))

        self.doubts = [
            *self._on_shocks(),
            *model_notes(self.fit).on_forecasts,
            *notes_on_rates(self.fit),
        ]
        self.notes = [*self._includes(), *dict.fromkeys(self.paths.notes), *self.doubts]
        if plan.period and not self.paths.periodic:
            self.notes.append("This forecast has no period series, so period= does not apply.")
        if plan.cohort != ForecastOptions.cohort and not (
            self.paths.stochastic and "cohort" in fit.model.needs
        ):
            self.notes.append("This forecast has no cohort series, so cohort= does not apply.")
        # Without shocks, the parameters' errors are all that there is.
        if not (self.paths.stochastic or self.widened) or self.fit.covariance.has_saturated_cluster:
            self.notes += notes_on_intervals(self.fit)
        self.ratios = self._jump_off() if jump_off == "observed" else None

    def _includes(self) -> Iterator[str]:
        paths, held = self.paths, self.fit.covariance.no_standard_error
        sources = ["future shocks", "the error in their drift"] if paths.stochastic else []
        if paths.given:
            sources.append(f"the error in the parameters given {paths.given}")
        elif not held.all():
            which = " that have a standard error" if held.any() else ""
            sources.append(f"the error in the parameters{which}")
        if self.widened:
            yield (
                f"Intervals include {', '.join([*sources, 'model error'])}: paths wander, and lean "
                "towards the last observed rates at a standard improvement. They leave out the "
                "chance variation of deaths; model_error=False leaves out model error too."
            )
            return
        left = "" if paths.stochastic else " There are no future shocks, so they are narrow."
        yield (
            f"Intervals include {', '.join(sources) or 'nothing'}. They leave out the chance "
            f"variation of deaths and the choice of model.{left}"
        )
        if paths.stochastic and self.human:
            yield (
                "In a back-test on national populations, such 95% intervals held only 70% of the "
                "rates for Lee-Carter, and 82% for Plat's model. model_error=True widens them, and "
                "ml.forecast(data, years) did better than any fit."
            )

    def _on_shocks(self) -> Iterator[str]:
        groups, response = self.plan.groups, self.response
        if len(groups) > MOST_GROUPS or (np.diff(self.plan.known) % 1).any():
            return
        histories = (History.of(self.cells, response, matching(self.cells, g)) for g in groups)
        shocks = np.unique(np.concatenate(list(map(last_shocks, histories))))
        start = self.plan.known[~np.isin(self.plan.known, self.plan.skipped)][-1]
        if start in shocks:
            years = [plain(year) for year in np.union1d(shocks, self.plan.skipped)]
            remedy = (
                f"skip_years={years} keeps them out" if self.paths.periodic else "Fit without them"
            )
            yield (
                f"The last years ({listing(map(plain, shocks))}) are a shock, well off the trend "
                f"before them, and the forecast takes it to last. {remedy}."
            )

    def _last_rows(self, group: Covariates) -> Array:
        """Return a mask of a group's cells in the year that it goes on from."""
        years = np.asarray(self.cells["year"], float)
        rows = matching(self.cells, group) & ~np.isin(years, self.plan.skipped)
        return rows & (years == years[rows].max())

    def _jump_off(self) -> list[tuple[float, Array, Array, Array]]:
        """Return each group's last year and its intervals, with observed over fitted force."""
        cells, response, years = self.cells, self.response, np.asarray(self.cells["year"])
        if response.quantity == "dx":
            raise MortlawError("jump_off='observed' needs a fit with a loss on rates.")
        rates = np.array([response.observed, self.fitted])
        forces = force_of(rates, response.quantity, cells.width)
        if self.fit.model.origin is None:
            forces = Schedule.of_rates(cells.age, cells.width, forces, np.inf, response.quantity).mx
        ratios, kept = [], 0
        for group in self.plan.groups:
            last = years[rows := self._last_rows(group)][0]
            age, width, column = distinct_intervals(cells.age[rows], cells.width[rows])
            observed, fitted = (
                np.bincount(column, each[rows]) for each in forces * response.weight
            )
            ratios.append((last, age, width, np.where(observed > 0, observed / fitted, 1)))
            kept += len(np.unique(cells.age)) - int((observed > 0).sum())
        but = f", but for {counted(kept, 'cell')} with no data or no deaths" if kept else ""
        when = " or ".join(f"{year:g}" for year in sorted({ratio[0] for ratio in ratios}))
        self.notes.append(f"Rates jump off from those observed in {when}{but}.")
        return ratios

    def schedule(self, group: int, rows: TableRows) -> Schedule:
        """Return every path's rates for one table of a group."""
        schedule = self._own(group, rows)
        if self.widened:
            in_year = partial(self._in_year, group, rows.age, rows.width)
            schedule = self._model_error(group).added(schedule, rows, in_year)
        return (
            _below_ceiling(schedule, rows.columns["year"] > self.plan.known[-1])
            if self.human
            else schedule
        )

    def _own(self, group: int, rows: TableRows) -> Schedule:
        schedule = self.paths.schedule(group, rows)
        if not self.ratios:
            return schedule
        last, age, width, ratio = self.ratios[group]
        at = (np.searchsorted(age, rows.age, "right") - 1).clip(0)
        inside = (rows.age >= age[at]) & (rows.age < (age + width)[at])
        later = rows.columns["year"] > last
        return schedule.scaled(np.where(inside & later, ratio[at], 1))

    def _in_year(self, group: int, age: Array, width: Array, year: float) -> Schedule:
        table = constant_columns(self.plan.groups[group] | {"year": year}, 1)
        return self._own(group, Support.of(self.fit).rows(table, 1, age, width))

    def _model_error(self, group: int) -> ModelError:
        if group not in self._errors:
            rows, response = self._last_rows(self.plan.groups[group]), self.response
            last, model = History.of(self.cells, response, rows), self.fit.model
            steps = Support.of(self.fit).ages_for("mx", last.age, last.width)
            steps = steps if model.origin is not None or model.intervals else (last.age, last.width)
            first = self._in_year(group, *steps, self.plan.future[0])
            rates, rng = (
                first.read("mx", last.age, last.width)[0],
                np.random.default_rng([self._seed, group]),
            )
            self._errors = {group: ModelError(self.plan, last, rates, rng)}
        return self._errors[group]

    def past(self, group: Covariates, age: float, which: str) -> pd.DataFrame:
        """Return the `year`, `fitted` and `observed` values of one age."""
        cells, response = self.cells, self.response
        rows, seen = (
            matching(cells, group) & (cells.age == age),
            central_rates(cells, response, response.observed),
        )
        if which == "qx":
            seen = np.where(
                np.isinf(cells.width), 1, -np.expm1(-hazard_from_mx(cells.age, cells.width, seen))
            )
        seen = np.where((seen > 0) & (which not in CUMULATIVE), seen, np.nan)
        frame = pd.DataFrame(take_rows(cells.columns, rows))
        columns = {"fitted": predict(self.fit, frame, which)[0], "observed": seen[rows]}
        return frame[["year"]].assign(**columns).sort_values("year")


def _below_ceiling(schedule: Schedule, future: Array) -> Schedule:
    """Keep a runaway trend's rates to what is possible, and say so if an interval shows it."""
    ceiling = np.interp(schedule.age, *_CEILING)
    if not (over := (schedule.mx > ceiling) & future).any():
        return schedule
    if schedule.integrated:
        capped = schedule.with_force(np.where(over, ceiling, np.nan))
    else:
        capped = schedule.scaled(np.where(over, ceiling / np.maximum(schedule.mx, ceiling), 1))
    if not ((over[0] | (over[1:].mean(axis=0) > 0.025)) & (schedule.age < _CEILING[0][0])).any():
        return capped
    return capped.noting("Some rates below age 90 would pass 1 a year, and are held there.")
