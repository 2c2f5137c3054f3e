"""What a careful statistician would point out about a fit."""

from collections.abc import Iterator

import numpy as np

from mortlaw.data.arrays import WEIGHTS
from mortlaw.errors import counted, listing
from mortlaw.estimation.fit import Fit
from mortlaw.estimation.problem import OVERLAP
from mortlaw.inference.protocols import model_notes
from mortlaw.inference.smooths import notes_on_age_groups, notes_on_smooths
from mortlaw.inference.tabulation import residuals_by_age
from mortlaw.notes import code_of

_FEW_CLUSTERS = 20


def notes_on_fit(fit: Fit) -> list[str]:
    """Return the notes, the gravest first."""
    review, notes = model_notes(fit), [] if fit.converged else [failure(fit)]
    notes += fit.estimate.notes
    if not fit.estimate.method:
        notes += _without_errors(fit)
    notes += [*review.on_estimates, *review.on_rates, *review.on_forecasts, *_on_residuals(fit)]
    notes += [*notes_on_smooths(fit), *notes_on_age_groups(fit), *_on_lives(fit), *review.on_terms]
    return [*notes, *fit.problem.cells.notes]


def threats_to_forecasts(fit: Fit) -> list[str]:
    """Return those of the notes that put a forecast in doubt, and not just some of its rates."""
    overlap = [note for note in fit.problem.cells.notes if code_of(note) == OVERLAP.code]
    return [*([] if fit.converged else [failure(fit)]), *model_notes(fit).on_forecasts, *overlap]


def notes_on_rates(fit: Fit) -> list[str]:
    """Return those of the notes that bear on whatever is made of the fitted rates."""
    failed = [] if fit.converged else [failure(fit)]
    return [
        *failed,
        *model_notes(fit).on_rates,
        *notes_on_age_groups(fit),
        *fit.problem.cells.notes,
    ]


def notes_on_intervals(fit: Fit) -> list[str]:
    """Return those that bear on an interval as well."""
    notes = list(_on_residuals(fit))
    if not fit.estimate.method and (bound := _at_bounds(fit)):
        notes.append(f"Intervals take as known the parameters at a bound: {bound}.")
    return notes


def notes_on_draws(fit: Fit, method: str) -> Iterator[str]:
    """Say where simulated data are tamer than the real ones."""
    if fit.solution.df_resid < 5 or fit.residuals.perfect_fit or method == "lives":
        return
    if (
        method == "parametric"
        and fit.residuals.overdispersed
        and fit.residuals.chi_square.dispersion > 1.1 * fit.covariance.scale
    ):
        yield (
            "The deaths show overdispersion and the draws do not, so intervals are too narrow. "
            f"Fit with {overdispersion_remedy(fit)}."
        )
    if serial(fit):
        yield (
            "Residuals at neighbouring ages are correlated and the draws are not, so intervals "
            "are too narrow. A fit with cov_type='HAC' allows for that in its own errors."
        )


def serial(fit: Fit) -> float:
    """Return the correlation of residuals at neighbouring ages if it matters, and else 0."""
    if fit.problem.individual_likelihood:
        return 0
    rho, pairs = fit.residuals.serial_correlation()
    return rho if rho > 0.2 and rho * np.sqrt(pairs) > 2.33 and not fit.residuals.sparse else 0


def _at_bounds(fit: Fit) -> str:
    bound = np.flatnonzero(fit.covariance.curvature.at_bound).tolist()
    return listing((model_notes(fit).bounds.get(at, fit.model.names[at]) for at in bound), 12)


def failure(fit: Fit) -> str:
    """Say why a fit did not converge."""
    if fit.estimate.settled:
        cause = "it stopped where the loss still falls, at the edge of the valid parameters"
    else:
        cause = f"the loss was still falling after {counted(fit.estimate.iterations, 'iteration')}"
    remedy = model_notes(fit).remedy
    return f"The fit did not converge: {cause}. Do not trust its estimates; try {remedy}."


def _without_errors(fit: Fit) -> Iterator[str]:
    names, curvature = np.array(fit.model.names), fit.covariance.curvature
    if bound := _at_bounds(fit):
        yield f"At a bound, and so without a standard error: {bound}."
    yield from model_notes(fit).on_identification
    if (
        weakly_identified := curvature.weakly_identified & ~curvature.at_bound & ~curvature.unseen
    ).any():
        yield (
            f"The data leave {listing(names[weakly_identified], 12)} not "
            "identified: very different values "
            "fit about as well, so there is no standard error."
        )
    wide = (np.array(fit.model.kinds) != "real") & (
        fit.parameters.bse[: len(names)] > 2.35 * np.abs(fit.solution.transformed.params)
    )
    if wide.any():
        yield (
            "Barely identified, with intervals of over a hundredfold each way: "
            f"{listing(names[wide])}."
        )
    if fit.covariance.no_standard_error.any() and not fit.covariance.no_standard_error.all():
        yield (
            "The other standard errors are conditional on those values, and so too small. "
            "bootstrap() and conf_int(method='profile') let those parameters move."
        )
    if fit.solution.df_resid <= 0 and fit.covariance.estimates_scale:
        yield "There are as many parameters as cells, so nothing measures the error."


