"""Annuities and insurances on two independent lives: `two_lives` and the class that it returns."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from mortlaw._typing import Interest, Numbers, Values
from mortlaw.errors import check_choice
from mortlaw.tables.lifetable import present_values
from mortlaw.tables.lifetable.arguments import unlimited_if_none
from mortlaw.tables.lifetable.interest import DiscountCurve, broadcast_with_interest
from mortlaw.tables.lifetable.present_values import AnnuityTerms, JointLife, SingleLife
from mortlaw.tables.lifetable.table import LifeTable, check_two_tables, merge_notes

#: The choices for `status`, which says how payments depend on the two lives.
STATUSES = ("joint", "last", "reversionary")


class TwoLives:
    """Two independent lives, each with its own life table. Get one from `two_lives`.

    Ages, rates of interest and terms may be numbers or sequences, as in a `LifeTable`.

    Attributes
    ----------
    first, second : LifeTable
        The tables of the two lives.
    notes : list of str
        The notes of both tables.

    Examples
    --------
    >>> import mortlaw as ml
    >>> data = ml.datasets.load("us_ssa").query("year == 2000")
    >>> men, women = ml.life_table(data, sex="male"), ml.life_table(data, sex="female")
    >>> couple = ml.two_lives(men, women)
    >>> round(couple.annuity(65, 62, 0.04, status="last"), 3)
    15.681
    """

    def __init__(self, first: LifeTable, second: LifeTable) -> None:
        self.first = first
        self.second = second
        self.notes = merge_notes(first.notes, second.notes)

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
        """Return the expected present value of an annuity of 1 a year on two lives.

        The dates and amounts of the payments are fixed from now, and do not depend on when the
        first death occurs. So a reversionary annuity grows even before it starts to be paid.

        Parameters
        ----------
        x, y : float or sequence of float
            The exact ages now of the first life and the second.
        interest : float, sequence of float or dict
            The effective annual rate of interest, such as 0.02 for 2%. A dict is a spot curve,
            which maps terms in years to their rates: ``{1: 0.03, 10: 0.04}``.
        status : {"joint", "last", "reversionary"}, default "joint"
            "joint" pays while both are alive, and "last" while at least one is. "reversionary" pays
            while the second is alive after the first has died, as a spouse's pension does.
        term : float or sequence of float, optional
            The maximum number of years of payments, after any deferral. By default, for life.
        defer : float or sequence of float, default 0
            The number of years before payments can start.
        freq : int, default 1
            The number of payments a year, each of 1/`freq`.
        due : bool, default True
            Whether to pay at the start of each period. If False, payments are at its end.
        fractional : {"udd", "constant-force", "woolhouse"}, default "udd"
            The assumption for payments within a year of age, as in `LifeTable.annuity`.
        growth : float or sequence of float, default 0
            The yearly increase in the payments, such as 0.03 for 3%.

        Returns
        -------
        float or numpy.ndarray
            An array if any argument is a sequence.

        Examples
        --------
        A pension of 1 a year for a wife aged 62, after the death of her husband aged 65:

        >>> import mortlaw as ml
        >>> data = ml.datasets.load("us_ssa").query("year == 2000")
        >>> men, women = ml.life_table(data, sex="male"), ml.life_table(data, sex="female")
        >>> couple = ml.two_lives(men, women)
        >>> round(couple.annuity(65, 62, 0.04, status="reversionary"), 3)
        4.07
        """

        def value(
            discount: DiscountCurve, x: float, y: float, term: float, defer: float, growth: float
        ) -> float:
            """Return the value of one annuity."""
            terms = AnnuityTerms(
                term=term, defer=defer, growth=growth, freq=freq, due=due, fractional=fractional
            )
            annuity_on = partial(present_values.annuity, discount=discount, terms=terms)
            return _value_for_status(status, self._joint_life(x, y), annuity_on)

        return broadcast_with_interest(
            value, interest, x=x, y=y, term=unlimited_if_none(term), defer=defer, growth=growth
        )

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
        x, y : float or sequence of float
            The exact ages now of the first life and the second.
        interest : float, sequence of float or dict
            The effective annual rate of interest, such as 0.02 for 2%. A dict is a spot curve,
            which maps terms in years to their rates: ``{1: 0.03, 10: 0.04}``.
        status : {"joint", "last", "reversionary"}, default "joint"
            "joint" pays on the earlier death, and "last" on the later. "reversionary" pays on the
            death of the first life if the second is then alive, which is a contingent insurance.
        term : float or sequence of float, optional
            The number of years of cover. By default, the whole of life.
        freq : int, default 1
            The number of periods in a year. With 12, the benefit is paid at the end of the month
            of the death.

        Returns
        -------
        float or numpy.ndarray
            An array if any argument is a sequence.

        Examples
        --------
        >>> import mortlaw as ml
        >>> data = ml.datasets.load("us_ssa").query("year == 2000")
        >>> men, women = ml.life_table(data, sex="male"), ml.life_table(data, sex="female")
        >>> couple = ml.two_lives(men, women)
        >>> round(couple.insurance(40, 40, 0.04, term=20), 4)
        0.1076
        """

        def value(discount: DiscountCurve, x: float, y: float, term: float) -> float:
            """Return the value of one insurance."""
            lives = self._joint_life(x, y)
            if status == "reversionary":
                return present_values.contingent_insurance(lives, discount, term, freq)
            insurance_on = partial(
                present_values.insurance, discount=discount, term=term, freq=freq
            )
            return _value_for_status(status, lives, insurance_on)

        return broadcast_with_interest(value, interest, x=x, y=y, term=unlimited_if_none(term))

    def _joint_life(self, x: float, y: float) -> JointLife:
        """Return the joint-life status of the first life aged `x` and the second aged `y`."""
        return JointLife(
            first=SingleLife(self.first._curve, x, "the first life"),
            second=SingleLife(self.second._curve, y, "the second life"),
        )

    def __repr__(self) -> str:
        """Return the titles of the two tables, and their notes."""
        lines = [
            "Two independent lives",
            f"First: {self.first._title()}",
            f"Second: {self.second._title()}",
        ]
        lines += [f"Note: {note}" for note in self.notes]
        return "\n".join(lines)


