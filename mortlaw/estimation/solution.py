"""The loss, its derivatives and the log-likelihood at an estimate.

Nothing here depends on how standard errors are computed. `Residuals` and `Covariance` are built on
a `Solution`, and `Fit` holds all three.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mortlaw._typing import Array
from mortlaw.estimation import negbin
from mortlaw.estimation.curvature import invert_free_block
from mortlaw.estimation.mean_function import Jacobian
from mortlaw.estimation.objective import ONE_TABLE, Objective
from mortlaw.estimation.problem import Problem
from mortlaw.estimation.specification import Estimate, HasOwnEstimator


class Evaluation(NamedTuple):
    """The fitted rates, the loss, half its gradient and half its expected Hessian at one point."""

    fitted: Array
    loss: float
    gradient: Array
    information: Array


class Transformed(NamedTuple):
    """The model's parameters on their natural scale, and their Jacobian unless it is I."""

    params: Array
    jacobian: Array | None


@dataclass(frozen=True, eq=False)
class Solution:
    """A problem evaluated at an estimate. Each quantity is computed when it is first used.

    Attributes
    ----------
    evaluation : Evaluation, optional
        The rates and derivatives, if they were already computed for a batch of tables.
    """

    problem: Problem
    estimate: Estimate
    evaluation: Evaluation | None = None

    @cached_property
    def objective(self) -> Objective:
        """The loss on the data, with any nonlinear constraints linearised at the estimate."""
        objective = self.problem.objective()
        return replace(
            objective, mean_function=objective.mean_function.linearised_at(self.estimate.theta)
        )

    @cached_property
    def fitted(self) -> Array:
        """The fitted rate of each cell."""
        if self.evaluation:
            return self.evaluation.fitted
        # A law is evaluated on a grid, and need not be valid at the points that hold no cell.
        with np.errstate(all="ignore"):
            return self.problem.model.mean_function.rates(self.estimate.theta[None])[0]

    @cached_property
    def transformed(self) -> Transformed:
        """The model's parameters as users see them, and their derivatives in `theta`."""
        return Transformed(*self.problem.model.transform_params(self.estimate.theta))

    @property
    def params(self) -> Array:
        """The model's parameters as users see them, and then alpha if the loss has one."""
        params = self.transformed.params
        return np.append(params, self.estimate.alpha) if self.problem.has_alpha else params

    def jacobian(self) -> Jacobian:
        """Return the derivatives of each cell's fitted rate (row) in `theta` (columns)."""
        with np.errstate(all="ignore"):  # as for `fitted`
            return self.problem.model.mean_function.jacobian(self.estimate.theta)

    def scores(self) -> Jacobian:
        """Return half the gradient of each cell's loss, with a row for each cell."""
        response = self.problem.response
        slope = response.weight * response.loss.terms(response.observed, self.fitted)[1]
        with np.errstate(all="ignore"):  # the model need not be valid at a user's parameters
            scores = self.jacobian() * slope[:, None]
        return scores if isinstance(scores, np.ndarray) else scores.tocsr()

    def score_multipliers(self) -> Jacobian:
        """Return each cell's score per unit of weighted expected less actual deaths.

        The loss must be Poisson, binomial or the likelihood of lives.
        """
        curvature = self.problem.response.loss.terms(self.fitted, self.fitted)[2]
        multipliers = self.jacobian() * curvature[:, None]
        return multipliers if isinstance(multipliers, np.ndarray) else multipliers.tocsr()

    def alpha_scores(self) -> Array:
        """Return the derivative of each cell's log-likelihood in a negative binomial's alpha."""
        response = self.problem.response
        deaths, expected = response.counts(self.fitted)
        return response.precision * negbin.score(deaths, expected, response.alpha)

    @cached_property
    def _derivatives(self) -> tuple[float, Array, Array]:
        """The loss without the penalty, and the gradient and information with it."""
        theta = self.estimate.theta
        if self.evaluation:
            _, loss, gradient, information = self.evaluation
        else:
            (loss,), (gradient,), (information,) = self.objective(theta[None], ONE_TABLE)
        if self.problem.model.penalty:
            gradient = gradient + self.penalty_weights * theta
            information = information + np.diag(self.penalty_weights)
        return float(loss), gradient, information

    @property
    def loss(self) -> float:
        """The value of the loss. For spells of lives it includes a constant, to stay above 0."""
        return max(self._derivatives[0], 0.0)

    @property
    def gradient(self) -> Array:
        """Half the gradient of the penalised loss."""
        return self._derivatives[1]

    @property
    def information(self) -> Array:
        """Half the expected Hessian of the penalised loss, X'WX + S."""
        return self._derivatives[2]

    @cached_property
    def penalty_weights(self) -> Array:
        """The diagonal of the penalty matrix S, at the estimated smoothing parameters."""
        penalty = self.problem.model.penalty
        if not penalty:
            return np.zeros(len(self.estimate.theta))
        return self.estimate.smoothness @ penalty.weights

    @cached_property
    def shrinkage(self) -> Array:
        """I - F, where F = (X'WX + S)^-1 X'WX is the influence matrix of the coefficients."""
        mean_function, theta = self.objective.mean_function, self.estimate.theta
        free = (theta > mean_function.lower) & (theta < mean_function.upper)
        inverse = invert_free_block(self.information, mean_function.constraints, free)
        return inverse * self.penalty_weights

    @property
    def df_model(self) -> float:
        """The number of estimated parameters; under a penalty, the effective number."""
        if self.problem.model.penalty:
            return self.problem.free_count - float(self.shrinkage.trace())
        return self.problem.free_count if self.estimate.df is None else self.estimate.df

    @property
    def df_resid(self) -> float:
        """The number of observations, less `df_model`."""
        return self.problem.nobs - self.df_model

    @cached_property
    def llf(self) -> float:
        """The log-likelihood. By amounts, it is free of their unit."""
        return float(self.problem.response.loglikeobs(self.fitted).sum())

    @property
    def reported_llf(self) -> float:
        """The log-likelihood that users see, in the problem's `llf_unit`."""
        return self.llf * self.problem.llf_unit

    @property
    def comparable_loss(self) -> float:
        """The loss on a scale on which two fits to the same data can be compared.

        For lives it is -2 `llf`, which does not depend on how they were split or tabulated. For a
        negative binomial it is the deviance against the saturated Poisson model.
        """
        if self.problem.individual_likelihood:
            return -2 * self.llf
        if not self.estimate.alpha:
            return self.loss
        response = self.problem.response
        saturated = response.with_alpha(0).loglikeobs(response.observed).sum()
        return float(2 * (saturated - self.llf))

    @property
    def reported_loss(self) -> float:
        """The loss that users see as `objective`: for lives, -2 `llf`."""
        return -2 * self.reported_llf if self.problem.individual_likelihood else self.loss

    @cached_property
    def loss_minimum(self) -> Estimate | None:
        """The minimum of the loss, if the estimate is not that and the data scatter around it."""
        model = self.problem.model
        if not (self.estimate.method and isinstance(model, HasOwnEstimator)):
            return None
        minimum = model.loss_minimum(self.objective)
        return minimum and replace(minimum, alpha=self.estimate.alpha)
