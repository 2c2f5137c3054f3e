"""The Python examples of the released manual still run.

Never edit this test or the files in manual/. They are the examples of README.md and docs/*.md at
commit 6ca0ace, which users have copied into their own programs. If one fails, a change has broken
those programs, so mend the change. The current manual has its own test, and is free to change.
The files end in .txt so that no formatter rewrites them.
"""

from pathlib import Path

import pytest

import mortlaw as ml
from mortlaw.laws.registry import BUILT_IN, LAWS

PAGES = [
    "README",
    "age-by-year",
    "comparing",
    "data",
    "demography",
    "forecasts",
    "formulas",
    "graduation",
    "index",
    "laws",
    "life-tables",
    "lives",
    "pricing",
    "standard-errors",
    "workflows",
]


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    """Run in an empty folder, and afterwards remove the laws that the examples registered."""
    monkeypatch.chdir(tmp_path)
    yield
    for name in LAWS.keys() - BUILT_IN:
        del LAWS[name]


@pytest.mark.parametrize("page", PAGES)
def test_the_released_examples_run(page):
    path, names = Path(__file__).parent / "manual" / f"{page}.txt", {}
    exec(compile(path.read_text(encoding="utf-8"), path, "exec"), names)
    assert names["ml"] is ml
