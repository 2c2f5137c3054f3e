"""A predictor compiled for the cells that it is fitted on: its matrix, constraints and rates."""

from copy import copy
from dataclasses import replace
from itertools import chain
from typing import Self

import numpy as np

from mortlaw._typing import Array
from mortlaw.data.arrays import (
    Columns,
    TableRows,
    distinct_intervals,
    distinct_rows,
    python_scalar,
    take_rows,
)
from mortlaw.data.cells import Cells
from mortlaw.data.roles import group_names
from mortlaw.design.blocks import Block, Role
from mortlaw.design.estimability import NullSpace, null_space
from mortlaw.design.model_matrix import ModelMatrix, SeriesLookup, sum_of_sides
from mortlaw.design.smooths import SmoothDomain
from mortlaw.design.terms import Term
from mortlaw.design.variables import Variable
from mortlaw.errors import DataError, listing
from mortlaw.estimation.age_aggregation import AgeAggregation, moves_with_age, single_ages
from mortlaw.estimation.curvature import Curvature, fixed_by_constraints
from mortlaw.estimation.fit import Fit
from mortlaw.estimation.mean_function import Jacobian
from mortlaw.estimation.response import Requirements, Response
from mortlaw.estimation.specification import Options, Specification
from mortlaw.formula import spec
from mortlaw.inference.protocols import HasSchedules
from mortlaw.models.predictor import constraints
from mortlaw.models.predictor.coding import code_predictor
from mortlaw.models.predictor.constraints import Constraint, ConstraintKind, constraint_rows
from mortlaw.models.predictor.group_series import SeriesByGroup
from mortlaw.models.predictor.mean import PredictorMean, from_link
from mortlaw.models.predictor.offsets import PredictorOffset
from mortlaw.models.predictor.products import orient_products, product_sets
from mortlaw.notes import Note
from mortlaw.tables.lifetable.schedule import Schedule

#: The axes of the series that a forecast extrapolates.
TIME_AXES = ("year", "cohort")
#: A loading is estimated only if this many of its cells, or half as many as any has, have deaths.
_FEWEST_CELLS_WITH_DEATHS = 8


