"""`backtest`, which scores models on years or ages that were held out of their fits."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy import special

from mortlaw._typing import Array, Data, Seed
from mortlaw.api.fitting import quiet_fit
from mortlaw.api.keywords import Keywords
from mortlaw.api.model import result_from_fit
from mortlaw.data.arrays import WEIGHTS, format_key
from mortlaw.data.cells import Cells
from mortlaw.data.lives import NOT_A_TABLE
from mortlaw.data.parsing.aliases import resolve_column
from mortlaw.data.selection import numeric_column, parse_span
from mortlaw.data.weighting import refuse_amounts_of_table
from mortlaw.errors import (
    DataError,
    FormulaError,
    MortlawError,
    check_alpha,
    check_choice,
    check_count,
    counted,
)
from mortlaw.estimation.fit import Fit
from mortlaw.estimation.losses import LOSSES
from mortlaw.estimation.response import Requirements, make_response
from mortlaw.estimation.specification import Options
from mortlaw.forecasting.forecast import Forecast
from mortlaw.formula.presets import parse
from mortlaw.inference.notes import notes_on_forecasts
from mortlaw.inference.support import Support
from mortlaw.models import prepare
from mortlaw.models.linearlink import LinearLinkModel
from mortlaw.notes import Note, prefixed
from mortlaw.reporting.table import Table
from mortlaw.tables.lifetable.schedule import expectancy_at_start
from mortlaw.tables.rates.conventions import as_force
from mortlaw.workflows.forecasts import forecast, forecast_cells

#: Takes held-out rows and "mx" or "qx", and returns `predicted`, `ci_lower` and `ci_upper`.
_Predict: TypeAlias = Callable[[pd.DataFrame, str], pd.DataFrame]
#: The names that stand for `mortlaw.forecast` in a list of formulas.
_STATE_SPACE_NAMES = ("forecast", "ml.forecast")
#: The columns of the result that are missing for a model that fails.
_SCORES = ("ME", "MSE", "RMSE", "MAE", "expectancy_error", "coverage")


def backtest(
    formulas: str | Callable[..., Forecast] | Sequence[Any],
    data: Data,
    holdout: int | tuple[float, float] = 10,
    *,
    over: str = "year",
    origins: int = 1,
    log: bool = False,
    observed_expectancy: bool = False,
    model_error: bool | None = None,
    alpha: float = 0.05,
    nsim: int = 500,
    seed: Seed = 0,
    **options: Any,
) -> Table:
    """Fit each model without the last years or the highest ages, and score its predictions there.

    Parameters
    ----------
    formulas : str or sequence of str
        The models to score. The string "forecast", or the function `mortlaw.forecast`, stands for
        the forecast that needs no formula.
    data : DataFrame or path
        Counts or rates by age, and usually by year. Individual lives are not accepted.
    holdout : int or pair, default 10
        How many of the last years or highest ages to hold out, or the first and last of them.
    over : {"year", "age"}, default "year"
        Whether years or ages are held out.
    origins : int, default 1
        The number of rolling origins. Each further origin repeats the test one step earlier.
    log : bool, default False
        Whether errors are measured in log rates.
    observed_expectancy : bool, default False
        Give Linear-Link the observed life expectancy of the held-out years, as its authors did.
        The result is then not a true forecast, and its row is labelled.
    model_error : bool, optional
        Whether the intervals of a fit's forecast allow for the model being wrong. By default they
        do for a fitted curve, and do not for a time-series model.
    alpha : float, default 0.05
        The intervals have level 1 - alpha.
    nsim : int, default 500
        The number of simulated paths in each forecast.
    seed : int, default 0
        The seed of the simulations.
    **options
        The keywords under Other Parameters, which are passed to `fit`. `ages` and `years` select
        the data before any are held out. `clip` applies only to models with cohort effects.

    Returns
    -------
    Table
        A frame with a row for each `formula`. `ME`, `MSE`, `RMSE` and `MAE` are the mean, mean
        squared, root mean squared and mean absolute error, of predicted minus observed rates.
        `expectancy_error` is the mean absolute error in the years lived over the tested ages.
        `coverage` is the share of observed rates inside the intervals, after those are widened for
        the random variation of deaths. `cells` is the number of cells that were scored.

    Other Parameters
    ----------------
    ages, years : pair, optional
        The first and last age, and year, to fit. Both ends are included.
    loss : str, optional
        What the fit minimises, such as "poisson", "negbin", "binomial", "relative" or "log". The
        default depends on the data and the model, as in `fit`.
    weights : str, Series or array, optional
        Precision weights, or the name of their column.
    study, issue, id, amount : optional
        These describe individual lives, and are refused, since a backtest needs a table. Give them
        to `exposures` when you make that table.
    exposure_type : {"central", "initial"}, default "central"
        Whether `exposure` counts person-years, or the lives that enter each age interval.
    clip : int, default 0
        Leave out this many of the oldest cohorts, and of the youngest.
    omega : float, optional
        The limiting age of life tables, which is usually 110.
    tail : {"kannisto", "law"}, optional
        How a law is extrapolated beyond the fitted ages.
    standard : DataFrame, path or LifeTable, optional
        A standard table, to which the rates of a `log(m) ~` or `logit(q) ~` formula are relative.
    columns : dict, optional
        A mapping from the data's column names to mortlaw's, such as `{"D": "deaths"}`.
    per : float, optional
        The number of lives that the data's rates refer to, such as 1000.
    cov_type : {"nonrobust", "HC0", "HAC", "cluster"}, default "nonrobust"
        The kind of standard errors.
    cov_kwds : dict, optional
        Settings of `cov_type`: `maxlags` for "HAC", and `groups` for "cluster".
    scale : "X2" or float, optional
        The dispersion of the counts. "X2" estimates it from Pearson's chi-square.
    use_t : bool, optional
        Whether tests and intervals use Student's t distribution, in place of the normal.
    maxiter : int, optional
        The most iterations in any one run of the optimiser.
    method : str, default "joint"
        "joint", "two-stage", or the name of one of statsmodels' optimisers, such as "bfgs".
    start_params : Series, dict or array, optional
        Starting values, in place of the search for the best optimum. They must suit every fit.

    Examples
    --------
    >>> import mortlaw as ml
    >>> men = ml.datasets.load("denmark").query("sex == 'male'")
    >>> scores = ml.backtest([ml.forecast, "leecarter"], men, 10, log=True, ages=(60, 89))
    >>> scores["MAE"].round(2).tolist()
    [0.05, 0.1]
    """
    listed = [formulas] if isinstance(formulas, str) or callable(formulas) else formulas
    names: list[Any] = ["forecast" if model is forecast else model for model in listed]
    fitted_formulas = [name for name in names if name not in _STATE_SPACE_NAMES]
    over = resolve_column(over, ("year", "age"))
    check_choice("over", over, ("year", "age"))
    check_count("origins", origins)
    check_alpha(alpha)
    keywords = Keywords.from_keywords(**options)
    cells = keywords.cells(data, *fitted_formulas)
    if cells.lives:
        raise DataError(NOT_A_TABLE)
    refuse_amounts_of_table(cells)
    splits = _train_test_splits(cells, over, holdout, origins)

    rows = []
    notes: list[str] = []
    for name in names:
        parsed = parse(name) if name in fitted_formulas else None
        is_linear_link = parsed is not None and parsed.preset == "linearlink"
        gets_expectancy = observed_expectancy and over == "year" and is_linear_link
        has_cohorts = parsed is not None and "cohort" in parsed.columns
        model_options = keywords.options if has_cohorts else replace(keywords.options, clip=0)
        try:
            comparisons = []
            for train, test in splits:
                if parsed is None:
                    predict = _state_space_predictions(train, over, alpha, nsim, seed)
                    negbin_alpha = 0.0
                else:
                    fit = quiet_fit(prepare(name, train, model_options), keywords)
                    notes += [prefixed(f"{name!r}: ", note) for note in notes_on_forecasts(fit)]
                    settings: dict[str, Any] = {
                        "nsim": nsim,
                        "seed": seed,
                        "model_error": model_error,
                    }
                    if gets_expectancy:
                        settings["expectancy"] = _observed_expectancy(name, cells, model_options)
                    predict = _fit_predictions(fit, over, alpha, settings)
                    negbin_alpha = fit.estimate.alpha
                comparisons.append(_compare(predict, test, alpha, negbin_alpha))
            scores = _scores(pd.concat(comparisons, ignore_index=True), log)
        except MortlawError as error:
            if len(names) == 1 or isinstance(error, FormulaError):
                raise
            notes.append(Note("backtest_failed", f"{name!r} failed, so it has no scores: {error}"))
            scores = dict.fromkeys(_SCORES, np.nan) | {"cells": 0}
        label = f"{name} (given the observed life expectancy)" if gets_expectancy else name
        rows.append({"formula": label} | scores)

    _, latest_test = splits[0]
    scale_note = _note_on_errors(latest_test, over, origins, log)
    return Table.of(rows, [scale_note, *dict.fromkeys(notes)])


def _note_on_errors(test: Cells, over: str, origins: int, log: bool) -> Note:
    """Return the note that says what the errors measure, given the latest held-out cells."""
    has_only_qx = "qx" in test and not test.has_counts
    quantity = "probabilities of death" if has_only_qx else "central death rates"
    held_out = numeric_column(test, over, "backtest")
    earlier = f", pooled with those from {counted(origins - 1, 'earlier origin')}"
    return Note(
        "backtest_errors",
        f"Errors are predicted minus observed {'log ' if log else ''}{quantity} at {over}s "
        f"{held_out.min():g} to {held_out.max():g}{earlier if origins > 1 else ''}. "
        f"Cells without {'deaths' if log else 'data'} are not scored.",
    )


def _train_test_splits(
    cells: Cells, over: str, holdout: int | tuple[float, float], origins: int
) -> list[tuple[Cells, Cells]]:
    """Return the cells to fit and the cells to test for each origin, with the latest first."""
    values = numeric_column(cells, over, "backtest")
    levels = np.unique(values)
    if isinstance(holdout, Iterable):
        low, high = parse_span("holdout", holdout)
        start = int(np.searchsorted(levels, low))
        stop = int(np.searchsorted(levels, high, "right"))
    else:
        check_count("holdout", holdout)
        start, stop = len(levels) - holdout, len(levels)
    if start < origins or stop <= start:
        advice = " To hold out ages, pass over='age'." if over == "year" else ""
        raise DataError(
            f"holdout={holdout!r} with {counted(origins, 'origin')} leaves nothing to fit or "
            f"nothing to test: the data have {counted(len(levels), over)}, from {levels[0]:g} to "
            f"{levels[-1]:g}. Hold out only the later part of that range.{advice}"
        )
    splits = []
    for steps_back in range(origins):
        first, last = levels[start - steps_back], levels[stop - 1 - steps_back]
        splits.append(
            (cells.take(values < first), cells.take((values >= first) & (values <= last)))
        )
    return splits


def _observed_expectancy(formula: str, cells: Cells, options: Options) -> dict[float, float]:
    """Return each year's observed life expectancy, as a Linear-Link formula computes it."""
    model = prepare(formula, cells, options).model
    assert isinstance(model, LinearLinkModel)
    return dict(zip(model.periods, model.expectancy, strict=True))


