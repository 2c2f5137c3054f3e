"""Levenberg-Marquardt within bounds, for a whole batch of starts at once."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from mortlaw._typing import Array
from mortlaw.estimation.mean_function import MeanFunction

#: The longest step, on its link scale, of a parameter that has two bounds.
_LONGEST_STEP = 1.5
#: A curvature so great that a parameter with it moves only as it is told.
_RIGID = 1e100


class Minimisable(Protocol):
    """What the optimiser asks of an objective."""

    @property
    def mean_function(self) -> MeanFunction:
        """The source of bounds and constraints."""

    @property
    def resolution(self) -> Array:
        """For each table, a loss so small that the fit is as good as exact."""

    def __call__(self, theta: Array, table: Array) -> tuple[Array, Array, Array]:
        """Return the loss, half its gradient, and half its expected Hessian."""


class Penalised:
    """A problem plus a sum of squares.

    `residuals` goes from `theta` and its tables to the terms that are squared, and their slopes.
    """

    def __init__(
        self, problem: Minimisable, residuals: Callable[[Array, Array], tuple[Array, Array]]
    ) -> None:
        self.problem, self.residuals = problem, residuals
        self.mean_function, self.resolution = problem.mean_function, problem.resolution

    def __call__(self, theta: Array, table: Array) -> tuple[Array, Array, Array]:
        """Return the penalised loss, half its gradient, and half its expected Hessian."""
        value, gradient, information = self.problem(theta, table)
        with np.errstate(all="ignore"):  # as for the loss itself
            terms, slopes = self.residuals(theta, table)
            value = np.nan_to_num(value + np.vecdot(terms, terms), nan=np.inf, posinf=np.inf)
            gradient = gradient + (terms[:, None] @ slopes)[:, 0]
            return value, gradient, information + slopes.mT @ slopes


@dataclass(eq=False)
class Runs:
    """The state of each start.

    Attributes
    ----------
    gain : ndarray
        The fall in loss that the last step promised.
    settled : ndarray
        Whether the run has come to rest, rather than been dropped or cut short.
    pull : ndarray
        Where the run ended, the step that each parameter would take if the others stood still.
    """

    theta: Array
    table: Array
    value: Array
    gain: Array
    settled: Array
    pull: Array
    iterations: int = 0

    def take(self, rows: Array) -> "Runs":
        """Keep some runs."""
        theta, table, value = self.theta[rows], self.table[rows], self.value[rows]
        gain, settled, pull = self.gain[rows], self.settled[rows], self.pull[rows]
        return Runs(theta, table, value, gain, settled, pull, self.iterations)

    def improve(self, tables: Array, others: "Runs", always: bool = False) -> None:
        """Replace the runs of some tables by others, wherever those end no higher."""
        better = always | (others.value <= self.value[tables])
        for name in ("theta", "value", "settled", "pull"):
            getattr(self, name)[tables[better]] = getattr(others, name)[better]
        self.iterations += others.iterations


def minimise(
    problem: Minimisable,
    theta: Array,
    table: Array,
    maxiter: int = 300,
    tolerance: float = 1e-9,
    damping: float = 1e-2,
    drop: Callable[[Runs], Array] | None = None,
) -> Runs:
    """Descend from each row of `theta`, on the table of the same row.

    Parameters
    ----------
    tolerance : float
        A run rests when a step promises less than this share of its loss.
    damping : float
        How cautious the first step is; small for starts near their optimum.
    drop : callable, optional
        Called now and then; it returns a mask of the runs that are not worth finishing.
    """
    stepper = _Stepper(problem.mean_function)
    theta = np.minimum(np.maximum(theta, stepper.lower), stepper.upper)
    value, gradient, information = problem(theta, table)
    unsettled = np.zeros(len(theta), bool)
    runs = Runs(theta.copy(), table, value.copy(), value.copy(), unsettled, np.zeros_like(theta))
    live, floor = np.arange(len(theta)), problem.resolution[table]
    lam, done = np.full(len(theta), damping), np.isinf(value)

    with np.errstate(all="ignore"):  # a step into invalid ground is simply rejected
        for runs.iterations in range(1, maxiter + 1):
            if np.count_nonzero(done):
                state, keep = (live, table, theta, value, gradient, information, lam, floor), ~done
                live, table, theta, value, gradient, information, lam, floor = (
                    a[keep] for a in state
                )
                if not len(live):
                    break
            trial = stepper.next(theta, gradient, information, lam)
            step = theta - trial
            gain = np.vecdot(step, 2 * gradient - (information @ step[..., None])[..., 0])
            new_value, new_gradient, new_information = problem(trial, table)

            # Nielsen's rule: the better the promise was kept, the less the next step is damped.
            better, predicted_reduction = new_value < value, np.abs(gain)
            gain_ratio = np.minimum((value - new_value) / predicted_reduction, 1)
            # Damping shrinks a promise.
            caution = np.where(better, np.minimum(1 + lam * 1e3, 10), 1)
            done = (predicted_reduction * caution <= tolerance * (value + floor)) | (lam > 1e10)
            lam = lam * np.where(better, np.maximum(1 - (2 * gain_ratio - 1) ** 3, 0.15), 8) + 1e-14
            if np.count_nonzero(
                overshot := better & (gain_ratio < 0.7) & (predicted_reduction < 0.1 * value)
            ):
                _stiffen(new_information, step, gradient - new_gradient, overshot)
            if np.count_nonzero(better) < len(better):
                worse = ~better
                trial[worse], new_value[worse] = theta[worse], value[worse]
                new_gradient[worse], new_information[worse] = gradient[worse], information[worse]
            theta, value, gradient, information = trial, new_value, new_gradient, new_information

            review = drop if runs.iterations % 2 == 0 else None
            if review or np.count_nonzero(done) or runs.iterations == maxiter:
                runs.theta[live], runs.value[live], runs.gain[live] = (
                    theta,
                    value,
                    predicted_reduction,
                )
                runs.settled[live] = done
                runs.pull[live] = -gradient / information.diagonal(axis1=1, axis2=2)
            if review:
                done = done | review(runs)[live]
    return runs


def _stiffen(information: Array, step: Array, change: Array, rows: Array) -> None:
    """Add the curvature that the gradient's `change` over a step shows to be missing.

    Where residuals are large the expected Hessian is too flat, and the steps zigzag.
    """
    expected = (information @ step[..., None])[..., 0]
    missing = change - expected
    along = np.vecdot(missing, step)
    share = np.where(rows & (along > 0.1 * np.vecdot(expected, step)), 1 / along, 0)
    information += (share[:, None] * missing)[..., None] * missing[:, None]


class _Stepper:
    """Solves the damped normal equations within a predictor's bounds and constraints."""

    def __init__(self, rates: MeanFunction) -> None:
        self.lower, self.upper, self.constraints = rates.lower, rates.upper, rates.constraints
        room = self.upper - self.lower
        longest = np.maximum(
            _LONGEST_STEP, room / 50
        )  # far bounds must not slow a signed parameter
        self.reach = np.where(np.isfinite(room) & (room > 0), 1 / longest, 0)

    def next(self, theta: Array, gradient: Array, information: Array, lam: Array) -> Array:
        """Return the next point to try."""
        matrix = information.copy()
        diagonal = matrix.reshape(len(matrix), -1)[:, :: theta.shape[1] + 1]
        # A parameter with almost no influence would otherwise leap, and spoil the step of the rest.
        ridge = lam[:, None] * np.abs(diagonal) + np.abs(gradient) * (0.1 * self.reach) + 1e-300
        free = np.where(gradient > 0, theta > self.lower, theta < self.upper)
        diagonal += np.where(free, ridge, _RIGID)
        trial = theta - self._step(matrix, gradient)
        inside = np.minimum(np.maximum(trial, self.lower), self.upper)
        if np.count_nonzero(stopped := (inside != trial) & free):
            # Clipping alone would leave a narrow valley, so the others adapt to those that stop.
            diagonal += _RIGID * stopped
            bound = inside
            trial = theta - self._step(matrix, gradient + _RIGID * stopped * (theta - inside))
            inside = np.minimum(np.maximum(trial, self.lower), self.upper)
            # Rounding must not leave a parameter a hair short of the bound that it was sent to.
            return np.where(np.abs(inside - bound) < 1e-12, bound, inside)
        return inside

    def _step(self, matrix: Array, gradient: Array) -> Array:
        if len(self.constraints):
            step = solve_constrained(matrix, gradient, self.constraints)
        else:
            # Unscaled, a parameter with no influence would take its step from rounding errors.
            scale = np.abs(matrix.diagonal(axis1=1, axis2=2)) ** -0.5
            scaled = matrix * scale[:, None] * scale[..., None]
            step = solve(scaled, (gradient * scale)[..., None])[..., 0] * scale
        return step / np.abs(step * self.reach).max(axis=1, keepdims=True, initial=1)


def solve(matrix: Array, right: Array) -> Array:
    """Solve a batch of systems; a singular one gives NaN."""
    try:
        return np.linalg.solve(matrix, right)
    except np.linalg.LinAlgError:  # one singular member must not stop the others
        if len(matrix) == 1:
            return np.full(right.shape, np.nan)
        return np.concatenate([solve(a[None], b[None]) for a, b in zip(matrix, right, strict=True)])


def bordered(matrix: Array, constraints: Array) -> Array:
    """Border a batch of matrices with the rows of their Lagrange multipliers."""
    count, size = constraints.shape
    result = np.zeros((len(matrix), size + count, size + count))
    result[:, :size, :size] = matrix
    result[:, size:, :size], result[:, :size, size:] = constraints, constraints.T
    return result


def solve_constrained(matrix: Array, right: Array, constraints: Array) -> Array:
    """Return the Newton steps that leave each row of `constraints` unchanged."""
    padded = np.concatenate([right, np.zeros((len(right), len(constraints)))], axis=1)
    return solve(bordered(matrix, constraints), padded[..., None])[:, : right.shape[1], 0]
