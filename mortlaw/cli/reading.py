"""The controls of `read` as flags: from the shell to a frame, and from a remedy to the shell."""

import argparse
import re
import shlex
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from mortlaw.data import datasets
from mortlaw.data.arrays import plain
from mortlaw.data.parsing.aliases import our_label, our_name
from mortlaw.errors import DataError, counted, listing, suggestion
from mortlaw.readers import frame_and_parts
from mortlaw.readers.controls import File, listed, merged
from mortlaw.readers.parts import Part


def _value(text: str) -> object:
    """Return a number where one is written, and None for nothing."""
    if re.fullmatch(r"-?(0|[1-9]\d*)(\.\d+)?", text):
        return float(text) if "." in text else int(text)
    return text or None


def _pair(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"write NAME=VALUE, not {text!r}")
    return name.strip(), value.strip()


def _setting(text: str) -> dict[str, object]:
    name, value = _pair(text)
    return {name: _value(value)}


def _recoding(text: str) -> dict[str, dict[str, object]]:
    if not (found := re.fullmatch(r"(.*?):(.*)=(.*)", text)):
        raise argparse.ArgumentTypeError(f"write COLUMN:OLD=NEW, not {text!r}")
    return {found[1]: {found[2]: _value(found[3])}}


def _rows(text: str) -> list[int | None]:
    if not re.fullmatch(r"[\d,]+", text):
        raise argparse.ArgumentTypeError(f"write the numbers of rows, as in 5,6, not {text!r}")
    return [int(row) if row else None for row in text.split(",")]


def _names(text: str) -> list[str | None]:
    return [name.replace("\\,", ",") or None for name in re.split(r"(?<!\\),", text)]


#: For each control: how its flag's text is read, an example, and its help.
_CONTROLS: dict[str, tuple[Callable[[str], object], str, str]] = {
    "columns": (_setting, "YOURS=qx", "name a column; YOURS= leaves it out"),
    "names": (_names, "age,,qx", "name the columns by position"),
    "header": (_rows, "4,5", "the rows of names; 0 for none"),
    "rows": (_rows, "6,106", "the first and the last row of data"),
    "skip": (_rows, "7,9", "rows to leave out"),
    "across": (str, "age", "what the headings are"),
    "values": (str, "mx", "what the numbers under such headings are"),
    "constants": (_setting, "sex=male", "a column that the file lacks"),
    "recode": (_recoding, "sex:1=male", "replace a label; sex:9= leaves its rows out"),
    "missing": (lambda text: [text], "TEXT", "what stands for a missing value"),
    "flags": (lambda text: [text], "TEXT", "a mark to take off the end of numbers"),
    "per": (float, "1000", "the lives that rates refer to"),
    "member": (str, "NAME", "a file in an archive"),
    "sheet": (str, "NAME", "a workbook's sheet, or an object of R"),
    "table": (_value, "N", "one of several tables in a file"),
    "encoding": (str, "cp1252", "a text file's encoding"),
    "separator": (str, "MARK", "what parts the fields"),
    "decimal": (str, "MARK", "the decimal mark"),
    "dayfirst": (
        lambda text: {"true": True, "false": False}.get(text.lower(), text),
        "true",
        "whether 01/02/2020 is in February",
    ),
    "join": (str, "common", "leave out the cells that one file lacks"),
}
#: How the other keywords that a message may name are written in the shell.
_OTHERS = {
    "data.query": "--where NAME=VALUE",
    "ages=": "--ages 0-90",
    "years=": "--years 1950-2000",
    "exposure_type=": "--exposure-type",
} | {f"{name}=": f"--{name}" for name in ("improvement", "loss", "clip", "omega", "tail")}


def _flag(control: str) -> str:
    return "--source-table" if control == "table" else f"--{control}"


def _tagged(name: str, read: Callable[[str], object]) -> Callable[[str], tuple[str, object]]:
    def flag(text: str) -> tuple[str, object]:
        return name, read(text)

    flag.__name__ = name  # argparse names it in its errors
    return flag


def add_reading_flags(parser: argparse.ArgumentParser) -> None:
    """Add --where, and a flag for each control; those go into one list, since order matters."""
    keep = "keep these rows; commas list values"
    parser.add_argument(
        "--where", type=_pair, action="append", default=[], metavar="sex=male", help=keep
    )
    group = parser.add_argument_group("reading files")
    one_file = (int, "N", "apply the flags that follow to the Nth file alone; 0 for all again")
    for name, (read, example, about) in (_CONTROLS | {"for": one_file}).items():
        options: dict[str, Any] = {"type": _tagged(name, read), "metavar": example, "help": about}
        group.add_argument(_flag(name), dest="controls", action="append", default=[], **options)


