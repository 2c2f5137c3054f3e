"""What the plots share: axes, marks, legends, and the choice of the panels and tables to draw."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mortlaw._axes import LABELS as LABELS
from mortlaw._axes import escape_mathtext as text
from mortlaw._axes import one_panel as one_panel
from mortlaw._axes import panels as panels
from mortlaw._typing import Array, Axes, Covariates
from mortlaw.data.arrays import format_key, python_scalar
from mortlaw.data.cells import Cells
from mortlaw.data.levels import find_level
from mortlaw.errors import MortlawError, check_choice, listing, suggestion
from mortlaw.inference.tabulation import MEAN_AGE

#: The most tables that one plot shows.
_MOST_TABLES = 6
#: With more tables than this, only those of the first and the last year are shown.
_MOST_TABLES_FOR_ALL_YEARS = 4
#: The colour of a legend's entry that stands for marks in several colours.
_NEUTRAL_COLOUR = "0.35"

#: Entries for a legend: from what a kind of mark means to a matplotlib artist of that kind.
Keys = dict[str, Any]


def dots(ax: Axes, x: Array, y: Array, colour: str, label: str | None = None) -> Any:
    """Draw observations as small dots, and return their artist."""
    return ax.plot(x, y, "o", color=colour, markersize=3, alpha=0.55, label=label)[0]


def legend(ax: Axes, keys: Keys, grey: bool, keep_colour: Collection[str] = ()) -> None:
    """Add a legend of the labelled curves, followed by an entry for each of `keys`.

    With `grey`, the entries of `keys` are grey, because their marks take the colour of each table.
    Those named in `keep_colour` stay in colour.
    """
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    handles, labels = ax.get_legend_handles_labels()
    for label, artist in keys.items():
        artist.set_label(label)
        neutral = grey and label not in keep_colour
        if isinstance(artist, Line2D):
            line = Line2D([], [])
            line.update_from(artist)
            line.set_color(_NEUTRAL_COLOUR if neutral else artist.get_color())
            handles.append(line)
        else:
            colour = _NEUTRAL_COLOUR if neutral else artist.get_facecolor()[0]
            handles.append(Patch(facecolor=colour, alpha=0.2))
    ax.legend(
        handles,
        [*labels, *keys],
        frameon=False,
        fontsize="small",
        loc="upper center",
        ncols=2 if len(handles) > 5 else 1,
    )


def chosen_panels(names: Sequence[str] | str | None, valid: list[str]) -> list[str]:
    """Return the names of the panels that the user asked for, checked; by default all `valid`."""
    names = [names] if isinstance(names, str) else list(names or valid)
    for name in names:
        check_choice("name", name, valid)
    return names


def matching_cells(cells: Cells, covariates: Covariates) -> Array:
    """Return a mask of the cells that match every covariate, each given as a value or a list."""
    mask = np.ones(len(cells), bool)
    for name, wanted in covariates.items():
        if name not in cells:
            raise MortlawError(
                f"The data have no covariate {name!r}. {suggestion(name, cells.covariates)}"
            )
        values = wanted if np.ndim(wanted) else [wanted]
        levels = [find_level(name, value, cells[name]) for value in values]
        known_levels = [level for level in levels if level is not None]
        mask &= pd.Index(np.asarray(cells[name])).isin(known_levels)
        if not mask.any() or len(known_levels) < len(levels):
            choices = listing(dict.fromkeys(map(python_scalar, cells[name])))
            raise MortlawError(f"No fitted row has {name}={wanted!r}; the data have {choices}.")
    return mask


def tables_to_draw(cells: Cells, covariates: Covariates) -> list[tuple[str, Array]]:
    """Return the label and the positions of the cells of each table that a plot should show.

    These are up to six of the tables that match `covariates`. Of many years, only the first and the
    last are shown, unless the user chose the years.
    """
    mask = matching_cells(cells, covariates)
    tables = []
    for key, span in cells.tables():
        rows = np.arange(span.start, span.stop)[mask[span]]
        if len(rows):
            tables.append((key, rows))
    too_many = len(tables) > _MOST_TABLES_FOR_ALL_YEARS
    if too_many and "year" in cells.keys and "year" not in covariates:
        years = [key["year"] for key, _ in tables]
        first_and_last = min(years), max(years)
        tables = [(key, rows) for key, rows in tables if key["year"] in first_and_last]

    varying = [name for name in cells.keys if len({key[name] for key, _ in tables}) > 1]
    evenly_spaced = np.unique(np.linspace(0, len(tables) - 1, _MOST_TABLES).round().astype(int))
    labelled = []
    for position in evenly_spaced:
        key, rows = tables[position]
        label = format_key({name: key[name] for name in varying or cells.keys})
        labelled.append((text(label), rows))
    return labelled


def plotting_ages(cells: Cells) -> Array:
    """Return the age at which to draw each cell: the mean of the single ages that it covers.

    An open group is drawn at its first age.
    """
    if MEAN_AGE in cells:
        return np.asarray(cells[MEAN_AGE])
    return cells.age + np.where(np.isinf(cells.width), 0, (cells.width - 1) / 2).clip(0)
