"""The quantiles and the mode of the distribution of ages at death in a life table."""

import numpy as np
from scipy import optimize

from mortlaw._typing import Array
from mortlaw.errors import MortlawError
from mortlaw.tables.rates.survival import SurvivalCurve

#: A quantile may lie in an open age group only if the group starts at this age or later. Only
#: then is its constant force of mortality a fair approximation.
_MIN_OPEN_AGE_FOR_QUANTILE = 95


def check_quantile_level(p: float) -> None:
    """Raise an error unless `p`, the probability for a quantile, is at least 0 and below 1."""
    if not 0 <= p < 1:
        raise MortlawError(
            f"p is the share of lives that have died, such as 0.9. It must be at least 0 and below "
            f"1, not {p:g}."
        )


def quantile(curve: SurvivalCurve, p: float, age: float) -> float:
    """Return the age by which a fraction `p` of the people alive at `age` have died."""
    check_quantile_level(p)
    curve.check_covers(age, age, "A quantile", "")
    if p == 0:
        return age

    def excess_probability(years: float) -> float:
        """Return the probability of dying within `years`, minus `p`."""
        return float(-np.expm1(curve.log_survival(age, np.array([years]))[0]) - p)

    if curve.end == np.inf:
        open_age = curve.age[-1]
        years_to_open_group = max(open_age - age, 0)
        if open_age < _MIN_OPEN_AGE_FOR_QUANTILE and excess_probability(years_to_open_group) < 0:
            raise MortlawError(
                f"This quantile lies in the open group {open_age:g}+, where the ages at death are "
                "not known. Extend the rates to higher ages with close(data)."
            )
        # After 40 mean lifetimes at a constant force, survival is below double precision.
        max_years = years_to_open_group + 40 * curve.lived[-1]
    else:
        max_years = curve.end - age
        if excess_probability(max_years) < 0:
            curve.check_covers(age, np.inf, "This quantile", "ask for a lower p")
    return age + optimize.brentq(excess_probability, 0, max_years, xtol=1e-10)


def adult_peak(density: Array) -> int:
    """Return the position of the highest density of deaths, ignoring the peak in infancy.

    The search starts where the density first rises. The result is 0 if it never rises.
    """
    rising = np.flatnonzero(np.diff(density) > 1e-12 * density[1:])
    if not len(rising):
        return 0
    first_rise = rising[0]
    return int(first_rise + density[first_rise:].argmax())


def mode(curve: SurvivalCurve) -> float:
    """Return the modal age at death after infancy.

    It is the vertex of the parabola through the highest deaths per year of age and their two
    neighbours.
    """
    density = np.exp(curve.log_lx) * -np.expm1(-curve.cum_hazard) / curve.width
    midpoint = curve.age + curve.width / 2
    if curve.closed:
        # The last interval holds the deaths of everyone who is left, so it may be a false peak.
        density = density[:-1]
    peak = adult_peak(density)
    if peak >= len(density) - 1:
        raise MortlawError(
            f"Deaths still rise at the table's last age, {curve.age[-1]:g}, so the mode cannot be "
            "found. Extend the rates to higher ages with close(data)."
        )
    if peak == 0:
        return float(curve.age[0])
    nearby = slice(peak - 1, peak + 2)
    quadratic, linear, _ = np.polyfit(midpoint[nearby] - midpoint[peak], density[nearby], 2)
    return float(midpoint[peak] - linear / (2 * quadratic))
