"""Back-tests."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mortlaw as ml


def test_backtest_scores_what_a_user_would_by_hand(men, log_rates):
    table = ml.backtest(
        ["leecarter", "gompertz ~ year(linear)", "linearlink"],
        men,
        8,
        log=True,
        observed_expectancy=True,
    )
    forecast = ml.fit("leecarter", men, years=(1974, 2004)).forecast(8, 10).summary_frame("mx")
    error = np.log(forecast["predicted"]) - log_rates(men.query("year > 2004")).T.ravel()
    assert_allclose(
        table.loc[0, ["ME", "RMSE", "MAE"]].astype(float),
        [error.mean(), np.sqrt((error**2).mean()), error.abs().mean()],
    )
    assert "observed life expectancy" in table.loc[2, "formula"]
    assert table.loc[2, "expectancy_error"] < table.loc[0, "expectancy_error"] / 3
    assert ml.backtest("cbd", men, 5, origins=3).loc[0, "cells"] == 3 * 5 * 40
    old = ml.backtest(["gompertz", "leecarter"], men, (85, 89), over="age")
    test = men.query("age >= 85")
    assert old.loc[0, "ME"] == pytest.approx(
        (
            ml.fit("gompertz", men, ages=(50, 84)).predict(test, "mx")
            - test["deaths"] / test["exposure"]
        ).mean()
    )
    assert old.notes[1].code == "backtest_failed" and "not seen age" in old.notes[1]
