"""The Levenberg-Marquardt optimiser, with bounds and linear constraints, for a batch of starts.

Each step d solves (H + lambda diag(H)) d = g, where g is the gradient of the loss, H its expected
Hessian and lambda the damping. The damping is updated by the rule of Nielsen (1999), "Damping
parameter in Marquardt's method". All runs of a batch advance together, as arrays.

The order of the arithmetic here decides which local optimum a search reaches, so keep it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from mortlaw._typing import Array
from mortlaw.estimation.mean_function import MeanFunction

#: The longest step, on its link scale, of a parameter that has two bounds.
_LONGEST_STEP = 1.5
#: A curvature so large that, added to the diagonal, it holds a parameter at a chosen value.
_HOLDING_CURVATURE = 1e100
#: A run stops when its damping passes this, since it then finds no step that lowers the loss.
_MOST_DAMPING = 1e10


class Minimisable(Protocol):
    """What the optimiser needs of the function that it minimises."""

    @property
    def mean_function(self) -> MeanFunction:
        """The mean function, which gives the bounds and constraints of `theta`."""

    @property
    def resolution(self) -> Array:
        """For each table, a loss so small that the fit counts as perfect."""

    def __call__(self, theta: Array, table: Array) -> tuple[Array, Array, Array]:
        """Return the loss, half its gradient, and half its expected Hessian."""


class Penalised:
    """An objective plus a penalty that is a sum of squares.

    Parameters
    ----------
    problem : Minimisable
        The objective without the penalty.
    residuals : callable
        Takes `theta` and `table`. Returns the terms that are squared (batch by term), and their
        derivatives in `theta` (batch by term by parameter).
    """

    def __init__(
        self, problem: Minimisable, residuals: Callable[[Array, Array], tuple[Array, Array]]
    ) -> None:
        self.problem = problem
        self.residuals = residuals
        self.mean_function = problem.mean_function
        self.resolution = problem.resolution

    def __call__(self, theta: Array, table: Array) -> tuple[Array, Array, Array]:
        """Return the penalised loss, half its gradient, and half its expected Hessian."""
        value, gradient, information = self.problem(theta, table)
        with np.errstate(all="ignore"):  # a trial point may overflow; it is then rejected
            terms, slopes = self.residuals(theta, table)
            value = np.nan_to_num(value + np.vecdot(terms, terms), nan=np.inf, posinf=np.inf)
            gradient = gradient + (terms[:, None] @ slopes)[:, 0]
            return value, gradient, information + slopes.mT @ slopes


@dataclass(eq=False)
class Runs:
    """The state of a batch of optimiser runs. Each array has a row for each run.

    Attributes
    ----------
    theta : ndarray
        The best point so far.
    table : ndarray
        The table of the objective that the run is fitting.
    value : ndarray
        The loss at `theta`.
    predicted_reduction : ndarray
        The reduction in the loss that was predicted for the last step.
    met_stopping_rule : ndarray
        Whether the run met the stopping rule. It is False if it was dropped or reached `maxiter`.
    coordinate_step : ndarray
        The Newton step from `theta` of each parameter, with the other parameters held fixed.
    iterations : int
        The number of iterations of the longest run.
    """

    theta: Array
    table: Array
    value: Array
    predicted_reduction: Array
    met_stopping_rule: Array
    coordinate_step: Array
    iterations: int = 0

    def take(self, rows: Array) -> "Runs":
        """Return the runs that a mask or some positions select."""
        return Runs(
            theta=self.theta[rows],
            table=self.table[rows],
            value=self.value[rows],
            predicted_reduction=self.predicted_reduction[rows],
            met_stopping_rule=self.met_stopping_rule[rows],
            coordinate_step=self.coordinate_step[rows],
            iterations=self.iterations,
        )

    def improve(self, tables: Array, others: "Runs", always: bool = False) -> None:
        """Replace the runs in the rows `tables` by `others`, wherever the new loss is not higher.

        With `always`, they are replaced whatever the loss.
        """
        better = always | (others.value <= self.value[tables])
        rows = tables[better]
        self.theta[rows] = others.theta[better]
        self.value[rows] = others.value[better]
        self.met_stopping_rule[rows] = others.met_stopping_rule[better]
        self.coordinate_step[rows] = others.coordinate_step[better]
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
    """Run the optimiser from each of a batch of starts, and return where each run ends.

    Parameters
    ----------
    problem : Minimisable
        The function to minimise.
    theta : ndarray
        The starts, with a row for each run.
    table : ndarray
        The table of the objective that each run fits.
    maxiter : int
        The most iterations of any run.
    tolerance : float
        A run stops when the predicted reduction is less than this share of its loss.
    damping : float
        The damping of the first step. Use a small value for starts that are near their optimum.
    drop : callable, optional
        Called at every second iteration. It returns a mask of the runs to abandon.
    """
    stepper = _Stepper(problem.mean_function)
    theta = np.minimum(np.maximum(theta, stepper.lower), stepper.upper)
    value, gradient, information = problem(theta, table)
    runs = Runs(
        theta=theta.copy(),
        table=table,
        value=value.copy(),
        predicted_reduction=value.copy(),
        met_stopping_rule=np.zeros(len(theta), bool),
        coordinate_step=np.zeros_like(theta),
    )
    # The arrays in the loop hold only the unfinished runs; `active` has their rows in `runs`.
    active = np.arange(len(theta))
    resolution = problem.resolution[table]
    lam = np.full(len(theta), damping)
    done = np.isinf(value)

    # On small masks `np.count_nonzero` is several times as fast as `any`.
    with np.errstate(all="ignore"):  # a step to invalid parameters is rejected
        for iteration in range(1, maxiter + 1):
            runs.iterations = iteration
            if np.count_nonzero(done):
                keep = ~done
                active = active[keep]
                if not len(active):
                    break
                table = table[keep]
                theta = theta[keep]
                value = value[keep]
                gradient = gradient[keep]
                information = information[keep]
                lam = lam[keep]
                resolution = resolution[keep]

            trial = stepper.trial_point(theta, gradient, information, lam)
            step = theta - trial
            expected_change = (information @ step[..., None])[..., 0]
            predicted_reduction = np.abs(np.vecdot(step, 2 * gradient - expected_change))
            new_value, new_gradient, new_information = problem(trial, table)
            better = new_value < value
            gain_ratio = np.minimum((value - new_value) / predicted_reduction, 1)

            # Damping understates the predicted reduction, so the stopping rule inflates it.
            inflation = np.where(better, np.minimum(1 + lam * 1e3, 10), 1)
            negligible = predicted_reduction * inflation <= tolerance * (value + resolution)
            done = negligible | (lam > _MOST_DAMPING)
            # Nielsen's rule: the closer the gain ratio is to 1, the less the next step is damped.
            lam = lam * np.where(better, np.maximum(1 - (2 * gain_ratio - 1) ** 3, 0.15), 8) + 1e-14

            overshot = better & (gain_ratio < 0.7) & (predicted_reduction < 0.1 * value)
            if np.count_nonzero(overshot):
                _add_secant_curvature(new_information, step, gradient - new_gradient, overshot)
            if np.count_nonzero(better) < len(better):
                rejected = ~better
                trial[rejected] = theta[rejected]
                new_value[rejected] = value[rejected]
                new_gradient[rejected] = gradient[rejected]
                new_information[rejected] = information[rejected]
            theta, value, gradient, information = trial, new_value, new_gradient, new_information

            drop_now = drop if iteration % 2 == 0 else None
            if drop_now or np.count_nonzero(done) or iteration == maxiter:
                runs.theta[active] = theta
                runs.value[active] = value
                runs.predicted_reduction[active] = predicted_reduction
                runs.met_stopping_rule[active] = done
                runs.coordinate_step[active] = -gradient / information.diagonal(axis1=1, axis2=2)
            if drop_now:
                done = done | drop_now(runs)[active]
    return runs


def _add_secant_curvature(information: Array, step: Array, change: Array, mask: Array) -> None:
    """Apply a symmetric rank-one (SR1) update in place to the information of the runs in `mask`.

    Where residuals are large, the expected Hessian understates the curvature and the steps zigzag.
    The `change` in the gradient over a `step` measures the curvature that is missing.
    """
    expected = (information @ step[..., None])[..., 0]
    missing = change - expected
    missing_along_step = np.vecdot(missing, step)
    update = mask & (missing_along_step > 0.1 * np.vecdot(expected, step))
    factor = np.where(update, 1 / missing_along_step, 0)
    information += (factor[:, None] * missing)[..., None] * missing[:, None]


class _Stepper:
    """Solves the damped normal equations within the bounds and constraints of a mean function."""

    def __init__(self, mean_function: MeanFunction) -> None:
        self.lower = mean_function.lower
        self.upper = mean_function.upper
        self.constraints = mean_function.constraints
        span = self.upper - self.lower
        # A parameter whose bounds are far apart may take longer steps.
        longest = np.maximum(_LONGEST_STEP, span / 50)
        #: The reciprocal of each parameter's longest step; 0 if there is no limit.
        self.inverse_longest = np.where(np.isfinite(span) & (span > 0), 1 / longest, 0)

    def trial_point(self, theta: Array, gradient: Array, information: Array, lam: Array) -> Array:
        """Return the next point to try for each run, given its damping `lam`."""
        matrix = information.copy()
        diagonal = matrix.reshape(len(matrix), -1)[:, :: theta.shape[1] + 1]  # a writable view
        # The second term limits the step of a parameter that has almost no influence. Otherwise
        # that step would be huge, and shortening it would shorten all the other steps too.
        ridge = (
            lam[:, None] * np.abs(diagonal)
            + np.abs(gradient) * (0.1 * self.inverse_longest)
            + 1e-300
        )
        free = np.where(gradient > 0, theta > self.lower, theta < self.upper)
        diagonal += np.where(free, ridge, _HOLDING_CURVATURE)
        trial = theta - self._step(matrix, gradient)
        clipped = np.minimum(np.maximum(trial, self.lower), self.upper)
        hit_bound = (clipped != trial) & free
        if not np.count_nonzero(hit_bound):
            return clipped

        # Clipping alone would step out of a narrow valley of the loss. So hold the parameters that
        # hit a bound there, and solve again for the others.
        diagonal += _HOLDING_CURVATURE * hit_bound
        to_bound = _HOLDING_CURVATURE * hit_bound * (theta - clipped)
        trial = theta - self._step(matrix, gradient + to_bound)
        adjusted = np.minimum(np.maximum(trial, self.lower), self.upper)
        # Rounding must not leave a parameter just short of its bound.
        return np.where(np.abs(adjusted - clipped) < 1e-12, clipped, adjusted)

    def _step(self, matrix: Array, gradient: Array) -> Array:
        """Return the Newton step of each run, shortened so that no parameter moves too far."""
        if len(self.constraints):
            step = solve_constrained(matrix, gradient, self.constraints)
        else:
            # Without scaling, rounding errors would decide the step of a parameter that has no
            # influence.
            scale = np.abs(matrix.diagonal(axis1=1, axis2=2)) ** -0.5
            scaled = matrix * scale[:, None] * scale[..., None]
            step = solve(scaled, (gradient * scale)[..., None])[..., 0] * scale
        return step / np.abs(step * self.inverse_longest).max(axis=1, keepdims=True, initial=1)


def solve(matrix: Array, right: Array) -> Array:
    """Solve a batch of linear systems. The solution of a singular system is NaN."""
    try:
        return np.linalg.solve(matrix, right)
    except np.linalg.LinAlgError:  # one singular system must not stop the others
        if len(matrix) == 1:
            return np.full(right.shape, np.nan)
        return np.concatenate([solve(a[None], b[None]) for a, b in zip(matrix, right, strict=True)])


def kkt_matrix(matrix: Array, constraints: Array) -> Array:
    """Return the KKT matrix [[H, C'], [C, 0]] of each matrix H in a batch, for constraints C."""
    count, size = constraints.shape
    result = np.zeros((len(matrix), size + count, size + count))
    result[:, :size, :size] = matrix
    result[:, size:, :size] = constraints
    result[:, :size, size:] = constraints.T
    return result


def solve_constrained(matrix: Array, right: Array, constraints: Array) -> Array:
    """Return a batch of Newton steps d that satisfy `constraints` @ d = 0."""
    padded = np.concatenate([right, np.zeros((len(right), len(constraints)))], axis=1)
    return solve(kkt_matrix(matrix, constraints), padded[..., None])[:, : right.shape[1], 0]
