"""How the error in the parameters enters every family's simulated futures.

It acts through the rates' derivatives, as in the delta method. Plugging normal draws into a model
with a curved ridge would give rates that no plausible fit has.
"""

from dataclasses import replace

import numpy as np

from mortlaw._typing import Array
from mortlaw.estimation.answers import ForecastOptions
from mortlaw.estimation.covariance_options import CovarianceOptions
from mortlaw.estimation.curvature import square_root
from mortlaw.estimation.fit import Fit

#: Parameter draws are shrunk by this, and their effect on the rates is scaled back up.
FD_STEP = 1e-4


def estimation_errors(plan: ForecastOptions, root: Array) -> Array:
    """Draw errors for `theta`, after a row of zeros, given a square root of their covariance."""
    return np.vstack([np.zeros(len(root)), plan.rng.standard_normal((plan.nsim, len(root))) @ root])


def first_order(nudged: Array) -> Array:
    """Return the full effect of the errors on log rates, from that of their nudges."""
    return np.clip(np.nan_to_num(nudged - nudged[0]) / FD_STEP, -20, 20)


def sampling_root(fit: Fit, root: Array) -> Array:
    """Return `root`, or under a robust `cov_type` that of sampling noise alone."""
    if fit.cov_options.cov_type == "nonrobust":
        return root
    return square_root(
        replace(fit, cov_options=CovarianceOptions(scale=fit.cov_options.scale)).firm_covariance
    )
