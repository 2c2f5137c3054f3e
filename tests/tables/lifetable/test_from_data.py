import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mortlaw.data.datasets import load
from mortlaw.errors import DataError, MortlawError
from mortlaw.tables import close, life_table

from ..helpers import codes, note_of

ABRIDGED = ["0", "1-4", *(f"{x}-{x + 4}" for x in range(5, 85, 5)), "85+"]
COMPLETE = [*map(str, range(110)), "110+"]


@pytest.mark.parametrize("ages", [ABRIDGED, COMPLETE])
def test_rates_of_two_per_cent_give_fifty_years_at_every_age(ages):
    table = life_table(pd.DataFrame({"age": ages, "mx": 0.02}))
    assert_allclose(table.to_frame().ex, 50)


@pytest.mark.parametrize("edges", [range(101), [0, 1, *range(5, 105, 5)]])
def test_m_q_l_and_counts_give_one_table_under_one_closure(makeham, edges):
    central = makeham(a=0.03).rates([*edges, edges[-1] + edges[-1] - edges[-2]])[["age", "mx"]]
    frame = life_table(central).to_frame()
    forms = [
        {"data": central},
        {"data": frame[["age", "qx"]]},
        {"data": frame[["age", "lx"]]},
        {
            "data": frame[["age"]].assign(deaths=frame.dx, exposure=frame.lx),
            "exposure_type": "initial",
        },
    ]
    first, *others = (life_table(close(**form)).to_frame() for form in forms[:3])
    for other in others:
        assert_allclose(other, first, rtol=1e-8)
    assert_allclose(life_table(**forms[3]).to_frame(), frame)


def test_a_table_read_back_from_its_frame_is_the_same(gompertz):
    frame = life_table(gompertz.rates([0, 1, *range(5, 90, 5), np.inf]), a0=0.3).to_frame()
    for names in (list(frame), ["age", "width", "mx", "ax"], ["age", "width", "lx", "Lx"]):
        assert_allclose(life_table(frame[names]).to_frame(), frame)


def test_data_to_110_are_used_to_110_and_none_are_invented_below_55(gompertz):
    table = life_table(gompertz.rates(range(55, 112))[["age", "qx"]])
    assert table.to_frame().age.tolist() == list(range(55, 111))
    assert table.expectancy(55) == pytest.approx(gompertz.lived(55, 150), abs=0.01)
    assert codes(table)[0] == "last_interval_opened"
    with pytest.raises(MortlawError, match="Age 0 is outside.*from 55"):
        table.expectancy(0)


def test_published_life_expectancies_of_the_united_states():
    # The National Center for Health Statistics gives 73.88 at birth and 16.51 at 65 for 1979-81.
    table = life_table(close(load("us_1979"), "constant"))
    assert_allclose(table.expectancy([0, 65]), [73.88, 16.51], atol=0.015)


def test_a_final_q_of_one_closes_a_valuation_table():
    table = life_table(load("cso_1980"), sex="male")
    assert table.closed
    assert table.expectancy(99) == 0.5
    with pytest.raises(MortlawError, match="Age 100 is outside"):
        table.annuity(100, 0.04)


@pytest.mark.parametrize(
    ("a0", "expected"),
    [
        (0.3, 0.3),
        (0, 0),
        ("andreev-kingkade-male", 0.02832 + 3.26021 * 0.04),
        ("andreev-kingkade-female", 0.04667 + 3.88089 * 0.04),
        ("coale-demeny-male", 0.045 + 2.684 * 0.04),
        ("coale-demeny", (0.045 + 0.053 + (2.684 + 2.8) * 0.04) / 2),
    ],
)
def test_a0_follows_a_named_rule_or_the_user(a0, expected):
    frame = life_table(pd.DataFrame({"age": ["0", "1+"], "mx": 0.04}), a0=a0).to_frame()
    assert frame.ax[0] == pytest.approx(expected, abs=1e-3)
    again = life_table(frame[["age", "width", "qx", "mx"]], a0=a0).to_frame()
    assert_allclose(again, frame, atol=1e-12)


def test_counts_that_run_out_are_pooled():
    data = pd.DataFrame(
        {
            "age": ["97", "98", "99", "100", "101", "102", "103+"],
            "deaths": [0, 3, 5, 0.1, 0, 0, 0],
            "exposure": [4, 0.5, 6, 4, 0.2, 0, 0],
        }
    )
    table = life_table(data)
    assert_allclose(table.to_frame().mx, [0, 6, 0.5])
    assert_allclose(table.to_frame().qx, [0, 1 - np.exp(-6), 1])
    assert "99+" in note_of(table, "oldest_ages_pooled")
    assert "age 97" in note_of(table, "ages_without_deaths")
    assert "age 98" in note_of(table, "rate_above_one")


def test_the_last_rate_of_the_oldest_is_carried_forward():
    data = pd.DataFrame({"age": ["103", "104", "105", "106+"], "mx": [0.5, 0.8, np.nan, np.nan]})
    table = life_table(data)
    assert table.expectancy(104) == pytest.approx(1.25)
    assert "rate at age 104" in note_of(table, "rate_carried_forward")


def test_an_open_group_without_a_rate_can_be_closed_by_another_law(gompertz):
    data = gompertz.rates([*range(60, 90, 5), np.inf]).drop(columns="mx")
    closed = life_table(close(data, "gompertz"))
    assert closed.expectancy(60) == pytest.approx(gompertz.lived(60, 150), abs=0.02)


