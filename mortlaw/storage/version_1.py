"""Bring a fit of format version 1 up to date.

That version wrote dates, periods and intervals as text. The parameters' names still show what they
were, as in `band[T.Interval(1993.0, 2012.0, closed='right')]`.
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
from mortlaw.storage.columns import encode

_READERS: dict[str, Callable[[str], Level]] = {
    "datetime.date(": date.fromisoformat,
    "datetime.time(": time.fromisoformat,
    "datetime.datetime(": datetime.fromisoformat,
    "Decimal(": Decimal,
    "Timestamp(": lambda text: pd.Timestamp(datetime.fromisoformat(text)),
    "Timedelta(": pd.Timedelta,
}
STOPPED_SHORT = (
    "An earlier release made this fit, and stopped short of the optimum of its formula. It opens "
    "as it was saved; fit it again."
)


def upgrade(document: dict[str, Any]) -> None:
    """Change a document in place to version 2. Its formula keeps the meaning that it had."""
    document["options"]["version"] = 1
    estimate = document["estimate"]
    names = "\n".join(estimate["params"])
    for name, column in document["data"]["columns"].items():
        if name not in names:
            continue
        if column["type"] == "category" and column["levels"]["type"] == "object":
            column["levels"] |= _revived(column["levels"]["values"], names)
        elif column["type"] == "object":
            column |= _revived(column["values"], names) or _in_order(column["values"], names)
    if len(estimate["params"]) < len(estimate["theta"]):  # two coefficients shared a name
        estimate["params"] = estimate["theta"]


def _revived(values: list[Level], names: str) -> dict[str, object]:
    """Return a column of texts as the type under which the names show one of them, if any."""
    texts = {value for value in values if isinstance(value, str)}
    if len(texts) > 5000 or any(len(text) > 200 for text in texts):
        return {}
    for read in _readers(names):
        try:
            levels = {text: read(text) for text in texts}
        except (ValueError, ArithmeticError, LookupError, TypeError):
            continue
        if any(f"{level!r}]" in names for level in levels.values()):
            return encode(np.fromiter((levels.get(v, v) for v in values), object, len(values)))
    return {}


def _in_order(values: list[Level], names: str) -> dict[str, object]:
    """Return the texts of tuples as a categorical in the order of the names, and no others."""
    texts = set(values) - {None}
    if not all(isinstance(text, str) and text.startswith("(") for text in texts):
        return {}
    levels = sorted(texts, key=lambda text: (names.find(f"{text}]"), text))
    return encode(pd.Categorical(values, levels))


def _readers(names: str) -> list[Callable[[str], Level]]:
    """Return a reader for each type that the names mention."""
    readers = [read for mention, read in _READERS.items() if mention in names]
    if "Interval(" in names:
        readers.append(_interval)
    for freq in set(re.findall(r"Period\('[^']*', '([^']*)'\)", names)):
        readers.append(partial(pd.Period, freq=freq))
    for zone in set(re.findall(r"tz='([\w/+-]*)'", names)):
        readers.append(partial(pd.Timestamp, tz=zone))
    return readers


def _interval(text: str) -> pd.Interval:
    left, right = (_end(each) for each in text[1:-1].split(", "))
    closed = {"(]": "right", "[)": "left", "[]": "both", "()": "neither"}.get(text[0] + text[-1])
    if not closed:
        raise ValueError("no interval")
    return pd.Interval(left, right, closed)


def _end(text: str) -> Level:
    for read in (int, float):
        with suppress(ValueError):
            return read(text)
    return pd.Timedelta(text) if "day" in text else pd.Timestamp(text)
