"""Likelihood-ratio and F tests between fits."""

from dataclasses import dataclass, replace

import numpy as np

from mortlaw.data.arrays import WEIGHTS
from mortlaw.data.spells import ENTRY, EXIT, clocks, names_of
from mortlaw.errors import MortlawError
from mortlaw.estimation.batches import MAXITER, estimate
from mortlaw.estimation.covariance_options import CovarianceOptions
from mortlaw.estimation.fit import Fit
from mortlaw.estimation.losses import EXACT, NEGBIN
from mortlaw.estimation.objective import ONE_TABLE
from mortlaw.estimation.optimiser import minimise
from mortlaw.estimation.problem import Problem
from mortlaw.estimation.specification import Estimate
from mortlaw.inference.lrtest.nesting import embed
from mortlaw.inference.notes import overdispersion_remedy, serial
from mortlaw.inference.pvalues import pvalue_statement


class BoundaryWarning(UserWarning):
    """The usual p-value of a test is wrong, because the null lies on a boundary."""


@dataclass(frozen=True)
class LRTest:
    """A test of a restricted model against a full one.

    Attributes
    ----------
    statistic : float
        Twice the gain in log-likelihood, or F where the dispersion is estimated.
    pvalue : float
    df : int or float
        How many more parameters the full model has; with smooths, effective ones.
    test : str
        "chi2" or "F", followed by " mixture" on a boundary, by ", split bound", by
        ", approximate" with smooths, or by ", bootstrap" if the p-value is simulated.
    reliable : bool
        False if `method="chi2"` has asked for an approximation that does not hold here.
    failures : int
        How many bootstrap refits failed and were left out.
    notes : tuple of str
    bound : bool
        Whether the p-value is known only to be `pvalue` at most.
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
        result = f"{pvalue_statement(self.pvalue, self.bound)} ({self.test})"
        head = f"statistic = {self.statistic:.5g}, df = {self.df}, {result}"
        return "\n".join([head, *(f"Note: {note}" for note in self.notes)])


def check_comparable(first: Fit, second: Fit) -> None:
    """Refuse two fits whose likelihoods do not measure the same thing."""
    for fit in (first, second):
        if fit.model.from_response:
            raise MortlawError(
                f"{fit.problem.formula.text!r} takes its covariate from the response, so its "
                "likelihood compares with no other. Compare it with backtest()."
            )
        if fit.estimate.method:
            raise MortlawError(
                f"The {fit.estimate.method} fit of {fit.problem.formula.text!r} is no maximum of "
                "the likelihood, so it takes part in no test. Refit it with the default method."
            )
    (a, ours), (b, theirs) = ((fit.problem.cells, fit.problem.response) for fit in (first, second))
    # A Poisson likelihood is the negative binomial's at alpha = 0.
    if len({(t.loss.name.replace(NEGBIN, "poisson"), t.quantity) for t in (ours, theirs)}) > 1:
        raise MortlawError(
            f"The fits use different losses ({ours.loss.name} on {ours.quantity}, "
            f"{theirs.loss.name} on {theirs.quantity}), so their likelihoods do not compare. Pass "
            "the same loss= to both."
        )
    if ours.loss.name == EXACT:
        return _check_lives(first.problem, second.problem)
    if len(a) != len(b):
        raise MortlawError(
            f"The fits are on different cells ({len(a):,} and {len(b):,} of them). Fit both to the "
            "same data, with the same ages=, years= and clip=."
        )
    pairs = [(a.age, b.age), (a.width, b.width)]
    pairs += [(ours.observed, theirs.observed), (ours.weight, theirs.weight)]
    if not all(np.allclose(x, y, rtol=1e-12, atol=0) for x, y in pairs):
        raise MortlawError(
            "The fits are on different cells: their ages, rates, exposures or weights differ. Fit "
            "both to the same data frame."
        )


def _check_lives(first: Problem, second: Problem) -> None:
    assert first.lives
    assert second.lives
    a, b = first.lives.columns, second.lives.columns
    same = (np.array_equal(a.get(n, 1), b.get(n, 1)) for n in (ENTRY, EXIT, "deaths", WEIGHTS))
    if not all(same) or first.options.clip != second.options.clip:
        raise MortlawError(
            f"The fits are on different lives ({len(first.lives):,} and {len(second.lives):,} of "
            "them). Fit both to the same rows, none with a missing covariate, and with the same "
            "ages=, years=, weights= and clip=."
        )


def on_same_cells(fit: Fit, other: Fit) -> Fit:
    """Return a fit to lives, refitted on cells that keep apart all that another's do."""
    problem, theirs = fit.problem, other.problem
    if not (problem.lives and theirs.lives):
        return fit
    names = [name for name in theirs.cells.covariates if name not in problem.cells]
    names += ["age"] if "age" in other.model.needs else []
    if problem.cells.lives:
        names = [name for name in names if name in clocks(problem.lives)]
    if not names:
        return fit
    finer = problem.rebuilt(
        theirs.source if set(names) - set(names_of(problem.lives)) else problem.source, names
    )
    start = fit.theta if finer.names == problem.names else None
    return Fit(
        finer,
        estimate(finer, finer.objective(), start)[0],
        CovarianceOptions(scale=fit.cov_options.scale),
    )


