"""Compare fits: tests between nested models, and a ranking of candidates."""

from collections.abc import Sequence
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from mortlaw.data.files import as_frame
from mortlaw.errors import FormulaError, MortlawError
from mortlaw.estimation.fit import Fit
from mortlaw.formula.presets import parse
from mortlaw.inference.comparison import (
    LRTest,
    bootstrap_test,
    check_comparable,
    compare,
    usual_test,
)
from mortlaw.inference.parallel import chunked, spread
from mortlaw.model import MortalityModel, quiet_fit, result_of, split_options
from mortlaw.reporting.table import Table
from mortlaw.results import MortalityResults, fit_of


def lr_test(
    restricted: MortalityResults,
    full: MortalityResults,
    bootstrap: int | None = None,
    seed: Any = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> LRTest:
    """Test a restricted model against a full one that it is nested in.

    Parameters
    ----------
    restricted, full : MortalityResults
        Fits to the same cells under the same loss.
    bootstrap : int, optional
        Simulate the p-value from this many draws of the restricted model, such as 999. It is the
        remedy where the null lies on a boundary, as for an added component.
    seed, n_jobs, progress
        As for `MortalityResults.bootstrap`.

    Warns
    -----
    BoundaryWarning
        If the null lies on a boundary and there is no bootstrap.
    """
    if bootstrap:
        return bootstrap_test(fit_of(restricted), fit_of(full), bootstrap, seed, n_jobs, progress)
    return usual_test(fit_of(restricted), fit_of(full))


def statistics_of(fit: Fit) -> dict[str, Any]:
    """Return the columns that every table of fits has."""
    aic, bic = fit.information_criteria()
    return {
        "parameters": fit.df_model,
        "objective": fit.value,
        "llf": fit.llf,
        "aic": aic,
        "bic": bic,
    }


def anova(*results: MortalityResults) -> Table:
    """Compare fits, testing each against the one before it.

    Parameters
    ----------
    *results : MortalityResults
        Fits to the same cells under the same loss, from the smallest to the largest.

    Returns
    -------
    Table
        A frame with `formula`, `parameters`, `objective`, `llf`, `aic`, `bic`, `df`, `statistic`,
        `pvalue` and `test`. A model that the one before is not nested in gets no p-value.
    """
    if len(results) == 1 and isinstance(results[0], list | tuple):
        return anova(*results[0])
    fits = [fit_of(result) for result in results]
    if len(fits) < 2:
        raise MortlawError("anova compares two or more results, as in anova(small, large).")
    rows, notes = [], []
    for index, fit in enumerate(fits):
        tested = {"df": np.nan, "statistic": np.nan, "pvalue": np.nan, "test": ""}
        if index:
            test, fits[index] = compare(fits[index - 1], fit)
            if test is None:
                tested["test"] = "not nested"
            else:
                name = test.test if test.reliable else f"{test.test}, not valid"
                tested = {
                    "df": test.df,
                    "statistic": test.statistic,
                    "pvalue": test.pvalue,
                    "test": name,
                }
                notes += [f"Row {index}: {note}" for note in test.notes]
        rows.append({"formula": fit.setup.formula.text} | statistics_of(fits[index]) | tested)
    return Table.of(rows, notes, [result_of(fit) for fit in fits])


def _try_formulas(
    data: Any, options: dict[str, Any], formulas: Sequence[str]
) -> list[Fit | MortlawError]:
    of_model, of_fit = split_options(options)
    outcomes: list[Fit | MortlawError] = []
    for formula in formulas:
        try:
            outcomes.append(
                quiet_fit(MortalityModel.from_formula(formula, data, **of_model), **of_fit)
            )
        except FormulaError:
            raise
        except MortlawError as error:
            outcomes.append(error)
    return outcomes


def select(
    data: Any,
    candidates: Sequence[str] | None = None,
    *,
    sizes: Sequence[int] = (2, 3, 4),
    n_jobs: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Table:
    """Fit candidate models and rank them by BIC.

    Parameters
    ----------
    data : DataFrame or path
    candidates : sequence of str, optional
        Formulas. By default, every mixture of Carriere's four laws that ends in `gompertz`.
    sizes : sequence of int
        The numbers of components in those default mixtures, from 2 to 4.
    n_jobs, progress
        As for `MortalityResults.bootstrap`.
    **options
        As for `fit`, such as `ages` and `loss`.

    Returns
    -------
    Table
        A frame, best first, with `formula`, `parameters`, `objective`, `llf`, `aic`, `bic`,
        `delta_bic` and `converged`. Its `results` attribute lists the fits in that order.
    """
    split_options(options)
    if not set(sizes) <= {2, 3, 4}:
        raise MortlawError(
            f"sizes= takes numbers from 2 to 4, not {sizes!r}. Pass others as candidates."
        )
    if candidates is None:
        laws = ("weibull", "invweibull", "invgompertz", "gompertz")
        candidates = [
            " + ".join([*first, "gompertz"]) for n in sizes for first in product(laws, repeat=n - 1)
        ]
    candidates = [candidates] if isinstance(candidates, str) else list(candidates)
    if not [parse(formula) for formula in candidates]:
        raise MortlawError("There are no candidates. Give at least one formula.")
    frame = as_frame(data, columns=options.pop("columns", None), per=options.pop("per", None))
    outcomes = spread(
        partial(_try_formulas, frame, options), chunked(candidates, 1), n_jobs, progress, "select"
    )

    fits = sorted(
        (f for f in outcomes if isinstance(f, Fit)), key=lambda f: f.information_criteria()[1]
    )
    pairs = zip(candidates, outcomes, strict=True)
    notes = [
        f"{text!r} failed: {error}" for text, error in pairs if isinstance(error, MortlawError)
    ]
    if not fits:
        raise next(error for error in outcomes if isinstance(error, MortlawError))
    rows = []
    for fit in fits:
        check_comparable(fits[0], fit)
        gap = fit.information_criteria()[1] - fits[0].information_criteria()[1]
        rows.append(
            {"formula": fit.setup.formula.text}
            | statistics_of(fit)
            | {"delta_bic": gap, "converged": fit.converged}
        )
    if not fits[0].setup.target.loss.counts or fits[0].overdispersed:
        notes.append(
            "BIC takes the errors as independent and of the assumed size; on a graduated table "
            "or on national counts it favours larger models."
        )
    return Table.of(rows, notes, [result_of(fit) for fit in fits])
