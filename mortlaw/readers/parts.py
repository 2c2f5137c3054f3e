"""Turn one block of cells into tidy frames, with what its surroundings and the controls add."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from unicodedata import normalize

import numpy as np
import pandas as pd

from mortlaw._typing import Array
from mortlaw.data.arrays import plain
from mortlaw.data.lives import names_of_lives, tidy_lives
from mortlaw.data.parsing import vocabulary
from mortlaw.data.parsing.aliases import our_name
from mortlaw.data.parsing.naming import YEARS, Heading, names_in, read_header
from mortlaw.data.parsing.numerals import Style, number, plain_numbers, row_of, whole_if_possible
from mortlaw.data.parsing.synonyms import has_mortality
from mortlaw.data.parsing.vocabulary import KEYS, MISSING, SCALE, UNNAMED, VALUES, sex_in, squeeze
from mortlaw.data.tidy import standardise, tidy_ages
from mortlaw.errors import DataError, counted, listing, suggestion
from mortlaw.readers.across import long_frame
from mortlaw.readers.blocks import Block
from mortlaw.readers.controls import File, Layout
from mortlaw.readers.grids import each, text_of
from mortlaw.readers.headers import ISSUE_AGE
from mortlaw.readers.titles import check_units, measure_of, measures_in


@dataclass
class Part:
    """One table of one file, tidy, but perhaps with only half of a pair of measures."""

    frame: pd.DataFrame  # Its index holds the row numbers in the file.
    measures: list[str]
    #: From each name by which the controls can refer to a column, to what it became.
    names: dict[str, str]
    file: File
    layout: Layout
    notes: list[str]
    source: str = ""
    #: The year or period that its title names, and the position of its file in the call.
    years: str | None = None
    origin: int = 0


def parts_of(block: Block, layout: Layout, several: bool) -> Iterator[Part]:
    """Give a block's columns their meaning."""
    file, frame = block.file, long_frame(block)
    given = {str(theirs): ours for theirs, ours in file.columns.items() if ours is not None}
    if twice := file.constants.keys() & {given.get(x) or our_name(x, KEYS) for x in frame}:
        raise DataError(f"constants= gives {min(twice)!r}, and the table has that column already.")
    frame = frame.assign(**file.constants)
    names = dict.fromkeys([*block.header.under, *block.header.names], "")
    labels = [*reversed(block.title), block.grid.sheet, block.grid.file if several else ""]
    if names_of_lives(tuple(frame.columns), tuple(given.items())):
        # R and pandas leave their row numbers unnamed.
        frame = frame.drop(columns="column1", errors="ignore").apply(_numbers_or_text, block=block)
        lives = tidy_lives(frame, {x: given[x] for x in given if x in frame}, file.dayfirst)
        assert lives is not None
        block.notes += lives.attrs.pop("notes")
        names |= dict(zip(frame, lives, strict=False))
        yield _surrounded(Part(lives, ["died"], names, file, layout, block.notes), labels, "")
        return
    is_scale = SCALE in measures_in(" ".join([*labels, block.grid.file]))
    words = (UNNAMED, *vocabulary.EITHER_RATE) if is_scale else (UNNAMED,)
    bare = {x for x in frame if squeeze(x) in words}
    frame = frame.rename(columns=dict.fromkeys(bare - set(given), UNNAMED))
    for rows, measure in _by_measure(frame, block, given, several):
        if measure == vocabulary.POPULATION and not (measure := given.get(UNNAMED, "")):
            raise DataError(
                "This is a population count, which holds no mortality: deaths are missing, and so "
                "are person-years. Read deaths and exposures, or let these numbers serve.",
                columns={UNNAMED: "exposure"},
            )
        part = _table(rows, given | {UNNAMED: measure}, block, layout)
        yield _surrounded(replace(part, names=names | part.names), labels, block.grid.sheet)


