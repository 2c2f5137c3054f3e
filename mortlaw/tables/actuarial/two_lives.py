"""Annuities and insurances on two independent lives."""

from __future__ import annotations

from collections.abc import Callable

from mortlaw._typing import Interest, Numbers, Values
from mortlaw.errors import check_choice
from mortlaw.tables.lifetable import present_values as values
from mortlaw.tables.lifetable.arguments import or_life
from mortlaw.tables.lifetable.interest import Discount, discounted
from mortlaw.tables.lifetable.present_values import Joint, Life, Payments
from mortlaw.tables.lifetable.table import LifeTable, check_two, notes_of_two

STATUSES = ("joint", "last", "reversionary")


class TwoLives:
    """Two independent lives, each with its own table; `two_lives` returns them.

    Ages, rates of interest and terms broadcast, as those of a `LifeTable` do.

    Attributes
    ----------
    first, second : LifeTable
    notes : list of str
        The notes of both tables.
    """

    def __init__(self, first: LifeTable, second: LifeTable) -> None:
        self.first, self.second = first, second
        self.notes = notes_of_two(first.notes, second.notes)

    def annuity(
        self,
        x: Numbers,
        y: Numbers,
        interest: Interest,
        status: str = "joint",
        term: Numbers | None = None,
        defer: Numbers = 0,
        freq: int = 1,
        due: bool = True,
        fractional: str = "udd",
        growth: Numbers = 0,
    ) -> Values:
        """Return the expected present value of 1 a year, paid while a status holds.

        Parameters
        ----------
        x, y : float or sequence
            The ages now of the first life and the second.
        interest : float, sequence or dict
            As for `LifeTable.annuity`.
        status : {"joint", "last", "reversionary"}
            Pay while both live; while either lives; or while the second lives on after the first,
            as a spouse's pension does.
        term, defer, freq, due, fractional, growth
            As for `LifeTable.annuity`. They set the dates and amounts from now, whenever the first
            death comes: a reversionary annuity grows while it waits.
        """

        def value(discount: Discount, x: float, y: float, *terms: float) -> float:
            term, defer, growth = terms
            pay = Payments(term, defer, growth, freq, due, fractional)
            return _by_status(status, self._at(x, y), lambda s: values.annuity(s, discount, pay))

        return discounted(value, interest, x=x, y=y, term=or_life(term), defer=defer, growth=growth)

    def insurance(
        self,
        x: Numbers,
        y: Numbers,
        interest: Interest,
        status: str = "joint",
        term: Numbers | None = None,
        freq: int = 1,
    ) -> Values:
        """Return the expected present value of 1, paid at the end of the year of a death.

        Parameters
        ----------
        x, y : float or sequence
            The ages now of the first life and the second.
        interest : float, sequence or dict
            As for `LifeTable.annuity`.
        status : {"joint", "last", "reversionary"}
            Pay on the earlier death; on the later; or on the first life's death if the second is
            then alive, which is a contingent insurance.
        term, freq
            As for `LifeTable.insurance`.
        """

        def value(discount: Discount, x: float, y: float, term: float) -> float:
            both = self._at(x, y)
            if status == "reversionary":
                return values.contingent_insurance(both, discount, term, freq)
            return _by_status(status, both, lambda s: values.insurance(s, discount, term, freq))

        return discounted(value, interest, x=x, y=y, term=or_life(term))

    def _at(self, x: float, y: float) -> Joint:
        return Joint(
            Life(self.first._life, x, "the first life"),
            Life(self.second._life, y, "the second life"),
        )

    def __repr__(self) -> str:
        tables = f"First: {self.first._title()}", f"Second: {self.second._title()}"
        return "\n".join(["Two independent lives", *tables, *(f"Note: {n}" for n in self.notes)])


def _by_status(status: str, both: Joint, value: Callable[[Life | Joint], float]) -> float:
    check_choice("status", status, STATUSES)
    joint = value(both)
    if status == "joint":
        return joint
    if status == "reversionary":
        return value(both.second) - joint
    return value(both.first) + value(both.second) - joint


def two_lives(first: LifeTable, second: LifeTable) -> TwoLives:
    """Pair two life tables, to value annuities and insurances on a couple.

    The lives are independent: one's death does not change the other's mortality.

    Parameters
    ----------
    first, second : LifeTable
        For a spouse's pension, the member's and then the spouse's. They may be the same table.

    Returns
    -------
    TwoLives
        With the methods `annuity` and `insurance`.
    """
    check_two(first, second, "two_lives")
    return TwoLives(first, second)
