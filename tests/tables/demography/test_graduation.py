import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.genmod.families import Poisson
from statsmodels.genmod.generalized_linear_model import GLM

from mortlaw.data.datasets import load
from mortlaw.errors import MortlawError
from mortlaw.tables import graduate

from ..helpers import codes, note_of


@pytest.fixture
def counts(makeham):
    return makeham(a=0.002).counts(range(20, 91), exposure=3000.0, seed=1)


@pytest.mark.parametrize("order", [1, 2, 3, 4, 6])
def test_rates_alone_match_a_dense_solve(counts, order):
    rates = counts[["age"]].assign(mx=(counts.deaths + 1) / counts.exposure)
    d = np.diff(np.eye(len(rates)), order, axis=0)
    expected = np.linalg.solve(np.eye(len(rates)) + 50 * d.T @ d, np.log(rates.mx))
    assert_allclose(np.log(graduate(rates, order, 50).mx), expected)


@given(
    st.lists(st.integers(0, 40), min_size=10, max_size=30).map(lambda d: [*d, 1, 2, 3, 4]),
    st.integers(1, 3),
    st.floats(1, 1e6),
)
def test_counts_solve_the_penalised_score_equations(deaths, order, smoothness):
    data = pd.DataFrame({"age": 40 + np.arange(len(deaths)), "deaths": deaths, "exposure": 500})
    mx = graduate(data, order, smoothness).mx.to_numpy()
    d = np.diff(np.eye(len(mx)), order, axis=0)
    assert_allclose(deaths - 500 * mx, smoothness * d.T @ (d @ np.log(mx)), atol=1e-5)
    assert 500 * mx.sum() == pytest.approx(sum(deaths))


def test_great_smoothness_gives_the_gompertz_regression(counts):
    design = np.column_stack([np.ones(len(counts)), counts.age])
    glm = GLM(counts.deaths, design, Poisson(), exposure=counts.exposure).fit()
    assert_allclose(graduate(counts, 2, 1e13).mx, glm.mu / counts.exposure, rtol=1e-5)


def test_the_chosen_smoothness_has_the_greatest_marginal_likelihood(counts):
    d = np.diff(np.eye(len(counts)), 2, axis=0)

    def evidence(smoothness):
        curve = np.log(graduate(counts, 2, smoothness).mx)
        expected = counts.exposure * np.exp(curve)
        fit = counts.deaths @ curve - expected.sum() - smoothness * ((d @ curve) ** 2).sum() / 2
        volume = np.linalg.slogdet(np.diag(expected) + smoothness * d.T @ d)[1]
        return fit + (len(d) * np.log(smoothness) - volume) / 2

    chosen = float(re.search(r"smoothness (\S+)\.$", note_of(graduate(counts), "graduated"))[1])
    assert evidence(chosen) > max(evidence(chosen * factor) for factor in (0.01, 0.9, 1.1, 100))


@pytest.mark.parametrize("order", [2, 3])
@pytest.mark.parametrize("kept", [["deaths", "exposure"], ["mx"]])
def test_graduation_comes_much_closer_to_the_truth(makeham, counts, order, kept):
    truth = makeham(a=0.002).rates(range(20, 91)).mx
    counts["mx"] = counts.deaths / counts.exposure
    smooth = graduate(counts[["age", *kept]], order).mx
    assert (smooth / truth - 1).std() < (counts.mx / truth - 1).std() / 3


@pytest.mark.parametrize("order", [2, 3, 4])
def test_counts_that_start_with_eight_zeros_give_no_negative_rate(order):
    deaths = [0] * 8 + [1, 0, 2, 1, 3, 5, 4, 9, 12, 15]
    data = pd.DataFrame({"age": range(18), "deaths": deaths, "exposure": 200})
    assert graduate(data, order).qx.between(0, 1, inclusive="neither").all()


def test_an_exact_gompertz_is_left_alone_and_its_holes_are_filled(gompertz):
    exact = gompertz.rates(range(40, 80))[["age", "qx"]].drop([20, 21])
    result = graduate(exact.assign(qx=exact.qx.mask(exact.age == 50)))
    assert_allclose(result.qx, exact.qx)
    assert "age 50" in note_of(result, "missing_rates_filled")


def test_tables_are_graduated_apart_and_carry_nothing_stale():
    data = load("denmark").query("year == 2000").assign(cohort=lambda d: d.year - d.age, qx=0.5)
    result = graduate(data, smoothness=100)
    assert set(result) == {"sex", "year", "cohort", "age", "width", "qx", "mx", "exposure"}
    assert (result.cohort == 2000 - result.age).all()
    men, raw = result.query("sex == 'male'"), data.query("sex == 'male'")
    assert_allclose(men.mx, graduate(raw, smoothness=100).mx)
    assert_allclose(men.mx.iloc[[0, -1]], (raw.deaths / raw.exposure).iloc[[0, -1]])


def test_only_the_chosen_ages_change(counts):
    changed = ~np.isclose(graduate(counts, ages=(30, 49)).mx, counts.deaths / counts.exposure)
    assert counts.age[changed].tolist() == list(range(30, 50))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"order": 0}, "order"),
        ({"order": 2.5}, "order"),
        ({"smoothness": -1}, "above 0"),
        ({"smoothness": 1e30}, "precision"),
        ({"ages": 30}, "first and last age"),
        ({"ages": (30, 31)}, "deaths at 3 ages"),
    ],
)
def test_bad_options_are_refused(counts, options, message):
    with pytest.raises(MortlawError, match=message):
        graduate(counts, **options)


def small_area(years, seed):
    men = load("denmark").query("sex == 'male' and year in @years")
    deaths = np.random.default_rng(seed).poisson(men.deaths / 500)
    area = men.assign(deaths=deaths, exposure=men.exposure / 500)
    return area.groupby(["age", "width"], as_index=False)[["deaths", "exposure"]].sum()


@pytest.mark.parametrize(
    ("first", "code"), [(0, "infant_rate_extrapolated"), (1, "young_rates_extrapolated")]
)
def test_a_curve_with_no_young_deaths_is_noted(first, code):
    area = small_area([2010], seed=0)
    area.loc[area.age < 35, "deaths"] = 0
    area.loc[area.age < first, "deaths"] = 1
    assert codes(graduate(area))[0] == code


def test_pooled_years_give_plausible_infant_mortality_and_no_such_note():
    pooled = graduate(small_area(list(range(1974, 2013)), seed=0))
    assert 0.004 < pooled.mx[0] < 0.012
    assert codes(pooled) == ["graduated"]


def test_national_counts_get_only_the_note_on_smoothness():
    assert codes(graduate(load("denmark").query("year > 2008"))) == ["graduated"]
