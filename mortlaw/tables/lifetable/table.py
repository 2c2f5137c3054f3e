"""`LifeTable`, the public class for one life table, and functions that build it from arrays.

The numbers are in a `SurvivalCurve`. The actuarial methods are inherited from `Pricing`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from html import escape

import numpy as np
import pandas as pd

from mortlaw._typing import Array, Axes, Canvas, Numbers, Seed, Values
from mortlaw.errors import MortlawError
from mortlaw.notes import prefixed
from mortlaw.tables.lifetable import ages_at_death, sampling
from mortlaw.tables.lifetable.adjustment import adjust
from mortlaw.tables.lifetable.arguments import broadcast, unlimited_if_none
from mortlaw.tables.lifetable.functions import check_function
from mortlaw.tables.lifetable.plot import plot_table
from mortlaw.tables.lifetable.pricing import Pricing
from mortlaw.tables.lifetable.sampling import DeathCounts
from mortlaw.tables.rates.conventions import RADIX
from mortlaw.tables.rates.survival import SurvivalCurve, curve_from_log_survival, curve_from_rates

#: The format in which each column is printed. The other columns are printed as whole numbers.
_COLUMN_FORMATS = {"age": "g", "width": "g", "mx": ".6f", "qx": ".6f", "ax": ".2f", "ex": ".2f"}


class LifeTable(Pricing):
    """A life table, with its life expectancies and actuarial values.

    Get one from the function `life_table`, or from the `life_table` method of a fit, a law or a
    forecast. Ages, rates of interest and terms may be numbers or sequences, which broadcast as in
    NumPy. Numbers give a float, and sequences give an array.

    Attributes
    ----------
    notes : list of str
        What was assumed or left out in building the table.

    Examples
    --------
    >>> import mortlaw as ml
    >>> table = ml.life_table(ml.datasets.load("us_ssa"), sex="male", year=2000)
    >>> round(table.expectancy(0), 2)
    74.02
    >>> table.annuity([60, 65], interest=0.04).round(2).tolist()
    [13.34, 11.61]
    """

    #: The observed deaths, which `interval` needs. Only a table built from counts has them.
    _counts: DeathCounts | None = None

    def __init__(
        self, survival: SurvivalCurve, notes: Iterable[str] = (), counts: DeathCounts | None = None
    ) -> None:
        self._curve = survival
        self._counts = counts
        self.notes = list(notes)

    @property
    def closed(self) -> bool:
        """Whether the table runs to the end of life, which whole-life values require."""
        return self._curve.closed

    def to_frame(self) -> pd.DataFrame:
        """Return the table's columns, for 100,000 lives at its first age.

        Returns
        -------
        pandas.DataFrame
            The columns `age`, `width`, `mx`, `qx`, `ax`, `lx`, `dx`, `Lx`, `Tx` and `ex`, with the
            notes in `attrs["notes"]`. `Tx` and `ex` are NaN if the table is not `closed`.

        Examples
        --------
        >>> import mortlaw as ml
        >>> table = ml.life_table(ml.datasets.load("us_ssa"), sex="male", year=2000)
        >>> table.to_frame()[["age", "qx", "lx", "ex"]].head(3).round({"qx": 5, "lx": 0, "ex": 2})
           age       qx        lx     ex
        0  0.0  0.00759  100000.0  74.02
        1  1.0  0.00054   99241.0  73.58
        2  2.0  0.00038   99187.0  72.62
        """
        curve = self._curve
        lx = RADIX * np.exp(curve.log_lx)
        if curve.closed:
            ex = np.array([curve.expectancy(age, np.inf) for age in curve.age])
        else:
            ex = np.full(len(curve.age), np.nan)
        columns = curve.columns()
        columns.update(lx=lx, dx=lx * curve.qx, Lx=lx * curve.lived, Tx=lx * ex, ex=ex)
        return self._attach_notes(pd.DataFrame(columns))

    def expectancy(self, age: Numbers, to: Numbers | None = None) -> Values:
        """Return the life expectancy, which actuaries call the complete expectation of life.

        Parameters
        ----------
        age : float or sequence of float
            The exact age from which years of life are counted.
        to : float or sequence of float, optional
            Count only the years lived before this age, which gives a partial life expectancy.

        Returns
        -------
        float or numpy.ndarray
            An array if any argument is a sequence.

        Examples
        --------
        >>> import mortlaw as ml
        >>> table = ml.life_table(ml.datasets.load("us_ssa"), sex="male", year=2000)
        >>> table.expectancy([0, 65]).round(2).tolist()
        [74.02, 15.9]
        >>> round(table.expectancy(20, to=65), 2)
        42.42
        """

        def value(age: float, to: float) -> float:
            """Return the life expectancy between two ages."""
            self._curve.check_covers(age, to, "This life expectancy", "stop earlier with to=")
            if not to >= age:
                raise MortlawError(
                    f"to={to:g} is before age {age:g}. Give to= as an age, not a number of years."
                )
            return self._curve.expectancy(age, to)

        return broadcast(value, age=age, to=unlimited_if_none(to))

    def survival(self, age: Numbers, years: Numbers) -> Values:
        """Return the probability that a person survives for a number of years.

        Deaths are uniformly distributed within each year of age.

        Parameters
        ----------
        age : float or sequence of float
            The person's exact age now.
        years : float or sequence of float
            The number of years to survive.

        Returns
        -------
        float or numpy.ndarray
            An array if any argument is a sequence.

        Examples
        --------
        >>> import mortlaw as ml
        >>> table = ml.life_table(ml.datasets.load("us_ssa"), sex="male", year=2000)
        >>> table.survival(65, [10, 20]).round(3).tolist()
        [0.731, 0.333]
        """

        def value(age: float, years: float) -> float:
            """Return one survival probability."""
            if not years >= 0:
                raise MortlawError(
                    f"years is the time to survive, so it must be 0 or more, not {years:g}."
                )
            self._curve.check_covers(
                age, age + years, "This survival probability", "ask for fewer years"
            )
            return float(np.exp(self._curve.log_survival(age, np.array([years]))[0]))

        return broadcast(value, age=age, years=years)

    def quantile(self, p: Numbers, age: Numbers | None = None) -> Values:
        """Return a quantile of the age at death: the age by which a fraction `p` have died.

        Deaths are uniformly distributed within each year of age.

        Parameters
        ----------
        p : float or sequence of float
            The fraction of lives, at least 0 and below 1.
        age : float or sequence of float, optional
            Count only the people who reach this age. By default, the table's first age.

        Returns
        -------
        float or numpy.ndarray
            An array if any argument is a sequence.

        Examples
        --------
        >>> import mortlaw as ml
        >>> table = ml.life_table(ml.datasets.load("us_ssa"), sex="male", year=2000)
        >>> table.quantile([0.25, 0.75], age=65).round(1).tolist()
        [74.5, 87.1]
        """
        if age is None:
            age = self._curve.age[0]
        return broadcast(partial(ages_at_death.quantile, self._curve), p=p, age=age)

    def median(self, age: Numbers | None = None) -> Values:
        """Return the median age at death.

        Parameters
        ----------
        age : float or sequence of float, optional
            Count only the people who reach this age. By default, the table's first age.

        Returns
        -------
        float or numpy.ndarray
            An array if `age` is a sequence.

        Examples
        --------
        >>> import mortlaw as ml
        >>> table = ml.life_table(ml.datasets.load("us_ssa"), sex="male", year=2000)
        >>> round(table.median(), 1)
        77.6
        """
        return self.quantile(0.5, age)

    def mode(self) -> float:
        """Return the modal age at death after infancy.

        The mode is interpolated by Kannisto's method, as the vertex of the parabola through the
        highest deaths per year of age and their two neighbours. Raw rates give a noisy mode, so
        `graduate` them first or use the table of a fitted model.

        Returns
        -------
        float

        References
        ----------
        Kannisto, V. (2001). Mode and dispersion of the length of life. Population: An English
        Selection 13, 159-171.

        Examples
        --------
        >>> import mortlaw as ml
        >>> table = ml.life_table(ml.datasets.load("us_ssa"), sex="male", year=2000)
        >>> round(table.mode(), 1)
        83.1
        """
        return ages_at_death.mode(self._curve)

    def adjusted(self, ratio: float = 1, shift: float = 0) -> LifeTable:
        """Return a table with heavier or lighter mortality.

        Its force of mortality at age x is `ratio` times that of this table at age x + `shift`.

        Parameters
        ----------
        ratio : float, default 1
            The multiple of the force of mortality, such as 0.9 for 90% of this table.
        shift : float, default 0
            The years added to each age. With -2, a person aged 65 has this table's rates from 63.

        Returns
        -------
        LifeTable

        Examples
        --------
        >>> import mortlaw as ml
        >>> table = ml.life_table(ml.datasets.load("us_ssa"), sex="male", year=2000)
        >>> round(table.expectancy(65), 2), round(table.adjusted(ratio=0.9).expectancy(65), 2)
        (15.9, 16.69)
        """
        curve, counts, notes = adjust(self._curve, self._counts, ratio, shift)
        return LifeTable(curve, [*self.notes, *notes], counts)

    def interval(
        self,
        function: Callable[..., Numbers],
        alpha: float = 0.05,
        seed: Seed = 0,
        *,
        other: LifeTable | None = None,
        nsim: int = 2000,
    ) -> pd.Series | pd.DataFrame:
        """Return a confidence interval for any function of a table that was built from counts.

        Deaths are treated as Poisson counts and exposures as known. The rate at every age is
        simulated from a gamma distribution, including that of an open age group. As in the mid-p
        gamma interval, half of the simulations have one extra death, so that an age with no deaths
        still adds uncertainty.

        Parameters
        ----------
        function : callable
            Takes a `LifeTable` and returns one or more numbers, as ``lambda t: t.expectancy(0)``.
        alpha : float, default 0.05
            The interval has confidence level 1 - alpha.
        seed : int, numpy.random.Generator or None, default 0
            The same seed gives the same interval. None gives new random numbers.
        other : LifeTable, optional
            A table from independent counts, which `function` takes as its second argument.
        nsim : int, default 2000
            The number of simulated tables.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            `predicted`, `ci_lower` and `ci_upper`, with notes in `attrs["notes"]`. A function that
            returns several numbers gives a frame with a row for each.

        References
        ----------
        Fay, M. P. and Kim, S. (2017). Confidence intervals for directly standardized rates using
        mid-p gamma intervals. Biometrical Journal 59, 377-387.

        Examples
        --------
        >>> import mortlaw as ml
        >>> table = ml.life_table(ml.datasets.load("denmark"), sex="male", year=2010)
        >>> table.interval(lambda t: t.expectancy(0)).round(1).to_dict()
        {'predicted': 77.1, 'ci_lower': 77.0, 'ci_upper': 77.3}
        """
        if not isinstance(other, LifeTable | None):
            raise MortlawError(
                f"other= takes a second LifeTable, but its type is {type(other).__name__}. Build "
                "one with life_table(data)."
            )
        tables = [self] if other is None else [self, other]
        check_function(function, len(tables))
        counts = [sampling.require_counts(table._counts) for table in tables]

        def evaluate(death_matrices: list[Array]) -> Iterator[Numbers]:
            """Yield the function's value for each row of simulated deaths."""
            curves_by_table = []
            for table, table_counts, deaths in zip(tables, counts, death_matrices, strict=True):
                curves_by_table.append(table_counts.curves_for(table._curve, deaths))
            for curves in zip(*curves_by_table, strict=True):
                yield function(*map(LifeTable, curves))

        result = sampling.simulate_interval(function(*tables), evaluate, counts, alpha, seed, nsim)
        notes = [*self.notes, *counts[0].notes_on_fixed_rates(self._curve)]
        if other is not None:
            other_notes = [*other.notes, *counts[1].notes_on_fixed_rates(other._curve)]
            notes = merge_notes(notes, other_notes)
            notes += sampling.notes_on_same_deaths(counts[0], counts[1])
        result.attrs["notes"] = notes
        return result

    def plot(self, which: str = "mx", ax: Canvas = None, label: str | None = None) -> Axes:
        """Plot one column of the table against age.

        Parameters
        ----------
        which : {"mx", "qx", "sx", "dx", "ex"}, default "mx"
            The central death rate, the probability of death, survival, deaths, or life expectancy.
            Survival and deaths are per life at the first age. In an age group, "qx" and "dx" are
            per year.
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. To compare two tables, pass the axes of the first table's plot.
        label : str, optional
            The table's name in the legend.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import mortlaw as ml
        >>> data = ml.datasets.load("us_ssa").query("sex == 'female'")
        >>> ax = ml.life_table(data, year=1950).plot("sx", label="1950")
        >>> ax = ml.life_table(data, year=2000).plot("sx", ax=ax, label="2000")
        """
        return plot_table(self.to_frame(), which, self._title(), ax, label)

    def __repr__(self) -> str:
        """Return the title, the first and last rows, and the notes as text."""
        body = self._formatted_frame().to_string(index=False, max_rows=12)
        return "\n".join([self._title(), body, *(f"Note: {note}" for note in self.notes)])

    def _repr_html_(self) -> str:
        """Return the title, the first and last rows, and the notes as HTML for a notebook."""
        body = self._formatted_frame().to_html(index=False, max_rows=12, border=0)
        notes = "".join(f"<li>{escape(note)}</li>" for note in self.notes)
        return f"<div><p><b>{self._title()}</b></p>{body}<ul>{notes}</ul></div>"

    def _title(self) -> str:
        """Return one line with the table's range of ages and its life expectancy."""
        curve = self._curve
        first = curve.age[0]
        last = f"{curve.age[-1]:g}+" if curve.end == np.inf else f"{curve.end:g}"
        ending = f"e({first:g}) = {self.expectancy(first):.2f}" if curve.closed else "not closed"
        return f"Life table, ages {first:g} to {last}, {ending}"

    def _formatted_frame(self) -> pd.DataFrame:
        """Return the columns that have values, with each number formatted as text."""
        frame = self.to_frame().dropna(axis="columns", how="all")
        formatted = {}
        for name, column in frame.items():
            spec = _COLUMN_FORMATS.get(name, ".0f")
            formatted[name] = [format(value, spec) for value in column]
        return pd.DataFrame(formatted)


