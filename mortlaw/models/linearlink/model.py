"""How Linear-Link answers the `Specification` protocol, and what else it offers."""

import numpy as np
import pandas as pd

from mortlaw._typing import Array
from mortlaw.errors import MortlawError
from mortlaw.estimation.curvature import invert
from mortlaw.estimation.fit import Fit
from mortlaw.estimation.objective import Objective
from mortlaw.estimation.specification import Estimate, Influence
from mortlaw.forecasting.options import ForecastOptions
from mortlaw.forecasting.paths import Paths
from mortlaw.models.linearlink.compiled import CompiledLinearLink
from mortlaw.models.linearlink.paths import LinearLinkPaths
from mortlaw.models.predictor.rates import SurfaceRates
from mortlaw.models.predictor.search import pull_of, search_surface
from mortlaw.reporting.description import Description
from mortlaw.tables.lifetable.table import LifeTable


class LinearLinkModel(CompiledLinearLink):
    """A surface on each year's life expectancy; its notes and its plot are a surface's."""

    def _special(self, objective: Objective, maxiter: int) -> tuple[Estimate, Influence]:
        return linear_link(self, objective, maxiter)

    def describe(self) -> Description:
        """Add the paper's names to the equation."""
        description = super().describe()
        description.equation.insert(
            1,
            f"log_e is each year's log life expectancy at age {self.ages[self.at]:g}; the three "
            "series are the paper's beta, nu and k.",
        )
        return description

    def paths(self, fit: Fit, plan: ForecastOptions) -> Paths:
        """Follow a path of life expectancy."""
        return LinearLinkPaths(self, fit, plan)

    def table(self, theta: Array, expectancy: float, notes: list[str]) -> LifeTable:
        """Return the table with a given life expectancy."""
        if not expectancy > 0:
            raise MortlawError("expectancy= takes a positive number of years.")
        low, high = self.expectancy.min(), self.expectancy.max()
        if not low <= expectancy <= high:
            beyond = f"The fitted life expectancies run from {low:.4g} to {high:.4g} only."
            notes = [beyond, *notes]
        return self.matching(theta, np.array([expectancy], float))[1].whole().noting(*notes).table()

    def correlations(self) -> pd.DataFrame:
        """Return each age's correlations over the years between log rates and log e."""
        log_e, ages = pd.Series(np.log(self.expectancy)), pd.Index(self.ages, name="age")
        columns = {}
        for which in ("mx", "qx", "dx"):
            values = pd.DataFrame(self.observed.read(which, self.ages, self.widths), columns=ages)
            logs = np.log(values.where(values > 0))
            columns[which] = logs.loc[:, logs.nunique() > 2].corrwith(log_e)
        return pd.DataFrame(columns)


def linear_link(
    compiled: CompiledLinearLink, objective: Objective[SurfaceRates], maxiter: int
) -> tuple[Estimate, Influence]:
    """Fit beta and nu, smooth them if asked, make nu non-negative, and solve for k."""
    runs = search_surface(compiled, objective, maxiter)
    information = objective(runs.theta, runs.table)[2][0]
    normalized_cov = invert(information, compiled.mean_function.constraints)
    change, notes = np.eye(len(normalized_cov)), []

    if smoothness := float(compiled.options.get("smooth", 0)):
        if smoothness < 0:
            raise MortlawError("smooth= takes a positive number, such as 10; more is smoother.")
        # Whittaker's method; age 0 is unlike its neighbours, so it is left as it is.
        differences = np.diff(np.eye(len(compiled.ages)), 2, axis=0)[int(compiled.ages[0] == 0) :]
        penalty = smoothness * differences.T @ differences
        smoother = np.linalg.inv(np.eye(len(penalty)) + penalty)
        change[compiled.beta, compiled.beta] = change[compiled.nu, compiled.nu] = smoother
        notes.append(f"beta and nu are smoothed over age, with smoothness {smoothness:g}.")
    theta = change @ runs.theta[0]

    nu = theta[compiled.nu]
    if (lowest := nu.min()) < 0:
        total = (nu - lowest).sum()
        notes.append(
            f"nu was negative at some ages (down to {lowest:.3g} at age "
            f"{compiled.ages[nu.argmin()]:g}), so it is shifted up to a minimum of 0 and rescaled."
        )
        theta[compiled.nu] = (nu - lowest) / total
        change[compiled.nu] /= total
    theta[compiled.k] = compiled.matching(theta, compiled.expectancy)[0]
    notes.append(
        "k is solved anew so that each year's table has its observed life expectancy. Standard "
        "errors are those of the fit before that step, and take life expectancy as known."
    )
    influence = Influence(change @ normalized_cov @ pull_of(objective, runs.theta[0]))
    normalized_cov = change @ normalized_cov @ change.T
    settled = bool(runs.settled[0])
    estimate = Estimate(
        theta, settled, runs.iterations, "Linear-Link", normalized_cov, notes=tuple(notes)
    )
    return estimate, influence
