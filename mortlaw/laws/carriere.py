"""The laws of Carriere (1992), each with a location m and a dispersion sigma.

Fits of mixtures spend most of their time in four of these laws, so their derivatives are written
out. Each of those is a generator for `closed_form`: it yields log S(x), then its derivative in m,
and then its derivative in sigma.
"""

from collections.abc import Iterator

import numpy as np
from scipy import special

from mortlaw._typing import Array
from mortlaw.laws.declaration import Law, Parameter
from mortlaw.laws.dual import Real, closed_form
from mortlaw.laws.sketch import Sketch

_SOURCE = "Carriere (1992)"
#: Exponents are capped here. Survival exp(-exp(200)) is already 0, and derivatives stay finite.
_MAX_EXPONENT = 200.0


def _location_scale(location: str) -> tuple[Parameter, Parameter]:
    """Declare m, with `location` as its meaning, and sigma."""
    return (
        Parameter("m", location, (1, 100), (1e-3, 1e3)),
        Parameter("sigma", "dispersion in years", (2, 50), (1e-3, 1e3)),
    )


def _log_age(x: Array) -> Array:
    """Return ln x, with ln 0 as -1e12, so that any positive power of age 0 is still 0."""
    return np.maximum(np.log(x), -1e12)


def _log_gumbel(u: Array) -> tuple[Array, Array]:
    """Return ln(1 - exp(-exp(u))) and its derivative in u."""
    z = np.exp(np.minimum(np.maximum(u, -_MAX_EXPONENT), 6.0))
    tail = -np.expm1(-z)
    return np.log(tail) + np.minimum(u + _MAX_EXPONENT, 0), z * (1 - tail) / tail


@closed_form
def _gompertz(x: Array, m: Array, sigma: Array) -> Iterator[Array]:
    """Yield log S(x) of the Gompertz law, and its derivatives."""
    u = (x - m) / sigma
    u0 = -m / sigma
    z = np.exp(np.minimum(u, _MAX_EXPONENT))
    z0 = np.exp(u0)
    log_sf = z0 - z
    yield log_sf
    yield log_sf / -sigma
    yield (z * u - z0 * u0) / sigma


@closed_form
def _invgompertz(x: Array, m: Array, sigma: Array) -> Iterator[Array]:
    """Yield log S(x) of the inverse Gompertz law, and its derivatives."""
    u = (m - x) / sigma
    u0 = m / sigma
    value, slope = _log_gumbel(u)
    value0, slope0 = _log_gumbel(u0)
    yield value - value0
    yield (slope - slope0) / sigma
    yield (slope0 * u0 - slope * u) / sigma


@closed_form
def _weibull(x: Array, m: Array, sigma: Array) -> Iterator[Array]:
    """Yield log S(x) of the Weibull law, and its derivatives."""
    shape = m / sigma
    u = shape * (_log_age(x) - np.log(m))
    log_sf = -np.exp(np.minimum(u, _MAX_EXPONENT))
    yield log_sf
    yield log_sf * (u - shape) / m
    yield log_sf * u / -sigma


@closed_form
def _invweibull(x: Array, m: Array, sigma: Array) -> Iterator[Array]:
    """Yield log S(x) of the inverse Weibull law, and its derivatives."""
    shape = m / sigma
    u = shape * (np.log(m) - _log_age(x))
    log_sf, slope = _log_gumbel(u)
    yield log_sf
    yield slope * (u + shape) / m
    yield slope * u / -sigma


def _gumbel_force(u: Real) -> Real:
    """Return z / (exp(z) - 1) for z = exp(u), a factor in the hazards of both inverse laws."""
    z = np.exp(np.clip(u, -_MAX_EXPONENT, 6.0))
    return z / np.expm1(z)


def _weibull_force(x: Array, m: Real, sigma: Real) -> Real:
    """Return the Weibull hazard, which is infinite only at birth, and only if sigma > m."""
    u = (m / sigma - 1) * (_log_age(x) - np.log(m))
    return np.exp(np.minimum(u, np.where(x > 0, _MAX_EXPONENT, np.inf))) / sigma


