"""The age, period and cohort effects of a fitted predictor, as frames and as a figure."""

import textwrap
from dataclasses import replace

import numpy as np
import pandas as pd

from mortlaw._axes import escape_mathtext, panels
from mortlaw._typing import Array, Axes
from mortlaw.data.cells import Cells
from mortlaw.design.blocks import Block, Role
from mortlaw.design.model_matrix import sum_of_sides
from mortlaw.errors import MortlawError
from mortlaw.estimation.fit import Fit
from mortlaw.inference.confidence import critical_value, wald
from mortlaw.models.predictor.compiled import CompiledPredictor
from mortlaw.plots.canvas import chosen_panels
from mortlaw.plots.protocols import PlotOptions
from mortlaw.plots.smooths import smooths_plot


def series_effects(model: CompiledPredictor, fit: Fit, alpha: float) -> dict[str, pd.DataFrame]:
    """Return each series of coefficients with its standard errors and 1 - alpha intervals.

    A reference level has an effect of exactly 0, and a level that no cell has is NaN.
    """
    params, bse, critical = fit.parameters.values, fit.parameters.bse, critical_value(fit, alpha)
    frames = {}
    for block in model.blocks:
        if block.axis:
            has_cells = model.series.alone(block).has_cells
            estimate = np.where(has_cells, block.take(params), np.nan)
            error = np.where(has_cells, block.take(bse), np.nan)
            lower, upper = wald(estimate, error, "real", critical).T
            columns = {"estimate": estimate, "se": error, "ci_lower": lower, "ci_upper": upper}
            frames[block.name] = pd.DataFrame(columns, pd.Index(block.levels, name=block.over))
    return frames


def reduction_rate(model: CompiledPredictor, fit: Fit, alpha: float) -> pd.Series:
    """Return 1 - exp(the mean change in log m from one period to the next), with its interval.

    Each age is followed from period to period, so its age effect and any constraint cancel.
    """
    if model.link != "log" or "year" not in fit.problem.cells:
        raise MortlawError(
            "reduction_rate() needs a model of log(m) that was fitted to several years, such as "
            "'apc' or 'log(m) ~ s(age) + C(year)'."
        )
    contrast = _mean_change_contrast(fit.problem.cells)
    mean = model.mean_function.by_cell()
    sides = mean.sides(fit.theta[None])
    change = sum_of_sides(sides)[0] @ contrast
    gradient = model.matrix.derivatives_in_theta(
        mean.rows.derivatives(sides[0]).transposed_times(contrast)
    )
    margin = critical_value(fit, alpha) * fit.covariance.unconditional.standard_errors(gradient)
    values = -np.expm1([change, change + margin, change - margin])
    return pd.Series(values, ["predicted", "ci_lower", "ci_upper"], name="reduction_rate")


def _mean_change_contrast(cells: Cells) -> Array:
    """Return the weights on the cells that give the mean change between successive periods."""
    keys = [name for name in dict.fromkeys([*cells.keys, "age"]) if name != "year"]
    frame = pd.DataFrame({name: cells[name] for name in keys})
    frame["period"] = pd.factorize(np.asarray(cells["year"]), sort=True)[0]
    frame["cell"] = np.arange(len(frame))
    next_period = frame.assign(period=frame["period"] - 1)
    pairs = frame.merge(next_period, on=[*keys, "period"], suffixes=("_earlier", "_later"))
    if pairs.empty:
        raise MortlawError(
            "reduction_rate() needs the same ages in two successive periods, and these data have "
            "none. Fit a block of ages and years."
        )
    earlier = np.bincount(pairs["cell_earlier"], minlength=len(frame))
    later = np.bincount(pairs["cell_later"], minlength=len(frame))
    return (later - earlier) / len(pairs)


def plot_effects(model: CompiledPredictor, fit: Fit, view: PlotOptions) -> Array:
    """Draw a panel for each smooth and each series, with its confidence band."""
    smooths = [term.name for term in model.penalty.terms] if model.penalty else []
    frames = series_effects(model, fit, view.alpha)
    if not frames and not smooths:
        raise MortlawError(
            "This predictor has no age, period or cohort effects to draw. Use plot('fit')."
        )
    names = chosen_panels(view.names, [*smooths, *frames])
    axes = panels(view.ax, len(names))
    blocks = {block.name: block for block in model.blocks if block.axis}
    for panel, name in zip(axes, names, strict=True):
        if name in smooths:
            smooths_plot(fit, replace(view, ax=panel, names=[name]))
        else:
            _draw_series(panel, frames[name], _title(blocks[name]))
    return axes


def _draw_series(panel: Axes, frame: pd.DataFrame, title: str) -> None:
    """Draw one series, without the levels that are not identified if others are."""
    if frame["se"].notna().any():
        frame = frame.dropna()
    x = frame.index if frame.index.dtype.kind in "iuf" else frame.index.map(escape_mathtext)
    panel.fill_between(x, frame["ci_lower"], frame["ci_upper"], alpha=0.25, linewidth=0)
    panel.plot(x, frame["estimate"])
    panel.set_title(escape_mathtext(title), fontsize="medium")
    panel.set_xlabel(escape_mathtext(frame.index.name))


def _title(block: Block) -> str:
    """Return a series' name in words, such as "Period index" above "sex male against female"."""
    axis = {"age": "Age", "year": "Period", "cohort": "Cohort"}.get(block.over, block.over)
    role = "effect" if block.role is Role.LINEAR else block.role.value
    heading = f"{axis} {role} {block.product}" if block.product > 1 else f"{axis} {role}"
    phrases = ", ".join(each.interaction.phrases[each.column] for each in block.multipliers)
    return "\n".join([heading, *textwrap.wrap(phrases, 45)])
