"""Checked cells: one age interval of one table each, in a fixed order."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from mortlaw._typing import Array
from mortlaw.data.columns import MEASURES
from mortlaw.data.widths import infer_widths
from mortlaw.errors import DataError, check_choice, counted, listing

#: Column name to values: a NumPy array, or a pandas Categorical, which keeps its order of levels.
Columns = dict[str, Any]
#: The column of precision weights; no formula can name it.
WEIGHTS = "`weights`"


@dataclass(frozen=True, eq=False)
class Cells:
    """Rows of a tidy frame, sorted by table and then age, so that row order never matters.

    Attributes
    ----------
    columns : dict
        Every column as an array; `age` and `width` are always there.
    rows : ndarray
        Each cell's position in the frame that it came from.
    labels : pandas.Index
        That frame's whole index.
    keys : tuple of str
        The columns that tell one table from another, such as `sex` and `year`.
    table : ndarray
        Each cell's table, as an integer that never decreases.
    initial : bool
        Whether `exposure` is initial rather than central.
    notes : tuple of str
        What was assumed or left out on the way here.
    """

    columns: Columns
    rows: Array
    labels: pd.Index
    keys: tuple[str, ...]
    table: Array
    initial: bool = False
    notes: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.rows)

    def __contains__(self, name: str) -> bool:
        return name in self.columns

    def __getitem__(self, name: str) -> Any:
        return self.columns[name]

    @property
    def age(self) -> Array:
        """The start of each interval."""
        return self.columns["age"]

    @property
    def width(self) -> Array:
        """The length of each interval; infinite for an open group."""
        return self.columns["width"]

    @property
    def has_counts(self) -> bool:
        """Whether there are deaths and exposures."""
        return "deaths" in self and "exposure" in self

    @property
    def covariates(self) -> list[str]:
        """The columns that describe a cell rather than measure it."""
        return covariates_of(self.columns)

    @property
    def central_exposure(self) -> Array:
        """Person-years lived."""
        if self.initial:
            span = np.where(np.isinf(self.width), np.nan, self.width)
            return span * (self["exposure"] - self["deaths"] / 2)
        return self["exposure"]

    @property
    def initial_exposure(self) -> Array:
        """Lives that enter each interval."""
        if self.initial:
            return self["exposure"]
        return self["exposure"] / self.width + self["deaths"] / 2

    def probability(self, source: str | None = None) -> Array:
        """Return q from "qx", "mx" or "counts"; by default the first of these that there is."""
        source = source or next((name for name in ("qx", "mx") if name in self), "counts")
        if source == "counts":
            return self["deaths"] / self.initial_exposure
        return self["qx"] if source == "qx" else -np.expm1(-self.width * self["mx"])

    def take(self, which: Array | slice) -> "Cells":
        """Keep the cells that a mask, a slice or increasing positions pick out."""
        columns = {name: values[which] for name, values in self.columns.items()}
        return replace(self, columns=columns, rows=self.rows[which], table=self.table[which])

    def assign(self, **columns: Any) -> "Cells":
        """Add or replace columns."""
        return replace(self, columns=self.columns | columns)

    def noting(self, note: str) -> "Cells":
        """Add a note."""
        return replace(self, notes=(*self.notes, note))

    def without(self, mask: Array, reason: str) -> "Cells":
        """Leave cells out, and count them in the notes."""
        if not mask.any():
            return self
        cells, first = counted(int(mask.sum()), "cell"), self.place(int(mask.argmax()))
        where = first if mask.sum() == 1 else f"the first is {first}"
        return self.take(~mask).noting(f"Left out {cells} {reason}: {where}.")

    def tables(self) -> Iterator[tuple[dict[str, Any], slice]]:
        """Yield each table's key and the slice of its cells."""
        edges = np.flatnonzero(np.diff(self.table, prepend=-1, append=-1))
        for first, end in pairwise(edges):
            yield {key: plain(self[key][first]) for key in self.keys}, slice(first, end)

    def place(self, cell: int) -> str:
        """Name a cell for a message: its row label, table and age."""
        key = {name: self[name][cell] for name in (*self.keys, "age")}
        return f"row {plain(self.labels[self.rows[cell]])} ({describe(key)})"

    def refuse(self, mask: Array, fault: str, remedy: str) -> None:
        """Raise a `DataError` that names the first cell in `mask`, if there is one."""
        if mask.any():
            others = int(mask.sum()) - 1
            more = f" and {counted(others, 'other row')}" if others else ""
            raise DataError(f"{fault} in {self.place(int(mask.argmax()))}{more}. {remedy}")

    def series(self, values: Array, name: str | None = None) -> pd.Series:
        """Label one value per cell, in the row order of the caller's frame."""
        order = np.argsort(self.rows)
        return pd.Series(values[order], index=self.labels[self.rows[order]], name=name)

    def to_frame(self) -> pd.DataFrame:
        """Return the cells as a frame, with the caller's labels and row order."""
        order = np.argsort(self.rows)
        columns = {name: values[order] for name, values in self.columns.items()}
        return pd.DataFrame(columns, index=self.labels[self.rows[order]])


