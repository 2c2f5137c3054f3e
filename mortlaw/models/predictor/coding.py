"""From a predictor's formula to its model matrix, and to the names of its parameters.

There are two codings of the same matrix. Saved fits hold the parameters' names, so a formula must
keep the coding that it has.

- `SeriesCoding` gives `C(age)`, `C(year)` and `C(cohort)` a coefficient for every level, and leaves
  identification to constraints, as is customary for age-period-cohort models.
- `TreatmentCoding` is that of a regression: each factor has a reference level, and aliased columns
  are dropped. It is used for a formula with smooths, unless that is a named model, has a `mult()`,
  or has a clause on one of its series.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mortlaw._typing import Array
from mortlaw.data.arrays import Columns
from mortlaw.data.levels import dtype_kind
from mortlaw.design.aliasing import aliased_terms_note
from mortlaw.design.blocks import AXES, Block, Multiplier, Role, axis_factor, design_blocks
from mortlaw.design.conditioning import orthogonalise_collinear, orthonormalise_dense
from mortlaw.design.contrasts import BARE_YEAR, Design, check_size, join_name, unique
from mortlaw.design.estimability import NullSpace
from mortlaw.design.model_matrix import EvaluatedMatrix, ModelMatrix
from mortlaw.design.smooths import SmoothDomain, build_smooths, without_aliased_trends
from mortlaw.design.terms import Term
from mortlaw.design.variables import Variable
from mortlaw.errors import suggestion
from mortlaw.formula import spec
from mortlaw.formula.terms import bilinear_call, distinct
from mortlaw.notes import Note, without_codes


class Coding(ABC):
    """A formula's model matrix, with the names and terms of its parameters.

    Attributes
    ----------
    matrix : ModelMatrix
    block_names : list of str
        The name of each coefficient that is not in a smooth.
    aliasing : NullSpace or None
        The directions that were removed by dropping aliased columns. Its matrix has the same blocks
        in the same order, but with all their columns.
    full_rank : bool
        Whether the matrix is identified without constraints.
    notes : list of str
        Notes on how the terms were coded.
    """

    matrix: ModelMatrix
    block_names: list[str]
    aliasing: NullSpace | None = None
    full_rank: bool
    notes: list[str]

    @property
    def names(self) -> list[str]:
        """The name of each parameter."""
        smooths = self.matrix.penalty.terms if self.matrix.penalty else []
        return unique([*self.block_names, *(name for term in smooths for name in term.names)])

    @abstractmethod
    def terms(self) -> list[Term]:
        """Return the parameters that are not in a smooth, grouped by term."""

    @abstractmethod
    def baselines(self, rows: EvaluatedMatrix) -> Array:
        """Return a mask of the parameters that are baselines of mortality, and not effects."""

    def _add_smooths(
        self, formula: spec.Formula, fitted_data: Columns, domain: SmoothDomain
    ) -> Array:
        """Append the formula's smooths to `matrix`, without the lines that its blocks already span.

        Returns a mask of the blocks' coefficients whose columns the earlier ones do not span.
        """
        terms = distinct((term for side in formula.sides for term in side.smooths), formula.place)
        unreduced = replace(self.matrix, smooths=list(build_smooths(terms, domain)))
        assert unreduced.penalty
        block_size = self.matrix.block_size
        linear = np.flatnonzero(self.matrix.mask(self.matrix.with_role(Role.LINEAR)))
        existing_columns = self.matrix.dense(fitted_data, len(fitted_data["age"]))[:, linear]
        grouped = self.matrix.at_group_starts(fitted_data)
        smooths, aliasing = without_aliased_trends(
            list(unreduced.smooths), grouped, existing_columns
        )

        unpenalised = np.flatnonzero(unreduced.penalty.mask & ~unreduced.penalty.weights.any(0))
        directions = np.zeros((unreduced.size, aliasing.null_space.shape[1]))
        directions[np.append(linear, unpenalised)] = aliasing.null_space
        self.aliasing = NullSpace(unreduced, directions)
        self.matrix = replace(self.matrix, smooths=smooths)
        check_size(self.matrix.size, formula.place)

        independent = np.ones(block_size, bool)
        independent[linear] = aliasing.kept[: len(linear)]
        return independent

    def _notes_on_smooths(self) -> Iterator[str]:
        """Yield a note for each smooth whose straight line was aliased with other terms."""
        for smooth in self.matrix.smooths:
            if not smooth.unpenalised.any():
                yield Note(
                    "smooth_without_trend",
                    f"{smooth.name} has no linear trend, because the other terms already include "
                    "that trend. The fitted rates do not depend on which term has it.",
                )


def code_predictor(
    formula: spec.Formula, fitted_data: Columns, age_groups: Array, domain: SmoothDomain
) -> Coding:
    """Return the coding of a predictor's formula.

    Parameters
    ----------
    fitted_data : dict
        The covariates of every fitted cell, or of every single age within those cells.
    age_groups : ndarray
        The first ages of the fitted cells.
    domain : SmoothDomain
        The rows that the smooths span.
    """
    predictor = formula.model
    assert isinstance(predictor, spec.Predictor)
    _check_sides(formula, predictor)
    has_product = any(map(bilinear_call, predictor.terms.terms))
    targets = {target.name for clause in formula.clauses for target in clause.targets}
    if formula.has_smooths and not (predictor.preset or has_product or targets - {"hazard"}):
        return TreatmentCoding(formula, predictor, fitted_data, age_groups, domain)
    return SeriesCoding(formula, predictor, fitted_data, age_groups, domain)


def _check_sides(formula: spec.Formula, predictor: spec.Predictor) -> None:
    """Refuse the terms and clauses that no predictor can have."""
    for side in formula.sides:
        for curve in side.curves("carriere"):
            raise curve.place.error(
                "A Carriere curve can only move the parameters of a law. In a predictor, write "
                f"s({curve.column}) or {curve.column}(spline) instead."
            )
    on_coefficients = [formula.effects]
    for clause in formula.clauses:
        for target in clause.targets:
            if target.name != "hazard":
                on_coefficients.append(clause.effects)
            elif predictor.link == "logit":
                raise target.place.error(
                    "A model with a logit link has no hazard to multiply. Write the term in the "
                    "predictor, as in logit(q) ~ C(age) + sex, or use link=log."
                )
    for effects in on_coefficients:
        if effects.smooths:
            raise effects.place.error(
                "The coefficients of a predictor cannot vary by a smooth. Add the smooth as a term "
                "of its own, as in 'log(m) ~ s(age) + mult(age, year)' or "
                "'leecarter; hazard ~ s(cohort)'."
            )


def _as_axis(expression: spec.Expression, fitted_data: Columns) -> Variable:
    """Return an expression as a factor. Ages, years and cohorts are put in increasing order."""
    is_factor = isinstance(expression, spec.Call) and expression.name == "C"
    factor = expression if is_factor else spec.Call("C", (expression,), place=expression.place)
    variable = Variable.from_data(factor, fitted_data)
    if variable.name not in AXES:
        return variable
    if dtype_kind(fitted_data[variable.name]) not in "iuf":
        raise expression.place.error(
            f"In mult(), a column named {variable.name} must hold numbers. A column with another "
            "name may hold labels, so if these values are labels, rename the column."
        )
    return replace(variable, levels=sorted(variable.levels or ()))


def _multipliers_in(design: Design) -> Iterator[Multiplier]:
    """Yield each column of a design after its intercept."""
    for interaction in design.interactions:
        for column in range(interaction.width):
            yield Multiplier(interaction, column)


#: The `elements` of a block that has not yet been given its place in `theta`.
_UNPLACED = np.zeros(0, int)


class SeriesCoding(Coding):
    """A coefficient for every level of each series, which constraints then identify."""

    full_rank = False

    def __init__(
        self,
        formula: spec.Formula,
        predictor: spec.Predictor,
        fitted_data: Columns,
        age_groups: Array,
        domain: SmoothDomain,
    ) -> None:
        # Under a smooth the rows may be single ages, but a series has one value for each group.
        by_group = formula.has_smooths and _has_series_by_age(predictor, fitted_data)
        self.matrix = ModelMatrix([], age_groups=age_groups if by_group else None)
        blocks, self.notes = _series_blocks(
            formula, predictor, self.matrix.at_group_starts(fitted_data)
        )
        self.matrix = replace(self.matrix, blocks=blocks)
        self.block_names = []
        for block in blocks:
            by_level = [f"{block.over}[{level}]" for level in block.levels]
            names = [join_name(block.prefix, level, block.suffix) for level in by_level]
            self.block_names += names or [block.name]
        if formula.has_smooths:
            self._add_smooths(formula, fitted_data, domain)
            self.notes += self._notes_on_smooths()
        self.matrix = orthogonalise_collinear(self.matrix, fitted_data)

    def _blocks_by_term(self) -> dict[str, list[Block]]:
        """Return the blocks of each term, under the term's name."""
        terms: dict[str, list[Block]] = {}
        for block in self.matrix.blocks:
            axis = f"C({block.over})" if block.over and not block.product else block.over
            factors = [axis, *(each.interaction.term_name for each in block.multipliers)]
            name = join_name(block.prefix, ":".join(filter(None, factors))) or "Intercept"
            terms.setdefault(name, []).append(block)
        return terms

    def terms(self) -> list[Term]:
        """Return a term for each series, and for each group of single coefficients."""
        terms = []
        for name, blocks in self._blocks_by_term().items():
            first = blocks[0]
            elements = np.concatenate([block.elements for block in blocks]).tolist()
            if first.axis and len(blocks) == 1:
                terms.append(Term.series(name, elements, first.levels, not first.multipliers))
            elif not first.axis and len(first.multipliers) == 1:
                terms.append(Term(name, elements, first.multipliers[0].interaction.level_effects))
            else:
                terms.append(Term(name, elements))
        return terms

    def baselines(self, rows: EvaluatedMatrix) -> Array:
        """Return a mask of the coefficients of the terms whose columns sum to 1 in every row."""
        mask = np.zeros(self.matrix.size, bool)
        for blocks in self._blocks_by_term().values():
            members = set(blocks)
            in_term = np.array([block in members for block in self.matrix.blocks])
            if np.allclose(rows.multiplier_sum(in_term), 1):
                mask |= self.matrix.mask(blocks)
        return mask


