"""The controls: the keywords of `read` that describe a file, such as `header` or `columns`.

Controls come from three places. In order of precedence, they are a `File`, the call of `read`, and
the known layout of a publisher. This module checks them and merges them.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from os import fsdecode
from typing import Any

from mortlaw._typing import FilePath
from mortlaw.data.tidy import check_per
from mortlaw.errors import DataError, counted

#: The type that each control must have, and an example for the error message.
_TYPES_AND_EXAMPLES: dict[str, tuple[Any, object]] = {
    "columns": (Mapping, {"Died": "deaths"}),
    "constants": (Mapping, {"sex": "male"}),
    "header": (int | None, (4, 5)),
    "rows": (int | None, (6, 106)),
    "skip": (int | None, (7, 9)),
    "recode": (Mapping, {"sex": {1: "male", 2: "female"}}),
    "names": (list | tuple, ["age", None, "qx"]),
    "across": (str, "year"),
    "values": (str, "mx"),
    "separator": (str, ";"),
    "encoding": (str, "cp1252"),
    "dayfirst": (bool, True),
    "died": (Mapping, {"status": ["Death"]}),
}
#: The controls that hold row numbers. The type above applies to each number.
_ROW_CONTROLS = ("header", "rows", "skip")
#: The controls whose lists are concatenated, not replaced, when two sets of controls are merged.
_CUMULATIVE_CONTROLS = ("missing", "flags", "skip")


@dataclass(frozen=True)
class File:
    """The path of a file, together with keywords of `read` that apply to this file only.

    A `File` is accepted wherever a path is, as in `read`, `fit` and `life_table`. Its keywords
    take precedence over the keywords of the call. Dicts, and the lists `missing`, `flags` and
    `skip`, are combined with the call's. `read` describes each keyword at more length.

    Parameters
    ----------
    path : str or path-like
        A local file.
    columns : dict, optional
        A map from the file's column names to standard names. None leaves a column out.
    constants : dict, optional
        Columns to add, each with a single value, such as `{"sex": "male"}`.
    recode : dict, optional
        For each column, a map from old labels to new ones. None leaves those rows out.
    names : list of str or None, optional
        The names of the columns, in order. None leaves a column out.
    header : int or list of int, optional
        The rows that hold the column names, counted from 1; 0 if there is no header.
    rows : tuple of (int or None, int or None), optional
        The first and the last row of data.
    skip : int or list of int, optional
        Rows to leave out.
    across : str, optional
        The variable whose values are the column headings of a wide table, such as "year".
    values : str, optional
        The measure in a wide table, such as "mx", or the column that names each row's measure.
    missing : list of str or float, optional
        Further entries that stand for a missing value.
    flags : list of str, optional
        Marks to remove from the end of a number.
    per : float, optional
        The number of lives that the rates refer to, such as 1000.
    member : str, int or list, optional
        The files to read from a zip archive.
    sheet : str, int or list, optional
        The sheets to read from a workbook, or the objects to read from an R data file.
    table : int or str, optional
        The table to read from a file that has several.
    encoding : str, optional
        The encoding of a text file, such as "cp1252".
    separator : str, optional
        The character between the fields of a text file.
    decimal : {".", ","}, optional
        The decimal mark.
    dayfirst : bool, optional
        Whether the day comes before the month in dates such as 01/02/2020.
    died : dict, optional
        A column of individual lives, with the codes in it that mean death.

    See Also
    --------
    read : Read files into a tidy frame.

    Examples
    --------
    Neither file has a header or states its sex, and only the first has rates per 1,000:

    >>> import mortlaw as ml
    >>> from pathlib import Path
    >>> from tempfile import TemporaryDirectory
    >>> with TemporaryDirectory() as folder:
    ...     first, second = Path(folder, "a.csv"), Path(folder, "b.csv")
    ...     _ = first.write_text("60,8.1")
    ...     _ = second.write_text("60,0.0052")
    ...     men = ml.File(first, constants={"sex": "male"}, per=1000)
    ...     women = ml.File(second, constants={"sex": "female"})
    ...     data = ml.read(men, women, names=["age", "qx"])
    >>> data
          sex  age      qx
    0    male   60  0.0081
    1  female   60  0.0052
    """

    path: FilePath
    _: KW_ONLY
    columns: Mapping[str, str | None] = field(default_factory=dict)
    constants: Mapping[str, object] = field(default_factory=dict)
    recode: Mapping[str, Mapping[Any, object]] = field(default_factory=dict)
    names: Sequence[str | None] | None = None
    header: int | Sequence[int] | None = None
    rows: tuple[int | None, int | None] | None = None
    skip: int | Sequence[int] | None = None
    across: str | None = None
    values: str | None = None
    missing: Sequence[str | float] | None = None
    flags: Sequence[str] | None = None
    per: float | None = None
    member: str | int | Sequence[str | int] | None = None
    sheet: str | int | Sequence[str | int] | None = None
    table: int | str | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    dayfirst: bool | None = None
    died: Mapping[str, object] = field(default_factory=dict)

    def __post_init__(self) -> None:
        """Raise a `DataError` if a control has the wrong type or an impossible value."""
        check_per(self.per, ["qx"])
        for name, (allowed_type, example) in _TYPES_AND_EXAMPLES.items():
            value = getattr(self, name)
            items = as_list(value) if name in _ROW_CONTROLS else [value]
            if value is not None and not all(isinstance(item, allowed_type) for item in items):
                raise DataError(f"{name}= must be a value such as {example!r}, not {value!r}.")
        if self.died and (len(self.died) > 1 or not as_list(*self.died.values())):
            raise DataError(
                "died= takes one column with its codes for death, such as {'status': ['Death']}, "
                f"not {self.died!r}."
            )
        if self.decimal not in (None, ".", ","):
            raise DataError(f"decimal= must be '.' or ',', not {self.decimal!r}.")
        if len(as_list(self.rows)) not in (0, 2):
            raise DataError(
                "rows= must give the first and the last row of data, such as (5, 105), "
                f"not {self.rows!r}."
            )

    def __fspath__(self) -> str:
        """Return the path, so that a `File` can be used wherever a path can."""
        return fsdecode(self.path)


#: The names of the controls that a `File` takes.
FILE_CONTROLS = tuple(control.name for control in fields(File) if control.name != "path")


def as_list(value: Any) -> list[Any]:
    """Return the items of a control that takes one value or several. None gives an empty list."""
    if isinstance(value, list | tuple | range | set):
        return list(value)
    return [] if value is None else [value]


def given_controls(file: File) -> dict[str, Any]:
    """Return the controls that a `File` sets, by name, leaving out those at their defaults."""
    controls = {name: getattr(file, name) for name in FILE_CONTROLS}
    return {name: value for name, value in controls.items() if value not in (None, {})}


def merge_controls(defaults: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """Return two sets of controls as one, in which `overrides` takes precedence.

    Dicts are merged key by key, and the lists `missing`, `flags` and `skip` are concatenated.
    """
    merged = {**defaults, **overrides}
    for name in defaults.keys() & overrides.keys():
        if isinstance(overrides[name], Mapping):
            merged[name] = merge_controls(defaults[name], overrides[name])
        elif name in _CUMULATIVE_CONTROLS:
            merged[name] = as_list(defaults[name]) + as_list(overrides[name])
    return merged


def with_defaults(file: File, defaults: Mapping[str, Any]) -> File:
    """Return a copy of a `File` in which `defaults` fills in the controls that it does not set."""
    return replace(file, **merge_controls(defaults, given_controls(file)))


def table_position(descriptions: list[str], table: int | str) -> int:
    """Return the position, from 0, of the table that the control `table` selects.

    `table` is a number from 1, or words that occur in exactly one of the `descriptions`.
    """
    text = str(table)
    if text.isdigit() and 1 <= int(text) <= len(descriptions):
        return int(text) - 1
    matches = [i for i, title in enumerate(descriptions) if text.lower() in title.lower()]
    if isinstance(table, str) and len(matches) == 1:
        return matches[0]
    raise table_choice_error(descriptions)


def table_choice_error(descriptions: list[str]) -> DataError:
    """Return the error that lists the tables of a file and asks the user to choose one."""
    lines = [
        f"The file has {counted(len(descriptions), 'table')}. Choose one, by its number from 1 to "
        f"{len(descriptions)} or by words that only its title has:"
    ]
    for number, description in enumerate(descriptions[:20], 1):
        lines.append(f"  table={number}: {description[:200]}")
    return DataError("\n".join(lines), table=1)
