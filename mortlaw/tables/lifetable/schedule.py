"""`Schedule`: a batch of mortality schedules, the only route from a model's rates to a life table.

Predicted survival and life expectancy, the life tables of fits and forecasts, and the life
expectancies of the Linear-Link model are all computed from a `Schedule`, so they always agree.
"""

from dataclasses import dataclass, replace

import numpy as np

from mortlaw._typing import Array, Numbers
from mortlaw.errors import DataError, MortlawError
from mortlaw.notes import Note
from mortlaw.tables.closure.kannisto import has_logit, kannisto_rates
from mortlaw.tables.lifetable.table import LifeTable, from_rates, from_survival
from mortlaw.tables.rates.conventions import (
    cum_hazard_from_mx,
    mx_from_cum_hazard,
    partial_interval,
    remaining_years,
    years_lived,
)

#: The quantities that `Schedule.read` returns.
QUANTITIES = ("qx", "mx", "mu", "sx", "dx", "ex")

#: The quantities whose value at one age depends on the rates at other ages.
CUMULATIVE = ("sx", "dx", "ex")

#: The default limiting age.
DEFAULT_OMEGA = 110

#: The highest limiting age that is accepted, so that a table fits in memory.
MAX_OMEGA = 100_000

#: Rates that end before this age say too little about old age to be extrapolated.
_MIN_END_TO_EXTRAPOLATE = 75


