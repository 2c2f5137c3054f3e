"""Parse the text of a formula with `grammar/formula.lark`, and build its `spec` nodes."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, lru_cache
from importlib.resources import files
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from lark import Lark, Token, Transformer_NonRecursive, UnexpectedInput, v_args
from lark.exceptions import VisitError
from lark.tree import Meta

from mortlaw.errors import FormulaError
from mortlaw.formula import spec
from mortlaw.formula.spec import Place, Term
from mortlaw.formula.terms import (
    add_terms,
    interact,
    interpret_call,
    is_offset,
    is_smooth,
    make_effects,
)
from mortlaw.formula.translations import (
    bare_power_error,
    check_left_side,
    mask_quoted,
    random_effect_error,
)

_CallOrCurve = TypeVar("_CallOrCurve", bound=spec.Call | spec.TimeCurve)
_TOO_DEEP = (
    f"The formula is nested more than the limit of {spec.MAX_DEPTH} levels deep. Compute the inner "
    "expression as a column of the data."
)


class _TermSum(NamedTuple):
    """Part of a right side: its terms, and whether it has `1` (True), `0` (False) or neither."""

    terms: list[Term]
    intercept: bool | None = None


@cache
def _lark_parser() -> Lark:
    """Return the parser of the grammar, which is built once."""
    grammar = files("mortlaw") / "grammar" / "formula.lark"
    if not grammar.is_file():  # a source checkout keeps the grammar beside the package
        grammar = Path(__file__).parents[2] / "grammar" / "formula.lark"
    text = grammar.read_text(encoding="utf-8")
    return Lark(text, start="formula", parser="lalr", propagate_positions=True)


@lru_cache(maxsize=256)
def parse_text(text: str) -> spec.Formula:
    """Return the parsed formula, without expanding a preset, or raise a `FormulaError`."""
    _check_size(text)
    try:
        formula = _FormulaBuilder(text).transform(_lark_parser().parse(text))
    except (UnexpectedInput, VisitError) as error:
        failure = error
    else:
        # Any other left side may be a user's own law, so it is checked when the laws are looked up.
        if isinstance(formula.model, spec.Predictor):
            check_left_side(text)
        return formula

    check_left_side(text)  # a formula written for R gets its translation, and no syntax error
    if isinstance(failure, VisitError):  # lark wraps the errors that the builder raises
        raise failure.orig_exc from None
    raise _syntax_error(text, failure) from None


def _check_size(text: str) -> None:
    """Raise a `FormulaError` if the text is too long, or its brackets are nested too deeply."""
    if len(text) > spec.MAX_LENGTH:
        raise FormulaError(
            f"The formula has {len(text):,} characters, and the limit is {spec.MAX_LENGTH:,}. "
            "Compute long expressions as columns of the data."
        )
    depth = 0
    for index, character in enumerate(mask_quoted(text)):
        if character in "([":
            depth += 1
        elif character in ")]":
            depth -= 1
        if depth > spec.MAX_DEPTH:
            raise Place(text, index, index + 1).error(_TOO_DEEP)


def _syntax_error(text: str, error: UnexpectedInput) -> FormulaError:
    """Return lark's error as one that underlines the unexpected text, and says what to write."""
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
    random_effect = random_effect_error(text, start)
    if random_effect:
        return random_effect
    unexpected = str(token) if token is not None else text[start]
    hint = _syntax_hint(text[:start], unexpected, expects_name="NAME" in expected)
    return Place(text, start, start + len(unexpected)).error(f"Unexpected {unexpected!r}. {hint}")


