import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mortlaw as ml
from mortlaw.tables.lifetable.table import from_rates

from ..helpers import note_of


@pytest.fixture(scope="module")
def tables(denmark):
    return [ml.life_table(denmark, sex="male", year=year) for year in (1980, 2010)]


def test_the_parts_are_arriagas(tables):
    a, b = (table.to_frame() for table in tables)
    direct = a.lx * (b.Lx / b.lx - a.Lx / a.lx)
    indirect = (b.Tx.shift(-1) * (a.lx / b.lx - (a.lx / b.lx).shift(-1))).fillna(0)
    assert_allclose(ml.decompose(*tables)["contribution"], (direct + indirect) / 1e5, atol=1e-12)


@given(st.data())
def test_the_parts_sum_to_the_gap_whatever_the_groups_and_ends(closed_tables, data):
    first, second = data.draw(closed_tables), data.draw(closed_tables)
    for age, to in ((None, None), (45, None), (40, 45)):
        gap = second.expectancy(age or 40, to) - first.expectancy(age or 40, to)
        assert ml.decompose(first, second, age, to)["contribution"].sum() == pytest.approx(gap)


def test_a_change_at_one_age_is_all_put_down_to_it():
    first, second = (from_rates([0, 1, 2], [1, 1, np.inf], mx=[0.1, m, 0.3]) for m in (0.2, 0.1))
    gap = second.expectancy(0) - first.expectancy(0)
    assert_allclose(ml.decompose(first, second)["contribution"], [0, gap, 0], atol=1e-15)


def test_wider_groups_get_the_sums_of_their_ages(tables):
    single = ml.decompose(*tables)
    wide = ml.decompose(ml.life_table(ml.regroup(tables[0], [0, 50, 80])), tables[1])
    assert list(wide["width"]) == [50, 30, np.inf]
    assert_allclose(
        wide["contribution"], np.add.reduceat(single["contribution"].to_numpy(), [0, 50, 80])
    )


def test_notes_and_errors(tables, men):
    adults = ml.life_table(men, year=2010)
    assert "at 50" in note_of(ml.decompose(tables[0], adults, to=90), "decomposed_from_common_age")
    with pytest.raises(ml.MortlawError, match="stop earlier with to="):
        ml.decompose(tables[0], adults)
    with pytest.raises(ml.MortlawError, match="such as 64, 65; not 64.5"):
        ml.decompose(*tables, age=64.5)
    with pytest.raises(ml.MortlawError, match="to= takes one age"):
        ml.decompose(*tables, age=65, to=60)
    with pytest.raises(ml.MortlawError, match="share no interval"):
        ml.decompose(adults, from_rates([0], 1, qx=0.1))
    with pytest.raises(ml.MortlawError, match=r"life_table\(data\)"):
        ml.decompose(men, adults)
