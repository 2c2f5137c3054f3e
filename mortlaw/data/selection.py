"""From what a user passes to the cells that a model is asked to fit."""

from collections.abc import Collection
from typing import TypeAlias

import numpy as np
import pandas as pd

from mortlaw._typing import Array, Numbers, Span
from mortlaw.data.arrays import WEIGHTS, Columns, columns_of, plain
from mortlaw.data.cells import Cells
from mortlaw.data.checks import check_cells
from mortlaw.data.lives import are_lives
from mortlaw.data.parsing.aliases import our_name
from mortlaw.data.spells import exposed, lives_of, within
from mortlaw.errors import DataError, MortlawError, suggestion

#: Precision weights, or the name of their column.
Weights: TypeAlias = str | Numbers | None
_TOTALS = {"total", "totals", "all", "both", "both sexes", "persons", "overall"}


def with_weights(frame: pd.DataFrame, weights: Weights) -> Columns:
    """Return a tidy frame's columns, with precision weights from a column, a Series or an array."""
    columns = columns_of(frame)
    if weights is None:
        return columns
    if isinstance(weights, str):
        if (weights := our_name(weights, columns)) not in columns:
            raise DataError(
                f"weights= names no column: {weights!r}. {suggestion(weights, columns)}"
            )
        weights = columns[weights]
    elif isinstance(weights, pd.Series) and not weights.index.equals(frame.index):
        if not weights.index.is_unique:
            raise DataError("weights= has repeated labels, unlike the data's. Pass an array.")
        weights = weights.reindex(frame.index)
    try:
        values = np.array(weights, float)
    except (TypeError, ValueError):
        raise DataError("weights= must hold numbers, one for each row.") from None
    if values.shape != (len(frame),):
        raise DataError(f"weights= has {values.size:,} values for {len(frame):,} rows.")
    return columns | {WEIGHTS: values}


def inclusive(name: str, pair: Span) -> tuple[float, float]:
    """Read `ages=` or `years=`: a pair with both ends included, or a range of steps of 1."""
    if isinstance(pair, range) and pair.step == 1 and len(pair):
        return pair[0], pair[-1]
    try:
        low, high = pair
        low, high = -np.inf if low is None else float(low), np.inf if high is None else float(high)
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
) -> Cells:
    """Check the cells, and keep the wanted ages and years."""
    if not are_lives(columns):
        measuring = [our_name(weights, columns)] if isinstance(weights, str) else []
        cells = check_cells(columns, labels, exposure_type, measuring, members=True)
    elif exposure_type == "central":
        cells = exposed(lives_of(columns, labels))
    else:
        raise MortlawError("Lives give their own exposure, which is central. Drop exposure_type=.")
    for note in notes:
        cells = cells.noting(note)
    for name, pair in (("age", ages), ("year", years)):
        if pair is not None and cells.lives:
            cells = within(cells, name, inclusive(f"{name}s", pair))
        elif pair is not None:
            low, high = inclusive(f"{name}s", pair)
            values = numeric(with_time(cells, {name}), name, f"{name}s=")
            if not (keep := ~((values < low) | (values > high))).any():
                raise DataError(
                    f"No row has {name} from {low:g} to {high:g}; the data run from "
                    f"{values.min():g} to {values.max():g}."
                )
            cells = cells if keep.all() else cells.take(keep)
    if WEIGHTS in cells:
        bad = ~(cells[WEIGHTS] >= 0) | np.isinf(cells[WEIGHTS])
        cells.refuse(bad, "The weight is missing, negative or infinite", "Use 0 to drop a cell.")
    return cells


def numeric(cells: Cells, name: str, purpose: str) -> Array:
    """Return a column as numbers, or say why `purpose` cannot be served."""
    if name not in cells:
        raise DataError(f"{purpose} needs a {name!r} column, and the data have none.")
    try:
        return np.asarray(cells[name], float)
    except (TypeError, ValueError):
        raise DataError(
            f"{purpose} needs numbers in {name!r}, and the column holds text."
        ) from None


def with_time(cells: Cells, wanted: Collection[str]) -> Cells:
    """Add `cohort` as year minus age, or the reverse, if one is wanted and missing."""
    for name, other, sign in (("cohort", "year", -1), ("year", "cohort", 1)):
        if name in wanted and name not in cells and other in cells:
            try:
                return cells.assign(**{name: np.asarray(cells[other], float) + sign * cells.age})
            except (TypeError, ValueError):
                raise DataError(f"{name} is derived from {other!r}, which holds text.") from None
    return cells


def refuse_totals(cells: Cells) -> None:
    """Refuse a total beside its parts, since a fit would count those deaths twice."""
    for name in cells.keys:
        if cells[name].dtype.kind in "OU":
            levels = pd.unique(np.asarray(cells[name]))
            total = next((each for each in levels if str(each).lower() in _TOTALS), None)
            if total is not None and len(levels) > 1:
                raise DataError(
                    f"{name!r} holds {total!r} beside its parts, so deaths would count twice. Keep "
                    f'one or the other, as with data.query("{name} != {plain(total)!r}").'
                )


def clip_cohorts(cells: Cells, clip: int) -> Cells:
    """Leave out the oldest and the youngest `clip` cohorts, which few cells show."""
    if not isinstance(clip, int | np.integer) or clip < 0:
        raise MortlawError(f"clip= takes a number of cohorts, 0 or more, not {clip!r}.")
    if not clip:
        return cells
    if "cohort" not in cells:
        numeric(cells, "year", "clip=")
    cohort = numeric(with_time(cells, {"cohort"}), "cohort", "clip=")
    levels = np.unique(cohort)
    if len(levels) <= 2 * clip:
        raise DataError(f"clip={clip} would leave none of the {len(levels)} cohorts. Lower it.")
    outer = (cohort < levels[clip]) | (cohort > levels[-1 - clip])
    return cells.without(outer, f"of the {clip} oldest and the {clip} youngest cohorts")
