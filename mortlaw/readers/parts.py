"""Turn one block of cells into a tidy frame, with what its surroundings add."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from unicodedata import normalize

import numpy as np
import pandas as pd

from mortlaw._typing import Array
from mortlaw.data import vocabulary
from mortlaw.data.naming import YEARS, Heading, Renames, names_in, read_header
from mortlaw.data.numerals import Style, number, row_of, whole_if_possible
from mortlaw.data.synonyms import commutation_columns
from mortlaw.data.tidy import standardise
from mortlaw.data.vocabulary import KEYS, MEASURES, RATES, UNNAMED, clean, sex_in
from mortlaw.errors import DataError, counted, listing
from mortlaw.readers import titles
from mortlaw.readers.blocks import Block
from mortlaw.readers.grids import Grid

_MISSING = (
    *("", ".", "..", "...", ":", "-", "--", "na", "n/a", "n.a.", "nan", "null", "none"),
    *("#n/a", "#div/0!", "#value!", "#ref!", "#num!", "#name?"),
)


@dataclass(frozen=True)
class Reading:
    """The arguments of `read`, and whether it was given several files."""

    renames: Renames
    per: float | None
    decimal: str | None
    several: bool


@dataclass
class Part:
    """One table of one file, tidy, but perhaps with only half of a pair of measures.

    Attributes
    ----------
    frame : DataFrame
        Its index holds the row numbers in the file.
    source : str
        Where it comes from, for messages.
    notes : list of str
    names : list of str
        The names by which `columns=` can refer to its columns.
    region : str
        The population that its title names.
    years : str or None
        The year or period that its title names.
    """

    frame: pd.DataFrame
    source: str
    notes: list[str] = field(default_factory=list)
    names: list[str] = field(default_factory=list)
    region: str = ""
    years: str | None = None

    @property
    def measures(self) -> list[str]:
        """The columns that measure its cells."""
        return [name for name in self.frame.columns if name in (*MEASURES, UNNAMED)]

    def date(self) -> None:
        """Give the table the years of its title, unless it has its own."""
        if not {"year", "cohort"} & set(self.frame.columns):
            dated = self.frame.assign(year=self.years)
            header = [Heading(name, name) for name in dated.columns]
            self.frame = standardise(dated, header, measures=False)


def part_of(block: Block, grid: Grid, file: str, source: str, options: Reading) -> Part:
    """Give a block's columns their meaning."""
    frame, notes, renames = block.frame, list(block.notes), options.renames
    hmd = titles.hmd_title(block.title) or titles.hmd_file_name(file)
    header = read_header(tuple(frame.columns), renames)
    names = names_in(header)
    chosen = dict(renames).get(UNNAMED)
    # Among several files, the user's name is for those that do not say what they hold.
    if any(h.key for h in header) and UNNAMED in names and (options.several or not chosen):
        measure = _measure(block, hmd, grid.sheet, file, chosen, notes)
        renames = (*renames, (UNNAMED, measure))
        header = read_header(tuple(frame.columns), renames)
    _check_units(block.title, header, options.per, notes)

    # Where commas or spaces part the fields, a point is decimal; elsewhere 1.234 may be thousands.
    usual = "." if grid.separator in (",", None) else None
    frame = _without_old_territory(frame, header, notes)
    frame = _filled_down(frame, header, notes)
    style = Style(options.decimal, usual, _MISSING)
    frame = standardise(frame, header, renames, options.per, style)
    notes += frame.attrs.pop("notes", [])
    for name in frame.columns.difference([*MEASURES, "age", "width"]):
        if frame[name].dtype.kind == "O":
            frame[name] = numbers_or_text(frame[name], options.decimal, grid.separator != ",")
            _check_spellings(frame[name], notes)
    if money := commutation_columns(list(frame.columns)):
        notes.append(f"{listing(money)} are commutation columns, not deaths or rates.")

    if hmd and hmd.cohort and "cohort" not in frame:
        frame = frame.rename(columns={"year": "cohort", "year_width": "cohort_width"})
        notes.append("This is a cohort file, so its years are years of birth: see 'cohort'.")
    labels = [*reversed(block.title), grid.sheet, *([file] if options.several else [])]
    _add_sex(frame, hmd, labels, notes)
    _check_end(frame, bool(hmd) or titles.is_hmd_layout(block.frame), notes)
    years = next(filter(None, map(titles.years_in, labels)), None)
    part = Part(frame, source, notes, names, hmd.region if hmd else "", years)
    if re.fullmatch(YEARS, clean(grid.sheet)):
        part.years = grid.sheet
        part.date()
    return part


def _measure(
    block: Block,
    hmd: titles.Title | None,
    sheet: str,
    file: str,
    chosen: str | None,
    notes: list[str],
) -> str:
    """Say what the numbers under bare years or sexes are, or leave them unnamed."""
    stated = hmd.content if hmd else ""
    places = {"title": stated or " ".join(block.title), "sheet's name": sheet, "file's name": file}
    for place, text in places.items():
        if (measure := titles.measure_in(text)) == "population":
            if chosen:
                return chosen
            raise DataError(
                f"By its {place} this is a population count, which holds no mortality: deaths are "
                "missing, and so are person-years. Read the files of deaths and exposures "
                "together, or pass columns={'value': 'exposure'} to let these numbers serve."
            )
        if measure and not stated:
            notes.append(f"The numbers were taken for {measure!r}, by the {place}.")
        if measure or stated:
            return measure or chosen or UNNAMED
    if titles.is_hmd_layout(block.frame) and (found := titles.measure_of_values(block.frame)):
        notes.append(
            f"With no title to go by, the numbers were taken for {found[0]!r}, since {found[1]}, "
            "and the years for calendar years."
        )
        return found[0]
    return chosen or UNNAMED


