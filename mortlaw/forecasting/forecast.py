"""A forecast: central rates, intervals and life tables for the years after a fit."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from mortlaw._typing import Array
from mortlaw.data.cells import Columns, describe, plain
from mortlaw.data.selection import numeric, with_time
from mortlaw.errors import MortlawError, check_alpha, check_choice, check_count, counted, listing
from mortlaw.estimation.fit import Fit
from mortlaw.forecasting.paths import (
    LawPaths,
    LinearLinkPaths,
    Plan,
    SurfacePaths,
    groups_of,
    off_the_ridge,
)
from mortlaw.forecasting.series import check_order
from mortlaw.inference.bootstrap import percentile_interval
from mortlaw.inference.notes import ridges, threats_to_forecasts
from mortlaw.inference.prediction import checked, constant_columns, covariates_for, table_rows
from mortlaw.inference.simulation import seeds_for
from mortlaw.predictors.base import QUANTITIES
from mortlaw.predictors.law import LawPredictor
from mortlaw.predictors.law_rates import distinct_intervals
from mortlaw.predictors.linearlink import LinearLinkPredictor
from mortlaw.predictors.schedule import Schedule, quantity_of
from mortlaw.tables import LifeTable


def _wanted_years(years: Any, last: float, step: float) -> Array:
    """Read a horizon, a last year, an inclusive pair or a list of years."""
    try:
        wanted = np.array(years if np.isscalar(years) else list(years), float)
    except (TypeError, ValueError):
        wanted = np.array(np.nan)
    if not wanted.size or not (np.abs(wanted) < last + 2000).all():
        raise MortlawError(
            f"years takes a horizon such as 20, a pair or a list of years, not {years!r}."
        )
    if wanted.ndim == 0:
        wanted = np.arange(
            last + step, (wanted if wanted > min(last, 1000) else last + wanted) + 1e-9, step
        )
    elif isinstance(years, tuple) and len(years) == 2:
        wanted = np.arange(wanted[0], wanted[1] + 1e-9, step)
    if not len(wanted) or wanted.min() <= last or ((wanted - last) % step).any():
        raise MortlawError(
            f"A forecast is for {last + step:g}, {last + 2 * step:g} and so on, after the last "
            f"fitted year; {years!r} is not. For the fitted years use predict()."
        )
    return np.unique(wanted)


class Forecast:
    """Simulated paths of future mortality; a result's `forecast` method returns one.

    Rates are computed year by year when they are asked for, so memory stays small.

    Attributes
    ----------
    years : list
        The forecast years.
    nsim : int
        The number of paths.
    notes : list of str
        How the paths are made, and what their intervals include.
    """

    def __init__(
        self, fit: Fit, years: Any, nsim: int, seed: Any, jump_off: str,
        period: Any, cohort: Any, expectancy: Any,
    ) -> None:  # fmt: skip
        given, fit = fit, off_the_ridge(fit)
        predictor = fit.predictor
        if not {"year", "cohort"} & set(predictor.needs):
            raise MortlawError(
                f"{fit.setup.formula.text!r} does not move in time, so there is nothing to "
                "forecast. Add a time curve, as in 'gompertz ~ year(linear)'."
            )
        check_count("nsim", nsim)
        check_choice("jump_off", jump_off, ("fitted", "observed"))
        self._fit, self._groups, self.nsim = fit, groups_of(fit), nsim
        self._year = numeric(with_time(fit.setup.cells, {"year"}), "year", "A forecast")
        known, cells = np.unique(self._year), fit.setup.cells
        grouped = "year_width" in cells or ("cohort" in predictor.needs and cells.width.min() > 1)
        step = np.diff(known).min() if grouped and len(known) > 1 else 1.0
        wanted = _wanted_years(years, known[-1], step)
        self.years = [plain(year) for year in wanted]
        future = np.arange(known[-1] + step, wanted[-1] + step / 2, step)
        rng = np.random.default_rng(seeds_for(seed, 1)[0])
        orders = period and check_order("period", period), check_order("cohort", cohort)
        self._plan = plan = Plan(known, future, nsim, rng, *orders)

        self._paths: LawPaths | SurfacePaths | LinearLinkPaths
        if isinstance(predictor, LinearLinkPredictor):
            self._paths = LinearLinkPaths(fit, plan, self._by_year(expectancy))
        elif expectancy is not None:
            raise MortlawError("expectancy= is a path of life expectancy for linearlink only.")
        else:
            law = isinstance(predictor, LawPredictor)
            self._paths = LawPaths(fit, plan, self._groups) if law else SurfacePaths(fit, plan)
        self.notes = [
            self._includes(),
            *dict.fromkeys(self._paths.notes),
            *threats_to_forecasts(fit),
        ]
        if fit is not given:
            self.notes.append(
                "The fit lies far out on a flat ridge, where forecasts are absurd. This one is "
                "from a refit with no cohort trend, as by rh(cohort_trend=0), whose loss is "
                f"{fit.value:.6g} against {given.value:.6g}."
            )
        self._ratios = self._jump_off() if jump_off == "observed" else None

    def _by_year(self, expectancy: Any) -> dict[float, float] | None:
        if expectancy is None:
            return None
        if not isinstance(expectancy, Mapping | pd.Series):
            if np.shape(expectancy) != (len(self.years),):
                raise MortlawError(
                    f"expectancy= needs a value for each of the {len(self.years)} years."
                )
            expectancy = dict(zip(self.years, expectancy, strict=True))
        path = {float(year): float(value) for year, value in expectancy.items()}
        if bad := [year for year in self.years if not path.get(year, 0) > 0]:
            raise MortlawError(f"expectancy= needs a positive value for {listing(bad)}.")
        return path

    def _includes(self) -> str:
        fit, sources = self._fit, []
        if self._paths.stochastic:
            sources += ["future shocks", "the error in their drift"]
        if ridges(fit):
            sources.append("the error in the parameters given the trend of the cohort effects")
        elif not fit.held.all():
            sources.append(
                "the error in the parameters" + " that have a standard error" * bool(fit.held.any())
            )
        left = "" if self._paths.stochastic else " There are no future shocks, so they are narrow."
        return (
            f"Intervals include {', '.join(sources) or 'nothing'}. They leave out the chance "
            f"variation of deaths and the choice of model.{left}"
        )

    def _jump_off(self) -> list[tuple[Array, Array, Array]]:
        """Return each group's intervals in the last year, with observed over fitted force."""
        fit, cells, target = self._fit, self._fit.setup.cells, self._fit.setup.target
        if target.quantity == "dx":
            raise MortlawError("jump_off='observed' needs a fit with a loss on rates.")
        forces = [
            rates if target.quantity == "mx" else -np.log1p(-rates)
            for rates in (target.observed, fit.fitted)
        ]
        ratios, last, kept = [], self._plan.known[-1], 0
        for group in self._groups:
            rows = np.all([self._year == last, *(cells[n] == v for n, v in group.items())], axis=0)
            if not rows.any():
                raise MortlawError(
                    f"There are no data for {describe(group)} in {last:g} to jump off from."
                )
            age, width, column = distinct_intervals(cells.age[rows], cells.width[rows])
            observed, fitted = (
                np.bincount(column, (force * target.weight)[rows]) for force in forces
            )
            ratios.append((age, width, np.where(observed > 0, observed / fitted, 1)))
            kept += len(np.unique(cells.age)) - int((observed > 0).sum())
        self.notes.append(
            f"Rates jump off from those observed in {last:g}"
            + (f", but for {counted(kept, 'cell')} with no data or no deaths." if kept else ".")
        )
        return ratios

    def _schedule(self, group: int, columns: Columns) -> Schedule:
        columns = columns | {"cohort": columns["year"] - columns["age"]}
        schedule = self._paths.schedule(group, columns)
        if self._ratios:
            age, width, ratio = self._ratios[group]
            at = (np.searchsorted(age, columns["age"], "right") - 1).clip(0)
            inside = (columns["age"] >= age[at]) & (columns["age"] < (age + width)[at])
            schedule = schedule.scaled(
                np.where(inside & (columns["year"] > self._plan.known[-1]), ratio[at], 1)
            )
        return checked(schedule)

    def _values(self, which: str, group: int, years: Any) -> Iterator[tuple[float, Array, Array]]:
        """Yield each year with the fitted ages and every path's values there."""
        check_choice("which", which, QUANTITIES)
        cells, predictor = self._fit.setup.cells, self._fit.predictor
        shown, span, _ = distinct_intervals(cells.age, cells.width)
        age, width = shown, span
        if isinstance(predictor, LawPredictor):
            ends = shown + predictor.finite(shown, span)
            edges = np.union1d(
                [*shown, *ends, predictor.omega], np.arange(ends.max(), predictor.omega)
            )
            age, width = edges[:-1], np.diff(edges)
        elif which in ("sx", "dx", "ex"):
            predictor.table_ages()
        for year in years:
            columns = constant_columns(self._groups[group] | {"year": year}, len(age))
            values = quantity_of(
                self._schedule(group, columns | {"age": age, "width": width}), which
            )
            values = values[:, np.searchsorted(age, shown)]
            yield year, shown, np.where(np.isinf(span), 1, values) if which == "qx" else values

    def summary_frame(self, which: str = "qx", alpha: float = 0.05) -> pd.DataFrame:
        """Return the central forecast and its interval at every fitted age.

        Parameters
        ----------
        which : {"qx", "mx", "mu", "sx", "dx", "ex"}
            Survival counts from the first fitted age, and "mu" is the central rate.
        alpha : float
            The intervals have level 1 - alpha.

        Returns
        -------
        pandas.DataFrame
            The covariates, `year`, `age`, `predicted`, `ci_lower` and `ci_upper`.
        """
        check_alpha(alpha)
        frames = []
        for index, group in enumerate(self._groups):
            for year, age, values in self._values(which, index, self.years):
                lower, upper = np.quantile(values[1:], [alpha / 2, 1 - alpha / 2], axis=0)
                columns = {
                    "age": list(map(plain, age)),
                    "predicted": values[0],
                    "ci_lower": lower,
                    "ci_upper": upper,
                }
                frames.append(pd.DataFrame(group | {"year": year} | columns))
        frame = pd.concat(frames, ignore_index=True)
        frame.attrs["notes"] = list(self.notes)
        return frame

    def _group(self, given: dict[str, Any]) -> int:
        wanted = {name: given[name] for name in self._groups[0]}
        if wanted not in self._groups:
            raise MortlawError(
                f"The fit has not seen {describe(wanted)}; it knows "
                f"{listing(map(describe, self._groups))}."
            )
        return self._groups.index(wanted)

    def _tables(self, covariates: dict[str, Any]) -> Callable[[int], LifeTable]:
        plan = self._plan
        if "cohort" not in covariates and covariates.get("year") not in plan.future:
            raise MortlawError(
                f"Give cohort=, or a forecast year: {listing(map(plain, plan.future), 3)}, up to "
                f"{plan.future[-1]:g}."
            )
        columns, notes = table_rows(self._fit, covariates, (plan.known[0], plan.future[-1]))
        columns.setdefault("year", columns.get("cohort", 0) + columns["age"])
        schedule = self._schedule(self._group({name: v[0] for name, v in columns.items()}), columns)
        return lambda path: schedule.table(path, tuple(notes))

    def life_table(self, **covariates: Any) -> LifeTable:
        """Return the central forecast's life table.

        Parameters
        ----------
        **covariates
            `year=` for a period table or `cohort=` (the year of birth) for a cohort table, and a
            value for each other covariate. A cohort table covers the ages that the cohort has
            from the first fitted year to the horizon.
        """
        return self._tables(covariates)(0)

    def interval(
        self, function: Callable[[LifeTable], Any], alpha: float = 0.05, **covariates: Any
    ) -> pd.Series | pd.DataFrame:
        """Return an interval for any function of a life table.

        Parameters
        ----------
        function : callable
            From a `LifeTable` to a number or several, such as `lambda t: t.annuity(65, 0.02)`.
        alpha : float
            The interval has level 1 - alpha.
        **covariates
            As for `life_table`.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            `predicted`, `ci_lower` and `ci_upper`.
        """
        central, *draws = map(function, map(self._tables(covariates), range(self.nsim + 1)))
        return percentile_interval(central, draws, alpha)

    def plot(self, ages: Any = None, which: str = "mx", ax: Any = None, **covariates: Any) -> Any:
        """Draw a fan chart of some ages, after the fitted years.

        Parameters
        ----------
        ages : float or sequence, optional
            Fitted ages. By default four across the range, or the first for "ex".
        which : str
            As for `summary_frame`.
        ax : matplotlib.axes.Axes, optional
        **covariates
            A value for each covariate other than the year.

        Returns
        -------
        matplotlib.axes.Axes
        """
        from mortlaw.plots.fans import fan_chart

        group = self._group(covariates_for(self._fit, covariates, ("year", "cohort")))
        known = np.unique(self._fit.setup.cells.age)
        usual = (
            known[:1]
            if which == "ex"
            else known[(np.linspace(0.2, 0.9, 4) * len(known)).astype(int)]
        )
        ages = np.unique(usual if ages is None else ages)
        for age in ages:
            check_choice("age", plain(age), map(plain, known))
        paths = [
            values[:, np.searchsorted(shown, ages)]
            for _, shown, values in self._values(which, group, self.years)
        ]
        return fan_chart(
            self._fit, self._groups[group], which, ages, self.years, np.array(paths), ax
        )

    def __repr__(self) -> str:
        head = (
            f"Forecast of {self._fit.setup.formula.text!r}, {self.years[0]} to {self.years[-1]}, "
            f"{self.nsim:,} paths"
        )
        return "\n".join([head, *(f"Note: {note}" for note in self.notes)])
