"""The age, period and cohort terms of a fit, as frames and as a figure."""

import textwrap

import numpy as np
import pandas as pd

from mortlaw._typing import Array
from mortlaw.errors import MortlawError
from mortlaw.estimation.fit import Fit
from mortlaw.inference.confidence import critical_value, wald
from mortlaw.models.predictor.blocks import Block
from mortlaw.models.predictor.compiled import CompiledSurface
from mortlaw.plots.canvas import panels, picked, text
from mortlaw.plots.protocols import PlotOptions


def effects(compiled: CompiledSurface, fit: Fit, alpha: float) -> dict[str, pd.DataFrame]:
    """Return each series of coefficients with its standard errors and intervals."""
    params = np.where(compiled.unseen, np.nan, fit.solution.transformed.params)
    lower, upper = wald(
        params, fit.parameters.bse[: len(params)], "real", critical_value(fit, alpha)
    ).T
    whole = {
        "estimate": params,
        "se": fit.parameters.bse[: len(params)],
        "ci_lower": lower,
        "ci_upper": upper,
    }
    frame, series = pd.DataFrame(whole), [block for block in compiled.blocks if block.axis]
    return {b.name: frame.iloc[b.span].set_axis(pd.Index(b.levels, name=b.over)) for b in series}


def reduction_rate(compiled: CompiledSurface, fit: Fit, alpha: float) -> pd.Series:
    """Return the mean fall in mortality per period that period plus cohort effects give."""
    rates = compiled.mean_function
    if compiled.link != "log" or "year" not in fit.problem.cells:
        raise MortlawError("reduction_rate() needs a model of log(m) over years, such as 'apc'.")
    # Follow each age from one period to the next: its age effect and any constraint cancel.
    cells = fit.problem.cells
    frame = pd.DataFrame({name: cells[name] for name in (*cells.keys, "age", "year")})
    frame["period"] = pd.factorize(np.asarray(frame.pop("year")), sort=True)[0]
    frame["cell"] = np.arange(len(frame))
    pairs = frame.merge(frame.assign(period=frame["period"] - 1), on=list(frame.columns[:-1]))
    if pairs.empty:
        raise MortlawError("reduction_rate() needs the same ages in two successive periods.")
    earlier, later = (np.bincount(pairs[c], minlength=len(frame)) for c in ("cell_x", "cell_y"))
    contrast = (later - earlier) / len(pairs)
    sides = rates.sides(fit.theta[None])
    change, gradient = rates.predictor(sides)[0] @ contrast, contrast @ rates.design(sides[0])
    half = critical_value(fit, alpha) * fit.covariance.unconditional.standard_errors(gradient)
    values = -np.expm1([change, change + half, change - half])
    return pd.Series(values, ["predicted", "ci_lower", "ci_upper"], name="reduction_rate")


def plot(compiled: CompiledSurface, fit: Fit, view: PlotOptions) -> Array:
    """Draw each age, period and cohort term with its band."""
    frames = effects(compiled, fit, view.alpha)
    if not frames:
        raise MortlawError("This predictor has no age, period or cohort effects. Use plot('fit').")
    names = picked(view.names, list(frames))
    axes, titles = panels(view.ax, len(names)), {b.name: _title(b) for b in compiled.blocks}
    for panel, name in zip(axes, names, strict=True):
        frame = frames[name] if frames[name]["se"].isna().all() else frames[name].dropna()
        ends = frame["ci_lower"], frame["ci_upper"]
        x = frame.index if frame.index.dtype.kind in "iuf" else frame.index.map(text)
        panel.fill_between(x, *ends, alpha=0.25, linewidth=0)
        panel.plot(x, frame["estimate"])
        panel.set_title(text(titles[name]), fontsize="medium")
        panel.set_xlabel(text(frame.index.name))
    return axes


def _title(block: Block) -> str:
    """Return a series' name in words, such as "Period index" over "sex male against female"."""
    axis = {"age": "Age", "year": "Period", "cohort": "Cohort"}.get(block.over, block.over)
    role = "loading" if block.part % 2 else "index" if block.part else "effect"
    head = f"{axis} {role} {block.prefix.removeprefix('mult')}".strip()
    phrases = ", ".join(design.phrases[column] for design, column in block.multipliers)
    return "\n".join([head, *textwrap.wrap(phrases, 45)])
