"""Convert columns to JSON values and back, keeping the type of each value.

A date, period or interval must come back as what it was, because it may be a level of a factor.
JSON has no such types, so the value is saved as a tag with the arguments of its constructor, as in
`{"date": ["2012-01-01"]}`.
"""

from collections.abc import Callable
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from mortlaw._typing import Array, Level
from mortlaw.data.arrays import Vector, factorize_sorted

#: The NumPy dtype of each type of column that needs no further decoding.
_DTYPES = {"float": "f8", "int": "i8", "bool": "bool", "datetime": "datetime64"}
#: The constructor for each tag.
_CONSTRUCTORS: dict[str, Callable[..., Level]] = {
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


class _UnsupportedType(Exception):
    """A value has a type for which the format has no tag."""


def encode_column(values: Vector | pd.Index) -> dict[str, object]:
    """Return a column as JSON values. Those of an unsupported type become text, in sorted order."""
    if isinstance(values, pd.Categorical):
        try:
            levels = _encode_array(np.asarray(values.categories))
        except _UnsupportedType:
            levels = {"type": "object", "values": list(map(str, values.categories))}
        codes = values.codes.tolist()
        return {"type": "category", "levels": levels, "values": codes, "ordered": values.ordered}
    array = np.asarray(values)
    try:
        return _encode_array(array)
    except _UnsupportedType:
        try:
            ranks, distinct = factorize_sorted(array)
            return encode_column(pd.Categorical.from_codes(ranks, list(map(str, distinct))))
        except (TypeError, ValueError):  # values that cannot be sorted are never a factor
            return {"type": "object", "values": list(map(str, array))}


def _encode_array(array: Array) -> dict[str, object]:
    """Return the type and values of an array. NaN and infinity, which JSON lacks, become text."""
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
    return {"type": "object", "values": [_encode_value(value) for value in array]}


def _encode_value(value: Level) -> object:
    """Return one value of an object column: as it is if JSON has its type, and else tagged."""
    value = value.item() if isinstance(value, np.number | np.bool_ | np.str_) else value
    if pd.isna(value) is True:
        return None
    if type(value) in (str, int, bool) or (isinstance(value, float) and np.isfinite(value)):
        return value
    tag, *arguments = _tag_and_arguments(value)
    return {tag: [_encode_value(argument) for argument in arguments]}


def _tag_and_arguments(value: Level) -> tuple[Level, ...]:
    """Return the tag of a value, followed by the arguments that construct it again."""
    if isinstance(value, pd.Interval):
        return "interval", value.left, value.right, value.closed
    if isinstance(value, pd.Period):
        return "period", value.ordinal, value.freqstr
    if isinstance(value, pd.Timestamp):
        # zoneinfo and pytz keep the name in different attributes. A zone without a name is saved
        # as the offset in the text.
        zone = getattr(value.tz, "key", getattr(value.tz, "zone", None))
        return "timestamp", value.isoformat(), zone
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
    raise _UnsupportedType


def decode_column(column: dict[str, Any]) -> Vector:
    """Return the array or categorical that `encode_column` was given."""
    kind, values = column["type"], column["values"]
    if kind == "category":
        levels = pd.Index(decode_column(column["levels"]), tupleize_cols=False)
        return pd.Categorical.from_codes(values, levels, column.get("ordered", False))
    if kind == "timedelta":
        return np.array(values, "i8").astype(f"m8[{column['unit']}]")
    if kind == "object":
        return np.fromiter(map(_decode_value, values), object, len(values))
    return np.array(values, _DTYPES[kind])


def _decode_value(value: object) -> Level:
    """Return the value that `_encode_value` was given."""
    if isinstance(value, list):
        raise TypeError("a value is a list")
    if not isinstance(value, dict):
        return value
    ((tag, arguments),) = value.items()
    return _CONSTRUCTORS[tag](*map(_decode_value, arguments))
