"""A family that the package has never seen gets everything that the built-in ones get."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mortlaw as ml
from mortlaw.estimation.mean_function import MeanFunction
from mortlaw.estimation.specification import Specification
from mortlaw.models import NAMED


class LineRates(MeanFunction):
    """ln m = level + slope (age - 70) / 10."""

    lower, upper = np.full(2, -np.inf), np.full(2, np.inf)

    def __init__(self, age):
        self.design = np.column_stack([np.ones(len(age)), (age - 70) / 10])

    def rates(self, theta):
        return np.exp(theta @ self.design.T)

    def jacobian(self, theta):
        return self.rates(theta)[:, None] * self.design


class Line(Specification):
    def __init__(self, formula, cells, target, options):
        self.names, self.kinds, self.needs = ["level", "slope"], ["real", "real"], ["age"]
        self.mean_function = LineRates(cells.age)

    def rates(self, theta, columns, which, derivatives=False):
        line = LineRates(columns["age"])
        return line.rates(theta), line.jacobian(theta[0])


@pytest.fixture
def data(one_year, monkeypatch):
    monkeypatch.setitem(NAMED, "line", Line)
    return one_year.query("age >= 50")


def test_summary_and_intervals_are_those_of_a_glm(data, glm):
    fit, theirs = ml.fit("line", data), glm("I((age - 70) / 10)", data)
    assert_allclose(fit.conf_int(), theirs.conf_int(), rtol=1e-6)
    assert_allclose(fit.conf_int(method="profile"), theirs.conf_int(), rtol=1e-3)
    assert f"{theirs.params.iloc[1]:.5g}" in str(fit.summary())
    assert fit.llf == pytest.approx(theirs.llf)
    assert fit.plot().get_yscale() == "log"


def test_bootstrap_life_table_test_and_saving(data, tmp_path):
    fit, same = ml.fit("line", data), ml.fit("log(m) ~ age", data)
    assert_allclose(fit.bootstrap(400, seed=1).bse, fit.bse, rtol=0.12)
    assert_allclose(fit.life_table().to_frame(), same.life_table().to_frame(), rtol=1e-6)
    ours, theirs = (each.get_prediction(which="ex").summary_frame() for each in (fit, same))
    assert_allclose(ours, theirs, rtol=1e-5)
    assert ml.anova(fit, ml.fit("log(m) ~ age + I(age ** 2)", data)).loc[1, "test"] == "chi2"
    fit.save(tmp_path / "fit.json")
    assert ml.load(tmp_path / "fit.json").params.equals(fit.params)
