"""A law's parameters over time."""

from dataclasses import replace

import numpy as np

from mortlaw._typing import Array
from mortlaw.data.arrays import describe, distinct_rows, take_rows
from mortlaw.errors import MortlawError
from mortlaw.estimation.batches import MAXITER
from mortlaw.estimation.fit import Fit
from mortlaw.formula import spec
from mortlaw.models.law.compiled import CompiledLaw
from mortlaw.models.law.two_stage import separate_fits
from mortlaw.plots.canvas import dots, matching, panels, picked, text
from mortlaw.plots.protocols import PlotOptions


def plot(compiled: CompiledLaw, fit: Fit, view: PlotOptions) -> Array:
    """Draw each parameter over time, with separate yearly estimates and any asymptote."""
    factors = [factor for side in compiled.parameters.effects.values() for factor in side.factors]
    time = next((f.column for f in factors if isinstance(f, spec.TimeCurve)), "year")
    if time not in compiled.needs:
        raise MortlawError(
            "plot('paths') needs a law that moves in time, as with '~ year(linear)'."
        )
    rates, slots = compiled.mean_function, compiled.parameters.links.slots
    count = len(rates.profiles)
    names = picked(view.names, [slot.name for slot in slots if slot.fixed is None])
    axes = panels(view.ax, len(names))

    limits, yearly = rates.profiles.limits(fit.theta[None])[0], np.full((count, len(slots)), np.nan)
    if not fit.problem.cells.lives and np.bincount(rates.profile).min() > len(rates.law.slots):
        joint = replace(fit.problem.with_alpha(0).objective(), mean_function=compiled.joint)
        yearly[:, : len(rates.law.slots)] = separate_fits(joint, MAXITER)[0]
    others = [name for name in compiled.needs if name != time]
    keys, group, groups = distinct_rows(compiled.profiles, others, count)
    wanted = np.isin(
        np.arange(count), compiled.profile[matching(fit.problem.cells, view.covariates)]
    )
    for index in np.unique(group[wanted])[:10]:
        rows, colour = np.flatnonzero((group == index) & wanted), f"C{index % 10}"
        when = compiled.profiles[time][rows]
        label = text(describe({name: values[index] for name, values in keys.items()}))
        dense = when if compiled.stepped(time) else np.linspace(when.min(), when.max(), 100)
        along = take_rows(keys, np.full(len(dense), index)) | {time: dense}
        curve, profile = compiled.curve(fit.theta[None], along, len(dense))
        for panel, name in zip(axes, names, strict=True):
            at, first = [slot.name for slot in slots].index(name), not len(panel.lines)
            if not np.isnan(yearly[rows, at]).all():
                dots(panel, when, yearly[rows, at], colour, "fitted alone" if first else None)
            path = curve.values[0, profile, at]
            panel.plot(dense, path, color=colour, label=label if groups > 1 else "fitted path")
            if np.isfinite(limit := limits[rows[-1], at]):
                line = panel.axhline(limit, color=colour, linestyle="--", linewidth=1)
                line.set_label("asymptote" if first else None)
    for panel, name in zip(axes, names, strict=True):
        drawn = np.concatenate([line.get_ydata() for line in panel.lines])
        wide = np.nanmin(drawn) > 0 and np.nanmax(drawn) > 30 * np.nanmin(drawn)
        panel.set(title=text(name), xlabel=text(time), yscale="log" if wide else "linear")
    axes[0].legend(frameon=False, fontsize="small")
    return axes
