"""Discounting at a constant rate of interest, or along a curve of spot rates."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from numbers import Real

import numpy as np

from mortlaw._typing import Array, Interest, Numbers, Values
from mortlaw.errors import MortlawError
from mortlaw.tables.lifetable.arguments import broadcast

#: The longest term in a spot curve. A larger number is probably a calendar year, given by mistake.
_MAX_TERM = 1000


@dataclass(frozen=True, eq=False)
class DiscountCurve:
    """The discount factor v(t), with a constant forward rate from each term to the next.

    Attributes
    ----------
    terms : ndarray
        Increasing times in years, starting at 0.
    log_factors : ndarray
        ln v(t) at each of the terms.
    final_force : float
        The force of interest after the last term.
    """

    terms: Array
    log_factors: Array
    final_force: float

    @classmethod
    def flat(cls, interest: float) -> "DiscountCurve":
        """Return the curve for a constant effective annual rate of interest."""
        force = continuous_rate("interest", interest)
        return cls(terms=np.zeros(1), log_factors=np.zeros(1), final_force=force)

    @classmethod
    def from_spot_rates(cls, spot_rates: Mapping[float, float]) -> "DiscountCurve":
        """Return the curve for spot rates by term. The last rate applies to all longer terms."""
        numbers = [*spot_rates.keys(), *spot_rates.values()]
        if not numbers or not all(isinstance(number, Real) for number in numbers):
            raise MortlawError(
                "A spot curve must be a dict that maps terms in years to effective annual rates, "
                "such as {1: 0.03, 10: 0.04}."
            )
        for term in spot_rates:
            if not 0 < term <= _MAX_TERM:
                raise MortlawError(
                    f"The spot curve has a term of {term:g}. Give each term in years from now, "
                    f"above 0 and at most {_MAX_TERM}. The first year's rate has the term 1."
                )
        terms = sorted(spot_rates)
        forces = [continuous_rate("interest", spot_rates[term]) for term in terms]
        return cls(
            terms=np.append(0.0, terms),
            log_factors=np.append(0, -np.multiply(forces, terms)),
            final_force=forces[-1],
        )

    def log_factor(self, times: Array) -> Array:
        """Return ln v(t), the log of the present value of 1 paid at each of `times`."""
        years_past_last_term = np.maximum(times - self.terms[-1], 0)
        within_terms = np.interp(times, self.terms, self.log_factors)
        return within_terms - self.final_force * years_past_last_term

    def forward(self, years: float) -> "DiscountCurve":
        """Return the curve that the forward rates imply for a valuation `years` from now."""
        times = np.append(years, self.terms[self.terms > years])
        log_factors = self.log_factor(times)
        return DiscountCurve(
            terms=times - years,
            log_factors=log_factors - log_factors[0],
            final_force=self.final_force,
        )


def continuous_rate(name: str, rate: float) -> float:
    """Return ln(1 + rate) for an effective annual rate, with a warning if it is above 100%.

    `name` is the user's argument, "interest" or "growth", for use in messages.
    """
    if not -1 < rate < np.inf:
        raise MortlawError(
            f"{name} must be a number above -100%, not {rate:g}. Give the effective annual "
            "rate as a fraction: 0.02 for 2%."
        )
    if rate > 1:
        warnings.warn(
            f"{name}={rate:g} means {rate:.0%} a year. If you meant {rate:g}%, give "
            f"{name}={rate / 100:g}.",
            stacklevel=3,
        )
    return float(np.log1p(rate))


def broadcast_with_interest(
    function: Callable[..., float], interest: Interest, **arguments: Numbers
) -> Values:
    """Apply a function of a `DiscountCurve` and some scalars to arguments that broadcast.

    Rates of interest broadcast with the other arguments. A spot curve applies to all of them.
    """
    if isinstance(interest, Mapping):
        return broadcast(partial(function, DiscountCurve.from_spot_rates(interest)), **arguments)

    def at_flat_rate(rate: float, *others: float) -> float:
        """Return the function's value at one constant rate of interest."""
        return function(DiscountCurve.flat(rate), *others)

    return broadcast(at_flat_rate, interest=interest, **arguments)
