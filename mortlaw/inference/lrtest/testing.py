"""Choose the likelihood-ratio test that is valid for two nested fits, and run it.

==========================================  ======================================================
Under the null hypothesis                   The p-value comes from
==========================================  ======================================================
All parameters are regular                  Chi-square, or F if the dispersion is estimated
Some are at a bound, but are identified     A mixture of those distributions (`boundary`)
Some are not identified                     `split_bound` if it is small, and otherwise `bootstrap`
Either model has smooths                    Chi-square or F with effective degrees of freedom
==========================================  ======================================================

For lives that are weighted by amounts, the statistic is first corrected by `robust`.
"""

import warnings
from dataclasses import dataclass, replace

import numpy as np

from mortlaw._typing import Array, Seed
from mortlaw.errors import MortlawError, check_choice, check_count, listing
from mortlaw.estimation.fit import Fit
from mortlaw.inference.lrtest import boundary
from mortlaw.inference.lrtest.bootstrap import NullDraws, SimulatedPValue
from mortlaw.inference.lrtest.comparison import (
    BoundaryWarning,
    LRTest,
    check_comparable,
    lr_statistic,
    notes_on_pvalue,
    on_same_cells,
    restart_if_worse,
    with_same_weighting,
)
from mortlaw.inference.lrtest.nesting import Nesting, find_nesting, is_nearly_nested
from mortlaw.inference.lrtest.robust import DesignEffects, design_effects
from mortlaw.inference.lrtest.split_bound import split_bound
from mortlaw.notes import Note, code_of

#: A split bound up to this is reported. A larger one is too loose, so the bootstrap is used.
_LARGEST_REPORTED_BOUND = 0.001
#: The code of the note that is also raised as a `BoundaryWarning`.
_CHI2_NOT_VALID = "chi2_not_valid"
_SMOOTHS_NOTE = Note(
    "pvalue_approximate",
    "With smooths the p-value is approximate, and tends to be too small, because it treats their "
    "smoothness as known. To allow for that, pass bootstrap=199.",
)
_RESTARTED_NOTE = Note(
    "larger_model_restarted",
    "The larger model fitted worse than the smaller, so it had not reached its optimum. It was "
    "restarted from the smaller model's estimates, and the test uses that better fit.",
)


