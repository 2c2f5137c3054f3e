import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import quad

import mortlaw as ml
from mortlaw.tables.lifetable.table import from_rates

ages = st.integers(40, 47) | st.floats(40, 48)
interests = st.floats(0, 0.2) | st.just({1: 0.01, 70: 0.03})


def test_the_textbook_values(textbook):
    couple = ml.two_lives(textbook, textbook)
    assert_allclose(couple.annuity([65, 60], [65, 70], 0.05), [11.68309, 11.22196], rtol=1e-5)
    assert couple.annuity(60, 70, 0.05, status="last") == pytest.approx(15.69042, rel=1e-5)


@given(st.data(), ages, ages, interests, st.sampled_from([1, 12]))
def test_joint_and_last_survivor_make_the_two_single_lives(closed_tables, data, x, y, i, freq):
    one, other = data.draw(closed_tables), data.draw(closed_tables)
    for name in ("annuity", "insurance"):
        both, first, second = (
            getattr(each, name) for each in (ml.two_lives(one, other), one, other)
        )
        total = both(x, y, i, "joint", freq=freq) + both(x, y, i, "last", freq=freq)
        assert total == pytest.approx(first(x, i, freq=freq) + second(y, i, freq=freq))
    orders = [ml.two_lives(one, other).insurance(x, y, i, "reversionary", freq=freq)]
    orders.append(ml.two_lives(other, one).insurance(y, x, i, "reversionary", freq=freq))
    assert sum(orders) == pytest.approx(ml.two_lives(one, other).insurance(x, y, i, freq=freq))


@given(
    st.data(),
    st.integers(40, 47),
    st.integers(40, 47),
    st.sampled_from(["joint", "last", "reversionary"]),
)
def test_each_status_is_a_plain_sum_over_the_years(closed_tables, data, x, y, status):
    one, other, t = data.draw(closed_tables), data.draw(closed_tables), np.arange(250)
    p, r = one.survival(x, t), other.survival(y, t)
    holds = {"joint": p * r, "last": 1 - (1 - p) * (1 - r), "reversionary": (1 - p) * r}[status]
    couple, v = ml.two_lives(one, other), 1.04**-t
    value = couple.annuity(x, y, 0.04, status, defer=2, growth=0.01)
    assert value == pytest.approx((holds * v * 1.01 ** (t - 2))[2:].sum(), abs=1e-9)
    if status != "reversionary":
        assert couple.insurance(x, y, 0.04, status) == pytest.approx(-np.diff(holds) @ v[1:])


def test_a_contingent_insurance_is_near_its_integral(textbook, makeham):
    law = makeham()

    def density(t):
        alive = law.log_sf(70 + t) - law.log_sf(70) + law.log_sf(60 + t) - law.log_sf(60)
        return np.exp(alive) * (law.a + law.b * law.c ** (70 + t)) / 1.05**t

    value = ml.two_lives(textbook, textbook).insurance(70, 60, 0.05, "reversionary", freq=365)
    assert value == pytest.approx(quad(density, 0, 60)[0], rel=3e-4)


def test_notes_and_errors_name_the_life(textbook):
    short = from_rates([60, 61], 1, qx=0.1, notes=["Short."])
    couple = ml.two_lives(textbook, short)
    assert couple.notes == ["In the second table: Short."]
    assert ml.two_lives(short, short).notes == ["Short."]
    assert "Second: Life table, ages 60 to 62" in repr(couple)
    assert couple.annuity(65, 60, 0, term=2) == pytest.approx(1 + 0.9 * textbook.survival(65, 1))
    with pytest.raises(ml.MortlawError, match="For the second life: .*stops at 62"):
        couple.annuity(65, 60, 0.02)
    with pytest.raises(ml.MortlawError, match="Did you mean 'reversionary'"):
        couple.insurance(65, 60, 0.02, "reversion")
    with pytest.raises(ml.MortlawError, match="the second is of type DataFrame"):
        ml.two_lives(textbook, textbook.to_frame())
