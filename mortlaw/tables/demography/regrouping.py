"""Wider groups of ages or years."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from itertools import product
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax

from mortlaw._typing import Array, Data, Numbers
from mortlaw.errors import DataError, MortlawError, listing
from mortlaw.tables.lifetable.observed import table_of
from mortlaw.tables.lifetable.schedule import OMEGA
from mortlaw.tables.lifetable.sources import Fitted, as_data
from mortlaw.tables.lifetable.table import LifeTable
from mortlaw.tables.rates.building import ages_in, refuse
from mortlaw.tables.rates.frames import Tables
from mortlaw.tables.rates.survival import Survival
from mortlaw.tables.rates.table_rates import Rates

#: With this many deaths, chance moves an open group's life expectancy by under 5%.
_MANY_DEATHS = 500


def regroup(
    data: Data | LifeTable | Fitted,
    ages: Numbers | None = None,
    years: Numbers | None = None,
    *,
    columns: Mapping[str, str] | None = None,
    per: float | None = None,
    exposure_type: str = "central",
) -> pd.DataFrame:
    """Merge ages or years into wider groups.

    Counts are added. Rates are weighted by the years lived in their life table and come with `ax`,
    so that the table keeps its life expectancy; over several years it has the mean of theirs.

    Parameters
    ----------
    data : DataFrame, path, LifeTable or fit
        One table or many.
    ages : sequence of float, optional
        The first age of each group, such as ``[0, 1, *range(5, 95, 5)]``. The last group runs to
        the end of the data, and is open if they reach the end of life.
    years : sequence of float, optional
        The first year of each period. The last runs to the end of the data.
    columns, per, exposure_type
        As in `life_table`.

    Returns
    -------
    DataFrame
        The covariates, `age` and `width`; `year_width` if `years` are given; and `deaths` and
        `exposure` in person-years, or else `mx`, `qx` and `ax`.
    """
    if ages is None and years is None:
        raise MortlawError("Give the start of each group, as in ages=range(0, 95, 5), or years=.")
    starts = None if ages is None else _starts("ages", ages)
    periods = None if years is None else _starts("years", years)
    pick = None if periods is None else partial(_from_year, periods[0])
    tables = Tables(as_data(data, columns, per, exposure_type), columns, per, exposure_type, pick)
    counted = tables.cells.has_counts
    found: dict[int, Any] = tables.each(_with_counts if counted else table_of)
    pools = [[table] for table in found]
    if periods is not None:
        pools = _periods(tables, list(found), periods)

    parts = {}
    for pool in pools:
        members, table = [found[each] for each in pool], pool[0]
        period, spans = {}, np.ones(1)
        if years is not None:
            first, spans = np.transpose([tables.period(each) for each in pool])
            period = {"year": first[0], "year_width": first[-1] + spans[-1] - first[0]}
        with tables.naming(table):
            part, notes = _added(members, starts) if counted else _weighted(members, spans, starts)
        for each, note in product(pool, notes):
            tables.note(each, note)
        parts[table] = {name: np.full(len(part["age"]), period[name]) for name in period} | part

    notes = tables.left_out()
    if counted and tables.cells.initial:
        notes.append(
            "Lives at the start of each interval were turned into person-years, which add."
        )
    unshared = [name for name in _unshared(tables, pools) if name not in ("year", "year_width")]
    if unshared:
        notes.append(f"Left out {listing(unshared)}, since the new periods have no one value.")
    frame = tables.frame(parts, notes).drop(columns=unshared)
    whole = [n for n in ("year", "year_width") if years is not None and not (frame[n] % 1).any()]
    return frame.astype(dict.fromkeys(whole, int))


def _starts(name: str, values: Numbers) -> Array:
    if isinstance(values, Real):  # it could as well be a width as a start
        example = "range(0, 95, 5)" if name == "ages" else "range(2000, 2020, 5)"
        raise MortlawError(
            f"{name}= takes a list with the start of each group, such as {example}. For one group "
            f"that starts at {values}, give [{values}]."
        )
    starts = np.ravel(values)
    if starts.dtype.kind not in "iuf" or not len(starts) or not (np.diff(starts) > 0).all():
        raise MortlawError(
            f"{name}= takes the start of each group, in rising order, not {values!r}."
        )
    if not np.isfinite(starts).all():
        raise MortlawError(f"{name}= takes starts alone: the last group runs to the data's end.")
    return starts.astype(float)


def _from_year(first: float, frame: pd.DataFrame) -> pd.DataFrame:
    """Leave out earlier years before they are read, since their faults are no longer the data's."""
    if "year" not in frame:
        return frame
    year = pd.to_numeric(frame["year"], errors="coerce").to_numpy(float, na_value=np.nan)
    earlier = year + np.nan_to_num(frame.get("year_width", 1), nan=1) <= first
    if not earlier.any():
        return frame
    if earlier.all():
        raise DataError(f"The data end before {first:g}. Choose earlier years=.")
    kept, note = frame[~earlier], f"The years before {first:g} are left out."
    kept.attrs = {"notes": [*frame.attrs.get("notes", ()), note]}
    return kept


