"""Read local files into a tidy frame, with one row for each age interval or each life.

A file goes through these steps, of which `sources` runs the first five:

1. `containers` and `decoding` unpack the file, and find its format and its encoding.
2. `grids` splits each text or sheet into cells.
3. `publishers` recognises known layouts, and supplies the `controls` that describe them.
4. `headers` and `blocks` find each table among the cells.
5. `reshaping`, `titles` and `tidying` turn each table into a tidy frame.
6. `joining` combines the tables of all the files.
7. `validation` checks the result.

When a step fails, its `DataError` may carry a remedy: the controls that would let the file be read.
`suggestions` writes the remedy as a call of `read`, which ends the error's message.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import wraps
from os import PathLike
from pathlib import Path
from typing import Any, Literal, ParamSpec

import pandas as pd

from mortlaw._typing import Data, FilePath
from mortlaw.data.entry import warn_of_doubtful_entry
from mortlaw.data.lives import NOT_A_TABLE, are_lives, open_lives_error, tidy_lives
from mortlaw.data.parsing.lookalikes import lookalike_error
from mortlaw.data.parsing.naming import check_renames, checked_renames
from mortlaw.data.parsing.synonyms import has_mortality
from mortlaw.data.tidy import check_per, tidy
from mortlaw.errors import DataError, check_choice, listing, prefix_errors
from mortlaw.notes import prefixed
from mortlaw.readers.controls import FILE_CONTROLS, File, given_controls, with_defaults
from mortlaw.readers.joining import combine_tables
from mortlaw.readers.sources import lookalike_file_error, read_file
from mortlaw.readers.suggestions import suggested_call
from mortlaw.readers.tidying import TidyTable
from mortlaw.readers.validation import validate

_Arguments = ParamSpec("_Arguments")


def _checking_keywords(
    function: Callable[_Arguments, pd.DataFrame],
) -> Callable[_Arguments, pd.DataFrame]:
    """Wrap `read` so that an unknown keyword raises a `MortlawError` that suggests a valid one."""

    @wraps(function)
    def checked(*paths: _Arguments.args, **keywords: _Arguments.kwargs) -> pd.DataFrame:
        """Check the names of the keywords, and then call the function."""
        for name in keywords:
            check_choice("argument of read:", name, [*FILE_CONTROLS, "join"])
        return function(*paths, **keywords)

    return checked


@_checking_keywords
def read(
    *paths: FilePath,
    columns: Mapping[str, str | None] | None = None,
    constants: Mapping[str, object] | None = None,
    recode: Mapping[str, Mapping[Any, object]] | None = None,
    names: Sequence[str | None] | None = None,
    header: int | Sequence[int] | None = None,
    rows: tuple[int | None, int | None] | None = None,
    skip: int | Sequence[int] | None = None,
    across: str | None = None,
    values: str | None = None,
    missing: Sequence[str | float] | None = None,
    flags: Sequence[str] | None = None,
    per: float | None = None,
    member: str | int | Sequence[str | int] | None = None,
    sheet: str | int | Sequence[str | int] | None = None,
    table: int | str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    died: Mapping[str, object] | None = None,
    join: Literal["exact", "common"] = "exact",
) -> pd.DataFrame:
    """Read mortality data, individual lives or an improvement scale from local files.

    The format is detected from the content of a file: text, a workbook, an R, Stata or Parquet
    file, or any of these compressed. The layout is detected too, so most files need no keywords.
    If the layout is ambiguous, the error ends with a suggested call of `read`. Check any guess in
    that call before you run it.

    Rows are numbered from 1, as an editor or a spreadsheet shows them.

    Parameters
    ----------
    *paths : str, path-like or File
        The files. Files with different measures, such as deaths and exposures, are joined cell by
        cell. Files with the same measures are stacked. The keywords below apply to every file;
        use a `File` to give keywords to one file only.
    columns : dict, optional
        A map from the file's column names to standard names, such as `{"Died": "deaths"}`. A name
        that is mapped to None is left out.
    constants : dict, optional
        Columns to add, each with a single value, such as `{"sex": "male"}`. For individual
        lives, "end" is the end of the study: any life that is observed after it, or that is still
        in force, is censored then.
    recode : dict, optional
        For each column, a map from old labels to new ones, such as `{"sex": {1: "male"}}`. Rows
        whose label is mapped to None are left out.
    names : list of str or None, optional
        The names of the columns in order, such as `["age", None, "qx"]`. None leaves a column out.
    header : int or list of int, optional
        The rows that hold the column names, or 0 if there is no header. By default the first 200
        rows are searched.
    rows : tuple of (int or None, int or None), optional
        The first and the last row of data, both included. None leaves that end open.
    skip : int or list of int, optional
        Rows to leave out.
    across : str, optional
        The variable whose values are the column headings of a wide table: "age", "year",
        "cohort", "duration", "sex" or the name of any covariate.
    values : str, optional
        The measure that the numbers of a wide table are, such as "mx" or "improvement". For a long
        table, it may instead be the column that names the measure of each row.
    missing : list of str or float, optional
        Entries that stand for a missing value, such as `["x", -99]`, in addition to common ones
        such as an empty cell, "." and "NA".
    flags : list of str, optional
        Marks to remove from the end of a number, such as `["p", "*"]`.
    per : float, optional
        The number of lives that `qx` and `mx` refer to, such as 1000. The rates are divided by it.
    member : str, int or list, optional
        The files to read from a zip archive, by name or by position from 0. By default all are
        read.
    sheet : str, int or list, optional
        The sheets to read from a workbook, or the objects to read from an R data file, by name or
        by position from 0. By default all are read, except hidden sheets.
    table : int or str, optional
        The table to read from a file that has several, by its number from 1 or by words from its
        title.
    encoding : str, optional
        The encoding of a text file, such as "cp1252". By default it is detected.
    separator : str, optional
        The character between the fields of a text file; " " means any run of spaces and tabs. By
        default it is detected.
    decimal : {".", ","}, optional
        The decimal mark. By default it is detected.
    dayfirst : bool, optional
        Whether the day comes before the month in the dates of individual lives, so that 01/02/2020
        is in February. It is needed only if no date in the file shows the order.
    died : dict, optional
        For individual lives with a status, its column and the code or codes that mean death, such
        as `{"status": "Death"}`. Lives with any other code are censored.
    join : {"exact", "common"}, default "exact"
        With "exact", files that are joined must have the same cells, except that extra years of
        exposure are left out with a note. With "common", every cell that one file lacks is left
        out.

    Returns
    -------
    DataFrame
        A tidy frame, with standard column names and one row for each age interval or each life.
        `attrs["notes"]` lists what was assumed or left out.

    Raises
    ------
    DataError
        If a file cannot be read, is ambiguous, or holds impossible values.

    See Also
    --------
    File : A path with keywords of its own.

    Examples
    --------
    This file has German column names, semicolons, decimal commas and a footnote:

    >>> import mortlaw as ml
    >>> from pathlib import Path
    >>> from tempfile import TemporaryDirectory
    >>> text = '''Alter;Tote;Ex
    ... 60-64;41;5200,5
    ... 65+;380;9100
    ... Source: invented'''
    >>> with TemporaryDirectory() as folder:
    ...     path = Path(folder, "town.csv")
    ...     _ = path.write_text(text)
    ...     data = ml.read(path, columns={"Tote": "deaths"})
    >>> data
       age  width  deaths  exposure
    0   60    5.0    41.0    5200.5
    1   65    inf   380.0    9100.0
    >>> print(data.attrs["notes"][0])
    Left out 1 row of text, starting with row 4: 'Source: invented'.
    """
    if not paths or not all(isinstance(path, str | PathLike) for path in paths):
        types = listing(type(path).__name__ for path in paths)
        problem = f"not {types}" if paths else "but was given none"
        raise DataError(
            f"read takes paths of files, {problem}. "
            "Call it as in ml.read('deaths.txt', 'exposures.txt')."
        )
    files = [path if isinstance(path, File) else File(path) for path in paths]
    keywords = {
        "columns": columns,
        "constants": constants,
        "recode": recode,
        "names": names,
        "header": header,
        "rows": rows,
        "skip": skip,
        "across": across,
        "values": values,
        "missing": missing,
        "flags": flags,
        "per": per,
        "member": member,
        "sheet": sheet,
        "table": table,
        "encoding": encoding,
        "separator": separator,
        "decimal": decimal,
        "dayfirst": dayfirst,
        "died": died,
        "join": None if join == "exact" else join,  # A suggested call does not repeat a default.
    }
    frame = _read_or_suggest(files, keywords)
    warn_of_doubtful_entry(frame.attrs["notes"])
    return frame


def _read_or_suggest(
    files: Sequence[File], keywords: Mapping[str, Any], needs_end: bool = True
) -> pd.DataFrame:
    """Return the tidy frame of some files, or raise an error that ends with a suggested call."""
    controls = {name: value for name, value in keywords.items() if value is not None}
    try:
        frame, _ = read_frame_and_tables(files, controls, needs_end)
    except DataError as error:
        if error.remedy:
            error.args = (f"{error}\n    {suggested_call(files, controls, error.remedy)}",)
        raise
    return frame


def as_frame(
    data: Data,
    columns: Mapping[str, str] | None = None,
    per: float | None = None,
    lives: bool = False,
) -> pd.DataFrame:
    """Return a tidy frame made from a frame, a dict of columns, a path or a list of paths.

    `columns` and `per` are as in `read`. Individual lives are refused unless `lives` is true.
    """
    paths: Sequence[Any] = data if isinstance(data, list | tuple) else [data]
    if isinstance(data, pd.DataFrame | Mapping):
        raw_frame = data if isinstance(data, pd.DataFrame) else _frame_from_dict(data)
        frame = tidy_lives(raw_frame, columns)
        if frame is None:
            _refuse_lookalike(raw_frame, columns)
            return tidy(raw_frame, columns, per)
        check_per(per, frame.columns)
    elif paths and all(isinstance(path, str | PathLike) for path in paths):
        files = [path if isinstance(path, File) else File(path) for path in paths]
        frame = _read_or_suggest(files, {"columns": columns, "per": per}, needs_end=False)
    else:
        hint = " For a fit, call its life_table() method." if hasattr(data, "life_table") else ""
        raise DataError(
            "The data must be a pandas DataFrame, a dict of columns, a path or a list of paths, "
            f"not this {type(data).__name__}.{hint}"
        )
    if not lives and are_lives(frame.columns):
        raise DataError(NOT_A_TABLE)
    return frame


def _refuse_lookalike(frame: pd.DataFrame, columns: Mapping[str, str] | None) -> None:
    """Raise a `DataError` if a frame holds no table, and looks like lives under other names."""
    if "age" in frame and has_mortality(frame.columns):  # The usual case must be quick.
        return
    error = lookalike_error(frame, checked_renames(columns))
    if error:
        raise error


def _frame_from_dict(data: Mapping[str, object]) -> pd.DataFrame:
    """Return a dict of columns as a frame, or raise a `DataError` if pandas cannot convert it."""
    try:
        return pd.DataFrame(dict(data))
    except (TypeError, ValueError) as error:
        raise DataError(
            f"The dict of data cannot be made into a table ({error}). "
            "Give columns of one length, such as lists or arrays."
        ) from None


def read_frame_and_tables(
    files: Sequence[File], controls: Mapping[str, Any], needs_end: bool = True
) -> tuple[pd.DataFrame, list[TidyTable]]:
    """Return the tidy frame of some files, and the separate tables that it was made from.

    `controls` holds the keywords of `read` that apply to all the files. A `DataError` carries its
    remedy, but its message does not yet end with a suggested call. With `needs_end`, lives that
    have no column `end` are refused; without it, `study=` may still give their end.
    """
    shared_controls = {name: value for name, value in controls.items() if value is not None}
    join = shared_controls.pop("join", "exact")
    check_choice("join", join, ("exact", "common"))
    file_names = listing(Path(file).name for file in files)
    with suppress(MemoryError):
        try:
            frame, tables = _read_and_combine(files, file_names, shared_controls, join)
        except DataError:
            _refuse_lookalike_files(files, shared_controls)
            raise
        if needs_end:
            _refuse_lives_without_end(tables)
        return frame, tables
    # This is raised outside a handler, whose traceback would keep the memory in use.
    raise DataError(
        f"{file_names}: There is too little memory to read these data. Split the file, or load "
        "the columns that you need with pandas and pass the frame."
    )


def _refuse_lookalike_files(files: Sequence[File], shared_controls: Mapping[str, Any]) -> None:
    """Raise a `DataError` if one of some files that cannot be read looks like individual lives."""
    for position, file in enumerate(files):
        error = lookalike_file_error(with_defaults(file, shared_controls))
        if error:
            remedy = {"each": {position: error.remedy}} if error.remedy else {}
            raise DataError(f"{Path(file).name}: {error}", **remedy) from None


def _refuse_lives_without_end(tables: Sequence[TidyTable]) -> None:
    """Raise a `DataError` if lives are in force because their file has no column `end` at all."""
    for table in tables:
        lives = table.frame
        if table.lacks_end and lives["end"].isna().any():
            start, end = lives["start"].to_numpy(), lives["end"].to_numpy()
            error = open_lives_error(start, end, lives["died"].to_numpy() == 1)
            raise DataError(f"{table.source}: {error}", each={table.file_position: error.remedy})


def _read_and_combine(
    files: Sequence[File], file_names: str, shared_controls: Mapping[str, Any], join: str
) -> tuple[pd.DataFrame, list[TidyTable]]:
    """Read every file, and return the combined and validated frame with its separate tables."""
    tables: list[TidyTable] = []
    notes: list[str] = []
    several_files = len(files) > 1
    for position, file in enumerate(files):
        try:
            file_tables = read_file(with_defaults(file, shared_controls), several_files)
        except DataError as error:
            if error.remedy:  # The remedy applies to this file only.
                error.remedy = {"each": {position: error.remedy}}
            raise
        _check_controls_were_used(given_controls(file), file_tables)
        for table in file_tables:
            table.file_position = position
            for note in [*table.layout.notes, *table.notes]:
                notes.append(prefixed(f"{Path(file).name}: ", note) if several_files else note)
        tables += file_tables

    frame = combine_tables(tables, join, notes)
    if not are_lives(frame.columns):
        with prefix_errors(file_names):
            frame = validate(frame, tables, notes)
    _check_controls_were_used(shared_controls, tables)
    frame = frame.reset_index(drop=True)
    frame.attrs = {"notes": list(dict.fromkeys(notes))}
    return frame, tables


def _check_controls_were_used(controls: Mapping[str, Any], tables: Sequence[TidyTable]) -> None:
    """Raise a `DataError` if a control refers to something that none of the tables has."""
    original_names = [name for table in tables for name in table.column_names]
    tidy_names = list(dict.fromkeys(name for table in tables for name in table.frame.columns))
    check_renames(checked_renames(controls.get("columns")), original_names)
    check_per(controls.get("per"), tidy_names)
    mentioned = {*controls.get("recode", ()), controls.get("values")}
    unknown = mentioned - {None, *original_names, *tidy_names}
    if unknown:
        raise DataError(
            f"recode= or values= names {unknown.pop()!r}, but the data have no such column. "
            f"Remove it, or use one of: {listing(tidy_names)}."
        )
    if controls.get("died") and not any(table.holds_lives for table in tables):
        raise DataError("died= applies to individual lives, but these data are a table. Remove it.")
    if "dayfirst" in controls and "birth" not in tidy_names:
        raise DataError(
            "dayfirst= applies to individual lives with dates of birth, which these data do not "
            "have. Remove it."
        )
