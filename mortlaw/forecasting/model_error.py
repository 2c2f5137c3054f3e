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
from mortlaw.estimation import Plan
from mortlaw.forecasting.standard import SLOPE_SIZE, Dynamics, improvement_at, middles
from mortlaw.tables.schedule import Schedule

#: The mean and standard deviation of the share of the way to the rival. The truth lies on the
#: rival's side far more often than on the other, so draws about 0 would be needlessly wide.
PULL = 0.5, 0.5
#: The observed rates count as if so many more deaths had come out as expected.
_STEADYING = 5


class ModelError:
    """One group's further errors.

    Parameters
    ----------
    last : float
        The year that the forecast goes on from.
    x, deaths, expected : ndarray
        That year's ages and deaths, and the deaths that the forecast's own start would give.
    """

    @one_blas_thread
    def __init__(
        self,
        plan: Plan,
        last: float,
        x: Array,
        deaths: Array,
        expected: Array,
        rng: np.random.Generator,
    ) -> None:
        self.last, self.x, self.first, model = last, x, plan.future[0], Dynamics(x)
        self.ratio = np.log(
            (model.pooling @ deaths + _STEADYING) / (model.pooling @ expected + _STEADYING)
        )
        self.pull = rng.normal(*PULL, (plan.nsim, 1))
        slope = SLOPE_SIZE * rng.standard_normal((plan.nsim, len(x))) @ model.root
        horizon = int(np.ceil(plan.future[-1] - last))
        self.levels = np.array(
            [level.astype(np.float32) for level in islice(model.wander(slope, rng), horizon)]
        )
        self._starts: dict[bytes, Array] = {}

    def added(
        self, schedule: Schedule, rows: TableRows, of_year: Callable[[float], Schedule]
    ) -> Schedule:
        """Return a table's paths with these errors; `of_year` gives its ages in any one year."""
        x, since = (
            middles(rows.age, rows.width),
            np.asarray(rows.columns["year"], float) - self.last,
        )
        if (key := rows.age.tobytes()) not in self._starts:
            self._starts[key] = _logs(of_year(self.first))
        rival = self._starts[key] + np.interp(x, self.x, self.ratio)
        rival = rival - improvement_at(x, None) * (self.last + since - self.first)
        at = np.abs(x[:, None] - self.x).argmin(axis=1)
        levels = self.levels[(np.ceil(since).astype(int) - 1).clip(0), :, at].T
        errors = (self.pull * np.nan_to_num(rival - _logs(schedule)) + levels) * (since > 0)
        return schedule.scaled(np.exp(np.vstack([np.zeros(len(x)), errors.clip(-20, 20)])))


def _logs(schedule: Schedule) -> Array:
    return np.log(np.maximum(schedule.mx[0], 1e-12))
