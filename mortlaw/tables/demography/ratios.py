"""Ratios of one group's death rates to another's, with confidence intervals: `mortality_ratio`.

The private estimators return an array with three rows: the ratio, its lower limit and its upper
limit. Their argument `in_band` is a boolean matrix, with a row for each age band and a column for
each age interval.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import betaincinv, gammaincinv, ndtri

from mortlaw._typing import Array, Data, Level
from mortlaw.errors import DataError, MortlawError, check_alpha
from mortlaw.notes import Note
from mortlaw.tables.rates.checks import name_ages, refuse_ages
from mortlaw.tables.rates.frames import TableSet
from mortlaw.tables.rates.table_rates import TableRates, common_intervals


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
    """Divide each group's central death rates by those of a reference group, with intervals.

    The method depends on which of the two groups have deaths and exposure:

    - Both, at each age: the interval is exact for Poisson counts, conditional on their total.
    - Both, over `bands`: the Mantel-Haenszel rate ratio, which adjusts for the groups' different
      age distributions, with the interval of Greenland and Robins.
    - One: the ratio of actual to expected deaths, with an exact Poisson interval.
    - Neither: there is no interval. The ratio over a band is the geometric mean of its ratios, or
      the ratio of the summed rates if any of them is 0.

    Parameters
    ----------
    data : DataFrame or path
        Two or more tables. Each is compared with the reference table that has the same values in
        the other columns, such as the same year.
    by : str
        The column that identifies the groups.
    reference : optional
        The value of `by` for the group to divide by. By default, the first in sorted order.
    bands : sequence of float, optional
        The boundaries of age bands. ``[60, 70, 80]`` gives one ratio for 60-69 and one for 70-79.
        By default, there is a ratio for each age.
    alpha : float, default 0.05
        The intervals have confidence level 1 - alpha.
    columns : dict, optional
        Your column names and their standard names, such as ``{"Dx": "deaths"}``.
    per : float, optional
        The unit of the rates in the data, such as 1000 for rates per 1,000.
    exposure_type : {"central", "initial"}, default "central"
        Whether the exposure is person-years, or the lives at the start of each interval.

    Returns
    -------
    pandas.DataFrame
        The covariates, `age`, `width`, `ratio`, `ci_lower` and `ci_upper`, for every group except
        the reference.

    References
    ----------
    Greenland, S. and Robins, J. M. (1985). Estimation of a common effect parameter from sparse
    follow-up data. Biometrics 41, 55-68.

    Examples
    --------
    The mortality of Danish men relative to women in 2010:

    >>> import mortlaw as ml
    >>> data = ml.datasets.load("denmark").query("year == 2010")
    >>> result = ml.mortality_ratio(data, "sex", reference="female", bands=[20, 40, 60, 80])
    >>> result[["age", "width", "ratio", "ci_lower", "ci_upper"]].round(2)
       age  width  ratio  ci_lower  ci_upper
    0   20   20.0   2.23      1.91      2.61
    1   40   20.0   1.64      1.55      1.73
    2   60   20.0   1.50      1.46      1.54
    """
    check_alpha(alpha)
    edges = None if bands is None else np.asarray(bands, float).ravel()
    if edges is not None and not (len(edges) > 1 and (edges[1:] > edges[:-1]).all()):
        raise MortlawError(
            f"bands must be two or more increasing ages, such as [60, 70, 80], not {bands!r}."
        )
    tables = TableSet(data, columns, per, exposure_type)
    by = tables.tidy_name(by)
    if reference is None:
        reference = tables.levels(by)[0]
    rates = tables.rates()

    results = {}
    for table, reference_table in tables.match_references(rates, by, reference).items():
        if table != reference_table:
            results[table], notes = _compare(rates[table], rates[reference_table], edges, alpha)
            tables.add_notes(table, *notes)
    note = Note("ratios_reference", f"The ratios are relative to {by}={reference}.")
    return tables.stack(results, [note])


def _compare(
    group: TableRates, reference: TableRates, edges: Array | None, alpha: float
) -> tuple[dict[str, Array], list[str]]:
    """Return one table's columns of the result, with notes. `edges` bound the age bands, if any."""
    notes: list[str] = []
    interval_count = len(group)
    group, reference = common_intervals(group, reference)
    if len(group) < interval_count:
        text = "Age intervals that the reference table does not have are left out."
        notes.append(Note("ages_not_in_reference", text))

    if edges is None:
        age = group.age
        width = group.width
        in_band = np.eye(len(group), dtype=bool)
    else:
        age = edges[:-1]
        width = np.diff(edges)
        in_band = _band_membership(group, edges)
    missing = np.isnan(group.mx + reference.mx) & in_band.any(axis=0)
    if edges is not None and missing.any():
        text = f"The bands leave out {name_ages(group.age, missing)}, where a rate is missing."
        notes.append(Note("ages_left_out_of_bands", text))
    in_band = in_band & ~missing

    if _has_counts(group) and _has_counts(reference):
        if edges is None:
            estimates = _conditional_exact(group, reference, alpha)
        else:
            estimates = _mantel_haenszel(group, reference, in_band, alpha)
    elif _has_counts(group) or _has_counts(reference):
        estimates = _actual_to_expected(group, reference, in_band, alpha)
        text = (
            "Only one of the two tables has counts, so its deaths are compared with those expected "
            "at the other's rates. The intervals ignore any uncertainty in those rates."
        )
        notes.append(Note("one_table_has_counts", text))
    else:
        estimates, uses_sums = _ratio_of_rates(group, reference, in_band)
        text = (
            "There are no confidence intervals, because the data have no counts. To get them, "
            "give deaths and exposure."
        )
        notes.append(Note("no_counts_for_interval", text))
        if uses_sums.any():
            text = (
                f"There is a rate of 0 in the band that starts at {name_ages(age, uses_sums)}. The "
                "ratio there is therefore that of the summed rates, not a geometric mean."
            )
            notes.append(Note("band_uses_summed_rates", text))

    ratio, lower, upper = estimates
    undefined = ~np.isfinite(ratio)
    if undefined.any():
        text = (
            f"The ratio is not finite at {name_ages(age, undefined)}, because a rate is missing or "
            "the reference has no deaths. Pool more ages with bands=."
        )
        notes.append(Note("ratio_undefined", text))
    return {"age": age, "width": width, "ratio": ratio, "ci_lower": lower, "ci_upper": upper}, notes


