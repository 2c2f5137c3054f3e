"""The life table, and the two ways to build one from arrays."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial
from html import escape

import numpy as np
import pandas as pd

from mortlaw._typing import Array, Numbers, Values
from mortlaw.errors import MortlawError
from mortlaw.tables import ages_at_death, values
from mortlaw.tables.building import survival_from_law, survival_from_rates
from mortlaw.tables.survival import Survival

RADIX = 100_000


class LifeTable:
    """A life table, with its expectancies and actuarial values per unit insured.

    Tables come from `life_table`, from a fit or from a law. Ages, rates of interest and terms may
    be numbers or sequences, which broadcast: numbers give a float and sequences an array.

    Attributes
    ----------
    notes : list of str
        What was assumed or left out on the way from the data.
    """

    def __init__(self, survival: Survival, notes: Iterable[str] = ()) -> None:
        self._life = survival
        self.notes = list(notes)

    @property
    def closed(self) -> bool:
        """Whether the table runs to the end of life, as whole-life values need."""
        return self._life.closed

    def to_frame(self) -> pd.DataFrame:
        """Return the columns age, width, mx, qx, ax, lx, dx, Lx, Tx and ex, for 100,000 lives.

        `Tx` and `ex` are missing if the table is not closed.
        """
        life = self._life
        qx, ax, ex = -np.expm1(-life.hazard), life.ax.copy(), np.full(len(life.age), np.nan)
        if life.closed:
            qx[-1], ax[-1] = 1, life.lived[-1]
            ex = np.array([life.expectancy(age, np.inf) for age in life.age])
        lx = RADIX * np.exp(-np.append(0, life.hazard[:-1].cumsum()))
        with np.errstate(divide="ignore", over="ignore"):
            mx = qx / life.lived
        rates = {"age": life.age, "width": life.width, "mx": mx, "qx": qx, "ax": ax}
        lives = {"lx": lx, "dx": lx * qx, "Lx": lx * life.lived, "Tx": lx * ex, "ex": ex}
        return self._noted(pd.DataFrame(rates | lives))

    def expectancy(self, age: Numbers, to: Numbers | None = None) -> Values:
        """Return the complete expectation of life.

        Parameters
        ----------
        age : float or sequence
        to : float or sequence, optional
            Count only the years lived before this age.
        """

        def value(age: float, to: float) -> float:
            self._life.check(age, to, "This life expectancy", "stop earlier with to=")
            if not to >= age:
                raise MortlawError(f"to={to:g} is before age {age:g}; it is an age, not a term.")
            return self._life.expectancy(age, to)

        return broadcast(value, age=age, to=_or_life(to))

    def quantile(self, p: Numbers, age: Numbers | None = None) -> Values:
        """Return the age by which a share of lives have died, with uniform deaths in each year.

        Parameters
        ----------
        p : float or sequence
            The share, such as 0.9.
        age : float or sequence, optional
            Count the lives that reach this age; by default the table's first.
        """
        first = self._life.age[0] if age is None else age
        return broadcast(partial(ages_at_death.quantile, self._life), p=p, age=first)

    def median(self, age: Numbers | None = None) -> Values:
        """Return the median age at death of the lives at `age`; by default the table's first."""
        return self.quantile(0.5, age)

    def mode(self) -> float:
        """Return the modal age at death after infancy, by Kannisto's interpolation.

        Raw rates give a noisy mode; graduate them first, or take a fit's table.
        """
        return ages_at_death.mode(self._life)

    def annuity(
        self,
        age: Numbers,
        interest: Numbers,
        term: Numbers | None = None,
        defer: Numbers = 0,
        freq: int = 1,
        due: bool = True,
        fractional: str = "udd",
    ) -> Values:
        """Return the expected present value of 1 a year, paid while the person lives.

        Parameters
        ----------
        age : float or sequence
        interest : float or sequence
            The effective yearly rate: 0.02 for 2%.
        term : float or sequence, optional
            The most years that payments last, once started. By default, for life.
        defer : float or sequence
            Years before payments start.
        freq : int
            Payments a year, each of 1/`freq`.
        due : bool
            Pay at the start of each period, or else at its end.
        fractional : {"udd", "constant-force", "woolhouse"}
            Survival within a year of age: uniformly distributed deaths, a constant force, or
            Woolhouse's two-term formula, which takes 11/24 off a monthly annuity-due.
        """

        def value(age: float, interest: float, term: float, defer: float) -> float:
            return values.annuity(self._life, age, interest, term, defer, freq, due, fractional)

        return broadcast(value, age=age, interest=interest, term=_or_life(term), defer=defer)

    def insurance(self, age: Numbers, interest: Numbers, term: Numbers | None = None) -> Values:
        """Return the expected present value of 1, paid at the end of the year of death.

        Parameters
        ----------
        age : float or sequence
        interest : float or sequence
            The effective yearly rate: 0.02 for 2%.
        term : int or sequence, optional
            Years of cover. By default, the whole of life.
        """

        def value(age: float, interest: float, term: float) -> float:
            return values.insurance(self._life, age, interest, term)

        return broadcast(value, age=age, interest=interest, term=_or_life(term))

    def premium(
        self,
        age: Numbers,
        interest: Numbers,
        pay: Numbers | None = None,
        term: Numbers | None = None,
    ) -> Values:
        """Return the level net premium, due at the start of each year, for an `insurance` of 1.

        Parameters
        ----------
        age : float or sequence
        interest : float or sequence
            The effective yearly rate: 0.02 for 2%.
        pay : int or sequence, optional
            The most years that premiums are paid. By default, as long as the cover lasts.
        term : int or sequence, optional
            Years of cover. By default, the whole of life.
        """

        def value(age: float, interest: float, term: float, pay: float) -> float:
            cover = values.insurance(self._life, age, interest, term)
            if not 1 <= pay <= term:
                raise MortlawError(
                    f"Premiums are paid for at least a year and no longer than the cover lasts, "
                    f"so pay={pay:g} is impossible."
                )
            return cover / values.annuity(self._life, age, interest, pay, defer=0)

        term = _or_life(term)
        return broadcast(
            value, age=age, interest=interest, term=term, pay=term if pay is None else pay
        )

    def commutation(self, interest: float) -> pd.DataFrame:
        """Return the columns Dx, Nx, Sx, Cx, Mx and Rx by single age, with Dx = v^x lx.

        The sums include every year of an open interval, though only its first has a row.

        Parameters
        ----------
        interest : float
            The effective yearly rate: 0.02 for 2%.
        """
        life, first = self._life, self._life.age[0]
        life.check(first, np.inf, "A commutation table", "value each term with annuity(term=)")
        is_open = life.end == np.inf
        age = np.arange(first, life.age[-1] + 1 if is_open else life.end - 1e-9)
        annuity, insurance = np.array([self.annuity(age, interest), self.insurance(age, interest)])
        log_discount = -values.force_of_interest(interest) * age
        dx = RADIX * np.exp(life.log_alive(first, age - first) + log_discount)

        def summed(column: Array) -> Array:
            # In an open interval every column falls off as Dx does.
            return np.append(column[:-1], column[-1] * annuity[-1])[::-1].cumsum()[::-1]

        nx, cx, mx = dx * annuity, dx * self.insurance(age, interest, 1), dx * insurance
        living = {"age": age, "Dx": dx, "Nx": nx, "Sx": summed(nx)}
        return self._noted(pd.DataFrame(living | {"Cx": cx, "Mx": mx, "Rx": summed(mx)}))

    def __repr__(self) -> str:
        body = self._shown().to_string(index=False, max_rows=12)
        return "\n".join([self._title(), body, *(f"Note: {note}" for note in self.notes)])

    def _repr_html_(self) -> str:
        body = self._shown().to_html(index=False, max_rows=12, border=0)
        notes = "".join(f"<li>{escape(note)}</li>" for note in self.notes)
        return f"<div><p><b>{self._title()}</b></p>{body}<ul>{notes}</ul></div>"

    def _title(self) -> str:
        life, first = self._life, self._life.age[0]
        last = f"{life.age[-1]:g}+" if life.end == np.inf else f"{life.end:g}"
        state = f"e({first:g}) = {self.expectancy(first):.2f}" if life.closed else "not closed"
        return f"Life table, ages {first:g} to {last}, {state}"

    def _shown(self) -> pd.DataFrame:
        formats = {"age": "g", "width": "g", "mx": ".6f", "qx": ".6f", "ax": ".2f", "ex": ".2f"}
        frame = self.to_frame().dropna(axis="columns", how="all")
        return frame.apply(lambda x: x.map(f"{{:{formats.get(x.name, '.0f')}}}".format))

    def _noted(self, frame: pd.DataFrame) -> pd.DataFrame:
        frame.attrs["notes"] = list(self.notes)
        return frame