def plain(value: Any) -> Any:
    """Turn a NumPy scalar into a Python one, and a whole float into an integer."""
    if isinstance(value, np.number | np.bool_ | np.str_):
        value = value.item()
    return int(value) if isinstance(value, float) and value.is_integer() else value


def describe(key: Mapping[str, Any]) -> str:
    """Write a table's key as "sex=male, year=1980"."""
    return ", ".join(f"{name}={plain(value)}" for name, value in key.items())


def covariates_of(names: Iterable[str]) -> list[str]:
    """Pick the columns that may be covariates."""
    return [name for name in names if name not in (*MEASURES, "age", "width", WEIGHTS)]


def columns_of(frame: pd.DataFrame) -> Columns:
    """Copy a tidy frame's columns into plain arrays."""
    columns: Columns = {}
    for name, column in frame.items():
        numeric = name in (*MEASURES, "age", "width")
        if isinstance(column.dtype, pd.CategoricalDtype) and name not in ("age", "width"):
            values = column.array.copy()
        elif isinstance(column.dtype, np.dtype) and (column.dtype.kind in "iuf" or not numeric):
            values = column.to_numpy(float if numeric else None, copy=True)
        elif numeric or column.dtype.kind in "iuf":
            values = column.to_numpy(float, copy=True, na_value=np.nan)
        else:
            values = column.to_numpy(object, copy=True, na_value=None)
        columns[str(name)] = values
    return columns


def codes_of(values: Any) -> tuple[Array, Any]:
    """Return each value's rank among the sorted levels (-1 if missing), and the levels."""
    return pd.factorize(values, sort=True)


def combine_codes(columns: Iterable[Any], size: int) -> Array:
    """Rank rows by several columns at once, the first being the most significant."""
    combined = np.zeros(size, dtype=np.int64)
    for values in columns:
        codes, levels = codes_of(values)
        combined = (
            codes_of(combined * (len(levels) + 1) + codes + 1)[0] if combined.any() else codes
        )
        combined = combined - combined.min(initial=0)
    return combined


def check_cells(
    columns: Columns,
    labels: pd.Index,
    exposure_type: str = "central",
    values: Iterable[str] = (),
) -> Cells:
    """Sort a tidy frame's columns into tables, and refuse impossible values.

    Missing measures stay, as NaN. Survivors `lx` also give `qx`, where there is no other rate.

    Parameters
    ----------
    columns : dict
        From `columns_of`.
    labels : pandas.Index
        The frame's index, for messages.
    exposure_type : {"central", "initial"}
    values : iterable of str
        Further columns that measure a cell, such as weights, and so tell no tables apart.
    """
    check_choice("exposure_type", exposure_type, ("central", "initial"))
    if not len(labels):
        raise DataError("The data have no rows. Check the filter that made them.")
    if not ({"deaths", "exposure"} <= columns.keys() or {"qx", "mx", "lx"} & columns.keys()):
        raise DataError(
            "The data hold no mortality: they need 'deaths' with 'exposure', or 'qx', 'mx' or "
            f"'lx', and have {listing(columns, 20)}. Name a column with columns={{'yours': 'qx'}}."
        )
    age, size = columns["age"], len(labels)
    unsorted = Cells(columns, np.arange(size), labels, (), np.zeros(size, int))
    unsorted.refuse(~np.isfinite(age) | (age < 0), "'age' is missing or negative", "Correct it.")

    keys = _table_keys(columns, set(values))
    table = combine_codes((columns[key] for key in keys), size)
    unsorted = replace(unsorted, keys=keys, table=table, initial=exposure_type == "initial")
    cells = _with_widths(unsorted.take(np.lexsort((age, table))))
    _check_measures(cells)
    if "lx" in cells and not (cells.has_counts or "qx" in cells or "mx" in cells):
        cells = cells.assign(qx=_qx_from_survivors(cells))
    return cells