def _state_space_predictions(
    train: Cells, over: str, alpha: float, nsim: int, seed: Seed
) -> _Predict:
    """Return the function that predicts held-out rows by `mortlaw.forecast`."""
    if over != "year":
        raise MortlawError(
            "ml.forecast predicts later years, not higher ages, so it cannot be tested with "
            "over='age'. Test a law in its place."
        )
    return partial(_forecast_rows, partial(forecast_cells, train, nsim=nsim, seed=seed), alpha)


def _fit_predictions(fit: Fit, over: str, alpha: float, settings: dict[str, Any]) -> _Predict:
    """Return the function that predicts held-out rows from a fit.

    Later years of a model that changes over time are forecast, with `settings` as the keywords of
    `forecast`. Anything else is predicted from the fitted parameters alone.
    """
    result, support = result_from_fit(fit), Support.from_fit(fit)
    if over == "year" and ("year" in support.needs or support.uses_birth_cohort):
        make_forecast = partial(result.forecast, **settings)
        return partial(_forecast_rows, make_forecast, alpha)
    return lambda rows, which: result.get_prediction(rows, which).summary_frame(alpha)


def _forecast_rows(
    make_forecast: Callable[[Array], Forecast], alpha: float, rows: pd.DataFrame, which: str
) -> pd.DataFrame:
    """Forecast the years of some rows, and return the rate and the interval for each row."""
    rates = make_forecast(np.unique(rows["year"])).summary_frame(which, alpha)
    keys = list(rates.columns.drop(["predicted", "ci_lower", "ci_upper"]))
    predicted = rows[keys].astype(rates[keys].dtypes.to_dict()).merge(rates, how="left", on=keys)
    is_missing = predicted["predicted"].isna()
    if is_missing.any():
        where = format_key(rows[keys][is_missing].iloc[0].to_dict())
        raise DataError(
            f"There is no forecast for the held-out cell {where}, because the fitted years do not "
            "have that age or group. Leave it out of the data."
        )
    return predicted


