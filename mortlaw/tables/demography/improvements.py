"""How fast mortality falls from one year's table to a later one."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import pairwise
from numbers import Real

import numpy as np
import pandas as pd

from mortlaw._typing import Array, Data, Level
from mortlaw.data.arrays import describe
from mortlaw.data.parsing.aliases import our_label
from mortlaw.errors import DataError, MortlawError, check_choice, listing
from mortlaw.tables.rates.building import ages_in
from mortlaw.tables.rates.frames import Tables
from mortlaw.tables.rates.table_rates import Rates, common_ages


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
        Tables for two or more years. Groups, such as the sexes, are kept apart.
    kind : {"rate", "survival"}
        "rate" is 1 - (q(x, t + k) / q(x, t))^(1/k), with m in place of q in an open group.
        "survival" is (R(x, t + k) - R(x, t)) / k, where R is survival from `origin` to age x.
    between : sequence of float, optional
        The years to compare, each with the next: ``[1950, 1980, 2000]`` gives two periods.
        By default all of them.
    origin : float
        The age from which survival counts.
    by : str
        The column that holds the years.
    columns, per, exposure_type
        As in `life_table`.

    Returns
    -------
    DataFrame
        The covariates, in which `year` starts the period, then `year_end`, `age` and
        `improvement`, which is positive where mortality fell. For "survival", `peak_age` is the
        age of the period's greatest improvement, and is missing if no age improved.
    """
    check_choice("kind", kind, ("rate", "survival"))
    tables = Tables(data, columns, per, exposure_type)
    by = tables.column(by)
    years = _years(tables.levels(by), between, by)
    rates = tables.each(lambda rates: rates)
    histories: dict[tuple[Level, ...], list[int]] = {}
    for table in rates:
        if (key := tables.keys[table])[by] in years:
            histories.setdefault(tuple((key | {by: None}).values()), []).append(table)

    parts = {}
    for history in histories.values():
        if len(history) == 1:
            tables.note(history[0], "Left out, for want of another year to compare it with.")
        for first, second in pairwise(sorted(history, key=lambda table: tables.keys[table][by])):
            start, end = tables.keys[first][by], tables.keys[second][by]
            before, after = common_ages(rates[first], rates[second])
            if len(before) < len(rates[first]):
                tables.note(first, "Intervals of age that the later table lacks are left out.")
            if kind == "rate":
                part = _of_rates(before, after, end - start)
            elif origin in before.age[~before.is_open]:
                part = _of_survival(before, after, end - start, origin)
            else:
                raise DataError(
                    f"In {describe(tables.keys[first])}: no interval starts at age {origin}. "
                    "Give the start of one as origin=."
                )
            if (undefined := np.isnan(part["improvement"])).any():
                tables.note(
                    first,
                    f"Improvement is undefined at {ages_in(part['age'], undefined)}, because of "
                    "rates that are missing or 0. graduate(data) fills them in.",
                )
            parts[first] = {f"{by}_end": np.full(len(undefined), end)} | part
    return tables.frame(parts)


def _years(held: list[Level], between: Sequence[float] | None, by: str) -> set[Level]:
    if not all(isinstance(year, Real) for year in held):
        raise DataError(
            f"{by!r} must be numeric to measure time, but holds {listing(held, 3)}. Replace each "
            "period by its middle year."
        )
    asked = held if between is None else np.ravel(np.array(between, object)).tolist()
    years = {our_label(by, year, held) for year in asked}
    if absent := years.difference(held):
        raise DataError(f"No table has {by} {listing(absent)}. Choose from: {listing(held, 12)}.")
    if len(years) < 2:
        raise MortlawError(f"between needs two years or more, such as [{held[0]}, {held[-1]}].")
    return years


def _of_rates(before: Rates, after: Rates, years: float) -> dict[str, Array]:
    old, new = (np.where(rates.is_open, rates.mx, rates.qx) for rates in (before, after))
    ratio = new / np.where((old > 0) & (new > 0), old, np.nan)
    return {"age": before.age, "improvement": 1 - ratio ** (1 / years)}


def _of_survival(before: Rates, after: Rates, years: float, origin: float) -> dict[str, Array]:
    counted = (before.age >= origin) & ~before.is_open
    before, after = before[counted], after[counted]
    age = np.append(origin, before.age + before.width)
    # Survival is unknown beyond a gap in the ages.
    joined = np.where(np.isclose(age[:-1], before.age), 1, np.nan)
    old, new = (np.exp(-np.append(0, (r.hazard * joined).cumsum())) for r in (before, after))
    change = (new - old) / years
    peak = age[np.nanargmax(change)] if np.nanmax(change) > 0 else np.nan
    return {"age": age, "improvement": change, "peak_age": np.full(len(age), peak)}
