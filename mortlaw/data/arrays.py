"""Named columns as plain arrays: their levels, their distinct rows, and words for them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd

from mortlaw._typing import Array, Covariates, Level
from mortlaw.data.parsing.vocabulary import MEASURES

#: A NumPy array, or a pandas Categorical, which keeps its order of levels.
Vector: TypeAlias = Array | pd.Categorical
Columns: TypeAlias = dict[str, Vector]
#: The column of precision weights; no formula can name it.
WEIGHTS = "`weights`"


def plain(value: Level) -> Level:
    """Turn a NumPy scalar into a Python one, and a whole float into an integer."""
    if isinstance(value, np.timedelta64):  # in nanoseconds its item is a bare integer
        value = value.astype("m8[us]")
    if isinstance(value, np.number | np.bool_ | np.str_):
        value = value.item()
    return int(value) if isinstance(value, float) and value.is_integer() else value


def describe(key: Mapping[str, Level]) -> str:
    """Write a table's key as "sex=male, year=1980"."""
    return ", ".join(f"{name}={plain(value)}" for name, value in key.items())


def covariates_of(names: Iterable[str]) -> list[str]:
    """Pick the columns that may be covariates."""
    return [n for n in names if n not in (*MEASURES, "age", "width") and not n.startswith("`")]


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
        elif isinstance(column.dtype, pd.StringDtype):  # Arrow would make a new str for each row
            codes, levels = pd.factorize(column)
            values = np.append(levels.to_numpy(object), np.array([None]))[codes]
        else:
            values = column.to_numpy(object, copy=True, na_value=None)
        columns[str(name)] = values
    return columns


def codes_of(values: Vector) -> tuple[Array, Vector]:
    """Return each value's rank among the sorted levels (-1 if missing), and the levels."""
    many = len(values) > 5000 and isinstance(values, np.ndarray) and values.dtype.kind in "if"
    # Where most values differ, hashing them first only adds to the sort.
    if many and len(pd.unique(values[:1000])) > 900 and not np.isnan(values).any():
        levels, codes = np.unique(values, return_inverse=True)
        return codes, levels
    return pd.factorize(values, sort=True)


def combine_codes(columns: Iterable[Vector], size: int) -> Array:
    """Rank rows by several columns at once, the first being the most significant."""
    combined = np.zeros(size, dtype=np.int64)
    for values in columns:
        codes, levels = codes_of(values)
        if combined.any():
            codes = codes_of(combined * (len(levels) + 1) + codes + 1)[0]
        combined = codes - codes.min(initial=0)
    return combined


def distinct_rows(columns: Columns, names: list[str], size: int) -> tuple[Columns, Array, int]:
    """Return some columns' distinct rows in order, each row's place there, and their count."""
    if not names:
        return {}, np.zeros(size, int), 1
    codes = combine_codes((columns[name] for name in names), size)
    first = np.empty(codes.max(initial=-1) + 1, int)
    first[codes[::-1]] = np.arange(size)[::-1]
    return {name: columns[name][first] for name in names}, codes, len(first)


def distinct_groups(columns: Columns, names: list[str], size: int) -> list[Covariates]:
    """Return those distinct rows one by one; with no names, there is one empty row."""
    rows, _, count = distinct_rows(columns, names, size)
    return [{name: rows[name][index] for name in names} for index in range(count)]


def distinct_intervals(age: Array, width: Array) -> tuple[Array, Array, Array]:
    """Return the distinct starts and widths in order, and each cell's place among them."""
    column = combine_codes((age, width), len(age))
    starts, widths = np.empty((2, column.max() + 1))
    starts[column], widths[column] = age, width
    return starts, widths, column


def constant_columns(values: Mapping[str, Level], size: int) -> Columns:
    """Repeat each value down a column."""
    columns: Columns = {}
    for name, value in values.items():
        typed = isinstance(value, int | float | np.generic) and not isinstance(value, str)
        columns[name] = np.empty(size, np.asarray(value).dtype if typed else object)
        columns[name].fill(value)
    return columns


def take_rows(columns: Columns, rows: Array | slice) -> Columns:
    """Keep some rows of every column."""
    return {name: values[rows] for name, values in columns.items()}


@dataclass(frozen=True, eq=False)
class TableRows:
    """The rows of some life tables on the same intervals; `columns` run table after table."""

    age: Array
    width: Array
    columns: Columns

    @property
    def count(self) -> int:
        """The number of tables."""
        return len(self.columns["age"]) // len(self.age)
