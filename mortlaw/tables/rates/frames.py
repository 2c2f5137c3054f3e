"""Take a tidy frame apart into tables, and put results together again."""

import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from numbers import Real
from typing import TypeVar

import numpy as np
import pandas as pd

from mortlaw._typing import Array, Covariates, Data, Level
from mortlaw.data.arrays import codes_of, columns_of, describe, plain
from mortlaw.data.checks import NO_WIDTHS, check_cells
from mortlaw.data.parsing.aliases import our_label, our_name
from mortlaw.data.parsing.synonyms import has_mortality
from mortlaw.errors import DataError, MortlawError, counted, listing, suggestion
from mortlaw.readers import as_frame
from mortlaw.tables.rates.expectancies import with_rates_from_expectancies
from mortlaw.tables.rates.table_rates import Rates, read_rates

T = TypeVar("T")


class Tables:
    """The tables in a frame, numbered in the order of their keys, and the notes on them.

    Attributes
    ----------
    cells : Cells
    keys : list of dict
        What tells each table from the others.
    """

    def __init__(
        self,
        data: Data,
        columns: Mapping[str, str] | None,
        per: float | None,
        exposure_type: str,
        pick: Callable[[pd.DataFrame], pd.DataFrame] | None = None,
    ) -> None:
        frame = as_frame(data, columns=columns, per=per)
        if pick:
            frame = pick(frame)
        self._inherited = list(frame.attrs.get("notes", ()))
        self._renames = columns
        self._by_expectancy = "ex" in frame and not has_mortality(frame.columns)
        given = columns_of(frame.assign(qx=np.nan) if self._by_expectancy else frame)
        self.cells = check_cells(given, frame.index, exposure_type)
        if self._by_expectancy:  # whose last row is open, whatever the steps between ages
            notes = tuple(note for note in self.cells.notes if not note.startswith(NO_WIDTHS))
            self.cells = replace(self.cells, notes=notes)
        self.keys = [key for key, _ in self.cells.tables()]
        self._rows = [rows for _, rows in self.cells.tables()]
        self._remarks: list[tuple[int, str]] = []

    def rates(self, a0: str | float | None = None) -> dict[int, Rates]:
        """Return the rates of every table that has any."""
        found = {}
        for table, rows in enumerate(self._rows):
            with self.naming(table):
                cells, notes = self.cells.take(rows), list[str]()
                if self._by_expectancy:
                    cells, notes = with_rates_from_expectancies(cells, a0)
                rates = read_rates(cells, a0).noting(*notes)
            if np.isnan(rates.hazard).all():
                self.note(table, "Left out, since every rate is missing.")
            else:
                found[table] = rates
        if not found:
            raise DataError("Every rate is missing. Choose another table, or check the columns.")
        return found

    def each(self, work: Callable[[Rates], T], a0: str | float | None = None) -> dict[int, T]:
        """Work on every table that has rates, gathering notes and naming the table in errors."""
        results = {}
        for table, rates in self.rates(a0).items():
            with self.naming(table):
                results[table] = work(rates)
            for note in getattr(results[table], "notes", ()):
                self.note(table, note)
        return results

    @contextmanager
    def naming(self, table: int) -> Iterator[None]:
        """Say which table an error is about."""
        try:
            yield
        except MortlawError as error:
            if not self.keys[table]:
                raise
            raise type(error)(f"In {describe(self.keys[table])}: {error}") from None

    def covariates(self, table: int) -> Covariates:
        """Return the covariates that describe a whole table."""
        names = (name for name in self.cells.covariates if name not in self._varying)
        return {name: plain(self.cells[name][self._rows[table].start]) for name in names}

    def period(self, table: int) -> tuple[float, float]:
        """Return a table's first year, and its number of years."""
        own = self.covariates(table)
        if not isinstance(year := own.get("year"), Real) or pd.isna(year):
            raise DataError(
                "Each table needs one 'year' that is a number. Name that column with "
                "columns={'yours': 'year'}."
            )
        return float(year), float(np.nan_to_num(own.get("year_width", 1), nan=1))

    def left_out(self) -> list[str]:
        """Return a note on the covariates that vary with age, which new rows cannot keep."""
        if not self._varying:
            return []
        return [f"Left out {listing(self._varying)}, since the new ages have no values for them."]

    def note(self, table: int, note: str) -> None:
        """Add a note on one table."""
        self._remarks.append((table, note))

    def notes(self) -> list[str]:
        """Return the notes; of those that differ only in numbers, the first stands for all."""
        kinds: dict[str, list[tuple[int, str]]] = {}
        for table, note in self._remarks:
            kind = re.sub(r"\b(ages?|and|more)\b|\d(e[+-])?|[., ]", "", note)
            kinds.setdefault(kind, []).append((table, note))
        notes = [*self._inherited, *self.cells.notes]
        for alike in kinds.values():
            table, note = alike[0]
            if len(alike) < len(self.keys) or any(other != note for _, other in alike):
                others = f" (likewise {counted(len(alike) - 1, 'other table')})"
                note = f"In {describe(self.keys[table])}{others if alike[1:] else ''}: {note}"
            notes.append(note)
        return list(dict.fromkeys(notes))

    def column(self, name: str) -> str:
        """Return the tidy name of a column that the caller names."""
        return _tidy_name(name, self.cells.columns, self._renames)

    def levels(self, by: str) -> list[Level]:
        """Return the values, in order, of a column that tells the tables apart."""
        if by not in self.cells.keys:
            raise DataError(
                f"The data hold no tables that differ by {by!r}. {suggestion(by, self.cells.keys)}"
            )
        return [plain(level) for level in codes_of(self.cells[by])[1]]

    def partners(self, tables: Iterable[int], by: str, level: Level) -> dict[int, int]:
        """Match each table with the one that has this `level` of `by` and is otherwise alike."""
        levels = self.levels(by)
        if (level := our_label(by, level, levels)) not in levels:
            raise DataError(f"No table has {by}={level!r}. {suggestion(level, levels)}")
        found = {tuple(self.keys[table].values()): table for table in tables}
        pairs = {}
        for table in found.values():
            wanted = tuple((self.keys[table] | {by: level}).values())
            if wanted in found:
                pairs[table] = found[wanted]
            else:
                self.note(table, f"Left out, for want of a table with {by}={level} to match it.")
        return pairs

    def frame(
        self, parts: Mapping[int, Mapping[str, Array]], notes: Iterable[str] = ()
    ) -> pd.DataFrame:
        """Stack the tables' results, each beside the covariates that describe its whole table."""
        if not parts:
            raise DataError(f"The tables have nothing to compare. {' '.join(self.notes())}")
        sizes = [len(part["age"]) for part in parts.values()]
        first = np.repeat([self._rows[table].start for table in parts], sizes)
        varying = self._varying
        columns = {n: self.cells[n][first] for n in self.cells.covariates if n not in varying}
        for name in next(iter(parts.values())):
            columns[name] = np.concatenate([part[name] for part in parts.values()])
        if not (columns["age"] % 1).any():
            columns["age"] = columns["age"].astype(int)
        frame = pd.DataFrame(columns)
        frame.attrs["notes"] = [*self.notes(), *notes]
        return frame

    def rates_frame(self, results: Mapping[int, Rates], same_rows: bool = False) -> pd.DataFrame:
        """Stack new rates, without the counts and survivors that would contradict them."""
        names = ["age", "width", "qx", "mx"]
        if any(np.isfinite(rates.ax).any() for rates in results.values()):
            names.append("ax")
        if same_rows and "exposure" in self.cells:
            names.append("exposure")
        parts = {t: {name: getattr(rates, name) for name in names} for t, rates in results.items()}
        if not (same_rows and (varying := self._varying)):
            return self.frame(parts, self.left_out())
        rows = np.concatenate([self._rows[t].start + np.arange(len(results[t])) for t in results])
        return self.frame(parts).assign(**{name: self.cells[name][rows] for name in varying})

    @cached_property
    def _varying(self) -> list[str]:
        """Find the covariates that change with age inside a table."""
        inside = np.diff(self.cells.table) == 0
        codes = {name: pd.factorize(self.cells[name])[0] for name in self.cells.covariates}
        return [name for name, code in codes.items() if np.diff(code)[inside].any()]


def filtered(
    frame: pd.DataFrame, where: Mapping[str, Level], renames: Mapping[str, str] | None
) -> pd.DataFrame:
    """Keep the rows with these values, under the caller's names and labels or the tidy ones."""
    for given, value in where.items():
        if (name := _tidy_name(given, frame.columns, renames)) not in frame.columns:
            raise DataError(f"There is no column {given!r}. {suggestion(given, frame.columns)}")
        if np.ndim(value):
            raise DataError(f"{given}= picks one table, so give it one value, not {value!r}.")
        levels = [plain(level) for level in frame[name].unique()]
        if not (chosen := frame[name].isin([our_label(name, value, levels)])).any():
            held = listing(map(repr, levels), 12)
            raise DataError(f"No row has {given}={value!r}. Choose from: {held}.")
        frame = frame[chosen]
    return frame


def _tidy_name(name: str, columns: Collection[str], renames: Mapping[str, str] | None) -> str:
    return name if name in columns else our_name((renames or {}).get(name, name), columns)
