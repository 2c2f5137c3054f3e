"""Wald tests and the delta method, as statsmodels has them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
import patsy
from statsmodels.stats._delta_method import NonlinearDeltaCov
from statsmodels.stats.contrast import (
    ContrastResults,
    MultiCompResult,
    WaldTestResults,
    t_test_multi,
)

from mortlaw._typing import Array
from mortlaw.api.likelihood_results import LikelihoodResults, Matrix
from mortlaw.errors import MortlawError, check_choice, listing
from mortlaw.inference.hypotheses import no_effect, pairs_of_levels

Hypothesis: TypeAlias = str | Sequence[str] | Matrix


class WaldResults(LikelihoodResults):
    """A result with statsmodels' tests of linear hypotheses."""

    def _hypothesis(self, r_matrix: Hypothesis) -> tuple[Array, Array, Array]:
        """Return R and q, and which rows involve a parameter without a standard error."""
        names = self._fit.problem.names
        try:
            constraint = patsy.DesignInfo(names).linear_constraint(r_matrix)
        except (patsy.PatsyError, ValueError) as error:
            raise MortlawError(
                f"Cannot read the hypothesis: {error}\nThe parameters are {listing(names, 24)}."
            ) from None
        rows = constraint.coefs
        unknown = self._fit.parameters.no_standard_error | np.isnan(
            self._fit.parameters.covariance.diagonal()
        )
        pinned = ~rows[:, self.bse.notna().to_numpy()].any(axis=1)
        return rows, constraint.constants, rows[:, unknown].any(axis=1) | pinned

    def _has_clusters_for(self, rows: Array) -> bool:
        """Say whether the covariance has the rank for a joint test: the clusters, less one."""
        return (
            self._fit.cov_options.groups is None or len(rows) <= self._fit.covariance.df_inference
        )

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
            names = self.params.index[self.bse.isna() & rows.any(axis=0)]
            raise MortlawError(
                f"There is no standard error for {listing(names)}. Use lr_test() instead."
            )
        if cov_p is None and not self._has_clusters_for(rows):
            raise MortlawError(
                f"There are too few clusters to test {len(rows)} restrictions at once. Test fewer, "
                "or use smaller clusters."
            )
        covariance = self._fit.parameters.covariance.values if cov_p is None else np.asarray(cov_p)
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
        fit, terms = self._fit, self._fit.model.terms()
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
                possible = self._has_clusters_for(matrix) and not unknown.any()
                test = self.wald_test(hypothesis) if possible else None
                rows[name] = (
                    *((test.statistic, test.pvalue) if test else (np.nan,) * 2),
                    len(matrix),
                )
        columns = ["statistic", "pvalue", "df_constraint"]
        table = pd.DataFrame.from_dict(rows, "index", columns=columns)
        if self.use_t:
            table["df_denom"] = fit.covariance.df_inference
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
        return NonlinearDeltaCov(
            fun, self._fit.parameters.values.copy(), self._fit.parameters.covariance.values.copy()
        )
