"""Merge ages or calendar years into wider groups: the function `regroup`.

Counts are added. Rates are merged through their life tables, which preserves life expectancy.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax

from mortlaw._typing import Array, Data, Numbers
from mortlaw.errors import DataError, MortlawError, listing
from mortlaw.notes import Note
from mortlaw.tables.lifetable.from_data import build_life_table
from mortlaw.tables.lifetable.schedule import DEFAULT_OMEGA
from mortlaw.tables.lifetable.sources import Fitted, as_data
from mortlaw.tables.lifetable.table import LifeTable
from mortlaw.tables.rates.checks import name_ages, refuse_ages
from mortlaw.tables.rates.columns import SQUARED_AMOUNTS
from mortlaw.tables.rates.frames import TableSet
from mortlaw.tables.rates.select import (
    FOLLOW_ONE_ISSUE_AGE,
    is_select_table,
    note_on_fixed_duration,
)
from mortlaw.tables.rates.survival import SurvivalCurve
from mortlaw.tables.rates.table_rates import TableRates

#: An open group is checked for bias only if it has this many deaths. The standard error of its
#: life expectancy is then below 5%.
_MIN_DEATHS_TO_CHECK_BIAS = 500

#: An open group that starts below this age is not meant to close a life table, and is not checked.
_MIN_AGE_TO_CHECK_BIAS = 60


def regroup(
    data: Data | LifeTable | Fitted,
    ages: Numbers | None = None,
    years: Numbers | None = None,
    *,
    columns: Mapping[str, str] | None = None,
    per: float | None = None,
    exposure_type: str = "central",
) -> pd.DataFrame:
    """Merge ages or calendar years into wider groups.

    Deaths and exposures are added. Rates are weighted by the years lived in their life table, and
    are returned with `ax`, so the table keeps its life expectancy. A period of several years has
    the mean of their life expectancies.

    Parameters
    ----------
    data : DataFrame, path, LifeTable or fit
        One table or many.
    ages : sequence of float, optional
        The first age of each group, such as ``[0, 1, *range(5, 95, 5)]``. The last group runs to
        the end of the data. It is an open age group if the data reach the end of life.
    years : sequence of float, optional
        The first year of each period. The last period runs to the end of the data.
    columns : dict, optional
        Your column names and their standard names, such as ``{"Dx": "deaths"}``.
    per : float, optional
        The unit of the rates in the data, such as 1000 for rates per 1,000.
    exposure_type : {"central", "initial"}, default "central"
        Whether the exposure is person-years, or the lives at the start of each interval.

    Returns
    -------
    pandas.DataFrame
        The covariates, `age` and `width`, and `year_width` if `years` is given. Counts give
        `deaths` and `exposure` in person-years. Rates give `mx`, `qx` and `ax`.

    Examples
    --------
    >>> import mortlaw as ml
    >>> data = ml.datasets.load("denmark").query("sex == 'male' and year >= 2008")
    >>> grouped = ml.regroup(data, ages=[0, 40, 65, 90], years=[2008])
    >>> grouped[["year", "year_width", "age", "width", "deaths"]]
       year  year_width  age  width   deaths
    0  2008           5    0   40.0   3846.0
    1  2008           5   40   25.0  27871.0
    2  2008           5   65   25.0  87751.0
    3  2008           5   90    inf  12932.0
    """
    if ages is None and years is None:
        raise MortlawError(
            "There is nothing to regroup. Give the start of each group as ages= or years=, such "
            "as ages=range(0, 95, 5)."
        )
    age_starts = None if ages is None else _check_starts("ages", ages)
    year_starts = None if years is None else _check_starts("years", years)
    select_rows = None if year_starts is None else partial(_drop_earlier_years, year_starts[0])
    source = as_data(data, columns, per, exposure_type)
    tables = TableSet(source, columns, per, exposure_type, select_rows)
    if SQUARED_AMOUNTS in tables.cells and tables.cells.has_counts:
        return _regroup_amounts(
            tables, partial(regroup, ages=ages, years=years, exposure_type=exposure_type)
        )

    # Counts are merged as a `TableRates`, and rates as a `LifeTable`.
    has_counts = tables.cells.has_counts
    if age_starts is not None and not has_counts and is_select_table(tables.cells):
        tables.add_data_notes(note_on_fixed_duration(FOLLOW_ONE_ISSUE_AGE))
    inputs: dict[int, Any] = tables.apply(_note_missing_counts if has_counts else build_life_table)
    if year_starts is None:
        pools = [[table] for table in inputs]
    else:
        pools = _pool_by_period(tables, list(inputs), year_starts)

    results = {}
    for pool in pools:
        members = [inputs[table] for table in pool]
        period = {}
        year_counts = np.ones(1)
        if year_starts is not None:
            first_years, year_counts = np.transpose([tables.period(table) for table in pool])
            period["year"] = first_years[0]
            period["year_width"] = first_years[-1] + year_counts[-1] - first_years[0]
        with tables.naming_errors(pool[0]):
            if has_counts:
                merged, notes = _add_counts(members, age_starts)
            else:
                merged, notes = _average_rates(members, year_counts, age_starts)
        for table in pool:
            tables.add_notes(table, *notes)
        period_columns = {name: np.full(len(merged["age"]), period[name]) for name in period}
        results[pool[0]] = period_columns | merged

    frame = _stack_pools(tables, pools, results)
    if year_starts is not None:
        whole_numbers = [name for name in ("year", "year_width") if not (frame[name] % 1).any()]
        frame = frame.astype(dict.fromkeys(whole_numbers, int))
    return frame


def _regroup_amounts(
    tables: TableSet, merge: Callable[[pd.DataFrame], pd.DataFrame]
) -> pd.DataFrame:
    """Merge a table by amounts, and add up its `SQUARED_AMOUNTS` as its exposure is added up."""
    frame = tables.cells.to_frame()
    squares = frame.pop(SQUARED_AMOUNTS)
    frame.attrs = {"notes": tables.notes()}
    merged = merge(frame)
    merged[SQUARED_AMOUNTS] = merge(frame.assign(deaths=0, exposure=squares))["exposure"]
    return merged


def _stack_pools(
    tables: TableSet, pools: list[list[int]], results: Mapping[int, Mapping[str, Array]]
) -> pd.DataFrame:
    """Return the merged tables as one frame, without the covariates that differ within a pool."""
    notes = tables.notes_on_dropped_covariates()
    if tables.cells.has_counts and tables.cells.initial:
        text = (
            "The exposures were converted from lives at the start of each interval to "
            "person-years, so that they could be added. Use the result without "
            "exposure_type='initial'."
        )
        notes.append(Note("exposure_converted", text))

    varying = []
    for pool in pools:
        if len(pool) == 1:
            continue
        covariates = pd.DataFrame([tables.covariates(table) for table in pool])
        for name in covariates.columns.difference(["year", "year_width"], sort=False):
            if name not in varying and covariates[name].nunique(dropna=False) > 1:
                varying.append(name)
    if varying:
        text = (
            "Columns that vary from year to year are left out, because they have no single value "
            f"in a period: {listing(varying)}. Add them again if you need them."
        )
        notes.append(Note("year_varying_columns_dropped", text))
    return tables.stack(results, notes).drop(columns=varying)


def _check_starts(name: str, values: Numbers) -> Array:
    """Return the argument `name`, "ages" or "years", as an array of increasing finite floats."""
    if isinstance(values, Real):  # a single number could mean either a width or a start
        example = "range(0, 95, 5)" if name == "ages" else "range(2000, 2020, 5)"
        raise MortlawError(
            f"{name}= takes a list with the start of each group, such as {example}. For one group "
            f"that starts at {values}, give [{values}]."
        )
    starts = np.ravel(values)
    if starts.dtype.kind not in "iuf" or not len(starts) or not (np.diff(starts) > 0).all():
        raise MortlawError(
            f"{name}= takes the start of each group, in increasing order, not {values!r}."
        )
    if not np.isfinite(starts).all():
        raise MortlawError(
            f"{name}= takes only the finite start of each group. Leave out the infinite value: the "
            "last group always runs to the end of the data."
        )
    return starts.astype(float)


def _drop_earlier_years(first_year: float, frame: pd.DataFrame) -> pd.DataFrame:
    """Return the frame without the periods that end before `first_year`.

    This runs before the data are checked, so that faults in the unused years raise no error.
    """
    if "year" not in frame:
        return frame
    year = pd.to_numeric(frame["year"], errors="coerce").to_numpy(float, na_value=np.nan)
    is_earlier = year + np.nan_to_num(frame.get("year_width", 1), nan=1) <= first_year
    if not is_earlier.any():
        return frame
    if is_earlier.all():
        raise DataError(f"The data end before {first_year:g}. Choose earlier years=.")
    note = Note(
        "earlier_years_dropped",
        f"The years before {first_year:g} are left out, because the first period starts then.",
    )
    kept = frame[~is_earlier]
    kept.attrs = {"notes": [*frame.attrs.get("notes", ()), note]}
    return kept


def _pool_by_period(tables: TableSet, usable: list[int], year_starts: Array) -> list[list[int]]:
    """Return the pools of the `usable` tables, each in order of year.

    The tables in a pool differ only in their year, and fall in the same new period.
    """
    pools: dict[tuple[object, ...], list[int]] = {}
    for table in usable:
        year, year_count = tables.period(table)
        splits_table = (year_starts > year) & (year_starts < year + year_count)
        if splits_table.any():
            raise DataError(
                f"No period can start in {year_starts[splits_table][0]:g}, because that is inside "
                f"the data's period {year:g} to {year + year_count - 1:g}. Choose years= in which "
                "the data's periods start."
            )
        new_period = year_starts.searchsorted(year, "right")
        key = tables.keys[table] | {"year": new_period, "year_width": 0}
        pools.setdefault(tuple(key.values()), []).append(table)

    for pool in pools.values():
        pool.sort(key=tables.period)
        starts, year_counts = np.transpose([tables.period(table) for table in pool])
        ends = starts + year_counts
        overlaps = starts[1:] < ends[:-1]
        if overlaps.any():
            raise DataError(
                f"The data's periods overlap in {starts[1:][overlaps][0]:g}, so that year would be "
                "counted twice. Keep only periods that do not overlap."
            )
        missing_years = np.setdiff1d(ends[:-1], starts)
        if len(missing_years):
            text = (
                f"There are no data for {missing_years[0]:g}, so the period that contains it is "
                "based on its other years."
            )
            tables.add_notes(pool[0], Note("year_missing_from_period", text))
    return list(pools.values())


def _group_starts(
    members: Sequence[TableRates | SurvivalCurve], age_starts: Array | None
) -> tuple[Array, list[str]]:
    """Return the first age of each merged group, with notes.

    If `age_starts` is None, the groups are the narrowest that split no interval of any member.
    """
    age = np.concatenate([member.age for member in members])
    end = age + np.concatenate([member.width for member in members])
    candidates = np.unique(age) if age_starts is None else age_starts
    is_inside = (candidates[:, None] > age + 1e-9) & (candidates[:, None] < end - 1e-9)
    splits_interval = is_inside.any(axis=1)
    if age_starts is None:
        return candidates[~splits_interval], []

    refuse_ages(
        age_starts,
        splits_interval,
        "A group would start inside one of the data's intervals",
        "Leave that out of ages=, or split the rates first with ungroup(data) or close(data).",
    )
    group_of_row = age_starts.searchsorted(age + 1e-9) - 1
    too_young = group_of_row < 0
    if too_young.all():
        raise DataError(f"The data end before age {age_starts[0]:g}. Choose younger ages=.")
    notes: list[str] = []
    if too_young.any():
        text = (
            f"The ages below {age_starts[0]:g} are left out, because the first group starts there."
        )
        notes.append(Note("younger_ages_dropped", text))
    # If the data begin part of the way through a group, the group starts where they do.
    starts = [age[group_of_row == group].min() for group in np.unique(group_of_row[~too_young])]
    return np.array(starts), notes


def _note_missing_counts(rates: TableRates) -> TableRates:
    """Return the rates, with a note if deaths or exposure are missing at some age."""
    missing = np.isnan(rates.deaths + rates.exposure)
    if not missing.any():
        return rates
    note = Note(
        "counts_missing",
        f"Deaths or exposure are missing at {name_ages(rates.age, missing)}, so both are left out "
        "of the totals there.",
    )
    return rates.with_notes(note)


def _add_counts(
    members: list[TableRates], age_starts: Array | None
) -> tuple[dict[str, Array], list[str]]:
    """Return `age`, `width`, `deaths` and `exposure` of the summed tables, with notes."""
    starts, notes = _group_starts(members, age_starts)
    age = np.concatenate([member.age for member in members])
    end = age + np.concatenate([member.width for member in members])
    deaths = np.concatenate([member.deaths for member in members])
    exposure = np.concatenate([member.exposure for member in members])

    rows = pd.DataFrame({"end": end, "deaths": deaths, "exposure": exposure})
    rows.loc[np.isnan(deaths + exposure), ["deaths", "exposure"]] = np.nan
    kept = age >= starts[0]
    groups = rows[kept].groupby(starts.searchsorted(age[kept], "right"))
    group_ends = groups["end"].max().to_numpy(copy=True)

    missing_ages = np.setdiff1d(end[kept].round(9), np.append(age, group_ends).round(9))
    if len(missing_ages):
        text = (
            f"There is no row for age {missing_ages[0]:g}, so the group that contains it is based "
            "on its other ages."
        )
        notes.append(Note("age_missing_from_group", text))

    closed_members = _closed_life_tables(members)
    if group_ends[-1] < np.inf and (group_ends[-1] >= DEFAULT_OMEGA or closed_members):
        text = f"The data reach the end of life, so the last group is open: {starts[-1]:g}+."
        notes.append(Note("last_group_opened", text))
        group_ends[-1] = np.inf
    if group_ends[-1] == np.inf and starts[-1] >= _MIN_AGE_TO_CHECK_BIAS:
        notes += _notes_on_open_group_bias(closed_members, starts[-1])

    merged = {
        "age": starts,
        "width": group_ends - starts,
        "deaths": groups["deaths"].sum(min_count=1).to_numpy(),
        "exposure": groups["exposure"].sum(min_count=1).to_numpy(),
    }
    return merged, notes


def _closed_life_tables(members: list[TableRates]) -> list[tuple[TableRates, LifeTable]]:
    """Return the members that run to the end of life, each with its life table."""
    closed = []
    for rates in members:
        with suppress(DataError):  # counts with gaps have no life table, but can still be added
            table = build_life_table(rates)
            if table.closed:
                closed.append((rates, table))
    return closed


def _notes_on_open_group_bias(
    members: list[tuple[TableRates, LifeTable]], open_age: float
) -> list[str]:
    """Return a note if pooling the counts from `open_age` changes life expectancy by 5% or more.

    The life expectancy 1/m of an open group is right only if its population is stationary.
    """
    before_pooling = []
    after_pooling = []
    for rates, table in members:
        in_group = rates.age >= open_age
        deaths = np.nansum(rates.deaths[in_group])
        exposure = np.nansum(rates.exposure[in_group])
        if deaths >= _MIN_DEATHS_TO_CHECK_BIAS and rates.age[0] <= open_age < table._curve.age[-1]:
            before_pooling.append(float(table.expectancy(open_age)))
            after_pooling.append(exposure / deaths)
    if not before_pooling:
        return []
    before = np.mean(before_pooling)
    after = np.mean(after_pooling)
    if abs(after / before - 1) < 0.05:
        return []
    note = Note(
        "open_group_biased",
        f"The open group {open_age:g}+ has a life expectancy of {after:.1f} years, but its "
        f"separate ages give {before:.1f}, because the cohorts in it differ in size. Start the "
        "last group at a higher age.",
    )
    return [note]


def _average_rates(
    members: list[LifeTable], year_counts: Array, age_starts: Array | None
) -> tuple[dict[str, Array], list[str]]:
    """Return the columns `age`, `width`, `mx`, `qx` and `ax` of the merged tables, and notes.

    The rates are those of a stationary population that mixes the tables. The births in each table
    are proportional to the number of years that it covers, which `year_counts` gives.
    """
    curves = [table._curve for table in members]
    age_ranges = {(curve.age[0], np.inf if curve.closed else curve.end) for curve in curves}
    if len(age_ranges) > 1:
        raise DataError(
            "The years of this period have rates for different ages. Keep only the ages that they "
            "share, or extend them all with close(data)."
        )
    if len(curves) > 1 and curves[0].closed:
        # Closed tables may end at different ages, so they are given the same open age group.
        open_age = min(curve.age[-1] for curve in curves)
        curves = [curve.grouped(curve.age[curve.age <= open_age]) for curve in curves]
    starts, notes = _group_starts(curves, age_starts)
    grouped = [curve.grouped(starts) for curve in curves]

    # A table's weight in an age group is its share of the people who enter that group.
    log_survivors = np.array([curve.log_lx[curve.age.searchsorted(starts)] for curve in curves])
    weights = softmax(log_survivors + np.log(year_counts)[:, None], axis=0)
    qx = (weights * [curve.qx for curve in grouped]).sum(axis=0).clip(max=1)
    lived = (weights * [curve.lived for curve in grouped]).sum(axis=0)
    lived_by_dying = (weights * [curve.qx * curve.ax for curve in grouped]).sum(axis=0)
    ax = np.divide(lived_by_dying, qx, out=grouped[0].ax.copy(), where=qx > 0)
    if grouped[0].closed:
        qx[-1] = 1
    return {"age": starts, "width": grouped[0].width, "mx": qx / lived, "qx": qx, "ax": ax}, notes
