"""Multiply out the terms on a formula's right side, and check the calls among them.

A term is a tuple of factors, which stands for their interaction, as in patsy. A call is either one
of a fixed list of functions, or a time curve such as `year(linear)`.
"""

from collections.abc import Iterable
from dataclasses import replace
from difflib import get_close_matches

from mortlaw.errors import FormulaError, suggestion
from mortlaw.formula import spec
from mortlaw.formula.spec import MAX_PARAMETERS, Call, Place, Term, TimeCurve
from mortlaw.formula.translations import SYNONYMS, check_foreign_call, check_mgcv_smooth

#: patsy's contrasts, which may be the second argument of `C()`.
CONTRASTS = ("Treatment", "Sum", "Helmert", "Diff", "Poly")
#: The functions whose names are reserved: a column with such a name needs backticks to take a time
#: curve. `s`, `offset` and the `SYNONYMS` are functions only where they cannot be a time curve.
FUNCTIONS = (
    *("C", "I", "center", "standardize", "cr", "bs", "mult"),
    *("log", "exp", "sqrt", "abs", "maximum", "minimum"),
    *CONTRASTS,
)
#: The kinds of time curve, with the settings that each one takes.
CURVES = {
    "carriere": ("origin",),
    "linear": ("origin",),
    "spline": ("df", "origin"),
    "free": (),
}
#: The smallest basis of a smooth, since a cubic spline has at least four coefficients.
_MIN_BASIS_SIZE = 4


def distinct(terms: Iterable[Term], place: Place) -> list[Term]:
    """Return the terms without repeats. The order of the factors within a term does not matter.

    If there are too many, the error underlines `place`.
    """
    by_factors: dict[frozenset[spec.Factor], Term] = {}
    for term in terms:
        by_factors.setdefault(frozenset(term), tuple(dict.fromkeys(term)))
        if len(by_factors) > MAX_PARAMETERS:
            raise place.error(
                f"These effects multiply out to more than the limit of {MAX_PARAMETERS:,} "
                "parameters. Use fewer interactions."
            )
    return list(by_factors.values())


def bilinear_call(term: Term) -> Call | None:
    """Return the `mult(...)` call if that is the whole of a term, and otherwise None."""
    factor = term[0] if len(term) == 1 else None
    return factor if isinstance(factor, Call) and factor.name == "mult" else None


def add_terms(left: list[Term], right: list[Term], place: Place) -> list[Term]:
    """Return the terms of `left + right`.

    A repeated term adds nothing, except that each repeat of a `mult` is another bilinear term.
    """
    terms = dict.fromkeys(left)
    for term in right:
        product = bilinear_call(term)
        while product and term in terms:
            product = replace(product, repeat=product.repeat + 1)
            term = (product,)
        terms[term] = None
    return distinct(terms, place)


def interact(left: list[Term], right: list[Term], place: Place) -> list[Term]:
    """Return the terms of `left : right`, which pairs every term with every term."""
    return distinct((a + b for a in left for b in right), place)


def is_offset(factor: object) -> bool:
    """Return whether a factor is a call of `offset`."""
    return isinstance(factor, Call) and factor.name == "offset"


def is_smooth(factor: object) -> bool:
    """Return whether a factor is a call of `s`."""
    return isinstance(factor, Call) and factor.name == "s"


def smooth_setting(smooth: Call, key: str) -> list[float | None]:
    """Return the setting "k" or "sp" for each variable of a smooth; None where it is not given."""
    n_variables = len(smooth.arguments)
    setting = dict(smooth.keywords).get(key)
    if setting is None:
        return [None] * n_variables
    is_list = isinstance(setting, Call) and setting.name == "[]"
    items = setting.arguments if isinstance(setting, Call) and is_list else [setting] * n_variables

    numbers: list[float | None] = []
    for item in items:
        if not isinstance(item, spec.Literal) or isinstance(item.value, str | bool):
            break
        is_basis_size = _MIN_BASIS_SIZE <= item.value <= MAX_PARAMETERS and item.value % 1 == 0
        if is_basis_size if key == "k" else item.value >= 0:
            numbers.append(item.value)
    if not len(numbers) == len(items) == n_variables:
        valid = f"a whole number from {_MIN_BASIS_SIZE}" if key == "k" else "a number from 0"
        raise setting.place.error(
            f"{key}= takes {valid} upwards, or a list with one for each variable."
        )
    return numbers


def make_effects(terms: list[Term], intercept: bool, place: Place) -> spec.Effects:
    """Return a right side, with its terms sorted into offsets, smooths and ordinary terms."""
    ordinary, offsets, smooths = [], [], []
    for term in terms:
        offset = next(filter(is_offset, term), None)
        if isinstance(offset, Call):
            if len(term) > 1:
                raise offset.place.error(
                    "An offset cannot be part of an interaction. Add it as a separate term."
                )
            offsets.append(offset.arguments[0])
        elif any(map(is_smooth, term)):
            curves = [factor for factor in term if is_smooth(factor) or _is_carriere(factor)]
            if len(curves) > 1:
                raise curves[1].place.error(
                    "A smooth cannot interact with another smooth or with a Carriere curve. For a "
                    "smooth surface, write s(age, year)."
                )
            smooths.append(term)
        else:
            ordinary.append(term)
    return spec.Effects(
        terms=tuple(ordinary),
        intercept=intercept,
        offsets=tuple(offsets),
        smooths=tuple(smooths),
        place=place,
    )


