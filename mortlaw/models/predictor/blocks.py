"""The terms of an age-by-year model, as blocks of coefficients.

A block has a coefficient for each level of one axis (age, year or cohort), and multiplies it by
one column of a design. Every cell so meets one coefficient of each block.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np

from mortlaw._typing import Array, Level
from mortlaw.data.arrays import Columns
from mortlaw.data.levels import kind_of
from mortlaw.design.matrix import Design, check_size, dotted
from mortlaw.design.variables import Variable, learn
from mortlaw.errors import suggestion
from mortlaw.formula import spec
from mortlaw.formula.terms import product_in

AXES = ("year", "cohort", "age")
Multipliers: TypeAlias = tuple[tuple[Design, int], ...]


@dataclass(frozen=True, eq=False)
class Block:
    """One series of coefficients.

    Attributes
    ----------
    prefix, suffix : str
        What stands before and after the axis in their names.
    axis : Variable or None
        None for a single coefficient.
    multipliers : tuple
        Pairs of a design and one of its columns.
    part : int
        0 for the linear part; 1 and 2 for the first `mult`'s loadings and index, and so on.
    span : slice
        Its place in `theta`.
    is_effect : bool
        Whether it is a covariate's effect on another block.
    less : tuple
        Pairs of another block's position and a number: that much of its column is taken off this
        one's, so that nearly collinear columns come apart.
    """

    prefix: str
    axis: Variable | None
    suffix: str
    multipliers: Multipliers
    part: int
    span: slice
    is_effect: bool = False
    less: tuple[tuple[int, float], ...] = ()

    @property
    def over(self) -> str:
        """The axis's name, or nothing."""
        return self.axis.name if self.axis else ""

    @property
    def levels(self) -> list[Level]:
        """The axis's levels."""
        return (self.axis and self.axis.levels) or []

    @property
    def name(self) -> str:
        """Such as "mult.year" or "year.center(age)"."""
        return dotted(self.prefix, self.over, self.suffix) or "Intercept"

    @cached_property
    def names(self) -> list[str]:
        """Each coefficient's name."""
        names = [dotted(self.prefix, f"{self.over}[{each}]", self.suffix) for each in self.levels]
        return names or [self.name]


def multipliers_of(blocks: list[Block], columns: Columns, size: int) -> list[Array]:
    """Return what multiplies each block's coefficient in each row."""
    designs = {design for block in blocks for design, _ in block.multipliers}
    matrices = {design: design.matrix(columns, size) for design in designs}
    ones = np.ones(size)
    raw = [np.prod([ones, *(matrices[d][:, c] for d, c in b.multipliers)], axis=0) for b in blocks]
    pairs = zip(raw, blocks, strict=True)
    return [own - sum(share * raw[other] for other, share in b.less) for own, b in pairs]


def _axis_of(factor: spec.Factor) -> str | None:
    if isinstance(factor, spec.TimeCurve):
        return factor.column if factor.kind == "free" and factor.column in AXES else None
    return next((axis for axis in AXES if str(factor) == f"C({axis})"), None)


def _levels_of(expression: spec.Expression, fitted: Columns) -> Variable:
    already = isinstance(expression, spec.Call) and expression.name == "C"
    coded = expression if already else spec.Call("C", (expression,), place=expression.place)
    variable = learn(coded, fitted)
    if variable.name in AXES:
        if kind_of(fitted[variable.name]) not in "iuf":
            raise expression.place.error(f"In mult(), {variable.name} must be a number. Rename it.")
        # A series runs in the order of time, whatever the order of a categorical's levels.
        return replace(variable, levels=sorted(variable.levels or ()))
    return variable


