"""Fit a model with a quadratic penalty, and choose its smoothing parameters by REML.

Two steps alternate. Given the smoothing parameters lambda, the coefficients minimise the penalised
loss D + theta' S theta. Given a quadratic approximation of D at those coefficients, lambda
minimises the Laplace approximation to -2 ln(marginal likelihood),

    D + theta' S theta + ln det(X'WX + S) - ln det+(S),

by Newton's method with exact derivatives (Wood, 2011). Under linear constraints, the first
determinant and the inverse of X'WX + S are taken within the null space of the constraints.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.linalg import lapack, null_space

from mortlaw._typing import Array
from mortlaw.design.smooths import Penalty
from mortlaw.estimation.objective import ONE_TABLE, Objective
from mortlaw.estimation.optimiser import Runs, minimise
from mortlaw.estimation.specification import Estimate
from mortlaw.notes import Note

#: The most times that the two steps alternate.
_MOST_ALTERNATIONS = 60
#: The most Newton steps in lambda on one quadratic approximation.
_MOST_NEWTON_STEPS = 40
#: How far ln lambda may move from its initial value.
_LOG_LAMBDA_RANGE = 22
#: The longest single step in ln lambda.
_LONGEST_STEP = 4
#: A fall in the REML criterion that is too small to be worth another step.
_TOLERANCE = 1e-8
#: If a larger fall than this is still possible at the end, the fit gets a note.
_NOTEWORTHY_FALL = 0.05
_NOT_CONVERGED = Note(
    "smoothness_not_converged",
    "The search for the smoothing parameters did not converge, so the smooths may be too rough or "
    "too flat. Set the smoothing parameters yourself, as in s(age, sp=100).",
)

#: From the diagonal of S and some starts to the minimum of the penalised loss.
Minimiser: TypeAlias = Callable[[Array, Array], Runs]


class PenalisedObjective:
    """One table's loss plus theta' S theta, where `weights` is the diagonal of S."""

    def __init__(self, objective: Objective, weights: Array) -> None:
        self.objective, self.weights = objective, weights
        self.mean_function, self.resolution = objective.mean_function, objective.resolution
        self._last: tuple[Array, tuple[Array, Array, Array]] | None = None

    def unpenalised(self, theta: Array) -> tuple[Array, Array, Array]:
        """Return the loss and its derivatives without the penalty, reusing the last evaluation."""
        if self._last is None or not np.array_equal(theta, self._last[0]):
            self._last = theta.copy(), self.objective(theta, ONE_TABLE)
        return self._last[1]

    def __call__(self, theta: Array, table: Array) -> tuple[Array, Array, Array]:
        """Return the penalised loss, half its gradient, and half its expected Hessian."""
        value, gradient, information = self.unpenalised(theta)
        penalty_gradient = self.weights * theta
        # On lives, a coefficient that affects no death has no information. Its step is kept to 1.
        uninformed = information[0].diagonal() + self.weights < 1e-12
        diagonal = self.weights + np.abs(gradient[0]) * uninformed
        penalised_value = value + np.vecdot(penalty_gradient, theta)
        return penalised_value, gradient + penalty_gradient, information + np.diag(diagonal)

    def best_start(self, starts: Array) -> Array:
        """Return the row of `starts` that has the lowest penalised loss."""
        losses = self.objective.value(starts, np.zeros(len(starts), int))
        return starts[(losses + starts**2 @ self.weights).argmin()]

    def descend(self, starts: Array, maxiter: int) -> Runs:
        """Minimise the penalised loss, from the best of some starts."""
        start = self.best_start(starts)[None]
        return minimise(self, start, ONE_TABLE, maxiter, tolerance=1e-11, damping=1e-9)


def initial_lambda(penalty: Penalty, information: Array) -> Array:
    """Return each smoothing parameter that halves a typical coefficient, or its fixed value."""
    diagonal = information.diagonal()
    halving = [np.median(diagonal[part > 0] / part[part > 0]) for part in penalty.weights]
    return np.where(penalty.is_estimated, np.maximum(halving, 1e-12), penalty.fixed_sp)


class _RemlValue(NamedTuple):
    """The REML criterion at one lambda.

    Attributes
    ----------
    value, gradient, hessian
        The criterion, and its derivatives in ln lambda.
    theta : ndarray
        The coefficients that minimise the penalised loss there.
    inverse : ndarray
        The inverse of X'WX + S, for the coefficients that are not at a bound.
    """

    value: float
    gradient: Array
    hessian: Array
    theta: Array
    inverse: Array


class _RemlCriterion:
    """The REML criterion under a quadratic approximation of the loss around `theta`.

    Coefficients at a bound stay there. `aggregated` is as in `fit_penalised`.
    """

    def __init__(
        self, penalised: PenalisedObjective, penalty: Penalty, theta: Array, aggregated: bool
    ) -> None:
        objective, mean_function = penalised.objective, penalised.mean_function
        (self.loss,), (gradient,), (information,) = penalised.unpenalised(theta[None])
        self.theta = theta
        self.free = free = (theta > mean_function.lower) & (theta < mean_function.upper)
        self.gradient, self.information = gradient[free], information[np.ix_(free, free)]
        self.weights = penalty.weights[:, free]
        constraints = mean_function.linearised_at(theta).constraints[:, free]
        self.null_basis = _null_basis(constraints, self.information)
        self.resolution = objective.resolution[0]

        cells = int(np.count_nonzero(objective.weight))
        unpenalised = int(np.count_nonzero(~self.weights.any(axis=0))) - len(constraints)
        #: The degrees of freedom over which an unknown dispersion is profiled out.
        self.df_resid = max(cells - unpenalised, 1)
        #: The dispersion is estimated if the penalised loss is above this.
        self.estimates_dispersion_above = -np.inf
        if objective.loss.counts:
            # A saturated model has no dispersion to estimate.
            overdispersion_allowed = aggregated and cells > len(theta) - len(constraints)
            self.estimates_dispersion_above = self.df_resid if overdispersion_allowed else np.inf

    def _invert(self, matrix: Array) -> tuple[Array, float]:
        """Return a matrix's inverse and log determinant within the constraints."""
        if self.null_basis is None:
            return _inverse_and_logdet(matrix)
        inverse, logdet = _inverse_and_logdet(self.null_basis.T @ matrix @ self.null_basis)
        return self.null_basis @ inverse @ self.null_basis.T, logdet

    def at(self, smoothness: Array) -> _RemlValue:
        """Return the criterion and its derivatives at some smoothing parameters."""
        parts = smoothness[:, None] * self.weights
        diagonal, start = parts.sum(axis=0), self.theta[self.free]
        inverse, logdet = self._invert(self.information + np.diag(diagonal))
        step = -inverse @ (self.gradient + diagonal * start)
        coefficients = start + step

        # The penalised loss at its minimum, and its derivatives in ln lambda.
        loss_change = step @ (2 * self.gradient + self.information @ step)
        value = self.loss + loss_change + diagonal @ coefficients**2
        gradient = parts @ coefficients**2
        penalty_gradients = parts * coefficients
        hessian = np.diag(gradient) - 2 * penalty_gradients @ inverse @ penalty_gradients.T
        if value > self.estimates_dispersion_above:
            # Profiling out the dispersion replaces that loss by df (1 + ln(loss / df)).
            loss = max(value, 0) + self.resolution
            hessian = self.df_resid * (hessian / loss - np.outer(gradient, gradient) / loss**2)
            gradient = self.df_resid * (gradient / loss)
            value = self.df_resid * (1 + np.log(loss / self.df_resid))

        # The two log determinants, and their derivatives.
        penalised = diagonal > 0
        shares = parts[:, penalised] / diagonal[penalised]
        traces = parts @ inverse.diagonal() - shares.sum(axis=1)
        hessian += np.diag(traces) - parts @ inverse**2 @ parts.T + shares @ shares.T
        value = value + logdet - np.log(diagonal[penalised]).sum()

        theta = self.theta.copy()
        theta[self.free] = coefficients
        return _RemlValue(value, gradient + traces, hessian, theta, inverse)

    def minimise(self, smoothness: Array, low: Array, high: Array) -> tuple[Array, Array, float]:
        """Return the best lambda within bounds, its coefficients, and the fall in the criterion."""
        current = first = self.at(smoothness)
        for _ in range(_MOST_NEWTON_STEPS):
            moving = np.where(current.gradient > 0, smoothness > low, smoothness < high)
            step = np.zeros(len(smoothness))
            hessian = current.hessian[np.ix_(moving, moving)]
            step[moving] = _newton_step(current.gradient[moving], hessian)
            if -step @ current.gradient < _TOLERANCE:
                break
            for length in 0.5 ** np.arange(6):
                trial_smoothness = np.clip(smoothness * np.exp(length * step), low, high)
                trial = self.at(trial_smoothness)
                if trial.value < current.value:
                    smoothness, current = trial_smoothness, trial
                    break
            else:
                break
        return smoothness, current.theta, first.value - current.value


