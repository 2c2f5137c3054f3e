"""What a Series or a frame carries along in its `attrs`."""

from collections.abc import Iterable
from itertools import chain
from typing import TypeVar

import pandas as pd

Labelled = TypeVar("Labelled", pd.Series, pd.DataFrame)


def noted(values: Labelled, *notes: Iterable[str]) -> Labelled:
    """Put notes in `attrs["notes"]`, before any that are there."""
    values.attrs["notes"] = list(dict.fromkeys(chain(*notes, values.attrs.get("notes", ()))))
    return values


def with_origin(params: Labelled, origin: float | None) -> Labelled:
    """Have a law's parameters remember an age that it starts from, for `law` to read."""
    if origin:
        params.attrs["origin"] = origin
    return params
