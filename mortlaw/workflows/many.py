"""One fit per group, with tables of one shape sharing a batch in the optimiser."""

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
from mortlaw.api.keywords import Keywords
from mortlaw.api.model import result_of, valid
from mortlaw.api.results import MortalityResults
from mortlaw.data.arrays import plain, take_rows
from mortlaw.data.cells import Cells
from mortlaw.data.parsing.aliases import our_label, our_name
from mortlaw.data.selection import select_cells, with_weights
from mortlaw.design.binding import check_levels
from mortlaw.errors import DataError, FormulaError, MortlawError, counted, listing, suggestion
from mortlaw.estimation.batches import FAILURES, estimate_each, evaluate_together, revise, stacked
from mortlaw.estimation.fit import Fit
from mortlaw.estimation.problem import ModelCache, Problem
from mortlaw.estimation.specification import Estimate
from mortlaw.formula.presets import parse
from mortlaw.inference.attrs import noted, with_origin
from mortlaw.inference.parallel import chunked, parallel_map
from mortlaw.models import prepare
from mortlaw.readers import as_frame
from mortlaw.workflows.anova import statistics_of

#: Cells that one worker fits at a time.
_CHUNK_CELLS = 24_000


class Fits(Mapping[Level, MortalityResults]):
    """The fits of `fit_many`: a mapping from each group's key to its full result.

    Attributes
    ----------
    params, bse : pandas.DataFrame
        A row for each group that was fitted.
    statistics : pandas.DataFrame
        Likewise `parameters`, `objective`, `llf`, `aic`, `bic`, `nobs` and `converged`.
    failures : dict
        From the key of each other group to the reason.
    notes : list of str
        What keeps the rows of `params` from being compared. Each fit has its own notes too.
    """

    def __init__(self, fits: dict[Level, Fit], failures: dict[Level, str], by: list[str]) -> None:
        self._fits, self.failures, self._by = fits, failures, by
        keys = list(fits)
        index = pd.MultiIndex.from_tuples(keys, names=by) if by[1:] else pd.Index(keys, name=by[0])

        def frame(values: list[Array]) -> pd.DataFrame:
            pairs = zip(fits.values(), values, strict=True)
            rows = [dict(zip(fit.problem.names, row, strict=True)) for fit, row in pairs]
            return pd.DataFrame(rows, index)

        self.params = frame([fit.parameters.values for fit in fits.values()])
        if len(origins := {fit.model.origin for fit in fits.values()}) == 1:
            with_origin(self.params, *origins)
        moved = [key for key, fit in fits.items() if fit.problem.options.centred]
        self.notes = []
        if 0 < len(moved) < len(fits):
            self.notes.append(
                f"The origin of a covariate was moved for {listing(moved)} alone, so the baseline "
                "parameters do not compare. Centre that covariate, or use year(linear)."
            )
        noted(self.params, self.notes)
        self.bse = frame([fit.parameters.bse for fit in fits.values()])
        self.statistics = pd.DataFrame(map(statistics_of, fits.values()), index)
        self.statistics["nobs"] = [fit.problem.nobs for fit in fits.values()]
        self.statistics["converged"] = [fit.converged for fit in fits.values()]

    def __getitem__(self, key: Level) -> MortalityResults:
        if key not in self._fits:
            key = self._ours(key)
        if key in self.failures:
            raise KeyError(f"The group {key!r} failed: {self.failures[key]}")
        return result_of(self._fits[key])

    def _ours(self, key: Level) -> Level:
        """Return a key in the labels that tidying gave, as "male" for "M"."""
        names, keys = (
            [our_name(name, ("sex", "year")) for name in self._by],
            [*self, *self.failures],
        )
        if len(names) == 1:
            return our_label(names[0], key, keys)
        if not isinstance(key, tuple) or len(key) != len(names):
            return key
        return tuple(map(our_label, names, key, zip(*keys, strict=True)))

    def __iter__(self) -> Iterator[Level]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def __repr__(self) -> str:
        head = f"{counted(len(self), 'fit')}, {counted(len(self.failures), 'failure')}"
        return "\n".join([head, repr(self.params), *(f"Note: {note}" for note in self.notes)])


def _fit_chunk(maxiter: int, problems: Sequence[Problem]) -> list[Estimate | str]:
    return estimate_each(problems[0], stacked(problems), maxiter=maxiter)


def _groups(frame: pd.DataFrame, by: list[str]) -> dict[Level, Array]:
    by = [our_name(name, frame.columns) for name in by]
    for name in by:
        if name not in frame.columns:
            raise DataError(f"by= names no column: {name!r}. {suggestion(name, frame.columns)}")
    grouped = frame.groupby(by, sort=True, dropna=False, observed=True).ngroup().to_numpy()
    order = np.argsort(grouped, kind="stable")
    values = [frame[name].to_numpy() for name in by]
    groups = np.split(order, np.flatnonzero(np.diff(grouped[order])) + 1)
    keys = (tuple(plain(column[rows[0]]) for column in values) for rows in groups)
    return {key if len(by) > 1 else key[0]: rows for key, rows in zip(keys, groups, strict=True)}


