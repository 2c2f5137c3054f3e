"""Save a fit as a versioned JSON file, and open it again without refitting.

This file reads and writes the bytes, and turns any failure into an error for the user.
`document.py` defines what the file holds; the manual describes the format.
"""

import json
import os
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any
from uuid import uuid4

from mortlaw._typing import FilePath
from mortlaw.errors import DataError, MortlawError
from mortlaw.estimation.fit import Fit
from mortlaw.storage import version_1
from mortlaw.storage.document import FORMAT, VERSION, decode_fit, encode_fit

#: The size of the largest file that is opened.
_MOST_BYTES = 500_000_000
#: The most JSON lists and objects in a file. Each takes far more memory than its text does.
_MOST_CONTAINERS = 3_000_000
#: What decoding raises when a key is missing, or a value has the wrong type or shape.
_DECODING_ERRORS = (
    LookupError,
    TypeError,
    ValueError,
    AttributeError,
    ArithmeticError,
    RecursionError,
)


def write_atomically(path: FilePath, content: bytes) -> None:
    """Write a file through a temporary one, so that a failure leaves any old file as it was."""
    target = Path(path).resolve()
    temporary = target.with_name(f".{target.name[:100]}.{uuid4().hex}.tmp")
    try:
        with temporary.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            temporary.chmod(target.stat().st_mode & 0o777)
        temporary.replace(target)
    except OSError as error:
        raise MortlawError(
            f"Cannot write {path}: {error.strerror}. Nothing was saved. Choose another path."
        ) from None
    finally:
        if temporary.exists():
            temporary.unlink()


def save(fit: Fit, path: FilePath) -> None:
    """Write a fit to a JSON file."""
    # The default turns NumPy's scalars into Python's.
    text = json.dumps(encode_fit(fit), allow_nan=False, default=lambda value: value.item())
    write_atomically(path, text.encode("ascii") + b"\n")


def load(path: FilePath) -> Fit:
    """Return the fit in a file that this release or an earlier one saved."""
    try:
        document = _read_document(path)
        is_version_1 = document["version"] == 1
        if is_version_1:
            version_1.upgrade(document)
        fit = decode_fit(document)
    except MortlawError:
        raise
    except MemoryError:
        raise DataError(
            f"{path} does not fit in memory, so it cannot be opened. Free some memory, and try "
            "again."
        ) from None
    except _DECODING_ERRORS as error:
        cause = f"{type(error).__name__}: {str(error)[:200]}"
        raise DataError(
            f"{path} is damaged, so it cannot be opened ({cause}). Fit the model and save it again."
        ) from None
    if is_version_1 and fit.estimate.met_stopping_rule and not fit.converged:
        notes = (version_1.STOPPED_SHORT, *fit.estimate.notes)
        return replace(fit, estimate=replace(fit.estimate, notes=notes))
    return fit


def _read_document(path: FilePath) -> dict[str, Any]:
    """Return the parsed JSON of a file, after checking its size, format and version."""
    try:
        if Path(path).stat().st_size > _MOST_BYTES:
            raise DataError(
                f"{path} is over 500 MB, which is the most that load() opens. If it is a saved "
                "fit, fit the model again from its data."
            )
        content = Path(path).read_bytes()
    except OSError as error:
        raise DataError(f"Cannot open {path}: {error.strerror}. Check the path.") from None

    document = None
    if content.count(b"[") + content.count(b"{") <= _MOST_CONTAINERS:
        with suppress(ValueError, RecursionError):
            document = json.loads(content)
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise DataError(
            f"{path} is not a saved mortlaw fit, or it is incomplete. To open a file of data, "
            "use mortlaw.read()."
        )
    if document.get("version") not in range(1, VERSION + 1):
        raise DataError(
            f"{path} has format version {document.get('version')!r}, so a newer mortlaw saved it. "
            f"This release reads versions up to {VERSION}. Upgrade mortlaw to open it."
        )
    return document
