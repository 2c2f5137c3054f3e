"""Parse the two formats of the Society of Actuaries' tables: XTbML, and its CSV export.

Both give a `SoaDocument`, which holds the values as the file has them. The module `soa` then
decides what they mean.
"""

import re
from dataclasses import dataclass, field
from itertools import pairwise
from xml.etree import ElementTree
from xml.parsers import expat

import numpy as np
import pandas as pd

from mortlaw._typing import Array
from mortlaw.data.parsing.numerals import NumberFormat, decimal_mark, parse_numbers
from mortlaw.data.parsing.vocabulary import clean, squeeze
from mortlaw.errors import DataError
from mortlaw.readers.grids import SheetGrid

#: The columns of `SoaTable.values`.
_VALUE_COLUMNS = ["row", "column", "value"]


@dataclass
class SoaTable:
    """One table of values, as the file has it.

    Attributes
    ----------
    description : str
        The file's description of the table.
    axes : list of str
        The names of its axes in lower case, such as `["age", "duration"]`.
    values : DataFrame
        One row for each value. "row" is its place on the first axis, "column" its place on the
        second axis (missing if there is only one), and "value" the number.
    column_limits : tuple of int
        The lowest and the highest value that the second axis declares, if there is such an axis.
    """

    description: str
    axes: list[str]
    values: pd.DataFrame
    column_limits: tuple[int, ...] = ()


@dataclass
class SoaDocument:
    """The content of one file.

    Attributes
    ----------
    name : str
        The file's TableName.
    content_type : str
        The file's ContentType, such as "Insured Lives Mortality".
    tables : list of SoaTable
        Its tables, such as a select table followed by an ultimate one.
    notes : list of str
        What has been assumed in interpreting the tables.
    """

    name: str
    content_type: str
    tables: list[SoaTable]
    notes: list[str] = field(default_factory=list)


def parse_xml(text: str) -> SoaDocument:
    """Return the document in an XTbML text. A web page or any other XML is refused."""
    if re.match(r"(?i)\s*<(!doctype )?html", text):
        raise DataError("The file is a web page, perhaps a login page. Download the table again.")
    try:
        _check_no_entities(text.lstrip())
        root = ElementTree.fromstring(text.lstrip())
    except (expat.ExpatError, ElementTree.ParseError) as error:
        raise DataError(f"The XML is damaged or cut off ({error}). Download it again.") from None
    if root.tag.rpartition("}")[2] != "XTbML":
        raise DataError(
            f"The XML starts with <{root.tag}>, and only <XTbML> is read. Save the table as CSV."
        )
    return SoaDocument(
        name=clean(root.findtext(".//{*}TableName", "")),
        content_type=clean(root.findtext(".//{*}ContentType", "")),
        tables=[_parse_xml_table(element) for element in root.findall("{*}Table")],
    )


def _check_no_entities(text: str) -> None:
    """Raise a `DataError` if XML declares an entity, which could expand hugely or load a file."""

    def refuse_entity(name: str, *_: object) -> None:
        """Raise the error when the parser meets the declaration of an entity."""
        raise DataError(
            f"The XML declares the entity {name!r}, and entities are not read because they can be "
            "unsafe. Remove the file's DOCTYPE."
        )

    parser = expat.ParserCreate()
    parser.EntityDeclHandler = refuse_entity
    parser.Parse(text)


def _parse_xml_table(element: ElementTree.Element) -> SoaTable:
    """Return the table in one <Table> element."""
    _check_no_scaling(element.findtext("{*}MetaData/{*}ScalingFactor", "0"))
    axes = element.findall("{*}MetaData/{*}AxisDef")
    if len(axes) > 2:
        raise DataError(
            f"Unsupported layout: a table with {len(axes)} axes. Save it as a CSV file with one "
            "row for each value."
        )

    # With two axes, <Axis t=...> gives the row and <Y t=...> the column. With one, <Y> is the row.
    cells = []
    for axis in element.findall("{*}Values/{*}Axis"):
        for value in axis.iterfind(".//{*}Y"):
            if "t" in axis.attrib:
                cells.append((axis.get("t"), value.get("t"), value.text or ""))
            else:
                cells.append((value.get("t"), None, value.text or ""))
    limits = []
    if len(axes) == 2:
        limits = [axes[1].findtext(f"{{*}}{end}ScaleValue", "") for end in ("Min", "Max")]
    row_labels = pd.Index([row for row, _, _ in cells])
    return _make_table(
        description=element.findtext("{*}MetaData/{*}TableDescription", ""),
        axes=[axis.findtext("{*}AxisName", "") for axis in axes],
        cells=pd.DataFrame(cells, index=row_labels, columns=_VALUE_COLUMNS),
        limits=limits,
        style=NumberFormat(decimal="."),
    )


def is_csv_export(grid: SheetGrid) -> bool:
    """Return whether a grid starts as the CSV export does, with a table's name and identity."""
    return {"tablename", "tableidentity"} <= {squeeze(cell) for cell in grid.cells[:12, 0]}