@dataclass(frozen=True, eq=False)
class Schedule:
    """Many life tables on the same age intervals, held as arrays whose last axis is age.

    Where there are several tables, the first is usually the estimate. The others are simulations,
    or come from perturbed parameters.

    Attributes
    ----------
    age, width : ndarray
        The start and the length of each interval.
    cum_hazard : ndarray
        -ln(1 - q), or the force of mortality per year in an open age group.
    lived : ndarray
        The years lived in each interval per person who enters it.
    mx : ndarray
        The central death rate.
    omega : float
        The limiting age.
    integrated : bool
        Whether `cum_hazard` and `lived` are integrals of a mortality law. If not, they were derived
        from rates by the assumptions in `rates.conventions`.
    notes : tuple of str
        The notes that any table or prediction from this schedule must carry.
    closure : Schedule or None
        The schedule for `whole` to return instead of this one. It is set where a law's life table
        must be closed with other rates than those that the law predicts.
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
    def from_rates(
        cls, age: Array, width: Array, force: Array, omega: float, quantity: str = "mx"
    ) -> "Schedule":
        """Return the schedule for a rate in each interval.

        `force` holds central death rates if `quantity` is "mx", and -ln(1 - q) / width if "qx".
        """
        mx = force if quantity == "mx" else mx_from_cum_hazard(age, width, force * width)
        cum_hazard = cum_hazard_from_mx(age, width, mx)
        lived = years_lived(width, cum_hazard, mx)
        return cls(age=age, width=width, cum_hazard=cum_hazard, lived=lived, mx=mx, omega=omega)

    @classmethod
    def from_integrals(
        cls, age: Array, width: Array, hazard: Array, lived: Array, omega: float
    ) -> "Schedule":
        """Return the schedule for a law's cumulative `hazard` and years `lived` in each interval.

        The central death rate is q / (L/l). At single ages from 1 on it is -ln(1 - q) instead,
        which matches the conversion of observed rates.
        """
        cum_hazard = np.maximum(hazard, 0)
        lived = np.clip(lived, 1e-300, width)
        mx = np.where((width == 1) & (age >= 1), cum_hazard, -np.expm1(-cum_hazard) / lived)
        return cls(
            age=age,
            width=width,
            cum_hazard=cum_hazard,
            lived=lived,
            mx=mx,
            omega=omega,
            integrated=True,
        )

    @property
    def end(self) -> float:
        """The age at which the last interval ends, which is infinite for an open age group."""
        return float(self.age[-1] + self.width[-1])

    @property
    def closed(self) -> bool:
        """Whether the tables run to the end of life: to `omega` for a law, or to an open group."""
        if self.integrated:
            return self.end > self.omega - 1e-9
        return self.end == np.inf

    def with_notes(self, *notes: str, first: bool = False) -> "Schedule":
        """Return a copy with these notes added: before its own if `first`, and otherwise after."""
        all_notes = (*notes, *self.notes) if first else (*self.notes, *notes)
        return replace(self, notes=tuple(dict.fromkeys(all_notes)))

    def with_force(self, force: Array) -> "Schedule":
        """Return a copy with a constant `force` in each interval where that is not NaN."""
        replaced = ~np.isnan(force)
        cum_hazard = force * self.width
        return replace(
            self,
            cum_hazard=np.where(replaced, cum_hazard, self.cum_hazard),
            lived=np.where(replaced, -np.expm1(-cum_hazard) / force, self.lived),
            mx=np.where(replaced, force, self.mx),
        )

    def scaled(self, ratio: Array) -> "Schedule":
        """Return a copy with the force of mortality in each interval multiplied by `ratio`."""
        if not self.integrated:
            scaled = self.from_rates(self.age, self.width, self.mx * ratio, self.omega)
            return scaled.with_notes(*self.notes)
        # The years lived change by the same factor as they would under a constant force.
        cum_hazard = np.maximum(self.cum_hazard, 1e-300)
        lived = self.lived * np.expm1(-cum_hazard * ratio) / (np.expm1(-cum_hazard) * ratio)
        scaled = self.from_integrals(self.age, self.width, cum_hazard * ratio, lived, self.omega)
        closure = None if self.closure is None else self.closure.scaled(ratio)
        return replace(scaled, notes=self.notes, closure=closure)

    def to_end_of_life(self) -> "Schedule":
        """Return the schedule for the whole of life, which life tables and expectancies need.

        Rates that end at age 75 or later are extended to `omega` by Kannisto's law. Rates that end
        earlier are returned unchanged. A law's schedule is not extended, but is replaced by its
        `closure` if it has one.
        """
        gaps = ~np.isclose(np.diff(self.age), self.width[:-1])
        if gaps.any():
            raise DataError(
                f"The fitted ages have a gap or an overlap after age {self.age[gaps.argmax()]:g}, "
                "so they do not form a life table. Fit the model to consecutive ages."
            )
        if self.integrated:
            return (self.closure or self)._with_note_on_limiting_age()
        if self.closed or self.end < _MIN_END_TO_EXTRAPOLATE:
            return self
        return self._extended_by_kannisto()

    def _extended_by_kannisto(self) -> "Schedule":
        """Return the schedule with single ages added up to `omega`, which starts an open group."""
        end = self.end
        if self.age[0] <= 80 and end >= 90:
            low, high = 80.0, 89.0
        else:
            low, high = max(end - 10, self.age[0]), end - 1
        middle_age = self.age + (self.width - 1) / 2  # such as 82 for the group 80-84

        # An extreme simulation may have too few rates below 1 to fit. Its rates are capped for the
        # fit, so that it does not cause an error for the whole batch.
        usable = has_logit(self.mx) & (middle_age >= low) & (middle_age <= high)
        needs_cap = (usable.sum(axis=-1, keepdims=True) < 2) & (self.mx > 0)
        mx_to_fit = np.where(needs_cap, self.mx.clip(max=0.999), self.mx)

        new_ages = np.arange(end, max(self.omega, end) + 0.5)
        new_mx = kannisto_rates(middle_age, mx_to_fit, (low, high), new_ages)
        extended = self.from_rates(
            age=np.append(self.age, new_ages),
            width=np.append(self.width, np.diff(new_ages, append=np.inf)),
            force=np.concatenate([self.mx, new_mx], axis=-1),
            omega=self.omega,
        )
        note = Note(
            "kannisto_extrapolation",
            f"From age {end:g} on, the rates are extrapolated by Kannisto's law, fitted to ages "
            f"{low:g} to {high:g}.",
        )
        return extended.with_notes(*self.notes, note)

    def _with_note_on_limiting_age(self) -> "Schedule":
        """Return the schedule, with a note if more than 1% of lives reach the limiting age."""
        if not self.closed:
            return self
        survival = np.exp(-self.cum_hazard[0].sum())
        if not survival > 0.01:
            return self
        note = Note(
            "survivors_at_limiting_age",
            f"Of the lives at age {self.age[0]:g}, {survival:.0%} reach the limiting age, "
            f"{self.omega:g}. The years lived after that age are not counted. To count them, "
            "raise omega=.",
        )
        return self.with_notes(note)

    def _split_at(self, ages: Array) -> "Schedule":
        """Return the schedule with its intervals split at `ages`, by `partial_interval`."""
        inside = ages[(ages > self.age[0]) & (ages < self.end - 1e-9)]
        boundaries = np.append(self.age, self.age + self.width).round(9)
        new_boundaries = np.setdiff1d(inside.round(9), boundaries)
        if not len(new_boundaries):
            return self
        age = np.union1d(self.age, new_boundaries)
        width = np.diff(age, append=self.end)

        parent = np.searchsorted(self.age, age, "right") - 1
        parent_width = self.width[parent]
        parent_cum_hazard = self.cum_hazard[..., parent]
        parent_lived = self.lived[..., parent]
        offset = age - self.age[parent]
        # An open age group gives NaN here, and keeps its parent's values below.
        with np.errstate(invalid="ignore", divide="ignore"):
            dead_by_start, lived_by_start = partial_interval(
                parent_width, parent_cum_hazard, parent_lived, offset
            )
            dead_by_end, lived_by_end = partial_interval(
                parent_width, parent_cum_hazard, parent_lived, offset + width
            )
            cum_hazard = np.log1p(-dead_by_start) - np.log1p(-dead_by_end)
            lived = (lived_by_end - lived_by_start) / (1 - dead_by_start)

        unchanged = width == parent_width
        cum_hazard = np.where(unchanged, parent_cum_hazard, cum_hazard)
        lived = np.where(unchanged, parent_lived, lived)
        mx = np.where(unchanged, self.mx[..., parent], -np.expm1(-cum_hazard) / lived)
        return replace(self, age=age, width=width, cum_hazard=cum_hazard, lived=lived, mx=mx)

    def expectancy(self) -> Array:
        """Return the expected years lived from the start of each interval to the schedule's end."""
        return remaining_years(np.exp(-self.cum_hazard), self.lived)

    def read(self, which: str, age: Array, width: Array) -> Array:
        """Return one of `QUANTITIES` for the intervals that have these ages and widths.

        The intervals need not match those of the schedule. "mu" gives the central death rate, as
        "mx" does. "sx" and "dx" are per life at the schedule's first age. The last axis of the
        result has one element for each interval.
        """
        self._check_readable(which, age, width)
        # After the split, each requested interval is the run of intervals from `first` to `last`.
        split = self._split_at(np.append(age, age + width))
        first = np.searchsorted(split.age, age + 1e-9) - 1
        last = np.maximum(np.searchsorted(split.age, age + width - 1e-9) - 1, first)
        is_single = first == last
        if which == "ex":
            # A law's table has no years of life beyond its limiting age.
            return split.expectancy()[..., first] * np.where(age < self.end, 1.0, 0.0)
        if which in ("mx", "mu") and is_single.all():
            return split.mx[..., first]

        step_hazard = np.where(np.isinf(split.width), np.inf, split.cum_hazard)
        hazard_to_start = np.cumsum(np.insert(step_hazard, 0, 0, axis=-1), axis=-1)
        if which == "sx":
            return np.exp(-hazard_to_start[..., first])
        hazard_over_run = hazard_to_start[..., last + 1] - hazard_to_start[..., first]
        cum_hazard = np.where(is_single, step_hazard[..., first], hazard_over_run)
        if which in ("qx", "dx"):
            qx = np.where(np.isinf(width), 1, -np.expm1(-cum_hazard))
            return qx if which == "qx" else qx * np.exp(-hazard_to_start[..., first])

        ex = np.insert(split.expectancy(), len(split.age), 0, axis=-1)
        lived = ex[..., first] - np.exp(-cum_hazard) * ex[..., last + 1]
        return np.where(is_single, split.mx[..., first], -np.expm1(-cum_hazard) / lived)

    def _check_readable(self, which: str, age: Array, width: Array) -> None:
        """Raise an error if the arguments of `read` need ages that the schedule does not have."""
        needs_whole_life = which == "ex" or (which == "mx" and np.isinf(width).any())
        if needs_whole_life and not self.closed:
            raise DataError(
                f"The ages end at {self.end:g}, which is too young to close the table, so life "
                f"expectancy is not known. Fit ages up to {_MIN_END_TO_EXTRAPOLATE} or more, or "
                "extend the data first with close(data)."
            )
        outside = age < self.age[0]
        if not self.integrated:
            outside = outside | (age > self.end - 1e-9)
        if outside.any():
            raise DataError(
                f"The fit has no rate for age = {age[outside][0]:g}, because its life tables run "
                f"from {self.age[0]:g} to {self.end:g}. Choose ages in that range."
            )

    def checked(self) -> "Schedule":
        """Return the schedule, or raise an error if its first table has an invalid hazard."""
        invalid = ~np.isfinite(self.cum_hazard[0])
        if invalid.any():
            raise DataError(
                f"The law is not valid at age {self.age[invalid.argmax()]:g}, where its death rate "
                "is infinite or negative. Use a lower omega=, or replace the rates from a younger "
                "age with close()."
            )
        return self

    def table(self, member: int = 0) -> LifeTable:
        """Return the `LifeTable` for the table at position `member` in the batch."""
        if not self.integrated:
            return from_rates(self.age, self.width, mx=self.mx[member], notes=self.notes)
        edges = np.append(self.age, self.end)
        log_sf = -np.append(0, self.cum_hazard[member].cumsum())
        return from_survival(edges, log_sf, self.lived[member], self.notes, self.closed)


def expectancy_at_start(age: Array, width: Array, mx: Array) -> Array:
    """Return the expected years lived over consecutive intervals, per life at the first age.

    `mx` holds the central death rates of one table or many, with age along its last axis.
    """
    return Schedule.from_rates(age, width, mx, np.inf).expectancy()[..., 0]


def single_years(first: float, omega: float, cuts: Numbers = ()) -> tuple[Array, Array]:
    """Return the ages and widths of one-year intervals from `first` to `omega`, split at `cuts`."""
    if not first < omega:
        raise DataError(f"Age {first:g} is not below the limiting age, {omega:g}. Raise omega=.")
    edges = np.union1d(np.append(np.arange(first, omega), omega), np.clip(cuts, first, omega))
    return edges[:-1], np.diff(edges)


def check_omega(omega: object) -> None:
    """Raise an error unless the limiting age is a number above 0 and at most `MAX_OMEGA`."""
    if not isinstance(omega, int | float | np.number) or not 0 < float(omega) <= MAX_OMEGA:
        raise MortlawError(
            f"omega= takes the limiting age, such as {DEFAULT_OMEGA}. It must be a number above 0 "
            f"and at most {MAX_OMEGA:,}, not {omega!r}."
        )
