"""Standard populations: the weight of each group of ages."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd

from mortlaw._typing import Array, Level
from mortlaw.data import datasets
from mortlaw.data.parsing.ages import intervals_of
from mortlaw.errors import DataError, check_choice
from mortlaw.tables.rates.building import refuse


@dataclass(frozen=True, eq=False)
class Population:
    """Adjoining groups of ages, and their weights in any unit.

    Attributes
    ----------
    age, weight : ndarray
    end : float
        Where the last group ends; NaN if it was given by its start alone.
    """

    age: Array
    weight: Array
    end: float

    @classmethod
    def of(cls, population: str | pd.Series | Mapping[Level, float]) -> "Population":
        """Read a standard's name, or weights by the start or the label of each group."""
        if isinstance(population, str):
            return _named(population)
        given = pd.Series(population if isinstance(population, pd.Series | Mapping) else {})
        if given.empty or given.index.nlevels > 1:
            raise DataError(
                "population= takes 'esp2013', 'who2000', or a Series of weights by age alone, "
                "such as data.groupby('age').exposure.sum()."
            )
        age, width = intervals_of(pd.Series(given.index.astype(str), name="population"), [])
        order = np.argsort(age)
        age, width = age[order], width[order]
        weight = pd.to_numeric(given, errors="coerce").to_numpy(float, na_value=np.nan)[order]
        refuse(
            age,
            ~((weight >= 0) & (weight < np.inf) & (age >= 0)),
            "The population's weight is missing or negative",
            "Correct it.",
        )
        refuse(
            age[:-1],
            (np.diff(age) == 0) | (abs(np.diff(age) - width[:-1]) > 1e-9),
            "The population's groups overlap or leave a gap",
            "Give each age to one group; a weight of 0 leaves a group out.",
        )
        return cls(age, weight, age[-1] + width[-1])


@cache
def _named(name: str) -> Population:
    frame = datasets.load("standard_populations")
    check_choice("population", name, frame["population"].unique())
    return Population.of(frame[frame["population"] == name].set_index("age")["weight"])
