"""From one file to its parts: unpack it, split it into cells, and find and read each table."""

import io
import re
import sys
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np

from mortlaw.data.parsing.numerals import is_number
from mortlaw.errors import listing, naming
from mortlaw.readers.blocks import blocks_of
from mortlaw.readers.containers import binary_grids, contents_of
from mortlaw.readers.controls import File, Layout, chosen_table, with_defaults
from mortlaw.readers.decoding import encoding_of
from mortlaw.readers.grids import Grid, text_grid
from mortlaw.readers.headers import SEARCHED_ROWS, first_header
from mortlaw.readers.parts import Part, parts_of
from mortlaw.readers.publishers import cmi, eurostat, hmd, ons, soa, who, wonder, wpp
from mortlaw.readers.review import no_header


def parts_in(file: File, several: bool) -> list[Part]:
    """Read every table of one file. Those with no mortality are passed over if another has some."""
    found, parts, notes, passed = [], [], list[str](), dict[str, Grid]()
    with naming(Path(file).name or str(Path(file))):
        for grid in _grids(file, notes):
            source = f"{grid.file}, sheet {grid.sheet!r}" if grid.sheet else grid.file
            with naming(source):
                if plain := soa.recognise(grid, file):
                    (grid, layout), file = plain, replace(file, table=None)
                else:
                    layout = _layout_of(grid)
                blocks = list(blocks_of(grid, with_defaults(file, layout.controls)))
            passed |= {} if blocks else {source: grid}
            for number, block in enumerate(blocks, 1):
                found.append((f"{source}, table {number}" if blocks[1:] else source, block, layout))
        if not found:
            raise no_header(passed)
        if file.table is not None:
            descriptions = [" ".join([source, *block.title]) for source, block, _ in found]
            found = [found[chosen_table(descriptions, file.table)]]
    for source, block, layout in found:
        with naming(source):
            own = parts_of(block, layout, several or "/" in block.grid.file)
            parts += [replace(part, source=source) for part in own]
    tables = [part for part in parts if part.measures not in ([], ["died"])]
    kept = tables or [part for part in parts if part.measures] or parts[:1]
    if others := [*passed, *sorted({part.source for part in parts} - {x.source for x in kept})]:
        places = listing(other.removeprefix(f"{Path(file).name}, ") for other in others)
        notes.append(f"Passed over what holds no table of mortality: {places}.")
    kept[0].notes[:0] = notes
    return kept


def _grids(file: File, notes: list[str]) -> Iterator[Grid]:
    for name, content in contents_of(file):
        with naming(name):
            found = binary_grids(content, name, file, notes)
            yield from [_text(content, name, file, notes)] if found is None else found


def _layout_of(grid: Grid) -> Layout:
    layouts = (module.recognise(grid) for module in (eurostat, wonder, who, wpp, ons, hmd, cmi))
    return next(filter(None, layouts), Layout())


def _text(content: bytes, name: str, file: File, notes: list[str]) -> Grid:
    """Split a text at the separator under which a header shows, or that frees the most digits."""
    stream = io.TextIOWrapper(io.BytesIO(content), encoding_of(content, file.encoding, notes))
    lines = (line.strip("\ufeff\x1a") for line in stream)
    start = list(islice(lines, SEARCHED_ROWS + 10))
    if re.match(r"\s*<[?!A-Za-z]", "".join(start)):
        return Grid(np.array([["".join([*start, *lines])]], object), name)  # XML is one cell.

    def sense(head: Grid) -> tuple[bool, int]:
        unnamed = replace(file, header=None, names=None)
        known = _layout_of(head).controls or soa.is_export(head) or first_header(head, unnamed)
        digits = sum(len(x) for row in head.cells if any(row[1:]) for x in row if is_number(x))
        return bool(known), 0 if known and head.separator == " " else digits

    marks = [file.separator] if file.separator else ",;\t| "
    head = max((text_grid(start, mark, name, whole=False) for mark in marks), key=sense)
    # Ask for all the memory that reading will take, so that a lack of it shows at once.
    needed = 16 * head.cells.size + sum(map(sys.getsizeof, set(head.cells.flat)))
    np.empty(needed * len(content) // len("".join(start)), np.uint8)
    stream.seek(0)
    separator = file.separator or _layout_of(head).controls.get("separator", head.separator)
    grid = text_grid((line.strip("\ufeff\x1a") for line in stream), separator, name)
    ends = np.not_equal(grid.cells[:3, -2:], np.array(None)).tolist()
    if start[0].startswith('"') and ends == [[True, False], [True, True], [True, True]]:
        grid.cells[0] = ["", *grid.cells[0, :-1]]  # R gives its row names no heading.
    return replace(grid, ends_midline=not content.rstrip(b"\0").endswith((b"\n", b"\r")))
