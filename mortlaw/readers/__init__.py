"""Files in, a tidy frame out."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from os import PathLike, fsdecode
from pathlib import Path

import numpy as np
import pandas as pd

from mortlaw._typing import Data, FilePath
from mortlaw.data.arrays import columns_of
from mortlaw.data.checks import check_cells
from mortlaw.data.lives import NOT_A_TABLE, are_lives, tidy_lives
from mortlaw.data.naming import check_renames, renames_of
from mortlaw.data.synonyms import has_mortality, refuse_ambiguity
from mortlaw.data.tidy import check_per, tidy
from mortlaw.data.vocabulary import MEASURES
from mortlaw.errors import DataError, listing
from mortlaw.readers.formats import naming, parts_of
from mortlaw.readers.grids import Sheets
from mortlaw.readers.joining import combine
from mortlaw.readers.parts import Part, Reading

__all__ = ["as_frame", "read"]

_FIRST = ("region", "year", "year_width", "cohort", "cohort_width", "sex", "duration")


def read(
    *paths: FilePath,
    columns: Mapping[str, str] | None = None,
    per: float | None = None,
    sheet: str | int | Sequence[str | int] | None = None,
    table: int | str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> pd.DataFrame:
    """Read mortality from local files into a tidy frame.

    The format is told from the content: files of the Human Mortality Database and its kin, the
    Society of Actuaries' XTbML and CSV exports, and any table by age in a text file or an .xlsx
    workbook, long or with years or sexes across the columns. A file of individual lives comes back
    checked, with its dates as decimal years.

    Parameters
    ----------
    *paths : str or path-like
        Files with different measures, such as deaths and exposures, are joined cell by cell.
        Files with the same measures are stacked.
    columns : dict, optional
        From the file's names to standard ones, such as `{"Died": "deaths"}`. Numbers under bare
        years or sexes go by the name "value".
    per : float, optional
        The number of lives that `qx` and `mx` refer to, such as 1000.
    sheet : str, int or list, optional
        Sheets of a workbook, by name or by position from 0. By default, all that hold a table.
    table : int or str, optional
        One of several tables in a file, by its number from 1 or by words from its title.
    encoding : str, optional
        A text file's encoding. By default it is detected.
    decimal : {".", ","}, optional
        The decimal mark, needed only where every number could be read both ways.

    Returns
    -------
    DataFrame
        One row per age interval, or per life. `attrs["notes"]` lists what was assumed or left out.

    Raises
    ------
    DataError
        If a file is damaged or ambiguous, holds no mortality, has impossible values, or is too
        large for the memory.

    Examples
    --------
    >>> data = read("Deaths_1x1.txt", "Exposures_1x1.txt")  # doctest: +SKIP
    """
    if not paths or not all(isinstance(path, str | PathLike) for path in paths):
        kinds = listing(type(path).__name__ for path in paths) or "nothing"
        raise DataError(
            f"read takes paths, as in read('deaths.txt', 'exposures.txt'), not {kinds}."
        )
    if decimal not in (None, ".", ","):
        raise DataError(f"decimal= is '.' or ',', not {decimal!r}.")
    check_per(per, ["qx"])
    options = Reading(renames_of(columns), per, decimal, several=len(paths) > 1)
    files = [Path(fsdecode(path)).expanduser() for path in paths]
    # The error is raised outside the handler, whose traceback would keep the memory in use.
    with suppress(MemoryError):
        return _read(files, options, sheet, table, encoding)
    raise DataError(
        f"{listing(file.name for file in files)}: There is too little memory to read this much. "
        "Read it in parts, or load the columns that you need with pandas and pass the frame."
    )


def as_frame(
    data: Data,
    columns: Mapping[str, str] | None = None,
    per: float | None = None,
    lives: bool = False,
) -> pd.DataFrame:
    """Return the tidy frame of whatever was passed as data.

    Parameters
    ----------
    data : DataFrame, dict of columns, path or list of paths
    columns, per
        As in `read`.
    lives : bool
        Whether the caller takes individual lives too.

    Returns
    -------
    DataFrame
    """
    paths = data if isinstance(data, list | tuple) else [data]
    if isinstance(data, pd.DataFrame | Mapping):
        try:
            given = data if isinstance(data, pd.DataFrame) else pd.DataFrame(dict(data))
        except (TypeError, ValueError) as error:
            raise DataError(f"A dict of data needs columns of one length: {error}.") from None
        if (frame := tidy_lives(given, columns)) is None:
            return tidy(given, columns, per)
        check_per(per, frame.columns)
    elif paths and all(isinstance(path, str | PathLike) for path in paths):
        frame = read(*paths, columns=columns, per=per)
    else:
        hint = " For a fit, use its own life_table()." if hasattr(data, "life_table") else ""
        raise DataError(
            "The data must be a pandas DataFrame, a dict of columns, a path or a list of paths, "
            f"not this {type(data).__name__}.{hint}"
        )
    if not lives and are_lives(frame.columns):
        raise DataError(NOT_A_TABLE)
    return frame


def _read(
    files: list[Path],
    options: Reading,
    sheet: Sheets,
    table: int | str | None,
    encoding: str | None,
) -> pd.DataFrame:
    parts, notes = [], []
    for file in files:
        for part in parts_of(file, options, sheet, table, encoding):
            parts.append(part)
            notes += [f"{file.name}: {note}" if options.several else note for note in part.notes]
    check_renames(options.renames, [name for part in parts for name in part.names])
    if any(are_lives(part.frame.columns) for part in parts):
        return _stacked_lives(parts, options.per, notes)
    frame = combine(parts, notes)
    with naming(listing(file.name for file in files)):
        frame = _checked(frame, options.per, notes)

    described = [name for name in frame.columns if name not in (*_FIRST, "age", "width", *MEASURES)]
    order = [name for name in (*_FIRST, *described, "age", "width", *MEASURES) if name in frame]
    frame = frame[order].reset_index(drop=True)
    frame.attrs = {"notes": list(dict.fromkeys(notes))}
    return frame


def _stacked_lives(parts: list[Part], per: float | None, notes: list[str]) -> pd.DataFrame:
    check_per(per, parts[0].frame.columns)
    for part in parts:
        if set(part.frame.columns) != set(parts[0].frame.columns):
            raise DataError(
                f"{part.source} and {parts[0].source} have different columns, so they make no one "
                "set of lives. Read them apart."
            )
    frame = pd.concat([part.frame for part in parts], ignore_index=True)
    frame.attrs = {"notes": list(dict.fromkeys(notes))}
    return frame


def _checked(frame: pd.DataFrame, per: float | None, notes: list[str]) -> pd.DataFrame:
    """Refuse impossible values while rows still have their numbers, and complete the widths."""
    names = list(frame.columns)
    refuse_ambiguity(names)
    for present, absent in (("deaths", "exposure"), ("exposure", "deaths")):
        if present in names and not has_mortality(names):
            raise DataError(
                f"The data have {present!r} but neither {absent!r} nor rates, among "
                f"{listing(names, 20)}. Pass that file too, as in read(deaths, exposures), or name "
                f"the column with columns={{'yours': {absent!r}}}."
            )
    cells = check_cells(columns_of(frame), frame.index)
    check_per(per, names)
    if not has_mortality([name for name in names if frame[name].notna().any()]):
        raise DataError(
            "A column that the rates need is empty. If it holds formulas, save the workbook from "
            "a spreadsheet program, which stores their values."
        )
    if "mx" in cells and per is None:
        high = cells["mx"] > 1
        if high[cells.age < 85].sum() > 0.1 * (cells.age < 85).sum():
            cells.refuse(high, "'mx' is above 1", "Pass per=1000 if it is per 1,000; else per=1.")
    if (oldest := cells.age.max()) > 150:
        notes.append(f"Ages go up to {oldest:g}: remove such rows if that is a code for unknown.")
    if "width" not in frame:
        return frame
    notes += cells.notes
    return frame.assign(width=cells.width[np.argsort(cells.rows)])
