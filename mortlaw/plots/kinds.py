"""Choose a fit's figure."""

from collections.abc import Callable

from mortlaw._typing import Array, Axes
from mortlaw.errors import MortlawError, check_choice
from mortlaw.estimation.fit import Fit
from mortlaw.plots import rates, smooths
from mortlaw.plots.protocols import HasParameterPlot, PlotOptions
from mortlaw.plots.survival import survival_plot

#: The figures that any model has, by the `kind` under which users ask for them.
_PLOTS: dict[str, Callable[[Fit, PlotOptions], "Axes | Array"]] = {
    "fit": rates.fit_plot,
    "residuals": rates.residual_plot,
    "choice": rates.choice_plot,
    "heatmap": rates.heat_map,
    "survival": survival_plot,
    "smooths": smooths.smooths_plot,
    "surface": smooths.lexis_plot,
}


def draw(fit: Fit, kind: str | None, view: PlotOptions) -> Axes | Array:
    """Draw the figure that is asked for, or else the one that suits the model."""
    kind, model = kind or _default_kind(fit, view), fit.model
    if isinstance(model, HasParameterPlot) and kind == model.parameter_plot:
        return model.plot_parameters(fit, view)
    if kind == "effects" and model.penalty:
        kind = "smooths"
    if kind in ("paths", "effects"):
        raise MortlawError(
            "plot('paths') is for a law that moves in time, and plot('effects') is for "
            "age-by-year models."
        )
    parameter_plots = [model.parameter_plot] if isinstance(model, HasParameterPlot) else []
    check_choice("kind", kind, [*_PLOTS, *parameter_plots])
    return _PLOTS[kind](fit, view)


def _default_kind(fit: Fit, view: PlotOptions) -> str:
    """Return the kind of figure that shows a model best, or the tables that were selected."""
    kind = fit.model.default_plot if isinstance(fit.model, HasParameterPlot) else None
    kind = kind or (smooths.usual_kind(fit) if fit.model.penalty else "fit")
    if view.covariates and (kind != "surface" or "year" in view.covariates):
        return "fit"
    return kind
