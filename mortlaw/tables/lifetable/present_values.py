"""Expected present values of annuities and insurances, on one life or on two lives jointly.

Each function values one contract, for scalar arguments. The methods of `LifeTable` and `TwoLives`
broadcast them over sequences.

References
----------
Dickson, D. C. M., Hardy, M. R. and Waters, H. R. (2020). Actuarial Mathematics for Life Contingent
Risks, 3rd edition. Cambridge University Press.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import ceil

import numpy as np

from mortlaw._typing import Array
from mortlaw.errors import MortlawError, check_choice
from mortlaw.tables.lifetable.interest import DiscountCurve, continuous_rate
from mortlaw.tables.rates.survival import SurvivalCurve

#: The ways to value payments that fall within a year of age.
FRACTIONAL_AGE_METHODS = ("udd", "constant-force", "woolhouse")


@dataclass(frozen=True, eq=False)
class SingleLife:
    """A person who is now of exact age `age`, and whose survival follows `curve`.

    If the person is one of two, `name` identifies them in error messages.
    """

    curve: SurvivalCurve
    age: float
    name: str = ""

    def check_covers(self, years: float, quantity: str) -> None:
        """Raise an error about `quantity` unless the curve covers the next `years` years."""
        try:
            self.curve.check_covers(self.age, self.age + years, quantity, "give a shorter term")
        except MortlawError as error:
            raise MortlawError(f"For {self.name}: {error}" if self.name else str(error)) from None

    def log_survival(self, times: Array, uniform_deaths: bool = True) -> Array:
        """Return the log probability of being alive at each of `times`, in years from now."""
        return self.curve.log_survival(self.age, times, uniform_deaths)

    @property
    def tail(self) -> tuple[float, float]:
        """The years until the force of mortality becomes constant, and that force.

        If the curve has no open age group, these are the years until its end, and infinity.
        """
        curve = self.curve
        if curve.end < np.inf:
            return curve.end - self.age, np.inf
        return curve.age[-1] - self.age, curve.cum_hazard[-1]


@dataclass(frozen=True, eq=False)
class JointLife:
    """The joint-life status of two independent lives, which fails at the first death."""

    first: SingleLife
    second: SingleLife

    def check_covers(self, years: float, quantity: str) -> None:
        """Raise an error about `quantity` unless both curves cover the next `years` years."""
        self.first.check_covers(years, quantity)
        self.second.check_covers(years, quantity)

    def log_survival(self, times: Array, uniform_deaths: bool = True) -> Array:
        """Return the log probability that both are alive at each of `times`, in years from now."""
        first = self.first.log_survival(times, uniform_deaths)
        second = self.second.log_survival(times, uniform_deaths)
        return first + second

    @property
    def tail(self) -> tuple[float, float]:
        """The years until the joint force of mortality becomes constant, and that force.

        If either curve has no open age group, these are the years until one ends, and infinity.
        """
        years, forces = np.transpose([self.first.tail, self.second.tail])
        curve_ends = np.isinf(forces)
        if curve_ends.any():
            return years[curve_ends].min(), np.inf
        return years.max(), forces.sum()


@dataclass(frozen=True)
class AnnuityTerms:
    """The timing and growth of an annuity's payments. `LifeTable.annuity` defines the fields."""

    term: float
    defer: float = 0
    growth: float = 0
    freq: float = 1
    due: bool = True
    fractional: str = "udd"


