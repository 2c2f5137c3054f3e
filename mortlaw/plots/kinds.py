"""The kinds of plot that a result's `plot` offers, and the default kind for each model."""

from collections.abc import Callable

from mortlaw._typing import Array, Axes
from mortlaw.errors import MortlawError, check_choice
from mortlaw.estimation.fit import Fit
from mortlaw.plots import rates, smooths
from mortlaw.plots.protocols import HasParameterPlot, PlotOptions
from mortlaw.plots.survival import survival_plot

#: The plots that do not depend on the kind of model, by the `kind` that users give.
_PLOTS: dict[str, Callable[[Fit, PlotOptions], "Axes | Array"]] = {
    "fit": rates.fit_plot,
    "residuals": rates.residual_plot,
    "choice": rates.choice_plot,
    "heatmap": rates.heat_map,
    "survival": survival_plot,
    "smooths": smooths.smooths_plot,
    "surface": smooths.lexis_plot,
}


def draw(fit: Fit, kind: str | None, options: PlotOptions) -> Axes | Array:
    """Draw a plot of the given `kind`, or the model's default if it is None; return the axes."""
    kind = kind or _default_kind(fit, options)
    model, kinds = fit.model, list(_PLOTS)
    if isinstance(model, HasParameterPlot):
        if kind == model.parameter_plot:
            return model.plot_parameters(fit, options)
        kinds.append(model.parameter_plot)
    if kind == "effects" and model.penalty:
        kind = "smooths"
    if kind in ("paths", "effects"):
        raise MortlawError(
            f"This model has no plot({kind!r}). plot('paths') is for a law that moves in time, and "
            "plot('effects') is for an age-by-year model. Call plot() for this model's usual plot."
        )
    check_choice("kind", kind, kinds)
    return _PLOTS[kind](fit, options)


def _default_kind(fit: Fit, options: PlotOptions) -> str:
    """Return the kind of plot that shows a model best, or that shows the selected tables."""
    kind = fit.model.default_plot if isinstance(fit.model, HasParameterPlot) else None
    kind = kind or (smooths.default_kind(fit) if fit.model.penalty else "fit")
    # A surface can show a selected group, but not a selected year.
    if options.covariates and (kind != "surface" or "year" in options.covariates):
        return "fit"
    return kind
