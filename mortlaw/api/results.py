"""`MortalityResults`, the fitted model that users work with.

Its methods check their arguments, and pass the work to `inference`, `forecasting`, `plots`,
`reporting` and `storage`. Each method that statsmodels also has takes statsmodels' keywords.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import GenericLikelihoodModel
from statsmodels.iolib.summary2 import summary_params

from mortlaw import storage
from mortlaw._typing import (
    Array,
    Axes,
    Canvas,
    FilePath,
    Level,
    Numbers,
    Order,
    Seed,
    Span,
    Years,
)
from mortlaw.api.keywords import parameter_names, refuse_keywords
from mortlaw.api.model_specific_results import ModelSpecificResults
from mortlaw.api.prediction import AveragePrediction, Prediction
from mortlaw.data.parsing.aliases import resolve_column
from mortlaw.errors import MortlawError, check_count
from mortlaw.estimation.covariance_options import CovarianceOptions
from mortlaw.estimation.fit import Fit
from mortlaw.estimation.specification import Estimate
from mortlaw.estimation.statsmodels_optimisers import OPTIMISERS
from mortlaw.forecasting.fitted import FitSource
from mortlaw.forecasting.forecast import Forecast
from mortlaw.forecasting.options import forecast_options, with_expectancy, with_series
from mortlaw.inference import prediction, simulation
from mortlaw.inference.attrs import with_notes
from mortlaw.inference.bootstrap import Bootstrap
from mortlaw.inference.diagnostics import graduation_tests, notes_on_graduation_tests
from mortlaw.inference.lrtest.testing import LRTester
from mortlaw.inference.new_rows import NewData
from mortlaw.inference.notes import notes_on_rates
from mortlaw.inference.support import Support
from mortlaw.inference.table_intervals import table_interval
from mortlaw.inference.tabulation import as_table, standardised_table
from mortlaw.models.linearlink import LinearLinkModel
from mortlaw.plots.kinds import draw
from mortlaw.plots.protocols import PlotOptions
from mortlaw.reporting.summary import FitSummary, FrameSummary
from mortlaw.reporting.table import Table
from mortlaw.tables import LifeTable

#: The default number of refits in `bootstrap`.
_BOOTSTRAP_REFITS = 1000


def fit_from_result(result: object) -> Fit:
    """Return the `Fit` inside a result, or raise a `MortlawError` if it is given anything else."""
    if not isinstance(result, MortalityResults):
        raise MortlawError(f"Expected a result of mortlaw.fit, not {type(result).__name__}.")
    return result._fit


def _argument_or_alias(name: str, value: Any, alias: str, alias_value: Any) -> Any:
    """Return an argument that may be given under mortlaw's name or under statsmodels' `alias`."""
    if value is not None and alias_value is not None:
        raise MortlawError(f"{alias}= is another name for {name}=. Give only one of them.")
    return alias_value if value is None else value


def _rows_to_predict(newdata: NewData | None, exog: NewData | None, transform: bool) -> Any:
    """Return the rows that a prediction is for, or None for the fitted rows."""
    rows = _argument_or_alias("newdata", newdata, "exog", exog)
    if rows is not None and not transform:
        raise MortlawError(
            "transform=False asks for a prediction from a design matrix, and mortlaw predicts only "
            "from ages and covariates. Give those as in the data, and leave out transform=."
        )
    return rows


class MortalityResults(ModelSpecificResults):
    """A fitted mortality model, as `mortlaw.fit` returns it. It is a statsmodels result.

    Attributes
    ----------
    params : pandas.Series
        The estimates. Baselines and asymptotes are on their natural scale, and effects on the scale
        of their link.
    model : MortalityModel
        The model that was fitted.
    nobs : int
        The number of cells, or of lives.
    df_model : float
        The number of estimated parameters, including those at a bound, minus the number of
        constraints. With smooths it is the effective number.
    df_resid : float
        `nobs` minus `df_model`.
    objective : float
        The minimised loss. For counts it is the deviance, and for a law on lives it is -2 `llf`.
    scale : float
        The dispersion, which multiplies the covariance.
    cov_type : str
        The kind of standard errors.
    converged : bool
        Whether the estimates are within about a tenth of a standard error of an optimum.
    mle_retvals, mle_settings : dict
        How the optimisation ended, and the name of its optimiser.

    Examples
    --------
    >>> import mortlaw as ml
    >>> data = ml.datasets.load("denmark").query("sex == 'male' and year == 2010")
    >>> result = ml.fit("gompertz", data, ages=(50, 90))
    >>> result.params.round(2).to_dict()
    {'gompertz.m': 83.55, 'gompertz.sigma': 10.16}
    >>> round(result.llf, 1), round(result.llnull, 1)
    (-238.2, -12043.2)
    """

    def __reduce__(self) -> tuple[object, ...]:
        """Pickle the model and the estimate. Everything else is computed again when needed."""
        fit = self._fit
        model = type(self.model)(fit.problem)
        return _restore, (model, fit.estimate, fit.cov_options, self.mle_retvals)

    def __repr__(self) -> str:
        state = "" if self.converged else ", NOT converged"
        rows = "lives" if self._fit.problem.cells.lives else "cells"
        size = f"{self.nobs:,} {rows}, objective {self.objective:.6g}"
        return f"<MortalityResults {self.model.formula!r}: {size}{state}>"

    def _repr_html_(self) -> str:
        """Return the summary, for display in a notebook."""
        return self.summary().as_html()

    def _result_of(self, fit: Fit) -> MortalityResults:
        """Return the result of another fit, such as a bootstrap's refit."""
        return MortalityResults(type(self.model)(fit.problem), fit)

    def summary(
        self,
        alpha: float = 0.05,
        title: str | None = None,
        *,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
    ) -> FitSummary:
        """Return a summary of the fit: its statistics, estimates, equation and notes.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals have level 1 - alpha.
        title : str, optional
            The title. The default is the formula.
        yname : str, optional
            A name for the response, which is shown as "Dep. Variable".
        xname : list of str, optional
            A name for each parameter, in the order of `params`. The summary then lists every
            parameter on a row of its own.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or use its `as_text`, `as_html`, `as_latex` or `as_csv`.

        Examples
        --------
        >>> import mortlaw as ml
        >>> data = ml.datasets.load("denmark").query("sex == 'male' and year == 2010")
        >>> result = ml.fit("gompertz", data, ages=(50, 90))
        >>> summary = result.summary(xname=["modal age", "spread"])
        >>> "modal age" in summary.as_text()
        True
        """
        if alpha is None or isinstance(alpha, str):
            raise MortlawError(
                f"The first argument of summary() is alpha, which cannot be {alpha!r}. Give "
                "yname= and xname= by keyword."
            )
        if xname is not None and (isinstance(xname, str) or len(xname) != len(self.params)):
            raise MortlawError(
                f"xname= takes a list with a name for each of the {len(self.params)} parameters, "
                "in the order of params."
            )
        names = None if xname is None else [str(name) for name in xname]
        return FitSummary(
            self._fit, self.notes, self.pvalues.to_numpy(), alpha, title, yname, names
        )

    def summary2(
        self,
        alpha: float = 0.05,
        title: str | None = None,
        *,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
    ) -> FrameSummary:
        """Return the summary in statsmodels' second form, whose `tables` are DataFrames.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals have level 1 - alpha.
        title : str, optional
            The title. The default is the formula.
        yname : str, optional
            A name for the response.
        xname : list of str, optional
            A name for each parameter, in the order of `params`.

        Returns
        -------
        statsmodels.iolib.summary2.Summary
            It prints as `summary` does. `tables[1]` has a row for each parameter.

        Examples
        --------
        >>> import mortlaw as ml
        >>> data = ml.datasets.load("denmark").query("sex == 'male' and year == 2010")
        >>> result = ml.fit("gompertz", data, ages=(50, 90))
        >>> result.summary2().tables[1]["Coef."].round(2).to_dict()
        {'gompertz.m': 83.55, 'gompertz.sigma': 10.16}
        """
        summary = self.summary(alpha, title, yname=yname, xname=xname)
        estimates = summary_params(self, alpha=alpha, use_t=self.use_t)
        if xname is not None:
            estimates.index = list(xname)
        return FrameSummary(summary, estimates)

    def predict(
        self,
        newdata: NewData | None = None,
        which: str = "qx",
        *,
        exog: NewData | None = None,
        transform: bool = True,
        **unknown: object,
    ) -> pd.Series:
        """Predict a quantity for each row. By default it is q, the probability of death.

        `fittedvalues` are on the scale that the loss compares, which is the central rate m for
        Poisson counts. So they can differ from `predict()`. To predict on their scale, give
        `which="mean"`.

        Parameters
        ----------
        newdata : DataFrame, dict or list of ages, optional
            `age` and the formula's covariates. If there are no covariates, a list of ages is
            enough. The default is the fitted rows. Unless the rows have a `width` or age labels, a
            fitted age keeps the width that it was fitted with. For lives, "qx", "mx" and "deaths"
            cover the time that each life was observed, and the other quantities are at entry. New
            lives are read with the fit's `study`, `issue` and `id`. A frequency weight multiplies
            their "deaths", and an amount does not.
        which : {"qx", "mx", "mu", "sx", "dx", "ex", "deaths", "mean"}, default "qx"
            "qx" and "mx" are the interval's probability of death and central rate. "mu", "sx" and
            "ex" are the force of mortality, survival and life expectancy at its start, and "dx" is
            sx times qx. A law's survival counts from birth, and an age-by-year model's from its
            first age. "deaths" are those expected from each row's `exposure`. "mean" is the
            quantity in `fittedvalues`.
        exog : DataFrame, dict or list of ages, optional
            statsmodels' name for `newdata`.
        transform : bool, default True
            Whether the rows hold ages and covariates, to which the formula is applied. False means
            that they are a design matrix, which is refused.
        **unknown
            Any other keyword raises an error that says what to write instead.

        Returns
        -------
        pandas.Series
            A prediction for each row, named by its quantity. `attrs["notes"]` holds any cautions,
            such as ages that were not fitted. `get_prediction` prints those notes.

        Examples
        --------
        >>> import mortlaw as ml
        >>> data = ml.datasets.load("denmark").query("sex == 'male' and year == 2010")
        >>> result = ml.fit("gompertz", data, ages=(50, 90))
        >>> result.predict([60, 70]).round(5).tolist()
        [0.01014, 0.0269]
        >>> result.predict([60, 70], which="mean").round(5).tolist()
        [0.01019, 0.02726]
        """
        if unknown:
            refuse_keywords(unknown, parameter_names(self.predict))
        rows = _rows_to_predict(newdata, exog, transform)
        return with_notes(prediction.predict(self._fit, rows, which)[0], notes_on_rates(self._fit))

    def get_prediction(
        self,
        newdata: NewData | None = None,
        which: str = "qx",
        *,
        exog: NewData | None = None,
        transform: bool = True,
        row_labels: Sequence[object] | None = None,
        average: bool = False,
        agg_weights: Numbers | None = None,
        **unknown: object,
    ) -> Prediction:
        """Predict as `predict` does, with standard errors by the delta method and intervals.

        Parameters
        ----------
        newdata : DataFrame, dict or list of ages, optional
            The rows to predict for, as in `predict`. The default is the fitted rows.
        which : str, default "qx"
            The quantity, as in `predict`. "mean" is the quantity in `fittedvalues`.
        exog : DataFrame, dict or list of ages, optional
            statsmodels' name for `newdata`.
        transform : bool, default True
            As in `predict`.
        row_labels : list, optional
            A label for each prediction, to replace the index of the rows.
        average : bool, default False
            Whether to return one prediction, the mean over the rows.
        agg_weights : array_like, optional
            The weights of the rows in that mean. They must have a mean of 1.
        **unknown
            Any other keyword raises an error that says what to write instead.

        Returns
        -------
        Prediction
            It has `predicted`, `se`, `conf_int()`, `summary_frame()` and `total()`.

        Examples
        --------
        >>> import mortlaw as ml
        >>> data = ml.datasets.load("denmark").query("sex == 'male' and year == 2010")
        >>> result = ml.fit("gompertz", data, ages=(50, 90))
        >>> result.get_prediction([60, 70]).conf_int().round(4).tolist()
        [[0.0099, 0.0104], [0.0265, 0.0273]]
        """
        if unknown:
            refuse_keywords(unknown, parameter_names(self.get_prediction))
        rows = _rows_to_predict(newdata, exog, transform)
        if average:
            result: Prediction = AveragePrediction(self._fit, rows, which, agg_weights)
        elif agg_weights is None:
            result = Prediction(self._fit, rows, which)
        else:
            raise MortlawError(
                "agg_weights= are the weights of an average. Also give average=True."
            )

        if row_labels is not None:
            count = len(result.predicted)
            if isinstance(row_labels, str) or len(row_labels) != count:
                raise MortlawError(
                    f"row_labels= takes a list with a label for each prediction, {count:,} in all."
                )
            result.predicted.index = result.se.index = pd.Index(row_labels)
        return result

    def life_table(self, **covariates: Level) -> LifeTable:
        """Return the fitted life table, from the first fitted age to the limiting age.

        Parameters
        ----------
        **covariates
            A value for each covariate of the formula. `year=` gives a period table, `cohort=` (the
            year of birth) a cohort table, and `issue_age=` a select table. A Linear-Link fit also
            takes `expectancy=`, for the table that has that life expectancy.

        Returns
        -------
        LifeTable
            The table, which carries the fit's notes.

        Examples
        --------
        >>> import mortlaw as ml
        >>> data = ml.datasets.load("denmark").query("year == 2010")
        >>> result = ml.fit("gompertz ~ sex", data, ages=(50, 90))
        >>> round(float(result.life_table(sex="female").expectancy(65)), 1)
        19.4
        """
        if list(covariates) == ["expectancy"] and "expectancy" not in self._fit.problem.cells:
            model = self._model_of_kind(
                LinearLinkModel, "expectancy= is for a linearlink fit. Give the covariates instead."
            )
            return model.table(self._fit.theta, covariates["expectancy"], notes_on_rates(self._fit))
        return prediction.life_table(self._fit, covariates)

    def interval(
        self, function: Callable[..., Numbers], alpha: float = 0.05, **covariates: Level
    ) -> pd.Series | pd.DataFrame:
        """Return a confidence interval for any function of the fitted life table.

        The interval is by the delta method. It uses the fit's `scale` and `cov_type`, and treats
        parameters at a bound as known.

        Parameters
        ----------
        function : callable
            Takes a `LifeTable` and returns one or more numbers, as `lambda t: t.annuity(65, 0.02)`.
        alpha : float, default 0.05
            The interval has level 1 - alpha.
        **covariates
            As for `life_table`. With a list, such as `sex=["male", "female"]`, the function gets a
            table for each value.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            `predicted`, `ci_lower` and `ci_upper`, with notes in `attrs["notes"]`.

        Examples
        --------
        >>> import mortlaw as ml
        >>> data = ml.datasets.load("denmark").query("sex == 'male' and year == 2010")
        >>> result = ml.fit("gompertz", data, ages=(50, 90))
        >>> result.interval(lambda table: table.expectancy(65)).round(2).to_dict()
        {'predicted': 16.75, 'ci_lower': 16.65, 'ci_upper': 16.85}
        """
        return table_interval(self._fit, function, alpha, covariates)

    def _tables_frame(self) -> pd.DataFrame:
        """Return the fitted rates as a tidy frame, for functions that take rates or a fit."""
        cells = as_table(self._fit)[0]
        names = [*Support.from_fit(self._fit).table_names("year" in cells), "age", "width"]
        frame = cells.to_frame()
        rows = frame if self._fit.problem.lives else None
        rates = {which: self.predict(rows, which).to_numpy() for which in ("mx", "qx")}
        frame = frame[names].assign(**rates).drop_duplicates(names)
        return with_notes(frame.reset_index(drop=True), notes_on_rates(self._fit))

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
        """Forecast the rates of a model that moves in time.

        This extends the fitted model. For the recommended forecast, see `mortlaw.forecast`.

        Parameters
        ----------
        years : int, pair or list
            A horizon such as 20, a last year, a first and a last year, or the years themselves.
        nsim : int, default 1000
            The number of simulated paths.
        seed : int or numpy.random.Generator, optional
            The seed of the simulation.
        jump_off : {"fitted", "observed"}, default "fitted"
            Which rates of the last year the forecast starts from.
        period : tuple or "auto", optional
            An ARIMA order (p, d, q) for the period indices, or "auto" to choose each order by AICc.
            The default is a multivariate random walk with drift.
        cohort : tuple or "auto", default (1, 1, 0)
            The ARIMA order for the cohort effects.
        expectancy : dict or list, optional
            For a Linear-Link fit, the life expectancy in each year. The default is that of a
            Lee-Carter forecast.
        model_error : bool, optional
            Whether the intervals allow for the model being wrong. The central forecast does not
            change. By default they do so for a fitted curve, and not for a time-series model.
        drift_years : pair, optional
            The first and last year from which the drift and variance of the period indices are
            estimated.
        skip_years : int, pair or list, optional
            Fitted years, such as those of a pandemic, to leave out of the drift and the jump-off.
        **covariates
            For a fit to lives, the value of a numeric covariate to forecast at, as `pension=5000`.

        Returns
        -------
        Forecast
            The central rates and simulated paths, with `summary_frame()` and `life_table()`.

        Examples
        --------
        >>> import mortlaw as ml
        >>> data = ml.datasets.load("denmark").query("sex == 'male'")
        >>> result = ml.fit("leecarter", data, ages=(60, 89))
        >>> forecast = result.forecast(10, nsim=100, seed=1)
        >>> round(float(forecast.life_table(year=2022).expectancy(65)), 1)
        18.3
        """
        support = Support.from_fit(self._fit)
        if "year" not in support.needs and not support.uses_birth_cohort:
            raise MortlawError(
                f"{self.model.formula!r} does not move in time, so there is nothing to forecast. "
                "Add a time curve, as in 'gompertz ~ year(linear)'."
            )
        observed = standardised_table(self._fit, covariates)
        support = replace(support, cells=observed[0])
        options = forecast_options(support, years, nsim, seed)
        options = with_series(options, period, cohort, drift_years, skip_years)
        if expectancy is not None:
            refusal = "expectancy= is a path of life expectancy for linearlink only. Leave it out."
            self._model_of_kind(LinearLinkModel, refusal)
            options = with_expectancy(options, expectancy)
        source = FitSource(self._fit, observed, options, jump_off, model_error)
        return Forecast(source, support, options)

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
        """Test a restricted model against this one by the likelihood ratio.

        `mortlaw.lr_test` runs the same test, and also names its method and gives notes.

        Parameters
        ----------
        restricted : MortalityResults
            The fit of the smaller model, to the same data.
        method : str, default "auto"
            The reference distribution, as in `mortlaw.lr_test`. "auto" chooses one that is valid.
        bootstrap : int, optional
            The number of refits, for a bootstrap test.
        seed : int or numpy.random.Generator, optional
            The seed of the bootstrap.
        n_jobs : int, optional
            The number of parallel workers, as in joblib. -1 uses every core.
        progress : bool, optional
            Whether to show a progress bar. By default it is shown in a terminal or a notebook.

        Returns
        -------
        statistic : float
            The likelihood-ratio statistic, or F if the dispersion is estimated.
        pvalue : float
            The p-value. One below 0.001 may be an upper bound; `lr_test` says when it is.
        df : float
            The degrees of freedom of the test.

        Warns
        -----
        BoundaryWarning
            If `method="chi2"` is not valid for these models.

        Examples
        --------
        >>> import mortlaw as ml
        >>> data = ml.datasets.load("denmark").query("year == 2010")
        >>> result = ml.fit("gompertz ~ sex", data, ages=(50, 90))
        >>> pooled = ml.fit("gompertz", data, ages=(50, 90))
        >>> statistic, pvalue, df = result.compare_lr_test(pooled)
        >>> round(float(statistic)), int(df)
        (1588, 2)
        """
        test = LRTester(method, bootstrap, seed, n_jobs, progress).test(
            fit_from_result(restricted), self._fit
        )
        return test.statistic, test.pvalue, test.df

    def diagnostics(self) -> Table:
        """Return the standard tests of a graduation, such as the chi-square and runs tests.

        Lives are grouped in bands of age, each of which expects at least five deaths.

        Returns
        -------
        Table
            A row for each test, with its `statistic`, `pvalue` and `verdict` at the 5% level.

        Examples
        --------
        >>> import mortlaw as ml
        >>> data = ml.datasets.load("denmark").query("sex == 'male' and year == 2010")
        >>> result = ml.fit("gompertz", data, ages=(50, 90))
        >>> list(result.diagnostics().columns)
        ['table', 'statistic', 'pvalue', 'verdict']
        """
        columns = ["test", "table", "statistic", "pvalue", "verdict"]
        tests = pd.DataFrame(graduation_tests(self._fit), columns=columns)
        return Table.of(tests.set_index("test"), notes_on_graduation_tests(self._fit))

    def simulate(self, nsim: int | None = None, seed: Seed = None) -> pd.DataFrame:
        """Simulate new data from the fitted model, with its dispersion.

        Parameters
        ----------
        nsim : int, optional
            The number of data sets. They are stacked, and numbered in a column `draw`. By default
            there is one data set, without that column.
        seed : int or numpy.random.Generator, optional
            The seed of the simulation.

        Returns
        -------
        pandas.DataFrame
            The fitted rows with new deaths or rates, or the fitted lives with new exits. A row
            with a frequency weight of n becomes n lives, each with a weight of 1.

        Examples
        --------
        >>> import mortlaw as ml
        >>> data = ml.datasets.load("denmark").query("sex == 'male' and year == 2010")
        >>> result = ml.fit("gompertz", data, ages=(50, 90))
        >>> result.simulate(3, seed=1).groupby("draw").size().tolist()
        [41, 41, 41]
        """
        check_count("nsim", 1 if nsim is None else nsim)
        seeds = simulation.seeds_for(seed, nsim or 1)
        frames = [simulation.new_data(self._fit, draw_seed) for draw_seed in seeds]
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
        *,
        nrep: int | None = None,
        rng: Seed | np.random.RandomState = None,
        disp: bool | None = None,
        store: bool = True,
    ) -> Bootstrap[MortalityResults]:
        """Refit the model to simulated or resampled data.

        Parameters
        ----------
        nsim : int, default 1000
            The number of refits.
        method : {"parametric", "residual", "lives"}, optional
            "parametric" simulates from the fitted model, and is the default for a table. "residual"
            resamples the Pearson residuals. "lives" resamples the lives or their clusters, and is
            the default for lives. Rows with one `id` are one life, and a row with a frequency
            weight of n is n lives.
        seed : int or numpy.random.Generator, optional
            The same seed gives the same draws, whatever `n_jobs` is.
        n_jobs : int, optional
            The number of parallel workers, as in joblib. -1 uses every core.
        progress : bool, optional
            Whether to show a progress bar. By default it is shown in a terminal or a notebook.
        nrep : int, optional
            statsmodels' name for `nsim`.
        rng : int, numpy.random.Generator or numpy.random.RandomState, optional
            statsmodels' name for `seed`.
        disp : bool, optional
            statsmodels' name for `progress`.
        store : bool, default True
            Whether to keep the array of refitted parameters as this result's `bootstrap_results`.

        Returns
        -------
        Bootstrap
            The refits, with `params`, `bse`, `conf_int()` and `interval()`. statsmodels returns a
            tuple instead, whose parts correspond to `params.mean()`, `bse` and `params`.

        Examples
        --------
        >>> import mortlaw as ml
        >>> data = ml.datasets.load("denmark").query("sex == 'male' and year == 2010")
        >>> result = ml.fit("gompertz", data, ages=(50, 90))
        >>> result.bootstrap(20, seed=1).params.shape
        (20, 2)
        """
        if method in OPTIMISERS:
            raise MortlawError(
                f"In bootstrap(), method= chooses how the data are drawn, so it cannot be the "
                f"optimiser {method!r}. Leave it out: the refits use mortlaw's own optimiser."
            )
        if nrep is not None:
            check_count("nrep", nrep, 2)
            nsim = _argument_or_alias(
                "nsim", None if nsim == _BOOTSTRAP_REFITS else nsim, "nrep", nrep
            )
        if isinstance(rng, np.random.RandomState):
            rng = int(rng.randint(2**31))
        seed = _argument_or_alias("seed", seed, "rng", rng)
        progress = _argument_or_alias(
            "progress", progress, "disp", None if disp is None else bool(disp)
        )
        refits = Bootstrap(self._fit, self._result_of, nsim, method, seed, n_jobs, progress)
        if store:
            self.bootstrap_results = refits.params.to_numpy(copy=True)
        return refits

    def plot(
        self,
        kind: str | None = None,
        ax: Canvas = None,
        *,
        alpha: float = 0.05,
        names: Sequence[str] | None = None,
        **covariates: Level,
    ) -> Axes | Array:
        """Plot the fit.

        Parameters
        ----------
        kind : str, optional
            "fit" (the rates, with their confidence band and components), "residuals", "heatmap"
            (residuals by age and year), "paths" (a law's parameters over time), "choice" (ln mu
            against x and ln x), "effects" (an age-by-year model's terms), "smooths", "surface"
            (rates and improvement by age and year) or "survival" (Kaplan-Meier). The default
            depends on the model.
        ax : Axes or list of Axes, optional
            The axes to draw on, one for each panel. The default is a new figure.
        alpha : float, default 0.05
            The bands have level 1 - alpha.
        names : list of str, optional
            The panels to show, for "paths", "effects" or "smooths".
        **covariates
            The tables to show, such as `year=[1950, 2000]`. If there are many years, the default is
            the first and the last.

        Returns
        -------
        Axes or ndarray of Axes
            The axes, or an array of them if the plot has several panels.

        Examples
        --------
        >>> import mortlaw as ml
        >>> data = ml.datasets.load("denmark").query("sex == 'male' and year == 2010")
        >>> result = ml.fit("gompertz", data, ages=(50, 90))
        >>> result.plot("fit").get_yscale()
        'log'
        """
        columns = self._fit.problem.source.columns
        covariates = {resolve_column(name, columns): value for name, value in covariates.items()}
        return draw(self._fit, kind, PlotOptions(ax, alpha, names, covariates))

    def save(
        self,
        path: FilePath | None = None,
        remove_data: bool = False,
        *,
        fname: FilePath | None = None,
    ) -> None:
        """Save the formula, options, data and estimates as JSON, which `mortlaw.load` opens.

        The file contains the data. For a fit to lives, that is every column of every life.

        Parameters
        ----------
        path : str or path-like
            The file to write. If it exists, it is replaced.
        remove_data : bool, default False
            True is refused, because a fit cannot be opened without its data.
        fname : str or path-like, optional
            statsmodels' name for `path`.

        Examples
        --------
        >>> import mortlaw as ml
        >>> data = ml.datasets.load("denmark").query("sex == 'male' and year == 2010")
        >>> result = ml.fit("gompertz", data, ages=(50, 90))
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     result.save(f"{folder}/fit.json")
        ...     ml.load(f"{folder}/fit.json").nobs
        41
        """
        target = _argument_or_alias("path", path, "fname", fname)
        if target is None:
            raise MortlawError("save() needs the path of a file, as in save('fit.json').")
        if remove_data:
            raise MortlawError(
                "A saved fit needs its data, so remove_data=True is not possible, and nothing was "
                "saved. To share the results without the data, write summary_frame() or "
                "life_table().to_frame() to a file."
            )
        storage.save(self._fit, target)

    @classmethod
    def load(
        cls, path: FilePath | None = None, *, fname: FilePath | None = None
    ) -> MortalityResults:
        """Raise a `MortlawError`. statsmodels' method unpickles a file; use `mortlaw.load`."""
        target = _argument_or_alias("path", path, "fname", fname) or "fit.json"
        raise MortlawError(
            f"A result's load() cannot open a saved fit. Use mortlaw.load({str(target)!r})."
        )


def _restore(
    model: GenericLikelihoodModel,
    estimate: Estimate,
    cov_options: CovarianceOptions,
    retvals: Mapping[str, object],
) -> MortalityResults:
    """Return a result from its pickled parts."""
    return MortalityResults(model, Fit(model._problem, estimate, cov_options), retvals)
