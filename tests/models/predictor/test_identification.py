"""A constraint only identifies, and a group's rates come from its own data."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mortlaw as ml


def unexplained(matrix, rank):
    return (np.linalg.svd(matrix, compute_uv=False)[rank:] ** 2).sum()


@pytest.mark.parametrize(
    ("formula", "axis", "rank", "loss"),
    [
        ("log(m) ~ C(age) + mult(year, age)", 1, 1, 4.540),
        ("log(m) ~ C(year) + mult(age, year)", 0, 1, 5.690),
        ("log(m) ~ C(age) + mult(age, year) + mult(C(age), year)", 1, 2, 3.269),
        ("log(m) ~ C(age) + mult(age, year) + mult(year, age)", 1, 2, 3.269),
        ("log(m) ~ C(age) + mult(age, year) + mult(age, year)", 1, 2, 3.269),
        ("leecarter(factors=3)", 1, 3, None),
        ("log(m) ~ 0 + mult(age, year) + mult(age, year)", None, 2, None),
    ],
)
def test_products_fit_as_an_svd_does(formula, axis, rank, loss, men, log_rates):
    matrix = log_rates(men)
    matrix = matrix if axis is None else matrix - matrix.mean(axis, keepdims=True)
    fit = ml.fit(formula, men, loss="log")
    assert fit.converged and fit.bse.notna().all()
    assert fit.objective == pytest.approx(unexplained(matrix, rank), rel=1e-6)
    assert loss is None or round(fit.objective, 3) == loss


def test_two_factors_are_orthogonal_in_each_group(denmark):
    both = denmark.query("60 <= age < 90 and year >= 1990")
    fit = ml.fit("leecarter(factors=2) ~ sex", both)
    women = ml.fit("leecarter(factors=2)", both.query("sex == 'female'"))
    assert fit.df_model == 2 * women.df_model == 2 * (30 + 2 * (30 + 23) - 6)
    assert_allclose(fit.params[women.params.index], women.params, rtol=5e-3, atol=1e-3)
    assert_allclose(fit.bse[women.params.index], women.bse, rtol=1e-2)
    series = {name: frame["estimate"].to_numpy() for name, frame in fit.effects().items()}
    for axis, total in (("age", 1), ("year", 0)):
        first, second = (
            series[f"{m}.{axis}"] + series[f"{m}.{axis}.sex[T.male]"] for m in ("mult", "mult2")
        )
        assert (first @ second, first.sum(), second.sum()) == pytest.approx(
            (0, total, total), abs=1e-8
        )


def test_loadings_may_sum_to_almost_nothing(denmark):
    data = denmark.query("sex == 'male' and age <= 89 and year <= 1990")
    data = data.assign(exposure=data["exposure"] * np.exp(-0.006 * (data["year"] - 1982)))
    fit = ml.fit("leecarter", data)
    assert fit.converged and fit.objective == pytest.approx(1545.237, abs=1e-3)
    assert fit.effects()["mult.age"]["estimate"].sum() == pytest.approx(1)


@pytest.mark.parametrize(
    "terms",
    [
        "age + X + I(X ** 2)",
        "C(age) + X + I(X ** 2) + I(X ** 3)",
        "C(age) + C(age):X + C(age):I(X ** 2)",
    ],
)
def test_nearly_collinear_columns_are_all_fitted(terms, men, glm):
    data = men.query("60 <= age <= 79 and 1990 <= year <= 1999")
    fit = ml.fit(f"log(m) ~ {terms.replace('X', 'year')}", data)
    theirs = glm(terms, data.assign(X=data["year"] - 1995))
    assert fit.objective == pytest.approx(theirs.deviance)
    assert (fit.params.iloc[-1], fit.bse.iloc[-1]) == pytest.approx(
        (theirs.params.iloc[-1], theirs.bse.iloc[-1]), rel=1e-4
    )
    assert fit.model.loglike(fit.params) == pytest.approx(theirs.llf)


def test_names_are_unique(men):
    fit = ml.fit("log(m) ~ age + year + year(linear)", men)
    assert fit.params.index.is_unique and fit.objective == pytest.approx(7274.55, abs=0.01)


@pytest.fixture(scope="module")
def both(denmark):
    return denmark.query("50 <= age <= 89")


@pytest.mark.parametrize(
    ("formula", "rate"),
    [("leecarter ~ sex", 0.0204), ("cbd ~ sex", 0.0234), ("gompertz ~ sex * year(free)", 0.0227)],
)
def test_a_group_that_ends_early_goes_on_from_its_own_last_year(formula, rate, both):
    fit = ml.fit(formula, both.query("sex == 'female' or year <= 2010"))
    frame = (
        fit.forecast([2022], 10, seed=1).summary_frame("mx").query("sex == 'male' and age == 70")
    )
    assert frame["predicted"].item() == pytest.approx(rate, abs=5e-5)
    with pytest.raises(ml.DataError, match="do not determine.*forecast"):
        fit.predict({"age": 70, "year": 2012, "sex": "male"})
    with pytest.raises(ml.DataError, match="do not determine"):
        fit.life_table(year=2012, sex="male")


@pytest.mark.parametrize(
    "kept", ["year >= 1985", "year <= 2005", "year not in (1990, 1991)", "age < 80"]
)
@pytest.mark.parametrize("model", ["leecarter", "m7", "plat"])
def test_a_group_with_other_years_or_ages_is_as_if_alone(model, kept, both):
    if model != "leecarter" and kept == "age < 80":
        kept = "year >= 1980 and year <= 2008"  # these centre on the mean of all fitted ages
    data = both.query(f"age >= 60 and (sex == 'male' or ({kept}))")
    fit, alone = ml.fit(f"{model} ~ sex", data), ml.fit(model, data.query("sex == 'female'"))
    ours = fit.forecast([2020], 1500, seed=1).summary_frame("mx").query("sex == 'female'")
    theirs = alone.forecast([2020], 1500, seed=1).summary_frame("mx")
    assert_allclose(ours["predicted"], theirs["predicted"], rtol=2e-3)
    spreads = [np.log(each["ci_upper"] / each["ci_lower"]).mean() for each in (ours, theirs)]
    assert spreads[0] == pytest.approx(spreads[1], rel=0.1)
    tables = fit.life_table(sex="female", year=2000), alone.life_table(year=2000)
    assert tables[0].expectancy(60) == pytest.approx(tables[1].expectancy(60))


@pytest.mark.parametrize("formula", ["apc", "rh"])
def test_cohorts_that_never_meet_give_no_forecast(formula, men):
    sparse = men.query("year % 5 == 2")
    with pytest.raises(ml.MortlawError, match="do not link.*groups of 5"):
        ml.fit(formula, sparse).forecast(1)
    grouped = (
        sparse.assign(age=sparse["age"] // 5 * 5)
        .groupby(["year", "age"], as_index=False)
        .sum(numeric_only=True)
    )
    forecast = ml.fit(formula, grouped).forecast(10, 20, seed=1)
    assert forecast.years == [2017, 2022] and forecast.summary_frame("mx")["ci_upper"].max() < 0.3


def test_a_cohort_past_the_horizon_is_refused(men):
    forecast = ml.fit("log(m) ~ C(age) + C(cohort)", men).forecast(5, 5, seed=1)
    assert 25 < forecast.life_table(cohort=1967).expectancy(50) < 45
    with pytest.raises(ml.MortlawError, match="reaches cohort 1967.*more years"):
        forecast.life_table(cohort=1990)


@pytest.mark.parametrize(("formula", "q"), [("cbd", 0.423), ("leecarter", 0.417)])
def test_wide_and_open_intervals(formula, q, men):
    predicted = ml.fit(formula, men).predict({"age": ["80-84", "80+"], "year": 2000})
    assert predicted.tolist() == pytest.approx([q, 1], abs=1e-3)


@pytest.mark.parametrize("formula", ["log(m) ~ C(age)", "logit(q) ~ C(age)"])
def test_one_convention_both_ways(formula):
    data = pd.DataFrame({"age": range(60, 90, 5), "qx": [0.08, 0.13, 0.2, 0.3, 0.45, 0.62]})
    fit = ml.fit(formula, data)
    assert_allclose(fit.life_table().to_frame()["qx"][:6], data["qx"])
    assert fit.predict({"age": 60}, "ex").item() == pytest.approx(fit.life_table().expectancy(60))


def test_a_categorical_year_runs_in_the_order_of_time(men, lee_carter):
    order = np.random.default_rng(1).permutation(men["year"].unique())
    fit = ml.fit("leecarter", men.assign(year=pd.Categorical(men["year"], order)))
    ours, theirs = (each.forecast(10, 50, seed=1).summary_frame() for each in (fit, lee_carter))
    assert_allclose(ours, theirs, rtol=1e-6)


def test_linearlink_names_a_missing_first_age(denmark):
    data = denmark.query("sex == 'male' and age >= 92 and not (age == 92 and year == 2000)")
    with pytest.raises(ml.DataError, match="age 92 is missing in 2000"):
        ml.fit("linearlink", data)


@pytest.mark.parametrize(
    ("formula", "kept"),
    [
        ("apc ~ sex", "year >= 1990 and (sex == 'female' or year % 5 == 2)"),
        ("apc", "sex == 'male' and year >= 1990 and age % 5 == 0"),
        (
            "leecarter",
            "sex == 'male' and ((year <= 1990 and age < 70) or (year > 1990 and age >= 70))",
        ),
    ],
)
def test_a_forecast_never_rests_on_a_constraint(formula, kept, both):
    with pytest.raises(ml.MortlawError, match="do not link"):
        ml.fit(formula, both.query(kept).assign(width=1)).forecast(5)


def test_a_short_group_keeps_its_own_loadings_ages_and_years(both):
    data = both.query(
        "age >= 60 and year >= 2000 and (sex == 'female' or (year <= 2006 and age < 80))"
    )
    fit, alone = ml.fit("leecarter ~ sex", data), ml.fit("leecarter", data.query("sex == 'male'"))
    assert_allclose(
        fit.predict(which="ex")[alone.fittedvalues.index], alone.predict(which="ex"), rtol=1e-5
    )
    ours, theirs = (
        fit.forecast(1, 2).life_table(sex="male", year=2009),
        alone.forecast(3, 2).life_table(year=2009),
    )
    assert ours.expectancy(60) == pytest.approx(theirs.expectancy(60), rel=1e-5)
    assert fit.effects()["mult.year.sex[T.male]"].loc[2007:, "estimate"].isna().all()


def test_too_many_factors_are_refused(men):
    with pytest.raises(ml.DataError, match="lower factors="):
        ml.fit("leecarter(factors=3)", men, years=(2010, 2012))
