"""Parse a formula, and expand a named age-by-year model, such as `leecarter`, into its terms.

Each of these presets is defined as a string in the formula language.
"""

from dataclasses import fields, replace
from typing import Any

from mortlaw.errors import FormulaError, suggestion
from mortlaw.formula import spec
from mortlaw.formula.parser import parse_text

#: The terms of the Cairns-Blake-Dowd model, which M6, M7 and M8 extend.
_CBD = "C(year) + C(year):center(age)"
#: The estimators that fit age, period and cohort effects one after another, in the named order.
_SEQUENTIAL_ESTIMATORS = ("apc", "acp")

#: Each preset's default link, and its terms. `_expand` fills in the braces from its options.
PRESETS = {
    "leecarter": ("log", "C(age){factors}"),
    # The first product is common to all groups, so `parse` stops it from varying by group.
    "lilee": ("log", "C(age) + mult(age, year) + mult(age, year)"),
    "apc": ("log", "C(age) + C(year) + C(cohort)"),
    "rh": ("log", "C(age) + mult(age, year) + {cohort}"),
    "cbd": ("logit", _CBD),
    "m6": ("logit", f"{_CBD} + C(cohort)"),
    "m7": ("logit", f"{_CBD} + C(year):center(center(age) ** 2) + C(cohort)"),
    "m8": ("logit", f"{_CBD} + C(cohort):I({{xc}} - age)"),
    "plat": ("log", "C(age) + C(year) + C(year):I(-center(age)){third} + C(cohort)"),
    # The covariate is each year's log life expectancy, which the model computes from the rates.
    "linearlink": ("log", "0 + C(age):log_e + mult(age, year)"),
}

#: Each preset's options other than `link=`, with their allowed values, or `float` for any number.
#: `cohort_trend=0` removes the linear trend of the cohort effects, and `xc` is the age at which
#: M8's cohort effect is 0. For Linear-Link, `theta` is the age of the life expectancy, and `smooth`
#: is the parameter of Whittaker's smoothing of its age coefficients.
_OPTIONS: dict[str, dict[str, Any]] = {
    "leecarter": {"factors": (1, 2, 3, 4, 5)},
    "apc": {"estimator": ("trendless", "intrinsic", *_SEQUENTIAL_ESTIMATORS, "autoregressive")},
    "rh": {"cohort": ("unit", "free"), "cohort_trend": (0,), "estimator": _SEQUENTIAL_ESTIMATORS},
    "m8": {"xc": float},
    "plat": {"terms": (2, 3)},
    "linearlink": {"theta": float, "smooth": float, "link": ("log",)},
}


def parse(text: str) -> spec.Formula:
    """Return the parsed formula, with any preset expanded, or raise a `FormulaError`."""
    if not isinstance(text, str):
        raise FormulaError(f"A formula is a string such as 'gompertz', not {type(text).__name__}.")
    formula = parse_text(text)
    model = formula.model
    if not (isinstance(model, spec.NamedModel) and model.name in PRESETS):
        return formula
    clauses = formula.clauses
    if model.name == "lilee":
        common_factor = spec.Clause((spec.Target("mult", place=model.place),), spec.Effects())
        clauses = (common_factor, *clauses)
    return replace(formula, model=_expand(model), clauses=clauses)


def _checked_options(preset: spec.NamedModel) -> dict[str, float | str]:
    """Return a preset's options by name, or raise a `FormulaError` if any is not valid."""
    allowed = {"link": ("log", "logit")} | _OPTIONS.get(preset.name, {})
    if preset.bounds:
        raise preset.bounds[0].place.error(
            f"Only the parameters of a law take bounds. An option of {preset.name} takes one value."
        )
    for option in preset.options:
        if option.name not in allowed:
            raise option.place.error(
                f"{preset.name} has no option {option.name!r}. {suggestion(option.name, allowed)}"
            )
        values = allowed[option.name]
        if values is float and isinstance(option.value, str):
            raise option.place.error(f"{option.name}= takes a number.")
        if values is not float and option.value not in values:
            raise option.place.error(
                f"{option.name}= cannot be {option.value!r}. {suggestion(option.value, values)}"
            )
    options = {option.name: option.value for option in preset.options}
    if preset.name == "m8" and "xc" not in options:
        raise preset.place.error(
            "m8 needs the age at which the cohort effect is 0, as in m8(xc=89)."
        )
    return options


def _expand(preset: spec.NamedModel) -> spec.Predictor:
    """Return the link and the terms that a preset stands for, given its options."""
    options = _checked_options(preset)
    default_link, template = PRESETS[preset.name]
    terms = template.format(
        cohort="mult(age, cohort)" if options.get("cohort") == "free" else "C(cohort)",
        third="" if options.get("terms") == 2 else " + C(year):maximum(-center(age), 0)",
        xc=options.get("xc"),
        factors=" + mult(age, year)" * int(options.get("factors", 1)),
    )
    left_side = "logit(q)" if options.get("link", default_link) == "logit" else "log(m)"
    predictor = _with_place(parse_text(f"{left_side} ~ {terms}").model, preset.place)
    return replace(predictor, preset=preset.name, options=preset.options)


def _with_place(node: Any, place: spec.Place) -> Any:
    """Return a copy of a tree with `place` in every node.

    An error in an expanded preset then underlines its name, which is all that the user wrote.
    """
    if isinstance(node, tuple):
        return tuple(_with_place(item, place) for item in node)
    if not isinstance(node, spec.Node):
        return node
    names = [field.name for field in fields(node) if field.compare]
    children = {name: _with_place(getattr(node, name), place) for name in names}
    return replace(node, **children, place=place)
