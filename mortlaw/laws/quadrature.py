"""Gauss-Legendre rules on panels of age."""

from functools import cache

import numpy as np

from mortlaw._typing import Array


@cache
def unit_rule(points: int, graded: bool = False) -> tuple[Array, Array]:
    """Return nodes and weights on (0, 1).

    A graded rule substitutes x = t**4. It serves the first year of life, where an infant hazard
    such as x**-0.7 has a pole.
    """
    nodes, weights = np.polynomial.legendre.leggauss(points)
    nodes, weights = (nodes + 1) / 2, weights / 2
    return (nodes**4, 4 * nodes**3 * weights) if graded else (nodes, weights)


def panel_rule(start: Array, length: Array, points: int) -> tuple[Array, Array, Array]:
    """Return the nodes, weights and panel of each node, for panels along the last axis."""
    infant = np.asarray(np.atleast_2d(start).min(axis=0) < 1)
    rules = unit_rule(points), unit_rule(2 * points, graded=True)
    panel = np.repeat(np.arange(len(infant)), points * (1 + infant))
    nodes = np.concatenate([rules[graded][0] for graded in infant.tolist()])
    weights = np.concatenate([rules[graded][1] for graded in infant.tolist()])
    return start[..., panel] + length[..., panel] * nodes, length[..., panel] * weights, panel
