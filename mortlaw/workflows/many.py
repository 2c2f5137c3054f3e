"""`fit_many`, which fits one formula separately to each group of the data.

Groups that have the same ages and covariates share one compiled model, and the optimiser fits them
together as a batch. That is much faster than a loop over `fit`, and gives the same results.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from mortlaw._typing import Array, Data, Level
from mortlaw.api.fitting import checked_fit
from mortlaw.api.keywords import Keywords
from mortlaw.api.model import result_from_fit
from mortlaw.api.results import MortalityResults
from mortlaw.data.arrays import python_scalar, take_rows
from mortlaw.data.cells import Cells
from mortlaw.data.parsing.aliases import resolve_column, resolve_label
from mortlaw.data.selection import with_weights
from mortlaw.data.study import with_first_entry
from mortlaw.design.binding import check_levels
from mortlaw.errors import DataError, FormulaError, MortlawError, counted, listing, suggestion
from mortlaw.estimation.batches import (
    FAILURES,
    estimate_each,
    evaluate_together,
    revise,
    stack_objectives,
)
from mortlaw.estimation.fit import Fit
from mortlaw.estimation.problem import ModelCache, Problem
from mortlaw.estimation.specification import Estimate
from mortlaw.formula.presets import parse
from mortlaw.inference.attrs import with_notes, with_origin
from mortlaw.inference.parallel import chunked, parallel_map
from mortlaw.models import prepare
from mortlaw.notes import Note
from mortlaw.readers import as_frame
from mortlaw.workflows.anova import fit_statistics

#: The approximate number of cells in each chunk of groups that is sent to a worker.
_CELLS_PER_CHUNK = 24_000


class Fits(Mapping[Level, MortalityResults]):
    """The results of `fit_many`, as a mapping from each group's key to its `MortalityResults`.

    Attributes
    ----------
    params, bse : pandas.DataFrame
        The estimates and their standard errors, with a row for each group that was fitted.
    statistics : pandas.DataFrame
        Each fitted group's `parameters`, `objective`, `llf`, `aic`, `bic`, `nobs` and `converged`.
    failures : dict
        The error message of each group that could not be fitted, by its key.
    notes : list of str
        Any reason why the rows of `params` cannot be compared. Each fit also has its own notes.

    Examples
    --------
    >>> import mortlaw as ml
    >>> data = ml.datasets.load("denmark").query("year == 2000")
    >>> fits = ml.fit_many("gompertz", data, by="sex", ages=(50, 90))
    >>> list(fits), fits.failures
    (['female', 'male'], {})
    >>> round(float(fits["male"].params["gompertz.m"]), 1)
    81.4
    """

    def __init__(self, fits: dict[Level, Fit], failures: dict[Level, str], by: list[str]) -> None:
        self._fits = fits
        self._by = by
        self.failures = failures
        if len(by) > 1:
            index = pd.MultiIndex.from_tuples(list(fits), names=by)
        else:
            index = pd.Index(list(fits), name=by[0])

        estimates, standard_errors = [], []
        for fit in fits.values():
            names = fit.problem.names
            estimates.append(dict(zip(names, fit.parameters.values, strict=True)))
            standard_errors.append(dict(zip(names, fit.parameters.bse, strict=True)))
        self.params = pd.DataFrame(estimates, index)
        self.bse = pd.DataFrame(standard_errors, index)
        self.statistics = pd.DataFrame(map(fit_statistics, fits.values()), index)
        self.statistics["nobs"] = [fit.problem.nobs for fit in fits.values()]
        self.statistics["converged"] = [fit.converged for fit in fits.values()]

        origins = {fit.model.origin for fit in fits.values()}
        if len(origins) == 1:
            with_origin(self.params, origins.pop())
        self.notes: list[str] = []
        recentred = [key for key, fit in fits.items() if fit.problem.options.centred]
        if 0 < len(recentred) < len(fits):
            text = (
                f"The origin of a covariate was moved in only some groups ({listing(recentred)}), "
                "so the baseline parameters cannot be compared between groups. Centre that "
                "covariate in the data, or write year(linear) in place of year."
            )
            self.notes.append(Note("origins_differ_between_groups", text))
        with_notes(self.params, self.notes)

    def __getitem__(self, key: Level) -> MortalityResults:
        """Return one group's results. A group that failed raises `KeyError`, with the reason."""
        if key not in self._fits:
            key = self._tidy_key(key)
        if key in self.failures:
            raise KeyError(f"The fit of the group {key!r} failed: {self.failures[key]}")
        return result_from_fit(self._fits[key])

    def _tidy_key(self, key: Level) -> Level:
        """Translate a key from the user's labels to those of the tidy data, as "M" to "male"."""
        names = [resolve_column(name, ("sex", "year")) for name in self._by]
        all_keys = [*self, *self.failures]
        if len(names) == 1:
            return resolve_label(names[0], key, all_keys)
        if not isinstance(key, tuple) or len(key) != len(names):
            return key
        levels_by_column = zip(*all_keys, strict=True)
        return tuple(map(resolve_label, names, key, levels_by_column))

    def __iter__(self) -> Iterator[Level]:
        """Iterate over the keys of the groups that were fitted."""
        return iter(self._fits)

    def __len__(self) -> int:
        """Return the number of groups that were fitted."""
        return len(self._fits)

    def __repr__(self) -> str:
        """Return the numbers of fits and failures, the estimates and the notes."""
        heading = f"{counted(len(self), 'fit')}, {counted(len(self.failures), 'failure')}"
        return "\n".join([heading, repr(self.params), *(f"Note: {note}" for note in self.notes)])


