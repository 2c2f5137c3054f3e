"""A formula, its cells and a loss, checked against each other and ready to fit."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import TypeAlias

import numpy as np
import pandas as pd

from mortlaw._typing import Array
from mortlaw.data.arrays import Vector
from mortlaw.data.cells import Cells
from mortlaw.data.parsing.vocabulary import MEASURES
from mortlaw.data.selection import clip_cohorts, refuse_totals, with_time
from mortlaw.data.spells import names_of
from mortlaw.data.units import OLDEST
from mortlaw.design.binding import as_version_1, bind
from mortlaw.design.matrix import unique
from mortlaw.errors import DataError, counted, listing, suggestion
from mortlaw.estimation import lives as of_lives
from mortlaw.estimation.losses import EXACT, NEGBIN
from mortlaw.estimation.objective import Objective
from mortlaw.estimation.response import Requirements, Response, choose_loss, make_response
from mortlaw.estimation.specification import Options, Specification
from mortlaw.formula import spec
from mortlaw.notes import Note
from mortlaw.tables.lifetable.schedule import MOST_OMEGA, OMEGA

#: A cache, through which tables of one shape share a compiled model.
ModelCache: TypeAlias = dict[Hashable, Specification]
OVERLAP = Note(
    "overlapping_periods",
    "The periods overlap, so the same deaths count more than once: standard errors and forecast "
    "intervals are too narrow. Keep periods that do not overlap.",
)


@dataclass(frozen=True, eq=False)
class Problem:
    """A model that is ready to fit.

    Attributes
    ----------
    source : Cells
        The cells that were asked for.
    cells : Cells
        Those among them that the loss can use. Of lives, their spells or a table.
    lives : Cells, optional
        The lives that are used.
    """

    formula: spec.Formula
    options: Options
    source: Cells
    cells: Cells
    response: Response
    model: Specification
    lives: Cells | None = None

    @property
    def individual_likelihood(self) -> bool:
        """Whether the likelihood is that of the lives themselves, in spells or in a table."""
        return self.response.loss.name == EXACT

    @property
    def nobs(self) -> int:
        """The number of observations: cells, or lives where those are fitted as they are."""
        return len(self.rows)

    @property
    def rows(self) -> Cells:
        """Those observations."""
        return self.lives if self.lives and self.cells.lives else self.cells

    def sum_by_row(self, values: Array) -> Array:
        """Sum the cells' values (first axis) for each observation."""
        if not self.cells.lives:
            return values
        return np.add.reduceat(values, np.flatnonzero(np.diff(self.cells.table, prepend=-1)))

    def rebuilt(self, source: Cells, by: Sequence[str] = ()) -> "Problem":
        """Return the same model of other lives, or of lives that are cut more finely."""
        options = replace(self.options, by=(*self.options.by, *by))
        return build(type(self.model), self.formula, source, options)

    @property
    def has_alpha(self) -> bool:
        """Whether the loss has a parameter of its own, which comes after the family's."""
        return self.response.loss.name == NEGBIN

    @property
    def names(self) -> list[str]:
        """The names of all the parameters."""
        return unique([*self.model.names, "alpha"]) if self.has_alpha else self.model.names

    @property
    def free_count(self) -> int:
        """The number of parameters, less the constraints."""
        return len(self.model.names) + self.has_alpha - len(self.model.mean_function.constraints)

    def with_alpha(self, alpha: float) -> "Problem":
        """Return the same model at some alpha, if its loss has one."""
        return replace(self, response=self.response.with_alpha(alpha)) if self.has_alpha else self

    def objective(self, observed: Array | None = None) -> Objective:
        """Return the objective on the data, or on other rates with a row per table."""
        observed = np.atleast_2d(self.response.observed if observed is None else observed)
        sizes = self.response.weight, self.response.exposure
        weight, exposure = (np.broadcast_to(each, observed.shape) for each in sizes)
        return Objective(self.model.mean_function, self.response.loss, observed, weight, exposure)

    def with_observed(self, observed: Array) -> "Problem":
        """Return the same model of other rates."""
        return replace(self, response=replace(self.response, observed=observed))


