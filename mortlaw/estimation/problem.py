"""A `Problem` is a model that is ready to fit: its formula, cells and loss, checked together.

`build` makes one. It selects the cells that can be used, and compiles the formula for them.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import TypeAlias

import numpy as np
import pandas as pd

from mortlaw._typing import Array
from mortlaw.data import weighting
from mortlaw.data.arrays import LIFE, Vector
from mortlaw.data.cells import Cells
from mortlaw.data.parsing.vocabulary import MEASURES
from mortlaw.data.selection import clip_cohorts, refuse_totals, with_year_or_cohort
from mortlaw.data.spells import grouping_names
from mortlaw.data.study import with_note_on_issue
from mortlaw.data.units import MAX_HUMAN_AGE
from mortlaw.design.binding import as_version_1, bind
from mortlaw.design.contrasts import unique
from mortlaw.errors import DataError, counted, listing, suggestion
from mortlaw.estimation.lives import (
    LOSSES_BY_LIFE,
    LifeShares,
    life_shares,
    make_response_of_lives,
    usable_lives,
)
from mortlaw.estimation.losses import EXACT, NEGBIN
from mortlaw.estimation.objective import Objective
from mortlaw.estimation.response import Response, choose_loss, make_response
from mortlaw.estimation.specification import Options, Specification
from mortlaw.formula import spec
from mortlaw.notes import Note
from mortlaw.tables.lifetable.schedule import DEFAULT_OMEGA, MAX_OMEGA

#: Compiled models by the shape of their table, so that tables of one shape can share a model.
ModelCache: TypeAlias = dict[Hashable, Specification]
#: A cache that holds more models than this is emptied.
_MOST_CACHED_MODELS = 200
#: A single fit keeps its compiled model for later fits only if it has at most this many cells.
_MOST_CELLS_CACHED = 500

OVERLAP = Note(
    "overlapping_periods",
    "The periods overlap, so the same deaths are counted more than once. Standard errors are "
    "therefore too small, and forecast intervals too narrow. Keep only periods that do not "
    "overlap.",
)


@dataclass(frozen=True, eq=False)
class Problem:
    """A model that is ready to fit.

    Attributes
    ----------
    formula, options
        The parsed formula, and the keywords that define the model.
    source : Cells
        The cells or lives that the user selected.
    cells : Cells
        The cells that are fitted: those of `source` that the loss can use. For lives, they are
        spells of exposure or a table.
    response : Response
        The observed rate of each fitted cell, and the loss.
    model : Specification
        The formula, compiled for the fitted cells.
    lives : Cells, optional
        The lives that are used, if the data are individual lives, with their likelihood weights.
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
    def by_amounts(self) -> bool:
        """Whether the data are lives that are weighted by sums of money."""
        return weighting.has_amounts(self.lives)

    @property
    def robust_by_life(self) -> bool:
        """Whether robust errors take the lives as independent, and not the cells.

        Under another loss than their likelihood, lives are a table like any other, unless they
        have amounts or an `id`.
        """
        if self.lives is None or self.response.loss.name not in LOSSES_BY_LIFE:
            return False
        return self.individual_likelihood or self.by_amounts or LIFE in self.lives

    @cached_property
    def life_shares(self) -> LifeShares:
        """Each life's deaths and exposure in each cell, if the lives were tabulated."""
        assert self.lives
        return life_shares(self.lives, self.cells, initial=self.response.quantity == "qx")

    @cached_property
    def llf_unit(self) -> float:
        """The factor from the log-likelihood that is maximised to the one that users see.

        It is 1, except that amounts given as `weights=` are reported in the user's own currency.
        """
        if self.lives and self.individual_likelihood and self.options.weights_are_amounts:
            return weighting.claim_size(self.lives)
        return 1.0

    @property
    def nobs(self) -> int:
        """The number of observations, which are the `rows`."""
        return len(self.rows)

    @property
    def rows(self) -> Cells:
        """The observations: the lives if they are fitted as spells, and otherwise the cells."""
        return self.lives if self.lives and self.cells.lives else self.cells

    def sum_by_row(self, values: Array) -> Array:
        """Sum values, whose first axis is the cells, over the cells of each observation."""
        if not self.cells.lives:
            return values
        return np.add.reduceat(values, np.flatnonzero(np.diff(self.cells.table, prepend=-1)))

    def rebuilt(self, source: Cells, by: Sequence[str] = ()) -> "Problem":
        """Return this model compiled for `source`, with lives also split by the columns `by`."""
        options = replace(self.options, by=(*self.options.by, *by))
        return build(type(self.model), self.formula, source, options)

    @property
    def has_alpha(self) -> bool:
        """Whether the loss has a parameter of its own, which follows those of the model."""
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
        """Return a copy with a new alpha, if the loss is negative binomial."""
        return replace(self, response=self.response.with_alpha(alpha)) if self.has_alpha else self

    def objective(self, observed: Array | None = None) -> Objective:
        """Return the objective on the data, or on the rates `observed` (table by cell)."""
        observed = np.atleast_2d(self.response.observed if observed is None else observed)
        weight = np.broadcast_to(self.response.weight, observed.shape)
        exposure = np.broadcast_to(self.response.exposure, observed.shape)
        return Objective(self.model.mean_function, self.response.loss, observed, weight, exposure)

    def with_observed(self, observed: Array) -> "Problem":
        """Return a copy with new observed rates, such as simulated ones."""
        return replace(self, response=replace(self.response, observed=observed))


