"""Convert a user's table of mortality to a tidy frame.

A tidy frame has one row for each age interval of each table. Its columns have standard names
(`age`, `deaths`, `qx` and so on), its measures, ages and years are numbers, and its sexes are
"male", "female" and "total". The package `parsing` interprets names and labels; this module applies
the results to the frame. `checks` then validates the values.
"""

from collections.abc import Collection, Mapping, Sequence
from numbers import Real

import numpy as np
import pandas as pd

from mortlaw._typing import Array
from mortlaw.data.parsing import naming
from mortlaw.data.parsing.ages import open_group_mask, parse_age_intervals
from mortlaw.data.parsing.labels import parse_periods, standard_sexes
from mortlaw.data.parsing.naming import Heading, Renames
from mortlaw.data.parsing.numerals import (
    NumberFormat,
    decimal_mark,
    describe_first_row,
    parse_numbers,
    whole_if_possible,
)
from mortlaw.data.parsing.synonyms import is_scale
from mortlaw.data.parsing.vocabulary import MEASURES, OPEN_MARKERS, RATES, squeeze
from mortlaw.errors import DataError, listing
from mortlaw.notes import Note


def tidy(
    frame: pd.DataFrame, columns: Mapping[str, str] | None = None, per: float | None = None
) -> pd.DataFrame:
    """Return a frame with standard column names, numeric measures and numeric ages.

    Parameters
    ----------
    frame : DataFrame
        A long table, or a wide one with a column for each year or sex. It is not changed.
    columns : dict, optional
        A mapping from the frame's column names to standard ones, such as `{"Died": "deaths"}`.
    per : float, optional
        The number of lives that `qx` and `mx` refer to, such as 1000.

    Returns
    -------
    DataFrame
        `frame` itself if it is tidy already. A long frame keeps its index and row order. An age
        label such as "1-4" becomes its start in `age` and its length in `width`; a single number
        leaves `width` missing. Any assumptions are noted in `attrs["notes"]`.
    """
    if not columns and per is None and _is_tidy(frame):
        return frame
    frame = naming.flatten_axes(frame)
    renames = naming.checked_renames(columns)
    header = naming.read_table_header(frame, renames)
    check_per(per, [heading.name for heading in header])
    result = standardise(frame, header, renames, per)
    return result.reset_index(drop=True) if _is_wide(header) else result


def tidy_new_rows(
    frame: pd.DataFrame, columns: Mapping[str, str] | None = None, keep: Collection[str] = ()
) -> pd.DataFrame:
    """Tidy the column names, ages and years of rows to predict, which need no measures or ages.

    Parameters
    ----------
    frame : DataFrame
        The rows to predict. The frame is not changed.
    columns : dict, optional
        A mapping from the frame's column names to standard ones. Absent names are ignored.
    keep : collection of str, optional
        Column names to leave as they are, such as those of a fit's covariates.

    Returns
    -------
    DataFrame
        A frame with the same index and row order.
    """
    unchanged = tuple((name, name) for name in keep)
    renames = unchanged + naming.checked_renames(columns)
    if _is_tidy(frame, renames, measures=False):
        return frame
    frame = naming.flatten_axes(frame)
    header = naming.read_header(tuple(map(str, frame.columns)), renames, measures=False)
    return standardise(frame, header, renames, measures=False)


def check_per(per: float | None, names: Collection[str]) -> None:
    """Raise a `DataError` if `per` is not a positive number, or the columns include no rate."""
    if per is None:
        return
    if not isinstance(per, Real) or not 0 < per < np.inf:
        raise DataError(f"per= must be a positive number, such as 1000, not {per!r}.")
    if not (any(rate in names for rate in RATES) or is_scale(names)):
        raise DataError(
            "per= divides the rates 'qx' and 'mx', but the data have neither. Their columns are "
            f"{listing(names)}. Leave out per=, or name the column of rates with columns=."
        )


