"""Find a header among rows of cells, and join its rows into one name a column."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from itertools import pairwise

from mortlaw.data import vocabulary
from mortlaw.data.ages import parse_label
from mortlaw.data.lives import names_of_lives
from mortlaw.data.naming import YEARS
from mortlaw.data.numerals import is_number
from mortlaw.data.synonyms import Name, is_age, standard_names
from mortlaw.data.vocabulary import clean, sex_in, squeeze
from mortlaw.errors import DataError
from mortlaw.readers.controls import File, listed, renames_of
from mortlaw.readers.grids import Grid

#: How far down a header is looked for.
SEARCHED_ROWS = 200
#: The names of ages that are not the start of the row's interval.
OTHER_AGES = ("issue_age", "mid_age")

_ISSUE_AGE = r"(?i)(iss(ue|\.)?|select|entry)[ _]?age|age at (issue|selection|entry)|(age )?\[x\]"


@dataclass(frozen=True)
class Header:
    """The rows from `first` up to `end`, which name the columns below them."""

    first: int
    end: int
    #: A name for each column, made of all those rows.
    names: list[str]
    #: The lowest row of names, and the labels that span them from above.
    under: list[str]
    over: list[str]
    #: The column of ages. Lives have none, and nor has a table whose ages run across.
    age: int | None
    across: str | None = None


def is_age_label(cell: object) -> bool:
    """Say whether a cell is an age or an age group."""
    return cell is not None and parse_label(cell) is not None


def age_kind(name: str) -> str:
    """Say which ages a column of ages holds, by its name: "age", or one of `OTHER_AGES`."""
    if re.fullmatch(_ISSUE_AGE, name):
        return "issue_age"
    return "mid_age" if squeeze(name) == "midage" else "age"


def group_in(text: str) -> str:
    """Return the sex and years that a label over columns or rows names."""
    years = re.findall(YEARS, clean(text))
    return " ".join(filter(None, [sex_in(text), years[0] if len(years) == 1 else None]))


def first_header(grid: Grid, file: File) -> Header | None:
    """Return the header that the controls describe, or else the first that shows itself."""
    rows = range(min(len(grid.cells), SEARCHED_ROWS))
    header = _stated(grid, file) if file.header is not None else find_header(grid, rows, file)
    if file.names is None:
        return header
    if header is None:
        header = _stated(grid, replace(file, header=first_numbers(grid) or 0))
    names = [clean(name or "") for name in file.names]
    if len(names) > len(header.names):
        raise DataError(f"names= has {len(names)} names for {len(header.names)} columns.")
    names += [""] * (len(header.names) - len(names))
    age = _named_age(names, file)
    across = header.across if age is None else None
    return replace(header, names=names, under=names, over=[""] * len(names), age=age, across=across)


def first_numbers(grid: Grid) -> int | None:
    """Return the first row that has numbers other than years, and more than one cell."""
    for row in range(min(len(grid.cells), SEARCHED_ROWS)):
        filled = [text for text in grid.texts(row) if text]
        numbers = [text for text in filled if is_number(text) and not re.fullmatch(YEARS, text)]
        if (
            len(filled) > 1
            and numbers
            and (len(filled) < 3 * len(numbers) or grid.separator != " ")
        ):
            return row
    return None


def _stated(grid: Grid, file: File) -> Header:
    rows = sorted(row - 1 for row in listed(file.header) if row)
    if rows and rows[-1] >= len(grid.cells):
        raise DataError(f"header={file.header} is past the last row, {len(grid.cells)}.")
    layers = [grid.texts(row) for row in rows] or [[""] * grid.cells.shape[1]]
    header = _joined(layers, min(rows, default=0), max(rows, default=-1) + 1, file)
    if header.age is None and rows and not header.names[0] and file.across != "age":
        return replace(header, age=None if names_of_lives(tuple(header.names)) else 0)
    return header


def find_header(grid: Grid, rows: Iterable[int], file: File, top: int = 0) -> Header | None:
    """Return the first header among `rows`, reaching no higher than the row `top`."""
    texts = {int(row): grid.texts(row) for row in rows}
    texts = {row: names for row, names in texts.items() if sum(map(bool, names)) > 1}
    for row, names in texts.items():
        if not top and names_of_lives(tuple(filter(None, names)), renames_of(file)):
            return replace(_joined([names], row, row + 1, file), age=None)
    for locate in () if file.across == "age" else (_named_age, _blank_corner):
        for row, names in texts.items():
            age = locate(names, file)
            if age is not None and (header := _above_ages(grid, row, age, top, file, locate)):
                return header
    for row, names in texts.items():
        if not top and _has_ages_across(names, file):
            above = _labels_above(grid, row, top)
            header = _joined([*above, names], row - len(above), row + 1, file)
            return replace(header, age=None, across="age")
    return None


def _named_age(texts: list[str], file: File) -> int | None:
    given = {clean(theirs): ours for theirs, ours in (file.columns or {}).items()}
    chosen = [j for j, text in enumerate(texts) if given.get(text) in ("age", *OTHER_AGES)]
    found = [j for j, text in enumerate(texts) if text and text not in given and is_age(text)]
    found.sort(key=lambda j: (squeeze(texts[j]) != "age", squeeze(texts[j]) == "x"))
    others = [j for j, x in enumerate(texts) if x not in given and age_kind(x) in OTHER_AGES]
    return next(iter(chosen + found + others), None)


def _blank_corner(texts: list[str], file: File) -> int | None:
    """Place the ages in the blank before a row of years, sexes or measures."""
    filled = [text for text in texts if text]
    if texts[0] or not filled:
        return None
    groups = all(re.fullmatch(rf"X?{YEARS}\+?", text) or sex_in(text) for text in filled)
    known = groups or file.across or any(is_name(text) for text in filled)
    return texts.index(filled[0]) - 1 if known else None


def _has_ages_across(texts: list[str], file: File) -> bool:
    labels = [label for text in texts if text and (label := parse_label(text))]
    rising = sum(a.start < b.start <= 130 for a, b in pairwise(labels))
    if file.across == "age":
        return rising > 0
    keyed = not texts[0] or set(standard_names(texts[:1], {})) & set(vocabulary.KEYS)
    grouped = sum(label.kind != "plain" for label in labels) > 1
    return bool(keyed or grouped) and rising >= max(2, len(labels) / 2)


def _above_ages(
    grid: Grid, row: int, age: int, top: int, file: File, locate: Callable[..., int | None]
) -> Header | None:
    """Return the header around a row if ages follow it. It may have a row or two below that one."""
    below = [r for r in range(row + 1, min(row + 8, len(grid.cells))) if grid.line(r)]
    if (first := next((r for r in below if is_age_label(grid.cells[r, age])), None)) is None:
        return None
    layers, end = [grid.texts(row)], row + 1
    for r in below[: below.index(first)]:
        texts = grid.texts(r)
        filled = [text for text in texts if text]
        if len(filled) > 1 and {_named_age(texts, file), locate(texts, file)} != {None}:
            return None  # The header proper is lower down.
        years = not texts[age] or is_age(texts[age])
        numbers = [x for x in filled if is_number(x) and not (years and re.fullmatch(YEARS, x))]
        if numbers or (len(filled) == 1 and group_in(filled[0])):
            break  # A total, or the name of a section.
        layers, end = [*layers, texts], r + 1
    above = _labels_above(grid, row, top)
    return _joined([*above, *layers], row - len(above), end, file, len(above), age)


def _labels_above(grid: Grid, row: int, top: int) -> list[list[str]]:
    """Return the rows over a header that label groups of its columns. A title labels only one."""
    if row <= top or grid.separator == " ":
        return []
    labels, names = grid.texts(row - 1), [name for name in grid.texts(row) if name]
    known = [x for x in labels if group_in(x) or (is_name(x) and not is_age(x))]
    tell_apart = len(set(names)) < len(names) and sum(map(bool, labels)) > 1
    return [*_labels_above(grid, row - 1, top), labels] if len(known) > 1 or tell_apart else []


def is_name(text: str) -> bool:
    """Say whether a text is a name that some standard column goes by."""
    name = Name.parse(text)
    loose = len(name.word) > 1 and name.word in vocabulary.LOOSE
    spelt = name.word in ("deaths", "exposure", vocabulary.SCALE, *vocabulary.SYNONYMS)
    return bool(name.letter or spelt or loose)


def _gives_names(row: list[str], header: list[str]) -> bool:
    """Tell a second row of names from a row of units, such as "years" and "persons"."""
    return any(
        text and squeeze(text) != "persons" and (not above or is_name(text) or group_in(text))
        for text, above in zip(row, header, strict=True)
    )


def _joined(
    layers: list[list[str]], first: int, end: int, file: File, main: int = 0, age: int | None = None
) -> Header:
    """Join the rows of a header, of which `main` names the ages, into one name a column."""
    naming = [i for i in range(main + 1, len(layers)) if _gives_names(layers[i], layers[main])]
    bottom = max(naming, default=main)
    under = [next(filter(None, column[bottom::-1]), "") for column in zip(*layers, strict=True)]
    if age is None:
        age = _named_age(under, file)
    else:
        under[age] = layers[main][age]
    names, over = list(under), [""] * len(under)
    for labels in reversed(layers[:bottom]):
        span = ""
        for j, label in enumerate(labels):
            if label or not layers[bottom][j]:
                span = "" if is_age(label) else label
            if span and layers[bottom][j] and j != age:
                # A sex or a year qualifies any name, and any name says what a sex or a year has.
                addition = group_in(span) or (span if group_in(under[j]) else "")
                names[j], over[j] = f"{names[j]} {addition}".strip(), f"{span} {over[j]}".strip()
    for units in layers[bottom + 1 :]:
        for j, unit in enumerate(units):
            if (name := Name.parse(unit)).per or name.thousands:
                names[j] = under[j] = f"{names[j]} ({unit.strip('()')})"
    return Header(first, end, names, under, over, age)
