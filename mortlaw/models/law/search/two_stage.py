"""The two-stage method of Chang (1998) for a law whose parameters follow Carriere curves.

The first stage fits the law to each year separately. The second fits a curve to each parameter's
yearly estimates by least squares, starting from the first year's estimate.

`models/law/__init__.py` defines the terms "covariate pattern", "Carriere curve" and "timing".
"""

from dataclasses import replace

import numpy as np
from scipy import optimize

from mortlaw._typing import Array
from mortlaw.errors import MortlawError
from mortlaw.estimation.objective import Objective
from mortlaw.estimation.specification import Estimate
from mortlaw.models.law.parameters import ASYMPTOTE, SHAPE, TIME_SCALE, VALUE
from mortlaw.models.law.rates import LawRates
from mortlaw.models.law.search.starts import pooled_objective
from mortlaw.models.law.search.tables import search_tables
from mortlaw.notes import Note

_TWO_STAGE_NOTE = Note(
    "two_stage_estimate",
    "Chang's two-stage method fits each year separately, then fits a curve to each parameter from "
    "its first year's value, and rescales any weights to sum to 1. This is not a "
    "maximum-likelihood fit, so it has no standard errors and likelihood-ratio tests do not apply. "
    "Use bootstrap() for intervals.",
)


def fit_each_pattern(objective: Objective[LawRates], maxiter: int) -> tuple[Array, bool]:
    """Fit the law separately to each covariate pattern of one table.

    Returns the estimates (pattern by law parameter), and whether every fit converged.
    """
    rates = objective.mean_function
    cells_by_pattern = np.arange(len(rates.design))[:, None] == rates.pattern
    separate = pooled_objective(objective, cells_by_pattern)
    runs = search_tables(separate, maxiter)
    values = separate.mean_function.design.values(runs.theta)[0][:, 0]
    return values, bool(runs.met_stopping_rule.all())


def fit_two_stage(joint_rates: LawRates, objective: Objective[LawRates], maxiter: int) -> Estimate:
    """Return the two-stage estimate for one table.

    `joint_rates` is the mean function of the ordinary fit, whose weights sum to 1. The first stage
    uses it.
    """
    rates = objective.mean_function
    groups = list(rates.independent_groups())
    if not all(_has_only_curves(group.rates) for group in groups):
        raise MortlawError(
            "method='two-stage' needs a Carriere curve for every parameter, and no other effects. "
            "Write '~ year(carriere)' or '~ sex * year(carriere)'."
        )
    yearly, settled = fit_each_pattern(replace(objective, mean_function=joint_rates), maxiter)

    theta = np.zeros(len(rates.lower))
    links = rates.design.links
    assert rates.design.curves
    for group in groups:
        patterns = np.unique(rates.pattern[group.cells])
        for position in set(group.rates.theta_index.parameter):
            elements = group.elements[group.rates.theta_index.parameter == position]
            time = rates.design.curves.time[patterns, position]
            if time.min() > 0 or len(time) < 4:
                raise MortlawError(
                    "method='two-stage' needs four years or more in each group, and the first must "
                    "be the origin of the Carriere curve. Add years, or leave out method=."
                )
            theta[elements] = _least_squares_curve(
                time,
                yearly[patterns, position],
                lower=rates.lower[elements],
                upper=rates.upper[elements],
                positive=links.positive[position],
                unit=links.unit[position],
            )
    return Estimate(theta, settled, iterations=0, method="two-stage", notes=(_TWO_STAGE_NOTE,))


def _has_only_curves(rates: LawRates) -> bool:
    """Return whether each free law parameter has the four elements of one curve, and no more."""
    index = rates.theta_index
    if not rates.design.curves or index.parameter.max() >= len(rates.law.parameters):
        return False
    one_curve = [VALUE, ASYMPTOTE, TIME_SCALE, SHAPE]
    return all(
        sorted(index.role[index.parameter == at]) == one_curve for at in set(index.parameter)
    )


def _least_squares_curve(
    time: Array, values: Array, lower: Array, upper: Array, positive: bool, unit: float
) -> Array:
    """Fit a curve to `values`, and return its start, asymptote, log tau and log b for `theta`.

    `lower` and `upper` bound those four elements. `positive` and `unit` describe the link.
    """
    to_link = np.log if positive else lambda value: value / unit
    from_link = np.exp if positive else lambda link: link * unit
    start = values[time.argmin()]

    def profile(timing: Array) -> tuple[float, Array]:
        """Return the best asymptote for a given log tau and log b, and the scaled residuals."""
        progress = -np.expm1(-((time / np.exp(timing[0])) ** np.exp(timing[1])))
        asymptote = start + progress @ (values - start) / (progress @ progress)
        asymptote = np.clip(asymptote, from_link(lower[1]), from_link(upper[1]))
        residuals = start + (asymptote - start) * progress - values
        return asymptote, residuals / (np.ptp(values) or 1)

    axes = np.linspace(lower[2:], upper[2:], 14)[1:-1].T
    grid = np.stack(np.meshgrid(*axes), -1).reshape(-1, 2)
    best_on_grid = min(grid, key=lambda timing: np.sum(profile(timing)[1] ** 2))
    timing = optimize.least_squares(
        lambda timing: profile(timing)[1], best_on_grid, bounds=(lower[2:], upper[2:])
    ).x
    return np.clip([to_link(start), to_link(profile(timing)[0]), *timing], lower, upper)
