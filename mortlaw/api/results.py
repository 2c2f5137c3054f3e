"""What a fit can do. Each method hands the work to the module that owns it."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import pandas as pd
from statsmodels.base.model import GenericLikelihoodModel
from statsmodels.iolib.summary2 import summary_params

from mortlaw import storage
from mortlaw._typing import (
    Array,
    Axes,
    Canvas,
    FilePath,
    Frame,
    Level,
    Numbers,
    Order,
    Seed,
    Span,
    Years,
)
from mortlaw.api.model_specific_results import ModelSpecificResults
from mortlaw.data.parsing.aliases import our_name
from mortlaw.errors import MortlawError, check_count
from mortlaw.estimation.covariance_options import CovarianceOptions
from mortlaw.estimation.fit import Fit
from mortlaw.estimation.specification import Estimate
from mortlaw.forecasting.fitted import FitSource
from mortlaw.forecasting.forecast import Forecast
from mortlaw.forecasting.options import make_plan, with_expectancy, with_series
from mortlaw.inference import prediction, simulation
from mortlaw.inference.attrs import noted
from mortlaw.inference.bootstrap import Bootstrap
from mortlaw.inference.diagnostics import graduation_tests
from mortlaw.inference.lrtest.testing import Tester
from mortlaw.inference.notes import notes_on_rates
from mortlaw.inference.support import Support
from mortlaw.inference.table_intervals import table_interval
from mortlaw.inference.tabulation import as_table, standardised
from mortlaw.models.linearlink.model import LinearLinkModel
from mortlaw.plots.kinds import draw
from mortlaw.plots.protocols import PlotOptions
from mortlaw.reporting.summary import FitSummary, FrameSummary
from mortlaw.reporting.table import Table
from mortlaw.tables import LifeTable


def fit_of(result: object) -> Fit:
    """Return the plain fit behind a result."""
    if not isinstance(result, MortalityResults):
        raise MortlawError(f"Expected a result of mortlaw.fit, not {type(result).__name__}.")
    return result._fit


def _either(newdata: Frame | None, exog: Frame | None) -> Frame | None:
    if newdata is not None and exog is not None:
        raise MortlawError("exog= is another name for newdata=. Give one of them.")
    return exog if newdata is None else newdata


class MortalityResults(ModelSpecificResults):
    """A fitted mortality model; `fit` returns one."""

    def __reduce__(self) -> tuple[object, ...]:
        return _restore, (
            type(self.model)(self._fit.problem),
            self._fit.estimate,
            self._fit.cov_options,
        )

    def __repr__(self) -> str:
        state = "" if self.converged else ", NOT converged"
        rows = "lives" if self._fit.problem.cells.lives else "cells"
        size = f"{self.nobs:,} {rows}, objective {self.objective:.6g}"
        return f"<MortalityResults {self.model.formula!r}: {size}{state}>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def _of(self, fit: Fit) -> MortalityResults:
        return MortalityResults(type(self.model)(fit.problem), fit)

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
            labels, fitted ages keep their fitted widths. For lives, "qx", "mx" and "deaths" cover
            the time that each was seen, and the rest are as at entry.
        which : {"qx", "mx", "mu", "sx", "dx", "ex", "deaths"}
            The interval's probability of death or central rate; the force of mortality, survival
            or life expectancy at its start; or its deaths, sx times qx. A law's survival counts
            from birth, and an age-by-year model's from its first age. "deaths" are those expected
            of each row's `exposure`.
        exog : DataFrame or dict, optional
            statsmodels' name for `newdata`.

        Returns
        -------
        pandas.Series
            Aligned with the rows. `attrs["notes"]` has what puts them in doubt, such as ages that
            were not fitted; `get_prediction` prints those notes.
        """
        predicted = prediction.predict(self._fit, _either(newdata, exog), which)[0]
        return noted(predicted, notes_on_rates(self._fit))

    def get_prediction(
        self, newdata: Frame | None = None, which: str = "qx", *, exog: Frame | None = None
    ) -> prediction.Prediction:
        """Predict as `predict` does, with standard errors, `summary_frame()` and `total()`."""
        return prediction.Prediction(self._fit, _either(newdata, exog), which)

    def life_table(self, **covariates: Level) -> LifeTable:
        """Return a life table from the first fitted age, closed at the limiting age.

        Parameters
        ----------
        **covariates
            A value for each covariate. `year=` gives a period table, `cohort=` (the year of birth)
            a cohort table and `issue_age=` a select one. A Linear-Link fit also takes
            `expectancy=`, for the table with that life expectancy.
        """
        if list(covariates) == ["expectancy"] and "expectancy" not in self._fit.problem.cells:
            model = self._model_of_kind(LinearLinkModel, "expectancy= is for a linearlink fit.")
            return model.table(self._fit.theta, covariates["expectancy"], notes_on_rates(self._fit))
        return prediction.life_table(self._fit, covariates)

    def interval(
        self, function: Callable[..., Numbers], alpha: float = 0.05, **covariates: Level
    ) -> pd.Series | pd.DataFrame:
        """Return a confidence interval for any function of a life table.

        It is by the delta method, follows `scale` and `cov_type`, and takes
        parameters at a bound as known.

        Parameters
        ----------
        function : callable
            From a `LifeTable` to a number or several, such as `lambda t: t.annuity(65, 0.02)`.
        alpha : float
            The interval has level 1 - alpha.
        **covariates
            As for `life_table`. Lists, as in ``sex=["male", "female"]``, give the function several.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            `predicted`, `ci_lower` and `ci_upper`, with notes in `attrs["notes"]`.
        """
        return table_interval(self._fit, function, alpha, covariates)

    def _tables_frame(self) -> pd.DataFrame:
        """Return the fitted rates as a tidy frame, which `close` takes in place of a fit."""
        cells = as_table(self._fit)[0]
        names = [*Support.of(self._fit).table_names("year" in cells), "age", "width"]
        frame = cells.to_frame()
        rates = {
            which: self.predict(frame if self._fit.problem.lives else None, which).to_numpy()
            for which in ("mx", "qx")
        }
        frame = frame[names].assign(**rates).drop_duplicates(names)
        return noted(frame.reset_index(drop=True), notes_on_rates(self._fit))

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
        model_error: bool | None = None,
        drift_years: Span | None = None,
        skip_years: Years | None = None,
        **covariates: Level,
    ) -> Forecast:
        """Forecast a model that moves in time. For the best forecast, see `mortlaw.forecast`.

        Parameters
        ----------
        years : int, pair or sequence
            A horizon such as 20, a last year, an inclusive pair, or the years themselves.
        nsim : int
            The number of simulated paths.
        seed : int, optional
        jump_off : {"fitted", "observed"}
            Which rates of the last year the forecast starts from.
        period : tuple or "auto", optional
            An ARIMA order for the period indices, in place of a multivariate random walk; "auto"
            chooses each by AICc.
        cohort : tuple or "auto"
            The ARIMA order for cohort effects.
        expectancy : mapping or sequence, optional
            For Linear-Link, each year's life expectancy, in place of Lee-Carter's.
        model_error : bool, optional
            Whether intervals allow for the model being wrong; the central path stays. By default
            they do for a fitted curve, and not for a time-series model.
        drift_years : pair, optional
            The first and last year that the period series' drift and shocks are measured on.
        skip_years : int, pair or sequence, optional
            Fitted years, such as a pandemic's, to keep out of the drift and the jump-off.
        **covariates
            In a fit to lives, the value of a numeric covariate to forecast at, as `pension=5000`.
        """
        support = Support.of(self._fit)
        if "year" not in support.needs and not support.born:
            raise MortlawError(
                f"{self.model.formula!r} does not move in time, so there is nothing to forecast. "
                "Add a time curve, as in 'gompertz ~ year(linear)'."
            )
        seen = standardised(self._fit, covariates)
        support = replace(support, cells=seen[0])
        plan = with_series(
            make_plan(support, years, nsim, seed), period, cohort, drift_years, skip_years
        )
        if expectancy is not None:
            refusal = "expectancy= is a path of life expectancy for linearlink only."
            self._model_of_kind(LinearLinkModel, refusal)
            plan = with_expectancy(plan, expectancy)
        return Forecast(FitSource(self._fit, seen, plan, jump_off, model_error), support, plan)

    def compare_lr_test(
        self,
        restricted: MortalityResults,
        *,
        method: str = "auto",
        bootstrap: int | None = None,
        seed: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> tuple[float, float, float]:
        """Test a restricted model against this one, with the keywords of `mortlaw.lr_test`.

        Returns
        -------
        statistic, pvalue, df
            The statistic is F where the dispersion is estimated. A p-value under 0.001 may be an
            upper bound; `lr_test` says so, names the method, and has notes.

        Warns
        -----
        BoundaryWarning
            If `method="chi2"` is not valid.
        """
        test = Tester(method, bootstrap, seed, n_jobs, progress).test(fit_of(restricted), self._fit)
        return test.statistic, test.pvalue, test.df

    def diagnostics(self) -> Table:
        """Return the graduation tests, each with a statistic, a p-value and a verdict at 5%.

        Lives are tested in bands of age that each expect five deaths or more.
        """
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
            The fitted rows, with new deaths or rates; or the fitted lives, with new exits.
        """
        check_count("nsim", 1 if nsim is None else nsim)
        seeds = simulation.seeds_for(seed, nsim or 1)
        frames = [simulation.new_data(self._fit, each) for each in seeds]
        if nsim is None:
            return frames[0]
        numbered = [frame.assign(draw=index) for index, frame in enumerate(frames)]
        return pd.concat(numbered, ignore_index=True)

    def bootstrap(
        self,
        nsim: int = 1000,
        method: str | None = None,
        seed: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Bootstrap[MortalityResults]:
        """Refit the model to simulated data.

        Parameters
        ----------
        nsim : int
            The number of refits.
        method : {"parametric", "residual", "lives"}, optional
            Draw from the fitted model, which is the default for a table; resample its Pearson
            residuals; or resample the lives or their clusters, which is the default for lives.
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
        kind : str, optional
            "fit" (rates with their band and components), "residuals", "heatmap" (residuals by age
            and year), "paths" (a law's parameters over time), "choice" (ln mu against x and ln x),
            "effects" (an age-by-year model's terms), "smooths", "surface" (rates and improvement by
            age and year) or "survival" (Kaplan-Meier). By default, what shows the model best.
        ax : Axes or a sequence of them, optional
            One for each panel.
        alpha : float
            Bands have level 1 - alpha.
        names : sequence of str, optional
            The panels of "paths", "effects" or "smooths".
        **covariates
            The tables to show, such as `year=[1950, 2000]`. By default, of many years, the first
            and the last.

        Returns
        -------
        Axes, or an array of them for a plot with panels
        """
        known = self._fit.problem.source.columns
        covariates = {our_name(name, known): value for name, value in covariates.items()}
        return draw(self._fit, kind, PlotOptions(ax, alpha, names, covariates))

    def save(self, path: FilePath) -> None:
        """Write the formula, options, data and estimates as JSON, which `load` opens.

        The data are all there: the file of a fit to lives holds every column of every life.
        """
        storage.save(self._fit, path)

    @classmethod
    def load(cls, path: FilePath) -> MortalityResults:
        """Point to `mortlaw.load`; statsmodels' own method would unpickle the file."""
        raise MortlawError(f"Open a saved fit with mortlaw.load({str(path)!r}).")


def _restore(
    model: GenericLikelihoodModel, estimate: Estimate, errors: CovarianceOptions
) -> MortalityResults:
    return MortalityResults(model, Fit(model._setup, estimate, errors))