def _value_for_status(
    status: str, lives: JointLife, value_on: Callable[[SingleLife | JointLife], float]
) -> float:
    """Return a contract's value for `status`, from its values on the joint and the single lives."""
    check_choice("status", status, STATUSES)
    joint_value = value_on(lives)
    if status == "joint":
        return joint_value
    if status == "reversionary":
        return value_on(lives.second) - joint_value
    return value_on(lives.first) + value_on(lives.second) - joint_value


def two_lives(first: LifeTable, second: LifeTable) -> TwoLives:
    """Pair two life tables, to value annuities and insurances on a couple.

    The lives are independent: the death of one does not change the mortality of the other.

    Parameters
    ----------
    first, second : LifeTable
        The tables of the two lives, which may be the same table. For a spouse's pension, give the
        member's table first.

    Returns
    -------
    TwoLives
        An object with the methods `annuity` and `insurance`.

    References
    ----------
    Dickson, D. C. M., Hardy, M. R. and Waters, H. R. (2020). Actuarial Mathematics for Life
    Contingent Risks, 3rd edition. Cambridge University Press.

    Examples
    --------
    An annuity that is paid while a man aged 65 and a woman aged 62 are both alive:

    >>> import mortlaw as ml
    >>> data = ml.datasets.load("us_ssa").query("year == 2000")
    >>> men, women = ml.life_table(data, sex="male"), ml.life_table(data, sex="female")
    >>> couple = ml.two_lives(men, women)
    >>> round(couple.annuity(65, 62, interest=0.04), 3)
    10.107
    """
    check_two_tables(first, second, "two_lives")
    return TwoLives(first, second)
