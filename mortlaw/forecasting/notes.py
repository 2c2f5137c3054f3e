"""Checks that produce notes on a forecast: recent shocks, implausible rates and crossing groups."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from mortlaw._typing import Array, Covariates
from mortlaw.data.arrays import format_key
from mortlaw.forecasting.statespace.history import History
from mortlaw.notes import Note
from mortlaw.tables.lifetable.schedule import Schedule

#: A forecast with more groups than this skips these checks, to save time.
MAX_CHECKED_GROUPS = 12

#: A shock is looked for in this many of the last years.
_RECENT_YEARS = 7
#: The fewest years before a possible shock from which a trend is estimated.
_MIN_TREND_YEARS = 10
#: The most years before a possible shock from which a trend is estimated.
_MAX_TREND_YEARS = 20
#: A departure from the trend that lasts more years than this is a change of level, not a shock.
_MAX_SHOCK_YEARS = 4
#: The smallest departure of log mortality from its trend that counts as a shock.
_MIN_SHOCK_SIZE = 0.04
#: A shock starts with a departure of more than this many standard deviations of a yearly change.
_SHOCK_START_SDS = 3
#: A shock continues while the departure is more than this many standard deviations.
_SHOCK_CONTINUES_SDS = 2

#: A 95% interval for the years lived is implausible if it is wider than this share of its centre,
#: and also wider than `_MAX_INTERVAL_YEARS`.
_MAX_INTERVAL_SHARE = 0.4
#: An interval for the years lived that is no wider than this is always plausible.
_MAX_INTERVAL_YEARS = 8
#: A central death rate above this is implausible below age 80.
_MAX_RATE_BELOW_80 = 0.5

#: Two groups are ordered if the mean sign of their differences in rate is larger than this, which
#: means that one group is higher at over 80% of the ages.
_MIN_MEAN_SIGN = 0.6


def recent_shock_years(history: History) -> Array:
    """Return a recent run of years whose mortality is far from the earlier trend; often empty.

    Each year's mortality is summarised by the log of its standardised mortality ratio.
    """
    has_deaths = history.exposure.any(axis=1) & history.deaths.any(axis=1)
    years = history.years[has_deaths]
    mean_rates = history.deaths.sum(axis=0) / history.exposure.sum(axis=0)
    expected_deaths = history.exposure[has_deaths] @ mean_rates
    log_smr = np.log(history.deaths[has_deaths].sum(axis=1) / expected_deaths)

    # The earliest possible start is tried first, because from inside a shock the recovery would
    # look like another shock.
    for start in range(max(len(years) - _RECENT_YEARS, _MIN_TREND_YEARS), len(years)):
        before = slice(max(start - _MAX_TREND_YEARS, 0), start)
        slope = np.polyfit(years[before] - years[start], log_smr[before], 1)[0]
        change_sd = np.diff(log_smr[before] - slope * years[before]).std(ddof=1)
        elapsed = years[start:] - years[start - 1]
        departure = log_smr[start:] - log_smr[start - 1] - slope * elapsed
        if abs(departure[0]) > max(_MIN_SHOCK_SIZE, _SHOCK_START_SDS * change_sd):
            threshold = max(_MIN_SHOCK_SIZE, _SHOCK_CONTINUES_SDS * change_sd)
            in_shock = np.sign(departure[0]) * departure > threshold
            length = len(in_shock) if in_shock.all() else int(in_shock.argmin())
            return years[start : start + length] if length <= _MAX_SHOCK_YEARS else years[:0]
    return years[:0]


def implausibility_notes(schedule: Schedule, group: Covariates, year: float) -> list[str]:
    """Return a note if one year's simulated rates are too high, or too uncertain, to be useful.

    `schedule` holds the central forecast of `group` in `year`, followed by the simulations.
    """
    years_lived = schedule.expectancy()[:, 0]
    lower, upper = np.quantile(years_lived[1:], [0.025, 0.975])
    too_wide = upper - lower > max(_MAX_INTERVAL_SHARE * years_lived[0], _MAX_INTERVAL_YEARS)
    below_80 = schedule.age + schedule.width <= 80
    highest_rate = np.quantile(schedule.mx[1:, below_80], 0.975, axis=0).max(initial=0)
    too_high = highest_rate > _MAX_RATE_BELOW_80
    if not (too_wide or too_high):
        return []
    for_group = f" for {format_key(group)}" if group else ""
    rates = f", and death rates below age 80 reach {highest_rate:.2g}" if too_high else ""
    text = (
        f"The forecast{for_group} is implausible: in {year:g}, the 95% interval for the years "
        f"lived over its ages is {lower:.3g} to {upper:.3g}{rates}. The data are too sparse or too "
        "variable for the model, or its trend is too steep to extrapolate. Try grouped ages, "
        "other fitted years or a shorter horizon."
    )
    return [Note("implausible_forecast", text)]


def crossing_notes(
    groups: list[Covariates],
    current: list[Schedule],
    future: list[Schedule],
    year: float,
    end_age: float,
    coherent: bool,
) -> Iterator[str]:
    """Yield a note for each pair of groups whose order of mortality is reversed in the forecast.

    Parameters
    ----------
    current, future : list of Schedule
        Each group's rates in the last fitted year, and in the forecast year `year`.
    end_age : float
        The age at which the data end. Older rates come from the closure of each life table.
    coherent : bool
        Whether the model makes the ratios between groups converge, as Li and Lee's does.
    """
    for a, b in combinations(range(len(groups)), 2):
        ages, in_a, in_b = np.intersect1d(future[a].age, future[b].age, return_indices=True)
        current_sign = np.sign(current[a].mx[0, in_a] - current[b].mx[0, in_b])
        future_sign = np.sign(future[a].mx[0, in_a] - future[b].mx[0, in_b])
        if not len(ages) or abs(current_sign.mean()) <= _MIN_MEAN_SIGN:
            continue
        order = np.sign(current_sign.mean())
        is_reversed = future_sign == -order
        # An age that is already out of order counts only if it is beyond the data.
        if not (is_reversed & ((current_sign == order) | (ages >= end_age))).any():
            continue

        higher, lower = (groups[a], groups[b]) if order > 0 else (groups[b], groups[a])
        crossed_ages = ages[is_reversed]
        if crossed_ages[0] >= end_age:
            advice = "Those ages are beyond the data, where each group is extrapolated separately."
        elif coherent:
            advice = "In this model, the groups' ratios tend to their means over the fitted years."
        else:
            formula = f"lilee ~ {' * '.join(groups[0])}"
            advice = (
                "This is because each group follows its own trend. To keep the groups' ratios "
                f"stable, forecast a fit of {formula!r}."
            )
        yield Note(
            "groups_cross",
            f"Two groups change order: in {year:g} the rates of {format_key(higher)} are below "
            f"those of {format_key(lower)} at {len(crossed_ages)} of {len(ages)} ages, first at "
            f"age {crossed_ages[0]:g}. {advice}",
        )
