"""Recognise formulas that are written for R or patsy, and say how to write them for mortlaw.

A function whose meaning is certain, such as `np.log` or `factor`, is accepted as a synonym.
Anything else raises a `FormulaError` that underlines the construct, and that ends with the user's
own formula, rewritten.
"""

import re
from collections.abc import Callable
from dataclasses import replace

from mortlaw.errors import FormulaError
from mortlaw.formula.spec import Call, Column, Expression, Literal, Node, Place

#: R's and NumPy's names for functions that a formula has under another name.
SYNONYMS = {
    "factor": "C",
    "as.factor": "C",
    "pmax": "maximum",
    "pmin": "minimum",
    **{
        f"{module}.{name}": name
        for module in ("np", "numpy")
        for name in ("log", "exp", "sqrt", "abs", "maximum", "minimum")
    },
}

#: The built-in laws and presets, which are recognised on the wrong side of a `~`. This package
#: cannot import the laws, so a test keeps the list complete.
MODEL_NAMES = {
    "apc", "beard", "cbd", "constant", "decay", "gamma_gompertz", "gm", "gompertz",
    "heligman_pollard", "invgompertz", "invweibull", "kannisto", "kostaki", "leecarter", "lilee",
    "linearlink", "m6", "m7", "m8", "makeham", "martinelle", "opperman", "perks", "plat",
    "reliability", "rh", "rogers_planck", "siler", "thiele", "transnormal", "vandermaen",
    "weibull", "wittstein",
}  # fmt: skip

#: Names that people give to a response that is a count of deaths, in lower case.
_COUNT_NAMES = ("deaths", "death", "died", "dead", "dx", "d", "events", "count", "y")
#: Names that people give to a response that is a death rate.
_RATE_NAMES = ("mx", "m", "mu", "rate")
#: Names that people give to a response that is a probability of death.
_PROBABILITY_NAMES = ("qx", "q")
#: The highest degree of `poly()` that is written out.
_MAX_POLYNOMIAL_DEGREE = 10
#: mgcv's bases for an ordinary smooth curve, for which a P-spline gives much the same fit.
_ORDINARY_BASES = ("tp", "ts", "cr", "cs", "ps", "bs")

_QUOTED = re.compile(r"""`[^`]*`|'[^']*'|"[^"]*\"""")
_LOG_OFFSET = re.compile(r"offset\s*\(\s*(?:np\.|numpy\.)?log\s*\(\s*(\w+)\s*\)\s*\)")
_RANDOM_INTERCEPT = re.compile(r"\(\s*1\s*\|\s*(\w+|`[^`]+`)\s*\)")


def mask_quoted(text: str) -> str:
    """Return the text with underscores in place of its quoted parts, which hold no syntax."""
    return _QUOTED.sub(lambda match: "_" * len(match[0]), text)


def _error_with_formula(place: Place, explanation: str, formula: str) -> FormulaError:
    """Return an error that underlines `place`, and that ends with the formula to use."""
    return place.error(f"{explanation} Write the formula as: {formula.strip()}")


def _error_with_replacement(place: Place, explanation: str, replacement: str) -> FormulaError:
    """Return an error whose suggested formula has `replacement` for the underlined text."""
    before, after = place.text[: place.start], place.text[place.end :]
    is_sum = len(_split_outside_brackets(replacement, "+")) > 1
    stands_alone = before.rstrip()[-1:] in "~+(" and after.lstrip()[:1] in "+-;)"
    if is_sum and not stands_alone:
        replacement = f"({replacement})"
    return _error_with_formula(place, explanation, before + replacement + after)


def _split_outside_brackets(text: str, separator: str) -> list[str]:
    """Split a text at each `separator` that is outside brackets and quotes, and strip the parts."""
    parts = []
    depth = start = 0
    for index, character in enumerate(mask_quoted(text)):
        if character in "([":
            depth += 1
        elif character in ")]":
            depth -= 1
        elif character == separator and depth == 0:
            parts.append(text[start:index].strip())
            start = index + 1
    return [*parts, text[start:].strip()]


