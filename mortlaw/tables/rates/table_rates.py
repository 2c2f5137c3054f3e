"""`TableRates`: the death rates of one table, in a form that does not depend on the data's columns.

Graduation, closure and the other tools transform a `TableRates`. Unlike a `SurvivalCurve`, it may
have missing rates and gaps between ages. The module `conventions` defines the names of the arrays.
"""

from dataclasses import dataclass, replace

import numpy as np

from mortlaw._typing import Array
from mortlaw.notes import Note
from mortlaw.tables.rates.checks import name_ages, refuse_ages
from mortlaw.tables.rates.conventions import cum_hazard_from_mx, mx_from_cum_hazard

#: The attributes of `TableRates` that have one value for each age interval.
_ARRAYS = ("age", "width", "cum_hazard", "mx", "ax", "deaths", "exposure")


@dataclass(frozen=True, eq=False)
class TableRates:
    """The rates of one table, for each age interval. NaN marks a value that the data do not give.

    Indexing with a slice, a mask or an array of positions selects intervals.

    Attributes
    ----------
    age, width : ndarray
        The start and the length of each interval, in order of age.
    cum_hazard : ndarray
        -ln(1 - q), or the force of mortality per year in an open age group.
    mx : ndarray
        The central death rate that corresponds to `cum_hazard`.
    ax : ndarray
        a(x), where the data give it.
    deaths, exposure : ndarray
        The counts, with exposure in person-years. Graduated rates have exposure but no deaths.
    notes : tuple of str
        What was assumed or changed in obtaining the rates.
    """

    age: Array
    width: Array
    cum_hazard: Array
    mx: Array
    ax: Array
    deaths: Array
    exposure: Array
    notes: tuple[str, ...] = ()

    @classmethod
    def from_cum_hazard(cls, age: Array, width: Array, cum_hazard: Array) -> "TableRates":
        """Return rates with these cumulative hazards, and with no counts or a(x)."""
        all_die = np.isinf(cum_hazard)
        mx = mx_from_cum_hazard(age, width, np.where(all_die, 0, cum_hazard))
        return cls(
            age=age,
            width=width,
            cum_hazard=cum_hazard,
            mx=np.where(all_die, 2 / width, mx),
            ax=np.full(len(age), np.nan),
            deaths=np.full(len(age), np.nan),
            exposure=np.full(len(age), np.nan),
        )

    def __len__(self) -> int:
        """Return the number of age intervals."""
        return len(self.age)

    def __getitem__(self, selection: Array | slice) -> "TableRates":
        """Return the selected intervals, with the same notes."""
        arrays = {name: getattr(self, name)[selection] for name in _ARRAYS}
        return TableRates(**arrays, notes=self.notes)

    @property
    def is_open(self) -> Array:
        """Whether each interval is an open age group."""
        return np.isinf(self.width)

    @property
    def qx(self) -> Array:
        """The probability of death. It is 1 only where death is certain, never by rounding."""
        below_one = np.minimum(-np.expm1(-self.cum_hazard), np.nextafter(1, 0))
        return np.where(self.is_open | np.isinf(self.cum_hazard), 1, below_one)

    @property
    def force(self) -> Array:
        """The mean force of mortality over each interval."""
        return self.cum_hazard / np.where(self.is_open, 1, self.width)

    @property
    def midpoint(self) -> Array:
        """The age at the middle of each interval."""
        return self.age + self.width / 2

    @property
    def age_range(self) -> str:
        """The first and the last age as text, such as "80 to 99". No interval may be open."""
        last_age = self.age[-1] + max(self.width[-1] - 1, 0)
        return f"{self.age[0]:g} to {last_age:g}"

    @property
    def has_exposure(self) -> bool:
        """Whether every finite rate, apart from that of an open age group, has an exposure."""
        exposure = self.exposure[np.isfinite(self.cum_hazard) & ~self.is_open]
        return len(exposure) > 0 and not np.isnan(exposure).any()

    def merge(self, other: "TableRates") -> "TableRates":
        """Return the intervals of both in order of age, with the notes of `self` only."""
        arrays = {name: np.append(getattr(self, name), getattr(other, name)) for name in _ARRAYS}
        return TableRates(**arrays, notes=self.notes)[np.argsort(arrays["age"])]

    def with_open_group(self, position: int, mx: float) -> "TableRates":
        """Return a copy in which an open age group with rate `mx` starts at interval `position`."""
        open_group = TableRates.from_cum_hazard(
            age=np.array([self.age[position]], float),
            width=np.array([np.inf]),
            cum_hazard=np.array([mx], float),
        )
        return self[:position].merge(open_group)

    def with_notes(self, *notes: str) -> "TableRates":
        """Return a copy with these notes added."""
        return replace(self, notes=(*self.notes, *notes))

    def without_notes(self) -> "TableRates":
        """Return a copy with no notes."""
        return replace(self, notes=())


