import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import expit

from mortlaw.errors import DataError, MortlawError
from mortlaw.tables.closure.kannisto import kannisto_rates
from mortlaw.tables.lifetable.schedule import expectancy_at_start
from mortlaw.tables.lifetable.table import from_rates, from_survival

from ..helpers import note_of

LAYOUTS = [
    np.array(edges, float)
    for edges in (
        [*range(12), np.inf],
        [0, 1, *range(5, 55, 5), np.inf],
        [*range(0, 60, 5), np.inf],
        range(60, 73),
        range(20, 150, 10),
    )
]
layouts = st.sampled_from(LAYOUTS)
central_rates = st.lists(st.floats(1e-6, 0.9), min_size=12, max_size=12).map(np.array)
wild_rates = st.lists(st.just(0) | st.floats(1e-9, 80), min_size=11, max_size=11)


@given(layouts, wild_rates)
def test_any_table_obeys_the_life_table_identities(edges, rates):
    frame = from_rates(edges[:-1], np.diff(edges), mx=[*rates, 0.5]).to_frame()
    closed, last = frame.iloc[:-1], frame.iloc[-1]
    n, m = closed.width, closed.mx
    assert_allclose(frame.mx, [*rates, 0.5])
    assert_allclose(closed.qx, n * m / (1 + (n - closed.ax) * m))
    assert frame.qx.between(0, 1).all()
    assert ((frame.ax >= 0) & (frame.ax <= frame.width)).all()
    assert (frame.lx >= 0).all()
    assert_allclose(closed.dx, -np.diff(frame.lx), atol=1e-9)
    if np.isinf(last.width):
        assert (last.qx, last.Lx) == pytest.approx((1, last.lx / last.mx))
        assert_allclose(frame.Tx, frame.Lx[::-1].cumsum()[::-1], atol=1e-200)


@given(layouts, central_rates)
def test_q_gives_back_the_m_that_it_came_from(edges, mx):
    age, width = edges[:-1], np.diff(edges)
    qx = from_rates(age, width, mx=mx).to_frame().qx
    back = from_rates(age, width, qx=qx, mx=np.where(np.isinf(width), mx, np.nan))
    assert_allclose(back.to_frame().mx, mx)


@given(layouts, central_rates)
def test_many_expectancies_at_once_match_single_tables(edges, mx):
    age, width = edges[:-1], np.diff(edges)
    stack = mx * np.array([[0.1, 1, 9], [2, 3, 0.5]])[..., None]
    singly = [
        [from_rates(age, width, mx=m).expectancy(age[0], to=edges[-1]) for m in row]
        for row in stack
    ]
    assert_allclose(expectancy_at_start(age, width, stack), singly)


@given(layouts, central_rates, st.floats(0, 0.99), st.floats(0, 1))
def test_partial_expectancy_grows_by_at_most_the_time_allowed(edges, mx, where, extra):
    table = from_rates(edges[:-1], np.diff(edges), mx=mx)
    age = edges[0] + where * (edges[-3] - edges[0])
    short, long = table.expectancy(age, to=[age + 1, age + 1 + extra])
    assert 0 < short <= 1
    assert -1e-12 <= long - short <= extra + 1e-12


def test_abridged_conventions_are_close_to_the_true_curve(gompertz):
    rates = gompertz.rates([*range(30, 105, 5), np.inf])
    truth = [gompertz.lived(age, 150) for age in (30, 62, 65)]
    for given_rates in ({"mx": rates.mx}, {"qx": rates.qx, "mx": rates.mx}):
        table = from_rates(rates.age, rates.width, **given_rates)
        assert_allclose(table.expectancy([30, 62, 65]), truth, atol=0.02)


def test_a_laws_table_is_exact_even_where_survivors_underflow(makeham):
    law, edges = makeham(b=1e-3), np.arange(0.0, 111)
    lived = [law.lived(x, x + 1) for x in edges[:-1]]
    table = from_survival(edges, law.log_sf(edges) - 5000, lived)
    assert table.to_frame().lx[105] == 0
    for age in (0, 40, 105):
        assert table.expectancy(age) == pytest.approx(law.lived(age, 110), rel=1e-7)
        assert table.insurance(age, 0) == pytest.approx(1)


