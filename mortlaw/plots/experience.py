"""The plot of an experience study: actual over expected deaths, with confidence intervals."""

import numpy as np
import pandas as pd

from mortlaw._typing import Array, Axes
from mortlaw.data.arrays import python_scalar
from mortlaw.errors import MortlawError, listing
from mortlaw.plots import canvas

#: The most series that one plot shows, which is the number of matplotlib's default colours.
_MOST_SERIES = 10
#: The most labels on an axis of categories. With more categories, only some are labelled.
_MOST_LABELS = 30
#: Labels are slanted if they have more characters than this in all.
_MOST_LEVEL_CHARACTERS = 80
#: The vertical axis stops at this multiple of the larger of 1 and the median upper limit.
_HEADROOM = 3


def ratio_plot(study: pd.DataFrame, by: list[str], alpha: float, ax: Axes) -> Axes:
    """Draw each row's `ratio` with its interval of level 1 - alpha, and a line at 1.

    The column of `by` that has the most values runs along the horizontal axis, and each combination
    of the others is a series. Rows with very few expected deaths can have huge ratios, so the
    vertical axis may stop below them, and a triangle at its top then marks each such ratio.
    """
    across = max(by, key=lambda name: study[name].nunique(), default=None)
    others = [name for name in by if name != across]
    series = list(study.groupby(others, observed=True).indices.items()) if others else []
    if len(series) > _MOST_SERIES:
        raise MortlawError(
            f"The plot would have {len(series)} series, one for each {listing(others)}, and it has "
            f"colours for {_MOST_SERIES}. Give actual_expected() fewer columns in by=, or bands "
            "from pd.cut."
        )
    ax = canvas.one_panel(ax)
    x = _place_along_axis(ax, study[across] if across else pd.Series(["all"] * len(study)))
    gap = np.diff(np.unique(x)).min() if len(np.unique(x)) > 1 else 1
    ratio, lower, upper = study[["ratio", "ci_lower", "ci_upper"]].to_numpy(float).T
    top = _top_of_axis(ratio, lower, upper)

    ax.axhline(1, color="0.35", linewidth=0.8, linestyle="--")
    for index, (key, rows) in enumerate(series or [((), np.arange(len(study)))]):
        shift = (index - (len(series) - 1) / 2) * 0.5 * gap / len(series) if series else 0
        colour = f"C{index}"
        levels = ", ".join(
            str(python_scalar(v)) for v in (key if isinstance(key, tuple) else [key])
        )
        label = canvas.text(f"{', '.join(others)}: {levels}") if series else None
        ax.vlines(x[rows] + shift, lower[rows], upper[rows], color=colour, linewidth=1.2)
        ax.plot(x[rows] + shift, ratio[rows], "o", color=colour, markersize=5, label=label)
        above = rows[ratio[rows] > top]
        if len(above):
            ax.plot(x[above] + shift, np.full(len(above), top), "^", color=colour, clip_on=False)

    bottom, highest = ax.get_ylim()
    ax.set_ylim(max(bottom, -0.02 * top), min(highest, top))
    has_intervals = np.isfinite(upper).any()
    intervals = f", with {100 * (1 - alpha):g}% intervals" if has_intervals else ""
    ax.set(xlabel=canvas.text(across or ""), ylabel=f"actual / expected{intervals}")
    if series:
        ax.legend(fontsize="small", ncols=1 + len(series) // 5)
    return ax


def _top_of_axis(ratio: Array, lower: Array, upper: Array) -> float:
    """Return the highest ratio to show, so that a few wide intervals do not flatten the others.

    The axis always reaches every lower limit, since a high one is evidence of excess deaths.
    """
    highs = np.fmax(ratio, upper)
    typical = np.median(highs[np.isfinite(highs)]) if np.isfinite(highs).any() else 1
    return float(max(_HEADROOM * max(typical, 1), 1.1 * lower[np.isfinite(lower)].max(initial=0)))


def _place_along_axis(ax: Axes, values: pd.Series) -> Array:
    """Return the horizontal position of each value, and label the axis."""
    from matplotlib.ticker import MaxNLocator

    if values.dtype.kind in "iuf" and values.nunique() > 2:
        if not (values % 1).any():
            ax.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
        return values.to_numpy(float)
    positions, levels = pd.factorize(values, sort=True)
    ticks = np.arange(0, len(levels), -(-len(levels) // _MOST_LABELS))
    labels = [canvas.text(python_scalar(levels[tick])) for tick in ticks]
    is_crowded = len(labels) * max(map(len, labels)) > _MOST_LEVEL_CHARACTERS
    ax.set_xticks(ticks, labels, rotation=45 * is_crowded, ha="right" if is_crowded else "center")
    ax.set_xlim(-0.5, len(levels) - 0.5)
    return positions.astype(float)
