"""Individual lives: the forms of dates and of death indicators, and errors for bad records."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mortlaw as ml
from mortlaw.notes import code_of

DATES = pd.DataFrame(
    {
        "birth": ["1940-03-15", "1935-11-30", "1944-02-29"],
        "start": ["2005-03-15", "2001-01-01", "2004-06-20"],
        "end": ["2010-03-15", "2003-07-02", "2009-12-31"],
    }
).apply(pd.to_datetime)
FORMS = {
    "iso": lambda d: d.dt.strftime("%Y-%m-%d"),
    "day first": lambda d: d.dt.strftime("%d/%m/%Y"),
    "month first": lambda d: d.dt.strftime("%m/%d/%Y"),
    "dotted": lambda d: d.dt.strftime("%d.%m.%Y"),
    "named": lambda d: d.dt.strftime("%d-%b-%Y"),
    "packed": lambda d: d.dt.strftime("%Y%m%d").astype(int),
    "excel": lambda d: (d - pd.Timestamp("1899-12-30")).dt.days,
    "objects": lambda d: d.dt.date,
}


@pytest.mark.parametrize("form", FORMS)
def test_dates_in_any_form(form):
    given = DATES.apply(FORMS[form]).assign(died=[0, 1, 0])
    before = given.copy()
    assert ml.exposures(given).equals(ml.exposures(DATES.assign(died=[0, 1, 0])))
    assert given.equals(before)


def test_birthdays_are_whole_ages():
    cells = ml.exposures(DATES[:1].assign(died=1)).groupby("age")[["deaths", "exposure"]].sum()
    assert cells.index.tolist() == [65, 66, 67, 68, 69] and cells["deaths"][69] == 1
    assert_allclose(cells["exposure"], 1)


@pytest.mark.parametrize(
    "died", [[False, True, False], ["no", "Yes", "N"], [None, "2003-07-02", ""], [0.0, 1.0, 0.0]]
)
def test_markers_of_death(died):
    assert ml.exposures(DATES.assign(died=died)).equals(ml.exposures(DATES.assign(died=[0, 1, 0])))


def test_a_date_of_death_ends_the_exposure():
    cells = ml.exposures(DATES[:1].assign(died="2007-03-15"))
    assert (cells["deaths"].sum(), cells["exposure"].sum()) == pytest.approx((1, 2))


def test_an_ambiguous_date_is_refused_and_the_advice_works():
    lives = pd.DataFrame({"birth": ["01/02/1940"], "end": ["03/04/2010"], "died": [1]})
    with pytest.raises(ml.DataError, match=r"ambiguous.*'01/02/1940'.*dayfirst=True"):
        ml.exposures(lives)
    for name in ("birth", "end"):
        lives[name] = pd.to_datetime(lives[name], dayfirst=True)
    assert ml.exposures(lives)["exposure"].sum() == pytest.approx(70 + 61 / 365)


def test_bad_records_are_named_all_at_once():
    lives = pd.DataFrame(
        [
            ["1940-01-31", "2000-01-01", "2009-01-01", "2011-01-01"],
            ["1950-02-30", "2000-01-01", "2010-01-01", None],
            ["2001-01-01", "2000-01-01", "2010-01-01", None],
            ["1930-01-01", "2000-01-01", "1999-01-01", None],
            ["1930-01-01", None, "2010-01-01", "2005-01-01"],
            ["1930-01-01", "2000-01-01", "2010-01-01", "2005-01-01"],
        ],
        list("abcdef"),
        ["birth", "start", "end", "died"],
    )
    with pytest.raises(ml.DataError, match="5 of the 6 lives") as caught:
        ml.fit("gompertz", lives)
    faults = (
        "death is after",
        "'birth' is missing",
        "birth is after",
        "exit is before",
        "'start' is",
    )
    for row, fault in zip("abcde", faults, strict=True):
        (line,) = (line for line in str(caught.value).splitlines() if f"row {row}," in line)
        assert fault in line


def test_other_names_and_no_entry(channing):
    given = channing.rename(columns={"entry": "in", "exit": "out", "died": "gone"})
    named = ml.fit("gompertz", given, columns={"in": "entry", "out": "exit", "gone": "died"})
    assert named.llf == ml.fit("gompertz", channing).llf
    fit = ml.fit("constant", channing.drop(columns="entry"))
    assert fit.params.item() == pytest.approx(175 / channing["exit"].sum())


def test_a_table_stays_a_table():
    table = pd.DataFrame({"age": np.arange(60, 70), "died": np.arange(10, 20), "exposure": 1e3})
    assert ml.fit("gompertz", table.assign(exit=5)).nobs == 10


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("gompertz; hazard ~ year", {}, "no 'year'.*give their dates"),
        ("gompertz", {"cov_type": "HAC"}, "HAC"),
        ("gompertz", {"scale": "X2"}, "X2"),
        ("gompertz", {"clip": 2}, "clip="),
        ("gompertz", {"ages": (20, 30)}, "Widen ages="),
    ],
)
def test_what_lives_cannot_honour_is_refused(formula, options, message, channing):
    with pytest.raises(ml.MortlawError, match=message):
        ml.fit(formula, channing, **options)


@pytest.mark.parametrize(
    ("lives", "code"),
    [
        (DATES.apply(FORMS["excel"]), "dates_from_excel_numbers"),
        (DATES.apply(lambda dates: dates.dt.year), "dates_from_whole_years"),
        (DATES.assign(year=2000), "lives_column_ignored"),
    ],
)
def test_each_assumption_has_a_note(lives, code):
    fit = ml.fit("constant", lives.assign(died=[0, 1, 0]))
    assert code in [code_of(note) for note in fit.notes]
