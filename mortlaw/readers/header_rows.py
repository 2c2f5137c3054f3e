"""Find a header among rows of cells, and join its rows into one name a column."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from mortlaw._typing import Array
from mortlaw.data import vocabulary
from mortlaw.data.ages import parse_label
from mortlaw.data.naming import YEARS, Renames
from mortlaw.data.numerals import is_number
from mortlaw.data.synonyms import Name, is_age
from mortlaw.data.vocabulary import clean, sex_in, squeeze
from mortlaw.readers.grids import Grid

_FOOTNOTE = r"#(?!\d)|[*†©]|(sources?|notes?)\b|注|註|[资資]料"
_MEASURE_WORDS = ("deaths", "exposure", *(word for word in vocabulary.LOOSE if len(word) > 1))


@dataclass(frozen=True)
class HeaderRows:
    """A header's first row and the row after its last, its names, and the column of ages."""

    first: int
    end: int
    names: tuple[str, ...]
    age: int


def is_age_label(cell: object) -> bool:
    """Say whether a cell is an age or an age group."""
    return cell is not None and parse_label(cell) is not None


def is_footnote(cell: object) -> bool:
    """Say whether a cell starts as a footnote or a comment does. An error such as #N/A is none."""
    if not isinstance(cell, str) or cell[:1].isdigit() or re.fullmatch(r"#[A-Z/0]+[!?]?", cell):
        return False
    return bool(re.match(_FOOTNOTE, cell.strip(), re.IGNORECASE))


def texts_of(row: Array) -> list[str]:
    """Return a row's cells as clean text."""
    return ["" if cell is None else clean(cell) for cell in row]


def find_header(
    grid: Grid, rows: Sequence[int] | Array, renames: Renames, top: int = 0
) -> HeaderRows | None:
    """Return the first header among `rows`, reaching no higher than the row `top`."""
    for row in rows:
        if (age := _age_position(texts_of(grid.cells[row]), renames)) is None:
            continue
        # The header ends where ages begin, and may have a row or two of its own below it.
        below = [r for r in range(row + 1, min(row + 8, len(grid.cells))) if grid.text(r)]
        first = next((r for r in below if is_age_label(grid.cells[r, age])), None)
        between = [r for r in below if first is None or r < first]
        if any(_age_position(texts_of(grid.cells[r]), renames) is not None for r in between):
            continue
        if first is None and (below or top or grid.sheet):
            continue
        more = between[: _rows_of_names(grid.cells[between], age)]
        above = [row - 1] if row > top and grid.separator is not None else []
        names, used = _names([texts_of(grid.cells[r]) for r in (*above, row, *more)], len(above))
        names[age] = names[age] or "age"
        span = int(row - (bool(above) and used)), int(max([row, *more]) + 1)
        return HeaderRows(*span, tuple(names[: _extent(names)]), age)
    return None


def _age_position(texts: list[str], renames: Renames) -> int | None:
    filled = [text for text in texts if text]
    if len(filled) < 2:
        return None
    given = {clean(theirs): ours for theirs, ours in renames}
    chosen = [i for i, text in enumerate(texts) if given.get(text) == "age"]
    found = [i for i, text in enumerate(texts) if text and text not in given and is_age(text)]
    found.sort(key=lambda i: (squeeze(texts[i]) != "age", squeeze(texts[i]) == "x"))
    if not texts[0] and texts[1] and all(re.fullmatch(f"X?{YEARS}", text) for text in filled):
        found.append(0)  # A matrix with nothing in its corner.
    return next(iter(chosen + found), None)


def _rows_of_names(rows: Array, age: int) -> int:
    """Count the rows of names or units before the first of totals, or a section's name."""
    for count, texts in enumerate(map(texts_of, rows)):
        filled = [text for text in texts if text]
        numbers = [text for text in filled if is_number(text)]
        years = not texts[age] or is_age(texts[age])
        if len(filled) == 1 and group_in(filled[0]):
            return count
        if numbers and not (years and all(re.fullmatch(YEARS, text) for text in numbers)):
            return count
    return len(rows)


def group_in(text: str) -> str:
    """Return the sex and years that a label over columns or rows names."""
    years = re.findall(YEARS, clean(text))
    return " ".join(filter(None, [sex_in(text), years[0] if len(years) == 1 else None]))


def _is_name(text: str) -> bool:
    name = Name.parse(text)
    return bool(name.letter or name.word in vocabulary.SYNONYMS or name.word in _MEASURE_WORDS)


def _names(layers: list[list[str]], main: int) -> tuple[list[str], bool]:
    """Join the rows of a header into one name a column; say whether the row above took part."""
    naming = [i for i in range(main + 1, len(layers)) if _gives_names(layers[i], layers[main])]
    bottom = max(naming, default=main)
    names, used = list(layers[bottom]), False
    for i in reversed(range(bottom)):
        labels = layers[i]
        if i < main and len(set(map(_spanning, labels)) - {""}) < 2:
            continue  # A title.
        over = ""
        for j, label in enumerate(labels):
            if label or not names[j]:
                over = "" if is_age(label) else label
            # A sex or a year qualifies any name, and any name says what a sex or a year has.
            if names[j] and (addition := group_in(over) or (group_in(names[j]) and over)):
                names[j], used = f"{names[j]} {addition}", True
            elif not names[j] and i >= main:
                names[j] = label
    for units in layers[bottom + 1 :]:
        for j, unit in enumerate(units):
            if (name := Name.parse(unit)).per or name.thousands:
                names[j] += f" ({unit.strip('()')})"
    return _with_shared_ages(names), used


def _spanning(label: str) -> str:
    """Return what a label over several columns adds to their names."""
    return group_in(label) or (label if _is_name(label) and not is_age(label) else "")


def _gives_names(row: list[str], header: list[str]) -> bool:
    """Tell a second row of names from a row of units, such as "years" and "persons"."""
    return any(
        text and squeeze(text) != "persons" and (not above or _is_name(text) or group_in(text))
        for text, above in zip(row, header, strict=True)
    )


def _grouped_ages(names: list[str]) -> list[int]:
    return [j for j, name in enumerate(names) if group_in(name) and is_age(name.split()[0])]


def _extent(names: list[str]) -> int:
    """Return where tables that stand side by side end; other tables reach to the last column."""
    if len(_grouped_ages(names)) < 2:
        return len(names)
    return max(j for j, name in enumerate(names) if group_in(name)) + 1


def _with_shared_ages(names: list[str]) -> list[str]:
    """Free a lone column of ages from a group's label that happens to stand over it."""
    grouped = _grouped_ages(names)
    if len(grouped) == 1 and not any(map(is_age, names)):
        names[grouped[0]] = "age"
    return names
