"""How age-by-year models answer the `Family` protocol."""

from mortlaw._typing import Array
from mortlaw.estimation import Estimate, Fit, Objective, Paths, Plan
from mortlaw.families.surface import effects, equation, notes
from mortlaw.families.surface.apc import autoregressive, sequential
from mortlaw.families.surface.compiled import CompiledSurface
from mortlaw.families.surface.paths import surface_paths
from mortlaw.families.surface.search import resume_surface, search_surface


class SurfaceFamily(CompiledSurface):
    """A linear or bilinear predictor of log m or logit q."""

    plots = ("effects", "effects")

    describe = equation.description
    review = notes.review
    plot = effects.plot

    def search(self, objective: Objective, start: Array | None, maxiter: int) -> list[Estimate]:
        """Return an estimate for each table, by the estimator that the formula names."""
        return [self._estimate(table, start, maxiter) for table in objective.tables()]

    def _estimate(self, objective: Objective, start: Array | None, maxiter: int) -> Estimate:
        if self.estimator in ("apc", "acp"):
            return sequential(self, objective, maxiter)
        if self.estimator == "autoregressive":
            return autoregressive(self, objective, maxiter)
        if start is None:
            return Estimate.of(search_surface(self, objective, maxiter))
        return Estimate.of(resume_surface(self, objective, start, maxiter))

    def paths(self, fit: Fit, plan: Plan) -> Paths:
        """Carry the period and cohort series forward."""
        return surface_paths(self, fit, plan)