def _syntax_hint(before: str, unexpected: str, expects_name: bool) -> str:
    """Return a sentence of advice on an `unexpected` token, given the text `before` it."""
    if unexpected == "~" and not before.strip():
        return "A formula starts with its model, as in 'gompertz ~ sex' or 'log(m) ~ age + sex'."
    if unexpected == "~" and "~" in before.rpartition(";")[2]:
        return "Start each further clause with ';', as in 'gompertz ~ sex; hazard ~ region'."
    if unexpected == ")" and before.count(")") >= before.count("("):
        return "There is no '(' for it to close."
    if unexpected == "." and expects_name:
        return "A dot does not stand for all the columns, as it does in R. Name each column."
    if unexpected.startswith("."):
        return "A formula has no attributes. If a column's name has a dot, put it in backticks."
    if unexpected == "|":
        return (
            "A formula has no random effects and no logical 'or'. For a fixed effect of each "
            "group, write C(group)."
        )
    in_option_list = re.search(r"=\s*\[[^]]*$", before)
    opens_option_tuple = unexpected == "(" and re.search(r"=\s*$", before)
    if (in_option_list or opens_option_tuple) and "~" not in before:
        return "Bounds are two numbers in square brackets, as in F=[10, 100]."
    if expects_name:
        return "A name is needed here."
    return "Join laws and terms with '+' or '*'. Put an unusual column name in backticks."


def _call_depth(node: spec.Factor) -> int:
    """Return the number of levels of calls and operators in a factor."""
    if not isinstance(node, spec.Call):
        return 0
    children = (*node.arguments, *dict(node.keywords).values())
    return 1 + max(map(_call_depth, children), default=0)


