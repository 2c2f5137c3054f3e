"""A standard table, against which experience is measured."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from mortlaw._typing import Array, Data
from mortlaw.data.arrays import Columns, describe, distinct_intervals, distinct_rows
from mortlaw.data.levels import find_level, kind_of, levels_of
from mortlaw.errors import DataError, listing
from mortlaw.tables.lifetable.table import LifeTable
from mortlaw.tables.rates.frames import Tables


@dataclass(frozen=True, eq=False)
class Standard:
    """Central rates by age, for each value of some keys such as sex and year.

    Attributes
    ----------
    columns : dict
        The keys, `age`, `width` and `mx`; and `year_width`, for periods of several years.
    sex : object, optional
        The one sex that the whole of it is for.
    """

    columns: Columns
    keys: tuple[str, ...]
    sex: object = None

    @classmethod
    def of(cls, table: "Data | LifeTable | Standard") -> "Standard":
        """Read a life table, a tidy frame or a file."""
        if isinstance(table, Standard):
            return table
        if isinstance(table, LifeTable):
            frame = table.to_frame()
            table = frame[["age", "width", "qx"]].assign(mx=frame["mx"].where(frame["qx"] == 1))
        try:
            tables = Tables(table, None, None, "central")
            found = tables.each(lambda rates: rates)
        except DataError as error:
            raise DataError(f"In the standard table: {error}") from None
        cells, parts = tables.cells, list(found.values())
        starts = np.array([rows.start for _, rows in cells.tables()])[list(found)]
        first = np.repeat(starts, list(map(len, parts)))
        columns = {
            name: cells[name][first] for name in (*cells.keys, "year_width") if name in cells
        }
        for name in ("age", "width", "mx"):
            columns[name] = np.concatenate([getattr(part, name) for part in parts])
        # Where q is 1 life ends, and whoever outlives the table keeps its last rate.
        ends = np.concatenate([np.isinf(part.hazard) for part in parts])
        columns["width"] = np.where(ends, np.inf, columns["width"])
        sexes = levels_of(cells["sex"]) if "sex" in cells else []
        return cls(columns, cells.keys, sexes[0] if len(sexes) == 1 else None)

    def notes(self, columns: Columns) -> list[str]:
        """Say if one sex's table serves for others."""
        if self.sex in ("female", "male") and set(columns.get("sex", ())) - {self.sex}:
            return [f"The standard is for {self.sex}s, and serves here for the other rows too."]
        return []

    def check(self, names: Collection[str]) -> None:
        """Refuse data that lack what picks one of the tables."""
        for name in (name for name in self.keys if name not in names):
            raise DataError(
                f"The standard has a table for each {name}, and the data have no {name}. Add that "
                f"column, or choose one table, as with standard.query('{name} == ...')."
            )

    @cached_property
    def _tables(self) -> tuple[Columns, Array, int]:
        return distinct_rows(self.columns, list(self.keys), len(self.columns["age"]))

    @cached_property
    def _grid(self) -> tuple[Array, Array]:
        """The edges of all intervals, and each table's rate between them; NaN where it has none."""
        (_, table, count), age = self._tables, self.columns["age"]
        end = age + self.columns["width"]
        edges = np.unique(np.concatenate([[-1, np.inf], age, end]).round(9))
        first, last = (np.searchsorted(edges, each.round(9)) for each in (age, end))
        rates = np.full((count, len(edges) - 1), np.nan)
        for step in range((last - first).max()):
            on = first + step < last
            rates[table[on], first[on] + step] = self.columns["mx"][on]
        return edges, rates

    def intervals(self, start: float) -> tuple[Array, Array]:
        """Return the intervals from an age on, for as long as every table has a rate."""
        edges, rates = self._grid
        at = np.searchsorted(edges, start, "right") - 1
        count = int(np.cumprod(rates[:, at:].min(axis=0) > 0).sum())
        edges = np.append(start, edges[at + 1 : at + 1 + count])
        return edges[:-1], np.diff(edges)

    def _table_of(self, columns: Columns) -> Array:
        """Return the table that each row belongs to."""
        keys, size = list(self.keys), len(columns["age"])
        if not keys:
            return np.zeros(size, int)
        wanted, place, _ = distinct_rows(columns, keys, size)
        levels = [[self._level(name, value) for value in wanted[name]] for name in keys]
        known = pd.MultiIndex.from_arrays([np.asarray(self._tables[0][name]) for name in keys])
        table = known.get_indexer(pd.MultiIndex.from_arrays(levels))
        if (table < 0).any():
            key = describe({name: wanted[name][table.argmin()] for name in keys})
            raise DataError(
                f"The standard has no table for {key}. Add it, or leave those rows out."
            )
        return table[place]

    def _level(self, name: str, value: object) -> object:
        column = self._tables[0][name]
        level = find_level(name, value, column)
        if name == "year" and "year_width" in self.columns and level is not None:
            years = self.columns["year"]
            inside = (years <= level) & (level < years + self.columns["year_width"])
            level = years[inside].max() if inside.any() else None
        if level is None or (kind_of(column) in "iuf" and level not in column):
            known = levels_of(column)
            held = f"{known[0]} to {known[-1]}" if name == "year" else listing(known)
            remedy = "keep to those years" if name == "year" else "leave those rows out"
            raise DataError(
                f"The standard has no rates for {describe({name: value})}; it has {held}. Extend "
                f"it, or {remedy}."
            )
        return level

    def rates(self, columns: Columns) -> Array:
        """Return each row's central rate; over several intervals, that of the standard's lives."""
        (edges, grid), table = self._grid, self._table_of(columns)
        starts, widths, column = distinct_intervals(columns["age"], columns["width"])
        rates = np.empty((len(grid), len(starts)))
        for at, (start, width) in enumerate(zip(starts, widths, strict=True)):
            years = np.diff(edges.clip(start, start + width))
            mx, years = grid[:, years > 1e-9], years[years > 1e-9]
            with np.errstate(invalid="ignore"):  # a rate of 0 is lived through whole
                lived = np.where(mx == 0, years, -np.expm1(-mx * years) / mx)
            lived[:, 1:] *= np.exp(-np.cumsum(mx[:, :-1] * years[:-1], axis=1))
            rates[:, at] = mx[:, 0] if len(years) == 1 else (mx * lived).sum(1) / lived.sum(1)
        if np.isnan(found := rates[table, column]).any():
            row = np.isnan(found).argmax()
            where = describe({name: columns[name][row] for name in (*self.keys, "age")})
            raise DataError(
                f"The standard has no rate for {where}. Extend it with close(standard), or narrow "
                "ages=."
            )
        return found
