"""Reading data on the command line.

This module defines a flag for each keyword of `read`, and reads the files that a command names. It
also rewrites errors for the shell, so that they suggest flags rather than Python keywords.
"""

import argparse
import re
import shlex
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from mortlaw.data import datasets
from mortlaw.data.arrays import python_scalar
from mortlaw.data.parsing.aliases import resolve_column, resolve_label
from mortlaw.errors import DataError, counted, listing, suggestion
from mortlaw.readers import read_frame_and_tables
from mortlaw.readers.controls import File, as_list, merge_controls
from mortlaw.readers.tidying import TidyTable

#: The number of tables that `mortlaw read` describes.
_MAX_TABLES_SHOWN = 10
#: The number of columns that `mortlaw read` lists for each table.
_MAX_COLUMNS_SHOWN = 20


def _parse_value(text: str) -> object:
    """Return a text as a number if it is one, and as None if it is empty. "01" stays a text."""
    if re.fullmatch(r"-?(0|[1-9]\d*)(\.\d+)?", text):
        return float(text) if "." in text else int(text)
    return text or None


def _parse_pair(text: str) -> tuple[str, str]:
    """Return the two sides of NAME=VALUE."""
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"write NAME=VALUE, not {text!r}")
    return name.strip(), value.strip()


def _parse_mapping(text: str) -> dict[str, object]:
    """Return NAME=VALUE as a dict with one item."""
    name, value = _parse_pair(text)
    return {name: _parse_value(value)}


def _parse_recoding(text: str) -> dict[str, dict[str, object]]:
    """Return COLUMN:OLD=NEW in the form of the keyword `recode`."""
    match = re.fullmatch(r"(.*?):(.*)=(.*)", text)
    if not match:
        raise argparse.ArgumentTypeError(f"write COLUMN:OLD=NEW, not {text!r}")
    column, old, new = match.groups()
    return {column: {old: _parse_value(new)}}


def _parse_death_codes(text: str) -> dict[str, list[str | None]]:
    """Return COLUMN=CODE,CODE in the form of the keyword `died`."""
    name, codes = _parse_pair(text)
    return {name: _parse_names(codes)}


def _parse_row_numbers(text: str) -> list[int | None]:
    """Return row numbers that are separated by commas. An omitted number gives None."""
    if not re.fullmatch(r"[\d,]+", text):
        raise argparse.ArgumentTypeError(f"write row numbers such as 5,6, not {text!r}")
    return [int(row) if row else None for row in text.split(",")]


def _parse_names(text: str) -> list[str | None]:
    """Return names that are separated by commas. A comma after a backslash is part of a name."""
    return [name.replace("\\,", ",") or None for name in re.split(r"(?<!\\),", text)]


def _parse_list_item(text: str) -> list[str]:
    """Return a text as a list of one item, to which repeating the flag adds."""
    return [text]


def _parse_boolean(text: str) -> bool | str:
    """Return "true" or "false" as a bool. Any other text is left for `File` to refuse."""
    return {"true": True, "false": False}.get(text.lower(), text)


class _ReadingFlag(NamedTuple):
    """A flag's parser, the example value that its help shows, and its line of help."""

    parse: Callable[[str], object]
    example: str
    help: str


