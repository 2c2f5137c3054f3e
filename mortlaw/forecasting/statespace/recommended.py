"""The recommended forecast as a `Source`: each group alone, by the standard model."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from mortlaw._typing import Array, Covariates
from mortlaw.data.arrays import Columns, TableRows, describe
from mortlaw.data.cells import Cells
from mortlaw.errors import DataError, listing
from mortlaw.estimation.response import Response
from mortlaw.forecasting.options import ForecastOptions
from mortlaw.forecasting.statespace.filtering import PANDEMIC, State, filtered
from mortlaw.forecasting.statespace.history import History
from mortlaw.forecasting.statespace.model import STANDARD, Improvement, improvement_at
from mortlaw.plots.canvas import matching
from mortlaw.tables.closure.kannisto import kannisto_rates
from mortlaw.tables.lifetable.schedule import CUMULATIVE, Schedule

#: From this age on, ages with fewer deaths than this in the last ten years of data are left to
#: Kannisto's law, which is fitted to the twenty years of age before them.
_OLD, _FEWEST_DEATHS, _CLOSING_SPAN = 85, 50, 20
#: An open group from below this age has a rate that moves mostly with its mix of ages.
_OPEN_TOO_SOON = 80
#: The paths of as many groups are kept as fit in this many numbers; the others are drawn again.
_MOST_KEPT = 12_000_000


class Recommended:
    """Filtered states and their paths."""

    coherent = False

    title, human = "ml.forecast", True

    def __init__(
        self,
        cells: Cells,
        response: Response,
        plan: ForecastOptions,
        improvement: Improvement,
        omega: float,
    ) -> None:
        self.plan, self.omega, self.doubts = plan, omega, list(cells.notes)
        self.histories = [_history(cells, response, group) for group in plan.groups]
        self.states: list[State] = []
        self._goals: list[Array | None] = []
        for group, history in zip(plan.groups, self.histories, strict=True):
            count = _solid_ages(history)
            goal = (improvement_at(history.x, improvement) * history.places[1])[:count]
            self._goals.append(None if improvement is None else goal)
            self.states.append(filtered(history.ages(slice(count))))
            self.doubts += _on_group(group, history, self.states[-1], improvement is None)
        self.notes = [*self._on_method(improvement, response), *self.doubts]
        self._seeds = plan.rng.integers(2**63, size=len(plan.groups))
        self._kept: dict[int, Array] = {}

    def _on_method(self, improvement: Improvement, response: Response) -> Iterator[str]:
        if improvement is None:
            rates = listing(f"{rate:.0%} at {age}" for age, rate in STANDARD.items())
            yield (
                f"Recent improvement fades into a standard improvement a year ({rates}), which is "
                "that of rich countries in recent decades; improvement= replaces it."
            )
        else:
            given = np.concatenate([improvement_at(h.x, improvement) for h in self.histories])
            ends = " to ".join(dict.fromkeys(f"{100 * g:.3g}%" for g in (given.min(), given.max())))
            yield f"Recent improvement fades into the standard improvement given: {ends} a year."
        yield (
            "Intervals include future shocks, and the error in today's rates and trends. They "
            "leave out the chance variation of deaths, and were tested up to 20 years ahead."
        )
        if any((h.touches(PANDEMIC) & h.exposure.any(axis=1)).any() for h in self.histories):
            yield "2020 to 2022 are years of a pandemic, most of whose excess is taken to pass."
        if not response.loss.counts:
            yield "The data are rates alone, so their precision is read off their roughness."
        if len(self.states) > 1:
            yield "Each group is forecast alone, so their paths are independent."

    def _paths(self, group: int) -> Array:
        if group not in self._kept:
            horizon = round(self.plan.future[-1] - self.histories[group].years[-1])
            rng = np.random.default_rng(self._seeds[group])
            paths = self.states[group].simulate(horizon, self.plan.nsim, rng, self._goals[group])
            if sum(each.size for each in self._kept.values()) + paths.size > _MOST_KEPT:
                self._kept.clear()
            self._kept[group] = paths
        return self._kept[group]

    def _rates(self, group: int, year: float) -> Array:
        """Return a year's rates at a group's ages: path by age, or one row for the past."""
        history, at = self.histories[group], round(year - self.histories[group].years[0])
        fitted = self.states[group].fitted
        rates = np.exp(fitted[[at]] if at < len(fitted) else self._paths(group)[at - len(fitted)])
        solid, thin = np.split(history.x, [rates.shape[1]])
        if not len(thin):
            return rates
        ages = min(solid[-1] - _CLOSING_SPAN + 1, solid[-2]), solid[-1]
        line = kannisto_rates(solid, np.minimum(rates, 0.999), ages, np.append(solid[-1], thin))
        return np.hstack([rates, line[:, 1:] / line[:, :1] * rates[:, -1:]])  # with no jump

    def not_estimable(self, columns: Columns) -> Array:
        """Mark the rows at ages or years outside their group's data."""
        mask, year = np.ones(len(columns["age"]), bool), np.asarray(columns["year"], float)
        for group, history in zip(self.plan.groups, self.histories, strict=True):
            own = (
                np.isin(columns["age"], history.age)
                & (year >= history.years[0])
                & (year <= history.years[-1])
            )
            for name, level in group.items():
                own &= pd.Index(np.asarray(columns[name])).isin([level])
            mask &= ~own
        return mask

    def schedule(self, group: int, rows: TableRows) -> Schedule:
        """Return every path's rates for one table of a group, the central path first."""
        years, mx = rows.columns["year"], np.empty((self.plan.nsim + 1, len(rows.age)))
        place = np.searchsorted(self.histories[group].age, rows.age)
        for year in np.unique(years):
            mx[:, years == year] = self._rates(group, year)[:, place[years == year]]
        schedule, last = (
            Schedule.of_rates(rows.age, rows.width, mx, self.omega),
            self.histories[group].years[-1],
        )
        if years.min() > last:
            return schedule
        return schedule.noting(f"The rates up to {last:g} are the filter's, and count as known.")

    def past(self, group: Covariates, age: float, which: str) -> pd.DataFrame:
        """Return the `year`, `fitted` and `observed` values of one age."""
        history = self.histories[index := self.plan.groups.index(group)]
        seen, at = history.exposure.any(axis=1), history.age == age

        def read(mx: Array) -> Array:
            tables = Schedule.of_rates(history.age, history.width, mx, self.omega)
            return (tables.whole() if which in CUMULATIVE else tables).read(
                which, history.age[at], history.width[at]
            )[:, 0]

        fitted = read(np.vstack([self._rates(index, year) for year in history.years[seen]]))
        observed = np.nan if which in CUMULATIVE else read(history.rates[seen])
        frame = pd.DataFrame({"year": history.years[seen], "fitted": fitted, "observed": observed})
        return frame.assign(observed=frame["observed"].where(frame["observed"] > 0))


