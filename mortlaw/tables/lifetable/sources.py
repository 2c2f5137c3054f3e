"""Let a function that takes data also take a `LifeTable` or a fitted model."""

from collections.abc import Mapping
from typing import Protocol, runtime_checkable

import pandas as pd

from mortlaw._typing import Data
from mortlaw.errors import MortlawError
from mortlaw.tables.lifetable.table import LifeTable


@runtime_checkable
class Fitted(Protocol):
    """A fitted model. This is a protocol because the class of fits itself imports `tables`."""

    def _tables_frame(self) -> pd.DataFrame:
        """Return the fitted rates at the fitted cells, as a tidy frame with its notes."""


def as_data(
    source: Data | LifeTable | Fitted,
    columns: Mapping[str, str] | None,
    per: float | None,
    exposure_type: str,
) -> Data:
    """Return the rates of a life table or a fit as a new frame with notes. Return data unchanged.

    The other arguments are those of `life_table`. They apply only to data, so for a life table or
    a fit they must have their defaults.
    """
    if not isinstance(source, LifeTable | Fitted):
        return source
    if columns or per is not None or exposure_type != "central":
        raise MortlawError(
            "columns=, per= and exposure_type= apply only to data. Leave them out for a fit or a "
            "LifeTable."
        )
    if isinstance(source, LifeTable):
        return source._attach_notes(pd.DataFrame(source._curve.columns()))
    return source._tables_frame().copy(deep=False)
