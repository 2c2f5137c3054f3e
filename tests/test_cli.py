"""The `mortlaw` command."""

from pathlib import Path

import pandas as pd
import pytest

import mortlaw as ml
from mortlaw.cli import main


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch, one_year):
    monkeypatch.chdir(tmp_path)
    one_year.to_csv("counts.csv", index=False, sep=";", decimal=",")


def test_fit_prints_and_saves(capsys, denmark):
    command = "fit gompertz~year(linear) denmark --ages 50-90 --years 2000-2002 --where sex=male --plot f.png --save f.json --table t.csv"
    assert main(command.split()) == 0
    fit = ml.fit(
        "gompertz~year(linear)", denmark.query("sex == 'male'"), ages=(50, 90), years=(2000, 2002)
    )
    assert capsys.readouterr().out.strip() == str(fit.summary())
    assert ml.load("f.json").params.equals(fit.params)
    assert Path("f.png").read_bytes().startswith(b"\x89PNG")
    table = pd.read_csv("t.csv").set_index(["year", "age"])
    assert table.loc[(2001, 65), "ex"] == pytest.approx(fit.life_table(year=2001).expectancy(65))


def test_compare_laws_and_version(capsys, one_year):
    assert main(["compare", "gompertz", "makeham", "counts.csv", "--ages", "30-"]) == 0
    assert (
        capsys.readouterr().out.strip()
        == repr(
            ml.anova(*(ml.fit(f, one_year, ages=(30, 90)) for f in ("gompertz", "makeham")))
        ).strip()
    )
    assert main(["laws"]) == 0
    assert "heligman_pollard: A, B, C" in capsys.readouterr().out
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    assert ml.__version__ in capsys.readouterr().out


def test_a_table_holds_no_spreadsheet_formula(one_year):
    one_year.assign(group="=1+1").to_csv("groups.csv", index=False)
    assert (
        main(["fit", "gompertz ~ group", "groups.csv", "--ages", "50-90", "--table", "t.csv"]) == 0
    )
    assert set(pd.read_csv("t.csv")["group"]) == {"'=1+1"}


def test_a_remedy_is_also_given_as_a_flag(capsys, us):
    us.assign(qx=1000 * us["qx"]).to_csv("thousands.csv", index=False)
    command = ["fit", "gompertz", "thousands.csv", "--ages", "50-90"]
    assert main(command) == 1
    assert "thousands.csv --ages 50-90 --per 1000" in capsys.readouterr().err
    assert main([*command, "--per", "1000"]) == 0


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("fit gompretz counts.csv", "Did you mean 'gompertz'"),
        ("fit gompertz denmrak", "Did you mean 'denmark'"),
        ("fit gompertz missing.csv", "missing.csv"),
        ("fit gompertz denmark --where sex=mael", "female, male"),
        ("fit gompertz counts.csv --table counts.csv", "overwrite"),
        ("fit gompertz counts.csv --table t.csv --plot f.xyz", "xyz"),
        ("fit gompertz counts.csv --save nowhere/f.json", "folder"),
        ("compare gompertz counts.csv", "two or more"),
    ],
)
def test_an_error_is_a_short_message_and_changes_nothing(command, message, capsys):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert main(command.split()) == 1
    error = capsys.readouterr().err
    assert message in error and "Traceback" not in error
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_saved_fits_take_no_options(us, tmp_path, capsys):
    ml.fit("gompertz", us).save(path := tmp_path / "fit.json")
    assert main(["compare", str(path), str(path), "--loss", "log"]) == 1
    assert "Drop --loss" in capsys.readouterr().err
