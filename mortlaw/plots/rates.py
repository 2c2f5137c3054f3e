"""Plots by age: observed and fitted rates, residuals, and log hazards for choosing a law.

A fit to individual lives is first summed into bands of age.
"""

import numpy as np

from mortlaw._typing import Array, Axes
from mortlaw.data.arrays import python_scalar
from mortlaw.errors import MortlawError
from mortlaw.estimation.fit import Fit
from mortlaw.estimation.residuals import Residuals
from mortlaw.inference.confidence import fitted_intervals
from mortlaw.inference.tabulation import residuals_by_age
from mortlaw.plots import canvas
from mortlaw.plots.canvas import (
    LABELS,
    matching_cells,
    one_panel,
    plotting_ages,
    tables_to_draw,
    text,
)
from mortlaw.plots.protocols import HasComponents, PlotOptions
from mortlaw.tables.rates.conventions import as_force

#: The line style of the components of each table. With more tables, no components are drawn.
_COMPONENT_STYLES = ("--", ":")
#: A fitted rate below this, and below the observed rates, does not extend the axis.
_SMALLEST_RATE_SHOWN = 1e-7
#: From this many residuals on, their dots are smaller and fainter.
_MANY_RESIDUALS = 400


def fit_plot(fit: Fit, options: PlotOptions) -> Axes:
    """Draw observed and fitted rates on a log scale, with a confidence band and any components."""
    residuals = residuals_by_age(fit, options.covariates)
    ax = one_panel(options.ax)
    tables = tables_to_draw(residuals.cells, options.covariates)
    bottom, top = _rate_limits(residuals, np.concatenate([rows for _, rows in tables]))

    keys: canvas.Keys = {}
    for index, (label, rows) in enumerate(tables):
        colour = f"C{index}"
        zero_level = bottom * 1.15 ** (index + 1)
        keys = _draw_observed(ax, residuals, rows, colour, zero_level) | keys
        band = fitted_intervals(fit, residuals, rows, options.alpha)
        keys = _draw_fitted(ax, residuals, rows, band, colour, label, options.alpha) | keys
    # Bands of lives are sums over many spells, so they have no components.
    components = _draw_components(ax, fit, tables) if residuals is fit.residuals else {}

    ax.set(yscale="log", xlabel="age", ylabel=LABELS[residuals.response.quantity])
    ax.set_ylim(bottom, top)
    ax.set_title(text(fit.problem.formula.text), fontsize="medium", wrap=True)
    canvas.legend(ax, keys | components, grey=len(tables) > 1, keep_colour=components)
    return ax


def _rate_limits(residuals: Residuals, rows: Array) -> tuple[float, float]:
    """Return the bottom and top of a log axis for the observed and fitted rates of some cells."""
    observed = residuals.response.observed
    smallest = min(_SMALLEST_RATE_SHOWN, observed[observed > 0].min() / 2)
    rates = np.append(observed[rows], residuals.fitted[rows])
    rates = rates[rates > smallest]
    return rates.min() / 4, rates.max() * 2


def _draw_observed(
    ax: Axes, residuals: Residuals, rows: Array, colour: str, zero_level: float
) -> canvas.Keys:
    """Draw one table's observed rates, and return their entries for the legend.

    A log scale has no 0, so cells with no deaths are marked at the height `zero_level`.
    """
    age, rates = plotting_ages(residuals.cells)[rows], residuals.response.observed[rows]
    keys = {"observed": canvas.dots(ax, age[rates > 0], rates[rates > 0], colour)}
    no_deaths = age[rates == 0]
    if len(no_deaths):
        heights = np.full(len(no_deaths), zero_level)
        (keys["no deaths"],) = ax.plot(no_deaths, heights, "v", color=colour, markersize=4)
    return keys


def _draw_fitted(
    ax: Axes, residuals: Residuals, rows: Array, band: Array, colour: str, label: str, alpha: float
) -> canvas.Keys:
    """Draw one table's fitted curve and confidence band, and return their entries for the legend.

    `band` has the limits of each cell, at level 1 - alpha. An open age group is drawn as a separate
    point, since its rate does not lie on the curve.
    """
    age, fitted = plotting_ages(residuals.cells)[rows], residuals.fitted[rows]
    closed = np.isfinite(residuals.cells.width[rows])
    ax.plot(age[closed], fitted[closed], color=colour, label=label or "fitted")
    area = ax.fill_between(age[closed], *band[closed].T, color=colour, alpha=0.2, linewidth=0)
    keys: canvas.Keys = {f"{1 - alpha:.0%} band": area}
    if not closed.all():
        ax.vlines(age[~closed], *band[~closed].T, color=colour, linewidth=1)
        (point,) = ax.plot(age[~closed], fitted[~closed], "s", color=colour, mfc="none")
        keys["fitted open group"] = point
    return keys


