"""Decide which effects each law parameter has.

The formula's main right side applies to every free parameter. A later clause, such as
`; sigma ~ 1`, replaces it for the parameters that the clause names.

`models/law/__init__.py` defines the terms "Carriere curve" and "timing".
"""

from collections.abc import Sequence

from mortlaw.errors import suggestion
from mortlaw.formula import spec
from mortlaw.laws.composite import LawParameter

#: The extra law parameter that a clause such as `; hazard ~ sex` creates.
HAZARD = LawParameter(
    component="hazard",
    symbol="",
    meaning="multiplier of the force of mortality",
    typical=(0.5, 2),
    bounds=(1e-12, 1e12),
)


def assign_effects(
    formula: spec.Formula, parameters: Sequence[LawParameter]
) -> dict[LawParameter, spec.Effects]:
    """Return the effects of each free parameter, and of `HAZARD` if a clause names it."""
    assigned = {parameter: formula.effects for parameter in parameters if parameter.free}
    for clause in formula.clauses:
        for target in clause.targets:
            assigned |= dict.fromkeys(_targeted_parameters(target, parameters), clause.effects)

    on_the_law = [effects for parameter, effects in assigned.items() if parameter is not HAZARD]
    for effects in (formula.effects, *on_the_law):
        if effects.offsets:
            raise effects.offsets[0].place.error(
                "In a law, an offset goes on the hazard. Write '; hazard ~ offset(x)'."
            )
    _check_weights_move_together(assigned)
    _check_shared_timing(assigned)
    return assigned


def timing_group(parameter: LawParameter) -> str:
    """Return the name of the group of parameters whose Carriere curves share one timing.

    The timing is a and b in p + (p.inf - p) (1 - exp(-a t^b)). The mixture weights form one group,
    and the other parameters of each component form another.
    """
    return "weight" if parameter.mixture else parameter.component


def _aliases(parameter: LawParameter) -> set[str]:
    """Return every name by which a clause may refer to a parameter.

    `gompertz2.m` answers to "m", "gompertz.m", "gompertz2.m", "gompertz" and "gompertz2". The name
    of a component does not include its weight.
    """
    components = {parameter.component, parameter.component.rstrip("0123456789")}
    names = {parameter.symbol, *(f"{component}.{parameter.symbol}" for component in components)}
    return names if parameter.mixture else names | components


def _targeted_parameters(
    target: spec.Target, parameters: Sequence[LawParameter]
) -> list[LawParameter]:
    """Return the free parameters that a name on the left of a clause refers to."""
    if target.name == "hazard":
        return [HAZARD]
    named = [parameter for parameter in parameters if target.name in _aliases(parameter)]
    if not named:
        valid = sorted({"hazard"}.union(*map(_aliases, parameters)))
        raise target.place.error(
            f"The model has no {target.name!r}. {suggestion(target.name, valid)}"
        )
    if free := [parameter for parameter in named if parameter.free]:
        return free
    if named[-1].derived:
        raise target.place.error(
            f"{named[-1].name} is 1 minus the other weights, so it cannot have its own effects. "
            f"Write 'weight' in place of {target.name!r}, to give the effect to all the weights."
        )
    raise target.place.error(
        f"{target.name} is held fixed, so it cannot have effects. Remove this clause, or the "
        "fixed value."
    )


def _check_weights_move_together(assigned: dict[LawParameter, spec.Effects]) -> None:
    """Refuse a Carriere curve, or free yearly values, that only some of the weights have."""
    weight_effects = [effects for parameter, effects in assigned.items() if parameter.mixture]
    for kind in ("carriere", "free"):
        curves = [effects.curves(kind)[:1] for effects in weight_effects]
        if any(curve != curves[0] for curve in curves):
            (curve,) = next(filter(None, curves))
            raise curve.place.error(
                f"The mixture weights must follow {curve} together or not at all, because they sum "
                f"to 1. Write '; weight ~ {curve}'."
            )


def _check_shared_timing(assigned: dict[LawParameter, spec.Effects]) -> None:
    """Refuse Carriere curves that share their timing, but differ in origin or interactions."""
    terms_by_group: dict[tuple[str, str], set[frozenset[spec.Factor]]] = {}
    for parameter, effects in assigned.items():
        group = timing_group(parameter)
        for curve in effects.curves("carriere"):
            terms = {frozenset(term) for term in effects.terms if curve in term}
            terms.add(frozenset([curve]))
            if terms_by_group.setdefault((group, curve.column), terms) != terms:
                raise curve.place.error(
                    f"The parameters of {group} share the timing (a and b) of one Carriere curve, "
                    "so they need the same origin and interactions. Write the curve in the same "
                    "way for each."
                )
