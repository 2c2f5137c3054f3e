"""Survival and years lived between any two ages of a table."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mortlaw._typing import Array
from mortlaw.errors import MortlawError
from mortlaw.tables.rates.conventions import lived_under, mean_time, part_way


@dataclass(frozen=True, eq=False)
class Survival:
    """Adjoining intervals. Values count from the age asked for, so no radix can underflow.

    Attributes
    ----------
    age, width : ndarray
    hazard : ndarray
        -ln(1 - q) of each interval; the force per year in an open one.
    lived : ndarray
        Years lived in each interval per person who enters it.
    closed : bool
        Whether nobody outlives the last interval. Whoever reaches its end dies there.
    """

    age: Array
    width: Array
    hazard: Array
    lived: Array
    closed: bool

    @property
    def end(self) -> float:
        """The age at which the last interval ends."""
        return float(self.age[-1] + self.width[-1])

    @cached_property
    def ax(self) -> Array:
        """Years lived in each interval by those who die before its end."""
        return mean_time(self.width, self.hazard, self.lived)

    @cached_property
    def yearly(self) -> tuple[Array, Array, Array]:
        """The age, width and hazard of the intervals, with groups cut into single years."""
        pieces = np.where(np.isinf(self.width), 1, np.ceil(self.width - 1e-9)).astype(int)
        if (pieces == 1).all():
            return self.age, self.width, self.hazard
        ages, hazards = [], []
        for i, count in enumerate(pieces):
            inner = [-np.log(self._inside(i, year)[0]) for year in range(1, count)]
            ages.append(self.age[i] + np.arange(count))
            hazards.append(np.diff([0, *inner, self.hazard[i]]))
        age = np.concatenate(ages)
        return age, np.diff(age, append=self.end), np.concatenate(hazards)

    @property
    def qx(self) -> Array:
        """The probability of death in each interval, which is 1 in the last of a closed table."""
        qx = -np.expm1(-self.hazard)
        return np.append(qx[:-1], 1) if self.closed else qx

    @property
    def log_lx(self) -> Array:
        """The log chance of reaching each interval from the first."""
        return -np.append(0, self.hazard[:-1].cumsum())

    def columns(self) -> dict[str, Array]:
        """Return `age`, `width`, `mx`, `qx` and `ax`, which give this table again."""
        qx = self.qx
        ax = np.append(self.ax[:-1], self.lived[-1]) if self.closed else self.ax
        with np.errstate(divide="ignore", over="ignore"):
            mx = qx / self.lived
        return {"age": self.age, "width": self.width, "mx": mx, "qx": qx, "ax": ax}

    def with_hazards(self, hazards: Array) -> list["Survival"]:
        """Return a table on the same intervals for each row of other hazards."""
        lived = lived_under(hazards, self.width, self.hazard, self.ax)
        return [replace(self, hazard=h, lived=t) for h, t in zip(hazards, lived, strict=True)]

    def grouped(self, starts: Array, end: float = np.inf) -> "Survival":
        """Merge the intervals into groups, which start and end where some intervals do.

        The last group of a closed table is open, unless `end` comes first.
        """
        first, stop = self.age.searchsorted(starts - 1e-9), self.age.searchsorted(end - 1e-9)
        log_lx, closed = self.log_lx, self.closed and end >= self.end - 1e-9
        reaching = np.exp(
            log_lx[first[0] : stop] - log_lx[first].repeat(np.diff(first, append=stop))
        )
        lived = np.add.reduceat(reaching * self.lived[first[0] : stop], first - first[0])
        hazard = np.add.reduceat(self.hazard[:stop], first)
        if closed:
            hazard[-1] = 1 / lived[-1]
        width = np.diff(self.age[first], append=np.inf if closed else min(end, self.end))
        return Survival(self.age[first], width, hazard, lived, closed)

    def check(self, age: float, to: float, what: str, remedy: str) -> None:
        """Refuse an age outside the table, and a value that needs ages beyond its end."""
        if not self.age[0] <= age < self.end:
            top = "up" if self.end == np.inf else f"to below {self.end:g}"
            raise MortlawError(
                f"Age {age:g} is outside the table, which covers ages from {self.age[0]:g} {top}."
            )
        if to > self.end + 1e-9 and not self.closed:
            needs = "the whole of life" if to == np.inf else f"ages up to {to:g}"
            raise MortlawError(
                f"{what} needs {needs}, but the table stops at {self.end:g} with people still "
                f"alive. Extend the rates with close(data), or {remedy}. A cohort's table may "
                "need a longer forecast."
            )

    def expectancy(self, age: float, to: float) -> float:
        """Return the years lived between two ages, per person alive at the first."""
        to = min(to, self.end)
        first = int(self.age.searchsorted(age, "right")) - 1
        last = max(int(self.age.searchsorted(to)) - 1, first)
        if self.width[first] == np.inf:
            return self._inside(first, to - age)[1]
        alive, before = self._inside(first, age - self.age[first])
        final = self._inside(last, to - self.age[last])[1]
        if first == last:
            return (final - before) / alive
        reaching = np.exp(-self.hazard[first:last].cumsum())
        later = reaching[:-1] @ self.lived[first + 1 : last] + reaching[-1] * final
        return float(self.lived[first] - before + later) / alive

    def log_alive(self, age: float, times: Array, uniform: bool = True) -> Array:
        """Return the log chance of living for `times` more years.

        Within a year of age deaths are `uniform`, or else the force is constant.
        """
        start, width, hazard = self.yearly
        first = int(start.searchsorted(age, "right")) - 1
        start, width, hazard = start[first:], width[first:], hazard[first:]
        at = np.append(age, age + times)
        i = start.searchsorted(at, "right") - 1
        is_open = np.isinf(width[i])
        part = (at - start[i]) / np.where(is_open, 1, width[i])
        with np.errstate(divide="ignore", invalid="ignore"):
            even = np.log1p(np.minimum(part, 1) * np.expm1(-hazard[i]))
            # No constant force gives q = 1, so such a year has uniform deaths in any case.
            within = np.where(~is_open & (uniform | np.isinf(hazard[i])), even, -part * hazard[i])
        log_sf = within - np.append(0, hazard[:-1].cumsum())[i]
        if self.closed:
            log_sf[1:][at[1:] >= self.end - 1e-9] = -np.inf
        return log_sf[1:] - log_sf[0]

    def _inside(self, i: int, years: float) -> tuple[float, float]:
        """Return the survivors and the years lived some way into an interval, per entrant."""
        if years == 0:
            return 1.0, 0.0
        if years >= self.width[i]:
            return (np.exp(-self.hazard[i]) if years < np.inf else 0), float(self.lived[i])
        dead, lived = part_way(self.width[[i]], self.hazard[[i]], self.lived[[i]], years)
        return 1 - dead.item(), lived.item()
