"""The end of observation: lives still in force, and the last date for which deaths are complete.

All times are decimal years.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import bdtr, xlogy

from mortlaw._typing import Array
from mortlaw.data.parsing.dates import DAY, FAR_FUTURE, MONTH_STARTS, date_text
from mortlaw.data.units import MAX_HUMAN_AGE

#: No earlier date is taken for a placeholder that means "still in force".
_EARLIEST_PLACEHOLDER = 2049
#: An end that is this many years after every other date in the data is a placeholder.
_PLACEHOLDER_GAP = 20
#: The months before a last period that give the death rate expected in it.
_REFERENCE_MONTHS = 24
#: A last period has far too few deaths if it has less than this share of those expected.
_LOWEST_SHARE = 0.25
#: The likelihood-ratio statistic must also exceed this, which chance gives about once in 100,000.
_LEAST_STATISTIC = 20
#: The share of the largest statistic at which 1 January is chosen instead.
_NEARLY_AS_LARGE = 0.7
#: A proposed end may follow the last death by the time in which this many deaths are expected.
_MOST_MISSING_DEATHS = 3


class Shortfall(NamedTuple):
    """A last period with far too few deaths: its start, exposure, deaths and expected deaths."""

    start: float
    exposure: float
    deaths: int
    expected: float


def is_placeholder(birth: Array, start: Array, end: Array, died: Array) -> Array:
    """Return a mask of the ends, such as 9999-12-31 or 2099-12-31, that mean "still in force".

    Any date from the year 2500 is one. So is the latest other end, if it is in 2049 or later, no
    life died then, and it either gives an impossible age or is 20 years after every other date.
    """
    is_far = end >= FAR_FUTURE
    latest = np.max(end, initial=0, where=end < FAR_FUTURE)
    is_latest = end == latest
    if latest < _EARLIEST_PLACEHOLDER or died[is_latest].any():
        return is_far
    others = np.append(start, end[end < latest])
    is_isolated = died.any() and not (others > latest - _PLACEHOLDER_GAP).any()
    is_impossible = (latest - birth[is_latest] > MAX_HUMAN_AGE).any()
    return is_far | is_latest if is_isolated or is_impossible else is_far


def find_shortfall(start: Array, end: Array, died: Array) -> Shortfall | None:
    """Return the last period of some lives if it has exposure but far too few deaths, or None.

    For the first day of each month, the crude death rate after it is compared with that of the two
    years before it, by the likelihood-ratio test of two Poisson rates. The day with the largest
    statistic is chosen, among those after which the rate is below a quarter of what it was.
    Since most studies end with a year, 1 January of that year is preferred if it does nearly as
    well. Ending a study too early loses some data, but causes no bias.
    """
    if not died.any():
        return None
    years = np.arange(end[died].min() // 1 - _REFERENCE_MONTHS // 12, end.max() // 1 + 1)
    cuts = (years[:, None] + MONTH_STARTS).ravel() - DAY / 100
    exposure_after = _time_after(end, cuts) - _time_after(start, cuts)
    deaths_after = died.sum() - np.searchsorted(np.sort(end[died]), cuts)
    exposure, deaths = exposure_after[_REFERENCE_MONTHS:], deaths_after[_REFERENCE_MONTHS:]
    exposure_before = exposure_after[:-_REFERENCE_MONTHS] - exposure
    deaths_before = deaths_after[:-_REFERENCE_MONTHS] - deaths
    with np.errstate(all="ignore"):  # A period with no exposure gives NaN, and is not chosen.
        expected = exposure * deaths_before / exposure_before
        pooled_rate = (deaths + deaths_before) / (exposure + exposure_before)
        statistic = 2 * (
            xlogy(deaths, deaths / (exposure * pooled_rate))
            + xlogy(deaths_before, deaths_before / (exposure_before * pooled_rate))
        )
    is_short = (deaths < _LOWEST_SHARE * expected) & (statistic > _LEAST_STATISTIC)
    # A rate that falls for good, as it does after a diagnosis, still leaves many later deaths.
    is_short &= (exposure_before > DAY) & (deaths < _LOWEST_SHARE * deaths_before)
    if not is_short.any():
        return None
    statistic = np.where(is_short, statistic, 0)
    best = statistic.argmax()
    january = best - best % 12
    if statistic[january] >= _NEARLY_AS_LARGE * statistic[best]:
        best = january
    cut = cuts[_REFERENCE_MONTHS + best] + DAY / 100
    return Shortfall(cut, exposure[best], int(deaths[best]), expected[best])


def _time_after(times: Array, cuts: Array) -> Array:
    """Return the sum of max(time - cut, 0) over all the times, for each of the increasing cuts."""
    passed = np.searchsorted(cuts, times)
    count = np.bincount(passed, minlength=len(cuts) + 1)
    total = np.bincount(passed, times - cuts[0], len(cuts) + 1)
    count_after, total_after = (np.cumsum(sums[::-1])[::-1][1:] for sums in (count, total))
    return total_after - count_after * (cuts - cuts[0])


def proposed_end(start: Array, end: Array, died: Array) -> str:
    """Return a likely last day of a study, as text, for lives whose `end` is NaN if in force.

    It comes from the deaths, since members may join after deaths have ceased to be recorded. It is
    the end of the year, quarter or month of the last death: the latest of those that leaves no
    unlikely gap. A few stragglers long after the other deaths are ignored.
    """
    if not died.any():
        return f"{np.nanmax(np.append(start, end)) // 1:.0f}-12-31"
    death_times = end[died]
    last = death_times.max()
    recent_rate = (death_times > last - 2).sum() / 2
    month_ends = last // 1 + np.append(MONTH_STARTS[1:], 1)
    for step in (12, 3, 1):
        period_ends = month_ends[step - 1 :: step]
        stop = period_ends[period_ends > last + DAY / 100][0]
        if (stop - last) * recent_rate <= _MOST_MISSING_DEATHS:
            break
    shortfall = find_shortfall(start, np.where(np.isnan(end), np.maximum(start, stop), end), died)
    return date_text((shortfall.start if shortfall else stop) - DAY / 4)


def chance_of_deaths(chosen: Array, died: Array) -> float:
    """Return the chance that a random choice of lives has as few, or as many, deaths as `chosen`.

    It is the smaller tail of the binomial distribution, at the share of all the lives that died.
    """
    count, deaths, share = int(chosen.sum()), int(died[chosen].sum()), died.mean()
    return float(min(bdtr(deaths, count, share), bdtr(count - deaths, count, 1 - share)))
