"""Open a local file, unpack it, and have a library read whatever is not text."""

import bz2
import gzip
import lzma
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib.util import find_spec
from io import BytesIO
from pathlib import Path
from typing import Any
from zipfile import ZipFile

import numpy as np
import pandas as pd

from mortlaw.errors import DataError, listing, suggestion
from mortlaw.readers.controls import File, listed
from mortlaw.readers.grids import Grid, frame_grid

MAX_BYTES = 500_000_000

_PACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
_ZIP, _XLS = b"PK\3\4", b"\xd0\xcf\x11\xe0"
_STATA, _R = rb"<stata_dta>|[\x69-\x73][\x01\x02]\x01\x00", rb"RD[XA][23]\n|X\n\0\0\0[\x02\x03]"
_NO_TABLE = r"(?i)/$|(^|/)(\.|__MACOSX)|\.(pdf|docx?|html?|png|jpe?g)$"


@contextmanager
def _library(kind: str, module: str = "pandas", extra: str = "") -> Iterator[None]:
    """Name the extra that a format needs, and whatever its library finds wrong with a file."""
    if not find_spec(module):
        raise DataError(f"A {kind} is read with {module}: pip install 'mortlaw[{extra}]'.")
    try:
        yield
    except (DataError, MemoryError):
        raise
    except Exception as error:  # Each library has many errors of its own.
        seen = f"The {kind} is damaged or cut off, or has a password: {error!r}."
        raise DataError(f"{seen} Download it again, or save it as plain .xlsx or CSV.") from error


def contents_of(file: File) -> Iterator[tuple[str, bytes]]:
    """Yield the name and the unpacked bytes of a file, or of each member of an archive."""
    if re.match(r"(?i)(https?|ftp|s3):", str(path := Path(file).expanduser())):
        raise DataError("Only local files are read. Download it first.")
    try:
        if not path.is_file():
            what = "This is a folder" if path.is_dir() else "There is no such file"
            raise DataError(f"{what}. Check the path, which leads to {path.absolute()}.")
        _refuse_size(path.stat().st_size)
        content = _unpacked(path.read_bytes())
    except OSError as error:
        raise DataError(f"The file cannot be opened: {error.strerror}.") from error
    members, used = _chosen(_members(content), file.member, "member"), 0
    for name in members:
        with _library("archive"), ZipFile(BytesIO(content)) as archive:
            member = _unpacked(archive.read(name))
        _refuse_size(used := used + len(member))
        yield f"{path.name}/{name}", member
    if not members:
        yield path.name, content


def _refuse_size(size: int) -> None:
    if size > MAX_BYTES:
        limit = f"{size / 1e6:,.0f} MB, over the limit of {MAX_BYTES / 1e6:,.0f} MB"
        raise DataError(f"The file holds at least {limit}. Split it, or sum its rows by age first.")


def _unpacked(content: bytes) -> bytes:
    for packer in (_PACKERS[mark] for mark in _PACKERS if content.startswith(mark)):
        with _library("compressed file"), packer.open(BytesIO(content)) as stream:
            unpacked = BytesIO()
            while unpacked.write(stream.read(2**20)):
                _refuse_size(unpacked.tell())
            return unpacked.getvalue()
    return content


def _members(content: bytes) -> list[str]:
    """List the files in an archive; a workbook, which is one too, has none."""
    if not content.startswith(_ZIP):
        return []
    with _library("workbook or archive"), ZipFile(BytesIO(content)) as archive:
        _refuse_size(sum(member.file_size for member in archive.infolist()))
        names = [name for name in archive.namelist() if not re.search(_NO_TABLE, name)]
    return [] if {"xl/workbook.xml", "xl/workbook.bin", "content.xml"} & set(names) else names


def _chosen(names: list[str], wanted: Any, kind: str) -> list[str]:
    """Pick sheets or members by name or by position; by default, all."""
    known = {str(position): name for position, name in enumerate(names)} | {x: x for x in names}
    if unknown := [name for name in listed(wanted) if str(name) not in known]:
        raise DataError(f"There is no {kind} {unknown[0]!r}. {suggestion(unknown[0], names)}")
    return [known[str(name)] for name in listed(wanted)] or names


def binary_grids(content: bytes, name: str, file: File, notes: list[str]) -> list[Grid] | None:
    """Return the sheets of a workbook or the objects of a data file; None for text."""
    if content.startswith(b"%PDF") or _members(content):
        raise DataError("This is a PDF, or an archive in an archive. Save its table as a file.")
    if content.startswith((_ZIP, _XLS)):
        return list(_sheets(content, name, file, notes))
    if re.match(_R, content):
        frames = dict(_r_tables(_r_object(content), "", notes))
        return [frame_grid(frames[x], name, x) for x in _chosen([*frames], file.sheet, "object")]
    if file.sheet is not None:
        raise DataError("sheet= applies to workbooks and files of R, and this is neither.")
    if content.startswith(b"PAR1"):
        with _library("Parquet file", "pyarrow", "parquet"):
            from pyarrow.parquet import ParquetFile

            parquet = ParquetFile(BytesIO(content))
            _refuse_size(8 * parquet.metadata.num_rows * parquet.metadata.num_columns)
            return [frame_grid(parquet.read().to_pandas(), name)]
    if re.match(_STATA, content):
        with _library("Stata file"):
            return [frame_grid(pd.read_stata(BytesIO(content)), name)]
    return None


def _sheets(content: bytes, name: str, file: File, notes: list[str]) -> Iterator[Grid]:
    from python_calamine import CalamineWorkbook, SheetVisibleEnum

    with _library("workbook"):
        book = CalamineWorkbook.from_filelike(BytesIO(content))
        hidden = [x.name for x in book.sheets_metadata if x.visible != SheetVisibleEnum.Visible]
        if hidden := hidden if file.sheet is None else []:
            notes.append(f"Passed over hidden sheets: {listing(map(repr, hidden))}.")
        for sheet in _chosen([x for x in book.sheet_names if x not in hidden], file.sheet, "sheet"):
            rows = book.get_sheet_by_name(sheet).to_python(skip_empty_area=False)
            yield Grid(np.array(rows or [[""]], object), name, sheet)


def _r_object(content: bytes) -> Any:
    with _library("file of R", "rdata", "r"), warnings.catch_warnings():
        from rdata import conversion, parser

        # A class such as a tibble is a plain data frame or list underneath, which is all we need.
        warnings.filterwarnings("ignore", "Missing constructor for R class|Unknown file type")
        classes: Any = dict(conversion.DEFAULT_CLASS_MAP)
        classes["Date"] = lambda days, _: pd.to_datetime(days, unit="D")
        classes["POSIXct"] = lambda seconds, _: pd.to_datetime(seconds, unit="s")
        return conversion.convert(parser.parse_data(content), classes, default_encoding="utf-8")


def _r_tables(value: Any, name: str, notes: list[str]) -> Iterator[tuple[str, pd.DataFrame]]:
    """Yield the data frames and labelled matrices in an R object, under names such as "x$Dxt"."""
    if isinstance(value, pd.DataFrame):
        yield name, value
    elif isinstance(value, Mapping):
        for key, item in value.items():
            yield from _r_tables(item, f"{name}${key}".lstrip("$"), notes)
    elif len(getattr(value, "coords", ())) == 2:
        yield name, value.to_pandas().rename_axis(index="").reset_index()
    elif name.endswith("type") and list(np.ravel(value)) == ["initial"]:
        notes.append("These exposures are initial ones: fit them with exposure_type='initial'.")
