"""Lay out `theta` for a law with effects, and convert it to the parameters that users see.

For a law parameter with k regression coefficients, the optimiser works on its link-scale values at
k chosen rows of covariates, its *reference rows*. An invertible linear map gives the coefficients.

A parameter may also follow a Carriere curve in time, p(t) = p + (p.inf - p) (1 - exp(-a t^b)). Its
*timing* is a and b, for which `theta` holds log tau and log b, where a = tau^-b.

`theta` holds, in this order: the values at the reference rows, the timing of each curve, and the
coefficients of any smooths. The reported parameters are in the same order. They are regression
coefficients on the link scale, except that each baseline is shown on its natural scale.
"""

from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mortlaw._typing import Array
from mortlaw.data.arrays import Columns
from mortlaw.design.contrasts import Offset, check_size, join_name
from mortlaw.design.smooths import (
    Penalty,
    SmoothDomain,
    SmoothTerm,
    build_smooths,
    without_aliased_trends,
)
from mortlaw.design.terms import Term
from mortlaw.estimation.specification import Options
from mortlaw.formula import spec
from mortlaw.laws.composite import Composite
from mortlaw.models.law.clauses import HAZARD, assign_effects, timing_group
from mortlaw.models.law.effect_design import EffectDesign, ReferenceRows
from mortlaw.models.law.patterns import CarriereDesign, Links, PatternDesign

# The roles that an element of `theta` may have.
#: The link value of a law parameter, or of the start of its Carriere curve.
VALUE = 0
#: The link value of the asymptote of a Carriere curve.
ASYMPTOTE = 1
#: The log of a Carriere curve's time scale tau, where a = tau^-b.
TIME_SCALE = 2
#: The log of a Carriere curve's exponent b.
SHAPE = 3
#: A coefficient of a smooth.
SMOOTH = 4

#: The bounds of a Carriere curve's time scale, as multiples of the time that the data span.
TIME_SCALE_BOUNDS = (1 / 50, 10)
#: The bounds of a Carriere curve's exponent b.
_SHAPE_BOUNDS = (0.2, 5)


@dataclass(frozen=True, eq=False)
class ThetaIndex:
    """What each element of `theta` stands for. Each array has one entry for each element.

    Attributes
    ----------
    parameter : ndarray of int
        The position of its law parameter. A shared timing is listed under the first to use it.
    pattern : ndarray of int
        The covariate pattern of its reference row.
    role : ndarray of int
        `VALUE`, `ASYMPTOTE`, `TIME_SCALE`, `SHAPE` or `SMOOTH`.
    """

    parameter: Array
    pattern: Array
    role: Array

    @property
    def is_link_value(self) -> Array:
        """A mask of the elements that are link values of a law parameter or of its asymptote."""
        return self.role <= ASYMPTOTE

    @property
    def is_timing(self) -> Array:
        """A mask of the elements that are the time scale or the exponent of a Carriere curve."""
        return (self.role == TIME_SCALE) | (self.role == SHAPE)

    def take(self, elements: Array) -> "ThetaIndex":
        """Return the index of some elements."""
        return ThetaIndex(self.parameter[elements], self.pattern[elements], self.role[elements])


class DerivedWeight(NamedTuple):
    """A mixture's last weight, which is `total` minus the reported parameters at `others`."""

    name: str
    component: str
    others: list[int]
    total: float


class _ThetaBlock(NamedTuple):
    """Consecutive elements of `theta`, one for each reference row, of one law parameter."""

    reference: ReferenceRows
    span: slice
    parameter: int
    role: int


