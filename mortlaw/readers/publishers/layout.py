"""What a publisher's module says of a grid that it recognises."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from mortlaw.readers.grids import Grid


@dataclass(frozen=True)
class Layout:
    """The controls that a publisher's file needs. The user's own come before them."""

    publisher: str = "no known publisher"
    controls: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    #: The population that the title names, which tells several files apart.
    region: str = ""
    #: The same values as a plain table, where the file is none.
    grid: Grid | None = None
    #: What is left to do to the tidy frame, given the notes.
    finish: Callable[[pd.DataFrame, list[str]], pd.DataFrame] | None = None
