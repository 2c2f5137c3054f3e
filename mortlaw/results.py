"""What a fit can do. Each method hands the work to the module that owns it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TypeVar

import pandas as pd
from statsmodels.base.model import GenericLikelihoodModel
from statsmodels.iolib.summary2 import summary_params

from mortlaw import storage
from mortlaw._typing import Array, Axes, Canvas, FilePath, Frame, Level, Numbers, Order, Seed, Years
from mortlaw.data.aliases import our_name
from mortlaw.data.arrays import constant_columns, distinct_groups, distinct_rows, plain
from mortlaw.distribution import MortalityLaw
from mortlaw.errors import MortlawError, check_choice, check_count
from mortlaw.estimation import Errors, Estimate, Family, Fit, View
from mortlaw.families.law.family import LawFamily
from mortlaw.families.linearlink.family import LinearLinkFamily
from mortlaw.families.surface import effects
from mortlaw.families.surface.family import SurfaceFamily
from mortlaw.forecasting.fitted import FitSource
from mortlaw.forecasting.forecast import Forecast
from mortlaw.forecasting.planning import make_plan, with_expectancy
from mortlaw.inference import prediction, simulation
from mortlaw.inference.bootstrap import Bootstrap
from mortlaw.inference.comparison import usual_test
from mortlaw.inference.diagnostics import graduation_tests
from mortlaw.inference.notes import on_rates
from mortlaw.inference.scope import Scope
from mortlaw.likelihood_results import LikelihoodResults
from mortlaw.plots.rates import KINDS
from mortlaw.reporting.summary import FitSummary, FrameSummary
from mortlaw.reporting.table import Table
from mortlaw.tables import LifeTable

Kind = TypeVar("Kind", bound=Family)


def fit_of(result: object) -> Fit:
    """Return the plain fit behind a result."""
    if not isinstance(result, MortalityResults):
        raise MortlawError(f"Expected a result of mortlaw.fit, not {type(result).__name__}.")
    return result._fit


def _either(newdata: Frame | None, exog: Frame | None) -> Frame | None:
    if newdata is not None and exog is not None:
        raise MortlawError("exog= is another name for newdata=. Give one of them.")
    return exog if newdata is None else newdata


class MortalityResults(LikelihoodResults):
    """A fitted mortality model; `fit` returns one."""

    def __reduce__(self) -> tuple[object, ...]:
        return _restore, (self.model, self._fit.estimate, self._fit.errors)

    def __repr__(self) -> str:
        state = "" if self.converged else ", NOT converged"
        size = f"{self.nobs:,} cells, objective {self.objective:.6g}"
        return f"<MortalityResults {self.model.formula!r}: {size}{state}>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def _of(self, fit: Fit) -> MortalityResults:
        return MortalityResults(type(self.model)(fit.setup), fit)

    def summary(self, alpha: float = 0.05, title: str | None = None) -> FitSummary:
        """Return the statistics, estimates, equation and notes.

        Parameters
        ----------
        alpha : float
            The intervals have level 1 - alpha.
        title : str, optional
            In place of the formula.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            With `as_text`, `as_html`, `as_latex` and `as_csv`.
        """
        return FitSummary(self._fit, self.notes, self.pvalues.to_numpy(), alpha, title)

    def summary2(self, alpha: float = 0.05, title: str | None = None) -> FrameSummary:
        """Return `summary` as statsmodels' second kind, whose `tables` are DataFrames."""
        return FrameSummary(
            self.summary(alpha, title), summary_params(self, alpha=alpha, use_t=self.use_t)
        )

    def predict(
        self, newdata: Frame | None = None, which: str = "qx", *, exog: Frame | None = None
    ) -> pd.Series:
        """Predict for each row.

        Parameters
        ----------
        newdata : DataFrame or dict, optional
            `age` and the formula's covariates; by default the fitted rows. Without `width` or age
            labels, fitted ages keep their fitted widths.
        which : {"qx", "mx", "mu", "sx", "dx", "ex"}
            The interval's probability of death or central rate; the force of mortality, survival
            or life expectancy at its start; or its deaths, sx times qx. A law's survival counts
            from birth, and an age-by-year model's from its first age.
        exog : DataFrame or dict, optional
            statsmodels' name for `newdata`.

        Returns
        -------
        pandas.Series
            Aligned with the rows. `attrs["notes"]` has what puts them in doubt, such as ages that
            were not fitted; `get_prediction` prints those notes.
        """
        predicted = prediction.predict(self._fit, _either(newdata, exog), which)[0]
        return prediction.noted(predicted, on_rates(self._fit))

    def get_prediction(
        self, newdata: Frame | None = None, which: str = "qx", *, exog: Frame | None = None
    ) -> prediction.Prediction:
        """Predict as `predict` does, with standard errors and `summary_frame()`."""
        return prediction.Prediction(self._fit, _either(newdata, exog), which)

    def _family(self, kind: type[Kind], refusal: str) -> Kind:
        """Return the family, for a method that only one kind of model has."""
        if not isinstance(self._fit.family, kind):
            raise MortlawError(refusal)
        return self._fit.family

    def _law(self, what: str) -> LawFamily:
        return self._family(
            LawFamily, f"{what} is for laws. For an age-by-year model use effects()."
        )

    def _surface(self, what: str) -> SurfaceFamily:
        refusal = f"{what} is for age-by-year models. For a law use law_params() or components()."
        return self._family(SurfaceFamily, refusal)

    def law_params(self, newdata: Frame | None = None, distinct: bool = False) -> pd.DataFrame:
        """Return each row's parameters on the natural scale, derived and fixed ones included.

        Parameters
        ----------
        newdata : DataFrame or dict, optional
            The formula's covariates; by default the fitted rows, so that the frame lines up with
            the data. For one table's parameters as a Series, use `law(...).params`.
        distinct : bool
            Whether to give each set of covariates one row, labelled by them.
        """
        family = self._law("law_params()")
        scope = Scope.of(self._fit)
        columns, labels = prediction.rows_of(scope, newdata, ages=False)
        scope.check(columns)
        if distinct:
            columns, _, count = distinct_rows(columns, family.needs, len(labels))
            labels = (
                pd.DataFrame(columns).set_index(family.needs).index if columns else range(count)
            )
        curve, profile = family.curve(self._fit.theta[None], columns, len(labels))
        names = [slot.name for slot in family.parameters.links.slots]
        return pd.DataFrame(curve.values[0, profile], labels, names)

    def law(self, **covariates: Level) -> MortalityLaw:
        """Return the fitted law for one value of each covariate, such as `law(year=2030)`."""
        family = self._law("law()")
        if "age" in family.needs:
            raise MortlawError(
                "This law's parameters change with age, so it is no one law. Use life_table()."
            )
        scope = Scope.of(self._fit)
        scope.check(columns := constant_columns(scope.covariates(covariates), 1))
        curve = family.curve(self._fit.theta[None], columns, 1)[0]
        notes = [*on_rates(self._fit), *scope.extrapolations(columns)]
        if family.reach < family.omega:
            notes.append(
                f"This is the pure law. From age {family.reach:g} on its tail is no guide to "
                "mortality; the fit's own life_table() closes it."
            )
        return MortalityLaw(curve, family.omega, family.first_age, notes)

    def _by_group(
        self, method: str, covariates: dict[str, Level], *arguments: object
    ) -> pd.DataFrame:
        """Stack a table of the law for every fitted value of the covariates that are not given."""
        family, covariates = self._law(f"{method}()"), Scope.of(self._fit).resolved(covariates)
        others, frames = [name for name in family.needs if name not in covariates], []
        for group in distinct_groups(family.profiles, others, len(family.on_cells.profiles)):
            values = {name: plain(value) for name, value in (group | covariates).items()}
            frame = getattr(self.law(**values), method)(*arguments)
            frames.append(pd.concat([pd.DataFrame(values, frame.index), frame], axis=1))
        return pd.concat(frames, ignore_index=True)

    def components(
        self, ages: Sequence[float] = (0, 18, 65), to: float | None = None, **covariates: Level
    ) -> pd.DataFrame:
        """Return `MortalityLaw.components` for each fitted year or group, or for the given ones."""
        return self._by_group("components", covariates, ages, to)

    def decrements(self, radix: float = 100_000, **covariates: Level) -> pd.DataFrame:
        """Return `MortalityLaw.decrements` for each fitted year or group, or for the given ones."""
        return self._by_group("decrements", covariates, radix)

    def life_table(self, **covariates: Level) -> LifeTable:
        """Return a life table from the first fitted age, closed at the limiting age.

        Parameters
        ----------
        **covariates
            A value for each covariate. `year=` gives a period table, `cohort=` (the year of birth)
            a cohort table and `issue_age=` a select one. A Linear-Link fit also takes
            `expectancy=`, for the table with that life expectancy.
        """
        if list(covariates) == ["expectancy"] and "expectancy" not in self._fit.setup.cells:
            family = self._family(LinearLinkFamily, "expectancy= is for a linearlink fit.")
            return family.table(self._fit.theta, covariates["expectancy"], on_rates(self._fit))
        return prediction.life_table(self._fit, covariates)

    def _tables_frame(self) -> pd.DataFrame:
        """Return the fitted rates as a tidy frame, which `close` takes in place of a fit."""
        cells, needs = self._fit.setup.cells, self._fit.family.needs
        varying = {"year" if name == "cohort" and "year" in cells else name for name in needs}
        names = dict.fromkeys([*sorted(varying), "age", "width"])
        frame = cells.to_frame()
        rates = {which: self.predict(which=which).to_numpy() for which in ("mx", "qx")}
        frame = frame[list(names)].assign(**rates).drop_duplicates(list(names))
        return prediction.noted(frame.reset_index(drop=True), on_rates(self._fit))

    def effects(self, alpha: float = 0.05) -> dict[str, pd.DataFrame]:
        """Return the age, period and cohort terms of an age-by-year model.

        Parameters
        ----------
        alpha : float
            The intervals have level 1 - alpha.

        Returns
        -------
        dict
            From a term's name, such as "mult.year", to a frame indexed by its levels, with
            `estimate`, `se`, `ci_lower` and `ci_upper`.
        """
        return effects.effects(self._surface("effects()"), self._fit, alpha)

    def reduction_rate(self, alpha: float = 0.05) -> pd.Series:
        """Return Wang and Yue's mean fall in mortality per period, with a 1 - alpha interval.

        It is 1 - exp(the mean change in period plus cohort effects from one period to the next).
        """
        return effects.reduction_rate(self._surface("reduction_rate()"), self._fit, alpha)

    def correlations(self) -> pd.DataFrame:
        """Return Linear-Link's correlations of log m, q and d with log life expectancy, by age."""
        return self._family(
            LinearLinkFamily, "correlations() is for a linearlink fit."
        ).correlations()

    def forecast(
        self,
        years: Years,
        nsim: int = 1000,
        seed: Seed = None,
        *,
        jump_off: str = "fitted",
        period: Order | None = None,
        cohort: Order = (1, 1, 0),
        expectancy: Mapping[float, float] | Numbers | None = None,
    ) -> Forecast:
        """Forecast a model that moves in time.

        Parameters
        ----------
        years : int, pair or sequence
            A horizon such as 20, a last year, an inclusive pair, or the years themselves.
        nsim : int
            The number of simulated paths.
        seed : int, optional
        jump_off : {"fitted", "observed"}
            Which rates of the last year the forecast starts from.
        period : tuple, optional
            An ARIMA order for the period indices, in place of a multivariate random walk.
        cohort : tuple
            The ARIMA order for cohort effects.
        expectancy : mapping or sequence, optional
            For Linear-Link, each year's life expectancy, in place of Lee-Carter's.
        """
        scope = Scope.of(self._fit)
        if not {"year", "cohort"} & set(scope.needs):
            raise MortlawError(
                f"{self.model.formula!r} does not move in time, so there is nothing to forecast. "
                "Add a time curve, as in 'gompertz ~ year(linear)'."
            )
        plan = make_plan(scope, years, nsim, seed, period, cohort)
        if expectancy is not None:
            refusal = "expectancy= is a path of life expectancy for linearlink only."
            self._family(LinearLinkFamily, refusal)
            plan = with_expectancy(plan, expectancy)
        return Forecast(FitSource(self._fit, plan, jump_off), scope, plan)

    def compare_lr_test(self, restricted: MortalityResults) -> tuple[float, float, int]:
        """Test a restricted model against this one.

        Returns
        -------
        statistic, pvalue, df
            Chi-square, or F where the dispersion is estimated. `lr_test` returns notes too.

        Warns
        -----
        BoundaryWarning
            If the null lies on a boundary, so that the p-value is wrong.
        """
        test = usual_test(fit_of(restricted), self._fit)
        return test.statistic, test.pvalue, test.df

    def diagnostics(self) -> Table:
        """Return the graduation tests, each with a statistic, a p-value and a verdict at 5%."""
        columns = ["test", "table", "statistic", "pvalue", "verdict"]
        tests = pd.DataFrame(graduation_tests(self._fit), columns=columns)
        return Table.of(tests.set_index("test"), [])

    def simulate(self, nsim: int | None = None, seed: Seed = None) -> pd.DataFrame:
        """Draw new data from the fitted model, with its dispersion.

        Parameters
        ----------
        nsim : int, optional
            That many data sets, stacked and numbered in a `draw` column; by default just one.
        seed : int, optional

        Returns
        -------
        pandas.DataFrame
            The fitted rows, with new deaths or rates.
        """
        check_count("nsim", 1 if nsim is None else nsim)
        seeds = simulation.seeds_for(seed, nsim or 1)
        frames = [simulation.as_data(self._fit, simulation.draw(self._fit, each)) for each in seeds]
        if nsim is None:
            return frames[0]
        numbered = [frame.assign(draw=index) for index, frame in enumerate(frames)]
        return pd.concat(numbered, ignore_index=True)

    def bootstrap(
        self,
        nsim: int = 1000,
        method: str = "parametric",
        seed: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Bootstrap[MortalityResults]:
        """Refit the model to simulated data.

        Parameters
        ----------
        nsim : int
            The number of refits.
        method : {"parametric", "residual"}
            Draw from the fitted model, or resample its Pearson residuals.
        seed : int, optional
            The same seed gives the same draws, whatever `n_jobs` is.
        n_jobs : int, optional
            Workers, as in joblib; -1 uses every core.
        progress : bool, optional
            Whether to show a bar; by default only in a terminal or a notebook.
        """
        return Bootstrap(self._fit, self._of, nsim, method, seed, n_jobs, progress)

    def plot(
        self,
        kind: str | None = None,
        ax: Canvas = None,
        *,
        alpha: float = 0.05,
        names: Sequence[str] | None = None,
        **covariates: Level,
    ) -> Axes | Array:
        """Draw the fit.

        Parameters
        ----------
        kind : {"fit", "residuals", "heatmap", "paths", "choice", "effects"}, optional
            Rates with their band and components (a law's default); residuals by age, or by age and
            year; parameters over time; ln mu against x and ln x; or an age-by-year model's terms
            (its default).
        ax : Axes or a sequence of them, optional
            One for each panel.
        alpha : float
            Bands have level 1 - alpha.
        names : sequence of str, optional
            The panels of "paths" or "effects".
        **covariates
            The tables to show, such as `year=[1950, 2000]`. By default, of many years, the first
            and the last.

        Returns
        -------
        Axes, or an array of them for a plot with panels
        """
        known = self._fit.setup.cells.columns
        covariates = {our_name(name, known): value for name, value in covariates.items()}
        fit, view = self._fit, View(ax, alpha, names, covariates)
        usual, own = fit.family.plots
        kind = kind or ("fit" if covariates else usual)
        if kind == own:
            return fit.family.plot(fit, view)
        if kind in ("paths", "effects"):
            raise MortlawError(
                "plot('paths') is for a law that moves in time, and plot('effects') is for "
                "age-by-year models."
            )
        check_choice("kind", kind, filter(None, [*KINDS, own]))
        return KINDS[kind](fit, view)

    def save(self, path: FilePath) -> None:
        """Write the formula, options, data and estimates as JSON, which `load` opens."""
        storage.save(self._fit, path)

    @classmethod
    def load(cls, path: FilePath) -> MortalityResults:
        """Point to `mortlaw.load`; statsmodels' own method would unpickle the file."""
        raise MortlawError(f"Open a saved fit with mortlaw.load({str(path)!r}).")


def _restore(model: GenericLikelihoodModel, estimate: Estimate, errors: Errors) -> MortalityResults:
    return MortalityResults(model, Fit(model._setup, estimate, errors))
