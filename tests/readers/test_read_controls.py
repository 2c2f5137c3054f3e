"""The keywords of `read`, and the calls that its errors suggest."""

import dataclasses
import inspect
import shlex

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mortlaw as ml
from mortlaw.cli import main
from mortlaw.notes import code_of

RATES = {"age": [60, 61], "qx": [0.01, 0.02]}
COUNTS = {"age": [60, 61], "deaths": [5, 7], "exposure": [500, 480]}

DESCRIBED_FILES = {
    "names": ("60,x,.01\n61,y,.02\n", {"names": ["age", None, "qx"]}, RATES),
    "header": (
        "a,b\nOed,P\n60,.01\n61,.02\n",
        {"header": 2, "columns": {"Oed": "age", "P": "qx"}},
        RATES,
    ),
    "rows": ("age,qx\n59,9\n60,.01\n61,.02\n62,9\n", {"rows": (3, 4)}, RATES),
    "skip": ("age,qx\n60,.01\n60,.5\n61,.02\n", {"skip": 3}, RATES),
    "constants": (
        "age,qx\n60,.01\n61,.02\n",
        {"constants": {"sex": "F"}},
        {"sex": ["female"] * 2, **RATES},
    ),
    "missing": ("age,qx\n60,.01\n61,-99\n", {"missing": [-99]}, {**RATES, "qx": [0.01, np.nan]}),
    "flags": ("age,qx\n60,.01e\n61,.02 *\n", {"flags": ["e", "*"]}, RATES),
    "recode": (
        "sex,age,qx\n1,60,.01\n2,61,.02\n9,60,.5\n",
        {"recode": {"sex": {1: "male", 2: "female", 9: None}}},
        {"sex": ["male", "female"], **RATES},
    ),
    "separator": ("age~qx\n60~.01\n61~.02\n", {"separator": "~"}, RATES),
    "ages across": (
        "plan,60,61\nA,.01,.02\n",
        {"across": "age", "values": "qx"},
        {"plan": ["A", "A"], **RATES},
    ),
    "a covariate across": (
        "age,North,South\n60,.01,.02\n",
        {"across": "area", "values": "qx"},
        {"area": ["North", "South"], **RATES, "age": [60, 60]},
    ),
    "a measure in each row": (
        "age,what,value\n60,D,5\n61,D,7\n60,E,500\n61,E,480\n",
        {"values": "what", "recode": {"what": {"D": "deaths", "E": "exposure"}}},
        COUNTS,
    ),
}


@pytest.mark.parametrize(
    ("text", "controls", "expected"), DESCRIBED_FILES.values(), ids=list(DESCRIBED_FILES)
)
def test_controls(write, text, controls, expected):
    path = write(text)
    for frame in (ml.read(path, **controls), ml.read(ml.File(path, **controls))):
        pd.testing.assert_frame_equal(frame, pd.DataFrame(expected), check_dtype=False)


def test_each_file_of_a_set_has_its_own_controls(write):
    men = ml.File(write("60,10\n61,20\n", "a.csv"), constants={"sex": "male"}, per=1000)
    women = ml.File(write("60,.005\n61,.01\n", "b.csv"), constants={"sex": "female"})
    frame = ml.read(men, women, names=["age", "qx"])
    assert frame["qx"].tolist() == [0.01, 0.02, 0.005, 0.01]
    assert frame["sex"].tolist() == ["male", "male", "female", "female"]


LIVES = "birth,start,end,died\n01/02/1940,01/02/2000,01/03/2010,1\n"
REFUSED_FILES = {
    "no header": (["60,500,5\n61,480,7\n"], 2),
    "unknown names": (["age,lost,lived\n60,5,500\n61,7,480\n"], 2),
    "q or m": (["age,rate\n60,.01\n61,.02\n"], 2),
    "per mille": (["age,qx\n60,10\n61,20\n"], 2),
    "a marker": (["age,qx\n60,.01\n61,secret\n"], 2),
    "a flag": (["age,qx\n60,.01\n61,.02p\n"], 2),
    "no age": (["age,qx\n60,.01\nolder,.02\n"], 1),
    "a short row": (["age,deaths,exposure\n60,5,500\n61,7\n"], 1),
    "a long row": (["age,qx\n60,.01\n61,.02,3\n"], 2),
    "bare years": (["age,2010,2011\n60,.01,.01\n61,.02,.02\n"], 4),
    "groups across": (["age,North,South\n60,.01,.01\n61,.02,.02\n"], 4),
    "row numbers": ([",qx\n1,.01\n2,.02\n3,.03\n"], 3),
    "a bare pair": (["age,2010\n60,5\n61,7\n", "age,2010\n60,500\n61,480\n"], 2),
    "twins": (["age,qx\n60,.01\n", "age,qx\n60,.02\n"], 2),
    "unlike cells": (["age,deaths\n60,5\n61,7\n", "age,exposure\n60,500\n"], 1),
    "unclear dates": ([LIVES], 1),
    "no end of study": (
        ["birth,start,died\n1940-01-01,2000-01-01,2010-03-05\n1941-01-01,2000-01-01,\n"],
        2,
    ),
    "codes for death": (["entry,exit,died\n60,65,2\n61,66,1\n62,63,2\n"], 3),
    "a bad life": (["entry,exit,died\n60,65,1\n,64,0\n62,63,0\n"], 2),
}


