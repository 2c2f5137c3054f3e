"""Suggest how to read a file that was refused: guess its columns, and write the call to try.

A `DataError` carries the suggested controls as its `remedy`. A guess is never applied: it is only
shown to the user, at the end of the error's message.
"""

import re
from collections.abc import Mapping, Sequence
from os import fsdecode
from typing import Any

import pandas as pd

from mortlaw.data.parsing.naming import YEARS, heading_stem
from mortlaw.data.parsing.numerals import parse_number
from mortlaw.data.parsing.vocabulary import KEYS, MEASURES, sex_from_title
from mortlaw.errors import DataError, listing
from mortlaw.readers.controls import File, given_controls, merge_controls
from mortlaw.readers.grids import SheetGrid, cell_text
from mortlaw.readers.headers import first_numeric_row, is_age_label

#: For each key, a test of whether a cell could be one of its values. They are tried in this order.
_KEY_TESTS = {"year": re.compile(YEARS).fullmatch, "sex": sex_from_title, "age": is_age_label}
#: A column is guessed to be a key if more than this share of its cells pass the key's test.
_MIN_SHARE_PASSING = 0.7
#: The number of rows from which the columns are guessed.
_SAMPLE_ROWS = 20


def suggested_call(
    files: Sequence[File], shared_controls: Mapping[str, Any], remedy: Mapping[str, Any]
) -> str:
    """Return the text of the user's call of `read`, with the controls in `remedy` added.

    The key "each" of `remedy` maps the position of a file to controls for that file only.
    """
    call_controls = merge_controls(shared_controls, remedy)
    remedy_by_file = call_controls.pop("each", {})
    arguments = []
    for position, file in enumerate(files):
        path = repr(fsdecode(file))
        file_controls = merge_controls(given_controls(file), remedy_by_file.get(position, {}))
        if len(files) == 1:
            call_controls = merge_controls(call_controls, file_controls)
            arguments.append(path)
        elif file_controls:
            arguments.append(f"ml.File({', '.join([path, *_as_keywords(file_controls)])})")
        else:
            arguments.append(path)
    return f"ml.read({', '.join([*arguments, *_as_keywords(call_controls)])})"


def _as_keywords(controls: Mapping[str, Any]) -> list[str]:
    """Return each control as the text of a keyword argument, such as "per=1000"."""
    return [f"{name}={value!r}" for name, value in controls.items()]


def no_header_error(grids: dict[str, SheetGrid]) -> DataError:
    """Return the error for a file in which no header was found, with guessed names as its remedy.

    `grids` holds the file's grids, by the names that messages give them.
    """
    problem = "No header with an 'age' column above rows of ages was found"
    for source, grid in grids.items():
        row = first_numeric_row(grid)
        if row is None:
            continue
        remedy: dict[str, object] = {"names": _guess_names(grid, row)}
        if grid.sheet:
            remedy["sheet"] = grid.sheet
        return DataError(
            f"{source}: {problem}. The numbers start in row {row + 1}: {grid.line(row)[:80]!r}. "
            "Name the columns in order. The names below are a guess, so check them.",
            **remedy,
        )
    first_lines = []
    for source, grid in grids.items():
        if len(grid.cells):
            first_lines.append(f"{source} starts with {grid.line(0)[:80]!r}")
    return DataError(
        f"{problem}, and no row of numbers. Check that this is the right file: "
        f"{listing(first_lines, 3)}."
    )


def _guess_names(grid: SheetGrid, first_row: int) -> list[str]:
    """Return a guessed name for each column of a grid whose numbers start at `first_row`."""
    width = max(j for j, text in enumerate(grid.texts(first_row)) if text) + 1
    sample = pd.DataFrame(grid.cells[first_row : first_row + _SAMPLE_ROWS, :width]).map(cell_text)
    row_above = grid.texts(first_row - 1)[:width] if first_row else [""] * width

    names = {}  # By position.
    for column, text in enumerate(row_above):
        if re.fullmatch(YEARS, text) or sex_from_title(text):
            names[column] = text
    for key, test in _KEY_TESTS.items():
        share_passing = sample.drop(columns=list(names)).map(test).astype(bool).mean()
        matching_columns = share_passing.index[share_passing > _MIN_SHARE_PASSING]
        if len(matching_columns):
            names[matching_columns[0]] = key
    numbers = sample.map(lambda text: parse_number(text) or parse_number(text, ",")).astype(float)
    for column, measure in _guess_measures(numbers.drop(columns=list(names)), []).items():
        if measure not in names.values():
            names[column] = measure
    return [names.get(j) or row_above[j] or f"column{j + 1}" for j in range(width)]


def no_mortality_error(frame: pd.DataFrame) -> DataError:
    """Return the error for a tidy frame with no rates or counts, with a guess as its remedy."""
    names = list(frame.columns)
    recognised = [name for name in names if name in (*KEYS, *MEASURES)]
    numbers = frame.drop(columns=recognised).select_dtypes("number")
    # Columns that differ only in their sex or year are renamed together, by their common stem.
    stems = numbers.columns.map(heading_stem)
    numbers.columns = stems.where(stems.duplicated(keep=False), numbers.columns)
    guesses = _guess_measures(numbers, recognised)

    problem = (
        "The data hold no mortality: they need 'deaths' with 'exposure', or 'qx', 'mx' or 'lx', "
        f"and their columns are {listing(names, 20)}."
    )
    if not guesses:
        if "deaths" in names:
            problem += " They have 'deaths' but neither 'exposure' nor rates."
        return DataError(f"{problem} Also pass the file that has the missing measure.")
    message = (
        f"{problem} Name the measure in {listing(map(repr, guesses))}. The answer below is a "
        "guess, so check it."
    )
    if list(guesses.values()).count("qx") > 1:  # Several columns of rates make a wide table.
        are_numbered = all(re.search(r"\d", name) for name in guesses)
        return DataError(message, across="duration" if are_numbered else "group", values="qx")
    return DataError(message, columns=guesses)


def _guess_measures(numbers: pd.DataFrame, recognised: list[str]) -> dict[Any, str]:
    """Return a guessed measure for some columns of `numbers`, from the sizes of their medians.

    If no median is below 1, the largest column is guessed to be the exposure and the next the
    deaths, except for a measure that is already `recognised`. Otherwise the small ones are "qx".
    """
    medians = numbers.median().groupby(level=0).max().dropna().sort_values(ascending=False)
    lacking = [name for name in ("exposure", "deaths") if name not in recognised]
    if medians.min() >= 1 and len(medians) >= len(lacking):
        return dict(zip(medians.index.tolist(), lacking, strict=False))
    is_small = medians <= max(medians.min(), 1)
    return dict.fromkeys(medians.index[is_small].tolist(), "qx")
