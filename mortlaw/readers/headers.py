"""Find a header among rows of cells, and join its rows into one name a column."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import pairwise

from mortlaw.data.lives import names_of_lives
from mortlaw.data.parsing.ages import parse_label
from mortlaw.data.parsing.naming import YEARS, renames_of
from mortlaw.data.parsing.numerals import is_number
from mortlaw.data.parsing.synonyms import Name, is_age, standard_names
from mortlaw.data.parsing.vocabulary import KEYS, LOOSE, SCALE, SYNONYMS, clean, sex_in, squeeze
from mortlaw.errors import DataError
from mortlaw.readers.controls import File, listed
from mortlaw.readers.grids import Grid, text_of

#: How far down a header is looked for.
SEARCHED_ROWS = 200
ISSUE_AGE = r"(?i)(iss(ue|\.)?|select)[ _]?age|age at (issue|selection)|(age )?\[x\]"


@dataclass(frozen=True)
class Header:
    """The rows from `first` up to `end`, which give each column one of `names`."""

    first: int
    end: int
    names: list[str]
    #: What the names are made of: their lowest row, and the labels that span it from above.
    under: list[str]
    over: list[str]
    #: The column of ages. Lives have none, and nor has a table whose ages run across.
    age: int | None
    across: str | None = None


def is_age_label(cell: object) -> bool:
    """Say whether a cell is an age or an age group."""
    return cell is not None and parse_label(cell) is not None


def _is_name(text: str) -> bool:
    name = Name.parse(text)
    spelt = name.word in ("deaths", "exposure", SCALE, *SYNONYMS, *LOOSE) and len(name.word) > 1
    return bool(name.letter or spelt)


def group_in(text: str) -> str:
    """Return the sex and years that a label over columns or rows names."""
    years = re.findall(YEARS, clean(text))
    return " ".join(filter(None, [sex_in(text), years[0] if len(years) == 1 else None]))


def first_numbers(grid: Grid) -> int | None:
    """Return the first row in which a third of the cells are numbers other than years."""
    for row in range(min(len(grid.cells), SEARCHED_ROWS)):
        filled = [text for text in grid.texts(row) if text]
        numbers = [text for text in filled if is_number(text) and not re.fullmatch(YEARS, text)]
        if 1 < len(filled) <= 3 * len(numbers):
            return row
    return None


def first_header(grid: Grid, file: File) -> Header | None:
    """Return the header that the controls describe, or else the first that shows itself."""
    searched = range(min(len(grid.cells), SEARCHED_ROWS))
    header = find_header(grid, searched, file) if file.header is None else None
    if header is None and (file.header is not None or file.names):
        stated = first_numbers(grid) if file.header is None else file.header
        rows = sorted(row - 1 for row in listed(stated) if 0 < row <= len(grid.cells))
        layers = [grid.texts(row) for row in rows] or [[""] * grid.cells.shape[1]]
        header = _joined(layers, min(rows, default=0), max(rows, default=-1) + 1, 0, None)
    if header is None or (file.header is None and not file.names):
        return header
    if names := [clean(name or "") for name in file.names or ()]:
        if (spare := len(header.names) - len(names)) < 0:
            raise DataError(f"names= has {len(names)} names for {len(header.names)} columns.")
        names += [""] * spare
        header = replace(header, names=names, under=names, over=[""] * len(names))
    age = _age_column(header.under, file, corner=not names)
    across = file.across == "age" or (header.across and age is None)
    if across or names_of_lives(tuple(header.names), renames_of(file.columns)):
        return replace(header, age=None)
    return None if age is None else replace(header, age=age, across=None)


def find_header(grid: Grid, rows: Iterable[int], file: File, top: int = 0) -> Header | None:
    """Return the first header among `rows`, reaching no higher than the row `top`."""
    texts = {int(row): names for row in rows if any((names := grid.texts(row))[1:])}
    for row, names in texts.items():
        if not top and names_of_lives(tuple(filter(None, names)), renames_of(file.columns)):
            return _joined([names], row, row + 1, 0, None)
    for corner in () if file.across == "age" else (False, True):
        for row in texts:
            if header := _above_ages(grid, row, top, file, corner):
                return header
    for row, names in texts.items():
        if not top and _has_ages_across(names, file):
            above = _labels_above(grid, row, top)
            header = _joined([*above, names], row - len(above), row + 1, len(above), None)
            return replace(header, across="age")
    return None


def _age_column(texts: list[str], file: File, corner: bool) -> int | None:
    """Find the ages by their name, or in the blank `corner` before years, sexes or measures."""
    given = {clean(theirs): ours for theirs, ours in file.columns.items()}
    free = {j: text for j, text in enumerate(texts) if text and text not in given}
    named = [j for j, text in free.items() if is_age(text)]
    named.sort(key=lambda j: (squeeze(texts[j]) != "age", squeeze(texts[j]) == "x"))
    found = [j for j, text in enumerate(texts) if given.get(text) in ("age", "issue_age")]
    found += named + [j for j, text in free.items() if re.fullmatch(ISSUE_AGE, text)]
    filled = [text for text in texts if text]
    if len(filled) > 1 and found:
        return found[0]
    if not (corner and filled) or texts[0]:
        return None
    groups = all(re.fullmatch(rf"X?{YEARS}\+?", text) or sex_in(text) for text in filled)
    known = groups or file.across or given.keys() & filled or any(map(_is_name, filled))
    return texts.index(filled[0]) - 1 if known else None


def _has_ages_across(texts: list[str], file: File) -> bool:
    labels = [label for text in texts if text and (label := parse_label(text))]
    rising = sum(a.start < b.start <= 130 for a, b in pairwise(labels))
    keyed = not texts[0] or standard_names(texts[:1], {})[0] in KEYS or file.across == "age"
    grouped = sum(label.kind != "plain" for label in labels) > 1
    return (keyed or grouped) and rising >= max(1 if file.across else 2, len(labels) / 2)


def _above_ages(grid: Grid, row: int, top: int, file: File, corner: bool) -> Header | None:
    """Return the header around a row, if ages follow. It may have a row or two below that one."""
    if (age := _age_column(grid.texts(row), file, corner)) is None:
        return None
    below = [r for r in range(row + 1, min(row + 8, len(grid.cells))) if grid.line(r)]
    # A column with no name is not one of ages if it has years.
    cells = [text_of(grid.cells[r, age]) for r in below]
    has_age = [is_age_label(x) and not (corner and re.match(YEARS, x)) for x in cells]
    if not any(has_age):
        return None
    layers, end = [grid.texts(row)], row + 1
    for r in below[: has_age.index(True)]:
        if _age_column(grid.texts(r), file, corner) is not None:
            return None  # The header proper is lower down.
        filled = [text for text in grid.texts(r) if text]
        years = not grid.texts(r)[age] or is_age(grid.texts(r)[age])
        numbers = [x for x in filled if is_number(x) and not (years and re.fullmatch(YEARS, x))]
        if numbers or (len(filled) == 1 and group_in(filled[0])):
            break  # A total, or the name of a section.
        layers, end = [*layers, grid.texts(r)], r + 1
    above = _labels_above(grid, row, top)
    return _joined([*above, *layers], row - len(above), end, len(above), age)


def _labels_above(grid: Grid, row: int, top: int) -> list[list[str]]:
    """Return the rows over a header that label groups of its columns. A title labels only one."""
    if row <= top or grid.separator == " ":
        return []
    labels, names = grid.texts(row - 1), [name for name in grid.texts(row) if name]
    repeated, labelled = len(set(names)) < len(names), [x for x in labels if x and not is_age(x)]
    useful = [label for label in labelled if repeated or group_in(label) or _is_name(label)]
    return [*_labels_above(grid, row - 1, top), labels] if len(useful) > 1 else []


def _gives_names(row: list[str], header: list[str]) -> bool:
    """Tell a second row of names from a row of units, such as "years" and "persons"."""
    cells = {j: text for j, text in enumerate(row) if squeeze(text) not in ("", "persons")}
    pairs = {(header[j], text) for j, text in cells.items()}
    spanned = "" in dict(pairs) or len(pairs) > len(dict(pairs))
    return spanned or any(_is_name(text) or group_in(text) for text in cells.values())


def _joined(layers: list[list[str]], first: int, end: int, main: int, age: int | None) -> Header:
    """Join the rows of a header, of which `main` names the ages, into one name a column."""
    naming = [i for i in range(main + 1, len(layers)) if _gives_names(layers[i], layers[i - 1])]
    bottom = max(naming, default=main)
    under = [next(filter(None, column[bottom::-1]), "") for column in zip(*layers, strict=True)]
    if age is not None:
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
    for j, unit in (cell for units in layers[bottom + 1 :] for cell in enumerate(units)):
        if (name := Name.parse(unit)).per or name.thousands:
            names[j] = under[j] = f"{names[j]} ({unit.strip('()')})"
    return Header(first, end, names, under, over, age)
