"""Check whether the death rate of an open age group, such as 85+, is plausible.

The life expectancy in an open age group is 1/m, so an error in its rate can have a large effect.
"""

import numpy as np

from mortlaw.notes import Note
from mortlaw.tables.rates.table_rates import TableRates

#: The ages at which the limits on life expectancy are given. Other ages are interpolated.
_LIMIT_AGES = (0, 60, 70, 80, 85, 90, 100, 110)

#: Life expectancies at `_LIMIT_AGES` that are well above any national or annuitants' table.
_MAX_EXPECTANCY = (125, 45, 30, 18, 13.5, 10, 10, 10)

#: Life expectancies at `_LIMIT_AGES` that are well below any such table.
_MIN_EXPECTANCY = (0, 3, 2.5, 2, 1.5, 1, 0, 0)

#: With fewer deaths than this, the standard error of 1/m is more than a fifth of its value.
_MIN_DEATHS = 25

#: A group that a smaller fraction of lives reaches has little effect on values at younger ages.
_MIN_SURVIVAL = 0.05


def describe_extreme_rate(age: float, rate: float) -> str:
    """Return a sentence if an open group's rate implies a life expectancy that no population has.

    The group starts at `age`. The result is an empty string if the rate is plausible.
    """
    expectancy = 1 / max(rate, 1e-9)
    if expectancy > np.interp(age, _LIMIT_AGES, _MAX_EXPECTANCY):
        direction = "low"
    elif expectancy < np.interp(age, _LIMIT_AGES, _MIN_EXPECTANCY):
        direction = "high"
    else:
        return ""
    return (
        f"The death rate of the open group {age:g}+ is implausibly {direction}: it implies that "
        f"life expectancy e({age:g}) is {expectancy:.1f} years."
    )


def describe_implausible_rate(rates: TableRates) -> str:
    """Return a sentence on what is wrong with the rate of a table's open group, or else "".

    The rate is implausible if `describe_extreme_rate` says so, or if it is more than three
    standard errors below the rate of the previous interval.
    """
    age = rates.age[-1]
    expectancy = 1 / rates.mx[-1]
    fault = describe_extreme_rate(age, rates.mx[-1])
    if fault:
        return fault
    if len(rates) > 1 and 60 <= age <= 95 and np.isfinite(rates.cum_hazard[-2]):
        # The variance of a log rate is 1 / deaths. A rate without counts is given 200 deaths.
        variances = np.nan_to_num(1 / np.maximum(rates.deaths[-2:], 0.5), nan=0.005)
        if rates.mx[-1] * np.exp(3 * np.sqrt(variances.sum())) < rates.mx[-2]:
            return (
                f"The death rate of the open group {age:g}+ is well below that of the previous "
                f"interval, so its life expectancy of {expectancy:.1f} years is too long."
            )
    return ""


def notes_on_open_group_rate(rates: TableRates) -> list[str]:
    """Return a note if a table's open group has an implausible rate, or too few deaths."""
    if not rates.is_open[-1]:
        return []
    fault = describe_implausible_rate(rates)
    if fault:
        text = f"{fault} Use close(data) to replace that rate with an extrapolation."
        return [Note("open_group_unreliable", text)]

    age = rates.age[-1]
    deaths = rates.deaths[-1]
    if 0 < deaths < _MIN_DEATHS and np.exp(-rates.cum_hazard[:-1].sum()) > _MIN_SURVIVAL:
        expectancy = 1 / rates.mx[-1]
        text = (
            f"The open group {age:g}+ has few deaths ({deaths:.3g}), so its life expectancy of "
            f"{expectancy:.1f} years has a standard error of {expectancy / np.sqrt(deaths):.1f}. "
            "Use close(data) to estimate it from the younger ages too."
        )
        return [Note("open_group_few_deaths", text)]
    return []
