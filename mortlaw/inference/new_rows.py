"""Read the `newdata` of a prediction: check its rows, and code them as the fit's data were."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import TypeAlias

import numpy as np
import pandas as pd

from mortlaw._typing import Array, Frame, Numbers
from mortlaw.data.arrays import WEIGHTS, Columns, frame_to_columns, python_scalar, take_rows
from mortlaw.data.cells import Cells
from mortlaw.data.levels import convert_like_fitted
from mortlaw.data.lives import is_dated, tidy_lives
from mortlaw.data.parsing.aliases import resolve_column
from mortlaw.data.parsing.record_names import names_of_lives
from mortlaw.data.parsing.synonyms import standard_names
from mortlaw.data.spells import BIRTH, ENTRY, EXIT
from mortlaw.data.study import StudyPeriod, clip_to_study, parse_study, study_spells
from mortlaw.data.tidy import tidy_new_rows
from mortlaw.errors import DataError, MortlawError, listing
from mortlaw.estimation.fit import Fit
from mortlaw.inference.support import Support
from mortlaw.notes import Note, code_of
from mortlaw.tables.lifetable.schedule import MAX_OMEGA

#: The rows to predict for: a frame, a dict of columns, or ages alone.
NewData: TypeAlias = Frame | Numbers
#: The codes of the notes on reading new lives that say for what time they are predicted.
_NOTES_ON_ENTRY = ("lives_from_birth", "possible_entry", "entry_from_issue", "entry_from_column")


def as_rows(newdata: NewData) -> pd.DataFrame:
    """Return new data as a frame. A number, or a sequence of numbers, gives the column `age`."""
    frame = None
    if isinstance(newdata, pd.DataFrame):
        frame = newdata
    elif isinstance(newdata, Mapping):
        has_sequences = any(map(pd.api.types.is_list_like, newdata.values()))
        frame = pd.DataFrame(dict(newdata), index=None if has_sequences else [0])
    elif isinstance(newdata, pd.Series):
        is_one_row = newdata.index.inferred_type == "string" and "age" in newdata.index
        frame = newdata.to_frame().T.infer_objects() if is_one_row else newdata.to_frame("age")
    elif not isinstance(newdata, str):
        ages = np.atleast_1d(np.asarray(newdata, dtype=object))
        if ages.ndim == 1 and all(isinstance(age, Real | str) for age in ages):
            frame = pd.DataFrame({"age": ages.tolist()})
    if frame is None or not len(frame):
        raise DataError(
            "newdata must be a DataFrame, a dict of columns or a list of ages, with at least one "
            "row. For example, use predict([60, 70]) or predict({'age': [60, 70], 'year': 2010})."
        )
    return frame


def prediction_rows(
    support: Support, newdata: NewData | None, ages: bool = True
) -> tuple[Columns, pd.Index]:
    """Return the checked columns of new data, and the labels of its rows.

    If `newdata` is None, the fitted rows are returned in the order of the user's data. If `ages` is
    False, only the covariates are required, and no widths are filled in.
    """
    if newdata is None:
        return _fitted_rows(support.cells)
    frame = tidy_new_rows(as_rows(newdata), keep=support.needs)
    useful = dict.fromkeys([*support.needs, "age", "width", "year", "cohort"])
    columns = frame_to_columns(frame[[name for name in useful if name in frame]])
    if "age" in columns:
        columns |= _derive_year_or_cohort(support, columns)
        columns |= support.covariates_at_ages(columns["age"], columns)

    required = [*support.needs, "age"] if ages else support.needs
    for name in required:
        if name not in columns:
            example = ", ".join(f"{key!r}: ..." for key in dict.fromkeys(["age", *required]))
            raise DataError(
                f"newdata needs the column {name!r}, and has only {listing(frame.columns)}. "
                f"Give a DataFrame or a dict, as in {{{example}}}."
            )
        values = columns[name]
        if name == "age":
            impossible = ~((values >= 0) & (values <= MAX_OMEGA))
            remedy = f"Give an age from 0 to {MAX_OMEGA:g}."
            _refuse(frame, impossible, "'age' is missing or impossible", remedy)
        else:
            _refuse(frame, np.asarray(pd.isna(values)), f"{name!r} is missing", "Fill it in.")
        columns[name] = convert_like_fitted(name, values, support.cells[name])

    if ages:
        width = columns.get("width", np.full(len(frame), np.nan))
        _refuse(frame, width <= 0, "'width' is not positive", "Give the interval's length.")
        defaults = _default_widths(support, columns["age"])
        columns["width"] = np.where(np.isnan(width), defaults, width)
    return columns, frame.index


def rows_as_lives(fit: Fit, newdata: NewData | None) -> Cells | None:
    """Return the rows as individual lives, or None if they are age intervals.

    New lives need no column `died`. They are read with the fit's `study`, and with its `issue`,
    `id` and frequency `weights` if they have those columns. A row with no time in the study is left
    out. If `newdata` is None, the rows are the fitted ones.
    """
    if newdata is None:
        return replace(fit.problem.rows, notes=()) if fit.problem.cells.lives else None
    frame = as_rows(newdata)
    names = names_of_lives(tuple(map(str, frame.columns)))
    if names is None or ("age" in names and "died" not in names):
        return None
    lives = tidy_lives(frame if "died" in names else frame.assign(died=0))
    assert lives is not None
    columns, options = frame_to_columns(lives), fit.problem.options

    def tidy_name(name: str | None) -> str | None:
        """Return the name of one of the fit's columns among the new lives, if they have it."""
        if name is None:
            return None
        name = dict(zip(map(str, frame.columns), columns, strict=False)).get(name, name)
        name = resolve_column(name, columns)
        return name if name in columns else None

    records = options.records
    if not options.weights_are_amounts and (name := tidy_name(records.weights)):
        weights = pd.to_numeric(lives[name], errors="coerce").to_numpy(float, na_value=np.nan)
        impossible = ~((weights >= 0) & (weights < np.inf))
        _refuse(
            frame, impossible, f"The weight {name!r} is missing or impossible", "Give 0 or more."
        )
        columns[WEIGHTS] = weights
    issue = tidy_name(records.issue)
    if records.issue and not issue and "duration" in fit.model.needs:
        raise DataError(
            f"The fit counts duration from {records.issue!r}, but the new lives have no such "
            "column. Add it; for new business it equals the entry."
        )
    study = records.study if is_dated(columns) else None
    read_notes = tuple(lives.attrs.get("notes", ()))
    new_lives = study_spells(columns, lives.index, study, issue, tidy_name(records.id), read_notes)
    notes = tuple(note for note in new_lives.notes if code_of(note) in _NOTES_ON_ENTRY)
    if records.id and not issue and "duration" in fit.model.needs:
        text = (
            "Duration counts from each life's first entry among the rows that were given. If a "
            "life has earlier rows, include them, or its duration is too short."
        )
        notes += (Note("duration_from_given_rows", text),)
    return _within_study(replace(new_lives, notes=notes), study)


