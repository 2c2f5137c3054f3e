"""Find the tables in a grid: their titles, headers and rows, and what else stands around them."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from mortlaw._typing import Array
from mortlaw.data.aliases import our_name
from mortlaw.data.numerals import is_number, number
from mortlaw.data.vocabulary import KEYS, squeeze
from mortlaw.errors import DataError, counted
from mortlaw.readers.controls import File, listed
from mortlaw.readers.grids import Grid, each, text_of
from mortlaw.readers.headers import Header, find_header, first_header, group_in, is_age_label

NO_AGE = (
    r"(grand|sub)?total\w*|tot|sum|all(ages)?|unk(nown)?|notstated|ns|insgesamt|"
    r"[合总總小]?[计計]|[总總][数數]|不[详詳]"
)
_FOOTNOTE = r"(?!#[A-Z/0]+[!?]?$)(#(?!\d)|[*†©]|(?i:sources?|notes?)\b|注|註|[资資]料)"


@dataclass(frozen=True)
class Block:
    """One table. Its rows are labelled by their numbers, and its columns by their positions."""

    grid: Grid
    header: Header
    title: list[str]
    frame: pd.DataFrame
    notes: list[str]


def blocks_of(grid: Grid, file: File) -> list[Block]:
    """Split a grid into its tables. A row that is neither data nor plainly text is refused."""
    if (header := first_header(grid, file)) is None:
        return []
    if strips := _side_by_side(grid, header):
        return [block for strip in strips for block in blocks_of(strip, file)]
    blocks: list[Block] = []
    start = 0
    while header:
        following = _following(grid, header, file)
        body = _Body(grid, header, file, following.first if following else len(grid.cells))
        title = [line for row in range(start, header.first) if (line := grid.line(row))]
        blocks += body.sections(title, is_last=not following)
        start, header = body.after, following
    return blocks


def _side_by_side(grid: Grid, header: Header) -> list[Grid]:
    """Cut a grid before each table whose ages have the same heading as the first's."""
    names = header.under
    ages = [
        j for j, name in enumerate(names) if header.age is not None and name == names[header.age]
    ]
    if len(ages) < 2 or not names[ages[0]]:
        return []
    before = ages[0] - next(j for j, name in enumerate(names) if name)
    starts = [0, *(j - before for j in ages[1:])]
    strips = []
    for start, end in zip(starts, [*starts[1:], len(names)], strict=True):
        cells = grid.cells[:, start:end].copy()
        for row in range(header.first):
            if sum(map(bool, grid.texts(row))) == 1:  # A title over them all.
                cells[row] = [grid.line(row), *[""] * (end - start - 1)]
        strips.append(replace(grid, cells=cells))
    return strips


def _following(grid: Grid, header: Header, file: File) -> Header | None:
    if header.age is None or file.names is not None:
        return None
    has_age = each(grid.cells[header.end :, header.age], is_age_label)
    for row in header.end + np.flatnonzero(~has_age):
        found = find_header(grid, [row], file, header.end)
        if found and (found.names[found.age or 0] or not header.names[header.age]):
            return found
    return None


def _is_footnote(cell: object) -> bool:
    return isinstance(cell, str) and bool(re.match(_FOOTNOTE, cell.strip()))


def _is_filled(cell: object) -> bool:
    return cell is not None and bool(str(cell).strip())


def _unmarked(cell: object, missing: set[str], flags: str) -> object:
    """Take the flags off a number, and make a marker of a missing one empty."""
    text = text_of(cell)
    bare = re.sub(f"(?: ?(?:{flags}))+$", "", text) if flags else text
    if cell is not None and (text in missing or bare in missing):
        return ""
    return bare if bare != text and (is_number(bare) or not bare) else cell


