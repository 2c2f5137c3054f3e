"""Find the tables in a grid: their titles, headers and rows, and what else stands around them."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from mortlaw._typing import Array
from mortlaw.data import words
from mortlaw.data.ages import parse_label
from mortlaw.data.files.grids import Grid
from mortlaw.data.headers import YEARS, Renames, read_header
from mortlaw.data.names import Name, is_age
from mortlaw.data.numerals import is_number
from mortlaw.data.words import KEYS, clean, sex_in, squeeze
from mortlaw.errors import DataError, counted

#: How far down a header is looked for.
SEARCHED_ROWS = 200

_NO_AGE = (
    r"(grand|sub)?total\w*|tot|sum|all(ages)?|unk(nown)?|notstated|ns|insgesamt|"
    r"[合总總小]?[计計]|[总總][数數]|不[详詳]"
)
_FOOTNOTE = r"[#*†©]|(sources?|notes?)\b|注|註|[资資]料"


@dataclass
class Block:
    """One table: the lines above it, its column names, and its rows labelled by line number."""

    title: list[str]
    frame: pd.DataFrame
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class _Header:
    first: int
    end: int
    names: tuple[str, ...]
    age: int


def has_header(grid: Grid, renames: Renames) -> bool:
    """Say whether some row names the ages and something beside them."""
    return _find_header(grid, range(min(len(grid.cells), SEARCHED_ROWS)), renames) is not None


def blocks_of(grid: Grid, renames: Renames) -> list[Block]:
    """Split a grid into its tables. A row that is neither data nor plainly text is refused."""
    size = len(grid.cells)
    header = _find_header(grid, range(min(size, SEARCHED_ROWS)), renames)
    blocks: list[Block] = []
    start, has_age = 0, {}
    while header:
        if header.age not in has_age:
            has_age[header.age] = _each(grid.cells[:, header.age], _is_age_label)
        others = header.end + np.flatnonzero(~has_age[header.age][header.end :])
        following = _find_header(grid, others, renames, header.end)
        end = following.first if following else size
        body = _Body(grid, header, renames, has_age[header.age], end)
        blocks += body.sections(_lines(grid, range(start, header.first)), last=not following)
        start, header = body.after, following
    return blocks


def _lines(grid: Grid, rows: Sequence[int] | Array) -> list[str]:
    return [text for row in rows if (text := grid.text(row))]


def _each(cells: Array, test: Callable[[Any], bool]) -> Array:
    codes, distinct = pd.factorize(cells)
    return np.array([*map(test, distinct), False], dtype=bool)[codes]


def _is_age_label(cell: Any) -> bool:
    return cell is not None and parse_label(cell) is not None


def _is_filled(cell: Any) -> bool:
    return cell is not None and bool(str(cell).strip())


def _texts(row: Array) -> list[str]:
    return ["" if cell is None else clean(cell) for cell in row]


def _find_header(
    grid: Grid, rows: Sequence[int] | Array, renames: Renames, top: int = 0
) -> _Header | None:
    for row in rows:
        if (age := _age_position(_texts(grid.cells[row]), renames)) is None:
            continue
        # The header ends where ages begin, and may have a row or two of its own below it.
        below = [r for r in range(row + 1, min(row + 8, len(grid.cells))) if grid.text(r)]
        first = next((r for r in below if _is_age_label(grid.cells[r, age])), None)
        between = [r for r in below if first is None or r < first]
        if any(_age_position(_texts(grid.cells[r]), renames) is not None for r in between):
            continue
        if first is None and below:
            continue
        more = [r for r in between if _continues_header(grid.cells[r])]
        above = [row - 1] if row > top and grid.separator is not None else []
        names, used = _names([_texts(grid.cells[r]) for r in (*above, row, *more)], len(above))
        names[age] = names[age] or "age"
        return _Header(int(row - (bool(above) and used)), max([row, *more]) + 1, tuple(names), age)
    return None


def _age_position(texts: list[str], renames: Renames) -> int | None:
    filled = [text for text in texts if text]
    if len(filled) < 2 or re.match(_FOOTNOTE + "(?! ?age$)", filled[0], re.IGNORECASE):
        return None
    given = {clean(theirs): ours for theirs, ours in renames}
    chosen = [i for i, text in enumerate(texts) if given.get(text) == "age"]
    found = [i for i, text in enumerate(texts) if text and text not in given and is_age(text)]
    found.sort(key=lambda i: (squeeze(texts[i]) != "age", squeeze(texts[i]) == "x"))
    if not texts[0] and texts[1] and all(re.fullmatch(f"X?{YEARS}", text) for text in filled):
        found.append(0)  # A matrix with nothing in its corner.
    return next(iter(chosen + found), None)


def _continues_header(row: Array) -> bool:
    """Tell a further row of names or units from a row of totals or the name of a section."""
    filled = [text for text in _texts(row) if text]
    if len(filled) == 1 and _group(filled[0]):
        return False
    return not any(is_number(text) and not re.fullmatch(YEARS, text) for text in filled)


def _group(text: str) -> str:
    """Return the sex and years that a label over columns or rows names."""
    years = re.findall(YEARS, clean(text))
    return " ".join(filter(None, [sex_in(text), years[0] if len(years) == 1 else None]))


def _is_name(text: str) -> bool:
    name = Name.parse(text)
    return bool(name.letter or name.word in words.SYNONYMS or name.word in _MEASURE_WORDS)


_MEASURE_WORDS = ("deaths", "exposure", *(word for word in words.LOOSE if len(word) > 1))


def _names(layers: list[list[str]], main: int) -> tuple[list[str], bool]:
    """Join the rows of a header into one name a column; say whether the row above took part."""
    naming = [i for i in range(main + 1, len(layers)) if any(map(_says_what, layers[i]))]
    bottom = max(naming, default=main)
    names, used = list(layers[bottom]), False
    for i in reversed(range(bottom)):
        labels = layers[i]
        filled = [text for text in labels if text]
        if i < main and not (len(filled) > 1 or (filled and not labels[0])):
            continue  # A title.
        carried = ""
        for j, label in enumerate(labels):
            if label or not names[j]:
                carried = _group(label) or (label if _is_name(label) and not is_age(label) else "")
            if names[j] and carried and (_group(carried) or _group(names[j])):
                names[j], used = f"{names[j]} {carried}", True
            elif not names[j] and i >= main:
                names[j] = label
    for units in layers[bottom + 1 :]:
        for j, unit in enumerate(units):
            if (name := Name.parse(unit)).per or name.thousands:
                names[j] += f" ({unit.strip('()')})"
    return _with_shared_ages(names), used


def _says_what(text: str) -> bool:
    """Tell a name from a unit such as "years" or "persons"."""
    return squeeze(text) not in ("years", "persons") and bool(_is_name(text) or _group(text))


def _with_shared_ages(names: list[str]) -> list[str]:
    """Free a lone column of ages from a group's label that happens to stand over it."""
    grouped = [j for j, name in enumerate(names) if _group(name) and is_age(name.split()[0])]
    if len(grouped) == 1 and not any(map(is_age, names)):
        names[grouped[0]] = "age"
    return names


