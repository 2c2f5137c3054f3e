"""Check the keywords of `fit`, and sort them by the step that uses them.

`fit_many`, `select`, `backtest` and the other functions that fit models share this code. Keywords
that users bring from statsmodels or R get an error that says what to write instead.
"""

import inspect
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mortlaw._typing import Data, Params
from mortlaw.data.arrays import Columns, frame_to_columns
from mortlaw.data.cells import Cells
from mortlaw.data.lives import are_lives
from mortlaw.data.selection import select_cells, with_weights
from mortlaw.data.study import parse_study, with_first_entry
from mortlaw.data.weighting import with_amounts
from mortlaw.design.binding import check_levels
from mortlaw.errors import DataError, MortlawError, check_choice, check_count, suggestion
from mortlaw.estimation.batches import MAXITER
from mortlaw.estimation.covariance_options import CovarianceOptions
from mortlaw.estimation.losses import LOSSES
from mortlaw.estimation.specification import Options, RecordKeywords
from mortlaw.estimation.statsmodels_optimisers import OPTIMISERS
from mortlaw.formula.parser import parse_text
from mortlaw.formula.presets import parse
from mortlaw.readers import as_frame
from mortlaw.tables.actuarial.durations import with_note_on_lost_zero
from mortlaw.tables.actuarial.standard import Standard
from mortlaw.tables.lifetable.schedule import check_omega

#: The keywords of `as_frame`, which reads the data.
_READING = ("columns", "per")
#: The keywords of `select_cells`, which chooses the rows.
_SELECTION = ("ages", "years", "weights", "exposure_type", "study", "issue", "id")
#: The keywords that define the model.
_MODEL = ("loss", "clip", "omega", "tail", "standard")
#: The keywords of the search for the estimate.
_SEARCH = ("start_params", "method", "maxiter")
#: The keywords of the standard errors.
_COVARIANCE = ("cov_type", "cov_kwds", "scale", "use_t")
#: The keywords of `fit` that the functions which fit many models do not take.
_SINGLE_FIT = (
    "subset",
    "drop_cols",
    "gtol",
    "tol",
    "callback",
    "retall",
    "fargs",
    "skip_hessian",
    "warn_convergence",
)

#: What to write in place of a keyword from statsmodels or R.
_ADVICE = {
    "sex": "Select rows with data.query(...).",
    "where": "Select rows with data.query(...).",
    "exposure": "Put the exposure in a column 'exposure' of the data.",
    "offset": "Put the exposure in a column 'exposure' of the data, and write any other offset in "
    "the formula, as offset(x).",
    "freq_weights": "Use weights=.",
    "var_weights": "Use weights=.",
    "link": "The link is part of the formula: write 'log(m) ~ ...' or 'logit(q) ~ ...'.",
    "missing": "Rows with missing values are always left out, with a note. Leave out missing=.",
    "eval_env": "A formula reads only the columns of the data. Add your variable as a column.",
    "bounds": "Write bounds in the formula, as in 'gompertz(m=[60, 100])'.",
}
#: What to write in place of each `family=`, by its name in lower case without punctuation.
_FAMILY_ADVICE = {
    "poisson": "Use loss='poisson', which is the default for deaths and exposure.",
    "quasipoisson": "Use loss='poisson' with scale='X2'.",
    "binomial": "Use loss='binomial'.",
    "quasibinomial": "Use loss='binomial' with scale='X2'.",
    "negativebinomial": "Use loss='negbin', which estimates alpha from the data.",
    "negbin": "Use loss='negbin', which estimates alpha from the data.",
    "gaussian": "Use loss='squared' for least squares on the rates, or loss='log' on their logs.",
}


def refuse_keywords(unknown: Mapping[str, object], valid: Iterable[str]) -> None:
    """Raise a `MortlawError` for the first of some unknown keywords, with advice on it."""
    for name, value in unknown.items():
        if name == "family":
            raise MortlawError(
                "There is no keyword 'family': loss= sets the distribution, and the formula sets "
                f"the link, as in 'log(m) ~ age' or 'logit(q) ~ age'. {_advice_on_family(value)}"
            )
        if name in _ADVICE:
            raise MortlawError(f"There is no keyword {name!r}. {_ADVICE[name]}")
        check_choice("keyword", name, valid)


