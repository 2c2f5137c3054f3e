"""Directly age-standardised death rates, and the standard populations that weight them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import gammaincinv

from mortlaw._typing import Array, Data, Level
from mortlaw.data import datasets
from mortlaw.data.parsing.ages import parse_age_intervals
from mortlaw.errors import DataError, check_alpha, check_choice
from mortlaw.notes import Note
from mortlaw.tables.closure.sparse_data import MIN_AGE_TO_POOL
from mortlaw.tables.lifetable.from_data import build_life_table
from mortlaw.tables.lifetable.sources import Fitted, as_data
from mortlaw.tables.lifetable.table import LifeTable
from mortlaw.tables.rates.checks import check_consecutive, refuse_ages
from mortlaw.tables.rates.frames import TableSet
from mortlaw.tables.rates.select import (
    FOLLOW_ONE_ISSUE_AGE,
    is_select_table,
    note_on_fixed_duration,
)
from mortlaw.tables.rates.table_rates import TableRates

#: Ages that end here or later omit so few people that their last group is treated as open.
_MIN_END_TO_TREAT_AS_OPEN = 100


def standardise(
    data: Data | LifeTable | Fitted,
    population: str | pd.Series | Mapping[Level, float] = "esp2013",
    *,
    alpha: float = 0.05,
    columns: Mapping[str, str] | None = None,
    per: float | None = None,
    exposure_type: str = "central",
) -> pd.DataFrame:
    """Return each table's directly age-standardised death rate.

    The rate is the mean of the central death rates in the standard population's age groups,
    weighted by that population. Counts are added within those groups, and give Fay and Feuer's
    gamma confidence interval. Rates without counts are averaged within the groups, weighted by the
    years lived in their life table, and give no interval.

    Parameters
    ----------
    data : DataFrame, path, LifeTable or fit
        One table or many. If a table covers only some ages, only the weights for them are used.
    population : {"esp2013", "who2000"}, Series or dict, default "esp2013"
        The European Standard Population of 2013, the WHO World Standard, or your own weights in any
        unit. Index them by the first age of each group, or by labels such as "5-9" and "85+".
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
        A row for each table, with its covariates, and the `age` and `width` of the range that it
        covers. `rate`, `ci_lower` and `ci_upper` are in deaths per person-year.

    References
    ----------
    Fay, M. P. and Feuer, E. J. (1997). Confidence intervals for directly standardized rates: a
    method based on the gamma distribution. Statistics in Medicine 16, 791-801.

    Examples
    --------
    The standardised rates per 100,000 in Denmark in 2010:

    >>> import mortlaw as ml
    >>> result = ml.standardise(ml.datasets.load("denmark").query("year == 2010"))
    >>> per_100_000 = 100_000 * result[["rate", "ci_lower", "ci_upper"]]
    >>> per_100_000.round().set_axis(result["sex"].tolist())
              rate  ci_lower  ci_upper
    female   995.0     983.0    1007.0
    male    1415.0    1397.0    1434.0
    """
    check_alpha(alpha)
    standard = StandardPopulation.from_argument(population)
    tables = TableSet(as_data(data, columns, per, exposure_type), columns, per, exposure_type)
    rows = tables.apply(lambda rates: _standardise_table(rates, standard, alpha))

    results = {}
    age_ranges = set()
    for table, row in rows.items():
        results[table] = {name: np.array([value]) for name, value in row.values.items()}
        age_ranges.add((row.values["age"], row.values["width"]))
    notes = []
    if len(age_ranges) > 1:
        text = (
            "The tables cover different ages, so their standardised rates are not comparable. "
            "Keep only the ages that all of them have."
        )
        notes.append(Note("age_ranges_differ", text))
    if is_select_table(tables.cells):
        notes.append(note_on_fixed_duration(FOLLOW_ONE_ISSUE_AGE))
    return tables.stack(results, notes)


@dataclass(frozen=True, eq=False)
class StandardPopulation:
    """The weights of consecutive age groups.

    Attributes
    ----------
    age : ndarray
        The first age of each group.
    weight : ndarray
        The weight of each group, in any unit.
    end : float
        The age at which the last group ends. It is NaN if only the group's first age was given.
    """

    age: Array
    weight: Array
    end: float

    @classmethod
    def from_argument(
        cls, population: str | pd.Series | Mapping[Level, float]
    ) -> StandardPopulation:
        """Return the population for the argument of `standardise`: a name, or weights by age."""
        if isinstance(population, str):
            return _bundled_population(population)
        series = pd.Series(population if isinstance(population, pd.Series | Mapping) else {})
        if series.empty or series.index.nlevels > 1:
            raise DataError(
                "population= takes 'esp2013', 'who2000', or a Series of weights by age alone, "
                "such as data.groupby('age').exposure.sum()."
            )
        age, width = parse_age_intervals(pd.Series(series.index.astype(str), name="population"), [])
        order = np.argsort(age)
        age = age[order]
        width = width[order]
        weight = pd.to_numeric(series, errors="coerce").to_numpy(float, na_value=np.nan)[order]
        refuse_ages(
            age,
            ~((weight >= 0) & (weight < np.inf) & (age >= 0)),
            "The population's weight is missing or negative",
            "Correct it.",
        )
        refuse_ages(
            age[:-1],
            (np.diff(age) == 0) | (abs(np.diff(age) - width[:-1]) > 1e-9),
            "The population's groups overlap or leave a gap",
            "Put each age in exactly one group. To exclude a group, give it a weight of 0.",
        )
        return cls(age=age, weight=weight, end=age[-1] + width[-1])


@cache
def _bundled_population(name: str) -> StandardPopulation:
    """Return the population of this name in the data set "standard_populations"."""
    frame = datasets.load("standard_populations")
    check_choice("population", name, frame["population"].unique())
    weights = frame[frame["population"] == name].set_index("age")["weight"]
    return StandardPopulation.from_argument(weights)


class _StandardisedRow(NamedTuple):
    """One table's row of the result of `standardise`, by column name, with the table's notes."""

    values: dict[str, float]
    notes: list[str]


def _standardise_table(
    rates: TableRates, standard: StandardPopulation, alpha: float
) -> _StandardisedRow:
    """Return the standardised rate of one table, with its confidence interval if it has counts."""
    has_counts = not np.isnan(rates.deaths + rates.exposure).all()
    if has_counts:
        check_consecutive(rates.age, rates.width)
        notes = list(rates.notes)
        age = rates.age
        end = rates.age[-1] + rates.width[-1]
        deaths = rates.deaths
        exposure = rates.exposure
    else:
        # The life table's deaths and years lived take the place of counts.
        table = build_life_table(rates)
        curve = table._curve
        notes = list(table.notes)
        age = curve.age
        end = np.inf if curve.closed else curve.end
        lx = np.exp(curve.log_lx)
        deaths = lx * curve.qx
        exposure = lx * curve.lived

    edges, weight, group_notes = _common_groups(age, end, standard)
    notes += group_notes
    included = (age >= edges[0]) & (age < edges[-1])
    refuse_ages(
        age,
        included & np.isnan(deaths + exposure) & (exposure != 0),
        "Deaths or exposure are missing",
        "Fill them in, or keep only the younger ages.",
    )
    group = edges.searchsorted(age[included], "right") - 1
    deaths = np.bincount(group, np.nan_to_num(deaths[included]))
    exposure = np.bincount(group, np.nan_to_num(exposure[included]))

    starts = edges[:-1]
    while len(starts) > 1 and exposure[-1] == 0 and starts[-1] >= MIN_AGE_TO_POOL:
        starts = starts[:-1]
        deaths = _merge_last_two(deaths)
        exposure = _merge_last_two(exposure)
        weight = _merge_last_two(weight)
    if len(starts) < len(edges) - 1:
        text = (
            f"The oldest age groups have no exposure, so the groups from age {starts[-1]:g} on are "
            "merged into one."
        )
        notes.append(Note("oldest_groups_merged", text))
    refuse_ages(
        starts,
        (exposure == 0) & (weight > 0),
        "There is no exposure, and so no rate, in the group that starts",
        "Widen the groups with regroup(data, ages=).",
    )

    weight_per_death = np.divide(
        weight / weight.sum(), exposure, out=np.zeros(len(starts)), where=weight > 0
    )
    if has_counts:
        lower, upper = _gamma_interval(weight_per_death, deaths, alpha)
    else:
        lower = upper = np.nan
        text = (
            "There is no confidence interval, because the data have no counts. Give deaths and "
            "exposure. For a fit or a forecast, use its interval() method, with a function that "
            "passes the life table to standardise()."
        )
        notes.append(Note("no_counts_for_interval", text))
    values = {
        "age": edges[0],
        "width": edges[-1] - edges[0],
        "rate": weight_per_death @ deaths,
        "ci_lower": lower,
        "ci_upper": upper,
    }
    return _StandardisedRow(values=values, notes=notes)


def _merge_last_two(values: Array) -> Array:
    """Return the values with the last two replaced by their sum."""
    return np.append(values[:-2], values[-2:].sum())


def _common_groups(
    age: Array, end: float, standard: StandardPopulation
) -> tuple[Array, Array, list[str]]:
    """Return the age boundaries that a table shares with the standard, the weights, and notes.

    The table's intervals start at `age` and stop at `end`. There is one weight for each group
    between consecutive boundaries.
    """
    end, standard_end, notes = _align_ends(age[-1], end, standard)
    standard_edges = np.append(standard.age, standard_end).round(9)
    edges = np.intersect1d(np.append(age, end).round(9), standard_edges)
    positions = standard_edges.searchsorted(edges)
    cumulative_weight = np.append(0, standard.weight.cumsum())[positions]
    if len(edges) < 2 or cumulative_weight[0] == cumulative_weight[-1]:
        raise DataError(
            "No age group of population= with a weight above 0 lies wholly within the data's ages, "
            f"{_age_range(age[0], end)}. Give population= as weights for the data's own age groups."
        )

    if edges[0] > min(age[0], standard_edges[0]) or edges[-1] < max(end, standard_end):
        text = (
            f"The rate is for ages {_age_range(edges[0], edges[-1])} only, because the data and "
            "the standard population share no whole age group outside that range."
        )
        notes.append(Note("partial_age_range", text))
    spans_several = np.diff(positions) > 1
    if spans_several.any():
        first = spans_several.argmax()
        text = (
            "Some of the data's age groups are wider than the standard population's, starting with "
            f"ages {_age_range(edges[first], edges[first + 1])}. The population's weights are "
            "added within those groups."
        )
        notes.append(Note("weights_added", text))
    return edges, np.diff(cumulative_weight), notes


def _align_ends(
    last_age: float, end: float, standard: StandardPopulation
) -> tuple[float, float, list[str]]:
    """Return the ages at which a table and the standard are taken to end, with notes.

    The table's last interval runs from `last_age` to `end`. Either end may be extended, so that the
    oldest ages of the two form a common group.
    """
    standard_end = standard.end
    last_group = standard.age[-1]
    weight_extended = False
    if np.isnan(standard_end):
        standard_end = end if end > last_group else np.inf
        previous_width = np.diff(standard.age, prepend=last_group)[-1]
        weight_extended = last_age > last_group and end > last_group + previous_width
    elif (
        max(last_age + 1e-9, _MIN_END_TO_TREAT_AS_OPEN) <= standard_end < np.inf
        and end >= _MIN_END_TO_TREAT_AS_OPEN
        and end != standard_end
    ):
        # A group such as "85-120" would otherwise match none of the data's, and be left out.
        standard_end = np.inf
        weight_extended = True

    notes: list[str] = []
    if weight_extended:
        text = f"The standard population's last weight is used for all ages from {last_group:g} on."
        notes.append(Note("last_weight_extended", text))
    if standard_end == np.inf and _MIN_END_TO_TREAT_AS_OPEN <= end < np.inf:
        end = np.inf
        text = (
            f"The data end at age {last_age:g}, so their oldest ages are taken to represent all "
            "higher ages too. No action is needed, since very few people are older."
        )
        notes.append(Note("oldest_ages_treated_as_open", text))
    return end, standard_end, notes


def _age_range(start: float, end: float) -> str:
    """Return the ages from `start` to below `end` as text: "35 to 74" or "85 and over"."""
    return f"{start:g} and over" if end == np.inf else f"{start:g} to {max(end - 1, start):g}"


def _gamma_interval(weights: Array, deaths: Array, alpha: float) -> tuple[float, float]:
    """Return Fay and Feuer's (1997) confidence limits for a weighted sum of Poisson counts.

    The lower limit is a quantile of the gamma distribution with the sum's mean and variance. The
    upper limit is computed in the same way, after adding one death with the largest weight.
    """
    mean = float(weights @ deaths)
    variance = weights**2 @ deaths
    max_weight = weights.max()
    lower = _gamma_quantile(mean, variance, alpha / 2)
    upper = _gamma_quantile(mean + max_weight, variance + max_weight**2, 1 - alpha / 2)
    return lower, upper


def _gamma_quantile(mean: float, variance: float, p: float) -> float:
    """Return the `p` quantile of the gamma distribution with this mean and variance."""
    if mean == 0:
        return 0.0
    return variance / mean * gammaincinv(mean**2 / variance, p)
