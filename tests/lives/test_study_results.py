"""The keywords of `exposures` and `actual_expected`, tables by amounts, and the plot of ratios."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mortlaw as ml

NUMBERS = ["actual", "expected", "ratio", "ci_lower", "ci_upper"]


@pytest.fixture(scope="module")
def standard():
    age = np.arange(50, 111)
    return pd.DataFrame({"age": age, "mx": np.exp((age - 85) / 10) / 10})


@pytest.fixture(scope="module")
def lives(members):
    return members[:400]


def note(result, code):
    return next((each for each in result.notes if each.code == code), None)


@settings(max_examples=4)
@given(st.integers(0, 99), st.sampled_from([None, "pension"]))
def test_a_weight_is_so_many_copies(lives, standard, seed, amount):
    copies = np.random.default_rng(seed).integers(1, 4, len(lives))
    written_out = lives.loc[lives.index.repeat(copies)]
    for study in (ml.exposures, lambda data, **more: ml.actual_expected(data, standard, **more)):
        weighted = study(lives.assign(n=copies), weights="n", amount=amount)
        pd.testing.assert_frame_equal(weighted, study(written_out, amount=amount))
        assert f"Counted {copies.sum():,} lives" in note(weighted, "lives_counted")


@settings(max_examples=4)
@given(st.floats(0.1, 0.9), st.floats(2002, 2008))
def test_cutting_lives_or_the_study_changes_nothing(lives, standard, share, time):
    whole = ml.actual_expected(lives, standard, "duration", "pension")
    cut = lives["start"] + share * (lives["end"] - lives["start"])
    rows = pd.concat([lives.assign(end=cut, died=0), lives.assign(start=cut)]).reset_index()
    assert_allclose(ml.actual_expected(rows, standard, "duration", "pension", id="index"), whole)
    parts = [ml.exposures(lives, "duration", study=span) for span in [(None, time), (time, None)]]
    added, union = (
        cells.groupby(["duration", "year", "age"])[["deaths", "exposure"]].sum()
        for cells in (pd.concat(parts), ml.exposures(lives, "duration"))
    )
    assert_allclose(added, union, atol=1e-8)


def test_both_print_what_they_counted(lives, standard):
    years = (lives["end"] - lives["start"]).sum()
    counted = f"Counted 400 lives, {lives['died'].sum()} deaths and {years:,.1f} person-years"
    cells = ml.exposures(lives)
    assert counted in repr(cells) and counted in repr(ml.actual_expected(lives, standard))
    assert not note(ml.actual_expected(cells.query("age > 80"), standard), "lives_counted")


def test_a_table_by_amounts_has_the_intervals_of_its_lives(lives, standard, tmp_path):
    cells = ml.exposures(lives, "sex", amount="pension")
    cells.to_csv(tmp_path / "cells.csv", index=False)
    summed = cells.groupby("age")[["deaths", "exposure", "squared_amounts"]].sum().reset_index()
    theirs = ml.actual_expected(lives, standard, amount="pension")
    for table in (cells, tmp_path / "cells.csv", summed):
        assert_allclose(ml.actual_expected(table, standard), theirs)

    bands = ml.actual_expected(cells, standard, pd.cut(cells["age"], [59, 79, 110]))
    old = ml.actual_expected(lives, standard, amount="pension", ages=(80, 110))
    assert_allclose(bands[NUMBERS][1:], old)
    regrouped = ml.regroup(summed.query("65 <= age < 90"), range(65, 90, 5))
    theirs = ml.actual_expected(lives, standard, amount="pension", ages=(65, 89))
    assert_allclose(ml.actual_expected(regrouped, standard), theirs, rtol=0.05)

    lost = ml.actual_expected(cells.drop(columns="squared_amounts"), standard)
    assert lost["ci_lower"].isna().all() and note(lost, "amounts_without_intervals")


def test_by_takes_a_series(lives, standard):
    bands = pd.cut(lives["pension"], [0, 5000, 20000, np.inf])
    before = lives.copy()
    theirs = ml.actual_expected(lives.assign(band=bands), standard, ["band", "sex"], "pension")
    for given_bands in (bands, bands[::-1], bands.array):
        ours = ml.actual_expected(lives, standard, [given_bands, "sex"], "pension")
        assert_allclose(ours[NUMBERS], theirs[NUMBERS])
        assert ours.iloc[:, 0].tolist() == theirs["band"].tolist()
    cells = ml.exposures(lives, bands)
    deaths = cells.groupby("pension", observed=True)["deaths"].sum()
    assert deaths.tolist() == lives.groupby(bands, observed=True)["died"].sum().tolist()
    assert ml.exposures(lives, bands.rename("age")).columns[0] == "age_group"
    pd.testing.assert_frame_equal(lives, before)
    for bad in (pd.cut(lives["pension"], [0, 5000]), bands[:10], [bands.to_numpy()]):
        with pytest.raises(ml.DataError, match="by="):
            ml.actual_expected(lives, standard, bad)


@pytest.mark.parametrize("by", [None, "sex", ["sex", "duration"]])
def test_the_plot_draws_each_ratio_with_its_interval(by, lives, standard):
    study = pickle.loads(pickle.dumps(ml.actual_expected(lives, standard, by, alpha=0.1)))
    ax = study.plot(title="A/E")
    limits = [segment[:, 1] for lines in ax.collections for segment in lines.get_segments()]
    assert_allclose(limits, study[["ci_lower", "ci_upper"]])
    points = [line.get_ydata() for line in ax.lines if line.get_marker() == "o"]
    assert_allclose(np.concatenate(points), study["ratio"])
    assert "90%" in ax.get_ylabel() and ax.get_title() == "A/E"
    plt.close(ax.figure)


def test_pandas_still_plots_the_result(lives, standard):
    study = ml.actual_expected(lives, standard, "sex")
    assert isinstance(study, ml.Table) and study.head(1).plot().get_xlabel() == "sex"
    assert_allclose(study.plot(y="ratio").lines[0].get_ydata(), study["ratio"])
    assert len(study.plot.bar().patches) == len(study.plot(kind="bar").patches) == 10
    plt.close("all")
