"""Expected present values of payments that depend on one life."""

import warnings
from collections.abc import Callable
from math import ceil

import numpy as np

from mortlaw._typing import Array
from mortlaw.errors import MortlawError, check_choice
from mortlaw.tables.survival import Survival

FRACTIONAL = ("udd", "constant-force", "woolhouse")


def annuity(
    life: Survival,
    age: float,
    interest: float,
    term: float,
    defer: float,
    freq: float = 1,
    due: bool = True,
    fractional: str = "udd",
) -> float:
    """Value 1 a year, paid in `freq` parts while the life lasts."""
    check_choice("fractional", fractional, FRACTIONAL)
    if not (freq >= 1 and float(freq).is_integer()):
        raise MortlawError(f"freq is the number of payments a year, such as 1 or 12, not {freq}.")
    if not 0 <= defer < np.inf:
        raise MortlawError(f"defer is the number of years before payments start, not {defer:g}.")
    force, count = force_of_interest(interest), _payments(term, freq)
    woolhouse = fractional == "woolhouse" and freq > 1
    # Under an annuity-due, nothing depends on surviving the period after the last payment.
    reach = defer + term - (due and not woolhouse) / freq
    life.check(age, age + reach, "This annuity", "give a shorter term")

    def endowment(times: Array) -> Array:
        return np.exp(life.log_alive(age, times, fractional != "constant-force") - force * times)

    if woolhouse:
        first = endowment(np.array([defer]))[0]
        last = endowment(np.array([defer + term]))[0] if term < np.inf else 0
        lag = (freq - 1 if due else freq + 1) / (2 * freq)
        return annuity(life, age, interest, term, defer) - lag * (first - last)
    return _total(life, age, force, endowment, defer + (not due) / freq, freq, count) / freq


def insurance(life: Survival, age: float, interest: float, term: float) -> float:
    """Value 1, paid at the end of the year of death."""
    force, count = force_of_interest(interest), _payments(term, 1)
    life.check(age, age + term, "This insurance", "give a shorter term")

    def claims(times: Array) -> Array:
        log_sf = life.log_alive(age, np.append(times, times[-1] + 1))
        with np.errstate(invalid="ignore"):
            dying = np.where(np.isinf(log_sf[:-1]), 0, -np.expm1(np.diff(log_sf)))
        return np.exp(log_sf[:-1] - force * (times + 1)) * dying

    return _total(life, age, force, claims, 0, 1, count)


def force_of_interest(interest: float) -> float:
    """Return ln(1 + i), for a rate that can discount."""
    if not -1 < interest < np.inf:
        raise MortlawError(
            f"interest must be a number above -100%, not {interest:g}. Give the effective yearly "
            "rate as a fraction: 0.02 for 2%."
        )
    if interest > 1:
        meant = f"{interest:g}% is {interest / 100:g}"
        message = f"interest={interest:g} is {interest:.0%} a year; {meant}."
        warnings.warn(message, stacklevel=3)
    return float(np.log1p(interest))


def _payments(term: float, freq: float) -> float:
    count = term * freq
    if not (count == np.inf or (count >= 0 and abs(count - round(count)) < 1e-9)):
        unit = "years" if freq == 1 else f"periods of 1/{freq:g} year"
        raise MortlawError(f"A term must be a whole number of {unit}, 0 or more, not {term:g}.")
    return count if count == np.inf else round(count)


def _total(
    life: Survival,
    age: float,
    force: float,
    flow: Callable[[Array], Array],
    first: float,
    freq: float,
    count: float,
) -> float:
    """Add up `count` discounted flows; in an open interval they form a geometric series."""
    if count == 0:
        return 0.0
    is_open = life.end == np.inf
    years = max((life.age[-1] if is_open else life.end) - age - first, 0)
    listed = int(min(count, ceil(years * freq) + 1))
    with np.errstate(over="ignore", invalid="ignore"):
        flows = flow(first + np.arange(listed) / freq)
        total = flows.sum()
        if is_open and count > listed:
            decay, left = (life.hazard[-1] + force) / freq, count - listed
            total += flows[-1] * (-np.expm1(-decay * left) / np.expm1(decay) if decay else left)
    if not np.isfinite(total):
        raise MortlawError(
            f"At interest of {np.expm1(force):g} the value has no bound: discounting adds more "
            "than mortality takes away. Give a term, or a higher rate."
        )
    return float(total)
