"""The Kaplan-Meier survival curve of individual lives, beside the curve that the fit implies."""

import numpy as np

from mortlaw._typing import Array, Axes
from mortlaw.data.arrays import WEIGHTS
from mortlaw.data.cells import Cells
from mortlaw.data.spells import ENTRY, EXIT, split_spells
from mortlaw.errors import MortlawError
from mortlaw.estimation.fit import Fit
from mortlaw.inference.confidence import critical_value, wald
from mortlaw.inference.tabulation import residuals_by_age
from mortlaw.plots import canvas
from mortlaw.plots.protocols import PlotOptions

#: The curves start once every group has this many lives at risk. With late entry, one death among
#: the first few lives would otherwise lower the whole curve.
_FEWEST_AT_RISK = 20


def survival_plot(fit: Fit, options: PlotOptions) -> Axes:
    """Draw each group's Kaplan-Meier curve with its confidence band, and its fitted survival.

    The fitted curve uses the mean fitted hazard of the lives that are at risk at each age.
    """
    if not fit.problem.lives or not fit.problem.individual_likelihood:
        raise MortlawError(
            "plot('survival') needs a fit to individual lives, made with no loss=. For this fit, "
            "use plot('fit')."
        )
    by_age = residuals_by_age(fit, options.covariates, bands=False, slopes=False, always=True)
    cells = by_age.cells
    ax = canvas.one_panel(options.ax)
    groups = canvas.tables_to_draw(cells, options.covariates)
    spells = split_spells(fit.problem.lives, cells.keys)
    start = max(_first_age_with_enough_lives(cells, rows) for _, rows in groups)

    keys: canvas.Keys = {}
    for index, (label, rows) in enumerate(groups):
        colour = f"C{index}"
        shown = rows[cells.age[rows] >= start]
        age = np.append(start, cells.age[shown] + 1)
        survival = np.exp(-np.cumsum([0, *by_age.fitted[shown]]))
        ax.plot(age, survival, color=colour, label=label or "fitted")

        in_group = canvas.matching_cells(
            spells, {name: cells[name][rows[0]] for name in cells.keys}
        )
        at_risk = spells.take(in_group & (spells[EXIT] > start))
        if at_risk["deaths"].any():
            critical = critical_value(fit, options.alpha)
            keys = _draw_kaplan_meier(ax, at_risk, start, colour, critical, options.alpha) | keys

    ax.set(xlabel="age", ylabel=f"survival from age {start:g}")
    ax.set(ylim=(0, 1.25), yticks=np.linspace(0, 1, 6))  # The legend goes above 1.
    ax.set_title(canvas.text(fit.problem.formula.text), fontsize="medium", wrap=True)
    canvas.legend(ax, keys, grey=len(groups) > 1)
    return ax


def _first_age_with_enough_lives(cells: Cells, rows: Array) -> float:
    """Return the first age at which a group has enough lives, or a third of its peak number."""
    exposure = cells["exposure"][rows]
    enough = exposure >= min(_FEWEST_AT_RISK, exposure.max() / 3)
    return float(cells.age[rows][enough.argmax()])


def _draw_kaplan_meier(
    ax: Axes, lives: Cells, start: float, colour: str, critical: float, alpha: float
) -> canvas.Keys:
    """Draw a Kaplan-Meier curve from age `start`, and return its entries for the legend.

    The band has level 1 - alpha, for which `critical` is the critical value.
    """
    from statsmodels.duration.survfunc import SurvfuncRight

    curve = SurvfuncRight(
        lives[EXIT],
        lives["deaths"],
        entry=np.maximum(lives[ENTRY], start),
        freq_weights=lives.columns.get(WEIGHTS),
    )
    age = np.append(start, curve.surv_times)
    survival = np.append(1, curve.surv_prob)
    lower, upper = wald(survival, np.append(0, curve.surv_prob_se), "weight", critical).T
    (line,) = ax.step(age, survival, where="post", color=colour, linewidth=0.8)
    band = ax.fill_between(age, lower, upper, step="post", color=colour, alpha=0.2, linewidth=0)
    return {"Kaplan-Meier": line, f"its {1 - alpha:.0%} band": band}
