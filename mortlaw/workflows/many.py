"""One fit per group, with tables of one shape sharing a batch in the optimiser."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from mortlaw._typing import Array
from mortlaw.data.cells import Columns, plain
from mortlaw.data.files import as_frame
from mortlaw.data.selection import inclusive, select_cells, with_weights
from mortlaw.errors import (
    DataError,
    FormulaError,
    MortlawError,
    check_choice,
    counted,
    listing,
    suggestion,
)
from mortlaw.estimation.estimate import Estimate
from mortlaw.estimation.estimators import MAXITER, estimate_each
from mortlaw.estimation.fit import Errors, Fit, evaluate_together
from mortlaw.estimation.losses import LOSSES
from mortlaw.estimation.setup import Options, Predictor, Setup, prepare, stacked
from mortlaw.formula.presets import parse
from mortlaw.inference.parallel import chunked, spread
from mortlaw.model import result_of, split_options, valid
from mortlaw.results import MortalityResults, fit_of
from mortlaw.workflows.comparing import statistics_of

#: Cells that one worker fits at a time.
_CHUNK_CELLS = 24_000


class Fits(Mapping[Any, MortalityResults]):
    """The fits of `fit_many`: a mapping from each group's key to its full result.

    Attributes
    ----------
    params, bse : pandas.DataFrame
        A row for each group that was fitted.
    statistics : pandas.DataFrame
        Likewise `parameters`, `objective`, `llf`, `aic`, `bic`, `nobs` and `converged`.
    failures : dict
        From the key of each other group to the reason.
    """

    def __init__(self, fits: dict[Any, Fit], failures: dict[Any, str], by: list[str]) -> None:
        self._fits, self.failures = fits, failures
        keys = list(fits)
        index = (
            pd.MultiIndex.from_tuples(keys, names=by) if len(by) > 1 else pd.Index(keys, name=by[0])
        )

        def frame(values: list[Array]) -> pd.DataFrame:
            pairs = zip(fits.values(), values, strict=True)
            return pd.DataFrame(
                [dict(zip(f.predictor.names, v, strict=True)) for f, v in pairs], index
            )

        self.params = frame([fit.reported[0] for fit in fits.values()])
        self.bse = frame([fit.bse for fit in fits.values()])
        rows = [
            statistics_of(f) | {"nobs": len(f.setup.cells), "converged": f.converged}
            for f in fits.values()
        ]
        self.statistics = pd.DataFrame(rows, index)

    def __getitem__(self, key: Any) -> MortalityResults:
        if key in self.failures:
            raise KeyError(f"The group {key!r} failed: {self.failures[key]}")
        return result_of(self._fits[key])

    def __iter__(self) -> Iterator[Any]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (dict(self), self.failures, list(self.params.index.names))

    def __repr__(self) -> str:
        head = f"{counted(len(self), 'fit')}, {counted(len(self.failures), 'failure')}"
        return f"{head}\n{self.params!r}"


def _restore(results: dict[Any, MortalityResults], failures: dict[Any, str], by: list[str]) -> Fits:
    return Fits({key: fit_of(result) for key, result in results.items()}, failures, by)


def _fit_chunk(maxiter: int, setups: Sequence[Setup]) -> list[Estimate | str]:
    return estimate_each(setups[0], stacked(setups), maxiter=maxiter)


def _groups(frame: pd.DataFrame, by: list[str]) -> dict[Any, Array]:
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
    data: Any, by: list[str], weights: Any, reading: dict[str, Any]
) -> Iterator[tuple[Any, Any]]:
    """Yield each group's key with its columns, labels and notes, or with what is wrong with it."""
    try:
        frame = as_frame(data, **reading)
    except DataError:  # one group's text must not stop the others, so read each apart
        if not isinstance(data, pd.DataFrame) or len(groups := _groups(data, by)) < 2:
            raise
        for key, rows in groups.items():
            own = (
                weights
                if weights is None or isinstance(weights, str | pd.Series)
                else np.asarray(weights)[rows]
            )
            try:
                yield from _tables(data.iloc[rows], by, own, reading)
            except DataError as error:
                yield key, error
        return
    if not len(frame):
        raise DataError("The data have no rows. Check the filter that made them.")
    columns, notes = with_weights(frame, weights), tuple(frame.attrs.get("notes", ()))
    for key, rows in _groups(frame, by).items():
        part: Columns = {name: values[rows] for name, values in columns.items()}
        yield key, (part, frame.index[rows], notes)


def fit_many(
    formula: str,
    data: Any,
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
    by = [by] if isinstance(by, str) else list(by)
    of_model, of_fit = split_options(options)
    if not by or of_fit.get("start_params") is not None:
        raise MortlawError("fit_many needs a column in by=, and finds its own starting values.")
    check_choice("method", method := of_fit.get("method", "joint"), ("joint", "two-stage"))
    check_choice("loss", of_model.get("loss") or "log", LOSSES)
    for name in ("ages", "years"):
        inclusive(name, of_model.get(name) or (None, None))
    errors = Errors.of(
        of_fit.get("cov_type", "nonrobust"), of_fit.get("scale"), of_fit.get("cov_kwds")
    )
    reading = {name: of_model.pop(name, None) for name in ("columns", "per")}
    model = Options(
        two_stage=method == "two-stage",
        **{n: of_model.pop(n) for n in ("loss", "clip", "omega") if n in of_model},
    )

    outcomes: dict[Any, Any] = {}
    batches: dict[int, list[Any]] = {}
    known: dict[Any, Predictor] = {}
    mistake = None
    for key, table in _tables(data, by, of_model.get("weights"), reading):
        try:
            if isinstance(table, DataError):
                raise table
            cells = select_cells(*table[:2], notes=table[2], **of_model)
            outcomes[key] = setup = prepare(formula, cells, model, known)
            batches.setdefault(id(setup.predictor), []).append(key)
        except MortlawError as error:
            outcomes[key] = str(error)
            mistake = error if isinstance(error, FormulaError) else mistake
    if mistake and not batches:
        raise mistake

    chunks = [
        c
        for keys in batches.values()
        for c in chunked(keys, _CHUNK_CELLS // len(outcomes[keys[0]].cells) + 1)
    ]
    work = partial(_fit_chunk, of_fit.get("maxiter", MAXITER))
    estimates = iter(
        spread(
            work,
            [[outcomes[key] for key in chunk] for chunk in chunks],
            n_jobs,
            progress,
            "fit_many",
        )
    )
    for chunk in chunks:
        for key, found in zip(chunk, estimates, strict=False):
            outcomes[key] = found if isinstance(found, str) else Fit(outcomes[key], found, errors)
        evaluate_together([outcomes[key] for key in chunk if isinstance(outcomes[key], Fit)])
    for key, outcome in outcomes.items():
        try:
            outcomes[key] = outcome if isinstance(outcome, str) else valid(outcome)
        except MortlawError as error:
            outcomes[key] = str(error)

    fits = {key: each for key, each in outcomes.items() if isinstance(each, Fit)}
    if stuck := [key for key, fit in fits.items() if not fit.converged]:
        message = (
            f"{counted(len(stuck), 'fit')} did not converge: {listing(stuck)}. See their notes."
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return Fits(fits, {key: each for key, each in outcomes.items() if isinstance(each, str)}, by)
