"""A base table carried forward by an improvement scale."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Real

import numpy as np
import pandas as pd

from mortlaw._typing import Array, Data, Frame
from mortlaw.data.arrays import plain
from mortlaw.errors import DataError, MortlawError, listing
from mortlaw.tables.actuarial.scales import Scales
from mortlaw.tables.lifetable.observed import table_of
from mortlaw.tables.lifetable.sources import Fitted, as_data
from mortlaw.tables.lifetable.table import LifeTable
from mortlaw.tables.rates.frames import Tables
from mortlaw.tables.rates.generations import period_of
from mortlaw.tables.rates.survival import Survival

_MOST_YEARS = 1000
#: From this age a q that worsens until it is 1 matters little, and is held just below.
_HARDLY_REACHED, _NEARLY_CERTAIN = 100, 0.999999


def project(
    base: Data | LifeTable | Fitted,
    scale: Frame | pd.Series,
    base_year: int | None = None,
    to: int | None = None,
    *,
    columns: Mapping[str, str] | None = None,
    per: float | None = None,
    exposure_type: str = "central",
) -> pd.DataFrame:
    """Carry a base table forward by an improvement scale.

    Each year's q is the year before's times 1 less that year's improvement. In an open group the
    central rate falls instead, and a q of 1 stays.

    Parameters
    ----------
    base : DataFrame, path, LifeTable or fit
        One table, or one for each group, such as each sex. Of several years, `base_year` is used.
        A fit stands for its rates at the fitted ages and years.
    scale : DataFrame, Series or path
        `age`, `improvement` (0.01 for 1% a year) and perhaps `year`, or a Series by age. Further
        columns, such as `sex`, are matched with the base's. Past the last year its rates go on.
        The result of `improvement` is a scale too.
    base_year : int, optional
        The year whose mortality the base shows. By default its `year`, if it has just one.
    to : int, optional
        The last year. By default, that in which those born in the base year reach the table's end.
    columns, per, exposure_type
        As in `life_table`, for the base.

    Returns
    -------
    DataFrame
        The covariates, `year`, `age`, `width`, `mx`, `qx` and `ax`, from the base year on.
        ``life_table(frame, cohort=1960)`` follows a generation through it.
    """
    for name, year in {"base_year": base_year, "to": to}.items():
        if year is not None and not (isinstance(year, Real) and float(year).is_integer()):
            raise MortlawError(f"{name}= takes one calendar year, such as 2020, not {year!r}.")
    scales = Scales(scale)

    def pick(frame: pd.DataFrame) -> pd.DataFrame:
        return _of_base_year(frame, base_year)

    tables = Tables(as_data(base, columns, per, exposure_type), columns, per, exposure_type, pick)
    first = int(tables.cells["year"][0])
    lives = {table: each._life for table, each in tables.each(table_of).items()}
    if to is None:
        oldest = (life.end if life.end < np.inf else life.age[-1] for life in lives.values())
        to = first + int(np.ceil(max(oldest)))
    if not first <= to <= first + _MOST_YEARS:
        raise MortlawError(
            f"to= is the last calendar year, from the base year {first} to {first + _MOST_YEARS}, "
            f"not {to}."
        )
    years, parts = np.arange(first, int(to) + 1), {}
    for table, life in lives.items():
        with tables.naming(table):
            rates, notes = scales.of(tables.covariates(table)).at(life, years[1:])
            hazards, remarks = _hazards(life, years[1:], rates)
        parts[table] = _stacked([life, *life.with_hazards(hazards)], years)
        if not life.closed:
            own = ", or the fit's own life_table()" if isinstance(base, Fitted) else ""
            notes.append(
                f"The base stops at age {life.end:g} with people still alive. For values over the "
                f"whole of life, project close(base){own}."
            )
        for note in notes + remarks:
            tables.note(table, note)
    note = f"The rates of {first} are carried forward by an improvement scale."
    return tables.frame(parts, [*tables.left_out(), *scales.notes, note])


def _of_base_year(frame: pd.DataFrame, base_year: int | None) -> pd.DataFrame:
    """Return the base year's rows, with that year as their `year`."""
    if "cohort" in frame and "year" not in frame:
        raise DataError(
            "The base follows a cohort, whose ages fall in different years. Give a period table."
        )
    years = sorted(frame["year"].unique()) if "year" in frame else []
    span = np.nan_to_num(np.broadcast_to(frame.get("year_width", 1), len(frame)), nan=1)
    single = (span == 1).all()
    notes = list(frame.attrs.get("notes", ()))
    if base_year is None:
        if not (len(years) == 1 and single and isinstance(plain(years[0]), int)):
            raise MortlawError(
                "Say which year's mortality the base shows, with base_year=. For a period of "
                "several years, give its middle."
            )
        base_year = int(years[0])
    elif len(years) > 1:
        start = pd.to_numeric(frame["year"], errors="coerce").to_numpy(float, na_value=np.nan)
        if (row := period_of(np.array([base_year]), start, span)[0]) < 0:
            raise DataError(f"The base has no table for {base_year}; it has {listing(years, 12)}.")
        frame = frame[(start == start[row]) & (span == span[row])]
    elif years and single and years[0] != base_year:
        notes.append(f"The base's own year is {years[0]}, and it is taken to show {base_year}.")
    frame = frame.drop(columns=["year_width", "cohort"], errors="ignore").assign(year=base_year)
    frame.attrs = {"notes": notes}
    return frame


def _hazards(life: Survival, years: Array, rates: Array) -> tuple[Array, list[str]]:
    """Return the hazards of each year after the base, and a note if some q had to be held back."""
    factors, is_open = np.cumprod(1 - rates, axis=0), np.isinf(life.width)
    unchanged = (factors == 1) | ((life.qx == 1) & ~is_open)
    qx = np.where(unchanged | is_open, 0, life.qx * factors)
    held, notes = qx >= 1, []
    if held.any():
        at = held.any(axis=0).argmax()
        fault = f"The scale raises q at age {life.age[at]:g} to 1 by {years[held[:, at].argmax()]}"
        if life.age[at] < _HARDLY_REACHED:
            raise DataError(
                f"{fault}. Stop earlier with to=, or give that age a rate of 0. Measure a scale "
                "on smoothed rates."
            )
        notes.append(f"{fault}; any such q is held at {_NEARLY_CERTAIN}.")
    hazards = -np.log1p(-np.where(held, _NEARLY_CERTAIN, qx))
    return np.select([unchanged, is_open], [life.hazard, life.hazard * factors], hazards), notes


def _stacked(lives: list[Survival], years: Array) -> dict[str, Array]:
    """Return the columns of one table for each year."""
    each = [life.columns() for life in lives]
    stacked = {name: np.concatenate([part[name] for part in each]) for name in each[0]}
    return {"year": years.repeat(len(lives[0].age))} | stacked
