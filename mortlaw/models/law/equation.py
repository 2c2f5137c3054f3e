"""A law in words and symbols: enough to compute its fitted values from its parameters."""

from collections.abc import Iterator
from itertools import compress

from mortlaw.formula import spec
from mortlaw.models.law.clauses import HAZARD
from mortlaw.models.law.compiled import CompiledLaw
from mortlaw.models.law.lives import LifeRates
from mortlaw.models.law.parameters import ParameterMap
from mortlaw.reporting.description import Description

_RATES = {
    "qx": "Fitted: q = 1 - S(x + n)/S(x) for an interval of n years.",
    "mx": "Fitted: m = (S(x) - S(x + n))/(integral of S); for one year above age 0, -ln(1 - q).",
    "dx": "Fitted: d = (S(x) - S(x + n))/S(first age) for an interval of n years.",
}
_LIVES = "Fitted: each life adds ln S(exit) - ln S(entry), and ln mu(exit) if it died."


def description(compiled: CompiledLaw) -> Description:
    """Return the equation, and what each parameter means."""
    law, rates = compiled.law, compiled.mean_function
    slots = [compiled.parameters.links.slots[slot] for slot in rates.anchors.slot]
    pairs = zip(compiled.names, slots, strict=True)
    rows = [[name, slot.meaning if name == slot.name else ""] for name, slot in pairs]
    if penalty := compiled.penalty:
        rows = [*compress(rows, ~penalty.mask), *([term.name, ""] for term in penalty.terms)]
    for slot in law.slots:
        if not slot.free:
            rows.append([slot.name, "derived" if slot.derived else f"fixed at {slot.fixed:g}"])
    effects = dict.fromkeys(_effects(compiled.parameters))
    return Description(
        [
            *law.equation(),
            *effects,
            _LIVES if isinstance(rates, LifeRates) else _RATES[rates.quantity],
        ],
        rows,
    )


def _effects(parameters: ParameterMap) -> Iterator[str]:
    if HAZARD in parameters.effects:
        offset = f" + {parameters.offset}" if parameters.offset else ""
        yield f"The force of mortality is multiplied by exp(the hazard effects{offset})."
    for slot, layout in parameters.layouts.items():
        own = parameters.links.slots[slot]
        if (len(layout.design.names) > 1 or parameters.effects[own].smooths) and own != HAZARD:
            yield (
                "Effects add to the log of a positive parameter, to a signed one itself, and to a "
                "weight's log odds against the last."
            )
    for layout in parameters.layouts.values():
        for variable in filter(None, (layout.curve, *layout.design.variables.values())):
            if isinstance(curve := variable.factor, spec.TimeCurve) and curve.kind != "free":
                yield f"{curve}: {_path(curve, variable.origin)}"


def _path(curve: spec.TimeCurve, origin: float) -> str:
    if curve.kind == "carriere":
        return f"p(t) = p + (p.inf - p) (1 - exp(-a t^b)), t = {curve.column} - {origin:g}"
    if curve.kind == "linear":
        return f"the effect is a slope times t = {curve.column} - {origin:g}"
    return (
        "the effects are a natural cubic spline's rise from the first to each later of "
        f"{curve.df + 1} knots, at equal quantiles of {curve.column}; the spline is 0 at {origin:g}"
    )
