import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from mortlaw.data.datasets import load
from mortlaw.errors import MortlawError
from mortlaw.tables import life_table
from mortlaw.tables.lifetable.table import from_rates

from ..helpers import codes


@st.composite
def closed_tables(draw):
    rates = draw(st.lists(st.floats(0, 0.6), min_size=8, max_size=8))
    width = draw(st.sampled_from([1, 5]))
    age = 40 + width * np.arange(9)
    if draw(st.booleans()):
        return from_rates(age, width, qx=[*rates, 1])
    return from_rates(age, [width] * 8 + [np.inf], mx=[*rates, draw(st.floats(0.05, 2))])


ages, terms = st.integers(40, 44), st.integers(1, 4)
interests = st.floats(0.001, 0.2) | st.floats(-0.03, -0.001)
methods = st.sampled_from(["udd", "constant-force", "woolhouse"])


@given(closed_tables(), ages | st.floats(40, 48), interests)
def test_insurance_is_one_less_the_discount_on_the_annuity(table, age, i):
    annuity, d = table.annuity(age, i), i / (1 + i)
    assert table.insurance(age, i) == pytest.approx(1 - d * annuity)
    assert table.premium(age, i) == pytest.approx(1 / annuity - d)
    assert table.insurance(age, 0) == pytest.approx(1)


@given(closed_tables(), ages, interests, st.integers(0, 70), st.sampled_from([1, 12]), methods)
def test_temporary_and_deferred_annuities_make_a_whole(table, age, i, n, freq, method):
    def value(**more):
        return table.annuity(age, i, freq=freq, fractional=method, **more)

    assert value(term=n) + value(defer=n) == pytest.approx(value())
    assert value(term=n, due=False) + value(defer=n, due=False) == pytest.approx(value() - 1 / freq)


@given(closed_tables(), ages, interests)
def test_monthly_annuity_under_uniform_deaths_has_its_closed_form(table, age, i):
    d, i12, d12 = i / (1 + i), 12 * ((1 + i) ** (1 / 12) - 1), 12 * (1 - (1 + i) ** (-1 / 12))
    alpha, beta = i * d / (i12 * d12), (i - i12) / (i12 * d12)
    endowment = table.annuity(age, i, defer=4, term=1)
    expected = alpha * table.annuity(age, i, term=4) - beta * (1 - endowment)
    assert table.annuity(age, i, term=4, freq=12) == pytest.approx(expected)


@given(closed_tables(), ages, interests, terms)
def test_commutation_columns_give_the_same_values(table, x, i, n):
    c = table.commutation(i).set_index("age")
    assert table.annuity(x, i, term=n) == pytest.approx((c.Nx[x] - c.Nx[x + n]) / c.Dx[x])
    assert table.insurance(x, i, term=n) == pytest.approx(c.Cx.loc[x : x + n - 1].sum() / c.Dx[x])
    assert table.premium(x, i, pay=n) == pytest.approx(c.Mx[x] / (c.Nx[x] - c.Nx[x + n]))
    assert_allclose(c.Rx, c.Nx - i / (1 + i) * c.Sx)
    assert c.Dx[40] == pytest.approx(100_000 * (1 + i) ** -40)


def test_the_standard_ultimate_life_table(makeham):
    # Dickson, Hardy and Waters's model at 5%, against direct sums over its survival function.
    law = makeham()
    table = life_table(law.rates(range(20, 131))[["age", "qx"]])
    for age in (20, 65, 100):
        t = np.arange(60 + 100 - age)
        alive = np.exp(law.log_sf(age + t) - law.log_sf(age))
        assert table.annuity(age, 0.05) == pytest.approx(alive @ 1.05**-t)
        assert table.insurance(age, 0.05) == pytest.approx(-np.diff(alive) @ 1.05 ** -t[1:])
    assert table.annuity(65, 0.05) == pytest.approx(13.5498, abs=5e-5)
    assert table.insurance(65, 0.05) == pytest.approx(0.35477, abs=5e-6)


