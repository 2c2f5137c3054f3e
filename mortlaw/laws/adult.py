"""The declarations of laws for adult and old ages, and of parameters that several laws share.

A function named `_guess_...` computes starting values from the crude rates. It returns an array of
tables by candidates for each parameter, or anything that broadcasts to that shape.
"""

from functools import cache

import numpy as np

from mortlaw._typing import Array, Values
from mortlaw.errors import MortlawError
from mortlaw.laws.declaration import Law, Parameter
from mortlaw.laws.dual import Real
from mortlaw.laws.sketch import Sketch

#: The lower bound of an additive term that may vanish. A term of this size changes no rate.
NEGLIGIBLE = 1e-20


def level(name: str, meaning: str = "level of senescent mortality at age 0") -> Parameter:
    """Declare the factor a of a term a exp(b x)."""
    return Parameter(name, meaning, (1e-6, 1e-3), (1e-30, 10))


def ageing(name: str) -> Parameter:
    """Declare the rate b of a term a exp(b x)."""
    return Parameter(name, "rate of ageing", (0.07, 0.13), (1e-4, 2))


def background(name: str) -> Parameter:
    """Declare a term of the hazard that is the same at every age."""
    return Parameter(name, "mortality at every age", (1e-5, 1e-2), (NEGLIGIBLE, 100))


def _guess_exponential(data: Sketch) -> dict[str, Array]:
    """Return a and b from a line through the log rates at older ages."""
    return dict(zip("ab", data.senescence, strict=True))


_DECELERATION = Parameter("k", "deceleration", (0.05, 3), (NEGLIGIBLE, 1e6))

CONSTANT = Law(
    "constant",
    "mu(x) = rate",
    [background("rate")],
    log_sf=lambda x, rate: -rate * x,
    hazard=lambda x, rate: rate,
    source="Makeham (1860)",
    guess=lambda data: {"rate": data.lowest * [0.7, 0.1]},
    mode=lambda rate: 0 * rate,
)
KANNISTO = Law(
    "kannisto",
    "mu(x) = a exp(b x) / (1 + a exp(b x))",
    [level("a"), ageing("b")],
    hazard=lambda x, a, b: a / (np.exp(-b * x) + a),
    ages=(70, 110),
    source="Kannisto (1992)",
    guess=_guess_exponential,
)
BEARD = Law(
    "beard",
    "mu(x) = a exp(b x) / (1 + k a exp(b x))",
    [level("a"), ageing("b"), _DECELERATION],
    hazard=lambda x, a, b, k: a / (np.exp(-b * x) + k * a),
    ages=(60, 110),
    source="Beard (1959)",
    guess=_guess_exponential,
)
PERKS = Law(
    "perks",
    "mu(x) = (c + a exp(b x)) / (1 + k a exp(b x))",
    [level("a"), ageing("b"), _DECELERATION, background("c")],
    hazard=lambda x, a, b, k, c: (c + a * np.exp(b * x)) / (1 + k * a * np.exp(b * x)),
    ages=(30, 110),
    source="Perks (1932)",
    guess=_guess_exponential,
)
GAMMA_GOMPERTZ = Law(
    "gamma_gompertz",
    "mu(x) = a exp(b x) / (1 + (a g/b) (exp(b x) - 1))",
    [level("a"), ageing("b"), Parameter("g", "variance of frailty", (0.01, 0.5), (1e-15, 1e3))],
    hazard=lambda x, a, b, g: a * np.exp(b * x) / (1 + a * g / b * np.expm1(b * x)),
    ages=(60, 110),
    source="Vaupel, Manton and Stallard (1979)",
    guess=_guess_exponential,
)


def _guess_martinelle(data: Sketch) -> dict[str, Values]:
    """Return candidates whose first term levels off at ages from 40 to 110.

    If it levels off before 90, the term in K must supply most of the mortality at old ages.
    """
    a, b = data.senescence
    levelling_age = np.array([40, 50, 60, 70, 80, 95, 110])
    slope = b * np.array([1.05, 1.15, 1.25, 1.3, 1.3, 1.15, 1.05])
    first = a * np.exp((b - slope) * np.minimum(levelling_age, 75))
    second = a * np.exp((b - slope) * 85) * np.where(levelling_age < 90, 0.7, 0.01)
    return {
        "A": first,
        "B": slope,
        "C": data.lowest / 3,
        "D": np.exp(-slope * levelling_age),
        "K": second,
    }


