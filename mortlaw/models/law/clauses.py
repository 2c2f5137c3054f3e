"""Which effects each parameter of a law takes, once every clause has had its say."""

from collections.abc import Sequence

from mortlaw.errors import suggestion
from mortlaw.formula import spec
from mortlaw.laws.composite import Slot

HAZARD = Slot("hazard", "", "multiplier of the force of mortality", (0.5, 2), (1e-12, 1e12))


def assign_effects(formula: spec.Formula, slots: Sequence[Slot]) -> dict[Slot, spec.Effects]:
    """Return the effects of each free slot, and of `HAZARD` if a clause names it."""
    effects = {slot: formula.effects for slot in slots if slot.free}
    for clause in formula.clauses:
        for target in clause.targets:
            effects |= dict.fromkeys(_matches(target, slots), clause.effects)
    for each in (formula.effects, *(each for slot, each in effects.items() if slot is not HAZARD)):
        for offset in each.offsets:
            raise offset.place.error(
                "In a law, an offset goes on the hazard: '; hazard ~ offset(x)'."
            )
    _check_curves(effects)
    return effects


def curve_owner(slot: Slot) -> str:
    """Name the group of slots that share one a and b on a Carriere curve."""
    return "weight" if slot.mixture else slot.owner


def _aliases(slot: Slot) -> set[str]:
    owners = {slot.owner, slot.owner.rstrip("0123456789")}
    names = {slot.kind, *(f"{owner}.{slot.kind}" for owner in owners)}
    return names if slot.mixture else names | owners


def _matches(target: spec.Target, slots: Sequence[Slot]) -> list[Slot]:
    if target.name == "hazard":
        return [HAZARD]
    named = [slot for slot in slots if target.name in _aliases(slot)]
    if not named:
        valid = sorted({"hazard"}.union(*map(_aliases, slots)))
        raise target.place.error(
            f"The model has no {target.name!r}. {suggestion(target.name, valid)}"
        )
    if free := [slot for slot in named if slot.free]:
        return free
    if named[-1].derived:
        raise target.place.error(
            f"{named[-1].name} is what the other weights leave of 1. Give the effect to 'weight'."
        )
    raise target.place.error(f"{target.name} is held fixed, so it takes no effects.")


def _check_curves(effects: dict[Slot, spec.Effects]) -> None:
    weights = [each for slot, each in effects.items() if slot.mixture]
    for kind in ("carriere", "free"):
        curves = [each.curves(kind)[:1] for each in weights]
        if any(curve != curves[0] for curve in curves):
            (curve,) = next(filter(None, curves))
            raise curve.place.error(
                f"The weights follow {curve} together or not at all. Give it to 'weight'."
            )
    seen: dict[tuple[str, str], set[frozenset[spec.Factor]]] = {}
    for slot, each in effects.items():
        for curve in each.curves("carriere"):
            terms = {frozenset(term) for term in each.terms if curve in term} | {frozenset([curve])}
            if seen.setdefault((curve_owner(slot), curve.column), terms) != terms:
                raise curve.place.error(
                    f"The parameters of {curve_owner(slot)} share one a and b, so their curves "
                    "need the same origin and interactions."
                )
