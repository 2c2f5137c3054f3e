"""The predictor as a complete model: its estimators, description, notes, plot and forecasts."""

from mortlaw._typing import Array
from mortlaw.data.cells import Cells
from mortlaw.design.contrasts import join_name
from mortlaw.errors import listing
from mortlaw.estimation.batches import MAXITER
from mortlaw.estimation.fit import Fit
from mortlaw.estimation.objective import Objective
from mortlaw.estimation.response import Response
from mortlaw.estimation.specification import Estimate, HasOwnEstimator, Influence, Options
from mortlaw.forecasting.options import ForecastOptions
from mortlaw.forecasting.paths import HasPaths, Paths
from mortlaw.formula import spec
from mortlaw.inference.protocols import HasNotes, ModelNotes
from mortlaw.models.predictor.compiled import CompiledPredictor
from mortlaw.models.predictor.constraints import ConstraintKind
from mortlaw.models.predictor.effects import plot_effects
from mortlaw.models.predictor.estimators import autoregressive, fit_sequentially
from mortlaw.models.predictor.notes import predictor_notes
from mortlaw.models.predictor.paths import predictor_paths
from mortlaw.models.predictor.search import estimate_predictor
from mortlaw.plots.protocols import HasParameterPlot, PlotOptions
from mortlaw.reporting.description import Description, HasDescription, ParameterSeries

#: The values of `estimator=` that fit the effects one after another.
_SEQUENTIAL = ("apc", "acp")


class PredictorModel(
    CompiledPredictor, HasOwnEstimator, HasNotes, HasParameterPlot, HasDescription, HasPaths
):
    """A predictor of log m or logit q, with any of linear terms, series, products and smooths."""

    parameter_plot = "effects"

    def __init__(
        self, formula: spec.Formula, cells: Cells, response: Response, options: Options
    ) -> None:
        super().__init__(formula, cells, response, options)
        self.default_plot = "effects" if self._summarised_series() else None

    def search(self, objective: Objective, start: Array | None, maxiter: int) -> list[Estimate]:
        """Return an estimate for each table, by the estimator that the formula names."""
        if self.own_estimator:
            return [self.run_own_estimator(table, maxiter)[0] for table in objective.tables()]
        return [estimate_predictor(self, table, start, maxiter) for table in objective.tables()]

    def run_own_estimator(self, objective: Objective, maxiter: int) -> tuple[Estimate, Influence]:
        """Run an estimator that does not minimise the loss, on one table."""
        estimator = fit_sequentially if self.estimator in _SEQUENTIAL else autoregressive
        return estimator(self, objective, maxiter)

    def influence(self, objective: Objective) -> Influence:
        """Run the estimator again, since its influence is too large to keep with every estimate."""
        return self.run_own_estimator(objective, MAXITER)[1]

    def loss_minimum(self, objective: Objective) -> Estimate | None:
        """Return the minimum of the loss. Refits to data drawn from it centre on the estimate."""
        return estimate_predictor(self, objective, None, MAXITER)

    def write_notes(self, fit: Fit) -> ModelNotes:
        """Return the notes on the terms, on ridges and on levels with few deaths."""
        return predictor_notes(self, fit)

    def paths(self, fit: Fit, options: ForecastOptions) -> Paths:
        """Extrapolate the period and cohort series, and any trends and smooths."""
        return predictor_paths(self, fit, options)

    def plot_parameters(self, fit: Fit, view: PlotOptions) -> Array:
        """Draw each smooth and each series."""
        return plot_effects(self, fit, view)

    def _summarised_series(self) -> list[ParameterSeries]:
        """Return the series that have a coefficient for every level, and one line in a summary."""
        if self.coding.full_rank:
            return []
        return [
            ParameterSeries(
                block.name, block.levels, slice(block.elements[0], block.elements[-1] + 1)
            )
            for block in self.blocks
            if block.axis
        ]

    def describe(self) -> Description:
        """Return the equation with its constraints, and the list of parameters and series."""
        smooths = [term.name for term in self.penalty.terms] if self.penalty else []
        if self.coding.full_rank:
            linear, products = self.coding.block_names, list[str]()
            parameters = [[name, ""] for name in self.coding.block_names]
        else:
            linear, products = self._equation_terms()
            parameters = [
                [block.name, f"{block.levels[0]} to {block.levels[-1]}" if block.axis else ""]
                for block in self.blocks
            ]
        terms = [*self.offset.equation_terms(), *linear, *smooths, *products]
        lines = [f"{'log(m)' if self.link == 'log' else 'logit(q)'} = {' + '.join(terms)}"]
        if constraints := self._constraints_in_words():
            lines.append(f"Constraints: {listing(constraints)}.")
        parameters += [[name, ""] for name in smooths]
        return Description(lines, parameters, self._summarised_series())

    def _equation_terms(self) -> tuple[list[str], list[str]]:
        """Return the linear terms and the products as the equation shows them."""
        by_side: list[list[str]] = [[] for _ in range(self.matrix.side_count)]
        for block in self.blocks:
            name = (
                join_name(block.prefix, block.over and f"{block.over}[]", block.suffix)
                or block.name
            )
            # A single coefficient has the name of its column, which is not written twice.
            multipliers = [each.name for each in block.multipliers if each.name != name]
            by_side[block.side].append(" * ".join([name, *multipliers]))
        sums = [" + ".join(terms) for terms in by_side[1:]]
        sides = [f"({text})" if " + " in text else text for text in sums]
        return by_side[0], [f"{a} * {b}" for a, b in zip(sides[::2], sides[1::2], strict=True)]

    def _constraints_in_words(self) -> list[str]:
        """Return the constraints that the formula's estimator obeys."""
        obeyed = self.constraints
        if self.estimator in _SEQUENTIAL:
            obeyed = [each for each in obeyed if each.kind is ConstraintKind.SCALE and each.value]
        elif self.estimator == "autoregressive":
            obeyed = [each for each in obeyed if each.kind is not ConstraintKind.TREND]
        return list(dict.fromkeys(each.text for each in obeyed))
