"""From one file to its parts: unpack it, split it into cells, and find and read each table."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np

from mortlaw.data.numerals import is_number
from mortlaw.errors import DataError, listing
from mortlaw.readers import grids, refusals
from mortlaw.readers.blocks import Block, blocks_of
from mortlaw.readers.containers import binary_grids, contents_of
from mortlaw.readers.controls import File, chosen_table, with_defaults
from mortlaw.readers.decoding import encoding_of
from mortlaw.readers.grids import Grid
from mortlaw.readers.headers import SEARCHED_ROWS, first_header
from mortlaw.readers.parts import Part, parts_of
from mortlaw.readers.publishers import Layout, layout_of, soa


@contextmanager
def naming(source: str) -> Iterator[None]:
    """Start the message of any `DataError` with the place that it comes from."""
    try:
        yield
    except DataError as error:
        if not str(error).startswith(source):
            error.args = (f"{source}: {error}",)
        raise


def parts_in(file: File, several: bool) -> list[Part]:
    """Read every table of one file. Those with no mortality are passed over, if another has some."""
    notes: list[str] = []
    found: list[tuple[Block, str, File, Layout]] = []
    passed: dict[str, DataError] = {}
    with naming(Path(file).name or str(Path(file))):
        for grid in _grids(file, notes, passed):
            with naming(grid.source):
                layout = soa.recognise(grid, file) or layout_of(grid)
                controls = with_defaults(file, layout.controls)
                if layout.grid is not None:  # The publisher has picked the table.
                    grid, file = layout.grid, replace(file, table=None)
                if not (blocks := blocks_of(grid, controls)):
                    passed[grid.source] = refusals.no_header(grid)
            for number, block in enumerate(blocks, 1):
                source = f"{grid.source}, table {number}" if len(blocks) > 1 else grid.source
                found.append((block, source, controls, layout))
        if found and file.table is not None:
            descriptions = [" ".join([source, *block.title]) for block, source, *_ in found]
            found, passed = [found[chosen_table(descriptions, file.table)]], {}
    parts = []
    for block, source, controls, layout in found:
        try:
            with naming(source):
                parts += parts_of(
                    block, source, controls, layout, several or "/" in block.grid.file
                )
        except refusals.NoTableError as error:
            passed = {source: error} | passed
    if not parts:
        source = max(passed, key=lambda source: bool(passed[source].remedy))
        with naming(source):
            raise passed[source]
    if passed:
        notes.append(f"Passed over what holds no table of mortality: {listing(passed)}.")
    parts[0].notes[:0] = notes
    return parts


def _grids(file: File, notes: list[str], passed: dict[str, DataError]) -> Iterator[Grid]:
    for name, content in contents_of(file):
        if "/" in name and re.search(r"(?i)\.(pdf|docx?|html?|png|jpe?g)$", name):
            passed[name] = DataError("The file is a document, not a table.")
            continue
        with naming(name):
            found = binary_grids(content, name, file, notes)
            yield from [_text(content, name, file, notes)] if found is None else found


def _text(content: bytes, name: str, file: File, notes: list[str]) -> Grid:
    encoding = encoding_of(content, file.encoding, notes)
    start = list(islice(grids.lines_of(content, encoding), SEARCHED_ROWS + 10))
    if re.match(r"\s*<[?!A-Za-z]", "".join(start)):
        return Grid(np.empty((0, 1), object), name, xml="".join(grids.lines_of(content, encoding)))
    marks = [file.separator] if file.separator else grids.SEPARATORS
    heads = [grids.text_grid(start, mark, name, whole=False) for mark in marks]
    head = max(heads, key=lambda head: _sense(head, file))
    separator = file.separator or layout_of(head).controls.get("separator")
    if len(content) > 10**6:
        grids.try_for_room(head, len(content))
    grid = grids.text_grid(grids.lines_of(content, encoding), separator or head.separator, name)
    if file.rows is None and not content.rstrip(b"\0").endswith((b"\n", b"\r")):
        _refuse_cut_number(grid)
    return grid


def _sense(head: Grid, file: File) -> tuple[bool, int]:
    """Rate a separator: first by whether a header shows, and then by the numbers that it frees."""
    numbers = sum(len(x) for row in head.cells if row[1:].any() for x in row if is_number(x))
    plain = replace(file, header=None, names=None)
    has_header = layout_of(head).controls or soa.is_export(head) or first_header(head, plain)
    # A title may split at its spaces into what looks like a header.
    return bool(has_header), -1 if has_header and head.separator == " " else numbers


def _refuse_cut_number(grid: Grid) -> None:
    """Refuse a last line that has no line end and fewer decimals than the many before it."""
    size = len(grid.cells)
    ends = [re.search(r"\.(\d*)$", grid.line(row)) for row in range(max(size - 12, 0), size)]
    decimals = [len(end[1]) for end in ends if end]
    if len(decimals) == 12 and len(set(decimals[:-1])) == 1 and decimals[-1] < decimals[0]:
        raise DataError(
            f"The file seems cut off within its last number: {grid.line(size - 1)!r}. Download it "
            "again, end that line if it is whole, or leave it out.",
            rows=(None, size - 1),
        )
