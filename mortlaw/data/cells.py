"""Checked cells: one age interval of one table each, in a fixed order."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import pandas as pd

from mortlaw._typing import Array, Covariates
from mortlaw.data.arrays import Columns, Vector, covariates_of, describe, plain, take_rows
from mortlaw.errors import DataError, counted
from mortlaw.notes import Note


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
    lives : bool
        Whether each cell is a spell of one life, as `spells` has it.
    """

    columns: Columns
    rows: Array
    labels: pd.Index
    keys: tuple[str, ...]
    table: Array
    initial: bool = False
    notes: tuple[str, ...] = ()
    lives: bool = False

    def __len__(self) -> int:
        return len(self.rows)

    def __contains__(self, name: str) -> bool:
        return name in self.columns

    def __getitem__(self, name: str) -> Vector:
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
    def last_age(self) -> float:
        """The start of the oldest interval; for lives, the oldest year of age that they reach."""
        return float((self.age + self.width - 1 if self.lives else self.age).max())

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
        columns = take_rows(self.columns, which)
        return replace(self, columns=columns, rows=self.rows[which], table=self.table[which])

    def assign(self, **columns: Vector) -> "Cells":
        """Add or replace columns."""
        return replace(self, columns=self.columns | columns)

    def noting(self, *notes: str) -> "Cells":
        """Add notes."""
        return replace(self, notes=(*self.notes, *notes)) if notes else self

    def without(self, mask: Array, reason: str) -> "Cells":
        """Leave cells out, and count them in the notes."""
        if not mask.any():
            return self
        cells, first = (
            counted(int(mask.sum()), "row" if self.lives else "cell"),
            self.place(int(mask.argmax())),
        )
        where = first if mask.sum() == 1 else f"the first is {first}"
        return self.take(~mask).noting(
            Note("rows_left_out", f"Left out {cells} {reason}: {where}.")
        )

    def tables(self) -> Iterator[tuple[Covariates, slice]]:
        """Yield each table's key and the slice of its cells."""
        edges = np.flatnonzero(np.diff(self.table, prepend=-1, append=-1))
        for first, end in pairwise(edges):
            yield {key: plain(self[key][first]) for key in self.keys}, slice(first, end)

    def place(self, cell: int) -> str:
        """Name a cell for a message: its row label, table and age."""
        key = {name: self[name][cell] for name in (*self.keys, "age")}
        row = f"row {plain(self.labels[self.rows[cell]])}"
        return row if self.lives else f"{row} ({describe(key)})"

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
        return pd.DataFrame(take_rows(self.columns, order), index=self.labels[self.rows[order]])
