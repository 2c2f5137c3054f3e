"""Saved fits. The files in saved/ were written by earlier releases, and are never rewritten."""

import datetime
import enum
import json
import re
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mortlaw as ml
from mortlaw.notes import Note, code_of

SAVED = Path(__file__).parent / "saved"
#: For each file, the llf, df_model, sum of predictions and sum of errors that its writer gave.
EXPECTED = {
    name: values
    for path in sorted(SAVED.glob("expected*.json"))
    for name, values in json.loads(path.read_text()).items()
}
SHORT_OF_THE_OPTIMUM = ["v1-restricted.json"]


@pytest.mark.parametrize("name", EXPECTED)
def test_files_of_earlier_releases_open(name):
    fit, expected = ml.load(SAVED / name), EXPECTED[name]
    saved = json.loads((SAVED / name).read_text())["estimate"]
    params = saved["params"]
    if name == "v1-twins.json":  # two shared a name, and one was written over the other
        params = dict(zip(fit.params.index, saved["theta"], strict=True))
    assert_allclose(fit.params[list(params)], list(params.values()), rtol=1e-9, atol=1e-12)
    short = name in SHORT_OF_THE_OPTIMUM
    assert (fit.llf, fit.df_model, fit.predict().sum()) == pytest.approx(expected[:3], rel=1e-5)
    if not short:
        assert fit.bse.sum() == pytest.approx(expected[3], rel=1e-5)
    assert fit.converged != short and fit.model.formula in str(fit.summary())
    assert ("saved_short_of_optimum" in codes(fit.notes)) == short


def test_levels_of_version_1_come_back_as_what_they_were():
    for name, level in {
        "intervals": pd.Interval(2009.667, 2012.0),
        "dates": datetime.date(2012, 1, 1),
        "periods": pd.Period("2012Q1"),
        "zoned": pd.Timestamp("2012-01-01", tz="Europe/Copenhagen"),
    }.items():
        fit = ml.load(SAVED / f"v1-{name}.json")
        assert fit.simulate(seed=1)["x"].iloc[-1] == level
        assert fit.predict({"age": [79], "x": [level]}).item() == fit.predict().iloc[-1]


def test_a_fit_of_version_1_keeps_its_bounds(tmp_path):
    ml.load(SAVED / "v1-hump.json").save(tmp_path / "again.json")
    fit = ml.load(tmp_path / "again.json")
    assert fit.params["heligman_pollard.F"] > 80 and fit.bse["heligman_pollard.F"] > 0
    assert fit.model.fit(fit.params).objective == pytest.approx(fit.objective)


class Grade(enum.Enum):
    GOOD, BAD = 1, 2


DAYS = pd.to_datetime(["2008-01-01", "2012-07-01"])


@pytest.mark.parametrize(
    "levels",
    [
        *(DAYS, DAYS.date, DAYS.to_period("M"), DAYS.tz_localize("Asia/Taipei"), DAYS - DAYS[0]),
        *(pd.cut(DAYS, 2), pd.cut([1, 5], [-np.inf, 2, np.inf]), pd.Categorical(DAYS - DAYS[0])),
        (DAYS - DAYS[0]).as_unit("ns"),
        pd.Index([datetime.timedelta(9), datetime.timedelta(10)], dtype=object),
        pd.Index([datetime.time(9), datetime.time(10)]),
        pd.Index([Decimal("9.5"), Decimal("10.5")]),
        pd.Index([(9, "a"), (10, "a")], tupleize_cols=False),
        pd.Categorical([Grade.GOOD, Grade.BAD], list(Grade)),
    ],
    ids=lambda levels: repr(levels[0]),
)
def test_levels_of_any_type_survive(levels, men, tmp_path):
    data = men.query("year >= 2011").reset_index(drop=True)
    data["x"] = pd.Series(levels[(data["year"] - 2011).to_numpy()], dtype=levels.dtype)
    fit = ml.fit("gompertz; hazard ~ C(x)", data)
    fit.save(tmp_path / "fit.json")
    again = ml.load(tmp_path / "fit.json")
    assert again.params.tolist() == fit.params.tolist() and again.llf == fit.llf
    assert_allclose(again.predict(data), fit.predict())
    assert isinstance(levels[0], Grade) or again.params.index.equals(fit.params.index)


