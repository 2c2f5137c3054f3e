"""A frame's one pass to standard names and types: naming, numbers, labels and ages."""

from collections.abc import Collection, Mapping, Sequence
from numbers import Real

import numpy as np
import pandas as pd

from mortlaw._typing import Array
from mortlaw.data.parsing import naming
from mortlaw.data.parsing.ages import intervals_of, marked_open
from mortlaw.data.parsing.labels import periods_of, standard_sexes
from mortlaw.data.parsing.naming import Heading, Renames
from mortlaw.data.parsing.numerals import Style, decimal_mark, numbers_of, row_of, whole_if_possible
from mortlaw.data.parsing.synonyms import is_scale
from mortlaw.data.parsing.vocabulary import MEASURES, OPEN_MARKERS, RATES, squeeze
from mortlaw.errors import DataError, listing


def tidy(
    frame: pd.DataFrame, columns: Mapping[str, str] | None = None, per: float | None = None
) -> pd.DataFrame:
    """Return a frame with standard names, numeric measures and numeric ages.

    Parameters
    ----------
    frame : DataFrame
        Long, or with years or sexes across the columns. It is never changed.
    columns : dict, optional
        From the frame's names to standard ones, such as `{"Died": "deaths"}`.
    per : float, optional
        The number of lives that `qx` and `mx` refer to, such as 1000.

    Returns
    -------
    DataFrame
        `frame` itself if it is tidy already. A long frame keeps its index and row order. An age
        label becomes its start in `age` and its length in `width`, which is missing for a plain
        number. What was assumed is added to `attrs["notes"]`.
    """
    if not columns and per is None and _is_tidy(frame):
        return frame
    frame, renames = naming.flat(frame), naming.renames_of(columns)
    header = naming.header_of(frame, renames)
    check_per(per, [heading.name for heading in header])
    out = standardise(frame, header, renames, per)
    return out.reset_index(drop=True) if any(heading.key for heading in header) else out


def tidy_ages(
    frame: pd.DataFrame, columns: Mapping[str, str] | None = None, keep: Collection[str] = ()
) -> pd.DataFrame:
    """Tidy the names, ages and years of new data, which need neither measures nor ages.

    Parameters
    ----------
    frame : DataFrame
        It is never changed, and keeps its index and row order.
    columns : dict, optional
        As in `tidy`, except that names which the frame lacks are passed over.
    keep : collection of str
        Names to leave as they are, such as those of a fit's covariates.

    Returns
    -------
    DataFrame
    """
    renames = (*((name, name) for name in keep), *naming.renames_of(columns))
    if _is_tidy(frame, renames, measures=False):
        return frame
    frame = naming.flat(frame)
    header = naming.read_header(tuple(map(str, frame.columns)), renames, False)
    return standardise(frame, header, renames, measures=False)


def check_per(per: float | None, names: Collection[str]) -> None:
    """Refuse a `per` that is no positive number, or that has no rates to divide."""
    if per is None:
        return
    if not isinstance(per, Real) or not 0 < per < np.inf:
        raise DataError(f"per= must be a positive number, such as 1000, not {per!r}.")
    if not (any(rate in names for rate in RATES) or is_scale(names)):
        raise DataError(
            f"per= divides 'qx' and 'mx', and the data have neither: they have {listing(names)}."
        )


def standardise(
    frame: pd.DataFrame,
    header: Sequence[Heading],
    renames: Renames = (),
    per: float | None = None,
    style: Style | None = None,
    measures: bool = True,
) -> pd.DataFrame:
    """Convert and rename the columns that `header` describes, and make a wide frame long."""
    notes = list(frame.attrs.get("notes", ()))
    header = naming.with_period_as_year(frame, header, renames)
    out = frame.copy(deep=False)
    if measures:
        _convert_measures(out, header, per, style or Style(), notes)
    if any(heading.key for heading in header):
        out = _lengthen(out, header)
    else:
        pairs = zip(frame.columns, header, strict=True)
        out.columns = pd.Index([old if h.name == h.original else h.name for old, h in pairs])
    _convert_labels(out, notes)
    if measures and "age" in out:
        out = _with_open_groups(out, header, notes)
    # What an initial means depends on its neighbours, so new data are matched to a fit's levels.
    if measures and "sex" in out and (sexes := standard_sexes(out["sex"])) is not None:
        out["sex"] = sexes
    notes += naming.guesses(header, renames)
    out.attrs = {**frame.attrs, "notes": notes} if notes else dict(frame.attrs)
    return out