@pytest.mark.parametrize(("texts", "rows"), REFUSED_FILES.values(), ids=list(REFUSED_FILES))
def test_a_refusal_ends_with_a_call_that_works(write, read_with_suggestions, capsys, texts, rows):
    paths = [str(write(text, f"{name}.csv")) for name, text in zip("ab", texts, strict=False)]
    frame, refusals = read_with_suggestions(*paths)
    assert refusals and len(frame) == rows

    words = ["read", *paths]
    for _ in refusals:
        assert main(words) == 1
        words = shlex.split(capsys.readouterr().err.splitlines()[-1])[1:]
    assert main(words) == 0
    assert frame.to_string(index=False) in capsys.readouterr().out


@given(order=st.permutations(["age", "deaths", "exposure", "year"]), titles=st.integers(0, 3))
def test_names_by_position_read_any_order(tmp_path_factory, order, titles):
    frame = pd.DataFrame({"year": [2010, 2010], **COUNTS})
    path = tmp_path_factory.getbasetemp() / "bare.csv"
    path.write_text("A title\n" * titles + frame[order].to_csv(header=False, index=False))
    assert ml.read(path, names=order).to_dict("list") == frame.to_dict("list")


def test_life_expectancies_alone_make_a_table(write):
    table = ml.life_table(write("age,ex\n80,9.1\n85,6.4\n90,4.4\n"))
    assert table.expectancy([80, 85]) == pytest.approx([9.1, 6.4])


@pytest.mark.parametrize(
    ("controls", "message"),
    [
        ({"heder": 1}, "Did you mean 'header'"),
        ({"names": "age,qx"}, "names= must be a value such as"),
        ({"names": ["age", "qx", "lx"]}, "3 names for 2 columns"),
        ({"constants": {"age": 1}}, "has that column already"),
        ({"recode": {"sex": {1: "male"}}}, "names 'sex', but the data have no such column"),
        ({"dayfirst": True}, "applies to individual lives"),
        ({"member": "a.csv"}, "no member"),
    ],
)
def test_a_control_is_honoured_or_refused(write, controls, message):
    with pytest.raises(ml.MortlawError, match=message):
        ml.read(write("age,qx\n60,.01\n"), **controls)


def test_read_declares_and_documents_every_keyword():
    _, *keywords = inspect.signature(ml.read).parameters.values()
    _, *file_fields = dataclasses.fields(ml.File)
    assert [keyword.name for keyword in keywords] == [
        *(field.name for field in file_fields),
        "join",
    ]
    for keyword in keywords:
        assert keyword.kind is keyword.KEYWORD_ONLY
        assert keyword.annotation is not keyword.empty
        assert keyword.default == ("exact" if keyword.name == "join" else None)
        assert f"\n{keyword.name} : " in inspect.getdoc(ml.read)


def test_a_suggested_call_repeats_only_the_keywords_that_were_given(write):
    path = str(write("age,qx\n60,10\n61,x\n"))
    with pytest.raises(ml.DataError) as caught:
        ml.read(path, missing=["x"], sheet=None)
    assert str(caught.value).endswith(f"\n    ml.read({path!r}, missing=['x'], per=1000)")


#: By the code of a note: a file that gets the note, and the keywords that the note advises.
ADVICE = {
    "measure_assumed": ("Death rates\nage,2010\n60,.01\n", {"values": "qx"}),
    "sex_assumed": ("Males\nage,qx\n60,.01\n", {"constants": {"sex": "total"}}),
    "labels_became_group": (
        "age,North,,South,\n,qx,lx,qx,lx\n60,.01,9,.02,9\n",
        {"across": "region"},
    ),
    "unnamed_column_as_age": (",qx\n60,.01\n61,.02\n", {"names": ["age", "qx"]}),
    "column_kept_as_text": ("bmi,age,qx\n21,60,.01\n22,61,.01\nx,62,.01\n", {"missing": ["x"]}),
    "similar_labels": ("plan,age,qx\nA,60,.01\na,61,.02\n", {"recode": {"plan": {"a": "A"}}}),
    "implausible_age": ("age,qx\n60,.01\n61,.02\n999,.5\n", {"recode": {"age": {999: None}}}),
    "ages_may_be_midpoints": (
        "age,qx\n60.5,.01\n61.5,.02\n",
        {"recode": {"age": {60.5: 60, 61.5: 61}}},
    ),
    "covariates_like_rates": ("age,qx,force\n60,.01,.01005\n", {"columns": {"force": "mx"}}),
    "years_may_be_cohorts": (
        "Cohort table\nyear,age,qx\n1930,60,.01\n",
        {"columns": {"year": "cohort"}},
    ),
}


@pytest.mark.parametrize("code", ADVICE)
def test_following_the_advice_of_a_note_removes_it(write, note_text, code):
    text, controls = ADVICE[code]
    path = write(text)
    assert note_text(ml.read(path), code)
    assert code not in map(code_of, ml.read(path, **controls).attrs["notes"])


def test_a_note_keeps_its_code_when_it_names_its_file(write, note_text):
    paths = [write(f"age,qx\n{age},.01\nSource: invented\n", f"{age}.csv") for age in (60, 61)]
    assert note_text(ml.read(*paths), "text_rows_left_out").startswith("60.csv: ")


def test_the_command_shows_each_column_and_saves_the_tidy_table(write, tmp_path, capsys):
    path, out = write("Alter;Tote;Ex;=plan\n60;5;500,5;=A1\n"), tmp_path / "tidy.csv"
    assert main(["read", str(path), "--columns", "Tote=deaths", "--table", str(out)]) == 0
    assert "    Tote -> deaths\n    Ex -> exposure\n" in capsys.readouterr().out
    assert out.read_text().splitlines() == ["'=plan,age,deaths,exposure", "'=A1,60,5.0,500.5"]
