"""Figures of rates and residuals by age."""

from itertools import cycle

import numpy as np

from mortlaw._typing import Array, Axes
from mortlaw.errors import MortlawError
from mortlaw.estimation.fit import Fit
from mortlaw.estimation.residuals import Residuals
from mortlaw.inference.confidence import fitted_intervals
from mortlaw.inference.tabulation import residuals_by_age
from mortlaw.plots import canvas
from mortlaw.plots.canvas import LABELS, matching, middle, one_panel, some_tables, text
from mortlaw.plots.protocols import HasComponents, PlotOptions
from mortlaw.tables.rates.conventions import force_of

_DASHES = ("--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)))


def fit_plot(fit: Fit, view: PlotOptions) -> Axes:
    """Draw observed and fitted rates on a log scale, with a band and the components."""
    residuals = residuals_by_age(fit, view.covariates)
    cells, response, ax = residuals.cells, residuals.response, one_panel(view.ax)
    tables, keys = some_tables(cells, view.covariates), canvas.Keys()
    rates = np.concatenate(
        [np.append(response.observed[r], residuals.fitted[r]) for _, r in tables]
    )
    rates = rates[rates > min(1e-7, response.observed[response.observed > 0].min() / 2)]
    floor = rates.min() / 4
    for index, (label, rows) in enumerate(tables):
        colour = f"C{index}"
        keys = _observed(ax, residuals, rows, colour, floor * 1.15 ** (index + 1)) | keys
        keys = _fitted(ax, fit, residuals, rows, colour, label or "fitted", view.alpha) | keys
        closed = np.isfinite(cells.width[rows])
        shares = {}
        # Bands of lives are sums over many cells, which have no components of their own.
        if isinstance(fit.model, HasComponents) and len(tables) <= 2 and residuals is fit.residuals:
            shares = fit.model.component_shares(fit, rows)
        for dashes, (name, share) in zip(cycle(_DASHES), shares.items()):
            points = middle(cells)[rows][closed], (share * residuals.fitted[rows])[closed]
            keys.setdefault(name, *ax.plot(*points, color=colour, linewidth=1, linestyle=dashes))
    ax.set(yscale="log", xlabel="age", ylabel=LABELS[response.quantity])
    ax.set_ylim(floor, rates.max() * 2)
    ax.set_title(text(fit.problem.formula.text), fontsize="medium", wrap=True)
    canvas.legend(ax, keys, grey=len(tables) > 1)
    return ax


def _observed(ax: Axes, residuals: Residuals, rows: Array, colour: str, foot: float) -> canvas.Keys:
    """Draw one table's rates; those of 0, which a log scale lacks, go at its foot."""
    x, rates = middle(residuals.cells)[rows], residuals.response.observed[rows]
    keys = {"observed": canvas.dots(ax, x[rates > 0], rates[rates > 0], colour)}
    if (none := rates == 0).any():
        (keys["no deaths"],) = ax.plot(x[none], foot + rates[none], "v", color=colour, markersize=4)
    return keys


def _fitted(
    ax: Axes, fit: Fit, residuals: Residuals, rows: Array, colour: str, label: str, alpha: float
) -> canvas.Keys:
    """Draw one table's curve and band. An open group is no point of the curve, and stands apart."""
    cells, fitted = residuals.cells, residuals.fitted[rows]
    ends = fitted_intervals(fit, residuals, rows, alpha).T
    x, closed = middle(cells)[rows], np.isfinite(cells.width[rows])
    ax.plot(x[closed], fitted[closed], color=colour, label=label)
    area = ax.fill_between(x[closed], *ends[:, closed], color=colour, alpha=0.2, linewidth=0)
    keys: canvas.Keys = {f"{1 - alpha:.0%} band": area}
    if not closed.all():
        ax.vlines(x[~closed], *ends[:, ~closed], color=colour, linewidth=1)
        (keys["fitted open group"],) = ax.plot(
            x[~closed], fitted[~closed], f"{colour}s", mfc="none"
        )
    return keys


def _standardised(fit: Fit, residuals: Residuals) -> Array:
    return residuals.deviance / np.sqrt(fit.covariance.scale if fit.covariance.scale > 0 else 1)


def residual_plot(fit: Fit, view: PlotOptions) -> Axes:
    """Draw standardised deviance residuals against age."""
    residuals = residuals_by_age(fit, view.covariates)
    cells, ax = residuals.cells, one_panel(view.ax)
    mask = matching(cells, view.covariates)
    size, opacity = (4, 0.9) if mask.sum() < 400 else (2, 0.4)
    ax.axhspan(-2, 2, color="0.92", label="within 2 standard deviations")
    ax.axhline(0, color="0.4", linewidth=0.8)
    ax.plot(
        middle(cells)[mask],
        _standardised(fit, residuals)[mask],
        "o",
        markersize=size,
        alpha=opacity,
    )
    ax.set(xlabel="age", ylabel="standardised residual")
    ax.legend(frameon=False, fontsize="small")
    return ax


def heat_map(fit: Fit, view: PlotOptions) -> Axes:
    """Draw residuals by age and year; red is where more died than the model says."""
    residuals = residuals_by_age(fit, [*view.covariates, "year"], bands=False)
    cells = residuals.cells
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
    grid[row, column] = _standardised(fit, residuals)[mask]
    limit = max(np.nanquantile(np.abs(grid), 0.99), 2)
    mesh = ax.pcolormesh(years, ages, grid, cmap="RdBu_r", clim=(-limit, limit), shading="nearest")
    ax.figure.colorbar(mesh, ax=ax, label="standardised residual", extend="both")
    ax.set(xlabel="year", ylabel="age")
    return ax


def choice_plot(fit: Fit, view: PlotOptions) -> Array:
    """Draw Chang's plots of the observed ln mu: a straight stretch suggests a law."""
    residuals = residuals_by_age(fit, view.covariates)
    cells, response, axes = residuals.cells, residuals.response, canvas.panels(view.ax, 2)
    closed = np.isfinite(cells.width)
    rates = cells.probability() if response.quantity == "dx" else response.observed
    mu = force_of(rates, response.quantity, cells.width)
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
