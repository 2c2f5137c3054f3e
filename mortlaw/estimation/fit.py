"""A fitted model as plain arrays: the narrow view that inference, forecasts and plots work on."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from mortlaw._typing import Array
from mortlaw.data.arrays import combine_codes
from mortlaw.errors import MortlawError
from mortlaw.estimation import covariance
from mortlaw.estimation.answers import Estimate, Review
from mortlaw.estimation.cell_rates import Jacobian, dense
from mortlaw.estimation.covariance import Curvature
from mortlaw.estimation.dispersion import ChiSquare, is_sparse, pooled
from mortlaw.estimation.errors import Errors
from mortlaw.estimation.family import Family
from mortlaw.estimation.objective import ONE_TABLE, Objective
from mortlaw.estimation.parameters import Parameters
from mortlaw.estimation.setup import Setup
from mortlaw.estimation.smoothing import spread_from_smoothness

#: A standard error of more steps than this, in finite differences, is too vague for them.
_MOST_STEPS = 1e7


@dataclass(frozen=True, eq=False)
class Fit:
    """A model with its estimate. Everything else is computed when first asked for."""

    setup: Setup
    estimate: Estimate
    errors: Errors = field(default_factory=Errors)
    #: `fitted` and `derivatives`, where a batch has already given them.
    known: tuple[Array, float, Array, Array] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "setup", self.setup.dispersed(self.estimate.alpha))

    @property
    def family(self) -> Family:
        """The compiled model."""
        return self.setup.family

    @property
    def theta(self) -> Array:
        """The estimate on the optimiser's scale."""
        return self.estimate.theta

    @cached_property
    def objective(self) -> Objective:
        """The loss on the data."""
        objective = self.setup.objective()
        return replace(objective, predictor=objective.predictor.around(self.theta))

    @cached_property
    def derivatives(self) -> tuple[float, Array, Array]:
        """The loss; and half the gradient and expected Hessian of that with any penalty."""
        if self.known:
            value, gradient, information = self.known[1:]
        else:
            (value,), (gradient,), (information,) = self.objective(self.theta[None], ONE_TABLE)
        if self.family.penalty:
            gradient = gradient + self.penalties * self.theta
            information = information + np.diag(self.penalties)
        return float(value), gradient, information

    @cached_property
    def penalties(self) -> Array:
        """What multiplies the square of each element of `theta` in the penalty."""
        penalty = self.family.penalty
        return self.estimate.smoothness @ penalty.weights if penalty else 0 * self.theta

    @cached_property
    def shrinkage(self) -> Array:
        """The identity less the smoother: how much of each element the penalty takes away."""
        rates = self.objective.predictor
        free = (self.theta > rates.lower) & (self.theta < rates.upper)
        return covariance.invert_some(self.derivatives[2], rates.constraints, free) * self.penalties

    @property
    def value(self) -> float:
        """The loss; for spells of lives it has a constant, which keeps it above 0."""
        return max(self.derivatives[0], 0.0)

    @property
    def shown_value(self) -> float:
        """The loss as users see it: for lives, minus twice the log-likelihood."""
        return self.criterion if self.setup.exact else self.value

    @cached_property
    def fitted(self) -> Array:
        """The fitted rate of each cell."""
        if self.known:
            return self.known[0]
        with np.errstate(all="ignore"):  # grid points without a cell need not be valid
            return self.family.on_cells.rates(self.theta[None])[0]

    @cached_property
    def reported(self) -> tuple[Array, Array | None]:
        """The parameters as users see them, and their derivatives in `theta`."""
        return self.family.report(self.theta)

    @property
    def parameters(self) -> Parameters:
        """Those, with any parameter of the loss's own."""
        return Parameters(self)

    @property
    def df_model(self) -> float:
        """The number of estimated parameters; with smooths, the effective one."""
        if self.family.penalty:
            return self.setup.free_count - float(self.shrinkage.trace())
        return self.setup.free_count if self.estimate.df is None else self.estimate.df

    @property
    def df_resid(self) -> float:
        """The observations, less the parameters."""
        return self.setup.nobs - self.df_model

    @cached_property
    def llf(self) -> float:
        """The log-likelihood."""
        return float(self.setup.target.loglikeobs(self.fitted).sum())

    @property
    def criterion(self) -> float:
        """The loss, on a scale that fits share: for a negative binomial, that of Poisson's."""
        if self.setup.exact:  # however the lives are cut or summed
            return -2 * self.llf
        if not self.estimate.alpha:
            return self.value
        target = self.setup.target
        saturated = target.dispersed(0).loglikeobs(target.observed).sum()
        return float(2 * (saturated - self.llf))

    @property
    def df_inference(self) -> float:
        """The degrees of freedom of t and F."""
        return self.df_resid if self.errors.groups is None else max(self.errors.groups)

    def information_criteria(self) -> tuple[float, float]:
        """Return AIC and BIC."""
        lives = self.setup.lives if self.setup.exact else None
        penalties = 2, np.log(len(lives or self.setup.cells))
        aic, bic = (float(each * self.df_model - 2 * self.llf) for each in penalties)
        return aic, bic

    @cached_property
    def deviance_residuals(self) -> Array:
        """The signed root of each cell's share of the loss."""
        target = self.setup.target
        terms = target.weight * target.loss.terms(target.observed, self.fitted)[0]
        return np.sign(target.observed - self.fitted) * np.sqrt(np.maximum(terms, 0))

    @cached_property
    def pearson_residuals(self) -> Array:
        """For counts, deaths less expected deaths over their standard deviation."""
        target = self.setup.target
        if not target.loss.counts:
            return self.deviance_residuals
        precision = target.weight * target.loss.terms(target.observed, self.fitted)[2]
        return (target.observed - self.fitted) * np.sqrt(precision)

    @property
    def dispersion(self) -> float:
        """Pearson's chi-square, or the least-squares loss, per residual degree of freedom."""
        counts = self.setup.target.loss.counts
        total = float(self.pearson_residuals @ self.pearson_residuals) if counts else self.value
        return total / self.df_resid if self.df_resid > 0 else np.nan

    @cached_property
    def sparse(self) -> bool:
        """Whether these are counts, of which many expect almost no deaths."""
        target = self.setup.target
        return target.loss.counts and is_sparse(self.fitted * target.weight)

    @cached_property
    def chi_square(self) -> ChiSquare:
        """What the dispersion is judged by: Pearson's statistic, on pooled cells if need be."""
        if not self.sparse:
            return ChiSquare(self.dispersion * self.df_resid, self.df_resid)
        target, fitted = self.setup.target, self.fitted
        expected, gaps = target.weight * fitted, target.weight * (target.observed - fitted)
        variance = target.weight / target.loss.terms(target.observed, fitted)[2]
        level = combine_codes((fitted.astype(np.float32), self.setup.cells.age), len(fitted))
        return pooled(level, expected, gaps, variance, self.df_model)

    @property
    def overdispersed(self) -> bool:
        """Whether deaths vary more than their model allows, significantly and enough to matter."""
        if not self.setup.target.loss.counts or self.setup.exact:
            return False
        return self.chi_square.dispersion > 1.1 and self.chi_square.pvalue < 0.01

    @property
    def exact(self) -> bool:
        """Whether the residuals are no more than rounding."""
        return self.df_resid <= 0 or bool(self.value <= 100 * self.objective.resolution[0])

    @property
    def estimates_scale(self) -> bool:
        """Whether the dispersion comes from the data, so that t and F apply."""
        scale = self.errors.scale
        return scale == "X2" or (scale is None and not self.setup.target.loss.counts)

    @property
    def uses_t(self) -> bool:
        """Whether intervals and Wald tests take t and F."""
        return self.estimates_scale or self.errors.use_t

    @property
    def scale(self) -> float:
        """What multiplies the inverse information."""
        return self.dispersion if self.estimates_scale else float(self.errors.scale or 1)

    @cached_property
    def curvature(self) -> Curvature:
        """Which parameters are at a bound or not identified, and the inverse information."""
        scale = self.scale if np.isfinite(self.scale) else 0.0
        found = covariance.examine(self.objective, self.theta, *self.derivatives[1:], scale)
        return self.family.examine(self, found)

    @cached_property
    def review(self) -> Review:
        """What the family has to say of this fit."""
        return self.family.review(self)

    @cached_property
    def held(self) -> Array:
        """A mask of the parameters that get no standard error."""
        if self.estimate.method:
            return np.full(len(self.theta), self.estimate.spread is None)
        return self.curvature.at_bound | self.curvature.vague | self.curvature.unseen

    @cached_property
    def converged(self) -> bool:
        """Whether the search ended within a tenth of a standard error of an optimum."""
        if self.estimate.method or not self.estimate.settled:
            return self.estimate.settled
        unit = np.fmax(1.0 if self.setup.target.loss.counts else self.dispersion, 0)
        tolerance = 0.01 * unit + 1e-7 * self.value + self.objective.resolution[0]
        return bool(self.curvature.shortfall <= tolerance) or self.curvature.pressed

    @cached_property
    def lags(self) -> int:
        """How many ages apart the covariance allows residuals to be correlated."""
        if self.errors.cov_type != "HAC" or self.errors.maxlags is not None:
            return self.errors.maxlags or 0
        return covariance.default_lags(self.pearson_residuals, self.setup.cells.table)

    @cached_property
    def rate_covariance(self) -> Array:
        """The covariance of `theta` for functions of the rates.

        It keeps the parameters that are not identified: the rates are, and their errors cancel.
        """
        spread = self.estimate.spread
        if self.estimate.method and spread is None:
            return np.zeros((len(self.theta),) * 2)
        if spread is None:
            return self._from_inverse(self.family.inverse_information(self))
        if self.errors.cov_type == "nonrobust":
            return self.scale * spread
        slopes, prior = self.family.influence(self)
        return (
            self.meat((slopes * (self.setup.target.observed - self.maximum.fitted)).T)
            + self.scale * prior
        )

    def _from_inverse(self, inverse: Array) -> Array:
        if self.errors.cov_type == "nonrobust":
            return self.scale * inverse + self._from_smoothness
        # What a penalty hides is uncertain too, however the data vary.
        meat = self.meat(self.scores) + np.diag(self.scale * self.penalties)
        return inverse @ (meat @ inverse) + self._from_smoothness

    @cached_property
    def _from_smoothness(self) -> Array | float:
        if not (penalty := self.family.penalty):
            return 0.0
        pooled = bool(self.family.pooling)
        return spread_from_smoothness(self.objective, penalty, self.estimate, pooled)

    @cached_property
    def steady_covariance(self) -> Array:
        """The same for finite differences, whose rounding a vast variance would blow up.

        The vaguest parameter is taken as known, until none is left that is so vague.
        """
        rates, free = self.objective.predictor, ~self.curvature.at_bound
        inverse, most = self.curvature.inverse, (_MOST_STEPS * rates.steps(self.theta)) ** 2
        noise = np.nan_to_num(self.scale, nan=1)
        if self.estimate.method:
            sound = np.abs(self.rate_covariance.diagonal()) <= most
            return self.rate_covariance * sound * sound[:, None]
        while (excess := noise * np.abs(inverse.diagonal()) / most).max() > 1:
            free &= excess < excess.max() if excess.max() < 1e8 else excess < 1e8
            inverse = covariance.invert_some(self.derivatives[2], rates.constraints, free)
        return (
            self.rate_covariance
            if inverse is self.curvature.inverse
            else self._from_inverse(inverse)
        )

    @cached_property
    def clusters_fit_themselves(self) -> bool:
        """Whether some cluster has its own parameters, whose scores then sum to 0 in it."""
        if self.errors.groups is None:
            return False
        target, groups = self.setup.target, np.array(self.errors.groups)
        precision = target.weight * target.loss.terms(target.observed, self.fitted)[2]
        with np.errstate(all="ignore"):  # as for `fitted`
            rows = self.family.on_cells.jacobian(self.theta) * np.sqrt(precision)[:, None]
        rows, own = rows if isinstance(rows, np.ndarray) else rows.tocsr(), []
        for group in np.unique(np.linspace(0, groups.max(), 200).round()):
            cells = dense(rows[np.flatnonzero(groups == group)])
            cells = np.linalg.qr(cells).R  # as many rows as there are parameters, at most
            own.append(np.linalg.eigvalsh(cells @ self.curvature.inverse @ cells.T).max() > 0.999)
        return any(own)

    def meat(self, scores: Jacobian) -> Array:
        """Return the covariance of a sum over cells, as the robust `cov_type` has it."""
        if (groups := self.errors.groups) is None:
            scores = self.setup.by_row(scores)
            return covariance.lagged_products(scores, self.setup.cells.table, self.lags)
        count, size = max(groups) + 1, len(groups)
        sums = dense(csr_array((np.ones(size), (groups, np.arange(size)))) @ scores)
        # statsmodels' correction for few clusters; its count of parameters leaves alpha out.
        factor = (
            count
            / (count - 1)
            * (self.setup.nobs - 1)
            / max(self.df_resid + self.setup.has_alpha, 1)
        )
        return sums.T @ sums * (factor if self.errors.use_correction else 1)

    @property
    def scores(self) -> Jacobian:
        """Half the gradient of each cell's loss."""
        target = self.setup.target
        slope = target.weight * target.loss.terms(target.observed, self.fitted)[1]
        with np.errstate(all="ignore"):  # as for `fitted`
            scores = self.family.on_cells.jacobian(self.theta) * slope[:, None]
        return scores if isinstance(scores, np.ndarray) else scores.tocsr()

    @cached_property
    def maximum(self) -> "Fit":
        """The fit whose rates the data are taken to scatter about: as a rule, this one."""
        return self.family.maximum(self)

    @cached_property
    def covariance(self) -> Array:
        """The covariance of `theta`, with zeros for the parameters that are held."""
        kept, whole = ~self.held, self.rate_covariance
        return whole if kept.all() else whole * kept * kept[:, None]

    @property
    def firm_covariance(self) -> Array:
        """The covariance of `theta` given the parameters that are not identified."""
        if self.estimate.method or not self.curvature.vague.any():
            return self.rate_covariance
        free = ~(self.curvature.at_bound | self.curvature.vague)
        constraints = self.objective.predictor.constraints
        return self.scale * covariance.invert_some(self.derivatives[2], constraints, free)

    @property
    def outer_product_covariance(self) -> Array:
        """The covariance of `theta` from the outer product of the scores, under the constraints."""
        if self.estimate.method:
            raise MortlawError(
                f"A {self.estimate.method} fit is no maximum of the likelihood, so its scores "
                "give no covariance. Use bse, or bootstrap()."
            )
        variance = self.scale if self.setup.target.loss.counts else self.value / len(self.fitted)
        scores = self.setup.by_row(self.scores)
        product = dense(scores.T @ scores) + np.diag(variance * self.penalties)
        constraints = self.objective.predictor.constraints
        return variance**2 * covariance.invert_some(product, constraints, ~self.held)

    @cached_property
    def cov_params(self) -> Array:
        """The covariance of the reported parameters."""
        return self.as_reported(self.covariance)

    def as_reported(self, of_theta: Array) -> Array:
        """Carry a covariance of `theta` over to the reported parameters."""
        if (jacobian := self.reported[1]) is None:
            return of_theta
        jacobian = jacobian * ~self.held[:, None]
        return jacobian @ of_theta @ jacobian.T

    @cached_property
    def bse(self) -> Array:
        """The standard errors; NaN for the parameters that are held or pinned by a constraint."""
        pinned = covariance.held_alone(self.family.on_cells.constraints)
        return np.where(self.held | pinned, np.nan, np.sqrt(np.abs(self.cov_params.diagonal())))
