"""Fit Kannisto's law of old-age mortality: logit(mu(x)) = intercept + slope x.

Life tables, fits and forecasts all use it to extrapolate rates to the end of life.

References
----------
Thatcher, A. R., Kannisto, V. and Vaupel, J. W. (1998). The Force of Mortality at Ages 80 to 120.
Odense University Press.
"""

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, log_expit, logit

from mortlaw._typing import Array, Numbers
from mortlaw.errors import DataError
from mortlaw.laws.sketch import straight_line
from mortlaw.tables.rates.checks import refuse_ages


def has_logit(force: Array) -> Array:
    """Return whether each rate lies strictly between 0 and 1, so that its logit is finite."""
    return (force > 0) & (force < 1)


def kannisto_line(age: Array, force: Array, exposure: Array | None = None) -> tuple[Array, Array]:
    """Return the intercept and the slope of Kannisto's law, fitted to forces of mortality.

    Without `exposure`, the fit is by least squares on the finite logits. `force` may then hold many
    tables, with age along the last axis. With `exposure`, one table is fitted by Poisson maximum
    likelihood.
    """
    usable = has_logit(force)
    weights = usable if exposure is None else np.where(usable, force * exposure, 0)
    intercept, slope = straight_line(age, logit(np.where(usable, force, 0.5)), weights)
    if exposure is None:
        return intercept, slope

    # Scaling the deaths to sum to 1, and standardising age, lets one tolerance suit all data.
    scaled_exposure = exposure / (force @ exposure)
    scaled_deaths = force * scaled_exposure
    mean_age = scaled_deaths @ age
    sd_age = age.std()
    design = np.column_stack([np.ones(len(age)), (age - mean_age) / sd_age])

    def negative_log_likelihood(coefficients: Array) -> tuple[float, Array]:
        """Return the negative Poisson log-likelihood, up to a constant, and its gradient."""
        eta = design @ coefficients
        expected = scaled_exposure * expit(eta)
        value = expected.sum() - scaled_deaths @ log_expit(eta)
        gradient = (expected - scaled_deaths) * expit(-eta) @ design
        return value, gradient

    start = [intercept + slope * mean_age, slope * sd_age]
    result = minimize(
        negative_log_likelihood, start, jac=True, method="BFGS", options={"gtol": 1e-9}
    )
    logit_at_mean_age, slope_per_sd = result.x
    slope = slope_per_sd / sd_age
    return logit_at_mean_age - slope * mean_age, slope


def kannisto_rates(age: Numbers, mx: Array, fit_ages: tuple[float, float], at: Numbers) -> Array:
    """Return the rates of Kannisto's law at the ages `at`, after a least-squares fit to `mx`.

    `mx` holds one table or many, with `age` along its last axis. `fit_ages` is the first and the
    last age to fit.
    """
    age = np.asarray(age, float)
    low, high = fit_ages
    in_range = (age >= low) & (age <= high)
    if in_range.sum() < 2:
        raise DataError(
            f"Kannisto's law needs rates at two or more ages from {low:g} to {high:g}, but the "
            f"rates cover ages {age.min():g} to {age.max():g}. Include more of those ages."
        )
    age = age[in_range]
    rates = np.asarray(mx, float)[..., in_range]
    usable = has_logit(rates)
    cannot_fit = usable.sum(axis=-1) < 2
    refuse_ages(
        age,
        ~usable[cannot_fit].all(axis=0),
        "Kannisto's law cannot be fitted, because the rate is 0, missing or at least 1",
        "Fit it to younger ages.",
    )
    intercept, slope = kannisto_line(age, rates)
    return expit(intercept[..., None] + slope[..., None] * np.asarray(at, float))
