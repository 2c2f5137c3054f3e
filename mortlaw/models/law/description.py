"""What a summary prints about a law: its equation, and quantities derived from its parameters.

The equation is complete enough for a reader to compute the fitted values from the parameters.

`models/law/__init__.py` defines the term "Carriere curve".
"""

from collections.abc import Callable, Iterator
from itertools import compress

import numpy as np

from mortlaw._typing import Array
from mortlaw.estimation.fit import Fit
from mortlaw.formula import spec
from mortlaw.laws.composite import LawParameter
from mortlaw.models.law.clauses import HAZARD
from mortlaw.models.law.compiled import CompiledLaw
from mortlaw.models.law.parameters import ParameterMap
from mortlaw.models.law.rates import LifeRates
from mortlaw.reporting.description import DerivedQuantity, Description

#: How each fitted quantity of a table follows from the survival function.
_FITTED_RATES = {
    "qx": "Fitted: qx = 1 - S(x + n)/S(x) for an interval of n years.",
    "mx": "Fitted: mx = (S(x) - S(x + n))/(integral of S); for one year above age 0, -ln(1 - qx).",
    "dx": "Fitted: dx = (S(x) - S(x + n))/S(first age) for an interval of n years.",
}
#: How the log-likelihood of individual lives follows from it.
_FITTED_LIVES = "Fitted: each life adds ln S(exit) - ln S(entry), and ln mu(exit) if it died."


def describe_law(model: CompiledLaw) -> Description:
    """Return the model's equation, and the meaning of each parameter."""
    rates = model.mean_function
    rows = []
    for name, position in zip(model.names, rates.theta_index.parameter, strict=True):
        parameter = model.law_parameters[position]
        rows.append([name, parameter.meaning if name == parameter.name else ""])
    if model.penalty:  # a smooth gets one row, in place of a row for each coefficient
        rows = list(compress(rows, ~model.penalty.mask))
        rows += [[term.name, ""] for term in model.penalty.terms]
    for parameter in model.law.parameters:
        if parameter.derived:
            rows.append([parameter.name, "derived"])
        elif not parameter.free:
            rows.append([parameter.name, f"fixed at {parameter.fixed:g}"])

    effects = dict.fromkeys(_effect_lines(model.parameter_map))
    fitted = _FITTED_LIVES if isinstance(rates, LifeRates) else _FITTED_RATES[rates.quantity]
    equation = [*model.law.equation(), *effects, fitted]
    return Description(equation, rows, components=_components(model))


def _components(model: CompiledLaw) -> list[str]:
    """Return the name of each coefficient's component.

    The a and b of the time curve that the mixture weights share are listed under "all weights".
    """
    index = model.mean_function.theta_index
    components = []
    for position, is_timing in zip(index.parameter, index.is_timing, strict=True):
        parameter = model.law_parameters[position]
        components.append("all weights" if is_timing and parameter.mixture else parameter.component)
    return components


def _effect_lines(parameter_map: ParameterMap) -> Iterator[str]:
    """Yield the lines of the equation that say how the effects act. A line may be repeated."""
    if HAZARD in parameter_map.effects:
        offset = f" + {parameter_map.offset}" if parameter_map.offset else ""
        yield f"The force of mortality is multiplied by exp(the hazard effects{offset})."
    for position, design in parameter_map.designs.items():
        parameter = parameter_map.links.parameters[position]
        has_effects = len(design.base.names) > 1 or parameter_map.effects[parameter].smooths
        if has_effects and parameter != HAZARD:
            yield (
                "Effects add to the log of a positive parameter, to a signed one itself, and to a "
                "weight's log odds against the last."
            )
    for design in parameter_map.designs.values():
        for variable in filter(None, (design.carriere_curve, *design.base.variables.values())):
            curve = variable.factor
            if isinstance(curve, spec.TimeCurve) and curve.kind != "free":
                yield f"{curve}: {_time_curve_equation(curve, variable.origin)}"


def _time_curve_equation(curve: spec.TimeCurve, origin: float) -> str:
    """Return the definition of a Carriere curve, a linear trend or a spline in time."""
    if curve.kind == "carriere":
        return f"p(t) = p + (p.inf - p) (1 - exp(-a t^b)), t = {curve.column} - {origin:g}"
    if curve.kind == "linear":
        return f"the effect is a slope times t = {curve.column} - {origin:g}"
    return (
        "the effects are a natural cubic spline's rise from the first to each later of "
        f"{curve.df + 1} knots, at equal quantiles of {curve.column}; the spline is 0 at {origin:g}"
    )


def derived_quantities(model: CompiledLaw, fit: Fit) -> Iterator[DerivedQuantity]:
    """Yield the derived weights, the fixed parameters, and the functions that each law declares."""
    params, law = fit.solution.transformed.params, model.law
    for name, component, others, total in model.parameter_map.derived_weights:
        variance = fit.parameters.covariance.block(others).variances(np.ones(len(others)))
        error = float(np.sqrt(variance)) if variance > 0 else np.nan
        value = total - params[others].sum()
        yield DerivedQuantity(f"{name} (derived)", value, error, "weight", component)

    for parameter in law.parameters:
        name, component = parameter.name, parameter.component
        weights = [each for each in law.parameters if each.mixture == parameter.mixture]
        if parameter.derived and not any(weight.free for weight in weights):
            remainder = 1 - sum(weight.fixed or 0 for weight in weights)
            yield DerivedQuantity(f"{name} (derived)", remainder, np.nan, "weight", component)
        if parameter.fixed is not None:
            yield DerivedQuantity(f"{name} (fixed)", parameter.fixed, np.nan, "real", component)

    for single in law.singles:
        parameters = [law.parameters[position] for position in single.positions]
        # Under `year(free)` a parameter has no single baseline to compute these from.
        if all(each.name in model.names or not each.free for each in parameters):
            for name, function in single.law.derived.items():
                value, error = _delta_method(fit, function, parameters)
                yield DerivedQuantity(
                    f"{single.name}.{name}", value, error, "positive", single.name
                )


def _delta_method(
    fit: Fit, function: Callable[..., Array], parameters: list[LawParameter]
) -> tuple[float, float]:
    """Return a function of the baselines of some positive parameters, and its standard error.

    The gradient is by central differences. The error is NaN if any parameter has none.
    """
    free = np.array([parameter.free for parameter in parameters])
    elements = [fit.model.names.index(parameter.name) for parameter in parameters if parameter.free]
    point = np.array([parameter.fixed for parameter in parameters], float)
    point[free] = fit.solution.transformed.params[elements]
    with np.errstate(all="ignore"):  # the function may overflow at a bound
        steps = np.diag(1e-6 * point)[free]
        changes = [function(*(point + step)) - function(*(point - step)) for step in steps]
        gradient = np.array(changes) / (2e-6 * point[free])
        value = float(function(*point))
        variance = fit.parameters.covariance.block(elements).variances(gradient)
    if variance > 0 and not fit.covariance.no_standard_error[elements].any():
        return value, float(np.sqrt(variance))
    return value, np.nan
