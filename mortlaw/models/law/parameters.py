"""The parameters of a law with effects: their names and bounds, and the scale they are shown on."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from mortlaw._typing import Array
from mortlaw.data.arrays import Columns
from mortlaw.design.matrix import Offset, check_size, dotted
from mortlaw.design.smooths import Penalty, SmoothDomain, SmoothTerm, identified, smooths_of
from mortlaw.design.terms import Term
from mortlaw.estimation.specification import Options
from mortlaw.formula import spec
from mortlaw.laws.composite import Composite
from mortlaw.models.law.clauses import HAZARD, assign_effects, curve_owner
from mortlaw.models.law.layout import Basis, Layout
from mortlaw.models.law.profiles import Curves, Links, Profiles

START, LIMIT, SCALE, SHAPE, SMOOTH = range(5)


@dataclass(frozen=True, eq=False)
class Anchors:
    """What each element of `theta` is.

    Attributes
    ----------
    slot, profile : ndarray
        Whose value it is, and in which row of covariates.
    role : ndarray
        `START` for a plain value or a curve's start, `LIMIT` for an asymptote, `SCALE` for a
        curve's log time scale, `SHAPE` for its log b and `SMOOTH` for a smooth's coefficient.
    """

    slot: Array
    profile: Array
    role: Array

    def take(self, elements: Array) -> "Anchors":
        """Keep some elements."""
        return Anchors(self.slot[elements], self.profile[elements], self.role[elements])


class ParameterMap:
    """Lays out `theta`, and converts between it and the reported parameters.

    Attributes
    ----------
    names : list of str
    kinds : list of str
        Each parameter's domain: "weight", "positive" or "real".
    tested : ndarray
        Whether 0 is a sensible null for each.
    layouts, learned : dict and list
        The design of each slot that has parameters, and every distinct design.
    """

    def __init__(
        self,
        formula: spec.Formula,
        law: Composite,
        fitted: Columns,
        profiles: Columns,
        size: int,
        options: Options,
        farthest: float,
        seen: SmoothDomain,
    ) -> None:
        self.effects = assign_effects(formula, law.slots)
        keys = {slot: (effects, slot != HAZARD) for slot, effects in self.effects.items()}
        learned = {
            (effects, level): Layout(effects, fitted, profiles, size, level, farthest)
            for effects, level in dict.fromkeys(keys.values())
        }
        self.learned = list(learned.values())
        self.offset = Offset(self.effects[HAZARD].offsets if HAZARD in keys else (), fitted)
        if HAZARD in keys and not (
            learned[keys[HAZARD]].basis.names or self.offset or self.effects[HAZARD].smooths
        ):
            del self.effects[HAZARD]  # nothing in it varies
        self.links = Links((*law.slots, HAZARD) if HAZARD in self.effects else law.slots)
        self.names: list[str] = []
        self.kinds: list[str] = []
        self.tested = np.zeros(0, bool)
        self.layouts: dict[int, Layout] = {}
        self._blocks: list[tuple[Basis, slice, int, int]] = []
        self._spans: dict[int, slice] = {}
        self._paces: dict[int, tuple[slice, slice]] = {}

        for index, slot in enumerate(self.links.slots):
            if slot in self.effects:
                layout = self.layouts[index] = learned[keys[slot]]
                kind = "weight" if slot.mixture else "positive" if slot.positive else "real"
                self._spans[index] = self._add(slot.name, layout.basis, index, START, kind)
        paces: dict[str, tuple[slice, slice]] = {}
        for index, layout in self.layouts.items():
            if layout.curve:
                slot = self.links.slots[index]
                owner = slot.name if options.two_stage else curve_owner(slot)
                name = dotted(owner, layout.curve.name)
                if name not in paces:
                    paces[name] = (
                        self._add(f"{name}.a", layout.pace, index, SCALE, "positive"),
                        self._add(f"{name}.b", layout.pace, index, SHAPE, "positive"),
                    )
                self._paces[index] = paces[name]

        self._smooths = self._add_smooths(law, seen, profiles, size)
        placed = [term for _, term in self._smooths]
        self.penalty = Penalty(placed, len(self.names)) if placed else None

        check_size(len(self.names), formula.place)
        if not self.names:
            raise formula.place.error("Every parameter is fixed, so nothing is fitted. Use law().")
        if repeated := [name for name, count in Counter(self.names).items() if count > 1]:
            raise formula.place.error(f"Two parameters would be {repeated[0]!r}. Rename a column.")
        self.notes = list(dict.fromkeys(n for layout in learned.values() for n in layout.notes))
        self.rank = np.sum([layout.rank for layout in learned.values()], axis=0)
        self.anchors, self.lower, self.upper = self._anchors()
        self._prepare_reporting()

    def _add(self, prefix: str, basis: Basis, slot: int, role: int, kind: str) -> slice:
        span = slice(len(self.names), len(self.names) + len(basis.names))
        self.names += [dotted(prefix, name) for name in basis.names]
        self.kinds += [kind if baseline else "real" for baseline in basis.baseline]
        self.tested = np.append(self.tested, ~basis.baseline | self.links.slots[slot].tested)
        self._blocks.append((basis, span, slot, role))
        return span

    def _add_smooths(
        self, law: Composite, seen: SmoothDomain, profiles: Columns, size: int
    ) -> list[tuple[int, SmoothTerm]]:
        """Put each slot's smooths after the other parameters."""
        found = []
        for index, layout in self.layouts.items():
            slot = self.links.slots[index]
            if not (terms := self.effects[slot].smooths):
                continue
            covered = layout.design.matrix(profiles, size)
            # A law with a level and a shape has its own slope in age.
            if slot is HAZARD and "age" in profiles and sum(each.free for each in law.slots) > 1:
                covered = np.column_stack([covered, profiles["age"]])
            for smooth in identified(list(smooths_of(terms, seen)), profiles, covered)[0]:
                span = slice(len(self.names), len(self.names) + smooth.size)
                term = SmoothTerm(
                    dotted(slot.name, smooth.name), smooth, span, self.links.unit[index]
                )
                self.names += term.names
                self.kinds += ["real"] * smooth.size
                self.tested = np.append(self.tested, np.zeros(smooth.size, bool))
                found.append((index, term))
        return found

    def _anchors(self) -> tuple[Anchors, Array, Array]:
        rows = []
        for basis, _, index, role in self._blocks:
            slot = self.links.slots[index]
            if role == SCALE:
                bounds = np.log(self.layouts[index].time.max() * np.array([1 / 50, 10]))
            elif role == SHAPE or slot.positive:
                bounds = np.log((0.2, 5) if role == SHAPE else slot.bounds)
            else:
                bounds = np.array(slot.bounds) / self.links.unit[index]
            pairs = zip(basis.profile, basis.asymptote, strict=True)
            rows += [(index, at, LIMIT if limit else role, *bounds) for at, limit in pairs]
        for index, term in self._smooths:
            rows += [(index, 0, SMOOTH, -np.inf, np.inf)] * term.smooth.size
        *what, lower, upper = map(np.array, zip(*rows, strict=True))
        return Anchors(*what), lower, upper

    def _prepare_reporting(self) -> None:
        size = len(self.names)
        self._to_coefficients, self._to_anchors = np.eye(size), np.eye(size)
        self._partner = np.full(size, -1)
        self._unit = np.ones(size)
        weights: dict[tuple[int | None, str], list[int]] = {}
        for basis, span, index, role in self._blocks:
            slot = self.links.slots[index]
            self._unit[span] = self.links.unit[index] if role == START else 1
            self._to_coefficients[span, span] = basis.to_coefficients * self._unit[span, None]
            self._to_anchors[span, span] = basis.to_anchors / self._unit[span, None]
            for at, name in enumerate(basis.names, span.start):
                if self.kinds[at] == "weight":
                    weights.setdefault((slot.mixture, name), []).append(at)
        for scale, shape in self._paces.values():
            self._partner[scale] = np.arange(shape.start, shape.stop)
        self._logged = np.array(self.kinds) != "real"
        #: For each derived weight: its name, the positions of its rivals, and what they share.
        self.derived: list[tuple[str, list[int], float]] = []
        for (mixture, name), members in weights.items():
            slots = [slot for slot in self.links.slots if slot.mixture == mixture]
            last = next(slot for slot in slots if slot.derived)
            share = 1 - sum(slot.fixed or 0 for slot in slots)
            self.derived.append((dotted(last.name, name), members, share))

    def at(self, columns: Columns, size: int) -> Profiles:
        """Return the weights of `theta` for `size` rows of covariates."""
        shape = size, len(self.links.slots), len(self.names)
        start = np.zeros(shape)
        limit, log_a, log_b = np.zeros((3, *shape)) if self._paces else (start,) * 3
        time = np.zeros(shape[:2])
        weights = {layout: layout.weights(columns, size) for layout in set(self.layouts.values())}
        for index, layout in self.layouts.items():
            value, asymptote, pace = weights[layout]
            start[:, index, self._spans[index]] = value
            limit[:, index, self._spans[index]] = value if asymptote is None else asymptote
            if pace is not None:
                scale, power = self._paces[index]
                # The derived weight moves in step with its rivals.
                for moved in {index, *np.flatnonzero(self.links.rivals[index])}:
                    log_a[:, moved, scale] = log_b[:, moved, power] = pace
                    time[:, moved] = layout.elapsed(columns, size)
        for index, term in self._smooths:
            wiggles = term.smooth.splines(columns) @ term.smooth.reparametrisation
            start[:, index, term.span] = limit[:, index, term.span] = wiggles
        curves = Curves(limit, log_a, log_b, time, self._partner) if self._paces else None
        if not self.offset:
            return Profiles(self.links, start, curves)
        offset = np.zeros(shape[:2])
        offset[:, -1] = self.offset.values(columns)
        return Profiles(self.links, start, curves, offset)

    def terms(self) -> list[Term]:
        """Return the terms of each of the law's parameters, and then the paces of its curves."""
        found = []
        for index, layout in self.layouts.items():
            places = {at: i for i, at in enumerate(layout.basis.columns, self._spans[index].start)}
            found += [term.under(self.links.slots[index].name, places) for term in layout.terms()]
        paces = np.flatnonzero(np.isin(self.anchors.role, (SCALE, SHAPE))).tolist()
        return [term for term in found if term.elements] + [
            Term(self.names[at], [at]) for at in paces
        ]

    def transform_params(self, theta: Array) -> tuple[Array, Array]:
        """Return the reported parameters at one `theta`, and their derivatives in it."""
        anchors, jacobian = theta.copy(), self._to_coefficients.copy()
        if self._paces:
            tau = np.flatnonzero(self._partner >= 0)
            b = np.exp(theta[self._partner[tau]])
            anchors[tau] *= -b
            jacobian[:, self._partner[tau]] += jacobian[:, tau] * anchors[tau]
            jacobian[:, tau] *= -b
        params = self._to_coefficients @ anchors
        params[self._logged] = np.exp(np.clip(params[self._logged], -700, 700))
        for _, members, share in self.derived:
            odds = params[members] / (1 + params[members].sum())
            jacobian[members] -= odds @ jacobian[members]
            params[members] = share * odds
        return params, jacobian * np.where(self._logged, params, 1)[:, None]

    def untransform_params(self, params: Array) -> Array:
        """Invert `transform_params`; parameters outside their domain give NaN."""
        link = np.array(params, float)
        with np.errstate(invalid="ignore", divide="ignore"):
            for _, members, share in self.derived:
                link[members] /= share - link[members].sum()
            link[self._logged] = np.log(link[self._logged])
            theta = self._to_anchors @ link
            tau = np.flatnonzero(self._partner >= 0)
            theta[tau] /= -np.exp(theta[self._partner[tau]])
        return theta
