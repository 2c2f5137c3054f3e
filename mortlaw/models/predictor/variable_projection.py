"""Variable projection: optimise a product's age loadings, with everything else solved for.

Given the loadings, an age-by-year model is a GLM. Renshaw and Haberman's likelihood has a long,
curved ridge in the other parameters, along which a joint search crawls; this one never sees it.
"""

from dataclasses import replace

import numpy as np

from mortlaw._typing import Array
from mortlaw.estimation.objective import ONE_TABLE, Objective
from mortlaw.estimation.optimiser import Runs, bordered, minimise, solve
from mortlaw.models.predictor.rates import SurfaceRates, from_link


def block_of(matrix: Array, rows: Array, columns: Array) -> Array:
    """Return the part of a matrix that two masks pick."""
    return matrix.compress(rows, axis=0).compress(columns, axis=1)  # np.ix_ takes thrice as long


class Projected:
    """One table's loss as a function of the elements of `theta` in the mask `outer`."""

    def __init__(self, objective: Objective[SurfaceRates], outer: Array, theta: Array) -> None:
        self.objective, self.rates, self.outer = objective, objective.mean_function, outer
        self.resolution = objective.resolution
        rows = self.rates.constraints
        self._inner_rows = rows[rows[:, ~outer].any(axis=1)][:, ~outer]
        own = rows[rows[:, outer].any(axis=1)][:, outer]
        lower, upper = self.rates.lower[outer], self.rates.upper[outer]
        self.mean_function = replace(self.rates, constraints=own, lower=lower, upper=upper)
        self.best, self.value = theta.copy(), np.inf
        self._eta = self.rates.predictor(self.rates.sides(theta[None]))[0]

    def _working(self, eta: Array) -> tuple[float, Array, Array]:
        """Return the loss, and its slope and curvature in the predictor."""
        rates, weight = self.rates, self.objective.weight[0]
        fitted, rise = from_link(eta, rates.link, rates.quantity, rates.width)
        terms, slope, curvature = self.objective.loss.terms(self.objective.observed[0], fitted)
        return terms @ weight, weight * slope * rise, weight * curvature * rise * rise

    def __call__(self, theta: Array, table: Array) -> tuple[Array, Array, Array]:
        """Return the loss, half its gradient and half its Hessian, for a batch of one."""
        rates, outer, inner = self.rates, self.outer, ~self.outer
        loadings, theta = theta[0], self.best.copy()
        theta[outer] = loadings
        with np.errstate(all="ignore"):
            # One regression on the best fit's working response, then one Newton step.
            sides = rates.sides(theta[None])
            _, slope, weight = self._working(self._eta)
            slope = slope + weight * (rates.predictor(sides)[0] - self._eta)
            gradient, gram = rates.normal_equations(sides[0], slope, weight)
            theta[inner] -= self._solve(gram, gradient[inner, None])[:, 0]

            sides = rates.sides(theta[None])
            eta = rates.predictor(sides)[0]
            _, slope, weight = self._working(eta)
            gradient, gram = rates.normal_equations(sides[0], slope, weight)
            cross = block_of(gram, inner, outer)
            solved = self._solve(gram, np.column_stack([gradient[inner], cross]))
            theta[inner] -= solved[:, 0]
            value = self._working(eta := rates.predictor(rates.sides(theta[None]))[0])[0]
        if value < self.value:
            self.best, self.value, self._eta = theta, value, eta
        hessian = block_of(gram, outer, outer) - cross.T @ solved[:, 1:]
        gradient = gradient[outer] - cross.T @ solved[:, 0]
        return np.array([value if value < np.inf else np.inf]), gradient[None], hessian[None]

    def _solve(self, gram: Array, right: Array) -> Array:
        block = block_of(gram, ~self.outer, ~self.outer)
        np.fill_diagonal(block, (1 + 1e-14) * block.diagonal() + 1e-100)
        padded = np.vstack([right, np.zeros((len(self._inner_rows), right.shape[1]))])
        return solve(bordered(block[None], self._inner_rows), padded[None])[0, : len(block)]

    def minimise(self, maxiter: int, rival: float = np.inf) -> Runs:
        """Return the optimum, with the whole of `theta`; give up if it cannot beat `rival`."""

        def hopeless(runs: Runs) -> Array:
            return (runs.iterations > 5) & (runs.value - 10 * runs.gain > rival)

        start = self.best[None, self.outer]
        runs = minimise(self, start, ONE_TABLE, maxiter, 1e-9, 1e-2, hopeless)
        return replace(runs, theta=self.best[None], value=np.array([self.value]))
