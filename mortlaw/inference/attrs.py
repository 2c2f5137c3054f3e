"""Metadata that a returned Series or DataFrame carries in its `attrs`: notes, a law's origin."""

from collections.abc import Iterable
from itertools import chain
from typing import TypeVar

import pandas as pd

Labelled = TypeVar("Labelled", pd.Series, pd.DataFrame)


def with_notes(values: Labelled, *notes: Iterable[str]) -> Labelled:
    """Add notes to the front of `values.attrs["notes"]`, without repeats, and return `values`."""
    existing = values.attrs.get("notes", ())
    values.attrs["notes"] = list(dict.fromkeys(chain(*notes, existing)))
    return values


def with_origin(params: Labelled, origin: float | None) -> Labelled:
    """Record the age at which a law starts in `params.attrs["origin"]`, and return `params`.

    `mortlaw.law` reads it there. An origin of 0 is the default, and is not recorded.
    """
    if origin:
        params.attrs["origin"] = origin
    return params
