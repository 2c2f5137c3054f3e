"""The Linear-Link model, ln m(x, t) = beta(x) ln e(t) + nu(x) k(t).

It is a predictor whose covariate e(t) is each year's own life expectancy at some age theta. After
beta and nu are fitted, k(t) is solved for so that each year's table has that life expectancy. So
the model turns any life expectancy, observed or forecast, into a full table.
"""

import numpy as np
import pandas as pd

from mortlaw._typing import Array
from mortlaw.data.arrays import Columns, TableRows, python_scalar
from mortlaw.data.cells import Cells
from mortlaw.errors import DataError, MortlawError, listing
from mortlaw.estimation.batches import fit_problem
from mortlaw.estimation.curvature import invert
from mortlaw.estimation.fit import Fit
from mortlaw.estimation.objective import Objective
from mortlaw.estimation.problem import build
from mortlaw.estimation.response import Requirements, Response
from mortlaw.estimation.specification import Estimate, Influence, Options
from mortlaw.forecasting.options import ForecastOptions
from mortlaw.forecasting.paths import Paths, estimation_errors, model_paths
from mortlaw.formula import spec
from mortlaw.formula.presets import parse
from mortlaw.models.predictor.constraints import Constraint, ConstraintKind
from mortlaw.models.predictor.estimators import weighted_jacobian
from mortlaw.models.predictor.model import PredictorModel
from mortlaw.models.predictor.search import PredictorSearch
from mortlaw.notes import Note
from mortlaw.reporting.description import Description
from mortlaw.tables.lifetable.schedule import Schedule
from mortlaw.tables.lifetable.table import LifeTable
from mortlaw.tables.rates.conventions import as_force

#: The name under which the model's formula reads the log of each year's life expectancy.
_COVARIATE = "log_e"
#: The most by which k may move a log rate.
_LARGEST_LOG_SHIFT = 30


