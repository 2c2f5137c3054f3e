"""What a rate implies inside its interval: the one set of conventions behind every table.

An interval is described by its `hazard`, -ln(1 - q), which stays exact where q rounds to 1, and by
the years `lived` in it per person who enters, L/l = q/m. Ages run along the last axis.
"""

from collections.abc import Iterator
from numbers import Real

import numpy as np

from mortlaw._typing import Array, Values
from mortlaw.errors import MortlawError, check_choice

DEFAULT_A0 = "andreev-kingkade"


def _by_sex(name: str, male: Array, female: Array) -> dict[str, Array]:
    corners = np.union1d(male[0], female[0])
    mean = (np.interp(corners, *male) + np.interp(corners, *female)) / 2
    return {name: np.array([corners, mean]), f"{name}-male": male, f"{name}-female": female}


#: Each rule is a broken line from m(0) to a(0), given by its corners.
A0_RULES = _by_sex(
    "andreev-kingkade",
    male=np.array([[0, 0.02300, 0.08307], [0.14929, 0.10336, 0.29915]]),
    female=np.array([[0, 0.01724, 0.06891], [0.14903, 0.11359, 0.31411]]),
) | _by_sex(
    "coale-demeny",
    male=np.array([[0, 0.107], [0.045, 0.330]]),
    female=np.array([[0, 0.107], [0.053, 0.350]]),
)

#: Years lived by those who die in the groups 1-4 and 0-4, where deaths come early.
CHILD_AX = {(1.0, 4.0): 1.5, (0.0, 5.0): 0.8}


def check_a0(a0: str | float) -> None:
    """Refuse anything but the name of a rule or a fraction of a year."""
    if not isinstance(a0, Real):
        check_choice("a0", a0, A0_RULES)
    elif not 0 <= float(a0) <= 1:
        raise MortlawError(f"a0 is the part of a year lived by infants who die: 0 to 1, not {a0}.")


def hazard_from_mx(age: Array, width: Array, mx: Array) -> Array:
    """Return -ln(1 - q) from central rates; an open interval has its force per year."""
    hazard = _span(width) * mx
    if width.max() > 1:
        hazard = hazard * (1 + _bend(age, width) * hazard)
    for i, rule in _early_rules(age, width):
        n, m = width[i], mx[..., i]
        q = n * m / (1 + (n - np.interp(m, *rule)) * m)
        # At absurd rates the rule would pass q = 1; a constant force takes over before that.
        hazard[..., i] = np.minimum(hazard[..., i], -np.log1p(-np.minimum(q, 1 - 1e-16)))
    return hazard


def mx_from_hazard(age: Array, width: Array, hazard: Array) -> Array:
    """Invert `hazard_from_mx`, for finite hazards."""
    mx = 2 * hazard / (1 + np.sqrt(1 + 4 * _bend(age, width) * hazard)) / _span(width)
    for i, rule in _early_rules(age, width):
        q = -np.expm1(-hazard[..., i])
        mx[..., i] = np.maximum(mx[..., i], q / (width[i] - (width[i] - _ax_at(q, rule)) * q))
    return mx


def infant_ax(a0: str | float, mx: float, qx: float) -> float:
    """Return a(0) under a rule, from q(0), or from m(0) if that is missing."""
    if not isinstance(a0, str):
        return a0
    return float(np.interp(mx, *A0_RULES[a0]) if np.isnan(qx) else _ax_at(qx, A0_RULES[a0]))


def years_lived(width: Array, hazard: Array, mx: Array) -> Array:
    """Return L/l, which is 1/m in an open interval and the whole width where nobody dies."""
    dying = np.where(np.isinf(width), 1, -np.expm1(-hazard))
    return np.divide(dying, mx, out=width + np.zeros(mx.shape), where=mx != 0)


