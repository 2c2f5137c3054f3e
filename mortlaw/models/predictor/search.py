"""Fit a predictor to one table, with no starting values.

The start is a weighted least-squares fit on the link scale, in which each product begins from the
leading singular vector of the residuals. Levenberg-Marquardt then minimises the loss, with the
products' scale left free until the end. With smooths, that alternates with REML.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mortlaw._typing import Array
from mortlaw.design.blocks import Block, Role
from mortlaw.design.model_matrix import sum_of_sides
from mortlaw.estimation.objective import ONE_TABLE, Objective
from mortlaw.estimation.optimiser import Runs, kkt_matrix, minimise, solve, solve_constrained
from mortlaw.estimation.reml import PenalisedObjective, fit_penalised, initial_lambda
from mortlaw.estimation.specification import Estimate
from mortlaw.models.predictor.compiled import CompiledPredictor
from mortlaw.models.predictor.mean import NO_RATE, PredictorMean, from_link, to_link
from mortlaw.models.predictor.products import base_blocks
from mortlaw.models.predictor.variable_projection import ProfiledLoss, submatrix

#: The most iterations of variable projection in one run, and in a last run that has not converged.
_PROJECTION_ITERATIONS, _LAST_PROJECTION_ITERATIONS = 50, 200


def estimate_predictor(
    model: CompiledPredictor, objective: Objective[PredictorMean], start: Array | None, maxiter: int
) -> Estimate:
    """Return the minimum of one table's loss, with the smoothness of any smooths chosen by REML."""
    search = PredictorSearch(model, objective, maxiter)
    if not model.penalty:
        return Estimate.from_runs(search.from_scratch() if start is None else search.resume(start))

    def minimise_with_products(penalty_weights: Array, starts: Array) -> Runs:
        search.penalty_weights = penalty_weights
        return search.resume(PenalisedObjective(objective, penalty_weights).best_start(starts))

    if start is None:
        search.penalty_weights = search.initial_penalty_weights()
        if model.products:
            start = search.from_scratch().theta[0]
        else:
            start = search.initialise_blocks(neutral_theta(model), model.blocks)
    return fit_penalised(
        objective,
        model.penalty,
        start,
        maxiter,
        aggregated=bool(model.aggregation),
        minimiser=minimise_with_products if model.products else None,
    )


def neutral_theta(model: CompiledPredictor) -> Array:
    """Return coefficients that obey the constraints and give a predictor of 0."""
    theta = np.zeros(len(model.names))
    for loadings, _ in base_blocks(model.matrix):
        theta[loadings.elements] = 1 / len(loadings.levels)
    return theta


def blocks_over(axis: str, blocks: Sequence[Block]) -> list[Block]:
    """Return the blocks over an axis, and the other side of each product that they are in."""
    products = {block.product for block in blocks if block.over == axis and block.product}
    return [block for block in blocks if block.over == axis or block.product in products]


