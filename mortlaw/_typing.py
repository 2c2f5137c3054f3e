"""Type aliases shared by the whole package."""

from collections.abc import Iterable, Mapping, Sequence
from os import PathLike
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

if TYPE_CHECKING:
    from matplotlib.axes import Axes as Axes
else:  # matplotlib waits until a figure is drawn
    Axes = Any

Array: TypeAlias = NDArray[Any]
#: A number or several, and what a function gives for them.
Numbers: TypeAlias = float | Sequence[float] | Array | pd.Series
Values: TypeAlias = float | Array
#: Effective yearly rates, or one spot curve: from terms in years to their rates.
Interest: TypeAlias = Numbers | Mapping[float, float]
#: One value of a covariate: a number, a text, a date, or whatever else a column holds.
Level: TypeAlias = Any
Covariates: TypeAlias = dict[str, Level]
#: The first and the last age or year, both included; None leaves that end open.
Span: TypeAlias = tuple[float | None, float | None] | range
#: Parameters by name, or in their order.
Params: TypeAlias = Mapping[str, float] | Numbers
#: A horizon, a last year, an inclusive pair, or the years themselves.
Years: TypeAlias = float | Iterable[float]
#: An ARIMA model's (p, d, q), or the wish to have it chosen.
Order: TypeAlias = tuple[int, int, int] | Literal["auto"]
Seed: TypeAlias = int | np.random.Generator | None
FilePath: TypeAlias = str | PathLike[str]
Frame: TypeAlias = pd.DataFrame | Mapping[str, object]
Data: TypeAlias = Frame | FilePath | Sequence[FilePath]
#: Axes to draw on, one for each panel, or None for a new figure.
Canvas: TypeAlias = Axes | Sequence[Axes] | Array | None
