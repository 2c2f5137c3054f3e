"""Keep nearly collinear columns apart, such as a calendar year and its square.

The search and the covariance work on what is left of such a column once the earlier ones are taken
off it. The coefficients are reported for the columns as they were written.
"""

from dataclasses import replace

import numpy as np

from mortlaw._typing import Array
from mortlaw.models.predictor.blocks import Block

#: A column is nearly collinear if the share of it that is new lies between these.
_ROUNDING, _SAFE = 1e-13, 1e-4
#: A series over age comes first: no customary constraint holds its level.
_PRECEDENCE = ("age", "year", "cohort", "")


def conditioned(blocks: list[Block], times: Array) -> list[Block]:
    """Return the blocks, with the earlier columns taken off those that nearly repeat them."""
    blocks = list(blocks)
    linear = [at for at, block in enumerate(blocks) if not block.part]
    linear.sort(key=lambda at: _PRECEDENCE.index(blocks[at].over))
    for axis in {blocks[at].over for at in linear if blocks[at].multipliers}:
        # A single coefficient can pass to every level of a series, but not the reverse.
        members = [at for at in linear if axis in ("", blocks[at].over)]
        for at, less in _remainders(times[members]).items():
            if blocks[members[at]].over == axis:
                pairs = tuple((members[other], float(less[other])) for other in less.nonzero()[0])
                blocks[members[at]] = replace(blocks[members[at]], less=pairs)
    return blocks


def _remainders(columns: Array) -> dict[int, Array]:
    """Return, by Gram and Schmidt, how much of each earlier column (a row here) to take off."""
    basis, recipes, found = columns[:0], np.zeros((0, len(columns))), {}
    for at, column in enumerate(columns):
        rest, less = column, np.zeros(len(columns))
        for _ in range(2):  # the second pass removes what rounding left of the first
            along = basis @ rest
            rest, less = rest - along @ basis, less + along @ recipes
        size, whole = np.linalg.norm(rest), np.linalg.norm(column)
        if size > _ROUNDING * whole:
            basis = np.vstack([basis, rest / size])
            recipes = np.vstack([recipes, ((np.arange(len(less)) == at) - less) / size])
            if size < _SAFE * whole:
                found[at] = less
    return found


def to_reported(blocks: list[Block]) -> Array | None:
    """Return the matrix from `theta` to the coefficients as written; None if they are the same."""
    if not any(block.less for block in blocks):
        return None
    matrix = np.eye(blocks[-1].span.stop)
    for block in blocks:
        for other, share in block.less:
            matrix[blocks[other].span, block.span] -= share * np.eye(len(block.names))
    return matrix
