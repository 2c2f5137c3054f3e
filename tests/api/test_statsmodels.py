"""What a result and a model inherit, against statsmodels' own models."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import mortlaw as ml

TERMS = "age + sex + C(era)"
OPTIMISERS = ["newton", "nm", "bfgs", "lbfgs", "powell", "cg", "ncg", "basinhopping", "minimize"]


@pytest.fixture(scope="module")
def data(denmark):
    data = denmark.query("60 <= age < 80 and year >= 2004")
    return data.assign(era=np.array(["a", "b", "c"])[(data["year"] - 2004) // 3])


@pytest.fixture(scope="module")
def pair(data, glm):
    return ml.fit(f"log(m) ~ {TERMS}", data), glm(TERMS, data)


def test_terms_are_tested_whole(pair, data, glm):
    ours, theirs = (fit.wald_test_terms(scalar=True).table.sort_index() for fit in pair)
    assert list(ours.index) == list(theirs.index)
    assert_allclose(ours, theirs.astype(float), rtol=1e-5)
    law = ml.fit("gompertz; hazard ~ sex + C(era)", data).wald_test_terms().table
    assert_allclose(law.loc["hazard.C(era)"], theirs.loc["C(era)"].astype(float), rtol=1e-4)
    series, same = ml.fit("log(m) ~ C(age) + C(year)", data), glm("C(age) + C(year)", data)
    ours, theirs = series.wald_test_terms().table, same.wald_test_terms(scalar=True).table
    assert_allclose(ours, theirs.loc[ours.index].astype(float), rtol=1e-5)


def test_terms_of_products_and_curves(lee_carter, data):
    table = lee_carter.wald_test_terms().table
    assert table["df_constraint"].to_dict() == {"C(age)": 39, "mult.age": 39, "mult.year": 38}
    fit = ml.fit("gompertz ~ era; m ~ sex * year(free)", data)
    table = fit.wald_test_terms(skip_single=True, combine_terms=["sex"]).table
    assert table["df_constraint"].to_dict() == {
        "gompertz.m.year(free)": 8,
        "gompertz.m.sex:year(free)": 9,
        "gompertz.sigma.era": 2,
        "sex": 9,
    }


def test_levels_are_compared_in_pairs(pair, data):
    theirs = pair[1].t_test_pairwise("C(era)").result_frame
    for fit in (pair[0], ml.fit("gompertz; hazard ~ sex + era", data)):
        ours = fit.t_test_pairwise("C(era)").result_frame
        assert list(ours.index) == list(theirs.index) and list(ours) == list(theirs)
        assert_allclose(ours.astype(float), theirs.astype(float), rtol=1e-4, atol=1e-12)
    with pytest.raises(ml.MortlawError, match="gompertz.m.era, gompertz.sigma.era"):
        ml.fit("gompertz ~ era", data).t_test_pairwise("era")


def test_errors_from_the_scores(pair, data, glm, lee_carter, men):
    ours, theirs = pair
    scores = theirs.model.score_obs(theirs.params)
    assert_allclose(
        sorted(ours.bsejac), sorted(np.sqrt(np.diag(np.linalg.inv(scores.T @ scores)))), rtol=1e-5
    )
    assert_allclose(sorted(ours.bsejhj), sorted(glm(TERMS, data, cov_type="HC0").bse), rtol=1e-5)
    assert_allclose(lee_carter.bsejhj, ml.fit("leecarter", men, cov_type="HC0").bse)
    assert (lee_carter.bsejac / lee_carter.bse).between(0.3, 2.5).all()
    scaled = ml.fit("gompertz", men, scale="X2")
    assert (scaled.bsejac / scaled.bse).between(0.8, 1.25).all()
    law = ml.fit("gompertz", men, loss="log")
    assert_allclose(law.covjac, np.linalg.inv(law.score_obsv.T @ law.score_obsv), rtol=1e-6)


def test_the_small_things(pair, data):
    ours, theirs = pair
    assert (ours.deviance, ours.pearson_chi2) == pytest.approx(
        (theirs.deviance, theirs.pearson_chi2)
    )
    assert ours.predict(exog=data[:3]).equals(ours.predict(data[:3]))
    assert ours.cov_params(column="age", scale=2.0) == pytest.approx(2 * theirs.bse["age"] ** 2)
    assert ours.summary2().tables[1].loc["age", "Std.Err."] == pytest.approx(theirs.bse["age"])
    assert "Intercept" in str(ours.summary2())
    doubling = ours.get_nlfun(lambda params: np.log(2) / params[-1:])
    assert doubling.se_vectorized() == pytest.approx(
        np.log(2) * ours.bse["age"] / ours.params["age"] ** 2
    )
    assert_allclose(
        np.linalg.inv(ours.model.information(ours.params)), ours.cov_params(), rtol=1e-4, atol=1e-11
    )
    ours.model.initialize()
    assert ours.model.df_resid == theirs.df_resid


def test_a_summarys_tables_keep_text_as_text(hostile):
    for summary in (hostile.summary().tables[1], hostile.summary2()):
        assert "<script>" not in summary.as_html() and "&lt;script&gt;" in summary.as_html()
    assert r"\input" not in hostile.summary().tables[1].as_latex_tabular()


def test_weights_enter_the_likelihood_as_in_wls(denmark):
    data = denmark.query("year == 2000 and 50 <= age <= 89")
    theirs = smf.wls("np.log(deaths / exposure) ~ age + sex", data, weights=data["deaths"]).fit()
    ours = ml.fit("log(m) ~ age + sex", data, loss="log", weights="deaths")
    assert ours.llf == pytest.approx(theirs.llf) == pytest.approx(113.42, abs=0.01)


@pytest.mark.parametrize("method", OPTIMISERS)
def test_statsmodels_optimisers_run(method, us, data):
    best = ml.fit("makeham", us, ages=(30, 90))
    for start in (None, best.params * 1.03):
        fit = best.model.fit(start, method=method)
        assert fit.converged and fit.mle_settings["optimizer"] == method
        assert_allclose(fit.params, best.params, rtol=1e-3)
    small = data.query("sex == 'male' and age < 64 and year < 2008")
    assert ml.fit("leecarter", small, method=method).llf == pytest.approx(
        ml.fit("leecarter", small).llf
    )


@pytest.mark.parametrize(
    "formula", ["apc(estimator=acp)", "apc(estimator=autoregressive)", "linearlink"]
)
def test_other_estimators_have_robust_errors(formula, men):
    model = ml.fit("apc" if "apc" in formula else "leecarter", men.query("year >= 1995"), scale=9)
    data = model.simulate(seed=1)
    ratio = ml.fit(formula, data, cov_type="HC0").bse / ml.fit(formula, data).bse
    assert (1.5 if "auto" in formula else 2.5) < ratio.filter(like="age").median() < 3.3


@pytest.mark.parametrize("method", ["parametric", "residual"])
@pytest.mark.parametrize("loss", ["relative", "chisq", "kullback"])
def test_the_bootstrap_centres_on_the_estimate(loss, method):
    data = ml.datasets.load("us_ssa").query("sex == 'male' and year >= 1950")
    fit = ml.fit("gompertz ~ year(linear)", data, loss, ages=(30, 90))
    draws = fit.bootstrap(40, method, seed=1).params
    assert ((draws.mean() - fit.params).abs() < 0.55 * draws.std()).all()


def test_a_saturated_fit_has_no_dispersion_to_draw_with(one_year):
    with pytest.raises(ml.MortlawError, match="give scale= a number"):
        ml.fit("log(m) ~ C(age)", one_year, scale="X2").simulate()
    assert len(ml.fit("log(m) ~ C(age)", one_year, scale=2).simulate()) == 91


def test_newton_copes_with_a_bound(men):
    data = men.query("60 <= age < 80 and 1995 <= year <= 2006")
    assert ml.fit("makeham", data, method="newton").llf == pytest.approx(
        ml.fit("makeham", data).llf
    )
