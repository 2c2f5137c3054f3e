"""The negative binomial (NB2) likelihood: deaths have mean mu and variance mu + alpha mu^2.

Given alpha, its estimating equations for the rates are Poisson's with weights 1/(1 + alpha mu). So
any model can fit it with its own search, alternating with the estimation of alpha: see
`batches.py`. In this file r = 1/alpha, and alpha = 0 is the Poisson distribution.
"""

import numpy as np
from scipy import optimize, special

from mortlaw._typing import Array

#: Above this r, differences of the gamma function lose precision, so Stirling's series is used.
_LARGEST_R_FOR_GAMMA = 100
#: The values of ln alpha that bracket the estimate. An estimate below the first is taken as 0.
_LOG_ALPHA_GRID = np.log(10) * np.arange(-11, 4.1, 0.5)


def deviance(size: Array, o: Array, f: Array) -> tuple[Array, Array, Array]:
    """Return each cell's deviance per unit of exposure, half its slope and half its curvature.

    `o` and `f` are the observed and fitted central rates, and `size` is 1/(alpha exposure).
    """
    value = special.xlogy(o, o / f) - (o + size) * np.log1p((o - f) / (f + size))
    precision = size / (f * (f + size))
    return 2 * value, (f - o) * precision, precision


def loglikeobs(deaths: Array, mean: Array, alpha: float) -> Array:
    """Return each cell's log-likelihood, given its expected deaths `mean`."""
    poisson = special.xlogy(deaths, mean) - special.gammaln(deaths + 1)
    if not alpha:
        return poisson - mean
    r = 1 / alpha
    # This is the logarithm of Gamma(deaths + r) / (Gamma(r) r^deaths).
    if r > _LARGEST_R_FOR_GAMMA:
        correction = deaths / (12 * r * (r + deaths))
        log_gamma_ratio = (r + deaths - 0.5) * np.log1p(deaths / r) - deaths - correction
    else:
        log_gamma_ratio = special.gammaln(deaths + r) - special.gammaln(r) - deaths * np.log(r)
    return poisson + log_gamma_ratio - (deaths + r) * np.log1p(mean / r)


def score(deaths: Array, mean: Array, alpha: float) -> Array:
    """Return the derivative of each cell's log-likelihood in alpha."""
    if not alpha:
        return ((deaths - mean) ** 2 - deaths) / 2
    r = 1 / alpha
    if r > _LARGEST_R_FOR_GAMMA:
        second_order = (2 * r + deaths) / (6 * r * (r + deaths))
        correction = deaths / (2 * r * (r + deaths)) * (1 + second_order)
        digamma_difference = np.log1p(deaths / r) + correction
    else:
        digamma_difference = special.digamma(deaths + r) - special.digamma(r)
    return r * r * (np.log1p(mean / r) - digamma_difference - (mean - deaths) / (r + mean))


def best_alpha(deaths: Array, mean: Array, weights: Array) -> float:
    """Return the maximum-likelihood alpha given the means; 0 if there is no overdispersion."""

    def slope(log_alpha: float) -> float:
        """Return the total score in alpha."""
        return float(weights @ score(deaths, mean, np.exp(log_alpha)))

    llf = [weights @ loglikeobs(deaths, mean, np.exp(log_alpha)) for log_alpha in _LOG_ALPHA_GRID]
    best = int(np.argmax(llf))
    low = _LOG_ALPHA_GRID[max(best - 1, 0)]
    high = _LOG_ALPHA_GRID[min(best + 1, len(_LOG_ALPHA_GRID) - 1)]
    if slope(low) > 0 > slope(high):
        return float(np.exp(optimize.brentq(slope, low, high, xtol=1e-10)))
    return float(np.exp(_LOG_ALPHA_GRID[best])) if slope(low) > 0 else 0.0


def information(deaths: Array, mean: Array, weights: Array, alpha: float) -> float:
    """Return the observed information in a positive alpha, given the means."""
    below, above = (weights @ score(deaths, mean, alpha * (1 + h)) for h in (-1e-3, 1e-3))
    return float(below - above) / (2e-3 * alpha)
