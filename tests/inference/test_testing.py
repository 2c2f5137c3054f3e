"""Each nested pair gets the test that is valid for it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mortlaw as ml
from mortlaw.inference.lrtest import boundary
from mortlaw.inference.lrtest.split_bound import halves, split_bound

MIXTURE = "weibull + invweibull + gompertz"


@pytest.fixture(scope="module")
def null(denmark):
    """Poisson deaths from one Gompertz law, for both sexes in four years."""
    return ml.fit(
        "gompertz", denmark.query("year >= 2009 and 40 <= age < 90 and age % 2 == 0")
    ).simulate(seed=5)


@pytest.fixture(scope="module")
def real(one_year):
    return one_year.query("age >= 25")


@pytest.mark.parametrize(
    ("small", "large", "method"),
    [
        ("gompertz", "gompertz ~ sex", "chi2"),
        ("gompertz", "makeham", "chi2 mixture"),
        ("gompertz", "gamma_gompertz", "chi2 mixture"),
        ("makeham", "perks", "chi2 mixture"),
        ("gompertz", "perks", "chi2 mixture"),
        ("gompertz", "makeham ~ sex", "chi2 mixture"),
        ("gompertz", "weibull(m=50, sigma=10) + gompertz", "chi2 mixture"),
        ("gompertz(sigma=10)", "gompertz(sigma=[10, 20])", "chi2 mixture"),
        ("gompertz", "weibull + gompertz", "chi2, bootstrap"),
        ("gompertz", "makeham ~ year(linear)", "chi2, bootstrap"),
        ("gompertz", "gompertz ~ year(carriere)", "chi2, bootstrap"),
    ],
)
def test_the_method_suits_the_null(small, large, method, null):
    test = ml.lr_test(ml.fit(small, null), ml.fit(large, null))
    assert test.test == method and test.reliable and 0 < test.pvalue <= 1


@pytest.mark.parametrize("scale", [None, "X2"])
def test_one_parameter_on_the_boundary_halves_the_pvalue(scale, real):
    small, large = (ml.fit(law, real, scale=scale) for law in ("gompertz", "makeham"))
    with pytest.warns(ml.BoundaryWarning, match="Leave out method"):
        plain = large.compare_lr_test(small, method="chi2")
    assert large.compare_lr_test(small) == pytest.approx(
        (plain[0], plain[1] / 2, 1), rel=1e-9, abs=0
    )
    assert ml.anova(small, large, method="chi2").loc[1, "test"].endswith("not valid")


def test_a_constant_for_each_sex_mixes_three_chi_squares(denmark):
    data = denmark.query("year == 2000 and 30 <= age <= 90")
    test = ml.lr_test(ml.fit("gompertz ~ sex", data), ml.fit("makeham ~ sex", data))
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, [1, 2]) @ [0.5, 0.25])


def test_the_weights_are_the_orthant_probabilities():
    assert_allclose(boundary.mixture_weights(np.array([[1, 0.5], [0.5, 1]])), [1 / 6, 1 / 2, 1 / 3])
    correlation = np.array([[1, 0.6, -0.3], [0.6, 1, 0.1], [-0.3, 0.1, 1]])
    weights = boundary.mixture_weights(correlation)
    assert weights[3] == pytest.approx(
        1 / 8 + np.arcsin([0.6, -0.3, 0.1]).sum() / (4 * np.pi), abs=0.012
    )
    assert weights[::2].sum() == pytest.approx(0.5, abs=0.015)


def test_a_large_gain_gets_a_bound_that_prints_as_one(moving):
    data = ml.datasets.load("us_ssa").query("sex == 'male' and year % 10 == 0")
    table = ml.anova(ml.fit(MIXTURE, data, ages=(0, 90)), moving)
    assert table.loc[1, "test"] == "F, split bound" and 0 < table.loc[1, "pvalue"] < 1e-100
    assert "<1e-16" in repr(table)
    table.loc[1, "pvalue"] = 2e-4
    assert "<=0.0002" in repr(table) and "&lt;=0.0002" in table._repr_html_()


def test_the_split_bound_is_what_separate_fits_give(null):
    small, large = (ml.fit(formula, null) for formula in ("gompertz(sigma=9)", "gompertz"))
    cells, ratios = large._fit.problem.cells, []
    for mask in halves(cells):
        train = cells.series(mask).to_numpy()
        expected = ml.fit("gompertz", null[train]).predict(null[~train], "deaths")
        scored = stats.poisson.logpmf(null["deaths"][~train].round(), expected).sum()
        ratios.append(np.exp(scored - ml.fit("gompertz(sigma=9)", null[~train]).llf))
    assert split_bound(small._fit, large._fit) == pytest.approx(
        1 / np.mean(ratios), rel=1e-3, abs=0
    )


def test_a_product_gets_a_bound_too(men, lee_carter):
    test = ml.lr_test(ml.fit("log(m) ~ C(age)", men), lee_carter)
    assert test.bound and test.pvalue < 1e-100 and "p < 1e-16 (chi2, split bound)" in repr(test)


def test_the_bootstrap_stops_early_and_repeats(null):
    fits = ml.fit("gompertz", null), ml.fit("weibull + gompertz", null)
    test = ml.lr_test(*fits)
    draws = round(10 / test.pvalue)
    assert f"from {draws} draws" in repr(test) and draws < 199
    assert test == ml.lr_test(*fits, n_jobs=2)
    assert ml.lr_test(*fits, bootstrap=draws).pvalue == 11 / (draws + 1)


def test_two_ways_to_choose_a_test_are_refused(real):
    fits = ml.fit("gompertz", real), ml.fit("makeham", real)
    for options in ({"method": "chi2", "bootstrap": 99}, {"method": "wald"}):
        with pytest.raises(ml.MortlawError, match="method"):
            ml.anova(*fits, **options)


def test_what_has_no_pvalue_says_why(real):
    exact = real[["age"]].assign(qx=ml.law("gompertz", [85, 10]).qx(real["age"]))
    for data, loss, formulas, reason in [
        (exact, None, ("gompertz", "makeham"), "perfect_fit"),
        (real, "log", ("gompertz", "log(m) ~ C(age)"), "saturated_model"),
        (real, None, ("gompertz(sigma=[11, 12])", "gompertz"), "only_bounds_differ"),
    ]:
        test = ml.lr_test(*(ml.fit(formula, data, loss) for formula in formulas))
        assert np.isnan(test.pvalue) and reason in [note.code for note in test.notes]
    test = ml.lr_test(ml.fit("gompertz", real, scale="X2"), ml.fit("makeham", real))
    assert "scales_differ" in [note.code for note in test.notes]


@pytest.mark.parametrize("larger", ["makeham", "log(m) ~ s(age)"])
def test_the_wrong_order_names_each_right_call(real, larger):
    fits = {"smaller": ml.fit("gompertz", real), "larger": ml.fit(larger, real)}
    small, big = fits.values()
    for wrong, call in [
        (lambda: small.compare_lr_test(big), "larger.compare_lr_test(smaller)"),
        (lambda: ml.lr_test(big, small), "lr_test(smaller, larger)"),
        (lambda: ml.anova(big, small), "anova(smaller, larger)"),
    ]:
        with pytest.raises(ml.MortlawError, match="'gompertz' is the smaller model") as error:
            wrong()
        assert call in str(error.value)
        eval(call, vars(ml) | fits)
