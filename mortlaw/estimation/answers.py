"""The plain records that pass between a family and the code that knows none."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from mortlaw._typing import Array, Canvas, Covariates, Level, Order
from mortlaw.estimation.optimiser import Runs
from mortlaw.formula import spec


@dataclass(frozen=True)
class Requirements:
    """What a formula asks of the data.

    Attributes
    ----------
    columns : dict
        The columns that it reads, and where it names each.
    losses : tuple of str
        The default loss for counts, and for rates alone.
    rate : {"qx", "mx"}
        What least squares fits where the data have both.
    open_below : float
        An open group is fitted only if it starts below this age.
    shared : tuple, optional
        If given, tables that differ only in their mortality share one compiled model for as long
        as this stays equal.
    spells : bool
        Whether it takes lives as they are, and not summed into a table.
    """

    columns: dict[str, spec.Place]
    losses: tuple[str, str] = ("poisson", "log")
    rate: str = "mx"
    open_below: float = np.inf
    shared: tuple[Hashable, ...] | None = None
    spells: bool = False


class ParameterSeries(NamedTuple):
    """Parameters that run along an axis, and that a summary gives one line."""

    name: str
    levels: list[Level]
    span: slice


class Influence(NamedTuple):
    """An estimate's derivatives in each cell's rate, and any covariance that is not from those."""

    slopes: Array
    prior: Array | float = 0.0


@dataclass(frozen=True)
class Description:
    """A model in words: its equation, and a name and a remark for each parameter or series."""

    equation: list[str]
    parameters: list[list[str]]
    series: Sequence[ParameterSeries] = ()


@dataclass(frozen=True)
class ModelNotes:
    """What a family has to say of one fit.

    Attributes
    ----------
    bounds : dict
        From each element of `theta` that is at a bound to words for that bound.
    unseen, notes, remarks : list of str
        Notes on what the fitted ages cannot show; on what the estimates mean; and on how the
        formula met the data.
    caveats, doubts : list of str
        Notes that pass on to whatever is made of the rates, and to a forecast alone.
    remedy : str
        What to try if the fit did not converge.
    """

    bounds: Mapping[int, str] = field(default_factory=dict)
    unseen: Sequence[str] = ()
    notes: Sequence[str] = ()
    doubts: Sequence[str] = ()
    remarks: Sequence[str] = ()
    caveats: Sequence[str] = ()
    remedy: str = "a smaller model, other ages, or fixing a parameter"


@dataclass(frozen=True, eq=False)
class ForecastOptions:
    """What a forecast simulates.

    Attributes
    ----------
    known, future : ndarray
        The fitted years, and every step from there to the horizon.
    years : list
        Those that were asked for.
    groups : list of dict
        The distinct values of the covariates other than age and time.
    period, cohort : tuple
        ARIMA orders; None for period series means a multivariate random walk.
    expectancy : dict, optional
        A path of life expectancy, by year.
    drift_years : pair, optional
        The first and last year that the drift of period series comes from.
    skipped : tuple
        The fitted years that neither the drift nor the jump-off may use.
    """

    known: Array
    future: Array
    years: list[float]
    groups: list[Covariates]
    nsim: int
    rng: np.random.Generator
    period: Order | None = None
    cohort: Order = (1, 1, 0)
    expectancy: dict[float, float] | None = None
    drift_years: tuple[float, float] | None = None
    skipped: tuple[float, ...] = ()


@dataclass(frozen=True)
class PlotOptions:
    """The arguments of a result's `plot`."""

    ax: Canvas
    alpha: float
    names: Sequence[str] | None
    covariates: Covariates


@dataclass(frozen=True, eq=False)
class Estimate:
    """Estimated parameters, on the optimiser's scale.

    Attributes
    ----------
    settled : bool
        Whether the search came to rest.
    method : str
        Empty if `theta` minimises the loss; otherwise the estimator's name.
    spread : ndarray, optional
        Such an estimator's covariance per unit of dispersion, if it has one.
    df : float, optional
        Its effective number of parameters.
    optimiser : str
        The one that had the last word.
    alpha : float
        The negative binomial's.
    smoothness : tuple of float
        What multiplies each part of the family's penalty.
    """

    theta: Array
    settled: bool
    iterations: int
    method: str = ""
    normalized_cov: Array | None = None
    df: float | None = None
    notes: tuple[str, ...] = ()
    optimiser: str = "levenberg-marquardt"
    alpha: float = 0.0
    smoothness: tuple[float, ...] = ()

    @classmethod
    def of(cls, runs: Runs, row: int = 0) -> "Estimate":
        """Return the end of one run."""
        return cls(runs.theta[row], bool(runs.settled[row]), runs.iterations)
