"""What to point out about a forecast, whatever made it."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from mortlaw._typing import Array, Covariates
from mortlaw.data.arrays import describe
from mortlaw.forecasting.statespace.history import History
from mortlaw.tables.lifetable.schedule import Schedule

#: So many groups at most are each looked at for a note.
MOST_GROUPS = 12
#: A shock is looked for among so many of the last years, against so many before it. One that
#: has lasted longer than this is a change of level.
_RECENT, _BEFORE, _LONGEST = 7, 20, 4
#: It starts with a year that is off the trend by this share, and by so many standard deviations.
_LEAST_SHOCK, _SURPRISING = 0.04, 3


def last_shocks(history: History) -> Array:
    """Return a recent run of years that stands off the trend of those before, if there is one."""
    seen = history.exposure.any(axis=1) & history.deaths.any(axis=1)
    usual = history.deaths.sum(axis=0) / history.exposure.sum(axis=0)
    years = history.years[seen]
    level = np.log(history.deaths[seen].sum(axis=1) / (history.exposure[seen] @ usual))
    for first in range(max(len(years) - _RECENT, 10), len(years)):
        before = slice(max(first - _BEFORE, 0), first)
        slope = np.polyfit(years[before] - years[first], level[before], 1)[0]
        changes = np.diff(level[before] - slope * years[before])
        off = level[first:] - level[first - 1] - slope * (years[first:] - years[first - 1])
        noise = changes.std(ddof=1)
        # The earliest start counts: from within a shock, the recovery would look like one.
        if abs(off[0]) > max(_LEAST_SHOCK, _SURPRISING * noise):
            run = np.cumprod(np.sign(off[0]) * off > max(_LEAST_SHOCK, 2 * noise)).sum()
            return years[first : first + run * (run <= _LONGEST)]
    return years[:0]


def absurd(schedule: Schedule, group: Covariates, year: float) -> Iterator[str]:
    """Doubt an interval so wide, or rates so high, that nobody would believe them."""
    lived, young = schedule.expectancy()[:, 0], schedule.age + schedule.width <= 80
    low, high = np.quantile(lived[1:], [0.025, 0.975])
    highest = np.quantile(schedule.mx[1:, young], 0.975, axis=0).max(initial=0)
    if high - low > max(0.4 * lived[0], 8) or highest > 0.5:
        whose = f" for {describe(group)}" if group else ""
        rates = f", and rates below age 80 reach {highest:.2g}" if highest > 0.5 else ""
        yield (
            f"This forecast{whose} is not to be believed: in {year:g} the years lived over its "
            f"ages run from {low:.3g} to {high:.3g}{rates}. The data are too thin or too wild for "
            "the model, or its trend runs away. Try grouped ages, other years or a shorter horizon."
        )


def crossings(
    groups: list[Covariates],
    now: list[Schedule],
    later: list[Schedule],
    year: float,
    end: float,
    coherent: bool,
) -> Iterator[str]:
    """Point out two groups that are in one order today, and later not; the data stop at `end`."""
    for a, b in combinations(range(len(groups)), 2):
        ages, in_a, in_b = np.intersect1d(later[a].age, later[b].age, return_indices=True)
        first, last = (np.sign(each[a].mx[0, in_a] - each[b].mx[0, in_b]) for each in (now, later))
        if not len(ages) or abs(first.mean()) <= 0.6:  # they have no order to lose
            continue
        order = np.sign(first.mean())
        # Ages that are out of order today count only where a closure puts them so.
        if ((last == -order) & ((first == order) | (ages >= end))).any():
            higher, lower = (describe(groups[at]) for at in ((a, b) if order > 0 else (b, a)))
            crossed, names = ages[last == -order], " * ".join(groups[0])
            remedy = f"Under 'lilee ~ {names}' their ratios settle"
            if coherent:
                remedy = "Their ratios settle at their means over the fitted years"
            if crossed[0] >= end:
                remedy = "That is past the data, where each table is closed alone"
            yield (
                f"The groups cross: in {year:g} the rates of {higher} are below those of {lower} "
                f"at {len(crossed)} of {len(ages)} ages, first at {crossed[0]:g}. {remedy}."
            )
