"""The result of a likelihood-ratio test, its statistic, and the checks that two fits compare."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from mortlaw.data.arrays import LIFE, WEIGHTS
from mortlaw.data.spells import DURATION_ORIGIN, ENTRY, EXIT, clock_offsets, grouping_names
from mortlaw.data.weighting import weights_may_be_amounts
from mortlaw.errors import MortlawError, listing
from mortlaw.estimation.batches import MAXITER, estimate, fit_problem
from mortlaw.estimation.covariance_options import CovarianceOptions
from mortlaw.estimation.fit import Fit
from mortlaw.estimation.objective import ONE_TABLE
from mortlaw.estimation.optimiser import minimise
from mortlaw.estimation.problem import Problem
from mortlaw.estimation.specification import Estimate
from mortlaw.inference import assumptions
from mortlaw.inference.lrtest.nesting import embed
from mortlaw.inference.pvalues import pvalue_statement
from mortlaw.notes import Note

#: Serial correlation gets a note only for p-values in this range, where it could change the result.
_DOUBTFUL_PVALUES = (1e-8, 0.1)


class BoundaryWarning(UserWarning):
    """A chi-square or F p-value is not valid, because the null hypothesis lies on a boundary.

    It is raised only if `method="chi2"` was given. The default method gives a valid p-value.
    """


@dataclass(frozen=True)
class LRTest:
    """A likelihood-ratio test of a restricted model against a full one, as `lr_test` returns it.

    Attributes
    ----------
    statistic : float
        Twice the gain in log-likelihood, divided by any given `scale`. If the dispersion is
        estimated, it is the F statistic. In a robust test it is divided by the mean design effect.
    pvalue : float
        The p-value. It is NaN if there is nothing to test, and a note then gives the reason.
    df : int or float
        How many more parameters the full model has. With smooths, these are effective parameters.
    test : str
        The method: "chi2" or "F". It is followed by " mixture" on a boundary, by ", split bound"
        for the split likelihood ratio, by ", approximate" with smooths, or by ", bootstrap".
        "robust chi2" is Rao and Scott's test, for lives that are weighted by amounts.
    reliable : bool
        False if `method="chi2"` was given and its approximation does not hold for these models.
    failures : int
        The number of bootstrap refits that failed and were left out.
    notes : tuple of str
        The notes on the test.
    bound : bool
        Whether `pvalue` is only an upper bound on the p-value.

    References
    ----------
    Self, S. G. and Liang, K.-Y. (1987). Asymptotic properties of maximum likelihood estimators and
    likelihood ratio tests under nonstandard conditions. *Journal of the American Statistical
    Association*, 82, 605-610.

    Wasserman, L., Ramdas, A. and Balakrishnan, S. (2020). Universal inference. *Proceedings of the
    National Academy of Sciences*, 117, 16880-16890.

    Examples
    --------
    Makeham's constant cannot be negative, so its test uses a mixture of chi-square distributions.

    >>> import mortlaw as ml
    >>> data = ml.datasets.load("denmark").query("sex == 'male' and year == 2000")
    >>> small = ml.fit("gompertz", data, ages=(30, 90))
    >>> large = ml.fit("makeham", data, ages=(30, 90))
    >>> test = ml.lr_test(small, large)
    >>> test.test, test.df, round(test.statistic, 1), round(test.pvalue, 2)
    ('chi2 mixture', 1, 3.0, 0.04)
    """

    statistic: float
    pvalue: float
    df: float
    test: str
    reliable: bool = True
    failures: int = 0
    notes: tuple[str, ...] = ()
    bound: bool = False

    def __repr__(self) -> str:
        pvalue = pvalue_statement(self.pvalue, self.bound)
        result = f"statistic = {self.statistic:.5g}, df = {self.df}, {pvalue} ({self.test})"
        return "\n".join([result, *(f"Note: {note}" for note in self.notes)])


def lr_statistic(small: Fit, full: Fit, df: float) -> float:
    """Return the fall in the loss over the dispersion, or F if the dispersion is estimated."""
    fall = max(small.solution.comparable_loss - full.solution.comparable_loss, 0)
    scaled_deviance = fall / max(full.covariance.scale, 1e-300)
    return scaled_deviance / df if full.covariance.estimates_scale and df else scaled_deviance


def check_comparable(first: Fit, second: Fit) -> None:
    """Refuse two fits unless they maximise the same likelihood on the same data."""
    for fit in (first, second):
        formula = fit.problem.formula.text
        if fit.model.from_response:
            raise MortlawError(
                f"{formula!r} computes its covariate from the observed rates, so its likelihood "
                "cannot be compared with that of another model. Compare them with backtest()."
            )
        if fit.estimate.method:
            raise MortlawError(
                f"The {fit.estimate.method} fit of {formula!r} is not a maximum-likelihood fit, so "
                "likelihood-ratio tests do not apply. Refit it by maximum likelihood: leave out "
                "any estimator= from the formula, and any method= from the call."
            )
    if _likelihood_kind(first.problem) != _likelihood_kind(second.problem):
        responses = first.problem.response, second.problem.response
        losses = ", and ".join(f"{r.loss.name} on {r.quantity}" for r in responses)
        raise MortlawError(
            f"The fits use different losses ({losses}), so their likelihoods cannot be compared. "
            "Pass the same loss= to both."
        )
    if first.problem.individual_likelihood:
        _check_same_lives(first.problem, second.problem)
    else:
        _check_same_cells(first.problem, second.problem)


def _likelihood_kind(problem: Problem) -> tuple[str, str]:
    """Return a problem's loss and fitted quantity. A negative binomial includes the Poisson."""
    loss = "poisson" if problem.has_alpha else problem.response.loss.name
    return loss, problem.response.quantity


