"""Read a mortality improvement scale, and match it to the ages and years of a projection.

A scale gives the yearly proportional fall in mortality by age, and optionally by year and group.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from os import PathLike

import numpy as np
import pandas as pd

from mortlaw._typing import Array, Covariates, Frame
from mortlaw.data.arrays import format_key, python_scalar
from mortlaw.data.parsing.aliases import resolve_label
from mortlaw.data.tidy import tidy_new_rows
from mortlaw.errors import DataError, listing
from mortlaw.notes import Note
from mortlaw.readers import read
from mortlaw.tables.rates.survival import SurvivalCurve

#: The columns that define a scale. Any other column identifies a group, such as `sex`.
_SCALE_COLUMNS = ("age", "width", "year", "year_width", "year_end", "improvement")

#: No population has sustained a faster improvement, so a scale above it is probably in per cent.
_MAX_PLAUSIBLE_IMPROVEMENT = 0.1


@dataclass(frozen=True, eq=False)
class ImprovementScale:
    """The rates of mortality improvement for one group.

    Attributes
    ----------
    age : ndarray
        The scale's ages. Each rate applies from its age until the next.
    end : float
        The age at which the last interval ends.
    year : ndarray or None
        Consecutive years, or None if the rates do not vary by year. The rate for year t is the
        improvement from t - 1 to t.
    rates : ndarray
        The rates, with a row for each year and a column for each age.
    skips_ages : bool
        Whether the scale was given with gaps between its ages, such as at every fifth age.
    """

    age: Array
    end: float
    year: Array | None
    rates: Array
    skips_ages: bool

    def rates_for(self, curve: SurvivalCurve, years: Array) -> tuple[Array, list[str]]:
        """Return the improvements for `years` (rows) and a curve's ages (columns), with notes."""
        weights, notes = self._age_weights(curve)
        if self.year is None:
            rows = np.zeros(len(years), int)
        else:
            first_year = self.year[0]
            last_year = self.year[-1]
            if len(years) and years[0] < first_year:
                raise DataError(
                    f"The scale starts in {first_year:g}, but the first step from the base year "
                    f"needs its rates for {years[0]:g}. Add the earlier years, or check base_year=."
                )
            rows = (np.minimum(years, last_year) - first_year).astype(int)
            if (years > last_year).any():
                text = (
                    f"The improvement scale ends in {last_year:g}, so mortality goes on changing "
                    "at that year's improvement rates."
                )
                notes.append(Note("scale_years_extended", text))

        median_rate = np.median(abs(self.rates))
        if median_rate > _MAX_PLAUSIBLE_IMPROVEMENT:
            text = (
                f"The scale's median rate is {median_rate:.0%} a year, which is implausibly high. "
                "If the scale is in per cent, divide it by 100."
            )
            notes.append(Note("scale_in_per_cent", text))
        return self.rates[rows] @ weights.T, notes

    def _age_weights(self, curve: SurvivalCurve) -> tuple[Array, list[str]]:
        """Return the weight of each of the scale's ages in each interval of a curve, with notes.

        The weights have a row for each interval. They are the fractions of its deaths that occur
        at each of the scale's ages, under a constant force of mortality.
        """
        # The scale's first and last rates extend to all younger and all older ages.
        edges = np.concatenate([[-np.inf], self.age[1:], [np.inf]])
        years_into_interval = (edges - curve.age[:, None]).clip(0, curve.width[:, None])
        force = curve.cum_hazard / np.where(np.isinf(curve.width), 1, curve.width)
        deaths = np.diff(-np.expm1(-force.clip(1e-12, 1e3)[:, None] * years_into_interval))

        notes: list[str] = []
        if curve.age[0] < self.age[0] or curve.age[-1] >= self.end:
            upper = f"to {self.end - 1:g}" if self.end < np.inf else "and over"
            text = (
                f"The improvement scale covers ages {self.age[0]:g} {upper}. Any other age uses "
                "the improvement rate of the nearest age in the scale."
            )
            notes.append(Note("scale_ages_extended", text))
        if self.skips_ages and not np.isin(curve.age[curve.age < self.age[-1]], self.age).all():
            text = (
                "The improvement scale skips some ages. Each of those uses the improvement rate "
                "of the last listed age before it."
            )
            notes.append(Note("scale_skips_ages", text))
        spans_several_ages = (deaths > 0).sum(axis=1) > 1
        if spans_several_ages[np.isfinite(curve.width)].any():
            text = "Each age group uses the mean of the scale's rates in it, weighted by deaths."
            notes.append(Note("scale_averaged_in_groups", text))
        return deaths / deaths.sum(axis=1, keepdims=True), notes


