"""Evaluate the factors of a formula, such as `sex`, `log(x)` or `C(year)`, on rows of data.

The formula's syntax tree is interpreted, so no text ever reaches Python's `eval`. A transform that
depends on the data, such as `center` or a spline basis, always takes its constants from the fitted
data, even when it is evaluated on new rows.
"""

import operator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import patsy

from mortlaw._typing import Array, Level
from mortlaw.data.arrays import Columns, Vector, factorize_sorted, python_scalar
from mortlaw.data.levels import dtype_kind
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
#: The functions that take constants from the fitted data: patsy's stateful transforms.
_STATEFUL_TRANSFORMS = ("center", "standardize", "cr", "bs")
#: The name of a column that a forecast adds. Where years are the levels of a factor, it holds the
#: fitted year whose level each future row takes.
PINNED_YEAR = "`year`"


@dataclass(frozen=True, eq=False)
class Variable:
    """A factor of a formula, with what it needs from the fitted data to be evaluated on any rows.

    Attributes
    ----------
    factor : Factor
        The factor as it was parsed.
    fitted_data : dict
        The fitted data, from which transforms take their constants.
    levels : list or None
        The levels in order, if the factor is categorical.
    width : int
        The number of columns, if the factor is numeric.
    """

    factor: spec.Factor
    fitted_data: Columns
    levels: list[Level] | None = None
    width: int = 1

    @classmethod
    def from_data(cls, factor: spec.Factor, fitted_data: Columns) -> "Variable":
        """Return a factor's variable, with its levels if it is categorical, or else its width."""
        column_names = list(spec.columns_in(factor))
        if not column_names:
            raise factor.place.error(
                f"{factor} uses no column of the data, so it cannot have an effect. Remove it."
            )
        if column_names == ["age"]:  # a missing cell must not move the mean age
            fitted_data = {"age": np.unique(fitted_data["age"])}
        values = cls(factor, fitted_data).values(fitted_data)
        if not hasattr(values, "dtype"):
            raise factor.place.error(
                f"{factor} is not a column of values, so it cannot be a term. Remove it."
            )

        free_years = isinstance(factor, spec.TimeCurve) and factor.kind == "free"
        if values.dtype.kind in "iuf" and not (free_years or _arguments_of_c(factor)):
            return cls(factor, fitted_data, width=values.shape[1] if values.ndim > 1 else 1)
        if values.ndim > 1:
            raise factor.place.error(
                f"C() takes one column, and {factor} has several. Remove the C()."
            )
        return cls(factor, fitted_data, _ordered_levels(factor, values, fitted_data))

    @cached_property
    def name(self) -> str:
        """The factor as it appears in a parameter's name: "year" for `C(year)`."""
        if isinstance(self.factor, spec.TimeCurve):
            return self.factor.column
        arguments = _arguments_of_c(self.factor)
        return str(arguments[0] if arguments else self.factor)

    @property
    def contrast(self) -> object:
        """The patsy contrast that is the second argument of `C(...)`, or None."""
        arguments = _arguments_of_c(self.factor)
        return (
            _evaluate(arguments[1], self.fitted_data, self.fitted_data)
            if len(arguments) > 1
            else None
        )

    @property
    def origin(self) -> float:
        """The time from which a time curve is measured; by default the first fitted time."""
        assert isinstance(self.factor, spec.TimeCurve)
        first = _as_floats(self.fitted_data[self.factor.column], self.factor).min()
        return float(first if self.factor.origin is None else self.factor.origin)

    def values(self, columns: Columns) -> Vector:
        """Return the factor's value in each row, before any contrasts are applied."""
        factor = self.factor
        if not isinstance(factor, spec.TimeCurve):
            with np.errstate(all="ignore"):  # `numbers` refuses what is not finite
                return _evaluate(factor, columns, self.fitted_data)
        time = _as_floats(columns[factor.column], factor)
        if factor.kind == "free":
            return time
        if factor.kind == "spline":
            return self._natural_spline(factor, time)
        return time - self.origin

    def _natural_spline(self, curve: spec.TimeCurve, time: Array) -> Array:
        """Return a natural cubic spline basis that is 0 at the origin, with knots at quantiles."""
        fitted_times = np.unique(_as_floats(self.fitted_data[curve.column], curve))
        if len(fitted_times) <= curve.df:
            raise DataError(
                f"A spline with df={curve.df} needs {curve.df + 1} values of {curve.column!r}, and "
                f"the data have {len(fitted_times)}. Lower df, or use {curve.column}(linear)."
            )
        knots = np.quantile(fitted_times, np.linspace(0, 1, curve.df + 1))
        if curve.df == 1:
            return (time - self.origin) / (knots[1] - knots[0])
        with_origin = np.append(time, self.origin)
        basis = patsy.cr(
            with_origin, knots=knots[1:-1], lower_bound=knots[0], upper_bound=knots[-1]
        )
        basis = np.asarray(basis)[:, 1:]
        return basis[:-1] - basis[-1]

    def codes(self, columns: Columns) -> Array:
        """Return the position of each row's level in `levels`, and refuse an unknown level."""
        assert self.levels is not None
        pinned = self.name == "year" and PINNED_YEAR in columns
        values = np.asarray(columns[PINNED_YEAR] if pinned else self.values(columns))
        row_codes, distinct = pd.factorize(values, use_na_sentinel=False, size_hint=1)
        codes = pd.Index(self.levels).get_indexer(distinct)[row_codes]
        if (codes < 0).any():
            unseen = dict.fromkeys(repr(python_scalar(value)) for value in values[codes < 0])
            hint = " For later years use forecast()." if self.name in ("year", "cohort") else ""
            raise DataError(
                f"The fit has not seen {self.name} = {listing(unseen, 4)}, so it has no estimate "
                f"there. Use one of the fitted values: {listing(self.levels)}.{hint}"
            )
        return codes

    def numbers(self, columns: Columns) -> Array:
        """Return a numeric factor as an array of rows by `width`, and refuse what is not finite."""
        values = _as_floats(self.values(columns), self.factor).reshape(-1, self.width)
        if not np.isfinite(values).all():
            row = int(np.isfinite(values).all(axis=1).argmin())
            names = spec.columns_in(self.factor)
            where = ", ".join(f"{name} = {python_scalar(columns[name][row])}" for name in names)
            raise DataError(
                f"{self.factor} is not finite where {where}. Change the term so that it is defined "
                "there, or leave those rows out."
            )
        return values