def _has_series_by_age(predictor: spec.Predictor, fitted_data: Columns) -> bool:
    """Return whether some series of a predictor runs along age or cohort."""
    for term in predictor.terms.terms:
        if product := bilinear_call(term):
            names = set(spec.columns_in(product))
        else:
            names = {found[0] for factor in term if (found := axis_factor((factor,), fitted_data))}
        if names & {"age", "cohort"}:
            return True
    return False


def _base_blocks(terms: spec.Effects, fitted_data: Columns) -> Iterator[Block]:
    """Yield the blocks of a predictor's own terms, before any covariate acts on them."""
    # A product is a group by itself. Other terms are grouped by their axis, which is then removed.
    groups: dict[spec.Call | str | None, list[spec.Term]] = {}
    for term in terms.terms:
        if product := bilinear_call(term):
            groups[product] = []
        elif found := axis_factor(term, fitted_data):
            groups.setdefault(found[0], []).append(tuple(f for f in term if f != found[1]))
        else:
            groups.setdefault(None, []).append(term)
    series_has_level = any(() in group for group in groups.values())
    has_intercept = terms.intercept and not series_has_level
    if has_intercept:
        groups = {None: [], **groups}

    products = 0
    for key, group in groups.items():
        if isinstance(key, spec.Call):
            products += 1
            prefix = f"mult{products}" if products > 1 else "mult"
            for role, argument in zip((Role.LOADING, Role.INDEX), key.arguments, strict=True):
                axis = _as_axis(argument, fitted_data)
                yield Block(_UNPLACED, axis, prefix=prefix, role=role, product=products)
            continue
        if key is None:
            own_axis, has_ones, use_contrasts = (
                None,
                has_intercept,
                has_intercept or series_has_level,
            )
        else:
            own_axis = _as_axis(spec.Column(key, place=terms.place), fitted_data)
            has_ones = use_contrasts = () in group
        design = Design([term for term in group if term], fitted_data, terms.place, use_contrasts)
        if has_ones:
            yield Block(_UNPLACED, own_axis)
        for multiplier in _multipliers_in(design):
            yield Block(_UNPLACED, own_axis, (multiplier,))