def parameter_names(function: Callable[..., object]) -> list[str]:
    """Return the names of the parameters of a function, apart from `*args` and `**kwargs`."""
    parameters = inspect.signature(function).parameters.values()
    return [p.name for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]


def _advice_on_family(family: object) -> str:
    """Return the loss that stands for a family: a name, or a class or object of statsmodels."""
    if not isinstance(family, str):
        family = getattr(family, "__name__", type(family).__name__)
    name = "".join(filter(str.isalpha, family)).lower()
    return _FAMILY_ADVICE.get(name) or f"Give loss= instead. {suggestion(family, LOSSES)}"


@dataclass(frozen=True)
class Keywords:
    """The checked keywords of a fit.

    Attributes
    ----------
    reading, selection : dict
        The keywords for `as_frame`, and those for `select_cells`.
    options : Options
        The keywords that define the model.
    cov_options : CovarianceOptions
        The keywords of the standard errors.
    optimiser : str or None
        The name of an optimiser of statsmodels, if `method` is one.
    start_params, maxiter
        As in `fit`.
    """

    reading: dict[str, Any]
    selection: dict[str, Any]
    options: Options
    cov_options: CovarianceOptions
    optimiser: str | None = None
    start_params: Params | None = None
    maxiter: int = MAXITER

    @classmethod
    def from_keywords(cls, **given: Any) -> "Keywords":
        """Check keywords and sort them. An unknown one raises a `MortlawError`."""
        valid = (*_READING, *_SELECTION, "amount", *_MODEL, *_SEARCH, *_COVARIANCE)
        for name, value in given.items():
            if name in _SINGLE_FIT:
                raise MortlawError(
                    f"{name}= applies only to a single fit. Leave it out here, or call "
                    "mortlaw.fit() for each model."
                )
            if name not in (*valid, "disp", "full_output"):
                refuse_keywords({name: value}, valid)

        def pick(names: Iterable[str]) -> dict[str, Any]:
            """Return the given keywords that are among `names`."""
            return {name: given[name] for name in names if name in given}

        method = given.get("method", "joint")
        check_choice("method", method, ("joint", "two-stage", *OPTIMISERS))
        maxiter = given.get("maxiter", MAXITER)
        check_count("maxiter", maxiter)

        options = _model_options(given, two_stage=method == "two-stage")
        cov_options = CovarianceOptions.from_keywords(**pick(_COVARIANCE))
        by_amounts = cov_options.takes_weights_as_amounts(options.loss)
        options = replace(options, weights_are_amounts=by_amounts)
        if options.two_stage and cov_options.cov_type != "nonrobust":
            raise MortlawError(
                "A two-stage fit has no standard errors, so it takes no cov_type=. Leave that "
                "out, and use bootstrap() on the result."
            )
        if options.loss == "negbin" and cov_options.scale is not None:
            raise MortlawError(
                "loss='negbin' estimates the dispersion itself, as alpha. Drop scale=."
            )
        return cls(
            reading=pick(_READING),
            selection=pick(_SELECTION),
            options=options,
            cov_options=cov_options,
            optimiser=method if method in OPTIMISERS else None,
            start_params=given.get("start_params"),
            maxiter=maxiter,
        )

    def cells(self, data: Data, *formulas: str, subset: object = None) -> Cells:
        """Read the data, check them against some formulas, and return the selected cells.

        `subset` selects rows as `DataFrame.loc` does.
        """
        # Parse first, so that a typing mistake is reported before a large file is read.
        parsed = [parse(formula) for formula in formulas]
        if subset is not None and isinstance(data, pd.DataFrame):
            frame = as_frame(_select_rows(data, subset), **self.reading, lives=True)
        else:
            frame = as_frame(data, **self.reading, lives=True)
            frame = frame if subset is None else _select_rows(frame, subset)
        columns = with_weights(frame, self.selection.get("weights"))
        for formula in parsed:
            check_levels(formula, columns)
        if subset is not None and self.counts_from_first_entry(columns):
            whole = frame_to_columns(as_frame(data, **self.reading, lives=True))
            columns = with_first_entry(columns, whole, self.selection["id"])
        return self.selected_cells(columns, frame.index, tuple(frame.attrs.get("notes", ())))

    def counts_from_first_entry(self, columns: Collection[str]) -> bool:
        """Return whether the duration of a row of lives depends on the life's other rows."""
        records = self.options.records
        return records.id is not None and records.issue is None and are_lives(columns)

    def selected_cells(self, columns: Columns, labels: pd.Index, notes: tuple[str, ...]) -> Cells:
        """Return the selected cells of a tidy frame's columns, with any amounts."""
        cells = select_cells(columns, labels, notes=notes, **self.selection)
        if self.options.standard and self.options.standard.durations:
            cells = with_note_on_lost_zero(cells, columns)
        return with_amounts(cells, self.options.records.amount)


