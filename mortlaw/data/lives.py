"""A frame of individual lives: how it is recognised, and its one pass to checked numbers."""

import re
from collections.abc import Collection, Mapping
from functools import lru_cache

import numpy as np
import pandas as pd

from mortlaw._typing import Array
from mortlaw.data.arrays import plain
from mortlaw.data.parsing.dates import decimal_years, is_blank
from mortlaw.data.parsing.labels import standard_sexes
from mortlaw.data.parsing.naming import Renames, check_renames, read_header, renames_of
from mortlaw.data.parsing.synonyms import has_mortality
from mortlaw.data.parsing.vocabulary import LIVES, squeeze
from mortlaw.data.units import OLDEST
from mortlaw.errors import DataError, listing

AGES, DATES = ("entry", "exit"), ("birth", "start", "end")
NOT_A_TABLE = "These are lives, and a table is needed. Make one with exposures(lives)."
_MARKERS = {
    **dict.fromkeys(("1", "1.0", "true", "t", "yes", "y", "dead", "died"), 1.0),
    **dict.fromkeys(("0", "0.0", "false", "f", "no", "n", "alive"), 0.0),
}
#: The rows that an error lists for each kind of fault.
_MOST_ROWS = 30
#: What is wrong with some rows.
Faults = dict[str, Array]


@lru_cache(maxsize=256)
def names_of_lives(names: tuple[str, ...], renames: Renames = ()) -> tuple[str, ...] | None:
    """Return the standard names of a header of lives; None for any other, such as a table's."""
    given = dict(renames)
    ours = [given.get(name, name) for name in names]
    for at, name in enumerate(names):
        meaning = LIVES.get(squeeze(name))
        if name not in given and meaning and meaning not in ours:
            ours[at] = meaning
    if not ("exit" in ours or {"birth", "end"} <= set(ours) or {"birth", "died"} <= set(ours)):
        return None
    try:
        table = [heading.name for heading in read_header(names, renames)]
    except DataError:
        table = []
    return None if "age" in table and has_mortality(table) else tuple(ours)


def are_lives(names: Collection[str]) -> bool:
    """Say whether these are the columns of tidy lives."""
    return "died" in names and names_of_lives(tuple(names)) is not None


def tidy_lives(
    frame: pd.DataFrame, columns: Mapping[str, str] | None = None, dayfirst: bool | None = None
) -> pd.DataFrame | None:
    """Return checked lives, or None if the frame holds none.

    The result has `entry` and `exit`, or `birth`, `start` and `end` in decimal years; and `died`.
    """
    theirs, renames = tuple(map(str, frame.columns)), renames_of(columns)
    if (names := names_of_lives(theirs, renames)) is None:
        return None
    check_renames(renames, theirs)
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise DataError(f"Two columns would be {twice!r}. Rename or remove one.")
    lives, notes = frame.set_axis(names, axis=1), list(frame.attrs.get("notes", ()))
    if "died" not in lives:
        raise DataError(
            f"These look like lives, but none of {listing(theirs, 20)} says who died. Name that "
            "column with columns={'yours': 'died'}; if all died, add died=1.",
            **_who_died(lives),
        )
    if not len(lives):
        raise DataError("The data have no rows. Check the filter that made them.")
    if "birth" in lives and "end" not in lives and "exit" in lives and not _are_ages(lives["exit"]):
        lives = lives.rename(
            columns={"exit": "end"} | ({} if "start" in lives else {"entry": "start"})
        )
    faults: Faults = {}
    times = (
        _of_dates(lives, faults, notes, dayfirst) if is_dated(lives) else _of_ages(lives, faults)
    )
    _refuse(faults, lives["died"].rename(theirs[names.index("died")]))
    lives = lives.assign(**times)
    if "sex" in lives and (sexes := standard_sexes(lives["sex"])) is not None:
        lives["sex"] = sexes
    lives.attrs = {**frame.attrs, "notes": list(dict.fromkeys(notes))}
    return lives


def _who_died(lives: pd.DataFrame) -> dict[str, object]:
    """Propose a column by its values or its name, or else that everybody died."""
    markers = [name for name in lives if not np.isnan(_marker(lives[name])).any()]
    markers += [name for name in lives if re.search("(?i)status|outcome|reason|fail", name)]
    return {"columns": {markers[-1]: "died"}} if markers else {"constants": {"died": 1}}


def is_dated(names: Collection[str]) -> bool:
    """Say whether lives go by dates, and not by ages."""
    return "birth" in names and ("end" in names or "exit" not in names)


def _numbers(column: pd.Series) -> Array:
    values = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
    return np.where(np.isfinite(values), values, np.nan)


