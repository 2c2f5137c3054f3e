"""Files with a row for each life, under one row of names."""

import numpy as np
import pandas as pd

from mortlaw.data.lives import names_of_lives, tidy_lives
from mortlaw.data.naming import Renames
from mortlaw.data.vocabulary import clean
from mortlaw.errors import DataError
from mortlaw.readers.blocks import SEARCHED_ROWS
from mortlaw.readers.grids import Grid
from mortlaw.readers.parts import Part, Reading, numbers_or_text


def header_of_lives(grid: Grid, renames: Renames) -> int | None:
    """Return the row that names the columns of lives, if there is one."""
    for at, row in enumerate(grid.cells[:SEARCHED_ROWS]):
        if names_of_lives(tuple(clean(cell) for cell in row if cell), renames):
            return at
    return None


def part_of_lives(grid: Grid, top: int, source: str, options: Reading) -> Part:
    """Return the lives under a header, labelled by their rows in the file."""
    names, body = [clean(cell or "") for cell in grid.cells[top]], grid.cells[top + 1 :]
    rows = np.flatnonzero((filled := (body != "") & pd.notna(body)).any(axis=1))
    columns = {}
    for at, name in enumerate(names):
        if name in columns:
            raise DataError(f"Two columns are named {name!r}. Rename or remove one.")
        if name:
            cells = pd.Series(np.where(filled[rows, at], body[rows, at], ""))
            columns[name] = numbers_or_text(cells, options.decimal, grid.separator != ",")
        elif at and filled[:, at].any():  # R and pandas leave the first, of row numbers, unnamed
            raise DataError(
                f"Row {top + 2 + filled[:, at].argmax()} has a value in column {at + 1}, which has "
                "no name. Name the column, or look for a stray separator."
            )
    renames = {theirs: ours for theirs, ours in options.renames if theirs in columns}
    lives = tidy_lives(pd.DataFrame(columns, rows + top + 2), renames)
    assert lives is not None
    return Part(lives, source, lives.attrs["notes"], names)
