"""An improvement scale: the yearly fall in mortality by age, and perhaps by year and group."""

from collections.abc import Mapping
from dataclasses import dataclass
from os import PathLike

import numpy as np
import pandas as pd

from mortlaw._typing import Array, Covariates, Frame
from mortlaw.data.arrays import describe, plain
from mortlaw.data.parsing.aliases import our_label
from mortlaw.data.tidy import tidy_ages
from mortlaw.errors import DataError, listing
from mortlaw.readers import read
from mortlaw.tables.rates.survival import Survival

_OWN = ("age", "width", "year", "year_width", "year_end", "improvement")
#: No population has kept up so fast a fall, so a scale with it is probably in per cent.
_FASTEST = 0.1


@dataclass(frozen=True, eq=False)
class Scale:
    """One group's rates of improvement, in a row for each year and a column for each age.

    Attributes
    ----------
    age : ndarray
        Each rate holds from its age to the next.
    end : float
        Where the ages that the scale speaks of end.
    year : ndarray or None
        Adjoining years, each of whose rates leads from the year before to itself.
    rates : ndarray
    coarse : bool
        Whether some ages were skipped.
    """

    age: Array
    end: float
    year: Array | None
    rates: Array
    coarse: bool

    def at(self, life: Survival, years: Array) -> tuple[Array, list[str]]:
        """Return the rates for some years and a table's intervals, with notes on any filled in."""
        shares, notes = self._shares(life)
        if self.year is None:
            rows = np.zeros(len(years), int)
        else:
            first, last = self.year[[0, -1]]
            if len(years) and years[0] < first:
                raise DataError(
                    f"The scale starts in {first:g}, and the step from the base year needs its "
                    f"rates for {years[0]:g}. Add the earlier years, or check base_year=."
                )
            rows = (np.minimum(years, last) - first).astype(int)
            if (years > last).any():
                notes.append(f"The scale ends in {last:g}, and that year's rates go on after it.")
        if (typical := np.median(abs(self.rates))) > _FASTEST:
            notes.append(
                f"The scale's typical rate is {typical:.0%} a year. If it is in per cent, divide "
                "it by 100."
            )
        return self.rates[rows] @ shares.T, notes

    def _shares(self, life: Survival) -> tuple[Array, list[str]]:
        """Share each interval among the scale's ages, as its deaths are under a constant force."""
        edges = np.concatenate([[-np.inf], self.age[1:], [np.inf]])
        since = (edges - life.age[:, None]).clip(0, life.width[:, None])
        force = (life.hazard / np.where(np.isinf(life.width), 1, life.width)).clip(1e-12, 1e3)
        deaths = np.diff(-np.expm1(-force[:, None] * since))
        notes = []
        if life.age[0] < self.age[0] or life.age[-1] >= self.end:
            ages = (
                f"{self.age[0]:g} to {self.end - 1:g}"
                if self.end < np.inf
                else f"from {self.age[0]:g}"
            )
            notes.append(f"The scale has the ages {ages}; the others take the nearest one's rate.")
        if self.coarse and not np.isin(life.age[life.age < self.age[-1]], self.age).all():
            notes.append("Each of the scale's rates holds from its age until the next one given.")
        if ((deaths > 0).sum(axis=1) > 1)[np.isfinite(life.width)].any():
            notes.append("A group of ages improves at the mean of the scale's rates within it.")
        return deaths / deaths.sum(axis=1, keepdims=True), notes


class Scales:
    """The scales in a frame, one for each value of its further columns, such as `sex`."""

    def __init__(self, scale: Frame | pd.Series) -> None:
        self._frame = _checked(scale)
        self.notes = list(self._frame.attrs.get("notes", ()))
        self._keys = [
            name
            for name in self._frame.columns
            if name not in _OWN and self._frame[name].nunique(dropna=False) > 1
        ]

    def of(self, group: Covariates) -> Scale:
        """Return the scale for a table with these covariates."""
        frame = self._frame
        for name in (name for name in frame.columns if name in group and name not in _OWN):
            levels = [plain(level) for level in frame[name].unique()]
            frame = frame[frame[name].isin([our_label(name, group[name], levels)])]
            if frame.empty:
                raise DataError(
                    f"The scale has no rates for {describe({name: group[name]})}; it has "
                    f"{listing(levels)}. Add them, or leave that table out. To use one group's "
                    f"scale for another, drop its column {name!r}."
                )
        place = [name for name in ("year", "age") if name in frame]
        if (again := frame.duplicated(place)).any():
            keys = [name for name in self._keys if frame[name].nunique(dropna=False) > 1]
            remedy = (
                f"It has a scale for each {keys[0]} and the base has none, so choose one, as with "
                f"scale.query('{keys[0]} == ...')."
                if keys
                else "Remove the copies."
            )
            where = describe(frame.loc[again, place].iloc[0].to_dict())
            raise DataError(f"The scale has several rates for {where}. {remedy}")
        return _one_scale(frame)


