"""A law with effects, compiled for the cells that it is fitted on."""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from mortlaw._typing import Array
from mortlaw.data.arrays import Columns, TableRows, describe, distinct_rows
from mortlaw.data.cells import Cells
from mortlaw.data.spells import ENTRY
from mortlaw.data.units import OLDEST, unit_of
from mortlaw.design.smooths import SmoothDomain
from mortlaw.design.variables import PINNED_YEAR
from mortlaw.errors import DataError, MortlawError
from mortlaw.estimation.age_aggregation import AgeAggregation, moves_with_age, single_ages
from mortlaw.estimation.fit import Fit
from mortlaw.estimation.response import Requirements, Response
from mortlaw.estimation.specification import Options, Specification
from mortlaw.formula import spec
from mortlaw.inference.protocols import HasSchedules, HasSpellRates
from mortlaw.laws.composite import compose
from mortlaw.laws.dual import value_of
from mortlaw.laws.registry import LAWS
from mortlaw.models.law.chained import ChainedRates
from mortlaw.models.law.lives import LifeRates
from mortlaw.models.law.parameters import ParameterMap
from mortlaw.models.law.pooled import PooledRates
from mortlaw.models.law.profiles import Profiles
from mortlaw.models.law.rates import Curve, Grid, LawRates
from mortlaw.models.law.tail import Tail
from mortlaw.tables.lifetable.schedule import Schedule

#: Younger rates than this are no guide to old age.
_YOUNGEST_END = 50
#: So many times its own range from 0, as a calendar year is, a covariate makes a law at 0 no sane
#: choice even if it fits better.
REMOTE = 20


