"""The keywords `study=`, `issue=` and `id=`, against direct counts of days and identities."""

from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mortlaw as ml
from mortlaw.notes import code_of


def simulate(size, seed):
    """Return policies issued in 2005 to 2015 and seen to 2019, with a blank end if in force."""
    rng = np.random.default_rng(seed)
    start = pd.Timestamp("2005-01-01") + pd.to_timedelta(rng.integers(0, 4000, size), unit="D")
    birth = start - pd.to_timedelta(rng.integers(70 * 365, 80 * 365, size), unit="D")
    death = start + pd.to_timedelta(2 + rng.exponential(4000, size) // 1, unit="D")
    died = death <= "2019-12-31"
    columns = {"birth": birth, "start": start, "end": death.where(died), "died": died.astype(int)}
    return pd.DataFrame(columns).assign(sex=rng.choice(["male", "female"], size))


LIVES = simulate(300, 0)
WHOLE = ("2008-01-01", "2019-12-31")
#: Days on which to divide a study: any, those of deaths, and those on which the calendar is odd.
DAYS = (
    st.dates(date(2009, 1, 1), date(2018, 12, 31))
    | st.sampled_from(sorted(LIVES["end"][LIVES["end"].between("2009", "2019")].dt.date))
    | st.sampled_from([date(2012, 1, 1), date(2012, 2, 29), date(2012, 3, 1)])
)


def codes(result):
    notes = result.attrs["notes"] if isinstance(result, pd.DataFrame) else result.notes
    return {code_of(note): note for note in notes}


def totals(lives, **keywords):
    return ml.exposures(lives, **keywords)[["deaths", "exposure"]].sum().to_numpy()


def halves(day):
    return (WHOLE[0], day - timedelta(1)), (day, WHOLE[1])


def test_a_study_gives_a_direct_count_of_days():
    first, after = pd.Timestamp("2010-04-01"), pd.Timestamp("2018-04-01")
    end = LIVES["end"].fillna(after)
    days = (end.clip(upper=after) - LIVES["start"].clip(lower=first)).dt.days.clip(lower=0).sum()
    deaths, exposure = totals(LIVES, study=("2010-04-01", "2018-03-31"))
    assert deaths == LIVES["end"].between("2010-04-01", "2018-03-31").sum()
    assert exposure == pytest.approx(days / 365.25, rel=2e-4)


@pytest.mark.parametrize(
    ("death", "counted"),
    [("2015-01-01", 1), ("2015-12-31", 1), ("2016-01-01", 0), ("2014-12-31", 0)],
)
@pytest.mark.parametrize("study", [("2015-01-01", "2015-12-31"), (2015, 2016)])
def test_a_study_includes_its_first_and_last_days(death, counted, study):
    lives = pd.DataFrame({"birth": "1940-06-01", "start": "2010-01-01", "died": [death, None]})
    cells = ml.exposures(lives, study=study)
    assert cells["deaths"].sum() == counted and set(cells["year"]) == {2015}


@settings(max_examples=12, deadline=None, derandomize=True)
@given(day=DAYS)
def test_adjacent_studies_add_up_in_every_cell(day):
    lives = LIVES.copy()
    lives.loc[0, ["start", "end", "died"]] = pd.Timestamp("2008-06-01"), pd.Timestamp(day), 1

    def table(*studies):
        cells = pd.concat(ml.exposures(lives, by="duration", study=study) for study in studies)
        return cells.groupby(["year", "duration", "age"])[["deaths", "exposure"]].sum()

    assert_allclose(table(*halves(day)), table(WHOLE), atol=1e-6)


@pytest.mark.parametrize(
    "formula", ["gompertz; hazard ~ sex", "log(m) ~ age + sex + duration", "log(m) ~ s(age)"]
)
def test_adjacent_studies_add_up_in_the_likelihood(formula):
    whole = ml.fit(formula, LIVES, study=WHOLE)
    expected = ml.actual_expected(LIVES, whole, study=WHOLE)[["actual", "expected"]].to_numpy()

    @settings(max_examples=3, deadline=None, derandomize=True)
    @given(day=DAYS.filter(lambda day: 2010 < day.year < 2017))
    def check(day):
        parts = [ml.actual_expected(LIVES, whole, study=study) for study in halves(day)]
        assert_allclose(sum(p[["actual", "expected"]].to_numpy() for p in parts), expected, 1e-6)
        if formula.startswith("gompertz"):
            models = [ml.MortalityModel.from_formula(formula, LIVES, study=s) for s in halves(day)]
            llf = sum(model.loglike(whole.params) for model in models)
        else:  # At the whole study's rates, each part has the likelihood of its table.
            by = ["sex", "duration"]
            cells = pd.concat([ml.exposures(LIVES, by=by, study=study) for study in halves(day)])
            rate = whole.predict(cells.reset_index(drop=True), "mx").to_numpy()
            llf = (cells["deaths"] * np.log(rate) - cells["exposure"] * rate).sum()
        assert llf == pytest.approx(whole.llf, abs=1e-4)

    check()


@settings(max_examples=6, deadline=None, derandomize=True)
@given(day=DAYS, seed=st.integers(0, 99))
def test_cutting_lives_into_rows_changes_nothing(day, seed):
    lives, cut = LIVES.assign(member=np.arange(len(LIVES))), pd.Timestamp(day)
    is_cut = (lives["start"] < cut) & ~(lives["end"] < cut)
    parts = [lives[~is_cut], lives[is_cut].assign(end=cut, died=0), lives[is_cut].assign(start=cut)]
    rows = pd.concat(parts, ignore_index=True).sample(frac=1, random_state=seed)
    whole = ml.exposures(lives, by="duration", study=WHOLE)
    assert_allclose(ml.exposures(rows, by="duration", study=WHOLE, id="member"), whole, atol=1e-6)


@pytest.mark.parametrize(
    ("entry", "died", "fault"), [(64, [0, 1, 0], "overlap"), (66, [1, 0, 0], "follows the life's")]
)
def test_impossible_rows_of_one_life_are_refused(entry, died, fault):
    rows = {"id": [7, 7, 8], "entry": [60, entry, 60], "exit": [65.5, 70, 70], "died": died}
    with pytest.raises(ml.DataError, match=f"rows a, b, .*{fault}"):
        ml.exposures(pd.DataFrame(rows, list("abc")), id="id")


def test_an_unnamed_id_or_issue_has_a_note_whose_keyword_removes_it():
    rows = pd.DataFrame(
        {"id": 7, "issue_age": 50, "entry": [60, 62], "exit": [62, 63.5], "died": 0}
    )
    assert {"id_not_named", "issue_not_named"} <= set(codes(ml.exposures(rows, by="duration")))
    assert "issue_not_named" not in codes(ml.exposures(rows))
    named = ml.exposures(rows, by="duration", id="id", issue="issue_age")
    assert named["duration"].tolist() == [10, 11, 12, 13]
    assert not {"id_not_named", "issue_not_named"} & set(codes(named))
    assert codes(named)["lives_counted"].startswith("Counted 1 life in 2 rows, 0 deaths and 3.5 ")


def test_duration_counts_from_a_date_of_issue():
    life = {"birth": "1950-01-01", "sold": "2010-07-01", "end": "2016-07-01", "died": [0]}
    cells = ml.exposures(life | {"start": "2014-07-01"}, by="duration", issue="sold")
    assert cells.groupby("duration")["exposure"].sum().to_dict() == pytest.approx({4: 1, 5: 1})
    assert totals(life, issue="sold") == pytest.approx([0, 6])  # With no start, it is the entry.
    early = life | {"start": "2009-01-01", "issue_date": "2010-07-01"}
    assert "entry_before_issue" in codes(ml.exposures(early))
    with pytest.raises(ml.DataError, match="row 0, 'sold' is after the entry"):
        ml.exposures(early, issue="sold")


def test_lives_in_force_need_the_end_that_the_deaths_suggest():
    joiners = LIVES.head(5).assign(start=pd.Timestamp("2020-01-01"), end=pd.NaT, died=0)
    lives = pd.concat([LIVES, joiners], ignore_index=True)
    with pytest.raises(ml.DataError, match=r"study=\(None, '2019-12-31'\)") as caught:
        ml.exposures(lives)
    assert caught.value.remedy == {"constants": {"end": "2019-12-31"}}
    study = (None, "2019-12-31")
    assert_allclose(totals(lives, study=study), totals(LIVES, study=study))


def test_a_last_period_without_deaths_has_a_note():
    lives = simulate(3000, 1)
    assert "few_deaths_at_end" not in codes(ml.exposures(lives, study=WHOLE))
    note = codes(ml.exposures(lives, study=(None, "2020-12-31")))["few_deaths_at_end"]
    assert "study=(None, '2019-12-31')" in note


def test_fractional_years_have_a_note_that_names_the_study():
    note = codes(ml.exposures(LIVES, study=WHOLE, years=(2015.25, 2018.25)))["fractional_span"]
    assert "study=(2015.25, 2018.25)" in note
    life = {"birth": 1950.0, "start": 2000.5, "end": 2019.5, "died": [0]}
    assert totals(life, study=(2015.25, 2018.25)) == pytest.approx([0, 3])


@pytest.mark.parametrize(
    ("data", "keywords", "message"),
    [
        (LIVES, {"study": "2019-12-31"}, "first and then the last day"),
        (LIVES, {"study": ("2019-01-01", "2018-01-01")}, "first and then the last day"),
        (LIVES, {"study": (None, "01/02/2019")}, "first and then the last day"),
        (LIVES, {"study": (1980, 1990)}, "None of the lives"),
        (LIVES, {"study": WHOLE, "id": "member"}, "no column of that name"),
        ("channing", {"study": WHOLE}, "needs lives with dates"),
        ("us_1979", {"study": WHOLE}, "applies to individual lives"),
    ],
)
def test_what_cannot_be_honoured_is_refused(data, keywords, message):
    with pytest.raises(ml.MortlawError, match=message):
        ml.fit("gompertz", ml.datasets.load(data) if isinstance(data, str) else data, **keywords)


def test_a_covariate_that_is_missing_for_the_dead_has_a_note():
    lives = LIVES.assign(pension=np.arange(len(LIVES)) % 7 + 1.0)
    is_lost = LIVES.index < 80
    for mask, is_noted in ((is_lost & (LIVES["died"] == 1), True), (is_lost, False)):
        blanked = lives.assign(pension=lives["pension"].mask(mask))
        fit = ml.fit("constant; hazard ~ pension", blanked, study=WHOLE)
        assert ("left_out_by_death" in codes(fit)) == is_noted
    with pytest.raises(ml.DataError, match="Leaving out such lives would bias"):
        ml.exposures(blanked, by="pension", study=WHOLE)