def build(
    kind: type[Specification],
    formula: spec.Formula,
    source: Cells,
    options: Options,
    known: ModelCache | None = None,
) -> Problem:
    """Check a formula against cells, and return the problem of fitting it.

    Parameters
    ----------
    kind : type
        The class of model that compiles the formula.
    formula, source, options
        As in `Problem`.
    known : dict, optional
        A cache of models that were compiled from this formula, for a caller that fits many tables.
    """
    source, options = _choose_omega(source, options)
    if options.weights_are_amounts and not weighting.weights_may_be_amounts(source):
        options = replace(options, weights_are_amounts=False)
    notes: list[str] = []
    if options.version == 1:
        formula = as_version_1(formula)
    else:
        formula = bind(formula, source.columns, notes)
    requirements = kind.requirements(formula, options)
    if options.standard:
        options.standard.check(
            grouping_names(source)
            if source.lives
            else with_year_or_cohort(source, ["year", "cohort"]).columns
        )

    columns = requirements.columns
    cells = source.with_notes(*dict.fromkeys(notes))
    lives = None
    if source.lives:
        if options.weights_are_amounts:
            cells = weighting.with_weights_as_amounts(cells)
        cells = with_note_on_issue(cells, columns)
        lives = usable_lives(_complete_cases(cells, formula, columns))
        cells, response = make_response_of_lives(lives, requirements, options)
    else:
        weighting.refuse_amounts_of_table(source)
        refuse_totals(source)
        cells = _complete_cases(with_year_or_cohort(cells, columns), formula, columns)
        cells = clip_cohorts(cells, options.clip)
        loss = choose_loss(options.loss, cells, requirements)
        cells, response = make_response(cells, loss, requirements)
        cells = _note_overlap(_note_pooling(cells, columns))

    cache = None
    if requirements.shared is not None and not source.lives:
        cache = known
        if cache is None and not columns and len(cells) <= _MOST_CELLS_CACHED:
            cache = _recent_models(formula.text, options, requirements.shared)
    if cache is None:
        model = kind(formula, cells, response, options)
    else:
        if len(cache) > _MOST_CACHED_MODELS:
            cache.clear()
        key = (response.quantity, *(_cache_key(cells[name]) for name in ("age", "width", *columns)))
        if key not in cache or cache[key].from_response:
            cache[key] = kind(formula, cells, response, options)
        model = cache[key]

    problem = Problem(formula, options, source, cells, response, model, lives)
    _check_can_be_fitted(problem)
    return problem


