"""Linear-Link's futures: a table for each simulated or given life expectancy."""

import numpy as np

from mortlaw.data.arrays import TableRows
from mortlaw.errors import MortlawError
from mortlaw.estimation.batches import fit_problem
from mortlaw.estimation.fit import Fit
from mortlaw.estimation.problem import build
from mortlaw.forecasting.options import ForecastOptions
from mortlaw.forecasting.paths import Paths, estimation_errors, model_paths
from mortlaw.formula.presets import parse
from mortlaw.models.linearlink.compiled import CompiledLinearLink
from mortlaw.models.predictor.model import PredictorModel
from mortlaw.tables.lifetable.schedule import Schedule


class LinearLinkPaths(Paths):
    """Life expectancy comes from Lee-Carter, unless the plan has a path for it."""

    def __init__(self, compiled: CompiledLinearLink, fit: Fit, plan: ForecastOptions) -> None:
        self.compiled, self.fit, self.plan = compiled, fit, plan
        errors = estimation_errors(plan, fit.covariance.given_weakly_identified.square_root())
        self.theta = fit.theta + errors * ~compiled.deathless  # those have no finite estimate
        self.stochastic = self.periodic = plan.expectancy is None
        self.notes = ["Life expectancy follows the path that was given, with no error."]
        if self.stochastic:
            problem = build(
                PredictorModel, parse("leecarter"), fit.problem.source, fit.problem.options
            )
            self.driver = model_paths(fit_problem(problem, fit.cov_options), plan)
            self.notes = ["Life expectancy is simulated from Lee-Carter.", *self.driver.notes]

    def _year(self, year: float) -> Schedule:
        compiled, given = self.compiled, self.plan.expectancy
        age, width = compiled.ages, compiled.widths
        rows = TableRows(age, width, {"age": age, "width": width, "year": np.full(len(age), year)})
        if year <= self.plan.known[-1]:
            return compiled.schedule(self.fit, self.theta[:1], rows)
        if given is None:
            target = compiled.expectancy_of(self.driver.schedule(0, rows))
        elif year in given:
            target = np.full(len(self.theta), given[year])
        else:
            raise MortlawError(f"expectancy= has no value for {year:g}. Give one for every year.")
        return compiled.matching(self.theta, target, nearest=given is None)[1]

    def schedule(self, group: int, rows: TableRows) -> Schedule:
        """Return every path's rates for one table."""
        mx, years = np.empty((len(self.theta), len(rows.age))), rows.columns["year"]
        place = np.searchsorted(self.compiled.ages, rows.age)
        notes: list[str] = []
        for year in np.unique(years):
            mx[:, years == year] = (tables := self._year(year)).mx[:, place[years == year]]
            notes += tables.notes
        return Schedule.of_rates(rows.age, rows.width, mx, self.compiled.omega).noting(*notes)
