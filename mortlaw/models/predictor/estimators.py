"""Estimators that do not minimise the loss: fits in stages, and autoregressive cohort effects.

They resolve the dependence between age, period and cohort by changing the fitted rates, as in Wang
and Yue's paper. Each returns its estimate with its `Influence`, for robust standard errors.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg, optimize, special

from mortlaw._typing import Array
from mortlaw.design.blocks import Block, Role
from mortlaw.estimation.curvature import invert
from mortlaw.estimation.mean_function import dense
from mortlaw.estimation.objective import ONE_TABLE, Objective
from mortlaw.estimation.optimiser import Penalised, minimise
from mortlaw.estimation.specification import Estimate, Influence
from mortlaw.models.predictor.compiled import CompiledPredictor
from mortlaw.models.predictor.constraints import ConstraintKind, constraint_rows
from mortlaw.models.predictor.mean import PredictorMean
from mortlaw.models.predictor.search import PredictorSearch, blocks_over, neutral_theta
from mortlaw.notes import Note


def _precision(objective: Objective[PredictorMean], theta: Array) -> Array:
    """Return the reciprocal of the variance of each cell's observed rate."""
    fitted = objective.mean_function.rates(theta[None])[0]
    return objective.weight[0] * objective.loss.terms(objective.observed[0], fitted)[2]


def weighted_jacobian(objective: Objective[PredictorMean], theta: Array) -> Array:
    """Return J'W: the derivative of each coefficient's score (row) in each observed rate."""
    return dense(objective.mean_function.jacobian(theta).T * _precision(objective, theta))


def fit_sequentially(
    model: CompiledPredictor, objective: Objective[PredictorMean], maxiter: int
) -> tuple[Estimate, Influence]:
    """Fit the age, period and cohort effects in turn, each with the earlier ones as an offset."""
    # Each stage is identified by itself, except for the scale of a product.
    needed = [each for each in model.constraints if each.value or each.fixes_one_coefficient]
    mean = replace(objective.mean_function, constraints=constraint_rows(needed, len(model.names)))
    by_letter = {"p": blocks_over("year", model.blocks), "c": blocks_over("cohort", model.blocks)}
    ages = [block for block in model.blocks if block not in by_letter["p"] + by_letter["c"]]
    stages = [ages, *(by_letter[letter] for letter in model.estimator[1:])]
    estimate, influence = fit_in_stages(
        model, replace(objective, mean_function=mean), stages, maxiter
    )
    order = "age, period, cohort" if model.estimator == "apc" else "age, cohort, period"
    note = Note(
        "sequential_estimator",
        f"The effects are fitted in the order {order}, each with the earlier ones as an offset. "
        "A trend that they share therefore goes to the earlier effect, and the later effects do "
        "not sum to 0.",
    )
    return replace(estimate, method="sequential", notes=(note,)), influence


def fit_in_stages(
    model: CompiledPredictor,
    objective: Objective[PredictorMean],
    stages: list[list[Block]],
    maxiter: int,
) -> tuple[Estimate, Influence]:
    """Fit one set of blocks after another, each with all the other blocks as an offset."""
    mean, search = objective.mean_function, PredictorSearch(model, objective, maxiter)
    # As in any search, the scale of a product is left free, and is set afterwards.
    loadings = model.matrix.mask(model.matrix.with_role(Role.LOADING))
    unnormalised = search.unnormalised.constraints
    on_loadings = unnormalised[unnormalised[:, loadings].any(axis=1)]
    on_others = mean.constraints[~mean.constraints[:, loadings].any(axis=1)]
    search.unnormalised = replace(mean, constraints=np.vstack([on_loadings, on_others]))

    theta, settled, iterations = neutral_theta(model), True, 0
    influence = np.zeros((len(theta), mean.rows.size))
    for blocks in stages:
        free = model.matrix.mask(blocks)
        theta = search.initialise_blocks(theta, blocks)
        runs = search.descend(search.unnormalised.with_fixed(~free, theta), theta)
        theta, settled = runs.theta[0], settled and bool(runs.met_stopping_rule[0])
        iterations += runs.iterations
        for products in model.products:
            if free[products.loadings.elements].all():
                products.normalise(theta)

        # Differentiate this stage's estimating equations, which involve the earlier estimates.
        weighted = weighted_jacobian(objective, theta)[free]
        gram = weighted @ mean.jacobian(theta)
        inverse = invert(gram[:, free], mean.with_fixed(~free, theta).constraints[:, free])
        influence[free] = inverse @ (weighted - gram[:, ~free] @ influence[~free])
    normalized_cov = influence / _precision(objective, theta) @ influence.T
    return Estimate(theta, settled, iterations, normalized_cov=normalized_cov), Influence(influence)


