"""Improvement scales, and the generations that pass through them."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mortlaw as ml

from ..helpers import codes, note_of

BASE = pd.DataFrame({"age": [60, 61, 62, 63], "qx": [0.1, 0.2, 0.3, 1]})
FLAT = pd.DataFrame({"age": [60, 61, 62, 63], "improvement": 0.01})
BY_YEAR = pd.concat(
    [FLAT.assign(year=2021), FLAT.assign(year=2022, improvement=0.02)], ignore_index=True
)


def test_each_years_rate_leads_from_the_year_before_and_the_last_goes_on():
    frame = ml.project(BASE, BY_YEAR.sample(frac=1, random_state=0), base_year=2020)
    factors = np.cumprod([1, 0.99, 0.98, 0.98])
    qx = frame.pivot(index="year", columns="age", values="qx")
    assert list(qx.index) == list(range(2020, 2085))
    assert ml.life_table(frame, cohort=2020).closed
    assert_allclose(qx[[60, 61, 62]].loc[:2023], np.outer(factors, [0.1, 0.2, 0.3]))
    assert (qx[63] == 1).all()
    table = ml.life_table(frame, cohort=1960)
    assert_allclose(table.to_frame()["qx"], [*(factors[:3] * [0.1, 0.2, 0.3]), 1])
    assert "2022" in note_of(table, "scale_years_extended")
    assert "scale_years_extended" not in codes(ml.project(BASE, BY_YEAR, 2020, to=2022))


@given(st.data())
def test_a_zero_scale_changes_nothing(closed_tables, data):
    table = data.draw(closed_tables)
    frame = ml.project(table, {"age": range(120), "improvement": 0}, base_year=2000)
    for later in (ml.life_table(frame, year=2005), ml.life_table(frame, cohort=1960)):
        assert_allclose(later.to_frame(), table.to_frame(), rtol=1e-6, atol=1e-9)


def test_a_zero_scale_keeps_thin_counts_and_a_law(textbook):
    thin = {"age": range(90, 94), "deaths": [9, 4, 2, 0], "exposure": [40, 12, 3, 0]}
    for base, table in ((thin, ml.life_table(thin)), (textbook, textbook)):
        frame = ml.project(base, pd.Series({0: 0.0}), 2000, to=2001)
        assert ml.life_table(frame, year=2001).expectancy(90) == pytest.approx(table.expectancy(90))


@pytest.mark.parametrize("ages", [range(50, 100), range(50, 95, 5)])
def test_a_measured_improvement_leads_back_to_the_data(denmark, ages):
    data = ml.regroup(denmark, ages)
    frame = ml.project(data, ml.improvement(data, between=[1980, 1995, 2010]), 1980, to=2010)
    for sex, year in (("male", 1995), ("female", 2010)):
        ours, theirs = (
            ml.life_table(each, sex=sex, year=year).to_frame() for each in (frame, data)
        )
        assert_allclose(ours["qx"], theirs["qx"])
        assert_allclose(ours["ex"], theirs["ex"], rtol=2e-3)
    assert "scale_ages_extended" not in codes(frame)


def test_groups_get_their_own_scales_under_the_users_labels():
    base = pd.concat([BASE.assign(gender="Men"), BASE.assign(gender="Women")]).assign(year=2020)
    scale = pd.concat([FLAT.assign(Sex="M"), FLAT.assign(Sex="F", improvement=0.03)])
    before = base.copy(), scale.copy()
    frame = ml.project(base, scale, to=2021).query("year == 2021 and age == 60")
    assert dict(zip(frame["sex"], frame["qx"], strict=True)) == pytest.approx(
        {"male": 0.099, "female": 0.097}
    )
    assert base.equals(before[0]) and scale.equals(before[1])


def test_ages_that_the_scale_lacks_are_filled_with_a_note():
    frame = ml.project(BASE, {"age": [61, 63], "improvement": [0.02, 0]}, 2020, 2021)
    assert_allclose(frame["qx"][4:7], [0.098, 0.196, 0.294])
    assert "ages 61 to 63" in note_of(frame, "scale_ages_extended")
    assert "scale_skips_ages" in codes(frame)
    assert "scale_in_per_cent" in codes(ml.project(BASE, FLAT.assign(improvement=0.8), 2020))


def test_a_scale_may_be_a_series_or_a_dict():
    by_age, by_both = FLAT.set_index("age"), BY_YEAR.set_index(["year", "age"])
    for scale in (by_age["improvement"], by_both["improvement"], {"60+": 0.01}):
        assert_allclose(ml.project(BASE, scale, 2020, 2021)["qx"][4:], [0.099, 0.198, 0.297, 1])


def test_a_group_improves_as_its_deaths_would():
    base = {"age": ["60-61", "62+"], "mx": [0.1, 0.5]}
    frame = ml.project(base, FLAT.assign(improvement=[0.04, 0.02, 0.01, 0]), 2020, 2021)
    p = np.sqrt(1 - frame["qx"][0])
    assert frame["qx"][2] / frame["qx"][0] == pytest.approx(1 - (0.04 + 0.02 * p) / (1 + p))
    assert frame["mx"][3] / 0.5 == pytest.approx(1 - 0.01 * (1 - np.exp(-0.5)))


def test_a_q_that_worsens_to_1_at_the_oldest_ages_is_held_with_a_note():
    base = {"age": [110, 111, 112], "qx": [0.5, 0.9, 1]}
    frame = ml.project(base, {"age": [110], "improvement": [-0.1]}, 2020, 2022)
    assert_allclose(ml.life_table(frame, year=2022).to_frame()["qx"], [0.605, 0.999999, 1])
    assert "age 111 to 1 by 2022" in note_of(frame, "projected_qx_capped")


def test_the_base_year_comes_from_the_data_or_is_asked_for():
    assert "2019" in note_of(ml.project(BASE.assign(year=2019), FLAT, 2020), "base_year_differs")
    with pytest.raises(ml.MortlawError, match="give its middle"):
        ml.project(BASE.assign(year="2010-2014"), FLAT)
    frame = ml.project(BASE.assign(year="2010-2014"), FLAT, 2012)
    assert frame["year"].min() == 2012 and "year_width" not in frame


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"base_year": None}, "base_year="),
        ({"base_year": 2020.5}, "one calendar year"),
        ({"to": 30}, "last calendar year"),
        ({"base": BASE.assign(cohort=1960)}, "period table"),
        ({"base": pd.concat([BASE.assign(year=1), BASE.assign(year=2)])}, "no table for 2020"),
        ({"scale": 0.01}, "frame of 'age' and 'improvement'"),
        ({"scale": BASE}, "needs rows of 'age' and 'improvement'"),
        ({"scale": FLAT.assign(improvement=1.5)}, r"100% or more in row 0 \(age 60\)"),
        (
            {"scale": FLAT.assign(improvement=[0, np.nan, 0, 0])},
            "missing or is not a number in row 1",
        ),
        ({"scale": FLAT.assign(improvement=-0.9)}, "raises q at age 60 to 1 by 2024"),
        ({"scale": FLAT.assign(peak_age=70)}, "gains in survival"),
        ({"scale": FLAT.assign(year=2022)}, "needs its rates for 2021"),
        ({"scale": BY_YEAR.replace({2022: 2025})}, "no rates for 2022"),
        ({"scale": BY_YEAR.drop(index=5)}, "no rate for age 61 in 2022"),
        ({"scale": pd.concat([FLAT, FLAT])}, "several rates for age=60. Remove"),
        ({"scale": BY_YEAR.rename(columns={"year": "plan"})}, "scale for each plan"),
        (
            {"scale": FLAT.assign(sex="male"), "base": BASE.assign(sex="female")},
            "no rates for sex=female",
        ),
    ],
)
def test_impossible_projections_are_refused(change, message):
    with pytest.raises(ml.MortlawError, match=message):
        ml.project(**{"base": BASE, "scale": FLAT, "base_year": 2020} | change)


def test_a_generation_is_the_diagonal_of_observed_tables(denmark):
    diagonal = denmark.query("sex == 'female' and year - age == 1910").drop(columns="year")
    ours, theirs = ml.life_table(denmark, sex="female", cohort=1910), ml.life_table(diagonal)
    assert ours.to_frame().equals(theirs.to_frame())
    assert_allclose(*(t.interval(lambda t: t.expectancy(65), nsim=40) for t in (ours, theirs)))
    young = ml.life_table(denmark, sex="female", cohort=1930)
    assert not young.closed and "aged 82" in note_of(young, "cohort_incomplete")


def test_of_rolling_periods_the_most_nearly_centred_serves():
    periods = [
        BASE.assign(year=year, year_width=3, qx=[*[(year - 2000) / 100] * 3, 1])
        for year in range(2018, 2024)
    ]
    rolling = pd.concat(periods)
    assert_allclose(ml.life_table(rolling, cohort=1960).to_frame()["qx"], [0.19, 0.2, 0.21, 1])
    assert ml.project(rolling, FLAT, 2021)["qx"][0] == pytest.approx(0.2)
    with pytest.raises(ml.DataError, match="overlap in 2019"):
        ml.regroup(rolling, years=[2018])


def test_survivors_by_period_are_not_mistaken_for_a_generations():
    lx = pd.DataFrame(
        {"year": [2000] * 3 + [2001] * 3, "age": [0, 1, 2] * 2, "lx": [100, 50, 40, 100, 90, 81]}
    )
    assert ml.life_table(lx, cohort=2000).survival(0, 2) == pytest.approx(0.5 * 0.9)


def test_a_generation_meets_a_group_in_its_middle(denmark):
    data = ml.regroup(denmark.query("sex == 'male'"), range(60, 95, 5))
    rows = data.query("width == 5 and year == 1915 + age + 2")
    mx = ml.life_table(data, cohort=1915).to_frame()["mx"][:-1]
    assert_allclose(mx, rows["deaths"] / rows["exposure"])
    periods = ml.regroup(data, years=range(1975, 2015, 5))
    assert ml.life_table(periods, cohort=1915).closed
    with pytest.raises(ml.DataError, match="year_width"):
        ml.life_table(periods.drop(columns="year_width"), cohort=1915)


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ({"cohort": 1930}, "2 tables, which differ by sex. Pick one"),
        ({"sex": "male", "cohort": 1700}, "none of the data's ages"),
        ({"sex": "male", "cohort": [1930]}, "one year of birth"),
        ({"sex": "male", "cohort": 1930, "year": 2010}, "not both"),
        ({"sex": "male", "cohort": 1950}, "at age 59, because the year 2009"),
    ],
)
def test_impossible_generations_are_refused(denmark, where, message):
    with pytest.raises(ml.DataError, match=message):
        ml.life_table(denmark.query("year > 2005 and year != 2009"), **where)


def test_the_remedies_for_a_file_and_for_a_stacked_grid_work(tmp_path):
    BY_YEAR.pivot(index="age", columns="year", values="improvement").to_csv(
        path := tmp_path / "scale.csv"
    )
    with pytest.raises(ml.DataError, match="No heading or title says .* 'improvement'"):
        ml.project(BASE, path, 2020)
    read = ml.project(BASE, ml.File(path, values="improvement"), 2020, 2022)
    stacked = pd.read_csv(path, index_col="age").stack()
    with pytest.raises(ml.DataError, match=r"rename_axis\(\['age', 'year'\]\)"):
        ml.project(BASE, stacked, 2020)
    frame = ml.project(BASE, stacked.rename_axis(["age", "year"]), 2020, 2022)
    assert_allclose(frame.query("age == 60")["qx"], [0.1, 0.099, 0.099 * 0.98])
    assert read.equals(frame)


def test_a_base_that_stops_early_gets_a_note_whose_remedies_work(denmark):
    fit = ml.fit("gompertz", denmark.query("sex == 'male' and year == 2012"), ages=(60, 89))
    frame = ml.project(fit, FLAT, 2012)
    note = note_of(frame, "base_not_closed")
    assert "age 90" in note and "close(base), or the fit's own" in note
    for base in (ml.close(fit), fit.life_table()):
        frame = ml.project(base, FLAT, 2012)
        assert ml.life_table(frame, cohort=1952).closed and "base_not_closed" not in codes(frame)
