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


@dataclass(frozen=True)
class File:
    """A path with its own controls of `read`, for one file of a set or for `fit` to read.

    Examples
    --------
    >>> read(File("D.csv", values="deaths"), File("E.csv", values="exposure"))  # doctest: +SKIP
    """

    path: FilePath
    _: KW_ONLY
    columns: Mapping[str, str | None] = field(default_factory=dict)
    constants: Mapping[str, object] = field(default_factory=dict)
    recode: Mapping[str, Mapping[Any, object]] = field(default_factory=dict)
    names: Sequence[str | None] | None = None
    header: int | Sequence[int] | None = None
    rows: tuple[int | None, int | None] | None = None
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
        for name, (valid, wanted) in _VALID.items():
            if (value := getattr(self, name)) is not None and not valid(value):
                raise DataError(f"{name}= is {wanted}, not {value!r}.")

    def __fspath__(self) -> str:
        return fsdecode(self.path)


def _all(values: Any, kinds: Any) -> bool:
    return all(isinstance(value, kinds) for value in listed(values))


_VALID: dict[str, tuple[Callable[[Any], bool], str]] = {
    "columns": (lambda x: isinstance(x, Mapping), "a dict such as {'Died': 'deaths'}"),
    "constants": (lambda x: isinstance(x, Mapping), "a dict such as {'sex': 'male'}"),
    "recode": (
        lambda x: isinstance(x, Mapping) and _all([*x.values()], Mapping),
        "dicts in a dict",
    ),
    "names": (lambda x: isinstance(x, list | tuple), "a list such as ['age', None, 'qx']"),
    "header": (lambda x: _all(x, int) and min(listed(x), default=-1) >= 0, "rows from 1, or 0"),
    "rows": (lambda x: _all(x, int | None) and len(listed(x)) == 2, "a pair such as (5, 105)"),
    "decimal": (lambda x: x in (".", ","), "'.' or ','"),
    "dayfirst": (lambda x: isinstance(x, bool), "True or False"),
    **dict.fromkeys(("across", "values", "separator"), (lambda x: x and type(x) is str, "a text")),
}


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
        elif name in ("missing", "flags"):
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
