"""`LawModel`, through which the rest of mortlaw fits a law and asks about the result.

`models/law/__init__.py` defines the term "Carriere curve".
"""

from collections.abc import Iterator
from copy import copy
from dataclasses import replace

import numpy as np

from mortlaw._typing import Array
from mortlaw.design.terms import Term
from mortlaw.estimation.batches import HasRevision
from mortlaw.estimation.curvature import Curvature
from mortlaw.estimation.fit import Fit
from mortlaw.estimation.objective import Objective
from mortlaw.estimation.reml import fit_penalised
from mortlaw.estimation.specification import Estimate, HasObservedInformation, Specification
from mortlaw.forecasting.options import ForecastOptions
from mortlaw.forecasting.paths import HasPaths
from mortlaw.inference.lrtest.nesting import HasNesting
from mortlaw.inference.protocols import HasNotes, ModelNotes
from mortlaw.models.law import causes, description, information, nesting, notes, time_summary
from mortlaw.models.law.compiled import CompiledLaw
from mortlaw.models.law.origin import centred_if_better
from mortlaw.models.law.paths import LawPaths
from mortlaw.models.law.plot import plot_parameter_paths
from mortlaw.models.law.rates import LifeRates
from mortlaw.models.law.search.lives import search_lives
from mortlaw.models.law.search.tables import descend_from, search_tables
from mortlaw.models.law.search.two_stage import fit_two_stage
from mortlaw.plots.protocols import HasComponents, HasParameterPlot, PlotOptions
from mortlaw.reporting.description import (
    ChangesOverTime,
    DerivedQuantity,
    Description,
    HasChangesOverTime,
    HasDerivedQuantities,
    HasDescription,
)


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
    HasChangesOverTime,
    HasPaths,
):
    """A law, or a mixture or product of laws, whose parameters may depend on covariates.

    `CompiledLaw` gives the rates. This class adds the search, and what is asked of a fitted model.
    """

    parameter_plot = "paths"

    def search(self, objective: Objective, start: Array | None, maxiter: int) -> list[Estimate]:
        """Return an estimate for each table: the best optimum, or the one nearest `start`."""
        if self.two_stage:
            return [fit_two_stage(self.joint_rates, table, maxiter) for table in objective.tables()]
        if self.penalty:
            return [self._fit_with_smooths(table, start, maxiter) for table in objective.tables()]
        if isinstance(self.mean_function, LifeRates):
            all_runs = [search_lives(lives, start, maxiter) for lives in objective.tables()]
            return [Estimate.from_runs(runs) for runs in all_runs]
        if start is None:
            runs = search_tables(objective, maxiter)
        else:
            runs = descend_from(objective, start, maxiter)
        return [Estimate.from_runs(runs, row) for row in range(len(objective))]

    def _fit_with_smooths(
        self, objective: Objective, start: Array | None, maxiter: int
    ) -> Estimate:
        """Return one table's penalised estimate, starting by default from the unsmoothed fit."""
        assert self.penalty
        aggregated = bool(self.aggregation)
        if start is not None:
            return fit_penalised(objective, self.penalty, start, maxiter, aggregated)
        params = np.zeros(len(self.names))
        if self.unsmoothed:
            parametric = replace(objective, mean_function=self.unsmoothed.mean_function)
            (estimate,) = self.unsmoothed.search(parametric, None, maxiter)
            params[~self.penalty.mask] = self.unsmoothed.transform_params(estimate.theta)[0]
        rates = self.mean_function
        start = np.clip(self.untransform_params(params), rates.lower, rates.upper)
        return fit_penalised(objective, self.penalty, start, maxiter, aggregated, stiff=True)

    def revise(self, fit: Fit, maxiter: int) -> Fit:
        """Return the fit, or a refit with centred covariates if their origin at 0 does harm."""
        return centred_if_better(self, fit, maxiter)

    def refine_curvature(self, theta: Array, curvature: Curvature) -> Curvature:
        """Record what the fitted ages cannot identify, and whether the order constraint binds."""
        return information.refine_curvature(self, theta, curvature)

    def inverse_observed_information(
        self, objective: Objective, theta: Array, curvature: Curvature
    ) -> Array:
        """Return the inverse of the observed information, wherever that is reliable."""
        return information.inverse_observed_information(objective, theta, curvature)

    def terms(self) -> list[Term]:
        """Return the parameters, grouped by law parameter and by term of the formula."""
        return self.parameter_map.terms()

    def tested(self) -> Array:
        """Return a mask of the effects, and of the signed parameters whose term vanishes at 0."""
        return self.parameter_map.tested

    def general_position(self, fit: Fit) -> Array:
        """Return a point near the estimate at which no term vanishes, for a test of nesting."""
        return nesting.general_position(self, fit)

    def embedding_starts(self, smaller: Specification, theta: Array) -> Iterator[Array]:
        """Yield points of this model that may give the rates of a smaller model at `theta`."""
        return nesting.embedding_starts(self, smaller, theta)

    def with_short_search(self, smaller: Specification) -> Specification | None:
        """Return a copy with a faster search, if this model adds Carriere curves to `smaller`.

        A bootstrap test refits the model many times, and the copy tries fewer timings in each fit.
        The result is None for any other pair of models.
        """
        if not isinstance(smaller, LawModel) or smaller.law.parameters != self.law.parameters:
            return None
        adds_curves = self.mean_function.design.curves and not smaller.mean_function.design.curves
        if not adds_curves or self.two_stage or self.penalty:
            return None
        faster = copy(self)
        faster.mean_function = replace(self.mean_function, short_search=True)
        return faster

    def write_notes(self, fit: Fit) -> ModelNotes:
        """Return the notes on a fit's bounds, components and tail."""
        return notes.write_notes(self, fit)

    def describe(self) -> Description:
        """Return the equation, and the meaning of each parameter."""
        return description.describe_law(self)

    def derived_quantities(self, fit: Fit) -> Iterator[DerivedQuantity]:
        """Yield the derived weights, the fixed parameters, and the functions that laws declare."""
        return description.derived_quantities(self, fit)

    def changes_over_time(self, fit: Fit) -> ChangesOverTime | None:
        """Return the law parameters in the first and last fitted year, or None if none moves."""
        return time_summary.changes_over_time(self, fit)

    def component_shares(self, fit: Fit, cells: Array) -> dict[str, Array]:
        """Return each component's share of the deaths in some cells of one table."""
        return causes.shares_of_deaths(self, fit, cells)

    def plot_parameters(self, fit: Fit, view: PlotOptions) -> Array:
        """Draw each law parameter over time, and return the axes of the panels."""
        return plot_parameter_paths(self, fit, view)

    def paths(self, fit: Fit, options: ForecastOptions) -> LawPaths:
        """Return the simulated paths of a forecast."""
        return LawPaths(self, fit, options)
