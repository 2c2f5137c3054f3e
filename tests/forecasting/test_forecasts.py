"""Forecasts from every model."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mortlaw as ml
from mortlaw.notes import code_of


def test_lee_carter_forecast_is_a_random_walk_with_drift(lee_carter):
    a, b, k = (frame["estimate"] for frame in lee_carter.effects().values())
    steps = k.diff().dropna()
    forecast = lee_carter.forecast(20, 5000, seed=1)
    frame = forecast.summary_frame("mx").query("year == 2032")
    assert list(frame) == ["year", "age", "predicted", "ci_lower", "ci_upper"]
    assert_allclose(frame["predicted"], np.exp(a + b * (k.iloc[-1] + 20 * steps.mean())))
    half = 1.96 * b[65] * steps.std() * np.sqrt(20 + 20**2 / 38)
    assert np.log(frame["ci_upper"] / frame["ci_lower"]).iloc[15] / 2 == pytest.approx(
        half, rel=0.05
    )
    assert frame.equals(
        lee_carter.forecast(20, 5000, seed=1).summary_frame("mx").query("year == 2032")
    )
    by_arima = (
        lee_carter.forecast(20, 10, seed=1, period=(0, 1, 0))
        .summary_frame("mx")
        .query("year == 2032")
    )
    assert_allclose(by_arima["predicted"], frame["predicted"], rtol=1e-3)


def test_jump_off_and_life_tables_of_a_forecast(lee_carter, men):
    plain, moved = (
        lee_carter.forecast(60, 200, seed=1, jump_off=start) for start in ("fitted", "observed")
    )
    ratio = (
        moved.summary_frame("mx")["predicted"][:40] / plain.summary_frame("mx")["predicted"][:40]
    )
    last = men.query("year == 2012")
    assert_allclose(ratio, last["deaths"] / last["exposure"] / lee_carter.fittedvalues[last.index])
    cohort = plain.life_table(cohort=1960).to_frame().set_index("age")["mx"]
    assert cohort[51] == pytest.approx(lee_carter.predict({"age": 51, "year": 2011}, "mx").item())
    assert cohort[70] == pytest.approx(
        plain.life_table(year=2030).to_frame().set_index("age")["mx"][70]
    )
    ours = plain.interval(lambda table: table.expectancy(65), year=2030)
    assert_allclose(
        ours, plain.summary_frame("ex").query("year == 2030 and age == 65")[ours.index].iloc[0]
    )


def test_a_curve_forecasts_as_it_predicts(denmark):
    fit = ml.fit("makeham ~ sex + year(linear)", denmark, ages=(30, 90))
    frame = fit.forecast([2040], 4000, seed=1, model_error=False).summary_frame()
    delta = fit.get_prediction(frame[["sex", "year", "age"]]).summary_frame()
    assert_allclose(frame["predicted"], delta["predicted"])
    assert_allclose(
        frame["ci_upper"] - frame["ci_lower"], delta["ci_upper"] - delta["ci_lower"], rtol=0.07
    )


def test_free_years_forecast_by_their_drift(men):
    fit = ml.fit("gompertz ~ year(free)", men)
    first, last = fit.law(year=1974).params, fit.law(year=2012).params
    expected = ml.law("gompertz", last * (last / first) ** 0.5).qx(np.arange(50, 90))
    assert_allclose(fit.forecast([2031], 10, seed=1).summary_frame()["predicted"], expected)


@pytest.mark.parametrize(
    "formula",
    [
        "rh",
        "rh(cohort=free)",
        "apc",
        "cbd",
        "m6",
        "m7",
        "m8(xc=89)",
        "plat",
        "leecarter ~ sex",
        "gompertz ~ year(spline)",
        "gompertz ~ year(carriere)",
        "gompertz; hazard ~ sex + C(year)",
    ],
)
def test_every_moving_model_forecasts(formula, denmark):
    data = denmark.query("60 <= age < 90" + " and sex == 'male'" * ("sex" not in formula))
    fit = ml.fit(formula, data, clip=3)
    frame = fit.forecast(10, 100, seed=1).summary_frame()
    assert (frame["ci_lower"] > 0).all() and (frame["ci_upper"] < 1).all()
    assert frame["predicted"].between(frame["ci_lower"], frame["ci_upper"]).all()
    now, soon = fit.predict()[data["year"] == 2012], frame.query("year == 2013 and age >= 63")
    assert np.log(soon["predicted"]).mean() == pytest.approx(
        np.log(now[data["age"] >= 63]).mean(), abs=0.1
    )


def test_a_parameter_at_a_bound_takes_no_random_walk(men):
    forecast = ml.fit("makeham ~ year(free)", men).forecast(30, 100, seed=1)
    notes = {code_of(note): note for note in forecast.notes}
    assert "constant.rate" in notes["yearly_parameters_held"]
    ours = forecast.interval(lambda table: table.expectancy(65), year=2040)
    plain = ml.fit("gompertz ~ year(free)", men).forecast(30, 100, seed=1)
    assert ours["predicted"] == pytest.approx(plain.life_table(year=2040).expectancy(65), abs=1.5)
