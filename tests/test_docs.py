"""The code in the README and the manual runs, and what they show is current."""

import doctest
import re
import shlex
from pathlib import Path

import pytest

import mortlaw as ml
from mortlaw.cli import main
from mortlaw.laws.registry import BUILT_IN, LAWS

ROOT = Path(__file__).parents[1]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    for name in LAWS.keys() - BUILT_IN:
        del LAWS[name]


PAGES = [
    page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if blocks(page, "python")
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_runs(page):
    names = {}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), names)
    assert names["ml"] is ml


def test_the_readme_shows_the_real_output(capsys):
    readme = ROOT / "README.md"
    command = blocks(readme, "sh")[0].replace("\\\n", " ").partition("bin/mortlaw")[2]
    assert main(shlex.split(command)) == 0
    assert Path("fit.png").exists()
    printed = [line.split() for line in capsys.readouterr().out.splitlines()]
    for line in blocks(readme, "text")[0].splitlines():
        words = line.split()
        if (
            len(words) > 3
            and words[0].startswith(("gompertz.", "weibull."))
            and "bound" not in line
        ):
            (same,) = [each for each in printed if each[:1] == words[:1]]
            assert list(map(float, same[-4:])) == pytest.approx(
                list(map(float, words[-4:])), rel=2e-3
            )
        elif line != "..." and not line.startswith(("=", "-", "[")):
            assert words in printed


def test_the_table_of_laws_is_the_catalogue():
    page = (ROOT / "docs" / "laws.md").read_text(encoding="utf-8")
    for name, law in ml.laws.catalogue().iterrows():
        assert (
            f"| `{name}` | `{law.equation}` | {law.ages[0]}-{law.ages[1]} | {law.source} |" in page
        )


def test_every_public_name_is_in_the_reference():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in ml.__all__ if f".{name}" not in page] == ["__version__"]


@pytest.mark.parametrize("function", [ml.fit, ml.law])
def test_docstring_examples(function):
    (test,) = doctest.DocTestFinder().find(function, globs={"law": ml.law})
    assert doctest.DocTestRunner().run(test).failed == 0