# The left side. R names the response there, whereas mortlaw names the model.


def check_left_side(text: str, is_unknown_law: bool = False) -> None:
    """Raise a `FormulaError` if a formula names a response or an exposure, as R's formulas do.

    `is_unknown_law` says that the left side is already known to be no law of the user's.
    """
    tilde = mask_quoted(text).find("~")
    left = text[:tilde].strip()
    if tilde < 0 or not left or ";" in left:
        return
    place = Place(text, text.index(left), text.index(left) + len(left))
    right, *clauses = _split_outside_brackets(text[tilde + 1 :], ";")
    terms = _split_outside_brackets(right, "+")
    if re.fullmatch(r"log\s*\(\s*m\s*\)|logit\s*\(\s*q\s*\)", left):
        _check_exposure_offset(text, left, terms, clauses)
        return

    models = [term for term in terms if _names_a_model(term)]
    terms = [term for term in terms if term not in models]
    # A user may register a law under a name such as `rate`. So a bare name counts as a response
    # only if there is no such law, or if the right side is that of a regression.
    is_regression = bool(models or re.search(r"\b(age|exposure)\b", mask_quoted(right)))
    kind = _kind_of_response(left)
    if kind is None or (left.isidentifier() and not (is_regression or is_unknown_law)):
        return

    explanation = "The left side of a formula names the model, not the response. "
    if kind == "survival":
        explanation += _advice_on_lives(left)
        # Gompertz's law is the effect of age.
        effects = " + ".join(term for term in terms if term not in ("1", "age"))
        formula = " + ".join(models) or "gompertz"
        formula += f"; hazard ~ {effects}" if effects else ""
        raise _error_with_formula(place, explanation, "; ".join([formula, *clauses]))

    explanation += "The deaths and exposures, or the rates, are taken from the data's columns."
    if kind == "binomial":
        explanation += (
            " For a binomial model, 'exposure' must hold deaths plus survivors, and you must pass "
            "exposure_type='initial'."
        )
    offset = next(filter(None, map(_LOG_OFFSET.fullmatch, terms)), None)
    if offset and kind == "count":
        terms.remove(offset[0])
        explanation += " The log exposure is already the offset."
        if offset[1] != "exposure":
            renamed = {offset[1]: "exposure"}
            explanation += f" Pass columns={renamed!r}."
    if models:
        effects = " + ".join(term for term in terms if term != "age")
        formula = " + ".join(models) + (f" ~ {effects}" if effects else "")
    else:
        link = "logit(q)" if kind in ("binomial", "probability") else "log(m)"
        formula = f"{link} ~ {' + '.join(terms) or 1}"
    raise _error_with_formula(place, explanation, "; ".join([formula, *clauses]))


def _kind_of_response(left: str) -> str | None:
    """Return "count", "rate", "probability", "binomial" or "survival"; None if not a response."""
    if re.fullmatch(r"Surv\s*\(.*\)", left):
        return "survival"
    if re.fullmatch(r"cbind\s*\(.*\)", left):
        return "binomial"
    if left.lower() in _COUNT_NAMES:
        return "count"
    if left.lower() in _PROBABILITY_NAMES or re.fullmatch(r"(logit|qlogis)\s*\(.*\)", left):
        return "probability"
    is_ratio = re.fullmatch(r"(I\s*\()?\s*\w+\s*/\s*\w+\s*\)?", left)
    if left.lower() in _RATE_NAMES or is_ratio or re.fullmatch(r"(np\.)?log\s*\(.*\)", left):
        return "rate"
    return None


def _names_a_model(term: str) -> bool:
    """Return whether a term is a built-in law or preset, or a product of laws."""
    factors = _split_outside_brackets(term, "*")
    return all(factor.partition("(")[0].strip() in MODEL_NAMES for factor in factors)


