"""The last look at what was read: refuse what is impossible or unclear, and propose a remedy."""

import re
from typing import Any

import numpy as np
import pandas as pd

from mortlaw.data.arrays import columns_of, covariates_of
from mortlaw.data.checks import check_cells
from mortlaw.data.parsing.naming import YEARS, stem_of
from mortlaw.data.parsing.numerals import number
from mortlaw.data.parsing.synonyms import (
    commutation_columns,
    has_mortality,
    is_scale,
    refuse_ambiguity,
)
from mortlaw.data.parsing.vocabulary import KEYS, MEASURES, RATES, SCALE, clean, sex_in
from mortlaw.errors import DataError, listing
from mortlaw.readers.grids import Grid, text_of
from mortlaw.readers.headers import first_numbers, is_age_label
from mortlaw.readers.parts import Part

_FIRST = ("region", "year", "year_width", "cohort", "cohort_width", "sex", "duration")
_KINDS = {"year": re.compile(YEARS).fullmatch, "sex": sex_in, "age": is_age_label}


def no_header(grids: dict[str, Grid]) -> DataError:
    """Propose names for the first columns of numbers, which no header explains."""
    seen = "No header with an 'age' column above rows of ages was found"
    for source, grid in grids.items():
        if (row := first_numbers(grid)) is None:
            continue
        width = max(j for j, text in enumerate(grid.texts(row)) if text) + 1
        cells = pd.DataFrame(grid.cells[row : row + 20, :width]).map(text_of)
        above = grid.texts(row - 1)[:width] if row else [""] * width
        names = {j: x for j, x in enumerate(above) if re.fullmatch(YEARS, x) or sex_in(x)}
        for name, test in _KINDS.items():
            shares = cells.drop(columns=list(names)).map(test).astype(bool).mean()
            names |= dict.fromkeys(shares.index[shares > 0.7][:1], name)
        numbers = cells.map(lambda x: number(x) or number(x, ",")).astype(float)
        for j, name in _likely_measures(numbers.drop(columns=list(names)), []).items():
            names |= {} if name in names.values() else {j: name}
        return DataError(
            f"{source}: {seen}; row {row + 1} is {grid.line(row)[:80]!r}. Name the columns in "
            "order; these names are a guess.",
            names=[names.get(j) or above[j] or f"column{j + 1}" for j in cells],
            **({"sheet": grid.sheet} if grid.sheet else {}),
        )
    starts = (f"{name} starts with {x.line(0)[:80]!r}" for name, x in grids.items() if len(x.cells))
    return DataError(f"{seen}, and no row of numbers. Check the file: {listing(starts, 3)}.")


def _likely_measures(numbers: pd.DataFrame, known: list[str]) -> dict[Any, str]:
    """Go by size: rates are below 1, exposures are the largest numbers, and deaths the next."""
    sizes = numbers.median().groupby(level=0).max().dropna().sort_values(ascending=False)
    lacking = [name for name in ("exposure", "deaths") if name not in known]
    if sizes.min() >= 1 and len(sizes) >= len(lacking):
        return dict(zip(sizes.index.tolist(), lacking, strict=False))
    return dict.fromkeys(sizes.index[sizes <= max(sizes.min(), 1)].tolist(), "qx")


def reviewed(frame: pd.DataFrame, parts: list[Part], notes: list[str]) -> pd.DataFrame:
    """Check a table while its rows have their numbers in the file, and complete its widths."""
    files = [part.file for part in parts]
    if not any(file.per for file in files):
        _refuse_other_units(frame)
    frame = _scale(frame, notes) if is_scale(frame.columns) else _mortality(frame, notes)
    last = ["age", "width", *MEASURES, *([SCALE] if is_scale(frame.columns) else [])]
    described = [name for name in frame.columns if name not in (*_FIRST, *last)]
    if money := commutation_columns(list(frame.columns)):
        notes.append(f"{listing(money)} are commutation columns, not deaths or rates.")
    named = {*money, *(name for file in files for name in file.columns.values())}
    if rates := [repr(x) for x in described if x not in named and _is_like_rates(frame, x)]:
        seen = f"The numbers in {listing(rates)} look like rates, but were not understood"
        notes.append(f"{seen} and stay as covariates; columns= or across= says what they are.")
    for name in frame[covariates_of(frame.columns)].select_dtypes(exclude="number"):
        spelt: dict[str, str] = {}
        for level in frame[name].dropna().unique()[:1000]:
            if (twin := spelt.setdefault(clean(level).lower().rstrip("."), level)) != level:
                notes.append(f"{name!r} has both {twin!r} and {level!r}, which stay apart.")
                break
    return frame[[name for name in (*_FIRST, *described, *last) if name in frame]]


