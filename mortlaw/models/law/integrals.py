"""From log survival at a set of ages to the rates of age intervals."""

import numpy as np

from mortlaw._typing import Array
from mortlaw.laws.dual import Real, chain, linear, value_of
from mortlaw.laws.quadrature import panel_rule


def _index(positions: Array) -> Array | slice:
    """Return a slice where one will do, since it copies nothing."""
    consecutive = len(positions) and (np.diff(positions) == 1).all()
    return slice(positions[0], positions[-1] + 1) if consecutive else positions


class Intervals:
    """Finite age intervals, and the ages at which their rates need the survival function.

    Parameters
    ----------
    age, width : ndarray
        One row that all profiles share, or a row for each.
    quantity : {"qx", "mx", "dx", "years"}
        "dx" counts survival from the first age; "years" are those lived per life that enters.
    """

    def __init__(self, age: Array, width: Array, quantity: str, points: int = 4) -> None:
        self.quantity, self.start, count = quantity, float(age.min()), age.shape[1]
        ends = np.concatenate([age, age + width, np.full((len(age), 1), self.start)], axis=1)
        if quantity != "dx":
            ends = ends[:, :-1]
        if len(age) == 1:
            edges, at = np.unique(ends, return_inverse=True)
            self.nodes, at = edges[None], at.ravel()
        else:
            self.nodes, at = ends, np.arange(ends.shape[1])
        self._start, self._end = _index(at[:count]), _index(at[count : 2 * count])
        self._first = _index(at[-1:])

        # For one year above age 0, -ln(1 - q) serves as the central rate.
        integrated = ((age < 1) | (width != 1)) & (quantity == "mx") | (quantity == "years")
        self._wide = wide = np.flatnonzero(integrated.any(axis=0))
        if len(wide):
            panels = np.ceil(width[:, wide].max(axis=0)).astype(int)
            interval = np.repeat(wide, panels)
            step = np.arange(len(interval)) - np.repeat(np.cumsum(panels) - panels, panels)
            # Whole years, so that a law that is constant within each has no kink in a panel.
            length = np.clip(width[:, interval] - step, 0, 1)
            start = age[:, interval] + np.minimum(step, width[:, interval])
            nodes, self._weights, panel = panel_rule(start, length, points)
            self._inside = slice(self.nodes.shape[1], None)
            self._entry = at[interval[panel]]
            self._sums = np.flatnonzero(np.diff(interval[panel], prepend=-1))
            self._integrated = integrated[:, wide]
            self.nodes = np.concatenate([self.nodes, nodes], axis=1)

    def hazard(self, log_sf: Real) -> Real:
        """Return -ln(1 - q) for each interval, from log survival at `nodes`."""
        return linear(lambda a: a[..., self._start] - a[..., self._end], log_sf)

    def rates(self, log_sf: Real) -> Real:
        """Return the quantity for each interval, from log survival at `nodes`."""
        hazard = self.hazard(log_sf)
        if self.quantity == "qx":
            return _dying(hazard)
        if self.quantity == "dx":
            return _dying(hazard) * np.exp(log_sf[..., self._start] - log_sf[..., self._first])
        if not len(self._wide):
            return hazard
        alive = np.exp(log_sf[..., self._inside] - log_sf[..., self._entry]) * self._weights
        years = linear(lambda a: np.add.reduceat(a, self._sums, axis=-1), alive)
        if self.quantity == "years":
            return years
        wide = hazard[..., self._wide]
        central = _dying(wide) / years
        if not self._integrated.all():
            central = np.where(self._integrated, central, wide)
        return linear(self._insert, hazard, central)

    def _insert(self, hazard: Array, central: Array) -> Array:
        """Write the central rates over their intervals' hazards, which nothing else holds."""
        hazard[..., self._wide] = central
        return hazard


def _dying(hazard: Real) -> Real:
    q = -np.expm1(-value_of(hazard))
    return chain(q, [(hazard, 1 - q)])
