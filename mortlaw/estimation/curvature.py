"""The inverse information under bounds and constraints, and which parameters it identifies."""

from contextlib import nullcontext
from dataclasses import dataclass

import numpy as np

from mortlaw._blas import one_blas_thread
from mortlaw._typing import Array
from mortlaw.design.matrix import independent_columns
from mortlaw.estimation.objective import Objective
from mortlaw.estimation.optimiser import bordered

#: A parameter is not identified if the others can mimic all but this share of its effect.
_ALIASED = 1e-11


def invert(information: Array, constraints: Array) -> Array:
    """Return the inverse within the constraints; a flat direction gets a huge, finite variance."""
    scale = 1 / np.sqrt(np.maximum(information.diagonal(), 1e-150))
    matrix = information * scale * scale[:, None] + 1e-14 * np.eye(len(scale))
    if len(constraints):
        matrix = bordered(matrix[None], np.linalg.qr((constraints * scale).T)[0].T)[0]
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
    at_bound, vague, unseen : ndarray
        Masks of the elements that are at a bound, that the data do not identify, and that the
        fitted ages cannot show.
    shortfall : float
        The fall in the loss that one more Newton step in the other elements would bring.
    pressed : bool
        Whether the estimate is held at the edge of what is admissible, where the loss still falls.
    """

    inverse: Array
    at_bound: Array
    weakly_identified: Array
    unseen: Array
    newton_decrement: float
    ordering_active: bool = False

    @classmethod
    def at(
        cls, objective: Objective, theta: Array, gradient: Array, information: Array, scale: float
    ) -> "Curvature":
        """Find which elements of `theta` one table identifies, given its dispersion `scale`."""
        mean_function = objective.mean_function
        constraints = mean_function.constraints
        at_bound = (theta <= mean_function.lower + 1e-9) | (theta >= mean_function.upper - 1e-9)
        inverse = invert_free_block(information, constraints, ~at_bound)

        variance = np.abs(inverse.diagonal())
        noise = max(scale, objective.resolution[0] / objective.observed.shape[1])
        largest_error = mean_function.largest_relative_error * mean_function.unit(theta)
        weak = variance * noise > largest_error**2
        weak |= variance * information.diagonal() * _ALIASED > 1

        given_weak = inverse
        if weak.any():
            given_weak = invert_free_block(information, constraints, ~(at_bound | weak))
        newton_decrement = float(gradient @ given_weak @ gradient)
        return cls(inverse, at_bound, weak, np.zeros_like(weak), newton_decrement)


def fixed_by_constraints(constraints: Array) -> Array:
    """Return a mask of the elements that a constraint holds by themselves."""
    return constraints[np.count_nonzero(constraints, axis=1) == 1].any(axis=0)


def invert_free_block(information: Array, constraints: Array, free: Array) -> Array:
    """Invert the block of the `free` elements, and put zeros elsewhere."""
    free = free & ~fixed_by_constraints(constraints)
    if free.all():
        return invert(information, constraints)
    inverse, block, rows = np.zeros_like(information), np.ix_(free, free), constraints[:, free]
    if free.any():
        inverse[block] = invert(information[block], rows[independent_columns(rows.T)[0]])
    return inverse


def observed_information(objective: Objective, theta: Array) -> Array:
    """Return half the Hessian of one table's loss, by differences of its exact gradient.

    Only the part that grows with the residuals is differenced, which keeps the error far below
    the smallest eigenvalue.
    """
    rates, size = objective.mean_function, len(theta)
    o, weight = objective.observed, objective.weight
    with np.errstate(all="ignore"):  # next to invalid ground the result is NaN, and goes unused
        fitted, pull_back = rates.linearise(theta[None])
        near = [fitted * (1 + h) for h in (-1e-6, 0, 1e-6)]
        below, slope, above = (objective.loss.terms(o, rates)[1] for rates in near)
        first = pull_back(weight * slope, weight * (above - below) / (2e-6 * fitted))[1][0]
        del pull_back  # it holds every rate's derivatives
        second, sizes = np.empty((size, size)), rates.steps(theta)
        chunk = max(20_000 // o.shape[1], 1)
        for at in range(0, size, chunk):
            steps = np.diag(sizes)[at : at + chunk]
            points = theta + np.vstack([steps, -steps])
            slopes = np.repeat(weight * slope, len(points), axis=0)
            ahead, behind = np.split(rates.linearise(points)[1](slopes, 0 * slopes)[0], 2)
            second[at : at + chunk] = (ahead - behind) / (2 * sizes[at : at + chunk, None])
    return first + (second + second.T) / 2
