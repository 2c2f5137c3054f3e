"""What the user says about a file, and the call that would say more."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields, replace
from os import fsdecode
from typing import Any

from mortlaw._typing import FilePath
from mortlaw.data.naming import Renames
from mortlaw.data.tidy import check_per
from mortlaw.errors import DataError

#: The controls that take a dict, each with an example.
_DICTS = {
    "columns": {"Died": "deaths"},
    "constants": {"sex": "male"},
    "recode": {"sex": {1: "male", 2: "female"}},
}


@dataclass(frozen=True, repr=False)
class File:
    """A path with controls of its own, for one file of a set or for `fit` to read.

    The controls are those of `read`, and come before any that `read` is given.

    Examples
    --------
    >>> read(File("D.csv", values="deaths"), File("E.csv", values="exposure"))  # doctest: +SKIP
    """

    path: FilePath
    _: KW_ONLY
    columns: Mapping[str, str | None] | None = None
    per: float | None = None
    sheet: str | int | Sequence[str | int] | None = None
    table: int | str | None = None
    encoding: str | None = None
    decimal: str | None = None
    header: int | Sequence[int] | None = None
    rows: tuple[int | None, int | None] | None = None
    names: Sequence[str | None] | None = None
    across: str | None = None
    values: str | None = None
    constants: Mapping[str, object] | None = None
    recode: Mapping[str, Mapping[Any, object]] | None = None
    missing: Sequence[str | float] | None = None
    flags: Sequence[str] | None = None
    separator: str | None = None
    member: str | Sequence[str] | None = None
    dayfirst: bool | None = None

    def __post_init__(self) -> None:
        for name, value in controls_of(self).items():
            if wanted := _wanted(name, value):
                raise DataError(f"{name}= is {wanted}, not {value!r}.")
        check_per(self.per, ["qx"])

    def __fspath__(self) -> str:
        return fsdecode(self.path)

    def __repr__(self) -> str:
        return f"File({', '.join([repr(fsdecode(self)), *_arguments(controls_of(self))])})"


def _wanted(name: str, value: Any) -> str | None:
    """Say what a control takes, if this value is something else."""
    if name in _DICTS:
        nested = name == "recode" and isinstance(value, Mapping)
        valid = all(isinstance(each, Mapping) for each in (value.values() if nested else [value]))
        return None if valid else f"a dict that maps names, such as {_DICTS[name]}"
    if name == "header":
        rows = listed(value)
        valid = bool(rows) and all(type(row) is int and row > 0 for row in rows)
        return None if valid or value == 0 else "a row's number from 1, a list of them, or 0"
    if name == "rows":
        valid = len(listed(value)) == 2 and all(row is None or type(row) is int for row in value)
        return None if valid else "the first and the last row's number, such as (5, 105)"
    if name == "names" and not isinstance(value, list | tuple):
        return "a list, such as ['age', None, 'qx']"
    if name == "decimal" and value not in (".", ","):
        return "'.' or ','"
    if name in ("across", "values", "separator") and not (isinstance(value, str) and value):
        return "a text"
    return "True or False" if name == "dayfirst" and not isinstance(value, bool) else None


def listed(value: Any) -> list[Any]:
    """Return the items of a control that takes one or several."""
    if isinstance(value, list | tuple | range | set):
        return list(value)
    return [] if value is None else [value]


def controls_of(file: File) -> dict[str, Any]:
    """Return the controls that are set."""
    given = {field.name: getattr(file, field.name) for field in fields(file)[1:]}
    return {name: value for name, value in given.items() if value is not None}


def renames_of(file: File) -> Renames:
    """Return the names that `columns=` gives, without the columns that it leaves out."""
    pairs = (file.columns or {}).items()
    return tuple((str(theirs), str(ours)) for theirs, ours in pairs if ours is not None)


def merged(first: Mapping[str, Any], second: Mapping[str, Any]) -> dict[str, Any]:
    """Lay the second controls over the first. Dicts and lists of markers add up."""
    both = {**first, **second}
    for name in first.keys() & second.keys():
        if isinstance(second[name], Mapping):
            both[name] = merged(first[name], second[name])
        elif name in ("missing", "flags"):
            both[name] = listed(first[name]) + listed(second[name])
    return both


def with_defaults(file: File, defaults: Mapping[str, Any]) -> File:
    """Fill in the controls that a file does not set."""
    return replace(file, **merged(defaults, controls_of(file)))


def _arguments(controls: Mapping[str, Any]) -> list[str]:
    return [f"{name}={value!r}" for name, value in controls.items()]


@dataclass(frozen=True)
class Call:
    """A call of `read`: its files, the controls that they share, and how they are joined."""

    files: tuple[File, ...]
    shared: Mapping[str, Any]
    join: str = "exact"

    def mended(self, remedy: Mapping[str, Any]) -> Call:
        """Add an error's remedy, in which "each" holds the controls of single files by position."""
        shared = dict(remedy)
        each, join = shared.pop("each", {}), shared.pop("join", self.join)
        if len(self.files) == 1 and not controls_of(self.files[0]):
            return Call(self.files, merged(self.shared, shared | each.get(0, {})), join)
        files = [
            replace(file, **merged(controls_of(file), each.get(position, {})))
            for position, file in enumerate(self.files)
        ]
        return Call(tuple(files), merged(self.shared, shared), join)

    def __str__(self) -> str:
        files = [
            f"ml.{file!r}" if controls_of(file) else repr(fsdecode(file)) for file in self.files
        ]
        join = {} if self.join == "exact" else {"join": self.join}
        return f"ml.read({', '.join([*files, *_arguments({**self.shared, **join})])})"


def chosen_table(descriptions: list[str], table: int | str | None) -> int:
    """Return the position of a table, given its number from 1 or words from its description."""
    if str(table).isdigit() and 1 <= int(str(table)) <= len(descriptions):
        return int(str(table)) - 1
    matches = [i for i, text in enumerate(descriptions) if str(table).lower() in text.lower()]
    if isinstance(table, str) and len(matches) == 1:
        return matches[0]
    fault = "The tables are unrelated" if table is None else f"table={table!r} picks no one table"
    lines = "".join(f"\n  table={i}: {text[:200]}" for i, text in enumerate(descriptions[:20], 1))
    raise DataError(f"{fault}. Choose from 1 to {len(descriptions)}:{lines}", table=1)
