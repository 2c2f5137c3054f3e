"""Directly standardised death rates."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import gammaincinv

from mortlaw._typing import Array, Data, Level
from mortlaw.errors import DataError, check_alpha
from mortlaw.tables.demography.populations import Population
from mortlaw.tables.lifetable.observed import OLDEST_COUNTS, table_of
from mortlaw.tables.lifetable.sources import Fitted, as_data
from mortlaw.tables.lifetable.table import LifeTable
from mortlaw.tables.rates.building import refuse, refuse_gaps
from mortlaw.tables.rates.frames import Tables
from mortlaw.tables.rates.table_rates import Rates

#: Ages that stop here or later miss so few people that they can stand for an open group.
_NEARLY_ALL = 100


@dataclass(frozen=True)
class _Row:
    values: dict[str, float]
    notes: list[str]


def standardise(
    data: Data | LifeTable | Fitted,
    population: str | pd.Series | Mapping[Level, float] = "esp2013",
    *,
    alpha: float = 0.05,
    columns: Mapping[str, str] | None = None,
    per: float | None = None,
    exposure_type: str = "central",
) -> pd.DataFrame:
    """Return the death rate that each table would have in a standard population.

    Counts are added within the standard's groups, and get Fay and Feuer's gamma interval. Rates
    alone are weighted within them by the years lived in their life table, and get no interval.

    Parameters
    ----------
    data : DataFrame, path, LifeTable or fit
        One table or many. If it covers only some ages, so does the standard.
    population : {"esp2013", "who2000"} or Series
        The European Standard Population of 2013, the WHO World Standard, or weights in any unit,
        indexed by each group's first age or by labels such as "5-9" and "85+".
    alpha : float
        0.05 for 95% intervals.
    columns, per, exposure_type
        As in `life_table`.

    Returns
    -------
    DataFrame
        A row for each table: the covariates, the `age` and `width` of the range that is covered,
        and `rate`, `ci_lower` and `ci_upper` in deaths per person-year.
    """
    check_alpha(alpha)
    standard = Population.of(population)
    tables = Tables(as_data(data, columns, per, exposure_type), columns, per, exposure_type)
    rows = tables.each(lambda rates: _standardised(rates, standard, alpha))
    parts = {t: {n: np.array([v]) for n, v in row.values.items()} for t, row in rows.items()}
    notes = []
    if len({(row.values["age"], row.values["width"]) for row in rows.values()}) > 1:
        notes.append("The tables cover different ages, so their rates do not compare.")
    return tables.frame(parts, notes)


def _standardised(rates: Rates, standard: Population, alpha: float) -> _Row:
    counted = not np.isnan(rates.deaths + rates.exposure).all()
    if counted:
        refuse_gaps(rates.age, rates.width)
        age, end, notes = rates.age, rates.age[-1] + rates.width[-1], list(rates.notes)
        deaths, exposure = rates.deaths, rates.exposure
    else:
        table = table_of(rates)
        life, lx = table._life, np.exp(table._life.log_lx)
        age, end, notes = life.age, np.inf if life.closed else life.end, table.notes
        deaths, exposure = lx * life.qx, lx * life.lived
    edges, weight, remarks = _shared_groups(age, end, standard)
    inside = (age >= edges[0]) & (age < edges[-1])
    refuse(
        age,
        inside & np.isnan(deaths + exposure) & (exposure != 0),
        "Deaths or exposure are missing",
        "Fill them in, or keep only the ages before them.",
    )
    group = edges.searchsorted(age[inside], "right") - 1
    deaths, exposure = (np.bincount(group, np.nan_to_num(x[inside])) for x in (deaths, exposure))
    first = edges[:-1]
    while len(first) > 1 and exposure[-1] == 0 and first[-1] >= OLDEST_COUNTS:
        first = first[:-1]
        deaths, exposure, weight = (
            np.append(x[:-2], x[-2:].sum()) for x in (deaths, exposure, weight)
        )
    if len(first) < len(edges) - 1:
        remarks.append(
            f"Nobody is seen at the oldest ages, so those from {first[-1]:g} are merged."
        )
    refuse(
        first,
        (exposure == 0) & (weight > 0),
        "There is no exposure, and so no rate, in the group that starts",
        "Widen the groups with regroup(data, ages=).",
    )
    each = np.divide(weight / weight.sum(), exposure, out=np.zeros(len(first)), where=weight > 0)
    lower, upper = _gamma_interval(each, deaths, alpha) if counted else (np.nan, np.nan)
    if not counted:
        remarks.append(
            "Rates and life tables get no interval. Give the deaths and exposure themselves, or "
            "call standardise inside the interval method of a fit or a forecast."
        )
    values = {"age": edges[0], "width": edges[-1] - edges[0], "rate": each @ deaths}
    return _Row(values | {"ci_lower": lower, "ci_upper": upper}, notes + remarks)


def _shared_groups(age: Array, end: float, standard: Population) -> tuple[Array, Array, list[str]]:
    """Return the edges that a table shares with the standard, and the weights between them."""
    top, last, notes = standard.end, standard.age[-1], []
    if np.isnan(top):
        top = end if end > last else np.inf
        if age[-1] > last and end > last + np.diff(standard.age, prepend=last)[-1]:
            notes.append(f"The population's last weight is for all ages from {last:g} on.")
    elif max(age[-1] + 1e-9, _NEARLY_ALL) <= top < np.inf and _NEARLY_ALL <= end != top:
        # A group such as "85-120" would otherwise match none of the data's, and be left out.
        top = np.inf
        notes.append(f"The population's last weight is for all ages from {last:g} on.")
    if top == np.inf and _NEARLY_ALL <= end < np.inf:
        end = np.inf
        notes.append(f"The data's oldest ages, up to {age[-1]:g}, stand for all that follow.")
    theirs = np.append(standard.age, top).round(9)
    edges = np.intersect1d(np.append(age, end).round(9), theirs)
    before = np.append(0, standard.weight.cumsum())[theirs.searchsorted(edges)]
    if len(edges) < 2 or before[0] == before[-1]:
        raise DataError(
            f"The data's ages, {_span(age[0], end)}, hold no whole group of the population that "
            "has any weight. Give population= as weights for the data's own groups."
        )
    if edges[0] > min(age[0], theirs[0]) or edges[-1] < max(end, top):
        notes.append(
            f"The rate is for the ages {_span(edges[0], edges[-1])} alone, where the data and the "
            "population share whole groups."
        )
    merged = np.diff(theirs.searchsorted(edges)) > 1
    if merged.any():
        at = merged.argmax()
        notes.append(
            "Where the data's groups are wider than the population's, first at ages "
            f"{_span(edges[at], edges[at + 1])}, the weights are added."
        )
    return edges, np.diff(before), notes


def _span(start: float, end: float) -> str:
    return f"{start:g} and over" if end == np.inf else f"{start:g} to {max(end - 1, start):g}"


def _gamma_interval(weights: Array, deaths: Array, alpha: float) -> tuple[float, float]:
    """Return Fay and Feuer's (1997) interval for a weighted sum of Poisson counts."""

    def quantile(mean: float, variance: float, p: float) -> float:
        return variance / mean * gammaincinv(mean**2 / variance, p) if mean else 0.0

    rate, variance, most = float(weights @ deaths), weights**2 @ deaths, weights.max()
    upper = quantile(rate + most, variance + most**2, 1 - alpha / 2)
    return quantile(rate, variance, alpha / 2), upper
