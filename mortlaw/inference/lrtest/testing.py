"""Choose the test that is valid for two nested fits, and run it."""

import warnings
from dataclasses import dataclass, replace

import numpy as np

from mortlaw._typing import Seed
from mortlaw.errors import MortlawError, check_choice, check_count, listing
from mortlaw.estimation.fit import Fit
from mortlaw.inference.lrtest import boundary
from mortlaw.inference.lrtest.bootstrap import NullDraws
from mortlaw.inference.lrtest.comparison import (
    BoundaryWarning,
    LRTest,
    cautions,
    check_comparable,
    on_same_cells,
    restarted,
    statistic_of,
)
from mortlaw.inference.lrtest.nesting import Nesting, nesting
from mortlaw.inference.lrtest.split_bound import split_bound
from mortlaw.inference.smooths import lies_within, tested_df

#: A split bound this small is reported; a larger one is too loose, and the bootstrap takes over.
_SMALL_ENOUGH = 0.001
_APPROXIMATE = (
    "With smooths the p-value is approximate, and tends to be too small: it takes their smoothness "
    "as known. bootstrap=199 allows for that."
)


@dataclass(frozen=True)
class Tester:
    """The arguments of `lr_test`."""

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
                raise MortlawError("method='chi2' and bootstrap= each choose the test. Give one.")

    def compare(self, small: Fit, full: Fit) -> tuple[LRTest | None, Fit]:
        """Return the test, or None if the models are not nested, and `full` at its best."""
        given = full
        if small.problem.cells.lives == full.problem.cells.lives:
            small, full = on_same_cells(small, full), on_same_cells(full, small)
        check_comparable(small, full)
        if small.problem.cells.lives != full.problem.cells.lives:  # a law, and a step for each age
            return None, given
        if small.model.penalty or full.model.penalty:
            return self._of_smooths(small, full), given
        df = int(full.solution.df_model - small.solution.df_model)
        if (place := nesting(small, full.problem) if df >= 0 else None) is None:
            if df <= 0 and nesting(full, small.problem) is not None:
                raise _wrong_order(small, full)
            return None, given

        best, name = restarted(small, full), "F" if full.covariance.estimates_scale else "chi2"
        test = LRTest(statistic_of(small, best, df), np.nan, df, name)
        if reason := _untestable(small, best, test):
            test = replace(test, notes=(reason,))
        else:
            test = self._with_pvalue(test, small, best, place)
        notes = cautions(small, best, test.pvalue, given.cov_options.cov_type)
        if (
            full.solution.comparable_loss - best.solution.comparable_loss
            > 1e-6 * full.solution.loss + full.solution.objective.resolution[0]
        ):
            notes.insert(
                0, "The larger model had ended below the smaller, and was restarted from it."
            )
        return replace(test, notes=(*notes, *test.notes)), given if best is full else best

    def test(self, small: Fit, full: Fit) -> LRTest:
        """Refuse models that are not nested, and warn the user's own line of a test that fails."""
        if (test := self.compare(small, full)[0]) is None:
            raise MortlawError(
                f"{_named(small, full)} is not nested in {_named(full, small)}, so there is no "
                "likelihood-ratio test. Compare their AIC and BIC with anova()."
            )
        if not test.reliable:
            warnings.warn(test.notes[-1], BoundaryWarning, stacklevel=3)
        return test

    def _draws(self, small: Fit, full: Fit, df: float) -> NullDraws:
        seed = 0 if self.seed is None else self.seed
        return NullDraws(small, full, df, seed, self.n_jobs, self.progress)

    def _of_smooths(self, small: Fit, full: Fit) -> LRTest | None:
        if not lies_within(small, full):
            if small.solution.df_model > full.solution.df_model and lies_within(full, small):
                raise _wrong_order(small, full)
            return None
        # A smooth that has shrunk away still had its chance to bend.
        df = round(max(tested_df(full) - tested_df(small), 1), 2)
        name = "F" if full.covariance.estimates_scale else "chi2"
        test = LRTest(statistic_of(small, full, df), np.nan, df, name)
        if self.bootstrap:
            draws = self._draws(small, full, df)
            test = _simulated(test, *draws.pvalue(test.statistic, self.bootstrap), [])
        else:
            scaled = (df, full.solution.df_resid) if full.covariance.estimates_scale else (1, None)
            pvalue = float(boundary.tail(test.statistic * scaled[0], df, scaled[1]))
            test = replace(test, pvalue=pvalue, test=f"{name}, approximate", notes=(_APPROXIMATE,))
        notes = cautions(small, full, test.pvalue, full.cov_options.cov_type)
        return replace(test, notes=(*notes, *test.notes))

    def _with_pvalue(self, test: LRTest, small: Fit, full: Fit, place: Nesting) -> LRTest:
        draws = self._draws(small, full, test.df)
        if self.bootstrap:
            return _simulated(test, *draws.pvalue(test.statistic, self.bootstrap), [])
        gain = test.statistic * (test.df if full.covariance.estimates_scale else 1)
        df_resid, names = (
            full.solution.df_resid if full.covariance.estimates_scale else None,
            listing(place.irregular, 4),
        )
        if self.method == "chi2" or not place.irregular:
            test = replace(test, pvalue=float(boundary.tail(gain, test.df, df_resid)))
            wrong = (
                f"The null puts {names} on a boundary, or leaves them undefined, so the usual "
                "p-value is wrong. Leave out method='chi2' for a valid one."
            )
            return replace(test, reliable=False, notes=(wrong,)) if place.irregular else test
        if place.correlation is not None and len(place.correlation) <= test.df:
            weights = boundary.weights(place.correlation)
            dfs = np.arange(test.df - len(place.correlation), test.df + 1)
            pvalue = float(weights @ boundary.tail(gain, dfs, df_resid))
            return replace(test, pvalue=min(pvalue, 1), test=f"{test.test} mixture")
        if gain < 1e-6:  # every draw would reach it
            return replace(test, pvalue=1.0, test=f"{test.test}, bootstrap")
        # The bound is looser than exp(-gain/2), so a small gain need not try it.
        if (
            gain > -2 * np.log(_SMALL_ENOUGH)
            and (bound := split_bound(small, full)) <= _SMALL_ENOUGH
        ):
            return replace(test, pvalue=bound, test=f"{test.test}, split bound", bound=True)
        pvalue, count, failures = draws.early_pvalue(test.statistic)
        rough = f"The p-value is from {count} draws; bootstrap=999 gives a finer one."
        return _simulated(test, pvalue, count, failures, [rough])