#: The flag for each keyword of `read`.
_CONTROL_FLAGS = {
    "columns": _ReadingFlag(
        _parse_mapping, "YOURS=qx", "give a column a standard name; YOURS= leaves the column out"
    ),
    "names": _ReadingFlag(
        _parse_names, "age,,qx", "name the columns in order; an empty name leaves a column out"
    ),
    "header": _ReadingFlag(
        _parse_row_numbers, "4,5", "the rows with the column names, from 1; 0 if there is no header"
    ),
    "rows": _ReadingFlag(_parse_row_numbers, "6,106", "the first and the last row of data"),
    "skip": _ReadingFlag(_parse_row_numbers, "7,9", "rows to leave out"),
    "across": _ReadingFlag(
        str, "age", "the variable whose values are the column headings of a wide table"
    ),
    "values": _ReadingFlag(
        str, "mx", "the measure in a wide table, or the column that names each row's measure"
    ),
    "constants": _ReadingFlag(_parse_mapping, "sex=male", "add a column with a single value"),
    "recode": _ReadingFlag(
        _parse_recoding, "sex:1=male", "replace a label in a column; sex:9= leaves those rows out"
    ),
    "missing": _ReadingFlag(_parse_list_item, "TEXT", "an entry that stands for a missing value"),
    "flags": _ReadingFlag(_parse_list_item, "TEXT", "a mark to remove from the end of numbers"),
    "per": _ReadingFlag(float, "1000", "the number of lives that the rates refer to"),
    "member": _ReadingFlag(str, "NAME", "the file to read from a zip archive"),
    "sheet": _ReadingFlag(
        str, "NAME", "the sheet to read from a workbook, or the object from an R data file"
    ),
    "table": _ReadingFlag(
        _parse_value, "N", "the table to read from a file, by its number or words from its title"
    ),
    "encoding": _ReadingFlag(str, "cp1252", "the encoding of a text file"),
    "separator": _ReadingFlag(str, "MARK", "the character between the fields of a text file"),
    "decimal": _ReadingFlag(str, "MARK", "the decimal mark: a point or a comma"),
    "dayfirst": _ReadingFlag(
        _parse_boolean, "true", "true if 01/02/2020 is 1 February, false if it is 2 January"
    ),
    "died": _ReadingFlag(
        _parse_death_codes, "status=Death", "a column of lives, and its codes that mean death"
    ),
    "join": _ReadingFlag(str, "common", "when joining files, leave out the cells that one lacks"),
}
#: The flag --for, which has no keyword. In Python, a `File` does the same.
_FOR_FLAG = _ReadingFlag(
    int, "N", "apply the reading flags that follow to the Nth file only; 0 returns to all files"
)
#: The shell's form of the other Python keywords that an error may mention.
_OTHER_FLAGS = {
    "data.query": "--where NAME=VALUE",
    "ages=": "--ages 0-90",
    "years=": "--years 1950-2000",
    "study=": "--study 2015-04-01,2018-03-31",
    "issue=": "--issue COLUMN",
    "id=": "--id COLUMN",
    "amount=": "--amount COLUMN",
    "exposure_type=": "--exposure-type",
    "improvement=": "--improvement",
    "loss=": "--loss",
    "clip=": "--clip",
    "omega=": "--omega",
    "tail=": "--tail",
}


class _FlagsNeededError(DataError):
    """An error in reading files, whose remedy can be added to the command as flags.

    `file_count` is the number of files that the command names.
    """

    def __init__(self, error: DataError, file_count: int) -> None:
        """Copy the message and the remedy of `error`."""
        super().__init__(str(error), **error.remedy)
        self.file_count = file_count


def _flag_name(control: str) -> str:
    """Return the flag for a keyword of `read`. The flag --table is taken: it names an output."""
    return "--source-table" if control == "table" else f"--{control}"


def _named_parser(name: str, parse: Callable[[str], object]) -> Callable[[str], tuple[str, object]]:
    """Return a parser for argparse that gives the pair of `name` and the parsed value."""

    def parse_with_name(text: str) -> tuple[str, object]:
        """Return the name of the control and its value."""
        return name, parse(text)

    parse_with_name.__name__ = name  # argparse shows this name in its errors.
    return parse_with_name


