"""`Standard`: a standard mortality table, which gives the expected death rate for any row of data.

It serves the `standard=` argument of `fit`, and `actual_expected`.

A select table is matched by attained age and by completed years since selection. A life selected at
exact age 45.6 therefore has the rates of issue age 45 for 0.4 of each policy year, and those of
issue age 46 for the rest, which interpolates between the two.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real

import numpy as np
import pandas as pd

from mortlaw._typing import Array, Data
from mortlaw.data.arrays import Columns, distinct_intervals, distinct_rows, format_key
from mortlaw.data.cells import Cells
from mortlaw.data.levels import column_levels, dtype_kind, find_level
from mortlaw.data.spells import DURATION_ORIGIN
from mortlaw.errors import DataError, listing
from mortlaw.notes import Note, code_of
from mortlaw.tables.actuarial.durations import first_duration_of
from mortlaw.tables.lifetable.table import LifeTable
from mortlaw.tables.rates.frames import TableSet
from mortlaw.tables.rates.select import select_durations

#: An internal column of durations that only a select standard reads. A life table has it, because
#: the standard's durations go on after the last one that the model's own terms were fitted to.
STANDARD_DURATION = "`standard duration`"


@dataclass(frozen=True, eq=False)
class Standard:
    """Central death rates by age, with one table for each combination of some key columns.

    Attributes
    ----------
    columns : dict of ndarray
        The key columns, `age`, `width` and `mx`, with a row for each age of each table. If a table
        covers several calendar years, there is also `year_width`.
    keys : tuple of str
        The names of the columns that distinguish the tables, such as "sex" and "year".
    sex : object, optional
        The sex to which all the rates apply, if the standard names exactly one.
    age_basis : tuple of str
        The notes, from reading the table, that its ages are not exact ages.
    matched : bool
        Whether the durations are numbered as those of the data are. `matched_to` makes them so, and
        a saved fit holds them so.
    """

    columns: Columns
    keys: tuple[str, ...]
    sex: object = None
    age_basis: tuple[str, ...] = ()
    matched: bool = True

    @classmethod
    def from_table(cls, table: "Data | LifeTable | Standard") -> "Standard":
        """Return the standard for a life table, a data frame or a file."""
        if isinstance(table, Standard):
            return table
        if isinstance(table, LifeTable):
            # q determines the rate in every interval but the last, where it is 1.
            frame, notes = table.to_frame(), table.notes
            table = frame[["age", "width", "qx"]].assign(mx=frame["mx"].where(frame["qx"] == 1))
            table.attrs = {"notes": notes}
        try:
            tables = TableSet(table, columns=None, per=None, exposure_type="central")
            rates_by_table = tables.rates()
        except DataError as error:
            raise DataError(f"In the standard table: {error}") from None

        cells = tables.cells
        all_rates = list(rates_by_table.values())
        first_rows = np.array([rows.start for _, rows in cells.tables()])[list(rates_by_table)]
        key_rows = np.repeat(first_rows, [len(rates) for rates in all_rates])
        columns = {}
        for name in (*cells.keys, "year_width"):
            if name in cells:
                columns[name] = cells[name][key_rows]
        for name in ("age", "width", "mx"):
            columns[name] = np.concatenate([getattr(rates, name) for rates in all_rates])
        # An interval with q = 1 is made open, so that anyone who outlives the table has a rate.
        all_die = np.concatenate([np.isinf(rates.cum_hazard) for rates in all_rates])
        columns["width"] = np.where(all_die, np.inf, columns["width"])

        sexes = column_levels(cells["sex"]) if "sex" in cells else []
        age_basis = [note for note in tables.notes() if code_of(note) == "age_basis"]
        if (columns["age"] % 1).any():  # The ages have been moved, as the note advises.
            age_basis = []
        sex = sexes[0] if len(sexes) == 1 else None
        return cls(columns, cells.keys, sex, tuple(age_basis), matched=False)

    @cached_property
    def durations(self) -> range | None:
        """The durations of a select table, of which the last is ultimate; None for any other."""
        return select_durations(self.columns["duration"]) if "duration" in self.keys else None

    def matched_to(self, data: Cells) -> tuple["Standard", list[str]]:
        """Return the standard with its durations numbered as the data's, and notes on the match.

        A standard that is matched already is returned as it is, with no notes.
        """
        if self.matched:
            return self, []
        notes = list(self.age_basis)
        columns = self.columns
        # `check` refuses data that have no durations.
        if self.durations and (DURATION_ORIGIN in data or "duration" in data):
            first, duration_notes = first_duration_of(data, self.durations, self._issue_ages)
            notes += duration_notes
            shift = first - self.durations[0]
            columns = columns | {"duration": np.asarray(columns["duration"]) + shift}
        return replace(self, columns=columns, matched=True), notes

    def notes(self, columns: Columns) -> list[str]:
        """Return a note if the standard is for one sex, and the data's `columns` have another."""
        if self.sex not in ("female", "male") or set(columns.get("sex", ())) <= {self.sex}:
            return []
        note = Note(
            "standard_for_one_sex",
            f"The standard is for {self.sex}s, but it is also applied to the rows of any other "
            "sex. If that is not intended, give a standard with a table for each sex.",
        )
        return [note]

    def check(self, names: Collection[str]) -> None:
        """Raise an error unless the data's column `names` include all the standard's keys."""
        for name in self.keys:
            if name not in names:
                raise DataError(
                    f"The standard has a table for each {name}, but the data have no {name}. Add "
                    f"that column, or choose one table, as with standard.query('{name} == ...')."
                )

    def intervals(self, start: float) -> tuple[Array, Array]:
        """Return the ages and widths of the standard's intervals, from the age `start` on.

        They stop at the first interval in which some table has no positive rate. In a select table,
        only the ultimate rates count, since each other duration covers its own range of ages.
        """
        edges, rates = self._rate_grid
        if self.durations:
            rates = rates[self._ultimate_tables]
        first = np.searchsorted(edges, start, "right") - 1
        all_have_rate = rates[:, first:].min(axis=0) > 0
        count = np.count_nonzero(np.logical_and.accumulate(all_have_rate))
        edges = np.append(start, edges[first + 1 : first + 1 + count])
        return edges[:-1], np.diff(edges)

    def rates(self, columns: Columns) -> Array:
        """Return the standard's central death rate for each row of the data's `columns`.

        A row that spans several of the standard's intervals has the mean of their rates, weighted
        by the years lived in each under the standard.
        """
        edges, grid = self._rate_grid
        if STANDARD_DURATION in columns:
            columns = columns | {"duration": columns[STANDARD_DURATION]}
        table_of_row = self._match_tables(columns)
        starts, widths, interval_of_row = distinct_intervals(columns["age"], columns["width"])
        rates = np.empty((len(grid), len(starts)))
        for interval, (start, width) in enumerate(zip(starts, widths, strict=True)):
            overlap = np.diff(edges.clip(start, start + width))
            overlaps = overlap > 1e-9
            rates[:, interval] = _mean_rate(grid[:, overlaps], overlap[overlaps])

        row_rates = rates[table_of_row, interval_of_row]
        missing = np.isnan(row_rates)
        if missing.any():
            row = missing.argmax()
            place = format_key({name: columns[name][row] for name in (*self.keys, "age")})
            remedy = "Extend it with close(standard), or leave out that age with ages=."
            if self.durations and table_of_row[row] not in self._ultimate_tables:
                issue_age = columns["age"][row] - columns["duration"][row] + self.durations[0]
                remedy = (
                    f"That is a life selected at age {issue_age:g}. Keep only the lives that were "
                    "selected at ages which the standard has, or use its ultimate rates alone."
                )
            raise DataError(f"The standard has no rate for {place}. {remedy}")
        return row_rates

    @cached_property
    def _tables(self) -> tuple[Columns, Array, int]:
        """The keys of each table, the table that each row belongs to, and the number of tables."""
        return distinct_rows(self.columns, list(self.keys), len(self.columns["age"]))

    @cached_property
    def _ultimate_tables(self) -> Array:
        """For each table of a select standard, the last duration's table with its other keys."""
        keys, _, table_count = self._tables
        others = [name for name in self.keys if name != "duration"]
        group = distinct_rows(keys, others, table_count)[1]
        return pd.Series(np.asarray(keys["duration"])).groupby(group).transform("idxmax").to_numpy()

    @cached_property
    def _issue_ages(self) -> tuple[float, float]:
        """A select standard's first issue age, and the age from which it has no select rates.

        Issue ages that come in steps stand for groups, so the last one covers a full step.
        """
        assert self.durations
        is_first = np.asarray(self.columns["duration"]) == self.durations[0]
        ages = np.unique(self.columns["age"][is_first & ~np.isnan(self.columns["mx"])])
        return float(ages[0]), float(ages[-1] + (ages[-1] - ages[-2] if len(ages) > 1 else 1))

    @cached_property
    def _rate_grid(self) -> tuple[Array, Array]:
        """The boundaries of all the tables' age intervals, and the rates between them.

        The rates have a row for each table, with NaN at ages that the table does not cover. A life
        that is selected after the last issue age of a select table has the ultimate rates. One
        that is selected in the year before the first has the rates of the first, since that may be
        its age nearest birthday.
        """
        keys, table_of_row, table_count = self._tables
        age = self.columns["age"]
        end = age + self.columns["width"]
        year_before = [self._issue_ages[0] - 1] if self.durations else []
        edges = np.unique(np.concatenate([[-1, np.inf], year_before, age, end]).round(9))
        first = np.searchsorted(edges, age.round(9))
        stop = np.searchsorted(edges, end.round(9))
        rates = np.full((table_count, len(edges) - 1), np.nan)
        # One table's interval may span several columns, if another table has narrower intervals.
        for step in range((stop - first).max()):
            rows = first + step < stop
            rates[table_of_row[rows], first[rows] + step] = self.columns["mx"][rows]
        if self.durations:
            years_selected = np.asarray(keys["duration"]) - self.durations[0]
            issue_age = (edges[:-1] - years_selected[:, None]).round(9)
            youngest, end_of_selection = self._issue_ages
            too_young = (issue_age >= youngest - 1) & (issue_age < youngest)
            rates = np.where(too_young & np.isnan(rates), np.roll(rates, -1, axis=1), rates)
            too_old = issue_age >= end_of_selection
            rates = np.where(too_old & np.isnan(rates), rates[self._ultimate_tables], rates)
        return edges, rates

    def _match_tables(self, columns: Columns) -> Array:
        """Return the position of the standard's table for each row of the data's `columns`."""
        keys = list(self.keys)
        row_count = len(columns["age"])
        if not keys:
            return np.zeros(row_count, int)
        data_keys, key_of_row, _ = distinct_rows(columns, keys, row_count)
        standard_keys, _, _ = self._tables

        wanted = []
        for name in keys:
            wanted.append([self._match_level(name, value) for value in data_keys[name]])
        available = pd.MultiIndex.from_arrays([np.asarray(standard_keys[name]) for name in keys])
        table_of_key = available.get_indexer(pd.MultiIndex.from_arrays(wanted))
        if self.durations and (table_of_key < 0).any():
            # One group's select period may be shorter than another's.
            ultimate = np.unique(self._ultimate_tables)
            asked = pd.MultiIndex.from_arrays(wanted, names=keys)
            groups = available.set_names(keys)[ultimate].droplevel("duration")
            group = groups.get_indexer(asked.droplevel("duration"))
            last = np.asarray(standard_keys["duration"])[ultimate[group]]
            is_later = (group >= 0) & (asked.get_level_values("duration") > last)
            table_of_key = np.where(is_later, ultimate[group], table_of_key)
        if (table_of_key < 0).any():
            key = format_key({name: data_keys[name][table_of_key.argmin()] for name in keys})
            raise DataError(
                f"The standard has no table for {key}. Add it, or leave those rows out of the data."
            )
        return table_of_key[key_of_row]

    def _match_level(self, name: str, value: object) -> object:
        """Return the standard's level of the key `name` that matches a value in the data.

        If the tables cover periods of several years, a year matches the period that contains it.
        In a select table, any whole duration after the last matches the last.
        """
        standard_keys, _, _ = self._tables
        column = standard_keys[name]
        level = find_level(name, value, column)
        if name == "duration" and self.durations and isinstance(level, Real) and level % 1 == 0:
            level = min(float(level), self.durations[-1])
        if name == "year" and "year_width" in self.columns and level is not None:
            years = self.columns["year"]
            contains = (years <= level) & (level < years + self.columns["year_width"])
            level = years[contains].max() if contains.any() else None
        if level is None or (dtype_kind(column) in "iuf" and level not in column):
            levels = column_levels(column)
            available = f"{levels[0]} to {levels[-1]}" if name == "year" else listing(levels)
            remedy = "use only those years" if name == "year" else "leave those rows out"
            raise DataError(
                f"The standard has no rates for {format_key({name: value})}; it has {available}. "
                f"Extend it, or {remedy}."
            )
        return level


def _mean_rate(mx: Array, years: Array) -> Array:
    """Return each table's central death rate over consecutive intervals of length `years`.

    `mx` has a row for each table and a column for each interval.
    """
    if len(years) == 1:
        return mx[:, 0]
    with np.errstate(invalid="ignore"):  # np.where also divides by rates of 0
        lived = np.where(mx == 0, years, -np.expm1(-mx * years) / mx)
    lived[:, 1:] *= np.exp(-np.cumsum(mx[:, :-1] * years[:-1], axis=1))
    return (mx * lived).sum(axis=1) / lived.sum(axis=1)