class CompiledLaw(Specification, HasSchedules, HasSpellRates):
    """Everything about a law's formula that depends on the data but not on the mortality in it.

    Attributes
    ----------
    joint : LawRates
        The rates as they are fitted by default; `mean_function` differs in a two-stage fit.
    unsmoothed : CompiledLaw or None
        The same model without its smooths, from whose optimum the search starts.
    """

    mean_function: LawRates
    origin: float

    def __init__(
        self, formula: spec.Formula, cells: Cells, response: Response, options: Options
    ) -> None:
        assert not isinstance(formula.model, spec.Predictor)
        self.omega, self.two_stage = options.omega, options.two_stage
        self.first_age = float(cells.age.min())
        self.law = compose(formula.model, self.first_age, options.version, unit_of(cells.age))
        self.origin, self.from_response = self.law.origin, self.law.on_observed_survival
        #: For each mixture, the slots of weights that are rescaled to sum to 1 after the fact.
        self.rescaled: list[list[int]] = []
        if self.two_stage:
            self.rescaled = [list(mixture.weights) for mixture in self.law.mixtures]
            self.law = self.law.with_loose_weights()
        if self.origin > self.first_age:
            raise DataError(
                f"The law starts at age {self.origin:g} and the data at {self.first_age:g}. "
                "Lower origin=, or raise ages=."
            )
        tables = cells.keys if self.from_response else ()
        self.needs = sorted({*formula.columns, *tables}, key=lambda name: (name == "year", name))
        columns, seen = cells.columns, SmoothDomain(cells.columns)
        if formula.has_smooths and (self.two_stage or self.from_response):
            raise formula.place.error("A two-stage fit, or survival=observed, takes no smooths.")
        if moves_with_age(formula, cells) and not cells.lives:
            self.intervals = single_ages(cells, self.omega)
            if (parts := AgeAggregation.of(cells, *self.intervals)).needed:
                columns, seen, self.aggregation = parts.columns, parts.seen(cells), parts
        self.profiles, profile, size = distinct_rows(columns, self.needs, len(columns["age"]))
        #: Each cell's profile; for an age group under a smooth in age, that of its first age.
        self.profile = profile[self.aggregation.first] if self.aggregation else profile
        fitted = {name: columns[name] for name in self.needs}
        # On lives, a trial of a remote origin would take far longer than the fit.
        farthest = 0 if options.centred else REMOTE if cells.lives else np.inf
        known = ParameterMap(
            formula, self.law, fitted, self.profiles, size, options, farthest, seen
        )
        self.parameters = known
        self.names, self.kinds, self.penalty = known.names, known.kinds, known.penalty
        if cells.lives and self.from_response:
            raise DataError("survival=observed needs a table. Make one with exposures(lives).")
        observed = self._observed(cells, profile, size) if self.from_response else None
        of_theta = known.anchors, known.lower, known.upper, known.rank
        intervals = columns["age"], self.finite(columns["age"], columns["width"])
        intervals = (cells[ENTRY], cells["exposure"]) if cells.lives else intervals
        of_cells = profile, *intervals, response.quantity, observed
        every = self.law, known.at(self.profiles, size), *of_theta, *of_cells
        self.mean_function = LifeRates(*every) if cells.lives else LawRates(*every)
        if self.aggregation:
            self.mean_function = PooledRates(*every, aggregation=self.aggregation)
        same_table = np.diff(cells.table) == 0
        if (
            response.quantity == "dx"
            and np.diff(self.profile)[same_table].any()
            and options.version > 1
        ):
            cells.refuse(
                np.append(False, same_table & ~np.isclose(np.diff(cells.age), cells.width[:-1])),
                "With covariates that change with age, a loss on deaths meets a gap in the ages",
                "Give it a small weight in place of 0, or use a loss on q.",
            )
            self.mean_function = ChainedRates(*every, table=cells.table)
        self.reach = self._reach(cells, options.tail)
        self.joint: LawRates = self.mean_function
        if self.two_stage:
            self.joint = type(self)(
                formula, cells, response, replace(options, two_stage=False)
            ).joint
        self.unsmoothed: CompiledLaw | None = None
        if self.penalty and not self.penalty.mask.all():
            self.unsmoothed = type(self)(_without_smooths(formula), cells, response, options)

    @staticmethod
    def requirements(formula: spec.Formula, options: Options) -> Requirements:
        """Fit q where there is a choice, and share the model until a law is registered anew."""
        if options.standard:
            raise MortlawError(
                "standard= is for a predictor, such as 'log(m) ~ sex + age'; a law gives the rates "
                "itself. To measure a law against a table, use actual_expected()."
            )
        losses, shared = ("poisson", "relative"), tuple(LAWS.values())
        return Requirements(
            formula.columns, losses, "qx", options.omega, shared, not options.two_stage
        )

    def _reach(self, cells: Cells, tail: str | None) -> float:
        """Return the age from which Kannisto's law takes over, if it does."""
        end = (cells.age + cells.width)[np.isfinite(cells.width)].max(initial=0)
        possible = (
            _YOUNGEST_END <= end <= OLDEST and end - self.first_age >= 3 and not self.from_response
        )
        if tail == "kannisto" and not possible:
            raise MortlawError(
                f"tail='kannisto' needs a solved law and ages in years up to {_YOUNGEST_END} or "
                f"more; these run from {self.first_age:g} to {end:g}. Fit older ages, or drop it."
            )
        heavy = self.law.mixtures and any(
            each.law.name == "invweibull" for each in self.law.singles
        )
        return float(end) if tail == "kannisto" or (tail is None and heavy and possible) else np.inf

    @cached_property
    def years(self) -> tuple[float, float] | None:  # type: ignore[override]
        """The years for which the curves in time give rates without a forecast."""
        if "year" not in self.needs:
            return None
        year = np.asarray(self.profiles["year"], float)
        curves = [each.curve for each in self.parameters.layouts.values()]
        origins = [curve.origin for curve in curves if curve and curve.name == "year"]
        return max(origins, default=year.min()), year.max() if self.stepped("year") else np.inf

    def transform_params(self, theta: Array) -> tuple[Array, Array]:
        """Return the reported parameters, and their derivatives in `theta`."""
        return self.parameters.transform_params(theta)

    def untransform_params(self, params: Array) -> Array:
        """Invert `transform_params`."""
        return self.parameters.untransform_params(params)

    def values(self, theta: Array) -> Array:
        """Return the law's parameters at one `theta`: a batch of one, by profile, by slot."""
        return self.mean_function.profiles.values(theta[None])[0]

    def finite(self, age: Array, width: Array) -> Array:
        """Return widths with open groups stopped at the limiting age."""
        return np.where(np.isinf(width), np.where(age < self.omega, self.omega - age, 1), width)

    def where(self, profile: int) -> str:
        """Describe a fitted profile, as "sex=male, year=1980"."""
        return describe({name: values[profile] for name, values in self.profiles.items()})

    def _observed(self, cells: Cells, profile: Array, size: int) -> Array:
        """Return each table's cumulative hazard at whole years from the origin."""
        hazard = np.full((size, int(cells.age.max() - self.origin) + 2), np.nan)
        yearly = -np.log1p(-cells.probability())
        for _, rows in cells.tables():
            count = rows.stop - rows.start
            expected = self.origin + np.arange(count)
            cells.take(rows).refuse(
                (cells.age[rows] != expected) | (cells.width[rows] != 1),
                "survival=observed needs single ages from the origin on, and meets a gap or group",
                "Fill it, or use the solved form, plain 'reliability'.",
            )
            hazard[profile[rows.start], : count + 1] = np.append(0, np.cumsum(yearly[rows]))
        return hazard

    def _profiles_of(self, columns: Columns, size: int) -> tuple[Profiles, Array | None, Array]:
        names = [*self.needs, PINNED_YEAR] if PINNED_YEAR in columns else self.needs
        rows, profile, count = distinct_rows(columns, names, size)
        observed = self.mean_function.observed
        if observed is not None:
            known = {self.where(index): index for index in range(len(observed))}
            keys = [describe({n: v[index] for n, v in rows.items()}) for index in range(count)]
            if unseen := [key for key in keys if key not in known]:
                raise DataError(f"survival=observed knows only the fitted tables, not {unseen[0]}.")
            observed = observed[[known[key] for key in keys]]
        return self.parameters.at(rows, count), observed, profile

    def curve(self, theta: Array, columns: Columns, size: int) -> tuple[Curve, Array]:
        """Return the law for each distinct row of covariates, and each row's place among them."""
        profiles, observed, profile = self._profiles_of(columns, size)
        values = profiles.values(theta)[0]
        for weights in self.rescaled:
            values[..., weights] /= values[..., weights].sum(axis=-1, keepdims=True)
        return Curve(self.law, values, observed), profile

    def stepped(self, name: str) -> list[int]:
        """Return the slots that have a separate value for each level of a column."""
        return [slot for slot, layout in self.parameters.layouts.items() if layout.steps_in(name)]

    def not_estimable(self, columns: Columns) -> Array:
        """Mark the rows that need an effect that the data could not identify."""
        size, layouts = max(map(len, columns.values()), default=1), self.parameters.learned
        return np.any([layout.not_estimable(columns, size) for layout in layouts], axis=0)

    def integrate(
        self, theta: Array, rows: TableRows, shift: Array | None = None, points: int = 8
    ) -> Schedule:
        """Return the law's own tables; `shift` (batch by row by slot) moves the link values."""
        age, width = np.tile(rows.age, rows.count), np.tile(rows.width, rows.count)
        profiles = self._profiles_of(rows.columns, len(age))
        grid = Grid.of(*profiles, age, width, "years", points=points)
        moved = np.zeros((1 if shift is None else len(shift), *grid.profiles.start.shape[:2]))
        if shift is not None:
            moved[:, grid.row] = shift
        with np.errstate(all="ignore"):  # the caller refuses what is not valid
            values = grid.profiles.values(theta, shift=moved)[0]
        # In a batch of differences, most parameters do not touch these rows.
        differs = np.append(True, (values[1:] != values[0]).any(axis=(1, 2)))
        curve, place = Curve(self.law, values[differs], grid.observed), differs.cumsum() - 1
        integrals = (grid.gather(each)[place * differs] for each in curve.integrals(grid.intervals))
        hazard, lived = (each.reshape(-1, len(rows.age)) for each in integrals)
        return Schedule.of_integrals(rows.age, rows.width, hazard, lived, self.omega)

    def tail(self, fit: Fit) -> Tail | None:
        """Return a fit's closure, if it has one."""
        return Tail(fit, partial(self.integrate, fit.theta[None])) if self.reach < np.inf else None

    def schedule(self, fit: Fit, theta: Array, rows: TableRows) -> Schedule:
        """Return some life tables, from exact integrals up to where the law is closed."""
        law, tail = partial(self.integrate, theta), self.tail(fit)
        return tail.close(rows, law) if tail else law(rows)

    def rates(
        self, theta: Array, columns: Columns, which: str, derivatives: bool = False
    ) -> tuple[Array, Array | None]:
        """Return q, m or mu for each row (last axis), and its derivatives for a batch of one."""
        age = columns["age"]
        width = np.ones(len(age)) if which == "mu" else self.finite(age, columns["width"])
        quantity = "mx" if which == "mx" else "qx"
        grid = Grid.of(*self._profiles_of(columns, len(age)), age, width, quantity)
        values, slopes = grid.profiles.values(theta, derivatives)
        curve = Curve(self.law, values, grid.observed, derivatives)
        if which == "mu":
            starts = np.zeros((len(grid.intervals.nodes), grid.shape[1]))
            starts[grid.row % len(starts), grid.column] = age
            result = curve.hazard(starts)
        else:
            result = curve.rates(grid.intervals)
        jacobian = grid.jacobian(result, slopes) if derivatives else None
        return grid.gather(value_of(result)), jacobian

    def mean_on_spells(self, spells: Cells) -> LifeRates:
        """Return the mean force of mortality in some spells of lives."""
        profiles, _, profile = self._profiles_of(spells.columns, len(spells))
        own = self.mean_function
        of_theta = own.anchors, own.lower, own.upper, own.rank
        return LifeRates(
            self.law, profiles, *of_theta, profile, spells[ENTRY], spells["exposure"], "mx"
        )


def _without_smooths(formula: spec.Formula) -> spec.Formula:
    clauses = (replace(c, effects=replace(c.effects, smooths=())) for c in formula.clauses)
    return replace(formula, effects=replace(formula.effects, smooths=()), clauses=tuple(clauses))
