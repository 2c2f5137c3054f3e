"""Tests between models, intervals, the bootstrap and diagnostics."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.sandbox.stats.runs import runstest_1samp

import mortlaw as ml
from mortlaw.estimation.losses import LOSSES

MIXTURE = "weibull + invweibull + gompertz"


@pytest.fixture(scope="module")
def both(denmark):
    return denmark.query("50 <= age < 90 and year % 6 == 0")


@pytest.fixture(scope="module")
def adults(one_year):
    return ml.fit("gompertz", one_year, ages=(30, 90))


def test_likelihood_ratio_and_f_tests_are_those_of_glms(both, glm):
    small, large = glm("age", both), glm("age + sex", both)
    fits = [ml.fit(formula, both) for formula in ("gompertz", "gompertz; hazard ~ sex")]
    gain = 2 * (large.llf - small.llf)
    assert fits[1].compare_lr_test(fits[0]) == pytest.approx((gain, stats.chi2.sf(gain, 1), 1))
    table = ml.anova(*(ml.fit(fit.model.formula, both, scale="X2") for fit in fits))
    assert table.loc[1, "statistic"] == pytest.approx(gain / (large.pearson_chi2 / large.df_resid))
    assert table.loc[1, "test"] == "F"
    assert_allclose(table["aic"], [small.aic, large.aic])


def test_least_squares_f_test_is_that_of_ols(men):
    import statsmodels.formula.api as smf

    data = men.query("year >= 2010").assign(y=lambda d: np.log(d["deaths"] / d["exposure"]))
    theirs = smf.ols("y ~ age + C(year)", data).fit().compare_f_test(smf.ols("y ~ age", data).fit())
    small, large = (
        ml.fit(formula, data, "log") for formula in ("gompertz", "gompertz; hazard ~ C(year)")
    )
    assert large.compare_lr_test(small) == pytest.approx(tuple(theirs))


@pytest.mark.parametrize(
    ("small", "large", "verdict"),
    [
        ("gompertz(sigma=10)", "gompertz", "chi2"),
        ("gompertz; hazard ~ sex", "gompertz ~ sex", "chi2"),
        ("gompertz ~ year(linear)", "gompertz ~ year(spline, df=3)", "chi2"),
        ("gompertz ~ year(carriere)", "gompertz ~ year(free)", "chi2"),
        ("gompertz ~ year(carriere)", "gompertz ~ sex + year(carriere)", "chi2"),
        ("gompertz ~ sex + year(carriere)", "gompertz ~ sex * year(carriere)", "chi2"),
        ("kannisto", "beard", "chi2"),
        ("gompertz", "gm(r=0, s=3)", "chi2"),
        ("gompertz", "leecarter", "chi2, not valid"),
        ("cbd(link=log)", "m7(link=log)", "chi2"),
        ("leecarter", "leecarter; hazard ~ sex", "chi2"),
        ("gompertz", "makeham", "chi2, not valid"),
        ("gompertz", "beard", "chi2, not valid"),
        ("gompertz", "weibull + gompertz", "chi2, not valid"),
        ("gompertz ~ sex", "gompertz + gompertz ~ sex", "chi2, not valid"),
        ("gompertz", "gompertz ~ year(carriere)", "chi2, not valid"),
        ("gompertz", "kannisto", "not nested"),
        ("weibull", "makeham", "not nested"),
        ("gompertz(sigma=10)", "makeham(sigma=11)", "not nested"),
        ("gompertz ~ sex", "gompertz ~ year(spline)", "not nested"),
        ("gompertz ~ year(linear)", "gompertz ~ year(carriere)", "not nested"),
    ],
)
def test_nesting_and_boundaries_are_detected(small, large, verdict, both):
    table = ml.anova(ml.fit(small, both), ml.fit(large, both), method="chi2")
    assert table.loc[1, "test"] == verdict
    assert np.isnan(table.loc[1, "pvalue"]) == (verdict == "not nested")
    assert any(note.code == "chi2_not_valid" for note in table.notes) == ("not valid" in verdict)


def test_what_cannot_be_compared_is_refused(both):
    small, large = ml.fit("gompertz", both), ml.fit("gompertz ~ sex", both)
    cases = [
        (large, small, "wrong order"),
        (small, ml.fit("gompertz ~ sex", both, ages=(60, 89)), "different cells"),
        (
            small,
            ml.fit("gompertz ~ sex", both.assign(deaths=both["deaths"] + 1)),
            "different cells",
        ),
        (small, ml.fit("gompertz ~ sex", both, "log"), "different losses"),
        (small, ml.fit("weibull ~ sex", both), "not nested"),
    ]
    for restricted, full, reason in cases:
        with pytest.raises(ml.MortlawError, match=reason):
            full.compare_lr_test(restricted)


def test_a_larger_model_is_restarted_from_the_smaller(both):
    small = ml.fit("gompertz", both)
    with pytest.warns(Warning, match="did not converge"):
        stuck = ml.fit("gompertz ~ sex", both, start_params=[60, 0, 30, 0], maxiter=1)
    table = ml.anova(small, stuck)
    assert stuck.llf < small.llf
    assert table.loc[1, "llf"] == pytest.approx(ml.fit("gompertz ~ sex", both).llf)
    assert "restarted" in table.notes[0]


def test_bootstrap_test_of_a_makeham_constant_halves_the_p_value(adults, one_year):
    full = ml.fit("makeham", one_year, ages=(30, 90))
    with pytest.warns(ml.BoundaryWarning):
        naive = ml.lr_test(adults, full, method="chi2")
    with pytest.warns(ml.BoundaryWarning):
        assert full.compare_lr_test(adults, method="chi2") == (naive.statistic, naive.pvalue, 1)
    test = ml.lr_test(adults, full, bootstrap=1999, seed=1)
    assert (test.statistic, test.df, test.failures) == (naive.statistic, 1, 0)
    assert test.pvalue == pytest.approx(naive.pvalue / 2, abs=0.014)  # three Monte Carlo errors


def test_profile_limits_are_where_the_test_just_rejects(one_year):
    fit = ml.fit("makeham", one_year, ages=(30, 90))
    for name, ends in fit.conf_int(method="profile").iterrows():
        for end in ends:
            fixed = ml.fit(f"makeham({name.split('.')[1]}={end!r})", one_year, ages=(30, 90))
            rise = 2 * (fit.llf - fixed.llf)
            assert rise == pytest.approx(stats.chi2.ppf(0.95, 1), abs=0.005) or (
                end < 1e-12 and rise < 3.84
            )


def test_profile_serves_a_parameter_at_its_bound(denmark):
    table = denmark.query("sex == 'male' and year == 1980 and 45 <= age <= 90")
    fit = ml.fit("makeham", table)
    low, high = fit.conf_int(method="profile", names=["constant.rate"]).iloc[0]
    assert low < 1e-15
    assert 2 * (fit.llf - ml.fit(f"makeham(rate={high!r})", table).llf) == pytest.approx(
        3.84, abs=0.01
    )


@pytest.mark.parametrize("method", ["parametric", "residual"])
def test_bootstrap_agrees_with_the_formulas_whatever_n_jobs(one_year, method):
    fit = ml.fit("gompertz", one_year, ages=(30, 90), scale="X2")
    draws = fit.bootstrap(600, method, seed=3)
    assert draws.params.equals(fit.bootstrap(600, method, seed=3, n_jobs=2).params)
    assert draws.failures == 0
    assert_allclose(draws.bse, fit.bse, rtol=0.1)
    ours = draws.interval(lambda each: each.life_table().expectancy(65))
    delta = fit.get_prediction({"age": 65}, "ex").summary_frame().iloc[0]
    assert_allclose(ours, delta[ours.index], atol=0.4 * delta["se"])


def test_failed_refits_are_counted(adults, monkeypatch):
    from mortlaw.estimation import batches as estimators

    real = estimators.estimate

    def flaky(problem, objective, *options):
        if (objective.observed[:, 0] > adults.fittedvalues.iloc[0]).any():
            raise np.linalg.LinAlgError
        return real(problem, objective, *options)

    monkeypatch.setattr(estimators, "estimate", flaky)
    draws = adults.bootstrap(20, seed=1)
    assert 0 < draws.failures == 20 - len(draws.params)
    assert f"{draws.failures} failed" in repr(draws)


def test_the_progress_bar_is_silent_in_a_script(adults, capsys):
    adults.bootstrap(5, seed=1)
    assert not capsys.readouterr().err
    adults.bootstrap(5, seed=1, progress=True)
    assert "bootstrap" in capsys.readouterr().err


@pytest.mark.parametrize("loss", sorted(set(LOSSES) - {"exact"}))
def test_simulated_data_have_the_fitted_dispersion(loss, one_year):
    fit = ml.fit("makeham", one_year, loss, ages=(60, 90))
    refits = [ml.fit("makeham", fit.simulate(seed=seed), loss) for seed in range(20)]
    assert np.mean([each.objective / each.df_resid for each in refits]) == pytest.approx(
        fit.scale, rel=0.2
    )
    assert fit.simulate(3, seed=1).equals(fit.simulate(3, seed=1))


def test_diagnostics(adults):
    table, z = adults.diagnostics(), adults.resid_pearson
    assert table.loc["chi-square", "pvalue"] == pytest.approx(stats.chi2.sf(z @ z, 59))
    assert table.loc["signs", "statistic"] == (z > 0).sum()
    assert table.loc["runs", "pvalue"] == pytest.approx(
        stats.norm.cdf(runstest_1samp(z, 0, False)[0]), abs=0.06
    )
    assert table.loc["serial correlation", "statistic"] == pytest.approx(z.autocorr(), abs=0.03)
    assert "by construction" in table.loc["cumulative deviations", "verdict"]
    assert "overdispersed" in table.loc["dispersion", "verdict"]
    observed, fitted = (np.exp(-np.cumsum(m)) for m in (adults.model.endog, adults.fittedvalues))
    assert table.loc["Kolmogorov-Smirnov", "statistic"] == pytest.approx(
        np.abs(observed - fitted).max()
    )


def test_diagnostics_seldom_fail_a_true_model(adults):
    pvalues = np.array(
        [ml.fit("gompertz", adults.simulate(seed=s)).diagnostics()["pvalue"] for s in range(150)]
    )
    assert ((pvalues < 0.05).mean(axis=0) < 0.1).all()


def test_select_finds_the_true_mixture(us):
    data = ml.fit(MIXTURE, us, "log").simulate(seed=1)
    table = ml.select(data, sizes=(2, 3), loss="log")
    assert len(table) == 20
    assert table["bic"].is_monotonic_increasing
    assert table.loc[0, "formula"] == table.results[0].model.formula
    assert table.loc[0, "parameters"] == 8
    assert table.set_index("formula").loc[MIXTURE, "delta_bic"] < 4
    own = ml.select(us.head(7), ["gompertz", "siler", MIXTURE])
    assert list(own["formula"]) == ["siler", "gompertz"]
    assert "8 parameters" in own.notes[0]
