"""The covariance of an estimate: model-based, sandwich, Newey-West or clustered.

Code that needs a standard error asks a `CovarianceMatrix` for it, so the delta method is written
once, and the matrix need not be dense.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from mortlaw._typing import Array
from mortlaw.data import weighting
from mortlaw.errors import MortlawError
from mortlaw.estimation.covariance_options import CovarianceOptions
from mortlaw.estimation.curvature import Curvature, invert_free_block
from mortlaw.estimation.mean_function import Jacobian, dense
from mortlaw.estimation.reml import smoothness_covariance
from mortlaw.estimation.residuals import Residuals
from mortlaw.estimation.solution import Solution
from mortlaw.estimation.specification import HasObservedInformation, HasOwnEstimator

#: A standard error of more than this many finite-difference steps would magnify their rounding.
_MOST_STEPS_PER_ERROR = 1e7
#: At most this many clusters are checked for having parameters of their own.
_MOST_CLUSTERS_CHECKED = 200
#: The most elements of the matrix of scores, life by parameter, that are held at a time.
_MOST_SCORES_HELD = 4_000_000
#: A cell or a cluster whose leverage is above this has a parameter of its own.
_SATURATED_LEVERAGE = 0.999


@dataclass(frozen=True, eq=False)
class CovarianceMatrix:
    """A covariance matrix V, which answers quadratic forms."""

    values: Array

    def variances(self, gradients: Jacobian) -> Array:
        """Return g'Vg for each row g of `gradients`, or for a single vector g."""
        with np.errstate(invalid="ignore"):  # an infinite hazard at birth has no variance
            return np.abs((gradients * (gradients @ self.values)).sum(axis=-1))

    def standard_errors(self, gradients: Jacobian) -> Array:
        """Return the delta method's standard error of each function, given its gradient."""
        return np.sqrt(self.variances(gradients))

    def diagonal(self) -> Array:
        """Return the variance of each element."""
        return self.values.diagonal()

    def block(self, elements: slice | list[int]) -> "CovarianceMatrix":
        """Return the covariance of some elements."""
        return CovarianceMatrix(self.values[elements][:, elements])

    def square_root(self) -> Array:
        """Return R such that z @ R has this covariance, for a row z of standard normal draws.

        It is the symmetric root of the correlation matrix, rescaled, so it stays accurate when the
        variances differ by many orders of magnitude.
        """
        covariance = np.nan_to_num(self.values)
        # An element with no variance has no covariances either, whatever rounding has left there.
        varies = covariance.diagonal() != 0
        covariance = np.where(np.outer(varies, varies), covariance, 0)
        scale = np.sqrt(np.abs(covariance.diagonal())) + 1e-150
        eigenvalues, vectors = np.linalg.eigh(covariance / scale / scale[:, None])
        return (vectors * np.sqrt(np.maximum(eigenvalues, 0))) @ vectors.T * scale


