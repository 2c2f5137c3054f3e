"""`mortlaw.fit` and `mortlaw.load`, the two functions that return a fitted model."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

from mortlaw import storage
from mortlaw._typing import Array, Data, FilePath, Numbers, Params, Span
from mortlaw.api.fitting import OPTIMISER_SETTINGS, FitControl
from mortlaw.api.keywords import Keywords, parameter_names, refuse_keywords, without_terms
from mortlaw.api.model import result_from_fit
from mortlaw.api.results import MortalityResults
from mortlaw.data.selection import Weights
from mortlaw.data.study import StudyPeriod
from mortlaw.models import prepare
from mortlaw.tables import LifeTable


def fit(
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
    start_params: Params | None = None,
    method: str = "joint",
    maxiter: int = 1000,
    cov_type: str = "nonrobust",
    cov_kwds: Mapping[str, object] | None = None,
    scale: str | float | None = None,
    disp: bool = False,
    use_t: bool | None = None,
    gtol: float | None = None,
    tol: float | None = None,
    callback: Callable[[Array], object] | None = None,
    retall: bool = False,
    warn_convergence: bool = True,
    full_output: bool = True,
    skip_hessian: bool = False,
    fargs: Sequence[object] = (),
    study: StudyPeriod | None = None,
    issue: str | None = None,
    id: str | None = None,
    amount: str | None = None,
    **settings: object,
) -> MortalityResults:
    """Fit a mortality model. No starting values are needed.

    This is `MortalityModel.from_formula(...).fit(...)` in one call.

    Parameters
    ----------
    formula : str
        The model: a law such as "gompertz ~ sex", a mixture such as
        "weibull + invweibull + gompertz ~ year(carriere)", a predictor such as
        "log(m) ~ s(age) + C(year)", or a named model such as "leecarter".
    data : DataFrame, dict, path or list of paths
        A table has `age`, any covariates, and either `deaths` and `exposure` or one of `qx`, `mx`
        and `lx`. Individual lives have `died`, and either the ages `entry` and `exit` or the dates
        `birth`, `start` and `end`.
    loss : str, optional
        The likelihood or least-squares loss, which takes the place of a GLM's `family`. For counts
        the default is "poisson", or "binomial" under a logit link. "negbin" is for overdispersed
        counts: their variance is mu + alpha mu^2, and `alpha` is the last parameter. For rates the
        default is "relative" for a law and "log" for an age-by-year model; there are also "chisq",
        "kullback", "loglog", "squared" and "odds". "relative_dx", "log_dx", "chisq_dx" and
        "kullback_dx" compare the deaths of a life table. For lives the default is their "exact"
        likelihood; under any other loss they are tabulated first.
    ages, years : pair of float or range, optional
        The first and last age or year to fit, both included. None leaves one end open.
    weights : str, Series or array, optional
        Weights, or the name of their column. Each multiplies the loss of its row, and a weight of 0
        leaves the row out. On a table they are precision weights. On lives they are frequencies: a
        row stands for so many equal lives. With `cov_type` "HC0" or "cluster" and no `amount`, the
        weights of lives are amounts instead.
    subset : array_like, optional
        The rows to use, as in `data.loc[subset]`: a boolean mask, or labels of the index. An array
        of weights or clusters must then match the rows that remain.
    drop_cols : list of str, optional
        Terms to remove from the formula, as they are written there. The result's formula shows
        them subtracted.
    exposure_type : {"central", "initial"}, default "central"
        Whether `exposure` counts person-years, or the lives that enter each interval.
    clip : int, default 0
        How many of the oldest and of the youngest cohorts to leave out.
    omega : float, optional
        The limiting age, at which life tables stop. It is 110 by default. If the ages pass 130,
        they cannot be years, and it is twice the last age.
    tail : {"kannisto", "law"}, optional
        How a law is extrapolated past the fitted ages. By default the law itself is used, except
        for a mixture with an inverse Weibull component. That tail is far too heavy, so Kannisto's
        law replaces it.
    standard : DataFrame, path or LifeTable, optional
        A table that a predictor's rates are relative to. If it holds several tables, such as one
        for each sex or year, each row of the data uses the table that matches it.
    columns : dict, optional
        A mapping from the data's column names to the standard ones, such as {"Tote": "deaths"}.
    per : float, optional
        The number of lives that the rates refer to, such as 1000.
    start_params : Series, dict or array, optional
        Find the optimum nearest to these parameters, instead of searching for the best optimum.
    method : str, default "joint"
        "joint" estimates all parameters together. "two-stage" is Chang's method for
        `year(carriere)`: it fits each year, and then fits curves to the yearly estimates. An
        optimiser of statsmodels ("newton", "nm", "bfgs", "lbfgs", "powell", "cg", "ncg",
        "basinhopping" or "minimize") runs from `start_params`, or else from the "joint" estimate.
    maxiter : int, default 1000
        The most iterations of any one run of the optimiser.
    cov_type : {"nonrobust", "HC0", "HAC", "cluster"}, default "nonrobust"
        The kind of standard errors. "HC0" allows for any variance. "HAC" also allows for
        correlation along age within a table, and "cluster" for any correlation within groups. On
        lives, "HC0" takes each life as an independent unit, whatever the model.
    cov_kwds : dict, optional
        "HAC" takes `maxlags`, which by default is chosen from the residuals. "cluster" takes
        `groups` (a column's name, a Series or an array), and `use_correction` and `use_t` as in
        statsmodels.
    scale : "X2" or float, optional
        The dispersion of counts, which is 1 by default. "X2" estimates it by Pearson's chi-square.
    disp : bool, default False
        Whether to print a report on convergence.
    use_t : bool, optional
        Whether intervals and Wald tests use t and F, or else the normal and chi-square
        distributions. By default they use t and F if the dispersion is estimated.
    gtol, tol : float, optional
        A tolerance for the gradient, or for the step, in units of about one standard error. With
        the default method, `gtol` adds a final run of "bfgs", and `tol` one of "newton". Smooths
        and estimators that do not minimise the loss take neither.
    callback : callable, optional
        Called with the array of parameters as the fit progresses, and last with the estimates. An
        optimiser of statsmodels calls it after each iteration. The default search runs many starts
        at once, and calls it when the full model reaches a lower loss. If that search fits groups
        separately, as for "gompertz ~ sex", it gives only the estimates.
    retall : bool, default False
        Whether to keep the parameters that `callback` would get, in `mle_retvals["allvecs"]`.
    warn_convergence : bool, default True
        Whether to warn if the fit does not converge.
    full_output : bool, default True
        As in statsmodels 0.15, `mle_retvals` is filled in with either value.
    skip_hessian : bool, default False
        With either value, the covariance is computed only when it is first needed.
    fargs : tuple, default ()
        Must be empty, since the likelihood takes no extra arguments.
    study : pair of dates or decimal years, optional
        The first and the last day on which lives are observed, such as ("2015-04-01",
        "2018-03-31"). A date includes its whole day, and either may be None. A later death, and a
        life that is still in force, are censored at the end.
    issue : str, optional
        The column of dates or ages from which the `duration` of lives counts. By default it counts
        from entry.
    id : str, optional
        The column whose value is shared by the rows of one life. Those rows are then one life for
        `duration`, robust errors, the bootstrap and BIC.
    amount : str, optional
        The column of sums of money, such as pensions, that weight the lives. No result depends on
        the currency unit. Errors and tests are robust by life, so `cov_type` is "HC0" unless it is
        "cluster". Any `weights` remain frequencies.
    **settings
        Further settings of the statsmodels optimiser that `method` names, such as `xtol` and `ftol`
        for "nm". Any other keyword raises an error that says what to write instead.

    Returns
    -------
    MortalityResults
        A statsmodels result, with `params`, `summary()`, `predict()` and `life_table()`.

    Warns
    -----
    statsmodels.tools.sm_exceptions.ConvergenceWarning
        If the fit does not converge. Every other caution is in the result's `notes`.

    References
    ----------
    Carriere, J. F. (1992). Parametric models for life tables. Transactions of the Society of
    Actuaries 44, 77-99.

    Examples
    --------
    Carriere's mixture, fitted to a life table:

    >>> import mortlaw as ml
    >>> table = ml.datasets.load("us_1979")
    >>> result = ml.fit("weibull + invweibull + gompertz", table, ages=(0, 90))
    >>> round(float(result.params["gompertz.m"]), 2)
    82.31

    A Poisson regression on deaths and exposure, with errors that allow for overdispersion:

    >>> data = ml.datasets.load("denmark")
    >>> result = ml.fit("log(m) ~ age + sex", data, ages=(60, 90), years=(2010, 2010), scale="X2")
    >>> result.params.round(3).to_dict()
    {'Intercept': -11.493, 'sex[T.male]': 0.367, 'age': 0.107}
    """
    for name, value in settings.items():
        if name not in OPTIMISER_SETTINGS:
            refuse_keywords({name: value}, [*parameter_names(fit), *OPTIMISER_SETTINGS])
    control = FitControl(
        settings={"gtol": gtol, "tol": tol, **settings},
        callback=callback,
        retall=retall,
        disp=disp,
        fargs=fargs,
        warn_convergence=warn_convergence,
    )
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
        start_params=start_params,
        method=method,
        maxiter=maxiter,
        cov_type=cov_type,
        cov_kwds=cov_kwds,
        scale=scale,
        use_t=use_t,
        study=study,
        issue=issue,
        id=id,
        amount=amount,
    )
    formula = without_terms(formula, drop_cols)
    problem = prepare(formula, keywords.cells(data, formula, subset=subset), keywords.options)
    fitted, retvals = control.run(problem, keywords)
    return result_from_fit(fitted, retvals)


def load(path: FilePath) -> MortalityResults:
    """Open a fit that `MortalityResults.save` wrote.

    The model is not refitted, and no code from the file is run.

    Parameters
    ----------
    path : str or path-like
        The JSON file, from this release of mortlaw or an earlier one.

    Returns
    -------
    MortalityResults
        The fit as it was saved.

    Examples
    --------
    >>> import mortlaw as ml
    >>> data = ml.datasets.load("denmark").query("sex == 'male' and year == 2010")
    >>> result = ml.fit("gompertz", data, ages=(50, 90))
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     result.save(f"{folder}/fit.json")
    ...     loaded = ml.load(f"{folder}/fit.json")
    >>> loaded.params.equals(result.params)
    True
    """
    return result_from_fit(storage.load(path))
