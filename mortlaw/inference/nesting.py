"""Whether one model is a special case of another.

It is if the larger formula can give exactly the rates of the smaller at parameters in general
position. That one check covers fixed parameters, covariates, time curves, added components, and
laws that are special cases of others. Where the larger model then stands shows whether the
chi-square approximation holds: it does not if a parameter is at a bound or undefined there.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from mortlaw._typing import Array
from mortlaw.estimation.covariance import examine
from mortlaw.estimation.estimators import estimate
from mortlaw.estimation.fit import Fit
from mortlaw.estimation.objective import ONE_TABLE, Objective
from mortlaw.estimation.optimiser import minimise
from mortlaw.estimation.setup import Setup
from mortlaw.laws.composite import Slot
from mortlaw.predictors.law import LawPredictor
from mortlaw.predictors.law_rates import LawRates
from mortlaw.predictors.parameters import LIMIT, SCALE, SHAPE
from mortlaw.predictors.targets import HAZARD


@dataclass(frozen=True)
class Nesting:
    """How a smaller model lies in a larger one.

    Attributes
    ----------
    irregular : list of str
        The larger model's parameters that the null puts at a bound or leaves undefined.
    """

    irregular: list[str]


def nesting(small: Fit, large: Setup) -> Nesting | None:
    """Return how `small`'s model lies within `large`, or None if it does not."""
    point = _general_position(small)
    theta, objective, exact = embed(small.setup, point, large)
    if not exact:
        return None
    before = _undetermined(small.setup.objective(objective.observed), point)
    after = _undetermined(objective, theta)
    names = [name for name, lost in zip(large.predictor.names, after, strict=True) if lost]
    inherited = {name for name, lost in zip(small.predictor.names, before, strict=True) if lost}
    return Nesting(
        [name for name in names if name not in inherited] if after.sum() > before.sum() else []
    )


def _undetermined(objective: Objective, theta: Array) -> Array:
    _, gradient, information = objective(theta[None], ONE_TABLE)
    curvature = examine(objective, theta, gradient[0], information[0], 0.0)
    lost = curvature.at_bound | curvature.vague
    if isinstance(rates := objective.predictor, LawRates):  # a term on its way to vanishing
        noise = objective.resolution[0] / len(rates.age)
        lost |= rates.profiles.links.positive[rates.anchors.slot] & (
            curvature.inverse.diagonal() * noise > 25
        )
    return lost


def _general_position(fit: Fit) -> Array:
    """Move an estimate a little, and off its bounds, so that no term vanishes by chance."""
    rates, theta = fit.predictor.on_cells, fit.theta
    if not isinstance(fit.predictor, LawPredictor):
        return theta
    anchors, links = fit.predictor.on_cells.anchors, fit.predictor.parameters.links
    typical = [np.mean(np.log(s.typical)) if s.positive else 0 for s in links.slots]
    middle = (
        np.where(
            anchors.role > LIMIT, (rates.lower + rates.upper) / 2, np.array(typical)[anchors.slot]
        )
        if np.isfinite(rates.lower).all()
        else np.array(typical)[anchors.slot]
    )
    wobble = 0.004 * np.sin(np.arange(1, len(theta) + 1) ** 2.0) * links.positive[anchors.slot]
    for point in (np.where(fit.held, middle, theta) + wobble, theta + wobble):
        point = np.clip(point, rates.lower + 0.01, rates.upper - 0.01)
        if np.isfinite(fit.objective.value(point[None], ONE_TABLE)[0]):
            return point
    return theta


