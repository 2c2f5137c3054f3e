"""Upgrade the document of a fit that was saved in version 1 of the format.

That version wrote dates, periods and intervals as text. Their types are recovered from the names of
the parameters, such as `band[T.Interval(1993.0, 2012.0, closed='right')]`.
"""

import re
from collections.abc import Callable
from contextlib import suppress
from datetime import date, datetime, time
from decimal import Decimal
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mortlaw._typing import Level
from mortlaw.notes import Note
from mortlaw.storage.columns import encode_column

#: How each type appears in a parameter's name, and the function that parses its saved text.
_PARSERS: dict[str, Callable[[str], Level]] = {
    "datetime.date(": date.fromisoformat,
    "datetime.time(": time.fromisoformat,
    "datetime.datetime(": datetime.fromisoformat,
    "Decimal(": Decimal,
    "Timestamp(": lambda text: pd.Timestamp(datetime.fromisoformat(text)),
    "Timedelta(": pd.Timedelta,
}
#: The most distinct texts in a column that is parsed; a factor has no more levels than this.
_MOST_LEVELS = 5000
#: The length of the longest text that is parsed.
_LONGEST_TEXT = 200
#: Which ends of an interval are closed, by its brackets.
_CLOSED_ENDS = {"(]": "right", "[)": "left", "[]": "both", "()": "neither"}

STOPPED_SHORT = Note(
    "saved_short_of_optimum",
    "An earlier release of mortlaw made this fit, and stopped before it reached the optimum. The "
    "estimates are shown as they were saved, so they are not the best fit. Fit the model again.",
)


def upgrade(document: dict[str, Any]) -> None:
    """Change a document in place to version 2. Its formula keeps the meaning that it had."""
    document["options"]["version"] = 1
    estimate = document["estimate"]
    param_names = "\n".join(estimate["params"])
    for name, column in document["data"]["columns"].items():
        if name not in param_names:
            continue
        if column["type"] == "category" and column["levels"]["type"] == "object":
            column["levels"] |= _with_original_type(column["levels"]["values"], param_names)
        elif column["type"] == "object":
            typed = _with_original_type(column["values"], param_names)
            column |= typed or _tuples_in_order(column["values"], param_names)
    # Where two coefficients shared a name, one was written over the other.
    if len(estimate["params"]) < len(estimate["theta"]):
        estimate["params"] = estimate["theta"]


def _with_original_type(values: list[Level], param_names: str) -> dict[str, object]:
    """Return a column of texts, encoded as the type that its levels have in `param_names`.

    `param_names` holds the names of all the parameters, one on each line. The result is empty if no
    type turns a text into a level that appears there.
    """
    texts = {value for value in values if isinstance(value, str)}
    if len(texts) > _MOST_LEVELS or any(len(text) > _LONGEST_TEXT for text in texts):
        return {}
    for parse in _parsers_for(param_names):
        try:
            levels = {text: parse(text) for text in texts}
        except (ValueError, ArithmeticError, LookupError, TypeError):
            continue
        if any(f"{level!r}]" in param_names for level in levels.values()):
            parsed = (levels.get(value, value) for value in values)
            return encode_column(np.fromiter(parsed, object, len(values)))
    return {}


def _tuples_in_order(values: list[Level], param_names: str) -> dict[str, object]:
    """Return the texts of tuples, encoded as a categorical in the order of `param_names`.

    The reference level has no parameter, so it comes first. The result is empty for other columns.
    """
    texts = set(values) - {None}
    if not all(isinstance(text, str) and text.startswith("(") for text in texts):
        return {}
    levels = sorted(texts, key=lambda text: (param_names.find(f"{text}]"), text))
    return encode_column(pd.Categorical(values, levels))


def _parsers_for(param_names: str) -> list[Callable[[str], Level]]:
    """Return a parser for each type that appears in the names of the parameters."""
    parsers = [parse for type_name, parse in _PARSERS.items() if type_name in param_names]
    if "Interval(" in param_names:
        parsers.append(_parse_interval)
    for freq in set(re.findall(r"Period\('[^']*', '([^']*)'\)", param_names)):
        parsers.append(partial(pd.Period, freq=freq))
    for zone in set(re.findall(r"tz='([\w/+-]*)'", param_names)):
        parsers.append(partial(pd.Timestamp, tz=zone))
    return parsers


def _parse_interval(text: str) -> pd.Interval:
    """Return the interval that a text such as "(1993.0, 2012.0]" describes."""
    left, right = map(_parse_endpoint, text[1:-1].split(", "))
    closed = _CLOSED_ENDS.get(text[0] + text[-1])
    if not closed:
        raise ValueError("the text is not an interval")
    return pd.Interval(left, right, closed)


def _parse_endpoint(text: str) -> Level:
    """Return one end of an interval: a number, a duration or a time."""
    for parse in (int, float):
        with suppress(ValueError):
            return parse(text)
    return pd.Timedelta(text) if "day" in text else pd.Timestamp(text)
