"""The notes on a fit, and which of them are passed on to its rates, intervals and forecasts.

The notes come from the optimiser, the covariance, the residuals (`assumptions`), the model itself
(`protocols.ModelNotes`) and the data.
"""

import numpy as np

from mortlaw.data import weighting
from mortlaw.data.arrays import WEIGHTS
from mortlaw.data.counting import describe_lives
from mortlaw.errors import counted, listing
from mortlaw.estimation.fit import Fit
from mortlaw.estimation.problem import OVERLAP
from mortlaw.inference import assumptions
from mortlaw.inference.protocols import model_notes
from mortlaw.inference.pvalues import pvalue_statement
from mortlaw.inference.smooths import notes_on_age_groups, notes_on_basis_size
from mortlaw.inference.tabulation import residuals_by_age
from mortlaw.notes import Note, code_of

#: A note lists at most this many parameters by name.
_MOST_NAMES = 12
#: With a standard error above this multiple of a positive estimate, the 95% interval on the log
#: scale reaches a factor of 100 on each side: 1.96 * 2.35 = ln(100).
_LARGEST_RELATIVE_ERROR = 2.35
#: A fit to lives gets a note if its goodness-of-fit test by age has a p-value below this.
_LACK_OF_FIT_LEVEL = 0.001
#: By amounts, robust errors are too small if the effective number of deaths is below this.
_FEW_EFFECTIVE_DEATHS = 50


def notes_on_fit(fit: Fit) -> list[str]:
    """Return all the notes on a fit, with the most serious first."""
    from_model = model_notes(fit)
    return [
        *_notes_on_convergence(fit),
        *fit.estimate.notes,
        *_notes_on_identification(fit),
        *from_model.on_estimates,
        *from_model.on_rates,
        *from_model.on_forecasts,
        *_notes_on_alpha(fit),
        *assumptions.notes_on_assumptions(fit),
        *notes_on_basis_size(fit),
        *notes_on_age_groups(fit),
        *_notes_on_lack_of_fit(fit),
        *from_model.on_terms,
        *fit.problem.cells.notes,
        *_notes_on_lives(fit),
    ]


def notes_on_rates(fit: Fit) -> list[str]:
    """Return the notes that are passed on to everything that is computed from the fitted rates."""
    return [
        *_notes_on_convergence(fit),
        *model_notes(fit).on_rates,
        *notes_on_age_groups(fit),
        *fit.problem.cells.notes,
    ]


def notes_on_intervals(fit: Fit) -> list[str]:
    """Return the notes that a confidence interval needs in addition to `notes_on_rates`."""
    notes = [*_notes_on_alpha(fit), *assumptions.notes_on_assumptions(fit)]
    if not fit.estimate.method and fit.covariance.curvature.at_bound.any():
        notes.append(
            Note(
                "intervals_given_bounds",
                "The intervals treat the parameters at a bound as known, so they may be too "
                f"narrow: {_describe_bounds(fit)}. bootstrap() lets these parameters vary.",
            )
        )
    return notes


def notes_on_forecasts(fit: Fit) -> list[str]:
    """Return the notes that put a whole forecast in doubt, and not only some of its rates."""
    overlap = [note for note in fit.problem.cells.notes if code_of(note) == OVERLAP.code]
    return [*_notes_on_convergence(fit), *model_notes(fit).on_forecasts, *overlap]


def notes_on_bootstrap(fit: Fit, method: str) -> list[str]:
    """Return notes on the variation in the real data that a bootstrap `method` does not imitate."""
    if method == "lives" or not assumptions.residuals_can_be_checked(fit):
        return []
    notes, advice = [], ""
    if method == "parametric" and assumptions.dispersion_exceeds_scale(fit):
        notes.append(
            Note(
                "overdispersion_not_simulated",
                "The deaths show overdispersion but the simulated deaths do not, so the bootstrap "
                "intervals are too narrow.",
            )
        )
        keywords = assumptions.format_keywords(assumptions.overdispersion_keywords(fit))
        advice = f"Refit with {keywords} before calling bootstrap()."
        if fit.problem.has_alpha:  # A robust covariance does not change what is simulated.
            advice = f"Use conf_int() or interval() instead, on a fit with {keywords}."
    if assumptions.serial_correlation(fit):
        notes.append(
            Note(
                "serial_correlation_not_simulated",
                "Residuals at neighbouring ages are correlated but the simulated data are not, so "
                "the bootstrap intervals are too narrow.",
            )
        )
        advice = "In place of bootstrap(), use conf_int() or interval() with cov_type='HAC'."
    return assumptions.with_advice(notes, advice)


def convergence_note(fit: Fit) -> Note:
    """Return the note for a fit that did not converge, with the cause and what to try."""
    if fit.estimate.met_stopping_rule:
        cause = "it stopped at the edge of the valid parameters, where the loss was still falling"
    else:
        cause = f"the loss was still falling after {counted(fit.estimate.iterations, 'iteration')}"
    return Note(
        "not_converged",
        f"The fit did not converge: {cause}. Its estimates are not reliable. "
        f"Try {model_notes(fit).remedy}.",
    )


