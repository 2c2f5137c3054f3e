"""The options of a fit's forecast, and its notes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.arima.model import ARIMA

import mortlaw as ml
from mortlaw.notes import code_of


def has_note(result, code, fact=""):
    """Return whether a result has a note with this code, and with `fact` in its text."""
    return any(code_of(note) == code and fact in note for note in result.notes)


def rates(forecast, year):
    return forecast.summary_frame("mx").query("year == @year")


def log_width(frame):
    return np.log(frame["ci_upper"] / frame["ci_lower"]).to_numpy()


@pytest.mark.parametrize(
    ("formula", "by_default"),
    [
        ("gompertz ~ year(linear)", True),
        ("log(m) ~ C(age) + year", True),
        ("leecarter", False),
        ("linearlink", False),
    ],
)
def test_model_error_widens_and_leaves_the_centre(formula, by_default, men):
    fit = ml.fit(formula, men)
    narrow, wide, default = (
        rates(fit.forecast(20, 300, seed=1, model_error=m), 2032) for m in (False, True, None)
    )
    assert_allclose(wide["predicted"], narrow["predicted"], rtol=1e-12)
    assert (log_width(wide) > 1.1 * log_width(narrow)).all() and default.equals(
        wide if by_default else narrow
    )
    assert wide["predicted"].between(wide["ci_lower"], wide["ci_upper"]).all()
    expected_note = (
        ("intervals_include_model_error", "model_error=False")
        if by_default
        else ("intervals_undercover", "70%")
    )
    assert has_note(fit.forecast(1, 2), *expected_note)


def test_a_model_that_equals_the_benchmark_gets_only_the_random_drift(men):
    exact = men.assign(
        deaths=1e3 * men["exposure"] * np.exp(0.1 * men["age"] - 10 - 0.02 * (men["year"] - 2000)),
        exposure=1e3 * men["exposure"],
    ).query("age <= 75")
    paths = ml.fit("log(m) ~ age + year(linear)", exact).forecast([2022], 4000, seed=1).paths()
    phi, lags = np.exp(-1 / 7), np.abs(np.subtract.outer(range(10), range(10)))
    variance = (10 * 0.013**2 + 0.011**2 * (phi**lags).sum()) * np.exp(
        -0.03 * (np.arange(50, 76) - 50)
    )
    assert_allclose(np.log(paths).var(axis=1), variance, rtol=0.08)


def test_the_drift_may_come_from_some_years(lee_carter):
    a, b, k = (frame["estimate"] for frame in lee_carter.effects().values())
    for first, last in [(1995, 2012), (1980, 1999)]:
        frame = rates(lee_carter.forecast(10, 2, drift_years=(first, last)), 2022)
        assert_allclose(
            frame["predicted"],
            np.exp(a + b * (k[2012] + 10 * (k[last] - k[first]) / (last - first))),
        )


@pytest.mark.parametrize("formula", ["cbd", "gompertz ~ year(free)"])
@pytest.mark.parametrize("jump_off", ["fitted", "observed"])
def test_a_shock_is_noted_and_can_be_skipped(formula, jump_off, men):
    struck = ml.fit(
        formula, men.assign(deaths=men["deaths"] * np.where(men["year"] > 2010, 1.2, 1))
    )
    assert has_note(struck.forecast(5, 2), "recent_shock", "skip_years=[2011, 2012]")
    skipping = struck.forecast(10, 2, skip_years=[2011, 2012], jump_off=jump_off)
    earlier = ml.fit(formula, men, years=(1974, 2010)).forecast(12, 2, jump_off=jump_off)
    assert_allclose(
        rates(skipping, 2022)["predicted"], rates(earlier, 2022)["predicted"], rtol=1e-5
    )
    assert not has_note(skipping, "recent_shock") and not has_note(earlier, "recent_shock")


def test_options_that_do_not_apply_are_refused(men, lee_carter):
    curve = ml.fit("gompertz ~ year(linear)", men)
    for fit, options, message in [
        (curve, {"skip_years": 2012}, "for period series"),
        (lee_carter, {"skip_years": [2020]}, "takes fitted years"),
        (lee_carter, {"drift_years": (2011, 2012)}, "Leave more years in"),
        (lee_carter, {"drift_years": (1980, 2000), "period": (0, 1, 0)}, "evenly spaced"),
        (lee_carter, {"period": "best"}, "takes 'auto'"),
    ]:
        with pytest.raises(ml.MortlawError, match=message):
            fit.forecast(5, 2, **options)


def test_an_order_is_chosen_by_aicc(men):
    fit = ml.fit("apc", men, clip=3)
    forecast = fit.forecast(5, 2, period="auto", cohort="auto")
    k = fit.effects()["year"]["estimate"].to_numpy()
    (note,) = (
        note for note in forecast.notes if code_of(note) == "arima_order" and "'year'" in note
    )
    order = tuple(map(int, note[note.index("(") + 1 : note.index(")")].split(",")))
    criteria = [
        ARIMA(k / np.diff(k).std(), order=each, trend="t").fit().aicc
        for each in (order, (0, 1, 0), (1, 1, 0))
    ]
    assert criteria[0] == min(criteria) and "by AICc" in note
    named = fit.forecast(5, 2, period=order, cohort="auto")
    assert_allclose(rates(named, 2017)["predicted"], rates(forecast, 2017)["predicted"])


def thinned(data, times):
    deaths = np.random.default_rng(1).binomial(data["deaths"].astype(int), 1 / times)
    return data.assign(deaths=deaths, exposure=data["exposure"] / times)


def test_sampling_noise_is_not_taken_for_shocks(men):
    whole, thin = (ml.fit("log(m) ~ age + C(year)", each) for each in (men, thinned(men, 50)))
    textbook = 2 * 1.96 * thin.effects()["year"]["estimate"].diff().std() * np.sqrt(20 + 20**2 / 38)
    forecast = thin.forecast(20, seed=1)
    assert has_note(forecast, "sampling_noise_removed") and not has_note(
        whole.forecast(1, 2), "sampling_noise_removed"
    )
    assert (
        log_width(rates(whole.forecast(20, seed=1), 2032)).mean()
        < log_width(rates(forecast, 2032)).mean()
        < 0.6 * textbook
    )


def test_an_implausible_forecast_is_noted_and_capped(men):
    rising = men.assign(deaths=men["deaths"] * np.exp(0.1 * (men["year"] - 2012)))
    for formula in ("leecarter", "gompertz ~ year(linear)"):
        forecast = ml.fit(formula, rising).forecast([2100], 50, seed=1)
        assert has_note(forecast, "implausible_forecast") and has_note(
            forecast.life_table(year=2100), "rates_capped"
        )
        assert forecast.paths().max(axis=None) <= 1 + 1e-9


def test_the_fan_chart_shows_observed_rates_of_either_kind(men):
    data = men[["year", "age"]].assign(qx=-np.expm1(-men["deaths"] / men["exposure"]))
    ax = ml.fit("leecarter", data).forecast(5, 9).plot(ages=60)
    assert_allclose(ax.lines[0].get_ydata(), men.query("age == 60").eval("deaths / exposure"))


def test_a_recovery_is_not_a_shock(men):
    struck = men["year"].map({2009: 1.17, 2010: 1.3, 2011: 1.12}).fillna(1)
    fit = ml.fit("leecarter", men.assign(deaths=men["deaths"] * struck))
    assert not has_note(fit.forecast(5, 2), "recent_shock")
    assert has_note(
        fit.forecast(5, 2, skip_years=2012), "recent_shock", "skip_years=[2009, 2010, 2011, 2012]"
    )


def test_animals_get_no_human_ceiling(men):
    data = men.query("age < 60 and year >= 2000")[["year"]].assign(age=men["age"] - 50)
    fit = ml.fit(
        "gompertz ~ year(linear)",
        data.assign(mx=0.2 * np.exp(0.25 * data["age"] - 0.01 * (data["year"] - 2000))),
    )
    forecast = fit.forecast(1, 9)
    assert rates(forecast, 2013)["predicted"].iloc[-1] == pytest.approx(
        fit.predict({"age": 9, "year": 2013}, "mx").item()
    )
    assert not has_note(forecast, "implausible_forecast") and not has_note(
        forecast, "intervals_include_model_error"
    )


def test_orders_that_do_not_apply_get_a_note(men, lee_carter):
    assert has_note(lee_carter.forecast(1, 2, cohort="auto"), "cohort_order_unused")
    assert has_note(
        ml.fit("gompertz ~ year(linear)", men).forecast(1, 2, period="auto"),
        "period_order_unused",
    )
