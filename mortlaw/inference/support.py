"""The ages, years and groups for which a model has rates, and the rows of its life tables.

Predictions, life tables and forecasts all turn a request, such as `sex="male", year=2000`, into
rows of ages and covariates. `Support` makes those rows, and refuses any that are not estimable.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from mortlaw._typing import Array, Covariates
from mortlaw.data import arrays, roles
from mortlaw.data.arrays import (
    Columns,
    TableRows,
    constant_columns,
    format_key,
    python_scalar,
    take_rows,
)
from mortlaw.data.cells import Cells
from mortlaw.data.cohorts import CohortRule
from mortlaw.data.levels import fitted_level
from mortlaw.data.parsing.aliases import resolve_column
from mortlaw.data.spells import BIRTH, DURATION_ORIGIN
from mortlaw.errors import DataError, MortlawError, listing, suggestion
from mortlaw.estimation.fit import Fit
from mortlaw.notes import Note
from mortlaw.tables.actuarial.standard import STANDARD_DURATION
from mortlaw.tables.lifetable.schedule import CUMULATIVE, single_years

#: With more groups than this, all of them are taken to cover the same ages and years.
_MOST_UNBALANCED_GROUPS = 200


@dataclass(frozen=True, eq=False)
class Support:
    """The ages, years and groups for which a model has rates.

    Attributes
    ----------
    cells : Cells
        The fitted cells.
    needs : list of str
        The columns that the model needs for a rate.
    omega : float
        The limiting age.
    origin : float or None
        The age from which a model in continuous age counts survival. It is None for a model that
        has one rate for each fitted interval.
    years : tuple or None
        The first and last year that have rates, if these are not the fitted ones.
    not_estimable : callable or None
        Takes some rows, and returns a mask of those whose rates the data do not determine.
    model_intervals : tuple or None
        The starts and widths of the ages that have rates, if these are not the fitted ones.
    first_duration : int or None
        The duration in the first year after selection, if it is known: 0 for lives.
    standard_durations : range or None
        The durations of the model's standard, if that is a select table.
    """

    cells: Cells
    needs: list[str]
    omega: float
    origin: float | None = None
    years: tuple[float, float] | None = None
    not_estimable: Callable[[Columns], Array] | None = None
    model_intervals: tuple[Array, Array] | None = None
    first_duration: int | None = None
    standard_durations: range | None = None

    @classmethod
    def from_fit(cls, fit: Fit) -> "Support":
        """Return the support of a fitted model."""
        standard = fit.problem.options.standard
        return cls(
            cells=fit.problem.cells,
            needs=fit.model.needs,
            omega=fit.problem.options.omega,
            origin=fit.model.origin,
            years=fit.model.years,
            not_estimable=fit.model.not_estimable,
            model_intervals=fit.model.intervals,
            first_duration=0 if DURATION_ORIGIN in fit.problem.source else None,
            standard_durations=standard.durations if standard else None,
        )

    # Ages

    @property
    def continuous(self) -> bool:
        """Whether the model has a rate at every exact age, and not one for each interval."""
        return self.origin is not None

    @cached_property
    def fitted_intervals(self) -> tuple[Array, Array]:
        """The starts and widths of the fitted age intervals; for lives, of their years of age."""
        if self.cells.lives:
            return single_years(self.cells.age.min(), self.cells.last_age + 1)
        return arrays.distinct_intervals(self.cells.age, self.cells.width)[:2]

    @property
    def intervals(self) -> tuple[Array, Array]:
        """The starts and widths of all the age intervals for which the model has a rate."""
        return self.model_intervals or self.fitted_intervals

    @property
    def last_width(self) -> float:
        """The width of the last closed interval, and at least 1. Later intervals are this wide."""
        widths = self.intervals[1]
        return float(widths[np.isfinite(widths)][-1:].max(initial=1))

    def widths(self, age: Array) -> Array:
        """Return the width of the interval that starts at each age; NaN if none starts there.

        Outside the model's intervals, further ones are laid out in steps of `last_width`.
        """
        starts, widths = self.intervals
        step = self.last_width
        position = np.searchsorted(starts, age).clip(max=len(starts) - 1)
        starts_interval = starts[position] == age
        if self.continuous:  # At the start of an open group, such a model gives a closed interval.
            starts_interval &= np.isfinite(widths[position])
        on_grid = (step == 1) | (((age - starts[-1]) % step == 0) & (age >= step))
        return np.where(starts_interval, widths[position], np.where(on_grid, step, np.nan))

    def interval_start(self, age: Array) -> Array:
        """Return the start of the interval that holds each age, which is `age` in a formula."""
        starts, widths = self.intervals
        position = (np.searchsorted(starts, age, "right") - 1).clip(0)
        start = starts[position]
        inside = (age >= start) & (age < start + widths[position])
        start_on_grid = np.maximum(age - (age - start) % self.last_width, 0)
        return np.where(inside, start, start_on_grid)

    def table_ages(self) -> tuple[Array, Array]:
        """Return the starts and widths of the intervals of a life table, before it is closed."""
        return single_years(self.cells.age.min(), self.omega) if self.continuous else self.intervals

    def table_ages_for(self, which: str, age: Array, width: Array) -> tuple[Array, Array]:
        """Return the intervals of a table that gives the quantity `which` at `age` and `width`."""
        starts, widths = self.intervals
        ends = age + width
        to_end_of_life = which == "ex" or (which == "mx" and np.isinf(width).any())
        youngest = age.min()
        oldest = np.where(np.isinf(ends), age, ends).max()

        if self.origin is not None:
            first = self.origin if which in ("sx", "dx") else min(youngest, self.omega - 1e-6)
            last = self.omega if to_end_of_life else max(oldest, age.max() + 1e-6)
            return single_years(first, last, np.concatenate([age, ends, starts, np.arange(last)]))
        if to_end_of_life or which in CUMULATIVE:
            return starts, widths

        step = self.last_width
        below = np.arange(starts[0], youngest - step + 1e-9, -step)[1:][::-1]
        above = np.arange(min(starts[-1] + widths[-1], oldest), oldest - 1e-9, step)
        widths = np.pad(widths, (len(below), len(above)), constant_values=step)
        return np.concatenate([below, starts, above]), widths

    # The roles of the covariates

    @property
    def names(self) -> list[str]:
        """The covariates by which a table may be requested."""
        from_dates = ["year"] if BIRTH in self.cells else []
        return list(dict.fromkeys([*self.needs, *self.cells.covariates, *from_dates]))

    @cached_property
    def cohorts(self) -> CohortRule:
        """The rule that gives the cohort of a year and an age."""
        return CohortRule.from_cells(self.cells)

    @property
    def uses_birth_cohort(self) -> bool:
        """Whether the model uses the cohort of birth, which changes with age in a period table."""
        return "cohort" in self.needs and not self.cohorts.is_label

    @cached_property
    def by_age(self) -> list[str]:
        """The model's covariates that are functions of age alone."""
        return roles.age_determined_covariates(self.cells, self.needs)

    @cached_property
    def groups(self) -> list[str]:
        """The model's covariates that define a group: all except age, time and `by_age`."""
        return roles.group_names(self.cells, self.needs)

    @cached_property
    def is_unbalanced(self) -> bool:
        """Whether some groups lack ages or years that other groups have."""
        if not self.groups or self.cells.lives:
            return False
        _, group, count = arrays.distinct_rows(self.cells.columns, self.groups, len(self.cells))
        return count <= _MOST_UNBALANCED_GROUPS and len(np.unique(np.bincount(group))) > 1

    def table_names(self, dated: bool) -> list[str]:
        """Return the covariates that identify one table; `dated` says whether a year is given."""
        if "year" in self.needs or (self.uses_birth_cohort and dated):
            return [*self.groups, "year"]
        return [*self.groups, "cohort"] if self.uses_birth_cohort else self.groups

    def covariates_at_ages(self, age: Array, given: Collection[str] = ()) -> Columns:
        """Return the values of the `by_age` covariates at some ages, except for those `given`."""
        names = [name for name in self.by_age if name not in given]
        return {name: roles.covariate_at_ages(self.cells, name, age) for name in names}

    # Checking a request

    def resolve_covariates(self, given: Covariates) -> Covariates:
        """Return the user's covariates, one value each, with the names and labels of the cells."""
        valid = [name for name in self.names if name != "age"]
        resolved = {}
        for keyword, value in given.items():
            name = resolve_column(keyword, dict.fromkeys(valid))
            if name not in (*valid, "cohort", "issue_age"):
                raise _unknown_covariate(name, valid)
            if not isinstance(value, tuple) and (np.ndim(value) or pd.isna(value)):
                raise MortlawError(f"{keyword}= takes one value, not {value!r}.")
            if name in self.cells and name in (*self.needs, "year"):
                value = fitted_level(name, value, self.cells[name])
            resolved[name] = value
        return resolved

    def covariates(self, given: Covariates, derived: Collection[str] = ()) -> Covariates:
        """Return the covariates of one table, adding any that have only one value in the data.

        `derived` names covariates that the caller computes, which therefore need no value.
        """
        covariates = self.resolve_covariates(given)
        for name in covariates:
            if name not in self.names:
                raise _unknown_covariate(name, self.names)
        for name in self.needs:
            if name in (*covariates, *derived, "age"):
                continue
            levels = arrays.factorize_sorted(self.cells[name])[1]
            if len(levels) > 1 and name == "duration":
                raise MortlawError(
                    "The rates depend on duration. Give issue_age= for the life table of a life "
                    f"selected at that age, or duration={python_scalar(levels[0])!r} for the rates "
                    f"at one duration: the data have {listing(map(python_scalar, levels))}."
                )
            if len(levels) > 1:
                raise MortlawError(
                    f"Say which {name} you want, as in {name}={python_scalar(levels[0])!r}: the "
                    f"data have {listing(map(python_scalar, levels))}."
                )
            covariates[name] = levels[0]
        return covariates

    def for_group(self, given: Covariates) -> "Support":
        """Return the support of one group: the ages and years in which its rates are estimable."""
        group = {name: value for name, value in given.items() if name in self.groups}
        if not (group and self.not_estimable):
            return self
        cells_as_group = self.cells.columns | constant_columns(group, len(self.cells))
        estimable = ~self.not_estimable(cells_as_group)
        if estimable.all() or not estimable.any():
            return self

        cells, years = self.cells.take(estimable), self.years
        if years and "year" in self.cells:
            group_years = np.asarray(cells["year"], float)
            is_forecast = years[1] > np.asarray(self.cells["year"], float).max()
            years = group_years.min(), years[1] if is_forecast else group_years.max()
        return replace(self, cells=cells, years=years)

    def check_estimable(self, columns: Columns) -> None:
        """Refuse rows whose rates are not estimable, and would depend on a constraint."""
        if self.not_estimable is None:
            return
        not_estimable = self.not_estimable(columns)
        if not_estimable.any():
            row = format_key({name: columns[name][not_estimable.argmax()] for name in self.needs})
            raise DataError(
                f"The data do not determine the rate for {row}: they have no cells for that "
                "combination. For a year after a group's last, use "
                "forecast(...).life_table(year=...). Otherwise, fit a formula with fewer "
                "interactions, so that the groups share their effects of age and year."
            )

    # The rows of life tables

    def rows(self, tables: Columns, count: int, age: Array, width: Array) -> TableRows:
        """Return the rows of `count` period tables, each with the intervals `age` and `width`.

        `tables` has one row of covariates for each table.
        """
        columns = {name: values.repeat(len(age)) for name, values in tables.items()}
        columns["age"] = np.tile(self.interval_start(age), count)
        columns["width"] = np.tile(width, count)
        columns |= self.covariates_at_ages(columns["age"], tables)
        if self.uses_birth_cohort and "year" in columns:
            columns["cohort"] = self.cohorts.cohort(columns["year"], columns["age"])
        return TableRows(age, width, columns)

    def table_rows(self, given: Covariates) -> tuple[TableRows, list[str]]:
        """Return the rows of one life table, and notes on what it assumes.

        `year` among the covariates gives a period table, `cohort` a cohort table, and `issue_age`
        a select table.
        """
        given = self.resolve_covariates(given)
        return self.for_group(given)._rows_of_table(given)

    def notes_on_fixed_covariates(self, fixed: Collection[str]) -> list[str]:
        """Return a note for each covariate that a table keeps `fixed` but that changes with age."""
        notes: list[str] = []
        for name in self.needs:
            if name not in fixed or name in ("year", "cohort"):
                continue
            if name == "duration":
                text = (
                    "Duration is held at one value at every age, although it grows as a life ages. "
                    "To follow a life from its selection, use life_table(issue_age=...)."
                )
                notes.append(Note("duration_held_fixed", text))
            elif roles.changes_within_tables(self.cells, name):
                text = (
                    f"{name} changes with age in the data, but is held at one value at every age "
                    "here. The result describes a life for whom it never changes."
                )
                notes.append(Note("covariate_held_fixed", text))
        return notes

    def _rows_of_table(self, given: Covariates) -> tuple[TableRows, list[str]]:
        """Return what `table_rows` does, for covariates that are already resolved."""
        age, width = self.table_ages()
        notes = self.notes_on_fixed_covariates(given)
        # `fixed` has the covariates that are the same at every age, and `varying` the others.
        fixed = dict(given)
        varying = {"age": self.interval_start(age), "width": width}
        varying |= self.covariates_at_ages(varying["age"], fixed)
        kept = np.ones(len(age), bool)

        by_cohort = "cohort" in fixed and (self.uses_birth_cohort or "cohort" not in self.needs)
        if by_cohort and "year" in fixed:
            raise MortlawError(
                "Give year= for a period table or cohort= for a cohort table, not both."
            )
        if "issue_age" in fixed and "issue_age" not in self.needs:
            issue_age = fixed.pop("issue_age")
            durations, duration_notes = self._durations(age, issue_age)
            varying |= durations
            kept = age >= issue_age
            notes += duration_notes
        elif by_cohort and ("year" in self.needs or "cohort" not in self.needs):
            varying |= constant_columns({"cohort": fixed.pop("cohort")}, len(age))
            varying["year"] = self.cohorts.year(varying["cohort"], age)
            kept = self._has_rates_in(varying["year"])
            if not kept.all():
                text = (
                    f"The model's years cover this cohort from age {age[kept][0]:g} to "
                    f"{age[kept][-1]:g} only, so the model gives it no rates at other ages."
                )
                notes.append(Note("cohort_partly_covered", text))
        if self.uses_birth_cohort and "cohort" not in fixed and "cohort" not in varying:
            if "year" not in fixed:
                raise MortlawError(
                    "The model depends on the cohort. Say which year= or cohort= the table is for."
                )
            varying["cohort"] = self.cohorts.cohort(np.array(fixed["year"]), varying["age"])

        fixed = self.covariates(fixed, varying)
        used = [*self.needs, "year"] if self.uses_birth_cohort else self.needs
        ignored = [name for name in fixed if name not in used]
        if ignored:
            text = (
                f"The model does not depend on {listing(ignored)}, so the table is the same for "
                "any value."
            )
            notes.append(Note("covariate_not_in_model", text))
        columns = take_rows(constant_columns(fixed, len(age)) | varying, kept)
        return TableRows(age[kept], width[kept], columns), notes

    def _has_rates_in(self, cohort_years: Array) -> Array:
        """Return a mask of a cohort's years that the model covers; refuse if it covers none."""
        first, last = -np.inf, np.inf
        if self.years:
            first, last = self.years
        elif "year" in self.needs:
            fitted_years = np.asarray(self.cells["year"], float)
            first, last = fitted_years.min(), fitted_years.max()
        covered = (cohort_years >= first) & (cohort_years <= last)
        if not covered.any():
            raise MortlawError(
                f"That cohort is at none of the fitted ages in the years {first:g} to {last:g}, so "
                "the model has no rates for it. Give cohort= a year of birth that those years "
                "cover."
            )
        return covered

    def _durations(self, age: Array, issue_age: float) -> tuple[Columns, list[str]]:
        """Return the columns of durations at each attained age, and notes on what they assume.

        The model's own terms keep to the fitted durations. A select standard goes on beyond them.
        """
        if "duration" not in self.needs:
            raise MortlawError(
                "issue_age= needs a select model, and this model does not depend on duration. Fit "
                "a formula such as 'gompertz ~ duration(carriere)'."
            )
        if issue_age not in age:
            raise MortlawError(
                f"issue_age={issue_age} is not an age of the table. Give one of its ages, from "
                f"{age[0]:g} to {age[-1]:g}."
            )
        fitted = np.asarray(self.cells["duration"], float)
        shortest, longest, select = fitted.min(), fitted.max(), self.standard_durations
        first = shortest if self.first_duration is None else self.first_duration
        duration = np.maximum(age - issue_age, 0) + (select[0] if select else first)
        columns: Columns = {"duration": duration.clip(shortest, longest)}
        if select:
            text = (
                "The table follows the standard's select rates, and then its ultimate rates. The "
                f"fitted ratio to the standard is from durations {shortest:g} to {longest:g}; at "
                "any other duration, the ratio of the nearest of these is assumed to hold."
            )
            return columns | {STANDARD_DURATION: duration}, [Note("standard_durations", text)]
        text = (
            f"The rates of duration {columns['duration'].max():g} serve as ultimate rates: the "
            "table uses them for all longer durations."
        )
        notes: list[str] = [Note("ultimate_duration", text)]
        if first < shortest:
            text = (
                f"No life was observed before duration {shortest:g}, so the table uses the rates "
                "of that duration for the earlier years too. They may be too high for those years."
            )
            notes.append(Note("early_durations_not_fitted", text))
        return columns, notes


def _unknown_covariate(name: str, valid: list[str]) -> MortlawError:
    """Return the error for a covariate that the data do not have."""
    return MortlawError(f"The data have no covariate {name!r}. {suggestion(name, valid)}")
