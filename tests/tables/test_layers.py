"""The subpackages of `tables` import in one direction only."""

import ast
from pathlib import Path

import pytest

import mortlaw.tables

ROOT = Path(mortlaw.tables.__file__).parent
LAYERS = ["rates", "closure", "lifetable", "actuarial", "demography"]


def test_every_subpackage_is_listed():
    assert {path.parent.name for path in ROOT.glob("*/__init__.py")} == set(LAYERS)


@pytest.mark.parametrize("layer", LAYERS)
def test_a_subpackage_imports_only_from_itself_and_those_before_it(layer):
    allowed = tuple(f"mortlaw.tables.{name}" for name in LAYERS[: LAYERS.index(layer) + 1])
    for path in (ROOT / layer).glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("mortlaw.tables"):
                assert node.module.startswith(allowed), f"{path.name} imports {node.module}"
