"""The loss functions that `loss=` names: deviances for counts, and least squares for rates.

Throughout this file, o is the observed rate of a cell, f its fitted rate and r its residual. A
residual is positive where o is above f.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from mortlaw._typing import Array

#: A cell's loss, half its slope in f, and half its expected curvature in f.
Terms = tuple[Array, Array, Array]
#: The name of the negative binomial loss, which has a parameter of its own.
NEGBIN = "negbin"
#: The name of the likelihood of individual lives.
EXACT = "exact"


@dataclass(frozen=True)
class Loss:
    """A loss function. It has either a `residual` or a `deviance`.

    Attributes
    ----------
    name : str
        The value of `loss=` that selects it.
    formula : str
        How it is described to users.
    quantity : str
        What o and f are: "qx", "mx", "dx", or "rate" for whichever of q and m the data give.
    residual : callable, optional
        For a sum of squares. It takes o and f, and returns the residual and its slope in f.
    observed : callable, optional
        The inverse of the residual, for simulation. It takes f and r, and returns o.
    deviance : callable, optional
        For any other loss. It takes o and f, and returns the `Terms` per unit of exposure.
    takes_zero : bool
        Whether the loss is defined where o is 0.
    """

    name: str
    formula: str
    quantity: str
    residual: Callable[[Array, Array], tuple[Array, Array]] | None = None
    observed: Callable[[Array, Array], Array] | None = None
    deviance: Callable[[Array, Array], Terms] | None = None
    takes_zero: bool = False

    @property
    def counts(self) -> bool:
        """Whether the loss comes from a likelihood for numbers of deaths, and not least squares."""
        return self.name in ("poisson", "binomial", NEGBIN, EXACT)

    def terms(self, o: Array, f: Array) -> Terms:
        """Return each cell's loss, half its slope in f, and half its expected curvature in f."""
        if self.deviance:
            return self.deviance(o, f)
        assert self.residual
        residual, slope = self.residual(o, f)
        return residual * residual, residual * slope, slope * slope

    def resolution(self, observed: Array, weight: Array) -> Array:
        """Return the loss of each table if every rate were wrong by one part in a million."""
        rates = np.clip(observed, 1e-10, None if self.quantity == "mx" else 1 - 1e-9)
        return 1e-12 * np.vecdot(self.terms(rates, rates)[2] * rates**2, weight)

    def __reduce__(self) -> tuple[object, ...]:
        """Pickle a built-in loss by its name, because its lambdas cannot be pickled."""
        if self is LOSSES[self.name]:
            return _loss_by_name, (self.name,)
        return Loss, tuple(vars(self).values())


def _poisson(o: Array, f: Array) -> Terms:
    """Return the terms of the Poisson deviance, 2 (o ln(o/f) - (o - f))."""
    ratio = o / f
    return 2 * (o * np.log(np.maximum(ratio, 1e-300)) - (o - f)), 1 - ratio, 1 / f


def poisson_as_observed(o: Array, f: Array) -> Terms:
    """Return the Poisson terms with the observed curvature, o/f^2, in place of the expected 1/f."""
    value, slope, _ = _poisson(o, f)
    return value, slope, (1 - slope) / f


def _binomial(o: Array, f: Array) -> Terms:
    """Return the terms of the binomial deviance, 2 (o ln(o/f) + (1 - o) ln((1 - o)/(1 - f)))."""
    value = special.xlogy(o, o / f) + special.xlog1py(1 - o, np.maximum((f - o) / (1 - f), -1))
    precision = 1 / (f * (1 - f))
    return 2 * value, (f - o) * precision, precision


def _kullback(o: Array, f: Array) -> Terms:
    """Return the terms of the symmetric Kullback-Leibler divergence, (o - f) ln(o/f)."""
    log_ratio = np.log(o / f)
    return (o - f) * log_ratio, (1 - o / f - log_ratio) / 2, (1 + o / f) / (2 * f)


