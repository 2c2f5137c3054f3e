"""One column of a life table, drawn against age."""

import numpy as np
import pandas as pd

from mortlaw._axes import LABELS, one_panel, text
from mortlaw._typing import Array, Axes, Canvas
from mortlaw.errors import MortlawError, check_choice
from mortlaw.tables.lifetable.pricing import RADIX


def table_plot(
    table: pd.DataFrame, which: str, title: str, canvas: Canvas, label: str | None
) -> Axes:
    """Draw a curve; an open group is a ring, and a rate of 0 a tick at the foot."""
    check_choice("which", which, ("mx", "qx", "sx", "dx", "ex"))
    if which == "ex" and table["ex"].isna().all():
        raise MortlawError(
            "The table stops with people still alive, so it has no life expectancy to draw. "
            "Extend it with close(table), or draw 'sx'."
        )
    age, values, is_open = _points(table, which)
    ax, logarithmic = one_panel(canvas), which in ("mx", "qx")
    alone, zero = not ax.has_data(), logarithmic & (values == 0)
    name = None if label is None else text(label)
    (line,) = ax.plot(age, np.where(zero | is_open, np.nan, values), ".-", ms=4, label=name)
    colour = line.get_color()
    if is_open.any():
        ax.plot(age[is_open], values[is_open], "o", color=colour, fillstyle="none")
    if zero.any():
        foot = np.full(zero.sum(), 0.015)
        ax.plot(age[zero], foot, "|", color=colour, transform=ax.get_xaxis_transform())
    yearly = " in a year" if which in ("qx", "dx") else ""
    ax.set(xlabel="age", ylabel=LABELS[which] + yearly, yscale="log" if logarithmic else "linear")
    # The title describes one table, and would be untrue of the others on the same axes.
    if alone or ax.get_title().startswith("Life table,"):
        ax.set_title(title if alone else "", fontsize="medium")
    if name:
        ax.legend(frameon=False, fontsize="small")
    return ax


def _points(table: pd.DataFrame, which: str) -> tuple[Array, Array, Array]:
    """Return the ages and values to draw, and which of them belong to an open group."""
    age, width, mx, qx, lx, dx, ex = (
        table[name].to_numpy() for name in ("age", "width", "mx", "qx", "lx", "dx", "ex")
    )
    is_open = np.isinf(width)
    if which == "ex":
        return age, ex, np.zeros(len(age), bool)
    if which == "sx":
        edges, alive = np.append(age, age[-1] + width[-1]), np.append(lx, lx[-1] - dx[-1]) / RADIX
        finite = np.isfinite(edges)
        return edges[finite], alive[finite], np.zeros(finite.sum(), bool)
    # A group stands at its middle, on the scale of single ages, and an open one at its start.
    middle = age + np.where(is_open, 0, (width - 1) / 2).clip(0)
    if which == "dx":  # an open group does not show when its lives die
        return middle[~is_open], (dx / width / RADIX)[~is_open], is_open[~is_open]
    yearly = np.where(is_open, -np.expm1(-mx), 1 - (1 - qx) ** (1 / width))
    return middle, mx if which == "mx" else yearly, is_open
