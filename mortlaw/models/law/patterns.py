"""Compute the law parameters of each covariate pattern from `theta`, with their derivatives.

A link value is linear in `theta`, and the inverse link turns it into the parameter. Under a
Carriere curve this gives a starting value and an asymptote, and the curve interpolates between
them.

`models/law/__init__.py` defines the terms "reference row", "covariate pattern" and "Carriere
curve".
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mortlaw._typing import Array
from mortlaw.laws.composite import LawParameter


@dataclass(frozen=True, eq=False)
class Links:
    """The link function of each law parameter.

    A positive parameter has a log link. A signed parameter is divided by the width of its typical
    range. A weight's link is its log odds against the derived weight, as in a multinomial logit.
    A fixed parameter has the link value 0. Arrays hold the law parameters along their last axis.
    """

    parameters: tuple[LawParameter, ...]

    @cached_property
    def positive(self) -> Array:
        """A mask of the parameters that have a log link, weights included."""
        return np.array([parameter.positive for parameter in self.parameters])

    @cached_property
    def unit(self) -> Array:
        """What one unit of `theta` adds to a signed parameter, or to the log of a positive one."""
        return np.array([1 if p.positive else np.ptp(p.typical) for p in self.parameters], float)

    @cached_property
    def same_mixture(self) -> Array:
        """A square matrix with 1 where both parameters are unfixed weights of one mixture."""
        mixture = np.array([(p.mixture or 0) if p.fixed is None else 0 for p in self.parameters])
        return ((mixture == mixture[:, None]) & (mixture > 0)).astype(float)

    @cached_property
    def _has_signed(self) -> bool:
        """Whether any parameter is signed."""
        return not self.positive.all()

    @cached_property
    def _has_weights(self) -> bool:
        """Whether any parameter is an unfixed weight."""
        return bool(self.same_mixture.any())

    @cached_property
    def _not_weight(self) -> Array:
        """An array with 0 for each unfixed weight, and 1 for every other parameter."""
        return 1 - self.same_mixture.diagonal()

    @cached_property
    def _constant(self) -> Array:
        """The factor of each positive parameter, and the term that is added to each signed one.

        It is the value of a fixed parameter. For a weight it is 1 minus the fixed weights.
        """
        constant = np.array(
            [float(p.positive) if p.fixed is None else p.fixed for p in self.parameters]
        )
        for position in np.flatnonzero(self.same_mixture.diagonal()):
            mixture = self.parameters[position].mixture
            constant[position] -= sum(p.fixed or 0 for p in self.parameters if p.mixture == mixture)
        return constant

    def inverse(self, link: Array, design: Array | None = None) -> tuple[Array, Array | None]:
        """Return the parameters at some link values, and their derivatives in `theta` or None.

        The derivatives are computed if `design` holds the derivatives of the link values.
        """
        relative = np.exp(np.minimum(link * self.positive, 600))
        if self._has_weights:
            relative /= relative @ self.same_mixture + self._not_weight
        value = slope = relative * self._constant
        if self._has_signed:
            value = np.where(self.positive, value, link * self.unit + self._constant)
            slope = np.where(self.positive, slope, self.unit)
        if design is None:
            return value, None
        if self._has_weights:
            design = design - (self.same_mixture * relative[..., None, :]) @ design
        return value, slope[..., None] * design

    def link(self, value: Array) -> Array:
        """Return the link values of some parameters."""
        is_derived = np.array([parameter.derived for parameter in self.parameters])
        log = np.log(np.where(self.positive, value, 1))
        log_of_derived_weight = (log * is_derived) @ self.same_mixture
        return np.where(self.positive, log - log_of_derived_weight, value / self.unit)


@dataclass(frozen=True, eq=False)
class CarriereDesign:
    """What a `PatternDesign` adds for Carriere curves, p + (p.inf - p) (1 - exp(-a t^b)).

    At each reference row `theta` holds log b, and the log of the time scale tau, where
    a = tau^-b. The optimiser does badly on log a itself, because it is so strongly tied to b.

    Attributes
    ----------
    asymptote : ndarray
        Pattern by law parameter by `theta`: the weights that give the asymptote's link value.
    log_a, log_b : ndarray
        Of the same shape: the weights of the reference rows in log a and in log b.
    time : ndarray
        Pattern by law parameter: t, which is 0 for a parameter that has no curve.
    shape_element : ndarray of int
        For each element of `theta` that is a log tau, the position of its log b. Otherwise -1.
    """

    asymptote: Array
    log_a: Array
    log_b: Array
    time: Array
    shape_element: Array


@dataclass(frozen=True, eq=False)
class PatternDesign:
    """The map from `theta` to the law parameters of some covariate patterns.

    Its length is the number of patterns.

    Attributes
    ----------
    links : Links
        The link functions.
    start : ndarray
        Pattern by law parameter by `theta`: the weights that give the link value. Under a Carriere
        curve they give the link value at the curve's start.
    curves : CarriereDesign or None
        The rest of the Carriere curves, if any parameter follows one.
    offset : ndarray or None
        Pattern by law parameter: a known term that is added to the link values.
    """

    links: Links
    start: Array
    curves: CarriereDesign | None = None
    offset: Array | None = None

    def __len__(self) -> int:
        return len(self.start)

    def values(
        self, theta: Array, derivatives: bool = False, shift: Array | float = 0.0
    ) -> tuple[Array, Array | None]:
        """Return the law parameters (batch by pattern by parameter), and derivatives or None.

        The derivatives have a further last axis for `theta`. `shift` is added to the link values,
        which lets a forecast move them along a random walk.
        """
        offset = 0.0 if self.offset is None else self.offset
        start, d_start = self.links.inverse(
            _apply(self.start, theta) + shift + offset, self.start if derivatives else None
        )
        curves = self.curves
        if curves is None:
            return start, d_start
        limit, d_limit = self.links.inverse(
            _apply(curves.asymptote, theta) + offset, curves.asymptote if derivatives else None
        )

        # At the reference rows, log a = -b log tau.
        scale_elements = np.flatnonzero(curves.shape_element >= 0)
        shape_elements = curves.shape_element[scale_elements]
        reference_b = np.exp(theta[:, shape_elements])
        reference_log_a = np.zeros_like(theta)
        reference_log_a[:, scale_elements] = -reference_b * theta[:, scale_elements]

        # With u = a t^b, the share of the change that is still to come is exp(-u).
        started = curves.time > 0
        b_log_t = np.exp(_apply(curves.log_b, theta)) * np.log(np.where(started, curves.time, 1))
        u = np.exp(np.minimum(_apply(curves.log_a, reference_log_a) + b_log_t, 50)) * started
        remaining = np.exp(-u)
        value = start * remaining - limit * np.expm1(-u)
        if d_start is None or d_limit is None:
            return value, None

        log_a_weights = curves.log_a[..., scale_elements]
        d_log_u = b_log_t[..., None] * curves.log_b
        d_log_u[..., scale_elements] -= log_a_weights * reference_b[:, None, None]
        d_log_u[..., shape_elements] += (
            log_a_weights * reference_log_a[:, None, None, scale_elements]
        )
        through_timing = ((limit - start) * remaining * u)[..., None] * d_log_u
        return value, d_limit + remaining[..., None] * (d_start - d_limit) + through_timing

    def asymptotes(self, theta: Array) -> Array:
        """Return the asymptotes (batch by pattern by parameter); NaN where there is no curve."""
        if self.curves is None:
            return np.full((len(theta), *self.start.shape[:2]), np.nan)
        values = replace(self, start=self.curves.asymptote, curves=None).values(theta)[0]
        return np.where(self.curves.log_b.any(axis=-1), values, np.nan)

    def incidence(self) -> Array:
        """Return a mask of which patterns (rows) depend on which elements of `theta` (columns)."""
        designs = [self.start]
        if self.curves:
            designs += [self.curves.asymptote, self.curves.log_a, self.curves.log_b]
        return np.any([design.any(axis=1) for design in designs], axis=0)

    def column_major(self) -> "PatternDesign":
        """Return a copy with the patterns adjacent in memory, which is faster if they are many."""
        return replace(self, start=np.asfortranarray(self.start))

    def take(self, patterns: Array, elements: Array | None = None) -> "PatternDesign":
        """Return the design of some patterns, in some sorted elements of `theta` or in all."""

        def subset(design: Array) -> Array:
            """Return those patterns and elements of one array."""
            rows = design.take(patterns, axis=0)
            return rows if elements is None else rows.take(elements, axis=-1)

        curves = self.curves
        if curves is not None:
            shape_element = curves.shape_element
            if elements is not None:
                kept = shape_element[elements]
                shape_element = np.where(kept < 0, -1, np.searchsorted(elements, kept))
            curves = CarriereDesign(
                asymptote=subset(curves.asymptote),
                log_a=subset(curves.log_a),
                log_b=subset(curves.log_b),
                time=curves.time[patterns],
                shape_element=shape_element,
            )
        offset = None if self.offset is None else self.offset[patterns]
        return PatternDesign(self.links, subset(self.start), curves, offset)


def _apply(design: Array, theta: Array) -> Array:
    """Multiply a design (pattern by parameter by `theta`) by each member of a batch of `theta`."""
    if not design.flags.c_contiguous:  # see `PatternDesign.column_major`
        return np.tensordot(theta, design.T, 1).mT
    flat = design.reshape(design.shape[0] * design.shape[1], -1)
    return (theta[:, None] @ flat.T).reshape(len(theta), *design.shape[:2])
