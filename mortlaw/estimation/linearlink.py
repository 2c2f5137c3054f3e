"""The steps that turn a bilinear fit into a Linear-Link model."""

from dataclasses import replace

import numpy as np

from mortlaw.errors import MortlawError
from mortlaw.estimation.covariance import invert
from mortlaw.estimation.estimate import Estimate
from mortlaw.estimation.objective import Objective
from mortlaw.estimation.surface_search import search_surface
from mortlaw.predictors.linearlink import LinearLinkPredictor


def linear_link(predictor: LinearLinkPredictor, objective: Objective, maxiter: int) -> Estimate:
    """Fit beta and nu, smooth them if asked, make nu non-negative, and solve for k."""
    runs = search_surface(predictor, objective, maxiter)
    information = objective(runs.theta, runs.table)[2][0]
    spread = invert(information, predictor.on_cells.constraints)
    change, notes = np.eye(len(spread)), []

    if smoothness := float(predictor.options.get("smooth", 0)):
        if smoothness < 0:
            raise MortlawError("smooth= takes a positive number, such as 10; more is smoother.")
        # Whittaker's method; age 0 is unlike its neighbours, so it is left as it is.
        differences = np.diff(np.eye(len(predictor.ages)), 2, axis=0)[int(predictor.ages[0] == 0) :]
        smoother = np.linalg.inv(
            np.eye(len(predictor.ages)) + smoothness * differences.T @ differences
        )
        change[predictor.beta, predictor.beta] = change[predictor.nu, predictor.nu] = smoother
        notes.append(f"beta and nu are smoothed over age, with smoothness {smoothness:g}.")
    theta = change @ runs.theta[0]

    nu = theta[predictor.nu]
    if (lowest := nu.min()) < 0:
        total = (nu - lowest).sum()
        notes.append(
            f"nu was negative at some ages (down to {lowest:.3g} at age "
            f"{predictor.ages[nu.argmin()]:g}), so it is shifted up to a minimum of 0 and rescaled."
        )
        theta[predictor.nu] = (nu - lowest) / total
        change[predictor.nu] /= total
    theta[predictor.k] = predictor.matching(theta, predictor.expectancy)[0]
    notes.append(
        "k is solved anew so that each year's table has its observed life expectancy. Standard "
        "errors are those of the fit before that step, and take life expectancy as known."
    )
    spread = change @ spread @ change.T
    return replace(
        Estimate.of(runs), theta=theta, method="Linear-Link", spread=spread, notes=tuple(notes)
    )
