"""Files in, a tidy frame out."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from mortlaw.data.columns import tidy
from mortlaw.errors import DataError

__all__ = ["as_frame", "read"]


def read(
    *paths: Any, columns: Mapping[str, str] | None = None, per: float | None = None
) -> pd.DataFrame:
    """Read plain CSV files into a tidy frame."""
    return tidy(pd.concat([pd.read_csv(path) for path in paths], ignore_index=True), columns, per)


def as_frame(
    data: Any, columns: Mapping[str, str] | None = None, per: float | None = None
) -> pd.DataFrame:
    """Return the tidy frame of a frame, a dict of columns, a path or several paths."""
    if isinstance(data, pd.DataFrame):
        return tidy(data, columns, per)
    if isinstance(data, Mapping):
        return tidy(pd.DataFrame(data), columns, per)
    if isinstance(data, list | tuple):
        return read(*data, columns=columns, per=per)
    if isinstance(data, str) or hasattr(data, "__fspath__"):
        return read(data, columns=columns, per=per)
    raise DataError(f"The data must be a DataFrame or a path, not {type(data).__name__}.")