def _ordered_levels(factor: spec.Factor, values: Vector, fitted_data: Columns) -> list[Level]:
    """Return the levels of a categorical factor: sorted, or in the order of its `levels=`."""
    levels = [python_scalar(level) for level in factorize_sorted(values)[1]]
    order = dict(factor.keywords).get("levels") if isinstance(factor, spec.Call) else None
    if not order:
        return levels
    wanted = _evaluate(order, fitted_data, fitted_data)
    if not isinstance(wanted, list) or set(levels) - set(wanted):
        raise order.place.error(f"levels= must list every level: {listing(levels)}.")
    return [level for level in dict.fromkeys(wanted) if level in levels]


def _arguments_of_c(factor: spec.Factor) -> tuple[spec.Expression, ...]:
    """Return the positional arguments of `C(...)`; none if the factor is anything else."""
    return factor.arguments if isinstance(factor, spec.Call) and factor.name == "C" else ()


def _as_floats(values: object, node: spec.Factor) -> Array:
    """Return values as floats, and refuse text by pointing at the node that needs numbers."""
    try:
        return np.asarray(values, float)
    except (TypeError, ValueError):
        names = listing(map(repr, spec.columns_in(node)))
        raise node.place.error(
            f"{node} needs numbers, and {names} holds text. Convert the column to numbers, or use "
            "it by itself as a categorical term."
        ) from None


