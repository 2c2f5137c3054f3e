"""Fit a model with penalties, and choose their smoothness by REML.

Two steps take turns. The parameters minimise the penalised loss; and the smoothness maximises the
marginal likelihood of the loss's quadratic approximation there, which has exact derivatives.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from mortlaw._typing import Array
from mortlaw.design.smooths import Penalty
from mortlaw.estimation.objective import ONE_TABLE, Objective
from mortlaw.estimation.optimiser import Runs, minimise
from mortlaw.estimation.specification import Estimate

_MOST_TURNS, _MOST_STEPS = 60, 40
#: How far ln smoothness may go from its neutral value, and in one step.
_REACH, _LONGEST = 22, 4
#: A gain in -2 ln(marginal likelihood) that is not worth a step; and one that nobody would notice.
_ENOUGH, _UNNOTICED = 1e-8, 0.05


class PenalisedObjective:
    """One table's objective, plus a weight times the square of each parameter."""

    def __init__(self, objective: Objective, weights: Array) -> None:
        self.objective, self.weights = objective, weights
        self.mean_function, self.resolution = objective.mean_function, objective.resolution
        self._last: tuple[Array, tuple[Array, Array, Array]] | None = None

    def plain(self, theta: Array) -> tuple[Array, Array, Array]:
        """Return the objective's own derivatives, which a descent has often just computed."""
        if self._last is None or not np.array_equal(theta, self._last[0]):
            self._last = theta.copy(), self.objective(theta, ONE_TABLE)
        return self._last[1]

    def __call__(self, theta: Array, table: Array) -> tuple[Array, Array, Array]:
        """Return the penalised loss, half its gradient, and half its expected Hessian."""
        value, gradient, information = self.plain(theta)
        pull = self.weights * theta
        # On lives, a coefficient that touches no death has no information, and would leap.
        added = self.weights + np.abs(gradient[0]) * (
            information[0].diagonal() + self.weights < 1e-12
        )
        return value + np.vecdot(pull, theta), gradient + pull, information + np.diag(added)

    def descend(self, starts: Array, maxiter: int) -> Runs:
        """Minimise, from the best of some starts."""
        values = self.objective.value(starts, np.zeros(len(starts), int)) + starts**2 @ self.weights
        return minimise(self, starts[[values.argmin()]], ONE_TABLE, maxiter, 1e-11, 1e-9)


def initial_lambda(penalty: Penalty, information: Array) -> Array:
    """Return each smoothness at which a typical coefficient is shrunk by half, or the fixed one."""
    own = information.diagonal()
    usual = [np.median(own[row > 0] / row[row > 0]) for row in penalty.weights]
    return np.where(penalty.chosen, np.maximum(usual, 1e-12), penalty.fixed)


class _Point(NamedTuple):
    """-2 ln(marginal likelihood), its derivatives in ln smoothness, and the best parameters.

    `inverse` is that of the penalised information.
    """

    value: float
    gradient: Array
    hessian: Array
    theta: Array
    inverse: Array


class _Quadratic:
    """The loss about some parameters, but for those at a bound, as a quadratic."""

    def __init__(
        self, problem: PenalisedObjective, penalty: Penalty, theta: Array, pooled: bool
    ) -> None:
        objective, rates = problem.objective, problem.mean_function
        (self.loss,), (gradient,), (information,) = problem.plain(theta[None])
        self.free = free = (theta > rates.lower) & (theta < rates.upper)
        self.theta, self.gradient, self.weights = theta, gradient[free], penalty.weights[:, free]
        self.information = information[np.ix_(free, free)]
        self.floor = objective.resolution[0]
        # An unknown variance is profiled out over so many observations.
        spare = np.count_nonzero(objective.weight) - np.count_nonzero(~self.weights.any(axis=0))
        self.spare = max(spare, 1)
        # Where the parameters can meet every age group, the model lacks nothing.
        pooled = pooled and bool(np.count_nonzero(objective.weight) > len(theta))
        #: The misfit from which the variance counts as unknown: on pooled counts, Poisson's own.
        self.unknown_from = (self.spare if pooled else np.inf) if objective.loss.counts else -np.inf

    def at(self, smoothness: Array) -> _Point:
        parts = smoothness[:, None] * self.weights
        total, start = parts.sum(axis=0), self.theta[self.free]
        inverse, logdet = _inverse(self.information + np.diag(total))
        step = -inverse @ (self.gradient + total * start)
        theta = self.theta.copy()
        theta[self.free] = best = start + step

        penalised_deviance = (
            self.loss + step @ (2 * self.gradient + self.information @ step) + total @ best**2
        )
        slope, pulls = parts @ best**2, parts * best
        hessian = np.diag(slope) - 2 * pulls @ inverse @ pulls.T
        if penalised_deviance > self.unknown_from:
            penalised_deviance = max(penalised_deviance, 0) + self.floor
            slope, hessian = (
                slope / penalised_deviance,
                hessian / penalised_deviance - np.outer(slope, slope) / penalised_deviance**2,
            )
            penalised_deviance = 1 + np.log(penalised_deviance / self.spare)
            penalised_deviance, slope, hessian = (
                self.spare * penalised_deviance,
                self.spare * slope,
                self.spare * hessian,
            )

        shares = parts[:, total > 0] / total[total > 0]
        traces = parts @ inverse.diagonal() - shares.sum(axis=1)
        hessian += np.diag(traces) - parts @ inverse**2 @ parts.T + shares @ shares.T
        value = penalised_deviance + logdet - np.log(total[total > 0]).sum()
        return _Point(value, slope + traces, hessian, theta, inverse)

    def best(self, smoothness: Array, low: Array, high: Array) -> tuple[Array, Array, float]:
        """Return the best smoothness within bounds by Newton's method, its parameters and gain."""
        point = first = self.at(smoothness)
        for _ in range(_MOST_STEPS):
            moving = np.where(point.gradient > 0, smoothness > low, smoothness < high)
            step = np.zeros(len(smoothness))
            step[moving] = _newton(point.gradient[moving], point.hessian[np.ix_(moving, moving)])
            if -step @ point.gradient < _ENOUGH:
                break
            for length in 0.5 ** np.arange(6):
                trial = np.clip(smoothness * np.exp(length * step), low, high)
                if (other := self.at(trial)).value < point.value:
                    smoothness, point = trial, other
                    break
            else:
                break
        return smoothness, point.theta, first.value - point.value


