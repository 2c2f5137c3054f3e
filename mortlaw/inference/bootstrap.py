"""The bootstrap: refits on simulated data."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Generic, TypeVar

import numpy as np
import pandas as pd

from mortlaw._typing import Array, Numbers, Seed
from mortlaw.errors import MortlawError, check_alpha, check_choice, check_count
from mortlaw.estimation.batches import estimate_each
from mortlaw.estimation.covariance_options import CovarianceOptions
from mortlaw.estimation.fit import Fit
from mortlaw.estimation.problem import Problem
from mortlaw.estimation.specification import Estimate
from mortlaw.inference import lives
from mortlaw.inference.attrs import noted, with_origin
from mortlaw.inference.notes import notes_on_draws, notes_on_rates
from mortlaw.inference.parallel import chunked, parallel_map
from mortlaw.inference.simulation import METHODS, draw, seeds_for
from mortlaw.tables.lifetable.functions import percentile_interval

Result = TypeVar("Result")


def chunk_size(problem: Problem) -> int:
    """Return how many tables make a batch; it must not depend on the number of workers."""
    return int(np.clip(10_000 // len(problem.cells), 4, 64))


def refit(problem: Problem, tables: Array, start: Array | None) -> list[Estimate | None]:
    """Fit a model to each row of rates; None stands for a failure."""
    found = estimate_each(problem, problem.objective(tables), start)
    return [each if isinstance(each, Estimate) and each.settled else None for each in found]


def redrawn(fit: Fit, seed: np.random.SeedSequence, method: str = "parametric") -> Problem:
    """Return a fit's model on one set of new data."""
    if method == "lives":
        return lives.resampled(fit, np.random.default_rng(seed))
    if fit.problem.cells.lives:
        return fit.problem.rebuilt(lives.drawn(fit, np.random.default_rng(seed)))
    return fit.problem.with_observed(draw(fit, seed, method))


def refit_one(fit: Fit, problem: Callable[[], Problem], start: Array | None) -> Fit | None:
    """Fit a model again on other lives; None if it fails, or has other parameters there."""
    try:
        other = problem()
    except MortlawError:
        return None
    if other.names != fit.problem.names:
        return None
    (found,) = refit(other, other.response.observed[None], start)
    return Fit(other, found) if found else None


def _refit_draws(
    fit: Fit, method: str, seeds: Sequence[np.random.SeedSequence]
) -> list[tuple[Estimate, Array] | None]:
    """Return each refit's estimate, and its parameters."""
    if method == "lives" or fit.problem.cells.lives:
        fits = [refit_one(fit, partial(redrawn, fit, seed, method), fit.theta) for seed in seeds]
    else:
        found = refit(fit.problem, np.array([draw(fit, seed, method) for seed in seeds]), fit.theta)
        fits = [Fit(fit.problem, each) if each else None for each in found]
    return [(each.estimate, each.solution.params) if each else None for each in fits]


class Bootstrap(Generic[Result]):
    """Refits of a model on simulated data.

    Attributes
    ----------
    params : pandas.DataFrame
        A row for each refit that converged, labelled by its draw.
    failures : int
        How many refits failed; they are left out of everything.
    notes : list of str
        What puts the fit's rates in doubt, and so every refit's.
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
        of_lives = fit.problem.individual_likelihood
        method = method or ("lives" if of_lives else "parametric")
        check_choice("method", method, (*METHODS, "lives") if of_lives else METHODS)
        if method == "residual" and (fit.residuals.sparse or fit.problem.cells.lives):
            raise MortlawError(
                "Many cells expect almost no deaths, so their residuals cannot stand for one "
                "another. Use method='parametric', or sum the rows by age."
            )
        self._fit, self._as_result, self._method = fit, as_result, method
        self.notes = [*notes_on_rates(fit), *notes_on_draws(fit, method)]
        self._seeds = seeds_for(seed, nsim)
        chunks = chunked(self._seeds, chunk_size(fit.problem))
        work = partial(_refit_draws, fit, method)
        estimates = parallel_map(work, chunks, n_jobs, progress, "bootstrap")
        self._estimates = {index: each[0] for index, each in enumerate(estimates) if each}
        self.failures = nsim - len(self._estimates)
        if not self._estimates:
            raise MortlawError(
                f"All {nsim} refits failed. Check the fit's notes, or simplify the model."
            )
        params = [each[1] for each in estimates if each]
        self.params = pd.DataFrame(
            params, pd.Index(self._estimates, name="draw"), fit.problem.names
        )
        with_origin(self.params, fit.model.origin)

    @property
    def bse(self) -> pd.Series:
        """The standard deviation of each parameter over the refits."""
        return self.params.std()

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return percentile intervals for the parameters, in columns 0 and 1.

        Parameters
        ----------
        alpha : float
            The intervals have level 1 - alpha.
        """
        check_alpha(alpha)
        return self.params.quantile([alpha / 2, 1 - alpha / 2]).reset_index(drop=True).T

    def interval(
        self, function: Callable[[Result], Numbers], alpha: float = 0.05
    ) -> pd.Series | pd.DataFrame:
        """Return a percentile interval for any function of a result.

        Parameters
        ----------
        function : callable
            From a result to a number or a Series, such as
            `lambda fit: fit.life_table().expectancy(65)`.
        alpha : float
            The interval has level 1 - alpha.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            `predicted` (from the original fit), `ci_lower` and `ci_upper`.
        """
        fit, values = self._fit, []
        for index, each in self._estimates.items():
            problem = redrawn(fit, self._seeds[index], self._method)
            errors = (
                fit.cov_options
                if len(problem.cells) == len(fit.problem.cells)
                else CovarianceOptions()
            )
            values.append(function(self._as_result(Fit(problem, each, errors))))
        return noted(percentile_interval(function(self._as_result(fit)), values, alpha), self.notes)

    def __repr__(self) -> str:
        table = self.conf_int().set_axis(["2.5%", "97.5%"], axis=1)
        table.insert(0, "std err", self.bse)
        table.insert(0, "estimate", self._fit.parameters.values)
        counts = f"{len(self.params):,} refits, {self.failures:,} failed"
        kind = (
            "Bootstrap by life"
            if self._method == "lives"
            else f"{self._method.capitalize()} bootstrap"
        )
        head = f"{kind}: {counts}"
        body = table.to_string(max_rows=40, float_format="{:.5g}".format)
        return "\n".join([head, body, *(f"Note: {note}" for note in self.notes)])
