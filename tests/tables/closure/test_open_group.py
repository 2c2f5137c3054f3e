"""The last row of a table, where e = 1/m makes any mistake large."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mortlaw.data.datasets import load
from mortlaw.tables import close, graduate, life_table

from ..helpers import codes, note_of

Q = [0.0769, 0.0861, 1]


def grouped(counts, top):
    """Sum single ages into 0, 1-4, 5-9, ... and an open group."""
    starts = np.array([0, 1, *range(5, top + 1, 5)])
    age = starts[starts.searchsorted(counts.age, "right") - 1]
    sums = counts.groupby(age)[["deaths", "exposure"]].sum()
    return sums.assign(age=starts, width=np.diff(starts, append=np.inf))


@pytest.fixture(scope="module")
def women():
    return load("denmark").query("sex == 'female' and year == 2012")


@pytest.mark.parametrize(
    "columns",
    [
        {"qx": Q, "mx": [0.08, 0.09, 0.16]},
        {"qx": Q, "mx": [0.08, 0.09, 0.16], "ax": 0.5, "width": 1},
        {"qx": Q, "deaths": [80, 90, 160], "exposure": 1000},
        {"qx": Q, "ex": [7.1, 6.7, 6.25]},
        {"qx": Q, "ax": [0.5, 0.5, 6.25]},
        {"lx": [1000, 923, 840], "Lx": [961, 882, 5250]},
        {"lx": [1000, 923, 840], "Tx": [7093, 6132, 5250]},
    ],
)
def test_a_last_row_with_years_left_to_live_is_an_open_group(columns):
    table = life_table(pd.DataFrame({"age": [83, 84, 85], **columns}))
    assert table.expectancy(85) == pytest.approx(6.25)
    assert codes(table) == ["last_row_read_as_open"]
    assert "85+" in table.notes[0]


@pytest.mark.parametrize("rate", [0.16, 0.3, 0.5])
def test_the_last_of_five_year_groups_lives_one_over_its_rate(rate):
    data = pd.DataFrame({"age": [75, 80, 85], "mx": [0.05, 0.09, rate], "qx": [0.222, 0.367, 1]})
    assert life_table(data).expectancy(85) == pytest.approx(1 / rate)


def test_every_step_reads_that_row_as_open():
    data = pd.DataFrame({"age": range(81, 86), "mx": [0.06, 0.07, 0.08, 0.09, 0.16]})
    data["qx"] = [*(1 - np.exp(-data.mx[:4])), 1]
    for step in (close, graduate):
        assert life_table(step(data)).expectancy(85) == pytest.approx(6.25)


def test_a_sudden_q_of_one_is_noted_and_both_remedies_work(gompertz):
    data = gompertz.rates([*range(60, 86), np.inf])[["age", "qx"]].astype({"age": int})
    note = note_of(life_table(data), "abrupt_end")
    assert "'85+'" in note and "close(data)" in note
    labelled = data.assign(age=[*map(str, range(60, 85)), "85+"])
    for mended in (labelled, close(data)):
        assert life_table(mended).expectancy(85) == pytest.approx(gompertz.lived(85, 150), rel=0.12)


@pytest.mark.parametrize("column", ["qx", "lx"])
@pytest.mark.parametrize("edges", [[80, 85, 90], range(0, 90, 5), range(50, 101)])
def test_an_open_group_without_a_rate_is_extrapolated(column, edges):
    # Kannisto's survival, for a force whose logit is 0.11 (x - 101).
    def survival(x):
        return (1 + np.exp(0.11 * (x - 101))) ** (-1 / 0.11)

    age = np.array(edges)
    lx = survival(age)
    given = {"lx": 1e5 * lx, "qx": 1 - np.append(lx[1:], 0) / lx}[column]
    table = life_table({"age": age, "width": np.diff(age, append=np.inf), column: given})
    truth = survival(np.arange(age[-1] + 0.005, 150, 0.01)).sum() * 0.01 / lx[-1]
    assert table.expectancy(age[-1]) == pytest.approx(truth, rel=0.02)
    assert codes(table) == ["open_group_extrapolated"]


@pytest.mark.parametrize("known", [{"mx": 0.25}, {"ex": 4}])
def test_an_open_groups_own_rate_or_expectancy_replaces_the_extrapolation(known):
    last = {name: [np.nan, np.nan, value] for name, value in known.items()}
    table = life_table({"age": ["80-84", "85-89", "90+"], "qx": [0.3, 0.45, 1], **last})
    assert table.expectancy(90) == pytest.approx(4)
    assert table.notes == []


@pytest.mark.parametrize(
    ("age", "qx"),
    [
        (["40-44", "45-49", "50+"], [0.01, 0.016, 1]),
        (["85-89", "90+"], [0.45, 1]),
        (["80-84", "85-89", "90+"], [0.45, 0.4, 1]),
        (["55-59", "60-64", "65+"], [0.026, 0.03, 1]),
    ],
)
def test_rates_that_say_too_little_of_old_age_leave_the_table_unclosed(age, qx):
    table = life_table({"age": age, "qx": qx})
    assert not table.closed
    assert codes(table)[0] == "table_ends_early"


@pytest.mark.parametrize("law", ["kannisto", "gompertz"])
@pytest.mark.parametrize("top", [70, 80, 85, 90])
def test_a_closure_agrees_with_the_open_groups_own_deaths(women, top, law):
    data = grouped(women, top)
    closed = life_table(close(data, law))
    assert closed.expectancy(top) == pytest.approx(data.exposure[top] / data.deaths[top])
    assert closed.expectancy(0) == pytest.approx(life_table(data).expectancy(0))
    assert (np.diff(closed.to_frame().query("age >= 60").mx[:-1]) > 0).all()


def test_a_closure_agrees_with_the_rate_of_a_published_open_group(women):
    data = grouped(women, 80)
    rates = data[["age", "width"]].assign(mx=data.deaths / data.exposure)
    assert life_table(close(rates)).expectancy(80) == pytest.approx(1 / rates.mx[80])


def test_a_closure_at_an_early_omega_keeps_the_expectancy(gompertz):
    closed = close(gompertz.rates(range(50, 81)), "gompertz", omega=85)
    assert life_table(closed).expectancy(85) == pytest.approx(gompertz.lived(85, 150), rel=0.01)


def test_an_open_group_that_fit_ages_leave_out_is_noted_where_it_disagrees(gompertz):
    data = gompertz.counts([*range(50, 85, 5), np.inf], 1e5, seed=0)
    assert len(close(data, "gompertz", fit_ages=(60, 79)).attrs["notes"]) == 1
    data.loc[data.age == 80, "deaths"] = 20_000
    closed = close(data, "gompertz", fit_ages=(60, 79))
    assert "fit_ages run to 80" in note_of(closed, "law_contradicts_open_group")
    agreeing = close(data, "gompertz", fit_ages=(60, 80))
    assert life_table(agreeing).expectancy(80) == pytest.approx(5)


@pytest.mark.parametrize(
    ("deaths", "exposure", "code", "facts"),
    [
        (16, 590, "open_group_unreliable", ["low", "e(80) is 36.9 years"]),
        (160, 5900, "open_group_unreliable", ["low", "e(80) is 36.9 years"]),
        (900, 1000, "open_group_unreliable", ["high", "e(80) is 1.1 years"]),
        (600, 9000, "open_group_unreliable", ["previous interval", "15.0 years"]),
        (9, 100, "open_group_few_deaths", ["80+", "(9)", "11.1 years", "3.7"]),
    ],
)
def test_a_doubtful_open_group_is_noted_and_close_mends_it(gompertz, deaths, exposure, code, facts):
    data = gompertz.counts([*range(60, 85, 5), np.inf], 20_000.0, seed=0)
    data.loc[data.age == 80, ["deaths", "exposure"]] = deaths, exposure
    (note,) = life_table(data).notes
    assert note.code == code
    assert all(fact in note for fact in facts)
    assert "close(data)" in note
    assert life_table(close(data)).expectancy(80) == pytest.approx(gompertz.lived(80, 150), rel=0.2)


@pytest.mark.parametrize("top", [65, 75, 80, 85, 95])
def test_national_tables_get_no_note(top):
    for _, counts in load("denmark").query("year % 6 == 0").groupby(["sex", "year"]):
        table = life_table(grouped(counts, top))
        assert table.notes == []
        again = life_table(table.to_frame())
        assert again.notes == []
        assert_allclose(again.to_frame(), table.to_frame())


def test_two_wide_groups_are_enough_to_extrapolate():
    data = pd.DataFrame({"age": ["60-69", "70-79", "80-89", "90+"], "lx": [920, 800, 560, 200]})
    assert 3.5 < life_table(data).expectancy(90) < 5
