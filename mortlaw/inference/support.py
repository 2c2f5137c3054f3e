"""The ages and years that a model speaks for, and the rows of its life tables."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from mortlaw._typing import Array, Covariates
from mortlaw.data import arrays, roles
from mortlaw.data.arrays import Columns, TableRows, constant_columns, describe, plain, take_rows
from mortlaw.data.cells import Cells
from mortlaw.data.cohorts import Cohorts
from mortlaw.data.levels import fitted_level
from mortlaw.data.parsing.aliases import our_name
from mortlaw.data.spells import BIRTH
from mortlaw.errors import DataError, MortlawError, listing, suggestion
from mortlaw.estimation.fit import Fit
from mortlaw.tables.lifetable.schedule import CUMULATIVE, single_years


@dataclass(frozen=True, eq=False)
class Support:
    """The fitted cells and the limiting age, with what a `Specification` says of where it holds."""

    cells: Cells
    needs: list[str]
    omega: float
    origin: float | None = None
    years: tuple[float, float] | None = None
    not_estimable: Callable[[Columns], Array] | None = None
    extended: tuple[Array, Array] | None = None

    @classmethod
    def of(cls, fit: Fit) -> "Support":
        """Return the scope of a fit."""
        model, problem = fit.model, fit.problem
        where = model.origin, model.years, model.not_estimable, model.intervals
        return cls(problem.cells, model.needs, problem.options.omega, *where)

    @property
    def continuous(self) -> bool:
        """Whether the model has a rate at every age, not just one for each fitted interval."""
        return self.origin is not None

    @cached_property
    def fitted_intervals(self) -> tuple[Array, Array]:
        """The starts and widths of the fitted intervals; for lives, their years of age."""
        if self.cells.lives:
            return single_years(self.cells.age.min(), self.cells.last_age + 1)
        return arrays.distinct_intervals(self.cells.age, self.cells.width)[:2]

    @property
    def intervals(self) -> tuple[Array, Array]:
        """Those, and any more that the model has a rate for."""
        return self.extended or self.fitted_intervals

    @property
    def names(self) -> list[str]:
        """The covariates that a table may be asked for."""
        dated = ["year"] if BIRTH in self.cells else []
        return list(dict.fromkeys([*self.needs, *self.cells.covariates, *dated]))

    @cached_property
    def cohorts(self) -> Cohorts:
        """The rule from year and age to cohort."""
        return Cohorts.of(self.cells)

    @property
    def born(self) -> bool:
        """Whether the model has cohorts of birth, which change with age in a period table."""
        return "cohort" in self.needs and not self.cohorts.is_label

    @cached_property
    def by_age(self) -> list[str]:
        """The covariates that follow from age alone."""
        return roles.by_age(self.cells, self.needs)

    @cached_property
    def groups(self) -> list[str]:
        """The covariates that pick out a group."""
        return roles.group_names(self.cells, self.needs)

    @cached_property
    def ragged(self) -> bool:
        """Whether some of a few groups lack ages or years that others have."""
        if not self.groups or self.cells.lives:
            return False
        _, group, count = arrays.distinct_rows(self.cells.columns, self.groups, len(self.cells))
        return count <= 200 and len(np.unique(np.bincount(group))) > 1

    def table_names(self, dated: bool) -> list[str]:
        """Return the covariates that pick out a table, among rows that have a year or do not."""
        if "year" in self.needs or (self.born and dated):
            return [*self.groups, "year"]
        return [*self.groups, "cohort"] if self.born else self.groups

    def following_age(self, age: Array, given: Collection[str]) -> Columns:
        """Return the covariates that follow from age at some ages, but for those that are given."""
        return {n: roles.at_ages(self.cells, n, age) for n in self.by_age if n not in given}

    def within(self, given: Covariates) -> "Support":
        """Keep the ages and years in which the data determine the rates of one group."""
        group = {name: value for name, value in given.items() if name in self.groups}
        if not (group and self.not_estimable):
            return self
        unknown = self.not_estimable(self.cells.columns | constant_columns(group, len(self.cells)))
        if unknown.all() or not unknown.any():
            return self
        narrow, years = replace(self, cells=self.cells.take(~unknown)), self.years
        if years and "year" in self.cells:
            own, every = (np.asarray(each.cells["year"], float) for each in (narrow, self))
            years = own.min(), years[1] if years[1] > every.max() else own.max()
        return replace(narrow, years=years)

    def check(self, columns: Columns) -> None:
        """Refuse rows whose rate would rest on a convention, and not on the data."""
        if self.not_estimable and (unknown := self.not_estimable(columns)).any():
            where = describe({name: columns[name][unknown.argmax()] for name in self.needs})
            raise DataError(
                f"The data do not determine the rate for {where}: they have no cells for that "
                "combination. After a group's last year, use forecast(...).life_table(year=...); "
                "or fit a model whose groups share those parameters."
            )

    @property
    def step(self) -> float:
        """The width by which the fitted intervals would go on."""
        widths = self.intervals[1]
        return float(widths[np.isfinite(widths)][-1:].max(initial=1))

    def widths(self, age: Array) -> Array:
        """Return the width that each age was or would be fitted with; NaN if that is unclear."""
        (starts, widths), step = self.intervals, self.step
        at = np.searchsorted(starts, age).clip(max=len(starts) - 1)
        in_step = (step == 1) | ((age - starts[-1]) % step == 0) & (age >= step)
        known = (starts[at] == age) & (np.isfinite(widths[at]) | (not self.continuous))
        return np.where(known, widths[at], np.where(in_step, step, np.nan))

    def start_of(self, age: Array) -> Array:
        """Return what `age` means in a formula: the start of the interval that holds it."""
        starts, widths = self.intervals
        at = (np.searchsorted(starts, age, "right") - 1).clip(0)
        stepped = np.maximum(age - (age - starts[at]) % self.step, 0)
        return np.where((age >= starts[at]) & (age < starts[at] + widths[at]), starts[at], stepped)

    def table_ages(self) -> tuple[Array, Array]:
        """Return the intervals of a life table."""
        return single_years(self.cells.age.min(), self.omega) if self.continuous else self.intervals

    def ages_for(self, which: str, age: Array, width: Array) -> tuple[Array, Array]:
        """Return the intervals of a table from which `which` can be read at the given ones."""
        (starts, widths), step, ends = self.intervals, self.step, age + width
        whole_life = which == "ex" or (which == "mx" and np.isinf(width).any())
        first, end = age.min(), np.where(np.isinf(ends), age, ends).max()
        if self.origin is not None:
            first = self.origin if which in ("sx", "dx") else min(first, self.omega - 1e-6)
            end = self.omega if whole_life else max(end, age.max() + 1e-6)
            return single_years(first, end, np.concatenate([age, ends, starts, np.arange(end)]))
        if whole_life or which in CUMULATIVE:
            return starts, widths
        below = np.arange(starts[0], first - step + 1e-9, -step)[:0:-1]
        above = np.arange(min(starts[-1] + widths[-1], end), end - 1e-9, step)
        widths = np.pad(widths, (len(below), len(above)), constant_values=step)
        return np.concatenate([below, starts, above]), widths

    def rows(self, tables: Columns, count: int, age: Array, width: Array) -> TableRows:
        """Return the rows of `count` period tables, given a row of covariates for each."""
        columns = {name: values.repeat(len(age)) for name, values in tables.items()}
        columns |= {"age": np.tile(self.start_of(age), count), "width": np.tile(width, count)}
        columns |= self.following_age(columns["age"], tables)
        if self.born and "year" in columns:
            columns["cohort"] = self.cohorts.cohort(columns["year"], columns["age"])
        return TableRows(age, width, columns)

    def resolved(self, given: Covariates) -> Covariates:
        """Return one value for each of some covariates, in the names and labels of the cells."""
        valid, found = dict.fromkeys(self.names), {}
        valid.pop("age", None)
        for written, value in given.items():
            name = our_name(written, valid)
            if name not in valid and name not in ("cohort", "issue_age"):
                raise MortlawError(
                    f"The data have no covariate {name!r}. {suggestion(name, valid)}"
                )
            if not isinstance(value, tuple) and (np.ndim(value) or pd.isna(value)):
                raise MortlawError(f"{written}= takes one value, not {value!r}.")
            if name in self.cells and name in (*self.needs, "year"):
                value = fitted_level(name, value, self.cells[name])
            found[name] = value
        return found

    def covariates(self, given: Covariates, derived: Collection[str] = ()) -> Covariates:
        """Check the covariates that pick out one table, and fill in those with only one value."""
        given, valid = self.resolved(given), self.names
        for name in given.keys() - valid:
            raise MortlawError(f"The data have no covariate {name!r}. {suggestion(name, valid)}")
        for name in self.needs:
            if name not in (*given, *derived, "age"):
                levels = arrays.codes_of(self.cells[name])[1]
                if len(levels) > 1:
                    known = listing(map(plain, levels))
                    raise MortlawError(f"Say which {name}: the data have {known}.")
                given = given | {name: levels[0]}
        return given

    def table_rows(self, given: Covariates) -> tuple[TableRows, list[str]]:
        """Return the rows of a period, cohort or select table, and notes on what they cover."""
        given = self.resolved(given)
        return self.within(given)._table_rows(given)

    def _table_rows(self, given: Covariates) -> tuple[TableRows, list[str]]:
        (age, width), needs, given = self.table_ages(), self.needs, dict(given)
        along, keep = {"age": self.start_of(age), "width": width}, age >= 0
        along |= self.following_age(along["age"], given)
        notes = list(self.held(given))
        born = "cohort" in given and (self.born or "cohort" not in needs)
        if born and "year" in given:
            raise MortlawError(
                "Give year= for a period table or cohort= for a cohort table, not both."
            )
        if "issue_age" in given and "issue_age" not in needs:
            along["duration"] = self._durations(age, issue := given.pop("issue_age"))
            keep = age >= issue
            notes.append(f"The rates of duration {along['duration'].max():g} serve as ultimate.")
        elif born and ("year" in needs or "cohort" not in needs):
            along |= constant_columns({"cohort": given.pop("cohort")}, len(age))
            along["year"] = self.cohorts.year(along["cohort"], age)
            first, last = self._years()
            keep = (along["year"] >= first) & (along["year"] <= last)
            if not keep.any():
                raise MortlawError(
                    f"That cohort is at none of the fitted ages from {first:g} to {last:g}."
                )
            if not keep.all():
                notes.append(
                    f"The years of the model show this cohort from age {age[keep][0]:g} to "
                    f"{age[keep][-1]:g} only."
                )
        if self.born and "cohort" not in given and "cohort" not in along:
            if "year" not in given:
                raise MortlawError("Say which year= or cohort= the table is for.")
            along["cohort"] = self.cohorts.cohort(np.array(given["year"]), along["age"])
        given = self.covariates(given, along)
        used = [*needs, "year"] if self.born else needs
        if ignored := [name for name in given if name not in used]:
            notes.append(f"The model does not depend on {listing(ignored)}.")
        columns = take_rows(constant_columns(given, len(age)) | along, keep)
        return TableRows(age[keep], width[keep], columns), notes

    def held(self, names: Collection[str]) -> Iterator[str]:
        """Point out the covariates that a table holds still, though they move as a life ages."""
        for name in (
            name for name in self.needs if name in names and name not in ("year", "cohort")
        ):
            if name == "duration":
                yield (
                    "Duration is held at one value for all of life. life_table(issue_age=) follows "
                    "a life from its selection."
                )
            elif roles.changes_within_tables(self.cells, name):
                yield f"{name} changes with age in the data, but is held still for all of life."

    def _years(self) -> tuple[float, float]:
        if self.years or "year" not in self.needs:
            return self.years or (-np.inf, np.inf)
        year = np.asarray(self.cells["year"], float)
        return year.min(), year.max()

    def _durations(self, age: Array, issue_age: float) -> Array:
        """Return the duration at each attained age; past the last fitted one it is ultimate."""
        if "duration" not in self.needs:
            raise MortlawError(
                "issue_age= needs a select model, such as 'gompertz ~ duration(carriere)'."
            )
        if issue_age not in age:
            raise MortlawError(
                f"issue_age={issue_age} is not an age of the table, {age[0]:g} to {age[-1]:g}."
            )
        known = np.asarray(self.cells["duration"], float)
        return np.clip(age - issue_age + known.min(), known.min(), known.max())
