"""Move the origin of covariates that lie so far from 0 that the law cannot stand there.

Under `hazard ~ year` the law's parameters are those of year 0, where a Gompertz mode would be
negative. They keep that meaning wherever it is possible; otherwise they are those of a fitted row.
"""

from dataclasses import replace

import numpy as np

from mortlaw.estimation.batches import estimate
from mortlaw.estimation.fit import Fit
from mortlaw.estimation.problem import build
from mortlaw.models.law.clauses import HAZARD
from mortlaw.models.law.compiled import REMOTE, CompiledLaw

#: At so many times its own range from 0, a covariate is far.
_FAR = 5


def revise(compiled: CompiledLaw, fit: Fit, maxiter: int) -> Fit:
    """Return the fit, or the one with its origin moved if this one falls short of it."""
    problem, layouts = fit.problem, compiled.parameters.layouts
    if not any(each.distance and not each.moved for each in layouts.values()):
        return fit
    slots = compiled.parameters.links.slots
    distance = max(
        (each.distance for at, each in layouts.items() if slots[at] is HAZARD), default=0
    )
    # A parameter's own effects are fitted at rows of the data, so only their report can fail.
    with np.errstate(all="ignore"):
        lost = not np.allclose(
            compiled.untransform_params(fit.solution.transformed.params), fit.theta, 0, 1e-6
        )
    strained = distance and not (
        np.isfinite(fit.solution.loss) and fit.converged and not _shaky(fit)
    )
    if not (lost or strained or distance > _FAR):
        return fit

    problem = build(
        type(compiled), problem.formula, problem.source, replace(problem.options, centred=True)
    )
    moved = Fit(problem, estimate(problem, problem.objective(), None, maxiter)[0], fit.cov_options)
    gain, noise = (
        fit.solution.comparable_loss - moved.solution.comparable_loss,
        1e-7 * moved.solution.loss + moved.solution.objective.resolution[0],
    )
    # Unless the law can absorb a factor, each origin is another model.
    if lost or gain > noise or (distance > REMOTE and gain < -noise):
        return moved
    return moved if gain > -noise and _shaky(fit) > _shaky(moved) else fit


def _shaky(fit: Fit) -> int:
    """Count the parameters that are held, or so near 0 that it would cut an interval short."""
    positive = np.equal(fit.model.kinds, "positive")
    return int(
        (
            fit.covariance.no_standard_error
            | (
                positive
                & (4 * fit.parameters.bse[: len(positive)] > fit.solution.transformed.params)
            )
        ).sum()
    )
