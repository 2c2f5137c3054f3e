"""Figures of smooth terms, and of a surface of rates."""

import numpy as np
import pandas as pd

from mortlaw._typing import Array, Axes
from mortlaw.data.arrays import describe, distinct_groups
from mortlaw.errors import MortlawError
from mortlaw.estimation.fit import Fit
from mortlaw.inference.prediction import predict
from mortlaw.inference.smooths import effect, smooths_in
from mortlaw.inference.support import Support
from mortlaw.inference.tabulation import group_names
from mortlaw.plots.canvas import LABELS, matching, panels, picked, text
from mortlaw.plots.protocols import PlotOptions

_MOST_GROUPS = 4
#: With a standard error above this, age 0 had no deaths, and would only flatten the curve.
_VAGUE = 10


def usual_kind(fit: Fit) -> str:
    """Choose the figure that shows a fit with smooths best."""
    over = [{v.name for v in term.smooth.variables} for term in smooths_in(fit, "This plot")]
    if {"age", "year"} in over:
        return "surface"
    # A curve in age alone is the fitted rates, which are best seen beside the data.
    alone = all(each == {"age"} for each in over) and "year" not in fit.model.needs
    return (
        "fit"
        if alone and fit.model.origin is None and not fit.problem.options.standard
        else "smooths"
    )


def smooths_plot(fit: Fit, view: PlotOptions) -> Array:
    """Draw each smooth on its link scale: a curve with its band, or a heat map."""
    terms = {term.name: term for term in smooths_in(fit, "plot('smooths')")}
    names = picked(view.names, list(terms))
    axes = panels(view.ax, len(names))
    for panel, name in zip(axes, names, strict=True):
        frame = effect(fit, terms[name], view.alpha)
        panel.set_title(text(name), fontsize="medium")
        if frame.index.nlevels > 1:
            limit = frame["estimate"].abs().max()
            _heat(panel, frame["estimate"].unstack(), "effect", cmap="RdBu_r", clim=(-limit, limit))
            continue
        if terms[name].smooth.margins[0].infant:
            infant, frame = frame.iloc[0], frame[1:]
            if infant["se"] < _VAGUE:
                panel.vlines(0, infant["ci_lower"], infant["ci_upper"], color="C0")
                panel.plot(0, infant["estimate"], "C0o", markersize=4)
        panel.fill_between(
            frame.index, frame["ci_lower"], frame["ci_upper"], alpha=0.25, linewidth=0
        )
        panel.plot(frame.index, frame["estimate"], "C0")
        panel.axhline(0, color="0.6", linewidth=0.8)
        panel.set(xlabel=text(frame.index.name), ylabel="effect")
    return axes


def lexis_plot(fit: Fit, view: PlotOptions) -> Array:
    """Draw the rates by age and year, and their yearly fall, for each of a few groups."""
    from matplotlib.colors import LogNorm

    support, cells = Support.of(fit), fit.problem.cells
    if "year" not in support.needs:
        raise MortlawError("plot('surface') needs a model with a year, such as s(age, year).")
    names = [name for name in group_names(fit.problem) if name not in view.covariates]
    chosen = {name: value for name, value in view.covariates.items() if name in names}
    rows = cells.take(matching(cells, chosen))
    groups = distinct_groups(rows.columns, names, len(rows))[:_MOST_GROUPS]
    (age, width), year = support.intervals, np.unique(np.asarray(cells["year"]))
    shown = np.isfinite(width) & (age <= cells.last_age)
    axes = panels(view.ax, 2 * len(groups), columns=2)
    for at, group in enumerate(groups):
        given = support.covariates(group | view.covariates, ("year", "cohort", *support.by_age))
        grid = pd.DataFrame({"age": age[shown], "width": width[shown]})
        grid = grid.merge(pd.Series(year, name="year"), how="cross").assign(**given)
        grid["mx"] = predict(fit, grid, "mx")[0]
        rates = grid.pivot(index="age", columns="year", values="mx")
        fall = -100 * np.expm1(np.gradient(np.log(rates), year.astype(float), axis=1))
        limit = np.quantile(np.abs(fall), 0.99)
        _heat(axes[2 * at], rates, LABELS["mx"], cmap="magma_r", norm=LogNorm())
        improvement = pd.DataFrame(fall, rates.index, rates.columns)
        _heat(axes[2 * at + 1], improvement, "yearly fall, %", cmap="RdBu", clim=(-limit, limit))
        axes[2 * at].set_title(text(describe(given) or "Rates"), fontsize="medium")
        axes[2 * at + 1].set_title("Improvement", fontsize="medium")
    return axes


def _heat(ax: Axes, grid: pd.DataFrame, label: str, **colours: object) -> None:
    mesh = ax.pcolormesh(grid.columns, grid.index, grid.to_numpy(), shading="nearest")
    mesh.set(**colours)
    mesh.autoscale_None()
    ax.figure.colorbar(mesh, ax=ax, label=label)
    ax.set(xlabel=text(grid.columns.name), ylabel=text(grid.index.name))