def smoothness_covariance(
    objective: Objective, penalty: Penalty, estimate: Estimate, pooled: bool
) -> Array:
    """Return what the error in the chosen smoothness adds to the covariance (Kass and Steffey)."""
    theta, smoothness = estimate.theta, np.array(estimate.smoothness)
    near, chosen = (
        _Quadratic(PenalisedObjective(objective, 0 * theta), penalty, theta, pooled),
        penalty.chosen,
    )
    point, parts = near.at(smoothness), smoothness[:, None] * near.weights
    moves = np.zeros((chosen.sum(), len(theta)))
    moves[:, near.free] = (parts * theta[near.free])[chosen] @ point.inverse
    bends, axes = np.linalg.eigh(point.hessian[np.ix_(chosen, chosen)])
    root = (axes / np.sqrt(np.maximum(bends / 2, _LONGEST**-2))).T @ moves
    return root.T @ root


def _inverse(matrix: Array) -> tuple[Array, float]:
    """Return the inverse and log determinant; a flat direction gets a huge, finite variance."""
    scale = 1 / np.sqrt(np.maximum(matrix.diagonal(), 1e-150))
    scaled = matrix * scale * scale[:, None]
    for ridge in 10.0 ** np.arange(-13, 1, 3):
        factor, failed = lapack.dpotrf(scaled + ridge * np.eye(len(scale)))
        if not failed:
            break
    upper = lapack.dpotri(factor)[0] * scale * scale[:, None]
    return upper + np.triu(upper, 1).T, 2 * np.log(factor.diagonal() / scale).sum()


def _newton(gradient: Array, hessian: Array) -> Array:
    values, vectors = np.linalg.eigh(hessian)
    along = gradient @ vectors
    step = -vectors @ (along / np.maximum(np.abs(values), np.abs(along) / _LONGEST + 1e-300))
    # Towards a straight line the criterion flattens as exp(-x), where Newton's steps are all 1.
    return np.where((np.abs(step - 1) < 0.05) & (np.abs(gradient) < 0.05), _LONGEST, step)


def fit_penalised(
    objective: Objective,
    penalty: Penalty,
    theta: Array,
    maxiter: int,
    pooled: bool,
    stiff: bool = False,
) -> Estimate:
    """Return the estimate for one table, from a start.

    On `pooled` age groups the smoothness allows for overdispersion: otherwise a large country's
    smooths would zigzag within the groups, to take up what the model lacks.
    With `stiff` the smooths begin as straight lines and bend by degrees, since the start is too
    far away for the quadratic to hold.
    """
    problem = PenalisedObjective(objective, 0 * theta)
    (value,), _, (information,) = problem.plain(theta[None])
    smoothness = initial_lambda(penalty, np.nan_to_num(information))
    if not np.isfinite(value):
        return Estimate(theta, False, 0, smoothness=tuple(smoothness))
    room = np.exp(_REACH * penalty.chosen)
    low, high, iterations = smoothness / room, smoothness * room, 0
    starts, pace, before = theta[None], np.ones(len(room)), np.zeros(len(room))
    if stiff:
        smoothness = smoothness * room**0.5
    else:
        smoothness, theta, _ = _Quadratic(problem, penalty, theta, pooled).best(
            smoothness, low, high
        )
        starts = np.vstack([starts, theta])
    for turn in range(_MOST_TURNS):
        problem.weights = smoothness @ penalty.weights
        runs = problem.descend(starts, maxiter)
        iterations += runs.iterations
        floor = np.maximum(low, smoothness * np.exp(-_LONGEST))
        best, theta, gain = _Quadratic(problem, penalty, runs.theta[0], pooled).best(
            smoothness, floor, high
        )
        if gain < _ENOUGH or turn == _MOST_TURNS - 1 or not runs.settled[0]:
            break
        # The quadratic moves with the smoothness, which can make the turns swing to and fro.
        change = np.log((best + 1e-300) / (smoothness + 1e-300))
        swings = (change * before < 0) & (np.abs(change) > 0.5 * np.abs(before))
        pace, before = np.where(swings, pace / 2, pace), change
        smoothness, starts = smoothness * np.exp(pace * change), np.vstack([runs.theta, theta])
    notes = ("The smoothness did not settle, so it may not be the best. Set it with sp=.",)
    return Estimate(
        runs.theta[0],
        bool(runs.settled[0]),
        iterations,
        notes=notes if gain > _UNNOTICED and runs.settled[0] else (),
        smoothness=tuple(smoothness.tolist()),
    )