@dataclass(frozen=True)
class LRTester:
    """Runs likelihood-ratio tests. Its attributes are the keywords of `mortlaw.lr_test`."""

    method: str = "auto"
    bootstrap: int | None = None
    seed: Seed = None
    n_jobs: int | None = None
    progress: bool | None = None

    def __post_init__(self) -> None:
        check_choice("method", self.method, ("auto", "chi2"))
        if self.bootstrap:
            check_count("bootstrap", self.bootstrap)
            if self.method == "chi2":
                raise MortlawError(
                    "method='chi2' and bootstrap= ask for different tests. Give only one of them."
                )

    def test(self, small: Fit, full: Fit) -> LRTest:
        """Return the test of `small` against `full`, and refuse models that are not nested.

        A p-value that is not valid raises a `BoundaryWarning` at the user's own line.
        """
        test = self.compare(small, full)[0]
        if test is None:
            raise MortlawError(
                f"{_label(small, full)} is not nested in {_label(full, small)}, so there is no "
                "likelihood-ratio test. Compare their AIC and BIC with anova()."
            )
        for note in test.notes:
            if code_of(note) == _CHI2_NOT_VALID:
                warnings.warn(str(note), BoundaryWarning, stacklevel=3)
        return test

    def compare(self, small: Fit, full: Fit) -> tuple[LRTest | None, Fit]:
        """Return the test, or None if the models are not nested, and the best fit of `full`.

        That fit is `full` itself, unless it had to be restarted from the estimate of `small`.
        """
        users_fit = full
        small, full = with_same_weighting([small, full])
        # Spells of lives cannot be nested in a table of the same lives, or the reverse.
        same_form = small.problem.cells.lives == full.problem.cells.lives
        if same_form:
            small, full = on_same_cells(small, full), on_same_cells(full, small)
        check_comparable(small, full)
        if not same_form:
            return None, users_fit
        if small.model.penalty or full.model.penalty:
            return self._test_smooths(small, full), users_fit

        df = int(full.solution.df_model - small.solution.df_model)
        nesting = find_nesting(small, full.problem) if df >= 0 else None
        if nesting is None:
            if df <= 0 and find_nesting(full, small.problem) is not None:
                raise _wrong_order(small, full)
            return None, users_fit

        best = restart_if_worse(small, full)
        test = _without_pvalue(small, best, df)
        if reason := _why_no_pvalue(small, best, test):
            test = replace(test, notes=(reason,))
        else:
            test = self._with_pvalue(test, small, best, nesting)

        notes = notes_on_pvalue(small, best, test.pvalue, users_fit.cov_options.cov_type)
        improvement = full.solution.comparable_loss - best.solution.comparable_loss
        if improvement > 1e-6 * full.solution.loss + full.solution.objective.resolution[0]:
            notes.insert(0, _RESTARTED_NOTE)
        return replace(test, notes=(*notes, *test.notes)), users_fit if best is full else best

    def _null_draws(self, small: Fit, full: Fit, df: float) -> NullDraws:
        """Return the bootstrap of a test. The default seed is fixed, so the p-value repeats."""
        seed = 0 if self.seed is None else self.seed
        return NullDraws(small, full, df, seed=seed, n_jobs=self.n_jobs, progress=self.progress)

    def _test_smooths(self, small: Fit, full: Fit) -> LRTest | None:
        """Return the test between fits of which one or both have smooths; None if not nested."""
        if not is_nearly_nested(small, full):
            if small.solution.df_model > full.solution.df_model and is_nearly_nested(full, small):
                raise _wrong_order(small, full)
            return None
        # A smooth that was penalised away could still have changed the fit, so df is at least 1.
        df = round(max(_df_for_test(full) - _df_for_test(small), 1), 2)
        test = _without_pvalue(small, full, df)
        if self.bootstrap:
            simulated = self._null_draws(small, full, df).pvalue(test.statistic, self.bootstrap)
            test = _with_simulated_pvalue(test, simulated)
        else:
            test, effects = _corrected_for_amounts(test, small, full)
            pvalue = float(_tail_probability(test, full, df, effects))
            method = f"{test.test}, approximate"
            test = replace(test, pvalue=pvalue, test=method, notes=(_SMOOTHS_NOTE,))
        notes = notes_on_pvalue(small, full, test.pvalue, full.cov_options.cov_type)
        return replace(test, notes=(*notes, *test.notes))

    def _with_pvalue(self, test: LRTest, small: Fit, full: Fit, nesting: Nesting) -> LRTest:
        """Return a test with its p-value, by the method that was asked for or else a valid one."""
        if self.bootstrap:
            draws = self._null_draws(small, full, test.df)
            return _with_simulated_pvalue(test, draws.pvalue(test.statistic, self.bootstrap))
        corrected, effects = _corrected_for_amounts(test, small, full)
        pvalue = float(_tail_probability(corrected, full, test.df, effects))
        if not nesting.irregular:
            return replace(corrected, pvalue=pvalue)
        if self.method == "chi2":
            note = Note(
                _CHI2_NOT_VALID,
                "This p-value is not valid, because under the null hypothesis these parameters "
                f"are on a boundary or are not identified: {listing(nesting.irregular, 4)}. Leave "
                "out method='chi2' to get a valid one.",
            )
            return replace(corrected, pvalue=pvalue, reliable=False, notes=(note,))
        if nesting.correlation is not None and len(nesting.correlation) <= test.df:
            weights = boundary.mixture_weights(nesting.correlation)
            dfs = np.arange(test.df - len(nesting.correlation), test.df + 1)
            pvalue = float(weights @ _tail_probability(corrected, full, dfs, effects))
            return replace(corrected, pvalue=min(pvalue, 1), test=f"{corrected.test} mixture")
        return self._with_unidentified_pvalue(test, small, full)

    def _with_unidentified_pvalue(self, test: LRTest, small: Fit, full: Fit) -> LRTest:
        """Return a test with a p-value that is valid if the null leaves parameters unidentified."""
        scaled_deviance = _scaled_deviance(test, full)
        if scaled_deviance < boundary.STATISTIC_TOLERANCE:  # Every draw would reach it.
            return replace(test, pvalue=1.0, test=f"{test.test}, bootstrap")
        # The split bound exceeds exp(-deviance/2), so it is tried only if it could be small enough.
        # It needs a true likelihood, which one that is weighted by amounts is not.
        if scaled_deviance > -2 * np.log(_LARGEST_REPORTED_BOUND) and not full.problem.by_amounts:
            bound = split_bound(small, full)
            if bound <= _LARGEST_REPORTED_BOUND:
                return replace(test, pvalue=bound, test=f"{test.test}, split bound", bound=True)
        simulated = self._null_draws(small, full, test.df).sequential_pvalue(test.statistic)
        note = Note(
            "pvalue_from_few_draws",
            f"The p-value is simulated from {simulated.draws} draws, so it is approximate. For a "
            "more precise one, pass bootstrap=999.",
        )
        return _with_simulated_pvalue(replace(test, notes=(note,)), simulated)


