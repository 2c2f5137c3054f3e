"""Likelihood-ratio tests between nested fits: `lr_test` for two fits, and `anova` for several."""

from __future__ import annotations

import numpy as np

from mortlaw._typing import Seed
from mortlaw.api.model import result_from_fit
from mortlaw.api.results import MortalityResults, fit_from_result
from mortlaw.errors import MortlawError
from mortlaw.estimation.fit import Fit
from mortlaw.inference.lrtest.comparison import LRTest, on_common_table
from mortlaw.inference.lrtest.testing import LRTester
from mortlaw.notes import prefixed
from mortlaw.reporting.table import Table


def lr_test(
    restricted: MortalityResults,
    full: MortalityResults,
    bootstrap: int | None = None,
    seed: Seed = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    *,
    method: str = "auto",
) -> LRTest:
    """Test a restricted model against a full model, by the likelihood ratio.

    Parameters
    ----------
    restricted, full : MortalityResults
        Fits to the same data, of which `restricted` is a special case of `full`. They have the
        same loss, or else the losses "poisson" and "negbin".
    bootstrap : int, optional
        Compute the p-value by a parametric bootstrap, with this many data sets simulated from the
        restricted model, such as 999.
    seed : int, optional
        The seed of any random draws. The default is fixed, so a call always gives one p-value.
    n_jobs : int, optional
        The number of workers for a bootstrap, as in joblib; -1 uses every core.
    progress : bool, optional
        Whether to show a progress bar. By default it is shown in a terminal or a notebook.
    method : {"auto", "chi2"}, default "auto"
        "auto" chooses a valid test. That is usually chi-square, or F if the dispersion is
        estimated. If the null hypothesis is on a boundary, it is a mixture of those. If some
        parameters are not identified under the null, it is the split likelihood-ratio bound, or
        else a bootstrap of up to 199 draws. "chi2" always uses chi-square or F, even if not valid.
        For lives that are weighted by amounts, the statistic has Rao and Scott's correction, so the
        test is robust by life.

    Returns
    -------
    LRTest
        With the attributes `statistic`, `df`, `pvalue`, `test` (the method) and `notes`.

    Warns
    -----
    BoundaryWarning
        If `method="chi2"` is not valid for these two models.

    References
    ----------
    Self, S. G. and Liang, K.-Y. (1987). Asymptotic properties of maximum likelihood estimators and
    likelihood ratio tests under nonstandard conditions. Journal of the American Statistical
    Association 82, 605-610.

    Wasserman, L., Ramdas, A. and Balakrishnan, S. (2020). Universal inference. Proceedings of the
    National Academy of Sciences 117, 16880-16890.

    Examples
    --------
    >>> import mortlaw as ml
    >>> lives = ml.datasets.load("channing")
    >>> test = ml.lr_test(ml.fit("gompertz", lives), ml.fit("gompertz; hazard ~ sex", lives))
    >>> test.test, test.df, round(float(test.pvalue), 3)
    ('chi2', 1, 0.041)
    """
    return LRTester(method, bootstrap, seed, n_jobs, progress).test(
        fit_from_result(restricted), fit_from_result(full)
    )


def fit_statistics(fit: Fit) -> dict[str, object]:
    """Return the size, the loss and the information criteria of a fit, for a row of a table."""
    solution = fit.solution
    aic, bic = fit.information_criteria()
    return {
        "parameters": solution.df_model,
        "objective": solution.reported_loss,
        "llf": solution.reported_llf,
        "aic": aic,
        "bic": bic,
    }


def anova(
    *results: MortalityResults,
    method: str = "auto",
    bootstrap: int | None = None,
    seed: Seed = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Table:
    """Compare several fits, with a likelihood-ratio test of each against the one before it.

    Parameters
    ----------
    *results : MortalityResults
        Two or more fits to the same data with the same loss, from the smallest to the largest.
    method : {"auto", "chi2"}, default "auto"
        "auto" chooses a valid test for each pair, as `lr_test` describes. "chi2" always uses
        chi-square or F.
    bootstrap : int, optional
        Compute each p-value by a parametric bootstrap with this many draws, such as 999.
    seed : int, optional
        The seed of any random draws. The default is fixed.
    n_jobs : int, optional
        The number of workers for a bootstrap, as in joblib; -1 uses every core.
    progress : bool, optional
        Whether to show a progress bar. By default it is shown in a terminal or a notebook.

    Returns
    -------
    Table
        A frame with a row for each fit: `formula`, `parameters`, `objective`, `llf`, `aic`, `bic`,
        `df`, `statistic`, `pvalue`, and `test`, which names the method. A row has no p-value if the
        model before it is not nested in its model.

    Examples
    --------
    >>> import mortlaw as ml
    >>> lives = ml.datasets.load("channing")
    >>> formulas = ["gompertz", "gompertz; hazard ~ sex", "gompertz ~ sex"]
    >>> table = ml.anova(*[ml.fit(formula, lives) for formula in formulas])
    >>> table["pvalue"].round(2).tolist()
    [nan, 0.04, 0.21]
    """
    if len(results) == 1 and isinstance(results[0], list | tuple):
        results = tuple(results[0])
    tester = LRTester(method, bootstrap, seed, n_jobs, progress)
    fits = [fit_from_result(result) for result in results]
    if len(fits) < 2:
        raise MortlawError("anova compares two or more results, as in anova(small, large).")

    rows = []
    common, notes = on_common_table(fits)
    for index in range(len(fits)):
        formula = fits[index].problem.formula.text
        test_columns = {"df": np.nan, "statistic": np.nan, "pvalue": np.nan, "test": ""}
        if index > 0:
            # The comparison may find a better optimum of the larger model, which replaces its fit.
            test, best = tester.compare(common[index - 1], common[index])
            if best is not common[index]:
                fits[index] = common[index] = best
            if test is None:
                test_columns["test"] = "not nested"
            else:
                test_columns = {
                    "df": test.df,
                    "statistic": test.statistic,
                    "pvalue": test.pvalue,
                    "test": test.test if test.reliable else f"{test.test}, not valid",
                }
                notes += [prefixed(f"Row {index}: ", note) for note in test.notes]
        rows.append({"formula": formula} | fit_statistics(common[index]) | test_columns)
    return Table.of(rows, notes, [result_from_fit(fit) for fit in fits])
