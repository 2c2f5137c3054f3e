"""Duration keeps its origin when lives are subset, grouped, or compared with a fit."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import chi2

import mortlaw as ml

FORCES = 0.05 * np.array([0.3, 0.5, 0.7, 1.0])
STANDARD = pd.DataFrame(
    [(age, year, -np.expm1(-f)) for age in range(50, 100) for year, f in enumerate(FORCES)],
    columns=["age", "duration", "qx"],
)


@pytest.fixture(scope="module", params=["ages", "dates"])
def lives(request):
    """Members who are selected at 60, with a second row for the time after their select period."""
    size = 1500
    cum_hazard = np.cumsum([0, *FORCES, 0.05, 0.05])
    time = np.interp(np.random.default_rng(0).exponential(size=size), cum_hazard, np.arange(7))
    common = {"member": [f"m{number}" for number in range(size)], "selected": 60.0}
    early = pd.DataFrame(common | {"entry": 60.0, "exit": 60 + time.clip(0, 3), "died": time < 3})
    late = pd.DataFrame(common | {"entry": 63.0, "exit": 60 + time, "died": time < 6})[time > 3]
    frame = pd.concat([early.assign(phase="early"), late.assign(phase="late")], ignore_index=True)
    if request.param == "ages":
        return frame
    dates = {"birth": 1950.25, "start": 1950.25 + frame["entry"], "end": 1950.25 + frame["exit"]}
    return frame.drop(columns=["entry", "exit"]).assign(**dates)


def test_a_group_or_a_subset_keeps_the_duration_of_the_whole_life(lives):
    late = lives.query("phase == 'late'")
    years = late["exit"] - late["entry"] if "exit" in late else late["end"] - late["start"]
    expected = np.log(late["died"].sum() / (0.05 * years.sum()))
    options = {"standard": STANDARD, "id": "member"}
    group = ml.fit_many("log(m) ~ 1", lives, by="phase", **options)["late"]
    subset = ml.fit("log(m) ~ 1", lives, subset=lives["phase"] == "late", **options)
    assert [group.params.item(), subset.params.item()] == pytest.approx([expected] * 2, abs=1e-6)
    predicted = subset.predict(late, "deaths")
    assert "duration_from_given_rows" in [note.code for note in predicted.attrs["notes"]]


@pytest.mark.parametrize("keyword", [{"id": "member"}, {"issue": "selected"}])
def test_actual_over_expected_counts_duration_as_the_fit_did(lives, keyword):
    fit = ml.fit("log(m) ~ 1", lives, standard=STANDARD, **keyword)
    assert ml.actual_expected(lives, fit)["ratio"].item() == pytest.approx(1)


def test_lives_without_the_fit_s_column_of_issue_are_refused(lives):
    fit = ml.fit("log(m) ~ 1", lives, standard=STANDARD, issue="selected")
    renamed = lives.rename(columns={"selected": "chosen"})
    with pytest.raises(ml.DataError, match="counts duration from 'selected'"):
        ml.actual_expected(renamed, fit)
    assert ml.actual_expected(renamed, fit, issue="chosen")["ratio"].item() == pytest.approx(1)


@pytest.mark.parametrize(
    "formulas", [("log(m) ~ 1", "log(m) ~ duration"), ("constant", "constant; hazard ~ duration")]
)
def test_only_the_fit_that_uses_duration_needs_issue(lives, formulas):
    lives = lives.assign(selected=59.5)
    small, large = ml.fit(formulas[0], lives), ml.fit(formulas[1], lives, issue="selected")
    test = ml.lr_test(small, large)
    assert test.statistic == pytest.approx(2 * (large.llf - small.llf))
    assert test.pvalue == pytest.approx(chi2.sf(test.statistic, 1))
    with pytest.raises(ml.MortlawError, match="same issue="):
        ml.anova(ml.fit(formulas[1], lives), large)


def test_the_proposed_start_is_that_of_the_row(tmp_path):
    path = tmp_path / "members.csv"
    path.write_text(
        "DOB,From,To,Status,Retired On\n"
        "22/03/1947,16/11/2013,18/08/2016,Active,30/04/2002\n"
        "16/07/1938,02/05/2018,28/12/2019,Death,29/11/2003\n"
        "19/01/1941,25/06/2014,28/12/2019,Active,14/02/2001\n"
        "23/09/1936,13/03/2012,17/10/2017,Surrender,21/07/1999\n"
    )
    with pytest.raises(ml.DataError, match="could also be 'Retired On'") as caught:
        ml.read(path)
    assert "columns={'To': 'end', 'From': 'start'}" in str(caught.value)
    with pytest.raises(ml.DataError, match=r"columns=\{'To': 'end'\}"):
        ml.read(path, died={"Status": "Death"})
