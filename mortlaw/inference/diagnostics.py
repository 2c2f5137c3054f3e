"""The actuarial tests of a graduation, and Chang's distance between survival curves."""

from collections.abc import Iterator

import numpy as np
from scipy import special, stats

from mortlaw._typing import Array
from mortlaw.data.arrays import describe
from mortlaw.estimation.fit import Fit
from mortlaw.estimation.residuals import Residuals
from mortlaw.inference.tabulation import residuals_by_age

#: A test's name, the table that it is on (empty for all), statistic, p-value and verdict.
Row = tuple[str, str, float, float, str]
_LEVEL = 0.05
#: What it means to pass each test, and to fail it.
_VERDICTS = {
    "chi-square": ("deviations are of the expected size", "deviations are too large"),
    "standardised deviations": ("they look standard normal", "they do not look standard normal"),
    "signs": (
        "the data lie above and below the fit alike",
        "the data lie mostly on one side of the fit",
    ),
    "runs": ("signs alternate at random", "long runs of one sign: the shape is missed"),
    "cumulative deviations": ("no overall bias", "the fit is biased overall"),
    "serial correlation": (
        "neighbouring ages deviate independently",
        "neighbouring ages deviate together",
    ),
    "dispersion": ("as the model assumes", "overdispersed; use loss='negbin' or scale='X2'"),
}


def _row(name: str, statistic: float, pvalue: float, failure: str = "") -> Row:
    good, bad = _VERDICTS[name]
    verdict = f"fails: {failure or bad}" if pvalue < _LEVEL else f"passes: {good}"
    return name, "", float(statistic), float(pvalue), verdict


def _void(name: str, statistic: float, reason: str) -> Row:
    return name, "", float(statistic), np.nan, reason


def graduation_tests(fit: Fit) -> Iterator[Row]:
    """Yield every test of a fit."""
    residuals = residuals_by_age(fit)
    counts, table, df = residuals.response.loss.counts, residuals.cells.table, residuals.df_resid
    if residuals.perfect_fit:
        reason = "holds by construction: the fit is exact, so nothing is tested"
        yield from (_void("chi-square", 0, reason), *_distances(residuals))
        return
    z = residuals.pearson / np.sqrt(fit.covariance.scale)
    if fit.covariance.estimates_scale:
        reason = "holds by construction: the variance is estimated from these residuals"
        yield _void("chi-square", z @ z, reason)
    else:
        scaled = residuals.chi_square._replace(
            statistic=residuals.chi_square.statistic / fit.covariance.scale
        )
        yield _row("chi-square", scaled.statistic, scaled.pvalue)
    # Deviance residuals are nearer normal where deaths are few, and fitting shrinks them.
    deviations = _standardised(residuals.deviance * np.sqrt(len(z) / df / fit.covariance.scale))
    above = int((z > 0).sum())
    signs = _row("signs", above, stats.binomtest(above, len(z), _share_positive(residuals)).pvalue)
    rho, pairs = residuals.serial_correlation()
    serial = _row("serial correlation", rho, special.ndtr(-rho * np.sqrt(pairs)))
    by_cell = [deviations, signs, _runs(z > 0, table), serial]
    if residuals.sparse:
        reason = "not tested: many cells expect almost no deaths; sum them by age first"
        by_cell = [_void(row[0], row[2], reason) for row in by_cell]
    yield from (*by_cell[:3], _cumulative(fit, residuals, z), by_cell[3])
    if counts:
        dispersion, tail = residuals.chi_square.dispersion, residuals.chi_square.pvalue
        failure = "" if dispersion > 1 else "underdispersed; the data may be smoothed"
        if dispersion > 1 and fit.problem.has_alpha:
            failure = "overdispersed even for a negative binomial; use cov_type='HC0'"
        yield _row("dispersion", dispersion, 2 * min(tail, 1 - tail), failure)
    else:
        reason = "not tested: without counts there is no variance to expect"
        yield _void("dispersion", residuals.dispersion, reason)
    yield from _distances(residuals)


def _share_positive(residuals: Residuals) -> float:
    """Return the chance that a cell lies above its mean, which is under a half for few deaths."""
    response = residuals.response
    deaths = response.observed * response.exposure
    whole = response.loss.counts and np.allclose(deaths, deaths.round())
    if not whole or response.quantity != "mx":
        return 0.5
    mean = residuals.fitted * response.exposure
    if alpha := response.alpha:
        return float(stats.nbinom.sf(np.floor(mean), 1 / alpha, 1 / (1 + alpha * mean)).mean())
    return float(special.pdtrc(np.floor(mean), mean).mean())


def _standardised(z: Array) -> Row:
    reach = 2 if len(z) >= 200 else 1 if len(z) >= 30 else 0.5
    edges = np.arange(-reach, reach + 0.5)
    expected = len(z) * np.diff(special.ndtr(edges), prepend=0, append=1)
    seen = np.bincount(np.searchsorted(edges, z), minlength=len(expected))
    statistic = np.sum((seen - expected) ** 2 / expected)
    return _row("standardised deviations", statistic, special.chdtrc(len(edges), statistic))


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
    return _row("runs", starts.sum(), pvalue)


def _cumulative(fit: Fit, residuals: Residuals, z: Array) -> Row:
    """Test the total deviation, allowing for the part of it that the fit removes."""
    name, response = "cumulative deviations", residuals.response
    root = np.sqrt(residuals.precision)
    each = response.exposure / root if response.loss.counts else np.ones(len(z))
    along = (each * root) @ residuals.jacobian()
    remaining = each @ each - (
        0 if fit.estimate.method else along @ fit.covariance.curvature.inverse @ along
    )
    if remaining < 0.01 * (each @ each):
        what = "deaths" if response.loss.counts else "residuals"
        reason = f"holds by construction: the fit balances the total of the {what}"
        return _void(name, float(each @ z / np.sqrt(each @ each)), reason)
    statistic = float(each @ z / np.sqrt(remaining))
    return _row(name, statistic, 2 * special.ndtr(-abs(statistic)))


def _distances(residuals: Residuals) -> Iterator[Row]:
    """Yield the largest gap between observed and fitted survival in each table (Chang, 1998)."""
    cells, response = residuals.cells, residuals.response
    for key, rows in cells.tables():
        if not (closed := np.isfinite(cells.width[rows])).any():
            continue
        rates = np.array([response.observed[rows], residuals.fitted[rows]])[:, closed]
        if response.quantity == "mx":
            rates = -np.expm1(-rates * cells.width[rows][closed])
        alive = (
            1 - rates.cumsum(axis=1) if response.quantity == "dx" else (1 - rates).cumprod(axis=1)
        )
        distance, limit = np.abs(alive[0] - alive[1]).max(), 1.36 / np.sqrt(closed.sum())
        side = "passes: below" if distance < limit else "fails: above"
        verdict = f"{side} {limit:.3f}, Chang's lenient limit"
        yield "Kolmogorov-Smirnov", describe(key), float(distance), np.nan, verdict
