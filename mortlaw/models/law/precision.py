"""What a law's estimate shows beyond the expected curvature of its loss."""

from dataclasses import replace

import numpy as np

from mortlaw._typing import Array
from mortlaw.estimation.curvature import Curvature, invert_free_block, observed_information
from mortlaw.estimation.fit import Fit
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


def examine(compiled: CompiledLaw, fit: Fit, curvature: Curvature) -> Curvature:
    """Add what the ages cannot show, and whether two components are kept in order by force."""
    if unseen := unseen_slots(compiled, fit.theta):
        curvature = replace(
            curvature, unseen=np.isin(compiled.mean_function.anchors.slot, [*unseen])
        )
    if not compiled.law.pairs:
        return curvature
    with np.errstate(all="ignore"):
        gaps = compiled.law.crossings(compiled.values(fit.theta)[0])
    return replace(curvature, ordering_active=bool(((gaps > -0.011) & (gaps < 0)).any()))


def inverse_information(compiled: CompiledLaw, fit: Fit) -> Array:
    """Return the inverse information: for counts the observed one, wherever that is sound."""
    inverse, free = fit.curvature.inverse.copy(), ~fit.curvature.at_bound
    # A negative binomial keeps the expected information, in which the rates are apart from alpha.
    observable = fit.problem.response.loss.counts and not fit.estimate.alpha
    observable = observable and not compiled.penalty
    for group, all_elements in separate(fit.objective) if observable else ():
        for table, elements in zip(group.tables(), all_elements, strict=True):
            if len(elements) > _MOST_OBSERVED or fit.curvature.weakly_identified[elements].any():
                continue
            observed, inside = observed_information(table, fit.theta[elements]), free[elements]
            block, none = observed[np.ix_(inside, inside)], np.zeros((0, len(elements)))
            if np.isfinite(block).all() and (np.linalg.eigvalsh(block) > 0).all():
                inverse[np.ix_(elements, elements)] = invert_free_block(observed, none, inside)
    return inverse