def _has_counts(rates: TableRates) -> bool:
    """Return whether a table has deaths and exposure at every age where it has a rate."""
    has_rate = ~np.isnan(rates.mx)
    return bool(has_rate.any() and not np.isnan(rates.deaths + rates.exposure)[has_rate].any())


def _band_membership(rates: TableRates, edges: Array) -> Array:
    """Return whether each age interval (column) lies in each band (row) between the `edges`."""
    is_inside_interval = (rates.age < edges[:, None]) & (edges[:, None] < rates.age + rates.width)
    refuse_ages(
        edges,
        np.asarray(is_inside_interval.any(axis=1)),
        "A band's edge cuts an interval of the data",
        "Move it to an age at which an interval starts.",
    )
    in_band = (rates.age >= edges[:-1, None]) & (rates.age < edges[1:, None])
    if not in_band.any():
        raise DataError(
            f"No age lies between {edges[0]:g} and {edges[-1]:g}. Choose bands= within the data's "
            "ages."
        )
    return in_band


def _band_sums(values: Array, in_band: Array) -> Array:
    """Return the sum of the values in each band."""
    return np.where(in_band, values, 0).sum(axis=1)


@np.errstate(divide="ignore", invalid="ignore")
def _conditional_exact(group: TableRates, reference: TableRates, alpha: float) -> Array:
    """Return the rate ratio at each age, with exact limits.

    Given the total deaths, those of the group are binomial. The Clopper-Pearson limits for its
    share are converted to odds, and divided by the ratio of the exposures.
    """
    a = group.deaths
    b = reference.deaths
    lower = np.where(a > 0, betaincinv(a, b + 1, alpha / 2), 0)
    upper = np.where(b > 0, betaincinv(a + 1, b, 1 - alpha / 2), 1)
    share_limits = np.where(np.isnan(group.mx + reference.mx), np.nan, [lower, upper])
    ratio_limits = share_limits / (1 - share_limits) * reference.exposure / group.exposure
    return np.vstack([group.mx / reference.mx, ratio_limits])