class LinearLinkModel(PredictorModel):
    """A predictor whose covariate is each year's own life expectancy.

    Attributes
    ----------
    periods, expectancy : ndarray
        The fitted years, and the observed life expectancy of each at age theta.
    observed : Schedule
        The observed table of each year, with NaN where a cell is missing.
    beta, nu, k : slice
        The positions of the three series among the parameters.
    """

    from_response = True

    def __init__(
        self, formula: spec.Formula, cells: Cells, response: Response, options: Options
    ) -> None:
        assert isinstance(formula.model, spec.Predictor)
        if formula.effects.terms or formula.clauses or set(cells.keys) - {"year"}:
            raise formula.model.place.error(
                "linearlink fits one population and takes no covariates. Select one population "
                "with data.query(...), or fit each with fit_many()."
            )
        self.periods, year_of_cell = np.unique(np.asarray(cells["year"]), return_inverse=True)
        self.ages, first, age_of_cell = np.unique(cells.age, return_index=True, return_inverse=True)
        self.widths, self.omega = cells.width[first], options.omega
        start_age = {o.name: o.value for o in formula.model.options}.get("theta", self.ages[0])
        if start_age not in self.ages:
            raise formula.model.place.error(
                f"theta={start_age} is not the start of a fitted age interval. Choose one of "
                f"{listing(map(python_scalar, self.ages))}."
            )
        self._start_position = int(np.searchsorted(self.ages, start_age))

        force = np.full((len(self.periods), len(self.ages)), np.nan)
        force[year_of_cell, age_of_cell] = as_force(
            response.observed, response.quantity, cells.width
        )
        # Saved fits of version 1 took the force that q gives as the central rate.
        quantity = "mx" if options.version == 1 else response.quantity
        self.observed = Schedule.from_rates(self.ages, self.widths, force, self.omega, quantity)
        self.expectancy = self._observed_expectancy()

        cells = cells.assign(**{_COVARIATE: np.log(self.expectancy)[year_of_cell]})
        super().__init__(formula, cells, response, options)
        self.needs = ["age", "year"]
        self.beta, self.nu, self.k = (slice(b.elements[0], b.elements[-1] + 1) for b in self.blocks)

    @staticmethod
    def requirements(formula: spec.Formula, options: Options) -> Requirements:
        """Ask for whole tables, and not for the covariate that the model computes itself."""
        requirements = PredictorModel.requirements(formula, options)
        if options.standard:
            raise MortlawError(
                "linearlink models the rates themselves, not their ratio to a standard table. "
                "Leave out standard=."
            )
        if options.clip:
            raise MortlawError(
                "linearlink needs each year's whole table, and has no cohort effects. Leave out "
                "clip=."
            )
        del requirements.columns[_COVARIATE]
        return requirements

    def table_expectancies(self, schedule: Schedule) -> Array:
        """Return each table's life expectancy at age theta."""
        return schedule.to_end_of_life().read("ex", self.ages[[self._start_position]], np.zeros(1))[
            ..., 0
        ]

    def _observed_expectancy(self) -> Array:
        """Return each year's life expectancy, closing a table where its oldest ages are missing."""
        age, width, start = self.ages, self.widths, self._start_position
        expectancy = np.empty(len(self.periods))
        for index, mx in enumerate(self.observed.mx):
            usable = np.isfinite(mx) & (np.isfinite(width) | (mx > 0)) | (age < age[start])
            end = len(age) if usable.all() else int(usable.argmin())
            if end < len(age) and (age[end] < 90 or end < start + 2):
                raise DataError(
                    f"linearlink needs each year's life expectancy, but age {age[end]:g} is "
                    f"missing in {python_scalar(self.periods[index])}. Leave that year out with "
                    "years=, or fill in the missing rate."
                )
            table = Schedule.from_rates(age[:end], width[:end], mx[:end], self.omega)
            expectancy[index] = self.table_expectancies(table)
        return expectancy

    def _preferred_constraints(self) -> list[Constraint]:
        """Return the paper's constraints: nu sums to 1, and k is orthogonal to ln e."""
        _, nu, k = self.blocks
        rows = np.zeros((2, self.matrix.size))
        rows[0, nu.elements], rows[1, k.elements] = 1, np.log(self.expectancy)
        on_k = f"sum of {k.name} times ln e = 0, before matching e"
        return [
            Constraint(ConstraintKind.SCALE, f"sum of {nu.name} = 1", rows[0], 1.0),
            Constraint(ConstraintKind.LEVEL, on_k, rows[1]),
        ]

    def with_derived_columns(self, columns: Columns) -> Columns:
        """Add the log of each row's year's life expectancy."""
        year = self.blocks[2].axis
        assert year
        return columns | {_COVARIATE: np.log(self.expectancy)[year.codes(columns)]}

    def run_own_estimator(self, objective: Objective, maxiter: int) -> tuple[Estimate, Influence]:
        """Fit beta and nu, smooth them if asked, make nu non-negative, and solve for k."""
        runs = PredictorSearch(self, objective, maxiter).from_scratch()
        information = objective(runs.theta, runs.table)[2][0]
        normalized_cov = invert(information, self.mean_function.constraints)
        # The Jacobian of the adjustments that follow, which carries the covariance through them.
        adjustment, notes = self._smoother()
        theta = adjustment @ runs.theta[0]

        nu = theta[self.nu]
        if (lowest := nu.min()) < 0:
            text = (
                "The loadings nu, which spread a change in mortality over the ages, were negative "
                f"at some ages (down to {lowest:.3g} at age {self.ages[nu.argmin()]:g}). As the "
                "Linear-Link method prescribes, they are shifted up to a minimum of 0, and "
                "rescaled to sum to 1. Nothing needs to be done."
            )
            notes.append(Note("linear_link_shifted", text))
            total = (nu - lowest).sum()
            theta[self.nu] = (nu - lowest) / total
            adjustment[self.nu] /= total
        theta[self.k] = self.match_expectancy(theta, self.expectancy)[0]
        text = (
            "After the fit, the index k is solved for so that each year's table has its observed "
            "life expectancy. The standard errors are those from before that step, and treat life "
            "expectancy as known."
        )
        notes.append(Note("linear_link_matched", text))

        estimate = Estimate(
            theta,
            bool(runs.met_stopping_rule[0]),
            runs.iterations,
            method="Linear-Link",
            normalized_cov=adjustment @ normalized_cov @ adjustment.T,
            notes=tuple(notes),
        )
        slopes = adjustment @ normalized_cov @ weighted_jacobian(objective, runs.theta[0])
        return estimate, Influence(slopes)

    def _smoother(self) -> tuple[Array, list[str]]:
        """Return the matrix that applies `smooth=` to beta and nu by Whittaker's method."""
        matrix, smoothness = np.eye(len(self.names)), float(self.options.get("smooth", 0))
        if smoothness < 0:
            raise MortlawError("smooth= must be a positive number, such as 10; more is smoother.")
        if not smoothness:
            return matrix, []
        differences = np.diff(np.eye(len(self.ages)), 2, axis=0)
        if self.ages[0] == 0:  # age 0 is unlike its neighbours, so it is left as it is
            differences = differences[1:]
        penalty = smoothness * differences.T @ differences
        smoother = np.linalg.inv(np.eye(len(penalty)) + penalty)
        matrix[self.beta, self.beta] = matrix[self.nu, self.nu] = smoother
        text = (
            "The series beta and nu are smoothed over age by Whittaker's method, with a smoothing "
            f"parameter of {smoothness:g}."
        )
        return matrix, [Note("linear_link_smoothed", text)]

    def match_expectancy(
        self, theta: Array, expectancy: Array, nearest: bool = False
    ) -> tuple[Array, Schedule]:
        """Return the k that gives each life expectancy, and the tables at those k.

        A life expectancy that no k gives is refused, or with `nearest` gets the nearest table.
        """
        base, nu = theta[..., self.beta] * np.log(expectancy)[:, None], theta[..., self.nu]

        def tables(k: Array) -> Schedule:
            return self.schedule_from(base + nu * k[:, None], self.ages, self.widths)

        def excess(k: Array) -> Array:
            return self.table_expectancies(tables(k)) - expectancy

        # First the secant method, in steps that change no rate by more than a factor of e.
        longest_step = 1 / np.abs(nu).max(axis=-1)
        last_k = np.zeros(len(expectancy))
        k = last_k + 0.01 * longest_step
        last_gap, gap = excess(last_k), excess(k)
        for _ in range(60):
            moving = (np.abs(gap) > 1e-9) & (gap != last_gap)
            if not moving.any():
                break
            step = np.divide(gap * (k - last_k), gap - last_gap, out=np.zeros_like(k), where=moving)
            last_k, last_gap = k, gap
            k = k - np.clip(step, -longest_step, longest_step)
            gap = excess(k)

        # Then bisection where that failed, since life expectancy falls as k rises.
        limit = np.broadcast_to(_LARGEST_LOG_SHIFT * longest_step, k.shape)
        missed = ~(np.abs(gap) < 1e-6) | (np.abs(k) > limit)
        if missed.any():
            low, high = -limit, limit
            for _ in range(50):
                middle = (low + high) / 2
                too_long = excess(middle) > 0
                low, high = np.where(too_long, middle, low), np.where(too_long, high, middle)
            k = np.where(missed, low, k)
            missed = ~(np.abs(excess(k)) < 1e-6)

        if not missed.any():
            return k, tables(k)
        if not nearest:
            raise DataError(
                "No Linear-Link table has a life expectancy of "
                f"{expectancy[missed.argmax()]:.4g}. Choose a value nearer those of the fitted "
                f"years, which run from {self.expectancy.min():.4g} to {self.expectancy.max():.4g}."
            )
        text = (
            "Some simulated paths reach a life expectancy that no Linear-Link table has. They are "
            "given the nearest table, so the intervals may be too narrow."
        )
        return k, tables(k).with_notes(Note("expectancy_not_attainable", text))

    def describe(self) -> Description:
        """Return the predictor's description, with the paper's names for its series."""
        description = super().describe()
        description.equation.insert(
            1,
            f"log_e is each year's log life expectancy at age {self.ages[self._start_position]:g}; "
            "the three series are the paper's beta, nu and k.",
        )
        return description

    def paths(self, fit: Fit, options: ForecastOptions) -> Paths:
        """Simulate the tables that follow a path of life expectancy."""
        return LinearLinkPaths(self, fit, options)

    def table(self, theta: Array, expectancy: float, notes: list[str]) -> LifeTable:
        """Return the life table that has a given life expectancy, with some notes."""
        if not expectancy > 0:
            raise MortlawError("expectancy= must be a positive number of years.")
        low, high = self.expectancy.min(), self.expectancy.max()
        if not low <= expectancy <= high:
            text = (
                f"The life expectancies of the fitted years run only from {low:.4g} to {high:.4g}, "
                "so this table is an extrapolation."
            )
            notes = [Note("expectancy_extrapolated", text), *notes]
        schedule = self.match_expectancy(theta, np.array([expectancy], float))[1]
        return schedule.to_end_of_life().with_notes(*notes).table()

    def correlations(self) -> pd.DataFrame:
        """Return, for each age, the correlation over the years of ln m, ln q and ln d with ln e."""
        log_expectancy, ages = pd.Series(np.log(self.expectancy)), pd.Index(self.ages, name="age")
        columns = {}
        for which in ("mx", "qx", "dx"):
            values = pd.DataFrame(self.observed.read(which, self.ages, self.widths), columns=ages)
            logs = np.log(values.where(values > 0))
            columns[which] = logs.loc[:, logs.nunique() > 2].corrwith(log_expectancy)
        return pd.DataFrame(columns)


