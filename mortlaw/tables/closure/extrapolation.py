"""A law fitted to a table's old ages, and the rates that it gives beyond them."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from mortlaw._typing import Array
from mortlaw.errors import DataError
from mortlaw.laws.sketch import straight_line
from mortlaw.tables.closure.kannisto import has_logit, kannisto_line
from mortlaw.tables.rates.building import ages_in
from mortlaw.tables.rates.conventions import remaining_years, years_lived
from mortlaw.tables.rates.table_rates import Rates

#: A law's force of mortality, from a straight line in age.
LAWS: dict[str, Callable[[Array], Array]] = {"kannisto": expit, "gompertz": np.exp}

#: Old-age slopes lie near 0.1 a year; a fitted one below this is taken for noise.
LEAST_RISE = 0.02
#: From this age on lives are so short that the force in its first year serves for an open group.
_LEVEL_FROM = 100


@dataclass(frozen=True)
class Line:
    """A law whose log or logit is `level` + `slope` times age."""

    law: str
    level: float
    slope: float

    def force(self, age: Array) -> Array:
        """Return the force of mortality at exact ages."""
        return LAWS[self.law](self.level + self.slope * age)

    def rates(self, start: float, step: float, omega: float) -> Rates:
        """Return intervals of `step` years from `start`, and an open group from `omega`."""
        age = np.append(np.arange(start, omega - 1e-9, step), omega)
        width = np.diff(age, append=np.inf)
        years = np.append(width[:-1], 1)
        hazard = self.force(age + years / 2) * years
        if omega < _LEVEL_FROM:
            hazard[-1] = 1 / self.expectancy(omega, 1, 120)
        return Rates.from_hazard(age, width, hazard)

    def expectancy(self, start: float, step: float, omega: float) -> float:
        """Return the life expectancy at `start` that those intervals give."""
        rates = self.rates(start, step, omega)
        lived = years_lived(rates.width, rates.hazard, rates.mx)
        return float(remaining_years(np.exp(-rates.hazard), lived)[0])

    def bent(self, years: float, start: float, step: float, omega: float) -> "Line":
        """Return the line that gives an expectancy of `years` at `start`."""
        pivot = start - step / 2

        def moved(change: float) -> Line:
            # Turning the line leaves no jump. What half or twice its slope cannot do, a shift does.
            turn = float(np.clip(change, -self.slope / 2, self.slope))
            level = self.level - turn * pivot + 10 * (change - turn)
            return replace(self, level=level, slope=self.slope + turn)

        def excess(change: float) -> float:
            return moved(change).expectancy(start, step, omega) - years

        # Kannisto's force stays below 1, so no such line gives less than a year.
        return moved(brentq(excess, -2, 1) if excess(-2) > 0 > excess(1) else 0)


def fitted_line(
    rates: Rates, law: str, low: float, high: float, reach_lower: bool
) -> tuple[Line, Rates, Array]:
    """Fit a law to the closed intervals from `low` to `high`; return those, and which took part."""
    known = np.isfinite(rates.hazard) & ~rates.is_open
    # A small population may show no rise among its oldest.
    firsts = [low, low - 10, low - 20] if reach_lower else [low]
    for first in firsts:
        old = rates[known & (rates.age >= first) & (rates.age <= high)]
        level, slope, used = _fit(old, law, f"ages {first:g} to {high:g}")
        if slope > (-1e-9 if first == firsts[-1] else LEAST_RISE):
            return Line(law, float(level), float(slope)), old, used
    raise DataError(
        f"Mortality falls with age from {old.span}, so {law.title()}'s law would never end "
        "life. Choose other ages with fit_ages=."
    )


def default_ages(end: float) -> tuple[float, float]:
    """Return the first and last age to fit, for usable rates that stop at `end`."""
    return min(80, end - 15), 99


def _fit(old: Rates, law: str, ages: str) -> tuple[Array, Array, Array]:
    """Return the intercept and slope of the law's line, and which rates took part."""
    force, exposure = old.force, old.exposure if old.has_exposure else None
    used = has_logit(force) if law == "kannisto" else force > 0
    if used.sum() < 2:
        faulty = "" if used.all() else f"; it is 0 or at least 1 at {ages_in(old.age, ~used)}"
        raise DataError(
            f"{law.title()}'s law needs a usable rate at two or more of the {ages}{faulty}. "
            "Choose others with fit_ages=."
        )
    if law == "kannisto":
        return *kannisto_line(old.middle, force, exposure), used | old.has_exposure
    weights = np.ones(len(old)) if exposure is None else force * exposure
    return *straight_line(old.middle[used], np.log(force[used]), weights[used]), used
