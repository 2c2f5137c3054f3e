"""The actuarial tests of a graduation, which a result's `diagnostics` returns.

Each test compares the residuals with what the fitted model implies. Lives are first summed into
bands of age. A test that cannot be made has no p-value, and its verdict gives the reason.
"""

from typing import NamedTuple

import numpy as np
from scipy import special, stats

from mortlaw._typing import Array
from mortlaw.data.arrays import format_key
from mortlaw.estimation.fit import Fit
from mortlaw.estimation.residuals import ChiSquare, Residuals
from mortlaw.inference.tabulation import residuals_by_age
from mortlaw.notes import Note

#: A test fails if its p-value is below this.
_SIGNIFICANCE_LEVEL = 0.05
#: The 5% critical value of the Kolmogorov-Smirnov distance is this over the square root of n.
_KOLMOGOROV_CRITICAL_VALUE = 1.36
#: The total deviation is not tested if fitting leaves less than this share of its variance.
_SMALLEST_VARIANCE_SHARE = 0.01
#: For each test, what it means to pass and what it means to fail.
_VERDICTS = {
    "chi-square": ("the deviations are of the expected size", "the deviations are too large"),
    "standardised deviations": (
        "the deviations look standard normal",
        "the deviations do not look standard normal",
    ),
    "signs": (
        "the data lie above and below the fit about equally often",
        "the data lie mostly on one side of the fit",
    ),
    "runs": (
        "the signs change at random",
        "long runs of one sign show that the model misses the shape",
    ),
    "cumulative deviations": ("the fit has no overall bias", "the fit is biased overall"),
    "serial correlation": (
        "deviations at neighbouring ages look independent",
        "deviations at neighbouring ages are correlated",
    ),
    "dispersion": (
        "the variance is as the model assumes",
        "overdispersed; use loss='negbin' or scale='X2'",
    ),
}


class GraduationTest(NamedTuple):
    """One row of the diagnostics. `table` is empty for a test on all the tables together."""

    test: str
    table: str
    statistic: float
    pvalue: float
    verdict: str


def graduation_tests(fit: Fit) -> list[GraduationTest]:
    """Return every test of a fit, in the order in which they are printed."""
    residuals = residuals_by_age(fit)
    if residuals.perfect_fit:
        reason = "holds by construction: the model reproduces the data, so nothing is tested"
        return [_not_tested("chi-square", 0, reason), *_kolmogorov_smirnov_tests(residuals)]

    z = residuals.pearson / np.sqrt(fit.covariance.scale)
    cell_tests = [
        _standardised_deviations_test(residuals, fit.covariance.scale),
        _signs_test(residuals, z),
        _runs_test(z > 0, residuals.cells.table),
        _serial_correlation_test(residuals),
    ]
    if residuals.few_expected_deaths:
        reason = "not tested: many cells expect almost no deaths; sum them by age first"
        cell_tests = [_not_tested(row.test, row.statistic, reason) for row in cell_tests]
    deviations, signs, runs, serial_correlation = cell_tests
    return [
        _chi_square_test(fit, residuals, z),
        deviations,
        signs,
        runs,
        _cumulative_deviations_test(fit, residuals, z),
        serial_correlation,
        _dispersion_test(fit, residuals),
        *_kolmogorov_smirnov_tests(residuals),
    ]


def notes_on_graduation_tests(fit: Fit) -> list[str]:
    """Return a note if the lives have amounts, for which the tests are only approximate."""
    if not fit.problem.by_amounts:
        return []
    text = (
        "By amounts, these tests count the claims as deaths of one typical size. They are "
        "approximate, and fail too often where some ages or groups have much larger amounts. To "
        "test for a missing term, add it to the formula and use anova()."
    )
    return [Note("diagnostics_by_amounts", text)]


def _test_with_verdict(
    name: str, statistic: float, pvalue: float, failure: str = ""
) -> GraduationTest:
    """Return a test with its verdict. `failure` replaces the test's usual words for a failure."""
    if_passed, if_failed = _VERDICTS[name]
    failed = pvalue < _SIGNIFICANCE_LEVEL
    verdict = f"fails: {failure or if_failed}" if failed else f"passes: {if_passed}"
    return GraduationTest(name, "", float(statistic), float(pvalue), verdict)


def _not_tested(name: str, statistic: float, reason: str) -> GraduationTest:
    """Return a test that has no p-value, with the reason as its verdict."""
    return GraduationTest(name, "", float(statistic), np.nan, reason)


def _chi_square_test(fit: Fit, residuals: Residuals, z: Array) -> GraduationTest:
    """Return Pearson's chi-square test: the sum of squares of the standardised residuals `z`.

    If many cells expect almost no deaths, the statistic is instead computed on pooled cells.
    """
    if fit.covariance.estimates_scale:
        reason = "holds by construction: the variance is estimated from these residuals"
        return _not_tested("chi-square", float(z @ z), reason)
    statistic, df = residuals.chi_square
    scaled = ChiSquare(statistic / fit.covariance.scale, df)
    return _test_with_verdict("chi-square", scaled.statistic, scaled.pvalue)


def _standardised_deviations_test(residuals: Residuals, scale: float) -> GraduationTest:
    """Compare the numbers of residuals in intervals of width 1 with those of a standard normal."""
    count = len(residuals.fitted)
    # Deviance residuals are closer to normal than Pearson's if deaths are few. They are inflated
    # here, because fitting makes residuals smaller than the errors.
    z = residuals.deviance * np.sqrt(count / residuals.df_resid / scale)
    if count >= 200:
        edges = np.arange(-2.0, 3.0)
    elif count >= 30:
        edges = np.arange(-1.0, 2.0)
    else:
        edges = np.array([-0.5, 0.5])
    expected = count * np.diff(special.ndtr(edges), prepend=0, append=1)
    observed = np.bincount(np.searchsorted(edges, z), minlength=len(expected))
    statistic = np.sum((observed - expected) ** 2 / expected)
    return _test_with_verdict(
        "standardised deviations", statistic, special.chdtrc(len(edges), statistic)
    )


