"""Life tables from data, whose oldest ages are often thin or missing."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace
from numbers import Real

import numpy as np
import pandas as pd

from mortlaw._typing import Data, Level
from mortlaw.data.parsing.vocabulary import MEASURES
from mortlaw.errors import DataError, listing
from mortlaw.tables.closure.extrapolation import LEAST_RISE, default_ages, fitted_line
from mortlaw.tables.closure.open_group import doubts, implausible
from mortlaw.tables.lifetable.pricing import RADIX
from mortlaw.tables.lifetable.sampling import Counts
from mortlaw.tables.lifetable.table import LifeTable
from mortlaw.tables.rates.building import ages_in, refuse, refuse_gaps
from mortlaw.tables.rates.conventions import check_a0, years_lived
from mortlaw.tables.rates.frames import Tables, filtered
from mortlaw.tables.rates.generations import generation
from mortlaw.tables.rates.survival import Survival
from mortlaw.tables.rates.table_rates import Rates

#: From these ages on, a missing rate means that the population has run out. Counts can be pooled
#: without bias; a rate alone can only be carried forward, which is harmless much later.
OLDEST_COUNTS, OLDEST_RATES = 80, 95

#: The expectancy in an open group is 1/m, which is wild if m rests on fewer deaths than these.
POOLED_DEATHS = 5

#: Rates below this age say too little about old age to give an open group its rate.
YOUNGEST_EXTRAPOLATED = 60


def life_table(
    data: Data,
    *,
    a0: str | float | None = None,
    columns: Mapping[str, str] | None = None,
    per: float | None = None,
    exposure_type: str = "central",
    **where: Level,
) -> LifeTable:
    """Build a life table, complete or abridged, from counts, rates, survivors or expectancies.

    Parameters
    ----------
    data : DataFrame or path
        `age` and, in order of preference, `deaths` with `exposure`, `qx`, `mx`, `lx` or `ex`. A
        column `ax`, or `Lx` with `lx`, says when in its interval a death falls.
    a0 : str or float, optional
        The part of a year lived by infants who die, or its rule: "andreev-kingkade" or
        "coale-demeny", averaged over the sexes unless "-male" or "-female" is appended.
        By default the data's own, or else "andreev-kingkade".
    columns : dict, optional
        Your column names and their standard ones, such as ``{"Dx": "deaths"}``.
    per : float, optional
        1000 for rates per 1,000.
    exposure_type : {"central", "initial"}
        Whether exposure is person-years, or lives at the start of each interval.
    **where
        Pick one table out of several, as in ``sex="female", year=1970``. In a select table,
        ``issue_age=45`` follows that age along `duration` and on into the ultimate rates,
        which alone serve past the select ages. In tables by year, ``cohort=1960`` follows those
        born in that year.

    Returns
    -------
    LifeTable
        Its `notes` say how the oldest ages were treated.

    See Also
    --------
    close : Extend rates to the end of life.
    """
    if a0 is not None:
        check_a0(a0)

    def pick(frame: pd.DataFrame) -> pd.DataFrame:
        others = dict(where)
        if "cohort" in where and "cohort" not in frame and "year" in frame:
            if "year" in where:
                raise DataError(
                    "Give year= for a period table or cohort= for a cohort's, not both."
                )
            del others["cohort"]
        if "issue_age" in where and "duration" in frame and "issue_age" not in frame:
            del others["issue_age"]
            return _select_path(filtered(frame, others, columns), where["issue_age"])
        return filtered(frame, others, columns)

    tables = Tables(data, columns, per, exposure_type, pick)
    by_birth = "cohort" in where and "cohort" not in tables.cells
    _refuse_several(tables, spared=("year", "year_width") if by_birth else ())
    if by_birth:
        table = table_of(generation(tables, where["cohort"], a0))
        table.notes = [*tables.notes(), *table.notes]
    else:
        table = tables.each(table_of, a0)[0]
        table.notes = tables.notes()
    return table


def _refuse_several(tables: Tables, spared: Collection[str]) -> None:
    """Refuse tables that differ by anything but the `spared` columns."""
    if names := [name for name in tables.cells.keys if name not in spared]:
        count = len({tuple(key[name] for name in names) for key in tables.keys})
        example = ", ".join(f"{name}={tables.keys[0][name]!r}" for name in names)
        raise DataError(
            f"The data hold {count:,} tables, which differ by {listing(names)}. Pick one, as in "
            f"life_table(data, {example})."
        )


def _select_path(frame: pd.DataFrame, issue_age: Level) -> pd.DataFrame:
    """Follow one issue age through the select rates, and on into the last duration's."""
    if not isinstance(issue_age, Real):
        raise DataError(f"issue_age= takes one age, such as 45, not {issue_age!r}.")
    duration, since = frame["duration"], frame["age"] - issue_age
    # A full grid of ages and durations has empty rows past the select ages.
    given = frame.filter(MEASURES).notna().any(axis="columns")
    issued = np.unique(frame.loc[given & (duration == duration.min()), "age"])
    if not len(issued):
        raise DataError(f"Every rate at duration {duration.min():g} is missing. Fill them in.")
    # Issue ages that come in steps stand for groups, and the last group reaches a step further.
    step = issued[-1] - issued[-2] if len(issued) > 1 else 1
    notes = list(frame.attrs.get("notes", ()))
    if issue_age >= issued[-1] + step:
        followed = duration.max()
        notes.append(
            f"Select rates end at issue age {issued[-1]:g}, so issue age {issue_age} has the "
            f"ultimate rates (duration {followed:g}) from the start."
        )
    else:
        followed = (duration.min() + since).clip(upper=duration.max())
    path = frame[(since >= 0) & (duration == followed)].drop(columns="duration")
    if not (path["age"] == issue_age).any():
        steps = "" if step == 1 else f" in steps of {step:g}"
        raise DataError(
            f"There are no rates for issue age {issue_age}; the table has issue ages "
            f"{issued[0]:g} to {issued[-1]:g}{steps}, and ends at age {frame['age'].max():g}."
        )
    path.attrs = {"notes": notes}
    return path


