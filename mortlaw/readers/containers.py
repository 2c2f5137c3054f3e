"""Open a local file, unpack it, and read the binary formats: workbooks, R, Stata and Parquet.

This is the first step of reading. A format is recognised by the first bytes of the file, never by
the extension of its name.
"""

import bz2
import gzip
import lzma
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from io import BytesIO
from pathlib import Path
from typing import Any
from zipfile import ZipFile

import numpy as np
import pandas as pd

from mortlaw._typing import Array
from mortlaw.errors import DataError, listing, suggestion
from mortlaw.notes import Note
from mortlaw.readers.controls import File, as_list
from mortlaw.readers.grids import SheetGrid, grid_from_frame

#: The largest file that is read, in bytes after unpacking.
MAX_BYTES = 500_000_000

#: The module that opens each compressed format, by the first bytes of the file.
_DECOMPRESSORS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
#: The first bytes of a zip archive, which includes .xlsx, .xlsb and .ods workbooks.
_ZIP_SIGNATURE = b"PK\3\4"
#: The first bytes of an .xls workbook.
_XLS_SIGNATURE = b"\xd0\xcf\x11\xe0"
#: A pattern for the first bytes of a Stata file, in its current and its older formats.
_STATA_SIGNATURE = rb"<stata_dta>|[\x69-\x73][\x01\x02]\x01\x00"
#: A pattern for the first bytes of R's .rda and .rds files, after decompression.
_R_SIGNATURE = rb"RD[XA][23]\n|X\n\0\0\0[\x02\x03]"
#: The number of seconds in a day.
_DAY_SECONDS = 86_400
#: The start of 31 December 9999, in seconds since 1970.
_LAST_SECOND = 253_402_214_400
#: A time in 2255, near the last that pandas can convert between time zones.
_LAST_ZONED_SECOND = 9e9
#: A zip archive that has one of these members is a workbook.
_WORKBOOK_MEMBERS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
#: The members of an archive that cannot hold a table: folders, hidden files, documents and images.
_IGNORED_MEMBERS = r"(?i)/$|(^|/)(\.|__MACOSX)|\.(pdf|docx?|html?|png|jpe?g)$"


@contextmanager
def _reading_format(format_name: str, package: str = "pandas") -> Iterator[None]:
    """Check that the package for a format is installed, and turn its errors into `DataError`."""
    if not find_spec(package):
        raise DataError(
            f"Reading this {format_name} needs the package {package}, which is not installed. "
            f"Run: pip install {package}"
        )
    try:
        yield
    except (DataError, MemoryError):
        raise
    except Exception as error:  # Each library has many error classes of its own.
        raise DataError(
            f"The {format_name} is damaged or cut off, or has a password: {error!r}. "
            "Download it again, or save it as plain .xlsx or CSV."
        ) from error


def file_contents(file: File) -> Iterator[tuple[str, bytes]]:
    """Yield the name and the unpacked bytes of a file, or of each chosen member of an archive."""
    path = Path(file).expanduser()
    content = _read_bytes(path)
    member_names = _select(_archive_members(content), file.member, "member")
    if not member_names:
        yield path.name, content
    total_size = 0
    for name in member_names:
        with _reading_format("archive"), ZipFile(BytesIO(content)) as archive:
            member = _decompress(archive.read(name))
        total_size += len(member)
        _check_size(total_size)
        yield f"{path.name}/{name}", member


def _read_bytes(path: Path) -> bytes:
    """Return the content of a local file, decompressed if need be."""
    if re.match(r"(?i)(https?|ftp|s3):", str(path)):
        raise DataError("Only local files can be read. Download the file, and pass its path.")
    try:
        if not path.is_file():
            problem = "This is a folder, not a file" if path.is_dir() else "There is no such file"
            raise DataError(f"{problem}. Check the path, which leads to {path.absolute()}.")
        _check_size(path.stat().st_size)
        return _decompress(path.read_bytes())
    except OSError as error:
        raise DataError(
            f"The file cannot be opened: {error.strerror}. Check that you may read it, and that "
            "no other program has locked it."
        ) from error


