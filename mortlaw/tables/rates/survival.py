"""`SurvivalCurve`: the survival probabilities and years lived between any two ages of a table.

It holds the numbers behind a `LifeTable`. `curve_from_rates` and `curve_from_log_survival` check
their inputs and build one. The module `conventions` defines the names of the arrays.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mortlaw._typing import Array, Numbers
from mortlaw.errors import DataError, MortlawError
from mortlaw.notes import Note
from mortlaw.tables.rates.checks import check_consecutive, refuse_ages
from mortlaw.tables.rates.conventions import (
    ax_from_years_lived,
    cum_hazard_from_mx,
    partial_interval,
    years_lived,
    years_lived_after_change,
)
from mortlaw.tables.rates.table_rates import reconcile_rates


@dataclass(frozen=True, eq=False)
class SurvivalCurve:
    """Survival over consecutive age intervals, with no missing rates.

    Values are conditional on reaching the age that is asked about. They are not ratios of
    survivors from birth, which can underflow at high ages.

    Attributes
    ----------
    age, width : ndarray
        The start and the length of each interval.
    cum_hazard : ndarray
        -ln(1 - q), or the force of mortality per year in an open age group.
    lived : ndarray
        The years lived in each interval per person who enters it.
    closed : bool
        Whether the curve runs to the end of life. If so, anyone who reaches the end of the last
        interval dies at that age.
    """

    age: Array
    width: Array
    cum_hazard: Array
    lived: Array
    closed: bool

    @property
    def end(self) -> float:
        """The age at which the last interval ends, which is infinite for an open age group."""
        return float(self.age[-1] + self.width[-1])

    @cached_property
    def ax(self) -> Array:
        """The mean years lived in each interval by those who die before its end."""
        return ax_from_years_lived(self.width, self.cum_hazard, self.lived)

    @property
    def qx(self) -> Array:
        """The probability of death in each interval, which is 1 in the last of a closed curve."""
        qx = -np.expm1(-self.cum_hazard)
        return np.append(qx[:-1], 1) if self.closed else qx

    @property
    def log_lx(self) -> Array:
        """The log probability of surviving from the first age to the start of each interval."""
        return -np.append(0, self.cum_hazard[:-1].cumsum())

    def columns(self) -> dict[str, Array]:
        """Return the columns `age`, `width`, `mx`, `qx` and `ax`, which determine the curve."""
        qx = self.qx
        ax = np.append(self.ax[:-1], self.lived[-1]) if self.closed else self.ax
        with np.errstate(divide="ignore", over="ignore"):
            mx = qx / self.lived
        return {"age": self.age, "width": self.width, "mx": mx, "qx": qx, "ax": ax}

    def with_cum_hazards(self, cum_hazards: Array) -> list["SurvivalCurve"]:
        """Return a curve on the same intervals for each row of a matrix of cumulative hazards."""
        all_lived = years_lived_after_change(cum_hazards, self.width, self.cum_hazard, self.ax)
        return [
            replace(self, cum_hazard=cum_hazard, lived=lived)
            for cum_hazard, lived in zip(cum_hazards, all_lived, strict=True)
        ]

    def grouped(self, starts: Array, end: float = np.inf) -> "SurvivalCurve":
        """Return the curve with its intervals merged into wider age groups.

        The groups begin at `starts` and the last stops at `end`. These ages must be boundaries of
        the intervals. If the groups reach the end of a closed curve, the last group is open.
        """
        group_starts = self.age.searchsorted(starts - 1e-9)
        first = group_starts[0]
        stop = self.age.searchsorted(end - 1e-9)
        closed = self.closed and end >= self.end - 1e-9

        log_lx = self.log_lx
        log_lx_at_group_start = log_lx[group_starts].repeat(np.diff(group_starts, append=stop))
        survival_in_group = np.exp(log_lx[first:stop] - log_lx_at_group_start)
        lived = np.add.reduceat(survival_in_group * self.lived[first:stop], group_starts - first)
        cum_hazard = np.add.reduceat(self.cum_hazard[:stop], group_starts)
        if closed:
            cum_hazard[-1] = 1 / lived[-1]

        age = self.age[group_starts]
        width = np.diff(age, append=np.inf if closed else min(end, self.end))
        return SurvivalCurve(
            age=age, width=width, cum_hazard=cum_hazard, lived=lived, closed=closed
        )

    def check_covers(self, age: float, to: float, quantity: str, alternative: str) -> None:
        """Raise an error unless the curve gives survival from `age` to the age `to`.

        In the message, `quantity` names what was asked for, as in "This annuity". `alternative`
        says how to avoid the later ages, as in "give a shorter term".
        """
        if not self.age[0] <= age < self.end:
            upper = "upwards" if self.end == np.inf else f"to below {self.end:g}"
            raise MortlawError(
                f"Age {age:g} is outside the table, which covers ages from {self.age[0]:g} "
                f"{upper}. Choose an age in that range."
            )
        if to > self.end + 1e-9 and not self.closed:
            needed = "to the end of life" if to == np.inf else f"up to age {to:g}"
            raise MortlawError(
                f"{quantity} needs death rates {needed}, but the table stops at {self.end:g} with "
                f"people still alive. Extend the rates with close(data), or {alternative}. If the "
                "table follows a cohort through a forecast, forecast more years."
            )

    def expectancy(self, age: float, to: float) -> float:
        """Return the expected years lived between `age` and `to`, per person alive at `age`."""
        to = min(to, self.end)
        first = int(self.age.searchsorted(age, "right")) - 1
        last = max(int(self.age.searchsorted(to)) - 1, first)
        if self.width[first] == np.inf:
            # The force of mortality is constant, so the starting age does not matter.
            _, lived = self._within_interval(first, to - age)
            return lived

        alive_at_age, lived_before_age = self._within_interval(first, age - self.age[first])
        _, lived_in_last = self._within_interval(last, to - self.age[last])
        if first == last:
            return (lived_in_last - lived_before_age) / alive_at_age
        entering = np.exp(-self.cum_hazard[first:last].cumsum())
        lived_later = entering[:-1] @ self.lived[first + 1 : last] + entering[-1] * lived_in_last
        return float(self.lived[first] - lived_before_age + lived_later) / alive_at_age

    def log_survival(self, age: float, times: Array, uniform_deaths: bool = True) -> Array:
        """Return the log probability that a person of `age` survives each of `times`, in years.

        Within each year of age, deaths are uniformly distributed if `uniform_deaths` is true.
        Otherwise the force of mortality is constant.
        """
        starts, widths, cum_hazards = self._single_years
        first = int(starts.searchsorted(age, "right")) - 1
        starts = starts[first:]
        widths = widths[first:]
        cum_hazards = cum_hazards[first:]

        ages = np.append(age, age + times)
        interval = starts.searchsorted(ages, "right") - 1
        cum_hazard = cum_hazards[interval]
        is_open = np.isinf(widths[interval])
        fraction = (ages - starts[interval]) / np.where(is_open, 1, widths[interval])
        # No constant force gives q = 1, so such a year always has uniform deaths.
        is_uniform = ~is_open & (uniform_deaths | np.isinf(cum_hazard))
        with np.errstate(divide="ignore", invalid="ignore"):
            under_uniform = np.log1p(np.minimum(fraction, 1) * np.expm1(-cum_hazard))
            within_year = np.where(is_uniform, under_uniform, -fraction * cum_hazard)

        log_sf = within_year - np.append(0, cum_hazards[:-1].cumsum())[interval]
        if self.closed:
            log_sf[1:][ages[1:] >= self.end - 1e-9] = -np.inf
        return log_sf[1:] - log_sf[0]

    @cached_property
    def _single_years(self) -> tuple[Array, Array, Array]:
        """The ages, widths and cumulative hazards after age groups are split into single years."""
        year_counts = np.where(np.isinf(self.width), 1, np.ceil(self.width - 1e-9)).astype(int)
        if (year_counts == 1).all():
            return self.age, self.width, self.cum_hazard
        ages = []
        cum_hazards = []
        for interval, count in enumerate(year_counts):
            since_start = [0.0]
            for year in range(1, count):
                alive, _ = self._within_interval(interval, year)
                since_start.append(-np.log(alive))
            since_start.append(self.cum_hazard[interval])
            ages.append(self.age[interval] + np.arange(count))
            cum_hazards.append(np.diff(since_start))
        age = np.concatenate(ages)
        return age, np.diff(age, append=self.end), np.concatenate(cum_hazards)

    def _within_interval(self, interval: int, years: float) -> tuple[float, float]:
        """Return the survivors and the years lived, per entrant, `years` into one interval."""
        if years == 0:
            return 1.0, 0.0
        if years >= self.width[interval]:
            alive = np.exp(-self.cum_hazard[interval]) if years < np.inf else 0
            return alive, float(self.lived[interval])
        row = [interval]
        dead, lived = partial_interval(
            self.width[row], self.cum_hazard[row], self.lived[row], years
        )
        return 1 - dead.item(), lived.item()


def curve_from_rates(
    age: Numbers, width: Numbers, mx: Numbers | None, qx: Numbers | None, ax: Numbers | None
) -> tuple[SurvivalCurve, list[str]]:
    """Return the survival curve that some rates imply, with notes on values that were not used.

    Each argument but `age` may be one number for all ages. `reconcile_rates` says how the rates
    are combined. The curve is closed if its last interval is open or has a q of 1.
    """
    x = np.array(age, float)
    n = np.full(x.shape, width, float)
    m = np.full(x.shape, np.nan if mx is None else mx, float)
    check_consecutive(x, n)

    notes: list[str] = []
    if qx is None and ax is None:
        _check_central_rates(x, m)
        cum_hazard = cum_hazard_from_mx(x, n, m)
    else:
        q = np.full(x.shape, np.nan if qx is None else qx, float)
        a = np.full(x.shape, np.nan if ax is None else ax, float)
        refuse_ages(x, (q < 0) | (q > 1), "'qx' is not between 0 and 1", "Correct it.")
        if (q[:-1] == 1).any():
            stop = int((q == 1).argmax()) + 1
            notes.append(note_on_ages_after_certain_death(x[stop - 1]))
            x, n, m, q, a = (column[:stop] for column in (x, n, m, q, a))
        cum_hazard, m, ax_notes = reconcile_rates(x, n, m, q, a)
        notes += ax_notes
        _check_central_rates(x, m)

    is_open = n[-1] == np.inf
    if is_open and m[-1] == 0:
        raise DataError(
            f"Nobody dies in the open group {x[-1]:g}+, so life expectancy would be infinite. "
            "Replace the rates at the oldest ages with close(data)."
        )
    curve = SurvivalCurve(
        age=x,
        width=n,
        cum_hazard=cum_hazard,
        lived=years_lived(n, cum_hazard, m),
        closed=bool(is_open or cum_hazard[-1] == np.inf),
    )
    return curve, notes


def curve_from_log_survival(
    edges: Numbers, log_sf: Numbers, lived: Numbers, closed: bool
) -> SurvivalCurve:
    """Return the survival curve with the log survival `log_sf` at the ages `edges`.

    `lived` has one element fewer: the years lived per entrant between each edge and the next.
    The curve ends at the first edge where survival is 0, if there is one.
    """
    edges = np.array(edges, float)
    log_sf = np.array(log_sf, float)
    lived = np.array(lived, float)
    extinct = log_sf == -np.inf
    refuse_ages(edges[:1], extinct[:1], "Nobody is alive", "Start the table at a younger age.")
    if extinct.any():
        last = int(extinct.argmax())
        edges = edges[: last + 1]
        log_sf = log_sf[: last + 1]
        lived = lived[:last]

    age = edges[:-1]
    width = edges[1:] - edges[:-1]
    cum_hazard = log_sf[:-1] - log_sf[1:]
    # Rounding can make a flat survival function rise very slightly.
    valid = (cum_hazard >= -1e-12) & (lived >= 0)
    refuse_ages(age, ~valid, "Survival rises or is undefined", "Check the law's parameters.")
    return SurvivalCurve(
        age=age,
        width=width,
        cum_hazard=np.maximum(cum_hazard, 0),
        lived=np.minimum(lived, width),
        closed=closed,
    )


def note_on_ages_after_certain_death(age: float) -> Note:
    """Return the note for rates that are dropped because they follow a q of 1 at `age`."""
    return Note(
        "ages_after_certain_death",
        f"q is 1 at age {age:g}, so nobody lives longer and the later ages are left out. If people "
        "do live longer, correct that value.",
    )


def _check_central_rates(age: Array, mx: Array) -> None:
    """Raise a `DataError` unless every central rate is finite and at least 0."""
    valid = (mx >= 0) & (mx < np.inf)
    refuse_ages(age, ~valid, "The rate is missing, negative or infinite", "Correct it.")
