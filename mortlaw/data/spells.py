"""Individual lives as `Cells`: split them by age, year and duration, and sum them into tables.

A spell is a stretch of time for which one life is observed, from the exact age `ENTRY` to the exact
age `EXIT`. Its `exposure` is its length, and `deaths` is 1 if it ends in death. Its `age` and
`width` give the whole years of age that it overlaps, and its `table` identifies the life.

A clock is a time scale that advances with age: age itself, calendar year, or duration since entry.
Cutting a spell wherever a clock reaches a whole number is known as Lexis splitting. A death counts
in the spell that it ends, so a death on a birthday belongs to the year of age before.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd

from mortlaw._typing import Array
from mortlaw.data.arrays import WEIGHTS, Columns, combine_codes, distinct_rows, take_rows
from mortlaw.data.cells import Cells
from mortlaw.data.lives import is_dated
from mortlaw.data.parsing.vocabulary import MEASURES
from mortlaw.errors import DataError, counted, suggestion
from mortlaw.notes import Note

# Backticks mark internal columns, because no formula can refer to such a name.
#: The column of exact ages at the start of each spell.
ENTRY = "`entry`"
#: The column of exact ages at the end of each spell.
EXIT = "`exit`"
#: The column of times of birth in decimal years, present only if the lives have dates.
BIRTH = "`birth`"
#: The column of exact ages from which duration is counted.
DURATION_ORIGIN = "`since`"
#: A time in years that is shorter than this is treated as rounding error.
TIME_TOLERANCE = 1e-9
#: The approximate number of spells that `split_in_batches` holds in memory at a time.
_SPELLS_PER_BATCH = 500_000
#: A text column with this many distinct values is taken for an identifier, and breaks no ties.
_IDENTIFIER_LEVELS = 1000


def spells_from_lives(columns: Columns, labels: pd.Index) -> Cells:
    """Return the columns of tidy lives as cells, with one spell for each life.

    The spells are sorted by their values, so that the order of the user's rows has no effect.
    """
    computed_names = [*MEASURES, "age", "width"]
    if is_dated(columns):
        birth = np.asarray(columns["birth"], float)
        entry_age = (columns["start"] - birth).round(10)
        exit_age = (columns["end"] - birth).round(10)
        origins = {BIRTH: birth, DURATION_ORIGIN: entry_age}
        computed_names += ["year", "duration"]
    else:
        entry_age = np.asarray(columns["entry"], float)
        exit_age = np.asarray(columns["exit"], float)
        origins = {} if "duration" in columns else {DURATION_ORIGIN: entry_age}
    if DURATION_ORIGIN in columns:  # The ages at issue have been given.
        origins[DURATION_ORIGIN] = columns[DURATION_ORIGIN]
        computed_names.append("duration")

    notes = []
    for name in ("age", "year", "duration", "exposure"):
        if name in columns and name in computed_names:
            text = (
                f"The column {name!r} of the lives is ignored, because {name} is computed from "
                "their entry and exit. To use the column as a covariate, rename it."
            )
            notes.append(Note("lives_column_ignored", text))

    dropped_names = {*computed_names, "died"}
    spell_columns = {name: values for name, values in columns.items() if name not in dropped_names}
    spell_columns |= origins
    spell_columns["deaths"] = np.asarray(columns["died"], float)
    rows = np.arange(len(labels))
    lives = Cells(
        spell_columns, rows=rows, labels=labels, keys=(), table=rows, notes=tuple(notes), lives=True
    )
    lives = with_entry_and_exit(lives, entry_age, exit_age)
    return replace(lives.take(_canonical_order(lives)), table=rows)


def _canonical_order(lives: Cells) -> Array:
    """Return the positions that sort lives by entry, exit, death and then their other columns."""
    sort_keys = [lives["deaths"], lives[EXIT], lives[ENTRY]]
    order = np.lexsort(sort_keys)
    same_as_next = np.all([np.diff(key[order]) == 0 for key in sort_keys], axis=0)
    tied = order[np.append(same_as_next, False) | np.append(False, same_as_next)]
    if len(tied) == 0:
        return order
    # An identifier, such as a person's name, is slow to sort and has no effect on any fit.
    tie_breakers = [
        values
        for values in take_rows(lives.columns, tied).values()
        if values.dtype.kind != "O" or len(pd.unique(values)) < _IDENTIFIER_LEVELS
    ]
    rank = np.zeros(len(lives))
    rank[tied] = combine_codes(tie_breakers, len(tied))
    return np.lexsort([rank, *sort_keys])


def drop_unexposed(lives: Cells) -> Cells:
    """Leave out the lives that exit when they enter, with a note that counts their deaths."""
    unexposed = lives["exposure"] < TIME_TOLERANCE
    deaths = counted(int(lives["deaths"][unexposed].sum()), "death")
    return lives.drop_with_note(unexposed, f"with no exposure ({deaths} among them)")


def with_entry_and_exit(spells: Cells, entry: Array, end: Array) -> Cells:
    """Return the spells with new exact ages of entry and exit, and the exposure that follows."""
    age = np.floor(entry + TIME_TOLERANCE)
    width = np.maximum(np.ceil(end - TIME_TOLERANCE) - age, 1)
    return spells.assign(**{ENTRY: entry, EXIT: end}, exposure=end - entry, age=age, width=width)


def clock_offsets(lives: Cells) -> dict[str, Array]:
    """Return the offset of each clock that the lives have, such that time = age + offset.

    The keys are "year" if the lives have dates, "duration" if it is computed, and always "age".
    """
    offsets = {}
    if BIRTH in lives:
        offsets["year"] = lives[BIRTH]
    if DURATION_ORIGIN in lives:
        offsets["duration"] = -lives[DURATION_ORIGIN]
    offsets["age"] = np.zeros(len(lives))
    return offsets


def grouping_names(lives: Cells) -> list[str]:
    """Return the names by which lives can be grouped: covariates, clocks and perhaps "cohort"."""
    names = [*lives.covariates, *clock_offsets(lives)]
    if BIRTH in lives:
        names.append("cohort")
    return list(dict.fromkeys(names))


def check_names(lives: Cells, names: Collection[str]) -> None:
    """Raise a `DataError` if any of the names is neither a covariate nor a clock of the lives."""
    for name in names:
        available = grouping_names(lives)
        if name in available:
            continue
        if name in ("year", "cohort"):
            advice = "To compute it, give their dates in the columns 'birth', 'start' and 'end'."
        else:
            advice = suggestion(name, available)
        raise DataError(f"The lives have no {name!r}. {advice}")


def clip_spells(lives: Cells, name: str, span: tuple[float, float]) -> Cells:
    """Keep only the time that lives spend in a range of whole ages or calendar years.

    Both ends of `span` are included, so ages (60, 69) end on the 70th birthday. A later death is
    censored. If `name` is a covariate rather than a clock, whole lives are kept or left out.
    """
    low, high = span
    check_names(lives, [name])
    offset = clock_offsets(lives).get(name)
    if offset is None:
        lives = lives.take((lives[name] >= low) & (lives[name] <= high))
    else:
        entry = np.maximum(lives[ENTRY], low - offset)
        end = np.minimum(lives[EXIT], high + 1 - offset)
        deaths = np.where(lives[EXIT] <= end + TIME_TOLERANCE, lives["deaths"], 0.0)
        lives = with_entry_and_exit(lives.assign(deaths=deaths), entry, end).take(
            end - entry >= TIME_TOLERANCE
        )
        if np.isfinite(high) and (high % 1 or (name == "year" and np.isfinite(low) and low % 1)):
            lives = lives.with_notes(_note_on_fractional_span(name, low, high))
    if not len(lives):
        raise DataError(
            f"None of the lives is observed at any {name} from {low:g} to {high:g}. Widen {name}s=."
        )
    return lives


def _note_on_fractional_span(name: str, low: float, high: float) -> Note:
    """Return the note that `ages=` or `years=` runs for a whole year past its upper limit."""
    limits = [f"{limit:.10g}" if np.isfinite(limit) else "None" for limit in (low, high)]
    if name == "year":
        remedy = f"For exact limits, pass study=({', '.join(limits)}) instead."
    else:
        remedy = f"To stop at the exact age {high:.10g}, pass ages=({limits[0]}, {high - 1:.10g})."
    text = (
        f"{name}s= includes the whole year that starts at its upper limit, so the lives are "
        f"observed up to {name} {high + 1:.10g}. {remedy}"
    )
    return Note("fractional_span", text)


def keep_covariates(lives: Cells, names: Collection[str]) -> Cells:
    """Drop every covariate that is not in `names`, so that splitting does not copy it."""
    unwanted = set(lives.covariates) - set(names)
    columns = {name: values for name, values in lives.columns.items() if name not in unwanted}
    return replace(lives, columns=columns)


def with_clocks_at_entry(spells: Cells, names: Collection[str]) -> Cells:
    """Add the columns `year`, `duration` and `cohort`, if they are in `names` and can be computed.

    Each is in whole years, rounded down: the first two at the start of the spell, and the cohort
    at birth.
    """
    times = {}
    for name, offset in clock_offsets(spells).items():
        if name in names and name != "age":
            times[name] = spells[ENTRY] + offset
    if "cohort" in names and "cohort" not in spells and BIRTH in spells:
        times["cohort"] = spells[BIRTH]
    whole_years = {
        name: np.floor(time + TIME_TOLERANCE).astype(int) for name, time in times.items()
    }
    return spells.assign(**whole_years)


def split_spells(spells: Cells, names: Collection[str]) -> Cells:
    """Split the spells wherever one of the named clocks reaches a whole number of years.

    The pieces also get the columns that `with_clocks_at_entry` adds.
    """
    for name in clock_offsets(spells):
        if name in names:
            spells = _split_on_clock(spells, clock_offsets(spells)[name])
    return with_clocks_at_entry(spells, names)


def _split_on_clock(spells: Cells, offset: Array) -> Cells:
    """Split each spell wherever age + offset is a whole number. The last piece keeps the death."""
    first_year = np.floor(spells[ENTRY] + offset + TIME_TOLERANCE)
    piece_count = np.maximum(
        np.ceil(spells[EXIT] + offset - TIME_TOLERANCE) - first_year, 1
    ).astype(int)
    parent = np.repeat(np.arange(len(spells)), piece_count)
    end_position = np.cumsum(piece_count)
    start_position = end_position - piece_count
    is_last = np.zeros(len(parent), bool)
    is_last[end_position - 1] = True
    is_first = np.roll(is_last, 1)
    # The exact age at which the clock's year begins, for each piece.
    year_start = np.arange(len(parent)) + (first_year - offset - start_position)[parent]

    pieces = spells.take(parent)
    entry = np.where(is_first, pieces[ENTRY], year_start)
    end = np.where(is_last, pieces[EXIT], year_start + 1)
    deaths = np.where(is_last, pieces["deaths"], 0.0)
    return with_entry_and_exit(pieces.assign(deaths=deaths), entry, end)


def split_in_batches(lives: Cells, names: Collection[str]) -> Iterator[Cells]:
    """Yield the result of `split_spells` for one batch of lives at a time, to save memory."""
    clock_count = len([name for name in clock_offsets(lives) if name in names])
    cumulative_pieces = np.cumsum(1 + lives.width * clock_count)
    batch = cumulative_pieces // _SPELLS_PER_BATCH
    boundaries = np.append(np.flatnonzero(np.diff(batch, prepend=-1)), len(lives))
    for first, end in pairwise(boundaries):
        yield split_spells(lives.take(slice(first, end)), names)


def tabulate(lives: Cells, by: Sequence[str]) -> Cells:
    """Sum the lives' deaths and exposure into tables by single age and the names in `by`.

    The names may be covariates or clocks. Any weights multiply both deaths and exposure. If `by`
    has "cohort" and the lives have no such column, the tables are by year instead, because the
    cohort of a table's cell is year - age.
    """
    if "cohort" in by and "cohort" not in lives:
        by = [*(name for name in by if name != "cohort"), "year"]
    keys = sorted(set(by) - {"age"}, key=lambda name: (name == "year", name))
    clock_names = [name for name in clock_offsets(lives) if name in (*keys, "age")]
    covariate_names = [name for name in keys if name not in clock_names]
    # One group number stands for all the covariates while the lives are split.
    groups, group_number, _ = distinct_rows(lives.columns, covariate_names, len(lives))
    totals = _sum_by_group_and_clocks(
        keep_covariates(lives, ()).assign(group=group_number), clock_names
    )

    size = len(totals)
    key_columns = take_rows(groups, totals["group"].to_numpy())
    key_columns |= {name: totals[name].to_numpy() for name in clock_names}
    columns = {name: key_columns[name] for name in (*keys, "age")}
    columns["width"] = np.ones(size)
    columns["deaths"] = totals["deaths"].to_numpy()
    columns["exposure"] = totals["exposure"].to_numpy()
    table = combine_codes((columns[key] for key in keys), size)
    order = np.lexsort((columns["age"], table))
    return Cells(
        take_rows(columns, order),
        rows=np.arange(size),
        labels=pd.RangeIndex(size),
        keys=tuple(keys),
        table=table[order],
        notes=lives.notes,
    )


def _sum_by_group_and_clocks(lives: Cells, clock_names: list[str]) -> pd.DataFrame:
    """Return weighted deaths and exposure, summed by the column `group` and each clock's year."""
    keys = ["group", *clock_names]
    batch_totals = []
    for spells in split_in_batches(lives, clock_names):
        weight = spells.columns.get(WEIGHTS, 1)
        columns = {name: spells[name] for name in keys}
        columns["deaths"] = spells["deaths"] * weight
        columns["exposure"] = spells["exposure"] * weight
        batch_totals.append(pd.DataFrame(columns).groupby(keys).sum())
    return pd.concat(batch_totals).groupby(keys).sum().reset_index()


def with_death_cells(spells: Cells) -> Cells:
    """Move each death to a cell of its own, of zero length, after the spell that it ends.

    The log-likelihood of a life needs the cumulative hazard over its spells, and the hazard at the
    instant of death. This gives each of those terms a cell.
    """
    cells_per_spell = np.where(spells["deaths"] > 0, 2, 1)
    parent = np.repeat(np.arange(len(spells)), cells_per_spell)
    is_death = np.diff(parent, prepend=-1) == 0
    cells = spells.take(parent)
    entry = np.where(is_death, cells[EXIT], cells[ENTRY])
    return cells.assign(
        **{ENTRY: entry}, exposure=cells[EXIT] - entry, deaths=is_death.astype(float)
    )
