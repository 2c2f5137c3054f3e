"""Smooths beside period effects, cohort effects and products, which share one engine."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline
from scipy.linalg import block_diag, null_space
from scipy.optimize import minimize_scalar
from scipy.special import xlogy

import mortlaw as ml

#: On 20 ages, this basis can take any shape, and its penalty is negligible.
FULL_BASIS = "s(age, k=22, sp=1e-7)"


@pytest.fixture(scope="module")
def data(men):
    return men.query("age >= 70 and year >= 1998").sort_values(["year", "age"])


def central(fit, **options):
    return fit.forecast(15, nsim=2, seed=1, **options).summary_frame("mx")["predicted"]


@pytest.mark.parametrize(
    ("terms", "unpenalised"),
    [
        ("mult(age, year)", "leecarter"),
        ("mult(year, age)", "leecarter"),
        ("mult(age, year) + mult(age, year)", "leecarter(factors=2)"),
        ("C(year)", "log(m) ~ C(age) + C(year)"),
        ("C(year) + C(cohort)", "apc"),
    ],
)
def test_a_full_basis_with_no_penalty_is_a_parameter_for_each_age(data, terms, unpenalised):
    smooth, series = ml.fit(f"log(m) ~ {FULL_BASIS} + {terms}", data), ml.fit(unpenalised, data)
    assert smooth.llf == pytest.approx(series.llf, rel=1e-8)
    assert smooth.df_model == pytest.approx(series.df_model, abs=0.01)
    assert_allclose(smooth.get_prediction().se, series.get_prediction().se, rtol=1e-3)
    assert_allclose(smooth.reduction_rate(), series.reduction_rate(), rtol=1e-4)
    assert_allclose(central(smooth), central(series), rtol=1e-3)


def test_it_then_has_lee_carter_s_loadings_and_index(data):
    smooth = ml.fit(f"log(m) ~ {FULL_BASIS} + mult(age, year)", data)
    ours, theirs = smooth.effects(), ml.fit("leecarter", data).effects()
    for name in ("mult.age", "mult.year"):
        assert_allclose(ours[name], theirs[name], atol=1e-4)
    level = smooth.params["Intercept"] + ours["s(age)"]["estimate"]
    assert_allclose(level, theirs["age"]["estimate"], atol=1e-5)


def test_a_stiff_smooth_beside_period_effects_is_a_glm(data, glm):
    fit, theirs = ml.fit("log(m) ~ s(age, sp=1e12) + C(year)", data), glm("age + C(year)", data)
    effects = fit.effects()["year"]
    assert effects.loc[1998].tolist() == [0, 0, 0, 0]
    assert_allclose(effects["estimate"][1:], theirs.params.filter(like="year"), atol=1e-6)
    assert_allclose(effects["se"][1:], theirs.bse.filter(like="year"), rtol=1e-4)
    mean_change = theirs.params["C(year)[T.2012]"] / 14
    assert fit.reduction_rate()["predicted"] == pytest.approx(-np.expm1(mean_change), rel=1e-5)
    # The central forecast of a random walk continues at that mean change.
    last = fit.predict(data.query("year == 2012"), "mx").to_numpy()
    assert_allclose(central(fit)[-20:], last * np.exp(15 * mean_change), rtol=1e-5)


def test_period_effects_follow_time_whatever_the_order_of_the_levels(data):
    backwards = data.assign(year=pd.Categorical(data["year"], range(2012, 1997, -1)))
    ours, theirs = (ml.fit("log(m) ~ s(age) + C(year)", each) for each in (backwards, data))
    changes = [np.diff(fit.effects()["year"]["estimate"]) for fit in (ours, theirs)]
    assert_allclose(*changes, atol=1e-7)
    assert_allclose(central(ours), central(theirs), rtol=1e-6)


def reml_of_smooth_lee_carter(data, size, smoothness):
    """Fit s(age) + b k by Gauss-Newton on dense matrices, and return its REML criterion."""
    deaths, exposure = data["deaths"].to_numpy(), data["exposure"].to_numpy()
    ages, years = (pd.get_dummies(data[name]).to_numpy(float) for name in ("age", "year"))
    position = (data["age"] - 70) / 19 * (size - 3)
    basis = BSpline.design_matrix(position, np.arange(-3.0, size + 1), 3).toarray()
    differences = np.diff(np.eye(size), 2, axis=0)
    penalty = block_diag(smoothness * differences.T @ differences, np.zeros((35, 35)))
    steps = block_diag(np.eye(size), null_space(np.ones((1, 20))), null_space(np.ones((1, 15))))

    level = np.linalg.lstsq(basis, np.log(deaths / exposure))[0]
    theta = np.concatenate([level, np.full(20, 1 / 20), np.linspace(3, -3, 15)])
    for _ in range(30):
        a, b, k = np.split(theta, [size, size + 20])
        mean = exposure * np.exp(basis @ a + (ages @ b) * (years @ k))
        jacobian = np.hstack([basis, ages * (years @ k)[:, None], years * (ages @ b)[:, None]])
        information = steps.T @ (jacobian.T * mean @ jacobian + penalty) @ steps
        gradient = steps.T @ (jacobian.T @ (deaths - mean) - penalty @ theta)
        theta = theta + steps @ np.linalg.solve(information, gradient)
    deviance = 2 * (xlogy(deaths, deaths / mean) - deaths + mean).sum()
    logdets = np.linalg.slogdet(information)[1] - (size - 2) * np.log(smoothness)
    return deviance + theta @ penalty @ theta + logdets, mean


def test_reml_works_within_the_constraints(data):
    fit = ml.fit("log(m) ~ s(age, k=10) + mult(age, year)", data)
    best = minimize_scalar(
        lambda log: reml_of_smooth_lee_carter(data, 10, np.exp(log))[0], bounds=(0, 15)
    )
    smoothness = fit.smoothness["s(age)"]
    assert np.log(smoothness) == pytest.approx(best.x, abs=0.05)
    expected = reml_of_smooth_lee_carter(data, 10, smoothness)[1]
    assert_allclose(fit.predict(which="deaths"), expected, rtol=1e-5)


def test_age_groups_have_a_loading_each_and_rates_for_single_ages(men):
    formula = "log(m) ~ s(age) + mult(age, year)"
    single, groups = ml.fit(formula, men), ml.fit(formula, ml.regroup(men, range(50, 90, 5)))
    assert groups.effects()["mult.age"].index.tolist() == list(range(50, 90, 5))
    assert np.log(groups.predict(men, "mx") / single.predict(men, "mx")).abs().mean() < 0.02


def test_a_named_model_takes_a_smooth_on_its_hazard(data):
    named = ml.fit("leecarter; hazard ~ s(cohort, k=6)", data)
    written = ml.fit("log(m) ~ C(age) + mult(age, year) + s(cohort, k=6)", data)
    assert named.params.equals(written.params)
    assert named.llf > ml.fit("leecarter", data).llf


def test_a_smooth_cohort_trend_on_a_ridge_is_noted_and_held_fixed_in_a_forecast(men):
    data = men.query("age >= 60 and year >= 1990")
    fit = ml.fit("leecarter; hazard ~ s(cohort)", data)
    assert "cohort_ridge" in [note.code for note in fit.notes]
    first_year = fit.forecast(1, seed=1).summary_frame("mx")
    assert (first_year["ci_upper"] / first_year["ci_lower"]).between(1.02, 1.3).all()


def test_the_plot_of_effects_has_the_smooth_and_the_series(data):
    fit = ml.fit("log(m) ~ s(age) + C(year)", data)
    smooth, period = fit.plot("effects")
    assert (smooth.get_title(), period.get_title()) == ("s(age)", "Period effect")
    assert_allclose(period.lines[0].get_ydata(), fit.effects()["year"]["estimate"])


def test_a_year_without_deaths_is_noted(data):
    fit = ml.fit(
        "log(m) ~ s(age) + C(year)", data.assign(deaths=data["deaths"] * (data["year"] != 2003))
    )
    (note,) = [note for note in fit.notes if note.code == "level_without_deaths"]
    assert "2003" in note


def test_cohorts_that_never_meet_are_not_forecast(men):
    fit = ml.fit("log(m) ~ C(age) + C(cohort) + s(year, k=4)", men.query("year % 5 == 0"))
    with pytest.raises(ml.MortlawError, match="do not link"):
        fit.forecast(10)


@pytest.mark.parametrize("smooth", ["age", "s(age)"])
def test_years_under_other_contrasts_are_refused_with_a_remedy_that_works(data, smooth):
    with_contrasts = ml.fit(f"log(m) ~ {smooth} + C(year, Sum)", data)
    with pytest.raises(ml.MortlawError, match=r"Write C\(year\) with no contrasts"):
        with_contrasts.forecast(5)
    plain = ml.fit(f"log(m) ~ {smooth} + C(year)", data)
    assert plain.llf == pytest.approx(with_contrasts.llf) and len(central(plain)) == 15 * 20
