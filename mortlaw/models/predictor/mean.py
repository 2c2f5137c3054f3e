"""The rates of a predictor on fixed cells, with their sparse derivatives.

The predictor is eta = offset + X b + the sum of products (A b)(B b), and it is log m or logit q.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import special
from scipy.sparse import csr_array

from mortlaw._typing import Array
from mortlaw.data.arrays import Columns
from mortlaw.design.blocks import Role
from mortlaw.design.model_matrix import EvaluatedMatrix, ModelMatrix, sum_of_sides
from mortlaw.design.sparse import SparseRows, weighted_gram
from mortlaw.estimation.age_aggregation import AgeAggregation
from mortlaw.estimation.mean_function import Jacobian, MeanFunction, PullBack
from mortlaw.tables.lifetable.schedule import Schedule

#: This stands for a rate of 0, which has no logarithm.
NO_RATE = 1e-60
#: The range of the predictor. Without deaths it falls forever, and a wild path could overflow.
_LOWEST_PREDICTOR, _HIGHEST_PREDICTOR = -200, 50
#: A cumulative hazard that nobody survives.
_CERTAIN_DEATH = 1e3
#: The finite-difference step in the predictor, for the integrals within an age group.
_PREDICTOR_STEP = 1e-5


def from_link(eta: Array, link: str, quantity: str, width: Array) -> tuple[Array, Array]:
    """Return q or m, and its derivative in the predictor. The force is constant within a cell."""
    eta = np.minimum(np.maximum(eta, _LOWEST_PREDICTOR), _HIGHEST_PREDICTOR)
    if link == "logit":
        q = special.expit(eta)
        return (q, q * (1 - q)) if quantity == "qx" else (np.logaddexp(0, eta) / width, q / width)
    m = np.exp(eta)
    if quantity != "qx":
        return m, m
    cum_hazard = np.minimum(m * width, _CERTAIN_DEATH)
    return -np.expm1(-cum_hazard), cum_hazard * np.exp(-cum_hazard)


def to_link(rate: Array, link: str, quantity: str, width: Array) -> Array:
    """Return the predictor that gives some q or m; this inverts `from_link`."""
    if link == "logit":
        return special.logit(rate) if quantity == "qx" else np.log(np.expm1(rate * width))
    return np.log(-np.log1p(-rate) / width if quantity == "qx" else rate)


@dataclass(frozen=True, eq=False)
class PredictorMean(MeanFunction):
    """A predictor's rates on fixed cells, as a function of `theta`.

    Attributes
    ----------
    rows : EvaluatedMatrix
        The model matrix. It has a row for each cell, or under `aggregation` for each single age.
    offset, age, width : ndarray
        The offset and the interval of age of each of those rows.
    link : {"log", "logit"}
    quantity : {"mx", "qx"}
        The rate that is returned.
    tangents : dict
        From the position of each nonlinear constraint to the function that linearises it.
    aggregation : AgeAggregation or None
        How single ages combine into the cells' age groups.
    """

    rows: EvaluatedMatrix
    offset: Array | float
    age: Array
    width: Array
    link: str
    quantity: str
    lower: Array
    upper: Array
    constraints: Array
    tangents: Mapping[int, Callable[[Array], Array]] = field(default_factory=dict)
    aggregation: AgeAggregation | None = None

    @classmethod
    def from_rows(
        cls, matrix: ModelMatrix, columns: Columns, offset: Array | float, link: str, quantity: str
    ) -> "PredictorMean":
        """Return the rates of some rows of data, with no bounds and no constraints."""
        unbounded = np.full(matrix.size, np.inf)
        return cls(
            matrix.evaluate(columns, len(columns["age"])),
            offset,
            columns["age"],
            columns["width"],
            link,
            quantity,
            lower=-unbounded,
            upper=unbounded,
            constraints=np.zeros((0, matrix.size)),
        )

    @property
    def matrix(self) -> ModelMatrix:
        """The recipe of the model matrix."""
        return self.rows.recipe

    def sides(self, theta: Array) -> Array:
        """Return each side's value, with the offset in the first, as batch by side by row."""
        sides = self.rows.side_values(theta)
        sides[:, 0] += self.offset
        return sides

    def predictor(self, theta: Array) -> Array:
        """Return log m or logit q, as batch by row."""
        return sum_of_sides(self.sides(theta))

    def normal_equations(self, sides: Array, slope: Array, weight: Array) -> tuple[Array, Array]:
        """Return X'slope and X'WX, where X is the predictor's Jacobian at one set of `sides`."""
        derivatives = self.rows.derivatives(sides)
        return self._normal_equations_in_theta(
            derivatives.transposed_times(slope), derivatives.gram(weight)
        )

    def _normal_equations_in_theta(self, gradient: Array, gram: Array) -> tuple[Array, Array]:
        """Turn a gradient and an information matrix of the sparse columns into those of `theta`."""
        to_theta = self.matrix.derivatives_in_theta
        return to_theta(gradient), to_theta(to_theta(gram).T).T

    def _rates_and_slopes(self, sides: Array) -> tuple[Array, Array]:
        """Return the cells' rates, and their derivatives in the predictor of each row."""
        eta = sum_of_sides(sides)
        if self.aggregation is None:
            return from_link(eta, self.link, self.quantity, self.width)
        cum_hazard, lived = self._integrals(eta)
        rates, by_hazard, by_lived = self.aggregation.rates(cum_hazard, lived, self.quantity)
        change = self._integrals(eta + _PREDICTOR_STEP) - self._integrals(eta - _PREDICTOR_STEP)
        hazard_slope, lived_slope = change / (2 * _PREDICTOR_STEP)
        return rates, by_hazard * hazard_slope + by_lived * lived_slope

    def _integrals(self, eta: Array) -> Array:
        """Return each single age's cumulative hazard and years lived, as a life table has them."""
        force = from_link(eta, self.link, "mx", self.width)[0]
        ages = Schedule.from_rates(self.age, self.width, force, np.inf, self.quantity)
        cum_hazard = np.where(np.isinf(self.width), _CERTAIN_DEATH, ages.cum_hazard)
        return np.array([cum_hazard, ages.lived])

    def _sparse_jacobian(self, derivatives: SparseRows, slopes: Array) -> csr_array:
        """Return the derivatives of the cells' rates in the coefficients of the sparse columns."""
        if self.aggregation:
            return self.aggregation.summing_matrix(slopes) @ derivatives.tocsr()
        return derivatives.rescaled(slopes).tocsr()

    def rates(self, theta: Array) -> Array:
        """Return the rates, as batch by cell."""
        return self._rates_and_slopes(self.sides(theta))[0]

    def jacobian(self, theta: Array) -> Jacobian:
        """Return each rate's derivatives at one `theta`; they are sparse if there is no smooth."""
        sides = self.sides(theta[None])
        slopes = self._rates_and_slopes(sides)[1][0]
        jacobian = self._sparse_jacobian(self.rows.derivatives(sides[0]), slopes)
        return self.matrix.jacobian_in_theta(jacobian)

    def linearise(self, theta: Array) -> tuple[Array, PullBack]:
        """Return the rates, and the chain rule from a loss's derivatives in them to `theta`."""
        all_sides = self.sides(theta)
        rates, all_slopes = self._rates_and_slopes(all_sides)

        def of_one(
            sides: Array, slopes: Array, loss_slope: Array, loss_curvature: Array
        ) -> tuple[Array, Array]:
            if self.aggregation is None:
                weight = loss_curvature * slopes * slopes
                return self.normal_equations(sides, loss_slope * slopes, weight)
            jacobian = self._sparse_jacobian(self.rows.derivatives(sides), slopes)
            return self._normal_equations_in_theta(
                loss_slope @ jacobian, weighted_gram(jacobian, loss_curvature)
            )

        def pull_back(loss_slope: Array, loss_curvature: Array) -> tuple[Array, Array]:
            members = map(of_one, all_sides, all_slopes, loss_slope, loss_curvature)
            gradients, informations = zip(*members, strict=True)
            return np.array(gradients), np.array(informations)

        return rates, pull_back

    def unit(self, theta: Array) -> Array:
        """Return about the change in each element of `theta` that moves the predictor by 1."""
        derivatives = self.rows.derivatives(self.sides(theta[None])[0])
        effect = self.matrix.largest_effects(derivatives.largest_entries())
        # A loading means nothing once the index that it multiplies has vanished.
        loadings = self.matrix.mask(self.matrix.with_role(Role.LOADING))
        unit = 1 / np.maximum(effect, np.where(loadings, 1e-3, 1e-100))
        return np.where(loadings & (effect < 1e-6), 1e-6, unit)

    def linearised_at(self, theta: Array) -> "PredictorMean":
        """Return the same rates, with the nonlinear constraints linearised at one `theta`."""
        if not self.tangents:
            return self
        constraints = self.constraints.copy()
        for position, tangent in self.tangents.items():
            constraints[position] = tangent(theta)
        return replace(self, constraints=constraints, tangents={})

    def with_fixed(self, held: Array, theta: Array) -> "PredictorMean":
        """Return the same rates, with the elements of `theta` in a mask fixed where they are."""
        lower, upper = np.where(held, theta, self.lower), np.where(held, theta, self.upper)
        binding = self.constraints[:, ~held].any(axis=1)
        return replace(self, lower=lower, upper=upper, constraints=self.constraints[binding])

    def by_cell(self) -> "PredictorMean":
        """Return an approximation with one row for each cell: the mean of its single ages' rows."""
        if self.aggregation is None:
            return self
        rows, offset, width = self._cell_means
        age = self.age[self.aggregation.first]
        return replace(self, rows=rows, offset=offset, age=age, width=width, aggregation=None)

    @cached_property
    def _cell_means(self) -> tuple[EvaluatedMatrix, Array, Array]:
        """Each cell's mean row and mean offset over its first ten years, and its width."""
        aggregation = self.aggregation
        assert aggregation
        # After ten years, few of an open group are still alive.
        early = 1.0 * (self.age - self.age[aggregation.first][aggregation.cell] < 10)
        averaging = aggregation.summing_matrix(early / aggregation.total(early)[aggregation.cell])
        offset = averaging @ np.broadcast_to(self.offset, self.age.shape)
        rows = self.rows.combine_rows(averaging, aggregation.first)
        return rows, offset, aggregation.total(self.width)
