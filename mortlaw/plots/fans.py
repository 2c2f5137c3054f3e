"""The fan chart of a forecast: past rates, the central forecast, and its prediction intervals."""

import numpy as np
import pandas as pd

from mortlaw._typing import Array, Axes, Canvas
from mortlaw.plots.canvas import LABELS, dots, one_panel, text

#: The levels of the intervals in a fan, from the widest to the narrowest.
_LEVELS = (0.95, 0.8, 0.5)


def fan_chart(
    title: str,
    which: str,
    past: dict[float, pd.DataFrame],
    years: list[float],
    paths: Array,
    canvas: Canvas,
) -> Axes:
    """Draw the history and the forecast of a quantity at some ages, and return the axes.

    Parameters
    ----------
    title : str
        The name of the model.
    which : str
        The quantity, such as "mx" or "ex".
    past : dict
        From each age to a frame with the columns `year`, `observed` and `fitted`.
    years : list of float
        The years of the forecast.
    paths : ndarray, shape (years, 1 + simulations, ages)
        The central forecast, followed by the simulated paths.
    canvas : Axes or None
        Where to draw; None makes a new figure.
    """
    ax = one_panel(canvas)
    for index, (age, history) in enumerate(past.items()):
        colour = f"C{index % 10}"
        complete = history.dropna()
        if len(complete):
            dots(ax, complete["year"], complete["observed"], colour)
        ax.plot(history["year"], history["fitted"], color=colour, label=f"age {age:g}")
        central, simulated = paths[:, 0, index], paths[:, 1:, index]
        for level in _LEVELS:
            lower, upper = np.quantile(simulated, [(1 - level) / 2, (1 + level) / 2], axis=1)
            ax.fill_between(years, lower, upper, color=colour, alpha=0.18, linewidth=0)
        ax.plot(years, central, "--", color=colour)
    ax.set(xlabel="year", ylabel=LABELS[which], yscale="linear" if which in ("ex", "sx") else "log")
    ax.set_title(f"{text(title)}: 50%, 80% and 95% intervals", fontsize="medium", wrap=True)
    ax.legend(frameon=False, fontsize="small", reverse=True)
    return ax
