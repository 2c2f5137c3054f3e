"""The last step: sort a tidy frame into tables, and refuse impossible values."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from mortlaw._typing import Array
from mortlaw.data.arrays import Columns, combine_codes, covariates_of, plain
from mortlaw.data.cells import Cells
from mortlaw.data.parsing.ages import infer_widths
from mortlaw.data.parsing.synonyms import is_scale
from mortlaw.errors import DataError, check_choice, listing
from mortlaw.notes import Note

NO_WIDTHS = "The data give no widths"


def check_cells(
    columns: Columns,
    labels: pd.Index,
    exposure_type: str = "central",
    values: Iterable[str] = (),
    members: bool = False,
) -> Cells:
    """Sort a tidy frame's columns into tables, and refuse impossible values.

    Missing measures stay, as NaN. Survivors `lx` also give `qx`, where there is no other rate.

    Parameters
    ----------
    columns : dict
        From `columns_of`.
    labels : pandas.Index
        The frame's index, for messages.
    exposure_type : {"central", "initial"}
    values : iterable of str
        Further columns that measure a cell, such as weights, and so tell no tables apart.
    members : bool
        Whether rows may be alike if each is one member's: at most a year, and at most one death.
    """
    check_choice("exposure_type", exposure_type, ("central", "initial"))
    if not len(labels):
        raise DataError("The data have no rows. Check the filter that made them.")
    if is_scale(columns):
        raise DataError(
            "This is an improvement scale, which holds no mortality. Apply it to a table with "
            "project(base, scale)."
        )
    if not ({"deaths", "exposure"} <= columns.keys() or {"qx", "mx", "lx"} & columns.keys()):
        raise DataError(
            "The data hold no mortality: they need 'deaths' with 'exposure', or 'qx', 'mx' or "
            f"'lx', and have {listing(columns, 20)}. Name a column with columns={{'yours': 'qx'}}."
        )
    age, size = columns["age"], len(labels)
    unsorted = Cells(columns, np.arange(size), labels, (), np.zeros(size, int))
    unsorted.refuse(~np.isfinite(age) | (age < 0), "'age' is missing or negative", "Correct it.")

    keys = _table_keys(columns, set(values))
    table = combine_codes((columns[key] for key in keys), size)
    if members and _are_members(columns):
        table = combine_codes((table, _repeats(table, columns)), size)
        # A member's ages need not adjoin, so their steps say nothing of the widths.
        width = columns.get("width", np.ones(size))
        unsorted = unsorted.assign(width=np.where(np.isnan(width), 1, width))
    unsorted = replace(unsorted, keys=keys, table=table, initial=exposure_type == "initial")
    cells = _with_widths(unsorted.take(np.lexsort((age, table))))
    _check_measures(cells)
    if "lx" in cells and not (cells.has_counts or "qx" in cells or "mx" in cells):
        cells = cells.assign(qx=_qx_from_survivors(cells))
    return cells


def _are_members(columns: Columns) -> bool:
    if not {"deaths", "exposure"} <= columns.keys():
        return False
    longest = np.nan_to_num(columns.get("width", 1.0), nan=1)
    too_long = columns["exposure"] / 1.01 > longest  # 366 days count as a year
    return not (too_long.any() or (columns["deaths"] > 1).any())


def _repeats(table: Array, columns: Columns) -> Array:
    """Count the earlier rows of each table and age, in an order that is not the rows' own."""
    order = np.lexsort((columns["exposure"], columns["deaths"]))
    counts = np.empty(len(order), int)
    counts[order] = pd.Series(order).groupby([table[order], columns["age"][order]]).cumcount()
    return counts


def _table_keys(columns: Columns, values: set[str]) -> tuple[str, ...]:
    """Find the columns that, with age, tell the rows apart; the rest only describe them."""
    if (np.diff(np.sort(columns["age"])) > 0).all():
        return ()
    cell, ages = pd.factorize(columns["age"])
    distinct = len(ages)
    names = [name for name in covariates_of(columns) if name not in values]
    coded = {name: pd.factorize(columns[name], use_na_sentinel=False) for name in names}
    keys = set()
    for name in sorted(
        names, key=lambda n: (n not in ("sex", "year"), n.endswith("_width"), len(coded[n][1]))
    ):
        codes, levels = coded[name]
        finer, seen = pd.factorize(cell * len(levels) + codes)
        if len(seen) > distinct:
            cell, distinct = finer, len(seen)
            keys.add(name)
    return tuple(sorted(keys, key=lambda name: (name == "year", name)))


def _with_widths(cells: Cells) -> Cells:
    age, same_table = cells.age, np.diff(cells.table) == 0
    repeats = np.append(False, same_table & (np.diff(age) == 0))
    if repeats.any():
        twin = plain(cells.labels[cells.rows[repeats.argmax() - 1]])
        cells.refuse(
            repeats,
            f"Duplicate cells: row {twin} comes again",
            "Remove the copies, sum them, or add the column that tells them apart.",
        )
    width = cells.columns.get("width", np.full(len(cells), np.nan))
    cells.refuse(width <= 0, "'width' is not positive", "Give the length of the interval in years.")
    if (unknown := np.isnan(width)).any():
        width = np.where(unknown, infer_widths(age, cells.table), width)
        if (width[unknown] != 1).any():
            last = np.flatnonzero(unknown)[-1]
            cells = cells.noting(
                Note(
                    "widths_assumed",
                    f"{NO_WIDTHS}, so the steps between ages serve: intervals of "
                    f"{listing(f'{n:g}' for n in np.unique(width[unknown]))} years, up to one from "
                    f"{age[last]:g} to {age[last] + width[last]:g}. A 'width' column or a label "
                    "such as '85+' says otherwise.",
                )
            )
    cells = cells.assign(width=width)
    cells.refuse(
        np.append(False, same_table & (age[:-1] + width[:-1] > age[1:] + 1e-6)),
        "An age interval overlaps the one before it",
        "Keep either a group or its parts, not both.",
    )
    return cells


def _check_measures(cells: Cells) -> None:
    for name in ("deaths", "exposure", "qx", "mx", "lx"):
        if name in cells:
            cells.refuse(
                (cells[name] < 0) | np.isinf(cells[name]),
                f"{name!r} is negative or infinite",
                "Correct it, or mark it as missing.",
            )
    if "qx" in cells:
        cells.refuse(
            cells["qx"] > 1,
            "'qx' is above 1",
            "It is a probability: for rates per 1,000 pass per=1000, and call central rates 'mx'.",
        )


def _qx_from_survivors(cells: Cells) -> Array:
    lx = cells["lx"]
    follows = (np.diff(cells.table) == 0) & np.isclose(np.diff(cells.age), cells.width[:-1])
    cells.refuse(
        np.append(False, follows & (np.diff(lx) > 0)),
        "'lx' rises",
        "Survivors cannot grow with age; if these are people counted, call the column 'exposure'.",
    )
    after = np.append(np.where(follows, lx[1:], np.nan), np.nan)
    after[np.isinf(cells.width)] = 0
    return np.divide(lx - after, lx, out=np.full(len(lx), np.nan), where=lx > 0)
