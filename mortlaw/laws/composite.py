"""Build a tree of laws, with named and bounded parameters, from the left side of a formula."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from difflib import get_close_matches
from functools import cached_property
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
class LawParameter:
    """One parameter of a composite law, such as `gompertz.m` or `weibull.weight`.

    Attributes
    ----------
    component, symbol : str
        The two halves of its name, such as "gompertz" and "m".
    meaning : str
        A few words for the printed model.
    typical, bounds : tuple of float
        As in `Parameter`. For a weight they apply to its odds against the derived weight.
    fixed : float or None
        The value that the formula holds it at, if any.
    mixture : int or None
        For a weight, the number of its mixture, counted from 1. Otherwise None.
    derived : bool
        Whether it is the weight that is computed as 1 minus the other weights.
    bounded : bool
        Whether its bounds come from the formula, and not from the defaults.
    tested : bool
        Whether 0 is a sensible null hypothesis for it.
    """

    component: str
    symbol: str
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
        """The name in a result's `params`."""
        return f"{self.component}.{self.symbol}" if self.symbol else self.component

    @property
    def positive(self) -> bool:
        """Whether the parameter is positive, and so has a log link."""
        return self.typical[0] > 0

    @property
    def free(self) -> bool:
        """Whether the parameter is estimated, and not fixed or derived."""
        return self.fixed is None and not self.derived

    @property
    def starting_range(self) -> tuple[float, float]:
        """The typical range cut to the bounds, or the bounds if the two do not overlap."""
        low = max(self.typical[0], self.bounds[0])
        high = min(self.typical[1], self.bounds[1])
        return (low, high) if low < high else self.bounds

    @property
    def typical_link(self) -> float:
        """A typical value on the link scale: the middle of the log range, or 0 if it is signed."""
        return float(np.mean(np.log(self.typical))) if self.positive else 0.0

    def allows(self, value: float) -> bool:
        """Return whether a value is inside any bounds that the formula gives, up to rounding."""
        low, high = self.bounds
        return not self.bounded or low - 1e-9 * abs(low) <= value <= high + 1e-9 * abs(high)


@dataclass(frozen=True, eq=False)
class Composite:
    """A tree of laws, and the flat list of its parameters in the order of the formula."""

    root: Node
    parameters: tuple[LawParameter, ...]

    @cached_property
    def singles(self) -> list[Single]:
        """The leaves of the tree, in the order of the formula."""
        return [node for node in walk(self.root) if isinstance(node, Single)]

    @cached_property
    def mixtures(self) -> list[Mixture]:
        """The mixtures in the tree, in the order of the formula."""
        return [node for node in walk(self.root) if isinstance(node, Mixture)]

    @cached_property
    def ordered_pairs(self) -> list[tuple[Node, Node]]:
        """Each two neighbouring components of a mixture, whose modal ages must rise.

        This order identifies the components, which could otherwise exchange roles.
        """
        return [pair for mixture in self.mixtures for pair in pairwise(mixture.parts)]

    @property
    def origin(self) -> float:
        """The youngest age at which the law is defined."""
        return max(single.law.origin for single in self.singles)

    @property
    def on_observed_survival(self) -> bool:
        """Whether the law takes the observed survivors of the fitted table as a covariate."""
        return any(single.law.on_observed_survival for single in self.singles)

    @property
    def has_closed_form(self) -> bool:
        """Whether every law declares its survival function, so that none is integrated."""
        return all(single.law.log_sf for single in self.singles)

    def order_violations(self, values: Array) -> Array:
        """Return the earlier modal age minus the later one, for each of the `ordered_pairs`.

        A positive number means that the pair is out of order. The last axis holds the parameters
        in `values`, and the pairs in the result.
        """
        columns = [values[..., position, None] for position in range(len(self.parameters))]
        gaps = [
            modal_age(earlier, columns) - modal_age(later, columns)
            for earlier, later in self.ordered_pairs
        ]
        return np.concatenate(gaps, axis=-1) if gaps else np.zeros((*values.shape[:-1], 0))

    def with_unconstrained_weights(self) -> "Composite":
        """Return a copy whose weights need not sum to 1, as a two-stage fit requires."""
        parameters = []
        for parameter in self.parameters:
            if parameter.mixture:
                parameter = replace(parameter, bounds=(1e-10, 1), mixture=None, derived=False)
            parameters.append(parameter)
        return Composite(self.root, tuple(parameters))

    def equation(self) -> list[str]:
        """Return the lines of the printed equation."""
        if isinstance(self.root, Single):
            return [self.root.law.equation]
        definitions = [f"{single.name}: {single.law.equation}" for single in self.singles]
        return [f"S(x) = {self.root}", *definitions]


