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
#: On these pages, each line in a block of text is one that the page's code prints.
PAGES_WITH_OUTPUT = ["README.md", "index.md", "lives.md"]


def words_and_numbers(line):
    """Split a line into words, with decimals as floats, since their last digit may vary."""
    return [
        float(word) if re.fullmatch(r"-?\d+\.\d+", word) else word
        for word in line.replace(", ", " ").split()
    ]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_runs(page, capsys):
    names = {}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), names)
    assert names["ml"] is ml
    if page.name in PAGES_WITH_OUTPUT:
        printed = list(map(words_and_numbers, capsys.readouterr().out.splitlines()))
        for line in "".join(blocks(page, "text")).splitlines():
            shown = [
                pytest.approx(word, rel=5e-3) if isinstance(word, float) else word
                for word in words_and_numbers(line)
            ]
            assert line == "..." or shown in printed, line


def test_the_readme_s_command_works(capsys):
    command = blocks(ROOT / "README.md", "sh")[0].replace("\\\n", " ").partition("bin/mortlaw")[2]
    assert main(shlex.split(command)) == 0
    assert Path("fit.png").exists()
    assert "gompertz.m" in capsys.readouterr().out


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
