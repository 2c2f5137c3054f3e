"""Conversions between the columns of a life table, which every table in the package shares.

The central death rate m and the probability of death q determine each other only under an
assumption about when deaths occur within an age interval. The assumptions are:

- At age 0, a(0) follows the rule of Andreev and Kingkade (2015).
- In the age groups 1-4 and 0-4, a(x) is a constant.
- In other groups of n > 1 years from age 5, -ln(1 - q) = n m (1 + 0.008 n^2 m), which is the
  formula of Reed and Merrell (1939).
- Otherwise the force of mortality is constant within the interval.

The modules of this package use these names for arrays whose last axis is age:

age, width
    The start of each interval, and its length n. An open age group, such as 85+, has width inf.
cum_hazard
    The cumulative hazard over the interval, -ln(1 - q). Unlike q, it keeps its precision where q
    rounds to 1. In an open age group it holds the force of mortality per year.
lived
    The years lived in the interval per person who enters it: L/l, which equals q/m.
ax
    a(x), the mean years lived in the interval by those who die in it.

References
----------
Andreev, E. M. and Kingkade, W. W. (2015). Average age at death in infancy and infant mortality
level: reconsidering the Coale-Demeny formulas at current levels of low mortality. Demographic
Research 33, 363-390.

Reed, L. J. and Merrell, M. (1939). A short method for constructing an abridged life table.
American Journal of Hygiene 30, 33-62.
"""

from collections.abc import Iterator
from numbers import Real

import numpy as np

from mortlaw._typing import Array, Values
from mortlaw.errors import MortlawError, check_choice

#: The number of lives at the first age of a life table.
RADIX = 100_000

#: The rule for a(0) that applies unless the user or the data give another.
DEFAULT_A0 = "andreev-kingkade"


def _rules_by_sex(name: str, male: Array, female: Array) -> dict[str, Array]:
    """Return a rule for a(0) for each sex, and their mean under the unqualified `name`."""
    knots = np.union1d(male[0], female[0])
    mean_ax = (np.interp(knots, *male) + np.interp(knots, *female)) / 2
    return {name: np.array([knots, mean_ax]), f"{name}-male": male, f"{name}-female": female}


#: The rules for a(0). Each is a piecewise linear function of m(0): the first row holds the knots,
#: and the second row holds a(0) at the knots.
A0_RULES = _rules_by_sex(
    "andreev-kingkade",
    male=np.array([[0, 0.02300, 0.08307], [0.14929, 0.10336, 0.29915]]),
    female=np.array([[0, 0.01724, 0.06891], [0.14903, 0.11359, 0.31411]]),
) | _rules_by_sex(
    "coale-demeny",
    male=np.array([[0, 0.107], [0.045, 0.330]]),
    female=np.array([[0, 0.107], [0.053, 0.350]]),
)

#: The rule for a(x) in each interval of early childhood, by its (age, width). Deaths come early in
#: these intervals. The rules have the form of `A0_RULES`, where a single knot means a constant.
_CHILDHOOD_RULES = {
    (1, 4): np.array([[0.0], [1.5]]),
    (0, 5): np.array([[0.0], [0.8]]),
    (0, 1): A0_RULES[DEFAULT_A0],
}


def check_a0(a0: str | float) -> None:
    """Raise an error unless `a0` names a rule for a(0) or is a number from 0 to 1."""
    if not isinstance(a0, Real):
        check_choice("a0", a0, A0_RULES)
    elif not 0 <= float(a0) <= 1:
        raise MortlawError(
            f"a0 must be from 0 to 1, not {a0}. It is the mean fraction of a year lived by infants "
            "who die, such as 0.1."
        )


