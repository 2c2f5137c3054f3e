"""The seam between the kinds of model and everything else."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

import numpy as np

from mortlaw._typing import Array
from mortlaw.data.arrays import Columns, TableRows
from mortlaw.data.cells import Cells
from mortlaw.design.smooths import Penalty
from mortlaw.design.terms import Term
from mortlaw.errors import MortlawError
from mortlaw.estimation.age_aggregation import AgeAggregation
from mortlaw.estimation.answers import (
    Description,
    Estimate,
    ForecastOptions,
    Influence,
    ModelNotes,
    PlotOptions,
    Requirements,
)
from mortlaw.estimation.curvature import Curvature
from mortlaw.estimation.mean_function import Jacobian, MeanFunction
from mortlaw.estimation.objective import Objective
from mortlaw.estimation.optimiser import minimise
from mortlaw.estimation.response import Response
from mortlaw.formula import spec
from mortlaw.tables.actuarial.standard import Standard
from mortlaw.tables.lifetable.schedule import Schedule
from mortlaw.tables.rates.conventions import force_of

if TYPE_CHECKING:
    from mortlaw.estimation.fit import Fit


@dataclass(frozen=True)
class Options:
    """What a model is, beside its formula and its data.

    Attributes
    ----------
    omega : float
        The limiting age; 0 until the data have chosen it.
    tail : str or None
        How the rates go on past the fitted ages; None leaves it to the family.
    centred : bool
        Whether covariates that are never 0 are measured from a row of the data.
    version : int
        1 for a fit that was saved in that version, and keeps the meaning that its formula had.
    standard : Standard, optional
        The table that the rates are relative to.
    by : tuple of str
        What lives are cut or tabulated by, beside the formula's own columns.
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


class Paths(Protocol):
    """Simulated futures. The first member of every batch is the central one.

    Attributes
    ----------
    fit : Fit
        The fit that they carry on.
    stochastic : bool
        Whether they have future shocks.
    periodic, curve : bool
        Whether they carry on series over the years; and whether they only follow a fitted curve.
    given : str
        What the error in the parameters is conditional on, if anything.
    """

    fit: Fit
    stochastic: bool
    notes: list[str]
    periodic: bool = False
    curve: bool = False
    given: str = ""

    def schedule(self, group: int, rows: TableRows) -> Schedule:
        """Return every path's rates for one table of a group."""


