"""Mortality of one group relative to another."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy.special import betaincinv, ndtri

from mortlaw._typing import Array, Data, Level
from mortlaw.errors import DataError, MortlawError, check_alpha
from mortlaw.tables.building import ages_in, refuse
from mortlaw.tables.frames import Tables
from mortlaw.tables.rates import Rates, common_ages


def mortality_ratio(
    data: Data,
    by: str,
    reference: Level = None,
    *,
    bands: Sequence[float] | None = None,
    alpha: float = 0.05,
    columns: Mapping[str, str] | None = None,
    per: float | None = None,
    exposure_type: str = "central",
) -> pd.DataFrame:
    """Divide each group's central rates by those of a reference group, with intervals.

    At single ages the interval is exact for Poisson deaths, given their total in the two groups.
    Over `bands` the ratio is Mantel and Haenszel's, which allows for the groups' different ages,
    with Greenland and Robins's interval. Rates without counts give no intervals, and their ratio
    over a band is a geometric mean.

    Parameters
    ----------
    data : DataFrame or path
        Tables are compared with the reference that has the same other keys, such as sex and year.
    by : str
        The column that names the groups.
    reference : optional
        The group to divide by. By default the first in sorted order.
    bands : sequence of float, optional
        The edges of age bands: ``[60, 70, 80]`` gives one ratio for 60-69 and one for 70-79.
    alpha : float
        0.05 for 95% intervals.
    columns, per, exposure_type
        As in `life_table`.

    Returns
    -------
    DataFrame
        The covariates, `age`, `width`, `ratio`, `ci_lower` and `ci_upper`, for every group but
        the reference.
    """
    check_alpha(alpha)
    edges = None if bands is None else np.asarray(bands, float).ravel()
    if edges is not None and not (len(edges) > 1 and (edges[1:] > edges[:-1]).all()):
        raise MortlawError(f"bands are rising ages, such as [60, 70, 80], not {bands!r}.")
    tables = Tables(data, columns, per, exposure_type)
    reference = tables.levels(by)[0] if reference is None else reference
    rates, parts = tables.each(lambda rates: rates), {}
    for table, base in tables.partners(rates, by, reference).items():
        if table == base:
            continue
        ours, theirs = common_ages(rates[table], rates[base])
        if len(ours) < len(rates[table]):
            tables.note(table, "Intervals of age that the reference lacks are left out.")
        counts = _has_counts(ours) and _has_counts(theirs)
        if edges is None:
            age, width, values = ours.age, ours.width, _by_age(ours, theirs, counts, alpha)
        else:
            age, width = edges[:-1], np.diff(edges)
            values = _by_band(ours, theirs, counts, alpha, edges)
        if not counts:
            tables.note(table, "Without deaths and exposure there are no intervals.")
        if (undefined := ~np.isfinite(values[0])).any():
            tables.note(
                table,
                f"At {ages_in(age, undefined)} a rate is missing or the reference has no deaths, "
                "so the ratio is not finite. Pool ages with bands=.",
            )
        names = ("age", "width", "ratio", "ci_lower", "ci_upper")
        parts[table] = dict(zip(names, (age, width, *values), strict=True))
    return tables.frame(parts, [f"Ratios are to {by}={reference}."])


def _has_counts(rates: Rates) -> bool:
    return rates.has_exposure and not np.isnan(rates.deaths[~np.isnan(rates.mx)]).any()


@np.errstate(divide="ignore", invalid="ignore")
def _by_age(ours: Rates, theirs: Rates, counts: bool, alpha: float) -> Array:
    ratio, limits = ours.mx / theirs.mx, np.full((2, len(ours)), np.nan)
    if counts:
        a, b = ours.deaths, theirs.deaths
        lower = np.where(a > 0, betaincinv(a, b + 1, alpha / 2), 0)
        upper = np.where(b > 0, betaincinv(a + 1, b, 1 - alpha / 2), 1)
        share = np.where(np.isnan(ours.mx + theirs.mx), np.nan, [lower, upper])
        limits = share / (1 - share) * theirs.exposure / ours.exposure
    return np.vstack([ratio, limits])


@np.errstate(divide="ignore", invalid="ignore")
def _by_band(ours: Rates, theirs: Rates, counts: bool, alpha: float, edges: Array) -> Array:
    cut = (ours.age < edges[:, None]) & (edges[:, None] < ours.age + ours.width)
    refuse(edges, cut.sum(1) > 0, "A band's edge cuts an interval", "Move it to where one starts.")
    inside = (ours.age >= edges[:-1, None]) & (ours.age < edges[1:, None])
    if not inside.any():
        raise DataError(f"No age lies between {edges[0]:g} and {edges[-1]:g}. Move the bands.")
    inside &= ~np.isnan(ours.mx + theirs.mx)

    def total(values: Array) -> Array:
        return np.where(inside, values, 0).sum(axis=1)

    if not counts:
        ratio = np.exp(total(np.log(ours.mx / theirs.mx)) / inside.sum(axis=1))
        return ratio * np.array([[1], [np.nan], [np.nan]])
    share = ours.exposure / (ours.exposure + theirs.exposure)
    top, bottom = total(ours.deaths * (1 - share)), total(theirs.deaths * share)
    se = np.sqrt(total((ours.deaths + theirs.deaths) * share * (1 - share)) / (top * bottom))
    ratio, margin = top / bottom, np.exp(ndtri(1 - alpha / 2) * se)
    return np.array([ratio, ratio / margin, ratio * margin])
