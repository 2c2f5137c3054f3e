"""Saved fits. The files in saved/ were written by earlier releases, and are never rewritten."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mortlaw as ml

SAVED = Path(__file__).parent / "saved"
EXPECTED = json.loads((SAVED / "expected.json").read_text())


@pytest.mark.parametrize("name", EXPECTED)
def test_files_of_earlier_releases_open(name):
    fit, expected = ml.load(SAVED / name), EXPECTED[name]
    saved = json.loads((SAVED / name).read_text())["estimate"]["params"]
    assert_allclose(fit.params[list(saved)], list(saved.values()), rtol=1e-9, atol=1e-12)
    assert (fit.llf, fit.df_model, fit.predict().sum(), fit.bse.sum()) == pytest.approx(
        expected, rel=1e-5
    )
    assert fit.converged and fit.model.formula in str(fit.summary())


@pytest.mark.parametrize("name", EXPECTED)
def test_a_loaded_fit_is_the_original_and_is_not_refitted(name, tmp_path, monkeypatch):
    fit = ml.load(SAVED / name)
    fit.save(tmp_path / "again.json")
    with monkeypatch.context() as patch:
        patch.setattr("mortlaw.estimation.optimiser._Stepper", None)
        again = ml.load(tmp_path / "again.json")
        assert str(again.summary()) == str(fit.summary())
    if "year" in fit.model.formula or "law" not in name:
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
        "not a saved": ["", text[:200], "[1]", "age,qx\n1,0.1"],
        "newer mortlaw": [text.replace('"version": 2', '"version": 3', 1)],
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
