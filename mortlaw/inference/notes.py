"""What a careful statistician would point out about a fit."""

from collections.abc import Iterator

import numpy as np

from mortlaw.errors import counted, listing
from mortlaw.estimation import OVERLAP, Fit
from mortlaw.estimation.covariance import serial_correlation


def notes_on(fit: Fit) -> list[str]:
    """Return the notes, the gravest first."""
    review, notes = fit.review, [] if fit.converged else [failure(fit)]
    notes += fit.estimate.notes
    if not fit.estimate.method:
        notes += _without_errors(fit)
    notes += [*review.notes, *review.doubts, *_on_residuals(fit), *review.remarks]
    return [*notes, *fit.setup.cells.notes]


def threats_to_forecasts(fit: Fit) -> list[str]:
    """Return those of the notes that put a forecast in doubt."""
    overlap = [note for note in fit.setup.cells.notes if note == OVERLAP]
    return [*([] if fit.converged else [failure(fit)]), *fit.review.doubts, *overlap]


def failure(fit: Fit) -> str:
    """Say why a fit did not converge."""
    if fit.estimate.settled:
        cause = "it stopped where the loss still falls, at the edge of the valid parameters"
    else:
        cause = f"the loss was still falling after {counted(fit.estimate.iterations, 'iteration')}"
    return (
        f"The fit did not converge: {cause}. Do not trust its estimates; try {fit.review.remedy}."
    )


def _without_errors(fit: Fit) -> Iterator[str]:
    names, curvature = np.array(fit.family.names), fit.curvature
    if len(bound := np.flatnonzero(curvature.at_bound)):
        places = (fit.review.bounds.get(at, names[at]) for at in bound.tolist())
        yield f"At a bound, and so without a standard error: {listing(places, 12)}."
    yield from fit.review.unseen
    if (vague := curvature.vague & ~curvature.at_bound & ~curvature.unseen).any():
        yield (
            f"The data leave {listing(names[vague], 12)} not identified: very different values "
            "fit about as well, so there is no standard error."
        )
    wide = (np.array(fit.family.kinds) != "real") & (fit.bse > 2.35 * np.abs(fit.reported[0]))
    if wide.any():
        yield (
            "Barely identified, with intervals of over a hundredfold each way: "
            f"{listing(names[wide])}."
        )
    if fit.held.any() and not fit.held.all():
        yield (
            "The other standard errors are conditional on those values, and so too small. "
            "bootstrap() and conf_int(method='profile') let those parameters move."
        )
    if fit.df_resid <= 0 and fit.estimates_scale:
        yield "There are as many parameters as cells, so nothing measures the error."


def _on_residuals(fit: Fit) -> Iterator[str]:
    if fit.df_resid < 5 or fit.exact:
        return
    if fit.overdispersed:
        advice = "the standard errors allow for it"
        if fit.estimate.method and fit.estimate.spread is None:
            advice = "the fitted rates miss them by more than chance would"
        elif fit.errors.cov_type == "nonrobust" and fit.errors.scale is None:
            times = np.sqrt(fit.dispersion)
            advice = f"standard errors are about {times:.1f} times too small. Refit with scale='X2'"
        yield (
            f"The deaths show overdispersion (Pearson chi-square {fit.dispersion:.3g} per degree "
            f"of freedom): {advice}."
        )
    rho, pairs = serial_correlation(fit.pearson_residuals, fit.setup.cells.table)
    allowed = fit.errors.cov_type == "HAC" or fit.estimate.method
    if rho > 0.2 and rho * np.sqrt(pairs) > 2.33 and not allowed:
        yield (
            f"Residuals at neighbouring ages show serial correlation ({rho:.2f}), so the standard "
            "errors flatter. Refit with cov_type='HAC'."
        )
