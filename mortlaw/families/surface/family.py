"""How age-by-year models answer the `Family` protocol."""

from dataclasses import replace

from mortlaw._typing import Array
from mortlaw.estimation import MAXITER, Estimate, Fit, Objective, Paths, Plan
from mortlaw.estimation.answers import Influence
from mortlaw.families.surface import effects, equation, notes, terms
from mortlaw.families.surface.apc import autoregressive, sequential
from mortlaw.families.surface.compiled import CompiledSurface
from mortlaw.families.surface.paths import surface_paths
from mortlaw.families.surface.search import resume_surface, search_surface


class SurfaceFamily(CompiledSurface):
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
        return Fit(fit.setup, replace(found, alpha=fit.estimate.alpha), fit.errors)

    def paths(self, fit: Fit, plan: Plan) -> Paths:
        """Carry the period and cohort series forward."""
        return surface_paths(self, fit, plan)
