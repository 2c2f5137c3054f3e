"""Intervals for any function of a table; expected deaths; the summary as a frame."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mortlaw as ml


def test_an_annuity_has_the_delta_methods_interval(denmark):
    fit = ml.fit("gompertz; hazard ~ sex", denmark.query("year == 2000 and 50 <= age < 90"))

    def annuity(params):
        m, sigma, male = params
        return ml.law("gompertz", [m - sigma * male, sigma]).life_table().annuity(65, 0.02)

    slope = (
        np.array([annuity(fit.params + h) - annuity(fit.params - h) for h in 1e-5 * np.eye(3)])
        / 2e-5
    )
    error = np.sqrt(slope @ fit.cov_params() @ slope)
    for alpha, z in ((0.05, 1.96), (0.002, 3.09)):
        ends = fit.interval(lambda table: table.annuity(65, 0.02), alpha, sex="male")
        assert_allclose(ends, annuity(fit.params) + error * np.array([0, -z, z]), atol=0.03 * error)


def test_several_values_and_steps(moving):
    ends = moving.interval(lambda table: table.to_frame().set_index("age").qx.head(90), year=2030)
    theirs = moving.get_prediction({"age": range(90), "year": 2030}).summary_frame()
    assert (np.abs(ends.to_numpy() - theirs[ends.columns]) < 0.1 * theirs[["se"]].to_numpy()).all(
        axis=None
    )
    assert "intervals_given_bounds" in [note.code for note in ends.attrs["notes"]]
    whole = moving.interval(lambda table: np.floor(table.median()), year=2030)
    assert (whole % 1 == 0).all() and whole["ci_lower"] < whole["ci_upper"]


def test_a_fit_without_errors_points_to_the_bootstrap(men):
    fit = ml.fit("gompertz ~ year(carriere)", men, method="two-stage")
    with pytest.raises(ml.MortlawError, match="bootstrap"):
        fit.interval(lambda table: table.median(), year=2000)


def test_expected_deaths_match_a_glm(denmark):
    men = denmark.query("sex == 'male' and age >= 50")
    fit, later = (
        ml.fit("log(m) ~ C(age) + year", men, years=(2005, 2010)),
        men.query("year == 2012"),
    )
    for rows in (later, later.drop(columns="deaths").rename(columns={"exposure": "population"})):
        total = fit.get_prediction(rows, "deaths").total()
        assert total[["predicted", "se"]].round().tolist() == [25_419, 185]
    assert fit.predict(which="deaths").sum() == pytest.approx(
        men.query("2005 <= year <= 2010")["deaths"].sum()
    )
    assert "ci_upper" in repr(fit.get_prediction(later, "deaths"))
    with pytest.raises(ml.MortlawError, match="means nothing"):
        fit.get_prediction(later).total()


def test_expected_deaths_of_initial_exposure_use_q(men):
    data = men.assign(exposure=men["exposure"] + men["deaths"] / 2)
    fit = ml.fit("cbd", data, exposure_type="initial")
    assert fit.predict(which="deaths").sum() == pytest.approx(men["deaths"].sum())


@pytest.mark.parametrize(
    ("formula", "tested"),
    [
        ("makeham; hazard ~ sex", ["hazard.sex[T.male]"]),
        ("gompertz; m ~ year(linear)", ["gompertz.m.year"]),
        ("log(m) ~ sex + age", ["sex[T.male]", "age"]),
        ("log(m) ~ 0 + sex + age", ["age"]),
        ("log(m) ~ C(age) + year(linear)", ["year"]),
        ("gm(r=1, s=3)", ["gm.a0", "gm.b1", "gm.b2"]),
    ],
)
def test_only_a_sensible_null_is_tested(formula, tested, denmark):
    fit = ml.fit(formula, denmark.query("year >= 2010 and 50 <= age < 90"))
    frame = fit.summary_frame(0.1)
    assert list(frame) == ["estimate", "se", "statistic", "pvalue", "ci_lower", "ci_upper"]
    assert frame["pvalue"].dropna().equals(fit.pvalues[tested])
    assert_allclose(frame.iloc[:, -2:], fit.conf_int(0.1))
    assert [row[0] for row in fit.summary().tables[-1].data[1:] if row[4]] == tested


@pytest.mark.parametrize("formula", ["siler", "heligman_pollard"])
def test_a_vanished_component_does_not_blow_up_the_errors(formula, one_year):
    fit = ml.fit(formula, one_year, ages=(40, 90))
    expected = (
        ml.fit("makeham", one_year, ages=(40, 90)).get_prediction({"age": 65}, "ex").se.item()
    )
    ends = fit.interval(lambda table: table.expectancy(65, to=90))
    assert 0.7 < (ends["ci_upper"] - ends["ci_lower"]) / (2 * 1.96 * expected) < 1.3
    assert formula != "siler" or fit.get_prediction({"age": 65}, "ex").se.item() == pytest.approx(
        expected, rel=0.2
    )


def test_rates_that_rest_on_few_deaths_leave_an_interval_centred(one_year):
    thin = one_year.assign(
        deaths=np.random.default_rng(1).poisson(one_year["deaths"] / 30),
        exposure=one_year["exposure"] / 30,
    )
    fit = ml.fit("log(m) ~ C(age)", thin)
    ends = fit.interval(lambda table: table.expectancy(0))
    theirs = fit.bootstrap(150, seed=1).interval(lambda each: each.life_table().expectancy(0))
    assert_allclose(ends, theirs, atol=0.15 * (theirs["ci_upper"] - theirs["ci_lower"]))


def test_a_probability_stays_below_1(one_year):
    fit = ml.fit(
        "gompertz",
        one_year.assign(deaths=one_year["deaths"] / 3000, exposure=one_year["exposure"] / 3000),
        ages=(50, 90),
    )
    ends = fit.interval(lambda table: table.insurance(50, 0, term=45))
    assert 0 < ends["ci_lower"] < ends["predicted"] < ends["ci_upper"] < 1
