"""ln m(x, t, g) = a(x, g) + B(x) K(t) + b(x, g) k(t, g), after Li and Lee (2005)."""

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
from mortlaw.models.predictor.apc import in_stages
from mortlaw.models.predictor.group_series import GroupSeries
from mortlaw.models.predictor.model import PredictorModel
from mortlaw.models.predictor.paths import SurfacePaths

#: The part of the predictor that holds each group's own index.
_OWN_INDEX = 4
_NOTE = (
    "The common factor (mult) is fitted first, and then each group's own (mult2) with it as an "
    "offset; fitted together, a trend could pass from one to the other."
)


class LiLeeModel(PredictorModel):
    """A common trend, and each group's own factor, which reverts to its mean."""

    def __init__(
        self, formula: spec.Formula, cells: Cells, response: Response, options: Options
    ) -> None:
        if not formula.effects.terms or formula.clauses[1:]:
            raise formula.model.place.error(
                "lilee takes its groups and no more, as in 'lilee ~ sex'."
            )
        super().__init__(formula, cells, response, options)
        self.own_estimator = True
        if len(self.factors[-1].loadings.groups) < 2:
            raise formula.effects.place.error(
                "lilee needs two groups or more, each with a factor of its own. Name a column of "
                "labels, and cross several with *."
            )

    def _special(self, objective: Objective, maxiter: int) -> tuple[Estimate, Influence]:
        levels = [block for block in self.blocks if not block.part]
        common = [block for block in self.blocks if block.prefix == "mult"]
        own = [block for block in self.blocks if block.prefix == "mult2"]
        estimate, influence = in_stages(self, objective, [levels + common, levels + own], maxiter)
        return replace(estimate, method="Li-Lee", notes=(_NOTE,)), influence

    def loss_minimum(self, objective: Objective) -> None:
        """Return None: the joint optimum lies on a ridge, so data are drawn from the estimate."""

    def paths(self, fit: Fit, plan: ForecastOptions) -> Paths:
        """Let the common index walk, and the groups' own revert."""
        return LiLeePaths(self, fit, plan)


class LiLeePaths(SurfacePaths):
    """Paths along which the ratios between the groups settle."""

    coherent = True

    def _series(self, strand: GroupSeries, root: Array) -> Series:
        return replace(super()._series(strand, root), reverts=strand.lead.part == _OWN_INDEX)
