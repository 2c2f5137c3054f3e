"""The notes on a fitted predictor: ridges in its likelihood, and levels with few deaths."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mortlaw._typing import Array
from mortlaw.design.blocks import Block, Role
from mortlaw.errors import listing
from mortlaw.estimation.covariance import CovarianceMatrix
from mortlaw.estimation.fit import Fit
from mortlaw.inference.protocols import ModelNotes
from mortlaw.models.predictor.compiled import CompiledPredictor
from mortlaw.models.predictor.constraints import zero_moment_constraint, zero_slope_constraints
from mortlaw.notes import Note
from mortlaw.tables.closure.open_group import describe_extreme_rate

#: A cohort trend whose total rise has a larger standard error than this is on a ridge.
_RIDGE_STANDARD_ERROR = 0.5


def predictor_notes(model: CompiledPredictor, fit: Fit) -> ModelNotes:
    """Return all the notes that a predictor writes on a fit."""
    on_terms = list(model.coding.notes)
    on_rates: list[str] = []
    for block in model.blocks:
        if block.axis:
            series = model.series.alone(block)
            if not model.coding.full_rank:  # the other coding drops such columns, with its own note
                on_terms += _notes_on_missing_levels(block, ~series.has_cells)
            on_rates += _notes_on_few_deaths(model, block, series.has_cells & ~series.has_deaths)
    on_rates += _notes_on_open_group(fit)

    remedy = "fewer terms, or a fixed sp=" if model.penalty else "fewer terms or grouped ages"
    if model.preset == "rh" and "cohort_trend" not in model.options:
        remedy = "rh(cohort_trend=0)"
    return ModelNotes(
        on_rates=list(dict.fromkeys(on_rates)),
        on_forecasts=[_ridge_note(ridge) for ridge in cohort_ridges(model, fit)],
        on_terms=list(dict.fromkeys(on_terms)),
        remedy=remedy,
    )


class Ridge(NamedTuple):
    """A linear trend in cohort effects that can hardly be told from the trend of a period index.

    Attributes
    ----------
    contrast : ndarray
        The vector that gives the trend's rise over all cohorts from `theta`.
    standard_error : float
        The standard error of that rise, on the link scale.
    """

    contrast: Array
    standard_error: float


def cohort_ridges(model: CompiledPredictor, fit: Fit) -> Iterator[Ridge]:
    """Yield the ridge of each series or smooth of cohort effects that is on one."""
    has_period_index = any(block.product and block.over == "year" for block in model.blocks)
    if fit.estimate.method or "cohort_trend" in model.options or not has_period_index:
        return
    # Each trend comes with the size of a unit of its coefficients on the link scale.
    trends = [(slope.row, 1.0) for slope in zero_slope_constraints(model.matrix, "cohort")]
    for block in model.blocks:
        if block.over == "cohort" and not block.is_effect:
            line = zero_moment_constraint(model.series.alone(block), 1, len(fit.theta)).row
            trends.append((line, np.median(model.mean_function.unit(fit.theta)[block.elements])))
    for line, unit in trends:
        contrast = line / (line @ line)
        covariance = CovarianceMatrix(fit.covariance.curvature.inverse * fit.covariance.scale)
        error = float(covariance.standard_errors(contrast) / unit)
        if error > _RIDGE_STANDARD_ERROR or not fit.converged:
            yield Ridge(contrast, error)


def _ridge_note(ridge: Ridge) -> Note:
    """Return the note on one ridge."""
    return Note(
        "cohort_ridge",
        "The likelihood has a flat ridge: the data can hardly tell a trend in the period index "
        "from a trend in the cohort effects, whose total rise has a standard error of "
        f"{ridge.standard_error:.2g} on the link scale. The fitted rates are reliable, but those "
        "effects and their forecasts are not. Fit rh(cohort_trend=0), which sets the cohort trend "
        "to 0.",
    )


def _levels_in(block: Block, mask: Array) -> str:
    """Return a list in words of the levels of a block that a mask selects."""
    return listing(np.array(block.levels, object)[mask])


def _notes_on_missing_levels(block: Block, missing: Array) -> Iterator[str]:
    """Yield a note on the levels of a series that no cell has."""
    if missing.any():
        yield Note(
            "level_without_cells",
            f"No cell of the data affects {block.name} at {_levels_in(block, missing)}, so its "
            "value there is not an estimate and should be ignored.",
        )


def _notes_on_few_deaths(model: CompiledPredictor, block: Block, no_deaths: Array) -> Iterator[str]:
    """Yield notes on the levels of a series that have no deaths, or too few for a loading."""
    if block.role is Role.LINEAR and no_deaths.any():
        group = f" for {block.suffix}" if block.is_effect else ""
        yield Note(
            "level_without_deaths",
            f"There are no deaths at {block.over} {_levels_in(block, no_deaths)}{group}, so the "
            "rate there cannot be estimated, and the fitted value is almost 0. Merge those rows "
            "into wider groups, or leave them out.",
        )
    if block.role is Role.LOADING and (fixed := model.too_few_deaths[block.elements]).any():
        yield Note(
            "loading_fixed",
            f"Too few cells have deaths at {block.over} {_levels_in(block, fixed)} to estimate a "
            f"trend, so {block.name} is fixed there at {'0' if block.is_effect else 'its average'}"
            ". To estimate it, merge those rows into wider groups.",
        )


def _notes_on_open_group(fit: Fit) -> Iterator[str]:
    """Yield a note on the first open group whose fitted rate gives an absurd life expectancy."""
    cells = fit.problem.cells
    for cell in np.flatnonzero(np.isinf(cells.width)).tolist():
        if fault := describe_extreme_rate(cells.age[cell], fit.fitted[cell]):
            yield Note(
                "fitted_open_group_implausible",
                f"{fault} That is {cells.describe_row(cell)}. Fit close(data) instead, which "
                "replaces the open group by a law.",
            )
            return
