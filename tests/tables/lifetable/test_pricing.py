"""Endowments, reserves, growth and spot curves."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mortlaw as ml
from mortlaw.tables.lifetable.table import from_rates

ages, terms, interests = st.integers(40, 43), st.integers(1, 4), st.floats(-0.03, 0.2)
CURVE = {10: 0.04, 1: 0.01, 2: 0.02, 60: 0.03}


def on_curve(times):
    """Discount factors, geometric between the curve's terms and at the last rate after them."""
    terms = sorted(CURVE)
    logs = np.interp(times, [0, *terms], [0, *(t * np.log(1 + CURVE[t]) for t in terms)])
    return np.where(times > 60, 1.03**-times, np.exp(-logs))


def test_the_textbook_values(textbook):
    assert textbook.annuity(65, 0.05) == pytest.approx(13.54979, rel=1e-5)
    assert textbook.insurance(65, 0.05) == pytest.approx(0.354772, rel=1e-5)
    assert textbook.reserve(40, 0.05, 10) == pytest.approx(0.0776487, rel=1e-5)
    assert textbook.endowment(40, 0.05, 20) == pytest.approx(0.381263, rel=1e-5)


def test_survival_and_pure_endowments_follow_the_law(textbook, makeham):
    years = np.array([0, 1, 20, 45])
    alive = np.exp(makeham().log_sf(40 + years) - makeham().log_sf(40))
    assert_allclose(textbook.survival(40, years), alive)
    assert_allclose(textbook.pure_endowment(40, 0.05, years), alive / 1.05**years)
    assert textbook.survival(40, 0.25) == pytest.approx(1 - (1 - alive[1]) / 4)
    assert list(textbook.survival(40, [90, np.inf])) == [0, 0]


@given(st.data(), ages, interests, st.integers(0, 60), st.sampled_from([1, 4, 12]))
def test_an_endowment_is_one_less_the_discount_on_its_annuity(closed_tables, data, x, i, n, m):
    table, d = data.draw(closed_tables), m * (1 - (1 + i) ** (-1 / m))
    assert table.endowment(x, i, n, m) == pytest.approx(1 - d * table.annuity(x, i, n, freq=m))


def test_monthly_insurance_has_its_closed_form_under_uniform_deaths(textbook):
    factor = 0.05 / (12 * (1.05 ** (1 / 12) - 1))
    monthly = textbook.insurance([30, 65], 0.05, freq=12)
    assert_allclose(monthly, factor * textbook.insurance([30, 65], 0.05))
    quarter = textbook.insurance(65, 0, term=0.25, freq=4)
    assert quarter == pytest.approx(1 - textbook.survival(65, 0.25))


@given(st.data(), ages, interests | st.just(CURVE), terms, st.sampled_from([None, 4]))
def test_a_reserve_starts_at_nothing_and_obeys_its_recursion(closed_tables, data, x, i, pay, term):
    table, t = data.draw(closed_tables), np.arange(5)
    reserve, premium = table.reserve(x, i, t, pay, term), table.premium(x, i, pay, term)
    v = on_curve(t) if i is CURVE else (1 + i) ** -t.astype(float)
    p = table.survival(x + t[:-1], 1)
    assert reserve[0] == 0
    saved = (reserve[:-1] + premium * (t[:-1] < pay)) * v[:-1] / v[1:]
    assert_allclose(saved, 1 - p + p * reserve[1:], atol=1e-10)


def test_a_reserve_ends_with_the_cover_and_is_the_insurance_once_paid_up(textbook):
    assert from_rates([60, 61], 1, qx=[0.1, 0.2]).reserve(60, 0.02, 2, term=2) == 0
    assert textbook.reserve(40, 0.05, 25, pay=20) == pytest.approx(textbook.insurance(65, 0.05))


@given(st.data(), ages, interests, st.floats(-0.05, 0.05), st.integers(0, 3))
def test_growth_is_a_lower_rate_of_interest(closed_tables, data, x, i, g, defer):
    table, net = data.draw(closed_tables), (1 + i) / (1 + g) - 1
    expected = table.annuity(x, net, defer=defer) / (1 + g) ** defer
    assert table.annuity(x, i, defer=defer, growth=g) == pytest.approx(expected)


