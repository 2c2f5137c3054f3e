"""The formula language: what strings mean, and how mistakes are shown."""

import numpy as np
import patsy
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mortlaw as ml
from mortlaw.formula.presets import parse


@pytest.fixture(scope="module")
def data(denmark):
    frame = denmark.query("age <= 90 and age % 3 == 0 and year in (1974, 1984, 1994, 2004, 2012)")
    return frame.assign(
        region=np.where(frame["year"] % 20 == 14, "north", "south"), bmi=frame["year"] % 7
    )


def names(formula, data):
    return ml.MortalityModel.from_formula(formula, data).exog_names


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("gompertz", "gompertz.m gompertz.sigma"),
        ("gompertz(sigma=10) ~ 1", "gompertz.m"),
        ("makeham", "constant.rate gompertz.m gompertz.sigma"),
        ("makeham(sigma=10, rate=1e-4)", "gompertz.m"),
        ("weibull(m=1, sigma=2) + weibull(m=9, sigma=2) + gompertz(m=80)", "weibull1.weight weibull2.weight gompertz.sigma"),
        ("weibull(weight=0.01, m=1) + gompertz(m=80)", "weibull.sigma gompertz.sigma"),
        ("constant * weibull(m=1) + gompertz(m=80)", "weibull.weight constant.rate weibull.sigma gompertz.sigma"),
        ("constant * (weibull(m=1) + gompertz(m=80))", "constant.rate weibull.weight weibull.sigma gompertz.sigma"),
        ("constant ~ sex + bmi", "constant.rate constant.rate.sex[T.male] constant.rate.bmi"),
        ("constant ~ C(region, Treatment('south'))", "constant.rate constant.rate.region[T.north]"),
        ("constant ~ year(linear) * sex", "constant.rate constant.rate.sex[T.male] constant.rate.year constant.rate.sex[T.male].year"),
        ("constant ~ year(spline, df=2)", "constant.rate constant.rate.year[1] constant.rate.year[2]"),
        ("constant ~ sex + year(carriere)", "constant.rate constant.rate.sex[T.male] constant.rate.inf constant.year.a constant.year.b"),
        ("gompertz ~ sex; sigma ~ 1; hazard ~ region", "gompertz.m gompertz.m.sex[T.male] gompertz.sigma hazard.region[T.south]"),
        ("gompertz; m ~ sex; gompertz ~ 1; gompertz.sigma ~ bmi", "gompertz.m gompertz.sigma gompertz.sigma.bmi"),
        ("weibull(m=1) + gompertz(m=80); weibull ~ sex", "weibull.weight weibull.sigma weibull.sigma.sex[T.male] gompertz.sigma"),
    ],
)  # fmt: skip
def test_parameter_names(formula, expected, data):
    assert names(formula, data) == expected.split()


def test_free_years_are_levels_on_the_natural_scale(data):
    assert names("constant ~ year(free)", data)[:2] == [
        "constant.rate.year[1974]",
        "constant.rate.year[1984]",
    ]


@pytest.mark.parametrize(
    "terms",
    [
        "a * b",
        "a / b",
        "(a + b + c) ** 2",
        "a * b - a",
        "(a + b):c",
        "a * b * c - a:b:c",
        "(a + b) / c",
    ],
)
def test_terms_multiply_out_as_in_patsy(terms):
    theirs = {
        frozenset(f.name() for f in term.factors)
        for term in patsy.ModelDesc.from_formula(terms).rhs_termlist
    }
    assert {
        frozenset(map(str, term)) for term in parse(f"gompertz ~ {terms}").effects.terms
    } == theirs - {frozenset()}


@pytest.mark.parametrize(
    ("formula", "underlined", "hint"),
    [
        ("weibull + gompretz", "gompretz", "'gompertz'"),
        ("gompertz ~ sexx", "sexx", "'sex'"),
        ("gompertz(sigam=10)", "sigam=10", "'sigma'"),
        ("gompertz ~ year(carrier)", "carrier", "'carriere'"),
        ("gompertz ~ year(spline, dff=3)", "dff=3", "'df'"),
        ("gompertz; gompertz.mm ~ sex", "gompertz.mm", "'gompertz.m'"),
        ("gompertz(sigma=-1)", "sigma=-1", "positive"),
        ("gompertz(weight=0.5)", "weight=0.5", "mixture"),
        ("gompertz(m=80); m ~ sex", "m", "fixed"),
        ("weibull + gompertz; gompertz.weight ~ sex", "gompertz.weight", "'weight'"),
        ("weibull + invweibull + gompertz; weibull.weight ~ year(carriere)", "year(carriere)", "together"),
        ("gompertz ~ year(carriere) + bmi(carriere)", "bmi(carriere)", "one Carriere curve"),
        ("gompertz ~ sex(linear)", "sex(linear)", "text"),
        ("gompertz ~ deaths", "deaths", "measures"),
        ("gompertz ~ sex ~ bmi", "~", "';'"),
        ("gompertz ~ 0 + sex", "0 + sex", "baseline"),
        ("gompertz + leecarter", "leecarter", "alone"),
        ("cbd; hazard ~ sex", "hazard", "logit"),
        ("apc(estimator=intrinsik)", "estimator=intrinsik", "'intrinsic'"),
        ("m8", "m8", "xc"),
        ("gompertz ~ __import__('os')", "__import__('os')", "not a function"),
        ("gompertz ~ bmi.real", ".", "attributes"),
        ("gompertz ~ I(np)", "np", "no column"),
    ],
)  # fmt: skip
def test_mistakes_are_underlined(formula, underlined, hint, data):
    with pytest.raises(ml.FormulaError) as caught:
        ml.fit(formula, data)
    *message, text, marks = str(caught.value).splitlines()
    assert "".join(c for c, mark in zip(text, marks, strict=False) if mark == "^") == underlined
    assert hint in message[0]


@pytest.mark.parametrize(
    ("formula", "limit"),
    [
        ("gompertz ~ " + " + ".join(["sex"] * 400), "2,000"),
        ("(" * 21 + "gompertz" + ")" * 21, "20 levels"),
        ("gompertz ~ I(" + "-" * 500 + "bmi)", "20 levels"),
        (" + ".join(["gompertz"] * 13), "12"),
        ("gompertz ~ " + " * ".join(f"x{i}" for i in range(40)), "5,000"),
        ("gompertz ~ C(age):C(year):C(bmi):C(age + 1)", "5,000"),
    ],
)
def test_huge_formulas_are_refused(formula, limit, data):
    with pytest.raises(ml.FormulaError, match=limit):
        ml.fit(formula, data)


def test_backticks_quote_any_column(data):
    quoted = ml.fit("gompertz ~ `body mass; (kg)`", data.rename(columns={"bmi": "body mass; (kg)"}))
    np.testing.assert_allclose(quoted.params, ml.fit("gompertz ~ bmi", data).params)


@given(
    st.lists(
        st.sampled_from(
            [
                *"+*~;():,=-`'1 ",
                "gompertz",
                "weibull",
                "sex",
                "year",
                "linear",
                "C",
                "log(m)",
                "m",
                "cr",
                "I",
            ]
        ),
        max_size=12,
    )
)
def test_any_string_builds_a_model_or_is_explained(data, words):
    for text in ("".join(words), "gompertz ~ " + "".join(words)):
        try:
            assert names(text, data)
        except ml.MortlawError as error:
            assert str(error)