def _within_study(lives: Cells, study: StudyPeriod | None) -> Cells:
    """Return the time that new lives spend in the fit's study; all their time if that is none."""
    if study is None:
        return lives
    start, stop = parse_study(study)
    if not ((lives[ENTRY] + lives[BIRTH] < stop) & (lives[EXIT] + lives[BIRTH] > start)).any():
        text = (
            "None of these lives is observed within the fit's study=, so each is predicted from "
            "its own start to its own end. Nothing needs to be done."
        )
        return lives.with_notes(Note("predicted_outside_study", text))
    clipped = replace(clip_to_study(lives, study), notes=lives.notes)
    lost_years = lives["exposure"].sum() - clipped["exposure"].sum()
    if lost_years < 1e-3:
        return clipped
    text = (
        f"The predictions cover only the time within the fit's study=, which leaves out "
        f"{lost_years:,.1f} person-years of these lives. A row with no time in it expects no "
        "deaths. For another period, use actual_expected(lives, fit, study=...)."
    )
    return clipped.with_notes(Note("predicted_within_study", text))


def row_exposures(frame: pd.DataFrame) -> Array:
    """Return each row's exposure, from the column `exposure` or a synonym such as `population`."""
    names = list(map(str, frame.columns))
    if "exposure" not in names:
        # Synonyms of exposure are recognised only in data that also have deaths.
        names = standard_names(names if "deaths" in names else [*names, "deaths"], {})
    if "exposure" not in names:
        raise DataError(
            f"Expected deaths need 'exposure', and the rows have only {listing(frame.columns)}. "
            "Add that column, or predict rates with which='mx'."
        )
    column = frame.iloc[:, names.index("exposure")]
    exposure = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
    impossible = ~((exposure >= 0) & (exposure < np.inf))
    _refuse(frame, impossible, "'exposure' is missing or impossible", "Give 0 or more.")
    return exposure


def _refuse(frame: pd.DataFrame, mask: Array, fault: str, remedy: str) -> None:
    """Raise a `DataError` that names the first row of new data in `mask`, if there is one."""
    if mask.any():
        raise DataError(
            f"{fault} in row {python_scalar(frame.index[mask.argmax()])} of newdata. {remedy}"
        )


def _fitted_rows(cells: Cells) -> tuple[Columns, pd.Index]:
    """Return the columns and labels of the fitted rows; a life is given by its first spell."""
    if cells.lives:
        cells = cells.take(np.diff(cells.table, prepend=-1) != 0)
    order = np.argsort(cells.rows)
    return take_rows(cells.columns, order), cells.labels[cells.rows[order]]


def _default_widths(support: Support, age: Array) -> Array | float:
    """Return the widths of rows that give only an age; NaN where the width is unclear.

    An age stands for the fitted interval that it starts. For a model in continuous age, three or
    more consecutive ages stand for single years.
    """
    gaps = np.diff(np.unique(age))
    if support.continuous and len(gaps) > 1 and (gaps == 1).all():
        return 1.0
    if np.isin(age, support.fitted_intervals[0]).all() and not support.cells.lives:
        support = replace(support, model_intervals=None)
    return support.widths(age)


def _derive_year_or_cohort(support: Support, columns: Columns) -> Columns:
    """Return the cohort from year and age, or the year from cohort and age, if it is needed."""
    if support.cohorts.is_label:
        return {}
    needed = support.needs if support.continuous else [*support.needs, "year"]
    try:
        if "cohort" in needed and "cohort" not in columns and "year" in columns:
            return {"cohort": support.cohorts.cohort(columns["year"], columns["age"])}
        if "year" in needed and "year" not in columns and "cohort" in columns:
            return {"year": support.cohorts.year(columns["cohort"], columns["age"])}
    except MortlawError:
        raise
    except (TypeError, ValueError):
        raise DataError(
            "newdata has text in 'year' or 'cohort', so one cannot be computed from the other. "
            "Give them as numbers."
        ) from None
    return {}
