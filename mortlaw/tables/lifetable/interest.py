"""Discounting, at one rate of interest or along a curve of spot rates."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from numbers import Real

import numpy as np

from mortlaw._typing import Array, Interest, Numbers, Values
from mortlaw.errors import MortlawError
from mortlaw.tables.lifetable.arguments import broadcast

#: A longer term than this is a calendar year.
_LONGEST = 1000


@dataclass(frozen=True, eq=False)
class Discount:
    """The present value of 1, with a constant forward rate from each term to the next.

    Attributes
    ----------
    terms, logs : ndarray
        Years from now, starting at 0, and the log of the present value at each.
    force : float
        The force of interest after the last term.
    """

    terms: Array
    logs: Array
    force: float

    @classmethod
    def flat(cls, interest: float) -> "Discount":
        """Discount at one effective yearly rate."""
        return cls(np.zeros(1), np.zeros(1), force_of("interest", interest))

    @classmethod
    def of_curve(cls, spot_rates: Mapping[float, float]) -> "Discount":
        """Discount at the spot rate of each term; the last serves for all longer terms."""
        if not spot_rates or not all(
            isinstance(number, Real) for pair in spot_rates.items() for number in pair
        ):
            raise MortlawError(
                "A spot curve maps terms in years to effective yearly rates, as in "
                "{1: 0.03, 10: 0.04}."
            )
        for term in spot_rates:
            if not 0 < term <= _LONGEST:
                raise MortlawError(
                    f"The spot curve has a term of {term:g}. Terms are years from now, above 0: "
                    "the first year's rate has the term 1."
                )
        terms = sorted(spot_rates)
        forces = [force_of("interest", spot_rates[term]) for term in terms]
        return cls(np.append(0.0, terms), np.append(0, -np.multiply(forces, terms)), forces[-1])

    def log(self, times: Array) -> Array:
        """Return the log of the present value of 1, paid at each time."""
        beyond = np.maximum(times - self.terms[-1], 0)
        return np.interp(times, self.terms, self.logs) - self.force * beyond

    def after(self, years: float) -> "Discount":
        """Return the discounting that the forward rates imply some years from now."""
        times = np.append(years, self.terms[self.terms > years])
        logs = self.log(times)
        return Discount(times - years, logs - logs[0], self.force)


def force_of(name: str, rate: float) -> float:
    """Return ln(1 + rate), for a yearly rate of interest or growth."""
    if not -1 < rate < np.inf:
        raise MortlawError(
            f"{name} must be a number above -100%, not {rate:g}. Give the effective yearly "
            "rate as a fraction: 0.02 for 2%."
        )
    if rate > 1:
        meant = f"{rate:g}% is {rate / 100:g}"
        warnings.warn(f"{name}={rate:g} is {rate:.0%} a year; {meant}.", stacklevel=3)
    return float(np.log1p(rate))


def discounted(value: Callable[..., float], interest: Interest, **arguments: Numbers) -> Values:
    """Apply a function of a `Discount` and numbers. Rates broadcast with them; a curve is one."""
    if isinstance(interest, Mapping):
        return broadcast(partial(value, Discount.of_curve(interest)), **arguments)

    def at_rate(rate: float, *others: float) -> float:
        return value(Discount.flat(rate), *others)

    return broadcast(at_rate, interest=interest, **arguments)
