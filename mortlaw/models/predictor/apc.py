"""Age-period-cohort estimators that change the fitted rates (Wang and Yue)."""

from dataclasses import replace

import numpy as np
from scipy import linalg, optimize, special

from mortlaw._typing import Array
from mortlaw.estimation.curvature import invert
from mortlaw.estimation.objective import ONE_TABLE, Objective
from mortlaw.estimation.optimiser import Penalised, minimise
from mortlaw.estimation.specification import Estimate, Influence
from mortlaw.models.predictor.blocks import Block
from mortlaw.models.predictor.compiled import CompiledSurface
from mortlaw.models.predictor.rates import SurfaceRates
from mortlaw.models.predictor.search import (
    add_terms,
    descend,
    neutral,
    pull_of,
    search_surface,
    terms_over,
)


def sequential(
    compiled: CompiledSurface, objective: Objective[SurfaceRates], maxiter: int
) -> tuple[Estimate, Influence]:
    """Fit each effect in turn, with the earlier ones as an offset."""
    rates = objective.mean_function
    # Each stage is identified by itself, but for the scale of a product.
    scales = [c.row for c in compiled.constraints if c.value or np.count_nonzero(c.row) == 1]
    rates = replace(rates, constraints=np.reshape(scales, (-1, len(rates.lower))))
    later = {"p": terms_over("year", rates.blocks), "c": terms_over("cohort", rates.blocks)}
    first = [block for block in rates.blocks if block not in later["p"] + later["c"]]
    stages = [first, *(later[letter] for letter in compiled.estimator[1:])]
    estimate, influence = in_stages(
        compiled, replace(objective, mean_function=rates), stages, maxiter
    )
    note = (
        f"The effects are fitted in the order {compiled.estimator}, each with the earlier ones as "
        "an offset, so the later ones are not centred and the first takes any shared trend."
    )
    return replace(estimate, method="sequential", notes=(note,)), influence


def in_stages(
    compiled: CompiledSurface,
    objective: Objective[SurfaceRates],
    stages: list[list[Block]],
    maxiter: int,
) -> tuple[Estimate, Influence]:
    """Fit one set of blocks after another, each with all the others as an offset."""
    rates, theta, settled, iterations = objective.mean_function, neutral(compiled), True, 0
    # As in any search, the scale of a product is left free, and set afterwards.
    loadings = rates.mask([block for block in rates.blocks if block.part % 2])
    rows = compiled.unscaled().constraints
    rows = np.vstack(
        [
            rows[rows[:, loadings].any(axis=1)],
            rates.constraints[~rates.constraints[:, loadings].any(axis=1)],
        ]
    )
    free = replace(objective, mean_function=replace(rates, constraints=rows))

    influence = np.zeros((len(theta), len(rates.width)))  # of each cell's rate on each estimate
    for blocks in stages:
        own = rates.mask(blocks)
        theta = add_terms(compiled, free, theta, blocks)
        runs = descend(free, free.mean_function.holding(~own, theta), theta, maxiter)
        theta, settled = runs.theta[0], settled and bool(runs.settled[0])
        iterations += runs.iterations
        for factors in (each for each in compiled.factors if own[each.loadings.elements].all()):
            factors.normalise(theta)

        fitted, jacobian = rates.rates(theta[None])[0], rates.jacobian(theta)
        precision = objective.weight[0] * objective.loss.terms(objective.observed[0], fitted)[2]
        weighted = jacobian[:, np.flatnonzero(own)].T * precision
        gram = (weighted @ jacobian).toarray()
        inverse = invert(gram[:, own], rates.holding(~own, theta).constraints[:, own])
        influence[own] = inverse @ (weighted.toarray() - gram[:, ~own] @ influence[~own])
    normalized_cov = influence / precision @ influence.T
    return Estimate(theta, settled, iterations, normalized_cov=normalized_cov), Influence(influence)


def autoregressive(
    compiled: CompiledSurface, objective: Objective[SurfaceRates], maxiter: int
) -> tuple[Estimate, Influence]:
    """Fit cohort effects that follow a stationary AR(1), chosen by marginal likelihood."""
    rates = objective.mean_function
    plain = search_surface(compiled, objective, maxiter)
    value, _, (information,) = objective(plain.theta, ONE_TABLE)
    spare = len(rates.width) - len(rates.lower) + len(rates.constraints)
    scale = 1.0 if objective.loss.counts else max(value[0] / max(spare, 1), 1e-12)

    # What the data say of sum-to-zero cohort effects, once age and period are fitted.
    span = rates.blocks[2].span
    own = rates.mask(rates.blocks[2:])
    basis = linalg.null_space(np.ones((1, span.stop - span.start)))
    cross = information[np.ix_(~own, own)]
    sums = np.array([each.row for each in compiled.constraints if "trend" not in each.text])
    others = sums[:, ~own][sums[:, ~own].any(axis=1)]
    explained = cross.T @ invert(information[np.ix_(~own, ~own)], others) @ cross
    seen = basis.T @ (information[span, span] - explained) @ basis / scale
    score = seen @ basis.T @ plain.theta[0, span]
    lag = np.abs(np.subtract.outer(*2 * [np.arange(len(basis))]))

    def prior(point: Array) -> Array:
        phi, variance = special.expit(point[0]), np.exp(point[1])
        return np.linalg.inv(basis.T @ phi**lag @ basis * variance / (1 - phi**2))

    def criterion(point: Array) -> float:
        precision = prior(point)
        fit = score @ np.linalg.solve(seen + precision, score)
        return float(np.linalg.slogdet(seen + precision)[1] - np.linalg.slogdet(precision)[1] - fit)

    grid = [np.array([logit, log]) for logit in (-2.0, 1.0, 4.0) for log in (-12.0, -8.0, -4.0)]
    bounds = (-5, 6), (-20, 3)
    start = min(grid, key=criterion)
    best = optimize.minimize(criterion, start, method="Nelder-Mead", bounds=bounds)

    penalty = np.zeros_like(information)
    penalty[span, span] = scale * basis @ prior(best.x) @ basis.T
    root = np.linalg.cholesky(scale * prior(best.x)).T @ basis.T @ np.eye(len(own))[own]
    free = replace(objective, mean_function=replace(rates, constraints=sums))
    problem = Penalised(free, lambda theta, table: (theta @ root.T, root[None]))
    runs = minimise(problem, plain.theta, ONE_TABLE, maxiter, 1e-12, 1e-9)
    information = objective(runs.theta, ONE_TABLE)[2][0]
    normalized_cov = invert(information + penalty, sums)
    df = float(np.trace(normalized_cov @ information))
    note = (
        f"Cohort effects follow g(k) = {special.expit(best.x[0]):.3f} g(k - 1) + noise with "
        f"standard deviation {np.exp(best.x[1] / 2):.3g}. The fit has {df:.1f} effective "
        "parameters."
    )
    ending = replace(Estimate.from_runs(runs), normalized_cov=normalized_cov, df=df, notes=(note,))
    slopes = normalized_cov @ pull_of(objective, runs.theta[0])
    return replace(ending, method="autoregressive"), Influence(
        slopes, normalized_cov @ penalty @ normalized_cov
    )
