"""A law's simulated futures."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from mortlaw._typing import Array, Covariates
from mortlaw.data.arrays import Columns, TableRows, constant_columns, describe
from mortlaw.design.variables import PINNED_YEAR
from mortlaw.errors import listing
from mortlaw.estimation.fit import Fit
from mortlaw.forecasting.options import ForecastOptions
from mortlaw.forecasting.paths import FD_STEP, Paths, estimation_errors, first_order, sampling_root
from mortlaw.forecasting.series import Series, Walk, period_walks
from mortlaw.models.law.compiled import CompiledLaw
from mortlaw.tables.lifetable.schedule import Schedule


class LawPaths(Paths):
    """A law's fitted curves, with a random walk for parameters that are free in each year."""

    def __init__(self, compiled: CompiledLaw, fit: Fit, plan: ForecastOptions) -> None:
        self.compiled, self.fit, self.plan, self.notes = compiled, fit, plan, []
        root = fit.covariance.given_weakly_identified.square_root()
        self.nudged = fit.theta + FD_STEP * estimation_errors(plan, root)
        # A parameter that jumps to and from a bound has no drift worth the name, so it stays put.
        rates, stepped = compiled.mean_function, compiled.stepped("year")
        loose = fit.covariance.no_standard_error | (
            rates.logged & (fit.covariance.unconditional.diagonal() > 1)
        )
        self.slots = [slot for slot in stepped if not loose[rates.anchors.slot == slot].any()]
        if still := [rates.profiles.links.slots[s].name for s in stepped if s not in self.slots]:
            self.notes.append(
                f"The last year's values are kept for {listing(still, 12)}, which some years "
                "leave at a bound or barely identify. Give those a time curve, as in '; constant "
                "~ year(linear)'."
            )
        self.stochastic = self.periodic = bool(self.slots)
        self.curve, self.tail = not self.slots, compiled.tail(fit)
        known = [self._own_years(group) for group in plan.groups]
        #: For each group, the year whose free parameters go on, and the walk of each.
        self.starts, self.walks = [years[-1] for years in known], list[list[Walk]]()
        if self.slots:
            root = sampling_root(fit, root)
            series = [
                s for group, years in enumerate(known) for s in self._series(group, years, root)
            ]
            walks = iter(period_walks(plan, series, self.notes))
            self.walks = [[next(walks) for _ in self.slots] for _ in plan.groups]
            self.starts = [own[0].start for own in self.walks]

    def _columns(self, group: Covariates, years: Array) -> Columns:
        """Return a group's rows in which only the parameters that are free each year move."""
        some = {name: values[0] for name, values in self.compiled.profiles.items()}  # age, cohort
        fixed = constant_columns(some | group | {"year": years[-1]}, len(years))
        return fixed | {PINNED_YEAR: years}

    def _own_years(self, group: Covariates) -> Array:
        """Return the fitted years in which the data give a group its parameters."""
        known = self.plan.known
        if not self.compiled.stepped("year"):
            return known
        return known[~self.compiled.not_estimable(self._columns(group, known))]

    def _links(self, theta: Array, group: int, years: Array) -> Array:
        """Return the link values (batch by slot by year) of the slots that are free each year."""
        columns = self._columns(self.plan.groups[group], years)
        design = self.compiled.parameters.at(columns, len(years)).start[:, self.slots]
        return (theta @ design.reshape(-1, theta.shape[1]).T).reshape(len(theta), len(years), -1).mT

    def _series(self, group: int, years: Array, root: Array) -> Iterator[Series]:
        """Yield a group's series, given a square root of the covariance of `theta`."""
        links = self._links(np.vstack([self.fit.theta, root]), group, years).swapaxes(0, 1)
        where = describe(self.plan.groups[group])
        for slot, each in zip(self.slots, links, strict=True):
            name = self.compiled.parameters.links.slots[slot].name
            yield Series(f"{name} ({where})" if where else name, years, each[0], each[1:])

    def _shift(self, theta: Array, group: int, year: Array, members: slice) -> Array | None:
        """Return how far the link values have walked from those of the group's last year."""
        if not self.slots:
            return None
        ends = self._links(theta, group, self.walks[group][0].ends).swapaxes(0, 1)
        pairs = zip(self.walks[group], ends, strict=True)
        change = np.stack([walk.change(each, year, members) for walk, each in pairs], axis=-1)
        shift = np.zeros((len(change), len(year), len(self.compiled.parameters.links.slots)))
        shift[..., self.slots] = change
        return shift

    def schedule(self, group: int, rows: TableRows) -> Schedule:
        """Return every path's rates for one table of a group."""
        law = partial(self._law, group)
        return self.tail.close(rows, law) if self.tail else law(rows)

    def _law(self, group: int, rows: TableRows) -> Schedule:
        year, theta, integrate = rows.columns["year"], self.fit.theta[None], self.compiled.integrate
        pinned = {PINNED_YEAR: np.minimum(year, self.starts[group])}
        rows = replace(rows, columns=rows.columns | pinned)
        year = year if np.ptp(year) else year[:1]
        paths = integrate(theta, rows, self._shift(theta, group, year, slice(None)), 4)
        nudged = integrate(self.nudged, rows, self._shift(self.nudged, group, year, slice(1)), 1)
        logs = np.log(np.maximum(nudged.cum_hazard, 1e-300)).reshape(len(self.nudged), -1)
        errors = np.exp(first_order(logs)).reshape(nudged.cum_hazard.shape)
        if len(paths.cum_hazard) < len(
            errors
        ):  # with no random walk, every path starts as the first
            repeats = len(self.nudged), 1
            paths = replace(
                paths,
                cum_hazard=np.tile(paths.cum_hazard, repeats),
                lived=np.tile(paths.lived, repeats),
            )
        return paths.scaled(errors)
