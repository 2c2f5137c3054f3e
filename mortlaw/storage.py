"""Saved fits: versioned JSON, described in the manual."""

import json
import os
from dataclasses import asdict
from pathlib import Path
from typing import Any
from uuid import uuid4

import numpy as np
import pandas as pd

from mortlaw._typing import FilePath
from mortlaw._version import __version__
from mortlaw.data.arrays import Vector
from mortlaw.data.cells import Cells
from mortlaw.errors import DataError, MortlawError
from mortlaw.estimation import Errors, Estimate, Fit, Options
from mortlaw.families import prepare

FORMAT, VERSION = "mortlaw-fit", 1
_LARGEST = 500_000_000
#: How the search ended.
_ENDING = ("settled", "iterations", "method", "df")


def write_atomically(path: FilePath, content: bytes) -> None:
    """Write a file whole or not at all."""
    target = Path(path).resolve()
    draft = target.with_name(f".{target.name[:100]}.{uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            draft.chmod(target.stat().st_mode & 0o777)
        draft.replace(target)
    except OSError as error:
        raise MortlawError(
            f"Cannot write {path}: {error.strerror}. Choose another place."
        ) from None
    finally:
        if draft.exists():
            draft.unlink()


def save(fit: Fit, path: FilePath) -> None:
    """Write a fit."""
    setup, cells, estimate = fit.setup, fit.setup.source, fit.estimate
    labels = cells.labels[cells.rows]
    document = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": __version__,
        "formula": setup.formula.text,
        "options": asdict(setup.options) | {"loss": setup.target.loss.name},
        "errors": asdict(fit.errors),
        "estimate": {
            "params": dict(zip(fit.family.names, fit.reported[0].tolist(), strict=True)),
            "theta": estimate.theta.tolist(),
            "spread": None if estimate.spread is None else estimate.spread.tolist(),
            **{name: getattr(estimate, name) for name in (*_ENDING, "notes")},
        },
        "data": {
            "columns": {name: _encode(values) for name, values in cells.columns.items()},
            "index": [_encode(labels.get_level_values(i)) for i in range(labels.nlevels)],
            "index_names": [None if name is None else str(name) for name in labels.names],
            "rows": np.argsort(np.argsort(cells.rows)).tolist(),
            "table": cells.table.tolist(),
            "keys": cells.keys,
            "exposure_type": "initial" if cells.initial else "central",
            "notes": cells.notes,
            "observed": setup.target.observed.tolist(),
        },
    }
    text = json.dumps(document, allow_nan=False, default=lambda value: value.item())
    write_atomically(path, text.encode("ascii") + b"\n")


def _encode(values: Vector | pd.Index) -> dict[str, object]:
    if isinstance(values, pd.Categorical):
        levels = _encode(values.categories)
        return {"type": "category", "levels": levels, "values": values.codes.tolist()}
    array = np.asarray(values)
    if array.dtype.kind == "f":
        numbers = [value if np.isfinite(value) else str(value) for value in array.tolist()]
        return {"type": "float", "values": numbers}
    if array.dtype.kind in "iub":
        return {"type": "bool" if array.dtype.kind == "b" else "int", "values": array.tolist()}
    if array.dtype.kind == "M":
        return {"type": "datetime", "values": array.astype(str).tolist()}
    return {"type": "object", "values": [_scalar(value) for value in array]}


def _scalar(value: object) -> object:
    if pd.isna(value) is True:
        return None
    finite = isinstance(value, float) and np.isfinite(value)
    return value if finite or isinstance(value, str | int | np.integer | np.bool_) else str(value)


def _decode(column: dict[str, Any]) -> Vector:
    if column["type"] == "category":
        return pd.Categorical.from_codes(column["values"], _decode(column["levels"]))
    types = {"float": "f8", "int": "i8", "bool": "bool", "datetime": "datetime64", "object": "O"}
    return np.array(column["values"], types[column["type"]])


def load(path: FilePath) -> Fit:
    """Read a fit."""
    try:
        if Path(path).stat().st_size > _LARGEST:
            raise DataError(f"{path} is over 500 MB, which no saved fit is.")
        document = json.loads(Path(path).read_bytes())
    except OSError as error:
        raise DataError(f"Cannot open {path}: {error.strerror}. Check the path.") from None
    except (json.JSONDecodeError, UnicodeDecodeError, RecursionError):
        document = None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise DataError(
            f"{path} is not a saved mortlaw fit, or it is cut off. For data, use read()."
        )
    if document.get("version") != VERSION:
        raise DataError(
            f"{path} has format version {document.get('version')!r}, from a newer mortlaw; this "
            f"one reads version {VERSION}. Upgrade mortlaw to open it."
        )
    try:
        return _restore(document)
    except MortlawError:
        raise
    except (KeyError, TypeError, ValueError, IndexError, AttributeError, OverflowError) as error:
        raise DataError(
            f"{path} is damaged ({type(error).__name__}: {error}). Fit and save it again."
        ) from None


def _restore(document: dict[str, Any]) -> Fit:
    data, saved = document["data"], document["estimate"]
    rows, levels = np.array(data["rows"], int), [_decode(level) for level in data["index"]]
    names = data["index_names"]
    labels = pd.Index(levels[0], name=names[0])
    if len(levels) > 1:
        labels = pd.MultiIndex.from_arrays(levels, names=names)
    columns = {name: _decode(column) for name, column in data["columns"].items()}
    if {np.shape(each) for each in (*columns.values(), data["table"], levels[0])} != {rows.shape}:
        raise ValueError("its columns differ in length")
    keys, table, notes = tuple(data["keys"]), np.array(data["table"], int), tuple(data["notes"])
    initial = data["exposure_type"] == "initial"
    cells = Cells(columns, rows, labels[np.argsort(rows)], keys, table, initial, notes)
    setup = prepare(document["formula"], cells, Options(**document["options"]))
    setup = setup.observing(np.array(data["observed"], float).reshape(setup.target.observed.shape))

    # `params` is the lasting record; `theta` only spares it a round trip, while it still agrees.
    params = np.array([saved["params"][name] for name in setup.family.names], float)
    theta = np.array(saved["theta"], float)
    if theta.shape != params.shape or not np.allclose(
        setup.family.report(theta)[0], params, 1e-9, 1e-300
    ):
        theta = setup.family.internal(params)
    if (spread := saved["spread"]) is not None:
        spread = np.array(spread, float).reshape(len(theta), -1)
    ending = {name: saved[name] for name in _ENDING}
    estimate = Estimate(theta, spread=spread, notes=tuple(saved["notes"]), **ending)
    errors = document["errors"]
    lags = None if errors["maxlags"] is None else {"maxlags": errors["maxlags"]}
    fit = Fit(setup, estimate, Errors.of(errors["cov_type"], errors["scale"], lags))
    if not np.isfinite(fit.value):
        raise ValueError("its parameters are not valid")
    return fit
