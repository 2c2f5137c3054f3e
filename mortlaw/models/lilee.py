"""Li and Lee's (2005) coherent model of several populations.

For group g, ln m(x, t, g) = a(x, g) + B(x) K(t) + b(x, g) k(t, g). The common index K is forecast
by a random walk, and each group's own index k reverts to its mean, so the ratios between the
groups' rates settle in the long run.
"""

from dataclasses import replace

from mortlaw._typing import Array
from mortlaw.data.cells import Cells
from mortlaw.estimation.fit import Fit
from mortlaw.estimation.objective import Objective
from mortlaw.estimation.response import Response
from mortlaw.estimation.specification import Estimate, Influence, Options
from mortlaw.forecasting.options import ForecastOptions
from mortlaw.forecasting.paths import Paths
from mortlaw.forecasting.series import Series
from mortlaw.formula import spec
from mortlaw.models.predictor.estimators import fit_in_stages
from mortlaw.models.predictor.group_series import GroupSeries
from mortlaw.models.predictor.model import PredictorModel
from mortlaw.models.predictor.paths import PredictorPaths
from mortlaw.notes import Note

#: The numbers of the product that all groups share, and of the one that each has for itself.
_COMMON_PRODUCT, _GROUP_PRODUCT = 1, 2
_FITTED_IN_STAGES = Note(
    "li_lee_stages",
    "The model is fitted in two stages: first the factor that the groups share (mult), and then "
    "each group's own factor (mult2) with the first as an offset. In a joint fit, a trend could "
    "move freely from one factor to the other.",
)


class LiLeeModel(PredictorModel):
    """A predictor with a product that the groups share, and one for each group."""

    def __init__(
        self, formula: spec.Formula, cells: Cells, response: Response, options: Options
    ) -> None:
        # The first clause is the preset's own, which keeps the groups off the common product.
        if not formula.effects.terms or formula.clauses[1:]:
            raise formula.model.place.error(
                "lilee needs a column of groups and takes no other clauses. Write it as in "
                "'lilee ~ sex'."
            )
        super().__init__(formula, cells, response, options)
        self.own_estimator = True
        if len(self.products[-1].loadings.groups) < 2:
            raise formula.effects.place.error(
                "lilee needs two groups or more, each with a factor of its own. Name a column of "
                "labels, as in 'lilee ~ sex', or cross several, as in 'lilee ~ sex * country'."
            )

    def run_own_estimator(self, objective: Objective, maxiter: int) -> tuple[Estimate, Influence]:
        """Fit the common product and then the groups' own, each together with the age effects."""
        stages = [
            [block for block in self.blocks if block.product in (0, product)]
            for product in (_COMMON_PRODUCT, _GROUP_PRODUCT)
        ]
        estimate, influence = fit_in_stages(self, objective, stages, maxiter)
        return replace(estimate, method="Li-Lee", notes=(_FITTED_IN_STAGES,)), influence

    def loss_minimum(self, objective: Objective) -> None:
        """Return None: the joint optimum lies on a ridge, so data are drawn from the estimate."""

    def paths(self, fit: Fit, options: ForecastOptions) -> Paths:
        """Simulate the common index as a random walk, and each group's own as an AR(1)."""
        return LiLeePaths(self, fit, options)


class LiLeePaths(PredictorPaths):
    """Paths in which each group's own index reverts to its mean."""

    coherent = True

    def period_series(self, series: GroupSeries, root: Array) -> Series:
        """Return a fitted period index, marked as reverting if it is a group's own."""
        reverts = series.lead_block.product == _GROUP_PRODUCT
        return replace(super().period_series(series, root), reverts=reverts)
