"""A Griffe extension that makes the API page show true types and defaults.

Griffe's numpydoc parser takes the first of some choices, as in `{"kannisto", "law"}, optional`, to
be the default. It also reads a type with commas as a Python tuple. This extension takes each
default from the object's signature, and keeps each type as it is written.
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
        if section.kind.value in ("parameters", "attributes"):
            for item in section.value:
                item.annotation = types.get(item.name, item.annotation)
        if section.kind.value == "parameters":
            signature = inspect.signature(pkgutil.resolve_name(member.path))
            for item in section.value:
                if parameter := signature.parameters.get(item.name):
                    required = parameter.default is parameter.empty
                    item.value = None if required else repr(parameter.default)