def test_a_constant_force_has_geometric_values():
    table = from_rates([0, 1, 2], [1, 1, np.inf], mx=0.02)
    step = np.exp(-0.02 / 12) / 1.03 ** (1 / 12)
    monthly = table.annuity([1, 1.5, 300], 0.03, freq=12, fractional="constant-force")
    assert_allclose(monthly, 1 / 12 / (1 - step))
    assert table.annuity(5, np.expm1(-0.02), term=10**9) == pytest.approx(1e9, rel=1e-6)


def test_the_fractional_age_method_can_be_chosen():
    table = life_table(load("cso_1980"), sex="male")
    udd, force, woolhouse = (
        table.annuity(65, 0.04, freq=12, fractional=name)
        for name in ("udd", "constant-force", "woolhouse")
    )
    assert woolhouse == pytest.approx(table.annuity(65, 0.04) - 11 / 24)
    assert force < udd < woolhouse < force + 0.02
    assert table.annuity(65, 0.04, freq=12) == udd


def test_insurance_without_interest_is_worth_one_at_every_age():
    table = life_table(pd.DataFrame({"age": range(10), "lx": range(100, 0, -10)}))
    assert_allclose(table.insurance(range(10), 0), 1)
    assert table.annuity(0, 0) == pytest.approx(5.5)
    assert codes(table)[0] == "last_survivors_die"


def test_arguments_broadcast():
    table = life_table(load("cso_1980"), sex="female")
    grid = table.premium([[30], [40]], [0.02, 0.05], pay=[[35], [25]])
    assert grid.shape == (2, 2)
    assert grid[1, 0] == table.premium(40, 0.02, pay=25)
    assert isinstance(table.premium(40, 0.02), float)


def test_terms_inside_a_table_that_is_not_closed_have_values():
    table = from_rates([60, 61], 1, qx=[0.1, 0.2], ax=0.5)
    assert table.annuity(60, 0, term=3) == pytest.approx(1 + 0.9 + 0.72)
    assert table.premium(60, 0, term=2) == pytest.approx(0.28 / 1.9)
    assert table.expectancy(60.5, to=62) == pytest.approx((0.4625 + 0.81) / 0.95)
    assert table.to_frame().ex.isna().all()


@pytest.mark.parametrize(
    "ask",
    [
        lambda table: table.expectancy(60),
        lambda table: table.expectancy(60, to=63),
        lambda table: table.annuity(60, 0.02),
        lambda table: table.annuity(60, 0.02, term=3, due=False),
        lambda table: table.insurance(60, 0.02, term=3),
        lambda table: table.premium(60, 0.02, pay=2),
        lambda table: table.commutation(0.02),
    ],
)
def test_values_beyond_a_table_that_is_not_closed_name_close(ask):
    with pytest.raises(MortlawError, match=r"stops at 62.*close\(data\)"):
        ask(from_rates([60, 61], 1, qx=0.1))


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda table: table.annuity(59, 0.02), "Age 59 is outside"),
        (lambda table: table.insurance(np.nan, 0.02), "Age nan is outside"),
        (lambda table: table.annuity(60, -1), "above -100%"),
        (lambda table: table.commutation(-1.5), "above -100%"),
        (lambda table: table.annuity(60, -0.5), "value is infinite"),
        (lambda table: table.annuity(60, 0.02, term=-1), "whole number"),
        (lambda table: table.insurance(60, 0.02, term=2.5), "whole number"),
        (lambda table: table.annuity(60, 0.02, defer=-1), "defer"),
        (lambda table: table.annuity(60, 0.02, freq=0), "freq"),
        (lambda table: table.annuity(60, 0.02, fractional="ud"), "Did you mean 'udd'"),
        (lambda table: table.annuity(60, "2%"), "must be numbers"),
        (lambda table: table.premium(60, 0.02, pay=0), "pay=0"),
        (lambda table: table.premium(60, 0.02, pay=20, term=10), "pay=20"),
        (lambda table: table.expectancy(60, to=10), "an age, not a number of years"),
    ],
)
def test_impossible_requests_are_refused(ask, message):
    with pytest.raises(MortlawError, match=message):
        ask(from_rates([60, 61], [1, np.inf], mx=0.1))