def _compare(predict: _Predict, test: Cells, alpha: float, negbin_alpha: float) -> pd.DataFrame:
    """Compare the predictions with the held-out cells, except for open age groups.

    `negbin_alpha` is the overdispersion of a negative binomial fit, and otherwise 0.

    Returns
    -------
    DataFrame
        Each cell's `observed` and `predicted` rate, and whether it is `covered` by its interval.
        `expectancy_error` is given in the first row of each life table, and is NaN elsewhere.
    """
    if np.isinf(test.width).any():
        test = test.take(np.isfinite(test.width))
    loss = LOSSES["poisson" if test.has_counts else "squared"]
    test, response = make_response(test, loss, Requirements({}, rate="qx"))
    rows = pd.DataFrame({name: values for name, values in test.columns.items() if name != WEIGHTS})
    intervals = predict(rows, response.quantity)
    predicted, lower, upper = intervals[["predicted", "ci_lower", "ci_upper"]].to_numpy().T
    observed = response.observed

    half_width = np.where(observed > predicted, upper, lower) - predicted
    sampling_half_width = 0.0
    if response.loss.counts:
        variance = predicted / response.exposure + negbin_alpha * predicted**2
        sampling_half_width = special.ndtri(1 - alpha / 2) * np.sqrt(variance)
    covered = np.abs(observed - predicted) <= np.hypot(half_width, sampling_half_width)

    expectancy_error = np.full(len(test), np.nan)
    for _, table in test.tables():
        age, width = test.age[table], test.width[table]
        if np.allclose(np.diff(age), width[:-1]):
            mx = as_force(np.array([predicted[table], observed[table]]), response.quantity, width)
            predicted_years, observed_years = expectancy_at_start(age, width, mx)
            expectancy_error[table.start] = predicted_years - observed_years
    return pd.DataFrame(
        {
            "observed": observed,
            "predicted": predicted,
            "covered": covered,
            "expectancy_error": expectancy_error,
        }
    )


def _scores(comparison: pd.DataFrame, log: bool) -> dict[str, Any]:
    """Return one model's row of the result, from its comparisons with all the held-out cells."""
    if log:
        has_deaths = comparison[comparison["observed"] > 0]
        errors = np.log(has_deaths["predicted"] / has_deaths["observed"])
    else:
        errors = comparison["predicted"] - comparison["observed"]
    mean_square = (errors**2).mean()
    return {
        "ME": errors.mean(),
        "MSE": mean_square,
        "RMSE": np.sqrt(mean_square),
        "MAE": errors.abs().mean(),
        "expectancy_error": comparison["expectancy_error"].abs().mean(),
        "coverage": comparison["covered"].mean(),
        "cells": len(errors),
    }
