"""Files of individual lives: names, open ends, status codes and dates, with each error's remedy."""

from datetime import date

import numpy as np
import openpyxl
import pandas as pd
import pytest
from openpyxl.utils.datetime import CALENDAR_MAC_1904

import mortlaw as ml
from mortlaw.cli import main
from mortlaw.notes import code_of
from mortlaw.readers.containers import _r_local_times, _r_times

BIRTH = ["1930-03-15", "1935-07-20", "1932-11-25", "1938-01-30"]
START = ["2005-03-15", "2006-07-20", "2007-11-25", "2008-01-30"]
DEATH = [None, "2019-07-20", None, "2012-01-30"]
END = [death or "2019-12-31" for death in DEATH]
DIED = [0, 1, 0, 1]
#: The deaths, and the person-years by a direct count of days.
TOTALS = pytest.approx(
    [2, (pd.to_datetime(END) - pd.to_datetime(START)).days.to_numpy().sum() / 365.25], abs=0.01
)
STUDY = (None, "2019-12-31")


@pytest.fixture
def csv(write):
    return lambda **columns: write(pd.DataFrame(columns).to_csv(index=False), "members.csv")


def totals(lives, **keywords):
    return ml.exposures(lives, **keywords)[["deaths", "exposure"]].sum().tolist()


def codes(frame):
    return [code_of(note) for note in frame.attrs["notes"]]


@pytest.mark.parametrize("name", ["issue_date", "DateCommenced", "hire date", "entry"])
def test_a_usual_name_is_the_entry(name, csv):
    assert totals(csv(dob=BIRTH, end=END, died=DIED, **{name: START})) == TOTALS


@pytest.mark.parametrize(("values", "meaning"), [(START, "start"), ([75, 71, 75, 70], "entry")])
def test_an_unknown_entry_has_a_warning_whose_advice_works(values, meaning, csv):
    path = csv(dob=BIRTH, smoker=[0, 1, 1, 0], seen=values, end=END, died=DIED)
    with pytest.warns(UserWarning, match=f"but 'seen' lies.*{{'seen': '{meaning}'}}") as caught:
        assert {"lives_from_birth", "possible_entry"} <= set(codes(ml.read(path)))
    assert caught[0].filename == __file__
    with pytest.warns(UserWarning, match="'seen'"):
        ml.exposures(pd.read_csv(path))
    assert totals(path, columns={"seen": meaning}) == TOTALS
    assert codes(ml.read(path, constants={"entry": 0})) == []


def test_ages_at_issue_are_the_entry_and_stay_a_covariate():
    lives = ml.datasets.load("channing")
    renamed = lives.rename(columns={"entry": "issue_age"})
    assert ml.fit("gompertz", renamed).llf == ml.fit("gompertz", lives).llf
    assert len(ml.fit("gompertz; hazard ~ issue_age", renamed).params) == 3
    assert "lives_from_birth" in codes(ml.exposures(lives.drop(columns="entry")))


def test_a_choice_between_entries_has_a_warning(csv):
    path = csv(dob=BIRTH, hire_date="1970-01-01", retirement_date=START, end=END, died=DIED)
    with pytest.warns(UserWarning, match="{'retirement_date': 'start'}"):
        ml.read(path)
    assert totals(path, columns={"retirement_date": "start"}) == TOTALS


@pytest.mark.parametrize("open_end", [None, "9999-12-31", "31/12/2099", "31-Dec-9999", "99991231"])
def test_lives_in_force_are_censored_at_the_end_of_the_study(open_end, csv):
    path = csv(birth=BIRTH, start=START, end=[death or open_end for death in DEATH], died=DIED)
    assert totals(ml.read(path), study=STUDY) == TOTALS
    assert totals(ml.read(path, constants={"end": "2019-12-31"})) == TOTALS


@pytest.mark.parametrize("with_ends", [False, True])
def test_later_deaths_and_entrants_are_censored(with_ends, csv):
    deaths = ["2020-11-16", *DEATH[1:], None]
    outcome = {"end": deaths, "died": [1, 1, 0, 1, 0]} if with_ends else {"dod": deaths}
    path = csv(birth=[*BIRTH, "1950-01-01"], start=[*START, "2020-01-01"], **outcome)
    lives = ml.read(path, constants={"end": "2019-12-31"})
    assert totals(lives) == TOTALS and "censored_at_end" in codes(lives)
    assert totals(path, study=STUDY) == TOTALS


