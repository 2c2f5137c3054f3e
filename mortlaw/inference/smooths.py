"""Inference for the smooth terms of a fit: degrees of freedom, confidence bands and notes."""

import numpy as np
import pandas as pd

from mortlaw._typing import Array
from mortlaw.design.smooths import SmoothTerm
from mortlaw.errors import MortlawError, listing
from mortlaw.estimation.age_aggregation import AgeAggregation
from mortlaw.estimation.fit import Fit
from mortlaw.inference.confidence import critical_value, wald
from mortlaw.notes import Note

#: A smooth whose effective degrees of freedom exceed this share of its basis may need a larger one.
_LARGEST_BASIS_SHARE = 0.9
#: Above this age, human mortality is expected to rise with age.
_RISING_FROM_AGE = 35
#: Above that age, a larger total fall in ln m within one age group is an artefact of the fit.
_LARGEST_LOG_FALL = 0.3
#: A smooth is shown at this many points, unless it is shown at each whole year.
_GRID_POINTS = 51


def smooth_terms(fit: Fit, what: str) -> list[SmoothTerm]:
    """Return a fit's smooth terms. If it has none, raise an error that names the request `what`."""
    if not fit.model.penalty:
        raise MortlawError(
            f"{what} needs a formula with a smooth, and this one has none. Fit a formula such as "
            "'log(m) ~ s(age)'."
        )
    return fit.model.penalty.terms


def edf(fit: Fit) -> pd.Series:
    """Return each smooth's effective degrees of freedom: its part of the trace of F.

    F = (X'WX + S)^-1 X'WX is the influence matrix of the coefficients, and S is the penalty.
    """
    terms = smooth_terms(fit, "edf")
    influence = 1 - fit.solution.shrinkage.diagonal()
    return pd.Series({term.name: influence[term.span].sum() for term in terms}, name="edf")


def effect(fit: Fit, term: SmoothTerm, alpha: float) -> pd.DataFrame:
    """Return a smooth's `estimate`, `se`, `ci_lower` and `ci_upper` on a grid over its range.

    The values are on the link scale. The index has a level for each of the smooth's variables.
    """
    grids = [_grid(margin.low, margin.high, margin.infant) for margin in term.smooth.margins]
    names = [str(variable.factor) for variable in term.smooth.variables]
    index = pd.MultiIndex.from_product(grids, names=names)
    points = [index.get_level_values(level).to_numpy() for level in range(len(grids))]
    basis = term.smooth.at(points) @ term.smooth.reparametrisation * term.unit

    estimate = basis @ fit.theta[term.span]
    error = fit.covariance.unconditional.block(term.span).standard_errors(basis)
    lower, upper = wald(estimate, error, "real", critical_value(fit, alpha)).T
    columns = {"estimate": estimate, "se": error, "ci_lower": lower, "ci_upper": upper}
    return pd.DataFrame(columns, index if len(grids) > 1 else index.get_level_values(0))


def _grid(low: float, high: float, with_age_zero: bool) -> Array:
    """Return the points at which to show one variable: each year, if its range looks like years."""
    in_years = low % 1 == 0 and high % 1 == 0 and 10 <= high - low <= 300
    grid = np.linspace(low, high, int(high - low) + 1 if in_years else _GRID_POINTS)
    return np.append(0, grid) if with_age_zero else grid


def notes_on_basis_size(fit: Fit) -> list[str]:
    """Return a note if a smooth of estimated smoothness uses nearly all of its basis."""
    if not fit.model.penalty:
        return []
    effective_df = edf(fit)
    limited = []
    for term in fit.model.penalty.terms:
        limit = _LARGEST_BASIS_SHARE * term.smooth.size
        # A very small basis is always used up, and was chosen on purpose.
        if np.isnan(term.smooth.fixed_sp).any() and effective_df[term.name] > limit > 4:
            limited.append(term.name)
    if not limited:
        return []
    text = (
        f"The basis of {listing(limited)} is too small for these data, so the fit may be too "
        "smooth. Raise k=, as in s(age, k=50) or s(age, year, k=[30, 20])."
    )
    return [Note("basis_too_small", text)]


def notes_on_age_groups(fit: Fit) -> list[str]:
    """Return notes on the rates that a smooth gives to infants and to single ages within groups."""
    cells, intervals, penalty = fit.problem.cells, fit.model.intervals, fit.model.penalty
    if not penalty:
        return []
    notes: list[str] = []
    infant_parameter = any(m.infant for term in penalty.terms for m in term.smooth.margins)
    if infant_parameter and not fit.problem.response.observed[cells.age == 0].any():
        text = (
            "There are no deaths at age 0, which has a parameter of its own, so its fitted rate is "
            "almost 0. Leave out age 0 with ages=(1, None)."
        )
        notes.append(Note("no_infant_deaths", text))
    if cells.lives or intervals is None:
        return notes

    last_age = cells.age.max()
    if np.isinf(cells.width).any() and last_age < intervals[0][-1]:
        text = (
            f"The rates at single ages within the open group {last_age:g}+ are extrapolated from "
            "younger ages. They reproduce the group's central rate in a stationary population, "
            "but the data do not show each of them."
        )
        notes.append(Note("open_group_extrapolated", text))
    if fit.model.aggregation:
        notes += _notes_on_falling_rates(fit, fit.model.aggregation)
    if infant_parameter and fit.model.origin is None and cells.width[cells.age == 0].min() > 1:
        text = (
            "The data pool age 0 with later ages, so they do not determine the rates at single "
            "ages within that group. For an infant rate, give age 0 a row of its own."
        )
        notes.append(Note("infants_pooled", text))
    return notes


def _notes_on_falling_rates(fit: Fit, aggregation: AgeAggregation) -> list[str]:
    """Return a note if the fitted rates of adults fall steeply within one age group."""
    rates = fit.model.rates(fit.theta[None], aggregation.columns, "mx")[0][0]
    log_falls = -np.diff(np.log(rates + 1e-300), prepend=0)
    within_group = np.diff(aggregation.cell, prepend=-1) == 0
    adult = aggregation.columns["age"] > _RISING_FROM_AGE
    total_falls = aggregation.total(np.where(within_group & adult, log_falls, 0).clip(0))
    if not total_falls.max() > _LARGEST_LOG_FALL:
        return []
    group_start = fit.problem.cells.age[total_falls.argmax()]
    text = (
        f"The fitted rates fall by {-np.expm1(-total_falls.max()):.0%} within the age group that "
        f"starts at {group_start:g}. Grouped data cannot show such a fall, so the rates at single "
        "ages are not reliable. Lower k=, or use a model that fits better, such as s(age, year)."
    )
    return [Note("rates_fall_within_group", text)]
