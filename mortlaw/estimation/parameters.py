"""The parameters that users see: the family's, and then the loss's own."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from mortlaw._typing import Array
from mortlaw.estimation import negbin

if TYPE_CHECKING:
    from mortlaw.estimation.fit import Fit


@dataclass(frozen=True, eq=False)
class Parameters:
    """A fit's `params`. A negative binomial's alpha is last, and independent of the others."""

    fit: Fit

    def _then(self, own: Array | list[str], of_alpha: float | str) -> Array:
        return np.append(own, of_alpha) if self.fit.problem.has_alpha else np.asarray(own)

    @property
    def names(self) -> list[str]:
        """Their names."""
        return self.fit.problem.names

    @property
    def values(self) -> Array:
        """The estimates."""
        return self._then(self.fit.reported[0], self.fit.estimate.alpha)

    @property
    def kinds(self) -> Array:
        """Their domains."""
        return self._then(self.fit.model.kinds, "positive")

    @property
    def tested(self) -> Array:
        """A mask of those for which 0 is a null that someone might hold."""
        return self._then(self.fit.model.tested(), False)

    @property
    def no_standard_error(self) -> Array:
        """A mask of those that get no standard error."""
        return self._then(self.fit.no_standard_error, np.isnan(self.bse[-1]))

    @property
    def bse(self) -> Array:
        """Their standard errors."""
        return self._then(self.fit.bse, np.sqrt(self.alpha_variance) or np.nan)

    @property
    def covariance(self) -> Array:
        """Their covariance."""
        return self.joined(self.fit.cov_params, self.alpha_variance)

    def joined(self, own: Array, alpha_variance: float) -> Array:
        """Return a covariance of the family's parameters, with alpha's after it."""
        if not self.fit.problem.has_alpha:
            return own
        whole = np.pad(own, (0, 1))
        whole[-1, -1] = alpha_variance
        return whole

    @property
    def alpha_scores(self) -> Array:
        """The slope of each cell's log-likelihood in alpha."""
        response = self.fit.problem.response
        return response.precision * negbin.score(*response.counts(self.fit.fitted), response.alpha)

    @cached_property
    def alpha_variance(self) -> float:
        """The variance of alpha, given the rates; 0 if it is at its bound, or there is none."""
        fit, response = self.fit, self.fit.problem.response
        if not response.alpha:
            return 0.0
        information = negbin.information(
            *response.counts(fit.fitted), response.precision, response.alpha
        )
        if not information > 0:
            return 0.0
        if fit.cov_options.cov_type == "nonrobust":
            return 1 / information
        return fit.meat(self.alpha_scores[:, None]).item() / information**2