def _invert_kullback(f: Array, r: Array) -> Array:
    """Return the o whose Kullback-Leibler loss has the signed square root r.

    With u = ln(o/f) the equation is (e^u - 1) u = r^2/f. Newton's method solves its signed root.
    """
    target = r / np.sqrt(f)
    u = np.where(target > 0, np.log1p(np.abs(target)), target * np.maximum(-target, 1)) + 1e-12
    for _ in range(30):
        root = np.sign(u) * np.sqrt(np.expm1(u) * u)
        u = u - (root - target) * 2 * root / (np.expm1(u) + u * np.exp(u)) + 1e-15
    return f * np.exp(u)


def _loglog(o: Array, f: Array) -> tuple[Array, Array]:
    """Return the residual on the scale of ln(-ln(1 - q)), and its slope in f."""
    log_p = np.log1p(-f)
    return np.log(np.log1p(-o) / log_p), 1 / (log_p * (1 - f))


def _invert_odds(f: Array, r: Array) -> Array:
    """Return the o whose odds exceed those of f by r."""
    odds = f / (1 - f) + r
    return odds / (1 + odds)


#: The losses that apply to a rate and also, with the suffix "_dx", to the deaths of a life table.
_RATE_OR_DX_LOSSES: dict[str, dict[str, Any]] = {
    "relative": {
        "formula": "(1 - f/o)^2",
        "residual": lambda o, f: (1 - f / o, -1 / o),
        "observed": lambda f, r: f / (1 - r),
    },
    "log": {
        "formula": "ln(f/o)^2",
        "residual": lambda o, f: (np.log(o / f), -1 / f),
        "observed": lambda f, r: f * np.exp(r),
    },
    "chisq": {
        "formula": "(o - f)^2/o",
        "residual": lambda o, f: ((o - f) / np.sqrt(o), -1 / np.sqrt(o)),
        "observed": lambda f, r: ((r + np.sqrt(r * r + 4 * f)) / 2) ** 2,
    },
    "kullback": {"formula": "(o - f) ln(o/f)", "deviance": _kullback, "observed": _invert_kullback},
}

#: Every loss, by its name.
LOSSES = {
    loss.name: loss
    for loss in (
        Loss("poisson", "Poisson deviance", "mx", deviance=_poisson, takes_zero=True),
        # `Response.with_alpha` replaces this Poisson deviance once alpha is estimated.
        Loss(NEGBIN, "negative binomial deviance", "mx", deviance=_poisson, takes_zero=True),
        Loss(EXACT, "the likelihood of lives", "mx", deviance=_poisson, takes_zero=True),
        Loss("binomial", "binomial deviance", "qx", deviance=_binomial, takes_zero=True),
        *(Loss(name, quantity="rate", **form) for name, form in _RATE_OR_DX_LOSSES.items()),
        *(Loss(f"{name}_dx", quantity="dx", **form) for name, form in _RATE_OR_DX_LOSSES.items()),
        Loss(
            "loglog",
            "ln(ln(1 - f)/ln(1 - o))^2",
            "qx",
            residual=_loglog,
            observed=lambda f, r: -np.expm1(np.log1p(-f) * np.exp(r)),
        ),
        Loss(
            "squared",
            "(o - f)^2",
            "rate",
            residual=lambda o, f: (o - f, np.full_like(f, -1)),
            observed=lambda f, r: f + r,
            takes_zero=True,
        ),
        Loss(
            "odds",
            "(o/(1 - o) - f/(1 - f))^2",
            "qx",
            residual=lambda o, f: (o / (1 - o) - f / (1 - f), -1 / (1 - f) ** 2),
            observed=_invert_odds,
            takes_zero=True,
        ),
    )
}


def _loss_by_name(name: str) -> Loss:
    """Return a built-in loss, when it is unpickled."""
    return LOSSES[name]
