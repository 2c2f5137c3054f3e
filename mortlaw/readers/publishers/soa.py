"""Make one tidy frame of the tables in a file from the Society of Actuaries."""

import re
from difflib import SequenceMatcher
from itertools import pairwise

import numpy as np
import pandas as pd

from mortlaw.data.parsing.numerals import whole_if_possible
from mortlaw.data.parsing.vocabulary import SCALE, sex_in
from mortlaw.errors import DataError
from mortlaw.readers.controls import File, Layout, chosen_table
from mortlaw.readers.grids import Grid, frame_grid
from mortlaw.readers.publishers.xtbml import Document, Table, from_export, from_xml, is_export

_MORTALITY = r"mortality|cso|cet|life table|group life|adb"
#: What some tables hold although their type of content is mortality.
_OTHER_RATES = r"(?i)\bfactors\b|\bmonthly \w+ \w+|\bincidence rates"
_OTHER_DECREMENTS = r"(?i)remarriage|\b(?:lapse|withdrawal|turnover|recovery) (?:rate|table)s?"


def recognise(grid: Grid, file: File) -> tuple[Grid, Layout] | None:
    """Lay XTbML or the CSV export out as a plain table, whose ages are attained ones."""
    is_xml = grid.cells.shape == (1, 1) and grid.line(0).startswith("<")
    if not (is_xml or is_export(grid)):
        return None
    document = from_xml(grid.cells[0, 0]) if is_xml else from_export(grid, file.decimal)
    plain = frame_grid(frame_of(document, file.table), grid.file, grid.sheet)
    return plain, Layout("Society of Actuaries", {"header": 1}, document.notes)


def frame_of(document: Document, table: int | str | None) -> pd.DataFrame:
    """Return rates by attained age, adding to the document's notes what that assumes."""
    tables, notes = document.tables, document.notes
    if not tables:
        raise DataError("The file holds no table: it may be cut off. Download it again.")
    descriptions = [one.description for one in tables]
    wanted = None if table is None else chosen_table(descriptions, table)
    if wanted is not None and not _is_select_and_ultimate(tables):
        tables, wanted = [tables[wanted]], None
    _refuse_other_content(document, tables)

    kinds = [_kind(one) for one in tables]
    if kinds == ["years"]:
        frames = [_by_year(tables[0], document)]
    elif _is_select_and_ultimate(tables) or kinds == ["select"]:
        frames = _by_duration(tables, notes)
    elif set(kinds) == {"ages"} and _follow_on(tables):
        frames = [_by_age(tables, document)]
    else:
        # They are neither select and ultimate nor consecutive ages, so this asks for one.
        chosen_table(descriptions, None)
    frame = pd.concat(frames if wanted is None else [frames[wanted]], ignore_index=True)
    if _is_scale(document):
        frame = _as_scale(frame, document)
    if "qx" in frame and not frame["qx"].between(0, 1).all():
        raise DataError(
            f"Unsupported layout: values from {frame['qx'].min():g} to {frame['qx'].max():g}, "
            "which are not probabilities of death."
        )
    for name in frame.columns.intersection(["age", "year", "cohort", "duration"]):
        frame[name] = whole_if_possible(frame[name].to_numpy(float))
    if sex := sex_in(document.name + (f" {tables[0].description}" if len(tables) == 1 else "")):
        frame.insert(0, "sex", sex)
    if re.search("adb", document.content, re.IGNORECASE):
        notes.append("These are rates of accidental death, not of death from all causes.")
    return frame


def _is_scale(document: Document) -> bool:
    named = re.search(r"(?i)^(\w+ )?(projection|improvement) scale\b", document.name)
    return document.content.lower() == "projection scale" or bool(named)


def _as_scale(frame: pd.DataFrame, document: Document) -> pd.DataFrame:
    scale = frame.rename(columns={"qx": SCALE}).drop(columns="width", errors="ignore")
    if scale[SCALE].max() <= 0 < -scale[SCALE].min():
        # As in Australia's tables, whose comments say that the values are negative for a decrease.
        document.notes.append(
            "The file gives falls as negative numbers, so their signs were turned."
        )
        scale[SCALE] = 0 - scale[SCALE]
    return scale