@dataclass(frozen=True, eq=False)
class Covariance:
    """The covariance of `theta`, under the `cov_type` and `scale` that the user chose.

    Parameters at a bound are always taken as known. The matrices differ in which other parameters
    they condition on:

    ==========================  ==================================================================
    `unconditional`             None. For linear functions of `theta`, such as a smooth.
    `given_flat_directions`     Those whose variance is too large for finite differences. For
                                predictions and life tables, through `standard_errors`.
    `given_weakly_identified`   All that are weakly identified. For random draws of `theta`.
    ==========================  ==================================================================
    """

    solution: Solution
    residuals: Residuals
    options: CovarianceOptions

    @property
    def estimates_scale(self) -> bool:
        """Whether the dispersion is estimated from the residuals, so that t and F apply."""
        scale = self.options.scale
        return scale == "X2" or (scale is None and not self.residuals.response.loss.counts)

    @property
    def scale(self) -> float:
        """The dispersion, which multiplies the inverse information."""
        if self.estimates_scale:
            return self.residuals.dispersion
        return float(self.options.scale or 1)

    @property
    def uses_t(self) -> bool:
        """Whether intervals and Wald tests use t and F, and not the normal and chi-square."""
        return self.estimates_scale if self.options.use_t is None else self.options.use_t

    @property
    def df_inference(self) -> float:
        """The denominator's degrees of freedom in t and F: residual, or the clusters less one."""
        groups = self.options.groups
        return self.residuals.df_resid if groups is None else max(groups)

    @cached_property
    def curvature(self) -> Curvature:
        """Which parameters are at a bound or weakly identified, and the inverse information."""
        solution, theta = self.solution, self.solution.estimate.theta
        scale = self.scale if np.isfinite(self.scale) else 0.0
        curvature = Curvature.at(
            solution.objective, theta, solution.gradient, solution.information, scale
        )
        return solution.problem.model.refine_curvature(theta, curvature)

    @cached_property
    def no_standard_error(self) -> Array:
        """A mask of the elements of `theta` that get no standard error."""
        estimate = self.solution.estimate
        if estimate.method:
            return np.full(len(estimate.theta), estimate.normalized_cov is None)
        return (
            self.curvature.at_bound
            | self.curvature.weakly_identified
            | self.curvature.no_information
        )

    def standard_errors(self, gradients: Jacobian) -> Array:
        """Return the standard errors of functions of the rates, given their gradients in `theta`.

        They are NaN if no parameter has a standard error.
        """
        errors = self.given_flat_directions.standard_errors(gradients)
        return np.where(self.no_standard_error.all(), np.nan, errors)

    @cached_property
    def unconditional(self) -> CovarianceMatrix:
        """The covariance that includes weakly identified parameters.

        Their huge variances cancel in the fitted rates, which the data do identify.
        """
        solution = self.solution
        problem, estimate = solution.problem, solution.estimate
        if estimate.method:
            return CovarianceMatrix(self._of_own_estimator())
        inverse = self.curvature.inverse
        # A negative binomial keeps the expected information, in which alpha is orthogonal to theta.
        plain_likelihood = problem.response.loss.counts and not estimate.alpha
        model = problem.model
        if plain_likelihood and not model.penalty and isinstance(model, HasObservedInformation):
            inverse = model.inverse_observed_information(
                solution.objective, estimate.theta, self.curvature
            )
        return self._from_inverse_information(inverse)

    @cached_property
    def given_flat_directions(self) -> CovarianceMatrix:
        """The covariance given the parameters whose variance is too large for finite differences.

        The parameter with the largest variance is taken as known, until no such variance is left.
        """
        solution, mean_function = self.solution, self.solution.objective.mean_function
        largest = (_MOST_STEPS_PER_ERROR * mean_function.steps(solution.estimate.theta)) ** 2
        if solution.estimate.method:
            kept = np.abs(self.unconditional.diagonal()) <= largest
            return CovarianceMatrix(self.unconditional.values * kept * kept[:, None])

        scale = np.nan_to_num(self.scale, nan=1)
        free, inverse = ~self.curvature.at_bound, self.curvature.inverse
        while (excess := scale * np.abs(inverse.diagonal()) / largest).max() > 1:
            # Those that are far beyond the limit all go in one step.
            free &= excess < min(excess.max(), 1e8)
            inverse = invert_free_block(solution.information, mean_function.constraints, free)
        if inverse is self.curvature.inverse:
            return self.unconditional
        return self._from_inverse_information(inverse)

    @property
    def given_weakly_identified(self) -> CovarianceMatrix:
        """The covariance given the weakly identified parameters, from which `theta` is drawn."""
        solution, curvature = self.solution, self.curvature
        if solution.estimate.method or not curvature.weakly_identified.any():
            return self.unconditional
        free = ~(curvature.at_bound | curvature.weakly_identified)
        constraints = solution.objective.mean_function.constraints
        return CovarianceMatrix(
            self.scale * invert_free_block(solution.information, constraints, free)
        )

    def from_outer_product(self) -> CovarianceMatrix:
        """Return the covariance that the outer product of the scores gives (BHHH)."""
        solution = self.solution
        if solution.estimate.method:
            raise MortlawError(
                f"The {solution.estimate.method} fit is not a maximum-likelihood fit, so its "
                "scores do not give a covariance. Use bse or bootstrap() instead."
            )
        counts = solution.problem.response.loss.counts
        variance = self.scale if counts else solution.loss / len(solution.fitted)
        independent = replace(self, options=CovarianceOptions("HC0"))
        product = independent._score_variance + np.diag(variance * solution.penalty_weights)
        constraints = solution.objective.mean_function.constraints
        inverse = invert_free_block(product, constraints, ~self.no_standard_error)
        return CovarianceMatrix(variance**2 * inverse)

    def _from_inverse_information(self, inverse: Array) -> CovarianceMatrix:
        """Return the scaled inverse information, or the sandwich that has it as its bread."""
        if self.options.cov_type == "nonrobust":
            return CovarianceMatrix(self.scale * inverse + self._smoothness_correction)
        # The penalty acts as a prior, whose variance counts however the data vary.
        prior = np.diag(self.scale * self.solution.penalty_weights)
        meat = self._score_variance + prior
        return CovarianceMatrix(inverse @ (meat @ inverse) + self._smoothness_correction)

    @cached_property
    def _smoothness_correction(self) -> Array | float:
        """What the uncertainty of the smoothing parameters adds to the covariance."""
        solution, model = self.solution, self.solution.problem.model
        if not model.penalty:
            return 0.0
        aggregated = bool(model.aggregation)
        return smoothness_covariance(
            solution.objective, model.penalty, solution.estimate, aggregated
        )

    def _of_own_estimator(self) -> Array:
        """Return the covariance of an estimator that does not minimise the loss; 0 if unknown."""
        solution = self.solution
        problem, estimate = solution.problem, solution.estimate
        if estimate.normalized_cov is None:
            return np.zeros((len(estimate.theta), len(estimate.theta)))
        if self.options.cov_type == "nonrobust":
            return self.scale * estimate.normalized_cov
        assert isinstance(problem.model, HasOwnEstimator)
        influence = problem.model.influence(solution.objective)
        minimum = solution.loss_minimum
        fitted = Solution(problem, minimum).fitted if minimum else solution.fitted
        multipliers = influence.slopes.T / problem.response.weight[:, None]
        return self.residual_variance(multipliers, fitted) + self.scale * influence.prior

    @cached_property
    def _score_variance(self) -> Array:
        """The robust covariance of the total score, which is the meat of the sandwich."""
        solution = self.solution
        if not self._splits_cells_by_life:
            return self.meat(solution.scores())
        multipliers = solution.score_multipliers()
        return self.residual_variance(multipliers, solution.fitted)

    @property
    def _splits_cells_by_life(self) -> bool:
        """Whether the independent units are lives that were summed into the cells of a table."""
        problem, options = self.solution.problem, self.options
        by_life = problem.robust_by_life and options.groups is None and options.cov_type != "HAC"
        return by_life and not problem.cells.lives

    def residual_variance(self, multipliers: Jacobian, rates: Array) -> Array:
        """Return the robust covariance of sums of the cells' expected less actual deaths.

        Each column of `multipliers` gives one sum, with a row for each cell. The deaths are
        weighted, and are expected at `rates`. Tabulated lives are taken apart again, since each
        life is an independent unit, and a cell with a parameter of its own has no residual.
        """
        problem = self.solution.problem
        if not self._splits_cells_by_life:
            residuals = problem.response.weight * (rates - problem.response.observed)
            scores = multipliers * residuals[:, None]
            return self.meat(scores if isinstance(scores, np.ndarray) else scores.tocsr())
        shares = problem.life_shares
        return self._sum_of_squares_by_life(shares.exposure * rates - shares.deaths, multipliers)

    def _sum_of_squares_by_life(self, by_life: csr_array, values: Jacobian) -> Array:
        """Return the sum of s s' over the lives, whose s are the rows of `by_life @ values`.

        A row that stands for n lives has n times the s of each, so its square is divided by n.
        """
        lives = self.solution.problem.lives
        assert lives
        frequency = np.maximum(weighting.life_frequencies(lives), 1e-300)
        by_life = (by_life * frequency[:, None] ** -0.5).tocsr()
        total = np.zeros((values.shape[1], values.shape[1]))
        step = _MOST_SCORES_HELD // max(values.shape[1], 1)
        for first in range(0, len(frequency), step):
            scores = by_life[first : first + step] @ values
            total += dense(scores.T @ scores)
        return total

    @cached_property
    def robust_df(self) -> float:
        """The trace of the inverse information times the robust variance of the score.

        This is Takeuchi's count of the parameters: the sum of their design effects. A parameter at
        a bound counts as 1.
        """
        solution, curvature = self.solution, self.curvature
        if solution.estimate.method:
            return solution.df_model
        free = ~(curvature.at_bound | curvature.weakly_identified)
        constraints = solution.objective.mean_function.constraints
        inverse = invert_free_block(solution.information, constraints, free)
        unpenalised = solution.information - np.diag(solution.penalty_weights)
        return solution.df_model + float((inverse * (self._score_variance - unpenalised)).sum())

    def design_effect(self, gradient: Array) -> float:
        """Return a function's robust variance over its model-based one; 1 if it has neither."""
        direction = self.curvature.inverse @ gradient
        model_based = gradient @ direction
        if not model_based > 0:
            return 1.0
        return float(direction @ self._score_variance @ direction / model_based)

    def meat(self, scores: Jacobian) -> Array:
        """Return the robust covariance of the sum of the cells' scores, which are its rows."""
        problem, groups = self.solution.problem, self.options.groups
        if groups is None and problem.cells.lives:
            life = weighting.life_numbers(problem.rows)[problem.cells.table]
            membership = csr_array((np.ones(len(life)), (life, np.arange(len(life)))))
            return self._sum_of_squares_by_life(membership, scores)
        if groups is None:
            return _newey_west(scores, problem.cells.table, self.lags)
        membership = csr_array((np.ones(len(groups)), (groups, np.arange(len(groups)))))
        cluster_scores = dense(membership @ scores)
        meat = cluster_scores.T @ cluster_scores
        if not self.options.use_correction:
            return meat
        # This is statsmodels' correction for few clusters, which does not count alpha.
        clusters = max(groups) + 1
        nobs = weighting.count_lives(problem.rows) if problem.cells.lives else problem.nobs
        df_resid = max(nobs - self.residuals.df_model + problem.has_alpha, 1)
        return meat * (clusters / (clusters - 1) * (nobs - 1) / df_resid)

    @cached_property
    def lags(self) -> int:
        """How many ages apart residuals may be correlated; 0 unless `cov_type` is "HAC".

        The default is the bandwidth of Andrews (1991) for residuals that follow an AR(1).
        """
        if self.options.cov_type != "HAC" or self.options.maxlags is not None:
            return self.options.maxlags or 0
        rho = np.clip(self.residuals.serial_correlation()[0], -0.97, 0.97)
        longest_table = int(np.bincount(self.residuals.cells.table).max())
        bandwidth = 1.1447 * (4 * rho**2 / (1 - rho**2) ** 2 * longest_table) ** (1 / 3)
        return int(np.clip(np.ceil(bandwidth), 1, max(longest_table // 4, 1)))

    @cached_property
    def has_saturated_cluster(self) -> bool:
        """Whether some cluster has parameters of its own, so that its leverage is 1.

        The scores of those parameters sum to 0 within the cluster, so their clustered standard
        errors are 0.
        """
        if self.options.groups is None:
            return False
        groups = np.array(self.options.groups)
        weighted = self.solution.jacobian() * np.sqrt(self.residuals.precision)[:, None]
        weighted = weighted if isinstance(weighted, np.ndarray) else weighted.tocsr()
        for group in np.unique(np.linspace(0, groups.max(), _MOST_CLUSTERS_CHECKED).round()):
            # The factor R has the same leverages as the cluster's rows, and is smaller.
            rows = np.linalg.qr(dense(weighted[np.flatnonzero(groups == group)])).R
            if (
                np.linalg.eigvalsh(rows @ self.curvature.inverse @ rows.T).max()
                > _SATURATED_LEVERAGE
            ):
                return True
        return False

    @cached_property
    def saturated_cells(self) -> Array:
        """A mask of the cells whose leverage is 1, so that they have no residual."""
        variances = CovarianceMatrix(self.curvature.inverse).variances(self.solution.jacobian())
        return variances * self.residuals.precision > _SATURATED_LEVERAGE


def _newey_west(scores: Jacobian, table: Array, lags: int) -> Array:
    """Return Newey and West's meat along age within each table; with no lags it is White's."""
    meat = scores.T @ scores
    for lag in range(1, lags + 1):
        rows = np.flatnonzero(table[lag:] == table[:-lag])
        bartlett_weight = 1 - lag / (lags + 1)
        lagged = scores[rows].T @ scores[rows + lag] * bartlett_weight
        meat = meat + lagged + lagged.T
    return dense(meat)