def _periods(tables: Tables, found: list[int], starts: Array) -> list[list[int]]:
    """Gather the tables that differ only in their year, and share a period."""
    pools: dict[tuple[object, ...], list[int]] = {}
    for table in found:
        year, span = tables.period(table)
        if (inside := (starts > year) & (starts < year + span)).any():
            raise DataError(
                f"No period can start in {starts[inside][0]:g}, inside the data's {year:g} to "
                f"{year + span - 1:g}. Choose years= where their periods start."
            )
        key = tables.keys[table] | {"year": starts.searchsorted(year, "right"), "year_width": 0}
        pools.setdefault(tuple(key.values()), []).append(table)
    for pool in pools.values():
        pool.sort(key=tables.period)
        first, spans = np.transpose([tables.period(table) for table in pool])
        if (shared := first[1:] < (first + spans)[:-1]).any():
            raise DataError(
                f"The data's periods overlap in {first[1:][shared][0]:g}, which would count twice. "
                "Keep only periods that follow one another."
            )
        if len(skipped := np.setdiff1d((first + spans)[:-1], first)):
            tables.note(pool[0], f"The period has no data for {skipped[0]:g}, and uses its others.")
    return list(pools.values())


def _unshared(tables: Tables, pools: list[list[int]]) -> list[str]:
    """Return the covariates that differ between the tables of some pool."""
    merged = [pd.DataFrame(map(tables.covariates, pool)) for pool in pools if len(pool) > 1]
    return list(dict.fromkeys(n for each in merged for n in each if each[n].nunique(False) > 1))


def _groups(members: Sequence[Rates | Survival], starts: Array | None) -> tuple[Array, list[str]]:
    """Return the ages at which groups start: those asked for, else all that split no interval."""
    age = np.concatenate([each.age for each in members])
    end = age + np.concatenate([each.width for each in members])
    wanted = np.unique(age) if starts is None else starts
    splits = ((wanted[:, None] > age + 1e-9) & (wanted[:, None] < end - 1e-9)).any(axis=1)
    if starts is None:
        return wanted[~splits], []
    refuse(
        starts,
        splits,
        "A group would start inside one of the data's intervals",
        "Leave that out of ages=, or split rates first with ungroup(data) or close(data).",
    )
    group = starts.searchsorted(age + 1e-9) - 1
    if (group < 0).all():
        raise DataError(f"The data end before age {starts[0]:g}. Choose younger ages=.")
    notes = [f"The ages below {starts[0]:g} are left out."] if (group < 0).any() else []
    # A group that the data enter part of the way through starts where they do.
    return np.array([age[group == each].min() for each in np.unique(group[group >= 0])]), notes


def _with_counts(rates: Rates) -> Rates:
    if (missing := np.isnan(rates.deaths + rates.exposure)).any():
        return rates.noting(
            f"Deaths or exposure are missing at {ages_in(rates.age, missing)}, so neither is added."
        )
    return rates


