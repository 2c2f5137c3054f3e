"""The p-value of the split likelihood-ratio test, which is conservative but always valid.

The larger model is fitted to one half of the cells. Its likelihood on the other half is divided by
the smaller model's maximum likelihood on that half. Under the null, this ratio has a mean of at
most 1, even if parameters are on a boundary or not identified. By Markov's inequality, its
reciprocal is a valid p-value. The ratio is averaged over both choices of the first half.

References
----------
Wasserman, L., Ramdas, A. and Balakrishnan, S. (2020). Universal inference. *Proceedings of the
National Academy of Sciences*, 117, 16880-16890.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from mortlaw._typing import Array
from mortlaw.data.cells import Cells
from mortlaw.estimation.batches import estimate_each
from mortlaw.estimation.fit import Fit
from mortlaw.estimation.specification import Estimate


def split_bound(small: Fit, full: Fit) -> float:
    """Return the split test's conservative p-value; it is 1 if the halves cannot be fitted."""
    masks = halves(full.problem.cells)
    if masks.sum(axis=1).min() <= full.solution.df_model:
        return 1.0
    # The larger model must not start from its estimate, which depends on the held-out cells. The
    # smaller model needs its maximum, so it is fitted both from its estimate and from no start.
    full_fits = _fit_halves(full, masks, None)
    null_searches = [_fit_halves(small, masks, start) for start in (None, small.theta)]

    log_ratios = np.full(2, -np.inf)
    for training, held_out in ((0, 1), (1, 0)):
        full_fit, scored = full_fits[training], masks[held_out]
        null_fits = [fits[held_out] for fits in null_searches]
        null_loglikes = [_loglike(null, scored, scored, full) for null in null_fits if null]
        if full_fit and null_loglikes:
            log_ratio = _loglike(full_fit, ~scored, scored, full) - max(null_loglikes)
            if np.isfinite(log_ratio):
                log_ratios[training] = log_ratio
    log_mean_ratio = special.logsumexp(log_ratios) - np.log(2)
    return float(np.exp(np.clip(-log_mean_ratio, np.log(1e-300), 0)))


def halves(cells: Cells) -> Array:
    """Return two masks, with shape (2, cells), that divide the cells into similar halves.

    Ages and tables alternate as on a chequerboard, except that every second pair of tables takes
    its ages two at a time. On a simple chequerboard, each cohort would lie in only one half. Lives
    are divided at random, since their order may depend on their deaths. (A table is the ages of
    one year and group.)
    """
    if cells.lives:
        shuffled = np.random.default_rng(0).permutation(cells.table.max() + 1)
        in_first = shuffled[cells.table] % 2 == 0
    else:
        age = np.unique(cells.age, return_inverse=True)[1]
        table = np.unique(cells.table, return_inverse=True)[1]
        in_first = (age + table + (age // 2) * (table // 2)) % 2 == 0
    return np.array([in_first, ~in_first])


def _fit_halves(fit: Fit, masks: Array, start: Array | None) -> list[Fit | None]:
    """Refit a model to each half of its cells, and return the two fits; None for a failure."""
    objective = fit.problem.objective(np.tile(fit.problem.response.observed, (2, 1)))
    objective = replace(objective, weight=objective.weight * masks)
    return [
        Fit(fit.problem, outcome) if isinstance(outcome, Estimate) else None
        for outcome in estimate_each(fit.problem, objective, start)
    ]


def _loglike(fit: Fit, training: Array, scored: Array, full: Fit) -> float:
    """Return a fit's log-likelihood on the `scored` cells, up to a constant.

    The dispersion is that of `full`, the larger model on all the cells. An unknown least-squares
    variance is estimated from the `training` cells instead.
    """
    response = fit.problem.response
    with np.errstate(all="ignore"):  # A model need not be valid on cells that it was not fitted to.
        if response.loss.counts:
            return float(response.loglikeobs(fit.fitted)[scored].sum() / full.covariance.scale)
        squares = response.weight * response.loss.terms(response.observed, fit.fitted)[0]
        variance = full.covariance.scale
        if full.covariance.estimates_scale:
            variance = squares[training].mean()
        return float(-(scored.sum() * np.log(variance) + squares[scored].sum() / variance) / 2)