def _check_units(
    title: list[str], header: Sequence[Heading], per: float | None, notes: list[str]
) -> None:
    """Heed a unit in the title, which does not say to which columns it applies."""
    unscaled = {heading.name for heading in header if heading.per is None}
    for line in map(clean, title):
        unit = vocabulary.split_per(re.sub(r"[\d.] ?(%|per ?cent)", "", line))[1]
        if unit and per is None and unscaled & set(RATES) and "lx" not in unscaled:
            raise DataError(
                f"The title {line[:120]!r} speaks of rates per {unit:,g}. Pass per={unit:g} if "
                "they are so, and per=1 if not."
            )
        if unscaled & {"deaths", "exposure"} and re.search(
            vocabulary.THOUSANDS, line, re.IGNORECASE
        ):
            notes.append(
                f"The title {line[:120]!r} speaks of thousands; the counts were not multiplied."
            )


def _without_old_territory(
    frame: pd.DataFrame, header: Sequence[Heading], notes: list[str]
) -> pd.DataFrame:
    """Keep 1925+, the territory on which that year was lived, and leave out 1925-."""
    for i in (i for i, heading in enumerate(header) if heading.name == "year"):
        years = frame.iloc[:, i]
        signed = [year for year in years.unique() if re.fullmatch(r"\d{4}[-+]", str(year))]
        after = {year: year[:4] for year in signed if year[4] == "+"}
        if before := [f"{year}-" for year in after.values() if f"{year}-" in signed]:
            notes.append(
                f"Left out the years {listing(before)}, which count the territory before a change."
            )
            frame = frame.copy()
            frame.isetitem(i, [after.get(year, year) for year in years])
            frame = frame[~years.isin(before)]
    return frame


def _filled_down(frame: pd.DataFrame, header: Sequence[Heading], notes: list[str]) -> pd.DataFrame:
    """Repeat a label that is written once for each table, as in merged cells."""
    ages = frame.iloc[:, [heading.name for heading in header].index("age")].to_numpy()
    begins = ages == ages[0]
    for i, heading in enumerate(header):
        if heading.is_measure or heading.name in ("age", "width"):
            continue
        cells = frame.iloc[:, i].to_numpy()
        blank = (cells == "") | pd.isna(cells)
        if not blank.any():
            continue
        is_key = heading.name in KEYS
        if not blank[0] and blank[~begins].all() and (is_key or (~blank).sum() > 1):
            frame = frame.copy()
            frame.isetitem(i, cells[np.maximum.accumulate(np.arange(len(cells)) * ~blank)])
            notes.append(f"Empty cells of {heading.original!r} took the value above them.")
        elif heading.name in ("year", "sex") and not blank.all():
            notes.append(
                f"{heading.original!r} is empty in {counted(int(blank.sum()), 'row')}, "
                f"first in {row_of(frame.iloc[:, i], blank)}."
            )
    return frame


def numbers_or_text(column: pd.Series, decimal: str | None, commas: bool) -> Array:
    """Return numbers if every cell is one, and otherwise text without stray spaces."""
    codes, cells = pd.factorize(column.to_numpy(object))
    texts = [normalize("NFC", str(cell)).strip(" \t\r\n\0\xa0") for cell in cells]
    present = [text.lower() not in _MISSING for text in texts]
    if any(present) and not any(re.fullmatch(r"0\d+", text) for text in texts):  # A code, as 01.
        for mark in decimal or (".," if commas else "."):
            values = [number(cell, mark) for cell in cells]
            if [value is not None for value in values] == present:
                return whole_if_possible(np.array([*values, None], float)[codes])
    return np.array([*(text or None for text in texts), None], object)[codes]


def _check_spellings(column: pd.Series, notes: list[str]) -> None:
    """Point out levels that may be one level typed in two ways."""
    levels = [level for level in column.unique()[:1000] if isinstance(level, str)]
    seen: dict[str, str] = {}
    for level in levels:
        if (twin := seen.setdefault(clean(level).lower().rstrip("."), level)) != level:
            notes.append(f"{column.name!r} has both {twin!r} and {level!r}, which stay apart.")
            return


def _add_sex(
    frame: pd.DataFrame, hmd: titles.Title | None, labels: list[str], notes: list[str]
) -> None:
    if "sex" in frame:
        return
    if hmd and hmd.sex:
        frame.insert(0, "sex", hmd.sex)
        if not hmd.content:
            notes.append(f"The sex was taken to be {hmd.sex}, by the file's name.")
    elif label := next((label for label in labels if sex_in(label)), None):
        frame.insert(0, "sex", sex_in(label))
        notes.append(f"The sex was taken to be {sex_in(label)}, from {label[:120]!r}.")


def _check_end(frame: pd.DataFrame, official: bool, notes: list[str]) -> None:
    """Notice a last table that has only the youngest ages of the first."""
    age = frame["age"].to_numpy()
    starts = np.flatnonzero(np.diff(age, prepend=np.inf) < 0)
    if len(starts) < 2:
        return
    first, last = age[: starts[1]], age[starts[-1] :]
    if len(last) < len(first) and (last == first[: len(last)]).all():
        fault = f"the last table ends at age {last[-1]:g}, and the first at {first[-1]:g}"
        if official:
            raise DataError(f"The file is cut off: {fault}. Download it again, or drop that year.")
        notes.append(f"The file may be cut off: {fault}.")