def _refuse_other_units(frame: pd.DataFrame) -> None:
    young = frame["age"] < 85
    for name in [SCALE] if is_scale(frame.columns) else frame.columns.intersection(RATES):
        limit = 0.25 if name == SCALE else 1
        high = frame[name].abs() > limit
        if high.any() and (name != "mx" or high[young].sum() > 0.1 * young.sum()):
            per = 100 if name == SCALE else 1000 if frame[name].max() <= 1000 else 100_000
            seen = f"{name!r} is above {limit} in row {high.idxmax()}."
            raise DataError(f"{seen} Give its unit, or per=1 if it is meant.", per=per)


def _is_like_rates(frame: pd.DataFrame, name: str) -> bool:
    """Say whether a column holds fractions, or broken numbers that rise with the death rates."""
    if frame[name].dtype.kind != "f" or not (frame[name].dropna() % 1).any():
        return False
    rates = frame.get("qx", frame.get("mx", frame.get("deaths", 0) / frame.get("exposure", 1)))
    both = pd.DataFrame({"ours": np.asarray(rates), "theirs": frame[name].to_numpy()})[:10_000]
    return frame[name].abs().max() <= 1 or both.corr("spearman").iloc[0, 1] > 0.9


def _mortality(frame: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    refuse_ambiguity(names := list(frame.columns))
    if set(names) & set(MEASURES) == {"ex"}:  # Life expectancies make a life table too.
        return frame
    if not has_mortality(names):
        known = [name for name in names if name in (*KEYS, *MEASURES)]
        numbers = frame.drop(columns=known).select_dtypes("number")
        stems = numbers.columns.map(stem_of)  # One name settles a column of each sex or year.
        numbers.columns = stems.where(stems.duplicated(keep=False), numbers.columns)
        likely = _likely_measures(numbers, known)
        seen = f"The data hold no mortality, such as deaths with exposure, in {listing(names, 20)}."
        if not likely:
            half = "They have 'deaths' but neither 'exposure' nor rates. " * ("deaths" in names)
            raise DataError(f"{seen} {half}Pass the file that has the rest too.")
        seen += f" What is in {listing(map(repr, likely))}? This is a guess."
        across = "duration" if all(re.search(r"\d", name) for name in likely) else "group"
        several = list(likely.values()).count("qx") > 1
        remedy = {"across": across, "values": "qx"} if several else {"columns": likely}
        raise DataError(seen, **remedy)
    if not has_mortality([name for name in names if frame[name].notna().any()]):
        raise DataError("A column that the rates need is empty. If it has formulas, save it again.")
    cells = check_cells(columns_of(frame), frame.index, members=True)
    if (oldest := cells.age.max()) > 150:
        notes.append(f"Ages go up to {oldest:g}: remove such rows if that is a code for unknown.")
    if (cells.age % 1 == 0.5).all():
        notes.append(f"{oldest:g} starts its interval. If it is a mid-point, recode= the ages.")
    order, width = np.argsort(cells.rows), cells.width
    first, last = (cells.age[cells.table == cells.table[order[row]]] for row in (0, -1))
    if "duration" not in cells and len(last) < len(first) and (last == first[: len(last)]).all():
        notes.append(f"The file may be cut off: its last table ends early, at age {last[-1]:g}.")
    outlived = (cells.columns.get("qx", 0) == 1) & (cells.columns.get("ax", 0) > width)
    if outlived.any():
        notes.append("The last age is an open group, since its 'ax' reaches past its end.")
        return frame.assign(width=np.where(outlived, np.inf, width)[order])
    notes += cells.notes if "width" in frame else ()
    return frame.assign(width=width[order]) if "width" in frame else frame


def _scale(frame: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Check an improvement scale, and give each single age a row."""
    check_cells(columns_of(frame.drop(columns=SCALE).assign(qx=0.0, width=1.0)), frame.index)
    if "width" not in frame:
        return frame
    notes.append("The improvement of an age group was given to each of its ages.")
    ages = np.nan_to_num(frame["width"], nan=1, posinf=1).clip(1, 200).astype(int)
    frame = frame.drop(columns="width").iloc[np.repeat(np.arange(len(frame)), ages)]
    return frame.assign(age=frame["age"] + np.concatenate([np.arange(n) for n in ages]))
