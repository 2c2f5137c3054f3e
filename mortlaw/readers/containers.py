"""Open a local file, unpack it, and have a library read whatever is not text."""

import bz2
import gzip
import io
import lzma
import re
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mortlaw.errors import DataError, listing, suggestion
from mortlaw.readers.controls import File, listed
from mortlaw.readers.grids import Grid, frame_grid, padded

MAX_BYTES = 500_000_000

_PACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh9": bz2, b"\xfd7zXZ": lzma}
_ZIP, _XLS = b"PK\3\4", b"\xd0\xcf\x11\xe0"
_WORKBOOK_MEMBERS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_STATA = rb"<stata_dta>|[\x69-\x73][\x01\x02]\x01\x00"
_R = rb"RD[XA][23]\n|X\n\0\0\0[\2\3]"


@contextmanager
def _library(kind: str, module: str = "", extra: str = "") -> Iterator[None]:
    """Name the extra that a format needs, and whatever its library finds wrong with a file."""
    if module and not find_spec(module):
        raise DataError(f"A {kind} is read with {module}: pip install 'mortlaw[{extra}]'.")
    try:
        yield
    except (DataError, MemoryError):
        raise
    except Exception as error:  # Each library has many errors of its own.
        raise DataError(
            f"The {kind} is damaged or cut off, or has a password ({error}). Save it again."
        ) from error


def contents_of(file: File) -> Iterator[tuple[str, bytes]]:
    """Yield the name and the unpacked bytes of a file, or of each member of an archive."""
    path = Path(file).expanduser()
    try:
        if not path.is_file():
            if re.match(r"(?i)(https?|ftp|s3):", str(path)):
                raise DataError("Only local files are read. Download it first.")
            what = "This is a folder" if path.is_dir() else "There is no such file"
            raise DataError(f"{what}. Check the path, which leads to {path.absolute()}.")
        _refuse_size(path.stat().st_size)
        content = _unpacked(path.read_bytes(), MAX_BYTES)
    except OSError as error:
        raise DataError(f"The file cannot be opened: {error.strerror}.") from error
    if not (members := _members(content)):
        if file.member is not None:
            raise DataError("member= applies to .zip archives, and this file is none.")
        yield path.name, content
        return
    room = MAX_BYTES
    with _library("archive"), zipfile.ZipFile(io.BytesIO(content)) as archive:
        for name in _chosen(members, file.member, "member"):
            room -= len(member := _unpacked(archive.read(name), room))
            yield f"{path.name}/{name}", member


def _refuse_size(size: int, room: int | None = None) -> None:
    if size > (MAX_BYTES if room is None else room):
        raise DataError(
            f"The file holds at least {size / 1e6:,.0f} MB, over the limit of "
            f"{MAX_BYTES / 1e6:,.0f} MB. Split it, or sum its rows by age first."
        )


def _unpacked(content: bytes, room: int) -> bytes:
    for signature, packer in _PACKERS.items():
        if content.startswith(signature):
            unpacked = io.BytesIO()
            with _library("compressed file"), packer.open(io.BytesIO(content)) as stream:
                while unpacked.write(stream.read(2**20)):
                    _refuse_size(unpacked.tell(), room)
            return unpacked.getvalue()
    return content


def _members(content: bytes) -> list[str]:
    """List the files in an archive; a workbook, which is one too, has none."""
    if not content.startswith(_ZIP):
        return []
    with _library("workbook or archive"), zipfile.ZipFile(io.BytesIO(content)) as archive:
        _refuse_size(sum(member.file_size for member in archive.infolist()))
        names = [name for name in archive.namelist() if not re.search(r"/$|__MACOSX", name)]
    return [] if _WORKBOOK_MEMBERS & set(names) else names


