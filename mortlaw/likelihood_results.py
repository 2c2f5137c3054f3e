"""statsmodels' contract for a result: labelled estimates, their errors and Wald tests."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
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
from statsmodels.stats._delta_method import NonlinearDeltaCov
from statsmodels.stats.contrast import (
    ContrastResults,
    MultiCompResult,
    WaldTestResults,
    t_test_multi,
)

from mortlaw._typing import Array, Numbers
from mortlaw.errors import MortlawError, check_choice, listing
from mortlaw.estimation import Errors, Fit
from mortlaw.inference import confidence
from mortlaw.inference.hypotheses import no_effect, pairs_of_levels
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
        if fit.family.origin:  # so that `law` can take these parameters as they are meant
            params.attrs["origin"] = fit.family.origin
        dispersion = {"scale": fit.scale, "use_t": fit.estimates_scale}
        LikelihoodModelResults.__init__(self, model, params, **dispersion)
        del self.normalized_cov_params  # so that the property below computes it
        self._fit, self._cache = fit, dict[str, object]()
        self.endog, self.exog, self.nobs = model.endog, None, len(fit.setup.cells)
        self.df_model, self.df_resid = fit.df_model, fit.df_resid
        self.cov_type = fit.errors.cov_type
        self.params: pd.Series
        self.objective, self.converged = fit.value, fit.converged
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
        return notes_on(self._fit)

    @property
    def llf(self) -> float:
        """The log-likelihood; for least squares, Gaussian with the variance profiled out."""
        return self._fit.llf

    @property
    def deviance(self) -> float:
        """The deviance of counts; for least squares, as in a Gaussian GLM, the sum of squares."""
        return self.objective

    @property
    def pearson_chi2(self) -> float:
        """The sum of the squared Pearson residuals."""
        return float(np.sum(self._fit.pearson_residuals**2))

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

    @cached_property
    def normalized_cov_params(self) -> pd.DataFrame:
        """The covariance per unit of dispersion, whatever `cov_type` is."""
        return self._square(replace(self._fit, errors=Errors(scale=1)).cov_params)

    @property
    def covjac(self) -> pd.DataFrame:
        """The covariance from the outer product of the scores, under the constraints."""
        return self._square(self._fit.as_reported(self._fit.outer_product_covariance))

    @property
    def covjhj(self) -> pd.DataFrame:
        """The sandwich covariance, as under `cov_type="HC0"`."""
        return self._square(
            replace(self._fit, errors=Errors("HC0", self._fit.errors.scale)).cov_params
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
            cov_p = self._fit.cov_params if scale is None else scale * self.normalized_cov_params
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

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Hypothesis]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """Test each term of the formula for having no effect, as statsmodels does.

        A series that carries the baseline, such as `C(age)`, is tested for being flat. A term with
        a parameter that has no standard error gives NaN.

        Parameters
        ----------
        skip_single : bool
            Whether to leave out the terms of one parameter.
        extra_constraints : list of tuple, optional
            Further hypotheses, each after its name.
        combine_terms : list of str, optional
            For each, a joint test of all terms whose names contain it.
        scalar : bool
            As in statsmodels; the table holds plain numbers either way.
        """
        fit, terms = self._fit, self._fit.family.terms()
        groups = [(t.name, [t]) for t in terms if len(t.elements) > 1 or not skip_single]
        for word in combine_terms or ():
            if not (some := [term for term in terms if word in term.name]):
                check_choice("term", word, [term.name for term in terms])
            groups.append((word, some))
        tests = {name: no_effect(fit, some) for name, some in groups}
        rows = {}
        for name, hypothesis in (tests | dict(extra_constraints or ())).items():
            if name not in tests or len(
                tests[name]
            ):  # else the constraints leave the term nothing to test
                matrix, _, unknown = self._hypothesis(hypothesis)
                test = None if unknown.any() else self.wald_test(hypothesis)
                rows[name] = (
                    *((test.statistic, test.pvalue) if test else (np.nan,) * 2),
                    len(matrix),
                )
        columns = ["statistic", "pvalue", "df_constraint"]
        table = pd.DataFrame.from_dict(rows, "index", columns=columns)
        if self.use_t:
            table["df_denom"] = self.df_resid
        return WaldTestResults(None, "F" if self.use_t else "chi2", None, table=table)

    def t_test_pairwise(
        self,
        term_name: str,
        method: str | Sequence[str] = "hs",
        alpha: float = 0.05,
        factor_labels: Sequence[object] | None = None,
    ) -> MultiCompResult:
        """Compare every two levels of a factor, allowing for the many tests, as statsmodels does.

        Parameters
        ----------
        term_name : str
            The factor, such as "region", or "gompertz.m.region" if it acts on several parameters.
        method : str or list of str
            The correction, as in `statsmodels.stats.multitest.multipletests`.
        alpha : float
            The level of the tests.
        factor_labels : list, optional
            Other names for the levels.
        """
        rows, labels, coding = pairs_of_levels(self._fit, term_name, factor_labels)
        if self._hypothesis(rows)[2].any():
            raise MortlawError(f"Some levels of {term_name} have no standard error. Use lr_test().")
        frame = t_test_multi(self, rows, method, alpha, contrast_names=labels)
        parts = {"result_frame": frame, "contrasts": rows, "term": term_name}
        return MultiCompResult(**parts, contrast_labels=labels, term_encoding_matrix=coding)

    def get_nlfun(self, fun: Callable[[Array], Array]) -> NonlinearDeltaCov:
        """Return a function of the array of parameters, with its errors by the delta method."""
        return NonlinearDeltaCov(fun, self._fit.reported[0].copy(), self._fit.cov_params.copy())

    def remove_data(self) -> None:
        """Do nothing: a result needs its few cells to predict, and to open after it is saved."""
