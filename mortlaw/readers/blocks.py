"""Find the tables in a grid: their titles, headers and rows, and what else stands around them."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from mortlaw._typing import Array
from mortlaw.data.parsing.aliases import our_name
from mortlaw.data.parsing.numerals import is_number, number
from mortlaw.data.parsing.vocabulary import FOOTNOTE, KEYS, NO_AGE, TOTAL, squeeze
from mortlaw.errors import DataError, counted
from mortlaw.readers.controls import File, listed
from mortlaw.readers.grids import Grid, each, text_of
from mortlaw.readers.headers import Header, find_header, first_header, group_in, is_age_label


@dataclass
class Block:
    """One table: its controls, the lines above it, and the positions of its rows in the grid."""

    grid: Grid
    file: File
    header: Header
    title: list[str]
    rows: Array
    notes: list[str]

    def leave_out(self, rows: Sequence[int] | Array, what: str) -> None:
        """Note some rows that are no data."""
        if len(rows):
            first = f"the first being row {rows[0] + 1}: {self.grid.line(rows[0])[:80]!r}"
            self.notes.append(f"Left out {counted(len(rows), 'row')} {what}, {first}.")


def blocks_of(grid: Grid, file: File) -> Iterator[Block]:
    """Split a grid into its tables. A row that is neither data nor plainly text is refused."""
    header, start, (first, last) = first_header(grid, file), 0, file.rows or (None, None)
    if header and (strips := _side_by_side(grid, header)):
        yield from (block for strip in strips for block in blocks_of(strip, file))
        return
    while header:
        following = _following(grid, header, file)
        end = following.first if following else len(grid.cells)
        rows = np.arange(max(header.end, (first or 1) - 1), min(end, last or end))
        title = [line for row in range(start, header.first) if (line := grid.line(row))]
        _edit(block := Block(grid, file, header, title, rows, []))
        is_data = _is_data(block)
        start = block.rows[is_data].max(initial=header.end - 1) + 1
        yield from _sections(block, is_data, start if following else end)
        header = following


def _side_by_side(grid: Grid, header: Header) -> list[Grid]:
    """Cut a grid before each table whose ages have the same heading as the first's."""
    names = header.under
    heading = None if header.age is None else names[header.age]
    ages = [j for j, name in enumerate(names) if name and name == heading]
    starts = [j - ages[0] + names.index(next(filter(None, names))) for j in ages[1:]]
    strips = np.hsplit(grid.cells.copy(), starts) if starts else []
    for row in range(header.first):
        for cells in strips if sum(map(bool, grid.texts(row))) == 1 else ():
            cells[row], cells[row, 0] = "", grid.line(row)  # A title over them all.
    return [replace(grid, cells=cells, is_strip=True) for cells in strips]


def _following(grid: Grid, header: Header, file: File) -> Header | None:
    if header.age is not None and not file.names:
        for row in np.flatnonzero(~each(grid.cells[header.end :, header.age], is_age_label)):
            found = find_header(grid, [header.end + int(row)], file, header.end)
            if found and (found.names[found.age or 0] or not header.names[header.age]):
                return found
    return None


def _edit(block: Block) -> None:
    """Apply `skip`, `recode`, `flags` and `missing` to the cells."""
    file, cells = block.file, block.grid.cells
    block.rows = block.rows[~np.isin(block.rows + 1, listed(file.skip))]
    missing = dict.fromkeys(map(text_of, listed(file.missing)), "")
    flags = "|".join(map(re.escape, listed(file.flags)))
    for j, name in enumerate(block.header.names):
        is_ages = j == block.header.age
        aliases = (name, file.columns.get(name), "age" if is_ages else our_name(name, KEYS))
        new = {text_of(x): y for key in aliases for x, y in file.recode.get(key or "", {}).items()}
        if dropped := {old for old, label in new.items() if label is None}:
            gone = np.isin(each(cells[block.rows, j], text_of, object), list(dropped))
            block.leave_out(block.rows[gone], f"by their {name or 'age'!r}")
            block.rows = block.rows[~gone]
        if new or (not is_ages and (missing or flags)):
            edited = partial(_edited, new=new if is_ages else missing | new, flags=flags)
            cells[block.rows, j] = each(cells[block.rows, j], edited, object)


def _edited(cell: object, new: dict[str, object], flags: str) -> object:
    text = text_of(cell)
    bare = re.sub(f"(?: ?(?:{flags}))+$", "", text) if flags else text
    return new.get(text, new.get(bare, bare if bare != text and is_number(bare) else cell))


def _is_data(block: Block) -> Array:
    cells, rows, header = block.grid.cells, block.rows, block.header
    if header.age is None:
        is_data = (((cells != "") & pd.notna(cells)).sum(axis=1) > 1)[rows]
        is_data &= (cells != cells[header.end - 1]).any(axis=1)[rows] | (not header.end)
        is_data[:1] &= any(re.search(r"\d", block.grid.line(row)) for row in rows[:1])  # Units.
    else:
        is_data = each(cells[rows, header.age], is_age_label)
    # A last row of totals may pass for a life, or have the sum of the ages where an age should be.
    for last in np.flatnonzero(is_data)[1:][-1:] if not header.across else ():
        if header.age is None or (number(cells[rows[last], header.age]) or 0) > 200:
            is_data[last] = not re.fullmatch(TOTAL, squeeze(cells[rows[last], 0]))
    footnotes = (bool(FOOTNOTE.match(str(cell))) for cell in cells[rows, 0])
    for i in np.flatnonzero(is_data & np.fromiter(footnotes, bool)):
        first, *others = cells[rows[i]]
        is_data[i] = not first.startswith("#") and sum(map(is_number, others)) > 1
    return is_data


