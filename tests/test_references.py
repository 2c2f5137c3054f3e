"""Published and independently computed optima, reached with no starting values."""

import numpy as np
import pytest

import mortlaw as ml

MIXTURE = "weibull + invweibull + gompertz"
FOUR = "weibull + weibull + gompertz + gompertz"


@pytest.mark.parametrize("column", range(8))
def test_carrieres_table_1(column, us, reference):
    row = reference("carriere_table1").iloc[column]
    fit = ml.fit(MIXTURE, us, loss=row["loss"])
    assert fit.objective == pytest.approx(row["best_loss"], rel=1e-4)
    np.testing.assert_allclose(fit.params, row[fit.params.index].astype(float), rtol=0.01)


def test_heligman_pollard_on_the_us_table(us):
    fit = ml.fit("heligman_pollard", us)
    assert fit.objective == pytest.approx(0.602072, rel=1e-5)
    np.testing.assert_allclose(
        fit.params[["heligman_pollard.F", "heligman_pollard.H"]], [21.25, 1.09182], rtol=3e-4
    )


@pytest.mark.parametrize(
    ("name", "sex", "ages", "formula", "loss"),
    [
        ("cso_1980", "male", (0, 90), "weibull + invgompertz + gompertz", 0.337397),
        ("cso_1980", "female", (0, 90), FOUR, 0.1603),
        ("table_a_1983", "male", (5, 100), "gompertz + weibull + gompertz", 0.1857),
        ("table_a_1983", "female", (5, 100), FOUR, 0.0462),
    ],
)
def test_valuation_tables(name, sex, ages, formula, loss):
    fit = ml.fit(formula, ml.datasets.load(name).query("sex == @sex"), ages=ages)
    assert fit.objective == pytest.approx(loss, rel=1e-3)
    if loss == 0.0462:
        assert np.isnan(fit.bse["weibull1.weight"])
        assert "weibull1.weight is not identified" in " ".join(fit.notes)


@pytest.mark.parametrize(
    ("name", "rows", "loss"),
    [
        ("us_ssa", "year % 10 == 0", 12.874),
        ("us_ssa", "year >= 1950", 48.747),
        ("denmark", "year > 0", 5752.2),
    ],
)
def test_carrieres_curve(name, rows, loss):
    data = ml.datasets.load(name).query(f"sex == 'male' and {rows}")
    fit = ml.fit(f"{MIXTURE} ~ year(carriere)", data, ages=(0, 90))
    assert fit.converged
    assert fit.df_model == 24
    assert fit.objective < 1.001 * loss
    assert fit.params.filter(regex=r"\.m(\.inf)?$").between(0.001 - 1e-12, 130 + 1e-9).all()
    assert fit.params.filter(regex=r"\.b$").between(0.2 - 1e-12, 5 + 1e-12).all()
    future = fit.predict({"age": range(111), "year": data["year"].max() + 60})
    assert future.between(0, 1, inclusive="neither").all()


def test_changs_two_stages():
    taiwan = ml.datasets.load("taiwan").query("year >= 1956 and age <= 90")
    fits = {
        sex: ml.fit(f"{MIXTURE} ~ year(carriere)", each, method="two-stage")
        for sex, each in taiwan.groupby("sex")
    }
    assert fits["female"].params["gompertz.m.inf"] == pytest.approx(85.05, abs=0.005)
    assert fits["male"].params["gompertz.weight.inf"] == pytest.approx(0.9840, abs=5e-5)
    # The printed female weights of two years sum to 1.002; the rebuilt tables' sum to 1.
    assert fits["female"].params["gompertz.weight.inf"] == pytest.approx(0.9699, abs=5e-4)
    assert fits["male"].params["gompertz.m"] == pytest.approx(72.59, abs=1e-3)
    np.testing.assert_allclose(fits["male"].law_params().filter(like="weight").sum(axis=1), 1)
    assert fits["male"].predict({"age": 0, "year": 2020}, "sx").item() == 1
    with pytest.raises(ml.MortlawError, match="likelihood-ratio tests do not apply"):
        ml.anova(ml.fit(MIXTURE, taiwan.query("sex == 'male'")), fits["male"])


def test_surface_deviances_of_stmomo(denmark, reference):
    rows = reference("surface_deviances").query("data == 'denmark'")
    for row in rows.itertuples():
        fit = ml.fit(
            row.formula,
            denmark[denmark["sex"] == row.sex],
            ages=(row.first_age, row.last_age),
            clip=3,
        )
        assert (fit.nobs, fit.df_model) == (row.cells, row.parameters)
        assert fit.objective == pytest.approx(row.deviance, abs=0.01)
    assert len(rows) == 7


def test_parameter_counts_of_the_linear_link_paper(denmark):
    data = denmark.query("sex == 'male' and age < 90 and year >= 1989")
    formulas = [
        "leecarter(link=logit)",
        "rh(link=logit)",
        "apc(link=logit)",
        "cbd",
        "plat(link=logit, terms=2)",
    ]
    assert [ml.MortalityModel.from_formula(f, data, clip=3).df_model for f in formulas] == [
        202,
        308,
        218,
        48,
        240,
    ]
