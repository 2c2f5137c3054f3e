"""Formulas that are written for R or patsy either work, or raise an error with their translation."""

import ast
import re

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize

import mortlaw as ml
from mortlaw.formula.presets import PRESETS, parse
from mortlaw.formula.translations import MODEL_NAMES
from mortlaw.laws.registry import BUILT_IN, PRODUCTS


@pytest.fixture(scope="module")
def data(denmark):
    """Ten ages by ten years by sex, with the columns that the reference GLMs use."""
    frame = denmark.query("60 <= age < 70 and year >= 2003")
    return frame.assign(t=frame["year"] - 2002, x=frame["age"] - 65)


def refusal(formula):
    """Return the text that a formula's error underlines, its explanation and its translation."""
    with pytest.raises(ml.FormulaError) as caught:
        ml.fit(formula, {"age": [60, 61], "deaths": [5, 6], "exposure": [500, 500]})
    explanation, _, translation = caught.value.message.partition(" Write the formula as: ")
    return formula[slice(*caught.value.span)], explanation, translation


def columns_advised(explanation):
    return ast.literal_eval(re.search(r"columns=(\{.*\})", explanation)[1])


def natural_spline(t, knots):
    """Return the truncated power basis of a natural cubic spline, without its constant."""
    cubes = np.maximum(np.asarray(t, float)[:, None] - knots, 0) ** 3
    scaled = (cubes[:, :-1] - cubes[:, -1:]) / (knots[-1] - knots[:-1])
    return np.column_stack([t, scaled[:, :-1] - scaled[:, -1:]])


def assert_same_fit(ours, theirs):
    assert ours.llf == pytest.approx(theirs.llf, rel=1e-8)
    assert_allclose(ours.predict(which="mx"), theirs.mu / theirs.model.data.frame["exposure"], 1e-5)


@pytest.mark.parametrize(
    ("terms", "native", "reference"),
    [
        ("np.log(t)", "log(t)", "np.log(t)"),
        ("numpy.sqrt (t)", "sqrt(t)", "np.sqrt(t)"),
        ("np.maximum(t, 4) + pmin(x, 0)", "maximum(t, 4) + minimum(x, 0)", "np.maximum(t, 4) + np.minimum(x, 0)"),
        ("offset(np.log(t))", "offset(log(t))", None),
        ("t + I(t^2)", "t + I(t ** 2)", "t + I(t ** 2)"),
        ("I(-x^2 / 2^3^0.5)", "I(-x ** 2 / 2 ** 3 ** 0.5)", "I(-x ** 2 / 2 ** 3 ** 0.5)"),
        ("(sex + t + x)^2", "(sex + t + x) ** 2", "(sex + t + x) ** 2"),
        ("factor(year)", "C(year)", "C(year)"),
        ("as.factor(year):sex", "C(year):sex", "C(year):sex"),
    ],
)  # fmt: skip
def test_a_synonym_works(terms, native, reference, data, glm):
    assert parse(f"log(m) ~ {terms}") == parse(f"log(m) ~ {native}")
    if reference:
        assert_same_fit(ml.fit(f"log(m) ~ {terms}", data), glm(reference, data))


