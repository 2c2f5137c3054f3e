import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mortlaw as ml
from mortlaw.tables.lifetable.table import from_rates

from ..helpers import codes, note_of


@given(st.lists(st.floats(0.001, 0.6), min_size=6, max_size=6), st.booleans())
def test_expectancies_give_back_their_rates(mx, abridged):
    age = [0, 1, 5, 10, 15, 20] if abridged else range(6)
    table = from_rates(age, np.diff(age, append=np.inf), mx=mx).to_frame()
    assert_allclose(ml.life_table(table[["age", "ex"]]).to_frame(), table, rtol=1e-7)


def test_uniform_deaths_have_the_textbook_formula():
    ex = np.array([3.1, 2.4, 1.9])
    table = ml.life_table({"age": [90, 91, 92], "ex": ex, "ax": 0.5})
    assert_allclose(table.survival([90, 91], 1), (ex[:-1] - 0.5) / (ex[1:] + 0.5))
    assert "92+" in note_of(table, "rates_from_rounded_expectancies")


@pytest.mark.parametrize("a0", [None, 0.3, "coale-demeny-male"])
def test_rounded_expectancies_are_met_exactly_with_a_note(denmark, a0):
    frame = ml.life_table(denmark, sex="male", year=1980).to_frame()[["age", "ex"]].round(2)
    table = ml.life_table(frame.rename(columns={"ex": "e(x)"})[::-1], a0=a0)
    assert_allclose(table.to_frame()["ex"], frame["ex"], rtol=1e-10)
    assert "rates_from_rounded_expectancies" in codes(table)


def test_many_tables_of_expectancies_go_where_rates_do():
    data = pd.DataFrame(
        {"year": [1, 1, 1, 2, 2, 2], "age": [80, 81, 82] * 2, "ex": [7, 6.5, 6, 8, 7.5, np.nan]}
    )
    assert_allclose(ml.expectancy_gains(data, 80)["gain"], [0, 1])


@pytest.mark.parametrize(
    ("ex", "message"),
    [
        ([9, 7.5, 7], "falls by more than the width of the interval at age 80"),
        ([9, np.nan, 8], "missing.*at age 81"),
        ([1.2, 0.5, 0], "not above 0 at age 82"),
    ],
)
def test_impossible_expectancies_are_refused(ex, message):
    with pytest.raises(ml.DataError, match=message):
        ml.life_table({"age": [80, 81, 82], "ex": ex})


def test_no_note_gives_the_open_group_an_end():
    table = ml.life_table({"age": [60, 70, 80], "ex": [22.13, 14.27, 8.05]})
    assert codes(table) == ["rates_from_expectancies"]
    assert "80+" in table.notes[0]