def _check_same_cells(first: Problem, second: Problem) -> None:
    """Refuse two problems whose ages, rates or weights differ."""
    if len(first.cells) != len(second.cells):
        raise MortlawError(
            f"The fits are on different cells ({len(first.cells):,} and {len(second.cells):,} of "
            "them), so their likelihoods cannot be compared. Fit both to the same data, with the "
            "same ages=, years= and clip=."
        )
    pairs = [
        (first.cells.age, second.cells.age),
        (first.cells.width, second.cells.width),
        (first.response.observed, second.response.observed),
        (first.response.weight, second.response.weight),
    ]
    if not all(np.allclose(one, other, rtol=1e-12, atol=0) for one, other in pairs):
        raise MortlawError(
            "The fits are on different cells: their ages, rates, exposures or weights differ, so "
            "their likelihoods cannot be compared. Fit both to the same data frame."
        )


def _check_same_lives(first: Problem, second: Problem) -> None:
    """Refuse two problems whose lives differ in their entries, exits, deaths or weights."""
    assert first.lives
    assert second.lives
    same_columns = all(
        np.array_equal(first.lives.columns.get(name, 1), second.lives.columns.get(name, 1))
        for name in (ENTRY, EXIT, "deaths", WEIGHTS, LIFE)
    )
    if not same_columns or first.options.clip != second.options.clip:
        raise MortlawError(
            f"The fits are on different lives ({len(first.lives):,} and {len(second.lives):,} of "
            "them), so their likelihoods cannot be compared. Fit both to the same rows, with no "
            "missing covariates and with the same ages=, years=, study=, weights=, amount=, id= "
            "and clip=."
        )
    if (
        "duration" in first.cells
        and "duration" in second.cells
        and _durations_differ(first, second)
    ):
        raise MortlawError(
            "The fits count duration from different times, so neither model is a special case of "
            "the other. Pass the same issue= to both, or compare their aic."
        )


def _durations_differ(first: Problem, second: Problem) -> bool:
    """Return whether two problems on the same lives count duration from different ages."""
    assert first.lives
    assert second.lives
    one, other = (lives.columns.get(DURATION_ORIGIN, 0) for lives in (first.lives, second.lives))
    return not np.array_equal(one, other)


def on_same_cells(fit: Fit, other: Fit) -> Fit:
    """Return a fit to lives, refitted on cells that are divided as finely as those of `other`.

    Lives are split or tabulated by the covariates of their formula, so two formulas give different
    cells. A fit to a table is returned as it is.
    """
    problem, other_problem = fit.problem, other.problem
    if not (problem.lives and other_problem.lives):
        return fit
    missing = [name for name in other_problem.cells.covariates if name not in problem.cells]
    if problem.cells.lives and "age" in other.model.needs:
        missing.append("age")
    if problem.cells.lives:  # Only covariates that change with time split a life into spells.
        missing = [name for name in missing if name in clock_offsets(problem.lives)]
    if not missing:
        return fit

    has_all_columns = set(missing) <= set(grouping_names(problem.lives))
    if "duration" in missing and _durations_differ(problem, other_problem):
        has_all_columns = False  # Only the other fit uses duration, so its meaning applies.
    finer = problem.rebuilt(problem.source if has_all_columns else other_problem.source, missing)
    start = fit.theta if finer.names == problem.names else None
    finer_estimate = estimate(finer, finer.objective(), start)[0]
    return Fit(finer, finer_estimate, _cov_options_on(finer, fit))


def _cov_options_on(finer: Problem, fit: Fit) -> CovarianceOptions:
    """Return a fit's choice of standard errors, with any clusters numbered for finer cells."""
    options, problem = fit.cov_options, fit.problem
    if options.groups is None:
        return options
    if problem.options.by and problem.options.by[0] in problem.cells:
        return replace(options, groups=problem.options.by[0]).for_problem(finer)
    # Clusters that were not given as a column are constant within each row of the lives.
    cluster_of_row = np.empty(problem.nobs, int)
    cluster_of_row[problem.cells.table] = options.groups
    return replace(options, groups=cluster_of_row[finer.cells.table].tolist())


