"""The one route from a model's rates to a life table.

Predictions of survival and life expectancy, a fit's table, a forecast's tables and the life
expectancies of Linear-Link are all read off a `Schedule`.
"""

from dataclasses import dataclass, replace

import numpy as np

from mortlaw._typing import Array, Numbers
from mortlaw.errors import DataError, MortlawError
from mortlaw.tables.closure.kannisto import has_logit, kannisto_rates
from mortlaw.tables.lifetable.table import LifeTable, from_rates, from_survival
from mortlaw.tables.rates import conventions
from mortlaw.tables.rates.conventions import hazard_from_mx, mx_from_hazard, part_way, years_lived

QUANTITIES = ("qx", "mx", "mu", "sx", "dx", "ex")
#: Those that depend on other ages than their own.
CUMULATIVE = ("sx", "dx", "ex")
#: Rates that end younger than this say too little about old age to be carried on.
_YOUNGEST_END = 75
#: The usual limiting age, and the highest, which keeps a table in memory.
OMEGA, MOST_OMEGA = 110, 100_000


@dataclass(frozen=True, eq=False)
class Schedule:
    """Many tables on the same intervals of age, which run along the last axis.

    Attributes
    ----------
    cum_hazard, lived, mx : ndarray
        -ln(1 - q), or the force per year in an open interval; the years lived by each life that
        enters; and the central rate.
    omega : float
        The limiting age.
    integrated : bool
        Whether these are a law's own integrals, rather than rates under the usual conventions.
    closure : Schedule or None
        What `whole` gives, if the life table leaves a law at ages whose rates stay the law's.
    """

    age: Array
    width: Array
    cum_hazard: Array
    lived: Array
    mx: Array
    omega: float
    integrated: bool = False
    notes: tuple[str, ...] = ()
    closure: "Schedule | None" = None

    @classmethod
    def of_rates(
        cls, age: Array, width: Array, force: Array, omega: float, quantity: str = "mx"
    ) -> "Schedule":
        """Start from m, or from -ln(1 - q) per year for "qx"; the conventions give the other."""
        mx = force if quantity == "mx" else mx_from_hazard(age, width, force * width)
        hazard = hazard_from_mx(age, width, mx)
        return cls(age, width, hazard, years_lived(width, hazard, mx), mx, omega)

    @classmethod
    def of_integrals(
        cls, age: Array, width: Array, hazard: Array, lived: Array, omega: float
    ) -> "Schedule":
        """Start from a law's integrals. For one year above age 0, -ln(1 - q) serves as m."""
        hazard, lived = np.maximum(hazard, 0), np.clip(lived, 1e-300, width)
        mx = np.where((width == 1) & (age >= 1), hazard, -np.expm1(-hazard) / lived)
        return cls(age, width, hazard, lived, mx, omega, integrated=True)

    @property
    def end(self) -> float:
        """The age at which the last interval ends."""
        return float(self.age[-1] + self.width[-1])

    @property
    def closed(self) -> bool:
        """Whether the tables run to the end of life."""
        return self.end > (self.omega if self.integrated else 1e300) - 1e-9

    def noting(self, *notes: str, first: bool = False) -> "Schedule":
        """Add notes, after those that it has unless they come `first`."""
        every = (*notes, *self.notes) if first else (*self.notes, *notes)
        return replace(self, notes=tuple(dict.fromkeys(every)))

    def with_force(self, force: Array) -> "Schedule":
        """Put a constant force in place of a law's integrals, wherever it is not NaN."""
        new, hazard = ~np.isnan(force), force * self.width
        lived = np.where(new, -np.expm1(-hazard) / force, self.lived)
        hazard = np.where(new, hazard, self.cum_hazard)
        return replace(self, cum_hazard=hazard, lived=lived, mx=np.where(new, force, self.mx))

    def scaled(self, ratio: Array) -> "Schedule":
        """Multiply the force of mortality in each interval."""
        if not self.integrated:
            scaled = self.of_rates(self.age, self.width, self.mx * ratio, self.omega)
            return scaled.noting(*self.notes)
        old = np.maximum(self.cum_hazard, 1e-300)
        lived = self.lived * np.expm1(-old * ratio) / (np.expm1(-old) * ratio)
        scaled = self.of_integrals(self.age, self.width, old * ratio, lived, self.omega)
        return replace(
            scaled, notes=self.notes, closure=self.closure and self.closure.scaled(ratio)
        )

    def whole(self) -> "Schedule":
        """Carry rates on to the end of life by Kannisto's law, if they reach old age."""
        if (gaps := ~np.isclose(np.diff(self.age), self.width[:-1])).any():
            raise DataError(
                f"The fitted ages have a gap or an overlap after age {self.age[gaps.argmax()]:g}, "
                "so they make no life table. Fit unbroken ages."
            )
        end, mx = self.end, self.mx
        if self.integrated:
            return (self.closure or self)._noting_survivors()
        if self.closed or end < _YOUNGEST_END:
            return self
        low, high = max(end - 10, self.age[0]), end - 1
        if self.age[0] <= 80 and end >= 90:
            low, high = 80, 89
        more = np.arange(end, max(self.omega, end) + 0.5)
        middle = self.age + (self.width - 1) / 2  # on the scale of single ages
        # One wild simulated path, with no rate between 0 and 1 to fit, must not stop the rest.
        usable = has_logit(mx) & (middle >= low) & (middle <= high)
        wild = (usable.sum(axis=-1, keepdims=True) < 2) & (mx > 0)
        later = kannisto_rates(middle, np.where(wild, mx.clip(max=0.999), mx), (low, high), more)
        age, width = np.append(self.age, more), np.append(self.width, np.diff(more, append=np.inf))
        return self.of_rates(age, width, np.concatenate([mx, later], axis=-1), self.omega).noting(
            *self.notes,
            f"From age {end:g} on, the rates follow Kannisto's law, fitted to the rates between 0 "
            f"and 1 at ages {low:g} to {high:g}.",
        )

    def _noting_survivors(self) -> "Schedule":
        """Say so if the limiting age cuts many lives short."""
        if not (self.closed and (alive := np.exp(-self.cum_hazard[0].sum())) > 0.01):
            return self
        return self.noting(
            f"Of the lives at age {self.age[0]:g}, {alive:.0%} reach the limiting age, "
            f"{self.omega:g}, where everything stops. If life goes on, raise omega=."
        )

    def _split(self, ages: Array) -> "Schedule":
        """Cut the intervals at further ages, as a `LifeTable` does."""
        inside = ages[(ages > self.age[0]) & (ages < self.end - 1e-9)]
        ends = np.append(self.age, self.age + self.width).round(9)
        if not len(new := np.setdiff1d(inside.round(9), ends)):
            return self
        age = np.union1d(self.age, new)
        width, at = np.diff(age, append=self.end), np.searchsorted(self.age, age, "right") - 1
        parent = self.width[at], self.cum_hazard[..., at], self.lived[..., at]
        since = age - self.age[at]
        with np.errstate(invalid="ignore", divide="ignore"):  # the open end is put back below
            (dead, before), (later, after) = (part_way(*parent, t) for t in (since, since + width))
            hazard, lived = np.log1p(-dead) - np.log1p(-later), (after - before) / (1 - dead)
        kept = width == self.width[at]
        hazard, lived = np.where(kept, parent[1], hazard), np.where(kept, parent[2], lived)
        mx = np.where(kept, self.mx[..., at], -np.expm1(-hazard) / lived)
        return replace(self, age=age, width=width, cum_hazard=hazard, lived=lived, mx=mx)

    def expectancy(self) -> Array:
        """Return the years lived from the start of each interval to the end of the last."""
        return conventions.remaining_years(np.exp(-self.cum_hazard), self.lived)

    def read(self, which: str, age: Array, width: Array) -> Array:
        """Return a quantity for any intervals within the tables; "mu" is the central rate."""
        if (which == "ex" or (which == "mx" and np.isinf(width).any())) and not self.closed:
            raise DataError(
                f"The ages end at {self.end:g}, too young to close the table, so life "
                f"expectancy is not known. Fit ages up to {_YOUNGEST_END} or more, or close() the "
                "data first."
            )
        if (outside := (age < self.age[0]) | (age > self.end - 1e-9) & (not self.integrated)).any():
            raise DataError(
                f"The fit has not seen age = {age[outside][0]:g}; its tables run from "
                f"{self.age[0]:g} to {self.end:g}."
            )
        cut = self._split(np.append(age, age + width))
        first = np.searchsorted(cut.age, age + 1e-9) - 1
        last = np.maximum(np.searchsorted(cut.age, age + width - 1e-9) - 1, first)
        if which == "ex":
            return cut.expectancy()[..., first] * (age < self.end)
        if which in ("mx", "mu") and (first == last).all():
            return cut.mx[..., first]
        steps = np.where(np.isinf(cut.width), np.inf, cut.cum_hazard)
        before = np.cumsum(np.insert(steps, 0, 0, axis=-1), axis=-1)
        if which == "sx":
            return np.exp(-before[..., first])
        across = before[..., last + 1] - before[..., first]
        hazard = np.where(first == last, steps[..., first], across)
        if which in ("qx", "dx"):
            qx = np.where(np.isinf(width), 1, -np.expm1(-hazard))
            return qx if which == "qx" else qx * np.exp(-before[..., first])
        ex = np.insert(cut.expectancy(), len(cut.age), 0, axis=-1)
        lived = ex[..., first] - np.exp(-hazard) * ex[..., last + 1]
        return np.where(first == last, cut.mx[..., first], -np.expm1(-hazard) / lived)

    def checked(self) -> "Schedule":
        """Refuse tables whose first runs into ages where its law is not valid."""
        if (bad := ~np.isfinite(self.cum_hazard[0])).any():
            raise DataError(
                f"The law is not valid at age {self.age[bad.argmax()]:g}: it meets a pole, a "
                "negative rate or a probability of 1. Use a lower omega=, or close() the rates "
                "before that age."
            )
        return self

    def table(self, member: int = 0) -> LifeTable:
        """Return one member's life table."""
        if not self.integrated:
            return from_rates(self.age, self.width, mx=self.mx[member], notes=self.notes)
        edges, log_sf = (
            np.append(self.age, self.end),
            -np.append(0, self.cum_hazard[member].cumsum()),
        )
        return from_survival(edges, log_sf, self.lived[member], self.notes, self.closed)


def expectancy_at_start(age: Array, width: Array, mx: Array) -> Array:
    """Return the years lived over adjoining intervals, for central rates along the last axis."""
    return Schedule.of_rates(age, width, mx, np.inf).expectancy()[..., 0]


def single_years(first: float, omega: float, cuts: Numbers = ()) -> tuple[Array, Array]:
    """Return the starts and widths of the years of age up to `omega`, cut at further ages."""
    if not first < omega:
        raise DataError(f"Age {first:g} is not below the limiting age, {omega:g}. Raise omega=.")
    edges = np.union1d(np.append(np.arange(first, omega), omega), np.clip(cuts, first, omega))
    return edges[:-1], np.diff(edges)


def check_omega(omega: object) -> None:
    """Refuse a limiting age that is no positive number, or too high."""
    if not isinstance(omega, int | float | np.number) or not 0 < float(omega) <= MOST_OMEGA:
        raise MortlawError(
            f"omega= takes the limiting age, such as {OMEGA} and at most {MOST_OMEGA:,}, "
            f"not {omega!r}."
        )