def _are_ages(column: pd.Series) -> bool:
    return column.dtype.kind != "M" and bool((_numbers(column) <= OLDEST).mean() > 0.5)


def _marker(column: pd.Series) -> Array:
    """Return 1 for a death, 0 for none, and NaN for anything else."""
    codes, cells = pd.factorize(column)
    values = [_MARKERS.get(str(cell).strip().lower(), np.nan) for cell in cells]
    return np.array([*values, np.nan])[codes]


def _of_ages(lives: pd.DataFrame, faults: Faults) -> dict[str, Array]:
    if lives["exit"].dtype.kind == "M" or np.isnan(_numbers(lives["exit"])).all():
        raise DataError(
            "'exit' holds no ages. Lives by dates need the date of birth too: name that column "
            "with columns={'yours': 'birth'}."
        )
    if "entry" not in lives and (near := {"start", "age"} & set(lives.columns)):
        raise DataError(
            f"The lives have {min(near)!r} but no 'entry'. If it is the age at entry, pass "
            f"columns={{{min(near)!r}: 'entry'}}; if all are seen from birth, add entry=0.",
            columns={min(near): "entry"},
        )
    ages = {name: _numbers(lives[name]) if name in lives else np.zeros(len(lives)) for name in AGES}
    for name, values in ages.items():
        faults[f"{name!r} is missing, negative or no number"] = ~(values >= 0)
    faults["exit is before entry"] = ages["exit"] < ages["entry"]
    faults["'died' is not 0 or 1, nor true or false"] = np.isnan(died := _marker(lives["died"]))
    return ages | {"died": np.nan_to_num(died).astype(int)}


def _of_dates(
    lives: pd.DataFrame, faults: Faults, notes: list[str], dayfirst: bool | None
) -> dict[str, Array]:
    died, blank = _marker(lives["died"]), is_blank(lives["died"])
    small = _numbers(lives["died"]) < 100  # codes such as 1 and 2 are wrong markers, not dates
    on_a_date = (np.isnan(died) & ~blank & ~small).sum() >= (~np.isnan(died) | small).sum()
    names = [name for name in (*DATES, *(["died"] if on_a_date else [])) if name in lives]
    dates = decimal_years({name: lives[name] for name in names}, notes, dayfirst)
    if "end" not in dates:
        last = np.nanmax(np.concatenate([*dates.values(), [0]]))
        raise DataError(
            "The lives have no 'end', the last date on which each was seen. Name that column with "
            "columns={'yours': 'end'}, or add the end of the study; the dates stop in "
            f"{last // 1:.0f}.",
            constants={"end": f"{last // 1:.0f}-12-31"},
        )
    birth, start, end = dates["birth"], dates.get("start", dates["birth"]), dates["end"]
    if on_a_date:
        faults["the death is after the end"] = dates["died"] > end
        faults["'died' is no date"] = np.isnan(dates["died"]) & ~blank
        died, end = ~blank, np.where(np.isnan(dates["died"]), end, dates["died"])
    else:
        faults["'died' is not 0 or 1, nor true or false"] = np.isnan(died)
    times = dict(zip(DATES, (birth, start, end), strict=True))
    for name in (name for name in DATES if name in lives):
        faults[f"{name!r} is missing, or no date with a year of four digits"] = np.isnan(
            times[name]
        )
    faults["birth is after entry"] = birth > start
    faults["exit is before entry"] = end < start
    faults[f"the age at exit is over {OLDEST}"] = end - birth > OLDEST
    return times | {"died": np.nan_to_num(died).astype(int)}


def _refuse(faults: Faults, died: pd.Series) -> None:
    """Name every bad record at once."""
    bad, labels = np.any(list(faults.values()), axis=0), died.index
    if not (count := int(bad.sum())):
        return
    lines = [f"{count:,} of the {len(labels):,} lives cannot be used. Correct or remove them."]
    for fault, mask in faults.items():
        if mask.any():
            rows = listing(map(plain, labels[mask]), _MOST_ROWS)
            lines.append(f"- In row{'s' if mask.sum() > 1 else ''} {rows}, {fault}.")
    levels = died.dropna().unique().tolist()
    if count > len(labels) / 10 and 1 < len(levels) < 10 and np.isnan(_marker(died)).any():
        # R's survival package writes 1 for alive and 2 for dead.
        codes = {x: int(x == 2 or bool(re.match("(?i)d(ea|ec|ie|$)", str(x)))) for x in levels}
        lines.append("Recode who died as 1 and the others as 0; check the guess, if one follows.")
        raise DataError("\n".join(lines), recode={died.name: codes})
    remedy = {"skip": labels[bad].tolist()} if count <= min(_MOST_ROWS, len(labels) / 2) else {}
    raise DataError("\n".join(lines), **remedy)