def _base_terms(
    terms: spec.Effects, fitted: Columns
) -> Iterator[tuple[str, Variable | None, str, Multipliers, int]]:
    """Yield the prefix, axis, suffix, multipliers and part of each block, before any effects."""
    groups: dict[spec.Factor | str | None, list[spec.Term]] = {}
    for term in terms.terms:
        if product_in(term):
            groups[term[0]] = []
            continue
        axes = {_axis_of(factor): factor for factor in term}
        # Cohorts that are labels make no series, and are a factor like any other.
        axis = next((n for n in AXES if n in axes and kind_of(fitted[n]) in "iuf"), None)
        groups.setdefault(axis, []).append(tuple(f for f in term if not axis or f != axes[axis]))
    has_level = any(() in group for group in groups.values())
    if terms.intercept and not has_level:
        groups = {None: [], **groups}

    products = 0
    for key, group in groups.items():
        if isinstance(key, spec.Call):
            products += 1
            prefix = f"mult{products}" if products > 1 else "mult"
            for side, argument in enumerate(key.arguments, 2 * products - 1):
                yield prefix, _levels_of(argument, fitted), "", (), side
            continue
        level = () in group if key else terms.intercept or has_level
        design = Design([term for term in group if term], fitted, terms.place, level)
        variable = _levels_of(spec.Column(str(key), place=terms.place), fitted) if key else None
        for column, name in enumerate(design.names):
            if column or (level and (key or not has_level)):
                yield "", variable, name, ((design, column),) if column else (), 0


def make_blocks(formula: spec.Formula, fitted: Columns) -> tuple[list[Block], list[str]]:
    """Return a formula's blocks, and any notes on its covariates."""
    model = formula.model
    assert isinstance(model, spec.Predictor)
    for side in (model.terms, formula.effects, *(clause.effects for clause in formula.clauses)):
        for curve in side.curves("carriere"):
            raise curve.place.error("A Carriere curve moves a law's parameters; use a spline here.")
    base = list(_base_terms(model.terms, fitted))
    owners = [(prefix, axis.name if axis else "") for prefix, axis, *_ in base]
    aliases = [{prefix or over, dotted(prefix, over)} - {""} for prefix, over in owners]
    effects, hazard = [formula.effects] * len(base), None
    for clause in formula.clauses:
        for target in clause.targets:
            if target.name == "hazard" and model.link == "logit":
                raise target.place.error(
                    "Under a logit link there is no hazard to multiply. Write the term in the "
                    "predictor, as in logit(q) ~ C(age) + sex, or use link=log."
                )
            if target.name == "hazard":
                hazard = clause.effects
            elif target.name not in (valid := sorted({"hazard"}.union(*aliases))):
                hint = suggestion(target.name, valid)
                raise target.place.error(f"The model has no {target.name!r}. {hint}")
            pairs = zip(aliases, effects, strict=True)
            effects = [clause.effects if target.name in names else old for names, old in pairs]

    designs = {e: Design(e.terms, fitted, e.place) for e in {*effects, hazard or spec.Effects()}}
    blocks: list[Block] = []

    def add(
        prefix: str, axis: Variable | None, suffix: str, times: Multipliers, part: int, effect: bool
    ) -> None:
        first = blocks[-1].span.stop if blocks else 0
        span = slice(first, first + (len(axis.levels or ()) if axis else 1))
        check_size(span.stop, formula.place)
        blocks.append(Block(prefix, axis, suffix, times, part, span, effect))

    for (prefix, axis, suffix, times, part), each in zip(base, effects, strict=True):
        add(prefix, axis, suffix, times, part, False)
        for column, name in enumerate(designs[each].names[1:], 1):
            add(prefix, axis, dotted(suffix, name), (*times, (designs[each], column)), part, True)
    for column, name in enumerate(designs[hazard].names[1:] if hazard else (), 1):
        add("hazard", None, name, ((designs[hazard or spec.Effects()], column),), 0, False)
    if not blocks:
        raise formula.place.error("The predictor has no terms. Add some, such as C(age).")
    return blocks, [note for design in designs.values() for note in design.notes()]


def at_levels(block: Block, values: Array, levels: Array) -> Array:
    """Read a batch of series at some levels; unfitted cohorts continue their neighbours' line."""
    assert block.axis
    if block.over != "cohort":
        return values[:, block.axis.codes({block.over: levels})]
    return continued(values, np.array(block.levels, float), levels)


def continued(values: Array, known: Array, levels: Array) -> Array:
    """Interpolate series at some levels, and go on past each end at the slope of ten levels."""
    after = np.searchsorted(known, levels).clip(1, len(known) - 1)
    before, reach = after - 1, min(10, len(known) - 1)
    after = np.where(levels < known[0], reach, after)
    before = np.where(levels > known[-1], len(known) - 1 - reach, before)
    share = (levels - known[before]) / (known[after] - known[before])
    return values[:, before] * (1 - share) + values[:, after] * share
