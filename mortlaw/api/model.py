"""The model: a formula and data, checked and compiled to a likelihood."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import GenericLikelihoodModel
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from mortlaw import storage
from mortlaw._typing import Array, Data, FilePath, Frame, Params, Span
from mortlaw.api.keywords import Keywords
from mortlaw.api.results import MortalityResults
from mortlaw.data.cells import Cells
from mortlaw.data.selection import Weights
from mortlaw.errors import MortlawError, check_choice, listing
from mortlaw.estimation.batches import MAXITER, estimate, revise
from mortlaw.estimation.covariance_options import CovarianceOptions
from mortlaw.estimation.fit import Fit
from mortlaw.estimation.mean_function import Jacobian, dense
from mortlaw.estimation.objective import ONE_TABLE
from mortlaw.estimation.problem import Problem
from mortlaw.estimation.specification import Estimate, Options
from mortlaw.estimation.statsmodels_optimisers import optimise_with
from mortlaw.inference.notes import failure
from mortlaw.inference.prediction import predict
from mortlaw.models import prepare
from mortlaw.reporting.summary import describe_model
from mortlaw.tables import LifeTable


class MortalityModel(GenericLikelihoodModel):
    """A mortality model. Build one with `from_formula`; print it to see its equation.

    `loglike`, `score` and the like take parameters as a result's `params` reports them.

    Attributes
    ----------
    formula : str
    endog : ndarray
        The observed rates of the rows that are used, in the order of the data; for a law on
        lives, whether each died.
    exog_names : list of str
        The parameters' names.
    """

    def __init__(self, problem: Problem) -> None:
        self._setup, self._order = problem, np.argsort(problem.rows.rows)
        observed = problem.rows["deaths"] if problem.cells.lives else problem.response.observed
        super().__init__(observed[self._order], hasconst=False)
        self.formula, self.nobs = problem.formula.text, problem.nobs
        self.data.xnames, self.data.ynames = list(problem.names), problem.response.quantity
        self.df_model, self.df_resid = problem.free_count, self.nobs - problem.free_count
        self.nparams = len(problem.names)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Data,
        loss: str | None = None,
        ages: Span | None = None,
        years: Span | None = None,
        weights: Weights = None,
        *,
        exposure_type: str = "central",
        clip: int = 0,
        omega: float | None = None,
        tail: str | None = None,
        standard: Data | LifeTable | None = None,
        columns: Mapping[str, str] | None = None,
        per: float | None = None,
    ) -> MortalityModel:
        """Check a formula against data.

        Parameters
        ----------
        formula : str
            Such as "weibull + invweibull + gompertz ~ year(carriere)" or "leecarter".
        data : DataFrame, path or list of paths
            `age`, with `deaths` and `exposure`, or `qx`, `mx` or `lx`, and any covariates. Or
            individual lives, with `died` and either the ages `entry` and `exit` or the dates
            `birth`, `start` and `end`.
        loss : str, optional
            With counts the default is "poisson" ("binomial" under a logit link); with rates it is
            "relative" for a law and "log" for an age-by-year model. "negbin" is for overdispersed
            counts: their variance is mu + alpha mu^2, and `alpha` is the last parameter.
            Lives have their "exact" likelihood; under any other loss they are tabulated first.
        ages, years : pair, optional
            The first and last to fit, both included.
        weights : str, Series or array, optional
            Precision weights, or their column. They multiply each cell's loss; 0 drops the cell.
        exposure_type : {"central", "initial"}
            Whether `exposure` counts person-years, or the lives that enter each interval.
        clip : int
            Leaves out this many of the oldest and of the youngest cohorts.
        omega : float, optional
            The limiting age, where whatever runs to the end of life stops: 110, or twice the last
            age if the ages pass 130, and so cannot be years.
        tail : {"kannisto", "law"}, optional
            How a law goes on past the fitted ages. By default a mixture with an inverse Weibull,
            whose own tail is far too heavy, is closed by Kannisto's law; other laws go on as they
            are.
        standard : DataFrame, path or LifeTable, optional
            A table that a predictor's rates are relative to. If it has several, by sex or year
            say, each row takes its own.
        columns : dict, optional
            From the data's column names to the standard ones.
        per : float, optional
            The lives that the rates refer to, such as 1000.
        """
        selection = {"ages": ages, "years": years, "weights": weights}
        reading = {"columns": columns, "per": per, "exposure_type": exposure_type}
        model = {"loss": loss, "clip": clip, "omega": omega, "tail": tail, "standard": standard}
        keywords = Keywords.of(**model, **reading, **selection)
        return cls(prepare(formula, keywords.cells(data, formula), keywords.options))

    def fit(
        self,
        start_params: Params | None = None,
        method: str = "joint",
        maxiter: int = MAXITER,
        cov_type: str = "nonrobust",
        cov_kwds: Mapping[str, object] | None = None,
        scale: str | float | None = None,
        disp: bool = False,
        **others: object,
    ) -> MortalityResults:
        """Fit the model.

        Parameters
        ----------
        start_params : Series, dict or array, optional
            Descend from here to the nearest optimum, in place of the search for the best.
        method : str
            "joint", or "two-stage" for Chang's way to fit `year(carriere)`: a fit per year, then
            curves. One of statsmodels' optimisers, such as "bfgs", "newton" or "nm", runs from
            `start_params`, or else from the best optimum that the search finds.
        maxiter : int
            The most iterations of any one descent.
        cov_type : {"nonrobust", "HC0", "HAC", "cluster"}
            "HC0" allows any variance; "HAC" also correlation along age within a table; and
            "cluster" any correlation within groups.
        cov_kwds : dict, optional
            For "HAC", `maxlags`; by default the residuals choose it. For "cluster", `groups`: a
            column's name, a Series or an array. `use_correction` and `use_t` are as in
            statsmodels.
        scale : "X2" or float, optional
            The dispersion of counts. "X2" estimates it by Pearson's chi-square.
        disp : bool
            Accepted as in statsmodels; nothing is printed either way.
        **others
            Likewise `full_output`.

        Warns
        -----
        statsmodels.tools.sm_exceptions.ConvergenceWarning
            If the fit does not converge. Everything else is in the result's `notes`.
        """
        search = {"start_params": start_params, "method": method, "maxiter": maxiter}
        errors = {"cov_type": cov_type, "cov_kwds": cov_kwds, "scale": scale}
        keywords = Keywords.of(loss=self._setup.response.loss.name, **errors, **search)
        for name in others.keys() - {"full_output"}:
            check_choice("keyword", name, (*search, *errors))
        problem, two_stage = self._setup, keywords.options.two_stage
        by = keywords.options.by if problem.lives else problem.options.by
        if (options := replace(problem.options, two_stage=two_stage, by=by)) != problem.options:
            problem = prepare(self.formula, problem.source, options)
        fit = _warned(quiet_fit(problem, keywords))
        if problem is not self._setup:
            return result_of(fit)
        self._setup = fit.problem.with_alpha(0)  # the fit may have moved a covariate's origin
        return MortalityResults(self, fit)

    def _values(self, params: Params) -> Array:
        names = self._setup.names
        if isinstance(params, pd.Series) and params.index.dtype.kind != "i":
            params = params.to_dict()
        if isinstance(params, Mapping):
            for name in params:
                check_choice("parameter", name, names)
            params = [params[name] for name in names if name in params]
        if np.shape(params) != (len(names),):
            raise MortlawError(
                f"The model has {len(names)} parameters; give each: {listing(names, 24)}."
            )
        return np.array(params, float)

    def _at(self, params: Params) -> Fit:
        """Return the model at some parameters, as if they were its estimate."""
        values, problem = self._values(params), self._setup
        theta = problem.model.untransform_params(values[: len(problem.model.names)])
        alpha = 0.0 if not problem.has_alpha else values[-1] if values[-1] >= 0 else np.nan
        return Fit(problem, Estimate(theta, True, 0, alpha=alpha))

    def loglikeobs(self, params: Params) -> Array:
        """Return each row's log-likelihood; minus infinity where the model is not valid."""
        fit = self._at(params)
        with np.errstate(all="ignore"):
            each = fit.problem.sum_by_row(fit.problem.response.loglikeobs(fit.fitted))
        return np.where(np.isnan(each), -np.inf, each)[self._order]

    def loglike(self, params: Params) -> float:
        """Return the log-likelihood."""
        return float(self.loglikeobs(params).sum())

    def score_obs(self, params: Params, **options: object) -> Array:
        """Return each row's exact score, with any profiled variance held at its estimate."""
        return self._scores(
            params, lambda scores: self._setup.sum_by_row(dense(scores))[self._order].T
        ).T

    def score(self, params: Params) -> Array:
        """Return the exact gradient of `loglike`."""
        return self._scores(params, lambda scores: scores.sum(axis=0))

    def _scores(self, params: Params, gather: Callable[[Jacobian], Array]) -> Array:
        """Return the cells' scores as `gather` leaves them, a parameter to a row."""
        fit = self._at(params)
        response, jacobian = fit.problem.response, fit.solution.transformed.jacobian
        with np.errstate(all="ignore"):  # outside the valid parameters the score is NaN
            terms = response.loss.terms(response.observed, fit.fitted)[0]
            variance = 1 if response.loss.counts else np.mean(response.weight * terms)
            scores = gather(fit.solution.scores()) / -variance
            scores = scores if jacobian is None else np.linalg.solve(jacobian.T, scores)
            if not fit.problem.has_alpha:
                return scores
            return np.concatenate([scores, gather(fit.solution.alpha_scores()[:, None])])

    def hessian(self, params: Params) -> Array:
        """Return the Hessian of `loglike`, by central differences of the exact score."""
        fit, model = self._at(params), self._setup.model
        alpha = fit.solution.params[len(fit.theta) :]
        # Steps on the optimiser's scale stay inside every parameter's domain.
        steps = np.diag([*model.mean_function.steps(fit.theta), *(1e-4 * alpha + 1e-9)])

        def moved(step: Array) -> Array:
            own, last = np.split(step, [len(fit.theta)])
            return np.append(
                model.transform_params(fit.theta + own)[0], np.maximum(alpha + last, 0)
            )

        ahead, behind = (np.array([moved(sign * step) for step in steps]) for sign in (1, -1))
        change = [self.score(a) - self.score(b) for a, b in zip(ahead, behind, strict=True)]
        hessian = np.linalg.solve(ahead - behind, change)
        return (hessian + hessian.T) / 2

    def information(self, params: Params) -> Array:
        """Return the observed information: minus the Hessian."""
        return -self.hessian(params)

    def hessian_factor(self, params: Params, scale: object = None, observed: bool = True) -> Array:
        """Refuse: only a model with a design matrix has a Hessian of this form."""
        raise MortlawError("The Hessian is no weighted product of a design matrix. Use hessian().")

    def initialize(self) -> None:
        """Do nothing: the model is complete once its formula has met the data."""

    def expandparams(self, params: Params) -> Array:
        """Return the parameters as they are: those that the formula fixes are not among them."""
        return self._values(params)

    reduceparams = expandparams

    def predict(self, params: Params, exog: Frame | None = None, which: str = "qx") -> pd.Series:
        """Predict at given parameters, as a result's `predict` does for the rows `exog`."""
        return predict(self._at(params), exog, which)[0]

    def __reduce__(self) -> tuple[object, ...]:
        problem = self._setup
        return _rebuild, (self.formula, problem.source, problem.options, problem.response.observed)

    def __repr__(self) -> str:
        return describe_model(self._setup)


