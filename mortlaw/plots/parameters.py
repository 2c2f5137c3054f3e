"""Figures of parameters: a law's paths over time, and a surface's effects."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mortlaw.data.cells import describe
from mortlaw.errors import MortlawError, check_choice
from mortlaw.estimation.estimators import MAXITER
from mortlaw.estimation.fit import Fit
from mortlaw.estimation.two_stage import separate_fits
from mortlaw.formula import spec
from mortlaw.inference.derived import effects
from mortlaw.plots.canvas import matching, panels, text
from mortlaw.predictors.law import LawPredictor, distinct_rows


def _picked(names: Sequence[str] | str | None, valid: list[str]) -> list[str]:
    names = [names] if isinstance(names, str) else list(names or valid)
    for name in names:
        check_choice("name", name, valid)
    return names


def effects_plot(fit: Fit, ax: Any, alpha: float, names: Sequence[str] | None) -> Any:
    """Draw each age, period and cohort term with its band."""
    frames = effects(fit, alpha)
    if not frames:
        raise MortlawError("This predictor has no age, period or cohort effects. Use plot('fit').")
    names = _picked(names, list(frames))
    axes = panels(ax, len(names))
    for panel, name in zip(axes, names, strict=True):
        frame = frames[name] if frames[name]["se"].isna().all() else frames[name].dropna()
        panel.fill_between(
            frame.index, frame["ci_lower"], frame["ci_upper"], alpha=0.25, linewidth=0
        )
        panel.plot(frame.index, frame["estimate"])
        panel.set(title=text(name), xlabel=text(frame.index.name))
    return axes


def paths_plot(fit: Fit, ax: Any, names: Sequence[str] | None, covariates: dict[str, Any]) -> Any:
    """Draw each parameter over time, with separate yearly estimates and any asymptote."""
    predictor = fit.predictor
    sides = (
        []
        if not isinstance(predictor, LawPredictor)
        else list(predictor.parameters.effects.values())
    )
    times = [f.column for side in sides for f in side.factors if isinstance(f, spec.TimeCurve)]
    times += ["year"] * ("year" in predictor.needs)
    if not isinstance(predictor, LawPredictor) or not times:
        raise MortlawError(
            "plot('paths') needs a law that moves in time, as with '~ year(linear)'."
        )
    time, rates, count = times[0], predictor.on_cells, len(predictor.on_cells.profiles)
    slots = [slot.name for slot in predictor.parameters.links.slots]
    names = _picked(names, [s.name for s in predictor.parameters.links.slots if s.fixed is None])
    axes = panels(ax, len(names))

    limits = rates.profiles.limits(fit.theta[None])
    yearly = np.full((count, len(slots)), np.nan)
    if np.bincount(rates.profile).min() > len(rates.law.slots):
        setup = fit.setup.joint()
        yearly[:, : len(rates.law.slots)] = separate_fits(setup.objective(), MAXITER)[0]
    others, group, groups = distinct_rows(
        predictor.profiles, [n for n in predictor.columns if n != time], count
    )
    wanted = np.isin(np.arange(count), rates.profile[matching(fit.setup.cells, covariates)])
    for index in np.unique(group[wanted])[:10]:
        rows, colour = np.flatnonzero((group == index) & wanted), f"C{index % 10}"
        when, label = (
            predictor.profiles[time][rows],
            text(describe({n: v[index] for n, v in others.items()})),
        )
        dense = when if predictor.stepped(time) else np.linspace(when.min(), when.max(), 100)
        along = {n: values[np.full(len(dense), index)] for n, values in others.items()}
        curve, profile = predictor.curve(fit.theta[None], along | {time: dense}, len(dense))
        fitted = curve.values[0, profile]
        for panel, name in zip(axes, names, strict=True):
            at, first = slots.index(name), not len(panel.lines)
            panel.plot(
                when,
                yearly[rows, at],
                "o",
                color=colour,
                markersize=3,
                alpha=0.6,
                label="fitted alone" if first else None,
            )
            panel.plot(
                dense, fitted[:, at], color=colour, label=label if groups > 1 else "fitted path"
            )
            if np.isfinite(limit := limits[0, rows[-1], at]):
                panel.axhline(
                    limit,
                    color=colour,
                    linestyle="--",
                    linewidth=1,
                    label="asymptote" if first else None,
                )
    for panel, name in zip(axes, names, strict=True):
        drawn = np.concatenate([line.get_ydata() for line in panel.lines])
        wide = np.nanmin(drawn) > 0 and np.nanmax(drawn) > 30 * np.nanmin(drawn)
        panel.set(title=text(name), xlabel=text(time), yscale="log" if wide else "linear")
    axes[0].legend(frameon=False, fontsize="small")
    return axes