class CompiledPredictor(Specification, HasSchedules):
    """A predictor of log m or logit q: eta = offset + X b + the sum of products (A b)(B b).

    Attributes
    ----------
    link, preset, estimator : str
        The link; the named model that the formula stands for, if any; and its `estimator=`.
    options : dict
        All the options of that named model.
    ages, widths : ndarray
        The distinct fitted intervals of age.
    coding : Coding
        The model matrix, with the names of its columns.
    offset : PredictorOffset
    null_space : NullSpace
        The directions of `theta` that change no fitted rate, which the constraints remove.
    series : SeriesByGroup
        Each group's series of age, period and cohort effects.
    products : list of ProductSet
    customary : list of Constraint
        The constraints that identify the model in the customary way.
    constraints : list of Constraint
        The constraints that the estimates obey, which an option such as `estimator=` may change.
    without_deaths : ndarray
        A mask of the coefficients whose cells have no deaths, and which have no finite estimate.
    too_few_deaths : ndarray
        A mask of the coefficients of products that are fixed, because few cells have deaths.
    """

    mean_function: PredictorMean

    def __init__(
        self, formula: spec.Formula, cells: Cells, response: Response, options: Options
    ) -> None:
        predictor = formula.model
        assert isinstance(predictor, spec.Predictor)
        self.link, self.preset, self.omega = predictor.link, predictor.preset, options.omega
        self.options = {option.name: option.value for option in predictor.options}
        self.estimator = str(self.options.get("estimator", "trendless"))
        self.own_estimator = self.from_response or self.estimator not in ("trendless", "intrinsic")
        if self.estimator != "trendless" and (formula.effects.terms or formula.clauses):
            raise predictor.place.error(
                f"estimator={self.estimator} cannot be used with covariates. Fit each group "
                "separately with fit_many()."
            )
        if response.quantity == "dx":
            raise DataError(
                "The _dx losses can only fit a law, and this formula is a predictor. Use a loss on "
                "rates, such as loss='log'."
            )
        self.needs = list(_needed_columns(formula, options))
        self.ages, self.widths, _ = distinct_intervals(cells.age, cells.width)

        columns, domain = self._fitted_rows(formula, cells)
        self.offset = PredictorOffset.from_formula(formula, columns, options.standard)
        has_deaths = response.observed > 0
        self.offset.check_deaths(cells, has_deaths)
        self.coding = code_predictor(formula, columns, np.unique(cells.age), domain)
        self.names, self.penalty = self.coding.names, self.matrix.penalty
        self.kinds = ["real"] * len(self.names)
        if not self.coding.full_rank:
            self._check_grid(cells)
        self._find_null_space(columns, response.quantity)

        if options.standard:
            self.years = self.offset.standard_years(formula)
            if not self._has_age_steps():
                intervals = self.intervals
                self.intervals = self.offset.extend_intervals(cells, response.quantity, intervals)

        group = distinct_rows(cells.columns, group_names(cells, self.needs), len(cells))[1]
        if self.aggregation:
            group, has_deaths = group[self.aggregation.cell], has_deaths[self.aggregation.cell]
        self.series = SeriesByGroup(self.mean_function.rows, group, has_deaths)
        self.products = product_sets(self.mean_function.rows)
        self._count_deaths(has_deaths)
        self.customary = [] if self.coding.full_rank else self._identify()
        self._apply_constraints()

    @staticmethod
    def requirements(formula: spec.Formula, options: Options) -> Requirements:
        """Ask for the rate that the link is on. Under a logit, an open group has no such rate."""
        requirements = Specification.requirements(formula, options)
        requirements = replace(requirements, columns=_needed_columns(formula, options))
        if isinstance(formula.model, spec.Predictor) and formula.model.link == "logit":
            return replace(requirements, losses=("binomial", "log"), rate="qx", open_below=0)
        return requirements

    @property
    def matrix(self) -> ModelMatrix:
        """The model matrix."""
        return self.coding.matrix

    @property
    def blocks(self) -> list[Block]:
        """The series and single coefficients of the model matrix."""
        return self.matrix.blocks

    def _fitted_rows(self, formula: spec.Formula, cells: Cells) -> tuple[Columns, SmoothDomain]:
        """Return the rows of the model matrix: single ages if a smooth varies within age groups."""
        if moves_with_age(formula, cells):
            age, width = single_ages(cells, self.omega)
            if np.isinf(cells.width).any():
                age, width = np.append(age, age[-1] + width[-1]), np.append(width, np.inf)
            self.intervals = age, width
            aggregation = AgeAggregation.from_cells(cells, age, width)
            if aggregation.needed:
                self.aggregation = aggregation
                return aggregation.columns, aggregation.smooth_domain(cells)
        return cells.columns, SmoothDomain(cells.columns)

    def _mean_function_for(self, columns: Columns, quantity: str) -> PredictorMean:
        """Return the rates of some rows, as a function of `theta`."""
        offset = self.offset.values(columns)
        return PredictorMean.from_rows(self.matrix, columns, offset, self.link, quantity)

    def _find_null_space(self, columns: Columns, quantity: str) -> None:
        """Set `null_space`, orient the products by it, and set `mean_function`."""
        mean = self._mean_function_for(columns, quantity)
        directions = np.zeros((len(self.names), 0))
        if not self.coding.full_rank:
            rows = mean.rows
            if self.matrix.age_groups is not None:
                rows = self.matrix.evaluate(self.matrix.at_group_starts(columns), rows.size)
            directions = null_space(rows)
            self.coding.matrix = orient_products(self.matrix, directions)
            if self.matrix is not mean.matrix:
                mean = self._mean_function_for(columns, quantity)
        self.null_space = NullSpace(self.matrix, directions)
        self.mean_function = replace(mean, aggregation=self.aggregation)

    def multiplying_factors(self) -> list[Variable]:
        """Return the categorical variables other than axes that multiply a block or a smooth."""
        interactions = [each.interaction for block in self.blocks for each in block.multipliers]
        interactions += [smooth.by[0] for smooth in self.matrix.smooths if smooth.by]
        variables = (factor.variable for each in set(interactions) for factor in each.factors)
        return [variable for variable in variables if variable.levels]

    def _has_age_steps(self) -> bool:
        """Return whether the formula has a separate coefficient for each fitted age or cohort."""
        if any(block.over in ("age", "cohort") for block in self.blocks):
            return True
        return any(variable.name == "age" for variable in self.multiplying_factors())

    def _check_grid(self, cells: Cells) -> None:
        """Refuse too few years for a series over time, and cohorts on an irregular grid."""
        axes = {block.over for block in self.blocks}
        if not axes & set(TIME_AXES) or "year" not in cells:
            return
        years = np.unique(np.asarray(cells["year"]))
        fewest_years = 3 if "cohort" in axes else 2 if self.matrix.side_count > 1 else 1
        if len(years) < fewest_years:
            raise DataError(
                f"This model needs at least {fewest_years} years, and the data have {len(years)} "
                f"({listing(map(python_scalar, years))}). Add years, or fit a law such as "
                "'gompertz'."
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
                f"{listing(map(python_scalar, widths))} years and the periods "
                f"{listing(map(python_scalar, periods))}. Regroup the data (five-year ages by "
                "five-year periods, say), leave out the odd groups with ages= or years=, or split "
                "the groups with ungroup()."
            )
        if np.isinf(self.widths).any():
            text = (
                "The open age group holds many cohorts, but it is given the cohort effect of its "
                "first age. To avoid this approximation, leave the group out with ages=."
            )
            self.coding.notes.append(Note("open_group_cohort", text))

    def _count_deaths(self, has_deaths: Array) -> None:
        """Set `without_deaths` and `too_few_deaths`, given which rows have deaths."""
        entries, matrix = self.mean_function.rows.entries, self.matrix
        of_blocks = (entries.values != 0) & (entries.index < matrix.block_size)
        cells = np.bincount(entries.index[of_blocks], minlength=matrix.size)
        with_deaths = np.bincount(entries.index[of_blocks & has_deaths], minlength=matrix.size)
        self.without_deaths = (cells > 0) & (with_deaths == 0)
        # With so few deaths a loading runs off to infinity, and takes the product's scale with it.
        self.too_few_deaths = matrix.mask(matrix.with_role(Role.INDEX)) & self.without_deaths
        for block in matrix.with_role(Role.LOADING):
            own = block.elements
            fewest = min(_FEWEST_CELLS_WITH_DEATHS, cells[own].max() / 2)
            self.too_few_deaths[own] = (cells[own] > 0) & (with_deaths[own] < fewest)

    def _preferred_constraints(self) -> list[Constraint]:
        """Return the constraints to try before the customary ones."""
        return []

    def _identify(self) -> list[Constraint]:
        """Return the constraints that identify the model in the customary way."""
        customary = constraints.customary_candidates(self.matrix, self.series, self.products)
        candidates = chain(self._preferred_constraints(), customary)
        chosen = constraints.choose_constraints(self.null_space.directions, candidates, self.names)
        return [*chosen, *constraints.centring_beside_smooths(self.matrix, self.series, chosen)]

    def _apply_constraints(self) -> None:
        """Set `constraints` from the customary ones and the options, and put them on the rates."""
        chosen, size = list(self.customary), len(self.names)
        if self.estimator == "intrinsic":
            chosen = constraints.intrinsic_constraints(
                self.matrix, self.null_space.directions, self.series
            )
            chosen += [each for each in self.customary if each.fixes_one_coefficient]
        if "cohort_trend" in self.options:
            for side in {block.side for block in self.blocks if block.over == "cohort"}:
                for series in self.series.to_constrain("cohort", side):
                    chosen.append(constraints.zero_moment_constraint(series, 1, size))
            chosen += constraints.zero_slope_constraints(self.matrix, "cohort")
        to_fix = self.too_few_deaths & ~fixed_by_constraints(constraint_rows(chosen, size))
        for block in self.blocks:
            if block.product:
                is_loading = block.role is Role.LOADING and not block.is_effect
                value = 1 / len(block.levels) if is_loading else 0
                for element in block.elements[to_fix[block.elements]]:
                    chosen.append(constraints.fixed_value_constraint(self.names, element, value))

        self.constraints = chosen
        tangents = {at: each.tangent for at, each in enumerate(chosen) if each.tangent}
        self.mean_function = replace(
            self.mean_function, constraints=constraint_rows(chosen, size), tangents=tangents
        )

    def unnormalised_mean(self) -> PredictorMean:
        """Return the rates under all the constraints except those that normalise the products."""
        kept = [each for each in self.constraints if not each.normalises_product]
        rows = constraint_rows(kept, len(self.names))
        for block in self.matrix.with_role(Role.LOADING):
            for row in rows:
                # A loading that is fixed at the average stays at the average, whatever the scale.
                if (row[block.elements] * self.too_few_deaths[block.elements]).any():
                    row[block.elements] -= row[block.elements].mean()
        return replace(self.mean_function, constraints=rows, tangents={})

    def without_cohort_trend(self) -> Self:
        """Return the same model under the constraint of Hunt and Villegas (2015)."""
        other = copy(self)
        other.options = self.options | {"cohort_trend": 0}
        other._apply_constraints()
        return other

    def under_customary_constraints(self, theta: Array) -> Array:
        """Return the coefficients (last axis) that give the same rates and obey `customary`."""
        if self.estimator != "intrinsic":
            return theta
        rows, null = constraint_rows(self.customary, len(self.names)), self.null_space.directions
        return theta - theta @ (null @ np.linalg.solve(rows @ null, rows)).T

    def transform_params(self, theta: Array) -> tuple[Array, Array | None]:
        """Return the coefficients of the columns as they were written, and their Jacobian."""
        matrix = self.matrix.to_reported
        return (theta, None) if matrix is None else (matrix @ theta, matrix)

    def untransform_params(self, params: Array) -> Array:
        """Return the coefficients of the conditioned columns."""
        params, matrix = np.array(params, float), self.matrix.to_reported
        return params if matrix is None else np.linalg.solve(matrix, params)

    def refine_curvature(self, theta: Array, curvature: Curvature) -> Curvature:
        """Mark loadings that sum to 0 as not converged; version 1 saved some fits in that state."""
        for each in self.constraints:
            if each.kind is ConstraintKind.SCALE and each.value and abs(each.row @ theta) < 1e-6:
                return replace(curvature, newton_decrement=np.inf)
        return curvature

    def terms(self) -> list[Term]:
        """Return the parameters by term. A smooth is not among them: `anova` tests it."""
        return self.coding.terms()

    def tested(self) -> Array:
        """Return a mask of the effects, as opposed to baselines and the coefficients of smooths."""
        in_blocks = np.arange(len(self.names)) < self.matrix.block_size
        return in_blocks & ~self.coding.baselines(self.mean_function.rows)

    @property
    def null_spaces(self) -> list[NullSpace]:
        """The directions that the constraints remove, and those of any dropped columns."""
        return [self.null_space, *filter(None, [self.coding.aliasing])]

    def not_estimable(self, columns: Columns) -> Array:
        """Return a mask of the rows whose rate depends on a constraint or a dropped column."""
        columns = self.with_derived_columns(columns)
        # Cohorts that were not fitted are extrapolated from their neighbours, with a note.
        checked = np.ones(len(columns["age"]), bool)
        if cohorts := self._fitted_cohorts():
            checked = np.isin(np.asarray(self.matrix.at_group_starts(columns)["cohort"]), cohorts)
        mask = np.zeros(len(checked), bool)
        if checked.any():
            rows = take_rows(columns, checked)
            mask[checked] = np.any([each.not_estimable(rows) for each in self.null_spaces], axis=0)
        return mask

    def _fitted_cohorts(self) -> list[float]:
        """Return the cohorts that have a coefficient, or none if there is no such series."""
        return next((block.levels for block in self.blocks if block.over == "cohort"), [])

    def with_derived_columns(self, columns: Columns) -> Columns:
        """Add the columns that the model computes from the others; most models have none."""
        return columns

    def predictor_with(self, theta: Array, columns: Columns, lookup: SeriesLookup) -> Array:
        """Return the predictor (batch by row), with period and cohort effects from `lookup`."""
        sides = self.matrix.side_values(theta, columns, TIME_AXES, lookup)
        sides[:, 0] += self.offset.values(columns)
        return sum_of_sides(sides)

    def schedule_from(self, eta: Array, age: Array, width: Array) -> Schedule:
        """Return the life tables whose predictor is `eta`."""
        force = from_link(eta.reshape(-1, len(age)), self.link, "mx", width)[0]
        return Schedule.from_rates(age, width, force, self.omega, self.mean_function.quantity)

    def schedule(self, fit: Fit, theta: Array, rows: TableRows) -> Schedule:
        """Return some life tables, in which cohorts that were not fitted are extrapolated."""

        def fitted_effects(block: Block, levels: Array) -> Array:
            return series_at(block, block.take(theta), levels)

        eta = self.predictor_with(theta, self.with_derived_columns(rows.columns), fitted_effects)
        schedule = self.schedule_from(eta, rows.age, rows.width)
        if cohorts := self._fitted_cohorts():
            unfitted = np.setdiff1d(self.matrix.at_group_starts(rows.columns)["cohort"], cohorts)
            if len(unfitted):
                text = (
                    f"Cohorts {listing(map(python_scalar, unfitted))} were not fitted. Their "
                    "effects are extrapolated in a straight line from the nearest fitted cohorts, "
                    "so their rates are less certain than the others."
                )
                return schedule.with_notes(Note("cohorts_extrapolated", text))
        return schedule

    def rates(
        self, theta: Array, columns: Columns, which: str, derivatives: bool = False
    ) -> tuple[Array, Jacobian | None]:
        """Return q or m (batch by row), and for a batch of one its Jacobian if that is asked."""
        mean = self._mean_function_for(self.with_derived_columns(columns), which)
        return mean.rates(theta), mean.jacobian(theta[0]) if derivatives else None


def _needed_columns(formula: spec.Formula, options: Options) -> dict[str, spec.Place]:
    """Return the columns that a formula reads, and those that select a standard table's rate."""
    keys = [*options.standard.keys, "age"] if options.standard else []
    return formula.columns | {name: formula.place for name in keys if name not in formula.columns}


def series_at(block: Block, values: Array, levels: Array) -> Array:
    """Return a batch of a block's values at some levels. Only cohorts may lie outside the fit."""
    assert block.axis
    if block.over != "cohort":
        return values[:, block.axis.codes({block.over: levels})]
    return interpolate_series(values, np.array(block.levels, float), levels)


def interpolate_series(values: Array, known: Array, levels: Array) -> Array:
    """Interpolate a batch of series, and extrapolate them at the slope of their last ten steps."""
    steps = min(10, len(known) - 1)
    upper = np.searchsorted(known, levels).clip(1, len(known) - 1)
    lower = np.where(levels > known[-1], len(known) - 1 - steps, upper - 1)
    upper = np.where(levels < known[0], steps, upper)
    share = (levels - known[lower]) / (known[upper] - known[lower])
    return values[:, lower] * (1 - share) + values[:, upper] * share