@dataclass(frozen=True)
class _ExportSection:
    """Consecutive rows of the CSV export: its preamble, or one of its tables.

    Attributes
    ----------
    grid : SheetGrid
        The whole export.
    keys : list of str
        The first cell of every row of the grid, in lower case with only its letters and digits.
    rows : range
        The rows of this section.
    """

    grid: SheetGrid
    keys: list[str]
    rows: range

    def entry(self, key: str) -> list[str]:
        """Return the other filled cells of the first row whose key ends with `key`, if any."""
        for row in self.rows:
            if self.keys[row].endswith(key):
                return [text for text in self.grid.texts(row)[1:] if text]
        return []


def parse_csv_export(grid: SheetGrid, decimal: str | None) -> SoaDocument:
    """Return the document in the CSV export, or in a sheet with the same layout.

    `decimal` is the decimal mark that the user has stated, if any.
    """
    cells = np.where(pd.isna(grid.cells), "", grid.cells)
    keys = [squeeze(cell) for cell in cells[:, 0]]
    boundaries = [row for row, key in enumerate(keys) if key == "table"] + [len(cells)]
    tables = []
    for start, end in pairwise(boundaries):
        section = _ExportSection(grid, keys, range(start, end))
        tables.append(_parse_export_table(section, cells, decimal))
    preamble = _ExportSection(grid, keys, range(boundaries[0]))
    return SoaDocument(
        name=" ".join(preamble.entry("tablename")),
        content_type=" ".join(preamble.entry("contenttype")),
        tables=tables,
    )


def _parse_export_table(section: _ExportSection, cells: Array, decimal: str | None) -> SoaTable:
    """Return the table in one section of the export. `cells` has "" for every absent cell."""
    start, end = section.rows.start, section.rows.stop
    if "rowcolumn" not in section.keys[start:end]:
        raise DataError(
            f"The table that starts in row {start + 1} has no values, so the file seems cut off. "
            "Download it again."
        )
    header_row = section.keys.index("rowcolumn", start)
    _check_no_scaling("".join(section.entry("scalingfactor")) or "0")
    headings = section.entry("rowcolumn")
    axis_minima = section.entry("minscalevalue")
    axis_maxima = section.entry("maxscalevalue")

    column_labels: list[str | None] = list(headings)
    if len(headings) < 2:  # A single column is always headed 1, whatever duration it stands for.
        column_labels = list(axis_minima[1:]) or [None]
    records = []
    row_numbers = []
    for row in range(header_row + 1, end):
        if not section.grid.line(row):
            continue
        if any(map(clean, cells[row, len(headings) + 1 :])):
            raise DataError(
                f"Row {row + 1} has more values than its table has columns. Correct it, or "
                "download the file again."
            )
        for column, label in enumerate(column_labels, 1):
            records.append((cells[row, 0], label, cells[row, column]))
            row_numbers.append(row + 1)

    table = _make_table(
        description=" ".join(section.entry("tabledescription")),
        axes=section.entry("axisname"),
        cells=pd.DataFrame(records, index=pd.Index(row_numbers), columns=_VALUE_COLUMNS),
        limits=axis_minima[1:] + axis_maxima[1:],
        style=NumberFormat(decimal),
    )
    if axis_maxima:
        _check_table_is_complete(table, axis_maxima[0])
    return table


def _make_table(
    description: str, axes: list[str], cells: pd.DataFrame, limits: list[str], style: NumberFormat
) -> SoaTable:
    """Return a table from its texts, with the `cells` and the column `limits` made numbers."""
    decimal = decimal_mark([cells["value"]], style, [])
    values = pd.DataFrame({name: parse_numbers(cells[name], decimal, style, []) for name in cells})
    return SoaTable(
        description=clean(description),
        axes=[squeeze(axis) for axis in axes],
        # Select tables are triangular, so an empty cell is outside the table rather than missing.
        values=values.dropna(subset="value"),
        column_limits=tuple(int(limit) for limit in limits if limit.strip().isdigit()),
    )


def _check_no_scaling(factor: str) -> None:
    """Raise a `DataError` unless a table's ScalingFactor is zero, which means unscaled values."""
    if not re.fullmatch(r"0([.,]0*)?", factor.strip()):
        raise DataError(
            f"Unsupported layout: a scaling factor of {factor}. Save the rates as a plain CSV "
            "file, and give their unit with per=."
        )


def _check_table_is_complete(table: SoaTable, declared_last_age: str) -> None:
    """Raise a `DataError` if a table stops before its declared last age, and no rate reaches 1."""
    if not declared_last_age.isdigit():
        return
    last_age = table.values["row"].max()
    is_complete = last_age >= int(declared_last_age) or table.values["value"].max() == 1
    if not is_complete:
        raise DataError(
            f"The file seems cut off: a table stops at age {last_age:g}, but its MaxScaleValue is "
            f"{declared_last_age}. Download it again, or correct MaxScaleValue."
        )