def _refuse_other_content(document: Document, tables: list[Table]) -> None:
    remedy = "Only yearly rates of death, survivors and improvement scales are read."
    if not (_is_scale(document) or re.search(_MORTALITY, document.content, re.IGNORECASE)):
        raise DataError(f"Unsupported layout: a table of {document.content!r}. {remedy}")
    for table in tables:
        text = f"{document.name} {table.description}"
        other = re.search(r"(?i)trend factors" if _is_scale(document) else _OTHER_RATES, text)
        if other := other or re.search(_OTHER_DECREMENTS, document.name):
            raise DataError(f"Unsupported layout: a table of {other[0].lower()}. {remedy}")
        if table.values.empty:
            raise DataError(f"The table {table.description!r} has no values. Download it again.")
        if _kind(table) is None:
            raise DataError(
                f"Unsupported layout: a table by {' and '.join(table.axes) or 'no axis'}. Tables "
                "by age, by age and duration, and by age and calendar year are read."
            )


def _kind(table: Table) -> str | None:
    if table.axes == ["age"]:
        return "ages"
    if sorted(table.axes) == ["age", "year"] and table.values["column"].min() > 1500:
        return "years"
    # One published table spells it "duation".
    if len(table.axes) == 2 and table.axes[0] == "age" and table.durations:
        return "select" if SequenceMatcher(a="duration", b=table.axes[1]).ratio() > 0.9 else None
    return None


def _follow_on(tables: list[Table]) -> bool:
    return all(a.values["row"].max() < b.values["row"].min() for a, b in pairwise(tables))


def _is_select_and_ultimate(tables: list[Table]) -> bool:
    *select, last = tables
    if not select or any(_kind(table) != "select" for table in select) or not _follow_on(select):
        return False
    beyond = _kind(last) == "select" and set(last.durations) == {max(select[0].durations) + 1}
    return beyond or _kind(last) == "ages"


def _by_year(table: Table, document: Document) -> pd.DataFrame:
    born = re.search(r"(?i)generation table|cohort|year of birth", document.name)
    if born:
        document.notes.append("The table is by generation, so its years are in 'cohort'.")
    names = {"row": "age", "column": "cohort" if born else "year", "value": "qx"}
    return table.values.sort_values(["column", "row"]).rename(columns=names)


def _by_age(tables: list[Table], document: Document) -> pd.DataFrame:
    values = pd.concat([table.values for table in tables])
    age, value = values["row"].to_numpy(), values["value"].to_numpy()
    survivors = value.max() > 1 and document.content.lower() == "life table"
    frame = pd.DataFrame({"age": age, "lx" if survivors else "qx": value})
    steps = np.diff(age)
    if (steps == 1).all():
        return frame
    if survivors or list(age[:3]) == [0, 1, 5]:
        frame["width"] = np.append(steps, np.inf if not survivors and value[-1] == 1 else steps[-1])
        document.notes.append("The table is abridged: each row spans the ages up to the next.")
    else:
        frame["width"] = 1.0
        document.notes.append("The table skips ages; its rates were taken to be for one year each.")
    return frame


def _by_duration(tables: list[Table], notes: list[str]) -> list[pd.DataFrame]:
    """Turn issue ages into attained ages; the ultimate rates get the duration after the last."""
    first, last = min(tables[0].durations), max(tables[0].durations)
    frames = []
    for table in tables:
        row, rate = table.values["row"], table.values["value"]
        if table is tables[-1] and len(tables) > 1:
            duration = last + 1
            age = row + (duration - first) * _is_by_issue_age(table, tables[0])
        else:
            duration = table.values["column"].fillna(first)
            # The United Kingdom's 92 series prints q[x-t]+t, against the attained age x.
            age = row if "[x-t]" in table.description else row + duration - first
            if (np.diff(row.unique()) > 1).any():
                notes.append("Issue ages come in groups, each placed at the age the file gives it.")
        frame = pd.DataFrame({"duration": duration, "age": age, "width": 1.0, "qx": rate})
        frames.append(frame.sort_values(["duration", "age"]))
    ultimate = f", and {last + 1} stands for the ultimate rates" if len(tables) > 1 else ""
    notes.append(f"'age' is the attained age. Duration {first} is the year of selection{ultimate}.")
    return frames


def _is_by_issue_age(ultimate: Table, select: Table) -> bool:
    """Say whether the ultimate rates are really one more column of the select table."""
    latest = select.values[select.values["column"] == max(select.durations)]
    if len(set(select.durations)) == 1 or list(latest["row"]) != list(ultimate.values["row"]):
        return False
    # By attained age they would be the lower, since they would belong to younger lives.
    return bool(np.median(ultimate.values["value"].to_numpy() - latest["value"].to_numpy()) > 0)
