"""What the user or a publisher says about a file, and the call that would say more."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from os import fsdecode
from typing import Any

import pandas as pd

from mortlaw._typing import FilePath
from mortlaw.data.tidy import check_per
from mortlaw.errors import DataError

#: What a control, or each of its rows, must be; and an example.
_TAKES: dict[str, tuple[Any, object]] = {
    "columns": (Mapping, {"Died": "deaths"}),
    "constants": (Mapping, {"sex": "male"}),
    **dict.fromkeys(("header", "rows", "skip"), (int | None, (5, 6))),
    "recode": (Mapping, {"sex": {1: "male", 2: "female"}}),
    "names": (list | tuple, ["age", None, "qx"]),
    **dict.fromkeys(("across", "values", "separator", "encoding"), (str, "a text")),
    "dayfirst": (bool, True),
}


@dataclass(frozen=True)
class File:
    """A path with its own controls, which are those of `read`, for a set of files or for `fit`."""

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

    def __post_init__(self) -> None:
        check_per(self.per, ["qx"])
        for name, (kinds, example) in _TAKES.items():
            value = getattr(self, name)
            items = listed(value) if name in ("header", "rows", "skip") else [value]
            if value is not None and not all(isinstance(item, kinds) for item in items):
                raise DataError(f"{name}= is something like {example!r}, not {value!r}.")
        if self.decimal not in (None, ".", ",") or len(listed(self.rows)) not in (0, 2):
            raise DataError("decimal= is '.' or ',', and rows= the first and last, as in (5, 105).")

    def __fspath__(self) -> str:
        return fsdecode(self.path)


@dataclass(frozen=True)
class Layout:
    """The controls that a publisher's file needs. The user's own come before them."""

    publisher: str = "no known publisher"
    controls: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    #: The population that the title names, which tells several files apart.
    region: str = ""
    #: What is left to do to the tidy frame, given the notes.
    finish: Callable[[pd.DataFrame, list[str]], pd.DataFrame] | None = None


def listed(value: Any) -> list[Any]:
    """Return the items of a control that takes one or several."""
    if isinstance(value, list | tuple | range | set):
        return list(value)
    return [] if value is None else [value]


def controls_of(file: File) -> dict[str, Any]:
    """Return the controls that are set."""
    return {name: x for name, x in vars(file).items() if name != "path" and x not in (None, {})}


def merged(first: Mapping[str, Any], second: Mapping[str, Any]) -> dict[str, Any]:
    """Lay the second controls over the first. Dicts and lists of markers add up."""
    both = {**first, **second}
    for name in first.keys() & second.keys():
        if isinstance(second[name], Mapping):
            both[name] = merged(first[name], second[name])
        elif name in ("missing", "flags", "skip"):
            both[name] = listed(first[name]) + listed(second[name])
    return both


def with_defaults(file: File, defaults: Mapping[str, Any]) -> File:
    """Fill in the controls that a file does not set."""
    return replace(file, **merged(defaults, controls_of(file)))


def mended_call(files: Sequence[File], shared: Mapping[str, Any], remedy: Mapping[str, Any]) -> str:
    """Write a call with an error's remedy, in which "each" has controls by a file's position."""
    shared, arguments = merged(shared, remedy), []
    each = shared.pop("each", {})
    for position, file in enumerate(files):
        own = merged(controls_of(file), each.get(position, {}))
        if len(files) == 1:
            shared, own = merged(shared, own), {}
        words = ", ".join([repr(fsdecode(file)), *(f"{name}={x!r}" for name, x in own.items())])
        arguments.append(f"ml.File({words})" if own else words)
    return f"ml.read({', '.join([*arguments, *(f'{name}={x!r}' for name, x in shared.items())])})"


def chosen_table(descriptions: list[str], table: int | str | None) -> int:
    """Return the position of a table, given its number from 1 or words from its description."""
    if str(table).isdigit() and 1 <= int(str(table)) <= len(descriptions):
        return int(str(table)) - 1
    matches = [i for i, text in enumerate(descriptions) if str(table).lower() in text.lower()]
    if isinstance(table, str) and len(matches) == 1:
        return matches[0]
    lines = "".join(f"\n  table={i}: {text[:200]}" for i, text in enumerate(descriptions[:20], 1))
    raise DataError(f"Pick one table, from 1 to {len(descriptions)}:{lines}", table=1)
