"""Numbers as people write them: decimal commas, thousands separators and marks for missing."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from numbers import Number

import numpy as np
import pandas as pd

from mortlaw._typing import Array
from mortlaw.data.parsing.vocabulary import clean
from mortlaw.errors import DataError, counted, listing

_OTHER = {".": ",", ",": "."}
_PARTS = {"%": "e-2", "‰": "e-3"}


@dataclass(frozen=True)
class Style:
    """What is known of how a table writes its numbers.

    Attributes
    ----------
    decimal : str or None
        The decimal mark, if the user has named it.
    usual : str or None
        The mark to assume where no number shows it; None refuses to guess.
    missing : tuple of str
        What stands for a missing number, in lower case.
    """

    decimal: str | None = None
    usual: str | None = "."
    missing: tuple[str, ...] = ("", ".")


def number(cell: object, decimal: str = ".") -> float | None:
    """Read one cell under a decimal mark; None if it is no number."""
    if not isinstance(cell, str):
        return float(cell) if isinstance(cell, Number) and not isinstance(cell, bool) else None  # type: ignore[arg-type]
    text = cell.strip() if cell.isascii() and "\0" not in cell else clean(cell)
    match = re.fullmatch(_COMMA if decimal == "," else _POINT, text)
    if not match:
        return float(text) if re.fullmatch(r"(?i)[+-]?inf(inity)?", text) else None
    sign, whole, fraction, suffix = match.groups("")
    digits = whole if whole.isdigit() else re.sub(r"\D", "", whole)
    return float(f"{sign}{digits}.{fraction}{_PARTS.get(suffix.strip(), suffix)}")


def _pattern(decimal: str) -> str:
    whole = rf"\d*|[1-9]\d{{0,2}}(?:[{_OTHER[decimal]} '\u2019]\d{{3}})+"
    return rf"([+-]?)(?=[{decimal}]?\d)({whole})(?:[{decimal}](\d*))?([eE][+-]?\d+| ?[%‰])?"


_POINT, _COMMA = _pattern("."), _pattern(",")


def is_number(cell: object) -> bool:
    """Say whether a cell is a number under either decimal mark."""
    return number(cell) is not None or number(cell, ",") is not None


def whole_if_possible(values: Array) -> Array:
    """Return integers if every value is one."""
    whole = (np.abs(values) < 2**53).all() and (values == np.round(values)).all()
    return values.astype(np.int64) if whole else values


def row_of(column: pd.Series, mask: Array) -> str:
    """Name the first row in `mask`, for a message."""
    return f"row {column.index[int(mask.argmax())]}"


def decimal_mark(columns: Sequence[pd.Series], style: Style, notes: list[str]) -> str:
    """Find the one decimal mark of a table: the first number that allows only one shows it."""
    if style.decimal:
        return style.decimal
    doubtful: tuple[str, Hashable, Hashable, float, float | None] | None = None
    for column in columns:
        for label, cell in zip(column.index, column.to_numpy(object), strict=True):
            if not isinstance(cell, str) or ("." not in cell and "," not in cell):
                continue
            point, comma = number(cell), number(cell, ",")
            if (point is None) != (comma is None):
                return "." if comma is None else ","
            if point is not None and (doubtful is None or ("," not in doubtful[0] and "," in cell)):
                doubtful = cell, label, column.name, point, comma
    if doubtful is None:
        return "."
    cell, label, name, point, comma = doubtful
    place = f"{cell.strip()!r} in row {label} of {name!r}"
    if style.usual is None:
        raise DataError(
            f"{place} may be {point:g} or {comma:g}, and no other number shows which. "
            "Pass decimal='.' or decimal=','.",
            decimal=".",
        )
    if "," in cell:
        notes.append(f"Commas were taken to separate thousands: {place} is {point:g}.")
    return style.usual


def numbers_of(column: pd.Series, decimal: str, style: Style, notes: list[str]) -> Array:
    """Convert a column of text or mixed cells, refusing whatever is no number."""
    cells = column.to_numpy(object)
    if decimal == "." and (plain := plain_numbers(cells)) is not None:
        return plain
    codes, distinct = pd.factorize(cells)
    read = [number(cell, decimal) for cell in distinct]
    marks = {i: clean(distinct[i]) for i, value in enumerate(read) if value is None}
    if strange := {i: mark for i, mark in marks.items() if mark.lower() not in style.missing}:
        place = f"{row_of(column, codes == min(strange))} of the column {column.name!r}"
        raise _no_number(list(strange.values()), place, decimal)
    # A dash often means none rather than unknown, and an error may hide a number.
    if odd := [i for i, mark in marks.items() if mark.startswith(("-", "#"))]:
        where = np.isin(codes, odd)
        notes.append(
            f"Took {listing(repr(marks[i]) for i in odd)} as missing, not as zero, in "
            f"{counted(int(where.sum()), 'cell')} of {column.name!r}, first in "
            f"{row_of(column, where)}."
        )
    return np.array([*read, None], dtype=float)[codes]


def _no_number(texts: list[str], place: str, decimal: str) -> DataError:
    """Say what the first of a column's strange cells looks like."""
    fault = f"{texts[0]!r} in {place} is not a number."
    if is_number(texts[0]):
        return DataError(
            f"{fault} The decimal mark of this table is {decimal!r}: use one throughout."
        )
    flagged = [re.fullmatch(r"[\d.,' ]*\d ?([^\d%‰]+)", text) for text in texts]
    if flagged[0]:
        flags = sorted({match[1] for match in flagged if match})
        return DataError(f"{fault} Correct it, or take its flag off.", flags=flags[:20])
    missing = [text for text, match in zip(texts, flagged, strict=True) if not match]
    return DataError(f"{fault} Correct it, or mark it as missing.", missing=missing[:20])


def plain_numbers(cells: Array) -> Array | None:
    """Convert at C speed where every cell is a plain number."""
    if not set(map(type, cells)) <= {str, float}:
        return None
    try:
        values = cells.astype(float)
    except ValueError:
        return None
    # Python would read "1_0" as ten, and "01" may be a code.
    texts = "\n".join(cell for cell in cells if type(cell) is str)
    return None if re.search(r"_|^ *0\d", texts, re.MULTILINE) else values
