"""New data from a fit: drawn from its model, or rebuilt from its own residuals."""

from functools import lru_cache

import numpy as np
import pandas as pd

from mortlaw._typing import Array, Seed
from mortlaw.data.arrays import WEIGHTS
from mortlaw.data.parsing.vocabulary import MEASURES
from mortlaw.errors import MortlawError
from mortlaw.estimation.fit import Fit
from mortlaw.inference import lives

METHODS = ("parametric", "residual")


def seeds_for(seed: Seed, count: int) -> list[np.random.SeedSequence]:
    """Give each draw a seed of its own, so that the division of work cannot change it."""
    entropy = seed.integers(2**63) if isinstance(seed, np.random.Generator) else seed
    try:
        return np.random.SeedSequence(entropy).spawn(count)
    except (TypeError, ValueError):
        raise MortlawError(f"seed= takes a whole number, 0 or more, not {seed!r}.") from None


def draw(fit: Fit, seed: np.random.SeedSequence, method: str = "parametric") -> Array:
    """Return one simulated rate for each cell."""
    fit, rng = fit.at_loss_minimum, np.random.default_rng(seed)
    response, size = fit.problem.response, len(fit.fitted)
    if not np.isfinite(fit.covariance.scale):
        raise MortlawError(
            "There are as many parameters as cells, so nothing measures the dispersion to draw "
            "with. Give scale= a number, or fit a smaller model."
        )
    if response.loss.counts and method == "parametric":
        return _counts(fit, rng)
    rates, centring, pool = np.full(size, np.nan), _centring(fit, method), _pool(fit)
    for _ in range(50):  # a residual that would make a rate impossible is drawn again
        if method == "residual":
            noise = rng.choice(pool, size)
        else:
            noise = rng.normal(0, np.sqrt(fit.covariance.scale), size)
        rates = np.where(np.isnan(rates), _rates(fit, noise, centring), rates)
        if not np.isnan(rates).any():
            break
    return np.where(np.isnan(rates), fit.fitted, rates)


def _pool(fit: Fit) -> Array:
    pool = fit.residuals.pearson - fit.residuals.pearson.mean()
    return pool * np.sqrt(len(pool) / max(fit.solution.df_resid, 1))


def _rates(fit: Fit, noise: Array, factor: Array | float = 1.0) -> Array:
    """Return the rates that have given standardised residuals; NaN where none is possible."""
    response, fitted = fit.problem.response, fit.fitted
    noise = noise / np.sqrt(response.weight)
    with np.errstate(all="ignore"):
        if response.loss.observed:
            rates = factor * response.loss.observed(fitted, noise)
        else:
            rates = factor * (fitted + noise / np.sqrt(response.loss.terms(fitted, fitted)[2]))
    return np.where(
        (rates > 0) & (rates < (np.inf if response.quantity == "mx" else 1)), rates, np.nan
    )


@lru_cache(maxsize=2)
def _centring(fit: Fit, method: str) -> Array:
    """Return the factor on each cell's draws that makes its fitted rate their best fit.

    Residuals of mean 0 do not: `relative` solves sum r (1 - r) = 0, so refits would lie too low.
    """
    if method == "residual":
        parts = np.array_split(np.sort(_pool(fit)), min(len(fit.fitted), 100))
        noise, chance = np.array([(part.mean(), len(part)) for part in parts]).T
    else:
        noise, chance = np.polynomial.hermite_e.hermegauss(31)
        noise = noise * np.sqrt(fit.covariance.scale)
    rates, best = _rates(fit, noise[:, None]), fit.fitted
    with np.errstate(all="ignore"):  # impossible rates are not drawn, and count for nothing
        for _ in range(6):
            terms = fit.problem.response.loss.terms(rates, best + 0 * rates)[1:]
            slope, curvature = (np.nansum(chance[:, None] * each, axis=0) for each in terms)
            best = np.clip(best - np.nan_to_num(slope / curvature), best / 2, best * 2)
        return np.nan_to_num(fit.fitted / best, nan=1)


def _counts(fit: Fit, rng: np.random.Generator) -> Array:
    """Draw deaths with the fit's dispersion; a precision weight acts as that much more exposure."""
    response, fitted, scale = fit.problem.response, fit.fitted, fit.covariance.scale
    if response.alpha:
        shape = response.precision / response.alpha
        return rng.poisson(rng.gamma(shape, fitted * response.weight / shape)) / response.weight
    if response.quantity == "mx" and scale > 1:
        mean = fitted * response.weight
        return rng.poisson(rng.gamma(mean / (scale - 1), scale - 1)) / response.weight
    size = response.weight / scale
    if response.quantity == "mx":
        return rng.poisson(fitted * size) / size
    part, whole = np.modf(size)
    deaths = rng.binomial(whole.astype(np.int64), fitted) + rng.binomial(1, part * fitted)
    return np.minimum(deaths / size, 1)


def new_data(fit: Fit, seed: np.random.SeedSequence) -> pd.DataFrame:
    """Return simulated data as a frame that the same call would fit."""
    if fit.problem.cells.lives:
        return lives.as_frame(lives.drawn(fit, np.random.default_rng(seed)))
    cells, response, rates = fit.problem.cells, fit.problem.response, draw(fit, seed)
    kept = {name: v for name, v in cells.columns.items() if name not in (*MEASURES, WEIGHTS)}
    if response.loss.counts:
        deaths, exposure = (rates * response.exposure).round(9), response.exposure
        if response.quantity == "qx" and not cells.initial:
            exposure = cells.width * (exposure - deaths / 2)
        elif response.quantity == "mx" and cells.initial:
            exposure = exposure / cells.width + deaths / 2
        kept |= {"deaths": deaths, "exposure": exposure}
    elif response.quantity == "dx":
        before = pd.Series(rates).groupby(cells.table).cumsum().to_numpy() - rates
        kept["qx"] = np.divide(rates, 1 - before, out=np.ones(len(rates)), where=before + rates < 1)
    else:
        kept[response.quantity] = rates
    return cells.assign(**kept).to_frame()[list(kept)]
