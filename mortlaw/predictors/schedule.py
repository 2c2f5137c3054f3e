"""Whole age schedules of mortality, in batches: what life tables and forecasts are made from."""

from dataclasses import dataclass, replace

import numpy as np

from mortlaw._typing import Array
from mortlaw.errors import DataError
from mortlaw.tables import expectancy_at_start, kannisto_rates
from mortlaw.tables.intervals import hazard_from_mx, years_lived
from mortlaw.tables.life import LifeTable, from_rates, from_survival


def remaining_years(alive: Array, years: Array) -> Array:
    """Sum the years lived backwards, so that nothing underflows."""
    ex, alive = years.T.copy(), alive.T
    for at in reversed(range(len(ex) - 1)):
        ex[at] += alive[at] * ex[at + 1]
    return ex.T


def _share_lived(hazard: Array) -> Array:
    return -np.expm1(-hazard) / hazard


@dataclass(frozen=True, eq=False)
class LawSchedule:
    """A law's exact integrals over consecutive intervals.

    Attributes
    ----------
    hazard, years : ndarray
        Batch by interval: -ln(1 - q), and the years lived by each life that enters.
    """

    age: Array
    width: Array
    hazard: Array
    years: Array
    omega: float

    @property
    def qx(self) -> Array:
        """The probability of death in each interval."""
        return -np.expm1(-self.hazard)

    @property
    def mx(self) -> Array:
        """The central rate, as it is fitted."""
        return np.where((self.width == 1) & (self.age >= 1), self.hazard, self.qx / self.years)

    @property
    def ex(self) -> Array:
        """Life expectancy at the start of each interval."""
        return remaining_years(np.exp(-self.hazard), self.years)

    def scaled(self, ratio: Array) -> "LawSchedule":
        """Multiply the force of mortality in each interval."""
        old = np.maximum(self.hazard, 1e-300)
        years = self.years * _share_lived(old * ratio) / _share_lived(old)
        return replace(self, hazard=old * ratio, years=np.clip(years, 1e-300, self.width))

    def table(self, member: int, notes: tuple[str, ...] = ()) -> LifeTable:
        """Return one member's life table."""
        edges = np.append(self.age, self.age[-1] + self.width[-1])
        if edges[-1] < self.omega - 1e-9:  # a cohort that is still alive: the table is not closed
            return from_rates(self.age, self.width, qx=self.qx[member], notes=notes)
        log_sf = -np.cumsum(np.append(0, self.hazard[member]))
        return from_survival(edges, log_sf, self.years[member], notes)


@dataclass(frozen=True, eq=False)
class RateSchedule:
    """Central rates (batch by interval), which Kannisto's law carries on to the limiting age."""

    age: Array
    width: Array
    mx: Array
    omega: float
    from_qx: bool = False

    @property
    def qx(self) -> Array:
        """The probability of death in each interval."""
        return -np.expm1(-np.maximum(self.mx, 1e-300) * self.width)

    @property
    def _fit_ages(self) -> tuple[float, float] | None:
        """The ages that the closure is fitted on, if there is one."""
        end = self.age[-1] + self.width[-1]
        if np.isinf(end) or end < 75:
            return None
        return (
            (80, 89) if self.age[0] <= 80 and end >= 90 else (max(end - 10, self.age[0]), end - 1)
        )

    def closed(self) -> tuple[Array, Array, Array]:
        """Return ages, widths and rates, with an open group at the end wherever that can be."""
        if not self._fit_ages:
            return self.age, self.width, self.mx
        end = self.age[-1] + self.width[-1]
        more = np.arange(end, max(self.omega, end) + 0.5)
        width = np.append(np.ones(len(more) - 1), np.inf)
        # A group's rate belongs to its middle; `kannisto_rates` takes single ages.
        middle, (low, high) = self.age + (self.width - 1) / 2, self._fit_ages
        # One wild simulated path, with no rate between 0 and 1 to fit, must not stop the rest.
        usable = (self.mx > 0) & (self.mx < 1) & (middle >= low) & (middle <= high)
        wild = (usable.sum(axis=-1, keepdims=True) < 2) & (self.mx > 0)
        rates = kannisto_rates(
            middle, np.where(wild, self.mx.clip(max=0.999), self.mx), (low, high), more
        )
        return (
            np.append(self.age, more),
            np.append(self.width, width),
            np.concatenate([self.mx, rates], axis=-1),
        )

    def expectancy(self, first: int = 0) -> Array:
        """Return life expectancy at the start of one interval."""
        age, width, mx = self._whole()
        return expectancy_at_start(age[first:], width[first:], mx[..., first:])

    def _whole(self) -> tuple[Array, Array, Array]:
        age, width, mx = self.closed()
        if np.isfinite(width[-1]):
            raise DataError(
                f"The ages end at {age[-1] + width[-1]:g}, too young to close the table, so life "
                "expectancy is not known. Fit ages up to 75 or more, or close() the data first."
            )
        return age, width, mx

    @property
    def ex(self) -> Array:
        """Life expectancy at the start of each interval."""
        age, width, mx = self._whole()
        hazard = hazard_from_mx(age, width, mx)
        return remaining_years(np.exp(-hazard), years_lived(width, hazard, mx))[:, : len(self.age)]

    def scaled(self, ratio: Array) -> "RateSchedule":
        """Multiply the force of mortality in each interval."""
        return replace(self, mx=self.mx * ratio)

    def table(self, member: int, notes: tuple[str, ...] = ()) -> LifeTable:
        """Return one member's life table."""
        age, width, mx = replace(self, mx=self.mx[member]).closed()
        if fitted := self._fit_ages:
            notes = (
                *notes,
                f"From age {age[len(self.age)]:g} on, the rates follow Kannisto's law, fitted to "
                f"the rates between 0 and 1 at ages {fitted[0]:g} to {fitted[1]:g}.",
            )
        qx = -np.expm1(-mx * width) if self.from_qx else None
        return from_rates(age, width, mx=mx, qx=qx, notes=notes)


Schedule = LawSchedule | RateSchedule


def quantity_of(schedule: Schedule, which: str) -> Array:
    """Return one of the quantities of `predict`, with survival counted from the first age."""
    if which in ("sx", "dx"):
        qx = schedule.qx
        alive = np.cumprod(
            np.concatenate([np.ones_like(qx[:, :1]), 1 - qx[:, :-1]], axis=1), axis=1
        )
        return alive * qx if which == "dx" else alive
    return getattr(schedule, "mx" if which == "mu" else which)
