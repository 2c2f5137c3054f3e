"""The terms of a formula, as the groups of parameters that a Wald test takes together."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mortlaw._typing import Level


@dataclass(frozen=True, eq=False)
class Term:
    """The parameters that come from one term of a formula.

    Attributes
    ----------
    name : str
        The term as it is written, such as "C(region)" or "sex:age".
    elements : list of int
        The positions of its parameters.
    levels : pandas.DataFrame, optional
        For a factor, its contrasts: the matrix from those parameters to each level's effect.
    has_level : bool
        Whether the parameters include the baseline. The null hypothesis of no effect is then that
        they are all equal, and not that they are all 0.
    """

    name: str
    elements: list[int]
    levels: pd.DataFrame | None = None
    has_level: bool = False

    @classmethod
    def series(
        cls, name: str, elements: Sequence[int], levels: Sequence[Level], has_level: bool
    ) -> "Term":
        """Return the term of a factor that has one parameter for each of its levels."""
        contrasts = pd.DataFrame(np.eye(len(elements)), pd.Index(levels, tupleize_cols=False))
        return cls(name, list(elements), contrasts, has_level)

    def within_model(self, prefix: str, places: dict[int, int]) -> "Term":
        """Return the term within a larger model, with `prefix` before its name.

        `places` maps its elements to their positions there. Those that it lacks were dropped.
        """
        elements = [places[element] for element in self.elements if element in places]
        levels = self.levels if len(elements) == len(self.elements) else None
        name = ".".join(filter(None, (prefix, self.name)))
        return replace(self, name=name, elements=elements, levels=levels)
