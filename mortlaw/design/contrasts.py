"""The coding of a formula's parametric terms: their contrasts, column names and sparse columns.

patsy decides which factors of each term need a full set of indicators and which need contrasts.
Its decisions are kept as plain data, so that no formula is ever evaluated as Python.
"""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import product

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from mortlaw._typing import Array
from mortlaw.data.arrays import Columns
from mortlaw.design.sparse import SparseRows
from mortlaw.design.terms import Term
from mortlaw.design.variables import Variable
from mortlaw.formula import spec
from mortlaw.notes import Note

BARE_YEAR = Note(
    "bare_year",
    "The formula uses year as a plain number, so the baseline parameters refer to the year 0. "
    "The fitted rates are not affected. Write year(linear) to refer them to the first fitted year.",
)


@dataclass(frozen=True, eq=False)
class CodedFactor:
    """One factor of a term, with the contrasts that the term gives it.

    Attributes
    ----------
    variable : Variable
    contrasts : ndarray or None
        Levels by columns; None for a numeric factor.
    suffixes : list of str
        What follows the factor's name in the name of each column, such as "[T.male]".
    """

    variable: Variable
    contrasts: Array | None
    suffixes: list[str]

    @cached_property
    def _sparse_contrasts(self) -> SparseRows:
        """The contrasts, with a row for each level."""
        assert self.contrasts is not None
        return SparseRows.from_dense(self.contrasts)

    def rows(self, columns: Columns) -> SparseRows:
        """Return the factor's columns for some rows of data."""
        if self.contrasts is None:
            return SparseRows.from_dense(self.variable.numbers(columns))
        return self._sparse_contrasts.take(self.variable.codes(columns))

    def phrases(self) -> list[str]:
        """Return each column in words, such as "sex male against female"."""
        name, levels = self.variable.name, self.variable.levels
        if not levels:
            return [f"times {name}{suffix}" for suffix in self.suffixes]
        # patsy writes a level that is not text by its repr.
        level_of = {level if isinstance(level, str) else repr(level): level for level in levels}
        treated = [suffix[3:-1] for suffix in self.suffixes if suffix.startswith("[T.")]
        if len(treated) == len(level_of) - 1 and set(treated) <= level_of.keys():
            (reference,) = level_of.keys() - treated
            return [f"{name} {level_of[text]} against {level_of[reference]}" for text in treated]
        return [f"{name} {level_of.get(suffix[1:-1], suffix)}" for suffix in self.suffixes]


@dataclass(frozen=True, eq=False)
class Interaction:
    """The product of one or more coded factors. The last factor's columns vary fastest.

    Attributes
    ----------
    factors : tuple of CodedFactor
    term : tuple
        The factors of the formula's term, in written order. patsy may code one term as several
        interactions, and leave a factor out of some of them.
    """

    factors: tuple[CodedFactor, ...]
    term: spec.Term

    @property
    def width(self) -> int:
        """The number of columns."""
        return math.prod(len(factor.suffixes) for factor in self.factors)

    @cached_property
    def names(self) -> list[str]:
        """The name of each column, such as "sex[T.male].year"."""
        labels = [[f.variable.name + suffix for suffix in f.suffixes] for f in self.factors]
        return [".".join(words) for words in product(*labels)]

    @cached_property
    def phrases(self) -> list[str]:
        """Each column in words."""
        return [", ".join(words) for words in product(*(f.phrases() for f in self.factors))]

    @property
    def term_name(self) -> str:
        """The term as it was written, such as "sex:age"."""
        return ":".join(map(str, self.term))

    @property
    def level_effects(self) -> pd.DataFrame | None:
        """The contrasts by level, if the term is a single categorical factor."""
        factor = self.factors[0]
        if len(self.term) > 1 or factor.contrasts is None:
            return None
        return pd.DataFrame(factor.contrasts, pd.Index(factor.variable.levels, tupleize_cols=False))

    def rows(self, columns: Columns) -> SparseRows:
        """Return the columns for some rows of data."""
        return reduce(SparseRows.interact, (factor.rows(columns) for factor in self.factors))


@dataclass(frozen=True, eq=False)
class _PatsyFactor:
    """A factor as patsy sees it: only its type and its levels, which is all that coding needs."""

    variable: Variable
    origin = None

    def name(self) -> str:
        """Return the factor as it was written."""
        return str(self.variable.factor)

    def memorize_passes_needed(self, state: object, environment: object) -> int:
        """Tell patsy that there is nothing to learn from the data."""
        return 0

    def eval(self, state: object, data: object) -> object:
        """Return one made-up row of the right type."""
        levels = self.variable.levels
        if levels is None:
            return np.zeros((1, self.variable.width))
        return patsy.builtins.C(levels[:1], self.variable.contrast, levels=levels)


def check_size(count: float, place: spec.Place) -> None:
    """Refuse a model with too many parameters, before anything large is built."""
    if count > spec.MAX_PARAMETERS:
        raise place.error(
            f"On these data the formula has {count:,} parameters or more, and the limit is "
            f"{spec.MAX_PARAMETERS:,}. Group the levels, or fit each group with fit_many()."
        )