def _checked(scale: Frame | pd.Series) -> pd.DataFrame:
    """Return a tidy frame whose every row has an age, a possible rate, and one year if any."""
    if (
        isinstance(scale, Mapping)
        and "improvement" not in scale
        and all(map(np.isscalar, scale.values()))
    ):
        scale = pd.Series(scale)
    if isinstance(scale, pd.Series):
        if scale.index.nlevels > 1 and None in scale.index.names:
            raise DataError(
                "The levels of the scale's index need names, as from "
                "scale.rename_axis(['age', 'year'])."
            )
        by_age = scale.rename_axis("age") if scale.index.nlevels == 1 else scale
        scale = by_age.rename("improvement").reset_index()
    if isinstance(scale, Mapping):
        try:
            scale = pd.DataFrame(dict(scale))
        except (TypeError, ValueError) as error:
            raise DataError(f"A scale as a dict needs columns of one length: {error}.") from None
    if isinstance(scale, str | PathLike):
        scale = read(scale)
    if not isinstance(scale, pd.DataFrame):
        raise DataError(
            "The scale is a file, or a frame of 'age' and 'improvement', as in "
            f"{{'age': range(120), 'improvement': 0.01}}, not this {type(scale).__name__}."
        )
    frame = tidy_ages(scale)
    if not {"age", "improvement"} <= set(frame.columns) or frame.empty:
        raise DataError(
            f"The scale needs rows of 'age' and 'improvement', and has {len(frame):,} of "
            f"{listing(frame.columns, 20)}. Rename its columns; melt a column for each year into "
            "one called 'year'."
        )
    if "peak_age" in frame:
        raise DataError(
            "These are gains in survival. A scale comes from improvement(data, 'rate')."
        )
    numbers = frame.filter(["age", "year", "improvement"]).apply(pd.to_numeric, errors="coerce")
    numbers = numbers.astype(float)
    faults = {f"{name!r} is missing or no number": ~np.isfinite(numbers[name]) for name in numbers}
    faults["'improvement' is 100% or more"] = numbers["improvement"] >= 1
    if "year" in frame:
        faults["'year' is not whole"] = numbers["year"] % 1 != 0
    for fault, wrong in faults.items():
        if wrong.any():
            row = frame[wrong.to_numpy()].iloc[0]
            raise DataError(
                f"The scale's {fault} in row {row.name} (age {plain(row['age'])}). "
                "Give each age its rate as a fraction: 0.01 for 1% a year."
            )
    return _by_single_years(frame.assign(**numbers).reset_index(drop=True))


def _by_single_years(frame: pd.DataFrame) -> pd.DataFrame:
    """Repeat a period's rates for each of its years; `improvement` names the year before them."""
    if "year" not in frame or not {"year_end", "year_width"} & set(frame.columns):
        return frame
    measured = "year_end" in frame
    span = frame["year_end"] - frame["year"] if measured else frame["year_width"]
    span = span.replace([np.inf, np.nan], 1)  # the last year goes on in any case
    if not ((span >= 1) & (span % 1 == 0)).all():
        raise DataError("The scale's periods must last whole years. Give a row for each year.")
    frame = frame.loc[frame.index.repeat(span.astype(int))]
    return frame.assign(year=frame["year"] + frame.groupby(level=0).cumcount() + measured)


def _one_scale(frame: pd.DataFrame) -> Scale:
    age, column = np.unique(frame["age"], return_inverse=True)
    seen = frame["year"].to_numpy() if "year" in frame else np.zeros(len(frame))
    year = np.unique(seen)
    if (skipped := np.diff(year) > 1).any():
        raise DataError(
            f"The scale has no rates for {year[skipped.argmax()] + 1:g}. Give every year, or a "
            "column 'year_width' with the number of years that each rate holds for."
        )
    rates = np.full((len(year), len(age)), np.nan)
    rates[year.searchsorted(seen), column] = frame["improvement"]
    if len(missing := np.argwhere(np.isnan(rates))):
        raise DataError(
            f"The scale has no rate for age {age[missing[0, 1]]:g} in {year[missing[0, 0]]:g}. "
            "Give every year the same ages."
        )
    width = np.ones(len(age))
    if "width" in frame:
        width[column] = frame["width"].fillna(1)
    coarse = bool((np.diff(age) > width[:-1]).any())
    return Scale(age, age[-1] + width[-1], year if "year" in frame else None, rates, coarse)
