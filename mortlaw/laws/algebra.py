"""The tree that `+` and `*` make of laws, and its survival function and force of mortality.

A leaf is a `Single` law. A `Product` multiplies survival functions, and a `Mixture` averages them.
The parameters of the whole tree stand in one flat list, and each node stores the positions of its
parameters in that list. Every method takes the values of the whole list, as arrays or dual numbers
that broadcast against the ages `x`. Age runs along the last axis.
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
    """One declared law in a formula.

    Attributes
    ----------
    name : str
        The prefix of its parameters' names. A law that is repeated is numbered, as "gompertz2".
    law : Law
        The declaration.
    positions : tuple of int
        The positions of its parameters in the flat list.
    """

    name: str
    law: Law
    positions: tuple[int, ...]

    def _arguments(self, values: Sequence[Real]) -> list[Real]:
        """Return the arguments that the law's functions take after age.

        A law on observed survival also takes the observed cumulative hazard, which the caller
        appends to `values`.
        """
        arguments = [values[position] for position in self.positions]
        return [*arguments, values[-1]] if self.law.on_observed_survival else arguments

    def log_sf(self, x: Array, values: Sequence[Real], start: float = 0) -> Real:
        """Return log survival at ages `x`, up to a constant if `start` is above 0."""
        return log_survival(self.law, x, self._arguments(values), start)

    def hazard(self, x: Array, values: Sequence[Real]) -> Real:
        """Return the force of mortality at ages `x`."""
        return force(self.law, x, self._arguments(values))

    def __str__(self) -> str:
        return f"S_{self.name}(x)"


@dataclass(frozen=True)
class Product:
    """A product of survival functions, which models independent causes whose hazards add."""

    name: str
    parts: tuple["Node", ...]

    def log_sf(self, x: Array, values: Sequence[Real], start: float = 0) -> Real:
        """Return log survival at ages `x`, up to a constant if `start` is above 0."""
        return reduce(add, (part.log_sf(x, values, start) for part in self.parts))

    def hazard(self, x: Array, values: Sequence[Real]) -> Real:
        """Return the force of mortality at ages `x`."""
        return reduce(add, (part.hazard(x, values) for part in self.parts))

    def __str__(self) -> str:
        return " * ".join(f"({p})" if isinstance(p, Mixture) else str(p) for p in self.parts)


@dataclass(frozen=True)
class Mixture:
    """A weighted sum of survival functions, S(x) = sum of w_k S_k(x) (Carriere, 1992).

    Attributes
    ----------
    name : str
        Such as "mixture1".
    parts : tuple of Node
        The components, from the youngest modal age at death to the oldest.
    weights : tuple of int
        The position of each component's weight in the flat list.
    """

    name: str
    parts: tuple["Node", ...]
    weights: tuple[int, ...]

    def log_sf(self, x: Array, values: Sequence[Real], start: float = 0) -> Real:
        """Return log survival from birth. `start` is ignored, as weights are shares of births."""
        log_sfs = [part.log_sf(x, values) for part in self.parts]
        weights = [values[position] for position in self.weights]
        log_sf_values = np.array([value_of(log_sf) for log_sf in log_sfs])
        weight_values = np.array([value_of(weight) for weight in weights])
        # The largest term is factored out, so that the sum cannot underflow.
        largest = np.maximum.reduce(log_sf_values)
        ratios = np.exp(log_sf_values - largest)
        total = np.add.reduce(weight_values * ratios)
        if type(weights[0]) is not Dual:
            return largest + np.log(total)
        # The derivative in w_k is S_k / S, and the derivative in log S_k is w_k S_k / S.
        ratios /= total
        derivatives = [*ratios, *(ratios * weight_values)]
        return chain(largest + np.log(total), zip(weights + log_sfs, derivatives, strict=True))

    def forces(self, x: Array, values: Sequence[Real]) -> list[Real]:
        """Return each component's force of decrement, w_k S_k mu_k / S (Carriere, 1992, A.9)."""
        total_log_sf = self.log_sf(x, values)
        forces = []
        for position, part in zip(self.weights, self.parts, strict=True):
            share_of_survivors = values[position] * np.exp(part.log_sf(x, values) - total_log_sf)
            forces.append(share_of_survivors * part.hazard(x, values))
        return forces

    def hazard(self, x: Array, values: Sequence[Real]) -> Real:
        """Return the force of mortality at ages `x`."""
        return reduce(add, self.forces(x, values))

    def __str__(self) -> str:
        return " + ".join(f"{part.name}.weight * {part}" for part in self.parts)


Node: TypeAlias = Single | Product | Mixture


def walk(node: Node) -> Iterator[Node]:
    """Yield a node and every node below it, in the order in which they are written."""
    yield node
    if not isinstance(node, Single):
        for part in node.parts:
            yield from walk(part)


def modal_age(node: Node, values: Sequence[Array]) -> Array:
    """Return the modal age at death, from the law's formula or else on a grid of half years.

    The last axis of each value, and of the result, has length 1.
    """
    if isinstance(node, Single) and node.law.mode:
        return node.law.mode(*(values[position] for position in node.positions))
    ages = np.arange(0, 130.5, 0.5)[None]
    deaths = -np.diff(np.exp(node.log_sf(ages, values)))
    return ages[0, np.nan_to_num(deaths).argmax(axis=-1, keepdims=True)]
