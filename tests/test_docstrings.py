"""The public interface has whole numpydoc, and every example in the package's docstrings runs."""

import doctest
import importlib
import inspect
import pkgutil
import re
from pathlib import Path

import pytest

import mortlaw as ml
from mortlaw.laws.registry import BUILT_IN, LAWS

REFERENCE = Path(__file__).parents[1] / "docs" / "api.md"
#: An example that imports mortlaw is meant for users to paste.
STANDALONE = re.compile(r">>> (import|from) mortlaw")
#: Methods that need only a summary: those that exist for statsmodels' sake and refuse or do nothing,
#: and `Table`'s constructor and its versions of pandas' methods.
MINOR_METHODS = {
    "ActualExpected.head",
    "ActualExpected.of",
    "ActualExpected.to_csv",
    "MortalityModel.expandparams",
    "MortalityModel.hessian_factor",
    "MortalityModel.initialize",
    "MortalityModel.reduceparams",
    "MortalityResults.initialize",
    "MortalityResults.load",
    "MortalityResults.remove_data",
    "Table.head",
    "Table.of",
    "Table.to_csv",
}


def examples():
    """Yield each docstring in the package that has an example."""
    for module in pkgutil.walk_packages(ml.__path__, "mortlaw."):
        if module.name != "mortlaw.__main__":
            for test in doctest.DocTestFinder().find(importlib.import_module(module.name)):
                if test.examples:
                    yield pytest.param(test, id=test.name)


def public_objects():
    """Yield what the API reference lists, and the methods that mortlaw gives to its classes."""
    for path in re.findall(r"^::: (\S+)", REFERENCE.read_text(encoding="utf-8"), re.M):
        name, value = path.removeprefix("mortlaw."), pkgutil.resolve_name(path)
        yield pytest.param(name, value, id=name)
        if inspect.isclass(value):
            for method_name, method in inspect.getmembers(value, inspect.isroutine):
                is_ours = (getattr(method, "__module__", "") or "").startswith("mortlaw")
                if is_ours and not method_name.startswith("_") and callable(method):
                    full_name = f"{name}.{method_name}"
                    yield pytest.param(full_name, method, id=full_name)


def sections(docstring):
    """Return the text under each numpydoc heading."""
    parts = re.split(r"^(\w[\w ]*)\n-{3,}\n", docstring, flags=re.M)
    return dict(zip(parts[1::2], parts[2::2], strict=True))


def documented_names(section):
    """Return the names in a Parameters section, each with whether it has a type."""
    names = {}
    for entry in re.findall(r"^\S.*", section, re.M):
        listed, colon, _ = entry.partition(" : ")
        names |= {name.strip().lstrip("*"): bool(colon) for name in listed.split(",")}
    return names


@pytest.mark.parametrize("test", list(examples()))
def test_examples_run(test, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if STANDALONE.search(test.docstring):
        test.globs = {"__name__": "__main__"}  # it must run without the names of its module
    report = []
    try:
        doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(test, out=report.append)
    finally:
        for name in LAWS.keys() - BUILT_IN:
            del LAWS[name]
    assert not report, "".join(report)


@pytest.mark.parametrize(("name", "value"), list(public_objects()))
def test_the_public_interface_has_whole_numpydoc(name, value):
    docstring = inspect.cleandoc(value.__doc__ or "")
    assert docstring, "There is no docstring."
    if name in MINOR_METHODS or (inspect.isclass(value) and issubclass(value, Exception)):
        return
    found = sections(docstring)
    missing = [] if STANDALONE.search(found.get("Examples", "")) else ["an example"]

    # A class whose objects only mortlaw makes has Attributes, and no Parameters.
    if not inspect.isclass(value) or "Parameters" in found:
        signature = inspect.signature(value)
        documented = documented_names(
            found.get("Parameters", "") + found.get("Other Parameters", "")
        )
        for parameter in signature.parameters.values():
            variadic = parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
            if parameter.name not in documented and parameter.name != "self":
                missing.append(f"the parameter {parameter.name}")
            elif not (documented.pop(parameter.name, True) or variadic):
                missing.append(f"the type of {parameter.name}")
        returns_value = signature.return_annotation not in (None, "None")
        if not inspect.isclass(value) and returns_value and not {"Returns", "Yields"} & set(found):
            missing.append("Returns")
    assert not missing, f"The docstring lacks {', '.join(missing)}."
