"""The Linear-Link model: ln m(x, t) = beta(x) ln e(t) + nu(x) k(t)."""

import numpy as np

from mortlaw._typing import Array
from mortlaw.data.arrays import Columns, plain
from mortlaw.data.cells import Cells
from mortlaw.errors import DataError, MortlawError, listing
from mortlaw.estimation.response import Requirements, Response
from mortlaw.estimation.specification import Options
from mortlaw.formula import spec
from mortlaw.models.predictor.constraints import Constraint
from mortlaw.models.predictor.model import PredictorModel
from mortlaw.tables.lifetable.schedule import Schedule
from mortlaw.tables.rates.conventions import force_of

_COVARIATE = "log_e"
#: The most by which k may move a log rate.
_REACH = 30


class CompiledLinearLink(PredictorModel):
    """A surface whose covariate is each year's own life expectancy.

    Attributes
    ----------
    periods, expectancy : ndarray
        The fitted years, and the observed life expectancy of each at age theta.
    observed : Schedule
        Their tables; NaN where a cell is missing.
    """

    from_response = True

    def __init__(
        self, formula: spec.Formula, cells: Cells, response: Response, options: Options
    ) -> None:
        assert isinstance(formula.model, spec.Predictor)
        if formula.effects.terms or formula.clauses or set(cells.keys) - {"year"}:
            raise formula.model.place.error(
                "linearlink fits one population, with no covariates. Select one, or use fit_many."
            )
        self.periods, row = np.unique(np.asarray(cells["year"]), return_inverse=True)
        self.ages, first, column = np.unique(cells.age, return_index=True, return_inverse=True)
        self.widths, self.omega = cells.width[first], options.omega
        theta = {o.name: o.value for o in formula.model.options}.get("theta", self.ages[0])
        if theta not in self.ages:
            raise formula.model.place.error(
                f"theta={theta} is not the start of a fitted age: {listing(map(plain, self.ages))}."
            )
        self.at = int(np.searchsorted(self.ages, theta))
        force = np.full((len(self.periods), len(self.ages)), np.nan)
        force[row, column] = force_of(response.observed, response.quantity, cells.width)
        tables = self.ages, self.widths, force
        # Saved fits of version 1 took the force that q gives for the central rate.
        quantity = "mx" if options.version == 1 else response.quantity
        self.observed = Schedule.of_rates(*tables, self.omega, quantity)
        self.expectancy = self._observed_expectancy()
        with_e = cells.assign(**{_COVARIATE: np.log(self.expectancy)[row]})
        super().__init__(formula, with_e, response, options)
        self.needs = ["age", "year"]
        self.beta, self.nu, self.k = (block.span for block in self.blocks)

    @staticmethod
    def requirements(formula: spec.Formula, options: Options) -> Requirements:
        """Ask for whole tables, and not for the covariate that the model makes itself."""
        requirements = PredictorModel.requirements(formula, options)
        if options.standard:
            raise MortlawError("linearlink gives the rates themselves. Drop standard=.")
        if options.clip:
            raise MortlawError(
                "linearlink needs whole tables, and has no cohort effects. Drop clip=."
            )
        del requirements.columns[_COVARIATE]
        return requirements

    def expectancy_of(self, schedule: Schedule) -> Array:
        """Return each table's life expectancy at age theta."""
        return schedule.whole().read("ex", self.ages[[self.at]], np.zeros(1))[..., 0]

    def _observed_expectancy(self) -> Array:
        """Return each year's life expectancy, closing a table where its old ages run out."""
        age, width = self.ages, self.widths
        expectancy = np.empty(len(self.periods))
        for index, mx in enumerate(self.observed.mx):
            usable = np.isfinite(mx) & (np.isfinite(width) | (mx > 0)) | (age < age[self.at])
            end = len(age) if usable.all() else int(usable.argmin())
            if end < len(age) and (age[end] < 90 or end < self.at + 2):
                raise DataError(
                    f"linearlink needs each year's life expectancy, but age {age[end]:g} is "
                    f"missing in {plain(self.periods[index])}. Leave that year out with years=, or "
                    "fill it."
                )
            table = Schedule.of_rates(age[:end], width[:end], mx[:end], self.omega)
            expectancy[index] = self.expectancy_of(table)
        return expectancy

    def _preferred(self) -> list[Constraint]:
        _, nu, k = self.blocks
        rows = np.zeros((2, k.span.stop))
        rows[0, nu.span], rows[1, k.span] = 1, np.log(self.expectancy)
        return [
            Constraint(f"sum of {nu.name} = 1", rows[0], 1.0, loose=True),
            Constraint(f"sum of {k.name} times ln e = 0, before matching e", rows[1]),
        ]

    def complete(self, columns: Columns) -> Columns:
        """Add each year's log life expectancy."""
        year = self.blocks[2].axis
        assert year
        return columns | {_COVARIATE: np.log(self.expectancy)[year.codes(columns)]}

    def matching(
        self, theta: Array, expectancy: Array, nearest: bool = False
    ) -> tuple[Array, Schedule]:
        """Return the k that gives each life expectancy, or the `nearest`, and its rates."""
        base, nu = theta[..., self.beta] * np.log(expectancy)[:, None], theta[..., self.nu]

        def schedule(k: Array) -> Schedule:
            return self.schedule_of(base + nu * k[:, None], self.ages, self.widths)

        def excess(k: Array) -> Array:
            return self.expectancy_of(schedule(k)) - expectancy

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
        if (missed := ~(np.abs(now) < 1e-6) | (np.abs(k) > _REACH * longest)).any():
            low, high = (np.broadcast_to(sign * _REACH * longest, k.shape) for sign in (-1, 1))
            for _ in range(50):  # by halves: life expectancy falls as k rises
                too_long = excess(middle := (low + high) / 2) > 0
                low, high = np.where(too_long, middle, low), np.where(too_long, high, middle)
            k = np.where(missed, low, k)
            missed = ~(np.abs(excess(k)) < 1e-6)
        if not missed.any():
            return k, schedule(k)
        if not nearest:
            raise DataError(
                "No Linear-Link table has a life expectancy of "
                f"{expectancy[missed.argmax()]:.4g}; the fitted years run from "
                f"{self.expectancy.min():.4g} to {self.expectancy.max():.4g}."
            )
        return k, schedule(k).noting(
            "Some paths reach a life expectancy that no table has, and take the nearest."
        )