def _draw_components(ax: Axes, fit: Fit, tables: list[tuple[str, Array]]) -> canvas.Keys:
    """Draw each component's part of the fitted rates, and return their entries for the legend.

    Each component has a colour that no table has. Each table's components have one line style.
    """
    if not isinstance(fit.model, HasComponents) or len(tables) > len(_COMPONENT_STYLES):
        return {}
    cells = fit.problem.cells
    keys: canvas.Keys = {}
    for (label, rows), style in zip(tables, _COMPONENT_STYLES, strict=False):
        closed = np.isfinite(cells.width[rows])
        age, fitted = plotting_ages(cells)[rows], fit.fitted[rows]
        for index, (name, share) in enumerate(fit.model.component_shares(fit, rows).items()):
            colour = f"C{len(_COMPONENT_STYLES) + index}"
            (line,) = ax.plot(age[closed], (share * fitted)[closed], style, color=colour, lw=1.3)
            line.set_zorder(1.5)  # Above the band, and below the fitted curve.
            keys[f"{name}, {label}" if len(tables) > 1 else name] = line
    return keys


def residual_plot(fit: Fit, options: PlotOptions) -> Axes:
    """Draw the standardised deviance residuals against age."""
    residuals = residuals_by_age(fit, options.covariates)
    ax = one_panel(options.ax)
    selected = matching_cells(residuals.cells, options.covariates)
    age = plotting_ages(residuals.cells)[selected]
    size, opacity = (4, 0.9) if len(age) < _MANY_RESIDUALS else (2, 0.4)
    ax.axhspan(-2, 2, color="0.92", label="within 2 standard deviations")
    ax.axhline(0, color="0.4", linewidth=0.8)
    ax.plot(
        age, _standardised_residuals(fit, residuals)[selected], "o", markersize=size, alpha=opacity
    )
    ax.set(xlabel="age", ylabel="standardised residual")
    ax.legend(frameon=False, fontsize="small")
    return ax


def heat_map(fit: Fit, options: PlotOptions) -> Axes:
    """Draw the standardised residuals by age and year. Red means more deaths than expected."""
    residuals = residuals_by_age(fit, [*options.covariates, "year"], bands=False)
    cells = residuals.cells
    if "year" not in cells:
        raise MortlawError(
            "A heat map needs a 'year' column, and these data have none. Use plot('residuals')."
        )
    selected = matching_cells(cells, options.covariates)
    years, column = np.unique(np.asarray(cells["year"])[selected], return_inverse=True)
    ages, row = np.unique(cells.age[selected], return_inverse=True)
    if len(np.unique(row * len(years) + column)) < selected.sum():
        group = next(name for name in cells.keys if name not in ("year", *options.covariates))
        raise MortlawError(
            "A heat map shows one group, and these data have several. Say which, as in "
            f"plot('heatmap', {group}={python_scalar(cells[group][0])!r})."
        )

    grid = np.full((len(ages), len(years)), np.nan)
    grid[row, column] = _standardised_residuals(fit, residuals)[selected]
    limit = max(np.nanquantile(np.abs(grid), 0.99), 2)
    ax = one_panel(options.ax)
    mesh = ax.pcolormesh(years, ages, grid, cmap="RdBu_r", clim=(-limit, limit), shading="nearest")
    ax.figure.colorbar(mesh, ax=ax, label="standardised residual", extend="both")
    ax.set(xlabel="year", ylabel="age")
    return ax


def _standardised_residuals(fit: Fit, residuals: Residuals) -> Array:
    """Return the deviance residuals over the square root of the dispersion, if that is positive."""
    scale = fit.covariance.scale
    return residuals.deviance / np.sqrt(scale) if scale > 0 else residuals.deviance


def choice_plot(fit: Fit, options: PlotOptions) -> Array:
    """Draw the observed ln mu against age and against ln age, as Chang does to choose a law.

    A straight stretch suggests Gompertz's law in the first panel, and Weibull's in the second.
    """
    residuals = residuals_by_age(fit, options.covariates)
    cells, response = residuals.cells, residuals.response
    axes = canvas.panels(options.ax, 2)
    against_age, against_log_age = axes
    rates = cells.probability() if response.quantity == "dx" else response.observed
    mu = as_force(rates, response.quantity, cells.width)
    drawable = np.isfinite(cells.width) & (mu > 0)

    for label, table_rows in tables_to_draw(cells, options.covariates):
        rows = table_rows[drawable[table_rows]]
        age, log_mu = cells.age[rows] + cells.width[rows] / 2, np.log(mu[rows])
        against_age.plot(age, log_mu, "o", markersize=3, label=label or None)
        against_log_age.plot(np.log(age), log_mu, "o", markersize=3, label=label or None)
    against_age.set(xlabel="age x", ylabel="ln mu", title="straight for Gompertz")
    against_log_age.set(xlabel="ln x", ylabel="ln mu", title="straight for Weibull")
    if cells.keys:
        against_age.legend(frameon=False, fontsize="small")
    return axes
