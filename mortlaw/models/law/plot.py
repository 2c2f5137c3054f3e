"""Plot the parameters of a fitted law over time, for `plot("paths")`.

`models/law/__init__.py` defines the term "covariate pattern".
"""

from dataclasses import replace

import numpy as np

from mortlaw._typing import Array
from mortlaw.data.arrays import distinct_rows, format_key, take_rows
from mortlaw.errors import MortlawError
from mortlaw.estimation.batches import MAXITER
from mortlaw.estimation.fit import Fit
from mortlaw.models.law.compiled import CompiledLaw
from mortlaw.models.law.search.two_stage import fit_each_pattern
from mortlaw.plots.canvas import chosen_panels, dots, matching_cells, panels, text
from mortlaw.plots.protocols import PlotOptions

#: The most groups that are drawn, which is the number of colours in matplotlib's cycle.
_MAX_GROUPS = 10


def plot_parameter_paths(model: CompiledLaw, fit: Fit, options: PlotOptions) -> Array:
    """Draw a panel for each law parameter, and return the axes.

    For each group, a panel has the fitted path, the estimates from fitting each year alone, and
    any asymptote.
    """
    time = model.time_column
    if time is None:
        raise MortlawError(
            "plot('paths') needs a law that moves in time. Fit one, as with '~ year(linear)'."
        )
    all_names = [parameter.name for parameter in model.law_parameters]
    unfixed = [parameter.name for parameter in model.law_parameters if parameter.fixed is None]
    names = chosen_panels(options.names, unfixed)
    axes = panels(options.ax, len(names))

    asymptotes = model.mean_function.design.asymptotes(fit.theta[None])[0]
    separate = _separate_estimates(model, fit)
    group_names = [name for name in model.needs if name != time]
    keys, group_of, group_count = distinct_rows(model.patterns, group_names, model.pattern_count)
    selected_cells = matching_cells(fit.problem.cells, options.covariates)
    selected = np.isin(np.arange(model.pattern_count), model.cell_pattern[selected_cells])

    for group in np.unique(group_of[selected])[:_MAX_GROUPS]:
        patterns = np.flatnonzero((group_of == group) & selected)
        colour = f"C{group % _MAX_GROUPS}"
        label = "fitted path"
        if group_count > 1:
            label = text(format_key({name: values[group] for name, values in keys.items()}))
        fitted_times = times = model.patterns[time][patterns]
        if not model.parameters_by_level(time):
            times = np.linspace(fitted_times.min(), fitted_times.max(), 100)
        rows = take_rows(keys, np.full(len(times), group)) | {time: times}
        values = model.parameter_values(fit.theta, rows, len(times))

        for panel, name in zip(axes, names, strict=True):
            position = all_names.index(name)
            is_first_group = not len(panel.lines)
            estimates = separate[patterns, position]
            if not np.isnan(estimates).all():
                dots_label = "fitted alone" if is_first_group else None
                dots(panel, fitted_times, estimates, colour, dots_label)
            panel.plot(times, values[:, position], color=colour, label=label)
            asymptote = asymptotes[patterns[-1], position]
            if np.isfinite(asymptote):
                line = panel.axhline(asymptote, color=colour, linestyle="--", linewidth=1)
                line.set_label("asymptote" if is_first_group else None)

    for panel, name in zip(axes, names, strict=True):
        drawn = np.concatenate([line.get_ydata() for line in panel.lines])
        wide_range = np.nanmin(drawn) > 0 and np.nanmax(drawn) > 30 * np.nanmin(drawn)
        panel.set(title=text(name), xlabel=text(time), yscale="log" if wide_range else "linear")
    axes[0].legend(frameon=False, fontsize="small")
    return axes


def _separate_estimates(model: CompiledLaw, fit: Fit) -> Array:
    """Return the law parameters from a fit to each pattern alone, or NaN if cells are too few."""
    estimates = np.full((model.pattern_count, len(model.law_parameters)), np.nan)
    size = len(model.law.parameters)
    if not fit.problem.cells.lives and np.bincount(model.mean_function.pattern).min() > size:
        objective = replace(fit.problem.with_alpha(0).objective(), mean_function=model.joint_rates)
        estimates[:, :size] = fit_each_pattern(objective, MAXITER)[0]
    return estimates