@pytest.mark.parametrize(
    ("terms", "underlined", "translated", "reference"),
    [
        ("age + poly(year, 2)", "poly(year, 2)", "age + center(year) + I(center(year) ** 2)", "age + t + I(t ** 2)"),
        ("sex * poly(t, degree=2)", "poly(t, degree=2)", "sex * (center(t) + I(center(t) ** 2))", "sex * (t + I(t ** 2))"),
        ("poly(t, 3, raw=TRUE)", "poly(t, 3, raw=TRUE)", "t + I(t ** 2) + I(t ** 3)", "t + I(t ** 2) + I(t ** 3)"),
        ("poly(t - 1, 2, raw=T):sex", "poly(t - 1, 2, raw=T)", "(I(t - 1) + I((t - 1) ** 2)):sex", "(I(t - 1) + I((t - 1) ** 2)):sex"),
        ("age + scale(year)", "scale(year)", "age + standardize(year)", "age + t"),
        ("scale(t, scale=FALSE)", "scale(t, scale=FALSE)", "center(t)", "t"),
        ("t + t^2", "t^2", "t + I(t ** 2)", "t + I(t ** 2)"),
        ("log(t) ^ 2 + age", "log(t) ^ 2", "I(log(t) ** 2) + age", "I(np.log(t) ** 2) + age"),
        ("te(age, year, k=4, fx=TRUE)", "te(age, year, k=4, fx=TRUE)", "s(age, year, k=4, sp=0)", "bs(x, df=3) * bs(t, df=3)"),
        ("sex + s(age, by=sex, k=4, sp=0)", "s(age, by=sex, k=4, sp=0)", "sex + sex:s(age, k=4, sp=0)", "sex * bs(x, df=3)"),
        ("s(age, bs='cr', k=4, sp=0)", "s(age, bs='cr', k=4, sp=0)", "s(age, k=4, sp=0)", "bs(x, df=3)"),
        ("relevel(factor(sex), ref='male')", "relevel(factor(sex), ref='male')", "C(sex, Treatment('male'))", "sex"),
        ("factor(sex, levels=c('male', 'female'))", "c('male', 'female')", "factor(sex, levels=['male', 'female'])", "sex"),
        ("c(year)", "c(year)", "C(year)", "C(year)"),
        ("Q('t')", "Q('t')", "`t`", "t"),
        ("np.log10(t)", "np.log10(t)", "I(log(t) / log(10))", "np.log10(t)"),
        ("log2(t + 1)", "log2(t + 1)", "I(log((t + 1)) / log(2))", "np.log2(t + 1)"),
        ("log1p(t)", "log1p(t)", "log(1 + t)", "np.log1p(t)"),
        ("np.square(t - 3)", "np.square(t - 3)", "I((t - 3) ** 2)", "np.square(t - 3)"),
        ("np.power(t, 3)", "np.power(t, 3)", "I(t ** 3)", "np.power(t, 3)"),
        ("age + (1 | year)", "(1 | year)", "age + C(year)", "age + C(year)"),
        ("age + offset(log(exposure)) + sex", "offset(log(exposure))", "age + sex", "age + sex"),
    ],
)  # fmt: skip
def test_a_term_is_translated(terms, underlined, translated, reference, data, glm):
    marked, _, translation = refusal(f"log(m) ~ {terms}")
    assert (marked, translation) == (underlined, f"log(m) ~ {translated}")
    assert_same_fit(ml.fit(translation, data), glm(reference, data))


@pytest.mark.parametrize(
    ("call", "translated", "knots"),
    [
        ("ns(year, 3)", "year(spline, df=3)", [1, 4, 7, 10]),
        ("ns(t + 1, df=3)", "cr(t + 1, df=3, constraints='center')", [1, 4, 7, 10]),
        ("ns(t, knots=[3, 5])", "cr(t, knots=[3, 5], constraints='center')", [1, 3, 5, 10]),
    ],
)
def test_a_natural_spline_is_translated(call, translated, knots, data, glm):
    marked, _, translation = refusal(f"log(m) ~ age + {call}")
    assert (marked, translation) == (call, f"log(m) ~ age + {translated}")
    b1, b2, b3 = natural_spline(data["t"], np.array(knots)).T
    reference = glm("age + b1 + b2 + b3", data.assign(b1=b1, b2=b2, b3=b3))
    assert_same_fit(ml.fit(translation, data), reference)


@pytest.mark.parametrize(("extra", "ddof"), [("", 0), (", ddof=1", 1)])
def test_standardize_has_the_coefficient_of_either_scale(extra, ddof, data, glm):
    assert "add ddof=1" in refusal("log(m) ~ scale(year)")[1]
    scaled = data.assign(z=(data["year"] - data["year"].mean()) / data["year"].std(ddof=ddof))
    ours = ml.fit(f"log(m) ~ standardize(year{extra})", data)
    assert_allclose(ours.params, glm("z", scaled).params, rtol=1e-6)


@pytest.mark.parametrize(
    ("formula", "translated", "reference"),
    [
        ("deaths ~ gompertz", "gompertz", "age"),
        ("deaths ~ gompertz + sex + offset(log(exposure))", "gompertz ~ sex", "age * sex"),
        ("deaths ~ gompertz; hazard ~ sex", "gompertz; hazard ~ sex", "age + sex"),
        ("deaths ~ age + offset(log(exposure))", "log(m) ~ age", "age"),
        ("deaths ~ offset(np.log(exposure))", "log(m) ~ 1", "1"),
        ("deaths ~ sex", "log(m) ~ sex", "sex"),
        ("mx ~ age * sex", "log(m) ~ age * sex", "age * sex"),
        ("log(mx) ~ sex", "log(m) ~ sex", "sex"),
        ("np.log(deaths / exposure) ~ age", "log(m) ~ age", "age"),
        ("deaths / exposure ~ gompertz + age", "gompertz", "age"),
    ],
)
def test_a_response_is_translated(formula, translated, reference, data, glm):
    marked, _, translation = refusal(formula)
    assert (marked, translation) == (formula.partition(" ~")[0], translated)
    assert_same_fit(ml.fit(translation, data), glm(reference, data))