def _signs_test(residuals: Residuals, z: Array) -> GraduationTest:
    """Test the number of positive residuals against the binomial distribution."""
    positive = int((z > 0).sum())
    test = stats.binomtest(positive, len(z), _probability_positive(residuals))
    return _test_with_verdict("signs", positive, test.pvalue)


def _probability_positive(residuals: Residuals) -> float:
    """Return the mean probability that a cell's deaths exceed their expectation.

    It is below a half for small Poisson or negative binomial counts, and a half for other data.
    """
    response = residuals.response
    deaths, expected = response.counts(residuals.fitted)
    integer_counts = response.loss.counts and np.allclose(deaths, deaths.round())
    if not integer_counts or response.quantity != "mx":
        return 0.5
    if alpha := response.alpha:
        tails = stats.nbinom.sf(np.floor(expected), 1 / alpha, 1 / (1 + alpha * expected))
    else:
        tails = special.pdtrc(np.floor(expected), expected)
    return float(tails.mean())


def _runs_test(positive: Array, table: Array) -> GraduationTest:
    """Test for too few runs of one sign (Wald and Wolfowitz, 1940), summed over the tables."""
    starts_run = np.append(True, (np.diff(positive) != 0) | (np.diff(table) != 0))
    runs = starts_run.sum()
    sizes, positives = np.bincount(table), np.bincount(table, positive)
    sizes, positives = sizes[sizes > 0], positives[sizes > 0]
    means = 1 + 2 * positives * (sizes - positives) / sizes
    variance = np.sum((means - 1) * (means - 2) / np.maximum(sizes - 1, 1))
    if variance <= 0:
        return _not_tested("runs", runs, "not tested: too few cells of either sign")
    return _test_with_verdict(
        "runs", runs, special.ndtr((runs + 0.5 - means.sum()) / np.sqrt(variance))
    )


def _serial_correlation_test(residuals: Residuals) -> GraduationTest:
    """Test for a positive correlation between the residuals at neighbouring ages."""
    rho, pairs = residuals.serial_correlation()
    return _test_with_verdict("serial correlation", rho, special.ndtr(-rho * np.sqrt(pairs)))


def _cumulative_deviations_test(fit: Fit, residuals: Residuals, z: Array) -> GraduationTest:
    """Test the total of actual less expected deaths, or of the least-squares residuals.

    The variance of that total is reduced by the part that fitting the parameters removes.
    """
    name, response = "cumulative deviations", residuals.response
    root_precision = np.sqrt(residuals.precision)
    # The total is the sum of `z` with these weights: the standard deviations of the deaths.
    weights = response.exposure / root_precision if response.loss.counts else np.ones(len(z))
    total, variance = float(weights @ z), float(weights @ weights)

    remaining_variance = variance
    if not fit.estimate.method:
        gradient = (weights * root_precision) @ residuals.jacobian()
        remaining_variance = variance - float(
            gradient @ fit.covariance.curvature.inverse @ gradient
        )
    if remaining_variance < _SMALLEST_VARIANCE_SHARE * variance:
        summed = "deaths" if response.loss.counts else "residuals"
        reason = f"holds by construction: the fit balances the total of the {summed}"
        return _not_tested(name, total / np.sqrt(variance), reason)
    statistic = float(total / np.sqrt(remaining_variance))
    return _test_with_verdict(name, statistic, 2 * special.ndtr(-abs(statistic)))


def _dispersion_test(fit: Fit, residuals: Residuals) -> GraduationTest:
    """Test on both sides whether Pearson's chi-square per degree of freedom is 1."""
    if not residuals.response.loss.counts:
        reason = "not tested: a least-squares loss does not specify the variance"
        return _not_tested("dispersion", residuals.dispersion, reason)
    dispersion, upper_tail = residuals.chi_square.dispersion, residuals.chi_square.pvalue
    failure = ""
    if not dispersion > 1:
        failure = "underdispersed; the data may have been smoothed"
    elif fit.problem.has_alpha:
        failure = "overdispersed even for a negative binomial; use cov_type='HC0'"
    return _test_with_verdict(
        "dispersion", dispersion, 2 * min(upper_tail, 1 - upper_tail), failure
    )


def _kolmogorov_smirnov_tests(residuals: Residuals) -> list[GraduationTest]:
    """Return the largest distance between observed and fitted survival in each table.

    As in Chang (1998), the critical value takes the number of ages as the sample size. The test is
    therefore lenient, and has no p-value.
    """
    cells, response = residuals.cells, residuals.response
    tests = []
    for key, rows in cells.tables():
        closed = np.isfinite(cells.width[rows])
        if not closed.any():
            continue
        rates = np.array([response.observed[rows], residuals.fitted[rows]])[:, closed]
        if response.quantity == "mx":
            rates = -np.expm1(-rates * cells.width[rows][closed])
        if response.quantity == "dx":
            observed, fitted = 1 - rates.cumsum(axis=1)
        else:
            observed, fitted = (1 - rates).cumprod(axis=1)
        distance = float(np.abs(observed - fitted).max())
        limit = _KOLMOGOROV_CRITICAL_VALUE / np.sqrt(closed.sum())
        outcome = "passes: below" if distance < limit else "fails: above"
        verdict = f"{outcome} {limit:.3f}, Chang's lenient critical value"
        tests.append(
            GraduationTest("Kolmogorov-Smirnov", format_key(key), distance, np.nan, verdict)
        )
    return tests
