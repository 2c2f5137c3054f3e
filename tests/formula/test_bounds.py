"""Bounds written in a formula."""

import numpy as np
import pytest
from scipy import optimize, special

import mortlaw as ml
from mortlaw.formula.presets import parse
from mortlaw.laws.composite import compose


@pytest.fixture(scope="module")
def males():
    return ml.datasets.load("denmark").query("sex == 'male' and age <= 90")


def bounds_of(formula, **keywords):
    return {p.name: p.bounds for p in compose(parse(formula).model, **keywords).parameters}


@pytest.mark.parametrize(
    ("formula", "name", "expected"),
    [
        ("heligman_pollard(F=[10, 100])", "heligman_pollard.F", (10, 100)),
        ("heligman_pollard(k=[-1, 2.5], form=3)", "heligman_pollard.k", (-1, 2.5)),
        ("weibull + gompertz(sigma=[.5, 2e3], m=80)", "gompertz.sigma", (0.5, 2000)),
        ("weibull + weibull(m=[15, 30]) + gompertz", "weibull2.m", (15, 30)),
        ("makeham(rate=[1e-4, 1e-3])", "constant.rate", (1e-4, 1e-3)),
        ("siler(B=[1, 2], m=[70, 80])", "decay.B", (1, 2)),
        ("siler(B=[1, 2], m=[70, 80])", "gompertz.m", (70, 80)),
    ],
)
def test_bounds_replace_the_defaults(formula, name, expected):
    assert bounds_of(formula)[name] == bounds_of(formula, version=1)[name] == expected


@pytest.mark.parametrize("name", ["heligman_pollard.F", "kostaki.F", "thiele.E"])
def test_a_hump_stays_young_except_in_version_1(name):
    law = name.partition(".")[0]
    assert bounds_of(law)[name] == (10, 50)
    assert bounds_of(law, version=1) == bounds_of(law) | {name: (10, 100)}


def test_rogers_and_plancks_hump_stays_young_too():
    assert bounds_of("rogers_planck")["rogers_planck.U"] == (5, 50)
    assert bounds_of("rogers_planck", version=1)["rogers_planck.U"] == (5, 100)


@pytest.mark.parametrize(
    ("formula", "underlined", "words"),
    [
        ("gompertz(m=[90, 80])", "[90, 80]", "Swap"),
        ("gompertz(m=[80, 80])", "[80, 80]", "one number"),
        ("gompertz(m=[80])", "[80]", "two finite numbers"),
        ("gompertz(m=[])", "[]", "two finite numbers"),
        ("gompertz(m=[1, 2, 3])", "[1, 2, 3]", "two finite numbers"),
        ("gompertz(m=[1, inf])", "[1, inf]", "two finite numbers"),
        ("gompertz(m=[1, 1e999])", "1e999", "too large"),
        ("gompertz(m=(70, 90))", "(", "square brackets"),
        ("gompertz(m=[70 90])", "90", "square brackets"),
        ("gompertz(m=[0, 90])", "m=[0, 90]", "above 0"),
        ("makeham(rate=[-1, 1])", "rate=[-1, 1]", "above 0"),
        ("gompertz(m=80, m=[70, 90])", "m=[70, 90]", "twice"),
        ("gompertz(sigam=[5, 20])", "sigam=[5, 20]", "Did you mean 'sigma'"),
        ("gompertz(weight=[0.1, 0.2])", "weight=[0.1, 0.2]", "Only a term of a mixture"),
        ("weibull(weight=[0.1, 0.2]) + gompertz", "weight=[0.1, 0.2]", "takes no bounds"),
        ("weibull + makeham(weight=[0.1, 0.2])", "weight=[0.1, 0.2]", "takes no bounds"),
        ("heligman_pollard(form=[1, 2])", "form=[1, 2]", "one value"),
        ("reliability(origin=[0, 30])", "origin=[0, 30]", "one value"),
        ("m8(xc=[80, 90])", "xc=[80, 90]", "one value"),
    ],
)
def test_a_mistake_is_underlined(males, formula, underlined, words):
    with pytest.raises(ml.FormulaError, match=words) as caught:
        ml.fit(formula, males)
    marks = str(caught.value).splitlines()[-1][4:]
    assert formula[marks.index("^") : len(marks)] == underlined


@pytest.mark.parametrize("m", [(60, 75), (70, 90), (120, 130)])
def test_a_bounded_fit_agrees_with_scipy(males, m):
    table = males.query("year == 2000 and age >= 40")
    x, deaths, exposure = table[["age", "deaths", "exposure"]].to_numpy(float).T

    def deviance(p):
        mean = exposure * np.exp((x - p[0]) / p[1]) * np.expm1(1 / p[1])
        return 2 * special.kl_div(deaths, mean).sum()

    best = optimize.differential_evolution(deviance, [m, (2, 1000)], seed=1, tol=1e-10)
    fit = ml.fit(f"gompertz(m={list(m)})", table)
    assert fit.objective == pytest.approx(best.fun, rel=1e-6)
    np.testing.assert_allclose(fit.params, best.x, rtol=1e-3)


@pytest.mark.parametrize(
    ("formula", "name", "low", "high"),
    [
        ("weibull + invweibull(m=[30, 35]) + gompertz", "invweibull.m", 30, 35),
        ("heligman_pollard(E=[200, 300])", "heligman_pollard.E", 200, 300),
        ("thiele(D=[2, 5])", "thiele.D", 2, 5),
        ("gm(b1=[6, 9])", "gm.b1", 6, 9),
        ("siler(B=[30, 40])", "decay.B", 30, 40),
    ],
)
def test_bounds_far_from_the_typical_range(males, formula, name, low, high):
    fit = ml.fit(formula, males.query("year == 2000"))
    assert low - 1e-9 <= fit.params[name] <= high + 1e-9
    assert np.isfinite(fit.objective)


@pytest.mark.parametrize("effects", ["year(linear)", "year(carriere)", "year(free)"])
def test_bounds_hold_over_time(males, effects):
    fit = ml.fit(f"gompertz(m=[78, 80]) ~ {effects}", males, ages=(40, 90))
    modes = [fit.law(year=year).params["gompertz.m"] for year in (1974, 1990, 2012)]
    assert 78 - 1e-9 <= modes[0] <= modes[1] <= modes[2] <= 80 + 1e-9
    assert modes[2] > 79.5


def test_a_law_at_given_parameters_keeps_to_its_bounds():
    law = ml.law("gompertz(m=[70, 90])", {"m": 90, "sigma": 10})
    assert law.sf(90) == pytest.approx(np.exp(np.exp(-9) - 1))
    with pytest.raises(ml.MortlawError, match="outside its bounds"):
        ml.law("gompertz(m=[70, 90])", {"m": 95, "sigma": 10})
