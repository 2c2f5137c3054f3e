"""Fitting laws: exact data, GLMs, effects, bounds and bad input."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy import exp
from numpy.testing import assert_allclose
from scipy import integrate, optimize
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import mortlaw as ml
from mortlaw.notes import code_of

MIXTURE = "weibull + invweibull + gompertz"
US = [0.01636, 0.312, 1.142, 0.01381, 22.13, 6.459, 82.31, 11.40]


def mixture_sf(x, w1, m1, s1, w2, m2, s2, m3, s3):
    with np.errstate(divide="ignore", over="ignore"):
        hump = 1 - exp(-((np.asarray(x, float) / m2) ** (-m2 / s2)))
    return (
        w1 * exp(-((x / m1) ** (m1 / s1)))
        + w2 * hump
        + (1 - w1 - w2) * exp(exp(-m3 / s3) - exp((x - m3) / s3))
    )


def noted(fit, *facts, code=None):
    notes = [note for note in fit.notes if code in (None, code_of(note))]
    return any(all(fact in note for fact in facts) for note in notes)


@pytest.mark.parametrize("ages", [(60, 100), (70, 80)])
def test_q_is_not_a_hazard_and_ages_are_not_shifted(ages):
    x = np.arange(60, 101)
    data = pd.DataFrame(
        {"age": x, "qx": 1 - exp(-5e-5 / 0.095 * exp(0.095 * x) * (exp(0.095) - 1))}
    )
    assert_allclose(
        ml.fit("gompertz", data, ages=ages).params,
        [np.log(0.095 / 5e-5) / 0.095, 1 / 0.095],
        rtol=1e-9,
    )


def test_the_printed_equation_gives_the_fitted_values():
    data = ml.datasets.load("us_ssa").query("year % 25 == 0 and age <= 90")
    fit = ml.fit(f"{MIXTURE} ~ year(carriere); gompertz ~ sex + year(carriere); hazard ~ sex", data)
    p, t, male = fit.params, data["year"] - 1900, data["sex"] == "male"

    def path(name):
        owner = "weight" if name.endswith("weight") else name.split(".")[0]
        share = 1 - exp(-p[f"{owner}.year.a"] * t ** p[f"{owner}.year.b"])
        return (p[name] + (p[f"{name}.inf"] - p[name]) * share) * exp(
            male * p.get(f"{name}.sex[T.male]", 0)
        )

    values = [path(name) for name in ml.MortalityModel.from_formula(MIXTURE, data).exog_names]
    alive = mixture_sf(data["age"] + 1, *values) / mixture_sf(data["age"], *values)
    assert_allclose(fit.fittedvalues, 1 - alive ** exp(male * p["hazard.sex[T.male]"]), rtol=1e-7)
    assert_allclose(fit.law_params()["gompertz.m"], values[6])


@pytest.mark.parametrize("form", ["qx", "mx", "lx", "counts"])
def test_exact_rates_in_groups_give_the_parameters(form):
    age = np.array([0, 1, *range(5, 90, 5)])
    alive = mixture_sf(np.append(age, 110), *US)
    years = [
        integrate.quad(mixture_sf, a, b, tuple(US), epsabs=1e-13)[0]
        for a, b in zip(age, [*age[1:], 110], strict=True)
    ]
    columns = {
        "qx": {"qx": np.append(1 - alive[1:-1] / alive[:-2], 1)},
        "mx": {"mx": -np.diff(alive) / years},
        "lx": {"lx": 1e5 * alive[:-1]},
        "counts": {"deaths": -1e7 * np.diff(alive), "exposure": 1e7 * np.array(years)},
    }[form]
    labels = ["0", "1-4", *(f"{x}-{x + 4}" for x in age[2:-1]), "85+"]
    assert_allclose(ml.fit(MIXTURE, pd.DataFrame({"age": labels, **columns})).params, US, rtol=1e-4)


def test_widths_come_from_the_pattern_and_a_gap_is_a_gap():
    law, age = ml.law("gompertz", [82, 11]), np.arange(40, 90, 5)
    grouped = ml.fit("gompertz", pd.DataFrame({"age": age, "qx": law.qx(age, 5)}))
    assert_allclose(grouped.params, [82, 11])
    assert noted(grouped, code="widths_assumed")
    age = np.array([50, 51, 52, 60, 61, 75])
    assert_allclose(
        ml.fit("gompertz", pd.DataFrame({"age": age, "qx": law.qx(age)})).params, [82, 11]
    )


@pytest.mark.parametrize(
    "options",
    [{}, {"cov_type": "HC0"}, {"cov_type": "HAC", "cov_kwds": {"maxlags": 3}}, {"scale": "X2"}],
)
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.filterwarnings("ignore:cov_type not fully supported with var_weights")
def test_poisson_gompertz_is_a_glm(one_year, glm, options, weighted):
    data = one_year.query("age >= 30")
    weights = 1 + data["age"] % 3 if weighted else None
    fit, theirs = (
        ml.fit("gompertz", data, weights=weights, **options),
        glm("age", data, weights, **options),
    )
    sigma = fit.params["gompertz.sigma"]
    assert 1 / sigma == pytest.approx(theirs.params["age"], rel=1e-8)
    assert fit.bse["gompertz.sigma"] / sigma**2 == pytest.approx(theirs.bse["age"], rel=1e-5)
    assert fit.objective == pytest.approx(theirs.deviance)
    assert_allclose(fit.resid_pearson, theirs.resid_pearson, atol=1e-6)
    assert_allclose(fit.resid_deviance, theirs.resid_deviance, atol=1e-6)
    if "scale" not in options:
        assert (fit.llf, fit.aic, fit.bic) == pytest.approx(
            (theirs.llf, theirs.aic, theirs.bic_llf)
        )
    ours = fit.get_prediction(which="mx").summary_frame()
    assert_allclose(ours["se"], theirs.get_prediction().se_mean, rtol=1e-5)


def test_least_squares_errors_are_curve_fits(us):
    fit = ml.fit(MIXTURE, us)

    def qx(x, *p):
        return 1 - mixture_sf(x + 1, *p) / mixture_sf(x, *p)

    params, covariance = optimize.curve_fit(qx, us["age"].to_numpy(), us["qx"], US, sigma=us["qx"])
    assert_allclose(fit.bse, np.sqrt(covariance.diagonal()), rtol=1e-3)
    assert_allclose(fit.params, params, rtol=1e-3)
    assert fit.llf == pytest.approx(-91 / 2 * (np.log(2 * np.pi * fit.objective / 91) + 1))


def test_binomial_uses_initial_exposure(one_year):
    import statsmodels.api as sm

    data = one_year.query("age >= 40")
    lives = data["exposure"] + data["deaths"] / 2
    family = sm.families.Binomial(sm.families.links.CLogLog())
    theirs = sm.GLM(
        np.c_[data["deaths"], lives - data["deaths"]], sm.add_constant(data["age"]), family
    ).fit(tol=1e-12)
    for fit in (
        ml.fit("gompertz", data, "binomial"),
        ml.fit("gompertz", data.assign(exposure=lives), "binomial", exposure_type="initial"),
    ):
        assert (fit.llf, fit.objective) == pytest.approx((theirs.llf, theirs.deviance))


def test_makeham_is_never_below_gompertz(denmark):
    at_bound = 0
    for _, table in denmark.query("year % 4 == 0").groupby(["sex", "year"]):
        fits = {
            law: ml.fit(law, table, ages=(45, 90)) for law in ("gompertz", "makeham", "kannisto")
        }
        assert all(fit.converged for fit in fits.values())
        assert fits["makeham"].llf >= fits["gompertz"].llf - 1e-7
        if np.isnan(fits["makeham"].bse["constant.rate"]):
            at_bound += 1
            assert noted(fits["makeham"], "bound", "constant.rate")
            assert "cond. std err" in str(fits["makeham"].summary())
            assert_allclose(fits["makeham"].bse[1:], fits["gompertz"].bse, rtol=1e-4)
    assert at_bound


def test_heligman_pollard_without_age_0_or_a_hump(us):
    later = ml.fit("heligman_pollard", us, ages=(1, 90))
    assert noted(later, "heligman_pollard.B", code="parameter_needs_younger_ages")
    assert np.isnan(later.bse["heligman_pollard.B"])
    x = np.arange(91)
    odds = 5e-4 ** ((x + 0.02) ** 0.11) + 5e-5 * 1.1**x
    flat = ml.fit("heligman_pollard", pd.DataFrame({"age": x, "qx": odds / (1 + odds)}))
    assert np.isfinite(flat.params).all()
    assert noted(flat, "heligman_pollard.F")


@pytest.mark.parametrize("peak", [22, 60])
def test_a_hump_in_later_life_is_noted(peak):
    x = np.arange(91)
    hump = 2e-3 * np.exp(-8 * np.log(np.maximum(x, 1e-9) / peak) ** 2)
    odds = 5e-4 ** ((x + 0.02) ** 0.11) + hump + 5e-5 * 1.1**x
    data = pd.DataFrame({"age": x, "qx": odds / (1 + odds)})
    assert bool(
        noted(ml.fit("heligman_pollard(F=[10, 100])", data), f"age {peak}", code="hump_at_old_age")
    ) == (peak == 60)
    assert not noted(ml.fit("heligman_pollard(F=60)", data), code="hump_at_old_age")


def test_everything_stops_at_the_limiting_age():
    fit = ml.fit(
        MIXTURE,
        ml.datasets.load("taiwan").query("sex == 'female' and year == 1975"),
        ages=(0, 90),
        tail="law",
    )
    expected = integrate.quad(mixture_sf, 85, 110, tuple(fit.params))[0] / mixture_sf(
        85, *fit.params
    )
    assert round(expected, 1) == 5.5
    assert fit.life_table().expectancy(85) == pytest.approx(expected)
    assert fit.predict({"age": 85}, "ex").item() == pytest.approx(expected)
    assert noted(fit, code="hazard_turns_down")


def test_components_keep_their_written_order():
    table = ml.datasets.load("us_ssa").query("sex == 'male' and year == 2000 and age <= 90")
    usual, swapped = ml.fit(MIXTURE, table), ml.fit("invweibull + weibull + gompertz", table)
    assert usual.params["weibull.sigma"] > usual.params["weibull.m"]
    assert 15 < usual.params["invweibull.m"] < 35
    assert swapped.params["invweibull.m"] < 10 < swapped.params["weibull.m"]


def test_an_impossible_order_is_held_and_noted(us):
    age = np.arange(91)
    data = pd.DataFrame(
        {"age": age, "qx": ml.law("gompertz + gompertz", [0.1, 40, 6, 80, 10]).qx(age)}
    )
    fit = ml.fit("gompertz(sigma=10, weight=0.9) + gompertz(sigma=6)", data)
    assert fit.params["gompertz1.m"] <= fit.params["gompertz2.m"]
    held = ml.fit("gompertz(m=90) + gompertz", us)
    assert 90 <= held.params["gompertz2.m"] < 90.02
    assert noted(held, code="component_order_binds")


@pytest.mark.parametrize("curve", ["linear", "carriere"])
def test_an_interaction_equals_separate_fits(denmark, curve):
    data = denmark.query("age <= 90 and year % 3 == 0")
    joint = ml.fit(f"{MIXTURE} ~ sex * year({curve})", data)
    apart = [ml.fit(f"{MIXTURE} ~ year({curve})", each) for _, each in data.groupby("sex")]
    assert joint.llf == pytest.approx(sum(each.llf for each in apart), abs=1e-3)
    assert joint.df_model == 2 * apart[0].df_model


def test_free_years_equal_yearly_fits(denmark):
    data = denmark.query("sex == 'male' and year >= 2008 and age <= 90")
    joint, alone = (
        ml.fit(f"{MIXTURE} ~ year(free)", data),
        ml.fit(MIXTURE, data, years=(2010, 2010)),
    )
    assert_allclose(joint.params.filter(like="[2010]"), alone.params, rtol=1e-6)
    assert_allclose(joint.bse.filter(like="[2010]"), alone.bse, rtol=1e-4)


def test_effects_are_those_of_a_glm(denmark, glm):
    data = denmark.query("50 <= age < 90").assign(bmi=lambda d: np.sin(np.arange(len(d))))
    fit = ml.fit("gompertz; hazard ~ sex + bmi + year(spline, df=3)", data)
    theirs = glm("age + sex + bmi + cr(year, df=3, constraints='center')", data)
    assert fit.llf == pytest.approx(theirs.llf)
    for name in ("sex[T.male]", "bmi"):
        assert (fit.params[f"hazard.{name}"], fit.bse[f"hazard.{name}"]) == pytest.approx(
            (theirs.params[name], theirs.bse[name]), rel=1e-5
        )
    logs = np.log(
        fit.predict({"age": 60, "sex": "male", "bmi": 0, "year": [2020, 2030, 2040]}, "mx")
    )
    assert logs.diff().diff().iloc[-1] == pytest.approx(0, abs=1e-10)


def test_a_bare_year_has_the_slope_of_the_linear_curve(men):
    bare, curve = ml.fit("gompertz ~ year", men), ml.fit("gompertz ~ year(linear)", men)
    assert bare.params["gompertz.m.year"] == pytest.approx(curve.params["gompertz.m.year"])
    assert bare.params["gompertz.m"] == pytest.approx(
        curve.params["gompertz.m"] * exp(-1974 * curve.params["gompertz.m.year"])
    )


def test_a_select_and_ultimate_model():
    grid = pd.MultiIndex.from_product(
        [range(1, 12), range(40, 81)], names=["duration", "age"]
    ).to_frame(index=False)
    ratio = 1 + 1.5 * (1 - exp(-0.3 * (grid["duration"] - 1) ** 1.2))
    data = grid.assign(qx=1 - (1 - ml.law("gompertz", [95, 10]).qx(grid["age"])) ** ratio)
    fit = ml.fit("gompertz; hazard ~ duration(carriere)", data)
    assert_allclose(fit.params, [95, 10, 2.5, 0.3, 1.2], rtol=1e-6)
    table = fit.life_table(issue_age=50).to_frame().set_index("age")
    assert_allclose(table.loc[50:60, "qx"], data.query("age - duration == 49")["qx"], rtol=1e-6)


@given(st.randoms())
def test_row_order_never_matters_and_the_data_are_not_changed(men, random):
    data = men.query("year >= 2010")
    shuffled = data.iloc[random.sample(range(len(data)), len(data))]
    before = shuffled.copy()
    fit, other = (
        ml.fit("gompertz ~ year(linear)", data),
        ml.fit("gompertz ~ year(linear)", shuffled),
    )
    assert fit.params.equals(other.params)
    assert other.fittedvalues.equals(fit.fittedvalues.loc[shuffled.index])
    assert other.predict().index.equals(shuffled.index)
    assert shuffled.equals(before)


def test_what_is_left_out_or_pooled_is_noted(men):
    data = men.query("year >= 2011").reset_index(drop=True)
    data.loc[[3, 4], "deaths"], data.loc[7, ["deaths", "exposure"]] = np.nan, 0
    fit = ml.fit("gompertz", data, weights=1.0 * (data.index != 9))
    assert fit.nobs == 76
    assert (
        noted(fit, "2 cells", "missing", "row 3")
        and noted(fit, "1 cell", "zero exposure")
        and noted(fit, "weight 0")
    )
    assert noted(fit, "year", code="tables_pooled")
    assert fit.llf == pytest.approx(ml.fit("gompertz", data.drop([3, 4, 7, 9])).llf)


def test_a_cell_with_no_deaths(one_year):
    data = one_year.assign(deaths=one_year["deaths"].where(one_year["age"] != 7, 0))
    assert ml.fit(MIXTURE, data).converged
    with pytest.raises(ml.DataError, match=r"age=7.*loss='poisson'"):
        ml.fit(MIXTURE, data, loss="log")


def test_a_failure_to_converge_is_a_warning_and_a_note(us):
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        fit = ml.fit(MIXTURE, us, maxiter=2)
    assert not fit.converged
    assert "did not converge" in fit.notes[0]
    assert ml.fit(MIXTURE, us, start_params=fit.params).objective == pytest.approx(
        0.479888, rel=1e-5
    )


def spoil(frame, column, value):
    values = frame[column].astype(object if isinstance(value, str) else float)
    return frame.assign(**{column: values.where(frame["age"] != 60, value)})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda us, dk: ml.fit("gompertz", spoil(us, "qx", -0.1)), r"'qx' is negative.*row 60"),
        (lambda us, dk: ml.fit("gompertz", spoil(us, "qx", 1.5)), r"above 1 in row 60.*per=1000"),
        (lambda us, dk: ml.fit("gompertz", spoil(us, "qx", "many")), r"many"),
        (lambda us, dk: ml.fit("gompertz", pd.concat([us, us.tail(1)])), r"Duplicate cells.*age=90"),
        (lambda us, dk: ml.fit(MIXTURE, us.head(5)), r"8 parameters but only 5 cells"),
        (lambda us, dk: ml.fit("gompertz", us, ages=(100, 110)), r"No row has age"),
        (lambda us, dk: ml.fit("gompertz", us, loss="poisson"), r"'deaths' and 'exposure'"),
        (lambda us, dk: ml.fit("gompertz", us, loss="relativ"), r"Did you mean 'relative'"),
        (lambda us, dk: ml.fit("gompertz", us, covtype="HC0"), r"Did you mean 'cov_type'"),
        (lambda us, dk: ml.fit("gompertz", us, weights=[1, 2]), r"2 values for 91 rows"),
        (lambda us, dk: ml.fit("gompertz", us.drop(40), loss="log_dx"), r"gap before in row 41"),
        (lambda us, dk: ml.fit("gompertz", pd.concat([dk, dk.query("sex == 'male'").assign(sex="total")])), r"'total' beside its parts"),
        (lambda us, dk: ml.fit("gompertz ~ sex", dk).predict({"age": 50, "sex": "other"}), r"not seen sex = 'other'"),
        (lambda us, dk: ml.fit("gompertz ~ sex", dk).predict({"age": 50}), r"needs the column 'sex'"),
        (lambda us, dk: ml.fit("gompertz ~ sex", dk).life_table(), r"which sex"),
        (lambda us, dk: ml.fit("gompertz ~ year(carriere)", dk, ages=(50, 90)).predict({"age": 50, "year": 1960}), r"before 1974.*origin"),
    ],
)  # fmt: skip
def test_bad_input_names_the_place(us, denmark, call, message):
    with pytest.raises(ml.MortlawError, match=message):
        call(us, denmark)


def test_a_prediction_does_not_depend_on_the_other_rows():
    law, age = ml.law("gompertz", [82, 11]), np.arange(50, 90, 5)
    fit = ml.fit("gompertz", pd.DataFrame({"age": age, "qx": law.qx(age, 5)}))
    for ages in ([60], [60, 70, 80, 90], [60, 65, 90], [90, 95]):
        assert_allclose(fit.predict({"age": ages}), law.qx(ages, 5))
    assert_allclose(fit.predict({"age": range(60, 70)}), law.qx(range(60, 70)))
    assert_allclose(fit.predict({"age": [60, 62]}, "mu"), law.hazard([60, 62]))
    with pytest.raises(ml.DataError, match="age=62.*'width'"):
        fit.predict({"age": [60, 62]})