def build(
    kind: type[Specification],
    formula: spec.Formula,
    source: Cells,
    options: Options,
    known: ModelCache | None = None,
) -> Problem:
    """Check a formula against cells, and compile it as a model of the given kind."""
    source, options = _with_omega(source, options)
    notes: list[str] = []
    formula = (
        as_version_1(formula) if options.version == 1 else bind(formula, source.columns, notes)
    )
    requirements = kind.requirements(formula, options)
    if options.standard:
        options.standard.check(
            names_of(source) if source.lives else with_time(source, ["year", "cohort"]).columns
        )
    columns, cells, lives = requirements.columns, source.noting(*dict.fromkeys(notes)), None
    if source.lives:
        lives = of_lives.usable(_with_covariates(cells, formula, columns))
        cells, response = _of_lives(lives, requirements, options)
    else:
        refuse_totals(source)
        cells = _with_covariates(with_time(cells, columns), formula, columns)
        cells = clip_cohorts(cells, options.clip)
        cells, response = make_response(
            cells, choose_loss(options.loss, cells, requirements), requirements
        )
        cells = _note_overlap(_note_pooling(cells, columns))

    if (
        requirements.shared is None
        or source.lives
        or (known is None and (columns or len(cells) > 500))
    ):
        model = kind(formula, cells, response, options)
    else:
        known = _recent(formula.text, options, requirements.shared) if known is None else known
        if len(known) > 200:
            known.clear()
        key = (response.quantity, *(_content(cells[name]) for name in ("age", "width", *columns)))
        if key not in known or known[key].from_response:
            known[key] = kind(formula, cells, response, options)
        model = known[key]
    problem = Problem(formula, options, source, cells, response, model, lives)
    if model.penalty and response.quantity == "dx":
        raise DataError("A loss on deaths in a life table takes no smooths. Use a loss on rates.")
    shrunk = int(model.penalty.weights.any(axis=0).sum()) if model.penalty else 0
    if problem.nobs < problem.free_count - shrunk:
        raise DataError(
            f"The model has {counted(problem.free_count - shrunk, 'parameter')} but only "
            f"{counted(problem.nobs, 'row' if cells.lives else 'cell')} to fit. Add ages or years, "
            "or use a smaller model."
        )
    return problem


def _of_lives(lives: Cells, requirements: Requirements, options: Options) -> tuple[Cells, Response]:
    """Take lives as they are where the family can, unless a loss for tables is asked for."""
    names, exact = of_lives.cut_by(lives, requirements, options), options.loss in (None, EXACT)
    if exact and requirements.spells:
        return of_lives.as_spells(lives, names)
    cells = clip_cohorts(with_time(of_lives.as_table(lives, names), names), options.clip)
    if exact:
        return cells, of_lives.response_of_tabulated_lives(cells)
    return make_response(cells, choose_loss(options.loss, cells, requirements), requirements)


def _with_omega(source: Cells, options: Options) -> tuple[Cells, Options]:
    """Choose the limiting age, unless it was given."""
    if options.omega:
        return source, options
    if (last := source.last_age) <= OLDEST:
        return source, replace(options, omega=OMEGA)
    omega = float(min(np.ceil(2 * last), MOST_OMEGA))
    note = (
        f"The ages run to {last:g}, so they are not years of human life. Life tables go in steps "
        f"of 1 of their unit, and stop at {omega:g} and not at {OMEGA}; omega= sets another end."
    )
    return source.noting(note), replace(options, omega=omega)


@lru_cache(maxsize=4)
def _recent(*requirements: Hashable) -> ModelCache:
    """Return the models of recent plain fits, for a loop over tables to use again."""
    return {}


def _content(values: Vector) -> Hashable:
    order = tuple(values.categories) if isinstance(values, pd.Categorical) else ()
    return values.tobytes() if values.dtype.kind in "iuf" else (order, tuple(values))


def _with_covariates(cells: Cells, formula: spec.Formula, columns: dict[str, spec.Place]) -> Cells:
    """Check that the formula's columns are there, and leave out cells where one is missing."""
    for name, place in columns.items():
        if name in MEASURES:
            raise place.error(f"{name!r} measures mortality, so it cannot also explain it.")
        if name not in cells and cells.lives and name in (*names_of(cells), "year", "cohort"):
            continue  # it comes of cutting the lives
        if name not in cells:
            if isinstance(formula.model, spec.Predictor) and name in ("year", "cohort"):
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
