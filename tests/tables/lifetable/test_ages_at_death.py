"""The mode and the quantiles of the age at death."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mortlaw as ml


@given(st.floats(60, 90), st.floats(6, 14), st.floats(0.01, 0.95), st.floats(0, 80))
def test_gompertz_has_them_in_closed_form(m, sigma, p, age):
    law = ml.law("gompertz", [m, sigma], omega=130)
    exact = m + sigma * np.log(np.exp((age - m) / sigma) - np.log1p(-p))
    assert (law.quantile(p, age), law.mode()) == pytest.approx((exact, m), abs=1e-4)
    assert (law.life_table().quantile(p, age), law.life_table().mode()) == pytest.approx(
        (exact, m), abs=0.3
    )


def test_the_mode_is_not_that_of_infants():
    data = ml.datasets.load("us_ssa").query("sex == 'male' and year == 1900")
    table = ml.life_table(data)
    deaths = table.to_frame()["dx"].to_numpy()
    at = 10 + deaths[10:].argmax()
    up, down = deaths[at] - deaths[at - 1], deaths[at] - deaths[at + 1]
    assert deaths.argmax() == 0 and table.mode() == pytest.approx(at + up / (up + down))
    for formula in ("weibull + invweibull + gompertz", "heligman_pollard"):
        assert ml.fit(formula, data, ages=(0, 90)).law().mode() == pytest.approx(
            table.mode(), abs=3
        )


def test_a_constant_force():
    law = ml.law("constant", [0.001])
    table = ml.life_table(pd.DataFrame({"age": [*map(str, range(100)), "100+"], "mx": 0.001}))
    for each in (law, table):
        assert each.median([0, 50]) == pytest.approx(np.array([0, 50]) + 1000 * np.log(2), abs=0.01)
    assert law.mode() == ml.law("decay", [0.02, 1]).mode() == 0


def test_what_is_not_in_sight_is_refused(us):
    young = ml.life_table(us.query("age < 60"))
    assert 50 < young.quantile(0.1) < 60
    for call, message in [
        (young.median, "close"),
        (young.mode, "close"),
        (
            ml.life_table(pd.DataFrame({"age": ["60-69", "70+"], "mx": [0.02, 0.07]})).median,
            "open group 70",
        ),
        (lambda: young.quantile(50), "share of lives"),
        (ml.law("decay", [0.1, 1]).median, "ever die"),
    ]:
        with pytest.raises(ml.MortlawError, match=message):
            call()
