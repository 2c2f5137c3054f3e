"""The mode and the quantiles of the age at death."""

import numpy as np
from scipy import optimize

from mortlaw._typing import Array
from mortlaw.errors import MortlawError
from mortlaw.tables.rates.survival import Survival

#: From this age on the force of mortality rises so little that an open group will do.
_LEVEL_FROM = 95


def check_share(p: float) -> None:
    """Refuse what is no probability of having died."""
    if not 0 <= p < 1:
        raise MortlawError(f"p is a share of lives, from 0 to below 1, such as 0.9; not {p:g}.")


def quantile(life: Survival, p: float, age: float) -> float:
    """Return the age by which a share of the lives at some age have died."""
    check_share(p)
    life.check(age, age, "A quantile", "")

    def excess(years: float) -> float:
        return float(-np.expm1(life.log_alive(age, np.array([years]))[0]) - p)

    far = life.end - age
    if np.isinf(far):  # an open interval has a constant force
        if life.age[-1] < _LEVEL_FROM and p and excess(max(life.age[-1] - age, 0)) < 0:
            raise MortlawError(
                f"This quantile lies in the open group {life.age[-1]:g}+, which does not show when "
                "its lives die. Extend the rates with close(data)."
            )
        far = max(life.age[-1] - age, 0) + 40 * life.lived[-1]
    elif excess(far) < 0:
        life.check(age, np.inf, "This quantile", "ask for a lower p")
    return age + optimize.brentq(excess, 0, far, xtol=1e-10) if p else age


def late_peak(density: Array) -> int:
    """Return where a density is highest once it has stopped falling from birth; else 0."""
    rising = np.flatnonzero(np.diff(density) > 1e-12 * density[1:])
    return int(rising[0] + density[rising[0] :].argmax()) if len(rising) else 0


def mode(life: Survival) -> float:
    """Return the top of the parabola through the highest deaths per year and their neighbours."""
    alive = np.exp(life.log_lx)
    # The last interval of a closed table may hold everyone who is left, however long they live.
    used = slice(-1 if life.closed else None)
    density = (alive * -np.expm1(-life.hazard) / life.width)[used]
    middle, at = (life.age + life.width / 2)[used], late_peak(density)
    if at >= len(density) - 1:
        raise MortlawError(
            f"Deaths still rise at the table's last age, {life.age[-1]:g}, so "
            "the mode is not in sight. Extend the rates with close(data)."
        )
    if not at:
        return float(life.age[0])
    bend, slope, _ = np.polyfit(middle[at - 1 : at + 2] - middle[at], density[at - 1 : at + 2], 2)
    return float(middle[at] - slope / (2 * bend))