class ScaleSet:
    """The improvement scales that a user gives to `project`, with one for each group.

    Attributes
    ----------
    notes : list of str
        The notes that came with the scale's frame.
    """

    def __init__(self, scale: Frame | pd.Series) -> None:
        """Read the scale and check its values."""
        self._frame = _expand_periods(_check_values(_scale_as_frame(scale)))
        self._group_columns = [name for name in self._frame if name not in _SCALE_COLUMNS]
        self.notes = list(self._frame.attrs.get("notes", ()))

    def for_group(self, covariates: Covariates) -> ImprovementScale:
        """Return the scale for the table that has these covariates."""
        frame = self._frame
        for name in self._group_columns:
            if name not in covariates:
                continue
            levels = [python_scalar(level) for level in frame[name].unique()]
            frame = frame[frame[name].isin([resolve_label(name, covariates[name], levels)])]
            if frame.empty:
                raise DataError(
                    f"The scale has no rates for {format_key({name: covariates[name]})}; it has "
                    f"{listing(levels)}. Add them, or leave that table out. To use one group's "
                    f"scale for another, drop its column {name!r}."
                )
        self._check_no_duplicates(frame)
        return _scale_from_rows(frame)

    def _check_no_duplicates(self, frame: pd.DataFrame) -> None:
        """Raise an error if the rows for one table have several rates for some age and year."""
        index_columns = [name for name in ("year", "age") if name in frame]
        duplicated = frame.duplicated(index_columns)
        if not duplicated.any():
            return
        unmatched = [name for name in self._group_columns if frame[name].nunique(dropna=False) > 1]
        if unmatched:
            name = unmatched[0]
            remedy = (
                f"It has a scale for each {name}, but the base has no such column. Choose one, as "
                f"with scale.query('{name} == ...')."
            )
        else:
            remedy = "Remove the duplicate rows."
        place = format_key(frame.loc[duplicated, index_columns].iloc[0].to_dict())
        raise DataError(f"The scale has several rates for {place}. {remedy}")


def _scale_as_frame(scale: Frame | pd.Series) -> pd.DataFrame:
    """Return a scale that is given as a frame, a Series, a dict or a path as a tidy frame."""
    if isinstance(scale, Mapping):
        maps_age_to_rate = "improvement" not in scale and all(map(np.isscalar, scale.values()))
        if maps_age_to_rate:
            scale = pd.Series(scale)
        else:
            try:
                scale = pd.DataFrame(dict(scale))
            except (TypeError, ValueError) as error:
                raise DataError(
                    f"A scale that is a dict needs columns of one length: {error}."
                ) from None
    if isinstance(scale, pd.Series):
        if scale.index.nlevels == 1:
            scale = scale.rename_axis("age")
        elif None in scale.index.names:
            raise DataError(
                "The levels of the scale's index have no names. Name them, as with "
                "scale.rename_axis(['age', 'year'])."
            )
        scale = scale.rename("improvement").reset_index()
    if isinstance(scale, str | PathLike):
        scale = read(scale)
    if not isinstance(scale, pd.DataFrame):
        raise DataError(
            f"The scale is of type {type(scale).__name__}. Give a file, or a frame of 'age' and "
            "'improvement' such as {'age': range(120), 'improvement': 0.01}."
        )
    return tidy_new_rows(scale)