class PredictorSearch:
    """The search for one table's optimum, at a fixed penalty.

    Attributes
    ----------
    unnormalised : PredictorMean
        The rates that are searched over, in which the products' scale and rotation are free.
    penalty_weights : ndarray
        The diagonal of the penalty matrix; 0 until a caller sets it.
    """

    def __init__(
        self, model: CompiledPredictor, objective: Objective[PredictorMean], maxiter: int
    ) -> None:
        self.model, self.objective, self.maxiter = model, objective, maxiter
        self.unnormalised = model.unnormalised_mean()
        self.penalty_weights = np.zeros(len(model.names))
        self._loadings = model.matrix.mask(model.matrix.with_role(Role.LOADING))

    def _penalised_loss(self, mean: PredictorMean) -> Objective[PredictorMean] | PenalisedObjective:
        """Return the penalised loss of a variant of the predictor."""
        objective = replace(self.objective, mean_function=mean)
        if not self.model.penalty:
            return objective
        return PenalisedObjective(objective, self.penalty_weights)

    def descend(self, mean: PredictorMean, theta: Array, tolerance: float = 1e-9) -> Runs:
        """Minimise the loss of a variant of the predictor, over all its coefficients at once."""
        loss = self._penalised_loss(mean)
        return minimise(loss, theta[None], ONE_TABLE, self.maxiter, tolerance, damping=1e-9)

    def from_scratch(self) -> Runs:
        """Return the optimum, found with no starting values."""
        model, mean = self.model, self.unnormalised
        # Cohort effects are added last, as Renshaw-Haberman's model extends Lee-Carter's.
        has_period_index = any(block.product and block.over == "year" for block in model.blocks)
        cohorts = blocks_over("cohort", model.blocks) if has_period_index else []
        others = [block for block in model.blocks if block not in cohorts]
        theta = self.initialise_blocks(neutral_theta(model), others)
        if not cohorts:
            return self._normalise_products(self.descend(mean, theta))
        without_cohorts = mean.with_fixed(model.matrix.mask(cohorts), theta)
        theta = self.descend(without_cohorts, theta, tolerance=1e-4).theta[0]
        return self._normalise_products(self._refine_for_age_groups(self._add_cohorts(theta)))

    def resume(self, theta: Array) -> Runs:
        """Return the optimum nearest a start, or search from scratch if that does not converge."""
        theta = self._project_onto_constraints(self.unnormalised, 0, theta)
        if self._loadings.any() and blocks_over("cohort", self.model.blocks):
            runs = self._refine_for_age_groups(self._minimise_by_projection(theta))
        else:
            runs = self.descend(self.unnormalised, theta)
        return self._normalise_products(runs) if runs.met_stopping_rule[0] else self.from_scratch()

    def _minimise_by_projection(
        self, theta: Array, iterations: int = _PROJECTION_ITERATIONS, loss_to_beat: float = np.inf
    ) -> Runs:
        """Minimise by variable projection, which needs one row of the matrix for each cell.

        The run stops early if it is unlikely to get below `loss_to_beat`.
        """
        objective = replace(self.objective, mean_function=self.unnormalised.by_cell())
        loss = ProfiledLoss(objective, self._loadings, theta, self.penalty_weights)
        return loss.minimise(min(self.maxiter, iterations), loss_to_beat)

    def _refine_for_age_groups(self, runs: Runs) -> Runs:
        """Return the optimum over single ages within groups, from that of variable projection."""
        return self.descend(self.unnormalised, runs.theta[0]) if self.model.aggregation else runs

    def _add_cohorts(self, theta: Array) -> Runs:
        """Fit a product beside cohort effects, whose linear trend the product can nearly mimic.

        Where the age loadings are flat or exponential, the two trends trade off without limit. A
        run that starts on the wrong side of those loadings drifts towards them and never converges.
        So Lee-Carter's loadings are tried, and then their mirror image about their mean.
        """
        mirrored = theta.copy()
        for block in self.model.matrix.with_role(Role.LOADING):
            mirrored[block.elements] = 2 * theta[block.elements].mean() - theta[block.elements]
        best = self._minimise_by_projection(theta)
        best.improve(
            ONE_TABLE,
            self._minimise_by_projection(mirrored, loss_to_beat=best.value[0] * (1 - 1e-7)),
        )
        if not best.met_stopping_rule[0]:
            overshoot = self._loadings * 0.2 * (best.theta[0] - theta)
            best.improve(ONE_TABLE, self._minimise_by_projection(best.theta[0] + overshoot))
        if not best.met_stopping_rule[0]:
            best.improve(
                ONE_TABLE, self._minimise_by_projection(best.theta[0], _LAST_PROJECTION_ITERATIONS)
            )
        return best

    def _project_onto_constraints(
        self, mean: PredictorMean, values: Array | float, theta: Array
    ) -> Array:
        """Return the point nearest `theta` at which `mean.constraints @ theta == values`.

        Distance is measured by the information matrix. If `theta` is feasible, it is returned.
        """
        rows = mean.constraints
        violation = values - rows @ theta
        if (np.abs(violation) <= 1e-9 * (1 + np.abs(rows) @ np.abs(theta))).all():
            return theta
        information = self._penalised_loss(mean)(theta[None], ONE_TABLE)[2]
        information += np.diag(1e-12 * information[0].diagonal() + 1e-30)
        right = np.append(np.zeros(len(theta)), violation)[None, :, None]
        return theta + solve(kkt_matrix(information, rows), right)[0, : len(theta), 0]

    def _normalise_products(self, runs: Runs) -> Runs:
        """Return an optimum with its products in their customary scale and rotation."""
        if not self.model.products or not np.isfinite(runs.value[0]):
            return runs
        theta = runs.theta[0].copy()
        for products in self.model.products:
            products.normalise(theta)
        mean = self.objective.mean_function.linearised_at(theta)
        # Rescaling one group may move a coefficient that is fixed for lack of deaths or of cells.
        values = np.array([constraint.value for constraint in self.model.constraints])
        feasible = self._project_onto_constraints(mean, values, theta)
        if feasible is theta:
            return replace(runs, theta=theta[None])
        last = self.descend(mean, feasible)
        return replace(last, iterations=runs.iterations + last.iterations)

    def _link_scale_data(self, mean: PredictorMean) -> tuple[Array, Array]:
        """Return the observed rates on the link scale, and the weight of each cell there."""
        loss, observed, weight = (
            self.objective.loss,
            self.objective.observed[0],
            self.objective.weight[0],
        )
        if loss.counts:  # a tenth of a death keeps an empty cell finite
            observed = (observed * weight + 0.1) / (weight + 0.2)
        highest = None if mean.quantity == "mx" else 1 - 1e-6
        observed = np.clip(observed, observed[observed > 0].min() / 2, highest)
        eta = to_link(observed, mean.link, mean.quantity, mean.width)
        slope = from_link(eta, mean.link, mean.quantity, mean.width)[1]
        weight = weight * (mean.offset > np.log(NO_RATE) / 2)  # no coefficient moves a rate of 0
        return eta, weight * loss.terms(observed, observed)[2] * slope * slope

    def initial_penalty_weights(self) -> Array:
        """Return the diagonal of a moderate penalty, under which the smooths get their start."""
        mean, penalty = self.unnormalised.by_cell(), self.model.penalty
        assert penalty
        weight = self._link_scale_data(mean)[1]
        sides = mean.sides(neutral_theta(self.model)[None])[0]
        gram = mean.normal_equations(sides, weight, weight)[1]
        return np.maximum(initial_lambda(penalty, gram), 1e-6) @ penalty.weights

    def initialise_blocks(self, theta: Array, blocks: Sequence[Block]) -> Array:
        """Return `theta` with starting values for some blocks and for the smooths.

        They are weighted least-squares fits to the residuals of `theta`, on the link scale.
        """
        model, mean, theta = self.model, self.unnormalised.by_cell(), theta.copy()
        eta, weight = self._link_scale_data(mean)
        smooths = np.arange(len(theta)) >= model.matrix.block_size
        # The constraints identify the whole model, but not always a part of it.
        ridge = 1e-14 if model.coding.full_rank else 1e-10

        def regress(free: Array) -> None:
            sides = mean.sides(theta[None])
            residual = eta - sum_of_sides(sides)[0]
            gradient, gram = mean.normal_equations(sides[0], weight * residual, weight)
            gradient, gram = gradient - self.penalty_weights * theta, submatrix(gram, free, free)
            gram += np.diag(ridge * gram.diagonal() + 1e-100 + self.penalty_weights[free])
            rows = mean.constraints[:, free]
            steps = solve_constrained(gram[None], gradient[None, free], rows[rows.any(axis=1)])
            theta[free] += steps[0]

        linear = smooths | model.matrix.mask([block for block in blocks if not block.product])
        if linear.any():
            regress(linear)
        free = linear.copy()
        for loadings, index in base_blocks(model.matrix):
            if loadings in blocks:
                residual = eta - mean.predictor(theta[None])[0]
                self._start_loadings(theta, mean, loadings, index, residual, weight)
                free |= model.matrix.mask([block for block in blocks if block.side == index.side])
                regress(free)
        return theta

    def _start_loadings(
        self,
        theta: Array,
        mean: PredictorMean,
        loadings: Block,
        index: Block,
        residual: Array,
        weight: Array,
    ) -> None:
        """Set one product's loadings in `theta` from the best rank-one fit to the residuals."""
        model = self.model
        products = next(each for each in model.products if loadings.name in each.loadings.names)
        factor, estimated = products.loadings, ~model.too_few_deaths[loadings.elements]
        group = products.group[model.aggregation.first] if model.aggregation else products.group
        levels = mean.rows.codes(loadings), mean.rows.codes(index)
        shape = len(loadings.levels), len(index.levels)

        # Each group that has a scale of its own gets a start of its own.
        by_group = np.tile(theta[loadings.elements], (len(factor.groups), 1))
        for number, values in enumerate(by_group):
            vector = _leading_vector(levels, shape, residual, weight * (group == number))[estimated]
            if vector.sum():
                values[estimated] = vector / vector.sum() * estimated.mean()
        elements = factor.elements[factor.names.index(loadings.name)][: len(by_group)]
        theta[elements] = np.linalg.solve(factor.groups[:, : len(by_group)], by_group)


def _leading_vector(
    levels: tuple[Array, Array], shape: tuple[int, int], residual: Array, weight: Array
) -> Array:
    """Return the left factor of the best rank-one fit to residuals on a grid of two axes."""
    position, size = levels[0] * shape[1] + levels[1], shape[0] * shape[1]
    totals = np.bincount(position, weight * residual, size).reshape(shape)
    weights = np.bincount(position, weight, size).reshape(shape)
    weights += 1e-12 * weights.max()
    # Rows are scaled by their precision, so that the noisy oldest ages do not set the direction.
    scaled = totals / weights * np.sqrt(weights.mean(axis=1, keepdims=True))
    right = np.linalg.eigh(scaled.T @ scaled)[1][:, -1]
    return totals @ right / (weights @ right**2)