def _check_size(size: int) -> None:
    """Raise a `DataError` if a size in bytes is over `MAX_BYTES`."""
    if size > MAX_BYTES:
        raise DataError(
            f"The file holds at least {size / 1e6:,.0f} MB, over the limit of "
            f"{MAX_BYTES / 1e6:,.0f} MB. Split it, or sum its rows by age first."
        )


def _decompress(content: bytes) -> bytes:
    """Return the content of a gzip, bzip2 or xz file. Any other content is returned unchanged."""
    for signature, module in _DECOMPRESSORS.items():
        if content.startswith(signature):
            with _reading_format("compressed file"), module.open(BytesIO(content)) as stream:
                # The size is checked after each megabyte, since a small file can expand hugely.
                unpacked = BytesIO()
                while unpacked.write(stream.read(2**20)):
                    _check_size(unpacked.tell())
                return unpacked.getvalue()
    return content


def _archive_members(content: bytes) -> list[str]:
    """Return the names of the data files in a zip archive; none for a workbook or another file."""
    if not content.startswith(_ZIP_SIGNATURE):
        return []
    with _reading_format("workbook or archive"), ZipFile(BytesIO(content)) as archive:
        _check_size(sum(member.file_size for member in archive.infolist()))
        names = [name for name in archive.namelist() if not re.search(_IGNORED_MEMBERS, name)]
    return [] if _WORKBOOK_MEMBERS & set(names) else names


def _select(names: list[str], wanted: Any, noun: str) -> list[str]:
    """Return the `names` that `wanted` selects by name or by position from 0; all if it is None.

    `noun`, such as "sheet", is used in the error for an unknown name.
    """
    lookup = {str(position): name for position, name in enumerate(names)}
    lookup |= {name: name for name in names}  # A sheet named "1" comes before position 1.
    selected = []
    for key in as_list(wanted):
        if str(key) not in lookup:
            raise DataError(f"The file has no {noun} {key!r}. {suggestion(key, names)}")
        selected.append(lookup[str(key)])
    return selected or names


def binary_grids(content: bytes, name: str, file: File, notes: list[str]) -> list[SheetGrid] | None:
    """Return a grid for each sheet or data frame of a binary file, or None if the file is text."""
    if content.startswith(b"%PDF") or _archive_members(content):
        raise DataError(
            "The file is a PDF, or an archive within an archive, and neither can be read. "
            "Save its table as a CSV or .xlsx file."
        )
    if content.startswith((_ZIP_SIGNATURE, _XLS_SIGNATURE)):
        return list(_workbook_grids(content, name, file, notes))
    if re.match(_R_SIGNATURE, content):
        frames = dict(_r_frames(_parse_r_file(content, notes), "", notes))
        object_names = _select(list(frames), file.sheet, "object")
        return [grid_from_frame(frames[key], name, sheet=key) for key in object_names]
    if file.sheet is not None:
        raise DataError(
            "sheet= applies to workbooks and R data files, and this file is neither. Remove it."
        )
    if content.startswith(b"PAR1"):
        with _reading_format("Parquet file", "pyarrow"):
            from pyarrow.parquet import ParquetFile

            parquet = ParquetFile(BytesIO(content))
            _check_size(8 * parquet.metadata.num_rows * parquet.metadata.num_columns)
            return [grid_from_frame(parquet.read().to_pandas(), name)]
    if re.match(_STATA_SIGNATURE, content):
        with _reading_format("Stata file"):
            return [grid_from_frame(pd.read_stata(BytesIO(content)), name)]
    return None


def _workbook_grids(content: bytes, name: str, file: File, notes: list[str]) -> Iterator[SheetGrid]:
    """Yield a grid for each sheet that `file.sheet` selects; by default, each visible sheet."""
    from python_calamine import CalamineWorkbook, SheetVisibleEnum

    with _reading_format("workbook"):
        book = CalamineWorkbook.from_filelike(BytesIO(content))
        hidden = []
        if file.sheet is None:
            sheets = book.sheets_metadata
            hidden = [sheet.name for sheet in sheets if sheet.visible != SheetVisibleEnum.Visible]
        if hidden:
            text = (
                f"Hidden sheets were not read: {listing(map(repr, hidden))}. "
                "To read one, name it with sheet=."
            )
            notes.append(Note("hidden_sheets_skipped", text))
        available = [sheet for sheet in book.sheet_names if sheet not in hidden]
        for sheet in _select(available, file.sheet, "sheet"):
            rows = book.get_sheet_by_name(sheet).to_python(skip_empty_area=False)
            yield SheetGrid(
                np.array(rows or [[""]], object), file_name=name, sheet=sheet, content=content
            )


