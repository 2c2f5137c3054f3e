"""One population's deaths and exposure, as a grid of years by ages."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mortlaw._typing import Array
from mortlaw.data.arrays import distinct_intervals
from mortlaw.data.cells import Cells
from mortlaw.estimation.response import Response
from mortlaw.forecasting.statespace.model import places
from mortlaw.tables.rates.conventions import hazard_from_mx, mx_from_hazard

#: The births a year that stand behind rates with no noise to speak of.
_MOST_BIRTHS = 1e7


@dataclass(frozen=True, eq=False)
class History:
    """Every year from the first to the last; a missing cell has no deaths and no exposure.

    Attributes
    ----------
    span : float
        How many years each row of data covers, from the one that labels it.
    """

    age: Array
    width: Array
    years: Array
    deaths: Array
    exposure: Array
    span: float = 1

    @classmethod
    def of(cls, cells: Cells, response: Response, rows: Array) -> "History":
        """Lay out the cells of a mask. Rates get the exposure that their noise implies."""
        age, width, column = distinct_intervals(cells.age[rows], cells.width[rows])
        year = np.asarray(cells["year"], float)[rows]
        row, years = (
            (year - year.min()).round().astype(int),
            np.arange(year.min(), year.max() + 0.5),
        )
        size = central_exposure(cells, response)[rows]
        deaths, exposure = np.zeros((2, len(years), len(age)))
        np.add.at(
            deaths, (row, column), central_rates(cells, response, response.observed)[rows] * size
        )
        np.add.at(exposure, (row, column), size)
        span = float(np.max(cells["year_width"][rows])) if "year_width" in cells else 1
        history = cls(age, width, years, deaths, exposure, span)
        return history if response.loss.counts else history._as_counts()

    @cached_property
    def places(self) -> tuple[Array, Array]:
        """Each interval's mean single age, and how far its log rate follows the log force."""
        recent = np.flatnonzero(self.exposure.any(axis=1))[-10:]
        rates = self.deaths[recent].sum(axis=0) / (self.exposure[recent].sum(axis=0) + 1e-300)
        return places(self.age, self.width, np.where(rates > 0, rates, 1))

    @property
    def x(self) -> Array:
        """Those ages."""
        return self.places[0]

    @property
    def rates(self) -> Array:
        """The central rates; NaN where a cell is missing."""
        return np.divide(
            self.deaths, self.exposure, out=np.nan * self.deaths, where=self.exposure > 0
        )

    def touches(self, years: Collection[float]) -> Array:
        """Mark the rows whose period holds one of some years."""
        since = np.array(list(years))[:, None] - self.years
        return ((since >= 0) & (since < self.span)).any(axis=0)

    def ages(self, kept: Array | slice) -> "History":
        """Keep some ages."""
        counts = self.deaths[:, kept], self.exposure[:, kept]
        return History(self.age[kept], self.width[kept], self.years, *counts, self.span)

    def _as_counts(self) -> "History":
        """Give rates the stationary population that would make them as rough as they are."""
        mean = self.deaths.sum(axis=0) / self.exposure.sum(axis=0)
        years = np.where(np.isinf(self.width), 1 / np.maximum(mean, 0.05), self.width)
        hazard = hazard_from_mx(self.age, years, mean)
        lived = np.maximum(np.exp(hazard / 2 - hazard.cumsum()) * years, 1e-7)
        # The root of a rate has variance 1/(4 exposure). Differences over both years and ages
        # leave four such errors, and next to nothing of what is smooth.
        rough = np.diff(np.diff(np.sqrt(self.rates[self.exposure.any(axis=1)]), axis=0), axis=1)
        squares = (rough**2 * 2 / (1 / lived[1:] + 1 / lived[:-1]))[:, self.age[:-1] > 0]
        squares, births = squares[~np.isnan(squares)], _MOST_BIRTHS
        if len(squares):
            births = 1 / max(
                np.minimum(squares, np.quantile(squares, 0.99)).mean(), 1 / _MOST_BIRTHS
            )
        exposure = births * lived * (self.exposure > 0)
        return replace(self, deaths=np.nan_to_num(self.rates) * exposure, exposure=exposure)


def central_rates(cells: Cells, response: Response, rates: Array) -> Array:
    """Return m from each cell's observed or fitted rate, by the conventions of life tables."""
    if response.quantity == "mx":
        return rates
    if response.quantity == "dx":
        before = np.cumsum(rates) - rates
        rates = rates / (1 - before + before[np.searchsorted(cells.table, cells.table)])
    return mx_from_hazard(cells.age, cells.width, -np.log1p(-np.minimum(rates, 1 - 1e-12)))


def central_exposure(cells: Cells, response: Response) -> Array:
    """Return each cell's person-years, or 1 if there are only rates."""
    return cells.central_exposure if response.loss.counts else np.ones(len(cells))
