"""statsmodels' contract for a result: labelled estimates, their errors and Wald tests."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import patsy
from scipy import special
from statsmodels.base.model import (
    GenericLikelihoodModel,
    GenericLikelihoodModelResults,
    LikelihoodModelResults,
)
from statsmodels.stats.contrast import ContrastResults

from mortlaw._typing import Array, Numbers
from mortlaw.errors import MortlawError, check_choice, listing
from mortlaw.estimation import Fit
from mortlaw.inference import confidence
from mortlaw.inference.notes import notes_on

Matrix: TypeAlias = Array | pd.DataFrame | Sequence[Numbers] | Numbers
Hypothesis: TypeAlias = str | Sequence[str] | Matrix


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
        The cells; the estimated parameters, those at a bound too, less the constraints; and the
        difference.
    objective : float
        The minimised loss; for counts, the deviance.
    scale : float
        The dispersion that multiplies the covariance.
    converged : bool
    """

    def __init__(self, model: GenericLikelihoodModel, fit: Fit) -> None:
        # The generic constructor would count the parameters by the rank of a design matrix.
        params = pd.Series(fit.reported[0].copy(), _index(*fit.family.names).view())
        dispersion = {"scale": fit.scale, "use_t": fit.estimates_scale}
        LikelihoodModelResults.__init__(self, model, params, **dispersion)
        self._fit, self._cache = fit, dict[str, object]()
        self.endog, self.exog, self.nobs = model.endog, None, len(fit.setup.cells)
        self.df_model, self.df_resid = fit.df_model, fit.df_resid
        self.cov_type = fit.errors.cov_type
        self.params: pd.Series
        self.objective, self.converged = fit.value, fit.converged
        self.mle_retvals = {"converged": self.converged, "iterations": fit.estimate.iterations}
        self.mle_settings = {"optimizer": fit.estimate.method or "levenberg-marquardt"}

    def _labelled(self, values: Array) -> pd.Series:
        return pd.Series(values, self.params.index, copy=True)

    @cached_property
    def notes(self) -> list[str]:
        """What a careful statistician would point out, in plain sentences."""
        return notes_on(self._fit)

    @property
    def llf(self) -> float:
        """The log-likelihood; for least squares, Gaussian with the variance profiled out."""
        return self._fit.llf

    @property
    def df_modelwc(self) -> float:
        """The number of parameters that AIC and BIC count."""
        return self.df_model

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return self._fit.information_criteria()[0]

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, with the number of cells as the sample size."""
        return self._fit.information_criteria()[1]

    @property
    def bse(self) -> pd.Series:
        """Standard errors; NaN for a parameter that is at a bound or not identified."""
        return self._labelled(self._fit.bse)

    @property
    def tvalues(self) -> pd.Series:
        """Each estimate over its standard error."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values against 0, which mean little for a positive parameter."""
        low = -np.abs(self.tvalues.to_numpy())
        tail = special.stdtr(self.df_resid, low) if self.use_t else special.ndtr(low)
        return self._labelled(2 * tail)

    def _per_cell(self, values: Array, name: str) -> pd.Series:
        return self._fit.setup.cells.series(values, name)

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted rate that the loss is on (q, m or d), for each row that was used."""
        return self._per_cell(self._fit.fitted, self._fit.setup.target.quantity)

    @property
    def resid(self) -> pd.Series:
        """Observed less fitted rates."""
        return self._per_cell(self._fit.setup.target.observed - self._fit.fitted, "resid")

    @property
    def resid_pearson(self) -> pd.Series:
        """For counts, deaths less expected deaths over their standard deviation."""
        return self._per_cell(self._fit.pearson_residuals, "resid_pearson")

    @property
    def resid_deviance(self) -> pd.Series:
        """Signed residuals whose squares sum to `objective`."""
        return self._per_cell(self._fit.deviance_residuals, "resid_deviance")

    def _plain(self) -> LikelihoodModelResults:
        """Return the stock result on bare arrays, whose tests the methods below reuse."""
        params, covariance = self._fit.reported[0], self._fit.cov_params
        plain = LikelihoodModelResults(self.model, params, covariance, use_t=self.use_t)
        plain.df_resid = self.df_resid
        return plain

    def cov_params(self, r_matrix: Matrix | None = None, column: Any = None, **options: Any) -> Any:
        """Return the covariance of `params`, with zeros for those that have no standard error.

        Parameters
        ----------
        r_matrix : array_like, optional
            Gives the covariance of these linear combinations instead.
        column : label, position or a list of them, optional
            Gives the block of these parameters.
        **options
            As in statsmodels.
        """
        if r_matrix is not None or options:
            return self._plain().cov_params(r_matrix, column, **options)
        whole = pd.DataFrame(self._fit.cov_params, self.params.index, self.params.index, copy=True)
        if column is None:
            return whole
        return (whole.iloc if np.asarray(column).dtype.kind == "i" else whole.loc)[column, column]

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
        fit, known = self._fit, self._fit.family.names
        names = known if names is None else [names] if isinstance(names, str) else list(names)
        for name in set(names) - set(known):
            check_choice("parameter", name, known)
        at = self.params.index.get_indexer(names)
        if method == "profile":
            return pd.DataFrame(confidence.profile(fit, at, alpha), names)
        kinds, critical = np.array(fit.family.kinds), confidence.critical_value(fit, alpha)
        return pd.DataFrame(confidence.wald(fit.reported[0], fit.bse, kinds, critical)[at], names)

    def _hypothesis(self, r_matrix: Hypothesis) -> tuple[Array, Array, Array]:
        """Return R and q, and which rows involve a parameter without a standard error."""
        names = self._fit.family.names
        try:
            constraint = patsy.DesignInfo(names).linear_constraint(r_matrix)
        except (patsy.PatsyError, ValueError) as error:
            raise MortlawError(
                f"Cannot read the hypothesis: {error}\nThe parameters are {listing(names, 24)}."
            ) from None
        rows = constraint.coefs
        return rows, constraint.constants, rows[:, self._fit.held].any(axis=1)

    def t_test(
        self, r_matrix: Hypothesis, cov_p: Matrix | None = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test each linear hypothesis, such as "gompertz.m = 85", as statsmodels does.

        A hypothesis on a parameter that has no standard error gives NaN.
        """
        rows, values, unknown = self._hypothesis(r_matrix)
        covariance = None if cov_p is None else np.asarray(cov_p)
        test = self._plain().t_test((rows, values), cov_p=covariance, use_t=use_t)
        if unknown.any() and cov_p is None:
            for name in ("sd", "tvalue", "statistic", "pvalue"):
                if hasattr(test, name):
                    shaped = getattr(test, name)
                    setattr(test, name, np.where(unknown.reshape(np.shape(shaped)), np.nan, shaped))
        return test

    def wald_test(
        self,
        r_matrix: Hypothesis,
        cov_p: Matrix | None = None,
        invcov: Matrix | None = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> ContrastResults:
        """Test linear hypotheses jointly, as statsmodels does."""
        rows, values, unknown = self._hypothesis(r_matrix)
        if unknown.any() and cov_p is None:
            names = self.params.index[self._fit.held & rows.any(axis=0)]
            raise MortlawError(
                f"There is no standard error for {listing(names)}. Use lr_test() instead."
            )
        covariance = self._fit.cov_params if cov_p is None else np.asarray(cov_p)
        if invcov is None:  # on one scale, or the pseudo-inverse would lose the precise hypotheses
            size = np.sqrt(np.abs(np.vecdot(rows @ covariance, rows)))[:, None]
            rows, values = (each / np.where(size > 0, size, 1) for each in (rows, values))
        plain, hypothesis = self._plain(), (rows, values)
        return plain.wald_test(hypothesis, covariance, invcov, use_f, df_constraints, scalar=scalar)

    def remove_data(self) -> None:
        """Do nothing: a result needs its few cells to predict, and to open after it is saved."""