class ParameterMap:
    """The layout of `theta`, and the conversion between it and the reported parameters.

    Parameters
    ----------
    formula, law, options
        The parsed formula, its tree of laws, and the keywords of the fit.
    fitted_data, patterns, pattern_count, max_distance
        As for `EffectDesign`.
    smooth_domain : SmoothDomain
        The values over which any smooths place their knots.

    Attributes
    ----------
    names, kinds : list of str
        Each reported parameter's name, and its domain: "weight", "positive" or "real".
    tested : ndarray of bool
        Whether 0 is a sensible null hypothesis for each reported parameter.
    theta_index, lower, upper
        The meaning and the bounds of each element of `theta`.
    links : Links
        The law parameters, followed by `HAZARD` if it has effects, and their link functions.
    effects : dict
        From each estimated law parameter to its right side.
    designs : dict
        From the position of each estimated law parameter to its `EffectDesign`.
    distinct_designs : list of EffectDesign
        The designs without repeats. Parameters with the same right side share one design.
    pattern_rank : ndarray
        A number for each covariate pattern, which is lowest for the reference pattern.
    derived_weights : list of DerivedWeight
        One for each baseline of each mixture, such as its start and its asymptote.
    offset, penalty, notes
        The offset of the log hazard, the penalty of any smooths, and notes on the coding.
    """

    def __init__(
        self,
        formula: spec.Formula,
        law: Composite,
        fitted_data: Columns,
        patterns: Columns,
        pattern_count: int,
        options: Options,
        max_distance: float,
        smooth_domain: SmoothDomain,
    ) -> None:
        self.effects = assign_effects(formula, law.parameters)
        shared_designs: dict[tuple[spec.Effects, bool], EffectDesign] = {}
        design_of = {}
        for parameter, effects in self.effects.items():
            has_baseline = parameter != HAZARD
            if (effects, has_baseline) not in shared_designs:
                shared_designs[effects, has_baseline] = EffectDesign(
                    effects, fitted_data, patterns, pattern_count, has_baseline, max_distance
                )
            design_of[parameter] = shared_designs[effects, has_baseline]
        self.distinct_designs = list(shared_designs.values())

        on_hazard = self.effects.get(HAZARD)
        self.offset = Offset(() if on_hazard is None else on_hazard.offsets, fitted_data)
        if on_hazard is not None:
            hazard_varies = design_of[HAZARD].reference.names or self.offset or on_hazard.smooths
            if not hazard_varies:
                del self.effects[HAZARD]
        self.links = Links((*law.parameters, HAZARD) if HAZARD in self.effects else law.parameters)
        self.designs = {
            position: design_of[parameter]
            for position, parameter in enumerate(self.links.parameters)
            if parameter in self.effects
        }

        self.names: list[str] = []
        self.kinds: list[str] = []
        self.tested = np.zeros(0, bool)
        self._blocks: list[_ThetaBlock] = []
        self._value_spans = self._add_link_values()
        self._timing_spans = self._add_timings(shared=not options.two_stage)
        self._smooths = self._add_smooths(law, smooth_domain, patterns, pattern_count)
        smooth_terms = [term for _, term in self._smooths]
        self.penalty = Penalty(smooth_terms, len(self.names)) if smooth_terms else None
        self._check_names(formula.place)

        notes = [note for design in self.distinct_designs for note in design.notes]
        self.notes = list(dict.fromkeys(notes))
        self.pattern_rank = np.sum([each.pattern_rank for each in self.distinct_designs], axis=0)
        self.theta_index, self.lower, self.upper = self._index_and_bounds()
        self._to_coefficients, self._to_link_values = self._linear_maps()
        self._exponentiated = np.array(self.kinds) != "real"
        self._shape_element = np.full(len(self.names), -1)
        for scale_span, shape_span in self._timing_spans.values():
            self._shape_element[scale_span] = np.arange(shape_span.start, shape_span.stop)
        self.derived_weights = self._derived_weights()

    def _add_block(
        self, prefix: str, reference: ReferenceRows, position: int, role: int, baseline_kind: str
    ) -> slice:
        """Append an element for each reference row, and return their span in `theta`."""
        span = slice(len(self.names), len(self.names) + len(reference.names))
        self.names += [join_name(prefix, name) for name in reference.names]
        self.kinds += [baseline_kind if baseline else "real" for baseline in reference.is_baseline]
        tested = ~reference.is_baseline | self.links.parameters[position].tested
        self.tested = np.append(self.tested, tested)
        self._blocks.append(_ThetaBlock(reference, span, position, role))
        return span

    def _add_link_values(self) -> dict[int, slice]:
        """Append each law parameter's link values, and return their spans by its position."""
        spans = {}
        for position, design in self.designs.items():
            parameter = self.links.parameters[position]
            kind = "weight" if parameter.mixture else "positive" if parameter.positive else "real"
            spans[position] = self._add_block(
                parameter.name, design.reference, position, VALUE, kind
            )
        return spans

    def _add_timings(self, shared: bool) -> dict[int, tuple[slice, slice]]:
        """Append the Carriere curves' timing, and return its two spans for each law parameter.

        `theta` holds log tau and log b there, which are reported as a and b.
        If `shared`, the parameters of one `timing_group` have one a and b between them.
        """
        spans_by_name: dict[str, tuple[slice, slice]] = {}
        spans = {}
        for position, design in self.designs.items():
            if not design.carriere_curve:
                continue
            parameter = self.links.parameters[position]
            group = timing_group(parameter) if shared else parameter.name
            name = join_name(group, design.carriere_curve.name)
            if name not in spans_by_name:
                reference = design.timing_reference
                spans_by_name[name] = (
                    self._add_block(f"{name}.a", reference, position, TIME_SCALE, "positive"),
                    self._add_block(f"{name}.b", reference, position, SHAPE, "positive"),
                )
            spans[position] = spans_by_name[name]
        return spans

    def _add_smooths(
        self, law: Composite, domain: SmoothDomain, patterns: Columns, pattern_count: int
    ) -> list[tuple[int, SmoothTerm]]:
        """Append the smooths' coefficients, and return each smooth with its law parameter."""
        smooths = []
        for position, design in self.designs.items():
            parameter = self.links.parameters[position]
            written = self.effects[parameter].smooths
            if not written:
                continue
            # A smooth leaves out whatever the parametric terms can already fit.
            parametric = design.matrix.dense(patterns, pattern_count)
            law_has_age_slope = sum(each.free for each in law.parameters) > 1
            if parameter is HAZARD and "age" in patterns and law_has_age_slope:
                parametric = np.column_stack([parametric, patterns["age"]])
            for smooth in without_aliased_trends(
                list(build_smooths(written, domain)), patterns, parametric
            )[0]:
                span = slice(len(self.names), len(self.names) + smooth.size)
                name = join_name(parameter.name, smooth.name)
                term = SmoothTerm(name, smooth, span, self.links.unit[position])
                self.names += term.names
                self.kinds += ["real"] * smooth.size
                self.tested = np.append(self.tested, np.zeros(smooth.size, bool))
                smooths.append((position, term))
        return smooths

    def _check_names(self, place: spec.Place) -> None:
        """Refuse a model with no parameters, with too many, or with two of one name."""
        check_size(len(self.names), place)
        if not self.names:
            raise place.error(
                "Every parameter is fixed, so there is nothing to estimate. Leave a parameter "
                "free, or use law() to evaluate a law at given parameters."
            )
        if repeated := [name for name, count in Counter(self.names).items() if count > 1]:
            raise place.error(
                f"Two parameters would both be named {repeated[0]!r}. Rename the column that this "
                "name comes from."
            )

    def _link_bounds(self, position: int, role: int) -> Array:
        """Return the lower and the upper bound of the elements in one block of `theta`."""
        parameter = self.links.parameters[position]
        if role == TIME_SCALE:
            return np.log(self.designs[position].elapsed_time.max() * np.array(TIME_SCALE_BOUNDS))
        if role == SHAPE:
            return np.log(_SHAPE_BOUNDS)
        if parameter.positive:
            return np.log(parameter.bounds)
        return np.array(parameter.bounds) / self.links.unit[position]

    def _index_and_bounds(self) -> tuple[ThetaIndex, Array, Array]:
        """Return the meaning, the lower bound and the upper bound of each element of `theta`."""
        rows = []
        for reference, _, position, role in self._blocks:
            low, high = self._link_bounds(position, role)
            for pattern, asymptote in zip(reference.pattern, reference.is_asymptote, strict=True):
                rows.append((position, pattern, ASYMPTOTE if asymptote else role, low, high))
        for position, term in self._smooths:
            rows += [(position, 0, SMOOTH, -np.inf, np.inf)] * term.smooth.size
        positions, patterns, roles, lower, upper = map(np.array, zip(*rows, strict=True))
        return ThetaIndex(positions, patterns, roles), lower, upper

    def _linear_maps(self) -> tuple[Array, Array]:
        """Return the block-diagonal matrix from link values to coefficients, and its inverse."""
        to_coefficients = np.eye(len(self.names))
        to_link_values = np.eye(len(self.names))
        for reference, span, position, role in self._blocks:
            unit = self.links.unit[position] if role == VALUE else 1
            to_coefficients[span, span] = reference.to_coefficients * unit
            to_link_values[span, span] = reference.to_link_values / unit
        return to_coefficients, to_link_values

    def _derived_weights(self) -> list[DerivedWeight]:
        """Group the reported weights that sum to 1 with a derived weight."""
        groups: dict[tuple[int | None, str], list[int]] = {}
        for block in self._blocks:
            mixture = self.links.parameters[block.parameter].mixture
            for element, suffix in enumerate(block.reference.names, block.span.start):
                if self.kinds[element] == "weight":
                    groups.setdefault((mixture, suffix), []).append(element)
        derived = []
        for (mixture, suffix), elements in groups.items():
            weights = [each for each in self.links.parameters if each.mixture == mixture]
            last = next(weight for weight in weights if weight.derived)
            total = 1 - sum(weight.fixed or 0 for weight in weights)
            derived.append(
                DerivedWeight(join_name(last.name, suffix), last.component, elements, total)
            )
        return derived

    def design_at(self, columns: Columns, size: int) -> PatternDesign:
        """Return the map from `theta` to the law parameters of `size` rows of covariates."""
        shape = size, len(self.links.parameters), len(self.names)
        start = np.zeros(shape)
        curves = None
        if self._timing_spans:
            curves = CarriereDesign(
                asymptote=np.zeros(shape),
                log_a=np.zeros(shape),
                log_b=np.zeros(shape),
                time=np.zeros(shape[:2]),
                shape_element=self._shape_element,
            )

        weights_of = {each: each.weights(columns, size) for each in set(self.designs.values())}
        for position, design in self.designs.items():
            weights, span = weights_of[design], self._value_spans[position]
            start[:, position, span] = weights.value
            if curves is None:
                continue
            if weights.asymptote is None:
                curves.asymptote[:, position, span] = weights.value
                continue
            curves.asymptote[:, position, span] = weights.asymptote
            scale_span, shape_span = self._timing_spans[position]
            # The derived weight has the same timing as the other weights of its mixture.
            for moving in {position, *np.flatnonzero(self.links.same_mixture[position])}:
                curves.log_a[:, moving, scale_span] = weights.timing
                curves.log_b[:, moving, shape_span] = weights.timing
                curves.time[:, moving] = design.time_since_origin(columns, size)

        for position, term in self._smooths:
            basis = term.smooth.dense(columns)
            start[:, position, term.span] = basis
            if curves is not None:
                curves.asymptote[:, position, term.span] = basis

        offset = None
        if self.offset:
            offset = np.zeros(shape[:2])
            offset[:, -1] = self.offset.values(columns)  # the hazard's multiplier comes last
        return PatternDesign(self.links, start, curves, offset)

    def terms(self) -> list[Term]:
        """Return the terms of each law parameter, and then a term for each timing parameter."""
        terms = []
        for position, design in self.designs.items():
            first = self._value_spans[position].start
            elements = {column: at for at, column in enumerate(design.reference.columns, first)}
            name = self.links.parameters[position].name
            terms += [term.within_model(name, elements) for term in design.terms()]
        terms = [term for term in terms if term.elements]
        for element in np.flatnonzero(self.theta_index.is_timing).tolist():
            terms.append(Term(self.names[element], [element]))
        return terms

    def transform_params(self, theta: Array) -> tuple[Array, Array]:
        """Return the reported parameters at one `theta`, and their Jacobian in `theta`."""
        link_values = theta.copy()
        jacobian = self._to_coefficients.copy()
        if self._timing_spans:
            # Replace each log tau by log a = -b log tau.
            scales = np.flatnonzero(self._shape_element >= 0)
            shapes = self._shape_element[scales]
            b = np.exp(theta[shapes])
            link_values[scales] *= -b
            jacobian[:, shapes] += jacobian[:, scales] * link_values[scales]
            jacobian[:, scales] *= -b
        params = self._to_coefficients @ link_values
        params[self._exponentiated] = np.exp(np.clip(params[self._exponentiated], -700, 700))
        for weight in self.derived_weights:
            others = weight.others
            shares = params[others] / (1 + params[others].sum())
            jacobian[others] -= shares @ jacobian[others]
            params[others] = weight.total * shares
        return params, jacobian * np.where(self._exponentiated, params, 1)[:, None]

    def untransform_params(self, params: Array) -> Array:
        """Return the `theta` of some reported parameters; NaN if one is outside its domain."""
        coefficients = np.array(params, float)
        with np.errstate(invalid="ignore", divide="ignore"):
            for weight in self.derived_weights:
                coefficients[weight.others] /= weight.total - coefficients[weight.others].sum()
            coefficients[self._exponentiated] = np.log(coefficients[self._exponentiated])
            theta = self._to_link_values @ coefficients
            scales = np.flatnonzero(self._shape_element >= 0)
            theta[scales] /= -np.exp(theta[self._shape_element[scales]])
        return theta