def _notes_on_convergence(fit: Fit) -> list[str]:
    """Return the note on a failure to converge, or no note if the fit converged."""
    return [] if fit.converged else [convergence_note(fit)]


def _describe_bounds(fit: Fit) -> str:
    """Return a list in words of the parameters that are at a bound."""
    descriptions = model_notes(fit).bounds
    elements = np.flatnonzero(fit.covariance.curvature.at_bound).tolist()
    phrases = [descriptions.get(element, fit.model.names[element]) for element in elements]
    return listing(phrases, _MOST_NAMES)


def _notes_on_identification(fit: Fit) -> list[str]:
    """Return notes on the parameters whose standard errors are missing or very large."""
    if fit.estimate.method:
        return []
    names, covariance = np.array(fit.model.names), fit.covariance
    curvature = covariance.curvature
    notes: list[str] = []

    if curvature.at_bound.any():
        notes.append(
            Note(
                "at_bound",
                "These parameters are at a bound of their range, so they have no standard error: "
                f"{_describe_bounds(fit)}.",
            )
        )
    notes += model_notes(fit).on_identification

    not_identified = curvature.weakly_identified & ~curvature.at_bound & ~curvature.no_information
    if not_identified.any():
        notes.append(
            Note(
                "not_identified",
                "These parameters are not identified, so they have no standard error: "
                f"{listing(names[not_identified], _MOST_NAMES)}. Very different values fit the "
                "data about equally well, so do not interpret their estimates.",
            )
        )

    errors, estimates = fit.parameters.bse[: len(names)], fit.solution.transformed.params
    positive = np.array(fit.model.kinds) != "real"
    imprecise = positive & (errors > _LARGEST_RELATIVE_ERROR * np.abs(estimates))
    if imprecise.any():
        notes.append(
            Note(
                "barely_identified",
                f"These parameters are barely identified: {listing(names[imprecise])}. Their 95% "
                "intervals span a factor of over 100 on each side, so do not interpret their "
                "estimates.",
            )
        )

    if covariance.no_standard_error.any() and not covariance.no_standard_error.all():
        notes.append(
            Note(
                "conditional_standard_errors",
                "Parameters without a standard error are treated as known, so the other standard "
                "errors are conditional on them and may be too small. For intervals that let them "
                "vary, use bootstrap().",
            )
        )
    if fit.solution.df_resid <= 0 and covariance.estimates_scale:
        notes.append(
            Note(
                "saturated_model",
                "There are as many parameters as cells, so the dispersion and the standard errors "
                "cannot be estimated. Fit a smaller model, or give scale= a number.",
            )
        )
    return notes


def _notes_on_alpha(fit: Fit) -> list[str]:
    """Return a note if a negative binomial has reduced to a Poisson distribution."""
    if not fit.problem.has_alpha or fit.estimate.alpha:
        return []
    text = (
        "The negative binomial's alpha is at its bound, 0: the deaths show no extra variance. This "
        "is the Poisson fit, and nothing needs to be done."
    )
    return [Note("alpha_at_bound", text)]


def _notes_on_lives(fit: Fit) -> list[str]:
    """Return notes on what a fit to lives counted, and on how any amounts weight them."""
    lives = fit.problem.lives
    if not lives:
        return []
    notes: list[str] = [describe_lives(lives, weighting.frequencies(lives))]
    if fit.problem.by_amounts:
        name = fit.problem.options.records.amount
        effective_deaths = lives[WEIGHTS] @ lives["deaths"]
        amounts = repr(name) if name else "the amounts in weights="
        text = (
            f"The lives are weighted by {amounts}, and the errors and tests are robust. The deaths "
            f"carry as much information as {effective_deaths:,.0f} deaths with equal amounts."
        )
        if effective_deaths < _FEW_EFFECTIVE_DEATHS:
            text += (
                " With so few, the intervals tend to be too narrow. Consider fitting by lives, "
                "with the logarithm of the amount as a covariate."
            )
        notes.append(Note("weighted_by_amounts", text))
    return notes


def _notes_on_lack_of_fit(fit: Fit) -> list[str]:
    """Return a note if the deaths of unweighted lives by age are far from those expected."""
    lives = fit.problem.lives
    if not fit.problem.individual_likelihood or not lives or WEIGHTS in lives:
        return []
    test = residuals_by_age(fit, slopes=False).chi_square
    if not test.pvalue < _LACK_OF_FIT_LEVEL:
        return []
    text = (
        f"The deaths by age are far from those expected (chi-square {test.statistic:,.0f} on "
        f"{test.df:.0f} degrees of freedom, {pvalue_statement(test.pvalue)}). Either the model "
        "does not suit these lives, or several rows belong to one life. Use plot() to see at "
        "which ages they differ."
    )
    return [Note("lack_of_fit", text)]
