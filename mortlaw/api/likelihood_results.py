"""statsmodels' contract for a result: labelled estimates and their errors."""

from __future__ import annotations

from collections.abc import Sequence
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
from mortlaw.inference.attrs import noted, with_origin
from mortlaw.inference.notes import notes_on_fit
from mortlaw.inference.tabulation import residuals_by_age, residuals_by_row

Matrix: TypeAlias = Array | pd.DataFrame | Sequence[Numbers] | Numbers


@lru_cache(maxsize=16)
def _index(*names: str) -> pd.Index:
    return pd.Index(names)


class LikelihoodResults(GenericLikelihoodModelResults):
    """The part of a result that every statsmodels user knows.

    Attributes
    ----------
    params : pandas.Series
        Baselines and asymptotes on the natural scale, effects on the link scale.
    nobs, df_model, df_resid : int
        The cells or lives; the estimated parameters, those at a bound too, less the constraints;
        and the difference.
    objective : float
        The minimised loss; for counts, the deviance; for a law on lives, -2 `llf`.
    scale : float
        The dispersion that multiplies the covariance.
    converged : bool
    """

    def __init__(self, model: GenericLikelihoodModel, fit: Fit) -> None:
        # The generic constructor would count the parameters by the rank of a design matrix.
        params = pd.Series(fit.parameters.values.copy(), _index(*fit.problem.names).view())
        with_origin(params, fit.model.origin)
        dispersion = {"scale": fit.covariance.scale, "use_t": fit.covariance.uses_t}
        LikelihoodModelResults.__init__(self, model, params, **dispersion)
        del self.normalized_cov_params  # so that the property below computes it
        self._fit, self._cache = fit, dict[str, object]()
        self.endog, self.exog, self.nobs = model.endog, None, fit.problem.nobs
        self.df_model, self.df_resid = fit.solution.df_model, fit.solution.df_resid
        self.cov_type = fit.cov_options.cov_type
        self.params: pd.Series
        self.objective, self.converged = fit.solution.reported_loss, fit.converged
        self.mle_retvals = {"converged": self.converged, "iterations": fit.estimate.iterations}
        self.mle_settings = {"optimizer": fit.estimate.method or fit.estimate.optimiser}

    def _labelled(self, values: Array) -> pd.Series:
        return pd.Series(values, self.params.index, copy=True)

    def _square(self, values: Array) -> pd.DataFrame:
        return pd.DataFrame(values, self.params.index, self.params.index, copy=True)

    def initialize(
        self, model: GenericLikelihoodModel, params: pd.Series, **kwargs: object
    ) -> None:
        """Attach the model and the estimates, as statsmodels does once, when a result is made."""
        if hasattr(self, "_fit"):
            raise MortlawError("A result cannot be changed. Use model.fit(start_params=...).")
        super().initialize(model, params, **kwargs)

    @cached_property
    def notes(self) -> list[str]:
        """What a careful statistician would point out, in plain sentences."""
        return notes_on_fit(self._fit)

    @property
    def llf(self) -> float:
        """The log-likelihood; for least squares, Gaussian with the variance profiled out."""
        return self._fit.solution.llf

    @property
    def deviance(self) -> float:
        """The deviance of counts; for least squares, as in a Gaussian GLM, the sum of squares."""
        return self.objective

    @property
    def pearson_chi2(self) -> float:
        """The sum of the squared Pearson residuals; for lives, of those in bands of age."""
        return float(np.sum(residuals_by_age(self._fit, slopes=False).pearson ** 2))

    @property
    def df_modelwc(self) -> float:
        """The number of parameters that AIC and BIC count."""
        return self.df_model

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return self._fit.solution.information_criteria()[0]

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, whose sample size is the cells or the lives."""
        return self._fit.solution.information_criteria()[1]

    @property
    def bse(self) -> pd.Series:
        """Standard errors; NaN for a parameter that is at a bound or not identified."""
        return self._labelled(self._fit.parameters.bse)

    @cached_property
    def normalized_cov_params(self) -> pd.DataFrame:
        """The covariance per unit of dispersion, whatever `cov_type` is."""
        return self._square(
            replace(self._fit, cov_options=CovarianceOptions(scale=1)).parameters.covariance.values
        )

    @property
    def covjac(self) -> pd.DataFrame:
        """The covariance from the outer product of the scores, under the constraints."""
        return self._square(self._fit.parameters.outer_product_covariance().values)

    @property
    def covjhj(self) -> pd.DataFrame:
        """The sandwich covariance, as under `cov_type="HC0"`."""
        return self._square(
            replace(
                self._fit, cov_options=CovarianceOptions("HC0", self._fit.cov_options.scale)
            ).parameters.covariance.values
        )

    @property
    def bsejac(self) -> pd.Series:
        """The standard errors that `covjac` gives."""
        return self._labelled(np.sqrt(np.abs(np.diag(self.covjac)))).where(self.bse.notna())

    @property
    def bsejhj(self) -> pd.Series:
        """The standard errors that `covjhj` gives."""
        return self._labelled(np.sqrt(np.abs(np.diag(self.covjhj)))).where(self.bse.notna())

    @property
    def tvalues(self) -> pd.Series:
        """Each estimate over its standard error."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values against 0, which mean little for a positive parameter."""
        low = -np.abs(self.tvalues.to_numpy())
        tail = (
            special.stdtr(self._fit.covariance.df_inference, low)
            if self.use_t
            else special.ndtr(low)
        )
        return self._labelled(2 * tail)

    def _per_cell(self, values: Array, name: str) -> pd.Series:
        return self._fit.problem.rows.series(values, name)

    @cached_property
    def _residuals(self) -> Residuals:
        return residuals_by_row(self._fit)

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted rate that the loss is on (q, m or d), for each row that was used.

        For a law on lives it is each life's expected deaths: the hazard that it went through.
        """
        name = "deaths" if self._fit.problem.cells.lives else self._fit.problem.response.quantity
        return self._per_cell(self._residuals.fitted, name)

    @property
    def resid(self) -> pd.Series:
        """Observed less fitted rates; for lives, martingale residuals."""
        return self._per_cell(self._residuals.response.observed - self._residuals.fitted, "resid")

    @property
    def resid_pearson(self) -> pd.Series:
        """For counts, deaths less expected deaths over their standard deviation."""
        return self._per_cell(self._residuals.pearson, "resid_pearson")

    @property
    def resid_deviance(self) -> pd.Series:
        """Signed residuals whose squares sum to `objective`, but for lives."""
        return self._per_cell(self._residuals.deviance, "resid_deviance")

    def _plain(self) -> LikelihoodModelResults:
        """Return the stock result on bare arrays, whose tests the methods below reuse."""
        params, covariance = self._fit.parameters.values, self._fit.parameters.covariance.values
        plain = LikelihoodModelResults(self.model, params, covariance, use_t=self.use_t)
        plain.df_resid = self._fit.covariance.df_inference
        return plain

    def cov_params(
        self,
        r_matrix: Matrix | None = None,
        column: Any = None,
        scale: float | None = None,
        cov_p: Matrix | None = None,
        other: Matrix | None = None,
    ) -> Any:
        """Return the covariance of `params`, with zeros for those that have no standard error.

        Parameters
        ----------
        r_matrix : array_like, optional
            Gives the covariance of these linear combinations instead.
        column : label, position or a list of them, optional
            Gives the block of these parameters.
        scale : float, optional
            Gives `normalized_cov_params` times this.
        cov_p : array_like, optional
            A covariance to use in place of the fit's.
        other : array_like, optional
            Further combinations, to give their covariance with those of `r_matrix`.
        """
        if cov_p is None:
            cov_p = (
                self._fit.parameters.covariance.values
                if scale is None
                else scale * self.normalized_cov_params
            )
        if (column is not None and r_matrix is not None) or (
            other is not None and r_matrix is None
        ):
            raise MortlawError("Give column= or r_matrix=, not both; other= goes with r_matrix=.")
        whole = self._square(np.asarray(cov_p))
        if r_matrix is not None:
            return self._plain().cov_params(r_matrix, cov_p=whole.to_numpy(), other=other)
        if column is None:
            return whole
        if np.asarray(column).dtype.kind == "i":
            return whole.iloc[column, column]
        for name in np.ravel(column).tolist():
            check_choice("parameter", name, self.params.index)
        return whole.loc[column, column]

    def conf_int(
        self, alpha: float = 0.05, method: str = "wald", names: Sequence[str] | None = None
    ) -> pd.DataFrame:
        """Return confidence intervals that respect each parameter's domain.

        Parameters
        ----------
        alpha : float
            The intervals have level 1 - alpha.
        method : {"wald", "profile"}
            Wald intervals are symmetric on the log scale for a positive parameter and on the
            logit scale for a weight. Profile intervals refit the other parameters, and also serve
            a parameter at a bound; they follow `scale` but not `cov_type`.
        names : sequence of str, optional
            Only these parameters.

        Returns
        -------
        pandas.DataFrame
            The lower ends in column 0 and the upper ends in column 1.
        """
        check_choice("method", method, ("wald", "profile"))
        fit, known = self._fit, self._fit.problem.names
        names = known if names is None else [names] if isinstance(names, str) else list(names)
        for name in set(names) - set(known):
            check_choice("parameter", name, known)
        at = self.params.index.get_indexer(names)
        if method == "profile":
            ignored = (
                []
                if self.cov_type == "nonrobust"
                else [f"Profiles ignore cov_type={self.cov_type!r}."]
            )
            return noted(pd.DataFrame(confidence.profile(fit, at, alpha), names), ignored)
        own, critical = fit.parameters, confidence.critical_value(fit, alpha)
        return pd.DataFrame(confidence.wald(own.values, own.bse, own.kinds, critical)[at], names)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return a row for each parameter.

        Parameters
        ----------
        alpha : float
            The intervals have level 1 - alpha.

        Returns
        -------
        pandas.DataFrame
            `estimate`, `se`, `statistic`, `pvalue`, `ci_lower` and `ci_upper`. The test is against
            0, and is NaN where that is no sensible null, as for a baseline or a weight.
        """
        tested, ends = self._fit.parameters.tested, self.conf_int(alpha)
        test = {"statistic": self.tvalues.where(tested), "pvalue": self.pvalues.where(tested)}
        interval = {"ci_lower": ends[0], "ci_upper": ends[1]}
        return noted(
            pd.DataFrame({"estimate": self.params, "se": self.bse} | test | interval), self.notes
        )

    def remove_data(self) -> None:
        """Do nothing: a result needs its few cells to predict, and to open after it is saved."""
