"""Fit a linear or bilinear predictor, with no starting values."""

from dataclasses import replace

import numpy as np

from mortlaw._typing import Array
from mortlaw.estimation.objective import ONE_TABLE, Objective
from mortlaw.estimation.optimiser import Runs, bordered, minimise, solve, solve_constrained
from mortlaw.models.predictor.blocks import Block
from mortlaw.models.predictor.compiled import CompiledSurface
from mortlaw.models.predictor.rates import NO_RATE, SurfaceRates, from_link, to_link
from mortlaw.models.predictor.variable_projection import Projected, block_of


def descend(
    objective: Objective[SurfaceRates],
    rates: SurfaceRates,
    theta: Array,
    maxiter: int,
    tolerance: float = 1e-9,
) -> Runs:
    """Minimise one table's loss for a variant of its predictor."""
    variant = replace(objective, mean_function=rates)
    return minimise(variant, theta[None], ONE_TABLE, maxiter, tolerance, 1e-9)


def terms_over(axis: str, blocks: list[Block]) -> list[Block]:
    """Return the blocks over an axis, with the other side of any product that they are in."""
    products = {block.prefix for block in blocks if block.over == axis and block.part}
    return [block for block in blocks if block.over == axis or block.prefix in products]


def pull_of(objective: Objective[SurfaceRates], theta: Array) -> Array:
    """Return how a rise in each cell's rate (columns) pulls on each coefficient (rows)."""
    rates = objective.mean_function
    curvature = objective.loss.terms(objective.observed[0], rates.rates(theta[None])[0])[2]
    return (rates.jacobian(theta).T * (objective.weight[0] * curvature)).toarray()


def search_surface(
    compiled: CompiledSurface, objective: Objective[SurfaceRates], maxiter: int
) -> Runs:
    """Return the optimum for one table."""
    free = replace(objective, mean_function=(rates := compiled.unscaled()))
    # Products come first, as Lee-Carter does before Renshaw-Haberman.
    has_product = any(block.part and block.over == "year" for block in rates.blocks)
    later = terms_over("cohort", rates.blocks) if has_product else []
    now = [block for block in rates.blocks if block not in later]
    theta = add_terms(compiled, free, neutral(compiled), now)
    if later:
        first = descend(free, rates.holding(rates.mask(later), theta), theta, maxiter, 1e-4)
        runs = _with_cohorts(free, first.theta[0], maxiter)
    else:
        runs = descend(free, rates, theta, maxiter)
    return _normalised(compiled, objective, runs, maxiter)


def resume_surface(
    compiled: CompiledSurface, objective: Objective[SurfaceRates], theta: Array, maxiter: int
) -> Runs:
    """Return the optimum nearest a start, or search afresh if that leads nowhere."""
    free = replace(objective, mean_function=(rates := compiled.unscaled()))
    theta = _obeying(free, 0, theta)
    loadings = rates.mask([block for block in rates.blocks if block.part % 2])
    if loadings.any() and terms_over("cohort", rates.blocks):
        runs = Projected(free, loadings, theta).minimise(min(maxiter, 50))
    else:
        runs = descend(free, rates, theta, maxiter)
    if not runs.settled[0]:
        return search_surface(compiled, objective, maxiter)
    return _normalised(compiled, objective, runs, maxiter)


def _obeying(objective: Objective[SurfaceRates], values: Array | float, theta: Array) -> Array:
    """Return `theta` itself if it obeys the constraints, or else what does at the least cost."""
    rows = objective.mean_function.constraints
    gap = values - rows @ theta
    if (np.abs(gap) <= 1e-9 * (1 + np.abs(rows) @ np.abs(theta))).all():
        return theta
    information = objective(theta[None], ONE_TABLE)[2]
    information += np.diag(1e-12 * information[0].diagonal() + 1e-30)
    right = np.append(np.zeros(len(theta)), gap)[None, :, None]
    return theta + solve(bordered(information, rows), right)[0, : len(theta), 0]


def _normalised(
    compiled: CompiledSurface, objective: Objective[SurfaceRates], runs: Runs, maxiter: int
) -> Runs:
    """Put an optimum's products in their customary form."""
    theta, values = runs.theta[0].copy(), np.array([each.value for each in compiled.constraints])
    if not compiled.factors or not np.isfinite(runs.value[0]):
        return runs
    for factors in compiled.factors:
        factors.normalise(theta)
    rates = objective.mean_function.around(theta)
    # Scaling one group may move a coefficient that is held, for want of deaths or of cells.
    if (start := _obeying(replace(objective, mean_function=rates), values, theta)) is theta:
        return replace(runs, theta=theta[None])
    last = descend(objective, rates, start, maxiter)
    return replace(last, iterations=runs.iterations + last.iterations)


