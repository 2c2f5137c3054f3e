"""Select the cells that a model is fitted to, from a tidy frame and the arguments of `fit`.

This module applies `weights=`, `ages=`, `years=` and `clip=`, to tables and to individual lives.
For lives, it also has `study` apply `study=`, `issue=` and `id=`.
"""

from collections.abc import Collection
from typing import TypeAlias

import numpy as np
import pandas as pd

from mortlaw._typing import Array, Numbers, Span
from mortlaw.data.arrays import WEIGHTS, Columns, frame_to_columns, python_scalar
from mortlaw.data.cells import Cells
from mortlaw.data.checks import check_cells
from mortlaw.data.counting import notes_on_last_period
from mortlaw.data.entry import warn_of_doubtful_entry
from mortlaw.data.lives import are_lives
from mortlaw.data.parsing.aliases import resolve_column
from mortlaw.data.spells import clip_spells, drop_unexposed
from mortlaw.data.study import StudyPeriod, clip_to_study, study_spells
from mortlaw.errors import DataError, MortlawError, suggestion

#: Precision weights, or the name of their column.
Weights: TypeAlias = str | Numbers | None
#: Labels, in lower case, of a level that is the sum of a column's other levels.
_TOTAL_LABELS = {"total", "totals", "all", "both", "both sexes", "persons", "overall"}


def with_weights(frame: pd.DataFrame, weights: Weights) -> Columns:
    """Return the columns of a tidy frame, with any weights added as the column `WEIGHTS`.

    `weights` is the name of a column, a Series that is aligned by its index, or an array.
    """
    columns = frame_to_columns(frame)
    if weights is None:
        return columns
    if isinstance(weights, str):
        name = resolve_column(weights, columns)
        if name not in columns:
            raise DataError(
                f"weights= names {name!r}, but the data have no column of that name. "
                f"{suggestion(name, columns)}"
            )
        weights = columns[name]
    elif isinstance(weights, pd.Series) and not weights.index.equals(frame.index):
        if not weights.index.is_unique:
            raise DataError(
                "The index of weights= has repeated labels and differs from the index of the data, "
                "so the weights cannot be matched to rows. Pass an array in the order of the rows."
            )
        weights = weights.reindex(frame.index)
    try:
        values = np.array(weights, float)
    except (TypeError, ValueError):
        raise DataError("weights= must hold numbers, one for each row.") from None
    if values.shape != (len(frame),):
        raise DataError(
            f"weights= has {values.size:,} values for {len(frame):,} rows. Pass a one-dimensional "
            "array with one weight for each row."
        )
    return columns | {WEIGHTS: values}


def parse_span(name: str, pair: Span) -> tuple[float, float]:
    """Return the lower and upper limit, both included, of an argument such as `ages=`.

    `pair` is two numbers, of which either may be None for no limit, or a `range` with step 1.
    `name` is the argument's name, for the error message.
    """
    if isinstance(pair, range) and pair.step == 1 and len(pair):
        return pair[0], pair[-1]
    try:
        first, last = pair
        low = -np.inf if first is None else float(first)
        high = np.inf if last is None else float(last)
    except (TypeError, ValueError):
        low = high = np.nan
    if not low <= high:
        raise MortlawError(
            f"{name}= takes a pair: the first and last age or year, both included, not {pair!r}."
        )
    return low, high


def select_cells(
    columns: Columns,
    labels: pd.Index,
    *,
    ages: Span | None = None,
    years: Span | None = None,
    exposure_type: str = "central",
    weights: Weights = None,
    notes: tuple[str, ...] = (),
    study: StudyPeriod | None = None,
    issue: str | None = None,
    id: str | None = None,
) -> Cells:
    """Build checked cells from a table or from lives, and keep the requested ages and years.

    Parameters
    ----------
    columns : dict of arrays
        The columns of a tidy frame, from `with_weights`.
    labels : pandas.Index
        The frame's index.
    ages, years : pair of numbers or range, optional
        The first and the last age or year to keep.
    exposure_type : {"central", "initial"}, default "central"
        Whether `exposure` holds person-years, or the lives at the start of each interval.
    weights : str or array-like, optional
        The user's `weights=`. If it names a column, that column cannot distinguish tables.
    notes : tuple of str, optional
        Notes from reading and tidying the data, which the cells then carry.
    study : pair of dates or decimal years, optional
        The first and the last day on which lives are observed. Either may be None.
    issue : str, optional
        The column of dates or ages from which the lives' duration counts.
    id : str, optional
        The column whose value is shared by the rows of one life.

    Returns
    -------
    Cells
    """
    if not are_lives(columns):
        _refuse_keywords_of_lives(study=study, issue=issue, id=id)
        weight_columns = [resolve_column(weights, columns)] if isinstance(weights, str) else []
        cells = check_cells(columns, labels, exposure_type, weight_columns, members=True)
        cells = cells.with_notes(*notes)
    elif exposure_type == "central":
        cells = drop_unexposed(study_spells(columns, labels, study, issue, id, notes))
        cells = clip_to_study(cells, study)
        warn_of_doubtful_entry(cells.notes)
    else:
        raise MortlawError(
            "exposure_type= does not apply to individual lives, because their central exposure is "
            "computed from their entry and exit. Leave out exposure_type=."
        )
    for name, pair in (("age", ages), ("year", years)):
        if pair is not None:
            limits = parse_span(f"{name}s", pair)
            cells = (
                clip_spells(cells, name, limits)
                if cells.lives
                else _rows_within(cells, name, limits)
            )
    if WEIGHTS in cells:
        cells.raise_where(
            ~(cells[WEIGHTS] >= 0) | np.isinf(cells[WEIGHTS]),
            "The weight is missing, negative or infinite",
            # An amount is often blank because the life died, so leaving it out would be a bias.
            "Correct the weight. For a life that died, give its weight when it was last alive."
            if cells.lives
            else "Correct the weight, or set it to 0 to leave the row out.",
        )
    return cells.with_notes(*notes_on_last_period(cells)) if cells.lives else cells


