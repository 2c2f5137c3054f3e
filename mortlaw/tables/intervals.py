"""What a rate implies inside its interval: the one set of conventions behind every table.

An interval is described by its `hazard`, -ln(1 - q), which stays exact where q rounds to 1, and by
the years `lived` in it per person who enters, L/l = q/m. Ages run along the last axis.
"""

from numbers import Real

import numpy as np

from mortlaw._typing import Array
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
    dying = -np.expm1(-hazard)
    if width[-1] == np.inf:
        dying[..., -1] = 1
    return np.divide(dying, mx, out=width + np.zeros(mx.shape), where=mx != 0)


def expectancy_at_start(age: Array, width: Array, mx: Array) -> Array:
    """Return the life expectancy at the first age of many tables at once.

    Parameters
    ----------
    age, width : ndarray
        Adjoining intervals. If the last width is finite, the expectancy is partial, to its end.
    mx : ndarray
        Central rates, of shape (..., ages). They are not checked: a missing rate gives NaN, and an
        open interval without deaths an infinite expectancy.
    """
    age, width, mx = (np.asarray(values, float) for values in (age, width, mx))
    hazard = hazard_from_mx(age, width, mx)
    lived = years_lived(width, hazard, mx)
    reaching = np.exp(-np.cumsum(hazard[..., :-1], axis=-1))
    return lived[..., 0] + (reaching * lived[..., 1:]).sum(axis=-1)


def _span(width: Array) -> Array:
    return np.where(width == np.inf, 1.0, width)


def _bend(age: Array, width: Array) -> Array:
    """Return Reed and Merrell's allowance for the rise of mortality inside a group of ages."""
    # The cap keeps a(x) inside groups that span several decades.
    return np.minimum(0.008 * width, 0.25) * ((width > 1) & (width < np.inf) & (age >= 5))


def _early_rules(age: Array, width: Array) -> list[tuple[int, Array]]:
    rules = []
    for i, interval in enumerate(zip(age[:2].tolist(), width[:2].tolist(), strict=True)):
        if interval == (0, 1):
            rules.append((i, A0_RULES[DEFAULT_A0]))
        elif interval in CHILD_AX:
            rules.append((i, np.array([[0.0], [CHILD_AX[interval]]])))
    return rules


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
