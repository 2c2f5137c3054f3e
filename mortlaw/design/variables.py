"""Evaluate the factors of a formula on data.

The formula's own tree is interpreted, so no text ever reaches Python's `eval`. A transform that
learns from data, such as `center`, always learns from the fitted data.
"""

import operator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import patsy

from mortlaw._typing import Array, Level
from mortlaw.data.arrays import Columns, Vector, codes_of, plain
from mortlaw.data.levels import kind_of
from mortlaw.errors import DataError, MortlawError, listing
from mortlaw.formula import spec
from mortlaw.formula.terms import CONTRASTS

COMPARISONS = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
_ARITHMETIC: dict[str, np.ufunc] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "**": np.power,
    **{name: getattr(np, name) for name in ("log", "exp", "sqrt", "abs", "maximum", "minimum")},
}
#: A column that, in a forecast, stands in for the year wherever years are levels.
PINNED_YEAR = "`year`"
_LEARNED = ("center", "standardize", "cr", "bs")


@dataclass(frozen=True, eq=False)
class Variable:
    """A factor, with what it learned from the fitted data.

    Attributes
    ----------
    levels : list or None
        The levels in order, if it is categorical.
    width : int
        The number of columns, if it is numeric.
    """

    factor: spec.Factor
    fitted: Columns
    levels: list[Level] | None = None
    width: int = 1

    @cached_property
    def name(self) -> str:
        """The factor's part in a parameter's name."""
        if isinstance(self.factor, spec.TimeCurve):
            return self.factor.column
        return str(next(iter(_inside_c(self.factor)), self.factor))

    @property
    def contrast(self) -> object:
        """The patsy contrast that `C(...)` asks for, if any."""
        given = _inside_c(self.factor)[1:]
        return _evaluate(given[0], self.fitted, self.fitted) if given else None

    @property
    def origin(self) -> float:
        """Where a time curve's clock starts."""
        assert isinstance(self.factor, spec.TimeCurve)
        first = _numbers(self.fitted[self.factor.column], self.factor).min()
        return float(first if self.factor.origin is None else self.factor.origin)

    def raw(self, columns: Columns) -> Vector:
        """Return the factor's value in each row, before any coding."""
        factor = self.factor
        if not isinstance(factor, spec.TimeCurve):
            with np.errstate(all="ignore"):  # `numbers` refuses what is not finite
                return _evaluate(factor, columns, self.fitted)
        time = _numbers(columns[factor.column], factor)
        if factor.kind == "free":
            return time
        if factor.kind != "spline":
            return time - self.origin
        known = np.unique(_numbers(self.fitted[factor.column], factor))
        if len(known) <= factor.df:
            raise DataError(
                f"A spline with df={factor.df} needs {factor.df + 1} values of {factor.column!r}, "
                f"and the data have {len(known)}. Lower df, or use {factor.column}(linear)."
            )
        knots = np.quantile(known, np.linspace(0, 1, factor.df + 1))
        if factor.df == 1:
            return (time - self.origin) / (knots[1] - knots[0])
        ends = {"knots": knots[1:-1], "lower_bound": knots[0], "upper_bound": knots[-1]}
        basis = np.asarray(patsy.cr(np.append(time, self.origin), **ends))[:, 1:]
        return basis[:-1] - basis[-1]

    def codes(self, columns: Columns) -> Array:
        """Return each row's position among the levels."""
        assert self.levels is not None
        pinned = self.name == "year" and PINNED_YEAR in columns
        values = np.asarray(columns[PINNED_YEAR] if pinned else self.raw(columns))
        own, distinct = pd.factorize(values, use_na_sentinel=False, size_hint=1)
        codes = pd.Index(self.levels).get_indexer(distinct)[own]
        if (codes < 0).any():
            unseen = dict.fromkeys(repr(plain(value)) for value in values[codes < 0])
            hint = " For later years use forecast()." if self.name in ("year", "cohort") else ""
            raise DataError(
                f"The fit has not seen {self.name} = {listing(unseen, 4)}; it knows "
                f"{listing(self.levels)}.{hint}"
            )
        return codes

    def numbers(self, columns: Columns) -> Array:
        """Return a numeric factor as a matrix."""
        values = _numbers(self.raw(columns), self.factor).reshape(-1, self.width)
        if not np.isfinite(values).all():
            row = int(np.isfinite(values).all(axis=1).argmin())
            names = spec.columns_in(self.factor)
            where = ", ".join(f"{name} = {plain(columns[name][row])}" for name in names)
            raise DataError(f"{self.factor} is not finite where {where}. Leave those rows out.")
        return values


