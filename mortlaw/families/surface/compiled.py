"""An age-by-year model, compiled for the cells that it is fitted on."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from typing import Self

import numpy as np

from mortlaw._typing import Array
from mortlaw.data.arrays import Columns, TableRows, distinct_intervals, plain
from mortlaw.data.cells import Cells
from mortlaw.errors import DataError, listing
from mortlaw.estimation import Family, Fit, Jacobian, Options, Request, Target
from mortlaw.families.surface import constraints
from mortlaw.families.surface.blocks import Block, make_blocks, multipliers_of
from mortlaw.families.surface.constraints import Constraint
from mortlaw.families.surface.rates import SurfaceRates, from_link
from mortlaw.formula import spec
from mortlaw.tables.schedule import Schedule

#: From a block and each row's level to its coefficients there (batch by row).
Lookup = Callable[[Block, Array], Array]
#: A loading is estimated only if this many of its cells, or half as many as any has, have deaths.
_FEWEST_CELLS = 8


class CompiledSurface(Family):
    """A linear or bilinear predictor of log m or logit q. Its `theta` is what it reports.

    Attributes
    ----------
    constraints : list of Constraint
        The ones that the estimates obey.
    customary : list of Constraint
        The ones that would only identify, in the customary way.
    deathless : ndarray
        The coefficients whose cells hold no death, and so have no finite estimate.
    thin : ndarray
        The coefficients of products that are held, for want of deaths.
    """

    on_cells: SurfaceRates

    def __init__(
        self, formula: spec.Formula, cells: Cells, target: Target, options: Options
    ) -> None:
        assert isinstance(formula.model, spec.Predictor)
        self.link, self.preset, self.omega = formula.model.link, formula.model.preset, options.omega
        self.options = {option.name: option.value for option in formula.model.options}
        self.estimator = str(self.options.get("estimator", "trendless"))
        if self.estimator != "trendless" and (formula.effects.terms or formula.clauses):
            raise formula.model.place.error(
                f"estimator={self.estimator} takes no covariates. Fit each group with fit_many."
            )
        if target.quantity == "dx":
            raise DataError("A loss on deaths in a life table needs a law. Use a loss on rates.")
        self.needs = list(formula.columns)
        self.ages, self.widths, _ = distinct_intervals(cells.age, cells.width)
        self.blocks, self.notes = make_blocks(formula, {n: cells[n] for n in self.needs})
        self._check_layout(cells)
        self.names = [name for block in self.blocks for name in block.names]
        self.kinds = ["real"] * len(self.names)

        rates = SurfaceRates.of(self.blocks, cells.columns, self.link, target.quantity)
        met = rates.times != 0
        seen = np.bincount(rates.index[met], minlength=len(self.names))
        deaths = np.bincount(rates.index[met & (target.observed > 0)], minlength=len(self.names))
        self.deathless = (seen > 0) & (deaths == 0)
        # With so few deaths a loading runs off to infinity, and takes the product's scale with it.
        loading = rates.mask([block for block in self.blocks if block.part % 2])
        index = rates.mask([block for block in self.blocks if block.part]) & ~loading
        fewest = np.minimum(_FEWEST_CELLS, seen[loading].max(initial=0) / 2)
        self.thin = (loading & (deaths < fewest)) | (index & self.deathless)
        self.null = constraints.null_space(rates)
        self.customary = constraints.identify(rates, self.null, ~self.deathless, self._preferred())
        self._constrain(rates)

    @staticmethod
    def request(formula: spec.Formula, options: Options) -> Request:
        """Fit the rate that the link is on; under a logit, an open group has none."""
        request = Family.request(formula, options)
        if isinstance(formula.model, spec.Predictor) and formula.model.link == "logit":
            return replace(request, losses=("binomial", "log"), rate="qx", open_below=0)
        return request

    def _constrain(self, rates: SurfaceRates) -> None:
        self.constraints = self._constraints()
        rows = np.array([each.row for each in self.constraints]).reshape(-1, len(self.names))
        self.on_cells = replace(rates, constraints=rows)

    def without_cohort_trend(self) -> Self:
        """Return the same model under the constraint of Hunt and Villegas."""
        other = copy(self)
        other.options = self.options | {"cohort_trend": 0}
        other._constrain(self.on_cells)
        return other

    def _preferred(self) -> list[Constraint]:
        return []

    def _constraints(self) -> list[Constraint]:
        counted, chosen = ~self.deathless, list(self.customary)
        if self.estimator == "intrinsic":
            chosen = constraints.intrinsic(self.blocks, self.null, counted)
            chosen += [each for each in self.customary if np.count_nonzero(each.row) == 1]
        if "cohort_trend" in self.options:
            cohorts = [block for block in self.blocks if block.over == "cohort"]
            chosen += [constraints.moment(block, 1, counted) for block in cohorts]
        for block in self.blocks:
            usual = 1 / len(block.levels) if block.part % 2 and not block.is_effect else 0
            for element in np.flatnonzero(self.thin[block.span]):
                chosen.append(constraints.pinned(self.names, block.span.start + element, usual))
        return chosen

    def _check_layout(self, cells: Cells) -> None:
        axes = {block.over for block in self.blocks}
        if not axes & {"year", "cohort"} or "year" not in cells:
            return
        years = np.unique(np.asarray(cells["year"]))
        needed = 3 if "cohort" in axes else 1 + any(block.part for block in self.blocks)
        if len(years) < needed:
            raise DataError(
                f"This model needs at least {needed} years, and the data have {len(years)} "
                f"({listing(map(plain, years))}). Add years, or fit a law such as 'gompertz'."
            )
        if "cohort" not in axes:
            return
        widths = np.unique(self.widths[np.isfinite(self.widths)])
        periods = np.unique(cells["year_width"]) if "year_width" in cells else widths[:1]
        steps = np.diff(years.astype(float))
        if len(widths) > 1 or (periods != widths[0]).any() or (steps % widths[0]).any():
            periods = periods if "year_width" in cells else steps[[steps.argmin()]]
            raise DataError(
                "Cohorts need age groups and periods of one length, but the age groups span "
                f"{listing(map(plain, widths))} years and the periods "
                f"{listing(map(plain, periods))}. Regroup the data (five-year ages by five-year "
                "periods, say), leave out the odd groups with ages= or years=, or split the "
                "groups with ungroup()."
            )
        if np.isinf(self.widths).any():
            self.notes.append("The open age group counts as the cohort of its first age.")

    def canonical(self, theta: Array) -> Array:
        """Return the coefficients with the same rates under the customary constraints."""
        if self.estimator != "intrinsic":
            return theta
        rows = np.array([each.row for each in self.customary])
        return theta - theta @ (self.null @ np.linalg.solve(rows @ self.null, rows)).T

    def complete(self, columns: Columns) -> Columns:
        """Add the columns that the model derives from the others."""
        return columns

    def lookup(self, theta: Array) -> Lookup:
        """Return the fitted coefficients; unfitted cohorts continue their neighbours' line."""

        def coefficients(block: Block, levels: Array) -> Array:
            assert block.axis
            values = theta[:, block.span]
            if block.over != "cohort":
                return values[:, block.axis.codes(dict.fromkeys(self.needs, levels))]
            known = np.array(block.levels, float)
            after = np.searchsorted(known, levels).clip(1, len(known) - 1)
            before, reach = after - 1, min(10, len(known) - 1)
            after = np.where(levels < known[0], reach, after)
            before = np.where(levels > known[-1], len(known) - 1 - reach, before)
            share = (levels - known[before]) / (known[after] - known[before])
            return values[:, before] * (1 - share) + values[:, after] * share

        return coefficients

    def sides(self, theta: Array, columns: Columns, lookup: Lookup) -> Array:
        """Return the linear part and each side of each product: batch by part by row."""
        size = len(columns["age"])
        sides = [np.zeros((1, size))] * (max(block.part for block in self.blocks) + 1)
        multipliers = multipliers_of(self.blocks, columns, size)
        for block, times in zip(self.blocks, multipliers, strict=True):
            if block.over in ("year", "cohort"):
                values = lookup(block, np.asarray(columns[block.over]))
            else:
                values = theta[:, block.span][:, block.axis.codes(columns) if block.axis else [0]]
            sides[block.part] = sides[block.part] + values * times
        return np.stack(np.broadcast_arrays(*sides), axis=1)

    def schedule_of(self, eta: Array, age: Array, width: Array) -> Schedule:
        """Return the tables whose predictor is `eta`."""
        force = from_link(eta.reshape(-1, len(age)), self.link, "mx", width)[0]
        return Schedule.of_rates(age, width, force, self.omega, self.on_cells.quantity)

    def schedule(self, fit: Fit, theta: Array, rows: TableRows) -> Schedule:
        """Return some life tables, in which unfitted cohorts continue their neighbours' line."""
        sides = self.sides(theta, self.complete(rows.columns), self.lookup(theta))
        schedule = self.schedule_of(self.on_cells.predictor(sides), rows.age, rows.width)
        known = next((block.levels for block in self.blocks if block.over == "cohort"), None)
        if known and len(unseen := np.setdiff1d(rows.columns["cohort"], known)):
            return schedule.noting(
                f"Cohorts {listing(map(plain, unseen))} were not fitted; they continue their "
                "neighbours' trend."
            )
        return schedule

    def rates(
        self, theta: Array, columns: Columns, which: str, derivatives: bool = False
    ) -> tuple[Array, Jacobian | None]:
        """Return q or m for each row (last axis), and its derivatives for a batch of one."""
        rates = SurfaceRates.of(self.blocks, self.complete(columns), self.link, which)
        return rates.rates(theta), rates.jacobian(theta[0]) if derivatives else None
