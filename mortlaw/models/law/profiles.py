"""From `theta` to the law's parameters for each profile: a distinct row of covariates."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mortlaw._typing import Array
from mortlaw.laws.composite import Slot


@dataclass(frozen=True, eq=False)
class Links:
    """The inverse link of each slot: exp if positive, identity if signed, softmax for weights."""

    slots: tuple[Slot, ...]

    @cached_property
    def positive(self) -> Array:
        """Which slots have a log link."""
        return np.array([slot.positive for slot in self.slots])

    @cached_property
    def _any_signed(self) -> bool:
        return not self.positive.all()

    @cached_property
    def unit(self) -> Array:
        """The size on each slot's link scale of one unit of `theta`."""
        return np.array([1 if s.positive else np.ptp(s.typical) for s in self.slots], float)

    @cached_property
    def rivals(self) -> Array:
        """A matrix with 1 where two slots are unfixed weights of one mixture."""
        group = np.array([(s.mixture or 0) * (s.fixed is None) for s in self.slots])
        return ((group == group[:, None]) & (group > 0)).astype(float)

    @cached_property
    def _alone(self) -> Array:
        return 1 - self.rivals.diagonal()

    @cached_property
    def _mixed(self) -> bool:
        return bool(self.rivals.any())

    @cached_property
    def _given(self) -> Array:
        """A fixed slot's value; for a weight, what the fixed ones leave to share."""
        given = np.array([float(s.positive) if s.fixed is None else s.fixed for s in self.slots])
        for index in np.flatnonzero(self.rivals.diagonal()):
            group = self.slots[index].mixture
            given[index] -= sum(s.fixed or 0 for s in self.slots if s.mixture == group)
        return given

    def natural(self, link: Array, design: Array | None = None) -> tuple[Array, Array | None]:
        """Return the values, and their derivatives if `design` holds those of `link`."""
        share = np.exp(np.minimum(link * self.positive, 600))
        if self._mixed:
            share /= share @ self.rivals + self._alone
        value = slope = share * self._given
        if self._any_signed:
            value = np.where(self.positive, value, link * self.unit + self._given)
            slope = np.where(self.positive, slope, self.unit)
        if design is None:
            return value, None
        if self._mixed:
            design = design - (self.rivals * share[..., None, :]) @ design
        return value, slope[..., None] * design

    def link(self, value: Array) -> Array:
        """Invert `natural`; a weight's link is its log odds against the derived weight."""
        derived = np.array([slot.derived for slot in self.slots])
        log = np.log(np.where(self.positive, value, 1))
        return np.where(self.positive, log - (log * derived) @ self.rivals, value / self.unit)


@dataclass(frozen=True, eq=False)
class Curves:
    """Carriere's curves: each array has a row per profile and a column per slot.

    `theta` holds log b and the log time scale tau, where a = tau**-b; optimising a itself runs
    away. `partner` points from each log tau to its log b, and is -1 elsewhere.
    """

    limit: Array
    log_a: Array
    log_b: Array
    time: Array
    partner: Array


@dataclass(frozen=True, eq=False)
class Profiles:
    """The weights of each element of `theta` in each profile's slots.

    Attributes
    ----------
    start : ndarray
        Profiles by slots by `theta`: the link value, or that of a curve's start.
    offset : ndarray, optional
        Profiles by slots: what is added to the link values.
    """

    links: Links
    start: Array
    curves: Curves | None = None
    offset: Array | None = None

    def __len__(self) -> int:
        return len(self.start)

    def values(
        self, theta: Array, derivatives: bool = False, shift: Array | float = 0.0
    ) -> tuple[Array, Array | None]:
        """Return values (batch, profile, slot) and their derivatives in `theta` (last axis)."""

        def at(design: Array, point: Array = theta) -> Array:
            if not design.flags.c_contiguous:  # see `lengthwise`
                return np.tensordot(point, design.T, 1).mT
            flat = design.reshape(design.shape[0] * design.shape[1], -1)
            return (point[:, None] @ flat.T).reshape(len(point), *design.shape[:2])

        design = self.start if derivatives else None
        offset = 0.0 if self.offset is None else self.offset
        start, d_start = self.links.natural(at(self.start) + shift + offset, design)
        if (curves := self.curves) is None:
            return start, d_start
        limit, d_limit = self.links.natural(
            at(curves.limit) + offset, curves.limit if derivatives else None
        )

        tau = np.flatnonzero(curves.partner >= 0)
        anchor_b, log_a = np.exp(theta[:, curves.partner[tau]]), np.zeros_like(theta)
        log_a[:, tau] = -anchor_b * theta[:, tau]
        moving = curves.time > 0
        b_log_t = np.exp(at(curves.log_b)) * np.log(np.where(moving, curves.time, 1))
        u = np.exp(np.minimum(at(curves.log_a, log_a) + b_log_t, 50)) * moving
        remaining = np.exp(-u)
        value = start * remaining - limit * np.expm1(-u)
        if d_start is None or d_limit is None:
            return value, None

        d_log_u = b_log_t[..., None] * curves.log_b
        d_log_u[..., tau] -= curves.log_a[..., tau] * anchor_b[:, None, None]
        d_log_u[..., curves.partner[tau]] += curves.log_a[..., tau] * log_a[:, None, None, tau]
        pace = ((limit - start) * remaining * u)[..., None] * d_log_u
        return value, d_limit + remaining[..., None] * (d_start - d_limit) + pace

    def lengthwise(self) -> "Profiles":
        """Return the same with profiles next to each other in memory: faster, if they are many."""
        return replace(self, start=np.asfortranarray(self.start))

    def limits(self, theta: Array) -> Array:
        """Return each slot's asymptote, or NaN where it follows no Carriere curve."""
        if self.curves is None:
            return np.full((len(theta), *self.start.shape[:2]), np.nan)
        values = replace(self, start=self.curves.limit, curves=None).values(theta)[0]
        return np.where(self.curves.log_b.any(axis=-1), values, np.nan)

    def reach(self) -> Array:
        """Return which elements of `theta` (columns) touch which profiles (rows)."""
        arrays = [self.start]
        if self.curves:
            arrays += [self.curves.limit, self.curves.log_a, self.curves.log_b]
        return np.any([array.any(axis=1) for array in arrays], axis=0)

    def take(self, rows: Array, elements: Array | None = None) -> "Profiles":
        """Keep some profiles, and the elements of `theta` that they use; by default all."""

        def cut(array: Array) -> Array:
            some = array.take(rows, axis=0)
            return some if elements is None else some.take(elements, axis=-1)

        if (curves := self.curves) is not None:
            partner = curves.partner
            if elements is not None:
                partner = partner[elements]
                partner = np.where(partner < 0, -1, np.searchsorted(elements, partner))
            designs = cut(curves.limit), cut(curves.log_a), cut(curves.log_b)
            curves = Curves(*designs, curves.time[rows], partner)
        offset = None if self.offset is None else self.offset[rows]
        return Profiles(self.links, cut(self.start), curves, offset)
