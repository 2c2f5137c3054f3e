"""Convert a file from the Society of Actuaries into one long table by attained age.

The module `xtbml` parses the file. This module decides whether its tables are rates by age, rates
by age and year, select and ultimate rates, survivors or an improvement scale. It refuses others.
"""

import re
from difflib import SequenceMatcher
from itertools import pairwise
from typing import Literal

import numpy as np
import pandas as pd

from mortlaw.data.parsing.numerals import whole_if_possible
from mortlaw.data.parsing.vocabulary import IMPROVEMENT, sex_from_title
from mortlaw.errors import DataError
from mortlaw.notes import Note
from mortlaw.readers.controls import table_choice_error, table_position
from mortlaw.readers.grids import SheetGrid, grid_from_frame
from mortlaw.readers.publishers.layout import PublisherLayout
from mortlaw.readers.publishers.xtbml import (
    SoaDocument,
    SoaTable,
    is_csv_export,
    parse_csv_export,
    parse_xml,
)

#: The content types that are mortality. ADB is accidental death benefit.
_MORTALITY_CONTENT = r"(?i)mortality|cso|cet|life table|group life|adb"
#: Words in a name or description that show other values than yearly rates of death.
_OTHER_RATES = r"(?i)\bfactors\b|\bmonthly \w+ \w+|\bincidence rates"
#: Words in a name that show another decrement than death, whatever the content type says.
_OTHER_DECREMENTS = r"(?i)remarriage|\b(?:lapse|withdrawal|turnover|recovery) (?:rate|table)s?"


def convert(
    grid: SheetGrid, wanted_table: int | str | None, decimal: str | None
) -> tuple[SheetGrid, PublisherLayout] | None:
    """Return a grid with one long table, and its layout, or None if the file is not the Society's.

    `wanted_table` and `decimal` are the user's controls `table` and `decimal`.
    """
    is_xml = grid.cells.shape == (1, 1) and grid.line(0).startswith("<")
    if is_xml:
        document = parse_xml(grid.cells[0, 0])
    elif is_csv_export(grid):
        document = parse_csv_export(grid, decimal)
    else:
        return None
    frame = _document_frame(document, wanted_table)
    layout = PublisherLayout(
        publisher="Society of Actuaries", controls={"header": 1}, notes=document.notes
    )
    return grid_from_frame(frame, grid.file_name, grid.sheet), layout


def _document_frame(document: SoaDocument, wanted_table: int | str | None) -> pd.DataFrame:
    """Return a document's values by attained age, and add any assumptions to its notes."""
    tables = document.tables
    if not tables:
        raise DataError("The file holds no table, so it may be cut off. Download it again.")
    descriptions = [table.description for table in tables]
    position = None if wanted_table is None else table_position(descriptions, wanted_table)
    # Select and ultimate tables are converted together, even if only one of them is wanted.
    if position is not None and not _are_select_and_ultimate(tables):
        tables = [tables[position]]
        position = None
    _check_content_is_supported(document, tables)

    shapes = [_shape(table) for table in tables]
    if shapes == ["by_year"]:
        frames = [_frame_by_year(tables[0], document)]
    elif shapes == ["select"] or _are_select_and_ultimate(tables):
        frames = _frames_by_duration(tables, document.notes)
    elif set(shapes) == {"by_age"} and _have_successive_ages(tables):
        frames = [_frame_by_age(tables, document)]
    else:
        raise table_choice_error(descriptions)
    frame = pd.concat(frames if position is None else [frames[position]], ignore_index=True)

    if _is_improvement_scale(document):
        frame = _as_improvement_scale(frame, document)
    if "qx" in frame and not frame["qx"].between(0, 1).all():
        raise DataError(
            f"Unsupported layout: values from {frame['qx'].min():g} to {frame['qx'].max():g}, "
            "which are not probabilities of death. If they are rates in another unit, save them as "
            "a plain CSV file and give the unit with per=."
        )
    for name in frame.columns.intersection(["age", "year", "cohort", "duration"]):
        frame[name] = whole_if_possible(frame[name].to_numpy(float))
    title = f"{document.name} {tables[0].description}" if len(tables) == 1 else document.name
    sex = sex_from_title(title)
    if sex:
        frame.insert(0, "sex", sex)
    if re.search("adb", document.content_type, re.IGNORECASE):
        text = "These are rates of accidental death, not of death from all causes."
        document.notes.append(Note("accidental_death_rates", text))
    if not _is_improvement_scale(document):
        document.notes += _notes_on_age_basis(f"{document.name} {tables[0].description}")
    return frame


