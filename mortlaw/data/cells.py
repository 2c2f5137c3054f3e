"""`Cells`: checked mortality data in a fixed order, on which every model and life table works.

A cell is one age interval of one table, such as ages 60 to 64 of men in 1980. For individual
lives, a cell is a spell: a stretch of time for which one life was observed (see `spells`).
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import pandas as pd

from mortlaw._typing import Array, Covariates
from mortlaw.data.arrays import (
    Columns,
    Vector,
    covariate_names,
    format_key,
    python_scalar,
    take_rows,
)
from mortlaw.data.follow_up import chance_of_deaths
from mortlaw.errors import DataError, counted
from mortlaw.notes import Note

#: Lives with fewer person-years than this in all were left out for having no exposure.
_LEAST_EXPOSURE = 1e-4
#: Lives that are left out get a further note if their number of deaths is less likely than this.
_SELECTIVE_LOSS_LEVEL = 1e-3


@dataclass(frozen=True, eq=False)
class Cells:
    """The rows of a tidy frame, sorted by table and then by age.

    Sorting makes every result independent of the order of the user's rows. `rows` and `labels`
    record that order, for messages and for results that have a value for each row. Methods never
    change the object; they return a new one.

    Attributes
    ----------
    columns : dict of arrays of shape (cells,)
        The data. The columns `age` and `width` are always present.
    rows : ndarray of shape (cells,)
        The position of each cell in the user's frame.
    labels : pandas.Index
        The whole index of the user's frame, including any rows that were left out.
    keys : tuple of str
        The columns that distinguish one table from another, such as `sex` and `year`.
    table : ndarray of shape (cells,)
        The number of each cell's table, or of its life. It never decreases.
    initial : bool
        Whether `exposure` is initial (lives at the start) rather than central (person-years).
    notes : tuple of str
        Notes for the user on what has been assumed or left out so far.
    lives : bool
        Whether the cells are spells of individual lives.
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
        """Return the number of cells."""
        return len(self.rows)

    def __contains__(self, name: str) -> bool:
        """Return whether there is a column with this name."""
        return name in self.columns

    def __getitem__(self, name: str) -> Vector:
        """Return the column with this name."""
        return self.columns[name]

    @property
    def age(self) -> Array:
        """The age at the start of each interval."""
        return self.columns["age"]

    @property
    def width(self) -> Array:
        """The length of each interval, which is infinite for an open age group such as 85+."""
        return self.columns["width"]

    @property
    def last_age(self) -> float:
        """The start of the oldest interval; for lives, the oldest year of age that they reach."""
        ages = self.age + self.width - 1 if self.lives else self.age
        return float(ages.max())

    @property
    def has_counts(self) -> bool:
        """Whether there are both deaths and exposures."""
        return "deaths" in self and "exposure" in self

    @property
    def covariates(self) -> list[str]:
        """The names of the columns other than the measures, the ages and internal columns."""
        return covariate_names(self.columns)

    @property
    def central_exposure(self) -> Array:
        """The person-years lived in each cell.

        From initial exposure this is width * (exposure - deaths / 2), which assumes that deaths
        occur half way through the interval on average. It is then NaN for an open age group.
        """
        if self.initial:
            finite_width = np.where(np.isinf(self.width), np.nan, self.width)
            return finite_width * (self["exposure"] - self["deaths"] / 2)
        return self["exposure"]

    @property
    def initial_exposure(self) -> Array:
        """The lives at the start of each interval: central exposure / width + deaths / 2."""
        if self.initial:
            return self["exposure"]
        return self["exposure"] / self.width + self["deaths"] / 2

    def probability(self, source: str | None = None) -> Array:
        """Return the observed probability of death q over each cell's interval.

        `source` is "qx" for that column, "mx" for 1 - exp(-width * mx), or "counts" for deaths
        divided by initial exposure. The default is the first of these three that the data have.
        """
        source = source or next((name for name in ("qx", "mx") if name in self), "counts")
        if source == "counts":
            return self["deaths"] / self.initial_exposure
        if source == "qx":
            return self["qx"]
        return -np.expm1(-self.width * self["mx"])

    def take(self, which: Array | slice) -> "Cells":
        """Return the cells that a boolean mask, a slice or increasing positions select."""
        columns = take_rows(self.columns, which)
        return replace(self, columns=columns, rows=self.rows[which], table=self.table[which])

    def assign(self, **columns: Vector) -> "Cells":
        """Return a copy with some columns added or replaced."""
        return replace(self, columns=self.columns | columns)

    def with_notes(self, *notes: str) -> "Cells":
        """Return a copy with more notes for the user."""
        return replace(self, notes=(*self.notes, *notes)) if notes else self

    def drop_with_note(self, mask: Array, reason: str) -> "Cells":
        """Return the cells where `mask` is false, with a note on those that were left out.

        `reason` continues the words "Left out 3 cells", as "with zero exposure" does.
        """
        count = int(mask.sum())
        if count == 0:
            return self
        how_many = counted(count, "row" if self.lives else "cell")
        first = self.describe_row(int(mask.argmax()))
        where = first if count == 1 else f"the first is {first}"
        note = Note("rows_left_out", f"Left out {how_many} {reason}: {where}.")
        return self.take(~mask).with_notes(note, *self._notes_on_selective_loss(mask, reason))

    def _notes_on_selective_loss(self, mask: Array, reason: str) -> list[Note]:
        """Return a note if the exposed lives in `mask` died far more or less often than others."""
        if not self.lives or self["exposure"][mask].sum() < _LEAST_EXPOSURE:
            return []
        died = self["deaths"] > 0
        if chance_of_deaths(mask, died) > _SELECTIVE_LOSS_LEVEL:
            return []
        text = (
            f"Of the rows {reason}, {died[mask].mean():.0%} end in death, against "
            f"{died[~mask].mean():.0%} of the others. If the value is missing because of whether "
            "the life died, leaving them out biases the rates. Fill it in, with the value that the "
            "life had when last alive."
        )
        return [Note("left_out_by_death", text)]

    def tables(self) -> Iterator[tuple[Covariates, slice]]:
        """Yield, for each table, the values of its `keys` and the slice that holds its cells."""
        boundaries = np.flatnonzero(np.diff(self.table, prepend=-1, append=-1))
        for first, end in pairwise(boundaries):
            yield {key: python_scalar(self[key][first]) for key in self.keys}, slice(first, end)

    def describe_row(self, cell: int) -> str:
        """Describe the cell at a position for a message, as "row 7 (sex=male, age=60)"."""
        row = f"row {python_scalar(self.labels[self.rows[cell]])}"
        if self.lives:
            return row
        key = {name: self[name][cell] for name in (*self.keys, "age")}
        return f"{row} ({format_key(key)})"

    def raise_where(self, mask: Array, fault: str, remedy: str) -> None:
        """Raise a `DataError` if `mask` is true for any cell, and otherwise do nothing.

        The message reads "<fault> in row 7 (age=60) and 2 other rows. <remedy>".
        """
        if mask.any():
            others = int(mask.sum()) - 1
            more = f" and {counted(others, 'other row')}" if others else ""
            raise DataError(f"{fault} in {self.describe_row(int(mask.argmax()))}{more}. {remedy}")

    def series(self, values: Array, name: str | None = None) -> pd.Series:
        """Return one value for each cell as a Series, with the user's row labels and order."""
        order = np.argsort(self.rows)
        return pd.Series(values[order], index=self.labels[self.rows[order]], name=name)

    def to_frame(self) -> pd.DataFrame:
        """Return the cells as a frame, with the user's row labels and order."""
        order = np.argsort(self.rows)
        return pd.DataFrame(take_rows(self.columns, order), index=self.labels[self.rows[order]])
