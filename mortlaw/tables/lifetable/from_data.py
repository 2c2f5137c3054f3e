"""Build a life table from observed or published data, with no model: the function `life_table`."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from functools import partial

import numpy as np
import pandas as pd

from mortlaw._typing import Data, Level
from mortlaw.errors import DataError, listing
from mortlaw.notes import Note
from mortlaw.tables.closure.open_group import notes_on_open_group_rate
from mortlaw.tables.closure.sparse_data import (
    close_if_extinct,
    notes_on_abrupt_end,
    repair_oldest_ages,
)
from mortlaw.tables.lifetable.sampling import DeathCounts
from mortlaw.tables.lifetable.table import LifeTable
from mortlaw.tables.rates.checks import check_consecutive, name_ages, refuse_ages
from mortlaw.tables.rates.cohorts import cohort_rates
from mortlaw.tables.rates.conventions import check_a0, years_lived
from mortlaw.tables.rates.frames import TableSet, filter_rows
from mortlaw.tables.rates.select import (
    is_select_table,
    note_on_fixed_duration,
    rows_for_issue_age,
    select_durations,
)
from mortlaw.tables.rates.survival import SurvivalCurve, note_on_ages_after_certain_death
from mortlaw.tables.rates.table_rates import TableRates


def life_table(
    data: Data,
    *,
    a0: str | float | None = None,
    columns: Mapping[str, str] | None = None,
    per: float | None = None,
    exposure_type: str = "central",
    **where: Level,
) -> LifeTable:
    """Build a complete or abridged life table from counts, rates, survivors or life expectancies.

    Parameters
    ----------
    data : DataFrame or path
        A column `age` and, in order of preference, `deaths` with `exposure`, `qx`, `mx`, `lx` or
        `ex`. A column `ax`, or `Lx` with `lx`, gives the timing of deaths within each interval.
    a0 : str or float, optional
        The mean fraction of a year lived by infants who die, or the name of a rule for it:
        "andreev-kingkade" or "coale-demeny". A rule is averaged over the sexes, unless its name
        ends in "-male" or "-female". By default, the data's value, or else "andreev-kingkade".
    columns : dict, optional
        Your column names and their standard names, such as ``{"Dx": "deaths"}``.
    per : float, optional
        The unit of the rates in the data, such as 1000 for rates per 1,000.
    exposure_type : {"central", "initial"}, default "central"
        Whether the exposure is person-years, or the lives at the start of each interval.
    **where
        The values that pick one table out of several, as in ``sex="female", year=1970``.
        With tables by year, ``cohort=1960`` follows the people born in that year. With a select
        table, ``issue_age=45`` follows that age along `duration` and then into the ultimate rates.
        An issue age above the select ages has the ultimate rates from the start.

    Returns
    -------
    LifeTable
        Its `notes` say how the oldest ages were treated.

    See Also
    --------
    close : Extend rates to the end of life.

    References
    ----------
    Preston, S. H., Heuveline, P. and Guillot, M. (2001). Demography: Measuring and Modeling
    Population Processes. Blackwell.

    Andreev, E. M. and Kingkade, W. W. (2015). Average age at death in infancy and infant mortality
    level: reconsidering the Coale-Demeny formulas at current levels of low mortality. Demographic
    Research 33, 363-390.

    Examples
    --------
    A period table from deaths and exposures:

    >>> import mortlaw as ml
    >>> table = ml.life_table(ml.datasets.load("denmark"), sex="female", year=2010)
    >>> table.expectancy([0, 65]).round(2).tolist()
    [81.32, 19.59]

    A cohort table from a series of period tables:

    >>> cohort = ml.life_table(ml.datasets.load("us_ssa"), sex="female", cohort=1900)
    >>> round(cohort.survival(0, 65), 3)
    0.578
    """
    if a0 is not None:
        check_a0(a0)
    select_rows = partial(_select_rows, where=where, renames=columns)
    tables = TableSet(data, columns, per, exposure_type, select_rows)

    if "cohort" in where and "cohort" not in tables.cells:
        _check_one_table(tables, may_differ_by=("year", "year_width"))
        table = build_life_table(cohort_rates(tables, where["cohort"], a0))
        table.notes = [*tables.notes(), *table.notes]
    else:
        _check_one_table(tables, may_differ_by=())
        table = tables.apply(build_life_table, a0)[0]
        table.notes = tables.notes()
    return table


def _select_rows(
    frame: pd.DataFrame, where: Mapping[str, Level], renames: Mapping[str, str] | None
) -> pd.DataFrame:
    """Return the rows that the keywords of `life_table` select.

    `cohort` and `issue_age` need not be columns. A cohort needs the tables of every year, and an
    issue age selects a diagonal of a select table.
    """
    filters = dict(where)
    if "cohort" in where and "cohort" not in frame and "year" in frame:
        if "year" in where:
            raise DataError("Give year= for a period table or cohort= for a cohort's, not both.")
        del filters["cohort"]
    if "issue_age" in where and "duration" in frame and "issue_age" not in frame:
        del filters["issue_age"]
        return rows_for_issue_age(filter_rows(frame, filters, renames), where["issue_age"])
    rows = filter_rows(frame, filters, renames)
    if "duration" in where and "duration" in frame:
        others = {name: value for name, value in filters.items() if name != "duration"}
        durations = select_durations(filter_rows(frame, others, renames)["duration"].to_numpy())
        if durations and rows["duration"].iloc[0] != durations[-1]:
            note = note_on_fixed_duration("To follow a life from its selection, give issue_age=.")
            rows.attrs = {"notes": [*frame.attrs.get("notes", ()), note]}
    return rows


def _check_one_table(tables: TableSet, may_differ_by: Collection[str]) -> None:
    """Raise an error if the tables differ in any column other than those in `may_differ_by`."""
    names = [name for name in tables.cells.keys if name not in may_differ_by]
    if not names:
        return
    distinct_keys = set()
    for key in tables.keys:
        distinct_keys.add(tuple(key[name] for name in names))
    choices = {name: tables.keys[0][name] for name in names}
    if is_select_table(tables.cells):
        first_ages = tables.cells.age[tables.cells.table == tables.cells.table[0]]
        del choices["duration"]
        choices["issue_age"] = int(first_ages[len(first_ages) // 2])
    example = ", ".join(f"{name}={value!r}" for name, value in choices.items())
    raise DataError(
        f"The data hold {len(distinct_keys):,} tables, which differ by {listing(names)}. Pick one, "
        f"as in life_table(data, {example})."
    )


def build_life_table(rates: TableRates) -> LifeTable:
    """Return the life table for one table's rates, with notes on anything unusual in them.

    Unusable rates at the youngest and the oldest ages are dropped or repaired. A rate that is
    missing between them is an error.
    """
    trimmed = _trim_ages(rates)
    rates = repair_oldest_ages(trimmed)
    check_consecutive(rates.age, rates.width)
    refuse_ages(
        rates.age,
        np.isnan(rates.cum_hazard),
        "The rate is missing",
        "Fill it in with graduate(data), or replace the oldest rates with close(data).",
    )
    rates = close_if_extinct(rates)

    notes = [
        *rates.notes,
        *_notes_on_extreme_rates(rates, end_was_changed=rates is not trimmed),
        *notes_on_open_group_rate(rates),
        *notes_on_abrupt_end(rates),
    ]
    curve = SurvivalCurve(
        age=rates.age,
        width=rates.width,
        cum_hazard=rates.cum_hazard,
        lived=years_lived(rates.width, rates.cum_hazard, rates.mx),
        closed=bool(rates.qx[-1] == 1),
    )
    return LifeTable(curve, notes, DeathCounts.from_rates(rates))


def _trim_ages(rates: TableRates) -> TableRates:
    """Return the rates without the ages before the first known rate, or after a q of 1."""
    first_known = int(np.isnan(rates.cum_hazard).argmin())
    if first_known > 0:
        text = (
            f"The rates are missing below age {rates.age[first_known]:g}, so the table starts at "
            "that age."
        )
        rates = rates[first_known:].with_notes(Note("youngest_rates_missing", text))

    all_die = np.isinf(rates.cum_hazard[:-1])
    if all_die.any():
        stop = int(all_die.argmax()) + 1
        has_later_rates = not np.isnan(rates.cum_hazard[stop:]).all()
        rates = rates[:stop]
        if has_later_rates:
            rates = rates.with_notes(note_on_ages_after_certain_death(rates.age[-1]))
    return rates


def _notes_on_extreme_rates(rates: TableRates, end_was_changed: bool) -> list[str]:
    """Return notes on any rates of 0, and on any observed central rates above 1.

    If `end_was_changed`, an open age group already has a note, and does not get another.
    """
    notes: list[str] = []
    no_deaths = rates.cum_hazard == 0
    if no_deaths.any():
        text = (
            f"There are no deaths at {name_ages(rates.age, no_deaths)}, so the death rate there is "
            "0. To smooth the rates, use graduate(data)."
        )
        notes.append(Note("ages_without_deaths", text))

    above_one = (rates.mx > 1) & (rates.exposure > 0) & (rates.deaths > 0)
    if end_was_changed:
        above_one &= ~rates.is_open
    if above_one.any():
        text = (
            f"The central death rate is above 1 at {name_ages(rates.age, above_one)}, and is used "
            "unchanged. That can happen where the exposure is small; otherwise, check the data."
        )
        notes.append(Note("rate_above_one", text))
    return notes
