"""Eurostat's TSV and SDMX-CSV downloads.

A TSV line has the codes of a series, parted by commas, and then a tab before each year's value. A
value may have flags after a space, and ":" is not available. SDMX-CSV has a line for each value.
"""

import re
from typing import Any

import numpy as np
import pandas as pd

from mortlaw.data.arrays import covariates_of
from mortlaw.data.parsing.vocabulary import MEASURES, POPULATION
from mortlaw.errors import counted
from mortlaw.readers.controls import Layout
from mortlaw.readers.grids import Grid

_DATA_SETS = {r"demo_(r_)?magec": "deaths", r"demo_(r_)?(pjan|d2jan)": POPULATION}
_INDICATORS = {
    "DEATHRATE": "mx",
    "PROBDEATH": "qx",
    "SURVIVORS": "lx",
    "NUMBERDYING": "dx",
    "PYLIVED": "Lx",
    "TOTPYLIVED": "Tx",
    "LIFEXP": "ex",
    "PROBSURV": None,
}
_ABOUT = ("DATAFLOW", "STRUCTURE", "STRUCTURE_ID", "LAST UPDATE", "OBS_FLAG", "CONF_STATUS")
#: Y_OPEN starts wherever a country's single ages end in that year; until that is known, here.
_OPEN = 999


def recognise(grid: Grid) -> Layout | None:
    """Go by the first line. The data set's code, which says what it counts, is in its name."""
    names, notes = grid.texts(0), []
    controls: dict[str, Any] = {
        "missing": [":"],
        "columns": dict.fromkeys(("freq", "unit", *_ABOUT)),
    }
    code = grid.file
    if last := re.search(r"(\w+)\\(TIME_PERIOD|time)\b", grid.line(0)):
        controls |= {"separator": "\t,", "flags": list("bcdefimnprsuz@CNP")}
        controls["columns"][last[0]] = last[1]
        if any(re.search(r"\d [a-z]", str(cell)) for cell in grid.cells.flat):
            notes.append("Flags such as p, for provisional, were taken off the numbers.")
    elif {"TIME_PERIOD", "OBS_VALUE"} <= set(names) and "ESTAT:" in grid.line(len(grid.cells) > 1):
        controls["columns"] |= {"TIME_PERIOD": "year"}
        controls["names"] = ["value" if name == "OBS_VALUE" else name for name in names]
        code = grid.line(1)
    else:
        return None
    controls["recode"] = {"age": {"TOTAL": None, "UNK": None, "Y_OPEN": f"{_OPEN}+"}}
    if re.search(r"\bindic_de\b", grid.line(0)):
        controls["values"], controls["recode"]["indic_de"] = "indic_de", _INDICATORS
    for pattern, measure in _DATA_SETS.items():
        if re.search(pattern, code.lower()):
            controls["values"] = measure
    return Layout("Eurostat", controls, notes, finish=_with_one_open_group)


def _with_one_open_group(frame: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """End each table at its highest open group that has a value; the others overlap its ages."""
    if "width" not in frame or not (is_open := np.isinf(frame["width"].to_numpy())).any():
        return frame
    keys = [name for name in covariates_of(frame.columns) if name != "value"]
    table = frame.groupby(keys, dropna=False).ngroup().to_numpy() if keys else np.zeros(len(frame))
    known = frame.filter([*MEASURES, "value"]).notna().any(axis=1).to_numpy()
    age, width = frame["age"].to_numpy(), frame["width"].fillna(1).to_numpy()

    def highest(values: Any, among: Any) -> Any:
        return pd.Series(np.where(among, values, np.nan)).groupby(table).transform("max").to_numpy()

    closed_end = highest(age + width, known & ~is_open)
    age = np.where(age == _OPEN, closed_end, age)
    top = highest(age, known & is_open & ~(age < closed_end))
    keep = np.where(is_open, known & (age == top), ~(age >= top))
    if lost := int((known & ~keep).sum()):
        notes.append(f"Left out {counted(lost, 'open age group')} whose ages have their own rows.")
    return frame[keep].assign(age=age[keep].astype(int))
