"""Let the methods of a life table take either numbers or sequences as arguments."""

from collections.abc import Callable

import numpy as np

from mortlaw._typing import Numbers, Values
from mortlaw.errors import MortlawError


def unlimited_if_none(limit: Numbers | None) -> Numbers:
    """Return a term or an upper age unchanged, or infinity (the whole of life) if it is None."""
    return np.inf if limit is None else limit


def broadcast(function: Callable[..., float], **arguments: Numbers) -> Values:
    """Apply a function of scalars to arguments that broadcast against each other.

    The arguments are passed by position, and their names appear only in error messages. The result
    is a float if they are all scalars, and otherwise an array of their broadcast shape.
    """
    try:
        arrays = [np.asarray(argument, float) for argument in arguments.values()]
        grid = np.broadcast(*arrays)
    except (TypeError, ValueError) as error:
        raise MortlawError(
            f"{', '.join(arguments)} must be numbers, or sequences of the same length: {error}"
        ) from None
    results = [function(*map(float, point)) for point in grid]
    return np.reshape(results, grid.shape) if grid.shape else float(results[0])