class LinearLinkPaths(Paths):
    """A table for each future life expectancy: the user's, or else simulated from Lee-Carter."""

    def __init__(self, model: LinearLinkModel, fit: Fit, options: ForecastOptions) -> None:
        self.model, self.fit, self.options = model, fit, options
        errors = estimation_errors(options, fit.covariance.given_weakly_identified.square_root())
        # A coefficient whose cells have no deaths has no finite estimate to draw around.
        self.theta = fit.theta + errors * ~model.without_deaths
        self.stochastic = self.periodic = options.expectancy is None
        if options.expectancy is not None:
            text = "Life expectancy follows the path that was given, which is treated as certain."
            self.notes = [Note("expectancy_given", text)]
            return
        problem = build(PredictorModel, parse("leecarter"), fit.problem.source, fit.problem.options)
        self._lee_carter = model_paths(fit_problem(problem, fit.cov_options), options)
        text = "Future life expectancy is simulated from a Lee-Carter model of the same data."
        self.notes = [Note("expectancy_simulated", text), *self._lee_carter.notes]

    def _period_tables(self, year: float) -> Schedule:
        """Return every path's table for one year."""
        model, given = self.model, self.options.expectancy
        age, width = model.ages, model.widths
        rows = TableRows(age, width, {"age": age, "width": width, "year": np.full(len(age), year)})
        if year <= self.options.fitted_years[-1]:
            return model.schedule(self.fit, self.theta[:1], rows)
        if given is None:
            expectancy = model.table_expectancies(self._lee_carter.schedule(0, rows))
        elif year in given:
            expectancy = np.full(len(self.theta), given[year])
        else:
            raise MortlawError(f"expectancy= has no value for {year:g}. Give one for every year.")
        return model.match_expectancy(self.theta, expectancy, nearest=given is None)[1]

    def schedule(self, group: int, rows: TableRows) -> Schedule:
        """Return every path's rates for one period or cohort table."""
        mx, years = np.empty((len(self.theta), len(rows.age))), rows.columns["year"]
        position = np.searchsorted(self.model.ages, rows.age)
        notes: list[str] = []
        for year in np.unique(years):
            tables, in_year = self._period_tables(year), years == year
            mx[:, in_year] = tables.mx[:, position[in_year]]
            notes += tables.notes
        return Schedule.from_rates(rows.age, rows.width, mx, self.model.omega).with_notes(*notes)
