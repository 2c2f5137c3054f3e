"""What a saved fit holds: convert between a `Fit` and a document of plain JSON values.

Every key is written out here, so renaming an attribute cannot change the format. A released key
never changes. A new key must be optional. If earlier releases would misread the fit by ignoring
that key, then the files that use it have a new version.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mortlaw._typing import Array
from mortlaw._version import __version__
from mortlaw.data.cells import Cells
from mortlaw.data.weighting import claim_size
from mortlaw.estimation.covariance_options import CovarianceOptions
from mortlaw.estimation.fit import Fit
from mortlaw.estimation.problem import Problem
from mortlaw.estimation.specification import Estimate, Options, RecordKeywords
from mortlaw.models import prepare
from mortlaw.storage.columns import decode_column, encode_column
from mortlaw.storage.notes import decode_notes, encode_notes
from mortlaw.tables.actuarial.standard import Standard
from mortlaw.tables.lifetable.schedule import check_omega

#: The value of the key "format", by which a saved fit is recognised.
FORMAT = "mortlaw-fit"
#: The newest version of the format, for a fit with `study`, `issue`, `id` or `amount`.
VERSION = 3
#: The version that is written for any other fit, so that earlier releases can open it.
_COMPATIBLE_VERSION = 2


def encode_fit(fit: Fit) -> dict[str, object]:
    """Return the document that describes a fit."""
    records = fit.problem.options.records
    needs_newest = records._replace(weights=None) != RecordKeywords()
    return {
        "format": FORMAT,
        "version": VERSION if needs_newest else _COMPATIBLE_VERSION,
        "written_by": __version__,
        "formula": fit.problem.formula.text,
        "options": _encode_options(fit.problem),
        "errors": _encode_cov_options(fit.cov_options),
        "estimate": _encode_estimate(fit),
        "data": _encode_data(fit.problem),
    }


def decode_fit(document: dict[str, Any]) -> Fit:
    """Return the fit that a document describes. The formula is compiled again, but not refitted.

    A damaged document raises a built-in error, such as `KeyError`, which `load` reports.
    """
    data = document["data"]
    cells = _decode_data(data)
    options, errors = _decode_options(document["options"]), document["errors"]
    robustness = CovarianceOptions(errors["cov_type"], errors["scale"])
    by_amounts = robustness.takes_weights_as_amounts(options.loss)
    problem = prepare(document["formula"], cells, replace(options, weights_are_amounts=by_amounts))
    if not problem.cells.lives:
        # The fitted rates may differ from those of the columns, as they do in a bootstrap's refit.
        observed = np.array(data["observed"], float).reshape(len(problem.cells))
        problem = problem.with_observed(observed)

    estimate = _decode_estimate(document["estimate"], problem)
    fit = Fit(problem, estimate, _decode_cov_options(errors, problem))
    if not np.isfinite(fit.solution.loss):
        raise ValueError("its parameters are not valid")
    return fit


def _encode_options(problem: Problem) -> dict[str, object]:
    """Return the section "options": the keywords that define the model."""
    options = problem.options
    standard = None
    if options.standard:
        columns = {name: encode_column(values) for name, values in options.standard.columns.items()}
        standard = {"keys": options.standard.keys, "columns": columns}
    section: dict[str, object] = {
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
    if problem.lives and options.records != RecordKeywords():
        section["records"] = {
            "study": options.records.study,
            "issue": options.records.issue,
            "id": options.records.id,
            "amount": options.records.amount,
            "weights": options.records.weights,
        }
    return section


def _decode_records(section: dict[str, Any]) -> RecordKeywords:
    """Return the keywords in the optional key "records" of the section "options"."""
    names = {key: section.get(key) for key in ("issue", "id", "amount", "weights")}
    if not all(isinstance(name, str | None) for name in names.values()):
        raise ValueError("its names of columns are not text")
    if section.get("study") is None:
        return RecordKeywords(**names)
    start, stop = (None if limit is None else float(limit) for limit in section["study"])
    return RecordKeywords((start, stop), **names)


def _decode_options(section: dict[str, Any]) -> Options:
    """Return the options in the section "options"."""
    standard = None
    if saved := section.get("standard"):
        columns = {name: decode_column(column) for name, column in saved["columns"].items()}
        standard = Standard(columns, tuple(saved["keys"]))
    check_omega(section["omega"])
    return Options(
        loss=section["loss"],
        clip=section["clip"],
        omega=section["omega"],
        two_stage=section["two_stage"],
        # Version 1 had none of the keys below.
        tail=section.get("tail"),
        centred=section.get("centred", False),
        version=section.get("version", 2),
        standard=standard,
        by=tuple(section.get("by", ())),
        records=_decode_records(section.get("records", {})),
    )


def _encode_cov_options(options: CovarianceOptions) -> dict[str, object]:
    """Return the section "errors": how standard errors and intervals are computed.

    In this format "use_t" is false by default, which leaves the distribution to the loss. So the
    choice of the normal distribution has a key of its own, "use_normal".
    """
    section = {
        "cov_type": options.cov_type,
        "scale": options.scale,
        "maxlags": options.maxlags,
        "groups": options.groups,
        "use_correction": options.use_correction,
        "use_t": options.use_t is True,
    }
    if options.use_t is False:
        section["use_normal"] = True
    return section


def _decode_cov_options(section: dict[str, Any], problem: Problem) -> CovarianceOptions:
    """Return the options in the section "errors", checked as the keywords of `fit` are."""
    cov_kwds: dict[str, object] = {}
    if section["cov_type"] == "cluster":
        groups = np.array(section["groups"], int).reshape(len(problem.cells))
        cov_kwds["groups"] = pd.factorize(groups)[0].tolist()
        cov_kwds["use_correction"] = section["use_correction"]
    elif section["maxlags"] is not None:
        cov_kwds["maxlags"] = section["maxlags"]

    use_t = None
    if section.get("use_t"):
        use_t = True
    elif section.get("use_normal"):
        use_t = False
    return CovarianceOptions.from_keywords(section["cov_type"], section["scale"], cov_kwds, use_t)


def _encode_estimate(fit: Fit) -> dict[str, object]:
    """Return the section "estimate": the parameters, and how they were found."""
    estimate = fit.estimate
    return {
        "params": dict(zip(fit.problem.names, fit.parameters.values.tolist(), strict=True)),
        "theta": estimate.theta.tolist(),
        "spread": None if estimate.normalized_cov is None else estimate.normalized_cov.tolist(),
        "settled": estimate.met_stopping_rule,
        "iterations": estimate.iterations,
        "method": estimate.method,
        "df": estimate.df,
        **encode_notes(estimate.notes),
        "optimiser": estimate.optimiser,
        "smoothness": [value * _weight_unit(fit.problem) for value in estimate.smoothness],
    }


def _weight_unit(problem: Problem) -> float:
    """Return the ratio of the saved weights to the fitted ones, by which "smoothness" is scaled."""
    if problem.lives and problem.options.weights_are_amounts:
        return claim_size(problem.lives)
    return 1.0


def _decode_estimate(section: dict[str, Any], problem: Problem) -> Estimate:
    """Return the estimate in the section "estimate", in the order of the compiled model."""
    model, saved = problem.model, section["params"]
    positions = _saved_positions(saved, problem.names)
    params = np.array(saved if isinstance(saved, list) else list(saved.values()), float)[positions]

    alpha = float(params[-1]) if problem.has_alpha else 0.0
    if not 0 <= alpha < np.inf:
        raise ValueError("its alpha is not valid")
    size = len(model.names)
    params, positions = params[:size], positions[:size]

    # "params" is the lasting record. "theta" avoids the rounding of a transformation, and is used
    # only while it agrees with "params": a later release may change the optimiser's scale.
    theta = np.array(section["theta"], float)
    theta_agrees = theta.shape == params.shape and np.allclose(
        model.transform_params(theta)[0], params, rtol=1e-9, atol=1e-300
    )
    if not theta_agrees:
        theta = model.untransform_params(params)

    normalized_cov = None
    if section["spread"] is not None:
        matrix = np.array(section["spread"], float).reshape(len(theta), -1)
        normalized_cov = matrix[np.ix_(positions, positions)]

    smoothness = tuple(
        float(value) / _weight_unit(problem) for value in section.get("smoothness", ())
    )
    penalty_count = len(model.penalty.fixed_sp) if model.penalty else 0
    if len(smoothness) != penalty_count or min(smoothness, default=0) < 0:
        raise ValueError("its smoothness is not valid")

    return Estimate(
        theta,
        met_stopping_rule=section["settled"],
        iterations=section["iterations"],
        method=section.get("method", ""),
        normalized_cov=normalized_cov,
        df=section.get("df"),
        notes=decode_notes(section),
        optimiser=section.get("optimiser", "levenberg-marquardt"),
        alpha=alpha,
        smoothness=smoothness,
    )


def _saved_positions(saved: dict[str, float] | list[float], names: list[str]) -> list[int]:
    """Return the position of each of the model's parameters among the saved ones."""
    in_order = list(range(len(saved)))
    if isinstance(saved, list):
        return in_order
    # A level whose type could only be saved as text changes the part of a name that is in
    # brackets, but keeps its position.
    saved_terms = [name.partition("[")[0] for name in saved]
    model_terms = [name.partition("[")[0] for name in names]
    if saved.keys() != set(names) and saved_terms == model_terms:
        return in_order
    position = dict(zip(saved, in_order, strict=True))
    return [position[name] for name in names]