def annuity(life: SingleLife | JointLife, discount: DiscountCurve, terms: AnnuityTerms) -> float:
    """Return the expected present value of 1 a year, paid in instalments while `life` survives."""
    check_choice("fractional", terms.fractional, FRACTIONAL_AGE_METHODS)
    if not 0 <= terms.defer < np.inf:
        raise MortlawError(
            "defer is the number of years before payments start, so it must be finite and 0 or "
            f"more, not {terms.defer:g}."
        )
    freq = terms.freq
    period_count = _count_periods(terms.term, freq)
    if terms.fractional == "woolhouse" and freq > 1:
        # Woolhouse's two-term formula interpolates linearly between the two annual annuities.
        in_arrears = annuity(life, discount, replace(terms, freq=1, due=False))
        in_advance = annuity(life, discount, replace(terms, freq=1, due=True))
        mean_delay = (freq - 1 if terms.due else freq + 1) / (2 * freq)
        return in_advance - mean_delay * (in_advance - in_arrears)

    last_payment = terms.defer + terms.term
    if terms.due:
        last_payment -= 1 / freq
    life.check_covers(last_payment, "This annuity")
    log_growth = continuous_rate("growth", terms.growth)
    uniform_deaths = terms.fractional != "constant-force"

    def payment_values(periods: Array) -> Array:
        """Return the expected present value of a payment of 1 in each period, with its growth."""
        times = terms.defer + (periods if terms.due else periods + 1) / freq
        log_values = life.log_survival(times, uniform_deaths) + discount.log_factor(times)
        return np.exp(log_values + periods // freq * log_growth)

    total = _sum_over_periods(life, discount, payment_values, period_count, int(freq), log_growth)
    return total / freq


def insurance(
    life: SingleLife | JointLife, discount: DiscountCurve, term: float, freq: float = 1
) -> float:
    """Return the expected present value of 1, paid at the end of the period of death.

    Cover lasts `term` years, and each year has `freq` periods.
    """
    period_count = _count_periods(term, freq)
    life.check_covers(term, "This insurance")

    def claim_values(periods: Array) -> Array:
        """Return the expected present value of the claim in each period."""
        times = np.append(0, periods + 1) / freq
        return _expected_claims(life.log_survival(times), discount.log_factor(times[1:]))

    return _sum_over_periods(life, discount, claim_values, period_count, int(freq))


def contingent_insurance(
    lives: JointLife, discount: DiscountCurve, term: float, freq: float
) -> float:
    """Return the expected present value of 1, paid if the first life dies before the second.

    The timing is that of `insurance`.
    """
    period_count = _count_periods(term, freq)
    lives.check_covers(term, "This insurance")

    def claim_values(periods: Array) -> Array:
        """Return the expected present value of the claim in each period."""
        times = np.append(0, periods + 1) / freq
        # If both die in one period, each is equally likely to die first. So the second life's
        # survival is averaged over the start and the end of the period.
        log_second = lives.second.log_survival(times)
        log_second_alive = np.logaddexp(log_second[:-1], log_second[1:]) - np.log(2)
        log_claims = discount.log_factor(times[1:]) + log_second_alive
        return _expected_claims(lives.first.log_survival(times), log_claims)

    return _sum_over_periods(lives, discount, claim_values, period_count, int(freq))


def pure_endowment(life: SingleLife, discount: DiscountCurve, term: float) -> float:
    """Return the expected present value of 1, paid after `term` years if `life` survives."""
    if not 0 <= term < np.inf:
        raise MortlawError(
            "An endowment's term is the number of years until it is paid, so it must be finite "
            f"and 0 or more, not {term:g}."
        )
    life.check_covers(term, "This endowment")
    time = np.array([term])
    return float(np.exp(life.log_survival(time) + discount.log_factor(time))[0])


def premium(life: SingleLife, discount: DiscountCurve, term: float, pay: float) -> float:
    """Return the level net annual premium, payable for `pay` years, for `term` years of cover."""
    benefit_value = insurance(life, discount, term)
    if not 1 <= pay <= term:
        raise MortlawError(
            f"pay={pay:g} is impossible. It is the number of years of premiums, so it must be at "
            "least 1 and no more than the term of the cover."
        )
    return benefit_value / annuity(life, discount, AnnuityTerms(term=pay))


def reserve(
    life: SingleLife, discount: DiscountCurve, term: float, pay: float, duration: float
) -> float:
    """Return the net premium reserve `duration` years after issue, for the contract of `premium`.

    It is the expected present value of future claims, minus that of future premiums.
    """
    annual_premium = premium(life, discount, term, pay)
    if not (0 <= duration <= term and duration.is_integer()):
        raise MortlawError(
            "duration must be the whole years since issue, from 0 to the end of the cover, "
            f"not {duration:g}."
        )
    if duration in (0, term):
        return 0.0
    attained_age = life.age + duration
    if life.curve.closed and attained_age >= life.curve.end:
        raise MortlawError(
            f"Nobody in the table lives to age {attained_age:g}, so there is no reserve at "
            f"duration {duration:g}. Stop at duration {ceil(life.curve.end - life.age) - 1}."
        )
    older_life = SingleLife(life.curve, attained_age)
    forward_discount = discount.forward(duration)
    premiums_left = AnnuityTerms(term=max(pay - duration, 0))
    premium_value = annual_premium * annuity(older_life, forward_discount, premiums_left)
    return insurance(older_life, forward_discount, term - duration) - premium_value


def _count_periods(term: float, freq: float) -> float:
    """Return the whole number of periods of 1/`freq` year in `term` years. It may be infinite."""
    is_number = np.ndim(freq) == 0 and np.asarray(freq).dtype.kind in "biuf"
    if not (is_number and freq >= 1 and float(freq).is_integer()):
        raise MortlawError(
            f"freq must be a whole number of payments a year, such as 1 or 12, not {freq}."
        )
    count = term * freq
    if count == np.inf:
        return count
    if not (count >= 0 and abs(count - round(count)) < 1e-9):
        unit = "years" if freq == 1 else f"periods of 1/{freq:g} year"
        raise MortlawError(f"A term must be a whole number of {unit}, 0 or more, not {term:g}.")
    return round(count)


def _expected_claims(log_survival: Array, log_claims: Array) -> Array:
    """Return the probability of dying in each period, times the value of a claim in that period.

    `log_survival` is given at the boundaries of the periods, so it has one more element.
    """
    log_alive_at_start = log_survival[:-1]
    qx = np.where(np.isinf(log_alive_at_start), 0, -np.expm1(np.diff(log_survival)))
    return np.exp(log_alive_at_start + log_claims) * qx


def _sum_over_periods(
    life: SingleLife | JointLife,
    discount: DiscountCurve,
    period_values: Callable[[Array], Array],
    period_count: float,
    freq: int,
    log_growth: float = 0,
) -> float:
    """Return the sum of `period_values` over the periods 0, 1, ..., `period_count` - 1.

    The count may be infinite. Once the forces of mortality and interest are both constant, each
    year's values are those of the year before times a fixed ratio, which includes the growth
    exp(`log_growth`). The rest of the sum is then a geometric series for each period of the year.
    """
    if period_count == 0:
        return 0.0
    explicit_years, force = life.tail
    has_open_group = force < np.inf
    if has_open_group:
        explicit_years = max(explicit_years, discount.terms[-1])
    periods = np.arange(min(period_count, (ceil(explicit_years) + 1) * freq))

    with np.errstate(over="ignore", invalid="ignore"):
        values = period_values(periods)
        total = values.sum()
        if has_open_group and period_count > len(periods):
            years_left = np.floor((period_count - 1 - periods[-freq:]) / freq)
            decay = force + discount.final_force - log_growth
            series_sums = -np.expm1(-decay * years_left) / np.expm1(decay) if decay else years_left
            total += values[-freq:] @ series_sums
    if not np.isfinite(total):
        growth = f" and growth of {np.expm1(log_growth):g}" if log_growth else ""
        raise MortlawError(
            f"At interest of {np.expm1(discount.final_force):g}{growth} the value is infinite, "
            "because the discounted payments grow faster than the survivors die. Give a term, or "
            "a higher rate of interest."
        )
    return float(total)
