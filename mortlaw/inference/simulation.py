"""New data from a fit: drawn from its model, or rebuilt from its own residuals."""

import numpy as np
import pandas as pd

from mortlaw._typing import Array, Seed
from mortlaw.data.arrays import WEIGHTS
from mortlaw.data.vocabulary import MEASURES
from mortlaw.errors import MortlawError
from mortlaw.estimation import Fit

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
    rng, target, fitted = np.random.default_rng(seed), fit.setup.target, fit.fitted
    if target.loss.counts and method == "parametric":
        return _counts(fit, rng)
    pool = fit.pearson_residuals - fit.pearson_residuals.mean()
    pool = pool * np.sqrt(len(pool) / max(fit.df_resid, 1))
    top = np.inf if target.quantity == "mx" else 1
    rates = np.full(len(fitted), np.nan)
    for _ in range(50):  # a residual that would make a rate impossible is drawn again
        if method == "residual":
            noise = rng.choice(pool, len(pool))
        else:
            noise = rng.normal(0, np.sqrt(fit.scale), len(pool))
        noise = noise / np.sqrt(target.weight)
        with np.errstate(all="ignore"):
            if target.loss.observed:
                proposed = target.loss.observed(fitted, noise)
            else:
                proposed = fitted + noise / np.sqrt(target.loss.terms(fitted, fitted)[2])
        rates = np.where(np.isnan(rates) & (proposed > 0) & (proposed < top), proposed, rates)
        if not np.isnan(rates).any():
            break
    return np.where(np.isnan(rates), fitted, rates)


def _counts(fit: Fit, rng: np.random.Generator) -> Array:
    """Draw deaths with the fit's dispersion; a precision weight acts as that much more exposure."""
    target, fitted, scale = fit.setup.target, fit.fitted, fit.scale
    if target.loss.name == "poisson" and scale > 1:
        mean = fitted * target.weight
        return rng.poisson(rng.gamma(mean / (scale - 1), scale - 1)) / target.weight
    size = target.weight / scale
    if target.loss.name == "poisson":
        return rng.poisson(fitted * size) / size
    part, whole = np.modf(size)
    deaths = rng.binomial(whole.astype(np.int64), fitted) + rng.binomial(1, part * fitted)
    return np.minimum(deaths / size, 1)


def as_data(fit: Fit, rates: Array) -> pd.DataFrame:
    """Return simulated rates as a tidy frame that the same call would fit."""
    cells, target = fit.setup.cells, fit.setup.target
    kept = {name: v for name, v in cells.columns.items() if name not in (*MEASURES, WEIGHTS)}
    if target.loss.counts:
        deaths, exposure = (rates * target.exposure).round(9), target.exposure
        if target.quantity == "qx" and not cells.initial:
            exposure = cells.width * (exposure - deaths / 2)
        elif target.quantity == "mx" and cells.initial:
            exposure = exposure / cells.width + deaths / 2
        kept |= {"deaths": deaths, "exposure": exposure}
    elif target.quantity == "dx":
        before = pd.Series(rates).groupby(cells.table).cumsum().to_numpy() - rates
        kept["qx"] = np.divide(rates, 1 - before, out=np.ones(len(rates)), where=before + rates < 1)
    else:
        kept[target.quantity] = rates
    return cells.assign(**kept).to_frame()[list(kept)]
