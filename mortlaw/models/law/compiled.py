"""Compile a law's formula for the fitted cells, and give its rates and life tables for any rows.

`models/law/__init__.py` defines the term "covariate pattern".
"""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from mortlaw._typing import Array
from mortlaw.data.arrays import Columns, TableRows, distinct_rows, format_key
from mortlaw.data.cells import Cells
from mortlaw.data.spells import ENTRY
from mortlaw.data.units import MAX_HUMAN_AGE, age_unit
from mortlaw.design.smooths import SmoothDomain
from mortlaw.design.variables import PINNED_YEAR
from mortlaw.errors import DataError, MortlawError
from mortlaw.estimation.age_aggregation import AgeAggregation, moves_with_age, single_ages
from mortlaw.estimation.fit import Fit
from mortlaw.estimation.response import Requirements, Response
from mortlaw.estimation.specification import Options, Specification
from mortlaw.formula import spec
from mortlaw.inference.protocols import HasSchedules, HasSpellRates
from mortlaw.laws.composite import LawParameter, compose
from mortlaw.laws.dual import value_of
from mortlaw.laws.registry import LAWS
from mortlaw.models.law.evaluation import AgeCurves, CellGrid
from mortlaw.models.law.parameters import ParameterMap
from mortlaw.models.law.patterns import PatternDesign
from mortlaw.models.law.rates import AggregatedRates, ChainedRates, LawRates, LifeRates
from mortlaw.models.law.tail import KannistoTail
from mortlaw.tables.lifetable.schedule import Schedule

#: Kannisto's law can close a table only if the fitted ages reach at least this age.
_YOUNGEST_CLOSURE_AGE = 50
#: A covariate that lies this many times its own range from 0, as a calendar year may, is remote.
#: The law's parameters at 0 are then meaningless, even if they give a better fit.
REMOTE_DISTANCE = 20


