"""Convert between calendar year and birth cohort, in the same way as the fitted data do.

By default the cohort is year - age. But a user's own `cohort` column may be shifted from that, may
group the years of birth into bands, or may have nothing to do with birth. Predictions and
forecasts for new years must follow the same rule as that column.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mortlaw._typing import Array, Level
from mortlaw.data.arrays import python_scalar
from mortlaw.data.cells import Cells
from mortlaw.data.levels import dtype_kind
from mortlaw.errors import DataError, listing

#: A `cohort` column that is further than this many years from year - age is not a year of birth.
_MAX_DISTANCE_FROM_BIRTH = 10


@dataclass(frozen=True, eq=False)
class CohortRule:
    """The rule that gives the cohort from year and age, inferred from the fitted cells.

    At most one of `offsets` and `bands` is set. If neither is, the cohorts follow no rule.

    Attributes
    ----------
    offsets : pandas.Series, optional
        The value of cohort - (year - age), indexed by age.
    bands : pandas.Series, optional
        The cohort, indexed by year - age.
    is_label : bool
        Whether the column has nothing to do with birth, as when it names the groups of a study.
    """

    offsets: pd.Series | None = None
    bands: pd.Series | None = None
    is_label: bool = False

    @classmethod
    def from_cells(cls, cells: Cells) -> "CohortRule":
        """Infer the rule from the cells. It is year - age unless they have both of the columns."""
        year_minus_age = cls(offsets=pd.Series([0.0]))
        if "cohort" not in cells or "year" not in cells or dtype_kind(cells["year"]) not in "iuf":
            return year_minus_age
        birth_year = np.asarray(cells["year"], float) - cells.age
        cohort = np.asarray(cells["cohort"])
        is_numeric = dtype_kind(cells["cohort"]) in "iuf"
        near_birth = is_numeric and np.abs(cohort - birth_year).max() <= _MAX_DISTANCE_FROM_BIRTH
        if cells.lives:
            return year_minus_age if near_birth else cls(is_label=True)

        if is_numeric:
            offsets_by_age = pd.Series((cohort - birth_year).round(9)).groupby(cells.age)
            if (offsets_by_age.nunique() == 1).all():
                return cls(offsets=offsets_by_age.first())
        cohorts_by_birth = pd.Series(cohort).groupby(birth_year)
        if (cohorts_by_birth.nunique() == 1).all() and cohorts_by_birth.first().nunique() > 1:
            return cls(bands=cohorts_by_birth.first())
        return cls(is_label=not near_birth)

    def cohort(self, year: Array, age: Array) -> Array:
        """Return the cohort for each pair of year and age, or raise a `DataError` if unknown."""
        birth_year = np.asarray(year, float) - age
        if self.offsets is not None:
            return birth_year + self._offset_at(age)
        bands = self._require_bands()
        positions = bands.index.get_indexer(birth_year)
        if (positions >= 0).all():
            return bands.to_numpy()[positions]
        extended = _extrapolate_bands(bands, birth_year)
        if extended is None:
            unknown_year = python_scalar(birth_year[positions.argmin()])
            raise DataError(
                f"The data give no cohort to people born in {unknown_year}. Choose another year, "
                "or fit without the 'cohort' column, so that the cohort is year - age."
            )
        return extended

    def year(self, cohort: Level, age: Array) -> Array:
        """Return the calendar year in which a cohort reaches each age.

        A band of several years of birth is represented by its middle year.
        """
        if self.offsets is not None:
            return np.asarray(cohort, float) + age - self._offset_at(age)
        bands = self._require_bands()
        middle_years = bands.groupby(bands.to_numpy()).apply(
            lambda band: band.index[(len(band) - 1) // 2]
        )
        cohorts = np.broadcast_to(np.asarray(cohort), age.shape)
        birth_year = middle_years.reindex(cohorts).to_numpy(float)
        if np.isnan(birth_year).any():
            raise DataError(
                "The data's 'cohort' column groups the years of birth, and the cohort that you "
                f"asked for is not one of its groups. Choose from: {listing(middle_years.index)}."
            )
        return birth_year + age

    def _offset_at(self, age: Array) -> Array:
        """Return the offset of the nearest fitted age at or below each age, or of the youngest."""
        assert self.offsets is not None
        positions = np.searchsorted(self.offsets.index, age, "right") - 1
        return self.offsets.to_numpy()[positions.clip(0)]

    def _require_bands(self) -> pd.Series:
        """Return `bands`, or raise a `DataError` if the cohorts follow no rule."""
        if self.bands is None:
            raise DataError(
                "The data's 'cohort' column does not follow from year and age, so the cohort of "
                "other rows is unknown. Predict qx or mx for rows that have a 'cohort' column, or "
                "fit without that column."
            )
        return self.bands


def _extrapolate_bands(bands: pd.Series, birth_year: Array) -> Array | None:
    """Return the band of any year of birth, if the bands are numeric and equally long, or None."""
    if bands.dtype.kind not in "iuf" or bands.nunique() <= 1:
        return None
    known_years = bands.index.to_numpy()
    known_bands = bands.to_numpy()
    length = np.diff(np.unique(known_bands)).min()
    # The first band may be incomplete, so count from the start of the second.
    second = np.flatnonzero(np.diff(known_bands))[0] + 1
    years_after = np.append(known_years, birth_year) - known_years[second]
    regular_bands = known_bands[second] + years_after // length * length
    if not np.allclose(regular_bands[: len(known_years)], known_bands, rtol=0, atol=1e-9):
        return None
    return regular_bands[len(known_years) :]
