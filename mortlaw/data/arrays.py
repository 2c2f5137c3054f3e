"""Operations on a table that is held as a dict of arrays, one for each column.

mortlaw uses such dicts (`Columns`) internally, because pandas' overhead would dominate a small
fit. This module converts a frame to one, selects and groups its rows, and formats its values for
messages.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd

from mortlaw._typing import Array, Covariates, Level
from mortlaw.data.parsing.vocabulary import MEASURES

#: One column: a NumPy array, or a pandas Categorical, which keeps the order of its levels.
Vector: TypeAlias = Array | pd.Categorical
#: Columns of equal length, by name.
Columns: TypeAlias = dict[str, Vector]
#: The name of the column of precision weights. Backticks mark an internal column, because no
#: formula can refer to such a name.
WEIGHTS = "`weights`"
#: The column that numbers individual lives, so that rows with one `id` share a number. It is
#: present only if `id=` was given; otherwise each row is a life. The numbers may have gaps.
LIFE = "`life`"

#: The columns that are always numeric, and are never covariates that a user may add.
_MEASURES_AND_AGES = (*MEASURES, "age", "width")


def python_scalar(value: Level) -> Level:
    """Return a NumPy scalar as a Python one, and a float such as 1980.0 as an integer."""
    if isinstance(value, np.timedelta64):
        # In nanoseconds, `item` would return an integer rather than a timedelta.
        value = value.astype("m8[us]")
    if isinstance(value, np.number | np.bool_ | np.str_):
        value = value.item()
    return int(value) if isinstance(value, float) and value.is_integer() else value


def format_key(key: Mapping[str, Level]) -> str:
    """Format covariate values for a message or a label, as "sex=male, year=1980"."""
    return ", ".join(f"{name}={python_scalar(value)}" for name, value in key.items())


def covariate_names(names: Iterable[str]) -> list[str]:
    """Return the column names other than the measures, `age`, `width` and internal columns."""
    return [name for name in names if name not in _MEASURES_AND_AGES and not name.startswith("`")]


def frame_to_columns(frame: pd.DataFrame) -> Columns:
    """Copy the columns of a tidy frame into arrays.

    The measures, `age` and `width` become floats, and a categorical stays a categorical. In a
    column of a pandas extension type, a missing value becomes NaN among numbers and None otherwise.
    """
    columns: Columns = {}
    for name, column in frame.items():
        dtype = column.dtype
        needs_floats = name in _MEASURES_AND_AGES
        if isinstance(dtype, pd.CategoricalDtype) and name not in ("age", "width"):
            values = column.array.copy()
        elif isinstance(dtype, np.dtype) and (dtype.kind in "iuf" or not needs_floats):
            values = column.to_numpy(float if needs_floats else None, copy=True)
        elif needs_floats or dtype.kind in "iuf":
            values = column.to_numpy(float, copy=True, na_value=np.nan)
        elif isinstance(dtype, pd.StringDtype):
            # Converting Arrow's strings directly would create a new str object for every row.
            codes, levels = pd.factorize(column)
            values = np.append(levels.to_numpy(object), np.array([None]))[codes]
        else:
            values = column.to_numpy(object, copy=True, na_value=None)
        columns[str(name)] = values
    return columns


def constant_columns(values: Mapping[str, Level], size: int) -> Columns:
    """Return a column for each of the named values, which repeats that value `size` times."""
    columns: Columns = {}
    for name, value in values.items():
        has_numpy_dtype = isinstance(value, int | float | np.generic) and not isinstance(value, str)
        columns[name] = np.empty(size, np.asarray(value).dtype if has_numpy_dtype else object)
        columns[name].fill(value)
    return columns


def take_rows(columns: Columns, rows: Array | slice) -> Columns:
    """Return the rows that a boolean mask, a slice or an array of positions selects."""
    return {name: values[rows] for name, values in columns.items()}


def factorize_sorted(values: Vector) -> tuple[Array, Vector]:
    """Return each value's position among the sorted levels (-1 if missing), and those levels."""
    is_long = len(values) > 5000 and isinstance(values, np.ndarray) and values.dtype.kind in "if"
    # pandas hashes the values before sorting them, which wastes time if most are distinct.
    if is_long and len(pd.unique(values[:1000])) > 900 and not np.isnan(values).any():
        levels, codes = np.unique(values, return_inverse=True)
        return codes, levels
    return pd.factorize(values, sort=True)


def combine_codes(columns: Iterable[Vector], size: int) -> Array:
    """Return a group number for each of `size` rows. Rows that agree in every column share one.

    The numbers run from 0 without gaps. They sort the groups by the first column, then by the
    second, and so on, with missing values first.
    """
    combined = np.zeros(size, dtype=np.int64)
    for values in columns:
        codes, levels = factorize_sorted(values)
        if combined.any():
            # Renumbering after each column keeps the product from overflowing.
            codes = factorize_sorted(combined * (len(levels) + 1) + codes + 1)[0]
        combined = codes - codes.min(initial=0)
    return combined


def distinct_rows(columns: Columns, names: list[str], size: int) -> tuple[Columns, Array, int]:
    """Find the distinct combinations of values in the named columns, which have `size` rows.

    Returns
    -------
    rows : dict of arrays
        The distinct combinations, sorted. With no names, there is one empty combination.
    inverse : ndarray of shape (size,)
        The position in `rows` of each original row.
    count : int
        The number of distinct combinations.
    """
    if not names:
        return {}, np.zeros(size, int), 1
    inverse = combine_codes((columns[name] for name in names), size)
    first_row = np.empty(inverse.max(initial=-1) + 1, int)
    # The last assignment to an element wins, so assigning in reverse keeps the first row.
    first_row[inverse[::-1]] = np.arange(size)[::-1]
    return {name: columns[name][first_row] for name in names}, inverse, len(first_row)


def distinct_groups(columns: Columns, names: list[str], size: int) -> list[Covariates]:
    """Return each distinct combination of values in the named columns as a dict, in sorted order.

    With no names, the result is one empty dict.
    """
    rows, _, count = distinct_rows(columns, names, size)
    return [{name: rows[name][index] for name in names} for index in range(count)]


def distinct_intervals(age: Array, width: Array) -> tuple[Array, Array, Array]:
    """Return the sorted distinct age intervals as starts and widths, and each row's index there."""
    inverse = combine_codes((age, width), len(age))
    starts, widths = np.empty((2, inverse.max() + 1))
    starts[inverse] = age
    widths[inverse] = width
    return starts, widths, inverse


@dataclass(frozen=True, eq=False)
class TableRows:
    """The rows at which to evaluate a model, to get life tables that share their age intervals.

    Attributes
    ----------
    age, width : ndarray of shape (intervals,)
        The start and the length of each age interval.
    columns : dict of arrays of shape (tables * intervals,)
        The ages and covariates of all the rows of the first table, then of the second, and so on.
    """

    age: Array
    width: Array
    columns: Columns

    @property
    def count(self) -> int:
        """The number of tables."""
        return len(self.columns["age"]) // len(self.age)
