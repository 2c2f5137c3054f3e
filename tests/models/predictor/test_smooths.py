"""Smooths against a P-spline written out in full, against GLMs, and by identities."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline
from scipy.optimize import minimize_scalar
from scipy.special import xlogy

import mortlaw as ml


@pytest.fixture(scope="module")
def adults(one_year):
    return one_year.query("30 <= age < 90")


@pytest.fixture(scope="module")
def recent(men):
    return men.query("year >= 1998")


@pytest.fixture(scope="module")
def surface(recent):
    return ml.fit("log(m) ~ s(age, year)", recent)


def splines(x, size):
    """Return cubic B-splines on even knots, and the penalty on their second differences."""
    place = (x - x.min()) / np.ptp(x) * (size - 3)
    differences = np.diff(np.eye(size), 2, axis=0)
    basis = BSpline.design_matrix(place, np.arange(-3.0, size + 1), 3).toarray()
    return basis, differences.T @ differences


def penalised(data, basis, penalty):
    """Return a Poisson P-spline's log rates, errors, edf, and deviance + penalty + log volume."""
    deaths, exposure = data["deaths"].to_numpy(), data["exposure"].to_numpy()
    eta = np.log((deaths + 0.5) / exposure)
    for _ in range(25):
        mean = exposure * np.exp(eta)
        information = basis.T * mean @ basis
        beta = np.linalg.solve(information + penalty, basis.T @ (mean * eta + deaths - mean))
        eta = basis @ beta
    inverse = np.linalg.inv(information + penalty)
    misfit = 2 * (xlogy(deaths, deaths / mean) - deaths + mean).sum() + beta @ penalty @ beta
    errors = np.sqrt(np.vecdot(basis @ inverse, basis))
    return eta, errors, np.trace(inverse @ information), misfit - np.linalg.slogdet(inverse)[1]


@settings(max_examples=10)
@given(size=st.integers(5, 25), power=st.integers(-1, 5))
def test_a_curve_is_eilers_and_marx_s(adults, size, power):
    fit = ml.fit(f"log(m) ~ s(age, k={size}, sp={10.0**power})", adults)
    basis, penalty = splines(adults["age"].to_numpy(), size)
    eta, errors, edf, _ = penalised(adults, basis, 10.0**power * penalty)
    found = fit.get_prediction(which="mx")
    assert_allclose(np.log(found.predicted), eta, atol=1e-6)
    assert_allclose(found.se / found.predicted, errors, rtol=1e-4)
    assert fit.df_model == pytest.approx(edf, rel=1e-5) == 1 + fit.edf["s(age)"]
    assert fit.aic == pytest.approx(2 * edf - 2 * fit.llf)


def test_a_surface_is_the_tensor_product(recent):
    fit = ml.fit("log(m) ~ s(age, year, k=[8, 5], sp=[30, 200])", recent)
    (ages, along), (years, across) = (
        splines(recent[name].to_numpy(), size) for name, size in [("age", 8), ("year", 5)]
    )
    basis = (ages[:, :, None] * years[:, None]).reshape(len(recent), -1)
    penalty = 30 * np.kron(along, np.eye(5)) + 200 * np.kron(np.eye(8), across)
    eta, _, edf, _ = penalised(recent, basis, penalty)
    assert_allclose(np.log(fit.predict(which="mx")), eta, atol=1e-6)
    assert fit.df_model == pytest.approx(edf, rel=1e-5)


def test_the_smoothness_maximises_the_marginal_likelihood(adults):
    basis, penalty = splines(adults["age"].to_numpy(), 15)
    best = minimize_scalar(
        lambda rho: penalised(adults, basis, np.exp(rho) * penalty)[3] - 13 * rho, bounds=(0, 15)
    )
    fit = ml.fit("log(m) ~ s(age, k=15)", adults)
    assert np.log(fit.smoothness["s(age)"]) == pytest.approx(best.x, abs=0.05)


