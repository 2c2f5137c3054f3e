"""Supply a `Forecast` with simulated rates from the state-space model, for `mortlaw.forecast`.

Each group is filtered and simulated independently. Ages that have too few deaths for the filter are
extrapolated from the younger ages by Kannisto's law, on each path.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from mortlaw._typing import Array, Covariates
from mortlaw.data.arrays import Columns, TableRows, format_key
from mortlaw.data.cells import Cells
from mortlaw.errors import DataError, counted, listing
from mortlaw.estimation.response import Response
from mortlaw.forecasting.options import ForecastOptions
from mortlaw.forecasting.statespace.filtering import PANDEMIC_YEARS, FilteredState, kalman_filter
from mortlaw.forecasting.statespace.history import History
from mortlaw.forecasting.statespace.model import (
    DEFAULT_IMPROVEMENT,
    Improvement,
    long_term_improvement,
)
from mortlaw.notes import Note, prefixed
from mortlaw.plots.canvas import matching_cells
from mortlaw.tables.closure.kannisto import kannisto_rates
from mortlaw.tables.lifetable.schedule import CUMULATIVE, Schedule

#: Ages below this are always filtered, however few deaths they have.
_ALWAYS_FILTERED_BELOW_AGE = 85
#: The filter stops after the last age with this many deaths in the last ten years of data.
_MIN_RECENT_DEATHS = 50
#: Kannisto's law is used only if the last filtered age is at least this.
_MIN_KANNISTO_AGE = 75
#: Kannisto's law is fitted to this many years of age, up to the last filtered age.
_KANNISTO_SPAN = 20
#: An open group that starts below this age gets a note, since its age mix drives its rate.
_MIN_OPEN_GROUP_AGE = 80
#: A drift multiplier that is further than this from 1 gets a note.
_MAX_TYPICAL_MULTIPLIER_GAP = 0.3
#: A dispersion above this gets a note.
_MAX_TYPICAL_DISPERSION = 2
#: The most simulated rates that are cached. Paths that are dropped are drawn again from their seed.
_MAX_CACHED_RATES = 12_000_000


class StateSpaceSource:
    """The filtered state and the simulated rates of each group, as a `ForecastSource`.

    Parameters
    ----------
    cells, response
        The data, by age and year.
    options : ForecastOptions
        The years and groups to simulate.
    improvement : float, mapping, DataFrame or None
        The user's long-term improvement. None estimates it as a multiple of the default.
    omega : float
        The limiting age of the life tables.
    """

    title = "ml.forecast"
    is_human = True
    coherent = False

    def __init__(
        self,
        cells: Cells,
        response: Response,
        options: ForecastOptions,
        improvement: Improvement,
        omega: float,
    ) -> None:
        self.options = options
        self.omega = omega
        self.histories = [_checked_history(cells, response, group) for group in options.groups]
        self.states: list[FilteredState] = []
        self.table_notes = list(cells.notes)
        self._user_improvements: list[Array | None] = []
        for group, history in zip(options.groups, self.histories, strict=True):
            n_filtered = _count_filtered_ages(history)
            user_improvement = None
            if improvement is not None:
                ages, elasticity = history.points
                by_age = long_term_improvement(ages, improvement) * elasticity
                user_improvement = by_age[:n_filtered]
            self._user_improvements.append(user_improvement)
            state = kalman_filter(history.youngest(n_filtered))
            self.states.append(state)
            prefix = f"For {format_key(group)}: " if group else ""
            for note in _group_notes(history, state, uses_multiplier=improvement is None):
                self.table_notes.append(prefixed(prefix, note))
        self.notes = [*self._method_notes(improvement, response), *self.table_notes]
        self._seeds = options.rng.integers(2**63, size=len(options.groups))
        self._path_cache: dict[int, Array] = {}

    def _method_notes(self, improvement: Improvement, response: Response) -> Iterator[str]:
        """Yield notes on the forecast's assumptions, and on what its intervals include."""
        if improvement is None:
            rates = listing(f"{rate:.0%} at age {age}" for age, rate in DEFAULT_IMPROVEMENT.items())
            yield Note(
                "default_improvement",
                f"The recent improvement in mortality fades into a long-term yearly rate ({rates}) "
                "that is typical of rich countries in recent decades. Pass improvement= to set "
                "your own.",
            )
        else:
            ages = [history.points.mean_age for history in self.histories]
            given = np.concatenate([long_term_improvement(each, improvement) for each in ages])
            lowest, highest = f"{100 * given.min():.3g}%", f"{100 * given.max():.3g}%"
            span = lowest if lowest == highest else f"{lowest} to {highest}"
            yield Note(
                "given_improvement",
                "The recent improvement in mortality fades into the long-term rate that you gave: "
                f"{span} a year.",
            )
        yield Note(
            "state_space_intervals",
            "The intervals include future shocks and the uncertainty of current rates and trends, "
            "but not the random variation of future deaths. Their coverage was tested up to 20 "
            "years ahead.",
        )
        if any((h.overlaps(PANDEMIC_YEARS) & h.has_data).any() for h in self.histories):
            yield Note(
                "pandemic_years",
                "The data include pandemic years, between 2020 and 2022. The forecast treats most "
                "of their excess mortality as temporary.",
            )
        if not response.loss.counts:
            yield Note(
                "precision_from_rates",
                "The data have rates but no counts, so their sampling error is estimated from how "
                "much the rates fluctuate between ages and years.",
            )
        if len(self.states) > 1:
            yield Note(
                "groups_independent",
                "Each group is forecast separately, so the simulated paths of different groups are "
                "independent.",
            )

    def _simulated_log_rates(self, group: int) -> Array:
        """Return a group's future log rates, of shape (years, 1 + nsim, filtered ages)."""
        if group not in self._path_cache:
            horizon = round(self.options.future[-1] - self.histories[group].years[-1])
            rng = np.random.default_rng(self._seeds[group])
            improvement = self._user_improvements[group]
            paths = self.states[group].simulate(horizon, self.options.nsim, rng, improvement)
            cache_size = sum(cached.size for cached in self._path_cache.values())
            if cache_size + paths.size > _MAX_CACHED_RATES:
                self._path_cache.clear()
            self._path_cache[group] = paths
        return self._path_cache[group]

    def _rates(self, group: int, year: float) -> Array:
        """Return a group's central death rates in one year, by path and age.

        A fitted year has only one row, which holds the filtered rates.
        """
        history = self.histories[group]
        row = round(year - history.years[0])
        if row < len(history.years):
            rates = np.exp(self.states[group].log_rates[[row]])
        else:
            rates = np.exp(self._simulated_log_rates(group)[row - len(history.years)])

        filtered_ages, older_ages = np.split(history.points.mean_age, [rates.shape[1]])
        if not len(older_ages):
            return rates
        last_age = filtered_ages[-1]
        fitting_range = min(last_age - _KANNISTO_SPAN + 1, filtered_ages[-2]), last_age
        kannisto = kannisto_rates(
            filtered_ages, np.minimum(rates, 0.999), fitting_range, np.append(last_age, older_ages)
        )
        # The law is rescaled to pass through the last filtered rate, so that there is no jump.
        return np.hstack([rates, kannisto[:, 1:] / kannisto[:, :1] * rates[:, -1:]])

    def not_estimable(self, columns: Columns) -> Array:
        """Return a mask of the rows whose age or year is outside the data of their group."""
        year = np.asarray(columns["year"], float)
        estimable = np.zeros(len(columns["age"]), bool)
        for group, history in zip(self.options.groups, self.histories, strict=True):
            covered = np.isin(columns["age"], history.age)
            covered &= (year >= history.years[0]) & (year <= history.years[-1])
            for name, level in group.items():
                covered &= pd.Index(np.asarray(columns[name])).isin([level])
            estimable |= covered
        return ~estimable

    def schedule(self, group: int, rows: TableRows) -> Schedule:
        """Return the central and simulated rates for one life table of the group at an index."""
        history, years = self.histories[group], rows.columns["year"]
        age_index = np.searchsorted(history.age, rows.age)
        mx = np.empty((self.options.nsim + 1, len(rows.age)))
        for year in np.unique(years):
            mx[:, years == year] = self._rates(group, year)[:, age_index[years == year]]
        schedule = Schedule.from_rates(rows.age, rows.width, mx, self.omega)
        last_year = history.years[-1]
        if years.min() > last_year:
            return schedule
        text = (
            f"Rates up to {last_year:g} are smoothed estimates, and the intervals treat them as "
            "known."
        )
        return schedule.with_notes(Note("past_rates_treated_as_known", text))

    def past_values(self, group: Covariates, age: float, which: str) -> pd.DataFrame:
        """Return a frame of `year`, `fitted` and `observed` for the quantity `which` at one age."""
        index = self.options.groups.index(group)
        history = self.histories[index]
        years = history.years[history.has_data]
        at_age = history.age == age

        def values_at_age(mx: Array) -> Array:
            """Return `which` at the age for each year, given central rates by year and age."""
            schedule = Schedule.from_rates(history.age, history.width, mx, self.omega)
            if which in CUMULATIVE:
                schedule = schedule.to_end_of_life()
            return schedule.read(which, history.age[at_age], history.width[at_age])[:, 0]

        fitted = values_at_age(np.vstack([self._rates(index, year) for year in years]))
        observed = np.nan if which in CUMULATIVE else values_at_age(history.rates[history.has_data])
        frame = pd.DataFrame({"year": years, "fitted": fitted, "observed": observed})
        return frame.assign(observed=frame["observed"].where(frame["observed"] > 0))


