"""Gauss-Legendre quadrature over short intervals of age, called panels."""

from functools import cache

import numpy as np

from mortlaw._typing import Array


@cache
def unit_rule(points: int, graded: bool = False) -> tuple[Array, Array]:
    """Return the nodes and weights of a rule with some number of `points` on (0, 1).

    A `graded` rule substitutes x = t**4. It suits the first year of life, where a hazard such as
    x**-0.7 is infinite at 0.
    """
    nodes, weights = np.polynomial.legendre.leggauss(points)
    nodes, weights = (nodes + 1) / 2, weights / 2
    return (nodes**4, 4 * nodes**3 * weights) if graded else (nodes, weights)


def panel_rule(start: Array, length: Array, points: int) -> tuple[Array, Array, Array]:
    """Return the nodes, their weights, and the panel of each node, along the last axis.

    Each panel has a `start` and a `length`. A panel that starts below age 1 gets a graded rule with
    twice as many points.
    """
    in_infancy = np.asarray(np.atleast_2d(start).min(axis=0) < 1)
    ordinary = unit_rule(points)
    graded = unit_rule(2 * points, graded=True)
    rules = [graded if infant else ordinary for infant in in_infancy.tolist()]
    panel = np.repeat(np.arange(len(in_infancy)), np.where(in_infancy, 2 * points, points))
    nodes = np.concatenate([rule[0] for rule in rules])
    weights = np.concatenate([rule[1] for rule in rules])
    return start[..., panel] + length[..., panel] * nodes, length[..., panel] * weights, panel
