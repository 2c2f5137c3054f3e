"""Exposures, actual over expected, standard tables and offsets."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import mortlaw as ml
from mortlaw.notes import code_of

spells = st.tuples(st.floats(1920, 1950), st.floats(50, 80), st.floats(0.01, 9), st.booleans())


@given(st.lists(spells, min_size=1, max_size=5))
def test_exposures_are_the_time_spent_in_each_square(rows):
    birth, entry, time, died = np.array(rows).T
    times = {"birth": birth, "start": birth + entry, "end": birth + entry + time}
    cells = ml.exposures(pd.DataFrame(times | {"died": died}))
    age, year = cells[["age", "year"]].to_numpy().T[..., None]
    low = np.maximum(np.maximum(age, year - birth), entry)
    high = np.minimum(np.minimum(age, year - birth) + 1, entry + time)
    assert_allclose(cells["exposure"], (high - low).clip(0).sum(axis=1), atol=1e-8)
    assert (cells["deaths"].sum(), cells["exposure"].sum()) == pytest.approx(
        (died.sum(), time.sum())
    )


def test_exposures_by_amounts_say_that_they_are_not_counts(members):
    cells = ml.exposures(members, amount="pension")
    assert cells["deaths"].sum() == members["pension"] @ members["died"]
    note = cells.attrs["notes"][-1]
    assert note.code == "amounts_are_not_counts" and "amount='pension'" in note


def with_standard(lives, denmark, by=()):
    """Return cells whose `exposure` is the deaths that the Danish rates expect."""
    rates = denmark.assign(m=denmark["deaths"] / denmark["exposure"], oldest=denmark["age"])
    cells = ml.exposures(lives, by=["sex", *by]).assign(oldest=lambda d: d["age"].clip(upper=99))
    cells = cells.merge(rates[["sex", "year", "oldest", "m"]])
    return cells.assign(exposure=cells["exposure"] * cells["m"])


def test_actual_over_expected_has_the_exact_poisson_interval(members, denmark):
    found = ml.actual_expected(members, denmark, by="sex").set_index("sex")
    deaths, expected = (
        with_standard(members, denmark).groupby("sex")[["deaths", "exposure"]].sum().T.values
    )
    assert_allclose(found[["actual", "expected"]].T, [deaths, expected])
    assert_allclose(stats.poisson.cdf(deaths, found["ci_upper"] * expected), 0.025)
    assert_allclose(stats.poisson.sf(deaths - 1, found["ci_lower"] * expected), 0.025)
    cells = ml.actual_expected(ml.exposures(members, by="sex"), denmark, by="sex")
    assert_allclose(cells.set_index("sex"), found)


def test_unequal_amounts_widen_the_interval(members, denmark):
    lives, equal, unequal = (
        ml.actual_expected(members.assign(flat=7), denmark, amount=amount).iloc[0]
        for amount in (None, "flat", "pension")
    )
    assert_allclose(equal[2:], lives[2:])
    widths = [np.log(each["ci_upper"] / each["ci_lower"]) for each in (unequal, lives)]
    assert widths[0] / widths[1] == pytest.approx(np.exp(0.5), rel=0.15)  # of a lognormal


def test_a_fit_expects_its_own_deaths(channing):
    found = ml.actual_expected(channing, ml.fit("gompertz; hazard ~ sex", channing), by="sex")
    assert_allclose(found["ratio"], 1, rtol=1e-5)


def test_the_pricing_model_is_a_glm_with_an_offset(members, denmark, glm):
    lives = members[:600]
    fit = ml.fit("log(m) ~ sex + log(pension)", lives, standard=denmark)
    theirs = glm("sex + np.log(pension)", with_standard(lives, denmark, ["pension"]))
    assert_allclose([fit.params, fit.bse], [theirs.params, theirs.bse], rtol=1e-5)
    assert "lives_tabulated" in map(code_of, fit.notes)
    level = ml.fit("log(m) ~ 1", lives, standard=denmark)
    assert np.exp(level.params.item()) == pytest.approx(
        ml.actual_expected(lives, denmark)["ratio"][0]
    )
    table = ml.anova(level, fit)
    assert table["statistic"][1] == pytest.approx(-table["objective"].diff()[1])


def test_a_life_table_is_a_standard_and_lends_its_ages(members, denmark):
    standard = ml.life_table(denmark.query("sex == 'male' and year == 2005"))
    fit = ml.fit("log(m) ~ 1", members, standard=standard, ages=(65, 79))
    ours, theirs = (
        t.to_frame().set_index("age").loc[65:98, "qx"] for t in (fit.life_table(), standard)
    )
    assert_allclose(np.log1p(-ours), np.log1p(-theirs) * np.exp(fit.params.item()), rtol=1e-6)


@pytest.mark.parametrize(
    ("formula", "cut", "message"),
    [
        ("log(m) ~ 1", "year < 2008", "no rates for year=2008; it has 1974 to 2007"),
        ("log(m) ~ 1", "sex == 'male' and age < 80", "no rate for"),
        ("gompertz", "age >= 0", "standard= is for a predictor"),
    ],
)
def test_a_standard_that_falls_short_says_where(formula, cut, message, members, denmark):
    with pytest.raises(ml.MortlawError, match=message):
        ml.fit(formula, members.query("sex == 'male'"), standard=denmark.query(cut))


def test_an_offset_has_coefficient_one(men, channing):
    data = men.query("year == 2000").assign(x=lambda d: 0.05 * d["age"])
    plain, moved = (ml.fit(f"log(m) ~ age{more}", data) for more in ("", " + offset(x)"))
    assert_allclose(plain.params - moved.params, [0, 0.05], atol=1e-8)
    free = ml.fit("gompertz; hazard ~ sex", channing)
    lives = channing.assign(z=(channing["sex"] == "male") * free.params.iloc[-1])
    assert_allclose(ml.fit("gompertz; hazard ~ offset(z)", lives).params, free.params[:2], 1e-6)
    with pytest.raises(ml.FormulaError, match="hazard ~ offset"):
        ml.fit("gompertz ~ offset(z)", lives)


def test_a_column_named_offset_keeps_its_time_curve(men):
    data = men.query("year >= 2008")
    ours = ml.fit("gompertz ~ offset(linear)", data.assign(offset=data["year"]))
    assert ours.llf == pytest.approx(ml.fit("gompertz ~ year(linear)", data).llf)


def test_one_sex_s_standard_for_both_gets_a_note(channing):
    women = ml.datasets.load("table_a_1983").query("sex == 'female'")
    for lives, noted in [(channing, True), (channing.query("sex == 'female'"), False)]:
        notes = ml.actual_expected(lives, women).attrs["notes"]
        assert any("is for females" in note for note in notes) == noted
