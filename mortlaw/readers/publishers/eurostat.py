"""Eurostat's TSV and SDMX-CSV downloads.

A TSV line has the codes of a series, separated by commas, and then a tab before each year's value.
A value may have flags after a space, and ":" is missing. SDMX-CSV has a line for each value.
"""

import re
from typing import Any

import numpy as np
import pandas as pd

from mortlaw._typing import Array
from mortlaw.data.arrays import covariate_names
from mortlaw.data.parsing.vocabulary import MEASURES, POPULATION
from mortlaw.errors import counted
from mortlaw.notes import Note
from mortlaw.readers.grids import SheetGrid
from mortlaw.readers.publishers.layout import PublisherLayout

#: The measure in each data set, by a pattern for the data set's code.
_DATA_SET_MEASURES = {r"demo_(r_)?magec": "deaths", r"demo_(r_)?(pjan|d2jan)": POPULATION}
#: The measure for each code in a life table's column "indic_de". None leaves those rows out.
_INDICATOR_MEASURES = {
    "DEATHRATE": "mx",
    "PROBDEATH": "qx",
    "SURVIVORS": "lx",
    "NUMBERDYING": "dx",
    "PYLIVED": "Lx",
    "TOTPYLIVED": "Tx",
    "LIFEXP": "ex",
    "PROBSURV": None,
}
#: The columns that describe the download rather than the data, and are left out.
_METADATA_COLUMNS = (
    "freq",
    "unit",
    "DATAFLOW",
    "STRUCTURE",
    "STRUCTURE_ID",
    "LAST UPDATE",
    "OBS_FLAG",
    "CONF_STATUS",
)
#: The letters that may follow a value in a TSV file, such as p for provisional.
_FLAGS = "bcdefimnprsuz@CNP"
#: A temporary age for the group Y_OPEN, which starts wherever the single ages of its table end.
_OPEN_AGE_PLACEHOLDER = 999


def recognise(grid: SheetGrid) -> PublisherLayout | None:
    """Return the layout of a Eurostat file, which is recognised by its first line; or None."""
    names = grid.texts(0)
    notes: list[str] = []
    controls: dict[str, Any] = {"missing": [":"], "columns": dict.fromkeys(_METADATA_COLUMNS)}

    # In a TSV file, the last code's heading also labels the years, as in "geo\TIME_PERIOD".
    corner = re.search(r"(\w+)\\(TIME_PERIOD|time)\b", grid.line(0))
    first_data_row = 1 if len(grid.cells) > 1 else 0
    if corner:
        controls["separator"] = "\t,"
        controls["flags"] = list(_FLAGS)
        controls["columns"][corner[0]] = corner[1]
        text_with_code = grid.file_name
        if any(re.search(r"\d [a-z]", str(cell)) for cell in grid.cells.flat):
            text = (
                "Eurostat's flags, such as p for provisional, were removed from the numbers. "
                "Flagged values are used like any others."
            )
            notes.append(Note("flags_removed", text))
    elif {"TIME_PERIOD", "OBS_VALUE"} <= set(names) and "ESTAT:" in grid.line(first_data_row):
        controls["columns"]["TIME_PERIOD"] = "year"
        controls["names"] = ["value" if name == "OBS_VALUE" else name for name in names]
        text_with_code = grid.line(1)
    else:
        return None

    age_labels = {"TOTAL": None, "UNK": None, "Y_OPEN": f"{_OPEN_AGE_PLACEHOLDER}+"}
    controls["recode"] = {"age": age_labels}
    if re.search(r"\bindic_de\b", grid.line(0)):
        controls["values"] = "indic_de"
        controls["recode"]["indic_de"] = _INDICATOR_MEASURES
    for pattern, measure in _DATA_SET_MEASURES.items():
        if re.search(pattern, text_with_code.lower()):
            controls["values"] = measure
    return PublisherLayout(
        publisher="Eurostat", controls=controls, notes=notes, postprocess=_keep_one_open_group
    )


def _keep_one_open_group(frame: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Return a frame in which each table ends at its highest open age group that has a value.

    Eurostat lists several open groups, such as 85+ and Y_OPEN, and they overlap the single ages.
    """
    if "width" not in frame:
        return frame
    is_open = np.isinf(frame["width"].to_numpy())
    if not is_open.any():
        return frame
    keys = [name for name in covariate_names(frame.columns) if name != "value"]
    table = frame.groupby(keys, dropna=False).ngroup().to_numpy() if keys else np.zeros(len(frame))
    has_value = frame.filter([*MEASURES, "value"]).notna().any(axis=1).to_numpy()
    age = frame["age"].to_numpy()
    width = frame["width"].fillna(1).to_numpy()

    # A maximum over no rows is NaN. The comparisons are negated so that NaN excludes nothing.
    end_of_closed_ages = _maximum_by_table(age + width, has_value & ~is_open, table)
    age = np.where(age == _OPEN_AGE_PLACEHOLDER, end_of_closed_ages, age)
    is_usable_open = has_value & is_open & ~(age < end_of_closed_ages)
    open_age = _maximum_by_table(age, is_usable_open, table)
    keep = np.where(is_open, has_value & (age == open_age), ~(age >= open_age))

    dropped_count = int((has_value & ~keep).sum())
    if dropped_count:
        text = (
            f"Left out {counted(dropped_count, 'open age group')} whose ages are also covered by "
            "other rows, so that no age is counted twice."
        )
        notes.append(Note("overlapping_open_groups_left_out", text))
    return frame[keep].assign(age=age[keep].astype(int))


def _maximum_by_table(values: Array, mask: Array, table: Array) -> Array:
    """Return, for each row, the largest of the `values` in `mask` within the row's `table`."""
    masked = pd.Series(np.where(mask, values, np.nan))
    return masked.groupby(table).transform("max").to_numpy()
