"""Project a base table to future years with a mortality improvement scale: `project`."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from numbers import Real

import numpy as np
import pandas as pd

from mortlaw._typing import Array, Data, Frame
from mortlaw.data.arrays import python_scalar
from mortlaw.errors import DataError, MortlawError, listing
from mortlaw.notes import Note
from mortlaw.tables.actuarial.scales import ScaleSet
from mortlaw.tables.lifetable.from_data import build_life_table
from mortlaw.tables.lifetable.sources import Fitted, as_data
from mortlaw.tables.lifetable.table import LifeTable
from mortlaw.tables.rates.cohorts import find_periods
from mortlaw.tables.rates.frames import TableSet
from mortlaw.tables.rates.survival import SurvivalCurve

#: The longest projection that is accepted, in years.
_MAX_YEARS = 1000

#: From this age on, a q that the scale raises to 1 is capped. At a younger age it is an error.
_MIN_AGE_TO_CAP = 100

#: The value at which such a q is capped.
_CAPPED_QX = 0.999999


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
    """Project a base table to future years with a mortality improvement scale.

    The projection is q(x, t) = q(x, t - 1) (1 - improvement(x, t)). In an open age group the
    central death rate is reduced instead. A q of 1 stays at 1.

    Parameters
    ----------
    base : DataFrame, path, LifeTable or fit
        One table, or one for each group, such as each sex. If it has several years, `base_year`
        chooses one. A fit supplies its rates at the fitted ages and years.
    scale : DataFrame, Series, dict or path
        The columns `age`, `improvement` (0.01 for 1% a year) and optionally `year`, or a Series
        indexed by age. Other columns, such as `sex`, are matched with those of the base. The rates
        of the last year continue after it. The result of `improvement` can be used as a scale.
    base_year : int, optional
        The year to which the base applies. By default its `year`, if it has only one.
    to : int, optional
        The last year to project. By default, the year in which the people born in the base year
        reach the end of the table.
    columns : dict, optional
        Your column names and their standard names, such as ``{"Dx": "deaths"}``.
    per : float, optional
        The unit of the rates in the data, such as 1000 for rates per 1,000.
    exposure_type : {"central", "initial"}, default "central"
        Whether the exposure is person-years, or the lives at the start of each interval.

    Returns
    -------
    pandas.DataFrame
        The covariates, `year`, `age`, `width`, `mx`, `qx` and `ax`, from the base year on.

    Examples
    --------
    Project the table for 2000 with an improvement of 1% a year, then follow those born in 1960:

    >>> import mortlaw as ml
    >>> base = ml.datasets.load("us_ssa").query("sex == 'male' and year == 2000")
    >>> rates = ml.project(base, {"age": range(120), "improvement": 0.01})
    >>> round(ml.life_table(base).expectancy(65), 2)
    15.9
    >>> round(ml.life_table(rates, cohort=1960).expectancy(65), 2)
    19.12
    """
    for name, year in {"base_year": base_year, "to": to}.items():
        if year is not None and not (isinstance(year, Real) and float(year).is_integer()):
            raise MortlawError(f"{name}= takes one calendar year, such as 2020, not {year!r}.")
    scales = ScaleSet(scale)
    data = as_data(base, columns, per, exposure_type)
    select_rows = partial(_select_base_year, base_year=base_year)
    tables = TableSet(data, columns, per, exposure_type, select_rows)
    curves = {table: result._curve for table, result in tables.apply(build_life_table).items()}

    first_year = int(tables.cells["year"][0])
    if to is None:
        last_ages = [
            curve.end if curve.end < np.inf else curve.age[-1] for curve in curves.values()
        ]
        to = first_year + int(np.ceil(max(last_ages)))
    if not first_year <= to <= first_year + _MAX_YEARS:
        raise MortlawError(
            f"to= is the last calendar year. It must be from the base year {first_year} to "
            f"{first_year + _MAX_YEARS}, not {to}."
        )
    years = np.arange(first_year, int(to) + 1)
    future_years = years[1:]

    results = {}
    for table, curve in curves.items():
        with tables.naming_errors(table):
            table_scale = scales.for_group(tables.covariates(table))
            improvements, scale_notes = table_scale.rates_for(curve, future_years)
            cum_hazards, cap_notes = _projected_cum_hazards(curve, future_years, improvements)
        results[table] = _stack_years([curve, *curve.with_cum_hazards(cum_hazards)], years)
        tables.add_notes(table, *scale_notes)
        if not curve.closed:
            tables.add_notes(table, _note_on_unclosed_base(curve, isinstance(base, Fitted)))
        tables.add_notes(table, *cap_notes)

    note = Note(
        "projected_by_scale",
        f"The rates are projected from those of {first_year} with an improvement scale.",
    )
    return tables.stack(results, [*tables.notes_on_dropped_covariates(), *scales.notes, note])


def _select_base_year(frame: pd.DataFrame, base_year: int | None) -> pd.DataFrame:
    """Return the rows of the base that apply to the base year, with that year as their `year`."""
    if "cohort" in frame and "year" not in frame:
        raise DataError(
            "The base is a cohort table, whose ages fall in different years. Give a period table."
        )
    years = sorted(frame["year"].unique()) if "year" in frame else []
    lengths = np.nan_to_num(np.broadcast_to(frame.get("year_width", 1), len(frame)), nan=1)
    has_single_years = (lengths == 1).all()
    notes = list(frame.attrs.get("notes", ()))

    if base_year is None:
        if not (len(years) == 1 and has_single_years and isinstance(python_scalar(years[0]), int)):
            raise MortlawError(
                "The base does not have one calendar year, so give the year that it applies to as "
                "base_year=. For a period of several years, give its middle year."
            )
        base_year = int(years[0])
    elif len(years) > 1:
        starts = pd.to_numeric(frame["year"], errors="coerce").to_numpy(float, na_value=np.nan)
        row = find_periods(np.array([base_year]), starts, lengths)[0]
        if row < 0:
            raise DataError(
                f"The base has no table for {base_year}. Choose base_year= from: "
                f"{listing(years, 12)}."
            )
        frame = frame[(starts == starts[row]) & (lengths == lengths[row])]
    elif years and has_single_years and years[0] != base_year:
        text = (
            f"The base is labelled with the year {years[0]}, but is treated as the rates of "
            f"{base_year}. If that is not intended, leave out base_year=."
        )
        notes.append(Note("base_year_differs", text))

    frame = frame.drop(columns=["year_width", "cohort"], errors="ignore").assign(year=base_year)
    frame.attrs = {"notes": notes}
    return frame


def _projected_cum_hazards(
    curve: SurvivalCurve, years: Array, improvements: Array
) -> tuple[Array, list[str]]:
    """Return the projected cumulative hazards, with a note if any q had to be capped below 1.

    `improvements` and the result have a row for each of `years`, and a column for each age.
    """
    reduction_factors = np.cumprod(1 - improvements, axis=0)
    is_open = np.isinf(curve.width)
    unchanged = (reduction_factors == 1) | ((curve.qx == 1) & ~is_open)
    qx = np.where(unchanged | is_open, 0, curve.qx * reduction_factors)

    notes: list[str] = []
    reaches_one = qx >= 1
    if reaches_one.any():
        column = reaches_one.any(axis=0).argmax()
        age = curve.age[column]
        fault = (
            f"The scale raises q at age {age:g} to 1 by {years[reaches_one[:, column].argmax()]}"
        )
        if age < _MIN_AGE_TO_CAP:
            raise DataError(
                f"{fault}. Stop earlier with to=, or give that age an improvement of 0. If the "
                "scale was measured from raw rates, smooth them first."
            )
        text = f"{fault}. Any such q is capped at {_CAPPED_QX}, which affects only the oldest ages."
        notes.append(Note("projected_qx_capped", text))

    from_qx = -np.log1p(-np.where(reaches_one, _CAPPED_QX, qx))
    cum_hazards = np.select(
        [unchanged, is_open], [curve.cum_hazard, curve.cum_hazard * reduction_factors], from_qx
    )
    return cum_hazards, notes


def _note_on_unclosed_base(curve: SurvivalCurve, is_fit: bool) -> Note:
    """Return the note for a base table that does not run to the end of life."""
    alternative = ", or the fit's own life_table()" if is_fit else ""
    return Note(
        "base_not_closed",
        f"The base stops at age {curve.end:g} with people still alive, and so does the projection. "
        f"For values over the whole of life, project close(base){alternative}.",
    )


def _stack_years(curves: list[SurvivalCurve], years: Array) -> dict[str, Array]:
    """Return `year` and the life table columns, for one curve in each of `years`."""
    columns_by_year = [curve.columns() for curve in curves]
    stacked = {"year": years.repeat(len(curves[0].age))}
    for name in columns_by_year[0]:
        stacked[name] = np.concatenate([columns[name] for columns in columns_by_year])
    return stacked