def cum_hazard_from_mx(age: Array, width: Array, mx: Array) -> Array:
    """Return the cumulative hazard of each interval, given its central death rate."""
    cum_hazard = _finite_width(width) * mx
    if width.max() > 1:
        cum_hazard = cum_hazard * (1 + _reed_merrell_coefficient(age, width) * cum_hazard)
    for positions, rule in _childhood_intervals(age, width):
        n = width[positions]
        m = mx[..., positions]
        q = n * m / (1 + (n - np.interp(m, *rule)) * m)
        by_rule = -np.log1p(-np.minimum(q, 1 - 1e-16))
        # At extreme rates the rule gives q > 1. The minimum switches to a constant force first.
        cum_hazard[..., positions] = np.minimum(cum_hazard[..., positions], by_rule)
    return cum_hazard


def mx_from_cum_hazard(age: Array, width: Array, cum_hazard: Array) -> Array:
    """Return the central death rate of each interval, given its finite cumulative hazard.

    This is the inverse of `cum_hazard_from_mx`.
    """
    # Reed and Merrell's formula is a quadratic in n m, and this is its positive root.
    root = np.sqrt(1 + 4 * _reed_merrell_coefficient(age, width) * cum_hazard)
    mx = 2 * cum_hazard / (1 + root) / _finite_width(width)
    for positions, rule in _childhood_intervals(age, width):
        n = width[positions]
        q = -np.expm1(-cum_hazard[..., positions])
        by_rule = q / (n - (n - _ax_from_qx(q, rule)) * q)
        mx[..., positions] = np.maximum(mx[..., positions], by_rule)
    return mx


def as_force(rates: Array, quantity: str, width: Array) -> Array:
    """Return rates as a force of mortality per year.

    If `quantity` is "mx", the rates are returned unchanged. Otherwise they are probabilities of
    death, and the result is -ln(1 - q) / width.
    """
    if quantity == "mx":
        return rates
    return -np.log1p(-rates) / width


def infant_ax(a0: str | float, mx: float, qx: float) -> float:
    """Return a(0): `a0` if it is a number, or else the value of the rule that it names.

    The rule is evaluated at `qx`, or at `mx` if `qx` is NaN.
    """
    if not isinstance(a0, str):
        return a0
    if np.isnan(qx):
        return float(np.interp(mx, *A0_RULES[a0]))
    return float(_ax_from_qx(qx, A0_RULES[a0]))


def years_lived(width: Array, cum_hazard: Array, mx: Array) -> Array:
    """Return L/l = q/m, which is 1/m in an open age group and the full width where m is 0."""
    qx = np.where(np.isinf(width), 1, -np.expm1(-cum_hazard))
    return np.divide(qx, mx, out=width + np.zeros(mx.shape), where=mx != 0)


def ax_from_years_lived(width: Array, cum_hazard: Array, lived: Array) -> Array:
    """Return a(x), by solving L/l = n (1 - q) + a q. In an open age group, a(x) is L/l."""
    n = np.where(np.isinf(width), 0, width)
    qx = -np.expm1(-cum_hazard)
    # Where q is tiny the numerator is only rounding error, so the midpoint is used.
    midpoint = n / 2 + 0 * qx
    ax = np.divide(lived - n * (1 - qx), qx, out=midpoint, where=qx > 1e-10)
    return np.where(n > 0, ax.clip(0, n), lived)


def years_lived_after_change(
    new_cum_hazard: Array, width: Array, cum_hazard: Array, ax: Array
) -> Array:
    """Return L/l after the cumulative hazards change from `cum_hazard` to `new_cum_hazard`.

    A higher hazard moves deaths earlier within an interval. The odds a / (n - a) of the original
    `ax` are multiplied by the same factor as they would be under a constant force of mortality.
    """
    with np.errstate(all="ignore"):  # np.where computes both branches for every interval
        before_death = ax * _constant_force_odds(new_cum_hazard)
        after_death = (width - ax) * _constant_force_odds(cum_hazard)
        moved_ax = width * before_death / (before_death + after_death)
        new_ax = np.where(new_cum_hazard == cum_hazard, ax, moved_ax)
        lived = new_ax + (width - new_ax) * np.exp(-new_cum_hazard)
        return np.where(np.isinf(width), 1 / new_cum_hazard, lived)