def _history(cells: Cells, response: Response, group: Covariates) -> History:
    """Return a group's history, or say why it gives no forecast."""
    history, whose = (
        History.of(cells, response, matching(cells, group)),
        describe(group) or "The data",
    )
    if (overlap := np.diff(history.age) < history.width[:-1] - 1e-9).any():
        raise DataError(
            f"{whose}: the age groups differ from year to year, at age "
            f"{history.age[overlap.argmax()]:g}. Sum them to the same groups, or leave those ages "
            "out with ages=."
        )
    if (years := history.exposure.any(axis=1).sum()) < 3 or not history.deaths.any():
        raise DataError(
            f"{whose}: a forecast needs deaths and 3 years or more, not {years}. Add years."
        )
    return history


def _solid_ages(history: History) -> int:
    """Return how many ages have deaths enough to be followed; the oldest may not."""
    recent = history.deaths[history.exposure.any(axis=1)][-10:].sum(axis=0)
    solid = np.flatnonzero((recent >= _FEWEST_DEATHS) | (history.age < _OLD))
    count = int(solid.max(initial=0)) + 1
    return count if count >= 2 and history.age[count - 1] >= _OLD - 10 else len(recent)


def _on_group(group: Covariates, history: History, state: State, at_pace: bool) -> Iterator[str]:
    whose = f"For {describe(group)}: " if group else ""
    if (count := len(state.improvement)) < len(history.age):
        yield (
            f"{whose}From age {history.age[count]:g} on there are too few deaths to follow, so the "
            "rates there go on from the younger ages by Kannisto's law."
        )
    if np.isinf(history.width[-1]) and history.age[-1] < _OPEN_TOO_SOON:
        yield (
            f"{whose}The open group starts at {history.age[-1]:g}, so its rate moves with its mix "
            "of ages, and life expectancies may be out by years. Give older ages apart."
        )
    if at_pace and abs((pace := state.mean[-1]) - 1) > 0.3:
        yield (
            f"{whose}Mortality has long improved at {pace:.2g} times the standard pace, and goes "
            "on so. Such forecasts did worst in the back-test; improvement= sets another long run."
        )
    if state.surprise > 2:
        yield (
            f"{whose}Past years varied {np.sqrt(state.surprise):.2g} times as much as the model "
            "expects. Intervals are widened, but to twice their size at most."
        )
