"""Kannisto's closure: at the oldest ages, the logit of the force of mortality is a line in age."""

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, log_expit, logit

from mortlaw._typing import Array, Numbers
from mortlaw.errors import DataError
from mortlaw.laws.sketch import straight_line
from mortlaw.tables.rates.building import refuse


def has_logit(force: Array) -> Array:
    """Say which rates lie strictly between 0 and 1."""
    return (force > 0) & (force < 1)


def kannisto_line(age: Array, force: Array, exposure: Array | None = None) -> tuple[Array, Array]:
    """Return the line's intercept and slope, for many tables of rates or one with `exposure`.

    Rates alone are fitted by least squares on those logits that exist, and counts by Poisson
    likelihood.
    """
    usable = has_logit(force)
    weights = usable if exposure is None else usable * force * exposure
    level, slope = straight_line(age, logit(np.where(usable, force, 0.5)), weights)
    if exposure is None:
        return level, slope
    share = exposure / (force @ exposure)
    deaths = force * share
    centre, spread = deaths @ age, age.std()
    design = np.column_stack([np.ones(len(age)), (age - centre) / spread])

    def loss(line: Array) -> tuple[float, Array]:
        eta = design @ line
        expected = share * expit(eta)
        return expected.sum() - deaths @ log_expit(eta), (expected - deaths) * expit(-eta) @ design

    guess = [level + slope * centre, slope * spread]
    at_centre, rise = minimize(loss, guess, jac=True, method="BFGS", options={"gtol": 1e-9}).x
    return at_centre - rise / spread * centre, rise / spread


def kannisto_rates(age: Numbers, mx: Array, fit_ages: tuple[float, float], at: Numbers) -> Array:
    """Fit the law to rates (ages along the last axis) at `fit_ages`, and return it `at` others."""
    x, (low, high) = np.asarray(age, float), fit_ages
    chosen = (x >= low) & (x <= high)
    if chosen.sum() < 2:
        raise DataError(
            f"Kannisto's law needs two ages from {low:g} to {high:g}, and the rates cover "
            f"{x.min():g} to {x.max():g}. Fit other ages."
        )
    x, rates = x[chosen], np.asarray(mx, float)[..., chosen]
    usable = has_logit(rates)
    refuse(
        x,
        ~usable[usable.sum(axis=-1) < 2].all(axis=0),
        "Kannisto's law cannot be fitted: the rate is 0, missing or at least 1",
        "Fit younger ages.",
    )
    level, slope = kannisto_line(x, rates)
    return expit(level[..., None] + slope[..., None] * np.asarray(at, float))
