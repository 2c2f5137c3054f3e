"""Parse a formula with the lark grammar."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, lru_cache
from importlib.resources import files
from pathlib import Path
from typing import Any, TypeVar

from lark import Lark, Token, Transformer_NonRecursive, UnexpectedInput, v_args
from lark.exceptions import VisitError
from lark.tree import Meta

from mortlaw.errors import FormulaError
from mortlaw.formula import spec
from mortlaw.formula.spec import Place, Term
from mortlaw.formula.terms import call_or_curve, effects_of, interact, is_offset, is_smooth, joined

#: Terms while they are multiplied out; the second item is True after `1`, False after `0`.
_Terms = tuple[list[Term], bool | None]
_Node = TypeVar("_Node", bound=spec.Call | spec.TimeCurve)
_QUOTED = re.compile(r"""`[^`]*`|'[^']*'|"[^"]*\"""")


@cache
def _parser() -> Lark:
    grammar = files("mortlaw") / "grammar" / "formula.lark"
    if not grammar.is_file():  # a checkout keeps the grammar beside the package
        grammar = Path(__file__).parents[2] / "grammar" / "formula.lark"
    text = grammar.read_text(encoding="utf-8")
    return Lark(text, start="formula", parser="lalr", propagate_positions=True)


@lru_cache(maxsize=256)
def parse_text(text: str) -> spec.Formula:
    """Return what a formula says, with presets still unexpanded."""
    _check_size(text)
    try:
        formula = _Builder(text).transform(_parser().parse(text))
    except UnexpectedInput as error:
        raise _syntax_error(text, error) from None
    except VisitError as error:
        raise error.orig_exc from None
    return formula


def _check_size(text: str) -> None:
    if len(text) > spec.MAX_LENGTH:
        raise FormulaError(
            f"The formula has {len(text):,} characters; the limit is {spec.MAX_LENGTH:,}. "
            "Compute long expressions as columns of the data."
        )
    depth = 0
    for index, character in enumerate(_QUOTED.sub(lambda found: " " * len(found[0]), text)):
        depth += (character in "([") - (character in ")]")
        if depth > spec.MAX_DEPTH:
            raise Place(text, index, index + 1).error(_TOO_DEEP)


_TOO_DEEP = f"The formula nests more than {spec.MAX_DEPTH} levels deep, the limit. Simplify it."


def _syntax_error(text: str, error: UnexpectedInput) -> FormulaError:
    if not text.strip():
        return FormulaError("The formula is empty. Name a model, such as 'gompertz'.")
    token = getattr(error, "token", None)
    expected = getattr(error, "accepts", None) or getattr(error, "allowed", None) or set()
    if token is not None and token.type == "$END":
        end = len(text.rstrip())
        endings = {"NAME": "a name", "RSQB": "']'", "RPAR": "')'"}
        missing = next((words for kind, words in endings.items() if kind in expected), "'~'")
        return Place(text, end, end + 1).error(f"The formula ends too soon: {missing} must follow.")
    start = error.pos_in_stream or 0
    found = str(token) if token is not None else text[start]
    if found == "~" and "~" in text[:start].rpartition(";")[2]:
        hint = "Start a further clause with ';', as in 'gompertz ~ sex; hazard ~ region'."
    elif found == ")" and text[: start + 1].count(")") > text[:start].count("("):
        hint = "It closes nothing."
    elif found == "." or found.startswith("."):
        hint = "A formula has no attributes; put a column's name in backticks if it has a dot."
    elif (
        re.search(r"=\s*(\(|\[[^]]*)$", text[: start + (found == "(")]) and "~" not in text[:start]
    ):
        hint = "Bounds are two numbers in square brackets, as in F=[10, 100]."
    elif "NAME" in expected:
        hint = "A name belongs here."
    else:
        hint = "Join laws and terms with '+' or '*'; put an unusual column name in backticks."
    return Place(text, start, start + len(found)).error(f"Unexpected {found!r}. {hint}")


def _depth(node: spec.Factor) -> int:
    if not isinstance(node, spec.Call):
        return 0
    return 1 + max(map(_depth, (*node.arguments, *dict(node.keywords).values())), default=0)


@v_args(meta=True)
class _Builder(Transformer_NonRecursive):
    """Turn the parse tree into `spec` nodes, with a method per rule of the grammar."""

    def __init__(self, text: str) -> None:
        super().__init__(visit_tokens=False)
        self.source = text

    def _at(self, where: Meta | Token) -> Place:
        return Place(self.source, where.start_pos or 0, where.end_pos or 0)

    def _number(self, token: Token) -> float:
        if not math.isfinite(value := float(token)):
            raise self._at(token).error("This number is too large.")
        return int(value) if value.is_integer() and abs(value) < 1e15 else value

    def formula(self, meta: Meta, parts: list[Any]) -> spec.Formula:
        model, effects, *clauses = parts
        if isinstance(model, Token):
            link = "logit" if model.startswith("logit") else "log"
            model, effects = spec.Predictor(link, effects, place=self._at(model)), None
        whole = Place(self.source, 0, len(self.source))
        return spec.Formula(model, effects or spec.Effects(), tuple(clauses), place=whole)

    def clause(self, meta: Meta, parts: list[Any]) -> spec.Clause:
        return spec.Clause(tuple(parts[:-1]), parts[-1], place=self._at(meta))

    def target(self, meta: Meta, parts: list[Token]) -> spec.Target:
        return spec.Target(".".join(filter(None, parts)), place=self._at(meta))

    def _combined(self, operator: str, meta: Meta, parts: list[spec.Shape]) -> spec.Combined:
        flat: list[spec.Shape] = []
        for part in parts:
            same = isinstance(part, spec.Combined) and part.operator == operator
            flat.extend(part.parts if isinstance(part, spec.Combined) and same else [part])
        return spec.Combined(operator, tuple(flat), place=self._at(meta))

    def shape(self, meta: Meta, parts: list[spec.Shape]) -> spec.Combined:
        return self._combined("+", meta, parts)

    def product(self, meta: Meta, parts: list[spec.Shape]) -> spec.Combined:
        return self._combined("*", meta, parts)

    def law(self, meta: Meta, parts: list[Any]) -> spec.Named:
        name, *options = parts
        for index, option in enumerate(options):
            if option.name in [earlier.name for earlier in options[:index]]:
                raise option.place.error(f"{option.name}= is given twice. Keep one.")
        bounds = tuple(option for option in options if isinstance(option, spec.Bounds))
        plain = tuple(option for option in options if isinstance(option, spec.Option))
        return spec.Named(str(name), plain, bounds, place=self._at(name))

    def option(self, meta: Meta, parts: list[Any]) -> spec.Option | spec.Bounds:
        name, value = parts
        if isinstance(value, tuple):
            return spec.Bounds(str(name), *value, place=self._at(meta))
        value = str(value) if isinstance(value, Token) else value
        return spec.Option(str(name), value, place=self._at(meta))

    def bounds(self, meta: Meta, parts: list[Token | float]) -> tuple[float, float]:
        ends = [part for part in parts if not isinstance(part, Token)]
        if len(parts) != 2 or len(ends) != 2:
            raise self._at(meta).error("Bounds are two finite numbers, as in [10, 100].")
        low, high = ends
        if low >= high:
            advice = "To fix a parameter, give one number." if low == high else "Swap them."
            raise self._at(meta).error(f"The lower bound must be below the upper. {advice}")
        return low, high

    def signed(self, meta: Meta, parts: list[Token]) -> float:
        return self._number(parts[1]) * (-1 if parts[0] else 1)

    def terms(self, meta: Meta, parts: list[_Terms]) -> spec.Effects:
        terms, intercept = parts[0]
        return effects_of(terms, intercept is not False, self._at(meta))

    def variable(self, meta: Meta, parts: list[spec.Factor]) -> _Terms:
        return [(parts[0],)], None

    def intercept(self, meta: Meta, parts: list[Token]) -> _Terms:
        if parts[0] not in ("0", "1"):
            raise self._at(meta).error("Only 0 and 1 stand alone; arithmetic goes inside I(...).")
        return [], parts[0] == "1"

    def add(self, meta: Meta, parts: list[_Terms]) -> _Terms:
        (left, before), (right, after) = parts
        return joined(left, right, self._at(meta)), before if after is None else after

    def remove(self, meta: Meta, parts: list[Any]) -> _Terms:
        (left, before), _, (right, after) = parts
        unwanted = {frozenset(term) for term in right}
        kept = [term for term in left if frozenset(term) not in unwanted]
        return kept, before if after is None else not after

    def remove_first(self, meta: Meta, parts: list[Any]) -> _Terms:
        return self.remove(meta, [([], None), *parts])

    def interact(self, meta: Meta, parts: list[_Terms]) -> _Terms:
        if any(intercept is not None for _, intercept in parts):
            raise self._at(meta).error("0 and 1 take no part in an interaction. Add them apart.")
        return interact(parts[0][0], parts[1][0], self._at(meta)), None

    def cross(self, meta: Meta, parts: list[_Terms]) -> _Terms:
        return self.add(meta, [self.add(meta, parts), self.interact(meta, parts)])

    def nest(self, meta: Meta, parts: list[_Terms]) -> _Terms:
        whole = [tuple(factor for term in parts[0][0] for factor in term)]
        return self.add(meta, [parts[0], self.interact(meta, [(whole, parts[0][1]), parts[1]])])

    def degree(self, meta: Meta, parts: list[Any]) -> _Terms:
        base, _, power = parts
        if not power.isdigit() or int(power) < 1:
            raise self._at(power).error("Write a whole number, or I(x ** p) for a power.")
        result = base
        for _ in range(min(int(power), len(base[0])) - 1):
            result = self.cross(meta, [result, base])
        return result

    def column(self, meta: Meta, parts: list[Token]) -> spec.Expression:
        if parts[0] in ("True", "False"):
            return spec.Literal(parts[0] == "True", place=self._at(meta))
        return spec.Column(parts[0].strip("`"), place=self._at(meta))

    def number(self, meta: Meta, parts: list[Token]) -> spec.Literal:
        return spec.Literal(self._number(parts[0]), place=self._at(meta))

    def text(self, meta: Meta, parts: list[Token]) -> spec.Literal:
        return spec.Literal(parts[0][1:-1], place=self._at(meta))

    def _checked(self, node: _Node, inner: Sequence[object]) -> _Node:
        for part in inner:
            if isinstance(part, spec.TimeCurve):
                raise part.place.error("A time curve stands by itself, not inside a call.")
            if isinstance(part, spec.Call) and (is_offset(part) or is_smooth(part)):
                raise part.place.error(f"{part.name}() stands by itself, not inside a call.")
        if _depth(node) > spec.MAX_DEPTH:
            raise node.place.error(_TOO_DEEP)
        return node

    def operation(self, meta: Meta, parts: list[Any]) -> spec.Call:
        left, operator, right = parts
        return self._checked(spec.Call(str(operator), (left, right), place=self._at(meta)), parts)

    def negation(self, meta: Meta, parts: list[Any]) -> spec.Expression:
        operand = parts[1]
        if isinstance(operand, spec.Literal) and not isinstance(operand.value, str):
            return spec.Literal(-operand.value, place=self._at(meta))
        return self._checked(spec.Call("-", (operand,), place=self._at(meta)), parts)

    def sequence(self, meta: Meta, parts: list[spec.Expression]) -> spec.Call:
        return self._checked(spec.Call("[]", tuple(parts), place=self._at(meta)), parts)

    def keyword(self, meta: Meta, parts: list[Any]) -> tuple[str, spec.Expression]:
        value = parts[1]
        if not isinstance(value, spec.Column):  # so that a wrong keyword is underlined too
            value = replace(value, place=self._at(meta))
        return str(parts[0]), value

    def call(self, meta: Meta, parts: list[Any]) -> spec.Call | spec.TimeCurve:
        name, *rest = parts
        arguments = [part for part in rest if not isinstance(part, tuple)]
        keywords = [part for part in rest if isinstance(part, tuple)]
        node = call_or_curve(name.strip("`"), name[0] == "`", arguments, keywords, self._at(meta))
        return self._checked(node, [*arguments, *dict(keywords).values()])
