"""The bootstrap: refit a model to simulated data, and take percentile intervals from the refits."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Generic, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from mortlaw._typing import Array, Numbers, Seed
from mortlaw.errors import MortlawError, check_alpha, check_choice, check_count
from mortlaw.estimation.batches import estimate_each
from mortlaw.estimation.covariance_options import CovarianceOptions
from mortlaw.estimation.fit import Fit
from mortlaw.estimation.problem import Problem
from mortlaw.estimation.specification import Estimate
from mortlaw.inference.attrs import with_notes, with_origin
from mortlaw.inference.notes import notes_on_bootstrap, notes_on_rates
from mortlaw.inference.parallel import chunked, parallel_map
from mortlaw.inference.simulation import draw_lives, draw_rates, resample_lives, seeds_for
from mortlaw.tables.lifetable.functions import percentile_interval

Result = TypeVar("Result")

#: The title under which each method's results are printed.
_TITLES = {
    "parametric": "Parametric bootstrap",
    "residual": "Residual bootstrap",
    "lives": "Bootstrap by life",
}


class Bootstrap(Generic[Result]):
    """Refits of a model to simulated data, as `MortalityResults.bootstrap` returns them.

    Attributes
    ----------
    params : pandas.DataFrame
        The estimates, with a column for each parameter and a row for each refit that converged.
        The index is the number of the draw.
    failures : int
        The number of refits that failed. They are left out of every result.
    notes : list of str
        The notes on the fitted rates, and on any variation that the simulated data lack.

    References
    ----------
    Davison, A. C. and Hinkley, D. V. (1997). *Bootstrap Methods and their Application*. Cambridge
    University Press.

    Examples
    --------
    >>> import mortlaw as ml
    >>> data = ml.datasets.load("denmark").query("sex == 'male' and year == 2000")
    >>> draws = ml.fit("gompertz", data, ages=(60, 90)).bootstrap(200, seed=1)
    >>> draws.params.shape, draws.failures
    ((200, 2), 0)
    >>> draws.bse.round(1).to_dict()
    {'gompertz.m': 0.1, 'gompertz.sigma': 0.1}
    """

    def __init__(
        self,
        fit: Fit,
        as_result: Callable[[Fit], Result],
        nsim: int,
        method: str | None,
        seed: Seed,
        n_jobs: int | None,
        progress: bool | None,
    ) -> None:
        check_count("nsim", nsim, 2)
        self._fit = fit
        self._as_result = as_result
        self._method = _choose_method(fit, method)
        self.notes = [*notes_on_rates(fit), *notes_on_bootstrap(fit, self._method)]
        self._seeds = seeds_for(seed, nsim)

        work = partial(_refit_draws, fit, self._method)
        chunks = chunked(self._seeds, chunk_size(fit.problem))
        outcomes = parallel_map(work, chunks, n_jobs, progress, "bootstrap")
        refits = {draw: refit for draw, refit in enumerate(outcomes) if refit}
        if not refits:
            raise MortlawError(
                f"All {nsim} refits failed, so there is no bootstrap. Check the fit's notes for "
                "parameters that are not identified, and fit a smaller model."
            )
        self._estimates = {draw: refit.estimate for draw, refit in refits.items()}
        self.failures = nsim - len(refits)
        params = pd.DataFrame(
            [refit.params for refit in refits.values()],
            index=pd.Index(list(refits), name="draw"),
            columns=fit.problem.names,
        )
        self.params = with_origin(params, fit.model.origin)

    @property
    def bse(self) -> pd.Series:
        """The bootstrap standard errors: each parameter's standard deviation over the refits."""
        return self.params.std()

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return percentile confidence intervals for the parameters.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals have level 1 - alpha.

        Returns
        -------
        pandas.DataFrame
            A row for each parameter, with the lower limit in column 0 and the upper in column 1.

        Examples
        --------
        >>> import mortlaw as ml
        >>> data = ml.datasets.load("denmark").query("sex == 'male' and year == 2000")
        >>> draws = ml.fit("gompertz", data, ages=(60, 90)).bootstrap(200, seed=1)
        >>> draws.conf_int().loc["gompertz.sigma"].round().tolist()
        [10.0, 11.0]
        """
        check_alpha(alpha)
        return self.params.quantile([alpha / 2, 1 - alpha / 2]).reset_index(drop=True).T

    def interval(
        self, function: Callable[[Result], Numbers], alpha: float = 0.05
    ) -> pd.Series | pd.DataFrame:
        """Return a percentile confidence interval for any function of a fitted result.

        Parameters
        ----------
        function : callable
            Takes a `MortalityResults`, and returns a number or a Series.
        alpha : float, default 0.05
            The interval has level 1 - alpha.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            `predicted` (from the original fit), `ci_lower` and `ci_upper`. It is a frame if the
            function returns several numbers. The notes are in `attrs["notes"]`.

        Examples
        --------
        >>> import mortlaw as ml
        >>> data = ml.datasets.load("denmark").query("sex == 'male' and year == 2000")
        >>> draws = ml.fit("gompertz", data, ages=(60, 90)).bootstrap(100, seed=1)
        >>> draws.interval(lambda fit: fit.life_table().expectancy(65)).round().to_dict()
        {'predicted': 15.0, 'ci_lower': 15.0, 'ci_upper': 15.0}
        """
        fit = self._fit
        values = []
        for draw, estimate in self._estimates.items():
            # Each draw's data are made again from its seed, since keeping them all takes memory.
            problem = _simulated_problem(fit, self._seeds[draw], self._method)
            # The clusters are numbered by cell, so they do not apply to lives with other spells.
            same_cells = len(problem.cells) == len(fit.problem.cells)
            cov_options = fit.cov_options if same_cells else CovarianceOptions()
            values.append(function(self._as_result(Fit(problem, estimate, cov_options))))
        predicted = function(self._as_result(fit))
        return with_notes(percentile_interval(predicted, values, alpha), self.notes)

    def __repr__(self) -> str:
        table = self.conf_int().set_axis(["2.5%", "97.5%"], axis=1)
        table.insert(0, "std err", self.bse)
        table.insert(0, "estimate", self._fit.parameters.values)
        title = f"{_TITLES[self._method]}: {len(self.params):,} refits, {self.failures:,} failed"
        body = table.to_string(max_rows=40, float_format="{:.5g}".format)
        return "\n".join([title, body, *(f"Note: {note}" for note in self.notes)])


def chunk_size(problem: Problem) -> int:
    """Return how many simulated tables are fitted in one batch.

    It does not depend on the number of workers, so neither do the results.
    """
    return int(np.clip(10_000 // len(problem.cells), 4, 64))


def refit_tables(problem: Problem, tables: Array, start: Array | None) -> list[Estimate | None]:
    """Fit a model to each row of rates in `tables`, and return its estimate, or None on failure."""
    outcomes = estimate_each(problem, problem.objective(tables), start)
    return [
        outcome if isinstance(outcome, Estimate) and outcome.met_stopping_rule else None
        for outcome in outcomes
    ]


def refit_lives(fit: Fit, make_problem: Callable[[], Problem], start: Array | None) -> Fit | None:
    """Fit a model to the simulated lives that `make_problem` gives.

    Return None if the lives cannot be fitted, or if they give the model different parameters.
    """
    try:
        problem = make_problem()
    except MortlawError:
        return None
    if problem.names != fit.problem.names:
        return None
    (estimate,) = refit_tables(problem, problem.response.observed[None], start)
    return Fit(problem, estimate) if estimate else None


def _choose_method(fit: Fit, method: str | None) -> str:
    """Return the bootstrap method to use, and refuse one that does not suit the data."""
    methods = ["parametric", "residual"]
    if fit.problem.individual_likelihood or fit.problem.by_amounts:
        methods.append("lives")
    method = method or ("lives" if "lives" in methods else "parametric")
    check_choice("method", method, methods)
    if method == "residual" and (fit.residuals.few_expected_deaths or fit.problem.cells.lives):
        raise MortlawError(
            "method='residual' does not suit these data: many rows expect almost no deaths, so "
            "their residuals are not exchangeable. Use method='parametric'."
        )
    return method


def _simulated_problem(fit: Fit, seed: np.random.SeedSequence, method: str) -> Problem:
    """Return the fit's problem with one simulated data set in place of the real data."""
    if method == "lives":
        return resample_lives(fit, seed)
    if fit.problem.cells.lives:
        return fit.problem.rebuilt(draw_lives(fit, seed))
    return fit.problem.with_observed(draw_rates(fit, seed, method))


class _Refit(NamedTuple):
    """What is kept of one refit: its estimate, and its parameters on their natural scale."""

    estimate: Estimate
    params: Array


def _refit_draws(
    fit: Fit, method: str, seeds: Sequence[np.random.SeedSequence]
) -> list[_Refit | None]:
    """Simulate a data set for each seed, and return the refit to it, or None if that fails."""
    if method == "lives" or fit.problem.cells.lives:
        refits = [
            refit_lives(fit, partial(_simulated_problem, fit, seed, method), fit.theta)
            for seed in seeds
        ]
    else:
        tables = np.array([draw_rates(fit, seed, method) for seed in seeds])
        estimates = refit_tables(fit.problem, tables, fit.theta)
        refits = [Fit(fit.problem, estimate) if estimate else None for estimate in estimates]
    return [_Refit(refit.estimate, refit.solution.params) if refit else None for refit in refits]