def common_intervals(first: TableRates, second: TableRates) -> tuple[TableRates, TableRates]:
    """Return both tables, restricted to the intervals that have the same age and width in both."""
    _, in_first, in_second = np.intersect1d(first.age, second.age, return_indices=True)
    same_width = first.width[in_first] == second.width[in_second]
    return first[in_first[same_width]], second[in_second[same_width]]


def reconcile_rates(
    age: Array, width: Array, mx: Array, qx: Array, ax: Array
) -> tuple[Array, Array, list[str]]:
    """Return consistent cumulative hazards and central rates, with notes, from m, q and a(x).

    Any value of `mx`, `qx` or `ax` may be NaN. An interval uses q if it has one, and otherwise m;
    an open age group always uses m. The other rate follows from q = n m / (1 + (n - a) m) where
    a(x) is given, and from the default conventions elsewhere.
    """
    is_open = width == np.inf
    uses_qx = ~(np.isnan(qx) | is_open)
    all_die = uses_qx & (qx == 1)
    cum_hazard = -np.log1p(-np.where(uses_qx & ~all_die, qx, 0))
    central_rate = np.where(uses_qx, mx_from_cum_hazard(age, width, cum_hazard), mx)
    if not uses_qx.all():
        from_mx = cum_hazard_from_mx(age, width, _invalid_to_nan(mx))
        cum_hazard = np.where(uses_qx, cum_hazard, from_mx)
    cum_hazard[all_die] = np.inf
    central_rate[all_die] = 2 / width[all_die]

    has_ax = ~(np.isnan(ax) | is_open)
    if not has_ax.any():
        return cum_hazard, central_rate, []

    refuse_ages(
        age,
        (ax < 0) | (ax > width),
        "'ax' is outside its interval",
        "Give the mean years lived in the interval by those who die, from 0 to its width.",
    )
    # Such values of a(x) would give an infinite m, or a q of 1 or more.
    impossible = has_ax & np.where(uses_qx, all_die & (ax == 0), ax * mx >= 1)
    rows = has_ax & ~impossible & uses_qx
    central_rate[rows] = qx[rows] / (width[rows] - (width[rows] - ax[rows]) * qx[rows])
    rows = has_ax & ~impossible & ~uses_qx
    cum_hazard[rows] = np.log1p(width[rows] * _invalid_to_nan(mx[rows]) / (1 - ax[rows] * mx[rows]))

    if not impossible.any():
        return cum_hazard, central_rate, []
    note = Note(
        "ax_inconsistent",
        f"'ax' is inconsistent with the death rate at {name_ages(age, impossible)}, so the default "
        "a(x) is used there. Check those values of 'ax'.",
    )
    return cum_hazard, central_rate, [note]


def _invalid_to_nan(mx: Array) -> Array:
    """Return the rates with NaN where they are negative or infinite, to avoid NumPy warnings."""
    return np.where((mx >= 0) & (mx < np.inf), mx, np.nan)
