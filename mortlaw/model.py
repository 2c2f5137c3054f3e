"""The model: a formula and data, checked and compiled to a likelihood."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import GenericLikelihoodModel
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from mortlaw import storage
from mortlaw._typing import Array
from mortlaw.data.cells import Cells
from mortlaw.data.files import as_frame
from mortlaw.data.selection import select_cells, with_weights
from mortlaw.errors import MortlawError, check_choice, check_count, listing
from mortlaw.estimation.estimate import Estimate
from mortlaw.estimation.estimators import MAXITER, estimate
from mortlaw.estimation.fit import Errors, Fit
from mortlaw.estimation.objective import ONE_TABLE
from mortlaw.estimation.setup import Options, Setup, prepare
from mortlaw.formula.presets import parse
from mortlaw.inference.notes import failure
from mortlaw.inference.prediction import predict
from mortlaw.reporting.equation import describe_model
from mortlaw.results import MortalityResults

MODEL_OPTIONS = (
    "loss",
    "ages",
    "years",
    "weights",
    "exposure_type",
    "clip",
    "omega",
    "columns",
    "per",
)
FIT_OPTIONS = ("start_params", "method", "maxiter", "cov_type", "cov_kwds", "scale")


class MortalityModel(GenericLikelihoodModel):
    """A mortality model. Build one with `from_formula`; print it to see its equation.

    `loglike`, `score` and the like take parameters as a result's `params` reports them.

    Attributes
    ----------
    formula : str
    endog : ndarray
        The observed rates of the rows that are used, in the order of the data.
    exog_names : list of str
        The parameters' names.
    """

    def __init__(self, setup: Setup) -> None:
        self._setup, self._order = setup, np.argsort(setup.cells.rows)
        super().__init__(setup.target.observed[self._order], hasconst=False)
        self.formula, self.nobs = setup.formula.text, len(setup.cells)
        self.data.xnames, self.data.ynames = list(setup.predictor.names), setup.target.quantity
        self.df_model, self.df_resid = setup.free_count, self.nobs - setup.free_count

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        loss: str | None = None,
        ages: tuple[float, float] | None = None,
        years: tuple[float, float] | None = None,
        weights: Any = None,
        *,
        exposure_type: str = "central",
        clip: int = 0,
        omega: float = 110,
        columns: Mapping[str, str] | None = None,
        per: float | None = None,
    ) -> "MortalityModel":
        """Check a formula against data.

        Parameters
        ----------
        formula : str
            Such as "weibull + invweibull + gompertz ~ year(carriere)" or "leecarter".
        data : DataFrame, path or list of paths
            `age`, with `deaths` and `exposure`, or `qx`, `mx` or `lx`, and any covariates.
        loss : str, optional
            With counts the default is "poisson" ("binomial" under a logit link); with rates it is
            "relative" for a law and "log" for an age-by-year model.
        ages, years : pair, optional
            The first and last to fit, both included.
        weights : str, Series or array, optional
            Precision weights, or their column. They multiply each cell's loss; 0 drops the cell.
        exposure_type : {"central", "initial"}
            Whether `exposure` counts person-years, or the lives that enter each interval.
        clip : int
            Leaves out this many of the oldest and of the youngest cohorts.
        omega : float
            The limiting age, where whatever runs to the end of life stops.
        columns : dict, optional
            From the data's column names to the standard ones.
        per : float, optional
            The lives that the rates refer to, such as 1000.
        """
        parse(formula)  # a typo should not have to wait for a large file
        frame = as_frame(data, columns=columns, per=per)
        cells = select_cells(
            with_weights(frame, weights),
            frame.index,
            ages=ages,
            years=years,
            exposure_type=exposure_type,
            weights=weights,
            notes=tuple(frame.attrs.get("notes", ())),
        )
        return cls(prepare(formula, cells, Options(loss, clip, omega)))

    def fit(
        self,
        start_params: Any = None,
        method: str = "joint",
        maxiter: int = MAXITER,
        cov_type: str = "nonrobust",
        cov_kwds: dict[str, Any] | None = None,
        scale: str | float | None = None,
        disp: bool = False,
    ) -> MortalityResults:
        """Fit the model.

        Parameters
        ----------
        start_params : Series, dict or array, optional
            Descend from here to the nearest optimum, in place of the search for the best.
        method : {"joint", "two-stage"}
            "two-stage" is Chang's way to fit `year(carriere)`: a fit per year, then curves.
        maxiter : int
            The most iterations of any one descent.
        cov_type : {"nonrobust", "HC0", "HAC"}
            "HC0" allows any variance, and "HAC" also correlation along age within a table.
        cov_kwds : dict, optional
            `{"maxlags": n}` for "HAC"; by default the residuals choose it.
        scale : "X2" or float, optional
            The dispersion of counts. "X2" estimates it by Pearson's chi-square.
        disp : bool
            Accepted as in statsmodels; nothing is printed either way.

        Warns
        -----
        statsmodels.tools.sm_exceptions.ConvergenceWarning
            If the fit does not converge. Everything else is in the result's `notes`.
        """
        fit = quiet_fit(self, start_params, method, maxiter, cov_type, cov_kwds, scale)
        if not fit.converged:
            warnings.warn(failure(fit), ConvergenceWarning, stacklevel=2)
        return MortalityResults(self, fit) if fit.setup is self._setup else result_of(fit)

    def _values(self, params: Any) -> Array:
        names = self._setup.predictor.names
        if isinstance(params, Mapping) or (
            isinstance(params, pd.Series) and params.index.dtype.kind != "i"
        ):
            for name in params.keys():  # noqa: SIM118
                check_choice("parameter", name, names)
            params = [params[name] for name in names if name in params]
        if np.shape(params) != (len(names),):
            raise MortlawError(
                f"The model has {len(names)} parameters; give each: {listing(names, 24)}."
            )
        return np.array(params, float)

    def _theta(self, params: Any) -> Array:
        return self._setup.predictor.internal(self._values(params))

    def loglikeobs(self, params: Any) -> Array:
        """Return each row's log-likelihood; minus infinity where the model is not valid."""
        with np.errstate(all="ignore"):
            rates = self._setup.predictor.on_cells.rates(self._theta(params)[None])[0]
            each = self._setup.target.loglikeobs(rates)
        return np.where(np.isnan(each), -np.inf, each)[self._order]

    def loglike(self, params: Any) -> float:
        """Return the log-likelihood."""
        return float(self.loglikeobs(params).sum())

    def score_obs(self, params: Any, **options: Any) -> Array:
        """Return each row's exact score, with any profiled variance held at its estimate."""
        scores, jacobian = self._scores(params)
        scores = scores if isinstance(scores, np.ndarray) else scores.toarray()
        return (scores if jacobian is None else np.linalg.solve(jacobian.T, scores.T).T)[
            self._order
        ]

    def score(self, params: Any) -> Array:
        """Return the exact gradient of `loglike`."""
        scores, jacobian = self._scores(params)
        total = scores.sum(axis=0)
        return total if jacobian is None else np.linalg.solve(jacobian.T, total)

    def _scores(self, params: Any) -> tuple[Any, Array | None]:
        theta, target, predictor = self._theta(params), self._setup.target, self._setup.predictor
        with np.errstate(all="ignore"):  # outside the valid parameters the score is NaN
            terms, slope, _ = target.loss.terms(
                target.observed, predictor.on_cells.rates(theta[None])[0]
            )
            variance = 1 if target.loss.counts else np.mean(target.weight * terms)
            scores = (
                predictor.on_cells.jacobian(theta) * (-target.weight * slope / variance)[:, None]
            )
        return scores, predictor.report(theta)[1]

    def hessian(self, params: Any) -> Array:
        """Return the Hessian of `loglike`, by central differences of the exact score."""
        values, predictor = self._values(params), self._setup.predictor
        theta = predictor.internal(values)
        jacobian = predictor.report(theta)[1]
        # Steps on the optimiser's scale stay inside every parameter's domain.
        steps = np.diag(predictor.on_cells.steps(theta))
        changes = [
            np.subtract(*(self.score(predictor.report(theta + s)[0]) for s in (step, -step)))
            for step in steps
        ]
        hessian = np.linalg.solve(
            2 * (steps if jacobian is None else steps @ jacobian.T), np.array(changes)
        )
        return (hessian + hessian.T) / 2

    def predict(self, params: Any, exog: Any = None, which: str = "qx") -> pd.Series:
        """Predict at given parameters, as a result's `predict` does for the rows `exog`."""
        return predict(Fit(self._setup, Estimate(self._theta(params), True, 0)), exog, which)[0]

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuild, (
            self.formula,
            self._setup.source,
            self._setup.options,
            self._setup.target.observed,
        )

    def __repr__(self) -> str:
        return describe_model(self._setup)


