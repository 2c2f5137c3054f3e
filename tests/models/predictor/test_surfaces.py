"""Age-by-year models against GLMs, the SVD and a pseudo-inverse."""

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose

import mortlaw as ml

MIXTURE = "weibull + invweibull + gompertz"


def test_lee_carter_by_least_squares_is_an_svd(men, log_rates):
    fit, logs = ml.fit("leecarter", men, "log"), log_rates(men)
    u, s, vt = np.linalg.svd(logs - logs.mean(axis=1, keepdims=True))
    effects = {name: frame["estimate"] for name, frame in fit.effects().items()}
    assert_allclose(effects["age"], logs.mean(axis=1))
    assert_allclose(effects["mult.age"], u[:, 0] / u[:, 0].sum(), atol=1e-9)
    assert_allclose(effects["mult.year"], s[0] * vt[0] * u[:, 0].sum(), atol=1e-7)


def test_standard_errors_under_constraints_match_the_bootstrap(lee_carter):
    ratio = lee_carter.bootstrap(200, seed=1).bse / lee_carter.bse
    assert ratio.between(0.8, 1.2).all()
    assert len(str(lee_carter.summary()).splitlines()) < 30


@pytest.mark.parametrize(
    "terms",
    [
        "C(age) + C(year) + C(cohort)",
        "C(age) + C(age):center(year)",
        "cr(age, df=4) + C(year)",
        "age + I(age ** 2) + year + cohort",
    ],
)
@pytest.mark.parametrize("options", [{}, {"cov_type": "HC0"}])
def test_a_users_formula_is_a_glm(terms, options, fives, glm):
    data = fives.drop([11, 25])
    design = patsy.dmatrix(terms, data)
    basis = np.linalg.svd(design, full_matrices=False)[0][:, : np.linalg.matrix_rank(design)]
    names = [f"x{i}" for i in range(basis.shape[1])]
    theirs = glm(
        "0 + " + " + ".join(names), data.assign(**dict(zip(names, basis.T, strict=True))), **options
    )
    fit = ml.fit(f"log(m) ~ {terms}", data, **options)
    assert (fit.llf, fit.aic) == pytest.approx((theirs.llf, theirs.aic))
    variance = np.diag(basis @ theirs.cov_params().to_numpy() @ basis.T)
    assert_allclose(
        (fit.get_prediction(which="mx").se / fit.fittedvalues) ** 2, variance, rtol=1e-4, atol=1e-12
    )


def test_covariates_mean_what_they_do_for_a_law(denmark, glm):
    data = denmark.query("60 <= age < 80 and year >= 2000")
    apart = sum(ml.fit("leecarter", each).llf for _, each in data.groupby("sex"))
    assert ml.fit("leecarter ~ sex", data).llf == pytest.approx(apart)
    theirs = glm("C(age) + C(year) + sex", data)
    for formula, name in (
        ("log(m) ~ C(age) + C(year); hazard ~ sex", "hazard.sex[T.male]"),
        ("log(m) ~ C(age) + C(year) + sex", "sex[T.male]"),
    ):
        fit = ml.fit(formula, data)
        assert (fit.params[name], fit.bse[name]) == pytest.approx(
            (theirs.params["sex[T.male]"], theirs.bse["sex[T.male]"])
        )


def test_the_intrinsic_estimator_is_a_pseudo_inverse(fives):
    fit = ml.fit("apc(estimator=intrinsic)", fives, "log")
    design = patsy.dmatrix("C(age, Sum) + C(year, Sum) + C(cohort, Sum)", fives)
    inverse = np.linalg.pinv(design, rcond=1e-10)
    coefficients = inverse @ np.log(fives["deaths"] / fives["exposure"])
    errors = np.sqrt(fit.scale * np.diag(inverse @ inverse.T))
    for name, span in (("year", slice(10, 16)), ("cohort", slice(16, None))):
        assert_allclose(fit.effects()[name]["estimate"][:-1], coefficients[span], atol=1e-9)
        assert_allclose(fit.effects()[name]["se"][:-1], errors[span], rtol=1e-6)
    assert_allclose(fit.effects()["age"]["estimate"][:-1], coefficients[0] + coefficients[1:10])


def test_constraints_that_only_identify_change_nothing(fives):
    plain, intrinsic = ml.fit("apc", fives), ml.fit("apc(estimator=intrinsic)", fives)
    cohort = plain.effects()["cohort"]["estimate"]
    assert_allclose(np.polyfit(cohort.index - 1930, cohort, 1), 0, atol=1e-10)
    assert_allclose(plain.fittedvalues, intrinsic.fittedvalues, rtol=1e-8)
    assert_allclose(plain.reduction_rate(), intrinsic.reduction_rate(), rtol=1e-6)
    ours, theirs = (fit.forecast(20, 200, seed=1).summary_frame() for fit in (plain, intrinsic))
    assert list(ours["year"].unique()) == [2010, 2015, 2020, 2025]
    assert_allclose(ours["predicted"], theirs["predicted"], rtol=1e-5)
    assert_allclose(ours["ci_upper"], theirs["ci_upper"], rtol=1e-4)
    logs = np.log(plain.fittedvalues.to_numpy().reshape(7, 10))
    assert plain.reduction_rate()["predicted"] == pytest.approx(
        1 - np.exp(np.diff(logs, axis=0).mean())
    )