class _AssignedEffects(NamedTuple):
    """The covariates that act on each base block, and those that multiply the hazard."""

    of_blocks: list[spec.Effects]
    of_hazard: spec.Effects


def _assign_effects(formula: spec.Formula, blocks: list[Block]) -> _AssignedEffects:
    """Apply a formula's clauses in order. A later clause replaces an earlier one's effects."""
    aliases = [{b.prefix or b.over, join_name(b.prefix, b.over)} - {""} for b in blocks]
    valid = sorted({"hazard"}.union(*aliases))
    of_blocks, of_hazard = [formula.effects] * len(blocks), spec.Effects()
    for clause in formula.clauses:
        for target in clause.targets:
            if target.name not in valid:
                hint = suggestion(target.name, valid)
                raise target.place.error(f"The model has no term {target.name!r}. {hint}")
            if target.name == "hazard":
                of_hazard = clause.effects
            for position, names in enumerate(aliases):
                if target.name in names:
                    of_blocks[position] = clause.effects
    return _AssignedEffects(of_blocks, of_hazard)


def _series_blocks(
    formula: spec.Formula, predictor: spec.Predictor, fitted_data: Columns
) -> tuple[list[Block], list[str]]:
    """Return a formula's blocks in the series coding, and the notes on its covariates."""
    base = list(_base_blocks(predictor.terms, fitted_data))
    effects = _assign_effects(formula, base)
    distinct_effects = dict.fromkeys([*effects.of_blocks, effects.of_hazard])
    designs = {each: Design(each.terms, fitted_data, each.place) for each in distinct_effects}

    unplaced = []
    for block, own_effects in zip(base, effects.of_blocks, strict=True):
        unplaced.append(block)
        for multiplier in _multipliers_in(designs[own_effects]):
            multipliers = (*block.multipliers, multiplier)
            unplaced.append(replace(block, multipliers=multipliers, is_effect=True))
        check_size(len(unplaced), formula.place)
    for multiplier in _multipliers_in(designs[effects.of_hazard]):
        unplaced.append(Block(_UNPLACED, None, (multiplier,), prefix="hazard"))
    if not unplaced:
        raise formula.place.error("The predictor has no terms. Add at least one, such as C(age).")

    blocks, first = [], 0
    for block in unplaced:
        end = first + (len(block.levels) or 1)
        check_size(end, formula.place)
        blocks.append(replace(block, elements=np.arange(first, end)))
        first = end
    return blocks, [note for design in designs.values() for note in design.notes()]