def _wrong_order(small: Fit, full: Fit) -> MortlawError:
    return MortlawError(
        f"The models are in the wrong order: {_named(full, small)} is nested in "
        f"{_named(small, full)}. Put the smaller, restricted model first."
    )


def _untestable(small: Fit, full: Fit, test: LRTest) -> str:
    """Say why two nested fits have no p-value, if they have none."""
    if not test.df and test.statistic > 1e-3:
        return "The two formulas differ only in their bounds, for which there is no test."
    if not test.df:
        return "The two formulas state the same model, so there is nothing to test."
    if full.covariance.estimates_scale and full.solution.df_resid <= 0:
        return "The larger model has a parameter for each cell, so nothing measures the error."
    if full.covariance.estimates_scale and small.residuals.perfect_fit:
        return "The smaller model fits exactly, so there is nothing to test but rounding."
    return ""


def _simulated(test: LRTest, pvalue: float, count: int, failures: int, notes: list[str]) -> LRTest:
    if failures:
        notes = [*notes, f"{failures} of {count} refits failed, and are left out."]
    name = f"{test.test}, bootstrap"
    return replace(test, pvalue=pvalue, test=name, failures=failures, notes=tuple(notes))


def _named(fit: Fit, other: Fit) -> str:
    """Return a fit's formula, and its loss if the other's differs."""
    loss = fit.problem.response.loss.name
    return repr(fit.problem.formula.text) + (
        f" ({loss})" if loss != other.problem.response.loss.name else ""
    )
