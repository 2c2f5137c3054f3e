"""One table's rates, whichever columns the data gave them in."""

from dataclasses import dataclass, replace

import numpy as np

from mortlaw._typing import Array
from mortlaw.data.arrays import take_rows
from mortlaw.data.cells import Cells
from mortlaw.tables.rates.agreement import disagreements
from mortlaw.tables.rates.building import reconcile
from mortlaw.tables.rates.conventions import infant_ax, mx_from_hazard


@dataclass(frozen=True, eq=False)
class Rates:
    """The intervals of one table. NaN marks whatever the data do not give.

    Attributes
    ----------
    age, width : ndarray
    hazard : ndarray
        -ln(1 - q); the force per year in an open interval.
    mx : ndarray
        The central rate that goes with `hazard`.
    ax : ndarray
        Only where the data give it.
    deaths, exposure : ndarray
        Exposure is central. Graduated rates have exposure but no deaths.
    notes : tuple of str
    """

    age: Array
    width: Array
    hazard: Array
    mx: Array
    ax: Array
    deaths: Array
    exposure: Array
    notes: tuple[str, ...] = ()

    @classmethod
    def from_hazard(cls, age: Array, width: Array, hazard: Array) -> "Rates":
        """Return computed rates, which have no counts behind them."""
        certain = np.isinf(hazard)
        mx = np.where(certain, 2 / width, mx_from_hazard(age, width, np.where(certain, 0, hazard)))
        return cls(age, width, hazard, mx, *np.full((3, len(age)), np.nan))

    def __len__(self) -> int:
        return len(self.age)

    def __getitem__(self, which: Array | slice) -> "Rates":
        return Rates(**take_rows(self._arrays(), which), notes=self.notes)

    def __add__(self, other: "Rates") -> "Rates":
        """Merge the intervals of two parts of a table, keeping the first part's notes."""
        both = {name: np.append(own, getattr(other, name)) for name, own in self._arrays().items()}
        return Rates(**both, notes=self.notes)[np.argsort(both["age"])]

    @property
    def is_open(self) -> Array:
        """Which intervals have no end."""
        return np.isinf(self.width)

    @property
    def qx(self) -> Array:
        """The probability of death, which is 1 only where death is certain."""
        below_one = np.minimum(-np.expm1(-self.hazard), np.nextafter(1, 0))
        return np.where(self.is_open | np.isinf(self.hazard), 1, below_one)

    @property
    def force(self) -> Array:
        """The mean force of mortality over each interval."""
        return self.hazard / np.where(self.is_open, 1, self.width)

    @property
    def middle(self) -> Array:
        """The middle of each interval."""
        return self.age + self.width / 2

    @property
    def span(self) -> str:
        """The ages of closed intervals, as in "80 to 99"."""
        return f"{self.age[0]:g} to {self.age[-1] + max(self.width[-1] - 1, 0):g}"

    @property
    def has_exposure(self) -> bool:
        """Whether every rate that is known has an exposure to weight it."""
        known = self.exposure[np.isfinite(self.hazard) & ~self.is_open]
        return bool(len(known) and not np.isnan(known).any())

    def opened(self, start: int, rate: float) -> "Rates":
        """Replace the intervals from position `start` on by an open one."""
        return self[:start] + Rates.from_hazard(*np.array([[self.age[start]], [np.inf], [rate]]))

    def noting(self, *notes: str) -> "Rates":
        """Add notes."""
        return replace(self, notes=(*self.notes, *notes))

    def without_notes(self) -> "Rates":
        """Drop the notes, once they are kept elsewhere."""
        return replace(self, notes=())

    def _arrays(self) -> dict[str, Array]:
        return {name: values for name, values in vars(self).items() if name != "notes"}


def read_rates(cells: Cells, a0: str | float | None = None) -> Rates:
    """Take each row's rate from its counts, else from `qx`, else from `mx`."""
    notes = disagreements(cells)
    cells, ending = _with_true_end(cells)
    notes += ending
    age, width, is_open = cells.age, cells.width, np.isinf(cells.width)
    names = "deaths", "exposure", "qx", "mx", "ax"
    deaths, exposure, qx, mx, ax = (_column(cells, name) for name in names)
    observed = _ratio(deaths, exposure)
    counted = ~np.isnan(observed)
    if cells.initial:
        cells.refuse(
            observed > 1,
            "There are more deaths than lives",
            "If exposure is in person-years, leave out exposure_type='initial'.",
        )
        qx = np.where(counted, observed, qx)
    else:
        qx, mx = np.where(counted, np.nan, qx), np.where(counted, observed, mx)
    if "ax" not in cells and "Lx" in cells and "lx" in cells:
        ax = _ax_from_person_years(cells)
    if is_open[-1] and np.isnan(mx[-1]):
        mx[-1], ending = _open_rate(cells, qx[-1])
        notes += ending
    elif np.isnan([mx[-1], qx[-1]]).all() and _dying_out(_column(cells, "lx")):
        qx[-1] = 1
        notes.append(f"The survivors at age {age[-1]:g}, the last given, all die in that interval.")
    if (certain := (qx == 1) & np.isnan(ax) & ~is_open).any():
        # Where everybody dies, a = e = L/l = 1/m.
        years = _years_left(cells)
        ax = np.where(certain & (years < width), years, ax)
    if age[0] == 0 and width[0] == 1 and a0 is not None and not np.isnan([mx[0], qx[0]]).all():
        ax[0] = infant_ax(a0, mx[0], qx[0])
    hazard, mx, remarks = reconcile(age, width, mx, qx, ax)
    if cells.initial:
        lives = np.where(is_open, np.nan, width) * exposure
        exposure = np.where(mx > 0, _ratio(-np.expm1(-hazard) * exposure, mx), lives)
    return Rates(age, width, hazard, mx, ax, deaths, exposure, (*notes, *remarks))