class _Body:
    """The rows from one header down to the next."""

    def __init__(self, grid: Grid, header: Header, file: File, end: int) -> None:
        self.grid, self.header, self.file = grid, header, file
        first, last = file.rows or (None, None)
        self.rows = np.arange(max(header.end, (first or 1) - 1), min(end, last or end))
        self.after, self.notes = header.end, list[str]()
        self._recode()
        self._unmark()
        is_data = self._is_data()
        self.data, self.others = self.rows[is_data], self.rows[~is_data]

    def _recode(self) -> None:
        header, columns = self.header, self.file.columns or {}
        for j, name in enumerate(header.names):
            aliases = {name, columns.get(name), "age" if j == header.age else our_name(name, KEYS)}
            for key in aliases & set(self.file.recode or ()):
                new = {text_of(old): to for old, to in (self.file.recode or {})[str(key)].items()}
                texts = pd.Series(each(self.grid.cells[self.rows, j], text_of, object))
                dropped = texts.isin([old for old, to in new.items() if to is None]).to_numpy()
                changed = texts.isin(new).to_numpy() & ~dropped
                self.grid.cells[self.rows[changed], j] = texts[changed].map(new).to_numpy(object)
                self._note(self.rows[dropped], f"by their {name or 'age'!r}")
                self.rows = self.rows[~dropped]

    def _unmark(self) -> None:
        missing = set(map(text_of, listed(self.file.missing)))
        flags = "|".join(map(re.escape, listed(self.file.flags)))
        for j in range(len(self.header.names)) if missing or flags else ():
            if j != self.header.age:
                unmarked = partial(_unmarked, missing=missing, flags=flags)
                self.grid.cells[self.rows, j] = each(
                    self.grid.cells[self.rows, j], unmarked, object
                )

    def _is_data(self) -> Array:
        cells, rows, age = self.grid.cells, self.rows, self.header.age
        if age is None:
            filled = sum(each(column[rows], _is_filled, int) for column in cells.T)
            is_data = (filled > 1) & ~each(cells[rows, 0], lambda x: squeeze(x) == "total")
            is_data |= (filled > 1) & bool(self.header.across)
            is_data &= (cells[rows] != cells[self.header.end - 1]).any(axis=1) | (
                not self.header.end
            )
        else:
            is_data = each(cells[rows, age], is_age_label)
        for i in np.flatnonzero(is_data & each(cells[rows, 0], _is_footnote)):
            first, *others = cells[rows[i]]
            is_data[i] = not first.startswith("#") and sum(map(is_number, others)) > 1
        # A row of totals may have the sum of the ages where an age should be.
        if age is not None and is_data.sum() > 1:
            last = np.flatnonzero(is_data)[-1]
            if (number(cells[rows[last], age]) or 0) > 200:
                is_data[last] = not re.fullmatch(NO_AGE, squeeze(cells[rows[last], 0]))
        return is_data

    def _note(self, rows: Sequence[int] | Array, what: str) -> None:
        if len(rows):
            self.notes.append(
                f"Left out {counted(len(rows), 'row')} {what}, the first being row {rows[0] + 1}: "
                f"{self.grid.line(rows[0])[:80]!r}."
            )

    def sections(self, title: list[str], is_last: bool) -> Iterator[Block]:
        """Yield the table, in several blocks if rows that name a sex or a year divide it."""
        end = self.data[-1] + 1 if len(self.data) else self.header.end
        numeric = [
            j for j, x in enumerate(self.grid.cells[self.data[:20]].T) if any(map(is_number, x))
        ]
        numbered, prose, starts = [], [], {self.header.end: title}
        for row in self.others:
            if not re.search(r"\w", text := self.grid.line(row)):
                continue
            if self._has_numbers(row, numeric):
                numbered.append(row)
            elif row < end and group_in(text) and not _is_footnote(text):
                starts[row] = [*title, text]
            elif row < end or is_last:
                prose.append(row)
        self._refuse_strange_ages(numbered)
        self._note(numbered, "of totals or unknown ages")
        self._note(prose, "of text")
        self.after = max([end, *(row + 1 for row in numbered)])
        if not len(self.data):
            return
        self._refuse_short_rows(max(numeric, default=0))
        kept = self._kept_columns()
        pieces = np.split(self.data, np.searchsorted(self.data, list(starts)[1:]))
        for lines, rows in zip(starts.values(), pieces, strict=True):
            if len(rows):
                cells = self.grid.cells[np.ix_(rows, kept)]
                frame = pd.DataFrame(cells, rows + 1, kept, dtype=object, copy=False)
                yield Block(self.grid, self.header, lines, frame, self.notes)

    def _has_numbers(self, row: int, numeric: list[int]) -> bool:
        texts, names = self.grid.texts(row), self.header.names
        filled = [
            texts[j] for j in numeric or range(len(texts)) if texts[j] and j != self.header.age
        ]
        numbers = sum(map(is_number, filled))
        wordy = self.grid.separator == " " and sum(map(bool, texts)) > sum(map(bool, names)) + 1
        is_prose = wordy or _is_footnote(self.grid.line(row))
        return bool(numbers) and 2 * numbers >= len(filled) and not is_prose

    def _refuse_strange_ages(self, rows: list[int]) -> None:
        """Of the rows with numbers and no age, allow only totals and unknown ages."""
        strange = {}
        for row in rows if self.header.age is not None else ():
            texts = self.grid.texts(row)
            age = texts[self.header.age or 0]
            labels = [age] if age and not is_number(age) and self.grid.separator != " " else texts
            if not any(re.fullmatch(NO_AGE, squeeze(label)) for label in labels):
                strange[row] = age
        for row, age in strange.items():
            raise DataError(
                f"Row {row + 1} has numbers, but {age!r} is not an age. Recode it as 40, '40-44', "
                "'<1' or '85+', or as None to leave its rows out.",
                recode={"age": dict.fromkeys(list(strange.values())[:30])},
            )

    def _refuse_short_rows(self, reach: int) -> None:
        if self.grid.separator == " ":
            reach = max((j for j, name in enumerate(self.header.names) if name), default=reach)
        short = self.data[pd.isna(self.grid.cells[self.data, reach])]
        if not len(short) or "" in listed(self.file.missing):
            return
        fault = f"Row {short[0] + 1} has fewer fields than the header."
        if short[0] == self.data[-1]:
            rows = int(self.data[0] + 1), int(short[0])
            raise DataError(f"{fault} The file may be cut off; if not, leave it out.", rows=rows)
        raise DataError(f"{fault} If its last values are the missing ones, say so.", missing=[""])

    def _kept_columns(self) -> list[int]:
        header, file, kept = self.header, self.file, []
        unwanted = {theirs for theirs, ours in (file.columns or {}).items() if ours is None}
        last = max((j for j, name in enumerate(header.names) if name), default=0)
        for j, name in enumerate(header.names):
            if name or j == header.age:
                kept += [] if {name, header.under[j]} & unwanted else [j]
            elif j < len(file.names or ()) or not header.end:
                continue
            elif (filled := each(self.grid.cells[self.data, j], _is_filled)).any():
                if j < last:
                    kept.append(j)
                elif self.grid.separator and file.names is None:
                    raise DataError(
                        f"Row {self.data[filled.argmax()] + 1} has more fields than the header. Put "
                        "quotation marks around a value such as 1,234, or name every column.",
                        names=[None] * (j - last) + header.names[: last + 1]
                        if filled.all() and self.grid.separator == " "
                        else header.names[: last + 1],
                    )
                else:
                    self.notes.append(
                        f"Left out a column with no name after {header.names[last]!r}."
                    )
        return kept
