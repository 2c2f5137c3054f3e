"""Checks of the assumptions behind a fit's standard errors, and the refit that corrects them.

Overdispersion, serial correlation, unsuitable clusters and weights that are amounts can each make
the standard errors wrong. Each check reports a `Violation` with the keywords of `fit` that correct
it. If several fail, their keywords are merged, so the user is advised to make one refit.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from mortlaw.data.arrays import WEIGHTS
from mortlaw.errors import counted
from mortlaw.estimation.fit import Fit
from mortlaw.notes import Note

#: With fewer clusters than this, clustered standard errors are imprecise and biased downwards.
_FEW_CLUSTERS = 20
#: With fewer residual degrees of freedom than this, the residuals are not checked.
_FEWEST_RESIDUAL_DF = 5
#: Serial correlation below this changes the standard errors too little to report.
_SMALLEST_CORRELATION = 0.2
#: The normal quantile at which serial correlation is significant in a one-sided test at 1%.
_CORRELATION_CRITICAL_VALUE = 2.33
#: A `scale` allows for the dispersion unless the dispersion is more than this multiple of it.
_DISPERSION_TOLERANCE = 1.1

#: Keywords of `fit`, with the values that a refit should use.
RefitKeywords = dict[str, object]


class Violation(NamedTuple):
    """An assumption of the standard errors that does not hold, or may not hold.

    Attributes
    ----------
    note : Note
        What was found, and what it means for the standard errors. It does not advise a refit.
    subject : str
        A few words by which the advice refers to it, such as "the overdispersion".
    keywords : dict or None
        The keywords of `fit` that correct it; None if no refit is needed or none would help.
    condition : str
        The words that start the advice, if it applies only in a case that the data cannot show.
    """

    note: Note
    subject: str = ""
    keywords: RefitKeywords | None = None
    condition: str = ""


def notes_on_assumptions(fit: Fit) -> list[str]:
    """Return a note for each assumption that fails, with one piece of advice for all of them.

    If only one of the notes needs a refit, the advice ends that note. If several do, it follows
    them as a note of its own, with the code "refit_advice".
    """
    violations = _violations(fit)
    correctable = [violation for violation in violations if violation.keywords]
    keywords = _merged_keywords(correctable)
    refit = format_keywords(keywords)
    if keywords.get("scale") == "X2":
        refit += ". You can use loss='negbin' in place of scale='X2'"
    notes: list[str] = [violation.note for violation in violations if not violation.keywords]
    if len(correctable) == 1:
        (violation,) = correctable
        verb = f"{violation.condition}, refit" if violation.condition else "Refit"
        advice = f"{verb} with {refit}."
        notes += with_advice([violation.note], advice)
    elif correctable:
        *others, last = dict.fromkeys(violation.subject for violation in correctable)
        subjects = f"{', '.join(others)} and {last}" if others else last
        advice = f"One refit allows for {subjects}: refit with {refit}."
        notes += with_advice([violation.note for violation in correctable], advice)
    return notes


def with_advice(notes: Sequence[Note], advice: str) -> list[str]:
    """Return notes with advice that covers all of them: within a single note, or after several."""
    if len(notes) > 1:
        return [*notes, Note("refit_advice", advice)]
    return [Note(note.code, f"{note} {advice}") for note in notes]


def format_keywords(keywords: RefitKeywords) -> str:
    """Return keywords as they are typed in a call, such as "scale='X2', cov_type='HAC'"."""
    return ", ".join(f"{name}={value!r}" for name, value in keywords.items())


def overdispersion_keywords(fit: Fit) -> RefitKeywords:
    """Return the keywords of `fit` that allow for the overdispersion of a fit."""
    if fit.problem.has_alpha:
        return {"cov_type": "HC0"}
    if fit.model.penalty:
        # Only the loss affects the choice of smoothness. It does not accept a scale.
        without_scale: RefitKeywords = {} if fit.cov_options.scale is None else {"scale": None}
        return {"loss": "negbin", **without_scale}
    if fit.residuals.few_expected_deaths:
        return {"scale": _rounded_dispersion(fit)}
    return {"scale": "X2"}


def residuals_can_be_checked(fit: Fit) -> bool:
    """Return whether a fit has enough residual variation to show dispersion or correlation."""
    return fit.solution.df_resid >= _FEWEST_RESIDUAL_DF and not fit.residuals.perfect_fit


def dispersion_exceeds_scale(fit: Fit) -> bool:
    """Return whether the deaths are overdispersed by more than the fit's `scale` allows for."""
    return fit.residuals.overdispersed and (
        fit.residuals.chi_square.dispersion > _DISPERSION_TOLERANCE * fit.covariance.scale
    )


