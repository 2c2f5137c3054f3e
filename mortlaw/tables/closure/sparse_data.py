"""End an observed life table where its data run out at the oldest ages.

`life_table` applies these rules by default. They change as little as possible, and each leaves a
note. The function `close` is the alternative, which replaces the oldest rates with a fitted law.
"""

from dataclasses import replace

import numpy as np

from mortlaw.errors import DataError
from mortlaw.notes import Note
from mortlaw.tables.closure.extrapolation import MIN_SLOPE, default_fit_ages, fit_old_ages
from mortlaw.tables.closure.open_group import describe_implausible_rate
from mortlaw.tables.rates.conventions import RADIX
from mortlaw.tables.rates.table_rates import TableRates

#: From this age on, missing counts mean that nobody is left, so the oldest ages may be pooled.
MIN_AGE_TO_POOL = 80

#: Ages are pooled until the open group has this many deaths. With fewer, 1/m is very unstable.
_MIN_POOLED_DEATHS = 5

#: From this age on, an earlier rate may be carried forward. That understates mortality, so it is
#: allowed only at ages that few people reach.
_MIN_AGE_TO_CARRY_FORWARD = 95

#: An open group that starts below this age is too far from old age for Kannisto's law.
_MIN_AGE_TO_EXTRAPOLATE = 60


def repair_oldest_ages(rates: TableRates) -> TableRates:
    """Return a table with no unusable rates at its oldest ages, if they can be repaired.

    A rate is unusable if it is missing, or is 0 in an open age group. The first of these remedies
    that applies is used: pool the counts, extrapolate by Kannisto's law, carry an earlier rate
    forward, or end the table early. If none is needed or none applies, `rates` itself is returned.
    """
    unusable = np.isnan(rates.cum_hazard) | (rates.is_open & (rates.cum_hazard == 0))
    if not unusable.any():
        return rates
    first = int(unusable.argmax())
    age = rates.age[first]
    no_exposure = rates.exposure[first] == 0
    with_deaths = np.flatnonzero(rates.cum_hazard[:first] > 0)

    if (no_exposure or rates.is_open[-1]) and len(with_deaths):
        last = with_deaths[-1]
        has_counts = rates.deaths[last] > 0 and rates.exposure[last] > 0
        counts_run_out = no_exposure or rates.cum_hazard[first] == 0
        if age >= MIN_AGE_TO_POOL and has_counts and counts_run_out:
            return _pool_counts(rates, last)
        if rates.is_open[first]:
            extrapolated = _extrapolate_open_group(rates)
            if extrapolated is not None:
                return extrapolated
        if age >= _MIN_AGE_TO_CARRY_FORWARD:
            # The last rate may be low by chance, which would keep the survivors alive for decades.
            candidates = with_deaths[-5:]
            highest = candidates[rates.mx[candidates].argmax()]
            note = Note(
                "rate_carried_forward",
                f"There is no usable rate at age {age:g}, so the rate at age "
                f"{rates.age[highest]:g} is used for the rest of life. To extrapolate the rates "
                "instead, use close(data).",
            )
            return rates.with_open_group(first, rates.mx[highest]).with_notes(note)

    if first == 0:
        raise DataError(
            f"Nobody dies in the only age group, {age:g}+, so life expectancy would be infinite. "
            "Use data that have some deaths."
        )
    if not unusable[first:].all():
        return rates
    note = Note(
        "table_ends_early",
        f"There is no usable rate from age {age:g} on, so the table ends at that age. Values that "
        "depend on later ages need rates for them.",
    )
    return rates[:first].with_notes(note)


def _pool_counts(rates: TableRates, latest_start: int) -> TableRates:
    """Return the table with the counts of its oldest ages pooled in an open age group.

    The group starts at position `latest_start`, or earlier if it needs more deaths.
    """
    has_counts = ~np.isnan(rates.deaths + rates.exposure)
    deaths_from_age = np.where(has_counts, rates.deaths, 0)[::-1].cumsum()[::-1]
    exposure_from_age = np.where(has_counts, rates.exposure, 0)[::-1].cumsum()[::-1]
    start = latest_start
    while (
        start > 0
        and deaths_from_age[start] < _MIN_POOLED_DEATHS
        and rates.age[start - 1] >= MIN_AGE_TO_POOL
    ):
        start -= 1

    deaths = deaths_from_age[start]
    exposure = exposure_from_age[start]
    pooled = replace(
        rates.with_open_group(start, deaths / exposure),
        deaths=np.append(rates.deaths[:start], deaths),
        exposure=np.append(rates.exposure[:start], exposure),
    )
    note = Note(
        "oldest_ages_pooled",
        "Some of the oldest ages have no exposure or no deaths, so the counts are pooled in the "
        f"open group {rates.age[start]:g}+. To extrapolate the rates instead, use close(data).",
    )
    return pooled.with_notes(note)


def _extrapolate_open_group(rates: TableRates) -> TableRates | None:
    """Return the table with its open group's rate taken from Kannisto's law.

    The result is None if the law cannot be fitted to the earlier ages, or is implausible.
    """
    age = rates.age[-1]
    if age < _MIN_AGE_TO_EXTRAPOLATE:
        return None
    low, high = default_fit_ages(age)
    low = min(low, rates.age[-3:][0])  # the fit needs two intervals, however wide they are
    try:
        fit = fit_old_ages(rates, "kannisto", low, high, may_widen=True)
    except DataError:
        return None
    expectancy = fit.law.expectancy(age, step=1, omega=max(age, 120))
    extrapolated = rates.with_open_group(len(rates) - 1, 1 / expectancy)
    if fit.law.slope < MIN_SLOPE or describe_implausible_rate(extrapolated):
        return None
    note = Note(
        "open_group_extrapolated",
        f"The open group {age:g}+ has no usable rate, so Kannisto's law is extrapolated from ages "
        f"{fit.rates.age_range}, which gives a life expectancy e({age:g}) of {expectancy:.2f} "
        "years. If you know the group's 'mx' or 'ex', add it to the data.",
    )
    return extrapolated.with_notes(note)


def close_if_extinct(rates: TableRates) -> TableRates:
    """Return the table with its last interval made open, if its survivors round to 0 of `RADIX`."""
    already_closed = rates.qx[-1] == 1
    if already_closed or RADIX * np.exp(-rates.cum_hazard.sum()) >= 0.5 or rates.mx[-1] == 0:
        return rates
    note = Note(
        "last_interval_opened",
        f"Of {RADIX:,} lives, none is left at age {rates.age[-1] + rates.width[-1]:g}, where the "
        f"data end. The rate at age {rates.age[-1]:g} is used for the rest of life, and no action "
        "is needed.",
    )
    return rates.with_open_group(len(rates) - 1, rates.mx[-1]).with_notes(note)


def notes_on_abrupt_end(rates: TableRates) -> list[str]:
    """Return a note if the last q is 1 after rates so low that it probably marks an open group."""
    age = rates.age[-1]
    all_die_without_ax = np.isinf(rates.cum_hazard[-1]) and np.isnan(rates.ax[-1])
    if not (all_die_without_ax and len(rates) > 1 and age < 100 and rates.force[-2] < 0.25):
        return []
    note = Note(
        "abrupt_end",
        f"q jumps to 1 at age {age:g}, so everybody dies by age {age + rates.width[-1]:g} and life "
        f"expectancy may be too short. If that row is an open group, label it '{age:g}+', or "
        "extend the rates with close(data).",
    )
    return [note]
