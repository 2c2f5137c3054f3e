"""Parse numbers from text, with decimal commas, thousands separators and marks for missing values.

A text such as "1,234" has two readings. So one decimal mark is first chosen for the whole table
(`decimal_mark`), and then each column is converted with it (`parse_numbers`).
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Number

import numpy as np
import pandas as pd

from mortlaw._typing import Array
from mortlaw.data.parsing.vocabulary import clean
from mortlaw.errors import DataError, counted, listing
from mortlaw.notes import Note

#: The exponent that replaces a per cent or per mille sign.
_EXPONENTS = {"%": "e-2", "‰": "e-3"}
#: The most flags or missing-value marks that the remedy of an error proposes.
_MAX_MARKS_PROPOSED = 20


@dataclass(frozen=True)
class NumberFormat:
    """What is known in advance about how a table writes its numbers.

    Attributes
    ----------
    decimal : str or None
        The decimal mark, if the user has given it.
    default_decimal : str or None
        The decimal mark to assume if no number shows which it is. With None, that is an error.
    missing : tuple of str
        The texts, in lower case, that mean a missing number.
    """

    decimal: str | None = None
    default_decimal: str | None = "."
    missing: tuple[str, ...] = ("", ".")


def _number_pattern(decimal: str, thousands: str) -> str:
    """Return a pattern that captures a number's sign, integer part, fraction and suffix.

    The suffix is an exponent, or a per cent or per mille sign. Groups of three digits may be
    separated by `thousands`, a space or an apostrophe.
    """
    integer = rf"\d*|[1-9]\d{{0,2}}(?:[{thousands} '\u2019]\d{{3}})+"
    return rf"([+-]?)(?=[{decimal}]?\d)({integer})(?:[{decimal}](\d*))?([eE][+-]?\d+| ?[%‰])?"


#: A number such as 1,234.5.
_WITH_DECIMAL_POINT = _number_pattern(decimal=".", thousands=",")
#: A number such as 1.234,5.
_WITH_DECIMAL_COMMA = _number_pattern(decimal=",", thousands=".")


def parse_number(cell: object, decimal: str = ".") -> float | None:
    """Return one cell as a float, given the decimal mark, or None if it is not a number."""
    if not isinstance(cell, str):
        if isinstance(cell, Number) and not isinstance(cell, bool):
            return float(cell)  # type: ignore[arg-type]
        return None
    # `clean` is slow, and ordinary ASCII text does not need it.
    text = cell.strip() if cell.isascii() and "\0" not in cell else clean(cell)
    match = re.fullmatch(_WITH_DECIMAL_COMMA if decimal == "," else _WITH_DECIMAL_POINT, text)
    if not match:
        return float(text) if re.fullmatch(r"(?i)[+-]?inf(inity)?", text) else None
    sign, integer, fraction, suffix = match.groups("")
    digits = integer if integer.isdigit() else re.sub(r"\D", "", integer)
    exponent = _EXPONENTS.get(suffix.strip(), suffix)
    return float(f"{sign}{digits}.{fraction}{exponent}")


def is_number(cell: object) -> bool:
    """Return whether a cell is a number, with either a decimal point or a decimal comma."""
    return parse_number(cell) is not None or parse_number(cell, ",") is not None


def whole_if_possible(values: Array) -> Array:
    """Return the values as integers if all of them are whole numbers, and otherwise unchanged."""
    # Beyond 2**53, a float does not hold an integer exactly. NaN also fails this test.
    are_integers = (np.abs(values) < 2**53).all() and (values == np.round(values)).all()
    return values.astype(np.int64) if are_integers else values


def describe_first_row(column: pd.Series, mask: Array) -> str:
    """Return "row" and the label of the first row where `mask` is true, for a message."""
    return f"row {column.index[int(mask.argmax())]}"


def decimal_mark(columns: Sequence[pd.Series], style: NumberFormat, notes: list[str]) -> str:
    """Return the decimal mark, "." or ",", of a table with these columns of numbers as text.

    Unless `style` gives the mark, the first number that is valid with only one mark decides. If
    there is no such number, the style's default is used, and a note on any commas goes in `notes`.
    """
    if style.decimal:
        return style.decimal
    # A number that is valid with both marks, to quote in a message. One with a comma is preferred.
    example = ""
    place = ""
    for column in columns:
        for label, cell in zip(column.index, column.to_numpy(object), strict=True):
            if not isinstance(cell, str) or ("." not in cell and "," not in cell):
                continue
            valid_with_point = parse_number(cell) is not None
            valid_with_comma = parse_number(cell, ",") is not None
            if valid_with_point != valid_with_comma:
                return "." if valid_with_point else ","
            if valid_with_point and (not example or ("," not in example and "," in cell)):
                example = cell
                place = f"{cell.strip()!r} in row {label} of {column.name!r}"
    if not example:
        return "."
    if style.default_decimal is None:
        raise DataError(
            f"{place} may be {parse_number(example):g} or {parse_number(example, ','):g}, and no "
            "other number shows which. Give the decimal mark, with decimal='.' or decimal=','.",
            decimal=".",
        )
    if "," in example:
        text = (
            f"Commas were taken to separate thousands, so {place} is {parse_number(example):g}. If "
            "they are decimal commas, read the file with decimal=','."
        )
        notes.append(Note("commas_separate_thousands", text))
    return style.default_decimal


def parse_numbers(column: pd.Series, decimal: str, style: NumberFormat, notes: list[str]) -> Array:
    """Convert a column of text or mixed cells to floats, given the table's decimal mark.

    The style's marks for a missing value become NaN. Any other text raises a `DataError`.
    """
    cells = column.to_numpy(object)
    if decimal == ".":
        values = plain_numbers(cells)
        if values is not None:
            return values
    codes, distinct = pd.factorize(cells)
    parsed = [parse_number(cell, decimal) for cell in distinct]
    texts = {code: clean(distinct[code]) for code, value in enumerate(parsed) if value is None}
    invalid = {code: text for code, text in texts.items() if text.lower() not in style.missing}
    if invalid:
        place = f"{describe_first_row(column, codes == min(invalid))} of the column {column.name!r}"
        raise _not_a_number_error(list(invalid.values()), place, decimal)
    # A dash often means zero rather than unknown, and a spreadsheet's error may hide a number.
    doubtful = {code: text for code, text in texts.items() if text.startswith(("-", "#"))}
    if doubtful:
        mask = np.isin(codes, list(doubtful))
        text = (
            f"Read {listing(map(repr, doubtful.values()))} as missing, not as zero, in "
            f"{counted(int(mask.sum()), 'cell')} of {column.name!r}; the first is in "
            f"{describe_first_row(column, mask)}. If zero is meant, write 0 there."
        )
        notes.append(Note("marks_read_as_missing", text))
    return np.array([*parsed, None], dtype=float)[codes]


def _not_a_number_error(texts: list[str], place: str, decimal: str) -> DataError:
    """Return the error for a column's invalid texts, with advice that suits the first of them.

    That text, which is at `place`, may use the other decimal mark, may be a number followed by a
    flag such as "12 p", or may be a mark for a missing value.
    """
    fault = f"{texts[0]!r} in {place} is not a number."
    if is_number(texts[0]):
        return DataError(
            f"{fault} The decimal mark of this table is {decimal!r}. Use the same mark in every "
            "number."
        )
    flagged = [re.fullmatch(r"[\d.,' ]*\d ?([^\d%‰]+)", text) for text in texts]
    if flagged[0]:
        flags = sorted({match[1] for match in flagged if match})
        return DataError(
            f"{fault} Correct it, or remove the flag that follows the digits.",
            flags=flags[:_MAX_MARKS_PROPOSED],
        )
    missing = [text for text, match in zip(texts, flagged, strict=True) if not match]
    return DataError(
        f"{fault} Correct it, or mark it as missing.", missing=missing[:_MAX_MARKS_PROPOSED]
    )


def plain_numbers(cells: Array) -> Array | None:
    """Convert an object array to floats quickly; return None if a cell needs `parse_number`."""
    if not set(map(type, cells)) <= {str, float}:
        return None
    try:
        values = cells.astype(float)
    except ValueError:
        return None
    # Python would read "1_0" as ten, and "01" may be a code rather than a number.
    all_text = "\n".join(cell for cell in cells if type(cell) is str)
    return None if re.search(r"_|^ *0\d", all_text, re.MULTILINE) else values
