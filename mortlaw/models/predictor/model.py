"""How age-by-year models answer the `Specification` protocol."""

from mortlaw._typing import Array
from mortlaw.estimation.batches import MAXITER
from mortlaw.estimation.fit import Fit
from mortlaw.estimation.objective import Objective
from mortlaw.estimation.specification import Estimate, HasOwnEstimator, Influence
from mortlaw.forecasting.options import ForecastOptions
from mortlaw.forecasting.paths import HasPaths, Paths
from mortlaw.inference.protocols import HasNotes
from mortlaw.models.predictor import effects, equation, notes, terms
from mortlaw.models.predictor.apc import autoregressive, sequential
from mortlaw.models.predictor.compiled import CompiledSurface
from mortlaw.models.predictor.paths import surface_paths
from mortlaw.models.predictor.search import resume_surface, search_surface
from mortlaw.plots.protocols import HasParameterPlot
from mortlaw.reporting.description import HasDescription


class PredictorModel(
    CompiledSurface, HasOwnEstimator, HasNotes, HasParameterPlot, HasDescription, HasPaths
):
    """A linear or bilinear predictor of log m or logit q."""

    parameter_plot = "effects"

    describe = equation.description
    write_notes = notes.review
    plot_parameters = effects.plot
    tested = terms.tested
    terms = terms.terms

    def search(self, objective: Objective, start: Array | None, maxiter: int) -> list[Estimate]:
        """Return an estimate for each table, by the estimator that the formula names."""
        return [self._estimate(table, start, maxiter) for table in objective.tables()]

    def _estimate(self, objective: Objective, start: Array | None, maxiter: int) -> Estimate:
        if special := self._special(objective, maxiter):
            return special[0]
        if start is None:
            return Estimate.from_runs(search_surface(self, objective, maxiter))
        return Estimate.from_runs(resume_surface(self, objective, start, maxiter))

    def _special(self, objective: Objective, maxiter: int) -> tuple[Estimate, Influence] | None:
        """Run the formula's estimator, unless it is the plain minimum of the loss."""
        if self.estimator in ("apc", "acp"):
            return sequential(self, objective, maxiter)
        if self.estimator == "autoregressive":
            return autoregressive(self, objective, maxiter)
        return None

    def influence(self, objective: Objective) -> Influence:
        """Run the estimator again: its influence is too large to keep with every estimate."""
        special = self._special(objective, MAXITER)
        assert special
        return special[1]

    def loss_minimum(self, objective: Objective) -> Estimate | None:
        """Return the plain optimum; another estimator would move its own rates again."""
        return Estimate.from_runs(search_surface(self, objective, MAXITER))

    def paths(self, fit: Fit, plan: ForecastOptions) -> Paths:
        """Carry the period and cohort series forward."""
        return surface_paths(self, fit, plan)
