"""The design matrix that one right side of a formula gives to a law parameter.

The optimiser does not work on regression coefficients. It works on the parameter's link value at a
few *reference rows*, one row for each coefficient. For `sex * year(linear)` these are each sex in
its first and last year. Bounds and starting values then mean the same for every group, and groups
that share no coefficient can be fitted separately.

The *base design* has the columns of the ordinary terms. The *full design* adds copies of the
columns that interact with time: one copy for the asymptote of a Carriere curve, or one copy for
each year under `year(free)`.

`models/law/__init__.py` defines the terms "covariate pattern", "Carriere curve" and "timing".
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import compress
from typing import NamedTuple

import numpy as np

from mortlaw._typing import Array
from mortlaw.data.arrays import Columns, format_key, python_scalar
from mortlaw.design.aliasing import aliased_terms_note, independent_columns
from mortlaw.design.blocks import design_blocks
from mortlaw.design.contrasts import BARE_YEAR, Design, check_size, join_name
from mortlaw.design.model_matrix import ModelMatrix
from mortlaw.design.terms import Term
from mortlaw.design.variables import Variable
from mortlaw.errors import DataError, listing
from mortlaw.formula import spec
from mortlaw.formula.terms import distinct
from mortlaw.notes import Note, without_codes


@dataclass(frozen=True, eq=False)
class ReferenceRows:
    """The linear map between some coefficients and the link values at as many reference rows.

    Attributes
    ----------
    names : list of str
        The coefficients' names, without the name of the law parameter.
    columns : ndarray of int
        The columns of the design that are kept. The others are aliased with these.
    pattern : ndarray of int
        The covariate pattern of each reference row.
    is_asymptote : ndarray of bool
        Whether each reference row stands for its pattern's asymptote.
    is_baseline : ndarray of bool
        Whether each coefficient is a baseline, which is reported on the natural scale.
    to_link_values, to_coefficients : ndarray
        The square matrix from coefficients to link values, and its inverse.
    design : ndarray
        The design at the reference rows, with all of its columns.
    """

    names: list[str]
    columns: Array
    pattern: Array
    is_asymptote: Array
    is_baseline: Array
    to_link_values: Array
    to_coefficients: Array
    design: Array

    @classmethod
    def choose(
        cls, design: Array, pattern: Array, pattern_count: int, names: list[str], is_baseline: Array
    ) -> "ReferenceRows":
        """Choose one row of `design` for each independent column, preferring the earlier rows.

        `pattern` gives the covariate pattern of each row. Any rows after the first `pattern_count`
        are asymptotes. `names` and `is_baseline` describe every column.
        """
        columns, rows = independent_columns(design)
        square = design[rows][:, columns]
        return cls(
            names=[names[column] for column in columns],
            columns=columns,
            pattern=pattern[rows],
            is_asymptote=rows >= pattern_count,
            is_baseline=is_baseline[columns],
            to_link_values=square,
            to_coefficients=np.linalg.inv(square),
            design=design[rows],
        )

    def weights(self, design: Array) -> Array:
        """Express each row of a design as a linear combination of the reference rows."""
        weights = design[:, self.columns] @ self.to_coefficients
        # A rounding error must not link groups that share no coefficient.
        return np.where(np.abs(weights) < 1e-13, 0, weights)

    def not_estimable(self, design: Array) -> Array:
        """Return a mask of the rows of a design that are outside the span of the reference rows."""
        magnitude = np.abs(self.design).max(axis=0, initial=0) + np.abs(design)
        residual = np.abs(self.weights(design) @ self.design - design)
        return (residual > 1e-6 * magnitude).any(axis=1)


class RowWeights(NamedTuple):
    """The weight of each reference row (column) in some rows of covariates.

    `value` gives the link value, or the start of a Carriere curve. `asymptote` gives the curve's
    limit, and `timing` its log a or log b. Both are None if there is no Carriere curve.
    """

    value: Array
    asymptote: Array | None = None
    timing: Array | None = None


class EffectDesign:
    """The design of one right side, with its coding learned from the fitted rows.

    Parameters
    ----------
    effects : Effects
        The parsed right side.
    fitted_data : dict
        The covariates of every fitted cell.
    patterns : dict
        The distinct rows among those covariates.
    pattern_count : int
        The number of patterns, which is 1 if there are no covariates.
    has_baseline : bool
        Whether an intercept is estimated. The multiplier of the hazard has none.
    max_distance : float
        If `distance_from_zero` exceeds this, the origin of the covariates is moved into the data.

    Attributes
    ----------
    base : Design
        The coding of the base design.
    matrix : ModelMatrix
        The base design's columns. They are evaluated once for each covariate pattern.
    carriere_curve, free_years : Variable or None
        The variable of `year(carriere)` or of `year(free)`, if the right side has one.
    reference : ReferenceRows
        The reference rows of the value, and of any asymptote.
    timing_reference : ReferenceRows
        The reference rows of a Carriere curve's a and b. It is set only if there is such a curve.
    elapsed_time : ndarray
        Each pattern's time since the origin of the Carriere curve, or 0 if there is no curve.
    pattern_rank : ndarray
        How far each pattern is from the reference levels and the first year.
    distance_from_zero : float
        The largest distance from 0 to the values of a numeric covariate, in units of their range.
    origin_moved : bool
        Whether such covariates are measured from the pattern nearest 0, and not from 0.
    notes : list of str
        Notes on how the terms were coded.
    """

    def __init__(
        self,
        effects: spec.Effects,
        fitted_data: Columns,
        patterns: Columns,
        pattern_count: int,
        has_baseline: bool,
        max_distance: float = np.inf,
    ) -> None:
        curves = effects.curves("carriere")
        if len(curves) > 1:
            raise curves[1].place.error(
                "A parameter can follow one Carriere curve at most. Remove this second curve."
            )
        if has_baseline and not effects.intercept:
            raise effects.place.error(
                "A law's parameter always has a baseline value. Remove the 0 or -1."
            )
        self._has_baseline = has_baseline
        self.carriere_curve = Variable.from_data(curves[0], fitted_data) if curves else None
        free = effects.curves("free") if has_baseline and not curves else []
        self.free_years = Variable.from_data(free[0], fitted_data) if free else None

        time_factors = [*curves, *free][:1]
        base_terms = []
        interacting_terms = set()
        for term in effects.terms:
            base_term = tuple(factor for factor in term if factor not in time_factors)
            base_terms.append(base_term)
            if base_term != term:
                interacting_terms.add(frozenset(base_term))
        nonempty_terms = [term for term in distinct(base_terms, effects.place) if term]
        self.base = Design(nonempty_terms, fitted_data, effects.place)
        self.matrix = ModelMatrix(
            design_blocks(self.base, has_intercept=True, fitted_data=fitted_data)
        )
        #: Which base columns are copied in the full design. The intercept always is.
        self._copied = np.array([not term or term in interacting_terms for term in self.base.terms])
        names, is_baseline = self._column_names()
        check_size(len(names), effects.place)

        self.notes = self.base.notes()
        self._origin = np.zeros(len(self.base.names))
        distances = self._distances_from_zero(patterns)
        self.distance_from_zero = max(distances.values(), default=0)
        self.origin_moved = self.distance_from_zero > max_distance
        if self.origin_moved:
            self._move_origin(patterns, pattern_count, list(distances))

        base = self._base_matrix(patterns, pattern_count)
        self.elapsed_time = self.time_since_origin(patterns, pattern_count)
        relative_time = self.elapsed_time / (self.elapsed_time.max() + 1)
        self.pattern_rank = np.abs(base[:, 1:]).sum(axis=1) + relative_time
        # In this order, the pattern with the reference levels becomes a reference row.
        order = np.argsort(self.pattern_rank, kind="stable")
        candidates, candidate_pattern = self._candidate_rows(base, patterns, order)
        self.reference = ReferenceRows.choose(
            candidates, candidate_pattern, pattern_count, names, is_baseline
        )

        wanted = names if has_baseline else names[1:]
        aliased = [name for name in wanted if name not in self.reference.names]
        self._full_rank = not aliased
        if aliased:
            self.notes.append(aliased_terms_note(aliased))
        if self.carriere_curve:
            self._check_several_times()
            copied_names = list(compress(self.base.names, self._copied))
            is_intercept = np.arange(len(copied_names)) == 0
            self.timing_reference = ReferenceRows.choose(
                base[order][:, self._copied], order, pattern_count, copied_names, is_intercept
            )

    def _distances_from_zero(self, patterns: Columns) -> dict[spec.Factor, float]:
        """Return the distance from 0 of each numeric factor whose range does not include 0."""
        distances = {}
        for factor, variable in self.base.variables.items():
            if variable.levels:
                continue
            values = variable.numbers(patterns)
            low, high = values.min(axis=0), values.max(axis=0)
            varies = high > low
            distance = np.maximum(low, -high)[varies] / (high - low)[varies]
            if distance.max(initial=0) > 0:
                distances[factor] = float(distance.max())
        return distances

    def _move_origin(self, patterns: Columns, size: int, distant: list[spec.Factor]) -> None:
        """Measure the terms of the `distant` factors from the pattern nearest 0, and note it."""
        matrix = self.matrix.dense(patterns, size)
        nearest = np.abs(matrix).sum(axis=1).argmin()
        moved = [not factors.isdisjoint(distant) for factors in self.base.terms]
        self._origin[moved] = matrix[nearest, moved]

        covariates: set[str] = set()
        for factors in compress(self.base.terms, moved):
            for factor in factors:
                covariates.update(spec.columns_in(factor))
        new_origin = format_key({name: patterns[name][nearest] for name in sorted(covariates)})
        note = Note(
            "origin_moved",
            f"{listing(distant)} = 0 is too far from the data, so the origin is moved: the law's "
            f"baseline parameters are its values at {new_origin}. Nothing need be done.",
        )
        self.notes = [note, *without_codes(self.notes, BARE_YEAR.code)]

    def _base_matrix(self, columns: Columns, size: int) -> Array:
        """Return the base design of `size` rows, measured from the origin."""
        return self.matrix.dense(columns, size) - self._origin

    def _full_matrices(self, base: Array, columns: Columns) -> tuple[Array, Array | None]:
        """Return the full design of the value, and that of the asymptote if there is one."""
        copied = base[:, self._copied]
        if self.carriere_curve:
            return np.hstack([base, 0 * copied]), np.hstack([base * ~self._copied, copied])
        if self.free_years:
            year_count = len(self.free_years.levels or ())
            indicators = self.free_years.codes(columns)[:, None] == np.arange(year_count)
            by_year = (copied[:, :, None] * indicators[:, None, :]).reshape(len(copied), -1)
            return np.hstack([by_year, base[:, ~self._copied]]), None
        return base, None

    def _candidate_rows(self, base: Array, patterns: Columns, order: Array) -> tuple[Array, Array]:
        """Return the rows that may become reference rows, best first, and the pattern of each."""
        value, asymptote = self._full_matrices(base, patterns)
        if asymptote is None:
            rows, pattern = value[order], order
        else:
            # An asymptote is attached to the latest pattern of its group.
            backwards = order[::-1]
            latest = backwards[np.argsort(np.abs(base[backwards]).sum(1), kind="stable")]
            rows = np.concatenate([value[order], asymptote[latest]])
            pattern = np.append(order, latest)
        if not self._has_baseline:
            rows[:, 0] = 0
        return rows, pattern

    def _column_names(self) -> tuple[list[str], Array]:
        """Return the names of the full design's columns, and a mask of the baselines among them."""
        base_names = self.base.names
        copied = list(compress(base_names, self._copied))
        if self.carriere_curve:
            names = [*base_names, *(join_name("inf", name) for name in copied)]
            return names, np.isin(np.arange(len(names)), [0, len(base_names)])
        if self.free_years:
            years = [f"{self.free_years.name}[{level}]" for level in self.free_years.levels or ()]
            names = [join_name(name, year) for name in copied for year in years]
            names += compress(base_names, ~self._copied)
            return names, np.arange(len(names)) < len(years)
        return base_names, np.arange(len(base_names)) == 0

    def _check_several_times(self) -> None:
        """Refuse a Carriere curve on data that all come from one time."""
        assert self.carriere_curve
        count = len(np.unique(self.elapsed_time))
        if count < 2:
            raise DataError(
                f"{self.carriere_curve.factor} needs several values of "
                f"{self.carriere_curve.name!r}, and the data have {count}. Remove the curve, or "
                "add data: its four parameters need at least four values."
            )

    def terms(self) -> Iterator[Term]:
        """Yield the terms of the formula, each with its columns of the full design."""
        base_terms = self.base.columns_by_term()
        copied = np.flatnonzero(self._copied).tolist()
        if not self.free_years:
            yield from base_terms
            if self.carriere_curve:
                asymptotes = {column: at for at, column in enumerate(copied, len(self._copied))}
                yield from (term.within_model("inf", asymptotes) for term in base_terms)
            return

        years = self.free_years.levels or []
        shared = np.flatnonzero(~self._copied).tolist()
        shared_columns = {column: at for at, column in enumerate(shared, len(copied) * len(years))}
        for term in base_terms:
            if term.elements[0] not in copied:
                yield term.within_model("", shared_columns)
                continue
            first = copied.index(term.elements[0]) * len(years)
            span = range(first, first + len(term.elements) * len(years))
            if term.name:
                yield Term(f"{term.name}:{self.free_years.factor}", list(span))
            else:
                yield Term.series(str(self.free_years.factor), span, years, True)

    def time_since_origin(self, columns: Columns, size: int) -> Array:
        """Return each row's time since the Carriere curve's origin, or 0 if there is no curve."""
        if not self.carriere_curve:
            return np.zeros(size)
        time = self.carriere_curve.numbers(columns)[:, 0]
        if time.min() < 0:
            name, origin = self.carriere_curve.name, self.carriere_curve.origin
            raise DataError(
                f"{name} = {python_scalar(time.min() + origin)} is before {python_scalar(origin)}, "
                f"where the Carriere curve starts. Fit with {name}(carriere, origin=...) to start "
                "earlier."
            )
        return time

    def is_categorical_in(self, name: str) -> bool:
        """Return whether the parameter has a separate value for each level of a column."""
        variables = filter(None, (self.free_years, *self.base.variables.values()))
        return any(variable.name == name and variable.levels for variable in variables)

    def not_estimable(self, columns: Columns, size: int) -> Array:
        """Return a mask of the rows at which the fitted rows do not determine the parameter."""
        if self._full_rank:
            return np.zeros(size, bool)
        design = self._full_matrices(self._base_matrix(columns, size), columns)[0]
        if not self._has_baseline:
            design[:, 0] = 0
        return self.reference.not_estimable(design)

    def weights(self, columns: Columns, size: int) -> RowWeights:
        """Return the weights of the reference rows in `size` rows of covariates."""
        base = self._base_matrix(columns, size)
        value, asymptote = self._full_matrices(base, columns)
        if asymptote is None:
            return RowWeights(self.reference.weights(value))
        return RowWeights(
            value=self.reference.weights(value),
            asymptote=self.reference.weights(asymptote),
            timing=self.timing_reference.weights(base[:, self._copied]),
        )