def _without_pvalue(small: Fit, full: Fit, df: float) -> LRTest:
    """Return a test that has its statistic, but NaN as its p-value."""
    method = "F" if full.covariance.estimates_scale else "chi2"
    return LRTest(statistic=lr_statistic(small, full, df), pvalue=np.nan, df=df, test=method)


def _corrected_for_amounts(test: LRTest, small: Fit, full: Fit) -> tuple[LRTest, DesignEffects]:
    """Return a test with its statistic over the mean design effect, if the lives have amounts."""
    if not full.problem.by_amounts:
        return test, DesignEffects()
    effects = design_effects(small, full, test.df)
    statistic = test.statistic * full.covariance.scale / effects.mean
    return replace(test, statistic=statistic, test=f"robust {test.test}"), effects


def _scaled_deviance(test: LRTest, full: Fit) -> float:
    """Return a test's statistic on the chi-square scale, which is df times an F statistic."""
    return test.statistic * test.df if full.covariance.estimates_scale else test.statistic


def _tail_probability(test: LRTest, full: Fit, df: Array | float, effects: DesignEffects) -> Array:
    """Return the upper tail of a test's statistic under chi-square or F, for each of `df`."""
    df_resid = full.solution.df_resid if full.covariance.estimates_scale else None
    return boundary.tail_probability(
        _scaled_deviance(test, full) / effects.spread, df / effects.spread, df_resid
    )


def _df_for_test(fit: Fit) -> float:
    """Return a fit's degrees of freedom in a test: with smooths, tr(2F - FF).

    F is the influence matrix of the coefficients. `Solution.shrinkage` is I - F.
    """
    if not fit.model.penalty:
        return fit.solution.df_model
    shrinkage = fit.solution.shrinkage
    return fit.problem.free_count - float((shrinkage * shrinkage.T).sum())


def _with_simulated_pvalue(test: LRTest, simulated: SimulatedPValue) -> LRTest:
    """Return a test with a bootstrap p-value, and with a note if any refits failed."""
    notes = test.notes
    if simulated.failures:
        text = (
            f"{simulated.failures} of {simulated.draws} refits failed, and the p-value leaves them "
            "out. It may be biased if they are more than a few."
        )
        notes = (*notes, Note("refits_failed", text))
    return replace(
        test,
        pvalue=simulated.pvalue,
        test=f"{test.test}, bootstrap",
        failures=simulated.failures,
        notes=notes,
    )


def _why_no_pvalue(small: Fit, full: Fit, test: LRTest) -> Note | None:
    """Return a note on why two nested fits have no p-value, or None if they have one."""
    if not test.df and test.statistic > 1e-3:
        return Note(
            "only_bounds_differ",
            "The two formulas differ only in their bounds, so there is no p-value. To see whether "
            "the data support a bound, use conf_int() on the fit without it.",
        )
    if not test.df:
        return Note(
            "same_model", "The two formulas state the same model, so there is nothing to test."
        )
    if full.covariance.estimates_scale and full.solution.df_resid <= 0:
        return Note(
            "saturated_model",
            "The larger model has a parameter for each cell, so the dispersion cannot be "
            "estimated and there is no p-value. Test against a model with fewer parameters.",
        )
    if full.covariance.estimates_scale and small.residuals.perfect_fit:
        return Note(
            "perfect_fit",
            "The smaller model already fits exactly, apart from rounding, so there is nothing to "
            "test.",
        )
    return None


def _wrong_order(first: Fit, second: Fit) -> MortlawError:
    """Return the error for a test whose restricted model, `first`, is in fact the larger."""
    return MortlawError(
        f"The models are in the wrong order: {_label(second, first)} is the smaller model, and is "
        f"nested in {_label(first, second)}. Swap them: the calls are "
        "larger.compare_lr_test(smaller), lr_test(smaller, larger) and anova(smaller, larger)."
    )


def _label(fit: Fit, other: Fit) -> str:
    """Return a fit's formula for a message, with its loss if that of `other` is different."""
    formula, loss = repr(fit.problem.formula.text), fit.problem.response.loss.name
    return formula if loss == other.problem.response.loss.name else f"{formula} ({loss})"
