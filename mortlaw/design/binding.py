"""Bind the names and labels in a formula to those of the data, which tidying may have changed."""

from dataclasses import fields, replace
from typing import Any

import pandas as pd

from mortlaw.data.arrays import Columns
from mortlaw.data.levels import find_level, kind_of, levels_of, like_levels
from mortlaw.data.parsing.aliases import our_name
from mortlaw.design.variables import COMPARISONS
from mortlaw.errors import suggestion
from mortlaw.formula import spec
from mortlaw.formula.terms import product_in


def bind(formula: spec.Formula, columns: Columns, notes: list[str]) -> spec.Formula:
    """Return the formula with the data's column names, and its texts matched to their levels."""
    return _Binder(columns, notes, False).visit(formula) if formula.columns else formula


def check_levels(formula: spec.Formula, columns: Columns) -> None:
    """Refuse a text that is no level of the whole data; some group or some years may lack one."""
    if formula.columns:
        _Binder(columns, [], True).visit(formula)


def as_version_1(formula: spec.Formula) -> spec.Formula:
    """Return a formula as version 1 of saved fits read it: a repeated `mult` added nothing."""
    if not isinstance(model := formula.model, spec.Predictor):
        return formula
    kept = [t for t in model.terms.terms if not ((product := product_in(t)) and product.repeat)]
    return replace(formula, model=replace(model, terms=replace(model.terms, terms=tuple(kept))))


class _Binder:
    def __init__(self, columns: Columns, notes: list[str], strict: bool) -> None:
        self.columns, self.notes, self.strict = columns, notes, strict

    def visit(self, node: Any) -> Any:
        if isinstance(node, tuple):
            return tuple(map(self.visit, node))
        if isinstance(node, spec.Column):
            return replace(node, name=our_name(node.name, self.columns))
        if isinstance(node, spec.TimeCurve):
            return replace(node, column=our_name(node.column, self.columns))
        if not isinstance(node, spec.Node):
            return node
        inner = {f.name: self.visit(getattr(node, f.name)) for f in fields(node) if f.compare}
        node = replace(node, **inner)
        if isinstance(node, spec.Call) and (name := self._column_in(node)):
            return self._coding(node, name) if node.name == "C" else self._comparison(node, name)
        return node

    def _column_in(self, call: spec.Call) -> str | None:
        """Return the column that a call compares or codes."""
        if call.name == "C" or call.name in COMPARISONS:
            named = (each.name for each in call.arguments if isinstance(each, spec.Column))
            return next((name for name in named if name in self.columns), None)
        return None

    def _coding(self, node: Any, name: str) -> Any:
        """Match the texts in `Treatment('a')` and `levels=[...]`; the coding refuses the rest."""
        if isinstance(node, tuple):
            return tuple(self._coding(part, name) for part in node)
        if isinstance(node, spec.Literal) and isinstance(node.value, str):
            return replace(node, level=find_level(name, node.value, self.columns[name]))
        if isinstance(node, spec.Call):
            arguments, keywords = self._coding((node.arguments, node.keywords), name)
            return replace(node, arguments=arguments, keywords=keywords)
        return node

    def _comparison(self, call: spec.Call, name: str) -> spec.Call:
        column = self.columns[name]
        ranked = isinstance(column, pd.Categorical) and column.ordered
        by_order = call.name not in ("==", "!=")
        if by_order and not ranked and isinstance(next(iter(levels_of(column)), None), str):
            self.notes.append(
                f"In {call}, {name} is compared by the alphabet. For another order, make it an "
                "ordered pandas.Categorical."
            )
            return call
        arguments = list(call.arguments)
        for at, literal in enumerate(arguments):
            if isinstance(literal, spec.Literal) and kind_of(column) != "b":
                level = find_level(name, literal.value, column)
                if by_order and not ranked:
                    level = like_levels(literal.value, column) if level is None else level
                if level is None and self.strict:
                    hint = suggestion(literal.value, levels_of(column))
                    raise literal.place.error(f"{name} has no level {literal}. {hint}")
                arguments[at] = replace(literal, level=level)
        return replace(call, arguments=tuple(arguments))
