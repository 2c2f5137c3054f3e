"""The algebra of effects, and the calls that may appear among them."""

from collections.abc import Iterable
from dataclasses import replace

from mortlaw.errors import suggestion
from mortlaw.formula import spec
from mortlaw.formula.spec import MAX_PARAMETERS, Call, Expression, Place, Term, TimeCurve

CONTRASTS = ("Treatment", "Sum", "Helmert", "Diff", "Poly")
#: The only functions that a formula can call. Their names are reserved.
FUNCTIONS = (
    *("C", "I", "center", "standardize", "cr", "bs", "mult"),
    *("log", "exp", "sqrt", "abs", "maximum", "minimum"),
    *CONTRASTS,
)
CURVES = ("carriere", "linear", "spline", "free")


def distinct(terms: Iterable[Term], place: Place) -> list[Term]:
    """Drop repeated terms; the order of factors within a term does not count."""
    found: dict[frozenset[spec.Factor], Term] = {}
    for term in terms:
        found.setdefault(frozenset(term), tuple(dict.fromkeys(term)))
        if len(found) > MAX_PARAMETERS:
            raise place.error(
                f"These effects multiply out to more than {MAX_PARAMETERS:,} parameters, the "
                "limit. Use fewer interactions."
            )
    return list(found.values())


def product_in(term: Term) -> Call | None:
    """Return the `mult` that a term consists of, if it does."""
    factor = term[0] if len(term) == 1 else None
    return factor if isinstance(factor, Call) and factor.name == "mult" else None


def joined(left: list[Term], right: list[Term], place: Place) -> list[Term]:
    """Return the sum of some terms. A repeated term adds nothing, unless it is a `mult`."""
    terms = dict.fromkeys(left)
    for term in right:
        while term in terms and (product := product_in(term)):
            term = (replace(product, repeat=product.repeat + 1),)
        terms[term] = None
    return distinct(terms, place)


def interact(left: list[Term], right: list[Term], place: Place) -> list[Term]:
    """Return every term on the left times every term on the right."""
    return distinct((a + b for a in left for b in right), place)


def is_offset(factor: object) -> bool:
    """Say whether a factor is an `offset(...)`."""
    return isinstance(factor, Call) and factor.name == "offset"


def is_smooth(factor: object) -> bool:
    """Say whether a factor is an `s(...)`."""
    return isinstance(factor, Call) and factor.name == "s"


def setting_of(smooth: Call, key: str) -> list[float | None]:
    """Return a smooth's `k` or `sp` for each of its variables; None where it is not given."""
    count, given = len(smooth.arguments), dict(smooth.keywords).get(key)
    if given is None:
        return [None] * count
    listed = given.arguments if isinstance(given, Call) and given.name == "[]" else [given] * count
    values = [each.value for each in listed if isinstance(each, spec.Literal)]
    numbers = [value for value in values if not isinstance(value, str | bool)]
    valid = all(4 <= n <= MAX_PARAMETERS and n == int(n) if key == "k" else n >= 0 for n in numbers)
    if not valid or not len(numbers) == len(listed) == count:
        what = "a whole number from 4" if key == "k" else "a number from 0"
        raise given.place.error(f"{key}= takes {what}, or a list with one for each variable.")
    return [*numbers]


def _smooth(call: Call) -> Call:
    if not 1 <= len(call.arguments) == len(set(call.arguments)) <= 2:
        raise call.place.error("s() takes one variable or two, as in s(age) or s(age, year).")
    for key, value in call.keywords:
        if key not in ("k", "sp"):
            raise value.place.error(
                f"s() has no setting {key!r}. It takes k= and sp=; for a smooth in each group, "
                "write sex:s(age)."
            )
        setting_of(call, key)
    return call


def effects_of(terms: list[Term], intercept: bool, place: Place) -> spec.Effects:
    """Return a right side, with its offsets and smooths apart from the plain terms."""
    offsets = []
    for term in terms:
        for factor in term:
            if isinstance(factor, Call) and is_offset(factor):
                if len(term) > 1:
                    raise factor.place.error(
                        "An offset takes no part in an interaction. Add it apart."
                    )
                offsets.append(factor.arguments[0])
    smooths = tuple(term for term in terms if any(map(is_smooth, term)))
    for term in smooths:
        curved = [
            f for f in term if is_smooth(f) or (isinstance(f, TimeCurve) and f.kind == "carriere")
        ]
        if len(curved) > 1:
            raise curved[1].place.error("Two curves do not interact. Write s(age, year).")
    kept = tuple(term for term in terms if not is_offset(term[0]) and term not in smooths)
    return spec.Effects(kept, intercept, tuple(offsets), smooths, place=place)


def call_or_curve(
    name: str,
    quoted: bool,
    arguments: list[Expression],
    keywords: list[tuple[str, Expression]],
    place: Place,
) -> Call | TimeCurve:
    """Read `name(...)` as an allowed function, or else as a time curve over the column `name`."""
    if name in FUNCTIONS and not quoted:
        if name == "C" and len(arguments) > 1 and str(arguments[1]) in CONTRASTS:
            arguments[1] = Call(str(arguments[1]), (), place=arguments[1].place)
        if name == "mult" and (len(arguments) != 2 or keywords):
            raise place.error("mult() takes two columns, as in mult(age, year).")
        return Call(name, tuple(arguments), tuple(keywords), place=place)

    kind = arguments[0] if arguments else None
    if not isinstance(kind, spec.Column) or kind.name not in CURVES:
        if name == "offset" and not quoted:
            if len(arguments) != 1 or keywords:
                raise place.error("offset() takes one column or expression, as in offset(log(x)).")
            return Call(name, tuple(arguments), place=place)
        if name == "s" and not quoted:
            return _smooth(Call(name, tuple(arguments), tuple(keywords), place=place))
        hint = suggestion(kind, CURVES)
        if kind is not None and (hint.startswith("Did") or name in ("year", "duration", "cohort")):
            raise kind.place.error(f"Unknown time curve {str(kind)!r}. {hint}")
        raise place.error(
            f"{name!r} is not a function that a formula may call, and {name}(...) is not a time "
            f"curve ({', '.join(CURVES)}). {suggestion(name, (*FUNCTIONS, 'offset', 's'))}"
        )
    if len(arguments) > 1:
        raise arguments[1].place.error("Name this setting, as in year(spline, df=4).")

    allowed = {"spline": ["df", "origin"], "free": []}.get(kind.name, ["origin"])
    settings: dict[str, float] = {}
    for key, value in keywords:
        if key not in allowed:
            raise value.place.error(
                f"{name}({kind}) has no setting {key!r}. {suggestion(key, allowed)}"
            )
        if not isinstance(value, spec.Literal) or isinstance(value.value, str):
            raise value.place.error(f"{key}= takes a number.")
        settings[key] = value.value
    df = settings.get("df", 4)
    if not 1 <= df <= MAX_PARAMETERS or df != int(df):
        raise place.error(f"df= takes a whole number from 1 to {MAX_PARAMETERS:,}.")
    return TimeCurve(name, kind.name, int(df), settings.get("origin"), place=place)