def fit_many(
    formula: str,
    data: Data,
    by: str | Sequence[str],
    n_jobs: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Fits:
    """Fit one model separately to each group of the data.

    Each fit equals the one that `fit` gives for that group. A group that fails does not stop the
    others: its error is kept in the result's `failures`.

    Parameters
    ----------
    formula : str
        The model, such as "gompertz" or "leecarter".
    data : DataFrame or path
        Counts, rates or individual lives, as for `fit`.
    by : str or sequence of str
        The columns that define the groups. With several columns, each group's key is a tuple.
    n_jobs : int, optional
        The number of workers, as in joblib; -1 uses every core. Inside
        `joblib.parallel_config(backend="dask")`, the work goes to the Dask cluster.
    progress : bool, optional
        Whether to show a progress bar. By default it is shown in a terminal or a notebook.
    **options
        The keywords under Other Parameters, which mean the same as in `fit`. `start_params` and
        statsmodels' optimisers are not accepted, and clusters must be a column's name or a Series.

    Returns
    -------
    Fits
        A mapping from each group's key to its results, with the frames `params`, `bse` and
        `statistics`.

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
    method : {"joint", "two-stage"}, default "joint"
        "two-stage" fits `year(carriere)` by fitting each year, and then curves to the estimates.

    Warns
    -----
    statsmodels.tools.sm_exceptions.ConvergenceWarning
        If any of the fits does not converge.

    Examples
    --------
    >>> import mortlaw as ml
    >>> men = ml.datasets.load("denmark").query("sex == 'male'")
    >>> fits = ml.fit_many("gompertz", men, by="year", ages=(50, 90))
    >>> fits.params.loc[[1980, 2010], "gompertz.m"].round(1).tolist()
    [78.5, 83.5]
    """
    parse(formula)  # report a mistake in the formula before any data are read
    by = [by] if isinstance(by, str) else list(by)
    keywords = Keywords.from_keywords(**options)
    _check_arguments(by, keywords)

    keys = []
    problems: dict[Level, Problem] = {}
    cov_options = {}
    errors: dict[Level, Exception] = {}
    compiled_models: ModelCache = {}
    for key, cells in _cells_by_group(data, by, keywords, formula):
        keys.append(key)
        if isinstance(cells, DataError):
            errors[key] = cells
            continue
        try:
            problem = prepare(formula, cells, keywords.options, compiled_models)
            cov_options[key] = keywords.cov_options.for_problem(problem)
            problems[key] = problem
        except FAILURES as error:
            errors[key] = error
    formula_errors = [error for error in errors.values() if isinstance(error, FormulaError)]
    if formula_errors and not problems:
        raise formula_errors[-1]

    chunks = _chunks_of_keys(problems)
    jobs = [[problems[key] for key in chunk] for chunk in chunks]
    estimate_chunk = partial(_estimate_chunk, keywords.maxiter)
    outcomes = parallel_map(estimate_chunk, jobs, n_jobs, progress, "fit_many")
    outcome_by_key = dict(zip(chain(*chunks), outcomes, strict=True))

    fits = {}
    for chunk in chunks:
        batch = {}
        for key in chunk:
            outcome = outcome_by_key[key]
            if isinstance(outcome, Estimate):
                batch[key] = Fit(problems[key], outcome, cov_options[key])
            else:
                errors[key] = MortlawError(outcome)
        for key, fit in zip(batch, evaluate_together(list(batch.values())), strict=True):
            try:
                fit = checked_fit(revise(fit, keywords.maxiter))
                # These are computed lazily. Compute them now, so that a failure is this group's.
                _ = fit.parameters.bse, fit.converged
                fits[key] = fit
            except FAILURES as error:
                errors[key] = error

    fits = {key: fits[key] for key in keys if key in fits}
    not_converged = [key for key, fit in fits.items() if not fit.converged]
    if not_converged:
        message = (
            f"{counted(len(not_converged), 'fit')} did not converge: {listing(not_converged)}. "
            "Their estimates may not be the best ones. The notes of each fit say what to try."
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return Fits(fits, {key: str(errors[key]) for key in keys if key in errors}, by)


def _check_arguments(by: list[str], keywords: Keywords) -> None:
    """Raise a `MortlawError` for arguments that `fit_many` cannot honour."""
    if not by:
        raise MortlawError("fit_many needs at least one column in by=. For one fit, use ml.fit.")
    if keywords.start_params is not None or keywords.optimiser:
        raise MortlawError(
            "fit_many finds its own starting values with its own optimiser, so it takes neither "
            "start_params= nor an optimiser in method=. To use those, call ml.fit for each group."
        )
    if not isinstance(keywords.cov_options.groups, str | pd.Series | None):
        raise MortlawError(
            "fit_many cannot split an array of clusters between the groups. In cov_kwds, give "
            "'groups' as a column's name or a Series."
        )


def _chunks_of_keys(problems: dict[Level, Problem]) -> list[Sequence[Level]]:
    """Divide the groups into chunks of limited size, whose members share one compiled model."""
    keys_by_model: dict[int, list[Level]] = {}
    for key, problem in problems.items():
        keys_by_model.setdefault(id(problem.model), []).append(key)
    chunks: list[Sequence[Level]] = []
    for keys in keys_by_model.values():
        cells_per_group = len(problems[keys[0]].cells)
        chunks += chunked(keys, _CELLS_PER_CHUNK // cells_per_group + 1)
    return chunks


def _estimate_chunk(maxiter: int, problems: Sequence[Problem]) -> list[Estimate | str]:
    """Fit problems that share a model as one batch. Return each estimate, or an error message."""
    return estimate_each(problems[0], stack_objectives(problems), maxiter=maxiter)


def _rows_by_group(frame: pd.DataFrame, by: list[str]) -> dict[Level, Array]:
    """Return the positions of each group's rows, by its key, in the sorted order of the keys."""
    by = [resolve_column(name, frame.columns) for name in by]
    for name in by:
        if name not in frame.columns:
            raise DataError(
                f"The data have no column {name!r} for by=. {suggestion(name, frame.columns)}"
            )
    group_numbers = frame.groupby(by, sort=True, dropna=False, observed=True).ngroup().to_numpy()
    order = np.argsort(group_numbers, kind="stable")
    boundaries = np.flatnonzero(np.diff(group_numbers[order])) + 1
    key_columns = [frame[name].to_numpy() for name in by]
    rows_by_key = {}
    for rows in np.split(order, boundaries):
        key = tuple(python_scalar(column[rows[0]]) for column in key_columns)
        rows_by_key[key if len(by) > 1 else key[0]] = rows
    return rows_by_key


def _cells_by_group(
    data: Data, by: list[str], keywords: Keywords, formula: str = ""
) -> Iterator[tuple[Level, Cells | DataError]]:
    """Yield each group's key with its cells, or with the error in its data.

    If a `formula` is given, the levels that it names are checked against the whole of the data.
    """
    try:
        frame = as_frame(data, **keywords.reading, lives=True)
    except DataError:
        if not isinstance(data, pd.DataFrame) or len(_rows_by_group(data, by)) < 2:
            raise
        if keywords.options.records.id is not None:  # A life's rows may lie in several groups.
            raise
        yield from _read_groups_separately(data, by, keywords)
        return
    if not len(frame):
        raise DataError("The data have no rows. Check the filter that made them.")
    columns = with_weights(frame, keywords.selection.get("weights"))
    notes = tuple(frame.attrs.get("notes", ()))
    if formula:
        check_levels(parse(formula), columns)
    if keywords.counts_from_first_entry(columns):
        columns = with_first_entry(columns, columns, keywords.selection["id"])
    for key, rows in _rows_by_group(frame, by).items():
        try:
            yield key, keywords.selected_cells(take_rows(columns, rows), frame.index[rows], notes)
        except DataError as error:
            yield key, error


def _read_groups_separately(
    data: pd.DataFrame, by: list[str], keywords: Keywords
) -> Iterator[tuple[Level, Cells | DataError]]:
    """Yield each group's key with its cells or its error, so that a bad value fails one group."""
    weights = keywords.selection.get("weights")
    for key, rows in _rows_by_group(data, by).items():
        selection = keywords.selection
        if not isinstance(weights, str | pd.Series | None):
            selection = selection | {"weights": np.asarray(weights)[rows]}
        try:
            yield from _cells_by_group(data.iloc[rows], by, replace(keywords, selection=selection))
        except DataError as error:
            yield key, error