def from_rates(
    age: Numbers,
    width: Numbers,
    *,
    mx: Numbers | None = None,
    qx: Numbers | None = None,
    ax: Numbers | None = None,
    notes: Iterable[str] = (),
) -> LifeTable:
    """Return the life table for rates in consecutive age intervals.

    Each interval uses `qx` where that is given and not NaN, and otherwise `mx`. An open age group
    needs `mx`. Where `ax` is absent or NaN, the assumptions in `rates.conventions` apply. The table
    is closed if the last width is infinite or the last q is 1.
    """
    curve, rate_notes = curve_from_rates(age, width, mx, qx, ax)
    return LifeTable(curve, (*notes, *rate_notes))


def from_survival(
    age: Numbers,
    log_sf: Numbers,
    years_lived: Numbers,
    notes: Iterable[str] = (),
    closed: bool = True,
) -> LifeTable:
    """Return the life table for a survival function S, such as that of a mortality law.

    `age` holds the n + 1 boundaries of n intervals, and `log_sf` is ln S at those ages, up to a
    constant. `years_lived` holds the integral of S(x + t) / S(x) over each interval.
    """
    return LifeTable(curve_from_log_survival(age, log_sf, years_lived, closed), notes)


def merge_notes(first: Sequence[str], second: Sequence[str]) -> list[str]:
    """Return the notes of two tables. A note that only one of them has names that table."""
    notes = []
    for note in first:
        notes.append(note if note in second else prefixed("In the first table: ", note))
    for note in second:
        if note not in first:
            notes.append(prefixed("In the second table: ", note))
    return notes


def check_two_tables(first: object, second: object, function: str) -> None:
    """Raise an error that names `function`, unless both of its arguments are life tables."""
    for position, table in {"first": first, "second": second}.items():
        if not isinstance(table, LifeTable):
            raise MortlawError(
                f"{function} takes two life tables, but the {position} is of type "
                f"{type(table).__name__}. Build one with life_table(data), or with the life_table "
                "method of a fit or a forecast."
            )
