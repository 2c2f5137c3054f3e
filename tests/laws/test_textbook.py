import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mortlaw as ml


@given(st.floats(0, 0.01), st.floats(1e-8, 1e-3), st.floats(1.02, 1.2))
def test_the_force_is_the_textbooks(a, b, c):
    age = np.array([0, 40, 90])
    assert_allclose(ml.law("makeham", {"A": a, "B": b, "c": c}).hazard(age), a + b * c**age)
    assert_allclose(ml.law("gompertz", pd.Series({"c": c, "B": b})).hazard(age), b * c**age)


def test_other_laws_keep_their_own_letters():
    law = ml.law("siler", {"A": 0.1, "B": 2, "rate": 0.001, "m": 85, "sigma": 10})
    assert list(law.params[["decay.A", "decay.B"]]) == [0.1, 2]


@pytest.mark.parametrize(
    ("formula", "params", "message"),
    [
        ("makeham", {"B": 1e-5, "c": 1.1}, "takes A, B, c and nothing else"),
        ("gompertz", {"B": 1e-5, "sigma": 10}, "not B, sigma"),
        ("gompertz", {"A": 0, "B": 1e-5, "c": 1.1}, "use 'makeham'"),
        ("gompertz", {"B": 1e-5, "c": 0.1}, r"c = exp\(b\)"),
        ("gompertz", {"B": 0.2, "c": 1.1}, "between 0 and ln c"),
        ("makeham", {"A": -1e-4, "B": 1e-5, "c": 1.1}, "A is the force"),
    ],
)
def test_impossible_parameters_are_refused(formula, params, message):
    with pytest.raises(ml.MortlawError, match=message):
        ml.law(formula, params)
