"""What a forecast asks of a model, and how parameter uncertainty enters its simulated paths.

Parameter uncertainty acts through the derivatives of the log rates, as in the delta method. Where
the likelihood has a curved ridge, normal draws of the parameters themselves would give rates that
no plausible fit has.
"""

from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from mortlaw._typing import Array
from mortlaw.data.arrays import TableRows
from mortlaw.errors import MortlawError
from mortlaw.estimation.covariance_options import CovarianceOptions
from mortlaw.estimation.fit import Fit
from mortlaw.forecasting.options import ForecastOptions
from mortlaw.tables.lifetable.schedule import Schedule

#: Draws of the parameters' errors are multiplied by this to give a finite-difference step.
FD_STEP = 1e-4
#: The most that the parameters' errors may change a log rate, so that no rate overflows.
_MAX_LOG_ERROR = 20


class Paths(ABC):
    """The simulated futures of one fit. The first path is always the central forecast.

    Attributes
    ----------
    fit : Fit
        The fit that is extrapolated.
    notes : list of str
        Notes on how the paths were simulated.
    stochastic : bool
        Whether the paths have future shocks.
    periodic : bool
        Whether the paths extrapolate a time series of period effects.
    curve : bool
        Whether the paths only follow a fitted curve in time, with no time-series model.
    coherent : bool
        Whether the ratios between the groups' rates converge in the long run.
    conditional_on : str
        A phrase for what the uncertainty of the parameters is conditional on, such as "the trend of
        the cohort effects". It is usually empty.
    """

    fit: Fit
    notes: list[str]
    stochastic: bool
    periodic: bool = False
    curve: bool = False
    coherent: bool = False
    conditional_on: str = ""

    @abstractmethod
    def schedule(self, group: int, rows: TableRows) -> Schedule:
        """Return the central and simulated rates for one life table of the group at an index."""


class HasPaths(ABC):
    """A model that can be forecast."""

    @abstractmethod
    def paths(self, fit: Fit, options: ForecastOptions) -> Paths:
        """Return the simulated futures of a fit, for the years and groups in `options`."""


def model_paths(fit: Fit, options: ForecastOptions) -> Paths:
    """Simulate the future of a fit, or refuse if its model cannot be forecast."""
    if not isinstance(fit.model, HasPaths):
        raise MortlawError(
            f"{fit.problem.formula.text!r} cannot be forecast. To forecast the same data "
            "without a formula, use ml.forecast(data, years)."
        )
    return fit.model.paths(fit, options)


def estimation_errors(options: ForecastOptions, root: Array) -> Array:
    """Return a row of zeros and then a draw of the error in `theta` for each path.

    `root` is a square root of the covariance of `theta`, which is `root.T @ root`. The result has
    shape (1 + nsim, parameters).
    """
    draws = options.rng.standard_normal((options.nsim, len(root))) @ root
    return np.vstack([np.zeros(len(root)), draws])


def first_order(stepped: Array) -> Array:
    """Return the linearised effect of each path's error in `theta` on the log rates.

    The first row of `stepped` holds the log rates at the estimate. Each later row holds them at the
    estimate plus `FD_STEP` times one path's error.
    """
    return np.clip(np.nan_to_num(stepped - stepped[0]) / FD_STEP, -_MAX_LOG_ERROR, _MAX_LOG_ERROR)


def sampling_root(fit: Fit, root: Array) -> Array:
    """Return a square root of the covariance of `theta` that sampling noise alone gives.

    That is `root` itself, unless a robust `cov_type` has added the model's lack of fit to it. By
    amounts, the robust covariance is the only measure of sampling noise.
    """
    if fit.cov_options.cov_type == "nonrobust" or fit.problem.by_amounts:
        return root
    nonrobust = replace(fit, cov_options=CovarianceOptions(scale=fit.cov_options.scale))
    return nonrobust.covariance.given_weakly_identified.square_root()
