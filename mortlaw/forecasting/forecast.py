"""The `Forecast` that users see: central rates, intervals, life tables and fan charts.

It computes them all from a `ForecastSource`, which supplies the simulated rates.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain, islice
from typing import Protocol

import numpy as np
import pandas as pd

from mortlaw._typing import Array, Axes, Canvas, Covariates, Level, Numbers
from mortlaw.data.arrays import TableRows, constant_columns, format_key, python_scalar, take_rows
from mortlaw.errors import MortlawError, check_alpha, check_choice, listing
from mortlaw.forecasting.notes import MAX_CHECKED_GROUPS, crossing_notes, implausibility_notes
from mortlaw.forecasting.options import ForecastOptions
from mortlaw.inference.attrs import with_notes
from mortlaw.inference.extrapolation import table_extrapolation_notes
from mortlaw.inference.support import Support
from mortlaw.plots.fans import fan_chart
from mortlaw.tables import LifeTable
from mortlaw.tables.lifetable.functions import (
    check_function,
    covariates_per_table,
    percentile_interval,
)
from mortlaw.tables.lifetable.schedule import CUMULATIVE, QUANTITIES, Schedule

#: The most pairs of crossing groups that get a note.
_MAX_CROSSING_NOTES = 3


class ForecastSource(Protocol):
    """What supplies a forecast's simulated rates: a fitted model, or the state-space model.

    Attributes
    ----------
    title : str
        The name of the model, for printing and for plots.
    is_human : bool
        Whether the rates are those of people, so that they can be checked for plausibility.
    coherent : bool
        Whether the ratios between the groups' rates converge, as in Li and Lee's model.
    notes : list of str
        All notes on the forecast.
    table_notes : list of str
        The notes that also apply to each life table that is made from the forecast.
    """

    title: str
    is_human: bool
    coherent: bool
    notes: list[str]
    table_notes: list[str]

    def schedule(self, group: int, rows: TableRows) -> Schedule:
        """Return the central and simulated rates for one life table of the group at an index."""

    def past_values(self, group: Covariates, age: float, which: str) -> pd.DataFrame:
        """Return a frame of `year`, `fitted` and `observed` for the quantity `which` at one age."""


class Forecast:
    """A forecast of mortality, as a central path and many simulated paths.

    `mortlaw.forecast` and `MortalityResults.forecast` return one; do not construct it yourself.
    The central path has no future shocks, and intervals are percentiles of the simulated paths.
    Rates are computed when they are asked for, one year at a time, so little memory is needed.

    Attributes
    ----------
    years : list of int
        The forecast years.
    nsim : int
        The number of simulated paths.
    notes : list of str
        How the paths were simulated, what the intervals include, and any warnings.

    Examples
    --------
    >>> import mortlaw as ml
    >>> men = ml.datasets.load("denmark").query("sex == 'male' and age >= 60")
    >>> forecast = ml.forecast(men, 3, nsim=200, seed=1)
    >>> forecast.years, forecast.nsim
    ([2013, 2014, 2015], 200)
    """

    def __init__(self, source: ForecastSource, support: Support, options: ForecastOptions) -> None:
        self._source = source
        self._options = options
        self._support = replace(support, years=(options.fitted_years[0], options.future[-1]))
        self._support_by_group: dict[int, Support] = {}
        self.years = list(options.years)
        self.nsim = options.nsim
        self._implausibility_notes, crossings = self._check_last_year()
        self.notes = [*chain(*self._implausibility_notes.values()), *crossings, *source.notes]

    def _check_last_year(self) -> tuple[dict[int, list[str]], list[str]]:
        """Return notes on implausible rates, by group, and notes on groups that cross."""
        groups, year = self._options.groups, self.years[-1]
        if len(groups) > MAX_CHECKED_GROUPS or not self._source.is_human:
            return {}, []
        implausible = {}
        try:
            for index, group in enumerate(groups):
                _, schedule = self._period_schedule(index, year, "mx")
                implausible[index] = implausibility_notes(schedule, group, year)
            if len(groups) == 1:
                return implausible, []
            current = self._closed_schedules(self._options.fitted_years[-1])
            future = self._closed_schedules(year)
        except MortlawError:  # the error is raised again if the user asks for that table
            return implausible, []
        starts, widths = self._support.intervals
        end_age = (starts + widths).max()
        crossings = crossing_notes(groups, current, future, year, end_age, self._source.coherent)
        return implausible, list(islice(crossings, _MAX_CROSSING_NOTES))

    def _closed_schedules(self, year: float) -> list[Schedule]:
        """Return each group's rates in one year, extended to the end of life."""
        indices = range(len(self._options.groups))
        return [self._period_schedule(index, year, "ex")[1].to_end_of_life() for index in indices]

    def _period_schedule(self, group: int, year: float, which: str) -> tuple[TableRows, Schedule]:
        """Return a group's rows and simulated rates in one year, at the ages that `which` needs."""
        support = self._group_support(group)
        age, width = support.table_ages_for("ex" if which == "ex" else "mx", *support.intervals)
        covariates = constant_columns(self._options.groups[group] | {"year": year}, 1)
        rows = support.rows(covariates, 1, age, width)
        return rows, self._source.schedule(group, rows).checked()

    def _group_support(self, group: int) -> Support:
        """Return the ages and years at which the rates of one group can be estimated."""
        if group not in self._support_by_group:
            self._support_by_group[group] = self._support.for_group(self._options.groups[group])
        return self._support_by_group[group]

    def _fitted_ages(self, group: int) -> list[float]:
        """Return the first age of each of a group's fitted intervals, as Python numbers."""
        return [python_scalar(age) for age in self._group_support(group).intervals[0]]

    def _extrapolation_notes(self, rows: TableRows) -> list[str]:
        """Return notes on a table's extrapolated ages. Extrapolation in time needs no note."""
        needs = [name for name in self._support.needs if name not in ("year", "cohort")]
        return table_extrapolation_notes(replace(self._support, needs=needs), rows.columns)

    def _yearly_values(self, which: str, group: int, notes: list[str]) -> Iterator[Array]:
        """Yield a group's values of `which` for each forecast year, and append to `notes`.

        Each array has shape (1 + nsim, fitted ages), with the central forecast in its first row.
        """
        check_choice("which", which, QUANTITIES)
        age, width = self._group_support(group).intervals
        for year in self.years:
            rows, schedule = self._period_schedule(group, year, which)
            if year == self.years[0]:
                notes += self._extrapolation_notes(rows)
            if which in CUMULATIVE:
                schedule = schedule.to_end_of_life()
            notes += schedule.notes
            yield schedule.read(which, age, width)

    def summary_frame(self, which: str = "qx", alpha: float = 0.05) -> pd.DataFrame:
        """Return the central forecast and its interval, for every forecast year and fitted age.

        Parameters
        ----------
        which : {"qx", "mx", "mu", "sx", "dx", "ex"}, default "qx"
            The probability of death, the central death rate ("mx", and here also "mu"), survival,
            the distribution of deaths, or life expectancy. Survival and deaths are counted from
            the first fitted age.
        alpha : float, default 0.05
            The intervals have level 1 - alpha.

        Returns
        -------
        pandas.DataFrame
            The covariates, `year`, `age`, `predicted`, `ci_lower` and `ci_upper`. The notes are in
            `attrs["notes"]`.

        Examples
        --------
        >>> import mortlaw as ml
        >>> men = ml.datasets.load("denmark").query("sex == 'male' and age >= 60")
        >>> frame = ml.forecast(men, [2030], nsim=200, seed=1).summary_frame("mx")
        >>> frame[["year", "age", "predicted"]].head(2).round(4)
           year  age  predicted
        0  2030   60     0.0066
        1  2030   61     0.0073
        """
        check_alpha(alpha)
        frames = []
        notes = list(self.notes)
        for index, group in enumerate(self._options.groups):
            ages = self._fitted_ages(index)
            yearly_values = self._yearly_values(which, index, notes)
            for year, values in zip(self.years, yearly_values, strict=True):
                lower, upper = np.quantile(values[1:], [alpha / 2, 1 - alpha / 2], axis=0)
                columns = {"predicted": values[0], "ci_lower": lower, "ci_upper": upper}
                frames.append(pd.DataFrame(group | {"year": year, "age": ages} | columns))
        return with_notes(pd.concat(frames, ignore_index=True), notes)

    def paths(self, which: str = "mx") -> pd.DataFrame:
        """Return the simulated paths, whose percentiles are the intervals.

        Parameters
        ----------
        which : {"qx", "mx", "mu", "sx", "dx", "ex"}, default "mx"
            The quantity to return, as in `summary_frame`.

        Returns
        -------
        pandas.DataFrame
            One column for each path. The rows are indexed by the covariates, `year` and `age`.

        Examples
        --------
        >>> import mortlaw as ml
        >>> men = ml.datasets.load("denmark").query("sex == 'male' and age >= 60")
        >>> paths = ml.forecast(men, 10, nsim=200, seed=1).paths()
        >>> paths.shape  # 10 years of 40 ages, by 200 paths
        (400, 200)
        """
        labels, blocks = [], []
        notes = list(self.notes)
        for index, group in enumerate(self._options.groups):
            ages = self._fitted_ages(index)
            labels += [(*group.values(), year, age) for year in self.years for age in ages]
            blocks += [values[1:].T for values in self._yearly_values(which, index, notes)]
        rows = pd.MultiIndex.from_tuples(labels, names=[*self._options.groups[0], "year", "age"])
        columns = pd.RangeIndex(self.nsim, name="path")
        return with_notes(pd.DataFrame(np.concatenate(blocks), rows, columns, copy=False), notes)

    def _group_index(self, covariates: Covariates) -> int:
        """Return the position, among the forecast's groups, of the group with these covariates."""
        groups = self._options.groups
        group = {name: covariates[name] for name in groups[0]}
        if group not in groups:
            raise MortlawError(
                f"The forecast has no group with {format_key(group)}. Its groups are: "
                f"{listing(map(format_key, groups))}."
            )
        return groups.index(group)

    def _table_schedule(self, covariates: Covariates) -> Schedule:
        """Return the central and simulated rates of one period or cohort life table."""
        support, fitted_years = self._support, self._options.fitted_years
        covariates = support.resolve_covariates(covariates)
        # A group whose data end before the others' is also forecast for the remaining fitted years.
        group_years = support.for_group(covariates).cells.columns.get("year", fitted_years)
        last_year = np.asarray(group_years, float).max()
        future = np.append(fitted_years[fitted_years > last_year], self._options.future)
        if "cohort" not in covariates and covariates.get("year") not in future:
            raise MortlawError(
                "Give cohort= for a cohort table, or a forecast year in year= for a period table: "
                f"{listing(map(python_scalar, future), 3)}, up to {future[-1]:g}."
            )

        rows, notes = support.table_rows(covariates)
        if "year" not in rows.columns:
            rows.columns["year"] = support.cohorts.year(rows.columns["cohort"], rows.age)
        group = self._group_index({name: values[0] for name, values in rows.columns.items()})
        notes += self._extrapolation_notes(rows)
        is_past = rows.columns["year"] <= last_year
        if is_past.any():
            support.check_estimable(take_rows(rows.columns, is_past))
        schedule = self._source.schedule(group, rows).to_end_of_life()
        notes = [*self._implausibility_notes.get(group, ()), *notes, *self._source.table_notes]
        return schedule.with_notes(*notes, first=True).checked()

    def life_table(self, **covariates: Level) -> LifeTable:
        """Return a period or cohort life table of the central forecast.

        Parameters
        ----------
        **covariates
            `year=` for a period table, or `cohort=` (the year of birth) for a cohort table, and a
            value for each other covariate. A cohort table covers the ages that the cohort reaches
            between the first fitted year and the last forecast year.

        Returns
        -------
        LifeTable

        Examples
        --------
        >>> import mortlaw as ml
        >>> men = ml.datasets.load("denmark").query("sex == 'male' and age >= 60")
        >>> forecast = ml.forecast(men, 40, nsim=200, seed=1)
        >>> round(float(forecast.life_table(year=2015).expectancy(65)), 1)
        17.9
        >>> round(float(forecast.life_table(cohort=1950).expectancy(65)), 1)
        19.7
        """
        return self._table_schedule(covariates).table()

    def interval(
        self, function: Callable[..., Numbers], alpha: float = 0.05, **covariates: Level
    ) -> pd.Series | pd.DataFrame:
        """Return a prediction interval for any function of a life table.

        The function is applied to the life table of each simulated path, and the interval is
        given by the percentiles of the results.

        Parameters
        ----------
        function : callable
            Takes a `LifeTable` and returns one number or several, as in
            `lambda table: table.annuity(65, 0.02)`.
        alpha : float, default 0.05
            The interval has level 1 - alpha.
        **covariates
            `year=` or `cohort=`, and a value for each other covariate, as in `life_table`. With
            lists, as in ``sex=["male", "female"], cohort=[1958, 1961]``, the function receives
            several tables, all from the same simulated path.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            `predicted`, `ci_lower` and `ci_upper`. It is a frame, with one row for each number, if
            the function returns several.

        Examples
        --------
        >>> import mortlaw as ml
        >>> men = ml.datasets.load("denmark").query("sex == 'male' and age >= 60")
        >>> forecast = ml.forecast(men, 2030, seed=1)
        >>> forecast.interval(lambda table: table.expectancy(65), year=2030).round().tolist()
        [20.0, 18.0, 22.0]
        """
        schedules = [self._table_schedule(table) for table in covariates_per_table(covariates)]
        check_function(function, len(schedules))
        values = []
        for path in range(self.nsim + 1):
            tables = [schedule.table(path) for schedule in schedules]
            values.append(function(*tables))
        table_notes = [schedule.notes for schedule in schedules]
        return with_notes(
            percentile_interval(values[0], values[1:], alpha), self.notes, *table_notes
        )

    def plot(
        self, ages: Numbers | None = None, which: str = "mx", ax: Canvas = None, **covariates: Level
    ) -> Axes:
        """Draw a fan chart of the forecast at some ages, after their observed and fitted values.

        Parameters
        ----------
        ages : float or sequence of float, optional
            The fitted ages to show. The default is four ages across the fitted range, or the first
            age if `which` is "ex".
        which : {"qx", "mx", "mu", "sx", "dx", "ex"}, default "mx"
            The quantity to draw, as in `summary_frame`.
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. The default is a new figure.
        **covariates
            A value for each covariate other than the year, such as `sex="male"`.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import mortlaw as ml
        >>> men = ml.datasets.load("denmark").query("sex == 'male' and age >= 60")
        >>> ax = ml.forecast(men, 20, nsim=200, seed=1).plot(ages=[60, 80])
        """
        not_grouping = set(self._support.needs) - set(self._support.groups)
        index = self._group_index(self._support.covariates(covariates, not_grouping))
        fitted_ages = self._group_support(index).intervals[0]
        if ages is not None:
            shown_ages = np.unique(ages)
        elif which == "ex":
            shown_ages = fitted_ages[:1]
        else:
            positions = (np.linspace(0.2, 0.9, 4) * len(fitted_ages)).astype(int)
            shown_ages = np.unique(fitted_ages[positions])
        for age in shown_ages:
            check_choice("age", python_scalar(age), map(python_scalar, fitted_ages))

        columns = np.searchsorted(fitted_ages, shown_ages)
        paths = [values[:, columns] for values in self._yearly_values(which, index, [])]
        group = self._options.groups[index]
        past = {age: self._source.past_values(group, age, which) for age in shown_ages}
        return fan_chart(self._source.title, which, past, self.years, np.array(paths), ax)

    def __repr__(self) -> str:
        """Return the model, the years, the number of paths and the notes."""
        span = f"{self.years[0]} to {self.years[-1]}"
        heading = f"Forecast of {self._source.title!r}, {span}, {self.nsim:,} paths"
        return "\n".join([heading, *(f"Note: {note}" for note in self.notes)])
