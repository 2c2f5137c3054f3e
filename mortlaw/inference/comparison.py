"""Likelihood-ratio and F tests between fits."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special

from mortlaw._typing import Seed
from mortlaw.errors import MortlawError, check_count, listing
from mortlaw.estimation import MAXITER, ONE_TABLE, Estimate, Fit, estimate, minimise
from mortlaw.inference.bootstrap import chunk_size, refit
from mortlaw.inference.nesting import embed, nesting
from mortlaw.inference.parallel import chunked, spread
from mortlaw.inference.simulation import draw, seeds_for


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
    df : int
        How many more parameters the full model has.
    test : str
        "chi2" or "F", followed by ", bootstrap" if the p-value is simulated.
    reliable : bool
        False if `pvalue` comes from an approximation that does not hold here.
    failures : int
        How many bootstrap refits failed and were left out.
    notes : tuple of str
    """

    statistic: float
    pvalue: float
    df: int
    test: str
    reliable: bool = True
    failures: int = 0
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        result = f"p = {self.pvalue:.3g} ({self.test})"
        head = f"statistic = {self.statistic:.5g}, df = {self.df}, {result}"
        return "\n".join([head, *(f"Note: {note}" for note in self.notes)])


def check_comparable(first: Fit, second: Fit) -> None:
    """Refuse two fits whose likelihoods do not measure the same thing."""
    for fit in (first, second):
        if fit.family.from_response:
            raise MortlawError(
                f"{fit.setup.formula.text!r} takes its covariate from the response, so its "
                "likelihood compares with no other. Compare it with backtest()."
            )
        if fit.estimate.method:
            raise MortlawError(
                f"The {fit.estimate.method} fit of {fit.setup.formula.text!r} is no maximum of the "
                "likelihood, so it takes part in no test. Refit it with the default method."
            )
    (a, ours), (b, theirs) = ((fit.setup.cells, fit.setup.target) for fit in (first, second))
    if (ours.loss, ours.quantity) != (theirs.loss, theirs.quantity):
        raise MortlawError(
            f"The fits use different losses ({ours.loss.name} on {ours.quantity}, "
            f"{theirs.loss.name} on {theirs.quantity}), so their likelihoods do not compare. Pass "
            "the same loss= to both."
        )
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


def _statistic(small: float, large: float, full: Fit, df: float, scale: float) -> float:
    gain = max(small - large, 0) / max(scale, 1e-300)
    return gain / df if full.estimates_scale and df else gain


def restarted(small: Fit, full: Fit) -> Fit:
    """Return `full`, refitted from `small`'s estimate if it ended at a higher loss."""
    if full.value <= small.value:
        return full
    start = embed(small.setup, small.theta, full.setup)[0]
    runs = minimise(full.objective, start[None], ONE_TABLE, MAXITER)
    nearest = Estimate.of(runs)
    if not full.family.on_cells.admissible(runs.theta)[0]:
        nearest = Estimate(start, True, 0)
    tries = estimate(full.setup, full.objective, start)[0], nearest
    return min(full, *(Fit(full.setup, each, full.errors) for each in tries), key=lambda f: f.value)


def compare(small: Fit, full: Fit) -> tuple[LRTest | None, Fit]:
    """Test `small` against `full`; return None if they are not nested, and `full` at its best."""
    check_comparable(small, full)
    df = int(full.df_model - small.df_model)
    irregular = nesting(small, full.setup) if df >= 0 else None
    if irregular is None:
        if df <= 0 and nesting(full, small.setup) is not None:
            raise MortlawError(
                f"The models are in the wrong order: {full.setup.formula.text!r} is nested in "
                f"{small.setup.formula.text!r}. Put the smaller, restricted model first."
            )
        return None, full

    notes, best = [], restarted(small, full)
    if full.value - best.value > 1e-6 * full.value + full.objective.resolution[0]:
        notes.append("The larger model had ended below the smaller, and was restarted from it.")
    statistic = _statistic(small.value, best.value, best, df, best.scale)
    if df == 0:
        pvalue = np.nan
        notes.append("The two formulas state the same model, so there is nothing to test.")
    elif best.estimates_scale:
        pvalue = special.fdtrc(df, best.df_resid, statistic)
    else:
        pvalue = special.chdtrc(df, statistic)
    notes += _cautions(small, best)
    if irregular:
        notes.append(
            f"The null puts {listing(irregular, 4)} on a boundary, or leaves them "
            "undefined, so the usual p-value is wrong. Use lr_test(restricted, full, "
            "bootstrap=999)."
        )
    test = "F" if best.estimates_scale else "chi2"
    return LRTest(statistic, float(pvalue), df, test, not irregular, 0, tuple(notes)), best


