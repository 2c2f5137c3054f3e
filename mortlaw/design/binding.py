"""Match the column names and the labels in a formula to those of the tidied data.

Tidying renames columns and unifies labels, so a formula that says `Gender == 'M'` must be read as
`sex == 'male'`.
"""

from dataclasses import dataclass, field, fields, replace
from typing import Any

import pandas as pd

from mortlaw.data.arrays import Columns
from mortlaw.data.levels import as_column_date, column_levels, dtype_kind, find_level
from mortlaw.data.parsing.aliases import resolve_column
from mortlaw.design.variables import COMPARISONS
from mortlaw.errors import suggestion
from mortlaw.formula import spec
from mortlaw.formula.terms import bilinear_call
from mortlaw.notes import Note


def bind(formula: spec.Formula, columns: Columns, notes: list[str]) -> spec.Formula:
    """Return the formula with the data's column names and levels, and append any notes."""
    return _Binder(columns, notes).visit(formula) if formula.columns else formula


def check_levels(formula: spec.Formula, columns: Columns) -> None:
    """Refuse a formula that compares a column with a level that the data do not have.

    Call it on the whole data. `bind` does not refuse, because one group or one range of years may
    lack a level that the others have.
    """
    if formula.columns:
        _Binder(columns, refuse_unknown_levels=True).visit(formula)


def as_version_1(formula: spec.Formula) -> spec.Formula:
    """Return a formula as version 1 of saved fits read it, where a repeated `mult` was ignored."""
    model = formula.model
    if not isinstance(model, spec.Predictor):
        return formula
    kept = []
    for term in model.terms.terms:
        product = bilinear_call(term)
        if not (product and product.repeat):
            kept.append(term)
    return replace(formula, model=replace(model, terms=replace(model.terms, terms=tuple(kept))))


@dataclass
class _Binder:
    """A walk over a formula's syntax tree, which rebuilds it with the data's names and levels."""

    columns: Columns
    notes: list[str] = field(default_factory=list)
    refuse_unknown_levels: bool = False

    def visit(self, node: Any) -> Any:
        """Return a node, or a tuple of nodes, with everything beneath it bound to the data."""
        if isinstance(node, tuple):
            return tuple(map(self.visit, node))
        if isinstance(node, spec.Column):
            return replace(node, name=resolve_column(node.name, self.columns))
        if isinstance(node, spec.TimeCurve):
            return replace(node, column=resolve_column(node.column, self.columns))
        if not isinstance(node, spec.Node):
            return node
        children = {f.name: self.visit(getattr(node, f.name)) for f in fields(node) if f.compare}
        node = replace(node, **children)
        name = self._column_with_labels(node) if isinstance(node, spec.Call) else None
        if not name:
            return node
        if node.name == "C":
            return self._bind_contrast(node, name)
        return self._bind_comparison(node, name)

    def _column_with_labels(self, call: spec.Call) -> str | None:
        """Return the column of a comparison or of `C()`, whose levels the call may name."""
        if call.name == "C" or call.name in COMPARISONS:
            for argument in call.arguments:
                if isinstance(argument, spec.Column) and argument.name in self.columns:
                    return argument.name
        return None

    def _bind_contrast(self, node: Any, name: str) -> Any:
        """Match the labels in `Treatment('a')` and `levels=[...]` to the levels of a column.

        A label that matches no level is left as it is, and is refused when the factor is coded.
        """
        if isinstance(node, tuple):
            return tuple(self._bind_contrast(part, name) for part in node)
        if isinstance(node, spec.Literal) and isinstance(node.value, str):
            return replace(node, level=find_level(name, node.value, self.columns[name]))
        if isinstance(node, spec.Call):
            arguments = self._bind_contrast(node.arguments, name)
            keywords = self._bind_contrast(node.keywords, name)
            return replace(node, arguments=arguments, keywords=keywords)
        return node

    def _bind_comparison(self, call: spec.Call, name: str) -> spec.Call:
        """Match the value in a comparison, such as `sex == 'M'`, to a level of the column."""
        column = self.columns[name]
        is_ordered = isinstance(column, pd.Categorical) and column.ordered
        orders_by_value = call.name not in ("==", "!=") and not is_ordered
        if orders_by_value and isinstance(next(iter(column_levels(column)), None), str):
            text = (
                f"In {call}, the labels of {name} are compared by the alphabet. For another order, "
                "make the column an ordered pandas.Categorical."
            )
            self.notes.append(Note("alphabetical_comparison", text))
            return call

        arguments = list(call.arguments)
        for position, literal in enumerate(arguments):
            if isinstance(literal, spec.Literal) and dtype_kind(column) != "b":
                level = find_level(name, literal.value, column)
                if level is None and orders_by_value:  # a date may fall between two levels
                    level = as_column_date(literal.value, column)
                if level is None and self.refuse_unknown_levels:
                    hint = suggestion(literal.value, column_levels(column))
                    raise literal.place.error(f"{name} has no level {literal}. {hint}")
                arguments[position] = replace(literal, level=level)
        return replace(call, arguments=tuple(arguments))