def _null_basis(constraints: Array, information: Array) -> Array | None:
    """Return a basis of the steps that keep the constraints; None if there are no constraints.

    It mixes only the constrained coefficients, each on the scale of its own standard error, so that
    a huge penalty on the others causes no rounding errors.
    """
    involved = constraints.any(axis=0)
    if not involved.any():
        return None
    diagonal = information.diagonal()[involved]
    scale = 1 / np.sqrt(np.maximum(diagonal, 1e-8 * diagonal.max() + 1e-150))
    scaled = constraints[:, involved] * scale
    within = null_space(scaled / (np.linalg.norm(scaled, axis=1, keepdims=True) + 1e-300))
    identity = np.eye(len(information))
    return np.hstack([identity[:, ~involved], identity[:, involved] @ (scale[:, None] * within)])


def _inverse_and_logdet(matrix: Array) -> tuple[Array, float]:
    """Return the inverse and log determinant; a flat direction gets a huge, finite variance."""
    scale = 1 / np.sqrt(np.maximum(matrix.diagonal(), 1e-150))
    scaled = matrix * scale * scale[:, None]
    for ridge in 10.0 ** np.arange(-13, 1, 3):
        factor, failed = lapack.dpotrf(scaled + ridge * np.eye(len(scale)))
        if not failed:
            break
    upper = lapack.dpotri(factor)[0] * scale * scale[:, None]
    return upper + np.triu(upper, 1).T, 2 * np.log(factor.diagonal() / scale).sum()