def _advice_on_lives(surv_call: str) -> str:
    """Return sentences on how to give the data of R's `Surv(...)` as individual lives."""
    advice = (
        "Lives are taken from the columns 'entry' and 'exit', which hold ages, and 'died'. A "
        "clause 'hazard ~' gives proportional hazards, on a law of your choice."
    )
    arguments = _split_outside_brackets(surv_call[surv_call.index("(") + 1 : -1], ",")
    if len(arguments) == 3 and all(argument.isidentifier() for argument in arguments):
        pairs = zip(arguments, ("entry", "exit", "died"), strict=True)
        renamed = {name: role for name, role in pairs if name != role}
        if renamed:
            advice += f" Pass columns={renamed!r}."
    return advice


def _check_exposure_offset(text: str, left: str, terms: list[str], clauses: list[str]) -> None:
    """Raise a `FormulaError` if a predictor has `offset(log(exposure))` among its `terms`."""
    for offset in map(_LOG_OFFSET.fullmatch, terms):
        if offset and offset[1] == "exposure":
            start = text.index(offset[0])
            effects = " + ".join(term for term in terms if term != offset[0])
            raise _error_with_formula(
                Place(text, start, start + len(offset[0])),
                f"{left} already allows for the exposure, so it needs no offset.",
                "; ".join([f"{left} ~ {effects or 1}", *clauses]),
            )


# Operators.


def bare_power_error(place: Place) -> FormulaError:
    """Return the error for `x^2` outside `I()`, which R would silently read as `x`."""
    base, _, power = place.text[place.start : place.end].rpartition("^")
    return _error_with_replacement(
        place,
        "Outside I(), ^ means interactions between terms, so it does not raise a variable to a "
        "power.",
        f"I({base.strip()} ** {power.strip()})",
    )


def random_effect_error(text: str, position: int) -> FormulaError | None:
    """Return the error for lme4's `(1 | group)`, if one includes this position in the text."""
    for match in _RANDOM_INTERCEPT.finditer(text):
        if match.start() <= position < match.end():
            return _error_with_replacement(
                Place(text, *match.span()),
                "Random effects are not supported. The nearest model has a fixed effect for each "
                "level, with no shrinkage.",
                f"C({match[1]})",
            )
    return None


# Functions. Each translator returns an explanation and a replacement for the call, or None if the
# call has arguments that it cannot translate.

_Translation = tuple[str, str] | None


def check_foreign_call(call: Call) -> None:
    """Raise a `FormulaError` with a translation, if this is a known function of R or patsy."""
    name = re.sub(r"^(np|numpy|splines|stats)\.", "", call.name)
    if name not in _TRANSLATORS:
        return
    translator, nearest = _TRANSLATORS[name]
    translation = translator(replace(call, name=name))
    if translation is None:
        raise call.place.error(
            f"A formula has no function {call.name}(), and these arguments have no direct "
            f"translation. Use {nearest}, or compute the values as columns of the data."
        )
    explanation, replacement = translation
    explanation = f"A formula has no function {call.name}(). {explanation}"
    raise _error_with_replacement(call.place, explanation.strip(), replacement)


def check_mgcv_smooth(call: Call) -> None:
    """Raise a `FormulaError` with a translation, if `s()` has mgcv's `by=`, `bs=` or `fx=`."""
    keywords = [f"{key}=" for key, _ in call.keywords if key in ("by", "bs", "fx")]
    translation = _translate_smooth(call) if keywords else None
    if translation:
        explanation, replacement = translation
        explanation = f"s() does not take {' or '.join(keywords)}. {explanation}"
        raise _error_with_replacement(call.place, explanation.strip(), replacement)


def _source(node: Node) -> str:
    """Return an argument as the user wrote it, without any `keyword=` before it."""
    written = node.place.text[node.place.start : node.place.end]
    return re.sub(r"^\w+\s*=(?!=)\s*", "", written)


def _operand(node: Expression) -> str:
    """Return an argument as the user wrote it, in parentheses if it is an arithmetic operation."""
    is_operation = isinstance(node, Call) and not node.name.isidentifier()
    return f"({_source(node)})" if is_operation else _source(node)


