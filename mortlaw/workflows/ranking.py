"""`select`, which fits candidate models to the same data and ranks them by BIC."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from itertools import product
from typing import Any

from mortlaw._typing import Data
from mortlaw.api.fitting import quiet_fit
from mortlaw.api.keywords import Keywords
from mortlaw.api.model import result_from_fit
from mortlaw.data.cells import Cells
from mortlaw.errors import FormulaError, MortlawError
from mortlaw.estimation.fit import Fit
from mortlaw.inference.lrtest.comparison import check_comparable, on_common_table
from mortlaw.inference.parallel import chunked, parallel_map
from mortlaw.models import prepare
from mortlaw.notes import Note
from mortlaw.reporting.table import Table
from mortlaw.workflows.anova import fit_statistics

#: The components of the default candidates.
_CARRIERE_LAWS = ("weibull", "invweibull", "invgompertz", "gompertz")

_BIC_FAVOURS_LARGE_MODELS = Note(
    "bic_favours_large_models",
    "BIC assumes that the errors are independent and have the model's variance. That is seldom "
    "true of a graduated table or of national counts, and then BIC favours models that are too "
    "large. Check the residuals of the best few models before you choose.",
)


def select(
    data: Data,
    candidates: Sequence[str] | None = None,
    *,
    sizes: Sequence[int] = (2, 3, 4),
    n_jobs: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Table:
    """Fit candidate models to the same data, and rank them by BIC.

    Parameters
    ----------
    data : DataFrame or path
        Counts, rates or individual lives, as for `fit`.
    candidates : sequence of str, optional
        The formulas to compare. The default is every mixture of Carriere's four laws (`weibull`,
        `invweibull`, `invgompertz` and `gompertz`) whose last component is `gompertz`.
    sizes : sequence of int, default (2, 3, 4)
        The numbers of components in the default mixtures, from 2 to 4.
    n_jobs : int, optional
        The number of workers, as in joblib; -1 uses every core.
    progress : bool, optional
        Whether to show a progress bar. By default it is shown in a terminal or a notebook.
    **options
        The keywords under Other Parameters, which are passed to `fit` for every candidate.

    Returns
    -------
    Table
        A frame with `formula`, `parameters`, `objective`, `llf`, `aic`, `bic`, `delta_bic` and
        `converged`, with the lowest BIC first. Its attribute `results` lists the fits in the same
        order. A candidate that cannot be fitted has no row, and a note gives the reason.

    Other Parameters
    ----------------
    ages, years : pair, optional
        The first and last age, and year, to fit. Both ends are included.
    loss : str, optional
        What the fit minimises, such as "poisson", "negbin", "binomial", "relative" or "log". The
        default depends on the data and the model, as in `fit`.
    weights : str, Series or array, optional
        Precision weights of a table, or frequencies of lives, or the name of their column.
    study : pair of dates or decimal years, optional
        The first and the last day on which lives are observed. Either may be None.
    issue : str, optional
        The column of dates or ages from which the `duration` of lives counts.
    id : str, optional
        The column whose value is shared by the rows of one life.
    amount : str, optional
        The column of sums of money that weight the lives. The errors are then robust by life.
    exposure_type : {"central", "initial"}, default "central"
        Whether `exposure` counts person-years, or the lives that enter each age interval.
    clip : int, default 0
        Leave out this many of the oldest cohorts, and of the youngest.
    omega : float, optional
        The limiting age of life tables, which is usually 110.
    tail : {"kannisto", "law"}, optional
        How a law is extrapolated beyond the fitted ages.
    standard : DataFrame, path or LifeTable, optional
        A standard table, to which the rates of a `log(m) ~` or `logit(q) ~` formula are relative.
    columns : dict, optional
        A mapping from the data's column names to mortlaw's, such as `{"D": "deaths"}`.
    per : float, optional
        The number of lives that the data's rates refer to, such as 1000.
    cov_type : {"nonrobust", "HC0", "HAC", "cluster"}, default "nonrobust"
        The kind of standard errors.
    cov_kwds : dict, optional
        Settings of `cov_type`: `maxlags` for "HAC", and `groups` for "cluster".
    scale : "X2" or float, optional
        The dispersion of the counts. "X2" estimates it from Pearson's chi-square.
    use_t : bool, optional
        Whether tests and intervals use Student's t distribution, in place of the normal.
    maxiter : int, optional
        The most iterations in any one run of the optimiser.
    method : str, default "joint"
        "joint" searches for the best optimum. The name of one of statsmodels' optimisers, such as
        "bfgs", runs that optimiser afterwards.
    start_params : Series, dict or array, optional
        Starting values, in place of the search. They must suit every candidate.

    References
    ----------
    Carriere, J. F. (1992). Parametric models for life tables. Transactions of the Society of
    Actuaries 44, 77-99.

    Examples
    --------
    >>> import mortlaw as ml
    >>> men = ml.datasets.load("denmark").query("sex == 'male' and year == 2000")
    >>> ranking = ml.select(men, ["gompertz", "makeham"], ages=(20, 90))
    >>> ranking["formula"].tolist()
    ['makeham', 'gompertz']
    """
    keywords = Keywords.from_keywords(**options)
    if not set(sizes) <= {2, 3, 4}:
        raise MortlawError(
            f"sizes= takes numbers from 2 to 4, not {sizes!r}. To compare other mixtures, pass "
            "their formulas in candidates=."
        )
    if candidates is None:
        candidates = _carriere_mixtures(sizes)
    candidates = [candidates] if isinstance(candidates, str) else list(candidates)
    if not candidates:
        raise MortlawError("There are no candidates. Give at least one formula.")
    fit_chunk = partial(_fit_formulas, keywords.cells(data, *candidates), keywords)
    outcomes = parallel_map(fit_chunk, chunked(candidates, 1), n_jobs, progress, "select")

    fits: list[Fit] = []
    errors: dict[str, MortlawError] = {}
    for formula, outcome in zip(candidates, outcomes, strict=True):
        if isinstance(outcome, Fit):
            fits.append(outcome)
        else:
            errors[formula] = outcome
    if not fits:
        raise next(iter(errors.values()))

    fits, notes = on_common_table(fits)
    fits.sort(key=_bic)
    best = fits[0]
    rows = []
    for fit in fits:
        check_comparable(best, fit)
        row = {"formula": fit.problem.formula.text} | fit_statistics(fit)
        rows.append(row | {"delta_bic": _bic(fit) - _bic(best), "converged": fit.converged})
    notes += [
        Note("candidate_failed", f"{formula!r} is not ranked, because its fit failed: {error}")
        for formula, error in errors.items()
    ]
    is_overdispersed = best.residuals.overdispersed and not best.problem.by_amounts
    if not best.problem.response.loss.counts or is_overdispersed:
        notes.append(_BIC_FAVOURS_LARGE_MODELS)
    return Table.of(rows, notes, [result_from_fit(fit) for fit in fits])


def _bic(fit: Fit) -> float:
    """Return the Bayesian information criterion of a fit."""
    return fit.information_criteria()[1]


def _carriere_mixtures(sizes: Sequence[int]) -> list[str]:
    """Return the formula of every mixture of these sizes whose last component is `gompertz`."""
    formulas = []
    for size in sizes:
        for younger_components in product(_CARRIERE_LAWS, repeat=size - 1):
            formulas.append(" + ".join([*younger_components, "gompertz"]))
    return formulas


def _fit_formulas(
    cells: Cells, keywords: Keywords, formulas: Sequence[str]
) -> list[Fit | MortlawError]:
    """Return each formula's fit, or the error that stopped it. A `FormulaError` is raised."""
    outcomes: list[Fit | MortlawError] = []
    for formula in formulas:
        try:
            outcomes.append(quiet_fit(prepare(formula, cells, keywords.options), keywords))
        except FormulaError:
            raise
        except MortlawError as error:
            outcomes.append(error)
    return outcomes
