"""`MortalityModel`: a formula and its data as a statsmodels likelihood model.

The class is a thin layer over a `Problem`. It adds statsmodels' methods, which work on the
parameters that users see and on rows in the order of the data.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from statsmodels.base.model import GenericLikelihoodModel

from mortlaw._typing import Array, Data, Numbers, Params, Span
from mortlaw.api.fitting import OPTIMISER_SETTINGS, FitControl, fit_at, ordered_params
from mortlaw.api.keywords import Keywords, parameter_names, refuse_keywords, without_terms
from mortlaw.api.results import MortalityResults
from mortlaw.data.cells import Cells
from mortlaw.data.selection import Weights
from mortlaw.data.study import StudyPeriod
from mortlaw.data.weighting import weights_may_be_amounts
from mortlaw.errors import MortlawError
from mortlaw.estimation.fit import Fit
from mortlaw.estimation.mean_function import Jacobian, dense
from mortlaw.estimation.problem import Problem
from mortlaw.estimation.specification import Options
from mortlaw.inference.new_rows import NewData
from mortlaw.inference.prediction import predict
from mortlaw.models import prepare
from mortlaw.reporting.summary import describe_model
from mortlaw.tables import LifeTable


class MortalityModel(GenericLikelihoodModel):
    """A mortality model with its data, before it is fitted.

    Build one with `from_formula`, and print it to see its equation. To build and fit a model in one
    call, use `mortlaw.fit`. Methods such as `loglike` and `score` take the parameters on the scale
    of a result's `params`.

    Attributes
    ----------
    formula : str
        The formula.
    endog : ndarray
        The observed rate of each row that is used, in the order of the data. For a law that is
        fitted to lives, it says whether each life died.
    exog_names : list of str
        The names of the parameters.

    Examples
    --------
    >>> import mortlaw as ml
    >>> data = ml.datasets.load("denmark").query("sex == 'male' and year == 2010")
    >>> model = ml.MortalityModel.from_formula("gompertz", data, ages=(50, 90))
    >>> model.exog_names
    ['gompertz.m', 'gompertz.sigma']
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        # A problem's rows are sorted by table and age. This puts them in the order of the data.
        self._data_order = np.argsort(problem.rows.rows)
        observed = problem.rows["deaths"] if problem.cells.lives else problem.response.observed
        super().__init__(observed[self._data_order], hasconst=False)
        self.formula = problem.formula.text
        self.data.xnames = list(problem.names)
        self.data.ynames = problem.response.quantity
        self.nobs = problem.nobs
        self.nparams = len(problem.names)
        self.df_model = problem.free_count
        self.df_resid = problem.nobs - problem.free_count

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
        subset: Numbers | None = None,
        drop_cols: Sequence[str] | None = None,
        exposure_type: str = "central",
        clip: int = 0,
        omega: float | None = None,
        tail: str | None = None,
        standard: Data | LifeTable | None = None,
        columns: Mapping[str, str] | None = None,
        per: float | None = None,
        study: StudyPeriod | None = None,
        issue: str | None = None,
        id: str | None = None,
        amount: str | None = None,
        **unknown: object,
    ) -> MortalityModel:
        """Check a formula against data, and return the model.

        `mortlaw.fit` describes each of these arguments in full.

        Parameters
        ----------
        formula : str
            The model, such as "weibull + invweibull + gompertz ~ year(carriere)" or "leecarter".
        data : DataFrame, dict, path or list of paths
            A table by age, or individual lives.
        loss : str, optional
            The likelihood or least-squares loss, such as "poisson" or "relative".
        ages, years : pair of float or range, optional
            The first and last age or year to fit, both included.
        weights : str, Series or array, optional
            Precision weights of a table, or frequencies of lives, or the name of their column.
        subset : array_like, optional
            The rows to use: a boolean mask, or labels of the index.
        drop_cols : list of str, optional
            Terms to remove from the formula.
        exposure_type : {"central", "initial"}, default "central"
            Whether `exposure` counts person-years, or the lives that enter each interval.
        clip : int, default 0
            How many of the oldest and of the youngest cohorts to leave out.
        omega : float, optional
            The limiting age of life tables.
        tail : {"kannisto", "law"}, optional
            How a law is extrapolated past the fitted ages.
        standard : DataFrame, path or LifeTable, optional
            A table that the rates are relative to.
        columns : dict, optional
            A mapping from the data's column names to the standard ones.
        per : float, optional
            The number of lives that the rates refer to, such as 1000.
        study : pair of dates or decimal years, optional
            The first and the last day on which lives are observed. Either may be None.
        issue : str, optional
            The column of dates or ages from which the `duration` of lives counts.
        id : str, optional
            The column whose value is shared by the rows of one life.
        amount : str, optional
            The column of sums of money that weight the lives. The errors are then robust by life.
        **unknown
            Any other keyword raises an error that says what to write instead.

        Returns
        -------
        MortalityModel
            The model, which is not yet fitted.

        Examples
        --------
        >>> import mortlaw as ml
        >>> data = ml.datasets.load("denmark").query("sex == 'male' and year == 2010")
        >>> model = ml.MortalityModel.from_formula("gompertz", data, ages=(50, 90))
        >>> model.nobs
        41
        """
        for name in unknown:
            if name in parameter_names(cls.fit):
                raise MortlawError(
                    f"{name}= is a keyword of fit(), not of from_formula(). Give it to model.fit()."
                )
            refuse_keywords({name: unknown[name]}, parameter_names(cls.from_formula))
        keywords = Keywords.from_keywords(
            loss=loss,
            ages=ages,
            years=years,
            weights=weights,
            exposure_type=exposure_type,
            clip=clip,
            omega=omega,
            tail=tail,
            standard=standard,
            columns=columns,
            per=per,
            study=study,
            issue=issue,
            id=id,
            amount=amount,
        )
        formula = without_terms(formula, drop_cols)
        cells = keywords.cells(data, formula, subset=subset)
        return cls(prepare(formula, cells, keywords.options))

    def fit(
        self,
        start_params: Params | None = None,
        method: str = "joint",
        maxiter: int = 1000,
        cov_type: str = "nonrobust",
        cov_kwds: Mapping[str, object] | None = None,
        scale: str | float | None = None,
        disp: bool = False,
        *,
        use_t: bool | None = None,
        gtol: float | None = None,
        tol: float | None = None,
        callback: Callable[[Array], object] | None = None,
        retall: bool = False,
        warn_convergence: bool = True,
        full_output: bool = True,
        skip_hessian: bool = False,
        fargs: Sequence[object] = (),
        **settings: object,
    ) -> MortalityResults:
        """Fit the model.

        `mortlaw.fit` describes each of these arguments in full.

        Parameters
        ----------
        start_params : Series, dict or array, optional
            Find the optimum nearest to these parameters, instead of searching for the best.
        method : str, default "joint"
            "joint", "two-stage", or an optimiser of statsmodels such as "bfgs".
        maxiter : int, default 1000
            The most iterations of any one run of the optimiser.
        cov_type : {"nonrobust", "HC0", "HAC", "cluster"}, default "nonrobust"
            The kind of standard errors.
        cov_kwds : dict, optional
            The settings of `cov_type`, such as `maxlags` or `groups`.
        scale : "X2" or float, optional
            The dispersion of counts. "X2" estimates it by Pearson's chi-square.
        disp : bool, default False
            Whether to print a report on convergence.
        use_t : bool, optional
            Whether intervals and Wald tests use the t and F distributions.
        gtol, tol : float, optional
            A tolerance for the gradient, or for the step, in units of about one standard error.
        callback : callable, optional
            Called with the array of parameters as the fit progresses.
        retall : bool, default False
            Whether to keep those parameters in `mle_retvals["allvecs"]`.
        warn_convergence : bool, default True
            Whether to warn if the fit does not converge.
        full_output : bool, default True
            As in statsmodels 0.15, `mle_retvals` is filled in with either value.
        skip_hessian : bool, default False
            With either value, the covariance is computed only when it is first needed.
        fargs : tuple, default ()
            Must be empty, since the likelihood takes no extra arguments.
        **settings
            Further settings of the optimiser that `method` names, such as `xtol` for "nm".

        Returns
        -------
        MortalityResults
            The fitted model.

        Warns
        -----
        statsmodels.tools.sm_exceptions.ConvergenceWarning
            If the fit does not converge. Every other caution is in the result's `notes`.

        Examples
        --------
        >>> import mortlaw as ml
        >>> data = ml.datasets.load("denmark").query("sex == 'male' and year == 2010")
        >>> model = ml.MortalityModel.from_formula("gompertz", data, ages=(50, 90))
        >>> model.fit().params.round(2).to_dict()
        {'gompertz.m': 83.55, 'gompertz.sigma': 10.16}
        """
        for name, value in settings.items():
            if name in parameter_names(self.from_formula):
                raise MortlawError(
                    f"{name}= defines the model, so fit() cannot change it. Give it to "
                    "MortalityModel.from_formula() or to mortlaw.fit()."
                )
            if name not in OPTIMISER_SETTINGS:
                refuse_keywords({name: value}, [*parameter_names(self.fit), *OPTIMISER_SETTINGS])
        control = FitControl(
            settings={"gtol": gtol, "tol": tol, **settings},
            callback=callback,
            retall=retall,
            disp=disp,
            fargs=fargs,
            warn_convergence=warn_convergence,
        )
        problem = self._problem
        keywords = Keywords.from_keywords(
            loss=problem.response.loss.name,
            start_params=start_params,
            method=method,
            maxiter=maxiter,
            cov_type=cov_type,
            cov_kwds=cov_kwds,
            scale=scale,
            use_t=use_t,
        )

        # The two-stage method, and robust errors for lives, change how the model is compiled.
        options = replace(problem.options, two_stage=keywords.options.two_stage)
        if problem.lives:
            options = replace(options, by=keywords.options.by)
        if weights_may_be_amounts(problem.source):
            options = replace(options, weights_are_amounts=keywords.options.weights_are_amounts)
        if options != problem.options:
            fit, retvals = control.run(prepare(self.formula, problem.source, options), keywords)
            return result_from_fit(fit, retvals)

        fit, retvals = control.run(problem, keywords)
        self._problem = fit.problem.with_alpha(0)  # the fit may have centred a covariate
        return MortalityResults(self, fit, retvals)

    def loglike(self, params: Params) -> float:
        """Return the log-likelihood.

        Parameters
        ----------
        params : Series, dict or array
            The parameters, by name or in the order of `exog_names`.

        Returns
        -------
        float
            The log-likelihood, or minus infinity if the parameters are not valid.

        Examples
        --------
        >>> import mortlaw as ml
        >>> data = ml.datasets.load("denmark").query("sex == 'male' and year == 2010")
        >>> model = ml.MortalityModel.from_formula("gompertz", data, ages=(50, 90))
        >>> round(model.loglike({"gompertz.m": 83, "gompertz.sigma": 10}), 1)
        -278.4
        """
        return float(self.loglikeobs(params).sum())

    def loglikeobs(self, params: Params) -> Array:
        """Return the log-likelihood of each row.

        Parameters
        ----------
        params : Series, dict or array
            The parameters, by name or in the order of `exog_names`.

        Returns
        -------
        ndarray
            A value for each row of `endog`. It is minus infinity where the model is not valid.

        Examples
        --------
        >>> import mortlaw as ml
        >>> data = ml.datasets.load("denmark").query("sex == 'male' and year == 2010")
        >>> model = ml.MortalityModel.from_formula("gompertz", data, ages=(50, 90))
        >>> model.loglikeobs([83, 10])[:3].round(2).tolist()
        [-5.37, -3.75, -5.47]
        """
        fit = fit_at(self._problem, params)
        with np.errstate(all="ignore"):  # the model need not be valid at a user's parameters
            by_row = fit.problem.sum_by_row(fit.problem.response.loglikeobs(fit.fitted))
        by_row = by_row * fit.problem.llf_unit
        return np.where(np.isnan(by_row), -np.inf, by_row)[self._data_order]

    def nloglikeobs(self, params: Params) -> Array:
        """Return the negative log-likelihood of each row.

        Parameters
        ----------
        params : Series, dict or array
            The parameters, by name or in the order of `exog_names`.

        Returns
        -------
        ndarray
            Minus `loglikeobs`.

        Examples
        --------
        >>> import mortlaw as ml
        >>> data = ml.datasets.load("denmark").query("sex == 'male' and year == 2010")
        >>> model = ml.MortalityModel.from_formula("gompertz", data, ages=(50, 90))
        >>> model.nloglikeobs([83, 10])[:3].round(2).tolist()
        [5.37, 3.75, 5.47]
        """
        return -self.loglikeobs(params)

    def score(self, params: Params) -> Array:
        """Return the exact gradient of the log-likelihood.

        Parameters
        ----------
        params : Series, dict or array
            The parameters, by name or in the order of `exog_names`.

        Returns
        -------
        ndarray
            A derivative for each parameter.

        Examples
        --------
        >>> import mortlaw as ml
        >>> data = ml.datasets.load("denmark").query("sex == 'male' and year == 2010")
        >>> model = ml.MortalityModel.from_formula("gompertz", data, ages=(50, 90))
        >>> model.score([83, 10]).round(1).tolist()
        [133.7, 59.4]
        """
        return self._sum_scores(params, lambda scores: scores.sum(axis=0))

    def score_obs(self, params: Params, **options: object) -> Array:
        """Return the exact gradient of the log-likelihood of each row.

        Under least squares, the variance is held at its estimate for these parameters.

        Parameters
        ----------
        params : Series, dict or array
            The parameters, by name or in the order of `exog_names`.
        **options
            statsmodels' settings for the accuracy of finite differences, such as `epsilon`. The
            score is exact, so it meets any of them.

        Returns
        -------
        ndarray
            A row for each row of `endog`, and a column for each parameter.

        Examples
        --------
        >>> import mortlaw as ml
        >>> data = ml.datasets.load("denmark").query("sex == 'male' and year == 2010")
        >>> model = ml.MortalityModel.from_formula("gompertz", data, ages=(50, 90))
        >>> model.score_obs([83, 10]).shape
        (41, 2)
        """

        def by_row(scores: Jacobian) -> Array:
            """Sum the scores of the cells of each row."""
            return self._problem.sum_by_row(dense(scores))[self._data_order].T

        return self._sum_scores(params, by_row).T

    def _sum_scores(self, params: Params, add_up: Callable[[Jacobian], Array]) -> Array:
        """Return sums of the cells' scores, with the parameters on the first axis.

        `add_up` takes a matrix of cells by parameters, and returns the sums in that layout.
        """
        fit = fit_at(self._problem, params)
        response, solution = fit.problem.response, fit.solution
        with np.errstate(all="ignore"):  # at invalid parameters the score is NaN
            variance = 1 / fit.problem.llf_unit
            if not response.loss.counts:
                squares = response.loss.terms(response.observed, fit.fitted)[0]
                variance = np.mean(response.weight * squares)
            # `solution.scores` are of half the loss, in `theta`.
            scores: Array = add_up(solution.scores()) / -variance
            if solution.transformed.jacobian is not None:
                scores = np.linalg.solve(solution.transformed.jacobian.T, scores)
            if fit.problem.has_alpha:
                scores = np.concatenate([scores, add_up(solution.alpha_scores()[:, None])])
        return scores

    def hessian(self, params: Params) -> Array:
        """Return the Hessian of the log-likelihood, by central differences of the exact score.

        Parameters
        ----------
        params : Series, dict or array
            The parameters, by name or in the order of `exog_names`.

        Returns
        -------
        ndarray
            A symmetric matrix, with a row and a column for each parameter.

        Examples
        --------
        >>> import mortlaw as ml
        >>> data = ml.datasets.load("denmark").query("sex == 'male' and year == 2010")
        >>> model = ml.MortalityModel.from_formula("gompertz", data, ages=(50, 90))
        >>> model.hessian([83, 10]).round().tolist()
        [[-244.0, -56.0], [-56.0, -250.0]]
        """
        fit, model = fit_at(self._problem, params), self._problem.model
        alpha = fit.solution.params[len(fit.theta) :]  # empty unless the loss has one

        def params_after(step: Array) -> Array:
            """Return the parameters after a step in `theta` and alpha."""
            theta_step, alpha_step = np.split(step, [len(fit.theta)])
            moved = model.transform_params(fit.theta + theta_step)[0]
            return np.append(moved, np.maximum(alpha + alpha_step, 0))

        # Steps on the optimiser's scale stay inside every parameter's domain.
        steps = np.diag([*model.mean_function.steps(fit.theta), *(1e-4 * alpha + 1e-9)])
        ahead = np.array([params_after(step) for step in steps])
        behind = np.array([params_after(-step) for step in steps])
        change = [self.score(a) - self.score(b) for a, b in zip(ahead, behind, strict=True)]
        hessian = np.linalg.solve(ahead - behind, change)
        return (hessian + hessian.T) / 2

    def information(self, params: Params) -> Array:
        """Return the observed information.

        Parameters
        ----------
        params : Series, dict or array
            The parameters, by name or in the order of `exog_names`.

        Returns
        -------
        ndarray
            Minus `hessian`.

        Examples
        --------
        >>> import mortlaw as ml
        >>> data = ml.datasets.load("denmark").query("sex == 'male' and year == 2010")
        >>> model = ml.MortalityModel.from_formula("gompertz", data, ages=(50, 90))
        >>> model.information([83, 10]).round().tolist()
        [[244.0, 56.0], [56.0, 250.0]]
        """
        return -self.hessian(params)

    def predict(
        self, params: Params, exog: NewData | None = None, which: str = "qx", **unknown: object
    ) -> pd.Series:
        """Predict at the given parameters, as `MortalityResults.predict` does at the estimates.

        Parameters
        ----------
        params : Series, dict or array
            The parameters, by name or in the order of `exog_names`.
        exog : DataFrame, dict or list of ages, optional
            The rows to predict for. By default they are the rows that the model uses.
        which : str, default "qx"
            The quantity, as in `MortalityResults.predict`. The default is the probability of death.
        **unknown
            Any other keyword raises an error that says what to write instead.

        Returns
        -------
        pandas.Series
            A prediction for each row.

        Examples
        --------
        >>> import mortlaw as ml
        >>> data = ml.datasets.load("denmark").query("sex == 'male' and year == 2010")
        >>> model = ml.MortalityModel.from_formula("gompertz", data, ages=(50, 90))
        >>> model.predict([83, 10], [60, 70]).round(4).tolist()
        [0.0105, 0.0283]
        """
        refuse_keywords(unknown, ["exog", "which"])
        return predict(fit_at(self._problem, params), exog, which)[0]

    def hessian_factor(self, params: Params, scale: object = None, observed: bool = True) -> Array:
        """Raise a `MortlawError`, since the Hessian does not have the form X'WX. Use `hessian`."""
        raise MortlawError(
            "hessian_factor() needs a model whose Hessian is X'WX for a design matrix X, and "
            "mortlaw's models do not have that form. Use hessian()."
        )

    def initialize(self) -> None:
        """Do nothing, since `from_formula` returns a model that is complete."""

    def expandparams(self, params: Params) -> Array:
        """Return the parameters as an array. Those that the formula fixes are never among them."""
        return ordered_params(self._problem, params)

    reduceparams = expandparams

    def __reduce__(self) -> tuple[object, ...]:
        """Pickle the formula and the data. The model is compiled again when it is unpickled."""
        problem = self._problem
        return _rebuild, (self.formula, problem.source, problem.options, problem.response.observed)

    def __repr__(self) -> str:
        return describe_model(self._problem)


def _rebuild(formula: str, source: Cells, options: Options, observed: Array) -> MortalityModel:
    """Return a model from its pickled parts."""
    return MortalityModel(prepare(formula, source, options).with_observed(observed))


def result_from_fit(fit: Fit, retvals: Mapping[str, object] | None = None) -> MortalityResults:
    """Return the result that users see for a fit. `retvals` are added to its `mle_retvals`."""
    return MortalityResults(MortalityModel(fit.problem), fit, retvals)