def _rebuild(formula: str, source: Cells, options: Options, observed: Array) -> MortalityModel:
    return MortalityModel(prepare(formula, source, options).observing(observed))


def quiet_fit(
    model: MortalityModel,
    start_params: Any = None,
    method: str = "joint",
    maxiter: int = MAXITER,
    cov_type: str = "nonrobust",
    cov_kwds: dict[str, Any] | None = None,
    scale: str | float | None = None,
) -> Fit:
    """Fit as `MortalityModel.fit` does, leaving it to the caller to report on convergence."""
    check_choice("method", method, ("joint", "two-stage"))
    check_count("maxiter", maxiter)
    errors, setup = Errors.of(cov_type, scale, cov_kwds), model._setup
    if setup.options.two_stage != (two_stage := method == "two-stage"):
        setup = prepare(model.formula, setup.source, replace(setup.options, two_stage=two_stage))
    objective, start = setup.objective(), None
    if start_params is not None:
        start = MortalityModel(setup)._theta(start_params)
        if not np.isfinite(objective.value(start[None], ONE_TABLE)[0]):
            raise MortlawError(
                "The model is not valid at start_params. Correct them, or give none."
            )
    return valid(Fit(setup, estimate(setup, objective, start, maxiter)[0], errors))


def valid(fit: Fit) -> Fit:
    """Refuse a fit that found no valid parameters at all."""
    if not np.isfinite(fit.value):
        raise MortlawError(
            f"No parameters were found at which {fit.setup.formula.text!r} is valid on all these "
            "ages. Check its fixed values, or narrow ages= to those that laws.catalogue() suggests."
        )
    return fit