def _chosen(names: list[str], wanted: Any, kind: str) -> list[str]:
    """Pick sheets or members by name or by position; by default, all."""
    chosen = []
    for name in listed(wanted):
        if str(name) in names:
            chosen.append(str(name))
        elif str(name).isdigit() and int(name) < len(names):
            chosen.append(names[int(name)])
        else:
            raise DataError(f"There is no {kind} {name!r}. {suggestion(name, names)}")
    return chosen or names


def binary_grids(content: bytes, name: str, file: File, notes: list[str]) -> list[Grid] | None:
    """Return the sheets of a workbook or the objects of a data file; None for text."""
    if content.startswith(b"%PDF"):
        raise DataError("The file is a PDF. Copy its table into a spreadsheet.")
    if _members(content):
        raise DataError("This is an archive within an archive. Unpack the outer one.")
    if content.startswith((_ZIP, _XLS)):
        return _workbook(content, name, file, notes)
    if re.match(_R, content):
        frames = dict(_r_tables(_r_object(content), "", notes))
        return [
            frame_grid(frames[key], name, key) for key in _chosen([*frames], file.sheet, "sheet")
        ]
    if file.sheet is not None:
        raise DataError("sheet= applies to workbooks and R files, and this file is neither.")
    if content.startswith(b"PAR1"):
        with _library("Parquet file", "pyarrow", "parquet"):
            from pyarrow.parquet import ParquetFile

            parquet = ParquetFile(io.BytesIO(content))
            _refuse_size(8 * parquet.metadata.num_rows * parquet.metadata.num_columns)
            return [frame_grid(parquet.read().to_pandas(), name)]
    if re.match(_STATA, content):
        with _library("Stata file"):
            return [frame_grid(pd.read_stata(io.BytesIO(content)), name)]
    return None


def _workbook(content: bytes, name: str, file: File, notes: list[str]) -> list[Grid]:
    from python_calamine import CalamineWorkbook, SheetVisibleEnum

    with _library("workbook"):
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        hidden = [s.name for s in book.sheets_metadata if s.visible != SheetVisibleEnum.Visible]
        sheets = _chosen(book.sheet_names, file.sheet, "sheet")
        if file.sheet is None and hidden:
            notes.append(f"Passed over hidden sheets: {listing(map(repr, hidden))}.")
            sheets = [sheet for sheet in sheets if sheet not in hidden]
        rows = (book.get_sheet_by_name(sheet).to_python(skip_empty_area=False) for sheet in sheets)
        return [Grid(padded(each), name, sheet) for each, sheet in zip(rows, sheets, strict=True)]


def _r_object(content: bytes) -> Any:
    with _library("file of R", "rdata", "r"), warnings.catch_warnings():
        from rdata import conversion, parser

        # A class such as a tibble is a plain data frame or list underneath, which is all we need.
        warnings.filterwarnings("ignore", "Missing constructor for R class|Unknown file type")
        dates = {
            "Date": lambda days, _: pd.to_datetime(days, unit="D"),
            "POSIXct": lambda seconds, _: pd.to_datetime(seconds, unit="s"),
        }
        classes: Any = {**conversion.DEFAULT_CLASS_MAP, **dates}
        return conversion.convert(parser.parse_data(content), classes, default_encoding="utf-8")


def _r_tables(value: Any, name: str, notes: list[str]) -> Iterator[tuple[str, pd.DataFrame]]:
    """Yield the data frames and labelled matrices in an R object, under names such as "x$Dxt"."""
    if isinstance(value, pd.DataFrame):
        yield name, value
    elif isinstance(value, Mapping):
        for key, item in value.items():
            yield from _r_tables(item, f"{name}${key}".lstrip("$"), notes)
    elif len(getattr(value, "coords", ())) == 2 == value.ndim:
        yield name, value.to_pandas().rename_axis(index="", columns=None).reset_index()
    elif name.endswith("type") and list(np.ravel(value)) == ["initial"]:
        notes.append("These exposures are initial ones: fit them with exposure_type='initial'.")