def _check_values(frame: pd.DataFrame) -> pd.DataFrame:
    """Return the scale with `age`, `year` and `improvement` as floats, after checking them."""
    if not {"age", "improvement"} <= set(frame.columns) or frame.empty:
        raise DataError(
            f"The scale needs rows of 'age' and 'improvement', but it has {len(frame):,} rows with "
            f"the columns {listing(frame.columns, 20)}. Rename its columns. If it has a column for "
            "each year, use melt to reshape them into 'year' and 'improvement'."
        )
    if "peak_age" in frame:
        raise DataError(
            "The scale holds gains in survival, not rates of improvement. Compute it with "
            "improvement(data, 'rate')."
        )
    numbers = frame.filter(["age", "year", "improvement"]).apply(pd.to_numeric, errors="coerce")
    numbers = numbers.astype(float)
    faults = {}
    for name in numbers:
        faults[f"{name!r} is missing or is not a number"] = ~np.isfinite(numbers[name])
    faults["'improvement' is 100% or more"] = numbers["improvement"] >= 1
    if "year" in frame:
        faults["'year' is not a whole number"] = numbers["year"] % 1 != 0
    for fault, is_faulty in faults.items():
        if is_faulty.any():
            row = frame[is_faulty.to_numpy()].iloc[0]
            raise DataError(
                f"The scale's {fault} in row {row.name} (age {python_scalar(row['age'])}). Correct "
                "that row. Improvements are fractions: 0.01 means 1% a year."
            )
    return frame.assign(**numbers).reset_index(drop=True)


def _expand_periods(frame: pd.DataFrame) -> pd.DataFrame:
    """Return the scale with a row for each year, if its rows cover periods of several years.

    A period with `year_width` starts in `year`. A period with `year_end` comes from the function
    `improvement`, which compares `year` with `year_end`, so its rates start one year later.
    """
    if "year" in frame and "year_end" in frame:
        lengths = frame["year_end"] - frame["year"]
        offset = 1
    elif "year" in frame and "year_width" in frame:
        lengths = frame["year_width"]
        offset = 0
    else:
        return frame
    # A period with no end needs only one row, since the last year's rates always continue.
    lengths = lengths.replace([np.inf, np.nan], 1)
    if not ((lengths >= 1) & (lengths % 1 == 0)).all():
        raise DataError("The scale's periods must last whole years. Give a row for each year.")
    frame = frame.loc[frame.index.repeat(lengths.astype(int))]
    return frame.assign(year=frame["year"] + frame.groupby(level=0).cumcount() + offset)


def _scale_from_rows(frame: pd.DataFrame) -> ImprovementScale:
    """Return the scale for one group's rows, which must cover every age in every year."""
    ages, column_of_row = np.unique(frame["age"], return_inverse=True)
    year_of_row = frame["year"].to_numpy() if "year" in frame else np.zeros(len(frame))
    years = np.unique(year_of_row)
    gaps = np.diff(years) > 1
    if gaps.any():
        raise DataError(
            f"The scale has no rates for {years[gaps.argmax()] + 1:g}. Give every year, or add a "
            "column 'year_width' with the number of years to which each rate applies."
        )

    rates = np.full((len(years), len(ages)), np.nan)
    rates[years.searchsorted(year_of_row), column_of_row] = frame["improvement"]
    if np.isnan(rates).any():
        row, column = np.argwhere(np.isnan(rates))[0]
        raise DataError(
            f"The scale has no rate for age {ages[column]:g} in {years[row]:g}. Give every year "
            "the same ages."
        )

    widths = np.ones(len(ages))
    if "width" in frame:
        widths[column_of_row] = frame["width"].fillna(1)
    return ImprovementScale(
        age=ages,
        end=ages[-1] + widths[-1],
        year=years if "year" in frame else None,
        rates=rates,
        skips_ages=bool((np.diff(ages) > widths[:-1]).any()),
    )
