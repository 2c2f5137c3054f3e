"""A Griffe extension that makes the API page show true types and defaults.

Griffe's numpydoc parser takes the first of some choices, as in `{"kannisto", "law"}, optional`, to
be the default. It reads a type with commas as a Python tuple, and gives names that share a line
the annotation of the first. This extension takes each default from the object's signature. It
keeps a type as it is written, and otherwise uses the parameter's own annotation.
"""

import inspect
import pkgutil
import re
from collections.abc import Iterator

import griffe

#: A line such as `ages, years : pair, optional`. The type leaves out what it says of the default.
_ENTRY = re.compile(r"^(?P<names>[*\w, ]+) : (?P<type>.+?)(, optional|, default\b.*)?$", re.M)


class TrueSignatures(griffe.Extension):
    """Corrects the Parameters and Attributes sections of every docstring in the package."""

    def on_package(self, *, pkg: griffe.Module, **context: object) -> None:
        """Correct the docstrings, once the package is loaded."""
        for member in _functions_and_classes(pkg):
            if member.docstring:
                _correct(member)


def _functions_and_classes(parent: griffe.Object) -> Iterator[griffe.Object]:
    """Yield the public functions, classes and methods that are defined within an object."""
    for member in parent.members.values():
        if member.is_alias:
            continue
        if (member.is_function or member.is_class) and not member.name.startswith("_"):
            yield member
        if member.is_module or member.is_class:
            yield from _functions_and_classes(member)


def _correct(member: griffe.Object) -> None:
    """Replace the parsed types and defaults in one docstring."""
    types = {}
    for entry in _ENTRY.finditer(member.docstring.value):
        for name in entry["names"].split(", "):
            types.setdefault(name, entry["type"])

    for section in member.docstring.parsed:
        if section.kind.value == "attributes":
            for item in section.value:
                item.annotation = types.get(item.name, item.annotation)
        elif section.kind.value == "parameters":
            for item in section.value:
                _correct_parameter(item, member, types.get(item.name))


def _correct_parameter(
    item: griffe.DocstringParameter, member: griffe.Object, written_type: str | None
) -> None:
    """Give one documented parameter its true type and default."""
    parameter = inspect.signature(pkgutil.resolve_name(member.path)).parameters.get(item.name)
    has_default = parameter is not None and parameter.default is not parameter.empty
    item.value = repr(parameter.default) if has_default else None
    if written_type and written_type != "optional":
        item.annotation = written_type
    elif parameter is not None and item.name in member.parameters:
        item.annotation = member.parameters[item.name].annotation
    else:  # *args or **kwargs
        item.annotation = None
