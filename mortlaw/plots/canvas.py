"""What the figures share: axes, labels and the choice of tables."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np

from mortlaw._typing import Array
from mortlaw.data.cells import Cells, describe, plain
from mortlaw.errors import MortlawError, listing, suggestion

LABELS = {
    "qx": "probability of death",
    "mx": "central death rate",
    "mu": "force of mortality",
    "sx": "survival",
    "dx": "deaths per life",
    "ex": "life expectancy",
}


def text(words: Any) -> str:
    """Keep matplotlib from reading users' text as mathematics."""
    return str(words).replace("$", r"\$")


def one_panel(ax: Any) -> Any:
    """Return the given axes, or those of a new figure."""
    return ax if ax is not None else plt.subplots(figsize=(8, 5), layout="constrained")[1]


def panels(ax: Any, count: int) -> Array:
    """Return `count` axes: the given ones, or a new grid."""
    if ax is not None:
        if np.size(ax) < count:
            raise MortlawError(
                f"This plot has {count} panels. Pass that many axes, or pick with names=."
            )
        return np.ravel(ax)[:count]
    columns = min(count, 2 if count == 4 else 3)
    rows = -(-count // columns)
    size = max(4 * columns, 7), max(2.9 * rows, 3.8)
    grid = plt.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)[1].ravel()
    for spare in grid[count:]:
        spare.remove()
    return grid[:count]


def matching(cells: Cells, covariates: dict[str, Any]) -> Array:
    """Return a mask of the cells that have the given values."""
    mask = np.ones(len(cells), bool)
    for name, value in covariates.items():
        if name not in cells:
            raise MortlawError(
                f"The data have no covariate {name!r}. {suggestion(name, cells.covariates)}"
            )
        mask &= np.isin(np.asarray(cells[name]), value)
        if not mask.any():
            known = listing(dict.fromkeys(map(plain, cells[name])))
            raise MortlawError(f"No fitted row has {name}={value!r}; the data have {known}.")
    return mask


def some_tables(cells: Cells, covariates: dict[str, Any]) -> list[tuple[str, Array]]:
    """Return the label and cells of up to six tables: of many years, the first and last."""
    mask = matching(cells, covariates)
    tables = [
        (key, np.arange(len(cells))[rows][mask[rows]])
        for key, rows in cells.tables()
        if mask[rows].any()
    ]
    if len(tables) > 4 and "year" in cells.keys and "year" not in covariates:
        years = [key["year"] for key, _ in tables]
        tables = [(key, rows) for key, rows in tables if key["year"] in (min(years), max(years))]
    chosen = np.unique(np.linspace(0, len(tables) - 1, 6).round().astype(int))
    varying = [name for name in cells.keys if len({key[name] for key, _ in tables}) > 1]
    return [
        (text(describe({n: tables[i][0][n] for n in varying or cells.keys})), tables[i][1])
        for i in chosen
    ]


def middle(cells: Cells) -> Array:
    """Return the age at which to draw each cell: its start for one year, or a group's middle."""
    return cells.age + np.where(np.isinf(cells.width), 0, (cells.width - 1) / 2).clip(0)
