"""The losses. Each compares an observed rate o with a fitted rate f, cell by cell."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from mortlaw._typing import Array

#: A cell's loss, half its slope in f, and half its expected curvature in f.
Terms = tuple[Array, Array, Array]
NEGBIN, EXACT = "negbin", "exact"


@dataclass(frozen=True)
class Loss:
    """One loss.

    Attributes
    ----------
    quantity : str
        What o and f are: "qx", "mx", "dx", or "rate" for whichever the data give.
    residual : callable, optional
        For a sum of squares: from o and f to the residual and its slope in f.
    observed : callable, optional
        Its inverse: from f and a residual back to o, for simulation.
    deviance : callable, optional
        For any other loss: from o and f to its `Terms`, per unit of exposure.
    takes_zero : bool
        Whether o may be 0.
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
        """Whether it is the deviance of a model for deaths."""
        return self.name in ("poisson", "binomial", NEGBIN, EXACT)

    def terms(self, o: Array, f: Array) -> Terms:
        """Return each cell's loss and derivatives."""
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
        if self is LOSSES[self.name]:  # its lambdas do not pickle
            return _by_name, (self.name,)
        return Loss, tuple(vars(self).values())


def _poisson(o: Array, f: Array) -> Terms:
    ratio = o / f
    return 2 * (o * np.log(np.maximum(ratio, 1e-300)) - (o - f)), 1 - ratio, 1 / f


def poisson_as_observed(o: Array, f: Array) -> Terms:
    """Return Poisson's terms with the curvature that is observed, which lies all in the deaths."""
    value, slope, _ = _poisson(o, f)
    return value, slope, (1 - slope) / f


def _binomial(o: Array, f: Array) -> Terms:
    value = special.xlogy(o, o / f) + special.xlog1py(1 - o, np.maximum((f - o) / (1 - f), -1))
    precision = 1 / (f * (1 - f))
    return 2 * value, (f - o) * precision, precision


def _kullback(o: Array, f: Array) -> Terms:
    log_ratio = np.log(o / f)
    return (o - f) * log_ratio, (1 - o / f - log_ratio) / 2, (1 + o / f) / (2 * f)


def _undo_kullback(f: Array, r: Array) -> Array:
    """Solve (e^u - 1) u = r^2/f for u = ln(o/f), by Newton's method on its signed root."""
    goal = r / np.sqrt(f)
    u = np.where(goal > 0, np.log1p(np.abs(goal)), goal * np.maximum(-goal, 1)) + 1e-12
    for _ in range(30):
        root = np.sign(u) * np.sqrt(np.expm1(u) * u)
        u = u - (root - goal) * 2 * root / (np.expm1(u) + u * np.exp(u)) + 1e-15
    return f * np.exp(u)


def _loglog(o: Array, f: Array) -> tuple[Array, Array]:
    log_p = np.log1p(-f)
    return np.log(np.log1p(-o) / log_p), 1 / (log_p * (1 - f))


def _undo_odds(f: Array, r: Array) -> Array:
    odds = f / (1 - f) + r
    return odds / (1 + odds)


# Residuals are positive where the data lie above the fit.
_FORMS: dict[str, dict[str, Any]] = {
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
    "kullback": {"formula": "(o - f) ln(o/f)", "deviance": _kullback, "observed": _undo_kullback},
}

LOSSES = {
    loss.name: loss
    for loss in (
        Loss("poisson", "Poisson deviance", "mx", deviance=_poisson, takes_zero=True),
        # Until a target has an alpha, and for the search, it is Poisson's.
        Loss(NEGBIN, "negative binomial deviance", "mx", deviance=_poisson, takes_zero=True),
        Loss(EXACT, "the likelihood of lives", "mx", deviance=_poisson, takes_zero=True),
        Loss("binomial", "binomial deviance", "qx", deviance=_binomial, takes_zero=True),
        *(Loss(name, quantity="rate", **form) for name, form in _FORMS.items()),
        *(Loss(f"{name}_dx", quantity="dx", **form) for name, form in _FORMS.items()),
        Loss(
            "loglog",
            "ln(ln(1 - f)/ln(1 - o))^2",
            "qx",
            _loglog,
            lambda f, r: -np.expm1(np.log1p(-f) * np.exp(r)),
        ),
        Loss(
            "squared",
            "(o - f)^2",
            "rate",
            lambda o, f: (o - f, np.full_like(f, -1)),
            lambda f, r: f + r,
            takes_zero=True,
        ),
        Loss(
            "odds",
            "(o/(1 - o) - f/(1 - f))^2",
            "qx",
            lambda o, f: (o / (1 - o) - f / (1 - f), -1 / (1 - f) ** 2),
            _undo_odds,
            takes_zero=True,
        ),
    )
}


def _by_name(name: str) -> Loss:
    return LOSSES[name]
