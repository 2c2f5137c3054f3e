"""The last look at what was read: refuse impossible values, and note what may not be meant."""

import numpy as np
import pandas as pd

from mortlaw.data.arrays import columns_of, covariates_of
from mortlaw.data.cells import Cells
from mortlaw.data.checks import check_cells
from mortlaw.data.synonyms import commutation_columns, has_mortality, is_scale
from mortlaw.data.vocabulary import KEYS, MEASURES, SCALE, clean
from mortlaw.errors import DataError, listing
from mortlaw.readers.refusals import no_mortality

_FIRST = ("region", "year", "year_width", "cohort", "cohort_width", "sex", "duration")


def reviewed(frame: pd.DataFrame, per: bool, named: set[str], notes: list[str]) -> pd.DataFrame:
    """Check a table while its rows have their numbers in the file, and complete its widths.

    `per` says whether the user has given the unit of rates, and `named` holds the user's names.
    """
    if is_scale(frame.columns):
        frame, last = _scale(frame, per, notes), ["age", SCALE]
    else:
        frame, last = _mortality(frame, per, notes), ["age", "width", *MEASURES]
    described = [name for name in frame.columns if name not in (*_FIRST, *last)]
    if money := commutation_columns(list(frame.columns)):
        notes.append(f"{listing(money)} are commutation columns, not deaths or rates.")
    if rates := [x for x in described if x not in (*named, *money) and _is_like_rates(frame, x)]:
        notes.append(
            f"The numbers in {listing(map(repr, rates))} look like rates, but were not understood "
            "and stay as covariates. Name them in columns=, or say with across= what they are for."
        )
    for name in covariates_of(frame.columns):
        seen: dict[str, str] = {}
        for level in frame[name].dropna().unique()[:1000] if frame[name].dtype.kind == "O" else ():
            if (twin := seen.setdefault(clean(level).lower().rstrip("."), level)) != level:
                notes.append(f"{name!r} has both {twin!r} and {level!r}, which stay apart.")
                break
    return frame[[name for name in (*_FIRST, *described, *last) if name in frame]]


def _is_like_rates(frame: pd.DataFrame, name: str) -> bool:
    """Say whether a column holds fractions, or numbers that rise with the death rates."""
    if frame[name].dtype.kind != "f" or not (frame[name].dropna() % 1).any():
        return False
    if frame[name].abs().max() <= 1:
        return True
    rates = next((frame[rate] for rate in ("qx", "mx") if rate in frame), None)
    rates = frame.get("deaths", 0) / frame.get("exposure", 1) if rates is None else rates
    both = pd.DataFrame({"ours": np.asarray(rates), "theirs": frame[name].to_numpy()})
    return bool(both[:10_000].corr("spearman").iloc[0, 1] > 0.9)


def _mortality(frame: pd.DataFrame, per: bool, notes: list[str]) -> pd.DataFrame:
    names = list(frame.columns)
    if not has_mortality(names):
        known = [name for name in names if name in (*KEYS, *MEASURES)]
        for present, absent in (("deaths", "exposure"), ("exposure", "deaths")):
            if present in names:
                raise DataError(
                    f"The data have {present!r} but neither {absent!r} nor rates, among "
                    f"{listing(names, 20)}. Pass that file too, as in read(deaths, exposures), or "
                    f"name the column with columns={{'yours': {absent!r}}}.",
                    **no_mortality(frame.drop(columns=known), known).remedy,
                )
        raise no_mortality(frame.drop(columns=known), known)
    if not has_mortality([name for name in names if frame[name].notna().any()]):
        raise DataError(
            "A column that the rates need is empty. If it holds formulas, save the workbook from "
            "a spreadsheet program, which stores their values."
        )
    young = frame["age"] < 85
    for name in () if per else {"qx", "mx"} & set(names):
        high = frame[name] > 1
        if high.any() and (name == "qx" or high[young].sum() > 0.1 * young.sum()):
            raise DataError(
                f"{name!r} is above 1 in row {high.idxmax()}. Pass per=1000 if it is per 1,000"
                + (", and call central rates 'mx'." if name == "qx" else "; else per=1."),
                per=1000 if frame[name].max() <= 1000 else 100_000,
            )
    cells = check_cells(columns_of(frame), frame.index, members=True)
    _note_ages(cells, notes)
    width = cells.width.copy()
    if {"qx", "ax"} <= set(names):
        last = np.append(np.diff(cells.table) != 0, True)
        if (outlived := last & (cells["qx"] == 1) & (cells["ax"] > width)).any():
            notes.append("The last age is an open group, since its 'ax' reaches past its end.")
            width[outlived] = np.inf
    if "width" not in frame and not np.isinf(width).any():
        return frame
    notes += cells.notes
    return frame.assign(width=width[np.argsort(cells.rows)])


def _note_ages(cells: Cells, notes: list[str]) -> None:
    if (oldest := cells.age.max()) > 150:
        notes.append(f"Ages go up to {oldest:g}: remove such rows if that is a code for unknown.")
    if (cells.age % 1 == 0.5).all():
        notes.append(
            f"Ages such as {cells.age[0]:g} were taken to start their intervals. If they are "
            "mid-points, name their column 'mid_age' in columns=."
        )
    tables = [cells.age[rows] for _, rows in cells.tables()]
    order = cells.table[np.argsort(cells.rows)]
    first, last = tables[order[0]], tables[order[-1]]
    if "duration" not in cells and len(last) < len(first) and (last == first[: len(last)]).all():
        notes.append(
            f"The file may be cut off: the last table ends at age {last[-1]:g}, and the first at "
            f"{first[-1]:g}."
        )


def _scale(frame: pd.DataFrame, per: bool, notes: list[str]) -> pd.DataFrame:
    """Check an improvement scale, and give each single age a row."""
    if not per and (large := frame[SCALE].abs() > 0.25).any():
        raise DataError(
            f"An improvement of {frame[SCALE][large].iloc[0]:g} in row {large.idxmax()} is no "
            "yearly fall. Pass per=100 if it is in per cent, and per=1 if it is meant.",
            per=100,
        )
    cells = check_cells(columns_of(frame.assign(qx=0.0).drop(columns=SCALE)), frame.index)
    if "width" not in frame:
        return frame
    ages = np.nan_to_num(cells.width[np.argsort(cells.rows)], posinf=1).clip(1, 200).astype(int)
    if (ages > 1).any():
        notes.append("The improvement of an age group was given to each of its ages.")
    frame = frame.drop(columns="width").iloc[np.repeat(np.arange(len(frame)), ages)]
    return frame.assign(age=frame["age"] + np.concatenate([np.arange(n) for n in ages]))
