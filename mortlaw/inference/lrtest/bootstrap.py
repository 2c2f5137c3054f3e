"""The p-value of a likelihood-ratio test by the parametric bootstrap.

Data are drawn from the smaller model, and both models are refitted to each draw. The p-value is
(1 + r)/(1 + n), where r of the n simulated statistics reach the observed one.

References
----------
Besag, J. and Clifford, P. (1991). Sequential Monte Carlo p-values. *Biometrika*, 78, 301-304.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mortlaw._typing import Array, Seed
from mortlaw.errors import MortlawError
from mortlaw.estimation.fit import Fit
from mortlaw.inference.bootstrap import chunk_size, refit_lives, refit_tables
from mortlaw.inference.lrtest.boundary import STATISTIC_TOLERANCE
from mortlaw.inference.lrtest.comparison import lr_statistic
from mortlaw.inference.lrtest.nesting import HasNesting
from mortlaw.inference.parallel import chunked, parallel_map, progress_bar
from mortlaw.inference.simulation import draw_lives, draw_rates, seeds_for

#: A sequential test stops once this many simulated statistics have reached the observed one.
_EXCEEDANCES_TO_STOP = 10
#: The most draws that a sequential test makes.
_MOST_SEQUENTIAL_DRAWS = 199
#: The numbers of draws after which a sequential test always checks whether it can stop.
_CHECKPOINTS = (16, 32, 64, 128, _MOST_SEQUENTIAL_DRAWS)


class SimulatedPValue(NamedTuple):
    """A bootstrap p-value, the number of draws behind it, and how many of their refits failed."""

    pvalue: float
    draws: int
    failures: int


@dataclass(frozen=True, eq=False)
class NullDraws:
    """The null distribution of the test of `small` against `full`, by simulation.

    Attributes
    ----------
    small, full : Fit
        The restricted fit, from which the data are drawn, and the full fit.
    df : float
        The degrees of freedom of the test.
    seed, n_jobs, progress
        The arguments of `lr_test` with these names.
    """

    small: Fit
    full: Fit
    df: float
    seed: Seed
    n_jobs: int | None
    progress: bool | None

    def pvalue(self, statistic: float, nsim: int) -> SimulatedPValue:
        """Return the p-value of an observed statistic from exactly `nsim` draws."""
        draws, statistic = self._with_short_search(statistic)
        simulated = draws._simulate(seeds_for(self.seed, nsim), self.progress)
        return _monte_carlo_pvalue(simulated, statistic)

    def sequential_pvalue(self, statistic: float) -> SimulatedPValue:
        """Return Besag and Clifford's sequential p-value, which needs few draws if it is large.

        If the h-th exceedance comes at draw l, the draws stop and the p-value is h/l.
        """
        draws, statistic = self._with_short_search(statistic)
        seeds = seeds_for(self.seed, _MOST_SEQUENTIAL_DRAWS)
        chunks_per_check = 1 if self.n_jobs in (None, 1) else 4
        step = chunk_size(self.full.problem) * chunks_per_check
        checkpoints = np.union1d(_CHECKPOINTS, np.arange(0, len(seeds), step))

        simulated = np.zeros(0)
        with progress_bar(len(seeds), "bootstrap", self.progress, delay=2) as bar:
            for first, end in pairwise(checkpoints):
                simulated = np.append(simulated, draws._simulate(seeds[first:end], False))
                bar.update(end - first)
                exceedances = np.flatnonzero(simulated >= statistic - STATISTIC_TOLERANCE)
                if len(exceedances) >= _EXCEEDANCES_TO_STOP:
                    count = int(exceedances[_EXCEEDANCES_TO_STOP - 1]) + 1
                    failures = int(np.isnan(simulated[:count]).sum())
                    pvalue = _EXCEEDANCES_TO_STOP / (count - failures)
                    return SimulatedPValue(pvalue, count, failures)
        return _monte_carlo_pvalue(simulated, statistic)

    def _with_short_search(self, statistic: float) -> tuple["NullDraws", float]:
        """Return these draws with a shorter search for the full model, if it has one.

        The observed statistic is returned too. It is recomputed with the shorter search, since the
        test is valid only if the real and the simulated data are fitted in the same way.
        """
        problem = self.full.problem
        if problem.cells.lives or not isinstance(problem.model, HasNesting):
            return self, statistic
        model = problem.model.with_short_search(self.small.model)
        if model is None:
            return self, statistic
        problem = replace(problem, model=model)
        (estimate,) = refit_tables(problem, problem.response.observed[None], None)
        if estimate is None:
            return self, statistic
        full = Fit(problem, estimate, self.full.cov_options)
        return replace(self, full=full), lr_statistic(self.small, full, self.df)

    def _simulate(self, seeds: Sequence[np.random.SeedSequence], progress: bool | None) -> Array:
        """Return a simulated statistic for each seed; NaN if a refit failed."""
        # The data are drawn with the same choice of `scale` that the statistic uses.
        cov_options = replace(self.small.cov_options, scale=self.full.cov_options.scale)
        small = replace(self.small, cov_options=cov_options)
        simulate = _statistics_of_lives if small.problem.cells.lives else _statistics_of_tables
        work = partial(simulate, small, self.full, self.df)
        chunks = chunked(seeds, chunk_size(self.full.problem))
        return np.array(parallel_map(work, chunks, self.n_jobs, progress, "bootstrap"))


def _monte_carlo_pvalue(simulated: Array, statistic: float) -> SimulatedPValue:
    """Return the p-value of an observed statistic among simulated ones, leaving out any NaN."""
    failures = int(np.isnan(simulated).sum())
    if failures == len(simulated):
        raise MortlawError(
            f"All {failures} refits failed, so there is no bootstrap p-value. Check the notes of "
            "both fits for parameters that are not identified, and test smaller models."
        )
    exceedances = np.sum(simulated >= statistic - STATISTIC_TOLERANCE)
    pvalue = float((1 + exceedances) / (1 + len(simulated) - failures))
    return SimulatedPValue(pvalue, len(simulated), failures)


def _statistics_of_tables(
    small: Fit, full: Fit, df: float, seeds: Sequence[np.random.SeedSequence]
) -> list[float]:
    """Draw a table from `small` for each seed, and return its test statistic, or NaN."""
    tables = np.array([draw_rates(small, seed) for seed in seeds])
    small_estimates = refit_tables(small.problem, tables, small.theta)
    # The full model gets no start, so that it is searched as thoroughly as on the real data.
    full_estimates = refit_tables(full.problem, tables, None)
    statistics = []
    for rates, small_estimate, full_estimate in zip(
        tables, small_estimates, full_estimates, strict=True
    ):
        if small_estimate is None or full_estimate is None:
            statistics.append(np.nan)
            continue
        small_refit = Fit(small.problem.with_observed(rates), small_estimate)
        full_refit = Fit(full.problem.with_observed(rates), full_estimate, full.cov_options)
        statistics.append(lr_statistic(small_refit, full_refit, df))
    return statistics


def _statistics_of_lives(
    small: Fit, full: Fit, df: float, seeds: Sequence[np.random.SeedSequence]
) -> list[float]:
    """Draw lives from `small` for each seed, and return their test statistic, or NaN."""
    statistics = []
    for seed in seeds:
        lives = draw_lives(small, seed)
        small_refit = refit_lives(small, partial(small.problem.rebuilt, lives), small.theta)
        full_refit = refit_lives(full, partial(full.problem.rebuilt, lives), None)
        if small_refit and full_refit:
            statistics.append(lr_statistic(small_refit, full_refit, df))
        else:
            statistics.append(np.nan)
    return statistics
