"""The terms of a formula, as the groups of parameters that a Wald test takes together."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mortlaw._typing import Level


@dataclass(frozen=True, eq=False)
class Term:
    """Some parameters that come from one term.

    Attributes
    ----------
    name : str
        As it is written, such as "C(region)" or "sex:age".
    elements : list of int
        Their positions.
    levels : pandas.DataFrame, optional
        For a factor, a row for each level, which gives its effect from those parameters.
    has_level : bool
        Whether they carry the baseline too, so that no effect means equal and not 0.
    """

    name: str
    elements: list[int]
    levels: pd.DataFrame | None = None
    has_level: bool = False

    @classmethod
    def series(cls, name: str, elements: range, levels: Sequence[Level], has_level: bool) -> "Term":
        """Return the term of a parameter for each level."""
        coding = pd.DataFrame(np.eye(len(elements)), pd.Index(levels, tupleize_cols=False))
        return cls(name, list(elements), coding, has_level)

    def under(self, prefix: str, places: dict[int, int]) -> "Term":
        """Return the term with a longer name, and with the elements that have new places."""
        elements = [places[at] for at in self.elements if at in places]
        levels = self.levels if len(elements) == len(self.elements) else None
        name = ".".join(filter(None, (prefix, self.name)))
        return replace(self, name=name, elements=elements, levels=levels)