def _encode_data(problem: Problem) -> dict[str, object]:
    """Return the section "data": the rows that were selected, with their labels."""
    cells = problem.source
    labels = cells.labels[cells.rows]
    return {
        "columns": {name: encode_column(values) for name, values in cells.columns.items()},
        "index": [encode_column(labels.get_level_values(i)) for i in range(labels.nlevels)],
        "index_names": [None if name is None else str(name) for name in labels.names],
        "rows": np.argsort(np.argsort(cells.rows)).tolist(),
        "table": cells.table.tolist(),
        "keys": cells.keys,
        "exposure_type": "initial" if cells.initial else "central",
        **encode_notes(cells.notes),
        "lives": cells.lives,
        "observed": None if problem.cells.lives else problem.response.observed.tolist(),
    }


def _decode_data(section: dict[str, Any]) -> Cells:
    """Return the cells in the section "data"."""
    rows: Array = np.array(section["rows"], int)
    columns = {name: decode_column(column) for name, column in section["columns"].items()}
    levels = [decode_column(level) for level in section["index"]]
    shapes = {np.shape(values) for values in (*columns.values(), section["table"], levels[0])}
    if shapes != {rows.shape}:
        raise ValueError("its columns differ in length")

    if len(levels) > 1:
        labels = pd.MultiIndex.from_arrays(levels, names=section["index_names"])
    else:
        labels = pd.Index(levels[0], name=section["index_names"][0], tupleize_cols=False)
    return Cells(
        columns=columns,
        rows=rows,
        labels=labels[np.argsort(rows)],
        keys=tuple(section["keys"]),
        table=np.array(section["table"], int),
        initial=section["exposure_type"] == "initial",
        notes=decode_notes(section),
        lives=bool(section.get("lives")),
    )
