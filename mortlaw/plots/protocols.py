"""The arguments of a result's `plot`, and what the plots ask of a model."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

from mortlaw._typing import Array, Canvas, Covariates
from mortlaw.estimation.fit import Fit


@dataclass(frozen=True)
class PlotOptions:
    """The arguments of a result's `plot`.

    Attributes
    ----------
    ax : Axes, a sequence of them, or None
        Where to draw; None makes a new figure.
    alpha : float
        Confidence bands have level 1 - alpha.
    names : sequence of str or None
        The panels to draw; None draws all of them.
    covariates : dict
        The values that select the tables to draw.
    """

    ax: Canvas
    alpha: float
    names: Sequence[str] | None
    covariates: Covariates


class HasParameterPlot(ABC):
    """A model that draws its own parameters.

    Attributes
    ----------
    parameter_plot : str
        The `kind` under which users ask for that plot.
    default_plot : str or None
        The `kind` that shows this model best; None leaves the choice to the plots.
    """

    parameter_plot: str
    default_plot: str | None = None

    @abstractmethod
    def plot_parameters(self, fit: Fit, view: PlotOptions) -> Array:
        """Draw the parameters, and return the axes of the panels."""


class HasComponents(ABC):
    """A model whose deaths divide among components, which are drawn beside the fitted rates."""

    @abstractmethod
    def component_shares(self, fit: Fit, cells: Array) -> dict[str, Array]:
        """Return each component's share of the deaths in some cells of one table."""
