"""The examples run, and agree with their papers where the data allow."""

import json
import re
import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import mortlaw as ml

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def run(monkeypatch, capsys):
    def run(name, *arguments, figures):
        path = str(EXAMPLES / f"{name}.py")
        monkeypatch.setattr(sys, "argv", [path, *arguments])
        names = runpy.run_path(path, run_name="__main__")
        assert "published" in capsys.readouterr().out.lower()
        saved = list(Path("figures").glob(f"{name}*.png"))
        assert len(saved) == figures
        assert all(plt.imread(each).std() > 0.05 for each in saved)
        return names

    return run


def test_carriere(run):
    names = run("carriere", figures=2)
    fitted, published = (names["table_1"].xs(k, axis=1, level=1) for k in ("fitted", "published"))
    np.testing.assert_allclose(fitted, published, rtol=0.04)
    assert (names["losses"].mixture < names["losses"].fitted).all()
    for table in names["valuation"].values():
        assert table.fitted["loss"] <= table.published["loss"]
    male = names["valuation"]["cso_1980", "male"]
    np.testing.assert_allclose(male.fitted, male.published, rtol=1e-3)
    for trial in names["trials"].values():
        assert trial.fitted.is_monotonic_increasing
        assert (trial.fitted < trial.published).all()
    assert names["lives"]["all"][0] == pytest.approx(100_000)


def test_chang(run):
    names = run("chang", figures=2)
    both = names["both"]
    misprinted = [("female", 1970, "invweibull"), ("male", 1970, "gompertz")]
    sound = both.drop(misprinted)
    np.testing.assert_allclose(sound.fitted, sound.published, rtol=0.01)
    curves = names["curves"].asymptote.unstack()
    np.testing.assert_allclose(curves.fitted, curves.published, rtol=0.01)
    assert (names["losses"].joint < names["losses"]["two-stage"]).all()
    assert names["distances"]["joint fit"].max() < 0.02
    projection = names["projection"]
    assert projection.loc["male"].index.tolist() == [2000, 2010, 2020]
    assert projection.predicted.between(projection.ci_lower, projection.ci_upper).all()


def test_wang_yue(run):
    names = run("wang_yue", figures=2)
    simulation = names["simulation"]
    for aimed in (("minimum norm", "intrinsic"), ("as designed", "autoregressive")):
        assert simulation.coverage.loc[aimed].between(84, 98).all()
    designed = simulation.bias.loc["as designed"].mean(axis=1)
    assert designed["autoregressive"] < designed["apc"] < designed["acp"]
    for table in (names["smoking"], names["priced"]):
        assert ((table > 0.05) & (table < 0.25)).all(axis=None)
        assert (table.xs(0.05, level="interest") > table.xs(0.02, level="interest")).all(axis=None)
    assert (names["ratios"].ci_upper < 1).all()
    assert (names["falls"].ci_lower > 0).all()


def test_linear_link(run):
    names = run("linear_link", figures=1)
    models = names["models"]
    assert models.fitted.parameters.tolist() == [202, 308, 218, 48, 240]
    assert models.fitted.bic.idxmax() == models.published.bic.idxmax() == "cbd"
    correlations = names["correlations"].fitted
    assert correlations.mx[70] < -0.9 < 0.9 < correlations.dx[90]
    assert (names["errors"].RMSE < 0.01).all()
    expectancy = names["expectancy"]
    assert expectancy.predicted.is_monotonic_increasing
    assert expectancy.predicted.between(expectancy.ci_lower, expectancy.ci_upper).all()
    assert (names["bands"] > 0).all(axis=None)


def test_reliability(run):
    names = run("reliability", figures=1)
    np.testing.assert_allclose(names["estimates"]["C A^D"], names["published"]["C A^D"], rtol=0.35)
    np.testing.assert_allclose(names["peaks"].e30, names["PUBLISHED_PEAKS"].e30, atol=0.6)
    np.testing.assert_allclose(names["peaks"].MA, names["PUBLISHED_PEAKS"].MA, atol=5)
    np.testing.assert_allclose(names["trends"], names["PUBLISHED_TRENDS"], atol=0.05)
    assert (names["errors"].better["female"] == "gompertz").all()


@pytest.mark.parametrize(("name", "result"), [("chang", "projection"), ("reliability", "errors")])
def test_own_file_of_one_sex(run, name, result):
    ml.datasets.load("us_ssa").query("sex == 'male' and age <= 100").to_csv("us.csv", index=False)
    names = run(name, "us.csv", "--years", "1960", "1970", "1980", "1990", "2000", figures=1)
    assert list(names["fits"]) == [("male", year) for year in range(1960, 2001, 10)]
    assert names[result].notna().all(axis=None)


def test_tour():
    cells = json.loads((EXAMPLES / "tour.ipynb").read_text(encoding="utf-8"))["cells"]
    code = [cell for cell in cells if cell["cell_type"] == "code"]
    names = {}
    for cell in code:
        exec("".join(cell["source"]), names)
    assert names["mixture"].bse.notna().all()
    assert names["moving"].compare_lr_test(names["by_sex"])[1] < 1e-6
    premiums = names["premiums"].unstack()
    assert (premiums.cohort < premiums.period).all()
    assert (premiums.loc["female"] < premiums.loc["male"]).all()

    # The saved outputs are those of one clean run, and are still true.
    assert [cell["execution_count"] for cell in code] == list(range(1, len(code) + 1))
    outputs = [output for cell in code for output in cell["outputs"]]
    assert {output["output_type"] for output in outputs} <= {"execute_result", "display_data"}
    text = "".join("".join(output["data"]["text/plain"]) for output in outputs)
    assert {f"{value:.2f}" for value in names["premiums"]} <= set(re.findall(r"\d+\.\d+", text))