def _on_residuals(fit: Fit) -> Iterator[str]:
    yield from _on_alpha_and_clusters(fit)
    if fit.problem.individual_likelihood:
        return
    if fit.solution.df_resid < 5 or fit.residuals.perfect_fit:
        return
    yield from _on_dispersion(fit)
    groups, neighbours = fit.cov_options.groups, np.diff(fit.problem.cells.table) == 0
    clustered = groups is not None and not np.diff(groups)[neighbours].any()
    allowed = (
        fit.cov_options.cov_type == "HAC" or clustered or fit.covariance.no_standard_error.all()
    )
    if (rho := serial(fit)) and not allowed:
        yield (
            f"Residuals at neighbouring ages show serial correlation ({rho:.2f}), so the standard "
            "errors flatter. Refit with cov_type='HAC'."
        )


def _on_lives(fit: Fit) -> Iterator[str]:
    """Say so if the deaths by age are plainly not those that the fit expects."""
    if not fit.problem.individual_likelihood or not fit.problem.lives:
        return
    if WEIGHTS in fit.problem.lives:
        if fit.cov_options.cov_type == "nonrobust":
            yield (
                "A row of weight w counts as w lives. If the weights are amounts, the standard "
                "errors are far too small: refit with cov_type='HC0'."
            )
    elif (test := residuals_by_age(fit, slopes=False).chi_square).pvalue < 0.001:
        yield (
            f"By age, the deaths are far from those expected (chi-square {test.statistic:,.0f} on "
            f"{test.df:.0f} degrees of freedom). The model may not suit these lives, or rows "
            "may share a life; see diagnostics() and plot()."
        )


def _on_dispersion(fit: Fit) -> Iterator[str]:
    dispersion, nonrobust = (
        fit.residuals.chi_square.dispersion,
        fit.cov_options.cov_type == "nonrobust",
    )
    if (
        fit.residuals.sparse
        and fit.cov_options.scale == "X2"
        and not 0.5 < fit.covariance.scale / dispersion < 2
    ):
        yield (
            f"Many cells expect almost no deaths, so scale='X2' ({fit.covariance.scale:.3g}) "
            "is no measure of "
            f"their dispersion; on pooled cells it is {dispersion:.3g}. Drop it, or give a number."
        )
    if not fit.residuals.overdispersed:
        return
    advice = "the standard errors allow for it"
    if fit.estimate.method and fit.estimate.normalized_cov is None:
        advice = "the fitted rates miss them by more than chance would"
    elif fit.covariance.has_saturated_cluster:
        advice = "these clusters cannot allow for it"
    elif nonrobust and fit.cov_options.scale != "X2" and dispersion > 1.1 * fit.covariance.scale:
        remedy = overdispersion_remedy(fit)
        times = np.sqrt(dispersion / fit.covariance.scale)
        advice = f"standard errors are about {times:.1f} times too small. Refit with {remedy}"
    yield (
        f"The deaths show overdispersion (Pearson chi-square {dispersion:.3g} per degree of "
        f"freedom{', on pooled cells' if fit.residuals.sparse else ''}): {advice}."
    )


def overdispersion_remedy(fit: Fit) -> str:
    """Name the options that allow for a fit's overdispersion."""
    if fit.problem.has_alpha:
        return "cov_type='HC0'"
    if (
        fit.model.penalty and fit.problem.response.quantity == "mx"
    ):  # it bears on the smoothness too
        return "loss='negbin'"
    return (
        f"scale={fit.residuals.chi_square.dispersion:.3g}"
        if fit.residuals.sparse
        else "loss='negbin' or scale='X2'"
    )


def _on_alpha_and_clusters(fit: Fit) -> Iterator[str]:
    if fit.problem.has_alpha and not fit.estimate.alpha:
        yield ("alpha is at its bound, 0, so this is the Poisson fit.")
    if fit.covariance.has_saturated_cluster:
        yield (
            "Some clusters have parameters of their own. The errors of those, and of their rates, "
            "are far too small: cluster by something else, or use cov_type='HAC'."
        )
    if (
        fit.cov_options.groups is not None
        and (count := max(fit.cov_options.groups) + 1) < _FEW_CLUSTERS
    ):
        yield (
            f"There are only {count} clusters, so the standard errors are rough, and tend to be "
            f"too small. A joint test can have {counted(count - 1, 'restriction')} at most."
            + (
                ""
                if fit.covariance.uses_t
                else " 'use_t': True in cov_kwds widens the intervals to suit."
            )
        )
