"""Life expectancies and premiums of many tables, side by side."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from mortlaw._typing import Array, Data, Interest, Level, Numbers, Values
from mortlaw.errors import MortlawError
from mortlaw.tables.lifetable.observed import table_of
from mortlaw.tables.lifetable.table import LifeTable
from mortlaw.tables.rates.frames import Tables
from mortlaw.tables.rates.table_rates import Rates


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
        Tables are compared with the reference that has the same other keys.
    ages : float or sequence
        Each age at which to compare.
    by : str
        The column along which to compare.
    reference : optional
        The value of `by` that gains count from. By default the first in sorted order.
    to : float, optional
        Count only the years lived before this age.
    columns, per, exposure_type
        As in `life_table`.

    Returns
    -------
    DataFrame
        The covariates, `age`, `ex` and `gain`, in years.
    """
    tables, age = Tables(data, columns, per, exposure_type), _numbers("ages", ages)
    by = tables.column(by)
    reference = tables.levels(by)[0] if reference is None else reference
    ex = _values(tables, lambda table: table.expectancy(age, to))
    pairs = tables.partners(ex, by, reference).items()
    parts = {t: {"age": age, "ex": ex[t], "gain": ex[t] - ex[base]} for t, base in pairs}
    return tables.frame(parts, [f"Gains count from {by}={reference}."])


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
    """Tabulate level net premiums per unit insured, by table, rate of interest and age.

    Parameters
    ----------
    data : DataFrame or path
        One table or many.
    ages, interest : float or sequence
        Each age at issue is priced at each effective yearly rate. A dict is one spot curve, as in
        `LifeTable.annuity`, and leaves out the column `interest`.
    pay, term : int, optional
        The years of premiums and of cover, as in `LifeTable.premium`.
    by : str, optional
        The column that names the groups, if discounts are wanted.
    reference : optional
        The group that pays in full. By default the first in sorted order.
    columns, per, exposure_type
        As in `life_table`.

    Returns
    -------
    DataFrame
        The covariates, `interest`, `age` and `premium`. With `by`, also `discount`: one less the
        ratio to the premium of the reference that has the same other keys.
    """
    if by is None and reference is not None:
        raise MortlawError(f"Say which column holds the reference {reference!r}, with by=.")
    tables = Tables(data, columns, per, exposure_type)
    grid = {"age": _numbers("ages", ages)}
    if not isinstance(interest, Mapping):
        age, interest = map(np.ravel, np.meshgrid(grid["age"], _numbers("interest", interest)))
        grid = {"interest": interest, "age": age}
    price = _values(tables, lambda table: table.premium(grid["age"], interest, pay, term))
    parts = {table: grid | {"premium": price[table]} for table in price}
    if by is None:
        return tables.frame(parts)
    by = tables.column(by)
    reference = tables.levels(by)[0] if reference is None else reference
    discounted = {}
    for table, base in tables.partners(price, by, reference).items():
        if (free := price[base] == 0).any():
            tables.note(table, "Where the reference has no deaths to insure, there is no discount.")
        full = np.where(free, np.nan, price[base])
        discounted[table] = parts[table] | {"discount": 1 - price[table] / full}
    return tables.frame(discounted, [f"Discounts are on the premium of {by}={reference}."])


def _values(tables: Tables, value: Callable[[LifeTable], Values]) -> dict[int, Array]:
    def work(rates: Rates) -> tuple[Array, list[str]]:
        table = table_of(rates)
        return np.asarray(value(table)), table.notes

    results = tables.each(work)
    for table, (_, notes) in results.items():
        for note in notes:
            tables.note(table, note)
    return {table: values for table, (values, _) in results.items()}


def _numbers(name: str, values: Numbers) -> Array:
    numbers = np.ravel(values)
    if numbers.dtype.kind not in "iuf" or not len(numbers):
        raise MortlawError(f"{name} must be a number or a list of numbers, not {values!r}.")
    return numbers.astype(float)