def _tables(
    data: Data, by: list[str], keywords: Keywords, formula: str = ""
) -> Iterator[tuple[Level, Cells | DataError]]:
    """Yield each group's key with its cells, or with what is wrong with them."""
    selection, weights = keywords.selection, keywords.selection.get("weights")
    try:
        frame = as_frame(data, **keywords.reading, lives=True)
    except DataError:  # one group's text must not stop the others, so read each apart
        if not isinstance(data, pd.DataFrame) or len(groups := _groups(data, by)) < 2:
            raise
        for key, rows in groups.items():
            if not isinstance(weights, str | pd.Series | None):
                selection = selection | {"weights": np.asarray(weights)[rows]}
            try:
                yield from _tables(data.iloc[rows], by, replace(keywords, selection=selection))
            except DataError as error:
                yield key, error
        return
    if not len(frame):
        raise DataError("The data have no rows. Check the filter that made them.")
    columns, notes = with_weights(frame, weights), tuple(frame.attrs.get("notes", ()))
    if formula:
        check_levels(parse(formula), columns)
    for key, rows in _groups(frame, by).items():
        try:
            part, labels = take_rows(columns, rows), frame.index[rows]
            yield key, select_cells(part, labels, notes=notes, **selection)
        except DataError as error:
            yield key, error


def fit_many(
    formula: str,
    data: Data,
    by: str | Sequence[str],
    n_jobs: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Fits:
    """Fit one model to each group. A group that fails never stops the rest.

    Parameters
    ----------
    formula : str
    data : DataFrame or path
    by : str or sequence of str
        The columns that define the groups; with several, a key is a tuple.
    n_jobs : int, optional
        Workers, as in joblib; -1 uses every core. Inside `joblib.parallel_config(backend="dask")`
        the work goes to the cluster.
    progress : bool, optional
        Whether to show a bar; by default only in a terminal or a notebook.
    **options
        As for `fit`, but for `start_params`.

    Returns
    -------
    Fits
        Each fit is the one that `fit` gives for that group.
    """
    parse(formula)
    by, keywords = [by] if isinstance(by, str) else list(by), Keywords.of(**options)
    if not by or keywords.start_params is not None or keywords.optimiser:
        raise MortlawError(
            "fit_many needs a column in by=, and finds its own starting values with its own "
            "optimiser."
        )

    if not isinstance(keywords.cov_options.groups, str | pd.Series | None):
        raise MortlawError("fit_many takes the clusters as a column's name or a Series.")

    order, problems, covariances, errors = [], {}, {}, {}
    batches: dict[int, list[Level]] = {}
    known: ModelCache = {}
    for key, cells in _tables(data, by, keywords, formula):
        order.append(key)
        try:
            if isinstance(cells, DataError):
                raise cells
            problem = prepare(formula, cells, keywords.options, known)
            problems[key], covariances[key] = problem, keywords.cov_options.for_problem(problem)
            batches.setdefault(id(problems[key].model), []).append(key)
        except FAILURES as error:
            errors[key] = error
    if not problems and (mistakes := [e for e in errors.values() if isinstance(e, FormulaError)]):
        raise mistakes[-1]

    chunks: list[Sequence[Level]] = []
    for keys in batches.values():
        chunks += chunked(keys, _CHUNK_CELLS // len(problems[keys[0]].cells) + 1)
    work, jobs = partial(_fit_chunk, keywords.maxiter), [[problems[k] for k in c] for c in chunks]
    found = dict(
        zip(chain(*chunks), parallel_map(work, jobs, n_jobs, progress, "fit_many"), strict=True)
    )
    errors |= {key: MortlawError(why) for key, why in found.items() if isinstance(why, str)}
    fits = {}
    for chunk in chunks:
        pairs = [(key, each) for key in chunk if isinstance(each := found[key], Estimate)]
        batch = evaluate_together(
            [Fit(problems[key], each, covariances[key]) for key, each in pairs]
        )
        for (key, _), fit in zip(pairs, batch, strict=True):
            try:
                fit = valid(revise(fit, keywords.maxiter))
                _ = fit.parameters.bse, fit.converged  # what fails in these must fail here
                fits[key] = fit
            except FAILURES as error:
                errors[key] = error

    fits = {key: fits[key] for key in order if key in fits}
    if stuck := [key for key, fit in fits.items() if not fit.converged]:
        message = f"{counted(len(stuck), 'fit')} did not converge: {listing(stuck)}."
        warnings.warn(f"{message} See their notes.", ConvergenceWarning, stacklevel=2)
    return Fits(fits, {key: str(errors[key]) for key in order if key in errors}, by)