class Design:
    """The coding of some terms. Its column 0 is the intercept, and the terms' columns follow.

    Parameters
    ----------
    terms : sequence of tuple
        The terms, each a tuple of factors.
    fitted_data : dict
        The fitted data, from which levels and transforms are learned.
    place : Place
        Where the terms were written, for errors.
    level : bool
        Whether the intercept is in the model. If it is not, a factor gets all its indicators.

    Attributes
    ----------
    variables : dict
        The `Variable` of each factor.
    interactions : list of Interaction
        The groups of columns after the intercept.
    names : list of str
        The name of each column; the intercept's is empty.
    terms : list of frozenset
        The factors of the term that each column belongs to.
    """

    def __init__(
        self,
        terms: Sequence[spec.Term],
        fitted_data: Columns,
        place: spec.Place,
        level: bool = True,
    ) -> None:
        factors = dict.fromkeys(factor for term in terms for factor in term)
        self.variables = {factor: Variable.from_data(factor, fitted_data) for factor in factors}
        self.interactions = self._code(terms, place, level) if terms else []
        self.names: list[str] = [""]
        self.terms: list[frozenset[spec.Factor]] = [frozenset()]
        for interaction in self.interactions:
            self.names += interaction.names
            self.terms += [frozenset(interaction.term)] * interaction.width

    def _code(
        self, terms: Sequence[spec.Term], place: spec.Place, level: bool
    ) -> list[Interaction]:
        """Ask patsy for the contrasts of each term."""
        widths = {f: len(v.levels) - 1 if v.levels else v.width for f, v in self.variables.items()}
        check_size(sum(math.prod(widths[factor] for factor in term) for term in terms), place)

        for_patsy = {factor: _PatsyFactor(variable) for factor, variable in self.variables.items()}
        patsy_terms = [patsy.INTERCEPT] if level else []
        patsy_terms += [patsy.Term([for_patsy[factor] for factor in term]) for term in terms]
        try:
            (info,) = patsy.design_matrix_builders(
                [patsy_terms], lambda: iter([{}]), patsy.EvalEnvironment([]), NA_action="raise"
            )
        except patsy.PatsyError as error:
            raise place.error(f"These terms cannot be coded as columns: {error.message}.") from None

        interactions = []
        for term, subterms in info.term_codings.items():
            written = tuple(f for f in self.variables if for_patsy[f] in term.factors)
            for subterm in subterms:
                coded = [_coded_factor(part, subterm) for part in subterm.factors]
                # Time goes last in a name, whichever way the interaction was written.
                coded.sort(key=lambda part: isinstance(part.variable.factor, spec.TimeCurve))
                if written and subterm.num_columns:
                    interactions.append(Interaction(tuple(coded), written))
        return interactions

    def columns_by_term(self) -> list[Term]:
        """Return the positions of each term's columns, beginning with the intercept's."""
        by_term: dict[spec.Term, Term] = {(): Term("", [0])}
        first = 1
        for interaction in self.interactions:
            empty = Term(interaction.term_name, [], interaction.level_effects)
            term = by_term.setdefault(interaction.term, empty)
            term.elements.extend(range(first, first + interaction.width))
            first += interaction.width
        return list(by_term.values())

    def notes(self) -> list[str]:
        """Return notes on factors with one level, on a bare year, and on times used as numbers."""
        notes: list[str] = []
        for variable in self.variables.values():
            if variable.levels and len(variable.levels) == 1:
                text = (
                    f"{variable.name} has only one level in these data, so it has no effect to "
                    "estimate. You can remove it from the formula."
                )
                notes.append(Note("single_level", text))
        year = self.variables.get(spec.Column("year"))
        if year and not year.levels:
            notes.append(BARE_YEAR)
        for variable in self.variables.values():
            if not variable.levels:
                notes += _notes_on_time_units(variable)
        return notes


def _coded_factor(factor: _PatsyFactor, subterm: patsy.SubtermInfo) -> CodedFactor:
    """Return the coding that patsy chose for one factor of an interaction."""
    variable = factor.variable
    if contrast := subterm.contrast_matrices.get(factor):
        return CodedFactor(variable, contrast.matrix, contrast.column_suffixes)
    if variable.width == 1:
        return CodedFactor(variable, None, [""])
    return CodedFactor(variable, None, [f"[{column + 1}]" for column in range(variable.width)])


def _notes_on_time_units(variable: Variable) -> list[str]:
    """Return a note for each column of dates or durations that a numeric factor reads."""
    notes: list[str] = []
    for name in spec.columns_in(variable.factor):
        dtype = variable.fitted_data[name].dtype
        if isinstance(dtype, np.dtype) and dtype.kind in "Mm":
            text = (
                f"The column {name} holds dates or durations, so its effects are per 1 "
                f"{np.datetime_data(dtype)[0]}, the unit in which it is stored. For effects per "
                "year, convert it to a number of years."
            )
            notes.append(Note("time_unit", text))
    return notes


def join_name(*words: str) -> str:
    """Join the parts of a parameter's name with dots, leaving out the empty ones."""
    return ".".join(word for word in words if word)


def unique(names: Sequence[str]) -> list[str]:
    """Return the names with their repeats numbered, as "year" and "year.2"."""
    counts: Counter[str] = Counter()
    numbered = []
    for name in names:
        counts[name] += 1
        numbered.append(name if counts[name] == 1 else f"{name}.{counts[name]}")
    return numbered


class Offset:
    """The sum of a formula's `offset()` terms, whose coefficients are fixed at 1."""

    def __init__(self, terms: Sequence[spec.Expression], fitted_data: Columns) -> None:
        self.variables = [Variable.from_data(term, fitted_data) for term in terms]
        for variable in self.variables:
            if variable.levels or variable.width > 1:
                raise variable.factor.place.error(
                    f"An offset must be one number for each row, and {variable.factor} is not. "
                    "Give offset() a numeric column."
                )

    def __bool__(self) -> bool:
        return bool(self.variables)

    def __str__(self) -> str:
        return " + ".join(str(variable.factor) for variable in self.variables)

    def values(self, columns: Columns) -> Array | float:
        """Return the offset of each row; 0 if there are no terms."""
        return sum(variable.numbers(columns)[:, 0] for variable in self.variables)
