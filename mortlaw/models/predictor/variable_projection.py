"""Variable projection: optimise a product's loadings, with all other coefficients solved for.

Given the loadings, a predictor is a GLM. The likelihood of Renshaw and Haberman's model has a long,
curved ridge in the other coefficients, along which a joint search is very slow. Solving for those
coefficients at each step avoids the ridge (Golub and Pereyra, 1973).
"""

from dataclasses import replace

import numpy as np

from mortlaw._typing import Array
from mortlaw.design.model_matrix import sum_of_sides
from mortlaw.estimation.objective import ONE_TABLE, Objective
from mortlaw.estimation.optimiser import Runs, kkt_matrix, minimise, solve
from mortlaw.models.predictor.mean import PredictorMean, from_link


def submatrix(matrix: Array, rows: Array, columns: Array) -> Array:
    """Return the part of a matrix that two masks select."""
    return matrix.compress(rows, axis=0).compress(columns, axis=1)  # thrice as fast as np.ix_


class ProfiledLoss:
    """One table's penalised loss as a function of the loadings alone.

    Parameters
    ----------
    objective : Objective
        The loss, whose mean function has one row for each cell.
    outer : ndarray
        A mask of the loadings in `theta`. The other elements are the inner ones.
    theta : ndarray
        The start.
    penalty_weights : ndarray
        The diagonal of the penalty matrix.
    """

    def __init__(
        self,
        objective: Objective[PredictorMean],
        outer: Array,
        theta: Array,
        penalty_weights: Array,
    ) -> None:
        self._objective, self._mean = objective, objective.mean_function
        self._outer, self._penalty_weights = outer, penalty_weights
        rows = self._mean.constraints
        self._inner_constraints = rows[rows[:, ~outer].any(axis=1)][:, ~outer]
        # The optimiser reads its bounds, constraints and tolerance from these two.
        self.resolution = objective.resolution
        self.mean_function = replace(
            self._mean,
            constraints=rows[rows[:, outer].any(axis=1)][:, outer],
            lower=self._mean.lower[outer],
            upper=self._mean.upper[outer],
        )
        self._best_theta, self._best_loss = theta.copy(), np.inf
        self._best_eta = self._mean.predictor(theta[None])[0]

    def _loss_at(self, eta: Array) -> tuple[float, Array, Array]:
        """Return the loss, and half its slope and curvature in each cell's predictor."""
        mean, objective = self._mean, self._objective
        weight = objective.weight[0]
        fitted, rate_slope = from_link(eta, mean.link, mean.quantity, mean.width)
        losses, slope, curvature = objective.loss.terms(objective.observed[0], fitted)
        curvature = weight * curvature * rate_slope * rate_slope
        return losses @ weight, weight * slope * rate_slope, curvature

    def _normal_equations(
        self, theta: Array, sides: Array, slope: Array, weight: Array
    ) -> tuple[Array, Array]:
        """Return half the gradient and the information of the penalised loss."""
        gradient, gram = self._mean.normal_equations(sides[0], slope, weight)
        np.fill_diagonal(gram, gram.diagonal() + self._penalty_weights)
        return gradient + self._penalty_weights * theta, gram

    def _solve_inner(self, gram: Array, right: Array) -> Array:
        """Solve the inner coefficients' block of the normal equations, under their constraints."""
        block = submatrix(gram, ~self._outer, ~self._outer)
        np.fill_diagonal(block, (1 + 1e-14) * block.diagonal() + 1e-100)
        padded = np.vstack([right, np.zeros((len(self._inner_constraints), right.shape[1]))])
        return solve(kkt_matrix(block[None], self._inner_constraints), padded[None])[
            0, : len(block)
        ]

    def __call__(self, theta: Array, table: Array) -> tuple[Array, Array, Array]:
        """Return the loss, half its gradient and half its Hessian; `theta` holds the loadings."""
        mean, outer, inner = self._mean, self._outer, ~self._outer
        loadings, theta = theta[0], self._best_theta.copy()
        theta[outer] = loadings
        with np.errstate(all="ignore"):  # a trial point may overflow; it is then rejected
            # First regress on the working response of the best fit so far.
            sides = mean.sides(theta[None])
            _, slope, weight = self._loss_at(self._best_eta)
            slope = slope + weight * (sum_of_sides(sides)[0] - self._best_eta)
            gradient, gram = self._normal_equations(theta, sides, slope, weight)
            theta[inner] -= self._solve_inner(gram, gradient[inner, None])[:, 0]

            # Then take one Newton step, whose solve also gives the Schur complement.
            sides = mean.sides(theta[None])
            _, slope, weight = self._loss_at(sum_of_sides(sides)[0])
            gradient, gram = self._normal_equations(theta, sides, slope, weight)
            cross = submatrix(gram, inner, outer)
            solved = self._solve_inner(gram, np.column_stack([gradient[inner], cross]))
            theta[inner] -= solved[:, 0]
            eta = mean.predictor(theta[None])[0]
            loss = self._loss_at(eta)[0] + self._penalty_weights @ theta**2
        if loss < self._best_loss:
            self._best_theta, self._best_loss, self._best_eta = theta, loss, eta
        hessian = submatrix(gram, outer, outer) - cross.T @ solved[:, 1:]
        gradient = gradient[outer] - cross.T @ solved[:, 0]
        return np.array([loss if loss < np.inf else np.inf]), gradient[None], hessian[None]

    def minimise(self, maxiter: int, loss_to_beat: float = np.inf) -> Runs:
        """Return the optimum, with all of `theta`. Stop if it cannot get below `loss_to_beat`."""

        def hopeless(runs: Runs) -> Array:
            return (runs.iterations > 5) & (
                runs.value - 10 * runs.predicted_reduction > loss_to_beat
            )

        start = self._best_theta[None, self._outer]
        runs = minimise(self, start, ONE_TABLE, maxiter, tolerance=1e-9, drop=hopeless)
        return replace(runs, theta=self._best_theta[None], value=np.array([self._best_loss]))
