import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mortlaw as ml

from ..helpers import codes, note_of


@pytest.mark.parametrize("ratio", [0.5, 1.5, 4])
def test_a_multiple_of_makehams_force_is_another_makeham(textbook, makeham, ratio):
    law, table = makeham(0.00022 * ratio, 2.7e-6 * ratio), textbook.adjusted(ratio)
    assert table.survival(30, 50) == pytest.approx(np.exp(law.log_sf(80) - law.log_sf(30)))
    assert table.expectancy(65) == pytest.approx(law.lived(65, 130), rel=1e-6)


def test_scaling_the_table_is_scaling_its_rates(denmark):
    men = denmark.query("sex == 'male' and year == 2000")
    theirs = ml.life_table(men.assign(deaths=men["deaths"] * 0.8)).to_frame()
    ours = ml.life_table(men).adjusted(0.8).to_frame()
    assert_allclose(ours[1:][["mx", "ex"]], theirs[1:][["mx", "ex"]], rtol=1e-8)
    assert ours["ax"][0] == pytest.approx(theirs["ax"][0], abs=0.01)


@given(st.data(), st.floats(0.1, 10), st.integers(-5, 5))
def test_an_adjustment_can_be_undone(closed_tables, data, ratio, shift):
    table = data.draw(closed_tables)
    rated = table.adjusted(ratio, shift)
    assert rated.survival(40 - shift, 5) == pytest.approx(table.survival(40, 5) ** ratio)
    assert rated.adjusted(1 / ratio, -shift).expectancy(40) == pytest.approx(table.expectancy(40))


def test_a_shift_moves_the_ages_and_says_so(textbook):
    younger, older = textbook.adjusted(shift=-2), textbook.adjusted(shift=3)
    assert younger.annuity(65, 0.05) == pytest.approx(textbook.annuity(63, 0.05))
    assert older.expectancy(0) == pytest.approx(textbook.expectancy(3))
    assert codes(younger) == ["ages_shifted"]
    assert "x - 2" in younger.notes[0] and "at age 2" in younger.notes[0]
    assert textbook.notes == textbook.adjusted().notes == []


def test_light_mortality_that_runs_into_the_tables_end_gets_a_note_with_a_remedy():
    cso = ml.life_table(ml.datasets.load("cso_1980"), sex="female")
    assert "close(table)" in note_of(cso.adjusted(0.5), "adjusted_table_too_short")
    assert "adjusted_table_too_short" not in codes(ml.life_table(ml.close(cso)).adjusted(0.5))
    assert "ratio=0.9" in note_of(cso.adjusted(90), "hazard_multiplied")


@pytest.mark.parametrize(
    "options", [{"ratio": 0}, {"ratio": [1, 2]}, {"shift": np.nan}, {"shift": 130}]
)
def test_impossible_adjustments_are_refused(textbook, options):
    with pytest.raises(ml.MortlawError, match=next(iter(options))):
        textbook.adjusted(**options)
