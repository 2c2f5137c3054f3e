"""Choose the estimator that a model calls for."""

import numpy as np

from mortlaw._blas import one_blas_thread
from mortlaw._typing import Array
from mortlaw.errors import MortlawError
from mortlaw.estimation.apc import autoregressive, sequential
from mortlaw.estimation.estimate import Estimate
from mortlaw.estimation.law_search import search_law
from mortlaw.estimation.linearlink import linear_link
from mortlaw.estimation.objective import Objective, law_of
from mortlaw.estimation.optimiser import minimise
from mortlaw.estimation.race import in_order, snap_to_bounds
from mortlaw.estimation.setup import Setup
from mortlaw.estimation.surface_search import resume_surface, search_surface
from mortlaw.estimation.two_stage import two_stage
from mortlaw.predictors.law import LawPredictor
from mortlaw.predictors.linearlink import LinearLinkPredictor
from mortlaw.predictors.surface import SurfacePredictor

MAXITER = 1000


@one_blas_thread
def estimate(
    setup: Setup, objective: Objective, start: Array | None = None, maxiter: int = MAXITER
) -> list[Estimate]:
    """Return an estimate for each table of an objective, from `start` or else with no start."""
    predictor = setup.predictor
    tables = (objective.take(slice(row, row + 1)) for row in range(len(objective)))
    if isinstance(predictor, SurfacePredictor):
        return [_surface(predictor, table, start, maxiter) for table in tables]
    if setup.options.two_stage:
        joint = setup.joint()
        assert isinstance(joint.predictor, LawPredictor)
        return [two_stage(joint.predictor.on_cells, table, maxiter) for table in tables]
    if start is None:
        runs = search_law(objective, maxiter)
    else:
        rows = np.arange(len(objective))
        runs = minimise(objective, np.tile(start, (len(rows), 1)), rows, maxiter, damping=1e-4)
        # A start is a hint: where it leads out of order, or nowhere, the search takes over.
        lost = np.flatnonzero(~in_order(law_of(objective), runs.theta) | np.isinf(runs.value))
        if len(lost):
            runs.improve(lost, search_law(objective.take(lost), maxiter), always=True)
        snap_to_bounds(objective, runs, maxiter)
    return [Estimate.of(runs, row) for row in range(len(objective))]


def estimate_each(
    setup: Setup, objective: Objective, start: Array | None = None, maxiter: int = MAXITER
) -> list[Estimate | str]:
    """Estimate as a batch; if that fails, the tables at fault get the reason instead."""
    try:
        return list(estimate(setup, objective, start, maxiter))
    except (MortlawError, np.linalg.LinAlgError) as error:
        if len(objective) == 1:
            return [str(error)]
    tables = (objective.take(slice(row, row + 1)) for row in range(len(objective)))
    return [estimate_each(setup, table, start, maxiter)[0] for table in tables]


def _surface(
    predictor: SurfacePredictor, objective: Objective, start: Array | None, maxiter: int
) -> Estimate:
    if isinstance(predictor, LinearLinkPredictor):
        return linear_link(predictor, objective, maxiter)
    if predictor.estimator in ("apc", "acp"):
        return sequential(predictor, objective, maxiter)
    if predictor.estimator == "autoregressive":
        return autoregressive(predictor, objective, maxiter)
    if start is None:
        return Estimate.of(search_surface(predictor, objective, maxiter))
    return Estimate.of(resume_surface(predictor, objective, start, maxiter))