def add_reading_flags(parser: argparse.ArgumentParser) -> None:
    """Add --where, --for and a flag for each keyword of `read` to a parser.

    All but --where are collected as (name, value) pairs in one list, `controls`, because their
    order relative to --for matters.
    """
    parser.add_argument(
        "--where",
        type=_parse_pair,
        action="append",
        default=[],
        metavar="sex=male",
        help="keep only the rows with this value; separate several values with commas",
    )
    group = parser.add_argument_group("reading files")
    for name, flag in (_CONTROL_FLAGS | {"for": _FOR_FLAG}).items():
        group.add_argument(
            _flag_name(name),
            dest="controls",
            action="append",
            default=[],
            type=_named_parser(name, flag.parse),
            metavar=flag.example,
            help=flag.help,
        )


def read_data(
    paths: Sequence[str], arguments: argparse.Namespace
) -> tuple[pd.DataFrame, list[TidyTable]]:
    """Return the rows that a command asks for, and the tables of the files that they come from.

    A single word that is not a file is the name of a bundled data set, which has no such tables.
    """
    if len(paths) == 1 and not Path(paths[0]).is_file() and re.fullmatch(r"\w+", paths[0]):
        frame = _load_bundled(paths[0], arguments.controls)
        return _filter_rows(frame, arguments.where), []

    shared_controls, *file_controls = _controls_by_file(arguments.controls, len(paths))
    files = [File(path, **controls) for path, controls in zip(paths, file_controls, strict=True)]
    try:
        needs_end = getattr(arguments, "study", None) is None
        frame, tables = read_frame_and_tables(files, shared_controls, needs_end)
    except DataError as error:
        if error.remedy:
            raise _FlagsNeededError(error, len(files)) from error
        raise
    return _filter_rows(frame, arguments.where), tables


def _load_bundled(name: str, controls: list[tuple[str, Any]]) -> pd.DataFrame:
    """Return a bundled data set, with a warning if flags for reading files were given."""
    if name not in datasets.NAMES:
        raise DataError(
            f"{name!r} is neither a file nor a bundled data set. {suggestion(name, datasets.NAMES)}"
        )
    if controls:
        flags = listing(_flag_name(control) for control, _ in controls)
        warnings.warn(
            f"{name!r} is a bundled data set, so the flags for reading files were ignored: "
            f"{flags}. Remove them.",
            stacklevel=1,
        )
    return datasets.load(name)


def _controls_by_file(controls: list[tuple[str, Any]], file_count: int) -> list[dict[str, Any]]:
    """Return the controls for all the files, followed by the controls for each file in turn."""
    by_file: list[dict[str, Any]] = [{} for _ in range(file_count + 1)]
    file_number = 0
    for name, value in controls:
        if name == "for":
            if not 0 <= value <= file_count:
                raise DataError(
                    f"--for must be the number of a file, from 1 to {file_count}, or 0 for all the "
                    f"files, not {value}."
                )
            file_number = value
        else:
            target = 0 if name == "join" else file_number  # A join concerns all the files.
            by_file[target] = merge_controls(by_file[target], {name: value})
    return by_file


def _filter_rows(frame: pd.DataFrame, conditions: list[tuple[str, str]]) -> pd.DataFrame:
    """Return the rows that meet every condition of --where, given as (column, values) pairs."""
    for typed_name, wanted in conditions:
        name = resolve_column(typed_name, frame.columns)
        if name not in frame:
            raise DataError(
                f"--where names {name!r}, but the data have no such column. "
                f"{suggestion(name, frame.columns)}"
            )
        values = frame[name].map(lambda value: str(python_scalar(value))).astype(str)
        # The whole text is tried too, because a label may itself contain a comma.
        labels = [wanted, *(label.strip() for label in wanted.split(","))]
        keep = values.isin([resolve_label(name, label, values.unique()) for label in labels])
        if not keep.any():
            raise DataError(f"No row has {name}={wanted}. Choose from: {listing(values.unique())}.")
        frame = frame[keep]
    return frame