def serial_correlation(fit: Fit) -> float:
    """Return the correlation of residuals at neighbouring ages if it matters, and otherwise 0.

    It matters if it is both large and significant. Lives and sparse cells are not checked.
    """
    problem = fit.problem
    if problem.individual_likelihood or problem.by_amounts or fit.residuals.few_expected_deaths:
        return 0.0
    rho, pairs = fit.residuals.serial_correlation()
    significant = rho * np.sqrt(pairs) > _CORRELATION_CRITICAL_VALUE
    return rho if significant and rho > _SMALLEST_CORRELATION else 0.0


def _violations(fit: Fit) -> list[Violation]:
    """Run every check that applies to a fit, and return those that fail."""
    checks = [_saturated_clusters, _few_clusters, _weights_may_be_amounts]
    # The cells of a table by amounts are not Poisson counts, and their errors do not assume so.
    if not (fit.problem.individual_likelihood or fit.problem.by_amounts):
        checks += [_saturated_cells]
        if residuals_can_be_checked(fit):
            checks += [_unreliable_scale, _overdispersion, _correlated_residuals]
        checks += [_check_undersmoothing]
    return [violation for check in checks if (violation := check(fit))]


def _merged_keywords(violations: Iterable[Violation]) -> RefitKeywords:
    """Return the keywords of the one refit that corrects several violations."""
    merged: RefitKeywords = {}
    for violation in violations:
        keywords = dict(violation.keywords or {})
        if merged.get("cov_type") == "HAC":  # It corrects everything that "HC0" does.
            keywords.pop("cov_type", None)
        merged |= keywords
    if "cov_type" in merged and "cov_kwds" in merged:  # The settings of the clusters must go.
        merged["cov_kwds"] = None
    return merged


def _robust_keywords(fit: Fit) -> RefitKeywords:
    """Return the keywords for the most general robust covariance that does not use clusters."""
    cov_type = "HC0" if fit.problem.individual_likelihood or fit.problem.by_amounts else "HAC"
    if fit.cov_options.groups is None:
        return {"cov_type": cov_type}
    return {"cov_type": cov_type, "cov_kwds": None}


def _rounded_dispersion(fit: Fit) -> float:
    """Return the dispersion of the deaths to three significant digits, for use as `scale`."""
    return float(f"{fit.residuals.chi_square.dispersion:.3g}")


def _saturated_clusters(fit: Fit) -> Violation | None:
    """Report clusters that have parameters of their own, whose clustered variance is 0."""
    if not fit.covariance.has_saturated_cluster:
        return None
    note = Note(
        "saturated_clusters",
        "Some clusters have parameters of their own, so the clustered standard errors of those "
        "parameters and of their rates are far too small.",
    )
    return Violation(note, "the unsuitable clusters", _robust_keywords(fit))


def _saturated_cells(fit: Fit) -> Violation | None:
    """Report cells of counts that have parameters of their own, whose robust variance is 0."""
    problem = fit.problem
    by_cell = fit.cov_options.cov_type in ("HC0", "HAC") and not problem.robust_by_life
    if not (by_cell and problem.response.loss.counts) or fit.estimate.method:
        return None
    saturated, cov_type = fit.covariance.saturated_cells, fit.cov_options.cov_type
    if saturated.all():
        note = Note(
            "saturated_robust_errors",
            f"The model has a parameter for each cell, so every residual is 0, and cov_type="
            f"{cov_type!r} gives standard errors of almost 0.",
        )
        return Violation(note, "the saturated model", {"cov_type": "nonrobust"})
    if cov_type == "HAC" or not saturated.any():
        return None
    text = (
        f"The model fits {counted(int(saturated.sum()), 'cell')} exactly, by parameters that no "
        f"other cell shares; the first is {problem.cells.describe_row(int(saturated.argmax()))}. "
        "So cov_type='HC0' gives standard errors that are far too small for those rates. For "
        "them, use a fit without cov_type=."
    )
    return Violation(Note("saturated_robust_errors", text))


def _few_clusters(fit: Fit) -> Violation | None:
    """Report that there are too few clusters for the normal approximation."""
    groups = fit.cov_options.groups
    if groups is None or max(groups) + 1 >= _FEW_CLUSTERS:
        return None
    count = max(groups) + 1
    finding = (
        f"There are only {count} clusters, so the standard errors are imprecise and tend to be too "
        f"small. A joint test can have at most {counted(count - 1, 'restriction')}."
    )
    if fit.covariance.uses_t:
        text = f"{finding} The intervals use the t distribution to allow for this."
        return Violation(Note("few_clusters_allowed_for", text))
    # The user's `groups` were replaced by codes, so the advice cannot repeat them.
    keywords: RefitKeywords = {"cov_kwds": _AsTyped("{'groups': ..., 'use_t': True}")}
    return Violation(Note("few_clusters", finding), "the small number of clusters", keywords)


class _AsTyped(str):
    """A keyword's value that is printed in advice as it stands, without quotation marks."""

    def __repr__(self) -> str:
        return str(self)