def mean_time(width: Array, hazard: Array, lived: Array) -> Array:
    """Return a(x): the years lived in each interval by those who die before its end."""
    n, dying = np.where(np.isinf(width), 0, width), -np.expm1(-hazard)
    # With hardly any deaths the difference is all rounding.
    ax = np.divide(lived - n * (1 - dying), dying, out=n / 2 + 0 * dying, where=dying > 1e-10)
    return np.where(n > 0, ax.clip(0, n), lived)


def lived_under(new: Array, width: Array, hazard: Array, ax: Array) -> Array:
    """Return L/l after a change of hazard, for intervals with these hazards and this a(x).

    Deaths move within an interval as they would under a constant force, on the odds of a(x) / n.
    """
    with np.errstate(all="ignore"):  # each branch is computed for open and closed intervals
        early, late = ax * _odds(new), (width - ax) * _odds(hazard)
        moved = np.where(new == hazard, ax, width * early / (early + late))
        return np.where(np.isinf(width), 1 / new, moved + (width - moved) * np.exp(-new))


def _odds(hazard: Array) -> Array:
    """Return a / (n - a) under a constant force."""
    h = np.maximum(hazard, 1e-4)  # below which the two terms cancel
    share = np.where(hazard < h, 1 / 2 - hazard / 12, 1 / h + np.exp(-h) / np.expm1(-h))
    return share / (1 - share)


def part_way(width: Array, hazard: Array, lived: Array, years: Values) -> tuple[Array, Array]:
    """Return the deaths and the years lived some way into each interval, per entrant."""
    # A share u^k of the deaths falls in the first part u; this k gives them the mean a(x).
    mean = (mean_time(width, hazard, lived) / width).clip(1e-9, 1 - 1e-9)
    dead = -np.expm1(-hazard) * (years / width) ** (mean / (1 - mean))
    steady, is_open = -np.expm1(-hazard * years), np.isinf(width)
    within = np.where(is_open, steady * lived, years * (1 - dead * (1 - mean)))
    return np.where(is_open, steady, dead), within


def remaining_years(alive: Array, lived: Array) -> Array:
    """Sum the years lived backwards, so that nothing underflows."""
    ex, alive = lived.T.copy(), alive.T
    for at in reversed(range(len(ex) - 1)):
        ex[at] += alive[at] * ex[at + 1]
    return ex.T


def _span(width: Array) -> Array:
    return np.where(width == np.inf, 1.0, width)


def _bend(age: Array, width: Array) -> Array:
    """Return Reed and Merrell's allowance for the rise of mortality inside a group of ages."""
    # The cap keeps a(x) inside groups that span several decades.
    return np.minimum(0.008 * width, 0.25) * ((width > 1) & (width < np.inf) & (age >= 5))


def _early_rules(age: Array, width: Array) -> Iterator[tuple[Array, Array]]:
    """Yield the places of the intervals of early childhood, with their rule for a(x)."""
    rules = {interval: np.array([[0.0], [ax]]) for interval, ax in CHILD_AX.items()}
    for (start, length), rule in (rules | {(0, 1): A0_RULES[DEFAULT_A0]}).items():
        if len(places := np.flatnonzero((age == start) & (width == length))):
            yield places, rule


def _ax_at(qx: Array | float, rule: Array) -> Array:
    """Read a rule in m at a given q."""
    corners, ax = rule
    if len(corners) == 1:
        return ax[0]
    # On the stretch where a = c + s m, the identity m = q / (1 - (1 - a) q) is a quadratic in m.
    i = np.searchsorted(corners / (1 + (1 - ax) * corners), qx, side="right") - 1
    after = np.minimum(i + 1, len(ax) - 1)
    slope = (ax[after] - ax[i]) / (corners[after] - corners[i] + (after == i))
    level = ax[i] - slope * corners[i]
    b = 1 - (1 - level) * qx
    return level + slope * 2 * qx / (b + np.sqrt(b * b + 4 * slope * qx * qx))


def force_of(rates: Array, quantity: str, width: Array) -> Array:
    """Return m as it is, or the constant force that gives q."""
    return rates if quantity == "mx" else -np.log1p(-rates) / width
