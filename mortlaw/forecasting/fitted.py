"""A fit as the source of a forecast."""

import numpy as np
import pandas as pd

from mortlaw._typing import Array, Covariates
from mortlaw.data.arrays import TableRows, distinct_intervals, take_rows
from mortlaw.data.selection import with_time
from mortlaw.errors import MortlawError, check_choice, counted
from mortlaw.estimation import Fit, Plan
from mortlaw.inference.notes import on_errors, on_rates
from mortlaw.inference.prediction import predict
from mortlaw.plots.canvas import matching
from mortlaw.tables.conventions import force_of
from mortlaw.tables.schedule import Schedule


class FitSource:
    """A family's paths, moved to jump off from the observed rates if that is asked."""

    def __init__(self, fit: Fit, plan: Plan, jump_off: str) -> None:
        check_choice("jump_off", jump_off, ("fitted", "observed"))
        self.paths, self.plan = fit.family.paths(fit, plan), plan
        self.fit, self.title = self.paths.fit, fit.setup.formula.text
        self.cells = with_time(fit.setup.cells, {"year"})
        own = dict.fromkeys(self.paths.notes)
        self.doubts = [*self.fit.review.doubts, *on_rates(self.fit)]
        self.notes = [self._includes(), *own, *self.doubts]
        if not self.paths.stochastic:  # the parameters' errors are then all that there is
            self.notes += on_errors(self.fit)
        self.ratios = self._jump_off() if jump_off == "observed" else None

    def _includes(self) -> str:
        paths, held = self.paths, self.fit.held
        sources = ["future shocks", "the error in their drift"] if paths.stochastic else []
        if paths.given:
            sources.append(f"the error in the parameters given {paths.given}")
        elif not held.all():
            which = " that have a standard error" if held.any() else ""
            sources.append(f"the error in the parameters{which}")
        left = "" if paths.stochastic else " There are no future shocks, so they are narrow."
        return (
            f"Intervals include {', '.join(sources) or 'nothing'}. They leave out the chance "
            f"variation of deaths and the choice of model.{left}"
        )

    def _jump_off(self) -> list[tuple[float, Array, Array, Array]]:
        """Return each group's last year and its intervals, with observed over fitted force."""
        cells, target, years = self.cells, self.fit.setup.target, np.asarray(self.cells["year"])
        if target.quantity == "dx":
            raise MortlawError("jump_off='observed' needs a fit with a loss on rates.")
        rates = np.array([target.observed, self.fit.fitted])
        forces = force_of(rates, target.quantity, cells.width)
        if self.fit.family.origin is None:
            forces = Schedule.of_rates(cells.age, cells.width, forces, np.inf, target.quantity).mx
        ratios, kept = [], 0
        for group in self.plan.groups:
            rows = matching(cells, group)
            rows &= years == (last := years[rows].max())
            age, width, column = distinct_intervals(cells.age[rows], cells.width[rows])
            observed, fitted = (np.bincount(column, each[rows]) for each in forces * target.weight)
            ratios.append((last, age, width, np.where(observed > 0, observed / fitted, 1)))
            kept += len(np.unique(cells.age)) - int((observed > 0).sum())
        but = f", but for {counted(kept, 'cell')} with no data or no deaths" if kept else ""
        when = " or ".join(f"{year:g}" for year in sorted({ratio[0] for ratio in ratios}))
        self.notes.append(f"Rates jump off from those observed in {when}{but}.")
        return ratios

    def schedule(self, group: int, rows: TableRows) -> Schedule:
        """Return every path's rates for one table of a group."""
        schedule = self.paths.schedule(group, rows)
        if not self.ratios:
            return schedule
        last, age, width, ratio = self.ratios[group]
        at = (np.searchsorted(age, rows.age, "right") - 1).clip(0)
        inside = (rows.age >= age[at]) & (rows.age < (age + width)[at])
        later = rows.columns["year"] > last
        return schedule.scaled(np.where(inside & later, ratio[at], 1))

    def past(self, group: Covariates, age: float, which: str) -> pd.DataFrame:
        """Return the `year`, `fitted` and `observed` values of one age."""
        target, rows = self.fit.setup.target, matching(self.cells, group) & (self.cells.age == age)
        seen = np.where((target.observed > 0) & (which == target.quantity), target.observed, np.nan)
        frame = pd.DataFrame(take_rows(self.cells.columns, rows))
        columns = {"fitted": predict(self.fit, frame, which)[0], "observed": seen[rows]}
        return frame[["year"]].assign(**columns).sort_values("year")
