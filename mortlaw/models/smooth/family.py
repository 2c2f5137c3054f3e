"""How a predictor with smooths answers the `Specification` protocol."""

from dataclasses import replace

import numpy as np

from mortlaw._typing import Array
from mortlaw.data.arrays import Columns, TableRows
from mortlaw.data.cells import Cells
from mortlaw.design.smooths import Penalty, SmoothDomain
from mortlaw.design.terms import Term
from mortlaw.errors import MortlawError
from mortlaw.estimation.age_aggregation import AgeAggregation, moves_with_age, single_ages
from mortlaw.estimation.curvature import invert
from mortlaw.estimation.fit import Fit
from mortlaw.estimation.objective import Objective
from mortlaw.estimation.reml import fit_penalised, initial_lambda
from mortlaw.estimation.response import Response
from mortlaw.estimation.specification import Estimate, Options, Specification
from mortlaw.forecasting.options import ForecastOptions
from mortlaw.forecasting.paths import HasPaths, Paths, estimation_errors
from mortlaw.formula import spec
from mortlaw.inference.protocols import HasNotes, HasSchedules, ModelNotes, model_schedule
from mortlaw.models.predictor.compiled import CompiledSurface
from mortlaw.models.predictor.notes import notes_on_open_group
from mortlaw.models.predictor.offsets import Baseline
from mortlaw.models.predictor.rates import from_link
from mortlaw.models.predictor.search import empirical
from mortlaw.models.smooth.columns import Predictor
from mortlaw.models.smooth.rates import SmoothRates
from mortlaw.reporting.description import Description, HasDescription
from mortlaw.tables.lifetable.schedule import Schedule


