"""The tail of a mixture, and the limiting age."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, logit

import mortlaw as ml
from mortlaw.notes import code_of

MIXTURE = "weibull + invweibull + gompertz"


@pytest.fixture(scope="module")
def ssa():
    return ml.datasets.load("us_ssa").query("sex == 'male'")


def falls(table):
    return (np.diff(table.to_frame().query("age >= 65")["ex"]) < 0).all()


def test_old_ages_follow_the_observed_table(moving):
    table = moving.life_table(year=1950)
    assert table.expectancy(95) == pytest.approx(2.49, rel=0.1)
    assert "law_closed_by_kannisto" in map(code_of, table.notes)
    assert all(falls(moving.life_table(year=year)) for year in range(1900, 2051, 5))
    assert ml.life_table(ml.close(moving), year=1950).expectancy(95) == pytest.approx(2.49, rel=0.1)


def test_the_closure_is_kannistos_line_after_a_fade(ssa):
    data = ssa.query("year == 1950 and age <= 90")
    fit, pure = ml.fit(MIXTURE, data), ml.fit(MIXTURE, data, tail="law")
    last = data.query("age > 80")
    line = np.poly1d(np.polyfit(last["age"], logit(-np.log1p(-last["qx"])), 1))
    ages = np.arange(90, 110)
    gap = logit(pure.predict({"age": 90}, "mx").item()) - line(90)
    expected = expit(line(ages) + gap * np.maximum(1 - (ages - 90) / 5, 0))
    assert_allclose(fit.predict({"age": ages}, "mx"), expected)
    assert_allclose(fit.predict({"age": ages[1:] + 0.5}, "mu"), expected[1:])
    assert fit.fittedvalues.equals(pure.fittedvalues)
    assert fit.law().life_table().expectancy(95) == pytest.approx(pure.life_table().expectancy(95))
    assert pure.life_table().expectancy(95) > 5
    assert "hazard_turns_down" in map(code_of, pure.life_table().notes)


def test_a_forecast_has_the_same_tail_and_no_seam(moving):
    forecast = moving.forecast(30, 20, seed=1)
    assert forecast.life_table(year=2030).expectancy(95) == pytest.approx(
        moving.life_table(year=2030).expectancy(95)
    )
    assert forecast.life_table(cohort=1915).expectancy(95) == pytest.approx(
        moving.life_table(cohort=1915).expectancy(95)
    )
    e95 = moving.predict({"age": 95, "year": np.arange(1990, 2011)}, "ex")
    assert np.abs(np.diff(np.log(e95))).max() < 0.03
    ends = forecast.interval(lambda table: table.expectancy(95), year=2030)
    assert 1.5 < ends["ci_lower"] < ends["predicted"] < ends["ci_upper"] < 4.5


def test_a_hazard_that_falls_at_fitted_ages_is_left_earlier(ssa):
    data = ssa.query("year == 1950 and age <= 109")
    fit = ml.fit(MIXTURE, data, weights=np.where(data["age"] <= 90, 1, 1e-6))
    table = fit.life_table()
    assert falls(table) and "law_closed_within_fitted_ages" in map(code_of, table.notes)
    assert table.expectancy(95) == pytest.approx(2.49, rel=0.1)
    assert fit.predict({"age": 95}, "ex").item() == pytest.approx(table.expectancy(95))
    assert_allclose(fit.predict(), fit.fittedvalues)
    assert fit.predict({"age": "100-104"}).item() == pytest.approx(fit.law().qx(100, 5))


def test_other_laws_are_closed_only_when_asked(us):
    plain, closed = (ml.fit("gompertz", us, ages=(50, 90), tail=t) for t in (None, "kannisto"))
    assert plain.life_table().expectancy(100) == pytest.approx(
        plain.law().life_table().expectancy(100)
    )
    assert closed.life_table().expectancy(100) > 1.05 * plain.life_table().expectancy(100)
    for formula, options in [
        ("gompertz", {"ages": (20, 40)}),
        ("log(m) ~ age", {"tail": "law"}),
        ("gompertz", {"tail": "other"}),
    ]:
        with pytest.raises(ml.MortlawError, match="tail"):
            ml.fit(formula, us, **{"tail": "kannisto"} | options)


def test_a_continuous_covariate_borrows_the_pooled_tail(denmark):
    data = denmark.query("sex == 'male' and year >= 2010 and age <= 90")
    noise = np.random.default_rng(1).normal(size=len(data))
    fit = ml.fit(f"{MIXTURE}; hazard ~ x", data.assign(x=noise))
    static = ml.fit(MIXTURE, data).life_table().expectancy(95)
    assert fit.life_table(x=0).expectancy(95) == pytest.approx(static, rel=0.03)


@pytest.mark.parametrize("unit", [1, 24])
def test_ages_in_other_units_move_the_limiting_age(unit):
    age = np.arange(0, 300, 10)
    data = pd.DataFrame({"age": age * unit, "mx": 0.001 * np.exp(0.015 * (age + 5)) / unit})
    fit = ml.fit("gompertz", data)
    assert fit.life_table().expectancy(0) / unit == pytest.approx(156.5, abs=0.15)
    assert fit.predict({"age": 0}, "ex").item() == pytest.approx(fit.life_table().expectancy(0))
    assert any(note.code == "ages_not_in_years" for note in fit.life_table().notes)
    assert ml.fit("gompertz", data, omega=20_000).life_table().expectancy(
        0
    ) / unit == pytest.approx(156.5, abs=0.15)
    cut = ml.fit("gompertz", data, omega=110 * unit).life_table()
    assert any(note.code == "survivors_at_limiting_age" and "76%" in note for note in cut.notes)


@pytest.mark.parametrize("top", [70, 80, 90])
def test_the_closure_agrees_with_an_open_group(top, denmark):
    data = denmark.query("sex == 'female' and year == 2010")
    data = data.groupby(data["age"].clip(upper=top))[["deaths", "exposure"]].sum().reset_index()
    data["width"] = np.diff(data["age"], append=np.inf)
    table = ml.fit(MIXTURE, data).life_table()
    assert table.expectancy(top) == pytest.approx(
        data["exposure"].iloc[-1] / data["deaths"].iloc[-1]
    )
    assert falls(table)
