"""How age-by-year models answer the `Specification` protocol."""

from dataclasses import replace

from mortlaw._typing import Array
from mortlaw.estimation.answers import Estimate, ForecastOptions, Influence
from mortlaw.estimation.batches import MAXITER
from mortlaw.estimation.fit import Fit
from mortlaw.estimation.objective import Objective
from mortlaw.estimation.specification import Paths
from mortlaw.models.predictor import effects, equation, notes, terms
from mortlaw.models.predictor.apc import autoregressive, sequential
from mortlaw.models.predictor.compiled import CompiledSurface
from mortlaw.models.predictor.paths import surface_paths
from mortlaw.models.predictor.search import resume_surface, search_surface


class PredictorModel(CompiledSurface):
    """A linear or bilinear predictor of log m or logit q."""

    describe = equation.description
    review = notes.review
    plot = effects.plot
    tested = terms.tested
    terms = terms.terms

    def search(self, objective: Objective, start: Array | None, maxiter: int) -> list[Estimate]:
        """Return an estimate for each table, by the estimator that the formula names."""
        return [self._estimate(table, start, maxiter) for table in objective.tables()]

    def _estimate(self, objective: Objective, start: Array | None, maxiter: int) -> Estimate:
        if special := self._special(objective, maxiter):
            return special[0]
        if start is None:
            return Estimate.of(search_surface(self, objective, maxiter))
        return Estimate.of(resume_surface(self, objective, start, maxiter))

    def _special(self, objective: Objective, maxiter: int) -> tuple[Estimate, Influence] | None:
        """Run the formula's estimator, unless it is the plain minimum of the loss."""
        if self.estimator in ("apc", "acp"):
            return sequential(self, objective, maxiter)
        if self.estimator == "autoregressive":
            return autoregressive(self, objective, maxiter)
        return None

    def influence(self, fit: Fit) -> Influence:
        """Run the estimator again: its influence is too large to keep with every estimate."""
        special = self._special(fit.objective, MAXITER)
        assert special
        return special[1]

    def maximum(self, fit: Fit) -> Fit:
        """Return the plain optimum; another estimator would move its own rates again."""
        if not fit.estimate.method:
            return fit
        found = Estimate.of(search_surface(self, fit.objective, MAXITER))
        return Fit(fit.problem, replace(found, alpha=fit.estimate.alpha), fit.cov_options)

    def paths(self, fit: Fit, plan: ForecastOptions) -> Paths:
        """Carry the period and cohort series forward."""
        return surface_paths(self, fit, plan)