def _rebuild(formula: str, source: Cells, options: Options, observed: Array) -> MortalityModel:
    return MortalityModel(prepare(formula, source, options).with_observed(observed))


def quiet_fit(problem: Problem, keywords: Keywords) -> Fit:
    """Fit as `MortalityModel.fit` does, leaving it to the caller to report on convergence."""
    objective, start, errors = problem.objective(), None, keywords.cov_options.for_problem(problem)
    if keywords.start_params is not None:
        start = MortalityModel(problem)._at(keywords.start_params).theta
        if not np.isfinite(objective.value(start[None], ONE_TABLE)[0]):
            raise MortlawError(
                "The model is not valid at start_params. Correct them, or give none."
            )
    optimiser, model = keywords.optimiser, problem.model
    maxiter = MAXITER if optimiser else keywords.maxiter
    if (
        optimiser
        and start is not None
        and not (model.own_estimator or model.penalty or problem.has_alpha)
    ):
        fit = optimise_with(
            optimiser, Fit(problem, Estimate(start, False, 0), errors), keywords.maxiter
        )
        if (revised := revise(fit, maxiter)) is fit:
            return fit
    else:
        fit = Fit(problem, estimate(problem, objective, start, maxiter)[0], errors)
        revised = valid(revise(fit, maxiter))
    return optimise_with(optimiser, revised, keywords.maxiter) if optimiser else revised


