"""Build `Cells` from the columns of a tidy table, and raise an error for impossible values.

This step follows `tidy`. It finds which columns distinguish the tables in the data, sorts the
rows, and fills in the widths of the age intervals.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from mortlaw._typing import Array
from mortlaw.data.arrays import Columns, combine_codes, covariate_names, python_scalar
from mortlaw.data.cells import Cells
from mortlaw.data.parsing.ages import infer_widths
from mortlaw.data.parsing.synonyms import has_mortality, is_scale
from mortlaw.errors import DataError, check_choice, listing
from mortlaw.notes import Note

#: The longest exposure of one member in a year of age. It is above 1 to allow for 366 days.
_MAX_MEMBER_EXPOSURE = 1.01
#: Age intervals that overlap by fewer years than this are treated as adjacent.
_OVERLAP_TOLERANCE = 1e-6


def check_cells(
    columns: Columns,
    labels: pd.Index,
    exposure_type: str = "central",
    values: Iterable[str] = (),
    members: bool = False,
) -> Cells:
    """Sort the rows of a tidy frame into tables, and raise a `DataError` for impossible values.

    Missing measures are kept, as NaN. If the survivors `lx` are the only measure of mortality, a
    column `qx` is computed from them.

    Parameters
    ----------
    columns : dict of arrays
        The frame's columns, from `frame_to_columns`.
    labels : pandas.Index
        The frame's index, for messages.
    exposure_type : {"central", "initial"}, default "central"
        Whether `exposure` holds person-years, or the lives at the start of each interval.
    values : iterable of str, optional
        Other columns that are measurements, such as weights, and so cannot distinguish tables.
    members : bool, default False
        Whether to accept rows with the same age and covariates, provided that every row could be
        one member of a scheme: exposed for at most its age interval, with at most one death.

    Returns
    -------
    Cells
    """
    check_choice("exposure_type", exposure_type, ("central", "initial"))
    size = len(labels)
    if size == 0:
        raise DataError("The data have no rows. Check any filter that you applied to them.")
    if is_scale(columns):
        raise DataError(
            "These data are an improvement scale, which has no death rates of its own. Apply it to "
            "a base table with project(base, scale)."
        )
    if not has_mortality(columns):
        raise DataError(
            "The data hold no mortality: they need the columns 'deaths' and 'exposure', or one of "
            f"'qx', 'mx' and 'lx'. Their columns are {listing(columns, 20)}. If one of these is "
            "such a measure, name it, as in columns={'your column': 'qx'}."
        )
    age = columns["age"]
    unsorted = Cells(
        columns, rows=np.arange(size), labels=labels, keys=(), table=np.zeros(size, int)
    )
    unsorted.raise_where(
        ~np.isfinite(age) | (age < 0),
        "'age' is missing or negative",
        "Correct the age, or remove the row.",
    )

    keys = _table_keys(columns, set(values))
    table = combine_codes((columns[key] for key in keys), size)
    if members and _could_be_single_members(columns):
        # Rows that repeat an age go into separate tables, so that they are not duplicates.
        table = combine_codes((table, _repeat_numbers(table, columns)), size)
        # Members' ages need not be consecutive, so the widths cannot be inferred from them.
        width = columns.get("width", np.ones(size))
        unsorted = unsorted.assign(width=np.where(np.isnan(width), 1, width))
    unsorted = replace(unsorted, keys=keys, table=table, initial=exposure_type == "initial")
    cells = unsorted.take(np.lexsort((age, table)))

    _check_no_duplicates(cells)
    cells = _with_widths(cells)
    _check_no_overlaps(cells)
    _check_measures(cells)
    if "lx" in cells and not (cells.has_counts or "qx" in cells or "mx" in cells):
        cells = cells.assign(qx=_qx_from_survivors(cells))
    return cells


def _could_be_single_members(columns: Columns) -> bool:
    """Return whether every row has at most one death, and no more exposure than one life has."""
    if not {"deaths", "exposure"} <= columns.keys():
        return False
    width = np.nan_to_num(columns.get("width", 1.0), nan=1)
    too_long = columns["exposure"] / _MAX_MEMBER_EXPOSURE > width
    return not (too_long.any() or (columns["deaths"] > 1).any())


def _repeat_numbers(table: Array, columns: Columns) -> Array:
    """Return 0, 1, 2, ... for the rows that share a table and an age.

    They are numbered in order of deaths and exposure, so that the user's row order has no effect.
    """
    order = np.lexsort((columns["exposure"], columns["deaths"]))
    numbers = np.empty(len(order), int)
    numbers[order] = pd.Series(order).groupby([table[order], columns["age"][order]]).cumcount()
    return numbers


def _table_keys(columns: Columns, measurements: set[str]) -> tuple[str, ...]:
    """Return the covariates that, together with age, distinguish the rows.

    Covariates are tried one at a time, and one becomes a key if it separates rows that age and the
    earlier keys do not. The keys are returned in alphabetical order, but with `year` last.
    """
    ages_are_distinct = (np.diff(np.sort(columns["age"])) > 0).all()
    if ages_are_distinct:
        return ()
    candidates = [name for name in covariate_names(columns) if name not in measurements]
    factorized = {name: pd.factorize(columns[name], use_na_sentinel=False) for name in candidates}

    def priority(name: str) -> tuple[bool, bool, int]:
        """Put sex and year first, widths of periods last, and otherwise fewer levels first."""
        return name not in ("sex", "year"), name.endswith("_width"), len(factorized[name][1])

    group, ages = pd.factorize(columns["age"])
    group_count = len(ages)
    keys = set()
    for name in sorted(candidates, key=priority):
        codes, levels = factorized[name]
        finer_group, combinations = pd.factorize(group * len(levels) + codes)
        if len(combinations) > group_count:
            group = finer_group
            group_count = len(combinations)
            keys.add(name)
    return tuple(sorted(keys, key=lambda name: (name == "year", name)))


def _check_no_duplicates(cells: Cells) -> None:
    """Raise a `DataError` if an age occurs twice in one table."""
    repeats_previous = np.append(False, (np.diff(cells.table) == 0) & (np.diff(cells.age) == 0))
    if repeats_previous.any():
        original = python_scalar(cells.labels[cells.rows[repeats_previous.argmax() - 1]])
        cells.raise_where(
            repeats_previous,
            f"Duplicate cells: the age and covariates of row {original} occur again",
            "Remove the copies, sum them, or add a column that distinguishes them.",
        )


def _with_widths(cells: Cells) -> Cells:
    """Return the cells with every missing width inferred from the ages.

    A note is added unless all the inferred widths are 1.
    """
    width = cells.columns.get("width", np.full(len(cells), np.nan))
    cells.raise_where(
        width <= 0, "'width' is not positive", "Give the length of the interval in years."
    )
    missing = np.isnan(width)
    if missing.any():
        width = np.where(missing, infer_widths(cells.age, cells.table), width)
        if (width[missing] != 1).any():
            lengths = listing(f"{length:g}" for length in np.unique(width[missing]))
            last = np.flatnonzero(missing)[-1]
            start = cells.age[last]
            note = Note(
                "widths_assumed",
                "The data give no widths for the age intervals, so the steps between the ages "
                f"were used: intervals of {lengths} years, the last from {start:g} to "
                f"{start + width[last]:g}. If that is wrong, add a 'width' column, or use age "
                "labels such as '80-84' and '85+'.",
            )
            cells = cells.with_notes(note)
    return cells.assign(width=width)


def _check_no_overlaps(cells: Cells) -> None:
    """Raise a `DataError` if an age interval starts before the previous one in its table ends."""
    same_table = np.diff(cells.table) == 0
    previous_end = cells.age[:-1] + cells.width[:-1]
    cells.raise_where(
        np.append(False, same_table & (previous_end > cells.age[1:] + _OVERLAP_TOLERANCE)),
        "An age interval overlaps the one before it",
        "Keep either the wider age group or its parts, not both.",
    )


def _check_measures(cells: Cells) -> None:
    """Raise a `DataError` if a measure is negative or infinite, or a probability is above 1."""
    for name in ("deaths", "exposure", "qx", "mx", "lx"):
        if name in cells:
            cells.raise_where(
                (cells[name] < 0) | np.isinf(cells[name]),
                f"{name!r} is negative or infinite",
                "Correct the value, or mark it as missing.",
            )
    if "qx" in cells:
        cells.raise_where(
            cells["qx"] > 1,
            "'qx' is above 1",
            "A probability cannot exceed 1. If these are rates per 1,000, pass per=1000. If they "
            "are central death rates, name the column 'mx'.",
        )


def _qx_from_survivors(cells: Cells) -> Array:
    """Return q = (l(x) - l(x + n)) / l(x) for each interval of width n.

    q is 1 in an open age group. It is NaN where l(x) is 0, or the table has no row for age x + n.
    """
    lx = cells["lx"]
    same_table = np.diff(cells.table) == 0
    next_is_adjacent = same_table & np.isclose(np.diff(cells.age), cells.width[:-1])
    cells.raise_where(
        np.append(False, next_is_adjacent & (np.diff(lx) > 0)),
        "'lx' rises",
        "The survivors of a life table cannot increase with age. If these are counts of a "
        "population, name the column 'exposure'.",
    )
    lx_at_end = np.append(np.where(next_is_adjacent, lx[1:], np.nan), np.nan)
    lx_at_end[np.isinf(cells.width)] = 0
    return np.divide(lx - lx_at_end, lx, out=np.full(len(lx), np.nan), where=lx > 0)
