"""Find the tables in a grid: their titles, headers and rows, and what else stands around them."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from mortlaw._typing import Array
from mortlaw.data.naming import Renames, read_header
from mortlaw.data.numerals import is_number, number
from mortlaw.data.vocabulary import KEYS, squeeze
from mortlaw.errors import DataError, counted
from mortlaw.readers import header_rows
from mortlaw.readers.grids import Grid
from mortlaw.readers.header_rows import HeaderRows, find_header, group_in, is_age_label, is_footnote

#: How far down a header is looked for.
SEARCHED_ROWS = 200

_NO_AGE = (
    r"(grand|sub)?total\w*|tot|sum|all(ages)?|unk(nown)?|notstated|ns|insgesamt|"
    r"[合总總小]?[计計]|[总總][数數]|不[详詳]"
)


@dataclass
class Block:
    """One table: the lines above it, its column names, and its rows labelled by line number."""

    title: list[str]
    frame: pd.DataFrame
    notes: list[str] = field(default_factory=list)


def has_header(grid: Grid, renames: Renames) -> bool:
    """Say whether some row names the ages and something beside them."""
    return find_header(grid, range(min(len(grid.cells), SEARCHED_ROWS)), renames) is not None


def blocks_of(grid: Grid, renames: Renames) -> list[Block]:
    """Split a grid into its tables. A row that is neither data nor plainly text is refused."""
    size = len(grid.cells)
    header = find_header(grid, range(min(size, SEARCHED_ROWS)), renames)
    blocks: list[Block] = []
    start, has_age = 0, {}
    while header:
        if header.age not in has_age:
            has_age[header.age] = _each(grid.cells[:, header.age], is_age_label)
        others = header.end + np.flatnonzero(~has_age[header.age][header.end :])
        following = find_header(grid, others, renames, header.end)
        end = following.first if following else size
        body = _Body(grid, header, renames, has_age[header.age], end)
        blocks += body.sections(_lines(grid, range(start, header.first)), last=not following)
        start, header = body.after, following
    return blocks


def _lines(grid: Grid, rows: Sequence[int] | Array) -> list[str]:
    return [text for row in rows if (text := grid.text(row))]


def _each(cells: Array, test: Callable[[object], bool]) -> Array:
    codes, distinct = pd.factorize(cells)
    return np.array([*map(test, distinct), False], dtype=bool)[codes]


def _is_filled(cell: object) -> bool:
    return cell is not None and bool(str(cell).strip())


class _Body:
    """The rows from one header down to the next."""

    def __init__(
        self, grid: Grid, header: HeaderRows, renames: Renames, has_age: Array, end: int
    ) -> None:
        self.grid, self.header = grid, header
        self.named = [j for j, name in enumerate(header.names) if name]
        headings = read_header(tuple(header.names[j] for j in self.named), renames)
        known = dict(zip(self.named, headings, strict=True))
        self.measures = [j for j, heading in known.items() if heading.is_measure]
        self.reach = max([*self.measures, *(j for j, h in known.items() if h.name in KEYS)])
        self.rows = np.arange(header.end, end)
        self.is_data = has_age[self.rows]
        for i in np.flatnonzero(self.is_data & _each(grid.cells[self.rows, 0], is_footnote)):
            first, measures = grid.cells[self.rows[i], 0], grid.cells[self.rows[i], self.measures]
            self.is_data[i] = not first.startswith("#") and any(map(is_number, measures))
        if not self.is_data.any():
            raise DataError(f"No rows with ages follow the header in row {header.end}.")
        # A row of totals may have the sum of the ages where an age should be.
        last = np.flatnonzero(self.is_data)[-1]
        cells = grid.cells[self.rows[last]]
        if self.is_data.sum() > 1 and (number(cells[header.age]) or 0) > 200:
            self.is_data[last] = not re.fullmatch(_NO_AGE, squeeze(cells[0]))
        self.after = int(self.rows[self.is_data][-1]) + 1

    def sections(self, title: list[str], last: bool) -> Iterator[Block]:
        """Yield the table, in several blocks if rows that name a sex or a year divide it."""
        totals, prose, starts = [], [], {self.header.end: title}
        for row in self.rows[~self.is_data]:
            if not re.search(r"\w", text := self.grid.text(row)):
                continue
            if self._has_numbers(row):
                totals.append(self._total(row))
            elif row < self.after and group_in(text) and not is_footnote(text):
                starts[row] = [*title, text]
            elif row < self.after or last:
                prose.append(row)
        notes = [
            f"Left out {counted(len(rows), 'row')} {what}, the first being row {rows[0] + 1}: "
            f"{self.grid.text(rows[0])[:80]!r}."
            for rows, what in ((totals, "of totals or unknown ages"), (prose, "of text"))
            if rows
        ]
        data, extent = self.rows[self.is_data], len(self.header.names)
        if _each(self.grid.cells[data, extent:].ravel(), _is_filled).any():
            sheet = f" in the sheet {self.grid.sheet!r}" if self.grid.sheet else ""
            notes.append(f"Left out what stands to the right of column {extent}{sheet}.")
        pieces = np.split(data, np.searchsorted(data, list(starts)[1:]))
        for lines, rows in zip(starts.values(), pieces, strict=True):
            if len(rows):
                yield Block(lines, self._frame(rows), notes)
        self.after = max([self.after, *(row + 1 for row in totals)])

    def _has_numbers(self, row: int) -> bool:
        cells = self.grid.cells[row]
        if is_footnote(self.grid.text(row)):
            return False
        filled = [cell for cell in cells[self.measures or self.named] if _is_filled(cell)]
        numbers = sum(map(is_number, filled))
        wordy = self.grid.separator is None and sum(map(_is_filled, cells)) > len(self.named) + 1
        return bool(numbers and 2 * numbers >= len(filled) and not wordy)

    def _total(self, row: int) -> int:
        texts = header_rows.texts_of(self.grid.cells[row])
        age = texts[self.header.age]
        in_place = age and not is_number(age) and self.grid.separator is not None
        labels = [age] if in_place else texts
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
        cells = cells[:, kept]
        return pd.DataFrame(cells, rows + 1, [names[j] for j in kept], dtype=object, copy=False)
