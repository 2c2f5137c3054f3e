"""Whittaker-Henderson smoothing of log death rates, which `graduate` uses.

The smoothed log rates y minimise loss(y) + smoothness |D y|^2, where D takes differences of some
order. The Hessian is banded, so each step of Newton's method takes linear time. The smoothness is
chosen by maximising the Laplace approximation to the marginal likelihood.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError, cho_solve_banded, cholesky_banded
from scipy.optimize import minimize_scalar
from scipy.special import xlogy

from mortlaw._typing import Array
from mortlaw.errors import MortlawError

#: The maximum number of Newton steps for one value of the smoothness.
_MAX_ITERATIONS = 200

#: The maximum number of step lengths that are tried for one Newton step, each half of the last.
_MAX_HALVINGS = 60


class DifferencePenalty:
    """The matrix D that takes differences of the given `order`, for values at the ages `x`.

    They are divided differences, which allow for unequal spacing. They are scaled to equal the
    ordinary differences where the ages are equally spaced.

    Attributes
    ----------
    order : int
        The order of the differences.
    bands : ndarray
        D'D, in the lower banded form that `scipy.linalg.cholesky_banded` takes.
    """

    def __init__(self, x: Array, order: int) -> None:
        """Compute the nonzero elements of D and of D'D."""
        x = x / np.median(np.diff(x))
        # Row i of D has the coefficients in stencil[i], in the columns i to i + order.
        stencil = np.ones((len(x), 1))
        for k in range(1, order + 1):
            upper = np.pad(stencil[1:], ((0, 0), (1, 0)))
            lower = np.pad(stencil[:-1], ((0, 0), (0, 1)))
            stencil = (upper - lower) * k / (x[k:] - x[:-k])[:, None]
        self.order = order
        self._stencil = stencil
        self._columns = np.arange(len(stencil))[:, None] + np.arange(order + 1)

        self.bands = np.zeros((order + 1, len(x)))
        for lag in range(order + 1):
            products = stencil[:, lag:] * stencil[:, : order + 1 - lag]
            np.add.at(self.bands[lag], self._columns[:, : order + 1 - lag], products)

    def max_smoothness(self, weights: Array) -> float:
        """Return the smoothness above which the data's `weights` are lost to rounding error."""
        return float(1e14 * weights.mean() / self.bands[0].max())

    def differences(self, y: Array) -> Array:
        """Return D y."""
        return (self._stencil * y[self._columns]).sum(axis=1)

    def half_gradient(self, y: Array) -> Array:
        """Return D'D y. It is computed as D'(D y), which is accurate when y is nearly smooth."""
        contributions = self._stencil * self.differences(y)[:, None]
        return np.bincount(self._columns.ravel(), contributions.ravel())


class _LossTerms(NamedTuple):
    """A loss at some log rates, with the derivatives that Newton's method needs.

    `score` is minus half of the loss's gradient, and `weights` is half of its diagonal Hessian.
    """

    value: float
    score: Array
    weights: Array


@dataclass(frozen=True)
class PoissonDeviance:
    """The loss for counts: the Poisson deviance, as a function of the log rates."""

    deaths: Array
    exposure: Array

    def start(self) -> Array:
        """Return starting log rates, which are all equal to the log of the overall rate."""
        return np.full(len(self.deaths), np.log(self.deaths.sum() / self.exposure.sum()))

    def evaluate(self, y: Array) -> _LossTerms:
        """Return the deviance and its derivatives at the log rates `y`."""
        deaths = self.deaths
        with np.errstate(over="ignore", invalid="ignore"):
            expected = self.exposure * np.exp(np.where(self.exposure > 0, y, 0))
            half_deviances = xlogy(deaths, deaths) - xlogy(deaths, expected) - deaths + expected
        return _LossTerms(value=2 * half_deviances.sum(), score=deaths - expected, weights=expected)

    def fit_criterion(self, penalised_loss: float, order: int) -> float:
        """Return the term of -2 ln(marginal likelihood) that depends on the penalised loss."""
        return penalised_loss