def _is_tidy(frame: pd.DataFrame, renames: Renames = (), measures: bool = True) -> bool:
    """Check as little as possible, since every fit passes through here."""
    names = tuple(frame.columns.tolist())
    if not naming.is_standard(names, renames, measures) or (
        "age" not in names and any(frame.index.names)
    ):
        return False
    numeric = (*MEASURES, "age", "width", "year", "cohort")
    kinds = zip(names, frame.dtypes.to_numpy(), strict=True)
    if any(name in numeric and dtype.kind not in "iuf" for name, dtype in kinds):
        return False
    return not measures or "sex" not in names or standard_sexes(frame["sex"]) is None


def _convert_measures(
    frame: pd.DataFrame,
    header: Sequence[Heading],
    per: float | None,
    style: Style,
    notes: list[str],
) -> None:
    places = [i for i, h in enumerate(header) if h.is_measure or h.name == "width"]
    measured = {i: frame.iloc[:, i] for i in places}
    text = {i: column for i, column in measured.items() if column.dtype.kind not in "iuf"}
    decimal = decimal_mark(list(text.values()), style, notes)
    for i, column in measured.items():
        heading = header[i]
        is_rate = heading.name in RATES or heading.is_scale
        divisor = per if per is not None and is_rate else heading.per
        if i not in text and divisor is None:
            continue
        if i in text:
            values = numbers_of(column, decimal, style, notes)
        else:
            values = column.to_numpy(float, na_value=np.nan)
        if divisor is not None and heading.per == divisor:
            change = f"divided by {divisor:,g}" if divisor > 1 else "multiplied by 1,000"
            if (note := f"{heading.name!r} was {change}, as its heading says.") not in notes:
                notes.append(note)
        frame.isetitem(i, values if divisor is None else values / divisor)


def _lengthen(frame: pd.DataFrame, header: Sequence[Heading]) -> pd.DataFrame:
    """Stack the columns of each year and sex. Rows keep their labels, for messages."""
    tables = []
    for key in dict.fromkeys(heading.key for heading in header if heading.is_measure):
        own = {h.name: i for i, h in enumerate(header) if set(h.key) <= set(key)}
        table = frame.iloc[:, list(own.values())].set_axis(list(own), axis=1)
        for position, (name, value) in enumerate(key):
            table.insert(position, name, value)
        tables.append(table)
    return pd.concat(tables)


def _convert_labels(frame: pd.DataFrame, notes: list[str]) -> None:
    def put(name: str, values: Array, after: str) -> None:
        if name in frame:
            frame[name] = values
        else:
            frame.insert(frame.columns.get_loc(after) + 1, name, values)

    if "age" in frame and frame["age"].dtype.kind not in "iuf":
        start, width = intervals_of(frame["age"], notes)
        if "width" in frame:
            stated = frame["width"].to_numpy(float, na_value=np.nan)
            if (differs := np.isfinite(width) & np.isfinite(stated) & (stated != width)).any():
                raise DataError(
                    f"The age label and 'width' disagree in {row_of(frame['age'], differs)}. "
                    "Correct one, or remove the 'width' column.",
                    columns={"width": None},
                )
            width = np.where(np.isnan(width), stated, width)
        frame["age"] = whole_if_possible(start)
        if not np.isnan(width).all():
            put("width", width, after="age")
    for name in ("year", "cohort"):
        if name in frame and _may_hold_periods(frame[name]) and (found := periods_of(frame[name])):
            frame[name] = whole_if_possible(found[0])
            if (found[1] > 1).any():
                put(f"{name}_width", whole_if_possible(found[1]), after=name)


def _with_open_groups(
    frame: pd.DataFrame, header: Sequence[Heading], notes: list[str]
) -> pd.DataFrame:
    """Heed the ways in which R's packages and the United Nations mark an open age group."""
    marks = {name: marked_open(frame[name]) for name in frame if squeeze(name) in OPEN_MARKERS}
    for heading in header:
        if heading.name == "width" and squeeze(heading.original) != "width":
            oldest = frame["age"] == frame["age"].max()
            unknown = frame["width"].isna() & oldest
            marks[heading.original] = ((frame["width"] == -1) | unknown).to_numpy()
    for name, is_open in marks.items():
        if is_open is not None and is_open.any():
            frame = frame.assign(width=np.where(is_open, np.inf, frame.get("width", np.nan)))
            notes.append(f"By {name!r}, the age {frame['age'][is_open].max():g} is an open group.")
    return frame


def _may_hold_periods(column: pd.Series) -> bool:
    """Say whether a column is text. Categories that are numbers were made so on purpose."""
    dtype = column.dtype
    held = dtype.categories.dtype if isinstance(dtype, pd.CategoricalDtype) else dtype
    return held.kind in "OU"
