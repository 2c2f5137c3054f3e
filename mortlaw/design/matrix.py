"""Design matrices. patsy chooses each term's coding; what it chose is kept as plain data."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from mortlaw._typing import Array
from mortlaw.data.arrays import Columns
from mortlaw.design.terms import Term
from mortlaw.design.variables import Variable, learn
from mortlaw.formula import spec
from mortlaw.notes import Note

BARE_YEAR = Note(
    "bare_year", "A bare year puts the baseline at year 0; year(linear) puts it at the first."
)


@dataclass(frozen=True, eq=False)
class _Typed:
    """A patsy factor that shows only its type and levels, which is all that coding needs."""

    variable: Variable
    origin = None

    def name(self) -> str:
        return str(self.variable.factor)

    def memorize_passes_needed(self, state: object, environment: object) -> int:
        return 0

    def eval(self, state: object, data: object) -> object:
        if (levels := self.variable.levels) is None:
            return np.zeros((1, self.variable.width))
        return patsy.builtins.C(levels[:1], self.variable.contrast, levels=levels)


def check_size(count: float, place: spec.Place) -> None:
    """Refuse a model with too many parameters, before anything large is built."""
    if count > spec.MAX_PARAMETERS:
        raise place.error(
            f"On these data the formula has {count:,} parameters or more; the limit is "
            f"{spec.MAX_PARAMETERS:,}. Group the levels, or fit each group with fit_many."
        )


class Design:
    """The columns of some terms, after a column of ones.

    Unless `level` is true that first column is not in the model, so the terms are coded in full.

    Attributes
    ----------
    names : list of str
        Such as "sex[T.male].year"; the intercept's is empty.
    terms : list of frozenset
        The factors of the term that each column belongs to.
    phrases : list of str
        Each column in words, such as "sex male against female".
    """

    def __init__(
        self, terms: Sequence[spec.Term], fitted: Columns, place: spec.Place, level: bool = True
    ) -> None:
        self._level = level
        self.variables = {f: learn(f, fitted) for f in dict.fromkeys(f for t in terms for f in t)}
        self.names: list[str] = [""]
        self.terms: list[frozenset[spec.Factor]] = [frozenset()]
        self.phrases: list[str] = [""]
        self._codings: list[list[tuple[Variable, Array | None]]] = []
        if not terms:
            return
        sizes = {f: len(v.levels) - 1 if v.levels else v.width for f, v in self.variables.items()}
        check_size(sum(math.prod(sizes[f] for f in term) for term in terms), place)
        for term, subterm in self._ask_patsy(terms, place):
            # Time goes last in a name, whichever way the interaction was written.
            parts = sorted(
                subterm.factors, key=lambda p: isinstance(p.variable.factor, spec.TimeCurve)
            )
            labels, phrases, coding = [], [], []
            for part in parts:
                variable, contrast = part.variable, subterm.contrast_matrices.get(part)
                counted = [f"[{i + 1}]" for i in range(variable.width)]
                suffixes = counted if variable.width > 1 else [""]
                suffixes = contrast.column_suffixes if contrast else suffixes
                labels.append([variable.name + suffix for suffix in suffixes])
                phrases.append(_in_words(variable, suffixes))
                coding.append((variable, contrast.matrix if contrast else None))
            self._codings.append(coding)
            self.names += [".".join(words) for words in product(*labels)]
            self.phrases += [", ".join(words) for words in product(*phrases)]
            factors = frozenset(part.variable.factor for part in term.factors)
            self.terms += [factors] * subterm.num_columns

    def _ask_patsy(
        self, terms: Sequence[spec.Term], place: spec.Place
    ) -> list[tuple[patsy.Term, patsy.SubtermInfo]]:
        typed = {factor: _Typed(variable) for factor, variable in self.variables.items()}
        wanted = [patsy.INTERCEPT] if self._level else []
        wanted += [patsy.Term([typed[factor] for factor in term]) for term in terms]
        try:
            (info,) = patsy.design_matrix_builders(
                [wanted], lambda: iter([{}]), patsy.EvalEnvironment([]), NA_action="raise"
            )
        except patsy.PatsyError as error:
            raise place.error(f"These effects cannot be coded: {error.message}.") from None
        return [(t, sub) for t, subs in info.term_codings.items() for sub in subs if t.factors]

    def matrix(self, columns: Columns, size: int) -> Array:
        """Return the design for `size` rows of data."""
        blocks = [np.ones((size, 1))]
        for coding in self._codings:
            block = blocks[0]
            for variable, contrast in coding:
                if contrast is None:
                    part = variable.numbers(columns)
                else:
                    part = contrast[variable.codes(columns)]
                block = (block[:, :, None] * part[:, None, :]).reshape(size, -1)
            blocks.append(block)
        return np.concatenate(blocks, axis=1)

    def grouped(self) -> list[Term]:
        """Return the columns of each term, the intercept's first."""
        found = []
        for factors in dict.fromkeys(self.terms):
            written = [factor for factor in self.variables if factor in factors]
            columns = [at for at, each in enumerate(self.terms) if each == factors]
            found.append(Term(":".join(map(str, written)), columns, self._levels(written)))
        return found

    def _levels(self, factors: list[spec.Factor]) -> pd.DataFrame | None:
        """Return the coding of a term that is one categorical factor."""
        for (variable, contrast), *others in self._codings:
            if [variable.factor] == factors and contrast is not None and not others:
                return pd.DataFrame(contrast, pd.Index(variable.levels, tupleize_cols=False))
        return None

    def notes(self) -> list[str]:
        """Point out the factors that have nothing to compare."""
        lone = [v for v in self.variables.values() if v.levels and len(v.levels) == 1]
        notes = [f"{v.name} has one level in these data, so it has no effect." for v in lone]
        if (year := self.variables.get(spec.Column("year"))) and not year.levels:
            notes.append(BARE_YEAR)
        for variable in self.variables.values():
            for name in () if variable.levels else spec.columns_in(variable.factor):
                if (dtype := variable.fitted[name].dtype).kind in "Mm" and isinstance(
                    dtype, np.dtype
                ):
                    notes.append(
                        f"{name} holds times, so its effects are per 1 "
                        f"{np.datetime_data(dtype)[0]}. For effects per year, make it a number."
                    )
        return notes