def _notes_on_age_basis(title: str) -> list[str]:
    """Return a note if a table's title says that it is by age last or next birthday.

    A table by age nearest birthday needs none, since those lives are of that exact age on average.
    """
    for pattern, basis, direction, effect, sign in (
        (r"\bALB\b|(?i:age last birthday)", "last", "older", "high", "+"),
        (r"\bAXB\b|(?i:age next birthday)", "next", "younger", "low", "-"),
    ):
        if re.search(pattern, title):
            text = (
                f"The table is by age {basis} birthday, so its rate at age x is for lives that "
                f"start the year half a year {direction} than x on average. If your ages are on "
                "that basis too, nothing needs to be done. With exact ages or dates of birth, its "
                f"rates and expected deaths are too {effect}, by about 4% to 5% at adult ages: use "
                "the table's version by age nearest birthday (ANB), or compare with "
                f"table.assign(age=table['age'] {sign} 0.5)."
            )
            return [Note("age_basis", text)]
    return []


def _is_improvement_scale(document: SoaDocument) -> bool:
    """Return whether a document's content type or name says that it is an improvement scale."""
    is_named_scale = re.search(r"(?i)^(\w+ )?(projection|improvement) scale\b", document.name)
    return document.content_type.lower() == "projection scale" or bool(is_named_scale)


def _as_improvement_scale(frame: pd.DataFrame, document: SoaDocument) -> pd.DataFrame:
    """Return a frame with its "qx" renamed as improvements, which are positive for a fall."""
    scale = frame.rename(columns={"qx": IMPROVEMENT}).drop(columns="width", errors="ignore")
    # Australia's tables, for example, give a fall in mortality as a negative number.
    if scale[IMPROVEMENT].max() <= 0 and scale[IMPROVEMENT].min() < 0:
        text = (
            "The file has no positive value, so it was taken to give falls in mortality as "
            "negative numbers. The signs were reversed, so a positive 'improvement' is a fall."
        )
        document.notes.append(Note("improvement_signs_reversed", text))
        scale[IMPROVEMENT] = 0 - scale[IMPROVEMENT]  # Negation would turn 0.0 into -0.0.
    return scale


def _check_content_is_supported(document: SoaDocument, tables: list[SoaTable]) -> None:
    """Raise a `DataError` unless the tables hold mortality or improvements, on supported axes."""
    supported = "Only yearly rates of death, survivors and improvement scales can be read."
    is_scale = _is_improvement_scale(document)
    if not (is_scale or re.search(_MORTALITY_CONTENT, document.content_type)):
        raise DataError(f"Unsupported layout: a table of {document.content_type!r}. {supported}")
    unsupported_words = r"(?i)trend factors" if is_scale else _OTHER_RATES
    for table in tables:
        other_rates = re.search(unsupported_words, f"{document.name} {table.description}")
        other_content = other_rates or re.search(_OTHER_DECREMENTS, document.name)
        if other_content:
            raise DataError(
                f"Unsupported layout: a table of {other_content[0].lower()}. {supported}"
            )
        if table.values.empty:
            raise DataError(f"The table {table.description!r} has no values. Download it again.")
        if _shape(table) is None:
            raise DataError(
                f"Unsupported layout: a table by {' and '.join(table.axes) or 'no axis'}. Only "
                "tables by age, by age and duration, or by age and calendar year can be read."
            )


def _shape(table: SoaTable) -> Literal["by_age", "by_year", "select"] | None:
    """Return whether a table is by age, by age and year, or by age and duration; else None."""
    if table.axes == ["age"]:
        return "by_age"
    if sorted(table.axes) == ["age", "year"] and table.values["column"].min() > 1500:
        return "by_year"
    if len(table.axes) == 2 and table.axes[0] == "age" and table.column_limits:
        # The match is approximate because one published table spells it "duation".
        is_duration = SequenceMatcher(a="duration", b=table.axes[1]).ratio() > 0.9
        return "select" if is_duration else None
    return None


def _have_successive_ages(tables: list[SoaTable]) -> bool:
    """Return whether each table starts at a higher age than the one before it ends."""
    return all(
        earlier.values["row"].max() < later.values["row"].min()
        for earlier, later in pairwise(tables)
    )


