"""The Wald tests of a result, and the delta method, with the interface of statsmodels.

statsmodels computes the statistics. This layer adds what it does not know about: parameters that
have no standard error, the terms of mortlaw's formulas, and parameters on very different scales.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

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

#: Linear restrictions on the parameters: text such as "gompertz.m = 85", a matrix R, or (R, q).
Hypothesis: TypeAlias = str | Sequence[str] | Matrix


class _Restrictions(NamedTuple):
    """The hypothesis `matrix` @ params = `values`, with a mask of its untestable rows."""

    matrix: Array
    values: Array
    untestable: Array


class WaldResults(LikelihoodResults):
    """A result with statsmodels' tests of linear hypotheses."""

    def _restrictions(self, hypothesis: Hypothesis) -> _Restrictions:
        """Parse a hypothesis, and find the restrictions that lack a standard error."""
        names, parameters = self._fit.problem.names, self._fit.parameters
        try:
            constraint = patsy.DesignInfo(names).linear_constraint(hypothesis)
        except (patsy.PatsyError, ValueError) as error:
            raise MortlawError(
                f"Cannot read the hypothesis: {error}\nThe parameters are {listing(names, 24)}."
            ) from None
        matrix = constraint.coefs
        no_variance = parameters.no_standard_error | np.isnan(parameters.covariance.diagonal())
        # A parameter that a constraint fixes may appear, but only beside one that is estimated.
        only_fixed = ~matrix[:, self.bse.notna().to_numpy()].any(axis=1)
        untestable = matrix[:, no_variance].any(axis=1) | only_fixed
        return _Restrictions(matrix, constraint.constants, untestable)

    def _has_enough_clusters(self, matrix: Array) -> bool:
        """Return whether a joint test is possible: G clusters can test G - 1 restrictions."""
        if self._fit.cov_options.groups is None:
            return True
        return len(matrix) <= self._fit.covariance.df_inference

    def t_test(
        self, r_matrix: Hypothesis, cov_p: Matrix | None = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test each of some linear hypotheses separately.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            Text such as "gompertz.m = 85"; a matrix R, to test R params = 0; or a pair (R, q).
        cov_p : array_like, optional
            A covariance of the parameters to use instead of the fit's.
        use_t : bool, optional
            Whether to use the t distribution or the normal. The default is the result's `use_t`.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            The tests. One that involves a parameter with no standard error gives NaN.

        Examples
        --------
        >>> import mortlaw as ml
        >>> data = ml.datasets.load("denmark").query("sex == 'male' and year == 2010")
        >>> result = ml.fit("gompertz", data, ages=(50, 90))
        >>> round(result.t_test("gompertz.sigma = 10").tvalue.item(), 2)
        2.33
        """
        matrix, values, untestable = self._restrictions(r_matrix)
        covariance = None if cov_p is None else np.asarray(cov_p)
        test = self._statsmodels_result().t_test((matrix, values), cov_p=covariance, use_t=use_t)
        if untestable.any() and cov_p is None:
            for name in ("sd", "tvalue", "statistic", "pvalue"):
                if hasattr(test, name):
                    computed = getattr(test, name)
                    mask = untestable.reshape(np.shape(computed))
                    setattr(test, name, np.where(mask, np.nan, computed))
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
        """Test some linear hypotheses jointly.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            Text such as "gompertz.m = 85, gompertz.sigma = 10"; a matrix R, to test R params = 0;
            or a pair (R, q).
        cov_p : array_like, optional
            A covariance of the parameters to use instead of the fit's.
        invcov : array_like, optional
            The inverse of the covariance of R params, to use instead of the computed one.
        use_f : bool, optional
            Whether to use the F distribution or chi-square. The default is the result's `use_t`.
        df_constraints : int, optional
            The degrees of freedom of the test. The default is the number of restrictions.
        scalar : bool, default True
            Whether the statistic is a number, or else an array of shape (1, 1).

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            The test, with `statistic` and `pvalue`.

        Examples
        --------
        >>> import mortlaw as ml
        >>> data = ml.datasets.load("denmark").query("sex == 'male' and year == 2010")
        >>> result = ml.fit("gompertz", data, ages=(50, 90))
        >>> test = result.wald_test("gompertz.m = 83, gompertz.sigma = 10")
        >>> round(float(test.statistic), 1)
        76.6
        """
        matrix, values, untestable = self._restrictions(r_matrix)
        if cov_p is None and untestable.any():
            names = self.params.index[self.bse.isna() & matrix.any(axis=0)]
            raise MortlawError(
                f"There is no standard error for {listing(names)}, so a Wald test is not "
                "possible. Fit the restricted model, and use mortlaw.lr_test()."
            )
        if cov_p is None and not self._has_enough_clusters(matrix):
            raise MortlawError(
                f"There are too few clusters to test {len(matrix)} restrictions at once. Test "
                f"at most {self._fit.covariance.df_inference}, or use more clusters."
            )
        covariance = self._fit.parameters.covariance.values if cov_p is None else np.asarray(cov_p)
        if invcov is None:
            # Standardise the restrictions. Otherwise statsmodels' pseudo-inverse would drop those
            # whose variance is many orders of magnitude below the largest.
            errors = np.sqrt(np.abs(np.vecdot(matrix @ covariance, matrix)))[:, None]
            errors = np.where(errors > 0, errors, 1)
            matrix, values = matrix / errors, values / errors
        return self._statsmodels_result().wald_test(
            (matrix, values), covariance, invcov, use_f, df_constraints, scalar=scalar
        )

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Hypothesis]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """Test each term of the formula for having no effect.

        A series of effects that includes the baseline, such as `C(age)`, is tested for being
        constant.

        Parameters
        ----------
        skip_single : bool, default False
            Whether to leave out the terms that have only one parameter.
        extra_constraints : list of tuple, optional
            Further tests, each a pair of a name and a hypothesis.
        combine_terms : list of str, optional
            For each text, a joint test of all the terms whose names contain it.
        scalar : bool, default True
            Whether each statistic is a number, or else an array of shape (1, 1).

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
            Its `table` has a row for each test. A term gives NaN if one of its parameters has no
            standard error.

        Examples
        --------
        >>> import mortlaw as ml
        >>> data = ml.datasets.load("denmark").query("year == 2010")
        >>> result = ml.fit("gompertz ~ sex", data, ages=(50, 90))
        >>> table = result.wald_test_terms(combine_terms=["sex"]).table
        >>> round(float(table.loc["sex", "statistic"])), int(table.loc["sex", "df_constraint"])
        (1603, 2)
        """
        terms = self._fit.model.terms()
        groups = [
            (term.name, [term]) for term in terms if len(term.elements) > 1 or not skip_single
        ]
        for text in combine_terms or ():
            matching = [term for term in terms if text in term.name]
            if not matching:
                check_choice("term", text, [term.name for term in terms])
            groups.append((text, matching))

        hypotheses: dict[str, Hypothesis] = {}
        for name, group in groups:
            matrix = no_effect(self._fit, group)
            if len(matrix):  # the constraints may leave nothing of a term to test
                hypotheses[name] = matrix
        hypotheses.update(extra_constraints or ())

        rows = {}
        for name, hypothesis in hypotheses.items():
            matrix, _, untestable = self._restrictions(hypothesis)
            if untestable.any() or not self._has_enough_clusters(matrix):
                rows[name] = (np.nan, np.nan, len(matrix))
            else:
                test = self.wald_test(hypothesis, scalar=scalar is None or bool(scalar))
                rows[name] = (test.statistic, test.pvalue, len(matrix))
        columns = ["statistic", "pvalue", "df_constraint"]
        table = pd.DataFrame.from_dict(rows, "index", columns=columns)
        if self.use_t:
            table["df_denom"] = self._fit.covariance.df_inference
        return WaldTestResults(None, "F" if self.use_t else "chi2", None, table=table)

    def t_test_pairwise(
        self,
        term_name: str,
        method: str | Sequence[str] = "hs",
        alpha: float = 0.05,
        factor_labels: Sequence[object] | None = None,
    ) -> MultiCompResult:
        """Compare every pair of levels of a factor, with a correction for multiple testing.

        Parameters
        ----------
        term_name : str
            The factor, such as "region", or "gompertz.m.region" if it acts on several parameters.
        method : str or list of str, default "hs"
            The correction, as in `statsmodels.stats.multitest.multipletests`. "hs" is Holm-Sidak.
        alpha : float, default 0.05
            The level of the tests.
        factor_labels : list, optional
            Other names for the levels.

        Returns
        -------
        statsmodels.stats.contrast.MultiCompResult
            Its `result_frame` has a row for each pair.

        Examples
        --------
        >>> import mortlaw as ml
        >>> data = ml.datasets.load("denmark").query("year == 2010")
        >>> result = ml.fit("gompertz ~ sex", data, ages=(50, 90))
        >>> result.t_test_pairwise("gompertz.m.sex").result_frame["coef"].round(3).to_dict()
        {'male-female': -0.043}
        """
        matrix, labels, coding = pairs_of_levels(self._fit, term_name, factor_labels)
        if self._restrictions(matrix).untestable.any():
            raise MortlawError(
                f"Some levels of {term_name} have no standard error, so they cannot be compared by "
                "t tests. Fit a model in which they are equal, and use mortlaw.lr_test()."
            )
        return MultiCompResult(
            result_frame=t_test_multi(self, matrix, method, alpha, contrast_names=labels),
            contrasts=matrix,
            term=term_name,
            contrast_labels=labels,
            term_encoding_matrix=coding,
        )

    def get_nlfun(self, fun: Callable[[Array], Array]) -> NonlinearDeltaCov:
        """Return a function of the parameters, with standard errors by the delta method.

        Parameters
        ----------
        fun : callable
            Takes the array of parameters, and returns an array.

        Returns
        -------
        statsmodels.stats._delta_method.NonlinearDeltaCov
            It has `predicted()`, `se_vectorized()`, `conf_int()` and `summary()`.

        Examples
        --------
        >>> import mortlaw as ml
        >>> data = ml.datasets.load("denmark").query("sex == 'male' and year == 2010")
        >>> result = ml.fit("gompertz", data, ages=(50, 90))
        >>> doubling_time = result.get_nlfun(lambda params: 0.693 * params[1:])
        >>> doubling_time.predicted().round(2).item(), doubling_time.se_vectorized().round(2).item()
        (7.04, 0.05)
        """
        parameters = self._fit.parameters
        return NonlinearDeltaCov(fun, parameters.values.copy(), parameters.covariance.values.copy())