def compose(
    shape: spec.LawExpression, first_age: float = 0, version: int = 2, unit: float = 1
) -> Composite:
    """Look up a formula's laws, number any repeats, and check the fixed values and bounds.

    Parameters
    ----------
    shape : Shape
        The parsed left side of the formula.
    first_age : float
        The first fitted age, which is the default for a law that has the option `origin`.
    version : int
        The version of a saved fit, which keeps the default bounds that it was fitted with.
    unit : float
        The factor by which the ranges of m and sigma are stretched, if ages are not in years.
    """
    shape = _expand_products(shape)
    names = [named.name for named in _named_laws(shape)]
    if len(names) > spec.MAX_COMPONENTS:
        raise shape.place.error(
            f"The formula has {len(names)} components; the limit is {spec.MAX_COMPONENTS}. "
            "Use fewer laws."
        )
    builder = _TreeBuilder(Counter(names), first_age, version, 1 if version == 1 else unit)
    root = builder.node(shape)
    composite = Composite(root, tuple(builder.parameters))
    if composite.on_observed_survival and len(names) > 1:
        raise shape.place.error(
            "survival=observed is a regression on the observed survivors, so it cannot be combined "
            "with another law. Use it alone, or leave out survival=observed."
        )
    return composite


def has_location_and_dispersion(law: Law) -> bool:
    """Return whether a law's parameters are m and sigma, as those of Carriere's laws are."""
    return [parameter.name for parameter in law.parameters] == ["m", "sigma"]


def _named_laws(shape: spec.LawExpression) -> Iterator[spec.NamedModel]:
    """Yield each law that the left side of a formula names."""
    if isinstance(shape, spec.NamedModel):
        yield shape
    else:
        for part in shape.parts:
            yield from _named_laws(part)


def _expand_products(shape: spec.LawExpression) -> spec.LawExpression:
    """Replace names such as `makeham` by their products, and refuse names that are not laws."""
    if isinstance(shape, spec.CombinedLaw):
        parts: list[spec.LawExpression] = []
        for part in map(_expand_products, shape.parts):
            if isinstance(part, spec.CombinedLaw) and part.operator == shape.operator:
                parts.extend(part.parts)
            else:
                parts.append(part)
        return replace(shape, parts=tuple(parts))
    if shape.name in PRODUCTS:
        return _named_product(shape)
    if shape.name in PRESETS:
        raise shape.place.error(
            f"{shape.name} is an age-by-year model, not a law, so it cannot be combined with laws. "
            "Use it alone."
        )
    if shape.name not in LAWS:
        raise shape.place.error(f"Unknown law {shape.name!r}. {_hint_for_unknown_law(shape.name)}")
    return shape


def _named_product(named: spec.NamedModel) -> spec.CombinedLaw:
    """Return the product that a name stands for, with each option on the factor that has it."""
    factors = PRODUCTS[named.name].factors
    factor_of = {p.name: factor for factor in factors for p in LAWS[factor].parameters}
    laws = []
    for factor in factors:
        # What no factor declares, such as a weight, goes to the last factor.
        options = tuple(o for o in named.options if factor_of.get(o.name, factors[-1]) == factor)
        bounds = tuple(b for b in named.bounds if factor_of.get(b.name, factors[-1]) == factor)
        laws.append(spec.NamedModel(factor, options, bounds, place=named.place))
    return spec.CombinedLaw("*", tuple(laws), place=named.place)