def _with_cohorts(objective: Objective[SurfaceRates], theta: Array, maxiter: int) -> Runs:
    """Fit a product beside a cohort effect, whose linear trend it can nearly mimic.

    Where the age loadings are flat or exponential the two trends trade off without limit. A run
    that starts on the wrong side of those loadings drifts towards them and never arrives, so the
    Lee-Carter loadings are tried, and then their mirror image.
    """
    rates = objective.mean_function
    sides = [block for block in rates.blocks if block.part % 2]
    loadings, mirrored = rates.mask(sides), theta.copy()
    for block in sides:
        mirrored[block.span] = 2 * theta[block.span].mean() - theta[block.span]

    def run(start: Array, most: int = 50, rival: float = np.inf) -> Runs:
        return Projected(objective, loadings, start).minimise(min(maxiter, most), rival)

    best = run(theta)
    best.improve(ONE_TABLE, run(mirrored, rival=best.value[0] * (1 - 1e-7)))
    if not best.settled[0]:
        best.improve(ONE_TABLE, run(best.theta[0] + loadings * 0.2 * (best.theta[0] - theta)))
    if not best.settled[0]:
        best.improve(ONE_TABLE, run(best.theta[0], 200))
    return best


def empirical(
    objective: Objective, link: str, quantity: str, width: Array, offset: Array | float
) -> tuple[Array, Array]:
    """Return the data on the link scale, and the weight of each cell there."""
    o, weight = objective.observed[0], objective.weight[0]
    if objective.loss.counts:
        o = (o * weight + 0.1) / (weight + 0.2)
    o = np.clip(o, o[o > 0].min() / 2, None if quantity == "mx" else 1 - 1e-6)
    eta = to_link(o, link, quantity, width)
    rise = from_link(eta, link, quantity, width)[1]
    weight = weight * (offset > np.log(NO_RATE) / 2)  # no coefficient moves a rate of 0
    return eta, weight * objective.loss.terms(o, o)[2] * rise * rise


def neutral(compiled: CompiledSurface) -> Array:
    """Return coefficients that obey the constraints and predict 0."""
    theta = np.zeros(len(compiled.names))
    for block in compiled.blocks:
        if block.part % 2 and not block.is_effect:
            theta[block.span] = 1 / len(block.levels)
    return theta


def add_terms(
    compiled: CompiledSurface, objective: Objective[SurfaceRates], theta: Array, now: list[Block]
) -> Array:
    """Fit some blocks to what `theta` leaves unexplained, by least squares on the link scale."""
    rates, theta = objective.mean_function, theta.copy()
    eta, weight = empirical(objective, rates.link, rates.quantity, rates.width, rates.offset)

    def regress(blocks: list[Block]) -> None:
        free, sides = rates.mask(blocks), rates.sides(theta[None])
        residual = eta - rates.predictor(sides)[0]
        gradient, gram = rates.normal_equations(sides[0], weight * residual, weight)
        gram = block_of(gram, free, free)
        gram += np.diag(1e-10 * gram.diagonal() + 1e-100)
        rows = rates.constraints[:, free]
        (step,) = solve_constrained(gram[None], gradient[None, free], rows[rows.any(axis=1)])
        theta[free] += step

    linear = [block for block in now if not block.part]
    if linear:
        regress(linear)
    sides = sorted((b for b in now if b.part and not b.is_effect), key=lambda block: block.part)
    for left, right in zip(sides[::2], sides[1::2], strict=True):
        residual = eta - rates.predictor(rates.sides(theta[None]))[0]
        free = ~compiled.thin[left.span]
        factors = next(each for each in compiled.factors if left.name in each.loadings.names)
        side, usual = factors.loadings, theta[left.span]
        loadings = np.tile(usual, (len(side.groups), 1))
        for group, own in enumerate(loadings):  # each group that has its own scale starts alone
            found = _leading_vector(rates, left, right, residual, weight * (factors.group == group))
            if found[free].sum():
                own[free] = found[free] / found[free].sum() * free.mean()
        elements = side.elements[side.names.index(left.name)][: len(loadings)]
        theta[elements] = np.linalg.solve(side.groups[:, : len(loadings)], loadings)
        regress([block for block in now if block.part % 2 == 0 and block.part <= right.part])
    return theta


def _leading_vector(
    rates: SurfaceRates, left: Block, right: Block, residual: Array, weight: Array
) -> Array:
    """Return the left factor of the best rank-one fit to the residuals."""
    row, column = (rates.index[rates.blocks.index(b)] - b.span.start for b in (left, right))
    shape = len(left.levels), len(right.levels)
    place, size = row * shape[1] + column, shape[0] * shape[1]
    total, mass = (np.bincount(place, w, size).reshape(shape) for w in (weight * residual, weight))
    mass += 1e-12 * mass.max()
    # Rows are scaled by their precision, so that the noisy oldest ages do not set the direction.
    scaled = total / mass * np.sqrt(mass.mean(axis=1, keepdims=True))
    index = np.linalg.eigh(scaled.T @ scaled)[1][:, -1]
    return total @ index / (mass @ index**2)
