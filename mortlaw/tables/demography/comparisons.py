"""Compare life expectancies and premiums across many tables: `expectancy_gains` and `premiums`."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from mortlaw._typing import Array, Data, Interest, Level, Numbers, Values
from mortlaw.data.arrays import python_scalar
from mortlaw.errors import MortlawError
from mortlaw.notes import Note
from mortlaw.tables.lifetable.from_data import build_life_table
from mortlaw.tables.lifetable.table import LifeTable
from mortlaw.tables.rates.frames import TableSet
from mortlaw.tables.rates.select import (
    diagonals_for_issue_age,
    is_select_table,
    note_on_fixed_duration,
)
from mortlaw.tables.rates.table_rates import TableRates

#: A function of a life table and of positions among the requested ages, which gives their values.
_ValuesAt: TypeAlias = Callable[[LifeTable, Array], Values]

_AGES_ARE_ISSUE_AGES = Note(
    "ages_are_issue_ages",
    "This is a select table, so each age is an age at selection: the life has the select rates of "
    "that age, and then the ultimate rates. For the ultimate rates alone, keep only the last "
    "duration of the data.",
)


def expectancy_gains(
    data: Data,
    ages: Numbers,
    by: str = "year",
    reference: Level = None,
    *,
    to: float | None = None,
    columns: Mapping[str, str] | None = None,
    per: float | None = None,
    exposure_type: str = "central",
) -> pd.DataFrame:
    """Tabulate life expectancy, and its gain over a reference year or group.

    Parameters
    ----------
    data : DataFrame or path
        Two or more tables. Each is compared with the reference table that has the same values in
        the other columns, such as the same sex.
    ages : float or sequence of float
        The ages at which to compare life expectancy. In a select table, each is the age at which a
        life is selected.
    by : str, default "year"
        The column whose values are compared.
    reference : optional
        The value of `by` from which gains are measured. By default, the first in sorted order.
    to : float, optional
        Count only the years lived before this age.
    columns : dict, optional
        Your column names and their standard names, such as ``{"Dx": "deaths"}``.
    per : float, optional
        The unit of the rates in the data, such as 1000 for rates per 1,000.
    exposure_type : {"central", "initial"}, default "central"
        Whether the exposure is person-years, or the lives at the start of each interval.

    Returns
    -------
    pandas.DataFrame
        The covariates, `age`, `ex` and `gain`, in years.

    Examples
    --------
    >>> import mortlaw as ml
    >>> data = ml.datasets.load("denmark").query("sex == 'male' and year in (1980, 2010)")
    >>> ml.expectancy_gains(data, ages=[0, 65])[["year", "age", "ex", "gain"]].round(2)
       year  age     ex  gain
    0  1980    0  71.17  0.00
    1  1980   65  13.62  0.00
    2  2010    0  77.11  5.94
    3  2010   65  16.91  3.29
    """
    tables = TableSet(data, columns, per, exposure_type)
    age = _as_floats("ages", ages)
    by = tables.tidy_name(by)
    if reference is None:
        reference = tables.levels(by)[0]
    tables, ex = _values_at_ages(tables, age, by, lambda table, at: table.expectancy(age[at], to))
    results = {}
    for table, reference_table in tables.match_references(ex, by, reference).items():
        results[table] = {"age": age, "ex": ex[table], "gain": ex[table] - ex[reference_table]}
    note = Note("gains_reference", f"The gains are relative to {by}={reference}.")
    return tables.stack(results, [note])


def premiums(
    data: Data,
    ages: Numbers,
    interest: Interest,
    pay: int | None = None,
    term: int | None = None,
    *,
    by: str | None = None,
    reference: Level = None,
    columns: Mapping[str, str] | None = None,
    per: float | None = None,
    exposure_type: str = "central",
) -> pd.DataFrame:
    """Tabulate level net annual premiums for an insurance of 1, by table, interest and age.

    Each premium is that of `LifeTable.premium`.

    Parameters
    ----------
    data : DataFrame or path
        One table or many.
    ages : float or sequence of float
        The ages at issue. In a select table, each follows its own select rates and then the
        ultimate rates, as `life_table(data, issue_age=...)` does.
    interest : float, sequence of float or dict
        The effective annual rates of interest. Every age is priced at every rate. A dict is one
        spot curve, as in `LifeTable.annuity`, and the result then has no column `interest`.
    pay : int, optional
        The maximum number of years of premiums. By default, as long as the cover lasts.
    term : int, optional
        The number of years of cover. By default, the whole of life.
    by : str, optional
        The column that identifies the groups to compare, such as smokers and non-smokers.
    reference : optional
        The value of `by` for the group that pays the full premium. By default, the first in sorted
        order.
    columns : dict, optional
        Your column names and their standard names, such as ``{"Dx": "deaths"}``.
    per : float, optional
        The unit of the rates in the data, such as 1000 for rates per 1,000.
    exposure_type : {"central", "initial"}, default "central"
        Whether the exposure is person-years, or the lives at the start of each interval.

    Returns
    -------
    pandas.DataFrame
        The covariates, `interest`, `age` and `premium`. With `by` there is also `discount`, which
        is 1 - premium / reference premium. The reference has the same values in the other columns.

    Examples
    --------
    The discount for men who do not smoke, on 20 years of cover:

    >>> import mortlaw as ml
    >>> data = ml.datasets.load("taiwan_smokers").query("sex == 'male'")
    >>> result = ml.premiums(data, [30, 50], 0.02, term=20, by="smoker", reference="yes")
    >>> result[["smoker", "age", "premium", "discount"]].round({"premium": 5, "discount": 2})
      smoker  age  premium  discount
    0     no   30  0.00172      0.46
    1     no   50  0.00896      0.40
    2    yes   30  0.00320      0.00
    3    yes   50  0.01486      0.00
    """
    if by is None and reference is not None:
        raise MortlawError(
            f"reference={reference!r} needs by=. Give the name of the column that holds that value."
        )
    tables = TableSet(data, columns, per, exposure_type)
    age = _as_floats("ages", ages)
    if isinstance(interest, Mapping):
        grid = {"age": age}
    else:
        age_grid, interest_grid = np.meshgrid(age, _as_floats("interest", interest))
        age = age_grid.ravel()
        interest = interest_grid.ravel()
        grid = {"interest": interest, "age": age}

    def price(table: LifeTable, at: Array) -> Values:
        """Return the premiums at the positions `at` of the grid of ages and interest rates."""
        rates = grid["interest"][at] if "interest" in grid else interest
        return table.premium(age[at], rates, pay, term)

    by = None if by is None else tables.tidy_name(by)
    tables, premium = _values_at_ages(tables, age, by, price)
    if by is None:
        return tables.stack({table: grid | {"premium": premium[table]} for table in premium})

    if reference is None:
        reference = tables.levels(by)[0]
    results = {}
    for table, reference_table in tables.match_references(premium, by, reference).items():
        is_zero = premium[reference_table] == 0
        if is_zero.any():
            text = (
                "The discount is NaN where the reference table has no deaths during the cover, "
                "because its premium is then 0."
            )
            tables.add_notes(table, Note("discount_undefined", text))
        full_premium = np.where(is_zero, np.nan, premium[reference_table])
        discount = 1 - premium[table] / full_premium
        results[table] = grid | {"premium": premium[table], "discount": discount}
    note = Note(
        "discounts_reference", f"The discounts are relative to the premium for {by}={reference}."
    )
    return tables.stack(results, [note])


class _TableValues(NamedTuple):
    """The values that were computed from one life table, with that table's notes."""

    values: Array
    notes: list[str]


