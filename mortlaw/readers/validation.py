"""Check the combined frame of a table by age, which is the last step of reading.

Impossible values are refused, and doubtful ones get a note. The index of the frame still holds the
row numbers in the file, so that messages can give them.
"""

import numpy as np
import pandas as pd

from mortlaw._typing import Array
from mortlaw.data.arrays import covariate_names, frame_to_columns
from mortlaw.data.cells import Cells
from mortlaw.data.checks import check_cells
from mortlaw.data.parsing.synonyms import (
    commutation_columns,
    has_mortality,
    is_scale,
    refuse_ambiguity,
)
from mortlaw.data.parsing.vocabulary import IMPROVEMENT, MEASURES, RATES, clean
from mortlaw.errors import DataError, listing
from mortlaw.notes import Note
from mortlaw.readers.suggestions import no_mortality_error
from mortlaw.readers.tidying import TidyTable

#: The columns that come first in the result. Other covariates, the age and the measures follow.
_LEADING_COLUMNS = ("region", "year", "year_width", "cohort", "cohort_width", "sex", "duration")
#: A yearly improvement larger than this is taken to be a percentage.
_MAX_IMPROVEMENT = 0.25
#: An age above this gets a note, because it may be a code for an unknown age.
_MAX_HUMAN_AGE = 150


def validate(frame: pd.DataFrame, tables: list[TidyTable], notes: list[str]) -> pd.DataFrame:
    """Return a checked frame, with its widths completed and its columns in the standard order.

    `tables` are the tables that the frame was made from. New notes are added to `notes`.
    """
    files = [table.file for table in tables]
    if not any(file.per for file in files):
        _check_rate_units(frame)
    if is_scale(frame.columns):
        frame = _validate_scale(frame, notes)
    else:
        frame = _validate_mortality(frame, notes)

    trailing_columns = ["age", "width", *MEASURES]
    if is_scale(frame.columns):
        trailing_columns.append(IMPROVEMENT)
    covariates = [name for name in frame if name not in (*_LEADING_COLUMNS, *trailing_columns)]

    commutation = commutation_columns(list(frame.columns))
    if commutation:
        text = (
            f"{listing(commutation)} were read as commutation columns, and are not used as deaths "
            "or rates."
        )
        notes.append(Note("commutation_columns", text))
    explained = set(commutation)
    for file in files:
        explained.update(name for name in file.columns.values() if name is not None)
    _note_unrecognised_rates(frame, [name for name in covariates if name not in explained], notes)
    _note_similar_labels(frame, notes)

    order = (*_LEADING_COLUMNS, *covariates, *trailing_columns)
    return frame[[name for name in order if name in frame]]


def _check_rate_units(frame: pd.DataFrame) -> None:
    """Raise a `DataError` if rates are so large that they must be per 100, 1,000 or 100,000."""
    is_young = frame["age"] < 85
    names = [IMPROVEMENT] if is_scale(frame.columns) else frame.columns.intersection(RATES)
    for name in names:
        limit = _MAX_IMPROVEMENT if name == IMPROVEMENT else 1
        is_large = frame[name].abs() > limit
        if not is_large.any():
            continue
        # A central rate can truly exceed 1 at the oldest ages, or in a few very small cells.
        if name == "mx" and is_large[is_young].sum() <= 0.1 * is_young.sum():
            continue
        if name == IMPROVEMENT:
            likely_unit = 100
        elif frame[name].max() <= 1000:
            likely_unit = 1000
        else:
            likely_unit = 100_000
        raise DataError(
            f"{name!r} is above {limit} in row {is_large.idxmax()}, so the values may be per "
            f"{likely_unit:,}. Give their unit, or pass per=1 to read them as they are.",
            per=likely_unit,
        )


def _note_unrecognised_rates(frame: pd.DataFrame, covariates: list[str], notes: list[str]) -> None:
    """Add a note if some of the `covariates` look like rates whose names were not recognised."""
    names = [name for name in covariates if _looks_like_rates(frame, name)]
    if names:
        text = (
            f"The numbers in {listing(map(repr, names))} look like rates, but were kept as "
            "covariates because their headings were not recognised. If they are rates of death, "
            "name them with columns= or across=."
        )
        notes.append(Note("covariates_like_rates", text))


def _looks_like_rates(frame: pd.DataFrame, name: str) -> bool:
    """Return whether a column has non-integers that are at most 1 or rise with the death rates."""
    column = frame[name]
    if column.dtype.kind != "f" or not (column.dropna() % 1).any():
        return False
    if column.abs().max() <= 1:
        return True
    if "qx" in frame:
        death_rates = frame["qx"]
    elif "mx" in frame:
        death_rates = frame["mx"]
    else:
        death_rates = frame.get("deaths", 0) / frame.get("exposure", 1)
    pair = pd.DataFrame({"rates": np.asarray(death_rates), "column": column.to_numpy()})
    return pair[:10_000].corr("spearman").iloc[0, 1] > 0.9


