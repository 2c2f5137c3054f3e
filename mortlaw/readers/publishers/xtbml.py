"""The Society of Actuaries' tables, as XTbML or as its CSV export."""

import re
from dataclasses import dataclass, field
from xml.etree import ElementTree
from xml.parsers import expat

import numpy as np
import pandas as pd

from mortlaw.data.parsing.numerals import Style, decimal_mark, numbers_of
from mortlaw.data.parsing.vocabulary import clean, squeeze
from mortlaw.errors import DataError
from mortlaw.readers.grids import Grid


@dataclass
class Table:
    """One block of values, as the file has it.

    Attributes
    ----------
    description : str
    axes : list of str
        The names of its axes, in lower case.
    values : DataFrame
        With the columns `row`, `column` (missing where there is one axis) and `value`.
    durations : tuple of int
        The range that its second axis declares, if it has one.
    """

    description: str
    axes: list[str]
    values: pd.DataFrame
    durations: tuple[int, ...] = ()


@dataclass
class Document:
    """A file's name for itself, its type of content, and its tables."""

    name: str
    content: str
    tables: list[Table]
    notes: list[str] = field(default_factory=list)


def _refuse_entities(text: str) -> None:
    """Refuse XML that declares entities, which can swell without limit or pull in other files."""

    def declared(name: str, *_: object) -> None:
        raise DataError(f"The XML declares the entity {name!r}. Remove its DOCTYPE.")

    parser = expat.ParserCreate()
    parser.EntityDeclHandler = declared
    parser.Parse(text)


def from_xml(text: str) -> Document:
    """Parse XTbML."""
    if re.match(r"(?i)\s*<(!doctype )?html", text):
        raise DataError("The file is a web page, perhaps a login page. Download the table again.")
    try:
        _refuse_entities(text.lstrip())
        root = ElementTree.fromstring(text.lstrip())
    except (expat.ExpatError, ElementTree.ParseError) as error:
        raise DataError(f"The XML is damaged or cut off ({error}). Download it again.") from None
    if root.tag.rpartition("}")[2] != "XTbML":
        raise DataError(f"The XML starts with <{root.tag}>; only <XTbML> is read. Save it as CSV.")
    name, content = (root.findtext(f".//{{*}}{tag}", "") for tag in ("TableName", "ContentType"))
    return Document(clean(name), clean(content), [_xml_table(t) for t in root.findall("{*}Table")])


def _xml_table(table: ElementTree.Element) -> Table:
    _refuse_scaling(table.findtext("{*}MetaData/{*}ScalingFactor", "0"))
    axes = table.findall("{*}MetaData/{*}AxisDef")
    if len(axes) > 2:
        raise DataError(f"Unsupported layout: a table with {len(axes)} axes. Save it as long CSV.")
    cells = []
    for axis in table.findall("{*}Values/{*}Axis"):
        for y in axis.iterfind(".//{*}Y"):
            place = (axis.get("t"), y.get("t")) if "t" in axis.attrib else (y.get("t"), None)
            cells.append((*place, y.text or ""))
    limits = [a.findtext(f"{{*}}{end}ScaleValue", "") for a in axes[1:] for end in ("Min", "Max")]
    return _table(
        table.findtext("{*}MetaData/{*}TableDescription", ""),
        [axis.findtext("{*}AxisName", "") for axis in axes],
        pd.DataFrame(cells, pd.Index([cell[0] for cell in cells]), ["row", "column", "value"]),
        limits,
        Style(decimal="."),
    )


def is_export(grid: Grid) -> bool:
    """Say whether a grid starts as the Society's CSV export does."""
    return {"tablename", "tableidentity"} <= {squeeze(cell) for cell in grid.cells[:12, 0]}


def from_export(grid: Grid, decimal: str | None) -> Document:
    """Parse the CSV export, or a workbook of the same layout."""
    cells = np.where(pd.isna(grid.cells), "", grid.cells)
    labels = [squeeze(cell) for cell in cells[:, 0]]
    starts = [row for row, label in enumerate(labels) if label == "table"]

    def entry(key: str, rows: range) -> list[str]:
        row = next((row for row in rows if labels[row].endswith(key)), None)
        return [] if row is None else list(filter(None, grid.texts(row)[1:]))

    tables = []
    for first, end in zip(starts, [*starts[1:], len(cells)][: len(starts)], strict=True):
        rows = range(first, end)
        if "rowcolumn" not in labels[first:end]:
            raise DataError(f"The table from row {first + 1} has no values: the file is cut off.")
        top = labels.index("rowcolumn", first)
        _refuse_scaling("".join(entry("scalingfactor", rows)) or "0")
        axes, columns = entry("axisname", rows), entry("rowcolumn", rows)
        lowest, highest = entry("minscalevalue", rows), entry("maxscalevalue", rows)
        body = [row for row in range(top + 1, end) if grid.line(row)]
        if any(any(map(clean, cells[row, len(columns) + 1 :])) for row in body):
            raise DataError(f"The table from row {first + 1} has more values than columns.")
        # A single column is always headed 1, whatever duration it stands for.
        heads = columns if len(columns) > 1 else lowest[1:] or [None]  # type: ignore[list-item]
        values = pd.DataFrame(
            [(cells[r, 0], head, cells[r, j]) for r in body for j, head in enumerate(heads, 1)],
            pd.Index([row + 1 for row in body for _ in heads]),
            ["row", "column", "value"],
        )
        description = " ".join(entry("tabledescription", rows))
        tables.append(_table(description, axes, values, lowest[1:] + highest[1:], Style(decimal)))
        _refuse_cut_off(tables[-1], highest)
    preamble = range(starts[0] if starts else len(cells))
    name, content = (" ".join(entry(key, preamble)) for key in ("tablename", "contenttype"))
    return Document(name, content, tables)


def _table(
    description: str, axes: list[str], cells: pd.DataFrame, limits: list[str], style: Style
) -> Table:
    decimal = decimal_mark([cells["value"]], style, [])
    values = pd.DataFrame({name: numbers_of(cells[name], decimal, style, []) for name in cells})
    durations = tuple(int(limit) for limit in limits if limit.strip().isdigit())
    names = [squeeze(axis) for axis in axes]
    # Select tables are triangular, so an empty cell is no value rather than a missing one.
    return Table(clean(description), names, values.dropna(subset="value"), durations)


def _refuse_scaling(factor: str) -> None:
    if not re.fullmatch(r"0([.,]0*)?", factor.strip()):
        raise DataError(
            f"Unsupported layout: a scaling factor of {factor}. Save the rates as a plain CSV "
            "file, and pass per=."
        )


def _refuse_cut_off(table: Table, highest: list[str]) -> None:
    rows, values = table.values["row"], table.values["value"]
    if highest and highest[0].isdigit() and not rows.max() >= int(highest[0]) and values.max() != 1:
        raise DataError(
            f"The file seems cut off: a table stops at {rows.max():g}, and its preamble says "
            f"{highest[0]}. Download it again, or correct MaxScaleValue."
        )