def learn(factor: spec.Factor, fitted: Columns) -> Variable:
    """Find out whether a factor is categorical, and its levels or its width."""
    if not spec.columns_in(factor):
        raise factor.place.error(f"{factor} names no column, so it cannot be an effect.")
    if list(spec.columns_in(factor)) == ["age"]:  # a missing cell must not move the mean age
        fitted = {"age": np.unique(fitted["age"])}
    values = Variable(factor, fitted).raw(fitted)
    free = isinstance(factor, spec.TimeCurve) and factor.kind == "free"
    if not hasattr(values, "dtype"):
        raise factor.place.error(f"{factor} is not a column of values.")
    if values.dtype.kind in "iuf" and not (free or _inside_c(factor)):
        return Variable(factor, fitted, width=values.shape[1] if values.ndim > 1 else 1)
    if values.ndim > 1:
        raise factor.place.error("C() takes one column.")
    levels = [plain(level) for level in codes_of(values)[1]]
    if isinstance(factor, spec.Call) and (order := dict(factor.keywords).get("levels")):
        wanted = _evaluate(order, fitted, fitted)
        if not isinstance(wanted, list) or set(levels) - set(wanted):
            raise order.place.error(f"levels= must list every level: {listing(levels)}.")
        levels = [level for level in dict.fromkeys(wanted) if level in levels]
    return Variable(factor, fitted, levels)


def _inside_c(factor: spec.Factor) -> tuple[spec.Expression, ...]:
    return factor.arguments if isinstance(factor, spec.Call) and factor.name == "C" else ()


def _numbers(values: object, node: spec.Factor) -> Array:
    try:
        return np.asarray(values, float)
    except (TypeError, ValueError):
        names = listing(map(repr, spec.columns_in(node)))
        raise node.place.error(f"{node} needs numbers, and {names} holds text.") from None


def _evaluate(node: spec.Expression, columns: Columns, fitted: Columns) -> Any:
    if isinstance(node, spec.Literal):
        return node.value if node.level is None else node.level
    if isinstance(node, spec.Column):
        return columns[node.name]
    if node.name == "mult":
        raise node.place.error("mult() is a term by itself in a log(m) or logit(q) formula.")
    arguments = [_evaluate(argument, columns, fitted) for argument in node.arguments]
    keywords = {key: _evaluate(value, columns, fitted) for key, value in node.keywords}
    try:
        if node.name in _LEARNED:
            return _transform(node, arguments, keywords, fitted)
        if node.name in COMPARISONS:
            return _compare(node, arguments, fitted)
        return _apply(node, arguments, keywords)
    except MortlawError:
        raise
    except (TypeError, ValueError, IndexError, NotImplementedError, patsy.PatsyError) as error:
        raise node.place.error(f"Cannot compute {node}: {error}") from None


def _apply(node: spec.Call, arguments: list[Any], keywords: dict[str, Any]) -> Any:
    if node.name == "[]":
        return arguments
    if node.name in CONTRASTS:
        return getattr(patsy, node.name)(*arguments, **keywords)
    if unknown := set(keywords) - ({"levels"} if node.name == "C" else set()):
        raise TypeError(f"it has no keyword {unknown.pop()!r}.")
    if node.name in ("C", "I"):
        coded = [node.name == "C" and hasattr(a, "code_with_intercept") for a in arguments[1:]]
        if not (arguments and all(coded)):
            raise TypeError("it takes one column, and C() then a contrast such as Treatment('a').")
        return arguments[0]
    function = np.negative if (node.name, len(arguments)) == ("-", 1) else _ARITHMETIC[node.name]
    if len(arguments) != function.nin:
        raise TypeError(f"it takes {function.nin} argument(s).")
    return function(*(_numbers(argument, node) for argument in arguments))


def _compare(node: spec.Call, arguments: list[Any], fitted: Columns) -> Array:
    """Compare values; the labels of an ordered categorical go by its order."""
    values = [np.asarray(argument) for argument in arguments]
    for column in (fitted[each.name] for each in node.arguments if isinstance(each, spec.Column)):
        if isinstance(column, pd.Categorical) and column.ordered and kind_of(column) == "O":
            ranks = [column.categories.get_indexer(each.reshape(-1)) for each in values]
            if min(map(np.min, ranks)) >= 0:
                return np.asarray(COMPARISONS[node.name](*ranks), bool)
    return np.asarray(COMPARISONS[node.name](*values), bool)


def _transform(
    node: spec.Call, arguments: list[Any], keywords: dict[str, Any], fitted: Columns
) -> Array:
    size = keywords.get("df", arguments[1] if len(arguments) > 1 else 0)
    if isinstance(size, int | float) and size > spec.MAX_PARAMETERS:
        raise ValueError(f"a formula may have {spec.MAX_PARAMETERS:,} parameters at most.")
    transform = getattr(patsy, node.name).__patsy_stateful_transform__()
    known = _numbers(_evaluate(node.arguments[0], fitted, fitted), node)
    transform.memorize_chunk(known, *arguments[1:], **keywords)
    transform.memorize_finish()
    return np.asarray(transform.transform(_numbers(arguments[0], node), *arguments[1:], **keywords))
