"""Fan charts."""

from typing import Any

import numpy as np

from mortlaw._typing import Array
from mortlaw.data.selection import with_time
from mortlaw.estimation.fit import Fit
from mortlaw.inference.prediction import predict
from mortlaw.plots.canvas import LABELS, matching, one_panel, text

_LEVELS = (0.95, 0.8, 0.5)


def fan_chart(
    fit: Fit,
    group: dict[str, Any],
    which: str,
    ages: Array,
    years: list[float],
    paths: Array,
    ax: Any,
) -> Any:
    """Draw the past and the fans of some ages; `paths` is year by path by age."""
    cells, target, ax = with_time(fit.setup.cells, {"year"}), fit.setup.target, one_panel(ax)
    for index, age in enumerate(ages):
        colour, rows = f"C{index % 10}", matching(cells, group) & (cells.age == age)
        if which == target.quantity:
            seen = rows & (target.observed > 0)
            ax.plot(
                cells["year"][seen],
                target.observed[seen],
                "o",
                color=colour,
                markersize=2.5,
                alpha=0.6,
            )
        past = cells.take(rows).to_frame().sort_values("year")
        ax.plot(past["year"], predict(fit, past, which)[0], color=colour, label=f"age {age:g}")
        for level in _LEVELS:
            ends = np.quantile(paths[:, 1:, index], [(1 - level) / 2, (1 + level) / 2], axis=1)
            ax.fill_between(years, *ends, color=colour, alpha=0.18, linewidth=0)
        ax.plot(years, paths[:, 0, index], "--", color=colour)
    ax.set(xlabel="year", ylabel=LABELS[which], yscale="linear" if which in ("ex", "sx") else "log")
    ax.set_title(
        f"{text(fit.setup.formula.text)}: 50%, 80% and 95% intervals", fontsize="medium", wrap=True
    )
    ax.legend(frameon=False, fontsize="small", reverse=True)
    return ax