def with_same_weighting(fits: Sequence[Fit]) -> list[Fit]:
    """Return fits that all take their `weights=` as amounts, if any of them does."""
    if not any(fit.problem.options.weights_are_amounts for fit in fits):
        return list(fits)

    def by_amounts(fit: Fit) -> Fit:
        """Return the fit itself, or a refit if it took its weights as frequencies."""
        problem, options = fit.problem, replace(fit.cov_options, cov_type="HC0")
        is_possible = options.takes_weights_as_amounts(problem.options.loss)
        if problem.by_amounts or not (is_possible and weights_may_be_amounts(problem.source)):
            return fit
        marked = replace(problem, options=replace(problem.options, weights_are_amounts=True))
        return fit_problem(marked.rebuilt(problem.source), options)

    return [by_amounts(fit) for fit in fits]


def on_common_table(fits: Sequence[Fit]) -> tuple[list[Fit], list[str]]:
    """Return fits whose likelihoods can be listed side by side, with a note if any was refitted.

    Under any loss but their own likelihood, lives are tabulated by the columns of the formula, and
    the likelihood depends on that table. So each model is refitted to the table by all the columns.
    """
    fits = with_same_weighting(fits)
    if any(not fit.problem.lives or fit.problem.individual_likelihood for fit in fits):
        return fits, []
    finest = reduce(on_same_cells, fits)
    refits = [finest, *(on_same_cells(fit, finest) for fit in fits[1:])]
    if all(refit is fit for refit, fit in zip(refits, fits, strict=True)):
        return fits, []
    columns = listing([*finest.problem.cells.keys, "age"])
    text = (
        "The fits tabulated the lives differently, so their own llf, AIC and BIC cannot be "
        f"compared. Those shown here are from refits to one table, by {columns}. "
        "Without loss=, the likelihood of the lives needs no such refit."
    )
    return refits, [Note("refitted_on_common_table", text)]


def restart_if_worse(small: Fit, full: Fit) -> Fit:
    """Return `full`, or a better refit from the estimate of `small` if its loss was the higher."""
    if full.solution.comparable_loss <= small.solution.comparable_loss:
        return full
    start = embed(small.problem.with_alpha(0), small.theta, full.problem.with_alpha(0)).theta
    alpha = small.estimate.alpha
    objective = full.problem.with_alpha(alpha).objective()

    # One candidate is a local descent from the start, and the other is the model's own search.
    runs = minimise(objective, start[None], ONE_TABLE, MAXITER)
    if full.model.mean_function.is_admissible(runs.theta)[0]:
        descended = replace(Estimate.from_runs(runs), alpha=alpha)
    else:
        descended = Estimate(start, met_stopping_rule=True, iterations=0, alpha=alpha)
    searched = estimate(full.problem, objective, start)[0]
    refits = [Fit(full.problem, candidate, full.cov_options) for candidate in (searched, descended)]
    return min(full, *refits, key=lambda fit: fit.solution.comparable_loss)


def notes_on_pvalue(small: Fit, full: Fit, pvalue: float, cov_type: str) -> list[str]:
    """Return the notes that apply to a p-value whichever method computed it.

    `cov_type` is that of the user's full fit, since a refit on other cells does not keep it.
    """
    notes: list[str] = []
    for fit in (small, full):
        if not fit.converged:
            text = (
                f"The fit of {fit.problem.formula.text!r} did not converge, so the test is not "
                "reliable. That fit's notes say what to try."
            )
            notes.append(Note("not_converged", text))
    if not full.problem.by_amounts:
        notes += _notes_on_variance(full, pvalue)
    if small.cov_options.scale != full.cov_options.scale and not full.problem.has_alpha:
        text = (
            f"The fits differ in scale=. The test uses scale={full.cov_options.scale!r}, from the "
            "larger model."
        )
        notes.append(Note("scales_differ", text))
    if cov_type != "nonrobust" and not full.problem.by_amounts:
        text = (
            f"A likelihood-ratio test ignores cov_type={cov_type!r}, so this p-value is not "
            "robust. For a robust test, use wald_test() on the larger fit."
        )
        notes.append(Note("cov_type_ignored", text))
    return notes


def _notes_on_variance(full: Fit, pvalue: float) -> list[str]:
    """Return notes on overdispersion and serial correlation, with one piece of advice for both."""
    notes, advice = [], ""
    residuals = full.residuals
    if residuals.overdispersed and full.cov_options.scale is None and not full.problem.has_alpha:
        text = (
            f"The deaths show overdispersion (Pearson chi-square "
            f"{residuals.chi_square.dispersion:.3g} per degree of freedom), so the p-value is too "
            "small."
        )
        notes.append(Note("overdispersion", text))
        keywords = assumptions.overdispersion_keywords(full)
        advice = f"Fit both models with {assumptions.format_keywords(keywords)}."
    lowest, highest = _DOUBTFUL_PVALUES
    doubtful = lowest < pvalue < highest and not residuals.perfect_fit
    if doubtful and assumptions.serial_correlation(full):
        text = "Residuals at neighbouring ages are correlated, so the p-value is too small."
        notes.append(Note("serial_correlation", text))
        advice = "For a valid test, fit the larger model with cov_type='HAC' and use wald_test()."
    return assumptions.with_advice(notes, advice)
