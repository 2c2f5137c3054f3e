"""The split likelihood-ratio bound (Wasserman, Ramdas and Balakrishnan, 2020).

The larger model is fitted to half of the cells, and scored on the others against the smaller
model's maximum there. Under the null that ratio has mean 1 at most, whatever is undefined or on a
boundary; so one over it bounds the p-value.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from mortlaw._typing import Array
from mortlaw.data.cells import Cells
from mortlaw.estimation.batches import estimate_each
from mortlaw.estimation.fit import Fit
from mortlaw.estimation.specification import Estimate


def halves(cells: Cells) -> Array:
    """Return two masks that divide the cells like a chequerboard.

    Every other pair of tables takes its ages in pairs. On a plain board each cohort would lie in
    one half, and the even ages would never share a year with the odd.
    """
    if cells.lives:  # by lot, since their order tells of their deaths
        black = np.random.default_rng(0).permutation(cells.table.max() + 1)[cells.table] % 2 == 0
        return np.array([black, ~black])
    age, table = (np.unique(each, return_inverse=True)[1] for each in (cells.age, cells.table))
    black = (age + table + (age // 2) * (table // 2)) % 2 == 0
    return np.array([black, ~black])


def split_bound(small: Fit, full: Fit) -> float:
    """Return a bound on the p-value; 1 if a half cannot be fitted."""
    masks = halves(full.problem.cells)
    if masks.sum(axis=1).min() <= full.solution.df_model:
        return 1.0
    # The larger model starts afresh: its estimate has seen the cells that it is to be scored on.
    trained = _on_halves(full, masks, None)
    nulls = zip(_on_halves(small, masks, None), _on_halves(small, masks, small.theta), strict=True)
    logs = []
    for larger, candidates, scored in zip(trained, reversed(list(nulls)), masks[::-1], strict=True):
        best = [_score(null, scored, scored, full) for null in candidates if null]
        ratio = _score(larger, ~scored, scored, full) - max(best) if larger and best else np.nan
        logs.append(ratio if np.isfinite(ratio) else -np.inf)
    return float(np.exp(np.clip(np.log(2) - special.logsumexp(logs), np.log(1e-300), 0)))


def _on_halves(fit: Fit, masks: Array, start: Array | None) -> list[Fit | None]:
    objective = fit.problem.objective(np.tile(fit.problem.response.observed, (2, 1)))
    found = estimate_each(fit.problem, replace(objective, weight=objective.weight * masks), start)
    return [Fit(fit.problem, each) if isinstance(each, Estimate) else None for each in found]


def _score(fit: Fit, fitted: Array, scored: Array, full: Fit) -> float:
    """Return a log-likelihood on the `scored` cells, up to a constant that both models share."""
    response = fit.problem.response
    with np.errstate(all="ignore"):  # a model need not be valid on the cells that it has not seen
        if response.loss.counts:
            return float(response.loglikeobs(fit.fitted)[scored].sum() / full.covariance.scale)
        terms = response.weight * response.loss.terms(response.observed, fit.fitted)[0]
        variance = (
            terms[fitted].mean() if full.covariance.estimates_scale else full.covariance.scale
        )
        return float(-(scored.sum() * np.log(variance) + terms[scored].sum() / variance) / 2)
