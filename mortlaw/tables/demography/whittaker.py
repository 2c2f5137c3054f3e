"""Whittaker's smoother on the log scale, by banded solves."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import LinAlgError, cho_solve_banded, cholesky_banded
from scipy.optimize import minimize_scalar
from scipy.special import xlogy

from mortlaw._typing import Array
from mortlaw.errors import MortlawError


class Differences:
    """Divided differences, scaled to be the ordinary ones where ages are evenly spaced."""

    def __init__(self, x: Array, order: int) -> None:
        x = x / np.median(np.diff(x))
        stencil = np.ones((len(x), 1))
        for k in range(1, order + 1):
            step = np.pad(stencil[1:], ((0, 0), (1, 0))) - np.pad(stencil[:-1], ((0, 0), (0, 1)))
            stencil = step * k / (x[k:] - x[:-k])[:, None]
        self.order, self._stencil = order, stencil
        self._places = np.arange(len(stencil))[:, None] + np.arange(order + 1)
        #: D'D, in the lower banded form of `cholesky_banded`.
        self.bands = np.zeros((order + 1, len(x)))
        for lag in range(order + 1):
            products = stencil[:, lag:] * stencil[:, : order + 1 - lag]
            np.add.at(self.bands[lag], self._places[:, : order + 1 - lag], products)

    def limit(self, weights: Array) -> float:
        """Return the smoothness above which the penalty swamps the data in double precision."""
        return float(1e14 * weights.mean() / self.bands[0].max())

    def of(self, y: Array) -> Array:
        """Return D y."""
        return (self._stencil * y[self._places]).sum(axis=1)

    def slope(self, y: Array) -> Array:
        """Return D'D y, differencing first so that a nearly smooth y loses no digits."""
        return np.bincount(self._places.ravel(), (self._stencil * self.of(y)[:, None]).ravel())


@dataclass(frozen=True)
class Counts:
    """The Poisson deviance of log rates."""

    deaths: Array
    exposure: Array

    def start(self) -> Array:
        """Return a flat curve at the overall rate."""
        return np.full(len(self.deaths), np.log(self.deaths.sum() / self.exposure.sum()))

    def terms(self, curve: Array) -> tuple[float, Array, Array]:
        """Return the misfit, half its downhill gradient and half its curvature."""
        deaths, seen = self.deaths, self.exposure > 0
        with np.errstate(over="ignore", invalid="ignore"):
            expected = self.exposure * np.exp(np.where(seen, curve, 0))
            deviance = xlogy(deaths, deaths) - xlogy(deaths, expected) - deaths + expected
        return 2 * deviance.sum(), deaths - expected, expected

    def criterion(self, penalised: float, order: int) -> float:
        """Return the part of -2 ln(marginal likelihood) that measures fit."""
        return penalised


@dataclass(frozen=True)
class LogRates:
    """The sum of squares about those log rates that are `seen`; its methods match `Counts`."""

    observed: Array
    seen: Array

    def start(self) -> Array:
        """Return a flat curve at the mean."""
        return np.full(len(self.seen), self.observed[self.seen].mean())

    def terms(self, curve: Array) -> tuple[float, Array, Array]:
        """Return the misfit, half its downhill gradient and half its curvature."""
        residual = np.where(self.seen, self.observed - curve, 0)
        return float(residual @ residual), residual, self.seen.astype(float)

    def criterion(self, penalised: float, order: int) -> float:
        """Profile out the unknown variance, which is nil for rates that are smooth already."""
        return (self.seen.sum() - order) * np.log(penalised + 1e-20)


def smooth(
    misfit: Counts | LogRates, differences: Differences, smoothness: float, curve: Array
) -> tuple[Array, float]:
    """Minimise misfit + smoothness |D curve|^2; return the curve and -2 ln(marginal likelihood)."""

    def penalised(curve: Array) -> tuple[float, Array, Array]:
        value, downhill, weights = misfit.terms(curve)
        return value + smoothness * (differences.of(curve) ** 2).sum(), downhill, weights

    value, downhill, weights = penalised(curve)
    failure = MortlawError(
        f"Graduation of order {differences.order} with smoothness {smoothness:g} is beyond the "
        "precision of the arithmetic. Use a lower order or a less extreme smoothness."
    )
    if smoothness > differences.limit(weights):
        raise failure
    for _ in range(200):
        bands = smoothness * differences.bands
        bands[0] += weights
        try:
            factor = cholesky_banded(bands, lower=True, check_finite=False)
        except LinAlgError:
            break
        downhill = downhill - smoothness * differences.slope(curve)
        step = cho_solve_banded((factor, True), downhill, check_finite=False)
        if step @ downhill < 1e-10 * (1 + value) + 1e-13 * weights.sum():
            rank = len(curve) - differences.order
            volume = 2 * np.log(factor[0]).sum() - rank * np.log(smoothness)
            curve = curve + step
            return curve, misfit.criterion(penalised(curve)[0], differences.order) + volume
        for length in 0.5 ** np.arange(60):
            if (trial := penalised(curve + length * step))[0] < value:
                curve, (value, downhill, weights) = curve + length * step, trial
                break
        else:
            break
    raise failure


def choose(misfit: Counts | LogRates, differences: Differences) -> tuple[Array, float]:
    """Return the curve at the smoothness of greatest marginal likelihood, and that smoothness."""
    curve = misfit.start()
    top = np.log(differences.limit(misfit.terms(curve)[2]) / 1000)

    def criterion(log_smoothness: float) -> float:
        nonlocal curve
        curve, value = smooth(misfit, differences, np.exp(log_smoothness), curve)
        return value

    # The criterion is flat towards great smoothness, so a grid finds the valley first.
    grid = np.linspace(top, min(np.log(1e-2), top - 10), 12)
    best = int(np.argmin([criterion(point) for point in grid]))
    bounds = grid[min(best + 1, len(grid) - 1)], grid[max(best - 1, 0)]
    found = minimize_scalar(criterion, bounds=bounds, method="bounded", options={"xatol": 0.01})
    criterion(found.x)
    return curve, float(np.exp(found.x))
