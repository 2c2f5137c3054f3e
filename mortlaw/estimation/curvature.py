"""The inverse information under bounds and constraints, and which parameters it identifies."""

from contextlib import nullcontext
from dataclasses import dataclass

import numpy as np

from mortlaw._blas import one_blas_thread
from mortlaw._typing import Array
from mortlaw.design.aliasing import independent_columns
from mortlaw.estimation.objective import Objective
from mortlaw.estimation.optimiser import kkt_matrix

#: A parameter is aliased if the reciprocal of its variance inflation factor is below this.
_ALIASING_TOLERANCE = 1e-11
#: The most cells that are evaluated at a time for finite differences, which limits the memory used.
_BATCH_CELLS = 20_000


def invert(information: Array, constraints: Array) -> Array:
    """Return the inverse of an information matrix, subject to linear constraints.

    A direction with no information gets a huge but finite variance.
    """
    scale = 1 / np.sqrt(np.maximum(information.diagonal(), 1e-150))
    matrix = information * scale * scale[:, None] + 1e-14 * np.eye(len(scale))
    if len(constraints):
        orthonormal = np.linalg.qr((constraints * scale).T)[0].T
        matrix = kkt_matrix(matrix[None], orthonormal)[0]
    with one_blas_thread if len(scale) > 64 else nullcontext():
        inverse = np.linalg.inv(matrix)[: len(scale), : len(scale)] * scale * scale[:, None]
    return (inverse + inverse.T) / 2


@dataclass(frozen=True, eq=False)
class Curvature:
    """The shape of the loss around an estimate.

    Attributes
    ----------
    inverse : ndarray
        The inverse information of the elements that are not at a bound; 0 for the rest.
    at_bound : ndarray
        A mask of the elements of `theta` that are at a bound.
    weakly_identified : ndarray
        A mask of the elements whose standard error is too large to mean anything.
    no_information : ndarray
        A mask of the elements that the fitted cells say nothing about.
    newton_decrement : float
        The reduction in the loss that a further Newton step would give, in the elements that are
        neither at a bound nor weakly identified.
    ordering_active : bool
        Whether the loss would fall further if the estimate did not have to be admissible, as when
        the components of a mixture must stay in order of age.
    """

    inverse: Array
    at_bound: Array
    weakly_identified: Array
    no_information: Array
    newton_decrement: float
    ordering_active: bool = False

    @classmethod
    def at(
        cls, objective: Objective, theta: Array, gradient: Array, information: Array, scale: float
    ) -> "Curvature":
        """Return the curvature of one table's loss at `theta`, given the dispersion `scale`."""
        mean_function = objective.mean_function
        constraints = mean_function.constraints
        at_bound = (theta <= mean_function.lower + 1e-9) | (theta >= mean_function.upper - 1e-9)
        inverse = invert_free_block(information, constraints, ~at_bound)

        variance = np.abs(inverse.diagonal())
        noise = max(scale, objective.resolution[0] / objective.observed.shape[1])
        largest_error = mean_function.largest_relative_error * mean_function.unit(theta)
        weak = variance * noise > largest_error**2
        weak |= variance * information.diagonal() * _ALIASING_TOLERANCE > 1

        given_weak = inverse
        if weak.any():
            given_weak = invert_free_block(information, constraints, ~(at_bound | weak))
        newton_decrement = float(gradient @ given_weak @ gradient)
        return cls(inverse, at_bound, weak, np.zeros_like(weak), newton_decrement)


def fixed_by_constraints(constraints: Array) -> Array:
    """Return a mask of the parameters that are fixed by a constraint on that parameter alone."""
    return constraints[np.count_nonzero(constraints, axis=1) == 1].any(axis=0)


def invert_free_block(information: Array, constraints: Array, free: Array) -> Array:
    """Return the inverse information of the parameters in the mask `free`, and 0 for the rest."""
    free = free & ~fixed_by_constraints(constraints)
    if free.all():
        return invert(information, constraints)
    inverse = np.zeros_like(information)
    if free.any():
        # Without the other parameters, some constraints may be redundant.
        on_free = constraints[:, free]
        independent = on_free[independent_columns(on_free.T)[0]]
        block = np.ix_(free, free)
        inverse[block] = invert(information[block], independent)
    return inverse


def observed_information(objective: Objective, theta: Array) -> Array:
    """Return half the Hessian of one table's loss at `theta`.

    It is J'CJ + sum(s_i H_i), where s and C are the slope and curvature of the loss in the rates,
    J is the Jacobian of the rates, and H_i is the Hessian of rate i. Only the second term, which
    grows with the residuals, needs finite differences in `theta`. That keeps their error far below
    the smallest eigenvalue.
    """
    mean_function, loss = objective.mean_function, objective.loss
    observed, weight = objective.observed, objective.weight
    with np.errstate(all="ignore"):  # next to invalid parameters the result is NaN, and is not used
        fitted, pull_back = mean_function.linearise(theta[None])
        below, slope, above = (loss.terms(observed, fitted * (1 + h))[1] for h in (-1e-6, 0, 1e-6))
        curvature = weight * (above - below) / (2e-6 * fitted)
        first_term = pull_back(weight * slope, curvature)[1][0]
        del pull_back  # it holds the derivatives of every rate

        second_term = np.empty((len(theta), len(theta)))
        step_sizes = mean_function.steps(theta)
        batch_size = max(_BATCH_CELLS // observed.shape[1], 1)
        for start in range(0, len(theta), batch_size):
            batch = slice(start, start + batch_size)
            steps = np.diag(step_sizes)[batch]
            points = theta + np.vstack([steps, -steps])
            slopes = np.repeat(weight * slope, len(points), axis=0)
            gradients = mean_function.linearise(points)[1](slopes, 0 * slopes)[0]
            ahead, behind = np.split(gradients, 2)
            second_term[batch] = (ahead - behind) / (2 * step_sizes[batch, None])
    return first_term + (second_term + second_term.T) / 2
