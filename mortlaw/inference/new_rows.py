"""The rows that a user asks about, checked and in the terms of the fitted cells."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import TypeAlias

import numpy as np
import pandas as pd

from mortlaw._typing import Array, Frame, Numbers
from mortlaw.data.arrays import Columns, columns_of, plain, take_rows
from mortlaw.data.cells import Cells
from mortlaw.data.levels import as_fitted
from mortlaw.data.lives import names_of_lives, tidy_lives
from mortlaw.data.parsing.synonyms import standard_names
from mortlaw.data.spells import lives_of
from mortlaw.data.tidy import tidy_ages
from mortlaw.errors import DataError, MortlawError, listing
from mortlaw.estimation.fit import Fit
from mortlaw.inference.support import Support
from mortlaw.tables.lifetable.schedule import MOST_OMEGA

#: The rows to predict for: a frame, a dict of columns, or ages alone.
NewData: TypeAlias = Frame | Numbers


def rows_of(
    support: Support, newdata: NewData | None, ages: bool = True
) -> tuple[Columns, pd.Index]:
    """Return the columns and labels of new data, or of the fitted rows in the caller's order."""
    cells, needs = support.cells, support.needs
    if newdata is None and cells.lives:  # each life as it enters
        cells = cells.take(np.diff(cells.table, prepend=-1) != 0)
    if newdata is None:
        order = np.argsort(cells.rows)
        return take_rows(cells.columns, order), cells.labels[cells.rows[order]]
    frame = tidy_ages(as_rows(newdata), keep=needs)
    wanted = [name for name in (*needs, "age", "width", "year", "cohort") if name in frame]
    columns = columns_of(frame[list(dict.fromkeys(wanted))])
    if "age" in columns:
        columns |= _other_time(support, columns)
        columns |= support.following_age(columns["age"], columns)
    for name in [*needs, "age"] if ages else needs:
        if name not in columns:
            example = ", ".join(f"{n!r}: ..." for n in dict.fromkeys(["age", *needs]))
            raise DataError(
                f"newdata needs the column {name!r}, and has only {listing(frame.columns)}. "
                f"Give a DataFrame or a dict, as in {{{example}}}."
            )
        values = columns[name]
        bad = (
            ~((values >= 0) & (values <= MOST_OMEGA))
            if name == "age"
            else np.asarray(pd.isna(values))
        )
        if bad.any():
            raise DataError(
                f"{name!r} is missing or impossible in row {plain(frame.index[bad.argmax()])} of "
                "newdata. Correct it."
            )
        columns[name] = as_fitted(name, values, cells[name])
    if ages:
        given = columns.get("width", np.full(len(frame), np.nan))
        if (bad := given <= 0).any():
            raise DataError(
                f"'width' is not positive in row {frame.index[bad.argmax()]} of newdata."
            )
        columns["width"] = np.where(np.isnan(given), _widths(support, columns["age"]), given)
    return columns, frame.index


def _widths(support: Support, age: Array) -> Array | float:
    """Return the widths that ages stand for: single years in a run, or the groups they start."""
    steps = np.diff(np.unique(age))
    single = len(steps) > 1 and (steps == 1).all()
    if single and support.continuous:
        return 1.0
    if np.isin(age, support.fitted_intervals[0]).all() and not support.cells.lives:
        support = replace(support, extended=None)
    return support.widths(age)


def lives_in(fit: Fit, newdata: NewData | None) -> Cells | None:
    """Return the rows as lives, if that is what they are; they need not say who died."""
    if newdata is None:
        return fit.problem.rows if fit.problem.cells.lives else None
    frame = as_rows(newdata)
    names = names_of_lives(tuple(map(str, frame.columns)))
    if names is None or ("age" in names and "died" not in names):
        return None
    lives = tidy_lives(frame if "died" in names else frame.assign(died=0))
    assert lives is not None
    return lives_of(columns_of(lives), lives.index)


def _other_time(support: Support, columns: Columns) -> Columns:
    """Return the cohort of rows that have a year, or the reverse, if it is wanted and missing."""
    if support.cohorts.is_label:
        return {}
    wanted = support.needs if support.continuous else [*support.needs, "year"]
    try:
        if "cohort" in wanted and "cohort" not in columns and "year" in columns:
            return {"cohort": support.cohorts.cohort(columns["year"], columns["age"])}
        if "year" in wanted and "year" not in columns and "cohort" in columns:
            return {"year": support.cohorts.year(columns["cohort"], columns["age"])}
    except MortlawError:
        raise
    except (TypeError, ValueError):
        raise DataError(
            "Year and cohort follow from each other, but newdata has text there."
        ) from None
    return {}


def as_rows(newdata: NewData) -> pd.DataFrame:
    """Return new data as a frame. A number, or a sequence of numbers, gives the column `age`."""
    frame = None
    if isinstance(newdata, pd.DataFrame):
        frame = newdata
    elif isinstance(newdata, Mapping):
        has_sequences = any(np.ndim(values) for values in newdata.values())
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


def exposure_of(frame: pd.DataFrame) -> Array:
    """Return each row's exposure, under that name or another that means the same."""
    names = list(map(str, frame.columns))
    if "exposure" not in names:  # words such as "population" count only beside deaths
        names = standard_names(names if "deaths" in names else [*names, "deaths"], {})
    if "exposure" not in names:
        raise DataError(
            f"Expected deaths need 'exposure', and the rows have {listing(frame.columns)}."
        )
    column = frame.iloc[:, names.index("exposure")]
    exposure = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
    if (bad := ~((exposure >= 0) & (exposure < np.inf))).any():
        raise DataError(
            f"'exposure' is missing or impossible in row {plain(frame.index[bad.argmax()])}. "
            "Correct it, or give 0."
        )
    return exposure