def describe_reading(frame: pd.DataFrame, tables: list[TidyTable]) -> Iterator[str]:
    """Yield the lines that `mortlaw read` prints: each column's new name, the frame and notes."""
    for table in tables[:_MAX_TABLES_SHOWN]:
        yield f"{table.source}: {table.layout.publisher}, {counted(len(table.frame), 'row')}"
        renamed = [(old, new) for old, new in table.column_names.items() if old and new]
        for old, new in renamed[:_MAX_COLUMNS_SHOWN]:
            yield f"    {old} -> {new}"
        if len(renamed) > _MAX_COLUMNS_SHOWN:
            yield f"    and {counted(len(renamed) - _MAX_COLUMNS_SHOWN, 'more column')}"
    if len(tables) > _MAX_TABLES_SHOWN:
        yield f"and {counted(len(tables) - _MAX_TABLES_SHOWN, 'more table')}"
    yield ""
    yield frame.to_string(max_rows=10, index=False)
    yield ""
    yield counted(len(frame), "row")
    for note in frame.attrs.get("notes", ()):
        yield f"Note: {note}"


def shell_message(error: Exception, words: Sequence[str], controls: list[tuple[str, Any]]) -> str:
    """Return an error's message, followed by a corrected command or by the flags that it mentions.

    `words` are the arguments of the command, and `controls` are its parsed flags for reading.
    """
    message = str(error)
    if isinstance(error, _FlagsNeededError):
        added_words = _remedy_as_flags(error, uses_for="for" in dict(controls))
        return f"{message}\n    {shlex.join(['mortlaw', *words, *added_words])}"

    shell_forms = {
        f"{name}=": f"{_flag_name(name)} {flag.example}" for name, flag in _CONTROL_FLAGS.items()
    }
    translations = []
    for keyword, shell_form in (shell_forms | _OTHER_FLAGS).items():
        if re.search(rf"(?<![\w-]){re.escape(keyword)}", message):
            translations.append(f"{keyword} is {shell_form}")
    if not translations:
        return message
    return f"{message}\nIn the shell, {', '.join(translations)}."


def _remedy_as_flags(error: _FlagsNeededError, uses_for: bool) -> list[str]:
    """Return the words to add to a command. `uses_for` says whether it has --for already."""
    shared_remedy: dict[str, Any] = dict(error.remedy)
    remedy_by_file = dict(shared_remedy.pop("each", {}))
    if error.file_count == 1 and not uses_for:
        shared_remedy = merge_controls(shared_remedy, remedy_by_file.pop(0, {}))
    words = ["--for", "0"] if shared_remedy and uses_for else []
    words += _controls_as_flags(shared_remedy)
    for position, file_remedy in remedy_by_file.items():
        words += ["--for", str(position + 1), *_controls_as_flags(file_remedy)]
    return words


def _controls_as_flags(controls: Mapping[str, Any]) -> list[str]:
    """Return keywords of `read` as the words of a command line."""
    words = []
    for name, value in controls.items():
        for text in _flag_values(name, value):
            if text.startswith("-"):  # As a separate word, argparse would take it for a flag.
                words.append(f"{_flag_name(name)}={text}")
            else:
                words += [_flag_name(name), text]
    return words


def _flag_values(name: str, value: Any) -> list[str]:
    """Return the value of a keyword as text, with one item for each time its flag is needed."""
    if name == "recode":
        recodings = []
        for column, labels in value.items():
            recodings += [f"{column}:{old}={_as_text(new)}" for old, new in labels.items()]
        return recodings
    if name == "died":
        return [f"{column}={_flag_values('', codes)[0]}" for column, codes in value.items()]
    if isinstance(value, Mapping):
        return [f"{key}={_as_text(item)}" for key, item in value.items()]
    if name in ("missing", "flags"):
        return as_list(value)
    return [",".join(_as_text(item).replace(",", "\\,") for item in as_list(value))]


def _as_text(value: object) -> str:
    """Return a value as it is written in a flag, where None is an empty text."""
    return "" if value is None else str(value)
