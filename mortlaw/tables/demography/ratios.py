"""Mortality of one group relative to another."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import betaincinv, gammaincinv, ndtri

from mortlaw._typing import Array, Data, Level
from mortlaw.errors import DataError, MortlawError, check_alpha
from mortlaw.tables.rates.building import ages_in, refuse
from mortlaw.tables.rates.frames import Tables
from mortlaw.tables.rates.table_rates import Rates, common_ages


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
    with Greenland and Robins's interval. Where only one side has counts, the ratio is of actual to
    expected deaths, with an exact Poisson interval. Rates on both sides give no intervals, and
    their ratio over a band is a geometric mean, or a ratio of sums if some rate in it is 0.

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
    by = tables.column(by)
    reference = tables.levels(by)[0] if reference is None else reference
    rates, parts = tables.each(lambda rates: rates), {}
    for table, base in tables.partners(rates, by, reference).items():
        if table == base:
            continue
        ours, theirs = common_ages(rates[table], rates[base])
        if len(ours) < len(rates[table]):
            tables.note(table, "Intervals of age that the reference lacks are left out.")
        if edges is None:
            age, width, inside = ours.age, ours.width, np.eye(len(ours), dtype=bool)
        else:
            age, width, inside = edges[:-1], np.diff(edges), _bands(ours, edges)
        missing = np.isnan(ours.mx + theirs.mx) & inside.any(axis=0)
        if edges is not None and missing.any():
            tables.note(
                table, f"The bands leave out {ages_in(ours.age, missing)}, where a rate is missing."
            )
        inside = inside & ~missing
        counted = [_has_counts(ours), _has_counts(theirs)]
        if all(counted) and edges is None:
            values = _exact(ours, theirs, alpha)
        elif all(counted):
            values = _mantel_haenszel(ours, theirs, inside, alpha)
        elif any(counted):
            values = _actual_to_expected(ours, theirs, inside, alpha)
            tables.note(
                table,
                "Only one side has counts, so its deaths are compared with those expected at the "
                "other's rates, which the intervals take as exact.",
            )
        else:
            values, summed = _of_rates(ours, theirs, inside)
            tables.note(table, "Without deaths and exposure there are no intervals.")
            if summed.any():
                tables.note(
                    table,
                    f"From {ages_in(age, summed)} a band has a rate of 0, so its ratio is that of "
                    "the summed rates.",
                )
        if (undefined := ~np.isfinite(values[0])).any():
            tables.note(
                table,
                f"At {ages_in(age, undefined)} a rate is missing or the reference has no deaths, "
                "so the ratio is not finite. Pool more ages with bands=.",
            )
        names = ("age", "width", "ratio", "ci_lower", "ci_upper")
        parts[table] = dict(zip(names, (age, width, *values), strict=True))
    return tables.frame(parts, [f"Ratios are to {by}={reference}."])


def _has_counts(rates: Rates) -> bool:
    known = ~np.isnan(rates.mx)
    return bool(known.any() and not np.isnan(rates.deaths + rates.exposure)[known].any())


def _bands(rates: Rates, edges: Array) -> Array:
    """Say which intervals lie in each band."""
    cut = (rates.age < edges[:, None]) & (edges[:, None] < rates.age + rates.width)
    refuse(edges, cut.sum(1) > 0, "A band's edge cuts an interval", "Move it to where one starts.")
    inside = (rates.age >= edges[:-1, None]) & (rates.age < edges[1:, None])
    if not inside.any():
        raise DataError(f"No age lies between {edges[0]:g} and {edges[-1]:g}. Move the bands.")
    return inside


def _total(values: Array, inside: Array) -> Array:
    return np.where(inside, values, 0).sum(axis=1)


@np.errstate(divide="ignore", invalid="ignore")
def _exact(ours: Rates, theirs: Rates, alpha: float) -> Array:
    a, b = ours.deaths, theirs.deaths
    lower = np.where(a > 0, betaincinv(a, b + 1, alpha / 2), 0)
    upper = np.where(b > 0, betaincinv(a + 1, b, 1 - alpha / 2), 1)
    share = np.where(np.isnan(ours.mx + theirs.mx), np.nan, [lower, upper])
    return np.vstack([ours.mx / theirs.mx, share / (1 - share) * theirs.exposure / ours.exposure])


@np.errstate(divide="ignore", invalid="ignore")
def _mantel_haenszel(ours: Rates, theirs: Rates, inside: Array, alpha: float) -> Array:
    share = ours.exposure / (ours.exposure + theirs.exposure)
    top, bottom = _total(ours.deaths * (1 - share), inside), _total(theirs.deaths * share, inside)
    variance = _total((ours.deaths + theirs.deaths) * share * (1 - share), inside) / (top * bottom)
    ratio, margin = top / bottom, np.exp(ndtri(1 - alpha / 2) * np.sqrt(variance))
    lower, upper = ratio / margin, ratio * margin
    for i in np.flatnonzero(ratio == 0):
        lower[i], upper[i] = 0, _limit_of_none(ours[inside[i]], theirs[inside[i]], alpha)
    for i in np.flatnonzero(ratio == np.inf):
        lower[i], upper[i] = 1 / _limit_of_none(theirs[inside[i]], ours[inside[i]], alpha), np.inf
    return np.array([ratio, lower, upper])


def _limit_of_none(spared: Rates, other: Rates, alpha: float) -> float:
    """Return the ratio at which every death falls in the other group with probability alpha/2."""
    log_odds = np.log(spared.exposure / other.exposure)

    def excess(log_ratio: float) -> float:
        return other.deaths @ np.logaddexp(0, log_ratio + log_odds) + np.log(alpha / 2)

    return float(np.exp(brentq(excess, -700, 700))) if excess(700) > 0 else np.inf


@np.errstate(divide="ignore", invalid="ignore")
def _actual_to_expected(ours: Rates, theirs: Rates, inside: Array, alpha: float) -> Array:
    if not _has_counts(ours):
        return 1 / _actual_to_expected(theirs, ours, inside, alpha)[[0, 2, 1]]
    actual, expected = _total(ours.deaths, inside), _total(ours.exposure * theirs.mx, inside)
    lower = np.where(actual > 0, gammaincinv(actual, alpha / 2), 0)
    values = np.array([actual, lower, gammaincinv(actual + 1, 1 - alpha / 2)]) / expected
    return np.where(inside.any(axis=1), values, np.nan)


@np.errstate(divide="ignore", invalid="ignore")
def _of_rates(ours: Rates, theirs: Rates, inside: Array) -> tuple[Array, Array]:
    """Return the ratios, and the bands where a 0 would have decided a geometric mean alone."""
    mean = np.exp(_total(np.log(ours.mx / theirs.mx), inside) / inside.sum(axis=1))
    summed = (inside & (ours.mx * theirs.mx == 0)).any(axis=1) & (inside.sum(axis=1) > 1)
    years = np.where(ours.is_open, 1, ours.width)
    of_sums = _total(ours.mx * years, inside) / _total(theirs.mx * years, inside)
    return np.where(summed, of_sums, mean) * np.array([[1], [np.nan], [np.nan]]), summed
