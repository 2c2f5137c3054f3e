"""The search on counts: a fit must be no worse than one that is told where to look."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import mortlaw as ml
from mortlaw.models.law.search import humps, multistart

MIXTURE = "weibull + invweibull + gompertz"


def small_population(burst):
    """Whole deaths among 2,000 lives of each age: no accident hump, but seven more at one age."""
    age = np.arange(91)
    law = ml.law("weibull + gompertz", [0.02, 20, 80, 84, 10])
    deaths = np.diff(np.round(np.cumsum(2000 * law.qx(age))), prepend=0)
    return pd.DataFrame({"age": age, "deaths": deaths + 7 * (age == burst), "exposure": 2000.0})


@pytest.mark.parametrize("burst", [17, 29, 44])
@pytest.mark.parametrize(
    ("formula", "told"),
    [
        (MIXTURE, "weibull + invweibull(m={}, sigma=1) + gompertz"),
        ("heligman_pollard", "heligman_pollard(F={}, E=100)"),
        ("thiele", "thiele(E={}, D=1)"),
    ],
)
def test_a_chance_peak_is_found_at_any_age(formula, told, burst):
    table = small_population(burst)
    assert ml.fit(formula, table).objective <= ml.fit(told.format(burst), table).objective + 1e-4


@pytest.mark.parametrize(
    ("formula", "told", "where", "ages"),
    [
        (MIXTURE, "weibull + invweibull(m=49.3, sigma=1) + gompertz", ("female", 2003), (0, 90)),
        ("martinelle", "martinelle(D=1e-3)", ("female", 1984), (30, 98)),
    ],
)
def test_a_national_table_with_a_hidden_optimum(denmark, formula, told, where, ages):
    table = denmark.groupby(["sex", "year"]).get_group(where)
    free, held = (ml.fit(each, table, ages=ages) for each in (formula, told))
    assert free.objective <= held.objective + 1e-4


def test_runs_that_lost_to_a_leader_that_left_the_order_get_their_turn():
    age = np.arange(91)
    q = ml.law(MIXTURE, [0.005, 80, 600, 0.3, 89, 4, 88, 10]).qx(age) + 4e-4 * (age >= 18)
    table = pd.DataFrame({"age": age, "deaths": np.round(30000 * q), "exposure": 30000})
    told = ml.fit("weibull(m=110) + invweibull(m=77) + gompertz(sigma=4.7)", table)
    assert ml.fit(MIXTURE, table).objective <= told.objective < 800


def test_a_batch_of_clear_and_doubtful_tables_equals_single_fits(one_year):
    tables = [small_population(31), one_year[["age", "deaths", "exposure"]], small_population(44)]
    data = pd.concat([table.assign(region=at) for at, table in enumerate(tables)])
    for formula in (MIXTURE, "kostaki"):
        fits = ml.fit_many(formula, data, "region")
        for at, table in enumerate(tables):
            assert_allclose(fits.params.loc[at], ml.fit(formula, table).params, rtol=1e-9)


def test_only_a_fit_in_doubt_pays_for_more_search(one_year, us, monkeypatch):
    calls = []
    monkeypatch.setattr(humps, "restart", lambda *arguments, **options: calls.append(1))
    monkeypatch.setattr(multistart, "restart", lambda *arguments, **options: calls.append(1))
    ml.fit(MIXTURE, one_year), ml.fit(MIXTURE, us), ml.fit("gm", small_population(31))
    assert not calls
    ml.fit(MIXTURE, small_population(31))
    assert calls


def test_a_moved_hump_keeps_to_the_formula():
    fit = ml.fit("heligman_pollard(F=[15, 25], E=[2, 30])", small_population(44))
    assert 15 - 1e-9 <= fit.params["heligman_pollard.F"] <= 25 + 1e-9
    assert 2 - 1e-9 <= fit.params["heligman_pollard.E"] <= 30 + 1e-9


def test_a_law_that_can_go_negative_does_not_stall_at_a_rate_of_zero():
    age = np.arange(1, 21)
    deaths = np.array([3, 1, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1, 0, 2, 1, 2])
    with pytest.warns(ConvergenceWarning):  # the loss still falls at the edge
        fit = ml.fit("opperman", pd.DataFrame({"age": age, "deaths": deaths, "exposure": 1000}))

    # The law is linear, so the best fit with no negative rate is a convex problem.
    root, edges = np.sqrt(np.linspace(1, 21, 401)), np.sqrt(np.arange(1, 22))
    per_year = np.diff([2 * edges, edges**2, 2 / 3 * edges**3]).T
    best = optimize.minimize(
        lambda p: 2 * special.kl_div(deaths, np.maximum(per_year @ p, 1e-12)).sum(),
        [1, 0, 0.1],
        method="SLSQP",
        constraints=optimize.LinearConstraint(np.transpose([1 / root, 0 * root + 1, root]), 0),
    )
    assert fit.objective == pytest.approx(best.fun, rel=0.01)