def test_several_habits_are_translated_in_turn(data, glm):
    _, explanation, formula = refusal("deaths ~ factor(sex) + poly(age, 2) + offset(log(lived))")
    renamed = data.rename(columns={"exposure": "lived"})
    ours = ml.fit(refusal(formula)[2], renamed, columns=columns_advised(explanation))
    assert_same_fit(ours, glm("sex + x + I(x ** 2)", data))


@pytest.mark.parametrize("left", ["cbind(deaths, exposure - deaths)", "logit(qx)", "qx"])
def test_a_binomial_response_is_translated(left, data):
    marked, explanation, translation = refusal(f"{left} ~ age + sex")
    assert (marked, translation) == (left, "logit(q) ~ age + sex")
    assert ("exposure_type='initial'" in explanation) == left.startswith("cbind")
    lives = data.assign(exposure=data["exposure"].round())
    theirs = smf.glm("deaths + I(exposure - deaths) ~ age + sex", lives, family=sm.families.Binomial())  # fmt: skip
    ours = ml.fit(translation, lives, exposure_type="initial")
    assert_allclose(ours.predict(), theirs.fit(tol=1e-12).mu, rtol=1e-6)


def test_surv_is_translated():
    marked, explanation, translation = refusal("Surv(t0, t1, status) ~ sex")
    assert (marked, translation) == ("Surv(t0, t1, status)", "gompertz; hazard ~ sex")
    assert refusal("Surv(time, event) ~ 1")[2] == "gompertz"
    lives = ml.datasets.load("channing").query("exit > entry")
    renamed = lives.rename(columns={"entry": "t0", "exit": "t1", "died": "status"})
    ours = ml.fit(translation, renamed, columns=columns_advised(explanation))

    def minus_log_likelihood(p):
        level = p[0] + p[2] * (lives["sex"] == "male")
        at_entry, at_exit = (level + p[1] * (lives[name] - 80) for name in ("entry", "exit"))
        return ((np.exp(at_exit) - np.exp(at_entry)) / p[1] - lives["died"] * at_exit).sum()

    best = optimize.minimize(minus_log_likelihood, [-3, 0.1, 0], method="Nelder-Mead", tol=1e-9)
    assert ours.llf == pytest.approx(-best.fun, rel=1e-8)
    assert ours.params["hazard.sex[T.male]"] == pytest.approx(best.x[2], rel=1e-4)


@pytest.mark.parametrize(
    ("formula", "underlined", "words"),
    [
        ("log(m) ~ poly(age, year, degree=2)", "poly(age, year, degree=2)", "no direct translation"),
        ("log(m) ~ poly(age, 1e9)", "poly(age, 1e9)", "no direct translation"),
        ("log(m) ~ scale(age, center=FALSE)", "scale(age, center=FALSE)", "no direct translation"),
        ("log(m) ~ s(age, bs='cc')", "bs='cc'", "P-spline"),
        ("log(m) ~ ti(age, year)", "ti(age, year)", "s(x, y)"),
        ("log(m) ~ np.sin(age)", "np.sin(age)", "column of the data"),
        ("gompertz ~ policy.year(linear)", "policy.year(linear)", "backticks"),
        ("log(m) ~ (age | year)", "|", "random effects"),
        ("log(m) ~ .", ".", "Name each column"),
        ("~ age", "~", "starts with its model"),
    ],
)  # fmt: skip
def test_what_has_no_translation_is_explained(formula, underlined, words):
    marked, explanation, translation = refusal(formula)
    assert marked == underlined and words in explanation and not translation


@pytest.mark.parametrize("name", ["scale", "np", "poly", "ns", "factor", "te", "c", "pmax"])
def test_a_column_may_have_the_name_of_a_function(name, data):
    renamed = data.rename(columns={"t": name})
    for terms in (name, f"{name}(linear)"):
        model = ml.MortalityModel.from_formula(f"constant ~ {terms}", renamed)
        assert model.exog_names == ["constant.rate", f"constant.rate.{name}"]


def test_formulas_that_resemble_a_habit_keep_their_meaning():
    assert parse("gompertz ~ year ** 2") == parse("gompertz ~ year")
    assert parse("rate ~ sex + age").model.name == "rate"  # it may be a user's own law
    assert set(parse("gompertz ~ `np.log` + I(`a^b` == 'x ~ y')").columns) == {"np.log", "a^b"}


def test_every_built_in_model_is_recognised_on_the_right_side():
    assert {*BUILT_IN, *PRODUCTS, *PRESETS} == MODEL_NAMES