@np.errstate(divide="ignore", invalid="ignore")
def _mantel_haenszel(
    group: TableRates, reference: TableRates, in_band: Array, alpha: float
) -> Array:
    """Return the Mantel-Haenszel rate ratio in each band, with Greenland and Robins's limits."""
    share = group.exposure / (group.exposure + reference.exposure)
    numerator = _band_sums(group.deaths * (1 - share), in_band)
    denominator = _band_sums(reference.deaths * share, in_band)
    ratio = numerator / denominator

    binomial_variance = _band_sums((group.deaths + reference.deaths) * share * (1 - share), in_band)
    variance_of_log = binomial_variance / (numerator * denominator)
    error_factor = np.exp(ndtri(1 - alpha / 2) * np.sqrt(variance_of_log))
    lower = ratio / error_factor
    upper = ratio * error_factor

    # That variance is infinite if either table has no deaths in a band, so exact limits are used.
    for band in np.flatnonzero(ratio == 0):
        ages = in_band[band]
        lower[band] = 0
        upper[band] = _upper_limit_without_deaths(group[ages], reference[ages], alpha)
    for band in np.flatnonzero(ratio == np.inf):
        ages = in_band[band]
        lower[band] = 1 / _upper_limit_without_deaths(reference[ages], group[ages], alpha)
        upper[band] = np.inf
    return np.array([ratio, lower, upper])


def _upper_limit_without_deaths(group: TableRates, other: TableRates, alpha: float) -> float:
    """Return the exact upper limit for the rate ratio of a `group` that has no deaths to `other`.

    It is the ratio at which all the deaths occur in `other` with probability alpha/2.
    """
    log_exposure_ratio = np.log(group.exposure / other.exposure)

    def excess(log_ratio: float) -> float:
        """Return ln(alpha/2) minus the log probability that all the deaths occur in `other`."""
        return other.deaths @ np.logaddexp(0, log_ratio + log_exposure_ratio) + np.log(alpha / 2)

    return float(np.exp(brentq(excess, -700, 700))) if excess(700) > 0 else np.inf


@np.errstate(divide="ignore", invalid="ignore")
def _actual_to_expected(
    group: TableRates, reference: TableRates, in_band: Array, alpha: float
) -> Array:
    """Return the ratio of actual to expected deaths in each band, with exact Poisson limits.

    Only one table has counts. If that is the reference, its ratio to the group is inverted.
    """
    if not _has_counts(group):
        ratio, lower, upper = _actual_to_expected(reference, group, in_band, alpha)
        return 1 / np.array([ratio, upper, lower])
    actual = _band_sums(group.deaths, in_band)
    expected = _band_sums(group.exposure * reference.mx, in_band)
    lower = np.where(actual > 0, gammaincinv(actual, alpha / 2), 0)
    upper = gammaincinv(actual + 1, 1 - alpha / 2)
    return np.where(in_band.any(axis=1), np.array([actual, lower, upper]) / expected, np.nan)


@np.errstate(divide="ignore", invalid="ignore")
def _ratio_of_rates(
    group: TableRates, reference: TableRates, in_band: Array
) -> tuple[Array, Array]:
    """Return the ratio in each band with NaN limits, and whether each band uses summed rates.

    The ratio is a geometric mean over ages. A single rate of 0 would make that 0 or infinite, so a
    band of several ages that has one uses the ratio of the summed rates instead.
    """
    age_counts = in_band.sum(axis=1)
    geometric_mean = np.exp(_band_sums(np.log(group.mx / reference.mx), in_band) / age_counts)
    years = np.where(group.is_open, 1, group.width)
    ratio_of_sums = _band_sums(group.mx * years, in_band) / _band_sums(
        reference.mx * years, in_band
    )

    has_zero_rate = (in_band & (group.mx * reference.mx == 0)).any(axis=1)
    uses_sums = has_zero_rate & (age_counts > 1)
    ratio = np.where(uses_sums, ratio_of_sums, geometric_mean)
    no_limit = np.full(len(ratio), np.nan)
    return np.array([ratio, no_limit, no_limit]), uses_sums
