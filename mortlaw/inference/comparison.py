"""Likelihood-ratio and F tests between fits."""

from dataclasses import dataclass, replace

import numpy as np

from mortlaw.data.arrays import WEIGHTS
from mortlaw.data.spells import ENTRY, EXIT, clocks, names_of
from mortlaw.errors import MortlawError
from mortlaw.estimation import MAXITER, ONE_TABLE, Errors, Estimate, Fit, Setup, estimate, minimise
from mortlaw.estimation.losses import EXACT, NEGBIN
from mortlaw.inference.nesting import embed
from mortlaw.inference.notes import overdispersion_remedy, serial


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
        result = f"p {'<=' if self.bound else '='} {self.pvalue:.3g} ({self.test})"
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
    # A Poisson likelihood is the negative binomial's at alpha = 0.
    if len({(t.loss.name.replace(NEGBIN, "poisson"), t.quantity) for t in (ours, theirs)}) > 1:
        raise MortlawError(
            f"The fits use different losses ({ours.loss.name} on {ours.quantity}, "
            f"{theirs.loss.name} on {theirs.quantity}), so their likelihoods do not compare. Pass "
            "the same loss= to both."
        )
    if ours.loss.name == EXACT:
        return _check_lives(first.setup, second.setup)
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


def _check_lives(first: Setup, second: Setup) -> None:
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
    setup, theirs = fit.setup, other.setup
    if not (setup.lives and theirs.lives):
        return fit
    names = [name for name in theirs.cells.covariates if name not in setup.cells]
    names += ["age"] if "age" in other.family.needs else []
    if setup.cells.lives:
        names = [name for name in names if name in clocks(setup.lives)]
    if not names:
        return fit
    finer = setup.anew(
        theirs.source if set(names) - set(names_of(setup.lives)) else setup.source, names
    )
    start = fit.theta if finer.names == setup.names else None
    return Fit(finer, estimate(finer, finer.objective(), start)[0], Errors(scale=fit.errors.scale))


def statistic_of(small: Fit, full: Fit, df: float) -> float:
    """Return twice the gain in log-likelihood over the dispersion, or F if that is estimated."""
    gain = max(small.criterion - full.criterion, 0) / max(full.scale, 1e-300)
    return gain / df if full.estimates_scale and df else gain


def restarted(small: Fit, full: Fit) -> Fit:
    """Return `full`, refitted from `small`'s estimate if it ended at a higher loss."""
    if full.criterion <= small.criterion:
        return full
    start = embed(small.setup.dispersed(0), small.theta, full.setup.dispersed(0))[0]
    objective = full.setup.dispersed(alpha := small.estimate.alpha).objective()
    runs = minimise(objective, start[None], ONE_TABLE, MAXITER)
    nearest = Estimate.of(runs)
    if not full.family.on_cells.admissible(runs.theta)[0]:
        nearest = Estimate(start, True, 0)
    tries = estimate(full.setup, objective, start)[0], replace(nearest, alpha=alpha)
    fits = (Fit(full.setup, each, full.errors) for each in tries)
    return min(full, *fits, key=lambda fit: fit.criterion)


def cautions(small: Fit, full: Fit, pvalue: float, cov_type: str) -> list[str]:
    """Return what puts any p-value in doubt, however it is computed."""
    stuck = [fit.setup.formula.text for fit in (small, full) if not fit.converged]
    notes = [f"{formula!r} did not converge." for formula in stuck]
    if full.overdispersed and full.errors.scale is None and not full.setup.has_alpha:
        notes.append(
            f"The deaths show overdispersion ({full.chi_square.dispersion:.3g}), which makes the "
            f"p-value too small. Fit both with {overdispersion_remedy(full)}."
        )
    if 1e-8 < pvalue < 0.1 and not full.exact and serial(full):
        notes.append(
            "Residuals at neighbouring ages are correlated, which makes the p-value too small. "
            "wald_test under cov_type='HAC' allows for that."
        )
    if small.errors.scale != full.errors.scale and not full.setup.has_alpha:
        notes.append(
            f"The fits differ in scale=; the test takes the larger's, {full.errors.scale!r}."
        )
    if cov_type != "nonrobust":
        notes.append(f"This test ignores cov_type={cov_type!r}; wald_test uses it.")
    return notes