def _invweibull_force(x: Array, m: Real, sigma: Real) -> Real:
    """Return the inverse Weibull hazard, which is 0 at birth."""
    u = m / sigma * (np.log(m) - _log_age(x))
    return _gumbel_force(u) * m / sigma / np.where(x > 0, x, np.inf)


def _transnormal(x: Array, m: Real, sigma: Real) -> Real:
    """Return log S(x) of the transformed normal law."""
    shape = m / sigma
    z = shape * (1 - m / np.maximum(x, 1e-30))
    # Each of these two forms avoids cancellation in one tail.
    early = np.log1p(-special.ndtr(np.minimum(z, 0)) / special.ndtr(shape))
    late = np.log(np.maximum(special.ndtr(-z) - special.ndtr(-shape), 1e-300))
    return np.where(z <= 0, early, late - special.log_ndtr(shape))


def _transnormal_force(x: Array, m: Real, sigma: Real) -> Real:
    """Return the hazard of the transformed normal law."""
    x = np.maximum(x, 1e-30)
    z = m / sigma * (1 - m / x)
    log_ratio = -z * z / 2 - special.log_ndtr(m / sigma) - _transnormal(x, m, sigma)
    return m * m / (sigma * x * x) * np.exp(log_ratio) / np.sqrt(2 * np.pi)


def _guess_gompertz(data: Sketch) -> dict[str, Array]:
    """Return the m and sigma of the line through the log rates at older ages."""
    a, b = data.senescence
    return {"m": np.maximum(np.log(b / a) / b, 1), "sigma": 1 / b}


def _weibull_mode(m: Array, sigma: Array) -> Array:
    """Return the Weibull's modal age at death, which is 0 if sigma >= m."""
    return m * np.maximum(1 - sigma / m, 0) ** (sigma / m)


GOMPERTZ = Law(
    "gompertz",
    "S(x) = exp(exp(-m/sigma) - exp((x - m)/sigma))",
    _location_scale("modal age at death"),
    log_sf=_gompertz,
    hazard=lambda x, m, sigma: np.exp(np.minimum((x - m) / sigma, _MAX_EXPONENT)) / sigma,
    ages=(30, 95),
    source="Gompertz (1825)",
    guess=_guess_gompertz,
    mode=lambda m, sigma: m,
    derived={
        "B (mu = B c^x)": lambda m, sigma: np.exp(-m / sigma) / sigma,
        "c (mu = B c^x)": lambda m, sigma: np.exp(1 / sigma),
    },
)
INVGOMPERTZ = Law(
    "invgompertz",
    "S(x) = (1 - exp(-exp(-(x - m)/sigma))) / (1 - exp(-exp(m/sigma)))",
    _location_scale("modal age at death"),
    log_sf=_invgompertz,
    hazard=lambda x, m, sigma: _gumbel_force((m - x) / sigma) / sigma,
    ages=(10, 30),
    source=_SOURCE,
    mode=lambda m, sigma: m,
)
WEIBULL = Law(
    "weibull",
    "S(x) = exp(-(x/m)^(m/sigma))",
    _location_scale("age by which 63% have died"),
    log_sf=_weibull,
    hazard=_weibull_force,
    ages=(40, 90),
    source="Weibull (1951)",
    guess=_guess_gompertz,
    mode=_weibull_mode,
)
INVWEIBULL = Law(
    "invweibull",
    "S(x) = 1 - exp(-(x/m)^(-m/sigma))",
    _location_scale("age by which 37% have died"),
    log_sf=_invweibull,
    hazard=_invweibull_force,
    ages=(10, 30),
    source=_SOURCE,
    mode=lambda m, sigma: m * (1 + sigma / m) ** (-sigma / m),
)
TRANSNORMAL = Law(
    "transnormal",
    "S(x) = 1 - Phi((m/sigma) (1 - m/x)) / Phi(m/sigma)",
    _location_scale("about the median age at death"),
    log_sf=_transnormal,
    hazard=_transnormal_force,
    ages=(60, 90),
    source=_SOURCE,
    mode=lambda m, sigma: 2 * m / (1 + np.sqrt(1 + 8 * (sigma / m) ** 2)),
)

LAWS = (GOMPERTZ, INVGOMPERTZ, WEIBULL, INVWEIBULL, TRANSNORMAL)