def _newton_step(gradient: Array, hessian: Array) -> Array:
    """Return a step in ln lambda that goes downhill and is not too long."""
    eigenvalues, vectors = np.linalg.eigh(hessian)
    components = gradient @ vectors
    curvatures = np.maximum(np.abs(eigenvalues), np.abs(components) / _LONGEST_STEP + 1e-300)
    step = -vectors @ (components / curvatures)
    # As a smooth becomes a straight line the criterion flattens like exp(-x), on which every
    # Newton step is 1. A long step gets there sooner.
    flattening = (np.abs(step - 1) < 0.05) & (np.abs(gradient) < 0.05)
    return np.where(flattening, _LONGEST_STEP, step)


def smoothness_covariance(
    objective: Objective, penalty: Penalty, estimate: Estimate, aggregated: bool
) -> Array:
    """Return what the uncertainty of lambda adds to the covariance of `theta`.

    It is J V J', where J is the derivative of `theta` in ln lambda and V the covariance of
    ln lambda (Kass and Steffey, 1989).
    """
    theta, smoothness, chosen = estimate.theta, np.array(estimate.smoothness), penalty.is_estimated
    criterion = _RemlCriterion(PenalisedObjective(objective, 0 * theta), penalty, theta, aggregated)
    optimum = criterion.at(smoothness)
    penalty_gradients = smoothness[:, None] * criterion.weights * theta[criterion.free]
    derivatives = np.zeros((chosen.sum(), len(theta)))
    derivatives[:, criterion.free] = penalty_gradients[chosen] @ optimum.inverse
    eigenvalues, vectors = np.linalg.eigh(optimum.hessian[np.ix_(chosen, chosen)])
    # Where the criterion is flat, the standard error of ln lambda is capped at one long step.
    precisions = np.maximum(eigenvalues / 2, _LONGEST_STEP**-2)
    root = (vectors / np.sqrt(precisions)).T @ derivatives
    return root.T @ root


