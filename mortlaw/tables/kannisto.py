"""Straight lines through transformed old-age rates, for many tables at once."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit, logit

from mortlaw._typing import Array
from mortlaw.errors import DataError
from mortlaw.tables.building import refuse


def kannisto_rates(
    age: ArrayLike, mx: ArrayLike, fit_ages: ArrayLike, new_ages: ArrayLike
) -> Array:
    """Extend rates by Kannisto's law, fitted by least squares on logit m.

    Parameters
    ----------
    age : array_like
        The starts of intervals of one width.
    mx : array_like
        Central rates, of shape (..., ages). A rate that is 0, missing or at least 1 has no logit
        and takes no part; a table left with fewer than two is refused.
    fit_ages : pair of float
        The first and last age to fit, inclusive.
    new_ages : array_like
        The starts of the intervals wanted.

    Returns
    -------
    ndarray
        Of shape (..., new ages).
    """
    x, span = np.asarray(age, float), np.asarray(fit_ages, float)
    low, high = span.min(), span.max()
    chosen = (x >= low) & (x <= high)
    if chosen.sum() < 2:
        raise DataError(
            f"Kannisto's law needs two ages from {low:g} to {high:g}, and the rates cover "
            f"{x.min():g} to {x.max():g}. Fit other ages."
        )
    x, rates = x[chosen], np.asarray(mx, float)[..., chosen]
    usable = (rates > 0) & (rates < 1)
    refuse(
        x,
        ~usable[usable.sum(axis=-1) < 2].all(axis=0),
        "Kannisto's law cannot be fitted: the rate is 0, missing or at least 1",
        "Fit younger ages.",
    )
    level, slope = straight_line(x, logit(np.where(usable, rates, 0.5)), usable)
    return expit(level[..., None] + slope[..., None] * np.asarray(new_ages, float))


def straight_line(x: Array, y: Array, weights: Array) -> tuple[Array, Array]:
    """Return the intercept and slope of weighted least squares along the last axis."""
    share = weights / weights.sum(axis=-1, keepdims=True)
    centre = share @ x
    offset = x - centre[..., None]
    slope = (share * offset * y).sum(axis=-1) / (share * offset**2).sum(axis=-1)
    return (share * y).sum(axis=-1) - slope * centre, slope
