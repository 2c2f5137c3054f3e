"""Express a smaller law in the parameters of a larger one, for likelihood-ratio tests.

The test decides numerically whether one model is nested in another: it fits the larger model to
the smaller one's rates. This module supplies the point at which to check, and starts for that fit.

`models/law/__init__.py` defines the terms "covariate pattern", "Carriere curve" and "timing".
"""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from mortlaw._typing import Array
from mortlaw.estimation.fit import Fit
from mortlaw.estimation.objective import ONE_TABLE
from mortlaw.estimation.specification import Specification
from mortlaw.laws.composite import LawParameter
from mortlaw.models.law.clauses import HAZARD
from mortlaw.models.law.compiled import CompiledLaw
from mortlaw.models.law.parameters import TIME_SCALE


def general_position(model: CompiledLaw, fit: Fit) -> Array:
    """Return a valid point near the estimate and off its bounds, at which no term vanishes.

    At the estimate itself a term may be 0 by chance, and the model would then seem to be nested in
    one that lacks the term.
    """
    rates, theta = model.mean_function, fit.theta
    typical = np.array([parameter.typical_link for parameter in model.law_parameters])
    typical = typical[rates.theta_index.parameter]
    if np.isfinite(rates.lower).all():
        typical = np.where(rates.theta_index.is_timing, (rates.lower + rates.upper) / 2, typical)
    # The perturbation is irregular but not random, so that a test can be reproduced.
    perturbation = 0.004 * np.sin(np.arange(1, len(theta) + 1) ** 2.0) * rates.is_logarithm
    for centre in (np.where(fit.covariance.no_standard_error, typical, theta), theta):
        point = np.clip(centre + perturbation, rates.lower + 0.01, rates.upper - 0.01)
        if np.isfinite(fit.solution.objective.value(point[None], ONE_TABLE)[0]):
            return point
    return theta


def embedding_starts(larger: CompiledLaw, smaller: Specification, theta: Array) -> Iterator[Array]:
    """Yield points of the larger model that may give the rates of the smaller one at `theta`.

    Each way to find the smaller model's laws among the larger model's, in order, is tried.
    """
    if not isinstance(smaller, CompiledLaw):
        return
    # The smaller model's law parameters are read at one cell of each of the larger one's patterns.
    first_cells = np.unique(larger.mean_function.pattern, return_index=True)[1]
    values = smaller.pattern_values(theta)[smaller.mean_function.pattern[first_cells]]
    parameter_names = [parameter.name for parameter in smaller.law_parameters]
    smaller_values = dict(zip(parameter_names, values.T, strict=True))

    laws = [single.law.name for single in smaller.law.singles]
    for matched in combinations(larger.law.singles, len(laws)):
        if [single.law.name for single in matched] != laws:
            continue
        counterparts = {"hazard": "hazard", "weight": "weight"}
        for in_larger, in_smaller in zip(matched, smaller.law.singles, strict=True):
            counterparts[in_larger.name] = in_smaller.name
        start = _match_values(larger, smaller_values, counterparts)
        yield start
        if smaller.mean_function.design.curves:
            yield _match_coefficients(larger, start, smaller, theta, counterparts)


def _name_in_smaller(name: str, counterparts: dict[str, str]) -> str:
    """Translate a parameter's name, given the smaller model's name for each matched component."""
    component, dot, rest = name.partition(".")
    return counterparts.get(component, "") + dot + rest


def _neutral_value(parameter: LawParameter) -> float:
    """Return a value for a parameter that the smaller model lacks, with no effect if possible."""
    if parameter.fixed is not None:
        return parameter.fixed
    if parameter is HAZARD:
        return 1.0
    if parameter.mixture:
        return 1e-11
    if parameter.positive and parameter.bounds[0] <= 1e-12:
        return parameter.bounds[0]
    typical = np.sqrt(np.prod(parameter.typical)) if parameter.positive else 0.0
    return {"m": 20.0, "sigma": 2.0}.get(parameter.symbol, typical)


def _match_values(
    larger: CompiledLaw, smaller_values: dict[str, Array], counterparts: dict[str, str]
) -> Array:
    """Return the `theta` whose link values are nearest the smaller model's, by least squares."""
    rates = larger.mean_function
    design, index = rates.design, rates.theta_index
    columns = []
    for parameter in design.links.parameters:
        # A law that stands alone in the smaller model has the weight 1.
        is_matched_weight = parameter.mixture and parameter.component in counterparts
        default = np.full(len(design), 1.0 if is_matched_weight else _neutral_value(parameter))
        columns.append(smaller_values.get(_name_in_smaller(parameter.name, counterparts), default))
    link = design.links.link(np.column_stack(columns))
    if design.offset is not None:
        link = link - design.offset

    # Any Carriere curve gets b = 1, and a time scale of about half the span of the data.
    theta = np.where(index.role == TIME_SCALE, rates.upper - 3, 0.0)
    for position in np.unique(index.parameter):
        elements = (index.parameter == position) & ~index.is_timing
        matrix = design.start[:, position, elements]
        target = link[:, position]
        if design.curves:
            matrix = np.vstack([matrix, design.curves.asymptote[:, position, elements]])
            target = np.tile(target, 2)
        theta[elements] = np.linalg.lstsq(matrix, target)[0]
    return theta


def _match_coefficients(
    larger: CompiledLaw,
    fallback: Array,
    smaller: CompiledLaw,
    theta: Array,
    counterparts: dict[str, str],
) -> Array:
    """Return the `theta` that copies the smaller model's coefficients by name, timing included.

    An effect that the smaller model lacks is 0. A baseline that it lacks comes from `fallback`.
    """
    coefficients = dict(zip(smaller.names, smaller.transform_params(theta)[0], strict=True))
    params = np.where(np.array(larger.kinds) == "real", 0, larger.transform_params(fallback)[0])
    for at, name in enumerate(larger.names):
        name = _name_in_smaller(name, counterparts)
        # The smaller model may have one effect for both the start and the asymptote of a curve.
        shared_name = name.replace(".inf.", ".")
        params[at] = coefficients.get(name, coefficients.get(shared_name, params[at]))
    return larger.untransform_params(params)
