"""The life table, and the two ways to build one from arrays."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from html import escape

import numpy as np
import pandas as pd

from mortlaw._typing import Array, Axes, Canvas, Numbers, Seed, Values
from mortlaw.errors import MortlawError
from mortlaw.tables.lifetable import adjustment, ages_at_death, sampling
from mortlaw.tables.lifetable.arguments import broadcast, or_life
from mortlaw.tables.lifetable.functions import check_function
from mortlaw.tables.lifetable.plot import table_plot
from mortlaw.tables.lifetable.pricing import RADIX, Pricing
from mortlaw.tables.lifetable.sampling import Counts
from mortlaw.tables.rates.building import survival_from_law, survival_from_rates
from mortlaw.tables.rates.survival import Survival


class LifeTable(Pricing):
    """A life table, with its expectancies and actuarial values per unit insured.

    Tables come from `life_table`, from a fit or from a law. Ages, rates of interest and terms may
    be numbers or sequences, which broadcast: numbers give a float and sequences an array.

    Attributes
    ----------
    notes : list of str
        What was assumed or left out on the way from the data.
    """

    # Also the value in tables that were pickled before they kept their counts.
    _counts: Counts | None = None

    def __init__(
        self, survival: Survival, notes: Iterable[str] = (), counts: Counts | None = None
    ) -> None:
        self._life, self._counts = survival, counts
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
        lx, ex = RADIX * np.exp(life.log_lx), np.full(len(life.age), np.nan)
        if life.closed:
            ex = np.array([life.expectancy(age, np.inf) for age in life.age])
        lives = {"lx": lx, "dx": lx * life.qx, "Lx": lx * life.lived, "Tx": lx * ex, "ex": ex}
        return self._noted(pd.DataFrame(life.columns() | lives))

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

        return broadcast(value, age=age, to=or_life(to))

    def survival(self, age: Numbers, years: Numbers) -> Values:
        """Return the chance of living for some more years, with uniform deaths in each year.

        Parameters
        ----------
        age, years : float or sequence
        """

        def value(age: float, years: float) -> float:
            if not years >= 0:
                raise MortlawError(f"years is the time to survive, 0 or more, not {years:g}.")
            self._life.check(age, age + years, "This chance of survival", "ask for fewer years")
            return float(np.exp(self._life.log_alive(age, np.array([years]))[0]))

        return broadcast(value, age=age, years=years)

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

    def adjusted(self, ratio: float = 1, shift: float = 0) -> LifeTable:
        """Return a table with heavier or lighter mortality.

        Parameters
        ----------
        ratio : float
            Multiplies the force of mortality at every age: 0.9 for 90% of this table.
        shift : float
            Years added to each life's age: -2 gives a person of 65 this table's rates from 63 on.
        """
        life, counts, notes = adjustment.adjusted(self._life, self._counts, ratio, shift)
        return LifeTable(life, [*self.notes, *notes], counts)

    def interval(
        self,
        function: Callable[..., Numbers],
        alpha: float = 0.05,
        seed: Seed = 0,
        *,
        other: LifeTable | None = None,
        nsim: int = 2000,
    ) -> pd.Series | pd.DataFrame:
        """Return a confidence interval for any function of a table that was made from counts.

        Deaths are taken as Poisson and exposures as known. Every age's rate is simulated, that of
        an open group too.

        Parameters
        ----------
        function : callable
            From a `LifeTable` to a number or several, such as `lambda t: t.expectancy(0)`.
        alpha : float
            The interval has level 1 - alpha.
        seed : int, optional
            The same seed gives the same interval; None draws afresh.
        other : LifeTable, optional
            A table from other people's counts, which `function` then takes as its second argument.
        nsim : int
            The number of simulated tables.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            `predicted`, `ci_lower` and `ci_upper`, with notes in `attrs["notes"]`.
        """
        if not isinstance(other, LifeTable | None):
            raise MortlawError(f"other= takes a second LifeTable, not this {type(other).__name__}.")
        tables = [self] if other is None else [self, other]
        check_function(function, len(tables))
        counts = [sampling.required(table._counts) for table in tables]

        def on(*deaths: Array) -> Iterator[Numbers]:
            lives = [c.tables(t._life, d) for t, c, d in zip(tables, counts, deaths, strict=True)]
            for drawn in zip(*lives, strict=True):
                yield function(*map(LifeTable, drawn))

        ends = sampling.interval(function(*tables), on, counts, alpha, seed, nsim)
        notes = [[*t.notes, *c.notes(t._life)] for t, c in zip(tables, counts, strict=True)]
        if other is not None:
            notes = [[*notes_of_two(*notes), *sampling.overlap(*counts)]]
        ends.attrs["notes"] = notes[0]
        return ends

    def plot(self, which: str = "mx", ax: Canvas = None, label: str | None = None) -> Axes:
        """Draw one column of the table against age.

        Parameters
        ----------
        which : {"mx", "qx", "sx", "dx", "ex"}
            Survival "sx" and deaths "dx" are per life at the first age. In a group of ages, "qx"
            and "dx" are per year.
        ax : matplotlib.axes.Axes, optional
            Pass the axes of another table's plot to compare the two.
        label : str, optional
            The table's name in the legend.

        Returns
        -------
        matplotlib.axes.Axes
        """
        return table_plot(self.to_frame(), which, self._title(), ax, label)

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


def notes_of_two(first: Sequence[str], second: Sequence[str]) -> list[str]:
    """Merge two tables' notes, naming the table of any that they do not share."""
    return [
        *(note if note in second else f"In the first table: {note}" for note in first),
        *(f"In the second table: {note}" for note in second if note not in first),
    ]


def check_two(first: object, second: object, function: str) -> None:
    """Refuse anything but two life tables."""
    for place, table in {"first": first, "second": second}.items():
        if not isinstance(table, LifeTable):
            raise MortlawError(
                f"{function} takes two life tables, and the {place} is of type "
                f"{type(table).__name__}. Make one with life_table(data), or with the life_table "
                "method of a fit or a forecast."
            )
