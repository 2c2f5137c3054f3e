"""The negative binomial: deaths with mean mu and variance mu + alpha mu^2.

Its equations for the rates are Poisson's, with weights 1/(1 + alpha mu). So any family fits it by
its own search, in turns with alpha.
"""

import numpy as np
from scipy import optimize, special

from mortlaw._typing import Array

#: Above this 1/alpha, differences of the gamma function lose their digits, and Stirling's serves.
_LARGE = 100
#: The values of ln alpha that are tried; below the first, the deaths are Poisson's.
_GRID = np.log(10) * np.arange(-11, 4.1, 0.5)


def deviance(size: Array, o: Array, f: Array) -> tuple[Array, Array, Array]:
    """Return a loss's terms per unit of exposure; `size` is 1/(alpha exposure)."""
    value = special.xlogy(o, o / f) - (o + size) * np.log1p((o - f) / (f + size))
    precision = size / (f * (f + size))
    return 2 * value, (f - o) * precision, precision


def loglikeobs(deaths: Array, mean: Array, alpha: float) -> Array:
    """Return each cell's log-likelihood."""
    poisson = special.xlogy(deaths, mean) - special.gammaln(deaths + 1)
    if not alpha:
        return poisson - mean
    r = 1 / alpha
    if r > _LARGE:
        ways = (r + deaths - 0.5) * np.log1p(deaths / r) - deaths - deaths / (12 * r * (r + deaths))
    else:
        ways = special.gammaln(deaths + r) - special.gammaln(r) - deaths * np.log(r)
    return poisson + ways - (deaths + r) * np.log1p(mean / r)


def score(deaths: Array, mean: Array, alpha: float) -> Array:
    """Return the slope of each cell's log-likelihood in alpha."""
    if not alpha:
        return ((deaths - mean) ** 2 - deaths) / 2
    r = 1 / alpha
    if r > _LARGE:
        rest = deaths / (2 * r * (r + deaths)) * (1 + (2 * r + deaths) / (6 * r * (r + deaths)))
        gap = np.log1p(deaths / r) + rest
    else:
        gap = special.digamma(deaths + r) - special.digamma(r)
    return r * r * (np.log1p(mean / r) - gap - (mean - deaths) / (r + mean))


def best_alpha(deaths: Array, mean: Array, weights: Array) -> float:
    """Return the likeliest alpha, given the means; 0 if the deaths vary no more than Poisson's."""

    def slope(log_alpha: float) -> float:
        return float(weights @ score(deaths, mean, np.exp(log_alpha)))

    at = int(np.argmax([weights @ loglikeobs(deaths, mean, np.exp(each)) for each in _GRID]))
    low, high = _GRID[max(at - 1, 0)], _GRID[min(at + 1, len(_GRID) - 1)]
    if slope(low) > 0 > slope(high):
        return float(np.exp(optimize.brentq(slope, low, high, xtol=1e-10)))
    return float(np.exp(_GRID[at])) if slope(low) > 0 else 0.0


def information(deaths: Array, mean: Array, weights: Array, alpha: float) -> float:
    """Return the observed information in a positive alpha, given the means."""
    below, above = (weights @ score(deaths, mean, alpha * (1 + h)) for h in (-1e-3, 1e-3))
    return float(below - above) / (2e-3 * alpha)
