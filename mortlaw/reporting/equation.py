"""A model in words and symbols: enough to compute its fitted values from its parameters."""

from mortlaw.errors import listing
from mortlaw.estimation.setup import Setup
from mortlaw.formula import spec
from mortlaw.predictors.law import LawPredictor
from mortlaw.predictors.layout import dotted
from mortlaw.predictors.linearlink import LinearLinkPredictor
from mortlaw.predictors.surface import SurfacePredictor
from mortlaw.predictors.targets import HAZARD
from mortlaw.reporting.markup import aligned

_RATES = {
    "qx": "Fitted: q = 1 - S(x + n)/S(x) for an interval of n years.",
    "mx": "Fitted: m = (S(x) - S(x + n))/(integral of S); for one year above age 0, -ln(1 - q).",
    "dx": "Fitted: d = (S(x) - S(x + n))/S(first age) for an interval of n years.",
}


def equation_of(setup: Setup) -> list[str]:
    """Return the lines of a model's equation."""
    predictor = setup.predictor
    if isinstance(predictor, SurfacePredictor):
        return _surface(setup.formula, predictor)
    return [*predictor.law.equation(), *_effects(predictor), _RATES[setup.target.quantity]]


def _effects(predictor: LawPredictor) -> list[str]:
    parameters, lines = predictor.parameters, []
    if HAZARD in parameters.effects:
        lines.append("The force of mortality is multiplied by exp(the hazard effects).")
    layouts = list(parameters.layouts.values())
    if any(
        len(layout.design.names) > 1
        for slot, layout in parameters.layouts.items()
        if parameters.links.slots[slot] is not HAZARD
    ):
        lines.append(
            "Effects add to the log of a positive parameter, to a signed one itself, and to a "
            "weight's log odds against the last."
        )
    for layout in layouts:
        for variable in filter(None, (layout.curve, *layout.design.variables.values())):
            curve = variable.factor
            if isinstance(curve, spec.TimeCurve) and curve.kind != "free":
                time = f"t = {curve.column} - {variable.origin:g}"
                lines.append({
                    "carriere": f"{curve}: p(t) = p + (p.inf - p) (1 - exp(-a t^b)), {time}",
                    "linear": f"{curve}: the effect is a slope times {time}",
                    "spline": f"{curve}: the effects are a natural cubic spline's rise from the "
                    f"first to each later of {curve.df + 1} knots, at equal quantiles of "
                    f"{curve.column}; the spline is 0 at {variable.origin:g}",
                }[curve.kind])  # fmt: skip
    return list(dict.fromkeys(lines))


def _surface(formula: spec.Formula, predictor: SurfacePredictor) -> list[str]:
    parts: dict[int, list[str]] = {}
    for block in predictor.blocks:
        times = [design.names[column] for design, column in block.multipliers]
        name = dotted(block.prefix, block.over and f"{block.over}[]", block.suffix) or block.name
        parts.setdefault(block.part, []).append(" * ".join([name, *times]))
    sides = [" + ".join(parts[part]) for part in sorted(parts) if part]
    sides = [f"({side})" if " + " in side else side for side in sides]
    terms = [
        *parts.get(0, []),
        *(f"{a} * {b}" for a, b in zip(sides[::2], sides[1::2], strict=True)),
    ]
    lines = [f"{'log(m)' if predictor.link == 'log' else 'logit(q)'} = {' + '.join(terms)}"]
    if isinstance(predictor, LinearLinkPredictor):
        lines.append(
            f"log_e is each year's log life expectancy at age {predictor.ages[predictor.at]:g}; "
            "the three series are the paper's beta, nu and k."
        )
    chosen = [each.text for each in predictor.constraints]
    if predictor.estimator in ("apc", "acp", "autoregressive"):
        chosen = [
            text
            for text in chosen
            if text.endswith("= 1") or (len(predictor.estimator) > 3 and "trend" not in text)
        ]
    return lines + [f"Constraints: {listing(chosen)}."] * bool(chosen)


def describe_model(setup: Setup) -> str:
    """Return an unfitted model's formula, loss, equation and parameters."""
    predictor, loss = setup.predictor, setup.target.loss
    head = [setup.formula.text, f"Loss: {loss.name}, {loss.formula}, on {len(setup.cells):,} cells"]
    if isinstance(predictor, SurfacePredictor):
        rows = [
            [b.name, f"{b.levels[0]} to {b.levels[-1]}" if b.axis else ""] for b in predictor.blocks
        ]
    else:
        slots = [predictor.parameters.links.slots[slot] for slot in predictor.on_cells.anchors.slot]
        rows = [
            [name, slot.meaning * (name == slot.name)]
            for name, slot in zip(predictor.names, slots, strict=True)
        ]
        rows += [
            [s.name, "derived" if s.derived else f"fixed at {s.fixed:g}"]
            for s in predictor.law.slots
            if not s.free
        ]
    body = [f"  {line}" for line in aligned(rows, (0, 1))]
    return "\n".join(
        [*head, "", *equation_of(setup), "", f"Parameters ({setup.free_count} to estimate):", *body]
    )