@pytest.mark.parametrize("name", EXPECTED)
def test_a_loaded_fit_is_the_original_and_is_not_refitted(name, tmp_path, monkeypatch):
    fit = ml.load(SAVED / name)
    fit.save(tmp_path / "again.json")
    with monkeypatch.context() as patch:
        patch.setattr("mortlaw.estimation.optimiser._Stepper", None)
        again = ml.load(tmp_path / "again.json")
        assert str(again.summary()) == str(fit.summary())
    if (
        re.search(r"year|leecarter|apc|rh|cbd|m[678]|plat|linearlink", fit.model.formula)
        and "-q" not in name
    ):
        assert (
            again.forecast(10, 20, seed=1)
            .summary_frame()
            .equals(fit.forecast(10, 20, seed=1).summary_frame())
        )


def test_labels_levels_and_options_survive(denmark, tmp_path):
    data = denmark.query("year == 2000 and age >= 60").sample(frac=1, random_state=1)
    data = data.assign(
        sex=pd.Categorical(data["sex"], ["male", "female"]),
        seen=pd.Timestamp("2001-01-01"),
        remark=None,
    )
    data.index = pd.MultiIndex.from_arrays([data["age"].astype(str), data["sex"]], names=["a", "s"])
    data.iloc[3, data.columns.get_loc("deaths")] = np.nan
    small, fit = (
        ml.fit(f, data, weights=np.arange(len(data)) % 3, scale="X2", omega=np.int64(105))
        for f in ("gompertz", "gompertz ~ sex")
    )
    fit.save(tmp_path / "fit.json")
    again = ml.load(tmp_path / "fit.json")
    assert "gompertz.m.sex[T.female]" in again.params
    assert again.resid.to_dict() == fit.resid.to_dict()
    assert list(again.resid.index) == list(fit.resid.index)
    assert again.notes == fit.notes
    assert again.compare_lr_test(small) == fit.compare_lr_test(small)


def test_bad_files_are_refused(us, tmp_path):
    path = tmp_path / "fit.json"
    ml.fit("gompertz", us, ages=(40, 90)).save(path)
    text = path.read_text()
    cases = {
        "not a saved": [
            "",
            text[:200],
            "[1]",
            "age,qx\n1,0.1",
            text.replace('"clip": 0', '"clip": ' + "9" * 5000),
            text.replace('"keys": []', '"keys": [' + "[]," * 3_000_000 + "[]]"),
        ],
        "newer mortlaw": [text.replace('"version": 2', '"version": 4', 1)],
        "damaged": [
            text.replace('"gompertz.m"', '"other"'),
            text.replace('"rows": [0, ', '"rows": ['),
        ],
        "not a function": [text.replace('"gompertz"', '"gompertz ~ exec(age)"')],
    }
    for message, contents in cases.items():
        for content in contents:
            path.write_text(content)
            with pytest.raises(ml.MortlawError, match=message):
                ml.load(path)


def test_a_failed_save_leaves_the_old_file(us, tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    (path := tmp_path / "fit.json").write_text("old")
    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(ml.MortlawError, match="No space"):
        ml.fit("gompertz", us, ages=(40, 90)).save(path)
    assert [(each.name, each.read_text()) for each in tmp_path.iterdir()] == [("fit.json", "old")]


def test_the_keys_are_those_that_version_2_was_released_with(tmp_path):
    released = json.loads((SAVED / "v2-smooth-surface.json").read_text())
    ml.load(SAVED / "v2-smooth-surface.json").save(tmp_path / "fit.json")
    written = json.loads((tmp_path / "fit.json").read_text())
    assert list(written) == list(released)
    for section in ("options", "errors", "estimate", "data"):
        added = {"note_codes"} if "notes" in released[section] else set()
        assert written[section].keys() == released[section].keys() | added


def codes(notes):
    return [code_of(note) for note in notes]


def test_notes_keep_their_codes(fives, tmp_path):
    data = fives.query("year == 2000").copy()
    data.attrs["notes"] = ["A remark of my own.", Note("from_a_reader", "A remark of a reader.")]
    fit = ml.fit("gompertz", data)
    fit.save(tmp_path / "fit.json")
    again = ml.load(tmp_path / "fit.json")
    assert {"", "from_a_reader", "widths_assumed"} <= set(codes(fit.notes))
    assert again.notes == fit.notes and codes(again.notes) == codes(fit.notes)


def test_notes_that_were_saved_without_codes_get_them():
    old_codes = {}
    for name in EXPECTED:
        document = json.loads((SAVED / name).read_text())
        texts = document["data"]["notes"] + document["estimate"]["notes"]
        if texts and "note_codes" not in document["data"]:
            loaded = {str(note): code_of(note) for note in ml.load(SAVED / name).notes}
            old_codes |= {text[:23]: loaded[text] for text in texts}
    assert old_codes.pop("The data give no widths") == "widths_assumed"
    assert old_codes.pop("Left out 2 rows with no") == "rows_left_out"
    assert set(old_codes.values()) == {"saved"}