def _table_keys(columns: Columns, values: set[str]) -> tuple[str, ...]:
    """Find the columns that, with age, tell the rows apart; the rest only describe them."""
    if (np.diff(np.sort(columns["age"])) > 0).all():
        return ()
    cell, ages = pd.factorize(columns["age"])
    distinct = len(ages)
    names = [name for name in covariates_of(columns) if name not in values]
    coded = {name: pd.factorize(columns[name], use_na_sentinel=False) for name in names}
    keys = set()
    for name in sorted(
        names, key=lambda n: (n not in ("sex", "year"), n.endswith("_width"), len(coded[n][1]))
    ):
        codes, levels = coded[name]
        finer, seen = pd.factorize(cell * len(levels) + codes)
        if len(seen) > distinct:
            cell, distinct = finer, len(seen)
            keys.add(name)
    return tuple(sorted(keys, key=lambda name: (name == "year", name)))


def _with_widths(cells: Cells) -> Cells:
    age, same_table = cells.age, np.diff(cells.table) == 0
    repeats = np.append(False, same_table & (np.diff(age) == 0))
    if repeats.any():
        twin = plain(cells.labels[cells.rows[repeats.argmax() - 1]])
        cells.refuse(
            repeats,
            f"Duplicate cells: row {twin} comes again",
            "Remove the copies, sum them, or add the column that tells them apart.",
        )
    width = cells.columns.get("width", np.full(len(cells), np.nan))
    cells.refuse(width <= 0, "'width' is not positive", "Give the length of the interval in years.")
    if (unknown := np.isnan(width)).any():
        width = np.where(unknown, infer_widths(age, cells.table), width)
        if (width[unknown] != 1).any():
            last = np.flatnonzero(unknown)[-1]
            cells = cells.noting(
                "The data give no widths, so the steps between ages serve: intervals of "
                f"{listing(f'{n:g}' for n in np.unique(width[unknown]))} years, up to one from "
                f"{age[last]:g} to {age[last] + width[last]:g}. A 'width' column or a label "
                "such as '85+' says otherwise."
            )
    cells = cells.assign(width=width)
    cells.refuse(
        np.append(False, same_table & (age[:-1] + width[:-1] > age[1:] + 1e-6)),
        "An age interval overlaps the one before it",
        "Keep either a group or its parts, not both.",
    )
    return cells


def _check_measures(cells: Cells) -> None:
    for name in ("deaths", "exposure", "qx", "mx", "lx"):
        if name in cells:
            cells.refuse(
                (cells[name] < 0) | np.isinf(cells[name]),
                f"{name!r} is negative or infinite",
                "Correct it, or mark it as missing.",
            )
    if "qx" in cells:
        cells.refuse(
            cells["qx"] > 1,
            "'qx' is above 1",
            "It is a probability: for rates per 1,000 pass per=1000, and call central rates 'mx'.",
        )


def _qx_from_survivors(cells: Cells) -> Array:
    lx = cells["lx"]
    follows = (np.diff(cells.table) == 0) & np.isclose(np.diff(cells.age), cells.width[:-1])
    cells.refuse(
        np.append(False, follows & (np.diff(lx) > 0)),
        "'lx' rises",
        "Survivors cannot grow with age; if these are people counted, call the column 'exposure'.",
    )
    after = np.append(np.where(follows, lx[1:], np.nan), np.nan)
    after[np.isinf(cells.width)] = 0
    return np.divide(lx - after, lx, out=np.full(len(lx), np.nan), where=lx > 0)