def _hint_for_unknown_law(name: str) -> str:
    """Return a sentence that offers the law that the user may have meant."""
    laws_in_name = [word for word in name.split("_") if word in LAWS or word in PRODUCTS]
    if len(laws_in_name) > 1:
        return f"Did you mean {' or '.join(map(repr, laws_in_name))}? See laws.catalogue()."
    known = [*LAWS, *PRODUCTS, *PRESETS]
    if get_close_matches(name.lower(), [each.lower() for each in known]):
        return suggestion(name, known)
    return "Laws go before the ~ and columns after, as in 'gompertz ~ sex'; see laws.catalogue()."


class _TreeBuilder:
    """Builds the nodes of a tree, and collects their `parameters` in the order of the formula.

    `counts` says how often each law occurs in the formula. `compose` describes the other arguments.
    """

    def __init__(self, counts: Counter[str], first_age: float, version: int, unit: float) -> None:
        self.counts = counts
        self.first_age = first_age
        self.version = version
        self.unit = unit
        self.laws_built: Counter[str] = Counter()
        self.mixtures_built = 0
        self.parameters: list[LawParameter] = []

    def node(self, shape: spec.LawExpression, term: int | None = None) -> Node:
        """Build any node. `term` is its place in the enclosing mixture, or None outside one."""
        if isinstance(shape, spec.NamedModel):
            return self.single(shape, term)
        if shape.operator == "+":
            return self.mixture(shape)
        parts = tuple(self.node(part, term) for part in shape.parts)
        names = [part.name for part in parts if isinstance(part, Single)]
        return Product(names[-1] if names else parts[-1].name, parts)

    def single(self, named: spec.NamedModel, term: int | None) -> Single:
        """Build a leaf, and add its parameters with their fixed values and bounds."""
        law = self.declaration(named)
        self.laws_built[law.name] += 1
        name = law.name
        if self.counts[law.name] > 1:
            name += str(self.laws_built[law.name])
        _check_argument_names(named, law, in_mixture=term is not None)
        options = {option.name: option for option in named.options}
        written_bounds = {bounds.name: bounds for bounds in named.bounds}
        unit = self.unit if has_location_and_dispersion(law) else 1

        first = len(self.parameters)
        for declared in law.parameters:
            fixed = None
            if declared.name in options:
                fixed = _fixed_value(options[declared.name], declared.positive)
            low, high = declared.typical
            lower, upper = self.default_bounds(law, declared, term)
            parameter = LawParameter(
                component=name,
                symbol=declared.name,
                meaning=declared.meaning,
                typical=(low * unit, high * unit),
                bounds=(lower, upper * unit),
                fixed=fixed,
                tested=declared.optional and low < 0 < high,
            )
            if declared.name in written_bounds:
                parameter = _with_bounds(parameter, written_bounds[declared.name])
            self.parameters.append(parameter)
        return Single(name, law, tuple(range(first, len(self.parameters))))

    def default_bounds(
        self, law: Law, parameter: Parameter, term: int | None
    ) -> tuple[float, float]:
        """Return the bounds that a parameter has unless the formula gives others."""
        if term is not None and has_location_and_dispersion(law):
            if parameter.name == "m":
                return 1e-3, 130
            # After the first component, a sigma below one year would fit the noise at one age.
            return (1 if term > 0 else 1e-3), 1e3
        if self.version == 1:
            return _VERSION_1_BOUNDS.get((law.name, parameter.name), parameter.limits)
        return parameter.limits

    def declaration(self, named: spec.NamedModel) -> Law:
        """Return the registered law, or its variant for the options that the formula gives."""
        law = LAWS[named.name]
        if not law.variant:
            return law
        defaults = {"origin": self.first_age} if "origin" in law.options else {}
        settings = [option for option in named.options if option.name in law.options]
        try:
            return law.variant(**defaults | {option.name: option.value for option in settings})
        except MortlawError as error:
            raise (settings[0] if settings else named).place.error(str(error)) from None

    def mixture(self, shape: spec.CombinedLaw) -> Mixture:
        """Build a mixture, and add each component's weight before its other parameters."""
        self.mixtures_built += 1
        number = self.mixtures_built
        parts = []
        weights = []
        for term, component in enumerate(shape.parts):
            weight = LawParameter(
                component="",  # known once the component is built
                symbol="weight",
                meaning="share of births",
                typical=(1e-3, 0.3),
                bounds=(1e-10, 1e10),
                fixed=_fixed_weight(component),
                mixture=number,
            )
            weights.append(len(self.parameters))
            self.parameters.append(weight)
            parts.append(self.node(component, term))
            self.parameters[weights[-1]] = replace(weight, component=parts[-1].name)

        unfixed = [position for position in weights if self.parameters[position].fixed is None]
        remainder = 1 - sum(self.parameters[position].fixed or 0 for position in weights)
        impossible = remainder <= 1e-12 if unfixed else abs(remainder) > 1e-9
        if impossible:
            raise shape.place.error(
                f"The fixed weights sum to {1 - remainder:g}, but all weights must sum to 1. "
                "Fix weights that sum to less than 1, and leave at least one weight free."
            )
        if unfixed:
            self.parameters[unfixed[-1]] = replace(self.parameters[unfixed[-1]], derived=True)
        return Mixture(f"mixture{number}", tuple(parts), tuple(weights))


