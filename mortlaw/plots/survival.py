"""Kaplan and Meier's curve of some lives, beside the fit's."""

import numpy as np

from mortlaw._typing import Axes
from mortlaw.data.arrays import WEIGHTS
from mortlaw.data.cells import Cells
from mortlaw.data.spells import ENTRY, EXIT, cut
from mortlaw.errors import MortlawError
from mortlaw.estimation.fit import Fit
from mortlaw.inference.confidence import critical_value, wald
from mortlaw.inference.tabulation import residuals_by_age
from mortlaw.plots import canvas
from mortlaw.plots.protocols import PlotOptions

#: With late entry, one death among the first few lives would decide the whole curve; so it starts
#: at the first age at which each group has so many, or else a third of its most.
_AT_RISK = 20


def survival_plot(fit: Fit, view: PlotOptions) -> Axes:
    """Draw each group's curves; the fit's has the mean hazard of those at risk at each age."""
    if not fit.problem.lives or not fit.problem.individual_likelihood:
        raise MortlawError("plot('survival') is for a fit to individual lives, with no loss=.")
    table, ax = (
        residuals_by_age(fit, view.covariates, bands=False, slopes=False, always=True),
        canvas.one_panel(view.ax),
    )
    cells, keys = table.cells, canvas.Keys()
    groups, lives = canvas.some_tables(cells, view.covariates), cut(fit.problem.lives, cells.keys)
    exposures = [(cells.age[rows], cells["exposure"][rows]) for _, rows in groups]
    start = max(age[(each >= min(_AT_RISK, each.max() / 3)).argmax()] for age, each in exposures)
    for index, (label, rows) in enumerate(groups):
        own = canvas.matching(lives, {name: cells[name][rows[0]] for name in cells.keys})
        colour, rows = f"C{index}", rows[cells.age[rows] >= start]
        age, alive = (
            np.append(start, cells.age[rows] + 1),
            np.exp(-np.cumsum([0, *table.fitted[rows]])),
        )
        ax.plot(age, alive, color=colour, label=label or "fitted")
        some = lives.take(own & (lives[EXIT] > start))
        if some["deaths"].any():
            keys = (
                _observed(ax, some, start, colour, critical_value(fit, view.alpha), view.alpha)
                | keys
            )
    ax.set(
        xlabel="age",
        ylabel=f"survival from age {start:g}",
        ylim=(0, 1.25),
        yticks=np.linspace(0, 1, 6),
    )
    ax.set_title(canvas.text(fit.problem.formula.text), fontsize="medium", wrap=True)
    canvas.legend(ax, keys, grey=len(groups) > 1)
    return ax


def _observed(
    ax: Axes, lives: Cells, start: float, colour: str, critical: float, alpha: float
) -> canvas.Keys:
    from statsmodels.duration.survfunc import SurvfuncRight

    entry, weights = np.maximum(lives[ENTRY], start), lives.columns.get(WEIGHTS)
    curve = SurvfuncRight(lives[EXIT], lives["deaths"], entry=entry, freq_weights=weights)
    age, alive = np.append(start, curve.surv_times), np.append(1, curve.surv_prob)
    ends = wald(alive, np.append(0, curve.surv_prob_se), "weight", critical).T
    (line,) = ax.step(age, alive, where="post", color=colour, linewidth=0.8)
    band = ax.fill_between(age, ends[0], ends[1], step="post", color=colour, alpha=0.2, linewidth=0)
    return {"Kaplan-Meier": line, f"its {1 - alpha:.0%} band": band}