class SmoothModel(Specification, HasSchedules, HasNotes, HasDescription, HasPaths):
    """A predictor of log m or logit q with penalised splines among its terms."""

    mean_function: SmoothRates
    penalty: Penalty

    requirements = staticmethod(CompiledSurface.requirements)

    def __init__(
        self, formula: spec.Formula, cells: Cells, response: Response, options: Options
    ) -> None:
        assert isinstance(formula.model, spec.Predictor)
        self.link, self.omega = formula.model.link, options.omega
        self.needs = list(self.requirements(formula, options).columns)
        columns, seen = cells.columns, SmoothDomain(cells.columns)
        if moves_with_age(formula, cells):
            age, width = single_ages(cells, self.omega)
            if np.isinf(cells.width).any():
                age, width = np.append(age, age[-1] + width[-1]), np.append(width, np.inf)
            self.intervals = age, width
            if (parts := AgeAggregation.of(cells, age, width)).needed:
                columns, seen, self.aggregation = parts.columns, parts.seen(cells), parts
        self.predictor = Predictor(formula, columns, np.unique(cells.age), seen)
        self.names, self.penalty = self.predictor.names, self.predictor.penalty
        self.kinds = ["real"] * len(self.names)
        self.baseline = Baseline.of(formula, columns, options.standard)
        self.baseline.check(cells, response.observed > 0)
        self.years = self.baseline.years(formula)
        self.mean_function = replace(
            self._on(columns, response.quantity), aggregation=self.aggregation
        )
        self._stepped = [v.name for v in self.predictor.design.variables.values() if v.levels]
        if options.standard and not {"age", "cohort"} & set(self._stepped):
            self.intervals = self.baseline.intervals(cells, response.quantity, self.intervals)

    def _on(self, columns: Columns, quantity: str) -> SmoothRates:
        basis, offset = self.predictor.basis(columns), self.baseline.values(columns)
        free, rows = np.full(len(self.names), np.inf), (columns["age"], columns["width"])
        reparametrisation = self.predictor.reparametrisation
        return SmoothRates(
            basis, reparametrisation, offset, self.link, quantity, *rows, -free, free
        )

    def rates(
        self, theta: Array, columns: Columns, which: str, derivatives: bool = False
    ) -> tuple[Array, Array | None]:
        """Return q or m for each row (last axis), and its derivatives for a batch of one."""
        rates = self._on(columns, which)
        return rates.rates(theta), rates.jacobian(theta[0]) if derivatives else None

    def schedule(self, fit: Fit, theta: Array, rows: TableRows) -> Schedule:
        """Return some life tables for each member of a batch."""
        quantity = self.mean_function.quantity
        eta = self._on(rows.columns, quantity).predictor(theta).reshape(-1, len(rows.age))
        force = from_link(eta, self.link, "mx", rows.width)[0]
        return Schedule.of_rates(rows.age, rows.width, force, self.omega, quantity)

    def not_estimable(self, columns: Columns) -> Array:
        """Mark the rows whose rate would rest on which term was left out."""
        return self.predictor.not_estimable(columns)

    def transform_params(self, theta: Array) -> tuple[Array, Array]:
        """Return the coefficients of the columns as they were written."""
        return self.predictor.to_reported @ theta, self.predictor.to_reported

    def untransform_params(self, params: Array) -> Array:
        """Invert `transform_params`."""
        return np.linalg.solve(self.predictor.to_reported, params)

    def search(self, objective: Objective, start: Array | None, maxiter: int) -> list[Estimate]:
        """Return the penalised estimate for each table."""
        found = []
        for table in objective.tables():
            theta = self._start(table) if start is None else start
            found.append(fit_penalised(table, self.penalty, theta, maxiter, bool(self.aggregation)))
        return found

    def _start(self, objective: Objective[SmoothRates]) -> Array:
        """Regress the data on the link scale, taking each group's predictor as its first parts'."""
        rates = self.mean_function
        rows, offset, width = rates.basis, rates.offset + 0 * rates.age, rates.width
        if aggregation := rates.aggregation:
            # Ten years on, an open group is mostly dead.
            near = 1.0 * (rates.age - rates.age[aggregation.first][aggregation.cell] < 10)
            mean = aggregation.summing(near / aggregation.total(near)[aggregation.cell])
            rows, offset, width = mean @ rows, mean @ offset, aggregation.total(width)
        eta, weight = empirical(objective, self.link, rates.quantity, width, offset)
        gram = rates.gram(rows, weight)
        gram += np.diag(np.maximum(initial_lambda(self.penalty, gram), 1e-6) @ self.penalty.weights)
        return invert(gram, rates.constraints) @ (
            (weight * (eta - offset)) @ rows @ rates.reparametrisation
        )

    def describe(self) -> Description:
        """Return the predictor, and its terms."""
        names = [*self.predictor.plain_names, *(term.name for term in self.penalty.terms)]
        response = "log(m)" if self.link == "log" else "logit(q)"
        lines = [f"{response} = {' + '.join(self.baseline.words() + names)}"]
        return Description(lines, [[name, ""] for name in names])

    def write_notes(self, fit: Fit) -> ModelNotes:
        """Return the notes on the terms."""
        remarks, caveats = list(self.predictor.notes()), list(notes_on_open_group(fit))
        return ModelNotes(on_terms=remarks, on_rates=caveats, remedy="fewer terms, or a fixed sp=")

    def terms(self) -> list[Term]:
        """Return the plain terms; a smooth is tested by `anova`."""
        return self.predictor.terms()

    def tested(self) -> Array:
        """Mark the plain effects."""
        return ~self.penalty.mask & np.not_equal(self.names, "Intercept")

    def paths(self, fit: Fit, plan: ForecastOptions) -> Paths:
        """Follow the fitted curves."""
        for name in {"year", "cohort"} & set(self._stepped):
            raise MortlawError(
                f"Beside a smooth, a parameter for each {name} gives no forecast. Write s({name}) "
                f"in place of C({name})."
            )
        return _Curves(fit, plan)


class _Curves(Paths):
    """The smooths go on in straight lines, with the error in their coefficients."""

    def __init__(self, fit: Fit, plan: ForecastOptions) -> None:
        self.fit, self.stochastic, self.curve = fit, False, True
        self.notes = []
        self.thetas = fit.theta + estimation_errors(
            plan, fit.covariance.given_weakly_identified.square_root()
        )

    def schedule(self, group: int, rows: TableRows) -> Schedule:
        return model_schedule(self.fit, self.thetas, rows)