def table_of(rates: Rates) -> LifeTable:
    """Build one table, ending it where the data run out."""
    first = int(np.isnan(rates.hazard).argmin())
    if first:
        rates = rates[first:].noting(f"Rates are missing below age {rates.age[first]:g}.")
    if (certain := np.isinf(rates.hazard[:-1])).any():
        later = rates[int(certain.argmax()) + 1 :]
        rates = rates[: len(rates) - len(later)]
        if not np.isnan(later.hazard).all():
            rates = rates.noting(f"q is 1 at age {rates.age[-1]:g}, so later ages are left out.")
    given, rates = rates, _without_thin_end(rates)
    refuse_gaps(rates.age, rates.width)
    refuse(
        rates.age,
        np.isnan(rates.hazard),
        "The rate is missing",
        "Fill it with graduate(data), or replace the oldest rates with close(data).",
    )
    rates = _ended(rates)
    if (none := rates.hazard == 0).any():
        rates = rates.noting(f"Nobody dies at {ages_in(rates.age, none)}; graduate(data) smooths.")
    pooled = rates.is_open & (rates is not given)  # which has a note already
    if (high := (rates.mx > 1) & (rates.exposure > 0) & (rates.deaths > 0) & ~pooled).any():
        rates = rates.noting(
            f"The central rate is above 1 at {ages_in(rates.age, high)}; it is used as it stands."
        )
    rates = rates.noting(*doubts(rates), *_sudden_end(rates))
    lived = years_lived(rates.width, rates.hazard, rates.mx)
    closed = bool(rates.qx[-1] == 1)
    life = Survival(rates.age, rates.width, rates.hazard, lived, closed)
    return LifeTable(life, rates.notes, Counts.of(rates))


