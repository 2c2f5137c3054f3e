"""The named age-by-year models, each a string in the formula language."""

from dataclasses import fields, replace
from typing import Any

from mortlaw.errors import FormulaError, suggestion
from mortlaw.formula import spec
from mortlaw.formula.parser import parse_text

_CBD = "C(year) + C(year):center(age)"
_SEQUENTIAL = ("apc", "acp")

#: Each preset's default link and terms.
PRESETS = {
    "leecarter": ("log", "C(age){factors}"),
    # The first product is common to all groups: `parse` keeps the effects off it.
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

#: The options beside `link=`: the words that each accepts, or `float` for any number.
_OPTIONS: dict[str, dict[str, Any]] = {
    "leecarter": {"factors": (1, 2, 3, 4, 5)},
    "apc": {"estimator": ("trendless", "intrinsic", *_SEQUENTIAL, "autoregressive")},
    "rh": {"cohort": ("unit", "free"), "cohort_trend": (0,), "estimator": _SEQUENTIAL},
    "m8": {"xc": float},
    "plat": {"terms": (2, 3)},
    "linearlink": {"theta": float, "smooth": float, "link": ("log",)},
}


def parse(text: str) -> spec.Formula:
    """Return what a formula says, with a preset expanded to its predictor."""
    if not isinstance(text, str):
        raise FormulaError(f"A formula is a string such as 'gompertz', not {type(text).__name__}.")
    formula = parse_text(text)
    model = formula.model
    if isinstance(model, spec.Named) and model.name in PRESETS:
        formula = replace(formula, model=_expand(model))
        if model.name == "lilee":
            common = spec.Clause((spec.Target("mult", place=model.place),), spec.Effects())
            return replace(formula, clauses=(common, *formula.clauses))
    return formula


def _expand(preset: spec.Named) -> spec.Predictor:
    allowed = {"link": ("log", "logit")} | _OPTIONS.get(preset.name, {})
    if preset.bounds:
        raise preset.bounds[0].place.error(
            f"Only a law's parameters take bounds; an option of {preset.name} takes one value."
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
    given = {option.name: option.value for option in preset.options}
    if preset.name == "m8" and "xc" not in given:
        raise preset.place.error("m8 needs the age at which the cohort effect is 0: m8(xc=89).")

    link, template = PRESETS[preset.name]
    terms = template.format(
        cohort="mult(age, cohort)" if given.get("cohort") == "free" else "C(cohort)",
        third="" if given.get("terms") == 2 else " + C(year):maximum(-center(age), 0)",
        xc=given.get("xc"),
        factors=" + mult(age, year)" * int(given.get("factors", 1)),
    )
    response = {"log": "log(m)", "logit": "logit(q)"}[str(given.get("link", link))]
    expanded = _relocate(parse_text(f"{response} ~ {terms}").model, preset.place)
    return replace(expanded, preset=preset.name, options=preset.options)


def _relocate(node: Any, place: spec.Place) -> Any:
    """Point every node at the preset's name, the only text that the user wrote."""
    if isinstance(node, tuple):
        return tuple(_relocate(item, place) for item in node)
    if not isinstance(node, spec.Node):
        return node
    inner = {f.name: _relocate(getattr(node, f.name), place) for f in fields(node) if f.compare}
    return replace(node, **inner, place=place)