def result_of(fit: Fit) -> MortalityResults:
    """Give a plain fit its statsmodels face."""
    return MortalityResults(MortalityModel(fit.setup), fit)


def split_options(options: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Sort keywords into those of `from_formula` and those of `MortalityModel.fit`."""
    options = {name: value for name, value in options.items() if name != "disp"}
    for name in options:
        if name in ("sex", "where"):
            raise MortlawError(f"There is no keyword {name!r}. Select rows with data.query(...).")
        check_choice("keyword", name, (*MODEL_OPTIONS, *FIT_OPTIONS))
    of_model = {name: value for name, value in options.items() if name in MODEL_OPTIONS}
    return of_model, {name: value for name, value in options.items() if name not in of_model}


def fit(
    formula: str,
    data: Any,
    loss: str | None = None,
    ages: tuple[float, float] | None = None,
    years: tuple[float, float] | None = None,
    weights: Any = None,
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
    of_model, of_fit = split_options(options)
    return MortalityModel.from_formula(formula, data, loss, ages, years, weights, **of_model).fit(
        **of_fit
    )


def load(path: str | PathLike[str]) -> MortalityResults:
    """Open a fit that a result's `save` wrote. Nothing is refitted, and no code in it runs.

    Parameters
    ----------
    path : str or path-like
    """
    return result_of(storage.load(path))
