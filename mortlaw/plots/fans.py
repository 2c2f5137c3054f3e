"""Fan charts."""

import numpy as np
import pandas as pd

from mortlaw._typing import Array, Axes, Canvas
from mortlaw.plots.canvas import LABELS, dots, one_panel, text

_LEVELS = (0.95, 0.8, 0.5)


def fan_chart(
    title: str,
    which: str,
    past: dict[float, pd.DataFrame],
    years: list[float],
    paths: Array,
    canvas: Canvas,
) -> Axes:
    """Draw the past and the fans of some ages; `paths` is year by path by age."""
    ax = one_panel(canvas)
    for index, (age, frame) in enumerate(past.items()):
        colour, seen = f"C{index % 10}", frame.dropna()
        if len(seen):
            dots(ax, seen["year"], seen["observed"], colour)
        ax.plot(frame["year"], frame["fitted"], color=colour, label=f"age {age:g}")
        for level in _LEVELS:
            ends = np.quantile(paths[:, 1:, index], [(1 - level) / 2, (1 + level) / 2], axis=1)
            ax.fill_between(years, *ends, color=colour, alpha=0.18, linewidth=0)
        ax.plot(years, paths[:, 0, index], "--", color=colour)
    ax.set(xlabel="year", ylabel=LABELS[which], yscale="linear" if which in ("ex", "sx") else "log")
    ax.set_title(f"{text(title)}: 50%, 80% and 95% intervals", fontsize="medium", wrap=True)
    ax.legend(frameon=False, fontsize="small", reverse=True)
    return ax
