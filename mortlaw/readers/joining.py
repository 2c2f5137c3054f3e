"""Put the tables of several files or sheets together: side by side, or one below another."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mortlaw.data.arrays import describe
from mortlaw.data.vocabulary import MEASURES, UNNAMED
from mortlaw.errors import DataError, counted, listing
from mortlaw.readers.parts import Part

_WIDTHS = ("width", "year_width", "cohort_width")
_PLACING = ("year", "cohort", "sex", "duration", *_WIDTHS[1:])
_CHOOSE = "Read them one at a time; within a file, sheet= or table= picks one."


def combine(parts: Sequence[Part], notes: list[str]) -> pd.DataFrame:
    """Stack the parts that have the same measures, and join the stacks cell by cell."""
    if len({part.region for part in parts}) > 1 and all(part.region for part in parts):
        for part in parts:
            part.frame["region"] = part.region
    groups: dict[frozenset[str], list[Part]] = {}
    for part in parts:
        groups.setdefault(frozenset(part.measures), []).append(part)
    joined, *others = (_stack(group, notes) for group in groups.values())
    for other in others:
        joined = _join(joined, other)
    return _with_counts(joined.frame, notes)


def _keys(frame: pd.DataFrame) -> list[str]:
    return [name for name in frame.columns if name not in (*MEASURES, UNNAMED)]


def _stack(parts: list[Part], notes: list[str]) -> Part:
    if len(parts) == 1:
        return parts[0]
    years = {part.years for part in parts}
    if len(years) > 1 and None not in years and not {"year", "cohort"} & set(parts[0].frame):
        notes.append("Each table's year was taken from its title or name.")
        for part in parts:
            part.date()
    keys = [name for name in _keys(parts[0].frame) if name not in _WIDTHS]
    for part in parts[1:]:
        if odd := set(keys) ^ (set(_keys(part.frame)) - set(_WIDTHS)):
            raise DataError(
                f"{parts[0].source} and {part.source} do not match: only one has "
                f"{listing(map(repr, sorted(odd)))}. {_CHOOSE}"
            )
    frame = pd.concat([part.frame for part in parts])
    for name in frame.columns.intersection(_WIDTHS[1:]):
        frame[name] = frame[name].fillna(1).astype(int)
    origin = np.repeat(np.arange(len(parts)), [len(part.frame) for part in parts])
    cell = frame.groupby(keys, dropna=False, sort=False).ngroup().to_numpy()
    earliest = origin[np.unique(cell, return_index=True)[1]][cell]
    if (again := earliest != origin).any():
        row = int(again.argmax())
        raise DataError(
            f"{parts[earliest[row]].source} and {parts[origin[row]].source} both give "
            f"{listing(parts[0].measures)} for {describe(frame[keys].iloc[row])}, and nothing "
            f"tells them apart. {_CHOOSE}"
        )
    return Part(frame, listing((part.source for part in parts), 3))


def _join(left: Part, right: Part) -> Part:
    pair = f"{left.source} and {right.source} do not match"
    if both := set(left.measures) & set(right.measures):
        raise DataError(
            f"{pair}: both have {listing(sorted(both))}, among other measures. {_CHOOSE}"
        )
    if odd := (set(left.frame) ^ set(right.frame)) & set(_PLACING):
        raise DataError(f"{pair}: only one has {listing(map(repr, sorted(odd)))}. {_CHOOSE}")
    keys = [name for name in _keys(left.frame) if name in right.frame]
    cells = pd.concat([left.frame[keys].astype(object), right.frame[keys].astype(object)])
    codes = cells.groupby(keys, dropna=False, sort=False).ngroup().to_numpy()
    ours, theirs = np.split(codes, [len(left.frame)])
    for part, own, other in ((left, ours, theirs), (right, theirs, ours)):
        faults = {"only in": ~np.isin(own, other), "twice in": pd.Index(own).duplicated()}
        for fault, mask in faults.items():
            if mask.any():
                cell = describe(part.frame[keys].iloc[int(mask.argmax())].dropna())
                raise DataError(
                    f"{pair}: {counted(int(mask.sum()), 'cell')}, starting with {cell}, "
                    f"{fault} {part.source}. Take both for the same population, years and ages."
                )
    added = right.frame.drop(columns=keys).iloc[pd.Index(theirs).get_indexer(pd.Index(ours))]
    frame = left.frame.assign(**{str(name): column.to_numpy() for name, column in added.items()})
    return Part(frame, f"{left.source} with {right.source}")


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
