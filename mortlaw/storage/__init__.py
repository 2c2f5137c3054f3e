"""Saved fits: versioned JSON, described in the manual."""

import json
import operator
import os
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any
from uuid import uuid4

import numpy as np
import pandas as pd

from mortlaw._typing import FilePath
from mortlaw._version import __version__
from mortlaw.data.cells import Cells
from mortlaw.errors import DataError, MortlawError
from mortlaw.estimation.covariance_options import CovarianceOptions
from mortlaw.estimation.fit import Fit
from mortlaw.estimation.problem import Problem
from mortlaw.estimation.specification import Estimate, Options
from mortlaw.models import prepare
from mortlaw.storage import version_1
from mortlaw.storage.columns import decode, encode
from mortlaw.tables.actuarial.standard import Standard
from mortlaw.tables.lifetable.schedule import check_omega

FORMAT, VERSION = "mortlaw-fit", 2
#: The most bytes, and the most lists and objects, each of which takes far more memory than text.
_LARGEST, _MOST_CONTAINERS = 500_000_000, 3_000_000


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
    """Write a fit as JSON.

    Every key is written out here, so that renaming an attribute cannot change the format.
    """
    document = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": __version__,
        "formula": fit.problem.formula.text,
        "options": _encode_options(fit.problem),
        "errors": _encode_cov_options(fit.cov_options),
        "estimate": _encode_estimate(fit),
        "data": _encode_data(fit.problem),
    }
    text = json.dumps(document, allow_nan=False, default=lambda value: value.item())
    write_atomically(path, text.encode("ascii") + b"\n")


def _encode_options(problem: Problem) -> dict[str, object]:
    options, standard = problem.options, None
    if options.standard:
        columns = {name: encode(values) for name, values in options.standard.columns.items()}
        standard = {"keys": options.standard.keys, "columns": columns}
    return {
        "loss": problem.response.loss.name,
        "clip": options.clip,
        "omega": options.omega,
        "two_stage": options.two_stage,
        "tail": options.tail,
        "centred": options.centred,
        "version": options.version,
        "standard": standard,
        "by": options.by,
    }


def _encode_cov_options(options: CovarianceOptions) -> dict[str, object]:
    return {
        "cov_type": options.cov_type,
        "scale": options.scale,
        "maxlags": options.maxlags,
        "groups": options.groups,
        "use_correction": options.use_correction,
        "use_t": options.use_t,
    }


def _encode_estimate(fit: Fit) -> dict[str, object]:
    estimate = fit.estimate
    return {
        "params": dict(zip(fit.problem.names, fit.parameters.values.tolist(), strict=True)),
        "theta": estimate.theta.tolist(),
        "spread": None if estimate.normalized_cov is None else estimate.normalized_cov.tolist(),
        "settled": estimate.settled,
        "iterations": estimate.iterations,
        "method": estimate.method,
        "df": estimate.df,
        "notes": estimate.notes,
        "optimiser": estimate.optimiser,
        "smoothness": estimate.smoothness,
    }


def _encode_data(problem: Problem) -> dict[str, object]:
    cells = problem.source
    labels = cells.labels[cells.rows]
    return {
        "columns": {name: encode(values) for name, values in cells.columns.items()},
        "index": [encode(labels.get_level_values(i)) for i in range(labels.nlevels)],
        "index_names": [None if name is None else str(name) for name in labels.names],
        "rows": np.argsort(np.argsort(cells.rows)).tolist(),
        "table": cells.table.tolist(),
        "keys": cells.keys,
        "exposure_type": "initial" if cells.initial else "central",
        "notes": cells.notes,
        "lives": cells.lives,
        "observed": None if problem.cells.lives else problem.response.observed.tolist(),
    }


def load(path: FilePath) -> Fit:
    """Read a fit."""
    try:
        document = _document(path)
        if earlier := document["version"] == 1:
            version_1.upgrade(document)
        fit = _restore(document)
    except MortlawError:
        raise
    except MemoryError:
        raise DataError(f"{path} does not fit in memory. Free some, or check the file.") from None
    except (
        LookupError,
        TypeError,
        ValueError,
        AttributeError,
        ArithmeticError,
        RecursionError,
    ) as error:
        fault = f"{type(error).__name__}: {str(error)[:200]}"
        raise DataError(f"{path} is damaged ({fault}). Fit and save it again.") from None
    if earlier and fit.estimate.settled and not fit.converged:
        notes = (version_1.STOPPED_SHORT, *fit.estimate.notes)
        return replace(fit, estimate=replace(fit.estimate, notes=notes))
    return fit


def _document(path: FilePath) -> dict[str, Any]:
    try:
        if Path(path).stat().st_size > _LARGEST:
            raise DataError(f"{path} is over 500 MB, which no saved fit is.")
        text = Path(path).read_bytes()
    except OSError as error:
        raise DataError(f"Cannot open {path}: {error.strerror}. Check the path.") from None
    document = None
    if text.count(b"[") + text.count(b"{") <= _MOST_CONTAINERS:
        with suppress(ValueError, RecursionError):
            document = json.loads(text)
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise DataError(
            f"{path} is not a saved mortlaw fit, or it is cut off. For data, use read()."
        )
    if document.get("version") not in range(1, VERSION + 1):
        raise DataError(
            f"{path} has format version {document.get('version')!r}, from a newer mortlaw; this "
            f"one reads up to version {VERSION}. Upgrade mortlaw to open it."
        )
    return document


