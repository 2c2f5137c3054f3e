"""Figures of rates and residuals by age."""

from collections.abc import Callable
from itertools import cycle

import numpy as np
import pandas as pd

from mortlaw._typing import Array, Axes
from mortlaw.data.arrays import take_rows
from mortlaw.errors import MortlawError
from mortlaw.estimation import Fit, View
from mortlaw.inference.prediction import Prediction
from mortlaw.plots import canvas
from mortlaw.plots.canvas import LABELS, matching, middle, one_panel, some_tables, text
from mortlaw.tables.conventions import force_of

_DASHES = ("--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)))


def fit_plot(fit: Fit, view: View) -> Axes:
    """Draw observed and fitted rates on a log scale, with a band and the components."""
    cells, target, ax = fit.setup.cells, fit.setup.target, one_panel(view.ax)
    tables, x, fitted = some_tables(cells, view.covariates), middle(cells), fit.fitted
    lowest, highest, rate = np.inf, 0.0, "qx" if target.quantity == "dx" else target.quantity
    for index, (label, rows) in enumerate(tables):
        colour, seen = f"C{index}", rows[target.observed[rows] > 0]
        frame = pd.DataFrame(take_rows(cells.columns, rows))
        band = Prediction(fit, frame, rate).summary_frame(view.alpha)
        ends = [band[end] / band["predicted"] * fitted[rows] for end in ("ci_lower", "ci_upper")]
        canvas.dots(ax, x[seen], target.observed[seen], colour, None if index else "observed")
        ax.plot(x[rows], fitted[rows], color=colour, label=label or "fitted")
        area = ax.fill_between(x[rows], *ends, color=colour, alpha=0.2, linewidth=0)
        area.set_label(None if index else f"{1 - view.alpha:.0%} band")
        shares = fit.family.shares(fit, rows) if len(tables) <= 2 else {}
        for dashes, (name, share) in zip(cycle(_DASHES), shares.items()):
            (line,) = ax.plot(x[rows], share * fitted[rows], color=colour, linewidth=1)
            line.set(linestyle=dashes, label=None if index else name)
        shown = np.append(target.observed[seen], fitted[rows][fitted[rows] > 1e-7])
        lowest, highest = shown.min(initial=lowest), shown.max(initial=highest)
    ax.set(yscale="log", xlabel="age", ylabel=LABELS[target.quantity])
    ax.set_ylim(lowest / 4, highest * 2)
    ax.set_title(text(fit.setup.formula.text), fontsize="medium", wrap=True)
    ax.legend(frameon=False, fontsize="small", ncols=1 + (len(tables) > 1), loc="upper center")
    return ax


def _standardised(fit: Fit) -> Array:
    return fit.deviance_residuals / np.sqrt(fit.scale if fit.scale > 0 else 1)


def residual_plot(fit: Fit, view: View) -> Axes:
    """Draw standardised deviance residuals against age."""
    cells, ax = fit.setup.cells, one_panel(view.ax)
    mask = matching(cells, view.covariates)
    size, opacity = (4, 0.9) if mask.sum() < 400 else (2, 0.4)
    ax.axhspan(-2, 2, color="0.92", label="within 2 standard deviations")
    ax.axhline(0, color="0.4", linewidth=0.8)
    ax.plot(middle(cells)[mask], _standardised(fit)[mask], "o", markersize=size, alpha=opacity)
    ax.set(xlabel="age", ylabel="standardised residual")
    ax.legend(frameon=False, fontsize="small")
    return ax


def heat_map(fit: Fit, view: View) -> Axes:
    """Draw residuals by age and year; red is where more died than the model says."""
    cells = fit.setup.cells
    if "year" not in cells:
        raise MortlawError("A heat map needs a 'year' column. Use plot('residuals').")
    mask = matching(cells, view.covariates)
    years, column = np.unique(np.asarray(cells["year"])[mask], return_inverse=True)
    ages, row = np.unique(cells.age[mask], return_inverse=True)
    if len(np.unique(row * len(years) + column)) < mask.sum():
        other = next(name for name in cells.keys if name != "year" and name not in view.covariates)
        raise MortlawError(
            f"A heat map shows one group. Say which, as in {other}={cells[other][0]!r}."
        )
    grid, ax = np.full((len(ages), len(years)), np.nan), one_panel(view.ax)
    grid[row, column] = _standardised(fit)[mask]
    limit = max(np.nanquantile(np.abs(grid), 0.99), 2)
    mesh = ax.pcolormesh(years, ages, grid, cmap="RdBu_r", clim=(-limit, limit), shading="nearest")
    ax.figure.colorbar(mesh, ax=ax, label="standardised residual", extend="both")
    ax.set(xlabel="year", ylabel="age")
    return ax


def choice_plot(fit: Fit, view: View) -> Array:
    """Draw Chang's plots of the observed ln mu: a straight stretch suggests a law."""
    cells, target, axes = fit.setup.cells, fit.setup.target, canvas.panels(view.ax, 2)
    closed = np.isfinite(cells.width)
    rates = cells.probability() if target.quantity == "dx" else target.observed
    mu = force_of(rates, target.quantity, cells.width)
    for label, rows in some_tables(cells, view.covariates):
        rows = rows[closed[rows] & (mu[rows] > 0)]
        x = cells.age[rows] + cells.width[rows] / 2
        for panel, across in zip(axes, (x, np.log(x)), strict=True):
            panel.plot(across, np.log(mu[rows]), "o", markersize=3, label=label or None)
    axes[0].set(xlabel="age x", ylabel="ln mu", title="straight for Gompertz")
    axes[1].set(xlabel="ln x", ylabel="ln mu", title="straight for Weibull")
    if cells.keys:
        axes[0].legend(frameon=False, fontsize="small")
    return axes


KINDS: dict[str, Callable[[Fit, View], Axes | Array]] = {
    "fit": fit_plot,
    "residuals": residual_plot,
    "heatmap": heat_map,
    "choice": choice_plot,
}
