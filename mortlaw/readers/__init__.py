"""Files in, a tidy frame out."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from mortlaw._typing import Data, FilePath
from mortlaw.data.lives import NOT_A_TABLE, are_lives, tidy_lives
from mortlaw.data.parsing.naming import check_renames, renames_of
from mortlaw.data.tidy import check_per, tidy
from mortlaw.errors import DataError, check_choice, listing, naming
from mortlaw.readers.controls import File, controls_of, mended_call, with_defaults
from mortlaw.readers.joining import combine
from mortlaw.readers.parts import Part
from mortlaw.readers.review import reviewed
from mortlaw.readers.sources import parts_in


def read(*paths: FilePath, **controls: Any) -> pd.DataFrame:
    """Read mortality, lives or an improvement scale from local files into a tidy frame.

    The format is told from the content: text, a workbook, a file of R, Stata or Parquet, or any of
    them compressed. So is the layout, where that is safe. Where it is not, the error ends with a
    call that says more. Rows are numbered from 1, as an editor or a spreadsheet shows them.

    Parameters
    ----------
    *paths : str, path-like or File
        Files with different measures, such as deaths and exposures, are joined cell by cell, and
        those with the same are stacked. A `File` has controls of its own.
    columns, names : dict and list, optional
        Standard names by the file's, as `{"Died": "deaths"}`, or by position. None drops a column.
    header, rows, skip : int or list of int, optional
        The rows of names (0 for none), the first and the last of data, and rows to leave out.
    across : str, optional
        What the headings are: "age", "year", "cohort", "duration", "sex" or any covariate.
    values : str, optional
        The measure under such headings, as "mx" or "improvement"; or a column naming each row's.
    constants, recode : dict, optional
        Columns that the file lacks, as `{"sex": "male"}`; new labels, as `{"sex": {1: "male"}}`.
    missing, flags : list, optional
        What stands for a missing value, and marks to take off the end of a number.
    per : float, optional
        The number of lives that `qx` and `mx` refer to, such as 1000.
    member, sheet : str, int or list, optional
        Files of an archive, and sheets or objects of R, by name or by position from 0.
    table : int or str, optional
        One of several tables in a file, by its number from 1 or by words from its title.
    encoding, separator, decimal, dayfirst : str or bool, optional
        How a text is encoded, what parts its fields, and how it writes numbers and dates.
    join : {"exact", "common"}
        Whether files must have the same cells, or those that one lacks are left out.

    Returns
    -------
    DataFrame
        One row per age interval, or per life. `attrs["notes"]` lists what was assumed or left out.
    """
    return frame_and_parts(paths, controls)[0]


def as_frame(
    data: Data,
    columns: Mapping[str, str] | None = None,
    per: float | None = None,
    lives: bool = False,
) -> pd.DataFrame:
    """Return the tidy frame of a frame, a dict or paths; `lives` says if those are welcome."""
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
        wanted = "a pandas DataFrame, a dict of columns, a path or a list of paths"
        raise DataError(f"The data must be {wanted}, not this {type(data).__name__}.{hint}")
    if not lives and are_lives(frame.columns):
        raise DataError(NOT_A_TABLE)
    return frame


def frame_and_parts(
    paths: Sequence[FilePath], controls: Mapping[str, Any]
) -> tuple[pd.DataFrame, list[Part]]:
    """Return what `read` does, and the tables that it is made of."""
    if not paths or not all(isinstance(path, str | PathLike) for path in paths):
        kinds = listing(type(path).__name__ for path in paths) or "nothing"
        raise DataError(f"read takes paths, such as 'deaths.txt', 'exposures.txt', not {kinds}.")
    files = [path if isinstance(path, File) else File(path) for path in paths]
    for name in controls:
        check_choice("argument of read:", name, [*vars(files[0]), "join"][1:])
    controls = {name: value for name, value in controls.items() if value is not None}
    source = listing(Path(file).name for file in files)
    # The error is raised outside the handler, whose traceback would keep the memory in use.
    with suppress(MemoryError):
        try:
            return _read(files, source, **controls)
        except DataError as error:
            if error.remedy:
                error.args = (f"{error}\n    {mended_call(files, controls, error.remedy)}",)
            raise
    remedy = "Read it in parts, or load the columns that you need with pandas and pass the frame."
    raise DataError(f"{source}: There is too little memory to read this much. {remedy}")


def _read(
    files: list[File], source: str, /, join: str = "exact", **shared: Any
) -> tuple[pd.DataFrame, list[Part]]:
    check_choice("join", join, ("exact", "common"))
    parts, notes, several = [], [], len(files) > 1
    for position, file in enumerate(files):
        try:
            own = parts_in(with_defaults(file, shared), several)
        except DataError as error:
            error.remedy = {"each": {position: error.remedy}} if error.remedy else {}
            raise
        _refuse_unused(controls_of(file), own)
        for part in own:
            part.origin = position
            said = [*part.layout.notes, *part.notes]
            notes += [f"{Path(file).name}: {note}" if several else note for note in said]
        parts += own
    frame = combine(parts, join, notes)
    if not are_lives(frame.columns):
        with naming(source):
            frame = reviewed(frame, parts, notes)
    _refuse_unused(shared, parts)
    frame = frame.reset_index(drop=True)
    frame.attrs = {"notes": list(dict.fromkeys(notes))}
    return frame, parts


def _refuse_unused(controls: Mapping[str, Any], parts: Sequence[Part]) -> None:
    names = [name for part in parts for name in part.names]
    columns = list(dict.fromkeys(name for part in parts for name in part.frame.columns))
    check_renames(renames_of(controls.get("columns")), names)
    check_per(controls.get("per"), columns)
    if odd := {*controls.get("recode", ()), controls.get("values")} - {None, *names, *columns}:
        raise DataError(
            f"recode= or values= has no use for {odd.pop()!r} among {listing(columns)}."
        )
    if "dayfirst" in controls and "birth" not in columns:
        raise DataError("dayfirst= applies to lives with dates, and these are none.")
