"""Columns as JSON, so that a level comes back as the date, period or interval that it was."""

from collections.abc import Callable
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from mortlaw._typing import Array, Level
from mortlaw.data.arrays import Vector, codes_of

_TYPES = {"float": "f8", "int": "i8", "bool": "bool", "datetime": "datetime64"}
#: From the tag of a value that JSON has no type for, to what makes it from its parts.
_MAKERS: dict[str, Callable[..., Level]] = {
    "float": float,
    "decimal": Decimal,
    "date": date.fromisoformat,
    "time": time.fromisoformat,
    "datetime": datetime.fromisoformat,
    "timestamp": lambda text, zone: (
        pd.Timestamp(text).tz_convert(zone) if zone else pd.Timestamp(text)
    ),
    "timedelta": timedelta,
    "duration": pd.Timedelta,
    "period": lambda ordinal, freq: pd.Period(ordinal=ordinal, freq=freq),
    "interval": pd.Interval,
    "tuple": lambda *parts: parts,
}


class _Unknown(Exception):
    """A value of a type that the format does not have."""


def encode(values: Vector | pd.Index) -> dict[str, object]:
    """Return a column as plain data. Values of other types become text, in the same order."""
    if isinstance(values, pd.Categorical):
        try:
            levels = _encode(np.asarray(values.categories))
        except _Unknown:
            levels = {"type": "object", "values": list(map(str, values.categories))}
        codes = values.codes.tolist()
        return {"type": "category", "levels": levels, "values": codes, "ordered": values.ordered}
    try:
        return _encode(array := np.asarray(values))
    except _Unknown:
        try:
            ranks, distinct = codes_of(array)
            return encode(pd.Categorical.from_codes(ranks, list(map(str, distinct))))
        except (TypeError, ValueError):  # with no order, it is no factor of the model
            return {"type": "object", "values": list(map(str, array))}


def _encode(array: Array) -> dict[str, object]:
    if array.dtype.kind == "f":
        numbers = [value if np.isfinite(value) else str(value) for value in array.tolist()]
        return {"type": "float", "values": numbers}
    if array.dtype.kind in "iub":
        return {"type": "bool" if array.dtype.kind == "b" else "int", "values": array.tolist()}
    if array.dtype.kind == "M":
        return {"type": "datetime", "values": array.astype(str).tolist()}
    if array.dtype.kind == "m":
        unit = np.datetime_data(array.dtype)[0]
        return {"type": "timedelta", "unit": unit, "values": array.astype("i8").tolist()}
    return {"type": "object", "values": [_tagged(value) for value in array]}


def _tagged(value: Level) -> object:
    value = value.item() if isinstance(value, np.number | np.bool_ | np.str_) else value
    if pd.isna(value) is True:
        return None
    if type(value) in (str, int, bool) or (isinstance(value, float) and np.isfinite(value)):
        return value
    tag, *parts = _parts(value)
    return {tag: [_tagged(part) for part in parts]}


def _parts(value: Level) -> tuple[Level, ...]:
    if isinstance(value, pd.Interval):
        return "interval", value.left, value.right, value.closed
    if isinstance(value, pd.Period):
        return "period", value.ordinal, value.freqstr
    if isinstance(value, pd.Timestamp):  # a zone with no name is in the text, as an offset
        return (
            "timestamp",
            value.isoformat(),
            getattr(value.tz, "key", getattr(value.tz, "zone", None)),
        )
    if isinstance(value, pd.Timedelta):
        return "duration", value.isoformat()
    if isinstance(value, timedelta):
        return "timedelta", value.days, value.seconds, value.microseconds
    if type(value) in (date, time, datetime):
        return type(value).__name__, value.isoformat()
    if type(value) in (float, Decimal):
        return type(value).__name__.lower(), str(value)
    if type(value) is tuple:
        return "tuple", *value
    raise _Unknown


def decode(column: dict[str, Any]) -> Vector:
    """Invert `encode`."""
    kind, values = column["type"], column["values"]
    if kind == "category":
        levels = pd.Index(decode(column["levels"]), tupleize_cols=False)
        return pd.Categorical.from_codes(values, levels, column.get("ordered", False))
    if kind == "timedelta":
        return np.array(values, "i8").astype(f"m8[{column['unit']}]")
    if kind == "object":
        return np.fromiter(map(_untagged, values), object, len(values))
    return np.array(values, _TYPES[kind])


def _untagged(value: object) -> Level:
    if isinstance(value, list):
        raise TypeError("a value is a list")
    if not isinstance(value, dict):
        return value
    ((tag, parts),) = value.items()
    return _MAKERS[tag](*map(_untagged, parts))