class CompiledLaw(Specification, HasSchedules, HasSpellRates):
    """A law's formula, set up for the ages and covariates of the data but not for their deaths.

    Attributes
    ----------
    law : Composite
        The tree of laws.
    parameter_map : ParameterMap
        The layout of `theta`.
    patterns, pattern_count : dict, int
        The covariates of each fitted covariate pattern, and the number of patterns.
    cell_pattern : ndarray of int
        Each cell's pattern. An age group under a smooth in age has the pattern of its first age.
    first_age, omega : float
        The first fitted age, and the limiting age of life tables.
    two_stage : bool
        Whether the fit uses Chang's two-stage method.
    joint_rates : LawRates
        The mean function of the ordinary fit. It differs from `mean_function` in a two-stage fit.
    unsmoothed : CompiledLaw or None
        The same model without its smooths, whose estimate is the start of the search.
    """

    mean_function: LawRates
    origin: float

    def __init__(
        self, formula: spec.Formula, cells: Cells, response: Response, options: Options
    ) -> None:
        assert not isinstance(formula.model, spec.Predictor)
        self.omega = options.omega
        self.two_stage = options.two_stage
        self.first_age = float(cells.age.min())
        self.law = compose(formula.model, self.first_age, options.version, age_unit(cells.age))
        self.origin = self.law.origin
        self.from_response = self.law.on_observed_survival
        #: For each mixture of a two-stage fit, the positions of the weights to rescale to sum to 1.
        self._rescaled_weights: list[list[int]] = []
        if self.two_stage:
            self._rescaled_weights = [list(mixture.weights) for mixture in self.law.mixtures]
            self.law = self.law.with_unconstrained_weights()
        self._check_supported(formula)

        # A law on observed survival differs between tables even if it has no covariates.
        table_keys = cells.keys if self.from_response else ()
        self.needs = sorted({*formula.columns, *table_keys}, key=lambda n: (n == "year", n))
        columns = cells.columns
        smooth_domain = SmoothDomain(cells.columns)
        if moves_with_age(formula, cells) and not cells.lives:
            self.intervals = single_ages(cells, self.omega)
            aggregation = AgeAggregation.from_cells(cells, *self.intervals)
            if aggregation.needed:
                self.aggregation = aggregation
                columns = aggregation.columns
                smooth_domain = aggregation.smooth_domain(cells)
        self.patterns, pattern, count = distinct_rows(columns, self.needs, len(columns["age"]))
        self.pattern_count = count
        self.cell_pattern = pattern[self.aggregation.first] if self.aggregation else pattern

        self.parameter_map = ParameterMap(
            formula=formula,
            law=self.law,
            fitted_data={name: columns[name] for name in self.needs},
            patterns=self.patterns,
            pattern_count=count,
            options=options,
            max_distance=_max_distance_from_zero(cells, options),
            smooth_domain=smooth_domain,
        )
        self.names = self.parameter_map.names
        self.kinds = self.parameter_map.kinds
        self.penalty = self.parameter_map.penalty
        self.mean_function = self._mean_function(cells, columns, pattern, response, options)
        self.closure_age = self._closure_age(cells, options.tail)

        self.joint_rates: LawRates = self.mean_function
        if self.two_stage:
            joint_options = replace(options, two_stage=False)
            self.joint_rates = type(self)(formula, cells, response, joint_options).joint_rates
        self.unsmoothed: CompiledLaw | None = None
        if self.penalty and not self.penalty.mask.all():
            self.unsmoothed = type(self)(_without_smooths(formula), cells, response, options)

    @staticmethod
    def requirements(formula: spec.Formula, options: Options) -> Requirements:
        """Return what a law needs of the data, and refuse a standard table.

        A law is fitted to q where there is a choice. A compiled law can be reused for other data
        of the same shape until a law is registered.
        """
        if options.standard:
            raise MortlawError(
                "standard= is for a predictor, such as 'log(m) ~ sex + age', because a law gives "
                "the rates itself. To compare a law with a table, use actual_expected()."
            )
        default_losses = "poisson", "relative"
        registered_laws = tuple(LAWS.values())
        return Requirements(
            formula.columns,
            default_losses,
            "qx",
            options.omega,
            registered_laws,
            not options.two_stage,
        )

    def _check_supported(self, formula: spec.Formula) -> None:
        """Refuse data from before the law's origin, and smooths where they cannot be fitted."""
        if self.origin > self.first_age:
            raise DataError(
                f"The law starts at age {self.origin:g}, but the data start at age "
                f"{self.first_age:g}. Lower origin=, or leave out the younger ages with ages=."
            )
        if formula.has_smooths and (self.two_stage or self.from_response):
            option = "method='two-stage'" if self.two_stage else "survival=observed"
            raise formula.place.error(
                f"A fit with {option} takes no smooths. Remove the smooths, or that option."
            )

    def _mean_function(
        self, cells: Cells, columns: Columns, pattern: Array, response: Response, options: Options
    ) -> LawRates:
        """Return the kind of mean function that suits the data.

        `columns` and `pattern` describe the cells, or their single ages if they are aggregated.
        """
        if cells.lives and self.from_response:
            raise DataError(
                "survival=observed needs a table, and these data are individual lives. Make a "
                "table with exposures(lives)."
            )
        observed = self._observed_cum_hazard(cells, pattern) if self.from_response else None
        if cells.lives:
            age, width = cells[ENTRY], cells["exposure"]
        else:
            age, width = columns["age"], self._finite_widths(columns["age"], columns["width"])
        rates = LawRates(
            law=self.law,
            design=self.parameter_map.design_at(self.patterns, self.pattern_count),
            theta_index=self.parameter_map.theta_index,
            lower=self.parameter_map.lower,
            upper=self.parameter_map.upper,
            pattern_rank=self.parameter_map.pattern_rank,
            pattern=pattern,
            age=age,
            width=width,
            quantity=response.quantity,
            observed_cum_hazard=observed,
        )

        same_table = np.diff(cells.table) == 0
        changes_with_age = np.diff(self.cell_pattern)[same_table].any()
        if response.quantity == "dx" and changes_with_age and options.version > 1:
            after_gap = same_table & ~np.isclose(np.diff(cells.age), cells.width[:-1])
            cells.raise_where(
                np.append(False, after_gap),
                "With covariates that change with age, the _dx losses need consecutive ages, but "
                "there is a gap before the interval",
                "Use a loss on q. Or, if the missing age was left out by a weight of 0, give it a "
                "small weight.",
            )
            return ChainedRates.from_rates(rates, table=cells.table)
        if self.aggregation:
            return AggregatedRates.from_rates(rates, aggregation=self.aggregation)
        return LifeRates.from_rates(rates) if cells.lives else rates

    def _observed_cum_hazard(self, cells: Cells, pattern: Array) -> Array:
        """Return each table's cumulative hazard by year of age from the origin, padded with NaN."""
        shape = self.pattern_count, int(cells.age.max() - self.origin) + 2
        cum_hazard = np.full(shape, np.nan)
        yearly = -np.log1p(-cells.probability())
        for _, rows in cells.tables():
            count = rows.stop - rows.start
            expected_ages = self.origin + np.arange(count)
            cells.take(rows).raise_where(
                (cells.age[rows] != expected_ages) | (cells.width[rows] != 1),
                "survival=observed needs consecutive single ages from the origin on, but there is "
                "a gap or an age group",
                "Supply every single age, or use 'reliability' without survival=observed.",
            )
            cum_hazard[pattern[rows.start], : count + 1] = np.append(0, np.cumsum(yearly[rows]))
        return cum_hazard

    def _closure_age(self, cells: Cells, tail: str | None) -> float:
        """Return the age from which Kannisto's law replaces this law, or infinity if it does not.

        By default it does so only for a mixture with an inverse Weibull, whose tail is too heavy.
        """
        end = (cells.age + cells.width)[np.isfinite(cells.width)].max(initial=0)
        ages_suffice = _YOUNGEST_CLOSURE_AGE <= end <= MAX_HUMAN_AGE and end - self.first_age >= 3
        possible = ages_suffice and not self.from_response
        if tail == "kannisto":
            if self.from_response:
                raise MortlawError(
                    "tail='kannisto' cannot be used with survival=observed. Remove one of them."
                )
            if not possible:
                raise MortlawError(
                    "tail='kannisto' needs at least three years of age, ending between "
                    f"{_YOUNGEST_CLOSURE_AGE} and {MAX_HUMAN_AGE}, but the fitted ages run from "
                    f"{self.first_age:g} to {end:g}. Fit such ages, or leave out tail=."
                )
            return float(end)
        has_inverse_weibull = any(single.law.name == "invweibull" for single in self.law.singles)
        if tail is None and possible and self.law.mixtures and has_inverse_weibull:
            return float(end)
        return np.inf

    @property
    def law_parameters(self) -> tuple[LawParameter, ...]:
        """The law's parameters, followed by the multiplier of the hazard if there is one."""
        return self.parameter_map.links.parameters

    @property
    def time_column(self) -> str | None:
        """The covariate that stands for time: that of a time curve, or else "year", or None."""
        for effects in self.parameter_map.effects.values():
            for factor in effects.factors:
                if isinstance(factor, spec.TimeCurve):
                    return factor.column
        return "year" if "year" in self.needs else None

    @cached_property
    def years(self) -> tuple[float, float] | None:  # type: ignore[override]
        """The first and last year for which the model gives rates without a forecast."""
        if "year" not in self.needs:
            return None
        year = np.asarray(self.patterns["year"], float)
        curves = [design.carriere_curve for design in self.parameter_map.designs.values()]
        origins = [curve.origin for curve in curves if curve and curve.name == "year"]
        first = max(origins, default=year.min())
        return first, year.max() if self.parameters_by_level("year") else np.inf

    def transform_params(self, theta: Array) -> tuple[Array, Array]:
        """Return the reported parameters at one `theta`, and their Jacobian in `theta`."""
        return self.parameter_map.transform_params(theta)

    def untransform_params(self, params: Array) -> Array:
        """Return the `theta` of some reported parameters."""
        return self.parameter_map.untransform_params(params)

    def pattern_values(self, theta: Array) -> Array:
        """Return the law parameters (columns) of the fitted patterns (rows) at one `theta`."""
        return self.mean_function.design.values(theta[None])[0][0]

    def describe_pattern(self, pattern: int) -> str:
        """Return a fitted pattern as "sex=male, year=1980", or "" if there are no covariates."""
        return format_key({name: values[pattern] for name, values in self.patterns.items()})

    def parameters_by_level(self, name: str) -> list[int]:
        """Return the positions of the law parameters with a value for each level of a column."""
        designs = self.parameter_map.designs
        return [position for position, design in designs.items() if design.is_categorical_in(name)]

    def not_estimable(self, columns: Columns) -> Array:
        """Return a mask of the rows that need an effect that the data could not identify."""
        size = max(map(len, columns.values()), default=1)
        designs = self.parameter_map.distinct_designs
        return np.any([design.not_estimable(columns, size) for design in designs], axis=0)

    def _finite_widths(self, age: Array, width: Array) -> Array:
        """Return the widths, with each open age group ending at the limiting age."""
        return np.where(np.isinf(width), np.where(age < self.omega, self.omega - age, 1), width)

    def _patterns_in(
        self, columns: Columns, size: int
    ) -> tuple[PatternDesign, Array | None, Array]:
        """Find the covariate patterns among `size` new rows.

        Returns their design, their observed cumulative hazard if the law uses it, and the pattern
        of each row.
        """
        names = [*self.needs, PINNED_YEAR] if PINNED_YEAR in columns else self.needs
        patterns, pattern, count = distinct_rows(columns, names, size)
        observed = self.mean_function.observed_cum_hazard
        if observed is not None:
            fitted_tables = {self.describe_pattern(at): at for at in range(len(observed))}
            tables = []
            for at in range(count):
                key = format_key({name: values[at] for name, values in patterns.items()})
                if key not in fitted_tables:
                    raise DataError(
                        f"survival=observed gives rates only for the fitted tables, and {key} is "
                        "not one of them. To predict it, fit without survival=observed."
                    )
                tables.append(fitted_tables[key])
            observed = observed[tables]
        return self.parameter_map.design_at(patterns, count), observed, pattern

    def curves_at(self, theta: Array, columns: Columns, size: int) -> tuple[AgeCurves, Array]:
        """Return the law of each covariate pattern among `size` rows, and each row's pattern."""
        design, observed, pattern = self._patterns_in(columns, size)
        values = design.values(theta)[0]
        for weights in self._rescaled_weights:
            values[..., weights] /= values[..., weights].sum(axis=-1, keepdims=True)
        return AgeCurves(self.law, values, observed), pattern

    def parameter_values(self, theta: Array, columns: Columns, size: int) -> Array:
        """Return the `law_parameters` (columns) of `size` rows of covariates, at one `theta`."""
        curves, pattern = self.curves_at(theta[None], columns, size)
        return curves.values[0, pattern]

    def unclosed_schedule(
        self, theta: Array, rows: TableRows, shift: Array | None = None, points: int = 8
    ) -> Schedule:
        """Return life tables from the law's own integrals, with no closure at the oldest ages.

        `shift` (batch by row by law parameter) is added to the link values. `points` is the number
        of quadrature points in each year of age.
        """
        age = np.tile(rows.age, rows.count)
        width = np.tile(rows.width, rows.count)
        design, observed, pattern = self._patterns_in(rows.columns, len(age))
        grid = CellGrid.for_cells(design, observed, pattern, age, width, "years", points)
        grid_shift = np.zeros((1 if shift is None else len(shift), *grid.design.start.shape[:2]))
        if shift is not None:
            grid_shift[:, grid.row] = shift
        with np.errstate(all="ignore"):  # the caller refuses values that are not valid
            values = grid.design.values(theta, shift=grid_shift)[0]

        # In a batch of finite differences, most members leave these rows unchanged. Those members
        # reuse the integrals of the first.
        computed = np.append(True, (values[1:] != values[0]).any(axis=(1, 2)))
        source = np.where(computed, computed.cumsum() - 1, 0)
        curves = AgeCurves(self.law, values[computed], grid.observed_cum_hazard)
        cum_hazard, lived = curves.cum_hazard_and_years_lived(grid.intervals)
        cum_hazard = grid.gather(cum_hazard)[source].reshape(-1, len(rows.age))
        lived = grid.gather(lived)[source].reshape(-1, len(rows.age))
        return Schedule.from_integrals(rows.age, rows.width, cum_hazard, lived, self.omega)

    def tail(self, fit: Fit) -> KannistoTail | None:
        """Return the closure of a fit's oldest ages, or None if the law itself is extrapolated."""
        if self.closure_age == np.inf:
            return None
        return KannistoTail(fit, partial(self.unclosed_schedule, fit.theta[None]))

    def schedule(self, fit: Fit, theta: Array, rows: TableRows) -> Schedule:
        """Return the life tables in `rows` at each `theta`, closed if the fit has a closure."""
        unclosed = partial(self.unclosed_schedule, theta)
        tail = self.tail(fit)
        return tail.close(rows, unclosed) if tail else unclosed(rows)

    def rates(
        self, theta: Array, columns: Columns, which: str, derivatives: bool = False
    ) -> tuple[Array, Array | None]:
        """Return "qx", "mx" or "mu" (batch by row), and optionally the Jacobian at one `theta`."""
        age = columns["age"]
        width = np.ones(len(age)) if which == "mu" else self._finite_widths(age, columns["width"])
        quantity = "mx" if which == "mx" else "qx"
        design, observed, pattern = self._patterns_in(columns, len(age))
        grid = CellGrid.for_cells(design, observed, pattern, age, width, quantity)
        curves, parameter_jacobian = grid.curves(self.law, theta, derivatives)
        if which == "mu":
            # The ages have one row that all patterns share, or a row for each, as the nodes do.
            ages = np.zeros((len(grid.intervals.nodes), grid.shape[1]))
            ages[grid.row % len(ages), grid.column] = age
            result = curves.hazard(ages)
        else:
            result = curves.rates(grid.intervals)
        jacobian = grid.jacobian(result, parameter_jacobian) if derivatives else None
        return grid.gather(value_of(result)), jacobian

    def mean_on_spells(self, spells: Cells) -> LifeRates:
        """Return the mean force of mortality in some spells of lives, as a function of `theta`."""
        design, _, pattern = self._patterns_in(spells.columns, len(spells))
        return LifeRates.from_rates(
            self.mean_function,
            design=design,
            pattern=pattern,
            age=spells[ENTRY],
            width=spells["exposure"],
            quantity="mx",
            observed_cum_hazard=None,
            short_search=False,
        )


def _max_distance_from_zero(cells: Cells, options: Options) -> float:
    """Return how far from 0 a covariate may lie before its origin is moved into the data."""
    if options.centred:
        return 0
    # For tables, `origin.py` decides after the fit. For lives that trial would take too long.
    return REMOTE_DISTANCE if cells.lives else np.inf


def _without_smooths(formula: spec.Formula) -> spec.Formula:
    """Return a copy of a formula with the smooths removed from every right side."""
    clauses = tuple(
        replace(clause, effects=replace(clause.effects, smooths=())) for clause in formula.clauses
    )
    return replace(formula, effects=replace(formula.effects, smooths=()), clauses=clauses)
