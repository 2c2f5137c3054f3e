"""Tables from whatever has rates: data, a life table or a fit."""

from collections.abc import Mapping
from typing import Protocol, runtime_checkable

import pandas as pd

from mortlaw._typing import Data
from mortlaw.errors import MortlawError
from mortlaw.tables.lifetable.table import LifeTable


@runtime_checkable
class Fitted(Protocol):
    """A fit, known by what it can do, since fits are built on this package."""

    def _tables_frame(self) -> pd.DataFrame:
        """Return the fitted rates at the fitted cells, as a tidy frame."""


def as_data(
    source: Data | LifeTable | Fitted,
    columns: Mapping[str, str] | None,
    per: float | None,
    exposure_type: str,
) -> Data:
    """Return data as they are, and the rates of a table or a fit as a frame with its notes."""
    if not isinstance(source, LifeTable | Fitted):
        return source
    if columns or per is not None or exposure_type != "central":
        raise MortlawError(
            "columns=, per= and exposure_type= describe data. Leave them out for a fit or a "
            "LifeTable."
        )
    if isinstance(source, LifeTable):
        return source._noted(pd.DataFrame(source._life.columns()))
    return source._tables_frame().copy(deep=False)