def _named_arguments(call: Call, *names: str) -> dict[str, Expression] | None:
    """Match a call's arguments to R's parameter `names`. The first is required.

    Returns None if the call has other arguments.
    """
    arguments = dict(zip(names, call.arguments, strict=False)) | dict(call.keywords)
    all_matched = len(arguments) == len(call.arguments) + len(call.keywords)
    return (
        arguments if all_matched and names[0] in arguments and set(arguments) <= {*names} else None
    )


def _truth(node: Expression | None, default: bool) -> bool | None:
    """Return the value of R's or Python's true or false; None if the argument is anything else."""
    if node is None:
        return default
    if _source(node) in ("TRUE", "T", "True"):
        return True
    return False if _source(node) in ("FALSE", "F", "False") else None


def _positive_integer(node: Expression | None) -> int | None:
    """Return the value of a positive integer, 1 for a missing argument, and otherwise None."""
    if node is None:
        return 1
    if isinstance(node, Literal) and type(node.value) is int and node.value >= 1:
        return node.value
    return None


def _translate_poly(call: Call) -> _Translation:
    """Translate R's `poly(x, degree)` into a sum of powers."""
    arguments = _named_arguments(call, "x", "degree", "raw")
    if arguments is None:
        return None
    degree = _positive_integer(arguments.get("degree"))
    raw = _truth(arguments.get("raw"), default=False)
    if degree is None or degree > _MAX_POLYNOMIAL_DEGREE or raw is None:
        return None
    x = arguments["x"]
    if raw:
        base = _operand(x)
        linear = base if isinstance(x, Column) else f"I({_source(x)})"
        explanation = "Write out the powers."
    else:
        base = linear = f"center({_source(x)})"
        explanation = (
            "Powers of the centred variable give the same fitted rates as orthogonal polynomials, "
            "with different coefficients."
        )
    powers = [f"I({base} ** {power})" for power in range(2, degree + 1)]
    return explanation, " + ".join([linear, *powers])


def _translate_ns(call: Call) -> _Translation:
    """Translate R's natural cubic spline, `ns(x, df)` or `ns(x, knots=)`."""
    arguments = _named_arguments(call, "x", "df", "knots")
    if arguments is None:
        return None
    x = _source(arguments["x"])
    if "knots" in arguments:
        knots = arguments["knots"]
        listed = f"[{_source(knots)}]" if isinstance(knots, Literal) else _source(knots)
        explanation = "cr() gives the same natural cubic spline, with different coefficients."
        return explanation, f"cr({x}, knots={listed}, constraints='center')"
    df = _positive_integer(arguments.get("df"))
    if df is None:
        return None
    explanation = (
        "The natural cubic spline below has its knots at quantiles of the distinct values, so its "
        "fit may differ a little from R's."
    )
    if isinstance(arguments["x"], Column):
        return explanation, f"{x}(spline, df={df})"
    return explanation, f"cr({x}, df={df}, constraints='center')" if df > 1 else f"I({x})"


def _translate_scale(call: Call) -> _Translation:
    """Translate `scale(x)`, which divides by different standard deviations in R and in patsy."""
    arguments = _named_arguments(call, "x", "center", "scale")
    if arguments is None or not _truth(arguments.get("center"), default=True):
        return None
    rescales = _truth(arguments.get("scale"), default=True)
    if rescales is None:
        return None
    x = _source(arguments["x"])
    if not rescales:
        return "", f"center({x})"
    explanation = "standardize() is patsy's scale(); for R's divisor of n - 1, add ddof=1."
    return explanation, f"standardize({x})"