def read(paths: Sequence[str], arguments: argparse.Namespace) -> tuple[pd.DataFrame, list[Part]]:
    """Return the rows that the flags ask for, and the tables that they come from."""
    if len(paths) == 1 and not Path(paths[0]).is_file() and re.fullmatch(r"\w+", paths[0]):
        if paths[0] not in datasets.NAMES:
            raise DataError(
                f"{paths[0]!r} is no file and no bundled data set. "
                f"{suggestion(paths[0], datasets.NAMES)}"
            )
        if arguments.controls:
            flags = listing(_flag(name) for name, _ in arguments.controls)
            warnings.warn(f"A bundled data set is no file, so it needs no {flags}.", stacklevel=1)
        return _where(datasets.load(paths[0]), arguments.where), []
    controls: list[dict[str, Any]] = [{} for _ in range(len(paths) + 1)]
    position = 0
    for name, value in arguments.controls:
        if name != "for":
            at = 0 if name == "join" else position
            controls[at] = merged(controls[at], {name: value})
        elif not 0 <= (position := value) <= len(paths):
            raise DataError(f"--for takes a file's place, from 1 to {len(paths)}, not {value}.")
    files = [File(path, **own) for path, own in zip(paths, controls[1:], strict=True)]
    frame, parts = frame_and_parts(files, controls[0])
    return _where(frame, arguments.where), parts


def _where(frame: pd.DataFrame, conditions: list[tuple[str, str]]) -> pd.DataFrame:
    for name, wanted in conditions:
        if (name := our_name(name, frame.columns)) not in frame:
            raise DataError(f"--where names no column: {name!r}. {suggestion(name, frame.columns)}")
        values = frame[name].map(lambda value: str(plain(value))).astype(str)
        labels = [wanted, *(each.strip() for each in wanted.split(","))]
        keep = values.isin([our_label(name, label, values.unique()) for label in labels])
        if not keep.any():
            raise DataError(
                f"No row has {name}={wanted}; the data have {listing(values.unique())}."
            )
        frame = frame[keep]
    return frame


def understood(frame: pd.DataFrame, parts: list[Part]) -> Iterator[str]:
    """Yield the lines that show what became of each column, and the tidy frame."""
    for part in parts[:10]:
        yield f"{part.source}: {part.layout.publisher}, {counted(len(part.frame), 'row')}"
        pairs = [(theirs, ours) for theirs, ours in part.names.items() if theirs and ours]
        yield from (f"    {theirs} -> {ours}" for theirs, ours in pairs[:20])
        if pairs[20:]:
            yield f"    and {counted(len(pairs) - 20, 'more column')}"
    if parts[10:]:
        yield f"and {counted(len(parts) - 10, 'more table')}"
    yield from ("", frame.to_string(max_rows=10, index=False), "", counted(len(frame), "row"))
    yield from (f"Note: {note}" for note in frame.attrs.get("notes", ()))


def _as_flags(controls: Mapping[str, Any]) -> Iterator[str]:
    def text(value: object) -> str:
        return "" if value is None else str(value)

    for name, value in controls.items():
        if name == "recode":
            words = [f"{x}:{old}={text(new)}" for x in value for old, new in value[x].items()]
        elif isinstance(value, Mapping):
            words = [f"{key}={text(item)}" for key, item in value.items()]
        elif name in ("missing", "flags"):
            words = listed(value)
        else:
            words = [",".join(text(item).replace(",", "\\,") for item in listed(value))]
        for word in words:
            yield from [f"{_flag(name)}={word}"] if word.startswith("-") else [_flag(name), word]


def in_shell_terms(error: Exception, words: Sequence[str], controls: list[tuple[str, Any]]) -> str:
    """Return an error's message, with the command that mends it or the flags that it speaks of."""
    message, remedy = str(error), dict(getattr(error, "remedy", {}))
    seen, _, call = message.rpartition("\n    ml.read(")
    if seen:
        each = remedy.pop("each", {})
        if "ml.File(" not in call and "for" not in dict(controls):
            remedy = merged(remedy, each.pop(0, {}))
        added = ["--for", "0"] if remedy and "for" in dict(controls) else []
        added += _as_flags(remedy)
        for position, own in each.items():
            added += ["--for", str(position + 1), *_as_flags(own)]
        return f"{seen}\n    {shlex.join(['mortlaw', *words, *added])}"
    flags = {f"{name}=": f"{_flag(name)} {about[1]}" for name, about in _CONTROLS.items()} | _OTHERS
    named = [key for key in flags if re.search(rf"(?<![\w-]){re.escape(key)}", message)]
    pairs = ", ".join(f"{key} is {flags[key]}" for key in named)
    return f"{message}\nIn the shell, {pairs}." if named else message