def _by_measure(
    frame: pd.DataFrame, block: Block, given: dict[str, str], several: bool
) -> Iterator[tuple[pd.DataFrame, str]]:
    """Yield the table with what its bare numbers are, or its rows of each measure in turn."""
    values, chosen = block.file.values, given.get(UNNAMED)
    if values and values not in (*VALUES, *frame.columns):
        raise DataError(f"Unknown values={values!r}. {suggestion(values, [*VALUES, *frame])}")
    renames = tuple(pair for pair in given.items() if pair[0] != UNNAMED)
    found = [heading.name for heading in read_header(tuple(frame.columns), renames)]
    if UNNAMED not in found or has_mortality(found) or (chosen and not several and not values):
        yield frame, chosen or UNNAMED
        return
    telling = (x for x in frame if all(our_name(text_of(y), VALUES) in VALUES for y in frame[x]))
    if (column := values or next(telling, None)) in VALUES or column is None:
        # Among several files, the name in columns= is for those that do not say what they hold.
        yield frame, values or measure_of(block) or chosen or UNNAMED
        return
    kinds = each(frame[column].to_numpy(), lambda x: our_name(text_of(x), VALUES), object)
    if others := sorted(set(kinds) - set(VALUES)):
        seen = f"{column!r} has {listing(map(repr, others))}, which names no measure."
        remedy = {column: dict.fromkeys(others)}
        raise DataError(f"{seen} Recode it as 'qx' or the like, or as None.", recode=remedy)
    yield from ((frame[kinds == kind].drop(columns=column), kind) for kind in dict.fromkeys(kinds))


def _table(frame: pd.DataFrame, given: dict[str, str], block: Block, layout: Layout) -> Part:
    file, notes, separator = block.file, block.notes, block.grid.separator
    ages = "age" if block.header.age is None else block.header.names[block.header.age]
    kind = given.get(ages) or ("issue_age" if re.fullmatch(ISSUE_AGE, ages) else None)
    if not kind and file.across == "duration" and "attained" not in ages.lower():
        seen = f"Durations run across, and {ages!r} may be the attained 'age' or the 'issue_age'."
        raise DataError(f"{seen} Say which.", columns={ages or "age": "age"})
    renames = tuple((given | ({ages: "age"} if kind == "issue_age" else {})).items())
    header = read_header(tuple(frame.columns), renames)
    if "age" not in (found := [heading.name for heading in header]):
        raise DataError(f"No column holds the ages: name one of {listing(frame.columns)} 'age'.")
    unnamed = UNNAMED in found and not has_mortality(found)
    measures = sorted({h.name for h in header if h.is_measure or (unnamed and h.name == UNNAMED)})
    check_units(block, header)

    # Where commas or spaces part the fields, a point is decimal; elsewhere 1.234 may be thousands.
    style = Style(file.decimal, "." if separator in (",", " ") else None, MISSING)
    frame = standardise(_filled_down(frame, header, notes), header, renames, file.per, style)
    notes += frame.attrs.pop("notes", [])
    for name in frame.select_dtypes(exclude="number"):
        frame[name] = _numbers_or_text(frame[name], block)
    if measures and not ages:
        _check_unnamed_ages(frame["age"].to_numpy(), frame[measures].to_numpy(), block)
    if not separator and (empty := frame[measures].isna().any(axis=1)).any():
        where = f"{counted(empty.sum(), 'row')}, first in row {empty.idxmax()}"
        notes.append(f"A number is missing, or an error such as #DIV/0!, in {where}.")
    if kind == "issue_age":
        if "duration" not in frame.select_dtypes("number"):
            seen = f"{ages!r} is the age at issue, and no 'duration' gives the attained age."
            raise DataError(f"{seen} If it is that after all, say so.", columns={ages: "age"})
        first = min(frame["duration"].min(), 1)
        notes.append(f"'age' is the attained age, which is {ages!r} in duration {first:g}.")
        frame = frame.assign(age=frame["age"] + frame["duration"] - first, width=1.0)
    names = {h.original: ", ".join([h.name, *dict(h.key).values()]) for h in header}
    frame = layout.finish(frame, notes) if layout.finish else frame
    return Part(frame, measures, dict.fromkeys(names_in(header), "") | names, file, layout, notes)


