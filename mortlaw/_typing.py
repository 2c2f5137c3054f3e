"""Type aliases shared by the whole package."""

from collections.abc import Iterable, Mapping, Sequence
from os import PathLike
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

if TYPE_CHECKING:
    from matplotlib.axes import Axes as Axes
else:  # matplotlib is slow to import, so it is not loaded until a figure is drawn
    Axes = Any

#: A NumPy array of any shape and dtype.
Array: TypeAlias = NDArray[Any]
#: An argument that is one number or several.
Numbers: TypeAlias = float | Sequence[float] | Array | pd.Series
#: The result for a `Numbers` argument: a float for one number, and an array for several.
Values: TypeAlias = float | Array
#: Effective annual rates of interest, or a spot curve that maps terms in years to rates.
Interest: TypeAlias = Numbers | Mapping[float, float]
#: One value of a covariate: a number, a string, a date, or anything else that a column holds.
Level: TypeAlias = Any
#: One value for each of some covariates, by name.
Covariates: TypeAlias = dict[str, Level]
#: The first and the last age or year, both included; None leaves that end open.
Span: TypeAlias = tuple[float | None, float | None] | range
#: The values of a model's parameters, by name or in the model's order.
Params: TypeAlias = Mapping[str, float] | Numbers
#: The years to forecast: their number, the last year, the first and last year, or all of them.
Years: TypeAlias = float | Iterable[float]
#: An ARIMA model's (p, d, q), or "auto" to choose it from the data.
Order: TypeAlias = tuple[int, int, int] | Literal["auto"]
#: A seed or a generator for random draws; None gives different draws each time.
Seed: TypeAlias = int | np.random.Generator | None
#: The path of one file.
FilePath: TypeAlias = str | PathLike[str]
#: A data frame, or a mapping from column names to columns.
Frame: TypeAlias = pd.DataFrame | Mapping[str, object]
#: Data as users pass them: a frame, or the paths of files to read.
Data: TypeAlias = Frame | FilePath | Sequence[FilePath]
#: Axes to draw on, one for each panel, or None for a new figure.
Canvas: TypeAlias = Axes | Sequence[Axes] | Array | None
