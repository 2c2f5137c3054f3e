"""Life tables from data, whose oldest ages are often thin or missing."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mortlaw.errors import DataError, listing
from mortlaw.tables.building import ages_in, refuse, refuse_gaps
from mortlaw.tables.frames import Tables
from mortlaw.tables.intervals import check_a0, years_lived
from mortlaw.tables.life import RADIX, LifeTable
from mortlaw.tables.rates import Rates
from mortlaw.tables.survival import Survival

#: From these ages on, a missing rate means that the population has run out. Counts can be pooled
#: without bias; a rate alone can only be carried forward, which is harmless much later.
OLDEST_COUNTS, OLDEST_RATES = 80, 95


def life_table(
    data: Any,
    *,
    a0: str | float | None = None,
    columns: Mapping[str, str] | None = None,
    per: float | None = None,
    exposure_type: str = "central",
    **where: Any,
) -> LifeTable:
    """Build a life table, complete or abridged, from counts, rates or survivors.

    Parameters
    ----------
    data : DataFrame or path
        `age` and, in order of preference, `deaths` with `exposure`, `qx`, `mx` or `lx`. A column
        `ax`, or `Lx` with `lx`, says when in its interval a death falls.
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
        Pick one table out of several, as in ``sex="female", year=1970``.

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
    tables = Tables(data, columns, per, exposure_type, where)
    if len(tables.keys) > 1:
        example = ", ".join(f"{name}={value!r}" for name, value in tables.keys[0].items())
        raise DataError(
            f"The data hold {len(tables.keys):,} tables, which differ by "
            f"{listing(tables.cells.keys)}. Pick one, as in life_table(data, {example})."
        )
    table = tables.each(table_of, a0)[0]
    table.notes = tables.notes()
    return table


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
    rates = _without_thin_end(rates)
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
    if (high := (rates.mx > 1) & (rates.exposure > 0) & (rates.deaths > 0)).any():
        rates = rates.noting(
            f"The central rate is above 1 at {ages_in(rates.age, high)}; it is used as it stands."
        )
    lived = years_lived(rates.width, rates.hazard, rates.mx)
    closed = bool(rates.qx[-1] == 1)
    return LifeTable(Survival(rates.age, rates.width, rates.hazard, lived, closed), rates.notes)


def _without_thin_end(rates: Rates) -> Rates:
    """Deal with missing rates at the oldest ages, and with an open group that has no deaths."""
    unusable = np.isnan(rates.hazard) | (rates.is_open & (rates.hazard == 0))
    if not unusable.any():
        return rates
    first = int(unusable.argmax())
    age, ran_out = rates.age[first], rates.is_open[-1] or rates.exposure[first] == 0
    if ran_out and len(dying := np.flatnonzero(rates.hazard[:first] > 0)):
        tail = rates[dying[-1] :]
        if age >= OLDEST_COUNTS and tail.deaths[0] > 0 and tail.exposure[0] > 0:
            pooled = np.nansum(tail.deaths[tail.exposure >= 0]) / np.nansum(tail.exposure)
            return rates.opened(dying[-1], pooled).noting(
                f"The counts run out at age {age:g}, so those from {tail.age[0]:g} on are pooled "
                "in one open group. close(data) extends the rates by a law instead."
            )
        if age >= OLDEST_RATES:
            return rates.opened(first, tail.mx[0]).noting(
                f"There is no usable rate at age {age:g}, so that of age {tail.age[0]:g} serves "
                "for the rest of life. close(data) extends the rates by a law instead."
            )
    if not first:
        raise DataError(f"Nobody dies in the only group, {age:g}+, so life would have no end.")
    if not unusable[first:].all():
        return rates
    return rates[:first].noting(f"There is no usable rate from age {age:g} on, so it ends there.")


def _ended(rates: Rates) -> Rates:
    """Close a table whose last survivors would be printed as 0."""
    if rates.qx[-1] == 1 or RADIX * np.exp(-rates.hazard.sum()) >= 0.5 or rates.mx[-1] == 0:
        return rates
    return rates.opened(len(rates) - 1, rates.mx[-1]).noting(
        f"Of {RADIX:,} lives none is left at {rates.age[-1] + rates.width[-1]:g}, where the data "
        f"end, so the rate at {rates.age[-1]:g} serves for the rest of life."
    )
