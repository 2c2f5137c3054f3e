"""Close a law by Kannisto's past its last fitted age.

An inverse Weibull's tail is so heavy that it takes over a mixture at the oldest ages. In its place
comes a line through the logits of the last observed rates, joined to the law without a jump. A
table that was not observed borrows the line of the nearest that were, moved by the difference
between the law's own rates at about 80.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logit

from mortlaw._typing import Array, Values
from mortlaw.data.arrays import Columns, TableRows, distinct_rows, take_rows
from mortlaw.data.levels import kind_of
from mortlaw.estimation.fit import Fit
from mortlaw.inference.support import Support
from mortlaw.inference.tabulation import coarse_table
from mortlaw.tables.closure.kannisto import has_logit, kannisto_line
from mortlaw.tables.lifetable.schedule import Schedule, single_years
from mortlaw.tables.rates.conventions import force_of, remaining_years

#: The years that a line is fitted on, and those over which the gap to the law fades.
_WINDOW, _FADE = 10, 5
#: A window with fewer deaths than the first is widened; a table with fewer than the second has
#: no line of its own.
_ENOUGH_DEATHS, _FEWEST_DEATHS = 500, 50
#: The least rise of the logit per year that counts as ageing.
_LEAST_SLOPE = 0.02


class Tail:
    """The closure of one fit.

    Parameters
    ----------
    fit : Fit
    fitted : callable
        From the rows of some tables to the law's own schedule at the estimate.
    """

    def __init__(self, fit: Fit, fitted: Callable[[TableRows], Schedule]) -> None:
        cells, response, self.support = fit.problem.cells, fit.problem.response, Support.of(fit)
        self.names = self.support.table_names("year" in cells)
        if cells.lives:
            cells, response = coarse_table(fit.problem, self.names)
        closed = np.isfinite(cells.width)
        self.end = fit.model.reach
        self.tables, table, count = distinct_rows(cells.columns, self.names, len(cells))
        self.table, last = table[closed], ~closed & (cells.age == self.end)
        self.open_table, self.open_rate = table[last], response.observed[last]
        self.open_weight = response.weight[last]
        cells = cells.take(closed)
        self.ages = np.arange(self.end - 1, min(65, self.end - _WINDOW) - 1, -1.0)[::-1]
        self.ages = self.ages[self.ages >= min(cells.age.min(), self.end - 3)]
        self.anchor = int(np.abs(self.ages - min(80, self.end - _WINDOW)).argmin())

        rates = cells.probability() if response.quantity == "dx" else response.observed[closed]
        self.force = force_of(rates, response.quantity, cells.width)
        self.middle, self.stop = cells.age + (cells.width - 1) / 2, cells.age + cells.width
        years = response.weight[closed] * (cells.width if response.quantity == "qx" else 1)
        self.exposure = years if response.loss.counts else None
        self.observed, self.fitted = self._with_a_line(count), fitted
        self._lines: dict[tuple[int, float], Array] = {}

    def _with_a_line(self, count: int) -> Array:
        """Return the tables whose own old ages are enough for a line."""
        old = has_logit(self.force) & (self.stop > self.end - 2 * _WINDOW)
        enough = np.bincount(self.table, old, count) >= 2
        if self.exposure is not None:
            deaths = np.bincount(self.table, old * self.force * self.exposure, count)
            enough &= deaths >= _FEWEST_DEATHS
        return np.flatnonzero(enough)

    def _logits(self, tables: Columns, count: int, law: Callable[[TableRows], Schedule]) -> Array:
        """Return the logits of a law's old rates: batch by table by age."""
        rows = self.support.rows(tables, count, self.ages, np.ones(len(self.ages)))
        return logit(law(rows).mx.clip(1e-12, 0.999)).reshape(-1, count, len(self.ages))

    def _line(self, table: int, join: float) -> Array:
        """Return an observed table's slope, and its level over the law's; -1 pools all tables."""
        if (table, join) not in self._lines:
            own = self.table == table if table >= 0 else self.table >= 0
            some = np.unique(self.table[own & (self.stop > self.end - 2 * _WINDOW)])
            some = some[:: len(some) // 200 + 1]
            law = self._logits(take_rows(self.tables, some), len(some), self.fitted)[0].mean(axis=0)
            level, slope = self._through_data(own, join)
            if not slope > _LEAST_SLOPE:  # noise, or rates that were closed off by hand
                young = slice(self.anchor + 2)
                slope = max(np.polyfit(self.ages[young], law[young], 1)[0], _LEAST_SLOPE)
                level = law[self.anchor] - slope * self.ages[self.anchor]
            level, slope = self._meeting_open_group(table, join, law, level, slope)
            self._lines[table, join] = np.array([level - law[self.anchor], slope])
        return self._lines[table, join]

    def _meeting_open_group(
        self, table: int, join: float, law: Array, level: float, slope: float
    ) -> tuple[float, float]:
        """Turn a line so that it gives an open group's own life expectancy, if that is sound."""
        own = (self.open_table == table) | (table < 0)
        rates, weights, last = self.open_rate[own], self.open_weight[own], join - 1
        if not own.any() or rates @ weights < (1e-9 if self.exposure is None else _FEWEST_DEATHS):
            return level, slope
        age, width = single_years(self.end, self.support.omega)

        def moved(change: float) -> tuple[float, float]:
            # What half or twice the slope cannot do, a shift does.
            turn = float(np.clip(change, -slope / 2, slope))
            return level - turn * last + 10 * (change - turn), slope + turn

        def excess(change: float) -> float:
            force = _force(*moved(change), law[np.searchsorted(self.ages, last - 1e-9)], last, age)
            years = remaining_years(np.exp(-force * width), -np.expm1(-force * width) / force)[0]
            return float(years - weights.sum() / (rates @ weights))

        return (
            moved(brentq(excess, -0.15, 0.2)) if excess(-0.15) > 0 > excess(0.2) else (level, slope)
        )

    def _through_data(self, own: Array, join: float) -> tuple[float, float]:
        """Fit the line to the last ten years before the join, and to up to ten after it."""
        top = min(join + _WINDOW, self.stop[own].max())
        for span in range(_WINDOW, 3 * _WINDOW + 1, 5):
            used = own & (self.stop > min(join, top) - span) & (self.stop <= top)
            exposure = None if self.exposure is None else self.exposure[used]
            ages = len(np.unique(self.middle[used & has_logit(self.force)]))
            if ages >= 2 and (exposure is None or exposure @ self.force[used] >= _ENOUGH_DEATHS):
                break
        if ages < 2:
            return np.nan, np.nan
        level, slope = kannisto_line(self.middle[used], self.force[used], exposure)
        return float(level), float(slope)

    def _nearest(self, wanted: Columns) -> dict[int, float]:
        """Return the observed tables on either side of one that is wanted, with their weights."""
        if not len(self.observed):
            return {-1: 1.0}
        gaps, unlike = np.zeros((len(self.observed), 0)), np.zeros(len(self.observed))
        for name in self.names:
            values, value = np.asarray(self.tables[name])[self.observed], np.asarray(wanted[name])
            if kind_of(self.tables[name]) in "iufMm":
                values, value = values.astype(float), value.astype(float)
                gaps = np.column_stack([gaps, (values - value) / (np.ptp(values) or 1)])
            else:
                unlike += values != value
        distance = np.where(unlike == unlike.min(), np.linalg.norm(gaps, axis=1), np.inf)
        first = int(distance.argmin())
        beyond = np.where(gaps @ gaps[first] < 0, distance, np.inf)
        if np.isinf(beyond.min()):
            return {self.observed[first]: 1.0}
        share = distance[first] / (distance[first] + beyond.min())
        return {self.observed[first]: 1 - share, self.observed[beyond.argmin()]: share}

    def _join(self, logits: Array) -> float:
        """Return where a table leaves the law: past the data, or before its hazard falls."""
        rises = np.diff(expit(logits))
        falling = np.flatnonzero((rises < 0) & (np.maximum.accumulate(rises) > 0))
        if not len(falling):
            return self.end
        at = falling[0]
        while at > 0 and rises[at - 1] > rises[at]:  # back to where the rate turns concave
            at -= 1
        return self.ages[at + 1] + 1

    def close(self, rows: TableRows, law: Callable[[TableRows], Schedule]) -> Schedule:
        """Return the schedule that `law` gives for some rows, with its oldest ages closed."""
        schedule, age = law(rows), np.tile(rows.age, rows.count)
        if not len(old := np.flatnonzero(age >= min(self.ages[0] + 2, self.end))):
            return schedule
        tables, table, count = distinct_rows(take_rows(rows.columns, old), self.names, len(old))
        logits = self._logits(tables, count, law)
        joins = np.array([self._join(each) for each in logits[0]])
        late = age[old] >= joins[table] - 1e-9
        if not late.any():
            return schedule

        force: Array = np.full((len(logits), len(age)), np.nan)
        for at in np.unique(table[late]):
            weights, last = self._nearest(take_rows(tables, np.array([at]))), joins[at] - 1
            lines = [self._line(each, joins[at]) for each in weights]
            level, slope = np.average(lines, axis=0, weights=list(weights.values()))
            level = level + logits[:, at, [self.anchor]]
            start, mine = (
                logits[:, at, [np.searchsorted(self.ages, last - 1e-9)]],
                old[late & (table == at)],
            )
            force[:, mine] = _force(level, slope, start, last, age[mine])
        force = force.reshape(schedule.mx.shape)
        past = schedule.with_force(np.where(rows.age >= self.end - 1e-9, force, np.nan))
        if rows.age[-1] >= self.end - 1e-9:
            past = past.noting(closed_from(self.end))
        if (first := joins[table[late]].min()) == self.end:
            return past
        return replace(past, closure=schedule.with_force(force).noting(_leaves_at(first)))


def _force(level: Values, slope: float, start: Values, last: float, age: Array) -> Array:
    """Return the force at some ages, from the law's logit `start` in its `last` year to a line."""
    since = np.floor(age - last + 1e-9)  # the force is constant within each year
    gap = (start - level - slope * last) * np.maximum(1 - since / _FADE, 0)
    return expit(level + slope * (last + since) + gap)


def closed_from(age: float) -> str:
    """Say that the rates past the fitted ages are not the law's."""
    return (
        f"From age {age:g} on, the rates follow Kannisto's law through the last observed ages, and "
        "intervals leave out its error. tail='law' keeps the law's own tail."
    )


def _leaves_at(age: float) -> str:
    return (
        f"The fitted hazard falls at the oldest fitted ages, so from age {age:g} the table leaves "
        "the fit, and follows Kannisto's law through the observed rates; intervals leave out its "
        "error. tail='law' keeps the law's own tail."
    )
