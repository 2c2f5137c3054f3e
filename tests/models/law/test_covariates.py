"""Covariates that lie far from 0, change with age, or come in the user's own labels."""

import datetime

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mortlaw as ml
from mortlaw.notes import code_of


def test_a_far_covariate_moves_the_origin(men, tmp_path):
    fit, linear = (ml.fit(f"gompertz; hazard ~ {term}", men) for term in ("year", "year(linear)"))
    assert fit.params["hazard.year"] == pytest.approx(-0.01294, abs=5e-6)
    assert fit.objective == pytest.approx(7274.55, abs=0.01)
    assert_allclose(fit.params, linear.params, rtol=1e-6)
    assert any(code_of(note) == "origin_moved" and "year=1974" in note for note in fit.notes)
    fit.save(tmp_path / "fit.json")
    for other in (
        ml.load(tmp_path / "fit.json"),
        ml.fit_many(fit.model.formula, men, "sex")["male"],
        fit.model.fit(),
    ):
        assert other.life_table(year=2020).expectancy(65) == pytest.approx(
            linear.life_table(year=2020).expectancy(65)
        )


def test_the_origin_stays_at_0_where_it_can(men):
    fit = ml.fit("gompertz; hazard ~ x", men.assign(x=(men["year"] - 1974) / 10 + 25))
    assert "origin_moved" not in map(code_of, fit.notes)
    assert_allclose(fit.law(x=0).params, [*fit.params[:2], 1])
    assert fit.objective == pytest.approx(7274.55, abs=0.01)


def test_parameters_that_would_overflow_at_0_are_given_at_the_data(men):
    fit, near = (
        ml.fit("gompertz ~ x", men.assign(x=men["year"] + shift)) for shift in (1e6, -1974)
    )
    assert_allclose(fit.params, near.params, rtol=1e-5)


def test_a_step_in_age_runs_through_the_whole_table(us):
    fit = ml.fit("gompertz; hazard ~ I(age < 30)", us, ages=(15, 89))
    assert fit.predict({"age": 20}, "ex").item() == pytest.approx(55.53, abs=0.01)
    assert (np.diff(fit.predict(which="sx")) < 0).all()


@pytest.mark.parametrize("loss", ["log_dx", "relative_dx", "chisq_dx"])
def test_a_loss_on_deaths_follows_a_step_in_age(loss):
    age = np.arange(50, 95)
    q = 1 - (1 - ml.law("gompertz", [85, 10]).qx(age)) ** np.where(age < 70, 2, 1)
    fit = ml.fit("gompertz; hazard ~ I(age < 70)", pd.DataFrame({"age": age, "qx": q}), loss)
    assert_allclose(fit.params, [85, 10, np.log(2)], rtol=1e-5)


def test_an_ordered_categorical_is_compared_by_its_order(men):
    edu = pd.cut(men["year"], 3, labels=["low", "mid", "high"])
    fit = ml.fit("log(m) ~ age + I(edu >= 'mid')", men.assign(edu=edu))
    assert fit.params.filter(like="edu").item() == pytest.approx(-0.215, abs=5e-4)
    low, mid, high = fit.predict({"age": 70, "edu": ["low", "mid", "high"]})
    assert low > mid == high
    text = ml.fit(fit.model.formula, men.assign(edu=edu.astype(str)))
    assert any(note.code == "alphabetical_comparison" for note in text.notes)


@pytest.fixture(scope="module")
def both(denmark):
    return denmark.query("year == 2000 and 50 <= age <= 89")


def labelled(data, male, female):
    return data.assign(sex=data["sex"].map({"male": male, "female": female}))


@pytest.mark.parametrize(
    "term",
    [
        "I(sex == 'Women')",
        "I(sex == 'female')",
        "I('Men' != sex)",
        "C(sex, Treatment('Men'))",
        "gender",
    ],
)
def test_the_users_labels_and_ours_both_work(term, both):
    data = labelled(both, "Men", "Women")
    data = data.rename(columns={"sex": "gender"}) if term == "gender" else data
    fit, plain = ml.fit(f"gompertz; hazard ~ {term}", data), ml.fit("gompertz; hazard ~ sex", both)
    expected = plain.life_table(sex="female").expectancy(65)
    for given in ({"sex": "Women"}, {"sex": "female"}, {"gender": "Women"}):
        assert fit.life_table(**given).expectancy(65) == pytest.approx(expected)
        assert fit.predict({"age": 65} | given, "ex").item() == pytest.approx(expected)
    for call in (
        lambda: fit.life_table(sex="Wimen"),
        lambda: fit.predict({"age": 65, "sex": "Wimen"}),
    ):
        with pytest.raises(ml.DataError, match="not seen sex = 'Wimen'"):
            call()


