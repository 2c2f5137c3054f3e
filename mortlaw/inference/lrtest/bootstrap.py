"""A test's p-value by the parametric bootstrap."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np

from mortlaw._typing import Array, Seed
from mortlaw.errors import MortlawError
from mortlaw.estimation.fit import Fit
from mortlaw.inference.bootstrap import chunk_size, refit, refit_one
from mortlaw.inference.lives import drawn
from mortlaw.inference.lrtest.comparison import statistic_of
from mortlaw.inference.lrtest.nesting import HasNesting
from mortlaw.inference.parallel import chunked, parallel_map, progress_bar
from mortlaw.inference.simulation import draw, seeds_for

#: Draws stop once this many have reached the statistic (Besag and Clifford, 1991).
_ENOUGH = 10
#: The numbers of draws after which that is checked; the last is the most.
_LOOKS = (0, 16, 32, 64, 128, 199)


@dataclass(frozen=True, eq=False)
class NullDraws:
    """The statistic of two models, on data that are drawn from the smaller."""

    small: Fit
    full: Fit
    df: float
    seed: Seed
    n_jobs: int | None
    progress: bool | None

    def _briefly(self, statistic: float) -> tuple["NullDraws", float]:
        """Shorten the search where the family can, for the real data just as for the draws."""
        problem = self.full.problem
        if problem.cells.lives or not isinstance(problem.model, HasNesting):
            return self, statistic
        if not (model := problem.model.with_short_search(self.small.model)):
            return self, statistic
        problem = replace(problem, model=model)
        (found,) = refit(problem, problem.response.observed[None], None)
        if found is None:
            return self, statistic
        full = Fit(problem, found, self.full.cov_options)
        return replace(self, full=full), statistic_of(self.small, full, self.df)

    def _run(self, seeds: Sequence[np.random.SeedSequence], progress: bool | None) -> Array:
        small = replace(
            self.small,
            cov_options=replace(self.small.cov_options, scale=self.full.cov_options.scale),
        )
        work = partial(_statistics, small, self.full, self.df)
        chunks = chunked(seeds, chunk_size(self.full.problem))
        return np.array(parallel_map(work, chunks, self.n_jobs, progress, "bootstrap"))

    def pvalue(self, statistic: float, nsim: int) -> tuple[float, int, int]:
        """Return the p-value from a fixed number of draws, that number, and how many failed."""
        draws, statistic = self._briefly(statistic)
        null = draws._run(seeds_for(self.seed, nsim), self.progress)
        return _share(null, statistic), nsim, int(np.isnan(null).sum())

    def early_pvalue(self, statistic: float) -> tuple[float, int, int]:
        """Return the same from only as many draws as it takes to see that it is large."""
        draws, statistic = self._briefly(statistic)
        seeds, null = seeds_for(self.seed, _LOOKS[-1]), np.zeros(0)
        step = chunk_size(self.full.problem) * (1 if self.n_jobs in (None, 1) else 4)
        looks = np.union1d(_LOOKS, np.arange(0, len(seeds), step))
        with progress_bar(len(seeds), "bootstrap", self.progress, delay=2) as bar:
            for first, end in pairwise(looks):
                null = np.append(null, draws._run(seeds[first:end], False))
                bar.update(end - first)
                if len(reached := np.flatnonzero(null >= statistic - 1e-6)) >= _ENOUGH:
                    null = null[: reached[_ENOUGH - 1] + 1]
                    failures = int(np.isnan(null).sum())
                    return _ENOUGH / (len(null) - failures), len(null), failures
        return _share(null, statistic), len(null), int(np.isnan(null).sum())


def _share(null: Array, statistic: float) -> float:
    if np.isnan(null).all():
        raise MortlawError(
            f"All {len(null)} refits failed. Check the fits' notes, or simplify them."
        )
    return float((1 + np.sum(null >= statistic - 1e-6)) / (1 + np.sum(~np.isnan(null))))


def _statistics(
    small: Fit, full: Fit, df: float, seeds: Sequence[np.random.SeedSequence]
) -> list[float]:
    """Refit both models to draws from the smaller, searching as hard as for the real data."""
    if small.problem.cells.lives:
        return [_of_lives(small, full, df, seed) for seed in seeds]
    tables = np.array([draw(small, seed) for seed in seeds])
    pairs = zip(
        refit(small.problem, tables, small.theta), refit(full.problem, tables, None), strict=True
    )
    statistics = []
    for rates, (under_null, under_full) in zip(tables, pairs, strict=True):
        if under_null is None or under_full is None:
            statistics.append(np.nan)
            continue
        null = Fit(small.problem.with_observed(rates), under_null)
        other = Fit(full.problem.with_observed(rates), under_full, full.cov_options)
        statistics.append(statistic_of(null, other, df))
    return statistics


def _of_lives(small: Fit, full: Fit, df: float, seed: np.random.SeedSequence) -> float:
    source = drawn(small, np.random.default_rng(seed))
    null = refit_one(small, partial(small.problem.rebuilt, source), small.theta)
    other = refit_one(full, partial(full.problem.rebuilt, source), None)
    return statistic_of(null, other, df) if null and other else np.nan
