"""Laws on individual lives, against reference values, quadrature and GLMs."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import mortlaw as ml

BY_SEX = "gompertz; hazard ~ sex"
HARD = "weibull + gompertz", "constant * weibull", "weibull + invweibull + gompertz"


def test_channing_house(channing):
    fit = ml.fit(BY_SEX, channing)
    assert_allclose(fit.params, [87.36044, 10.48836, 0.36166], atol=1e-5)
    assert_allclose(fit.bse, [1.1872, 1.2762, 0.1717], atol=1e-4)
    assert (fit.nobs, fit.llf) == (457, pytest.approx(-642.4228, abs=1e-4))
    assert "4 rows with no exposure (0 deaths" in fit.notes[0]
    assert [note.code for note in fit.notes] == ["rows_left_out", "lives_counted"]


def test_a_weibull_with_late_entry_is_scipys(channing):
    lives = channing.query("exit > entry")

    def loss(params):
        law = stats.weibull_min(params[0] / params[1], scale=params[0])
        ends = np.where(lives["died"], law.logpdf(lives["exit"]), law.logsf(lives["exit"]))
        return -(ends - law.logsf(lives["entry"])).sum()

    best = optimize.minimize(loss, [80, 10], method="Nelder-Mead", options={"xatol": 1e-7})
    fit = ml.fit("weibull", channing)
    assert_allclose([*fit.params, fit.llf], [*best.x, -best.fun], rtol=1e-6)


@pytest.mark.parametrize("formula", [*ml.laws.catalogue().index, *HARD])
def test_every_law_has_the_likelihood_of_its_own_survival(formula, channing):
    lives = channing.query("exit > entry")
    fit = ml.fit(formula, lives)
    law, dead = fit.law(), lives.query("died == 1")["exit"].to_numpy()
    survival = np.log(law.sf(lives["exit"].to_numpy()) / law.sf(lives["entry"].to_numpy())).sum()
    assert fit.llf == pytest.approx(survival + np.log(law.hazard(dead - 1e-9)).sum(), abs=1e-3)
    assert fit.llf > -680


def test_a_law_with_no_closed_form_is_integrated(channing):
    lives = channing.query("exit > entry")[::4]
    fit = ml.fit("kannisto", lives)
    hazard = fit.law().hazard
    spent = sum(integrate.quad(hazard, *ends)[0] for ends in lives[["entry", "exit"]].to_numpy())
    assert fit.llf == pytest.approx(np.log(hazard(lives.query("died == 1")["exit"])).sum() - spent)


def test_a_law_that_fits_badly_still_converges_in_few_steps(members):
    young = pd.DataFrame({"birth": [2000.0], "start": [2001.0], "end": [2003.5], "died": [1]})
    fit = ml.fit("transnormal", pd.concat([members, young], ignore_index=True))
    assert fit.converged and fit.mle_retvals["iterations"] < 60


def test_a_mixture_recovers_its_truth():
    rng, size = np.random.default_rng(1), 40_000
    part = rng.choice(3, size, p=[0.05, 0.04, 0.91])
    e = rng.exponential(size=size)
    ages = [0.5 * e**3, 22 * e ** (-6 / 22), 11 * np.log1p(e * np.exp(80 / 11))]
    death, entry = np.choose(part, ages), rng.uniform(0, 60, size) * (rng.random(size) < 0.5)
    end = entry + rng.uniform(20, 100, size)
    lives = pd.DataFrame({"entry": entry, "exit": np.minimum(death, end), "died": death < end})
    fit = ml.fit("weibull + invweibull + gompertz", lives[death > entry])
    assert (np.abs(fit.params - [0.05, 0.5, 1.5, 0.04, 22, 6, 80, 11]) < 3 * fit.bse).all()
    assert (fit.bse < 0.2 * fit.params).all()


def test_a_constant_hazard_with_clocks_is_a_glm(members, glm):
    fit = ml.fit("constant; hazard ~ sex + year(linear) + duration + I(age >= 80)", members)
    cells = ml.exposures(members, by=["sex", "duration"])
    theirs = glm("sex + I(year - 2000) + duration + I(age >= 80)", cells)
    ours = np.append(np.log(fit.params.iloc[0]), fit.params.iloc[1:])
    assert_allclose(np.sort(ours), np.sort(theirs.params), rtol=1e-5)
    assert_allclose(np.sort(fit.bse[1:]), np.sort(theirs.bse[1:]), rtol=1e-4)


@given(st.floats(0.01, 0.99))
def test_cutting_lives_in_two_changes_nothing(share):
    lives = ml.datasets.load("channing").query("exit > entry")
    cut = lives["entry"] + share * (lives["exit"] - lives["entry"])
    halves = pd.concat([lives.assign(exit=cut, died=0), lives.assign(entry=cut)], ignore_index=True)
    whole, parts = ml.fit(BY_SEX, lives), ml.fit(BY_SEX, halves)
    assert_allclose(
        [*parts.params, *parts.bse, parts.llf], [*whole.params, *whole.bse, whole.llf], 1e-5
    )


def test_a_weight_is_so_many_lives_and_amounts_get_their_advice(channing):
    weighted = ml.fit(BY_SEX, channing.assign(w=2), weights="w")
    twice = ml.fit(BY_SEX, pd.concat([channing] * 2, ignore_index=True))
    assert_allclose([*weighted.params, *weighted.bse], [*twice.params, *twice.bse], 1e-5)
    assert "refit with cov_type='HC0'" in weighted.notes[0]
    robust = ml.fit(BY_SEX, channing.assign(w=2), weights="w", cov_type="HC0")
    assert_allclose(robust.bse, ml.fit(BY_SEX, channing, cov_type="HC0").bse, 1e-4)
    assert not any("HC0" in note for note in robust.notes)


def test_ages_keep_the_time_spent_in_them(channing):
    inside = channing.query("exit > 70 and entry < 90")
    clipped = inside.assign(
        entry=inside["entry"].clip(70),
        exit=inside["exit"].clip(upper=90),
        died=inside["died"] * (inside["exit"] <= 90),
    )
    assert ml.fit(BY_SEX, channing, ages=(70, 89)).llf == pytest.approx(ml.fit(BY_SEX, clipped).llf)


def test_a_remote_covariate_moves_the_origin(members):
    far, near = (ml.fit(f"gompertz; hazard ~ {t}", members) for t in ("year", "year(linear)"))
    assert_allclose(far.params, near.params, rtol=1e-5)
    assert any("origin is moved" in note for note in far.notes)


def test_tests_between_fits_to_lives(channing):
    plain, by_sex = ml.fit("gompertz", channing), ml.fit(BY_SEX, channing)
    table = ml.anova(plain, by_sex, ml.fit("makeham; hazard ~ sex", channing))
    assert table["pvalue"][1] == pytest.approx(stats.chi2.sf(2 * (by_sex.llf - plain.llf), 1))
    assert table["test"][2] == "chi2 mixture"
    added = ml.lr_test(plain, ml.fit("weibull + gompertz", channing), bootstrap=9, seed=1)
    assert added.pvalue in np.arange(1, 11) / 10
    with pytest.raises(ml.MortlawError, match="same"):
        ml.lr_test(plain, ml.fit(BY_SEX, channing[1:]))


def test_the_bootstrap_by_life_agrees_with_the_standard_errors(members):
    fit = ml.fit(BY_SEX, members[:1000])
    for method in (None, "parametric"):
        assert_allclose(fit.bootstrap(60, method, seed=1).bse, fit.bse, rtol=0.3)


def test_each_group_and_each_law(channing):
    fits = ml.fit_many("gompertz", channing, by="sex")
    assert fits.statistics["llf"].sum() == pytest.approx(ml.fit("gompertz ~ sex", channing).llf)
    assert ml.select(channing, ["constant", "gompertz"])["formula"][0] == "gompertz"


def test_kaplan_meier_is_drawn_beside_the_fit():
    lives = pd.DataFrame({"exit": np.arange(1.0, 61), "died": [1, 1, 0] * 20})
    fit = ml.fit("weibull", lives)
    fitted, observed = fit.plot("survival").lines
    at_risk = np.arange(60, 0, -1)[lives["died"] == 1]
    assert_allclose(observed.get_ydata()[1:], np.cumprod(1 - 1 / at_risk))
    assert fitted.get_ydata()[30] == pytest.approx(fit.law().sf(30))


def test_a_forecast_is_at_a_chosen_amount(members):
    for formula in ("gompertz; hazard ~ log(pension) + year", "log(m) ~ age + log(pension) + year"):
        fit = ml.fit(formula, members[:1000])
        with pytest.raises(ml.MortlawError, match=r"forecast\(\.\.\., pension=\d+\)"):
            fit.forecast(5)
        with pytest.raises(ml.MortlawError, match="does not take age=5"):
            fit.forecast(5, age=5)
        forecast = fit.forecast(5, 20, seed=1, pension=5000)
        rows = forecast.summary_frame("mx").query("age == 70")
        assert_allclose(rows["predicted"], fit.predict(rows, "mx"), rtol=1e-3)
