"""Lives as cells: cut where a clock ticks over, and summed into tables.

A spell is a stretch of one life, from `ENTRY` to `EXIT`. Its `age` and `width` give the whole years
of age that it touches, and its `table` the life. A death counts in the spell that it ends, so one
on a birthday belongs to the year of age before.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from mortlaw._typing import Array
from mortlaw.data.arrays import WEIGHTS, Columns, combine_codes, distinct_rows, take_rows
from mortlaw.data.cells import Cells
from mortlaw.data.lives import AGES, DATES, is_dated
from mortlaw.data.parsing.vocabulary import MEASURES
from mortlaw.errors import DataError, counted, suggestion

#: Exact ages; the time of birth; and the age from which duration counts. No formula can name them.
ENTRY, EXIT, BIRTH, SINCE = "`entry`", "`exit`", "`birth`", "`since`"
#: A time shorter than this is rounding.
HAIR = 1e-9
#: About so many spells are held at a time.
_BATCH = 500_000


def lives_of(columns: Columns, labels: pd.Index) -> Cells:
    """Return tidy lives as one spell each, in an order that is not the rows' own."""
    if dated := is_dated(columns):
        birth = np.asarray(columns["birth"], float)
        entry, end = ((columns[name] - birth).round(10) for name in DATES[1:])
        times = {BIRTH: birth, SINCE: entry}
    else:
        entry, end = (np.asarray(columns[name], float) for name in AGES)
        times = {} if "duration" in columns else {SINCE: entry}
    taken = [*MEASURES, "age", "width", *(["year", "duration"] if dated else [])]
    notes = [
        f"The lives' own column {name!r} is set aside, since that name is worked out from their "
        "times. Rename it to use it."
        for name in ("age", "year", "duration", "exposure")
        if name in columns and name in taken
    ]
    kept = {name: values for name, values in columns.items() if name not in (*taken, "died")}
    kept |= times | {"deaths": np.asarray(columns["died"], float)}
    rows = np.arange(len(labels))
    lives = between(Cells(kept, rows, labels, (), rows, notes=tuple(notes), lives=True), entry, end)
    return replace(lives.take(_order(lives)), table=rows)


def exposed(lives: Cells) -> Cells:
    """Leave out the lives that were seen for no time, and count any deaths lost."""
    brief = lives["exposure"] < HAIR
    lost = counted(int(lives["deaths"][brief].sum()), "death")
    return lives.without(brief, f"with no exposure ({lost} among them)")


def _order(lives: Cells) -> Array:
    keys = [lives["deaths"], lives[EXIT], lives[ENTRY]]
    order = np.lexsort(keys)
    same = np.all([np.diff(key[order]) == 0 for key in keys], axis=0)
    if len(tied := order[np.append(same, False) | np.append(False, same)]):
        rank, others = np.zeros(len(lives)), take_rows(lives.columns, tied)
        # Text that tells every life apart, such as a name, is slow to sort and bears on no fit.
        columns = [v for v in others.values() if v.dtype.kind != "O" or len(pd.unique(v)) < 1000]
        rank[tied] = combine_codes(columns, len(tied))
        order = np.lexsort([rank, *keys])
    return order


def between(spells: Cells, entry: Array, end: Array) -> Cells:
    """Return the same spells, from and to other ages."""
    age = np.floor(entry + HAIR)
    width = np.maximum(np.ceil(end - HAIR) - age, 1)
    return spells.assign(**{ENTRY: entry, EXIT: end}, exposure=end - entry, age=age, width=width)


def clocks(lives: Cells) -> dict[str, Array]:
    """Return the times that run as lives age, each as what it adds to age."""
    found = {"year": lives[BIRTH]} if BIRTH in lives else {}
    if SINCE in lives:
        found["duration"] = -lives[SINCE]
    return found | {"age": np.zeros(len(lives))}


def names_of(lives: Cells) -> list[str]:
    """Return whatever lives can be grouped by."""
    born = ["cohort"] if BIRTH in lives else []
    return list(dict.fromkeys([*lives.covariates, *clocks(lives), *born]))


def check_names(lives: Cells, names: Collection[str]) -> None:
    """Refuse a name that is neither a column nor a clock."""
    for name in (name for name in names if name not in names_of(lives)):
        hint = suggestion(name, names_of(lives))
        if name in ("year", "cohort"):
            hint = "That takes dates: 'birth', 'start' and 'end'."
        raise DataError(f"The lives have no {name!r}. {hint}")


