"""Axes to draw on, and their labels. Tables draw themselves, so this comes before `plots`."""

import numpy as np

from mortlaw._typing import Array, Axes, Canvas
from mortlaw.errors import MortlawError

LABELS = {
    "qx": "probability of death",
    "mx": "central death rate",
    "mu": "force of mortality",
    "sx": "survival",
    "dx": "deaths per life",
    "ex": "life expectancy",
}


def text(words: object) -> str:
    """Keep matplotlib from reading users' text as mathematics."""
    return str(words).replace("$", r"\$")


def one_panel(ax: Canvas) -> Axes:
    """Return the given axes, or those of a new figure."""
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=(8, 5), layout="constrained")[1] if ax is None else panels(ax, 1)[0]


def panels(ax: Canvas, count: int, columns: int | None = None) -> Array:
    """Return `count` axes: the given ones, or a new grid."""
    import matplotlib.pyplot as plt

    if ax is not None:
        if (given := np.array(ax).ravel()).size < count:
            raise MortlawError(
                f"This plot has {count} panels. Pass that many axes, or pick with names=."
            )
        return given[:count]
    columns = columns or min(count, 2 if count == 4 else 3)
    rows = -(-count // columns)
    size = max(4 * columns, 7), max(2.9 * rows, 3.8)
    grid = plt.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)[1].ravel()
    for spare in grid[count:]:
        spare.remove()
    return grid[:count]
