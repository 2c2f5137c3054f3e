"""Put the tables of several files or sheets together: side by side, or one below another."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mortlaw._typing import Array
from mortlaw.data.arrays import describe
from mortlaw.data.vocabulary import SCALE, UNNAMED
from mortlaw.errors import DataError, counted, listing
from mortlaw.readers.parts import Part

_WIDTHS = ("width", "year_width", "cohort_width")
_PLACING = ("year", "cohort", "sex", "duration", *_WIDTHS[1:])


def combine(parts: Sequence[Part], join: str, notes: list[str]) -> pd.DataFrame:
    """Stack the parts that have the same measures, and join the stacks cell by cell."""
    _refuse_unnamed(parts)
    if len({part.region for part in parts}) > 1 and all(part.region for part in parts):
        for part in parts:
            part.frame["region"] = part.region
    groups: dict[frozenset[str], list[Part]] = {}
    for part in parts:
        groups.setdefault(frozenset(part.measures), []).append(part)
    joined, *others = (_stack(group, notes) for group in groups.values())
    for other in others:
        joined = _join(joined, other, join, notes)
    return _with_counts(joined.frame, notes)


def _refuse_unnamed(parts: Sequence[Part]) -> None:
    """Ask what bare numbers are. Counts are likely to be deaths, unless they are the largest."""
    if not (unnamed := [part for part in parts if UNNAMED in part.measures]):
        return
    sizes = [
        pd.to_numeric(part.frame[part.measures[0]], errors="coerce").median() for part in parts
    ]
    each = {}
    for part, size in zip(parts, sizes, strict=True):
        counts = "exposure" if size > max(sizes) / 3 else "deaths"
        if UNNAMED in part.measures:
            each[part.origin] = {"values": counts if max(sizes) > 3 * min(sizes) >= 3 else "qx"}
    raise DataError(
        f"{listing(part.source for part in unnamed)}: Nothing says what the numbers measure. Say "
        "whether they are 'qx', 'mx', 'lx', 'deaths', 'exposure' or 'improvement'; this is a guess.",
        each=each,
    )


def _keys(part: Part) -> list[str]:
    return [name for name in part.frame.columns if name not in part.measures]


def _mismatch(first: Part, second: Part, fault: str) -> DataError:
    """Refuse two tables that make no whole. Within one file, the remedy is to pick one."""
    remedy: Any = {"each": {first.origin: {"table": 1}}} if first.origin == second.origin else {}
    return DataError(
        f"{first.source} and {second.source} do not match: {fault}. Read them apart; member=, "
        "sheet= or table= picks within a file, and constants= adds a column that one lacks.",
        **remedy,
    )


def _stack(parts: list[Part], notes: list[str]) -> Part:
    if len(parts) == 1:
        return parts[0]
    years = {part.years for part in parts}
    if len(years) > 1 and None not in years and not {"year", "cohort"} & set(parts[0].frame):
        notes.append("Each table's year was taken from its title or name.")
        for part in parts:
            part.date()
    keys = [name for name in _keys(parts[0]) if name not in _WIDTHS]
    for part in parts[1:]:
        if odd := set(keys) ^ (set(_keys(part)) - set(_WIDTHS)):
            raise _mismatch(parts[0], part, f"only one has {listing(map(repr, sorted(odd)))}")
    frame = pd.concat([part.frame for part in parts])
    for name in frame.columns.intersection(_WIDTHS[1:]):
        frame[name] = frame[name].fillna(1).astype(int)
    origin = np.repeat(np.arange(len(parts)), [len(part.frame) for part in parts])
    cell = frame.groupby(keys, dropna=False, sort=False).ngroup().to_numpy()
    earliest = origin[np.unique(cell, return_index=True)[1]][cell]
    if parts[0].measures and (again := earliest != origin).any():
        row = int(again.argmax())
        first, second = parts[earliest[row]], parts[origin[row]]
        fault = f"both give {listing(first.measures)} for {describe(frame[keys].iloc[row])}"
        error = _mismatch(first, second, f"{fault}, and nothing tells them apart")
        if first.origin != second.origin:
            labels = {part.origin: f"{part.origin + 1} {Path(part.source).stem}" for part in parts}
            error.remedy = {"each": {i: {"constants": {"group": x}} for i, x in labels.items()}}
        raise error
    return replace(parts[0], frame=frame, source=listing((part.source for part in parts), 3))


def _join(left: Part, right: Part, join: str, notes: list[str]) -> Part:
    if SCALE in left.measures + right.measures or not (left.measures and right.measures):
        raise _mismatch(left, right, "lives and improvement scales join no other kind of table")
    if both := set(left.measures) & set(right.measures):
        raise _mismatch(left, right, f"both have {listing(sorted(both))}, among other measures")
    if odd := (set(left.frame) ^ set(right.frame)) & set(_PLACING):
        raise _mismatch(left, right, f"only one has {listing(map(repr, sorted(odd)))}")
    keys = [name for name in _keys(left) if name in right.frame]
    cells = pd.concat([left.frame[keys], right.frame[keys]])
    codes = cells.groupby(keys, dropna=False, sort=False).ngroup().to_numpy()
    ours, theirs = np.split(codes, [len(left.frame)])

    def some(part: Part, mask: Array) -> str:
        first = describe(part.frame[keys].iloc[int(mask.argmax())].dropna())
        return f"{counted(int(mask.sum()), 'cell')}, starting with {first},"

    for part, own, other, others in ((left, ours, right, theirs), (right, theirs, left, ours)):
        if (twice := pd.Index(own).duplicated()).any():
            raise _mismatch(left, right, f"{some(part, twice)} twice in {part.source}")
        if not (alone := ~np.isin(own, others)).any():
            continue
        # Populations often reach a year further than deaths, and to leave that out loses nothing.
        spare = part.measures == ["exposure"] and "year" in keys
        spare = spare and not part.frame["year"][alone].isin(other.frame["year"]).any()
        if alone.all() or not (spare or join == "common"):
            raise DataError(
                f"{left.source} and {right.source} do not match: {some(part, alone)} only in "
                f"{part.source}. Take both for the same population, years and ages.",
                **({} if alone.all() else {"join": "common"}),
            )
        notes.append(f"Left out {some(part, alone)} found only in {part.source}.")
    places = pd.Index(theirs).get_indexer(pd.Index(ours))
    added = right.frame.drop(columns=keys).iloc[places[places >= 0]]
    frame = left.frame[places >= 0].assign(**{str(x): added[x].to_numpy() for x in added})
    source, measures = f"{left.source} with {right.source}", left.measures + right.measures
    return replace(left, frame=frame, source=source, measures=measures)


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
        notes.append(
            f"Exposure is unknown in {counted(unknown, 'cell')} with no deaths. Leaving those out "
            "overstates mortality; a file of exposures avoids that."
        )
    known = (mx > 0) & (deaths > 0)
    return frame.assign(exposure=np.divide(deaths, mx, out=np.full(len(mx), np.nan), where=known))
