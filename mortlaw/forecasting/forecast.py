"""A forecast: central rates, intervals and life tables for the years after a fit."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain, islice
from typing import Protocol

import numpy as np
import pandas as pd

from mortlaw._typing import Array, Axes, Canvas, Covariates, Level, Numbers
from mortlaw.data.arrays import TableRows, constant_columns, describe, plain, take_rows
from mortlaw.errors import MortlawError, check_alpha, check_choice, listing
from mortlaw.forecasting.checks import MOST_GROUPS, absurd, crossings
from mortlaw.forecasting.options import ForecastOptions
from mortlaw.inference.attrs import noted
from mortlaw.inference.extrapolation import table_extrapolation_notes
from mortlaw.inference.support import Support
from mortlaw.plots.fans import fan_chart
from mortlaw.tables import LifeTable
from mortlaw.tables.lifetable.functions import check_function, for_each_table, percentile_interval
from mortlaw.tables.lifetable.schedule import CUMULATIVE, QUANTITIES, Schedule


class Source(Protocol):
    """What a forecast is made from; it need not be a fit.

    `doubts` are those of the `notes` that pass on to a life table, and `human` says whether
    the rates may be judged as people's. `coherent` says whether the ratios between the groups
    settle, as in Li and Lee's model.
    """

    title: str
    human: bool
    coherent: bool
    notes: list[str]
    doubts: list[str]

    def schedule(self, group: int, rows: TableRows) -> Schedule:
        """Return every path's rates for one table of a group, the central path first."""

    def past(self, group: Covariates, age: float, which: str) -> pd.DataFrame:
        """Return the `year`, `fitted` and `observed` values of one age."""