def statistic_of(small: Fit, full: Fit, df: float) -> float:
    """Return twice the gain in log-likelihood over the dispersion, or F if that is estimated."""
    gain = max(small.solution.comparable_loss - full.solution.comparable_loss, 0) / max(
        full.covariance.scale, 1e-300
    )
    return gain / df if full.covariance.estimates_scale and df else gain


def restarted(small: Fit, full: Fit) -> Fit:
    """Return `full`, refitted from `small`'s estimate if it ended at a higher loss."""
    if full.solution.comparable_loss <= small.solution.comparable_loss:
        return full
    start = embed(small.problem.with_alpha(0), small.theta, full.problem.with_alpha(0))[0]
    objective = full.problem.with_alpha(alpha := small.estimate.alpha).objective()
    runs = minimise(objective, start[None], ONE_TABLE, MAXITER)
    nearest = Estimate.from_runs(runs)
    if not full.model.mean_function.admissible(runs.theta)[0]:
        nearest = Estimate(start, True, 0)
    tries = estimate(full.problem, objective, start)[0], replace(nearest, alpha=alpha)
    fits = (Fit(full.problem, each, full.cov_options) for each in tries)
    return min(full, *fits, key=lambda fit: fit.solution.comparable_loss)


def cautions(small: Fit, full: Fit, pvalue: float, cov_type: str) -> list[str]:
    """Return what puts any p-value in doubt, however it is computed."""
    stuck = [fit.problem.formula.text for fit in (small, full) if not fit.converged]
    notes = [f"{formula!r} did not converge." for formula in stuck]
    if (
        full.residuals.overdispersed
        and full.cov_options.scale is None
        and not full.problem.has_alpha
    ):
        notes.append(
            f"The deaths show overdispersion ({full.residuals.chi_square.dispersion:.3g}), "
            "which makes the "
            f"p-value too small. Fit both with {overdispersion_remedy(full)}."
        )
    if 1e-8 < pvalue < 0.1 and not full.residuals.perfect_fit and serial(full):
        notes.append(
            "Residuals at neighbouring ages are correlated, which makes the p-value too small. "
            "wald_test under cov_type='HAC' allows for that."
        )
    if small.cov_options.scale != full.cov_options.scale and not full.problem.has_alpha:
        notes.append(
            f"The fits differ in scale=; the test takes the larger's, {full.cov_options.scale!r}."
        )
    if cov_type != "nonrobust":
        notes.append(f"This test ignores cov_type={cov_type!r}; wald_test uses it.")
    return notes
