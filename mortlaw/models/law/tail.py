"""Close a fitted law's life tables by Kannisto's law, past the last fitted age.

The tail of an inverse Weibull is so heavy that it dominates a mixture at the oldest ages, where the
hazard then falls. Kannisto's law, logit mu(x) = intercept + slope x, replaces it there. That line
is fitted to the last observed rates, and is joined to the fitted law without a jump.

A table that was not observed, such as a future year, takes the line of the nearest observed tables.
The line is shifted by the difference between the fitted law's logits at a reference age, about 80.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logit

from mortlaw._typing import Array, Values
from mortlaw.data.arrays import Columns, TableRows, distinct_rows, take_rows
from mortlaw.data.levels import dtype_kind
from mortlaw.estimation.fit import Fit
from mortlaw.inference.support import Support
from mortlaw.inference.tabulation import coarse_table
from mortlaw.notes import Note
from mortlaw.tables.closure.kannisto import has_logit, kannisto_line
from mortlaw.tables.lifetable.schedule import Schedule, single_years
from mortlaw.tables.rates.conventions import as_force, remaining_years

#: The years of age to which a line is fitted, if they have enough deaths.
_WINDOW_YEARS = 10
#: The years of age over which the gap between the fitted law and the line fades to 0.
_BLEND_YEARS = 5
#: A window with fewer deaths than this is widened.
_MIN_WINDOW_DEATHS = 500
#: The fewest deaths at old ages that give a table its own line, or make its open group usable.
_MIN_TABLE_DEATHS = 50
#: The smallest plausible rise of the logit per year of age.
_MIN_SLOPE = 0.02
#: The index that stands for all the observed tables pooled.
_POOLED = -1

#: A function from the rows of some tables to the fitted law's own schedule for them.
LawSchedule: TypeAlias = Callable[[TableRows], Schedule]


class KannistoTail:
    """The closure of one fit.

    Parameters
    ----------
    fit : Fit
        The fit, whose observed rates the lines are fitted to.
    at_estimate : callable
        The fitted law's own schedule at the estimate.

    Attributes
    ----------
    end_age : float
        The end of the last closed age interval in the data.
    old_ages : ndarray
        The single ages below `end_age` at which the fitted law is compared with the lines.
    reference : int
        The position in `old_ages` of the reference age.
    key_names, table_keys
        The columns that tell tables apart, and their values for each observed table.
    table, force, exposure, mid_age, upper_age : ndarray
        For each closed cell: its table, observed force, exposure (None without counts), the single
        age at its middle, and the age at its end.
    open_table, open_rate, open_weight : ndarray
        For each open age group: its table, observed rate and weight.
    tables_with_line : ndarray of int
        The observed tables that have enough deaths for their own line.
    """

    def __init__(self, fit: Fit, at_estimate: LawSchedule) -> None:
        self.at_estimate = at_estimate
        self.support = Support.from_fit(fit)
        self.end_age = fit.model.closure_age
        cells, response = fit.problem.cells, fit.problem.response
        self.key_names = self.support.table_names("year" in cells)
        if cells.lives:
            cells, response = coarse_table(fit.problem, self.key_names)
        self.table_keys, table, count = distinct_rows(cells.columns, self.key_names, len(cells))

        closed = np.isfinite(cells.width)
        open_group = ~closed & (cells.age == self.end_age)
        self.open_table = table[open_group]
        self.open_rate = response.observed[open_group]
        self.open_weight = response.weight[open_group]

        cells = cells.take(closed)
        self.table = table[closed]
        rates = cells.probability() if response.quantity == "dx" else response.observed[closed]
        self.force = as_force(rates, response.quantity, cells.width)
        self.mid_age = cells.age + (cells.width - 1) / 2
        self.upper_age = cells.age + cells.width
        years = response.weight[closed] * (cells.width if response.quantity == "qx" else 1)
        self.exposure = years if response.loss.counts else None

        window_start = self.end_age - _WINDOW_YEARS
        ages = np.arange(self.end_age - 1, min(65, window_start) - 1, -1.0)[::-1]
        self.old_ages = ages[ages >= min(cells.age.min(), self.end_age - 3)]
        self.reference = int(np.abs(self.old_ages - min(80, window_start)).argmin())
        self.tables_with_line = self._tables_with_enough_deaths(count)
        self._line_cache: dict[tuple[int, float], Array] = {}

    def close(self, rows: TableRows, law: LawSchedule) -> Schedule:
        """Return the schedule that `law` gives for some rows, with its oldest ages closed.

        If the fitted hazard already falls within the fitted ages, life tables switch to the line
        earlier. The schedule then keeps the fitted rates, and its `closure` has the replacement.
        """
        schedule = law(rows)
        age = np.tile(rows.age, rows.count)
        old_rows = np.flatnonzero(age >= min(self.old_ages[0] + 2, self.end_age))
        if not len(old_rows):
            return schedule
        old_columns = take_rows(rows.columns, old_rows)
        keys, table, count = distinct_rows(old_columns, self.key_names, len(old_rows))
        logits = self._law_logits(keys, count, law)
        join_ages = np.array([self._join_age(table_logits) for table_logits in logits[0]])
        replaced = age[old_rows] >= join_ages[table] - 1e-9
        if not replaced.any():
            return schedule

        force: Array = np.full((len(logits), len(age)), np.nan)
        for at in np.unique(table[replaced]):
            neighbours = self._nearest_tables(take_rows(keys, np.array([at])))
            lines = [self._line(neighbour, join_ages[at]) for neighbour in neighbours]
            relative_intercept, slope = np.average(lines, axis=0, weights=list(neighbours.values()))
            intercept = relative_intercept + logits[:, at, [self.reference]]
            last_age = join_ages[at] - 1
            last_logit = logits[:, at, [np.searchsorted(self.old_ages, last_age - 1e-9)]]
            table_rows = old_rows[replaced & (table == at)]
            force[:, table_rows] = _blended_force(
                intercept, slope, last_logit, last_age, age[table_rows]
            )
        force = force.reshape(schedule.mx.shape)

        past_data = rows.age >= self.end_age - 1e-9
        closed = schedule.with_force(np.where(past_data, force, np.nan))
        if past_data[-1]:
            closed = closed.with_notes(closure_note(self.end_age))
        first_join = join_ages[table[replaced]].min()
        if first_join == self.end_age:
            return closed
        closed_early = schedule.with_force(force).with_notes(_early_closure_note(first_join))
        return replace(closed, closure=closed_early)

    def _tables_with_enough_deaths(self, count: int) -> Array:
        """Return the tables whose last twenty years of age have enough data to fit a line."""
        old = has_logit(self.force) & (self.upper_age > self.end_age - 2 * _WINDOW_YEARS)
        enough = np.bincount(self.table, old, count) >= 2
        if self.exposure is not None:
            deaths = np.bincount(self.table, old * self.force * self.exposure, count)
            enough &= deaths >= _MIN_TABLE_DEATHS
        return np.flatnonzero(enough)

    def _law_logits(self, keys: Columns, count: int, law: LawSchedule) -> Array:
        """Return the logits of a law's rates at `old_ages` (batch by table by age)."""
        rows = self.support.rows(keys, count, self.old_ages, np.ones(len(self.old_ages)))
        return logit(law(rows).mx.clip(1e-12, 0.999)).reshape(-1, count, len(self.old_ages))

    def _join_age(self, logits: Array) -> float:
        """Return the age from which the line is used: `end_age`, or earlier if the hazard falls."""
        rises = np.diff(expit(logits))
        falls_after_rise = np.flatnonzero((rises < 0) & (np.maximum.accumulate(rises) > 0))
        if not len(falls_after_rise):
            return self.end_age
        at = falls_after_rise[0]
        while at > 0 and rises[at - 1] > rises[at]:  # go back to where the hazard turns concave
            at -= 1
        return self.old_ages[at + 1] + 1

    def _nearest_tables(self, key: Columns) -> dict[int, float]:
        """Return the observed tables on either side of the table `key`, with their weights.

        Tables that match in the most categorical columns are preferred. Among them, the weights
        interpolate linearly in the numeric columns.
        """
        candidates = self.tables_with_line
        if not len(candidates):
            return {_POOLED: 1.0}
        differences = np.zeros((len(candidates), 0))
        mismatches = np.zeros(len(candidates))
        for name in self.key_names:
            values = np.asarray(self.table_keys[name])[candidates]
            wanted = np.asarray(key[name])
            if dtype_kind(self.table_keys[name]) in "iufMm":  # numbers, dates and durations
                values = values.astype(float)
                scaled = (values - wanted.astype(float)) / (np.ptp(values) or 1)
                differences = np.column_stack([differences, scaled])
            else:
                mismatches += values != wanted
        best_match = mismatches == mismatches.min()
        distance = np.where(best_match, np.linalg.norm(differences, axis=1), np.inf)
        nearest = int(distance.argmin())
        opposite = np.where(differences @ differences[nearest] < 0, distance, np.inf)
        if np.isinf(opposite.min()):
            return {candidates[nearest]: 1.0}
        share = distance[nearest] / (distance[nearest] + opposite.min())
        return {candidates[nearest]: 1 - share, candidates[opposite.argmin()]: share}

    def _line(self, table: int, join_age: float) -> Array:
        """Return the intercept and slope of the line of an observed table, or of `_POOLED`.

        The intercept is relative to the fitted law's logit at the reference age.
        """
        if (table, join_age) in self._line_cache:
            return self._line_cache[table, join_age]
        in_table = np.ones(len(self.table), bool) if table == _POOLED else self.table == table
        old = self.upper_age > self.end_age - 2 * _WINDOW_YEARS
        tables = np.unique(self.table[in_table & old])
        tables = tables[:: len(tables) // 200 + 1]
        keys = take_rows(self.table_keys, tables)
        law_logits = self._law_logits(keys, len(tables), self.at_estimate)[0].mean(axis=0)

        intercept, slope = self._fit_line(in_table, join_age)
        if not slope > _MIN_SLOPE:
            # The observed rates are noisy, or their publisher closed them. Use the law's slope.
            younger = slice(self.reference + 2)
            slope = max(np.polyfit(self.old_ages[younger], law_logits[younger], 1)[0], _MIN_SLOPE)
            intercept = law_logits[self.reference] - slope * self.old_ages[self.reference]
        intercept, slope = self._match_open_group(table, join_age, law_logits, intercept, slope)
        line = np.array([intercept - law_logits[self.reference], slope])
        self._line_cache[table, join_age] = line
        return line

    def _fit_line(self, in_table: Array, join_age: float) -> tuple[float, float]:
        """Fit Kannisto's law to a mask of cells, and return its intercept and slope, or NaN.

        The window has ten years before the join, or up to thirty if deaths are few, and up to ten
        years after it.
        """
        top = min(join_age + _WINDOW_YEARS, self.upper_age[in_table].max())
        for span in range(_WINDOW_YEARS, 3 * _WINDOW_YEARS + 1, 5):
            used = in_table & (self.upper_age > min(join_age, top) - span) & (self.upper_age <= top)
            exposure = None if self.exposure is None else self.exposure[used]
            age_count = len(np.unique(self.mid_age[used & has_logit(self.force)]))
            enough_deaths = exposure is None or exposure @ self.force[used] >= _MIN_WINDOW_DEATHS
            if age_count >= 2 and enough_deaths:
                break
        if age_count < 2:
            return np.nan, np.nan
        intercept, slope = kannisto_line(self.mid_age[used], self.force[used], exposure)
        return float(intercept), float(slope)

    def _match_open_group(
        self, table: int, join_age: float, law_logits: Array, intercept: float, slope: float
    ) -> tuple[float, float]:
        """Adjust a line so that life expectancy in the open age group is 1 / its observed rate.

        The line is returned unchanged if there is no open group, if the group has few deaths, or if
        no moderate adjustment is enough.
        """
        in_table = (self.open_table == table) | (table == _POOLED)
        weights = self.open_weight[in_table]
        deaths = self.open_rate[in_table] @ weights
        if not in_table.any() or deaths < (1e-9 if self.exposure is None else _MIN_TABLE_DEATHS):
            return intercept, slope
        age, width = single_years(self.end_age, self.support.omega)
        last_age = join_age - 1
        last_logit = law_logits[np.searchsorted(self.old_ages, last_age - 1e-9)]

        def adjusted(change: float) -> tuple[float, float]:
            """Rotate the line about `last_age`, to between half and twice its slope; then shift."""
            rotation = float(np.clip(change, -slope / 2, slope))
            return intercept - rotation * last_age + 10 * (change - rotation), slope + rotation

        def excess_expectancy(change: float) -> float:
            """Return the adjusted line's life expectancy minus the observed one."""
            new_intercept, new_slope = adjusted(change)
            force = _blended_force(new_intercept, new_slope, last_logit, last_age, age)
            years = remaining_years(np.exp(-force * width), -np.expm1(-force * width) / force)[0]
            return float(years - weights.sum() / deaths)

        if excess_expectancy(-0.15) > 0 > excess_expectancy(0.2):
            return adjusted(brentq(excess_expectancy, -0.15, 0.2))
        return intercept, slope


def _blended_force(
    intercept: Values, slope: float, last_logit: Values, last_age: float, age: Array
) -> Array:
    """Return the force at some ages, as it moves from `last_logit` at `last_age` onto a line."""
    years_after = np.floor(age - last_age + 1e-9)  # the force is constant within each year
    fading = np.maximum(1 - years_after / _BLEND_YEARS, 0)
    gap = (last_logit - intercept - slope * last_age) * fading
    return expit(intercept + slope * (last_age + years_after) + gap)


def closure_note(age: float) -> Note:
    """Return the note that the rates from some age on are extrapolated by Kannisto's law."""
    return Note(
        "law_closed_by_kannisto",
        f"From age {age:g} on, the rates are extrapolated by Kannisto's law from the last observed "
        "ages. Intervals ignore the uncertainty of this extrapolation. To extrapolate the fitted "
        "law instead, fit with tail='law'.",
    )


def _early_closure_note(age: float) -> Note:
    """Return the note that Kannisto's law also replaces some of the fitted ages."""
    return Note(
        "law_closed_within_fitted_ages",
        f"The fitted hazard falls at the oldest fitted ages, so from age {age:g} on the table uses "
        "Kannisto's law, fitted to the observed rates. Intervals ignore the uncertainty of those "
        "rates. To keep the fitted law at every age, fit with tail='law'.",
    )
