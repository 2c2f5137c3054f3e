"""Make a table long whose ages, durations or groups run across its columns."""

import re
from collections.abc import Callable

import pandas as pd

from mortlaw.data.naming import YEARS
from mortlaw.data.numerals import is_number
from mortlaw.data.vocabulary import UNNAMED, clean, squeeze
from mortlaw.errors import DataError, listing
from mortlaw.readers.blocks import NO_AGE, Block
from mortlaw.readers.controls import File
from mortlaw.readers.headers import age_kind, is_age_label, is_name

_SELECT_SYMBOL = r"([ql])_?[({]?(?:\[x\](?:\+(\d+))?|\[x-(\d+)\]\+\3|x\+(\d+))[)}]?"
_DURATION = r"(?i)(?<![a-z])(?:dur(?:ations?)?|sel(?:ect)?|policy year)(?![a-z])[\W_]*(\d*)( ?\+)?"
_ULTIMATE = r"(?i)(?<![a-z])ult(?:imate)?(?![a-z])\.?"


def _year_in(label: str) -> str:
    return "".join(re.findall(YEARS, label)[:1])


#: For what runs across, the value that a heading gives it; empty if the heading is of another kind.
_READERS: dict[str, Callable[[str], str]] = {
    "age": lambda label: label if is_age_label(label) else "",
    "year": _year_in,
    "cohort": _year_in,
}


def long_frame(block: Block, file: File, notes: list[str]) -> pd.DataFrame:
    """Return a block under its names. Years and sexes may still run across: tidying sees to them."""
    header, cells = block.header, block.frame
    names = {j: header.names[j] or f"column{j + 1}" for j in cells}
    across = file.across or header.across
    if header.age is not None:
        names[header.age] = header.names[header.age] or "age"
        if across in (None, "duration") and (labels := _durations(names, header.age, file, notes)):
            return _stacked(cells, names, "duration", labels)
    if not across and len(set(names.values())) < len(names) and len(set(header.over) - {""}) > 1:
        across = "group"
        notes.append("The labels over the names became 'group'; across='sex' calls them otherwise.")
    if not across:
        return cells.set_axis(list(names.values()), axis=1)

    read = _READERS.get(across, str)
    free = [j for j in cells if j != header.age and names[j] not in (file.columns or ())]
    under = {j: read(header.under[j]) for j in free if header.under[j]}
    over = {j: read(header.over[j]) for j in cells if header.over[j]}
    if sum(map(bool, over.values())) > 1:
        labels = {j: label for j, label in over.items() if label}
        names |= {j: header.under[j] for j in labels}
    else:
        labels = {
            j: x for j, x in under.items() if x and (across in _READERS or _measures(cells[j], x))
        }
        stems = {j: header.under[j].replace(x, "").strip(" _X") for j, x in labels.items()}
        names |= {j: f"{stem} {header.over[j]}".strip() or UNNAMED for j, stem in stems.items()}
    if not labels:
        raise DataError(f"across={across!r} fits none of the headings {listing(names.values())}.")
    for j in set(free) - set(labels):
        if across == "age" and re.fullmatch(NO_AGE, squeeze(names[j])):
            notes.append(f"Left out the column {names.pop(j)!r}, which is no age.")
        elif across == "age" and (not header.names[j] or squeeze(names[j]) == "age"):
            names[j] = "year" if all(map(_year_in, map(str, cells[j]))) else "row"
    recoded = {clean(old): new for old, new in (file.recode or {}).get(across, {}).items()}
    return _stacked(cells, names, across, {j: recoded.get(x, x) for j, x in labels.items()})


def _measures(column: pd.Series, name: str) -> bool:
    return any(map(is_number, column[:50])) and not is_name(name) and squeeze(name) != "year"


def _stacked(
    cells: pd.DataFrame, names: dict[int, str], across: str, labels: dict[int, object]
) -> pd.DataFrame:
    """Put the columns of each label below those of the one before."""
    tables = []
    for label in dict.fromkeys(x for x in labels.values() if x is not None):
        own = {j: name for j, name in names.items() if labels.get(j, label) == label}
        if len(set(own.values())) < len(own) or across in own.values():
            raise DataError(f"The columns of {across} {label!r} repeat: {listing(own.values())}.")
        tables.append(
            cells[list(own)].set_axis(list(own.values()), axis=1).assign(**{across: label})
        )
    return pd.concat(tables)


def _durations(names: dict[int, str], age: int, file: File, notes: list[str]) -> dict[int, object]:
    """Read the headings of a select table. If it is one, rename its ages and rates in `names`."""
    kind = (file.columns or {}).get(names[age])
    bare = file.across == "duration" or age_kind(kind or names[age]) == "issue_age"
    durations, stems, shown = {}, {}, "age" if "attained" in names[age].lower() else None
    for j, name in names.items():
        if symbol := re.fullmatch(_SELECT_SYMBOL, name.replace(" ", "")):
            if symbol[1] == "l":
                raise DataError(f"Select survivors such as {name!r} are not read. Give their q[x].")
            durations[j], stems[j] = int("".join(symbol.groups("")[1:]) or 0), "qx"
            shown = "age" if symbol[3] else "issue_age" if durations[j] else shown
        elif (word := re.search(_DURATION, name)) and (word[1] or name.lower().startswith("sel")):
            durations[j], stems[j] = int(word[1] or 0), name.replace(word[0], "")
            shown = "age" if word[2] else shown  # Rates for many durations go by attained age.
        elif bare and re.fullmatch(r"\d\d?\+?", name):
            durations[j], stems[j] = int(name.rstrip("+")), ""
    stems.pop(age, durations.pop(age, None))
    last = max(durations.values(), default=0)
    for j, name in names.items() if durations else ():
        if re.search(_ULTIMATE, name) or (shown == "age" and re.fullmatch(r"q\W*_?x\W*", name)):
            durations[j], stems[j] = last + 1, re.sub(_ULTIMATE, "", name)
    if len(set(durations.values())) < 2:
        return {}
    # The last column of a table by issue age often gives the attained age of the one before it.
    for j in [j for j, x in names.items() if re.fullmatch(r"(?i)att\S* age|(age )?x ?\+ ?\w+", x)]:
        at_issue = [i for i, name in names.items() if age_kind(name) == "issue_age"]
        if j != age or at_issue:
            notes.append(
                f"Left out the column {names.pop(j)!r}, whose ages follow from the others."
            )
            age, shown = (at_issue or [age])[0], "issue_age"
    if not (kind := kind or ("issue_age" if age_kind(names[age]) == "issue_age" else shown)):
        raise DataError(
            f"Durations run across this table, and {names[age]!r} may be the attained age ('age') "
            "or the age at selection ('issue_age'). Say which.",
            columns={names[age]: "age"},
        )
    if kind == "age":
        notes.append(f"{names[age]!r} is the attained age, under every duration.")
    names |= {j: stem.strip(" _,()") or UNNAMED for j, stem in stems.items()} | {age: kind}
    return dict(durations)
