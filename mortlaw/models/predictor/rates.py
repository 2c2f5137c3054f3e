"""The rates of a linear or bilinear predictor on fixed cells, with a sparse Jacobian."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import special
from scipy.sparse import csr_array

from mortlaw._typing import Array
from mortlaw.data.arrays import Columns
from mortlaw.estimation.mean_function import MeanFunction, PullBack
from mortlaw.models.predictor.blocks import Block, multipliers_of

#: What stands for a rate of 0, which has no logarithm.
NO_RATE = 1e-60


def from_link(eta: Array, link: str, quantity: str, width: Array) -> tuple[Array, Array]:
    """Return q or m, and its slope in the predictor; the force is constant within a cell."""
    eta = np.maximum(eta, -200)  # where there are no deaths it falls without end
    if link == "logit":
        q = special.expit(eta)
        return (q, q * (1 - q)) if quantity == "qx" else (np.logaddexp(0, eta) / width, q / width)
    m = np.exp(eta)
    if quantity != "qx":
        return m, m
    hazard = np.minimum(m * width, 1e3)
    return -np.expm1(-hazard), hazard * np.exp(-hazard)


def to_link(rate: Array, link: str, quantity: str, width: Array) -> Array:
    """Invert `from_link`."""
    if link == "logit":
        return special.logit(rate) if quantity == "qx" else np.log(np.expm1(rate * width))
    return np.log(-np.log1p(-rate) / width if quantity == "qx" else rate)


@dataclass(frozen=True, eq=False)
class SurfaceRates(MeanFunction):
    """A predictor's rates on fixed cells.

    Attributes
    ----------
    index, times : ndarray
        Blocks by cells: the element of `theta` that each cell meets, and what multiplies it.
    tangents : dict
        From the row of each constraint that is not linear to the function that gives it.
    offset : ndarray or float
        What is added to the linear part.
    """

    blocks: list[Block]
    index: Array
    times: Array
    link: str
    quantity: str
    width: Array
    lower: Array
    upper: Array
    constraints: Array
    tangents: Mapping[int, Callable[[Array], Array]] = field(default_factory=dict)
    offset: Array | float = 0.0

    @classmethod
    def of(cls, blocks: list[Block], columns: Columns, link: str, quantity: str) -> "SurfaceRates":
        """Lay out some rows, with no constraints."""
        width, size = columns["width"], blocks[-1].span.stop
        codes = [b.axis.codes(columns) if b.axis else np.zeros(len(width), int) for b in blocks]
        index = np.array([b.span.start + code for b, code in zip(blocks, codes, strict=True)])
        times = np.array(multipliers_of(blocks, columns, len(width)))
        free = np.full(size, np.inf)
        return cls(blocks, index, times, link, quantity, width, -free, free, np.zeros((0, size)))

    @cached_property
    def _parts(self) -> Array:
        """Which blocks (columns) add up to the linear part and to each side of a product."""
        part = np.array([block.part for block in self.blocks])
        return (np.arange(part.max() + 1)[:, None] == part).astype(float)

    def sides(self, theta: Array) -> Array:
        """Return the linear part and each side of each product: batch by part by cell."""
        sides = self._parts @ (theta.take(self.index, axis=1) * self.times)
        sides[:, 0] += self.offset
        return sides

    def predictor(self, sides: Array) -> Array:
        """Return log m or logit q."""
        return sides[:, 0] + (sides[:, 1::2] * sides[:, 2::2]).sum(axis=1)

    def _slopes(self, sides: Array) -> Array:
        """Return the predictor's derivative in each block's coefficient, cell by cell."""
        other = np.ones_like(sides)
        other[1::2], other[2::2] = sides[2::2], sides[1::2]
        return other[[block.part for block in self.blocks]] * self.times

    def design(self, sides: Array, scale: Array | float = 1.0) -> csr_array:
        """Return the predictor's derivatives for one member of a batch, with scaled rows."""
        starts = np.arange(0, self.index.size + 1, len(self.index))
        data = (self._slopes(sides) * scale).T.flatten(), self.index.T.flatten(), starts
        matrix = csr_array(data, shape=(len(self.width), len(self.lower)))
        matrix.eliminate_zeros()
        return matrix

    @cached_property
    def _pairs(self) -> tuple[Array, Array, Array]:
        """Every two blocks, and where each cell's product of them falls in the information."""
        first, second = np.triu_indices(len(self.blocks))
        return first, second, (self.index[first] * len(self.lower) + self.index[second]).ravel()

    def normal_equations(self, sides: Array, slope: Array, weight: Array) -> tuple[Array, Array]:
        """Return X'slope and X'WX for the predictor's derivatives X."""
        if len(self.blocks) > 8:  # most are then indicators of groups, and zero in most cells
            design = self.design(sides)
            return slope @ design, (design.T @ self.design(sides, weight)).toarray()
        (first, second, places), size, slopes = self._pairs, len(self.lower), self._slopes(sides)
        products = (slopes * weight).take(first, 0)
        products *= slopes.take(second, 0)
        upper = np.bincount(places, products.ravel(), size * size).reshape(size, size)
        gram = upper + upper.T
        np.fill_diagonal(gram, upper.diagonal())
        return np.bincount(self.index.ravel(), (slopes * slope).ravel(), size), gram

    def rates(self, theta: Array) -> Array:
        """Return the rates."""
        return from_link(self.predictor(self.sides(theta)), self.link, self.quantity, self.width)[0]

    def linearise(self, theta: Array) -> tuple[Array, PullBack]:
        """Return the rates, and the function that carries a loss's derivatives back."""
        sides = self.sides(theta)
        rates, rise = from_link(self.predictor(sides), self.link, self.quantity, self.width)

        def pull_back(slope: Array, curvature: Array) -> tuple[Array, Array]:
            each = map(self.normal_equations, sides, slope * rise, curvature * rise * rise)
            gradients, informations = zip(*each, strict=True)
            return np.array(gradients), np.array(informations)

        return rates, pull_back

    def jacobian(self, theta: Array) -> csr_array:
        """Return each rate's derivatives at one `theta`, as a sparse matrix."""
        sides = self.sides(theta[None])
        rise = from_link(self.predictor(sides), self.link, self.quantity, self.width)[1]
        return self.design(sides[0], rise[0])

    def unit(self, theta: Array) -> Array:
        """Return the change in each element of `theta` that moves its cells' predictor by 1."""
        reach, slopes = np.zeros(len(theta)), self._slopes(self.sides(theta[None])[0])
        np.maximum.at(reach, self.index.ravel(), np.abs(slopes).ravel())
        # A loading means nothing once the index that it multiplies has vanished.
        loadings = self.mask([block for block in self.blocks if block.part % 2])
        unit = 1 / np.maximum(reach, np.where(loadings, 1e-3, 1e-100))
        return np.where(loadings & (reach < 1e-6), 1e-6, unit)

    def around(self, theta: Array) -> "SurfaceRates":
        """Return the same predictor with its constraints made linear at one `theta`."""
        if not self.tangents:
            return self
        rows = self.constraints.copy()
        for at, tangent in self.tangents.items():
            rows[at] = tangent(theta)
        return replace(self, constraints=rows, tangents={})

    def holding(self, held: Array, theta: Array) -> "SurfaceRates":
        """Return the same predictor with some elements of `theta` held where they are."""
        lower, upper = np.where(held, theta, self.lower), np.where(held, theta, self.upper)
        binding = self.constraints[:, ~held].any(axis=1)
        return replace(self, lower=lower, upper=upper, constraints=self.constraints[binding])

    def mask(self, blocks: list[Block]) -> Array:
        """Return which elements of `theta` belong to some blocks."""
        mask = np.zeros(len(self.lower), bool)
        for block in blocks:
            mask[block.span] = True
        return mask
