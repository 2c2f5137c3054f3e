import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import mortlaw as ml

from ..helpers import codes, note_of

ESP = [1000, 4000, *[5500] * 3, 6000, 6000, 6500, *[7000] * 4, 6500, 6000, 5500, 5000]
ESP += [4000, 2500, 1500, 800, 200]
STARTS, ENDS = [0, 1, *range(5, 100, 5)], ["rate", "ci_lower", "ci_upper"]


@pytest.fixture(scope="module")
def year(denmark):
    return denmark.query("sex == 'male' and year == 2012")


def test_the_european_standard_and_the_gamma_interval(year):
    groups = pd.cut(year["age"], [*STARTS, 200], right=False)
    sums = year.groupby(groups, observed=True)[["deaths", "exposure"]].sum()
    w = np.array(ESP) / 1e5 / sums["exposure"]
    y, v, most = w @ sums["deaths"], w**2 @ sums["deaths"], w.max()
    lower = v / (2 * y) * stats.chi2.ppf(0.05, 2 * y**2 / v)
    v, top = v + most**2, y + most
    upper = v / (2 * top) * stats.chi2.ppf(0.95, 2 * top**2 / v)
    frame = ml.standardise(year, alpha=0.1)
    assert_allclose(frame[ENDS].iloc[0], [y, lower, upper])
    assert frame.attrs["notes"] == []


def test_the_bundled_standards_have_their_printed_totals():
    totals = ml.datasets.load("standard_populations").groupby("population")["weight"].sum()
    assert totals.to_dict() == pytest.approx({"esp2013": 100_000, "who2000": 100.035})


@given(st.lists(st.integers(0, 30), min_size=3, max_size=3))
def test_its_own_population_gives_the_crude_rate_and_the_exact_interval(deaths):
    data = pd.DataFrame({"age": [60, 61, 62], "deaths": deaths, "exposure": [900, 500, 100]})
    frame, total = ml.standardise(data, data.set_index("age")["exposure"]), sum(deaths)
    lower = stats.gamma.ppf(0.025, total) if total else 0
    assert_allclose(1500 * frame[ENDS].iloc[0], [total, lower, stats.gamma.ppf(0.975, total + 1)])
    assert frame.attrs["notes"] == []


def test_rates_are_weighted_by_the_years_lived(textbook, makeham):
    frame = ml.standardise(textbook)
    assert frame["rate"].item() == pytest.approx(
        makeham().rates([*STARTS, np.inf])["mx"] @ ESP / 1e5
    )
    assert np.isnan(frame["ci_lower"].item()) and "no_counts_for_interval" in codes(frame)


def test_labels_starts_and_wider_groups_agree(year):
    by_label = ml.standardise(year, {"65+": 19_500, "0-64": 80_500})
    by_start = ml.standardise(year, pd.Series([80.5, 19.5], [0, 65]))
    merged = ml.standardise(ml.regroup(year, [0, 65]))
    assert_allclose(by_label[ENDS], by_start[ENDS])
    assert_allclose(by_label[ENDS], merged[ENDS])
    assert "weights_added" in codes(merged)


def test_some_ages_get_that_part_of_the_standard(year, denmark):
    frame = ml.standardise(year.query("32 <= age <= 76"))
    own = ml.standardise(year.query("35 <= age < 75"), pd.Series(ESP, STARTS).loc[35:70])
    assert_allclose(frame[["age", "width", *ENDS]], own[["age", "width", *ENDS]])
    assert "ages 35 to 74" in note_of(frame, "partial_age_range")
    assert "from 10 on" in note_of(ml.standardise(year, {0: 1, 10: 1}), "last_weight_extended")
    uneven = denmark.query("year == 2012 and (sex == 'male' or age < 75)")
    assert "age_ranges_differ" in codes(ml.standardise(uneven))


def test_ages_without_exposure_are_merged_at_the_top_and_refused_elsewhere(year):
    empty = year.assign(**{n: year[n].where(year["age"] < 95, 0) for n in ("deaths", "exposure")})
    frame = ml.standardise(empty)
    assert_allclose(frame[ENDS], ml.standardise(ml.regroup(empty, STARTS[:-1]))[ENDS])
    assert "age 90" in note_of(frame, "oldest_groups_merged")
    holed = year.assign(**{n: year[n].where(year["age"] != 0, 0) for n in ("deaths", "exposure")})
    with pytest.raises(ml.DataError, match="no exposure.*at age 0. Widen"):
        ml.standardise(holed)
    assert ml.standardise(ml.regroup(holed, range(0, 100, 5)))["rate"].item() > 0
    with pytest.raises(ml.DataError, match="missing at age 40"):
        ml.standardise(year.assign(deaths=year["deaths"].where(year["age"] != 40)))


@pytest.mark.parametrize(
    ("population", "message"),
    [
        ("esp", "Unknown population 'esp'.*esp2013"),
        ({("male", 0): 1}, "by age alone"),
        ([1, 2], "Series of weights by age"),
        ({0: 1, 5: -1}, "negative at age 5"),
        ({"0-4": 1, "10+": 1}, "leave a gap at age 0"),
        ({"young": 1}, "not an age"),
        ({"120+": 1}, "No age group of population="),
    ],
)
def test_impossible_populations_are_refused(year, population, message):
    with pytest.raises(ml.MortlawError, match=message):
        ml.standardise(year, population)


@pytest.mark.parametrize("last", ["65-120", "[65, 200)"])
def test_a_last_group_that_ends_past_all_lives_keeps_the_old(year, last):
    sums = year.groupby(year["age"] >= 65)[["deaths", "exposure"]].sum()
    frame = ml.standardise(year, {"0-64": 4, last: 1})
    assert frame["rate"].item() == pytest.approx(sums["deaths"] / sums["exposure"] @ [0.8, 0.2])
    assert "from 65 on" in note_of(frame, "last_weight_extended")
    assert ml.standardise(year, {"0-64": 4, "65-89": 1})["width"].item() == 90