def embed(small: Setup, theta: Array, large: Setup) -> tuple[Array, Objective, bool]:
    """Fit `large` to the exact rates of `small`; also say whether it reproduces them."""
    with np.errstate(all="ignore"):  # starts that are not valid simply lose
        objective = large.objective(small.predictor.on_cells.rates(theta[None]))
        starts = np.array(list(_translations(small, theta, large))).reshape(
            -1, len(large.predictor.names)
        )
    best, value, goal = np.zeros(starts.shape[1]), np.inf, 10 * objective.resolution[0]
    if len(starts):
        rates, tables = objective.predictor, np.zeros(len(starts), int)
        starts = np.clip(np.nan_to_num(starts), rates.lower, rates.upper)
        values = objective.value(starts, tables)
        if values.min() > goal:
            runs = minimise(objective, starts, tables, 60)
            starts, values = runs.theta, runs.value
        best, value = starts[values.argmin()], values.min()
    if value > goal:
        found = estimate(large, objective, maxiter=150)[0].theta
        if (other := objective.value(found[None], ONE_TABLE)[0]) < value:
            best, value = found, other
    return best, objective, bool(value <= goal)


def _absent(slot: Slot) -> float:
    """Return a value at which a slot that the smaller model lacks does nothing."""
    if slot.fixed is not None:
        return slot.fixed
    if slot is HAZARD or slot.mixture:
        return 1.0 if slot is HAZARD else 1e-11
    if slot.bounds[0] <= 1e-12 and slot.positive:
        return slot.bounds[0]
    return {"m": 20.0, "sigma": 2.0}.get(
        slot.kind, np.sqrt(np.prod(slot.typical)) if slot.positive else 0.0
    )


def _translations(small: Setup, theta: Array, large: Setup) -> Iterator[Array]:
    """Yield `theta` for the larger law under each way to find the smaller's components in it."""
    ours, theirs = small.predictor, large.predictor
    if not (isinstance(ours, LawPredictor) and isinstance(theirs, LawPredictor)):
        return
    first_cell = np.unique(theirs.on_cells.profile, return_index=True)[1]
    values = ours.on_cells.profiles.values(theta[None])[0][0][ours.on_cells.profile[first_cell]]
    known = dict(zip((slot.name for slot in ours.parameters.links.slots), values.T, strict=True))
    names = [single.law.name for single in ours.law.singles]
    for chosen in combinations(theirs.law.singles, len(names)):
        if [single.law.name for single in chosen] == names:
            owners = {b.name: a.name for a, b in zip(ours.law.singles, chosen, strict=True)}
            owners |= {"hazard": "hazard", "weight": "weight"}
            yield from _translate(ours, theta, theirs, owners, known)


def _translate(
    ours: LawPredictor,
    theta: Array,
    theirs: LawPredictor,
    owners: dict[str, str],
    known: dict[str, Array],
) -> Iterator[Array]:
    def renamed(name: str) -> str:
        owner, dot, rest = name.partition(".")
        return owners.get(owner, "") + dot + rest

    # By values: regress the link values of every profile on the larger model's design.
    profiles, anchors = theirs.on_cells.profiles, theirs.on_cells.anchors
    columns = []
    for slot in profiles.links.slots:
        alone = slot.mixture and slot.owner in owners
        columns.append(
            known.get(renamed(slot.name), np.full(len(profiles), 1.0 if alone else _absent(slot)))
        )
    link = profiles.links.link(np.column_stack(columns))
    point = np.where(anchors.role == SCALE, theirs.on_cells.upper - 3, 0.0)
    for slot in np.unique(anchors.slot):
        own = (anchors.slot == slot) & ~np.isin(anchors.role, (SCALE, SHAPE))
        design, goal = profiles.start[:, slot, own], link[:, slot]
        if profiles.curves:
            design, goal = (
                np.vstack([design, profiles.curves.limit[:, slot, own]]),
                np.tile(goal, 2),
            )
        point[own] = np.linalg.lstsq(design, goal)[0]
    yield point

    # By names, which also carries a Carriere curve across.
    if ours.on_cells.profiles.curves:
        params = dict(zip(ours.names, ours.report(theta)[0], strict=True))
        fallback = np.where(np.array(theirs.kinds) == "real", 0, theirs.report(point)[0])
        wanted = [renamed(name) for name in theirs.names]
        shared = [
            name.replace(".inf.", ".") for name in wanted
        ]  # an effect on start and limit alike
        rows = zip(wanted, shared, fallback, strict=True)
        yield theirs.internal(np.array([params.get(a, params.get(b, c)) for a, b, c in rows]))