def standardise(
    frame: pd.DataFrame,
    header: Sequence[Heading],
    renames: Renames = (),
    per: float | None = None,
    style: NumberFormat | None = None,
    measures: bool = True,
) -> pd.DataFrame:
    """Convert and rename the columns of a frame whose header has been interpreted.

    Parameters
    ----------
    frame : DataFrame
        The data, which are not changed.
    header : sequence of Heading
        The meaning of each column, from `read_header`.
    renames : tuple of pairs, optional
        The user's `columns=`, from `checked_renames`.
    per : float, optional
        The number of lives that the rates refer to. It overrides any unit in their headings.
    style : NumberFormat, optional
        How the numbers are written, if they are text.
    measures : bool, default True
        If false, the rows are for prediction, and only names, ages and years are converted.

    Returns
    -------
    DataFrame
        A tidy frame. A wide frame becomes long, and its row labels then repeat.
    """
    notes = list(frame.attrs.get("notes", ()))
    header = naming.with_period_as_year(frame, header, renames)
    result = frame.copy(deep=False)
    if measures:
        _convert_measures(result, header, per, style or NumberFormat(), notes)
    if _is_wide(header):
        result = _wide_to_long(result, header)
    else:
        # A label that is not a string keeps its type, unless the column is renamed.
        labels = [
            label if heading.name == heading.original else heading.name
            for label, heading in zip(frame.columns, header, strict=True)
        ]
        result.columns = pd.Index(labels)
    _convert_age_labels(result, notes)
    _convert_period_labels(result)
    if measures and "age" in result:
        result = _with_open_groups(result, header, notes)
    # An initial such as "M" is ambiguous by itself, so rows to predict keep their labels of sex.
    # They are matched to the fit's levels later.
    if measures and "sex" in result:
        sexes = standard_sexes(result["sex"])
        if sexes is not None:
            result["sex"] = sexes
    notes += naming.notes_on_guessed_names(header, renames)
    result.attrs = {**frame.attrs, "notes": notes} if notes else dict(frame.attrs)
    return result


def _is_wide(header: Sequence[Heading]) -> bool:
    """Return whether any column is for one year or one sex only."""
    return any(heading.key for heading in header)


def _is_tidy(frame: pd.DataFrame, renames: Renames = (), measures: bool = True) -> bool:
    """Return whether a frame needs no tidying. This must be quick, because every fit calls it."""
    names = tuple(frame.columns.tolist())
    if not naming.are_standard_names(names, renames, measures):
        return False
    index_may_hold_ages = "age" not in names and any(frame.index.names)
    if index_may_hold_ages:
        return False
    numeric_names = (*MEASURES, "age", "width", "year", "cohort")
    for name, dtype in zip(names, frame.dtypes.to_numpy(), strict=True):
        if name in numeric_names and dtype.kind not in "iuf":
            return False
    return not measures or "sex" not in names or standard_sexes(frame["sex"]) is None


def _convert_measures(
    frame: pd.DataFrame,
    header: Sequence[Heading],
    per: float | None,
    style: NumberFormat,
    notes: list[str],
) -> None:
    """Convert the measures and `width` to numbers in place, and divide them by their units."""
    columns = {
        position: frame.iloc[:, position]
        for position, heading in enumerate(header)
        if heading.is_measure or heading.name == "width"
    }
    text_columns = [column for column in columns.values() if column.dtype.kind not in "iuf"]
    decimal = decimal_mark(text_columns, style, notes)
    for position, column in columns.items():
        heading = header[position]
        is_rate = heading.name in RATES or heading.is_scale
        divisor = per if per is not None and is_rate else heading.per
        if column.dtype.kind not in "iuf":
            values = parse_numbers(column, decimal, style, notes)
        elif divisor is not None:
            values = column.to_numpy(float, na_value=np.nan)
        else:
            continue
        if divisor is not None:
            values = values / divisor
            if divisor == heading.per:
                note = _note_on_unit(heading.name, divisor)
                # A wide frame has many columns of the same measure.
                if note not in notes:
                    notes.append(note)
        frame.isetitem(position, values)


def _note_on_unit(name: str, divisor: float) -> Note:
    """Return the note that a measure was rescaled because its heading states a unit."""
    change = f"divided by {divisor:,g}" if divisor > 1 else "multiplied by 1,000"
    return Note(
        "unit_from_heading",
        f"{name!r} was {change}, because its heading states that unit. If the unit is wrong, "
        "remove it from the heading.",
    )


