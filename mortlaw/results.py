"""What a fit can do. Each method hands the work to the module that owns it."""

from collections.abc import Sequence
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from mortlaw import storage
from mortlaw.data.cells import plain
from mortlaw.distribution import MortalityLaw
from mortlaw.errors import MortlawError, check_choice, check_count
from mortlaw.estimates import Estimates
from mortlaw.estimation.fit import Fit
from mortlaw.forecasting.forecast import Forecast
from mortlaw.inference import derived, prediction, simulation
from mortlaw.inference.bootstrap import Bootstrap
from mortlaw.inference.comparison import usual_test
from mortlaw.inference.diagnostics import graduation_tests
from mortlaw.predictors.law import LawPredictor
from mortlaw.predictors.linearlink import LinearLinkPredictor
from mortlaw.reporting.table import Table
from mortlaw.tables import LifeTable


def fit_of(result: Any) -> Fit:
    """Return the plain fit behind a result."""
    if not isinstance(result, MortalityResults):
        raise MortlawError(f"Expected a result of mortlaw.fit, not {type(result).__name__}.")
    return result._fit


class MortalityResults(Estimates):
    """A fitted mortality model; `fit` returns one."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (self.model, self._fit.estimate, self._fit.errors)

    def __repr__(self) -> str:
        state = "" if self.converged else ", NOT converged"
        return (
            f"<MortalityResults {self.model.formula!r}: {self.nobs:,} cells, objective "
            f"{self.objective:.6g}{state}>"
        )

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def _of(self, fit: Fit) -> "MortalityResults":
        return MortalityResults(type(self.model)(fit.setup), fit)

    def summary(self, alpha: float = 0.05, title: str | None = None) -> Any:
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
        from mortlaw.reporting.summary import FitSummary

        return FitSummary(self._fit, self.notes, self.pvalues.to_numpy(), alpha, title)

    def predict(self, newdata: Any = None, which: str = "qx") -> pd.Series:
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

        Returns
        -------
        pandas.Series
            Aligned with the rows.
        """
        return prediction.predict(self._fit, newdata, which)[0]

    def get_prediction(self, newdata: Any = None, which: str = "qx") -> prediction.Prediction:
        """Predict as `predict` does, with standard errors and `summary_frame()`."""
        return prediction.Prediction(self._fit, newdata, which)

    def _law(self, what: str) -> LawPredictor:
        if not isinstance(self._fit.predictor, LawPredictor):
            raise MortlawError(f"{what} is for laws. For an age-by-year model use effects().")
        return self._fit.predictor

    def law_params(self, newdata: Any = None) -> pd.DataFrame:
        """Return each row's parameters on the natural scale, derived and fixed ones included.

        Parameters
        ----------
        newdata : DataFrame or dict, optional
            The formula's covariates; by default the fitted rows.
        """
        predictor = self._law("law_params()")
        columns, labels = prediction.rows_of(self._fit, newdata, ages=False)
        curve, profile = predictor.curve(self._fit.theta[None], columns, len(labels))
        return pd.DataFrame(
            curve.values[0, profile], labels, [s.name for s in predictor.parameters.links.slots]
        )

    def law(self, **covariates: Any) -> MortalityLaw:
        """Return the fitted law for one value of each covariate, such as `law(year=2030)`."""
        predictor = self._law("law()")
        if "age" in predictor.needs:
            raise MortlawError(
                "This law's parameters change with age, so it is no one law. Use life_table()."
            )
        columns = prediction.constant_columns(prediction.covariates_for(self._fit, covariates), 1)
        curve = predictor.curve(self._fit.theta[None], columns, 1)[0]
        return MortalityLaw(self.model.formula, curve, predictor.omega, predictor.first_age)

    def _by_group(self, method: str, covariates: dict[str, Any], *arguments: Any) -> pd.DataFrame:
        """Stack a table of the law for every fitted value of the covariates that are not given."""
        predictor = self._law(f"{method}()")
        groups = pd.DataFrame({n: v for n, v in predictor.profiles.items() if n not in covariates})
        frames = []
        for group in groups.drop_duplicates().to_dict("records") or [{}]:
            values = {name: plain(value) for name, value in (group | covariates).items()}
            frame = getattr(self.law(**values), method)(*arguments)
            frames.append(pd.concat([pd.DataFrame(values, frame.index), frame], axis=1))
        return pd.concat(frames, ignore_index=True)

    def components(
        self, ages: Sequence[float] = (0, 18, 65), to: float | None = None, **covariates: Any
    ) -> pd.DataFrame:
        """Return `MortalityLaw.components` for each fitted year or group, or for the given ones."""
        return self._by_group("components", covariates, ages, to)

    def decrements(self, radix: float = 100_000, **covariates: Any) -> pd.DataFrame:
        """Return `MortalityLaw.decrements` for each fitted year or group, or for the given ones."""
        return self._by_group("decrements", covariates, radix)

    def life_table(self, **covariates: Any) -> LifeTable:
        """Return a life table from the first fitted age, closed at the limiting age.

        Parameters
        ----------
        **covariates
            A value for each covariate. `year=` gives a period table, `cohort=` (the year of birth)
            a cohort table and `issue_age=` a select one. A Linear-Link fit also takes
            `expectancy=`, for the table with that life expectancy.
        """
        fit, predictor = self._fit, self._fit.predictor
        if isinstance(predictor, LinearLinkPredictor) and list(covariates) == ["expectancy"]:
            if not covariates["expectancy"] > 0:
                raise MortlawError("expectancy= takes a positive number of years.")
            return predictor.matching(fit.theta, np.array([covariates["expectancy"]], float))[
                1
            ].table(0)
        columns, notes = prediction.table_rows(fit, covariates)
        return prediction.checked(predictor.schedule(fit.theta[None], columns)).table(
            0, tuple(notes)
        )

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
        return derived.effects(self._fit, alpha)

    def reduction_rate(self, alpha: float = 0.05) -> pd.Series:
        """Return Wang and Yue's mean fall in mortality per period, with a 1 - alpha interval.

        It is 1 - exp(the mean change in period plus cohort effects from one period to the next).
        """
        return derived.reduction_rate(self._fit, alpha)

    def correlations(self) -> pd.DataFrame:
        """Return Linear-Link's correlations of log m, q and d with log life expectancy, by age."""
        return derived.correlations(self._fit)

    def forecast(
        self,
        years: Any,
        nsim: int = 1000,
        seed: Any = None,
        *,
        jump_off: str = "fitted",
        period: tuple[int, int, int] | None = None,
        cohort: tuple[int, int, int] = (1, 1, 0),
        expectancy: Any = None,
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
        return Forecast(self._fit, years, nsim, seed, jump_off, period, cohort, expectancy)

    def compare_lr_test(self, restricted: "MortalityResults") -> tuple[float, float, int]:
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
        return Table.of(
            pd.DataFrame(graduation_tests(self._fit), columns=columns).set_index("test"), []
        )

    def simulate(self, nsim: int | None = None, seed: Any = None) -> pd.DataFrame:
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
        return pd.concat(
            [f.assign(draw=index) for index, f in enumerate(frames)], ignore_index=True
        )

    def bootstrap(
        self,
        nsim: int = 1000,
        method: str = "parametric",
        seed: Any = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Bootstrap:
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
        self, kind: str | None = None, ax: Any = None, *, alpha: float = 0.05,
        names: Sequence[str] | None = None, **covariates: Any,
    ) -> Any:  # fmt: skip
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
        from mortlaw.plots import parameters, rates

        fit = self._fit
        kinds = {
            "fit": lambda: rates.fit_plot(fit, ax, alpha, covariates),
            "residuals": lambda: rates.residual_plot(fit, ax, covariates),
            "heatmap": lambda: rates.heat_map(fit, ax, covariates),
            "choice": lambda: rates.choice_plot(fit, ax, covariates),
            "paths": lambda: parameters.paths_plot(fit, ax, names, covariates),
            "effects": lambda: parameters.effects_plot(fit, ax, alpha, names),
        }
        kind = kind or (
            "fit" if isinstance(fit.predictor, LawPredictor) or covariates else "effects"
        )
        check_choice("kind", kind, kinds)
        return kinds[kind]()

    def save(self, path: str | PathLike[str]) -> None:
        """Write the formula, options, data and estimates as JSON, which `load` opens."""
        storage.save(self._fit, path)

    @classmethod
    def load(cls, path: str | PathLike[str]) -> "MortalityResults":
        """Point to `mortlaw.load`; statsmodels' own method would unpickle the file."""
        raise MortlawError(f"Open a saved fit with mortlaw.load({str(path)!r}).")


def _restore(model: Any, estimate: Any, errors: Any) -> MortalityResults:
    return MortalityResults(model, Fit(model._setup, estimate, errors))
