"""Covariance of the estimates, and which of them have none."""

from contextlib import nullcontext
from dataclasses import dataclass

import numpy as np

from mortlaw._blas import one_blas_thread
from mortlaw._typing import Array
from mortlaw.design.matrix import independent_columns
from mortlaw.estimation.mean_function import dense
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


def examine(
    objective: Objective, theta: Array, gradient: Array, information: Array, scale: float
) -> Curvature:
    """Find what one table identifies at `theta`, given its dispersion."""
    rates = objective.mean_function
    at_bound = (theta <= rates.lower + 1e-9) | (theta >= rates.upper - 1e-9)
    inverse = invert_free_block(information, rates.constraints, ~at_bound)
    variance = np.abs(inverse.diagonal())
    noise = max(scale, objective.resolution[0] / objective.observed.shape[1])
    weakly_identified = variance * noise > (rates.weakly_identified * rates.unit(theta)) ** 2
    weakly_identified |= variance * information.diagonal() * _ALIASED > 1
    free = ~(at_bound | weakly_identified)
    firm = (
        invert_free_block(information, rates.constraints, free)
        if weakly_identified.any()
        else inverse
    )
    newton_decrement = float(gradient @ firm @ gradient)
    return Curvature(
        inverse, at_bound, weakly_identified, np.zeros_like(weakly_identified), newton_decrement
    )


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


def lagged_products(scores: Array, table: Array, lags: int) -> Array:
    """Return the meat of White's sandwich, or of Newey and West's along age within each table."""
    meat = scores.T @ scores
    for lag in range(1, lags + 1):
        rows = np.flatnonzero(table[lag:] == table[:-lag])
        lagged = scores[rows].T @ scores[rows + lag] * (1 - lag / (lags + 1))
        meat = meat + lagged + lagged.T
    return dense(meat)


def square_root(covariance: Array) -> Array:
    """Return R such that z @ R has some covariance, however its variances differ in size."""
    covariance = np.nan_to_num(covariance)
    scale = np.sqrt(np.abs(covariance.diagonal())) + 1e-150
    values, vectors = np.linalg.eigh(covariance / scale / scale[:, None])
    return (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T * scale


def serial_correlation(residuals: Array, table: Array) -> tuple[float, int]:
    """Return the correlation of residuals at neighbouring ages, and the number of pairs."""
    same = np.diff(table) == 0
    centred = residuals - residuals.mean()
    total = centred @ centred
    if not (total > 0 and same.any()):
        return 0.0, int(same.sum())
    products = (centred[1:] * centred[:-1])[same].sum()
    return float(products / total * (len(table) - 1) / same.sum()), int(same.sum())


def default_lags(residuals: Array, table: Array) -> int:
    """Return Andrews's (1991) bandwidth for residuals that follow an AR(1)."""
    rho = np.clip(serial_correlation(residuals, table)[0], -0.97, 0.97)
    longest = int(np.bincount(table).max())
    bandwidth = 1.1447 * (4 * rho**2 / (1 - rho**2) ** 2 * longest) ** (1 / 3)
    return int(np.clip(np.ceil(bandwidth), 1, max(longest // 4, 1)))
