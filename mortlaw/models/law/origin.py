"""Refit a law with its covariates centred, if a covariate of 0 needs impossible parameters.

Under `hazard ~ year` the law's parameters are those of year 0, where a Gompertz mode may have to be
negative. The parameters keep that meaning whenever they can. Otherwise the origin is moved, and
they become the parameters of a fitted row.

`models/law/__init__.py` defines the term "reference row".
"""

from dataclasses import replace

import numpy as np

from mortlaw.estimation.batches import estimate
from mortlaw.estimation.fit import Fit
from mortlaw.estimation.problem import build
from mortlaw.models.law.clauses import HAZARD
from mortlaw.models.law.compiled import REMOTE_DISTANCE, CompiledLaw

#: If a covariate of the hazard is this many times its own range from 0, centring is always tried.
_TRIAL_DISTANCE = 5


def centred_if_better(model: CompiledLaw, fit: Fit, maxiter: int) -> Fit:
    """Return `fit`, or the fit with centred covariates if the origin at 0 does harm."""
    designs = model.parameter_map.designs
    if not any(each.distance_from_zero and not each.origin_moved for each in designs.values()):
        return fit
    hazard_distance = 0.0
    if model.law_parameters[-1] is HAZARD:
        hazard_distance = designs[len(model.law_parameters) - 1].distance_from_zero

    # Effects on the law's own parameters are fitted at reference rows inside the data, so the
    # origin cannot harm their fit. But their baseline at 0 may overflow when it is reported.
    with np.errstate(all="ignore"):
        recovered = model.untransform_params(fit.solution.transformed.params)
        report_overflows = not np.allclose(recovered, fit.theta, rtol=0, atol=1e-6)
    troubled = hazard_distance and not (
        np.isfinite(fit.solution.loss) and fit.converged and not _count_imprecise(fit)
    )
    if not (report_overflows or troubled or hazard_distance > _TRIAL_DISTANCE):
        return fit

    options = replace(fit.problem.options, centred=True)
    problem = build(type(model), fit.problem.formula, fit.problem.source, options)
    (centred_estimate,) = estimate(problem, problem.objective(), None, maxiter)
    centred = Fit(problem, centred_estimate, fit.cov_options)
    improvement = fit.solution.comparable_loss - centred.solution.comparable_loss
    tolerance = 1e-7 * centred.solution.loss + centred.solution.objective.resolution[0]
    if report_overflows or improvement > tolerance:
        return centred
    # If the law cannot absorb a constant factor of the hazard, each origin is a different model.
    # A remote origin is then rejected even though it fits better.
    if hazard_distance > REMOTE_DISTANCE and improvement < -tolerance:
        return centred
    fits_as_well = improvement > -tolerance
    return centred if fits_as_well and _count_imprecise(fit) > _count_imprecise(centred) else fit


def _count_imprecise(fit: Fit) -> int:
    """Count the parameters with no standard error, or that are positive and within four of 0."""
    positive = np.equal(fit.model.kinds, "positive")
    near_zero = 4 * fit.parameters.bse[: len(positive)] > fit.solution.transformed.params
    return int((fit.covariance.no_standard_error | (positive & near_zero)).sum())