def test_a_chosen_smoothness_widens_the_bands(adults):
    chosen = ml.fit("log(m) ~ s(age)", adults)
    given = ml.fit(f"log(m) ~ s(age, sp={chosen.smoothness.item():.6f})", adults)
    ratio = chosen.get_prediction().se / given.get_prediction().se
    assert ratio.min() > 0.9999 and 1.01 < ratio.mean() < 1.2


def test_stiff_smooths_are_straight_lines(recent, glm):
    fit = ml.fit("log(m) ~ s(age, sp=1e12) + s(year, sp=1e12)", recent)
    assert fit.llf == pytest.approx(glm("age + year", recent).llf, abs=0.01)
    assert fit.df_model == pytest.approx(3, abs=1e-3)


def test_a_stiff_path_of_a_law_is_the_linear_one(recent):
    stiff, linear = (
        ml.fit(f"gompertz; hazard ~ {path}", recent) for path in ("s(year, sp=1e12)", "year")
    )
    assert_allclose(stiff.predict(), linear.predict(), rtol=1e-5)


def test_each_level_has_its_own_smooth(denmark):
    data = denmark.query("year == 2000 and 30 <= age < 90")
    both = ml.fit("log(m) ~ sex + sex:s(age)", data)
    for _, rows in data.groupby("sex"):
        alone = ml.fit("log(m) ~ s(age)", rows.drop(columns="sex"))
        assert_allclose(both.predict(rows), alone.predict(), rtol=1e-3)


def test_least_squares_on_rates_recovers_a_curve():
    age = np.arange(30, 90)
    truth = np.exp(-10 + 0.09 * age + 0.2 * np.sin(age / 8))
    noise = np.random.default_rng(1).normal(0, 0.03, len(age))
    fit = ml.fit("log(m) ~ s(age)", {"age": age, "mx": truth * np.exp(noise)}, loss="log")
    assert np.log(fit.predict(which="mx") / truth).std() < 0.015
    assert np.sqrt(fit.scale) == pytest.approx(0.03, rel=0.25)


def test_a_smooth_on_the_hazard_shows_where_a_law_fails(adults):
    law = ml.fit("gompertz", adults)
    bump = 1 + 0.5 * np.exp(-(((adults["age"] - 60) / 5) ** 2))
    data = adults.assign(deaths=(law.predict(which="deaths") * bump).round())
    mended = ml.fit("gompertz; hazard ~ s(age)", data)
    assert_allclose(mended.predict(which="mx"), law.predict(which="mx") * bump, rtol=0.06)
    assert ml.lr_test(ml.fit("gompertz", data), mended).pvalue < 1e-10


def test_against_a_standard_the_smooth_is_the_ratio(adults):
    standard = ml.fit("makeham", adults).life_table()
    rates = standard.to_frame().set_index("age")["mx"].loc[adults["age"]].to_numpy()
    ratio = np.exp(0.3 * np.cos(adults["age"] / 15))
    data = adults.assign(exposure=1e7, deaths=(1e7 * rates * ratio).round())
    fit = ml.fit("log(m) ~ s(age)", data, standard=standard)
    assert_allclose(fit.predict(which="mx"), rates * ratio, rtol=5e-3)


def test_infants_have_their_own_level(one_year):
    expected = ml.fit("log(m) ~ s(age)", one_year).predict(which="deaths")
    assert expected.iloc[0] == pytest.approx(one_year["deaths"].iloc[0])
    assert expected.iloc[1] < expected.iloc[0] / 5


def in_fives(data):
    return ml.regroup(data, ages=range(0, 90, 5))


@pytest.mark.parametrize(("sex", "year"), [("male", 1998), ("female", 2003), ("male", 2010)])
def test_age_groups_give_single_ages(denmark, sex, year):
    data = denmark.query("sex == @sex and year == @year and 40 <= age < 90")
    single, groups = (ml.fit("log(m) ~ s(age)", each) for each in (data, in_fives(data)))
    assert (groups.predict(data, "mx") / single.predict(data, "mx") - 1).abs().mean() < 0.03
    assert groups.life_table().to_frame()["age"].diff().max() == 1