def _with_true_end(cells: Cells) -> tuple[Cells, list[str]]:
    """Open a last interval that ends the table, and whose lives are too long to fit in it."""
    if not any(name in cells for name in ("qx", "lx")):
        return cells, []
    qx, lx = _column(cells, "qx"), _column(cells, "lx")
    given = ~(np.isnan(qx) & np.isnan(lx))
    given |= ~(np.isnan(_column(cells, "mx")) & np.isnan(_column(cells, "deaths")))
    last = len(cells) - 1 - int(given[::-1].argmax())
    age, width = cells.age[last], cells.width[last]
    if qx[last] == 1 or _column(cells, "dx")[last] == lx[last] > 0:
        # Deaths come early in a group that nobody outlives.
        longest = width / 2 * (1 + 1e-6) if width > 1 else width
    elif np.isnan(qx[last]) and "mx" not in cells and not cells.has_counts:
        longest = width * (1 + 1e-6)
    else:
        return cells, []
    if not (years := _years_left(cells)[last]) >= longest:
        return cells, []
    cells = cells.take(slice(last + 1))
    width, mx = np.append(cells.width[:-1], np.inf), np.append(_column(cells, "mx")[:-1], 1 / years)
    note = (
        f"The table ends at age {age:g} with {years:.3g} years left to live, so that row is read "
        f"as the open group {age:g}+."
    )
    return cells.assign(width=width, mx=mx), [note]


def _years_left(cells: Cells) -> Array:
    """Return the expectancy in each interval, were it the last, from the first column to say."""
    deaths, exposure, mx, lx = (_column(cells, name) for name in ("deaths", "exposure", "mx", "lx"))
    sources = [] if cells.initial else [_ratio(exposure, deaths)]
    sources += [_ratio(np.ones(len(mx)), mx), _column(cells, "ex"), _column(cells, "ax")]
    sources += [_ratio(_column(cells, name), lx) for name in ("Tx", "Lx")]
    return np.select([years > 0 for years in sources], sources, np.nan)


def _column(cells: Cells, name: str) -> Array:
    return cells[name].copy() if name in cells else np.full(len(cells), np.nan)


def _ratio(top: Array, bottom: Array) -> Array:
    return np.divide(top, bottom, out=np.full(len(top), np.nan), where=bottom > 1e-300)


def _ax_from_person_years(cells: Cells) -> Array:
    """Recover a(x) from Lx and lx, where their rounding leaves enough of it."""
    lx, lived, n = cells["lx"], cells["Lx"], cells.width[:-1]
    dying = -np.diff(lx)
    ax = _ratio(lived[:-1] - n * lx[1:], dying)
    rounded = not (np.nan_to_num(lx) % 1).any()
    trusted = (ax > 0) & (ax < n) & (dying >= (100 if rounded else 0))
    return np.append(np.where(trusted, ax, np.nan), np.nan)


def _open_rate(cells: Cells, qx: float) -> tuple[float, list[str]]:
    """Find the rate of an open group that has no `mx`; there e = a = L/l = 1/m."""
    if (years := _years_left(cells)[-1]) > 0:
        return 1 / years, []
    if qx < 1 and not cells.initial:
        note = f"q is below 1 in the open group {cells.age[-1]:g}+, so it is read as a yearly rate."
        return -np.log1p(-qx), [note]
    return np.nan, []


def _dying_out(lx: Array) -> bool:
    """Say whether one more fall like the last would leave no survivors."""
    return len(lx) > 1 and 0 < lx[-1] <= (lx[-2] - lx[-1]) * (1 + 1e-9)


def common_ages(one: Rates, other: Rates) -> tuple[Rates, Rates]:
    """Keep the intervals that two tables share."""
    _, i, j = np.intersect1d(one.age, other.age, return_indices=True)
    same = one.width[i] == other.width[j]
    return one[i[same]], other[j[same]]
