"""Refusals of tables that were not understood, each with the controls that are likely to do."""

import re

import numpy as np
import pandas as pd

from mortlaw.data.naming import YEARS
from mortlaw.data.numerals import is_number, number
from mortlaw.data.vocabulary import sex_in
from mortlaw.errors import DataError, listing
from mortlaw.readers.grids import Grid, text_of
from mortlaw.readers.headers import first_numbers, is_age_label


class NoTableError(DataError):
    """A sheet or a table with no mortality in it, which is passed over if another has some."""


def no_header(grid: Grid) -> NoTableError:
    """Propose names for the columns of numbers that no header explains."""
    lines = (grid.line(row) for row in range(min(len(grid.cells), 50)))
    seen = "No header with an 'age' column above rows of ages was found"
    seen += f"; it starts with {next(filter(None, lines), '')[:100]!r}."
    if (row := first_numbers(grid)) is None:
        return NoTableError(
            f"{seen} No row has numbers side by side: check the file or separator=."
        )
    width = max(j for j, text in enumerate(grid.texts(row)) if text) + 1
    columns = pd.DataFrame(grid.cells[row : row + 500, :width]).map(text_of)
    above = grid.texts(row - 1) if row else [""] * width
    names: dict[int, str] = {}
    for j in columns:
        cells = [text for text in columns[j] if text]
        if _mostly(cells, lambda text: re.fullmatch(YEARS, text)) and "year" not in names.values():
            names[j] = "year"
        elif _mostly(cells, lambda text: is_age_label(text) and (number(text) or 0) < 131):
            names |= {} if "age" in names.values() else {j: "age"}
        elif _mostly(cells, lambda text: sex_in(text) or text.upper() in ("M", "F")):
            names[j] = "sex"
    names = {j: x for j, x in enumerate(above) if re.fullmatch(YEARS, x) or sex_in(x)} | names
    names |= _likely_measures(columns.drop(columns=list(names), errors="ignore"), [])
    proposed = [names.get(j) or above[j] or f"column{j + 1}" for j in columns]
    return NoTableError(f"{seen} Name its columns in order; these are a guess.", names=proposed)


def no_mortality(frame: pd.DataFrame, known: list[str]) -> NoTableError:
    """Ask what the columns of numbers are. `frame` has those that were not understood."""
    seen = f"The data hold no mortality: they have {listing(known)}"
    if not (names := _likely_measures(frame, known)):
        return NoTableError(f"{seen}, and need 'deaths' with 'exposure', or 'qx', 'mx' or 'lx'.")
    seen += f", and nothing says what is in {listing(map(repr, frame.columns), 12)}."
    if frame.shape[1] > 1 and all(map(is_number, frame.columns)):
        return NoTableError(f"{seen} Say what runs across them.", across="duration")
    return NoTableError(
        f"{seen} Say which are 'deaths' and 'exposure', or 'qx', 'mx' or 'lx'; these are a guess.",
        columns=names,
    )


def _mostly(cells: list[str], test: object) -> bool:
    return bool(cells) and sum(bool(test(cell)) for cell in cells) >= 0.8 * len(cells)  # type: ignore[operator]


def typical(column: pd.Series) -> float:
    """Return the median of the numbers near the top of a column; NaN if few cells are numbers."""
    cells = [cell for cell in column[:500] if text_of(cell)]
    numbers = [x for cell in cells if (x := number(cell) or number(cell, ",")) is not None]
    return float(np.median(numbers)) if 2 * len(numbers) > len(cells) else np.nan


def _likely_measures(frame: pd.DataFrame, known: list[str]) -> dict:
    """Go by size: exposures are the largest numbers, deaths the next, and rates are below 1."""
    sizes = pd.Series({name: typical(column) for name, column in frame.items()}, dtype=float)
    order = list(sizes.dropna().sort_values(ascending=False).index)
    lacking = [name for name in ("exposure", "deaths") if name not in known]
    if len(counts := [name for name in order if sizes[name] >= 1]) >= len(lacking):
        return dict(zip(counts, lacking, strict=False))
    return {order[-1]: "qx"} if order else {}
