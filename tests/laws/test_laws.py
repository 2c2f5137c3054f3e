"""Every law against its printed equation, quadrature, and its own exact rates."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy import exp, log, sqrt
from scipy import integrate, stats

import mortlaw as ml
from mortlaw.laws.registry import LAWS
from mortlaw.notes import code_of


def young(x, A, B, C, D, E, F):
    return A ** ((x + B) ** C) + (D * exp(-E * log(x / F) ** 2) if x else 0)


def odds(value):
    return value / (1 + value)


HP = (5e-4, 0.02, 0.11, 8e-4, 9, 21, 5e-5, 1.1)
Phi = stats.norm.cdf

# Formula: which function the paper defines, the function, and plausible parameters.
CASES = {
    "gompertz": ("sf", lambda x, m, s: exp(exp(-m / s) - exp((x - m) / s)), (82, 11)),
    "invgompertz": ("sf", lambda x, m, s: (1 - exp(-exp(-(x - m) / s))) / (1 - exp(-exp(m / s))), (70, 25)),
    "weibull": ("sf", lambda x, m, s: exp(-((x / m) ** (m / s))), (80, 12)),
    "invweibull": ("sf", lambda x, m, s: 1 - exp(-((x / m) ** (-m / s))), (45, 30)),
    "transnormal": ("sf", lambda x, m, s: 1 - Phi(m / s * (1 - m / x)) / Phi(m / s), (35, 25)),
    "constant": ("hazard", lambda x, rate: rate, (0.02,)),
    "decay": ("hazard", lambda x, A, B: A * exp(-B * x), (0.02, 0.4)),
    "makeham": ("hazard", lambda x, c, m, s: c + exp((x - m) / s) / s, (1e-3, 85, 10)),
    "siler": ("hazard", lambda x, A, B, c, m, s: A * exp(-B * x) + c + exp((x - m) / s) / s, (0.03, 1.2, 5e-4, 85, 10)),
    "kannisto": ("hazard", lambda x, a, b: odds(a * exp(b * x)), (1e-5, 0.11)),
    "beard": ("hazard", lambda x, a, b, k: a * exp(b * x) / (1 + k * a * exp(b * x)), (1e-5, 0.11, 0.7)),
    "perks": ("hazard", lambda x, a, b, k, c: (c + a * exp(b * x)) / (1 + k * a * exp(b * x)), (1e-5, 0.11, 0.7, 1e-3)),
    "gamma_gompertz": ("hazard", lambda x, a, b, g: a * exp(b * x) / (1 + a * g / b * (exp(b * x) - 1)), (1e-5, 0.11, 0.15)),
    "martinelle": ("hazard", lambda x, A, B, C, D, K: (A * exp(B * x) + C) / (1 + D * exp(B * x)) + K * exp(B * x), (1e-5, 0.11, 1e-3, 3e-5, 1e-6)),
    "vandermaen": ("hazard", lambda x, A, B, C, I, N: A + B * x + C * x * x + I / (N - x), (-0.02, -6e-4, 2e-6, 4, 112)),
    "gm(r=2, s=3)": ("hazard", lambda x, a, b, c, d, e: a + b * (t := (x - 70) / 50) + exp(c + d * t + e * t * t), (2e-3, 1e-3, -3.8, 5, -0.4)),
    "thiele": ("hazard", lambda x, A, B, C, D, E, F, G: A * exp(-B * x) + C * exp(-D * (x - E) ** 2 / 2) + F * exp(G * x), (0.02, 1.1, 1e-3, 0.03, 23, 5e-5, 0.095)),
    "opperman": ("hazard", lambda x, A, B, C: A / sqrt(x) + B + C * sqrt(x), (0.012, -0.006, 0.001)),
    "heligman_pollard": ("qx", lambda x, *p: odds(young(x, *p[:6]) + p[6] * p[7] ** x), HP),
    "heligman_pollard(form=2)": ("qx", lambda x, *p: young(x, *p[:6]) + odds(p[6] * p[7] ** x), HP),
    "heligman_pollard(form=3)": ("qx", lambda x, *p: young(x, *p[:6]) + p[6] * p[7] ** x / (1 + p[8] * p[6] * p[7] ** x), (*HP, 1.4)),
    "heligman_pollard(form=4)": ("qx", lambda x, *p: young(x, *p[:6]) + odds(p[6] * p[7] ** (x ** p[8])), (*HP, 0.98)),
    "kostaki": ("qx", lambda x, A, B, C, D, E1, E2, F, G, H: odds(young(x, A, B, C, D, E1 if x <= F else E2, F) + G * H**x), (*HP[:4], 20, 3, 21.3, *HP[6:])),
    "wittstein": ("qx", lambda x, A, B, M, N: A ** -((B * x) ** N) / B + A ** -((M - x) ** N), (1.45, 40, 112, 0.66)),
    "rogers_planck": ("qx", lambda x, A0, A1, A2, A3, a, b, c, d, U: A0 + A1 * exp(-a * x) + A2 * exp(-b * (x - U) - exp(-c * (x - U))) + A3 * exp(d * x), (2e-4, 0.01, 2e-3, 4e-5, 1.5, 0.1, 0.35, 0.09, 19)),
    "reliability(origin=0)": (None, None, (0.1, 1e-3, 1.5, 1.15)),
}  # fmt: skip


def suitable_ages(formula):
    return ml.laws.catalogue().loc[formula.split("(")[0], "ages"]


def test_every_law_has_a_case():
    assert {formula.split("(")[0] for formula in CASES} == set(ml.laws.catalogue().index)


@pytest.mark.parametrize("formula", [name for name, case in CASES.items() if case[0]])
def test_law_is_its_published_equation(formula):
    which, equation, params = CASES[formula]
    ages = [0] * (which == "qx") + [1, 7, 20, 22, 45, 88]
    expected = [equation(x, *params) for x in ages]
    np.testing.assert_allclose(getattr(ml.law(formula, params), which)(ages), expected, rtol=1e-9)


@pytest.mark.parametrize("formula", CASES)
def test_survival_is_the_integral_of_the_hazard(formula):
    law = ml.law(formula, CASES[formula][2])
    assert law.sf(0) == 1
    assert law.pdf(30.5) == pytest.approx((law.sf(30.4999) - law.sf(30.5001)) / 2e-4, rel=1e-5)
    assert (np.diff(law.sf(np.linspace(0, 100, 401))) <= 0).all()
    for age in (0.5, 12.25):
        integral = integrate.quad(law.hazard, 0, age, points=np.arange(1, age), limit=200)[0]
        assert -log(law.sf(age)) == pytest.approx(integral, rel=1e-7, abs=1e-14)


@pytest.mark.parametrize("formula", CASES)
@pytest.mark.parametrize("grouped", [False, True])
def test_law_recovers_its_own_rates(formula, grouped):
    first, last = suitable_ages(formula)
    age = np.arange(first, min(last, 100) + 1.0)
    if grouped and last - first > 25:
        age = age[(age % 5 == 0) | (age == 1)]
    width = np.append(np.diff(age), age[-1] - age[-2])
    qx = ml.law(formula, CASES[formula][2]).qx(age, width)
    fit = ml.fit(formula, pd.DataFrame({"age": age, "width": width, "qx": qx}))
    assert fit.converged
    np.testing.assert_allclose(fit.fittedvalues, qx, rtol=1e-4)


@pytest.fixture(scope="module")
def real_tables(denmark):
    ssa = ml.datasets.load("us_ssa").query("year in (1900, 1950, 2000)")
    counts = denmark.query("year in (1974, 2012)")
    return [table for frame in (ssa, counts) for _, table in frame.groupby(["sex", "year"])]


@pytest.mark.parametrize("name", ml.laws.catalogue().index)
def test_law_fits_ten_real_tables_unaided(name, real_tables):
    for table in real_tables:
        fit = ml.fit(name, table, ages=suitable_ages(name))
        assert fit.converged
        assert np.isfinite(fit.params).all()
        # A constant rate is a crude yardstick, and itself a law here.
        assert (
            name == "constant"
            or fit.objective < ml.fit("constant", table, ages=suitable_ages(name)).objective
            or name in ("transnormal", "invweibull", "invgompertz")
        )


@pytest.mark.parametrize("name", ["heligman_pollard", "perks", "gm", "reliability", "thiele"])
def test_laws_take_covariates_and_time_curves(name, denmark):
    data, ages = denmark.query("year in (1974, 1984, 1994, 2004)"), suitable_ages(name)
    joint = ml.fit(f"{name} ~ sex * year(linear)", data, ages=ages)
    apart = [
        ml.fit(f"{name} ~ year(linear)", each, ages=ages).llf for _, each in data.groupby("sex")
    ]
    assert joint.llf == pytest.approx(sum(apart), abs=1e-3)
    assert joint.llf > ml.fit(name, data, ages=ages).llf


@given(
    st.floats(0.001, 0.3),
    st.floats(0.05, 30),
    st.floats(1.01, 8),
    st.floats(55, 100),
    st.floats(5, 20),
)
def test_mixture_identities(weight, m, ratio, mode, sigma):
    law = ml.law("weibull + gompertz", [weight, m, m * ratio, mode, sigma])
    x = np.arange(0, 101.0)
    parts = ml.law("weibull", [m, m * ratio]).sf(x), ml.law("gompertz", [mode, sigma]).sf(x)
    np.testing.assert_allclose(
        law.sf(x), weight * parts[0] + (1 - weight) * parts[1], rtol=1e-9, atol=1e-300
    )
    causes = law.decrements().query("1 <= age <= 60").groupby("age")[["mu", "qx"]].sum()
    np.testing.assert_allclose(causes["mu"], law.hazard(x[1:61]), rtol=1e-9)
    np.testing.assert_allclose(causes["qx"], law.qx(x[1:61]), rtol=1e-6, atol=1e-13)


def test_reliability_solves_its_differential_equation():
    A, B, C, D = 0.05, 2e-3, 4.0, 1.2
    ages = np.arange(30, 111.0)
    solved = integrate.solve_ivp(
        lambda x, H: B + C * (-np.expm1(-A * H)) ** D,
        (30, 110),
        [0],
        "DOP853",
        ages,
        rtol=1e-12,
        atol=1e-15,
    )
    law = ml.law("reliability(origin=30)", [A, B, C, D])
    np.testing.assert_allclose(-log(law.sf(ages)), solved.y[0], rtol=1e-7)
    assert law.plateau() == B + C
    with pytest.raises(ml.DataError, match="starts at 30"):
        law.sf(20)


def test_reliability_mean_lives_and_normalised_survival():
    laws = [ml.law("reliability", [0.06, B, B / 0.0005, 1.164]) for B in (0.002, 0.005, 0.01)]
    assert [round(law.mean_life(), 2) for law in laws] == [32.22, 12.89, 6.44]
    np.testing.assert_allclose(
        laws[0].normalised_sf([0.5, 1, 1.4]), laws[2].normalised_sf([0.5, 1, 1.4])
    )


def test_reliability_on_observed_survival_is_the_papers_regression(us):
    table = us.query("age >= 30")
    fit = ml.fit("reliability(survival=observed)", table, loss="odds")
    A, B, C, D = fit.params
    alive = np.cumprod(np.append(1, 1 - table["qx"]))
    force = B + C * (1 - alive**A) ** D
    assert fit.objective == pytest.approx(
        np.sum((table["qx"] / (1 - table["qx"]) - force[:-1]) ** 2)
    )
    beyond = odds(B + C * (1 - (alive[-1] * (1 - odds(force[-1]))) ** A) ** D)
    np.testing.assert_allclose(fit.predict({"age": [91, 92]}), [odds(force[-1]), beyond])
    assert any(
        code_of(note) == "parameters_on_ridge" and "C A^D" in note
        for note in ml.fit("reliability", table).notes
    )


def test_changs_partial_expectancies():
    printed = ml.datasets.load("taiwan_parameters").set_index(["sex", "year", "component"])
    columns = ["e_0_110", "e_18_110", "e_65_110"]
    printed.loc[("female", 1970, "invweibull"), columns] = [61.97, 46.76, 33.75]  # misprints
    printed.loc[("male", 1970, "gompertz"), columns] = [69.96, 52.18, 12.07]
    for _, table in printed.groupby(["sex", "year"]):
        values = table.assign(weight=table["weight"] / table["weight"].sum())[
            ["weight", "m", "sigma"]
        ]
        law = ml.law("weibull + invweibull + gompertz", np.delete(values.to_numpy().ravel(), 6))
        np.testing.assert_allclose(law.components()[columns], table[columns], rtol=0.01)


def test_the_way_back_from_forces_to_a_mixture():
    law = ml.law("makeham", {"rate": 2e-3, "m": 85, "sigma": 10})
    weight = integrate.quad(lambda x: 2e-3 * law.sf(x), 0, 110)[0]
    after_60 = integrate.quad(lambda x: 2e-3 * law.sf(x), 60, 110)[0]
    constant = law.decrements().query("cause == 'constant'").set_index("age")
    assert constant["weight"].iloc[0] == pytest.approx(weight, rel=1e-6)
    assert constant.loc[60, "sx"] == pytest.approx(after_60 / weight, rel=1e-6)
    parts = law.components(ages=[0])
    assert parts["weight"] @ parts["e_0_110"] == pytest.approx(
        law.life_table().expectancy(0), rel=1e-7
    )

    law = ml.law("heligman_pollard", HP)
    table = law.decrements()
    assert list(table["cause"].unique()) == ["childhood", "accident", "senescence"]
    np.testing.assert_allclose(table.groupby("age")["mu"].sum(), law.hazard(np.arange(110)))
    assert table.groupby("cause")["weight"].first().sum() == pytest.approx(1)


def test_a_users_own_law(men, glm):
    ml.laws.register(
        ml.laws.Law(
            "stepped",
            "mu(x) = a exp(b floor(x) + c |floor(x) - 70|)",
            [
                ml.laws.Parameter("a", "level", typical=(1e-6, 1e-3)),
                ml.laws.Parameter("b", "slope", typical=(0.05, 0.15)),
                ml.laws.Parameter("c", "kink", typical=(-0.01, 0.01)),
            ],
            hazard=lambda x, a, b, c: a * np.exp(b * np.floor(x) + c * abs(np.floor(x) - 70)),
        )
    )
    try:
        fit, theirs = (
            ml.fit("stepped; a ~ year(linear)", men),
            glm("age + I(abs(age - 70)) + year", men),
        )
        assert "stepped" in ml.laws.catalogue().index
    finally:
        del LAWS["stepped"]
    assert fit.llf == pytest.approx(theirs.llf)
    assert fit.bse["stepped.c"] == pytest.approx(theirs.bse.iloc[2], rel=1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ml.law("gompertz", {"m": 80}), "gompertz.sigma"),
        (lambda: ml.law("gompertz", {"m": 80, "sigma": -1}), "positive"),
        (lambda: ml.law("weibull + gompertz", {"m": 80}), "more than one parameter"),
        (lambda: ml.law("weibull + gompertz", [1.2, 1, 2, 80, 10]), "gompertz.weight"),
        (lambda: ml.law("gompertz ~ sex", [80, 10]), "no effects"),
        (lambda: ml.law("vandermaen", (0.01, 0, 0, 1, 100)).hazard(105), "not valid"),
        (lambda: ml.law("vandermaen", (0.01, 0, 0, 1, 100)).life_table(), "not valid at age 100"),
        (lambda: ml.law("opperman", (0.01, -0.02, 0)).sf(10), "not valid"),
        (lambda: ml.laws.register(LAWS["gompertz"]), "taken"),
    ],
)
def test_bad_laws_are_refused(call, message):
    with pytest.raises(ml.MortlawError, match=message):
        call()


def test_a_reliability_law_remembers_its_origin(us):
    fit = ml.fit("reliability", us, ages=(30, 90))
    for params in (fit.params, fit.law().params, fit.law_params().iloc[0]):
        assert ml.law("reliability", params).hazard(65) == pytest.approx(fit.law().hazard(65))


def test_a_reliability_law_says_where_it_starts():
    assert "reliability(origin=30)" in repr(ml.law("reliability", [0.06, 0.002, 4, 1.164]))


def test_a_law_holds_at_any_age():
    assert ml.law("weibull", {"m": 5, "sigma": 2}).hazard(30_000) == pytest.approx(232_379, abs=1)


def test_a_name_of_two_laws_suggests_both(us):
    with pytest.raises(ml.FormulaError, match="'makeham' or 'perks'"):
        ml.fit("makeham_perks", us)
