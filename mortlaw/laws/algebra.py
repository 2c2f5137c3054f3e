"""Laws joined by `+` and `*`.

A composite law is a tree. Its parameters stand in one flat list of slots, and every node knows
the positions of its own. Values may be arrays or dual numbers, with age along the last axis.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import TypeAlias

import numpy as np

from mortlaw._typing import Array
from mortlaw.laws.declaration import Law, force, log_survival
from mortlaw.laws.dual import Dual, Real, chain, value_of


@dataclass(frozen=True)
class Single:
    """One law, under the name that its parameters carry."""

    name: str
    law: Law
    slots: tuple[int, ...]

    def _own(self, values: Sequence[Real]) -> list[Real]:
        own = [values[slot] for slot in self.slots]
        return [*own, values[-1]] if self.law.on_observed_survival else own

    def log_sf(self, x: Array, values: Sequence[Real], start: float = 0) -> Real:
        """Return log survival, up to a constant if `start` is above 0."""
        return log_survival(self.law, x, self._own(values), start)

    def hazard(self, x: Array, values: Sequence[Real]) -> Real:
        """Return the force of mortality."""
        return force(self.law, x, self._own(values))

    def __str__(self) -> str:
        return f"S_{self.name}(x)"


@dataclass(frozen=True)
class Product:
    """A product of survival functions: independent causes, whose hazards add."""

    name: str
    parts: tuple["Node", ...]

    def log_sf(self, x: Array, values: Sequence[Real], start: float = 0) -> Real:
        """Return log survival, up to a constant if `start` is above 0."""
        return reduce(add, (part.log_sf(x, values, start) for part in self.parts))

    def hazard(self, x: Array, values: Sequence[Real]) -> Real:
        """Return the force of mortality."""
        return reduce(add, (part.hazard(x, values) for part in self.parts))

    def __str__(self) -> str:
        return " * ".join(f"({p})" if isinstance(p, Mixture) else str(p) for p in self.parts)


@dataclass(frozen=True)
class Mixture:
    """A weighted sum of survival functions, written from youngest to oldest."""

    name: str
    parts: tuple["Node", ...]
    weights: tuple[int, ...]

    def log_sf(self, x: Array, values: Sequence[Real], start: float = 0) -> Real:
        """Return log survival from birth, since the weights are shares of births."""
        logs = [part.log_sf(x, values) for part in self.parts]
        weights = [values[slot] for slot in self.weights]
        stack = np.array([value_of(log) for log in logs])
        shares = np.array([value_of(weight) for weight in weights])
        top = np.maximum.reduce(stack)
        ratios = np.exp(stack - top)
        total = np.add.reduce(shares * ratios)
        if type(weights[0]) is not Dual:
            return top + np.log(total)
        ratios /= total
        links = zip(weights + logs, [*ratios, *(ratios * shares)], strict=True)
        return chain(top + np.log(total), links)

    def forces(self, x: Array, values: Sequence[Real]) -> list[Real]:
        """Return each part's share of the force of mortality (Carriere, 1992, A.9)."""
        whole = self.log_sf(x, values)
        pairs = zip((values[slot] for slot in self.weights), self.parts, strict=True)
        return [w * np.exp(p.log_sf(x, values) - whole) * p.hazard(x, values) for w, p in pairs]

    def hazard(self, x: Array, values: Sequence[Real]) -> Real:
        """Return the force of mortality."""
        return reduce(add, self.forces(x, values))

    def __str__(self) -> str:
        return " + ".join(f"{part.name}.weight * {part}" for part in self.parts)


Node: TypeAlias = Single | Product | Mixture


def walk(node: Node) -> Iterator[Node]:
    """Yield a node and everything below it, in written order."""
    yield node
    if not isinstance(node, Single):
        for part in node.parts:
            yield from walk(part)


def modal_age(node: Node, values: Sequence[Array]) -> Array:
    """Return the age at which most deaths occur; values and result end in an axis of length 1."""
    if isinstance(node, Single) and node.law.mode:
        return node.law.mode(*(values[slot] for slot in node.slots))
    ages = np.arange(0, 130.5, 0.5)[None]
    deaths = -np.diff(np.exp(node.log_sf(ages, values)))
    return ages[0, np.nan_to_num(deaths).argmax(axis=-1, keepdims=True)]