def _in_words(variable: Variable, suffixes: list[str]) -> list[str]:
    if not variable.levels:
        return [f"times {variable.name}{suffix}" for suffix in suffixes]
    # patsy writes a level that is no text by its repr.
    shown = {each if isinstance(each, str) else repr(each): each for each in variable.levels}
    treated = [suffix[3:-1] for suffix in suffixes if suffix.startswith("[T.")]
    if len(treated) == len(shown) - 1 and set(treated) <= shown.keys():
        (base,) = shown.keys() - treated
        return [f"{variable.name} {shown[each]} against {shown[base]}" for each in treated]
    return [f"{variable.name} {shown.get(suffix[1:-1], suffix)}" for suffix in suffixes]


def independent_columns(matrix: Array) -> tuple[Array, Array]:
    """Match each independent column with a row that tells it apart, by Gaussian elimination.

    Returns
    -------
    columns, rows : ndarray
        `matrix[rows][:, columns]` is invertible. Among equally telling rows the first wins.
    """
    work = matrix / np.maximum(np.abs(matrix).max(axis=0, initial=0), 1e-300)
    columns, rows = [], []
    for column in range(work.shape[1]):
        size = np.abs(work[:, column]).round(9)
        if size.any():
            row, touched = int(size.argmax()), np.flatnonzero(size)
            work[touched] -= np.outer(work[touched, column] / work[row, column], work[row])
            columns.append(column)
            rows.append(row)
    return np.array(columns, int), np.array(rows, int)


def dotted(*words: str) -> str:
    """Join the parts of a parameter's name."""
    return ".".join(word for word in words if word)


def unique(names: Sequence[str]) -> list[str]:
    """Tell repeated names apart, as "year" and "year.2"."""
    counts: Counter[str] = Counter()
    numbered = []
    for name in names:
        counts[name] += 1
        numbered.append(name if counts[name] == 1 else f"{name}.{counts[name]}")
    return numbered


class Offset:
    """The sum of some terms whose coefficient is 1."""

    def __init__(self, terms: Sequence[spec.Expression], fitted: Columns) -> None:
        self.variables = [learn(term, fitted) for term in terms]
        for each in self.variables:
            if each.levels or each.width > 1:
                raise each.factor.place.error(
                    f"An offset is one number a row, and {each.factor} is not."
                )

    def __bool__(self) -> bool:
        return bool(self.variables)

    def __str__(self) -> str:
        return " + ".join(str(each.factor) for each in self.variables)

    def values(self, columns: Columns) -> Array | float:
        """Return each row's offset."""
        return sum(each.numbers(columns)[:, 0] for each in self.variables)
