"""Imports run one way, the common code names no family, and heavy libraries wait."""

import ast
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import mortlaw

ROOT = Path(mortlaw.__file__).parent
LAYERS = [
    "_version",
    "_typing",
    "_blas",
    "errors",
    "notes",
    "_axes",
    "formula",
    "data",
    "readers",
    "laws",
    "tables",
    "design",
    "estimation",
    "inference",
    "plots",
    "reporting",
    "forecasting",
    "models",
    "storage",
    "api",
    "workflows",
    "__init__",
    "cli",
    "__main__",
]
COMMON = ["estimation", "inference", "forecasting", "plots", "reporting"]


def imports_of(path):
    """Yield the parts of each name that a file imports from the package."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "mortlaw":
            yield from ([*node.module.split(".")[1:], alias.name] for alias in node.names)


def test_a_module_imports_only_from_those_before_it():
    for path in ROOT.rglob("*.py"):
        own = path.relative_to(ROOT).parts[0].removesuffix(".py")
        for name, *_ in imports_of(path):
            assert LAYERS.index(name) <= LAYERS.index(own), f"{path.name} imports {name}"


@pytest.mark.parametrize("package", COMMON)
def test_the_common_code_names_no_family(package):
    for path in (ROOT / package).rglob("*.py"):
        assert not {"models", "laws"} & {name for name, *_ in imports_of(path)}, path.name
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            name = str(getattr(node, "id", "") or getattr(node, "attr", ""))
            assert not re.search(
                r"(?i)law(?!error)|surface|linear_?link|preset", name.replace("Mortlaw", "")
            ), path


@pytest.mark.parametrize(
    ("family", "bases"), [("law", []), ("predictor", []), ("linearlink", ["predictor"])]
)
def test_a_family_leans_on_no_other_but_its_base(family, bases):
    for path in (ROOT / "models" / family).glob("*.py"):
        assert {parts[1] for parts in imports_of(path) if parts[0] == "models"} <= {
            family,
            *bases,
        }


def test_importing_leaves_the_heavy_libraries_alone():
    code = "import sys, mortlaw; print(*{'matplotlib', 'joblib', 'tqdm', 'openpyxl', 'statsmodels.api'} & set(sys.modules))"
    assert not subprocess.check_output([sys.executable, "-c", code], text=True).strip()


def test_public_signatures_are_typed_and_readable():
    assert (ROOT / "py.typed").exists()
    public = [getattr(mortlaw, name) for name in mortlaw.__all__]
    members = [each for owner in public if inspect.isclass(owner) for each in vars(owner).values()]
    for function in filter(inspect.isfunction, public + members):
        signature = inspect.signature(function)
        assert not re.search(r"numpy\.|collections\.|typing\.", str(signature)), function
        assert signature.return_annotation != "Any" or function.__name__ == "cov_params", function