class TreatmentCoding(Coding):
    """A regression's coding, with reference levels, and without the columns that are aliased."""

    full_rank = True

    def __init__(
        self,
        formula: spec.Formula,
        predictor: spec.Predictor,
        fitted_data: Columns,
        age_groups: Array,
        domain: SmoothDomain,
    ) -> None:
        terms = distinct((term for side in formula.sides for term in side.terms), formula.place)
        # Under a smooth the rows may be single ages, but C(age) has one value for each group.
        by_group = any(str(factor) == "C(age)" for term in terms for factor in term)
        self.matrix = ModelMatrix([], age_groups=age_groups if by_group else None)
        has_intercept = predictor.terms.intercept
        grouped = self.matrix.at_group_starts(fitted_data)
        design = Design(terms, grouped, formula.place, has_intercept)
        self.matrix = replace(self.matrix, blocks=design_blocks(design, has_intercept, fitted_data))

        kept = self._add_smooths(formula, fitted_data, domain)
        positions = np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1)  # -1 stays -1
        blocks = [replace(b, elements=positions[b.elements]) for b in self.matrix.blocks]
        self.matrix = orthonormalise_dense(replace(self.matrix, blocks=blocks), fitted_data)

        design_columns = np.arange(0 if has_intercept else 1, len(design.names))
        self._positions = {column: at for at, column in enumerate(design_columns[kept].tolist())}
        self._design = design
        self.block_names = [design.names[column] or "Intercept" for column in self._positions]
        self.notes = without_codes(design.notes(), BARE_YEAR.code)
        if dropped := [design.names[column] for column in design_columns[~kept]]:
            self.notes.append(aliased_terms_note(dropped))
        self.notes += self._notes_on_smooths()

    def terms(self) -> list[Term]:
        """Return the terms that have kept some column."""
        terms = []
        for term in self._design.columns_by_term():
            terms.append(term.within_model("" if term.name else "Intercept", self._positions))
        return [term for term in terms if term.elements]

    def baselines(self, rows: EvaluatedMatrix) -> Array:
        """Return a mask of the intercept."""
        return np.equal(self.names, "Intercept")
