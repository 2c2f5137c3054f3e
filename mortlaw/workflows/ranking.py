"""Fit candidate models, and rank them."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from itertools import product
from typing import Any

from mortlaw._typing import Data
from mortlaw.api.keywords import Keywords
from mortlaw.api.model import quiet_fit, result_of
from mortlaw.data.cells import Cells
from mortlaw.errors import FormulaError, MortlawError
from mortlaw.estimation.fit import Fit
from mortlaw.inference.lrtest.comparison import check_comparable
from mortlaw.inference.parallel import chunked, parallel_map
from mortlaw.models import prepare
from mortlaw.reporting.table import Table
from mortlaw.workflows.anova import statistics_of


def _try_formulas(
    cells: Cells, keywords: Keywords, formulas: Sequence[str]
) -> list[Fit | MortlawError]:
    outcomes: list[Fit | MortlawError] = []
    for formula in formulas:
        try:
            outcomes.append(quiet_fit(prepare(formula, cells, keywords.options), keywords))
        except FormulaError:
            raise
        except MortlawError as error:
            outcomes.append(error)
    return outcomes


def select(
    data: Data,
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
    keywords = Keywords.of(**options)
    if not set(sizes) <= {2, 3, 4}:
        raise MortlawError(
            f"sizes= takes numbers from 2 to 4, not {sizes!r}. Pass others as candidates."
        )
    if candidates is None:
        laws = ("weibull", "invweibull", "invgompertz", "gompertz")
        earlier = [first for size in sizes for first in product(laws, repeat=size - 1)]
        candidates = [" + ".join([*first, "gompertz"]) for first in earlier]
    candidates = [candidates] if isinstance(candidates, str) else list(candidates)
    if not candidates:
        raise MortlawError("There are no candidates. Give at least one formula.")
    work = partial(_try_formulas, keywords.cells(data, *candidates), keywords)
    outcomes = parallel_map(work, chunked(candidates, 1), n_jobs, progress, "select")

    fits = [outcome for outcome in outcomes if isinstance(outcome, Fit)]
    pairs = zip(candidates, outcomes, strict=True)
    errors = {formula: each for formula, each in pairs if isinstance(each, MortlawError)}
    if not fits:
        raise next(iter(errors.values()))
    fits.sort(key=lambda fit: fit.solution.information_criteria()[1])
    rows, notes = [], [f"{formula!r} failed: {error}" for formula, error in errors.items()]
    for fit in fits:
        check_comparable(fits[0], fit)
        gap = fit.solution.information_criteria()[1] - fits[0].solution.information_criteria()[1]
        standing = {"delta_bic": gap, "converged": fit.converged}
        rows.append({"formula": fit.problem.formula.text} | statistics_of(fit) | standing)
    if not fits[0].problem.response.loss.counts or fits[0].residuals.overdispersed:
        notes.append(
            "BIC takes the errors as independent and of the assumed size; on a graduated table "
            "or on national counts it favours larger models."
        )
    return Table.of(rows, notes, [result_of(fit) for fit in fits])