def _model_options(given: Mapping[str, Any], two_stage: bool) -> Options:
    """Check the keywords that define the model, and return them as options."""
    check_choice("loss", given.get("loss") or "log", LOSSES)
    check_choice("tail", given.get("tail") or "law", ("kannisto", "law"))
    omega = given.get("omega")
    if omega is not None:
        check_omega(omega)
    standard = given.get("standard")
    # Lives must be split by the column of the clusters, so that each cell is in one cluster.
    groups = (given.get("cov_kwds") or {}).get("groups")
    return Options(
        loss=given.get("loss"),
        clip=given.get("clip", 0),
        omega=omega or 0,
        two_stage=two_stage,
        tail=given.get("tail"),
        standard=None if standard is None else Standard.from_table(standard),
        by=(groups,) if isinstance(groups, str) else (),
        records=_record_keywords(given),
    )


def _record_keywords(given: Mapping[str, Any]) -> RecordKeywords:
    """Check the keywords that say how lives are read, and return them in a form that is saved."""
    names = {keyword: given.get(keyword) for keyword in ("issue", "id", "amount")}
    for keyword, name in names.items():
        if not isinstance(name, str | None):
            raise MortlawError(
                f"{keyword}= takes the name of a column, not this {type(name).__name__}. Add the "
                "values to the data as a column, and give its name."
            )
    start, stop = (None if np.isinf(t) else float(t) for t in parse_study(given.get("study")))
    weights = given.get("weights")
    return RecordKeywords(
        study=None if start is None and stop is None else (start, stop),
        weights=weights if isinstance(weights, str) else None,
        **names,
    )


def _select_rows(frame: pd.DataFrame, subset: Any) -> pd.DataFrame:
    """Return the rows of a frame that `subset=` selects: a boolean mask, labels or a slice."""
    advice = (
        "Give a boolean value for each row, as in subset=data['age'] >= 60, or a list of labels "
        "from the index of the data."
    )
    if pd.api.types.is_scalar(subset):
        raise DataError(f"subset= cannot be {subset!r}. {advice}")
    try:
        selected = frame.loc[list(subset) if isinstance(subset, tuple) else subset]
    except (LookupError, TypeError, ValueError, pd.errors.IndexingError):
        raise DataError(f"subset= does not match the rows of the data. {advice}") from None
    if selected.empty:
        raise DataError("subset= selects no rows, so there is nothing to fit. Check its condition.")
    return selected


def without_terms(formula: str, drop_cols: str | Iterable[str] | None) -> str:
    """Return a formula with the terms in `drop_cols` subtracted wherever they appear.

    The text is changed, as from "log(m) ~ age + x" to "log(m) ~ age + x - x", because a fit is
    saved and compiled again from its text.
    """
    if drop_cols is None:
        return formula
    parse(formula)
    for name in [drop_cols] if isinstance(drop_cols, str) else drop_cols:
        term = "1" if name == "Intercept" else str(name)
        before = formula
        # Work from the right, so that the positions of the earlier sides stay valid.
        ends = [side.place.end for side in parse_text(formula).sides if side.place.text]
        for end in sorted(ends, reverse=True):
            reduced = f"{formula[:end]} - {term}{formula[end:]}"
            if _removes_a_term(formula, reduced):
                formula = reduced
        if formula == before:
            raise MortlawError(
                f"drop_cols= takes terms as they are written in the formula, and {name!r} is not "
                f"a term of {formula!r}. To remove a column from the data, use "
                "data.drop(columns=...)."
            )
    return formula


def _removes_a_term(formula: str, reduced: str) -> bool:
    """Return whether `reduced` is a valid formula whose meaning differs from that of `formula`."""
    try:
        return parse_text(reduced) != parse_text(formula)
    except MortlawError:
        return False
