"""The declarations of laws that start in childhood, most of which cover the whole of life.

A function named `_guess_...` computes starting values from the crude rates. It returns an array of
tables by candidates for each parameter, or anything that broadcasts to that shape.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache

import numpy as np
from scipy import special

from mortlaw._typing import Array, Values
from mortlaw.errors import MortlawError
from mortlaw.laws.adult import NEGLIGIBLE, ageing, background, level
from mortlaw.laws.declaration import Law, Parameter
from mortlaw.laws.dual import Real
from mortlaw.laws.sketch import Sketch


def _infant_level(name: str) -> Parameter:
    """Declare the factor A of a term A exp(-B x)."""
    return Parameter(name, "level of infant mortality", (1e-3, 0.3), (NEGLIGIBLE, 100))


def _childhood_decline(name: str) -> Parameter:
    """Declare the rate B of a term A exp(-B x)."""
    return Parameter(name, "rate at which child mortality falls", (0.3, 3), (1e-3, 20))


def _hump_height(name: str) -> Parameter:
    """Declare the height of an accident hump."""
    return Parameter(name, "height of the accident hump", (1e-4, 5e-3), (1e-12, 1))


def _hump_age(name: str) -> Parameter:
    """Declare the age of an accident hump."""
    # Without the upper bound, the hump of most national tables moves past age 60.
    return Parameter(name, "age of the accident hump", (17, 45), (10, 50))


def _narrowness(name: str, where: str = "") -> Parameter:
    """Declare the parameter that makes a Heligman-Pollard hump narrower as it grows."""
    return Parameter(name, f"narrowness of the hump{where}", (1, 25), (0.1, 100))


def _childhood_and_hump(x: Array, A: Real, B: Real, C: Real, D: Real, E: Real, F: Real) -> Real:
    """Return the sum of Heligman and Pollard's terms for childhood and the accident hump."""
    distance = np.log(np.maximum(x, 1e-9)) - np.log(F)
    return np.exp(np.log(A) * (x + B) ** C) + D * np.exp(-E * distance * distance) * (x > 0)


def _from_odds(odds: Real) -> Real:
    """Return the probability that has the given odds."""
    return odds / (1 + odds)


def _guess_heligman_pollard(data: Sketch) -> dict[str, Values]:
    """Return candidates with narrow and broad humps, at young, middle and old ages."""
    a, b = data.senescence
    peak = np.array([20, 22, 24, 30, 45, 55, 70, 85, 95, 22, 40, 70])
    narrowness = np.array([20, 8, 3, 1.5, 1, 10, 6, 12, 3, 0.5, 4, 1])
    height = np.concatenate([data.at(age) for age in peak], axis=1) * np.where(peak < 35, 0.5, 0.2)
    child = np.minimum(data.at(1), data.at(0)) if data.age[0] <= 1 else data.lowest
    infants: dict[str, Values] = {"A": np.minimum(child, 0.3), "B": 0.03, "C": 0.13}
    hump: dict[str, Values] = {"D": height, "F": peak} | dict.fromkeys(
        ("E", "E1", "E2"), narrowness
    )
    return infants | hump | {"G": a * np.exp(b / 2), "H": np.exp(b), "k": 1.0}


#: The parameters of childhood and of old age in the laws of Heligman and Pollard.
_CHILDHOOD = (
    Parameter("A", "about the mortality of age 1", (1e-4, 0.05), (1e-12, 0.99)),
    Parameter("B", "excess of age 0 over age 1", (1e-3, 0.5), (1e-30, 100)),
    Parameter("C", "pace of the fall in childhood", (0.05, 0.3), (1e-4, 5)),
)
_SENESCENCE = level("G"), Parameter("H", "yearly factor of ageing", (1.07, 1.13), (0.5, 5))
#: The text of the terms for childhood and the accident hump.
_YOUNG_TERMS = "A^((x + B)^C) + D exp(-E ln(x/F)^2)"
#: For each form: its equation, and q(K, x, *old_age_parameters), where K is `_YOUNG_TERMS`.
_FORMS: dict[float, tuple[str, Callable[..., Real]]] = {
    1: (f"q(x)/(1 - q(x)) = {_YOUNG_TERMS} + G H^x", lambda K, x, G, H: _from_odds(K + G * H**x)),
    2: (f"q(x) = {_YOUNG_TERMS} + G H^x/(1 + G H^x)", lambda K, x, G, H: K + _from_odds(G * H**x)),
    3: (
        f"q(x) = {_YOUNG_TERMS} + G H^x/(1 + k G H^x)",
        lambda K, x, G, H, k: K + G / (H**-x + k * G),
    ),
    4: (
        f"q(x) = {_YOUNG_TERMS} + G H^(x^k)/(1 + G H^(x^k))",
        lambda K, x, G, H, k: K + _from_odds(G * H ** (x**k)),
    ),
}
#: The further parameter of forms 3 and 4.
_OLD_AGE_SHAPE = {
    3: [Parameter("k", "deceleration at old ages", (-2, 2))],
    4: [Parameter("k", "power of age", (0.7, 1.5), (0.1, 5))],
}


