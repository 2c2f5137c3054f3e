"""Refine the information matrix of a fitted law, from which its standard errors come.

This module finds the parameters that the fitted ages cannot identify, and replaces the expected
information by the observed information where that is reliable.
"""

from dataclasses import replace

import numpy as np

from mortlaw._typing import Array
from mortlaw.estimation.curvature import Curvature, invert_free_block, observed_information
from mortlaw.estimation.objective import Objective
from mortlaw.models.law.compiled import CompiledLaw
from mortlaw.models.law.search.tables import independent_objectives

#: A group with more parameters than this keeps the expected information, which is far cheaper.
_MAX_SIZE_FOR_OBSERVED_INFORMATION = 64


def unidentified_by_ages(model: CompiledLaw, theta: Array) -> dict[int, str]:
    """Return the law parameters that need younger ages than were fitted, each with the reason."""
    law, first_age = model.law, model.first_age
    if first_age < 1:
        return {}
    reasons = {}
    for single in law.singles:
        for position in single.positions:
            if law.parameters[position].symbol in single.law.seen_at_birth:
                reasons[position] = (
                    "only the rate at age 0 determines it, and that age is not fitted"
                )
    for mixture in law.mixtures:
        values = list(model.pattern_values(theta)[None].T[..., None])
        for component, position in zip(mixture.parts, mixture.weights, strict=True):
            if np.all(component.log_sf(np.array([[first_age]]), values) < np.log(0.05)):
                reasons[position] = (
                    f"nearly all the deaths of its component fall before age {first_age:g}, where "
                    "the data start"
                )
    return reasons


def refine_curvature(model: CompiledLaw, theta: Array, curvature: Curvature) -> Curvature:
    """Record which elements the ages cannot identify, and whether the order constraint binds."""
    if unidentified := unidentified_by_ages(model, theta):
        mask = np.isin(model.mean_function.theta_index.parameter, list(unidentified))
        curvature = replace(curvature, no_information=mask)
    if not model.law.ordered_pairs:
        return curvature
    with np.errstate(all="ignore"):
        gaps = model.law.order_violations(model.pattern_values(theta))
    # Where the constraint binds, the search leaves two modal ages about 0.01 years apart.
    return replace(curvature, ordering_active=bool(((gaps > -0.011) & (gaps < 0)).any()))


def inverse_observed_information(objective: Objective, theta: Array, curvature: Curvature) -> Array:
    """Return the inverse of the observed information, for each independent group in turn.

    A group keeps its expected information if it is large, has a weakly identified parameter, or
    has an observed information that is not positive definite.
    """
    inverse = curvature.inverse.copy()
    for groups, elements_by_group in independent_objectives(objective):
        for group, elements in zip(groups.tables(), elements_by_group, strict=True):
            too_large = len(elements) > _MAX_SIZE_FOR_OBSERVED_INFORMATION
            if too_large or curvature.weakly_identified[elements].any():
                continue
            observed = observed_information(group, theta[elements])
            free = ~curvature.at_bound[elements]
            block = observed[np.ix_(free, free)]
            if np.isfinite(block).all() and (np.linalg.eigvalsh(block) > 0).all():
                no_constraints = np.zeros((0, len(elements)))
                inverse[np.ix_(elements, elements)] = invert_free_block(
                    observed, no_constraints, free
                )
    return inverse
