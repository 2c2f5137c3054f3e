"""A fitted model as plain arrays: the narrow view that inference, forecasts and plots work on."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from mortlaw._typing import Array
from mortlaw.data.arrays import combine_codes
from mortlaw.errors import MortlawError
from mortlaw.estimation import curvature as covariance
from mortlaw.estimation.answers import Estimate, ModelNotes
from mortlaw.estimation.covariance_options import CovarianceOptions
from mortlaw.estimation.curvature import Curvature
from mortlaw.estimation.dispersion import ChiSquare, is_sparse, pooled
from mortlaw.estimation.mean_function import Jacobian, dense
from mortlaw.estimation.objective import ONE_TABLE, Objective
from mortlaw.estimation.parameters import Parameters
from mortlaw.estimation.problem import Problem
from mortlaw.estimation.reml import smoothness_covariance
from mortlaw.estimation.specification import Specification

#: A standard error of more steps than this, in finite differences, is too vague for them.
_MOST_STEPS = 1e7


@dataclass(frozen=True, eq=False)
class Fit:
    """A model with its estimate. Everything else is computed when first asked for."""

    problem: Problem
    estimate: Estimate
    cov_options: CovarianceOptions = field(default_factory=CovarianceOptions)
    #: `fitted` and `derivatives`, where a batch has already given them.
    known: tuple[Array, float, Array, Array] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "problem", self.problem.with_alpha(self.estimate.alpha))

    @property
    def model(self) -> Specification:
        """The compiled model."""
        return self.problem.model

    @property
    def theta(self) -> Array:
        """The estimate on the optimiser's scale."""
        return self.estimate.theta

    @cached_property
    def objective(self) -> Objective:
        """The loss on the data."""
        objective = self.problem.objective()
        return replace(objective, mean_function=objective.mean_function.around(self.theta))

    @cached_property
    def derivatives(self) -> tuple[float, Array, Array]:
        """The loss; and half the gradient and expected Hessian of that with any penalty."""
        if self.known:
            value, gradient, information = self.known[1:]
        else:
            (value,), (gradient,), (information,) = self.objective(self.theta[None], ONE_TABLE)
        if self.model.penalty:
            gradient = gradient + self.penalties * self.theta
            information = information + np.diag(self.penalties)
        return float(value), gradient, information

    @cached_property
    def penalties(self) -> Array:
        """What multiplies the square of each element of `theta` in the penalty."""
        penalty = self.model.penalty
        return self.estimate.smoothness @ penalty.weights if penalty else 0 * self.theta

    @cached_property
    def shrinkage(self) -> Array:
        """The identity less the smoother: how much of each element the penalty takes away."""
        rates = self.objective.mean_function
        free = (self.theta > rates.lower) & (self.theta < rates.upper)
        return (
            covariance.invert_free_block(self.derivatives[2], rates.constraints, free)
            * self.penalties
        )

    @property
    def value(self) -> float:
        """The loss; for spells of lives it has a constant, which keeps it above 0."""
        return max(self.derivatives[0], 0.0)

    @property
    def shown_value(self) -> float:
        """The loss as users see it: for lives, minus twice the log-likelihood."""
        return self.criterion if self.problem.individual_likelihood else self.value

    @cached_property
    def fitted(self) -> Array:
        """The fitted rate of each cell."""
        if self.known:
            return self.known[0]
        with np.errstate(all="ignore"):  # grid points without a cell need not be valid
            return self.model.mean_function.rates(self.theta[None])[0]

    @cached_property
    def reported(self) -> tuple[Array, Array | None]:
        """The parameters as users see them, and their derivatives in `theta`."""
        return self.model.transform_params(self.theta)

    @property
    def parameters(self) -> Parameters:
        """Those, with any parameter of the loss's own."""
        return Parameters(self)

    @property
    def df_model(self) -> float:
        """The number of estimated parameters; with smooths, the effective one."""
        if self.model.penalty:
            return self.problem.free_count - float(self.shrinkage.trace())
        return self.problem.free_count if self.estimate.df is None else self.estimate.df

    @property
    def df_resid(self) -> float:
        """The observations, less the parameters."""
        return self.problem.nobs - self.df_model

    @cached_property
    def llf(self) -> float:
        """The log-likelihood."""
        return float(self.problem.response.loglikeobs(self.fitted).sum())

    @property
    def criterion(self) -> float:
        """The loss, on a scale that fits share: for a negative binomial, that of Poisson's."""
        if self.problem.individual_likelihood:  # however the lives are cut or summed
            return -2 * self.llf
        if not self.estimate.alpha:
            return self.value
        response = self.problem.response
        saturated = response.with_alpha(0).loglikeobs(response.observed).sum()
        return float(2 * (saturated - self.llf))

    @property
    def df_inference(self) -> float:
        """The degrees of freedom of t and F."""
        return self.df_resid if self.cov_options.groups is None else max(self.cov_options.groups)

    def information_criteria(self) -> tuple[float, float]:
        """Return AIC and BIC."""
        lives = self.problem.lives if self.problem.individual_likelihood else None
        penalties = 2, np.log(len(lives or self.problem.cells))
        aic, bic = (float(each * self.df_model - 2 * self.llf) for each in penalties)
        return aic, bic

    @cached_property
    def deviance_residuals(self) -> Array:
        """The signed root of each cell's share of the loss."""
        response = self.problem.response
        terms = response.weight * response.loss.terms(response.observed, self.fitted)[0]
        return np.sign(response.observed - self.fitted) * np.sqrt(np.maximum(terms, 0))

    @cached_property
    def pearson_residuals(self) -> Array:
        """For counts, deaths less expected deaths over their standard deviation."""
        response = self.problem.response
        if not response.loss.counts:
            return self.deviance_residuals
        precision = response.weight * response.loss.terms(response.observed, self.fitted)[2]
        return (response.observed - self.fitted) * np.sqrt(precision)

    @property
    def dispersion(self) -> float:
        """Pearson's chi-square, or the least-squares loss, per residual degree of freedom."""
        counts = self.problem.response.loss.counts
        total = float(self.pearson_residuals @ self.pearson_residuals) if counts else self.value
        return total / self.df_resid if self.df_resid > 0 else np.nan

    @cached_property
    def sparse(self) -> bool:
        """Whether these are counts, of which many expect almost no deaths."""
        response = self.problem.response
        return response.loss.counts and is_sparse(self.fitted * response.weight)

    @cached_property
    def chi_square(self) -> ChiSquare:
        """What the dispersion is judged by: Pearson's statistic, on pooled cells if need be."""
        if not self.sparse:
            return ChiSquare(self.dispersion * self.df_resid, self.df_resid)
        response, fitted = self.problem.response, self.fitted
        expected, gaps = response.weight * fitted, response.weight * (response.observed - fitted)
        variance = response.weight / response.loss.terms(response.observed, fitted)[2]
        level = combine_codes((fitted.astype(np.float32), self.problem.cells.age), len(fitted))
        return pooled(level, expected, gaps, variance, self.df_model)

    @property
    def overdispersed(self) -> bool:
        """Whether deaths vary more than their model allows, significantly and enough to matter."""
        if not self.problem.response.loss.counts or self.problem.individual_likelihood:
            return False
        return self.chi_square.dispersion > 1.1 and self.chi_square.pvalue < 0.01

    @property
    def perfect_fit(self) -> bool:
        """Whether the residuals are no more than rounding."""
        return self.df_resid <= 0 or bool(self.value <= 100 * self.objective.resolution[0])

    @property
    def estimates_scale(self) -> bool:
        """Whether the dispersion comes from the data, so that t and F apply."""
        scale = self.cov_options.scale
        return scale == "X2" or (scale is None and not self.problem.response.loss.counts)

    @property
    def uses_t(self) -> bool:
        """Whether intervals and Wald tests take t and F."""
        return self.estimates_scale or self.cov_options.use_t

    @property
    def scale(self) -> float:
        """What multiplies the inverse information."""
        return self.dispersion if self.estimates_scale else float(self.cov_options.scale or 1)

    @cached_property
    def curvature(self) -> Curvature:
        """Which parameters are at a bound or not identified, and the inverse information."""
        scale = self.scale if np.isfinite(self.scale) else 0.0
        found = covariance.examine(self.objective, self.theta, *self.derivatives[1:], scale)
        return self.model.examine(self, found)

    @cached_property
    def review(self) -> ModelNotes:
        """What the family has to say of this fit."""
        return self.model.review(self)

    @cached_property
    def no_standard_error(self) -> Array:
        """A mask of the parameters that get no standard error."""
        if self.estimate.method:
            return np.full(len(self.theta), self.estimate.normalized_cov is None)
        return self.curvature.at_bound | self.curvature.weakly_identified | self.curvature.unseen

    @cached_property
    def converged(self) -> bool:
        """Whether the search ended within a tenth of a standard error of an optimum."""
        if self.estimate.method or not self.estimate.settled:
            return self.estimate.settled
        unit = np.fmax(1.0 if self.problem.response.loss.counts else self.dispersion, 0)
        tolerance = 0.01 * unit + 1e-7 * self.value + self.objective.resolution[0]
        return bool(self.curvature.newton_decrement <= tolerance) or self.curvature.ordering_active

    @cached_property
    def lags(self) -> int:
        """How many ages apart the covariance allows residuals to be correlated."""
        if self.cov_options.cov_type != "HAC" or self.cov_options.maxlags is not None:
            return self.cov_options.maxlags or 0
        return covariance.default_lags(self.pearson_residuals, self.problem.cells.table)

    @cached_property
    def rate_covariance(self) -> Array:
        """The covariance of `theta` for functions of the rates.

        It keeps the parameters that are not identified: the rates are, and their errors cancel.
        """
        normalized_cov = self.estimate.normalized_cov
        if self.estimate.method and normalized_cov is None:
            return np.zeros((len(self.theta),) * 2)
        if normalized_cov is None:
            return self._from_inverse(self.model.inverse_information(self))
        if self.cov_options.cov_type == "nonrobust":
            return self.scale * normalized_cov
        slopes, prior = self.model.influence(self)
        return (
            self.meat((slopes * (self.problem.response.observed - self.maximum.fitted)).T)
            + self.scale * prior
        )

    def _from_inverse(self, inverse: Array) -> Array:
        if self.cov_options.cov_type == "nonrobust":
            return self.scale * inverse + self._from_smoothness
        # What a penalty hides is uncertain too, however the data vary.
        meat = self.meat(self.scores) + np.diag(self.scale * self.penalties)
        return inverse @ (meat @ inverse) + self._from_smoothness

    @cached_property
    def _from_smoothness(self) -> Array | float:
        if not (penalty := self.model.penalty):
            return 0.0
        pooled = bool(self.model.aggregation)
        return smoothness_covariance(self.objective, penalty, self.estimate, pooled)

    @cached_property
    def steady_covariance(self) -> Array:
        """The same for finite differences, whose rounding a vast variance would blow up.

        The vaguest parameter is taken as known, until none is left that is so vague.
        """
        rates, free = self.objective.mean_function, ~self.curvature.at_bound
        inverse, most = self.curvature.inverse, (_MOST_STEPS * rates.steps(self.theta)) ** 2
        noise = np.nan_to_num(self.scale, nan=1)
        if self.estimate.method:
            sound = np.abs(self.rate_covariance.diagonal()) <= most
            return self.rate_covariance * sound * sound[:, None]
        while (excess := noise * np.abs(inverse.diagonal()) / most).max() > 1:
            free &= excess < excess.max() if excess.max() < 1e8 else excess < 1e8
            inverse = covariance.invert_free_block(self.derivatives[2], rates.constraints, free)
        return (
            self.rate_covariance
            if inverse is self.curvature.inverse
            else self._from_inverse(inverse)
        )

    @cached_property
    def clusters_fit_themselves(self) -> bool:
        """Whether some cluster has its own parameters, whose scores then sum to 0 in it."""
        if self.cov_options.groups is None:
            return False
        response, groups = self.problem.response, np.array(self.cov_options.groups)
        precision = response.weight * response.loss.terms(response.observed, self.fitted)[2]
        with np.errstate(all="ignore"):  # as for `fitted`
            rows = self.model.mean_function.jacobian(self.theta) * np.sqrt(precision)[:, None]
        rows, own = rows if isinstance(rows, np.ndarray) else rows.tocsr(), []
        for group in np.unique(np.linspace(0, groups.max(), 200).round()):
            cells = dense(rows[np.flatnonzero(groups == group)])
            cells = np.linalg.qr(cells).R  # as many rows as there are parameters, at most
            own.append(np.linalg.eigvalsh(cells @ self.curvature.inverse @ cells.T).max() > 0.999)
        return any(own)

    def meat(self, scores: Jacobian) -> Array:
        """Return the covariance of a sum over cells, as the robust `cov_type` has it."""
        if (groups := self.cov_options.groups) is None:
            scores = self.problem.sum_by_row(scores)
            return covariance.lagged_products(scores, self.problem.cells.table, self.lags)
        count, size = max(groups) + 1, len(groups)
        sums = dense(csr_array((np.ones(size), (groups, np.arange(size)))) @ scores)
        # statsmodels' correction for few clusters; its count of parameters leaves alpha out.
        factor = (
            count
            / (count - 1)
            * (self.problem.nobs - 1)
            / max(self.df_resid + self.problem.has_alpha, 1)
        )
        return sums.T @ sums * (factor if self.cov_options.use_correction else 1)

    @property
    def scores(self) -> Jacobian:
        """Half the gradient of each cell's loss."""
        response = self.problem.response
        slope = response.weight * response.loss.terms(response.observed, self.fitted)[1]
        with np.errstate(all="ignore"):  # as for `fitted`
            scores = self.model.mean_function.jacobian(self.theta) * slope[:, None]
        return scores if isinstance(scores, np.ndarray) else scores.tocsr()

    @cached_property
    def maximum(self) -> "Fit":
        """The fit whose rates the data are taken to scatter about: as a rule, this one."""
        return self.model.maximum(self)

    @cached_property
    def covariance(self) -> Array:
        """The covariance of `theta`, with zeros for the parameters that are held."""
        kept, whole = ~self.no_standard_error, self.rate_covariance
        return whole if kept.all() else whole * kept * kept[:, None]

    @property
    def firm_covariance(self) -> Array:
        """The covariance of `theta` given the parameters that are not identified."""
        if self.estimate.method or not self.curvature.weakly_identified.any():
            return self.rate_covariance
        free = ~(self.curvature.at_bound | self.curvature.weakly_identified)
        constraints = self.objective.mean_function.constraints
        return self.scale * covariance.invert_free_block(self.derivatives[2], constraints, free)

    @property
    def outer_product_covariance(self) -> Array:
        """The covariance of `theta` from the outer product of the scores, under the constraints."""
        if self.estimate.method:
            raise MortlawError(
                f"A {self.estimate.method} fit is no maximum of the likelihood, so its scores "
                "give no covariance. Use bse, or bootstrap()."
            )
        variance = (
            self.scale if self.problem.response.loss.counts else self.value / len(self.fitted)
        )
        scores = self.problem.sum_by_row(self.scores)
        product = dense(scores.T @ scores) + np.diag(variance * self.penalties)
        constraints = self.objective.mean_function.constraints
        return variance**2 * covariance.invert_free_block(
            product, constraints, ~self.no_standard_error
        )

    @cached_property
    def cov_params(self) -> Array:
        """The covariance of the reported parameters."""
        return self.as_reported(self.covariance)

    def as_reported(self, of_theta: Array) -> Array:
        """Carry a covariance of `theta` over to the reported parameters."""
        if (jacobian := self.reported[1]) is None:
            return of_theta
        jacobian = jacobian * ~self.no_standard_error[:, None]
        return jacobian @ of_theta @ jacobian.T

    @cached_property
    def bse(self) -> Array:
        """The standard errors; NaN for the parameters that are held or pinned by a constraint."""
        pinned = covariance.fixed_by_constraints(self.model.mean_function.constraints)
        return np.where(
            self.no_standard_error | pinned, np.nan, np.sqrt(np.abs(self.cov_params.diagonal()))
        )
