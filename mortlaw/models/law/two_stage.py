"""Chang's (1998) method: a fit for each year, then a curve through each parameter's estimates."""

from dataclasses import replace

import numpy as np
from scipy import optimize

from mortlaw._typing import Array
from mortlaw.errors import MortlawError
from mortlaw.estimation.objective import Objective
from mortlaw.estimation.specification import Estimate
from mortlaw.models.law import starts
from mortlaw.models.law.parameters import LIMIT, SCALE, SHAPE, START
from mortlaw.models.law.rates import LawRates
from mortlaw.models.law.search import search_law


def separate_fits(objective: Objective[LawRates], maxiter: int) -> tuple[Array, bool]:
    """Fit the law with constant parameters to each profile; return slots by profile."""
    rates = objective.mean_function
    groups = np.arange(len(rates.profiles))[:, None] == rates.profile
    age, width, *data = starts.pool(objective, groups)
    constant = rates.constant(age, width)
    runs = search_law(Objective(constant, objective.loss, *data), maxiter)
    return constant.profiles.values(runs.theta)[0][:, 0], bool(runs.settled.all())


def two_stage(joint: LawRates, objective: Objective[LawRates], maxiter: int) -> Estimate:
    """Estimate a curve for every parameter; `joint` is the same formula as it is fitted jointly."""
    rates = objective.mean_function
    groups = list(rates.separate())
    for part, _, _ in groups:
        roles = [sorted(part.anchors.role[part.anchors.slot == s]) for s in set(part.anchors.slot)]
        curves = part.profiles.curves
        plain = curves and part.anchors.slot.max() < len(part.law.slots)
        if not plain or any(each != [START, LIMIT, SCALE, SHAPE] for each in roles):
            raise MortlawError(
                "method='two-stage' puts a Carriere curve through every parameter, with nothing "
                "beside it: write '~ year(carriere)' or '~ sex * year(carriere)'."
            )
    values, settled = separate_fits(replace(objective, mean_function=joint), maxiter)

    theta, links = np.zeros(len(rates.lower)), rates.profiles.links
    assert rates.profiles.curves
    for part, elements, cells in groups:
        rows = np.unique(rates.profile[cells])
        for slot in set(part.anchors.slot):
            own = elements[part.anchors.slot == slot]
            time = rates.profiles.curves.time[rows, slot]
            bounds = rates.lower[own], rates.upper[own]
            if time.min() > 0 or len(time) < 4:
                raise MortlawError("method='two-stage' needs four years, the first at the origin.")
            link = links.positive[slot], links.unit[slot]
            theta[own] = _curve_through(time, values[rows, slot], bounds, *link)
    note = (
        "The curves go through yearly estimates (Chang's two stages), each from the first year's "
        "value, and any weights are rescaled to sum to 1. This is no maximum of the likelihood: "
        "it has no standard errors, though bootstrap() works, and takes part in no test."
    )
    return Estimate(theta, settled, 0, "two-stage", notes=(note,))


def _curve_through(
    time: Array, values: Array, bounds: tuple[Array, Array], positive: bool, unit: float
) -> Array:
    """Return the start, asymptote, log tau and log b of the least-squares curve."""
    to_link, from_link = (np.log, np.exp) if positive else (lambda v: v / unit, lambda t: t * unit)
    first, (lower, upper) = values[time.argmin()], bounds

    def solve(pace: Array) -> tuple[float, Array]:
        """Given the pace, the curve is linear in its asymptote."""
        share = -np.expm1(-((time / np.exp(pace[0])) ** np.exp(pace[1])))
        limit = first + share @ (values - first) / (share @ share)
        limit = np.clip(limit, from_link(lower[1]), from_link(upper[1]))
        return limit, (first + (limit - first) * share - values) / (np.ptp(values) or 1)

    grid = np.stack(np.meshgrid(*np.linspace(lower[2:], upper[2:], 14)[1:-1].T), -1).reshape(-1, 2)
    start = min(grid, key=lambda pace: np.sum(solve(pace)[1] ** 2))
    pace = optimize.least_squares(lambda p: solve(p)[1], start, bounds=(lower[2:], upper[2:])).x
    return np.clip([to_link(first), to_link(solve(pace)[0]), *pace], lower, upper)
