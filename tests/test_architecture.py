"""Imports run one way, and heavy libraries wait until they are used."""

import ast
import subprocess
import sys
from pathlib import Path

import mortlaw

LAYERS = [
    {"_version", "_typing", "_blas"}, {"errors"}, {"formula"}, {"data"}, {"laws"}, {"tables"}, {"predictors"},
    {"estimation"}, {"inference"}, {"plots", "reporting"}, {"forecasting"},
    {"storage", "distribution", "estimates"}, {"results"}, {"model"}, {"workflows"}, {"__init__"}, {"cli"}, {"__main__"},
]  # fmt: skip
LEVEL = {name: level for level, names in enumerate(LAYERS) for name in names}


def test_a_module_imports_only_from_those_before_it():
    root = Path(mortlaw.__file__).parent
    for path in root.rglob("*.py"):
        own = path.relative_to(root).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "mortlaw":
                for name in node.module.split(".")[1:2] or [alias.name for alias in node.names]:
                    assert name == own or LEVEL[name] < LEVEL[own], f"{path.name} imports {name}"


def test_importing_leaves_the_heavy_libraries_alone():
    code = "import sys, mortlaw; print(*{'matplotlib', 'joblib', 'tqdm', 'openpyxl', 'statsmodels.api'} & set(sys.modules))"
    assert not subprocess.check_output([sys.executable, "-c", code], text=True).strip()
