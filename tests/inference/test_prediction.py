"""Predictions follow statsmodels' habits: bare ages, the fitted scale, and `conf_int`."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mortlaw as ml

from ..contract import conftest as tables
from ..contract import test_lives as lives


@pytest.fixture(scope="module")
def gompertz(one_year):
    return ml.fit("gompertz", one_year, ages=(50, 90))


@pytest.mark.parametrize(
    "ages",
    [[60, 70], (60, 70), np.array([60.0, 70.0]), range(60, 80, 10), pd.Index([60, 70])],
    ids=lambda ages: type(ages).__name__,
)
def test_ages_alone_are_new_data(gompertz, ages):
    assert_array_equal(gompertz.predict(ages), gompertz.predict({"age": [60, 70]}))


@pytest.mark.parametrize("age", [60, 60.0, np.int64(60), np.array(60)])
def test_one_age_is_new_data(gompertz, age):
    assert_array_equal(gompertz.predict(age, "ex"), gompertz.predict({"age": 60}, "ex"))


def test_a_series_of_ages_keeps_its_index(gompertz):
    predicted = gompertz.predict(pd.Series({"Ann": 60, "Bo": 70}))
    assert predicted.index.tolist() == ["Ann", "Bo"]
    assert_array_equal(predicted, gompertz.predict([60, 70]))


def test_a_row_of_a_frame_is_one_row(lee_carter, men):
    assert_array_equal(lee_carter.predict(men.iloc[3]), lee_carter.predict(men.iloc[[3]]))


@pytest.mark.parametrize("newdata", [[], [[60, 2000]], "ages.csv", {60, 70}, [{"age": 60}]])
def test_other_new_data_are_refused(gompertz, newdata):
    with pytest.raises(ml.DataError, match="a list of ages"):
        gompertz.predict(newdata)


def test_ages_alone_lack_the_covariates(lee_carter):
    with pytest.raises(ml.DataError, match=r"needs the column 'year'.*'age': \.\.\., 'year'"):
        lee_carter.predict([60, 70])


def assert_mean_is_fitted(fit, newdata=None):
    mean = fit.predict(newdata, "mean")
    pd.testing.assert_series_equal(mean, fit.fittedvalues, rtol=1e-7, atol=0)


@pytest.mark.parametrize("case", list(tables.cases()), ids=str)
def test_the_mean_is_the_fitted_value(case):
    assert_mean_is_fitted(case.fit)


@pytest.mark.parametrize("model", lives.MODELS)
def test_the_mean_of_lives_is_the_fitted_value(model):
    assert_mean_is_fitted(lives.fitted(model).fit)


@pytest.mark.parametrize("loss", ["binomial", "log", "loglog", "relative_dx", "log_dx"])
@pytest.mark.parametrize(
    "formula", ["makeham ~ year(linear)", "gompertz; hazard ~ I(age < 70)", "gompertz ~ cohort"]
)
def test_the_mean_is_on_the_scale_of_the_loss(men, formula, loss):
    data = men.query("year >= 2009").sample(frac=1, random_state=0)
    fit = ml.fit(formula, data, loss)
    assert_mean_is_fitted(fit)
    assert_mean_is_fitted(fit, data)
    fitted, new = (fit.get_prediction(rows, "mean") for rows in (None, data))
    assert_allclose(new.conf_int(), fitted.conf_int(), rtol=1e-5)


def test_the_mean_of_a_dx_loss_counts_survival_from_the_first_fitted_age(one_year):
    fit, ages = ml.fit("gompertz", one_year, "log_dx", ages=(50, 90)), [40, 50, 70]
    expected = fit.predict(ages, "dx") / fit.predict(50, "sx").item()
    assert_allclose(fit.predict(ages, "mean"), expected)


def test_conf_int_agrees_with_statsmodels(one_year, glm):
    data = one_year.query("age >= 50")
    ours = ml.fit("log(m) ~ age", data).get_prediction([60, 70], "mean")
    theirs = glm("age", data).get_prediction(pd.DataFrame({"age": [60, 70]}), exposure=np.ones(2))
    assert_allclose(ours.predicted_mean, theirs.predicted_mean, rtol=1e-6)
    assert_allclose(ours.se_mean, theirs.se_mean, rtol=1e-5)
    assert_allclose(ours.conf_int(alpha=0.1), theirs.conf_int(alpha=0.1), rtol=1e-6)
    assert_array_equal(ours.conf_int(0.1), ours.summary_frame(0.1)[["ci_lower", "ci_upper"]])