def _sections(block: Block, is_data: Array, end: int) -> Iterator[Block]:
    """Yield the table, in several blocks if rows that name a sex or a year divide it."""
    grid, data = block.grid, block.rows[is_data]
    totals, strange, prose, titles = [], {}, [], {0: block.title}
    for row in block.rows[~is_data]:
        line, texts = grid.line(row), grid.texts(row)
        if block.header.age is not None and _has_numbers(block, row, data[:1]):
            age = texts[block.header.age]
            labels = [age] if age and not is_number(age) and grid.separator != " " else texts
            totals.append(row)
            if not any(re.fullmatch(NO_AGE, squeeze(label)) for label in labels):
                strange[row + 1] = age
        elif row < data.max(initial=0) and group_in(line) and not FOOTNOTE.match(line):
            titles[row] = [*block.title, line]
        elif row < end and re.search(r"\w", line):
            prose.append(row)
    if strange:
        seen = f"Row {min(strange)} has numbers, but {strange[min(strange)]!r} is not an age."
        remedy = {"age": dict.fromkeys(list(strange.values())[:30])}
        raise DataError(f"{seen} Recode it as 40, '40-44' or the like, or as None.", recode=remedy)
    block.leave_out(totals, "of totals or unknown ages")
    block.leave_out(prose, "of text")
    pieces = np.split(data, np.searchsorted(data, list(titles)[1:]))
    for title, rows in zip(titles.values(), pieces, strict=True):
        if len(rows):
            yield replace(block, title=title, rows=rows, notes=list(block.notes))


def _has_numbers(block: Block, row: int, example: Array) -> bool:
    """Say whether a row has numbers in most of the places where the first row of data has."""
    grid, texts = block.grid, block.grid.texts(row)
    like = grid.cells[example[0] if len(example) else row]
    filled = [x for j, x in enumerate(texts) if x and is_number(like[j]) and j != block.header.age]
    wordy = grid.separator == " " and sum(map(bool, texts)) > sum(map(bool, like)) + 1
    is_prose = wordy or FOOTNOTE.match(grid.line(row))
    return bool(filled) and 2 * sum(map(is_number, filled)) >= len(filled) and not is_prose


def cells_of(block: Block) -> pd.DataFrame:
    """Return the wanted cells, labelled by their rows' numbers and their columns' positions."""
    grid, file, names, rows = block.grid, block.file, block.header.names, block.rows
    last = max((j for j, name in enumerate(names) if name), default=0)
    unwanted = {name for name, ours in file.columns.items() if ours is None}
    kept = [j for j, x in enumerate(names) if x and not {x, block.header.under[j]} & unwanted]
    for j in (j for j in range(len(file.names or ()), len(names)) if not names[j]):
        filled = rows[each(grid.cells[rows, j], lambda cell: bool(text_of(cell)))]
        if len(filled) and j > last and (file.names or grid.is_strip):
            block.notes.append(f"Left out a column with no name after {names[last]!r}.")
        elif len(filled) and j > last and grid.separator:
            seen = f"Row {filled[0] + 1} has more fields than the header."
            remedy = "Put a value such as 1,234 in quotation marks, or name the columns to keep."
            raise DataError(f"{seen} {remedy}", names=[x or None for x in names[: last + 1]])
        elif len(filled):
            kept.append(j)
    _refuse_cut_rows(block, kept)
    # A slice, unlike a list of rows, takes no second copy of a large file.
    span = slice(rows[0], rows[-1] + 1) if rows[-1] - rows[0] < len(rows) else rows
    cells = {j: grid.cells[span, j] for j in sorted(kept)}
    return pd.DataFrame(cells, rows + 1, dtype=object, copy=False)


def _refuse_cut_rows(block: Block, columns: list[int]) -> None:
    """Refuse a row that lacks fields, or a last one with fewer decimals than all before it."""
    grid, rows = block.grid, block.rows
    numeric = [j for j in columns if grid.separator == " " or is_number(grid.cells[rows[0], j])]
    cells = grid.cells[rows, max(numeric, default=0)]
    if len(short := rows[pd.isna(cells)]) and "" not in listed(block.file.missing):
        seen = f"Row {short[0] + 1} has fewer fields than the header. The file may be cut off."
        remedy = {"skip": [int(short[0]) + 1]} if len(short) == 1 else {"missing": [""]}
        raise DataError(seen, **remedy)
    *usual, last = (len(str(cell).partition(".")[2]) for cell in cells[-60:])
    unended = grid.ends_midline and rows[-1] + 1 == len(grid.cells) and block.header.age is not None
    if unended and len(usual) > 10 and min(usual) == max(usual) > last and "." in str(cells[-1]):
        seen = f"The file seems cut off within its last number: {grid.line(-1)!r}."
        raise DataError(f"{seen} End that line if it is whole.", skip=[len(grid.cells)])
