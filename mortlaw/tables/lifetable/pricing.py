"""The actuarial methods of `LifeTable`: annuities, insurances, premiums and reserves.

They are in a base class so that `table.py` holds only the demographic methods. The calculations are
in `present_values`.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from mortlaw._typing import Array, Interest, Numbers, Values
from mortlaw.errors import MortlawError
from mortlaw.tables.lifetable import present_values
from mortlaw.tables.lifetable.arguments import unlimited_if_none
from mortlaw.tables.lifetable.interest import (
    DiscountCurve,
    broadcast_with_interest,
    continuous_rate,
)
from mortlaw.tables.lifetable.present_values import AnnuityTerms, SingleLife
from mortlaw.tables.rates.conventions import RADIX
from mortlaw.tables.rates.survival import SurvivalCurve


class Pricing:
    """The base class that gives `LifeTable` its annuities, insurances, premiums and reserves."""

    _curve: SurvivalCurve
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
        """Return the expected present value of a life annuity of 1 a year.

        By default this is the whole-life annuity-due: the sum over k = 0, 1, ... of v^k times the
        probability of surviving k years, where v = 1 / (1 + interest).

        Parameters
        ----------
        age : float or sequence of float
            The person's exact age now.
        interest : float, sequence of float or dict
            The effective annual rate of interest, such as 0.02 for 2%. A dict is a spot curve,
            which maps terms in years to their rates: ``{1: 0.03, 10: 0.04}``.
        term : float or sequence of float, optional
            The maximum number of years of payments, once they start. By default, for life.
        defer : float or sequence of float, default 0
            The number of years before payments start.
        freq : int, default 1
            The number of payments a year, each of 1/`freq`.
        due : bool, default True
            Whether to pay at the start of each period. If False, payments are at its end.
        fractional : {"udd", "constant-force", "woolhouse"}, default "udd"
            The assumption for payments within a year of age: a uniform distribution of deaths, a
            constant force of mortality, or Woolhouse's two-term formula. That formula subtracts
            11/24 from an annual whole-life annuity-due to give a monthly one.
        growth : float or sequence of float, default 0
            The increase after each year of payments, such as 0.03 for 3%. The first year of
            payments totals 1, however long it is deferred.

        Returns
        -------
        float or numpy.ndarray
            An array if any argument is a sequence.

        References
        ----------
        Dickson, D. C. M., Hardy, M. R. and Waters, H. R. (2020). Actuarial Mathematics for Life
        Contingent Risks, 3rd edition. Cambridge University Press.

        Examples
        --------
        >>> import mortlaw as ml
        >>> table = ml.life_table(ml.datasets.load("us_ssa"), sex="male", year=2000)
        >>> round(table.annuity(65, 0.04), 3)
        11.611

        The same annuity paid monthly, at three ages:

        >>> table.annuity([60, 65, 70], 0.04, freq=12).round(3).tolist()
        [12.881, 11.148, 9.383]
        """

        def value(
            discount: DiscountCurve, age: float, term: float, defer: float, growth: float
        ) -> float:
            """Return the value of one annuity."""
            terms = AnnuityTerms(
                term=term, defer=defer, growth=growth, freq=freq, due=due, fractional=fractional
            )
            return present_values.annuity(SingleLife(self._curve, age), discount, terms)

        return broadcast_with_interest(
            value, interest, age=age, term=unlimited_if_none(term), defer=defer, growth=growth
        )

    def insurance(
        self, age: Numbers, interest: Interest, term: Numbers | None = None, freq: int = 1
    ) -> Values:
        """Return the expected present value of 1, paid at the end of the year of death.

        Parameters
        ----------
        age : float or sequence of float
            The person's exact age now.
        interest : float, sequence of float or dict
            The effective annual rate of interest, such as 0.02 for 2%. A dict is a spot curve,
            which maps terms in years to their rates: ``{1: 0.03, 10: 0.04}``.
        term : float or sequence of float, optional
            The number of years of cover. By default, the whole of life.
        freq : int, default 1
            The number of periods in a year. With 12, the benefit is paid at the end of the month
            of death. Deaths are uniformly distributed within each year of age.

        Returns
        -------
        float or numpy.ndarray
            An array if any argument is a sequence.

        Examples
        --------
        >>> import mortlaw as ml
        >>> table = ml.life_table(ml.datasets.load("us_ssa"), sex="male", year=2000)
        >>> round(table.insurance(40, 0.04), 4)
        0.267
        >>> round(table.insurance(40, 0.04, term=20), 4)
        0.0699
        """

        def value(discount: DiscountCurve, age: float, term: float) -> float:
            """Return the value of one insurance."""
            return present_values.insurance(SingleLife(self._curve, age), discount, term, freq)

        return broadcast_with_interest(value, interest, age=age, term=unlimited_if_none(term))

    def pure_endowment(self, age: Numbers, interest: Interest, term: Numbers) -> Values:
        """Return the expected present value of 1, paid after `term` years if the person is alive.

        Parameters
        ----------
        age : float or sequence of float
            The person's exact age now.
        interest : float, sequence of float or dict
            The effective annual rate of interest, such as 0.02 for 2%. A dict is a spot curve,
            which maps terms in years to their rates: ``{1: 0.03, 10: 0.04}``.
        term : float or sequence of float
            The number of years until the payment.

        Returns
        -------
        float or numpy.ndarray
            An array if any argument is a sequence.

        Examples
        --------
        >>> import mortlaw as ml
        >>> table = ml.life_table(ml.datasets.load("us_ssa"), sex="male", year=2000)
        >>> round(table.pure_endowment(40, 0.04, term=20), 4)
        0.4049
        """

        def value(discount: DiscountCurve, age: float, term: float) -> float:
            """Return the value of one pure endowment."""
            return present_values.pure_endowment(SingleLife(self._curve, age), discount, term)

        return broadcast_with_interest(value, interest, age=age, term=term)

    def endowment(self, age: Numbers, interest: Interest, term: Numbers, freq: int = 1) -> Values:
        """Return the expected present value of 1, paid on death or after `term` years if sooner.

        This endowment insurance is the sum of a term `insurance` and a `pure_endowment`.

        Parameters
        ----------
        age : float or sequence of float
            The person's exact age now.
        interest : float, sequence of float or dict
            The effective annual rate of interest, such as 0.02 for 2%. A dict is a spot curve,
            which maps terms in years to their rates: ``{1: 0.03, 10: 0.04}``.
        term : float or sequence of float
            The number of years until the policy matures.
        freq : int, default 1
            The number of periods in a year. A death benefit is paid at the end of the period.

        Returns
        -------
        float or numpy.ndarray
            An array if any argument is a sequence.

        Examples
        --------
        >>> import mortlaw as ml
        >>> table = ml.life_table(ml.datasets.load("us_ssa"), sex="male", year=2000)
        >>> round(table.endowment(40, 0.04, term=20), 4)
        0.4748
        """
        return self.pure_endowment(age, interest, term) + self.insurance(age, interest, term, freq)

    def premium(
        self,
        age: Numbers,
        interest: Interest,
        pay: Numbers | None = None,
        term: Numbers | None = None,
    ) -> Values:
        """Return the level net annual premium for an `insurance` of 1.

        Premiums are due at the start of each year. By the equivalence principle, the premium is
        the value of the insurance divided by that of an annuity-due for `pay` years.

        Parameters
        ----------
        age : float or sequence of float
            The age at issue.
        interest : float, sequence of float or dict
            The effective annual rate of interest, such as 0.02 for 2%. A dict is a spot curve,
            which maps terms in years to their rates: ``{1: 0.03, 10: 0.04}``.
        pay : int or sequence of int, optional
            The maximum number of years of premiums. By default, as long as the cover lasts.
        term : int or sequence of int, optional
            The number of years of cover. By default, the whole of life.

        Returns
        -------
        float or numpy.ndarray
            An array if any argument is a sequence.

        Examples
        --------
        The annual premium for 20 years of cover of 100,000, from age 40:

        >>> import mortlaw as ml
        >>> table = ml.life_table(ml.datasets.load("us_ssa"), sex="male", year=2000)
        >>> round(100_000 * table.premium(40, 0.04, term=20), 2)
        511.89
        """

        def value(discount: DiscountCurve, age: float, term: float, pay: float) -> float:
            """Return the premium of one policy."""
            return present_values.premium(SingleLife(self._curve, age), discount, term, pay)

        term = unlimited_if_none(term)
        pay = term if pay is None else pay
        return broadcast_with_interest(value, interest, age=age, term=term, pay=pay)

    def reserve(
        self,
        age: Numbers,
        interest: Interest,
        duration: Numbers,
        pay: Numbers | None = None,
        term: Numbers | None = None,
    ) -> Values:
        """Return the net premium reserve for an insurance of 1, if the person is still alive.

        The reserve is the expected present value of future claims, minus that of the future
        premiums that `premium` gives.

        Parameters
        ----------
        age : float or sequence of float
            The age at issue.
        interest : float, sequence of float or dict
            The effective annual rate of interest, such as 0.02 for 2%. A dict is the spot curve at
            issue, and its forward rates apply at later durations.
        duration : int or sequence of int
            The whole years since issue. The premium that is then due has not yet been paid.
        pay : int or sequence of int, optional
            The maximum number of years of premiums from issue. By default, the years of cover.
        term : int or sequence of int, optional
            The number of years of cover from issue. By default, the whole of life.

        Returns
        -------
        float or numpy.ndarray
            An array if any argument is a sequence.

        Examples
        --------
        >>> import mortlaw as ml
        >>> table = ml.life_table(ml.datasets.load("us_ssa"), sex="male", year=2000)
        >>> table.reserve(40, 0.04, duration=[0, 10, 20]).round(4).tolist()
        [0.0, 0.1338, 0.2998]
        """

        def value(
            discount: DiscountCurve, age: float, term: float, pay: float, duration: float
        ) -> float:
            """Return the reserve of one policy."""
            life = SingleLife(self._curve, age)
            return present_values.reserve(life, discount, term, pay, duration)

        term = unlimited_if_none(term)
        pay = term if pay is None else pay
        return broadcast_with_interest(
            value, interest, age=age, term=term, pay=pay, duration=duration
        )

    def commutation(self, interest: float) -> pd.DataFrame:
        """Return the commutation functions at each single age.

        With v = 1 / (1 + interest), they are Dx = v^x lx and Cx = v^(x + 1) dx. Nx, Sx, Mx and Rx
        are the sums of Dx, Nx, Cx and Mx from age x on. The sums include every year of an open age
        group, although only its first year has a row.

        Parameters
        ----------
        interest : float
            The effective annual rate of interest, such as 0.02 for 2%.

        Returns
        -------
        pandas.DataFrame
            The columns `age`, `Dx`, `Nx`, `Sx`, `Cx`, `Mx` and `Rx`, for 100,000 lives at the
            table's first age.

        Examples
        --------
        Nx / Dx is the value of a whole-life annuity-due:

        >>> import mortlaw as ml
        >>> table = ml.life_table(ml.datasets.load("us_ssa"), sex="male", year=2000)
        >>> at_65 = table.commutation(0.04).set_index("age").loc[65]
        >>> print(round(at_65["Nx"] / at_65["Dx"], 3))
        11.611
        """
        if isinstance(interest, Mapping):
            raise MortlawError(
                "Commutation columns need one rate of interest. To use a spot curve, call "
                "annuity() or insurance() instead."
            )
        curve = self._curve
        first_age = curve.age[0]
        curve.check_covers(
            first_age, np.inf, "A commutation table", "value each term with annuity(term=)"
        )
        stop = curve.age[-1] + 1 if curve.end == np.inf else curve.end - 1e-9
        age = np.arange(first_age, stop)
        annuity = np.asarray(self.annuity(age, interest))
        insurance = np.asarray(self.insurance(age, interest))
        log_discount = -continuous_rate("interest", interest) * age

        def sum_from_age(column: Array) -> Array:
            """Return the sum of a column from each age to the end of life."""
            # In an open group every column falls in proportion to Dx, whose sum is Dx * annuity.
            with_tail = np.append(column[:-1], column[-1] * annuity[-1])
            return with_tail[::-1].cumsum()[::-1]

        Dx = RADIX * np.exp(curve.log_survival(first_age, age - first_age) + log_discount)
        Nx = Dx * annuity
        Cx = Dx * self.insurance(age, interest, term=1)
        Mx = Dx * insurance
        columns = {
            "age": age,
            "Dx": Dx,
            "Nx": Nx,
            "Sx": sum_from_age(Nx),
            "Cx": Cx,
            "Mx": Mx,
            "Rx": sum_from_age(Mx),
        }
        return self._attach_notes(pd.DataFrame(columns))

    def _attach_notes(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Put the table's notes in `frame.attrs["notes"]`, and return the frame."""
        frame.attrs["notes"] = list(self.notes)
        return frame