def test_whoever_reaches_the_limiting_age_dies_there():
    edges = np.arange(100.0, 111)
    table = from_survival(edges, -0.02 * edges, np.full(10, -np.expm1(-0.02) / 0.02))
    assert table.expectancy(100) == pytest.approx(-np.expm1(-0.2) / 0.02)
    assert table.to_frame().qx.iloc[-1] == 1
    assert table.annuity(109, 0.03) == 1
    assert table.insurance(109, 0.03) == pytest.approx(1 / 1.03)
    monthly = table.annuity(109, 0, freq=12, fractional="constant-force")
    assert monthly == pytest.approx(np.exp(-0.02 * np.arange(12) / 12).mean())


def test_survival_that_reaches_zero_ends_the_table():
    table = from_survival([0, 1, 2, 3], [0, np.log(0.5), -np.inf, -np.inf], [0.75, 0.5, np.nan])
    assert table.to_frame().ex.tolist() == pytest.approx([1, 0.5])


def test_ax_that_would_push_q_above_one_is_set_aside_with_a_note():
    table = from_rates([100, 101, 102], [1, 1, np.inf], mx=[0.5, 6, 1], ax=0.5)
    assert_allclose(table.to_frame().qx, [0.4, 1 - np.exp(-6), 1])
    assert "age 101" in note_of(table, "ax_inconsistent")


@pytest.mark.parametrize(
    ("rates", "message"),
    [
        ({"mx": [0.1, np.nan, 0.1]}, "missing.* at age 6"),
        ({"mx": [0.1, -1, 0.1], "ax": 0.5}, "negative.* at age 6"),
        ({"qx": [0.1, 1.2, 1]}, "between 0 and 1 at age 6"),
        ({"mx": [0.1, 0.1, 0]}, "open group.*close"),
        ({"mx": 0.1, "ax": [2, 0.5, 9]}, "'ax' is outside its interval at age 5"),
    ],
)
def test_impossible_rates_are_refused(rates, message):
    with pytest.raises(DataError, match=message):
        from_rates([5, 6, 7], [1, 1, np.inf], **rates)


def test_a_table_prints_pickles_and_escapes_its_notes():
    table = from_rates([0, 1], [1, np.inf], mx=0.02, notes=["<b>mine</b>"])
    assert "ages 0 to 1+, e(0) = 50.00" in repr(table)
    assert "&lt;b&gt;mine" in table._repr_html_()
    assert repr(pickle.loads(pickle.dumps(table))) == repr(table)
    assert "not closed" in repr(from_rates([0, 1], 1, mx=0.02))


def test_a_table_shares_no_memory_with_its_input_or_output():
    age, mx = np.array([5.0, 6]), np.array([0.02, 0.02])
    table = from_rates(age, [1, np.inf], mx=mx)
    frame = table.to_frame()
    age[:], mx[:], frame.loc[:, :] = 9, 9, 9
    assert table.expectancy(5) == pytest.approx(50)


def test_kannisto_rates_recover_many_laws_at_once():
    age, slopes = np.arange(60, 111), np.array([[0.09, 0.1], [0.11, 0.12]])[..., None]
    mx = expit(-3 + slopes * (age - 80))
    given_rates = mx[..., :30].copy()
    given_rates[0, 0, [22, 25, 27]] = 0, 1.5, np.nan
    assert_allclose(kannisto_rates(age[:30], given_rates, (80, 89), age), mx)


def test_kannisto_rates_name_the_ages_that_cannot_be_fitted():
    with pytest.raises(MortlawError, match="ages 81, 82"):
        kannisto_rates([80, 81, 82], [[0.1, 0.2, 0.3], [0.5, 1.2, 0]], (80, 82), [90])
