"""Turn one block of cells into tidy frames, with what its surroundings and the controls add."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from unicodedata import normalize

import numpy as np
import pandas as pd

from mortlaw._typing import Array
from mortlaw.data.aliases import our_name
from mortlaw.data.lives import are_lives, names_of_lives, tidy_lives
from mortlaw.data.naming import YEARS, Heading, names_in, read_header
from mortlaw.data.numerals import Style, number, row_of, whole_if_possible
from mortlaw.data.synonyms import has_mortality, refuse_ambiguity
from mortlaw.data.tidy import standardise
from mortlaw.data.vocabulary import KEYS, MEASURES, SCALE, UNNAMED, clean, sex_in
from mortlaw.errors import DataError, counted, listing, suggestion
from mortlaw.readers import refusals, titles
from mortlaw.readers.across import long_frame
from mortlaw.readers.blocks import Block
from mortlaw.readers.controls import File, renames_of
from mortlaw.readers.grids import each, text_of
from mortlaw.readers.headers import OTHER_AGES, age_kind
from mortlaw.readers.publishers import Layout

_VALUES = (*MEASURES, SCALE)
_MISSING = (
    *("", ".", "..", "...", ":", "-", "--", "na", "n/a", "n.a.", "nan", "null", "none"),
    *("#n/a", "#div/0!", "#value!", "#ref!", "#num!", "#name?"),
)


@dataclass
class Part:
    """One table of one file, tidy, but perhaps with only half of a pair of measures."""

    #: Its index holds the row numbers in the file.
    frame: pd.DataFrame
    source: str
    measures: list[str]
    notes: list[str] = field(default_factory=list)
    #: From each name by which the controls can refer to a column, to what it became.
    names: dict[str, str] = field(default_factory=dict)
    #: Its publisher and its rows, in words.
    place: str = ""
    #: The population, and the year or period, that its title names.
    region: str = ""
    years: str | None = None
    #: The position of its file in the call.
    origin: int = 0

    def date(self) -> None:
        """Give the table the years of its title, unless it has its own."""
        if not {"year", "cohort"} & set(self.frame.columns):
            dated = self.frame.assign(year=self.years)
            header = [Heading(name, name) for name in dated.columns]
            self.frame = standardise(dated, header, measures=False)


def parts_of(block: Block, source: str, file: File, layout: Layout, several: bool) -> list[Part]:
    """Give a block's columns their meaning. `file` has the publisher's controls too."""
    notes = [*layout.notes, *block.notes]
    frame = long_frame(block, file, notes)
    for name, value in (file.constants or {}).items():
        if name in [(file.columns or {}).get(x) or our_name(x, KEYS) for x in frame.columns]:
            raise DataError(f"constants= gives {name!r}, and the table has that column already.")
        frame[name] = value
    if names_of_lives(tuple(frame.columns), renames_of(file)):
        parts = [_lives(frame, block, source, file, notes)]
    else:
        tables = _by_measure(frame, block, file, layout, several, notes)
        parts = [_table(*table, block, source, file, notes) for table in tables]

    header, rows = block.header, block.frame.index
    labels = [*reversed(block.title), block.grid.sheet, block.grid.file if several else ""]
    for part in parts:
        left_out = [name for j, name in enumerate(header.names) if name and j not in block.frame]
        part.names = dict.fromkeys(left_out, "left out") | part.names
        part.names |= {x: "" for x in (*header.names, *header.under) if x and x not in part.names}
        above = f"header in row {header.end}" if header.end else "no header"
        part.place = f"{layout.publisher}; {above}; data in rows {rows[0]} to {rows[-1]}"
        part.region = layout.region
        if layout.finish:
            part.frame = layout.finish(part.frame, notes)
        if not are_lives(part.frame.columns):
            _add_surroundings(part, labels)
    return parts


def _lives(frame: pd.DataFrame, block: Block, source: str, file: File, notes: list[str]) -> Part:
    if frame.columns[0] == "column1":  # R and pandas leave their row numbers unnamed.
        frame = frame.iloc[:, 1:]
    for j in range(frame.shape[1]):
        frame.isetitem(j, _numbers_or_text(frame.iloc[:, j], file.decimal, block.grid.separator))
    renames = {theirs: ours for theirs, ours in renames_of(file) if theirs in frame}
    lives = tidy_lives(frame, renames, file.dayfirst)
    assert lives is not None
    notes += lives.attrs.pop("notes")
    return Part(lives, source, [], notes, dict(zip(frame.columns, lives.columns, strict=False)))


def _by_measure(
    frame: pd.DataFrame, block: Block, file: File, layout: Layout, several: bool, notes: list[str]
) -> Iterator[tuple[pd.DataFrame, str]]:
    """Yield the table with what its bare numbers are, or its rows of each measure in turn."""
    if (values := file.values) and values not in (*_VALUES, titles.POPULATION, *frame.columns):
        raise DataError(f"Unknown values={values!r}. {suggestion(values, [*_VALUES, *frame])}")
    names = [name for name in frame if name != values and name not in (file.columns or ())]
    frame = frame.rename(columns={name: UNNAMED for name in names if name.lower() == UNNAMED})
    own = tuple(pair for pair in renames_of(file) if pair[0] != UNNAMED)
    found = [heading.name for heading in read_header(tuple(frame.columns), own)]
    if UNNAMED not in found or has_mortality(found):
        if values and values not in found and values != layout.controls.get("values"):
            raise DataError(
                f"values={values!r} has no bare numbers to name: the columns are {listing(frame)}.",
                values=None,
            )
        yield frame, dict(renames_of(file)).get(UNNAMED, UNNAMED)
        return
    telling = [x for x in frame if all(our_name(text_of(y), _VALUES) in _VALUES for y in frame[x])]
    if values not in _VALUES and (column := values if values in frame else "".join(telling[:1])):
        kinds = each(frame[column].to_numpy(), lambda x: our_name(text_of(x), _VALUES), object)
        if others := sorted(set(kinds) - {*_VALUES, titles.POPULATION}):
            raise DataError(
                f"{column!r} has {listing(map(repr, others))}, which is no measure. Recode it as "
                "one such as 'qx', or as None to leave its rows out.",
                recode={column: dict.fromkeys(others)},
            )
        for kind in dict.fromkeys(kinds):
            yield frame[kinds == kind].drop(columns=column), _no_population(kind, file, column)
        return
    yield frame, _measure(frame, block, file, several, notes)


def _measure(frame: pd.DataFrame, block: Block, file: File, several: bool, notes: list[str]) -> str:
    """Say what the numbers under bare years, sexes or ages are."""
    # Among several files, this name is for those that do not say what they hold.
    chosen = dict(renames_of(file)).get(UNNAMED)
    if chosen and not several:
        return chosen
    if file.values:
        return _no_population(file.values, file, "values")
    grid = block.grid
    places = {"title": " ".join(block.title), "sheet's name": grid.sheet, "file's name": grid.file}
    for place, text in places.items():
        named = titles.measures_in(text.rpartition("/")[2] if text == grid.file else text)
        if len(named) == 1:
            measure = _no_population(named[0], file, "values")
            notes.append(f"The numbers were taken for {measure!r}, by the {place}.")
            return measure
        if SCALE in named:
            break
    if "duration" in frame and "duration" not in block.header.names and not chosen:
        notes.append("The numbers were taken for 'qx', as in any select table.")
        return "qx"
    return chosen or UNNAMED


def _no_population(measure: str, file: File, place: str) -> str:
    if measure != titles.POPULATION:
        return measure
    if chosen := dict(renames_of(file)).get(UNNAMED):
        return chosen
    raise DataError(
        "This is a population count, which holds no mortality: deaths are missing, and so are "
        "person-years. Read files of deaths and exposures, or let these numbers serve as exposure.",
        **({"values": "exposure"} if place == "values" else {"columns": {UNNAMED: "exposure"}}),
    )


def _table(
    frame: pd.DataFrame, measure: str, block: Block, source: str, file: File, notes: list[str]
) -> Part:
    given = dict(renames_of(file)) | {UNNAMED: measure}
    if "age" not in [given.get(x) or our_name(x, KEYS) for x in frame.columns]:
        given = {x: age_kind(x) for x in frame.columns if age_kind(x) in OTHER_AGES} | given
    kind = next((ours for x, ours in given.items() if ours in OTHER_AGES and x in frame), "age")
    renames = tuple((x, "age" if ours == kind else ours) for x, ours in given.items())
    header = read_header(tuple(frame.columns), renames)
    found = list(dict.fromkeys(heading.name for heading in header))
    measures = list(dict.fromkeys(h.name for h in header if h.is_measure or h.name == UNNAMED))
    if "age" not in found:
        raise DataError(
            f"No column holds the ages, among {listing(frame.columns)}. Name one 'age'."
        )
    if UNNAMED not in found:
        refuse_ambiguity(found)
    if not measures:
        unknown = [heading.name not in KEYS for heading in header]
        raise refusals.no_mortality(frame.loc[:, unknown], [x for x in found if x in KEYS])
    titles.check_units(block.title, header, file.per, notes)

    # Where commas or spaces part the fields, a point is decimal; elsewhere 1.234 may be thousands.
    style = Style(file.decimal, "." if block.grid.separator in (",", " ") else None, _MISSING)
    frame = standardise(_filled_down(frame, header, notes), header, renames, file.per, style)
    notes += frame.attrs.pop("notes", [])
    for name in frame.columns.difference([*measures, "age", "width"]):
        if frame[name].dtype.kind == "O":
            frame[name] = _numbers_or_text(frame[name], file.decimal, block.grid.separator)
    if has_mortality(found):
        measures = [name for name in measures if name != UNNAMED]
    if block.header.age is not None and not block.header.names[block.header.age]:
        _check_unnamed_ages(frame, measures[0], block, notes)
    if not block.grid.separator and (empty := frame[measures].isna().any(axis=1)).any():
        notes.append(
            f"Numbers are empty, missing or errors such as #DIV/0! in {counted(empty.sum(), 'row')}"
            f", first in {row_of(empty, empty.to_numpy())}."
        )
    names = dict.fromkeys(names_in(header), "") | {
        h.original: ", ".join([h.name, *(value for _, value in h.key)]) for h in header
    }
    return Part(_with_attained_ages(frame, kind, notes), source, measures, notes, names)


def _check_unnamed_ages(frame: pd.DataFrame, measure: str, block: Block, notes: list[str]) -> None:
    """Refuse the row numbers that R and pandas write: mortality falls after a true age 0."""
    age, value = frame["age"].to_numpy(), frame[measure].to_numpy()
    numbered = age[0] in (0, 1) and (age == age[0] + np.arange(len(age))).all() and len(age) > 2
    if numbered and (age[0] == 1 or value[0] <= value[1]):
        raise DataError(
            f"The first column has no name and counts from {age[0]}, as row numbers do. If these "
            "are the ages, say so.",
            names=[
                x or "age" if j in block.frame else None for j, x in enumerate(block.header.names)
            ],
        )
    notes.append("The column with no name was taken for the ages.")


def _with_attained_ages(frame: pd.DataFrame, kind: str, notes: list[str]) -> pd.DataFrame:
    if kind == "mid_age":
        width = frame.get("width", np.diff(np.unique(frame["age"])).min(initial=np.inf))
        return frame.assign(
            age=whole_if_possible(np.asarray(frame["age"] - width / 2)), width=width
        )
    if kind == "age":
        return frame
    if "duration" not in frame or frame["duration"].dtype.kind not in "iuf":
        raise DataError(
            "The ages are those at issue, and no 'duration' gives the attained ones. If they are "
            "attained ages after all, name their column 'age' in columns=."
        )
    first = min(frame["duration"].min(), 1)
    notes.append(f"'age' is the attained age: the age at issue in duration {first:g}, and so on.")
    return frame.assign(age=frame["age"] + frame["duration"] - first, width=1.0)


def _filled_down(frame: pd.DataFrame, header: Sequence[Heading], notes: list[str]) -> pd.DataFrame:
    """Repeat a label that is written once for each table, as in merged cells."""
    ages = frame.iloc[:, [heading.name for heading in header].index("age")].to_numpy()
    for i, heading in enumerate(header):
        cells = frame.iloc[:, i].to_numpy()
        if heading.is_measure or heading.name in ("age", "width") or cells.dtype != object:
            continue
        if not (blank := (cells == "") | pd.isna(cells)).any():
            continue
        once = not blank[0] and blank[ages != ages[0]].all()
        if once and (heading.name in KEYS or (~blank).sum() > 1):
            frame = frame.copy(deep=False)
            frame.isetitem(i, cells[np.maximum.accumulate(np.arange(len(cells)) * ~blank)])
            notes.append(f"Empty cells of {heading.original!r} took the value above them.")
        elif heading.name in ("year", "sex") and not blank.all():
            notes.append(
                f"{heading.original!r} is empty in {counted(int(blank.sum()), 'row')}, "
                f"first in {row_of(frame.iloc[:, i], blank)}."
            )
    return frame


def _numbers_or_text(column: pd.Series, decimal: str | None, separator: str) -> Array:
    """Return numbers if every cell is one, and otherwise text without stray spaces."""
    codes, cells = pd.factorize(column.to_numpy(object))
    texts = [normalize("NFC", str(cell)).strip(" \t\r\n\0\xa0") for cell in cells]
    present = [text.lower() not in _MISSING for text in texts]
    if any(present) and not any(re.fullmatch(r"0\d+", text) for text in texts):  # A code, as 01.
        for mark in decimal or ("." if separator == "," else ".,"):
            values = [number(cell, mark) for cell in cells]
            if [value is not None for value in values] == present:
                return whole_if_possible(np.array([*values, None], float)[codes])
    return np.array([*(text or None for text in texts), None], object)[codes]


def _add_surroundings(part: Part, labels: list[str]) -> None:
    """Add the sex and the years that the title, the sheet's name or the file's name give."""
    if "sex" not in part.frame and (label := next(filter(sex_in, labels), None)):
        part.frame.insert(0, "sex", sex_in(label))
        part.notes.append(f"The sex was taken to be {sex_in(label)}, from {label[:120]!r}.")
    if "year" in part.frame and "cohort" not in part.frame:
        for label in filter(re.compile(r"(?i)cohort|generation|year of birth").search, labels):
            part.notes.append(f"{label[:120]!r} speaks of cohorts, yet 'year' is a calendar year.")
    part.years = next(filter(None, map(titles.years_in, labels)), None)
    if re.fullmatch(YEARS, sheet := clean(labels[-2])):
        part.years = sheet
        part.date()