def _translate_smooth(call: Call) -> _Translation:
    """Translate mgcv's `s()`, `te()` or `t2()`, with any of `by`, `bs`, `fx`, `k` and `sp`."""
    keywords = dict(call.keywords)
    if not 1 <= len(call.arguments) <= 2 or set(keywords) - {"by", "bs", "fx", "k", "sp"}:
        return None
    unpenalised = _truth(keywords.get("fx"), default=False)
    if unpenalised is None:
        return None
    sentences = []
    if len(call.arguments) == 2:
        sentences.append("s() of two variables is a tensor product of P-splines.")
    if "bs" in keywords:
        basis = keywords["bs"]
        if not isinstance(basis, Literal) or basis.value not in _ORDINARY_BASES:
            return None
        sentences.append("The basis is always a cubic P-spline.")

    parts = [_source(argument) for argument in call.arguments]
    if "k" in keywords:
        parts.append(f"k={_source(keywords['k'])}")
    if unpenalised:
        parts.append("sp=0")
    elif "sp" in keywords:
        parts.append(f"sp={_source(keywords['sp'])}")
    smooth = f"s({', '.join(parts)})"
    if "by" in keywords:
        sentences.append("A smooth that varies with another variable is written as an interaction.")
        by = keywords["by"]
        is_operation = isinstance(by, Call) and not by.name.isidentifier()
        smooth = f"I({_source(by)}):{smooth}" if is_operation else f"{_source(by)}:{smooth}"
    return " ".join(sentences), smooth


def _translate_relevel(call: Call) -> _Translation:
    """Translate R's `relevel(x, ref)` into a treatment contrast."""
    arguments = _named_arguments(call, "x", "ref")
    # A number in `ref` is a position in R, but a level in patsy if the levels are numbers.
    reference = arguments.get("ref") if arguments else None
    if not arguments or not isinstance(reference, Literal) or not isinstance(reference.value, str):
        return None
    x = arguments["x"]
    if isinstance(x, Call) and x.name == "C":
        x = x.arguments[0]
    return "Treatment() sets the reference level.", f"C({_source(x)}, Treatment({reference}))"


def _translate_vector(call: Call) -> _Translation:
    """Translate R's `c(1, 2)` into a list, and `c(x)` into the `C(x)` that was probably meant."""
    if call.keywords:
        return None
    values = ", ".join(map(_source, call.arguments))
    if all(isinstance(argument, Literal) for argument in call.arguments):
        return "A list goes in square brackets.", f"[{values}]"
    return "A categorical variable takes a capital C.", f"C({values})"


def _translate_quoted_name(call: Call) -> _Translation:
    """Translate patsy's `Q("name")` into backticks."""
    arguments = _named_arguments(call, "name")
    if arguments is None or not isinstance(arguments["name"], Literal):
        return None
    return "Backticks quote the name of a column.", f"`{arguments['name'].value}`"


def _translate_arithmetic(call: Call) -> _Translation:
    """Translate a mathematical function that can be written with `log` and `**`."""
    template = _ARITHMETIC_TEMPLATES[call.name]
    if call.keywords or len(call.arguments) != template.count("{}"):
        return None
    return "", template.format(*map(_operand, call.arguments))


#: How to write some mathematical functions, with `{}` for each argument.
_ARITHMETIC_TEMPLATES = {
    "log10": "I(log({}) / log(10))",
    "log2": "I(log({}) / log(2))",
    "log1p": "log(1 + {})",
    "square": "I({} ** 2)",
    "power": "I({} ** {})",
}

#: For each function of R or patsy: its translator, and the nearest thing to use if that fails.
_TRANSLATORS: dict[str, tuple[Callable[[Call], _Translation], str]] = {
    "poly": (_translate_poly, "powers such as x + I(x ** 2)"),
    "ns": (_translate_ns, "x(spline, df=3) or cr(x, df=3)"),
    "scale": (_translate_scale, "center(x) or standardize(x)"),
    "te": (_translate_smooth, "s(x, y)"),
    "t2": (_translate_smooth, "s(x, y)"),
    "ti": (lambda call: None, "s(x, y), which also has the main effects"),
    "relevel": (_translate_relevel, "C(x, Treatment('level'))"),
    "c": (_translate_vector, "a list such as [1, 2]"),
    "Q": (_translate_quoted_name, "backticks, as in `body mass`"),
    **dict.fromkeys(_ARITHMETIC_TEMPLATES, (_translate_arithmetic, "arithmetic inside I(...)")),
}
