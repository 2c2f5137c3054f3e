"""Arguments that may be numbers or sequences."""

from collections.abc import Callable

import numpy as np

from mortlaw._typing import Numbers, Values
from mortlaw.errors import MortlawError


def or_life(limit: Numbers | None) -> Numbers:
    """Read a missing term or age as the whole of life."""
    return np.inf if limit is None else limit


def broadcast(value: Callable[..., float], **arguments: Numbers) -> Values:
    """Apply a function of numbers to arguments that broadcast."""
    try:
        grid = np.broadcast(*(np.asarray(argument, float) for argument in arguments.values()))
    except (TypeError, ValueError) as error:
        raise MortlawError(
            f"{', '.join(arguments)} must be numbers, or sequences of one length: {error}"
        ) from None
    results = [value(*map(float, point)) for point in grid]
    return np.reshape(results, grid.shape) if grid.shape else float(results[0])
