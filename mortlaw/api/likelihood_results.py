"""The estimates, standard errors, residuals and intervals of a result, as statsmodels has them.

`MortalityResults` is built in layers, and this is the first. `wald_results.py` adds Wald tests,
`model_specific_results.py` the methods of one kind of model, and `results.py` all the others.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.base.model import (
    GenericLikelihoodModel,
    GenericLikelihoodModelResults,
    LikelihoodModelResults,
)

from mortlaw._typing import Array, Numbers
from mortlaw.errors import MortlawError, check_choice
from mortlaw.estimation.covariance_options import CovarianceOptions
from mortlaw.estimation.fit import Fit
from mortlaw.estimation.residuals import Residuals
from mortlaw.inference import confidence
from mortlaw.inference.attrs import with_notes, with_origin
from mortlaw.inference.notes import notes_on_fit
from mortlaw.inference.tabulation import residuals_by_age, residuals_by_row
from mortlaw.notes import Note

#: Anything that can be read as a matrix or a vector of numbers.
Matrix: TypeAlias = Array | pd.DataFrame | Sequence[Numbers] | Numbers


@lru_cache(maxsize=16)
def _cached_index(*names: str) -> pd.Index:
    """Return an index of names. Building one is a noticeable part of the time of a small fit."""
    return pd.Index(names)


class LikelihoodResults(GenericLikelihoodModelResults):
    """The attributes and methods that every likelihood result in statsmodels has.

    `retvals` are further entries for `mle_retvals`. `MortalityResults` lists the attributes.
    """

    def __init__(
        self, model: GenericLikelihoodModel, fit: Fit, retvals: Mapping[str, object] | None = None
    ) -> None:
        params = pd.Series(fit.parameters.values.copy(), _cached_index(*fit.problem.names).view())
        with_origin(params, fit.model.origin)
        # The parent's constructor is skipped: it counts parameters by the rank of a design matrix.
        LikelihoodModelResults.__init__(self, model, params, scale=fit.covariance.scale)
        del self.normalized_cov_params  # so that the property below computes it when it is needed
        self._fit = fit
        self._cache: dict[str, object] = {}
        self.params: pd.Series
        self.endog = model.endog
        self.exog = None
        self.nobs = fit.problem.nobs
        self.df_model = fit.solution.df_model
        self.df_resid = fit.solution.df_resid
        self.cov_type = fit.cov_options.cov_type
        self.objective = fit.solution.reported_loss
        self.converged = fit.converged
        self.mle_retvals = {
            "converged": self.converged,
            "iterations": fit.estimate.iterations,
            **(retvals or {}),
        }
        self.mle_settings = {"optimizer": fit.estimate.method or fit.estimate.optimiser}

    def _param_series(self, values: Array) -> pd.Series:
        """Label a value for each parameter."""
        return pd.Series(values, self.params.index, copy=True)

    def _param_matrix(self, values: Array) -> pd.DataFrame:
        """Label a matrix that has a row and a column for each parameter."""
        return pd.DataFrame(values, self.params.index, self.params.index, copy=True)

    def _covariance_under(self, options: CovarianceOptions) -> pd.DataFrame:
        """Return the covariance of the parameters under another choice of standard errors."""
        other = replace(self._fit, cov_options=options)
        return self._param_matrix(other.parameters.covariance.values)

    def _errors_from(self, covariance: pd.DataFrame) -> pd.Series:
        """Return the standard errors that a covariance gives, with NaN wherever `bse` has it."""
        return self._param_series(np.sqrt(np.abs(np.diag(covariance)))).where(self.bse.notna())

    def initialize(
        self, model: GenericLikelihoodModel, params: pd.Series, **kwargs: object
    ) -> None:
        """Attach the model and the estimates. Only the constructor may call this."""
        if hasattr(self, "_fit"):
            raise MortlawError(
                "The estimates of a result cannot be changed. To fit again from other parameters, "
                "use model.fit(start_params=...)."
            )
        super().initialize(model, params, **kwargs)

    @cached_property
    def notes(self) -> list[str]:
        """What was assumed or left out, and any reason to doubt the fit. Each note has a `code`."""
        return notes_on_fit(self._fit)

    @property
    def use_t(self) -> bool:
        """Whether intervals and Wald tests use t and F. Setting it is like `fit(use_t=...)`."""
        return self._fit.covariance.uses_t

    @use_t.setter
    def use_t(self, value: bool | None) -> None:
        options = replace(self._fit.cov_options, use_t=None if value is None else bool(value))
        self._fit = replace(self._fit, cov_options=options)
        self.__dict__.pop("notes", None)  # some notes depend on the distribution

    @property
    def llf(self) -> float:
        """The log-likelihood. Under least squares it is Gaussian, at the estimated variance."""
        return self._fit.solution.reported_llf

    @cached_property
    def llnull(self) -> float:
        """The log-likelihood of a constant rate, fitted to the same rows under the same loss.

        The constant is the rate that the loss compares: m for Poisson counts and lives, q for
        binomial counts. Any `standard` or offset is left out, and "negbin" estimates its own alpha.
        """
        return self._fit.problem.response.null_llf() * self._fit.problem.llf_unit

    @property
    def deviance(self) -> float:
        """The deviance of counts. Under least squares it is the sum of squares, as in a GLM."""
        return self.objective

    @property
    def pearson_chi2(self) -> float:
        """The sum of the squared Pearson residuals. Lives are first grouped in bands of age."""
        return float(np.sum(residuals_by_age(self._fit, slopes=False).pearson ** 2))

    @property
    def df_modelwc(self) -> float:
        """The number of parameters that AIC and BIC count."""
        return self.df_model

    @property
    def aic(self) -> float:
        """Akaike's information criterion. By amounts, a parameter counts by its design effect."""
        return self._fit.information_criteria()[0]

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, whose sample size counts the cells or the lives."""
        return self._fit.information_criteria()[1]

    @property
    def bse(self) -> pd.Series:
        """The standard errors. A parameter that is at a bound or is not identified has NaN."""
        return self._param_series(self._fit.parameters.bse)

    @cached_property
    def normalized_cov_params(self) -> pd.DataFrame:
        """The model-based covariance per unit of dispersion, whatever `cov_type` is."""
        return self._covariance_under(CovarianceOptions(scale=1))

    @property
    def covjac(self) -> pd.DataFrame:
        """The covariance from the outer product of the scores, under the constraints."""
        return self._param_matrix(self._fit.parameters.outer_product_covariance().values)

    @property
    def covjhj(self) -> pd.DataFrame:
        """The sandwich covariance, as under `cov_type="HC0"`. Weights keep their meaning."""
        return self._covariance_under(CovarianceOptions("HC0", self._fit.cov_options.scale))

    @property
    def bsejac(self) -> pd.Series:
        """The standard errors that `covjac` gives."""
        return self._errors_from(self.covjac)

    @property
    def bsejhj(self) -> pd.Series:
        """The standard errors that `covjhj` gives."""
        return self._errors_from(self.covjhj)

    @property
    def tvalues(self) -> pd.Series:
        """Each estimate divided by its standard error."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values of the hypothesis that each parameter is 0.

        They mean little for a parameter that must be positive.
        """
        statistic = -np.abs(self.tvalues.to_numpy())
        if self.use_t:
            one_tail = special.stdtr(self._fit.covariance.df_inference, statistic)
        else:
            one_tail = special.ndtr(statistic)
        return self._param_series(2 * one_tail)

    def _row_series(self, values: Array, name: str) -> pd.Series:
        """Label a value for each observation, in the order of the data."""
        return self._fit.problem.rows.series(values, name)

    @cached_property
    def _residuals(self) -> Residuals:
        """The residuals of the observations, which are cells or lives."""
        return residuals_by_row(self._fit)

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted value of each row that was used, on the scale that the loss compares.

        That scale is the name of the Series: the central rate "mx" for Poisson counts, "qx" for
        probabilities, or "dx". For a law fitted to lives it is "deaths", each life's cumulative
        hazard. `predict()` returns q by default, so it can differ from these values;
        `predict(which="mean")` is on their scale.
        """
        name = "deaths" if self._fit.problem.cells.lives else self._fit.problem.response.quantity
        return self._row_series(self._residuals.fitted, name)

    @property
    def resid(self) -> pd.Series:
        """Observed minus fitted rates. For lives they are martingale residuals."""
        return self._row_series(self._residuals.response.observed - self._residuals.fitted, "resid")

    @property
    def resid_pearson(self) -> pd.Series:
        """Pearson residuals: deaths minus expected deaths, divided by their standard deviation.

        Under least squares they equal `resid_deviance`.
        """
        return self._row_series(self._residuals.pearson, "resid_pearson")

    @property
    def resid_deviance(self) -> pd.Series:
        """Deviance residuals. Except for lives, their squares sum to `objective`."""
        return self._row_series(self._residuals.deviance, "resid_deviance")

    def _statsmodels_result(self) -> LikelihoodModelResults:
        """Return statsmodels' own result for these estimates, so that its tests can be reused."""
        parameters = self._fit.parameters
        result = LikelihoodModelResults(
            self.model, parameters.values, parameters.covariance.values, use_t=self.use_t
        )
        result.df_resid = self._fit.covariance.df_inference
        return result

    def cov_params(
        self,
        r_matrix: Matrix | None = None,
        column: Any = None,
        scale: float | None = None,
        cov_p: Matrix | None = None,
        other: Matrix | None = None,
    ) -> Any:
        """Return the covariance of the parameters, with zeros for those without a standard error.

        Parameters
        ----------
        r_matrix : array_like, optional
            Linear combinations of the parameters, one in each row, whose covariance is wanted.
        column : str, int or list, optional
            The names or positions of the parameters whose covariance is wanted.
        scale : float, optional
            A dispersion. The covariance is then `normalized_cov_params` times this.
        cov_p : array_like, optional
            A covariance to use instead of the fit's.
        other : array_like, optional
            Further linear combinations, to get their covariance with those of `r_matrix`.

        Returns
        -------
        pandas.DataFrame, ndarray or float
            A frame labelled by parameter; an array for `r_matrix`; a variance for one `column`.

        Examples
        --------
        >>> import mortlaw as ml
        >>> data = ml.datasets.load("denmark").query("sex == 'male' and year == 2010")
        >>> result = ml.fit("gompertz", data, ages=(50, 90))
        >>> result.cov_params().round(4).to_numpy().tolist()
        [[0.0045, -0.0005], [-0.0005, 0.0046]]
        """
        if column is not None and r_matrix is not None:
            raise MortlawError("Give column= or r_matrix=, not both.")
        if other is not None and r_matrix is None:
            raise MortlawError("other= needs r_matrix=, whose covariance with it is returned.")
        if cov_p is not None and scale is not None:
            raise MortlawError("Give cov_p= or scale=, not both. To scale cov_p, multiply it.")
        if scale is not None:
            cov_p = scale * self.normalized_cov_params
        elif cov_p is None:
            cov_p = self._fit.parameters.covariance.values

        covariance = self._param_matrix(np.asarray(cov_p))
        if r_matrix is not None:
            result = self._statsmodels_result()
            return result.cov_params(r_matrix, cov_p=covariance.to_numpy(), other=other)
        if column is None:
            return covariance
        if np.asarray(column).dtype.kind == "i":
            return covariance.iloc[column, column]
        for name in np.ravel(column).tolist():
            check_choice("parameter", name, self.params.index)
        return covariance.loc[column, column]

    def conf_int(
        self,
        alpha: float = 0.05,
        method: str = "wald",
        names: Sequence[str] | None = None,
        *,
        cols: Sequence[int] | None = None,
    ) -> pd.DataFrame:
        """Return confidence intervals for the parameters, within each parameter's domain.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals have level 1 - alpha.
        method : {"wald", "profile"}, default "wald"
            Wald intervals are symmetric on the log scale for a positive parameter, and on the logit
            scale for a weight. Profile-likelihood intervals refit the other parameters, and also
            work for a parameter at a bound. They use `scale` but not `cov_type`, except that by
            amounts they are widened or narrowed by the parameter's design effect.
        names : list of str, optional
            The parameters that are wanted. The default is all of them.
        cols : list of int, optional
            The positions of the parameters that are wanted, as in statsmodels 0.14.

        Returns
        -------
        pandas.DataFrame
            A row for each parameter, with the lower limit in column 0 and the upper in column 1.

        Examples
        --------
        >>> import mortlaw as ml
        >>> data = ml.datasets.load("denmark").query("sex == 'male' and year == 2010")
        >>> result = ml.fit("gompertz", data, ages=(50, 90))
        >>> result.conf_int().loc["gompertz.m"].round(2).tolist()
        [83.41, 83.68]
        """
        check_choice("method", method, ("wald", "profile"))
        fit, names = self._fit, self._selected_names(names, cols)
        positions = self.params.index.get_indexer(names)
        if method == "wald":
            parameters, critical = fit.parameters, confidence.critical_value(fit, alpha)
            limits = confidence.wald(parameters.values, parameters.bse, parameters.kinds, critical)
            return pd.DataFrame(limits[positions], names)

        notes = []
        if self.cov_type != "nonrobust" and not fit.problem.by_amounts:
            text = (
                f"Profile intervals ignore cov_type={self.cov_type!r}, so they are valid only if "
                "the model's variance is right. For robust intervals, use method='wald'."
            )
            notes.append(Note("profile_not_robust", text))
        return with_notes(pd.DataFrame(confidence.profile(fit, positions, alpha), names), notes)

    def _selected_names(self, names: Sequence[str] | None, cols: Sequence[int] | None) -> list[str]:
        """Return the parameters that were asked for by name or by position, or else all of them."""
        all_names = self._fit.problem.names
        if cols is not None:
            if names is not None:
                raise MortlawError("Give names= or cols=, not both.")
            try:
                return self.params.index[np.atleast_1d(cols)].tolist()
            except IndexError:
                raise MortlawError(
                    f"cols= takes positions from 0 to {len(all_names) - 1}, not {cols!r}. To "
                    "choose parameters by name, use names=."
                ) from None
        if names is None:
            return all_names
        names = [names] if isinstance(names, str) else list(names)
        for name in set(names) - set(all_names):
            check_choice("parameter", name, all_names)
        return names

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the estimates, standard errors, tests and intervals as a frame.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals have level 1 - alpha.

        Returns
        -------
        pandas.DataFrame
            A row for each parameter, with `estimate`, `se`, `statistic`, `pvalue`, `ci_lower` and
            `ci_upper`. The test is of a value of 0. It is NaN where that is not a sensible null
            hypothesis, as for a baseline or a weight.

        Examples
        --------
        >>> import mortlaw as ml
        >>> data = ml.datasets.load("denmark").query("sex == 'male' and year == 2010")
        >>> result = ml.fit("gompertz", data, ages=(50, 90))
        >>> result.summary_frame()[["estimate", "se"]].round(2)
                        estimate    se
        gompertz.m         83.55  0.07
        gompertz.sigma     10.16  0.07
        """
        tested, limits = self._fit.parameters.tested, self.conf_int(alpha)
        columns = {
            "estimate": self.params,
            "se": self.bse,
            "statistic": self.tvalues.where(tested),
            "pvalue": self.pvalues.where(tested),
            "ci_lower": limits[0],
            "ci_upper": limits[1],
        }
        return with_notes(pd.DataFrame(columns), self.notes)

    def remove_data(self) -> None:
        """Do nothing, since a result needs its data to predict and to be opened after saving."""
