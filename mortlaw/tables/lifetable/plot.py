"""Plot one column of a life table against age. This implements `LifeTable.plot`."""

import numpy as np
import pandas as pd

from mortlaw._axes import LABELS, escape_mathtext, one_panel
from mortlaw._typing import Array, Axes, Canvas
from mortlaw.errors import MortlawError, check_choice
from mortlaw.tables.rates.conventions import RADIX

#: The attribute in which a set of axes remembers the title that this module gave it.
_TITLE_ATTRIBUTE = "_mortlaw_table_title"


def plot_table(
    table: pd.DataFrame, which: str, title: str, canvas: Canvas, label: str | None
) -> Axes:
    """Draw the quantity `which` from the frame of a life table, and return the axes.

    An open age group is drawn as a ring. A rate of 0, which a log scale cannot show, is drawn as a
    tick at the bottom of the axes.
    """
    check_choice("which", which, ("mx", "qx", "sx", "dx", "ex"))
    if which == "ex" and table["ex"].isna().all():
        raise MortlawError(
            "The table stops with people still alive, so it has no life expectancy to draw. "
            "Extend it with close(table), or draw survival with which='sx'."
        )
    age, values, is_open = _points(table, which)
    ax = one_panel(canvas)
    is_first_curve = not ax.has_data()
    log_scale = which in ("mx", "qx")
    is_zero = log_scale & (values == 0)

    legend_label = None if label is None else escape_mathtext(label)
    on_line = np.where(is_zero | is_open, np.nan, values)
    (line,) = ax.plot(age, on_line, ".-", ms=4, label=legend_label)
    colour = line.get_color()
    if is_open.any():
        ax.plot(age[is_open], values[is_open], "o", color=colour, fillstyle="none")
    if is_zero.any():
        heights = np.full(is_zero.sum(), 0.015)
        ax.plot(age[is_zero], heights, "|", color=colour, transform=ax.get_xaxis_transform())

    ylabel = LABELS[which] + (" in a year" if which in ("qx", "dx") else "")
    ax.set(xlabel="age", ylabel=ylabel, yscale="log" if log_scale else "linear")
    if is_first_curve:
        ax.set_title(title, fontsize="medium")
        setattr(ax, _TITLE_ATTRIBUTE, title)
    elif ax.get_title() == getattr(ax, _TITLE_ATTRIBUTE, None):
        # That title describes only the first table. A title that the user has set stays.
        ax.set_title("", fontsize="medium")
    if legend_label:
        ax.legend(frameon=False, fontsize="small")
    return ax


def _points(table: pd.DataFrame, which: str) -> tuple[Array, Array, Array]:
    """Return the ages and values to draw, and whether each point is that of an open age group."""
    age, width, mx, qx, lx, dx, ex = (
        table[name].to_numpy() for name in ("age", "width", "mx", "qx", "lx", "dx", "ex")
    )
    is_open = np.isinf(width)
    if which == "ex":
        return age, ex, np.zeros(len(age), bool)
    if which == "sx":
        edges = np.append(age, age[-1] + width[-1])
        survival = np.append(lx, lx[-1] - dx[-1]) / RADIX
        finite = np.isfinite(edges)
        return edges[finite], survival[finite], np.zeros(finite.sum(), bool)

    # A group is drawn at its middle age, such as 62 for 60-64, and an open group at its start.
    middle_age = age + np.where(is_open, 0, (width - 1) / 2).clip(0)
    if which == "mx":
        return middle_age, mx, is_open
    if which == "dx":
        # The ages at death within an open group are not known, so the group is not drawn.
        deaths_per_year = dx / width / RADIX
        return middle_age[~is_open], deaths_per_year[~is_open], is_open[~is_open]
    yearly_qx = np.where(is_open, -np.expm1(-mx), 1 - (1 - qx) ** (1 / width))
    return middle_age, yearly_qx, is_open
