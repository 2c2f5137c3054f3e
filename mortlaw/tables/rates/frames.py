"""Split a data frame into its tables, and assemble the results into a frame again.

A frame may hold many tables, such as one for each sex and year. The public functions of `tables`
read it into a `TableSet`, work on each table's `TableRates`, and stack the results and notes.
"""

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from numbers import Real
from typing import TypeVar

import numpy as np
import pandas as pd

from mortlaw._typing import Array, Covariates, Data, Level
from mortlaw.data.arrays import factorize_sorted, format_key, frame_to_columns, python_scalar
from mortlaw.data.checks import check_cells
from mortlaw.data.parsing.aliases import resolve_column, resolve_label
from mortlaw.data.parsing.synonyms import has_mortality
from mortlaw.errors import DataError, MortlawError, counted, listing, suggestion
from mortlaw.notes import Note, code_of, prefixed, without_codes
from mortlaw.readers import as_frame
from mortlaw.tables.rates.columns import add_rates_from_expectancies, rates_from_cells
from mortlaw.tables.rates.table_rates import TableRates

T = TypeVar("T")


class TableSet:
    """The tables in a data frame, and the notes that are collected while working on them.

    The methods identify a table by its position in `keys`.

    Parameters
    ----------
    data, columns, per, exposure_type
        As in `life_table`.
    select_rows : callable, optional
        Takes the tidy frame and returns the rows to keep. It runs before the rows are checked.

    Attributes
    ----------
    cells : Cells
        The checked rows of all the tables.
    keys : list of dict
        For each table in sorted order, the covariates that distinguish it from the others.
    """

    def __init__(
        self,
        data: Data,
        columns: Mapping[str, str] | None,
        per: float | None,
        exposure_type: str,
        select_rows: Callable[[pd.DataFrame], pd.DataFrame] | None = None,
    ) -> None:
        """Read the data, check them, and find the rows of each table."""
        frame = as_frame(data, columns=columns, per=per)
        if select_rows:
            frame = select_rows(frame)
        self._renames = columns
        self._input_notes = list(frame.attrs.get("notes", ()))
        self._table_notes: list[tuple[int, str]] = []

        self._only_expectancies = "ex" in frame and not has_mortality(frame.columns)
        if self._only_expectancies:
            frame = frame.assign(qx=np.nan)
        self.cells = check_cells(frame_to_columns(frame), frame.index, exposure_type)
        if self._only_expectancies:
            # The last row becomes an open age group, so a note on its assumed width would be false.
            notes = without_codes(self.cells.notes, "widths_assumed")
            self.cells = replace(self.cells, notes=tuple(notes))

        self.keys = [key for key, _ in self.cells.tables()]
        self._rows = [rows for _, rows in self.cells.tables()]

    def read_rates(self, a0: str | float | None = None) -> dict[int, TableRates]:
        """Return the rates of each table, leaving out any table whose rates are all missing.

        The notes on reading a table stay in its `TableRates`. `a0` is as in `life_table`.
        """
        rates_by_table = {}
        for table, rows in enumerate(self._rows):
            with self.naming_errors(table):
                cells = self.cells.take(rows)
                notes: list[str] = []
                if self._only_expectancies:
                    cells, notes = add_rates_from_expectancies(cells, a0)
                rates = rates_from_cells(cells, a0).with_notes(*notes)
            if np.isnan(rates.cum_hazard).all():
                text = "Every rate is missing, so the table is left out of the result."
                self.add_notes(table, Note("table_without_rates", text))
            else:
                rates_by_table[table] = rates
        if not rates_by_table:
            raise DataError("Every rate is missing. Choose another table, or check the columns.")
        return rates_by_table

    def apply(
        self, function: Callable[[TableRates], T], a0: str | float | None = None
    ) -> dict[int, T]:
        """Return the result of `function` for the rates of each table.

        If a result has an attribute `notes`, they are collected. An error names its table.
        """
        results = {}
        for table, rates in self.read_rates(a0).items():
            with self.naming_errors(table):
                results[table] = function(rates)
            self.add_notes(table, *getattr(results[table], "notes", ()))
        return results

    def rates(self) -> dict[int, TableRates]:
        """Return the rates of each table as `read_rates` does, and collect their notes."""
        return self.apply(lambda rates: rates)

    @contextmanager
    def naming_errors(self, table: int) -> Iterator[None]:
        """Start the message of any `MortlawError` with the keys of the table that it is about."""
        try:
            yield
        except MortlawError as error:
            if not self.keys[table]:
                raise
            raise type(error)(f"In {format_key(self.keys[table])}: {error}") from None

    def covariates(self, table: int) -> Covariates:
        """Return a table's value of each covariate that does not vary with age."""
        first_row = self._rows[table].start
        return {
            name: python_scalar(self.cells[name][first_row]) for name in self._constant_covariates
        }

    def period(self, table: int) -> tuple[float, float]:
        """Return the first calendar year of a table, and the number of years that it covers."""
        covariates = self.covariates(table)
        year = covariates.get("year")
        if not isinstance(year, Real) or pd.isna(year):
            raise DataError(
                "Each table needs one 'year' that is a number. If that column has another name, "
                "give columns={'your name': 'year'}."
            )
        return float(year), float(np.nan_to_num(covariates.get("year_width", 1), nan=1))

    def tidy_name(self, name: str) -> str:
        """Return the name in `cells` of a column that the user refers to as `name`."""
        return _tidy_name(name, self.cells.columns, self._renames)

    def levels(self, by: str) -> list[Level]:
        """Return the sorted values of the column `by`, which must distinguish the tables."""
        if by not in self.cells.keys:
            raise DataError(
                f"The data hold no tables that differ by {by!r}. {suggestion(by, self.cells.keys)}"
            )
        _, levels = factorize_sorted(self.cells[by])
        return [python_scalar(level) for level in levels]

    def match_references(self, tables: Iterable[int], by: str, reference: Level) -> dict[int, int]:
        """Return the reference table of each of `tables`.

        A table's reference has the value `reference` in the column `by`, and the same other keys.
        A table that has no reference among `tables` is left out, with a note.
        """
        levels = self.levels(by)
        reference = resolve_label(by, reference, levels)
        if reference not in levels:
            raise DataError(f"No table has {by}={reference!r}. {suggestion(reference, levels)}")
        table_by_key = {tuple(self.keys[table].values()): table for table in tables}
        references = {}
        for table in table_by_key.values():
            reference_key = tuple((self.keys[table] | {by: reference}).values())
            if reference_key in table_by_key:
                references[table] = table_by_key[reference_key]
            else:
                text = (
                    f"The table is left out, because there is no matching table with "
                    f"{by}={reference} to compare it with. Add one, or choose another reference=."
                )
                self.add_notes(table, Note("no_reference_table", text))
        return references

    def add_notes(self, table: int, *notes: str) -> None:
        """Record notes about one table."""
        self._table_notes += [(table, note) for note in notes]

    def add_data_notes(self, *notes: str) -> None:
        """Record notes about the data as a whole."""
        self._input_notes += notes

    def notes(self) -> list[str]:
        """Return the notes on the data, followed by the notes on the tables.

        Notes that have the same code are reported once, in the words of the first table that has
        one. The note names that table, unless every table has exactly the same note.
        """
        # A table may have several notes with one code. Numbering them keeps them all.
        occurrences: Counter[tuple[int, str]] = Counter()
        groups: dict[tuple[str, int], list[tuple[int, str]]] = {}
        for table, note in self._table_notes:
            kind = code_of(note) or note
            occurrences[table, kind] += 1
            groups.setdefault((kind, occurrences[table, kind]), []).append((table, note))

        notes = [*self._input_notes, *self.cells.notes]
        for group in groups.values():
            table, note = group[0]
            if len(group) == len(self.keys) and all(other == note for _, other in group):
                notes.append(note)
                continue
            place = format_key(self.keys[table])
            if len(group) > 1:
                place += f" (and similarly in {counted(len(group) - 1, 'other table')})"
            notes.append(prefixed(f"In {place}: ", note))
        return list(dict.fromkeys(notes))

    def notes_on_dropped_covariates(self) -> list[str]:
        """Return a note on the covariates that vary with age, for a result that has new ages."""
        if not self._age_varying_covariates:
            return []
        note = Note(
            "age_varying_columns_dropped",
            "Columns that vary with age are left out, because they have no values for the new "
            f"ages: {listing(self._age_varying_covariates)}. Add them again if you need them.",
        )
        return [note]

    def stack(
        self, results: Mapping[int, Mapping[str, Array]], notes: Iterable[str] = ()
    ) -> pd.DataFrame:
        """Return one frame with the results of all the tables, each beside its covariates.

        `results` holds the same columns for each table, including `age`. The frame's
        `attrs["notes"]` has the collected notes, followed by `notes`.
        """
        if not results:
            raise DataError(f"The tables have nothing to compare. {' '.join(self.notes())}")
        sizes = [len(result["age"]) for result in results.values()]
        first_rows = np.repeat([self._rows[table].start for table in results], sizes)
        columns = {name: self.cells[name][first_rows] for name in self._constant_covariates}
        for name in next(iter(results.values())):
            columns[name] = np.concatenate([result[name] for result in results.values()])
        if not (columns["age"] % 1).any():
            columns["age"] = columns["age"].astype(int)
        frame = pd.DataFrame(columns)
        frame.attrs["notes"] = [*self.notes(), *notes]
        return frame

    def stack_rates(
        self, results: Mapping[int, TableRates], same_ages: bool = False
    ) -> pd.DataFrame:
        """Return one frame with new rates for all the tables.

        Deaths and survivors are left out, because they would contradict the new rates. If the
        results have the `same_ages` as the data, the exposure and all covariates are kept.
        """
        names = ["age", "width", "qx", "mx"]
        if any(np.isfinite(rates.ax).any() for rates in results.values()):
            names.append("ax")
        if same_ages and "exposure" in self.cells:
            names.append("exposure")
        columns_by_table = {}
        for table, rates in results.items():
            columns_by_table[table] = {name: getattr(rates, name) for name in names}
        if not (same_ages and self._age_varying_covariates):
            return self.stack(columns_by_table, self.notes_on_dropped_covariates())

        rows = np.concatenate(
            [self._rows[table].start + np.arange(len(rates)) for table, rates in results.items()]
        )
        varying = {name: self.cells[name][rows] for name in self._age_varying_covariates}
        return self.stack(columns_by_table).assign(**varying)

    @cached_property
    def _age_varying_covariates(self) -> list[str]:
        """The names of the covariates that change with age inside some table."""
        same_table = np.diff(self.cells.table) == 0
        names = []
        for name in self.cells.covariates:
            codes, _ = pd.factorize(self.cells[name])
            if np.diff(codes)[same_table].any():
                names.append(name)
        return names

    @cached_property
    def _constant_covariates(self) -> list[str]:
        """The names of the covariates that have one value in each table."""
        return [name for name in self.cells.covariates if name not in self._age_varying_covariates]


