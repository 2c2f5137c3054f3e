"""What a law's estimate shows beyond the expected curvature of its loss."""

from dataclasses import replace

import numpy as np

from mortlaw._typing import Array
from mortlaw.estimation.curvature import Curvature, invert_free_block, observed_information
from mortlaw.estimation.objective import Objective
from mortlaw.models.law.compiled import CompiledLaw
from mortlaw.models.law.search import separate

#: Groups with more parameters than this use the expected information, which is far cheaper.
_MOST_OBSERVED = 64


def unseen_slots(compiled: CompiledLaw, theta: Array) -> dict[int, str]:
    """Return the slots that the fitted ages cannot show, with the reason."""
    law, first, unseen = compiled.law, compiled.first_age, {}
    if first < 1:
        return {}
    for single in law.singles:
        for slot in single.slots:
            if law.slots[slot].kind in single.law.seen_at_birth:
                unseen[slot] = "only age 0 determines it"
    for mixture in law.mixtures:
        values = list(compiled.values(theta).T[..., None])
        for part, slot in zip(mixture.parts, mixture.weights, strict=True):
            if np.all(part.log_sf(np.array([[first]]), values) < np.log(0.05)):
                unseen[slot] = f"its deaths fall before age {first:g}, where the data start"
    return unseen


def refine_curvature(compiled: CompiledLaw, theta: Array, curvature: Curvature) -> Curvature:
    """Add what the ages cannot show, and whether two components are kept in order by force."""
    if unseen := unseen_slots(compiled, theta):
        curvature = replace(
            curvature, unseen=np.isin(compiled.mean_function.anchors.slot, [*unseen])
        )
    if not compiled.law.pairs:
        return curvature
    with np.errstate(all="ignore"):
        gaps = compiled.law.crossings(compiled.values(theta)[0])
    return replace(curvature, ordering_active=bool(((gaps > -0.011) & (gaps < 0)).any()))


def inverse_observed_information(objective: Objective, theta: Array, curvature: Curvature) -> Array:
    """Return the inverse of the observed information, for each group of parameters in turn.

    A group keeps its expected information if it is large, has a weakly identified parameter, or
    has an observed information that is not positive definite.
    """
    inverse, free = curvature.inverse.copy(), ~curvature.at_bound
    for groups, elements_of_groups in separate(objective):
        for table, elements in zip(groups.tables(), elements_of_groups, strict=True):
            if len(elements) > _MOST_OBSERVED or curvature.weakly_identified[elements].any():
                continue
            observed, inside = observed_information(table, theta[elements]), free[elements]
            block = observed[np.ix_(inside, inside)]
            if np.isfinite(block).all() and (np.linalg.eigvalsh(block) > 0).all():
                no_constraints = np.zeros((0, len(elements)))
                inverse[np.ix_(elements, elements)] = invert_free_block(
                    observed, no_constraints, inside
                )
    return inverse
