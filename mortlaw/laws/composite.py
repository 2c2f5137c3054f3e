"""From the left side of a formula to a tree of laws with named parameters."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise

import numpy as np

from mortlaw._typing import Array
from mortlaw.errors import MortlawError, suggestion
from mortlaw.formula import spec
from mortlaw.formula.presets import PRESETS
from mortlaw.laws.algebra import Mixture, Node, Product, Single, modal_age, walk
from mortlaw.laws.declaration import Law, Parameter
from mortlaw.laws.registry import LAWS, PRODUCTS

#: The default bounds that differed in version 1 of saved fits, by law and parameter.
_VERSION_1_BOUNDS = {
    ("heligman_pollard", "F"): (10, 100),
    ("kostaki", "F"): (10, 100),
    ("thiele", "E"): (10, 100),
    ("rogers_planck", "U"): (5, 100),
}


@dataclass(frozen=True)
class Slot:
    """One parameter of a composite law.

    Attributes
    ----------
    owner, kind : str
        The two halves of its name, such as "gompertz" and "m".
    typical, bounds : tuple of float
        As in `Parameter`; for a weight they apply to its odds against the derived weight.
    fixed : float or None
        The value that the formula holds it at.
    mixture : int or None
        For a weight, the number of its mixture.
    derived : bool
        Whether it is the weight that makes up the rest of 1.
    bounded : bool
        Whether the formula gives its bounds.
    tested : bool
        Whether 0 is a sensible null for it.
    """

    owner: str
    kind: str
    meaning: str
    typical: tuple[float, float]
    bounds: tuple[float, float]
    fixed: float | None = None
    mixture: int | None = None
    derived: bool = False
    bounded: bool = False
    tested: bool = False

    @property
    def name(self) -> str:
        """The name in `params`."""
        return f"{self.owner}.{self.kind}" if self.kind else self.owner

    @property
    def positive(self) -> bool:
        """Whether the link is a log."""
        return self.typical[0] > 0

    @property
    def free(self) -> bool:
        """Whether it is estimated."""
        return self.fixed is None and not self.derived

    @property
    def plausible(self) -> tuple[float, float]:
        """The range of starting values: what is typical inside the bounds, or else all of them."""
        low, high = max(self.typical[0], self.bounds[0]), min(self.typical[1], self.bounds[1])
        return (low, high) if low < high else self.bounds

    def allows(self, value: float) -> bool:
        """Say whether a value is inside any bounds that the formula gives, but for rounding."""
        low, high = self.bounds
        return not self.bounded or low - 1e-9 * abs(low) <= value <= high + 1e-9 * abs(high)


@dataclass(frozen=True, eq=False)
class Composite:
    """A tree of laws and the flat list of its parameters."""

    root: Node
    slots: tuple[Slot, ...]

    @cached_property
    def singles(self) -> list[Single]:
        """The laws in written order."""
        return [node for node in walk(self.root) if isinstance(node, Single)]

    @cached_property
    def mixtures(self) -> list[Mixture]:
        """The mixtures in written order."""
        return [node for node in walk(self.root) if isinstance(node, Mixture)]

    @cached_property
    def pairs(self) -> list[tuple[Node, Node]]:
        """The components that must come one before the other."""
        return [pair for mixture in self.mixtures for pair in pairwise(mixture.parts)]

    @property
    def origin(self) -> float:
        """The youngest age at which the law is defined."""
        return max(single.law.origin for single in self.singles)

    @property
    def on_observed_survival(self) -> bool:
        """Whether the law reads the survivors of the table that it fits."""
        return any(single.law.on_observed_survival for single in self.singles)

    def crossings(self, values: Array) -> Array:
        """Return by how many years each pair is out of order, given slots along the last axis."""
        each = [values[..., slot, None] for slot in range(len(self.slots))]
        gaps = [modal_age(young, each) - modal_age(old, each) for young, old in self.pairs]
        return np.concatenate(gaps, axis=-1) if gaps else np.zeros((*values.shape[:-1], 0))

    def with_loose_weights(self) -> "Composite":
        """Return the law with weights as plain positive parameters, as two-stage fits have them."""
        loosen = partial(replace, bounds=(1e-10, 1), mixture=None, derived=False)
        return Composite(self.root, tuple(loosen(s) if s.mixture else s for s in self.slots))

    def equation(self) -> list[str]:
        """Return the lines of the printed equation."""
        if isinstance(self.root, Single):
            return [self.root.law.equation]
        return [f"S(x) = {self.root}", *(f"{s.name}: {s.law.equation}" for s in self.singles)]


def compose(
    shape: spec.Shape, first_age: float = 0, version: int = 2, unit: float = 1
) -> Composite:
    """Resolve a formula's laws, number the repeats and check the fixed values and bounds.

    `version` is that of a saved fit, which keeps the default bounds that it was fitted in.
    `unit` stretches the ranges of locations and dispersions, for ages that are not in years.
    """
    shape = _expand(shape)
    names = [named.name for named in _named(shape)]
    if len(names) > spec.MAX_COMPONENTS:
        raise shape.place.error(
            f"The formula has {len(names)} components; the limit is {spec.MAX_COMPONENTS}."
        )
    builder = _Builder(Counter(names), first_age, version, 1 if version == 1 else unit)
    composite = Composite(builder.node(shape), tuple(builder.slots))
    if composite.on_observed_survival and len(names) > 1:
        raise shape.place.error("survival=observed is a regression: it joins no other law.")
    return composite


def _named(shape: spec.Shape) -> Iterator[spec.Named]:
    if isinstance(shape, spec.Named):
        yield shape
    else:
        for part in shape.parts:
            yield from _named(part)


def _expand(shape: spec.Shape) -> spec.Shape:
    """Write out names such as `makeham`, giving each option to the factor that knows it."""
    if isinstance(shape, spec.Combined):
        parts: list[spec.Shape] = []
        for part in map(_expand, shape.parts):
            inner = isinstance(part, spec.Combined) and part.operator == shape.operator
            parts.extend(part.parts if isinstance(part, spec.Combined) and inner else [part])
        return replace(shape, parts=tuple(parts))
    if shape.name in PRODUCTS:
        factors = PRODUCTS[shape.name][0]
        home = {p.name: factor for factor in factors for p in LAWS[factor].parameters}
        laws = []
        for factor in factors:
            options = tuple(o for o in shape.options if home.get(o.name, factors[-1]) == factor)
            bounds = tuple(b for b in shape.bounds if home.get(b.name, factors[-1]) == factor)
            laws.append(spec.Named(factor, options, bounds, place=shape.place))
        return spec.Combined("*", tuple(laws), place=shape.place)
    if shape.name in PRESETS:
        raise shape.place.error(f"{shape.name} is an age-by-year model, not a law: use it alone.")
    if shape.name not in LAWS:
        hint = suggestion(shape.name, [*LAWS, *PRODUCTS, *PRESETS])
        if len(named := [w for w in shape.name.split("_") if w in LAWS or w in PRODUCTS]) > 1:
            hint = f"Did you mean {' or '.join(map(repr, named))}? See laws.catalogue()."
        if not hint.startswith("Did"):
            hint = (
                "Laws go before the ~ and columns after, as in 'gompertz ~ sex'; see "
                "laws.catalogue()."
            )
        raise shape.place.error(f"Unknown law {shape.name!r}. {hint}")
    return shape


class _Builder:
    """Walks a shape once, collecting its slots in written order."""

    def __init__(self, counts: Counter[str], first_age: float, version: int, unit: float) -> None:
        self.counts, self.first_age, self.version, self.unit = counts, first_age, version, unit
        self.seen: Counter[str] = Counter()
        self.slots: list[Slot] = []

    def node(self, shape: spec.Shape, position: int | None = None, weighted: bool = False) -> Node:
        """Build a node; `position` is that of the mixture term that it belongs to."""
        if isinstance(shape, spec.Named):
            return self.single(shape, position, weighted)
        if shape.operator == "+":
            return self.mixture(shape)
        parts = tuple(self.node(part, position, weighted) for part in shape.parts)
        names = [part.name for part in parts if isinstance(part, Single)]
        return Product(names[-1] if names else parts[-1].name, parts)

    def single(self, named: spec.Named, position: int | None, weighted: bool) -> Single:
        law = self.law(named)
        self.seen[law.name] += 1
        name = f"{law.name}{self.seen[law.name] if self.counts[law.name] > 1 else ''}"
        _check_names(named, law, weighted)
        options = {option.name: option for option in named.options}
        written = {bounds.name: bounds for bounds in named.bounds}
        first = len(self.slots)
        for p in law.parameters:
            fixed = _fixed(options[p.name], p.positive) if p.name in options else None
            (low, high), (lower, upper) = p.typical, self.bounds(law, p, position)
            unit = self.unit if _is_located(law) else 1
            ranges = (low * unit, high * unit), (lower, upper * unit)
            slot = Slot(
                name, p.name, p.meaning, *ranges, fixed, tested=p.optional and low < 0 < high
            )
            self.slots.append(_bounded(slot, written[p.name]) if p.name in written else slot)
        return Single(name, law, tuple(range(first, len(self.slots))))

    def bounds(self, law: Law, parameter: Parameter, position: int | None) -> tuple[float, float]:
        """Return the bounds of a parameter that the formula gives none."""
        if position is not None and _is_located(law):
            # A later component narrower than a year would fit one noisy age.
            return (1e-3, 130) if parameter.name == "m" else (1 if position else 1e-3, 1e3)
        if self.version == 1:
            return _VERSION_1_BOUNDS.get((law.name, parameter.name), parameter.limits)
        return parameter.limits

    def law(self, named: spec.Named) -> Law:
        law = LAWS[named.name]
        if not law.variant:
            return law
        defaults = {"origin": self.first_age} if "origin" in law.options else {}
        settings = [option for option in named.options if option.name in law.options]
        try:
            return law.variant(**defaults | {option.name: option.value for option in settings})
        except MortlawError as error:
            raise (settings[0] if settings else named).place.error(str(error)) from None

    def mixture(self, shape: spec.Combined) -> Mixture:
        self.seen["+"] += 1
        number = self.seen["+"]
        parts, weights = [], []
        for position, term in enumerate(shape.parts):
            laws = term.parts if isinstance(term, spec.Combined) else [term]
            options = [o for law in laws if isinstance(law, spec.Named) for o in law.options]
            given = [option for option in options if option.name == "weight"]
            if len(given) > 1:
                raise given[1].place.error("A product has one weight. Give it once.")
            fixed = _fixed(given[0], positive=True) if given else None
            slot = Slot("", "weight", "share of births", (1e-3, 0.3), (1e-10, 1e10), fixed, number)
            weights.append(len(self.slots))
            self.slots.append(slot)
            parts.append(self.node(term, position, weighted=True))
            self.slots[weights[-1]] = replace(slot, owner=parts[-1].name)

        free = [index for index in weights if self.slots[index].fixed is None]
        rest = 1 - sum(self.slots[index].fixed or 0 for index in weights)
        if (rest <= 1e-12) if free else (abs(rest) > 1e-9):
            raise shape.place.error(
                f"The fixed weights sum to {1 - rest:g}, but all weights must sum to 1. "
                "Lower them, or leave one free."
            )
        if free:
            self.slots[free[-1]] = replace(self.slots[free[-1]], derived=True)
        return Mixture(f"mixture{number}", tuple(parts), tuple(weights))


def _is_located(law: Law) -> bool:
    """Say whether a law has a location and a dispersion, as Carriere's do."""
    return [p.name for p in law.parameters] == ["m", "sigma"]