def _fixed_weight(component: spec.LawExpression) -> float | None:
    """Return the weight that the formula gives to a component of a mixture, if it gives one."""
    factors = component.parts if isinstance(component, spec.CombinedLaw) else [component]
    given = []
    for factor in factors:
        if isinstance(factor, spec.NamedModel):
            given += [option for option in factor.options if option.name == "weight"]
    if len(given) > 1:
        raise given[1].place.error("A product has one weight. Give weight= to one of its laws.")
    return _fixed_value(given[0], positive=True) if given else None


def _check_argument_names(named: spec.NamedModel, law: Law, in_mixture: bool) -> None:
    """Refuse an argument that the law does not have, and bounds on anything but its parameters."""
    known = [*(parameter.name for parameter in law.parameters), *law.options]
    if in_mixture:
        known.append("weight")
    arguments: list[spec.Option | spec.Bounds] = [*named.options, *named.bounds]
    for argument in arguments:
        if argument.name == "weight" and not in_mixture:
            raise argument.place.error(
                "Only a term of a mixture has a weight. Remove weight=, or add a law with +."
            )
        if argument.name not in known:
            hint = suggestion(argument.name, known)
            raise argument.place.error(f"{law.name} has no parameter {argument.name!r}. {hint}")
    for bounds in named.bounds:
        if bounds.name == "weight":
            raise bounds.place.error(
                "A weight takes no bounds. Fix it at a number, or leave it free."
            )
        if bounds.name in law.options:
            raise bounds.place.error(
                f"{bounds.name}= is an option of {law.name}, not a parameter, so it cannot have "
                "bounds. Give it one value."
            )


def _with_bounds(parameter: LawParameter, bounds: spec.Bounds) -> LawParameter:
    """Return a copy of a parameter with the bounds that the formula gives it."""
    if parameter.positive and bounds.low <= 0:
        raise bounds.place.error(
            f"{bounds.name} must be positive, so its lower bound must be above 0. "
            f"The default lower bound is {parameter.bounds[0]:g}."
        )
    return replace(parameter, bounds=(float(bounds.low), float(bounds.high)), bounded=True)


def _fixed_value(option: spec.Option, positive: bool) -> float:
    """Return the number at which an argument fixes a parameter, if it is in the domain."""
    if isinstance(option.value, str) or (positive and option.value <= 0):
        wanted = "a positive number" if positive else "a number"
        raise option.place.error(f"{option.name}= takes {wanted}, not {option.value!r}.")
    return float(option.value)