def _three_causes(x: Array, young: Sequence[Real], old: Real) -> dict[str, Real]:
    """Return Heligman and Pollard's three terms, given A to F in `young` and the term for `old`."""
    A, B, C, D, E, F = young
    child = _childhood_and_hump(x, A, B, C, 0 * D, E, F)
    return {
        "childhood": child,
        "accident": _childhood_and_hump(x, A, B, C, D, E, F) - child,
        "senescence": old,
    }


@cache
def _heligman_pollard(form: int = 1) -> Law:
    """Declare one of the four forms of the Heligman-Pollard law."""
    if form not in _FORMS:
        raise MortlawError(f"heligman_pollard has form=1, 2, 3 or 4, not {form!r}.")
    equation, qx = _FORMS[form]
    return Law(
        "heligman_pollard",
        equation,
        [
            *_CHILDHOOD,
            _hump_height("D"),
            _narrowness("E"),
            _hump_age("F"),
            *_SENESCENCE,
            *_OLD_AGE_SHAPE.get(form, []),
        ],
        qx=lambda x, *p: qx(_childhood_and_hump(x, *p[:6]), x, *p[6:]),
        ages=(0, 90),
        source="Heligman and Pollard (1980)",
        guess=_guess_heligman_pollard,
        variant=_heligman_pollard,
        options=("form",),
        seen_at_birth=("B",),
        hump="F",
        hump_shape=("D", "E"),
        causes=lambda x, *p: _three_causes(
            x, p[:6], p[6] * p[7] ** x if form == 1 else qx(0, x, *p[6:])
        ),
    )


def _split_at_peak(x: Array, below: Real, above: Real, peak: Real) -> Real:
    """Return `below` at ages up to `peak`, and `above` at older ages."""
    return np.where(x <= peak, below, above)


KOSTAKI = replace(
    _heligman_pollard(),
    name="kostaki",
    equation=f"{_FORMS[1][0]}, with E = E1 up to age F and E2 above",
    parameters=[
        *_CHILDHOOD,
        _hump_height("D"),
        _narrowness("E1", " below F"),
        _narrowness("E2", " above F"),
        _hump_age("F"),
        *_SENESCENCE,
    ],
    qx=lambda x, A, B, C, D, E1, E2, F, G, H: _from_odds(
        _childhood_and_hump(x, A, B, C, D, _split_at_peak(x, E1, E2, F), F) + G * H**x
    ),
    causes=lambda x, A, B, C, D, E1, E2, F, G, H: _three_causes(
        x, (A, B, C, D, _split_at_peak(x, E1, E2, F), F), G * H**x
    ),
    source="Kostaki (1992)",
    hump_shape=("D", "E1", "E2"),
    variant=None,
    options=(),
)
DECAY = Law(
    "decay",
    "mu(x) = A exp(-B x)",
    [_infant_level("A"), _childhood_decline("B")],
    log_sf=lambda x, A, B: A / B * np.expm1(-B * x),
    hazard=lambda x, A, B: A * np.exp(-B * x),
    ages=(0, 10),
    source="Siler (1979)",
    guess=lambda data: {"A": 2 * data.at(0)},
    mode=lambda A, B: 0 * A,
)


def _thiele(x: Array, A: Real, B: Real, C: Real, D: Real, E: Real, F: Real, G: Real) -> Real:
    """Return log S(x) of Thiele's law."""
    root = np.sqrt(D)
    hump = C * np.sqrt(2 * np.pi) / root * (special.ndtr(root * (x - E)) - special.ndtr(-root * E))
    return A / B * np.expm1(-B * x) - hump - F / G * np.expm1(G * x)


def _guess_thiele(data: Sketch) -> dict[str, Values]:
    """Return candidates with young humps, broad ones, and one that acts as Makeham's constant."""
    peak = np.array([18, 20, 22, 25, 30, 40, 50, 50, 50, 10, 20, 40])
    narrowness = np.array([0.3, 0.1, 0.03, 0.01, 0.005, 0.1, 0.01, 2e-3, 3e-4, 3e-5, 0.1, 0.1])
    height = np.concatenate([data.at(age) for age in peak], axis=1) * np.where(peak < 35, 0.5, 0.2)
    # Where few infants die, the first term may serve as that constant instead.
    fall = np.array([2] * 10 + [0.02] * 2)
    child = {"A": np.where(fall > 1, 2 * data.at(0), data.lowest), "B": fall}
    a, b = data.senescence
    return child | {"C": height, "D": narrowness, "E": peak, "F": a, "G": b}


