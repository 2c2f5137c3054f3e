"""The `Family` protocol, losses, the optimiser and covariance."""

from mortlaw.estimation.answers import (
    Description,
    Estimate,
    Influence,
    Plan,
    Request,
    Review,
    Series,
    View,
)
from mortlaw.estimation.batches import MAXITER, estimate, estimate_each, fit_anew
from mortlaw.estimation.cell_rates import CellRates, Jacobian, PullBack, dense
from mortlaw.estimation.covariance import Curvature
from mortlaw.estimation.errors import Errors
from mortlaw.estimation.family import Family, Options, Paths
from mortlaw.estimation.fit import Fit
from mortlaw.estimation.losses import LOSSES
from mortlaw.estimation.objective import ONE_TABLE, Objective
from mortlaw.estimation.optimiser import Penalised, Runs, minimise
from mortlaw.estimation.setup import OVERLAP, Known, Setup, build
from mortlaw.estimation.target import Target, make_target