@v_args(meta=True)
class _FormulaBuilder(Transformer_NonRecursive):
    """Turns lark's parse tree into `spec` nodes, from the leaves upwards.

    lark calls the public method that is named after each rule of the grammar. `meta` has the rule's
    position in the text, and `parts` has its children, which have already been converted.
    """

    def __init__(self, text: str) -> None:
        super().__init__(visit_tokens=False)
        self.source = text

    def _place(self, where: Meta | Token) -> Place:
        """Return the stretch of the formula that a rule or a token covers."""
        return Place(self.source, where.start_pos or 0, where.end_pos or 0)

    def _number(self, token: Token) -> float:
        """Return a token's value, as an int if it is whole, so that it prints as it was written."""
        value = float(token)
        if not math.isfinite(value):
            raise self._place(token).error("This number is too large.")
        return int(value) if value.is_integer() and abs(value) < 1e15 else value

    def formula(self, meta: Meta, parts: list[Any]) -> spec.Formula:
        """Build `model ~ effects; clauses`."""
        model, effects, *clauses = parts
        if isinstance(model, Token):  # log(m) or logit(q), whose right side is the model itself
            link = "logit" if model.startswith("logit") else "log"
            model = spec.Predictor(link, effects, place=self._place(model))
            effects = None
        place = Place(self.source, 0, len(self.source))
        return spec.Formula(model, effects or spec.Effects(), tuple(clauses), place=place)

    def clause(self, meta: Meta, parts: list[Any]) -> spec.Clause:
        """Build `targets ~ effects`."""
        *targets, effects = parts
        return spec.Clause(tuple(targets), effects, place=self._place(meta))

    def target(self, meta: Meta, parts: list[Token]) -> spec.Target:
        """Build the target of a clause, such as `gompertz.m` or `hazard`."""
        return spec.Target(".".join(filter(None, parts)), place=self._place(meta))

    # The left side: laws, and their mixtures and products.

    def _combine(
        self, operator: str, meta: Meta, parts: list[spec.LawExpression]
    ) -> spec.CombinedLaw:
        """Return a mixture or a product, with any nested use of the same operator flattened."""
        flattened: list[spec.LawExpression] = []
        for part in parts:
            if isinstance(part, spec.CombinedLaw) and part.operator == operator:
                flattened.extend(part.parts)
            else:
                flattened.append(part)
        return spec.CombinedLaw(operator, tuple(flattened), place=self._place(meta))

    def shape(self, meta: Meta, parts: list[spec.LawExpression]) -> spec.CombinedLaw:
        """Build the mixture `a + b`."""
        return self._combine("+", meta, parts)

    def product(self, meta: Meta, parts: list[spec.LawExpression]) -> spec.CombinedLaw:
        """Build the product `a * b`."""
        return self._combine("*", meta, parts)

    def law(self, meta: Meta, parts: list[Any]) -> spec.NamedModel:
        """Build a law or a preset, such as `gompertz(sigma=10)`."""
        name, *settings = parts
        for index, setting in enumerate(settings):
            if setting.name in [earlier.name for earlier in settings[:index]]:
                raise setting.place.error(f"{setting.name}= is given twice. Keep one.")
        options = tuple(setting for setting in settings if isinstance(setting, spec.Option))
        bounds = tuple(setting for setting in settings if isinstance(setting, spec.Bounds))
        return spec.NamedModel(str(name), options, bounds, place=self._place(name))

    def option(self, meta: Meta, parts: list[Any]) -> spec.Option | spec.Bounds:
        """Build `name=value` or `name=[low, high]`."""
        name, value = parts
        if isinstance(value, tuple):
            low, high = value
            return spec.Bounds(str(name), low, high, place=self._place(meta))
        value = str(value) if isinstance(value, Token) else value
        return spec.Option(str(name), value, place=self._place(meta))

    def bounds(self, meta: Meta, parts: list[Token | float]) -> tuple[float, float]:
        """Return the two numbers of `[low, high]`."""
        numbers = [part for part in parts if not isinstance(part, Token)]
        if len(parts) != 2 or len(numbers) != 2:
            raise self._place(meta).error("Bounds are two finite numbers, as in [10, 100].")
        low, high = numbers
        if low >= high:
            advice = "To fix a parameter, give one number." if low == high else "Swap them."
            raise self._place(meta).error(f"The lower bound must be below the upper. {advice}")
        return low, high

    def signed(self, meta: Meta, parts: list[Token]) -> float:
        """Return a number that may have a minus sign."""
        minus, digits = parts
        return -self._number(digits) if minus else self._number(digits)

    # The right side: patsy's operators on terms.

    def terms(self, meta: Meta, parts: list[_TermSum]) -> spec.Effects:
        """Build a whole right side, which has an intercept unless that was removed."""
        terms, intercept = parts[0]
        return make_effects(terms, intercept is not False, self._place(meta))

    def variable(self, meta: Meta, parts: list[spec.Factor]) -> _TermSum:
        """Return the term that consists of one column or call."""
        return _TermSum([(parts[0],)])

    def intercept(self, meta: Meta, parts: list[Token]) -> _TermSum:
        """Return the term `1`, which adds the intercept, or `0`, which removes it."""
        if parts[0] not in ("0", "1"):
            raise self._place(meta).error(
                "The only numbers that can be terms are 0 and 1. Put arithmetic inside I(...), as "
                "in I(year - 2000)."
            )
        return _TermSum([], intercept=parts[0] == "1")

    def add(self, meta: Meta, parts: list[_TermSum]) -> _TermSum:
        """Return the terms of `a + b`."""
        left, right = parts
        intercept = left.intercept if right.intercept is None else right.intercept
        return _TermSum(add_terms(left.terms, right.terms, self._place(meta)), intercept)

    def remove(self, meta: Meta, parts: list[Any]) -> _TermSum:
        """Return the terms of `a - b`."""
        left, _, right = parts
        removed = {frozenset(term) for term in right.terms}
        kept = [term for term in left.terms if frozenset(term) not in removed]
        return _TermSum(kept, left.intercept if right.intercept is None else not right.intercept)

    def remove_first(self, meta: Meta, parts: list[Any]) -> _TermSum:
        """Return the terms of `-a`, as in `-1 + sex`."""
        return self.remove(meta, [_TermSum([]), *parts])

    def interact(self, meta: Meta, parts: list[_TermSum]) -> _TermSum:
        """Return the terms of `a:b`."""
        left, right = parts
        if left.intercept is not None or right.intercept is not None:
            raise self._place(meta).error(
                "0 and 1 cannot be part of an interaction. Add them as separate terms."
            )
        return _TermSum(interact(left.terms, right.terms, self._place(meta)))

    def cross(self, meta: Meta, parts: list[_TermSum]) -> _TermSum:
        """Return the terms of `a * b`, which is `a + b + a:b`."""
        return self.add(meta, [self.add(meta, parts), self.interact(meta, parts)])

    def nest(self, meta: Meta, parts: list[_TermSum]) -> _TermSum:
        """Return the terms of `a / b`: `a`, and `b` in interaction with all the factors of `a`."""
        outer, inner = parts
        all_factors = tuple(factor for term in outer.terms for factor in term)
        nested = self.interact(meta, [_TermSum([all_factors], outer.intercept), inner])
        return self.add(meta, [outer, nested])

    def degree(self, meta: Meta, parts: list[Any]) -> _TermSum:
        """Return the terms of `(a + b) ** n`, which are all interactions of up to n terms."""
        base, operator, power = parts
        if operator == "^" and len(base.terms) == 1:
            raise bare_power_error(self._place(meta))
        if not power.isdigit() or int(power) < 1:
            raise self._place(power).error(
                "The order of interactions is a whole number, 1 or more. For a power of a "
                "variable, write I(x ** p)."
            )
        result = base
        for _ in range(min(int(power), len(base.terms)) - 1):
            result = self.cross(meta, [result, base])
        return result

    # Inside a call: arithmetic on columns.

    def column(self, meta: Meta, parts: list[Token]) -> spec.Expression:
        """Build a column, or the literal `True` or `False`."""
        if parts[0] in ("True", "False"):
            return spec.Literal(parts[0] == "True", place=self._place(meta))
        return spec.Column(parts[0].strip("`"), place=self._place(meta))

    def number(self, meta: Meta, parts: list[Token]) -> spec.Literal:
        """Build a literal number."""
        return spec.Literal(self._number(parts[0]), place=self._place(meta))

    def text(self, meta: Meta, parts: list[Token]) -> spec.Literal:
        """Build a literal string, without its quotes."""
        return spec.Literal(parts[0][1:-1], place=self._place(meta))

    def _check_nesting(self, node: _CallOrCurve, children: Sequence[object]) -> _CallOrCurve:
        """Return `node`, unless it is nested too deeply or a child cannot be inside a call."""
        for child in children:
            if isinstance(child, spec.TimeCurve):
                raise child.place.error("A time curve must be a term by itself, not inside a call.")
            if isinstance(child, spec.Call) and (is_offset(child) or is_smooth(child)):
                raise child.place.error(
                    f"{child.name}() must be a term by itself, not inside a call."
                )
        if _call_depth(node) > spec.MAX_DEPTH:
            raise node.place.error(_TOO_DEEP)
        return node

    def operation(self, meta: Meta, parts: list[Any]) -> spec.Call:
        """Build an arithmetic operation or a comparison. R's `^` is a synonym of `**`."""
        left, operator, right = parts
        name = "**" if operator == "^" else str(operator)
        return self._check_nesting(spec.Call(name, (left, right), place=self._place(meta)), parts)

    def negation(self, meta: Meta, parts: list[Any]) -> spec.Expression:
        """Build `-x`, which is a literal if `x` is a number."""
        operand = parts[1]
        if isinstance(operand, spec.Literal) and not isinstance(operand.value, str):
            return spec.Literal(-operand.value, place=self._place(meta))
        return self._check_nesting(spec.Call("-", (operand,), place=self._place(meta)), parts)

    def sequence(self, meta: Meta, parts: list[spec.Expression]) -> spec.Call:
        """Build the list `[a, b]`."""
        return self._check_nesting(spec.Call("[]", tuple(parts), place=self._place(meta)), parts)

    def keyword(self, meta: Meta, parts: list[Any]) -> tuple[str, spec.Expression]:
        """Return the name and the value of the argument `name=value`."""
        name, value = parts
        if not isinstance(value, spec.Column):  # so that an error underlines the name as well
            value = replace(value, place=self._place(meta))
        return str(name), value

    def call(self, meta: Meta, parts: list[Any]) -> spec.Call | spec.TimeCurve:
        """Build `name(...)`, which is a function call or a time curve."""
        name, *rest = parts
        arguments = tuple(part for part in rest if not isinstance(part, tuple))
        keywords = tuple(part for part in rest if isinstance(part, tuple))
        call = spec.Call(name.strip("`"), arguments, keywords, place=self._place(meta))
        node = interpret_call(call, quoted=name.type == "QUOTED")
        return self._check_nesting(node, [*arguments, *dict(keywords).values()])