def _note_similar_labels(frame: pd.DataFrame, notes: list[str]) -> None:
    """Add a note for each covariate with two labels that differ only in case, spaces or a point."""
    for name in frame[covariate_names(frame.columns)].select_dtypes(exclude="number"):
        first_spellings: dict[str, str] = {}
        for label in frame[name].dropna().unique()[:1000]:
            first_spelling = first_spellings.setdefault(clean(label).lower().rstrip("."), label)
            if first_spelling != label:
                text = (
                    f"{name!r} has both {first_spelling!r} and {label!r}, which are treated as "
                    "different groups. If they are one group, merge them with recode=."
                )
                notes.append(Note("similar_labels", text))
                break


def _validate_mortality(frame: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Check a table of counts or rates, and return it with the width of each age interval.

    The column "width" is completed if the frame has it, and added only to mark an open group.
    """
    names = list(frame.columns)
    refuse_ambiguity(names)
    if set(names) & set(MEASURES) == {"ex"}:  # Life expectancies alone determine a life table.
        return frame
    if not has_mortality(names):
        raise no_mortality_error(frame)
    if not has_mortality([name for name in names if frame[name].notna().any()]):
        raise DataError(
            "A column of deaths, exposures or rates is empty. If it has formulas, open the file in "
            "a spreadsheet and save it again, so that their values are stored."
        )

    cells = check_cells(frame_to_columns(frame), frame.index, members=True)
    file_order = np.argsort(cells.rows)  # The cells are sorted by table and age.
    _note_doubtful_ages(cells, file_order, notes)

    all_die = cells.columns.get("qx", 0) == 1
    is_open = all_die & (cells.columns.get("ax", 0) > cells.width)
    if is_open.any():
        text = (
            "The last age was read as an open group, because its 'qx' is 1 and its 'ax' is longer "
            "than its interval."
        )
        notes.append(Note("open_group_assumed", text))
        return frame.assign(width=np.where(is_open, np.inf, cells.width)[file_order])
    if "width" not in frame:
        return frame
    notes += cells.notes
    return frame.assign(width=cells.width[file_order])


def _note_doubtful_ages(cells: Cells, file_order: Array, notes: list[str]) -> None:
    """Add notes on ages that may be codes or mid-points, and on a last table that ends early.

    `file_order` holds the positions of the cells in the order of the file's rows.
    """
    oldest = cells.age.max()
    if oldest > _MAX_HUMAN_AGE:
        text = (
            f"The ages go up to {oldest:g}. If that is a code for an unknown age, leave those rows "
            f"out with recode={{'age': {{{oldest:g}: None}}}}."
        )
        notes.append(Note("implausible_age", text))
    if (cells.age % 1 == 0.5).all():
        text = (
            f"Every age ends in .5, such as {oldest:g}, and was read as the start of its interval. "
            "If the ages are mid-points, change them to the starting ages with recode=."
        )
        notes.append(Note("ages_may_be_midpoints", text))

    first_ages = cells.age[cells.table == cells.table[file_order[0]]]
    last_ages = cells.age[cells.table == cells.table[file_order[-1]]]
    is_shorter = len(last_ages) < len(first_ages)
    # The durations of a select table cover different ages by design.
    if "duration" not in cells and is_shorter and (last_ages == first_ages[: len(last_ages)]).all():
        text = (
            f"The file may be cut off: its last table ends at age {last_ages[-1]:g}, and its first "
            f"at age {first_ages[-1]:g}. Check that the file is complete."
        )
        notes.append(Note("file_may_be_cut_off", text))


def _validate_scale(frame: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Check the ages and years of an improvement scale, and return it with a row for each age."""
    # `check_cells` needs mortality, so it is given zero rates in place of the improvements.
    placeholder = frame.drop(columns=IMPROVEMENT).assign(qx=0.0, width=1.0)
    check_cells(frame_to_columns(placeholder), frame.index)
    if "width" not in frame:
        return frame
    text = "The improvement rate of each age group was repeated for every single age in the group."
    notes.append(Note("improvement_groups_expanded", text))
    ages_per_row = np.nan_to_num(frame["width"], nan=1, posinf=1).clip(1, 200).astype(int)
    frame = frame.drop(columns="width").iloc[np.repeat(np.arange(len(frame)), ages_per_row)]
    offsets = np.concatenate([np.arange(count) for count in ages_per_row])
    return frame.assign(age=frame["age"] + offsets)
