"""Matplotlib axes and axis labels, shared by every plot.

This module is outside `plots` because a `LifeTable` draws itself, and `plots` imports `tables`.
"""

from math import ceil

import numpy as np

from mortlaw._typing import Array, Axes, Canvas
from mortlaw.errors import MortlawError

#: The axis label for each quantity that can be plotted.
LABELS = {
    "qx": "probability of death",
    "mx": "central death rate",
    "mu": "force of mortality",
    "sx": "survival",
    "dx": "deaths per life",
    "ex": "life expectancy",
}


def escape_mathtext(words: object) -> str:
    """Return a user's text with each "$" escaped, so that matplotlib does not read it as math."""
    return str(words).replace("$", r"\$")


def one_panel(ax: Canvas) -> Axes:
    """Return the axes for a plot of one panel: the first of `ax`, or new axes if `ax` is None."""
    import matplotlib.pyplot as plt

    if ax is not None:
        return panels(ax, 1)[0]
    _, new_axes = plt.subplots(figsize=(8, 5), layout="constrained")
    return new_axes


def panels(ax: Canvas, count: int, columns: int | None = None) -> Array:
    """Return a flat array of `count` axes: the first of `ax`, or a new grid if `ax` is None.

    A new grid has `columns` columns. The default is at most three, and two for four panels.
    """
    import matplotlib.pyplot as plt

    if ax is not None:
        given_axes = np.array(ax).ravel()
        if given_axes.size < count:
            raise MortlawError(
                f"This plot has {count} panels, but ax= holds axes for only {given_axes.size}. "
                "Pass one for each panel, or choose fewer panels with names=."
            )
        return given_axes[:count]

    if not columns:
        columns = 2 if count == 4 else min(count, 3)
    rows = ceil(count / columns)
    size = (max(4 * columns, 7), max(2.9 * rows, 3.8))
    _, grid = plt.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)
    new_axes = grid.ravel()
    for unused in new_axes[count:]:
        unused.remove()
    return new_axes[:count]