class Specification(Protocol):
    """One kind of model, compiled for the cells that it is fitted on.

    A subclass sets `names`, `kinds`, `needs` and `mean_function`, and defines `rates`. The rest has
    defaults.

    Attributes
    ----------
    names, kinds : list of str
        Each parameter's name, and its domain: "real", "positive" or "weight".
    needs : list of str
        The columns that a prediction needs.
    on_cells : CellRates
        What the optimiser works on.
    origin : float or None
        The age from which a model in continuous age counts survival. None is a model that has one
        rate for each fitted interval.
    reach : float
        The age up to which `rates` holds; past it, rates are read off a `schedule`.
    years : tuple or None
        The first and last year that it gives rates for, if not the fitted ones.
    intervals : tuple or None
        The starts and widths of its life tables, if they go on past the fitted ones.
    from_response : bool
        Whether a covariate comes from the rates, so that the likelihood compares with no other.
    own_estimator : bool
        Whether the formula names an estimator other than the minimum of the loss.
    pooling : Pooling or None
        The single ages within the cells, where a smooth gives each its own rate.
    penalty : Penalty or None
        That of its smooths.
    plots : tuple of str
        The kind of its default plot, and of the plot of its parameters.
    """

    names: list[str]
    kinds: list[str]
    needs: list[str]
    mean_function: MeanFunction
    origin: float | None = None
    reach: float = np.inf
    years: tuple[float, float] | None = None
    intervals: tuple[Array, Array] | None = None
    from_response: bool = False
    own_estimator: bool = False
    penalty: Penalty | None = None
    aggregation: AgeAggregation | None = None
    plots: tuple[str, str] = ("fit", "")

    def __init__(
        self, formula: spec.Formula, cells: Cells, response: Response, options: Options
    ) -> None: ...

    @staticmethod
    def requirements(formula: spec.Formula, options: Options) -> Requirements:
        """Say what a formula needs of the data, and refuse the options that do not apply."""
        if options.two_stage:
            raise MortlawError("method='two-stage' is for a law with year(carriere).")
        if options.tail == "law":
            raise MortlawError("tail='law' is for a law. Other models go on by Kannisto's.")
        return Requirements(formula.columns)

    def rates(
        self, theta: Array, columns: Columns, which: str, derivatives: bool = False
    ) -> tuple[Array, Jacobian | None]:
        """Return a rate for each row (last axis), and its derivatives for a batch of one.

        `which` is the rate that was fitted; in continuous age, any of "qx", "mx" and "mu".
        """

    def mean_on_spells(self, spells: Cells) -> MeanFunction:
        """Return the mean force of mortality in spells of lives, if it is in continuous age."""
        raise MortlawError("This model has one rate for each interval, and none for a spell.")

    def schedule(self, fit: Fit, theta: Array, rows: TableRows) -> Schedule:
        """Return some life tables for each member of a batch, member after member."""
        quantity = fit.problem.response.quantity
        rates = self.rates(theta, rows.columns, quantity)[0].reshape(-1, len(rows.age))
        force = force_of(rates, quantity, rows.width)
        return Schedule.of_rates(rows.age, rows.width, force, fit.problem.options.omega, quantity)

    def not_estimable(self, columns: Columns) -> Array:
        """Mark the rows whose rate the data leave open, though each of their levels was fitted."""
        return np.zeros(len(columns["age"]), bool)

    def transform_params(self, theta: Array) -> tuple[Array, Array | None]:
        """Return the parameters that users see, and their derivatives unless they are `theta`."""
        return theta, None

    def untransform_params(self, params: Array) -> Array:
        """Invert `transform_params`."""
        return np.array(params, float)

    def search(self, objective: Objective, start: Array | None, maxiter: int) -> list[Estimate]:
        """Return an estimate for each table, from `start` or else with no start."""
        tables, first = np.arange(len(objective)), np.zeros(len(self.names))
        starts = np.tile(first if start is None else start, (len(tables), 1))
        runs = minimise(objective, starts, tables, maxiter)
        return [Estimate.of(runs, row) for row in range(len(tables))]

    def revise(self, fit: Fit, maxiter: int) -> Fit:
        """Return a fit, or a better way to state the same model."""
        return fit

    def maximum(self, fit: Fit) -> Fit:
        """Return the fit that new data are drawn from, so that refits centre on the estimate."""
        return fit

    def influence(self, fit: Fit) -> Influence:
        """Say how each cell moves an estimate that does not minimise the loss."""
        raise MortlawError(f"A {fit.estimate.method} fit has no robust errors. Drop cov_type=.")

    def examine(self, fit: Fit, curvature: Curvature) -> Curvature:
        """Add what the family knows of an estimate to what the shape of its loss shows."""
        return curvature

    def inverse_information(self, fit: Fit) -> Array:
        """Return the covariance of `theta` per unit of dispersion."""
        return fit.curvature.inverse

    def describe(self) -> Description:
        """Return the equation and the parameters."""
        return Description([], [[name, ""] for name in self.names])

    def review(self, fit: Fit) -> ModelNotes:
        """Return the notes that are the family's own."""
        return ModelNotes()

    def derived(self, fit: Fit) -> Iterable[tuple[str, float, float, str]]:
        """Return the name, value, standard error and domain of what follows from the parameters."""
        return ()

    def terms(self) -> list[Term]:
        """Return the parameters, grouped by the term of the formula that they come from."""
        return [Term(name, [at]) for at, name in enumerate(self.names)]

    def tested(self) -> Array:
        """Mark the parameters for which 0 is a sensible null: effects, and not baselines."""
        return np.equal(self.kinds, "real")

    def general_position(self, fit: Fit) -> Array:
        """Return a `theta` near the estimate at which no term vanishes by chance."""
        return fit.theta

    def translate(self, smaller: Specification, theta: Array) -> Iterable[Array]:
        """Return starts at which this model may have the rates of a smaller one."""
        return ()

    def with_short_search(self, smaller: Specification) -> Specification | None:
        """Return this model with a shorter search, if one is enough to test it against another."""
        return None

    def paths(self, fit: Fit, plan: ForecastOptions) -> Paths:
        """Simulate the future."""
        raise MortlawError(f"{fit.problem.formula.text!r} gives no forecast.")

    def shares(self, fit: Fit, cells: Array) -> dict[str, Array]:
        """Return each component's share of the deaths in the cells of one table."""
        return {}

    def plot(self, fit: Fit, view: PlotOptions) -> Array:
        """Draw the parameters."""
        raise MortlawError(f"{fit.problem.formula.text!r} has no plot of its parameters.")
