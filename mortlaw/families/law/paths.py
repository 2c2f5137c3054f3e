"""A law's simulated futures."""

from dataclasses import replace

import numpy as np

from mortlaw._typing import Array, Covariates
from mortlaw.data.arrays import TableRows, constant_columns
from mortlaw.design.variables import PINNED_YEAR
from mortlaw.errors import listing
from mortlaw.estimation import Fit, Paths, Plan
from mortlaw.families.law.compiled import CompiledLaw
from mortlaw.forecasting.series import line, period_paths
from mortlaw.forecasting.uncertainty import NUDGE, estimation_errors, first_order
from mortlaw.tables.schedule import Schedule


class LawPaths(Paths):
    """A law's fitted curves, with a random walk for parameters that are free in each year."""

    def __init__(self, compiled: CompiledLaw, fit: Fit, plan: Plan) -> None:
        self.compiled, self.fit, self.plan, self.notes = compiled, fit, plan, []
        self.nudged = fit.theta + NUDGE * estimation_errors(plan, fit.firm_covariance)
        # A parameter that jumps to and from a bound has no drift worth the name, so it stays put.
        rates, stepped = compiled.on_cells, compiled.stepped("year")
        loose = fit.held | (rates.logged & (fit.rate_covariance.diagonal() > 1))
        self.slots = [slot for slot in stepped if not loose[rates.anchors.slot == slot].any()]
        if still := [rates.profiles.links.slots[s].name for s in stepped if s not in self.slots]:
            self.notes.append(
                f"The last year's values are kept for {listing(still, 12)}, which some years "
                "leave at a bound or barely identify. Give those a time curve, as in '; constant "
                "~ year(linear)'."
            )
        self.stochastic = bool(self.slots)
        if self.slots:
            series = np.concatenate([self._links(fit.theta[None], g)[0] for g in plan.groups])
            walks = period_paths(plan, series, plan.known, self.notes)
            self.walks = walks.reshape(len(walks), len(plan.groups), len(self.slots), -1)

    def _links(self, theta: Array, group: Covariates) -> Array:
        """Return the link values (batch by slot by year) of the slots that are free each year."""
        known = self.plan.known
        columns = constant_columns(group | {"year": known[-1]}, len(known)) | {PINNED_YEAR: known}
        design = self.compiled.parameters.at(columns, len(known)).start[:, self.slots]
        return (theta @ design.reshape(-1, theta.shape[1]).T).reshape(len(theta), len(known), -1).mT

    def _shift(self, theta: Array, group: int, year: Array, members: slice) -> Array | None:
        """Return how far the link values have walked from the last fitted year's."""
        if not self.slots:
            return None
        known, links = self.plan.known, self._links(theta, self.plan.groups[group])
        walked = self.walks[members, group][..., np.searchsorted(self.plan.future, year)]
        change = line(links, known, year) - links[..., -1:] + walked
        shift = np.zeros((len(change), len(year), len(self.compiled.parameters.links.slots)))
        shift[..., self.slots] = (change * (year > known[-1])).mT
        return shift

    def schedule(self, group: int, rows: TableRows) -> Schedule:
        """Return every path's rates for one table of a group."""
        year, theta, integrate = rows.columns["year"], self.fit.theta[None], self.compiled.integrate
        pinned = {PINNED_YEAR: np.minimum(year, self.plan.known[-1])}
        rows = replace(rows, columns=rows.columns | pinned)
        year = year if np.ptp(year) else year[:1]
        paths = integrate(theta, rows, self._shift(theta, group, year, slice(None)), 4)
        nudged = integrate(self.nudged, rows, self._shift(self.nudged, group, year, slice(1)), 1)
        return paths.scaled(np.exp(first_order(np.log(np.maximum(nudged.hazard, 1e-300)))))