def filter_rows(
    frame: pd.DataFrame, where: Mapping[str, Level], renames: Mapping[str, str] | None
) -> pd.DataFrame:
    """Return the rows of a tidy frame that have the value in `where` for each of its columns.

    Names and values may be the user's own or the tidy ones. `renames` is the user's `columns=`.
    """
    for user_name, value in where.items():
        name = _tidy_name(user_name, frame.columns, renames)
        if name not in frame.columns:
            raise DataError(
                f"There is no column {user_name!r}. {suggestion(user_name, frame.columns)}"
            )
        if np.ndim(value):
            raise DataError(f"{user_name}= picks one table, so give it one value, not {value!r}.")
        levels = [python_scalar(level) for level in frame[name].unique()]
        matches = frame[name].isin([resolve_label(name, value, levels)])
        if not matches.any():
            choices = listing(map(repr, levels), 12)
            raise DataError(f"No row has {user_name}={value!r}. Choose from: {choices}.")
        frame = frame[matches]
    return frame


def _tidy_name(name: str, columns: Collection[str], renames: Mapping[str, str] | None) -> str:
    """Return the name among the tidy `columns` for a column that the user calls `name`."""
    if name in columns:
        return name
    renamed = renames.get(name, name) if renames else name
    return resolve_column(renamed, columns)