def _places(saved: dict[str, float] | list[float], names: list[str]) -> list[int]:
    """Return where each parameter stands among the saved ones."""
    in_order = list(range(len(saved)))
    if isinstance(saved, list):
        return in_order
    # A level of a type that became text is written otherwise, but keeps its place.
    stems = ([name.partition("[")[0] for name in each] for each in (saved, names))
    if saved.keys() != set(names) and operator.eq(*stems):
        return in_order
    place = dict(zip(saved, in_order, strict=True))
    return [place[name] for name in names]


def _restore(document: dict[str, Any]) -> Fit:
    data, saved = document["data"], document["estimate"]
    rows, levels = np.array(data["rows"], int), [decode(level) for level in data["index"]]
    names = data["index_names"]
    labels = pd.Index(levels[0], name=names[0], tupleize_cols=False)
    if len(levels) > 1:
        labels = pd.MultiIndex.from_arrays(levels, names=names)
    columns = {name: decode(column) for name, column in data["columns"].items()}
    if {np.shape(each) for each in (*columns.values(), data["table"], levels[0])} != {rows.shape}:
        raise ValueError("its columns differ in length")
    keys, table, notes = tuple(data["keys"]), np.array(data["table"], int), tuple(data["notes"])
    initial = data["exposure_type"] == "initial"
    lives = bool(data.get("lives"))
    cells = Cells(columns, rows, labels[np.argsort(rows)], keys, table, initial, notes, lives)
    problem = prepare(document["formula"], cells, _options(document["options"]))
    if not problem.cells.lives:
        problem = problem.with_observed(
            np.array(data["observed"], float).reshape(len(problem.cells))
        )

    # `params` is the lasting record; `theta` only spares it a round trip, while it still agrees.
    places = _places(values := saved["params"], problem.names)
    params = np.array(values if isinstance(values, list) else list(values.values()), float)[places]
    alpha, places = (
        float(params[-1]) if problem.has_alpha else 0.0,
        places[: len(problem.model.names)],
    )
    if not 0 <= alpha < np.inf:
        raise ValueError("its alpha is not valid")
    params, theta = params[: len(places)], np.array(saved["theta"], float)
    if theta.shape != params.shape or not np.allclose(
        problem.model.transform_params(theta)[0], params, 1e-9, 1e-300
    ):
        theta = problem.model.untransform_params(params)
    if (normalized_cov := saved["spread"]) is not None:
        normalized_cov = np.array(normalized_cov, float).reshape(len(theta), -1)[
            np.ix_(places, places)
        ]
    smoothness = tuple(map(float, saved.get("smoothness", ())))
    count = len(problem.model.penalty.fixed) if problem.model.penalty else 0
    if len(smoothness) != count or min(smoothness, default=0) < 0:
        raise ValueError("its smoothness is not valid")
    estimate = Estimate(
        theta,
        settled=saved["settled"],
        iterations=saved["iterations"],
        method=saved.get("method", ""),
        normalized_cov=normalized_cov,
        df=saved.get("df"),
        notes=tuple(saved["notes"]),
        optimiser=saved.get("optimiser", "levenberg-marquardt"),
        alpha=alpha,
        smoothness=smoothness,
    )
    fit = Fit(problem, estimate, _errors(document["errors"], problem))
    if not np.isfinite(fit.solution.loss):
        raise ValueError("its parameters are not valid")
    return fit


def _options(saved: dict[str, Any]) -> Options:
    if standard := saved.get("standard"):
        columns = {name: decode(column) for name, column in standard["columns"].items()}
        standard = Standard(columns, tuple(standard["keys"]))
    check_omega(saved["omega"])
    return Options(
        loss=saved["loss"],
        clip=saved["clip"],
        omega=saved["omega"],
        two_stage=saved["two_stage"],
        # Version 1 had none of the keys below.
        tail=saved.get("tail"),
        centred=saved.get("centred", False),
        version=saved.get("version", 2),
        standard=standard,
        by=tuple(saved.get("by", ())),
    )


def _errors(saved: dict[str, Any], problem: Problem) -> CovarianceOptions:
    if saved["cov_type"] != "cluster":
        settings = {} if saved["maxlags"] is None else {"maxlags": saved["maxlags"]}
        return CovarianceOptions.of(saved["cov_type"], saved["scale"], settings)
    groups = pd.factorize(np.array(saved["groups"], int).reshape(len(problem.cells)))[0]
    settings = {"groups": groups.tolist()} | {
        name: saved[name] for name in ("use_correction", "use_t")
    }
    return CovarianceOptions.of("cluster", saved["scale"], settings)