@pytest.mark.parametrize("end", [None, "2019-12-31"])
def test_a_date_of_death_beside_an_indicator_ends_the_exposure(end, csv):
    path = csv(birth=BIRTH, start=START, end=end, died=DIED, date_of_death=DEATH)
    lives = ml.read(path)
    assert totals(lives, study=STUDY) == TOTALS and "end_from_death_date" in codes(lives)


def test_a_blank_date_of_death_that_may_be_missing_has_a_note(csv):
    dates = {"birth": BIRTH, "start": START, "end": END}
    assert codes(ml.read(csv(**dates, dod=DEATH, status=list("ADAD")))) == []
    assert codes(ml.read(csv(**dates, dod=DEATH, status=list("DDAD")))) == ["deaths_without_dates"]
    assert codes(ml.read(csv(**dates, dod=None))) == ["died_is_blank"]


def test_a_death_with_no_date_is_not_put_at_the_end_of_the_study(csv):
    with pytest.raises(ml.DataError, match="rows 3, 5, the life died, but no 'end' says when"):
        ml.read(csv(birth=BIRTH, start=START, died=DIED), constants={"end": "2019-12-31"})


@pytest.mark.parametrize(
    "columns",
    [
        {"dob": BIRTH, "pybegin": START, "dlo": END, "vs": [None, "D", None, "D"]},
        {"dob": BIRTH, "start": START, "end": END, "tod": DEATH, "smoker": [1, 1, 1, 0]},
        {"geb": BIRTH, "von": START, "tod": DEATH},
        {"dob": BIRTH, "start": START, "end": END, "status": ["Active", "Death", "Lapse", "death"]},
        {"dob": BIRTH, "start": START, "end": END, "event": [1, 2, 1, 2]},
        {"dob": BIRTH, "start": START, "end": END, "censored": [1, 0, 1, 0]},
        {"issue_date": START, "age": [75, 71, 75, 70], "term_date": END, "status": list("ADSD")},
    ],
)
def test_following_each_proposal_gives_the_right_lives(columns, csv, read_with_suggestions):
    lives, refusals = read_with_suggestions(csv(**columns))
    assert refusals and not any("skip=" in refusal for refusal in refusals)
    assert totals(lives) == TOTALS


def test_a_status_is_read_by_its_codes_for_death(csv):
    path = csv(birth=BIRTH, start=START, end=END, status=["Active", "Death", "Lapse", "Accident"])
    lives = ml.read(path, died={"status": ["Death", "Accident"]})
    assert lives["died"].tolist() == DIED and "status" in lives and "status_codes" in codes(lives)
    with pytest.raises(ml.DataError, match="no row of 'status' has it"):
        ml.read(path, died={"status": "Daeth"})

    data = pd.read_csv(path).replace("Accident", "Death")
    with pytest.raises(ml.DataError) as caught:
        ml.exposures(data)
    advice = "data.assign(died=data['status'].isin(['Death']))"
    assert advice in str(caught.value) and totals(eval(advice)) == TOTALS


@pytest.mark.parametrize(
    "bad_row",
    [
        "1930-01-01,2005-01-01,,1",
        "1930-01-01,2005-01-01,1900-01-01,0",
        "1930-01-01,2005-01-01,unknown,1",
        "1930-01-01,2005-01-01,2010-01-01,",
        "1930-01-01,2005-01-01,2010-01-01",
        "\n".join([",2005-01-01,2010-01-01,1"] * 6),
    ],
)
def test_no_remedy_skips_lives_in_a_way_that_depends_on_death(bad_row, write):
    rows = ["1930-01-01,2005-01-01,2019-12-31,0"] * 20
    with pytest.raises(ml.DataError) as caught:
        ml.read(write("\n".join(["birth,start,end,died", *rows, bad_row, ""])))
    assert "skip=" not in str(caught.value)


@pytest.mark.parametrize(
    ("names", "times", "refusals"),
    [
        ("entry,duration,event", "60,5.5", 0),
        ("start,stop,event", "60,65.5", 1),
        ("age,time,status", "60,5.5", 1),
    ],
)
def test_the_layouts_of_survival_analysis(names, times, refusals, write, read_with_suggestions):
    path = write(f"{names}\n{times},1\n{times},0\n")
    lives, errors = read_with_suggestions(path)
    assert totals(lives) == [1, 11] and len(errors) == refusals
    if refusals:
        with pytest.raises(ml.DataError, match="look like individual lives"):
            ml.fit("gompertz", pd.read_csv(path))


