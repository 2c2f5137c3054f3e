"""Make a table long whose ages, durations or groups run across its columns."""

import re

import pandas as pd

from mortlaw.data.parsing.aliases import our_name
from mortlaw.data.parsing.naming import YEARS
from mortlaw.data.parsing.numerals import is_number
from mortlaw.data.parsing.vocabulary import KEYS, NO_AGE, UNNAMED, clean, squeeze
from mortlaw.errors import DataError, listing
from mortlaw.readers.blocks import Block, cells_of
from mortlaw.readers.headers import is_age_label

#: The part of a heading that gives its value, where that is not the whole.
_PATTERNS = {"year": YEARS, "cohort": YEARS, "duration": r"\d+"}


def long_frame(block: Block) -> pd.DataFrame:
    """Return a block under its names. Years and sexes may still run across, as in any frame."""
    header, cells = block.header, cells_of(block)
    names = {j: header.names[j] or ("age" if j == header.age else f"column{j + 1}") for j in cells}
    across = block.file.across or header.across
    if not across and len(set(names.values())) < len(names) and len(set(header.over) - {""}) > 1:
        across = "group"
        block.notes.append("The labels over the names became 'group'; across='sex' renames that.")
    if not across:
        return cells.set_axis(list(names.values()), axis=1)

    free = [j for j in cells if j != header.age]
    labels = {j: x for j in free if (x := _label(header.over[j], across, block)) != ""}
    if len(labels) > 1:
        names |= {j: header.under[j] for j in labels}
    else:
        free = [j for j in free if names[j] not in block.file.columns]
        spread = [j for j in free if our_name(names[j], KEYS) not in KEYS]
        spread = [j for j in spread if any(map(is_number, cells[j])) or is_age_label(names[j])]
        labels = {j: x for j in spread if (x := _label(header.under[j], across, block)) != ""}
        for j, label in labels.items():
            stem = re.sub(rf"(?i){re.escape(across)}s?|X?{re.escape(str(label))}\+?", "", names[j])
            stem = "" if across == "age" or names[j] in block.file.recode.get(across, ()) else stem
            names[j] = clean(f"{stem.strip(' _')} {header.over[j]}") or UNNAMED
    if not labels:
        raise DataError(f"across={across!r} fits none of the headings {listing(names.values())}.")
    for j in set(free) - set(labels) if across == "age" else ():
        if re.fullmatch(NO_AGE, squeeze(names[j])):
            block.notes.append(f"Left out the column {names.pop(j)!r}, which is no age.")
        elif not header.names[j] or squeeze(names[j]) == "age":
            names[j] = "year" if re.match(YEARS, str(cells[j].iloc[0])) else "row"
    tables = []
    for label in dict.fromkeys(x for x in labels.values() if x is not None):
        own = {j: name for j, name in names.items() if labels.get(j, label) == label}
        if len({across, *own.values()}) <= len(own):
            raise DataError(f"The columns of {across} {label!r} repeat: {listing(own.values())}.")
        tables.append(cells[list(own)].rename(columns=own).assign(**{across: label}))
    return pd.concat(tables)


def _label(heading: str, across: str, block: Block) -> object:
    """Return the value that a heading gives to what runs across; empty if it gives none."""
    if heading in (recoded := block.file.recode.get(across, {})):
        return recoded[heading]
    found = re.search(_PATTERNS.get(across, ".+"), heading)
    return found[0] if found and (across != "age" or is_age_label(heading)) else ""
