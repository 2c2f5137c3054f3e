"""What the figures share: axes, labels and the choice of tables."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from mortlaw._axes import LABELS as LABELS
from mortlaw._axes import one_panel as one_panel
from mortlaw._axes import panels as panels
from mortlaw._axes import text as text
from mortlaw._typing import Array, Axes, Covariates
from mortlaw.data.arrays import describe, plain
from mortlaw.data.cells import Cells
from mortlaw.data.levels import find_level
from mortlaw.errors import MortlawError, check_choice, listing, suggestion
from mortlaw.inference.tabulation import MEAN_AGE

#: From what a kind of mark means to an artist that shows it.
Keys = dict[str, Any]


def dots(ax: Axes, x: Array, y: Array, colour: str, label: str | None = None) -> Any:
    """Draw observations."""
    return ax.plot(x, y, "o", color=colour, markersize=3, alpha=0.55, label=label)[0]


def legend(ax: Axes, keys: Keys, grey: bool) -> None:
    """List the labelled curves, and then what each kind of mark means: in grey, if for several."""
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    handles, labels = ax.get_legend_handles_labels()
    for label, artist in keys.items():
        artist.set_label(label)
        if isinstance(artist, Line2D):
            key = Line2D([], [])
            key.update_from(artist)
            key.set_color("0.35" if grey else artist.get_color())
            handles.append(key)
        else:
            colour = "0.35" if grey else artist.get_facecolor()[0]
            handles.append(Patch(facecolor=colour, alpha=0.2))
    ax.legend(
        handles,
        [*labels, *keys],
        frameon=False,
        fontsize="small",
        loc="upper center",
        ncols=1 + (len(handles) > 5),
    )


def picked(names: Sequence[str] | str | None, valid: list[str]) -> list[str]:
    """Return the names of the panels that were asked for; by default all."""
    names = [names] if isinstance(names, str) else list(names or valid)
    for name in names:
        check_choice("name", name, valid)
    return names


def matching(cells: Cells, covariates: Covariates) -> Array:
    """Return a mask of the cells that have the given value, or one of the given values."""
    mask = np.ones(len(cells), bool)
    for name, value in covariates.items():
        if name not in cells:
            raise MortlawError(
                f"The data have no covariate {name!r}. {suggestion(name, cells.covariates)}"
            )
        levels = [find_level(name, v, cells[name]) for v in (value if np.ndim(value) else [value])]
        mask &= pd.Index(np.asarray(cells[name])).isin([v for v in levels if v is not None])
        if not mask.any() or any(level is None for level in levels):
            known = listing(dict.fromkeys(map(plain, cells[name])))
            raise MortlawError(f"No fitted row has {name}={value!r}; the data have {known}.")
    return mask


def some_tables(cells: Cells, covariates: Covariates) -> list[tuple[str, Array]]:
    """Return the label and cells of up to six tables: of many years, the first and last."""
    mask = matching(cells, covariates)
    every = [(key, np.r_[rows][mask[rows]]) for key, rows in cells.tables()]
    tables = [(key, rows) for key, rows in every if len(rows)]
    if len(tables) > 4 and "year" in cells.keys and "year" not in covariates:
        years = [key["year"] for key, _ in tables]
        tables = [(key, rows) for key, rows in tables if key["year"] in (min(years), max(years))]
    chosen = np.unique(np.linspace(0, len(tables) - 1, 6).round().astype(int))
    varying = [name for name in cells.keys if len({key[name] for key, _ in tables}) > 1]
    names, shown = varying or cells.keys, [tables[i] for i in chosen]
    return [(text(describe({name: key[name] for name in names})), rows) for key, rows in shown]


def middle(cells: Cells) -> Array:
    """Return the age at which to draw each cell: its start for one year, or a group's middle."""
    if MEAN_AGE in cells:
        return np.asarray(cells[MEAN_AGE])
    return cells.age + np.where(np.isinf(cells.width), 0, (cells.width - 1) / 2).clip(0)