def _checked_history(cells: Cells, response: Response, group: Covariates) -> History:
    """Return a group's history, or raise a `DataError` if the filter cannot use it."""
    history = History.from_cells(cells, response, matching_cells(cells, group))
    data = f"the data for {format_key(group)}" if group else "the data"
    overlaps_next = np.diff(history.age) < history.width[:-1] - 1e-9
    if overlaps_next.any():
        raise DataError(
            f"In {data}, the age groups differ from year to year, at age "
            f"{history.age[overlaps_next.argmax()]:g}. Sum all years to the same age groups, or "
            "leave those ages out with ages=."
        )
    n_years = int(history.has_data.sum())
    if n_years < 3:
        raise DataError(
            f"A forecast needs 3 years or more, and {data} have {counted(n_years, 'year')}. Add "
            "more years."
        )
    if not history.deaths.any():
        raise DataError(
            f"There are no deaths in {data}, so there are no rates to forecast. Add more years, or "
            "combine groups."
        )
    return history


def _count_filtered_ages(history: History) -> int:
    """Return how many of the youngest ages are filtered. Any older ages have too few deaths."""
    recent_deaths = history.deaths[history.has_data][-10:].sum(axis=0)
    usable = (recent_deaths >= _MIN_RECENT_DEATHS) | (history.age < _ALWAYS_FILTERED_BELOW_AGE)
    count = int(np.flatnonzero(usable).max(initial=0)) + 1
    can_extrapolate = count >= 2 and history.age[count - 1] >= _MIN_KANNISTO_AGE
    return count if can_extrapolate else len(history.age)


