"""Expected present values of payments that depend on one life, or on the first death of two."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import ceil

import numpy as np

from mortlaw._typing import Array
from mortlaw.errors import MortlawError, check_choice
from mortlaw.tables.lifetable.interest import Discount, force_of
from mortlaw.tables.rates.survival import Survival

FRACTIONAL = ("udd", "constant-force", "woolhouse")


@dataclass(frozen=True, eq=False)
class Life:
    """A person of some age, who follows a table. `name` tells one of two from the other."""

    table: Survival
    age: float
    name: str = ""

    def check(self, years: float, what: str) -> None:
        """Refuse a value that needs ages outside the table."""
        try:
            self.table.check(self.age, self.age + years, what, "give a shorter term")
        except MortlawError as error:
            raise MortlawError(f"For {self.name}: {error}" if self.name else str(error)) from None

    def log_alive(self, times: Array, uniform: bool = True) -> Array:
        """Return the log chance of being alive at each time from now."""
        return self.table.log_alive(self.age, times, uniform)

    @property
    def tail(self) -> tuple[float, float]:
        """The years until an open group, and its force; else until the end, and infinity."""
        table = self.table
        if table.end < np.inf:
            return table.end - self.age, np.inf
        return table.age[-1] - self.age, table.hazard[-1]


@dataclass(frozen=True, eq=False)
class Joint:
    """Two independent lives, which count as one until either dies."""

    first: Life
    second: Life

    def check(self, years: float, what: str) -> None:
        """Refuse a value that needs ages outside either table."""
        self.first.check(years, what)
        self.second.check(years, what)

    def log_alive(self, times: Array, uniform: bool = True) -> Array:
        """Return the log chance that both are alive at each time from now."""
        return self.first.log_alive(times, uniform) + self.second.log_alive(times, uniform)

    @property
    def tail(self) -> tuple[float, float]:
        """As for one life."""
        years, force = np.transpose([self.first.tail, self.second.tail])
        ends = years[np.isinf(force)]
        return ends.min() if len(ends) else years.max(), force.sum()


@dataclass(frozen=True)
class Payments:
    """When an annuity pays, and how much; `LifeTable.annuity` explains the terms."""

    term: float
    defer: float = 0
    growth: float = 0
    freq: float = 1
    due: bool = True
    fractional: str = "udd"


def annuity(life: Life | Joint, discount: Discount, pay: Payments) -> float:
    """Value 1 a year, paid in parts while the life lasts."""
    check_choice("fractional", pay.fractional, FRACTIONAL)
    if not 0 <= pay.defer < np.inf:
        raise MortlawError(
            f"defer is the number of years before payments start, not {pay.defer:g}."
        )
    freq, count = pay.freq, count_periods(pay.term, pay.freq)
    if pay.fractional == "woolhouse" and freq > 1:
        # The value of a payment is taken to fall in a straight line through each year.
        late, early = (
            annuity(life, discount, replace(pay, freq=1, due=due)) for due in (False, True)
        )
        lag = (freq - 1 if pay.due else freq + 1) / (2 * freq)
        return early - lag * (early - late)
    # Under an annuity-due, nothing depends on surviving the period after the last payment.
    life.check(pay.defer + pay.term - pay.due / freq, "This annuity")
    rise, uniform = force_of("growth", pay.growth), pay.fractional != "constant-force"

    def payments(period: Array) -> Array:
        times = pay.defer + (period + (not pay.due)) / freq
        return np.exp(life.log_alive(times, uniform) + discount.log(times) + period // freq * rise)

    return _total(life, discount, payments, count, int(freq), rise) / freq


def insurance(life: Life | Joint, discount: Discount, term: float, freq: float = 1) -> float:
    """Value 1, paid at the end of the period of death."""
    count = count_periods(term, freq)
    life.check(term, "This insurance")

    def claims(period: Array) -> Array:
        times = np.append(0, period + 1) / freq
        return _dying(life.log_alive(times), discount.log(times[1:]))

    return _total(life, discount, claims, count, int(freq))


def contingent_insurance(both: Joint, discount: Discount, term: float, freq: float) -> float:
    """Value 1, paid at the end of the period in which the first life dies before the second."""
    count = count_periods(term, freq)
    both.check(term, "This insurance")

    def claims(period: Array) -> Array:
        times = np.append(0, period + 1) / freq
        second = both.second.log_alive(times)
        # Where both die in one period, either is as likely to go first.
        outliving = np.logaddexp(second[:-1], second[1:]) - np.log(2)
        return _dying(both.first.log_alive(times), discount.log(times[1:]) + outliving)

    return _total(both, discount, claims, count, int(freq))


def pure_endowment(life: Life, discount: Discount, term: float) -> float:
    """Value 1, paid after `term` years if the life lasts."""
    if not 0 <= term < np.inf:
        raise MortlawError(f"An endowment's term is the years until it is paid, not {term:g}.")
    life.check(term, "This endowment")
    time = np.array([term])
    return float(np.exp(life.log_alive(time) + discount.log(time))[0])


def premium(life: Life, discount: Discount, term: float, pay: float) -> float:
    """Return the level premium, due yearly for `pay` years, that buys `term` years of cover."""
    cover = insurance(life, discount, term)
    if not 1 <= pay <= term:
        raise MortlawError(
            f"Premiums are paid for at least a year and no longer than the cover lasts, "
            f"so pay={pay:g} is impossible."
        )
    return cover / annuity(life, discount, Payments(pay))


def reserve(life: Life, discount: Discount, term: float, pay: float, duration: float) -> float:
    """Return the value of the cover that is left after some years, less that of its premiums."""
    price = premium(life, discount, term, pay)
    if not (0 <= duration <= term and duration.is_integer()):
        raise MortlawError(
            "duration is the whole years since issue, from 0 to the end of the cover, "
            f"not {duration:g}."
        )
    if duration in (0, term):
        return 0.0
    if life.table.closed and life.age + duration >= life.table.end:
        raise MortlawError(
            f"Nobody in the table lives to age {life.age + duration:g}, so there is no reserve at "
            f"duration {duration:g}. Stop at duration {ceil(life.table.end - life.age) - 1}."
        )
    older, later = Life(life.table, life.age + duration), discount.after(duration)
    income = price * annuity(older, later, Payments(max(pay - duration, 0)))
    return insurance(older, later, term - duration) - income


def count_periods(term: float, freq: float) -> float:
    """Return the number of periods in a term, which may be infinite."""
    is_number = np.ndim(freq) == 0 and np.asarray(freq).dtype.kind in "biuf"
    if not (is_number and freq >= 1 and float(freq).is_integer()):
        raise MortlawError(f"freq is the number of payments a year, such as 1 or 12, not {freq}.")
    count = term * freq
    if not (count == np.inf or (count >= 0 and abs(count - round(count)) < 1e-9)):
        unit = "years" if freq == 1 else f"periods of 1/{freq:g} year"
        raise MortlawError(f"A term must be a whole number of {unit}, 0 or more, not {term:g}.")
    return count if count == np.inf else round(count)


def _dying(log_alive: Array, log_value: Array) -> Array:
    """Return the chance of dying between each time and the next, times the value of a claim."""
    share = np.where(np.isinf(log_alive[:-1]), 0, -np.expm1(np.diff(log_alive)))
    return np.exp(log_alive[:-1] + log_value) * share


def _total(
    life: Life | Joint,
    discount: Discount,
    flow: Callable[[Array], Array],
    count: float,
    freq: int,
    rise: float = 0,
) -> float:
    """Add up the discounted flows of `count` periods, which grow by exp(`rise`) each year.

    Once the forces of mortality and interest are constant, each year's flows are the last year's
    times a constant, and so the rest are geometric series.
    """
    if count == 0:
        return 0.0
    years, force = life.tail
    if force < np.inf:
        years = max(years, discount.terms[-1])
    period = np.arange(min(count, (ceil(years) + 1) * freq))
    with np.errstate(over="ignore", invalid="ignore"):
        flows = flow(period)
        total = flows.sum()
        if force < np.inf and count > len(period):
            decay, left = (
                force + discount.force - rise,
                np.floor((count - 1 - period[-freq:]) / freq),
            )
            total += flows[-freq:] @ (-np.expm1(-decay * left) / np.expm1(decay) if decay else left)
    if not np.isfinite(total):
        growth = f" and growth of {np.expm1(rise):g}" if rise else ""
        raise MortlawError(
            f"At interest of {np.expm1(discount.force):g}{growth} the value has no bound: time "
            "adds more to it than mortality takes away. Give a term, or a higher rate of interest."
        )
    return float(total)
