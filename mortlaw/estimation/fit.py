"""A fitted model as plain arrays, which inference, forecasts and plots work on.

`Fit` only holds the parts together: the `Solution`, its `Residuals`, its `Covariance`, and the
`Parameters` that users see. Each is computed when it is first used.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from mortlaw._typing import Array
from mortlaw.data.weighting import count_lives
from mortlaw.estimation import negbin
from mortlaw.estimation.covariance import Covariance, CovarianceMatrix
from mortlaw.estimation.covariance_options import CovarianceOptions
from mortlaw.estimation.curvature import fixed_by_constraints
from mortlaw.estimation.problem import Problem
from mortlaw.estimation.residuals import Residuals
from mortlaw.estimation.solution import Evaluation, Solution
from mortlaw.estimation.specification import Estimate, Specification


@dataclass(frozen=True, eq=False)
class Parameters:
    """A result's `params`: the model's parameters on their natural scale, and then any alpha.

    The alpha of a negative binomial is taken as independent of the other parameters.
    """

    theta_covariance: Covariance

    @property
    def _problem(self) -> Problem:
        """The problem that was fitted."""
        return self.theta_covariance.solution.problem

    def _with_alpha(self, of_model: Array | list[str], of_alpha: float | str) -> Array:
        """Return a value for each of the model's parameters, and then alpha's if there is one."""
        return np.append(of_model, of_alpha) if self._problem.has_alpha else np.asarray(of_model)

    @property
    def names(self) -> list[str]:
        """The name of each parameter."""
        return self._problem.names

    @property
    def values(self) -> Array:
        """The estimate of each parameter."""
        return self.theta_covariance.solution.params

    @property
    def kinds(self) -> Array:
        """The domain of each parameter: "real", "positive" or "weight"."""
        return self._with_alpha(self._problem.model.kinds, "positive")

    @property
    def tested(self) -> Array:
        """A mask of the parameters for which 0 is a sensible null hypothesis."""
        return self._with_alpha(self._problem.model.tested(), False)

    @property
    def no_standard_error(self) -> Array:
        """A mask of the parameters that are at a bound or are not identified."""
        return self._with_alpha(self.theta_covariance.no_standard_error, not self._alpha_variance)

    @cached_property
    def bse(self) -> Array:
        """The standard errors; NaN where there is none, or a constraint fixes the parameter."""
        fixed = fixed_by_constraints(self._problem.model.mean_function.constraints)
        missing = self.no_standard_error | self._with_alpha(fixed, False)
        return np.where(missing, np.nan, np.sqrt(np.abs(self.covariance.diagonal())))

    @cached_property
    def covariance(self) -> CovarianceMatrix:
        """The covariance of the parameters, with zeros for those that have no standard error."""
        return self._transform(self.theta_covariance.unconditional, self._alpha_variance)

    def outer_product_covariance(self) -> CovarianceMatrix:
        """Return the covariance of the parameters from the outer product of the scores."""
        solution = self.theta_covariance.solution
        alpha_variance = 1 / np.sum(solution.alpha_scores() ** 2) if solution.estimate.alpha else 0
        return self._transform(self.theta_covariance.from_outer_product(), alpha_variance)

    def _transform(self, of_theta: CovarianceMatrix, alpha_variance: float) -> CovarianceMatrix:
        """Return the covariance of the parameters that follows from a covariance of `theta`."""
        matrix, kept = of_theta.values, ~self.theta_covariance.no_standard_error
        if not kept.all():
            matrix = matrix * kept * kept[:, None]
        jacobian = self.theta_covariance.solution.transformed.jacobian
        if jacobian is not None:
            jacobian = jacobian * kept[:, None]
            matrix = jacobian @ matrix @ jacobian.T
        if self._problem.has_alpha:
            matrix = np.pad(matrix, (0, 1))
            matrix[-1, -1] = alpha_variance
        return CovarianceMatrix(matrix)

    @cached_property
    def _alpha_variance(self) -> float:
        """The variance of alpha given the rates; 0 if alpha is at its bound, or there is none."""
        covariance, response = self.theta_covariance, self._problem.response
        if not response.alpha:
            return 0.0
        deaths, expected = response.counts(covariance.solution.fitted)
        information = negbin.information(deaths, expected, response.precision, response.alpha)
        if not information > 0:
            return 0.0
        if covariance.options.cov_type == "nonrobust":
            return 1 / information
        return covariance.meat(covariance.solution.alpha_scores()[:, None]).item() / information**2


@dataclass(frozen=True, eq=False)
class Fit:
    """A problem, its estimate, and the user's choice of standard errors.

    Attributes
    ----------
    evaluation : Evaluation, optional
        The rates and derivatives, if they were already computed for a batch of tables.
    """

    problem: Problem
    estimate: Estimate
    cov_options: CovarianceOptions = field(default_factory=CovarianceOptions)
    evaluation: Evaluation | None = None

    def __post_init__(self) -> None:
        # A negative binomial's loss depends on the estimate of alpha.
        object.__setattr__(self, "problem", self.problem.with_alpha(self.estimate.alpha))

    @property
    def model(self) -> Specification:
        """The compiled model."""
        return self.problem.model

    @property
    def theta(self) -> Array:
        """The estimate on the optimiser's scale."""
        return self.estimate.theta

    @property
    def fitted(self) -> Array:
        """The fitted rate of each cell."""
        return self.solution.fitted

    @cached_property
    def solution(self) -> Solution:
        """The loss, its derivatives and the log-likelihood at the estimate."""
        return Solution(self.problem, self.estimate, self.evaluation)

    @cached_property
    def residuals(self) -> Residuals:
        """The residuals of the fitted cells, and their dispersion."""
        problem, solution = self.problem, self.solution
        return Residuals(
            problem.cells,
            problem.response,
            solution.fitted,
            loss=solution.loss,
            df_model=solution.df_model,
            df_resid=solution.df_resid,
            jacobian=solution.jacobian,
        )

    @cached_property
    def covariance(self) -> Covariance:
        """The covariance of `theta`, and which of its elements the data identify."""
        return Covariance(self.solution, self.residuals, self.cov_options)

    @cached_property
    def parameters(self) -> Parameters:
        """The parameters that users see, with their standard errors."""
        return Parameters(self.covariance)

    def information_criteria(self) -> tuple[float, float]:
        """Return AIC and BIC. The sample size in BIC is the number of lives, or else of cells.

        By amounts, each parameter counts by its design effect, as in the AIC of Lumley and Scott
        (2015), "AIC and BIC for modeling with complex survey data".
        """
        problem, solution = self.problem, self.solution
        sample_size: float = len(problem.cells)
        if problem.lives and problem.individual_likelihood:
            sample_size = count_lives(problem.lives)
        df = self.covariance.robust_df if problem.by_amounts else solution.df_model
        return float(2 * df - 2 * solution.llf), float(np.log(sample_size) * df - 2 * solution.llf)

    @cached_property
    def converged(self) -> bool:
        """Whether the search ended within a tenth of a standard error of an optimum."""
        if self.estimate.method or not self.estimate.met_stopping_rule:
            return self.estimate.met_stopping_rule
        counts = self.problem.response.loss.counts
        dispersion = np.fmax(1.0 if counts else self.residuals.dispersion, 0)
        resolution = self.solution.objective.resolution[0]
        tolerance = 0.01 * dispersion + 1e-7 * self.solution.loss + resolution
        curvature = self.covariance.curvature
        return bool(curvature.newton_decrement <= tolerance) or curvature.ordering_active

    @cached_property
    def at_loss_minimum(self) -> "Fit":
        """The fit that new data are drawn from, so that refits centre on this estimate.

        It differs from this one only under an estimator that does not minimise the loss.
        """
        minimum = self.solution.loss_minimum
        return replace(self, estimate=minimum, evaluation=None) if minimum else self
