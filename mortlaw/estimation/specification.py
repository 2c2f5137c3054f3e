"""The protocol that every kind of model implements so that it can be fitted.

A `Specification` knows its parameters, gives rates for them, and searches for an estimate. It never
sees a `Fit`. What a model can say after a fit is a protocol of the layer that asks: see
`inference/protocols.py`, `inference/lrtest/nesting.py`, `plots/protocols.py`,
`reporting/description.py` and `forecasting/paths.py`.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mortlaw._typing import Array
from mortlaw.data.arrays import Columns
from mortlaw.data.cells import Cells
from mortlaw.design.smooths import Penalty
from mortlaw.design.terms import Term
from mortlaw.errors import MortlawError
from mortlaw.estimation.age_aggregation import AgeAggregation
from mortlaw.estimation.curvature import Curvature
from mortlaw.estimation.mean_function import Jacobian, MeanFunction
from mortlaw.estimation.objective import Objective
from mortlaw.estimation.optimiser import Runs, minimise
from mortlaw.estimation.response import Requirements, Response
from mortlaw.formula import spec
from mortlaw.tables.actuarial.standard import Standard


class RecordKeywords(NamedTuple):
    """The keywords by which the fitted lives were read, so that new lives are read in the same way.

    Attributes
    ----------
    study : pair of float or None, optional
        The times at which the study starts and stops, in decimal years.
    issue, id, amount, weights : str, optional
        The columns that these keywords of `fit` named.
    """

    study: tuple[float | None, float | None] | None = None
    issue: str | None = None
    id: str | None = None
    amount: str | None = None
    weights: str | None = None


@dataclass(frozen=True)
class Options:
    """The keywords of `fit` that define a model, beside its formula and its data.

    Attributes
    ----------
    loss : str or None
        The name of the loss; None leaves it to the model.
    clip : int
        How many of the oldest and of the youngest cohorts are left out.
    omega : float
        The limiting age; 0 until the data have chosen it.
    two_stage : bool
        Whether a law is fitted by Chang's two-stage method.
    tail : str or None
        How the rates are extrapolated past the fitted ages; None leaves it to the model.
    centred : bool
        Whether covariates that are never 0 are measured from the fitted row that is nearest 0.
    version : int
        1 for a fit that was saved in that version, and keeps the meaning that its formula had.
    standard : Standard, optional
        The table that the rates are relative to.
    by : tuple of str
        The columns by which lives are split or tabulated, beside those of the formula.
    weights_are_amounts : bool
        Whether the `weights=` of lives are sums of money, and not frequencies.
    records : RecordKeywords
        How the lives were read.
    """

    loss: str | None = None
    clip: int = 0
    omega: float = 0
    two_stage: bool = False
    tail: str | None = None
    centred: bool = False
    version: int = 2
    standard: Standard | None = None
    by: tuple[str, ...] = ()
    weights_are_amounts: bool = False
    records: RecordKeywords = RecordKeywords()  # noqa: RUF009 (a tuple cannot change)


@dataclass(frozen=True, eq=False)
class Estimate:
    """The result of a search for one table's parameters.

    Attributes
    ----------
    theta : ndarray
        The parameters, on the optimiser's scale.
    met_stopping_rule : bool
        Whether the optimiser met its stopping rule. `Fit.converged` also checks the gradient.
    iterations : int
        How many steps the optimiser took.
    method : str
        Empty if `theta` minimises the loss; otherwise the name of the estimator.
    normalized_cov : ndarray, optional
        The covariance of such an estimator per unit of dispersion, if it has one.
    df : float, optional
        The effective number of parameters of such an estimator.
    notes : tuple of str
        Notes on how the estimate was made.
    optimiser : str
        The name of the last optimiser that was run.
    alpha : float
        The dispersion parameter of a negative binomial.
    smoothness : tuple of float
        The smoothing parameter of each part of the model's penalty.
    """

    theta: Array
    met_stopping_rule: bool
    iterations: int
    method: str = ""
    normalized_cov: Array | None = None
    df: float | None = None
    notes: tuple[str, ...] = ()
    optimiser: str = "levenberg-marquardt"
    alpha: float = 0.0
    smoothness: tuple[float, ...] = ()

    @classmethod
    def from_runs(cls, runs: Runs, row: int = 0) -> "Estimate":
        """Return the point at which one of the optimiser's runs ended."""
        return cls(runs.theta[row], bool(runs.met_stopping_rule[row]), runs.iterations)