def _check_unnamed_ages(age: Array, value: Array, block: Block) -> None:
    """Refuse the row numbers that R and pandas write: some measure falls after a true age 0."""
    numbered = len(age) > 2 and (age - np.arange(len(age)) == age[0]).all()
    if numbered and (age[0] == 1 or (age[0] == 0 and (value[0] <= value[1]).all())):
        names = ["age" if j == block.header.age else x for j, x in enumerate(block.header.names)]
        seen = f"The column with no name counts from {age[0]}, as the numbers of rows do."
        raise DataError(f"{seen} If it holds the ages, say so.", names=names)
    block.notes.append("The column with no name was taken for the ages.")


def _filled_down(frame: pd.DataFrame, header: Sequence[Heading], notes: list[str]) -> pd.DataFrame:
    """Repeat a label that is written once for each table, as in merged cells."""
    ages = frame.iloc[:, [heading.name for heading in header].index("age")].to_numpy()
    for i, heading in enumerate(header):
        blank = (frame.iloc[:, i].eq("") | frame.iloc[:, i].isna()).to_numpy()
        if heading.is_measure or heading.name in ("age", "width") or not blank.any():
            continue
        once = not blank[0] and blank[ages != ages[0]].all()
        if once and (heading.name in KEYS or (~blank).sum() > 1):
            above = np.maximum.accumulate(np.arange(len(blank)) * ~blank)
            frame.isetitem(i, frame.iloc[above, i].to_numpy())
            notes.append(f"Empty cells of {heading.original!r} took the value above them.")
        elif heading.name in ("year", "sex") and not blank.all():
            where = f"{counted(blank.sum(), 'row')}, first in {row_of(frame.iloc[:, i], blank)}"
            notes.append(f"{heading.original!r} is empty in {where}.")
    return frame


def _numbers_or_text(column: pd.Series, block: Block) -> Array:
    """Return numbers if every cell is one, and otherwise text without stray spaces."""
    if block.file.decimal != "," and (quick := plain_numbers(column.to_numpy(object))) is not None:
        return whole_if_possible(quick)
    codes, cells = pd.factorize(column.to_numpy(object), size_hint=1)
    texts = [normalize("NFC", str(plain(cell))).strip(" \t\r\n\0\xa0") for cell in cells]
    present = [text.lower() not in MISSING for text in texts]
    if any(present) and not any(re.fullmatch(r"0\d+", text) for text in texts):  # A code, as 01.
        for mark in block.file.decimal or ("." if block.grid.separator == "," else ".,"):
            values = [number(cell, mark) for cell in cells]
            if [value is not None for value in values] == present:
                return whole_if_possible(np.array([*values, None], float)[codes])
        if 2 * sum(bool(re.fullmatch(r"\W?[\d.,]+", text)) for text in texts) > len(texts):
            block.notes.append(f"{column.name!r} stays text, since not all its cells are numbers.")
    return np.array([*(text or None for text in texts), None], object)[codes]


def _surrounded(part: Part, labels: list[str], sheet: str) -> Part:
    """Add the sex and the years that the title, the sheet's name or the file's name give."""
    if "sex" not in part.frame and (label := next(filter(sex_in, labels), None)):
        part.frame.insert(0, "sex", sex_in(label))
        part.notes.append(f"The sex was taken to be {sex_in(label)}, from {label[:120]!r}.")
    for label in filter(re.compile("(?i)cohort|year of birth").search, labels):
        if "year" in part.frame and "cohort" not in part.frame:
            part.notes.append(f"{label[:120]!r} speaks of cohorts, but 'year' is no year of birth.")
    years = (set(re.findall(YEARS, text_of(label))) for label in labels)
    part.years = next((found.pop() for found in years if len(found) == 1), None)
    if re.fullmatch(YEARS, text_of(sheet)) and not {"year", "cohort"} & set(part.frame):
        part.frame = tidy_ages(part.frame.assign(year=sheet), keep=part.frame.columns)
    return part