def _refuse_keywords_of_lives(**keywords: object) -> None:
    """Raise a `MortlawError` if one of these keywords, which a table cannot honour, is given."""
    for name, value in keywords.items():
        if value is not None:
            advice = "Select years with years=." if name == "study" else f"Leave out {name}=."
            raise MortlawError(
                f"{name}= applies to individual lives, but these data are a table by age. {advice}"
            )


def _rows_within(cells: Cells, name: str, limits: tuple[float, float]) -> Cells:
    """Return the cells of a table whose "age" or "year" is within the limits, both included."""
    low, high = limits
    values = numeric_column(with_year_or_cohort(cells, {name}), name, f"{name}s=")
    # A missing year is kept here, so that a later step can leave it out with a note.
    keep = ~((values < low) | (values > high))
    if not keep.any():
        raise DataError(
            f"No row has {name} from {low:g} to {high:g}; the data run from {values.min():g} to "
            f"{values.max():g}. Change {name}s= to include part of that range."
        )
    return cells if keep.all() else cells.take(keep)


def numeric_column(cells: Cells, name: str, purpose: str) -> Array:
    """Return the named column as floats, or raise a `DataError` if it is absent or holds text.

    `purpose` starts the error message by saying what needs the column, such as "A forecast".
    """
    if name not in cells:
        raise DataError(
            f"{purpose} needs a {name!r} column, and the data have none. Add one, or name it with "
            f"columns={{'your column': {name!r}}}."
        )
    try:
        return np.asarray(cells[name], float)
    except (TypeError, ValueError):
        raise DataError(
            f"{purpose} needs numbers in {name!r}, but the column holds text. Convert it to "
            "numbers."
        ) from None


def with_year_or_cohort(cells: Cells, wanted: Collection[str]) -> Cells:
    """Add `cohort` as year - age, or `year` as cohort + age, if it is in `wanted` and absent."""
    for name, source, age_sign in (("cohort", "year", -1), ("year", "cohort", 1)):
        if name in wanted and name not in cells and source in cells:
            try:
                values = np.asarray(cells[source], float)
            except (TypeError, ValueError):
                raise DataError(
                    f"{name!r} is computed from age and {source!r}, but {source!r} holds text. "
                    "Convert it to numbers."
                ) from None
            return cells.assign(**{name: values + age_sign * cells.age})
    return cells


def refuse_totals(cells: Cells) -> None:
    """Raise a `DataError` if a column has a total beside its parts, such as both sexes and each."""
    for name in cells.keys:
        if cells[name].dtype.kind not in "OU":
            continue
        levels = pd.unique(np.asarray(cells[name]))
        totals = [level for level in levels if str(level).lower() in _TOTAL_LABELS]
        if totals and len(levels) > 1:
            raise DataError(
                f"{name!r} holds {totals[0]!r} beside its parts, so the same deaths would be "
                "counted twice. Keep either the total or the parts, as with "
                f'data.query("{name} != {python_scalar(totals[0])!r}").'
            )


def clip_cohorts(cells: Cells, clip: int) -> Cells:
    """Leave out the `clip` oldest and the `clip` youngest cohorts, which have few cells each."""
    if not isinstance(clip, int | np.integer) or clip < 0:
        raise MortlawError(f"clip= takes a number of cohorts, 0 or more, not {clip!r}.")
    if not clip:
        return cells
    if "cohort" not in cells:
        # If neither column is there, the error should ask for the more usual one.
        numeric_column(cells, "year", "clip=")
    cohort = numeric_column(with_year_or_cohort(cells, {"cohort"}), "cohort", "clip=")
    levels = np.unique(cohort)
    if len(levels) <= 2 * clip:
        raise DataError(
            f"clip={clip} would leave none of the {len(levels)} cohorts. Use a smaller clip=."
        )
    is_outer = (cohort < levels[clip]) | (cohort > levels[-1 - clip])
    return cells.drop_with_note(is_outer, f"of the {clip} oldest and the {clip} youngest cohorts")
