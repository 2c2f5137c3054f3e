"""Tests between nested fits."""

from __future__ import annotations

import numpy as np

from mortlaw._typing import Seed
from mortlaw.api.model import result_of
from mortlaw.api.results import MortalityResults, fit_of
from mortlaw.errors import MortlawError
from mortlaw.estimation.fit import Fit
from mortlaw.inference.lrtest.comparison import LRTest
from mortlaw.inference.lrtest.testing import Tester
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
    """Test a restricted model against a full one that it is nested in.

    Parameters
    ----------
    restricted, full : MortalityResults
        Fits to the same cells under the same loss, or under "poisson" and "negbin".
    bootstrap : int, optional
        Simulate the p-value from this many draws of the restricted model, such as 999.
    seed : int, optional
        Of any draws. The default is fixed, so the same call gives the same p-value.
    n_jobs, progress
        As for `MortalityResults.bootstrap`.
    method : {"auto", "chi2"}
        "auto" is the test that is valid: chi-square or F; a mixture of those on a boundary; and
        where the null leaves parameters undefined, the split bound or else a bootstrap of up to 199
        draws. "chi2" is the plain chi-square or F, valid or not.

    Warns
    -----
    BoundaryWarning
        If `method="chi2"` is not valid.
    """
    return Tester(method, bootstrap, seed, n_jobs, progress).test(fit_of(restricted), fit_of(full))


def statistics_of(fit: Fit) -> dict[str, object]:
    """Return the columns that every table of fits has."""
    aic, bic = fit.solution.information_criteria()
    names = "parameters", "objective", "llf", "aic", "bic"
    return dict(
        zip(
            names,
            (fit.solution.df_model, fit.solution.reported_loss, fit.solution.llf, aic, bic),
            strict=True,
        )
    )


def anova(
    *results: MortalityResults,
    method: str = "auto",
    bootstrap: int | None = None,
    seed: Seed = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Table:
    """Compare fits, testing each against the one before it.

    Parameters
    ----------
    *results : MortalityResults
        Fits to the same cells under the same loss, from the smallest to the largest.
    method, bootstrap, seed, n_jobs, progress
        As for `lr_test`.

    Returns
    -------
    Table
        A frame with `formula`, `parameters`, `objective`, `llf`, `aic`, `bic`, `df`, `statistic`,
        `pvalue` and `test`, which names the method. A model that the one before is not nested in
        gets no p-value.
    """
    if len(results) == 1 and isinstance(results[0], list | tuple):
        results = tuple(results[0])
    tester = Tester(method, bootstrap, seed, n_jobs, progress)
    fits = [fit_of(result) for result in results]
    if len(fits) < 2:
        raise MortlawError("anova compares two or more results, as in anova(small, large).")
    rows, notes = [], []
    for index, fit in enumerate(fits):
        tested = {"df": np.nan, "statistic": np.nan, "pvalue": np.nan, "test": ""}
        if index:
            test, fits[index] = tester.compare(fits[index - 1], fit)
            if test is None:
                tested["test"] = "not nested"
            else:
                name = test.test if test.reliable else f"{test.test}, not valid"
                tested = {key: getattr(test, key) for key in tested} | {"test": name}
                notes += [f"Row {index}: {note}" for note in test.notes]
        rows.append({"formula": fit.problem.formula.text} | statistics_of(fits[index]) | tested)
    return Table.of(rows, notes, [result_of(fit) for fit in fits])
