import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mortlaw as ml

from ..helpers import codes, note_of

ABRIDGED = [0, 1, *range(5, 95, 5)]


@pytest.fixture(scope="module")
def recent(denmark):
    return denmark.query("year >= 2008")


@given(st.sets(st.integers(1, 99), max_size=6), st.sets(st.integers(2009, 2012)))
def test_counts_keep_their_totals(recent, ages, years):
    ages, years = [0, *sorted(ages)], [2008, *sorted(years)]
    frame = ml.regroup(recent, ages, years)
    groups = [
        pd.cut(recent[n], [*s, 9999], right=False) for n, s in (("year", years), ("age", ages))
    ]
    sums = recent.groupby(["sex", *groups], observed=True)[["deaths", "exposure"]].sum()
    assert_allclose(frame[["deaths", "exposure"]], sums)
    assert list(frame["width"][: len(ages)]) == list(np.diff(ages, append=np.inf))
    assert list(frame.groupby("year")["year_width"].max()) == list(np.diff(years, append=2013))
    assert set(codes(frame)) <= {"open_group_biased"}


@given(st.data(), st.sets(st.integers(1, 8)))
def test_rates_keep_their_life_expectancy(closed_tables, data, cuts):
    table = data.draw(closed_tables)
    starts = table.to_frame()["age"][[0, *sorted(cuts)]]
    grouped = ml.life_table(ml.regroup(table, starts))
    assert_allclose(grouped.to_frame()["ex"], table.expectancy(starts), rtol=1e-8)


def test_grouped_rates_are_the_laws_own(textbook, makeham):
    frame, exact = ml.regroup(textbook, ABRIDGED), makeham().rates([*ABRIDGED, np.inf])
    assert_allclose(frame[["age", "width", "qx", "mx"]], exact, rtol=1e-7)


def test_years_of_rates_have_the_mean_life_expectancy():
    ssa = ml.datasets.load("us_ssa").query("sex == 'male' and 1916 <= year <= 1920")
    each = [ml.life_table(ssa, year=year).expectancy(0) for year in range(1916, 1921)]
    for ages in (None, ABRIDGED):
        pooled = ml.life_table(ml.regroup(ssa, ages, [1916]))
        assert pooled.expectancy(0) == pytest.approx(np.mean(each))
    twice = ml.regroup(ml.regroup(ssa, years=[1916, 1920]), years=[1916])
    assert ml.life_table(twice).expectancy(0) == pytest.approx(np.mean(each))


def test_the_last_group_is_open_only_at_the_end_of_life(one_year, us):
    frame = ml.regroup(one_year.query("age >= 32"), [30, 80, 95])
    assert frame[["age", "width"]].to_numpy().tolist() == [[32, 48], [80, 11]]
    part = ml.life_table(ml.regroup(us, [0, 65]))
    assert not part.closed
    assert part.expectancy(0, to=91) == pytest.approx(ml.life_table(us).expectancy(0, to=91))
    thin = {"age": range(90, 94), "deaths": [9, 4, 2, 0], "exposure": [40, 12, 3, 0]}
    assert ml.regroup(thin, [90]).to_numpy().tolist() == [[90, np.inf, 15, 55]]


def test_whatever_is_left_out_is_noted(recent):
    assert "below 30" in note_of(ml.regroup(recent, [30, 60]), "younger_ages_dropped")
    assert "before 2010" in note_of(ml.regroup(recent, years=[2010]), "earlier_years_dropped")
    without_2010 = ml.regroup(recent.query("year != 2010"), years=[2008])
    assert "2010" in note_of(without_2010, "year_missing_from_period")
    assert "age 3" in note_of(ml.regroup(recent.query("age != 3"), [0]), "age_missing_from_group")
    described = ml.regroup(
        recent.assign(old=recent["age"] > 60, gdp=recent["year"] * 2), [0], [2008]
    )
    assert ": old." in note_of(described, "age_varying_columns_dropped")
    assert ": gdp." in note_of(described, "year_varying_columns_dropped")
    assert not {"old", "gdp"} & set(described)
    holed = ml.regroup({"age": [0, 1], "deaths": [1, np.nan], "exposure": [10, 20]}, [0])
    assert holed["exposure"].item() == 10 and "counts_missing" in codes(holed)


def test_initial_exposure_becomes_person_years():
    counts = {"age": [60, 61], "deaths": [10, 9], "exposure": [100, 90]}
    frame = ml.regroup(counts, [60], exposure_type="initial")
    assert frame["exposure"].item() == pytest.approx(19 / -np.log(0.9))
    assert "exposure_converted" in codes(frame)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "Give the start of each group"),
        ({"ages": 5}, r"such as range\(0, 95, 5\).*give \[5\]"),
        ({"years": 3}, "list with the start of each group"),
        ({"ages": [5, 0]}, "increasing order"),
        ({"ages": [0, np.inf]}, "only the finite start"),
        ({"ages": [0, 12, 95]}, "inside one of the data's intervals at ages 12, 95"),
        ({"years": [2008, 2009]}, "inside the data's period 2008 to 2012"),
        ({"years": [2020]}, "end before 2020"),
    ],
)
def test_impossible_groups_are_refused(recent, options, message):
    with pytest.raises(ml.MortlawError, match=message):
        ml.regroup(ml.regroup(recent, ABRIDGED, [2008]), **options)


def test_years_need_a_column_and_rates_the_same_ages(us):
    with pytest.raises(ml.DataError, match="needs one 'year'"):
        ml.regroup(us, years=[1979])
    with pytest.raises(ml.DataError, match="different ages"):
        ml.regroup(pd.concat([us.assign(year=1), us[:50].assign(year=2)]), years=[1])


def test_years_that_are_left_out_bring_no_faults_or_notes():
    rates = {2000: [0.1, np.nan, 0.5], 2001: [0.1, 0, 0.5], 2002: [0.1, 0.2, 0.5]}
    data = pd.concat(
        pd.DataFrame({"year": year, "age": ["95", "96", "97+"], "mx": mx})
        for year, mx in rates.items()
    )
    frame = ml.regroup(data, [95, 97], [2002])
    assert_allclose(frame["qx"], [1 - np.exp(-0.3), 1])
    assert codes(frame) == ["earlier_years_dropped"]
    assert "before 2002" in frame.attrs["notes"][0]
    assert not data.attrs


def test_an_open_group_of_unequal_generations_gets_a_note(denmark):
    data = denmark.query("sex == 'female' and year == 2000")
    growing = np.exp(-0.06 * data["age"].clip(70))
    data = data.assign(**{name: data[name] * growing * 1e3 for name in ("deaths", "exposure")})
    for last, noted in [(80, True), (95, False)]:
        frame = ml.regroup(data, ages=range(0, last + 1, 5))
        assert ("open_group_biased" in codes(frame)) == noted
