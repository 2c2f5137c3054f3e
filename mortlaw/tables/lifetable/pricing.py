"""The half of a life table that puts a value on money."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from mortlaw._typing import Array, Interest, Numbers, Values
from mortlaw.errors import MortlawError
from mortlaw.tables.lifetable import present_values as values
from mortlaw.tables.lifetable.arguments import or_life
from mortlaw.tables.lifetable.interest import Discount, discounted, force_of
from mortlaw.tables.lifetable.present_values import Life, Payments
from mortlaw.tables.rates.survival import Survival

RADIX = 100_000


class Pricing:
    """The annuities, insurances, premiums and reserves of a `LifeTable`."""

    _life: Survival
    notes: list[str]

    def annuity(
        self,
        age: Numbers,
        interest: Interest,
        term: Numbers | None = None,
        defer: Numbers = 0,
        freq: int = 1,
        due: bool = True,
        fractional: str = "udd",
        growth: Numbers = 0,
    ) -> Values:
        """Return the expected present value of 1 a year, paid while the person lives.

        Parameters
        ----------
        age : float or sequence
        interest : float, sequence or dict
            The effective yearly rate: 0.02 for 2%. A dict is a spot curve, from terms in years to
            their rates: ``{1: 0.03, 10: 0.04}``.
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
        growth : float or sequence
            The rise after each year of payments: 0.03 for 3%. The first year pays 1, however long
            it is deferred.
        """

        def value(
            discount: Discount, age: float, term: float, defer: float, growth: float
        ) -> float:
            pay = Payments(term, defer, growth, freq, due, fractional)
            return values.annuity(Life(self._life, age), discount, pay)

        return discounted(value, interest, age=age, term=or_life(term), defer=defer, growth=growth)

    def insurance(
        self, age: Numbers, interest: Interest, term: Numbers | None = None, freq: int = 1
    ) -> Values:
        """Return the expected present value of 1, paid at the end of the year of death.

        Parameters
        ----------
        age : float or sequence
        interest : float, sequence or dict
            As for `annuity`.
        term : float or sequence, optional
            Years of cover. By default, the whole of life.
        freq : int
            12 pays at the end of the month of death instead, and 4 at the end of the quarter.
            Deaths are uniform within each year of age.
        """

        def value(discount: Discount, age: float, term: float) -> float:
            return values.insurance(Life(self._life, age), discount, term, freq)

        return discounted(value, interest, age=age, term=or_life(term))

    def pure_endowment(self, age: Numbers, interest: Interest, term: Numbers) -> Values:
        """Return the expected present value of 1, paid after `term` years if the person lives.

        Parameters
        ----------
        age : float or sequence
        interest : float, sequence or dict
            As for `annuity`.
        term : float or sequence
        """

        def value(discount: Discount, age: float, term: float) -> float:
            return values.pure_endowment(Life(self._life, age), discount, term)

        return discounted(value, interest, age=age, term=term)

    def endowment(self, age: Numbers, interest: Interest, term: Numbers, freq: int = 1) -> Values:
        """Return the expected present value of 1, paid on death or else after `term` years.

        Parameters
        ----------
        age : float or sequence
        interest : float, sequence or dict
            As for `annuity`.
        term : float or sequence
        freq : int
            As for `insurance`.
        """
        return self.pure_endowment(age, interest, term) + self.insurance(age, interest, term, freq)

    def premium(
        self,
        age: Numbers,
        interest: Interest,
        pay: Numbers | None = None,
        term: Numbers | None = None,
    ) -> Values:
        """Return the level net premium, due at the start of each year, for an `insurance` of 1.

        Parameters
        ----------
        age : float or sequence
        interest : float, sequence or dict
            As for `annuity`.
        pay : int or sequence, optional
            The most years that premiums are paid. By default, as long as the cover lasts.
        term : int or sequence, optional
            Years of cover. By default, the whole of life.
        """

        def value(discount: Discount, age: float, term: float, pay: float) -> float:
            return values.premium(Life(self._life, age), discount, term, pay)

        term = or_life(term)
        return discounted(value, interest, age=age, term=term, pay=term if pay is None else pay)

    def reserve(
        self,
        age: Numbers,
        interest: Interest,
        duration: Numbers,
        pay: Numbers | None = None,
        term: Numbers | None = None,
    ) -> Values:
        """Return the net premium reserve of `premium`'s contract, for a person still alive.

        Parameters
        ----------
        age : float or sequence
            The age at issue.
        interest : float, sequence or dict
            As for `annuity`. A spot curve is the one at issue, and its forward rates serve later.
        duration : int or sequence
            Whole years since issue. The premium that is then due has not yet been paid.
        pay, term : int or sequence, optional
            As for `premium`, counted from issue.
        """

        def value(
            discount: Discount, age: float, term: float, pay: float, duration: float
        ) -> float:
            return values.reserve(Life(self._life, age), discount, term, pay, duration)

        term = or_life(term)
        pay = term if pay is None else pay
        return discounted(value, interest, age=age, term=term, pay=pay, duration=duration)

    def commutation(self, interest: float) -> pd.DataFrame:
        """Return the columns Dx, Nx, Sx, Cx, Mx and Rx by single age, with Dx = v^x lx.

        The sums include every year of an open interval, though only its first has a row.

        Parameters
        ----------
        interest : float
            The effective yearly rate: 0.02 for 2%.
        """
        if isinstance(interest, Mapping):
            raise MortlawError(
                "Commutation columns need one rate of interest. Give a spot curve to annuity() or "
                "insurance() instead."
            )
        life, first = self._life, self._life.age[0]
        life.check(first, np.inf, "A commutation table", "value each term with annuity(term=)")
        is_open = life.end == np.inf
        age = np.arange(first, life.age[-1] + 1 if is_open else life.end - 1e-9)
        annuity, insurance = np.array([self.annuity(age, interest), self.insurance(age, interest)])
        log_discount = -force_of("interest", interest) * age
        dx = RADIX * np.exp(life.log_alive(first, age - first) + log_discount)

        def summed(column: Array) -> Array:
            # In an open interval every column falls off as Dx does.
            return np.append(column[:-1], column[-1] * annuity[-1])[::-1].cumsum()[::-1]

        nx, cx, mx = dx * annuity, dx * self.insurance(age, interest, 1), dx * insurance
        living = {"age": age, "Dx": dx, "Nx": nx, "Sx": summed(nx)}
        return self._noted(pd.DataFrame(living | {"Cx": cx, "Mx": mx, "Rx": summed(mx)}))

    def _noted(self, frame: pd.DataFrame) -> pd.DataFrame:
        frame.attrs["notes"] = list(self.notes)
        return frame
