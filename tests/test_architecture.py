"""Imports run one way, the common code names no kind of model, and heavy libraries load late."""

import ast
import graphlib
import inspect
import re
import subprocess
import sys
from collections import Counter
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
TABLE_LAYERS = ["rates", "closure", "lifetable", "actuarial", "demography"]
COMMON = ["design", "estimation", "inference", "forecasting", "plots", "reporting"]
#: Each kind of model, with the other kinds that it is built on.
MODELS = {"law": [], "predictor": [], "lilee": ["predictor"], "linearlink": ["predictor"]}

#: The syntax tree of each module, under the parts of its name, such as ("design", "smooths").
TREES = {
    path.relative_to(ROOT).with_suffix("").parts: ast.parse(path.read_text(encoding="utf-8"))
    for path in ROOT.rglob("*.py")
}


def module_of(parts):
    """Return the module that holds an imported name, or that is itself imported."""
    for candidate in (parts, (*parts, "__init__"), parts[:-1], (*parts[:-1], "__init__")):
        if candidate in TREES:
            return candidate
    raise LookupError(parts)


def imports_of(module):
    """Return the modules that one imports, even inside a function or under TYPE_CHECKING."""
    names = []
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            names += [f"{node.module}.{alias.name}" for alias in node.names]
        elif isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
    split = [name.split(".") for name in names]
    return {module_of(tuple(parts[1:])) for parts in split if parts[0] == "mortlaw"} - {module}


IMPORTS = {module: imports_of(module) for module in TREES}


def modules_in(*package):
    """Return the modules of a package or subpackage, which must exist."""
    modules = [module for module in TREES if module[: len(package)] == package]
    assert modules, package
    return modules


def test_a_package_imports_only_from_those_before_it():
    for module, imported in IMPORTS.items():
        for other in imported:
            assert LAYERS.index(other[0]) <= LAYERS.index(module[0]), f"{module} imports {other}"


def test_the_parts_of_tables_import_in_one_direction():
    for module in set(modules_in("tables")) - {("tables", "__init__")}:
        for other in IMPORTS[module]:
            if other[0] == "tables":
                assert TABLE_LAYERS.index(other[1]) <= TABLE_LAYERS.index(module[1]), module


def test_no_modules_import_each_other():
    order = list(graphlib.TopologicalSorter(IMPORTS).static_order())  # it raises on a cycle
    # A model is fitted without knowing what a fit is.
    needed = {("estimation", "specification")}
    for module in reversed(order):
        if module in needed:
            needed |= IMPORTS[module]
    assert ("estimation", "objective") in needed and ("estimation", "fit") not in needed


@pytest.mark.parametrize("package", COMMON)
def test_the_common_code_names_no_kind_of_model(package):
    for module in modules_in(package):
        assert not {"models", "laws"} & {other[0] for other in IMPORTS[module]}, module
        for node in ast.walk(TREES[module]):
            name = str(getattr(node, "id", "") or getattr(node, "attr", "")).replace("Mortlaw", "")
            assert not re.search(r"(?i)law|linear_?link|lilee|leecarter|preset", name), module


def test_every_kind_of_model_is_listed():
    assert {module[1] for module in modules_in("models")} == {"__init__", *MODELS}


@pytest.mark.parametrize("model", MODELS)
def test_a_kind_of_model_imports_no_other_but_its_base(model):
    for module in modules_in("models", model):
        used = {other[1] for other in IMPORTS[module] if other[0] == "models"}
        assert used <= {model, *MODELS[model]}, module


def test_no_folder_is_crowded():
    sizes = Counter(module[:-1] for module in TREES if module[-1] != "__init__")
    assert {folder: size for folder, size in sizes.items() if size > 20} == {}


def test_no_two_classes_share_a_name():
    classes = [n for tree in TREES.values() for n in tree.body if isinstance(n, ast.ClassDef)]
    counts = Counter(node.name for node in classes)
    assert [name for name, count in counts.items() if count > 1] == []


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
