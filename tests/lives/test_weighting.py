"""A life and a weight mean the same to laws, predictors and smooths, and to all their results."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import mortlaw as ml

LAW, PREDICTOR, SMOOTH = "gompertz; hazard ~ sex", "log(m) ~ age + sex", "log(m) ~ s(age) + sex"
each_model = pytest.mark.parametrize("formula", [LAW, PREDICTOR, SMOOTH])
law_and_predictor = pytest.mark.parametrize("formula", [LAW, PREDICTOR])
few_examples = settings(max_examples=3)
seeds = st.integers(0, 2**16)


@pytest.fixture(scope="module")
def lives(channing):
    rng, lives = np.random.default_rng(0), channing.query("exit > entry").reset_index(drop=True)
    pension, noise = rng.lognormal(8, 1, len(lives)), rng.random(len(lives)) < 0.5
    return lives.assign(member=lives.index, pension=pension, noise=noise)


def codes(notes):
    return [note.code for note in notes]


def results_of(fit):
    total = fit.get_prediction(which="deaths").total()
    return [*fit.params, *fit.bse, fit.llf, fit.df_model, fit.aic, fit.bic, *total]


def cut_in_two(lives, seed):
    share = np.random.default_rng(seed).uniform(0.05, 0.95, len(lives))
    cut = lives["entry"] + share * (lives["exit"] - lives["entry"])
    return pd.concat([lives.assign(exit=cut, died=0), lives.assign(entry=cut)], ignore_index=True)


def years_of_age(lives):
    """Return a row for each life and year of age, by a direct count."""
    rows = lives.merge(pd.DataFrame({"age": np.arange(60, 101)}), how="cross")
    time = np.minimum(rows["exit"], rows["age"] + 1) - np.maximum(rows["entry"], rows["age"])
    rows = rows.assign(time=time, died=rows["died"] * (rows["exit"] <= rows["age"] + 1))
    return rows[time > 1e-9]


def glm_by_life(formula, rows):
    """Return a Poisson GLM by amounts, and its sandwich with each life as a cluster."""
    model = sm.GLM.from_formula(
        formula,
        rows,
        family=sm.families.Poisson(),
        exposure=rows["time"],
        var_weights=rows["pension"],
    )
    fit = model.fit(tol=1e-12)
    scores = pd.DataFrame(model.score_obs(fit.params)).groupby(rows["member"].to_numpy()).sum()
    bread = fit.normalized_cov_params.to_numpy()
    return fit, bread @ (scores.T @ scores).to_numpy() @ bread


@each_model
@few_examples
@given(seed=seeds, keywords=st.sampled_from([{"cov_type": "HC0"}, {"amount": "pension"}]))
def test_cutting_a_life_into_rows_changes_nothing(formula, lives, seed, keywords):
    formula += " + I(duration < 1)"
    whole = ml.fit(formula, lives, **keywords)
    parts = ml.fit(formula, cut_in_two(lives, seed), id="member", **keywords)
    assert_allclose(results_of(parts), results_of(whole), rtol=1e-4, atol=1e-6)


@each_model
@few_examples
@given(seed=seeds, keywords=st.sampled_from([{}, {"amount": "pension"}]))
def test_a_frequency_of_n_equals_n_copies(formula, lives, seed, keywords):
    copies = np.random.default_rng(seed).integers(1, 4, len(lives))
    weighted = ml.fit(formula, lives, weights=copies, **keywords)
    written_out = ml.fit(formula, lives.loc[lives.index.repeat(copies)], **keywords)
    assert_allclose(results_of(weighted), results_of(written_out), rtol=1e-4, atol=1e-6)
    assert_allclose(weighted.bsejhj, written_out.bsejhj, rtol=1e-4)


@each_model
@few_examples
@given(power=st.floats(-8, 8).filter(lambda power: abs(power) > 1))
def test_the_unit_of_an_amount_changes_nothing(formula, lives, power):
    fit = ml.fit(formula, lives, amount="pension")
    other = lives.assign(pension=lives["pension"] * 10**power)
    in_other_unit = ml.fit(formula, other, amount="pension")
    assert_allclose(results_of(in_other_unit), results_of(fit), rtol=1e-5, atol=1e-8)
    weighted = ml.MortalityModel.from_formula(formula, other, weights="pension").fit(cov_type="HC0")
    assert_allclose([*weighted.bse, weighted.bic], [*fit.bse, fit.bic], rtol=1e-5)


def test_amounts_given_as_weights_keep_their_currency_in_llf(lives):
    fit = ml.fit("gompertz", lives, weights="pension", cov_type="HC0")
    m, sigma = fit.params
    hazard = np.exp((lives["exit"] - m) / sigma) - np.exp((lives["entry"] - m) / sigma)
    by_life = lives["died"] * ((lives["exit"] - m) / sigma - np.log(sigma)) - hazard
    assert_allclose([fit.llf, fit.model.loglike(fit.params)], lives["pension"] @ by_life, 1e-7)
    step = [fit.model.loglike([85 + h, 10]) for h in (-1e-4, 1e-4)]
    assert fit.model.score([85, 10])[0] == pytest.approx(np.diff(step).item() / 2e-4, rel=1e-5)


@pytest.mark.parametrize("loss", [None, "poisson"])
def test_the_sandwich_of_a_saturated_predictor_is_by_life(lives, loss):
    fit = ml.fit("log(m) ~ 0 + C(age)", lives, loss, (80, 84), weights="pension", cov_type="HC0")
    glm, covariance = glm_by_life("died ~ 0 + C(age)", years_of_age(lives).query("80 <= age < 85"))
    assert_allclose(fit.params, glm.params, rtol=1e-6)
    assert_allclose(fit.cov_params(), covariance, rtol=1e-5, atol=1e-9)
    assert "saturated_robust_errors" not in codes(fit.notes)


def test_a_saturated_model_of_counts_has_a_note_under_hc0(lives):
    table = ml.exposures(lives, ages=(80, 84))
    robust = ml.fit("log(m) ~ 0 + C(age)", table, cov_type="HC0")
    assert "saturated_robust_errors" in codes(robust.notes)
    advised = ml.fit("log(m) ~ 0 + C(age)", table, cov_type="nonrobust")
    assert_allclose(advised.bse, table["deaths"] ** -0.5, rtol=1e-5)
    for formula, has_note in [("log(m) ~ age + I(age < 81)", True), ("log(m) ~ age", False)]:
        notes = ml.fit(formula, table, cov_type="HC0").notes
        assert ("saturated_robust_errors" in codes(notes)) == has_note


def test_the_robust_test_divides_the_ratio_by_the_design_effect(lives):
    rows = years_of_age(lives)
    small, full = (glm_by_life(f"died ~ age{term}", rows)[0] for term in ("", " + sex"))
    weight = (rows["pension"] * small.fittedvalues).to_numpy()
    tested = sm.WLS(1.0 * (rows["sex"] == "male"), small.model.exog, weight).fit().resid
    scores = (tested * rows["pension"] * small.resid_response).groupby(rows["member"]).sum()
    expected = (small.deviance - full.deviance) / (scores @ scores / (weight @ tested**2))

    fits = [ml.fit(formula, lives, amount="pension") for formula in ("log(m) ~ age", PREDICTOR)]
    test = ml.lr_test(*fits)
    assert (test.test, test.notes) == ("robust chi2", ())
    assert_allclose([test.statistic, test.pvalue], [expected, stats.chi2.sf(expected, 1)], 1e-5)
    assert fits[1].compare_lr_test(fits[0])[1] == ml.anova(*fits)["pvalue"][1] == test.pvalue


@each_model
def test_a_covariate_with_no_effect_is_not_chosen_by_amounts(formula, lives):
    formulas, keywords = [formula, f"{formula} + noise"], {"weights": "pension", "cov_type": "HC0"}
    ranking = ml.select(lives, formulas, **keywords)
    assert ranking["formula"].tolist() == formulas
    small, full = ranking.results
    pvalue = ml.lr_test(small, full).pvalue
    assert pvalue > 0.5
    if formula != SMOOTH:  # Its two fits also differ in their smoothness.
        assert pvalue == pytest.approx(full.pvalues.filter(like="noise").item(), abs=0.03)
    as_frequencies = ml.fit(formula, lives, weights="pension")
    assert ml.anova(as_frequencies, full)["pvalue"][1] == pytest.approx(pvalue, rel=1e-4)


@law_and_predictor
def test_the_bootstrap_and_totals_count_a_weight_as_so_many_lives(formula, lives):
    weighted = lives.assign(n=25)
    fit = ml.fit(formula, weighted, weights="n")
    assert_allclose(fit.bootstrap(40, seed=1).bse, fit.bse, rtol=0.35)
    for rows in (None, weighted):
        assert fit.predict(rows, "deaths").sum() == pytest.approx(25 * 175)
    assert fit.predict(lives, "deaths").sum() == pytest.approx(175)
    assert fit.notes[-1].code == "lives_counted" and "11,425 lives" in fit.notes[-1]


def test_simulated_lives_are_written_out_and_die_once(lives):
    parts = cut_in_two(lives, 1).assign(n=8)
    fit = ml.fit(LAW, parts, weights="n", id="member")
    drawn = fit.simulate(seed=1)
    assert drawn["member"].nunique() == 8 * len(lives) and (drawn["n"] == 1).all()
    assert drawn.groupby("member")["died"].sum().max() == 1
    refit = ml.fit(LAW, drawn, weights="n", id="member")
    assert (abs(refit.params - fit.params) < 3 * fit.bse).all()
    with pytest.raises(ml.MortlawError, match="amount="):
        ml.fit(LAW, lives.assign(n=1e6), weights="n").simulate()


@law_and_predictor
def test_the_bootstrap_draws_whole_clusters_and_whole_lives(formula, lives):
    sixfold = pd.concat([lives] * 6, ignore_index=True)
    fit = ml.fit(formula, sixfold, cov_type="cluster", cov_kwds={"groups": "member"})
    assert fit.bootstrap(30, seed=1).bse.filter(like="sex").item() == pytest.approx(0.172, rel=0.3)
    single = lives.drop_duplicates("entry")  # Lives are drawn in the order of their entries.
    whole = ml.fit(formula, single).bootstrap(3, seed=1)
    parts = ml.fit(formula, cut_in_two(single, 1), id="member").bootstrap(3, seed=1)
    assert_allclose(parts.params, whole.params, rtol=1e-4)


@pytest.mark.parametrize("method", ["lives", "parametric"])
def test_the_bootstrap_by_amounts_agrees_with_the_sandwich(lives, method):
    fit = ml.fit(PREDICTOR, lives, amount="pension")
    assert_allclose(fit.bootstrap(60, method, seed=1).bse, fit.bse, rtol=0.3)


def test_criteria_of_different_tabulations_come_from_one_table(lives):
    formulas, table = ["gompertz", LAW], ml.exposures(lives, by="sex")
    expected = [ml.fit(formula, table).aic for formula in formulas]
    compared = ml.anova(*(ml.fit(formula, lives, loss="poisson") for formula in formulas))
    ranking = ml.select(lives, formulas, loss="poisson")
    assert_allclose(compared["aic"], expected)
    assert_allclose(ranking.set_index("formula")["aic"][formulas], expected)
    assert "refitted_on_common_table" in set(codes(compared.notes)) & set(codes(ranking.notes))


@pytest.mark.parametrize("formula", ["gompertz; hazard ~ ", "log(m) ~ age + "])
def test_new_lives_and_saved_fits_follow_the_keywords(formula, members, tmp_path):
    records = members[:600].assign(bought=lambda rows: rows["start"] - 1.5, member=range(600))
    keywords = {"study": ("2003-01-01", "2007-12-31"), "issue": "bought", "id": "member"}
    fit = ml.fit(f"{formula}I(duration < 3)", records, **keywords)
    in_study = records["end"].between(2003, 2008)
    fit.save(tmp_path / "fit.json")
    assert json.loads((tmp_path / "fit.json").read_text())["version"] == 3
    for each in (fit, ml.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit))):
        expected = each.get_prediction(records, "deaths")
        assert expected.total()["predicted"] == pytest.approx(records["died"][in_study].sum())
        assert (expected.summary_frame()[records["end"] < 2003] == 0).all(axis=None)
        assert "predicted_within_study" in codes(expected.notes)

    later = {"birth": 1940, "start": 2020, "end": 2021}
    deaths = fit.predict(later | {"bought": [2020, 2000]}, "deaths")
    assert np.log(deaths[0] / deaths[1]) == pytest.approx(fit.params.filter(like="dur").item())
    assert "predicted_outside_study" in codes(deaths.attrs["notes"])
    with pytest.raises(ml.DataError, match="bought"):
        fit.predict(later, "deaths")


def test_a_fit_without_a_new_keyword_is_saved_for_earlier_releases(lives, tmp_path):
    fit = ml.fit(SMOOTH, lives, weights="pension", cov_type="HC0")
    fit.save(tmp_path / "fit.json")
    assert json.loads((tmp_path / "fit.json").read_text())["version"] == 2
    assert_allclose(results_of(ml.load(tmp_path / "fit.json")), results_of(fit))


def test_fit_many_passes_the_keywords_on(lives):
    fits = ml.fit_many("gompertz", cut_in_two(lives, 1), by="sex", id="member", amount="pension")
    men = ml.fit("gompertz", lives.query("sex == 'male'"), amount="pension")
    assert_allclose(results_of(fits["male"]), results_of(men), rtol=1e-4)
    assert men.cov_type == "HC0" and "weighted_by_amounts" in codes(men.notes)
    assert codes(men.diagnostics().notes) == ["diagnostics_by_amounts"]


def test_a_weight_that_changes_within_a_life_must_be_an_amount(lives):
    parts = cut_in_two(lives, 1).assign(pension=lambda rows: rows.index + 1.0)
    with pytest.raises(ml.DataError, match="amount="):
        ml.fit(LAW, parts, weights="pension", id="member")
    assert ml.fit(LAW, parts, amount="pension", id="member").converged


@pytest.mark.parametrize(
    "keywords",
    [
        {"amount": "pensoin"},
        {"amount": "sex"},
        {"amount": [1, 2]},
        {"amount": "pension", "loss": "negbin"},
        {"amount": "pension", "scale": 2},
        {"amount": "pension", "loss": "poisson", "cov_type": "HAC"},
    ],
    ids=str,
)
def test_amounts_that_cannot_be_honoured_are_refused(lives, keywords):
    with pytest.raises(ml.MortlawError, match="amount"):
        ml.fit(LAW, lives, **keywords)


@pytest.mark.parametrize("keyword", ["study", "issue", "id", "amount"])
def test_a_table_refuses_the_keywords_of_lives(members, keyword):
    table = ml.exposures(members[:200])
    keywords = {keyword: (2001, 2005) if keyword == "study" else "year"}
    for call in (ml.fit, ml.backtest):
        with pytest.raises(ml.MortlawError, match=f"{keyword}=.*lives"):
            call("gompertz", table, **keywords)
