"""Where a smaller law lies among the parameters of a larger one."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from mortlaw._typing import Array
from mortlaw.estimation.fit import Fit
from mortlaw.estimation.objective import ONE_TABLE
from mortlaw.estimation.specification import Specification
from mortlaw.laws.composite import Slot
from mortlaw.models.law.clauses import HAZARD
from mortlaw.models.law.compiled import CompiledLaw
from mortlaw.models.law.parameters import LIMIT, SCALE, SHAPE


def general_position(compiled: CompiledLaw, fit: Fit) -> Array:
    """Move an estimate a little, and off its bounds, so that no term vanishes by chance."""
    rates, theta, slots = compiled.mean_function, fit.theta, compiled.parameters.links.slots
    typical = [np.mean(np.log(slot.typical)) if slot.positive else 0 for slot in slots]
    middle = np.array(typical, float)[rates.anchors.slot]
    if np.isfinite(rates.lower).all():
        middle = np.where(rates.anchors.role > LIMIT, (rates.lower + rates.upper) / 2, middle)
    wobble = 0.004 * np.sin(np.arange(1, len(theta) + 1) ** 2.0) * rates.logged
    for point in (
        np.where(fit.covariance.no_standard_error, middle, theta) + wobble,
        theta + wobble,
    ):
        point = np.clip(point, rates.lower + 0.01, rates.upper - 0.01)
        if np.isfinite(fit.solution.objective.value(point[None], ONE_TABLE)[0]):
            return point
    return theta


def _absent(slot: Slot) -> float:
    """Return a value at which a slot that the smaller model lacks does nothing."""
    if slot.fixed is not None:
        return slot.fixed
    if slot is HAZARD or slot.mixture:
        return 1.0 if slot is HAZARD else 1e-11
    if slot.bounds[0] <= 1e-12 and slot.positive:
        return slot.bounds[0]
    typical = np.sqrt(np.prod(slot.typical)) if slot.positive else 0.0
    return {"m": 20.0, "sigma": 2.0}.get(slot.kind, typical)


def translate(compiled: CompiledLaw, smaller: Specification, theta: Array) -> Iterator[Array]:
    """Yield `theta` for the larger law under each way to find the smaller's components in it."""
    if not isinstance(smaller, CompiledLaw):
        return
    first_cell = np.unique(compiled.mean_function.profile, return_index=True)[1]
    values = smaller.values(theta)[0][smaller.mean_function.profile[first_cell]]
    known = dict(zip((slot.name for slot in smaller.parameters.links.slots), values.T, strict=True))
    names = [single.law.name for single in smaller.law.singles]
    for chosen in combinations(compiled.law.singles, len(names)):
        if [single.law.name for single in chosen] == names:
            owners = {b.name: a.name for a, b in zip(smaller.law.singles, chosen, strict=True)}
            owners |= {"hazard": "hazard", "weight": "weight"}
            yield from _translate(smaller, theta, compiled, owners, known)


def _translate(
    ours: CompiledLaw,
    theta: Array,
    theirs: CompiledLaw,
    owners: dict[str, str],
    known: dict[str, Array],
) -> Iterator[Array]:
    def renamed(name: str) -> str:
        owner, dot, rest = name.partition(".")
        return owners.get(owner, "") + dot + rest

    # By values: regress the link values of every profile on the larger model's design.
    profiles, anchors = theirs.mean_function.profiles, theirs.mean_function.anchors
    columns = []
    for slot in profiles.links.slots:
        alone = slot.mixture and slot.owner in owners
        missing = np.full(len(profiles), 1.0 if alone else _absent(slot))
        columns.append(known.get(renamed(slot.name), missing))
    link = profiles.links.link(np.column_stack(columns))
    link = link if profiles.offset is None else link - profiles.offset
    point = np.where(anchors.role == SCALE, theirs.mean_function.upper - 3, 0.0)
    for slot in np.unique(anchors.slot):
        own = (anchors.slot == slot) & ~np.isin(anchors.role, (SCALE, SHAPE))
        design, goal = profiles.start[:, slot, own], link[:, slot]
        if profiles.curves:
            design = np.vstack([design, profiles.curves.limit[:, slot, own]])
            goal = np.tile(goal, 2)
        point[own] = np.linalg.lstsq(design, goal)[0]
    yield point

    # By names, which also carries a Carriere curve across.
    if ours.mean_function.profiles.curves:
        params = dict(zip(ours.names, ours.transform_params(theta)[0], strict=True))
        fallback = np.where(np.array(theirs.kinds) == "real", 0, theirs.transform_params(point)[0])
        wanted = [renamed(name) for name in theirs.names]
        shared = [name.replace(".inf.", ".") for name in wanted]  # one effect on start and limit
        rows = zip(wanted, shared, fallback, strict=True)
        yield theirs.untransform_params(
            np.array([params.get(a, params.get(b, c)) for a, b, c in rows])
        )