MARTINELLE = Law(
    "martinelle",
    "mu(x) = (A exp(B x) + C) / (1 + D exp(B x)) + K exp(B x)",
    [
        level("A"),
        ageing("B"),
        background("C"),
        Parameter("D", "deceleration", (1e-7, 1e-3), (1e-30, 1e3)),
        Parameter("K", "level of the part that never decelerates", (1e-8, 1e-5), (1e-30, 10)),
    ],
    hazard=lambda x, A, B, C, D, K: (
        (A * np.exp(B * x) + C) / (1 + D * np.exp(B * x)) + K * np.exp(B * x)
    ),
    ages=(30, 110),
    source="Martinelle (1987)",
    guess=_guess_martinelle,
)


def _guess_vandermaen(data: Sketch) -> dict[str, Array]:
    """Return candidates with the pole N at a few ages, and the rest by linear least squares."""
    x = data.x
    pole = data.age[-1] + data.width[-1] + np.array([3.0, 10, 30, 80])
    basis = np.stack(np.broadcast_arrays(1, x, x * x, 1 / (pole[:, None] - x)), axis=-1)
    scaled = basis * (data.weight / data.mu)[:, None, :, None]
    solved = (np.linalg.pinv(scaled) @ data.weight[:, None, :, None])[..., 0]
    # The last candidate has only the pole term, and so is valid whatever the data are.
    pole_only = np.zeros_like(solved[:, :1])
    pole_only[..., 3] = data.lowest * (pole[0] - x[0])
    solved = np.concatenate([solved, pole_only], axis=1)
    return dict(zip("ABCI", np.moveaxis(solved, -1, 0), strict=True)) | {"N": pole[[0, 1, 2, 3, 0]]}


VANDERMAEN = Law(
    "vandermaen",
    "mu(x) = A + B x + C x^2 + I/(N - x), for x < N",
    [
        Parameter("A", "constant", (-1, 1)),
        Parameter("B", "linear term", (-0.01, 0.01)),
        Parameter("C", "quadratic term", (-1e-4, 1e-4)),
        Parameter("I", "strength of the pole", (-100, 100)),
        Parameter("N", "age of the pole", (100, 150), (1, 300)),
    ],
    hazard=lambda x, A, B, C, I, N: np.where(x < N, A + B * x + C * x * x + I / (N - x), np.nan),
    ages=(30, 90),
    source="Van der Maen (1943)",
    guess=_guess_vandermaen,
)


@cache
def _gm(r: int = 1, s: int = 2) -> Law:
    """Declare GM(r, s): a polynomial of r terms plus the exponential of a polynomial of s terms."""
    if r not in range(9) or s not in range(9) or r + s == 0:
        raise MortlawError(
            f"gm takes whole numbers r and s from 0 to 8, not both 0. The formula has r={r}, s={s}."
        )
    r, s = int(r), int(s)

    def polynomial(letter: str, terms: int) -> str:
        """Return a polynomial in t as text, such as "a0 + a1 t"."""
        powers = ["", " t", *(f" t^{i}" for i in range(2, terms))]
        return " + ".join(f"{letter}{i}{powers[i]}" for i in range(terms))

    def hazard(x: Array, *c: Real) -> Real:
        """Return the force of mortality, given the coefficients a and then b."""
        t = (x - 70) / 50
        additive = sum((c[i] * t**i for i in range(r)), 0 * t)
        return additive + np.exp(sum(c[r + i] * t**i for i in range(s))) if s else additive

    def guess(data: Sketch) -> dict[str, Values]:
        """Return Makeham's law, with the higher coefficients at 0."""
        a, b = data.senescence
        zeros = {f"a{i}": 0 * a for i in range(r)} | {f"b{i}": 0 * a for i in range(s)}
        return zeros | {"a0": data.lowest * [0.5, 0.01], "b0": np.log(a) + 70 * b, "b1": 50 * b}

    parts = filter(None, [polynomial("a", r), f"exp({polynomial('b', s)})" if s else ""])
    return Law(
        "gm",
        f"mu(x) = {' + '.join(parts)}, t = (x - 70)/50",
        [Parameter(f"a{i}", f"polynomial, power {i}", (-0.01, 0.01)) for i in range(r)]
        + [Parameter(f"b{i}", f"exponent, power {i}", (-1, 1), optional=i > 0) for i in range(s)],
        hazard=hazard,
        ages=(30, 95),
        source="Forfar, McCutcheon and Wilkie (1988)",
        guess=guess,
        variant=_gm,
        options=("r", "s"),
    )


LAWS = (CONSTANT, KANNISTO, BEARD, PERKS, GAMMA_GOMPERTZ, MARTINELLE, VANDERMAEN, _gm())
