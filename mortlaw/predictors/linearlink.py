"""The Linear-Link model: ln m(x, t) = beta(x) ln e(t) + nu(x) k(t)."""

import numpy as np

from mortlaw._typing import Array
from mortlaw.data.cells import Cells, Columns, plain
from mortlaw.errors import DataError, listing
from mortlaw.formula import spec
from mortlaw.predictors.constraints import Constraint
from mortlaw.predictors.schedule import RateSchedule
from mortlaw.predictors.surface import SurfacePredictor
from mortlaw.predictors.surface_rates import from_link, to_link

_COVARIATE = "log_e"


class LinearLinkPredictor(SurfacePredictor):
    """A surface whose covariate is each year's own life expectancy.

    Attributes
    ----------
    years, expectancy : ndarray
        The fitted years, and the observed life expectancy of each at age theta.
    observed_mx : ndarray
        Years by ages; NaN where a cell is missing.
    """

    def __init__(
        self, formula: spec.Formula, cells: Cells, quantity: str, omega: float, observed: Array
    ) -> None:
        assert isinstance(formula.model, spec.Predictor)
        if formula.effects.terms or formula.clauses or set(cells.keys) - {"year"}:
            raise formula.model.place.error(
                "linearlink fits one population, with no covariates. Select one, or use fit_many."
            )
        self.years, row = np.unique(np.asarray(cells["year"]), return_inverse=True)
        self.ages, first, column = np.unique(cells.age, return_index=True, return_inverse=True)
        self.widths, self.omega = cells.width[first], omega
        theta = {o.name: o.value for o in formula.model.options}.get("theta", self.ages[0])
        if theta not in self.ages:
            raise formula.model.place.error(
                f"theta={theta} is not the start of a fitted age: {listing(map(plain, self.ages))}."
            )
        self.at = int(np.searchsorted(self.ages, theta))
        self.observed_mx = np.full((len(self.years), len(self.ages)), np.nan)
        with np.errstate(divide="ignore"):  # a rate of 0 stays 0
            eta = to_link(observed, "log", quantity, cells.width)
        self.observed_mx[row, column] = from_link(eta, "log", "mx", cells.width)[0]
        self.expectancy = self._observed_expectancy()
        with_e = cells.assign(**{_COVARIATE: np.log(self.expectancy)[row]})
        super().__init__(formula, with_e, quantity, omega, observed)
        self.beta, self.nu, self.k = (block.span for block in self.blocks)

    def _observed_expectancy(self) -> Array:
        """Return each year's life expectancy, closing a table where its old ages run out."""
        age, width = self.table_ages()
        expectancy = np.empty(len(self.years))
        for index, mx in enumerate(self.observed_mx):
            usable = np.isfinite(mx) & (np.isfinite(width) | (mx > 0)) | (age < age[self.at])
            end = len(age) if usable.all() else int(usable.argmin())
            if end < len(age) and age[end] < 90:
                raise DataError(
                    f"linearlink needs each year's life expectancy, but age {age[end]:g} is "
                    f"missing in {plain(self.years[index])}. Leave that year out with years=, or "
                    "fill it."
                )
            table = RateSchedule(age[:end], width[:end], mx[:end], self.omega)
            expectancy[index] = table.expectancy(self.at)
        return expectancy

    def _preferred(self) -> list[Constraint]:
        _, nu, k = self.blocks
        rows = np.zeros((2, k.span.stop))
        rows[0, nu.span], rows[1, k.span] = 1, np.log(self.expectancy)
        return [
            Constraint(f"sum of {nu.name} = 1", rows[0], 1.0),
            Constraint(f"sum of {k.name} times ln e = 0, before matching e", rows[1]),
        ]

    @property
    def needs(self) -> list[str]:
        """The columns that a prediction needs."""
        return ["age", "year"]

    def complete(self, columns: Columns) -> Columns:
        """Add each year's log life expectancy."""
        year = self.blocks[2].axis
        assert year
        return columns | {_COVARIATE: np.log(self.expectancy)[year.codes(columns)]}

    def matching(self, theta: Array, expectancy: Array) -> tuple[Array, RateSchedule]:
        """Solve for the k that gives each target life expectancy; return it and the rates."""
        base, nu = theta[..., self.beta] * np.log(expectancy)[:, None], theta[..., self.nu]

        def schedule(k: Array) -> RateSchedule:
            return RateSchedule(self.ages, self.widths, np.exp(base + nu * k[:, None]), self.omega)

        def excess(k: Array) -> Array:
            return schedule(k).expectancy(self.at) - expectancy

        # The secant method, in steps that change no rate by more than a factor of e.
        longest = 1 / np.abs(nu).max(axis=-1)
        before, k = np.zeros(len(expectancy)), np.zeros(len(expectancy)) + 0.01 * longest
        was, now = excess(before), excess(k)
        for _ in range(60):
            if not (moving := (np.abs(now) > 1e-9) & (now != was)).any():
                break
            step = np.divide(now * (k - before), now - was, out=np.zeros_like(k), where=moving)
            before, was, k = k, now, k - np.clip(step, -longest, longest)
            now = excess(k)
        if (missed := ~(np.abs(now) < 1e-6)).any():
            raise DataError(
                "No Linear-Link table has a life expectancy of "
                f"{expectancy[missed.argmax()]:.4g}; the fitted years run from "
                f"{self.expectancy.min():.4g} to {self.expectancy.max():.4g}."
            )
        return k, schedule(k)
