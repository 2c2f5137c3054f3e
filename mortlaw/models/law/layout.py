"""The coefficients that one right side gives to a parameter.

The optimiser never works on coefficients. It works on the parameter's own link value at a few
*anchor* rows, one per coefficient: for `sex * year(linear)`, each sex in its first and last year.
Bounds and starting values then mean the same for every group, and groups that share no
coefficient come apart into separate fits.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import compress

import numpy as np

from mortlaw._typing import Array
from mortlaw.data.arrays import Columns, describe, plain
from mortlaw.design.matrix import BARE_YEAR, Design, check_size, dotted, independent_columns
from mortlaw.design.terms import Term
from mortlaw.design.variables import learn
from mortlaw.errors import DataError, listing
from mortlaw.formula import spec
from mortlaw.formula.terms import distinct
from mortlaw.notes import code_of


@dataclass(frozen=True, eq=False)
class Basis:
    """A set of coefficients and their anchors.

    Attributes
    ----------
    names : list of str
        What follows the parameter's name.
    columns : ndarray
        The columns of the full design that are kept; the others add nothing.
    profile : ndarray
        Each anchor's row of covariates.
    asymptote : ndarray
        Whether each anchor is that row's asymptote.
    baseline : ndarray
        Whether each coefficient is reported on the natural scale.
    to_anchors, to_coefficients : ndarray
        The linear map between the two, each way.
    at_anchors : ndarray
        The anchors' rows of the full design.
    """

    names: list[str]
    columns: Array
    profile: Array
    asymptote: Array
    baseline: Array
    to_anchors: Array
    to_coefficients: Array
    at_anchors: Array

    def weights(self, design: Array) -> Array:
        """Return how much each anchor counts in each row of a full design."""
        weights = design[:, self.columns] @ self.to_coefficients
        return np.where(np.abs(weights) < 1e-13, 0, weights)  # rounding must not join groups

    def not_estimable(self, design: Array) -> Array:
        """Mark the rows of a full design that need a column that was left out."""
        size = np.abs(self.at_anchors).max(axis=0, initial=0) + np.abs(design)
        return (np.abs(self.weights(design) @ self.at_anchors - design) > 1e-6 * size).any(axis=1)


class Layout:
    """The design of one right side, learned from the fitted rows.

    Parameters
    ----------
    effects : Effects
    fitted : dict
        The covariates of every fitted cell.
    profiles : dict
        The `size` distinct rows among them.
    level : bool
        Whether there is a baseline to estimate; a hazard's multiplier has none.
    farthest : float
        Past this `distance`, the terms of numbers that are never 0 are measured from the row
        nearest 0.

    Attributes
    ----------
    distance : float
        How far from 0 such a number lies at most, in units of its own range.
    moved : bool
        Whether that was too far.
    """

    def __init__(
        self,
        effects: spec.Effects,
        fitted: Columns,
        profiles: Columns,
        size: int,
        level: bool,
        farthest: float = np.inf,
    ) -> None:
        curves = effects.curves("carriere")
        if len(curves) > 1:
            raise curves[1].place.error("A parameter follows one Carriere curve at most.")
        if level and not effects.intercept:
            raise effects.place.error("A parameter always has a baseline: remove the 0 or -1.")
        self._level = level
        self.curve = learn(curves[0], fitted) if curves else None
        free = effects.curves("free") if level and not curves else []
        self.free = learn(free[0], fitted) if free else None

        # Terms that interact with the curve, or with the free years, get a copy of their own.
        special = [*curves, *free][:1]
        bare = [tuple(f for f in term if f not in special) for term in effects.terms]
        self.partners = {frozenset(b) for b, t in zip(bare, effects.terms, strict=True) if b != t}
        self.design = Design([t for t in distinct(bare, effects.place) if t], fitted, effects.place)
        self._own = np.array([not t or t in self.partners for t in self.design.terms])
        names, baseline = self._names()
        check_size(len(names), effects.place)

        self.notes = self.design.notes()
        self._origin = np.zeros(len(self.design.names))
        self.distance = self._place_origin(profiles, size, farthest)
        plain_design = self._matrix(profiles, size)
        self.time = self.elapsed(profiles, size)
        self.rank = np.abs(plain_design[:, 1:]).sum(axis=1) + self.time / (self.time.max() + 1)
        rows = np.argsort(self.rank, kind="stable")  # so that the reference level is an anchor
        start, limit = self._full(plain_design, profiles)
        if limit is not None:
            late = rows[::-1][np.argsort(np.abs(plain_design[rows[::-1]]).sum(1), kind="stable")]
            start, rows = np.concatenate([start[rows], limit[late]]), np.append(rows, late)
        else:
            start = start[rows]
        start[:, 0] *= level
        self.basis = _basis(start, rows, size, names, baseline)
        lost = [name for name in names[not level :] if name not in self.basis.names]
        self.complete = not lost
        if lost:
            self.notes.append(
                f"The effect of {listing(lost)} is not identified, since the other terms already "
                "cover it in these data. It is left out."
            )
        if self.curve:
            self._check_times()
            own = [name for name, own in zip(self.design.names, self._own, strict=True) if own]
            rows = rows[:size]
            first = np.arange(len(own)) == 0
            self.pace = _basis(plain_design[rows][:, self._own], rows, size, own, first)

    def _place_origin(self, profiles: Columns, size: int, farthest: float) -> float:
        distances = {}
        for factor, variable in self.design.variables.items():
            if not variable.levels:
                values = variable.numbers(profiles)
                low, high = values.min(axis=0), values.max(axis=0)
                away = np.maximum(low, -high)[high > low] / (high - low)[high > low]
                if away.max(initial=0) > 0:
                    distances[factor] = float(away.max())
        self.moved = max(distances.values(), default=0) > farthest
        if self.moved:
            design = self.design.matrix(profiles, size)
            row = np.abs(design).sum(axis=1).argmin()
            moved = [bool(factors & distances.keys()) for factors in self.design.terms]
            self._origin[moved] = design[row, moved]
            factors = (f for terms in compress(self.design.terms, moved) for f in terms)
            names = sorted({name for factor in factors for name in spec.columns_in(factor)})
            where = describe({name: profiles[name][row] for name in names})
            self.notes = [
                f"{listing(distances)} = 0 is too far from the data, so the origin is moved: the "
                f"law's baseline parameters are those at {where}.",
                *(note for note in self.notes if code_of(note) != BARE_YEAR.code),
            ]
        return max(distances.values(), default=0)

    def _matrix(self, columns: Columns, size: int) -> Array:
        return self.design.matrix(columns, size) - self._origin

    def _names(self) -> tuple[list[str], Array]:
        pairs = list(zip(self.design.names, self._own, strict=True))
        own, shared = ([n for n, own in pairs if own == wanted] for wanted in (True, False))
        if self.curve:
            names = [*self.design.names, *(dotted("inf", name) for name in own)]
            return names, np.isin(np.arange(len(names)), [0, len(pairs)])
        if self.free:
            years = [f"{self.free.name}[{level}]" for level in self.free.levels or ()]
            names = [dotted(name, year) for name in own for year in years] + shared
            return names, np.arange(len(names)) < len(years)
        return self.design.names, np.arange(len(pairs)) == 0

    def terms(self) -> Iterator[Term]:
        """Yield the terms of the full design, whose columns are in the order of `_names`."""
        grouped, own = self.design.grouped(), np.flatnonzero(self._own).tolist()
        if not self.free:
            yield from grouped
            limits = {at: len(self._own) + place for place, at in enumerate(own)}
            yield from (term.under("inf", limits) for term in grouped if self.curve)
            return
        years, others = self.free.levels or [], np.flatnonzero(~self._own).tolist()
        for term in grouped:
            if term.elements[0] in own:
                first = own.index(term.elements[0]) * len(years)
                span = range(first, first + len(term.elements) * len(years))
                name = ":".join(filter(None, (term.name, str(self.free.factor))))
                yield Term(name, list(span)) if term.name else Term.series(name, span, years, True)
            else:
                yield term.under("", {at: len(own) * len(years) + i for i, at in enumerate(others)})

    def _full(self, design: Array, columns: Columns) -> tuple[Array, Array | None]:
        """Return the design of the value, or of a curve's start and of its asymptote."""
        own = design[:, self._own]
        if self.curve:
            return np.hstack([design, 0 * own]), np.hstack([design * ~self._own, own])
        if self.free:
            years = self.free.codes(columns)[:, None] == np.arange(len(self.free.levels or ()))
            crossed = (own[:, :, None] * years[:, None, :]).reshape(len(own), -1)
            return np.hstack([crossed, design[:, ~self._own]]), None
        return design, None

    def _check_times(self) -> None:
        assert self.curve
        if (count := len(np.unique(self.time))) < 2:
            raise DataError(
                f"{self.curve.factor} needs several values of {self.curve.name!r}, and the data "
                f"have {count}. Drop the curve, or add data; it takes four to identify it."
            )

    def elapsed(self, columns: Columns, size: int) -> Array:
        """Return the time since the Carriere curve's origin, or 0 without a curve."""
        if not self.curve:
            return np.zeros(size)
        time = self.curve.numbers(columns)[:, 0]
        if time.min() < 0:
            name, origin = self.curve.name, self.curve.origin
            raise DataError(
                f"{name} = {plain(time.min() + origin)} is before {plain(origin)}, where the "
                f"Carriere curve starts. Fit with {name}(carriere, origin=...) to start earlier."
            )
        return time

    def steps_in(self, name: str) -> bool:
        """Say whether there is a separate value for each level of a column."""
        variables = filter(None, (self.free, *self.design.variables.values()))
        return any(variable.name == name and variable.levels for variable in variables)

    def not_estimable(self, columns: Columns, size: int) -> Array:
        """Mark the rows whose value the fitted rows leave open."""
        if self.complete:
            return np.zeros(size, bool)
        design = self._full(self._matrix(columns, size), columns)[0]
        design[:, 0] *= self._level
        return self.basis.not_estimable(design)

    def weights(self, columns: Columns, size: int) -> tuple[Array, Array | None, Array | None]:
        """Return the anchors' weights in each row's value, asymptote and pace."""
        design = self._matrix(columns, size)
        start, limit = self._full(design, columns)
        if limit is None:
            return self.basis.weights(start), None, None
        pace = self.pace.weights(design[:, self._own])
        return self.basis.weights(start), self.basis.weights(limit), pace


def _basis(design: Array, profile: Array, size: int, names: list[str], baseline: Array) -> Basis:
    columns, rows = independent_columns(design)
    square = design[rows][:, columns]
    kept = [names[column] for column in columns]
    inverse = np.linalg.inv(square)
    anchors = profile[rows], rows >= size
    return Basis(kept, columns, *anchors, baseline[columns], square, inverse, design[rows])