def test_rows_after_certain_death_and_before_the_first_rate_are_noted():
    table = life_table(pd.DataFrame({"age": range(5), "qx": [np.nan, 0.5, 1, 1, 1]}))
    assert table.to_frame().age.tolist() == [1, 2]
    assert codes(table) == ["youngest_rates_missing", "ages_after_certain_death"]


def test_filters_pick_a_table_whatever_the_row_order_and_leave_the_data_alone():
    data = load("denmark").query("year > 2010").sample(frac=1, random_state=1)
    before = data.copy()
    picked = life_table(data, sex="female", year=2012).to_frame()
    rows = data.query("sex == 'female' and year == 2012").sort_values("age")
    assert_allclose(picked.mx, rows.deaths / rows.exposure)
    pd.testing.assert_frame_equal(data, before)
    assert data.attrs == before.attrs


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, r"2 tables, which differ by sex.*life_table\(data, sex='female'\)"),
        ({"sex": "mole"}, "No row has sex='mole'.*'male'"),
        ({"sx": "male"}, "no column 'sx'"),
        ({"sex": ["male", "female"]}, "one value"),
        ({"sex": "male", "a0": 2}, "0 to 1"),
        ({"sex": "male", "a0": "coale"}, "coale-demeny"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(MortlawError, match=message):
        life_table(load("cso_1980"), **options)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"age": [30, 31, 32], "qx": [0.1, np.nan, 0.1]}, "missing at age 31.*graduate"),
        ({"age": [30, 31, 33], "qx": 0.1}, "no interval starts at age 32"),
        ({"age": [30, 31], "deaths": 0, "exposure": 0}, "Every rate is missing"),
        ({"age": [30, 31], "lx": [10, 11]}, "rises"),
    ],
)
def test_bad_data_are_refused(data, message):
    with pytest.raises(DataError, match=message):
        life_table(pd.DataFrame(data))


def test_a_hole_among_plentiful_counts_is_not_pooled_away():
    data = load("denmark").query("sex == 'male' and year == 2000")
    with pytest.raises(DataError, match="missing at age 82"):
        life_table(data.assign(deaths=data.deaths.mask(data.age == 82)))


def test_a_filter_may_use_the_labels_of_the_callers_frame():
    data = pd.DataFrame({"age": "0+", "sex": ["F", "M"], "year": "1960-1964", "mx": [0.02, 0.04]})
    assert life_table(data, sex="M", year="1960-1964").expectancy(0) == pytest.approx(25)


def test_an_implausibly_long_life_in_the_open_group_is_noted():
    table = life_table(pd.DataFrame({"age": ["99", "100+"], "mx": [0.4, 0.04]}))
    assert "e(100) is 25.0 years" in note_of(table, "open_group_unreliable")


def test_an_issue_age_follows_a_select_table():
    rows = [
        (1, 60, 0.1),
        (1, 61, 0.15),
        (2, 61, 0.2),
        (2, 62, 0.25),
        (3, 61, 0.3),
        (3, 62, 0.5),
        (3, 63, 1),
    ]
    data = pd.DataFrame(rows, columns=["duration", "age", "qx"])
    assert life_table(data, issue_age=60).to_frame()["qx"].tolist() == pytest.approx(
        [0.1, 0.2, 0.5, 1]
    )
    with pytest.raises(DataError, match="issue ages 60 to 61"):
        life_table(data, issue_age=64)
    with pytest.warns(UserWarning, match="200% a year"):
        life_table(data, issue_age=61).annuity(61, interest=2)


def select_table(issue_ages):
    select = [(d, x + d, 0.002 * (d + 1)) for x in issue_ages for d in (0, 1)]
    ultimate = [(2, x, q) for x, q in zip(range(52, 72), [0.1] * 19 + [1], strict=True)]
    return pd.DataFrame(select + ultimate, columns=["duration", "age", "qx"])


def test_an_issue_age_past_the_select_ages_has_the_ultimate_rates():
    empty = pd.DataFrame({"duration": 0, "age": range(61, 72), "qx": np.nan})
    for data in (select_table(range(50, 61)), pd.concat([select_table(range(50, 61)), empty])):
        table = life_table(data, issue_age=69)
        assert table.insurance(69, 0.25) == pytest.approx(0.1 * 0.8 + 0.09 * 0.64 + 0.81 * 0.512)
        note = note_of(table, "issue_age_beyond_select")
        assert "issue age 60" in note and "issue age 69" in note
        assert life_table(data, issue_age=60).to_frame().qx[0] == pytest.approx(0.002)


def test_the_select_ages_are_those_of_the_chosen_table():
    men, women = select_table(range(50, 56)), select_table(range(50, 61))
    data = pd.concat([men.assign(sex="M"), women.assign(sex="F")])
    assert life_table(data, sex="M", issue_age=58).to_frame().qx[0] == pytest.approx(0.1)
    assert life_table(data, sex="F", issue_age=58).to_frame().qx[0] == pytest.approx(0.002)


@pytest.mark.parametrize("age", [45, 52, 62, "60"])
def test_an_issue_age_below_or_within_groups_of_select_ages_is_refused(age):
    with pytest.raises(DataError, match=r"50 to 60 in steps of 5|takes one age"):
        life_table(select_table([50, 55, 60]), issue_age=age)