def _parse_r_file(content: bytes, notes: list[str]) -> Any:
    """Return the object in an .rds file, or a dict of the objects in an .rda file."""
    with _reading_format("R data file", "rdata"), warnings.catch_warnings():
        from rdata import conversion, parser

        # An R class such as a tibble is a data frame or a list underneath, which is enough here.
        warnings.filterwarnings("ignore", "Missing constructor for R class|Unknown file type")
        classes: Any = dict(conversion.DEFAULT_CLASS_MAP)
        classes["Date"] = lambda days, _: _r_times(np.asarray(days, float) * _DAY_SECONDS)
        classes["POSIXct"] = lambda seconds, attrs: _r_local_times(seconds, attrs, notes)
        return conversion.convert(parser.parse_data(content), classes, default_encoding="utf-8")


def _r_times(seconds: Array) -> pd.DatetimeIndex:
    """Return seconds since 1970 as times. R's infinite date becomes the last day of 9999."""
    seconds = np.minimum(np.ma.filled(seconds, np.nan), _LAST_SECOND)
    is_known = np.isfinite(seconds)
    times = np.floor(np.where(is_known, seconds, 0)).astype(np.int64).astype("M8[s]")
    return pd.DatetimeIndex(np.where(is_known, times, np.datetime64("NaT", "s")))


def _r_local_times(seconds: Any, attrs: Mapping[str, Any], notes: list[str]) -> pd.DatetimeIndex:
    """Return R's POSIXct as the times that a clock showed in its time zone.

    R saves no zone for a computer's own. If all the times are then within two hours of one time of
    day, they are taken for that computer's midnights. Otherwise they are read in UTC.
    """
    seconds = np.ma.filled(np.ma.asarray(seconds, float), np.nan)
    zone = str(next(iter(np.ravel(attrs.get("tzone", ""))), "") or "")
    if zone:
        with suppress(LookupError, ValueError):  # This computer does not know the zone.
            # A placeholder such as 9999-12-31 is beyond the times that can be converted.
            is_far = seconds > _LAST_ZONED_SECOND
            times = _r_times(np.where(is_far, np.nan, seconds)).tz_localize("UTC")
            return times.tz_convert(zone).tz_localize(None).where(~is_far, _r_times(seconds))
    # Midnight is from 13 hours before UTC's, in New Zealand, to 10 hours after it, in Hawaii.
    days, shifted_time = np.divmod(seconds + 13.5 * 3600, _DAY_SECONDS)
    shifted_time = shifted_time[np.isfinite(shifted_time)]
    if (shifted_time == 13.5 * 3600).all():
        return _r_times(seconds)
    are_midnights = np.ptp(shifted_time) <= 2 * 3600
    text = (
        "The file has times with no known time zone, so they were read "
        f"{'as local midnights' if are_midnights else 'in UTC'}, and a date may be a day out. To "
        "be sure of the dates, convert them in R with as.Date(format(x))."
    )
    notes.append(Note("time_zone_unknown", text))
    return _r_times(days * _DAY_SECONDS if are_midnights else seconds)


def _r_frames(value: Any, name: str, notes: list[str]) -> Iterator[tuple[str, pd.DataFrame]]:
    """Yield the data frames and labelled matrices in an R object, with names such as "x$Dxt"."""
    if isinstance(value, pd.DataFrame):
        yield name, value
    elif isinstance(value, Mapping):
        for key, item in value.items():
            yield from _r_frames(item, f"{name}${key}".lstrip("$"), notes)
    elif len(getattr(value, "coords", ())) == 2:  # A matrix with row and column names.
        yield name, value.to_pandas().rename_axis(index="").reset_index()
    elif name.endswith("type") and list(np.ravel(value)) == ["initial"]:  # As in StMoMo's data.
        text = (
            "The file says that these are initial exposures, not person-years. "
            "Pass exposure_type='initial' when you fit them."
        )
        notes.append(Note("initial_exposures_in_file", text))