def from_rates(
    age: Numbers,
    width: Numbers,
    *,
    mx: Numbers | None = None,
    qx: Numbers | None = None,
    ax: Numbers | None = None,
    notes: Iterable[str] = (),
) -> LifeTable:
    """Build a table from rates; it is closed if the last width is infinite or the last q is 1.

    Each interval uses `qx` where that is given and not NaN, and otherwise `mx`, which an open
    interval needs. Where `ax` is absent or NaN, the conventions of `intervals` apply.
    """
    survival, remarks = survival_from_rates(age, width, mx, qx, ax)
    return LifeTable(survival, (*notes, *remarks))


def from_survival(
    age: Numbers,
    log_sf: Numbers,
    years_lived: Numbers,
    notes: Iterable[str] = (),
    closed: bool = True,
) -> LifeTable:
    """Build a law's table, which ends at the last of the n + 1 edges in `age`.

    `log_sf` is log survival at the edges, up to a constant, and `years_lived` each interval's
    integral of S(x + t) / S(x).
    """
    return LifeTable(survival_from_law(age, log_sf, years_lived, closed), notes)


def _or_life(limit: Numbers | None) -> Numbers:
    return np.inf if limit is None else limit


def broadcast(value: Callable[..., float], **arguments: Numbers) -> Values:
    """Apply a function of numbers to arguments that broadcast."""
    try:
        grid = np.broadcast(*(np.asarray(argument, float) for argument in arguments.values()))
    except (TypeError, ValueError) as error:
        raise MortlawError(
            f"{', '.join(arguments)} must be numbers, or sequences of one length: {error}"
        ) from None
    results = [value(*map(float, point)) for point in grid]
    return np.reshape(results, grid.shape) if grid.shape else float(results[0])