def _weights_may_be_amounts(fit: Fit) -> Violation | None:
    """Report that the weights of lives were taken as counts, though they may be sums of money."""
    lives = fit.problem.lives
    if not lives or WEIGHTS not in lives or fit.cov_options.cov_type != "nonrobust":
        return None
    if not fit.problem.individual_likelihood:  # Amounts would show as overdispersion.
        return None
    note = Note(
        "weights_count_as_lives",
        "A row of weight w counts as w lives. If the weights are amounts, such as pensions, the "
        "standard errors are far too small.",
    )
    return Violation(note, "the weights", {"cov_type": "HC0"}, condition="In that case")


def _unreliable_scale(fit: Fit) -> Violation | None:
    """Report that scale="X2" is far from the dispersion that pooled cells show."""
    if not (fit.residuals.few_expected_deaths and fit.cov_options.scale == "X2"):
        return None
    scale, dispersion = fit.covariance.scale, fit.residuals.chi_square.dispersion
    if 0.5 < scale / dispersion < 2:
        return None
    note = Note(
        "scale_unreliable",
        "Many cells expect almost no deaths, so scale='X2' estimates the dispersion badly. It "
        f"gives {scale:.3g}, against {dispersion:.3g} when similar cells are merged. The standard "
        f"errors are therefore too {'small' if scale < dispersion else 'large'}.",
    )
    keywords: RefitKeywords = {"scale": None}
    if fit.residuals.overdispersed:
        keywords = overdispersion_keywords(fit)
    return Violation(note, "the dispersion of the sparse cells", keywords)


def _overdispersion(fit: Fit) -> Violation | None:
    """Report overdispersion, and whether the standard errors already allow for it."""
    if not fit.residuals.overdispersed:
        return None
    dispersion, options = fit.residuals.chi_square.dispersion, fit.cov_options
    pooled = ", on pooled cells" if fit.residuals.few_expected_deaths else ""
    finding = (
        f"The deaths show overdispersion (Pearson chi-square {dispersion:.3g} per degree of "
        f"freedom{pooled})"
    )
    if fit.estimate.method and fit.estimate.normalized_cov is None:
        text = (
            f"{finding}: they differ from the fitted rates by more than chance. This estimator has "
            "no standard errors to correct, so nothing needs to be done."
        )
        return Violation(Note("overdispersion_without_errors", text))
    if fit.covariance.has_saturated_cluster:
        text = (
            f"{finding}. Some clusters have parameters of their own, so the clustered standard "
            "errors cannot allow for it, and are too small."
        )
        note = Note("overdispersion", text)
        return Violation(note, "the overdispersion", _robust_keywords(fit))
    if options.cov_type == "nonrobust" and options.scale != "X2" and dispersion_exceeds_scale(fit):
        factor = np.sqrt(dispersion / fit.covariance.scale)
        text = f"{finding}, so the standard errors are about {factor:.1f} times too small."
        note = Note("overdispersion", text)
        return Violation(note, "the overdispersion", overdispersion_keywords(fit))
    text = f"{finding}. The standard errors already allow for it."
    return Violation(Note("overdispersion_allowed_for", text))


def _correlated_residuals(fit: Fit) -> Violation | None:
    """Report serial correlation along age, unless the covariance already allows for it."""
    rho = serial_correlation(fit)
    if not rho or fit.cov_options.cov_type == "HAC" or fit.covariance.no_standard_error.all():
        return None
    groups = fit.cov_options.groups
    neighbours = np.diff(fit.problem.cells.table) == 0
    if groups is not None and not np.diff(groups)[neighbours].any():
        return None  # Each table lies within one cluster.
    note = Note(
        "serial_correlation",
        f"Residuals at neighbouring ages show serial correlation ({rho:.2f}), so the standard "
        "errors are too small.",
    )
    return Violation(note, "the serial correlation", _robust_keywords(fit))


def _check_undersmoothing(fit: Fit) -> Violation | None:
    """Report that `scale` or `cov_type` corrected the standard errors but not the smoothness."""
    penalty, options = fit.model.penalty, fit.cov_options
    if not penalty or fit.problem.has_alpha or fit.model.aggregation:
        return None
    estimates_smoothness = any(np.isnan(term.smooth.fixed_sp).any() for term in penalty.terms)
    errors_corrected = options.scale is not None or options.cov_type != "nonrobust"
    if not (estimates_smoothness and errors_corrected and fit.residuals.overdispersed):
        return None
    note = Note(
        "smoothness_ignores_overdispersion",
        "The smoothness is chosen as if the deaths had no overdispersion, whatever scale= and "
        "cov_type= are. The smooths therefore follow some of the noise.",
    )
    return Violation(note, "the overdispersion", overdispersion_keywords(fit))
