"""Combine the tidy tables of several files or sheets into one frame.

Tables with the same measures are stacked, one below another. The stacks, which have different
measures, are then joined cell by cell. A cell is one age interval of one year, sex and so on.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from mortlaw._typing import Array
from mortlaw.data.arrays import format_key
from mortlaw.data.parsing.vocabulary import MEASURES, UNNAMED
from mortlaw.data.tidy import tidy_new_rows
from mortlaw.errors import DataError, counted, listing
from mortlaw.notes import Note
from mortlaw.readers.tidying import TidyTable

#: The columns that give the length of a period or a cohort. A table without one has single years.
_PERIOD_WIDTHS = ("year_width", "cohort_width")
#: The columns of widths, which stacked tables need not all have.
_WIDTHS = ("width", *_PERIOD_WIDTHS)
#: The columns that two joined tables must either both have or both lack.
_JOIN_KEYS = ("year", "cohort", "sex", "duration", *_PERIOD_WIDTHS)


def combine_tables(tables: Sequence[TidyTable], join: str, notes: list[str]) -> pd.DataFrame:
    """Return one frame with the data of all the tables. `join` is as in `read`."""
    _check_measures_are_named(tables)
    regions = {table.layout.region for table in tables}
    if len(regions) > 1 and all(regions):
        for table in tables:
            table.frame["region"] = table.layout.region

    by_measures: dict[frozenset[str], list[TidyTable]] = {}
    for table in tables:
        by_measures.setdefault(frozenset(table.measures), []).append(table)
    combined, *other_stacks = [_stack(group, notes) for group in by_measures.values()]
    for stack in other_stacks:
        combined = _join(combined, stack, join, notes)
    return _complete_counts(combined.frame, notes)


def _check_measures_are_named(tables: Sequence[TidyTable]) -> None:
    """Raise a `DataError`, with a guess as its remedy, if a table's measure is still unknown.

    If the files hold counts of clearly different sizes, the larger are guessed to be exposures and
    the smaller deaths. Otherwise the guess is "qx".
    """
    unnamed = [table for table in tables if UNNAMED in table.measures]
    if not unnamed:
        return
    medians = {
        table.file_position: table.frame[table.measures].median(axis=None) for table in tables
    }
    smallest = min(medians.values())
    largest = max(medians.values())
    are_two_kinds_of_count = smallest >= 1 and largest > 3 * smallest
    remedies = {}
    for table in unnamed:
        guess = "qx"
        if are_two_kinds_of_count:
            guess = "exposure" if medians[table.file_position] > largest / 3 else "deaths"
        remedies[table.file_position] = {"values": guess}
    raise DataError(
        f"{listing(table.source for table in unnamed)}: No heading or title says whether the "
        "numbers are 'qx', 'mx', 'lx', 'deaths', 'exposure' or 'improvement'. Name the measure. "
        "The one below is a guess, so check it.",
        each=remedies,
    )


def _mismatch_error(
    first: TidyTable, second: TidyTable, explanation: str, **remedy: object
) -> DataError:
    """Return the error for two tables that cannot be combined.

    If both are in one file and `join` cannot help, the remedy is to read only the first table.
    """
    if first.file_position == second.file_position and "join" not in remedy:
        remedy = {"each": {first.file_position: {"table": 1}}}
    message = f"{first.source} and {second.source} cannot be combined: {explanation}"
    return DataError(message, **remedy)


def _unshared_columns_error(first: TidyTable, second: TidyTable, names: set[str]) -> DataError:
    """Return the error for two tables of which only one has each of the columns `names`."""
    explanation = (
        f"only one has {listing(map(repr, sorted(names)))}. Add what is lacking to the other with "
        "constants=, or leave it out with columns=."
    )
    return _mismatch_error(first, second, explanation)


def _stack(tables: list[TidyTable], notes: list[str]) -> TidyTable:
    """Return one table with the rows of several tables that have the same measures."""
    first = tables[0]
    if len(tables) == 1:
        return first
    _add_years_from_titles(tables, notes)
    keys = [name for name in first.frame if name not in (*first.measures, *_WIDTHS)]
    for table in tables[1:]:
        table_keys = set(table.frame) - {*table.measures, *_WIDTHS}
        if table_keys != set(keys):
            raise _unshared_columns_error(first, table, table_keys ^ set(keys))

    frame = pd.concat([table.frame for table in tables])
    for name in frame.columns.intersection(_PERIOD_WIDTHS):
        frame[name] = frame[name].fillna(1).astype(int)
    if not first.holds_lives:
        _check_tables_do_not_overlap(tables, frame, keys)
    return replace(first, frame=frame, source=listing((table.source for table in tables), 3))


def _add_years_from_titles(tables: list[TidyTable], notes: list[str]) -> None:
    """Add the column "year", in place, to tables that lack it and have different title years."""
    title_years = {table.title_year for table in tables}
    has_years = any("year" in table.frame or "cohort" in table.frame for table in tables)
    if has_years or len(title_years) < 2 or None in title_years:
        return
    text = "The year of each table was taken from its title, sheet name or file name."
    notes.append(Note("years_from_titles", text))
    for table in tables:
        table.frame = tidy_new_rows(
            table.frame.assign(year=table.title_year), keep=table.frame.columns
        )


def _cell_codes(frame: pd.DataFrame, keys: list[str]) -> Array:
    """Return an integer from 0 for each row, which is equal for rows with the same `keys`."""
    return frame.groupby(keys, dropna=False, sort=False).ngroup().to_numpy()


def _check_tables_do_not_overlap(
    tables: list[TidyTable], stacked: pd.DataFrame, keys: list[str]
) -> None:
    """Raise a `DataError` if two of the tables in the frame `stacked` have the same cell."""
    table_of_row = np.repeat(np.arange(len(tables)), [len(table.frame) for table in tables])
    cell_of_row = _cell_codes(stacked, keys)
    _, first_row_of_cell = np.unique(cell_of_row, return_index=True)
    first_table_with_cell = table_of_row[first_row_of_cell][cell_of_row]
    is_repeat = first_table_with_cell != table_of_row
    if not is_repeat.any():
        return
    row = int(is_repeat.argmax())
    first = tables[first_table_with_cell[row]]
    second = tables[table_of_row[row]]
    explanation = (
        f"both give {listing(first.measures)} for {format_key(stacked[keys].iloc[row])}, and "
        "nothing tells them apart. Choose one with sheet=, member= or table=, or label each file "
        "with constants=."
    )
    labels = {}
    for table in tables:
        labels[table.file_position] = {"constants": {"group": f"file {table.file_position + 1}"}}
    raise _mismatch_error(first, second, explanation, each=labels)


def _join(left: TidyTable, right: TidyTable, join: str, notes: list[str]) -> TidyTable:
    """Return one table with the measures of two tables, for the cells that both have."""
    measures = left.measures + right.measures
    if len(set(measures) & set(MEASURES)) < len(measures):
        explanation = (
            f"together they have {listing(measures)}, which repeat a measure or are different "
            "kinds of data. Read them separately."
        )
        raise _mismatch_error(left, right, explanation)
    unshared_keys = (set(left.frame) ^ set(right.frame)) & set(_JOIN_KEYS)
    if unshared_keys:
        raise _unshared_columns_error(left, right, unshared_keys)

    keys = [name for name in left.frame if name in right.frame]
    codes = _cell_codes(pd.concat([left.frame[keys], right.frame[keys]]), keys)
    left_codes, right_codes = np.split(codes, [len(left.frame)])
    sides = ((left, left_codes, right, right_codes), (right, right_codes, left, left_codes))
    for table, table_codes, other, other_codes in sides:
        is_duplicate = pd.Index(table_codes).duplicated()
        if is_duplicate.any():
            explanation = (
                f"{table.source} repeats {_describe_cells(table, keys, is_duplicate)}. "
                "Remove the repeated rows."
            )
            raise _mismatch_error(left, right, explanation)

        is_unmatched = ~np.isin(table_codes, other_codes)
        if not is_unmatched.any():
            continue
        unmatched = f"{_describe_cells(table, keys, is_unmatched)}, found only in {table.source}"
        if is_unmatched.all():
            explanation = (
                f"they have no cell in common. There are {unmatched}. Check that both describe "
                "the same population, years and ages."
            )
            raise _mismatch_error(left, right, explanation)
        if join != "common" and not _are_extra_years_of_exposure(table, other, is_unmatched):
            explanation = f"they differ in {unmatched}. You can keep only the cells that both have."
            raise _mismatch_error(left, right, explanation, join="common")
        notes.append(Note("unmatched_cells_left_out", f"Left out {unmatched}."))

    right_rows = pd.Index(right_codes).get_indexer(pd.Index(left_codes))
    is_matched = right_rows >= 0
    added = right.frame.drop(columns=keys).iloc[right_rows[is_matched]]
    frame = left.frame[is_matched].assign(**{str(name): added[name].to_numpy() for name in added})
    return replace(left, frame=frame, source=f"{left.source}, {right.source}", measures=measures)


def _describe_cells(table: TidyTable, keys: list[str], mask: Array) -> str:
    """Return a phrase that counts the rows in `mask` and gives the keys of the first."""
    first_cell = format_key(table.frame[keys].iloc[int(mask.argmax())].dropna())
    return f"{counted(int(mask.sum()), 'cell')}, starting with {first_cell}"


def _are_extra_years_of_exposure(table: TidyTable, other: TidyTable, is_unmatched: Array) -> bool:
    """Return whether a table's unmatched cells are exposures in years that the other table lacks.

    Populations are often published for one more year than deaths, and that year can be left out.
    """
    if table.measures != ["exposure"] or "year" not in table.frame:
        return False
    return not table.frame["year"][is_unmatched].isin(other.frame["year"]).any()


def _complete_counts(frame: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Return a frame with both deaths and exposure, if it has `mx` and exactly one of them."""
    if "mx" not in frame or ("deaths" in frame) == ("exposure" in frame):
        return frame
    if "exposure" in frame:
        text = "Deaths were computed as exposure * mx, so they include any rounding error in mx."
        notes.append(Note("deaths_from_rates", text))
        return frame.assign(deaths=frame["exposure"].to_numpy() * frame["mx"].to_numpy())

    deaths = frame["deaths"].to_numpy(float)
    mx = frame["mx"].to_numpy(float)
    text = "Exposure was computed as deaths / mx, so it includes any rounding error in mx."
    notes.append(Note("exposure_from_rates", text))
    unknown_count = int(((mx == 0) | ((deaths == 0) & (mx > 0))).sum())
    if unknown_count:
        text = (
            f"Exposure is unknown in {counted(unknown_count, 'cell')} with no deaths. A fit leaves "
            "such cells out, and so overstates mortality. Read a file of exposures if there is one."
        )
        notes.append(Note("exposure_unknown_without_deaths", text))
    is_known = (mx > 0) & (deaths > 0)
    exposure = np.divide(deaths, mx, out=np.full(len(mx), np.nan), where=is_known)
    return frame.assign(exposure=exposure)