def test_a_literal_that_matches_no_level_is_underlined(both):
    with pytest.raises(ml.FormulaError, match="no level 'femail'. Did you mean 'female'"):
        ml.fit("gompertz; hazard ~ I(sex == 'femail')", both)


@pytest.mark.parametrize("female", ["F", "K"])
def test_initials_work_whether_or_not_they_were_understood(female, both):
    data = labelled(both, "M", female).rename(columns={"sex": "gender"})
    fit, fits = ml.fit("gompertz ~ sex", data), ml.fit_many("gompertz", data, by="gender")
    expected = fits["M"].life_table().expectancy(65)
    assert expected < fits[female].life_table().expectancy(65)
    assert fit.life_table(sex="M").expectancy(65) == pytest.approx(expected)
    assert fit.predict({"age": 65, "sex": "M"}, "ex").item() == pytest.approx(expected)
    assert len(fit.components(sex="M", ages=[65])) == 1 and fit.plot(gender="M").lines


@pytest.mark.parametrize("term", ["day(linear)", "C(day)", "I(day >= '2000-01-01')"])
@pytest.mark.parametrize("unit", ["s", "ns"])
def test_a_date_is_the_same_however_it_is_given(term, unit, men):
    day = pd.to_datetime(men["year"].astype(str)).astype(f"datetime64[{unit}]")
    fit = ml.fit(f"gompertz; hazard ~ {term}", men.assign(day=day))
    expected = fit.predict()[(men["age"] == 85) & (men["year"] == 2012)].item()
    for day in (
        pd.Timestamp("2012-01-01"),
        np.datetime64("2012-01-01"),
        datetime.date(2012, 1, 1),
        "2012-01-01",
    ):
        assert fit.predict({"age": 85, "day": day}).item() == pytest.approx(expected)
        assert fit.law(day=day).qx(85) == pytest.approx(expected)
    with pytest.raises(ml.DataError, match="not seen day = 2012"):
        fit.life_table(day=2012)


@pytest.mark.parametrize("formula", ["apc", "gompertz ~ cohort(linear)"])
def test_the_users_own_cohorts_are_followed(formula, men):
    ours, plain = (
        ml.fit(formula, men.assign(cohort=men["year"] - men["age"] - 3)),
        ml.fit(formula, men),
    )
    forecasts = [fit.forecast(40, 2, seed=1) for fit in (ours, plain)]
    for first, second in [(ours, plain), forecasts]:
        year = 2012 if first is ours else 2030
        assert_allclose(
            first.life_table(year=year).to_frame(),
            second.life_table(year=year).to_frame(),
            rtol=1e-4,
        )
        assert_allclose(
            first.life_table(cohort=1927).to_frame(),
            second.life_table(cohort=1930).to_frame(),
            rtol=1e-4,
        )