def _cautions(small: Fit, full: Fit) -> list[str]:
    stuck = [fit.setup.formula.text for fit in (small, full) if not fit.converged]
    notes = [f"{formula!r} did not converge." for formula in stuck]
    if full.overdispersed and full.errors.scale is None:
        notes.append(
            f"The deaths show overdispersion ({full.chi_square.dispersion:.3g}), which makes the "
            "p-value too small. Fit with scale='X2' for an F test."
        )
    if full.errors.cov_type != "nonrobust":
        notes.append(f"This test ignores cov_type={full.errors.cov_type!r}; wald_test uses it.")
    return notes


def nested_test(small: Fit, full: Fit) -> tuple[LRTest, Fit]:
    """Test two models, and refuse them unless they are nested."""
    test, best = compare(small, full)
    if test is None:
        raise MortlawError(
            f"{small.setup.formula.text!r} is not nested in {full.setup.formula.text!r}, so there "
            "is no likelihood-ratio test. Compare their AIC and BIC with anova()."
        )
    return test, best


def usual_test(small: Fit, full: Fit) -> LRTest:
    """Return the chi-square or F test, and warn the user's own line if it does not hold."""
    test = nested_test(small, full)[0]
    if not test.reliable:
        warnings.warn(test.notes[-1], BoundaryWarning, stacklevel=3)
    return test


def _null_statistics(
    small: Fit, full: Fit, df: int, seeds: Sequence[np.random.SeedSequence]
) -> list[float]:
    """Refit both models to draws from the smaller, searching as hard as for the real data."""
    tables = np.array([draw(small, seed) for seed in seeds])
    statistics = []
    nulls = refit(small.setup, tables, small.theta)
    pairs = zip(nulls, refit(full.setup, tables, None), strict=True)
    for rates, (under_null, under_full) in zip(tables, pairs, strict=True):
        if under_null is None or under_full is None:
            statistics.append(np.nan)
            continue
        null = Fit(small.setup.observing(rates), under_null)
        other = Fit(full.setup.observing(rates), under_full, full.errors)
        statistics.append(_statistic(null.value, other.value, full, df, other.scale))
    return statistics


def bootstrap_test(
    small: Fit, full: Fit, nsim: int, seed: Seed, n_jobs: int | None, progress: bool | None
) -> LRTest:
    """Return the test with its p-value from the parametric bootstrap."""
    check_count("bootstrap", nsim)
    test, full = nested_test(small, full)
    small = replace(small, errors=replace(small.errors, scale=full.errors.scale))
    work = partial(_null_statistics, small, full, test.df)
    chunks = chunked(seeds_for(seed, nsim), chunk_size(full.setup))
    null = np.array(spread(work, chunks, n_jobs, progress, "bootstrap"))
    if not len(null := null[~np.isnan(null)]):
        raise MortlawError(f"All {nsim} refits failed. Check the fits' notes, or simplify them.")
    notes = [note for note in test.notes if "bootstrap=" not in note]
    if failures := nsim - len(null):
        notes.append(f"{failures} of {nsim} refits failed, and are left out.")
    pvalue = (1 + np.sum(null >= test.statistic - 1e-6)) / (1 + len(null))
    name = f"{test.test}, bootstrap"
    return LRTest(test.statistic, float(pvalue), test.df, name, True, failures, tuple(notes))
