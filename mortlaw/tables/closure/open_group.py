"""How far an open group's rate can be trusted. Its expectancy is 1/m, so an error in m is large."""

import numpy as np

from mortlaw.tables.rates.table_rates import Rates

#: Ages, and expectancies there well outside those of any national or annuitants' table.
_AGES = (0, 60, 70, 80, 85, 90, 100, 110)
_LONGEST = (125, 45, 30, 18, 13.5, 10, 10, 10)
_SHORTEST = (0, 3, 2.5, 2, 1.5, 1, 0, 0)

#: With fewer deaths, the standard error of 1/m is above a fifth of it.
FEW_DEATHS = 25
#: A group that fewer lives than these reach hardly moves the values at younger ages.
FEW_SURVIVORS = 0.05


def unheard_of(age: float, rate: float) -> str:
    """Say so if an open group's rate gives a life expectancy that no population has."""
    years = 1 / max(rate, 1e-9)
    too_low = years > np.interp(age, _AGES, _LONGEST)
    if not (too_low or years < np.interp(age, _AGES, _SHORTEST)):
        return ""
    side = "low" if too_low else "high"
    return f"The open group's rate is so {side} that e({age:g}) is {years:.1f} years."


def implausible(rates: Rates) -> str:
    """Say what is wrong with the rate of the open group that ends a table, if anything."""
    age, years = rates.age[-1], 1 / rates.mx[-1]
    if fault := unheard_of(age, rates.mx[-1]):
        return fault
    if len(rates) > 1 and 60 <= age <= 95 and np.isfinite(rates.hazard[-2]):
        # Rates alone may be noisy too, by an unknown amount.
        variance = np.nan_to_num(1 / np.maximum(rates.deaths[-2:], 0.5), nan=0.005).sum()
        if rates.mx[-1] * np.exp(3 * np.sqrt(variance)) < rates.mx[-2]:
            return (
                f"The open group's rate is well below that of the ages before it, so e({age:g}) "
                f"of {years:.1f} years is too long."
            )
    return ""


def doubts(rates: Rates) -> list[str]:
    """Return a note if a table's open group is implausible, or thin and reached by many."""
    if not rates.is_open[-1]:
        return []
    if fault := implausible(rates):
        return [f"{fault} close(data) replaces it by a law."]
    deaths = rates.deaths[-1]
    if 0 < deaths < FEW_DEATHS and np.exp(-rates.hazard[:-1].sum()) > FEW_SURVIVORS:
        years = 1 / rates.mx[-1]
        return [
            f"The open group has few deaths ({deaths:.3g}), so e({rates.age[-1]:g}) of {years:.1f} "
            f"years has a standard error of {years / np.sqrt(deaths):.1f}. close(data) draws on "
            "the younger ages too."
        ]
    return []
