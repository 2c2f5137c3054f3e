"""Fit Kannisto's or Gompertz's law to a table's old ages, and extrapolate the rates."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from mortlaw._typing import Array
from mortlaw.errors import DataError
from mortlaw.laws.sketch import straight_line
from mortlaw.tables.closure.kannisto import has_logit, kannisto_line
from mortlaw.tables.rates.checks import name_ages
from mortlaw.tables.rates.conventions import remaining_years, years_lived
from mortlaw.tables.rates.table_rates import TableRates

#: For each law, the function that turns a straight line in age into the force of mortality.
INVERSE_LINKS: dict[str, Callable[[Array], Array]] = {"kannisto": expit, "gompertz": np.exp}

#: A fitted slope below this is treated as noise. Real slopes at old ages are near 0.1 a year.
MIN_SLOPE = 0.02

#: An open age group from this age or later takes the law's force in its first year, because few
#: people live much longer. One that starts earlier takes the rate 1/e.
_MIN_AGE_FOR_CONSTANT_FORCE = 100


@dataclass(frozen=True)
class OldAgeLaw:
    """A force of mortality whose logit ("kannisto") or log ("gompertz") is linear in age."""

    name: str
    intercept: float
    slope: float

    def force(self, age: Array) -> Array:
        """Return the force of mortality at exact ages."""
        return INVERSE_LINKS[self.name](self.intercept + self.slope * age)

    def rates(self, start: float, step: float, omega: float) -> TableRates:
        """Return rates for intervals of `step` years from `start`, and an open group at `omega`."""
        age = np.append(np.arange(start, omega - 1e-9, step), omega)
        width = np.diff(age, append=np.inf)
        years = np.append(width[:-1], 1)
        cum_hazard = self.force(age + years / 2) * years
        if omega < _MIN_AGE_FOR_CONSTANT_FORCE:
            cum_hazard[-1] = 1 / self.expectancy(omega, step=1, omega=120)
        return TableRates.from_cum_hazard(age, width, cum_hazard)

    def expectancy(self, start: float, step: float, omega: float) -> float:
        """Return the life expectancy at `start` in the table that the method `rates` gives."""
        rates = self.rates(start, step, omega)
        lived = years_lived(rates.width, rates.cum_hazard, rates.mx)
        return float(remaining_years(np.exp(-rates.cum_hazard), lived)[0])

    def calibrated(self, target: float, start: float, step: float, omega: float) -> "OldAgeLaw":
        """Return the law adjusted so that `expectancy(start, step, omega)` equals `target`.

        The line is rotated about the middle of the previous interval, so that the rates do not
        jump. Its slope is at most halved or doubled, and any further change shifts the line. If
        the target cannot be reached, the law is not changed.
        """
        pivot = start - step / 2

        def adjusted(change: float) -> OldAgeLaw:
            """Return the law with `change` applied to its slope, and any excess to its level."""
            slope_change = float(np.clip(change, -self.slope / 2, self.slope))
            intercept = self.intercept - slope_change * pivot + 10 * (change - slope_change)
            return replace(self, intercept=intercept, slope=self.slope + slope_change)

        def excess(change: float) -> float:
            """Return the years by which the adjusted law's life expectancy exceeds the target."""
            return adjusted(change).expectancy(start, step, omega) - target

        # There may be no root: Kannisto's force stays below 1, so it cannot give under a year.
        has_root = excess(-2) > 0 > excess(1)
        return adjusted(brentq(excess, -2, 1) if has_root else 0)


class OldAgeFit(NamedTuple):
    """An old-age law, with the data that it was fitted to.

    `rates` holds the intervals in the fitted range of ages. `used` says which of them entered the
    fit, since least squares cannot use a rate whose log or logit is infinite.
    """

    law: OldAgeLaw
    rates: TableRates
    used: Array


def default_fit_ages(end: float) -> tuple[float, float]:
    """Return the first and the last age to fit, for usable rates that stop at the age `end`."""
    return min(80, end - 15), 99


def fit_old_ages(
    rates: TableRates, law: str, low: float, high: float, may_widen: bool
) -> OldAgeFit:
    """Fit a law to the intervals that start at ages `low` to `high`, apart from an open group.

    In a small population, mortality may not rise over those ages. If `may_widen` is true and the
    slope is below `MIN_SLOPE`, the fit is repeated from 10 and then 20 years younger. A negative
    slope in the last attempt is an error.
    """
    has_rate = np.isfinite(rates.cum_hazard) & ~rates.is_open
    first_ages = [low, low - 10, low - 20] if may_widen else [low]
    for first_age in first_ages:
        old_rates = rates[has_rate & (rates.age >= first_age) & (rates.age <= high)]
        fit = _fit_line(old_rates, law, f"ages {first_age:g} to {high:g}")
        min_slope = -1e-9 if first_age == first_ages[-1] else MIN_SLOPE
        if fit.law.slope > min_slope:
            return fit
    raise DataError(
        f"Mortality falls with age from {old_rates.age_range}, so {law.title()}'s law fitted there "
        "cannot close the table. Choose other ages with fit_ages=."
    )


def _fit_line(rates: TableRates, law: str, age_range: str) -> OldAgeFit:
    """Fit a law to all of `rates`. `age_range` describes their ages in an error message."""
    force = rates.force
    exposure = rates.exposure if rates.has_exposure else None
    used = has_logit(force) if law == "kannisto" else force > 0
    if used.sum() < 2:
        message = f"{law.title()}'s law needs a usable rate at two or more of the {age_range}."
        if not used.all():
            message += f" The rate is 0 or at least 1 at {name_ages(rates.age, ~used)}."
        raise DataError(f"{message} Choose other ages with fit_ages=.")

    if law == "kannisto":
        intercept, slope = kannisto_line(rates.midpoint, force, exposure)
        if exposure is not None:
            used = np.ones(len(rates), bool)  # the Poisson likelihood uses every rate
    else:
        weights = np.ones(len(rates)) if exposure is None else force * exposure
        intercept, slope = straight_line(rates.midpoint[used], np.log(force[used]), weights[used])
    fitted_law = OldAgeLaw(name=law, intercept=float(intercept), slope=float(slope))
    return OldAgeFit(law=fitted_law, rates=rates, used=used)