def test_cohorts_in_bands_are_followed_and_others_refused(men):
    born, rows = men["year"] - men["age"], men["year"] == 2000
    fit = ml.fit("log(m) ~ C(age) + C(cohort)", men.assign(cohort=born // 5 * 5))
    assert_allclose(fit.life_table(year=2000).to_frame()["mx"][:40], fit.fittedvalues[rows])
    assert_allclose(fit.predict(men[rows], "mx"), fit.fittedvalues[rows])
    assert fit.forecast(20, 5, seed=1).summary_frame("mx")["predicted"].between(1e-3, 0.3).all()
    odd = ml.fit("gompertz ~ cohort(linear)", men.assign(cohort=born + men["year"] % 2))
    with pytest.raises(ml.DataError, match="does not follow from year and age"):
        odd.life_table(year=2000)


def test_a_factor_with_one_level_gets_a_note(denmark):
    data = denmark.query("age >= 50 and (year == 2001 or (year == 2000 and sex == 'male'))")
    fits = ml.fit_many("gompertz; hazard ~ sex", data, by="year")
    assert not fits.failures and any(note.code == "single_level" for note in fits[2000].notes)
    assert fits[2000].objective == pytest.approx(
        ml.fit("gompertz", data.query("year == 2000")).objective
    )
    assert fits[2000].law().qx(70) == pytest.approx(
        fits[2000].predict({"age": 70, "sex": "male"}).item()
    )


def test_confounded_effects_predict_only_what_was_seen(both):
    fit = ml.fit(
        "gompertz ~ sex + club", both.assign(club=np.where(both["sex"] == "male", "a", "b"))
    )
    assert fit.life_table(sex="male", club="a").expectancy(65) > 10
    for call in (fit.life_table, fit.law):
        with pytest.raises(ml.DataError, match="do not determine"):
            call(sex="male", club="b")


@pytest.mark.parametrize("terms", ["sex + sex:year", "sex:year", "log(year)"])
def test_far_terms_fit_as_a_glm_does(terms, denmark, glm):
    data = denmark.query("60 <= age < 80 and 1995 <= year <= 2006")
    model = ml.MortalityModel.from_formula(f"gompertz; hazard ~ {terms}", data)
    fit, theirs = model.fit(), glm(f"age + {terms.replace('log', 'np.log')}", data)
    assert (fit.llf, model.loglike(fit.params)) == pytest.approx((theirs.llf, theirs.llf))
    assert ml.fit(model.formula, data, start_params=fit.params, method="bfgs").llf == pytest.approx(
        fit.llf
    )


def test_no_bound_at_the_origin_cuts_an_interval_short(denmark):
    data = denmark.query("sex == 'female' and 60 <= age < 80 and 1975 <= year <= 1990")
    data = data.assign(exposure=data["exposure"] * np.exp(0.0008 * (data["year"] - 1982)))
    fit = ml.fit("gompertz; hazard ~ year", data)
    assert_allclose(fit.conf_int(method="profile").iloc[-1], fit.conf_int().iloc[-1], rtol=1e-3)


@pytest.mark.parametrize(
    "formula", ["gompertz; hazard ~ YOUNG + year(linear)", "log(m) ~ age + YOUNG + C(year)"]
)
def test_a_column_that_follows_age_does_so_in_tables_too(formula, men):
    ours = ml.fit(formula.replace("YOUNG", "young"), men.assign(young=men["age"] < 70))
    theirs = ml.fit(formula.replace("YOUNG", "I(age < 70)"), men)
    assert_allclose(ours.predict(which="ex"), theirs.predict(which="ex"))
    assert_allclose(ours.life_table(year=2000).to_frame(), theirs.life_table(year=2000).to_frame())
    assert_allclose(
        *(fit.forecast(3, 9, seed=1).summary_frame("ex") for fit in (ours, theirs)), rtol=1e-6
    )
    for made in (
        ours.life_table(year=2000, young=True),
        ours.get_prediction({"age": 80, "year": 2000, "young": True}, "ex"),
    ):
        (note,) = (
            note for note in made.notes if getattr(note, "code", "") == "covariate_held_fixed"
        )
        assert note in repr(made)


@pytest.mark.parametrize("formula", ["gompertz; hazard ~ cohort", "log(m) ~ age + C(cohort)"])
def test_cohorts_may_be_the_groups_of_a_study(formula, both):
    ours = ml.fit(formula, both.rename(columns={"sex": "cohort"}))
    theirs = ml.fit(formula.replace("cohort", "sex"), both)
    assert_allclose(ours.predict(which="ex"), theirs.predict(which="ex"))
    assert ours.life_table(cohort="male").median() == pytest.approx(
        theirs.life_table(sex="male").median()
    )


def test_a_level_that_only_some_rows_have_is_no_typo(men):
    data, formula = (
        men.assign(era=np.where(men["year"] < 2000, "a", "b")),
        "gompertz; hazard ~ I(era == 'a')",
    )
    assert ml.fit(formula, data, years=(2000, 2012)).df_model == 2
    assert not ml.fit_many(formula, data, "era").failures
    with pytest.raises(ml.FormulaError, match="no level 'c'"):
        ml.fit_many(formula.replace("'a'", "'c'"), data, "era")


def test_dates_of_any_type_compare_with_any_date(men):
    day = pd.to_datetime(men["year"].astype(str))
    expected = ml.fit("gompertz; hazard ~ I(year > 2000)", men).llf
    for column in (day.dt.date, day.dt.tz_localize("UTC"), day.dt.to_period("M")):
        assert ml.fit(
            "gompertz; hazard ~ I(day >= '2000-06-01')", men.assign(day=column)
        ).llf == pytest.approx(expected)


def test_the_advice_on_yearly_parameters_at_a_bound_gives_them_a_trend(men):
    fit = ml.fit("makeham ~ year(free)", men.query("year % 4 == 0"))
    (note,) = [n for n in fit.forecast(2020, seed=1).notes if n.code == "yearly_parameters_held"]
    clause = "; constant.rate ~ year(linear)"
    assert clause in note
    refit = ml.fit("makeham ~ year(free)" + clause, men.query("year % 4 == 0"))
    assert "yearly_parameters_held" not in map(code_of, refit.forecast(2020, seed=1).notes)