def _group_notes(history: History, state: FilteredState, uses_multiplier: bool) -> Iterator[str]:
    """Yield warnings about one group's forecast.

    `uses_multiplier` says whether the long-term improvement is estimated, and not the user's.
    """
    n_filtered = len(state.improvement)
    if n_filtered < len(history.age):
        yield Note(
            "oldest_ages_extrapolated",
            f"From age {history.age[n_filtered]:g} there are too few deaths to estimate a trend, "
            "so those rates are extrapolated from the younger ages by Kannisto's law.",
        )
    if np.isinf(history.width[-1]) and history.age[-1] < _MIN_OPEN_GROUP_AGE:
        yield Note(
            "young_open_group",
            f"The open age group starts as early as {history.age[-1]:g}, so its rate depends on "
            "its mix of ages, and forecast life expectancies may be wrong by years. If you can, "
            f"use data with separate age groups up to {_MIN_OPEN_GROUP_AGE} or more.",
        )
    if uses_multiplier and abs(state.drift_multiplier - 1) > _MAX_TYPICAL_MULTIPLIER_GAP:
        default = state.improvement.mean()
        estimated = state.drift_multiplier * default
        yield Note(
            "atypical_improvement",
            f"The long-term trend in these data is a {'fall' if estimated >= 0 else 'rise'} in "
            f"mortality of about {abs(estimated):.1%} a year, against a typical fall of "
            f"{default:.1%} at these ages. The forecast continues that trend, and such forecasts "
            "were the least accurate in the back-test. Pass improvement= to set another rate.",
        )
    if state.dispersion > _MAX_TYPICAL_DISPERSION:
        yield Note(
            "volatile_history",
            f"Past rates varied {np.sqrt(state.dispersion):.2g} times as much from year to year as "
            "the model expects. The intervals are widened by that factor, up to a limit of 2.",
        )