def _added(members: list[Rates], starts: Array | None) -> tuple[dict[str, Array], list[str]]:
    """Add up the deaths and exposure in each group."""
    first, notes = _groups(members, starts)
    age, width, deaths, exposure = (
        np.concatenate([getattr(each, name) for each in members])
        for name in ("age", "width", "deaths", "exposure")
    )
    rows = pd.DataFrame({"end": age + width, "deaths": deaths, "exposure": exposure})
    rows.loc[np.isnan(deaths + exposure), ["deaths", "exposure"]] = np.nan
    kept = age >= first[0]
    groups = rows[kept].groupby(first.searchsorted(age[kept], "right"))
    end = groups["end"].max().to_numpy(copy=True)
    if len(absent := np.setdiff1d((age + width)[kept].round(9), np.append(age, end).round(9))):
        notes.append(f"There is no row for age {absent[0]:g}, so its group has only the others.")
    closed = _closed_tables(members)
    if end[-1] < np.inf and (end[-1] >= OMEGA or closed):
        notes.append(f"The data reach the end of life, so the last group is open: {first[-1]:g}+.")
        end[-1] = np.inf
    sums = {name: groups[name].sum(min_count=1).to_numpy() for name in ("deaths", "exposure")}
    if end[-1] == np.inf and first[-1] >= 60:  # a younger one closes no life table
        notes += _on_open_group(closed, first[-1])
    return {"age": first, "width": end - first} | sums, notes


def _on_open_group(closed: list[tuple[Rates, LifeTable]], age: float) -> list[str]:
    """Say if the summed counts give another life expectancy than their own ages do."""
    own, pooled = [], []
    for rates, table in closed:
        old = rates.age >= age
        deaths, exposure = np.nansum(rates.deaths[old]), np.nansum(rates.exposure[old])
        if deaths >= _MANY_DEATHS and rates.age[0] <= age < table._life.age[-1]:
            own.append(float(table.expectancy(age)))
            pooled.append(exposure / deaths)
    if not own or abs(np.mean(pooled) / np.mean(own) - 1) < 0.05:
        return []
    return [
        f"The summed counts of {age:g}+ give a life expectancy of {np.mean(pooled):.1f} there, and "
        f"its own ages {np.mean(own):.1f}, since the generations differ in size. Start the last "
        "group later."
    ]


def _closed_tables(members: list[Rates]) -> list[tuple[Rates, LifeTable]]:
    """Return the members that reach the end of life, each with its life table."""
    closed = []
    for rates in members:
        with suppress(DataError):  # counts with gaps make no life table, and still add up
            if (table := table_of(rates)).closed:
                closed.append((rates, table))
    return closed


def _weighted(
    tables: list[LifeTable], spans: Array, starts: Array | None
) -> tuple[dict[str, Array], list[str]]:
    """Return the rates of a population in which each table has as many births as it has years."""
    lives = [table._life for table in tables]
    if len({(life.age[0], np.inf if life.closed else life.end) for life in lives}) > 1:
        raise DataError(
            "The years of this period have rates for different ages. Keep the ages that they "
            "share, or extend them all with close(data)."
        )
    if len(lives) > 1 and lives[0].closed:
        # Tables that end at different ages have one last group, which all of them reach.
        last = min(life.age[-1] for life in lives)
        lives = [life.grouped(life.age[life.age <= last]) for life in lives]
    first, notes = _groups(lives, starts)
    groups = [life.grouped(first) for life in lives]
    entering = [life.log_lx[life.age.searchsorted(first)] for life in lives]
    weights = softmax(entering + np.log(spans)[:, None], axis=0)
    qx = (weights * [each.qx for each in groups]).sum(axis=0).clip(max=1)
    lived = (weights * [each.lived for each in groups]).sum(axis=0)
    ax = (weights * [each.qx * each.ax for each in groups]).sum(axis=0)
    ax = np.divide(ax, qx, out=groups[0].ax.copy(), where=qx > 0)
    if groups[0].closed:
        qx[-1] = 1
    return {"age": first, "width": groups[0].width, "mx": qx / lived, "qx": qx, "ax": ax}, notes