class Specification(ABC):
    """One kind of model, compiled for the cells that it is fitted on.

    A subclass sets `names`, `kinds`, `needs` and `mean_function`, and defines `rates`. Everything
    else has a default.

    Attributes
    ----------
    names, kinds : list of str
        Each parameter's name, and its domain: "real", "positive" or "weight".
    needs : list of str
        The columns that a prediction needs.
    mean_function : MeanFunction
        The rates of the fitted cells as a function of `theta`, which the optimiser works on.
    penalty : Penalty or None
        The quadratic penalty on the coefficients of smooths.
    aggregation : AgeAggregation or None
        The single ages within age groups, if a smooth gives each of them its own rate.
    origin : float or None
        The age from which a model in continuous age counts survival. It is None for a model that
        has one rate for each fitted interval.
    closure_age : float
        The age up to which `rates` is used. Past it, rates are read from a closed life table.
    years : tuple or None
        The first and last year that the model has rates for, if these are not the fitted ones.
    intervals : tuple or None
        The starts and widths of the ages in its life tables, if these are not the fitted ones.
    from_response : bool
        Whether a covariate is computed from the observed rates. The likelihood of such a model
        cannot be compared with that of any other.
    own_estimator : bool
        Whether the formula names an estimator other than the minimum of the loss. The model is
        then a `HasOwnEstimator`, and `Estimate.method` has the estimator's name.
    """

    names: list[str]
    kinds: list[str]
    needs: list[str]
    mean_function: MeanFunction
    penalty: Penalty | None = None
    aggregation: AgeAggregation | None = None
    origin: float | None = None
    closure_age: float = np.inf
    years: tuple[float, float] | None = None
    intervals: tuple[Array, Array] | None = None
    from_response: bool = False
    own_estimator: bool = False

    @abstractmethod
    def __init__(
        self, formula: spec.Formula, cells: Cells, response: Response, options: Options
    ) -> None:
        """Compile a formula for the cells that its loss can use."""

    @staticmethod
    def requirements(formula: spec.Formula, options: Options) -> Requirements:
        """Return what a formula needs of the data, and refuse the options that do not apply."""
        if options.two_stage:
            raise MortlawError(
                "method='two-stage' applies only to a law with year(carriere). Leave out method=."
            )
        if options.tail == "law":
            raise MortlawError(
                "tail='law' applies only to a law. The life tables of other models are closed by "
                "Kannisto's law, so leave out tail=."
            )
        return Requirements(formula.columns)

    @abstractmethod
    def rates(
        self, theta: Array, columns: Columns, which: str, derivatives: bool = False
    ) -> tuple[Array, Jacobian | None]:
        """Return the rates of any rows (batch by row), and their Jacobian if it is asked for.

        `which` is the rate that was fitted; a model in continuous age also takes any of "qx", "mx"
        and "mu". The Jacobian is for a batch of one `theta`.
        """

    def search(self, objective: Objective, start: Array | None, maxiter: int) -> list[Estimate]:
        """Return an estimate for each table of the objective. `start` may be None."""
        tables = np.arange(len(objective))
        first_guess = np.zeros(len(self.names)) if start is None else start
        runs = minimise(objective, np.tile(first_guess, (len(tables), 1)), tables, maxiter)
        return [Estimate.from_runs(runs, row) for row in range(len(tables))]

    def transform_params(self, theta: Array) -> tuple[Array, Array | None]:
        """Return the parameters that users see, and their Jacobian unless they equal `theta`."""
        return theta, None

    def untransform_params(self, params: Array) -> Array:
        """Return the `theta` of some parameters; this inverts `transform_params`."""
        return np.array(params, float)

    def not_estimable(self, columns: Columns) -> Array:
        """Return a mask of the rows whose rate is not an estimable function of the parameters."""
        return np.zeros(len(columns["age"]), bool)

    def refine_curvature(self, theta: Array, curvature: Curvature) -> Curvature:
        """Add what only this kind of model knows about the identification of an estimate."""
        return curvature

    def terms(self) -> list[Term]:
        """Return the parameters, grouped by the term of the formula that they come from."""
        return [Term(name, [position]) for position, name in enumerate(self.names)]

    def tested(self) -> Array:
        """Return a mask of the parameters for which 0 is a sensible null, such as effects."""
        return np.equal(self.kinds, "real")


class Influence(NamedTuple):
    """The linear approximation of an estimator, from which its sandwich covariance follows.

    Attributes
    ----------
    slopes : ndarray
        The derivative of each estimate (row) in each cell's observed rate (column).
    prior : ndarray or float
        The covariance per unit of dispersion that comes from a prior, and not from the data.
    """

    slopes: Array
    prior: Array | float = 0.0


class HasOwnEstimator(ABC):
    """A model whose estimate may be something other than the minimum of its loss."""

    @abstractmethod
    def influence(self, objective: Objective) -> Influence:
        """Return how each cell of one table moves the estimate."""

    @abstractmethod
    def loss_minimum(self, objective: Objective) -> Estimate | None:
        """Return the minimum of the loss, from which the bootstrap simulates data.

        None means that it should simulate from the estimate itself.
        """


class HasObservedInformation(ABC):
    """A model whose observed information is a better guide than its expected information."""

    @abstractmethod
    def inverse_observed_information(
        self, objective: Objective, theta: Array, curvature: Curvature
    ) -> Array:
        """Return the inverse of the observed information, wherever that is positive definite."""
