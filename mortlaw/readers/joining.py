"""Put the tables of several files or sheets together: side by side, or one below another."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from mortlaw._typing import Array
from mortlaw.data.arrays import describe
from mortlaw.data.parsing.vocabulary import MEASURES, UNNAMED
from mortlaw.data.tidy import tidy_ages
from mortlaw.errors import DataError, counted, listing
from mortlaw.readers.parts import Part

_WIDTHS = ("width", "year_width", "cohort_width")
_PLACING = ("year", "cohort", "sex", "duration", *_WIDTHS[1:])
_ADD = ". Give it to the other with constants=, or leave it out with columns="


def combine(parts: Sequence[Part], join: str, notes: list[str]) -> pd.DataFrame:
    """Stack the parts that have the same measures, and join the stacks cell by cell."""
    _refuse_unnamed(parts)
    regions, groups = {part.layout.region for part in parts}, dict[frozenset[str], list[Part]]()
    for part in parts:
        groups.setdefault(frozenset(part.measures), []).append(part)
        if len(regions) > 1 and all(regions):
            part.frame["region"] = part.layout.region
    joined, *others = (_stack(group, notes) for group in groups.values())
    for other in others:
        joined = _join(joined, other, join, notes)
    return _with_counts(joined.frame, notes)


def _refuse_unnamed(parts: Sequence[Part]) -> None:
    """Ask what bare numbers are. Of two kinds of counts, the exposures are the larger."""
    if unnamed := [part for part in parts if UNNAMED in part.measures]:
        sizes = {x.origin: x.frame[x.measures].median(axis=None) for x in parts}
        least, most = min(sizes.values()), max(sizes.values())
        counts = {i: "exposure" if size > most / 3 else "deaths" for i, size in sizes.items()}
        likely = counts if most > 3 * least >= 3 else dict.fromkeys(sizes, "qx")
        raise DataError(
            f"{listing(part.source for part in unnamed)}: Nothing says whether the numbers are "
            "'qx', 'mx', 'lx', 'deaths', 'exposure' or 'improvement'. Say which; this is a guess.",
            each={part.origin: {"values": likely[part.origin]} for part in unnamed},
        )


def _mismatch(first: Part, second: Part, fault: str, **remedy: object) -> DataError:
    """Refuse two tables that make no whole. Within one file, the remedy is to pick one."""
    if first.origin == second.origin and "join" not in remedy:
        remedy = {"each": {first.origin: {"table": 1}}}
    return DataError(f"{first.source} and {second.source} do not match: {fault}.", **remedy)


def _stack(parts: list[Part], notes: list[str]) -> Part:
    if len(parts) == 1:
        return parts[0]
    years = {part.years for part in parts}
    is_dated = any(name in part.frame for part in parts for name in ("year", "cohort"))
    if len(years) > 1 and None not in years and not is_dated:
        notes.append("Each table's year was taken from its title or name.")
        for part in parts:
            part.frame = tidy_ages(part.frame.assign(year=part.years), keep=part.frame.columns)
    keys = [name for name in parts[0].frame if name not in (*parts[0].measures, *_WIDTHS)]
    for part in parts[1:]:
        if odd := set(keys) ^ (set(part.frame) - {*part.measures, *_WIDTHS}):
            raise _mismatch(parts[0], part, f"only one has {listing(map(repr, sorted(odd)))}{_ADD}")
    frame = pd.concat([part.frame for part in parts])
    for name in frame.columns.intersection(_WIDTHS[1:]):
        frame[name] = frame[name].fillna(1).astype(int)
    origin = np.repeat(np.arange(len(parts)), [len(part.frame) for part in parts])
    cell = frame.groupby(keys, dropna=False, sort=False).ngroup().to_numpy()
    earliest = origin[np.unique(cell, return_index=True)[1]][cell]
    if (row := int((earliest != origin).argmax())) and parts[0].measures != ["died"]:
        first, second = parts[earliest[row]], parts[origin[row]]
        fault = f"both give {listing(first.measures)} for {describe(frame[keys].iloc[row])}"
        fault += ", and nothing tells them apart. Pick by sheet=, member= or table=, or label each"
        each = {x.origin: {"constants": {"group": f"file {x.origin + 1}"}} for x in parts}
        raise _mismatch(first, second, fault, each=each)
    return replace(parts[0], frame=frame, source=listing((part.source for part in parts), 3))


def _join(left: Part, right: Part, join: str, notes: list[str]) -> Part:
    measures = left.measures + right.measures
    if len(set(measures) & set(MEASURES)) < len(measures):
        raise _mismatch(left, right, f"together they have {listing(measures)}. Read them apart")
    if odd := (set(left.frame) ^ set(right.frame)) & set(_PLACING):
        raise _mismatch(left, right, f"only one has {listing(map(repr, sorted(odd)))}{_ADD}")
    keys = [name for name in left.frame if name in right.frame]
    cells = pd.concat([left.frame[keys], right.frame[keys]])
    codes = cells.groupby(keys, dropna=False, sort=False).ngroup().to_numpy()
    ours, theirs = np.split(codes, [len(left.frame)])

    def some(part: Part, mask: Array) -> str:
        first = describe(part.frame[keys].iloc[int(mask.argmax())].dropna())
        return f"{counted(int(mask.sum()), 'cell')}, starting with {first},"

    for part, own, other, others in ((left, ours, right, theirs), (right, theirs, left, ours)):
        if (twice := pd.Index(own).duplicated()).any():
            raise _mismatch(left, right, f"{some(part, twice)} twice in {part.source}")
        if (alone := ~np.isin(own, others)).any():
            # Populations often reach a year further than deaths; to leave that out loses nothing.
            spare = part.measures == ["exposure"] and "year" in keys
            spare = spare and not part.frame["year"][alone].isin(other.frame["year"]).any()
            fault = f"{some(part, alone)} only in {part.source}"
            if alone.all() or not (spare or join == "common"):
                raise _mismatch(left, right, fault, **({} if alone.all() else {"join": "common"}))
            notes.append(f"Left out {fault}.")
    places = pd.Index(theirs).get_indexer(pd.Index(ours))
    added = right.frame.drop(columns=keys).iloc[places[places >= 0]]
    frame = left.frame[places >= 0].assign(**{str(x): added[x].to_numpy() for x in added})
    return replace(left, frame=frame, source=f"{left.source}, {right.source}", measures=measures)


def _with_counts(frame: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Complete deaths or exposure from the other and the central rates."""
    if "mx" not in frame or ("deaths" in frame) == ("exposure" in frame):
        return frame
    if "exposure" in frame:
        notes.append("Deaths are the exposure times the rate, and carry the rate's rounding.")
        return frame.assign(deaths=frame["exposure"].to_numpy() * frame["mx"].to_numpy())
    deaths, mx = frame["deaths"].to_numpy(float), frame["mx"].to_numpy(float)
    notes.append("Exposure is the deaths over the rate, and carries the rate's rounding.")
    if unknown := int(((mx == 0) | ((deaths == 0) & (mx > 0))).sum()):
        seen = f"Exposure is unknown in {counted(unknown, 'cell')} with no deaths."
        notes.append(f"{seen} Leaving those out overstates mortality; prefer a file of exposures.")
    known = (mx > 0) & (deaths > 0)
    return frame.assign(exposure=np.divide(deaths, mx, out=np.full(len(mx), np.nan), where=known))
