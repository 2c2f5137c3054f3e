"""Choose a fit's figure."""

from collections.abc import Callable

from mortlaw._typing import Array, Axes
from mortlaw.errors import MortlawError, check_choice
from mortlaw.estimation.answers import PlotOptions
from mortlaw.estimation.fit import Fit
from mortlaw.inference.grouping import by_age
from mortlaw.plots import rates, smooths
from mortlaw.plots.survival import survival_plot

_Plots = dict[str, Callable[[Fit, PlotOptions], "Axes | Array"]]
#: Those that draw cells, and so group lives by age first; and the others.
_OF_CELLS: _Plots = {
    "fit": rates.fit_plot,
    "residuals": rates.residual_plot,
    "choice": rates.choice_plot,
}
_OF_FITS: _Plots = {
    "survival": survival_plot,
    "smooths": smooths.smooths_plot,
    "surface": smooths.lexis_plot,
}


def draw(fit: Fit, kind: str | None, view: PlotOptions) -> Axes | Array:
    """Draw the figure that is asked for, or else the one that suits the model."""
    usual, own = fit.model.plots
    usual = smooths.usual_kind(fit) if fit.model.penalty else usual
    if view.covariates and (usual != "surface" or "year" in view.covariates):
        usual = "fit"
    kind = kind or usual
    if kind == own:
        return fit.model.plot(fit, view)
    if kind == "effects" and fit.model.penalty:
        kind = "smooths"
    if kind in ("paths", "effects"):
        raise MortlawError(
            "plot('paths') is for a law that moves in time, and plot('effects') is for "
            "age-by-year models."
        )
    check_choice("kind", kind, filter(None, [*_OF_CELLS, "heatmap", *_OF_FITS, own]))
    if kind in _OF_FITS:
        return _OF_FITS[kind](fit, view)
    if kind == "heatmap":
        return rates.heat_map(by_age(fit, [*view.covariates, "year"], bands=False), view)
    return _OF_CELLS[kind](by_age(fit, view.covariates), view)
