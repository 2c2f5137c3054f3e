import numpy as np
import pandas as pd
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from mortlaw.data.datasets import load
from mortlaw.tables import life_table, ungroup


@given(st.lists(st.just(0) | st.floats(1e-6, 0.95), min_size=8, max_size=8), st.booleans())
def test_ungrouping_keeps_each_groups_survival(qx, certain):
    starts, qx = [0, 1, 5, 10, 15, 20, 25, 30, 35], [*qx, 1 if certain else 0.5]
    single = ungroup(pd.DataFrame({"age": starts, "qx": qx}))
    assert single.age.tolist() == list(range(40))
    assert single.qx.between(0, 1).all()
    assert_allclose(1 - np.multiply.reduceat(1 - single.qx.to_numpy(), starts), qx, atol=1e-12)


def test_ungrouping_recovers_a_gompertz_and_keeps_the_open_group(gompertz):
    single = ungroup(gompertz.rates([1, *range(5, 90, 5), np.inf]))
    exact = gompertz.rates([*range(1, 86), np.inf])
    assert_allclose(single.qx, exact.qx)
    assert single.mx.iloc[-1] == exact.mx.iloc[-1]


def test_ungrouping_comes_close_to_a_real_complete_table():
    complete = life_table(load("us_1979")).to_frame()
    single = ungroup(complete.query("age == 1 or age % 5 == 0")[["age", "lx"]])
    assert_allclose(single.qx[30:95], complete.qx[30:95], rtol=0.03)
