"""What a fit shows of its smooths, and approximate tests between such fits."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from mortlaw._typing import Array
from mortlaw.design.smooths import SmoothTerm
from mortlaw.errors import MortlawError, listing
from mortlaw.estimation.age_aggregation import AgeAggregation
from mortlaw.estimation.batches import MAXITER
from mortlaw.estimation.fit import Fit
from mortlaw.estimation.reml import PenalisedObjective, initial_lambda
from mortlaw.inference.confidence import critical_value, wald

#: A smooth that uses this share of its coefficients may need more.
_STRETCHED = 0.9
#: From this age, a fall of this much in ln m within one group is no feature of human mortality.
_ADULT, _ZIGZAG = 35, 0.3


def smooths_in(fit: Fit, what: str) -> list[SmoothTerm]:
    """Return a fit's smooths, and refuse a fit without any."""
    if not fit.model.penalty:
        raise MortlawError(f"{what} is for a formula with a smooth, such as 'log(m) ~ s(age)'.")
    return fit.model.penalty.terms


def edf(fit: Fit) -> pd.Series:
    """Return each smooth's effective degrees of freedom."""
    terms = smooths_in(fit, "edf")
    kept = 1 - fit.solution.shrinkage.diagonal()
    return pd.Series({term.name: kept[term.span].sum() for term in terms}, name="edf")


def effect(fit: Fit, term: SmoothTerm, alpha: float) -> pd.DataFrame:
    """Return a smooth over its range with its errors: by the year, where it is in years."""
    grids = []
    for margin in term.smooth.margins:
        whole = margin.low % 1 == margin.high % 1 == 0 and 10 <= margin.high - margin.low <= 300
        grid = np.linspace(
            margin.low, margin.high, int(margin.high - margin.low) + 1 if whole else 51
        )
        grids.append(np.append(0, grid) if margin.infant else grid)
    index = pd.MultiIndex.from_product(grids, names=[str(v.factor) for v in term.smooth.variables])
    points = [index.get_level_values(at).to_numpy() for at in range(len(grids))]
    columns = term.smooth.at(points) @ term.smooth.reparametrisation * term.unit
    value = columns @ fit.theta[term.span]
    error = fit.covariance.unconditional.block(term.span).standard_errors(columns)
    lower, upper = wald(value, error, "real", critical_value(fit, alpha)).T
    found = {"estimate": value, "se": error, "ci_lower": lower, "ci_upper": upper}
    return pd.DataFrame(found, index if grids[1:] else index.get_level_values(0))


def notes_on_smooths(fit: Fit) -> Iterator[str]:
    """Say where a basis is too small, or the smoothness rests on the wrong noise."""
    if not (penalty := fit.model.penalty):
        return
    chosen, used = [t for t in penalty.terms if np.isnan(t.smooth.fixed).any()], edf(fit)
    if full := [t.name for t in chosen if used[t.name] > _STRETCHED * t.smooth.size > 4]:
        yield (
            f"The data would bend {listing(full)} further than its basis allows. Raise k=, as in "
            "s(age, k=50) or s(age, year, k=[30, 20])."
        )
    allowed = fit.cov_options.scale is not None or fit.cov_options.cov_type != "nonrobust"
    if (
        chosen
        and allowed
        and fit.residuals.overdispersed
        and not (fit.problem.has_alpha or fit.model.aggregation)
    ):
        yield (
            "The smoothness takes deaths as Poisson's, whatever scale= and cov_type= say, so the "
            "smooths follow some of the extra variation. loss='negbin' allows for it."
        )


def notes_on_age_groups(fit: Fit) -> Iterator[str]:
    """Say what the rates of infants rest on, and those of single ages within groups."""
    cells, intervals, penalty = fit.problem.cells, fit.model.intervals, fit.model.penalty
    if not penalty:
        return
    apart = any(margin.infant for term in penalty.terms for margin in term.smooth.margins)
    if apart and not fit.problem.response.observed[cells.age == 0].any():
        yield "Age 0 has a level of its own and no deaths, so its rate is next to 0. Leave it out."
    if cells.lives or intervals is None:
        return
    if np.isinf(cells.width).any() and (last := cells.age.max()) < intervals[0][-1]:
        yield (
            f"Within the open group {last:g}+, the rates go on from the ages below so as to give "
            "its central rate in a stationary population."
        )
    if aggregation := fit.model.aggregation:
        yield from _on_zigzags(fit, aggregation)
    if apart and fit.model.origin is None and cells.width[cells.age == 0].min() > 1:
        yield "The data pool age 0 with later ages, so how the deaths divide among them is a guess."


def _on_zigzags(fit: Fit, aggregation: AgeAggregation) -> Iterator[str]:
    age = aggregation.columns["age"]
    log_rates = np.log(fit.model.rates(fit.theta[None], aggregation.columns, "mx")[0][0] + 1e-300)
    within = (np.diff(aggregation.cell, prepend=-1) == 0) & (age > _ADULT)
    falls = aggregation.total(np.where(within, -np.diff(log_rates, prepend=0), 0).clip(0))
    if falls.max() > _ZIGZAG:
        yield (
            f"Rates fall by {-np.expm1(-falls.max()):.0%} within the age group from "
            f"{fit.problem.cells.age[falls.argmax()]:g}, which its data can't show. Distrust the "
            "single ages; lower k=, or let the model fit better, as s(age, year) may."
        )


def tested_df(fit: Fit) -> float:
    """Return the degrees of freedom that a test spends: tr(2F - FF), for the smoother F."""
    if not fit.model.penalty:
        return fit.solution.df_model
    return fit.problem.free_count - float((fit.solution.shrinkage * fit.solution.shrinkage.T).sum())


def lies_within(small: Fit, large: Fit) -> bool:
    """Say whether one model, left free to bend, gives another's rates to well within chance."""
    if small.problem.has_alpha and not large.problem.has_alpha:
        return False
    objective, weights = large.problem.objective(small.fitted), 0 * large.theta
    if penalty := large.model.penalty:
        weights = 1e-6 * initial_lambda(
            penalty, large.solution.information - np.diag(large.solution.penalty_weights)
        )
        weights = weights @ penalty.weights
    theta = PenalisedObjective(objective, weights).descend(large.theta[None], MAXITER).theta
    ends: Array = objective.value(np.vstack([theta, large.theta]), np.zeros(2, int))
    if large.problem.cells.lives:  # their loss has a constant
        ends -= (objective.weight * objective.loss.terms(*[objective.observed] * 2)[0]).sum()
    return bool(ends[0] <= large.covariance.scale + 0.05 * ends[1])
