"""Plots of a model's smooth terms, and of its rates as a surface over age and year."""

import numpy as np
import pandas as pd

from mortlaw._typing import Array, Axes, Covariates
from mortlaw.data.arrays import distinct_groups, format_key
from mortlaw.errors import MortlawError
from mortlaw.estimation.fit import Fit
from mortlaw.inference.prediction import predict
from mortlaw.inference.smooths import effect, smooth_terms
from mortlaw.inference.support import Support
from mortlaw.inference.tabulation import group_names
from mortlaw.plots.canvas import LABELS, chosen_panels, panels, text
from mortlaw.plots.protocols import PlotOptions

#: The most groups for which a surface is drawn.
_MOST_GROUPS = 4
#: The effect at age 0 is not drawn if its standard error is above this. Age 0 then had no deaths,
#: and its interval would stretch the axis until the curve looked flat.
_LARGEST_INFANT_ERROR = 10


def default_kind(fit: Fit) -> str:
    """Return the kind of plot that shows a fit with smooths best."""
    variables = []
    for term in smooth_terms(fit, "This plot"):
        variables.append({variable.name for variable in term.smooth.variables})
    if {"age", "year"} in variables:
        return "surface"
    # Without a law, a standard table or time, smooths of age are the fitted rates themselves.
    only_age = all(names == {"age"} for names in variables) and "year" not in fit.model.needs
    has_baseline = fit.model.origin is not None or fit.problem.options.standard
    return "fit" if only_age and not has_baseline else "smooths"


def smooths_plot(fit: Fit, options: PlotOptions) -> Array:
    """Draw each smooth on the link scale: a curve with its band, or a heat map of two variables."""
    terms = {term.name: term for term in smooth_terms(fit, "plot('smooths')")}
    names = chosen_panels(options.names, list(terms))
    axes = panels(options.ax, len(names))
    for ax, name in zip(axes, names, strict=True):
        frame = effect(fit, terms[name], options.alpha)
        ax.set_title(text(name), fontsize="medium")
        if frame.index.nlevels > 1:
            limit = frame["estimate"].abs().max()
            grid = frame["estimate"].unstack()
            _draw_grid(ax, grid, "effect", cmap="RdBu_r", clim=(-limit, limit))
        else:
            _draw_curve(ax, frame, starts_with_infants=terms[name].smooth.margins[0].infant)
    return axes


def _draw_curve(ax: Axes, frame: pd.DataFrame, starts_with_infants: bool) -> None:
    """Draw a smooth of one variable. If age 0 has a parameter of its own, it is drawn apart."""
    if starts_with_infants:
        infant, frame = frame.iloc[0], frame.iloc[1:]
        if infant["se"] < _LARGEST_INFANT_ERROR:
            ax.vlines(0, infant["ci_lower"], infant["ci_upper"], color="C0")
            ax.plot(0, infant["estimate"], "C0o", markersize=4)
    ax.fill_between(frame.index, frame["ci_lower"], frame["ci_upper"], alpha=0.25, linewidth=0)
    ax.plot(frame.index, frame["estimate"], "C0")
    ax.axhline(0, color="0.6", linewidth=0.8)
    ax.set(xlabel=text(frame.index.name), ylabel="effect")


def lexis_plot(fit: Fit, options: PlotOptions) -> Array:
    """Draw the fitted rates by age and year beside their yearly improvement, for a few groups."""
    from matplotlib.colors import LogNorm

    support, cells = Support.from_fit(fit), fit.problem.cells
    if "year" not in support.needs:
        raise MortlawError(
            "plot('surface') needs a model with a year, such as 'log(m) ~ s(age, year)'. For this "
            "model, use plot('fit')."
        )
    names = [name for name in group_names(fit.problem) if name not in options.covariates]
    groups = distinct_groups(cells.columns, names, len(cells))[:_MOST_GROUPS]
    axes = panels(options.ax, 2 * len(groups), columns=2)
    derived = ("year", "cohort", *support.by_age)

    for group, (rates_ax, improvement_ax) in zip(groups, axes.reshape(-1, 2), strict=True):
        covariates = support.covariates(group | options.covariates, derived)
        rates = _rates_by_age_and_year(fit, support, covariates)
        _draw_grid(rates_ax, rates, LABELS["mx"], cmap="magma_r", norm=LogNorm())
        rates_ax.set_title(text(format_key(covariates) or "Rates"), fontsize="medium")

        log_slope = np.gradient(np.log(rates), rates.columns.to_numpy(float), axis=1)
        improvement = pd.DataFrame(-100 * np.expm1(log_slope), rates.index, rates.columns)
        limit = np.quantile(np.abs(improvement), 0.99)
        _draw_grid(improvement_ax, improvement, "yearly fall, %", cmap="RdBu", clim=(-limit, limit))
        improvement_ax.set_title("Improvement", fontsize="medium")
    return axes


def _rates_by_age_and_year(fit: Fit, support: Support, covariates: Covariates) -> pd.DataFrame:
    """Return one group's fitted central rates, with a row for each age and a column each year."""
    age, width = support.intervals
    shown = np.isfinite(width) & (age <= support.cells.last_age)
    years = pd.Series(np.unique(np.asarray(support.cells["year"])), name="year")
    rows = pd.DataFrame({"age": age[shown], "width": width[shown]})
    rows = rows.merge(years, how="cross").assign(**covariates)
    rows["mx"] = predict(fit, rows, "mx")[0]
    return rows.pivot(index="age", columns="year", values="mx")


def _draw_grid(ax: Axes, grid: pd.DataFrame, label: str, **colours: object) -> None:
    """Draw a frame as a heat map with a colour bar; `colours` are properties of the mesh."""
    mesh = ax.pcolormesh(grid.columns, grid.index, grid.to_numpy(), shading="nearest")
    mesh.set(**colours)
    mesh.autoscale_None()
    ax.figure.colorbar(mesh, ax=ax, label=label)
    ax.set(xlabel=text(grid.columns.name), ylabel=text(grid.index.name))
