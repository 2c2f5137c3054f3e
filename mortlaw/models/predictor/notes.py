"""What a careful statistician would point out about an age-by-year model."""

from collections.abc import Iterator

import numpy as np

from mortlaw._typing import Array
from mortlaw.errors import listing
from mortlaw.estimation.fit import Fit
from mortlaw.inference.protocols import ModelNotes
from mortlaw.models.predictor.compiled import CompiledSurface
from mortlaw.models.predictor.constraints import moment
from mortlaw.tables.closure.open_group import unheard_of


def review(compiled: CompiledSurface, fit: Fit) -> ModelNotes:
    """Return the notes on ridges and thin data."""
    doubts = [
        "The likelihood has a flat ridge: a trend can move between the period index and the "
        f"cohort effects, whose whole rise has a standard error of {error:.2g} on the link "
        "scale. The fitted rates are sound, but those effects and forecasts are not. "
        "rh(cohort_trend=0) adds the constraint of Hunt and Villegas."
        for _, error in ridges(compiled, fit)
    ]
    remarks, thin = (
        list(dict.fromkeys([*compiled.notes, *_on_unseen(compiled)])),
        list(dict.fromkeys([*_on_thin_data(compiled), *notes_on_open_group(fit)])),
    )
    loose = compiled.preset == "rh" and "cohort_trend" not in compiled.options
    remedy = "rh(cohort_trend=0)" if loose else "fewer terms or grouped ages"
    return ModelNotes(on_forecasts=doubts, on_terms=remarks, on_rates=thin, remedy=remedy)


def ridges(compiled: CompiledSurface, fit: Fit) -> Iterator[tuple[Array, float]]:
    """Find the cohort trends that can hardly be told apart from the trend of a period index.

    Each comes as the contrast that gives its rise over all cohorts, with its standard error.
    """
    has_index = any(block.part and block.over == "year" for block in compiled.blocks)
    if fit.estimate.method or "cohort_trend" in compiled.options or not has_index:
        return
    for block in compiled.blocks:
        if block.over == "cohort" and not block.is_effect:
            line = moment(compiled.strands.alone(block), 1, len(fit.theta)).row
            trend = line / (line @ line)
            error = np.sqrt(
                abs(trend @ fit.covariance.curvature.inverse @ trend) * fit.covariance.scale
            )
            error /= np.median(compiled.mean_function.unit(fit.theta)[block.span])
            if error > 0.5 or not fit.converged:
                yield trend, float(error)


def _on_thin_data(compiled: CompiledSurface) -> Iterator[str]:
    for block in compiled.blocks:
        levels = np.array(block.levels, object)
        if block.axis and not block.part and (empty := compiled.deathless[block.span]).any():
            where = f" for {block.suffix}" if block.is_effect else ""
            yield (
                f"There are no deaths at {block.over} {listing(levels[empty])}{where}, so the "
                "fitted rate there is next to 0. Group the ages, or leave them out."
            )
        if block.part % 2 and (thin := compiled.thin[block.span]).any():
            yield (
                f"Too few cells have deaths at {block.over} {listing(levels[thin])} to show a "
                f"trend, so {block.name} is held at {'0' if block.is_effect else 'its average'} "
                "there."
            )


def _on_unseen(compiled: CompiledSurface) -> Iterator[str]:
    for block in compiled.blocks:
        if block.axis and (unseen := compiled.unseen[block.span]).any():
            levels = listing(np.array(block.levels, object)[unseen])
            yield f"No cell bears on {block.name} at {levels}, so its 0 there is no estimate."


def notes_on_open_group(fit: Fit) -> Iterator[str]:
    """Doubt an open group whose fitted rate gives a life expectancy that no population has."""
    cells = fit.problem.cells
    for cell in np.flatnonzero(np.isinf(cells.width)).tolist():
        if fault := unheard_of(cells.age[cell], fit.fitted[cell]):
            yield f"{fault} That is {cells.place(cell)}. close(data) replaces it by a law."
            return