def fit_penalised(
    objective: Objective,
    penalty: Penalty,
    theta: Array,
    maxiter: int,
    aggregated: bool,
    stiff: bool = False,
    minimiser: Minimiser | None = None,
) -> Estimate:
    """Return the penalised estimate for one table, starting from `theta`.

    Parameters
    ----------
    aggregated : bool
        Whether the cells are age groups within which the smooths vary. REML then allows for
        overdispersion. Otherwise the smooths of a large country would zigzag within the groups to
        absorb the model's lack of fit.
    stiff : bool
        Whether to begin with straight lines and relax the penalty by degrees. This is for a start
        that is too far from the optimum for the quadratic approximation to hold.
    minimiser : callable, optional
        The model's own way to minimise the penalised loss, in place of Levenberg-Marquardt.
    """
    penalised = PenalisedObjective(objective, 0 * theta)
    (loss,), _, (information,) = penalised.unpenalised(theta[None])
    smoothness = initial_lambda(penalty, np.nan_to_num(information))
    if not np.isfinite(loss):
        return Estimate(theta, False, 0, smoothness=tuple(smoothness))
    span = np.exp(_LOG_LAMBDA_RANGE * penalty.is_estimated)
    low, high = smoothness / span, smoothness * span

    starts = theta[None]
    if stiff:
        smoothness = smoothness * span**0.5
    else:
        criterion = _RemlCriterion(penalised, penalty, theta, aggregated)
        smoothness, predicted_theta, _ = criterion.minimise(smoothness, low, high)
        starts = np.vstack([starts, predicted_theta])

    iterations, step_length, last_change = 0, np.ones(len(span)), np.zeros(len(span))
    for alternation in range(1, _MOST_ALTERNATIONS + 1):
        penalised.weights = smoothness @ penalty.weights
        if minimiser:
            runs = minimiser(penalised.weights, starts)
        else:
            runs = penalised.descend(starts, maxiter)
        iterations += runs.iterations
        criterion = _RemlCriterion(penalised, penalty, runs.theta[0], aggregated)
        floor = np.maximum(low, smoothness * np.exp(-_LONGEST_STEP))
        proposal, predicted_theta, fall = criterion.minimise(smoothness, floor, high)
        if fall < _TOLERANCE or alternation == _MOST_ALTERNATIONS or not runs.met_stopping_rule[0]:
            break
        # The approximation moves with lambda, which can make lambda oscillate. Its steps are
        # halved whenever it does.
        change = np.log((proposal + 1e-300) / (smoothness + 1e-300))
        oscillates = (change * last_change < 0) & (np.abs(change) > 0.5 * np.abs(last_change))
        step_length, last_change = np.where(oscillates, step_length / 2, step_length), change
        smoothness = smoothness * np.exp(step_length * change)
        starts = np.vstack([runs.theta, predicted_theta])

    settled = bool(runs.met_stopping_rule[0])
    notes = (_NOT_CONVERGED,) if settled and fall > _NOTEWORTHY_FALL else ()
    return Estimate(
        runs.theta[0], settled, iterations, notes=notes, smoothness=tuple(smoothness.tolist())
    )