def test_a_large_country_s_groups_do_not_zigzag(men):
    groups = in_fives(men)
    large = groups.assign(deaths=100 * groups["deaths"], exposure=100 * groups["exposure"])
    rates = ml.fit("log(m) ~ s(age) + s(year)", large).predict(men.query("year == 2000"), "mx")
    assert np.log(rates).diff().dropna().between(0.05, 0.15).all()


def test_five_year_ages_by_single_years_can_have_a_cohort_effect(men):
    born = men["year"] - men["age"]
    rates = np.exp(-10 + 0.1 * men["age"] + 0.1 * np.sin(born / 7))
    alive = np.exp(rates / 2 - rates.groupby(men["year"]).cumsum())
    data = men.assign(exposure=1e5 * alive, deaths=1e5 * alive * rates)
    fit = ml.fit("log(m) ~ s(age) + s(year) + s(cohort)", in_fives(data).round({"deaths": 0}))
    assert np.log(fit.predict(men, "mx") / rates).abs().mean() < 0.003
    assert fit.edf["s(cohort)"] > 5


def test_a_gap_is_bridged_with_wider_bands(recent, surface):
    gap = recent["year"].between(2003, 2006)
    bridged = ml.fit("log(m) ~ s(age, year)", recent[~gap]).get_prediction(recent[gap])
    whole = surface.get_prediction(recent[gap])
    assert_allclose(bridged.predicted, whole.predicted, rtol=0.06)
    assert bridged.se.mean() > whole.se.mean()


def test_the_summary_has_one_line_for_a_smooth(surface):
    text = str(surface.summary())
    assert f"{surface.edf.item():.1f}" in text and "s(age, year)[1]" not in text


def test_anova_counts_effective_parameters_and_says_so(recent, surface):
    table = ml.anova(ml.fit("log(m) ~ age + year", recent), surface)
    assert table["pvalue"].iloc[-1] < 1e-6
    assert any(note.code == "pvalue_approximate" for note in table.attrs["notes"])


def test_a_forecast_goes_on_straight_and_has_model_error(surface):
    with_error, without = (
        surface.forecast(20, nsim=200, seed=1, model_error=each) for each in (True, False)
    )
    rates = without.summary_frame("mx").query("age == 70")["predicted"]
    assert_allclose(np.diff(np.log(rates), 2), 0, atol=1e-9)
    wide, narrow = (
        each.interval(lambda table: table.expectancy(65), year=2030)
        for each in (with_error, without)
    )
    assert wide["ci_upper"] - wide["ci_lower"] > narrow["ci_upper"] - narrow["ci_lower"]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("log(m) ~ s(sex)", r"write sex:s\(age\)"),
        ("log(m) ~ s(age) + s(year)", "three values of year"),
        ("log(m) ~ s(age, k=2)", "k"),
        ("log(m) ~ s(age, sp=-1)", "sp"),
    ],
)
def test_impossible_smooths_are_refused(denmark, formula, message):
    with pytest.raises(ml.MortlawError, match=message):
        ml.fit(formula, denmark.query("year == 2000 and age >= 50"))


def test_a_fit_without_smooths_has_no_edf(lee_carter):
    with pytest.raises(ml.MortlawError, match="formula with a smooth"):
        lee_carter.edf  # noqa: B018


def test_a_basis_that_is_too_small_gets_a_note_whose_remedy_works(one_year):
    data = one_year.assign(deaths=50 * one_year["deaths"], exposure=50 * one_year["exposure"])
    truth = ml.fit("heligman_pollard", data).predict(which="deaths").round()
    for size, noted in [(8, True), (50, False)]:
        fit = ml.fit(f"log(m) ~ s(age, k={size})", data.assign(deaths=truth))
        assert any(note.code == "basis_too_small" for note in fit.notes) == noted