def autoregressive(
    model: CompiledPredictor, objective: Objective[PredictorMean], maxiter: int
) -> tuple[Estimate, Influence]:
    """Fit an age-period-cohort model whose cohort effects have a stationary AR(1) prior.

    The prior's two parameters maximise the marginal likelihood, under a quadratic approximation of
    the loss at its minimum.
    """
    mean, size = objective.mean_function, len(model.names)
    minimum = PredictorSearch(model, objective, maxiter).from_scratch().theta
    (loss,), _, (information,) = objective(minimum, ONE_TABLE)
    df_resid = mean.rows.size - size + len(mean.constraints)
    scale = 1.0 if objective.loss.counts else max(loss / max(df_resid, 1), 1e-12)

    # The information and score for sum-to-zero cohort effects, with age and period profiled out.
    cohorts = model.matrix.mask(model.blocks[2:])
    basis = linalg.null_space(np.ones((1, cohorts.sum())))
    kept = [each for each in model.constraints if each.kind is not ConstraintKind.TREND]
    zero_sums = constraint_rows(kept, size)
    on_others = zero_sums[:, ~cohorts][zero_sums[:, ~cohorts].any(axis=1)]
    cross = information[np.ix_(~cohorts, cohorts)]
    explained = cross.T @ invert(information[np.ix_(~cohorts, ~cohorts)], on_others) @ cross
    profiled = basis.T @ (information[np.ix_(cohorts, cohorts)] - explained) @ basis / scale
    score = profiled @ basis.T @ minimum[0, cohorts]
    phi, variance = _fit_ar1_prior(basis, profiled, score)

    prior_precision = scale * _ar1_precision(basis, phi, variance)
    root = np.linalg.cholesky(prior_precision).T @ basis.T @ np.eye(size)[cohorts]
    penalty = root.T @ root
    with_trend = replace(objective, mean_function=replace(mean, constraints=zero_sums))
    penalised = Penalised(with_trend, lambda theta, table: (theta @ root.T, root[None]))
    runs = minimise(penalised, minimum, ONE_TABLE, maxiter, tolerance=1e-12, damping=1e-9)

    information = objective(runs.theta, ONE_TABLE)[2][0]
    normalized_cov = invert(information + penalty, zero_sums)
    df = float(np.trace(normalized_cov @ information))
    note = Note(
        "autoregressive_estimator",
        f"The cohort effects are shrunk towards the autoregression g(k) = {phi:.3f} g(k - 1) + "
        f"noise, whose standard deviation is {np.sqrt(variance):.3g}. The fit has {df:.1f} "
        "effective parameters.",
    )
    estimate = replace(
        Estimate.from_runs(runs),
        method="autoregressive",
        normalized_cov=normalized_cov,
        df=df,
        notes=(note,),
    )
    slopes = normalized_cov @ weighted_jacobian(objective, runs.theta[0])
    return estimate, Influence(slopes, normalized_cov @ penalty @ normalized_cov)


def _ar1_precision(basis: Array, phi: float, variance: float) -> Array:
    """Return the precision matrix of a stationary AR(1) series, in the coordinates of a basis."""
    time = np.arange(len(basis))
    correlation = phi ** np.abs(time[:, None] - time)
    return np.linalg.inv(basis.T @ correlation @ basis * variance / (1 - phi**2))


def _fit_ar1_prior(basis: Array, information: Array, score: Array) -> tuple[float, float]:
    """Return the AR(1) coefficient and noise variance that maximise the marginal likelihood."""

    def parameters(point: Array) -> tuple[float, float]:
        return special.expit(point[0]), np.exp(point[1])

    def deviance(point: Array) -> float:
        prior = _ar1_precision(basis, *parameters(point))
        posterior = information + prior
        explained = score @ np.linalg.solve(posterior, score)
        return float(np.linalg.slogdet(posterior)[1] - np.linalg.slogdet(prior)[1] - explained)

    grid = [np.array([logit, log]) for logit in (-2.0, 1.0, 4.0) for log in (-12.0, -8.0, -4.0)]
    start, bounds = min(grid, key=deviance), [(-5, 6), (-20, 3)]
    return parameters(optimize.minimize(deviance, start, method="Nelder-Mead", bounds=bounds).x)