def _without_thin_end(rates: Rates) -> Rates:
    """Deal with missing rates at the oldest ages, and with an open group that has no deaths."""
    unusable = np.isnan(rates.hazard) | (rates.is_open & (rates.hazard == 0))
    if not unusable.any():
        return rates
    first = int(unusable.argmax())
    age, nobody = rates.age[first], rates.exposure[first] == 0
    if (nobody or rates.is_open[-1]) and len(dying := np.flatnonzero(rates.hazard[:first] > 0)):
        counted = rates.deaths[dying[-1]] > 0 and rates.exposure[dying[-1]] > 0
        if age >= OLDEST_COUNTS and counted and (nobody or rates.hazard[first] == 0):
            return _pooled(rates, dying[-1])
        if rates.is_open[first] and (extended := _extrapolated(rates)):
            return extended
        if age >= OLDEST_RATES:
            # A chance low rate, carried forward, would keep the last survivors alive for decades.
            highest = dying[-5:][rates.mx[dying[-5:]].argmax()]
            return rates.opened(first, rates.mx[highest]).noting(
                f"There is no usable rate at age {age:g}, so that of age {rates.age[highest]:g} "
                "serves for the rest of life. close(data) extends the rates by a law instead."
            )
    if not first:
        raise DataError(f"Nobody dies in the only group, {age:g}+, so life would have no end.")
    if not unusable[first:].all():
        return rates
    return rates[:first].noting(f"There is no usable rate from age {age:g} on, so it ends there.")


def _extrapolated(rates: Rates) -> Rates | None:
    """Give the open group the rate of Kannisto's law, if the ages before it can be fitted."""
    if (age := rates.age[-1]) < YOUNGEST_EXTRAPOLATED:
        return None
    try:
        low, high = default_ages(age)
        low = min(low, rates.age[-3:][0])  # two groups, however wide
        line, old, _ = fitted_line(rates, "kannisto", low, high, reach_lower=True)
    except DataError:
        return None
    years = line.expectancy(age, 1, max(age, 120))
    extended = rates.opened(len(rates) - 1, 1 / years)
    if line.slope < LEAST_RISE or implausible(extended):
        return None
    return extended.noting(
        f"The open group {age:g}+ has no usable rate, so Kannisto's law is extrapolated from ages "
        f"{old.span} and gives e({age:g}) = {years:.2f}. Give the group's 'mx' or 'ex' if known."
    )


def _sudden_end(rates: Rates) -> list[str]:
    """Return a note on a q of 1 among rates so low that it probably marks an open group."""
    age = rates.age[-1]
    unexplained = np.isinf(rates.hazard[-1]) and np.isnan(rates.ax[-1])
    if not (unexplained and len(rates) > 1 and age < 100 and rates.force[-2] < 0.25):
        return []
    return [
        f"q jumps to 1 at age {age:g}, so everybody left dies by {age + rates.width[-1]:g}. If "
        f"that is an open group, label it '{age:g}+', or extend the rates with close(data)."
    ]


def _pooled(rates: Rates, latest: int) -> Rates:
    """Open the table at position `latest`, or earlier if that gives the group enough deaths."""
    complete = ~np.isnan(rates.deaths + rates.exposure)
    counts = np.where(complete, [rates.deaths, rates.exposure], 0)
    deaths, exposure = counts[:, ::-1].cumsum(axis=1)[:, ::-1]
    start = latest
    while start and deaths[start] < POOLED_DEATHS and rates.age[start - 1] >= OLDEST_COUNTS:
        start -= 1
    pooled = replace(
        rates.opened(start, deaths[start] / exposure[start]),
        deaths=np.append(rates.deaths[:start], deaths[start]),
        exposure=np.append(rates.exposure[:start], exposure[start]),
    )
    return pooled.noting(
        f"The counts run out at the oldest ages, so those from {rates.age[start]:g} on are pooled "
        "in one open group. close(data) extends the rates by a law instead."
    )


def _ended(rates: Rates) -> Rates:
    """Close a table whose last survivors would be printed as 0."""
    if rates.qx[-1] == 1 or RADIX * np.exp(-rates.hazard.sum()) >= 0.5 or rates.mx[-1] == 0:
        return rates
    return rates.opened(len(rates) - 1, rates.mx[-1]).noting(
        f"Of {RADIX:,} lives none is left at {rates.age[-1] + rates.width[-1]:g}, where the data "
        f"end, so the rate at {rates.age[-1]:g} serves for the rest of life."
    )