def within(lives: Cells, name: str, span: tuple[float, float]) -> Cells:
    """Keep the time that lives spend in some ages or years, with both ends included."""
    low, high = span
    check_names(lives, [name])
    if name not in clocks(lives):
        lives = lives.take((lives[name] >= low) & (lives[name] <= high))
    else:
        offset = clocks(lives)[name]
        entry = np.maximum(lives[ENTRY], low - offset)
        end = np.minimum(lives[EXIT], high + 1 - offset)
        deaths = lives["deaths"] * (lives[EXIT] <= end + HAIR)
        lives = between(lives.assign(deaths=deaths), entry, end).take(end - entry >= HAIR)
    if not len(lives):
        raise DataError(f"No life is seen at any {name} from {low:g} to {high:g}. Widen {name}s=.")
    return lives


def only(lives: Cells, names: Collection[str]) -> Cells:
    """Keep some covariates, so that cutting does not copy the others."""
    unwanted = set(lives.covariates) - set(names)
    return replace(lives, columns={n: v for n, v in lives.columns.items() if n not in unwanted})


def at_entry(spells: Cells, names: Collection[str]) -> Cells:
    """Add the whole years that some clocks show as each spell starts, and the year of birth."""
    shown = {
        n: spells[ENTRY] + each for n, each in clocks(spells).items() if n in set(names) - {"age"}
    }
    if "cohort" in names and "cohort" not in spells and BIRTH in spells:
        shown["cohort"] = spells[BIRTH]
    return spells.assign(**{n: np.floor(time + HAIR).astype(int) for n, time in shown.items()})


def cut(spells: Cells, names: Collection[str]) -> Cells:
    """Cut spells wherever one of the named clocks ticks over."""
    for name in (name for name in clocks(spells) if name in names):
        offset = clocks(spells)[name]
        first = np.floor(spells[ENTRY] + offset + HAIR)
        count = np.maximum(np.ceil(spells[EXIT] + offset - HAIR) - first, 1).astype(int)
        whole, ends = np.repeat(np.arange(len(count)), count), np.cumsum(count)
        is_last = np.zeros(len(whole), bool)
        is_last[ends - 1] = True
        tick = np.arange(len(whole)) + (first - offset - (ends - count))[whole]
        spells = spells.take(whole)
        entry = np.where(np.roll(is_last, 1), spells[ENTRY], tick)
        end = np.where(is_last, spells[EXIT], tick + 1)
        spells = between(spells.assign(deaths=spells["deaths"] * is_last), entry, end)
    return at_entry(spells, names)


def in_batches(lives: Cells, names: Collection[str]) -> Iterator[Cells]:
    """Cut a few lives at a time, so that the memory does not grow with their number."""
    pieces = np.cumsum(1 + lives.width * sum(name in names for name in clocks(lives)))
    edges = np.append(np.flatnonzero(np.diff(pieces // _BATCH, prepend=-1)), len(lives))
    for at in range(len(edges) - 1):
        yield cut(lives.take(slice(edges[at], edges[at + 1])), names)


def tabulate(lives: Cells, by: Sequence[str]) -> Cells:
    """Sum deaths and exposure, times any weights, by single age and by some columns or clocks.

    As in any table, `cohort` is then year less age.
    """
    if "cohort" in by and "cohort" not in lives:
        by = [*(name for name in by if name != "cohort"), "year"]
    keys = sorted(set(by) - {"age"}, key=lambda name: (name == "year", name))
    running = [name for name in clocks(lives) if name in (*keys, "age")]
    fixed = [name for name in keys if name not in running]
    groups, group, _ = distinct_rows(lives.columns, fixed, len(lives))
    names, sums = ["group", *running], []
    for spells in in_batches(only(lives, ()).assign(group=group), running):
        weight = spells.columns.get(WEIGHTS, 1)
        counts = {name: spells[name] * weight for name in ("deaths", "exposure")}
        sums.append(pd.DataFrame({n: spells[n] for n in names} | counts).groupby(names).sum())
    total = pd.concat(sums).groupby(names).sum().reset_index()
    columns = take_rows(groups, total["group"].to_numpy()) | {
        n: total[n].to_numpy() for n in running
    }
    table = combine_codes((columns[key] for key in keys), len(total))
    columns = {name: columns[name] for name in (*keys, "age")} | {"width": np.ones(len(total))}
    columns |= {name: total[name].to_numpy() for name in ("deaths", "exposure")}
    order, rows = np.lexsort((columns["age"], table)), np.arange(len(total))
    columns, labels = take_rows(columns, order), pd.RangeIndex(len(total))
    return Cells(columns, rows, labels, tuple(keys), table[order], notes=lives.notes)


def with_moments(spells: Cells) -> Cells:
    """Give each death a cell of its own, of no length, after the spell that it ends."""
    whole = np.repeat(np.arange(len(spells)), 1 + (spells["deaths"] > 0))
    spells, is_moment = spells.take(whole), np.diff(whole, prepend=-1) == 0
    entry = np.where(is_moment, spells[EXIT], spells[ENTRY])
    return spells.assign(**{ENTRY: entry}, exposure=spells[EXIT] - entry, deaths=1.0 * is_moment)