def test_interval_censoring_and_durations_in_days_are_refused(write):
    with pytest.raises(ml.DataError, match="Interval censoring"):
        ml.read(write("entry,left,right\n60,62,63\n61,70,72\n"))
    with pytest.raises(ml.DataError, match="days or months"):
        ml.read(write("entry,duration,event\n60,620,1\n"))


def test_whole_ages_at_exit_have_a_note(csv):
    assert codes(ml.read(csv(entry=60, exit=[70, 71], died=1))) == ["whole_exit_ages"]
    assert codes(ml.read(csv(entry=60, exit=[70, 71.5], died=1))) == []


@pytest.mark.parametrize("error", ["#REF!", "#N/A"])
@pytest.mark.parametrize("deaths", [DEATH, [None] * 4])
@pytest.mark.parametrize("is_workbook", [True, False])
def test_an_error_is_not_a_survivor(error, deaths, is_workbook, write):
    rows = [("birth", "start", "dod"), *zip(BIRTH, START, [error, *deaths[1:]], strict=True)]
    text = "".join(",".join(cell or "" for cell in row) + "\n" for row in rows)
    path = write({"Notes": [["None"]], "A & B": rows}, "a.xlsx") if is_workbook else write(text)
    with pytest.raises(ml.DataError, match="row 2, 'died' is not a date"):
        ml.read(path, constants={"end": "2019-12-31"})
    assert ml.read(path, constants={"end": "2019-12-31"}, missing=[error])["died"][0] == 0


def test_bare_numbers_in_a_workbook_that_counts_from_1904(tmp_path):
    book = openpyxl.Workbook()
    book.epoch = CALENDAR_MAC_1904
    book.active.append(["birth", "start", "end", "died"])
    serial = (date(1940, 1, 1) - date(1904, 1, 1)).days
    book.active.append([serial, date(2005, 1, 1), "2010-01-01", 0])
    book.save(tmp_path / "a.xlsx")
    lives = ml.read(tmp_path / "a.xlsx")
    assert lives.iloc[0].tolist() == [1940, 2005, 2010, 0] and codes(lives) == ["dates_from_1904"]


@pytest.mark.parametrize("month", [194003, "1940-03", "03/1940"])
def test_a_year_and_month(month, csv):
    lives = ml.read(csv(birth=[month], start="2005-01-01", end="2010-01-01", died=0))
    assert lives["birth"][0] == pytest.approx(1940 + 59 / 365)
    assert codes(lives) == ["dates_from_months"]


@pytest.mark.parametrize("zone", ["Europe/Copenhagen", "America/Chicago", "Pacific/Auckland"])
@pytest.mark.parametrize("is_saved", [True, False])
def test_times_from_r_keep_their_local_dates(zone, is_saved):
    days = pd.DatetimeIndex(["1950-01-15", "2010-07-15", None])
    seconds = (days.tz_localize(zone) - pd.Timestamp(0, tz="UTC")).total_seconds().to_numpy()
    notes = []
    times = _r_local_times(seconds, {"tzone": np.array([zone if is_saved else ""])}, notes)
    assert times.tolist()[:2] == days.tolist()[:2] and pd.isna(times[2])
    assert [code_of(note) for note in notes] == ([] if is_saved else ["time_zone_unknown"])
    assert _r_times(np.array([np.inf]))[0].year == 9999


def test_dates_of_issue_take_their_order_from_the_other_dates(write):
    text = "birth,start,end,died,issue_date\n25/12/1940,01/04/2010,01/04/2011,0,01/04/2005\n"
    assert set(ml.exposures(write(text), by="duration", issue="issue_date")["duration"]) == {5}


def test_the_command_line_describes_a_study(csv, tmp_path, capsys):
    status = {"status": list("ADAD"), "pension": [1, 2, 3, 4], "no": list("abcd")}
    path = csv(dob=BIRTH, sold=START, left=DEATH, **status)
    flags = "--columns left=end --columns sold=start --died status=D --study ,2019-12-31"
    flags += " --issue start --id no --amount pension"
    assert main(["fit", "constant", str(path), *flags.split(), "--save", f"{tmp_path}/f.json"]) == 0
    assert "4 lives, 2 deaths" in " ".join(capsys.readouterr().out.split())
    years = (pd.to_datetime(END) - pd.to_datetime(START)).days.to_numpy() / 365.25
    rate = ml.load(tmp_path / "f.json").params.item()
    assert rate == pytest.approx(6 / (years @ [1, 2, 3, 4]), rel=1e-3)