class Forecast:
    """Simulated paths of future mortality; `forecast` and a result's `forecast` return one.

    Tables are computed year by year when they are asked for, so memory stays small.

    Attributes
    ----------
    years : list
        The forecast years.
    nsim : int
        The number of paths.
    notes : list of str
        How the paths are made, and what their intervals include.
    """

    def __init__(self, source: Source, support: Support, plan: ForecastOptions) -> None:
        self._source, self._plan = source, plan
        self._scope = replace(support, years=(plan.known[0], plan.future[-1]))
        self.years, self.nsim = list(plan.years), plan.nsim
        self._scopes: dict[int, Support] = {}
        self._absurd, crossed = self._examine()
        self.notes = [*chain(*self._absurd.values()), *crossed, *source.notes]

    def _examine(self) -> tuple[dict[int, list[str]], list[str]]:
        """Return notes on the last year: each group's on absurd rates, and those on crossings."""
        groups, year, found = self._plan.groups, self.years[-1], {}
        if len(groups) > MOST_GROUPS or not self._source.human:
            return {}, []
        try:
            for index, group in enumerate(groups):
                found[index] = list(absurd(self._period(index, year, "mx")[1], group, year))
            now, later = (
                [self._period(index, each, "ex")[1].whole() for index in found if len(groups) > 1]
                for each in (self._plan.known[-1], year)
            )
        except MortlawError:  # it is raised again when that table is asked for
            return found, []
        end = np.sum(self._scope.intervals, axis=0).max()
        return found, list(
            islice(crossings(groups, now, later, year, end, self._source.coherent), 3)
        ) if now else []

    def _period(self, group: int, year: float, which: str) -> tuple[TableRows, Schedule]:
        """Return the rows and paths of one year, on ages from which `which` can be read."""
        support = self._within(group)
        steps = support.ages_for("ex" if which == "ex" else "mx", *support.intervals)
        rows = support.rows(
            constant_columns(self._plan.groups[group] | {"year": year}, 1), 1, *steps
        )
        return rows, self._source.schedule(group, rows).checked()

    def _within(self, group: int) -> Support:
        if group not in self._scopes:
            self._scopes[group] = self._scope.within(self._plan.groups[group])
        return self._scopes[group]

    def _unfitted(self, rows: TableRows) -> list[str]:
        """Return notes on the ages that a table adds; its years are new in any case."""
        timeless = [name for name in self._scope.needs if name not in ("year", "cohort")]
        return table_extrapolation_notes(replace(self._scope, needs=timeless), rows.columns)

    def _values(self, which: str, group: int, notes: list[str]) -> Iterator[Array]:
        """Yield every path's values at a group's fitted ages, year by year, and add to `notes`."""
        check_choice("which", which, QUANTITIES)
        (age, width), whole = self._within(group).intervals, which in CUMULATIVE
        for year in self.years:
            rows, schedule = self._period(group, year, which)
            notes += self._unfitted(rows) if year == self.years[0] else []
            schedule = schedule.whole() if whole else schedule
            notes += schedule.notes
            yield schedule.read(which, age, width)

    def summary_frame(self, which: str = "qx", alpha: float = 0.05) -> pd.DataFrame:
        """Return the central forecast and its interval at every fitted age.

        Parameters
        ----------
        which : {"qx", "mx", "mu", "sx", "dx", "ex"}
            Survival counts from the first fitted age, and "mu" is the central rate.
        alpha : float
            The intervals have level 1 - alpha.

        Returns
        -------
        pandas.DataFrame
            The covariates, `year`, `age`, `predicted`, `ci_lower` and `ci_upper`.
        """
        check_alpha(alpha)
        frames, notes = [], list(self.notes)
        for index, group in enumerate(self._plan.groups):
            ages = [plain(age) for age in self._within(index).intervals[0]]
            for year, values in zip(self.years, self._values(which, index, notes), strict=True):
                lower, upper = np.quantile(values[1:], [alpha / 2, 1 - alpha / 2], axis=0)
                columns = {"predicted": values[0], "ci_lower": lower, "ci_upper": upper}
                frames.append(pd.DataFrame(group | {"year": year, "age": ages} | columns))
        return noted(pd.concat(frames, ignore_index=True), notes)

    def paths(self, which: str = "mx") -> pd.DataFrame:
        """Return the simulated paths, whose percentiles are the intervals.

        Parameters
        ----------
        which : str
            As for `summary_frame`.

        Returns
        -------
        pandas.DataFrame
            A row for each group, `year` and `age`, which are its index, and a column for each path.
        """
        labels, notes, values = [], list(self.notes), []
        for index, group in enumerate(self._plan.groups):
            ages = [plain(age) for age in self._within(index).intervals[0]]
            labels += [(*group.values(), year, age) for year in self.years for age in ages]
            values += [each[1:].T for each in self._values(which, index, notes)]
        rows = pd.MultiIndex.from_tuples(labels, names=[*self._plan.groups[0], "year", "age"])
        columns = pd.RangeIndex(self.nsim, name="path")
        return noted(pd.DataFrame(np.concatenate(values), rows, columns, copy=False), notes)

    def _group(self, given: Covariates) -> int:
        groups = self._plan.groups
        wanted = {name: given[name] for name in groups[0]}
        if wanted not in groups:
            known = listing(map(describe, groups))
            raise MortlawError(f"The fit has not seen {describe(wanted)}; it knows {known}.")
        return groups.index(wanted)

    def _tables(self, covariates: Covariates) -> Schedule:
        future, covariates = self._plan.future, self._scope.resolved(covariates)
        seen = self._scope.within(covariates).cells.columns.get("year", self._plan.known)
        last = np.asarray(seen, float).max()  # a group may end before the others
        future = np.append(self._plan.known[self._plan.known > last], future)
        if "cohort" not in covariates and covariates.get("year") not in future:
            raise MortlawError(
                f"Give cohort=, or a forecast year: {listing(map(plain, future), 3)}, up to "
                f"{future[-1]:g}."
            )
        rows, notes = self._scope.table_rows(covariates)
        if "year" not in rows.columns:
            rows.columns["year"] = self._scope.cohorts.year(rows.columns["cohort"], rows.age)
        group = self._group({name: values[0] for name, values in rows.columns.items()})
        notes += self._unfitted(rows)
        if (past := rows.columns["year"] <= last).any():
            self._scope.check(take_rows(rows.columns, past))
        schedule = self._source.schedule(group, rows).whole()
        notes = [*self._absurd.get(group, ()), *notes, *self._source.doubts]
        return schedule.noting(*notes, first=True).checked()

    def life_table(self, **covariates: Level) -> LifeTable:
        """Return the central forecast's life table.

        Parameters
        ----------
        **covariates
            `year=` for a period table or `cohort=` (the year of birth) for a cohort table, and a
            value for each other covariate. A cohort table covers the ages that the cohort has
            from the first fitted year to the horizon.
        """
        return self._tables(covariates).table()

    def interval(
        self, function: Callable[..., Numbers], alpha: float = 0.05, **covariates: Level
    ) -> pd.Series | pd.DataFrame:
        """Return an interval for any function of a life table.

        Parameters
        ----------
        function : callable
            From a `LifeTable` to a number or several, such as `lambda t: t.annuity(65, 0.02)`.
        alpha : float
            The interval has level 1 - alpha.
        **covariates
            As for `life_table`. Lists, as in ``sex=["male", "female"], cohort=[1958, 1961]``, give
            the function several tables, which follow the same simulated path.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            `predicted`, `ci_lower` and `ci_upper`.
        """
        schedules = [self._tables(each) for each in for_each_table(covariates)]
        check_function(function, len(schedules))
        central, *draws = (
            function(*(each.table(path) for each in schedules)) for path in range(self.nsim + 1)
        )
        notes = (each.notes for each in schedules)
        return noted(percentile_interval(central, draws, alpha), self.notes, *notes)

    def plot(
        self, ages: Numbers | None = None, which: str = "mx", ax: Canvas = None, **covariates: Level
    ) -> Axes:
        """Draw a fan chart of some ages, after the fitted years.

        Parameters
        ----------
        ages : float or sequence, optional
            Fitted ages. By default four across the range, or the first for "ex".
        which : str
            As for `summary_frame`.
        ax : matplotlib.axes.Axes, optional
        **covariates
            A value for each covariate other than the year.

        Returns
        -------
        matplotlib.axes.Axes
        """
        group = self._group(
            self._scope.covariates(covariates, set(self._scope.needs) - set(self._scope.groups))
        )
        known = self._within(group).intervals[0]
        usual = [0] if which == "ex" else (np.linspace(0.2, 0.9, 4) * len(known)).astype(int)
        shown = np.unique(known[usual] if ages is None else ages)
        for age in shown:
            check_choice("age", plain(age), map(plain, known))
        places = np.searchsorted(known, shown)
        paths = [values[:, places] for values in self._values(which, group, [])]
        past = {age: self._source.past(self._plan.groups[group], age, which) for age in shown}
        return fan_chart(self._source.title, which, past, self.years, np.array(paths), ax)

    def __repr__(self) -> str:
        span = f"{self.years[0]} to {self.years[-1]}"
        head = f"Forecast of {self._source.title!r}, {span}, {self.nsim:,} paths"
        return "\n".join([head, *(f"Note: {note}" for note in self.notes)])
