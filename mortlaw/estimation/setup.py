"""A formula, its cells and a loss, checked against each other and ready to fit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from mortlaw._typing import Array
from mortlaw.data.cells import Cells
from mortlaw.data.columns import MEASURES
from mortlaw.data.selection import clip_cohorts, refuse_totals, with_time
from mortlaw.errors import DataError, MortlawError, counted, listing, suggestion
from mortlaw.estimation.objective import Objective
from mortlaw.estimation.target import Target, choose_loss, make_target
from mortlaw.formula import spec
from mortlaw.formula.presets import parse
from mortlaw.laws.registry import LAWS
from mortlaw.predictors.law import LawPredictor
from mortlaw.predictors.linearlink import LinearLinkPredictor
from mortlaw.predictors.surface import SurfacePredictor

Predictor = LawPredictor | SurfacePredictor

OVERLAP = (
    "The periods overlap, so the same deaths count more than once: standard errors and forecast "
    "intervals are too narrow. Keep periods that do not overlap."
)


@dataclass(frozen=True)
class Options:
    """What a model is, beside its formula and its data."""

    loss: str | None = None
    clip: int = 0
    omega: float = 110
    two_stage: bool = False


@dataclass(frozen=True, eq=False)
class Setup:
    """A model that is ready to fit.

    Attributes
    ----------
    source : Cells
        The cells that were asked for.
    cells : Cells
        Those among them that the loss can use.
    """

    formula: spec.Formula
    options: Options
    source: Cells
    cells: Cells
    target: Target
    predictor: Predictor

    @property
    def free_count(self) -> int:
        """The number of parameters, less the constraints."""
        return len(self.predictor.names) - len(self.predictor.on_cells.constraints)

    def objective(self, observed: Array | None = None) -> Objective:
        """Return the objective on the data, or on other rates with a row per table."""
        observed = np.atleast_2d(self.target.observed if observed is None else observed)
        weight = np.broadcast_to(self.target.weight, observed.shape)
        return Objective(self.predictor.on_cells, self.target.loss, observed, weight)

    def joint(self) -> "Setup":
        """Return the model as it is fitted by default, where this is its two-stage form."""
        if not self.options.two_stage:
            return self
        return prepare(self.formula.text, self.source, replace(self.options, two_stage=False))

    def observing(self, observed: Array) -> "Setup":
        """Return the same model of other rates."""
        return replace(self, target=replace(self.target, observed=observed))


def stacked(setups: Sequence[Setup]) -> Objective:
    """Return the objective with a row for each of some models that share a predictor."""
    targets = [setup.target for setup in setups]
    data = np.array([t.observed for t in targets]), np.array([t.weight for t in targets])
    return Objective(setups[0].predictor.on_cells, targets[0].loss, *data)


def prepare(
    text: str, source: Cells, options: Options, known: dict[Any, Predictor] | None = None
) -> Setup:
    """Check a formula against cells, and build its predictor.

    `known` is a cache, through which tables of one shape share a law's predictor.
    """
    formula = parse(text)
    if not isinstance(options.omega, int | float | np.number) or not 0 < options.omega <= 1000:
        raise MortlawError(f"omega= takes the limiting age, such as 110, not {options.omega!r}.")
    link = formula.model.link if isinstance(formula.model, spec.Predictor) else None
    if link and options.two_stage:
        raise MortlawError("method='two-stage' is for a law with year(carriere).")
    columns = _columns(formula)
    if options.clip and formula.preset == "linearlink":
        raise MortlawError("linearlink needs whole tables, and has no cohort effects. Drop clip=.")
    refuse_totals(source)
    cells = _with_covariates(with_time(source, columns), columns, bool(link))
    cells = clip_cohorts(cells, options.clip)
    loss = choose_loss(options.loss, cells, link)
    cells, target = make_target(cells, loss, options.omega, link)
    cells = _note_overlap(_note_pooling(cells, columns))

    if isinstance(formula.model, spec.Predictor):
        kind = LinearLinkPredictor if formula.preset == "linearlink" else SurfacePredictor
        predictor: Predictor = kind(formula, cells, target.quantity, options.omega, target.observed)
    else:
        if known is None:
            known = (
                {}
                if columns or len(cells) > 500
                else _recent(text, options.omega, options.two_stage, *LAWS.values())
            )
        key = (target.quantity, *(_content(cells[name]) for name in ("age", "width", *columns)))
        if len(known) > 200:
            known.clear()
        law = known.get(key)
        if not isinstance(law, LawPredictor) or law.law.on_observed_survival:
            law = LawPredictor(formula, cells, target.quantity, options.omega, options.two_stage)
        predictor = known[key] = law
    setup = Setup(formula, options, source, cells, target, predictor)
    if len(cells) < setup.free_count:
        raise DataError(
            f"The model has {counted(setup.free_count, 'parameter')} but only "
            f"{counted(len(cells), 'cell')} to fit. Add ages or years, or use a smaller model."
        )
    return setup


@lru_cache(maxsize=4)
def _recent(*request: Any) -> dict[Any, Predictor]:
    """Return the predictors of recent plain fits, for a loop over tables to use again."""
    return {}


def _content(values: Any) -> Any:
    order = tuple(values.categories) if isinstance(values, pd.Categorical) else ()
    return values.tobytes() if values.dtype.kind in "iuf" else (order, tuple(values))


def _columns(formula: spec.Formula) -> dict[str, spec.Place]:
    columns = formula.columns
    if formula.preset == "linearlink":
        del columns["log_e"]  # the model's own
    return columns


def _with_covariates(cells: Cells, columns: dict[str, spec.Place], surface: bool) -> Cells:
    """Check that the formula's columns are there, and leave out cells where one is missing."""
    for name, place in columns.items():
        if name in MEASURES:
            raise place.error(f"{name!r} measures mortality, so it cannot also explain it.")
        if name not in cells:
            if surface and name in ("year", "cohort"):
                raise DataError(
                    "An age-by-year model needs a 'year' column, and the data have "
                    f"{listing(cells.columns)}. For one table, fit a law such as 'gompertz'."
                )
            hint = suggestion(name, [*cells.covariates, "age"])
            raise place.error(f"The data have no column {name!r}. {hint}")
        cells = cells.without(np.asarray(pd.isna(cells[name])), f"with a missing {name}")
    return cells


def _note_overlap(cells: Cells) -> Cells:
    if "year_width" not in cells or "year" not in cells.keys:
        return cells
    years, first = np.unique(np.asarray(cells["year"]), return_index=True)
    if not (np.diff(years) < np.asarray(cells["year_width"])[first[:-1]]).any():
        return cells
    return cells.noting(OVERLAP)


def _note_pooling(cells: Cells, columns: dict[str, spec.Place]) -> Cells:
    used = {*columns, *(("year", "cohort") if {"year", "cohort"} & columns.keys() else ())}
    counts = {name: len(pd.unique(cells[name])) for name in cells.keys if name not in used}
    if pooled := [f"{name} ({count} values)" for name, count in counts.items() if count > 1]:
        return cells.noting(
            f"The rows differ in {listing(pooled)}, which the formula ignores: they are pooled, "
            "and share the same parameters."
        )
    return cells