def _wide_to_long(frame: pd.DataFrame, header: Sequence[Heading]) -> pd.DataFrame:
    """Stack the columns of each year and sex. Rows keep their labels, for use in messages."""
    tables = []
    for key in dict.fromkeys(heading.key for heading in header if heading.is_measure):
        # A column with no key, such as the ages, belongs to every table.
        positions = {
            heading.name: position
            for position, heading in enumerate(header)
            if set(heading.key) <= set(key)
        }
        table = frame.iloc[:, list(positions.values())].set_axis(list(positions), axis=1)
        for position, (name, value) in enumerate(key):
            table.insert(position, name, value)
        tables.append(table)
    return pd.concat(tables)


def _set_column(frame: pd.DataFrame, name: str, values: Array, after: str) -> None:
    """Replace a column in place, or insert it after the column called `after` if it is new."""
    if name in frame:
        frame[name] = values
    else:
        frame.insert(frame.columns.get_loc(after) + 1, name, values)


def _convert_age_labels(frame: pd.DataFrame, notes: list[str]) -> None:
    """Replace age labels such as "1-4" in place, by their start in `age` and length in `width`."""
    if "age" not in frame or frame["age"].dtype.kind in "iuf":
        return
    start, width = parse_age_intervals(frame["age"], notes)
    if "width" in frame:
        stated_width = frame["width"].to_numpy(float, na_value=np.nan)
        disagrees = np.isfinite(width) & np.isfinite(stated_width) & (stated_width != width)
        if disagrees.any():
            raise DataError(
                "The age label and 'width' disagree in "
                f"{describe_first_row(frame['age'], disagrees)}. Correct one of them, or remove "
                "the 'width' column.",
                columns={"width": None},
            )
        width = np.where(np.isnan(width), stated_width, width)
    frame["age"] = whole_if_possible(start)
    if not np.isnan(width).all():
        _set_column(frame, "width", width, after="age")


def _convert_period_labels(frame: pd.DataFrame) -> None:
    """Replace labels such as "1960-64" in `year` and `cohort` in place, by their first year.

    If any period is longer than a year, the lengths go in `year_width` or `cohort_width`.
    """
    for name in ("year", "cohort"):
        if name not in frame or not _holds_text(frame[name]):
            continue
        periods = parse_periods(frame[name])
        if periods is None:
            continue
        first_year, length = periods
        frame[name] = whole_if_possible(first_year)
        if (length > 1).any():
            _set_column(frame, f"{name}_width", whole_if_possible(length), after=name)


def _holds_text(column: pd.Series) -> bool:
    """Return whether a column holds text, or is a categorical whose levels are text."""
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        dtype = dtype.categories.dtype
    return dtype.kind in "OU"


def _with_open_groups(
    frame: pd.DataFrame, header: Sequence[Heading], notes: list[str]
) -> pd.DataFrame:
    """Return the frame with an infinite width wherever another column marks an open age group.

    R's packages use a column such as `OpenInterval`. The United Nations and others give a span of
    -1, or no span at the oldest age, in a column such as `AgeGrpSpan`.
    """
    masks = {name: open_group_mask(frame[name]) for name in frame if squeeze(name) in OPEN_MARKERS}
    for heading in header:
        if heading.name == "width" and squeeze(heading.original) != "width":
            oldest_without_width = frame["width"].isna() & (frame["age"] == frame["age"].max())
            masks[heading.original] = ((frame["width"] == -1) | oldest_without_width).to_numpy()
    for name, is_open in masks.items():
        if is_open is not None and is_open.any():
            frame = frame.assign(width=np.where(is_open, np.inf, frame.get("width", np.nan)))
            age = frame["age"][is_open].max()
            text = (
                f"Age {age:g} was read as the open group {age:g}+, because the column {name!r} "
                "marks it as open. If that is wrong, correct that column."
            )
            notes.append(Note("open_group_from_column", text))
    return frame
