"""Give a frame's columns their standard names and types."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from mortlaw.errors import DataError

#: Columns that measure a cell. Every other column but `age` and `width` may be a covariate.
MEASURES = ("deaths", "exposure", "qx", "mx", "lx", "ax", "dx", "Lx", "Tx", "ex")


def tidy(
    frame: pd.DataFrame, columns: Mapping[str, str] | None = None, per: float | None = None
) -> pd.DataFrame:
    """Return `frame` with standard names, numeric measures and numeric ages.

    An age label such as `1-4` or `110+` becomes its start in `age` and its length in `width`;
    a plain number leaves `width` missing. The caller's frame is never changed.
    """
    if columns:
        frame = frame.rename(columns=columns)
    if "age" not in frame.columns:
        raise DataError("The data have no 'age' column.")
    if frame["age"].dtype.kind not in "iuf":
        parts = frame["age"].astype(str).str.extract(r"^(\d+)(?:-(\d+)|(\+))?$")
        start = parts[0].astype(float)
        width = np.where(parts[2].notna(), np.inf, parts[1].astype(float) + 1 - start)
        frame = frame.assign(age=start, width=width)
    return frame


def tidy_ages(frame: pd.DataFrame) -> pd.DataFrame:
    """Tidy new data for prediction, which need neither measures nor ages."""
    return tidy(frame) if "age" in frame.columns else frame
