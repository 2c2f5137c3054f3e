"""How the data's cohorts follow from year and age. A user's own column need not be year - age."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mortlaw._typing import Array, Level
from mortlaw.data.arrays import plain
from mortlaw.data.cells import Cells
from mortlaw.data.levels import kind_of
from mortlaw.errors import DataError


@dataclass(frozen=True, eq=False)
class Cohorts:
    """A rule from year and age to cohort, learned from the fitted cells.

    Attributes
    ----------
    offsets : pandas.Series, optional
        By age, what is added to year - age.
    bands : pandas.Series, optional
        Failing that, the cohort of each year of birth.
    is_label : bool
        Whether the column has nothing to do with birth, as when it names the groups of a study.
    """

    offsets: pd.Series | None = None
    bands: pd.Series | None = None
    is_label: bool = False

    @classmethod
    def of(cls, cells: Cells) -> "Cohorts":
        """Learn the rule; it has no offsets and no bands if the cohorts follow none."""
        if "cohort" not in cells or "year" not in cells or kind_of(cells["year"]) not in "iuf":
            return cls(pd.Series([0.0]))
        if cells.lives:
            near = kind_of(cells["cohort"]) in "iuf" and (
                np.abs(cells["year"] - cells.age - cells["cohort"]).max() <= 10
            )
            return cls(pd.Series([0.0])) if near else cls(is_label=True)
        cohort, born = np.asarray(cells["cohort"]), np.asarray(cells["year"], float) - cells.age
        if kind_of(cells["cohort"]) in "iuf":
            by_age = pd.Series((cohort - born).round(9)).groupby(cells.age)
            if (by_age.nunique() == 1).all():
                return cls(by_age.first())
        by_birth = pd.Series(cohort).groupby(born)
        if (by_birth.nunique() == 1).all() and by_birth.first().nunique() > 1:
            return cls(bands=by_birth.first())
        near = kind_of(cells["cohort"]) in "iuf" and np.abs(cohort - born).max() <= 10
        return cls(is_label=not near)

    def _offset(self, age: Array) -> Array:
        assert self.offsets is not None
        at = np.searchsorted(self.offsets.index, age, "right") - 1
        return self.offsets.to_numpy()[at.clip(0)]

    def _known_bands(self) -> pd.Series:
        if self.bands is None:
            raise DataError(
                "The data's 'cohort' does not follow from year and age, so it is not known for "
                "other rows. Predict qx or mx for rows that have it, or fit without that column."
            )
        return self.bands

    def cohort(self, year: Array, age: Array) -> Array:
        """Return the cohort of each year and age."""
        born = np.asarray(year, float) - age
        if self.offsets is not None:
            return born + self._offset(age)
        bands = self._known_bands()
        at = bands.index.get_indexer(born)
        if (at >= 0).all():
            return bands.to_numpy()[at]
        if bands.dtype.kind in "iuf" and bands.nunique() > 1:  # bands of one length go on
            births, levels = bands.index.to_numpy(), bands.to_numpy()
            step, edge = np.diff(np.unique(levels)).min(), np.flatnonzero(np.diff(levels))[0] + 1
            regular = levels[edge] + (np.append(births, born) - births[edge]) // step * step
            if np.allclose(regular[: len(births)], levels, 0, 1e-9):
                return regular[len(births) :]
        raise DataError(
            f"The data give no cohort to those born in {plain(born[at.argmin()])}. Choose another "
            "year, or fit without the 'cohort' column, so that it is year - age."
        )

    def year(self, cohort: Level, age: Array) -> Array:
        """Return the year in which a cohort has each age; a band goes by its middle birth."""
        if self.offsets is not None:
            return np.asarray(cohort, float) + age - self._offset(age)
        bands = self._known_bands()
        births = bands.groupby(bands.to_numpy()).apply(lambda b: b.index[(len(b) - 1) // 2])
        middle = births.reindex(np.broadcast_to(np.asarray(cohort), age.shape)).to_numpy(float)
        if np.isnan(middle).any():
            raise DataError("That cohort is none of the data's, whose 'cohort' groups the births.")
        return middle + age
