"""The reliability law, whose force of mortality depends on the share that has already died.

With R(x) the survival from the origin, mu = B + C (1 - R^A)^D. In terms of the cumulative hazard
H = -ln R, this is the differential equation dH/dx = mu(H). It has no closed form, so age is
computed as the integral of dH / mu(H), and that function is inverted by Newton's method.
"""

from dataclasses import replace
from functools import cache

import numpy as np

from mortlaw._typing import Array
from mortlaw.errors import MortlawError
from mortlaw.laws.declaration import Law, Parameter
from mortlaw.laws.dual import Real, chain, join, linear, pick, value_of
from mortlaw.laws.quadrature import unit_rule
from mortlaw.laws.sketch import Sketch


def _force(H: Real, A: Real, B: Real, C: Real, D: Real) -> Real:
    """Return mu where the cumulative hazard is H, so that R = exp(-H)."""
    return B + C * np.maximum(-np.expm1(-A * H), 1e-300) ** D


def _knee(A: Array, B: Array, C: Array, D: Array) -> Array:
    """Return roughly the cumulative hazard at which the term in C overtakes B."""
    return np.clip((B / C) ** (1 / D) / A, 1e-100, 1)


def _years_until(H: Array, *parameters: Real, points: int = 32) -> Real:
    """Return the years until the cumulative hazard is H: the integral of dh / mu(h).

    The substitution h = knee (exp(span t^2) - 1) makes the integrand smooth in t on (0, 1).
    """
    expanded = [parameter[..., None] for parameter in parameters]
    knee = _knee(*map(value_of, expanded))
    span = np.log1p(H[..., None] / knee)
    t, weights = unit_rule(points)
    h = knee * np.expm1(span * t * t)
    return linear(lambda a: a @ weights, 2 * span * t * (h + knee) / _force(h, *expanded))


def _cumulative_hazard(years: Array, *parameters: Real) -> Real:
    """Return the cumulative hazard at some years after the origin, by inverting `_years_until`."""
    A, B, C, D = values = [np.asarray(value_of(p), float) for p in parameters]
    elapsed = np.maximum(years, 1e-12)
    # The force lies between B and B + C. The zero term only broadcasts to the full shape.
    low = np.log(B * elapsed + 0 * (A + C + D))
    high = np.log((B + C) * elapsed)
    log_H = np.clip(np.log(0.1), low, high)
    for _ in range(60):  # Newton's method within a bracket
        H = np.exp(log_H)
        excess = _years_until(H, *values) - elapsed
        low = np.where(excess < 0, log_H, low)
        high = np.where(excess > 0, log_H, high)
        step = excess * _force(H, *values) / H
        inside = (log_H - step >= low - 1e-9) & (log_H - step <= high + 1e-9)
        log_H = np.where(inside, log_H - step, (low + high) / 2)
        if not (np.abs(step) > 1e-8).any():
            break
    H = np.exp(log_H) * (years > 0)
    if all(value_of(p) is p for p in parameters):
        return H
    # By the implicit function theorem, dH/dp = -mu dx/dp for each parameter p.
    return chain(H, [(_years_until(H, *parameters), -_force(H, *values))])


def _observed_qx(x: Array, A: Real, B: Real, C: Real, D: Real, observed: Array) -> Real:
    """Return q at `x` years after the origin, from the `observed` cumulative hazard.

    Past the end of the observed table, the law's own q extends the cumulative hazard.
    """
    complete = int(np.isfinite(observed).all(axis=0).sum())
    odds = [_force(observed[:, :complete], A, B, C, D)]
    H = observed[:, complete - 1 : complete]
    last_odds = odds[0][..., -1:]
    for year in range(complete, int(x.max()) + 1):
        known = observed[:, year : year + 1] if year < observed.shape[1] else np.nan
        H = np.where(np.isfinite(known), known, H + np.log1p(last_odds))
        last_odds = _force(H, A, B, C, D)
        odds.append(last_odds)
    chosen = pick(join(odds), np.atleast_2d(x).astype(int))
    return chosen / (1 + chosen)


def _mean_life(A: Array, B: Array, C: Array, D: Array) -> Array:
    """Return the integral of 1/mu over R from 0 to 1: the expected years after the origin."""
    expanded = [np.asarray(parameter, float)[..., None] for parameter in (A, B, C, D)]
    knee = _knee(*expanded)
    span = np.log1p(40 / knee)  # survival is below 1e-17 from H = 40 on
    t, weights = unit_rule(200)
    h = knee * np.expm1(span * t * t)
    return (2 * span * t * (h + knee) * np.exp(-h) / _force(h, *expanded)) @ weights


def _guess(data: Sketch) -> dict[str, Array]:
    """Return candidates near Gompertz's law, which has D = 1, a small A and the slope A C."""
    A = np.array([0.03, 0.1, 0.4])
    return {"A": A, "B": data.at(0), "C": data.senescence[1] / A, "D": np.array([1, 1.05, 1.1])}


@cache
def _reliability(origin: float = 0, survival: str = "solved") -> Law:
    """Declare the law from an age `origin`, with R solved for or taken from the observed table."""
    if survival not in ("solved", "observed") or isinstance(origin, str) or origin < 0:
        raise MortlawError(
            "reliability takes survival=solved or survival=observed, and an age of 0 or more as "
            f"origin=. The formula has survival={survival}, origin={origin}."
        )

    def solve(x: Array, *parameters: Real) -> Real:
        """Return the cumulative hazard from the origin to ages `x`."""
        return _cumulative_hazard(x - origin, *parameters)

    law = Law(
        "reliability",
        f"mu(x) = B + C (1 - R(x)^A)^D, R(x) = S(x)/S({origin:g})",
        [
            Parameter("A", "memory of survival lost", (0.02, 0.5), (1e-4, 100)),
            Parameter("B", "force of mortality at the origin", (1e-4, 1e-2), (1e-8, 10)),
            Parameter("C", "strength of wear; B + C is the plateau", (0.5, 8), (1e-4, 1e7)),
            Parameter("D", "power of wear", (0.9, 1.4), (0.1, 10)),
        ],
        log_sf=lambda x, *p: -solve(x, *p),
        hazard=lambda x, *p: _force(solve(x, *p), *p) * (x >= origin),
        ages=(30, 90),
        source="the reliability study of Taiwan's life tables",
        guess=_guess,
        variant=_reliability,
        options=("origin", "survival"),
        origin=origin,
        ridge=("A", "C", "C A^D"),
        derived={
            "plateau": lambda A, B, C, D: B + C,
            "mean_life": _mean_life,
            "C A^D": lambda A, B, C, D: C * A**D,
        },
    )
    if survival == "solved":
        return law
    return replace(
        law,
        equation=f"q(x)/(1 - q(x)) = B + C (1 - R(x)^A)^D, R(x) = observed l(x)/l({origin:g})",
        log_sf=None,
        hazard=None,
        qx=lambda x, *p: _observed_qx(np.maximum(x - origin, 0), *p),
        on_observed_survival=True,
        derived={name: each for name, each in law.derived.items() if name != "mean_life"},
    )


LAWS = (_reliability(),)
