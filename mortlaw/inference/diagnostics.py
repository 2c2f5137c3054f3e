"""The actuarial tests of a graduation, and Chang's distance between survival curves."""

from collections.abc import Iterator

import numpy as np
from scipy import special, stats

from mortlaw._typing import Array
from mortlaw.data.cells import describe
from mortlaw.estimation.covariance import serial_correlation
from mortlaw.estimation.fit import Fit

#: A test's name, the table that it is on (empty for all), statistic, p-value and verdict.
Row = tuple[str, str, float, float, str]
_LEVEL = 0.05


def _row(name: str, statistic: float, pvalue: float, good: str, bad: str, table: str = "") -> Row:
    return (
        name,
        table,
        float(statistic),
        float(pvalue),
        f"fails: {bad}" if pvalue < _LEVEL else f"passes: {good}",
    )


def _void(name: str, statistic: float, reason: str) -> Row:
    return name, "", float(statistic), np.nan, reason


def _two_sided(z: float) -> float:
    return float(2 * special.ndtr(-abs(z)))


def graduation_tests(fit: Fit) -> Iterator[Row]:
    """Yield every test of a fit."""
    counts, table, df = fit.setup.target.loss.counts, fit.setup.cells.table, fit.df_resid
    if fit.exact:
        yield _void(
            "chi-square", 0, "holds by construction: the fit is exact, so nothing is tested"
        )
        yield from _distances(fit)
        return
    z = fit.pearson_residuals / np.sqrt(fit.scale)
    if fit.estimates_scale:
        yield _void(
            "chi-square",
            z @ z,
            "holds by construction: the variance is estimated from these residuals",
        )
    else:
        yield _row(
            "chi-square",
            z @ z,
            special.chdtrc(df, z @ z),
            "deviations are of the expected size",
            "deviations are too large",
        )
    # Deviance residuals are nearer normal where deaths are few, and fitting shrinks them.
    yield _standardised(fit.deviance_residuals * np.sqrt(len(z) / df / fit.scale))
    positive = z > 0
    pvalue = stats.binomtest(int(positive.sum()), len(z), _share_positive(fit)).pvalue
    yield _row(
        "signs",
        positive.sum(),
        pvalue,
        "the data lie above and below the fit alike",
        "the data lie mostly on one side of the fit",
    )
    yield _runs(positive, table)
    yield _cumulative(fit, z)
    rho, pairs = serial_correlation(z, table)
    yield _row(
        "serial correlation",
        rho,
        special.ndtr(-rho * np.sqrt(pairs)),
        "neighbouring ages deviate independently",
        "neighbouring ages deviate together",
    )
    if counts:
        above = special.chdtrc(df, fit.dispersion * df)
        bad = (
            "overdispersed; use scale='X2'"
            if fit.dispersion > 1
            else "underdispersed; the data may be smoothed"
        )
        yield _row(
            "dispersion", fit.dispersion, 2 * min(above, 1 - above), "as the model assumes", bad
        )
    else:
        yield _void(
            "dispersion",
            fit.dispersion,
            "not tested: without counts there is no variance to expect",
        )
    yield from _distances(fit)


def _share_positive(fit: Fit) -> float:
    """Return the chance that a cell lies above its mean, which is under a half for few deaths."""
    target = fit.setup.target
    deaths = target.observed * target.exposure
    if target.loss.name != "poisson" or not np.allclose(deaths, deaths.round()):
        return 0.5
    mean = fit.fitted * target.exposure
    return float(special.pdtrc(np.floor(mean), mean).mean())


def _standardised(z: Array) -> Row:
    name = "standardised deviations"
    edges = np.array(
        [-2, -1, 0, 1, 2] if len(z) >= 200 else [-1, 0, 1] if len(z) >= 30 else [-0.5, 0.5]
    )
    expected = len(z) * np.diff(special.ndtr(edges), prepend=0, append=1)
    seen = np.bincount(np.searchsorted(edges, z), minlength=len(expected))
    statistic = np.sum((seen - expected) ** 2 / expected)
    return _row(
        name,
        statistic,
        special.chdtrc(len(edges), statistic),
        "they look standard normal",
        "they do not look standard normal",
    )


def _runs(positive: Array, table: Array) -> Row:
    """Wald and Wolfowitz's test within each table, summed; too few runs mean over-graduation."""
    starts = np.append(True, (np.diff(positive) != 0) | (np.diff(table) != 0))
    size, above = np.bincount(table), np.bincount(table, positive)
    size, above = size[size > 0], above[size > 0]
    mean = 1 + 2 * above * (size - above) / size
    variance = np.sum((mean - 1) * (mean - 2) / np.maximum(size - 1, 1))
    if variance <= 0:
        return _void("runs", starts.sum(), "not tested: too few cells of either sign")
    pvalue = special.ndtr((starts.sum() + 0.5 - mean.sum()) / np.sqrt(variance))
    return _row(
        "runs",
        starts.sum(),
        pvalue,
        "signs alternate at random",
        "long runs of one sign: the shape is missed",
    )


def _cumulative(fit: Fit, z: Array) -> Row:
    """Test the total deviation, allowing for the part of it that the fit removes."""
    name, target = "cumulative deviations", fit.setup.target
    root = np.sqrt(target.weight * target.loss.terms(target.observed, fit.fitted)[2])
    each = target.exposure / root if target.loss.counts else np.ones(len(z))
    with np.errstate(all="ignore"):  # grid points without a cell need not be valid
        along = (each * root) @ fit.predictor.on_cells.jacobian(fit.theta)
    remaining = each @ each - (0 if fit.estimate.method else along @ fit.curvature.inverse @ along)
    if remaining < 0.01 * (each @ each):
        what = "deaths" if target.loss.counts else "residuals"
        return _void(
            name,
            float(each @ z / np.sqrt(each @ each)),
            f"holds by construction: the fit balances the total of the {what}",
        )
    statistic = float(each @ z / np.sqrt(remaining))
    return _row(
        name, statistic, _two_sided(statistic), "no overall bias", "the fit is biased overall"
    )


def _distances(fit: Fit) -> Iterator[Row]:
    """Yield the largest gap between observed and fitted survival in each table (Chang, 1998)."""
    cells, target = fit.setup.cells, fit.setup.target
    for key, rows in cells.tables():
        closed = np.isfinite(cells.width[rows])
        curves = []
        for rates in (target.observed[rows][closed], fit.fitted[rows][closed]):
            if target.quantity == "dx":
                curves.append(1 - np.cumsum(rates))
            else:
                alive = (
                    1 - rates
                    if target.quantity == "qx"
                    else np.exp(-rates * cells.width[rows][closed])
                )
                curves.append(np.cumprod(alive))
        if closed.any():
            distance, critical = np.abs(curves[0] - curves[1]).max(), 1.36 / np.sqrt(closed.sum())
            verdict = (
                f"passes: below {critical:.3f}"
                if distance < critical
                else f"fails: above {critical:.3f}"
            )
            yield (
                "Kolmogorov-Smirnov",
                describe(key),
                float(distance),
                np.nan,
                f"{verdict}, Chang's lenient limit",
            )