THIELE = Law(
    "thiele",
    "mu(x) = A exp(-B x) + C exp(-D (x - E)^2/2) + F exp(G x)",
    [
        _infant_level("A"),
        _childhood_decline("B"),
        _hump_height("C"),
        Parameter("D", "narrowness of the hump", (2e-3, 0.1), (1e-5, 1)),
        _hump_age("E"),
        level("F"),
        ageing("G"),
    ],
    log_sf=_thiele,
    hazard=lambda x, A, B, C, D, E, F, G: (
        A * np.exp(-B * x) + C * np.exp(-D * (x - E) ** 2 / 2) + F * np.exp(G * x)
    ),
    ages=(0, 90),
    source="Thiele (1871)",
    hump="E",
    hump_shape=("C", "D"),
    guess=_guess_thiele,
)
OPPERMAN = Law(
    "opperman",
    "mu(x) = A/sqrt(x) + B + C sqrt(x)",
    [
        Parameter("A", "infant mortality", (-0.01, 0.01)),
        Parameter("B", "constant", (-0.01, 0.01)),
        Parameter("C", "rise with age", (-1e-3, 1e-3)),
    ],
    hazard=lambda x, A, B, C: A / np.sqrt(x) + B + C * np.sqrt(x),
    ages=(0, 20),
    source="Oppermann (1870)",
    guess=lambda data: {"A": data.lowest * [1, 4], "B": 0.0, "C": data.lowest / 10},
)
WITTSTEIN = Law(
    "wittstein",
    "q(x) = A^(-(B x)^N)/B + A^(-(M - x)^N), for x < M",
    [
        Parameter("A", "base", (1.1, 3), (1 + 1e-9, 1e6)),
        Parameter("B", "1 over the mortality of age 0", (5, 300), (1, 1e9)),
        Parameter("M", "highest age", (100, 135), (1, 1000)),
        Parameter("N", "power", (0.4, 1), (0.01, 5)),
    ],
    qx=lambda x, A, B, M, N: A ** -(B**N * x**N) / B + A ** -((M - x) ** N),
    ages=(0, 90),
    source="Wittstein (1883)",
)


def _guess_rogers_planck(data: Sketch) -> dict[str, Values]:
    """Return candidates with young humps, humps that never fall, and humps that peak in old age."""
    U, b, c = np.transpose(
        [
            *((17, 0.1, 0.8), (20, 0.2, 0.4), (22, 0.4, 0.3), (25, 0.05, 0.4)),
            *((18, 0.01, 1), (35, 0.1, 0.2), (50, 0.001, 0.2), (50, 0.03, 0.12)),
            *((50, 0.1, 0.03), (50, 0.3, 0.1), (45, 0.3, 0.5), (22, 1.5, 0.12)),
            *((16, 0.05, 0.45), (19, 0.2, 0.3), (25, 0.35, 0.18), (22, 1, 0.08)),
        ]
    )
    rate_at_peak = np.concatenate([data.at(age) for age in U + np.log(c / b) / c], axis=1)
    hump = {"A2": rate_at_peak / 4 * (np.e * c / b) ** (b / c), "U": U, "b": b, "c": c}
    # One exponential cannot fit both infants and children: the last candidates fit the children.
    fall = np.array([2] * 12 + [0.35] * 4)
    first = np.where(fall > 1, data.at(0), data.at(1))
    child = {"A0": data.lowest / 2, "A1": first / (1 + first), "a": fall}
    return child | hump | {"A3": 0.7 * data.senescence[0], "d": data.senescence[1]}


ROGERS_PLANCK = Law(
    "rogers_planck",
    "q(x) = A0 + A1 exp(-a x) + A2 exp(-b (x - U) - exp(-c (x - U))) + A3 exp(d x)",
    [
        background("A0"),
        _infant_level("A1"),
        _hump_height("A2"),
        level("A3"),
        _childhood_decline("a"),
        Parameter("b", "rate at which the hump falls", (0.02, 0.3), (1e-6, 5)),
        Parameter("c", "rate at which the hump rises", (0.15, 0.8), (1e-3, 5)),
        ageing("d"),
        Parameter("U", "location of the accident hump", (15, 30), (5, 50)),
    ],
    qx=lambda x, A0, A1, A2, A3, a, b, c, d, U: (
        A0
        + A1 * np.exp(-a * x)
        + A2 * np.exp(-b * (x - U) - np.exp(np.minimum(-c * (x - U), 50)))
        + A3 * np.exp(d * x)
    ),
    ages=(0, 90),
    source="Rogers and Planck (1983)",
    hump="U",
    hump_shape=("A2", "b", "c"),
    guess=_guess_rogers_planck,
)

LAWS = (_heligman_pollard(), KOSTAKI, DECAY, THIELE, OPPERMAN, WITTSTEIN, ROGERS_PLANCK)