def _check_can_be_fitted(problem: Problem) -> None:
    """Raise a `DataError` if the loss does not allow smooths, or there are too few observations."""
    penalty = problem.model.penalty
    if penalty and problem.response.quantity == "dx":
        name = problem.response.loss.name
        raise DataError(
            f"loss={name!r} compares the deaths of a life table, and takes no smooths. Use a loss "
            f"on rates, such as loss={name.removesuffix('_dx')!r}."
        )
    penalised = int(penalty.weights.any(axis=0).sum()) if penalty else 0
    unpenalised = problem.free_count - penalised
    if problem.nobs < unpenalised:
        observations = counted(problem.nobs, "row" if problem.cells.lives else "cell")
        raise DataError(
            f"The model has {counted(unpenalised, 'parameter')} but only {observations} to fit, so "
            "the parameters cannot be estimated. Add ages or years, or use a smaller model."
        )


def _choose_omega(source: Cells, options: Options) -> tuple[Cells, Options]:
    """Return the cells, and options that have a limiting age. An unusual choice gets a note."""
    if options.omega:
        return source, options
    last_age = source.last_age
    if last_age <= MAX_HUMAN_AGE:
        return source, replace(options, omega=DEFAULT_OMEGA)
    omega = float(min(np.ceil(2 * last_age), MAX_OMEGA))
    text = (
        f"The ages run to {last_age:g}, so it is assumed that they are not years of human life. "
        f"Life tables go in steps of 1 of their unit, and stop at {omega:g} instead of "
        f"{DEFAULT_OMEGA}. To choose another last age, give omega=."
    )
    return source.with_notes(Note("ages_not_in_years", text)), replace(options, omega=omega)


@lru_cache(maxsize=4)
def _recent_models(*key: Hashable) -> ModelCache:
    """Return the cache for one formula and its options, which speeds up a user's loop of fits."""
    return {}


def _cache_key(values: Vector) -> Hashable:
    """Return the contents of a column as a key for the cache."""
    if values.dtype.kind in "iuf":
        return values.tobytes()
    categories = tuple(values.categories) if isinstance(values, pd.Categorical) else ()
    return categories, tuple(values)


def _complete_cases(cells: Cells, formula: spec.Formula, columns: dict[str, spec.Place]) -> Cells:
    """Check that the formula's columns exist, and leave out the cells in which one is missing."""
    for name, place in columns.items():
        if name in MEASURES:
            raise place.error(
                f"{name!r} measures mortality, so it cannot also be a covariate. Remove it from "
                "the formula."
            )
        if name in cells:
            cells = cells.drop_with_note(np.asarray(pd.isna(cells[name])), f"with a missing {name}")
        elif cells.lives and name in (*grouping_names(cells), "year", "cohort"):
            continue  # the column is made when the lives are split into spells
        elif isinstance(formula.model, spec.Predictor) and name in ("year", "cohort"):
            raise DataError(
                "An age-by-year model needs a 'year' column, but the data have only "
                f"{listing(cells.columns)}. For a single table, fit a law such as 'gompertz'."
            )
        else:
            hint = suggestion(name, [*cells.covariates, "age"])
            raise place.error(f"The data have no column {name!r}. {hint}")
    return cells


def _note_overlap(cells: Cells) -> Cells:
    """Add a note if some period of years starts before the previous one ends."""
    if "year_width" not in cells or "year" not in cells.keys:
        return cells
    years, first_cell = np.unique(np.asarray(cells["year"]), return_index=True)
    lengths = np.asarray(cells["year_width"])[first_cell[:-1]]
    return cells.with_notes(OVERLAP) if (np.diff(years) < lengths).any() else cells


def _note_pooling(cells: Cells, columns: dict[str, spec.Place]) -> Cells:
    """Add a note if the tables differ in a column that the formula does not use."""
    used = set(columns)
    if used & {"year", "cohort"}:  # given the age, each of these determines the other
        used |= {"year", "cohort"}
    counts = {name: len(pd.unique(cells[name])) for name in cells.keys if name not in used}
    pooled = [f"{name} ({count} values)" for name, count in counts.items() if count > 1]
    if not pooled:
        return cells
    text = (
        f"The rows differ in {listing(pooled)}, which the formula ignores. They are pooled, so the "
        "fitted rates are an average over these values. If that is not intended, add the column "
        "to the formula."
    )
    return cells.with_notes(Note("tables_pooled", text))