def valid(fit: Fit) -> Fit:
    """Refuse a fit that found no valid parameters at all, or whose errors are void."""
    if not np.isfinite(fit.solution.loss):
        raise MortlawError(
            f"No parameters were found at which {fit.problem.formula.text!r} is valid on all these "
            "ages. Check its fixed values, or narrow ages= to those that laws.catalogue() suggests."
        )
    if fit.covariance.has_saturated_cluster:
        plain = replace(fit, cov_options=CovarianceOptions(scale=fit.cov_options.scale))
        if not (fit.parameters.bse > 1e-3 * plain.parameters.bse)[: len(fit.theta)].any():
            raise MortlawError(
                "Each cluster has its own parameters, so cov_type='cluster' gives errors of 0. "
                "Cluster by something else, or use cov_type='HAC'."
            )
    return fit


def _warned(fit: Fit) -> Fit:
    if not fit.converged:
        warnings.warn(failure(fit), ConvergenceWarning, stacklevel=3)
    return fit


def result_of(fit: Fit) -> MortalityResults:
    """Give a plain fit its statsmodels face."""
    return MortalityResults(MortalityModel(fit.problem), fit)


def fit(
    formula: str,
    data: Data,
    loss: str | None = None,
    ages: Span | None = None,
    years: Span | None = None,
    weights: Weights = None,
    **options: Any,
) -> MortalityResults:
    """Fit a mortality model, with no starting values.

    Parameters
    ----------
    formula, data, loss, ages, years, weights
        As for `MortalityModel.from_formula`.
    **options
        Its other keywords, and those of `MortalityModel.fit`.

    Examples
    --------
    >>> import mortlaw as ml
    >>> table = ml.datasets.load("us_1979")
    >>> result = ml.fit("weibull + invweibull + gompertz", table, ages=(0, 90))
    >>> round(float(result.params["gompertz.m"]), 2)
    82.31
    """
    keywords = Keywords.of(loss=loss, ages=ages, years=years, weights=weights, **options)
    problem = prepare(formula, keywords.cells(data, formula), keywords.options)
    return result_of(_warned(quiet_fit(problem, keywords)))


def load(path: FilePath) -> MortalityResults:
    """Open a fit that a result's `save` wrote. Nothing is refitted, and no code in it runs.

    Parameters
    ----------
    path : str or path-like
    """
    return result_of(storage.load(path))