@pytest.mark.parametrize("due", [True, False])
@pytest.mark.parametrize("term", [None, 0.25, 3, 150.75])
def test_quarterly_payments_rise_yearly_along_a_curve_and_through_an_open_group(term, due):
    table = from_rates([60, 61, 62], [1, 1, np.inf], mx=[0.03, 0.03, 0.03])
    k = np.arange(4 * (term or 2000))
    t = 1.5 + (k + (not due)) / 4
    expected = (np.exp(-0.03 * t) * on_curve(t) * 1.02 ** (k // 4)).sum() / 4
    value = table.annuity(60, CURVE, term, 1.5, 4, due, "constant-force", growth=0.02)
    assert value == pytest.approx(expected, rel=1e-10)


def test_woolhouse_applies_to_each_year_of_a_rising_annuity(textbook):
    years = textbook.annuity(65, 0.05, 1, np.arange(65), 12, fractional="woolhouse")
    value = textbook.annuity(65, 0.05, freq=12, fractional="woolhouse", growth=0.03)
    assert value == pytest.approx(years @ 1.03 ** np.arange(65))


def test_a_curve_is_a_dict_and_a_sequence_still_broadcasts(textbook, makeham):
    t = np.arange(101.0)
    alive = np.exp(makeham().log_sf(30 + t) - makeham().log_sf(30))
    assert textbook.insurance(30, CURVE) == pytest.approx(-np.diff(alive) @ on_curve(t[1:]))
    assert textbook.pure_endowment(30, CURVE, 10) == pytest.approx(alive[10] / 1.04**10)
    assert_allclose(textbook.annuity([30, 65], {7: 0.05}), textbook.annuity([30, 65], 0.05))
    assert textbook.annuity(65, pd.Series(CURVE)).shape == (4,)
    assert textbook.reserve([[30], [40]], CURVE, [0, 5, 10]).shape == (2, 3)


def test_premiums_take_a_curve():
    cso = ml.datasets.load("cso_1980")
    frame = ml.premiums(cso, [30, 40], CURVE, by="sex")
    assert list(frame) == ["sex", "age", "premium", "discount"]
    assert_allclose(frame["premium"][2:], ml.life_table(cso, sex="male").premium([30, 40], CURVE))


def test_growth_in_per_cent_gets_a_warning(textbook):
    with pytest.warns(UserWarning, match="growth=3 means 300% a year.*give growth=0.03"):
        textbook.annuity(65, 0.05, growth=3)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda table: table.survival(60, -1), "0 or more"),
        (lambda table: table.survival(59, 1), "Age 59 is outside"),
        (lambda table: table.endowment(60, 0.02, None), "years until it is paid"),
        (lambda table: table.endowment(60, 0.02, 1.5), "whole number of years"),
        (lambda table: table.insurance(60, 0.02, freq=0.5), "freq"),
        (lambda table: table.insurance(60, 0.02, freq=[1, 12]), "freq"),
        (lambda table: table.insurance(60, 0.02, freq="monthly"), "such as 1 or 12, not monthly"),
        (lambda table: table.annuity(60, 0.02, freq=None), "such as 1 or 12, not None"),
        (lambda table: table.reserve(60, 0.02, 1.5), "whole years since issue"),
        (lambda table: table.reserve(60, 0.02, 11, term=10), "not 11"),
        (lambda table: table.annuity(60, 0.02, growth=0.2), "growth of 0.2 the value is infinite"),
        (lambda table: table.annuity(60, 0.02, growth=-1), "growth must be a number above"),
        (lambda table: table.annuity(60, {}), "maps terms"),
        (lambda table: table.annuity(60, {"1y": 0.02}), "maps terms"),
        (lambda table: table.annuity(60, {0: 0.02, 1: 0.03}), "first year's rate has the term 1"),
        (lambda table: table.annuity(60, {2030: 0.02}), "years from now"),
        (lambda table: table.annuity(60, {1: np.nan}), "not nan"),
        (lambda table: table.commutation(CURVE), "one rate of interest"),
    ],
)
def test_impossible_requests_are_refused(ask, message):
    with pytest.raises(ml.MortlawError, match=message):
        ask(from_rates([60, 61], [1, np.inf], mx=0.1))


@pytest.mark.parametrize(
    "ask",
    [
        lambda table: table.survival(60, 2.5),
        lambda table: table.pure_endowment(60, 0.02, 3),
        lambda table: table.reserve(60, 0.02, 1),
    ],
)
def test_values_beyond_a_table_that_is_not_closed_name_close(ask):
    with pytest.raises(ml.MortlawError, match=r"stops at 62.*close\(data\)"):
        ask(from_rates([60, 61], 1, qx=0.1))


def test_a_reserve_past_the_end_of_life_names_the_last_duration():
    table = from_rates([60, 61, 62], 1, qx=[0.1, 0.2, 1])
    with pytest.raises(ml.MortlawError, match="lives to age 63.*Stop at duration 2"):
        table.reserve(60, 0, range(5))
    assert table.reserve(60, 0, 2) == pytest.approx(1 - 1 / (1 + 0.9 + 0.72))