def _evaluate(node: spec.Expression, columns: Columns, fitted_data: Columns) -> Any:
    """Return the value of an expression on the rows in `columns`."""
    if isinstance(node, spec.Literal):
        return node.value if node.level is None else node.level
    if isinstance(node, spec.Column):
        return columns[node.name]
    if node.name == "mult":
        raise node.place.error(
            "mult() must be a term by itself in a log(m) or logit(q) formula, as in "
            "log(m) ~ C(age) + mult(age, year)."
        )
    arguments = [_evaluate(argument, columns, fitted_data) for argument in node.arguments]
    keywords = {key: _evaluate(value, columns, fitted_data) for key, value in node.keywords}
    try:
        if node.name in _STATEFUL_TRANSFORMS:
            return _stateful_transform(node, arguments, keywords, fitted_data)
        if node.name in COMPARISONS:
            return _compare(node, arguments, fitted_data)
        return _apply_function(node, arguments, keywords)
    except MortlawError:
        raise
    except (TypeError, ValueError, IndexError, NotImplementedError, patsy.PatsyError) as error:
        raise node.place.error(f"Cannot compute {node}: {error}") from None


def _apply_function(node: spec.Call, arguments: list[Any], keywords: dict[str, Any]) -> Any:
    """Return the value of a list, a contrast, `C()`, `I()` or an arithmetic function."""
    if node.name == "[]":
        return arguments
    if node.name in CONTRASTS:
        return getattr(patsy, node.name)(*arguments, **keywords)
    allowed_keywords = {"levels"} if node.name == "C" else set()
    if unknown := set(keywords) - allowed_keywords:
        raise TypeError(f"it has no keyword {unknown.pop()!r}.")
    if node.name in ("C", "I"):
        are_contrasts = [
            node.name == "C" and hasattr(argument, "code_with_intercept")
            for argument in arguments[1:]
        ]
        if not (arguments and all(are_contrasts)):
            raise TypeError(
                "it takes one column. In C(), a contrast may follow, as in C(x, Treatment('a'))."
            )
        return arguments[0]
    function = np.negative if (node.name, len(arguments)) == ("-", 1) else _ARITHMETIC[node.name]
    if len(arguments) != function.nin:
        raise TypeError(f"it takes {function.nin} argument(s).")
    return function(*(_as_floats(argument, node) for argument in arguments))


def _compare(node: spec.Call, arguments: list[Any], fitted_data: Columns) -> Array:
    """Return a comparison's mask. The labels of an ordered categorical are compared by rank."""
    values = [np.asarray(argument) for argument in arguments]
    compared = [fitted_data[each.name] for each in node.arguments if isinstance(each, spec.Column)]
    for column in compared:
        if isinstance(column, pd.Categorical) and column.ordered and dtype_kind(column) == "O":
            ranks = [column.categories.get_indexer(side.reshape(-1)) for side in values]
            if min(map(np.min, ranks)) >= 0:
                return np.asarray(COMPARISONS[node.name](*ranks), bool)
    return np.asarray(COMPARISONS[node.name](*values), bool)


def _stateful_transform(
    node: spec.Call, arguments: list[Any], keywords: dict[str, Any], fitted_data: Columns
) -> Array:
    """Apply one of patsy's stateful transforms, with its constants taken from the fitted data."""
    size = keywords.get("df", arguments[1] if len(arguments) > 1 else 0)
    if isinstance(size, int | float) and size > spec.MAX_PARAMETERS:
        raise ValueError(f"a formula may have {spec.MAX_PARAMETERS:,} parameters at most.")
    transform = getattr(patsy, node.name).__patsy_stateful_transform__()
    fitted_values = _as_floats(_evaluate(node.arguments[0], fitted_data, fitted_data), node)
    transform.memorize_chunk(fitted_values, *arguments[1:], **keywords)
    transform.memorize_finish()
    values = _as_floats(arguments[0], node)
    return np.asarray(transform.transform(values, *arguments[1:], **keywords))