@pytest.mark.parametrize(
    ("order", "terms"), [("apc", ["age", "year", "cohort"]), ("acp", ["age", "cohort", "year"])]
)
def test_sequential_estimators_are_glms_with_offsets(order, terms, fives, glm):
    fit, expected = ml.fit(f"apc(estimator={order})", fives), fives["exposure"]
    for term in terms:
        expected = glm(f"C({term})", fives.assign(exposure=expected)).fittedvalues
    assert_allclose(fit.fittedvalues * fives["exposure"], expected, rtol=1e-7)
    assert (fit.bootstrap(150, seed=1).bse / fit.bse).between(0.75, 1.3).all()
    with pytest.raises(ml.MortlawError, match="likelihood-ratio tests do not apply"):
        ml.anova(ml.fit("gompertz", fives), fit)
    assert (
        ml.fit(f"rh(estimator={order})", fives).objective
        > ml.fit("rh(cohort_trend=0)", fives).objective
    )


def test_the_autoregressive_estimator_shrinks_cohort_effects(men):
    plain, fit = ml.fit("apc", men), ml.fit("apc(estimator=autoregressive)", men)
    assert 40 + 39 - 1 < fit.df_model < plain.df_model
    assert plain.objective < fit.objective < ml.fit("log(m) ~ C(age) + C(year)", men).objective
    roughness = [each.effects()["cohort"]["estimate"].diff().diff().std() for each in (plain, fit)]
    assert roughness[1] < roughness[0] / 1.5


def test_renshaw_haberman_on_a_ridge(denmark):
    data = denmark.query("sex == 'male' and 55 <= age < 90")
    fit, held = ml.fit("rh", data), ml.fit("rh(cohort_trend=0)", data)
    assert fit.converged and held.converged
    assert fit.params.equals(ml.fit("rh", data).params)
    assert any(note.code == "cohort_ridge" and "rh(cohort_trend=0)" in note for note in fit.notes)
    assert not any(note.code == "cohort_ridge" for note in held.notes)
    assert (held.df_model, held.objective > fit.objective) == (fit.df_model - 1, True)
    forecast = fit.forecast(10, 20, seed=1)
    assert forecast.notes[-1].code == "forecast_without_cohort_trend"
    assert forecast.summary_frame().equals(held.forecast(10, 20, seed=1).summary_frame())
    cohort = held.effects()["cohort"]["estimate"]
    assert np.polyfit(cohort.index, cohort, 1)[0] == pytest.approx(0, abs=1e-10)


@pytest.mark.parametrize("formula", ["leecarter", "apc", "cbd", "gompertz ~ year(linear)", MIXTURE])
def test_a_population_of_50_000_with_an_age_without_deaths(formula, denmark):
    data = denmark.query("sex == 'female' and age < 90 and year >= 1990")
    deaths = np.random.default_rng(1).poisson(data["deaths"] / 50) * (data["age"] != 8)
    fit = ml.fit(formula, data.assign(deaths=deaths, exposure=data["exposure"] / 50))
    assert np.isfinite(fit.params).all() and fit.predict().between(0, 1).all()
    if formula in ("leecarter", "apc"):
        assert any(note.code == "level_without_deaths" and "8" in note for note in fit.notes)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: ml.fit("leecarter", d, years=(2000, 2000)), "at least 2 years"),
        (
            lambda d: ml.fit("leecarter", d.query("year == 2000").drop(columns="year")),
            "'year' column",
        ),
        (lambda d: ml.fit("leecarter", d, years=(2000, 2001)).forecast(5), "at least 3 years"),
        (lambda d: ml.fit("apc", d.query("age % 5 == 0")), "Regroup"),
        (lambda d: ml.fit("gompertz", d).forecast(5), "does not move in time"),
        (lambda d: ml.fit("cbd", d).forecast([2000]), "after the last fitted year"),
        (lambda d: ml.fit("cbd", d).predict(pd.DataFrame({"age": [60], "year": 2030})), "forecast"),
        (lambda d: ml.backtest("cbd", d, 39), "nothing to fit"),
    ],
)
def test_bad_input(call, message, men):
    with pytest.raises(ml.MortlawError, match=message):
        call(men)


def test_overlapping_periods_are_noted(men):
    fit = ml.fit("cbd", men.assign(year_width=3))
    assert any(note.code == "overlapping_periods" for note in fit.notes)
    assert any(note.code == "overlapping_periods" for note in fit.forecast(5, 10).notes)
