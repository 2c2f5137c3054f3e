import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import mortlaw as ml

from ..helpers import codes


def at_birth(table):
    return table.expectancy(0)


@pytest.fixture(scope="module")
def grouped(denmark):
    return ml.regroup(denmark.query("year == 2012"), [0, 1, *range(5, 90, 5)])


def chiang_variance(counts):
    """Chiang's variance of e(0), with Silcocks's term for the open group."""
    t, deaths = ml.life_table(counts).to_frame(), counts["deaths"].to_numpy()
    weight = t["lx"] / 1e5 * (t["width"] - t["ax"] + t["ex"].shift(-1))
    closed = (weight**2 * t["qx"] ** 2 * (1 - t["qx"]) / deaths)[:-1].sum()
    return closed + (t["Lx"].iloc[-1] / 1e5) ** 2 / deaths[-1]


def mid_p(count, p):
    """The mean at which a Poisson count has this mid-p value."""

    def excess(mean):
        return stats.poisson.sf(count, mean) + stats.poisson.pmf(count, mean) / 2 - p

    return optimize.brentq(excess, 1e-9, 100)


def test_many_deaths_give_chiangs_interval(grouped):
    men, women = (grouped[grouped["sex"] == sex] for sex in ("male", "female"))
    one = ml.life_table(men).interval(at_birth, nsim=8000)
    half = 1.96 * np.sqrt(chiang_variance(men))
    assert_allclose(one - at_birth(ml.life_table(men)), [0, -half, half], rtol=0.06)
    gap = ml.life_table(men).interval(
        lambda a, b: at_birth(b) - at_birth(a), other=ml.life_table(women), nsim=4000
    )
    half = 1.96 * np.sqrt(chiang_variance(men) + chiang_variance(women))
    assert_allclose(gap - gap["predicted"], [0, -half, half], rtol=0.06)


def test_one_count_gets_the_mid_p_interval_even_with_no_deaths():
    counts = {"age": [80, 81, 82], "width": [1, 1, np.inf], "deaths": [0, 3, 30], "exposure": 200}
    ends = ml.life_table(counts).interval(
        lambda t: [*(-200 * np.log(t.survival([80, 81], 1))), 200 / t.expectancy(82)], nsim=8000
    )
    assert_allclose(ends["ci_upper"], [mid_p(count, 0.975) for count in (0, 3, 30)], rtol=0.06)
    assert_allclose(ends["ci_lower"], [0, mid_p(3, 0.025), mid_p(30, 0.025)], rtol=0.08)


def test_a_probability_stays_between_0_and_1():
    table = ml.life_table({"age": [98, 99], "deaths": [0, 1], "exposure": [0.5, 0.5]})
    ends = table.interval(lambda t: [t.survival(98, 2), 1 - t.survival(98, 2)], nsim=200)
    assert ((ends >= 0) & (ends <= 1)).all(axis=None)


def test_pooled_counts_keep_their_error_and_an_extrapolated_rate_gets_a_note(one_year):
    thin = {"age": range(90, 94), "deaths": [9, 4, 2, 0], "exposure": [40, 12, 3, 0]}
    ends = ml.life_table(thin).interval(lambda t: 15 / t.expectancy(91), nsim=4000)
    assert_allclose(ends, [6, mid_p(6, 0.025), mid_p(6, 0.975)], rtol=0.08)
    assert codes(ends)[0] == "oldest_ages_pooled"
    unknown = one_year.assign(
        width=np.where(one_year["age"] < 90, 1, np.inf),
        deaths=one_year["deaths"].where(one_year["age"] < 90),
    )
    notes = ml.life_table(unknown).interval(at_birth, nsim=40).attrs["notes"]
    assert notes[-1].code == "rates_treated_as_known" and "age 90" in notes[-1]


def test_initial_exposure_gets_the_binomial_error():
    table = ml.life_table(
        {"age": [90], "deaths": [3000], "exposure": [10000]}, exposure_type="initial"
    )
    ends = table.interval(lambda t: t.survival(90, 1), nsim=8000)
    half = 1.96 * np.sqrt(0.3 * 0.7 / 10000)
    assert_allclose(ends - 0.7, [0, -half, half], rtol=0.06, atol=1e-12)


def test_seeds_levels_labels_and_adjustments(grouped):
    table = ml.life_table(grouped, sex="male")
    usual = table.interval(at_birth, nsim=400)
    assert usual.equals(pickle.loads(pickle.dumps(table)).interval(at_birth, nsim=400))
    assert not usual.equals(table.interval(at_birth, seed=1, nsim=400))
    assert table.interval(at_birth, alpha=0.5, nsim=400)["ci_lower"] > usual["ci_lower"]
    named = table.interval(lambda t: pd.Series({"e0": at_birth(t)}), nsim=400)
    assert named.loc["e0"].tolist() == usual.tolist()
    inside = table.interval(lambda t: t.adjusted(1.2, -2).expectancy(67), nsim=400)
    outside = table.adjusted(1.2, -2).interval(lambda t: t.expectancy(67), nsim=400)
    assert_allclose(inside, outside)


def test_a_table_pickled_without_counts_still_opens(grouped):
    table = ml.life_table(grouped, sex="male")
    del table._counts
    assert set(vars(table)) == {"_curve", "notes"}
    old = pickle.loads(pickle.dumps(table))
    assert old.adjusted(0.9).expectancy(0) > table.expectancy(0)
    with pytest.raises(ml.MortlawError, match="not made from 'deaths'"):
        old.interval(at_birth)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda t: ml.life_table(ml.close(t)).interval(at_birth), "interval method of the fit"),
        (lambda t: t.interval(lambda a, b: 0), "given 1 life table.*other="),
        (lambda t: t.interval(at_birth, seed=-1), "seed= takes a whole number"),
        (lambda t: t.interval(65), "Give a function"),
        (lambda t: t.interval(lambda t: t.to_frame()), "must return a number"),
        (lambda t: t.interval(at_birth, alpha=95), "alpha"),
        (lambda t: t.interval(at_birth, alpha=0.0001), "nsim takes a whole number, 20000 or more"),
        (lambda t: t.interval(lambda a, b: 0, other=t.adjusted(shift=1)), "not independent"),
        (lambda t: t.interval(at_birth, other=t.to_frame()), "second LifeTable"),
    ],
)
def test_impossible_requests_are_refused(grouped, ask, message):
    with pytest.raises(ml.MortlawError, match=message):
        ask(ml.life_table(grouped, sex="male"))


def test_a_second_table_built_from_the_same_deaths_gets_a_note(grouped):
    men, again, women = (ml.life_table(grouped, sex=sex) for sex in ("male", "male", "female"))
    for other, same in [(again.adjusted(0.9), True), (women, False)]:
        ends = men.interval(lambda a, b: at_birth(b) - at_birth(a), other=other, nsim=40)
        assert ("tables_share_deaths" in codes(ends)) == same