def partial_interval(
    width: Array, cum_hazard: Array, lived: Array, years: Values
) -> tuple[Array, Array]:
    """Return the deaths and the years lived in the first `years` of each interval, per entrant.

    A fraction u^k of an interval's deaths occurs in the first fraction u of it, where k is chosen
    to reproduce a(x). An open age group has a constant force of mortality.
    """
    relative_ax = (ax_from_years_lived(width, cum_hazard, lived) / width).clip(1e-9, 1 - 1e-9)
    exponent = relative_ax / (1 - relative_ax)
    deaths = -np.expm1(-cum_hazard) * (years / width) ** exponent
    lived_so_far = years * (1 - deaths * (1 - relative_ax))

    is_open = np.isinf(width)
    open_deaths = -np.expm1(-cum_hazard * years)
    return (
        np.where(is_open, open_deaths, deaths),
        np.where(is_open, open_deaths * lived, lived_so_far),
    )


def remaining_years(px: Array, lived: Array) -> Array:
    """Return the expected years lived from the start of each interval to the end of the last.

    `px` is the probability of surviving each interval. The recursion e(x) = L/l + p e(x + n) runs
    backwards from the last age. Unlike T/l, it is accurate where the survivors l underflow.
    """
    expectancy = lived.T.copy()
    px = px.T
    for i in reversed(range(len(expectancy) - 1)):
        expectancy[i] += px[i] * expectancy[i + 1]
    return expectancy.T


def _finite_width(width: Array) -> Array:
    """Return the widths, with 1 for an open age group, whose hazard is stated per year."""
    return np.where(width == np.inf, 1.0, width)


def _reed_merrell_coefficient(age: Array, width: Array) -> Array:
    """Return c in -ln(1 - q) = n m (1 + c n m), which allows for mortality rising in a group."""
    applies = (width > 1) & (width < np.inf) & (age >= 5)
    # The cap keeps a(x) inside a group that spans several decades.
    return np.where(applies, np.minimum(0.008 * width, 0.25), 0.0)


def _childhood_intervals(age: Array, width: Array) -> Iterator[tuple[Array, Array]]:
    """Yield the positions of each kind of early-childhood interval, with its rule for a(x)."""
    for (start, length), rule in _CHILDHOOD_RULES.items():
        positions = np.flatnonzero((age == start) & (width == length))
        if len(positions):
            yield positions, rule


def _constant_force_odds(cum_hazard: Array) -> Array:
    """Return a / (n - a) for intervals with a constant force of mortality."""
    # Below 1e-4 the two terms of the exact formula cancel, so its Taylor series is used.
    floored = np.maximum(cum_hazard, 1e-4)
    exact = 1 / floored + np.exp(-floored) / np.expm1(-floored)
    relative_ax = np.where(cum_hazard < floored, 1 / 2 - cum_hazard / 12, exact)
    return relative_ax / (1 - relative_ax)


def _ax_from_qx(qx: Array | float, rule: Array) -> Array:
    """Return a(x) at a given q, from a rule that states a(x) as a function of m."""
    knots, ax = rule
    if len(knots) == 1:
        return ax[0]
    qx_at_knots = knots / (1 + (1 - ax) * knots)
    left = np.searchsorted(qx_at_knots, qx, side="right") - 1
    right = np.minimum(left + 1, len(ax) - 1)
    # Beyond the last knot the rule is flat, and any nonzero divisor gives a slope of 0.
    run = np.where(right == left, 1, knots[right] - knots[left])
    slope = (ax[right] - ax[left]) / run
    intercept = ax[left] - slope * knots[left]
    # With a = intercept + slope m, the identity m = q / (1 - (1 - a) q) is a quadratic in m.
    b = 1 - (1 - intercept) * qx
    return intercept + slope * 2 * qx / (b + np.sqrt(b * b + 4 * slope * qx * qx))
