"""What a fit's own intervals leave out: that its model may be wrong.

Each path takes on the standard model's shocks, and is drawn some way towards the plainest rival
forecast: the last observed rates, falling at the standard improvement.
"""

from collections.abc import Callable
from itertools import islice

import numpy as np

from mortlaw._blas import one_blas_thread
from mortlaw._typing import Array
from mortlaw.data.arrays import TableRows
from mortlaw.forecasting.options import ForecastOptions
from mortlaw.forecasting.statespace.history import History
from mortlaw.forecasting.statespace.model import SLOPE_SIZE, Dynamics, improvement_at, places
from mortlaw.tables.lifetable.schedule import Schedule

#: The mean and standard deviation of the share of the way to the rival. The truth lies on the
#: rival's side far more often than on the other, so draws about 0 would be needlessly wide.
PULL = 0.5, 0.5
#: The observed rates count as if so many more deaths had come out as expected.
_STEADYING = 5


class ModelError:
    """One group's further errors.

    Parameters
    ----------
    last : History
        The year that the forecast goes on from.
    first : ndarray
        The central forecast's rates at those ages, in its first year.
    """

    @one_blas_thread
    def __init__(
        self, plan: ForecastOptions, last: History, first: Array, rng: np.random.Generator
    ) -> None:
        (self.x, follows), self.last, self.first = last.places, last.years[0], plan.future[0]
        model = Dynamics(self.x, follows)
        start = first * np.exp(improvement_at(self.x, None) * follows * (self.first - self.last))
        observed, expected = (
            model.pooling @ last.deaths[0],
            model.pooling @ (last.exposure[0] * start),
        )
        self.ratio = np.log((observed + _STEADYING) / (expected + _STEADYING))
        self.pull = rng.normal(*PULL, (plan.nsim, 1))
        slope = SLOPE_SIZE * rng.standard_normal((plan.nsim, len(self.x))) @ model.root
        years = islice(model.wander(slope, rng), int(np.ceil(plan.future[-1] - self.last)))
        self.levels = np.array([level.astype(np.float32) for level in years])
        self._starts: dict[bytes, Array] = {}

    def added(
        self, schedule: Schedule, rows: TableRows, of_year: Callable[[float], Schedule]
    ) -> Schedule:
        """Return a table's paths with these errors; `of_year` gives its ages in any one year."""
        if (key := rows.age.tobytes()) not in self._starts:
            self._starts[key] = _logs(of_year(self.first))
        x, follows = places(rows.age, rows.width, np.exp(self._starts[key]))
        since = np.asarray(rows.columns["year"], float) - self.last
        rival = self._starts[key] + np.interp(x, self.x, self.ratio)
        rival = rival - improvement_at(x, None) * follows * (self.last + since - self.first)
        at = np.abs(x[:, None] - self.x).argmin(axis=1)
        levels = self.levels[(np.ceil(since).astype(int) - 1).clip(0), :, at].T
        errors = (self.pull * np.nan_to_num(rival - _logs(schedule)) + levels) * (since > 0)
        return schedule.scaled(np.exp(np.vstack([np.zeros(len(x)), errors.clip(-20, 20)])))


def _logs(schedule: Schedule) -> Array:
    return np.log(np.maximum(schedule.mx[0], 1e-12))
