"""An age-by-year model, compiled for the cells that it is fitted on."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from itertools import product
from typing import Self

import numpy as np

from mortlaw._typing import Array
from mortlaw.data.arrays import (
    Columns,
    TableRows,
    distinct_intervals,
    distinct_rows,
    plain,
    take_rows,
)
from mortlaw.data.cells import Cells
from mortlaw.data.roles import group_names
from mortlaw.design.matrix import unique
from mortlaw.errors import DataError, listing
from mortlaw.estimation.curvature import Curvature, fixed_by_constraints
from mortlaw.estimation.fit import Fit
from mortlaw.estimation.mean_function import Jacobian
from mortlaw.estimation.response import Requirements, Response
from mortlaw.estimation.specification import Options, Specification
from mortlaw.formula import spec
from mortlaw.inference.protocols import HasSchedules
from mortlaw.models.predictor import constraints
from mortlaw.models.predictor.blocks import Block, at_levels, make_blocks, multipliers_of
from mortlaw.models.predictor.conditioning import conditioned, to_reported
from mortlaw.models.predictor.constraints import Constraint
from mortlaw.models.predictor.group_series import SeriesByGroup
from mortlaw.models.predictor.offsets import Baseline
from mortlaw.models.predictor.products import factors_of, oriented
from mortlaw.models.predictor.rates import SurfaceRates, from_link
from mortlaw.tables.lifetable.schedule import Schedule

#: From a block over years or cohorts and each row's level to its coefficients (batch by row).
Lookup = Callable[[Block, Array], Array]
#: A loading is estimated only if this many of its cells, or half as many as any has, have deaths.
_FEWEST_CELLS = 8


class CompiledSurface(Specification, HasSchedules):
    """A linear or bilinear predictor of log m or logit q.

    Attributes
    ----------
    constraints : list of Constraint
        The ones that the estimates obey.
    customary : list of Constraint
        The ones that would only identify, in the customary way.
    unseen, deathless : ndarray
        The coefficients that meet no cell, and those whose cells hold no death, and so have no
        finite estimate.
    groups : list of str
        The covariates that pick out a group.
    thin : ndarray
        The coefficients of products that are held, for want of deaths.
    """

    mean_function: SurfaceRates
    default_plot: str | None

    def __init__(
        self, formula: spec.Formula, cells: Cells, response: Response, options: Options
    ) -> None:
        assert isinstance(formula.model, spec.Predictor)
        self.link, self.preset, self.omega = formula.model.link, formula.model.preset, options.omega
        self.options = {option.name: option.value for option in formula.model.options}
        self.estimator = str(self.options.get("estimator", "trendless"))
        self.own_estimator = self.from_response or self.estimator not in ("trendless", "intrinsic")
        if self.estimator != "trendless" and (formula.effects.terms or formula.clauses):
            raise formula.model.place.error(
                f"estimator={self.estimator} takes no covariates. Fit each group with fit_many."
            )
        if response.quantity == "dx":
            raise DataError("A loss on deaths in a life table needs a law. Use a loss on rates.")
        self.needs = list(_columns(formula, options))
        self.baseline = Baseline.of(formula, cells.columns, options.standard)
        self.baseline.check(cells, response.observed > 0)
        self.ages, self.widths, _ = distinct_intervals(cells.age, cells.width)
        blocks, self.notes = make_blocks(formula, {name: cells[name] for name in self.needs})
        self._check_layout(blocks, cells)
        self.names = unique([name for block in blocks for name in block.names])
        self.default_plot = "effects" if any(block.axis for block in blocks) else None
        self.kinds = ["real"] * len(self.names)

        rates = SurfaceRates.of(blocks, cells.columns, self.link, response.quantity)
        self._to_reported = to_reported(blocks := conditioned(blocks, rates.times))
        if self._to_reported is not None:
            rates = SurfaceRates.of(blocks, cells.columns, self.link, response.quantity)
        self.null = constraints.null_space(rates)
        self.blocks = oriented(rates, self.null)
        rates = replace(rates, blocks=self.blocks, offset=self.baseline.values(cells.columns))
        if options.standard:
            self.years = self.baseline.years(formula)
            if not self._steps_in_age():
                self.intervals = self.baseline.intervals(cells, response.quantity)

        self.groups = group_names(cells, self.needs)
        group = distinct_rows(cells.columns, self.groups, len(cells))[1]
        self.strands, self.factors = (
            SeriesByGroup(rates, group, response.observed > 0),
            factors_of(rates),
        )
        self._count_deaths(rates, response.observed > 0)
        parts = self.null, self.strands, self.factors, self._preferred()
        self.customary = constraints.identify(rates, *parts)
        self._constrain(rates)

    @staticmethod
    def requirements(formula: spec.Formula, options: Options) -> Requirements:
        """Fit the rate that the link is on; under a logit, an open group has none."""
        requirements = replace(
            Specification.requirements(formula, options), columns=_columns(formula, options)
        )
        if isinstance(formula.model, spec.Predictor) and formula.model.link == "logit":
            return replace(requirements, losses=("binomial", "log"), rate="qx", open_below=0)
        return requirements

    def _steps_in_age(self) -> bool:
        """Say whether the formula has rates for the fitted ages alone."""
        designs = {design for block in self.blocks for design, _ in block.multipliers}
        variables = [v for design in designs for v in design.variables.values() if v.name == "age"]
        by_axis = any(block.over in ("age", "cohort") for block in self.blocks)
        return by_axis or any(variable.levels for variable in variables)

    def _count_deaths(self, rates: SurfaceRates, dying: Array) -> None:
        met = rates.times != 0
        seen = np.bincount(rates.index[met], minlength=len(self.names))
        deaths = np.bincount(rates.index[met & dying], minlength=len(self.names))
        self.unseen, self.deathless = seen == 0, (seen > 0) & (deaths == 0)
        # With so few deaths a loading runs off to infinity, and takes the product's scale with it.
        loading = rates.mask([block for block in self.blocks if block.part % 2])
        index = rates.mask([block for block in self.blocks if block.part]) & ~loading
        most = np.concatenate([np.full(len(b.names), seen[b.span].max()) for b in self.blocks])
        fewest = np.minimum(_FEWEST_CELLS, most / 2)
        self.thin = (loading & (seen > 0) & (deaths < fewest)) | (index & self.deathless)

    def _constrain(self, rates: SurfaceRates) -> None:
        self.constraints = self._constraints()
        rows = np.array([each.row for each in self.constraints]).reshape(-1, len(self.names))
        tangents = {at: each.tangent for at, each in enumerate(self.constraints) if each.tangent}
        self.mean_function = replace(rates, constraints=rows, tangents=tangents)

    def unscaled(self) -> SurfaceRates:
        """Return the same rates, with the scale and rotation of products left free."""
        rows = [each.row.copy() for each in self.constraints if not each.loose]
        loadings = [block.span for block in self.blocks if block.part % 2]
        for row, span in product(rows, loadings):
            if (row[span] * self.thin[span]).any():  # held at the average, whatever the scale
                row[span] -= row[span].mean()
        return replace(
            self.mean_function, constraints=np.reshape(rows, (-1, len(self.names))), tangents={}
        )

    def without_cohort_trend(self) -> Self:
        """Return the same model under the constraint of Hunt and Villegas."""
        other = copy(self)
        other.options = self.options | {"cohort_trend": 0}
        other._constrain(self.mean_function)
        return other

    def _preferred(self) -> list[Constraint]:
        return []

    def _constraints(self) -> list[Constraint]:
        chosen, size = list(self.customary), len(self.names)
        if self.estimator == "intrinsic":
            chosen = constraints.intrinsic(self.blocks, self.null, self.strands)
            chosen += [each for each in self.customary if np.count_nonzero(each.row) == 1]
        if "cohort_trend" in self.options:
            for part in {block.part for block in self.blocks if block.over == "cohort"}:
                cohorts = self.strands.to_constrain("cohort", part)
                chosen += [constraints.moment(strand, 1, size) for strand in cohorts]
        thin = self.thin & ~fixed_by_constraints(
            np.reshape([each.row for each in chosen], (-1, size))
        )
        for block in self.blocks:
            usual = 1 / len(block.levels) if block.part % 2 and not block.is_effect else 0
            for element in np.flatnonzero(thin[block.span]):
                chosen.append(constraints.pinned(self.names, block.span.start + element, usual))
        return chosen

    def _check_layout(self, blocks: list[Block], cells: Cells) -> None:
        axes = {block.over for block in blocks}
        if not axes & {"year", "cohort"} or "year" not in cells:
            return
        years = np.unique(np.asarray(cells["year"]))
        needed = 3 if "cohort" in axes else 1 + any(block.part for block in blocks)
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

    def transform_params(self, theta: Array) -> tuple[Array, Array | None]:
        """Return the coefficients of the columns as they were written."""
        return (theta, None) if (matrix := self._to_reported) is None else (matrix @ theta, matrix)

    def untransform_params(self, params: Array) -> Array:
        """Invert `transform_params`."""
        params = np.array(params, float)
        return params if self._to_reported is None else np.linalg.solve(self._to_reported, params)

    def refine_curvature(self, theta: Array, curvature: Curvature) -> Curvature:
        """Doubt loadings that sum to 0: in some saved fits of version 1 they were held there."""
        totals = [each.row @ theta for each in self.constraints if each.loose and each.value]
        return (
            replace(curvature, newton_decrement=np.inf)
            if (np.abs(totals) < 1e-6).any()
            else curvature
        )

    def not_estimable(self, columns: Columns) -> Array:
        """Mark the rows whose rate would rest on a constraint, and not on the data."""
        columns, fitted = self.complete(columns), np.ones(len(columns["age"]), bool)
        for block in self.blocks:
            if block.over == "cohort":  # the others continue their neighbours' line
                fitted &= np.isin(np.asarray(columns["cohort"]), block.levels)
        mask = np.zeros(len(fitted), bool)
        if fitted.any() and self.null.size:
            rates = SurfaceRates.of(self.blocks, take_rows(columns, fitted), self.link, "mx")
            design = rates.design(rates.sides(constraints.general_point(len(self.names))[None])[0])
            drift, size = np.abs(design @ self.null), abs(design) @ np.abs(self.null)
            mask[fitted] = drift.max(axis=1) > 1e-6 * size.max(axis=1) + 1e-9
        return mask

    def complete(self, columns: Columns) -> Columns:
        """Add the columns that the model derives from the others."""
        return columns

    def lookup(self, theta: Array) -> Lookup:
        """Return the fitted coefficients."""
        return lambda block, levels: at_levels(block, theta[:, block.span], levels)

    def sides(self, theta: Array, columns: Columns, lookup: Lookup) -> Array:
        """Return the linear part and each side of each product: batch by part by row."""
        size = len(columns["age"])
        sides = [np.zeros((1, size))] * (max(block.part for block in self.blocks) + 1)
        sides[0] = sides[0] + self.baseline.values(columns)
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
        eta = np.minimum(eta, 50)  # a wild simulated path must not overflow
        force = from_link(eta.reshape(-1, len(age)), self.link, "mx", width)[0]
        return Schedule.of_rates(age, width, force, self.omega, self.mean_function.quantity)

    def schedule(self, fit: Fit, theta: Array, rows: TableRows) -> Schedule:
        """Return some life tables, in which unfitted cohorts continue their neighbours' line."""
        sides = self.sides(theta, self.complete(rows.columns), self.lookup(theta))
        schedule = self.schedule_of(self.mean_function.predictor(sides), rows.age, rows.width)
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
        rates = replace(rates, offset=self.baseline.values(columns))
        return rates.rates(theta), rates.jacobian(theta[0]) if derivatives else None


def _columns(formula: spec.Formula, options: Options) -> dict[str, spec.Place]:
    """Return the columns that a formula reads, with those that pick a standard's rate."""
    keys = [*options.standard.keys, "age"] if options.standard else []
    return formula.columns | {name: formula.place for name in keys if name not in formula.columns}