@dataclass(frozen=True)
class LogRateSquares:
    """The loss for rates without counts: the sum of squared errors in the observed log rates."""

    log_rates: Array
    is_observed: Array

    def start(self) -> Array:
        """Return starting log rates, which are all equal to the mean observed log rate."""
        return np.full(len(self.is_observed), self.log_rates[self.is_observed].mean())

    def evaluate(self, y: Array) -> _LossTerms:
        """Return the sum of squares and its derivatives at the log rates `y`."""
        residuals = np.where(self.is_observed, self.log_rates - y, 0)
        return _LossTerms(
            value=float(residuals @ residuals),
            score=residuals,
            weights=self.is_observed.astype(float),
        )

    def fit_criterion(self, penalised_loss: float, order: int) -> float:
        """Return the term of -2 ln(marginal likelihood) that depends on the penalised loss.

        The unknown error variance is profiled out.
        """
        # The loss is 0 for rates that are already smooth, so its log needs a small offset.
        return (self.is_observed.sum() - order) * np.log(penalised_loss + 1e-20)


def smooth(
    loss: PoissonDeviance | LogRateSquares,
    penalty: DifferencePenalty,
    smoothness: float,
    start: Array,
) -> tuple[Array, float]:
    """Return the smoothed log rates, and -2 ln(marginal likelihood) up to a constant.

    The penalised loss is minimised by Newton's method with step halving, starting at `start`.
    """

    def evaluate(y: Array) -> tuple[float, _LossTerms]:
        """Return the penalised loss at `y`, and the terms of the loss without the penalty."""
        terms = loss.evaluate(y)
        return terms.value + smoothness * (penalty.differences(y) ** 2).sum(), terms

    failure = MortlawError(
        f"Graduation of order {penalty.order} with smoothness {smoothness:g} cannot be computed "
        "within floating-point precision. Use a lower order or a less extreme smoothness."
    )
    y = start
    objective, terms = evaluate(y)
    if smoothness > penalty.max_smoothness(terms.weights):
        raise failure

    for _ in range(_MAX_ITERATIONS):
        hessian = smoothness * penalty.bands
        hessian[0] += terms.weights
        try:
            cholesky = cholesky_banded(hessian, lower=True, check_finite=False)
        except LinAlgError:
            raise failure from None
        score = terms.score - smoothness * penalty.half_gradient(y)
        step = cho_solve_banded((cholesky, True), score, check_finite=False)

        newton_decrement = step @ score
        if newton_decrement < 1e-10 * (1 + objective) + 1e-13 * terms.weights.sum():
            y = y + step
            objective, _ = evaluate(y)
            penalty_rank = len(y) - penalty.order
            logdet_ratio = 2 * np.log(cholesky[0]).sum() - penalty_rank * np.log(smoothness)
            return y, loss.fit_criterion(objective, penalty.order) + logdet_ratio

        for step_length in 0.5 ** np.arange(_MAX_HALVINGS):
            trial = y + step_length * step
            trial_objective, trial_terms = evaluate(trial)
            if trial_objective < objective:
                break
        else:
            raise failure
        y = trial
        objective = trial_objective
        terms = trial_terms
    raise failure


def choose_smoothness(
    loss: PoissonDeviance | LogRateSquares, penalty: DifferencePenalty
) -> tuple[Array, float]:
    """Return the smoothed log rates and the smoothness that maximises the marginal likelihood."""
    y = loss.start()
    max_log_smoothness = np.log(penalty.max_smoothness(loss.evaluate(y).weights) / 1000)
    min_log_smoothness = min(np.log(1e-2), max_log_smoothness - 10)

    def criterion(log_smoothness: float) -> float:
        """Return -2 ln(marginal likelihood), and keep the solution in `y` as the next start."""
        nonlocal y
        y, value = smooth(loss, penalty, np.exp(log_smoothness), y)
        return value

    # The criterion is nearly flat at high smoothness, so a grid first brackets its minimum.
    grid = np.linspace(max_log_smoothness, min_log_smoothness, 12)
    best = int(np.argmin([criterion(point) for point in grid]))
    bracket = (grid[min(best + 1, len(grid) - 1)], grid[max(best - 1, 0)])
    result = minimize_scalar(criterion, bounds=bracket, method="bounded", options={"xatol": 0.01})
    smoothness = float(np.exp(result.x))
    y, _ = smooth(loss, penalty, smoothness, y)
    return y, smoothness
