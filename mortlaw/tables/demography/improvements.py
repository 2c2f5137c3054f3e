"""Measure how fast mortality fell between the tables of different years: `improvement`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import pairwise
from numbers import Real

import numpy as np
import pandas as pd

from mortlaw._typing import Array, Data, Level
from mortlaw.data.arrays import format_key
from mortlaw.data.parsing.aliases import resolve_label
from mortlaw.errors import DataError, MortlawError, check_choice, listing
from mortlaw.notes import Note
from mortlaw.tables.rates.checks import name_ages
from mortlaw.tables.rates.frames import TableSet
from mortlaw.tables.rates.table_rates import TableRates, common_intervals


def improvement(
    data: Data,
    kind: str = "rate",
    *,
    between: Sequence[float] | None = None,
    origin: float = 30,
    by: str = "year",
    columns: Mapping[str, str] | None = None,
    per: float | None = None,
    exposure_type: str = "central",
) -> pd.DataFrame:
    """Measure the yearly improvement in mortality at each age, between tables k years apart.

    Parameters
    ----------
    data : DataFrame or path
        Tables for two or more years. Each group, such as each sex, is measured separately.
    kind : {"rate", "survival"}, default "rate"
        "rate" is 1 - (q(x, t + k) / q(x, t))^(1/k), with m in place of q in an open age group.
        "survival" is (R(x, t + k) - R(x, t)) / k, where R is survival from `origin` to age x.
    between : sequence of float, optional
        The years to compare, each with the next. ``[1950, 1980, 2000]`` gives two periods.
        By default, all the years in the data.
    origin : float, default 30
        The age from which survival is measured, if `kind` is "survival".
    by : str, default "year"
        The column that holds the years.
    columns : dict, optional
        Your column names and their standard names, such as ``{"Dx": "deaths"}``.
    per : float, optional
        The unit of the rates in the data, such as 1000 for rates per 1,000.
    exposure_type : {"central", "initial"}, default "central"
        Whether the exposure is person-years, or the lives at the start of each interval.

    Returns
    -------
    pandas.DataFrame
        The covariates, `year_end`, `age` and `improvement`, which is positive where mortality
        fell. Each period runs from `year` to `year_end`. For "survival" there is also `peak_age`,
        the age with the period's greatest improvement, which is NaN if no age improved.

    Examples
    --------
    >>> import mortlaw as ml
    >>> data = ml.datasets.load("us_ssa").query("sex == 'male'")
    >>> result = ml.improvement(data, between=[1950, 1980, 2000])
    >>> result.query("age == 65")[["year", "year_end", "age", "improvement"]].round(4)
         year  year_end  age  improvement
    65   1950      1980   65       0.0063
    185  1980      2000   65       0.0186
    """
    check_choice("kind", kind, ("rate", "survival"))
    tables = TableSet(data, columns, per, exposure_type)
    by = tables.tidy_name(by)
    years = _years_to_compare(tables.levels(by), between, by)
    rates = tables.rates()

    # A series holds the tables of one group, which differ only in their year.
    series_by_group: dict[tuple[Level, ...], list[int]] = {}
    for table in rates:
        key = tables.keys[table]
        if key[by] in years:
            group = tuple(value for name, value in key.items() if name != by)
            series_by_group.setdefault(group, []).append(table)

    results = {}
    for series in series_by_group.values():
        if len(series) == 1:
            text = "The table is left out, because its group has no other year to compare it with."
            tables.add_notes(series[0], Note("no_year_to_compare", text))
        series.sort(key=lambda table: tables.keys[table][by])
        for first, second in pairwise(series):
            end_year = tables.keys[second][by]
            elapsed = end_year - tables.keys[first][by]
            before, after = common_intervals(rates[first], rates[second])
            if len(before) < len(rates[first]):
                text = "Age intervals that the later table does not have are left out."
                tables.add_notes(first, Note("ages_not_in_later_table", text))

            if kind == "rate":
                result = _rate_improvement(before, after, elapsed)
            elif origin in before.age[~before.is_open]:
                result = _survival_improvement(before, after, elapsed, origin)
            else:
                raise DataError(
                    f"In {format_key(tables.keys[first])}: no interval starts at age {origin}. "
                    "Give the start of an age interval as origin=."
                )
            undefined = np.isnan(result["improvement"])
            if undefined.any():
                text = (
                    f"The improvement is undefined at {name_ages(result['age'], undefined)}, "
                    "because a rate is missing or 0. Fill in such rates with graduate(data)."
                )
                tables.add_notes(first, Note("improvement_undefined", text))
            results[first] = {f"{by}_end": np.full(len(undefined), end_year)} | result
    return tables.stack(results)


def _years_to_compare(
    available: list[Level], between: Sequence[float] | None, by: str
) -> set[Level]:
    """Return the years in `between`, as they appear among the `available` values of column `by`."""
    if not all(isinstance(year, Real) for year in available):
        raise DataError(
            f"{by!r} must be numeric to measure time, but it holds {listing(available, 3)}. "
            "Replace each period with its middle year."
        )
    requested = available if between is None else np.ravel(np.array(between, object)).tolist()
    years = {resolve_label(by, year, available) for year in requested}
    absent = years.difference(available)
    if absent:
        raise DataError(
            f"No table has {by} {listing(absent)}. Choose from: {listing(available, 12)}."
        )
    if len(years) < 2:
        raise MortlawError(
            f"between needs two years or more, such as [{available[0]}, {available[-1]}]."
        )
    return years


def _rate_improvement(before: TableRates, after: TableRates, elapsed: float) -> dict[str, Array]:
    """Return the columns `age` and `improvement`, the yearly proportional fall in each rate."""
    earlier = np.where(before.is_open, before.mx, before.qx)
    later = np.where(after.is_open, after.mx, after.qx)
    ratio = later / np.where((earlier > 0) & (later > 0), earlier, np.nan)
    return {"age": before.age, "improvement": 1 - ratio ** (1 / elapsed)}


def _survival_improvement(
    before: TableRates, after: TableRates, elapsed: float, origin: float
) -> dict[str, Array]:
    """Return `age`, `improvement` and `peak_age` for the yearly gain in survival from `origin`."""
    included = (before.age >= origin) & ~before.is_open
    before = before[included]
    after = after[included]
    age = np.append(origin, before.age + before.width)
    is_consecutive = np.isclose(age[:-1], before.age)

    def survival(rates: TableRates) -> Array:
        """Return survival from `origin` to each age, which is NaN after a gap in the ages."""
        cum_hazard = np.where(is_consecutive, rates.cum_hazard, np.nan)
        return np.exp(-np.append(0, cum_hazard.cumsum()))

    gain = (survival(after) - survival(before)) / elapsed
    peak_age = age[np.nanargmax(gain)] if np.nanmax(gain) > 0 else np.nan
    return {"age": age, "improvement": gain, "peak_age": np.full(len(age), peak_age)}
