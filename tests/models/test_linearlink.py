"""Linear-Link against its definition."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mortlaw as ml


@pytest.fixture(scope="module")
def linear_link(men):
    return ml.fit("linearlink", men, "log")


def test_linear_link(men, linear_link, log_rates):
    expectancy = [
        ml.life_table(ml.close(table, fit_ages=(80, 89), start=90)).expectancy(50)
        for _, table in men.groupby("year")
    ]
    ours = [linear_link.life_table(year=year).expectancy(50) for year in range(1974, 2013)]
    assert_allclose(ours, expectancy, atol=0.01)
    log_e, logs, effects = np.log(ours), log_rates(men), linear_link.effects()
    beta = logs @ log_e / (log_e @ log_e)
    nu = np.linalg.svd(logs - np.outer(beta, log_e))[0][:, 0]
    assert_allclose(effects["age.log_e"]["estimate"], beta)
    assert_allclose(effects["mult.age"]["estimate"], nu / nu.sum(), atol=1e-7)
    assert linear_link.life_table(expectancy=33).expectancy(50) == pytest.approx(33)
    assert linear_link.correlations().loc[60, "mx"] == pytest.approx(
        np.corrcoef(logs[10], log_e)[0, 1]
    )
    smooth = ml.fit("linearlink(smooth=50, theta=65)", men).effects()["mult.age"]["estimate"]
    assert smooth.min() >= 0 and smooth.sum() == pytest.approx(1)
    assert smooth.diff().diff().std() < effects["mult.age"]["estimate"].diff().diff().std() / 5
    with pytest.raises(ml.MortlawError, match="backtest"):
        ml.anova(linear_link, ml.fit("leecarter", men, "log"))


def test_linear_link_forecasts_follow_life_expectancy(linear_link):
    given = linear_link.forecast((2013, 2014), 20, seed=1, expectancy=[31, 32])
    assert given.life_table(year=2014).expectancy(50) == pytest.approx(32)
    frame = linear_link.forecast([2030], 200, seed=1).summary_frame("ex", alpha=0.01).iloc[0]
    assert frame["ci_lower"] + 1 < frame["predicted"] < frame["ci_upper"] - 1