def _check_names(named: spec.Named, law: Law, weighted: bool) -> None:
    """Refuse what the law does not have, and bounds on anything but its parameters."""
    known = [*(p.name for p in law.parameters), *law.options]
    if weighted:
        known.append("weight")
    given: list[spec.Option | spec.Bounds] = [*named.options, *named.bounds]
    for each in given:
        if each.name == "weight" and not weighted:
            raise each.place.error("Only a term of a mixture has a weight.")
        if each.name not in known:
            raise each.place.error(
                f"{law.name} has no parameter {each.name!r}. {suggestion(each.name, known)}"
            )
    for bounds in named.bounds:
        if bounds.name == "weight":
            raise bounds.place.error(
                "A weight takes no bounds. Fix it at a number, or leave it free."
            )
        if bounds.name in law.options:
            raise bounds.place.error(
                f"{bounds.name}= is an option of {law.name}, not a parameter: it takes one value."
            )


def _bounded(slot: Slot, bounds: spec.Bounds) -> Slot:
    if slot.positive and bounds.low <= 0:
        raise bounds.place.error(
            f"{bounds.name} is positive, so its lower bound must be above 0; "
            f"its default is {slot.bounds[0]:g}."
        )
    return replace(slot, bounds=(float(bounds.low), float(bounds.high)), bounded=True)


def _fixed(option: spec.Option, positive: bool) -> float:
    if isinstance(option.value, str) or (positive and option.value <= 0):
        raise option.place.error(f"{option.name}= takes a {'positive ' if positive else ''}number.")
    return float(option.value)
