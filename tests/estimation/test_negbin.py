"""The negative binomial, and clustered errors."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats

import mortlaw as ml
from mortlaw.estimation import negbin
from mortlaw.notes import code_of

FORMULA = "log(m) ~ age + I(year - 1990)"


def notes_by_code(result):
    return {code_of(note): note for note in result.notes}


@pytest.fixture(scope="module")
def data(men):
    return men.query("year >= 1990")


@pytest.fixture(scope="module")
def fit(data):
    return ml.fit(FORMULA, data, "negbin")


def test_it_matches_mass(fit):
    assert list(fit.params.index)[-1] == "alpha"
    assert_allclose(fit.params[:3], [-9.898724, 0.0961348, -0.0212883], rtol=3e-6)
    assert_allclose(fit.bse[:3], [0.015378, 0.000206, 0.000338], atol=5e-7)
    assert 1 / fit.params["alpha"] == pytest.approx(364.96, abs=0.005)
    assert (fit.llf, fit.aic) == pytest.approx((-4632.3111, 9272.622), abs=5e-4)
    assert not any(code.startswith("overdispersion") for code in notes_by_code(fit))
    assert fit.diagnostics().loc["dispersion", "verdict"].startswith("passes")


def test_its_derivatives_match_statsmodels(fit, data):
    theirs = smf.negativebinomial("deaths ~ age + I(year - 1990)", data, exposure=data["exposure"])
    theirs._transparams, point = False, fit.params.to_numpy() * [1, 1, 1.01, 1.3]
    assert fit.model.loglike(point) == pytest.approx(theirs.loglike(point))
    assert_allclose(fit.model.score(point), theirs.score(point), rtol=1e-6)
    assert_allclose(
        fit.model.score_obs(point, centered=True).sum(axis=0), theirs.score(point), rtol=1e-6
    )
    assert_allclose(fit.model.hessian(point), theirs.hessian(point), rtol=1e-4)
    errors = np.sqrt(np.diag(np.linalg.inv(-theirs.hessian(fit.params.to_numpy()))))
    assert fit.bse["alpha"] == pytest.approx(errors[-1], rel=1e-3)


@given(st.integers(0, 5000), st.floats(0.01, 5000), st.floats(-12, 2))
def test_the_likelihood_is_scipys(deaths, mean, log_alpha):
    alpha, counts = np.exp(log_alpha), (np.array(float(deaths)), np.array(mean))
    theirs = stats.nbinom.logpmf(deaths, 1 / alpha, 1 / (1 + alpha * mean))
    assert negbin.loglikeobs(*counts, alpha) == pytest.approx(theirs, rel=1e-6, abs=1e-6)
    below, above = (negbin.loglikeobs(*counts, alpha * (1 + h)) for h in (-1e-3, 1e-3))
    assert alpha * negbin.score(*counts, alpha) == pytest.approx(
        (above - below) / 2e-3, rel=1e-4, abs=1e-6
    )


@pytest.mark.parametrize("formula", ["makeham", "weibull + invweibull + gompertz"])
def test_a_law_reaches_the_maximum(formula, denmark):
    rows = denmark.query("sex == 'male' and year >= 2008 and age <= 90")
    fit = ml.fit(
        formula,
        rows,
        "negbin",
        ages=(30 if formula == "makeham" else 0, 90),
        weights=1 + rows["year"] % 2,
    )
    found = optimize.minimize(
        lambda z: -fit.model.loglike(fit.params + z * fit.bse), np.zeros(len(fit.params))
    )
    assert fit.converged and fit.params["alpha"] > 0 and -found.fun < fit.llf + 1e-4


def test_draws_and_profiles_follow_alpha(fit):
    draws = fit.bootstrap(60, seed=1).params
    assert ((draws.mean() - fit.params).abs() < 0.5 * fit.bse).all()
    assert (draws.std() / fit.bse).between(0.7, 1.3).all()
    assert_allclose(fit.conf_int(method="profile"), fit.conf_int(), rtol=0.01)


def test_poisson_counts_leave_alpha_at_its_bound(data):
    poisson = ml.fit(FORMULA, data)
    exact = data.assign(deaths=poisson.predict(which="deaths"))
    fit = ml.fit(FORMULA, exact, "negbin")
    assert (
        fit.params["alpha"] == 0 and np.isnan(fit.bse["alpha"]) and "at bound" in str(fit.summary())
    )
    assert fit.llf == pytest.approx(ml.fit(FORMULA, exact).llf)
    assert ml.lr_test(ml.fit(FORMULA, exact), fit).pvalue == 1
    assert fit.conf_int(method="profile", names="alpha").loc["alpha", 0] == 0


def test_poisson_is_tested_on_the_boundary(one_year):
    small, large = (
        ml.fit("makeham", one_year, loss, ages=(40, 90)) for loss in ("poisson", "negbin")
    )
    test = ml.lr_test(small, large)
    assert (test.df, test.test) == (1, "chi2 mixture") and test.statistic > 0
    assert test.statistic == pytest.approx(2 * (large.llf - small.llf))
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 1) / 2)
    with pytest.raises(ml.MortlawError, match=r"wrong order.*\(poisson\)"):
        ml.lr_test(large, small)


def test_the_note_names_it_and_scale_is_refused(data):
    poisson = ml.fit(FORMULA, data)
    assert "overdispersion" in notes_by_code(poisson)
    assert "loss='negbin'" in " ".join(poisson.notes)
    with pytest.raises(ml.MortlawError, match="Drop scale="):
        ml.fit(FORMULA, data, "negbin", scale="X2")


def test_many_fits_each_have_their_alpha(denmark):
    rows = denmark.query("year >= 2005 and 50 <= age < 90")
    fits = ml.fit_many("gompertz", rows, "sex", loss="negbin")
    alone = ml.fit("gompertz", rows.query("sex == 'male'"), "negbin")
    assert fits.params.loc["male"].equals(alone.params) and fits.bse.loc["male"].equals(alone.bse)


@pytest.mark.parametrize("correct", [True, False])
def test_clusters_match_a_glm(correct, data, glm, tmp_path):
    shuffled = data.sample(frac=1, random_state=1)
    used = shuffled.query("age >= 60")
    settings = {"groups": used["year"].to_numpy(), "use_correction": correct}
    theirs = glm("age + I(year - 1990)", used, cov_type="cluster", cov_kwds=settings)
    for groups in (
        "year",
        shuffled["year"].sort_index(),
        shuffled["year"].to_numpy(),
        used["year"].astype(str).tolist(),
    ):
        fit = ml.fit(
            FORMULA,
            shuffled,
            ages=(60, 89),
            cov_type="cluster",
            cov_kwds=settings | {"groups": groups},
        )
        assert_allclose(fit.bse, theirs.bse, rtol=1e-6)
    fit.save(tmp_path / "fit.json")
    assert ml.load(tmp_path / "fit.json").bse.equals(fit.bse)
    assert "23 clusters" in str(fit.summary())
    assert "serial_correlation" not in notes_by_code(fit)


def test_clusters_of_least_squares_match_ols(data):
    options = {"cov_type": "cluster", "cov_kwds": {"groups": data["year"] // 4}}
    theirs = smf.ols("np.log(deaths / exposure) ~ age + I(year - 1990)", data).fit(
        use_t=True, **options
    )
    fit = ml.fit(FORMULA, data, "log", **options)
    assert_allclose(fit.conf_int(), theirs.conf_int(), rtol=1e-6)
    assert_allclose(fit.pvalues, theirs.pvalues, rtol=1e-4)
    assert "7 clusters" in notes_by_code(fit)["few_clusters_allowed_for"]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (None, "needs the clusters"),
        ({"groups": "yaer"}, "Did you mean 'year'"),
        ({"groups": "sex"}, "one cluster"),
        ({"groups": [1, 2]}, "one label for each row"),
        ({"groups": pd.Series([1, 2])}, "cluster is missing in row"),
    ],
)
def test_bad_clusters_are_refused(settings, message, data):
    with pytest.raises(ml.MortlawError, match=message):
        ml.fit(FORMULA, data, cov_type="cluster", cov_kwds=settings)


def test_few_clusters_may_take_t(data, glm):
    settings = {"groups": data["year"].to_numpy() // 6}
    theirs = glm("age + I(year - 1990)", data, cov_type="cluster", cov_kwds=settings, use_t=True)
    normal = ml.fit(FORMULA, data, cov_type="cluster", cov_kwds=settings)
    assert "few_clusters" in notes_by_code(normal) and "use_t" in " ".join(normal.notes)
    fit = ml.fit(FORMULA, data, cov_type="cluster", cov_kwds=settings | {"use_t": True})
    assert_allclose(fit.conf_int(), theirs.conf_int(), rtol=1e-6)


def test_clusters_with_their_own_parameters_are_refused_or_noted(data):
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "year"}}
    with pytest.raises(ml.MortlawError, match="errors of 0"):
        ml.fit("cbd", data, **options)
    for formula, noted in [
        ("leecarter", True),
        ("gompertz; hazard ~ I(year == 2001)", True),
        (FORMULA, False),
    ]:
        prediction = ml.fit(formula, data, **options).get_prediction()
        assert ("saturated_clusters" in notes_by_code(prediction)) == noted


def test_a_law_takes_its_params_with_alpha(data):
    fit = ml.fit("gompertz", data, "negbin")
    assert ml.law("gompertz", fit.params).median() == pytest.approx(fit.law().median())