def _values_at_ages(
    tables: TableSet, age: Array, by: str | None, function: _ValuesAt
) -> tuple[TableSet, dict[int, Array]]:
    """Return the tables of the result, and the values of each at all the ages.

    In a select table, each age is an age at issue with a life table of its own, and the durations
    together are one table of the result. They stay apart only if they are compared, with `by`.
    """
    everywhere = np.arange(len(age))
    if not is_select_table(tables.cells):
        return tables, _evaluate_life_tables(tables, function, everywhere)
    if by == "duration":
        remedy = "To follow each life from its selection, leave out by='duration'."
        tables.add_data_notes(note_on_fixed_duration(remedy))
        return tables, _evaluate_life_tables(tables, function, everywhere)

    exposure_type = "initial" if tables.cells.initial else "central"
    notes = tables.notes()
    values: dict[int, Array] = {}
    for issue_age in np.unique(age):
        rows = diagonals_for_issue_age(tables.cells, python_scalar(issue_age))
        diagonals = TableSet(rows, None, None, exposure_type)
        at = np.flatnonzero(age == issue_age)
        for table, found in _evaluate_life_tables(diagonals, function, at).items():
            values.setdefault(table, np.full(len(age), np.nan))[at] = found
        notes += diagonals.notes()
    diagonals.add_data_notes(*notes, _AGES_ARE_ISSUE_AGES)
    return diagonals, values


def _evaluate_life_tables(tables: TableSet, function: _ValuesAt, at: Array) -> dict[int, Array]:
    """Return the value of `function` for the life table of each table, and collect their notes."""

    def evaluate(rates: TableRates) -> _TableValues:
        """Return the function's value for one table."""
        table = build_life_table(rates)
        return _TableValues(values=np.asarray(function(table, at)), notes=table.notes)

    return {table: result.values for table, result in tables.apply(evaluate).items()}


def _as_floats(name: str, values: Numbers) -> Array:
    """Return the argument `name`, which holds one or more numbers, as a flat array of floats."""
    numbers = np.ravel(values)
    if numbers.dtype.kind not in "iuf" or not len(numbers):
        raise MortlawError(f"{name} must be a number or a list of numbers, not {values!r}.")
    return numbers.astype(float)
