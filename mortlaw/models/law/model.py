"""How laws answer the `Specification` protocol."""

from copy import copy
from dataclasses import replace

import numpy as np

from mortlaw._typing import Array
from mortlaw.design.terms import Term
from mortlaw.estimation.batches import HasRevision
from mortlaw.estimation.fit import Fit
from mortlaw.estimation.objective import Objective
from mortlaw.estimation.reml import fit_penalised
from mortlaw.estimation.specification import Estimate, HasObservedInformation, Specification
from mortlaw.forecasting.options import ForecastOptions
from mortlaw.forecasting.paths import HasPaths
from mortlaw.inference.lrtest.nesting import HasNesting
from mortlaw.inference.protocols import HasNotes
from mortlaw.models.law import causes, derived, equation, nesting, notes, origin, plot, precision
from mortlaw.models.law.compiled import CompiledLaw
from mortlaw.models.law.lives import LifeRates, search_lives
from mortlaw.models.law.paths import LawPaths
from mortlaw.models.law.search import resume_law, search_law
from mortlaw.models.law.two_stage import two_stage
from mortlaw.plots.protocols import HasComponents, HasParameterPlot
from mortlaw.reporting.description import HasDerivedQuantities, HasDescription


class LawModel(
    CompiledLaw,
    HasObservedInformation,
    HasRevision,
    HasNotes,
    HasNesting,
    HasParameterPlot,
    HasComponents,
    HasDescription,
    HasDerivedQuantities,
    HasPaths,
):
    """A law, a mixture or a product of laws, with effects on its parameters."""

    parameter_plot = "paths"

    refine_curvature = precision.refine_curvature
    inverse_observed_information = staticmethod(precision.inverse_observed_information)
    describe = equation.description
    write_notes = notes.review
    derived_quantities = derived.derived_from
    revise = origin.revise
    general_position = nesting.general_position
    embedding_starts = nesting.translate
    component_shares = causes.shares
    plot_parameters = plot.plot

    def search(self, objective: Objective, start: Array | None, maxiter: int) -> list[Estimate]:
        """Return the best optimum for each table, the nearest to a start, or Chang's estimate."""
        if self.two_stage:
            return [two_stage(self.joint, table, maxiter) for table in objective.tables()]
        if self.penalty:
            return [self._smoothed(table, start, maxiter) for table in objective.tables()]
        if isinstance(self.mean_function, LifeRates):
            return [
                Estimate.from_runs(search_lives(each, start, maxiter))
                for each in objective.tables()
            ]
        if start is None:
            runs = search_law(objective, maxiter)
        else:
            runs = resume_law(objective, start, maxiter)
        return [Estimate.from_runs(runs, row) for row in range(len(objective))]

    def _smoothed(self, objective: Objective, start: Array | None, maxiter: int) -> Estimate:
        assert self.penalty
        if start is not None:
            return fit_penalised(objective, self.penalty, start, maxiter, bool(self.aggregation))
        params = np.zeros(len(self.names))
        if plain := self.unsmoothed:
            (found,) = plain.search(
                replace(objective, mean_function=plain.mean_function), None, maxiter
            )
            params[~self.penalty.mask] = plain.transform_params(found.theta)[0]
        start = np.clip(
            self.untransform_params(params), self.mean_function.lower, self.mean_function.upper
        )
        return fit_penalised(
            objective, self.penalty, start, maxiter, bool(self.aggregation), stiff=True
        )

    def with_short_search(self, smaller: Specification) -> Specification | None:
        """Try few shapes of Carriere's curves, if those are all that this adds to a law."""
        rates = self.mean_function
        if not isinstance(smaller, LawModel) or smaller.mean_function.profiles.curves:
            return None
        same_law = smaller.law.slots == self.law.slots
        if not (same_law and rates.profiles.curves) or self.two_stage or self.penalty:
            return None
        brief = copy(self)
        brief.mean_function = replace(rates, brief=True)
        return brief

    def terms(self) -> list[Term]:
        """Return the parameters by term."""
        return self.parameters.terms()

    def tested(self) -> Array:
        """Mark the effects, and the signed parameters that may typically be 0."""
        return self.parameters.tested

    def paths(self, fit: Fit, plan: ForecastOptions) -> LawPaths:
        """Follow the fitted curves."""
        return LawPaths(self, fit, plan)