def _is_carriere(factor: spec.Factor) -> bool:
    """Return whether a factor is a Carriere time curve."""
    return isinstance(factor, TimeCurve) and factor.kind == "carriere"


def interpret_call(call: Call, quoted: bool) -> Call | TimeCurve:
    """Return `name(...)` as a checked function call, or as a time curve in the column `name`.

    `quoted` says whether the name was in backticks, in which case it is always a column.
    """
    if call.name in FUNCTIONS and not quoted:
        return _checked_function(call)
    first = call.arguments[0] if call.arguments else None
    can_be_column = quoted or "." not in call.name
    if can_be_column and isinstance(first, spec.Column) and first.name in CURVES:
        return _time_curve(call, first.name)
    if not quoted:
        if call.name == "offset":
            return _checked_offset(call)
        if call.name == "s":
            return _checked_smooth(call)
        if call.name in SYNONYMS:
            return _checked_function(replace(call, name=SYNONYMS[call.name]))
        check_foreign_call(call)
    raise _unknown_call_error(call, can_be_column)


def _checked_function(call: Call) -> Call:
    """Return a call of one of `FUNCTIONS`, with a bare contrast such as `Sum` read as `Sum()`."""
    arguments = call.arguments
    if call.name == "mult" and (len(arguments) != 2 or call.keywords):
        raise call.place.error("mult() takes two columns, as in mult(age, year).")
    if call.name == "C" and len(arguments) > 1 and str(arguments[1]) in CONTRASTS:
        contrast = Call(str(arguments[1]), (), place=arguments[1].place)
        return replace(call, arguments=(arguments[0], contrast, *arguments[2:]))
    return call


def _checked_offset(call: Call) -> Call:
    """Return a call of `offset`, after checking its arguments."""
    if len(call.arguments) != 1 or call.keywords:
        raise call.place.error("offset() takes one column or expression, as in offset(log(x)).")
    return call


def _checked_smooth(call: Call) -> Call:
    """Return a call of `s`, after checking its variables and its settings."""
    variables = call.arguments
    if len(variables) not in (1, 2) or len(set(variables)) < len(variables):
        raise call.place.error("s() takes one variable or two, as in s(age) or s(age, year).")
    check_mgcv_smooth(call)
    for key, value in call.keywords:
        if key not in ("k", "sp"):
            raise value.place.error(
                f"s() has no setting {key!r}. It is always a cubic P-spline, and takes only k= and "
                "sp=. For a smooth in each group, write an interaction such as sex:s(age)."
            )
        smooth_setting(call, key)
    return call


def _time_curve(call: Call, kind: str) -> TimeCurve:
    """Return the time curve that a call such as `year(spline, df=3)` stands for."""
    if len(call.arguments) > 1:
        raise call.arguments[1].place.error(
            "The settings of a time curve need names, as in year(spline, df=4)."
        )
    settings: dict[str, float] = {}
    for key, value in call.keywords:
        if key not in CURVES[kind]:
            raise value.place.error(
                f"{call.name}({kind}) has no setting {key!r}. {suggestion(key, CURVES[kind])}"
            )
        if not isinstance(value, spec.Literal) or isinstance(value.value, str):
            raise value.place.error(f"{key}= takes a number.")
        settings[key] = value.value
    df = settings.get("df", TimeCurve.df)
    if not 1 <= df <= MAX_PARAMETERS or df != int(df):
        raise call.place.error(f"df= takes a whole number from 1 to {MAX_PARAMETERS:,}.")
    return TimeCurve(call.name, kind, df=int(df), origin=settings.get("origin"), place=call.place)


def _unknown_call_error(call: Call, can_be_column: bool) -> FormulaError:
    """Return the error for a call that is neither a function nor a time curve."""
    functions = (*FUNCTIONS, "offset", "s")
    if not can_be_column:
        return call.place.error(
            f"{call.name!r} is not a function that a formula may call. Compute it as a column of "
            "the data. If it is the name of a column, put it in backticks."
        )
    if call.arguments:
        kind = call.arguments[0]
        is_misspelt = get_close_matches(str(kind).lower(), CURVES, n=1)
        if is_misspelt or call.name in ("year", "duration", "cohort"):
            return kind.place.error(f"Unknown time curve {str(kind)!r}. {suggestion(kind, CURVES)}")
    return call.place.error(
        f"{call.name!r} is not a function that a formula may call, and {call.name}(...) is not a "
        f"time curve ({', '.join(CURVES)}). {suggestion(call.name, functions)}"
    )