def _are_select_and_ultimate(tables: list[SoaTable]) -> bool:
    """Return whether the tables are select tables for successive ages, then an ultimate table.

    The ultimate table is by age alone, or has only the duration after the select period.
    """
    *select_tables, last = tables
    if not select_tables or any(_shape(table) != "select" for table in select_tables):
        return False
    if not _have_successive_ages(select_tables):
        return False
    if _shape(last) == "select":
        return set(last.column_limits) == {max(select_tables[0].column_limits) + 1}
    return _shape(last) == "by_age"


def _frame_by_year(table: SoaTable, document: SoaDocument) -> pd.DataFrame:
    """Return the rates of a table by age and calendar year, or by age and year of birth."""
    is_by_cohort = re.search(r"(?i)generation table|cohort|year of birth", document.name)
    if is_by_cohort:
        text = (
            "This is a generation table, so its years are years of birth. Their column is 'cohort'."
        )
        document.notes.append(Note("years_read_as_cohorts", text))
    names = {"row": "age", "column": "cohort" if is_by_cohort else "year", "value": "qx"}
    return table.values.sort_values(["column", "row"]).rename(columns=names)


def _frame_by_age(tables: list[SoaTable], document: SoaDocument) -> pd.DataFrame:
    """Return the rates or survivors of tables for successive ages, with widths if ages skip."""
    values = pd.concat([table.values for table in tables])
    age = values["row"].to_numpy()
    value = values["value"].to_numpy()
    are_survivors = value.max() > 1 and document.content_type.lower() == "life table"
    frame = pd.DataFrame({"age": age, "lx" if are_survivors else "qx": value})
    steps = np.diff(age)
    if (steps == 1).all():
        return frame
    if are_survivors or list(age[:3]) == [0, 1, 5]:
        ends_with_open_group = not are_survivors and value[-1] == 1
        frame["width"] = np.append(steps, np.inf if ends_with_open_group else steps[-1])
        text = "The table was read as abridged: each row covers the ages up to the next row's age."
        document.notes.append(Note("table_read_as_abridged", text))
    else:
        frame["width"] = 1.0
        text = (
            "The table skips some ages. Each rate was read as a one-year rate at its own age, so "
            "the ages in between have no rate."
        )
        document.notes.append(Note("table_skips_ages", text))
    return frame


def _frames_by_duration(tables: list[SoaTable], notes: list[str]) -> list[pd.DataFrame]:
    """Return a frame by duration and attained age for each select or ultimate table.

    If there are several tables, the last is the ultimate one. Its rates get the duration that
    follows the select period.
    """
    first_duration = min(tables[0].column_limits)
    ultimate_duration = max(tables[0].column_limits) + 1
    has_ultimate = len(tables) > 1
    frames = []
    for table in tables:
        age = table.values["row"]
        if has_ultimate and table is tables[-1]:
            duration = ultimate_duration
            if _ultimate_is_by_issue_age(table, tables[0]):
                age = age + (duration - first_duration)
        else:
            duration = table.values["column"].fillna(first_duration)
            if (np.diff(age.unique()) > 1).any():
                text = (
                    "The file gives select rates for groups of issue ages. The rates of each group "
                    "were placed at the one age that the file gives for it."
                )
                notes.append(Note("issue_ages_grouped", text))
            # The United Kingdom's 92 series gives q[x-t]+t, whose x is already the attained age.
            if "[x-t]" not in table.description:
                age = age + duration - first_duration
        columns = {"duration": duration, "age": age, "width": 1.0, "qx": table.values["value"]}
        frames.append(pd.DataFrame(columns).sort_values(["duration", "age"]))

    text = f"'age' is the attained age. Duration {first_duration} is the first year after selection"
    if has_ultimate:
        text += f", and duration {ultimate_duration} holds the ultimate rates"
    notes.append(Note("attained_age_computed", f"{text}."))
    return frames


def _ultimate_is_by_issue_age(ultimate: SoaTable, select: SoaTable) -> bool:
    """Return whether the ultimate rates are listed by age at issue, not by attained age."""
    last_select = select.values[select.values["column"] == max(select.column_limits)]
    has_same_ages = list(last_select["row"]) == list(ultimate.values["row"])
    if len(set(select.column_limits)) == 1 or not has_same_ages:
        return False
    # By attained age, the ultimate rate in a row would be for younger lives, and so be the lower.
    differences = ultimate.values["value"].to_numpy() - last_select["value"].to_numpy()
    return bool(np.median(differences) > 0)