class _Body:
    """The rows from one header down to the next."""

    def __init__(
        self, grid: Grid, header: _Header, renames: Renames, has_age: Array, end: int
    ) -> None:
        self.grid, self.header = grid, header
        self.named = [j for j, name in enumerate(header.names) if name]
        headings = read_header(tuple(header.names[j] for j in self.named), renames)
        known = dict(zip(self.named, headings, strict=True))
        self.measures = [j for j, heading in known.items() if heading.is_measure]
        self.reach = max([*self.measures, *(j for j, h in known.items() if h.name in KEYS)])
        self.rows = np.arange(header.end, end)
        self.is_data = has_age[self.rows] & ~_each(grid.cells[self.rows, 0], _is_footnote)
        if not self.is_data.any():
            raise DataError(f"No rows with ages follow the header in row {header.end}.")
        self.after = int(self.rows[self.is_data][-1]) + 1

    def sections(self, title: list[str], last: bool) -> Iterator[Block]:
        """Yield the table, in several blocks if rows that name a sex or a year divide it."""
        totals, prose, starts = [], [], {self.header.end: title}
        for row in self.rows[~self.is_data]:
            if not re.search(r"\w", text := self.grid.text(row)):
                continue
            if self._has_numbers(row):
                totals.append(self._total(row))
            elif row < self.after and _group(text) and not _is_footnote(text):
                starts[row] = [*title, text]
            elif row < self.after or last:
                prose.append(row)
        notes = [
            f"Left out {counted(len(rows), 'row')} {what}, the first being row {rows[0] + 1}: "
            f"{self.grid.text(rows[0])[:80]!r}."
            for rows, what in ((totals, "of totals or unknown ages"), (prose, "of text"))
            if rows
        ]
        data = self.rows[self.is_data]
        pieces = np.split(data, np.searchsorted(data, list(starts)[1:]))
        for lines, rows in zip(starts.values(), pieces, strict=True):
            if len(rows):
                yield Block(lines, self._frame(rows), notes)
        self.after = max([self.after, *(row + 1 for row in totals)])

    def _has_numbers(self, row: int) -> bool:
        cells = self.grid.cells[row]
        if _is_footnote(self.grid.text(row)):
            return False
        filled = [cell for cell in cells[self.measures or self.named] if _is_filled(cell)]
        numbers = sum(map(is_number, filled))
        wordy = self.grid.separator is None and sum(map(_is_filled, cells)) > len(self.named) + 1
        return bool(numbers and 2 * numbers >= len(filled) and not wordy)

    def _total(self, row: int) -> int:
        texts = _texts(self.grid.cells[row])
        age = texts[self.header.age]
        labels = [age] if age and self.grid.separator is not None else texts
        if not any(re.fullmatch(_NO_AGE, squeeze(label)) for label in labels):
            raise DataError(
                f"Row {row + 1} has numbers, but {age!r} is not an age. Write 40, 40-44, <1 or "
                "85+, or remove the row."
            )
        return row

    def _frame(self, rows: Array) -> pd.DataFrame:
        cells, names = self.grid.cells[rows], list(self.header.names)
        reach = self.named[-1] if self.grid.separator is None else self.reach
        if (short := pd.isna(cells[:, reach])).any():
            raise DataError(
                f"Row {rows[short.argmax()] + 1} has fewer fields than the header. The file may be "
                "cut off; if a value is missing, write '.' in its place."
            )
        for j in (j for j, name in enumerate(names) if not name):
            if (filled := _each(cells[:, j], _is_filled)).any():
                if j > self.named[-1] and not self.grid.sheet:
                    raise DataError(
                        f"Row {rows[filled.argmax()] + 1} has more fields than the header. Name "
                        "every column, and put quotation marks around a value such as 1,234."
                    )
                names[j] = f"column{j + 1}"
        kept = [j for j, name in enumerate(names) if name]
        return pd.DataFrame(cells[:, kept], rows + 1, [names[j] for j in kept], dtype=object)


def _is_footnote(cell: Any) -> bool:
    if not isinstance(cell, str) or cell[:1].isdigit() or re.fullmatch(r"#[A-Z/0]+[!?]?", cell):
        return False
    return bool(re.match(_FOOTNOTE, cell.strip(), re.IGNORECASE))
